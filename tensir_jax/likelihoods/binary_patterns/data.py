"""From users' tables and series to checked patterns of 0 and 1."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tensir_jax.errors import DataError
from tensir_jax.series.series import Series, row_label
from tensir_jax.util.checks import listed
from tensir_jax.util.tracing import concrete

_WORDS = {"true": 1.0, "false": 0.0, "<na>": np.nan}
"""Booleans as R and spreadsheets write them, and the missing value of pandas."""


def mutation_table(
    data: Any, names: Sequence[str], times: Any
) -> tuple[np.ndarray, np.ndarray | None]:
    """The table as Booleans (sample, event), and each sample's time if that is known."""
    if isinstance(data, Series | str | bytes) or hasattr(data, "__fspath__"):
        raise DataError(
            "A mutual hazard network takes a table with one row for each tumour: an array, a "
            f"pandas DataFrame or a dict of columns, not {type(data).__name__}."
        )
    labels = list(data) if isinstance(data, Mapping) or hasattr(data, "columns") else None
    if isinstance(times, str):
        times = _columns(data, labels or [], [times])[0]
    # A DataFrame that was made from a plain array has the labels 0, 1, ...
    if labels is None or (labels == list(range(len(names))) and not isinstance(data, Mapping)):
        table = _numbers(data, "The table")
    else:
        found = _columns(data, labels, names)
        if len({column.shape for column in found}) > 1:
            raise DataError("The columns differ in length. Give one value for each sample.")
        table = np.stack(found, axis=-1)
    if table.ndim != 2 or table.shape[1] != len(names) or not len(table):
        raise DataError(
            f"The table has shape {table.shape}. It needs one row for each sample, and one column "
            f"for each of the {len(names)} events."
        )
    if fault := _fault(table, names):
        raise DataError(f"In row {fault[0] + 1}, {fault[1]}")
    return np.ascontiguousarray(table == 1), None if times is None else _sample_times(times, table)


class Recorded(NamedTuple):
    """All rows of several recordings, one after the other."""

    series: Any
    times: Any
    patterns: Any

    @classmethod
    def of(cls, found: list[tuple[np.ndarray, np.ndarray]]) -> "Recorded":
        times, patterns = zip(*found, strict=True)
        series = np.repeat(np.arange(len(found)), list(map(len, times)))
        return cls(series, np.concatenate(times), np.concatenate(patterns))


def recordings(data: Any, names: Sequence[str]) -> list[tuple[np.ndarray, np.ndarray]]:
    """The times and the Boolean patterns (time, neuron) of each series, and of each in a batch."""
    several = list(data) if isinstance(data, list | tuple) else [data]
    if not several or not all(isinstance(series, Series) for series in several):
        raise DataError(
            "A Glauber network takes a tj.Series with a column of 0 and 1 for each neuron, or a "
            f"list of them, not {data!r:.60}."
        )
    found = []
    for series in several:
        times, *columns = np.broadcast_arrays(
            _numbers(series.times, "The times"), *_columns(series, series.names, names)
        )
        paths = np.stack(columns, axis=-1).reshape(-1, len(series), len(names))
        for clock, path in zip(times.reshape(-1, len(series)), paths, strict=True):
            where = f"series {len(found) + 1}"
            if len(series) < 2:
                raise DataError(f"There is one row in {where}. A likelihood needs two or more.")
            if fault := _fault(path, names):
                raise DataError(f"In {row_label(series, fault[0])} of {where}, {fault[1]}")
            found.append((clock, path == 1))
    return found


def _columns(data: Any, labels: Sequence[Any], names: Sequence[str]) -> list[np.ndarray]:
    if missing := [name for name in names if name not in labels]:
        raise DataError(
            f"The data have no column {listed([repr(name) for name in missing])}. They have "
            f"{listed([repr(label) for label in labels])}. Use the same names in both."
        )
    if twice := [name for name in names if labels.count(name) > 1]:
        raise DataError(f"The data have more than one column {listed(twice)}. Keep one.")
    return [_numbers(data[name], f"The column {name!r:.60}") for name in names]


def _numbers(values: Any, what: str) -> np.ndarray:
    if hasattr(values, "aval") and concrete(values) is None:
        raise DataError("The data are not known under jit or vmap. Build the likelihood outside.")
    try:
        if np.asarray(values).dtype.kind in "cmM":
            raise TypeError(f"the type is {np.asarray(values).dtype}")
        if isinstance(values, np.ma.MaskedArray):
            return np.ma.filled(values.astype(float), np.nan)
        if (cells := np.asarray(values)).dtype.kind in "OU":
            plain = [_WORDS.get(str(cell).strip().lower(), cell) for cell in cells.flat]
            values = np.array(plain, object).reshape(cells.shape)
        return np.asarray(values, float)
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(f"{what} must hold only numbers: {error!s:.100}.") from None


def _fault(table: np.ndarray, names: Sequence[str]) -> tuple[int, str] | None:
    """The first row with a value other than 0 and 1, and the problem in words."""
    wrong = (table != 0) & (table != 1)
    if not wrong.any():
        return None
    row, column = np.unravel_index(np.argmax(wrong), wrong.shape)
    name, value = f"{names[int(column)]!r:.60}", table[row, column]
    if np.isnan(value):
        return int(row), f"{name} is missing. Fill it in, or leave out the row."
    return int(row), f"{name} is {value:g}, but must be 0 or 1."


def _sample_times(times: Any, table: np.ndarray) -> np.ndarray:
    times = _numbers(times, "times")
    if times.shape not in ((), (len(table),)):
        raise DataError(
            f"times has shape {times.shape}. Give one time for each of the {len(table)} samples, "
            "or one for all."
        )
    times = np.broadcast_to(times, len(table))
    if (wrong := ~np.isfinite(times) | (times < 0) | ((times == 0) & table.any(axis=1))).any():
        row = int(np.argmax(wrong))
        raise DataError(
            f"The time of row {row + 1} is {times[row]:g}. A tumour starts at time 0 with no "
            "event, so it must be finite, and above 0 if the sample has an event."
        )
    return times

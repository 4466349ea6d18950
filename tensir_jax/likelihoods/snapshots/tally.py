"""Snapshots, checked, as the number of cells with each condition, time and set of values.

A *condition* is one set of values of the covariates, with its start and its start time. A
covariate that only the observation models use, and that differs from cell to cell as a size factor
does, is *per cell*. It counts among a cell's values, so that all cells still share one solve.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tensir_jax.errors import DataError, ModelError
from tensir_jax.networks.network import Network
from tensir_jax.observations.base import Observation, emission
from tensir_jax.observations.families import Exact
from tensir_jax.series.snapshots import Snapshots
from tensir_jax.util.arrays import padded_size
from tensir_jax.util.checks import listed
from tensir_jax.util.limits import require_memory
from tensir_jax.util.messages import mention


class Tally(NamedTuple):
    cells: Any
    """Axes: condition, time, value."""
    values: Any
    """Axes: value, observed column and then per-cell covariate. NaN is missing, and the last rows
    are padding."""
    times: Any
    """Axes: condition, time. A condition with fewer times repeats its last."""
    start_times: Any
    covariates: dict[str, Any]


class Rows(NamedTuple):
    """For each row of the data."""

    entry: Any
    """Its place in the flattened `Tally.cells`."""
    cells: Any
    table: Any
    """Which of several `Snapshots` it is from."""
    time: Any


def as_snapshots(data: Any) -> list[Snapshots] | None:
    """The data as a list, if they are snapshots."""
    items = list(data) if isinstance(data, list | tuple) else [data]
    found = [item for item in items if isinstance(item, Snapshots)]
    if found and len(found) < len(items):
        raise DataError("A list cannot mix Snapshots with other data. Add two likelihoods instead.")
    return found or None


def observed_columns(model: Network, data: Sequence[Snapshots], observe: Any) -> dict[str, Any]:
    """`observe`, with an exact observation for each other column that is named as a count."""
    given = dict(observe or {})
    names = [name for name in (*model.species, *model.derived) if any(name in x for x in data)]
    used = set().union(*(emission(each).used_names() for each in given.values()))
    found = {name: Exact(name) for name in names if name not in used} | given
    for number, table in enumerate(data):
        if not any(name in table for name in found):
            owner = f" of table {number + 1}" if len(data) > 1 else ""
            raise DataError(
                f"No column{owner} ({listed(table.names)}) is a species ({listed(model.species)}). "
                "Name one so with " + mention("columns=") + ", or give " + mention("observe=") + "."
            )
    for name in given:
        if not any(name in table for table in data):
            raise DataError(f"There is no column {name!r:.60}, but: {listed(data[0].names)}.")
    reactions = {reaction.name for reaction in model.reactions} - {*model.parameters}
    if counted := used & reactions:
        raise ModelError(f"A cell that is seen once has no firings of {listed(counted)} to count.")
    return found


def tally(
    data: Sequence[Snapshots],
    observe: Mapping[str, Observation],
    covariates: Sequence[str],
    start_times: Sequence[float],
    start_numbers: Sequence[int],
    *,
    per_cell: Sequence[str],
    timeless: bool,
    least: int,
    max_memory: float,
) -> tuple[Tally, Rows, np.ndarray]:
    """The tally, each row's place in it, and the number of each condition's start.

    `start_times` and `start_numbers` have an entry for each table. If the law is `timeless`, all
    times count as one. Values are padded to `least` or more.
    """
    table = np.repeat(np.arange(len(data)), [len(each) for each in data])

    def column(name: str) -> np.ndarray:
        return np.concatenate([x[name] if name in x else np.full(len(x), np.nan) for x in data])

    def refuse(faulty: np.ndarray, name: str, values: np.ndarray, why: str) -> None:
        for row in np.flatnonzero(faulty)[:1]:
            owner = f" of table {table[row] + 1}" if len(data) > 1 else ""
            place = row - np.argmax(table == table[row]) + 1
            raise DataError(f"In row {place}{owner}, {name} is {values[row]:g}, but " + why)

    time, cells = (np.concatenate([getattr(x, name) for x in data]) for name in ("times", "cells"))
    begin, seen = np.array(start_times)[table], [column(name) for name in observe]
    earlier = "that is before the start. Give an earlier " + mention("start_time") + "."
    refuse((time < begin) & (not timeless), "the time", time, earlier)
    for (name, each), values in zip(observe.items(), seen, strict=True):
        if emission(each).counts_only:
            why = f"a {type(each).__name__} value is a count. Correct it, or use Normal."
            refuse((values < 0) | (np.abs(values - np.round(values)) > 0), name, values, why)
    for name in covariates:
        values = column(name)
        refuse(np.isnan(values), name, values, "a covariate needs a value for every cell.")
    found, entry, start_of_condition = _counted(
        cells=cells,
        start_number=np.array(start_numbers, float)[table],
        begin=begin,
        time=begin if timeless else time,
        settings={name: column(name) for name in covariates if name not in per_cell},
        seen=[*seen, *map(column, per_cell)],
        least=least,
        max_memory=max_memory,
    )
    return found, Rows(entry=entry, cells=cells, table=table, time=time), start_of_condition


def as_conditions(
    counted: Tally,
    rows: Rows,
    start_of_condition: np.ndarray | None,
    covariates: Sequence[str],
    *,
    per_cell: Sequence[str],
    least: int,
    max_memory: float,
) -> tuple[Tally, np.ndarray | None]:
    """The tally and the conditions' starts that the same cells give if no covariate is per cell."""
    condition, time, value = np.unravel_index(rows.entry, counted.cells.shape)
    columns = list(counted.values[value].T)
    observed = len(columns) - len(per_cell)
    settings = {name: values[condition] for name, values in counted.covariates.items()}
    settings |= dict(zip(per_cell, columns[observed:], strict=True))
    found, _, starts = _counted(
        cells=rows.cells,
        start_number=0 * condition if start_of_condition is None else start_of_condition[condition],
        begin=counted.start_times[condition],
        time=counted.times[condition, time],
        settings={name: settings[name] for name in covariates},
        seen=columns[:observed],
        least=least,
        max_memory=max_memory,
    )
    return found, None if start_of_condition is None else starts


def _counted(
    *,
    cells: np.ndarray,
    start_number: np.ndarray,
    begin: np.ndarray,
    time: np.ndarray,
    settings: Mapping[str, np.ndarray],
    seen: Sequence[np.ndarray],
    least: int,
    max_memory: float,
) -> tuple[Tally, np.ndarray, np.ndarray]:
    """From columns with an entry for each row: the tally, `Rows.entry`, each condition's start."""
    # Plurals hold the distinct rows, and singulars each row's place among them.
    conditions, condition = _distinct([start_number, begin, *settings.values()])
    values, value = _distinct(seen)
    pairs, pair = _distinct([condition * 1.0, time])
    # The (condition, time) pairs are sorted, so the times of a condition lie together.
    firsts = np.searchsorted(pairs[:, 0], np.arange(len(conditions) + 1))
    time_counts = np.diff(firsts)
    padded = np.minimum(np.arange(time_counts.max()), time_counts[:, None] - 1)
    times = pairs[firsts[:-1, None] + padded, 1]
    shape = *times.shape, int(padded_size(max(len(values), least), 1))
    remedy = "Round the times, the covariates or the measurements, so that cells share them"
    job = f"A table of {shape[0]} conditions, {shape[1]} times and {len(values)} values"
    require_memory(400.0 * np.prod(shape, dtype=float), max_memory, job, remedy)
    entry = np.ravel_multi_index((condition, pair - firsts[condition], value), shape)
    start_number, start_time, *covariate_values = conditions.T
    found = Tally(
        cells=np.bincount(entry, cells, int(np.prod(shape))).reshape(shape),
        values=values[np.minimum(np.arange(shape[2]), len(values) - 1)],
        times=times,
        start_times=start_time,
        covariates=dict(zip(settings, covariate_values, strict=True)),
    )
    return found, entry, start_number.astype(int)


def _distinct(columns: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The different rows, sorted, and each row's place among them. NaN equals NaN."""
    code, first = np.zeros(len(columns[0]), np.int64), [0]
    for values in columns:
        distinct, own = np.unique(values, return_inverse=True)
        _, first, code = np.unique(
            code * len(distinct) + own, return_index=True, return_inverse=True
        )
    return np.stack([values[first] for values in columns], axis=1), code

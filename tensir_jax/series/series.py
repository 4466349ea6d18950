"""Counts or measurements over time."""

import csv
import os
import re
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from tensir_jax.errors import DataError
from tensir_jax.series import time_axis
from tensir_jax.series.time_axis import DAY, is_date, spelt
from tensir_jax.util.files import atomic_path
from tensir_jax.util.jax_internals import Tracer

if TYPE_CHECKING:
    import pandas as pd

_FORMULA = r"""(?=['" ]*[-=+@\t\r])"""
"""A spreadsheet runs a cell that starts like this, unless an apostrophe comes first."""
_DATE_TOLERANCE = 1e-4
"""Days by which a time may miss its date: about 9 seconds, which allows for rounded times."""


@jax.tree_util.register_pytree_node_class
class Series:
    """Counts or measurements over time: one row per time, and one column per name.

    A series is a pytree whose leaves are its times and columns, so a function under `jit` or
    `vmap` may return one. Time is the last axis, and batch axes come before it.

    Args:
        times: Strictly increasing numbers, or dates (ISO strings, `datetime` or `datetime64`).
            Dates become days since the first row.
        columns: The values under each name. NaN or None means "not observed".
        dates: The date of each row, when `times` are numbers of days.
        population: The size of the population, where it is known.
        period: "week" or "month", if each row counts the one that begins on its date. By default
            a row counts the time up to its date.

    Attributes:
        times: The times, as float64.
        columns: A dict of float64 arrays.
        dates: A `datetime64` array, or None.
        population: An int, or None.
        reading: If `read_series` made the series, its one-line report. Otherwise None.

    Raises:
        DataError: The times do not increase, lengths differ, or a value is infinite.

    Examples:
        >>> series = Series(["2020-05-01", "2020-05-03"], {"S": [98, 95], "I": [2, 4]})
        >>> series.times
        array([0., 2.])
    """

    times: Any
    columns: dict[str, Any]
    dates: np.ndarray | None
    population: int | None
    period: str | None
    reading: str | None = None

    def __init__(
        self,
        times: Any,
        columns: Mapping[str, Any],
        *,
        dates: Any = None,
        population: int | None = None,
        period: str | None = None,
    ) -> None:
        dated = not _traced(times) and time_axis.holds_dates(times)
        if dated and dates is not None:
            raise DataError("The times are dates already. Leave out dates=, or give numbers.")
        dates = times if dated else dates
        self.dates = None if dates is None else time_axis.as_dates(dates)
        if dated and self.dates is not None:
            times = (self.dates - self.dates[0]) / DAY
        self.times = _floats(times, "The times")
        if not hasattr(columns, "items") or not len(columns.keys()):
            raise DataError('A series needs a dict of columns, such as {"S": [9, 7], "I": [1, 2]}.')
        self.columns = {
            name: _floats(values, f"The values of {name!r}") for name, values in columns.items()
        }
        self.population = as_population(population)
        if period is not None and (period not in ("week", "month") or self.dates is None):
            raise DataError(f'period must be "week" or "month", and needs dates. It is {period!r}.')
        self.period = period
        self._check_times()
        self._check_columns()

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the columns, in order."""
        return tuple(self.columns)

    def __len__(self) -> int:
        return self.times.shape[-1]

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and name in self.columns

    def __getitem__(self, name: str) -> Any:
        if name not in self:
            raise DataError(f"The series has no column {name!r}. It has {', '.join(self.names)}.")
        return self.columns[name]

    def __repr__(self) -> str:
        parts = [f"columns {', '.join(self.names)}"]
        if getattr(self.times, "ndim", 0) and not _traced(self.times) and self.times.size:
            parts.insert(0, f"{len(self)} rows, {self._point(0)} to {self._point(-1)}")
        if self.population is not None:
            parts.append(f"population {self.population}")
        return f"Series({'; '.join(parts)})"

    def between(self, first: Any = None, last: Any = None) -> "Series":
        """The rows from `first` to `last`, both included. Their times stay as they are.

        Args:
            first: A date or a time. None is the first row.
            last: A date or a time. None is the last row.
        """
        keep = np.ones(len(self), bool)
        for bound, ends in ((first, (first, None)), (last, (None, last))):
            dates = self.dates if is_date(bound) else None
            keep &= time_axis.within(self._shared_times() if dates is None else dates, *ends)
        if not keep.any():
            raise DataError(
                f"No row lies from {'the start' if first is None else first} to "
                f"{'the end' if last is None else last}. The series runs from {self._point(0)} "
                f"to {self._point(-1)}."
            )
        return self._rows(keep)

    def by_month(self) -> list["Series"]:
        """One series a month, from its first day to the first day of the next, both included.

        A month with fewer than two rows is left out.
        """
        if self.dates is None:
            raise DataError("Only a series with dates has months, and these times are numbers.")
        months = np.unique(self.dates.astype("datetime64[M]"))
        days = self.dates.astype("datetime64[D]")
        next_firsts = (months + np.timedelta64(1, "M")).astype(days.dtype)
        starts = np.searchsorted(days, months.astype(days.dtype))
        # Only the earliest row of the next first day, so that no interval is in two months.
        stops = np.searchsorted(days, next_firsts) + np.isin(next_firsts, days)
        return [self._rows(slice(a, b)) for a, b in zip(starts, stops, strict=True) if b - a > 1]

    def to_frame(self) -> "pd.DataFrame":
        """A pandas DataFrame with the columns, indexed by `date` or else by `time`."""
        import pandas as pd

        times, columns = single_series(self)
        if self.dates is None:
            return pd.DataFrame(columns, index=pd.Index(times, name="time"))
        return pd.DataFrame(columns, index=pd.DatetimeIndex(self.dates, name="date"))

    def to_csv(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write a UTF-8 file that `read_series` reads back, with the population if it is known.

        Args:
            path: Where to write. The file appears whole or not at all.
            overwrite: Whether to replace a file that exists.
        """
        single_series(self)
        with (
            atomic_path(path, overwrite=overwrite) as scratch,
            scratch.open("w", encoding="utf-8", errors="replace", newline="") as file,
        ):
            csv.writer(file).writerows(csv_rows(self))

    def tree_flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """The leaves and the hashable rest, for JAX."""
        dates = None if self.dates is None else (self.dates.tobytes(), self.dates.dtype.str)
        rest = (self.names, dates, self.population, self.period)
        return (self.times, *self.columns.values()), rest

    @classmethod
    def tree_unflatten(cls, rest: tuple[Any, ...], leaves: Any) -> "Series":
        """The inverse of `tree_flatten`. It checks nothing, since JAX passes placeholders."""
        series = object.__new__(cls)
        names, dates, series.population, series.period = rest
        series.times, *columns = leaves
        series.columns = dict(zip(names, columns, strict=True))
        series.dates = None if dates is None else np.frombuffer(dates[0], dates[1])
        return series

    def _point(self, row: int) -> str:
        if self.dates is not None:
            return spelt(self.dates[row])
        return spelt(np.asarray(self.times).reshape(-1, len(self))[0, row])

    def _shared_times(self) -> np.ndarray:
        if _traced(self.times):
            raise DataError("The times are not known under jit or vmap. Choose rows outside it.")
        times = np.asarray(self.times, np.float64).reshape(-1, len(self))
        if (times != times[:1]).any():
            raise DataError("The series in this batch have different times. Take them one by one.")
        return times[0]

    def _rows(self, rows: Any) -> "Series":
        part = jax.tree.map(lambda leaf: leaf[..., rows], self)
        part.dates = None if self.dates is None else self.dates[rows]
        part.reading = self.reading
        return part

    def _check_times(self) -> None:
        if self.times.ndim == 0 or self.times.size == 0:
            raise DataError("The times must be a sequence with at least one entry.")
        if self.dates is not None and len(self.dates) != len(self):
            raise DataError(f"There are {len(self)} times but {len(self.dates)} dates.")
        if _traced(self.times):
            return
        if (row := first_row(~np.isfinite(self.times))) is not None:
            raise DataError(f"{row_label(self, row)} has no finite time. Every row needs one.")
        if (row := first_row(self.times[..., 1:] <= self.times[..., :-1])) is not None:
            raise DataError(
                f"Times must increase, but {row_label(self, row + 1)} does not come after "
                f"{row_label(self, row)}. Sort the rows, and keep one row for each time."
            )
        if self.dates is not None:
            offsets = self._shared_times() - self.times.flat[0] - (self.dates - self.dates[0]) / DAY
            if (row := first_row(abs(offsets) > _DATE_TOLERANCE)) is not None:
                label = row_label(self, row)
                raise DataError(f"With dates, times count days, and that of {label} is off.")

    def _check_columns(self) -> None:
        for name, values in self.columns.items():
            if not isinstance(name, str) or not name:
                raise DataError(f"The name of a column must be text, not {name!r}.")
            if values.shape[-1:] != (len(self),):
                raise DataError(
                    f"There are {len(self)} times, but {name!r} has shape {values.shape}. Give "
                    "one value for each time, and NaN where there is none."
                )
            if not _traced(values) and (row := first_row(np.isinf(values))) is not None:
                raise DataError(
                    f"{name!r} is infinite in {row_label(self, row)}. Use NaN for a missing value."
                )


def row_label(series: Series, row: int) -> str:
    """The row with index `row`, for a message, which counts from 1."""
    number = f"row {int(row) % len(series) + 1}"
    unknown = series.dates is None and _traced(series.times)
    return number if unknown else f"{number} ({series._point(row)})"


def row_stamp(series: Series, row: int) -> str | float:
    """The ISO date of a row, or else its time."""
    return float(series._shared_times()[row]) if series.dates is None else series._point(row)


def time_of(series: Series, point: Any) -> float:
    """Where a date or a time lies on the axis of `times`."""
    if series.dates is None or not is_date(point):
        return time_axis.as_time(point)
    return float(series._shared_times()[0] + (time_axis.as_date(point) - series.dates[0]) / DAY)


def break_time(series: Series, point: Any) -> float:
    """The time of a break. A row stands at its period's end, so its date lies a period earlier."""
    if series.period is not None and is_date(point):
        point = time_axis.shifted(np.array([time_axis.as_date(point)]), series.period, -1)[0]
    return time_of(series, point)


def single_series(series: Series) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The times and the columns as NumPy arrays. A batch is refused."""
    if any(values.ndim != 1 for values in series.columns.values()):
        raise DataError(
            "A table holds one series, and this is a batch. Take one first, as in "
            "tj.Series(times, {name: batch[name][0] for name in batch.names})."
        )
    return series._shared_times(), {name: np.asarray(series[name], float) for name in series}


def as_population(population: Any) -> int | None:
    """A population as an int. None stays None."""
    if population is None:
        return None
    try:
        if not isinstance(population, bool) and 0 < int(population) == population <= 2**53:
            return int(population)
    except (TypeError, ValueError, OverflowError):
        pass
    raise DataError(f"The population must be a whole number from 1 to 2^53, not {population!r}.")


def _traced(values: Any) -> bool:
    if isinstance(values, list | tuple):
        return any(map(_traced, values))
    return isinstance(values, Tracer)


def _floats(values: Any, what: str) -> Any:
    if _traced(values):
        return jnp.asarray(values, float)
    try:
        if np.asarray(values).dtype.kind in "cmM":
            raise TypeError(f"their type is {np.asarray(values).dtype}")
        if isinstance(values, np.ma.MaskedArray):
            return np.ma.filled(values.astype(np.float64), np.nan)
        return np.array(values, np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(f"{what} must be real numbers: {error}.") from None


def first_row(faults: np.ndarray) -> int | None:
    """The first row with a fault, or None. Rows are the last axis, after any of a batch."""
    rows = np.flatnonzero(faults.any(axis=tuple(range(faults.ndim - 1))))
    return int(rows[0]) if rows.size else None


def _guarded(name: str) -> str:
    """A name that stays text, also where a spreadsheet splits it at a semicolon or a tab."""
    return re.sub(rf"(?:^|(?<=[;\t\r\n])){_FORMULA}", "'", name)


def unguarded(name: str) -> str:
    """A name without the apostrophes that `Series.to_csv` puts before what looks like a formula."""
    return re.sub(rf"(?:^|(?<=[;\s]))'{_FORMULA}", "", name)


def csv_rows(series: Series) -> Iterator[list[str]]:
    """The header and the rows as text. A batch gets a column `path`, which numbers its series."""
    table = np.stack([np.asarray(series[name], float) for name in series], axis=-1)
    if series.dates is None:
        clock, stamps = "time", [*map(_cell, series._shared_times().tolist())]
    else:
        clock, stamps = "date", series.dates.astype(str).tolist()
    batch, size = table.ndim == 3, [str(series.population)] if series.population else []
    names = [*["path"] * batch, *map(_guarded, series), *["population"] * len(size)]
    yield [f"{series.period}_start" if series.period else clock, *names]
    for number, path in enumerate(table if batch else [table], 1):
        for stamp, row in zip(stamps, path.tolist(), strict=True):
            yield [stamp, *[str(number)] * batch, *map(_cell, row), *size]


def _cell(value: float) -> str:
    """The shortest text that reads back as this number. NaN is an empty cell."""
    if value != value:
        return ""
    text = repr(value).removesuffix(".0")
    # With three decimals, as in 1.125, a reader cannot tell the point from a thousands mark.
    return f"{text}0" if text[-4:-3] == "." and "e" not in text else text

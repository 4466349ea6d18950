"""The rows of one or several series, as arrays."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tensir_jax.errors import DataError, TensirWarning
from tensir_jax.series.series import Series
from tensir_jax.series.time_axis import DAY, shifted, spelt
from tensir_jax.util.tracing import concrete

_DATE = "datetime64[s]"


class Rows(NamedTuple):
    """Where each interval ends. All of it is leaves, so that other data need no new program."""

    series: Any
    row: Any
    time: Any
    date: Any
    """Seconds since 1970, or NaN."""
    duration: Any

    def describe(self, interval: int) -> str:
        """The row that ends an interval, for a message."""
        series, row, time, date, _ = (np.asarray(x)[interval] for x in self)
        point = spelt(time if np.isnan(date) else np.int64(date).astype(_DATE))
        owner = f" of series {series + 1}" if np.asarray(self.series)[-1] else ""
        return f"row {row + 1} ({point}){owner}"


def rows_of(
    data: Sequence[Series], ends: Sequence[np.ndarray], first_times: Sequence[float]
) -> Rows:
    """The intervals that start at each series' first time, and end at its rows `ends`."""
    parts = []
    for number, (series, rows, first) in enumerate(zip(data, ends, first_times, strict=True)):
        time = np.asarray(series.times)[rows]
        date = np.full(len(rows), np.nan)
        if series.dates is not None:
            date = series.dates[rows].astype(_DATE).astype(np.int64).astype(float)
        duration = np.diff(time, prepend=first)
        if series.period is not None and rows[0] == 0:
            duration = _period_lengths(series, duration[0])
        parts.append((np.full(len(rows), number), rows, time, date, duration))
    return Rows(*map(np.concatenate, zip(*parts, strict=True)))


def _period_lengths(series: Series, lead: float) -> np.ndarray:
    """The days in each row of weeks or months. The start is `lead` days before the first date."""
    dates, period = np.asarray(series.dates), str(series.period)
    lengths = np.diff(shifted(dates, period, 1), prepend=dates[0]) / DAY
    counts = "cases" in series and series["cases"][0] >= 0
    # The first day and the date of the row before both mean the start of the first period.
    if counts and (lead == 0 or abs(lead - lengths[0]) <= lengths[0] / 9):  # 28 days or 31
        return lengths
    if counts:
        warnings.warn(
            f"The first row is the {period} from {spelt(dates[0])}, and this start makes it count "
            f"{lead:g} days. Start on that date, or add rows of NaN back to the start.",
            TensirWarning,
            stacklevel=2,
        )
    return np.append(lead, lengths[1:])


def as_series_list(data: Any) -> list[Series]:
    """One series, a list of them, or a batch such as `simulate` gives, as a list in NumPy."""
    items = list(data) if isinstance(data, list | tuple) else [data]
    if not items or not all(isinstance(item, Series) for item in items):
        raise DataError(
            "The data must be a tj.Series or a list of them. "
            "tj.read_series makes one from a file or a DataFrame."
        )
    known = concrete(items)
    if known is None:
        raise DataError(
            "tj.likelihood plans its work from the data, so call it outside jit and vmap. "
            "The likelihood itself is a pytree, which you can pass into them."
        )
    return [single for series in known for single in _unbatched(series)]


def _unbatched(series: Series) -> list[Series]:
    shape = np.broadcast_shapes(*(x.shape for x in (series.times, *series.columns.values())))
    if len(shape) == 1:
        return [series]
    return [
        Series(
            np.broadcast_to(series.times, shape)[index],
            {name: np.broadcast_to(x, shape)[index] for name, x in series.columns.items()},
            dates=series.dates,
            population=series.population,
            period=series.period,
        )
        for index in np.ndindex(shape[:-1])
    ]

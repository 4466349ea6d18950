"""The time axis of a series: numbers or dates, as they come from Python."""

import datetime
from typing import Any

import numpy as np

from tensir_jax.errors import DataError

DAY = np.timedelta64(1, "D")


def is_date(value: Any) -> bool:
    """Whether a value is meant as a date, rather than as a number."""
    return isinstance(value, str | datetime.date | np.datetime64)


def holds_dates(values: Any) -> bool:
    """Whether a sequence is meant as dates. Its first entry decides."""
    try:
        values = np.asarray(values)
    except (TypeError, ValueError):
        return False
    return values.size > 0 and is_date(values.flat[0])


def as_dates(values: Any) -> np.ndarray:
    """Dates as datetime64: in days if all are at midnight, else in microseconds."""
    values = np.asarray(values)
    if values.ndim != 1:
        raise DataError(f"Dates must be one flat sequence, not of shape {values.shape}.")
    if values.dtype.kind != "M":
        moments = [_moment(value, f"row {row}: ") for row, value in enumerate(values.tolist(), 1)]
        # One hour on the wall clock means whole days, also across a change to summer time.
        if len({moment.time() for moment in moments}) > 1 and all(m.tzinfo for m in moments):
            zone = datetime.timezone(moments[0].utcoffset() or datetime.timedelta())
            moments = [moment.astimezone(zone) for moment in moments]
        values = np.array([moment.replace(tzinfo=None) for moment in moments], "datetime64[us]")
    if np.isnat(values).any():
        raise DataError(f"row {np.isnat(values).argmax() + 1} has no date. Every row needs one.")
    days = values.astype("datetime64[D]")
    return days if (days == values).all() else values.astype("datetime64[us]")


def as_date(value: Any) -> np.datetime64:
    """One date: in days if it states no time of day, else in microseconds."""
    if isinstance(value, np.datetime64) and not np.isnat(value):
        whole = np.can_cast(value.dtype, "datetime64[D]")
        return value.astype("datetime64[D]" if whole else "datetime64[us]")
    moment = _moment(value, "").replace(tzinfo=None)
    timed = len(value.strip()) > 10 if isinstance(value, str) else hasattr(value, "hour")
    return np.datetime64(moment, "us") if timed else np.datetime64(moment.date())


def as_time(value: Any) -> float:
    """One number on the time axis. Text counts, since that is what a command line gives."""
    try:
        time = float(value)
    except (TypeError, ValueError, OverflowError):
        time = np.nan
    if np.isnan(time):
        raise DataError(f"These times are numbers, not dates, so give a number, not {value!r}.")
    return time


def within(axis: np.ndarray, first: Any, last: Any) -> np.ndarray:
    """Which dates or times lie from `first` to `last`. A bare date stands for its whole day."""
    keep = np.ones(len(axis), bool)
    for bound, inside in ((first, np.greater_equal), (last, np.less_equal)):
        if bound is not None and axis.dtype.kind == "M":
            date = as_date(bound)
            keep &= inside(axis.astype(date.dtype), date)
        elif bound is not None:
            keep &= inside(axis, as_time(bound))
    return keep


def shifted(dates: np.ndarray, period: str, count: int) -> np.ndarray:
    """Dates so many weeks or months later. The 29th to 31st of a month become the 28th."""
    if period == "week":
        return dates + 7 * count * DAY
    months = dates.astype("datetime64[M]")
    return months + np.timedelta64(count, "M") + np.minimum(dates - months, 27 * DAY)


def spelt(point: Any) -> str:
    """A date or a time, for a message."""
    if not isinstance(point, np.datetime64):
        return f"t = {point:.12g}"
    unit = next((u for u in ("D", "s") if point.astype(f"datetime64[{u}]") == point), "us")
    return str(point.astype(f"datetime64[{unit}]"))


def _moment(value: Any, place: str) -> datetime.datetime:
    # NumPy's own parser would take "5" for the year 5, and "today" for today.
    try:
        text = value.isoformat() if isinstance(value, datetime.date) else str(value).strip()
        return datetime.datetime.fromisoformat(text)
    except ValueError:
        raise DataError(f"{place}{value!r} is not a date. Write it as in 2020-05-31.") from None

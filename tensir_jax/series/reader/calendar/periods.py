"""What time each row covers.

A likelihood takes a row to count all that happened since the row before. So a period that the
table leaves out becomes a row of NaN, and a series whose dates are first days says so in `period`.
"""

import contextlib

import numpy as np

from tensir_jax.errors import DataError, LimitError
from tensir_jax.series.reader import headers
from tensir_jax.series.reader.calendar.dates import is_date_text
from tensir_jax.series.reader.calendar.timeline import Timeline
from tensir_jax.series.reader.calendar.times import one_column
from tensir_jax.series.reader.increments import Columns
from tensir_jax.series.reader.options import option, shown
from tensir_jax.series.series import Series, first_row
from tensir_jax.series.time_axis import DAY, spelt

MAX_PERIODS = 10**6
"""A table that spans more days or weeks than this has a slip in a date."""
FEWEST_ROWS = 4
"""Fewer rows than this show no schedule from which one could be absent."""


def as_series(
    line: Timeline, rows: np.ndarray, made: Columns, values: dict[str, np.ndarray], size: int | None
) -> Series:
    """The series of these rows, in a population of `size`."""
    axis, deciding = line.axis[rows], [made["cases"]] if "cases" in made else made.values()
    if {"S", "I"} <= set(made) and not made["S"].how:  # states, each seen at one moment
        return Series(axis, values, population=size)
    # A difference of totals does cover all the time since the row before.
    cumulative = "S" in made or any(column.totals is not None for column in deciding)
    new = not cumulative and any(column.new for column in deciding)
    name, dated = line.table.header[line.time_columns[-1]], axis.dtype.kind == "M"
    other, spans = _other_edge(line, rows, name) if dated and not line.calendar else ("", None)
    starts = dated and (headers.edge(name) == "start" if spans is None else np.nanmedian(spans) > 0)
    named = _named_period(line, name)
    unit = named or (_schedule(axis, name) if new or starts or other else None)
    absent = None
    if spans is not None and (starts or not cumulative):
        absent = _between_spans(line, rows, other, spans, regular=unit is not None)
    # counts="daily" says "since the row before", which stands unless the table names its periods.
    stated = line.options.counts and not (named or starts)
    if absent is None and not cumulative and not stated and len(axis) >= FEWEST_ROWS:
        absent = _off_schedule(axis, unit) if unit else None
        if new and dated and not unit:
            _doubt_gaps(line, rows)
    if absent is not None and absent.size:
        line.options.doubts.append(
            f"The table lacks {len(absent)} {unit or 'period'}{'s' * (len(absent) > 1)}, the first "
            f"at {spelt(absent.min())}. Absent rows are taken as not observed. If there were no "
            "cases, add them with 0."
        )
        order = np.argsort(np.append(axis, absent))
        axis = np.append(axis, absent)[order]
        values = {n: np.append(x, np.full(len(absent), np.nan))[order] for n, x in values.items()}
    period = unit if dated and (named or starts or unit == "month") else None
    if unit and dated and not line.calendar:
        line.options.notes.append(
            f"each row is a {unit} that {'begins' if period else 'ends'} on its date"
        )
    elif starts and new and not unit and len(axis) > 1 and np.diff(axis).min() > DAY:
        line.options.doubts.append(
            f"{shown(name)} begins periods that are neither weeks nor months, and a fit counts the "
            "time up to a row's date. Date each row by its last day"
            + (f", with {option('time', other)}." if other else ".")
        )
    return Series(axis, values, population=size, period=period)


def _named_period(line: Timeline, name: str) -> str | None:
    """'week' or 'month', if the table names those of the calendar."""
    if line.calendar or line.monthly:
        return "week" if line.calendar else "month"
    unit = headers.unit(name)
    if unit not in ("week", "month") or line.axis.dtype.kind == "M" or (line.axis % 1).any():
        return None
    return unit if {"year", "season"} & {*map(headers.unit, line.table.header)} else None


def _schedule(axis: np.ndarray, name: str) -> str | None:
    """'week' or 'month', if plain dates or numbers are mostly that far apart."""
    if len(axis) < 2:
        return None
    if axis.dtype.kind != "M":
        numbered = not (axis % 1).any() and np.median(axis[1:] == axis[:-1] + 1) > 0
        return headers.unit(name) if numbered and headers.unit(name) in ("week", "month") else None
    steps = np.diff(axis) / DAY
    usual = np.quantile(steps, 0.5, method="lower")
    if usual == 7 and not (steps % 7).any():
        return "week"
    return "month" if usual <= 31 and (axis == axis.astype("datetime64[M]")).all() else None


def _off_schedule(axis: np.ndarray, unit: str) -> np.ndarray:
    """The weeks or months between the first row and the last that have no row."""
    dated = axis.dtype.kind == "M"
    points = axis.astype("datetime64[M]" if unit == "month" else axis.dtype) if dated else axis
    if not dated and axis[-1] > axis[0] + MAX_PERIODS:
        raise LimitError(f"The rows span more than {MAX_PERIODS:,} {unit}s. Correct the times.")
    step = {"week": 7 * DAY, "month": np.timedelta64(1, "M")}[unit] if dated else 1
    return np.setdiff1d(np.arange(points[0], points[-1], step), points).astype(axis.dtype)


def _doubt_gaps(line: Timeline, rows: np.ndarray) -> None:
    """Warn of a gap in daily counts. After a weekend, agencies often do report all of it."""
    steps = np.diff(line.axis[rows]) / DAY
    if (row := first_row(steps >= 2 * np.median(steps))) is not None:
        line.options.doubts.append(
            f"{line.label(rows[row + 1])} is taken to count all {steps[row]:.4g} days since the "
            f"row before. If it does, give {option('counts', 'daily')}. If the absent days were "
            "not observed, add them with empty cells."
        )


def _other_edge(line: Timeline, rows: np.ndarray, name: str) -> tuple[str, np.ndarray | None]:
    """A column that has the other end of each row's period, and the days from the date to it."""
    table, edge, days = line.table, headers.edge(name), line.axis[rows].astype("datetime64[D]")
    for at, other in enumerate(table.header):
        named = edge is not None and headers.edge(other) not in (None, edge)
        if at in line.time_columns or not (named or table.mostly(at, is_date_text)):
            continue
        with contextlib.suppress(DataError):
            dates = one_column(table, at, line.options)[rows]
            if dates.dtype.kind != "M" or np.isnat(dates).all():
                continue
            ends = dates.astype(days.dtype)
            # Under any names, two columns bound periods if each begins the day after one ends.
            abut = (np.minimum(days, ends)[1:] == np.maximum(days, ends)[:-1] + DAY) & (
                days != ends
            )[1:]
            if named or 2 * abut.sum() > max(len(abut), 2):
                return other, (ends - days) / DAY
    return "", None


def _between_spans(
    line: Timeline, rows: np.ndarray, other: str, spans: np.ndarray, regular: bool
) -> np.ndarray | None:
    """The ends of the gaps between rows that give their first and last days, unless `regular`."""
    lengths, starts = abs(spans) + 1, np.nanmedian(spans) > 0
    unusual = abs(lengths / np.nanmedian(lengths) - 1) > 1 / 4  # months differ by less
    if starts and (row := first_row(unusual)) is not None:
        raise DataError(
            f"{line.label(rows[row])} covers {lengths[row]:g} days, and a fit counts the time up "
            f"to a row's date. Date the rows by their ends, with {option('time', other)}."
        )
    if starts or (regular and not unusual.any()):
        return None
    last = line.axis[rows].astype("datetime64[D]")
    first = last + spans.astype("timedelta64[D]")
    if (row := first_row(first[1:] < last[:-1])) is not None:
        raise DataError(
            f"The days of {line.label(rows[row + 1])} include some of {line.label(rows[row])}. "
            f"Remove one of them, or pick rows of one length with {option('where')}."
        )
    # The first row needs a row before it, if the others do not show its length.
    return first[np.append(unusual[0], first[1:] > last[:-1] + DAY)] - DAY

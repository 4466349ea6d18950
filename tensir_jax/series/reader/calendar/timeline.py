"""The rows of a table in order of time, and those that the chosen dates leave."""

import dataclasses

import numpy as np

from tensir_jax.errors import DataError
from tensir_jax.series.reader import headers, numerals
from tensir_jax.series.reader.calendar import weeks
from tensir_jax.series.reader.calendar.dates import is_date_text
from tensir_jax.series.reader.calendar.time_columns import integers
from tensir_jax.series.reader.calendar.times import Times, joined
from tensir_jax.series.reader.headers import TOTALS, key
from tensir_jax.series.reader.options import LINE_LIST, ReadOptions, option, shown
from tensir_jax.series.reader.selection import region_columns, several_series
from tensir_jax.series.reader.table import Table
from tensir_jax.series.series import first_row
from tensir_jax.series.time_axis import DAY, spelt, within

_ABOUT_A_YEAR = (330, 372)
"""The days by which daily to monthly rows go back when a date has the wrong year."""


@dataclasses.dataclass(frozen=True)
class Timeline:
    """A table in order of time. Faults count only in the rows that the result depends on."""

    table: Table
    axis: np.ndarray
    """Dates or times."""
    chosen: np.ndarray
    """Which rows lie from `first` to `last`."""
    unreadable_before: DataError | None
    """A row without a time, before the chosen ones. Only sums over earlier rows mind it."""
    options: ReadOptions
    time_columns: list[int]
    calendar: str | None
    """'iso' or 'mmwr', if the rows are numbered weeks."""
    monthly: bool
    population: int | None = None
    """From the options or from its column, once `read_columns` has looked."""

    @property
    def so_far(self) -> np.ndarray:
        """Which rows lie up to `last`."""
        return np.arange(len(self.axis)) <= np.flatnonzero(self.chosen)[-1]

    def label(self, row: int) -> str:
        """A row's place in the source, and its date."""
        return f"{self.table.place(row)} ({spelt(self.axis[row])})"

    def refuse(self, faults: np.ndarray, column: int, complaint: str) -> None:
        """Raise for the first of these rows, if there is one."""
        if (row := first_row(faults)) is not None:
            cell = shown(self.table.columns[column][row])
            name = shown(self.table.header[column])
            raise DataError(f"{self.label(row)} has {cell} under {name}. {complaint}")

    def numbers(self, column: int, needed: np.ndarray | bool = False) -> np.ndarray:
        """A column's values. Outside the needed rows, a faulty cell is NaN."""
        decimal, whole = self.options.decimal, not self.options.measurements
        return self.table.checked_numbers(column, decimal, whole, needed, self.label)

    def require_distinct(self, needed: np.ndarray) -> None:
        """Refuse a time that comes twice among the needed rows."""
        repeats = np.flatnonzero((self.axis[1:] == self.axis[:-1]) & needed[1:])
        if not repeats.size:
            return
        row, table = int(repeats[0]), self.table
        rows, regions = table.take(needed), region_columns(table, range(len(table.header)))
        most = np.unique(self.axis[needed], return_counts=True)[1].max()
        # A label that always differs within one time, and has few values, names several series.
        for at in sorted(range(len(table.header)), key=table.is_numeric):
            if (table.columns[at][repeats] != table.columns[at][repeats + 1]).all():
                few = len(set(rows.columns[at].tolist())) == most
                common = 4 * len(repeats) >= len(rows) and len(repeats) > table.is_numeric(at)
                if at in regions or (few and common):
                    raise several_series(rows, at, self.options)
        what = "date" if self.axis.dtype.kind == "M" else "time"
        raise DataError(
            f"{table.place(row + 1)} repeats the {what} of {self.label(row)}. Keep one row for "
            f"each, or pick rows with {option('where')}. If the {what} starts again each year, add "
            f"a column named year. {LINE_LIST}"
        )


def build(table: Table, times: Times, options: ReadOptions) -> Timeline:
    """Sort the rows by time, and mark the chosen ones."""
    axis, known = times.axis, ~np.isnan(times.axis)
    bounds = (weeks.as_bound(bound, times.calendar) for bound in (options.first, options.last))
    chosen = known & within(axis, *bounds)
    before = None
    for row, side in _unreadable(axis, known, chosen, untimed(table, times)):
        error = no_time(table, row, times, options)
        if side == "among":
            raise error
        before = before or error
    if not chosen.any():
        raise DataError(
            f"No row lies within the chosen dates. The table runs from {spelt(axis[known].min())} "
            f"to {spelt(axis[known].max())}: set {option('first')} and {option('last')} in there."
            if known.any()
            else "No row has a time."
        )
    if wrapped := _wrapped(table, times, chosen):
        raise wrapped
    before = before or _wrapped(table, times, known)
    order = np.flatnonzero(known)[np.argsort(axis[known], kind="stable")]
    if (order[1:] < order[:-1]).any():
        options.notes.append("the rows are sorted by time")
    rows = table.take(order), axis[order], chosen[order]
    return Timeline(*rows, before, options, times.columns, times.calendar, times.monthly)


def _wrapped(table: Table, times: Times, rows: np.ndarray) -> DataError | None:
    """The error for times that run one way and then start again, as weeks do at New Year.

    Shuffled rows go back as often as forward, by steps of any size, and may be sorted.
    """
    axis, dated = times.axis[rows], times.axis.dtype.kind == "M"
    points = (axis - axis[0]) / DAY if dated else axis / 2  # halved, so that no step overflows
    steps = np.diff(points)
    if (steps > 0).all() or (steps < 0).all() or len(np.unique(points)) < len(points):
        return None  # repeats have their own error
    if not dated and (coarser := _in_order(table.take(rows), times.columns)):
        return DataError(
            f"The rows follow {shown(coarser)}, and {shown(table.header[times.columns[-1]])} "
            f"starts again in {table.place(np.flatnonzero(rows)[(steps < 0).argmax() + 1])}. Write "
            f"the whole time in one column, or name that column with {option('time')}."
        )
    span = points.max() - points.min()
    small = abs(steps) <= span / 2
    steps = steps if (steps[small] > 0).sum() >= (steps[small] < 0).sum() else -steps
    back = steps < 0
    if dated:
        low, high = _ABOUT_A_YEAR
        jumps = (low <= -steps) & (-steps <= high) & (back.sum() <= 1 + span / 365)
    else:
        jumps = back & ~small
    if not jumps.any() or back.sum() > max(1, len(steps) / 3):
        return None
    # Sorted as text, times go 1, 10, 11, 2, with a long step forward as well.
    texts = [] if dated else [f"{point:.15g}" for point in axis[:1000].tolist()]
    as_text = len(texts) > 1 and texts == sorted(texts) and (~small & ~back).any()
    if as_text or (not dated and small.sum() < (~small).sum()):
        return None
    before, row = np.flatnonzero(rows)[jumps.argmax() :][:2]
    cells = joined(table.take(np.array([before, row])), times.columns)
    return DataError(
        f"The time starts again in {table.place(row)}, where {shown(cells[1])} follows "
        f"{shown(cells[0])}. If a new year or month begins there, "
        f"{'correct the year' if dated else 'add a column named year or month'}. If the rows are "
        "only out of order, sort them."
    )


def _in_order(table: Table, besides: list[int]) -> str | None:
    """The name of another column of time that rises down the table."""
    for at, name in enumerate(table.header):
        if at not in besides and headers.bare(name) in headers.TIMES and name != "T":
            numbers = integers(table, at)
            if (np.diff(numbers) >= 0).all() and numbers[-1] > numbers[0]:
                return name
    return None


def untimed(table: Table, times: Times) -> np.ndarray:
    """The rows without a time, other than those of totals."""
    rows = np.flatnonzero(np.isnan(times.axis))
    cells = zip(*(table.columns[at][rows] for at in times.columns), strict=True)
    return rows[np.array([not any(key(str(c)) in TOTALS for c in row) for row in cells], bool)]


def _unreadable(
    axis: np.ndarray, known: np.ndarray, chosen: np.ndarray, rows: np.ndarray
) -> list[tuple[int, str]]:
    """The first rows without a time that lie 'among' and 'before' the chosen ones."""
    times, inside = axis[known], np.flatnonzero(chosen)
    rising, falling = (times[1:] >= times[:-1]).all(), (times[1:] <= times[:-1]).all()
    if not (rising or falling) or not inside.size:  # then their place in the file tells nothing
        return [(int(row), "among") for row in rows[:1] if inside.size or not known.any()]
    outside = np.flatnonzero(known & ~chosen)
    above = rows < outside[outside < inside[0]].max(initial=-1)
    below = rows > outside[outside > inside[-1]].min(initial=len(axis))
    sides = {"among": rows[~above & ~below], "before": rows[above if rising else below]}
    return [(int(found[0]), side) for side, found in sides.items() if found.size]


def no_time(table: Table, row: int, times: Times, options: ReadOptions) -> DataError:
    cell = joined(table.take(np.array([row])), times.columns)[0]
    if numerals.is_missing(cell):
        return DataError(
            f"{table.place(row)} has no time. Fill it in, or remove the row. {LINE_LIST}"
        )
    if times.calendar is not None:
        other = "iso" if times.calendar == "mmwr" else "mmwr"
        # Unless the caller chose this calendar, the other one lacks as many of the weeks.
        remedy = (
            f", or give {option('weeks', other)}" if options.weeks and "53" in str(cell) else ""
        )
        return DataError(
            f"{table.place(row)} has {shown(cell)}, which is not a week of the "
            f"{times.calendar.upper()} calendar. ISO and MMWR weeks start at 1, and have a week 53 "
            f"in different years. Correct the cell{remedy}."
        )
    if times.axis.dtype.kind != "M" or numerals.is_formula(cell):
        return DataError(f"The time in {table.place(row)}: {numerals.complaint(cell)}")
    expected = "a date"
    if options.date_format is not None:
        expected += f" spelt as {options.date_format!r}"
    elif is_date_text(cell):
        expected += " with day and month in the order of the others"
    return DataError(
        f"{table.place(row)} has {shown(cell)}, which is not {expected}. Correct the cell, or "
        f"state the spelling, as in {option('date_format', '%d.%m.%Y')}."
    )

"""The time column of a table, and the rows that the chosen dates leave."""

import dataclasses
import re

import numpy as np

from tensir_jax.errors import DataError
from tensir_jax.series import headers, numerals
from tensir_jax.series.axis import DAY, spelt, within
from tensir_jax.series.dates import Moments, is_clock, is_date_text, parse_dates
from tensir_jax.series.headers import DATES, TIMES, TOTALS, bare, key
from tensir_jax.series.options import Options, listed, option, shown
from tensir_jax.series.selection import region_columns, several_series
from tensir_jax.series.table import Table, as_name

_DRIFT = 3 / 24
"""Stamps mean whole days if the usual gap is this close to a whole number of days."""
_EPOCHS = (
    (2e4, 8e4, "1899-12-30", 86_400e6),  # a spreadsheet's serial days
    (1e8, 5e9, "1970-01-01", 1e6),  # Unix seconds
    (1e11, 5e12, "1970-01-01", 1e3),  # Unix milliseconds
)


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
    options: Options

    @property
    def so_far(self) -> np.ndarray:
        """Which rows lie up to `last`."""
        return np.arange(len(self.axis)) <= np.flatnonzero(self.chosen)[-1]

    def label(self, row: int) -> str:
        """A row's place in the source, and its date."""
        return f"{self.table.place(row)} ({spelt(self.axis[row])})"

    def refuse(self, faults: np.ndarray, column: int, complaint: str) -> None:
        """Raise for the first of these rows, if there is one."""
        if faults.any():
            row = int(faults.argmax())
            cell = shown(self.table.columns[column][row])
            name = shown(self.table.header[column])
            raise DataError(f"{self.label(row)} has {cell} under {name}. {complaint}")

    def numbers(self, column: int, needed: np.ndarray) -> np.ndarray:
        """A column's values. Outside the needed rows, a faulty cell is NaN."""
        table = self.table
        if table.lengths is not None:
            ragged = needed & ((table.lengths <= column) | (table.lengths > len(table.header)))
            if ragged.any():
                row = int(ragged.argmax())
                raise DataError(
                    f"{self.label(row)} has {table.lengths[row]} cells, and the header has "
                    f"{len(table.header)}. Give it one cell for each column, empty if need be, "
                    f"and put quotation marks around a cell that contains {table.separator!r}."
                )
        values, faulty = _parse(table, column, self.options, not self.options.measurements)
        if (faulty & needed).any():
            row = int((faulty & needed).argmax())
            raise DataError(
                f"{self.label(row)}, under {shown(table.header[column])}: "
                f"{numerals.complaint(table.columns[column][row])}"
            )
        return values

    def require_distinct(self, needed: np.ndarray) -> None:
        """Refuse a time that comes twice among the needed rows."""
        repeats = np.flatnonzero((self.axis[1:] == self.axis[:-1]) & needed[1:])
        if not repeats.size:
            return
        row, table = int(repeats[0]), self.table
        rows, regions = table.take(needed), region_columns(table, range(len(table.header)))
        most = np.unique(self.axis[needed], return_counts=True)[1].max()
        # A label that always differs within one time, and has few values, names several series.
        for at in sorted(range(len(table.header)), key=lambda at: _is_numeric(table, at)):
            if (table.columns[at][repeats] != table.columns[at][repeats + 1]).all():
                few = len(set(rows.columns[at].tolist())) == most
                common = 4 * len(repeats) >= len(rows) and len(repeats) > _is_numeric(table, at)
                if at in regions or (few and common):
                    raise several_series(rows, at, self.options)
        what = "date" if self.axis.dtype.kind == "M" else "time"
        raise DataError(
            f"{table.place(row + 1)} repeats the {what} of {self.label(row)}. Keep one row for "
            f"each, or pick rows with {option('where')}."
        )


def time_columns(table: Table, options: Options) -> list[int]:
    """The column of times. Year, month and day may be three, and date and clock time two."""
    if options.time is not None:
        return [headers.require(table.header, options.time)]
    wanted = set((options.columns or {}).values())
    names = ["" if name in wanted else bare(name) for name in table.header]
    named = [at for at, name in enumerate(names) if name in TIMES]
    named.sort(key=lambda at: (TIMES.index(names[at]), table.header[at] == "T"))
    dated = [at for at in range(len(names)) if _holds_dates(table, at)]
    if dated and not set(dated) & set(named) and len(dated) > 1:
        raise DataError(
            f"Several columns hold dates: {listed(table.header[at] for at in dated)}. Pick one, "
            f"as in {option('time', table.header[dated[0]])}."
        )
    if dated:
        clocks = [at for at in range(len(names)) if all(map(is_clock, table.sample(at)))]
        return [next(at for at in named + dated if at in dated), *clocks[:1]]
    for parts in (("year", "month", "day"), ("jahr", "monat", "tag")):
        if set(parts) <= set(names):
            return [names.index(part) for part in parts]
    if not named:
        raise DataError(
            f"None of the columns {listed(table.header)} holds dates or is called time. Name the "
            f"column of times with {option('time')}."
        )
    same = [at for at in named if table.header[at] == table.header[named[0]]]
    return [headers.only(table.header, same, "the time")]


def build(table: Table, columns: list[int], options: Options) -> Timeline:
    """Read the times, sort the rows by them, and mark the chosen ones."""
    cells = table.columns[columns[0]]
    if len(columns) > 1:
        parts = zip(*(table.columns[at].tolist() for at in columns), strict=True)
        cells = np.array([" ".join(map(as_name, row)).strip() for row in parts], object)
    axis = _axis(table, columns, cells, options)
    known = ~np.isnan(axis)
    chosen = known & within(axis, options.first, options.last)
    before = None
    for row, side in _unreadable(axis, known, chosen, cells):
        error = _no_time(table, row, cells[row], axis, options)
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
    order = np.flatnonzero(known)[np.argsort(axis[known], kind="stable")]
    return Timeline(table.take(order), axis[order], chosen[order], before, options)


def _is_numeric(table: Table, column: int) -> bool:
    return numerals.mostly_numbers(table.sample(column))


def _holds_dates(table: Table, column: int) -> bool:
    cells = [cell for cell in table.sample(column) if not numerals.is_missing(cell)]
    return 2 * sum(map(is_date_text, cells)) >= len(cells) > 0


def _parse(table: Table, column: int, options: Options, whole: bool) -> numerals.Parsed:
    """A column as numbers. Its own cells tell the decimal mark, or else those of the others."""
    cells = table.columns[column]
    mark = options.decimal or (numerals.decimal_mark(cells) if cells.dtype == object else ".")
    parsed = numerals.parse_numbers(cells, mark)
    if mark is not None or not parsed.faulty.any():
        return parsed
    others = [at for at in range(len(table.header)) if _is_numeric(table, at)]
    marks = {numerals.decimal_mark(table.sample(at)) for at in others} - {None}
    if not marks and table.separator == ",":
        # Where commas part the cells, the point is decimal. Yet 1.000 beside 998 is a thousand.
        doubtful = [str(cell) for cell in cells[parsed.faulty]]
        commas = any("," in cell for cell in doubtful)
        round_thousands = any(c.endswith(".000") for c in doubtful) and parsed.faulty.mean() < 1
        marks = set() if round_thousands or (commas and not whole) else {"."}
    return numerals.parse_numbers(cells, marks.pop()) if len(marks) == 1 else parsed


def _axis(table: Table, columns: list[int], cells: np.ndarray, options: Options) -> np.ndarray:
    """Dates or times, with NaT or NaN where a cell is neither."""
    if len(columns) == 1 and options.date_format is None and _is_numeric(table, columns[0]):
        times = _parse(table, columns[0], options, whole=False).values
        known = times[~np.isnan(times)]
        middle = np.median(known) if known.size else 0
        if bare(table.header[columns[0]]) in DATES:
            for low, high, epoch, unit in _EPOCHS:
                if low < middle < high:
                    ticks = np.where((low < times) & (times < high), times, np.nan) * unit
                    clock = np.datetime64(epoch) + np.round(ticks, -3).astype("timedelta64[us]")
                    return _dates(Moments(clock, np.zeros(len(clock), "m8[us]")), options)
        if not re.fullmatch(r"(1[6-9]|20)\d\d(0[1-9]|1[0-2])[0-3]\d", f"{known[:1].sum():.15g}"):
            return times
    return _dates(parse_dates(cells, options.day_first, options.date_format), options)


def _dates(moments: Moments, options: Options) -> np.ndarray:
    """Whole days if that is what the stamps mean, else the stamps in the first one's zone."""
    clock, known = moments.clock, ~np.isnat(moments.clock)
    days = clock.astype("datetime64[D]")
    hours = (clock[known] - days[known]) / DAY
    whole = options.whole_days
    if not (_mean_days(np.unique(clock[known])) if whole is None else whole):
        return clock - moments.offset + moments.offset[known.argmax()]
    if (np.minimum(hours, 1 - hours) <= _DRIFT).all():
        # Stamps that drift across midnight belong to the side where most of them are.
        late = 2 * (hours > 0.5).sum() > len(hours)
        return (clock + np.timedelta64(-12 if late else 12, "h")).astype("datetime64[D]")
    return days


def _mean_days(stamps: np.ndarray) -> bool:
    """Whether distinct, sorted stamps stand for whole days."""
    gaps = np.diff(stamps) / DAY
    off = abs(gaps - np.round(gaps))
    if len(gaps) >= 3 and off[0] > 0 and (gaps == gaps[0]).all():  # a schedule, not a drift
        return False
    if 3 * ((gaps > 0.5) & (off <= _DRIFT)).sum() >= 2 * len(gaps):
        return True
    steps = np.diff(stamps.astype("datetime64[D]")) / DAY
    if steps.min() >= 1 and 3 * (steps == 1).sum() >= 2 * len(steps):
        raise DataError(
            f"There is one row a day, at hours far apart, as in {spelt(stamps[off.argmax()])} and "
            f"{spelt(stamps[off.argmax() + 1])}. Give {option('whole_days', True)} if the rows "
            f"stand for whole days, or {option('whole_days', False)} if the hours matter."
        )
    return False


def _unreadable(
    axis: np.ndarray, known: np.ndarray, chosen: np.ndarray, cells: np.ndarray
) -> list[tuple[int, str]]:
    """The first rows without a time that lie 'among' and 'before' the chosen ones."""
    rows = np.flatnonzero(~known)
    rows = rows[[key(str(cells[row])) not in TOTALS for row in rows]] if rows.size else rows
    times, inside = axis[known], np.flatnonzero(chosen)
    rising, falling = (times[1:] >= times[:-1]).all(), (times[1:] <= times[:-1]).all()
    if not (rising or falling) or not inside.size:  # then their place in the file tells nothing
        return [(int(row), "among") for row in rows[:1] if inside.size or not known.any()]
    outside = np.flatnonzero(known & ~chosen)
    above = rows < outside[outside < inside[0]].max(initial=-1)
    below = rows > outside[outside > inside[-1]].min(initial=len(axis))
    sides = {"among": rows[~above & ~below], "before": rows[above if rising else below]}
    return [(int(found[0]), side) for side, found in sides.items() if found.size]


def _no_time(table: Table, row: int, cell: object, axis: np.ndarray, options: Options) -> DataError:
    if numerals.is_missing(cell):
        return DataError(f"{table.place(row)} has no time. Fill it in, or remove the row.")
    if axis.dtype.kind != "M":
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

"""`count_by`: the cases in each day or week, from rows for single cases or for groups."""

import re

import numpy as np

from tensir_jax.errors import DataError, LimitError
from tensir_jax.series.reader import headers, numerals
from tensir_jax.series.reader.calendar import timeline, weeks
from tensir_jax.series.reader.calendar.periods import FEWEST_ROWS, MAX_PERIODS
from tensir_jax.series.reader.calendar.times import Times
from tensir_jax.series.reader.headers import key, meaning, mentions_cases
from tensir_jax.series.reader.increments import SUSPICIOUS, looks
from tensir_jax.series.reader.options import ReadOptions, ignored, option, shown
from tensir_jax.series.reader.table import Table
from tensir_jax.series.series import first_row
from tensir_jax.series.time_axis import DAY, spelt

_WHOLE = re.compile("|".join([*headers.TOTALS, "all(e|ages)?|overall|tous|tod[ao]s|tutti"]))
"""The keys of labels for the sum over all groups."""
_UNASSIGNED = 0.03
"""The share by which a country's row may miss its regions' sum, for cases of unknown region."""
_HABIT = 0.8
"""If a row is the sum of the others at this share of all times, that is no chance."""


def counted(table: Table, times: Times, options: ReadOptions) -> tuple[Table, Times]:
    """A table of the cases in each day or week, with 0 where there is no row."""
    known, untimed = ~np.isnan(times.axis), timeline.untimed(table, times)
    used = [table.header[at] for at in times.columns]
    cells = table.columns[times.columns[-1]][untimed]
    blank = numerals.map_distinct(numerals.is_missing, cells, bool)
    if not blank.all() or not known.any():
        row = int(untimed[blank.argmin()]) if untimed.size else 0
        raise timeline.no_time(table, row, times, options)
    if blank.size:
        options.doubts.append(
            f"{blank.size} of the {len(table)} rows have no {shown(used[-1])} and are not "
            f"counted. The first is {table.place(untimed[0])}."
        )
    table, axis = table.take(known), times.axis[known]
    table.require_whole_rows(max(times.columns))
    distinct, moments = np.unique(axis, return_inverse=True)
    spaced = axis.dtype.kind == "M" and len(distinct) >= FEWEST_ROWS
    weekly = times.calendar or (spaced and not (np.diff(distinct) / DAY % 7).any())
    if times.monthly:
        raise DataError(
            f"The cases are dated by month, not by {options.count_by}. Add them up first."
        )
    if weekly and options.count_by == "day":
        raise DataError(f"The cases are dated by week. Give {option('count_by', 'week')}.")
    calendar, step = None, 7 if options.count_by == "week" else 1
    if axis.dtype.kind == "M":
        days = axis.astype("datetime64[D]")
        calendar = (times.calendar or options.weeks or "iso") if step == 7 else None
        days = weeks.week_starts(days, calendar) if calendar else days
        periods, step = (days - days.min()) / (step * DAY), step * DAY
    else:
        days, step = np.floor(axis), 1 if headers.unit(used[0]) == "week" else step
        periods = days / step - days.min() / step
    if periods.max() >= MAX_PERIODS:
        raise LimitError(
            f"The cases run from {spelt(days.min())} to {spelt(days.max())}, and the limit is "
            f"{MAX_PERIODS:,} {options.count_by}s. Correct the dates."
        )
    # The small addition keeps rounding from moving a case into the period before.
    periods = (periods + 1e-9).astype(int)
    summed = _summed(table, options)
    sums = {
        name: np.bincount(periods, None if at is None else _addends(table, at, moments, options))
        for name, at in summed.items()
    }
    starts = days.min() + np.arange(periods.max() + 1) * step
    if weekly and None not in summed.values():  # weekly reports, and no list of cases
        present = np.unique(periods)
        starts, sums = starts[present], {name: x[present] for name, x in sums.items()}
    options.counts = "daily"
    options.notes.append(f"{len(table)} rows are counted by {options.count_by}")
    options.notes += ignored(table.header, {*times.columns, *summed.values()})
    columns = [np.full(len(starts), np.nan), *(x.astype(float) for x in sums.values())]
    places = np.arange(1, len(starts) + 1)
    table = Table([", ".join(used), *sums], columns, places, unit=str(options.count_by))
    return table, Times(starts, [0], calendar)


def _summed(table: Table, options: ReadOptions) -> dict[str, int | None]:
    """The columns to add up: those that the caller names, or that of new cases. None is rows."""
    header, wanted = table.header, list((options.columns or {"cases": "cases"}).values())
    found = [headers.find(header, name) if options.columns else None for name in wanted]
    if found != [None] or options.mapped:
        return {header[at]: at for at in (headers.require(header, name) for name in wanted)}
    listing = any(map(headers.IDENTIFIER.fullmatch, header))
    counts = [at for at, n in enumerate(header) if mentions_cases(n) or (n == "n" and not listing)]
    counts = [at for at in counts if table.is_numeric(at)]
    new = [at for at in counts if meaning(header[at])[:2] == ("cases", "daily")]
    if len(new) == 1:
        options.notes.append(f"{shown(header[new[0]])} is added up")
        return {wanted[0]: new[0]}
    for name in (header[at] for at in counts):
        options.doubts.append(
            f"Each row is counted as one case. To add up {shown(name)} instead, give "
            f"{option('columns', {'cases': name})}."
        )
    return {wanted[0]: None}


def _addends(table: Table, column: int, moments: np.ndarray, options: ReadOptions) -> np.ndarray:
    """A column of new counts, with each case once. `moments` numbers the rows' distinct times."""
    name, (role, kind, _) = shown(table.header[column]), meaning(table.header[column])
    values = table.checked_numbers(column, options.decimal, whole=True)
    course = np.bincount(moments, np.nan_to_num(values))
    seems = options.counts or looks(course) or ("cumulative" if role and kind == "total" else None)
    remedy = f"If so, leave out {option('count_by')}, and if not, give {option('counts', 'daily')}."
    if (options.counts or kind) == "cumulative" or (kind, seems) == ("total", "cumulative"):
        raise DataError(f"{name} seems cumulative, and such totals cannot be added up. {remedy}")
    if (kind, seems) == (None, "cumulative") and len(course) >= SUSPICIOUS:
        options.doubts.append(f"{name} is added up, but rises as if it were cumulative. {remedy}")
    has_totals = _holds_sum(values, moments)
    values = np.where(_counted_twice(table, column, values, moments, options), 0, values)
    # A label may be missing or misspelt, so the numbers are asked too.
    is_habit = has_totals.sum() > 2 and has_totals.mean() >= _HABIT
    if is_habit and (row := first_row(_holds_sum(values, moments)[moments])) is not None:
        options.doubts.append(
            f"At the time of {table.place(row)}, one value of {name} is the sum of the others, and "
            f"is added to them. If it is their total, choose rows with {option('where')}."
        )
    if (row := first_row(np.isnan(values))) is not None:
        options.doubts.append(
            f"{name} is blank in {table.place(row)}, and the sum of a {options.count_by} with a "
            "blank is not observed. If a blank means none, write 0."
        )
    return values


def _holds_sum(values: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """For each time, whether its largest value is the sum of two or more others."""
    values, largest = np.nan_to_num(values), np.zeros(moments.max() + 1)
    np.maximum.at(largest, moments, values)
    return (np.bincount(moments, values) == 2 * largest) & (np.bincount(moments, values > 0) > 2)


def _counted_twice(
    table: Table, column: int, values: np.ndarray, moments: np.ndarray, options: ReadOptions
) -> np.ndarray:
    """The rows of groups beside a row for all of them, which its label or its numbers show."""
    twice = np.zeros(len(table), bool)
    for at in range(len(table.header)):
        left = np.where(twice, 0, np.nan_to_num(values))
        keys = numerals.map_distinct(lambda cell: key(str(cell)), table.columns[at], object)
        codes, labels = numerals.factorize(keys)
        top = np.bincount(codes, left).argmax()
        named = [code for code, label in enumerate(labels) if _WHOLE.fullmatch(label)]
        whole = (codes == (named or [top])[0]) & ~twice
        parts = ~whole & ~twice & np.isin(moments, moments[whole])
        own, rest = (np.bincount(moments, left * rows) for rows in (whole, parts))
        # Two equal groups, or a match at one time, may be chance.
        telling = len(set(codes[parts])) > 1 and np.count_nonzero(own) > 1
        adds_up = telling and abs(own - rest).sum() <= _UNASSIGNED * rest.sum()
        if at == column or not parts.any() or not (named or adds_up):
            continue
        label = f"{shown(table.columns[at][whole.argmax()])} under {shown(table.header[at])}"
        choose = f"To choose rows yourself, give {option('where')}."
        if own.sum() < (1 - _UNASSIGNED) * rest.sum():
            options.doubts.append(f"{label} is added in, as it is less than the rest. {choose}")
            continue
        twice |= parts
        said = f"{label} is the sum of the other rows, so only it is counted"
        options.notes.append(said)
        options.doubts += [] if named else [f"{said}. {choose}"]
    return twice

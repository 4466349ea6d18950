"""Which columns of a table hold the time: one, or several that each hold a part of it."""

import re
from typing import Any

import numpy as np

from tensir_jax.errors import DataError
from tensir_jax.series.reader import headers
from tensir_jax.series.reader.calendar.dates import MONTHS, is_clock, is_date_text
from tensir_jax.series.reader.calendar.weeks import is_period, split_period
from tensir_jax.series.reader.headers import DATES, TIMES, UNITS, bare, key, unit, words
from tensir_jax.series.reader.numerals import is_number, map_distinct
from tensir_jax.series.reader.options import ReadOptions, listed, option, shown
from tensir_jax.series.reader.table import SAMPLE, Table, as_name

_LARGEST = {"day": 366, "week": 53, "month": 12}
"""Of a number that starts again each year. A column that passes it is a running count."""
_DAY_AND_MONTH = re.compile(r"\d\d?[-/]\d\d?|\d\d?\.(?:0[1-9]|1[0-2]|\d\d?\.)|\d\d?月\d\d?日")


def time_columns(table: Table, options: ReadOptions) -> dict[str, int]:
    """The columns that make up the time, coarsest first, under the part that each holds.

    A part is 'year', 'season', 'month', 'week', 'day', 'date', 'hour' or 'clock'. A column that
    holds the whole time, in any spelling, is under 'time'.
    """
    stated = _stated(table, options)
    if len(stated) > 1:
        return _as_parts(table, stated)
    at = stated[0] if stated else _find(table, options)
    units = {unit(name): other for other, name in reversed(list(enumerate(table.header)))}
    units = {name: other for name, other in units.items() if other != at}
    if lacks_year(table, at):
        return ({"year": units["year"]} if "year" in units else {}) | {"date": at}
    hours = integers(table, units["hour"]) if "hour" in units else np.zeros(1)
    hourly = (hours < 24).all() and (hours != hours[0]).any()
    if not table.mostly(at, is_date_text):
        parts = _with_coarser(table, at, units, options) or {"time": at}
        days = hourly and unit(table.header[at]) == "day" and (integers(table, at) >= 0).all()
        return parts | {"hour": units["hour"]} if days and not stated else parts
    clocks = [c for c in range(len(table.header)) if all(map(is_clock, table.sample(c)))]
    if clocks and not stated:
        return {"time": at, "clock": clocks[0]}
    if hourly and _repeats(table, at):
        return {"time": at, "hour": units["hour"]}
    return {"time": at}


def integers(table: Table, column: int) -> np.ndarray:
    """A part of the time as numbers, from cells such as 5, 'W05', '2018年' or 'May', else NaN."""
    return map_distinct(lambda cell: _integer(as_name(cell)), table.columns[column])


def unmerged(values: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Fill in a year or a month that is written only on the first row of its block."""
    filled = np.flatnonzero(cells != "" if cells.dtype == object else ~np.isnan(cells))
    if not filled.size or filled[0] or (np.diff(values[filled]) == 0).any():
        return values
    return np.repeat(values[filled], np.diff(filled, append=len(values)))


def lacks_year(table: Table, column: int) -> bool:
    """Whether a column holds dates without a year, such as 29 Apr, 4/29 or 29.04."""
    if table.is_numeric(column):  # 29.04 is also a number
        cells = [f"{c:.2f}" if isinstance(c, float) else c for c in table.sample(column)]
        return unit(table.header[column]) == "date" and all(map(_DAY_AND_MONTH.fullmatch, cells))
    return table.mostly(column, _is_day_and_month)


def _is_day_and_month(cell: Any) -> bool:
    text = as_name(cell)
    whole = f"{text} 2004"
    named = re.search(r"[^\W\d]", text) and re.search(r"\d", text) and not is_period(whole)
    return bool((named and is_date_text(whole)) or _DAY_AND_MONTH.fullmatch(text))


def _integer(text: str) -> float:
    if re.fullmatch(r"\d([.,]\d+)?[eE]\+?0?[0-3]", text):
        text = f"{float(text.replace(',', '.')):g}"
    found = re.fullmatch(r"(?:[^\W\d]+[. ]*)?(\d{1,4})(?:[.,]0*|[-/]\d+|[^\W\d]+)?", text)
    return float(found[1]) if found else MONTHS.get(key(text), np.nan)


def _stated(table: Table, options: ReadOptions) -> list[int]:
    if options.time is None:
        return []
    whole = options.time in table.header or "," not in options.time.strip(",")
    names = [options.time] if whole else options.time.split(",")
    if len(names) > 1 and not all(headers.find(table.header, name) is not None for name in names):
        names = [options.time]
    return [headers.require(table.header, name.strip()) for name in names]


def _as_parts(table: Table, stated: list[int]) -> dict[str, int]:
    """The parts that the caller lists: a date and a clock time, or a year and what follows it."""
    if len(stated) > 3:
        raise DataError(f"Give at most three columns, as in {option('time', 'year,month,day')}.")
    if len(stated) == 3:
        return dict(zip(("year", "month", "day"), stated, strict=True))
    if table.mostly(stated[0], is_date_text):
        return {"time": stated[0], "hour" if table.is_numeric(stated[1]) else "clock": stated[1]}
    coarse, fine = sorted(stated, key=lambda at: unit(table.header[at]) in _LARGEST)
    part = unit(table.header[fine])
    year = "season" if unit(table.header[coarse]) == "season" else "year"
    return {year: coarse, part if part in ("month", "day") else "week": fine}


def _find(table: Table, options: ReadOptions) -> int:
    """The column with the finest part of the time. Dates go first, and then names tell."""
    wanted = set((options.columns or {}).values())
    names = ["" if name in wanted else name for name in table.header]
    named = [at for at, name in enumerate(names) if bare(name) in TIMES or unit(name)]
    named = [at for at in named if unit(names[at]) != "season"]
    # Without a year, SE is a standard error, and not an epidemiological week.
    if "year" not in map(unit, names):
        doubtful = [at for at in named if key(names[at]) in ("se", "mw")]
        named = [at for at in named if at not in doubtful or table.mostly(at, _has_year)]
    named.sort(key=lambda at: _rank(table, at))
    if (dated := _dated(table, named, options.count_by is not None)) is not None:
        return dated
    named += [at for at in range(len(names)) if lacks_year(table, at)]
    named += [at for at, name in enumerate(names) if name and _may_be_time(table, at)]
    usable = [at for at in named if table.mostly(at, _is_time_part)] or named
    timed = [at for at in usable if names[at] == "T" and _is_time_t(table, at, usable, options)]
    usable = timed or [at for at in usable if names[at] != "T"]
    if not usable:
        raise DataError(
            f"None of the columns {listed(table.header)} holds dates or is called time. Name the "
            f"column of times with {option('time')}."
        )
    same = sorted({at for at in usable if names[at] == names[usable[0]]})
    return headers.only(table.header, same, "the time")


def _may_be_time(table: Table, column: int) -> bool:
    """Whether a column of sorted numbers has a name such as 'time_h' or 'report date'."""
    parts = words(table.header[column])
    named = "date" in parts or bool({*parts[:1]} & {*TIMES} - {"t"})
    return named and _is_sorted(table, column)


def _is_sorted(table: Table, column: int) -> bool:
    times = table.numbers(column, None, whole=False).values[:SAMPLE]
    monotone = (times[1:] >= times[:-1]).all() or (times[1:] <= times[:-1]).all()
    return bool(monotone and times[0] != times[-1])


def _rank(table: Table, column: int) -> tuple[bool, bool, int]:
    """A key that sorts the likeliest column of times first."""
    name = table.header[column]
    part, sure = unit(name), bare(name) in TIMES
    weak = part in ("year", "month") and _repeats(table, column)
    # The "data" of an Italian table are dates, and those of an English one are not.
    weak |= part == "date" and not sure and table.is_numeric(column)
    weak |= bare(name) == "t" and not _is_sorted(table, column)  # a temperature, say
    return weak, not sure, TIMES.index(bare(name)) if sure else [*UNITS].index(part or "")


def _dated(table: Table, named: list[int], counting: bool) -> int | None:
    """The column of dates, months or weeks, if there is one."""
    dated = [at for at in range(len(table.header)) if table.mostly(at, is_date_text)]
    dated = [at for at in dated if unit(table.header[at]) != "season"]
    # One date on every row, beside a time that moves, is the day that the table was published.
    moving = [at for at in dated + named if len(set(table.sample(at))) > 1]
    if any(not all(map(is_clock, table.sample(at))) for at in moving):
        dated = [at for at in dated if at in moving]
    days = [at for at in dated if not table.mostly(at, lambda cell: is_period(as_name(cell)))]
    sure = [at for at in named if at in dated and bare(table.header[at]) in TIMES]
    found = sure or (days if len(days) == 1 else [at for at in named if at in dated])
    found = found or [at for at in dated if re.match("week(start|beg)", key(table.header[at]))]
    edges = [headers.edge(table.header[at]) for at in dated]
    if not found and sorted(map(str, edges)) == ["end", "start"] and not counting:
        return dated[edges.index("end")]  # a row counts up to its date
    if not found and len(dated) > 1:
        raise DataError(
            f"Several columns hold dates: {listed(table.header[at] for at in dated)}. Pick one, "
            f"as in {option('time', table.header[dated[0]])}. If each row is one case, also give "
            f"{option('count_by', 'day')}."
        )
    return next(iter(found or dated), None)


def _is_time_t(table: Table, column: int, named: list[int], options: ReadOptions) -> bool:
    """Whether a column T is the time, and not a species or a temperature."""
    for at in named:
        name, moves = table.header[at], len(set(table.sample(at))) > 1
        likely = unit(name) != "date" and key(name) != "se" and _is_sorted(table, at)
        if name != "T" and moves and (bare(name) in TIMES or likely):
            return False
    times = table.numbers(column, options.decimal, whole=False).values
    times = times[~np.isnan(times)]
    with np.errstate(over="ignore", invalid="ignore"):
        steps = np.diff(np.unique(times))
        if np.allclose(steps, steps[:1]) and (times.size < 3 or times.min() <= steps.sum()):
            return True
    rising = bool((times[1:] >= times[:-1]).all())
    if rising and column > 0:
        options.doubts.append(
            f"The column 'T' is read as the time. If it is a count, name the column of times, as "
            f"in time={shown(table.header[0])} (--time)."
        )
    return rising


def _with_coarser(
    table: Table, at: int, units: dict[str | None, int], options: ReadOptions
) -> dict[str, int] | None:
    """A day, week or month with the columns that complete it, unless it is the time alone."""
    name = table.header[at]
    part = "day" if bare(name) in DATES else unit(name)
    coarser = {other: units[other] for other in ("year", "season", "month") if other in units}
    if part not in _LARGEST or not coarser:
        return None
    fine = integers(table, at)
    if np.isnan(fine).all() or np.nanmedian(fine) > _LARGEST[part]:
        return None
    if part == "day" and "month" in coarser and np.nanmedian(fine) <= 31:
        coarser.pop("season", None)
        if "year" in coarser and options.time is None:
            return coarser | {"day": at}
    else:
        years = "season" if part == "week" and "year" not in coarser else "year"
        coarser = {years: coarser[years]} if years in coarser else {}
    # Within one year the numbers are a time by themselves, unless the caller asks for dates.
    bounds = [str(bound) for bound in (options.first, options.last) if bound is not None]
    asked = options.weeks or not all(map(is_number, bounds))
    always = asked or (part == "month" and not table.is_numeric(at))
    if "season" in coarser:
        always = always or not _is_sorted(table, at)
    if coarser and (always or any(_starts_again(table, fine, c) for c in coarser.values())):
        return coarser | {part: at}
    return None


def _starts_again(table: Table, fine: np.ndarray, column: int) -> bool:
    """Whether weeks, say, start again when this column changes, and do not just run on."""
    coarse = unmerged(integers(table, column), table.columns[column])
    known = ~np.isnan(coarse + fine)
    order = np.lexsort((fine[known], coarse[known]))
    steps, changes = np.diff(fine[known][order]), np.diff(coarse[known][order]) != 0
    return bool(((steps[changes] <= 0) | (steps[changes] > steps[~changes].max(initial=1))).any())


def _has_year(cell: Any) -> bool:
    return not np.isnan(split_period(cell)[0])


def _is_time_part(cell: Any) -> bool:
    return is_number(cell) or _is_day_and_month(cell) or not np.isnan(_integer(cell))


def _repeats(table: Table, column: int) -> bool:
    cells = table.columns[column][:5000].tolist()
    return len(set(cells)) < len(cells)

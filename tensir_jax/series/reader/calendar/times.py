"""The time of each row of a table, as a number or a date."""

import re
from typing import Any, NamedTuple

import numpy as np

from tensir_jax.errors import DataError
from tensir_jax.series.reader.calendar import weeks
from tensir_jax.series.reader.calendar.dates import MONTHS, Moments, in_one_century, parse_dates
from tensir_jax.series.reader.calendar.time_columns import integers, time_columns, unmerged
from tensir_jax.series.reader.headers import key, unit, words
from tensir_jax.series.reader.numerals import factorize, is_missing
from tensir_jax.series.reader.options import ReadOptions, listed, option, shown
from tensir_jax.series.reader.table import Table, as_name
from tensir_jax.series.time_axis import DAY, spelt

_DRIFT = 3 / 24
"""Stamps mean whole days if the usual gap is this close to a whole number of days."""
_EPOCHS = (
    (2e4, 8e4, None, 86_400e6),  # a spreadsheet's serial days, from the table's own epoch
    (1e8, 5e9, "1970-01-01", 1e6),  # Unix seconds
    (1e11, 5e12, "1970-01-01", 1e3),  # Unix milliseconds
)
"""Numbers that stand for dates: their range, their day 0, and the microseconds in a unit."""
_NEW_SEASON = 27
"""A season such as 2018/19 has its weeks from this one on in its first year."""
_NO_DATE = np.datetime64("NaT", "D")


class Times(NamedTuple):
    """The rows' times, and where they came from."""

    axis: np.ndarray
    """Dates or numbers, with NaT or NaN where a row has neither."""
    columns: list[int]
    calendar: str | None = None
    """'iso' or 'mmwr', if the table numbers its weeks."""
    monthly: bool = False
    """Whether the table names months, and not their first days."""


def read_times(table: Table, options: ReadOptions) -> Times:
    """Find the columns of time, and read them."""
    parts = time_columns(table, options)
    columns = list(parts.values())
    if "hour" not in parts:
        return _from_parts(table, parts, options)
    hours = integers(table, parts["hour"])
    axis = _from_parts(table, {part: parts[part] for part in list(parts)[:-1]}, options).axis
    return Times(axis + (hours.astype("m8[h]") if axis.dtype.kind == "M" else hours / 24), columns)


def _from_parts(table: Table, parts: dict[str, int], options: ReadOptions) -> Times:
    columns = list(parts.values())
    if "clock" in parts or options.date_format is not None:
        return Times(_from_text(joined(table, columns), options), columns)
    if "time" in parts:
        periods = _periods(table, columns[0], options)
        return periods or Times(one_column(table, columns[0], options), columns)
    numbers = {part: integers(table, at) for part, at in parts.items()}
    for part in list(parts)[:-1]:
        numbers[part] = unmerged(numbers[part], table.columns[parts[part]])
    years = numbers.get("year", numbers.get("season"))
    if years is None and "date" in parts and (months := _short_months(table, columns[0], options)):
        return months
    if years is None:
        return Times(_without_year(table, parts, numbers, options), columns)
    years = _full_years(years, table.header[columns[0]])
    if "week" in parts:
        steps = np.diff(numbers["week"])[np.diff(years) == 0]
        # A southern winter lies within one year, which is then its name.
        wraps = (steps > 0).any() and (steps < 0).any()
        if "season" in parts and (wraps or not table.is_numeric(parts["season"])):
            years = years + (numbers["week"] < _NEW_SEASON)
        years = weeks.own_years(years, numbers["week"])
        calendar = weeks.choose_calendar(years, numbers["week"], table.header, False, options)
        return Times(weeks.week_dates(years, numbers["week"], calendar), columns, calendar)
    axis = _in_years(table, parts, numbers | {"year": years}, options)
    return Times(axis, columns, monthly=list(parts)[-1] == "month")


def joined(table: Table, columns: list[int]) -> np.ndarray:
    """The cells of these columns, side by side."""
    if len(columns) == 1:
        return table.columns[columns[0]]
    rows = zip(*(table.columns[at].tolist() for at in columns), strict=True)
    return np.array([" ".join(map(as_name, row)).strip() for row in rows], object)


def one_column(table: Table, column: int, options: ReadOptions) -> np.ndarray:
    """A column that holds the whole time: dates, serial days, Unix times or plain numbers."""
    cells, name = table.columns[column], table.header[column]
    part = unit(name)
    if not table.is_numeric(column):
        numbered = part in ("day", "week", "year") and not re.search(r"\d\D+\d", str(cells[0]))
        return integers(table, column) if numbered else _from_text(cells, options)
    times = table.numbers(column, options.decimal, whole=False).values
    known = times[~np.isnan(times)]
    middle = np.quantile(known, 0.5, method="lower") if known.size else 0
    dated = part == "date" or re.search("date$|^date|week(start|end|of|comm|beg)", key(name))
    for low, high, epoch, ticks_per_unit in _EPOCHS if dated else ():
        if low < middle < high:
            ticks = np.where((low < times) & (times < high), times, np.nan) * ticks_per_unit
            clock = np.datetime64(epoch or table.epoch) + np.round(ticks, -3).astype("m8[us]")
            return _dates(Moments(clock, np.zeros(len(clock), "m8[us]")), options)
    if re.fullmatch(r"(1[6-9]|20)\d\d(0[1-9]|1[0-2])[0-3]\d", f"{known[:1].sum():.15g}"):
        return _from_text(cells, options)
    if part == "date" and all(re.fullmatch(r"\d{6}", as_name(c)) for c in table.sample(column)):
        raise _packed(cells[0])
    return times


def _periods(table: Table, column: int, options: ReadOptions) -> Times | None:
    """A column of years with their weeks or months, such as 2018-W01, 2018-01 or 201801."""
    name = table.header[column]
    sample = _with_century([as_name(c) for c in table.sample(column) if not is_missing(c)], name)
    if 2 * sum(not np.isnan(weeks.split_period(cell)[0]) for cell in sample) <= len(sample):
        return None
    codes, distinct = factorize(table.columns[column])
    cells = _with_century([as_name(cell) for cell in distinct.tolist()], name)
    years, numbers, marked = np.array([weeks.split_period(cell) for cell in cells], float).T
    units = {unit(word) for word in [name, *words(name)]}
    named = [part for part in ("week", "month") if part in units]
    part = "week" if marked.any() or options.weeks else next(iter(named), None)
    if part is None and table.is_numeric(column):
        part = _packed_part(sample, years, numbers, unit(name) == "date")
        if part is None:
            return None
    if all(re.fullmatch(r"\d{4}[.,]\d\d?", cell) for cell in sample):
        # As a number, 2020.10 loses its last zero. The right reading leaves the fewest gaps.
        short = [re.search(r"[.,]\d$", cell) is not None for cell in cells]
        tens = np.where(short, 10 * numbers, numbers)
        numbers = min(numbers, tens, key=lambda n: np.nansum(abs(np.diff(53 * years + n))))
    # One cell above 12 may be a slip, and a second one makes these weeks.
    if part == "week" or (part is None and (numbers > 12).sum() > 1):
        iso_spelt = any(re.fullmatch(r"\d{4}-?W\d\d", cell) for cell in sample)
        calendar = weeks.choose_calendar(years, numbers, table.header, iso_spelt, options)
        return Times(weeks.week_dates(years, numbers, calendar)[codes], [column], calendar)
    return Times(
        _calendar_dates(years, numbers, np.ones_like(years))[codes], [column], monthly=True
    )


def _with_century(cells: list[str], name: str) -> list[str]:
    """Weeks or months whose year has two digits, as in 18-W52 or 1852, with four."""
    numbers = {"week": "0[1-9]|[1-4].|5[0-3]", "month": "0[1-9]|1[0-2]"}.get(unit(name) or "")
    if not (numbers and cells) or not all(
        re.fullmatch(rf"\d\d(-?W|[-/])?({numbers})", c) for c in cells
    ):
        return cells
    # Bare digits may also be a running count, or years. Then no year is seen to end.
    if cells[0].isdecimal() and not any(
        f"{int(c[:2]) + 1:02}01" in cells for c in cells if c[-2:] in ("12", "52", "53")
    ):
        return cells
    years = _full_years(np.array([float(cell[:2]) for cell in cells]), None)
    return [f"{year:.0f}{cell[2:]}" for year, cell in zip(years, cells, strict=True)]


def _short_months(table: Table, column: int, options: ReadOptions) -> Times | None:
    """Months as a spreadsheet shows them: Nov-20. If these were days, some would share a month."""
    found = [re.fullmatch(r"([^\W\d]+)\.?[- '](\d\d)", str(cell)) for cell in table.columns[column]]
    months = np.array([MONTHS.get(key(cell[1]), np.nan) if cell else np.nan for cell in found])
    if len(months) < 3 or not np.isin(np.diff(months) % 12, (1, 11)).all():
        return None
    years = _full_years(np.array([float(cell[2]) for cell in found if cell]), None)
    return Times(_calendar_dates(years, months, np.ones_like(years)), [column], monthly=True)


def _packed_part(
    sample: list[str], years: np.ndarray, numbers: np.ndarray, dated: bool
) -> str | None:
    """Whether numbers such as 201801 are weeks or months, by where a year ends. None if neither."""
    if not all(re.fullmatch(r"\d{4}(0[1-9]|[1-4]\d|5[0-3])", cell) for cell in sample):
        return None
    if np.nanmin(years) == np.nanmax(years):
        return "week" if dated and np.nanmax(numbers) > 31 else None
    end = numbers[years == np.nanmin(years)].max()
    if end >= 52 or (end == 12 == np.nanmax(numbers)):
        return "week" if end >= 52 else "month"
    if np.nanmin(numbers) == np.nanmax(numbers):  # plain numbers, in steps of 100
        return None
    raise _packed(sample[0])


def _packed(cell: str | float) -> DataError:
    return DataError(
        f"The time {shown(cell)} could be a year and a week, a year and a month, or a short date. "
        f"Give {weeks.CALENDARS} for weeks, or the spelling, as in "
        f"{option('date_format', '%Y%m')} or {option('date_format', '%y%m%d')}."
    )


def _full_years(years: np.ndarray, name: str | None) -> np.ndarray:
    """Years with four digits, from those with two or four. `name` is that of their column."""
    if (years >= 100).any():
        return np.where(years >= 1000, years, np.nan)
    if name is not None and not (years >= 10).any():
        raise DataError(
            f"The time starts again with each {shown(name)}, and those are not calendar years. "
            "Write them with four digits, or number the rows' times without starting again."
        )
    days = in_one_century(_calendar_dates(2000 + years, *np.ones((2, len(years)))))
    return (days.astype("M8[Y]") - np.datetime64("1970")) / np.timedelta64(1, "Y") + 1970


def _calendar_dates(years: np.ndarray, months: np.ndarray | None, days: np.ndarray) -> np.ndarray:
    """Dates, with NaT for those that do not exist. Without months, days count from New Year."""
    starts = np.datetime64("1970") + (years - 1970).astype("m8[Y]")
    if months is not None:
        months = np.where((months >= 1) & (months <= 12), months, np.nan)
        starts = starts + (months - 1).astype("m8[M]")
    dates = starts + (days - 1).astype("m8[D]")
    return np.where(dates.astype(starts.dtype) == starts, dates, _NO_DATE)


def _in_years(
    table: Table, parts: dict[str, int], numbers: dict[str, np.ndarray], options: ReadOptions
) -> np.ndarray:
    """The dates that the other parts give in the years `numbers["year"]`."""
    years = numbers["year"]
    if "date" not in parts:
        return _calendar_dates(years, numbers.get("month"), numbers.get("day", np.ones_like(years)))
    texts = map(_with_year, table.columns[parts["date"]].tolist(), years)
    return _from_text(np.array(list(texts), object), options)


def _with_year(cell: Any, year: float) -> str:
    """A day and a month, such as 29.04 or 4月29日, as a whole date."""
    text = f"{cell:.2f}" if isinstance(cell, float) else cell
    if "月" in text:
        return f"{year:.0f}年{text}"
    return f"{text.rstrip('.')}{'.' * ('.' in text)} {year:.0f}"


def _without_year(
    table: Table, parts: dict[str, int], numbers: dict[str, np.ndarray], options: ReadOptions
) -> np.ndarray:
    """Days since the first row, if they are the same in a leap year as in any other."""
    common, leap = (
        _in_years(table, parts, numbers | {"year": np.full(len(table), year)}, options)
        for year in (2001.0, 2004.0)
    )
    known = ~np.isnat(leap)
    if not known.any() or len(np.unique((leap - common)[known])) > 1:
        raise DataError(
            f"The dates under {listed(table.header[at] for at in parts.values())} have no year, "
            "and the days between them depend on it. Add a column named year."
        )
    options.notes.append("the dates have no year, so time is in days from the first row")
    return (leap - leap[known].min()) / DAY


def _from_text(cells: np.ndarray, options: ReadOptions) -> np.ndarray:
    return _dates(parse_dates(cells, options.day_first, options.date_format), options)


def _dates(moments: Moments, options: ReadOptions) -> np.ndarray:
    """Whole days if that is what the stamps mean, else the stamps in the first one's zone."""
    clock, known = moments.clock, ~np.isnat(moments.clock)
    days = clock.astype("datetime64[D]")
    if options.count_by:  # each stamp is an event, and belongs to its own day
        return days
    hours = (clock[known] - days[known]) / DAY
    whole = options.whole_days
    if not (_mean_days(np.unique(clock[known])) if whole is None else whole):
        if moments.unknown_zone is not None:
            raise DataError(
                f"The stamps are in several time zones, and {shown(moments.unknown_zone)} is not a "
                "known one. Write the zones as offsets from UTC, such as +02:00."
            )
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

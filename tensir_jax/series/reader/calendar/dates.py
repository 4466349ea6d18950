"""Dates as people write them."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np

from tensir_jax.errors import DataError
from tensir_jax.series.reader.calendar.weeks import is_period
from tensir_jax.series.reader.headers import key
from tensir_jax.series.reader.numerals import factorize
from tensir_jax.series.reader.options import option, shown

_MONTH_NAMES = (
    "january januar janner jaenner janvier enero janeiro gennaio",
    "february februar feber fevrier febrero fevereiro febbraio",
    "march marz maerz mrz mars marzo marco",
    "april avril abril aprile",
    "may mai mayo maio maggio",
    "june juni juin junio junho giugno",
    "july juli juillet julio julho luglio",
    "august aout agosto",
    "september septembre septiembre setembro settembre",
    "october oktober octobre octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dezembro dicembre",
)
MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"  # juin or juillet
}
_WEEKDAY = re.compile(
    r"^(?:mon|tue|wed|thu|fri|sat|sun|die|mit|don|fre|sam|son)[a-z]*\b|^(?:mo|di|mi|do|fr|sa|so)\b"
)
_CLOCK = re.compile(
    r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?|uhr)?"
    r"\s*(z|[a-z]{3,4})?\s*(?:([-+])(\d\d):?(\d\d)?)?"
)
_PARTS = re.compile(r"\d+|[^\W\d_]+")
_FILLERS = frozenset(["st", "nd", "rd", "th", "of", "at", "um", "de", "er", "t", "年", "月", "日"])
_ZONES = {"cet": 1, "mez": 1, "cest": 2, "mesz": 2, "bst": 1, "edt": -4, "est": -5, "cdt": -5}
_ZONES |= {"cst": -6, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8, "akdt": -8, "akst": -9}
_ZONES |= {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "eet": 2, "eest": 3, "jst": 9}
_ZONES |= {"acst": 9.5, "acdt": 10.5, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
"""Hours ahead of UTC."""
_LATEST_YEAR = 2049
"""Two-digit years are read so that a table ends no later than this."""
_ORDERS = ("dmy", "mdy", "ymd")

_Readings = tuple[datetime.date | None, ...]
"""A cell's day under each of `_ORDERS`."""


class Moments(NamedTuple):
    """The wall clock of each cell, NaT where it is no date, and its offset from UTC."""

    clock: np.ndarray
    offset: np.ndarray
    unknown_zone: str | None = None
    """A zone whose offset is not known, in a column that has several zones."""


def is_date_text(cell: Any) -> bool:
    """Whether a cell is a date, a month or a week in any spelling, other than bare digits."""
    if not isinstance(cell, str) or cell.isdecimal():
        return False
    if is_period(cell):
        return True
    cut = _clock_start(cell)
    return any(_readings(cell[:cut])) and _time(cell[cut:]) is not None


def is_clock(cell: Any) -> bool:
    """Whether a cell is a time of day alone."""
    return isinstance(cell, str) and cell != "" and _time(cell) is not None


def parse_dates(cells: np.ndarray, day_first: bool | None, date_format: str | None) -> Moments:
    """A column of text as dates. One order of day and month holds for all of it."""
    rows, texts = factorize(cells)
    texts = [cell if isinstance(cell, str) else f"{cell:.15g}" for cell in texts.tolist()]
    if date_format is not None:
        moments = [_formatted(text, date_format) for text in texts]
        days = np.array([moment and moment.date() for moment in moments], "datetime64[D]")
        days = in_one_century(days) if "%y" in date_format else days
        hours, offsets = _since_midnight([moment and moment.timetz() for moment in moments])
        return Moments((days + hours)[rows], offsets[rows])
    # A million stamps have few different days and hours, so each of those is read once.
    cuts = list(zip(texts, map(_clock_start, texts), strict=True))
    day_of, dates = factorize(np.array([text[:cut] for text, cut in cuts], object))
    hour_of, clocks = factorize(np.array([text[cut:] for text, cut in cuts], object))
    readings = [_readings(date) for date in dates]
    order = _order(dates, readings, day_first)
    days = np.array([reading[order] for reading in readings], "datetime64[D]")
    if not any(re.search(r"\d{4}", date) for date in dates):
        days = in_one_century(days)
    hours, offsets = _since_midnight([_time(clock) for clock in clocks])
    stamps = (days[day_of] + hours[hour_of])[rows]
    return Moments(stamps, offsets[hour_of][rows], _unknown_zone(clocks))


def in_one_century(days: np.ndarray) -> np.ndarray:
    """Dates whose years had two digits, in the centuries that keep them closest together."""
    known = ~np.isnat(days)
    years = days[known].astype("datetime64[Y]").astype(int) + 1970
    if not years.size:
        return days
    digits = np.unique(years % 100)
    last = digits[np.diff(digits, append=digits[0] + 100).argmax()]  # before the longest pause
    last = _LATEST_YEAR - (_LATEST_YEAR - last) % 100
    months, days = days[known].astype("datetime64[M]"), days.copy()
    moved = months + (12 * (last - (last - years) % 100 - years)).astype("timedelta64[M]")
    days[known] = moved.astype(days.dtype) + (days[known] - months)
    return days


def _unknown_zone(clocks: np.ndarray) -> str | None:
    found = (_CLOCK.fullmatch(clock[:60].lower()) for clock in clocks if clock[-1:].isalpha())
    zones = {clock[5] for clock in found if clock and clock[5]}
    signed = any("+" in clock or "-" in clock for clock in clocks)
    unknown = sorted(zones - set(_ZONES))
    return unknown[0].upper() if unknown and len(zones) + signed > 1 else None


def _clock_start(text: str) -> int:
    """Where the time of day starts, or the end of the text."""
    colon = text.find(":")
    if colon < 2 or text[colon - 3 : colon].isdecimal():
        return len(text)
    return colon - 1 - text[colon - 2].isdecimal()


def _since_midnight(times: list[datetime.time | None]) -> tuple[np.ndarray, np.ndarray]:
    """Times of day as durations, and their offsets from UTC."""
    ticks = [
        t and (t.hour * 3600 + t.minute * 60 + t.second) * 10**6 + t.microsecond for t in times
    ]
    offsets = [(time and time.utcoffset()) or 0 for time in times]
    return np.array(ticks, "timedelta64[us]"), np.array(offsets, "timedelta64[us]")


def _formatted(text: str, date_format: str) -> datetime.datetime | None:
    try:
        return datetime.datetime.strptime(text, date_format)
    except (ValueError, re.error):
        return None


def _order(texts: np.ndarray, readings: list[_Readings], day_first: bool | None) -> int:
    """The index in `_ORDERS` that the column follows."""
    open_cells = [at for at, (dmy, mdy, ymd) in enumerate(readings) if not dmy == mdy == ymd]
    dmy, mdy, ymd = ([readings[at][order] for at in open_cells] for order in range(3))
    if not open_cells or day_first is not None:
        return int(day_first is False)
    order = int(mdy.count(None) < dmy.count(None))
    # Two-digit years: 20-05-01, 20-05-02 are days in 2020 sooner than years from 2001.
    if None not in ymd and _span(ymd) < _span((dmy, mdy)[order]):
        text, fields = texts[open_cells[0]].strip(), iter(["%y", "%m", "%d"])
        spelling = re.sub(r"\d+", lambda _: next(fields), text, count=3)
        raise DataError(
            f"The date {shown(text)} could have its year first or last. State the spelling, as in "
            f"{option('date_format', spelling)}."
        )
    if mdy.count(None) == dmy.count(None):
        for at, one, other in zip(open_cells, dmy, mdy, strict=True):
            # Nobody puts the month first in 01.05.2020.
            if one and other and one != other and not re.search(r"\d\. ?\d+\.", texts[at]):
                raise DataError(
                    f"The date {shown(texts[at].strip())} could be {one} or {other}, and no "
                    f"other date settles it. Give {option('day_first', True)} for the first "
                    f"reading, or {option('day_first', False)} for the second."
                )
    return order


def _span(dates: list[datetime.date | None]) -> float:
    days = [date.toordinal() for date in dates if date is not None]
    return max(days) - min(days) if days else np.inf


def _readings(text: str) -> _Readings:
    if len(text) > 60 or re.search(r"[^\w\s,./'-]", text):
        return (None,) * 3
    try:
        return (datetime.date.fromisoformat(text.rstrip("T ")),) * 3
    except ValueError:
        return tuple(map(_date, _fields(_WEEKDAY.sub("", text.lower()))))


def _fields(text: str) -> list[tuple[str, str, str] | None]:
    """Year, month and day under each of `_ORDERS`."""
    parts = [part for part in _PARTS.findall(text) if part not in _FILLERS]
    digits = [part for part in parts if part.isdecimal()]
    months = [MONTHS.get(key(part)) for part in parts if not part.isdecimal()]
    if len(months) == 1 and months[0] and len(digits) in (1, 2):
        month = str(months[0])
        if len(digits[0]) == 4:
            return [(digits[0], month, [*digits, "1"][1])] * 3
        if len(digits) == 2:
            return [(digits[1], month, digits[0])] * 3
    elif not months and len(digits) == 3:
        a, b, c = digits
        if len(a) == 4:
            return [(a, b, c)] * 3
        return [(c, b, a), (c, a, b), (a, b, c) if len(c) <= 2 else None]
    elif found := re.fullmatch(r"(\d{4})[-/](\d\d)|(\d\d?)/(\d{4})", text):
        return [(found[1] or found[4], found[2] or found[3], "1")] * 3
    return [None] * 3


def _date(fields: tuple[str, str, str] | None) -> datetime.date | None:
    if fields is None or len(fields[0]) not in (2, 4) or max(map(len, fields[1:])) > 2:
        return None
    year, month, day = map(int, fields)
    if len(fields[0]) == 2:
        year += 2000 if year < 69 else 1900  # as strptime does; `in_one_century` corrects it
    try:
        return datetime.date(year, month, day)
    except ValueError:
        return None


def _time(text: str) -> datetime.time | None:
    clock = _CLOCK.fullmatch(text[:60].lower() or "0:00")
    if clock is None:
        return None
    hour, minute, second, half, zone, sign, zone_hours, zone_minutes = clock.groups()
    hour = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    second, micro = divmod(round(float((second or "0").replace(",", ".")) * 1e6), 10**6)
    offset = datetime.timedelta(hours=int(zone_hours or 0), minutes=int(zone_minutes or 0))
    offset = -offset if sign == "-" else offset
    offset = offset if sign else datetime.timedelta(hours=_ZONES.get(zone, 0))
    try:
        zone = datetime.timezone(offset) if offset else None
        return datetime.time(hour, int(minute), second, micro, zone)
    except ValueError:
        return None

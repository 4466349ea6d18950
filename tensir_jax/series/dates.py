"""Dates as people write them."""

import datetime
import re
from typing import Any, NamedTuple

import numpy as np

from tensir_jax.errors import DataError
from tensir_jax.series.headers import key
from tensir_jax.series.options import option, shown

_MONTH_NAMES = (
    "january januar janner jaenner",
    "february februar feber",
    "march marz maerz mrz",
    "april",
    "may mai",
    "june juni",
    "july juli",
    "august",
    "september",
    "october oktober",
    "november",
    "december dezember",
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
}
_WEEKDAY = re.compile(
    r"^(?:mon|tue|wed|thu|fri|sat|sun|die|mit|don|fre|sam|son)[a-z]*\b|^(?:mo|di|mi|do|fr|sa|so)\b"
)
_CLOCK = re.compile(
    r"(?:^|(?<=[\s,t]))(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?|uhr)?"
    r"\s*(z|[a-z]{3,4})?\s*(?:([-+])(\d\d):?(\d\d)?)?$"
)
_PARTS = re.compile(r"\d+|[^\W\d_]+")
_FILLERS = frozenset(["st", "nd", "rd", "th", "of", "at", "um", "t", "年", "月", "日"])
_ZONES = {"cet": 1, "mez": 1, "cest": 2, "mesz": 2, "bst": 1, "edt": -4, "est": -5, "cdt": -5}
_ZONES |= {"cst": -6, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8}
_ORDERS = ("dmy", "mdy", "ymd")

_Readings = tuple[datetime.datetime | None, ...]
"""A cell's moment under each of `_ORDERS`."""


class Moments(NamedTuple):
    """The wall clock of each cell, NaT where it is no date, and its offset from UTC."""

    clock: np.ndarray
    offset: np.ndarray


def is_date_text(cell: Any) -> bool:
    """Whether a cell is a date in any spelling, other than bare digits."""
    return isinstance(cell, str) and not cell.isdecimal() and any(_readings(cell))


def is_clock(cell: Any) -> bool:
    """Whether a cell is a time of day alone."""
    return isinstance(cell, str) and _CLOCK.match(cell.lower()) is not None


def parse_dates(cells: np.ndarray, day_first: bool | None, date_format: str | None) -> Moments:
    """A column of text as dates. One order of day and month holds for all of it."""
    import pandas as pd

    codes, distinct = pd.factorize(cells, use_na_sentinel=False)
    texts = [f"{cell:.15g}" if isinstance(cell, float) else str(cell) for cell in distinct]
    if date_format is not None:
        moments = [_formatted(text, date_format) for text in texts]
    else:
        readings = [_readings(text) for text in texts]
        order = _order(texts, readings, day_first)
        moments = [reading[order] for reading in readings]
    offsets = np.zeros(len(moments), "timedelta64[us]")
    for at, moment in enumerate(moments):
        if moment is not None and moment.tzinfo is not None:
            offsets[at], moments[at] = moment.utcoffset(), moment.replace(tzinfo=None)
    epoch, tick = datetime.datetime(1970, 1, 1), datetime.timedelta(microseconds=1)
    ticks = [-(2**63) if moment is None else (moment - epoch) // tick for moment in moments]
    return Moments(np.array(ticks, np.int64).view("datetime64[us]")[codes], offsets[codes])


def _formatted(text: str, date_format: str) -> datetime.datetime | None:
    try:
        return datetime.datetime.strptime(text, date_format)
    except (ValueError, re.error):
        return None


def _order(texts: list[str], readings: list[_Readings], day_first: bool | None) -> int:
    """The index in `_ORDERS` that the column follows."""
    open_cells = [at for at, (dmy, mdy, ymd) in enumerate(readings) if not dmy == mdy == ymd]
    dmy, mdy, ymd = ([readings[at][order] for at in open_cells] for order in range(3))
    if not open_cells or day_first is not None:
        return int(day_first is False)
    order = int(mdy.count(None) < dmy.count(None))
    # Two-digit years: 20-05-01, 20-05-02 are days in 2020 sooner than years from 2001.
    if None not in ymd and _span(ymd) < _span((dmy, mdy)[order]):
        raise DataError(
            f"The date {shown(texts[open_cells[0]])} could have its year first or last. State the "
            f"spelling, as in {option('date_format', '%y-%m-%d')}."
        )
    if mdy.count(None) == dmy.count(None):
        for at, one, other in zip(open_cells, dmy, mdy, strict=True):
            # Nobody puts the month first in 01.05.2020.
            if one and other and one != other and not re.search(r"\d\. ?\d+\.", texts[at]):
                raise DataError(
                    f"The date {shown(texts[at])} could be {one.date()} or {other.date()}, and no "
                    f"other date settles it. Give {option('day_first', True)} for the first "
                    f"reading, or {option('day_first', False)} for the second."
                )
    return order


def _span(moments: list[datetime.datetime | None]) -> float:
    days = [moment.toordinal() for moment in moments if moment is not None]
    return max(days) - min(days) if days else np.inf


def _readings(text: str) -> _Readings:
    if len(text) > 60:
        return (None,) * 3
    # The standard parser takes any character before the hour, and so 20200501.12 for noon.
    if text[4:5] == "-" or len(text) == 8 or text[8:9] == "T":
        try:
            return (datetime.datetime.fromisoformat(text),) * 3
        except ValueError:
            pass
    text, time = _WEEKDAY.sub("", text.lower()), datetime.time()
    if clock := _CLOCK.search(text):
        text, time = text[: clock.start()], _time(clock)
    if time is None or re.search(r"[^\w\s,./'-]", text):
        return (None,) * 3
    return tuple(_moment(fields, time) for fields in _fields(text))


def _fields(text: str) -> list[tuple[str, str, str] | None]:
    """Year, month and day under each of `_ORDERS`."""
    parts = [part for part in _PARTS.findall(text) if part not in _FILLERS]
    digits = [part for part in parts if part.isdecimal()]
    months = [_MONTHS.get(key(part)) for part in parts if not part.isdecimal()]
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


def _moment(fields: tuple[str, str, str] | None, time: datetime.time) -> datetime.datetime | None:
    if fields is None or len(fields[0]) not in (2, 4) or max(map(len, fields[1:])) > 2:
        return None
    year, month, day = map(int, fields)
    if len(fields[0]) == 2:
        year += 2000 if year < 69 else 1900
    try:
        return datetime.datetime.combine(datetime.date(year, month, day), time)
    except ValueError:
        return None


def _time(clock: re.Match[str]) -> datetime.time | None:
    hour, minute, second, half, zone, sign, zone_hours, zone_minutes = clock.groups()
    hour = int(hour) % 12 + 12 * (half == "p") if half else int(hour)
    second, micro = divmod(round(float((second or "0").replace(",", ".")) * 1e6), 10**6)
    offset = datetime.timedelta(hours=int(zone_hours or 0), minutes=int(zone_minutes or 0))
    offset = (-offset if sign == "-" else offset) + datetime.timedelta(hours=_ZONES.get(zone, 0))
    try:
        zone = datetime.timezone(offset) if offset else None
        return datetime.time(hour, int(minute), second, micro, zone)
    except ValueError:
        return None

"""Numbered weeks, and their dates in the two calendars that surveillance uses.

An ISO 8601 week starts on Monday, and an MMWR week (the "epiweek" of the US CDC) on Sunday. In
both, week 1 is the one that holds 4 January, so they have a week 53 in different years: MMWR in
2014, and ISO in 2015. A week is dated by its first day.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from tensir_jax.series.reader.headers import UNITS, key
from tensir_jax.series.reader.options import ReadOptions, either

WEEK = np.timedelta64(7, "D")
CALENDARS = either("weeks", ("iso", "mmwr"))

_A_FIRST_DAY = {"iso": np.datetime64("1970-01-05"), "mmwr": np.datetime64("1970-01-04")}
_MARK = rf"(?P<mark>{UNITS['week']}|[ec]?w|s|sem|第)"
_YEAR = r"(?P<year>(?:1[6-9]|20)\d\d)"
_NUMBER = r"(?P<number>\d\d?)"
_GAP = r"[-_/., 年]{0,2}"
_SPELLINGS = (
    re.compile(rf"{_YEAR}{_GAP}(?:{_MARK}{_GAP})?{_NUMBER}[週周]?", re.IGNORECASE),
    re.compile(rf"(?:{_MARK}{_GAP})?{_NUMBER}\.?(?:[-_/., ]{{1,3}}| of ){_YEAR}", re.IGNORECASE),
)
"""2018-W01, 201801 or 2018-01, and KW 1/2018 or 01/2018."""


def split_period(cell: Any) -> tuple[float, float, bool]:
    """A cell's year, the number of its week or month, and whether it is marked as a week."""
    text = cell if isinstance(cell, str) else f"{cell:.15g}"
    for spelling in _SPELLINGS:
        if found := spelling.fullmatch(text):
            marked = found["mark"] is not None or text.endswith(("週", "周"))
            return float(found["year"]), float(found["number"]), marked
    return np.nan, np.nan, False


def is_period(text: str) -> bool:
    """Whether text is a year with a week or a month, and cannot be a number."""
    _, number, marked = split_period(text)
    return marked or (1 <= number <= 53 and re.search("[-/_]", text) is not None)


def week_starts(days: np.ndarray, calendar: str) -> np.ndarray:
    """The first day of the week of each date."""
    return days - (days - _A_FIRST_DAY[calendar]) % WEEK


def week_dates(years: np.ndarray, numbers: np.ndarray, calendar: str) -> np.ndarray:
    """The first day of each week, and NaT where the calendar has no such week."""
    new_years = (np.stack([years, years + 1]) - 1970).astype("m8[Y]") + np.datetime64("1970")
    first, end = week_starts(new_years + np.timedelta64(3, "D"), calendar)
    days = first + (7 * (numbers - 1)).astype("m8[D]")
    return np.where((first <= days) & (days < end), days, np.datetime64("NaT", "D"))


def own_years(years: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    """The years that weeks belong to, where one at New Year has the year of one of its days."""
    own = years.copy()
    for way in (1, -1):  # the table may run backwards
        (before, year, after), (last, week, following) = (
            (x[::way][:-2], x[::way][1:-1], x[::way][2:]) for x in (years, numbers)
        )
        turns = (after == before + 1) & (last >= 51) & (following <= 2)
        own[::way][1:-1] -= turns & (week >= 52) & (year == after) & (following == 1)
        own[::way][1:-1] += turns & (week == 1) & (year == before) & (following == 2)
    return own


def choose_calendar(
    years: np.ndarray,
    numbers: np.ndarray,
    header: Sequence[str],
    iso_spelt: bool,
    options: ReadOptions,
) -> str:
    """The calendar that has the table's weeks, and leaves no gap where a year ends."""
    if options.weeks is not None:
        return options.weeks
    dates = {name: week_dates(years, numbers, name) for name in _A_FIRST_DAY}
    dates = {name: np.unique(days[~np.isnat(days)]) for name, days in dates.items()}
    if len(dates["iso"]) != len(dates["mmwr"]):
        return max(dates, key=lambda name: len(dates[name]))
    names = " ".join(map(key, header))
    if re.search("mmwr|ilitotal|regiontype", names):  # the last two are CDC FluView's
        return "mmwr"
    if re.search(r"iso(?:week|year)|weekiso|woche|\bkw\b", names):
        return "iso"
    steps = {name: np.diff(days) / WEEK for name, days in dates.items()}
    usual = "mmwr" if re.search("epi(?:week|wk|year|demiologica)", names) else "iso"
    if (steps["iso"] == steps["mmwr"]).all():
        return usual
    # Weeks 52 and 1 are neighbours in one calendar. In the other, the table lacks week 53.
    best = min(steps, key=lambda name: (steps[name].sum(), name != usual))
    chosen = usual if iso_spelt else best
    if (steps[chosen] != steps[chosen].min()).any() or chosen != best:
        options.doubts.append(
            "The table spans the end of a year that has a week 53 in only one of the ISO and MMWR "
            f"calendars. It is read as {chosen.upper()} weeks. State which with {CALENDARS}."
        )
    return chosen


def as_bound(bound: Any, calendar: str | None) -> Any:
    """`first` or `last` as a date, if it names a week of a weekly table."""
    if calendar is None or not re.fullmatch(r"(?i)\d{6}|\d{4}-?W\d\d?", str(bound)):
        return bound
    year, number, _ = split_period(str(bound))
    day = week_dates(np.array([year]), np.array([number]), calendar)[0]
    return bound if np.isnat(day) else day

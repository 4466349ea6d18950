"""What real files of cases need before a rate may wander through them.

A wandering rate would follow every fault of the reports: it would fall on a holiday, and leap at
the backlog after it. So such rows are left out or joined, and a sentence says so for each kind.
"""

import itertools

import numpy as np

from tensir_jax.cli.reported.weekday import WEEK, is_daily
from tensir_jax.errors import DataError
from tensir_jax.series.series import Series, row_stamp

_MANY = 10.0
"""Between reports of so many cases, a zero means that nobody reported."""
_STRAY = 12.0
"""Fewer cases than this, with a long pause after them, did not start the outbreak."""
_PAUSE = 7
"""Such a pause has so many rows without a case."""
_AROUND = 7
"""The reports on either side of a row that show the usual level there."""
_BACKLOG = 8.0
"""A report of so many times all those around it holds older cases."""
_QUIET = 0.1
"""A weekday with less than this share of the mean is a day without reports."""
_LUMPY = 1 / 3
"""If this share of the rows are such zeros, the reports come in lumps on any schedule."""
_FEWEST_REPORTS = 5
"""The model has about so many free numbers."""


def _with_rows(data: Series, kept: np.ndarray, columns: dict[str, np.ndarray]) -> Series:
    """These rows of the series, with some columns replaced."""
    own = {name: np.asarray(x)[kept] for name, x in (data.columns | columns).items()}
    dates = None if data.dates is None else data.dates[kept]
    rest = {"population": data.population, "period": data.period}
    return Series(np.asarray(data.times)[kept], own, dates=dates, **rest)


def comes_in_lumps(data: Series) -> bool:
    """Whether the rows are days, and cases are reported on only some of them."""
    if not is_daily(data):
        return False
    return bool(_quiet_days(data).any() or np.mean(_silent(data["cases"])) >= _LUMPY)


def by_week(data: Series) -> Series:
    """Sums of seven days, back from the last report. A first week that is not whole is left out."""
    times, cases = np.asarray(data.times), np.asarray(data["cases"])
    if data.names != ("cases",) or np.any(times % 1) or np.median(np.diff(times)) > WEEK:
        raise DataError("--count-by week needs whole days with cases alone, or a line list.")
    is_lumpy = comes_in_lumps(data)
    last = times[cases > 0][-1] if is_lumpy else times[-1]
    ends = np.arange(last, times[0] + WEEK - 2, -WEEK)[::-1]
    if len(ends) < 2:
        raise DataError("--count-by week needs two whole weeks or more. Leave it out.")
    weeks = [cases[(end - WEEK < times) & (times <= end)] for end in ends]
    # Between lumps a blank is a day without a report. Elsewhere it leaves its week unknown.
    total = np.nansum if is_lumpy else np.sum
    sums = [total(week) if np.isfinite(week).any() else np.nan for week in weeks]
    dates = None
    if data.dates is not None:
        dates = data.dates[0] + (ends - times[0]).astype(int).astype("timedelta64[D]")
    return Series(ends, {"cases": np.array(sums)}, dates=dates, population=data.population)


def tidied(data: Series, *, keep_start: bool) -> tuple[Series, list[str]]:
    """The series that is fitted, and what was done to it. `keep_start` keeps its first rows."""
    cases, said = np.array(data["cases"], float), []

    def tell(rows: np.ndarray, what: str) -> None:
        if count := int(rows.sum()):
            first = row_stamp(data, int(rows.argmax()))
            first = first if isinstance(first, str) else f"t = {first:g}"
            said.append(f"{what}: {count} row{'s' * (count > 1)}, from {first}.")

    def blank(rows: np.ndarray, what: str) -> None:
        tell(rows, what + " are taken as not observed")
        cases[rows] = np.nan

    blank(cases < 0, "Corrections below zero")
    blank(_backlogs(cases), f"Reports of over {_BACKLOG:g} times those around them")
    if np.sum(cases > 0) < _FEWEST_REPORTS:
        raise DataError(
            f"Only {np.sum(cases > 0)} rows have cases, and --vary needs {_FEWEST_REPORTS} or more."
        )
    rows = np.arange(len(cases))
    is_early = rows < (0 if keep_start else _first_row(cases))
    tell(is_early & ~np.isnan(cases), "The time before the outbreak is left out")
    is_silent = (_silent(cases) | (_quiet_days(data) & (cases == 0))) & ~is_early
    reports = np.where(is_silent | is_early, np.nan, cases)
    is_late = rows > np.flatnonzero(~np.isnan(reports))[-1]
    tell(is_late, "The time after the last report is left out")
    # Other columns keep their own rows, so a report cannot take those over.
    is_joined = _caught_up(np.asarray(data.times), reports) & (data.names == ("cases",))
    is_joined &= data.period is None
    tell(is_joined, "Rows without a report are counted with the next, which makes up for them")
    blank(is_silent & ~is_joined & ~is_late, "Zeros among many cases")
    return _with_rows(data, ~(is_early | is_late | is_joined), {"cases": cases}), said


def _first_row(cases: np.ndarray) -> int:
    """That of the first case, or of the first after any stray ones."""
    rows = np.flatnonzero(cases > 0)[: -_FEWEST_REPORTS + 1]
    is_stray = (np.cumsum(cases[rows])[:-1] < _STRAY) & (np.diff(rows) > _PAUSE)
    return int(rows[1:][is_stray][-1] if is_stray.any() else rows[0])


def _silent(cases: np.ndarray) -> np.ndarray:
    """The zeros that have many cases in the report before them, and in any after them."""
    reported = np.flatnonzero(cases > 0)
    if len(reported) < 2:
        return np.zeros(len(cases), bool)
    # After the last report, the one before it stands in for the next.
    sizes = np.array([0, *cases[reported], cases[reported[-2]]])
    place = np.searchsorted(reported, np.arange(len(cases)))
    return (cases == 0) & (np.minimum(sizes[place], sizes[place + 1]) >= _MANY)


def _quiet_days(data: Series) -> np.ndarray:
    """The rows on weekdays that have next to no cases, if there are two or more such days."""
    cases = np.nan_to_num(np.maximum(data["cases"], 0))
    weekdays = np.round(data.times).astype(int) % WEEK
    totals = np.bincount(weekdays, cases, WEEK)
    is_quiet = totals < _QUIET * totals.mean()
    reported = np.asarray(data.times)[cases > 0]
    is_clear = is_daily(data) and totals.mean() >= _MANY and np.ptp(reported) >= 2 * WEEK
    # One large cluster of cases would make all other weekdays look quiet.
    is_rare = np.bincount(weekdays, cases > 0, WEEK) < len(reported) / WEEK / 2
    return (is_quiet & is_rare)[weekdays] & is_clear & ((is_quiet & is_rare).sum() >= 2)


def _backlogs(cases: np.ndarray) -> np.ndarray:
    found, reported = np.zeros(len(cases), bool), np.flatnonzero(cases > 0)
    for place, row in enumerate(reported[1:-1], 1):
        around = reported[max(place - _AROUND, 0) : place + _AROUND + 1]
        # A report may well make up for the rows since the one before it.
        usual = max(cases[around[around != row]].max(), _MANY) * (row - reported[place - 1])
        found[row] = cases[row] > _BACKLOG * usual
    return found


def _caught_up(times: np.ndarray, reports: np.ndarray) -> np.ndarray:
    """The rows of NaN whose cases seem to be in the next report.

    That report is then nearer, in proportion, to the usual cases of all those rows than of one.
    """
    found, known = np.zeros(len(times), bool), np.flatnonzero(~np.isnan(reports))
    ordinary = known[1:][np.diff(known) == 1]
    for before, row in itertools.pairwise(known):
        if row - before > 1:
            near = ordinary[np.abs(ordinary - row) <= _AROUND]
            rates = reports[near] / (times[near] - times[near - 1])
            own, whole = times[row] - times[row - 1], times[row] - times[before]
            # With no ordinary report nearby, the one before stands in, unless it too ends a pause.
            usual = rates.mean() if len(near) else reports[before] * (before in ordinary) / own
            found[before + 1 : row] = reports[row] > usual * np.sqrt(own * whole)
    return found

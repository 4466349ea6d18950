"""The weekly pattern of reports: a factor on the reporting share for each day of the week.

The factors come from the classical decomposition, before the fit: each day's cases over the mean of
the seven days around it. They enter the likelihood as one covariate, so they cost the sampler
nothing, and the posterior leaves out their own uncertainty.
"""

from typing import NamedTuple

import numpy as np

from tensir_jax.errors import DataError
from tensir_jax.series.series import Series

COVARIATE = "weekday"
WEEK = 7
_LEAST_DAYS = 3 * WEEK
"""With fewer, the factors would mostly be noise."""
_PRIOR_CASES = 2.0
"""Added to the seen and the expected cases of each weekday, so that no factor is zero."""
_NAMES = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


class Pattern(NamedTuple):
    factors: np.ndarray
    """For the times that leave 0, 1, … 6 when divided by 7. Their mean is 1."""
    monday: int | None
    """Which of those is Monday, if there are dates."""

    def over(self, begin: float, times: np.ndarray) -> np.ndarray:
        """The mean factor of the days that each row covers, if the first row does from `begin`."""
        ends = np.round(times).astype(int)
        firsts = np.minimum(np.append(round(begin), ends[:-1]) + 1, ends)
        spans = zip(firsts, ends, strict=True)
        return np.array([self.factors[np.arange(a, b + 1) % WEEK].mean() for a, b in spans])

    def named(self) -> dict[str, float]:
        if self.monday is None:
            return {f"day {n}": float(x) for n, x in enumerate(self.factors)}
        return dict(zip(_NAMES, np.roll(self.factors, -self.monday).tolist(), strict=True))


def is_daily(data: Series) -> bool:
    """Whether most rows are one day apart. Times that are numbers count as days."""
    return len(data) > 1 and np.median(np.diff(data.times)) == 1 and not np.any(data.times % 1)


def pattern_of(data: Series) -> Pattern:
    """From the rows of cases that cover one day each."""
    days, cases = np.round(data.times).astype(int), np.asarray(data["cases"])
    spans = np.diff(days, prepend=days[0] - 1)
    is_single = (spans == 1) & ~np.isnan(cases)
    if not is_daily(data) or is_single.sum() < _LEAST_DAYS:
        raise DataError(
            f"--weekday needs {_LEAST_DAYS} or more reports that cover one day each. Give more "
            "rows, or leave it out."
        )
    # A row that covers several days shares its cases among them.
    daily, every = np.repeat(cases / spans, spans), np.arange(days[0], days[-1] + 1)
    is_known, window = ~np.isnan(daily), np.ones(WEEK)
    totals = np.convolve(np.nan_to_num(daily), window, "same")
    trend = (totals / np.maximum(np.convolve(is_known, window, "same"), 1))[days - every[0]]
    is_inside = (days >= days[0] + WEEK // 2) & (days <= days[-1] - WEEK // 2)
    used = is_single & is_inside
    # Large counts scatter in proportion to their size, so no week may outweigh the others.
    weights = 1 / (1 + trend[used] / max(float(np.median(trend[used])), 1.0))
    seen, expected = (
        np.bincount(days[used] % WEEK, weights * x[used], WEEK) for x in (cases, trend)
    )
    factors = (seen + _PRIOR_CASES) / (expected + _PRIOR_CASES)
    monday = None
    if data.dates is not None:
        first = data.dates[0].astype("datetime64[D]").item().weekday()
        monday = int(days[0] - first) % WEEK
    return Pattern(factors=factors / factors.mean(), monday=monday)

"""Search on a route that estimates its error, and check the result on one that proves it.

`searching` gives the likelihood for the search, and `cross_check` judges what it found. If that
fails, the evaluator goes over to the proved routes, and the caller starts again.
"""

import contextlib
import dataclasses
from collections.abc import Iterable
from typing import Any, TypeGuard

import numpy as np

from tensir_jax.errors import LimitError
from tensir_jax.inference.evaluator import Evaluator
from tensir_jax.likelihoods.base import PlannedLikelihood
from tensir_jax.likelihoods.exact_counts.likelihood import CountLikelihood
from tensir_jax.likelihoods.solution import Method

FOR_FIT = 20
"""About how many evaluations a maximum takes."""
FOR_POSTERIOR = 150
"""Likewise, a posterior with its table."""
_ROUNDING = 1e-12
"""Relative to a log-probability. Neither route counts it in its error."""


@dataclasses.dataclass(frozen=True)
class CrossCheck:
    """How the saddle-point route compared with a proved one.

    Attributes:
        estimated: The number of intervals whose values came from the saddle-point route.
        intervals: The indices of those that a proved route computed too. There are none if even
            the cheapest would have taken too long.
        difference: The largest difference between their log-probabilities, or NaN.
        passed: Whether each was within its tolerance.
        repeated: Whether the result is from a second run on proved routes, after a failure.
    """

    estimated: int
    intervals: tuple[int, ...]
    difference: float
    passed: bool
    repeated: bool = False

    @property
    def warnings(self) -> tuple[str, ...]:
        remedy = "The result is from a second run, on proved routes."
        if not self.repeated:
            remedy = "Other intervals are too large for a proved route, so the result may be wrong."
        text = (
            f"The saddle-point route differs from a proved one by {self.difference:.1e} in an "
            f"interval's log-probability, which is more than its tolerance. {remedy}"
        )
        return () if self.passed else (text,)

    def as_attrs(self) -> dict[str, Any]:
        """For a posterior's attributes, which netCDF limits to numbers and text."""
        return {
            "estimated_intervals": self.estimated,
            "checked_intervals": " ".join(map(str, self.intervals)),
            "checked_difference": self.difference,
            "check_passed": int(self.passed),
        }


def searching(loglik: PlannedLikelihood, evaluations: int, *, exact: bool) -> PlannedLikelihood:
    """The likelihood on which to search. With `exact`, only proved routes are left in it."""
    if not isinstance(loglik, CountLikelihood):  # Only exact counts have both kinds of route.
        return loglik
    return loglik.proved() if exact else loglik.for_search(evaluations)


def can_cross_check(loglik: PlannedLikelihood) -> TypeGuard[CountLikelihood]:
    """Whether it estimates some values for which there may be a proved route."""
    return isinstance(loglik, CountLikelihood) and loglik.front is not None


def cross_check(evaluate: Evaluator, points: Iterable[np.ndarray]) -> CrossCheck | None:
    """Check at some vectors of free entries. It is None if no value there is an estimate."""
    if not can_cross_check(loglik := evaluate.loglik):
        return None
    evaluate.progress.phase("Checking against a proved route")
    estimated, found, passed = 0, [], True
    for values in points:
        params = evaluate.space.params(values)
        solution = loglik.evaluate(params, gradient=not evaluate.value_only)[0]
        distances, tolerance = loglik.against_proved(params, solution)
        estimated = max(estimated, int(np.sum(solution.method == Method.SADDLEPOINT)))
        passed &= not np.any(distances > tolerance + _ROUNDING * np.abs(solution.pointwise))
        found.append(distances)
    if not estimated:
        return None
    largest, repeated = np.fmax.reduce(found), False
    if not passed:
        with contextlib.suppress(LimitError):
            evaluate.replace(loglik.proved())
            repeated = True
    intervals = tuple(np.flatnonzero(~np.isnan(largest)).tolist())
    return CrossCheck(estimated, intervals, float(np.fmax.reduce(largest)), passed, repeated)

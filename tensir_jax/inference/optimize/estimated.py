"""Searching a likelihood that is an estimate, whose finer grids are slow to compile and to run.

The search runs on the coarsest grid, which is accurate enough to lead to the maximum. It goes on
with the finer ones only if that grid misses the tolerance at the maximum, or cannot get there.
"""

import contextlib
import math
from collections.abc import Callable

import numpy as np

from tensir_jax.errors import SolverError
from tensir_jax.inference.evaluator import Evaluator, Grade
from tensir_jax.inference.optimize.newton import Optimum, minimise
from tensir_jax.inference.optimize.owlqn import Point, Problem

_AIM = 0.1
"""A search aims at this share of the distance within which a gain is lost in the noise."""
_DRAFT_ERROR, _DRAFT_SHARE = 1.0, 0.01
"""The error that a value on the way to the maximum may have, and its share of a large value."""
_SURELY_LOWER = 4
"""A value may be rough if so many of its errors fit into its distance from those that matter."""


def below(floor: float) -> Grade:
    """A grade that is strict down to the total `floor`, and ever looser below it."""
    return lambda _, total: (floor - total) / _SURELY_LOWER if total < floor else 0.0


def minimum(
    evaluate: Evaluator,
    problem: Problem,
    begin: Callable[[Problem], Point],
    tolerance: float,
    max_iterations: int,
    *,
    curvature: bool = True,
) -> Optimum:
    """`minimise`, from the point that `begin` chooses, for any kind of likelihood."""
    noise, draft = evaluate.loglik.noise, None
    problem = problem._replace(noise=max(problem.noise, noise), estimated=noise > 0)
    aims = max(tolerance, _AIM * math.sqrt(noise)), max_iterations
    if not noise:
        return minimise(problem, begin(problem), *aims, curvature=curvature)
    with contextlib.suppress(SolverError), evaluate.graded(_on_the_way, refine=False):
        draft = minimise(problem, begin(problem), *aims, curvature=curvature)
    if draft is None or not np.isfinite((point := problem.at(draft.point.position)).cost):
        point = begin(problem)
    elif draft.converged and point.cost == draft.point.cost:
        return draft
    # `point` was the last to be solved.
    floor = np.sum(evaluate.latest.pointwise) - 1 if evaluate.latest else -np.inf
    with evaluate.graded(below(float(floor))):
        return minimise(problem, point, *aims, curvature=curvature)


def _on_the_way(_: np.ndarray, total: float) -> float:
    return float(np.fmax(_DRAFT_ERROR, _DRAFT_SHARE * abs(total)))

"""Searching a likelihood that is an estimate, whose finer grids are slow to compile and to run.

The search runs on the coarsest grid, which is accurate enough to lead to the maximum. It goes on
with the finer ones only if that grid misses the tolerance at the maximum, or cannot get there.
The tolerance covers the gradient too. Still, a search follows slopes where values are close, so
its end is compared with the start and with the best point on the way.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from tensir_jax.errors import SolverError
from tensir_jax.inference.evaluator import Evaluator, Grade
from tensir_jax.inference.optimize.newton import Optimum, minimise
from tensir_jax.inference.optimize.owlqn import Point, Problem

_AIM = 0.1
"""A search aims at this share of the distance within which a gain is lost in the noise."""
_DRAFT_ERROR = 1.0
"""The error that a value on the way to the maximum may have."""
_DRAFT_SHARE = 0.01
"""Or this share of the value, if that is more."""
_SECOND_LOOKS = 3
"""The best rough values that are checked. Each may need a finer grid."""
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
    noise = evaluate.loglik.traits.noise
    problem = problem._replace(noise=max(problem.noise, noise), estimated=noise > 0)
    aim = max(tolerance, _AIM * math.sqrt(noise))
    search = functools.partial(
        minimise, tolerance=aim, max_iterations=max_iterations, curvature=curvature
    )
    if not noise:
        return search(problem, begin(problem))

    visited: list[Point] = []
    unrecorded = problem

    def recorded(position: np.ndarray) -> tuple[float, np.ndarray]:
        cost, gradient = unrecorded.smooth(position)
        penalty = float(unrecorded.penalty @ np.abs(position))
        visited.append(Point(position, cost + penalty, gradient))
        return cost, gradient

    problem, starts, draft = problem._replace(smooth=recorded), [], None
    with contextlib.suppress(SolverError), evaluate.graded(_on_the_way, refine=False):
        starts.append(begin(problem))
        draft = search(problem, starts[0])
    if draft is None or not np.isfinite((point := problem.at(draft.point.position)).cost):
        starts, draft = [point := begin(problem)], None
    # `point` was the last to be solved.
    floor = np.sum(evaluate.latest.pointwise) - 1 if evaluate.latest else -np.inf
    with evaluate.graded(below(float(floor))):
        stands = draft is not None and draft.converged and point.cost == draft.point.cost
        found = draft if draft is not None and stands else search(problem, point)
        if (better := _lower(problem, visited, found.point.cost - noise)) is not None:
            found = search(problem, better)
            if (
                better := _lower(problem, [*visited, better], found.point.cost - noise)
            ) is not None:
                return found._replace(point=better, converged=False)
        # Within the noise the two are equally good, but no search should end below its start.
        start = _lower(problem, starts, found.point.cost)
    return found if start is None else found._replace(point=start)


def _lower(problem: Problem, points: Sequence[Point], cost: float) -> Point | None:
    """The lowest of these points that is below `cost` when it is solved again, strictly."""
    for point in sorted(points, key=lambda point: point.cost)[:_SECOND_LOOKS]:
        if point.cost < cost and (again := problem.at(point.position)).cost < cost:
            return again
    return None


def _on_the_way(_: np.ndarray, total: float) -> float:
    return float(np.fmax(_DRAFT_ERROR, _DRAFT_SHARE * abs(total)))

"""A profile of the corrected lead: walk, measure along the walk, and repeat until it would stay."""

import contextlib
from collections.abc import Callable

import numpy as np

from tensir_jax.errors import SolverError
from tensir_jax.inference.correction import maximum, standby
from tensir_jax.inference.correction.corrector import Corrector
from tensir_jax.inference.correction.polynomial import Frame
from tensir_jax.inference.evaluator import Evaluator
from tensir_jax.inference.optimize.fit import MAX_ITERATIONS, starting_point
from tensir_jax.inference.optimize.profile_search import Search
from tensir_jax.inference.optimize.ridge import Knot
from tensir_jax.likelihoods.base import Params
from tensir_jax.likelihoods.noisy_counts.guided.likelihood import GuidedLikelihood

Walk = Callable[[Evaluator, Params | None], tuple[Search, list[Knot]]]
_POINTS = 24
"""Along each walk."""
_MOST_WALKS = 5
_SETTLED = 0.1
"""Nats by which new points may change the profile between the interval's ends."""
_UNCERTAIN = 0.3
"""If they still change it by more than this, there is a warning."""
_SCATTER = 0.3
"""The points lie so many sds around the walk."""


def of_any(
    evaluate: Evaluator, start: Params | None, walk: Walk
) -> tuple[Search, list[Knot], list[str]]:
    """The walk on any kind of likelihood, and the warnings about its correction."""
    loglik = standby.led(evaluate.loglik)
    if not isinstance(loglik, GuidedLikelihood):
        loglik = standby.particles_of(loglik)
        with contextlib.suppress(*[SolverError] * (loglik is not None)):
            search, knots = walk(evaluate, start)
            return search, knots, []
    assert loglik is not None
    space, corrector = evaluate.space, Corrector(loglik, evaluate.space, evaluate.progress)
    evaluate.replace(corrector.lead(maximum.NOISE))
    start = maximum.start_of(evaluate, corrector, start)
    if corrector.particles is None:
        return *walk(evaluate, start), [each.text for each in loglik.findings()]
    problem = evaluate.problem()
    begun = starting_point(problem, evaluate, space, start)
    best, _, notes = maximum.corrected(evaluate, corrector, begun, MAX_ITERATIONS)
    around, start = (
        maximum.frame_at(best, problem),
        space.split(space.constrain(best.point.position)),
    )
    most = len(corrector.points.usable) + _MOST_WALKS * _POINTS
    while True:
        search, knots = walk(evaluate, start)
        top, lowest = search.walk.ridge.top, search.walk.ridge.top.loglik - search.walk.drop - 1
        path = np.array([k.position for k in search.walk.ridge.knots if k.loglik > lowest])
        scatter = corrector.rng.normal(0, _SCATTER, (_POINTS, space.size)) @ around.scale.T
        corrector.measure(corrector.rng.choice(path, _POINTS) + scatter)
        spread = around.scale @ around.scale.T + np.atleast_2d(np.cov(path.T, ddof=0))
        old, new = corrector.correction, corrector.points.regression(Frame.of(top.position, spread))
        assert old is not None
        change = np.ptp(new(path) - old(path))
        if change < _SETTLED or len(corrector.points.usable) > most:
            break
        corrector.correction = new
        evaluate.replace(corrector.lead(maximum.NOISE))
    if change > _UNCERTAIN:
        notes.append(
            f"The particles' correction leaves the profile uncertain by about {change:.2g}. "
            "Fix some parameters."
        )
    return search, knots, notes

"""The particles that stand behind a grid: they check it at small counts, and take over from it."""

import jax
import numpy as np

from tensir_jax.inference.evaluator import Evaluator
from tensir_jax.likelihoods.base import Params, PlannedLikelihood, Slack
from tensir_jax.likelihoods.noisy_counts.guided.particles import DEFAULT_ATOL, ParticleLikelihood
from tensir_jax.likelihoods.noisy_counts.saddle_filter.likelihood import SaddleLikelihood

_ROUGH = 0.25
"""With so large a tolerance, the grid's accuracy is not worth its search."""


def particles_of(loglik: PlannedLikelihood) -> ParticleLikelihood | None:
    """None unless it is a grid that no exact filter stands behind."""
    is_grid = isinstance(loglik, SaddleLikelihood)
    return loglik.standby if is_grid and isinstance(loglik.standby, ParticleLikelihood) else None


def grid_of(loglik: PlannedLikelihood) -> PlannedLikelihood | None:
    """The grid of a job that has one, even if particles stand in for it."""
    if isinstance(loglik, ParticleLikelihood):
        return loglik.grid
    return loglik if particles_of(loglik) else None


def led(loglik: PlannedLikelihood) -> PlannedLikelihood:
    """The likelihood for a search: the particles, if the grid's tolerance is rough."""
    particles = particles_of(loglik)
    return particles if particles is not None and loglik.traits.noise >= _ROUGH else loglik


def holds_at(evaluate: Evaluator, start: Params | None) -> bool:
    """Whether the coarsest grid gives any value at one of the starts. The finer ones are slow."""
    with jax.enable_x64(True), evaluate.graded(lambda *_: np.inf, refine=False):
        values = map(evaluate.space.constrain, evaluate.starts(evaluate.space, start))
        return any(np.isfinite(evaluate(each, widen=False).total) for each in values)


def disagreement(evaluate: Evaluator, params: Params, value: float) -> list[str]:
    """A warning if the grid's value is not theirs. Only small counts can hide a path from it."""
    grid, particles = evaluate.loglik, particles_of(evaluate.loglik)
    if not isinstance(grid, SaddleLikelihood) or particles is None or grid.shape.large:
        return []
    evaluate.progress.phase("Checking against particles")
    with jax.enable_x64(True):
        found = particles.relaxed(Slack(atol=DEFAULT_ATOL)).met(params)[1]
    difference = np.sum(found.pointwise) - value
    # Twice their estimate, since a false alarm would cost the grid's accuracy.
    if not abs(difference) > 2 * np.max(found.error_bound) + grid.atol:
        return []
    return [
        f"At its maximum the saddle-point filter differs from particles by {difference:.2g}, which "
        "is more than their errors. The result is from a second search, with particles."
    ]

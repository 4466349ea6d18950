"""The surrogate: a Chebyshev interpolant of the log-likelihood, on a region around the posterior.

It is in the logarithms of the rates, where the likelihood is smooth whatever the prior. `Surrogate`
is the host's form, with one output for each interval. `Polynomial` is their sum, for the sampler.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.inference.optimize.modes import Mode, Posterior
from tensir_jax.inference.parameter_vector import ParameterSpace
from tensir_jax.inference.surrogate.chebyshev import Interpolant, Interpolator, largest_error
from tensir_jax.inference.surrogate.region import Region, region_around

MAX_ERROR = 1e-6
"""In the log-likelihood, and in each interval's share of it."""
TYPICAL_COUNT = {1: 20, 2: 50, 3: 400}
"""The exact values that a surrogate takes, by dimension."""
_DRAFT_ERROR = 0.05
"""The accuracy that shows whether a region is large enough."""
_MOST_REGIONS = 8
"""The regions that are tried."""
_NODE_MARGIN = 10
"""The nodes' values are this much more accurate than the surrogate, which amplifies errors."""
_CHUNK = 2000
"""The points whose basis polynomials are in memory at once."""


class Polynomial(NamedTuple):
    """The surrogate's total as the sampler takes it. Its shapes depend on the dimension only."""

    space: ParameterSpace
    centre: Any
    to_cube: Any
    coefficients: Any

    def __call__(self, values: Array) -> Array:
        """The log-likelihood at natural-scale values, or −inf outside the box."""
        x = jnp.sum(self.to_cube * (self.space.unconstrain(values) - self.centre)[None], axis=1)
        # T_k(x) = cos(k arccos x). The clip keeps the derivative of arccos finite.
        angles = jnp.arccos(jnp.clip(x, -1 + 1e-14, 1 - 1e-14))
        total = self.coefficients
        for angle in angles[::-1]:
            total = total @ jnp.cos(angle * np.arange(len(total)))
        return jnp.where(jnp.all(jnp.abs(x) <= 1 + 1e-9), total, -jnp.inf)


class Surrogate(NamedTuple):
    """An interpolant for each interval. The point x of the cube stands for `centre + axes @ x`."""

    centre: np.ndarray
    axes: np.ndarray
    degrees: np.ndarray
    weights: np.ndarray

    @property
    def allowed(self) -> float:
        """The largest error that passes the check at the draws."""
        return MAX_ERROR

    def polynomial(self, space: ParameterSpace) -> Polynomial:
        coefficients = Interpolant(self.degrees, self.weights).total_coefficients()
        space = dataclasses.replace(space, fixed={})
        return Polynomial(space, self.centre, np.linalg.inv(self.axes), coefficients)

    def pointwise(self, space: ParameterSpace, values: np.ndarray) -> np.ndarray:
        """Points × intervals, at natural-scale values."""
        x, series = self._in_cube(space, values), Interpolant(self.degrees, self.weights)
        return np.concatenate([series(part) for part in np.array_split(x, 1 + len(x) // _CHUNK)])

    def total(self, space: ParameterSpace, values: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood at one point and its gradient, on the host. −inf outside the box."""
        x = self._in_cube(space, values[None])
        if not np.all(np.abs(x) <= 1):
            return -np.inf, np.zeros_like(values)
        # An imaginary step differentiates a polynomial to the last digit.
        totals = Interpolant(self.degrees, self.weights)(x + 1e-20j * np.eye(len(values))).sum(1)
        gradient = np.linalg.solve(self.axes.T, np.imag(totals) * 1e20)
        return totals[0].real, gradient / space.jacobian(space.unconstrain(values))

    def _in_cube(self, space: ParameterSpace, values: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.axes, (space.unconstrain(values) - self.centre).T).T


def surrogate_around(
    posterior: Posterior, modes: list[Mode], tolerance: float, budget: int, nats: float
) -> Surrogate | None:
    """A surrogate within `tolerance` at fresh points, or None if `budget` values give none."""
    posterior.evaluate.expect(TYPICAL_COUNT[posterior.space.size])
    region = region_around(posterior, modes, nats)
    return interpolate(region, posterior.loglik_at(modes[0]), tolerance, budget, may_compile=True)


def interpolate(
    region: Region, top: float, tolerance: float, budget: int, *, may_compile: bool = False
) -> Surrogate | None:
    """`surrogate_around` on a given region, which grows if it must.

    `top` is the log-likelihood at the mode. With `may_compile`, the evaluator goes over to its
    value-only program once enough values have been asked for.
    """
    evaluate, space, count = region.posterior.evaluate, region.posterior.evaluate.space, 0

    def exact(x: np.ndarray) -> np.ndarray:
        nonlocal count
        count += len(x)
        if may_compile:
            evaluate.expect(max(TYPICAL_COUNT[space.size], count))
        gaps = _gaps(top, builder.interpolant(x)) if builder.terms else np.zeros(len(x))
        # Low points take longest. In this order, no core or device waits long for another.
        order = np.lexsort([-np.sum(x**2, axis=1), -gaps])
        with evaluate.relaxed(tolerance / _NODE_MARGIN):
            rows = evaluate.pointwise(space.constrain(centre + x[order] @ axes.T), gaps[order])
        return rows[np.argsort(order)]

    for _ in range(_MOST_REGIONS):
        centre, axes = region.frame()
        builder = Interpolator(exact, len(centre))
        # The nodes are nested, so the draft is also the start of the accurate interpolant.
        if not builder.refine(_DRAFT_ERROR, budget):
            return None
        if not region.grow(builder.interpolant):
            if not builder.converge(tolerance, budget):
                return None
            if not region.grow(builder.interpolant):
                return Surrogate(centre, axes, *builder.interpolant)
        budget -= builder.evaluations
    return None


def error_at_draws(posterior: Posterior, values: np.ndarray, pointwise: np.ndarray) -> float:
    """The largest error in `pointwise` at the most extreme draws, and a few more."""
    totals = pointwise.sum(axis=1)
    extremes = [*values.argmin(axis=0), *values.argmax(axis=0), totals.argmin()]
    chosen = np.unique([*extremes, *np.linspace(0, len(values) - 1, 3).astype(int)])
    chosen = chosen[np.argsort(totals[chosen], kind="stable")]
    exact = posterior.evaluate.pointwise(values[chosen], _gaps(totals.max(), pointwise[chosen]))
    return largest_error(exact - pointwise[chosen])


def _gaps(top: float, pointwise: np.ndarray) -> np.ndarray:
    """Generous guesses of how far totals lie below `top`. Too small a guess costs more."""
    return np.clip(1.1 * (top - pointwise.sum(axis=1)) + 1, 0, 100)

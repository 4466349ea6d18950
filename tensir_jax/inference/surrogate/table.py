"""The tabulated likelihood: a Chebyshev series on a box that holds the whole posterior.

The table is in the logarithms of the rates, where the likelihood is smooth whatever the prior.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.inference.evaluator import Evaluator
from tensir_jax.inference.mcmc.options import Options
from tensir_jax.inference.optimize.modes import Mode, Posterior
from tensir_jax.inference.parameter_vector import Space
from tensir_jax.inference.surrogate.chebyshev import Interpolator, Series, worst
from tensir_jax.inference.surrogate.region import Box, BoxAroundModes

MAX_ERROR = 1e-6
"""In the log-likelihood, and in each interval's share of it."""
TYPICAL_COUNT = {1: 20, 2: 50, 3: 400}
"""The exact values that a table takes, by dimension."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Polynomial:
    """The table's total as a compiled sampler takes it. Its shapes depend on the dimension only."""

    space: Space
    centre: Any
    to_cube: Any
    coefficients: Any

    def __call__(self, values: Array) -> Array:
        """The log-likelihood at natural-scale values, or −inf outside the box."""
        x = jnp.sum(self.to_cube * (self.space.unconstrained(values) - self.centre)[None], axis=1)
        angles = jnp.arccos(jnp.clip(x, -1 + 1e-14, 1 - 1e-14))
        total = self.coefficients
        for angle in angles[::-1]:
            total = total @ jnp.cos(angle * np.arange(len(total)))
        return jnp.where(jnp.all(jnp.abs(x) <= 1 + 1e-9), total, -jnp.inf)


class Table(NamedTuple):
    """A series for each interval. The point x of the cube stands for `centre + axes @ x`."""

    centre: np.ndarray
    axes: np.ndarray
    degrees: np.ndarray
    weights: np.ndarray

    def polynomial(self, space: Space) -> Polynomial:
        coefficients = Series(self.degrees, self.weights).total_coefficients()
        return Polynomial(
            dataclasses.replace(space, fixed={}),
            self.centre,
            np.linalg.inv(self.axes),
            coefficients,
        )

    def pointwise(self, space: Space, values: np.ndarray) -> np.ndarray:
        """Points × intervals, at natural-scale values."""
        x, series = self._in_cube(space, values), Series(self.degrees, self.weights)
        return np.concatenate([series(part) for part in np.array_split(x, 1 + len(x) // 2000)])

    def total(self, space: Space, values: np.ndarray) -> tuple[float, np.ndarray]:
        """The log-likelihood at one point and its gradient, on the host. −inf outside the box."""
        x = self._in_cube(space, values[None])
        if not np.all(np.abs(x) <= 1):
            return -np.inf, np.zeros_like(values)
        # An imaginary step differentiates a polynomial to the last digit.
        totals = Series(self.degrees, self.weights)(x + 1e-20j * np.eye(len(values))).sum(axis=1)
        gradient = np.linalg.solve(self.axes.T, np.imag(totals) * 1e20)
        return totals[0].real, gradient / np.exp(space.log_slope(space.unconstrained(values)))

    def _in_cube(self, space: Space, values: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.axes, (space.unconstrained(values) - self.centre).T).T


def box_depth(evaluate: Evaluator, options: Options) -> float:
    """How far below its top the log-posterior must be on the box's faces.

    Beyond 16 lies about 1e-7 of the mass. Where values are very slow the box is smaller: exact
    draws would then cross a face in 2% of runs at most.
    """
    least = float(np.log(max(options.chains * options.draws, 4000))) + 4
    depth = least if evaluate.worth_compiling(10) else max(least, 16.0)
    # At its largest step size, plain HMC swings out to twice the energy that it starts with.
    return 2 * depth if options.sampler == "hmc" else depth


def tabulate(
    posterior: Posterior, modes: list[Mode], tolerance: float, budget: int, depth: float
) -> Table | None:
    """A table that is within `tolerance` at fresh points, or None if `budget` values give none."""
    evaluate, typical = posterior.evaluate, TYPICAL_COUNT[posterior.space.size]
    evaluate.expect(typical)
    box = BoxAroundModes(posterior, modes, depth)
    top = posterior.loglik_at(modes[0])
    return fill(box, top, tolerance, budget, lambda count: evaluate.expect(max(typical, count)))


def fill(
    box: Box, top: float, tolerance: float, budget: int, expect: Callable[[int], None] | None = None
) -> Table | None:
    """`tabulate` on a box, which grows if it must.

    `top` is the log-likelihood at the mode. `expect` is told how many values have been asked for.
    """
    evaluate = box.posterior.evaluate
    sizes: list[int] = []

    def exact(x: np.ndarray) -> np.ndarray:
        sizes.append(len(x))
        if expect:
            expect(sum(sizes))
        falls = _falls(top, interpolator.series(x)) if interpolator.terms else np.zeros(len(x))
        # Low points take longest. In this order, no core or device waits long for another.
        order = np.lexsort([-np.sum(x**2, axis=1), -falls])
        with evaluate.roughly(tolerance / 10):
            rows = evaluate.pointwise(box.space.natural(centre + x[order] @ axes.T), falls[order])
        return rows[np.argsort(order)]

    for _ in range(8):
        centre, axes = box.frame()
        interpolator = Interpolator(exact, len(centre))
        # A rough series shows whether the box is large enough, and is the start of the fine one.
        if not interpolator.refine(0.05, budget):
            return None
        if not box.grow(interpolator.series):
            if not interpolator.converge(tolerance, budget):
                return None
            if not box.grow(interpolator.series):
                return Table(centre, axes, *interpolator.series)
        budget -= interpolator.evaluations
    return None


def table_error(posterior: Posterior, values: np.ndarray, pointwise: np.ndarray) -> float:
    """The table's largest error at some of the draws: the most extreme, and a few others."""
    totals = pointwise.sum(axis=1)
    extremes = [*values.argmin(axis=0), *values.argmax(axis=0), totals.argmin()]
    chosen = np.unique([*extremes, *np.linspace(0, len(values) - 1, 3).astype(int)])
    chosen = chosen[np.argsort(totals[chosen], kind="stable")]
    exact = posterior.evaluate.pointwise(values[chosen], _falls(totals.max(), pointwise[chosen]))
    return worst(exact - pointwise[chosen])


def _falls(top: float, pointwise: np.ndarray) -> np.ndarray:
    """How far totals lie below `top`. Too large a guess costs less than too small a one."""
    return np.clip(1.1 * (top - pointwise.sum(axis=1)) + 1, 0, 100)

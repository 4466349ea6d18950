"""The tabulated likelihood: a Chebyshev series on a box that holds the whole posterior.

The table is in the logarithms of the rates, where the likelihood is smooth whatever the prior.
"""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.inference.chebyshev import Interpolator, Series, worst
from tensir_jax.inference.evaluator import Evaluator
from tensir_jax.inference.options import Options
from tensir_jax.inference.posterior import ROUGH, Mode, Posterior
from tensir_jax.inference.space import Space

MAX_ERROR = 1e-6
"""In the log-likelihood, and in each interval's share of it."""
_TYPICAL_COUNT = {1: 20, 2: 50, 3: 400}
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
    evaluate, typical = posterior.evaluate, _TYPICAL_COUNT[posterior.space.size]
    evaluate.expect(typical)
    sizes: list[int] = []
    top = posterior.loglik_at(modes[0])
    box = _Box(posterior, modes, depth)

    def exact(x: np.ndarray) -> np.ndarray:
        sizes.append(len(x))
        evaluate.expect(max(typical, sum(sizes)))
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


class _Walk(NamedTuple):
    """The way from a peak to one face of the box."""

    peak: np.ndarray
    ridge: np.ndarray
    first: float
    stride: float
    room: float


class _Box:
    """The points `origin + shear @ r`, with each r between `-reach[0]` and `reach[1]`.

    On its faces the log-posterior is to be at least `depth` below its top.
    """

    def __init__(self, posterior: Posterior, modes: list[Mode], depth: float) -> None:
        self.posterior, self.space, self.depth = posterior, posterior.evaluate.space, depth
        bounds = np.array([posterior.terms.low, posterior.terms.high])
        self.edges = self.space.unconstrained(bounds)  # sides × axes
        peaks = [self._peak(mode) for mode in modes]
        self.origin, covariance = peaks[0]
        sd = np.sqrt(np.diag(covariance))
        self.shear = np.diag(sd)
        self.limit = np.abs(self.edges - self.origin) / sd
        """The reach at which a face meets the prior's edge."""
        # Along the rates' own axes a likelihood nearly separates, and so needs fewer terms. Shear
        # the box only if it would be mostly empty, and no face has to lie on an edge.
        slender = np.linalg.eigvalsh(covariance / np.outer(sd, sd))[0] < 0.3
        if slender and len(modes) == 1 and self.limit.min() > 10:
            self.shear, self.limit = np.linalg.cholesky(covariance), self.limit + np.inf
        self.top = posterior.loglik_at(modes[0]) + float(self._log_prior(self.origin))
        self.reach, unshear = np.zeros_like(self.limit), np.linalg.inv(self.shear)
        faces, walks = [], []
        for peak, covariance in peaks:
            at, spread = unshear @ (peak - self.origin), unshear @ covariance @ unshear.T
            for (side, sign), axis in itertools.product(enumerate((-1, 1)), range(len(at))):
                # The ridge is where the posterior is highest on each plane across this axis.
                ridge = sign * self.shear @ spread[axis] / spread[axis, axis]
                room = self.limit[side, axis] - sign * at[axis]
                # Walk out in bounded steps of the log-rates, as wild rates are slow to evaluate.
                stride = 2 / np.abs(ridge * np.isfinite(self.space.low)).max(initial=1e-300)
                first = min(np.sqrt(2.5 * depth * spread[axis, axis]), stride, room)
                faces.append(((side, axis), sign * at[axis]))
                walks.append(_Walk(peak, ridge, first, stride, room))
        evaluate = posterior.evaluate
        with evaluate.roughly(ROUGH):
            firsts = [self.space.natural(self._along(walk, walk.first)) for walk in walks]
            evaluate.prepare(firsts, gradient=not evaluate.lean)
            for (face, offset), walk in zip(faces, walks, strict=True):
                self.reach[face] = max(self.reach[face], offset + self._fall(walk))
        self.reach = np.minimum(self.reach, self.limit)

    def frame(self) -> tuple[np.ndarray, np.ndarray]:
        below, above = self.reach
        return self.origin + self.shear @ (above - below) / 2, self.shear * (above + below) / 2

    def grow(self, series: Series) -> bool:
        """Move out each face on which the posterior is not negligible. Say whether any moved."""
        centre, axes = self.frame()
        ticks = np.linspace(-1, 1, 201 if len(centre) < 3 else 41) * (1 - 1e-9)
        grid = np.stack(np.meshgrid(*[ticks] * len(centre), indexing="ij"), axis=-1)
        density = series.total_on_grid(ticks) + self._log_prior(centre + grid @ axes.T)
        faces = [[density.take(end, axis).max() for axis in range(len(centre))] for end in (0, -1)]
        drop = max(density.max(), self.top) - np.array(faces)
        short = (drop < self.depth) & (self.reach < self.limit * (1 - 1e-12))
        growth = np.clip(np.sqrt(1.5 * self.depth / np.maximum(drop, 1)), 1.2, 2)
        self.reach = np.where(short, np.minimum(growth * self.reach, self.limit), self.reach)
        return bool(short.any())

    def _peak(self, mode: Mode) -> tuple[np.ndarray, np.ndarray]:
        """A mode's position and covariance, in the table's coordinates."""
        bounded = self.posterior.space
        peak = self.space.unconstrained(bounded.natural(mode.position))
        slope = np.exp(bounded.log_slope(mode.position) - self.space.log_slope(peak))
        return peak, mode.covariance * np.outer(slope, slope)

    def _along(self, walk: _Walk, length: float) -> np.ndarray:
        return np.clip(walk.peak + length * walk.ridge, *self.edges)

    def _fall(self, walk: _Walk) -> float:
        """How far along the ridge the posterior is a little more than `depth` below its top."""
        near, far, length, stride, room = 0.0, np.inf, walk.first, walk.stride, walk.room
        for _ in range(16):
            drop = self.top - self._log_density(self._along(walk, length))
            if drop < self.depth + 10 and (drop > self.depth + 1 or length >= room):
                return length
            near, far = (length, far) if drop <= self.depth + 1 else (near, length)
            aim = length * np.sqrt((self.depth + 4) / max(drop, 1.0))
            length = min(aim, length + max(stride, length / 2), room)
            if not near < length < far:
                length = (near + far) / 2
        return near or length

    def _log_density(self, position: np.ndarray) -> float:
        evaluate = self.posterior.evaluate
        found = evaluate(self.space.natural(position), gradient=not evaluate.lean)
        return found.total + float(self._log_prior(position))

    def _log_prior(self, positions: np.ndarray) -> np.ndarray:
        inside = (self.edges[0] <= positions) & (positions <= self.edges[1])
        with np.errstate(all="ignore"):
            prior = self.posterior.terms.log_density(self.space.natural(positions))
            prior = prior + self.space.log_slope(positions)
        return np.where(inside & np.isfinite(prior), prior, -np.inf).sum(axis=-1)

"""Points of a profile likelihood: one entry is held, and the likelihood is maximised in the others.

All positions are on the unconstrained scale. Each search starts where the known points suggest, and
runs in coordinates that the curvature at the maximum makes round, so a few gradients finish it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tensir_jax.inference.optimize.newton import hessian_at
from tensir_jax.inference.optimize.owlqn import Point, Problem, owlqn

NOISE = 2e-3
"""Log-likelihoods this close count as equal, since each may be an estimate to 1e-3."""
_TOLERANCE, _GOOD_ENOUGH, _MOST_ITERATIONS = 3e-3, 0.05, 200
"""The distance from a maximum, in standard errors, that a search aims at and that it must reach.
The aim is tight because a faint slope along a ridge can add up to a large gain."""
_WIDEST_LOG, _WIDEST_REAL = 0.5, 10.0
"""A flat direction is taken to have this sd in a logarithm, or this many times a real's size."""
_FARTHEST_GUESS = 2.0
"""The most by which a guess extrapolates a logarithm. Wild rates are slow to solve."""
_ADRIFT, _NOTICEABLE, _FAINT = 3.0, 0.05, 3e-4
"""A logarithm this far from its first guess may have run off to where it has no effect. The other
two are the slopes at which it matters again, and at which it is parked."""


class Knot(NamedTuple):
    """The best that was found with the held entry at `x`. `loglik` is -inf if nothing was."""

    x: float
    loglik: float
    position: np.ndarray
    converged: bool


class Curve:
    """The profile around one maximum, which is climbed to from `point`.

    `home` is a position of ordinary size, such as the likelihood's own first guess.
    """

    def __init__(self, problem: Problem, entry: int, point: Point, home: np.ndarray) -> None:
        self.problem, self.entry, self.home = problem, entry, home
        everything = np.ones(len(home), bool)
        self._others = np.arange(len(home)) != entry
        point = owlqn(problem, point, _GOOD_ENOUGH, _MOST_ITERATIONS)[0]
        self._curvature = self._curvature_at(point)
        self.top = self._climb(point, everything)
        self.knots = [self.top]
        covariance = np.linalg.inv(self._curvature)
        self.sd = float(np.sqrt(covariance[entry, entry]))
        self._tangent = covariance[entry] / covariance[entry, entry]

    def at(self, x: float) -> Knot:
        """The profile at `x`, searched for from the `knots`."""
        # The ends of the range are infinite.
        nearest = min(
            self.knots, key=lambda knot: abs(knot.x - (x if np.isfinite(x) else 1e3 * np.sign(x)))
        )
        guesses = [self._guess(x, nearest)] if np.isfinite(x) and self._others.any() else []
        for guess in (*guesses, nearest.position):
            point = self._point(np.where(self._others, guess, x))
            if np.isfinite(point.cost):
                return self._climb(point, self._others)
        return Knot(x, -np.inf, np.where(self._others, np.nan, x), False)

    def _point(self, position: np.ndarray) -> Point:
        """As `Problem.at`, whose penalty would be NaN at an infinite position."""
        return Point(position, *self.problem.smooth(position))

    def _guess(self, x: float, nearest: Knot) -> np.ndarray:
        """A position on the line through two knots. Close ones would magnify their noise."""
        apart = [k for k in self.knots if abs(k.x - nearest.x) > abs(x - nearest.x) / 4]
        slope = self._tangent
        if other := min(apart, key=lambda knot: abs(knot.x - x), default=None):
            slope = (other.position - nearest.position) / (other.x - nearest.x)
        shift = slope * (x - nearest.x)
        largest = np.max(np.abs(shift) * self.problem.logarithmic * self._others)
        return nearest.position + shift / max(largest / _FARTHEST_GUESS, 1.0)

    def _curvature_at(self, point: Point) -> np.ndarray:
        """The Hessian, made positive definite. It only sets the scale of steps."""
        size = np.maximum(np.abs(point.position), 1.0)
        widest = np.where(self.problem.logarithmic, _WIDEST_LOG, _WIDEST_REAL * size)
        scale = np.outer(widest, widest)
        hessian = hessian_at(self.problem, point, np.ones(len(size), bool))
        values, vectors = np.linalg.eigh(hessian * scale)
        return (vectors * np.maximum(np.abs(values), 1.0)) @ vectors.T / scale

    def _climb(self, point: Point, free: np.ndarray) -> Knot:
        converged = True
        if free.any():
            point, converged = self._search(point, free)
            for entry in np.flatnonzero(free & self.problem.logarithmic).tolist():
                nearer = self._nearer_home(point, entry)
                if nearer.cost < point.cost - NOISE:
                    point, converged = self._search(nearer, free)
                elif nearer.cost < point.cost + NOISE / 2:
                    point = nearer
        return Knot(float(point.position[self.entry]), -point.cost, point.position, converged)

    def _search(self, origin: Point, free: np.ndarray) -> tuple[Point, bool]:
        """L-BFGS in the free entries, on a scale on which each has an sd of about 1."""
        axes = np.zeros((len(free), free.sum()))
        axes[free] = np.linalg.inv(np.linalg.cholesky(self._curvature[np.ix_(free, free)])).T
        zeros = np.zeros(free.sum())
        seen = {zeros.tobytes(): origin}

        def cost(offset: np.ndarray) -> tuple[float, np.ndarray]:
            point = seen[offset.tobytes()] = self._point(origin.position + axes @ offset)
            return point.cost, point.gradient @ axes

        scaled = Problem(cost, zeros > 0, zeros, noise=self.problem.noise)
        start = Point(zeros, origin.cost, origin.gradient @ axes)
        best, converged, _ = owlqn(scaled, start, _TOLERANCE, _MOST_ITERATIONS)
        near = converged or bool(np.linalg.norm(best.gradient) < _GOOD_ENOUGH)
        return seen[best.position.tobytes()], near

    def _nearer_home(self, point: Point, entry: int) -> Point:
        """The point with a runaway entry brought back, where a search can feel it.

        Toward the end of its range an entry's slope fades as exp(-|x|), so a search that has
        followed it there would not notice when the profile needs it back.
        """
        away, slope = point.position[entry] - self.home[entry], point.gradient[entry]
        wanted = _NOTICEABLE if slope * away > 0 else _FAINT
        distance = min(np.log(wanted / max(abs(slope), 1e-300)), abs(away))
        if abs(away) < _ADRIFT or distance < 1:
            return point
        moved = np.sign(away) * distance * (np.arange(len(self.home)) == entry)
        return self._point(point.position - moved)


def highest(knots: Sequence[Knot]) -> Knot:
    return max(knots, key=lambda knot: knot.loglik)

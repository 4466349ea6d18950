"""Following a ridge: one entry, the *lead*, is held, and the cost is minimised in the others.

It is a predictor-corrector method. A line through the known points, the *knots*, predicts the next.
L-BFGS corrects that in coordinates which the curvature at the top makes round, so a few gradients
finish it. All positions are on the unconstrained scale.

Those who follow a ridge choose their own steps: `profile_walk` to a confidence interval's ends, and
`determination` to test the standard errors.
"""

from typing import NamedTuple, Self

import numpy as np

from tensir_jax.inference.optimize.newton import hessian_at
from tensir_jax.inference.optimize.owlqn import Point, Problem, owlqn

NOISE = 2e-3
"""Log-likelihoods this close count as equal, since each may be an estimate to 1e-3."""
_TOLERANCE = 3e-3
"""The distance from the crest, in standard errors, that a search aims at by default. It is tight
because a faint slope along a ridge can add up to a large gain."""
_GOOD_ENOUGH = 0.05
"""The distance that a search must reach to have converged."""
_MOST_ITERATIONS = 200
"""Of one search. It takes under ten unless the cost has jumps."""
_QUADRATIC = 2.0
"""Within so many standard errors of the crest, the curvature is trusted to foretell the gain."""
_WIDEST_LOG = 0.5
"""A flat direction is taken to have this sd in a logarithm."""
_WIDEST_REAL = 10.0
"""In a real number, it is taken to have so many times the number's size."""
_FARTHEST_GUESS = 2.0
"""The most by which a guess extrapolates a logarithm. Wild rates are slow to solve."""
_ADRIFT = 3.0
"""A logarithm this far from its first guess may have run off to where it has no effect."""
_NOTICEABLE = 0.05
"""The slope at which such an entry matters again."""
_FAINT = 3e-4
"""The slope at which it is parked, if it is not wanted back."""


class Knot(NamedTuple):
    """The best that was found with the lead at `x`. `loglik` is -inf if nothing was."""

    x: float
    loglik: float
    position: np.ndarray
    converged: bool


def given_lead(covariance: np.ndarray, lead: int) -> tuple[np.ndarray, np.ndarray]:
    """For a normal law: the ridge's tangent, and the covariance across it.

    These are the regression of all entries on the lead, and their covariance given the lead.
    """
    tangent = covariance[lead] / covariance[lead, lead]
    others = np.arange(len(covariance)) != lead
    across = covariance - np.outer(tangent, tangent) * covariance[lead, lead]
    return tangent, across * np.outer(others, others)


class Ridge:
    """The ridge through `top`, where the cost has this `hessian`. Callers add to its `knots`.

    `home` is a position of ordinary size, such as the likelihood's own first guess. `tolerance` is
    the distance from the crest to aim at, in standard errors.
    """

    def __init__(
        self,
        problem: Problem,
        lead: int,
        top: Point,
        hessian: np.ndarray,
        home: np.ndarray,
        tolerance: float = _TOLERANCE,
    ) -> None:
        self.problem, self.lead, self.home, self._tolerance = problem, lead, home, tolerance
        self.is_logarithmic = bool(problem.logarithmic[lead])
        self._others = np.arange(len(home)) != lead
        self._curvature = _positive_definite(hessian, top.position, problem.logarithmic)
        covariance = np.linalg.inv(self._curvature)
        self.sd = float(np.sqrt(covariance[lead, lead]))
        self._tangent, self.across = given_lead(covariance, lead)
        self.top = self._knot(top, converged=True)
        self.knots = [self.top]

    @classmethod
    def above(cls, problem: Problem, lead: int, point: Point, home: np.ndarray) -> Self:
        """The ridge through the maximum that is climbed to from `point`."""
        everything = np.ones(len(home), bool)
        point = owlqn(problem, point, _GOOD_ENOUGH, _MOST_ITERATIONS)[0]
        ridge = cls(problem, lead, point, hessian_at(problem, point, everything), home)
        ridge.top = ridge.knots[0] = ridge._climb(point, everything)
        return ridge

    def at(self, x: float, floor: float = -np.inf) -> Knot:
        """The crest at `x`. The search is spared where it could not rise to `floor`."""
        # The ends of the range are infinite.
        target = x if np.isfinite(x) else 1e3 * np.sign(x)
        nearest = min(self.knots, key=lambda knot: abs(knot.x - target))
        guesses = [self._guess(x, nearest)] if np.isfinite(x) and self._others.any() else []
        for guess in (*guesses, nearest.position):
            point = self._point(np.where(self._others, guess, x))
            if not np.isfinite(point.cost):
                continue
            # A Newton step gains distance² / 2. The curvature is the top's, so allow twice that.
            squared = point.gradient @ self.across @ point.gradient
            if squared < _QUADRATIC**2 and squared - point.cost < floor:
                return self._knot(point, converged=False)
            return self._climb(point, self._others)
        nowhere = np.where(self._others, np.nan, x)
        return Knot(x=x, loglik=-np.inf, position=nowhere, converged=False)

    def _knot(self, point: Point, *, converged: bool) -> Knot:
        x = float(point.position[self.lead])
        return Knot(x=x, loglik=-point.cost, position=point.position, converged=converged)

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
        return self._knot(point, converged=converged)

    def _search(self, origin: Point, free: np.ndarray) -> tuple[Point, bool]:
        """L-BFGS in the free entries, on a scale on which each has an sd of about 1."""
        axes = np.zeros((len(free), free.sum()))
        axes[free] = np.linalg.inv(np.linalg.cholesky(self._curvature[np.ix_(free, free)])).T
        zeros = np.zeros(free.sum())
        seen = {zeros.tobytes(): origin}

        def slope(point: Point) -> np.ndarray:
            # A search that need only come near ends at the first such point, as if it were level.
            gradient = point.gradient @ axes
            is_near = self._tolerance > max(_GOOD_ENOUGH, np.linalg.norm(gradient))
            return zeros if is_near else gradient

        def cost(offset: np.ndarray) -> tuple[float, np.ndarray]:
            point = seen[offset.tobytes()] = self._point(origin.position + axes @ offset)
            return point.cost, slope(point)

        scaled = Problem(cost, logarithmic=zeros > 0, penalty=zeros, noise=self.problem.noise)
        start = Point(position=zeros, cost=origin.cost, gradient=slope(origin))
        best, converged, _ = owlqn(scaled, start, self._tolerance, _MOST_ITERATIONS)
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


def _positive_definite(hessian: np.ndarray, at: np.ndarray, logarithmic: np.ndarray) -> np.ndarray:
    """The Hessian with its small eigenvalues raised. It only sets the scale of steps."""
    widest = np.where(logarithmic, _WIDEST_LOG, _WIDEST_REAL * np.maximum(np.abs(at), 1.0))
    scale = np.outer(widest, widest)
    values, vectors = np.linalg.eigh(hessian * scale)
    return (vectors * np.maximum(np.abs(values), 1.0)) @ vectors.T / scale

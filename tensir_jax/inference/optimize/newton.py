"""A minimum with its curvature: descent, then Newton steps on a Hessian made from gradients."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from tensir_jax.inference.optimize.owlqn import Point, Problem, descend, line_search

_FLAT = 1e-6
"""An eigenvalue of the Hessian, scaled to a unit diagonal, that differences cannot tell from 0."""
_VAGUE = 30.0
"""A standard error of a logarithm that says nothing."""


class Optimum(NamedTuple):
    point: Point
    converged: bool
    drift: np.ndarray
    """As in `Descent`."""
    flat: np.ndarray
    """Which entries can move, alone or with others, at no cost."""
    covariance: np.ndarray
    """The inverse Hessian, without the flat directions. Entries that were left out have zeros."""


def first_usable(problem: Problem, positions: Iterable[np.ndarray]) -> Point | None:
    return next((p for p in map(problem.at, positions) if np.isfinite(p.cost)), None)


def minimise(
    problem: Problem, point: Point, *, tolerance: float, max_iterations: int, curvature: bool = True
) -> Optimum:
    """The minimum, to within `tolerance` standard errors."""
    size = point.position.size
    flat, covariance = np.zeros(size, bool), np.zeros((size, size))
    # Go all the way first: a curved ridge looks flat only where the gradient has vanished.
    point, converged, drift = descend(problem, point, tolerance, max_iterations)
    if not curvature:
        return Optimum(point, converged, drift, flat, covariance)
    problem.announce("Finding the standard errors")
    # Newton steps can finish what the descent could not, but each Hessian is dear.
    for _ in range(6 if converged or size <= 10 else 1):
        free = (drift == 0) & ~problem.zeroed(point)
        hessian, origin = hessian_at(problem, point, free), point
        drift = drift + _far_gone(problem, point, np.diag(hessian))
        free &= drift == 0
        covariance, flat, downhill = _invert(hessian * np.outer(free, free), problem.logarithmic)
        flat &= free
        lower = _off_the_plateau(problem, point, np.diag(hessian) * flat)
        if lower or (lower := _off_the_saddle(problem, point, downhill)):
            point, _, drift = descend(problem, lower, tolerance, max_iterations)
            converged = False
            continue
        point, converged = polish(problem, point, covariance, tolerance)
        if origin.cost - point.cost < max(1e-6 if converged else 1e-3, tolerance**2):
            break
        converged = False
    # A penalised entry at zero is optimal only while its gradient stays below the penalty.
    released = (point.position == 0) & (problem.penalty > 0) & (np.diag(covariance) == 0) & ~flat
    converged &= bool(np.all(np.abs(problem.slope(point)[released]) < 1e-3))
    return Optimum(point, converged, drift, flat, covariance)


def hessian_at(problem: Problem, point: Point, free: np.ndarray) -> np.ndarray:
    """Central differences of the exact gradient, so that no new program is compiled."""
    x = point.position
    hessian = np.zeros((x.size, x.size))
    for entry in np.flatnonzero(free):
        step = 1e-4 * (1.0 if problem.logarithmic[entry] else max(1.0, abs(x[entry])))
        for _ in range(4):
            shift = step * (np.arange(x.size) == entry)
            sides = problem.at_each([x + shift, x - shift])
            ahead, behind = (side if np.isfinite(side.cost) else point for side in sides)
            span = (ahead.position - behind.position)[entry]
            if span:
                hessian[entry] = (ahead.gradient - behind.gradient) / span
            errors = step * np.sqrt(abs(hessian[entry, entry]))
            if span and errors < 0.1:
                break
            step *= max(0.01 / errors, 1e-3) if span else 0.01
    return (hessian + hessian.T) / 2 * np.outer(free, free)


def _invert(
    hessian: np.ndarray, logarithmic: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The covariance, the flat entries, and a direction of negative curvature if there is one."""
    diagonal = np.abs(np.diag(hessian))
    curved = diagonal > np.where(logarithmic, _VAGUE**-2 / 100, 1e-24)
    scale = curved / np.sqrt(np.where(curved, diagonal, 1.0))
    values, vectors = np.linalg.eigh(hessian * np.outer(scale, scale))
    vectors, firm = scale[:, None] * vectors, values > _FLAT
    covariance = (vectors[:, firm] / values[firm]) @ vectors[:, firm].T
    flat = ~curved | (np.sum(vectors[:, ~firm] ** 2, axis=1) * diagonal > 1e-6)
    flat |= logarithmic & (np.diag(covariance) > _VAGUE**2)
    return covariance, flat, vectors[:, 0] if values[0] < -1e-3 else None


def _far_gone(problem: Problem, point: Point, curvature: np.ndarray) -> np.ndarray:
    """The drift of entries that ran off so fast that the descent saw no steady steps."""
    faint = (curvature > 0) & (curvature < _VAGUE**-2) & (problem.penalty == 0)
    step = -point.gradient * faint / np.where(faint, curvature, 1.0)
    step *= (np.abs(step) > 0.01) & (np.abs(step) < np.where(problem.logarithmic, 2, np.inf))
    if not step.any():
        return step
    # Three Newton steps would overshoot a true minimum, and the gradient would change sign.
    beyond = problem.at(point.position + 3 * step)
    return np.sign(step) * (np.isfinite(beyond.cost) & (beyond.gradient * step <= 0))


def _off_the_plateau(problem: Problem, point: Point, curvature: np.ndarray) -> Point | None:
    """A rate far too small to matter has a cost of −c·exp(x). Take it to where it does matter."""
    size = np.abs(point.gradient)
    stranded = problem.logarithmic & (size / 3 < -curvature) & (-curvature < 3 * size)
    if not stranded.any():
        return None
    leap = np.log(np.maximum(0.01 / np.where(stranded, size, 1.0), 1.0))
    trial = problem.at(point.position - np.sign(point.gradient) * leap)
    return trial if trial.cost < point.cost - 1e-8 else None


def _off_the_saddle(problem: Problem, point: Point, direction: np.ndarray | None) -> Point | None:
    if direction is None:
        return None
    direction = direction / max(1.0, np.abs(direction).max())
    trials = (problem.at(point.position + length * direction) for length in (1, -1, 0.1, -0.1))
    return next((trial for trial in trials if trial.cost < point.cost - 1e-8), None)


def polish(
    problem: Problem, point: Point, covariance: np.ndarray, tolerance: float
) -> tuple[Point, bool]:
    """Newton steps with a fixed inverse Hessian, and whether they came within `tolerance`."""
    for attempt in range(9):
        slope = problem.slope(point)
        distance = np.sqrt(max(slope @ covariance @ slope, 0.0))
        if distance < tolerance:
            return point, True
        found = line_search(problem, point, -covariance @ slope) if attempt < 8 else None
        if found is None:
            # Rounding in the gradient can forbid the last digits.
            return point, bool(distance < 1e-4)
        point = found
    return point, False

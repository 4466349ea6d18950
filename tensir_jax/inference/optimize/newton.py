"""A minimum with its curvature: OWL-QN, then Newton steps on a Hessian made from gradients.

The inverse Hessian of minus a log-likelihood is the covariance of the estimates. Its eigenvalues
also show what OWL-QN cannot: directions that the data do not identify, and saddle points.
"""

from typing import Any, NamedTuple

import numpy as np

from tensir_jax.inference.optimize.owlqn import NO_GAIN, Point, Problem, line_search, owlqn

_FLAT = 1e-6
"""An eigenvalue of the Hessian, scaled to a unit diagonal, that counts as 0."""
_NEGATIVE = -1e-3
"""One that counts as a saddle's."""
_VAGUE = 30.0
"""A standard error that says nothing of a logarithm."""
_NO_CURVATURE = 1e-24
"""A curvature that says nothing at all."""
_MOST_HESSIANS = 6
"""Of one search."""
_FEW_ENTRIES = 10
"""The size up to which Hessians are cheap."""
_MOST_STEPS = 8
"""With each Hessian."""
_SETTLED = 1e-6
"""A gain too small to repay a new Hessian, after steps that converged."""
_STUCK = 1e-3
"""The same after steps that did not."""
_NEAR_ENOUGH = 1e-4
"""A distance in standard errors that rounding can leave at a minimum."""
_LEVEL = 1e-3
"""A pseudo-gradient that it can leave."""
_FIRST_SHIFT = 1e-4
"""A difference's first step, which is relative."""
_AIMED_SHIFT = 0.01
"""Its later steps, in standard errors. The cost is quadratic there."""
_LONGEST_SHIFT = 0.1
"""A step of more standard errors than this is redone."""
_NOISY_SHIFTS = (2e-3, 0.05)
"""With noise, the first step and the longest, in a logarithm. Longer ones leave a curved ridge."""
_NOISY_AIM = 0.3
"""With noise, the second step, in standard errors."""
_NOTICEABLE = 0.01
"""The least change in a cost or a log-rate that is worth a trial."""


class Optimum(NamedTuple):
    point: Point
    converged: bool
    diverging: np.ndarray
    """As from `owlqn`."""
    flat: np.ndarray
    """Which entries can move, alone or with others, at no cost."""
    covariance: np.ndarray
    """The inverse Hessian, without the flat directions. Entries that were left out have zeros."""
    hessian: np.ndarray


def minimise(
    problem: Problem, point: Point, tolerance: float, max_iterations: int, *, curvature: bool = True
) -> Optimum:
    """The minimum, to within `tolerance` standard errors. Without `curvature`, OWL-QN alone."""
    size = point.position.size
    flat, covariance = np.zeros(size, bool), np.zeros((size, size))
    hessian = covariance
    # Go all the way first: a curved ridge looks flat only where the gradient has vanished.
    point, converged, diverging = owlqn(problem, point, tolerance, max_iterations)
    if not curvature:
        return Optimum(point, converged, diverging, flat, covariance, hessian)
    problem.announce("Finding the standard errors")
    # Newton steps can finish what OWL-QN could not, but a Hessian takes 2 gradients an entry.
    for _ in range(_MOST_HESSIANS if converged or size <= _FEW_ENTRIES else 1):
        free = (diverging == 0) & ~problem.zeroed(point)
        hessian, origin = hessian_at(problem, point, free), point
        diverging = diverging + _diverged(problem, point, np.diag(hessian))
        free &= diverging == 0
        covariance, flat, downhill = _invert(hessian * np.outer(free, free), problem.logarithmic)
        flat &= free
        lower = _revive_small_rates(problem, point, np.diag(hessian) * flat)
        if lower or (lower := _leave_saddle(problem, point, downhill)):
            point, _, diverging = owlqn(problem, lower, tolerance, max_iterations)
            converged = False
            continue
        point, converged = newton_steps(problem, point, covariance, tolerance)
        least = max(_SETTLED if converged else _STUCK, tolerance**2, problem.noise)
        if origin.cost - point.cost < least:
            break
        converged = False
    # A penalised entry at zero is optimal only while its gradient stays below the penalty.
    released = (point.position == 0) & (problem.penalty > 0) & (np.diag(covariance) == 0) & ~flat
    converged &= bool(np.all(np.abs(problem.pseudo_gradient(point)[released]) < _LEVEL))
    return Optimum(point, converged, diverging, flat, covariance, hessian)


def hessian_at(problem: Problem, point: Point, free: np.ndarray) -> np.ndarray:
    """Central differences of the exact gradient, so that no new program is compiled."""
    if problem.estimated:
        return _noisy_hessian(problem, point, free)
    # A noisy gradient needs a longer step.
    x, first = point.position, max(_FIRST_SHIFT, problem.noise)
    hessian = np.zeros((x.size, x.size))
    for entry in np.flatnonzero(free):
        step = first * (1.0 if problem.logarithmic[entry] else max(1.0, abs(x[entry])))
        # Shorten a step that fails on both sides, or that proves long in standard errors.
        for _ in range(4):
            shift = step * (np.arange(x.size) == entry)
            sides = problem.at_each([x + shift, x - shift])
            ahead, behind = (side if np.isfinite(side.cost) else point for side in sides)
            span = (ahead.position - behind.position)[entry]
            if span:
                hessian[entry] = (ahead.gradient - behind.gradient) / span
            errors = step * np.sqrt(abs(hessian[entry, entry]))
            if span and errors < _LONGEST_SHIFT:
                break
            step *= max(_AIMED_SHIFT / errors, 1e-3) if span else _AIMED_SHIFT
    return (hessian + hessian.T) / 2 * np.outer(free, free)


def _noisy_hessian(problem: Problem, point: Point, free: np.ndarray) -> np.ndarray:
    """Differences along the entries, and then along the principal axes that those show.

    On a ridge, the noise of the steep directions would swamp the curvature along it.
    """
    x, hessian = point.position, np.zeros((len(free), len(free)))
    units = np.where(problem.logarithmic, 1.0, np.maximum(1.0, np.abs(x)))
    axes = np.diag(units)[:, free]
    steps = axes * _NOISY_SHIFTS[0]
    for _ in range(2 if free.any() else 0):
        sides = problem.at_each([x + sign * step for step in steps.T for sign in (1, -1)])
        usable = np.isfinite([side.cost for side in sides])
        slopes = np.where(usable[:, None], [side.gradient for side in sides], point.gradient)
        spans = np.maximum(usable.reshape(-1, 2).sum(axis=1), 1)
        along = (slopes[::2] - slopes[1::2]) @ steps / spans[:, None]
        inverse = np.linalg.pinv(steps)
        hessian = inverse.T @ (along + along.T) / 2 @ inverse
        values, vectors = np.linalg.eigh(axes.T @ hessian @ axes)
        lengths = _NOISY_AIM / np.sqrt(np.abs(values) + (_NOISY_AIM / _NOISY_SHIFTS[1]) ** 2)
        steps = axes @ vectors * lengths
    return hessian * np.outer(free, free)


def _invert(hessian: np.ndarray, logarithmic: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
    """The covariance, the flat entries, and a direction of negative curvature if there is one."""
    diagonal = np.abs(np.diag(hessian))
    curved = diagonal > np.where(logarithmic, _VAGUE**-2 / 100, _NO_CURVATURE)
    scale = curved / np.sqrt(np.where(curved, diagonal, 1.0))
    values, vectors = np.linalg.eigh(hessian * np.outer(scale, scale))
    vectors, firm = scale[:, None] * vectors, values > _FLAT
    covariance = (vectors[:, firm] / values[firm]) @ vectors[:, firm].T
    # An entry is flat if it has any part in a flat direction.
    flat = ~curved | (np.sum(vectors[:, ~firm] ** 2, axis=1) * diagonal > _FLAT)
    flat |= logarithmic & (np.diag(covariance) > _VAGUE**2)
    return covariance, flat, vectors[:, 0] if values[0] < _NEGATIVE else None


def _diverged(problem: Problem, point: Point, curvature: np.ndarray) -> np.ndarray:
    """The signs of entries that diverged so fast that OWL-QN saw no steady steps."""
    faint = (curvature > 0) & (curvature < _VAGUE**-2) & (problem.penalty == 0)
    step = -point.gradient * faint / np.where(faint, curvature, 1.0)
    # Toward a rate of 0 or infinity the cost is like exp(∓x), whose Newton step is 1.
    step *= (np.abs(step) > _NOTICEABLE) & (np.abs(step) < np.where(problem.logarithmic, 2, np.inf))
    if not step.any():
        return step
    # Three Newton steps would overshoot a true minimum, and the gradient would change sign.
    beyond = problem.at(point.position + 3 * step)
    return np.sign(step) * (np.isfinite(beyond.cost) & (beyond.gradient * step <= 0))


def _revive_small_rates(problem: Problem, point: Point, curvature: np.ndarray) -> Point | None:
    """A rate far too small to matter has a cost of −c·exp(x). Take it to where it does matter."""
    size = np.abs(point.gradient)
    # For such a cost, minus the curvature equals the gradient's size. Allow a factor of 3.
    stranded = problem.logarithmic & (size / 3 < -curvature) & (-curvature < 3 * size)
    if not stranded.any():
        return None
    leap = np.log(np.maximum(_NOTICEABLE / np.where(stranded, size, 1.0), 1.0))
    trial = problem.at(point.position - np.sign(point.gradient) * leap)
    return trial if trial.cost < point.cost - NO_GAIN else None


def _leave_saddle(problem: Problem, point: Point, direction: np.ndarray | None) -> Point | None:
    """A lower point along a direction of negative curvature, either way, or None."""
    if direction is None:
        return None
    direction = direction / max(1.0, np.abs(direction).max())
    trials = (problem.at(point.position + length * direction) for length in (1, -1, 0.1, -0.1))
    return next((trial for trial in trials if trial.cost < point.cost - NO_GAIN), None)


def newton_steps(
    problem: Problem, point: Point, covariance: np.ndarray, tolerance: float
) -> tuple[Point, bool]:
    """Newton steps with a fixed inverse Hessian, and whether they came within `tolerance`."""
    for attempt in range(_MOST_STEPS + 1):
        slope = problem.pseudo_gradient(point)
        distance = np.sqrt(max(slope @ covariance @ slope, 0.0))
        if distance < tolerance:
            return point, True
        found = line_search(problem, point, -covariance @ slope) if attempt < _MOST_STEPS else None
        if found is None:
            # Rounding in the gradient can forbid the last digits.
            lost_in_noise = problem.estimated and distance**2 < problem.noise
            return point, bool(distance < _NEAR_ENOUGH or lost_in_noise)
        point = found
    return point, False

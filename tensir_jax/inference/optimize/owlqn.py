"""L-BFGS from Optax, with a line search on the host that survives points with no value.

With an L1 penalty it works one orthant at a time (Andrew and Gao, 2007), which gives exact zeros.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

_MEMORY = 20
_MAX_STEP = 1.0
"""In a log-rate. Rates far above the data's are slow to evaluate."""
_FIRST_STEP = 0.25
"""The guess is usually close, and the line search lengthens a step that is too short."""


class Point(NamedTuple):
    """A position, the cost there, and the gradient of the cost's smooth part."""

    position: np.ndarray
    cost: float
    gradient: np.ndarray


@dataclasses.dataclass(frozen=True)
class Problem:
    """A cost to minimise: `smooth(x)[0] + sum(penalty * abs(x))`, infinite where it fails."""

    smooth: Callable[[np.ndarray], tuple[float, np.ndarray]]
    logarithmic: np.ndarray
    """Which entries are logarithms or logits, and so have a known scale."""
    penalty: np.ndarray
    prepare: Callable[[Sequence[np.ndarray]], None] | None = None
    """Is told of several positions that are about to be asked for."""
    announce: Callable[[str], None] = lambda phase: None
    """Is told of each phase of the search, in words."""

    def at_each(self, positions: Sequence[np.ndarray]) -> list[Point]:
        if self.prepare:
            self.prepare(positions)
        return list(map(self.at, positions))

    def at(self, position: np.ndarray) -> Point:
        cost, gradient = self.smooth(position)
        return Point(position, cost + float(self.penalty @ np.abs(position)), gradient)

    def slope(self, point: Point) -> np.ndarray:
        """The smallest subgradient, which is the gradient where there is no penalty."""
        x, gradient = point.position, point.gradient
        at_zero = np.sign(gradient) * np.maximum(np.abs(gradient) - self.penalty, 0)
        return np.where(x == 0, at_zero, gradient + self.penalty * np.sign(x))

    def zeroed(self, point: Point) -> np.ndarray:
        """The entries that the penalty holds at zero."""
        return (self.penalty > 0) & (point.position == 0) & (self.slope(point) == 0)


class Descent(NamedTuple):
    point: Point
    converged: bool
    drift: np.ndarray
    """−1 or 1 in entries that run off to infinity for ever smaller gains, and 0 elsewhere."""


def descend(problem: Problem, point: Point, tolerance: float, max_iterations: int) -> Descent:
    """Go down until the estimated distance to the minimum is `tolerance` standard errors."""
    drift = np.zeros_like(point.position)
    memory, previous, steps, calm, stalled = None, point, [], 0, 0
    for _ in range(max_iterations):
        free = (drift == 0) & ~problem.zeroed(point)
        slope = problem.slope(point) * free
        if not slope.any():
            return Descent(point, True, drift)
        moved = point.position - previous.position
        change = (point.gradient - previous.gradient) * free
        informed = memory is not None and moved @ change > 0
        direction, memory = _direction(memory if informed else None, slope, moved, change)
        leaves_zero = (problem.penalty > 0) & (point.position == 0)
        direction = np.where(~free | (leaves_zero & (direction * slope > 0)), 0.0, direction)
        gain = -slope @ direction
        # One small estimate can come from a poor memory, so ask for two.
        calm = calm + 1 if informed and gain < tolerance**2 else 0
        if calm == 2:
            return Descent(point, True, drift)
        if not informed and problem.logarithmic.any():
            direction = direction * min(1.0, _FIRST_STEP / np.abs(direction).max(initial=1e-300))
        found = line_search(problem, point, direction)
        if found is None:
            if not informed or gain < 1e-8:
                return Descent(point, bool(gain < 1e-8), drift)
            memory = None
            continue
        previous, point = point, found
        # At a jump in the cost, or against points that fail, the steps shrink and never end.
        stalled = stalled + 1 if -slope @ (point.position - previous.position) < 1e-3 * gain else 0
        if stalled >= 5 and previous.cost - point.cost < 1e-4:
            return Descent(point, bool(gain < 1e-8), drift)
        small_gain = previous.cost - point.cost < 1e-4
        steps = [*steps[-2:], point.position - previous.position] if small_gain else []
        running = _running_off(problem, point, steps)
        if running.any():
            drift, memory, steps = drift + running, None, []
    return Descent(point, False, drift)


def line_search(problem: Problem, start: Point, direction: np.ndarray) -> Point | None:
    """A lower point along `direction`, usually at the first try, or None."""
    x, slope = start.position, problem.slope(start)
    descent = slope @ direction
    if not descent < 0:
        return None
    reach = _MAX_STEP * np.where(problem.logarithmic, 1.0, np.maximum(2.0, np.abs(x)))
    longest = 1 / np.max(np.abs(direction) / reach)
    orthant = np.where(x == 0, -np.sign(slope), np.sign(x))
    noise = 1e-10 + 1e-13 * abs(start.cost)
    length, best, shrunk = min(1.0, longest), None, False
    for _ in range(25):
        position = x + length * direction
        position = np.where((problem.penalty > 0) & (position * orthant < 0), 0.0, position)
        if np.array_equal(position, x):
            break
        trial, moved = problem.at(position), position - x
        expected, remaining = slope @ moved, problem.slope(trial) @ moved
        rise = trial.cost - start.cost
        # Near the minimum the values differ by rounding only, and the slopes must decide.
        level = rise <= noise and abs(remaining) <= -0.9 * expected
        if (rise < 0 and rise <= 1e-4 * expected) or level:
            if best is not None and trial.cost > best.cost + noise:
                break
            best = trial
            if shrunk or length >= longest or remaining >= 0.9 * expected:
                break
            length = min(4 * length, longest)
        elif best is not None:
            break
        elif not shrunk and abs(rise) <= noise and remaining < 0 and length < longest:
            length = min(16 * length, longest)
        else:
            parabola = -expected / (2 * (rise - expected)) if expected < rise < np.inf else 0.25
            length, shrunk = length * np.clip(parabola, 0.02, 0.5), True
    return best


def _running_off(problem: Problem, point: Point, steps: list[np.ndarray]) -> np.ndarray:
    """The signs of entries whose steps stay long though they gain next to nothing."""
    none = np.zeros_like(point.position)
    if len(steps) < 3:
        return none
    signs = np.sign(steps[-1])
    steady = (np.array(steps) * signs > 0.2).all(axis=0) & (problem.penalty == 0)
    if not steady.any():
        return none
    # Past a true minimum the cost would rise again.
    beyond = problem.at(point.position + 2 * steps[-1] * steady)
    onward = np.isfinite(beyond.cost) and beyond.gradient @ (steps[-1] * steady) <= 0
    return signs * steady if onward else none


def _direction(
    memory: Any, slope: np.ndarray, moved: np.ndarray, change: np.ndarray
) -> tuple[np.ndarray, Any]:
    """The quasi-Newton step for `slope`, after learning that `moved` changed the gradient so."""
    init, update = _lbfgs()
    if memory is None:
        memory = jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), jax.eval_shape(init, slope))
    # Optax forms the pair by subtraction. These stand-ins keep the penalty's jumps out of it.
    memory = memory._replace(params=np.zeros_like(moved), updates=slope - change)
    step, memory = update(slope, memory, moved)
    return -np.asarray(step), memory


@functools.cache
def _lbfgs() -> tuple[Callable[..., Any], Callable[..., Any]]:
    import optax

    transform = optax.scale_by_lbfgs(memory_size=_MEMORY)
    return transform.init, jax.jit(transform.update)

"""OWL-QN (Andrew and Gao 2007) with Optax's two-loop recursion, and a line search on the host.

OWL-QN minimises a smooth cost plus an L1 penalty. It is L-BFGS within one orthant at a time, which
gives exact zeros, and without a penalty it is plain L-BFGS. The *pseudo-gradient* stands in for the
gradient at the penalty's kinks. Optax's own line searches run inside `jit` and know no orthants.
The one here also backs away from points at which the likelihood has no value.

The cost is minus a log-density, so `gain`, the pseudo-gradient's square in the inverse Hessian, is
the squared distance to the minimum in standard errors.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

_MEMORY = 20
"""The pairs that L-BFGS keeps. They cost nothing beside an evaluation."""
_FIRST_STEP = 0.25
"""In a log-rate. The guess is usually close."""
_MAX_STEP = 1.0
"""In a log-rate. Rates far above the data's are slow to solve."""
NO_GAIN = 1e-8
"""A fall in the cost that rounding could explain."""
_SMALL_GAIN = 1e-4
"""A fall in the cost that would change no inference."""
_STALLED_SHARE = 1e-3
"""A step that covers less than this share of the way has stalled."""
_STALLED_STEPS = 5
"""The search gives up after so many of those in a row."""
_LONG_STEP = 0.2
"""An entry that a step moves this far, for a small gain, may be diverging."""
_STEADY_STEPS = 3
"""It counts as such after so many steps in a row."""
_ARMIJO = 1e-4
"""The Wolfe condition of sufficient decrease, as is usual for quasi-Newton methods."""
_CURVATURE = 0.9
"""Likewise, that of curvature."""
_MOST_TRIALS = 25
"""Of one line search."""
_LONGER = 4
"""The factor on the length after a trial that was too short."""
_SHORTER = (0.02, 0.5)
"""The range of that factor after one that was too long."""
_ABSOLUTE_NOISE = 1e-10
"""The rounding error of a cost near zero."""
_RELATIVE_NOISE = 1e-13
"""What is added to that, as a share of the cost."""


class Point(NamedTuple):
    """A position, the cost there, and the gradient of the cost's smooth part."""

    position: np.ndarray
    cost: float
    gradient: np.ndarray


class Problem(NamedTuple):
    """A cost to minimise: `smooth(x)[0] + sum(penalty * abs(x))`, infinite where it fails."""

    smooth: Callable[[np.ndarray], tuple[float, np.ndarray]]
    logarithmic: np.ndarray
    """Which entries are logarithms or logits, and so have a known scale."""
    penalty: np.ndarray
    prepare: Callable[[Sequence[np.ndarray]], None] | None = None
    """Is told of several positions that are about to be asked for."""
    announce: Callable[[str], None] = lambda phase: None
    """Is told of each phase of the search, in words."""
    noise: float = 0.0
    """The error of a cost beyond rounding. Where two are closer than this, their slopes decide."""
    estimated: bool = False
    """Whether the cost and its gradient really jump by up to `noise` between nearby positions."""

    def at_each(self, positions: Sequence[np.ndarray]) -> list[Point]:
        """`at` for several positions, which may be solved side by side."""
        if self.prepare:
            self.prepare(positions)
        return list(map(self.at, positions))

    def at(self, position: np.ndarray) -> Point:
        cost, gradient = self.smooth(position)
        return Point(position, cost + float(self.penalty @ np.abs(position)), gradient)

    def pseudo_gradient(self, point: Point) -> np.ndarray:
        """The smallest subgradient, which is the gradient where there is no penalty."""
        x, gradient = point.position, point.gradient
        at_zero = np.sign(gradient) * np.maximum(np.abs(gradient) - self.penalty, 0)
        return np.where(x == 0, at_zero, gradient + self.penalty * np.sign(x))

    def zeroed(self, point: Point) -> np.ndarray:
        """The entries that the penalty holds at zero."""
        return (self.penalty > 0) & (point.position == 0) & (self.pseudo_gradient(point) == 0)


def owlqn(
    problem: Problem, point: Point, tolerance: float, max_iterations: int
) -> tuple[Point, bool, np.ndarray]:
    """Go down until the estimated distance to the minimum is `tolerance` standard errors.

    Returns the last point, whether it converged, and which entries are diverging: −1 or 1 where
    one runs off to infinity for ever smaller gains, and 0 elsewhere. Those are held still.
    """
    diverging = np.zeros_like(point.position)
    memory, previous, steps, close, stalled = None, point, [], 0, 0
    no_gain = problem.noise if problem.estimated else NO_GAIN
    for _ in range(max_iterations):
        free = (diverging == 0) & ~problem.zeroed(point)
        slope = problem.pseudo_gradient(point) * free
        if not slope.any():
            return point, True, diverging
        moved = point.position - previous.position
        change = (point.gradient - previous.gradient) * free
        # Without positive curvature along the last step, restart from steepest descent.
        informed = memory is not None and moved @ change > 0
        direction, memory = _direction(memory if informed else None, slope, moved, change)
        # A penalised entry may leave zero only downhill.
        leaves_zero = (problem.penalty > 0) & (point.position == 0)
        direction = np.where(~free | (leaves_zero & (direction * slope > 0)), 0.0, direction)
        gain = -slope @ direction
        # One small estimate can come from a poor memory, so ask for two.
        close = close + 1 if informed and gain < tolerance**2 else 0
        if close == 2:
            return point, True, diverging
        if not informed and problem.logarithmic.any():
            direction = direction * min(1.0, _FIRST_STEP / np.abs(direction).max(initial=1e-300))
        if (found := line_search(problem, point, direction)) is None:
            if not informed or gain < no_gain:
                return point, bool(gain < no_gain), diverging
            memory = None
            continue
        previous, point = point, found
        step = point.position - previous.position
        small_gain = previous.cost - point.cost < _SMALL_GAIN
        # At a jump in the cost, or against points that fail, the steps shrink and never end.
        stalled = stalled + 1 if -slope @ step < _STALLED_SHARE * gain else 0
        if stalled >= _STALLED_STEPS and small_gain:
            return point, bool(gain < no_gain), diverging
        steps = [*steps, step][-_STEADY_STEPS:] if small_gain else []
        if len(steps) == _STEADY_STEPS and (signs := _diverging(problem, point, steps)).any():
            diverging, memory, steps = diverging + signs, None, []
    return point, False, diverging


def line_search(problem: Problem, start: Point, direction: np.ndarray) -> Point | None:
    """A lower point along `direction`, usually at the first try, or None."""
    x, slope = start.position, problem.pseudo_gradient(start)
    if not slope @ direction < 0:
        return None
    # An entry that is not a logarithm has no known scale, so it may double.
    limits = _MAX_STEP * np.where(problem.logarithmic, 1.0, np.maximum(2.0, np.abs(x)))
    longest = 1 / np.max(np.abs(direction) / limits)
    orthant = np.where(x == 0, -np.sign(slope), np.sign(x))
    noise = problem.noise + _ABSOLUTE_NOISE + _RELATIVE_NOISE * abs(start.cost)
    length, best, shrunk = min(1.0, longest), None, False
    for _ in range(_MOST_TRIALS):
        position = x + length * direction
        # A penalised entry stops at zero rather than leave its orthant.
        position = np.where((problem.penalty > 0) & (position * orthant < 0), 0.0, position)
        if np.array_equal(position, x):
            break
        trial, moved = problem.at(position), position - x
        expected, remaining = slope @ moved, problem.pseudo_gradient(trial) @ moved
        rise = trial.cost - start.cost
        # Near the minimum the values differ by rounding only, and the slopes must decide.
        level = rise <= noise and abs(remaining) <= -_CURVATURE * expected
        if (rise < 0 and rise <= _ARMIJO * expected) or level:
            if best is not None and trial.cost > best.cost + noise:
                break
            best = trial
            if shrunk or length >= longest or remaining >= _CURVATURE * expected:
                break
            length = min(_LONGER * length, longest)
        elif best is not None:
            break
        elif not shrunk and abs(rise) <= noise and remaining < 0 and length < longest:
            # The step was too short to show in the cost at all.
            length = min(_LONGER**2 * length, longest)
        else:
            # The minimum of the parabola through both costs, unless the trial has none.
            parabola = -expected / (2 * (rise - expected)) if expected < rise < np.inf else 1 / 4
            length, shrunk = length * np.clip(parabola, *_SHORTER), True
    return best


def _diverging(problem: Problem, point: Point, steps: list[np.ndarray]) -> np.ndarray:
    """The signs of entries whose steps stay long though they gain next to nothing."""
    signs = np.sign(steps[-1])
    steady = (np.array(steps) * signs > _LONG_STEP).all(axis=0) & (problem.penalty == 0)
    if steady.any():
        # Past a true minimum the cost would rise again.
        beyond = problem.at(point.position + 2 * steps[-1] * steady)
        steady &= np.isfinite(beyond.cost) and beyond.gradient @ (steps[-1] * steady) <= 0
    return signs * steady


def _direction(
    memory: Any, slope: np.ndarray, moved: np.ndarray, change: np.ndarray
) -> tuple[np.ndarray, Any]:
    """The quasi-Newton step for `slope`, after learning that `moved` changed the gradient so."""
    memory, update = _blank_memory(len(slope)) if memory is None else memory, _lbfgs()[1]
    # OWL-QN learns from the smooth gradient but steps along the pseudo-gradient. Optax takes one
    # vector for both, and subtracts the previous one. So it is given a previous position and
    # gradient that make its differences `moved` and `change`.
    memory = memory._replace(params=np.zeros_like(moved), updates=slope - change)
    step, memory = update(slope, memory, moved)
    return -np.asarray(step), memory


@functools.cache
def _blank_memory(size: int) -> Any:
    shapes = jax.eval_shape(_lbfgs()[0], np.zeros(size))
    return jax.tree.map(lambda x: np.zeros(x.shape, x.dtype), shapes)


@functools.cache
def _lbfgs() -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Optax's two-loop recursion. The import is slow, so it waits for the first fit."""
    import optax

    transform = optax.scale_by_lbfgs(memory_size=_MEMORY)
    return transform.init, jax.jit(transform.update)

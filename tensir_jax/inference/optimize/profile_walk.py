"""Follow a profile outward until it falls below a threshold, and find where it crosses.

The steps are even in the *root*, sqrt(2 (maximum - profile)), which is linear in the parameter if
the likelihood is normal. So is the interpolation at the crossing.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tensir_jax.inference.optimize.ridge import NOISE, Knot, Ridge

HIGHER = 5 * NOISE
"""A point that beats the maximum by this much shows that it was not the maximum."""
_STEPS = 5
"""The steps to the threshold."""
_BEYOND = 1.1
"""The factor by which the walk passes the threshold, in the root."""
_OVERSHOOT = 2.5
"""A step that rises by so many times its aim is redone."""
_LONGEST_LOG_STEP = 1.5
"""Longer steps would lose a curved ridge."""
_MOST_TRIALS = 80
"""So many cross the whole reach, with room to spare."""
_LOG_REACH = 14.0
"""A logarithm is followed this far: a factor of a million."""
_REAL_REACH = 100.0
"""A real number is followed for so many times its size."""
_LEVEL = 0.01
"""A profile is level if it loses less than this in each e-fold of the parameter."""
_DEAR = 30.0
"""A level profile is given up once a solve costs so many times what it does at the maximum."""
_DETOURS = (1.0, 1.7, 3.0, 0.5, 0.2)
"""Multiples of a step that fails, which look past the place and then short of it."""
_MOST_FAILURES = 20
"""On one side. That is four steps with all their detours."""
_MOST_REFINEMENTS = 12
"""Of a crossing. A smooth profile needs two or three."""
_UNCERTAIN = 0.05
"""A crossing is uncertain if no point comes this close to the threshold."""


class End(NamedTuple):
    """One end of an interval, on the unconstrained scale."""

    x: float
    """Infinite if the profile never crosses, and NaN if it could not be followed."""
    last: Knot
    """The outermost point above the threshold."""
    certain: bool = True


class Walk:
    """Adds knots to a ridge. `work` tells what the latest solve cost."""

    def __init__(self, ridge: Ridge, drop: float, work: Callable[[], float]) -> None:
        self.ridge, self.drop, self._work, self._usual_work = ridge, drop, work, work()
        self.failed: list[Knot] = []
        self._stride = np.sqrt(2 * drop) / _STEPS

    def inside(self, knot: Knot) -> bool:
        return knot.loglik >= self.ridge.top.loglik - self.drop

    def beaten(self) -> bool:
        return any(knot.loglik > self.ridge.top.loglik + HIGHER for knot in self.ridge.knots)

    def end(self, origin: Knot, side: int) -> End:
        """Walk from a knot that is inside. `side` is -1 or 1. It stops if the top is `beaten`."""
        ridge, path, failures = self.ridge, [origin], len(self.failed) + _MOST_FAILURES
        ordinary = side * max(side * origin.x, side * ridge.home[ridge.lead])
        size = max(abs(ordinary), ridge.sd, 1.0)
        reach = side * ordinary + (_LOG_REACH if self.ridge.is_logarithmic else _REAL_REACH * size)
        step, stuck = self._stride * ridge.sd, True
        for _ in range(_MOST_TRIALS):
            step = min(step, _LONGEST_LOG_STEP) if self.ridge.is_logarithmic else step
            last, knot = path[-1], self._next(path[-1].x, side * step)
            if knot is None or len(self.failed) > failures:
                break
            taken, rise = abs(knot.x - last.x), self._root(knot) - self._root(last)
            # A step over a cliff would spoil the picture, and start its search far from the ridge.
            if rise > _OVERSHOOT * self._stride and step * 1.01 > taken > ridge.sd / 100:
                step *= max(self._stride / rise, 0.1)
                continue
            path.append(knot)
            ridge.knots.append(knot)
            if self.beaten() or self._root(knot) > _BEYOND * _STEPS * self._stride:
                break
            dear = self._work() > _DEAR * max(self._usual_work, 1.0)
            if side * knot.x > reach or (dear and self._is_level(path)):
                stuck = False
                break
            step = taken * np.clip(self._stride / max(abs(rise), 1e-9), 0.5, 2.0)
        index = max(i for i, knot in enumerate(path) if self.inside(knot))
        if index + 1 < len(path):
            return self._crossing(path[index], path[index + 1])
        return End(np.nan if stuck and not self._is_level(path) else side * np.inf, path[-1])

    def _next(self, x: float, step: float) -> Knot | None:
        for detour in _DETOURS:
            if np.isfinite((knot := self.ridge.at(x + detour * step)).loglik):
                return knot
            self.failed.append(knot)
        return None

    def _root(self, knot: Knot) -> float:
        return float(np.sqrt(2 * max(self.ridge.top.loglik - knot.loglik, 0.0)))

    def _is_level(self, path: list[Knot]) -> bool:
        """Whether the profile has stayed level over the last two e-folds or more of a logarithm."""
        far = [knot for knot in path if abs(knot.x - path[-1].x) >= 2]
        if not far or not self.ridge.is_logarithmic:
            return False
        return far[-1].loglik - path[-1].loglik < _LEVEL * abs(far[-1].x - path[-1].x)

    def _crossing(self, inner: Knot, outer: Knot) -> End:
        """Regula falsi in the root, with a bisection at every third turn."""
        target = _STEPS * self._stride

        def between() -> float:
            share = (target - self._root(inner)) / (self._root(outer) - self._root(inner))
            return inner.x + share * (outer.x - inner.x)

        def miss() -> float:
            threshold = self.ridge.top.loglik - self.drop
            return min(inner.loglik - threshold, threshold - outer.loglik)

        for turn in range(_MOST_REFINEMENTS):
            if miss() < NOISE or self.beaten():
                break
            knot = self.ridge.at((inner.x + outer.x) / 2 if turn % 3 == 2 else between())
            if not np.isfinite(knot.loglik):
                self.failed.append(knot)
                continue
            self.ridge.knots.append(knot)
            inner, outer = (knot, outer) if self.inside(knot) else (inner, knot)
        return End(between(), inner, miss() < _UNCERTAIN and inner.converged and outer.converged)

"""The jumps, kinks and narrow bumps of an expression, cell by cell along one name."""

import functools
from typing import Any

import numpy as np

from tensir_jax.networks.analysis.intervals import Interval, Ranges, enclose
from tensir_jax.networks.analysis.resolution import unseen
from tensir_jax.networks.expressions.switches import switches
from tensir_jax.networks.expressions.trees import Node, uses

_CONVERGING = 0.35
"""Halving a cell leaves 1/4 of the distance from the chord if it is resolved, and 1/2 if not."""
_STEEP = 3.0
"""That distance is at most twice the range of the values, in a cell where it is a parabola."""
_NEARBY = 4
"""The cells over which a resolved expression keeps its curvature, to within as large a factor."""


def _height(tree: Node, cells: Ranges, xp: Any) -> Any:
    low, high = enclose(tree, cells, xp)
    with np.errstate(all="ignore"):
        return high - low


def bumps(tree: Node, name: str, values: Ranges, points: Any, xp: Any = np) -> Any:
    """For each cell between two `points`, the height of what is too narrow for them to resolve.

    It is zero where the expression is only curved. The number of cells must be even.
    """
    halves = unseen(tree, name, values, points, xp)
    wholes = xp.repeat(unseen(tree, name, values, points[::2], xp), 2)
    height = _height(tree, {**values, name: Interval(points[:-1], points[1:])}, xp)
    padded = xp.pad(halves, _NEARBY, "reflect")
    nearby = xp.maximum(padded[: len(halves)], padded[-len(halves) :])
    # Each sign alone can be fooled: an enclosure that is far too wide also shrinks by 1/4.
    hides = (halves > _CONVERGING * wholes) | (halves > _STEEP * height)
    hides |= halves > _NEARBY * nearby
    return xp.where(hides, xp.minimum(halves, height), 0.0)


def breaks(tree: Node, name: str, ranges: Ranges, points: Any, xp: Any = np) -> Any:
    """For each cell, the most that it jumps there, or that a kink takes it from the chord.

    Only the tests that the tree shows count. The size is infinite beside an opaque part.
    """
    cells = {**ranges, name: Interval(points[:-1], points[1:])}
    tests = [test for test in switches(tree) if uses(test.level, [name])]

    def may_change(*, kinks: bool) -> Any:
        own = (xp.less(*enclose(t.mode, cells, xp)) for t in tests if t.is_kink == kinks)
        return functools.reduce(xp.logical_or, own, xp.zeros(len(points) - 1, bool))

    at_kinks = xp.where(may_change(kinks=True), unseen(tree, name, ranges, points, xp), 0.0)
    return xp.where(may_change(kinks=False), _height(tree, cells, xp), at_kinks)

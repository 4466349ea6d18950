"""The resolutions that the saddle-point filter tries in turn, until one meets the tolerance.

Few nodes on every axis are cheapest, and suit counts that are large throughout. Otherwise the axes
get windows. A *pool*, such as the susceptibles of a large population, keeps few nodes even then.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

from tensir_jax.errors import LimitError
from tensir_jax.methods.saddle_point.interpolation import FEW
from tensir_jax.methods.saddle_point.solve import Resolution
from tensir_jax.util.limits import require_memory
from tensir_jax.util.messages import mention

_RUNGS = 3
"""Under `jit` each is compiled, whether or not it is needed."""
_STATES_FOR_A_NODE = 10
"""A node costs about as much as so many states of the exact filter, for `max_states`."""
_FEW_NODES = ((4, 3, 3, 2), (6, 4, 4, 3), (7, 5, 5, 4), (9, 7, 7, 5))
"""Fine and coarse, for an ordinary axis and for a pool."""
_WINDOWS = (
    (15, 12, 5, 4),
    (20, 16, 6, 5),
    (28, 23, 6, 5),
    (38, 31, 8, 6),
    (52, 43, 9, 7),
    (72, 60, 9, 7),
    (100, 84, 9, 7),
    (140, 118, 9, 7),
)
_WIDEST_ON_MANY_AXES = 72
"""Larger windows are only for grids with one or two axes."""
_FIRST_WINDOW = (0.2, 0.01, 3e-4, 1e-5)
"""The least tolerance for which each window is worth a try."""
_QUICK = 20_000
"""With many axes, the first rung is made coarser to have no more nodes than this."""


class Shape(NamedTuple):
    """What the choice depends on. The first two have an entry for each axis."""

    states: tuple[int, ...]
    pools: tuple[bool, ...]
    counters: int
    large: int
    """The rungs with few nodes: 0 for small counts or a kink, 2 for ample ones, and 1 between."""
    polynomial: bool
    rows: int
    timed: bool
    """Whether a rate depends on the time. Later rungs then have more knots."""
    mortal: bool
    """Whether a lineage may die out."""


def _resolution(shape: Shape, nodes: tuple[int, ...], steps: int, *, pools: bool) -> Resolution:
    sizes = []
    for grid in (0, 1):
        own = []
        for axis, (whole, is_pool) in enumerate(zip(shape.states, shape.pools, strict=True)):
            count = nodes[grid + 2 * (is_pool and pools)]
            # The likelihood is smoother in a counter than in a species.
            fewer = axis < shape.counters and count > FEW
            own.append(whole or (max(round(0.85 * count), FEW + 1) if fewer else count))
        sizes.append(tuple(own))
    return Resolution(sizes[0], sizes[1], steps)


def _all_rungs(shape: Shape, atol: float) -> Iterator[Resolution]:
    if shape.large:
        # Few nodes reach only a little way out, and a rate that is no polynomial may turn there.
        first = 3 if not shape.polynomial else 1 if atol >= 1e-4 and shape.large > 1 else 2
        rungs = [_resolution(shape, nodes, 4, pools=True) for nodes in _FEW_NODES]
        while shape.polynomial and first and math.prod(rungs[first].fine) > _QUICK:
            first -= 1
        yield rungs[first]
        if shape.large > 1:
            yield _resolution(
                shape, _FEW_NODES[min(first + 2, 3)], 24 if shape.timed else 8, pools=True
            )
    first = sum(atol < least for least in _FIRST_WINDOW)
    windows, axes = list(_WINDOWS[first:]), shape.states.count(0)
    if shape.mortal and axes == 1 and len(windows) > _RUNGS:
        # Holding both zero and a large population takes many nodes, which one axis can afford.
        del windows[_RUNGS - 1]
    for number, nodes in enumerate(windows):
        if nodes[0] > _WIDEST_ON_MANY_AXES and axes > 2:
            return
        # In the end a pool gets a window too, in case it runs dry.
        steps = (4, 12, 24, 24) if shape.timed else (4, 4, 12, 24)
        yield _resolution(shape, nodes, steps[min(number, 3)], pools=number < 2)


def ladder(
    shape: Shape, atol: float, max_states: float, max_memory: float, extra: int
) -> tuple[Resolution, ...]:
    """The first rungs that are within the limits, and `extra` more if there are so many."""

    def memory(rung: Resolution) -> float:
        # The backward sweep is kept at every knot, and a derivative of the gradient doubles that.
        return 24.0 * math.prod(rung.fine) * (shape.rows * (rung.steps + 1) + 20)

    rungs, most = list(_all_rungs(shape, atol)), max_states / _STATES_FOR_A_NODE
    small = [rung for rung in rungs if math.prod(rung.fine) <= most]
    if not small:
        sizes = min((rung.fine for rung in rungs), key=math.prod)
        counts = "" if shape.large else ", since the counts are small in some rows"
        raise LimitError(
            f"The saddle-point filter would need {math.prod(map(float, sizes)):.3g} nodes "
            f"({' x '.join(map(str, sizes[:12]))}) for the {len(sizes)} hidden counts{counts}, and "
            f"the limit is {most:,.0f}. Use fewer species, or raise " + mention("max_states") + "."
        )
    require_memory(min(map(memory, small)), max_memory, "The saddle-point filter", "Use fewer rows")
    return tuple(rung for rung in small if memory(rung) <= max_memory)[: _RUNGS + extra]

"""Choose the box of each interval for Algorithm 2, and sort the boxes into a few padded shapes."""

import math

import numpy as np

from tensir_jax.autodiff.checkpointing import slots
from tensir_jax.autodiff.custom_jvp import MAX_TANGENTS
from tensir_jax.likelihoods.exact_counts.box_stage import BoxRow, BoxStage
from tensir_jax.likelihoods.exact_counts.feasibility import distinct_changes, firings, has_lattice
from tensir_jax.likelihoods.exact_counts.lattice_routes import Group
from tensir_jax.likelihoods.options import Options
from tensir_jax.likelihoods.transitions import Transitions
from tensir_jax.networks.state_space import StateSpace
from tensir_jax.util.limits import require_memory

WIDER = 3.0
"""The margin of the second level of window, in units of the first."""
_WASTE = 3.0
"""The most that padding may multiply the cells of a box by, unless the box is small."""
_SMALL = 20_000


def _reach(space: StateSpace, pairs: Transitions) -> np.ndarray:
    """Bounds on the paths of each interval. Axes: interval, (lowest, highest), free species.

    Where two states fix the numbers of firings, this is the box of the paper's appendix A.
    """
    model, free = space.model, list(space.free)
    start, end = pairs.start[:, free], pairs.end[:, free]
    if has_lattice(model):
        changes, counts = distinct_changes(model)[0][:, free], firings(model, pairs)
        low, high = (start + counts @ side(changes, 0) for side in (np.minimum, np.maximum))
        limits = [math.inf if x is None else x for x in model.species.values()]
        return np.stack(
            [np.maximum(low, 0), np.minimum(high, np.array(limits)[None, free])], axis=1
        )
    _, first, owner = np.unique(pairs.rows.series, return_index=True, return_inverse=True)
    origins, which = np.unique(pairs.start[first], axis=0, return_inverse=True)
    bounds = np.array([space.reach(origin) for origin in origins])[which.ravel()[owner]]
    one_way = ((space.changes >= 0).all(axis=0) | (space.changes <= 0).all(axis=0))[None, None]
    return np.where(one_way, np.sort(np.stack([start, end], axis=1), axis=1), bounds)


def _windows(space: StateSpace, pairs: Transitions, reach: np.ndarray, window: float) -> np.ndarray:
    """The two states and a margin of several standard deviations, within the reach."""
    ends = np.sort(np.stack([pairs.start, pairs.end], axis=1)[:, :, list(space.free)], axis=1)
    jump = np.abs(space.changes).max(axis=0)[None]
    margin = 8 * np.sqrt(ends[:, 1] * jump) + ends[:, 1] - ends[:, 0] + 12 * jump
    margin = np.ceil(window * margin) + jump
    wide = ends + np.array([-1, 1])[None, :, None] * margin[:, None]
    return np.clip(wide, reach[:, :1], reach[:, 1:])


def plan_boxes(space: StateSpace, pairs: Transitions, options: Options) -> list[Group]:
    """One box for a monotone chain. Otherwise a window, and a wider one to fall back on."""
    model, reach = space.model, _reach(space, pairs)
    monotone = has_lattice(model)
    levels = (
        [reach]
        if monotone
        else [_windows(space, pairs, reach, options.window * f) for f in (1, WIDER)]
    )
    rows = BoxRow(pairs.start, pairs.end, pairs.rows.duration, reach, np.stack(levels, axis=1))
    sizes = rows.boxes[:, :, 1] - rows.boxes[:, :, 0] + 1

    groups = []
    for members in _clusters(sizes[:, 0]):
        shapes = list(dict.fromkeys(tuple(map(int, dims)) for dims in sizes[members].max(axis=0)))
        needs = [_memory(math.prod(dims), space) for dims in shapes]
        where = (
            f"The box for {pairs.rows.describe(members[0])}, of {math.prod(shapes[0]):.3g} states,"
        )
        remedy = 'Use method="auto"' if monotone else "Use fewer species or lower limits"
        require_memory(needs[0], options.max_memory, where, remedy)
        affordable = [
            dims for dims, need in zip(shapes, needs, strict=True) if need <= options.max_memory
        ]
        # Equal shapes mean that the wider level is free, so the last stage always takes it.
        plans = [(dims, level, False) for level, dims in enumerate(affordable)]
        if len(shapes) == 1:
            plans = [(shapes[0], len(levels) - 1, False)]
        limits = options.rtol, options.max_steps, not options.batched
        stages = tuple(
            BoxStage(space, *plan, not monotone, *limits, last=plan[1] == plans[-1][1])
            for plan in [*plans, (*plans[-1][:2], True)]
        )
        cost = math.prod(shapes[0]) * (pairs.start[members].sum(axis=1) + 1) * rows.t[members]
        groups.append(Group(members, BoxRow(*(x[members] for x in rows)), stages, cost, needs[0]))
    return groups


def _clusters(sizes: np.ndarray) -> list[np.ndarray]:
    """Gather boxes, largest first, while the padding stays affordable."""
    cells, clusters = np.prod(sizes, axis=1), []
    shape = sizes[0]
    for member in np.argsort(-cells, kind="stable"):
        grown = np.maximum(shape, sizes[member])
        if not clusters or np.prod(grown) > max(_WASTE * cells[member], _SMALL):
            clusters.append([])
            grown = sizes[member]
        clusters[-1].append(member)
        shape = grown
    return [np.array(members) for members in clusters]


def _memory(cells: int, space: StateSpace) -> float:
    parameters, reactions = len(space.model.parameters), len(space.changes)
    by_tangents = (4 + reactions) * (1 + parameters)
    by_adjoint = 2 * slots(cells) + 4 * reactions
    return 8.0 * min(cells, 1e300) * (by_adjoint if parameters > MAX_TANGENTS else by_tangents)

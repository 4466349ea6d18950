"""The route of the paper: Algorithm 2 on a box around each pair of states.

This module chooses the boxes, and sorts them into a few padded shapes. Where counts only go one
way, the box holds every path. Otherwise it is a window, with a wider one to fall back on.
"""

import math

import numpy as np

from tensir_jax.autodiff.checkpointing import slots
from tensir_jax.autodiff.custom_jvp import MAX_TANGENTS
from tensir_jax.likelihoods.exact_counts.box_stage import BoxRow, BoxStage
from tensir_jax.likelihoods.exact_counts.feasibility import firings
from tensir_jax.likelihoods.exact_counts.interface import Route, RoutePlan
from tensir_jax.likelihoods.options import PlanOptions
from tensir_jax.likelihoods.transitions import Transitions
from tensir_jax.methods.fsp import margins
from tensir_jax.methods.fsp.box import SIDES, longest_jumps
from tensir_jax.networks.network import Network
from tensir_jax.networks.state_space import StateSpace
from tensir_jax.util.messages import mention

WIDER = 3.0
"""The margin of the second level of window, in units of the first."""
_NATS = 40.0
"""The margin of the first level: enough for the default rtol, on an ordinary interval."""
_SPARE_JUMPS = 12
"""Added to it, since the tails of small counts are longer than a Gaussian's."""
_WASTE = 3.0
"""The most that padding may multiply the cells of a box by."""
_SMALL = 20_000
"""Up to so many cells, any padding is quicker than compiling another shape."""


class BoxRoute(Route):
    name = "uniformization"

    def __init__(self, model: Network, pairs: Transitions, options: PlanOptions) -> None:
        self.space, self.pairs, self.options = StateSpace(model), pairs, options
        levels = [reach := _reach(self.space, pairs)]
        if not self.space.kinetics.has_lattice:
            levels = [_windows(self.space, pairs, reach, options.window * f) for f in (1, WIDER)]
        boxes = np.stack(levels, axis=1)
        self.rows = BoxRow(pairs.start, pairs.end, pairs.rows.duration, reach, boxes)
        self.sizes = boxes[:, :, 1] - boxes[:, :, 0] + 1  # Axes: interval, level, free species.
        self.labels = _clusters(self.sizes[:, 0])

    def plan(self, members: np.ndarray) -> RoutePlan:
        options, whole = self.options, self.space.kinetics.has_lattice
        shapes = [tuple(map(int, dims)) for dims in self.sizes[members].max(axis=0)]
        # If the shapes are equal the wider window is free. If it is too large, do without.
        levels = [len(shapes) - 1] if shapes[0] == shapes[-1] else [0, 1]
        if _memory(math.prod(shapes[-1]), self.space) > options.max_memory:
            levels = levels[:1]
        limits = not whole, options.rtol, options.max_steps, not options.batched
        stages = tuple(
            BoxStage(
                self.space,
                shapes[level],
                level,
                extended,
                *limits,
                level == levels[-1],
                options.covariates,
            )
            for level, extended in [*((level, False) for level in levels), (levels[-1], True)]
        )
        rows, cells = BoxRow(*(x[members] for x in self.rows)), math.prod(shapes[0])
        largest = self.pairs.rows.describe(members[np.argmax(self.sizes[members, 0].prod(axis=1))])
        remedy = "Use " + mention('method="auto"') if whole else "Use fewer species or lower limits"
        refusal = f"The box for {largest}, of {cells:.3g} states,", remedy
        # The steps are not known before the rates are. Take one event for each individual and time.
        cost = float(min(cells, 1e300)) * (rows.start.sum(axis=1) + 1) * rows.t
        return RoutePlan(stages, rows, cost, _memory(cells, self.space), refusal)


def _reach(space: StateSpace, pairs: Transitions) -> np.ndarray:
    """Bounds on the paths of each interval. Axes: interval, (lowest, highest), free species.

    Where two states fix the numbers of firings, this is the box of the paper's appendix A.
    """
    free = list(space.free)
    start, end = pairs.start[:, free], pairs.end[:, free]
    if space.kinetics.has_lattice:
        changes, counts = space.kinetics.distinct_changes[0][:, free], firings(space.model, pairs)
        ends = [start + counts @ side(changes, 0) for side in (np.minimum, np.maximum)]
        return np.clip(np.stack(ends, axis=1), *space.reach(None))
    _, first, owner = np.unique(pairs.rows.series, return_index=True, return_inverse=True)
    origins, which = np.unique(pairs.start[first], axis=0, return_inverse=True)
    bounds = np.array([space.reach(origin) for origin in origins])[which.ravel()[owner]]
    one_way = (longest_jumps(space.changes) == 0).any(axis=0)[None, None]
    return np.where(one_way, np.sort(np.stack([start, end], axis=1), axis=1), bounds)


def _windows(space: StateSpace, pairs: Transitions, reach: np.ndarray, factor: float) -> np.ndarray:
    """The two states and a margin, within the reach. A path may overshoot by their distance."""
    ends = np.sort(np.stack([pairs.start, pairs.end], axis=1)[:, :, list(space.free)], axis=1)
    jump = longest_jumps(space.changes).max(axis=0, keepdims=True)
    margin = margins.by_counts(ends[:, 1], jump, _NATS, _SPARE_JUMPS) + ends[:, 1] - ends[:, 0]
    wide = ends + SIDES[None] * (np.ceil(factor * margin) + jump)[:, None]
    return np.clip(wide, reach[:, :1], reach[:, 1:])


def _clusters(sizes: np.ndarray) -> np.ndarray:
    """Label the boxes, largest first, with a new label whenever the padding would be too much."""
    cells, labels, label = np.prod(sizes, axis=1), np.zeros(len(sizes), int), 0
    shape = sizes[np.argmax(cells)]
    for member in np.argsort(-cells, kind="stable"):
        shape = np.maximum(shape, sizes[member])
        if np.prod(shape) > max(_WASTE * cells[member], _SMALL):
            label, shape = label + 1, sizes[member]
        labels[member] = label
    return labels


def _memory(cells: int, space: StateSpace) -> float:
    """Bytes for a gradient: the series' arrays and the rates, for each tangent or checkpoint."""
    parameters, reactions = len(space.model.parameters), len(space.changes)
    by_tangents = (4 + reactions) * (1 + parameters)
    by_adjoint = 2 * slots(cells) + 4 * reactions
    return 8.0 * min(cells, 1e300) * (by_adjoint if parameters > MAX_TANGENTS else by_tangents)

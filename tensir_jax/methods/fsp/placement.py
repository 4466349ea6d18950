"""The shapes and the places of the boxes of `transient`, within the states that can be reached.

A compiled program has boxes of one shape, `dims`, which differ in their origin. Their axes are the
free species of a `StateSpace`.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from tensir_jax.methods.fsp.box import SIDES, clipped, interior, longest_jumps
from tensir_jax.networks.network import Network
from tensir_jax.networks.state_space import StateSpace
from tensir_jax.util.arrays import padded_size
from tensir_jax.util.limits import require_memory

_WHOLE_CELLS, _WHOLE_AXIS = 2**21, 2**13
"""With nothing to plan from, a reachable range up to this size is taken whole."""
_DEFAULT_CELLS, _DEFAULT_AXIS, _NARROWEST = 2**18, 2**12, 8
"""The size of the box around the start where the reachable range is larger, and its least width."""
_SIZES_PER_DOUBLING = 4
"""Shapes are padded by at most a fifth on each axis, so that similar jobs share a program."""


def require_room(
    model: Network, cells: float, kept: float, gradient: bool, max_memory: float, mesh: Mesh | None
) -> None:
    """Refuse a time step on `cells` states, beside `kept` stored probabilities."""
    # Working copies of the law, the diagonals of P, and the checkpoints of the adjoint.
    arrays = 12 + 3 * len(model.reactions) + gradient * (100 + 2 * len(model.reactions))
    needed = 8 * (cells * arrays + 2 * kept) / (mesh.size if mesh else 1)
    remedy = "Use fewer species or times, a shorter time or tj.simulate"
    require_memory(needed, max_memory, f"A law on {cells:.3g} states", remedy)


def volume(dims: Any) -> float:
    return math.prod(map(float, dims))


class Placed(NamedTuple):
    """A box of some shape, in its place. Cells outside the interior or above the cap absorb."""

    origin: Any
    """The free counts of the first cell."""
    interior: Any
    """Axes: (lowest, highest), species. A user's `box=` may bound dependent species too."""
    cap: Any
    """The highest exit rate, at the parameters that the box was chosen for."""


class Reachable:
    """The box of free counts that paths from a start can reach. A traced start is None."""

    def __init__(self, space: StateSpace, start: np.ndarray | None) -> None:
        self.space, self.free, self.jumps = space, list(space.free), longest_jumps(space.changes)
        self.box = space.reach(start)
        self.extent = extent = self.box[1] - self.box[0] + 1
        # Padded unless it is short, so that starts close to each other share their shapes.
        padded = np.where(extent > 16, padded_size(extent, _SIZES_PER_DOUBLING), extent)
        self.largest = np.minimum(padded, space.reach(None)[1] + 1)

    def with_faces(self, window: Any) -> np.ndarray:
        """The smallest box that has `window` in its interior."""
        return clipped(SIDES * (np.ceil(SIDES * window) + self.jumps), self.box, np)

    def dims(self, window: np.ndarray) -> np.ndarray:
        return np.diff(self.with_faces(window), axis=0)[0] + 1

    def cells(self, window: np.ndarray) -> float:
        return volume(self.dims(window))

    def around(self, window: np.ndarray, dims: Any, cap: Any) -> Placed:
        """A box of shape `dims`, with `window` in its middle."""
        spare = np.array(dims) - self.dims(window)
        return self.at(self.with_faces(window)[0] - spare // 2, dims, cap)

    def at(self, origin: Any, dims: Any, cap: Any, xp: Any = np) -> Placed:
        """The box closest to `origin` that wastes no cells."""
        dims = np.array(dims)
        origin = xp.maximum(xp.minimum(origin, self.box[1] - dims + 1), self.box[0])
        own = interior(xp.stack([origin, origin + dims - 1]), self.jumps, self.box, xp)
        own = clipped(own, self.box, xp)
        columns = [
            own[:, self.free.index(i)] if i in self.free else np.array([0, np.inf])
            for i in range(len(self.space.model.species))
        ]
        return Placed(origin, xp.stack(columns, axis=1), cap)


class Plan(NamedTuple):
    """The time steps that a concrete run took. It holds tuples only, so it can be static."""

    windows: tuple[Any, ...]
    caps: tuple[float, ...]
    gaps: tuple[int, ...]
    """The gap between sorted times that each step is in."""
    shares: tuple[float, ...]
    """Each step's share of its gap."""
    params: tuple[float, ...]
    """The parameters that the caps belong to."""
    work: float
    """Cells times steps, with the time steps that were redone."""
    lengths: tuple[int, ...]
    """The lengths of the arrays that were compiled for."""


def from_plan(reachable: Reachable, plan: Plan, slack: float, sharded: bool) -> tuple[Any, Placed]:
    """A plan's boxes in one shape, each wider by the share `slack` on every side."""
    windows = [
        clipped(window + SIDES * slack * (np.ptp(window, axis=0) + _NARROWEST), reachable.box, np)
        for window in np.array(plan.windows)
    ]
    dims = np.max([reachable.dims(window) for window in windows], axis=0)
    dims = np.minimum(padded_size(dims, _SIZES_PER_DOUBLING), reachable.largest)
    each = zip(windows, plan.caps, strict=True)
    boxes = [reachable.around(window, dims, cap * (1 + 2 * slack)) for window, cap in each]
    boxes = Placed(*map(np.array, zip(*boxes, strict=True)))
    if sharded:  # To move along the sharded axis would gather the tensor.
        dims[0] += np.ptp(boxes.origin[:, 0])
        boxes.origin[:, 0] = boxes.origin[:, 0].min()
    return tuple(map(int, dims)), boxes


def from_ranges(
    reachable: Reachable, start: Any, ranges: Mapping[str, tuple[int, int]]
) -> tuple[Any, Placed]:
    """One box: the user's ranges, and as much as is affordable around the start otherwise."""
    space, xp = reachable.space, np if isinstance(start, np.ndarray) else jnp
    wanted = np.array([ranges.get(name, (0, np.inf)) for name in space.model.species], float).T
    given = np.array([name in ranges for name in space.names])
    window = clipped(wanted[:, reachable.free], reachable.box, np)
    dims = reachable.dims(window)
    if volume(dims) > _WHOLE_CELLS or dims[~given].max(initial=0) > _WHOLE_AXIS:
        width, least = _DEFAULT_AXIS, _NARROWEST * reachable.jumps.sum(axis=0)
        while width > _NARROWEST and volume(np.minimum(dims, width)[~given]) > _DEFAULT_CELLS:
            width = int(width / 1.1)
        dims = np.where(given, dims, np.minimum(dims, np.maximum(width, least)))
    whole, origin = given | (dims == reachable.extent), reachable.with_faces(window)[0]
    if whole.all():
        xp = np
    else:
        origin = xp.where(whole, origin, start[np.array(reachable.free)] - dims // 2)
    box = reachable.at(origin, dims, np.inf, xp)
    bounds = xp.maximum(box.interior[0], wanted[0]), xp.minimum(box.interior[1], wanted[1])
    return tuple(map(int, dims)), box._replace(interior=xp.stack(bounds))

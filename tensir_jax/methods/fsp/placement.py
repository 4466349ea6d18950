"""The shapes and the places of the boxes of `transient`, within the states that can be reached.

A compiled program has boxes of one shape, `dims`, which differ in their origin. Their axes are the
free species of a `StateSpace`.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from tensir_jax.methods.fsp.box import SIDES, clipped, interior, longest_jumps
from tensir_jax.networks.network import Network
from tensir_jax.networks.state_space import StateSpace
from tensir_jax.util.arrays import padded_size
from tensir_jax.util.limits import require_memory

_WHOLE_CELLS = 2**21
"""With nothing to plan from, a reachable range of up to so many cells is taken whole."""
_WHOLE_AXIS = 2**13
"""Unless an axis is longer than this, since rates, and so steps, mostly grow with the counts."""
_DEFAULT_CELLS = 2**18
"""Otherwise the box lies around the start. It is a guess, so it is given fewer cells."""
_DEFAULT_AXIS = 2**12
"""The longest axis of such a box."""
_NARROWEST = 8
"""Its least width in jumps, so that the absorbing faces leave an interior."""
_SIZES_PER_DOUBLING = 4
"""Shapes are padded by at most a fifth on each axis, so that similar jobs share a program."""


class Limits(NamedTuple):
    """The arguments of `transient` that say what a job may lose and use."""

    tol: float
    max_steps: float
    max_work: float
    max_memory: float
    mesh: Mesh | None

    def require_room(self, model: Network, cells: float, kept: float, gradient: bool) -> None:
        """Refuse a time step on `cells` states, beside `kept` stored probabilities."""
        # Working copies of the law, the diagonals of P, and the checkpoints of the adjoint.
        arrays = 12 + 3 * len(model.reactions) + gradient * (100 + 2 * len(model.reactions))
        needed = 8 * (cells * arrays + 2 * kept) / (self.mesh.size if self.mesh else 1)
        remedy = "Use fewer species or times, a shorter time or tj.simulate"
        require_memory(needed, self.max_memory, f"A law on {cells:.3g} states", remedy)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Grid:
    """What a compiled time step depends on."""

    space: StateSpace
    dims: tuple[int, ...]
    mesh: Mesh | None
    moving: tuple[int, ...] = ()
    """The axes on which the origin changes from box to box."""

    @property
    def shape(self) -> tuple[int, ...]:
        """`dims`, with the first axis padded to a multiple of the number of devices."""
        devices = self.mesh.size if self.mesh else 1
        return math.ceil(self.dims[0] / devices) * devices, *self.dims[1:]

    def sharding(self, axis: int = 0) -> NamedSharding | None:
        """For an array in which the first species has this axis."""
        if self.mesh is not None:
            return NamedSharding(self.mesh, PartitionSpec(*[None] * axis, self.mesh.axis_names[0]))

    def sharded(self, x: Array, axis: int = 0) -> Array:
        return x if self.mesh is None else lax.with_sharding_constraint(x, self.sharding(axis))


def volume(dims: Any) -> float:
    """The number of cells, as a float, since that of a hopeless job overflows int64."""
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
        """The shape of that box."""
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
        # A dependent species has no axis, and so no bounds.
        columns = [
            own[:, self.free.index(i)] if i in self.free else np.array([0, np.inf])
            for i in range(len(self.space.model.species))
        ]
        return Placed(origin, xp.stack(columns, axis=1), cap)


class Plan(NamedTuple):
    """The time steps that a concrete run took. It holds tuples only, so it can be static."""

    windows: tuple[Any, ...]
    """Axes: time step, (lowest, highest), free species."""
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


class Schedule(NamedTuple):
    """Time steps in boxes of one shape, as `fixed_plan.py` runs them."""

    grid: Grid
    boxes: Placed
    """With a leading axis of time steps."""
    dts: Any
    ends: Any
    """The last time step of each gap between sorted times."""
    planned: dict[str, Any] | None = None
    """The parameters that the caps belong to, if there are caps."""


def from_plan(
    reachable: Reachable, plan: Plan, gaps: Any, slack: float, mesh: Mesh | None
) -> Schedule:
    """A plan's boxes in one shape, each wider by the share `slack` on every side."""
    space = reachable.space
    windows = [
        clipped(window + SIDES * slack * (np.ptp(window, axis=0) + _NARROWEST), reachable.box, np)
        for window in np.array(plan.windows)
    ]
    dims = np.max([reachable.dims(window) for window in windows], axis=0)
    dims = np.minimum(padded_size(dims, _SIZES_PER_DOUBLING), reachable.largest)
    # A rate is often a product of two counts, so its cap gets the slack twice.
    each = zip(windows, plan.caps, strict=True)
    boxes = [reachable.around(window, dims, cap * (1 + 2 * slack)) for window, cap in each]
    boxes = Placed(*map(np.array, zip(*boxes, strict=True)))
    if mesh is not None:  # To move along the sharded axis would gather the tensor.
        dims[0] += np.ptp(boxes.origin[:, 0])
        boxes.origin[:, 0] = boxes.origin[:, 0].min()
    moving = tuple(np.flatnonzero(np.ptp(boxes.origin, axis=0)).tolist())
    return Schedule(
        grid=Grid(space, tuple(map(int, dims)), mesh, moving),
        boxes=boxes,
        dts=gaps[np.array(plan.gaps)] * np.array(plan.shares),
        ends=np.searchsorted(plan.gaps, np.arange(len(gaps)), "right") - 1,
        planned=dict(zip(space.model.parameters, map(np.array, plan.params), strict=True)),
    )


def from_ranges(
    reachable: Reachable, start: Any, ranges: Mapping[str, Any], gaps: Any, mesh: Mesh | None
) -> Schedule:
    """One box: the user's ranges, and as much as is affordable around the start otherwise."""
    space, xp = reachable.space, np if isinstance(start, np.ndarray) else jnp
    wanted = np.array([ranges.get(name, (0, np.inf)) for name in space.model.species], float).T
    given = np.array([name in ranges for name in space.names])
    window = clipped(wanted[:, reachable.free], reachable.box, np)
    dims = reachable.dims(window)
    if volume(dims) > _WHOLE_CELLS or dims[~given].max(initial=0) > _WHOLE_AXIS:
        # The axes without a range are cut to a common width, about the largest that is affordable.
        width, least = _DEFAULT_AXIS, _NARROWEST * reachable.jumps.sum(axis=0)
        while width > _NARROWEST and volume(np.minimum(dims, width)[~given]) > _DEFAULT_CELLS:
            width = int(width / 1.1)
        dims = np.where(given, dims, np.minimum(dims, np.maximum(width, least)))
    whole, origin = given | (dims == reachable.extent), reachable.with_faces(window)[0]
    if whole.all():
        xp = np  # The box does not depend on the start, so it is known even if that is traced.
    else:
        origin = xp.where(whole, origin, start[np.array(reachable.free)] - dims // 2)
    box = reachable.at(origin, dims, np.inf, xp)
    bounds = xp.maximum(box.interior[0], wanted[0]), xp.minimum(box.interior[1], wanted[1])
    box = box._replace(interior=xp.stack(bounds))
    boxes = Placed(*(xp.broadcast_to(x, (len(gaps), *xp.shape(x))) for x in box))
    grid = Grid(space, tuple(map(int, dims)), mesh)
    return Schedule(grid, boxes, dts=gaps, ends=np.arange(len(gaps)))

"""The sizes and the places of boxes of states."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from tensir_jax.errors import ModelError
from tensir_jax.methods.fsp.fixed_plan import Box
from tensir_jax.networks.network import Network
from tensir_jax.networks.reaction import whole_number
from tensir_jax.networks.state_space import StateSpace
from tensir_jax.util.checks import require_known
from tensir_jax.util.limits import require_memory

WHOLE_CELLS, WHOLE_AXIS = 2**21, 2**13
"""With nothing to plan from, a reachable range up to this size is taken whole."""
DEFAULT_CELLS, DEFAULT_AXIS = 2**18, 2**12
"""The size of the box around the start, where the reachable range is larger."""


def require_room(
    model: Network, cells: float, kept: float, gradient: bool, max_memory: float, devices: int = 1
) -> None:
    """Refuse a segment on `cells` states, beside `kept` stored probabilities."""
    arrays = 12 + 3 * len(model.reactions)
    arrays += 100 + 2 * len(model.reactions) if gradient else 0
    require_memory(
        8 * (cells * arrays + 2 * kept) / devices,
        max_memory,
        f"A law on {cells:.3g} states",
        "Use fewer species or times, a shorter time or tj.simulate",
    )


def volume(sizes: Any) -> float:
    return math.prod(map(float, sizes))


class Room:
    """The range that the free counts can reach, in which boxes are placed.

    Ranges have the axes (lowest, highest) and the free species, and include both ends.
    """

    def __init__(self, space: StateSpace, start: np.ndarray | None) -> None:
        self.space, self.free = space, list(space.free)
        limits = [math.inf if x is None else x for x in space.model.species.values()]
        declared = np.array([[0.0] * len(limits), limits])[:, self.free]
        reach = None if start is None else space.reach(start)
        self.low, self.high = declared if reach is None else reach
        self.jumps = np.maximum([-space.changes.min(axis=0), space.changes.max(axis=0)], 0)
        extent = self.high - self.low + 1
        # Rounded up, so that starts close to each other share their compiled shapes.
        self.largest = np.minimum(np.where(extent > 16, rung(extent, 4), extent), declared[1] + 1)

    def sizes(self, needed: np.ndarray) -> np.ndarray:
        """The size of a grid that has a range in its window."""
        low, high = self.with_faces(needed)
        return high - low + 1

    def with_faces(self, needed: Any) -> tuple[np.ndarray, np.ndarray]:
        low = np.maximum(np.floor(needed[0]) - self.jumps[0], self.low)
        return low, np.minimum(np.ceil(needed[1]) + self.jumps[1], self.high)

    def place(self, needed: np.ndarray, dims: Any, cap: Any) -> Box:
        """A box of shape `dims`, with a range in its middle."""
        low, high = self.with_faces(needed)
        return self.at(low - (np.array(dims) - (high - low + 1)) // 2, dims, cap)

    def at(self, origin: Any, dims: Any, cap: Any, xp: Any = np) -> Box:
        """The box closest to `origin` that wastes no cells."""
        dims = np.array(dims)
        origin = xp.maximum(xp.minimum(origin, self.high - dims + 1), self.low)
        end = origin + dims - 1
        low = xp.where(origin > self.low, origin + self.jumps[0], self.low)
        high = xp.where(end < self.high, end - self.jumps[1], self.high)
        columns = [
            xp.stack([low[self.free.index(i)], high[self.free.index(i)]])
            if i in self.free
            else np.array([0, np.inf])
            for i in range(len(self.space.model.species))
        ]
        return Box(origin, xp.stack(columns, axis=1), cap)


def rung(sizes: np.ndarray, per_doubling: float) -> np.ndarray:
    """The next sizes on a geometric ladder."""
    height = np.ceil(np.log2(sizes) * per_doubling - 1e-9) / per_doubling
    return np.maximum(np.round(2**height), sizes)


class Plan(NamedTuple):
    """The segments that a concrete run took. It holds tuples only, so it can be static."""

    ranges: tuple[Any, ...]
    """The window of each segment."""
    caps: tuple[float, ...]
    gaps: tuple[int, ...]
    """The gap between sorted times that each segment is in."""
    shares: tuple[float, ...]
    """Each segment's share of its gap."""
    params: tuple[float, ...]
    """The parameters that the caps belong to."""
    work: float
    """Cells times steps, with the segments that were redone."""
    lengths: tuple[int, ...]
    """The lengths of the arrays that were compiled for."""


def following(room: Room, plan: Plan, slack: float, sharded: bool) -> tuple[Any, Box]:
    """A plan's boxes in one shape, each wider by the share `slack` on every side."""
    ranges = np.array(plan.ranges)
    margin = slack * (ranges[:, 1] - ranges[:, 0] + 8)
    ranges = np.stack([ranges[:, 0] - margin, ranges[:, 1] + margin], axis=1)
    ranges = np.clip(ranges, room.low, room.high)
    dims = np.minimum(rung(np.max([room.sizes(r) for r in ranges], axis=0), 4), room.largest)
    each = zip(ranges, plan.caps, strict=True)
    boxes = [room.place(needed, dims, cap * (1 + 2 * slack)) for needed, cap in each]
    boxes = Box(*map(np.array, zip(*boxes, strict=True)))
    if sharded:  # To move along the sharded axis would gather the tensor.
        dims[0] += np.ptp(boxes.origin[:, 0])
        boxes.origin[:, 0] = boxes.origin[:, 0].min()
    return tuple(map(int, dims)), boxes


def fixed(room: Room, start: Any, ranges: Mapping[str, tuple[int, int]]) -> tuple[Any, Box]:
    """One box: the user's ranges, and as much as is affordable around the start otherwise."""
    species, xp = room.space.model.species, np if isinstance(start, np.ndarray) else jnp
    wanted = np.array([ranges.get(name, (0, np.inf)) for name in species], float).T
    given = np.array([name in ranges for name in room.space.names])
    needed = np.clip(wanted[:, room.free], room.low, room.high)
    dims = room.sizes(needed)
    if volume(dims) > WHOLE_CELLS or dims[~given].max(initial=0) > WHOLE_AXIS:
        width, least = DEFAULT_AXIS, 8 * room.jumps.sum(axis=0)
        while width > 8 and volume(np.minimum(dims, width)[~given]) > DEFAULT_CELLS:
            width = int(width / 1.1)
        dims = np.where(given, dims, np.minimum(dims, np.maximum(width, least)))
    centred = start[np.array(room.free)] - dims // 2
    whole = given | (dims == room.high - room.low + 1)
    first = room.with_faces(needed)[0]
    xp = np if whole.all() else xp
    box = room.at(first if whole.all() else xp.where(whole, first, centred), dims, np.inf, xp)
    window = xp.stack([xp.maximum(box.window[0], wanted[0]), xp.minimum(box.window[1], wanted[1])])
    return tuple(map(int, dims)), box._replace(window=window)


def checked_ranges(
    model: Network, box: Any, start: np.ndarray | None
) -> dict[str, tuple[int, int]]:
    """The `box=` of a user."""
    example = 'such as box={"X": (0, 99)}'
    if not isinstance(box, Mapping):
        raise ModelError(f"box must be a dict of lowest and highest counts, {example}.")
    require_known(box, model.species, "species")
    ranges = {}
    for name, pair in box.items():
        if np.ndim(pair) != 1 or len(pair) != 2:
            raise ModelError(f"The box of {name} must be a lowest and a highest count, {example}.")
        low, high = ranges[name] = tuple(whole_number(x, f"The box of {name}") for x in pair)
        if not 0 <= low <= high:
            raise ModelError(f"The box of {name} is ({low}, {high}), which is no range of counts.")
        if start is not None and not low <= (x := start[list(model.species).index(name)]) <= high:
            raise ModelError(
                f"The start count of {name} is {x:g}, outside its box, {low} to {high}."
            )
    return ranges

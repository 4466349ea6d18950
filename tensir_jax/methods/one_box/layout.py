"""A box of states, listed so that its generator is block tridiagonal.

The longest axis is cut into *levels*, each as wide as the longest jump along it, so that a reaction
moves at most one level. The *phase* is the rest of a state: the other free counts, and the place
within the level. Phases that hold no state are left out, so four promoter states that are written
as four species make four phases. Arrays over the box have the axes (level, phase).

A *move* is one change of the counts together with the shift of level that it causes.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.networks.kinetics import Burst
from tensir_jax.networks.state_space import StateSpace
from tensir_jax.util.limits import require_memory

SHORT_AXIS = 16
"""An axis with no more counts is held whole."""


class Change(NamedTuple):
    """What some reactions do to the counts. A reaction with a burst has one to itself."""

    steps: tuple[int, ...]
    """For every species, without the burst."""
    reactions: tuple[int, ...]
    burst: Burst | None


@functools.lru_cache(maxsize=32)
def distinct_changes(space: StateSpace) -> tuple[Change, ...]:
    bursts = {burst.reaction: burst for burst in space.kinetics.bursts}
    groups: dict[Any, list[int]] = {}
    for index, steps in enumerate(space.kinetics.stoichiometry.tolist()):
        groups.setdefault((tuple(steps), bursts.get(index)), []).append(index)
    return tuple(Change(steps, tuple(own), burst) for (steps, burst), own in groups.items())


class Shape(NamedTuple):
    """What a compiled program depends on, besides the sizes of the arrays."""

    space: StateSpace
    dims: tuple[int, ...]
    """The counts along each free axis."""
    axis: int
    """The one that is cut into levels."""
    width: int
    moves: tuple[tuple[int, int], ...]
    """For each, the index of its change in `distinct`, and its shift."""

    @property
    def distinct(self) -> tuple[Change, ...]:
        return distinct_changes(self.space)

    @property
    def burst_axes(self) -> dict[int, int]:
        """The axis of each change that has a burst."""
        each = enumerate(self.distinct)
        return {i: self.space.free.index(x.burst.species) for i, x in each if x.burst}

    @property
    def crossing(self) -> list[int]:
        """The changes whose bursts run across the levels."""
        return [change for change, axis in self.burst_axes.items() if axis == self.axis]

    def is_diagonal(self, shift: int) -> bool:
        """Whether every move to the level below, or to the one above, keeps the phase."""
        own = [change for change, by in self.moves if by == shift]
        is_plain = self.width == 1 and not set(own) & set(self.burst_axes)
        is_plain &= bool(np.all(np.count_nonzero(self.changes[own], axis=1) == 1))
        return is_plain and not (shift > 0 and self.crossing)

    @property
    def levels(self) -> int:
        return self.dims[self.axis] // self.width

    @property
    def ways_out(self) -> int:
        """The low face of each axis, the high face of each, and last a species' limit."""
        return 2 * len(self.dims) + 1

    @property
    def top_face(self) -> int:
        """The way out above the highest level."""
        return len(self.dims) + self.axis

    @property
    def changes(self) -> np.ndarray:
        """Axes: distinct change, free species."""
        return _free_steps(self.space)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Box:
    phases: Any
    """The free counts in level 0, from the box's lowest corner. Axes: phase, free species."""
    source: Any
    """The phase from which each move leads into each phase, or the number of phases if none."""
    target: Any
    """The phase to which it leads, likewise. Both have the axes (move, phase)."""
    low: Any
    anchor: Any
    """A state that fixes the conserved totals."""
    shape: Shape = dataclasses.field(metadata={"static": True})
    fewer: Any = None
    """For each axis with bursts, each state's flat position with a count less, or else the size."""
    flights: Any = None
    """For each change with a burst, its `Flight`. `bursts.with_bursts` fills them in."""

    @property
    def size(self) -> tuple[int, int]:
        return self.shape.levels, len(self.phases)

    @property
    def block_size(self) -> int:
        """A level's phases, and as many again for each burst that is in flight across it."""
        return len(self.phases) * (1 + len(self.shape.crossing))

    def free(self, xp: Any = jnp) -> list[Any]:
        """The free counts. Each broadcasts along an axis that it does not depend on."""
        shape = self.shape
        found = [(self.low[axis] + self.phases[:, axis])[None] for axis in range(len(shape.dims))]
        within = found[shape.axis] if shape.width > 1 else self.low[shape.axis]
        found[shape.axis] = within + shape.width * xp.arange(shape.levels, dtype=float)[:, None]
        return found

    def counts(self, xp: Any = jnp) -> dict[str, Any]:
        return self.shape.space.counts(self.free(xp), self.anchor, xp)

    def is_state(self, counts: Any, xp: Any = jnp) -> Any:
        kinetics = self.shape.space.kinetics
        found = kinetics.is_state(counts) & kinetics.within_population(counts)
        return xp.broadcast_to(found, self.size)

    def dense(self, p: Array) -> Array:
        """From the axes (time, level, phase) to the time and one axis for each free species."""
        index = [(x - self.low[axis]).astype(int) for axis, x in enumerate(self.free())]
        return jnp.zeros((len(p), *self.shape.dims)).at[:, *jnp.broadcast_arrays(*index)].set(p)

    def placed(self, states: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The law of some states in the box, which have the counts of all species."""
        shape = self.shape
        offsets = (states[:, list(shape.space.free)] - np.asarray(self.low)).astype(int)
        level, offsets[:, shape.axis] = np.divmod(offsets[:, shape.axis], shape.width)
        listed = np.ravel_multi_index(tuple(np.asarray(self.phases, int).T), shape.dims)
        phase = np.searchsorted(listed, np.ravel_multi_index(tuple(offsets.T), shape.dims))
        law = np.zeros(self.size)
        np.add.at(law, (level, phase), weights)
        return law


def box_of(space: StateSpace, anchor: Any, low: Any, high: Any, max_memory: float) -> Box:
    """The box from the free counts `low` to `high`, in NumPy. Its longest axis may be longer."""
    cells = math.prod((np.asarray(high, float) - low + 1).tolist())
    arrays = 12 + 4 * len(distinct_changes(space))
    remedy = "Use fewer species or smaller counts"
    require_memory(8.0 * cells * arrays, max_memory, f"A box of {cells:.3g} states", remedy)
    return _box(space, *(tuple(map(int, x)) for x in (anchor, low, high)))


def _free_steps(space: StateSpace) -> np.ndarray:
    return np.array([change.steps for change in distinct_changes(space)])[:, list(space.free)]


@functools.lru_cache(maxsize=32)
def _box(space: StateSpace, anchor: Any, low: Any, high: Any) -> Box:
    dims, origin = np.subtract(high, low) + 1, np.array(low, float)
    changes = _free_steps(space)
    bursts = [space.free.index(burst.species) for burst in space.kinetics.bursts]
    jumps = np.maximum(np.abs(changes).max(axis=0), 1)
    # The work is the levels times the cube of their blocks, which bursts across them enlarge.
    axis = int(np.argmax(dims / jumps / (1 + np.bincount(bursts, minlength=len(dims))) ** 1.5))
    width = int(jumps[axis])
    dims[axis] = width * math.ceil(dims[axis] / width)
    block = np.where(np.arange(len(dims)) == axis, width, dims)
    shape = Shape(space, tuple(dims.tolist()), axis=axis, width=width, moves=())
    phases = np.indices(block.tolist()).reshape(len(dims), -1).T
    anchor = np.array(anchor, float)
    whole = Box(phases * 1.0, source=None, target=None, low=origin, anchor=anchor, shape=shape)
    phases = phases[whole.is_state(whole.counts(np), np).any(axis=0)]
    count = len(phases)  # As the number of a phase, it stands for none.
    index = np.full(block, count)
    index[tuple(phases.T)] = np.arange(count)

    moves, targets = [], []
    for number, change in enumerate(changes):
        after = phases + change
        shifts, after[:, axis] = np.divmod(after[:, axis], width)
        inside = np.all((after >= 0) & (after < block), axis=1)
        found = np.where(inside, index[tuple(np.clip(after, 0, block - 1).T)], count)
        for shift in np.unique(shifts).tolist():
            moves.append((number, shift))
            targets.append(np.where(shifts == shift, found, count))
    # The inverse of `targets`. Its spare column takes the moves that lead to no phase.
    source = np.full((len(moves), count + 1), count)
    source[np.arange(len(moves))[:, None], targets] = np.arange(count)

    def fewer(along: int) -> np.ndarray:
        before = phases - (np.arange(len(dims)) == along)
        shifts, before[:, axis] = np.divmod(before[:, axis], width)
        level = np.arange(shape.levels)[:, None] + shifts[None]
        exists = (level >= 0) & np.all(before >= 0, axis=1)[None]
        place = level * count + index[tuple(before.T)][None]
        return np.where(exists, place, level.size).astype(np.int32).ravel()

    return dataclasses.replace(
        whole,
        phases=phases.astype(float),
        source=source[:, :count].astype(np.int32),
        target=np.array(targets, np.int32),
        shape=shape._replace(moves=tuple(moves)),
        fewer={along: fewer(along) for along in bursts},
    )

"""The event lattice between two observed states, cut into anti-diagonals.

Axis j counts the firings of reaction j. A cell is addressed by its anti-diagonal k, the total
number of events, and by its position on the axes 1 to d - 1. Axis 0 is implied.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from tensir_jax.util.arrays import all_of


class EventLattice(NamedTuple):
    """One interval of a chain whose reactions' changes are linearly independent.

    The reaction of axis j fires at `scale[j]` times its profile. Every path fires it equally
    often, so `scale[j]` leaves the sweeps as a known power, and takes its derivative with it.
    """

    rates: Callable[[Sequence[Array]], tuple[Sequence[Array], Sequence[Array], Array]]
    """Firings on each axis -> each axis' profile, every reaction's rate, and "is a state"."""
    scale: Array
    firings: Array
    t: Array

    @property
    def events(self) -> Array:
        """K, the number of events between the two states."""
        return jnp.sum(self.firings, dtype=jnp.int32)


class Cells(NamedTuple):
    """Rates on some anti-diagonals. Axes: anti-diagonal, then the lattice's axes 1 to d - 1."""

    moves: list[Array]
    exit_rate: Array
    inside: Array
    invalid: Array


class Entry(NamedTuple):
    """One transition probability. `error_bound` is relative to it."""

    log_p: Array
    d_log_t: Array
    """t times the derivative of log p in t."""
    error_bound: Array
    steps: Array
    status: Array


def positions(k: Array, origin: Array, window: tuple[int, ...]) -> list[Array]:
    """The firings on each axis, for the anti-diagonals `k` in a window that starts at `origin`."""
    shape = (len(k), *window)
    across = [
        lax.broadcasted_iota(jnp.float64, shape, axis + 1) + origin[axis]
        for axis in range(len(window))
    ]
    diagonal = lax.broadcast_in_dim(k.astype(jnp.float64), shape, (0,))
    return [functools.reduce(operator.sub, across, diagonal), *across]


def cells(lattice: EventLattice, position: Sequence[Array]) -> Cells:
    """Evaluate the rates on some cells. They are zero outside the lattice."""
    last = lattice.firings.astype(jnp.float64)
    inside = all_of([(n >= 0) & (n <= last[j]) for j, n in enumerate(position)])
    # Cells outside the lattice borrow the start's rates, which are masked anyway.
    profiles, rates, is_state = lattice.rates([jnp.where(inside, n, 0.0) for n in position])
    inside = inside & is_state
    moves = [jnp.where(inside, profile, 0.0) for profile in profiles]
    rates = [jnp.where(inside, rate, 0.0) for rate in rates]
    exit_rate = functools.reduce(operator.add, rates)
    valid = all_of([rate >= 0 for rate in rates]) & (exit_rate < jnp.inf)
    return Cells(moves, exit_rate, inside, ~valid)


def from_below(x: Array, axis: int, fill: float = 0.0) -> Array:
    """Give each cell the value of its lower neighbour along `axis`."""
    padding = [(1, -1, 0) if a == axis else (0, 0, 0) for a in range(x.ndim)]
    return lax.pad(x, jnp.asarray(fill, x.dtype), padding)


def log_scale(lattice: EventLattice) -> Array:
    """The logarithm of the power of the rate constants that every path shares."""
    used = (lattice.firings > 0) & (lattice.scale != 0)
    total = jnp.sum(lattice.firings * jnp.log(jnp.where(used, lattice.scale, 1.0)))
    return jnp.where(jnp.any((lattice.firings > 0) & ~used), -jnp.inf, total)

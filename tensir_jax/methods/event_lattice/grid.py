"""The event lattice between two observed states, cut into anti-diagonals.

Where the rows of the stoichiometry are linearly independent, two states fix how often each reaction
fired between them. In those numbers of firings the chain is a pure birth process (Ho, Crawford and
Suchard 2018), and every path from one state to the other stays in a finite lattice.

Axis j counts the firings of reaction j. A cell is addressed by its anti-diagonal k, the total
number of events, and by its position on the axes 1 to d - 1. Axis 0 is implied. Every event leads
from one anti-diagonal to the next, so the cells of an anti-diagonal can be computed together.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from tensir_jax.util.arrays import all_of, sum_of


class CellRates(NamedTuple):
    """Rates on some anti-diagonals. Axes: anti-diagonal, then the lattice's axes 1 to d - 1."""

    moves: list[Array]
    """For each axis, the state factor of the reaction that leads along it."""
    exit_rate: Array
    inside: Array
    invalid: Array
    """Where a propensity is negative or not finite."""


class EventLattice(NamedTuple):
    """One interval of a chain whose reactions' changes are linearly independent.

    The propensity of axis j is a rate constant times a factor that depends on the state. Every path
    fires it equally often, so the constant leaves the sweeps as a known power, with its derivative.
    """

    rates: Callable[[Sequence[Array]], tuple[Sequence[Array], Sequence[Array], Array]]
    """Firings on each axis -> each axis' state factor, all propensities, and "is a state"."""
    rate_constants: Array
    firings: Array
    t: Array

    @property
    def events(self) -> Array:
        """K, the number of events between the two states."""
        return jnp.sum(self.firings, dtype=jnp.int32)

    def cells(self, position: Sequence[Array]) -> CellRates:
        """Evaluate the rates on some cells. They are zero outside the lattice."""
        last = self.firings.astype(jnp.float64)
        inside = all_of([(n >= 0) & (n <= last[j]) for j, n in enumerate(position)])
        # Cells outside the lattice borrow the start's rates, which are masked anyway.
        factors, rates, is_state = self.rates([jnp.where(inside, n, 0.0) for n in position])
        inside = inside & is_state
        moves = [jnp.where(inside, factor, 0.0) for factor in factors]
        rates = [jnp.where(inside, rate, 0.0) for rate in rates]
        exit_rate = sum_of(rates)
        valid = all_of([rate >= 0 for rate in rates]) & (exit_rate < jnp.inf)
        return CellRates(moves, exit_rate, inside, ~valid)

    def log_constants(self) -> Array:
        """The logarithm of the power of the rate constants that every path shares."""
        used = (self.firings > 0) & (self.rate_constants != 0)
        total = jnp.sum(self.firings * jnp.log(jnp.where(used, self.rate_constants, 1.0)))
        return jnp.where(jnp.any((self.firings > 0) & ~used), -jnp.inf, total)


def positions(k: Array, origin: Array, window: tuple[int, ...]) -> list[Array]:
    """The firings on each axis, for the anti-diagonals `k` in a window that starts at `origin`."""
    shape = (len(k), *window)
    across = [
        lax.broadcasted_iota(jnp.float64, shape, axis + 1) + origin[axis]
        for axis in range(len(window))
    ]
    diagonal = lax.broadcast_in_dim(k.astype(jnp.float64), shape, (0,))
    return [functools.reduce(operator.sub, across, diagonal), *across]


def from_below(x: Array, axis: int, fill: float = 0.0) -> Array:
    """Give each cell the value of its lower neighbour along `axis`."""
    padding = [(1, -1, 0) if a == axis else (0, 0, 0) for a in range(x.ndim)]
    return lax.pad(x, jnp.asarray(fill, x.dtype), padding)

"""What the two sweeps of the Laplace route share: the rates on a chunk, and the flow between cells.

A *chunk* is a run of anti-diagonals of `grid.py`. A move's rate is *tilted*: its rate constant is
replaced by a factor from `likely_path.py`, which keeps the cells that matter the largest.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from tensir_jax.methods.event_lattice.grid import EventLattice, from_below, positions
from tensir_jax.util.arrays import sum_of

CHUNK = 16
"""Anti-diagonals between two moves of a band, and between two rescalings."""


class ChunkRates(NamedTuple):
    """The rates on a chunk. Cells outside the lattice may be entered, but pass nothing on."""

    moves: list[Array]
    """Out of the cells of the anti-diagonal before."""
    exit_rate: Array
    """Negative outside the lattice, and NaN where a rate is invalid."""
    live: Array
    """One on the lattice's anti-diagonals, and zero past the target, where values pass through."""


def chunk_rates(
    lattice: EventLattice, tilt: Array, index: Array, origin: Array, window: tuple[int, ...]
) -> ChunkRates:
    """The rates on chunk `index`, in a window of cells that starts at `origin`."""
    k = index * CHUNK + jnp.arange(-1, CHUNK)
    here = lattice.cells(positions(k, origin, window))
    live = k[1:] <= lattice.events
    through = lax.broadcast_in_dim(~live | (k[1:] == 0), (CHUNK, *window), (0,))
    moves = [tilt[j] * move[:-1] for j, move in enumerate(here.moves)]
    moves[0] = jnp.where(through, 1.0, moves[0])
    exit_rate = jnp.where(here.inside, here.exit_rate + jnp.where(here.invalid, jnp.nan, 0.0), -1.0)
    # Without the barrier, XLA evaluates the rates again for each use of them.
    return ChunkRates(moves, lax.optimization_barrier(exit_rate[1:]), live.astype(jnp.float64))


def arrivals(moves: list[Array], f: Array) -> Array:
    """The flow into each cell. `f` may have a leading axis of nodes."""
    lead = f.ndim - len(moves)
    return sum_of(from_below(m * f, lead + j) if j else m * f for j, m in enumerate(moves))

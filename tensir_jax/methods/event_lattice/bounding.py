"""The Laplace route's bounding sweep: the transform F(s) at one real s, in a wide window.

What the window has more than the band of `laplace.py` bounds the paths that leave the band. The
window is a finite state projection of the jump chain. It always holds the band, and drops cells at
its two edges where the chain is far less likely to visit them than to end at the target. The
probability of such a visit bounds all paths through it, whatever the rates are beyond.

The sweep's own values give that probability. With rho the exit rate, a path's weight has a factor
1 / (s + rho) for each cell, where the jump chain has 1 / rho. So the probability of visiting x is

    at most  f(x) rho(x) prod_j (constant_j / tilt_j)^(x_j) prod_k max (1 + s / rho),

where k runs over the anti-diagonals up to that of x, and each maximum is over the window.

The window moves along axis 1 of the lattice, and spans any further axes. Its width is data, so it
is swept in *tiles* of a fixed width.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from tensir_jax.methods.event_lattice.chunks import CHUNK, arrivals, chunk_rates
from tensir_jax.methods.event_lattice.grid import EventLattice, positions
from tensir_jax.util.arrays import all_of

_FLOOR = 1e-290
"""Added to each cell, so that underflow can only loosen the bound."""
_TOTAL = 1e250
"""The sum to which each chunk rescales the cells. The further it is above the floor, the less
likely a visit that can be dropped."""
_TILE = 240
"""The cells of a tile on axis 1. Each also recomputes the `CHUNK` cells below, which feed it."""
_WIDE = 3 * _TILE
"""A narrower lattice is swept whole, which is as quick and compiles sooner."""
_MARGIN = _TILE + CHUNK
"""Cells that are stored below the lattice, since the lowest tile may reach there."""


class _Window(NamedTuple):
    """What passes from one chunk to the next."""

    f: Array
    low: Array
    high: Array
    """The cells from `low` to before `high` on axis 1 are in the window. The rest of f is stale."""
    size: Array
    log_unit: Array
    """The cells stand for f / _TOTAL * exp(log_unit), and f / _TOTAL adds up to `size`."""
    log_excess: Array
    """The logarithm of the product over k above."""
    band_origin: Array
    dropped: Array
    """The probability of the visits that were dropped, over that of the target."""


class BoundingSweep:
    """Its results are NaN unless 0 < s + rho <= ceiling in the window. They have no derivative."""

    def __init__(
        self, lattice: EventLattice, tilt: Array, s: Array, ceiling: Array, across: tuple[int, ...]
    ) -> None:
        self.lattice = lattice._replace(
            rates=lambda n: lax.stop_gradient(lattice.rates(n)),
            rate_constants=lax.stop_gradient(lattice.rate_constants),
        )
        self.tilt, self.s, self.ceiling = lax.stop_gradient((tilt, s, ceiling))
        self.across, self.chunks = across, lattice.events // CHUNK + 1

    def run(
        self,
        origin_at: Callable[[Array, Array], Array],
        band: tuple[int, ...],
        log_p: Array,
        allowed: float,
    ) -> tuple[Array, Array, Array]:
        """A bound on F(s) in the window as (value, log scale), and one on the paths that leave it.

        The second is relative to exp(log_p), and at most `allowed`. `origin_at` gives a chunk's
        band from its index and the band before.
        """
        if self.across[0] < _WIDE:
            return *self._whole(), jnp.float64(0)
        firings, log_p = self.lattice.firings, lax.stop_gradient(log_p)

        def chunk(index: Array, window: _Window) -> _Window:
            origin = origin_at(index, window.band_origin)
            # Each edge may drop a chunk of cells, which is as far as probability can move.
            edges = window.low, window.high - CHUNK
            below, above = (jnp.exp(self._log_visit(window, index, at) - log_p) for at in edges)
            share = allowed / (2 * self.chunks)
            raised = (below <= share) & (edges[0] + CHUNK <= origin[0])
            lowered = (above <= share) & (edges[1] >= origin[0] + band[0])
            # Further down, axis 0 has fired more often than it does on the way to the target.
            lowest = index * CHUNK - 1 - (self.lattice.events - firings[1])
            window = window._replace(
                low=jnp.maximum(window.low + CHUNK * raised, lowest).astype(jnp.int32),
                high=(window.high - CHUNK * lowered).astype(jnp.int32),
                band_origin=origin,
                dropped=window.dropped + jnp.where(raised, below, 0) + jnp.where(lowered, above, 0),
            )
            return self._in_tiles(index, window)

        f = jnp.zeros((_MARGIN + self.across[0] + CHUNK, *self.across[1:]))
        start = _Window(
            f=f.at[(_MARGIN, *[0] * (f.ndim - 1))].set(_TOTAL),
            low=jnp.int32(0),
            high=jnp.int32(1),
            size=jnp.float64(1),
            log_unit=jnp.float64(0),
            log_excess=jnp.float64(0),
            band_origin=jnp.zeros(f.ndim, jnp.int32),
            dropped=jnp.float64(0),
        )
        end = lax.fori_loop(0, self.chunks, chunk, start)
        # The target is in the band, and so in the window. A NaN from any cell is in the size.
        value = end.f[(_MARGIN + firings[1], *firings[2:])] / _TOTAL / end.size
        return value, end.log_unit + jnp.log(end.size), end.dropped

    def _crossed(self, index: Array, origin: Array, f: Array) -> tuple[Array, Array]:
        """Some cells after chunk `index`, and their exit rates on its anti-diagonals."""
        rows = chunk_rates(self.lattice, self.tilt, index, origin, f.shape)
        x = self.s + rows.exit_rate
        holding = jnp.where((x > 0) & (x <= self.ceiling), 1 / x, jnp.nan)
        passing = lax.broadcast_in_dim(1 - rows.live, x.shape, (0,))
        holding = jnp.where(rows.exit_rate < 0, passing, holding)

        def step(f: Array, row: tuple[list[Array], Array]) -> tuple[Array, None]:
            moves, holding = row
            return arrivals(moves, f) * holding + _FLOOR, None

        return lax.scan(step, f, (rows.moves, holding))[0], rows.exit_rate

    def _whole(self) -> tuple[Array, Array]:
        """The sweep in a window that is the whole lattice."""
        origin = jnp.zeros(len(self.across))

        def chunk(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            f, log_size = state
            size = jnp.sum(f)
            return self._crossed(index, origin, f / size)[0], log_size + jnp.log(size)

        start = jnp.zeros(self.across).at[(0,) * len(origin)].set(1.0), jnp.float64(0)
        f, log_size = lax.fori_loop(0, self.chunks, chunk, start)
        # Adding 0 times the sum passes on a NaN from any cell.
        return f[tuple(self.lattice.firings[1:])] + 0 * jnp.sum(f), log_size

    def _in_tiles(self, index: Array, window: _Window) -> _Window:
        """Cross a chunk from the top down, so that each tile finds the old values below it."""
        top = jnp.minimum(window.high + CHUNK, self.lattice.firings[1] + 1)
        shape, sign = (_TILE, *self.across[1:]), jnp.where(self.s > 0, -1.0, 1.0)

        def tile(number: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            f, total, extreme = state
            first = top - (number.astype(jnp.int32) + 1) * _TILE - CHUNK
            old = self._cells(window._replace(f=f), first, CHUNK + _TILE) / window.size
            new, exit_rate = self._crossed(index, self._origin(first), old)
            # 1 + s / rho is largest where sign * rho is. No path goes on from a rho of zero.
            signed = jnp.where(exit_rate > 0, sign * exit_rate, -jnp.inf)[:, CHUNK:]
            extreme = functools.reduce(jnp.maximum, signed, extreme)
            f = lax.dynamic_update_slice_in_dim(f, new[CHUNK:], _MARGIN + first + CHUNK, 0)
            return f, total + new[CHUNK:], extreme

        start = window.f, jnp.zeros(shape), jnp.full(shape, -jnp.inf, float)
        f, total, extreme = lax.fori_loop(0, -((window.low - top) // _TILE), tile, start)
        return window._replace(
            f=f,
            high=top,
            size=jnp.sum(total) / _TOTAL,
            log_unit=window.log_unit + jnp.log(window.size),
            log_excess=window.log_excess + CHUNK * jnp.log1p(self.s / jnp.abs(jnp.max(extreme))),
        )

    def _log_visit(self, window: _Window, index: Array, first: Array) -> Array:
        """Bound the log-probability of visiting `CHUNK` cells, just before chunk `index`."""
        f, firings = self._cells(window, first, CHUNK), self.lattice.firings
        k = jnp.reshape(index * CHUNK - 1, 1)
        fired = [n[0] for n in positions(k, self._origin(first), f.shape)]
        inside = all_of([(n >= 0) & (n <= firings[j]) for j, n in enumerate(fired)])
        # The bound of the module's header, with rho <= ceiling - s, for f.size cells.
        untilt = jnp.log(jnp.where(firings > 0, self.lattice.rate_constants / self.tilt, 1.0))
        logs = jnp.log(f) + sum(n * untilt[j] for j, n in enumerate(fired))
        largest = jnp.max(jnp.where(inside, logs, -jnp.inf))
        scale = window.log_unit + window.log_excess + jnp.log(f.size * (self.ceiling - self.s))
        return largest - math.log(_TOTAL) + scale

    def _cells(self, window: _Window, first: Array, count: int) -> Array:
        """So many cells from `first` on axis 1, with zeros outside the window."""
        f = lax.dynamic_slice_in_dim(window.f, _MARGIN + first, count)
        at = first + lax.broadcasted_iota(jnp.int32, f.shape, 0)
        return jnp.where((at >= window.low) & (at < window.high), f, 0.0)

    def _origin(self, first: Array) -> Array:
        return jnp.where(jnp.arange(len(self.across)) == 0, first, 0)

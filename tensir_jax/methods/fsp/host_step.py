"""One segment with concrete numbers: NumPy builds the rates, and a small program applies them.

That program takes the box's size and strides as arguments. So it is compiled once for each length
of array, whatever the shape of the box and whatever the model.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from tensir_jax.autodiff.caller_mesh import on_any_mesh
from tensir_jax.methods.fsp import fixed_plan as segment
from tensir_jax.methods.fsp import weak_rates
from tensir_jax.methods.fsp.fixed_plan import Box, Grid, Passage
from tensir_jax.methods.fsp.placement import rung
from tensir_jax.methods.uniformization import poisson
from tensir_jax.methods.uniformization.algorithms import Stop
from tensir_jax.methods.uniformization.api import propagate
from tensir_jax.networks.state_space import StateSpace

_NO_LIMIT = 2**62
"""The planner has checked the number of steps."""


def layout(cells: float) -> tuple[int, int]:
    """The length of the arrays for so many cells, and of the chunks in which they are walked."""
    length = next((n for n in (2**11, 2**14, 2**17, 2**20) if n >= cells), None)
    length = length or 2**16 * int(rung(np.ceil(cells / 2**16), 2))
    return length, max(512, length // 128) if jax.default_backend() == "cpu" else length


def padded(cells: float) -> int:
    """The number of cells that a step computes."""
    chunk = layout(cells)[1]
    return chunk * math.ceil(cells / chunk)


class Patch:
    """The counts and the rates on a box."""

    def __init__(
        self, space: StateSpace, anchor: np.ndarray, origin: Any, dims: Any, params: Any
    ) -> None:
        self.space, self.dims, self.values = space, dims, {**space.model.constants, **params}
        axes = np.ix_(*(first + np.arange(n) for first, n in zip(origin, dims, strict=True)))
        self.counts = space.counts(axes, anchor, np)
        with np.errstate(all="ignore"):
            self.rates = space.kinetics.propensities(self.counts, self.values, np)
            self._raw = np.asarray(segment.exit_rates(self.rates, np))
        self._usable = np.isfinite(self._raw) & space.kinetics.is_state(self.counts)
        self.exits = np.broadcast_to(np.where(self._usable, self._raw, 0.0), dims)

    def floored(self, horizon: float) -> tuple[list[Any], bool]:
        """The rates of the floored chain, and whether they differ from the real ones."""
        with np.errstate(all="ignore"):
            rates, weak = weak_rates.floored(
                self.space.model, self.counts, self.values, horizon, np
            )
        return rates, any(np.any(cells & self._usable) for cells in weak.values())

    def passage(
        self, box: Box, p: np.ndarray, rates: list[Any], dt: float, tol: float, mesh: Mesh | None
    ) -> tuple[Passage, int]:
        """The result of a segment, and its number of steps."""
        space = self.space
        cells = segment.classify(space, box, self.counts, self._raw, self._raw)
        live = np.broadcast_to(cells.live, self.dims)
        rates = [np.where(live, rate, 0.0) for rate in rates]
        kept = [
            rate * functools.reduce(np.logical_and, segment.stays(self.dims, change))
            for rate, change in zip(rates, space.changes, strict=True)
        ]
        leaks = any((rate != inside).any() for rate, inside in zip(rates, kept, strict=True))
        if mesh is None:
            after, steps = _flat(space.changes, rates, kept, p, dt, tol)
            after = np.asarray(after)[: p.size].reshape(p.shape)
        else:
            grid = Grid(space, tuple(map(int, rung(np.array(self.dims), 2))), mesh)
            zero = [0] * p.ndim
            spread = [
                jax.device_put(moved(x, zero, grid.shape)[0], grid.sharding()) for x in (p, *rates)
            ]
            after, steps = _sharded(grid, spread[1:], spread[0], dt, tol)
            after = np.asarray(after)[tuple(map(slice, p.shape))]
        return segment.sorted_out(cells, p, after, leaks, np), int(steps)


def moved(p: np.ndarray, by: Any, dims: tuple[int, ...]) -> tuple[np.ndarray, float]:
    """`p` on a grid where its first cell has the index `by`, and the mass that does not fit."""
    if p.shape == dims and not np.any(by):
        return p, 0.0
    each = list(zip(map(int, by), p.shape, dims, strict=True))
    source = tuple(slice(max(-k, 0), max(min(n, m - k), 0)) for k, n, m in each)
    target = tuple(slice(max(k, 0), max(min(n + k, m), 0)) for k, n, m in each)
    result, rest = np.zeros(dims), p.copy()
    result[target], rest[source] = p[source], 0.0
    return result, float(rest.sum())


def _flat(
    changes: np.ndarray, rates: Any, kept: Any, p: np.ndarray, dt: float, tol: float
) -> tuple[Array, Array]:
    """Lay out P = I + Q / gamma by its diagonals. `kept` has the rates that stay on the grid."""
    n, (length, chunk), exits = p.size, layout(p.size), np.ravel(sum(rates))
    mean = max(float(exits.max()) * dt, 1e-6)
    distinct, rows = np.unique(changes, axis=0, return_inverse=True)
    offsets = np.clip(np.append(distinct @ np.cumprod([1, *p.shape[:0:-1]])[::-1], 0), -n, n)
    P = [np.zeros(length) for _ in offsets]
    P[-1][:n] = 1 - exits * dt / mean
    for row, inside in zip(rows.ravel(), kept, strict=True):
        up, down = max(offsets[row], 0), max(-offsets[row], 0)
        P[row][up : n - down] += inside.ravel()[down : n - up] * (dt / mean)
    halo = length // 8 if np.abs(offsets).max() <= length // 8 else length
    stop = Stop(np.log(tol), np.int64(_NO_LIMIT))  # pyright: ignore[reportArgumentType]
    p = np.pad(p.ravel(), (0, length - n))
    return _series(chunk, halo, P, offsets, p, math.ceil(n / chunk), mean, stop)


@on_any_mesh
@functools.partial(jax.jit, static_argnums=(0, 1))
def _series(
    chunk: int,
    halo: int,
    P: list[Array],
    offsets: Array,
    p0: Array,
    chunks: Array,
    mean: Array,
    stop: Stop,
) -> tuple[Array, Array]:
    """Algorithm 1 on the first `chunks` chunks of the arrays. It gives p, and the steps."""

    def read(x: Array, at: Array) -> Array:
        return lax.dynamic_slice(x, (at,), (chunk,), allow_negative_indices=False)

    def write(x: Array, at: Array, part: Array) -> Array:
        return lax.dynamic_update_slice(x, part, (at,), allow_negative_indices=False)

    def step(n: Array, q: Array, spare: Array, p: Array) -> tuple[Array, Array]:
        w = jnp.exp(poisson.log_weight(n, mean))

        def one(index: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
            (Pq, p), at = both, index * chunk
            flows = [read(d, at) * read(q, halo + at - k) for d, k in zip(P, offsets, strict=True)]
            Pq = write(Pq, halo + at, sum(flows[1:], flows[0]))
            return Pq, write(p, at, read(p, at) + w * read(q, halo + at))

        return lax.fori_loop(0, chunks, one, (spare, p))

    # Two steps a turn, from one array to the other and back, so that XLA copies neither.
    def turn(state: tuple[Array, ...]) -> tuple[Array, ...]:
        n, even, odd, p = state
        odd, p = step(n, even, odd, p)
        even, p = step(n + 1, odd, even, p)
        return n + 2, even, odd, p

    q = jnp.pad(p0, halo)
    first = jnp.int64(0), q, jnp.zeros_like(q), jnp.zeros_like(p0)
    n, _, _, p = lax.while_loop(lambda state: stop.unfinished(state[0], mean), turn, first)
    return p, n


@on_any_mesh
@jax.jit
def _sharded(
    grid: Grid, rates: list[Array], p: Array, dt: Array, tol: Array
) -> tuple[Array, Array]:
    """Strides that are arguments would hide from XLA that only a halo has to be exchanged."""
    found = propagate(segment.absorbing(grid, rates), grid.spread(p), dt, None, tol, _NO_LIMIT)
    return found.p, found.steps

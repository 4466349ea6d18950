"""One segment with concrete numbers: NumPy builds the rates, and a small program applies them.

That program takes the box's strides as arguments. So it is compiled once for each length of array,
whatever the shape of the box and whatever the model.
"""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from tensir_jax.dynamics import segment
from tensir_jax.dynamics.boxes import rung
from tensir_jax.dynamics.segment import Box, Grid, Passage
from tensir_jax.errors import SolverError
from tensir_jax.networks.space import StateSpace
from tensir_jax.operators.adapters import as_operator
from tensir_jax.solvers.exponential import Uniformized, propagate
from tensir_jax.status import Status

_NO_LIMIT = 2**62
"""The planner has checked the number of steps."""


class Patch:
    """The counts on a box, and the exit rates at the parameters that the box is chosen for."""

    def __init__(
        self, space: StateSpace, anchor: np.ndarray, origin: Any, dims: Any, planned: Any
    ) -> None:
        self.space, self.dims, self.planned = space, dims, planned
        axes = np.ix_(*(first + np.arange(n) for first, n in zip(origin, dims, strict=True)))
        self.counts = space.counts(axes, anchor, np)
        with np.errstate(all="ignore"):
            self._raw = np.asarray(segment.exit_rates(space, self.counts, planned, np))
        usable = np.isfinite(self._raw) & space.model._is_state(self.counts)
        self.exits = np.broadcast_to(np.where(usable, self._raw, 0.0), dims)

    def passage(
        self,
        box: Box,
        p: np.ndarray,
        params: Mapping[str, Any],
        dt: float,
        tol: float,
        length: int,
        mesh: Mesh | None,
    ) -> tuple[Passage, int]:
        """The result of a segment, and its number of steps."""
        space, counts, model = self.space, self.counts, self.space.model
        with np.errstate(all="ignore"):
            own = params is self.planned
            exits = self._raw if own else np.asarray(segment.exit_rates(space, counts, params, np))
            rates = model._rates(counts, {**model.constants, **params}, np)
        cells = segment.classify(space, box, counts, exits, self._raw)
        live = np.broadcast_to(cells.live, self.dims)
        rates = [np.where(live, rate, 0.0) for rate in rates]
        kept = [
            rate * functools.reduce(np.logical_and, segment.stays(self.dims, change))
            for rate, change in zip(rates, space.changes, strict=True)
        ]
        leaks = any((rate != inside).any() for rate, inside in zip(rates, kept, strict=True))
        if mesh is None:
            found = _flat(space.changes, rates, kept, p, dt, tol, length)
            after = np.asarray(found.p)[: p.size].reshape(p.shape)
        else:
            grid = Grid(space, tuple(map(int, rung(np.array(self.dims), 2))), mesh)
            zero = [0] * p.ndim
            spread = [
                jax.device_put(moved(x, zero, grid.shape)[0], grid.sharding()) for x in (p, *rates)
            ]
            found = _sharded(grid, spread[1:], spread[0], dt, tol)
            after = np.asarray(found.p)[tuple(map(slice, p.shape))]
        if found.status != Status.OK:
            raise SolverError(Status(int(found.status)).message)
        return segment.sorted_out(cells, p, after, leaks, np), int(found.steps)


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
    changes: np.ndarray, rates: Any, kept: Any, p: np.ndarray, dt: float, tol: float, length: int
) -> Uniformized:
    """Lay a box out in arrays of a given length. `kept` has the rates that stay on the grid."""
    distinct, rows = np.unique(changes, axis=0, return_inverse=True)
    offsets = distinct @ np.cumprod([1, *p.shape[:0:-1]])[::-1]
    exits, inflows, n = np.zeros(length), np.zeros((len(distinct), length)), p.size
    for row, rate, inside in zip(rows.ravel(), rates, kept, strict=True):
        exits[:n] += rate.ravel()
        if abs(k := offsets[row]) < n:
            inflows[row, max(k, 0) : n + min(k, 0)] += inside.ravel()[max(-k, 0) : n - max(k, 0)]
    halo = length // 16 if np.abs(offsets).max() <= length // 16 else length
    numbers = map(np.float64, (dt, exits.max() * (1 + 1e-9), tol))
    p = np.pad(p.ravel(), (0, length - n))
    return _apply(halo, list(inflows), offsets, exits, p, *numbers)


@functools.partial(jax.jit, static_argnums=0)
def _apply(
    halo: int, inflows: list[Array], offsets: Array, exits: Array, p: Array, *numbers: Array
) -> Uniformized:
    def Q(q: Array) -> Array:
        # Without the barrier, XLA tests every index against the padding.
        wide = lax.optimization_barrier(jnp.pad(q, halo))
        sources = [lax.dynamic_slice(wide, (halo - offset,), q.shape) for offset in offsets]
        return sum((w * source for w, source in zip(inflows, sources, strict=True)), -exits * q)

    return propagate(as_operator(Q, p, "Q"), p, *numbers, _NO_LIMIT)


@jax.jit
def _sharded(grid: Grid, rates: list[Array], p: Array, dt: Array, tol: Array) -> Uniformized:
    """Strides that are arguments would hide from XLA that only a halo has to be exchanged."""
    return propagate(segment.absorbing(grid, rates), grid.spread(p), dt, None, tol, _NO_LIMIT)

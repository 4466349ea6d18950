"""One time step with concrete numbers: NumPy builds the rates, and `kernel.py` applies them.

The compiled program takes the box's size and strides as arguments. So it is compiled once for each
length of buffer, whatever the shape of the box and whatever the model.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from tensir_jax.autodiff.caller_mesh import on_any_mesh
from tensir_jax.methods.fsp import fixed_plan, kernel, weak_rates
from tensir_jax.methods.fsp.box import are_valid
from tensir_jax.methods.fsp.placement import Grid, Placed
from tensir_jax.methods.uniformization import poisson
from tensir_jax.methods.uniformization.algorithms import NO_LIMIT, Stop
from tensir_jax.methods.uniformization.api import propagate
from tensir_jax.networks.state_space import StateSpace
from tensir_jax.util.arrays import all_of, padded_size, sum_of

_LENGTHS = (2**11, 2**14, 2**17, 2**20)
"""Few, since each is compiled, and only the cells in use cost time. Longer ones cost memory."""


def buffer_sizes(cells: float) -> tuple[int, int]:
    """The length of the arrays for so many cells, and of the chunks in which a CPU walks them."""
    length = next((n for n in _LENGTHS if n >= cells), None)
    # Past those there are two lengths for each doubling, in units that the chunks divide.
    length = length or 2**16 * int(padded_size(np.ceil(cells / 2**16), 2))
    return length, max(512, length // 128) if jax.default_backend() == "cpu" else length


class Patch:
    """The counts and the propensities on a box. `exits` is zero on cells that no mass can leave."""

    def __init__(
        self, space: StateSpace, anchor: np.ndarray, origin: Any, dims: Any, values: Any
    ) -> None:
        self.space, self.dims, self.values = space, dims, values
        axes = np.ix_(*(first + np.arange(n) for first, n in zip(origin, dims, strict=True)))
        self.counts = space.counts(axes, anchor, np)
        with np.errstate(all="ignore"):
            self.rates = space.kinetics.propensities(self.counts, values, np)
            self._valid = np.asarray(are_valid(self.rates))
            self._usable = self._valid & space.kinetics.is_state(self.counts)
            self.exits = np.broadcast_to(np.where(self._usable, sum(self.rates), 0.0), dims)

    def floored(self, horizon: float) -> tuple[list[Any], bool]:
        """The propensities of the floored chain, and whether they differ from the real ones."""
        with np.errstate(all="ignore"):
            found = weak_rates.floored(self.space.model, self.counts, self.values, horizon, np)
        return found.rates, any(np.any(cells & self._usable) for cells in found.weak.values())

    def time_step(
        self, box: Placed, p: np.ndarray, rates: list[Any], dt: float, tol: float, mesh: Mesh | None
    ) -> tuple[fixed_plan.Outcome, int, float]:
        """The outcome, the number of steps, and the mass in chunks that the kernel skipped.

        There is no limit on the steps, since the driver has checked their number.
        """
        changes = self.space.changes
        cells = fixed_plan.classify(self.space, box, self.counts, self._valid, self.exits)
        live = np.broadcast_to(cells.live, self.dims)
        rates = [np.where(live, rate, 0.0) for rate in rates]
        # The rates of the jumps that stay on the grid. The others cross a species' limit.
        each = zip(rates, changes, strict=True)
        kept = [rate * all_of(fixed_plan.stays(self.dims, change)) for rate, change in each]
        leaks = any((rate != inside).any() for rate, inside in zip(rates, kept, strict=True))
        if mesh is None:
            after, steps, skipped = _flat(changes, rates, kept, p, dt, tol)
            after = np.asarray(after)[: p.size].reshape(p.shape)
        else:
            # Here the shape is part of the program, so it is padded to one of a few.
            grid = Grid(self.space, tuple(map(int, padded_size(self.dims, 2))), mesh)
            padded = [moved(x, [0] * p.ndim, grid.shape)[0] for x in (p, *rates)]
            first, *rates = jax.device_put(padded, grid.sharding())
            (after, steps), skipped = _sharded(grid, rates, first, dt, tol), 0.0
            after = np.asarray(after)[tuple(map(slice, p.shape))]
        return fixed_plan.sorted_out(cells, p, after, leaks, np), int(steps), float(skipped)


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
) -> kernel.Summed:
    """Lay out P = I + Q / gamma by its diagonals. `kept` has the rates that stay on the grid."""
    n, (length, chunk), exits = p.size, buffer_sizes(p.size), np.ravel(sum(rates))
    mean = float(poisson.mean_steps(exits.max(), dt, np))
    # A diagonal for each distinct change, and then the main one. P[k][i] multiplies q[i - offset].
    distinct, diagonal_of = np.unique(changes, axis=0, return_inverse=True)
    strides = np.array([math.prod(p.shape[axis + 1 :]) for axis in range(p.ndim)])
    offsets = np.clip(np.append(distinct @ strides, 0), -n, n)
    P = [np.zeros(length) for _ in offsets]
    P[-1][:n] = 1 - exits * dt / mean
    for k, inside in zip(diagonal_of.ravel(), kept, strict=True):
        up, down = max(offsets[k], 0), max(-offsets[k], 0)
        P[k][up : n - down] += inside.ravel()[down : n - up] * (dt / mean)
    # The zeros on both sides come in two sizes only, for the sake of fewer programs.
    halo = length // 8 if np.abs(offsets).max() <= length // 8 else length
    q, chunks = np.pad(p.ravel(), (halo, length - n + halo)), np.int32(math.ceil(n / chunk))
    return _series(chunk, P, offsets.astype(np.int32), q, chunks, mean, tol)


@on_any_mesh
@functools.partial(jax.jit, static_argnums=0)
def _series(
    chunk: int, P: list[Array], offsets: Array, q: Array, chunks: Array, mean: Array, tol: Array
) -> kernel.Summed:
    halo, stop = (len(q) - len(P[0])) // 2, Stop(jnp.log(tol), jnp.int64(NO_LIMIT))

    def product(q: Array, at: Array) -> Array:
        each = zip(P, offsets, strict=True)
        flows = [kernel.read(d, at - halo, chunk) * kernel.read(q, at - k, chunk) for d, k in each]
        return sum_of(flows)

    flat = kernel.Flat(chunk, chunks, base=jnp.int32(halo), offsets=offsets)
    # Each round may skip this much, so all of them together skip about `tol`.
    found = kernel.series(flat, product, q, mean, stop, tol / (1 + mean / kernel.ROUND) / 2)
    return found._replace(p=found.p[halo:])


@on_any_mesh
@jax.jit
def _sharded(grid: Grid, rates: list[Array], p: Array, dt: Any, tol: Any) -> tuple[Array, Array]:
    """Strides that are arguments would hide from XLA that only a halo has to be exchanged."""
    found = propagate(fixed_plan.absorbing(grid, rates), grid.sharded(p), dt, None, tol, NO_LIMIT)
    return found.p, found.steps

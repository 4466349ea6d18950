"""A grid for every row of a series, and the steps that carry a function along it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.saddle_point import frame, nodes
from tensir_jax.methods.saddle_point.frame import Knot
from tensir_jax.methods.saddle_point.interpolation import at_points
from tensir_jax.methods.saddle_point.likely_path import Path
from tensir_jax.methods.saddle_point.process import Axes, Process, Series, Start

# Ketcheson's (2008) ten-stage Runge–Kutta method of order four. For each product it is stable for
# twice as long a step as the classical one. With r the second register, which starts as v, a stage
# is w = v + h dv/ds / 6, and then (v, r) = (a w + b r, c w + d r).
_STAGES = np.tile([1.0, 0, 0, 1], (10, 1))
_STAGES[4], _STAGES[9] = [2 / 5, 3 / 5, 9 / 25, 1 / 25], [3 / 5, 1, 3 / 5, 1]
_TIMES = np.array([0, 1, 2, 3, 4, 2, 3, 4, 5, 6]) / 6


class Grid(NamedTuple):
    """Each array has the rows as its first axis."""

    knots: Knot
    axes: list[nodes.Axis]
    matrices: list[nodes.Matrices]
    onward: list[Array]
    """For each axis, from the next row's nodes to this row's, where the two meet."""
    radius: Array
    """About the spectral radius, times the time between two knots."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(own.offsets.shape[-1] for own in self.axes)


class Scaled(NamedTuple):
    """exp(log) * values."""

    values: Array
    log: Array

    def rescaled(self) -> "Scaled":
        size = lax.stop_gradient(jnp.max(jnp.abs(self.values)))
        return Scaled(self.values / size, self.log + jnp.log(size))


def at(tree: Any, *index: Any) -> Any:
    """The entries of all arrays of a pytree at an index, which must be in range."""

    def entry(z: Array) -> Array:
        for n in index:
            z = lax.dynamic_index_in_dim(z, n, keepdims=False)
        return z

    return jax.tree.map(entry, tree)


def following(series: Series, tree: Any) -> Any:
    """For each row the next one's entries, and for the last its own."""
    later = jnp.minimum(jnp.arange(len(series.durations)) + 1, series.count - 1)
    return jax.tree.map(lambda z: z[later], tree)


def _rates(process: Process, theta: Array, row: Any, h: Array) -> Callable[[Axes], list[Array]]:
    return lambda counts: [h * a for a in process.rates(counts, theta, row)]


def plan_grid(
    process: Process, series: Series, path: Path, knots: Knot, sizes: Sequence[int], stretch: Array
) -> Grid:
    """`stretch` widens the window of each axis."""
    axes = [nodes.place(process, path, k, sizes, stretch[k]) for k in range(len(sizes))]
    steps = path.x.shape[1] - 1

    def for_row(each: Any) -> tuple[list[nodes.Matrices], list[Array], Array]:
        knots, axes, next_x, next_axes, theta, row, duration = each
        rates = _rates(process, theta, row, duration / steps)

        def flows(k: Array, share: Array) -> tuple[Array, list[Array]]:
            ends = jax.tree.map(lambda z: lax.dynamic_slice_in_dim(z, k, 2), knots)
            found = frame.coefficients(process, ends, share, axes, rates)
            return frame.rates_of_flow(process, found, axes)

        samples = np.array([0, steps // 2, steps - 1]), np.array([0.0, 0.0, 1.0])
        radius, damping = jax.tree.map(lambda z: z.max(axis=0), jax.vmap(flows)(*samples))
        matrices, onward = [], []
        for k, (own, other) in enumerate(zip(axes, next_axes, strict=True)):
            found = nodes.matrices(process, k, own)
            matrices.append(found._replace(ripple=damping[k][:, None] * found.ripple))
            counts = (k >= process.counters) * (own.offsets + own.slides * knots.x[-1, k])
            onward.append(nodes.interpolation(process, k, other, counts - other.slides * next_x[k]))
        return matrices, onward, radius

    later = following(series, (knots.x[:, 0], axes))
    own = series.thetas, series.rows, series.durations
    return Grid(knots, axes, *jax.vmap(for_row)((knots, axes, *later, *own)))


def advance(
    process: Process, row: Grid, data: Any, k: Array, steps: Array, v: Scaled, *, adjoint: bool
) -> Scaled:
    """In one row, from knot k + 1 back to knot k, or with `adjoint` the other way.

    `data` are the row's parameters, its data and its duration.
    """
    ends = jax.tree.map(lambda z: lax.dynamic_slice_in_dim(z, k, 2), row.knots)
    rates = _rates(process, data[0], data[1], data[2] / (len(row.knots.x) - 1))
    matrices = jax.tree.map(jnp.transpose, row.matrices) if adjoint else row.matrices
    dt, table = 1 / steps.astype(float), jnp.asarray(np.column_stack([_STAGES, _TIMES]))

    def stage(n: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (v, kept, log), (a, b, c, d, time) = state, at(table, lax.rem(n, 10))
        share = (lax.div(n, 10) + time) * dt
        found = frame.coefficients(process, ends, share if adjoint else 1 - share, row.axes, rates)
        w = v + dt / 6 * frame.product(process, found, matrices, v, adjoint=adjoint)
        return a * w + b * kept, c * w + d * kept, log + dt / 10 * found.growth

    first = v.values, v.values, v.log
    values, _, log = lax.fori_loop(0, 10 * steps.astype(int), stage, first)
    return Scaled(values, log).rescaled()


def _exp(log: Array, factor: Array) -> Scaled:
    log, factor = jnp.broadcast_arrays(log, factor)
    top = lax.stop_gradient(jnp.max(jnp.where(factor != 0, log, -1e300)))
    return Scaled(jnp.exp(jnp.minimum(log - top, 700.0)) * factor, top)


def passage(
    process: Process, row: Grid, next_knot: Knot, last: Array, theta: Array, seen: Any
) -> Scaled:
    """The factor that takes v from the start of the next row to the end of this one."""
    knot = jax.tree.map(lambda z: z[-1], row.knots)
    y, counts = frame.positions(process, knot, row.axes)
    log, factor = process.density(counts, theta, seen)
    next_y = [
        (k >= process.counters) * (knot.x[k] + each) - next_knot.x[k] for k, each in enumerate(y)
    ]
    log += jnp.where(last, 0.0, frame.envelope(next_knot, next_y)) - frame.envelope(knot, y)
    return _exp(log, factor)


def from_start(
    process: Process, start: Start, grid: Grid, theta: Array, sd: Array, v: Array, *, coarse: bool
) -> Scaled:
    """The mean of u over the law of the start."""
    knot, axes = at(grid.knots, 0, 0), at(grid.axes, 0)
    states, log, factor = start.points(theta, knot.x, sd, coarse)
    y = [each - knot.x[k] for k, each in enumerate(states)]
    weights = _exp(log + frame.envelope(knot, y), factor)
    matrices = [
        nodes.interpolation(process, k, own, each - own.slides * knot.x[k])
        for k, (own, each) in enumerate(zip(axes, states, strict=True))
    ]
    return Scaled(jnp.sum(weights.values * at_points(matrices, v)), weights.log)

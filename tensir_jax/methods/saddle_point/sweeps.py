"""The likelihood by a backward sweep, and its error and gradient by a forward one.

The backward sweep carries v from the last row to the start, on the fine grid. The forward sweep
carries quadrature weights f for the law of the counts, on a coarser grid and in fewer time steps.
Their *overlap*, Σ f v, is the likelihood at every time. So each change in it is an error that the
coarse grid made just there. The estimate adds these changes up without their signs. Two totals can
agree by luck, but hardly in every row.

f v is the law given all rows. The gradient is the mean under it of the derivatives of the rates and
densities (Fisher's identity), so its cost does not depend on the number of parameters.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.saddle_point import frame, nodes
from tensir_jax.methods.saddle_point.grid import COARSE, FINE, Grids, RowGrid, Scaled, at
from tensir_jax.methods.saddle_point.interpolation import along_each, at_points
from tensir_jax.methods.saddle_point.nodes import Layout
from tensir_jax.methods.saddle_point.process import Axes, Start
from tensir_jax.util.arrays import sum_of


class Sweeps(NamedTuple):
    """All but the first have the rows as their first axis."""

    log_likelihood: Array
    slopes: Array
    """In each parameter of the row."""
    slope_error: Array
    """The same by a simpler rule in time, less `slopes`."""
    overlaps: Array
    """Their logarithms just before the row and just after it."""
    laws: Array
    """The weights of the law given all rows, on the coarse grid."""


def _stored(kept: Any, r: Array, new: Any) -> Any:
    def store(z: Array, own: Array) -> Array:
        return lax.dynamic_update_index_in_dim(z, own, r, 0, allow_negative_indices=False)

    return jax.tree.map(store, kept, new)


def _backward(layout: Layout, grids: Grids, count: Array, steps: Array) -> tuple[Scaled, Scaled]:
    """v at every knot, and at the end of every row before its density."""
    rows, knots = len(steps), grids.cubics.shape[1] + 1

    def over_row(n: Array, state: tuple[Scaled, Any]) -> tuple[Scaled, Any]:
        (later, history), r = state, count - 1 - n
        grid = RowGrid(layout, at(grids, r), FINE)
        factor = grid.passage(at(grids.cubics, r + 1), n == 0, grid.own.data[0])

        def to_knot(v: Scaled, k: Array) -> tuple[Scaled, Scaled]:
            v = grid.advance(k, at(steps, r) * (k < knots - 1), v)
            return v, v

        v = Scaled(factor.values * later.values, later.log + factor.log).rescaled()
        v, found = lax.scan(to_knot, v, jnp.arange(knots), reverse=True)
        entering = Scaled(along_each(grid.inward(), v.values), v.log)
        return entering, _stored(history, r, (found, later))

    shape = layout.sizes[FINE].tolist()
    empty = tuple(
        Scaled(jnp.zeros((*lead, *shape)), jnp.zeros(lead)) for lead in ((rows, knots), (rows,))
    )
    return lax.fori_loop(0, count, over_row, (Scaled(jnp.ones(shape), jnp.zeros(())), empty))[1]


def _meet(fine: RowGrid, coarse: RowGrid, k: Array, f: Array, v: Array) -> tuple[Array, Array]:
    """At a knot: the overlap, and the slope of the log-likelihood for each step of time."""
    now = coarse.frames(k, 1.0 * (k == len(coarse.own.cubics)))[0]
    y, counts = frame.positions(now, coarse.offsets, coarse.slides)
    changes = coarse.layout.process.changes.tolist()
    here = along_each(fine.downward([0] * f.ndim), v)
    # Fisher's identity: the slope is the mean of Σ_j ∂a_j/∂θ (u(x + ν_j) / u(x) − 1).
    gains = [
        f * (frame.jump_factor(now, y, change) * along_each(fine.downward(change), v) - here)
        for change in changes
    ]

    def gain(theta: Array) -> Array:
        rates = coarse.rates(theta, k)(counts)
        return jnp.sum(sum_of(a * each for a, each in zip(rates, gains, strict=True)))

    overlap = jnp.sum(f * here)
    return overlap, jax.grad(gain)(coarse.own.data[0]) / overlap


def _rules(steps: int) -> np.ndarray:
    """The weights of Boole's rule on the knots of a row, and those of Simpson's less them."""
    weights = np.zeros((2, steps + 1))
    for own, rule in zip(weights, ([7, 32, 12, 32, 7], [1, 4, 1]), strict=True):
        for first in range(0, steps, len(rule) - 1):
            own[first : first + len(rule)] += rule
    boole, simpson = steps * weights / weights.sum(axis=1, keepdims=True)
    return np.stack([boole, simpson - boole])


def _first_row(
    layout: Layout, grids: Grids, start: Start, sd: Array, v: Array
) -> tuple[Array, Array, Scaled]:
    """From the fine grid, the log of the mean of u and its slopes. For the coarse one, weights."""
    first = jax.tree.map(lambda z: z[:1], grids.nodes)
    now, theta = frame.frame_at(grids.cubics[0, 0], 0.0, v.ndim)[0], grids.data[0][0]

    def terms(theta: Array) -> tuple[Array, tuple[Array, Axes]]:
        """Those of the sum over the start. The first axis runs over the two grids."""

        def on_grid(coarse: Array) -> tuple[Array, tuple[Array, Axes]]:
            states, log, factor = start.points(theta, jnp.stack(now.x), sd, coarse)
            y = [each - x for each, x in zip(states, now.x, strict=True)]
            found = Scaled.of(log + frame.envelope(now, y), factor)
            return found.values, (found.log, states)

        return jax.vmap(on_grid)(jnp.array([False, True]))

    weights, pull, (logs, states) = jax.vjp(terms, theta, has_aux=True)
    most = max(each[0].size for each in states)
    targets = jnp.stack(
        [jnp.pad(x.reshape(2, -1), ((0, 0), (0, most - x[0].size)), "edge") for x in states], 1
    )
    targets -= (first.slides[0] * jnp.stack(now.x)[None])[..., None]
    matrices = nodes.matrices(layout, first, targets[None], np.zeros(most)).at_targets[0]

    def on_points(which: int, v: Array) -> Array:
        pairs = enumerate(zip(states, v.shape, strict=True))
        own = [matrices[which, k, : x[0].size, :n].reshape(*x.shape[1:], n) for k, (x, n) in pairs]
        return at_points(own, v)

    values = jnp.broadcast_to(on_points(FINE, v), weights.shape[1:])
    mean = jnp.sum(weights[FINE] * values)

    def coarse_mean(v: Array) -> Array:
        return jnp.sum(weights[COARSE] * on_points(COARSE, v))

    # The mean is linear in v, and its coefficients are the quadrature weights.
    f = jax.grad(coarse_mean)(jnp.zeros(layout.sizes[COARSE]))
    (slopes,) = pull(jnp.stack([values / mean, 0 * values]))
    return jnp.log(mean) + logs[FINE], slopes, Scaled(f, logs[COARSE])


def sweeps(
    layout: Layout, grids: Grids, count: Array, start: Start, sd: Array, steps: Array
) -> Sweeps:
    """Both sweeps over the first `count` rows.

    `sd` is that of the first state, given the rows. `steps` are the Runge–Kutta steps between two
    knots, with the axes (grid, row).
    """
    history, laters = _backward(layout, grids, count, steps[FINE])
    rows, knots = history.log.shape
    log_mean, start_slopes, f = _first_row(layout, grids, start, sd, history.values[0, 0])

    def over_row(r: Array, state: tuple[Scaled, Any]) -> tuple[Scaled, Any]:
        own, later = at(grids, r), at(laters, r)
        fine, coarse = RowGrid(layout, own, FINE), RowGrid(layout, own, COARSE)

        def to_knot(f: Scaled, each: tuple[Array, Array]) -> Any:
            k, v = each
            f = coarse.advance(k - 1, at(steps[COARSE], r) * (k > 0), f)
            return f, _meet(fine, coarse, k, f.values, v)

        f, v = state[0], at(history, r)
        entered = along_each([matrix.T for matrix in coarse.inward()], f.values)
        f = Scaled(jnp.where(r == 0, f.values, entered), f.log).rescaled()
        f, (overlaps, slopes) = lax.scan(to_knot, f, (jnp.arange(knots), v.values))

        def density(theta: Array) -> Scaled:
            return coarse.passage(at(grids.cubics, r + 1), r + 1 == count, theta)

        # The slope of the density counts by the law before it, and by the likelihood after it.
        factor, pull, log = jax.vjp(density, own.data[0], has_aux=True)
        weights = f.values * along_each(fine.downward([0] * f.values.ndim), later.values)
        overlap = jnp.sum(weights * factor)
        slope, slope_error = jnp.asarray(_rules(knots - 1)) @ slopes
        logs = jnp.log(jnp.stack([overlaps[-1], overlap])) + jnp.stack([v.log[-1], later.log + log])
        found = (
            slope + pull(weights / overlap)[0],
            slope_error,
            logs + f.log,
            weights * factor / overlap,
        )
        return Scaled(f.values * factor, f.log + log), _stored(state[1], r, found)

    table = jnp.zeros(grids.data[0].shape)
    empty = table, table, jnp.zeros((rows, 2)), jnp.zeros((rows, *f.values.shape))
    slopes, *others = lax.fori_loop(0, count, over_row, (f, empty))[1]
    return Sweeps(log_mean + history.log[0, 0], slopes.at[0].add(start_slopes), *others)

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
from tensir_jax.methods.saddle_point.grid import (
    Grid,
    Scaled,
    advance,
    at,
    following,
    from_start,
    passage,
)
from tensir_jax.methods.saddle_point.interpolation import along_each
from tensir_jax.methods.saddle_point.process import Process, Series, Start
from tensir_jax.util.arrays import sum_of


class Sweeps(NamedTuple):
    """All but the first have the rows as their first axis."""

    log_likelihood: Array
    slopes: Array
    """In each parameter of the row."""
    slope_error: Array
    """The same by a simpler rule in time, less `slopes`."""
    at_start: Array
    within: Array
    between: Array
    """The change of the log overlap on the way to the row, and at it."""
    laws: Array
    """The weights of the law given all rows, on the coarse grid."""


def _data(series: Series, r: Array) -> tuple[Array, Any, Array]:
    return at((series.thetas, series.rows, series.durations), r)


def _backward(process: Process, series: Series, grid: Grid, steps: Array) -> Scaled:
    """v at every knot."""
    rows, knots = grid.knots.x.shape[:2]
    next_knots = following(series, jax.tree.map(lambda z: z[:, 0], grid.knots))

    def over_row(n: Array, state: tuple[Scaled, Scaled]) -> tuple[Scaled, Scaled]:
        (v, history), r = state, series.count - 1 - n
        row, data = at(grid, r), _data(series, r)
        factor = passage(process, row, at(next_knots, r), n == 0, *data[:2])
        later = jnp.where(n == 0, 1.0, along_each(row.onward, v.values))

        def to_knot(v: Scaled, k: Array) -> tuple[Scaled, Scaled]:
            v = advance(process, row, data, k, steps[r] * (k < knots - 1), v, adjoint=False)
            return v, v

        v = Scaled(factor.values * later, v.log + factor.log)
        v, found = lax.scan(to_knot, v, jnp.arange(knots), reverse=True)
        return v, _stored(history, r, found)

    empty = Scaled(jnp.zeros((rows, knots, *grid.shape)), jnp.zeros((rows, knots)))
    return lax.fori_loop(0, series.count, over_row, (at(empty, 0, 0), empty))[1]


def _stored(kept: Any, r: Array, new: Any) -> Any:
    return jax.tree.map(lambda z, own: lax.dynamic_update_index_in_dim(z, own, r, 0), kept, new)


def _downward(process: Process, fine: Grid, coarse: Grid) -> list[dict[int, Array]]:
    """For each axis and change, from the fine nodes to the coarse ones that have made it."""
    found = []
    for k, (own, other) in enumerate(zip(fine.axes, coarse.axes, strict=True)):
        changes = sorted({0, *process.changes[:, k].tolist()})
        targets = jnp.stack([other.offsets + n for n in changes], axis=1)
        matrices = jax.vmap(lambda *z, k=k: nodes.interpolation(process, k, *z))(own, targets)
        found.append(dict(zip(changes, jnp.unstack(matrices, axis=1), strict=True)))
    return found


def _meet(
    process: Process, row: Grid, data: Any, down: Any, k: Array, f: Array, v: Array
) -> tuple[Array, Array]:
    """At a knot: the overlap, and the slope of the log-likelihood for each unit of time."""
    knot, changes = at(row.knots, k), process.changes.tolist()
    y, counts = frame.positions(process, knot, row.axes)
    here, *after = (
        along_each([own[n] for own, n in zip(down, change, strict=True)], v)
        for change in ([0] * len(y), *changes)
    )
    pairs = zip(changes, after, strict=True)
    gains = [f * (frame.jump_factor(knot, y, change) * there - here) for change, there in pairs]

    def gain(theta: Array) -> Array:
        rates = process.rates(counts, theta, data[1])
        return jnp.sum(sum_of(a * each for a, each in zip(rates, gains, strict=True)))

    overlap = jnp.sum(f * here)
    return overlap, jax.grad(gain)(data[0]) / overlap


def _rules(steps: int) -> np.ndarray:
    """The weights of Boole's and of Simpson's rule on the knots of a row of length 1."""
    weights = np.zeros((2, steps + 1))
    for own, rule in zip(weights, ([7, 32, 12, 32, 7], [1, 4, 1]), strict=True):
        for first in range(0, steps, len(rule) - 1):
            own[first : first + len(rule)] += rule
    return weights / weights.sum(axis=1, keepdims=True)


def sweeps(
    process: Process,
    series: Series,
    start: Start,
    sd: Array,
    grids: tuple[Grid, Grid],
    steps: tuple[Array, Array],
) -> Sweeps:
    """Both sweeps, on the fine and the coarse grid, with each row's steps between two knots.

    `sd` is that of the first state, given the rows.
    """
    fine, coarse = grids
    history = _backward(process, series, fine, steps[0])
    (rows, knots), first = history.log.shape, at(history, 0, 0)

    def on_fine(theta: Array) -> tuple[Array, Array]:
        mean = from_start(process, start, fine, theta, sd, first.values, coarse=False)
        return (found := jnp.log(mean.values) + mean.log + first.log), found

    def on_coarse(v: Array) -> Scaled:
        return from_start(process, start, coarse, series.thetas[0], sd, v, coarse=True)

    start_slope, log_likelihood = jax.grad(on_fine, has_aux=True)(series.thetas[0])
    f = Scaled(*jax.grad(on_coarse, has_aux=True)(jnp.zeros(coarse.shape)))
    downward = _downward(process, fine, coarse)
    next_knots = following(series, jax.tree.map(lambda z: z[:, 0], coarse.knots))

    def over_row(r: Array, state: tuple[Scaled, Any]) -> tuple[Scaled, Any]:
        row, data, down = at(coarse, r), _data(series, r), at(downward, r)

        def to_knot(f: Scaled, each: tuple[Array, Scaled]) -> Any:
            k, v = each
            f = advance(process, row, data, k - 1, steps[1][r] * (k > 0), f, adjoint=True)
            overlap, slope = _meet(process, row, data, down, k, f.values, v.values)
            return f, (jnp.log(overlap) + f.log + v.log, slope)

        f, (overlaps, slopes) = lax.scan(to_knot, state[0], (jnp.arange(knots), at(history, r)))
        boole, simpson = jnp.asarray(_rules(knots - 1)) @ slopes * data[2]

        # The slope of the density counts by the law before it, and by the likelihood after it.
        last, later = r + 1 == series.count, jnp.minimum(r + 1, series.count - 1)
        density = lambda theta: passage(process, row, at(next_knots, r), last, theta, data[1])  # noqa: E731
        factor, pull, log = jax.vjp(density, data[0], has_aux=True)
        v = at(history, later, 0)
        matrices = [E @ own[0] for E, own in zip(row.onward, at(downward, later), strict=True)]
        weights = f.values * jnp.where(last, 1.0, along_each(matrices, v.values))
        overlap = jnp.sum(weights * factor)
        after = jnp.log(overlap) + f.log + log + jnp.where(last, 0.0, v.log)
        slope, law = boole + pull(weights / overlap)[0], weights * factor / overlap
        found = slope, simpson - boole, overlaps[0], overlaps[-1], after, law
        f = Scaled(along_each([E.T for E in row.onward], f.values * factor), f.log + log)
        return f, _stored(state[1], r, found)

    table, column = jnp.zeros(series.thetas.shape), jnp.zeros(rows)
    empty = table, table, column, column, column, jnp.zeros((rows, *coarse.shape))
    slopes, error, begin, end, after, laws = lax.fori_loop(0, series.count, over_row, (f, empty))[1]
    between = after - end
    slopes = slopes.at[0].add(start_slope)
    return Sweeps(
        log_likelihood, slopes, error, begin[0] - log_likelihood, end - begin, between, laws
    )

"""One series on one resolution: the path, both sweeps, and the error estimate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from tensir_jax.methods.saddle_point import frame, nodes
from tensir_jax.methods.saddle_point.grid import Grid, plan_grid
from tensir_jax.methods.saddle_point.interpolation import FEW
from tensir_jax.methods.saddle_point.likely_path import Path
from tensir_jax.methods.saddle_point.process import Process, Series, Start
from tensir_jax.methods.saddle_point.sweeps import Sweeps, sweeps

_STABLE = 16.0
"""The time step times `Grid.radius`. The method is stable to 13.9, and the radius is generous."""
_ATTEMPTS, _STRETCH = 3, 1.3
_BLOWN_UP = 1.0
_ROUNDING = 2e-15
"""Of the log-likelihood, for each firing. The terms of the equation cancel to that."""
_SLOPE_TOLERANCE = 1e-3
"""The error of the gradient's rule in time may be this share of its largest entry."""


class Resolution(NamedTuple):
    fine: tuple[int, ...]
    coarse: tuple[int, ...]
    """The nodes on each axis."""
    steps: int
    """From knot to knot in a row. It is a multiple of 4."""


class Estimate(NamedTuple):
    log_likelihood: Array
    slopes: Array
    """Axes: row, parameter."""
    error: Array
    """Infinite if the sweeps failed."""
    products: Array
    """With the generator, in all. It is −1 if a row would need too many."""
    weights: Array
    counts: list[Array]
    """The law at each row given all rows: its weights, and the nodes of each axis."""
    debug: Array


class _Attempt(NamedTuple):
    number: Array
    again: Array
    boost: Array
    stretch: Array
    found: Estimate


def _edge_mass(process: Process, grid: Grid, weights: Array) -> Array:
    """For each axis, the probability at the open ends of its windows, summed over the rows."""
    found = []
    for k, own in enumerate(grid.axes):
        if process.states[k] or own.offsets.shape[1] <= FEW:
            found.append(0.0)
            continue
        low, high = (
            jnp.abs(jnp.take(weights, end, axis=1 + k).reshape(len(weights), -1).sum(axis=1))
            for end in (0, own.offsets.shape[1] - 1)
        )
        found.append(jnp.sum(high + own.slides * low))
    return jnp.array(found)


def _error(series: Series, found: Sweeps, tolerance: Array) -> Array:
    error = jnp.abs(found.at_start) + jnp.sum(jnp.abs(found.within + found.between))
    # A gradient whose rule in time is too rough counts as an error, so that it gets more knots.
    size, rough = (
        jnp.max(jnp.abs(jnp.sum(series.thetas * z, axis=0)), initial=0.0)
        for z in (found.slopes, found.slope_error)
    )
    return jnp.maximum(error, rough / (_SLOPE_TOLERANCE * size / tolerance + 30))


def estimate(
    process: Process,
    series: Series,
    start: Start,
    path: Path,
    resolution: Resolution,
    tolerance: Array,
    max_products: int,
) -> Estimate:
    """Sweep, and again with more time steps or wider windows where that is what is lacking."""
    sizes, windows = resolution[:2], nodes.has_windows(process, resolution.fine)
    usable = path.settled & jnp.all(nodes.is_clear(process, path, resolution.fine))
    fixed = lax.stop_gradient(series)
    knots, sd = frame.knots_of(process, fixed, path, sizes[0]), jnp.sqrt(abs(path.variance[0, 0]))
    used = jnp.arange(len(series.durations)) < series.count
    rounding = _ROUNDING * (jnp.sum(jnp.abs(knots.dx)) + 10 * jnp.max(path.x))

    def attempt(state: _Attempt) -> _Attempt:
        fine, coarse = (plan_grid(process, fixed, path, knots, n, state.stretch) for n in sizes)
        # The fine sweep takes more steps, so that the overlap shows the error in time too.
        fewer = jnp.ceil(jnp.maximum(coarse.radius / _STABLE, 1.0) * state.boost)
        more = jnp.maximum(jnp.ceil(fine.radius / _STABLE * state.boost), jnp.ceil(1.2 * fewer))
        products = jnp.where(used, 10 * resolution.steps * more, 0.0)
        affordable = jnp.all(products <= max_products)
        own = series._replace(count=series.count * (usable & affordable))
        steps = more.astype(int), fewer.astype(int)
        found = sweeps(process, own, start, sd, (fine, coarse), steps)
        checked = lax.stop_gradient(found)
        edges = _edge_mass(process, coarse, checked.laws)
        error = _error(fixed, checked, tolerance) + jnp.sum(edges) + rounding
        finite = jnp.isfinite(error + checked.log_likelihood + jnp.sum(checked.slopes))
        error = jnp.where(finite & (own.count > 0), error, jnp.inf)

        narrow = (edges > tolerance / 8) & (error < _BLOWN_UP)
        hasty = (error >= _BLOWN_UP) | (not windows)
        gained = (state.number == 0) | (error < state.found.error / 2)
        again = (error > tolerance) & (own.count > 0) & gained & (hasty | jnp.any(narrow))
        counts = [
            a.offsets + (a.slides * path.x[:, -1, k])[:, None] for k, a in enumerate(coarse.axes)
        ]
        spent = jnp.where(affordable | ~usable, state.found.products + products.sum() * usable, -1)
        debug = jnp.array(
            [
                jnp.sum(jnp.abs(checked.within) + jnp.abs(checked.between)),
                jnp.sum(jnp.abs(checked.within + checked.between)),
                abs(checked.at_start),
                edges.sum(),
                state.number,
            ]
        )
        result = Estimate(
            found.log_likelihood, found.slopes, error, spent, found.laws, counts, debug
        )
        return _Attempt(
            state.number + 1,
            again & (state.number + 1 < _ATTEMPTS),
            state.boost * jnp.where(hasty, 2.0, 1.0),
            state.stretch * jnp.where(narrow, _STRETCH, 1.0),
            result,
        )

    rows, zero = len(used), jnp.zeros(())
    counts = [jnp.zeros((rows, n)) for n in resolution.coarse]
    weights = jnp.zeros((rows, *resolution.coarse))
    nothing = Estimate(
        zero, jnp.zeros(series.thetas.shape), zero, zero, weights, counts, jnp.zeros(5)
    )
    first = _Attempt(jnp.int32(0), jnp.array(True), zero + 1, jnp.ones(len(counts)), nothing)
    return lax.while_loop(lambda state: state.again, attempt, first).found

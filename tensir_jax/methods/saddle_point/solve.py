"""One series on one resolution: the path, both sweeps, and the error estimate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.saddle_point import frame, nodes
from tensir_jax.methods.saddle_point.grid import COARSE, FINE, plan_grids
from tensir_jax.methods.saddle_point.likely_path import Path
from tensir_jax.methods.saddle_point.nodes import Layout
from tensir_jax.methods.saddle_point.process import Process, Series, Start
from tensir_jax.methods.saddle_point.sweeps import Sweeps, sweeps

_STABLE = 16.0
"""The time step times the spectral radius. The method is stable to 13.9, and the radius is generous."""
_ATTEMPTS, _STRETCH = 3, 1.3
_BLOWN_UP = 1.0
_ROUNDING = 2e-15
"""Of the log-likelihood, for each count and row. The terms of the equation cancel to that."""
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
    counts: Array
    """The law at each row given all rows: its weights, and the padded nodes of each axis."""
    debug: Array


class _Attempt(NamedTuple):
    number: Array
    again: Array
    boost: Array
    stretch: Array
    found: Estimate


def _edge_mass(layout: Layout, slides: Array, weights: Array) -> Array:
    """For each row and axis, the probability at the open ends of its window."""
    found = []
    for k, size in enumerate(weights.shape[1:]):
        ends = lax.slice_in_dim(weights, 0, size, max(size - 1, 1), 1 + k)
        mass = jnp.abs(ends.sum(axis=[n for n in range(1, ends.ndim) if n != 1 + k]))
        is_window = layout.is_window[COARSE, k]
        found.append(slides[:, k] * mass[:, 0] + mass[:, 1] if is_window else jnp.zeros(len(ends)))
    return jnp.stack(found, axis=1)


def _error(series: Series, found: Sweeps, tolerance: Array) -> Array:
    before, after = found.overlaps.T
    earlier = jnp.insert(after[:-1], 0, found.log_likelihood)
    # Interpolating between the grids adds a wobble to `before`, which `after` takes back.
    changes = jnp.maximum(abs(after - earlier), (abs(before - earlier) + abs(after - before)) / 4)
    changes = jnp.where(jnp.arange(len(after)) < series.count, changes, 0.0)
    # A gradient whose rule in time is too rough counts as an error, so that it gets more knots.
    slopes = jnp.sum(series.thetas[None] * jnp.stack([found.slopes, found.slope_error]), axis=1)
    size, rough = jnp.max(jnp.abs(slopes), axis=1, initial=0.0)
    return jnp.maximum(
        jnp.sum(changes), rough / (_SLOPE_TOLERANCE * size / tolerance + 30)
    ), changes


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
    layout, fixed = Layout(process, np.array(resolution[:2])), lax.stop_gradient(series)
    windows, used = layout.is_window.any(), jnp.arange(len(series.durations)) < series.count
    usable = path.settled & jnp.all(nodes.is_clear(layout, path) | ~used)
    cubics = frame.cubics(process, fixed, path, curved=not windows)
    sd = jnp.sqrt(jnp.abs(path.variance[0, 0]))
    rounding = _ROUNDING * jnp.max(path.x) * (10 + series.count)
    # The radius grows at least in proportion to the nodes.
    thinning = max(layout.sizes[COARSE] / layout.sizes[FINE])

    def attempt(state: _Attempt) -> _Attempt:
        grids, radius = plan_grids(layout, series, path, cubics, state.stretch)
        # The fine sweep takes more steps, so that the overlap shows the error in time too.
        fewer = jnp.ceil(jnp.maximum(thinning * radius / _STABLE, 1.0) * state.boost)
        more = jnp.maximum(jnp.ceil(radius / _STABLE * state.boost), jnp.ceil(1.2 * fewer))
        products = jnp.where(used, 10 * resolution.steps * more, 0.0)
        affordable = jnp.all(products <= max_products)
        count, steps = series.count * (usable & affordable), jnp.stack([more, fewer]).astype(int)
        found = sweeps(layout, grids, count, start, sd, steps)
        checked, placed = (
            lax.stop_gradient(found),
            jax.tree.map(lambda z: z[:, COARSE], grids.nodes),
        )
        edge_rows = (
            _edge_mass(layout, placed.slides, checked.laws) if windows else 0 * placed.slides
        )
        edges = edge_rows.sum(axis=0)
        error, changes = _error(fixed, checked, tolerance)
        error += jnp.sum(edges) + rounding
        finite = jnp.isfinite(error + checked.log_likelihood + jnp.sum(checked.slopes))
        error = jnp.where(finite & (count > 0), error, jnp.inf)

        narrow = (edges > tolerance / 8) & (error < _BLOWN_UP)
        hasty = (error >= _BLOWN_UP) | (not windows)
        gained = (state.number == 0) | (error < state.found.error / 2)
        again = (error > tolerance) & (count > 0) & gained & (hasty | jnp.any(narrow))
        counts = placed.offsets + (placed.slides * path.x[:, -1])[..., None]
        spent = jnp.where(affordable | ~usable, state.found.products + products.sum() * usable, -1)
        debug = jnp.column_stack([changes, edge_rows, placed.slides, more, 0 * more + state.number])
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

    rows, axes, zero = len(used), len(resolution.fine), jnp.zeros(())
    laws = jnp.zeros((rows, *resolution.coarse)), jnp.zeros((rows, axes, layout.sizes.max()))
    nothing = Estimate(
        zero, jnp.zeros(series.thetas.shape), zero, zero, *laws, jnp.zeros((rows, 3 + 2 * axes))
    )
    first = _Attempt(jnp.int32(0), jnp.array(True), zero + 1, jnp.ones(axes), nothing)
    return lax.while_loop(lambda state: state.again, attempt, first).found

"""One series on one resolution: the path, both sweeps, and the error estimate."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.saddle_point import frame, nodes
from tensir_jax.methods.saddle_point.grid import COARSE, FINE, plan_grids
from tensir_jax.methods.saddle_point.likely_path import Path
from tensir_jax.methods.saddle_point.nodes import Layout, Nodes
from tensir_jax.methods.saddle_point.process import Process, Series, Start
from tensir_jax.methods.saddle_point.sweeps import Sweeps, sweeps

_STABLE = 16.0
"""The time step times the spectral radius. The method is stable to 13.9, and the radius is high."""
_ATTEMPTS, _STRETCH = 3, 1.35
_BLOWN_UP, _SPILT = 1.0, 0.03
"""An error that suggests unstable time steps, and a mass that shows a window far too narrow."""
_EDGE_ERROR = 2.0
"""How wrong v is taken to be at the open end of a window, where the fine grid has its own end."""
_TRUSTED = 100.0
"""A law with a variance well above this has short tails, and weight at an edge is mere ripple."""
_ROUNDING = 2e-14
"""Of the log-likelihood, for each count that the path moves. Large terms cancel in the equation."""
_SLOPE_TOLERANCE, _SLOPE_SLACK = 1e-3, 30.0
"""In the log-parameters, the gradient's two rules in time may differ by this share of its largest
entry, plus so many tolerances. The better rule is the one that is used."""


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


class _Attempt(NamedTuple):
    number: Array
    again: Array
    boost: Array
    stretch: Array
    found: Estimate


def _edge_mass(layout: Layout, path: Path, placed: Nodes, weights: Array) -> Array:
    """For each row and axis, the probability at the open ends of the coarse grid's window."""
    found, sd = [], jnp.sqrt(jnp.abs(path.variance))
    for k, size in enumerate(weights.shape[1:]):
        if not layout.is_window[COARSE, k]:
            found.append(jnp.zeros(len(weights)))
            continue
        ends = lax.slice_in_dim(weights, 0, size, size - 1, 1 + k)
        low, high = jnp.abs(ends.sum(axis=[n for n in range(1, ends.ndim) if n != 1 + k])).T
        if not (layout.process.changes[:, k] > 0).any():
            # A count that never rises cannot get above its start.
            top = placed.offsets[:, k, size - 1] + placed.slides[:, k] * path.x[:, -1, k]
            high *= top < path.x[0, 0, k] + 6 * sd[0, 0, k]
        found.append(~placed.from_zero[:, k] * low + high)
    variance = sd[:, -1] ** 2 / _TRUSTED
    return (
        jnp.stack(found, axis=1) * _EDGE_ERROR * jnp.maximum(1 - variance / 10, 0) / (1 + variance)
    )


def _error(series: Series, found: Sweeps, tolerance: Array) -> Array:
    before, after = found.overlaps.T
    earlier = jnp.insert(after[:-1], 0, found.log_likelihood)
    # Interpolating between the grids adds a wobble to `before`, which `after` takes back.
    changes = jnp.maximum(abs(after - earlier), (abs(before - earlier) + abs(after - before)) / 4)
    changes = jnp.where(jnp.arange(len(after)) < series.count, changes, 0.0)
    # A gradient whose rule in time is too rough counts as an error, so that it gets more knots.
    slopes = jnp.sum(series.thetas[None] * jnp.stack([found.slopes, found.slope_error]), axis=1)
    size, rough = jnp.max(jnp.abs(slopes), axis=1, initial=0.0)
    return jnp.maximum(changes.sum(), rough / (_SLOPE_TOLERANCE * size / tolerance + _SLOPE_SLACK))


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
    rounding = _ROUNDING * jnp.sum(jnp.abs(jnp.diff(path.x, axis=1)))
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
        checked = lax.stop_gradient(found)
        placed = jax.tree.map(lambda z: z[:, COARSE], grids.nodes)
        edges = jnp.nansum(_edge_mass(layout, path, placed, checked.laws), axis=0)
        # The time is no parameter, so its slope need not be accurate.
        thetas = fixed.thetas * (np.arange(fixed.thetas.shape[1])[None] != process.clock)
        error = (
            _error(fixed._replace(thetas=thetas), checked, tolerance) + jnp.sum(edges) + rounding
        )
        finite = jnp.isfinite(error + checked.log_likelihood + jnp.sum(checked.slopes))
        error = jnp.where(finite & (count > 0), error, jnp.inf)

        narrow = edges > jnp.minimum(error / 3, _SPILT)
        hasty = (error >= _BLOWN_UP) | (not windows)
        gained = (state.number == 0) | (error < state.found.error / 2)
        again = (error > tolerance) & (count > 0) & gained & (hasty | jnp.any(narrow))
        counts = placed.offsets + (placed.slides * path.x[:, -1])[..., None]
        spent = jnp.where(affordable | ~usable, state.found.products + products.sum() * usable, -1)
        result = Estimate(found.log_likelihood, found.slopes, error, spent, found.laws, counts)
        worse = (state.number > 0) & (error > state.found.error)
        result = jax.tree.map(lambda *both: jnp.where(worse, *both), state.found, result)
        return _Attempt(
            state.number + 1,
            again & (state.number + 1 < _ATTEMPTS),
            state.boost * jnp.where(hasty, 2.0, 1.0),
            state.stretch * _STRETCH ** (1.0 * narrow + (edges > _SPILT)),
            result._replace(products=spent),
        )

    rows, axes, zero = len(used), len(resolution.fine), jnp.zeros(())
    laws = jnp.zeros((rows, *resolution.coarse)), jnp.zeros((rows, axes, layout.sizes.max()))
    nothing = Estimate(zero, jnp.zeros(series.thetas.shape), zero, zero, *laws)
    first = _Attempt(jnp.int32(0), jnp.array(True), zero + 1, jnp.ones(axes), nothing)
    return lax.while_loop(lambda state: state.again, attempt, first).found

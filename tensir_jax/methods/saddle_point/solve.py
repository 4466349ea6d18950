"""One series on one resolution: both sweeps, the error estimate, and what to do about it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.saddle_point import frame, gradient_error, nodes
from tensir_jax.methods.saddle_point.extinction import Extinction
from tensir_jax.methods.saddle_point.gradient_error import Sensitivity
from tensir_jax.methods.saddle_point.grid import COARSE, FINE, plan_grids
from tensir_jax.methods.saddle_point.likely_path import Path
from tensir_jax.methods.saddle_point.nodes import Layout, Nodes, Widening
from tensir_jax.methods.saddle_point.process import Process, Series, Start
from tensir_jax.methods.saddle_point.sweeps import Sweeps, sweeps

_STABLE = 16.0
"""The time step times the spectral radius. The method is stable to 13.9, and the radius is high."""
_ATTEMPTS = 3
"""At the value, and again at the slopes of idle reactions. More seldom do what these could not."""
_STRETCH = 1.35
"""The factor by which a window that is too narrow grows."""
_BLOWN_UP = 1.0
"""An error that suggests unstable time steps."""
_SPILT = 0.03
"""A probability at its ends that shows a window to be far too narrow."""
_EDGE_ERROR = 2.0
"""How wrong v is taken to be at the open end of a window, where the fine grid has its own end."""
_TRUSTED = 100.0
"""A law with a variance well above this has short tails, and weight at an edge is mere ripple."""
_ROUNDING = 2e-14
"""Of the log-likelihood, for each count that the path moves. Large terms cancel in the equation."""
_SLOPE_TOLERANCE = 1e-3
"""The gradient's two rules in time may differ by this share of its largest entry in logarithms."""
_SLOPE_SLACK = 30.0
"""They may differ by so many tolerances more. The better rule is the one that is used."""
_SLOPE_ERROR = 0.3
"""A slope's error over the value's error times the leverage. Up to 0.15 has been seen."""
_SCANT = 5
"""With no more coarse nodes on any axis that ratio is taken to be 1, since 0.75 has been seen."""


class Resolution(NamedTuple):
    fine: tuple[int, ...]
    coarse: tuple[int, ...]
    """The nodes on each axis."""
    steps: int
    """From knot to knot in a row. It is a multiple of 4."""


class Survey(NamedTuple):
    """What is known of a series before it has nodes."""

    path: Path
    extinction: Extinction
    sensitivity: Sensitivity


class Demand(NamedTuple):
    tolerance: Array
    safety: float
    """The error is taken to be that of the coarse grid, times this."""
    slopes: Array
    """For each parameter, whether its slope is held to the tolerance."""
    at_zero: Array
    """Whether that goes for a rate of about zero too, whose slope in the logarithm is nil."""
    max_products: int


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


class _Setting(NamedTuple):
    boost: Array
    """A factor on the number of time steps."""
    widening: Widening


class _Search(NamedTuple):
    """First the value is sought. Then come *trials* in wider windows, for idle reactions."""

    attempts: Array
    trials: Array
    again: Array
    setting: _Setting
    best: Estimate
    unsure: Array
    """For each parameter, whether its slope has yet to be confirmed by a trial."""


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
    distrust = jnp.maximum(1 - variance / 10, 0) / (1 + variance)
    return jnp.stack(found, axis=1) * _EDGE_ERROR * distrust


def _error_of_nodes(series: Series, found: Sweeps) -> Array:
    """The changes of the overlap from row to row, without their signs."""
    before, after = found.overlaps.T
    earlier = jnp.insert(after[:-1], 0, found.log_likelihood)
    # Interpolating between the grids adds a wobble to `before`, which `after` takes back.
    changes = jnp.maximum(abs(after - earlier), (abs(before - earlier) + abs(after - before)) / 4)
    return jnp.sum(jnp.where(jnp.arange(len(after)) < series.count, changes, 0.0))


def _error_of_knots(process: Process, series: Series, found: Sweeps, tolerance: Array) -> Array:
    """A gradient whose rule in time is too rough counts as an error, so that it gets more knots."""
    # The time is no parameter, so its slope need not be accurate.
    thetas = series.thetas * (np.arange(series.thetas.shape[1])[None] != process.clock)
    size, rough = (
        jnp.max(jnp.abs(jnp.sum(thetas * slopes, axis=0)), initial=0.0)
        for slopes in (found.slopes, found.slope_error)
    )
    return rough / (_SLOPE_TOLERANCE * size / tolerance + _SLOPE_SLACK)


def _attempt(
    layout: Layout,
    series: Series,
    start: Start,
    survey: Survey,
    demand: Demand,
    cubics: Array,
    setting: _Setting,
) -> tuple[Estimate, _Setting, Array]:
    """Both sweeps, the setting that would mend what they lack, and whether to try it."""
    path, fixed, windows = survey.path, lax.stop_gradient(series), layout.is_window.any()
    used = jnp.arange(len(series.durations)) < series.count
    usable = path.settled & jnp.all(nodes.is_clear(layout, path) | ~used)
    grids, radius = plan_grids(layout, series, path, cubics, setting.widening)
    # The radius grows at least in proportion to the nodes.
    thinning = max(layout.sizes[COARSE] / layout.sizes[FINE])
    # The fine sweep takes more steps, so that the overlap shows the error in time too.
    fewer = jnp.ceil(jnp.maximum(thinning * radius / _STABLE, 1.0) * setting.boost)
    more = jnp.maximum(jnp.ceil(radius / _STABLE * setting.boost), jnp.ceil(1.2 * fewer))
    products = jnp.where(used & usable, 10 * cubics.shape[1] * more, 0.0)
    affordable = jnp.all(products <= demand.max_products)
    count, steps = series.count * (usable & affordable), jnp.stack([more, fewer]).astype(int)
    found = sweeps(layout, grids, count, start, jnp.sqrt(jnp.abs(path.variance[0, 0])), steps)

    checked = lax.stop_gradient(found)
    placed = jax.tree.map(lambda z: z[:, COARSE], grids.nodes)
    counts = placed.offsets + (placed.slides * path.x[:, -1])[..., None]
    of_nodes = _error_of_nodes(fixed, checked)
    of_knots = _error_of_knots(layout.process, fixed, checked, demand.tolerance / demand.safety)
    edges = jnp.nansum(_edge_mass(layout, path, placed, checked.laws), axis=0)
    rounding = _ROUNDING * jnp.sum(jnp.abs(jnp.diff(path.x, axis=1)))
    of_grid = jnp.maximum(of_nodes, of_knots) + jnp.sum(edges) + rounding

    overstated = jnp.maximum(jnp.nan_to_num(-path.cost.sum() - checked.log_likelihood), 0.0)
    last = counts[:, np.arange(len(edges)), layout.sizes[COARSE] - 1]
    extinct = survey.extinction.dropped(counts[..., 0], last, overstated)

    slope_errors = of_nodes * survey.sensitivity.leverage
    slope_errors *= (
        _SLOPE_ERROR if np.any((layout.sizes > _SCANT)[COARSE] & ~layout.is_whole[COARSE]) else 1.0
    )
    shortfall = gradient_error.shortfall(fixed, checked.slopes, slope_errors)
    shortfall = jnp.max(shortfall, where=demand.slopes, initial=0.0)

    of_value = demand.safety * of_grid + extinct
    error = jnp.maximum(of_value, shortfall)
    finite = jnp.isfinite(error + checked.log_likelihood + jnp.sum(checked.slopes))
    result = Estimate(
        log_likelihood=found.log_likelihood,
        slopes=found.slopes,
        error=jnp.where(finite & (count > 0), error, jnp.inf),
        products=jnp.where(affordable, products.sum(), -1),
        weights=found.laws,
        counts=counts,
    )

    narrow = edges > jnp.minimum(jnp.where(finite, of_grid, jnp.inf) / 3, _SPILT)
    hasty = ~finite | (of_grid >= _BLOWN_UP) | (not windows)
    drops = (extinct > demand.tolerance / 4) & windows
    to_hold = survey.extinction.to_hold(jnp.log(demand.tolerance / 10) - overstated)
    widening = setting.widening._replace(
        stretch=setting.widening.stretch * _STRETCH ** (1.0 * narrow + (edges > _SPILT)),
        held=jnp.where(drops, to_hold, setting.widening.held),
    )
    mended = _Setting(boost=setting.boost * jnp.where(hasty, 2.0, 1.0), widening=widening)
    helps = (count > 0) & ~(of_value <= demand.tolerance) & (hasty | jnp.any(narrow) | drops)
    return result, mended, helps


def estimate(
    process: Process,
    series: Series,
    start: Start,
    survey: Survey,
    resolution: Resolution,
    demand: Demand,
) -> Estimate:
    """Sweep, and again with more time steps or wider windows where that is what is lacking."""
    layout = Layout(process, np.array([resolution.fine, resolution.coarse]))
    curved = not layout.is_window.any()
    cubics = frame.cubics(process, lax.stop_gradient(series), survey.path, curved=curved)
    # A window has nodes to spare, so a trial must add more than those to be any wider.
    jumps = survey.sensitivity.jumps
    spare = (layout.sizes[FINE] * layout.is_window[FINE])[None] * np.array([[0], [1]])
    first_room = jumps + spare

    def step(state: _Search) -> _Search:
        found, mended, helps = _attempt(
            layout, series, start, survey, demand, cubics, state.setting
        )
        best, is_trial, is_first = state.best, state.trials > 0, state.attempts == 0
        spent = jnp.where(found.products < 0, -1, best.products + found.products)
        gained = is_first | (found.error < best.error / 2)
        retry = ~is_trial & helps & gained & (state.attempts + 1 < _ATTEMPTS)
        is_better = ~is_trial & (is_first | (found.error <= best.error))
        best = jax.tree.map(lambda new, old: jnp.where(is_better, new, old), found, best)

        # A slope stands once a wider window confirms it. Until then the wider one's is taken.
        confirmed = (
            is_trial & jnp.isfinite(found.error) & gradient_error.agree(best.slopes, found.slopes)
        )
        unsure = state.unsure & ~confirmed
        slopes = jnp.where((is_trial & unsure)[None], found.slopes, best.slopes)
        trial = ~retry & jnp.any(unsure) & (best.error <= demand.tolerance)
        trial &= state.trials < _ATTEMPTS
        wider = state.setting.widening._replace(room=first_room * (state.trials + 1.0))
        on_trial = state.setting._replace(widening=wider)
        return _Search(
            attempts=state.attempts + 1,
            trials=state.trials + trial,
            again=retry | trial,
            setting=jax.tree.map(lambda *both: jnp.where(retry, *both), mended, on_trial),
            best=best._replace(slopes=slopes, products=spent),
            unsure=unsure,
        )

    rows, axes, zero = len(series.durations), len(resolution.fine), jnp.zeros(())
    nothing = Estimate(
        log_likelihood=zero,
        slopes=jnp.zeros(series.thetas.shape),
        error=zero,
        products=zero,
        weights=jnp.zeros((rows, *resolution.coarse)),
        counts=jnp.zeros((rows, axes, layout.sizes.max())),
    )
    held = jnp.full(survey.extinction.states.shape, jnp.nan)
    plain = Widening(stretch=jnp.ones(axes), held=held, room=jnp.zeros((2, axes)))
    first = _Search(
        attempts=jnp.int32(0),
        trials=jnp.int32(0),
        again=jnp.array(True),
        setting=_Setting(boost=zero + 1, widening=plain),
        best=nothing,
        unsure=survey.sensitivity.is_idle & demand.slopes & demand.at_zero,
    )
    last = lax.while_loop(lambda state: state.again, step, first)
    return last.best._replace(slopes=jnp.where(last.unsure[None], jnp.nan, last.best.slopes))

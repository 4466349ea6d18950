"""The forward-backward algorithm for a hidden Markov model whose chain is a reaction network.

In the interval to row k, the filter predicts, p <- exp(tQ) p, by finite state projection. It then
conditions on the row, p <- g p / c, where g is the row's density in each state. The normalising
constant c is the row's predictive density, and the log-likelihood is the sum of log c.

The first axes of a window may count the firings of reactions since the last row. Conditioning sums
them out. `smooth` runs the transposed steps backward, for smoothed laws and for the adjoint.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.autodiff.control import first_failure
from tensir_jax.likelihoods.noisy_counts.hidden_chain import (
    HiddenChain,
    Interval,
    RowDensity,
    Starts,
)
from tensir_jax.likelihoods.noisy_counts.start_window import FLUSHED, FirstLaw, first_law
from tensir_jax.likelihoods.noisy_counts.stationary_start import settled_law
from tensir_jax.methods.fsp.flat_buffer import Chunk, Layout
from tensir_jax.methods.fsp.sliding_jit import Timetable, propagate, propagate_back
from tensir_jax.methods.fsp.time_step import Windowed
from tensir_jax.methods.uniformization.entry import LOG_ZERO
from tensir_jax.observations.emissions import density_ratio
from tensir_jax.status import Status


class Filtered(NamedTuple):
    """What passes from one interval to the next."""

    mass: Windowed
    safety: Array
    """The factors on the margins of the windows, as the earlier intervals have learnt them."""
    status: Array


class IntervalReport(NamedTuple):
    """What an interval measured, and by default nothing. None of it has a derivative."""

    window: Array
    """The last window."""
    hull: Array
    """The smallest box that holds all the windows."""
    dropped: Any = np.float64(0)
    """The mass that the windows cost."""
    tail: Any = np.float64(0)
    """A bound on what the Poisson tails cost."""
    log_density: Any = np.float64(0)
    """log c, or zero if c vanishes."""
    surprise: Any = np.float64(0)
    """log(ceiling / c). Infinite if c vanishes."""
    vanishes: Any = np.False_
    """Whether the predictive density c is zero."""
    ruled_out: Any = np.False_
    """Whether no state at all could give the row."""
    whole: Any = np.False_
    """Whether every reachable state was held."""
    work: Any = np.float64(0)
    """Cells times steps."""
    steps: Any = np.int64(0)
    status: Any = np.int32(Status.OK)

    @property
    def lost(self) -> Array:
        return self.dropped + self.tail


def _weigh(layout: Layout, observed: RowDensity, mass: Windowed) -> tuple[Array, Array, Array]:
    """log c, whether c vanishes, and whether the density is valid wherever there is mass.

    A row whose c vanishes is passed over, as if g were 1. The mass then takes the place of c.
    """

    def visit(chunk: Chunk, state: tuple[Array, ...]) -> tuple[Array, ...]:
        # c = sum of g p, as a running log-sum-exp: `total` is in units of exp(peak).
        total, peak, held, valid = state
        q, (log, factor, usable) = layout.read(mass.q, chunk.at), observed.density(chunk.counts)
        best = jnp.max(jnp.where(usable & (factor > 0), lax.stop_gradient(log), LOG_ZERO))
        best = jnp.maximum(peak, best)
        total = total * jnp.exp(peak - best) + jnp.sum(q * density_ratio(log, factor, usable, best))
        return total, best, held + jnp.sum(q), valid & jnp.all(usable | (q <= 0))

    nothing = jnp.float64(0), jnp.float64(LOG_ZERO), jnp.float64(0), jnp.array(True)
    total, peak, held, valid = layout.sweep(mass.window, visit, nothing)
    vanishes = ~(total > 0)
    total = jnp.where(vanishes, jnp.maximum(held, FLUSHED), total)
    return jnp.log(total) + jnp.where(vanishes, 0.0, peak), vanishes, valid


def forgotten(hidden: HiddenChain, interval: Interval, counts: Sequence[Array]) -> list[Array]:
    """The same cells with every reaction's counter back at zero, if a row ends the interval."""
    kept = 0 if interval.within is None else interval.within
    return [kept * n if axis < hidden.counters else n for axis, n in enumerate(counts)]


class _Seen(NamedTuple):
    """What the transposed pass needs of an interval."""

    timetable: Timetable
    window: Array
    log_density: Array
    vanishes: Array


def _update(observed: RowDensity, seen: _Seen, counts: Sequence[Array]) -> Array:
    """Bayes' factor g / c on some cells. A row that cannot happen is passed over."""
    factor = density_ratio(*observed.density(counts), seen.log_density)
    return jnp.where(seen.vanishes, jnp.exp(-seen.log_density), factor)


def filter_step(
    hidden: HiddenChain,
    starts: Starts,
    before: Filtered,
    theta: Array,
    interval: Interval,
    depth: Array,
    plan: Timetable,
    floored: Array | None = None,
) -> tuple[Filtered, Array, IntervalReport, _Seen]:
    """Predict to the next row and condition on it. It tries to lose less than exp(-depth).

    The second result is log c with its derivative. `plan` is as in `sliding_jit.propagate`, and
    `floored` as in `HiddenChain.chain`.
    """
    layout, observed = hidden.layout, hidden.row_density(theta, interval, floored)

    def begin() -> FirstLaw:
        if hidden.unknown_start is not None:
            return first_law(hidden, theta, depth, floored)
        if starts.stationary is not None:
            return settled_law(hidden, starts, theta, interval, depth)
        return FirstLaw(hidden.start(starts, interval))

    # Predict. After a failure the rest of the series takes no time steps.
    prior = lax.cond(interval.first, begin, lambda: FirstLaw(before.mass, status=before.status))
    t = jnp.where(prior.status == Status.OK, interval.t, 0.0)
    chain, limit = hidden.chain(theta, interval, floored), jnp.int64(hidden.max_steps)
    moved = propagate(layout, chain, prior.mass, before.safety, t, depth, limit, plan)
    q, window = moved.mass

    # Condition. The posterior's window has its counters at zero, unless the row is still to come.
    log_density, vanishes, valid = _weigh(layout, observed, moved.mass)
    seen = _Seen(moved.timetable, window, log_density, vanishes)
    smaller = window.at[:, : hidden.counters].set(0.0)
    smaller = smaller if interval.within is None else jnp.where(interval.within, window, smaller)

    def condition(chunk: Chunk, posterior: Array) -> Array:
        values = layout.read(q, chunk.at) * _update(observed, seen, chunk.counts)
        if not hidden.counters:
            return layout.write(posterior, chunk.at, values)
        places = layout.position(smaller, forgotten(hidden, interval, chunk.counts))
        return posterior.at[places].add(values)

    posterior = Windowed(layout.sweep(window, condition, layout.empty()), smaller)
    status = first_failure(prior.status, moved.status, INVALID_INPUT=~valid)
    log_density = jnp.where(vanishes, 0.0, log_density)
    report = IntervalReport(
        window=window,
        hull=moved.timetable.hull(window),
        dropped=moved.lost + prior.dropped,
        tail=moved.tail,
        log_density=log_density,
        surprise=jnp.where(vanishes, jnp.inf, observed.ceiling - log_density),
        vanishes=vanishes,
        ruled_out=observed.ruled_out,
        whole=moved.whole,
        work=moved.work,
        steps=moved.steps,
        status=status,
    )
    return Filtered(posterior, moved.safety, status), log_density, lax.stop_gradient(report), seen


def blank(hidden: HiddenChain) -> Filtered:
    """What comes before the first interval: no mass, and margins that have learnt nothing."""
    window = jnp.zeros((2, len(hidden.layout.changes[0])))
    mass = Windowed(hidden.layout.empty(), window)
    return Filtered(mass, safety=window + 1, status=jnp.int32(Status.OK))


def smooth(
    hidden: HiddenChain,
    thetas: Array,
    intervals: Interval,
    starts: Starts,
    depth: Array,
    plans: Timetable,
    cotangent: Array | None,
) -> Any:
    """One pass forward and one back, whose cost does not grow with the number of parameters.

    With a cotangent of the log densities it gives that of `thetas`. Without one it gives the
    filtered and the smoothed law after each interval.
    """
    layout = hidden.layout

    def forward(before: Filtered, x: Any) -> tuple[Filtered, Filtered]:
        return filter_step(hidden, starts, before, *x)[0], before

    def backward(later: Windowed, x: Any) -> tuple[Windowed, Any]:
        """From the cotangent of the interval's posterior, `later`, to that of its prior."""
        before, weight, theta, interval, depth, plan = x

        def outcome(theta: Array) -> tuple[Array, Any]:
            """All that the total depends on through this interval's parameters, to first order."""
            after, log_c, _, seen = filter_step(
                hidden, starts, before, theta, interval, depth, plan
            )

            def pair(chunk: Chunk, total: Array) -> Array:
                posterior = layout.read(after.mass.q, chunk.at)
                return total + posterior @ layout.gather(*later, chunk.counts)

            overlap = layout.sweep(after.mass.window, pair, jnp.float64(0))
            return weight * log_c + overlap, (after.mass, seen, overlap)

        run = outcome if cotangent is None else jax.jacfwd(outcome, has_aux=True)
        slope, (posterior, seen, overlap) = run(theta)
        # The posterior is g p / c with c = sum of g p, so p has the cotangent
        # (g / c) (later + weight - overlap), where overlap is the posterior's mean of `later`.
        shift = jnp.where(seen.vanishes, 0.0, weight) - overlap
        observed = hidden.row_density(theta, interval)

        def unweigh(chunk: Chunk) -> Array:
            pulled = layout.gather(*later, forgotten(hidden, interval, chunk.counts)) + shift
            return pulled * _update(observed, seen, chunk.counts)

        def smoothed(chunk: Chunk) -> Array:
            """With weights of 1, later + shift is the likelihood of the later rows over their c."""
            pulled = layout.gather(*later, chunk.counts) + shift
            return pulled * layout.read(posterior.q, chunk.at)

        # Nothing passes back from the first interval of a series to the series before it.
        steps_back = jnp.where(interval.first, 0, seen.timetable.length)
        timetable = seen.timetable._replace(length=steps_back)
        pulled = _filled(layout, seen.window, unweigh)
        pulled = propagate_back(layout, hidden.chain(theta, interval), pulled, timetable, depth)
        pulled = pulled._replace(q=jnp.where(interval.first, 0.0, pulled.q))
        if cotangent is None:
            return pulled, (posterior, _filled(layout, posterior.window, smoothed))
        return pulled, slope

    _, befores = lax.scan(forward, blank(hidden), (thetas, intervals, depth, plans))
    weights = jnp.ones(len(thetas)) if cotangent is None else cotangent
    each = befores, weights, thetas, intervals, depth, plans
    return lax.scan(backward, blank(hidden).mass, each, reverse=True)[1]


def _filled(layout: Layout, window: Array, values: Callable[[Chunk], Array]) -> Windowed:
    """A new buffer, with the `values` of each chunk of a window."""

    def visit(chunk: Chunk, buffer: Array) -> Array:
        return layout.write(buffer, chunk.at, values(chunk))

    return Windowed(layout.sweep(window, visit, layout.empty()), window)

"""The forward-backward algorithm for a hidden Markov model whose chain is a reaction network.

In the interval to row k, the filter predicts, p <- exp(tQ) p, by finite state projection. It then
conditions on the row, p <- g p / c, where g is the row's density in each state. The normalising
constant c is the row's predictive density, and the log-likelihood is the sum of log c.

The first axes of a window may count the firings of reactions since the last row. Conditioning sums
them out. `smooth` runs the transposed steps backward, for smoothed laws and for the adjoint.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from tensir_jax.likelihoods.noisy_counts.emissions import density_ratio
from tensir_jax.likelihoods.noisy_counts.hidden_chain import (
    HiddenChain,
    Interval,
    RowDensity,
    Starts,
)
from tensir_jax.likelihoods.noisy_counts.start_window import FirstLaw, first_law
from tensir_jax.likelihoods.noisy_counts.stationary_start import settled_law
from tensir_jax.methods.fsp.flat_buffer import Chunk, Layout
from tensir_jax.methods.fsp.sliding_jit import Timetable, propagate, propagate_back
from tensir_jax.methods.fsp.time_step import Windowed
from tensir_jax.status import Status


class Filtered(NamedTuple):
    """What passes from one interval to the next."""

    mass: Windowed
    safety: Array
    status: Array


class IntervalReport(NamedTuple):
    """What an interval measured. None of it has a derivative."""

    dropped: Array
    """The mass that the windows cost."""
    tail: Array
    """A bound on what the Poisson tails cost."""
    log_density: Array
    surprise: Array
    """log(ceiling / predictive density). Infinite if the latter is zero."""
    vanishes: Array
    """Whether the predictive density is zero."""
    ruled_out: Array
    window: Array
    """The last window."""
    hull: Array
    """The smallest box that holds all the windows."""
    whole: Array
    work: Array
    steps: Array
    status: Array

    @property
    def lost(self) -> Array:
        return self.dropped + self.tail


def blank_report(hidden: HiddenChain) -> IntervalReport:
    zero, no, window = jnp.float64(0), jnp.array(False), blank(hidden).mass.window
    return IntervalReport(
        zero, zero, zero, zero, no, no, window, window, no, zero, jnp.int64(0), jnp.int32(Status.OK)
    )


def _weigh(
    layout: Layout, observed: RowDensity, mass: Windowed
) -> tuple[Array, Array, Array, Array]:
    """The predictive density as (total, log unit), the mass, and whether all was valid."""

    def visit(chunk: Chunk, state: tuple[Array, ...]) -> tuple[Array, ...]:
        # A running log-sum-exp: `total` is in units of exp(peak).
        total, peak, held, valid = state
        q, (log, factor, usable) = layout.read(mass.q, chunk.at), observed.density(chunk.counts)
        best = jnp.max(jnp.where(usable & (factor > 0), lax.stop_gradient(log), -1e300))
        best = jnp.maximum(peak, best)
        total = total * jnp.exp(peak - best) + jnp.sum(q * density_ratio(log, factor, usable, best))
        return total, best, held + jnp.sum(q), valid & jnp.all(usable | (q <= 0))

    zero = jnp.float64(0)
    return layout.sweep(mass.window, visit, (zero, zero - 1e300, zero, jnp.array(True)))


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
    """Bayes' factor on some cells. A row that cannot happen is passed over."""
    return jnp.where(
        seen.vanishes,
        jnp.exp(-seen.log_density),
        density_ratio(*observed.density(counts), seen.log_density),
    )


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
    """Predict to the next row and condition on it. It tries to lose less than exp(-depth)."""
    layout, observed = hidden.layout, hidden.row_density(theta, interval, floored)

    def begin() -> FirstLaw:
        if hidden.unknown_start is not None:
            return first_law(hidden, theta, depth, floored)
        if starts.stationary is not None:
            return settled_law(hidden, starts, theta, interval, depth)
        return FirstLaw(hidden.start(starts, interval), jnp.float64(0), jnp.int32(Status.OK))

    carried = FirstLaw(before.mass, jnp.float64(0), before.status)
    mass, left_out, failed = lax.cond(interval.first, begin, lambda: carried)
    t = jnp.where(failed == Status.OK, interval.t, 0.0)
    chain, limit = hidden.chain(theta, interval, floored), jnp.int64(hidden.max_steps)
    moved = propagate(layout, chain, mass, before.safety, t, depth, limit, plan)
    q, window = moved.mass
    total, peak, held, valid = _weigh(layout, observed, moved.mass)
    vanishes = ~(total > 0)
    log_density = jnp.log(jnp.where(vanishes, jnp.maximum(held, 1e-300), total)) + jnp.where(
        vanishes, 0.0, peak
    )
    seen = _Seen(moved.timetable, window, log_density, vanishes)
    smaller = window.at[:, : hidden.counters].set(0.0)
    smaller = smaller if interval.within is None else jnp.where(interval.within, window, smaller)

    def condition(chunk: Chunk, posterior: Array) -> Array:
        values = layout.read(q, chunk.at) * _update(observed, seen, chunk.counts)
        if not hidden.counters:
            return layout.write(posterior, chunk.at, values)
        return posterior.at[
            layout.position(smaller, forgotten(hidden, interval, chunk.counts))
        ].add(values)

    status = jnp.select(
        [failed != Status.OK, moved.status != Status.OK, ~valid],
        [failed, moved.status, Status.INVALID_INPUT],
        Status.OK,
    ).astype(jnp.int32)
    after = Filtered(
        Windowed(layout.sweep(window, condition, layout.empty()), smaller), moved.safety, status
    )
    log_density = jnp.where(vanishes, 0.0, log_density)
    report = IntervalReport(
        moved.lost + left_out,
        moved.tail,
        log_density,
        jnp.where(vanishes, jnp.inf, observed.ceiling - log_density),
        vanishes,
        observed.ruled_out,
        window,
        moved.timetable.hull(window),
        moved.whole,
        moved.work,
        moved.steps,
        status,
    )
    return after, log_density, lax.stop_gradient(report), seen


def blank(hidden: HiddenChain) -> Filtered:
    window = jnp.zeros((2, len(hidden.layout.changes[0])))
    return Filtered(Windowed(hidden.layout.empty(), window), window + 1, jnp.int32(Status.OK))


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
        """`later` is the cotangent of the interval's posterior."""
        before, weight, theta, interval, depth, plan = x

        def outcome(theta: Array) -> tuple[Array, Any]:
            after, log_density, _, seen = filter_step(
                hidden, starts, before, theta, interval, depth, plan
            )

            def pair(chunk: Chunk, total: Array) -> Array:
                return total + layout.read(after.mass.q, chunk.at) @ layout.gather(
                    *later, chunk.counts
                )

            overlap = layout.sweep(after.mass.window, pair, jnp.float64(0))
            return weight * log_density + overlap, (after.mass, seen, overlap)

        if cotangent is None:
            result, (posterior, seen, overlap) = outcome(theta)
        else:
            result, (posterior, seen, overlap) = jax.jacfwd(outcome, has_aux=True)(theta)
        # Dividing by c makes each state's cotangent relative to the posterior's mean of it.
        observed, shift = (
            hidden.row_density(theta, interval),
            jnp.where(seen.vanishes, 0.0, weight) - overlap,
        )

        def unweigh(chunk: Chunk, buffer: Array) -> Array:
            pulled = layout.gather(*later, forgotten(hidden, interval, chunk.counts)) + shift
            return layout.write(buffer, chunk.at, pulled * _update(observed, seen, chunk.counts))

        def reweigh(chunk: Chunk, buffer: Array) -> Array:
            pulled = layout.gather(*later, chunk.counts) + shift
            return layout.write(buffer, chunk.at, pulled * layout.read(posterior.q, chunk.at))

        if cotangent is None:
            result = (
                posterior,
                Windowed(layout.sweep(posterior.window, reweigh, layout.empty()), posterior.window),
            )
        pulled = Windowed(layout.sweep(seen.window, unweigh, layout.empty()), seen.window)
        timetable = seen.timetable._replace(
            length=jnp.where(interval.first, 0, seen.timetable.length)
        )
        pulled = propagate_back(layout, hidden.chain(theta, interval), pulled, timetable, depth)
        return pulled._replace(q=jnp.where(interval.first, 0.0, pulled.q)), result

    _, befores = lax.scan(forward, blank(hidden), (thetas, intervals, depth, plans))
    weights = jnp.ones(len(thetas)) if cotangent is None else cotangent
    legs_back = befores, weights, thetas, intervals, depth, plans
    return lax.scan(backward, blank(hidden).mass, legs_back, reverse=True)[1]

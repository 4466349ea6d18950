"""How much the later rows could make of probability that the filter dropped.

Let u(x) be the likelihood of the rows from k on, given the state x during interval k, and c[j] the
filter's predictive density of row j. Mass m that interval k drops changes the likelihood by at most

    m * max u / (c[k] c[k+1] ...),

relative to it. The logarithm of that factor is the *amplification* of the interval's error. The
maximum must run over all states, since those that a window has lost are just the ones that it
cannot vouch for. The same must hold if the series ends at any earlier row, so that each row's own
value is covered.

There are two ways to find it. `by_ceilings` is free and is a proof, but grows by a nat or so with
each row. `by_backward_sweep` costs a pass, and stays small however long the series is.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.likelihoods.noisy_counts.exact_filter.forward_backward import (
    IntervalReport,
    forgotten,
)
from tensir_jax.likelihoods.noisy_counts.hidden_chain import HiddenChain, Interval
from tensir_jax.methods.fsp.box import SIDES, holds, hull
from tensir_jax.methods.fsp.flat_buffer import Chunk
from tensir_jax.methods.fsp.time_step import Classified, Windowed, classify, time_step, widest
from tensir_jax.methods.uniformization.algorithms import Stop
from tensir_jax.methods.uniformization.entry import LOG_ZERO
from tensir_jax.observations.emissions import density_ratio
from tensir_jax.util.arrays import all_of

_WORK_RATIO = 16.0
"""The sweep may take so many times the filter's cells times steps, since its boxes are wider."""
_FREE_WORK = 3e7
"""The cells times steps that it may take in any case: some 50 ms."""
_MARGIN = 16
"""Jumps that a swept box reaches past the filter's windows, besides their own width."""
_ESCAPE = 1e6
"""The weight of a path that leaves the swept box. Nothing is known of what such a path could gain,
so one chance in a million is enough for a state to count as explaining its row perfectly."""


class SeriesIndex(NamedTuple):
    """For each interval, the first and the last interval of its series."""

    first: Array
    last: Array

    @classmethod
    def of(cls, is_first: Array) -> "SeriesIndex":
        intervals = jnp.arange(len(is_first))
        ends = jnp.where(jnp.roll(is_first, -1), intervals, len(intervals))
        return cls(lax.cummax(jnp.where(is_first, intervals, 0)), lax.cummin(ends, reverse=True))

    def so_far(self, x: Array) -> Array:
        """The sum over each interval and those before it in its series."""
        total = jnp.cumsum(x)
        return total - (total - x)[self.first]

    def to_come(self, x: Array) -> Array:
        """The sum over each interval and those after it in its series."""
        total = jnp.cumsum(x)
        return total[self.last] - total + x


def by_ceilings(surprise: Array, series: SeriesIndex) -> Array:
    """The amplification if each later row had the highest density that any state could give it.

    `surprise` is the log of that ceiling over c. It is infinite where no ceiling is known.
    """
    # The clip keeps infinities out of the sums, and is far past what float64 can make up for.
    return series.to_come(jnp.clip(surprise, 0.0, 1e4))


class _Later(NamedTuple):
    """An upper estimate of u over the c of its rows, at the start of an interval."""

    values: Windowed
    """At most 1, and taken to be 1 outside its window."""
    log_unit: Array
    """The logarithm of what a value of 1 stands for."""
    log_max: Array
    """That of the largest value in the states that count. It is at least zero."""
    proved: Array
    """Whether every later sweep of the series covered all reachable states."""


class _Sweep(NamedTuple):
    """The transposed time step of one interval, on the latest choice of box."""

    tried: Array
    values: Windowed
    log_tail: Array
    """Zero if the box was not affordable."""
    log_ceiling: Array
    """The row's highest log density in the box, which is divided out of the values."""


def by_backward_sweep(
    hidden: HiddenChain,
    thetas: Array,
    intervals: Interval,
    report: IntervalReport,
    depth: Array,
    floored: Any,
) -> tuple[Array, Array]:
    """The amplification from the backward equation for u, and whether that is a proof.

    It is one where the sweep can afford every reachable state. Otherwise the sweep covers a wide
    box around the filter's windows, and takes the maximum over those windows. That assumes only
    that the chain does not cross from them to the box's faces: where it does, the result rises to
    that of `by_ceilings`.
    """
    layout, counters = hidden.layout, hidden.counters
    visited, zero = hull(report.hull), jnp.float64(0)
    max_work = jnp.maximum(_WORK_RATIO * jnp.mean(report.work), _FREE_WORK / len(thetas))
    is_counter = np.arange(visited.shape[1])[None] < counters

    def widened(box: Array, share: float) -> Array:
        """The box, with a share of its width and of the margin added on each side."""
        return box + SIDES * jnp.ceil(share * (box[1:] - box[:1] + _MARGIN * layout.jumps.max()))

    def interval_back(later: _Later, x: Any) -> tuple[_Later, tuple[Array, Array]]:
        theta, interval, own, depth = x
        chain = hidden.chain(theta, interval, floored)
        observed = hidden.row_density(theta, interval, floored)
        everything = widest(layout, chain)
        all_species = jnp.where(is_counter, widened(visited, 1), everything)
        # Pairs of the box to sweep and the box to take the maximum over, best first.
        choices = [
            (everything, everything),
            (all_species, all_species),
            (widened(visited, 1), visited),
            (widened(own.hull, 1), own.hull),
            (widened(own.hull, 0.3), own.hull),
            (own.window, own.window),
        ]
        # Axes: choice, (to sweep, for the maximum), side, count.
        boxes = jnp.clip(jnp.array(choices), everything[None, None, :1], everything[None, None, 1:])

        def density(counts: Any) -> tuple[Array, Array, Array]:
            """The row's density. One that cannot happen is passed over, as in the filter."""
            pairs = zip((0.0, 1.0, True), observed.density(counts), strict=True)
            log, factor, valid = (jnp.where(own.vanishes, a, b) for a, b in pairs)
            return log, factor, valid

        def attempt(last: _Sweep) -> _Sweep:
            """Sweep the next choice of box."""
            outer = boxes[last.tried, 0]
            fits = layout.fits(outer)
            window = jnp.where(fits, outer, own.window[:1])

            def compare(chunk: Chunk, best: tuple[Array, Array]) -> tuple[Array, Array]:
                """The row's highest log density so far: on live cells, and at the faces."""
                parts = classify(layout, chain, window, chunk)
                log, factor, valid = density(chunk.counts)
                log = jnp.where(valid & (factor > 0), log, LOG_ZERO)
                places = parts.cells.live, ~all_of([~face for face in parts.faces])
                inside, edge = (jnp.max(jnp.where(place, log, LOG_ZERO)) for place in places)
                return jnp.maximum(best[0], inside), jnp.maximum(best[1], edge)

            inside, edge = layout.sweep(window, compare, (jnp.float64(LOG_ZERO),) * 2)
            best = jnp.maximum(inside, edge)

            def initial(chunk: Chunk, parts: Classified) -> Array:
                """u at the end of the interval: this row's density times the later rows' u."""
                reset = forgotten(hidden, interval, chunk.counts)
                u = layout.gather(*later.values, reset, outside=1.0)
                u = u * jnp.exp(later.log_unit - later.log_max)
                # The series may also end at this row, where u is 1 in every state.
                u = jnp.maximum(u, jnp.exp(-later.log_max))
                counted = density_ratio(*density(chunk.counts), best)
                u = jnp.where(parts.cells.live, jnp.minimum(u * counted, _ESCAPE), 0.0)
                # Faces absorb, so the transposed series credits their value to whatever hits them.
                for face, on_counter in zip(parts.faces, np.tile(is_counter[0], 2), strict=True):
                    u = jnp.where(face, jnp.maximum(u, counted if on_counter else _ESCAPE), u)
                return u

            stop = Stop(-depth, jnp.int64(hidden.max_steps))
            work = jnp.where(fits, max_work, 0.0)
            series, _, log_tail = time_step(
                layout, chain, initial, window, interval.t, stop, max_work=work, transposed=True
            )
            # A row that is explained best at a face may be explained better still beyond it.
            beyond = (edge > inside + 1e-9) & (observed.ceiling < jnp.inf) & ~own.vanishes
            best = jnp.where(beyond, jnp.maximum(best, observed.ceiling), best)
            return _Sweep(last.tried + 1, Windowed(series.p, window), log_tail, log_ceiling=best)

        blank = _Sweep(tried=jnp.int32(0), values=later.values, log_tail=zero, log_ceiling=zero)
        swept = lax.while_loop(
            lambda last: (last.log_tail >= 0) & (last.tried < len(choices)), attempt, blank
        )
        (q, window), inner = swept.values, boxes[swept.tried - 1, 1]

        def finish(chunk: Chunk, state: tuple[Array, Array]) -> tuple[Array, Array]:
            """Add what the Poisson tail may have cut off, and find the maximum in the inner box."""
            values, largest = state
            u = jnp.minimum(layout.read(q, chunk.at) + jnp.exp(swept.log_tail), 1.0)
            # A spell within a row may begin with its counters anywhere.
            reset = chunk.counts[: counters if interval.within is None else 0]
            first = all_of([holds(inner, chunk.counts), *(n == 0 for n in reset)])
            largest = jnp.maximum(largest, jnp.max(jnp.where(first, u, 0.0)))
            return layout.write(values, chunk.at, u), largest

        values, largest = layout.sweep(window, finish, (layout.empty(), zero))
        # log(max u / (c[k] c[k+1] ...)), as above.
        amplification = later.log_max + swept.log_ceiling - own.log_density
        proved = later.proved & (swept.tried == 1)
        log_max = jnp.maximum(amplification + jnp.log(largest), 0.0)
        # The interval before a first one ends another series, and has no later rows.
        log_unit, log_max = (jnp.where(interval.first, 0.0, x) for x in (amplification, log_max))
        earlier = _Later(Windowed(values, window), log_unit, log_max, proved | interval.first)
        return earlier, (amplification, proved)

    nothing = Windowed(layout.empty(), 0 * visited)
    end = _Later(nothing, log_unit=zero, log_max=zero, proved=jnp.array(True))
    return lax.scan(interval_back, end, (thetas, intervals, report, depth), reverse=True)[1]

"""Run the forward filter with wider and wider windows, until its error is within the tolerance.

An interval that is asked for a *depth* d tries to lose less than exp(-d) of its mass, and chooses
its windows to that end (`methods/fsp/sliding_jit.py`). How deep it must go depends on how much the
later rows amplify the loss (`amplification.py`), and that is known only after a pass.

A row's *surprise* is the log of the highest density that any state gives it, over its predictive
density. For derivatives at *weak* rates, see `methods/fsp/weak_rates.py`.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from tensir_jax.likelihoods.noisy_counts.exact_filter import amplification, forward_backward
from tensir_jax.likelihoods.noisy_counts.exact_filter.forward_backward import IntervalReport
from tensir_jax.likelihoods.noisy_counts.hidden_chain import HiddenChain, Interval, Starts
from tensir_jax.likelihoods.noisy_counts.start_window import FLUSHED, weak_in_start
from tensir_jax.methods.fsp.sliding_jit import Timetable
from tensir_jax.methods.fsp.weak_rates import FLOOR
from tensir_jax.status import Status

_DEEPEST = 660.0
"""The most nats below the total that windows can follow mass to, in float64."""
_USUAL_SURPRISE = 1.5
"""Nats by which a row's ceiling usually lies above its predictive density."""
_CHEAP_PROOF = 60.0
"""Up to this amplification by ceilings, deeper windows cost less than a backward sweep."""
SHORT_SERIES = int(_CHEAP_PROOF / _USUAL_SURPRISE)
"""The most rows for which the first pass goes deep enough for a proof by ceilings."""
_USUAL_SWEEP = 10.0
"""What a backward sweep usually finds, in a long series that the model explains."""
_SPARE = 4.0
"""Nats to go deeper than seems needed, since a pass that just fails has to be repeated."""
_SHALLOW = 11.0
"""The depth that is enough to measure a row's surprise."""
_PASSES = 8
"""Depths grow faster with each pass, so these are enough to reach the deepest."""


class Diagnostics(NamedTuple):
    """For each interval."""

    impossible: Array
    error_bound: Array
    """Relative to the likelihood of the series up to this row."""
    certified: Array
    """Whether that is proved."""
    status: Array
    steps: Array
    depth: Array
    plans: Timetable
    """The time steps that hold the derivatives. They are empty unless something is weak."""
    unheld: Array
    """For each parameter, whether the windows lose too much of its derivative."""


class _Search(NamedTuple):
    """The state between two passes: what the next one is to do, and what the last one found."""

    passes: Array
    depth: Array
    weak: Array
    """For each interval and parameter. Once one is set, the floored chain chooses the windows."""
    again: Array
    log_density: Array
    diagnostics: Diagnostics


class _Pass(NamedTuple):
    """One run of the filter. Each array has an entry for each interval."""

    log_density: Array
    report: IntervalReport
    depth: Array
    timetables: Timetable


def forward_filter(
    hidden: HiddenChain,
    thetas: Array,
    intervals: Interval,
    starts: Starts,
    slack: Array,
    *,
    derivatives: bool = False,
    thorough: bool = True,
) -> tuple[Array, Diagnostics]:
    """Each row's log density given the rows before it. It has forward mode only.

    `slack` holds the arguments of `PlannedLikelihood.relaxed`. With `derivatives` the windows hold
    those too. A program that is not `thorough` compiles sooner, and suits most short series.
    Where it lacks the backward sweep it gives `BOUND_NOT_MET`, and where it lacks the floored chain
    it marks the derivatives as unheld.
    """
    rtol, cutoff, gap = lax.stop_gradient(slack)
    rtol, count = jnp.maximum(hidden.rtol, rtol), len(thetas)
    series = amplification.SeriesIndex.of(intervals.first)
    rows = series.last - series.first + 1
    # The problem without its derivatives, for the steps that only measure.
    problem = hidden, lax.stop_gradient(thetas), intervals
    # Errors add up along a series, so each interval has an equal share of the tolerance.
    log_share, short = jnp.log(rtol / rows), rows <= SHORT_SERIES
    nothing = forward_backward.blank(hidden)
    window = nothing.mass.window
    blank = IntervalReport(window=window, hull=window), Timetable.empty(window.shape[1])
    no_reports, no_plans = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), blank)

    def one_pass(search: _Search, plans: Timetable, floored: Any) -> _Pass:
        def step(carry: Any, x: Any) -> Any:
            # `log_error` is the largest loss so far, amplified by the surprises since.
            (before, log_error), (theta, interval, depth, plan, short) = carry, x
            # Once a first pass has failed, the rest of it only has to measure the surprises.
            failed = (search.passes == 0) & short & (log_error > jnp.log(rtol))
            depth = jnp.where(failed, _SHALLOW, depth)
            after, log_density, report, seen = forward_backward.filter_step(
                hidden, starts, before, theta, interval, depth, plan, floored
            )
            log_error = jnp.where(interval.first & ~failed, -jnp.inf, log_error)
            log_error = jnp.maximum(log_error, jnp.log(report.lost + FLUSHED))
            log_error += jnp.where(report.surprise < jnp.inf, report.surprise, 0.0)
            return (after, log_error), _Pass(log_density, report, depth, seen.timetable)

        start = nothing, jnp.float64(-jnp.inf)
        return lax.scan(step, start, (thetas, intervals, search.depth, plans, short))[1]

    def both_passes(search: _Search) -> tuple[_Pass, IntervalReport, Timetable]:
        """The floored chain, if anything is weak, and then the real one in its windows.

        They are turns 0 and 1 of one loop, so that the filter is compiled once. The result has the
        real pass, and the report and the time steps of the floored one, its *guide*.
        """

        def turn(number: Array, state: Any) -> Any:
            guide, plans = state[0].report, state[0].timetables
            # A guide that failed leaves the real chain to choose its own windows.
            plans = plans._replace(length=plans.length * jnp.all(guide.status == Status.OK))
            return one_pass(search, plans, floored=number == 0), guide, plans

        no_pass = _Pass(jnp.zeros(count), no_reports, search.depth, no_plans)
        first_turn = jnp.int32(1) - jnp.any(search.weak)
        return lax.fori_loop(first_turn, jnp.int32(2), turn, (no_pass, no_reports, no_plans))

    def run(search: _Search) -> _Search:
        """Make a pass, judge it, and choose the depths of the next."""
        guided, guide, plans = jnp.any(search.weak), no_reports, no_plans
        if derivatives and thorough:
            (log_density, report, depth, _), guide, plans = both_passes(search)
        else:
            log_density, report, depth, _ = one_pass(search, no_plans, None)
        ran, log_lost = report.status == Status.OK, jnp.log(report.lost + FLUSHED)

        # 1. A row whose density vanishes is impossible if it stays so at the greatest depth, with
        # nothing ever dropped. Otherwise the intervals up to it are in doubt.
        inexact = (report.dropped > 0) | (depth < _DEEPEST)
        impossible = report.ruled_out | (report.vanishes & (series.so_far(1 * inexact) == 0))
        doubted = series.to_come(1 * (report.vanishes & ran & ~impossible)) > 0

        # 2. The error of the value: by a proof if that is within the tolerance, else by estimate.
        def error(log_factor: Array) -> Array:
            own = jnp.exp(jnp.minimum(log_lost + log_factor, 0.0))
            # The sum is found as a difference, which may round to less than its own last term.
            return jnp.maximum(series.so_far(own), own)

        surprise = jnp.where(impossible | ~ran, 0, report.surprise)
        by_ceilings = amplification.by_ceilings(surprise, series)
        wants_sweep = guided | (jnp.max(error(by_ceilings)) > rtol)
        wants_sweep &= jnp.max(by_ceilings) > _CHEAP_PROOF
        wants_sweep &= jnp.all(ran & ~doubted)
        by_sweep, is_proof = by_ceilings, jnp.ones(count, bool)
        if thorough:
            by_sweep, is_proof = lax.cond(
                wants_sweep,
                lambda: amplification.by_backward_sweep(
                    *problem, report, depth, floored=guided if derivatives else None
                ),
                lambda: (by_ceilings, is_proof),
            )
        log_factor = jnp.minimum(by_ceilings, by_sweep)
        proved = error(jnp.where(is_proof & ~guided, log_factor, by_ceilings))
        certified = ran & (proved <= rtol)
        bound = jnp.where(certified, proved, error(log_factor))
        failed = ran & (bound > rtol)
        # The nats by which each interval's amplified loss is above its share.
        excess, unsettled = log_lost + log_factor - log_share, jnp.any(failed)

        # 3. That of the derivatives: the guide's losses, relative to the real likelihood.
        weak = unheld = search.weak
        if derivatives:
            gain = guide.log_density - report.log_density
            guide_lost = jnp.log(guide.lost + FLUSHED) + series.so_far(gain) - gain
            guide_excess = guide_lost + log_factor - log_share
            # A derivative loses 1 / FLOOR times what the floored chain does.
            slope_excess = guide_excess - math.log(FLOOR)
            led = guided & jnp.all(guide.status == Status.OK)
            excess = jnp.where(led, jnp.maximum(excess, slope_excess), excess)
            unsettled |= led & jnp.any(slope_excess > 0)
            # Weak rates are looked for in the final windows, unless those hold every state.
            final = ~unsettled & jnp.all(ran & ~report.vanishes) & ~jnp.all(report.whole)
            look = functools.partial(_weak, *problem, report, depth)
            weak = lax.cond(final & ~guided, look, lambda: search.weak)
            unheld = weak & ~(led & jnp.all(guide_excess <= jnp.log(rows)))

        # 4. Below the cutoff, the error only has to be too small to lift the total above it.
        shortfall = cutoff - jnp.sum(log_density)
        below = shortfall > 0
        excess = jnp.where(below, log_lost + log_factor - shortfall + jnp.log(rows), excess)
        hopeful = ~below | jnp.where(jnp.any(doubted), search.passes == 0, jnp.any(excess > 0))

        # 5. The next depths grow faster with each pass, and fastest before a row that vanished.
        more = jnp.maximum(excess + _SPARE - 1, 0) + (excess > 0) * search.passes * depth / 2
        deeper = jnp.where(doubted, 3 * depth, jnp.maximum(depth + more, search.depth))
        needs_guide = jnp.any(weak) & ~guided & thorough
        deeper = jnp.minimum(deeper - needs_guide * math.log(FLOOR), _DEEPEST)
        again = unsettled & hopeful & jnp.all(ran) & jnp.any(deeper > depth)
        again = needs_guide | (again & (search.passes < _PASSES - 1))

        lacks_sweep = wants_sweep & hopeful & (not thorough)
        cause = jnp.where(lacks_sweep, Status.BOUND_NOT_MET, Status.UNDERFLOW)
        status = jnp.where(failed, cause, report.status)
        found = Diagnostics(
            impossible, bound, certified, status, report.steps, depth, plans, unheld
        )
        return _Search(search.passes + 1, deeper, weak, again, log_density, diagnostics=found)

    # The first depths allow for the amplification that such a series usually has.
    to_come = series.last - jnp.arange(count) + 1
    expected = jnp.where(short, _USUAL_SURPRISE * to_come, _USUAL_SWEEP)
    depth = jnp.minimum(_SPARE - log_share + expected + gap, _DEEPEST)
    no, zeros, weak = jnp.zeros(count, bool), jnp.zeros(count), jnp.zeros(thetas.shape, bool)
    # Only the shapes of these matter, since the first pass replaces them.
    unknown = Diagnostics(no, zeros, no, no_reports.status, no_reports.steps, zeros, no_plans, weak)
    start = _Search(jnp.int32(0), depth, weak, jnp.array(True), zeros, diagnostics=unknown)
    end = lax.while_loop(lambda search: search.again, run, start)
    return end.log_density, end.diagnostics


def _weak(
    hidden: HiddenChain, thetas: Array, intervals: Interval, report: IntervalReport, depth: Array
) -> Array:
    """For each interval and parameter, whether it controls something weak in the windows."""

    def one(x: Any) -> Array:
        theta, interval, own, depth = x

        def visit(chunk: Any, found: Array) -> Array:
            return found | hidden.weak(theta, interval, chunk.counts, own.log_density - depth)

        found = hidden.layout.sweep(own.hull, visit, jnp.zeros(len(theta), bool))
        if hidden.unknown_start is None:
            return found
        at_start = functools.partial(weak_in_start, hidden, theta, depth)
        return lax.cond(interval.first, lambda: found | at_start(), lambda: found)

    return lax.map(one, (thetas, intervals, report, depth))

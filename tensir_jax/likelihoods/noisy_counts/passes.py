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

from tensir_jax.likelihoods.noisy_counts import amplification, forward_backward
from tensir_jax.likelihoods.noisy_counts.forward_backward import IntervalReport
from tensir_jax.likelihoods.noisy_counts.hidden_chain import HiddenChain, Interval, Starts
from tensir_jax.likelihoods.noisy_counts.start_window import weak_in_start
from tensir_jax.methods.fsp.sliding_jit import Timetable
from tensir_jax.methods.fsp.weak_rates import FLOOR
from tensir_jax.status import Status

_DEEPEST = 660.0
"""The most nats below the total that windows can follow mass to, in float64."""
_FLUSHED = 1e-300
"""More than an interval can lose to numbers that float64 flushes to zero."""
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
    certified: Array
    status: Array
    steps: Array
    depth: Array
    plans: Timetable
    """The time steps that hold the derivatives. They are empty unless something is weak."""
    unheld: Array
    """For each parameter, whether the windows lose too much of its derivative."""


class _Search(NamedTuple):
    passes: Array
    depth: Array
    weak: Array
    """For each interval and parameter. Once one is set, the floored chain chooses the windows."""
    again: Array
    log_density: Array
    diagnostics: Diagnostics


class _Pass(NamedTuple):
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
    rows, fixed = series.last - series.first + 1, (hidden, lax.stop_gradient(thetas), intervals)
    # Errors add up along a series, so each interval has an equal share of the tolerance.
    log_share, short = jnp.log(rtol / rows), rows <= SHORT_SERIES
    blank = forward_backward.blank_report(hidden), Timetable.empty(len(hidden.layout.changes[0]))
    no_reports, no_plans = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)), blank)

    def one_pass(search: _Search, plans: Timetable, floored: Any) -> _Pass:
        def step(carry: Any, x: Any) -> Any:
            (before, log_error), (theta, interval, depth, plan, short) = carry, x
            # Once a first pass has failed, the rest of it only has to measure the surprises.
            failed = (search.passes == 0) & short & (log_error > jnp.log(rtol))
            depth = jnp.where(failed, _SHALLOW, depth)
            given = hidden, starts, before, theta, interval, depth, plan, floored
            after, log_density, report, seen = forward_backward.filter_step(*given)
            log_error = jnp.where(interval.first & ~failed, -jnp.inf, log_error)
            log_error = jnp.maximum(log_error, jnp.log(report.lost + _FLUSHED))
            log_error += jnp.where(report.surprise < jnp.inf, report.surprise, 0.0)
            return (after, log_error), _Pass(log_density, report, depth, seen.timetable)

        start = forward_backward.blank(hidden), jnp.float64(-jnp.inf)
        return lax.scan(step, start, (thetas, intervals, search.depth, plans, short))[1]

    def both_passes(search: _Search) -> tuple[_Pass, IntervalReport, Timetable]:
        """The floored chain, if anything is weak, and then the real one in its windows.

        They are two turns of one loop, so that the filter is compiled once.
        """

        def turn(real: Array, state: Any) -> Any:
            guide, plans = state[0].report, state[0].timetables
            plans = plans._replace(length=plans.length * jnp.all(guide.status == Status.OK))
            return one_pass(search, plans, real == 0), guide, plans

        first = _Pass(jnp.zeros(count), no_reports, search.depth, no_plans), no_reports, no_plans
        return lax.fori_loop(jnp.int32(1) - jnp.any(search.weak), jnp.int32(2), turn, first)

    def run(search: _Search) -> _Search:
        guided, guide, plans = jnp.any(search.weak), no_reports, no_plans
        if derivatives and thorough:
            (log_density, report, depth, _), guide, plans = both_passes(search)
        else:
            log_density, report, depth, _ = one_pass(search, no_plans, None)

        # A row is impossible if it stays so at the greatest depth, with nothing ever dropped.
        ran, inexact = report.status == Status.OK, (report.dropped > 0) | (depth < _DEEPEST)
        impossible = report.ruled_out | (report.vanishes & (series.so_far(1 * inexact) == 0))
        doubted = series.to_come(1 * (report.vanishes & ran & ~impossible)) > 0

        # The error of the value: by a proof if that is within the tolerance, else by the estimate.
        def error(log_factor: Array) -> Array:
            own = jnp.exp(jnp.minimum(log_lost + log_factor, 0.0))
            return jnp.maximum(series.so_far(own), own)

        log_lost = jnp.log(report.lost + _FLUSHED)
        proved = amplification.by_ceilings(jnp.where(impossible | ~ran, 0, report.surprise), series)
        dear = (jnp.max(proved) > _CHEAP_PROOF) & (guided | (jnp.max(error(proved)) > rtol))
        dear &= jnp.all(ran & ~doubted)
        swept, is_proof = proved, jnp.ones(count, bool)
        if thorough:
            given = *fixed, report, depth, guided if derivatives else None
            sweep = functools.partial(amplification.by_backward_sweep, *given)
            swept, is_proof = lax.cond(dear, sweep, lambda: (proved, is_proof))
        least = jnp.minimum(proved, swept)
        bound = error(jnp.where(is_proof & ~guided, least, proved))
        certified = ran & (bound <= rtol)
        bound = jnp.where(certified, bound, error(least))
        failed = ran & (bound > rtol)
        excess, unsettled = log_lost + least - log_share, jnp.any(failed)

        # That of the derivatives: the floored chain's losses, relative to the real likelihood.
        weak = unheld = search.weak
        if derivatives:
            gain = guide.log_density - report.log_density
            lost = jnp.log(guide.lost + _FLUSHED) + series.so_far(gain) - gain + least - log_share
            led, wanted = guided & jnp.all(guide.status == Status.OK), lost - math.log(FLOOR)
            excess = jnp.where(led, jnp.maximum(excess, wanted), excess)
            unsettled |= led & jnp.any(wanted > 0)
            usable = ~unsettled & jnp.all(ran & ~report.vanishes) & ~jnp.all(report.whole)
            look = functools.partial(_weak, *fixed, report, depth)
            weak = lax.cond(usable & ~guided, look, lambda: search.weak)
            unheld = weak & ~(led & jnp.all(lost <= jnp.log(rows)))

        # Below the cutoff, the error only has to be too small to lift the total above it.
        shortfall = cutoff - jnp.sum(log_density)
        below = shortfall > 0
        excess = jnp.where(below, log_lost + least - shortfall + jnp.log(rows), excess)
        hopeful = ~below | jnp.where(jnp.any(doubted), search.passes == 0, jnp.any(excess > 0))

        # The next depths. They grow faster with each pass, and fastest before a row that vanished.
        more = jnp.maximum(excess + _SPARE - 1, 0) + (excess > 0) * search.passes * depth / 2
        deeper = jnp.where(doubted, 3 * depth, jnp.maximum(depth + more, search.depth))
        discovered = jnp.any(weak) & ~guided & thorough
        deeper = jnp.minimum(deeper - discovered * math.log(FLOOR), _DEEPEST)
        again = unsettled & hopeful & jnp.all(ran) & jnp.any(deeper > depth)
        again = discovered | (again & (search.passes < _PASSES - 1))
        cause = jnp.where(dear & hopeful & (not thorough), Status.BOUND_NOT_MET, Status.UNDERFLOW)
        status = jnp.where(failed, cause, report.status)
        found = Diagnostics(
            impossible, bound, certified, status, report.steps, depth, plans, unheld
        )
        return _Search(search.passes + 1, deeper, weak, again, log_density, found)

    to_come = series.last - jnp.arange(count) + 1
    expected = jnp.where(short, _USUAL_SURPRISE * to_come, _USUAL_SWEEP)
    depth = jnp.minimum(_SPARE - log_share + expected + gap, _DEEPEST)
    no, zeros, weak = jnp.zeros(count, bool), jnp.zeros(count), jnp.zeros(thetas.shape, bool)
    nothing = Diagnostics(no, zeros, no, no_reports.status, no_reports.steps, zeros, no_plans, weak)
    start = _Search(jnp.int32(0), depth, weak, jnp.array(True), zeros, nothing)
    return lax.while_loop(lambda search: search.again, run, start)[-2:]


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

"""Run the forward filter with wider and wider windows, until its error is within the tolerance.

A leg that is asked for a *depth* d tries to lose less than exp(-d) of its mass. How deep it must go
depends on its exposure to the later rows (`exposure.py`), and that is known only after a pass.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from tensir_jax.likelihoods.noisy_counts.exposure import SeriesIndex, by_backward_sweep, by_ceilings
from tensir_jax.likelihoods.noisy_counts.forward_backward import (
    LegReport,
    Problem,
    blank,
    blank_report,
    one_leg,
)
from tensir_jax.methods.fsp.sliding_jit import Route
from tensir_jax.status import Status

_DEEPEST = 660.0
"""The most nats below the total that windows can follow mass to, in float64."""
_FLUSHED = 1e-300
"""More than a leg can lose to numbers that float64 flushes to zero."""
_USUAL_SURPRISE = 1.5
"""Nats by which a row's ceiling usually lies above its predictive density."""
_CHEAP_PROOF = 60.0
"""Up to this exposure by ceilings, deeper windows cost less than a backward sweep."""
SHORT_SERIES = int(_CHEAP_PROOF / _USUAL_SURPRISE)
_USUAL_EXPOSURE = 10.0
"""What a backward sweep usually finds, in a long series that the model explains."""
_SPARE = 4.0
"""Nats to go deeper than seems needed, since a pass that just fails has to be repeated."""
_SHALLOW = 11.0
"""The depth that is enough to measure a row's surprise."""
_PASSES = 8


class Verdict(NamedTuple):
    """For each leg."""

    impossible: Array
    error_bound: Array
    certified: Array
    status: Array
    steps: Array
    depth: Array
    plans: Route
    """The stretches that hold the derivatives. They are empty unless something is weak."""
    unheld: Array
    """For each parameter, whether the windows lose too much of its derivative."""


class _Search(NamedTuple):
    passes: Array
    depth: Array
    weak: Array
    """For each leg and parameter. Once one is set, the floored chain chooses the windows."""
    again: Array
    log_density: Array
    verdict: Verdict


def forward_filter(
    problem: Problem,
    thetas: Array,
    legs: Any,
    starts: Any,
    rtol: Array,
    floor: Array,
    fall: Array,
    *,
    derivatives: bool = False,
    thorough: bool = True,
) -> tuple[Array, Verdict]:
    """Each row's log density given the rows before it. Forward mode only.

    The tolerance is the problem's or `rtol`, whichever is larger. The search gives up early, with
    `UNDERFLOW`, if the total so far is below `floor`. `fall` is how far the total is expected to
    lie below its maximum: a good guess saves a pass. With `derivatives` the windows hold those too.

    A program that is not `thorough` compiles in half the time, and is enough for most short series.
    Where it lacks the backward sweep it gives `BOUND_NOT_MET`, and where it lacks the floored chain
    it marks the derivatives as unheld.
    """
    rtol = jnp.maximum(problem.rtol, lax.stop_gradient(rtol))
    series, count = SeriesIndex.of(legs.first), len(thetas)
    rows, rank = series.last - series.first + 1, len(problem.layout.changes[0])
    # Errors add up along a series, so each leg has an equal share of the tolerance.
    log_share, short = jnp.log(rtol / rows), rows <= SHORT_SERIES
    no_plans, no_reports = jax.tree.map(
        lambda x: jnp.broadcast_to(x, (count, *x.shape)),
        (Route.empty(rank), blank_report(problem)),
    )

    def one_pass(depth: Array, plans: Route, floored: Any, hasty: Array) -> Any:
        def step(carry: Any, x: Any) -> Any:
            (before, risk), (theta, leg, depth, plan, short) = carry, x
            # Once a first pass has failed, the rest of it only has to measure the surprises.
            failed = hasty & short & (risk > jnp.log(rtol))
            depth = jnp.where(failed, _SHALLOW, depth)
            after, log_density, report, seen = one_leg(
                problem, starts, before, theta, leg, depth, plan, floored
            )
            risk = jnp.where(leg.first & ~failed, -jnp.inf, risk)
            risk = jnp.maximum(risk, jnp.log(report.lost + _FLUSHED))
            risk += jnp.where(report.surprise < jnp.inf, report.surprise, 0.0)
            return (after, risk), (log_density, report, depth, seen.route)

        start = blank(problem), jnp.float64(-jnp.inf)
        return lax.scan(step, start, (thetas, legs, depth, plans, short))[1]

    def both_passes(search: _Search) -> Any:
        """The floored chain, if anything is weak, and then the real one in its windows."""

        def turn(real: Array, state: Any) -> Any:
            _, guide, _, routes = state[0]
            plans = routes._replace(length=routes.length * jnp.all(guide.status == Status.OK))
            return one_pass(search.depth, plans, real == 0, search.passes == 0), guide, plans

        first = (jnp.zeros(count), no_reports, search.depth, no_plans), no_reports, no_plans
        return lax.fori_loop(jnp.int32(1) - jnp.any(search.weak), jnp.int32(2), turn, first)

    def run(search: _Search) -> _Search:
        guided, guide, plans = jnp.any(search.weak), no_reports, no_plans
        if derivatives and thorough:
            found, guide, plans = both_passes(search)
        else:
            found = one_pass(search.depth, no_plans, None, search.passes == 0)
        log_density, report, depth, _ = found
        ran = report.status == Status.OK
        # A row is impossible if it stays so at the greatest depth, with nothing ever dropped.
        inexact = (report.dropped > 0) | (depth < _DEEPEST)
        impossible = report.hopeless | (report.dead & (series.so_far(inexact.astype(int)) == 0))
        doubted = series.to_come((report.dead & ran & ~impossible).astype(int)) > 0
        surprise = jnp.where(impossible | ~ran, 0.0, report.surprise)
        log_lost = jnp.log(report.lost + _FLUSHED)

        def error(exposure: Array) -> Array:
            own = jnp.exp(jnp.minimum(log_lost + exposure, 0.0))
            return jnp.maximum(series.so_far(own), own)

        proved = by_ceilings(surprise, series)
        dear = (jnp.max(proved) > _CHEAP_PROOF) & (guided | (jnp.max(error(proved)) > rtol))
        dear &= jnp.all(ran & ~doubted)
        swept, is_proof = proved, jnp.ones(count, bool)
        if thorough:
            later = lax.stop_gradient(thetas), legs, report, depth, guided if derivatives else None
            sweep = functools.partial(by_backward_sweep, problem, *later)
            swept, is_proof = lax.cond(dear, sweep, lambda: (proved, is_proof))
        least = jnp.minimum(proved, swept)
        proved = jnp.where(is_proof & ~guided, least, proved)
        certified = series.so_far((log_lost + proved > log_share).astype(int)) == 0
        certified |= error(proved) <= rtol
        bound = jnp.where(certified, error(proved), error(least))
        failed = ran & (bound > rtol)
        excess, unsettled = log_lost + least - log_share, jnp.any(failed)

        weak, unheld = search.weak, search.weak
        if derivatives:
            # The floored chain's losses, on the scale of the real chain's likelihood so far.
            gain = guide.log_density - report.log_density
            lost = jnp.log(guide.lost + _FLUSHED) + series.so_far(gain) - gain + least - log_share
            led = guided & jnp.all(guide.status == Status.OK)
            wanted = lost - math.log(problem.floor)
            excess = jnp.where(led, jnp.maximum(excess, wanted), excess)
            unsettled |= led & jnp.any(wanted > 0)
            usable = ~unsettled & jnp.all(ran & ~report.dead) & ~jnp.all(report.whole)
            weak = lax.cond(
                usable & ~guided,
                functools.partial(_weak, problem, lax.stop_gradient(thetas), legs, report, depth),
                lambda: search.weak,
            )
            unheld = weak & ~(led & jnp.all(lost <= jnp.log(rows)))

        more = jnp.maximum(excess + _SPARE - 1, 0) + (excess > 0) * search.passes * depth / 2
        deeper = jnp.where(doubted, 3 * depth, jnp.maximum(depth + more, search.depth))
        discovered = jnp.any(weak) & ~guided & thorough
        deeper = jnp.minimum(deeper - discovered * math.log(problem.floor), _DEEPEST)
        hopeful = (search.passes == 0) | (jnp.sum(log_density) >= floor)
        again = unsettled & hopeful & jnp.all(ran) & jnp.any(deeper > depth)
        again = discovered | (again & (search.passes < _PASSES - 1))
        cause = jnp.where(dear & hopeful & (not thorough), Status.BOUND_NOT_MET, Status.UNDERFLOW)
        status = jnp.where(failed, cause, report.status)
        certified &= status == Status.OK
        verdict = Verdict(impossible, bound, certified, status, report.steps, depth, plans, unheld)
        return _Search(search.passes + 1, deeper, weak, again, log_density, verdict)

    to_come = series.last - jnp.arange(count) + 1
    expected = jnp.where(short, _USUAL_SURPRISE * to_come, _USUAL_EXPOSURE)
    depth = jnp.minimum(_SPARE - log_share + expected + lax.stop_gradient(fall), _DEEPEST)
    no, zeros, weak = jnp.zeros(count, bool), jnp.zeros(count), jnp.zeros(thetas.shape, bool)
    verdict = Verdict(no, zeros, no, no_reports.status, no_reports.steps, zeros, no_plans, weak)
    start = _Search(jnp.int32(0), depth, weak, jnp.array(True), zeros, verdict)
    return lax.while_loop(lambda search: search.again, run, start)[-2:]


def _weak(problem: Problem, thetas: Array, legs: Any, report: LegReport, depth: Array) -> Array:
    """For each leg and parameter, whether it controls something weak in the leg's windows."""

    def one(x: Any) -> Array:
        theta, leg, own, depth = x

        def visit(chunk: Any, found: Array) -> Array:
            negligible = own.log_density - depth
            return found | problem.weak(theta, leg, chunk.counts, negligible)

        return problem.layout.sweep(own.hull, visit, jnp.zeros(len(theta), bool))

    return lax.map(one, (thetas, legs, report, depth))

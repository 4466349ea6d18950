"""The forward filter of a partly observed chain, its smoother and its adjoint.

A leg runs from one row to the next. The first axes of a window may count firings since the last
row; an observation sums them out.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from tensir_jax.solvers.following import Chain, Mass, Route, follow, follow_back
from tensir_jax.solvers.windows import Chunk, Layout
from tensir_jax.status import Status

_DEEPEST = 660.0
"""The most nats below the total that windows can follow mass to, in float64."""
_USUAL_SURPRISE = 1.5
"""Nats by which the best state usually explains a row better than the filter does."""
_SHALLOW = 11.0
_PASSES = 8


class Sight(NamedTuple):
    """One row's observation."""

    density: Callable[[Sequence[Array]], tuple[Array, Array, Array]]
    """Counts -> (log part, factor, valid). The density is exp(log part) * factor."""
    hopeless: Array
    """Whether no state at all could give it."""


class Problem(Protocol):
    """A model, as the filter sees it. A leg is a pytree with the fields `t` and `first`."""

    @property
    def layout(self) -> Layout: ...
    @property
    def counters(self) -> int: ...
    @property
    def rtol(self) -> float: ...
    @property
    def max_steps(self) -> int: ...
    def chain(self, theta: Array, leg: Any) -> Chain: ...
    def sight(self, theta: Array, leg: Any) -> Sight: ...
    def start(self, starts: Any, leg: Any) -> Mass: ...


class Filtered(NamedTuple):
    """What passes from one leg to the next."""

    mass: Mass
    caution: Array
    status: Array


class LegReport(NamedTuple):
    lost: Array
    tail: Array
    surprise: Array
    """log(best density in the window / predictive density). Infinite if the latter is zero."""
    hopeless: Array
    steps: Array
    status: Array


class Verdict(NamedTuple):
    """For each leg."""

    impossible: Array
    error_bound: Array
    status: Array
    steps: Array
    depth: Array
    """The legs tried to lose less than exp(-depth)."""


def _weigh(layout: Layout, sight: Sight, mass: Mass) -> tuple[Array, Array, Array, Array]:
    """The predictive density as (total, log unit), the mass, and whether all was valid."""

    def visit(chunk: Chunk, state: tuple[Array, ...]) -> tuple[Array, ...]:
        total, peak, held, valid = state
        q, (log, factor, usable) = layout.read(mass.q, chunk.at), sight.density(chunk.counts)
        best = jnp.max(jnp.where(usable & (factor > 0), lax.stop_gradient(log), -1e300))
        best = jnp.maximum(peak, best)
        total = total * jnp.exp(peak - best) + jnp.sum(q * _ratio(log, factor, usable, best))
        return total, best, held + jnp.sum(q), valid & jnp.all(usable | (q <= 0))

    zero = jnp.float64(0)
    return layout.sweep(mass.window, visit, (zero, zero - 1e300, zero, jnp.array(True)))


def _ratio(log: Array, factor: Array, usable: Array, unit: Array) -> Array:
    """The density over exp(unit). The exponent is held back where the factor is zero."""
    ceiling = jnp.where(factor > 0, 700.0, 300.0)
    return jnp.where(usable, jnp.exp(jnp.minimum(log - unit, ceiling)) * factor, 0.0)


def _forgotten(problem: Problem, counts: Sequence[Array]) -> list[Array]:
    return [0 * n if axis < problem.counters else n for axis, n in enumerate(counts)]


class _Seen(NamedTuple):
    """What the transposed pass needs of a leg."""

    route: Route
    window: Array
    log_density: Array
    dead: Array


def _update(sight: Sight, seen: _Seen, counts: Sequence[Array]) -> Array:
    """Bayes' factor on some cells. A row that cannot happen is passed over."""
    return jnp.where(
        seen.dead, jnp.exp(-seen.log_density), _ratio(*sight.density(counts), seen.log_density)
    )


def _leg(
    problem: Problem, starts: Any, before: Filtered, theta: Array, leg: Any, depth: Array
) -> tuple[Filtered, Array, LegReport, _Seen]:
    layout, sight = problem.layout, problem.sight(theta, leg)
    mass = lax.cond(leg.first, lambda: problem.start(starts, leg), lambda: before.mass)
    failed = jnp.where(leg.first, Status.OK, before.status)
    t = jnp.where(failed == Status.OK, leg.t, 0.0)
    limit = jnp.int64(problem.max_steps)
    moved = follow(layout, problem.chain(theta, leg), mass, before.caution, t, depth, limit)
    q, window = moved.mass
    total, peak, held, valid = _weigh(layout, sight, moved.mass)
    dead = ~(total > 0)
    log_density = jnp.log(jnp.where(dead, jnp.maximum(held, 1e-300), total)) + jnp.where(
        dead, 0.0, peak
    )
    seen = _Seen(moved.route, window, log_density, dead)
    smaller = window.at[:, : problem.counters].set(0.0)

    def condition(chunk: Chunk, posterior: Array) -> Array:
        values = layout.read(q, chunk.at) * _update(sight, seen, chunk.counts)
        if not problem.counters:
            return layout.write(posterior, chunk.at, values)
        return posterior.at[layout.position(smaller, _forgotten(problem, chunk.counts))].add(values)

    status = jnp.select(
        [failed != Status.OK, moved.status != Status.OK, ~valid],
        [failed, moved.status, Status.INVALID_INPUT],
        Status.OK,
    ).astype(jnp.int32)
    after = Filtered(
        Mass(layout.sweep(window, condition, layout.empty()), smaller), moved.caution, status
    )
    surprise = lax.stop_gradient(jnp.where(dead, jnp.inf, peak - log_density))
    report = LegReport(moved.lost, moved.tail, surprise, sight.hopeless, moved.steps, status)
    return after, jnp.where(dead, 0.0, log_density), report, seen


def _blank(problem: Problem) -> Filtered:
    window = jnp.zeros((2, len(problem.layout.changes[0])))
    return Filtered(Mass(problem.layout.empty(), window), window + 1, jnp.int32(Status.OK))


def _exposure(surprise: Array) -> Array:
    """By how many nats later rows may favour the mass that a leg dropped.

    Its own row can do so by its surprise at most. Later rows count with what they have above
    the usual, summed for as long as that grows.
    """

    def back(future: Array, own: Array) -> tuple[Array, Array]:
        return jnp.clip(future + own - _USUAL_SURPRISE, 0.0, 300.0), own + future

    return lax.scan(back, jnp.float64(0), surprise, reverse=True)[1]


def forward_filter(
    problem: Problem, thetas: Array, legs: Any, starts: Any, rtol: Array, floor: Array, fall: Array
) -> tuple[Array, Verdict]:
    """Each row's log density given the rows before it. Forward mode only.

    How much a window may lose depends on how surprising later rows are. So the filter runs again,
    with wider windows, until the loss that it measures is below the problem's tolerance or `rtol`.
    It gives up sooner, with `UNDERFLOW`, if the total so far is below `floor`. `fall` is how far
    the total is expected to lie below its maximum. A good guess saves a pass.
    """
    log_rtol = jnp.log(jnp.maximum(problem.rtol, lax.stop_gradient(rtol)))

    def run(state: tuple[Array, Array, Array, Verdict]) -> tuple[Array, Array, Array, Verdict]:
        passes, depth = state[0], state[1]

        def step(carry: tuple[Filtered, Array], x: Any) -> tuple[Any, Any]:
            before, risk = carry
            # Once the first pass has failed, the rest of it only has to measure the surprises.
            used = jnp.where((passes == 0) & (risk > log_rtol), _SHALLOW, x[2])
            after, log_density, report, _ = _leg(problem, starts, before, x[0], x[1], used)
            own = jnp.log(report.lost + report.tail + 1e-300) + _USUAL_SURPRISE
            grown = jnp.maximum(risk, own) + report.surprise - _USUAL_SURPRISE
            risk = jnp.where((risk > log_rtol) | (report.surprise == jnp.inf), risk, grown)
            return (after, risk), (log_density, report, used)

        start = _blank(problem), jnp.float64(-jnp.inf)
        _, (log_density, report, depth) = lax.scan(step, start, (thetas, legs, depth))
        dead = report.surprise == jnp.inf
        # A row is impossible if it stays so at the greatest depth, with nothing ever dropped.
        impossible = report.hopeless | (dead & (jnp.cumsum(report.lost + (depth < _DEEPEST)) == 0))
        surprise = jnp.where(impossible | (report.status != Status.OK), 0.0, report.surprise)
        excess = jnp.log(report.lost + report.tail + 1e-300) + _exposure(surprise) - log_rtol
        doubted = jnp.cumsum((dead & (surprise > 0))[::-1])[::-1] > 0
        deeper = jnp.where(excess > 0, depth + excess + 3 + passes * depth / 2, depth)
        deeper = jnp.minimum(jnp.where(doubted, 3 * depth, deeper), _DEEPEST)
        status = jnp.where(
            (report.status == Status.OK) & (excess > 0), Status.UNDERFLOW, report.status
        )
        verdict = Verdict(impossible, jnp.exp(excess + log_rtol), status, report.steps, depth)
        return passes + 1, deeper, log_density, verdict

    def unsettled(state: tuple[Array, Array, Array, Verdict]) -> Array:
        passes, depth, log_density, verdict = state
        hopeful = (passes == 0) | (jnp.sum(log_density) >= floor)
        curable = jnp.all((verdict.status == Status.OK) | (verdict.status == Status.UNDERFLOW))
        return curable & hopeful & jnp.any(depth > verdict.depth) & (passes < _PASSES)

    zeros = jnp.zeros(len(thetas))
    blank = Verdict(zeros > 0, zeros, zeros.astype(jnp.int32), zeros.astype(jnp.int64), zeros)
    depth = jnp.minimum(6 - log_rtol + lax.stop_gradient(fall), _DEEPEST)
    start = jnp.int32(0), zeros + depth, zeros, blank
    return lax.while_loop(unsettled, run, start)[2:]


def smooth(
    problem: Problem, thetas: Array, legs: Any, starts: Any, depth: Array, cotangent: Array | None
) -> Any:
    """One pass forward and one back, whose cost does not grow with the number of parameters.

    With a cotangent of the log densities it gives that of `thetas`. Without one it gives the
    filtered and the smoothed law after each leg.
    """
    layout = problem.layout

    def forward(before: Filtered, x: Any) -> tuple[Filtered, Filtered]:
        return _leg(problem, starts, before, *x)[0], before

    def backward(later: Mass, x: Any) -> tuple[Mass, Any]:
        """`later` is the cotangent of the leg's posterior."""
        before, weight, theta, leg, depth = x

        def outcome(theta: Array) -> tuple[Array, Any]:
            after, log_density, _, seen = _leg(problem, starts, before, theta, leg, depth)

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
        sight, shift = problem.sight(theta, leg), jnp.where(seen.dead, 0.0, weight) - overlap

        def unweigh(chunk: Chunk, buffer: Array) -> Array:
            pulled = layout.gather(*later, _forgotten(problem, chunk.counts)) + shift
            return layout.write(buffer, chunk.at, pulled * _update(sight, seen, chunk.counts))

        def reweigh(chunk: Chunk, buffer: Array) -> Array:
            pulled = layout.gather(*later, chunk.counts) + shift
            return layout.write(buffer, chunk.at, pulled * layout.read(posterior.q, chunk.at))

        if cotangent is None:
            result = (
                posterior,
                Mass(layout.sweep(posterior.window, reweigh, layout.empty()), posterior.window),
            )
        pulled = Mass(layout.sweep(seen.window, unweigh, layout.empty()), seen.window)
        route = seen.route._replace(length=jnp.where(leg.first, 0, seen.route.length))
        pulled = follow_back(layout, problem.chain(theta, leg), pulled, route, depth)
        return pulled._replace(q=jnp.where(leg.first, 0.0, pulled.q)), result

    _, befores = lax.scan(forward, _blank(problem), (thetas, legs, depth))
    weights = jnp.ones(len(thetas)) if cotangent is None else cotangent
    legs_back = befores, weights, thetas, legs, depth
    return lax.scan(backward, _blank(problem).mass, legs_back, reverse=True)[1]

"""The forward filter of a partly observed chain, its smoother and its adjoint.

A leg runs from one row to the next. The first axes of a window may count firings since the last
row; an observation sums them out.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from tensir_jax.methods.fsp.flat_buffer import Chunk, Layout
from tensir_jax.methods.fsp.sliding_jit import Chain, Mass, Route, follow, follow_back
from tensir_jax.status import Status


class Sight(NamedTuple):
    """One row's observation."""

    density: Callable[[Sequence[Array]], tuple[Array, Array, Array]]
    """Counts -> (log part, factor, valid). The density is exp(log part) * factor."""
    hopeless: Array
    """Whether no state at all could give it."""
    ceiling: Array
    """No state gives it a higher log density. This is infinite if no such value is known."""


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
    @property
    def floor(self) -> float:
        """The share of a derivative that the floored chain carries as mass."""
        ...

    def chain(self, theta: Array, leg: Any, floored: Array | None = None) -> Chain: ...
    def sight(self, theta: Array, leg: Any, floored: Array | None = None) -> Sight: ...
    def start(self, starts: Any, leg: Any) -> Mass: ...
    def weak(self, theta: Array, leg: Any, axes: Sequence[Array], negligible: Array) -> Array:
        """For each parameter, whether the floored chain differs in it on some of these cells."""
        ...


class Filtered(NamedTuple):
    """What passes from one leg to the next."""

    mass: Mass
    caution: Array
    status: Array


class LegReport(NamedTuple):
    """What a leg measured. None of it has a derivative."""

    dropped: Array
    """The mass that the windows cost."""
    tail: Array
    """A bound on what the Poisson tails cost."""
    log_density: Array
    surprise: Array
    """log(ceiling / predictive density). Infinite if the latter is zero."""
    dead: Array
    """Whether the predictive density is zero."""
    hopeless: Array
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


def blank_report(problem: Problem) -> LegReport:
    zero, no, window = jnp.float64(0), jnp.array(False), blank(problem).mass.window
    return LegReport(
        zero, zero, zero, zero, no, no, window, window, no, zero, jnp.int64(0), jnp.int32(Status.OK)
    )


def _weigh(layout: Layout, sight: Sight, mass: Mass) -> tuple[Array, Array, Array, Array]:
    """The predictive density as (total, log unit), the mass, and whether all was valid."""

    def visit(chunk: Chunk, state: tuple[Array, ...]) -> tuple[Array, ...]:
        total, peak, held, valid = state
        q, (log, factor, usable) = layout.read(mass.q, chunk.at), sight.density(chunk.counts)
        best = jnp.max(jnp.where(usable & (factor > 0), lax.stop_gradient(log), -1e300))
        best = jnp.maximum(peak, best)
        total = total * jnp.exp(peak - best) + jnp.sum(q * density_ratio(log, factor, usable, best))
        return total, best, held + jnp.sum(q), valid & jnp.all(usable | (q <= 0))

    zero = jnp.float64(0)
    return layout.sweep(mass.window, visit, (zero, zero - 1e300, zero, jnp.array(True)))


def density_ratio(log: Array, factor: Array, usable: Array, unit: Array) -> Array:
    """The density over exp(unit). The exponent is held back where the factor is zero."""
    ceiling = jnp.where(factor > 0, 700.0, 300.0)
    return jnp.where(usable, jnp.exp(jnp.minimum(log - unit, ceiling)) * factor, 0.0)


def forgotten(problem: Problem, counts: Sequence[Array]) -> list[Array]:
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
        seen.dead,
        jnp.exp(-seen.log_density),
        density_ratio(*sight.density(counts), seen.log_density),
    )


def one_leg(
    problem: Problem,
    starts: Any,
    before: Filtered,
    theta: Array,
    leg: Any,
    depth: Array,
    plan: Route,
    floored: Array | None = None,
) -> tuple[Filtered, Array, LegReport, _Seen]:
    """Predict to the next row and condition on it. It tries to lose less than exp(-depth)."""
    layout, sight = problem.layout, problem.sight(theta, leg, floored)
    mass = lax.cond(leg.first, lambda: problem.start(starts, leg), lambda: before.mass)
    failed = jnp.where(leg.first, Status.OK, before.status)
    t = jnp.where(failed == Status.OK, leg.t, 0.0)
    chain, limit = problem.chain(theta, leg, floored), jnp.int64(problem.max_steps)
    moved = follow(layout, chain, mass, before.caution, t, depth, limit, plan)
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
        return posterior.at[layout.position(smaller, forgotten(problem, chunk.counts))].add(values)

    status = jnp.select(
        [failed != Status.OK, moved.status != Status.OK, ~valid],
        [failed, moved.status, Status.INVALID_INPUT],
        Status.OK,
    ).astype(jnp.int32)
    after = Filtered(
        Mass(layout.sweep(window, condition, layout.empty()), smaller), moved.caution, status
    )
    log_density = jnp.where(dead, 0.0, log_density)
    report = LegReport(
        moved.lost,
        moved.tail,
        log_density,
        jnp.where(dead, jnp.inf, sight.ceiling - log_density),
        dead,
        sight.hopeless,
        window,
        moved.route.hull(window),
        moved.whole,
        moved.work,
        moved.steps,
        status,
    )
    return after, log_density, lax.stop_gradient(report), seen


def blank(problem: Problem) -> Filtered:
    window = jnp.zeros((2, len(problem.layout.changes[0])))
    return Filtered(Mass(problem.layout.empty(), window), window + 1, jnp.int32(Status.OK))


def smooth(
    problem: Problem,
    thetas: Array,
    legs: Any,
    starts: Any,
    depth: Array,
    plans: Route,
    cotangent: Array | None,
) -> Any:
    """One pass forward and one back, whose cost does not grow with the number of parameters.

    With a cotangent of the log densities it gives that of `thetas`. Without one it gives the
    filtered and the smoothed law after each leg.
    """
    layout = problem.layout

    def forward(before: Filtered, x: Any) -> tuple[Filtered, Filtered]:
        return one_leg(problem, starts, before, *x)[0], before

    def backward(later: Mass, x: Any) -> tuple[Mass, Any]:
        """`later` is the cotangent of the leg's posterior."""
        before, weight, theta, leg, depth, plan = x

        def outcome(theta: Array) -> tuple[Array, Any]:
            after, log_density, _, seen = one_leg(problem, starts, before, theta, leg, depth, plan)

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
            pulled = layout.gather(*later, forgotten(problem, chunk.counts)) + shift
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

    _, befores = lax.scan(forward, blank(problem), (thetas, legs, depth, plans))
    weights = jnp.ones(len(thetas)) if cotangent is None else cotangent
    legs_back = befores, weights, thetas, legs, depth, plans
    return lax.scan(backward, blank(problem).mass, legs_back, reverse=True)[1]

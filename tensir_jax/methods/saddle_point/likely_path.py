"""The most likely path of a jump process given its observations, and the spread around it.

Reaction j has the change ν_j and the propensity a_j(x). With H(x, λ) = Σ a_j(x) (exp(λ·ν_j) − 1),
the path solves Hamilton's equations x′ = H_λ and λ′ = −H_x. The *tilt* λ is the slope of log u, and
at each row it jumps by the slope of the log density. Along the path, reaction j fires
exp(λ·ν_j) times as often as it would without the data.

The equations are collocated with cubics between *knots* (Hermite–Simpson), and solved by Newton's
method for all times at once. Each step, and each passage from row to row, is linearised as

    δx₁ = T δx₀ + N δλ₁ + a,    δλ₀ = Q δx₀ + Tᵀ δλ₁ + b.

A backward Riccati sweep gives δλ = P δx + p, where P is the curvature of log u. A forward sweep
gives δx, and the covariance of the counts given all rows. That form is stable for sharp data too.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.saddle_point.process import Process, Series, Start
from tensir_jax.methods.saddle_point.small import (
    applied,
    by_differences,
    identity_like,
    inverse,
    times,
    transposed,
)

_ROUNDS = 80
"""Of Newton's method, after which the search has failed."""
_SETTLED = 0.05
"""A step of so few standard deviations ends the search. The nodes absorb what is left."""
_NEAR = 0.3
"""Only after a relative step below this is H_xx used. Further off it may point uphill."""
_MOST_TILT = 1.0
"""One round changes a log rate by at most this."""
_MOST_FACTOR = 4.0
"""It multiplies or divides a count by at most this."""
_LEAST_SHARE = 0.3
"""It takes at least this share of the whole step. Single knots are held back further."""
_OVERFLOW = 30.0
"""A cap on λ·ν, which a wild step could otherwise take past the range of floats."""
_LEAST_COUNT = 0.1
"""Added to the counts in a density, whose logarithm has no slope at zero."""


class Path(NamedTuple):
    """Axes: row, knot, and then the axes of the process. A row has a knot at both of its ends."""

    x: Array
    tilt: Array
    curvature: Array
    variance: Array
    cost: Array
    """For each row, its share of minus the log-likelihood of the path."""
    settled: Array


class _Link(NamedTuple):
    """δx₁ = T δx₀ + N δλ₁ + a, and δλ₀ = Q δx₀ + Tᵀ δλ₁ + b."""

    T: Array
    N: Array
    Q: Array
    a: Array
    b: Array


def firing(process: Process, x: Array, tilt: Array, theta: Array, row: Any) -> tuple[Array, Array]:
    """At one point, each reaction's propensity and the factor that the tilt gives it."""
    rates = jnp.stack(jnp.broadcast_arrays(*process.seeded_rates(list(x), theta, row)))
    exponent = jnp.clip(applied(jnp.asarray(process.changes, float), tilt), -_OVERFLOW, _OVERFLOW)
    return jnp.where(rates >= 0, rates, 0.0), jnp.exp(exponent)


def flow(process: Process, x: Array, tilt: Array, theta: Array, row: Any) -> tuple[Array, Array]:
    """Hamilton's x′ and λ′ at one point."""
    rates, pull, factors = jax.vjp(lambda x: firing(process, x, tilt, theta, row), x, has_aux=True)
    return applied(jnp.asarray(process.changes.T, float), rates * factors), -pull(factors - 1)[0]


def linearised(
    process: Process, x: Array, tilt: Array, theta: Array, row: Any
) -> tuple[tuple[Array, Array], Array, Array, Array]:
    """The flow, with H_λx, H_λλ and H_xx."""
    both, push = jax.linearize(lambda x: flow(process, x, tilt, theta, row), x)
    drift, bend = jax.vmap(push, out_axes=1)(jnp.eye(len(x)))
    rates, factors = firing(process, x, tilt, theta, row)
    changes = jnp.asarray(process.changes, float)
    return both, drift, times(changes.T * (rates * factors)[None], changes), -bend


def _step_links(
    process: Process, x: Array, tilt: Array, theta: Array, row: Any, h: Array, near: Array
) -> _Link:
    """The links between the knots of one row, which are `h` apart."""
    lags = h * np.arange(len(x))[::-1]
    dx, dtilt = process.over_knots(lambda *z: flow(process, *z), x, tilt, theta, row, lags)

    def middle(z: Array, dz: Array) -> Array:
        """Halfway along Hermite's cubic."""
        return (z[:-1] + z[1:]) / 2 + h / 8 * (dz[:-1] - dz[1:])

    def defect(z: Array, dz: Array, between: Array) -> Array:
        """By how much a step misses Simpson's rule."""
        return z[1:] - z[:-1] - h / 6 * (dz[:-1] + 4 * between + dz[1:])

    # Far from the solution the cubic can swing wildly, so it is kept near its ends.
    low, high = jnp.minimum(x[:-1], x[1:]), jnp.maximum(x[:-1], x[1:])
    mid_x = jnp.clip(middle(x, dx), low / 2, 2 * high + 1)
    mean_tilt = (tilt[:-1] + tilt[1:]) / 2
    mid_tilt = jnp.clip(middle(tilt, dtilt), mean_tilt - _MOST_TILT, mean_tilt + _MOST_TILT)
    middles = mid_x, mid_tilt, theta, row, lags[1:] + h / 2
    between, B, N, Q = process.over_knots(lambda *z: linearised(process, *z), *middles)
    B, N, Q = h * B, h * N, jnp.where(near, h * Q, 0.0)
    # T = exp(B) by Padé's form (1 − B/2 + B²/12)⁻¹ (1 + B/2 + B²/12). W, the inverse, is about
    # exp(B/2): it carries the noise and the defects from the middle of the step to its ends.
    even = identity_like(B) + times(B, B) / 12
    W = inverse(even - B / 2)
    WN, WQ = times(W, N), times(transposed(W), Q)
    a = -applied(W, defect(x, dx, between[0]))
    b = applied(transposed(W), defect(tilt, dtilt, between[1]))
    return _Link(
        T=times(W, even + B / 2),
        N=times(WN, transposed(W)),
        Q=times(WQ, W),
        a=a + applied(WN, b) / 2,
        b=b + applied(WQ, a) / 2,
    )


def _observed(process: Process, x: Array, theta: Array, row: Any) -> tuple[Array, Array, Array]:
    """A row's log density near x, with its slope and the concave part of its curvature."""
    x = x + _LEAST_COUNT
    step = 0.1 * x / jnp.sqrt(x + 1)
    log, slope, bend = by_differences(lambda x: process.guide(list(x), theta, row), x, step)
    concave = jnp.sum(jnp.diagonal(bend, axis1=1, axis2=2) * step[None] ** 2, axis=1) < 0
    return log.sum(), slope.sum(axis=0), jnp.where(concave[:, None, None], bend, 0.0).sum(axis=0)


def _links(
    process: Process, series: Series, x: Array, tilt: Array, weight: Array, near: Array
) -> tuple[_Link, Array]:
    """All links in order of time, and the log density of each row. That counts `weight` times."""
    rows, knots, size = x.shape
    used = jnp.arange(rows) < series.count
    h = jnp.where(used, series.durations, 0.0) / (knots - 1)
    own = series.thetas, series.rows
    steps = jax.vmap(functools.partial(_step_links, process, near=near))(x, tilt, *own, h)
    log, slope, bend = jax.vmap(lambda *each: _observed(process, *each))(x[:, -1], *own)
    keep: Any = (np.arange(size) >= process.counters).astype(float)[None]
    next_x = jnp.concatenate([x[1:, 0], keep * x[-1:, -1]])
    next_tilt = jnp.concatenate([tilt[1:, 0], jnp.zeros((1, size))])
    # At a row the counters restart, and the tilt jumps by the slope of the log density.
    passage = _Link(
        T=jnp.broadcast_to(np.diag(keep[0]), bend.shape),
        N=jnp.zeros_like(bend),
        Q=jnp.where(used[:, None, None], weight * bend, 0.0),
        a=keep * x[:, -1] - next_x,
        b=keep * next_tilt + jnp.where(used[:, None], weight * slope, 0.0) - tilt[:, -1],
    )
    links = (jnp.concatenate([s, p[:, None]], axis=1) for s, p in zip(steps, passage, strict=True))
    return _Link(*(z.reshape(-1, *z.shape[2:]) for z in links)), jnp.where(used, log, 0.0)


def _newton_step(links: _Link, first: _Link) -> tuple[Array, Array, Array, Array]:
    """δx, δλ, P and the variances at each knot. `first` links nothing to the first knot."""

    def backward(later: tuple[Array, Array], link: _Link) -> Any:
        # With δλ₁ = P δx₁ + p, the link becomes δx₁ = A δx₀ + c.
        P, p = later
        M = inverse(identity_like(P) - times(link.N, P))
        A, c = times(M, link.T), applied(M, applied(link.N, p) + link.a)
        earlier = (
            link.Q + times(link.T.T, times(P, A)),
            link.b + applied(link.T.T, applied(P, c) + p),
        )
        return earlier, (A, c, times(M, link.N), P, p)

    def forward(earlier: tuple[Array, Array], link: tuple[Array, Array, Array]) -> Any:
        (dx, C), (A, c, noise) = earlier, link
        dx, C = applied(A, dx) + c, times(times(A, C), A.T) + noise
        return (dx, C), (dx, jnp.diagonal(C))

    links = jax.tree.map(lambda head, rest: jnp.concatenate([head[None], rest]), first, links)
    zeros = jnp.zeros_like(first.T), jnp.zeros_like(first.a)
    A, c, noise, P, p = (z[:-1] for z in lax.scan(backward, zeros, links, reverse=True)[1])
    dx, variance = lax.scan(forward, (zeros[1], zeros[0]), (A, c, noise))[1]
    return dx, applied(P, dx) + p, (P + transposed(P)) / 2, variance


def _improved(
    process: Process, series: Series, start: Start, path: Path, weight: Array, near: Array
) -> tuple[Path, Array]:
    """One round of Newton's method, and whether it was near the solution."""
    x, tilt = path.x, path.tilt
    links, log_density = _links(process, series, x, tilt, weight, near)
    mean, covariance, log_start = start.normal(x[0, 0])
    # The first state is off the start's mean by its covariance times the tilt.
    nothing, gap = jnp.zeros_like(covariance), mean + applied(covariance, tilt[0, 0]) - x[0, 0]
    first = _Link(T=nothing, N=covariance, Q=nothing, a=gap, b=jnp.zeros_like(gap))
    found = _newton_step(links, first)
    dx, dtilt, curvature, variance = (z.reshape(*x.shape[:2], *z.shape[1:]) for z in found)

    # Shorten the whole step, and then each knot's own, so that no one place holds up the rest.
    dlog = jnp.max(jnp.abs(applied(jnp.asarray(process.changes, float)[None, None], dtilt)), -1)
    size = jnp.maximum(jnp.max(dlog) / _MOST_TILT, jnp.max(jnp.abs(dx) / (x + 1)) / _MOST_FACTOR)
    share = jnp.clip(1 / size, _LEAST_SHARE, 1.0)
    new_x = jnp.clip(x + share * dx, x / _MOST_FACTOR, _MOST_FACTOR * (x + 1))
    if any(process.states):
        top = np.where(process.states, np.array(process.states) - 1.0, np.inf)[None, None]
        # A count nears its highest state no faster than it may near zero.
        highest = top * (1 - 1 / _MOST_FACTOR) + jnp.minimum(x, top) / _MOST_FACTOR
        new_x = jnp.minimum(new_x, highest)
    new_x = new_x.at[:, 0, : process.counters].set(0.0)
    new_tilt = tilt + dtilt * jnp.minimum(share, _MOST_TILT / dlog)[..., None]

    sd = jnp.sqrt(jnp.abs(variance) + 1)
    moved = jnp.maximum(jnp.max(jnp.abs(new_x - x) / sd), jnp.max(jnp.abs(dtilt) * sd))
    # A negative variance means a pass between two paths, and not a path.
    settled = (moved < _SETTLED * share) & (weight == 1) & jnp.all(variance > -1e-6 * (1 + x))
    cost = -log_density.at[0].add(log_start)
    now_near = jnp.maximum(jnp.max(dlog), jnp.max(jnp.abs(new_x - x) / (x + 1))) < _NEAR
    return Path(
        x=new_x,
        tilt=new_tilt,
        curvature=curvature,
        variance=variance,
        cost=cost,
        settled=settled & near,
    ), now_near


def likely_paths(
    process: Process, series: Series, start: Start, x: Array, tilt: Array, weights: Array
) -> Path:
    """A locally most likely path from each guess along the first axis.

    For a guess with a weight above 1, the data first count that many times. It halves each round.
    """

    def improve(state: tuple[Array, Path, Array]) -> tuple[Array, Path, Array]:
        rounds, paths, near = state
        now = jnp.maximum(weights * 0.5**rounds, 1.0)
        new, near = jax.vmap(lambda *z: _improved(process, series, start, *z))(paths, now, near)
        return rounds + 1, new, near

    def unfinished(state: tuple[Array, Path, Array]) -> Array:
        rounds, paths, _ = state
        lost = ~jnp.all(jnp.isfinite(paths.x), axis=(1, 2, 3))
        return (rounds < _ROUNDS) & ~jnp.all(paths.settled | lost)

    no = jnp.zeros(len(x), bool)
    first = Path(
        x=x,
        tilt=tilt,
        curvature=jnp.zeros((*x.shape, x.shape[-1])),
        variance=x,
        cost=jnp.zeros(x.shape[:2]),
        settled=no,
    )
    paths = lax.while_loop(unfinished, improve, (jnp.int32(0), first, no))[1]
    effort = jax.vmap(lambda *z: _effort(process, series, *z))(paths.x, paths.tilt)
    return paths._replace(cost=paths.cost + effort)


def _effort(process: Process, series: Series, x: Array, tilt: Array) -> Array:
    """For each row, ∫ (λ·x′ − H) dt: minus the log probability that the chain takes the path."""

    def hamiltonian(x: Array, tilt: Array, theta: Array, row: Any) -> Array:
        rates = jnp.stack(jnp.broadcast_arrays(*process.rates(list(x), theta, row)))
        return jnp.sum(rates * (firing(process, x, tilt, theta, row)[1] - 1))

    own = series.thetas, series.rows, series.lags(x.shape[1])
    H = jax.vmap(lambda *z: process.over_knots(hamiltonian, *z))(x, tilt, *own)
    work = jnp.sum((tilt[:, 1:] + tilt[:, :-1]) * jnp.diff(x, axis=1), axis=(1, 2)) / 2
    cost = work - series.durations * jnp.mean(H[:, 1:] + H[:, :-1], axis=1) / 2
    return jnp.where(jnp.arange(len(x)) < series.count, cost, 0.0)

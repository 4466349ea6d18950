"""One step of Newton's method for the most likely path, for all times at once.

Hamilton's equations are collocated with cubics between *knots* (Hermite–Simpson). Each step in
time, and each passage from row to row, is then linearised as a *link*:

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

from tensir_jax.methods.saddle_point.hamiltonian import flow, linearised
from tensir_jax.methods.saddle_point.process import Motion, Normal, Series
from tensir_jax.methods.saddle_point.small import applied, identity_like, inverse, times, transposed

MOST_TILT = 1.0
"""One round changes a log rate by at most this."""


class Links(NamedTuple):
    """The matrices of the links. W carries a step's defect from its middle to its ends."""

    T: Array
    N: Array
    Q: Array
    W: Array


class System(NamedTuple):
    """All links in order of time. The first links nothing to the first knot."""

    links: Links
    steps: Links
    """Those within the rows. Axes: row, step."""
    a: Array
    b: Array
    log_density: Array
    """Of each row. The first includes that of the start."""


class Sweep(NamedTuple):
    """What a Riccati sweep makes of the matrices. Each has an entry for the link to each knot."""

    A: Array
    noise: Array
    """Given all rows, δx₁ is A δx₀ and a normal term of this covariance."""
    P: Array
    steps: Links


class Cubics(NamedTuple):
    """(x, λ) along one row. Axes: knot or step, axis."""

    ends: tuple[Array, Array]
    slopes: tuple[Array, Array]
    middles: tuple[Array, Array]
    lags: Array
    """The time from each knot to the row."""
    h: Array

    @property
    def middle_lags(self) -> Array:
        return self.lags[1:] + self.h / 2


def cubics(motion: Motion, x: Array, tilt: Array, theta: Array, row: Any, h: Array) -> Cubics:
    """Hermite's, between the knots of one row, which are `h` apart."""
    lags = h * np.arange(len(x))[::-1]
    dx, dtilt = motion.over_knots(functools.partial(flow, motion), x, tilt, theta, row, lags)

    def middle(z: Array, dz: Array) -> Array:
        return (z[:-1] + z[1:]) / 2 + h / 8 * (dz[:-1] - dz[1:])

    # Far from the solution the cubic can swing wildly, so it is kept near its ends.
    low, high = jnp.minimum(x[:-1], x[1:]), jnp.maximum(x[:-1], x[1:])
    lowest = np.broadcast_to(motion.lowest, low.shape)
    mid_x = jnp.clip(middle(x, dx), (low + lowest) / 2, high + jnp.abs(high) + 1)
    mean_tilt = (tilt[:-1] + tilt[1:]) / 2
    room = np.where(np.isinf(lowest), np.inf, MOST_TILT)
    mid_tilt = jnp.clip(middle(tilt, dtilt), mean_tilt - room, mean_tilt + room)
    return Cubics((x, tilt), (dx, dtilt), (mid_x, mid_tilt), lags, h)


def _offsets(steps: Links, curve: Cubics, between: tuple[Array, Array]) -> tuple[Array, Array]:
    """a and b within one row, from the amounts by which each step misses Simpson's rule."""
    of_x, of_tilt = (
        z[1:] - z[:-1] - curve.h / 6 * (dz[:-1] + 4 * middle + dz[1:])
        for z, dz, middle in zip(curve.ends, curve.slopes, between, strict=True)
    )
    a = applied(steps.N, of_tilt) / 2 - applied(steps.W, of_x)
    return a, applied(transposed(steps.W), of_tilt) - applied(steps.Q, of_x) / 2


def step_links(B: Array, N: Array, Q: Array) -> Links:
    """From H_λx, H_λλ and H_xx in the middle of a step, each times its length."""
    # T = exp(B) by Padé's form (1 − B/2 + B²/12)⁻¹ (1 + B/2 + B²/12). W, the inverse, is about
    # exp(B/2).
    even = identity_like(B) + times(B, B) / 12
    W = inverse(even - B / 2)
    N, Q = times(times(W, N), transposed(W)), times(times(transposed(W), Q), W)
    return Links(T=times(W, even + B / 2), N=N, Q=Q, W=W)


def step_lengths(series: Series, knots: int) -> Array:
    used = jnp.arange(len(series.durations)) < series.count
    return jnp.where(used, series.durations, 0.0) / (knots - 1)


def kept_axes(motion: Motion, series: Series, size: int) -> Array:
    """At the end of each row, 0 for a counter that restarts, and 1 for the other axes."""
    keep = jnp.broadcast_to(np.arange(size) >= motion.counters, (len(series.durations), size))
    return 1.0 * (keep if series.within is None else keep | series.within[:, None])


def _in_order(first: Array, steps: Array, passages: Array) -> Array:
    rows = jnp.concatenate([steps, passages[:, None]], axis=1)
    return jnp.concatenate([first[None], rows.reshape(-1, *first.shape)])


def _all_offsets(
    keep: Array, x: Array, tilt: Array, start: Any, steps: tuple[Array, Array], slope: Array
) -> tuple[Array, Array]:
    """a and b of all links, from those of the steps and the slope of each row's log density."""
    # The first state is off the start's mean by its covariance times the tilt.
    gap = start[0] + applied(start[1], tilt[0, 0]) - x[0, 0]
    # At a row the counters restart, and the tilt jumps by the slope of the log density.
    next_x = jnp.concatenate([x[1:, 0], keep[-1:] * x[-1:, -1]])
    next_tilt = jnp.concatenate([tilt[1:, 0], jnp.zeros_like(tilt[:1, 0])])
    a = _in_order(gap, steps[0], keep * x[:, -1] - next_x)
    return a, _in_order(jnp.zeros_like(gap), steps[1], keep * next_tilt + slope - tilt[:, -1])


def _observed(motion: Motion, series: Series, x: Array, near: Array) -> list[Array]:
    found = jax.vmap(motion.observed, (0, 0, 0, None))(x[:, -1], series.thetas, series.rows, near)
    used = jnp.arange(len(x)) < series.count
    return [jnp.where(jnp.expand_dims(used, range(1, z.ndim)), z, 0.0) for z in found]


def linearise(
    motion: Motion,
    series: Series,
    normal: Normal,
    x: Array,
    tilt: Array,
    weight: Array | float,
    near: Array,
) -> System:
    """The data count `weight` times. H_xx is left out unless the path is `near` the solution."""

    def in_row(x: Array, tilt: Array, theta: Array, row: Any, h: Array) -> Any:
        curve = cubics(motion, x, tilt, theta, row, h)
        middles = *curve.middles, theta, row, curve.middle_lags
        between, B, N, Q = motion.over_knots(functools.partial(linearised, motion), *middles)
        steps = step_links(h * B, h * N, jnp.where(near, h * Q, 0.0))
        return steps, _offsets(steps, curve, between)

    h, keep = step_lengths(series, x.shape[1]), kept_axes(motion, series, x.shape[2])
    steps, offsets = jax.vmap(in_row)(x, tilt, series.thetas, series.rows, h)
    log, slope, bend = _observed(motion, series, x, near)
    mean, covariance, log_start = normal(x[0, 0])
    nothing, none = jnp.zeros_like(covariance), jnp.zeros_like(bend)
    first = Links(T=nothing, N=covariance, Q=nothing, W=nothing)
    passages = Links(T=jax.vmap(jnp.diag)(keep), N=none, Q=weight * bend, W=none)
    a, b = _all_offsets(keep, x, tilt, (mean, covariance), offsets, weight * slope)
    links = Links(*map(_in_order, first, steps, passages))
    return System(links, steps, a, b, log.at[0].add(log_start))


def newton_step(system: System) -> tuple[Array, Array, Array, Sweep]:
    """δx, δλ and the variances at each knot."""

    def backward(later: tuple[Array, Array], each: tuple[Links, Array, Array]) -> Any:
        # With δλ₁ = P δx₁ + p, the link becomes δx₁ = A δx₀ + c.
        (P, p), (link, a, b) = later, each
        M = inverse(identity_like(P) - times(link.N, P))
        A, c = times(M, link.T), applied(M, applied(link.N, p) + a)
        earlier = link.Q + times(link.T.T, times(P, A)), b + applied(link.T.T, applied(P, c) + p)
        return earlier, (A, c, times(M, link.N), P, p)

    def forward(earlier: tuple[Array, Array], link: tuple[Array, Array, Array]) -> Any:
        (dx, C), (A, c, noise) = earlier, link
        dx, C = applied(A, dx) + c, times(times(A, C), A.T) + noise
        return (dx, C), (dx, jnp.diagonal(C))

    zeros = jnp.zeros_like(system.links.T[0]), jnp.zeros_like(system.a[0])
    found = lax.scan(backward, zeros, (system.links, system.a, system.b), reverse=True)[1]
    A, c, noise, P, p = (z[:-1] for z in found)
    dx, variance = lax.scan(forward, (zeros[1], zeros[0]), (A, c, noise))[1]
    shape = len(system.log_density), -1, dx.shape[-1]
    at_knots = (z.reshape(shape) for z in (dx, applied(P, dx) + p, variance))
    return *at_knots, Sweep(A, noise, P, system.steps)  # pyright: ignore[reportReturnType]


def chord_step(
    motion: Motion, series: Series, normal: Normal, x: Array, tilt: Array, sweep: Sweep
) -> tuple[Array, Array]:
    """δx and δλ with the matrices of an earlier step. It takes no product of two matrices."""

    def in_row(x: Array, tilt: Array, theta: Array, row: Any, h: Array, steps: Links) -> Any:
        curve = cubics(motion, x, tilt, theta, row, h)
        middles = *curve.middles, theta, row, curve.middle_lags
        return _offsets(steps, curve, motion.over_knots(functools.partial(flow, motion), *middles))

    h, keep = step_lengths(series, x.shape[1]), kept_axes(motion, series, x.shape[2])
    offsets = jax.vmap(in_row)(x, tilt, series.thetas, series.rows, h, sweep.steps)
    slope = _observed(motion, series, x, jnp.array(True))[1]
    a, b = _all_offsets(keep, x, tilt, normal(x[0, 0]), offsets, slope)
    pushed = applied(sweep.P, a[:-1])

    def backward(p: Array, link: tuple[Array, Array]) -> tuple[Array, Array]:
        return applied(link[0], p) + link[1], p

    def forward(dx: Array, link: tuple[Array, Array]) -> tuple[Array, Array]:
        return (dx := applied(link[0], dx) + link[1]), dx

    back = transposed(sweep.A)
    p = lax.scan(backward, b[-1], (back, b[:-1] + applied(back, pushed)), reverse=True)[1]
    c = a[:-1] + applied(sweep.noise, p + pushed)
    dx = lax.scan(forward, jnp.zeros_like(a[0]), (sweep.A, c))[1]
    return dx.reshape(x.shape), (applied(sweep.P, dx) + p).reshape(x.shape)

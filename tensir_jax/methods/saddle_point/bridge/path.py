"""The most likely path between two states, as polynomials in time.

With H(x, λ, t) = Σ a_j(x, t) (exp(λ·ν_j) − 1), the path and its tilt make the *action*
∫ (λ·x′ − H) dt stationary. Both x′ and λ are Legendre series, so Newton's method is one small dense
solve a round. The inverse of that matrix is also the covariance of the paths nearby.

`../likely_path.py` solves the same equations over many rows, by sweeps. For one interval this form
compiles several times sooner, and gives a path that is smooth enough for steps of order eight.
"""

import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.saddle_point.bridge.chain import Bridge, Leeway
from tensir_jax.methods.saddle_point.bridge.polynomials import (
    derivatives,
    gauss_rule,
    legendre_at,
    nodes,
)
from tensir_jax.methods.saddle_point.small import sweep, total
from tensir_jax.util.arrays import sum_of

_ROUNDS = 40
"""Enough to reach rates that are off by a factor of 1e10 or so."""
_NEAR = 10.0
"""Only after a step whose square is below this is H_xx used. Further off it may point uphill."""
_SETTLED = 1e-3
"""The square of a step, in standard deviations, after which the search ends."""
_MOST_TILT = 1.5
"""One round changes a log rate by at most this. Newton's method overshoots on an exponential."""
MOST_FALL = 0.6
"""One round takes at most this share of a count, which therefore stays positive."""
_DIFFERENCE = 1e-4
"""The step of a difference, as a share of the events. Rounding then leaves 8 digits of H_xx."""


class Path(NamedTuple):
    """All but `series` are from before the last, short step. Times are those of `quadrature`."""

    series: Array
    """Axes: (x′, λ), axis, Legendre polynomial. The first term of x′ is the target."""
    swept: Array
    """The action's Hessian and gradient in `series`, with the free terms swept."""
    x: Array
    factors: Array
    """exp(λ·ν). Axes: jump, time."""
    rates: Array
    """As from `_rate_derivatives`."""
    left: Array
    """The square of the last step."""

    @property
    def settled(self) -> Array:
        return self.left <= _SETTLED


def quadrature(terms: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The action's times and weights, and the basis there. Axes: (x, λ), polynomial, time."""
    times, weights = gauss_rule(terms + 4)
    return times, weights, legendre_at(terms, times)[:2]


def _rate_derivatives(bridge: Bridge, x: Array, times: np.ndarray, step: Array) -> Array:
    """The rates, slopes and curvatures along a first axis, and then jump and time.

    Differences compile the rates once, where automatic derivatives would do so for each.
    """
    size = len(x)
    points = nodes(size, 2, 1.0)
    first = derivatives(points, 2)
    second = [(a @ b)[0] for a, b in itertools.product(first, repeat=2)]
    weights = np.vstack([np.eye(len(points))[0], first[:, 0], second]).round(12)
    rates = bridge.rates(x[:, None] + step * points.T[:, :, None], times)
    scales = [1.0, *[1 / step] * size, *[1 / step**2] * size**2]
    each = (sum_of(w * rates[:, p] for p, w in enumerate(row) if w) for row in weights.tolist())
    return jnp.stack([scale * found for scale, found in zip(scales, each, strict=True)])


@functools.cache
def _assembly(changes: tuple[tuple[int, ...], ...]) -> np.ndarray:
    """The gradient and Hessian of H, from the rates' derivatives times exp(λ·ν), and that less 1.

    Axes: entry of (x, λ), the same and then the gradient, which factor, derivative, jump.
    """
    nu = np.array(changes, float).T
    size, jumps = nu.shape
    x, tilt, gradient = np.arange(size), size + np.arange(size), -1
    whole, less_one = 0, 1
    rate, slope, curvature = 0, 1 + x, 1 + size + np.arange(size**2).reshape(size, size)
    table = np.zeros((2 * size, 2 * size + 1, 2, 1 + size + size**2, jumps))
    for a, b in itertools.product(range(size), repeat=2):
        table[x[a], gradient, less_one, slope[a]] = 1
        table[tilt[a], gradient, whole, rate] = nu[a]
        table[x[a], x[b], less_one, curvature[a, b]] = 1
        table[x[a], tilt[b], whole, slope[a]] = table[tilt[b], x[a], whole, slope[a]] = nu[b]
        table[tilt[a], tilt[b], whole, rate] = nu[a] * nu[b]
    return table


def straight(bridge: Bridge, terms: int) -> Array:
    """The series of the straight line, with no tilt."""
    return bridge.target[None, :, None] * np.eye(2 * terms)[0].reshape(2, 1, terms)


def likely_path(bridge: Bridge, guess: Array, rounds: int = _ROUNDS) -> Path:
    """A path on which the action is stationary, by a damped Newton's method."""
    _, size, terms = guess.shape
    count, jumps = guess.size, len(bridge.changes)
    times, weights, basis = quadrature(terms)
    assembly = _assembly(tuple(map(tuple, bridge.changes.tolist())))
    each = np.repeat(basis, size, axis=0)
    # The last column of the system is the gradient, so its "polynomial" is the constant 1.
    columns = np.concatenate([each, np.ones_like(each[:1])])
    products = np.einsum("aiq,bkq,q->qaibk", each, columns, weights)
    # The basis is orthonormal, so ∫ λ·x′ dt pairs each term of λ with the same term of x′.
    pairing = np.roll(np.eye(count), count // 2, axis=0)
    free = np.ones(guess.shape, bool)
    free[0, :, 0] = False  # The mean of x′ is the target.
    free = free.ravel()
    # The action is concave in λ, so with λ first no pivoting is needed.
    order = jnp.asarray(np.flatnonzero(free)[::-1])
    # From a series to the counts' changes, the rates' log factors and x. Axes: those, time, series.
    maps = [(bridge.basis.T, 0), (bridge.changes, 1), (np.eye(size), 0)]
    reading = np.concatenate(
        [np.einsum("s,oa,iq->oqsai", np.eye(2)[k], m, basis[k]) for m, k in maps]
    ).reshape(-1, len(times), count)
    splits = np.cumsum([len(bridge.start), jumps])
    width = 1 + _DIFFERENCE * total(jnp.abs(bridge.rates(np.zeros(size), 0.5)), 0)
    is_curvature = np.arange(1 + size + size**2) > size

    def improve(state: tuple[Array, Path]) -> tuple[Array, Path]:
        turn, last = state
        series, near = last.series.ravel(), last.left < _NEAR
        moved, logs, x = jnp.split(reading @ series, splits)
        factors, rates = jnp.exp(logs), _rate_derivatives(bridge, x, times, width)
        both = (factors[None, None] - np.arange(2.0)[:, None, None, None]) * rates[None]
        both *= (near | ~is_curvature)[None, :, None, None]
        local = jnp.tensordot(assembly, both, 3).transpose(2, 0, 1)
        of_H = total(products * local[:, :, None, :, None], 0).reshape(count, -1)[:, : count + 1]
        system = jnp.hstack([pairing, jnp.roll(series, count // 2)[:, None]]) - of_H
        swept = lax.scan(lambda matrix, k: (sweep(matrix, k), None), system, order)[0]
        step = -swept[:, -1] * free

        gain, dlogs, _ = jnp.split(reading @ step, splits)
        fall = -gain / (bridge.start[:, None] + moved + 1) * bridge.reacting[:, None]
        excess = jnp.max(jnp.concatenate([fall / MOST_FALL, jnp.abs(dlogs) / _MOST_TILT]))
        series = (series + step / jnp.maximum(excess, 1.0)).reshape(guess.shape)
        # The last round must be one with H_xx, since its matrix gives the spread.
        left = jnp.sum(jnp.abs(step * system[:, -1])) + 2 * _SETTLED * ~near
        return turn + 1, Path(series, swept, x, factors, rates, left)

    def unsettled(state: tuple[Array, Path]) -> Array:
        turn, path = state
        return (turn < rounds) & (path.left > _SETTLED)

    first = Path(
        series=guess,
        swept=jnp.zeros((count, count + 1)),
        x=jnp.zeros((size, len(times))),
        factors=jnp.zeros((jumps, len(times))),
        rates=jnp.zeros((len(is_curvature), jumps, len(times))),
        left=jnp.array(np.inf),
    )
    return lax.while_loop(unsettled, improve, (jnp.int32(0), first))[1]


def _cholesky(a: Array) -> Array:
    """The lower root of tiny matrices on the first two axes, in operations that XLA can fuse."""
    columns = []
    for k in range(len(a)):
        column = a[:, k] / jnp.sqrt(a[None, k, k]) * (np.arange(len(a)) >= k)[:, None]
        columns.append(column)
        a = a - column[:, None] * column[None]
    return jnp.stack(columns, axis=1)


def spread(path: Path, leeway: Leeway | None) -> tuple[Array, Array]:
    """Lower roots of the end's precision under the tilt, and of the bridge's covariance in time.

    The second includes the `leeway`. They are NaN where the path is no minimum, but a pass between
    two others.
    """
    _, size, terms = path.series.shape
    block = path.swept[: size * terms, : size * terms].reshape(size, terms, size, terms)
    # The first term of x′ was not swept, and holds the end's precision. The others hold their
    # covariance. So one product reads off the former, and then the covariance of x at each time.
    is_end = np.arange(terms)[:, None] == 0
    along = np.hstack([is_end, quadrature(terms)[2][0] * ~is_end])
    matrices = jnp.einsum("aibk,ikq->abq", block, along[:, None] * along[None])
    roots = _cholesky(matrices)
    if leeway is None:
        return roots[..., 0], roots[..., 1:]
    wider = _cholesky(matrices[..., 1:] + leeway.covariance[..., None])
    return roots[..., 0], jnp.where(jnp.isnan(roots[..., 1:]), jnp.nan, wider)


def action(bridge: Bridge, path: Path) -> tuple[Array, Array]:
    """The action, and its error by a second rule of quadrature."""
    terms = path.series.shape[2]
    (fine, first), (coarse, second) = gauss_rule(2 * terms + 4), gauss_rule(terms + 6)
    times = np.concatenate([fine, coarse])
    basis = legendre_at(terms, times)
    x, tilt = path.series[0] @ basis[0], path.series[1] @ basis[1]
    factors = jnp.expm1(total(bridge.changes[:, :, None] * tilt[None], 1))
    H = total(bridge.rates(x, times) * factors, 0)
    weights = np.array([[*first, *0 * second], [*first, *-second]])
    integral, difference = jnp.sum(weights * H[None], axis=1)
    return jnp.sum(path.series[0] * path.series[1]) - integral, jnp.abs(difference)

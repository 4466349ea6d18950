"""The most likely path between two states, as polynomials in time.

With H(x, λ) = Σ a_j(x) (exp(λ·ν_j) − 1), the path and its tilt make the *action* ∫ (λ·x′ − H) dt
stationary. Both x′ and λ are Legendre series, so Newton's method is one small dense solve a round.
The inverse of that matrix is also the covariance of the paths nearby.

`../likely_path.py` solves the same equations over many rows, by sweeps. For one interval this form
compiles several times sooner, and gives a path that is smooth enough for steps of order eight.
"""

import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.saddle_point.bridge.chain import Bridge
from tensir_jax.methods.saddle_point.bridge.polynomials import (
    derivatives,
    gauss_rule,
    legendre_at,
    nodes,
)
from tensir_jax.methods.saddle_point.small import total
from tensir_jax.util.arrays import sum_of

_ROUNDS = 40
"""Enough to reach rates that are off by a factor of 1e10 or so."""
_NEAR = 10.0
"""Only after a step whose square is below this is H_xx used. Further off it may point uphill."""
_SETTLED = 1e-3
"""The square of a step, in standard deviations, after which the search ends."""
_MOST_TILT, _MOST_FALL = 1.5, 0.6
"""One round changes a log rate by at most the first, and takes at most this share of a count."""
_DIFFERENCE = 1e-4
"""The step of a difference, as a share of the events. Rounding then leaves 8 digits of H_xx."""


class Path(NamedTuple):
    """All but `series` are from before the last, short step. Times are those of `quadrature`."""

    series: Array
    """Axes: (x′, λ), axis, Legendre polynomial. The first term of x′ is the target."""
    swept: Array
    """The action's Hessian and gradient in `series`, after `_swept`."""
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


def quadrature(terms: int) -> tuple[np.ndarray, np.ndarray]:
    """The action's weights, and the basis at its times. Axes: (x, λ), polynomial, time."""
    times, weights = gauss_rule(terms + 4)
    return weights, legendre_at(terms, times)[:2]


def _rate_derivatives(bridge: Bridge, x: Array, step: Array) -> Array:
    """The rates, slopes and curvatures along a first axis, and then jump and time.

    Differences compile the rates once, where automatic derivatives would do so for each.
    """
    size = len(x)
    points = nodes(size, 2, 1.0)
    first = derivatives(points, 2)
    second = [(a @ b)[0] for a, b in itertools.product(first, repeat=2)]
    weights = np.vstack([np.eye(len(points))[0], first[:, 0], second]).round(12)
    rates = bridge.rates(x[:, None] + step * points.T[:, :, None])
    scales = [1.0, *[1 / step] * size, *[1 / step**2] * size**2]
    each = (sum_of(w * rates[:, p] for p, w in enumerate(row) if w) for row in weights.tolist())
    return jnp.stack([scale * found for scale, found in zip(scales, each, strict=True)])


def _swept(matrix: Array, order: np.ndarray) -> Array:
    """Gauss–Jordan elimination of these unknowns in place, which statisticians call sweeping.

    Their block becomes its inverse, their rows the solutions, and the rest the Schur complement.
    The action is concave in λ, so with λ first no pivoting is needed.
    """
    rows, columns = np.indices(matrix.shape, sparse=True)

    def sweep(a: Array, k: Array) -> tuple[Array, None]:
        row, column = (
            lax.dynamic_index_in_dim(a, k, axis, allow_negative_indices=False) for axis in (0, 1)
        )
        pivot = lax.dynamic_index_in_dim(row, k, 1, allow_negative_indices=False)
        row = jnp.where(columns == k, 1.0, row) / pivot
        return jnp.where(rows == k, row, jnp.where(columns == k, 0.0, a) - column * row), None

    return lax.scan(sweep, matrix, jnp.asarray(order))[0]


@functools.cache
def _assembly(changes: tuple[tuple[int, ...], ...]) -> np.ndarray:
    """The gradient and Hessian of H, from the rates' derivatives times exp(λ·ν), and that less 1.

    Axes: 2d, 2d + 1, and then which factor, derivative, jump.
    """
    nu = np.array(changes, float).T
    size = len(nu)
    table = np.zeros((2 * size, 1 + 2 * size, 2, 1 + size + size**2, nu.shape[1]))
    for a in range(size):
        table[a, 0, 1, 1 + a], table[size + a, 0, 0, 0] = 1, nu[a]
        for b in range(size):
            table[a, 1 + b, 1, 1 + size + a * size + b] = 1
            table[a, 1 + size + b, 0, 1 + a] = table[size + b, 1 + a, 0, 1 + a] = nu[b]
            table[size + a, 1 + size + b, 0, 0] = nu[a] * nu[b]
    return np.roll(table, -1, axis=1)


def straight(bridge: Bridge, terms: int) -> Array:
    """The series of the straight line, with no tilt."""
    return bridge.target[None, :, None] * np.eye(2 * terms)[0].reshape(2, 1, terms)


def likely_path(bridge: Bridge, guess: Array, rounds: int = _ROUNDS) -> Path:
    """A path on which the action is stationary, by a damped Newton's method."""
    _, size, terms = guess.shape
    count, (weights, basis) = guess.size, quadrature(terms)
    assembly = _assembly(tuple(map(tuple, bridge.changes.tolist())))
    each = np.repeat(basis, size, axis=0)
    # The last column of the system is the gradient, so its "polynomial" is the constant 1.
    columns = np.concatenate([each, np.ones_like(each[:1])])
    products = np.einsum("aiq,bkq,q->qaibk", each, columns, weights)
    pairing = np.roll(np.eye(count), count // 2, axis=0)
    free = np.arange(count) % terms + np.arange(count) // (count // 2) > 0
    # From a series to the counts and the log factors of the rates. Axes: output, time, series.
    maps = [(bridge.basis.T, 0), (bridge.changes, 1), (np.eye(size), 0)]
    reading = np.concatenate(
        [np.einsum("s,oa,iq->oqsai", np.eye(2)[k], m, basis[k]) for m, k in maps]
    ).reshape(-1, len(weights), count)
    ends = np.cumsum([len(bridge.start), len(bridge.changes)])
    width = 1 + _DIFFERENCE * total(jnp.abs(bridge.rates(np.zeros(size))), 0)

    def improve(state: tuple[Array, Path]) -> tuple[Array, Path]:
        series = state[1].series.ravel()
        moved, logs, x = jnp.split(reading @ series, ends)
        factors, rates = jnp.exp(logs), _rate_derivatives(bridge, x, width)
        both = (factors[None, None] - np.arange(2.0)[:, None, None, None]) * rates[None]
        near = state[1].left < _NEAR
        both *= (near | (np.arange(len(rates)) <= size))[None, :, None, None]
        local = jnp.tensordot(assembly, both, 3).transpose(2, 0, 1)
        system = total(products * local[:, :, None, :, None], 0).reshape(count, -1)[:, : count + 1]
        system = jnp.hstack([pairing, jnp.roll(series, count // 2)[:, None]]) - system
        swept = _swept(system, np.flatnonzero(free)[::-1])
        step = -swept[:, -1] * free
        gain, dlogs, _ = jnp.split(reading @ step, ends)
        fall = -gain / (bridge.start[:, None] + moved + 1) * bridge.reacting[:, None]
        excess = jnp.max(jnp.concatenate([fall / _MOST_FALL, jnp.abs(dlogs) / _MOST_TILT]))
        series = (series + step / jnp.maximum(excess, 1.0)).reshape(guess.shape)
        # The last round must be one with H_xx, since its matrix gives the spread.
        left = jnp.sum(jnp.abs(step * system[:, -1])) + 2 * _SETTLED * ~near
        return state[0] + 1, Path(series, swept, x, factors, rates, left)

    sizes = [(count, count + 1), (size, len(weights)), (len(bridge.changes), len(weights))]
    blank = map(jnp.zeros, [*sizes, (1 + size + size**2, *sizes[-1])])
    first = jnp.int32(0), Path(guess, *blank, jnp.array(np.inf))  # pyright: ignore
    return lax.while_loop(lambda s: (s[0] < rounds) & (s[1].left > _SETTLED), improve, first)[1]


def _cholesky(a: Array) -> Array:
    """The lower root of tiny matrices on the first two axes, in operations that XLA can fuse."""
    columns = []
    for k in range(len(a)):
        column = a[:, k] / jnp.sqrt(a[None, k, k]) * (np.arange(len(a)) >= k)[:, None]
        columns.append(column)
        a = a - column[:, None] * column[None]
    return jnp.stack(columns, axis=1)


def spread(path: Path) -> tuple[Array, Array]:
    """Lower roots of the end's precision under the tilt, and of the bridge's covariance in time.

    They are NaN where the path is no minimum, but a pass between two others.
    """
    _, size, terms = path.series.shape
    block = path.swept[: size * terms, : size * terms].reshape(size, terms, size, terms)
    along = quadrature(terms)[1][0] * (np.arange(terms) > 0)[:, None]
    along = np.hstack([np.eye(terms)[:, :1], along])
    matrices = jnp.einsum("aibk,ikq->abq", block, along[:, None] * along[None])
    roots = _cholesky(matrices)
    return roots[..., 0], roots[..., 1:]


def action(bridge: Bridge, path: Path) -> tuple[Array, Array]:
    """The action, and its error by a second rule of quadrature."""
    terms = path.series.shape[2]
    (fine, first), (coarse, second) = gauss_rule(2 * terms + 4), gauss_rule(terms + 6)
    basis = legendre_at(terms, np.concatenate([fine, coarse]))
    x, tilt = path.series[0] @ basis[0], path.series[1] @ basis[1]
    factors = jnp.expm1(total(bridge.changes[:, :, None] * tilt[None], 1))
    weights = np.array([[*first, *0 * second], [*first, *-second]])
    found = jnp.sum(weights * total(bridge.rates(x) * factors, 0)[None], axis=1)
    return jnp.sum(path.series[0] * path.series[1]) - found[0], jnp.abs(found[1])

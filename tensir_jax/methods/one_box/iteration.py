"""The stationary law of a box whose blocks are too large to eliminate.

With v any law and c a rate, p is the one solution of (c v 1ᵀ − Q) p = c v. BiCGSTAB (van der Vorst
1992) solves that, preconditioned by exact solves along the longest axis. It is restarted on the
true residual, and the last correction estimates the error. Derivatives follow from the implicit
function theorem, by solves with the same matrix.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import bicgstab

from tensir_jax.methods.one_box.elimination import factorised, row
from tensir_jax.methods.one_box.generator import product
from tensir_jax.methods.one_box.layout import Box
from tensir_jax.util.arrays import nan_unless, sum_of

_ROUNDS = 12
"""The most restarts."""
_ITERATIONS = 1500
"""The most iterations of each."""
_GAIN = 1e-6
"""The fall in the residual that each seeks."""
_SETTLED = 1e-13
"""The restarts end at a relative correction this small, which is near rounding."""
_USABLE = 1e-9
"""If the last one is larger, the result is NaN."""
_SHIFT = 1e-3
"""This share of each exit rate is added in the preconditioner, so that no line is singular."""


def balance(box: Box, rates: Sequence[Array], live: Array) -> tuple[Array, Array]:
    """The law, and an estimate of the sum of its errors. No rate leads out of the `live` states."""
    fixed, still = lax.stop_gradient((list(rates), box))
    leaving = sum_of(fixed)
    # c is the mean exit rate, and v is uniform, so that the two terms are of one size.
    pace = jnp.sum(leaving) / jnp.sum(live) + 1e-300
    weights = pace * live / jnp.sum(live)

    def matrix(rates: Sequence[Array], p: Array, box: Box = still) -> Array:
        return jnp.where(live, weights * jnp.sum(p) - product(box, rates, p), pace * p)

    def along(sign: int) -> Array:
        """The rate of the change that only moves one level down or up, if there is one."""
        step = [sign * (axis == box.shape.axis) for axis in range(len(box.shape.dims))]
        each = enumerate(box.shape.changes.tolist())
        own = [fixed[i] for i, change in each if change == step and i not in box.flights]
        return own[0] if own and box.shape.width == 1 else jnp.zeros(box.size)

    down, up, levels = along(-1), along(1), box.size[0]
    centre = jnp.where(live & (leaving > 0), (1 + _SHIFT) * leaving, pace)
    parts = (lambda level, x=x: row(x, level) for x in (centre, down, up))
    lines = factorised(*parts, levels, jnp.int64(levels), jnp.reciprocal)  # pyright: ignore

    def solve(_: Any, b: Array) -> tuple[Array, Array]:
        def refine(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            x, _, rounds = state
            residual = b - matrix(fixed, x)
            size = jnp.max(jnp.abs(residual)) + 1e-300
            options = {"tol": _GAIN, "maxiter": _ITERATIONS, "M": lines}
            step = bicgstab(lambda y: matrix(fixed, y), residual / size, **options)[0]
            # A small correction says nothing of the error unless it removes the residual.
            left = jnp.max(jnp.abs(residual / size - matrix(fixed, step)))
            x = x + size * jnp.where(left < 1, step, 0.0)
            change = size * jnp.sum(jnp.abs(step)) / (jnp.sum(jnp.abs(x)) + 1e-300)
            return x, jnp.where(left < _GAIN**0.5, change, jnp.inf), rounds + 1

        def unsettled(state: tuple[Array, Array, Array]) -> Array:
            _, error, rounds = state
            return (error > _SETTLED) & (rounds < _ROUNDS)

        start = jnp.zeros_like(b), jnp.float64(jnp.inf), jnp.int64(0)
        x, error, _ = lax.while_loop(unsettled, refine, start)
        return x * nan_unless(error < _USABLE), error

    found: Any = lax.custom_linear_solve(
        lambda p: matrix(rates, p, box), weights, solve, has_aux=True
    )
    p, error = found
    return p - lax.stop_gradient(jnp.minimum(p, 0.0)), lax.stop_gradient(error)

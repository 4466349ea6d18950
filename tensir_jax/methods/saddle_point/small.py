"""Linear algebra for many small matrices. Leading axes broadcast.

A call to BLAS or LAPACK costs more than the arithmetic of a 3 by 3 matrix, so tiny ones take
element-wise operations that XLA can fuse. Larger ones would take too long to compile that way.
"""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.util.arrays import sum_of

_TINY = 4
"""The longest axis that is unrolled."""


def total(a: Array | np.ndarray, axis: int) -> Array:
    """The sum along a short axis. XLA's own reductions are a call to a library too."""
    return sum_of(jnp.unstack(a, axis=axis))


def times(a: Array, b: Array) -> Array:
    if max(*a.shape[-2:], b.shape[-1]) > _TINY:
        return a @ b
    return total(a[..., :, :, None] * b[..., None, :, :], -2)


def applied(a: Array, x: Array) -> Array:
    if max(a.shape[-2:]) > _TINY:
        return (a @ x[..., None])[..., 0]
    return total(a * x[..., None, :], -1)


def transposed(a: Array) -> Array:
    return jnp.swapaxes(a, -1, -2)


def identity_like(a: Array) -> Array:
    return jnp.broadcast_to(jnp.eye(a.shape[-1]), a.shape)


def sweep(a: Array, k: int | Array) -> Array:
    """Gauss–Jordan elimination of unknown k, in place and without pivoting.

    After some are swept, their block holds its inverse, their rows hold the solutions for the other
    columns, and the rest is the Schur complement.
    """
    rows, columns = np.indices((1,) * (a.ndim - 2) + a.shape[-2:], sparse=True)[-2:]
    traced = functools.partial(lax.dynamic_index_in_dim, allow_negative_indices=False)
    take: Callable[..., Array] = lax.index_in_dim if isinstance(k, int) else traced
    row, column = take(a, k, a.ndim - 2), take(a, k, a.ndim - 1)
    row = jnp.where(columns == k, 1.0, row) / take(row, k, a.ndim - 1)
    return jnp.where(rows == k, row, jnp.where(columns == k, 0.0, a) - column * row)


def inverse(a: Array) -> Array:
    """For a matrix that needs no pivoting, such as the identity plus more."""
    return inverse_and_log_determinant(a)[0]


@jax.custom_jvp
def inverse_and_log_determinant(a: Array) -> tuple[Array, Array]:
    """The second is that of the determinant's size."""
    if a.shape[-1] > _TINY:
        factors = jax.scipy.linalg.lu_factor(a)
        pivots = jnp.diagonal(factors[0], axis1=-2, axis2=-1)
        found = jax.scipy.linalg.lu_solve(factors, identity_like(a))
        return found, jnp.sum(jnp.log(jnp.abs(pivots)), axis=-1)
    determinant = 1.0
    for k in range(a.shape[-1]):
        a, determinant = sweep(a, k), determinant * a[..., k, k]
    return a, jnp.log(jnp.abs(determinant))


@inverse_and_log_determinant.defjvp
def _inverse_tangents(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    """These are far quicker to compile than the derivatives of the elimination."""
    found, log = inverse_and_log_determinant(*primals)
    change = times(found, tangents[0])
    return (found, log), (-times(change, found), jnp.trace(change, axis1=-2, axis2=-1))


def by_differences(
    f: Callable[[Array], Array], x: Array, step: Array
) -> tuple[Array, Array, Array]:
    """The value, gradient and Hessian of each output of f, by central differences.

    f maps (axis, point) to (output, point). Differences compile a density once, where automatic
    derivatives of its gamma functions would take seconds.
    """
    size = len(x)
    eye, pairs = np.eye(size), list(itertools.product(range(size), repeat=2))
    moves = np.array([*eye, *(eye[i] + eye[j] for i, j in pairs if i < j)])
    found = f(x[:, None] + step[:, None] * np.vstack([np.zeros(size), moves, -moves]).T)
    value, ahead, behind = found[:, :1], found[:, 1 : 1 + len(moves)], found[:, 1 + len(moves) :]
    bends = ahead + behind - 2 * value
    # The bend along e_i + e_j is H_ii + 2 H_ij + H_jj.
    mixed = {pair: size + n for n, pair in enumerate(p for p in pairs if p[0] < p[1])}
    index = np.array([mixed.get((min(i, j), max(i, j)), i) for i, j in pairs]).reshape(size, size)
    own = bends[:, :size]
    cross = (bends[:, index] - own[:, :, None] - own[:, None, :]) / 2
    hessian = jnp.where(eye[None] > 0, own[:, :, None], cross) / jnp.outer(step, step)[None]
    return value[:, 0], (ahead - behind)[:, :size] / (2 * step[None]), hessian

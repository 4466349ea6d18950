"""Polynomial interpolation along one axis of a grid, as small dense matrices."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.util.arrays import sum_of

FEW = 9
"""Up to so many nodes are those of Gauss and Hermite, with one polynomial through them all."""
_HALF = 5
"""With more, a polynomial takes this many nodes on each side. One through all would oscillate."""
_AT_EDGE, _AT_ZERO = 3, 7
"""The nodes that it takes at the edge of a window, and at a count of zero, where mass may lie."""


def stencils(count: int) -> np.ndarray:
    """The nodes to use near each node. Axes: whether the first node is zero, centre, node."""
    if count <= FEW:
        return np.ones((2, count, count), bool)
    centre, node = np.ogrid[:count, :count]
    half = np.minimum(_HALF, np.minimum(centre, count - 1 - centre))
    plain = np.abs(node - centre) <= np.where(half > 0, half, _AT_EDGE - 1)
    return np.stack([plain, plain | ((centre < _AT_ZERO / 2) & (node < _AT_ZERO))])


def lagrange(nodes: Array, targets: Array, used: Any) -> Array:
    """From values at the nodes to values at targets. `used` marks each target's nodes."""
    own = np.eye(len(nodes), dtype=bool)
    inverse_gaps = 1 / jnp.where(own, 1.0, nodes[None] - nodes[:, None])

    def include(matrix: Array, each: tuple[Array, ...]) -> tuple[Array, None]:
        node, inverse_gap, is_own, is_used = each
        factor = (targets - node)[:, None] * inverse_gap[None]
        return matrix * jnp.where(is_used[:, None] & ~is_own[None], factor, 1.0), None

    return lax.scan(include, jnp.where(used, 1.0, 0.0), (nodes, inverse_gaps, own, used.T))[0]


def along(matrix: Array, v: Array, axis: int) -> Array:
    """A matrix applied along one axis of a grid, in the form that XLA runs fastest on a CPU."""
    if matrix.shape[1] <= FEW and 0 < axis < v.ndim - 1:
        shape = [-1 if each == axis else 1 for each in range(v.ndim)]
        columns = enumerate(jnp.unstack(matrix, axis=1))
        return sum_of(c.reshape(shape) * lax.slice_in_dim(v, n, n + 1, 1, axis) for n, c in columns)
    if axis == v.ndim - 1:
        return (v.reshape(-1, v.shape[-1]) @ matrix.T).reshape(*v.shape[:-1], -1)
    return jnp.moveaxis(jnp.tensordot(matrix, v, (1, axis)), 0, axis)


def along_each(matrices: Sequence[Array | None], v: Array) -> Array:
    """The Kronecker product of the matrices, applied to a grid. None stands for the identity."""
    for axis, matrix in enumerate(matrices):
        v = v if matrix is None else along(matrix, v, axis)
    return v


def at_points(matrices: Sequence[Array], v: Array) -> Array:
    """A grid's values at points. Each axis' matrix has leading axes for them, which broadcast."""
    lead = matrices[0].ndim - 1
    v = v.reshape((1,) * lead + v.shape)
    for matrix in matrices:
        v = jnp.sum(matrix.reshape(matrix.shape + (1,) * (v.ndim - matrix.ndim)) * v, axis=lead)
    return v

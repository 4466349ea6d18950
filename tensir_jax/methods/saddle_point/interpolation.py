"""Polynomial interpolation along one axis of a grid, as small dense matrices."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.util.arrays import sum_of, take_rows

FEW = 9
"""Up to so many nodes are those of Gauss and Hermite, with one polynomial through them all."""
_HALF = 5
"""With more, a polynomial takes this many nodes on each side. One through all would oscillate."""
_AT_EDGE = 3
"""The nodes that it takes at the open end of a window, where little mass lies."""
_AT_ZERO = 7
"""Those that it takes at a count of zero, where much may lie."""


def stencils(count: int, size: int) -> np.ndarray:
    """The nodes to use near each node, padded to `size`.

    Axes: whether the first node is a count of zero, centre, node.
    """
    centre, node = np.ogrid[:size, :size]
    half = np.minimum(_HALF, np.minimum(centre, count - 1 - centre))
    plain = np.abs(node - centre) <= np.where(half > 0, half, _AT_EDGE - 1)
    at_zero = plain | ((centre < _AT_ZERO / 2) & (node < _AT_ZERO))
    found = (np.stack([plain, at_zero]) | (count <= FEW)) & (node < count)
    return np.where(centre < count, found, centre == node)


class Polynomials(NamedTuple):
    """Lagrange's polynomials on one stencil for each node, in the barycentric form.

    One axis of one row is meant here. `vmap` does all the others in the same few kernels.
    """

    nodes: Array
    used: Array
    weights: Array
    """The last two have the axes (centre, node)."""

    @classmethod
    def on(cls, nodes: Array, used: Array) -> "Polynomials":
        gaps = jnp.where(np.eye(len(nodes), dtype=bool), 1.0, nodes[:, None] - nodes[None])
        products = jnp.prod(jnp.where(used[:, None], gaps[None], 1.0), axis=2)
        return cls(nodes, used, jnp.where(used, 1 / products, 0.0))

    def at(self, targets: Array) -> Array:
        """From values at the nodes to values at targets, each by its nearest node's stencil."""
        gaps = targets[:, None] - self.nodes[None]
        nearest = jnp.argmin(jnp.abs(gaps), axis=1)
        # At a node, the tiny factor cancels in its own column, and clears the others.
        gaps = jnp.where(gaps == 0, 1e-100, gaps)
        weights = take_rows(self.weights, nearest)
        return jnp.prod(jnp.where(weights != 0, gaps, 1.0), axis=1, keepdims=True) * weights / gaps

    def slope(self) -> Array:
        """From values at the nodes to slopes there."""
        own = np.eye(len(self.nodes), dtype=bool)
        inverse = 1 / jnp.where(own, jnp.inf, self.nodes[:, None] - self.nodes[None])
        diagonal = jnp.sum(jnp.where(self.used, inverse, 0.0), axis=1, keepdims=True)
        return jnp.where(
            own, diagonal, inverse * self.weights / jnp.diagonal(self.weights)[:, None]
        )

    def ripple(self) -> Array:
        """It takes a smooth function to zero, and leaves one that alternates as it is."""
        size = jnp.sum(jnp.abs(self.weights), axis=1) * jnp.sign(jnp.diagonal(self.weights))
        return self.weights / size[:, None]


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

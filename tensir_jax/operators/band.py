"""Square matrices with one diagonal that is not zero."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from tensir_jax.errors import ModelError


@jax.tree_util.register_pytree_node_class
class Band:
    """The matrix `numpy.diag(values, offset)`, stored as its values alone.

    Args:
        values: The entries of the diagonal.
        offset: 0 for the main diagonal, positive above it and negative below it.
    """

    values: Array
    offset: int

    def __init__(self, values: Any, offset: int = 0) -> None:
        try:
            self.offset = operator.index(offset)
            self.values = jnp.asarray(list(values) if isinstance(values, range) else values, float)
        except (TypeError, ValueError) as error:
            raise ModelError(
                f"A Band takes an array of numbers and a whole Python number as offset: {error}"
            ) from error
        if self.values.ndim != 1 or self.size == 0:
            raise ModelError(
                f"A Band's values must be one diagonal, but have shape {self.values.shape}. "
                "Give one Band for each diagonal, and add their Kronecker products."
            )

    @property
    def size(self) -> int:
        """The number of rows and of columns."""
        return self.values.shape[-1] + abs(self.offset)

    @property
    def T(self) -> "Band":
        """The transpose."""
        return Band(self.values, -self.offset)

    def to_dense(self) -> Array:
        """The matrix itself."""
        return jnp.diag(self.values, self.offset)

    def __matmul__(self, p: Any) -> Array:
        p = jnp.asarray(p, float)
        if p.shape != (self.size,):
            raise ModelError(f"This Band acts on shape {(self.size,)}, not on shape {p.shape}.")
        return entries_by_row(self) * shift(p, (self.offset,))

    def __repr__(self) -> str:
        return f"Band({self.values}, offset={self.offset})"

    def tree_flatten(self) -> tuple[tuple[Array], int]:
        return (self.values,), self.offset

    @classmethod
    def tree_unflatten(cls, offset: int, leaves: tuple[Array]) -> "Band":
        band = object.__new__(cls)
        band.values, band.offset = leaves[0], offset
        return band


def entries_by_row(band: Band) -> Array:
    """The band's entry in each row, or zero where it has left the matrix."""
    return jnp.pad(band.values, (max(-band.offset, 0), max(band.offset, 0)))


def shift(p: Array, offsets: tuple[int, ...], fill: float = 0.0) -> Array:
    """The array whose entry i is `p[i + offsets]`, and `fill` where that is outside."""
    if not any(offsets):
        return p
    if any(abs(k) >= n for k, n in zip(offsets, p.shape, strict=True)):
        return jnp.full_like(p, fill)
    return lax.pad(p, jnp.asarray(fill, p.dtype), [(-k, k, 0) for k in offsets])

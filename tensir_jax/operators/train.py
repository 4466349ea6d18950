"""Tensor trains: arrays with many axes, stored as one small core for each (Oseledets 2011).

An entry is a product of matrices, `cores[0][:, x0] @ cores[1][:, x1] @ ...`, read at index [0, 0].
All cores are padded to one shape, so a loop over the axes is a `scan`, and compiles once.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.errors import ModelError
from tensir_jax.operators.channels import mirrored
from tensir_jax.util.limits import MAX_MEMORY, require_count, require_memory


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TensorTrain:
    """An array with one axis for each variable, in a low-rank format. It is a pytree.

    Its memory grows with the number of axes, not with the number of states. Build one with
    `from_factors`, `+`, `-` and multiplication by scalars. A sum has the sum of the ranks, which
    `round` lowers again. `train[state]` is one entry.
    """

    cores: Array
    """Axes: variable, left rank, state, right rank. Short axes are padded with zeros."""
    dims: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    """The size of each axis."""

    # NumPy then leaves `scalar * train` to this class.
    __array_ufunc__ = None

    @classmethod
    def from_factors(cls, vectors: Sequence[Any]) -> Self:
        """The outer product of one vector for each axis: the law of independent variables."""
        try:
            factors = [jnp.asarray(vector, float) for vector in vectors]
        except (TypeError, ValueError):
            factors = []
        if not factors or any(x.ndim != 1 or not x.size for x in factors):
            raise ModelError("Give a list with one vector of numbers for each axis.")
        dims = tuple(map(len, factors))
        padded = [jnp.pad(x, (0, max(dims) - len(x))) for x in factors]
        return cls(jnp.stack(padded)[:, None, :, None], dims)

    @property
    def rank(self) -> int:
        """The size of the matrices in the cores."""
        return self.cores.shape[-1]

    def sum(self) -> Array:
        """The sum of all entries."""
        return _product(self.cores.sum(axis=2))

    def marginal(self, axis: int) -> Array:
        """The sum over all other axes."""
        if not isinstance(axis, int | np.integer) or not -len(self.dims) <= axis < len(self.dims):
            raise ModelError(f"The train has {len(self.dims)} axes, so no axis {axis!r}.")
        return marginals(self.cores)[axis, : self.dims[axis]]

    def round(self, rank: int) -> Self:
        """The train of this rank that is closest in the 2-norm, or nearly so."""
        require_count(1, rank=rank)
        return type(self)(rounded(self.cores, rank), self.dims)

    def to_dense(self, *, max_memory: float = MAX_MEMORY) -> Array:
        """The array itself."""
        needed = 16 * self.rank * math.prod(map(float, self.dims))
        require_memory(needed, max_memory, "The dense array", "Use `marginal` or single entries")
        dense = jnp.eye(self.rank)[0]
        for core, size in zip(self.cores, self.dims, strict=True):
            dense = jnp.tensordot(dense, core[:, :size], 1)
        return dense[..., 0]

    def __getitem__(self, state: Any) -> Array:
        state = np.atleast_1d(state)
        is_state = state.shape == (len(self.dims),) and state.dtype.kind in "iu"
        if not is_state or np.any((state < 0) | (state >= self.dims)):
            raise ModelError(f"Give one whole number for each axis, from 0 to below {self.dims}.")
        return _product(self.cores[np.arange(len(state)), :, state])

    __iter__ = None

    def __add__(self, other: "TensorTrain") -> Self:
        if isinstance(other, int) and other == 0:  # The start of Python's sum().
            return self
        if not isinstance(other, TensorTrain):
            return NotImplemented
        if other.dims != self.dims:
            raise ModelError(f"Cannot add trains whose axes are {self.dims} and {other.dims}.")
        return type(self)(added(self.cores, other.cores), self.dims)

    __radd__ = __add__

    def __mul__(self, scalar: Any) -> Self:
        if isinstance(scalar, TensorTrain) or np.ndim(scalar) != 0:
            raise ModelError("`*` scales a train by one number.")
        return type(self)(self.cores.at[0].multiply(scalar), self.dims)

    __rmul__ = __mul__

    def __sub__(self, other: "TensorTrain") -> Self:
        return self + other * -1.0

    def __repr__(self) -> str:
        return f"TensorTrain({len(self.dims)} axes, rank={self.rank})"


@jax.jit
def _product(matrices: Array) -> Array:
    return lax.scan(lambda row, m: (row @ m, None), jnp.eye(matrices.shape[1])[0], matrices)[0][0]


@jax.jit
def marginals(cores: Array) -> Array:
    """The sums over all axes but one. Axes: variable, state."""
    # The sum with a weight on each state of each axis is linear in that axis' weights, and its
    # gradient in them is the marginal. So one backward pass gives them all.
    ones = jnp.ones((len(cores), cores.shape[2]))
    return jax.grad(lambda w: _product(jnp.einsum("jaxb,jx->jab", cores, w)))(ones)


def entered(cores: Array, first: Any, last: Any) -> Array:
    """The cores of the train that is read through these vectors at its ends, not at index 0."""
    blank = jnp.zeros_like(cores[0])
    cores = cores.at[0].set(blank.at[0].set(jnp.tensordot(first, cores[0], 1)))
    return cores.at[-1].set(blank.at[..., 0].set(cores[-1] @ last))


def added(*trains: Array) -> Array:
    """The cores of a sum, which has those of its terms as blocks on the diagonal."""
    # Each block begins at one of `firsts`, and the sum enters and leaves through all of those.
    firsts = np.cumsum([0, *(cores.shape[1] for cores in trains)])
    pads = [(int(low), int(firsts[-1] - high)) for low, high in itertools.pairwise(firsts)]
    blocks = [jnp.pad(x, ((0, 0), pad, (0, 0), pad)) for x, pad in zip(trains, pads, strict=True)]
    ends = 1.0 * np.isin(np.arange(firsts[-1]), firsts)
    return entered(sum(blocks[1:], blocks[0]), ends, ends)


def applied(W: Array, cores: Array) -> Array:
    """The cores of a train of matrices times a train of vectors. The ranks multiply."""
    rank = W.shape[1] * cores.shape[1]
    # Site j, channels p and q, ranks a and b, states x and y. The train of matrices ends in its
    # last channel, and that of vectors at index 0.
    product = jnp.einsum("jpqxy,jayb->jpaxqb", W, cores).reshape(len(W), rank, -1, rank)
    return entered(product, np.eye(rank)[0], np.eye(rank)[-cores.shape[1]])


def orthonormal(cores: Array) -> tuple[Array, Array]:
    """Cores with orthonormal columns, and the matrix that is left over after the last."""

    def site(carried: Array, core: Array) -> tuple[Array, Array]:
        q, r = jnp.linalg.qr(jnp.tensordot(carried, core, 1).reshape(-1, core.shape[2]))
        return r, q.reshape(core.shape)

    rest, cores = lax.scan(site, jnp.eye(cores.shape[1]), cores)
    return cores, rest


@functools.partial(jax.jit, static_argnums=1)
def rounded(cores: Array, rank: int) -> Array:
    """The cores at another rank, by a truncated SVD at each cut."""
    if rank >= cores.shape[1]:
        pad = 0, rank - cores.shape[1]
        return jnp.pad(cores, ((0, 0), pad, (0, 0), pad))

    def site(carried: Array, core: Array) -> tuple[Array, Array]:
        joined = jnp.tensordot(carried, core, 1).reshape(-1, core.shape[2])
        kept = jnp.linalg.svd(joined, full_matrices=False)[0][:, :rank]
        return kept.T @ joined, kept.reshape(rank, -1, rank)

    # TT-rounding (Oseledets 2011): orthonormalise from the right, and then truncate from the left.
    # With orthonormal cores to its right, each SVD sees the singular values of the whole array.
    unit = np.eye(cores.shape[1])[0]
    turned, rest = orthonormal(mirrored(entered(cores, unit, unit)))
    first = jnp.zeros((rank, len(rest))).at[0].set(rest[:, 0])
    rest, cores = lax.scan(site, first, mirrored(turned))
    return entered(cores, np.eye(rank)[0], rest[:, 0])

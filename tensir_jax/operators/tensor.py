"""Sums of Kronecker products of bands, applied by shift and multiply.

This is the tensor form of a generator in Rupp et al. (arXiv:2112.10971). A distribution p is an
array with one axis for each species. A Kronecker product of single bands moves every state by the
same offsets, so it acts on p as one shift and some element-wise products. No matrix is formed.
"""

import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.errors import LimitError, ModelError
from tensir_jax.operators.band import Band, entries_by_row, shift
from tensir_jax.util.arrays import sum_of
from tensir_jax.util.jax_internals import Tracer
from tensir_jax.util.limits import MAX_MEMORY, require_memory
from tensir_jax.util.tracing import concrete

MAX_TERMS = 10_000
"""Each term is traced on its own, so the time to compile grows with their number."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Term:
    """The map p -> coefficient * weights[0] * weights[1] * ... * shift(p, offsets).

    Each weight has one axis per factor, of full size or of size one.
    """

    coefficient: Array
    weights: tuple[Array, ...]
    offsets: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    def product(self) -> Array:
        return functools.reduce(operator.mul, self.weights, self.coefficient)

    def transposed(self) -> "Term":
        # The weights move with the shift, except along an axis on which they are constant.
        back = tuple(-k for k in self.offsets)
        weights = tuple(
            shift(weight, tuple(k * (n > 1) for k, n in zip(back, weight.shape, strict=True)))
            for weight in self.weights
        )
        return Term(self.coefficient, weights, back)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TensorOperator:
    """A sum of Kronecker products that stores only its factors.

    Build one with `kron`, `+`, `-` and multiplication by scalars, or with `Network.operator`.
    It acts on arrays with one axis per factor, and on the same arrays flattened.
    """

    _terms: tuple[Term, ...]
    dims: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    """The size of each factor."""

    # NumPy then leaves `scalar * Q` to this class.
    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix."""
        return math.prod(self.dims), math.prod(self.dims)

    @property
    def T(self) -> "TensorOperator":
        """The transpose."""
        return TensorOperator(tuple(term.transposed() for term in self._terms), self.dims)

    def diagonal(self) -> Array:
        """The diagonal, with one axis per factor."""
        main = weights_by_shift(self).get((0,) * len(self.dims), jnp.zeros(()))
        return jnp.broadcast_to(main, self.dims)

    def to_dense(self, *, max_memory: float = MAX_MEMORY) -> Array:
        """The matrix, with states in row-major order as in `numpy.kron`."""
        size = self.shape[0]
        require_memory(16.0 * size * size, max_memory, "The dense matrix", "Use `Q @ p` instead")
        return jax.vmap(self.__matmul__, out_axes=1)(jnp.eye(size))

    def __matmul__(self, p: Any) -> Array:
        p = jnp.asarray(p)
        if p.shape not in (self.dims, self.shape[:1]):
            raise ModelError(
                f"This operator acts on shape {self.dims}, or on that flattened, not on {p.shape}."
            )
        return _apply(self, p.reshape(self.dims)).reshape(p.shape)

    def __add__(self, other: "TensorOperator") -> "TensorOperator":
        if isinstance(other, int) and other == 0:  # The start of Python's sum().
            return self
        if not isinstance(other, TensorOperator):
            return NotImplemented
        if other.dims != self.dims:
            raise ModelError(
                f"Cannot add operators whose factors have sizes {self.dims} and {other.dims}. "
                "A Band's size is its number of values plus the absolute offset."
            )
        return TensorOperator(self._terms + other._terms, self.dims)

    __radd__ = __add__

    def __mul__(self, scalar: Any) -> "TensorOperator":
        if isinstance(scalar, TensorOperator) or np.ndim(scalar) != 0:
            raise ModelError("`*` scales an operator by one number. Use `Q @ p` to apply it.")
        terms = (Term(scalar * t.coefficient, t.weights, t.offsets) for t in self._terms)
        return TensorOperator(tuple(terms), self.dims)

    __rmul__ = __mul__

    def __truediv__(self, scalar: Any) -> "TensorOperator":
        return self * (1 / jnp.asarray(scalar, float))

    def __neg__(self) -> "TensorOperator":
        return self * -1.0

    def __sub__(self, other: "TensorOperator") -> "TensorOperator":
        return self + -other

    def __repr__(self) -> str:
        return f"TensorOperator(dims={self.dims}, terms={len(self._terms)})"


def is_tensor(x: Any) -> bool:
    return isinstance(x, TensorOperator)


def map_tensors(f: Callable[[TensorOperator], Any], tree: Any) -> Any:
    """A pytree with `f` applied to each `TensorOperator` in it."""
    return jax.tree.map(lambda x: f(x) if is_tensor(x) else x, tree, is_leaf=is_tensor)


def terms_of(Q: TensorOperator) -> tuple[Term, ...]:
    """The Kronecker products."""
    return Q._terms


def weights_by_shift(Q: TensorOperator) -> dict[tuple[int, ...], Array]:
    """The weight of each shift. Terms that cancel in part are merged before they meet p."""
    merged: dict[tuple[int, ...], Array] = {}
    for term in Q._terms:
        weight = term.product()
        merged[term.offsets] = merged[term.offsets] + weight if term.offsets in merged else weight
    return merged


def with_full_weights(Q: TensorOperator) -> TensorOperator:
    """The same matrix, at one full array for each shift."""
    # A weight is made zero where its shift would read outside the grid.
    terms = tuple(
        Term(jnp.ones(()), (weight * shift(jnp.ones(Q.dims), offsets),), offsets)
        for offsets, weight in weights_by_shift(Q).items()
    )
    return TensorOperator(terms, Q.dims)


def flattened(Q: TensorOperator) -> TensorOperator:
    """The same matrix with a single factor, in which a shift is one offset in row-major order."""
    strides = [math.prod(Q.dims[axis + 1 :]) for axis in range(len(Q.dims))]
    terms = tuple(
        Term(t.coefficient, (t.weights[0].ravel(),), (int(np.dot(t.offsets, strides)),))
        for t in with_full_weights(Q)._terms
    )
    return TensorOperator(terms, Q.shape[:1])


@functools.partial(jax.jit, inline=True)
def _apply(Q: TensorOperator, p: Array) -> Array:
    flows = [weight * shift(p, offsets) for offsets, weight in weights_by_shift(Q).items()]
    return sum_of(flows) if flows else jnp.zeros(p.shape)


def identity(dims: tuple[int, ...]) -> TensorOperator:
    """The identity, which needs no weights."""
    return TensorOperator((Term(jnp.ones(()), (), (0,) * len(dims)),), dims)


def generator(
    dims: tuple[int, ...], moves: Iterable[tuple[Sequence[int], Array, Sequence[Array]]]
) -> TensorOperator:
    """The generator of moves (change, coefficient, factors). What leaves the grid is lost.

    A move's rate is its coefficient times its factors, which are indexed by the state it leaves.
    """
    terms = []
    for change, coefficient, factors in moves:
        # What arrives from the state x - change, and what leaves x.
        terms.append(Term(coefficient, tuple(factors), tuple(map(int, change))).transposed())
        terms.append(Term(-coefficient, tuple(factors), (0,) * len(dims)))
    return TensorOperator(tuple(terms), dims)


def kron(*factors: Any) -> TensorOperator:
    """The Kronecker product of any number of factors.

    Args:
        *factors: Each is a `Band`, a `TensorOperator`, or a constant square matrix, which is
            split into its bands.
    """
    if not factors:
        raise ModelError("kron needs at least one factor.")
    parts = [_as_tensor(factor) for factor in factors]
    if (count := math.prod(len(part._terms) for part in parts)) > MAX_TERMS:
        raise LimitError(
            f"This product has {count:,} terms of bands, and the limit is {MAX_TERMS:,}. "
            "Use factors with fewer diagonals, or give the solver a function p -> Qp."
        )
    dims = tuple(n for part in parts for n in part.dims)
    ends = list(itertools.accumulate(len(part.dims) for part in parts))

    def product(terms: Sequence[Term]) -> Term:
        # Each weight gets axes of size one for the other factors.
        weights = tuple(
            weight.reshape((1,) * (end - weight.ndim) + weight.shape + (1,) * (len(dims) - end))
            for term, end in zip(terms, ends, strict=True)
            for weight in term.weights
        )
        coefficient = functools.reduce(operator.mul, (term.coefficient for term in terms))
        return Term(coefficient, weights, tuple(k for term in terms for k in term.offsets))

    choices = itertools.product(*(part._terms for part in parts))
    return TensorOperator(tuple(map(product, choices)), dims)


def _as_tensor(factor: Any) -> TensorOperator:
    if isinstance(factor, TensorOperator):
        return factor
    if isinstance(factor, Band):
        term = Term(jnp.ones(()), (entries_by_row(factor),), (factor.offset,))
        return TensorOperator((term,), (factor.size,))
    matrix = np.asarray(None if isinstance(factor, Tracer) else concrete(factor))
    if matrix.dtype.kind not in "biuf" or matrix.ndim != 2 or len(set(matrix.shape)) != 1:
        raise ModelError(
            "A factor must be a Band, a TensorOperator or a constant square matrix. "
            "Write a factor that depends on parameters as Band(values, offset)."
        )
    rows, columns = np.nonzero(matrix)
    offsets = sorted({0} if len(rows) == 0 else set((columns - rows).tolist()))
    return sum_of(_as_tensor(Band(np.diag(matrix, k), k)) for k in offsets)

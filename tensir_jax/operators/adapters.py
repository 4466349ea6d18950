"""Dense matrices, sparse matrices and functions, behind the interface of a `TensorOperator`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import explicit_axes, get_abstract_mesh, use_abstract_mesh

from tensir_jax.errors import ModelError
from tensir_jax.operators.band import Band
from tensir_jax.operators.tensor import TensorOperator, identity, kron, weights_by_shift
from tensir_jax.util.arrays import sum_of
from tensir_jax.util.jax_internals import eval_jaxpr, varying_axes


class Dense(NamedTuple):
    matrix: Array

    def __matmul__(self, p: Array) -> Array:
        return (self.matrix @ p.ravel()).reshape(p.shape)


class Sparse(NamedTuple):
    """A matrix in coordinate form. JAX pads one with indices that are out of range."""

    values: Array
    rows: Array
    columns: Array

    def __matmul__(self, p: Array) -> Array:
        flows = self.values * p.ravel().at[self.columns].get(mode="fill", fill_value=0)
        return jax.ops.segment_sum(flows, self.rows, p.size).reshape(p.shape)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Function:
    """A linear function, with the arrays that it closed over as leaves."""

    closure: list[Array]
    jaxpr: Any = dataclasses.field(metadata={"static": True})
    explicit_axes: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    """Those of the caller's mesh when the function was traced. It runs only on such a mesh."""

    def __matmul__(self, p: Array) -> Array:
        def run(*operands: Array) -> Array:
            return eval_jaxpr(self.jaxpr, [], *operands)[0]

        if get_abstract_mesh().explicit_axes == self.explicit_axes:
            return run(*self.closure, p)
        as_traced: Any = explicit_axes(run, axes=self.explicit_axes, in_sharding=jax.P())
        return as_traced(*self.closure, p)


class Combination(NamedTuple):
    """A linear combination of operators. None stands for the identity."""

    coefficients: list[Any]
    parts: list[Any]

    def __matmul__(self, p: Array) -> Array:
        pairs = zip(self.coefficients, self.parts, strict=True)
        return jnp.asarray(sum(c * (p if part is None else part @ p) for c, part in pairs))


Operator = TensorOperator | Dense | Sparse | Function | Combination


def combine(*pairs: tuple[Any, Operator | None]) -> Operator:
    """The sum of coefficient * operator, where None is the identity."""
    tensors = [Q for _, Q in pairs if isinstance(Q, TensorOperator)]
    if len(tensors) == sum(Q is not None for _, Q in pairs) and len({Q.dims for Q in tensors}) == 1:
        dims = tensors[0].dims
        return sum_of(
            (Q if isinstance(Q, TensorOperator) else identity(dims)) * c for c, Q in pairs
        )
    return Combination([c for c, _ in pairs], [Q for _, Q in pairs])


def as_operator(Q: Any, p: Array, name: str) -> Operator:
    """Wrap what a user gave, and check that it can act on `p`."""
    if isinstance(Q, Band):
        Q = kron(Q)
    if isinstance(Q, TensorOperator):
        if p.shape not in (Q.dims, Q.shape[:1]):
            raise ModelError(f"{name} acts on shape {Q.dims}, but p0 has shape {p.shape}.")
        return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), Q)
    if callable(Q):
        return _traced(Q, p, name)
    if not hasattr(Q, "shape"):
        try:
            Q = jnp.asarray(Q, float)
        except (TypeError, ValueError) as error:
            raise ModelError(
                f"{name} must be a TensorOperator, a matrix or a function p -> Qp, "
                f"not {type(Q).__name__}."
            ) from error
    if tuple(Q.shape) != (p.size, p.size):
        raise ModelError(
            f"p0 has {p.size} entries, so {name} must have shape {(p.size, p.size)}, "
            f"not {tuple(Q.shape)}."
        )
    entries = _sparse_entries(Q)
    if entries is None:
        return Dense(jnp.asarray(Q, float))
    return Sparse(jnp.asarray(entries[0], float), *map(jnp.asarray, entries[1:]))


def _sparse_entries(Q: Any) -> tuple[Any, Any, Any] | None:
    """Values, rows and columns of a sparse matrix of SciPy or JAX. None for a dense one."""
    if hasattr(Q, "tocoo"):
        Q = Q.tocoo()
    elif hasattr(Q, "to_bcoo"):
        Q = Q.to_bcoo()
    if hasattr(Q, "row"):
        return Q.data, Q.row, Q.col
    if hasattr(Q, "n_sparse") and Q.n_sparse == 2:
        return Q.data, Q.indices[:, 0], Q.indices[:, 1]
    if hasattr(Q, "nse"):
        raise ModelError("Give a JAX sparse matrix as BCOO or BCSR, with two sparse axes.")
    return None


def _traced(function: Callable[..., Any], like: Array, name: str) -> Function:
    """A user's function as a pytree, so that derivatives reach the values that it closes over."""
    # Only the shape of p0, and not how it is spread over the caller's devices.
    p = jax.ShapeDtypeStruct(like.shape, like.dtype)
    traced, result = jax.make_jaxpr(lambda p: jnp.asarray(function(p), float), return_shape=True)(p)
    if result.shape != p.shape:
        raise ModelError(f"{name} must keep the shape of p0, {p.shape}, but gives {result.shape}.")
    if any(map(varying_axes, traced.out_avals)):
        raise ModelError(
            f"The function {name} uses a value that differs between the devices of jax.shard_map. "
            f"Give {name} as a matrix or a TensorOperator, or give shard_map check_vma=False."
        )
    # A jaxpr may keep its constants, which can be tracers. Traced again, they are arguments.
    closure = [jnp.asarray(x) for x in traced.consts]
    if get_abstract_mesh().empty:
        # Without `jax.set_mesh`, only the arrays that the function uses tell of a mesh.
        for mesh in (jax.typeof(x).sharding.mesh for x in closure):
            if mesh.explicit_axes:
                with use_abstract_mesh(mesh):
                    return _traced(function, like, name)
    opened = jax.make_jaxpr(functools.partial(eval_jaxpr, traced.jaxpr))(closure, p)
    return Function(closure, opened.jaxpr, get_abstract_mesh().explicit_axes)


def structure(Q: Operator, p: Array) -> tuple[Array, Array, Array] | None:
    """The diagonal, the lowest entry off it, and the column sums. A function shows none of them."""
    if isinstance(Q, TensorOperator):
        others = [jnp.min(w) for offsets, w in weights_by_shift(Q).items() if any(offsets)]
        return Q.diagonal(), jnp.min(jnp.array([0.0, *others])), Q.T @ jnp.ones(Q.dims)
    if isinstance(Q, Dense):
        others = jnp.where(jnp.eye(p.size, dtype=bool), 0.0, Q.matrix)
        return jnp.diagonal(Q.matrix), jnp.min(others), jnp.sum(Q.matrix, axis=0)
    if isinstance(Q, Sparse):
        on = Q.rows == Q.columns
        diagonal = jax.ops.segment_sum(jnp.where(on, Q.values, 0.0), Q.rows, p.size)
        lowest = jnp.min(jnp.where(on, 0.0, Q.values), initial=0.0)
        return diagonal, lowest, jax.ops.segment_sum(Q.values, Q.columns, p.size)
    return None

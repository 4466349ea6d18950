"""Solvers inside the caller's own `jax.shard_map`, or on a mesh with explicit axes.

There JAX records in each array's type how it is spread over devices, and wants the state of a loop
to keep its type. The solvers' loops start from constants and go on with the caller's values, so
they do not. Rather than teach every loop about meshes, `on_any_mesh` hides the mesh at the entry.

Explicit axes are made automatic for the length of the call. For `shard_map`, JAX has no way to
suspend its check, so the call becomes one *sealed* operation. Its operands and results vary between
devices, and its inside is traced as if on one device. That is sound because a solver never talks
to another device. Each derivative is a sealed operation in turn, so no value whose type hides that
it varies can reach the caller's program, where XLA could take one device's copy for all.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec, auto_axes, get_abstract_mesh, reshard, use_abstract_mesh

from tensir_jax.autodiff.leaves import is_float, pick, put, replace
from tensir_jax.util import jax_internals

Function = TypeVar("Function", bound=Callable[..., Any])


def on_any_mesh(f: Function) -> Function:
    """Let `f` run on the caller's mesh. It must return arrays, and close over no tracer."""

    @functools.wraps(f)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        leaves = jax.tree.leaves((args, kwargs))
        is_array = [isinstance(leaf, Array) for leaf in leaves]
        arrays = pick(leaves, is_array)
        mesh = get_abstract_mesh()
        if mesh.empty:
            meshes = (jax.typeof(x).sharding.mesh for x in arrays)
            mesh = next((each for each in meshes if each.explicit_axes), mesh)
        if not mesh.explicit_axes and not (mesh.manual_axes and _axes(arrays)):
            return f(*args, **kwargs)

        def of_arrays(arrays: Sequence[Array]) -> Any:
            positional, named = replace((args, kwargs), is_array, arrays)
            return f(*positional, **named)

        if _axes(arrays):
            # A `shard_map` over some axes may leave others explicit. Those are not used.
            whole = reshard(arrays, PartitionSpec()) if mesh.explicit_axes else arrays
            return _sealed(of_arrays, whole)
        with use_abstract_mesh(mesh):
            automatic = auto_axes(of_arrays, axes=mesh.explicit_axes, out_sharding=PartitionSpec())
            return automatic(arrays)

    return cast(Function, wrapped)


def _sealed(f: Callable[..., Any], *args: Any) -> Any:
    """`f(*args)` as one operation, whose results vary wherever some argument does."""
    leaves, tree = jax.tree.flatten(args)
    axes = _axes(leaves)
    # JAX transposes this cast into a sum over devices, which the gradient of a shared value needs.
    operands = [
        lax.pcast(x, tuple(missing), to="varying") if (missing := axes - _axes([x])) else x
        for x in map(jnp.asarray, leaves)
    ]
    traced, shapes = jax.make_jaxpr(lambda *xs: f(*tree.unflatten(xs)), return_shape=True)(
        *(_invariant(jax.typeof(x)) for x in operands)
    )
    return jax.tree.structure(shapes).unflatten(_sealed_p.bind(*operands, traced=traced))


def _run(*operands: Array, traced: Any) -> list[Array]:
    return jax_internals.eval_jaxpr(traced.jaxpr, traced.consts, *operands)


def _abstract(*operands: Any, traced: Any) -> list[Any]:
    return [jax_internals.varying_like(aval, operands[0]) for aval in traced.out_avals]


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, traced: Any) -> Any:
    moving = [
        not isinstance(dx, jax_internals.Zero) and is_float(x)
        for x, dx in zip(primals, tangents, strict=True)
    ]
    floats = [is_float(aval) for aval in traced.out_avals]

    def linearized(operands: Sequence[Array]) -> Any:
        def along(*xs: Array) -> Any:
            results = _run(*put(operands, moving, xs), traced=traced)
            return pick(results, floats), results

        _, push, results = jax.linearize(along, *pick(operands, moving), has_aux=True)
        return results, push

    # `push` is a pytree, whose leaves are all that the derivative keeps of the solve.
    results, push = _sealed(linearized, list(primals))
    dots = _sealed(lambda push, dxs: push(*dxs), push, pick(tangents, moving))
    return results, put([jax_internals.zero_tangent(y) for y in results], floats, dots)


def _transpose(cotangents: Sequence[Any], *operands: Any, traced: Any) -> list[Array | None]:
    linear = [jax_internals.is_undefined_primal(x) for x in operands]
    types = [_invariant(x.aval) for x in pick(operands, linear)]

    def pull(known: Sequence[Any], cotangents: Sequence[Array]) -> Any:
        def push(*xs: Array) -> list[Array]:
            return _run(*put(known, linear, xs), traced=traced)

        return jax.linear_transpose(push, *types)(cotangents)

    known = put(operands, linear, [None] * len(types))
    pulled = _sealed(pull, known, [jax_internals.instantiate_zeros(c) for c in cotangents])
    return put([None] * len(operands), linear, pulled)


def _batch(operands: Sequence[Array], axes: Sequence[Any], *, traced: Any) -> Any:
    # A result that is the same for the whole batch is still broadcast, since its axis is unknown.
    results = _sealed(jax.vmap(functools.partial(_run, traced=traced), tuple(axes)), *operands)
    return results, [0] * len(results)


_sealed_p = jax_internals.primitive(
    "tensir_sealed",
    _run,
    abstract=_abstract,
    jvp=_jvp,
    batch=_batch,
    transpose=_transpose,
    multiple_results=True,
    invariant=True,
)


def _axes(arrays: Sequence[Any]) -> frozenset[Any]:
    """The axes of the caller's `shard_map` along which some of the arrays differ."""
    return frozenset().union(*(jax_internals.varying_axes(jax.typeof(x)) for x in arrays))


def _invariant(aval: Any) -> jax.ShapeDtypeStruct:
    """The shape and dtype alone, as they would be on one device."""
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)

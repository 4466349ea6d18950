"""The names that JAX may change in any release. No other module imports them, as ruff checks.

JAX promises no stability for `jax.core`, `jax.extend` and `jax.interpreters`, nor for the fields
of its abstract values. When an upgrade breaks one of them, this is the file to mend.
"""

# The imports that look unused are for other modules.
# ruff: noqa: F401

import sys
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.core import Tracer, eval_context, eval_jaxpr
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Literal, Primitive
from jax.interpreters import ad, batching, mlir
from jax.interpreters.ad import Zero, instantiate_zeros, is_undefined_primal
from jax.interpreters.batching import bdim_at_front

Rule = Callable[..., Any]

checkpoint = jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]


def setting(name: str) -> Any:
    """The value of one of JAX's options, such as "jax_default_device"."""
    return jax.config.values[name]


def on_unreadable_cache_entry(react: Callable[[str], None]) -> None:
    """Call `react` with the file's name when JAX cannot load a program from its persistent cache.

    JAX's own warning does not name the file. If JAX moves its reader, this does nothing.
    """
    cache = sys.modules.get("jax._src.compilation_cache")
    if (read := getattr(cache, "get_executable_and_time", None)) is None:
        return
    read = getattr(read, "unwatched", read)

    def watched(key: str, *args: Any, **kwargs: Any) -> Any:
        try:
            return read(key, *args, **kwargs)
        except Exception:
            react(f"{key}-cache")
            raise

    vars(watched)["unwatched"] = read
    vars(cache)["get_executable_and_time"] = watched


def known_value(x: Any) -> Any | None:
    """`x` without any tracer around it, or None if its value is not known while tracing."""
    return x.to_concrete_value() if isinstance(x, Tracer) else x


def zero_tangent(x: Any) -> Zero:
    """The tangent of a primitive's result that does not move."""
    return Zero(jax.typeof(x).to_tangent_aval())


def batch_first(operands: Sequence[Any], axes: Sequence[int | None]) -> list[Any]:
    """A batching rule's operands with the batch axis in front, broadcast where they have none."""
    size = next(x.shape[a] for x, a in zip(operands, axes, strict=True) if a is not None)
    return [bdim_at_front(x, axis, size) for x, axis in zip(operands, axes, strict=True)]


def varying_axes(aval: Any) -> frozenset[Any]:
    """The axes of a surrounding `shard_map` along which values of this type may differ."""
    return aval.manual_axis_type.varying


def varying_like(aval: Any, other: Any) -> Any:
    """The type `aval`, but on the mesh of `other` and varying along the same axes."""
    sharding = aval.sharding.update(mesh=other.sharding.mesh)
    return aval.update(sharding=sharding, manual_axis_type=other.manual_axis_type)


def _invariant(aval: Any) -> Any:
    return aval.update(manual_axis_type=aval.manual_axis_type.update(varying=frozenset()))


def primitive(
    name: str,
    run: Rule,
    *,
    abstract: Rule,
    jvp: Rule,
    batch: Rule,
    transpose: Rule | None = None,
    multiple_results: bool = False,
    invariant: bool = False,
) -> Primitive:
    """A new JAX operation, which computes `run` and has its own rule for each transformation.

    With `invariant`, `run` is compiled for operands whose types vary along no axis.
    """
    operation = Primitive(name)
    operation.multiple_results = multiple_results
    operation.def_impl(run)
    operation.def_abstract_eval(abstract)
    lower = mlir.lower_fun(run, multiple_results=multiple_results)

    def lower_invariant(context: Any, *operands: Any, **params: Any) -> Any:
        avals_in = [_invariant(aval) for aval in context.avals_in]
        avals_out = [_invariant(aval) for aval in context.avals_out]
        return lower(context.replace(avals_in=avals_in, avals_out=avals_out), *operands, **params)

    mlir.register_lowering(operation, lower_invariant if invariant else lower)
    ad.primitive_jvps[operation] = jvp
    batching.primitive_batchers[operation] = batch
    if transpose is not None:
        ad.primitive_transposes[operation] = transpose
    return operation

"""A linear map whose transpose is given by hand, for loops that JAX cannot transpose.

JAX gets reverse mode by transposing the linear part of forward mode. A derivative rule that returns
`linear_map(...)` as its tangent therefore has both modes, where `jax.custom_vjp` has only one.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import Array

from tensir_jax.util.jax_internals import (
    batch_first,
    instantiate_zeros,
    is_undefined_primal,
    primitive,
)

Map = Callable[[Sequence[Array], Sequence[Array]], Sequence[Array]]


class _Pair(NamedTuple):
    """A map and its transpose, with the shapes of the map's results."""

    forward: Map
    backward: Map
    fixed: int
    """How many of the operands, from the first, the map is not linear in."""
    shapes: tuple[tuple[int, ...], ...]


def linear_map(
    forward: Map,
    backward: Map,
    fixed: Sequence[Array],
    linear: Sequence[Array],
    shapes: Sequence[tuple[int, ...]],
) -> list[Array]:
    """`forward(fixed, linear)`, whose transpose is `backward(fixed, cotangents)`.

    The results are float64 arrays of the given shapes. Neither function may close over a tracer.
    """
    return _map_p.bind(*fixed, *linear, pair=_Pair(forward, backward, len(fixed), tuple(shapes)))


def _run(*operands: Array, pair: _Pair) -> list[Array]:
    return list(pair.forward(operands[: pair.fixed], operands[pair.fixed :]))


def _abstract(*operands: Any, pair: _Pair) -> list[Any]:
    return [operands[-1].update(shape=shape, weak_type=False) for shape in pair.shapes]


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, pair: _Pair) -> Any:
    dots = tuple(map(instantiate_zeros, tangents))
    return jax.jvp(lambda *xs: _run(*xs, pair=pair), tuple(primals), dots)


def _transpose(cotangents: Sequence[Any], *operands: Any, pair: _Pair) -> list[Array | None]:
    pulled = pair.backward(operands[: pair.fixed], list(map(instantiate_zeros, cotangents)))
    linear = zip(operands[pair.fixed :], pulled, strict=True)
    return [None] * pair.fixed + [x if is_undefined_primal(old) else None for old, x in linear]


def _batch(operands: Sequence[Array], axes: Sequence[Any], *, pair: _Pair) -> Any:
    linear = batch_first(operands, axes)[pair.fixed :]

    def batched(function: Map) -> Map:
        mapped = jax.vmap(function, in_axes=(tuple(axes[: pair.fixed]), 0))
        return lambda fixed, linear: mapped(tuple(fixed), linear)

    shapes = [(len(linear[0]), *shape) for shape in pair.shapes]
    results = linear_map(
        batched(pair.forward), batched(pair.backward), operands[: pair.fixed], linear, shapes
    )
    return results, [0] * len(results)


_map_p = primitive(
    "tensir_linear_map",
    _run,
    abstract=_abstract,
    jvp=_jvp,
    batch=_batch,
    transpose=_transpose,
    multiple_results=True,
)

"""`lax.dynamic_update_slice`, for buffers that carry a batch of tangents.

Under `vmap` JAX turns that into a scatter, which on a CPU reads the old values and copies the new
ones before it writes. This one stays a plain write. It has forward mode only.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from tensir_jax.util.jax_internals import batch_first, instantiate_zeros, primitive


def overwrite(buffer: Array, values: Array, at: Array) -> Array:
    """`buffer` with `values` from position `at` of its last axis on."""
    return _overwrite_p.bind(buffer, values, at)


def _run(buffer: Array, values: Array, at: Array) -> Array:
    corner = [*[jnp.zeros_like(at)] * (buffer.ndim - 1), at]
    return lax.dynamic_update_slice(buffer, values, corner, allow_negative_indices=False)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Array, Array]:
    buffer, values = map(instantiate_zeros, tangents[:2])
    return overwrite(*primals), overwrite(buffer, values, primals[2])


def _batch(operands: Sequence[Array], axes: Sequence[Any]) -> tuple[Array, int]:
    # Only a batch of different positions needs the scatter.
    if axes[2] is not None:
        return jax.vmap(_run, tuple(axes))(*operands), 0
    buffer, values = batch_first(operands[:2], axes[:2])
    return overwrite(buffer, values, operands[2]), 0


_overwrite_p = primitive(
    "tensir_overwrite",
    _run,
    abstract=lambda buffer, values, at: buffer.update(weak_type=False),
    jvp=_jvp,
    batch=_batch,
)

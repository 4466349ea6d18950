"""What code needs to know about the JAX context that it runs in."""

import importlib
from typing import Any

import jax
import numpy as np

from tensir_jax.errors import PrecisionError
from tensir_jax.util.jax_internals import Tracer, eval_context, known_value


def has_x64() -> bool:
    """Whether 64-bit mode is on."""
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def require_x64() -> None:
    """Raise unless 64-bit mode is on. Entering it here would break a caller's `grad` or `vmap`."""
    if not has_x64():
        raise PrecisionError(
            "tensir-jax needs JAX's 64-bit mode. Add this line at the start of your program:\n"
            '    jax.config.update("jax_enable_x64", True)'
        )


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def concrete(tree: Any) -> Any | None:
    """A pytree's values as NumPy arrays, or None under `jit` or `vmap`. `grad` alone hides none."""
    leaves, structure = jax.tree.flatten(tree)
    values = [known_value(leaf) for leaf in leaves]
    if any(value is None for value in values):
        return None
    return jax.tree.unflatten(structure, [np.asarray(value) for value in values])


def on_host(tree: Any) -> Any | None:
    """As `concrete`, but None inside `jit` even for constants, since any solve there is traced."""
    is_inside_jit = known_value(jax.numpy.add(0, 0)) is None
    return None if is_inside_jit else concrete(tree)


def import_untraced(name: str) -> None:
    """Import a library outside any trace, so that it keeps no tracer in what it loads."""
    with eval_context():
        importlib.import_module(name)

"""Taking some leaves out of a pytree's list of them, and putting others in their place."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp


def is_float(x: Any) -> bool:
    """Whether a leaf can have a derivative."""
    return jnp.issubdtype(jnp.result_type(x), jnp.floating)


def pick(leaves: Sequence[Any], mask: Sequence[bool]) -> list[Any]:
    """The leaves where the mask is true."""
    return [leaf for leaf, wanted in zip(leaves, mask, strict=True) if wanted]


def put(leaves: Sequence[Any], mask: Sequence[bool], new: Sequence[Any]) -> list[Any]:
    """The leaves, with those of `new` in turn where the mask is true. It undoes `pick`."""
    fresh = iter(new)
    return [next(fresh) if wanted else old for old, wanted in zip(leaves, mask, strict=True)]


def replace(tree: Any, mask: Sequence[bool], new: Sequence[Any]) -> Any:
    """`put`, for the leaves of a pytree."""
    leaves, structure = jax.tree.flatten(tree)
    return structure.unflatten(put(leaves, mask, new))

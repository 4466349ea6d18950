"""Small helpers for arrays and their padded sizes."""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np


def all_of(conditions: Sequence[Any]) -> Any:
    """The element-wise conjunction of some arrays."""
    return functools.reduce(operator.and_, conditions)


def sum_of(terms: Iterable[Any]) -> Any:
    """The sum from left to right. Python's `sum` would trace an addition of zero first."""
    return functools.reduce(operator.add, terms)


def nan_unless(ok: Any) -> Any:
    """1 or NaN, to multiply a result by. Selecting NaN instead would leave its gradient finite."""
    return jnp.where(ok, 1.0, jnp.nan)


def take_rows(array: Any, index: Any) -> Any:
    """`array[index]` for indices that are known to be in range, without the cost of checking."""
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def padded_size(sizes: Any, per_doubling: float) -> np.ndarray:
    """The next sizes in a geometric sequence, so that similar jobs share a compiled program."""
    # The small offset keeps a size that is in the sequence from rounding up to the next.
    height = np.ceil(np.log2(sizes) * per_doubling - 1e-9) / per_doubling
    return np.maximum(np.round(2**height), sizes)

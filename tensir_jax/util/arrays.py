"""Small helpers for arrays and their padded sizes."""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np


def all_of(conditions: Sequence[Any]) -> Any:
    """The element-wise conjunction of some arrays."""
    return functools.reduce(operator.and_, conditions)


def padded_size(sizes: Any, per_doubling: float) -> np.ndarray:
    """The next sizes in a geometric sequence, so that similar jobs share a compiled program."""
    # The small offset keeps a size that is in the sequence from rounding up to the next.
    height = np.ceil(np.log2(sizes) * per_doubling - 1e-9) / per_doubling
    return np.maximum(np.round(2**height), sizes)

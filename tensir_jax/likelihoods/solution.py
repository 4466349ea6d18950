"""What a likelihood reports besides its value."""

from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from tensir_jax.likelihoods.methods import Method


class _Items(NamedTuple):
    pointwise: Array
    error_bound: Array
    status: Array
    method: Array
    steps: Array


@jax.tree_util.register_pytree_with_keys_class
class Solution(_Items):
    """A likelihood's values, and how they were reached. Each field has one entry per interval.

    It is a named tuple of the first five. `certified` is read by name only.

    Attributes:
        pointwise: The log-probability. It is NaN where the status is not `Status.OK`.
        error_bound: The truncation error, relative to the probability. Rounding is not in it.
            Particles give that of the total in every interval.
        status: A `Status` code.
        method: A `Method` code.
        steps: The steps of the series, or the anti-diagonals of the Laplace route.
        certified: True where `error_bound` is proved, and false where it is an estimate.
    """

    certified: Array

    def __new__(
        cls,
        pointwise: Any,
        error_bound: Any,
        status: Any,
        method: Any,
        steps: Any,
        *,
        certified: Any = False,
    ) -> Self:
        solution = super().__new__(cls, pointwise, error_bound, status, method, steps)
        solution.certified = certified
        return solution

    @property
    def method_names(self) -> list[str]:
        """`method` in words, such as "laplace". Not for use inside `jit`."""
        return [Method(code).name.lower().replace("_", "-") for code in np.ravel(self.method)]

    def _replace(self, **changes: Any) -> Self:  # pyright: ignore[reportIncompatibleMethodOverride]
        return type(self)(**{**self._asdict(), "certified": self.certified, **changes})

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}, certified={self.certified!r})"

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        names = *self._fields, "certified"
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in names], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> Self:
        *items, certified = leaves
        return cls(*items, certified=certified)

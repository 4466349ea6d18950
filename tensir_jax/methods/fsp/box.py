"""The truncation of finite state projection: a box of states with absorbing faces.

A box is an array with the axes (lowest, highest) and count, and includes both ends. `jumps` and
`reach` have the same axes: the longest jump down and up, and a box that no path leaves. A face is
*open* if the chain can reach states beyond it. The cells within one jump of an open face absorb, so
nothing leaves the box there unseen, and the rest of the box is its *interior*.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.util.arrays import all_of

SIDES = np.array([[-1.0], [1.0]])
"""The outward direction of each face."""


def size(box: Array) -> Array:
    """The number of cells."""
    return jnp.prod(box[1] - box[0] + 1)


def hull(boxes: Array) -> Array:
    """The smallest box that holds each of a stack of boxes."""
    return jnp.stack([boxes[:, 0].min(axis=0), boxes[:, 1].max(axis=0)])


def clipped(box: Any, reach: Any, xp: Any = jnp) -> Any:
    return xp.clip(box, reach[:1], reach[1:])


def longest_jumps(changes: Any) -> np.ndarray:
    """From changes with the axes reaction and count."""
    return np.maximum([-np.min(changes, axis=0), np.max(changes, axis=0)], 0).astype(float)


def interior(box: Any, jumps: np.ndarray, reach: Any, xp: Any = jnp) -> Any:
    """The box without its absorbing cells."""
    return xp.where(SIDES * (reach - box) > 0, box - SIDES * jumps, box)


def beyond(box: Any, counts: Sequence[Any]) -> list[Any]:
    """Which cells lie below the box on each axis, and then which lie above it."""
    below = [n < box[0, axis] for axis, n in enumerate(counts)]
    return below + [n > box[1, axis] for axis, n in enumerate(counts)]


def holds(box: Any, counts: Sequence[Any]) -> Any:
    """Which cells lie in the box. `counts` has an array for each axis."""
    return all_of([~outside for outside in beyond(box, counts)])


def are_valid(propensities: Sequence[Any]) -> Any:
    return all_of([(rate >= 0) & (rate < np.inf) for rate in propensities])


class Cells(NamedTuple):
    """What becomes of the mass on each cell of a box. It moves on only where all three hold."""

    state: Any
    """Whether the counts are within their limits. Mass that crosses one is lost to the model."""
    inside: Any
    """Whether the cell is in the interior."""
    valid: Any
    """Whether its propensities are finite and not negative."""

    @property
    def live(self) -> Any:
        return self.state & self.inside & self.valid

    @property
    def absorbing(self) -> Any:
        """The mass on these cells is what a larger box would not have lost."""
        return self.state & ~self.inside

    @property
    def invalid(self) -> Any:
        return self.state & self.inside & ~self.valid

"""A guess at how far a law will spread. A poor guess costs time, never accuracy."""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.fsp.flat_buffer import SIDES

_STEPS = 16
_SHEAR = 0.6
"""The correlation that is assumed between one count and each other that drives it."""


def face_rates(rates: Callable[[Sequence[Array]], Array], box: Array) -> Array:
    """The rates at the middle of each face of a box. Axes: side, axis, reaction."""
    rank = box.shape[1]
    points = jnp.where(np.eye(rank, dtype=bool)[None], box[:, None], box.mean(axis=0)[None, None])
    found = rates(list(points.reshape(-1, rank).T))
    return jnp.where((found > 0) & (found < jnp.inf), found, 0.0).reshape(2, rank, -1)


def spread(
    rates: Callable[[Sequence[Array]], Array],
    changes: np.ndarray,
    box: Array,
    reach: Array,
    t: Array,
    nats: Array,
) -> Array:
    """How far each face moves out within time t, for a box that ends `nats` below the mode.

    Each face follows the drift at its middle, and widens as a Gaussian's contour would.
    """
    dt, others = t / _STEPS, 1 - np.eye(changes.shape[1])

    def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        now, furthest = state
        found, half = face_rates(rates, now), (now[1:] - now[:1]) / 2
        drift = found @ changes
        outward = SIDES * jnp.diagonal(drift, axis1=1, axis2=2)
        shear = _SHEAR * jnp.sum(others * jnp.abs(drift[1] - drift[0]), axis=0, keepdims=True) / 2
        variance = jnp.diagonal(found @ changes**2, axis1=1, axis2=2)
        widening = jnp.sqrt(half**2 + 1.6 * nats * variance * dt) - half
        # The step is implicit in the pull toward the middle, which may be stiff.
        pull = jnp.maximum(-outward.sum(axis=0, keepdims=True), 0) / (2 * half + 1)
        now = now + SIDES * ((outward + shear) * dt + widening) / (1 + pull * dt)
        now = jnp.clip(now, reach[:1], reach[1:])
        return now, jnp.maximum(furthest, SIDES * (now - box))

    return lax.fori_loop(0, _STEPS, step, (box, 0 * box))[1]

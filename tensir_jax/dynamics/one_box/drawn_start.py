"""A start that is drawn from laws with parameters, on a box that may not hold it."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.one_box.generator import exits, through
from tensir_jax.methods.one_box.layout import Box
from tensir_jax.methods.one_box.stationary import NOTHING, log_of, log_sum

_ROUNDING = 1e-8
"""The densities may miss a sum of 1 by this much from rounding alone, at counts in the millions."""


def drawn_law(box: Box, drawn: Any, values: Mapping[str, Any]) -> tuple[Array, Array, Array, Array]:
    """q and scale, the log-probability at each way out, and whether the parameters are valid.

    The states at a face show a tail that is cut off. They cannot show a law that lies wholly beyond
    the face, so the probability that the box lacks is counted too.
    """
    log, factor, valid = drawn.density(box.counts(), values)
    q = jnp.broadcast_to(factor * jnp.exp(log - lax.stop_gradient(log)), box.size)
    scale = jnp.where(q > 0, lax.stop_gradient(log), 0.0)
    logs, values = log_of(lax.stop_gradient(q)) + scale, lax.stop_gradient(values)
    ways = through(exits(box, box.size[0]), [logs] * len(box.shape.changes), NOTHING)
    at_faces = jnp.stack([*map(log_sum, ways[:-1]), NOTHING])

    missing = -jnp.expm1(log_sum(logs))
    suspects = _open_faces(box, drawn)
    # What a law puts on counts that are no state is lost in any box.
    is_cut = _is_cut_by_a_limit(box, drawn, values, logs)
    suspects &= ~is_cut | _is_mean_beyond(box, drawn, values)
    suspects = jnp.append(suspects.ravel(), ~jnp.any(suspects))
    lacking = jnp.where(suspects & (missing > _ROUNDING), log_of(missing / suspects.sum()), NOTHING)
    return q, scale, jnp.maximum(at_faces, lacking), jnp.all(valid)


def _open_faces(box: Box, drawn: Any) -> Array:
    """Whether the start may have states past each face. Axes: low or high, free species."""
    lowest, highest = drawn.bounds[:, list(box.shape.space.free)]
    return jnp.stack([box.low > lowest, box.low + np.array(box.shape.dims) <= highest])


def _is_mean_beyond(box: Box, drawn: Any, values: Mapping[str, Any]) -> Array:
    means = drawn.counts(drawn.centre(values))
    offsets = jnp.stack([means[name] for name in box.shape.space.names]) - box.low
    return jnp.stack([offsets < 0, offsets > np.array(box.shape.dims) - 1])


def _is_cut_by_a_limit(box: Box, drawn: Any, values: Mapping[str, Any], logs: Array) -> Array:
    """Whether, beside a likely state, a law allows one more than the model does."""
    counts, is_cut = box.counts(), jnp.array(False)
    for name, law in drawn.laws.items():
        more = drawn.counts({**counts, name: counts[name] + 1})
        is_drawn = law.density(more[name], {**values, **more})[1] > 0
        is_cut |= jnp.any((logs > np.log(_ROUNDING)) & is_drawn & ~drawn.is_state(more))
    return is_cut

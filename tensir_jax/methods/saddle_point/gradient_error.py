"""How far the gradient can be trusted, where the value's error estimate does not say.

A small change in a rate moves a large count by many standard deviations. So a grid whose value is
good can have a poor slope: its error is about that of the value, times this *leverage*.

A reaction with a rate of zero adds nothing to the spread, and so nothing to the windows. Its slope
still needs the likelihood of the states that one firing would lead to.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.methods.saddle_point.likely_path import Path
from tensir_jax.methods.saddle_point.nodes import SPARE
from tensir_jax.methods.saddle_point.process import Process, Series

_STANDARD_ERROR = 2.5
"""A parameter's standard error is taken to be this over the norm of the rows' slopes.

It would be 1 for independent rows and one parameter. Parameters that trade off make it larger.
"""
_IDLE = 1e-3
"""A reaction that is expected to fire less often in a row has not shaped the windows."""
_AGREEMENT = 0.01
"""Two slopes of an idle reaction agree if they differ by less than this share."""


class Sensitivity(NamedTuple):
    leverage: Array
    """For each parameter, the standard deviations by which a unit change moves the counts."""
    is_idle: Array
    """For each parameter, whether it would start an idle reaction that leaves the spread."""
    jumps: Array
    """The longest jumps of such reactions. Axes: (down, up), axis of the process."""


def sensitivity(process: Process, series: Series, path: Path) -> Sensitivity:
    has_nodes = np.array(process.states) == 0
    changes = process.changes * (has_nodes & (np.arange(len(has_nodes)) >= process.counters))[None]

    def in_row(x: Array, variance: Array, theta: Array, row: Any, duration: Array) -> Any:
        def firings(theta: Array) -> tuple[Array, Array]:
            # One more of each count, so that a reaction is idle by its rate and not by its state.
            rates = process.rates(list(x + 1), process.earlier(theta, duration / 2), row)
            found = duration * jnp.stack(jnp.broadcast_arrays(*rates))
            return found, found

        slopes, expected = jax.jacfwd(firings, has_aux=True)(theta)
        slopes = jnp.abs(jnp.nan_to_num(slopes))  # Axes: reaction, parameter.
        sd = jnp.sqrt(jnp.abs(variance))[None]
        moves = jnp.max(np.abs(changes) / (sd + 1), axis=1)
        leaves = jnp.any((changes > sd) | (-changes > jnp.maximum(sd, SPARE)), axis=1)
        idle = (expected < _IDLE) & leaves & (duration > 0)
        return moves @ slopes, idle[:, None] & (slopes > 0)

    durations = jnp.where(jnp.arange(len(path.x)) < series.count, series.durations, 0.0)
    middle = path.x[:, path.x.shape[1] // 2]
    own = middle, path.variance[:, -1], series.thetas, series.rows, durations
    leverage, starts = jax.vmap(in_row)(*own)
    idle_changes = changes * starts.any(axis=(0, 2))[:, None]
    return Sensitivity(
        leverage=jnp.linalg.norm(leverage, axis=0),
        is_idle=starts.any(axis=(0, 1)),
        jumps=jnp.stack([-idle_changes, idle_changes]).max(axis=1, initial=0),
    )


def shortfall(series: Series, slopes: Array, errors: Array) -> Array:
    """For each parameter, about how far below the maximum these errors of its slope would lead.

    That is the square of the error times the standard error. A logarithm's is at most 1.
    """
    size = jnp.max(jnp.abs(series.thetas), axis=0)
    standard_error = jnp.minimum(_STANDARD_ERROR / jnp.linalg.norm(slopes, axis=0), size)
    return (errors * standard_error) ** 2


def agree(slopes: Array, others: Array) -> Array:
    """For each parameter, whether two tables of the rows' slopes do."""
    return jnp.abs(slopes - others).sum(axis=0) <= _AGREEMENT * jnp.abs(slopes).sum(axis=0)

"""The error from a threshold in a rate or a density, which comparing two grids does not show.

The chain meets `X > 150` between 150 and 151, and nodes at real counts meet it at 150. Every grid
then errs alike, by the effect of half a count. So thresholds near the path are looked for directly:
a fourth difference is nearly zero for a smooth function, and adds up to 8 times a jump.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.methods.saddle_point.likely_path import Path
from tensir_jax.methods.saddle_point.process import Process, Series

_PROBES = np.linspace(-6, 6, 97)
"""In standard deviations from the path, along one axis at a time."""


def error_of_thresholds(process: Process, series: Series, path: Path, *, densities: bool) -> Array:
    """About five times the effect of moving each jump by half a count."""
    moved = np.eye(len(process.states))[np.array(process.states) == 0]
    changes = jnp.asarray(process.changes, float)

    def along(
        direction: Array, x: Array, tilt: Array, variance: Array, theta: Array, row: Any
    ) -> Any:
        sd = jnp.sqrt(jnp.abs(variance) @ direction + 1)
        axes = list(x[:, None] + direction[:, None] * sd * _PROBES[None])
        # Nodes near zero are whole counts, so a threshold there is met where the chain meets it.
        inside = x @ direction + sd * _PROBES[:-4] >= 1
        weights = jnp.where(inside, np.exp(-(_PROBES[2:-2] ** 2) / 2) / (8 * sd), 0.0)

        def jumps(values: Any) -> Array:
            rows = jnp.stack([jnp.broadcast_to(each, _PROBES.shape) for each in values])
            return jnp.nan_to_num(jnp.abs(jnp.diff(rows, 4))) @ weights

        effects = jnp.abs(jnp.expm1(changes @ tilt)) + 1 / sd
        seen = jumps(process.guide(axes, theta, row)).sum() if densities else 0.0
        return jumps(process.rates(axes, theta, row)) @ effects, seen

    def in_row(
        x: Array, tilt: Array, variance: Array, theta: Array, row: Any, duration: Array
    ) -> Array:
        over_axes = jax.vmap(along, (0, None, None, None, None, None))
        rates, seen = jax.vmap(over_axes, (None, 0, 0, 0, None, None))(
            jnp.asarray(moved), x, tilt, variance, theta, row
        )
        return duration * jnp.max(rates.sum(axis=1)) + seen[-1].sum()

    own = series.thetas, series.rows, series.durations
    found = jax.vmap(in_row)(path.x, path.tilt, path.variance, *own)
    return jnp.sum(jnp.where(jnp.arange(len(found)) < series.count, found, 0.0))

"""The error from rates that change faster in time than the knots can show.

Both grids and both rules for the gradient see the rates at regular times. So all of them can miss
the same short pulse, or take the same fast cycle for a slow one. Here each rate is therefore taken
at many irregular times, and compared with a spline through its values at the knots.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.methods.saddle_point.likely_path import Path
from tensir_jax.methods.saddle_point.process import Process, Series
from tensir_jax.networks.signals import SAMPLES

_RESOLVED = 0.1
"""If the spline is off by less than this share of a rate's range, the other estimates hold."""


def error_of_forcing(process: Process, series: Series, path: Path) -> Array:
    """About the effect of all the firings that the knots misplace, in rows where they are wrong."""
    from scipy.interpolate import CubicSpline

    knots = np.linspace(0, 1, path.x.shape[1])
    spline = CubicSpline(knots, np.eye(len(knots)))(SAMPLES)
    changes, shares = jnp.asarray(process.changes, float), np.append(knots, SAMPLES)

    def in_row(x: Array, tilt: Array, variance: Array, theta: Array, row: Any, span: Array) -> Any:
        def rates(lag: Array) -> Array:
            found = process.rates(list(x.mean(axis=0) + 1), process.earlier(theta, lag), row)
            return jnp.stack(jnp.broadcast_arrays(*found))

        found = jax.vmap(rates)(span * (1 - shares))
        misfit = jnp.abs(found[len(knots) :] - spline @ found[: len(knots)])
        unresolved = misfit.max(axis=0) > _RESOLVED * jnp.ptp(found, axis=0) + 1e-12 * found[0]
        # A firing counts by its tilt, and where that is zero by its share of the spread.
        effects = jnp.abs(jnp.expm1(tilt @ changes.T)).max(axis=0)
        effects += 1 / jnp.sqrt(jnp.abs(changes) @ jnp.abs(variance[-1]) + 1)
        return span * jnp.sum(jnp.where(unresolved, misfit.mean(axis=0) * effects, 0.0))

    own = series.thetas, series.rows, series.durations
    found = jax.vmap(in_row)(path.x, path.tilt, path.variance, *own)
    return jnp.sum(jnp.where(jnp.arange(len(found)) < series.count, found, 0.0))

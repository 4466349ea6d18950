"""The error from rates that change faster in time than the knots can show.

Both grids and both rules for the gradient see the rates at regular times. So all of them can miss
the same short pulse, or take the same fast cycle for a slow one. Here each rate is therefore
sampled finely and compared with splines on the knots. Interval arithmetic tells what may hide even
between those samples.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.likelihoods.noisy_counts.saddle_filter.smooth_chain import Row, SmoothChain
from tensir_jax.methods.saddle_point.likely_path import Path
from tensir_jax.methods.saddle_point.process import Series
from tensir_jax.networks.analysis.features import bumps
from tensir_jax.networks.analysis.questions import is_opaque
from tensir_jax.networks.expressions.trees import uses
from tensir_jax.networks.network import kinetics

_CELLS = 256
_SHARES = (np.arange(_CELLS) + 0.25 + np.arange(_CELLS) * 0.618034 % 0.5) / _CELLS
"""Of a row, one in each cell. They are irregular, so that no period hides between them."""
_RESOLVED = 0.1
"""If the knots' spline is off by less than this share of a rate's range, the gradient's rules in
time see the rate well enough to check each other."""
_DEGREE = 7
"""The time steps follow splines of this degree with two pieces from knot to knot, or say so."""


@functools.cache
def _splines(steps: int) -> tuple[np.ndarray, np.ndarray]:
    """From the knots to the samples by a cubic spline, and an orthonormal basis of finer ones."""
    from scipy.interpolate import BSpline, CubicSpline

    cubic = CubicSpline(np.linspace(0, 1, steps + 1), np.eye(steps + 1))(_SHARES)
    joints = np.pad(np.linspace(0, 1, 2 * steps + 1), _DEGREE, "edge")
    return cubic, np.linalg.qr(BSpline.design_matrix(_SHARES, joints, _DEGREE).toarray())[0]


def error_of_forcing(chain: SmoothChain, series: Series, path: Path) -> Array:
    """About the effect of all the firings that the knots misplace."""
    process, time = chain.process(windows=False), str(chain.model.time)
    knots, changes = path.x.shape[1], jnp.asarray(process.changes, float)
    cubic, basis = _splines(knots - 1)
    shares = np.append(np.linspace(0, 1, knots), _SHARES)

    def in_row(x: Array, tilt: Array, variance: Array, theta: Array, row: Row, span: Array) -> Any:
        axes = list(x.mean(axis=0) + 1)

        def rates(lag: Array) -> Array:
            found = process.rates(axes, process.earlier(theta, lag), row)
            return jnp.stack(jnp.broadcast_arrays(*found))

        # The axes are (time, reaction), and the three errors are means of a rate over the row.
        found = jax.vmap(rates)(span * (1 - shares))
        at_knots, sampled = found[:knots], found[knots:]
        misfit = jnp.abs(sampled - cubic @ at_knots)
        unresolved = misfit.max(axis=0) > _RESOLVED * jnp.ptp(found, axis=0) + 1e-12 * found[0]
        between_knots = jnp.where(unresolved, misfit.mean(axis=0), 0.0)

        change = sampled - sampled[:1]
        residual = change - basis @ (basis.T @ change)
        between_steps = 2 * jnp.ptp(jnp.cumsum(residual, axis=0), axis=0) / _CELLS

        values = chain.hidden.values(theta) | chain.counts(axes, row.anchor)
        edges = values[time] - span * np.linspace(1, 0, _CELLS + 1)
        between_samples = [
            bumps(tree, time, values, edges, jnp).mean()
            if uses(tree, [time]) and not is_opaque(tree, [*values])
            else 0.0
            for tree in kinetics(chain.model).trees
        ]
        misplaced = jnp.maximum(between_knots, between_steps) + jnp.array(between_samples)

        # A firing counts by its tilt, and where that is zero by its share of the spread.
        effects = jnp.abs(jnp.expm1(tilt @ changes.T)).max(axis=0)
        effects += 1 / jnp.sqrt(jnp.abs(changes) @ jnp.abs(variance[-1]) + 1)
        return span * misplaced @ effects

    own = series.thetas, series.rows, series.durations
    found = jax.vmap(in_row)(path.x, path.tilt, path.variance, *own)
    return jnp.sum(jnp.where(jnp.arange(len(found)) < series.count, found, 0.0))

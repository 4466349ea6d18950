"""The Gaussian approximation of each row's density given the rows before it.

With the notation of `methods/saddle_point/`, the likelihood of the rows up to r is about

    log L_r = Σ log g − ∫ (λ·x′ − H) dt − ½ Σ log det(I − C Q) + ½ λᵀ C λ.

The sums run up to r along the path that is likeliest given all rows. C is the covariance of a
forward sweep over the links. The last term is taken just after row r. It removes the pull of the
later rows, and so is zero at the end.

The search has no derivative. Each further step of Newton's method from its result gives the path
one more order of derivatives in the parameters, so plain reverse mode works here.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from tensir_jax.methods.gaussian.search import Found
from tensir_jax.methods.saddle_point.hamiltonian import hamiltonian
from tensir_jax.methods.saddle_point.links import (
    Links,
    chord_step,
    cubics,
    linearise,
    step_lengths,
)
from tensir_jax.methods.saddle_point.process import Motion, Normal, Series
from tensir_jax.methods.saddle_point.small import (
    applied,
    identity_like,
    inverse_and_log_determinant,
    times,
)
from tensir_jax.util.jax_internals import checkpoint

_LAST_STEPS = 3
"""Two serve the Hessian. The third makes up for matrices that are only close to the Jacobian."""


def _action(motion: Motion, plain: Motion, *row_of_path: Any) -> Array:
    """∫ (λ·x′ − H) dt over one row, by Simpson's rule. H has the rates of `plain`."""
    curve, (theta, row) = cubics(motion, *row_of_path), row_of_path[2:4]
    (x, tilt), dx, h = curve.ends, curve.slopes[0], curve.h
    xs, tilts = (jnp.concatenate(pair) for pair in zip(curve.ends, curve.middles, strict=True))
    lags = jnp.concatenate([curve.lags, curve.middle_lags])
    H = plain.over_knots(functools.partial(hamiltonian, plain), xs, tilts, theta, row, lags)
    at_ends = h * (jnp.sum(tilt * dx, axis=1) - H[: len(x)])
    # The slope of Hermite's cubic in the middle of a step, times h.
    moves = 1.5 * jnp.diff(x, axis=0) - h / 4 * (dx[:-1] + dx[1:])
    at_middles = jnp.sum(curve.middles[1] * moves, axis=1) - h * H[len(x) :]
    return jnp.sum(at_ends[:-1] + 4 * at_middles + at_ends[1:]) / 6


def _forward(links: Links) -> tuple[Array, Array]:
    """For each link, log det(I − C Q) and the covariance after it."""

    def over_link(C: Array, link: Links) -> tuple[Array, tuple[Array, Array]]:
        M, log = inverse_and_log_determinant(identity_like(C) - times(C, link.Q))
        C = times(times(link.T, times(M, C)), link.T.T) + link.N
        return C, (log, C)

    return lax.scan(over_link, links.N[0], jax.tree.map(lambda z: z[1:], links))[1]


def log_densities(
    motion: Motion, plain: Motion, series: Series, normal: Normal, found: Found
) -> Array:
    """One for each row. `motion` is what the path was found with, and `plain` has no seeds."""

    def polish(path: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        dx, dtilt = chord_step(motion, series, normal, *path, found.sweep)
        return (path[0] + dx, path[1] + dtilt), None

    x, tilt = lax.scan(checkpoint(polish), (found.path.x, found.path.tilt), length=_LAST_STEPS)[0]
    rows, knots, _ = x.shape
    system = linearise(motion, series, normal, x, tilt, 1.0, jnp.array(True))
    own = series.thetas, series.rows, step_lengths(series, knots)
    action = jax.vmap(functools.partial(_action, motion, plain))(x, tilt, *own)
    logs, C = _forward(system.links)
    later, C = tilt[1:, 0], C[knots - 1 : -1 : knots]
    pull = jnp.sum(later * applied(C, later), axis=1) / 2
    spread = jnp.sum(logs.reshape(rows, knots), axis=1) / 2
    return system.log_density - action - spread + jnp.diff(pull, prepend=0.0, append=0.0)

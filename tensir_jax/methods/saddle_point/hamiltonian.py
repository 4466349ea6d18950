"""The Hamiltonian H(x, λ) of `likely_path.py` and its derivatives, at one point."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from tensir_jax.methods.saddle_point.process import Motion
from tensir_jax.methods.saddle_point.small import applied, times

_OVERFLOW = 30.0
"""A cap on λ·ν, which a wild step could otherwise take past the range of floats."""


def firing(motion: Motion, x: Array, tilt: Array, theta: Array, row: Any) -> tuple[Array, Array]:
    """Each reaction's propensity, and the factor that the tilt gives it."""
    rates = motion.seeded_rates(x, theta, row)
    exponent = jnp.clip(applied(jnp.asarray(motion.changes, float), tilt), -_OVERFLOW, _OVERFLOW)
    return jnp.where(rates >= 0, rates, 0.0), jnp.exp(exponent)


def hamiltonian(motion: Motion, x: Array, tilt: Array, theta: Array, row: Any) -> Array:
    rates, factors = firing(motion, x, tilt, theta, row)
    of_jumps = jnp.sum(rates * (factors - 1))
    if motion.noise is None:
        return of_jumps
    decay, diffusion = motion.noise(theta)
    return of_jumps + jnp.sum(tilt * (diffusion * tilt / 2 - decay * x))


def flow(motion: Motion, x: Array, tilt: Array, theta: Array, row: Any) -> tuple[Array, Array]:
    """Hamilton's x′ and λ′."""
    rates, pull, factors = jax.vjp(lambda x: firing(motion, x, tilt, theta, row), x, has_aux=True)
    dx, dtilt = (
        applied(jnp.asarray(motion.changes.T, float), rates * factors),
        -pull(factors - 1)[0],
    )
    if motion.noise is None:
        return dx, dtilt
    decay, diffusion = motion.noise(theta)
    return dx + diffusion * tilt - decay * x, dtilt + decay * tilt


def linearised(
    motion: Motion, x: Array, tilt: Array, theta: Array, row: Any
) -> tuple[tuple[Array, Array], Array, Array, Array]:
    """The flow, with H_λx, H_λλ and H_xx."""
    both, push = jax.linearize(lambda x: flow(motion, x, tilt, theta, row), x)
    drift, bend = jax.vmap(push, out_axes=1)(jnp.eye(len(x)))
    rates, factors = firing(motion, x, tilt, theta, row)
    changes = jnp.asarray(motion.changes, float)
    spread = times(changes.T * (rates * factors)[None], changes)
    if motion.noise is not None:
        spread += jnp.diag(motion.noise(theta)[1])
    return both, drift, spread, -bend

"""Densities that are zero or tiny, and yet have a derivative.

A density is weak just as a propensity is (`methods/fsp/weak_rates.py`): with a background of 0, a
reporting probability of 1, or a start whose mean is 0.
"""

import functools
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from tensir_jax.methods.fsp.weak_rates import nudged
from tensir_jax.observations.emissions import Density

_WEAK = math.log(30)
"""A nudge must raise a density this much for it to be weak. Ordinary tails gain less."""


def raised(
    density: Callable[[Mapping[str, Any]], Density],
    values: Mapping[str, Any],
    parameters: Collection[str],
) -> dict[str, Array]:
    """For each parameter, the log density to which a nudge raises it, or -inf where not weak."""

    def log_density(values: Mapping[str, Any]) -> Array:
        log, factor, valid = density(values)
        return jnp.where(valid & (factor > 0), log, -jnp.inf)

    found = {}
    for name in sorted(parameters):
        best = jnp.maximum(*map(log_density, nudged(values, name)))
        found[name] = jnp.where(best > log_density(values) + _WEAK, best, -jnp.inf)
    return found


def floored(density: Density, raised: Mapping[str, Array], wanted: Array) -> Density:
    """If `wanted`, the density with each weak value raised as far as any parameter raises it."""
    if not raised:
        return density
    (log, factor, valid), best = density, functools.reduce(jnp.maximum, raised.values())
    weak = wanted & (best > -jnp.inf)
    return jnp.where(weak, best, log), jnp.where(weak, 1.0, factor), valid

"""Poisson weights and tails, as logarithms: e^(-mean) alone underflows past a mean of 745."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

FEWEST_STEPS = 30
"""About what the shortest series takes."""
_LEAST_MEAN = 1e-6
"""The result does not depend on gamma, so it may be raised. This keeps P = I + Q / gamma finite."""
_MARGIN = 1 + 1e-12
"""Gamma over the largest exit rate, so that rounding leaves no entry of P negative."""
_STIRLING_FROM = 32.0
"""From this n on, four terms of Stirling's series give log n! to the precision of float64."""


def mean_steps(exit_rate: Any, t: Any, xp: Any = jnp, *, margin: float = _MARGIN) -> Any:
    """gamma t, for a chain whose largest exit rate is given."""
    return xp.maximum(exit_rate * t * margin, _LEAST_MEAN)


def log_weight(n: Array, mean: Array) -> Array:
    """log Poisson(n; mean), without cancellation at a large mean (Loader 2000)."""
    n = n.astype(jnp.float64)
    direct = n * jnp.log(mean) - mean - gammaln(n + 1)
    large = jnp.maximum(n, _STIRLING_FROM)
    square = 1 / large**2
    # log n! - log(sqrt(2 pi n) (n / e)^n) = 1/(12 n) - 1/(360 n^3) + 1/(1260 n^5) - 1/(1680 n^7)
    stirling = (1 / 12 - (1 / 360 - (1 / 1260 - square / 1680) * square) * square) / large
    # n log(n / mean) + mean - n
    deviance = large * jnp.log1p((large - mean) / mean) - (large - mean)
    saddle_point = -stirling - deviance - jnp.log(2 * math.pi * large) / 2
    return jnp.where(n < _STIRLING_FROM, direct, saddle_point)


def log_tail(n: Array, mean: Array) -> Array:
    """The logarithm of an upper bound on the weights from n on."""
    # Each weight is at most `ratio` times the one before, so a geometric series bounds them.
    ratio = jnp.minimum(mean / jnp.maximum(n + 1, 1), 1.0)
    bound = log_weight(jnp.maximum(n, 0), mean) - jnp.log1p(-ratio)
    return jnp.where((n > 0) & (ratio < 1), jnp.minimum(bound, 0.0), 0.0)

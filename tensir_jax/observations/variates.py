"""Binomial and Poisson draws in float64, for counts of any size.

`jax.random.poisson` works in float32, and has the wrong variance from a mean of about a million.
These draws use order statistics. A binomial count is the number of n uniform points below p. The
i-th lowest point has a beta law, and once it is drawn, only the points on one side of it are in
doubt. With i near n p, about the root of n p of those are expected below p, so a few rounds settle
any count.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

_LARGEST_MEAN = 2.0**52
"""Past this, float64 cannot tell one rank from the next. The draw is then normal, which leaves
out a skewness of about 1e-8."""
_POISSON_CHANCE = 2.0**-70
"""A binomial law with this probability is closer than that to the Poisson law of its mean."""


def binomial(key: Array, count: Any, probability: Any) -> Array:
    """The successes among `count` trials. It is NaN where an argument is out of range."""
    count, probability = jnp.broadcast_arrays(count, probability)
    valid = (count >= 0) & (count < jnp.inf) & (probability >= 0) & (probability <= 1)
    # Near 1 a probability has few digits left, so the failures are counted.
    flipped = probability > 0.5
    chance = jnp.where(flipped, 1 - probability, probability)

    def split(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """One round. `found` points are known to lie below p, and n are in doubt."""
        key, found, n, p = state
        key, fresh = jax.random.split(key)
        rank = jnp.maximum(jnp.minimum(jnp.ceil(n * p), n), 1)
        # The gaps below and above the point of that rank, on a line of their summed length.
        low, high = jax.random.gamma(fresh, jnp.stack([rank, jnp.maximum(n + 1 - rank, 1)]))
        threshold = p * (low + high)
        below = (low < threshold) & (n > 0)
        # The points on the side that is still in doubt are uniform there, so p is rescaled to it.
        p = jnp.where(below, (threshold - low) / high, threshold / low)
        return key, found + jnp.where(below, rank, 0), jnp.where(below, n - rank, rank - 1), p

    def in_doubt(state: tuple[Array, ...]) -> Array:
        _, _, n, _ = state
        return jnp.any(n > 0)

    mean, (key, other) = count * chance, jax.random.split(key)
    whole = valid & (mean < _LARGEST_MEAN)
    start = key, jnp.zeros(count.shape), jnp.where(whole, count, 0.0), jnp.where(whole, chance, 0.0)
    _, found, _, _ = lax.while_loop(in_doubt, split, start)
    normal = mean + jnp.sqrt(mean * (1 - chance)) * jax.random.normal(other, count.shape)
    found = jnp.where(whole, found, jnp.round(normal))
    return jnp.where(valid, jnp.where(flipped, count - found, found), jnp.nan)


def poisson(key: Array, mean: Array) -> Array:
    """A Poisson count. It is NaN where the mean is out of range."""
    trials = jnp.maximum(mean, 1.0) / _POISSON_CHANCE
    return binomial(key, trials, mean / trials)

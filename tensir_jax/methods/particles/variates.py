"""Random numbers by plain arithmetic on a counter, with no loop and no rejection.

JAX's generator and its Poisson sampler are loops, which XLA cannot fuse into the particles'
kernels. The bits here are those of SplitMix64 (Steele, Lea and Flood 2014). A *stream* is its
64-bit state.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_LARGE_MEAN = 4.0
"""From here on, the expansion in `poisson` is within 1e-3 of the law in total variation."""
_TERMS = 21
"""Below that mean, a count is higher than this less than once in 1e9 draws."""


def substream(stream: Any, number: Any) -> Array:
    """An independent stream for each whole number."""
    z = jnp.asarray(stream, jnp.uint64) + _GOLDEN * (jnp.asarray(number).astype(jnp.uint64) + 1)
    z = (z ^ (z >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> 31)


def uniform(stream: Array, shape: tuple[int, ...]) -> Array:
    """Strictly between 0 and 1."""
    bits = substream(stream, jnp.arange(math.prod(shape)).reshape(shape))
    return ((bits >> 32).astype(jnp.int64).astype(float) + 0.5) * 2.0**-32


def normal(u: Array) -> Array:
    """The quantile. It is taken in single precision, which a CPU vectorises."""
    centred = jnp.clip((2 * u - 1).astype(jnp.float32), -1 + 2.0**-24, 1 - 2.0**-24)
    return math.sqrt(2) * lax.erf_inv(centred).astype(float)


def exponential(u: Array) -> Array:
    return -jnp.log(u.astype(jnp.float32)).astype(float)


def poisson(u: Array, mean: Array) -> Array:
    """The quantile, by summing the law, or for a large mean by its expansion (Giles 2016)."""
    # XLA would spread one large kernel over a CPU's threads, which costs more than it saves.
    return lax.platform_dependent(
        u, mean, cpu=lambda *rows: lax.map(lambda row: _poisson(*row), rows), default=_poisson
    )


def _poisson(u: Array, mean: Array) -> Array:
    z, root = normal(u), jnp.sqrt(jnp.maximum(mean, _LARGE_MEAN))
    power = jnp.exp(-mean)
    left, small = u - power, jnp.zeros_like(mean)
    for count in range(1, _TERMS + 1):
        small += jnp.where(left > 0, 1.0, 0.0)
        power *= mean
        left -= power * (1 / math.factorial(count))
    large = mean + root * z + (2 + z * z) / 6 - z * (2 + z * z) / (72 * root)
    large += (-8 / 405 + z * z * (7 / 810 + z * z / 270)) / root**2
    return jnp.where(mean < _LARGE_MEAN, small, jnp.maximum(jnp.floor(large), 0.0))


def systematic(u: Array, probabilities: Array, count: int) -> Array:
    """So many indices, each about as often as its probability says, from one uniform number."""
    total = jnp.cumsum(probabilities)
    # The number of draws at or before each index.
    drawn = jnp.floor(count * total[:-1] / total[-1] + u).astype(jnp.int32)
    return jnp.cumsum(jnp.zeros(count, jnp.int32).at[drawn].add(1, mode="drop"))

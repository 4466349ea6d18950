"""A power of two for every cell, which keeps the lattice route inside the range of float64.

The gauge is a rough base-2 logarithm of a cell's value. The route divides each cell by an exact
power of two, so errors in the gauge never reach the result.
"""

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

ZERO = -(2.0**36)
"""The logarithm that stands for a factor of zero. It adds up like any other."""
_FAR = 14.0


def _polynomial(f: Callable[[np.ndarray], np.ndarray], end: float, degree: int, x: Array) -> Array:
    """Interpolate f on [0, end]. Unlike XLA's own logarithm, this vectorises on a CPU."""
    fit = np.polynomial.Chebyshev.interpolate(f, degree, [0, end])
    coefficients = fit.convert(kind=np.polynomial.Polynomial).coef[::-1]
    return functools.reduce(lambda total, c: total * x + c, coefficients[1:], coefficients[0])


def log2(x: Array) -> Array:
    """A quick base-2 logarithm of non-negative numbers, within 2e-4."""
    bits = lax.bitcast_convert_type(lax.stop_gradient(x), jnp.int64)
    power = (bits >> 52).astype(jnp.int32) - 1023
    mantissa = lax.bitcast_convert_type((bits & (2**52 - 1)) | (1023 << 52), jnp.float64)
    fraction = _polynomial(lambda m: np.log2(1 + m), 1.0, 4, mantissa - 1)
    return jnp.where(x > 0, power + fraction, ZERO)


def add(logs: Sequence[Array]) -> Array:
    """The base-2 logarithm of a sum, from those of its terms, within 1e-3 for each."""

    def pair(a: Array, b: Array) -> Array:
        gap = jnp.abs(a - b)
        extra = _polynomial(lambda d: np.log2(1 + 2**-d), _FAR, 7, gap)
        return jnp.where(a > b, a, b) + jnp.where(gap < _FAR, extra, 0.0)

    return functools.reduce(pair, logs)


def exponent(gauge: Array) -> Array:
    """A cell's power of two. A cell of value zero still needs one, for its derivative."""
    return (gauge - ZERO * jnp.floor(gauge / ZERO + 0.5)).astype(jnp.int32)


def ratio(source: Array, target: Array, carries_mass: Array) -> Array:
    """2**(source - target), held back on empty edges so that it cannot turn 0 into NaN."""
    power = jnp.clip(source - target, -1023, jnp.where(carries_mass, 1023, 500))
    return lax.bitcast_convert_type((power + 1023).astype(jnp.int64) << 52, jnp.float64)

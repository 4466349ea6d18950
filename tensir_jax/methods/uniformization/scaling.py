"""Extended range: each cell is a float64 times its own power of two.

Probabilities on one grid can differ by far more than the 10^600 that float64 spans. A cell's
*magnitude* is a rough base-2 logarithm of its value, and its *exponent* is that as an integer.
Scaling by a power of two is exact, so errors in a magnitude never reach the result.
"""

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

ZERO = -(2.0**36)
"""The logarithm that stands for a factor of zero. It adds up like any other."""
_FAR = 14.0
"""A term that is this many bits below another adds nothing to the magnitude of their sum."""
_BIAS = 1023
"""What a float64 adds to its exponent before storing it."""
_MANTISSA_BITS = 52
"""The bits of a float64 that lie below the exponent."""
_EMPTY_EDGE_POWER = 500
"""Half the range, which leaves room for the derivative that an empty edge may still carry."""


def _polynomial(f: Callable[[np.ndarray], np.ndarray], end: float, degree: int, x: Array) -> Array:
    """Interpolate f on [0, end]. Unlike XLA's own logarithm, this vectorises on a CPU."""
    fit = np.polynomial.Chebyshev.interpolate(f, degree, [0, end])
    coefficients = fit.convert(kind=np.polynomial.Polynomial).coef[::-1]
    return functools.reduce(lambda total, c: total * x + c, coefficients[1:], coefficients[0])


def log2(x: Array) -> Array:
    """A quick base-2 logarithm of non-negative numbers, within 2e-4."""
    bits = lax.bitcast_convert_type(lax.stop_gradient(x), jnp.int64)
    power = (bits >> _MANTISSA_BITS).astype(jnp.int32) - _BIAS
    # The same mantissa under an exponent of zero, which is a number in [1, 2).
    unscaled = (bits & (2**_MANTISSA_BITS - 1)) | (_BIAS << _MANTISSA_BITS)
    mantissa = lax.bitcast_convert_type(unscaled, jnp.float64)
    fraction = _polynomial(lambda m: np.log2(1 + m), 1.0, 4, mantissa - 1)
    return jnp.where(x > 0, power + fraction, ZERO)


def add(logs: Sequence[Array]) -> Array:
    """The base-2 logarithm of a sum, from those of its terms, within 1e-3 for each."""

    def pair(a: Array, b: Array) -> Array:
        # log2(2^a + 2^b) = max(a, b) + log2(1 + 2^-gap)
        gap = jnp.abs(a - b)
        extra = _polynomial(lambda d: np.log2(1 + 2**-d), _FAR, 7, gap)
        return jnp.where(a > b, a, b) + jnp.where(gap < _FAR, extra, 0.0)

    return functools.reduce(pair, logs)


def exponent(magnitude: Array) -> Array:
    """A cell's power of two. A cell of value zero still needs one, for its derivative."""
    # Taking out the multiples of ZERO leaves the magnitude of the factors that are not zero.
    return (magnitude - ZERO * jnp.floor(magnitude / ZERO + 0.5)).astype(jnp.int32)


def ratio(source: Array, target: Array, carries_mass: Array) -> Array:
    """2**(source - target), held back on empty edges so that it cannot turn 0 into NaN."""
    power = jnp.clip(source - target, -_BIAS, jnp.where(carries_mass, _BIAS, _EMPTY_EDGE_POWER))
    bits = (power + _BIAS).astype(jnp.int64) << _MANTISSA_BITS
    return lax.bitcast_convert_type(bits, jnp.float64)

"""Arithmetic whose derivatives stay finite at a count of zero.

In `where(X > 0, k / X, k)` or `1 / (1 + K / X)`, a step on the way is infinite at X = 0 and the
result is not. The chain rule then multiplies 0 by infinity. So each step is treated as a constant
in the cells where it is not finite: its result for forward mode, and its operands for reverse
mode. That takes only selections, which hold at every order and which XLA removes from a program
that takes no derivative.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from tensir_jax.util.jax_internals import Tracer

_NEARLY_INFINITE = 1e250
"""An operand above this is about to overflow, and its derivative may have done so."""
_NEGLIGIBLE = 1e-200
"""What such an operand leaves of 1 / (1 + exp(z)). The derivative is as small."""
_EXPONENT_BITS = 3
"""Derivatives of a power at a base of 0 are right below the order 2**3 - 1."""
_EXTREME = 1e100
"""A divisor above this, or below its inverse, is rescaled so that its square is in range."""
_RESCALE = 2.0**680
"""The factor, about 5e204. A power of two changes no digit of the quotient."""
_MOST_PRODUCTS = 64
"""A whole exponent up to this is worked out by multiplying, which needs no guard at zero."""


def frozen(x: Any, where: Any) -> Any:
    """x, with no derivative in some cells."""
    return jnp.where(where, lax.stop_gradient(x), x) if isinstance(x, Tracer) else x


def guarded(step: Callable[..., Any], *operands: Any, divides: bool = False) -> Array:
    """An element-wise step, with no derivative where it or an operand is not finite.

    `divides` says that the result only divides something of ordinary size. Close to overflow it
    then counts as infinite.
    """
    plain = lax.stop_gradient(operands)
    value = step(*plain)
    size = functools.reduce(jnp.maximum, map(jnp.abs, plain))
    vanishes = (size > _NEARLY_INFINITE) & (jnp.abs(value) < _NEGLIGIBLE)
    finite = jnp.abs(value) < _NEARLY_INFINITE if divides else jnp.isfinite(value)
    singular = ~(finite & jnp.isfinite(size)) | vanishes
    return jnp.where(singular, value, step(*(frozen(x, singular) for x in operands)))


def quotient(above: Any, below: Any) -> Array:
    """above / below. The derivative squares `below`, so a power of two first brings it in range."""
    size = jnp.abs(lax.stop_gradient(below))
    scale = jnp.where(size > _EXTREME, 1 / _RESCALE, jnp.where(size < 1 / _EXTREME, _RESCALE, 1.0))
    return (above * scale) / (below * scale)


def power_at_zero(base: Any, exponent: Any) -> Array:
    """base ** exponent where the base is 0, with its derivatives. The exponent is a count.

    JAX's own rule lowers the exponent below 0, and so gives 0 * inf. A product of squares does not.
    """
    bits = jnp.minimum(exponent, 2**_EXPONENT_BITS - 1).astype(jnp.int32)
    square, parts = jnp.where(base == 0, base, 0.0), []
    for bit in range(_EXPONENT_BITS):
        parts.append(jnp.where((bits & 2**bit) != 0, square, 1.0))
        square = square * square
    return functools.reduce(operator.mul, parts)


def power(base: Any, exponent: Any) -> Array:
    """base ** exponent. A derivative that is infinite, as that of a root at 0, is taken as 0."""
    base = jnp.asarray(base, float)
    if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= _MOST_PRODUCTS:
        return base ** int(exponent)
    at_zero = jnp.where(exponent > 0, 0.0, jnp.inf)
    if not isinstance(exponent, float) or exponent.is_integer():
        whole = (exponent >= 0) & (exponent == jnp.round(exponent))
        at_zero = jnp.where(whole, power_at_zero(base, exponent), at_zero)
    # The derivative in the exponent takes the logarithm of the base, so the sign is kept apart.
    odd = jnp.abs(lax.stop_gradient(exponent)) % 2
    sign = jnp.where(odd == 0, 1.0, jnp.where(odd == 1, -1.0, jnp.nan))
    size = jnp.where(base == 0, 1.0, jnp.abs(base)) ** exponent
    return jnp.where(base == 0, at_zero, jnp.where(base < 0, sign, 1.0) * size)

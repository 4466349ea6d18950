"""The Fourier integral of exp(K), from K at real tilts, and its error.

In whitened tilts η, K is |η|²/2 plus a small polynomial. That is evaluated at imaginary
Gauss–Hermite points, of which half are conjugates of the others.

Two totals can agree by chance. So the polynomials of lower degree are compared point by point, and
the sizes of the differences are added. The quadrature is compared with two coarser ones.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.saddle_point.bridge.chain import Resolution
from tensir_jax.methods.saddle_point.bridge.cumulants import TILT_SPACING
from tensir_jax.methods.saddle_point.bridge.polynomials import (
    exponents,
    hermite_rule,
    monomials,
    nodes,
)

_NEGLIGIBLE = 1e-16
"""Points of less weight are left out. They lie where the polynomial says least of K."""
_COARSEST = 0.1
"""The share that counts of the coarsest quadrature's difference. Its error is far the largest."""


class _Tables(NamedTuple):
    square: np.ndarray
    """|η|²/2 at the tilts of `Cumulants.values`."""
    fits: np.ndarray
    """From values to coefficients. Axes: (main, corrected, lower degree), monomial, value."""
    phases: np.ndarray
    """The real and imaginary part of i to each monomial's degree."""
    powers: np.ndarray
    """Axes: monomial, point."""
    rules: np.ndarray
    """The weights of three rules, the finest first. Axes: rule, point."""


def _half_rule(axes: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights for the mean of an even function under the standard normal law."""
    points, weights = hermite_rule(axes, count)
    # Reversing the list mirrors each point. So the first half counts twice, and the second not.
    place = np.arange(len(points))
    weights = weights * (1 + np.sign(place[::-1] - place))
    return points[weights > _NEGLIGIBLE], weights[weights > _NEGLIGIBLE]


@functools.cache
def _tables(axes: int, resolution: Resolution) -> _Tables:
    degree = resolution.tilt_degree
    tilts, orders = nodes(axes, degree, TILT_SPACING), exponents(axes, degree).sum(axis=1)
    values, count = monomials(tilts, degree), len(tilts)
    lower, fewer = (np.sum(orders <= n) for n in (degree - 2, resolution.correction_degree))
    fits = np.zeros((3, count, count + fewer))
    fits[:2, :, :count] = np.linalg.inv(values)
    # The correction is the polynomial through the finer values less the main ones.
    fits[1, :fewer, count:] = np.linalg.inv(values[:fewer, :fewer])
    fits[1, :fewer, :fewer] -= fits[1, :fewer, count:]
    fits[2, :lower, :lower] = np.linalg.inv(values[:lower, :lower])
    phases = np.array([[1.0, 0, -1, 0], [0, 1, 0, -1]])[:, None, orders % 4]
    points, weights = zip(*(_half_rule(axes, resolution.points - k) for k in range(3)), strict=True)
    owner = np.repeat(np.arange(3), [len(each) for each in weights])
    rules = (owner == np.arange(3)[:, None]) * np.concatenate(weights)
    square = np.sum(np.vstack([tilts, tilts[:fewer]]) ** 2, axis=1) / 2
    powers = monomials(np.vstack(points), degree).T
    return _Tables(square=square, fits=fits, phases=phases, powers=powers, rules=rules)


def inverted(values: Array, axes: int, resolution: Resolution) -> tuple[Array, Array]:
    """The log of the integral over that of a Gaussian, and an estimate of its error.

    `values` is as in `Cumulants`.
    """
    square, fits, phases, powers, rules = _tables(axes, resolution)
    # Only the small rest goes through the fit, which amplifies rounding.
    level = lax.stop_gradient(values[0])
    real, imaginary = (phases * (fits @ (values - level - square))[None]) @ powers
    main, corrected, lower = jnp.exp(real) * jnp.cos(imaginary)
    gaps = jnp.abs(corrected - main) + jnp.abs(lower - main)
    sums = jnp.stack([main, corrected, gaps]) @ rules.T
    (finest, coarser, coarsest), (improved, *_), (gap, *_) = lax.stop_gradient(sums)
    quadrature = jnp.maximum(abs(coarser - finest), _COARSEST * abs(coarsest - finest))
    return level + jnp.log(sums[0, 0] + (improved - finest)), (gap + quadrature) / abs(finest)

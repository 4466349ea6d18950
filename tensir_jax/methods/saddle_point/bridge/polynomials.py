"""Polynomial bases and their constant matrices, in NumPy."""

import functools
import itertools
import math
from typing import Any

import numpy as np
from numpy.polynomial import hermite_e, legendre


def exponents(axes: int, degree: int) -> np.ndarray:
    """The monomials up to a total degree, lowest first. Axes: monomial, axis."""
    every = itertools.product(range(degree + 1), repeat=axes)
    return np.array(sorted((e for e in every if sum(e) <= degree), key=sum))


def nodes(axes: int, degree: int, spacing: float) -> np.ndarray:
    """Points that determine such a polynomial. Those of a lower degree come first, from 0 on."""
    index = exponents(axes, degree)
    return spacing * np.ceil(index / 2) * np.where(index % 2, 1, -1)


def monomials(points: Any, degree: int) -> Any:
    """Axes: point, monomial. The points may be JAX's too."""
    powers = points[:, :, None] ** np.arange(degree + 1)[None, None]
    index = exponents(points.shape[1], degree)
    return math.prod(powers[:, axis, own] for axis, own in enumerate(index.T))


def derivatives(points: np.ndarray, degree: int) -> np.ndarray:
    """For each axis, the matrix from a polynomial's values at `points` to its derivative's."""
    index, values = exponents(points.shape[1], degree), monomials(points, degree)
    lowered = [
        (index[:, None] + unit == index[None]).all(axis=2) * (index @ unit)
        for unit in np.eye(points.shape[1], dtype=int)
    ]
    return values @ np.array(lowered) @ np.linalg.inv(values)


def gauss_rule(points: int) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss–Legendre times and weights on [0, 1]."""
    times, weights = legendre.leggauss(points)
    return (times + 1) / 2, weights / 2


def hermite_rule(axes: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss–Hermite points and weights of the standard normal law, `count` on each axis."""
    ticks, shares = hermite_e.hermegauss(count)
    index = np.array(list(itertools.product(range(count), repeat=axes)))
    return ticks[index], np.prod(shares[index] / shares.sum(), axis=1)


@functools.cache
def in_chebyshev(terms: int) -> np.ndarray:
    """The orthonormal Legendre polynomials on [0, 1], as series in cos(k arccos(2t − 1)).

    Axes: (integral from 0, value, derivative), polynomial, k.
    """
    series = np.diag(np.sqrt(2 * np.arange(terms) + 1))
    kinds = legendre.legint(series, lbnd=-1, scl=0.5), series, legendre.legder(series, scl=2)
    angles = np.pi * (np.arange(terms + 1) + 0.5) / (terms + 1)
    values = np.array([legendre.legval(np.cos(angles), kind) for kind in kinds])
    return values @ np.linalg.inv(np.cos(np.outer(np.arange(terms + 1), angles)))


def legendre_at(terms: int, times: np.ndarray) -> np.ndarray:
    """Axes: (integral from 0, value, derivative), polynomial, time."""
    return in_chebyshev(terms) @ np.cos(np.outer(np.arange(terms + 1), np.arccos(2 * times - 1)))

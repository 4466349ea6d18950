"""Likelihoods on every state of a grid, in 80-bit arithmetic, with no window and no JAX.

Derivatives come from a complex step, which is one-sided at a rate of zero and loses no digits.
"""

import math

import numpy as np
from scipy import special

STEP = np.longdouble("1e-400")
"""Its square must lie far below every probability that matters."""


def _moved(p, change):
    """p shifted by `change`. What leaves the grid is lost."""
    source = tuple(slice(max(-k, 0), n - max(k, 0)) for k, n in zip(change, p.shape, strict=True))
    target = tuple(slice(max(k, 0), n - max(-k, 0)) for k, n in zip(change, p.shape, strict=True))
    result = np.zeros_like(p)
    result[target] = p[source]
    return result


def propagate(p, moves, t, nats=700):
    """exp(tQ) p, for moves given as (change, rate on the grid). The series ends `nats` down."""
    exits = sum(rate for _, rate in moves)
    mean = np.longdouble(max(float(np.max(exits.real)) * t * 1.01, 1.0))
    moves, stay = [(change, rate * t / mean) for change, rate in moves], 1 - exits * t / mean
    weight, total, n = np.exp(-mean), 0, 0
    while n < mean or np.log(weight) > -nats:
        total, n = total + weight * p, n + 1
        p = stay * p + sum(_moved(rate * p, change) for change, rate in moves)
        weight = weight * mean / n
    return total


def filtered(p, moves, densities, t, counter=False, nats=700):
    """Each row's log density, for rows a time t apart. With `counter`, axis 0 restarts at each."""
    logs = []
    for density in densities:
        p = propagate(p, moves, t, nats) * density
        logs.append(np.log(p.sum()))
        p = p / p.sum()
        if counter:
            p = np.concatenate([p.sum(axis=0, keepdims=True), 0 * p[1:]])
    return np.array(logs)


def along(f, params, direction):
    """f(params), and its derivative in a direction."""
    found = f({n: np.clongdouble(x) + 1j * STEP * direction.get(n, 0) for n, x in params.items()})
    return np.real(found).astype(float), (np.imag(found) / STEP).astype(float)


def _power(base, exponent):
    """By repeated squaring, which keeps the complex step at a base of zero."""
    result, exponent = 1 + 0 * base * exponent, np.asarray(exponent, int)
    while np.any(exponent):
        result, base, exponent = (
            np.where(exponent % 2, result * base, result),
            base**2,
            exponent // 2,
        )
    return result


def poisson(y, mean):
    return _power(mean, y) * np.exp(-mean) / np.longdouble(math.factorial(int(y)))


def binomial(y, count, p):
    ways = special.comb(np.real(count).astype(float), y)
    return ways * _power(p, y) * _power(1 - p, np.maximum(np.real(count) - y, 0))


def negative_binomial(y, mean, size):
    ways = math.prod((size + i) / (i + 1) for i in range(int(y)))
    return ways * _power(mean / (mean + size), y) * np.exp(size * np.log(size / (mean + size)))


def normal(y, mean, sd):
    return np.exp(-(((y - mean) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.longdouble(np.pi)))

"""Derivatives of the observation models where a probability is 0 or 1, or a mean is 0."""

import math

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tensir_jax as tj
from tensir_jax.observations.base import emission

SEEN = np.arange(6.0)


def density(model, x, X=4.0):
    log, factor, valid = emission(model).density(SEEN, {"x": x, "X": jnp.full(len(SEEN), X)})
    return jnp.where(valid, jnp.exp(log) * factor, 0.0)


def binomial(y, p):
    return math.comb(4, y) * p**y * (1 - p) ** max(4 - y, 0)


def poisson(y, x):
    return (4 * x) ** y * mp.exp(-4 * x) / math.factorial(y)


def negative_binomial(y, x):
    return math.comb(y + 2, y) * (4 * x) ** y * 3**3 / (3 + 4 * x) ** (y + 3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "edge", "exact"),
    [
        (tj.observe.Binomial("X", "x"), 0.0, binomial),
        (tj.observe.Binomial("X", "x"), 1.0, binomial),
        (tj.observe.Poisson("x * X"), 0.0, poisson),
        (tj.observe.NegativeBinomial("x * X", 3), 0.0, negative_binomial),
    ],
)
def test_derivatives_up_to_the_third(model, edge, exact):
    def found(x):
        return density(model, x)

    for order, mode in enumerate([jax.jacrev, jax.jacrev, jax.jacfwd], 1):
        found = mode(found)
        wanted = [float(mp.diff(lambda x, y=y: exact(y, x), edge, order)) for y in range(6)]
        assert_allclose(jax.jit(found)(edge), wanted, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("model", "slope"),
    [
        (tj.observe.Normal("X", "x * X"), 0),
        (tj.observe.Poisson("x / X"), 0),
        (tj.observe.NegativeBinomial("x", "x * X"), 0),
        (tj.observe.Custom(jax.scipy.stats.poisson.logpmf, "x * X"), 0),
        (tj.observe.Custom(lambda y, X, x: jnp.where(X > 0, -y * x / X, x - 2), "X", "x"), 6),
    ],
)
def test_a_count_of_zero_puts_no_nan_in_the_gradient(model, slope):
    assert jax.jit(jax.grad(lambda x: density(model, x, 0.0).sum()))(2.0) == pytest.approx(slope)


@pytest.mark.lengthy
def test_the_hessian_of_the_filter_at_a_probability_of_one():
    model = tj.Network({"X": None}, [tj.Reaction({"X": -1}, "d * X")])
    observe, data = {"y": tj.observe.Binomial("X", "rho")}, tj.Series([1, 2], {"y": [8, 5]})
    loglik = tj.likelihood(model, data, observe=observe, start={"X": 10}, start_time=0.0)
    found = jax.jit(jax.hessian(lambda rho: loglik({"d": 0.3, "rho": rho})))(1.0)

    def exact(rho):
        def thin(k, n, p):
            return math.comb(n, k) * p**k * (1 - p) ** (n - k)

        stay = mp.exp(-0.3)
        paths = [(m, n) for m in range(8, 11) for n in range(5, m + 1)]
        terms = [
            thin(m, 10, stay) * thin(8, m, rho) * thin(n, m, stay) * thin(5, n, rho)
            for m, n in paths
        ]
        return mp.log(sum(terms))

    assert found == pytest.approx(float(mp.diff(exact, 1, 2)), rel=1e-8)

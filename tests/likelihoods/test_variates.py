"""Predicted observations against SciPy's laws, from tiny means to 1e12."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import tensir_jax as tj
from tensir_jax.observations.base import emission

DRAWS = 10_000
MEANS = [1e-3, 0.3, 1, 9.5, 1e3, 3e6, 1e9, 1e12]


def assert_drawn_from(y, law):
    assert (y == np.round(y)).all()
    mean, variance, kurtosis = law.stats("mvk")
    assert abs(y.mean() - mean) < 4.5 * np.sqrt(variance / len(y))
    assert abs(y.var() / variance - 1) < 4.5 * np.sqrt((kurtosis + 2) / len(y))
    # Spread over the step of the distribution function, right draws are uniform.
    low, high = law.cdf(y - 1), law.cdf(y)
    uniform = low + np.random.default_rng(0).random(len(y)) * (high - low)
    assert stats.kstest(uniform, "uniform").pvalue > 1e-4


def sampler(model):
    def draw(key, a, b=0.0):
        return emission(model).draw(key, {"a": jnp.full(DRAWS, a, float), "b": b})

    compiled, keys = jax.jit(draw), iter(jax.random.split(jax.random.key(0), 99))
    return lambda *arguments: np.asarray(compiled(next(keys), *map(float, arguments)))


def test_poisson():
    draw = sampler(tj.observe.Poisson("a"))
    for mean in MEANS:
        assert_drawn_from(draw(mean), stats.poisson(mean))
    assert not draw(0).any()
    assert not draw(1e-300).any()
    assert np.allclose(draw(1e200), 1e200)
    assert all(np.isnan(draw(mean)).all() for mean in (-1, np.inf, np.nan))


@pytest.mark.slow
def test_binomial():
    draw = sampler(tj.observe.Binomial("a", "b"))
    cases = [(1, 0.3), (7, 0.5), (40, 0.9), (1e5, 1e-7), (1e12, 2e-12), (1e12, 1 - 2e-12)]
    for count, p in [*cases, (1e8, 0.4), (1e12, 0.7)]:
        assert_drawn_from(draw(count, p), stats.binom(int(count), p))
    for count, p, sure in (0, 0.5, 0), (9, 0, 0), (1e12, 1, 1e12), (3 - 1e-12, 1, 3):
        assert (draw(count, p) == sure).all()
    assert np.isnan(draw(5, 1.5)).all()


@pytest.mark.slow
def test_negative_binomial():
    draw = sampler(tj.observe.NegativeBinomial("a", "b"))
    for mean, size in (0.01, 1), (5, 0.05), (30, 4), (1e8, 1e9), (1e12, 2), (1e12, 1e12):
        assert_drawn_from(draw(mean, size), stats.nbinom(size, size / (size + mean)))


@pytest.mark.lengthy
def test_predictions_and_forecasts_at_a_large_mean():
    model = tj.Network({"X": 1}, [tj.Reaction({"X": -1}, "k * X")])
    observe, data = {"y": tj.observe.Poisson("gain * X")}, tj.Series([1.0], {"y": [1e8]})
    loglik = tj.likelihood(model, data, observe=observe, start={"X": 1}, start_time=0.0)
    arguments = loglik, {"k": 1e-12, "gain": 1e8}, jax.random.key(0)
    for drawn in tj.predict(*arguments, paths=4000), tj.forecast(*arguments, horizon=1, paths=4000):
        assert_drawn_from(drawn["y"][:, 0], stats.poisson(1e8))

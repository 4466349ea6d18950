"""Paths and the ODE with bursts and with noise variables, against closed forms."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tensir_jax as tj
from tensir_jax.dynamics.leaping import Leaper
from tensir_jax.inference.predictive.paths import Paths
from tensir_jax.noise import Brownian, OrnsteinUhlenbeck

KEY, PATHS = jax.random.key(0), 4000
BURSTS = {"k_burst": 3.0, "burst_size": 6.0, "d_m": 2.0}


def assert_mean(x, expected):
    assert abs(np.mean(x) - expected) < 4 * np.std(x) / np.sqrt(len(x))


def assert_moments(x, mean, variance):
    assert_mean(x, mean)
    assert_mean((x - mean) ** 2, variance)


def arrivals(noise, rate="k * exp(w)", **options):
    reactions = [tj.Reaction({"X": 1}, rate, "arrival")]
    return tj.Network({"X": None}, reactions, noise={"w": noise}, **options)


def cox_moments(rate, covariance, end):
    """Of the arrivals at `rate(t) * exp(w)`: the mean, the variance, and E[X w] at the end."""
    t = (np.arange(1000) + 0.5) * end / 1000
    means = rate(t) * np.exp(covariance(t, t) / 2) * end / 1000
    variance = means.sum() + means @ np.expm1(covariance(t[:, None], t[None])) @ means
    return means.sum(), variance, means @ covariance(t, end)


NOISES = {
    "walk": (Brownian(0.4), lambda s, t: 0.16 * np.minimum(s, t)),
    "returning": (OrnsteinUhlenbeck(0.5, 0.1), lambda s, t: 0.25 * np.exp(-abs(s - t) / 0.1)),
}


@pytest.mark.slow
@pytest.mark.parametrize("rate", ["k_burst", "k_burst * (1 + 0 * t)"])
def test_bursts_at_rest_are_negative_binomial(rate):
    burst, decay = tj.models.bursty().reactions
    model = tj.Network({"M": None}, [dataclasses.replace(burst, rate=rate), decay], time="t")
    x = tj.simulate(model, BURSTS, KEY, start={"M": 0}, times=[5], paths=PATHS)["M"][:, 0]
    law = stats.nbinom(1.5, 1 / 7)
    assert_moments(np.asarray(x), *law.stats())
    assert_mean(np.asarray(x) == 0, law.pmf(0))
    with pytest.raises(tj.SolverError, match="negative"):
        tj.simulate(model, BURSTS | {"burst_size": -1}, KEY, start={"M": 0}, times=[5], paths=PATHS)


@pytest.mark.parametrize(("often", "size"), [(2, 5.0), (2e3, 40.0), (1e5, 0.3)])
def test_leaps_with_bursts(often, size):
    params = {"k_burst": often, "burst_size": size, "d_m": 1.0}
    leaper = Leaper(tj.models.bursty(), 1.0, np.random.default_rng(0))
    (x,), _, _ = leaper.advance(np.zeros((1, 1000)), params, 1.0)
    mean = often * size * (1 - np.exp(-1))
    assert_moments(x, mean, mean + often * size**2 * (1 - np.exp(-2)))


@pytest.mark.slow
@pytest.mark.parametrize("kind", NOISES)
def test_paths_with_noise(kind):
    noise, covariance = NOISES[kind]
    drawn = tj.simulate(arrivals(noise), {"k": 15}, KEY, start={"X": 0}, times=[1, 3], paths=PATHS)
    x, (early, late) = np.asarray(drawn["X"][:, 1]), np.asarray(drawn["w"]).T
    mean, variance, with_noise = cox_moments(lambda t: 15, covariance, 3)
    assert_moments(x, mean, variance)
    assert_mean((x - mean) * late, with_noise)
    assert_moments(early, 0, covariance(1, 1))
    assert_mean(early * late, covariance(1, 3))


@pytest.mark.slow
def test_paths_with_noise_and_a_jump_in_time():
    """The noise is small and its weight large, so its steps must follow the rate."""
    model = arrivals(Brownian("sd"), "20 * (t > 0.7) * exp(100 * w)", time="t")
    given = {"start": {"X": 0}, "times": [2], "paths": 1000}
    x = tj.simulate(model, {"sd": 0.004}, KEY, **given)["X"][:, 0]
    mean, variance, _ = cox_moments(lambda t: 20 * (t > 0.7), NOISES["walk"][1], 2)
    assert_moments(np.asarray(x), mean, variance)
    with pytest.raises(tj.SolverError, match="Check the parameters"):
        tj.simulate(model, {"sd": -1.0}, KEY, **given)


@pytest.mark.parametrize("kind", NOISES)
def test_leaps_with_noise(kind):
    (noise, covariance), rng = NOISES[kind], np.random.default_rng(0)
    start = [np.full(PATHS, 1e7), np.sqrt(covariance(0, 0)) * rng.standard_normal(PATHS)]
    (x, w), fired, _ = Leaper(arrivals(noise), 2, rng).advance(np.array(start), {"k": 1e4}, 2.0)
    mean, variance, with_noise = cox_moments(lambda t: 1e4, covariance, 2)
    assert np.array_equal(x - 1e7, fired[0])
    assert_moments(fired[0], mean, variance)
    assert_mean((fired[0] - mean) * w, with_noise)


@pytest.mark.slow
def test_predicted_paths_carry_the_noise_on_and_observe_it():
    model = arrivals(OrnsteinUhlenbeck(0.3, "tau"), "exp(w)", derived={"twice": "2 * w"})
    starts, thetas = np.tile([0.0, 2.0], (300, 1)), np.full((300, 2, 1), 1.5)
    observe = (("y", tj.observe.Exact("twice + arrival")),)
    job = Paths(model, observe, ("tau",), starts, thetas, np.ones(2), None)
    x, w, y = np.moveaxis(job.draw(np.random.default_rng(0), None)[0], 2, 0)
    assert_moments(w[:, 1], 2 * np.exp(-2 / 1.5), -0.09 * np.expm1(-4 / 1.5))
    assert_allclose(y, 2 * w + np.diff(x, prepend=0))
    with pytest.raises(tj.LimitError, match="noise that needs more than"):
        job._replace(thetas=1e-9 * thetas).draw(np.random.default_rng(0), None)


@pytest.mark.slow
def test_the_ode_has_mean_bursts_and_no_noise():
    burst, decay = tj.models.bursty().reactions
    reactions = [dataclasses.replace(burst, rate="k_burst * exp(w)"), decay]
    model = tj.Network({"M": None}, reactions, noise={"w": Brownian("sd")})
    for params in (BURSTS, BURSTS | {"sd": 3.0}):
        found = tj.ode(model, params, start={"M": 0}, times=[0.4])["M"]
        assert_allclose(found, -9 * np.expm1(-0.8), rtol=1e-8)

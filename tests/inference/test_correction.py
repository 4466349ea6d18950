"""Fits, profiles and posteriors that particles correct, against a dense filter."""

import functools

import jax
import numpy as np
import pytest
from scipy import interpolate, optimize

import tensir_jax as tj
from tensir_jax.inference.correction.polynomial import Frame, regress
from tests.likelihoods.test_particle_errors import FAMILIES, dense


@pytest.mark.parametrize("size", [1, 3, 20])
def test_the_regression_finds_a_quadratic_and_knows_its_error(size):
    rng = np.random.default_rng(size)
    slope, bend = rng.normal(size=size), 0.1 * rng.normal(size=size)
    x = 5 + 2 * rng.normal(size=(60, size))
    z, frame = (x - 5) / 2, Frame.of(np.full(size, 5.0), 4 * np.eye(size))
    values = -7 + z @ slope + z**2 @ bend + 0.3 * rng.normal(size=60)
    found = regress(frame, x, values, (slope + 2 * z * bend + 0.5 * rng.normal(size=z.shape)) / 2)
    errors = found.errors(frame.slopes(frame.centre[None])[0])
    assert np.all(np.abs(2 * found.gradient(frame.centre) - slope) < 3.5 * errors)
    assert np.all(errors < 0.1)
    assert np.mean((found(x) + 7 - z @ slope - z**2 @ bend) ** 2) < 0.3**2


FAMILY, SEEN = FAMILIES["extinction"], np.array([0, 0, 1, 0, 0, 0, 1, 0, 2, 1, 3, 2.0])
LOGS = np.linspace(-1.6, 1.2, 29)


@functools.cache
def curve():
    """The log-likelihood in the log of the birth rate."""
    values = [dense(FAMILY, {"b": b, "g": 0.8}, (2,), SEEN) for b in np.exp(LOGS)]
    return interpolate.CubicSpline(LOGS, values)


def outbreak(method):
    model = tj.Network(FAMILY.limits, [tj.Reaction(*each) for each in FAMILY.reactions])
    given = {"start": {"I": 2}, "start_time": 0, "observe": {"y": FAMILY.observation}}
    return tj.likelihood(model, tj.Series(1 + np.arange(12), {"y": SEEN}), **given, method=method)


@pytest.mark.slow
def test_a_slow_outbreak_from_two_cases(tmp_path):
    """It is one test, since its parts share their compilations."""
    loglik, options = outbreak("particles"), {"fixed": {"g": 0.8}, "progress": False}
    top = optimize.minimize_scalar(lambda x: -curve()(x), bounds=(-1, 1))
    best = tj.fit(loglik, start={"b": 3.0}, **options)
    assert best.converged and curve()(np.log(best.params["b"])) > -top.fun - 0.1
    assert best.loglik == pytest.approx(-top.fun, abs=0.5)
    assert best.correction.size < -0.1 and best.correction.error < 0.3

    ends = np.log(tj.profile(loglik, "b", start=best, **options).interval)
    assert curve()(ends) + top.fun == pytest.approx([-1.92, -1.92], abs=0.25)

    options |= {"prior": {"b": tj.priors.LogNormal(0, 0.3)}, "checkpoint": tmp_path}
    draws = tj.sample(loglik, jax.random.key(0), **options)
    grid = np.linspace(LOGS[0], LOGS[-1], 1000)
    weights = np.exp(curve()(grid) - grid**2 / 0.18)
    mean = np.average(grid, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    logs = np.log(draws.posterior["b"].values)
    assert logs.mean() == pytest.approx(mean, abs=0.1 * sd) and logs.std() == pytest.approx(sd, 0.1)
    assert draws.posterior.attrs["correction_error"] < 0.1
    (rows,) = draws.log_likelihood.data_vars.values()
    assert np.median(np.abs(rows.values.sum(axis=2) - curve()(logs))) < 0.2
    again = tj.sample(loglik, jax.random.key(0), **options)
    assert np.array_equal(again.posterior["b"], draws.posterior["b"])

    with pytest.warns(tj.TensirWarning, match="rests on the Gaussian approximation"):
        assert tj.fit(outbreak("gaussian"), fixed={"g": 0.8}, progress=False).correction is None

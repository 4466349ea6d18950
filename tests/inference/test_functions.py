"""`fit`, `profile` and `sample` on a user's own JAX function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

import tensir_jax as tj
from tests import cells

Y = np.random.default_rng(0).normal(-1, 2, 50)


def normal(p):
    return norm.logpdf(Y, p["mean"], p["sd"])


def test_estimates_errors_and_warnings():
    fit = tj.fit(normal, start={"mean": 1.0, "sd": 1.0}, supports={"mean": "real"})
    assert fit.params == pytest.approx({"mean": Y.mean(), "sd": Y.std()}, rel=1e-6)
    assert fit.stderr == pytest.approx({"mean": Y.std() / 50**0.5, "sd": Y.std() / 10}, rel=1e-4)
    with pytest.raises(tj.ModelError, match="needs a start"):
        tj.fit(normal)


@pytest.mark.lengthy
def test_a_profile_a_posterior_and_a_parameter_that_runs_away():
    given = {"start": {"mean": 0.0}, "fixed": {"sd": 2.0}, "progress": False}
    half = 1.959964 * 2 / 50**0.5
    interval = tj.profile(normal, "mean", **given).interval
    assert interval == pytest.approx([Y.mean() - half, Y.mean() + half], rel=1e-3)
    draws = tj.sample(normal, jax.random.key(0), chains=2, **given).posterior["mean"].values
    assert (draws.mean(), draws.std()) == pytest.approx((Y.mean(), 2 / 50**0.5), abs=0.04)
    with pytest.warns(tj.TensirWarning, match="mean goes to 0"):
        tj.fit(normal, start={"mean": 1.0, "sd": 1.0})


@pytest.mark.lengthy
def test_a_likelihood_built_on_transient():
    counts, model = np.array([3, 7, 4, 6]), cells.immigration()

    def loglik(p):
        law = tj.transient(model, p, start={"M": 0}, times=[1.0])
        return jnp.log(law.marginal("M", size=10)[0, counts]).sum()

    fit, unit = tj.fit(loglik, start={"k": 3.0}, fixed={"d": 1.0}), 1 - np.exp(-1)
    assert fit.params["k"] == pytest.approx(5 / unit, rel=1e-6)
    assert fit.stderr["k"] == pytest.approx((5 / 4) ** 0.5 / unit, rel=1e-4)

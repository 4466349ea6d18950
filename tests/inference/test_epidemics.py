"""Fits and posteriors of real likelihoods."""

import jax
import numpy as np
import pytest
from scipy.interpolate import RectBivariateSpline

import tensir_jax as tj
from tensir_jax.inference.mcmc import driver, kernel
from tensir_jax.inference.mcmc.diagnostics import summarize
from tensir_jax.inference.mcmc.sample import sample_arrays
from tests.inference.toys import assert_moments, quadrature

MODEL = tj.models.sir(population=261)


@pytest.fixture(scope="module")
def eyam():
    return tj.likelihood(MODEL, tj.datasets.eyam())


def sample(loglik, **options):
    options = {"progress": False, "check_dispersion": False, **options}
    return sample_arrays(loglik, jax.random.key(0), **options)


def test_eyams_fit_is_a_newton_step_from_the_reference(eyam, reference):
    near, best = reference("eyam")["points"][1], tj.fit(eyam)
    score = np.array([near["d_log_alpha"], near["d_log_beta"]])
    step = best.covariance @ score
    assert best.converged
    expected = np.array([near["alpha"], near["beta"]]) * np.exp(step)
    np.testing.assert_allclose(list(best.params.values()), expected, rtol=2e-7)
    assert best.loglik == pytest.approx(near["loglik"] + score @ step / 2, abs=1e-8)


def test_eyams_posterior_matches_quadrature(eyam):
    ranges = np.log([(1.8, 5.5), (3.0, 9.0)])
    a, b = (np.linspace(*ends, 9) for ends in ranges)

    def exact(x, y):
        solution, _ = eyam.evaluate({"alpha": np.exp(x), "beta": np.exp(y)}, gradient=True)
        return solution.pointwise.sum() - (x**2 + y**2) / 200

    spline = RectBivariateSpline(a, b, [[exact(x, y) for y in b] for x in a], kx=5, ky=5)
    means, sds, _, _ = quadrature(spline.ev, *ranges)
    result = sample(eyam, start=tj.fit(eyam))
    assert result.attrs["density"] == "table"
    assert result.attrs["table_error"] < 1e-6
    assert not result.warnings
    for name, mean, sd in zip(("alpha", "beta"), means, sds, strict=True):
        assert_moments(np.log(result.posterior[name]), mean, sd)
        assert summarize(result)[name]["ess_bulk"] > 2000


def test_a_series_with_no_recoveries():
    times, susceptible = tj.datasets.eyam().times, tj.datasets.eyam()["S"]
    loglik = tj.likelihood(MODEL, tj.Series(times, {"S": susceptible, "I": 261 - susceptible}))
    with pytest.warns(tj.TensirWarning, match="alpha is not identified"):
        best = tj.fit(loglik)
    assert len(best.warnings) == 1
    assert not best.converged
    assert best.stderr["alpha"] == np.inf
    assert best.params["beta"] == pytest.approx(tj.fit(loglik, fixed={"alpha": 0}).params["beta"])
    notes = sample(loglik, start=best, check_dispersion=True).warnings
    assert "alpha is not identified" in notes[0]
    assert "far more scattered" in notes[-1]


@pytest.mark.slow
def test_a_log_rate_of_50_in_warm_up_is_rejected_and_the_chain_goes_on(eyam, monkeypatch):
    proposed = []

    def advance(density, block, chains, program):
        if block.first == 0:
            # With a step size of 1, a leapfrog step moves by half the gradient, give or take 1.
            leap = np.linalg.solve(density.scale, 50 - density.centre)
            tuning = kernel.new_tuning(np.ones(1))
            pushed = chains._replace(gradient=2 * leap[None], tuning=tuning)
            after, steps = kernel.advance(
                density, block._replace(count=np.int64(1)), pushed, program
            )
            proposed.append(density.centre + density.scale @ steps.failed_at[0, 0])
            after = after._replace(gradient=chains.gradient)
            assert steps.diverging[0, 0]
            assert np.array_equal(after.z, chains.z)
            chains = after
        return kernel.advance(density, block, chains, program)

    monkeypatch.setattr(driver, "advance", advance)
    result = sample(eyam, exact=True, chains=1, warmup=40, draws=60)
    np.testing.assert_allclose(proposed, [[50, 50]], atol=1)
    assert result.posterior["alpha"].mean() == pytest.approx(3.2, abs=0.2)
    assert not result.sample_stats["diverging"].any()


@pytest.mark.slow
def test_may_in_austria_matches_the_published_posterior(shared, reference):
    month = reference("austria")[2]
    data = tj.datasets.austria(shared / "data" / "austria-covid19.csv")
    model = tj.models.sir(population=month["population"])
    loglik = tj.likelihood(model, data.between(month["first"], month["last"]))
    prior = dict.fromkeys(("alpha", "beta"), tj.priors.LogUniform(0.01, 1))
    for name, found in summarize(sample(loglik, prior=prior)).items():
        mean, sd = (month["published_posterior"][f"{x}_log_{name}"] for x in ("mean", "sd"))
        assert found["log_mean"] == pytest.approx(mean, abs=0.15 * sd)
        assert found["log_sd"] == pytest.approx(sd, rel=0.1)
        assert found["r_hat"] < 1.01

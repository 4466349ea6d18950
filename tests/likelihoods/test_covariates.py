"""Covariates, on pure death, where each interval's survivors are binomial."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tensir_jax as tj
from tensir_jax.inference.mcmc.checkpoint import digest
from tensir_jax.inference.predictive.overdispersion import dispersion_warning
from tensir_jax.observe import Binomial, Poisson
from tests import brute

KEY = jax.random.key(0)
# The covariate sorts between the two parameters.
DEATH = tj.Reaction({"X": -1}, "(base + dose * kill) * X", name="death")
MODEL = tj.Network({"X": 60}, [DEATH], {"K": 1}, derived={"dosed": "dose * X"})
X, DOSE = np.array([50, 45, 20, 18, 5]), np.array([np.nan, 0, 1, 0, 2])
PARAMS = {"base": 0.1, "kill": 0.6}


def series(counts=X, dose=DOSE):
    return tj.Series(np.arange(len(counts)), {"X": counts, "dose": dose, "K": dose})


def survival(params, dose=DOSE[1:]):
    return np.exp(-params["base"] - params["kill"] * np.asarray(dose))


def wanted(params):
    return stats.binom.logpmf(X[1:], X[:-1], survival(params))


@pytest.fixture(scope="module")
def loglik():
    return tj.likelihood(MODEL, series(), covariates=["dose"])


@pytest.mark.slow
def test_value_gradient_and_guess_with_exact_counts(loglik):
    assert loglik.parameters == ("base", "kill")
    solution, slopes = loglik.evaluate(PARAMS, gradient=True)
    assert_allclose(solution.pointwise, wanted(PARAMS), atol=1e-9)
    assert slopes == pytest.approx(brute.slopes(lambda p: wanted(p).sum(), PARAMS), abs=1e-5)
    assert loglik.initial_values() == pytest.approx(PARAMS, rel=0.3)
    assert dispersion_warning(loglik, PARAMS) is None
    other = tj.likelihood(MODEL, series(dose=2 * DOSE), covariates="dose")
    assert digest(other.identifying_data) != digest(loglik.identifying_data)
    assert "scattered" in dispersion_warning(other, {"base": 0.5, "kill": 0.01})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"covariates": ["rain"]}, "no column for the covariate 'rain'"),
        ({"covariates": ["X"]}, "also a species"),
        ({"covariates": ["K"]}, "also a constant"),
        ({"covariates": {"dose": DOSE}}, "list of names"),
        ({"covariates": 3}, "list of names"),
        ({"data": series(dose=[0, 0, np.nan, 0, 0])}, r"no value in row 3"),
        ({"data": [series(), tj.Series([0, 1], {"X": [2, 1]})]}, "Series 2 has no column"),
        ({"breaks": {"dose": [2]}}, "Unknown parameter 'dose'"),
        ({"observe": {"dose": Poisson("X")}}, "also an observed column"),
        ({"model": tj.models.birth_death(60)}, "uses the covariate 'dose'"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(tj.TensirError, match=words):
        tj.likelihood(**{"model": MODEL, "data": series(), "covariates": ["dose"]} | options)


def test_a_row_without_counts_is_passed_over_only_if_the_covariate_stays():
    for dose, intervals in ((1, 1), (np.nan, 1), (0, 2)):
        found = tj.likelihood(MODEL, series([9, np.nan, 4], [0, dose, 1]), covariates=["dose"])
        assert found.pieces.intervals == intervals


@pytest.mark.slow
def test_predictions_follow_the_covariate(loglik):
    found = tj.predict(loglik, PARAMS, KEY, paths=2000)["X"].mean(axis=0)
    assert_allclose(found[1:], 50 * survival(PARAMS).cumprod(), atol=0.35)
    ahead = tj.forecast(loglik, PARAMS, KEY, horizon=2, paths=2000, covariates={"dose": [0, 1]})
    assert_allclose(ahead["X"].mean(axis=0), 5 * survival(PARAMS, [0, 1]).cumprod(), atol=0.1)
    with pytest.warns(tj.TensirWarning, match="keeps dose = 2"):
        ahead = tj.forecast(loglik, PARAMS, KEY, horizon=1, paths=2000)
    assert_allclose(ahead["X"].mean(), 5 * survival(PARAMS, 2), atol=0.1)
    for given in ({"dose": [1, 2, 3]}, {"dose": np.nan}, {"dose": "x"}, {"rain": 1}, ["dose"]):
        with pytest.raises(tj.ModelError, match="covariate"):
            tj.forecast(loglik, PARAMS, KEY, horizon=2, covariates=given)


@pytest.mark.lengthy
def test_the_filter_with_covariates_in_a_rate_an_observation_and_the_start():
    effort, seen = np.array([0.2, 0.9, 0.5, 0.4]), np.array([1, 14, 2, 3])
    columns = {"seen": seen, "dose": DOSE[1:], "effort": effort, "size": [2, 0, 0, 0]}
    loglik = tj.likelihood(
        tj.Network({"X": None}, [DEATH], derived=MODEL.derived),
        tj.Series([1, 2, 3, 4], columns),
        observe={"seen": Binomial("death", "effort")},
        start={"X": Poisson("size * x0")},
        start_time=0,
        covariates=["size", "dose", "effort"],
    )

    def rows(params):
        alive = 2 * params["x0"] * np.append(1, survival(params).cumprod())
        return stats.poisson.logpmf(seen, -np.diff(alive) * effort)

    params = PARAMS | {"x0": 20.0}
    solution, slopes = loglik.evaluate(params, gradient=True)
    assert_allclose(solution.pointwise, rows(params), atol=1e-9)
    assert slopes == pytest.approx(brute.slopes(lambda p: rows(p).sum(), params), abs=1e-5)
    assert set(loglik.initial_values()) == set(params)
    law, alive = loglik.filtered(params), 40 * survival(params).cumprod()
    assert_allclose(law.mean("dosed"), DOSE[1:] * alive, atol=1e-7)

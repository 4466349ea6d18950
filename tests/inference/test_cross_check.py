"""`fit` and `sample` search on the saddle-point route, and check it against a proved one."""

import jax
import numpy as np
import pytest

import tensir_jax as tj
from tensir_jax.likelihoods.exact_counts import likelihood, routes

ARRIVALS = tj.Network({"X": None}, [tj.Reaction({"X": 1}, "k")])
COUNTS = np.array([5200, 5100, 4950])
DATA = tj.Series(range(4), {"X": np.cumsum([0, *COUNTS])})


@pytest.fixture
def loglik(monkeypatch):
    """Built without atol. The route is made to pay, which for so small a job it would not."""
    monkeypatch.setattr(routes, "COMPILATION", 0)
    monkeypatch.setattr("tensir_jax.likelihoods.exact_counts.saddle_route._COST", {1: 1.0})
    return tj.likelihood(ARRIVALS, DATA)


@pytest.fixture
def biased(monkeypatch):
    """The saddle-point route errs by 1e-3 and does not know it."""
    drive = likelihood.drive

    def wrong(*plan, **options):
        found = drive(*plan, **options)
        shifts = (1e-3 * (s.method == tj.Method.SADDLEPOINT) for s, _ in found)
        each = zip(found, shifts, strict=True)
        return [(s._replace(pointwise=s.pointwise + shift), J) for (s, J), shift in each]

    monkeypatch.setattr(likelihood, "drive", wrong)


def test_a_small_job_stays_on_proved_routes():
    assert tj.likelihood(tj.models.sir(261), tj.datasets.eyam()).for_search(150).front is None


@pytest.mark.slow
def test_fit_reports_its_check(loglik):
    best = tj.fit(loglik)
    check = best.cross_check
    assert best.params["k"] == pytest.approx(COUNTS.mean(), rel=1e-7)
    assert (check.estimated, check.intervals, check.passed) == (3, (0, 1, 2), True)
    assert check.difference < 1e-9
    assert tj.fit(loglik, exact=True).cross_check is None


@pytest.mark.slow
def test_a_failed_check_repeats_the_fit_on_proved_routes(loglik, biased):
    with pytest.warns(tj.TensirWarning, match="differs from a proved one by 1.0e-03.*second run"):
        best = tj.fit(loglik)
    assert not best.cross_check.passed
    assert best.loglik == pytest.approx(tj.fit(loglik, exact=True).loglik, abs=1e-9)


@pytest.mark.lengthy
def test_a_failed_check_repeats_the_sampling_on_proved_routes(loglik, biased):
    with pytest.warns(tj.TensirWarning, match="second run"):
        draws = tj.sample(loglik, jax.random.key(0), progress=False, check_dispersion=False)
    attrs, k = draws.posterior.attrs, float(draws.posterior["k"][0, 0])
    assert (attrs["check_passed"], attrs["checked_intervals"]) == (0, "0 1 2")
    (stored,) = draws.log_likelihood.data_vars.values()
    wanted = loglik.evaluate({"k": k}, gradient=True)[0].pointwise
    np.testing.assert_allclose(stored[0, 0], wanted, atol=1e-6, rtol=0)

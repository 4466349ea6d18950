"""Parameters that the data cannot determine get no standard error, and the others keep theirs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tensir_jax as tj
from tensir_jax.inference.optimize.determination import observed_values
from tensir_jax.likelihoods.base import Parameter
from tests.inference.estimates import Estimate
from tests.inference.toys import toy

ABC = tuple(map(Parameter, "abc"))
ARRIVALS = tj.Network({"X": None}, [tj.Reaction({"X": 1}, "a"), tj.Reaction({"X": 1}, "b")])


def test_the_observed_values_leave_out_blanks_and_conserved_counts():
    assert observed_values(tj.likelihood(tj.models.sir(261), tj.datasets.eyam())) == 14
    data = tj.Series([0, 1, 2], {"S": [9, 8, 6], "I": [1, 2, 4]})
    assert observed_values(tj.likelihood(tj.models.sis(10), data)) == 2
    data = tj.Series([1, 2, 3], {"y": [2, np.nan, 4]})
    options = {"observe": {"y": tj.observe.Poisson("X")}, "start": {"X": 0}, "start_time": 0}
    assert observed_values(tj.likelihood(ARRIVALS, data, **options)) == 2


@pytest.mark.slow
def test_more_free_numbers_than_observed_values():
    loglik = tj.likelihood(ARRIVALS, tj.Series([0, 1, 2], {"X": [0, 12, 17]}), breaks={"a": [1]})
    with pytest.warns(tj.TensirWarning) as caught:
        best = tj.fit(loglik)
    assert "2 values of a, b: these are 3 free numbers" in str(caught[0].message)
    assert np.isinf([*best.stderr["a"], best.stderr["b"]]).all()
    best = tj.fit(loglik, fixed={"b": 1})
    assert best.stderr["a"] == pytest.approx(np.sqrt([12, 5]), rel=1e-3)
    prior = {"b": tj.priors.Gamma(100, 100)}
    for given_priors, warned in (({}, True), (prior, False)):
        with pytest.warns(tj.TensirWarning) as caught:
            tj.sample(loglik, jax.random.key(0), prior=given_priors, draws=20, warmup=20, chains=1)
        assert any("only 2 observed values" in str(w.message) for w in caught) == warned


@settings(max_examples=15)
@given(st.floats(3, 6), st.floats(-1, 1), st.sampled_from([1e-3, 0.05]))
def test_a_curved_ridge_that_noise_hides(digits, tilt, atol):
    def formula(p):
        return -(10**digits) * np.log((p["a"] + p["b"]) / 5) ** 2 - 50 * np.log(p["c"]) ** 2

    loglik = Estimate(formula, ABC, {"a": np.exp(tilt), "b": 2.0, "c": 2.0}, atol)
    with pytest.warns(tj.TensirWarning, match="do not (determine|identify)"):
        best = tj.fit(loglik)
    assert best.stderr == {"a": np.inf, "b": np.inf, "c": pytest.approx(0.1, rel=0.05)}


@settings(max_examples=15)
@given(st.floats(2, 6), st.floats(0.02, 0.2), st.sampled_from([1e-3, 0.05]))
def test_a_curved_ridge_that_the_data_bound_keeps_its_errors(digits, sd, atol):
    def formula(p):
        along = np.log(p["a"] / 2) / sd
        return -(10**digits) * np.log((p["a"] + p["b"]) / 9) ** 2 - along**2 / 2

    best = tj.fit(Estimate(formula, ABC[:2], {"a": 2.1, "b": 7.0}, atol))
    assert sd / 2 < best.stderr["a"] / 2 < 2 * sd


@pytest.mark.parametrize("pull", [0.3, 0.01])
def test_a_ridge_that_ends_at_the_edge_of_a_range(pull):
    def formula(p, _):
        reports = -500 * jnp.log(p["rho"] * p["size"] / 70) ** 2
        return jnp.stack([reports, pull * p["rho"], -50 * jnp.log(p["c"]) ** 2])

    specs = Parameter("c"), Parameter("rho", (), "unit"), Parameter("size")
    with pytest.warns(tj.TensirWarning) as caught:
        best = tj.fit(toy(formula, specs=specs))
    assert "do not determine size" in str(caught[-1].message)
    assert best.stderr == {"c": pytest.approx(0.1, rel=1e-3), "rho": np.inf, "size": np.inf}


def test_a_ridge_with_a_small_bump_on_it():
    def formula(p, _):
        a, b = jnp.log(p["alpha"]), jnp.log(p["beta"])
        return jnp.stack([-5000 * (a + b) ** 2, jnp.exp(-50 * (a - 0.05) ** 2)])

    with pytest.warns(tj.TensirWarning, match="do not determine alpha, beta: .*Fix (alpha|beta),"):
        assert np.isinf(tj.fit(toy(formula)).stderr["alpha"])
    assert tj.fit(toy(formula), fixed={"alpha": 1}).stderr["beta"] == pytest.approx(0.01, rel=1e-3)


@pytest.mark.slow
def test_draws_that_only_the_default_prior_holds():
    def formula(p, _):
        return jnp.stack([-2 * jnp.log(p["a"] * p["b"]) ** 2, -50 * jnp.log(p["c"]) ** 2])

    with pytest.warns(tj.TensirWarning, match="do not determine a, b: "):
        tj.sample(toy(formula, specs=ABC), jax.random.key(0), progress=False)
    prior = {"a": tj.priors.LogNormal(0, 1)}
    tj.sample(toy(formula, specs=ABC), jax.random.key(0), prior=prior, progress=False)

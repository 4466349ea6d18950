import re

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tensir_jax as tj
from tensir_jax.inference.predictive.overdispersion import dispersion_warning

ARRIVALS = tj.Network({"X": None}, [tj.Reaction({"X": 1}, "rate", name="arrival")])


def arrivals(counts):
    return tj.Series(np.arange(len(counts) + 1), {"X": np.append(0, np.cumsum(counts))})


def test_the_excess_is_pearsons_and_nothing_is_compiled(caplog):
    counts = np.random.default_rng(0).negative_binomial(5, 0.1, 60)
    loglik = tj.likelihood(ARRIVALS, arrivals(counts))
    with jax.log_compiles():
        text = dispersion_warning(loglik, {"rate": counts.mean()})
    assert "Compiling" not in caplog.text
    excess, factor = map(float, re.search(r"about (\S+) times.*roughly (\S+)\. ", text).groups())
    assert excess == pytest.approx(counts.var() / counts.mean(), rel=0.1)
    assert factor == pytest.approx(excess**0.5, rel=0.05)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([0.05, 1.0, 40.0]), st.integers(1, 12))
def test_poisson_counts_pass(seed, rate, rows):
    counts = np.random.default_rng(seed).poisson(rate, rows)
    loglik = tj.likelihood(ARRIVALS, arrivals(counts))
    assert dispersion_warning(loglik, {"rate": max(counts.mean(), 1e-9)}) is None


@pytest.mark.slow
def test_simulated_epidemics_pass_even_when_they_die_out():
    model, params = tj.models.sir(300), {"alpha": 1.0, "beta": 2.5}
    options = {"start": {"S": 299, "I": 1}, "times": [0, 1, 2, 4, 12], "paths": 10}
    batch = tj.simulate(model, params, jax.random.key(0), **options)
    assert 0 < np.sum(batch["S"][:, -1] > 290) < 10
    for s, i in zip(np.asarray(batch["S"]), np.asarray(batch["I"]), strict=True):
        loglik = tj.likelihood(model, tj.Series(batch.times, {"S": s, "I": i}))
        assert dispersion_warning(loglik, params) is None


def test_eyam_and_the_boarding_school_pass():
    loglik = tj.likelihood(tj.models.sir(261), tj.datasets.eyam())
    assert dispersion_warning(loglik, {"alpha": 3.2, "beta": 5.1}) is None
    options = {"start": {"S": 762, "I": 1}, "start_time": 0.0}
    observe = {"in_bed": tj.observe.Poisson("I")}
    data = tj.datasets.boarding_school()
    loglik = tj.likelihood(tj.models.sir(763), data, observe=observe, **options)
    assert dispersion_warning(loglik, {"alpha": 0.48, "beta": 1.85}) is None


def test_every_austrian_month_warns(shared, reference):
    data = tj.datasets.austria(shared / "data" / "austria-covid19.csv")
    for month in reference("austria"):
        rows = data.between(month["first"], month["last"])
        assert "too narrow" in dispersion_warning(
            tj.likelihood(tj.models.sir(data.population), rows), month
        )


@pytest.mark.slow
def test_hidden_counts_warn_unless_the_observation_model_allows_the_scatter():
    cases = np.random.default_rng(1).negative_binomial(3, 0.2, 30).astype(float)
    cases[4] = np.nan
    data = tj.Series(np.arange(1, 31), {"cases": cases})

    def warning(law):
        options = {"observe": {"cases": law}, "start": {"X": 0}, "start_time": 0}
        return dispersion_warning(tj.likelihood(ARRIVALS, data, **options), {"rate": 15.0})

    assert "too narrow" in warning(tj.observe.Binomial("arrival", 0.8))
    assert warning(tj.observe.NegativeBinomial("0.8 * arrival", 3)) is None
    assert warning(tj.observe.Custom(lambda y, mean: -abs(y - mean), "arrival")) is None


def test_other_likelihoods_never_warn():
    loglik = tj.likelihood(tj.models.mutual_hazard(2), np.eye(2))
    assert dispersion_warning(loglik, {"theta": np.zeros((2, 2))}) is None

"""Mutual hazards with observation rates, against the chain in which being found is a jump."""

import os

import jax
import numpy as np
import pytest

import tensir_jax as tj
from benchmarks.mutual_hazard import fitted_by_mhn, simulated, with_mhn

RNG = np.random.default_rng(2)
MODEL = tj.models.mutual_hazard(4, observation=True)
PARAMS = {"omega": RNG.normal(0, 0.3, 4), "theta": RNG.normal(0, 0.4, (4, 4))}
STATES = (np.arange(16)[:, None] >> np.arange(4)) & 1
MHN = os.environ.get("TENSIR_MHN_PYTHON")
needs_mhn = pytest.mark.skipif(not MHN, reason="TENSIR_MHN_PYTHON is not set")


def found_in(params):
    """The log-probability of each state: the time spent there, times the rate of being found."""
    theta, found = params["theta"], np.exp(STATES @ params["omega"])
    rates = (1 - STATES) * np.exp(np.diag(theta) + STATES @ theta.T)
    Q = np.zeros((16, 16), complex)
    for state, event in np.ndindex(16, 4):
        Q[state ^ (1 << event), state] = rates[state, event]
    return np.log(found * np.linalg.inv(np.diag(found + Q.sum(axis=0)) - Q)[:, 0])


def assert_slopes(found, weights, atol):
    for name, value in PARAMS.items():
        for index in np.ndindex(value.shape):
            moved = value.astype(complex)
            moved[index] += 1e-30j
            wanted = (weights @ found_in(PARAMS | {name: moved})).imag / 1e-30
            assert found[name][index] == pytest.approx(wanted, abs=atol)


@pytest.mark.slow
@pytest.mark.parametrize(("options", "atol"), [({}, 1e-11), ({"method": "low-rank"}, 0.01)])
def test_value_and_gradient(options, atol):
    loglik = tj.likelihood(MODEL, STATES, **options, **({"atol": atol} if options else {}))
    weights = np.random.default_rng(0).random(16)
    solution, slopes = loglik.evaluate(PARAMS, gradient=True, weights=weights)
    assert solution.method_names[-1] == options.get("method", "lattice")
    np.testing.assert_allclose(solution.pointwise, found_in(PARAMS).real, rtol=0, atol=atol)
    assert_slopes(slopes, weights, atol)
    assert_slopes(jax.grad(loglik.adapted(PARAMS))(PARAMS), np.ones(16), atol)
    broken = loglik.solve(PARAMS | {"omega": np.array([0, np.nan, 0, 0])})
    assert np.all(broken.status == tj.Status.INVALID_RATE) and np.isnan(broken.pointwise).all()


def test_refusals():
    assert MODEL.parameters == ("omega", "theta") and tj.models.mutual_hazard(4) != MODEL
    with pytest.raises(tj.ModelError, match="unknown ages"):
        tj.likelihood(MODEL, STATES, times=1.0)
    with pytest.raises(tj.ModelError, match="True or False"):
        tj.models.mutual_hazard(4, observation="no")
    with pytest.raises(tj.ModelError, match="omega"):
        tj.likelihood(MODEL, STATES)({"theta": PARAMS["theta"]})


@pytest.mark.slow
@needs_mhn
def test_value_and_gradient_agree_with_mhn():
    theta, table = simulated(12)
    omega = np.random.default_rng(0).normal(0, 1, 12)
    loglik = tj.likelihood(tj.models.mutual_hazard(12, observation=True), table)
    value, slopes = jax.value_and_grad(loglik)({"omega": omega, "theta": theta})
    other = with_mhn(MHN, np.vstack([theta, omega]), table)
    assert value == pytest.approx(other["value"], abs=1e-9)
    both = np.vstack([slopes["theta"], slopes["omega"]])
    np.testing.assert_allclose(both, other["gradient"], rtol=0, atol=1e-9)


@pytest.mark.slow
@needs_mhn
def test_the_lung_cohort_agrees_with_mhn(shared):
    table = np.loadtxt(shared / "data/tumours/LUAD_n12.csv", int, delimiter=",", skiprows=1)
    loglik = tj.likelihood(tj.models.mutual_hazard(12, observation=True), table)
    best = tj.fit(loglik, l1=1.0, stderr=False).params
    matrix = np.vstack([best["theta"], best["omega"]])
    np.testing.assert_allclose(matrix, fitted_by_mhn(MHN, table, 1.0)["matrix"], rtol=0, atol=0.05)

import itertools

import jax
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import expit

import tensir_jax as tj

NAMES = ["TP53 (M)", "-9p", "theta"]
STATES = np.array(list(itertools.product((0, 1), repeat=3)))
MATRIX = np.array([[-0.3, 0.8, -1.1], [0.5, 0.2, 0.0], [1.2, -0.7, -0.9]])
BIAS = np.array([0.4, -0.6, 0.1])


def hazard(x, i):
    return (1 - x[i]) * np.exp(MATRIX[i, i] + MATRIX[i] @ x)


def update(x, i):
    on = expit(BIAS[i] + MATRIX[i] @ x)
    return 2.5 * (1 - on if x[i] else on)


CASES = {
    "tumours": (tj.models.mutual_hazard(NAMES), {"theta": MATRIX}, hazard),
    "neurons": (tj.models.glauber(NAMES, rate=2.5), {"bias": BIAS, "coupling": MATRIX}, update),
}


def dense(rate):
    Q = np.zeros((8, 8))
    for (state, x), i in itertools.product(enumerate(STATES), range(3)):
        Q[state ^ (4 >> i), state] = rate(x, i)
    return Q - np.diag(Q.sum(axis=0))


@pytest.mark.parametrize("case", CASES)
def test_the_generator_has_the_documented_rates(case):
    model, params, rate = CASES[case]
    assert list(model.species) == NAMES
    Q = jax.jit(lambda model, params: model.operator(params).to_dense())(model, params)
    np.testing.assert_allclose(Q, dense(rate), atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_transient_and_simulate(case):
    model, params, rate = CASES[case]
    means = expm(0.7 * dense(rate))[:, 0] @ STATES
    law = tj.transient(model, params, times=[0.7])
    paths = tj.simulate(model, params, jax.random.key(0), times=[0.7], paths=4000)
    for name, mean in zip(NAMES, means, strict=True):
        assert law.mean(name)[0] == pytest.approx(mean, abs=1e-9)
        assert abs(np.mean(paths[name]) - mean) < 4 * np.sqrt(mean * (1 - mean) / 4000)


def test_names_and_equality():
    assert list(tj.models.mutual_hazard(np.int64(2)).species) == ["E0", "E1"]
    assert tj.models.glauber(2) == tj.models.glauber(np.array(["N0", "N1"]))
    assert tj.models.glauber(2) == tj.models.glauber({"N0": 1, "N1": 2}.keys())
    assert hash(tj.models.glauber(2)) == hash(tj.models.glauber(2))
    assert tj.models.glauber(2) != tj.models.glauber(2, rate=2)
    assert tj.models.glauber(NAMES) != tj.models.mutual_hazard(NAMES)


@pytest.mark.parametrize("events", [0, 2.5, True, None, "TP53", [], [1], [""], ["a", "a"], {"a"}])
def test_bad_names_are_refused(events):
    with pytest.raises(tj.ModelError):
        tj.models.mutual_hazard(events)


def test_bad_sizes_and_parameters_are_refused():
    with pytest.raises(tj.LimitError, match="limit is 1,000"):
        tj.models.glauber(10**9)
    for rate in (0, np.inf, np.nan):
        with pytest.raises(tj.ModelError, match="rate must be"):
            tj.models.glauber(2, rate=rate)
    with pytest.raises(tj.ModelError, match=r"of shape \(3, 3\)"):
        CASES["tumours"][0].operator({"theta": BIAS})
    with pytest.raises(tj.LimitError, match=r"1\.15e\+18 states"):
        tj.models.mutual_hazard(60).operator({"theta": np.zeros((60, 60))})

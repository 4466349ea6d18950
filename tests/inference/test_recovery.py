"""Fits to simulated paths find the rates that made them."""

import jax
import numpy as np
import pytest

import tensir_jax as tj

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("model", "truth", "start", "times"),
    [
        (
            tj.models.predator_prey(100),
            {"alpha": 1.0, "beta": 0.03, "delta": 0.6},
            {"X": 30, "Y": 10},
            0.5 * np.arange(21),
        ),
        (
            tj.models.seir(200),
            {"alpha": 0.3, "beta": 0.9, "sigma": 0.5},
            {"S": 190, "E": 5, "I": 5},
            np.arange(25),
        ),
    ],
    ids=["predator-prey", "SEIR"],
)
def test_the_truth_is_within_the_standard_errors(model, truth, start, times):
    data = tj.simulate(model, truth, jax.random.key(1), start=start, times=times)
    best = tj.fit(tj.likelihood(model, data))
    assert best.converged
    for name, value in truth.items():
        assert abs(best.params[name] - value) < 2.5 * best.stderr[name] < 0.5 * value

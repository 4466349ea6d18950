import numpy as np
import pytest

import tensir_jax as tj
from tensir_jax.dynamics.ode.on_host import smooth_least_squares


def test_it_finds_the_rates_of_a_closed_form():
    reactions = [tj.Reaction({"A": -1, "B": 1}, "a * A"), tj.Reaction({"B": -1}, "b * B")]
    t = np.arange(12.0)
    A, B = 1e9 * np.exp(-0.3 * t), 1e9 * 0.3 / 0.2 * (np.exp(-0.1 * t) - np.exp(-0.3 * t))
    data = tj.Series(t + 5, {"A": A.round(), "B": B.round()})
    model = tj.Network({"A": None, "B": None}, reactions)
    found = smooth_least_squares(model, data, {"a": 0.2, "b": 0.2})
    assert found == pytest.approx({"a": 0.3, "b": 0.1}, rel=1e-7)

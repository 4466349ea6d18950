"""A comparison with the benchmarks' bootstrap filter is fair only if that simulates the model."""

import jax
import numpy as np
import pytest
from scipy import stats

import tensir_jax as tj
from benchmarks.published.simulator import Simulator, binomial


@pytest.mark.parametrize(("trials", "p"), [(0, 0.3), (3, 0.4), (50, 0.1), (20, 0.35), (1e8, 1e-7)])
def test_binomial_quantiles(trials, p):
    u = (np.arange(20_000) + 0.5) / 20_000
    drawn = np.asarray(jax.jit(binomial)(*map(np.float32, (u, trials, p))))
    counts = np.arange(40)
    found = np.mean(drawn[:, None] <= counts, axis=0)
    np.testing.assert_allclose(found, stats.binom.cdf(counts, trials, p), atol=0.004)


def test_immigration_and_death_under_a_covariate():
    case = {
        "species": ["X"],
        "reactions": [["birth", {"X": 1}, "k * dose"], ["death", {"X": -1}, "d * X"]],
        "constants": {},
        "time": None,
        "supports": {},
        "covariates": ["dose"],
        "start": {"X": ["Poisson", "x0"]},
        "start_time": 0.0,
        "observe": {"y": ["Poisson", "death"]},
        "series": tj.Series([1.0, 2.0], {"y": [3, 4]}),
        "held": {"d": 1.0},
        "free": {"k": 2.0, "x0": 5.0},
    }
    model = Simulator(case)
    theta, (first, second) = model.theta(case["free"]), jax.random.split(jax.random.key(0))

    @jax.jit
    def moved():
        state = model.start(first, theta, (40_000,))
        return model.move(second, state, theta, {"dose": 3.0}, 0.0, 1.0, 6)

    # Both counts are Poisson, and together they are the start and the births.
    left, state = 5 * np.exp(-1) + 6 * (1 - np.exp(-1)), moved()
    for name, mean in {"X": left, "death": 11 - left}.items():
        assert np.mean(state[name]) == pytest.approx(mean, abs=0.05)
        assert np.var(state[name]) == pytest.approx(mean, abs=0.15)

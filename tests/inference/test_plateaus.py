"""Posteriors that reach out to rates too fast to solve, against quadrature of closed forms."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import tensir_jax as tj
from tensir_jax.inference.mcmc.driver import Run
from tensir_jax.inference.mcmc.sample import sample_arrays
from tensir_jax.inference.surrogate.plateau import Plateau, extrapolated
from tensir_jax.likelihoods.base import Parameter
from tests.inference.toys import RATES, Toy, quadrature, toy


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Costly(Toy):
    """Its steps grow with alpha, as a series' do, and it fails where they pass a million."""

    def solve(self, params):
        solution = super().solve(params)
        steps = jnp.minimum(self.data * params["alpha"], 1e9).astype(int)
        return solution._replace(steps=solution.steps + steps)


def costly(formula, steps=100.0, specs=RATES):
    return Costly(**vars(toy(formula, steps, specs, limit=1e6 / steps)))


def sample(loglik, **options):
    options = {"progress": False, "check_dispersion": False, **options}
    return sample_arrays(loglik, jax.random.key(0), **options)


def equilibrium(params, _):
    """The ratio is well known, and the data hardly tell 1 / alpha = 0.5 from 0."""
    alpha, ratio = params["alpha"], jnp.log(params["beta"] / params["alpha"])
    return jnp.stack([-50 * (ratio - 1 - 0.3 / (1 + alpha)) ** 2, -9 * (1 / alpha - 0.5) ** 2])


def leaking(params, data):
    return jnp.stack([*equilibrium(params, data), -params["alpha"] / 250])


def assert_speeds(draws, log_density, speeds, ratios, tolerance=0.04):
    """The law of log speed and the mean log ratio, for a log-likelihood in those two."""

    def posterior(speed, ratio):
        return log_density(speed, ratio) - (speed**2 + (speed + ratio) ** 2) / 200

    means, sds, grid, weights = quadrature(posterior, speeds, ratios, points=601)
    speed, ratio = np.log(draws[0]).ravel(), np.log(draws[1] / draws[0]).ravel()
    marginal = weights.sum(axis=1)
    exact = np.cumsum(marginal) - marginal / 2
    assert np.abs(np.mean(speed[:, None] < grid[0][:, 0][None], axis=0) - exact).max() < tolerance
    assert ratio.mean() == pytest.approx(means[1], abs=0.1 * sds[1])
    assert ratio.std() == pytest.approx(sds[1], rel=0.15)


def assert_toy_speeds(result, formula):
    def log_density(speed, ratio):
        params = {"alpha": np.exp(speed), "beta": np.exp(speed + ratio)}
        return formula(params, None).sum(axis=0)

    draws = result.posterior["alpha"], result.posterior["beta"]
    assert_speeds(draws, log_density, (-2, 34), (0.3, 2))


@pytest.fixture(scope="module")
def unbroken():
    return sample(costly(equilibrium))


@pytest.mark.slow
def test_a_plateau_gets_its_whole_mass(unbroken):
    assert unbroken.attrs["density"] == "table"
    assert unbroken.posterior["alpha"].max() > 1e8
    assert_toy_speeds(unbroken, equilibrium)
    exact = np.moveaxis(equilibrium(unbroken.posterior, None), 0, -1)
    assert np.abs(unbroken.log_likelihood - exact).max() < unbroken.attrs["plateau_error"] * 2 < 0.1
    assert "no limit on how fast alpha, beta can be" in unbroken.attrs["warnings"]
    assert "extrapolated" not in unbroken.attrs["warnings"]


@pytest.mark.slow
def test_a_run_on_a_plateau_resumes_bit_for_bit(unbroken, tmp_path, monkeypatch):
    step = Run.step

    def breaking(run, state):
        if state.done >= 500:
            raise KeyboardInterrupt
        return step(run, state)

    with monkeypatch.context() as patch:
        patch.setattr(Run, "step", breaking)
        with pytest.raises(KeyboardInterrupt):
            sample(costly(equilibrium), checkpoint=tmp_path)
    resumed = sample(costly(equilibrium), checkpoint=tmp_path)
    np.testing.assert_equal(tuple(resumed), tuple(unbroken))


@pytest.mark.slow
def test_a_plateau_that_ends_gets_no_draws_beyond_its_end():
    result = sample(costly(leaking))
    assert result.posterior["alpha"].max() < 1e4
    assert_toy_speeds(result, leaking)


def test_a_prior_that_ends_before_the_knee_needs_no_plateau():
    prior = dict.fromkeys(("alpha", "beta"), tj.priors.LogUniform(0.1, 60))
    result = sample(costly(equilibrium), prior=prior, draws=100)
    assert result.attrs["plateau_error"] == 0
    assert result.attrs["table_error"] < 1e-6


@pytest.mark.slow
def test_a_plateau_that_is_too_dear_to_reach_is_reported():
    result = sample(costly(equilibrium, steps=1e4), draws=200)
    assert result.attrs["plateau_error"] > 0.05
    assert "too slow to compute, so it was extrapolated" in result.attrs["warnings"]


@pytest.mark.slow
def test_a_plateau_with_too_many_parameters_for_a_table():
    def formula(params, data):
        return jnp.append(equilibrium(params, data), -50 * jnp.log(params["others"]) ** 2)

    result = sample(costly(formula, specs=(*RATES, Parameter("others", (2,)))))
    assert result.attrs["density"] == "exact"
    assert_toy_speeds(result, equilibrium)
    assert "failed" not in result.attrs["warnings"]


@settings(max_examples=20)
@given(st.integers(0, 1000))
def test_the_gradient_beyond_two_knees(seed):
    random = np.random.default_rng(seed)
    plateaus = tuple(
        Plateau(np.array(normal), np.array(direction), 0.2, random.normal(size=4), power, 0, 0)
        for normal, direction, power in (([1, 0, 0], [1, 1, 0], -1), ([0, 0, -1], [0, 1, -1], 1))
    )

    def at(values):
        return extrapolated(plateaus, lambda x: (np.sin(x).sum(), np.cos(x)), values)

    values = np.exp(random.normal(size=3))
    slopes = [(at(values + h)[0] - at(values - h)[0]) / 2e-7 for h in 1e-7 * np.eye(3)]
    np.testing.assert_allclose(at(values)[1], slopes, rtol=1e-4, atol=1e-5)


CORRELATED = [10, 7, 6, 11, 15, 13, 15, 14, 14, 13, 12, 8, 10]
CORRELATED += [12, 11, 12, 13, 13, 10, 9, 9, 8, 10, 9, 7, 10]
INDEPENDENT = np.random.default_rng(1).poisson(10, 26).tolist()


def immigration_and_death(counts, speed, ratio):
    """Each interval's log-probability: binomial survivors and Poisson newcomers."""
    rate = np.exp(speed)
    gone = -np.expm1(-rate)
    log_gone, newcomers = np.log(gone), np.exp(ratio) * gone
    # Each survivor takes the place of one that is gone and of one newcomer.
    odds = np.exp(-rate) / (gone * newcomers)
    for before, after in itertools.pairwise(counts):
        kept = np.arange(min(before, after) + 1)
        ways = special.comb(before, kept) / special.factorial(after - kept)
        none_kept = before * log_gone + after * (ratio + log_gone) - newcomers
        yield none_kept + np.log(np.polynomial.polynomial.polyval(odds, ways))


@pytest.mark.slow
@pytest.mark.parametrize(("counts", "beyond"), [(CORRELATED, 0.002), (INDEPENDENT, 0.7)])
def test_small_counts_with_the_default_priors(counts, beyond):
    model = tj.Network({"X": None}, [tj.Reaction({"X": 1}, "k"), tj.Reaction({"X": -1}, "d * X")])
    loglik = tj.likelihood(model, tj.Series(list(range(26)), {"X": counts}))
    result = sample(loglik, draws=4000)
    d, k = result.posterior["d"], result.posterior["k"]
    assert result.attrs["density"] == "table"
    assert np.mean(d > 14) == pytest.approx(beyond, abs=min(0.03, 0.75 * beyond))
    exact = np.stack(list(immigration_and_death(counts, np.log(d), np.log(k / d))), axis=-1)
    assert np.abs(result.log_likelihood - exact).max() < 2e-5
    assert_speeds(
        (d, k), lambda *x: sum(immigration_and_death(counts, *x)), (-4, 32), (1.2, 4), 0.025
    )
    # Draws of a million events a row are simulated at the knee, where they predict the same.
    paths = tj.predict(loglik, result, jax.random.key(1), paths=200)
    assert paths.band("X", 0)[0][-1] == pytest.approx(np.mean(counts), abs=1.5)

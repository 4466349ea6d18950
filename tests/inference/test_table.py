"""The table against the exact function, and the draws from it against quadrature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from tensir_jax.inference.evaluator import Evaluator
from tensir_jax.inference.mcmc.sample import sample_arrays
from tensir_jax.inference.surrogate import survey
from tensir_jax.inference.surrogate.chebyshev import Interpolator
from tensir_jax.likelihoods.base import Parameter
from tensir_jax.priors import Gamma, LogUniform
from tests.inference.toys import Toy, assert_moments, counts, quadrature, toy

WIDE = dict.fromkeys(("alpha", "beta"), LogUniform(1e-3, 1e3))


def sample(loglik, **options):
    options = {"progress": False, "check_dispersion": False, **options}
    return sample_arrays(loglik, jax.random.key(0), **options)


def assert_exact_pointwise(loglik, result):
    exact = jax.jit(jax.vmap(jax.vmap(loglik.pointwise)))(result.posterior)
    assert result.attrs["density"] == "table"
    assert result.attrs["table_error"] < 1e-6
    assert np.abs(result.log_likelihood - exact).max() < 1e-6
    assert np.abs((result.log_likelihood - exact).sum(axis=-1)).max() < 1e-6


def assert_matches_quadrature(loglik, result, *ranges):
    """For a prior that is flat in the log-rates over `ranges`."""

    def density(a, b):
        return loglik.formula({"alpha": np.exp(a), "beta": np.exp(b)}, loglik.data).sum(axis=0)

    means, sds, _, _ = quadrature(density, *ranges)
    for name, mean, sd in zip(("alpha", "beta"), means, sds, strict=True):
        assert_moments(np.log(result.posterior[name]), mean, sd)


@settings(max_examples=15)
@given(st.integers(1, 3), st.integers(0, 1000))
def test_the_series_is_accurate_all_over_the_cube(dimension, seed):
    random = np.random.default_rng(seed)
    mix = random.uniform(-1, 1, (dimension, 2))

    def function(x):
        return np.exp(x @ mix) + np.cos(2 * x[:, :1]) + np.prod(x, axis=1, keepdims=True) ** 3

    interpolator = Interpolator(function, dimension)
    assert interpolator.converge(5e-7, 3000)
    x = random.uniform(-1, 1, (500, dimension))
    assert np.abs(interpolator.interpolant(x) - function(x)).max() < 1e-6
    ticks = np.array([-1, 0.3])
    corner = ticks[[1, 0, 0][:dimension]][None]
    total = interpolator.interpolant.total_on_grid(ticks)[(1, 0, 0)[:dimension]]
    assert total == pytest.approx(function(corner).sum(), abs=2e-6)


def test_a_kink_or_a_hole_gives_no_series():
    assert not Interpolator(lambda x: np.abs(x - 0.2), 1).converge(5e-7, 3000)
    assert not Interpolator(lambda x: np.where(x > 0.9, np.nan, x), 1).converge(5e-7, 3000)


def test_a_narrow_posterior_takes_few_evaluations(monkeypatch):
    calls, evaluate = [], Toy.evaluate
    monkeypatch.setattr(Toy, "evaluate", lambda *a, **k: calls.append(1) or evaluate(*a, **k))
    loglik = counts(5000, 8000, 1e5, guess={"alpha": 0.05, "beta": 0.08})
    assert_exact_pointwise(loglik, sample(loglik))
    assert len(calls) < 70


def test_a_slow_likelihood_gets_a_smaller_box_that_still_holds_the_posterior(monkeypatch):
    monkeypatch.setattr(Evaluator, "worth_compiling", lambda *_: True)
    surrogate_around, tables = survey.surrogate_around, []
    monkeypatch.setattr(
        survey, "surrogate_around", lambda *a: tables.append(surrogate_around(*a)) or tables[0]
    )
    loglik = counts(2, 3, 1.0)
    result = sample(loglik, prior=dict.fromkeys(("alpha", "beta"), Gamma(0.5, 1)))
    assert_exact_pointwise(loglik, result)
    assert not result.warnings
    for centre, half, shape in zip(
        tables[0].centre, np.diag(tables[0].axes), (2.5, 3.5), strict=True
    ):
        exact = stats.loggamma(shape, loc=-np.log(2))
        assert exact.cdf(centre - half) + exact.sf(centre + half) < 5e-6


def test_a_skewed_posterior():
    loglik = counts(2, 3, 1.0)
    result = sample(loglik, prior=dict.fromkeys(("alpha", "beta"), Gamma(0.5, 1)))
    assert_exact_pointwise(loglik, result)
    for name, shape in (("alpha", 2.5), ("beta", 3.5)):
        exact = stats.loggamma(shape, loc=-np.log(2))
        assert_moments(np.log(result.posterior[name]), exact.mean(), exact.std())
    assert not result.warnings


@pytest.mark.parametrize("high", [3.1, 1.5])
def test_a_posterior_that_presses_on_the_priors_edge(high):
    loglik = counts()
    result = sample(loglik, prior={**WIDE, "alpha": LogUniform(0.01, high)})
    assert_exact_pointwise(loglik, result)
    assert result.posterior["alpha"].max() < high
    assert f"alpha at its upper edge, {high}" in result.attrs["warnings"]
    means, sds, _, _ = quadrature(lambda u: 120 * u - 40 * np.exp(u), (0, np.log(high)))
    assert_moments(np.log(result.posterior["alpha"]), means[0], sds[0])


def bent_ridge(params, _):
    a, b = jnp.log(params["alpha"]), jnp.log(params["beta"])
    return jnp.stack([-0.5 * (a / 0.3) ** 2, -0.5 * ((b - a - 0.3 * a**2) / 0.06) ** 2])


def test_a_bent_ridge_makes_the_box_grow():
    loglik = toy(bent_ridge)
    result = sample(loglik, prior=WIDE, target_accept=0.95)
    assert_exact_pointwise(loglik, result)
    assert_matches_quadrature(loglik, result, (-2, 2), (-2, 3))


def two_hills(params, data):
    a, b = jnp.log(params["alpha"]) - 0.1, jnp.log(params["beta"]) - 0.2
    along, across = 0.8 * a + 0.6 * b, 0.6 * a - 0.8 * b
    return jnp.stack([-data * (along * (along - 1)) ** 2 + along, -0.5 * (across / 0.1) ** 2])


@pytest.mark.parametrize("barrier", [3, 25])
def test_two_modes_get_their_true_weights(barrier):
    loglik = toy(two_hills, 16.0 * barrier)
    result = sample(loglik, prior=WIDE)
    assert_exact_pointwise(loglik, result)
    assert_matches_quadrature(loglik, result, (-1, 2), (-1, 2))
    assert [note[:26] for note in result.warnings] == ["The posterior has 2 modes:"]


def test_two_rates_that_can_swap():
    def formula(params, _):
        a, b = jnp.log(params["alpha"]), jnp.log(params["beta"])
        return jnp.stack([-2000 * (a + b - 1) ** 2, -200 * ((a - b) ** 2 - 4) ** 2])

    result = sample(toy(formula, guess={"alpha": 4}), prior=WIDE)
    assert np.mean(result.posterior["alpha"] > 1) == pytest.approx(0.5, abs=0.04)


@pytest.mark.slow
def test_three_parameters_of_three_kinds():
    def formula(p, _):
        seen = p["rate"] * p["share"]
        return jnp.stack(
            [
                80 * jnp.log(seen) - 10 * seen,
                40 * jnp.log(p["share"]) + 60 * jnp.log1p(-p["share"]),
                -0.5 * ((p["shift"] + 2) / 0.5) ** 2,
            ]
        )

    specs = (Parameter("rate"), Parameter("share", (), "unit"), Parameter("shift", (), "real"))
    loglik = toy(formula, specs=specs)
    result = sample(loglik, prior={"rate": LogUniform(1e-3, 1e4)})
    assert_exact_pointwise(loglik, result)
    draws = result.posterior
    assert_moments(draws["rate"] * draws["share"], 8, np.sqrt(80) / 10)
    assert_moments(draws["share"], stats.beta(41, 61).mean(), stats.beta(41, 61).std())
    assert_moments(draws["shift"], -2 * 4 / 4.01, 4.01**-0.5)


def test_a_failed_check_brings_a_finer_table_and_then_the_exact_function(monkeypatch, capsys):
    surrogate_around, spoilt = survey.surrogate_around, []

    def poor(*arguments):
        table = surrogate_around(*arguments)
        return table._replace(weights=table.weights * (1 + spoilt.pop()))

    monkeypatch.setattr(survey, "surrogate_around", poor)
    spoilt[:] = [0, 1e-6]
    assert_exact_pointwise(counts(), sample(counts(), draws=200, progress=True))
    assert "starts again" in capsys.readouterr().err
    spoilt[:] = [1e-6, 1e-6]
    assert sample(counts(), draws=200).attrs["density"] == "exact"


def test_the_exact_function_serves_where_no_table_does():
    assert sample(counts(limit=4.6), draws=100).attrs["density"] == "exact"


def test_a_table_that_would_cost_more_than_the_run_is_not_made():
    assert sample(counts(), draws=2, warmup=0).attrs["density"] == "exact"

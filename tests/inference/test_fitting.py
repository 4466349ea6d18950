import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tensir_jax as tj
from tensir_jax.likelihoods.base import Finding, Parameter
from tests.inference.toys import Toy, counts, poisson, toy


@settings(max_examples=40)
@given(st.floats(0, 5), st.floats(0, 5), st.floats(-3, 8))
def test_estimates_and_errors_match_the_closed_form(first, second, exposure):
    first, second, exposure = 10**first, 10**second, 10**exposure
    best = tj.fit(counts(first, second, exposure))
    assert best.converged
    for name, events in (("alpha", first), ("beta", second)):
        error = np.sqrt(events) / exposure
        assert abs(best.params[name] - events / exposure) < 1.1e-6 * error
        assert best.stderr[name] == pytest.approx(error, rel=1e-3)
    np.testing.assert_allclose(np.diag(best.covariance), [1 / first, 1 / second], rtol=2e-3)


def test_it_takes_few_evaluations_and_one_compilation(monkeypatch):
    traces, visited, evaluate = [], [], Toy.evaluate

    def traced(params, data):
        traces.append(1)
        return poisson(params, data)

    def watched(self, params, *, gradient):
        visited.append(float(params["beta"]))
        return evaluate(self, params, gradient=gradient)

    monkeypatch.setattr(Toy, "evaluate", watched)
    tj.fit(dataclasses.replace(counts(), formula=traced))
    assert len(visited) <= 15
    assert max(visited) < 3 * 7.5
    tj.fit(dataclasses.replace(counts(5, 9), formula=traced), start={"alpha": 2})
    assert len(traces) == 1


def test_it_enters_64_bit_mode_and_returns_numpy():
    with jax.enable_x64(False):
        best = tj.fit(counts(), start={"alpha": np.float32(2), "beta": 5})
        assert not jax.config.jax_enable_x64
    assert {type(x) for x in (*best.params.values(), *best.stderr.values())} == {np.float64}
    assert best.loglik == pytest.approx(120 * np.log(3) + 300 * np.log(7.5) - 420, abs=1e-10)


def test_a_fixed_parameter_stays():
    best = tj.fit(counts(), fixed={"alpha": 2})
    assert best.params == {"alpha": 2, "beta": pytest.approx(7.5)}
    assert best.stderr["alpha"] == 0
    assert best.covariance.shape == (1, 1)


def test_probabilities_and_real_numbers_of_any_scale():
    def formula(p, _):
        binomial = 30 * jnp.log(p["chance"]) + 70 * jnp.log1p(-p["chance"])
        normal = -0.5 * ((p["mean"] - np.array([3e4, -2e-5])) / np.array([500, 1e-6])) ** 2
        return jnp.append(normal, binomial)

    specs = (Parameter("chance", (), "unit"), Parameter("mean", (2,), "real"))
    best = tj.fit(toy(formula, specs=specs))
    assert best.converged
    np.testing.assert_allclose(best.params["mean"], [3e4, -2e-5], rtol=1e-7)
    np.testing.assert_allclose(best.stderr["mean"], [500, 1e-6], rtol=1e-6)
    assert best.params["chance"] == pytest.approx(0.3)
    assert best.stderr["chance"] == pytest.approx(np.sqrt(0.21 / 100), rel=1e-4)


def test_a_maximum_at_zero_is_reported_and_the_other_rate_is_still_right():
    with pytest.warns(tj.TensirWarning, match="keeps rising as alpha goes to 0"):
        best = tj.fit(counts(first=0))
    assert not best.converged
    assert best.params["alpha"] < 1e-5
    assert best.stderr == {"alpha": np.inf, "beta": pytest.approx(np.sqrt(300) / 40, rel=1e-4)}
    assert best.params["beta"] == pytest.approx(7.5, rel=1e-7)


def test_a_maximum_at_infinity_is_reported():
    def formula(p, _):
        return jnp.stack([-3 / p["alpha"], 9 * jnp.log(p["beta"]) - p["beta"]])

    with pytest.warns(tj.TensirWarning, match="alpha goes to infinity"):
        assert tj.fit(toy(formula)).params["alpha"] < 1e7


@pytest.mark.parametrize("combine", [jnp.add, jnp.multiply])
def test_a_ridge_is_reported(combine):
    def formula(p, _):
        rate = combine(p["a"], p["b"])
        return jnp.stack([50 * jnp.log(rate) - 10 * rate, 16 * jnp.log(p["c"]) - 2 * p["c"]])

    with pytest.warns(tj.TensirWarning, match="do not identify a, b:"):
        best = tj.fit(toy(formula, specs=tuple(map(Parameter, "abc")), guess={"a": 0.4}))
    assert combine(best.params["a"], best.params["b"]) == pytest.approx(5)
    assert best.stderr == {"a": np.inf, "b": np.inf, "c": pytest.approx(2, rel=1e-3)}


def test_the_likelihoods_own_reason_replaces_the_general_one(monkeypatch):
    monkeypatch.setattr(Toy, "findings", lambda *_: [Finding(("alpha",), "Nobody recovers.")])
    with pytest.warns(tj.TensirWarning, match="Nobody recovers"):
        assert tj.fit(counts(first=0)).warnings == ("Nobody recovers.",)


def test_a_symmetric_start_does_not_end_on_the_saddle():
    def formula(p, _):
        a, b = jnp.log(p["alpha"]), jnp.log(p["beta"])
        return jnp.stack([-20 * (a + b - 1) ** 2, -5 * ((a - b) ** 2 - 1) ** 2])

    best = tj.fit(toy(formula))
    assert best.converged
    assert sorted(best.params.values()) == pytest.approx([1, np.e])


@pytest.mark.parametrize("alpha", [1e-14, 1e-9, 1e-5])
def test_a_start_where_a_rate_has_no_effect_is_left(alpha):
    def background(params, data):
        return poisson({**params, "alpha": params["alpha"] + 1}, data)

    best = tj.fit(dataclasses.replace(counts(), formula=background), start={"alpha": alpha})
    assert best.params["alpha"] == pytest.approx(2)


def test_failed_points_are_stepped_around():
    assert tj.fit(counts(limit=3.01)).params["alpha"] == pytest.approx(3)
    assert tj.fit(counts(limit=5, guess={"alpha": 90})).params["alpha"] == pytest.approx(3)
    assert tj.fit(counts(guess={"alpha": 0, "beta": np.nan})).params["alpha"] == pytest.approx(3)


def test_a_narrow_window_is_widened():
    assert tj.fit(counts(window=0.5)).params["alpha"] == pytest.approx(3)


@pytest.mark.parametrize(
    ("options", "words"), [({"limit": 2}, "max_steps"), ({"window": 2, "widest": 2}, "window")]
)
def test_a_maximum_behind_failing_points_is_not_passed_off_as_found(options, words):
    with pytest.warns(tj.TensirWarning, match=f"did not converge.*{words}"):
        assert not tj.fit(counts(**options)).converged


def test_a_jump_in_the_likelihood_ends_the_search_promptly(monkeypatch):
    def formula(params, data):
        return poisson(params, data) + jnp.where(params["alpha"] > 3.2, 50, 0)

    calls, evaluate = [], Toy.evaluate
    monkeypatch.setattr(Toy, "evaluate", lambda *a, **k: calls.append(1) or evaluate(*a, **k))
    with pytest.warns(tj.TensirWarning, match="did not converge"):
        tj.fit(dataclasses.replace(counts(), formula=formula), start={"alpha": 3.3, "beta": 7})
    assert len(calls) < 250


def test_a_start_that_fails_is_an_error_in_words():
    with pytest.raises(tj.SolverError, match=r"alpha = 9, beta = 1\), in interval 1.*max_steps"):
        tj.fit(counts(limit=5), start={"alpha": 9, "beta": 1})
    with pytest.raises(tj.SolverError, match="impossible there, in interval 1"):
        tj.fit(counts(), fixed={"alpha": 0})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"start": {"alfa": 1}}, "'alfa', which is not a parameter.*alpha, beta"),
        ({"start": {"alpha": -1}}, "must be positive, not -1"),
        ({"start": {"alpha": [1, 2]}}, "one number"),
        ({"start": [1, 2]}, "must be a dict"),
        ({"fixed": {"alpha": "high"}}, "one number"),
        ({"fixed": {"alpha": np.inf}}, "must be positive"),
        ({"fixed": {"alpha": 1, "beta": 1}}, "No parameter is free"),
        ({"l1": -1}, "l1 must be"),
        ({"l1": 1}, "has none"),
        ({"max_iterations": 0}, "max_iterations"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(tj.ModelError, match=words):
        tj.fit(counts(), **options)


def test_a_plain_function_is_refused():
    with pytest.raises(tj.ModelError, match=r"tj\.likelihood"):
        tj.fit(lambda params: 0.0)


def logistic(params, data):
    design, outcome = data
    predictor = design @ params["weights"]
    return outcome * predictor - jnp.logaddexp(0, predictor)


@pytest.fixture(scope="module")
def regression():
    random = np.random.default_rng(1)
    design = random.normal(size=(2000, 200)) + 0.5 * random.normal(size=(2000, 1))
    design *= random.uniform(0.1, 1, 200)
    truth = random.normal(size=200) * (random.random(200) < 0.1)
    outcome = random.random(2000) < 1 / (1 + np.exp(-design @ truth))
    return toy(logistic, (design, outcome), (Parameter("weights", (200,), "real"),))


def score_and_information(loglik, weights):
    design, outcome = loglik.data
    chance = 1 / (1 + np.exp(-design @ weights))
    return design.T @ (outcome - chance), (design.T * chance * (1 - chance)) @ design


def test_many_real_parameters(regression):
    best = tj.fit(regression)
    score, information = score_and_information(regression, best.params["weights"])
    covariance = np.linalg.inv(information)
    assert best.converged
    assert np.sqrt(score @ covariance @ score) < 1.1e-6
    np.testing.assert_allclose(best.stderr["weights"], np.sqrt(np.diag(covariance)), rtol=1e-3)

    quick = tj.fit(regression, stderr=False)
    assert quick.converged
    assert np.isnan(quick.stderr["weights"]).all()
    np.testing.assert_allclose(quick.params["weights"], best.params["weights"], atol=1e-5)


@pytest.mark.parametrize(("l1", "stderr"), [(1.0, False), (12.0, False), (12.0, True), (1e4, True)])
def test_the_lasso_meets_its_optimality_conditions(regression, l1, stderr):
    best = tj.fit(regression, l1=l1, stderr=stderr)
    weights = best.params["weights"]
    score, zero = score_and_information(regression, weights)[0], weights == 0
    assert best.converged
    assert zero.sum() > 10
    assert not zero[0], "the first weight is not penalised"
    assert np.abs(score[zero]).max() <= l1
    wanted = l1 * np.sign(weights) * (np.arange(200) > 0)
    np.testing.assert_allclose(score[~zero], wanted[~zero], atol=1e-4)
    assert best.loglik == pytest.approx(float(regression(best.params)), abs=1e-9)
    assert np.array_equal(np.isnan(best.stderr["weights"]), zero | (not stderr))


def test_weights_that_separate_the_outcomes_are_reported(regression):
    design, outcome = regression.data
    design = design.copy()
    design[:, 190:] = (np.arange(2000)[:, None] % 40 == np.arange(10)) * (1 - outcome[:, None])
    loglik = dataclasses.replace(regression, data=(design, outcome))
    with pytest.warns(tj.TensirWarning, match=r"weights\[190\] goes to -infinity.* and 4 more"):
        best = tj.fit(loglik)
    assert len(best.warnings) == 1
    assert np.array_equal(np.isinf(best.stderr["weights"]), np.arange(200) >= 190)


def test_too_few_iterations_are_reported(regression):
    with pytest.warns(tj.TensirWarning, match="did not converge.*max_iterations"):
        assert not tj.fit(regression, stderr=False, max_iterations=3).converged


def test_a_tumour_fit_counts_the_entries_that_run_away():
    # The events are never seen together, so each suppresses the other without limit.
    table = np.repeat([[0, 0], [1, 0], [0, 1]], [10, 6, 4], axis=0)
    loglik = tj.likelihood(tj.models.mutual_hazard(["a", "b"]), table)
    with pytest.warns(tj.TensirWarning, match="2 of the 4 free entries run away.*l1=1"):
        best = tj.fit(loglik)
    np.testing.assert_allclose(np.exp(np.diag(best.params["theta"])), [0.6, 0.4], rtol=1e-3)
    assert tj.fit(loglik, l1=1).converged

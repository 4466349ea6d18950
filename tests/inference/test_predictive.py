import jax
import numpy as np
import pytest
from scipy import stats

import tensir_jax as tj
from tensir_jax.dynamics import compartments, leaping
from tensir_jax.inference.storage import Draws, to_arviz

KEY, PATHS = jax.random.key(0), 4000
DEATH = tj.Network({"X": 60}, [tj.Reaction({"X": -1}, "mu * X", name="death")])
DATES = ["2020-05-01", "2020-05-02", "2020-05-03", "2020-05-05"]
DATA = tj.Series(DATES, {"X": [50, 45, 30, 20]})


def assert_binomial(paths, count, chance):
    law = stats.binom(np.asarray(count), np.asarray(chance))
    assert np.all(np.abs(paths.mean(axis=0) - law.mean()) <= 4.5 * law.std() / len(paths) ** 0.5)
    np.testing.assert_allclose(paths.std(axis=0), law.std(), rtol=0.06)


def as_draws(fixed=None, **posterior):
    arrays = {name: np.array([values], float) for name, values in posterior.items()}
    shape = next(iter(arrays.values())).shape[:2]
    return Draws(arrays, {"lp": np.zeros(shape)}, np.zeros((*shape, 1)), fixed or {}, {})


@pytest.fixture(scope="module")
def counts():
    return tj.likelihood(DEATH, DATA)


@pytest.fixture(scope="module")
def hidden():
    data = tj.Series([1, 2, 3], {"seen": [4, np.nan, 2]})
    observe = {"seen": tj.observe.Binomial("death", "rho")}
    return tj.likelihood(DEATH, data, observe=observe, start={"X": 50}, start_time=0)


@pytest.mark.slow
def test_a_prediction_given_that_the_outbreak_took_off():
    data = tj.Series([0, 3, 6], {"X": [1, 30, 500]})
    loglik, params = tj.likelihood(tj.models.birth_death(), data), {"beta": 2.0, "delta": 1.0}
    found = tj.predict(loglik, params, KEY, paths=400, took_off=True)
    assert found["X"].shape == (400, 3) and found["X"].sum(axis=1).min() >= 53.1
    # Half of all lines last, and their size at the end is about geometric.
    assert found.took_off == pytest.approx(0.5 * np.exp(-50 / (2 * np.e**6)), abs=0.05)
    assert "that took off" in repr(found)
    tj.plot.prediction(found)
    with pytest.warns(tj.TensirWarning, match="of 1,000 simulated outbreaks took off"):
        rare = tj.predict(loglik, {**params, "beta": 0.6}, KEY, paths=50, took_off={"X": 8})
    assert len(rare["X"]) == round(1000 * rare.took_off) < 50
    with pytest.raises(tj.SolverError, match="Only 0 of"):
        tj.predict(loglik, {**params, "beta": 0.0}, KEY, paths=5, took_off=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"took_off": True}, "No column of the data rises"),
        ({"took_off": 100}, "True or a dict"),
        ({"took_off": {"X": "9"}}, "True or a dict"),
        ({"took_off": True, "one_step": True}, "whole paths"),
    ],
)
def test_a_bad_took_off_is_refused(counts, options, message):
    with pytest.raises(tj.ModelError, match=message):
        tj.predict(counts, {"mu": 0.3}, KEY, **options)


def test_paths_from_the_start_and_one_step_ahead(counts):
    found = tj.predict(counts, {"mu": 0.3}, KEY, paths=PATHS)
    assert_binomial(found["X"], 50, np.exp(-0.3 * DATA.times))
    assert found.dates.astype(str).tolist() == DATES
    assert found.data["X"].tolist() == DATA["X"].tolist()
    exact = stats.binom(50, np.exp(-0.3 * DATA.times)).interval(0.8)
    np.testing.assert_allclose(found.band("X", 0.8), exact, atol=1)
    stepped = tj.predict(counts, {"mu": 0.3}, KEY, paths=PATHS, one_step=True)
    assert_binomial(stepped["X"], [50, 50, 45, 30], np.exp(-0.3 * np.array([0, 1, 1, 2])))


def test_breaks_and_values_for_each_interval(counts):
    broken = tj.likelihood(DEATH, DATA, breaks=["2020-05-03"])
    for loglik, mu in ((broken, [0.1, 0.5]), (counts, [0.1, 0.1, 0.5])):
        found = tj.predict(loglik, {"mu": np.array(mu)}, KEY, paths=PATHS)
        assert_binomial(found["X"], 50, np.exp([0, -0.1, -0.2, -1.2]))
        ahead = tj.forecast(loglik, {"mu": np.array(mu)}, KEY, horizon=2, paths=PATHS)
        assert_binomial(ahead["X"], 20, np.exp([-0.5, -1.0]))
        assert ahead.dates.astype(str).tolist() == ["2020-05-06", "2020-05-07"]


def test_one_of_several_series():
    loglik = tj.likelihood(DEATH, [DATA, tj.Series([5, 7], {"X": [10, 8]})])
    params = {"mu": np.array([9, 9, 9, 0.2])}
    found = tj.predict(loglik, params, KEY, paths=PATHS, series=1)
    assert (found.times.tolist(), found.dates) == ([5, 7], None)
    assert_binomial(found["X"], 10, np.exp([0, -0.4]))
    ahead = tj.forecast(loglik, params, KEY, times=[10], paths=PATHS, series=1)
    assert_binomial(ahead["X"], 8, np.exp([-0.6]))


def test_each_path_keeps_one_draw_and_the_key_decides(counts):
    draws = as_draws(mu=[1e-12, 0.3, 50.0])
    found = tj.predict(counts, draws, KEY, paths=150)["X"]
    assert [np.sum(found.sum(axis=1) == total) for total in (50, 200)] == [50, 50]
    with jax.enable_x64(False):
        again = tj.predict(tj.likelihood(DEATH, DATA), to_arviz(draws), KEY, paths=150)["X"]
    np.testing.assert_array_equal(found, again)
    assert (found != tj.predict(counts, draws, jax.random.key(1), paths=150)["X"]).any()


def test_reported_firings_are_since_the_previous_row(hidden):
    draws = to_arviz(as_draws({"rho": np.array(0.4)}, mu=[0.3]))
    found = tj.predict(hidden, draws, KEY, paths=PATHS)
    alive = np.exp(-0.3 * np.arange(4))
    assert_binomial(found.columns["seen"], 50, -0.4 * np.diff(alive))
    assert_binomial(found.species["X"], 50, alive[1:])


@pytest.mark.slow
def test_a_hidden_forecast_starts_from_the_filtered_law_of_its_own_draw(hidden):
    def chance(mu):
        # Each of the 44 who were never reported is alive, or died unseen.
        alive = np.exp(-mu * np.arange(5))
        return alive[4] / (1 - 0.4 * (alive[0] - alive[1] + alive[2] - alive[3]))

    ahead = tj.forecast(hidden, {"mu": 0.3, "rho": 0.4}, KEY, horizon=1, paths=PATHS)
    assert_binomial(ahead["X"], 44, [chance(0.3)])
    draws = as_draws(mu=[0.02, 0.6], rho=[0.4, 0.4])
    last = np.sort(tj.forecast(hidden, draws, KEY, horizon=1, paths=2 * PATHS)["X"], axis=0)
    assert_binomial(last[:PATHS], 44, [chance(0.6)])
    assert_binomial(last[PATHS:], 44, [chance(0.02)])


def test_paths_past_a_limit_are_nan_and_warn():
    model = tj.Network({"X": 5}, [tj.Reaction({"X": 1}, "rate")])
    loglik = tj.likelihood(model, tj.Series([0, 1], {"X": [0, 2]}))
    with pytest.warns(tj.TensirWarning, match="crossed the limit"):
        ahead = tj.forecast(loglik, {"rate": 2.0}, KEY, times=[2, 3, 50], paths=PATHS)
    lost = stats.poisson([2, 4, 98]).sf(3)
    np.testing.assert_allclose(np.isnan(ahead["X"]).mean(axis=0), lost, atol=0.03)
    np.testing.assert_array_equal(ahead.band("X", 1)[1], [5, 5, np.nan])


@pytest.mark.slow
def test_large_counts_leap_unless_max_events_is_given():
    size = 10**6
    model = tj.Network({"X": None}, DEATH.reactions)
    observe = {"seen": tj.observe.Binomial("death", 0.4)}
    options = {"start": {"X": size}, "start_time": 0, "max_states": 10**7}
    loglik = tj.likelihood(model, tj.Series([1, 2], {"seen": [1, 1]}), observe=observe, **options)
    found, alive = tj.predict(loglik, {"mu": 0.5}, KEY, paths=2050), np.exp([0, -0.5, -1])
    assert found.leaped and "leaping" in repr(found)
    assert_binomial(found["X"], size, alive[1:])
    assert_binomial(found["seen"], size, -0.4 * np.diff(alive))
    assert not tj.predict(loglik, {"mu": 0.001}, KEY, paths=3).leaped
    with pytest.raises(tj.LimitError, match="more than 1,000 events"):
        tj.predict(loglik, {"mu": 0.5}, KEY, max_events=1000)


def test_exact_steps_take_over_where_leaping_does_not_pay(counts, monkeypatch):
    exact = tj.predict(counts, {"mu": 0.3}, KEY, paths=5)
    monkeypatch.setattr("tensir_jax.inference.predictive.paths.AFFORDABLE_EVENTS", 3)
    assert tj.predict(counts, {"mu": 0.3}, KEY, paths=5, one_step=True).leaped
    monkeypatch.setattr(
        compartments.leaper_for, "__defaults__", (leaping.CAREFUL._replace(review=2),)
    )
    again = tj.predict(counts, {"mu": 0.3}, KEY, paths=5)
    assert not again.leaped
    np.testing.assert_array_equal(again["X"], exact["X"])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"horizon": None}, "either times= or horizon="),
        ({"horizon": None, "times": ["2020-05-05"]}, "after row 4"),
        ({"horizon": None, "times": ["soon"]}, "not a date"),
        ({"horizon": 10**12}, "memory"),
        ({"paths": 0}, "paths must be"),
        ({"series": 1}, "no series 1"),
        ({"key": 3}, "random key"),
        ({"draws": {"nu": 1.0}}, "Did you mean|names are: mu"),
        ({"draws": 3}, "dict"),
        ({"draws": {"mu": -1.0}}, "negative"),
        ({"draws": {"mu": 5.0}, "max_events": 3}, "more than 3 events"),
        ({"loglik": None}, "reaction network"),
    ],
)
def test_refusals(counts, options, words):
    usual = {"loglik": counts, "draws": {"mu": 0.3}, "key": KEY, "horizon": 1}
    with pytest.raises(tj.TensirError, match=words):
        tj.forecast(**usual | options)


def test_refusals_with_hidden_counts(hidden):
    with pytest.raises(tj.ModelError, match="fully observed"):
        tj.predict(hidden, {"mu": 0.3, "rho": 0.4}, KEY, one_step=True)
    with pytest.raises(tj.SolverError, match="outside its range"):
        tj.predict(hidden, {"mu": 0.3, "rho": 1.4}, KEY)


@pytest.mark.slow
def test_arviz_compares_real_posteriors():
    import arviz

    rng, model = np.random.default_rng(0), tj.Network({"X": None}, [tj.Reaction({"X": 1}, "rate")])
    steps = rng.poisson(5, 12)
    loglik = tj.likelihood(model, tj.Series(np.arange(13), {"X": np.append(0, steps.cumsum())}))
    gammas = {"vague": (1, 0.1), "wrong": (2000, 200)}
    options = {"chains": 2, "progress": False}
    fits = {
        name: tj.sample(loglik, KEY, prior={"rate": tj.priors.Gamma(*gamma)}, **options)
        for name, gamma in gammas.items()
    }
    for name, (shape, rate) in gammas.items():
        # With one count left out, the prediction for it is negative binomial.
        exact = stats.nbinom(shape + steps.sum() - steps, (rate + 11) / (rate + 12)).logpmf(steps)
        loo = arviz.loo(fits[name])
        elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
        assert elpd == pytest.approx(exact.sum(), abs=0.25)
    assert list(arviz.compare(fits).index) == ["vague", "wrong"]

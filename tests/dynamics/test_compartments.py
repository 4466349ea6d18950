"""Binomial leaps of large models in groups, against closed forms."""

import dataclasses

import numpy as np
import pytest
from scipy import optimize, stats

import tensir_jax as tj
from tensir_jax.dynamics.compartments import has_many_compartments, leaper_for
from tensir_jax.dynamics.starts import checked_start
from tensir_jax.inference.predictive.paths import Paths
from tensir_jax.observations.parts import by_column

GROUPS = list("abcdefghi")
EVEN = {"infection": np.full((9, 9), 1 / 9)}


def leap(model, start, params, t, paths):
    assert has_many_compartments(model)
    states = np.tile(checked_start(model, start).states.T * 1.0, paths)
    x, _, status = leaper_for(model, t, np.random.default_rng(0)).advance(states, params, t)
    return dict(zip(model.species, x, strict=True)), status


def of(counts, name):
    return np.array([x for species, x in counts.items() if species.startswith(name)])


def assert_binomial(x, count, chance):
    law = stats.binom(count, chance)
    assert abs(x.mean() - law.mean()) < 4 * law.std() / np.sqrt(x.size)
    assert x.var() == pytest.approx(law.var(), rel=4 * np.sqrt((2 + law.stats("k")) / x.size))


@pytest.mark.slow
def test_an_outbreak_from_one_case_dies_out_as_often_as_it_should():
    model = tj.stratify(tj.models.sir(10**9).with_stages({"I": 2}), GROUPS, contacts=EVEN)
    start = {"S": "N - I", "I": {"a": 1}}
    counts, _ = leap(model, start, {"alpha": 1.0, "beta": 3.0}, 5.0, 4000)
    # The offspring of a case are negative binomial, with the mean 3 and the size 2.
    extinct = optimize.brentq(lambda q: (1 + 1.5 * (1 - q)) ** -2 - q, 0, 0.9)
    assert_binomial(of(counts, "I").sum(axis=0) == 0, 1, extinct)


def test_growth_at_large_counts():
    sir = tj.models.sir(10**14).with_delay("infection", "report", mean=1)
    model, start = tj.stratify(sir, GROUPS, contacts=EVEN), {"S": "N - I", "I": "1e8"}
    counts, _ = leap(model, start, {"alpha": 0.5, "beta": 1.5}, 4.0, 2)
    assert of(counts, "I").mean() == pytest.approx(1e8 * np.exp(4), rel=4 * 0.002)


def test_exits_that_compete_and_a_source_that_runs_dry():
    exits = [tj.Reaction({"X": -1, name: 1}, f"{k} * X") for name, k in {"A": 1, "B": 2}.items()]
    reactions = [*exits, tj.Reaction({"X": -1}, "X"), tj.Reaction({"Y": 1}, "k * (5 - Y)")]
    model = tj.stratify(tj.Network(dict.fromkeys("XABY"), reactions), GROUPS)
    start = {"X": "40", "A": 0, "B": 0, "Y": 0}
    counts, status = leap(model, start, {"k": 2.0}, 0.5, 300)
    assert not status.any()
    for name, chance in {"X": np.exp(-2), "A": -np.expm1(-2) / 4, "B": -np.expm1(-2) / 2}.items():
        assert_binomial(of(counts, name), 40, chance)
    assert_binomial(of(counts, "Y"), 5, -np.expm1(-1))
    assert np.all(leap(model, start, {"k": -1.0}, 0.5, 300)[1] == tj.Status.INVALID_RATE)
    steady = [*model.reactions, tj.Reaction({"X_a": -1}, "k")]
    assert not has_many_compartments(dataclasses.replace(model, reactions=steady))


@pytest.mark.slow
def test_predicted_columns_by_group():
    one = tj.Network({"X": None}, [tj.Reaction({"X": -1}, "X", "gone")], {"N": 1})
    sizes = {group: {"N": 1000 * (10 + i)} for i, group in enumerate(GROUPS)}
    model = tj.stratify(one.with_stages({"X": 3}), sizes)
    observe = {"y": tj.observe.Normal("gone / N", 1e-3), "all": tj.observe.Exact("X + gone")}
    observe = by_column(model, observe, ["all", *(f"y_{group}" for group in GROUPS)])
    starts = np.tile(checked_start(model, {"X": "N"}).states, (50, 1))
    job = Paths(model, tuple(observe.items()), (), starts, np.zeros((50, 1, 0)), np.ones(1), None)
    cells, leaped = job.draw(np.random.default_rng(0), None)
    assert leaped and np.all(cells[:, 0, -1] == model.constants["N"])
    np.testing.assert_allclose(cells[:, 0, 27:-1].mean(axis=0), stats.gamma.cdf(3, 3), atol=0.005)

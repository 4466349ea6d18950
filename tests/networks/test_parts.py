"""Stages, delays and groups, against models that are written out by hand."""

import dataclasses
import json

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import tensir_jax as tj
from tensir_jax.dynamics.starts import checked_start
from tensir_jax.networks.expressions.evaluation import evaluate
from tensir_jax.networks.expressions.parser import parse
from tensir_jax.networks.expressions.text import renamed, text_of
from tensir_jax.networks.formats.toml import from_toml, to_toml
from tensir_jax.networks.network import kinetics
from tensir_jax.networks.vectorised import propensity_function, rate_function
from tensir_jax.observations.base import emission
from tensir_jax.observations.parts import by_column
from tensir_jax.observe import Binomial, Custom, Poisson

SEIR = tj.models.seir(100)
SIZES = {"child": {"N": 30}, "adult": {"N": 70}}
AGES = tj.stratify(
    SEIR.with_stages({"E": 2}).with_delay("onset", "report", mean="delay"),
    SIZES,
    contacts={"infection": [[2, 1], [0.5, 3]]},
    separate=["alpha"],
)


def rates_by_change(changes, rates, counts, values):
    return {
        frozenset(change.items()): evaluate(parse(rate), counts | values, np)
        for change, rate in zip(changes, rates, strict=True)
    }


def assert_same_chain(model, params, written, values, names):
    """`written` has each reaction's change and rate, and `names` our name for each species."""
    assert sorted(names.values()) == sorted(model.species)
    draws = np.random.default_rng(0).integers(1, 50, (len(names), 5))
    theirs = dict(zip(names, draws, strict=True))
    changes = [{names[name]: x for name, x in change.items()} for change, _ in written]
    expected = rates_by_change(changes, [rate for _, rate in written], theirs, values)
    ours = {names[name]: x for name, x in theirs.items()}
    each = [r.change for r in model.reactions], [r.rate for r in model.reactions]
    found = rates_by_change(*each, ours, params | dict(model.constants))
    assert len(model.reactions) == len(written) and found.keys() == expected.keys()
    for change, rate in expected.items():
        assert_allclose(found[change], rate, rtol=1e-13)


def published(shared, name):
    cases = json.loads((shared / "reference" / "published.json").read_text())
    case = next(each for each in cases if each["name"] == name)
    written = [(change, rate) for _, change, rate in case["reactions"]]
    return written, case["params"] | case["constants"]


def test_ebola_from_parts(shared):
    written, values = published(shared, "ebola")
    model = tj.models.seir(values["N"]).with_stages({"E": 3})
    params = {"beta": values["R0"] * values["gamma"], "sigma": values["alpha"]}
    names = {"S": "S", "E0": "E_1", "E1": "E_2", "E2": "E_3", "I": "I"}
    assert_same_chain(model, params | {"alpha": values["gamma"]}, written, values, names)


def test_two_ages_from_parts(shared):
    written, values = published(shared, "two-ages")
    contacts = {"infection": np.array([[1.8, 0.4], [0.4, 1.2]]) / 2}
    model = tj.stratify(tj.models.sir(1000), ["c", "a"], contacts=contacts)
    names = {name + age: f"{name}_{age}" for name in "SI" for age in "ca"}
    assert_same_chain(model, values | {"alpha": values["gamma"]}, written, values, names)


@pytest.mark.parametrize("stages_first", [True, False])
def test_four_ages_from_parts(shared, stages_first):
    written, values = published(shared, "four-ages")
    activity, stages = np.array([[1.3], [1.1], [0.9], [0.7]]), {"E": 2, "I": 2}
    contacts = {"infection": activity * (0.075 + 0.7 * np.eye(4))}
    model = tj.models.seir(15_000)
    if stages_first:
        model, form = (
            tj.stratify(model.with_stages(stages), list("wxyz"), contacts=contacts),
            "{0}_{1}_{2}",
        )
    else:
        model, form = (
            tj.stratify(model, list("wxyz"), contacts=contacts).with_stages(stages),
            "{0}_{2}_{1}",
        )
    names = {}
    for number, age in enumerate("wxyz"):
        names[f"S{number}"] = f"S_{age}"
        for name in "EI":
            names |= {
                f"{name}{x}{number}": form.format(name, k, age) for k, x in enumerate("ab", 1)
            }
    assert_same_chain(model, values, written, values, names)
    assert from_toml(to_toml(model)) == model


def test_all_parts_together_are_the_model_by_hand():
    written = []
    for g, (c, a) in {"child": (2, 1), "adult": (0.5, 3)}.items():
        force = f"({c} * I_child / 30 + {a} * I_adult / 70)"
        written += [
            ({f"S_{g}": -1, f"E_1_{g}": 1}, f"beta * S_{g} * {force}"),
            ({f"E_1_{g}": -1, f"E_2_{g}": 1}, f"2 * sigma * E_1_{g}"),
            ({f"E_2_{g}": -1, f"I_{g}": 1, f"report_pending_{g}": 1}, f"2 * sigma * E_2_{g}"),
            ({f"I_{g}": -1}, f"alpha_{g} * I_{g}"),
            ({f"report_pending_{g}": -1}, f"report_pending_{g} / delay"),
        ]
    params = {"alpha_adult": 0.3, "alpha_child": 0.4, "beta": 0.9, "delay": 3.0, "sigma": 0.7}
    assert_same_chain(AGES, params, written, params, {name: name for name in AGES.species})
    assert AGES.parameters == tuple(params) and AGES.groups == ("child", "adult")
    assert AGES.constants == {"N": 100, "N_child": 30, "N_adult": 70}
    assert (AGES.species["I_child"], AGES.derived["I"]) == (30, "I_child + I_adult")
    assert from_toml(to_toml(AGES)) == AGES and to_toml(AGES).startswith("version = 3")


def test_a_delay_may_follow_the_groups():
    first = tj.stratify(SEIR.with_delay("onset", "seen", mean="d", stages=2), SIZES, separate=["d"])
    later = tj.stratify(SEIR, SIZES).with_delay("onset", "seen", mean="d", stages=2)
    assert kinetics(first).sums.of_reactions["seen"] == kinetics(later).sums.of_reactions["seen"]
    assert later.reactions[-1].rate == "2 * seen_pending_adult_2 / d"
    assert later.reactions[2].change == {"E_child": -1, "I_child": 1, "seen_pending_child_1": 1}


@pytest.mark.slow
def test_a_stay_and_a_delay_have_erlang_laws():
    exits = [tj.Reaction({"I": -1, "D": 1}, "p * I", "death"), tj.Reaction({"I": -1}, "I / 2")]
    model = tj.Network({"I": 1, "D": 1}, exits).with_stages({"I": 3})
    model, times = model.with_delay("death", "report", mean=2, stages=2), np.array([0.5, 2, 5])
    law = tj.transient(model, {"p": 1.0}, start={"I": 1, "D": 0}, times=times)
    left = stats.gamma(3, scale=1 / 4.5)
    assert_allclose(law.mean("I"), left.sf(times), atol=1e-9)
    assert_allclose(law.mean("D"), left.cdf(times) / 1.5, atol=1e-9)
    pending = [left.expect(lambda s, t=t: stats.gamma.sf(t - s, 2), ub=t) / 1.5 for t in times]
    assert_allclose(law.mean("report_pending"), pending, atol=1e-8)


def test_noise_bursts_and_outputs_go_by_group():
    model = tj.Network(
        {"M": None},
        [tj.Reaction({"M": tj.Geometric("b")}, "k * exp(w + v)"), tj.Reaction({"M": -1}, "M")],
        noise={"w": tj.noise.Brownian("sd"), "v": tj.noise.OrnsteinUhlenbeck(1, "tau")},
        derived={"twice": "2 * M", "flux": "k * b"},
        values={"b": 2},
        start={"M": 4},
    )
    both = tj.stratify(model, ["x", "y"], separate=["b", "w", "sd"])
    assert both.reactions[1] == tj.Reaction({"M_y": tj.Geometric("b_y")}, "k * exp(w_y + v)")
    assert both.noise["w_x"] == tj.noise.Brownian("sd_x") and "flux" not in both.derived
    assert (both.derived["twice"], both.derived["flux_x"]) == ("2 * (M_x + M_y)", "k * b_x")
    assert (both.values, both.start) == ({"b_x": 2, "b_y": 2}, {"M_x": 4, "M_y": 4})
    assert from_toml(to_toml(both)) == both
    with pytest.raises(tj.ModelError, match="put w in separate"):
        tj.stratify(model, ["x", "y"], separate=["sd"])


@pytest.mark.parametrize(
    "start",
    [
        {"S": "N - E - I", "E": {"child": 3}, "I": {"adult": 2}},
        {"S": "N - E - I", "E": 0, "I": 0, "E_child": 3, "I_adult": 2},
        {"child": {"S": 27, "E": 3, "I": 0}, "adult": {"S": "N - I", "E": 0, "I": 2}},
    ],
)
def test_a_start_by_group(start):
    (state,) = checked_start(AGES, start).states
    found = {name: n for name, n in zip(AGES.species, state, strict=True) if n}
    assert found == {"S_child": 27, "S_adult": 68, "E_1_child": 3, "I_adult": 2}


def test_a_law_in_a_start_holds_in_each_group():
    start = {"S": Binomial("N - E", "s0"), "E": Poisson("seed * N"), "I": 0}
    given = dict(checked_start(AGES, start).drawn.given)
    assert given["S_child"] == Binomial("N_child - (E_1_child + E_2_child)", "s0")
    assert (given["E_1_adult"], given["E_2_adult"]) == (Poisson("seed * N_adult"), "0")


def test_a_model_keeps_its_start():
    model = dataclasses.replace(SEIR, start={"S": 90, "E": 7, "I": 3}).with_stages({"E": 2})
    assert model.start == {"S": 90, "E_1": 7, "E_2": 0, "I": 3}
    assert checked_start(model, {"E": 5}).states.tolist() == [[90, 5, 0, 3]]
    assert model.with_delay("onset", "report", mean=1).start["report_pending"] == 0


def test_observations_of_sums_and_of_groups():
    observe = {"cases": Poisson("rho * report / N"), "all": Binomial("infection", 0.5)}
    assert by_column(AGES, observe, ["cases_child", "cases_adult", "all"]) == {
        "cases_child": Poisson("rho * report_child / N_child"),
        "cases_adult": Poisson("rho * report_adult / N_adult"),
        "all": Binomial("(infection_child + infection_adult)", "0.5"),
    }
    custom = Custom(lambda y, x: -((y - x) ** 2), "onset", sample=lambda key, x: x + 1)
    law = emission(by_column(AGES, {"y": custom}, ["y"])["y"])
    scope = {"onset_child": 2.0, "onset_adult": 3.0}
    assert (law.draw(None, scope), law.density(7.0, scope)[0]) == (6, -4)


@pytest.mark.slow
def test_groups_that_mix_evenly_have_the_law_of_the_whole():
    whole, params, even = tj.models.sir(7), {"alpha": 0.6, "beta": 1.4}, [[3 / 7, 4 / 7]] * 2
    split = tj.stratify(whole, {"a": {"N": 3}, "b": {"N": 4}}, contacts={"infection": even})
    expected = tj.transient(whole, params, start={"S": 6, "I": 1}, times=[2])
    found = tj.transient(split, params, start={"S": {"a": 3, "b": 3}, "I": {"b": 1}}, times=[2])
    for name in "SI":
        assert_allclose(found.mean(name), expected.mean(name), atol=1e-8)
        assert_allclose(found.sd(name), expected.sd(name), atol=1e-8)


@pytest.mark.slow
def test_paths_and_the_ode_of_many_groups():
    """Each of 1,000 passes two stages at the rate 2 k, where k is that of the group."""
    one = tj.Network({"X": None}, [tj.Reaction({"X": -1}, "k * X", "gone")], {"k": 1, "N": 1000})
    rates = np.linspace(0.2, 1, 16)
    model = tj.stratify(one.with_stages({"X": 2}), {f"g{i}": {"k": k} for i, k in enumerate(rates)})
    given, stay = {"start": {"X": "N"}, "times": [1.5]}, stats.gamma.sf(3 * rates, 2)
    solution = tj.ode(model, **given)
    assert_allclose([solution[f"X_{g}"][0] for g in model.groups], 1000 * stay, rtol=1e-8)
    assert_allclose(solution["X"], 1000 * stay.sum(), rtol=1e-8)
    drawn = tj.simulate(model, key=jax.random.key(0), firings=True, **given)
    counts = np.array([drawn[f"X_{g}"][0] for g in model.groups])
    assert np.all(np.abs(counts - 1000 * stay) < 4 * np.sqrt(1000 * stay * (1 - stay)))
    assert (drawn["X"][0], drawn["gone"][0]) == (counts.sum(), 16_000 - counts.sum())


def test_sixteen_groups_have_the_program_of_eight():
    def build(count):
        contacts = {"infection": np.random.default_rng(0).uniform(size=(count, count))}
        groups = {f"age{i}": {"N": 1000 + i} for i in range(count)}
        return tj.stratify(SEIR.with_stages({"E": 3, "I": 3}), groups, contacts=contacts)

    small, large, params = build(8), build(16), {"alpha": 0.2, "beta": 0.5, "sigma": 0.3}
    counts = np.random.default_rng(1).integers(0, 3, 112) * 1.0
    programs = [
        jax.make_jaxpr(rate_function(m))(counts[: len(m.species)], params) for m in (small, large)
    ]
    assert len(programs[0].eqns) == len(programs[1].eqns) < 100
    named = dict(zip(large.species, counts, strict=True))
    expected = kinetics(large).propensities(named, {**large.constants, **params}, np)
    assert_allclose(jax.jit(propensity_function(large))(counts, params), expected, rtol=1e-13)


def test_a_table_of_contacts_is_read_by_its_labels():
    pandas = pytest.importorskip("pandas")
    table = pandas.DataFrame([[3, 0.5], [1, 2]], ["adult", "child"], ["adult", "child"])
    each = (
        tj.stratify(SEIR, SIZES, contacts={"infection": x}) for x in (table, [[2, 1], [0.5, 3]])
    )
    assert next(each) == next(each)


EXPRESSIONS = st.recursive(
    st.sampled_from(["a", "e5", "2", "1.e5", "1e-3"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            ["({} + {})", "({} - {})", "{} * {}", "{} / {}", "(-{} < {})", "min(-{}, {})"]
        ),
        inner,
        inner,
    ),
    max_leaves=8,
)


@settings(max_examples=60)
@given(EXPRESSIONS)
def test_rewritten_text_has_the_same_value(text):
    try:
        tree = parse(text)
    except tj.ModelError:  # It divides by a plain zero.
        return
    with np.errstate(all="ignore"):
        expected = evaluate(tree, {"a": 0.37, "e5": 1.9}, np)
        for form in (text, text_of(tree)):
            other = parse(renamed(form, {"e5": "b", "min": "c"}))
            assert_allclose(evaluate(other, {"a": 0.37, "b": 1.9}, np), expected, rtol=1e-7)


def with_exit(change, rate):
    return tj.Network({"X": None, "Y": None}, [tj.Reaction(change, rate)])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: SEIR.with_stages({"R": 2}), "Unknown species"),
        (lambda: SEIR.with_stages({"E": 0}), "1 or more"),
        (lambda: SEIR.with_stages({"E": 10**9}), "too many"),
        (lambda: SEIR.with_stages({"E": 2}).with_stages({"E": 2}), "stages already"),
        (lambda: with_exit({"X": -1}, "k").with_stages({"X": 2}), "with the factor X"),
        (lambda: with_exit({"X": -2}, "X").with_stages({"X": 2}), "one X and nothing else"),
        (lambda: with_exit({"X": -1}, "X").with_stages({"Y": 2}), "no stay"),
        (lambda: with_exit({"X": -1}, "X_1 * X").with_stages({"X": 2}), "X_1 for two things"),
        (lambda: with_exit({"X": -1}, lambda x, p: x["X"]).with_stages({"X": 2}), "a function"),
        (lambda: SEIR.with_delay("onset", "recovery", mean=1), "recovery for two things"),
        (lambda: SEIR.with_delay("onsett", "report", mean=1), "Did you mean 'onset'"),
        (lambda: SEIR.with_delay("onset", "report", mean=0), "above 0"),
        (lambda: tj.stratify(SEIR, ["0-4"]), "cannot name a group"),
        (lambda: tj.stratify(SEIR, {"a": 5}), "groups must be a dict"),
        (lambda: tj.stratify(SEIR, {"a": {"n": 5}}), "Unknown constant"),
        (lambda: tj.stratify(SEIR, {"a": {"N": 0.5}}), "whole number"),
        (lambda: tj.stratify(SEIR, SIZES, contacts={"infection": [[1, 2], [3]]}), "2 rows"),
        (lambda: tj.stratify(SEIR, SIZES, contacts={"infection": -np.eye(2)}), "0 or more"),
        (lambda: tj.stratify(SEIR, SIZES, separate=["N"]), "Unknown parameter"),
        (lambda: tj.stratify(AGES, ["north", "south"]), "groups already"),
        (
            lambda: tj.stratify(SEIR.with_stages({"S": 2}), ["a"], contacts={"infection": [[1]]}),
            "after",
        ),
        (lambda: dataclasses.replace(SEIR, parts={"A": ["B"], "B": ["A"]}), "its own parts"),
        (lambda: dataclasses.replace(SEIR, parts={"A": ["S", "onset"]}), "species, or reactions"),
        (lambda: dataclasses.replace(SEIR, parts={"N": ["S", "I"]}), "two things"),
        (lambda: checked_start(AGES, {"S": 90, "E": 0, "I": 0}), "which groups"),
        (lambda: checked_start(AGES, {"S": {"kid": 9}}), "Unknown group"),
        (lambda: checked_start(AGES, {"E_child": 1, "E_2_child": 1}), "twice"),
        (lambda: checked_start(AGES, {"S": "N", "I": 0}), "No value for the species E_1"),
        (
            lambda: checked_start(tj.stratify(SEIR, SIZES), {"S": {"child": 30}, "E": 0, "I": "1"}),
            "group child add up to 31",
        ),
    ],
)
def test_bad_parts_are_refused(build, message):
    with pytest.raises(tj.TensirError, match=message):
        build()

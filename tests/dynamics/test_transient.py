import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats

import tensir_jax as tj

R = tj.Reaction
SIR, RATES, START = tj.models.sir(12), {"alpha": 1.0, "beta": 2.5}, {"S": 10, "I": 2}
QUEUE = tj.Network(
    {"X": None, "C": None},
    [R({"X": 1}, "a"), R({"X": -1}, "d * X")],
    start={"X": 0, "C": 7},
    values={"a": 30.0, "d": 0.5},
    derived={"twice": "2 * X", "outflow": "d * X", "inverse": "1 / X"},
)


def switches(n):
    names = [f"X{i}" for i in range(n)]
    flips = [(R({x: 1}, f"{1 + i} * a * (1 - {x})"), R({x: -1}, x)) for i, x in enumerate(names)]
    return tj.Network(dict.fromkeys(names, 1), sum(flips, ()), start=dict.fromkeys(names, 0))


def dense(model, params, start, t):
    Q = model.operator(params)
    column = np.ravel_multi_index(tuple(start.values()), Q.dims)
    return linalg.expm(t * np.asarray(Q.to_dense()))[:, column].reshape(Q.dims)


def test_times_in_any_order_match_a_dense_exponential():
    times = [3.0, 0.0, 0.7, 3.0]
    law = tj.transient(SIR, RATES, start=START, times=times)
    exact = np.array([dense(SIR, RATES, START, t) for t in times])
    np.testing.assert_allclose(law.marginal("S"), exact.sum(axis=2), atol=1e-10)
    np.testing.assert_allclose(law.marginal("I"), exact.sum(axis=1), atol=1e-10)
    values, p = law.joint(2)
    assert p[(values["S"] == 8) & (values["I"] == 3)].sum() == pytest.approx(exact[2, 8, 3])
    assert law.sd("I")[1] == 0 and law.times.tolist() == times and not law.status.any()


@settings(max_examples=15)
@given(st.floats(-3, 3), st.floats(-2, 1), st.integers(0, 3000), st.floats(0, 5))
def test_an_unbounded_queue_has_its_closed_form(log_a, log_d, start, t):
    a, d = 10**log_a, 10**log_d
    law = tj.transient(QUEUE, {"a": a, "d": d}, start={"X": start}, times=[t])
    p, first = np.asarray(law._p[0]), int(law._origin[0, 0])
    survivors = stats.binom.pmf(np.arange(start + 1), start, np.exp(-d * t))
    arrivals = stats.poisson.pmf(np.arange(first + len(p)), -a / d * np.expm1(-d * t))
    exact = np.convolve(survivors, arrivals)[first : first + len(p)]
    assert np.abs(p - exact).sum() + 1 - exact.sum() <= law.lost[0] + 2e-11
    assert law.lost[0] <= 1e-10


def test_the_box_follows_a_count_to_ten_thousand():
    law = tj.transient(QUEUE, {"a": 1e3, "d": 0.1}, times=[51.0], start_time=1.0)
    mean = -1e4 * np.expm1(-5)
    assert law.mean("X")[0] == pytest.approx(mean, rel=1e-10)
    assert law.sd("X")[0] == pytest.approx(mean**0.5, rel=1e-8)
    assert 7000 < law.box["X"][0, 0] < law.box["X"][0, 1] < 12000
    assert law.marginal("X")[0, 9900] == pytest.approx(stats.poisson.pmf(9900, mean))


def test_constant_species_and_derived_outputs():
    law = tj.transient(QUEUE, times=[2.0])
    mean = -60 * np.expm1(-1)
    assert law.mean("C") == 7 and law.sd("C") == 0
    np.testing.assert_allclose(law.marginal("C")[0], np.eye(8)[7], atol=1e-10)
    assert law.sd("outflow")[0] == pytest.approx(0.5 * mean**0.5)
    assert law.marginal("twice")[0, 80] == pytest.approx(stats.poisson.pmf(40, mean))
    with pytest.raises(tj.ModelError, match="not counts"):
        law.marginal("outflow")
    with pytest.raises(tj.ModelError, match="twice"):
        law.mean("twise")


def test_an_output_may_have_no_value_where_there_is_no_mass():
    assert tj.transient(QUEUE, start={"X": 2}, times=[0.0]).mean("inverse") == 0.5


def test_a_dependent_species():
    model, start = tj.models.sis(12), {"S": 9, "I": 2}
    law = tj.transient(model, RATES, start=start, times=[1.5])
    assert list(law.box) == ["S"]
    exact = dense(model, RATES, start, 1.5).sum(axis=0)
    np.testing.assert_allclose(law.marginal("I")[0], exact, atol=1e-10)


def test_mass_that_crosses_a_limit_is_reported():
    model, params = tj.models.birth_death(12), {"beta": 1.0, "delta": 0.5}
    with pytest.warns(tj.TensirWarning, match="crossed the limit"):
        law = tj.transient(model, params, start={"X": 5}, times=[1.5])
    exact = dense(model, params, {"X": 5}, 1.5)
    np.testing.assert_allclose(law.marginal("X")[0], exact, atol=1e-10)
    assert law.lost[0] == pytest.approx(1 - exact.sum()) and law.mass[0] < 0.9


def test_an_invalid_rate_matters_only_where_mass_reaches_it():
    model = tj.Network({"X": None}, [R({"X": 1}, "K - X"), R({"X": -1}, "X")], start={"X": 0})
    law = tj.transient(model, {"K": 6}, times=[40.0])
    np.testing.assert_allclose(law.marginal("X")[0, :7], stats.binom.pmf(range(7), 6, 0.5))
    for bad in 6.5, -1, np.nan:
        with pytest.raises(tj.SolverError, match="negative"):
            tj.transient(model, {"K": bad}, times=[40.0])


def test_long_times_and_tiny_tolerances():
    law = tj.transient(switches(1), {"a": 1}, times=[1e6], tol=1e-25)
    np.testing.assert_allclose(law.marginal("X0"), [[0.5, 0.5]], atol=1e-9)
    assert tj.transient(QUEUE, times=[2.0], tol=1e-25).lost[0] <= 1e-25
    assert tj.transient(SIR, RATES, start=START, times=[1e9]).mean("I")[0] < 1e-10


@pytest.mark.parametrize("n", [10, pytest.param(20, marks=pytest.mark.slow)])
def test_many_binary_species(n):
    law = tj.transient(switches(n), {"a": 0.1}, times=[0.5])
    on = 0.1 * n
    assert law.mean(f"X{n - 1}")[0] == pytest.approx(-on / (on + 1) * np.expm1(-(on + 1) / 2))


@pytest.mark.slow
def test_jobs_past_a_limit_are_refused():
    with pytest.raises(tj.LimitError, match=r"1.15e\+18 states.*TB"):
        tj.transient(switches(60), {"a": 1}, times=[1])
    for name, limit in ("max_steps", 50), ("max_work", 1e3), ("max_memory", 1e4):
        with pytest.raises(tj.LimitError, match=f"about .* raise {name}"):
            tj.transient(QUEUE, times=[5.0], **{name: limit})
    with pytest.raises(tj.LimitError, match="max_steps"):
        tj.transient(QUEUE, {"a": 1e12, "d": 1e11}, times=[1.0])


@pytest.mark.slow
def test_an_explosive_model_is_refused():
    with pytest.raises(tj.LimitError, match="explodes"):
        tj.transient(tj.Network({"X": None}, [R({"X": 1}, "X^2")]), start={"X": 1}, times=[5])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": {"S": 10, "J": 2}}, "'J'"),
        ({"start": {"S": 10, "I": 1.5}}, "of I must be a whole"),
        ({"start": {"S": 13, "I": 0}}, "of S is 13"),
        ({"box": {"I": (3, 9)}}, "of I is 2, outside its box"),
        ({"box": {"R": (0, 9)}}, "'R'"),
        ({"box": {"I": 9}}, "box of I"),
        ({"params": {"alpha": 1}}, "alpha, beta"),
        ({"times": [1, np.nan]}, "finite"),
        ({"tol": 0}, "tol"),
        ({"like": 3}, "like must"),
        ({"mesh": 2}, "mesh must"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(tj.ModelError, match=message):
        tj.transient(SIR, **({"params": RATES, "start": START, "times": [1]} | change))


def test_it_needs_64_bit_mode():
    with jax.enable_x64(False), pytest.raises(tj.PrecisionError):
        tj.transient(QUEUE, times=[1])


@pytest.mark.parametrize(
    ("model", "params", "start"),
    [
        (tj.models.predator_prey(40), {"alpha": 1, "beta": 0.05, "delta": 0.6}, {"X": 15, "Y": 6}),
        (tj.models.seir(20), {"alpha": 1, "beta": 3, "sigma": 2}, {"S": 17, "E": 1, "I": 2}),
    ],
)
def test_gillespie_frequencies_agree(model, params, start):
    options = {"start": start, "times": [2.0]}
    paths = tj.simulate(model, params, jax.random.key(1), paths=10_000, **options)
    values, p = jax.device_get(tj.transient(model, params, **options).joint())
    index = [(paths[name][:, 0] - values[name].min()).astype(int) for name in model.species]
    seen = np.bincount(np.ravel_multi_index(index, p.shape), minlength=p.size)
    common = p.ravel() > 1e-3
    seen, expected = seen[common], 10_000 * p.ravel()[common]
    pooled = [np.append(x, 10_000 - x.sum()) for x in (seen, expected)]
    assert common.sum() > 100 and stats.chisquare(*pooled).pvalue > 0.01


def test_float32_and_integer_parameters_give_the_float64_result():
    laws = [tj.transient(QUEUE, p, times=[2]) for p in (None, {"a": 30, "d": jnp.float32(0.5)})]
    assert laws[0].mean("X") == laws[1].mean("X") and laws[1].mass.dtype == jnp.float64

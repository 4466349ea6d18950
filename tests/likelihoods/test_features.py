"""Each method, with each feature that the table grants it, against an independent value.

Compiling is what costs, so a test combines as many features as its closed form allows.
"""

import importlib
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import Mesh
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats

import tensir_jax as tj
from tensir_jax.likelihoods.methods import SOLVERS, Data, Feature
from tensir_jax.observe import Binomial, Exact
from tests import cells

NAN = np.nan

GUARDS = {
    "the routes for exact counts": {
        "features.test_the_proved_routes_on_a_mesh": "COVARIATES BREAKS MESH",
    },
    "low rank for counts": {
        "features.test_low_rank_for_counts": "COVARIATES BREAKS",
    },
    "the exact filter": {
        "features.test_the_exact_filter": (
            "TIME SWITCHES COVARIATES BREAKS MISSING EXACT STATIONARY_START"
        ),
        "unknown_start.test_an_unbounded_start_with_data_far_in_its_tail": "UNKNOWN_START",
    },
    "the saddle-point bridge": {
        "features.test_the_bridge_on_a_mesh": "TIME SWITCHES COVARIATES BREAKS MISSING MESH",
    },
    "the saddle-point filter": {
        "timed_series.test_the_saddle_point_filter_misses_no_pulse_and_no_fast_cycle": "TIME",
        "saddle_filter.TestAgainstAClosedForm.test_rows_gradients_and_laws": (
            "COVARIATES BREAKS MISSING UNKNOWN_START"
        ),
    },
    "guided particles": {
        "guided.TestAForcedGene.test_particles_on_a_mesh": (
            "TIME SWITCHES COVARIATES BREAKS MISSING EXACT STATIONARY_START MESH"
        ),
        "guided.TestAWanderingRate.test_particles": "UNKNOWN_START NOISE",
    },
    "the Gaussian approximation": {
        "guided.TestAForcedGene.test_the_gaussian_approximation": (
            "TIME SWITCHES COVARIATES BREAKS MISSING EXACT STATIONARY_START"
        ),
        "guided.TestAWanderingRate.test_the_gaussian_approximation": "UNKNOWN_START NOISE",
    },
    "one box for snapshots": {
        "features.test_snapshots_over_time": (
            "TIME SWITCHES COVARIATES MISSING EXACT STATIONARY_START"
        ),
        "bursts.test_cells_far_in_the_tail_and_their_gradient": "BURSTS",
        "outside_the_box.test_snapshots_widen_their_box_for_a_start_law": "UNKNOWN_START",
    },
    "the hypercube": {
        "binary_likelihoods.test_value_and_gradient_match_dense_algebra": "",
    },
    "low rank for tumours and neurons": {
        "low_rank_likelihoods.test_a_cohort_and_its_gradient_agree_with_the_exact_sweep": "",
        "low_rank_likelihoods.test_neurons_have_the_exact_gradient_in_couplings_of_zero_too": "",
    },
}
"""For each row of the table, the tests that check it, and with which features."""

CANNOT_HAVE = {
    Data.EXACT_COUNTS: "EXACT UNKNOWN_START STATIONARY_START",
    Data.NOISY_COUNTS: "",
    Data.SNAPSHOTS: "",
    Data.BINARY_PATTERNS: "MISSING EXACT UNKNOWN_START STATIONARY_START",
}
"""What the user cannot ask for with each kind of data. A new feature applies to all of them."""


def features(names):
    return {Feature[name] for name in names.split()}


def runs_in_ci(path):
    module, *names = path.split(".")
    (file,) = Path(__file__).parents[1].glob(f"*/test_{module}.py")
    test = importlib.import_module(f"tests.{file.parent.name}.{file.stem}")
    for name in names:
        test = getattr(test, name)
    return all(mark.name != "lengthy" for mark in getattr(test, "pytestmark", []))


@pytest.mark.parametrize("solver", SOLVERS, ids=lambda solver: solver.title)
def test_every_feature_of_every_method_has_a_test_in_ci(solver):
    possible = set().union(*(set(Feature) - features(CANNOT_HAVE[kind]) for kind in solver.data))
    granted = possible - set(solver.lacks)
    if Feature.TIME not in granted:
        granted.discard(Feature.SWITCHES)
    guards = GUARDS[solver.title]
    assert guards and all(map(runs_in_ci, guards))
    assert features(" ".join(guards.values())) == granted


def check(loglik, params, rows, *, atol, slope_atol):
    """Each row's value and every slope, against the closed form `rows(params)`."""
    solution, slopes = loglik.evaluate(params, gradient=True)
    assert_allclose(solution.pointwise, rows(params), rtol=0, atol=atol)
    for name, value in params.items():
        # In the logarithm of each entry, so that one tolerance suits all.
        for unit in np.eye(np.size(value)).reshape(-1, *np.shape(value)):
            up, down = (rows(params | {name: value * (1 + h * unit)}).sum() for h in (1e-5, -1e-5))
            found = np.sum(slopes[name] * value * unit)
            assert found == pytest.approx((up - down) / 2e-5, abs=slope_atol), name
    return solution


def all_devices():
    return Mesh(np.array(jax.devices()), ("devices",))


def arrivals(rate, **options):
    return tj.Network({"X": None}, [tj.Reaction({"X": 1}, rate, name="arrival")], **options)


@pytest.mark.slow
def test_the_proved_routes_on_a_mesh():
    new, dose = np.array([3, 0, 7]), np.array([1.0, 0.5, 2.0])
    data = tj.Series(range(4), {"X": np.cumsum([0, *new]), "dose": [NAN, *dose]})
    options = {"covariates": ["dose"], "breaks": [2], "mesh": all_devices()}
    loglik = tj.likelihood(arrivals("k * dose"), data, **options)

    def rows(p):
        return stats.poisson.logpmf(new, p["k"][[0, 0, 1]] * dose)

    solution = check(loglik, {"k": np.array([2.0, 3.0])}, rows, atol=1e-9, slope_atol=1e-7)
    assert solution.certified.all() and loglik.traits.is_sharded


@pytest.mark.slow
def test_the_bridge_on_a_mesh():
    """Poisson arrivals, whose rate grows and jumps at a row. One row between is empty."""
    dose = np.array([1.0, 0.5, 2.0, 1.5])
    data = tj.Series(range(5), {"X": [0, 1480, NAN, 13_100, 21_400], "dose": [NAN, *dose]})
    model = arrivals("k * dose * (1 + t + (t > 1))", time="t")
    options = {"covariates": ["dose"], "breaks": [2], "mesh": all_devices()}
    loglik = tj.likelihood(model, data, method="saddlepoint", **options)

    def rows(p):
        first, second, third, last = p["k"][[0, 0, 1, 1]] * dose * [1.5, 3.5, 4.5, 5.5]
        return stats.poisson.logpmf([1480, 0, 11_620, 8300], [first, 0, second + third, last])

    solution = check(loglik, {"k": np.array([1000.0, 1050.0])}, rows, atol=1e-4, slope_atol=1e-2)
    assert set(solution.method_names) == {"saddlepoint"} and loglik.traits.is_sharded


def three_loci():
    """Each is gained at the rate k * dose and lost at d. The likelihood, and its closed form."""
    reactions = [tj.Reaction({x: 1}, f"k * dose * (1 - {x})") for x in "ABC"]
    reactions += [tj.Reaction({x: -1}, f"d * {x}") for x in "ABC"]
    states, dose = np.array([[0, 1, 0], [1, 1, 0], [1, 0, 1]]), np.array([1.0, 2.5])
    data = tj.Series(range(3), dict(zip("ABC", states.T, strict=True)) | {"dose": [NAN, *dose]})
    options = {"covariates": ["dose"], "breaks": {"d": [1]}, "method": "low-rank"}
    loglik = tj.likelihood(tj.Network(dict.fromkeys("ABC", 1), reactions), data, **options)

    def rows(p):
        gain, total = p["k"] * dose, p["k"] * dose + p["d"]
        present = gain / total + (states[:-1].T - gain / total) * np.exp(-total)
        return stats.bernoulli.logpmf(states[1:].T, present).sum(axis=0)

    return loglik, {"k": 0.6, "d": np.array([0.3, 0.8])}, rows


@pytest.mark.slow
def test_low_rank_for_counts():
    assert check(*three_loci(), atol=1e-3, slope_atol=1e-2).method_names == ["low-rank"] * 2


@pytest.mark.slow
def test_low_rank_under_jit_near_the_rates_that_it_was_adapted_to():
    loglik, params, rows = three_loci()
    tuned = loglik.adapted(params)
    value, slope = jax.jit(jax.value_and_grad(lambda k: tuned(params | {"k": k})))(0.61)
    below, at, above = (rows(params | {"k": 0.61 + h}).sum() for h in (-1e-5, 0, 1e-5))
    assert value == pytest.approx(at, abs=1e-3)
    assert slope == pytest.approx((above - below) / 2e-5, abs=1e-2)


FORCED = cells.immigration("k * dose * (1 + 0.5 * sin(t) + (t > t0))", time="t")


def made_and_kept(k, d, t0, begin, end):
    """In `FORCED`, the mean number of those that are made after `begin` and are left at `end`."""

    def rate(t):
        return k * (1 + 0.5 * np.sin(t) + (t > t0)) * np.exp(-d * (end - t))

    return integrate.quad(rate, begin, end, points=[np.clip(t0, begin, end)], epsabs=1e-13)[0]


@pytest.mark.slow
def test_the_exact_filter():
    """Between rows a binomial share of M is left, and a Poisson number joins it."""
    dose, counted, reported = [1.0, 0.5, 2.0], [NAN, 2, NAN], [1, NAN, 4]
    data = tj.Series([1, 2, 3], {"counted": counted, "reported": reported, "dose": dose})
    loglik = tj.likelihood(
        FORCED,
        data,
        observe={"counted": Exact("M"), "reported": Binomial("M", 0.5)},
        start="stationary",
        start_time=0,
        covariates=["dose"],
        breaks={"k": [2]},
    )
    M = np.arange(60)
    densities = stats.binom.pmf(1, M, 0.5), M == 2, stats.binom.pmf(4, M, 0.5)

    def rows(p):
        law, found = stats.poisson.pmf(M, p["k"][0] * dose[0] / p["d"]), []
        for row, k in enumerate(p["k"][[0, 0, 1]] * dose):
            left = stats.binom.pmf(M[:, None], M[None], np.exp(-p["d"])) @ law
            new = stats.poisson.pmf(M, made_and_kept(k, p["d"], p["t0"], row, row + 1))
            law = np.convolve(left, new)[: len(M)] * densities[row]
            found.append(np.log(law.sum()))
            law /= law.sum()
        return np.array(found)

    params = {"k": np.array([2.0, 1.5]), "d": 0.8, "t0": 1.4}
    assert check(loglik, params, rows, atol=1e-7, slope_atol=1e-5).method_names == ["filter"] * 3


@pytest.mark.slow
def test_snapshots_over_time():
    """M starts from a Poisson law, and keeps one."""
    times, dose = np.array([1, 2.5, 1, 2.5, 2.5]), np.array([1, 1, 3, 3, 3])
    counts = np.array([5, 4, 8, 19, NAN])
    data = tj.Snapshots(times, {"M": counts, "dose": dose})
    loglik = tj.likelihood(FORCED, data, start="stationary", covariates=["dose"])

    def means(p):
        new = [made_and_kept(p["k"], p["d"], p["t0"], 0, t) for t in times]
        return dose * (p["k"] / p["d"] * np.exp(-p["d"] * times) + new)

    def rows(p):
        # There is an entry for each condition and time.
        return stats.poisson.logpmf(counts, means(p))[:4]

    check(loglik, params := {"k": 2.0, "d": 0.8, "t0": 1.4}, rows, atol=1e-6, slope_atol=1e-5)
    for ax, mean in zip(tj.plot.histograms(loglik, params).axes, means(params)[:4], strict=True):
        shown, law = ax.lines[0].get_data()
        assert_allclose(law, stats.poisson.pmf(shown, mean), atol=1e-6)


@pytest.mark.slow
def test_the_exact_filter_takes_over_where_the_bridge_fails_on_a_gap():
    """X arrives three times as fast from the count K on. Y is Poisson, and lacks a row."""
    reactions = [tj.Reaction({"X": 1}, "k * where(X < K, 1, 3)"), tj.Reaction({"Y": 1}, "k")]
    X = [0, 95, 210]
    data = tj.Series(range(3), {"X": X, "Y": [0, NAN, 205]})
    # Wide windows make the filter slow enough for "auto" to try the bridge first.
    loglik = tj.likelihood(tj.Network(dict.fromkeys("XY"), reactions), data, atol=1e-3, window=16)

    def rows(p):
        rates = p["k"] * np.where(np.arange(211) < p["K"], 1, 3)
        step = linalg.expm(np.diag(rates[:-1], -1) - np.diag(rates))
        return np.log(step[X[1:], X[:-1]]) + stats.poisson.logpmf([0, 205], [0, 2 * p["k"]])

    for K, method in ((5000.5, "saddlepoint"), (190.5, "filter")):
        params = {"k": 100.0, "K": K}
        solution = check(loglik, params, rows, atol=1e-3, slope_atol=1e-2)
        assert solution.method_names == [method] * 2
    assert loglik(params) == pytest.approx(rows(params).sum(), abs=1e-3)
    assert loglik.adapted(params).solve(params).method_names == ["filter"] * 2

    drawn = tj.predict(loglik, params, jax.random.key(0), paths=400)
    assert_allclose(drawn["Y"].mean(axis=0), [0, 100, 200], atol=3)


@pytest.mark.slow
def test_a_posterior_from_reported_cases():
    """Half of the arrivals are reported. Flat priors on log k make each piece's law a gamma law."""
    loglik = tj.likelihood(
        arrivals("k"),
        tj.Series([1, 2, 3, 4], {"cases": [480, 530, 790, 810]}),
        observe={"cases": Binomial("arrival", 0.5)},
        start={"X": 0},
        start_time=0,
        breaks=[2],
        method="saddlepoint",
    )
    prior = {"k": tj.priors.LogUniform(100, 10_000)}
    draws = tj.sample(loglik, jax.random.key(0), prior=prior, chains=2, progress=False)
    found, wanted = draws.posterior["k"].values.reshape(-1, 2), stats.gamma([1010, 1600])
    assert_allclose((found.mean(axis=0) - wanted.mean()) / wanted.std(), 0, atol=0.12)
    assert_allclose(found.std(axis=0), wanted.std(), rtol=0.1)

"""The table of methods, and the one description of a problem that they all read."""

import dataclasses
import importlib
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import Mesh
from scipy import stats

import tensir_jax as tj
from tensir_jax.inference.mcmc.checkpoint import digest
from tensir_jax.likelihoods.methods import SOLVERS, Feature
from tensir_jax.likelihoods.options import Offered
from tensir_jax.observe import Exact, NegativeBinomial, Poisson

N = 8_900_000
AUSTRIA = {"S": [8_800_000, 8_795_000, 8_789_800], "I": [50_000, 51_000, 52_100]}


def epidemic(rate="beta * S * I / N", **options):
    reactions = [
        tj.Reaction({"S": -1, "I": 1}, rate, "infection"),
        tj.Reaction({"I": -1}, "alpha * I"),
    ]
    return tj.Network({"S": N, "I": N}, reactions, {"N": N}, population=N, **options)


def reports(model, observation, **options):
    start = options.pop("start", {"S": N - 50_000, "I": 50_000})
    data, observe = tj.Series([1, 2], {"y": [2500, 2600]}), {"y": observation}
    return tj.likelihood(model, data, observe=observe, start=start, start_time=0, **options)


def manual_table():
    rows = [["Method", "`method=`", "Data", "Its error is", "It cannot take"], ["---"] * 5]
    for solver in SOLVERS:
        names = ", ".join(f'`"{name}"`' for name in solver.names)
        data = ", ".join(kind.value for kind in solver.data)
        lacks = "; ".join(feature.value for feature in solver.lacks)
        rows.append([solver.title, names or "only the default", data, solver.error, lacks or "–"])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def test_the_manual_has_the_table():
    page = Path(__file__).parents[2] / "docs" / "choosing.md"
    assert manual_table() in page.read_text(encoding="utf-8"), "\n" + manual_table()


def test_every_row_names_a_module_that_plans():
    for solver in SOLVERS:
        assert callable(importlib.import_module(f"tensir_jax.likelihoods.{solver.module}").planned)
        assert set(solver.lacks) <= set(Feature)


@pytest.mark.parametrize(
    ("model", "observation", "cause"),
    [
        (epidemic(), Exact("infection"), "Exact observations"),
        (epidemic("beta * (t < 1.5) * S * I / N", time="t"), Poisson("infection"), "jumps"),
    ],
)
def test_particles_take_what_the_grid_cannot(model, observation, cause):
    assert reports(model, observation).traits.is_random
    with pytest.raises(tj.ModelError, match=f"^The saddle-point filter cannot take {cause}"):
        reports(model, observation, method="saddlepoint")


def test_a_refusal_leads_with_the_method_that_came_nearest():
    with pytest.raises(tj.LimitError, match=r"^A path of 3 counts.*too large for the exact filter"):
        reports(epidemic(), Exact("infection"), max_memory=1000)


def test_a_method_for_other_data_is_refused():
    with pytest.raises(tj.ModelError, match=r"for noisy counts: laplace.*saddlepoint"):
        reports(epidemic(), Poisson("I"), method="laplace")


def test_a_mesh_must_be_used_unless_it_is_only_offered():
    mesh, data = Mesh(np.array(jax.devices()), ("devices",)), tj.Series([0, 1], {"X": [0, 2]})
    model = tj.Network({"X": None}, [tj.Reaction({"X": 1}, "k * t")], time="t")
    with pytest.raises(tj.ModelError, match=r"exact filter cannot take a mesh.*tj\.sample"):
        tj.likelihood(model, data, mesh=mesh)
    assert not tj.likelihood(model, data, mesh=Offered(mesh)).traits.is_sharded
    assert tj.likelihood(
        tj.models.sir(261), tj.datasets.eyam(), mesh=Offered(mesh)
    ).traits.is_sharded


def test_supports_gives_the_range_of_a_share():
    observation = NegativeBinomial("rho * infection", "k")
    loglik = reports(epidemic(), observation, supports={"rho": "unit"})
    assert {s.name: s.support for s in loglik.specs if s.support != "positive"} == {"rho": "unit"}
    for supports, message in (
        ({"ro": "unit"}, "Did you mean 'rho'"),
        ({"rho": "share"}, "Unknown support"),
        ({"beta": "unit"}, "tj.Network"),
        ("unit", "must be a dict"),
    ):
        with pytest.raises(tj.ModelError, match=message):
            reports(epidemic(), observation, supports=supports)


@pytest.mark.slow
def test_a_fit_keeps_a_share_below_one():
    model = tj.Network({"M": None}, [tj.Reaction({"M": 1}, "2"), tj.Reaction({"M": -1}, "M")])
    cells, observe = tj.Snapshots(0, {"y": [5, 7, 6]}), {"y": Poisson("rho * M")}
    loglik = tj.likelihood(
        model, cells, observe=observe, start="stationary", supports={"rho": "unit"}
    )
    with pytest.warns(tj.TensirWarning, match="rho goes to 1"):
        assert 0.99 < tj.fit(loglik, progress=False).params["rho"] <= 1


@pytest.mark.parametrize(
    "start",
    [{"I": 1}, {"I": 3, "S": "N - I"}, [{"I": 2}] * 2, {"I": [0, 0.5, 0.5]}, {"I": Poisson("i0")}],
    ids=["partial", "text", "one for each", "probabilities", "a law"],
)
def test_series_and_snapshots_take_the_same_starts(start):
    model = dataclasses.replace(tj.models.sir(40), start={"S": 30, "I": 2})
    series, cells = tj.Series([1, 2], {"y": [1, 2]}), tj.Snapshots(1, {"I": [1, 2]})
    noisy = {"observe": {"y": Poisson("I")}, "start_time": 0}
    of_series = tj.likelihood(model, [series] * 2, start=start, **noisy)
    assert of_series.parameters == tj.likelihood(model, [cells] * 2, start=start).parameters


def test_a_start_that_may_not_be_whole_is_never_passed_in_silence():
    def planned(text):
        return reports(epidemic(), Poisson("I"), start={"I": Poisson("i0"), "S": text})

    with pytest.raises(tj.ModelError, match="not always a whole number"):
        planned("N - I - 0.5 * (I > 10)")
    with pytest.warns(tj.TensirWarning, match="may not be a whole number"):
        planned("N - I - 0.5 * (I > 1e5)")


@pytest.mark.parametrize("rtol", [1e-9, 1e-10, 1e-11])
def test_snapshots_keep_an_rtol_that_is_given(rtol):
    cells, start = tj.Snapshots(1, {"M": [1, 2]}), {"G": 0, "M": 0}
    assert tj.likelihood(tj.models.telegraph(), cells, start=start, rtol=rtol).problem.tol == rtol


@pytest.mark.parametrize("case", ["missing", "seasonal"])
def test_exact_counts_of_a_country_reach_the_bridge(case):
    columns, model = dict(AUSTRIA), epidemic()
    if case == "missing":
        columns["I"] = [50_000, np.nan, 52_100]
    else:
        model = epidemic("beta * (1 + 0.1 * cos(t / 58)) * S * I / N", time="t")
    loglik = tj.likelihood(model, tj.Series([0, 1, 2], columns))
    assert loglik.options.atol == 1e-3
    assert loglik.parameters == ("alpha", "beta")


@pytest.mark.slow
def test_predictions_from_low_rank_counts_and_from_neurons():
    gains = [tj.Reaction({name: 1}, f"k * (1 - {name})") for name in "AB"]
    data = tj.Series([0, 1], {"A": [0, 1], "B": [0, 0]})
    loglik = tj.likelihood(tj.Network({"A": 1, "B": 1}, gains), data, method="low-rank")
    found = tj.predict(loglik, {"k": 0.7}, jax.random.key(0), paths=2000)
    assert found.species["A"][:, 1].mean() == pytest.approx(stats.expon.cdf(0.7), abs=0.04)
    loglik = tj.likelihood(tj.models.glauber(["A", "B"]), data)
    params = {"bias": np.array([1.0, -1.0]), "coupling": np.zeros((2, 2))}
    found = tj.predict(loglik, params, jax.random.key(0), paths=2000)
    # A lone neuron relaxes at the rate 1 to the sigmoid of its bias.
    means = [found.species[name][:, 1].mean() for name in "AB"]
    np.testing.assert_allclose(means, stats.logistic.cdf([1, -1]) * stats.expon.cdf(1), atol=0.04)


def test_a_gap_that_the_exact_filter_could_take_keeps_the_identity_that_releases_stored():
    data = tj.Series([0, 1, 2], {"S": [18_000, 17_500, 16_950], "I": [1500, np.nan, 1950]})
    bridge, exact = (tj.likelihood(tj.models.sir(20_000), data, atol=x) for x in (0.01, None))
    assert type(bridge) is not type(exact)
    assert bridge.fingerprint() == exact.fingerprint()
    assert digest(bridge.identifying_data) == digest(exact.identifying_data)

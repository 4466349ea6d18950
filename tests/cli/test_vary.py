"""`fit --vary`, with --weekday, --delay and --stages. Only the slow test compiles anything."""

import csv
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import tensir_jax as tj
from tensir_jax.cli.reported import advice, tidying, weekday
from tensir_jax.inference import reproduction
from tensir_jax.inference.storage import Draws

FIT = "c.csv --population 1000000 --fix alpha=0.2 "
DATES = np.arange("2021-01-04", "2022", dtype="datetime64[D]")
"""From a Monday."""
FACTORS = np.array([1.3, 1.2, 1.1, 1.0, 1.0, 0.8, 0.6])
RISING = np.round(200 * np.exp(0.03 * np.arange(42)) * (1 + 0.1 * np.cos(2 * np.arange(42))))


def series(cases):
    return tj.Series(DATES[: len(cases)], {"cases": np.array(cases, float)})


def write(cases, column="new_cases"):
    cells = ["" if np.isnan(x) else f"{x:.0f}" for x in cases]
    rows = [f"{DATES[n]},{x}\n" for n, x in enumerate(cells)]
    Path("c.csv").write_text(f"date,{column}\n" + "".join(rows))


def twice_a_week(cases):
    totals, days = np.cumsum(cases), np.arange(len(cases))
    return np.diff(np.maximum.accumulate(np.where(np.isin(days % 7, (1, 4)), totals, 0)), prepend=0)


def test_the_options_build_the_model_and_its_defaults(planned):
    write(RISING)
    job = planned(FIT + "--model seir --fix sigma=0.3 --vary beta --stages E=3 --delay 4 --weekday")
    (loglik,) = job.logliks
    assert loglik.traits.is_random and loglik.atol == 0.5
    assert {"E_3", "report_pending_2"} <= set(job.model.species)
    assert set(loglik.parameters) - set(job.settings.fixed) == {"beta", "i0", "k", "sd_beta"}
    assert set(job.settings.priors) == {"beta", "i0", "k", "sd_beta"}
    assert dict(loglik.chain.observe)["cases"] == tj.observe.NegativeBinomial(
        "rho * weekday * report", "k"
    )
    assert job.settings.fixed["rho"] == 0.25 and "depletion" in " ".join(job.assumed.said)
    assert job.finish([])["population"] == 10**6


def test_the_share_leaves_room_in_the_population_and_yields_to_the_user(planned):
    write(RISING)
    small = f"c.csv --population {RISING.sum() * 4:.0f} --fix alpha=0.2 --vary beta"
    assert planned(small).settings.fixed["rho"] == 0.5
    assert planned(FIT + "--vary beta --fix rho=0.1").settings.fixed["rho"] == 0.1
    assert "rho" not in planned(FIT + "--vary beta --prior rho=Beta(2,4)").settings.fixed


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--vary bta", "beta"),
        ("--vary beta --by month", "--vary does not apply"),
        ("--vary beta --to 2021-01-06", "needs 5 or more"),
        ("--weekday --to 2021-01-20", "--weekday needs 21"),
        ("--delay 3 --observe cases=Poisson(infection)", "uses report"),
        ("--stages E=3", "species"),
        ("--stages I=2.5", "stages"),
        ("--vary beta --method saddlepoint", "noise variables"),
    ],
)
def test_refusals(cli, words, message):
    write(RISING)
    cli("fit --quiet", FIT + words).refused(message)


def test_a_wandering_rate_needs_the_recovery_rate(cli):
    write([*RISING, *RISING[::-1]])
    cli("fit c.csv --population 1000000 --vary beta --quiet").refused("--fix alpha=")


def test_an_untidy_file_needs_no_option(planned):
    cases = np.concatenate([[0] * 9, [1], [0] * 20, RISING, [0, 0]])
    cases[40:43] = 0, 0, cases[40:43].sum()  # a holiday, and its backlog
    cases[50], cases[55], cases[60] = -30, 0, 90_000
    write(np.cumsum(cases), "total_cases")
    (data,) = planned(FIT + "--vary beta").data
    assert data.times.tolist() == [t for t in range(30, 72) if t not in (40, 41)]
    assert data.times[np.isnan(data["cases"])].tolist() == [50, 55, 60]
    assert data["cases"][data.times == 42] == RISING[10:13].sum()


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([0, 0, 1, 3, 40, 900, -5, np.nan]), min_size=1, max_size=40))
def test_tidying_invents_no_report(cases):
    try:
        found, _ = tidying.tidied(series(cases), keep_start=False)
    except tj.DataError:
        assert np.sum(np.array(cases) > 0) < 6
        return
    seen = ~np.isnan(found["cases"])
    assert found["cases"][0] > 0 and seen[-1] and np.all(found["cases"][seen] >= 0)
    np.testing.assert_array_equal(
        found["cases"][seen], np.array(cases)[found.times[seen].astype(int)]
    )


def test_zeros_among_few_cases_are_data():
    data = series(np.random.default_rng(0).poisson(1.5, 80) + np.eye(80)[0])
    found, said = tidying.tidied(data, keep_start=False)
    assert not said and not tidying.comes_in_lumps(data)
    np.testing.assert_array_equal(found["cases"], data["cases"])


def test_lumps_get_advice_that_can_be_followed(planned):
    lumps = twice_a_week(RISING)
    write(np.cumsum(lumps), "total_cases")
    assert planned(FIT).assumed.warnings == (advice.LUMPS,)
    assert set(np.diff(planned(FIT + "--vary beta").data[0].times)) == {3, 4}
    for words in ("--count-by week", "--count-by week --vary beta"):
        job = planned(FIT + words)
        assert not job.assumed.warnings
        assert job.data[0]["cases"].tolist() == RISING[5:40].reshape(5, 7).sum(axis=1).tolist()
    assert tidying.comes_in_lumps(series(twice_a_week(np.full(42, 2))))


def test_the_weekly_pattern_is_found_under_a_trend():
    days = np.arange(3, 73)
    cases = 5000 * np.exp(0.04 * days) * FACTORS[days % 7]
    pattern = weekday.pattern_of(tj.Series(DATES[days], {"cases": cases}))
    assert list(pattern.named().values()) == pytest.approx(FACTORS, rel=0.02)
    # The rows are a Thursday, a Friday, and the three days up to Monday.
    assert pattern.over(-1, np.array([0, 1, 4])) == pytest.approx([1, 1, 0.9], rel=0.02)


@pytest.mark.parametrize("seed", range(10))
def test_only_a_slow_misfit_advises_a_wandering_rate(seed):
    rng, days = np.random.default_rng(seed), np.arange(60)
    cases = rng.poisson(100 * np.exp(0.03 * days) * rng.gamma(20, 1 / 20, 60))
    assert not advice.drifts(series(cases), 20)
    assert advice.drifts(series(cases * np.exp(np.sin(days / 8))), 1 / (1 / 20 + 0.5))


def test_bands_follow_the_weights():
    values = np.linspace(0, 3, 30_001)[None]
    weights = stats.norm.pdf(values, 0.9, 0.1) + stats.norm.pdf(values, 1.2, 0.1)
    found = reproduction.bands(np.ones(1), values, weights / weights.sum())
    ends = np.array([found.low, found.median, found.high, [1]])
    below = stats.norm.cdf(ends, [[0.9, 1.2]], 0.1).mean(axis=1)
    assert below == pytest.approx([0.05, 0.5, 0.95, 1 - found.above_one[0]], abs=1e-3)


def test_a_few_draws_stand_for_all():
    rng = np.random.default_rng(0)
    draws = Draws({n: rng.normal(size=(4, 250)) for n in "abcd"}, {}, None, {"e": 1.0}, {}, ())
    chosen = reproduction.representative(draws, rng)
    values = np.array([[each[name] for name in "abcd"] for each in chosen])
    assert np.abs(values.mean(axis=0)).max() < 0.2 and chosen[0]["e"] == 1
    assert values.std(axis=0) == pytest.approx(1, abs=0.3)


@pytest.mark.slow
def test_from_a_file_of_cases_to_the_reproduction_number(cli, monkeypatch):
    """With these large counts the Gaussian search will do, and spares the longest compilation."""
    for module in ("inference.reproduction", "cli.fit_job"):
        monkeypatch.setattr(f"tensir_jax.{module}.DRAWS", 8)
    rng, susceptible, infected, cases, truth = np.random.default_rng(1), 10**6, 4000, [], []
    for day in range(42):
        number, new = 1.6 - 0.9 / (1 + np.exp((21 - day) / 3)), 0
        for _ in range(50):
            infections = rng.poisson(number * 0.2 * susceptible / 10**6 * infected / 50)
            infected += infections - rng.binomial(infected, 0.2 / 50)
            susceptible, new = susceptible - infections, new + infections
        cases.append(rng.poisson(0.25 * new * FACTORS[day % 7] * rng.gamma(100, 0.01)))
        truth.append(number * susceptible / 10**6)
    write([0] * 14 + cases)
    words = FIT + "--vary beta --weekday --forecast 4 --draws 200 --chains 2 --out out"
    words += " --method gaussian"
    (window,) = cli("fit --json", words).json["windows"]
    found, ahead = window["reproduction"], window["forecast"]
    assert found["level"] == 0.9 and found["times"] == list(range(14, 56))
    assert np.mean(np.abs(np.array(found["median"]) - truth)) < 0.08
    assert np.mean((np.array(found["low"]) < truth) & (truth < np.array(found["high"]))) > 0.8
    assert found["above_one"][5] > 0.99 and found["above_one"][-5] < 0.01
    widths = np.subtract(ahead["reproduction"]["high"], ahead["reproduction"]["low"])
    assert widths[-1] > found["high"][-1] - found["low"][-1]

    # The same command reads what is stored, and writes again what is missing.
    for name in ("reproduction.csv", "reproduction.png"):
        Path("out", name).unlink()
    assert f"on {DATES[55]} is {found['median'][-1]:.3g}," in cli("fit", words).out
    rows = list(csv.DictReader(Path("out/reproduction.csv").read_text().splitlines()))
    assert [float(row["median"]) for row in rows] == pytest.approx(found["median"], abs=1e-4)
    assert Path("out/reproduction.png").is_file()

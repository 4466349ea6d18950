from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import tensir_jax as tj
from tensir_jax.cli.inputs import read_inputs
from tensir_jax.cli.parser import build_parser

FIT = "fit x.csv --model model.toml"


def test_a_posterior_and_a_forecast_against_closed_forms(cli):
    words = f"{FIT} --to 2020-05-01 --prior rate=Gamma(2,rate=1) --forecast 1 --out run"
    outcome = cli(words, "--json --quiet")
    (window,) = outcome.json["windows"]
    assert (outcome.json["version"], outcome.err) == (1, "")
    assert (window["first"], window["last"]) == ("2020-04-29", "2020-05-01")
    assert window["mle"] == {"rate": pytest.approx(4)}
    assert window["loglik"] == pytest.approx(stats.poisson(4).logpmf([3, 5]).sum())
    exact, found = stats.gamma(10, scale=1 / 3), window["posterior"]["rate"]
    assert (found["mean"], found["sd"]) == pytest.approx((exact.mean(), exact.std()), rel=0.06)
    assert {"log_mean", "log_sd", "ess_bulk", "r_hat"} < set(found)
    ahead = window["forecast"]["columns"]["X"]
    ends = 8 + np.array(stats.nbinom(10, 3 / 4).interval(0.9))
    np.testing.assert_allclose([*ahead["low"], *ahead["high"]], ends, atol=1)
    assert Path("run/result.json").read_text() == outcome.out
    assert tj.load_draws("run/draws.nc").posterior["rate"].mean() == pytest.approx(found["mean"])
    assert {path.name for path in Path("run").iterdir()} == {
        *("command.json", "result.json", "window.json"),
        *("draws.nc", "posterior.png", "prediction.png"),
    }
    again = cli(words)
    assert "finished earlier" in again.err
    assert "on a table within" in again.out
    assert "2020-05-02" in again.out


def test_months(cli):
    windows = cli(FIT, "--by month --draws 0 --json").json["windows"]
    assert [(w["first"], w["last"], w["mle"]["rate"]) for w in windows] == [
        ("2020-04-29", "2020-05-01", pytest.approx(4)),
        ("2020-05-01", "2020-05-03", pytest.approx(3)),
    ]


def test_r0_with_breaks_and_with_no_recoveries(cli):
    Path("si.csv").write_text("t,S,I\n0,27,3\n1,25,4\n2,22,5\n")
    words = "fit si.csv --population 30 --draws 0"
    (window,) = cli(words, "--breaks beta=1 --fix alpha=0.5 --json").json["windows"]
    for piece in (0, 1):
        r0 = window["r0"][f"R0[{piece}]"]
        assert r0["mle"] == pytest.approx(2 * window["mle"]["beta"][piece])
        assert r0["stderr"] == pytest.approx(2 * window["stderr"]["beta"][piece])
        assert r0["interval"] == pytest.approx(2 * np.array(window["intervals"][f"beta[{piece}]"]))
    Path("si.csv").write_text("t,S,I\n0,27,3\n1,25,5\n2,22,8\n")
    outcome = cli(words, "--json")
    assert outcome.json["windows"][0]["r0"]["R0"]["mle"] is None
    assert "\nWarning: alpha is not identified" in outcome.err
    assert "not identified" in cli(words).out


def test_overdispersion_is_reported_in_words(cli):
    Path("x.csv").write_text("t,X\n0,0\n1,0\n2,30\n")
    outcome = cli(FIT, "--draws 0 --quiet")
    assert outcome.status == 0
    assert outcome.err.startswith("Warning: The data are far more scattered")


def test_a_table_of_mutations(cli):
    rows = ["0,0"] * 4 + ["1,0"] * 3 + ["0,1"] * 2 + ["1,1"]
    Path("m.csv").write_text("id,TP53,$x$\n" + "".join(f"s{i},{r}\n" for i, r in enumerate(rows)))
    words = "fit m.csv --model mutual-hazard --l1 50 --out run"
    theta = np.array(cli(words, "--json").json["windows"][0]["mle"]["theta"])
    assert theta[0, 1] == theta[1, 0] == 0
    assert theta[0, 0] > theta[1, 1]
    assert "TP53" in cli(words).out
    assert Path("run/matrix.png").is_file()


def inputs(*words):
    return read_inputs(build_parser().parse_args(["fit", *map(str, words)]))


def test_the_boarding_school_brings_its_observation_model():
    model, _, options, _ = inputs("boarding-school", "--model", "seir")
    assert model == tj.models.seir(763)
    assert options["observe"] == {"in_bed": tj.observe.Poisson("I")}
    assert (options["start"], options["start_time"]) == ({"S": 762, "E": 0, "I": 1}, 0)


def test_a_slow_job_is_announced(cli, monkeypatch):
    monkeypatch.setattr("tensir_jax.cli.fit_job._SLOW", 0)
    assert "--from and --to choose fewer rows" in cli("fit x.csv --model model.toml --draws 0").err


def test_the_agency_file_needs_only_its_region(cli, shared):
    path = shared / "data" / "ages-timeline.csv"
    cli("fit", path).refused("Österreich")
    model, (data,), _, _ = inputs(path, "--region", "Österreich")
    assert (model.population, data.names) == (8_932_664, ("S", "I"))


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("fit eyem", "built-in data sets are eyam"),
        ("fit eyam --by month", "dates"),
        ("fit eyam --from 4", "one row"),
        ("fit eyam --from 9", "No row"),
        ("fit eyam --region x", "--region does not apply"),
        ("fit eyam --population 100", "above its limit"),
        ("fit eyam --model sri", "neither a file nor"),
        ("fit eyam --model predator-prey", "predator-prey(x_max, y_max)"),
        ("fit eyam --prior gamma=Uniform(0,1)", "alpha, beta"),
        ("fit eyam --prior alpha=LogUniform(1)", "LogUniform(low, high)"),
        ("fit eyam --prior alpha=LogUniform(2,1)", "low must be below high"),
        ("fit eyam --prior alpha=print(1)", "Unknown prior"),
        ("fit eyam --prior alpha=Uniform(0,1+1)", "not a finite number"),
        ("fit eyam --fix alpha=1 --fix alpha=2", "twice"),
        ("fit eyam --fix alpha=1,beta=2", "No parameter is free"),
        ("fit eyam --breaks 0.7", "lies between"),
        ("fit eyam --draws 1e12", "--max-memory"),
        ("fit eyam --target-accept 2", "between 0 and 1"),
        ("fit eyam --l1 1", "mutual-hazard"),
        ("fit eyam --devices 999", "finds only"),
        ("fit eyam --out x.csv", "Cannot write to the folder"),
        ("fit eyam --observe I=Poisson(I)", "Give --start"),
        ("fit eyam --max-steps 2", "raise --max-steps."),
        ("fit eyam --observe I=Poisson(I) --method lattice", "leave out --method."),
        (f"{FIT} --by month --max-steps 1", "2020-05-01: "),
        ("fit x.csv", "--population"),
        (f"{FIT} --population 5", "no population"),
        (f"{FIT} --columns X=y", "no column 'y'"),
    ],
)
def test_bad_input_is_refused_before_any_work(cli, words, cause):
    cli(words).refused(cause)


def test_a_fault_in_the_last_month_is_found_first(cli):
    Path("x.csv").write_text(Path("x.csv").read_text() + "2020-05-04,2\n")
    cli(FIT, "--by month --out run").refused("2020-05-04")
    assert not Path("run").exists()


@pytest.mark.slow
def test_reported_cases_with_a_start_and_a_forecast(cli):
    Path("c.csv").write_text("date,new cases\n2020-05-01,3\n2020-05-02,6\n2020-05-03,3\n")
    words = "fit c.csv --model model.toml --observe cases=Binomial(arrival,rho) --fix rho=0.5"
    words += " --start X=0 --start-time 2020-04-30 --draws 0 --forecast 1 --out run --json"
    (window,) = cli(words).json["windows"]
    assert (window["mle"]["rate"], window["routes"]) == (pytest.approx(8), {"filter": 3})
    assert window["forecast"]["dates"] == ["2020-05-04"]
    assert window["forecast"]["columns"]["cases"]["median"] == [stats.poisson(4).median()]

"""`fit` on a column of cases."""

import argparse
import re
from pathlib import Path

import numpy as np
import pytest

import tensir_jax as tj
from tensir_jax.cli import argument_types
from tensir_jax.cli.inputs import read_inputs
from tensir_jax.cli.parser import build_parser
from tensir_jax.cli.reported import assumptions

AUTUMN = "--population 8932664 --columns cases --from 2020-10-01 --to 2020-11-10 --fix alpha=0.1"


def inputs(words):
    return read_inputs(build_parser().parse_args(["fit", *words.split(), "--quiet"]))


@pytest.fixture
def cases(cli):
    days = np.datetime64("2021-01-01") + np.arange(45)
    rows = [f"{day},{100 + 9 * n},{0.5 + n / 100}\n" for n, day in enumerate(days)]
    Path("c.csv").write_text("date,new_cases,mobility\n" + "".join(rows))
    return "c.csv --population 1000000"


def test_a_start_may_have_numbers_laws_and_expressions():
    found = argument_types.start_entries("S=N - max(I, 1),I=NegativeBinomial(i0,2),E=1e3")
    assert found == [
        ("S", "N - max(I, 1)"),
        ("I", argument_types.Call("NegativeBinomial", ("i0", "2"), {})),
        ("E", 1000.0),
    ]
    for bad in ("I=Poisson(i0", "I=nan", "I=", "I=1.2.3"):
        with pytest.raises(argparse.ArgumentTypeError):
            argument_types.start_entries(bad)


def test_cases_alone_get_the_usual_model_and_options_override_it(cases):
    options = inputs(cases).options
    assert options["observe"] == {"cases": tj.observe.NegativeBinomial("rho * infection", "k")}
    assert options["start"] == {"S": "N-I", "I": tj.observe.Poisson("i0")}
    assert options["start_time"] == -1
    own = inputs(cases + " --observe cases=Poisson(infection) --start I=500")
    assert own.options["start"] == {"S": "N-I", "I": 500}
    assert not own.assumed.shares


def test_each_month_counts_its_own_cases_only(cases):
    months = inputs(cases + " --by month").periods
    assert sum(np.nansum(month["cases"]) for month in months) == sum(range(109, 500, 9))


def test_weekly_breaks_are_for_beta_and_leave_no_stub(cases):
    assert inputs(cases + " --breaks weekly").options["breaks"] == {"beta": [6, 13, 20, 27, 34]}
    assert list(inputs(cases + " --breaks rho=weekly").options["breaks"]) == ["rho"]


def test_covariates_may_be_fractions(cases):
    found = inputs(cases + " --observe cases=Poisson(mobility*infection) --covariates mobility")
    assert found.options["covariates"] == ["mobility"]
    assert found.periods[0]["mobility"] == pytest.approx(0.5 + np.arange(45) / 100)


def test_new_cases_come_from_the_falls_in_s(cli):
    Path("s.csv").write_text("time,S,I\n0,90,5\n1,86,7\n2,79,9\n")
    found = inputs("s.csv --population 100 --columns cases").periods[0]["cases"]
    np.testing.assert_array_equal(found, [np.nan, 4, 7])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "--fix alpha="),
        ("--breaks weekly", "--prior 'alpha="),
        ("--prior alpha=Gamma(9,90) --model seir", "the rate of onset sigma"),
        ("--fix alpha=0.1 --breaks weekly --to 2021-01-08", "needs 11 days"),
        ("--fix alpha=0.1 --covariates rain", "no column 'rain'"),
        ("--fix alpha=0.1 --start I=Normal(3,1)", "must be Poisson"),
        ("--fix alpha=0.1,rho=2", "between 0 and 1"),
    ],
)
def test_refusals(cli, cases, words, message):
    cli("fit --quiet", cases, words).refused(message)


@pytest.mark.parametrize(
    ("rows", "words", "remedy"),
    [
        (30, "--breaks weekly --draws 0", "--breaks beta="),
        (30, "--breaks weekly", "--breaks beta="),
        (40, "--breaks beta=weekly --breaks rho=weekly", "--breaks beta="),
        (8, "--breaks weekly", "Leave out --breaks"),
        (2, "--draws 0", "at least 2 of them"),
    ],
)
def test_too_many_free_numbers_are_refused_with_a_remedy(cli, monkeypatch, rows, words, remedy):
    def accepted(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr("tensir_jax.cli.fit_job.FitJob.results", accepted)
    lines = [
        f"{np.datetime64('2023-10-07') + np.timedelta64(n, 'W')},{1000 + 90 * n}\n"
        for n in range(rows)
    ]
    Path("w.csv").write_text("date,new_cases\n" + "".join(lines))
    fit = "fit w.csv --population 333000000 --fix alpha=0.25 --quiet"
    (outcome := cli(fit, words)).refused(remedy)
    assert re.search(rf"cannot determine .*beta.*rho.* only {rows} observed", outcome.err)
    followed = re.findall(r"--breaks \w+=[\d,-]+", outcome.err)
    followed += ["--fix k=10,rho=0.5"] * (rows == 2)
    assert cli(fit, "--draws 0", *followed).status == 130


def test_a_file_named_consett_keeps_its_meaning(cli):
    assert inputs("consett").assumed.fixed == {"alpha": 2, "k": 10}
    Path("consett").write_text("time,S,I\n0,90,5\n1,86,7\n")
    assert inputs("consett --population 100").periods[0].names == ("S", "I")


def test_the_usual_value_is_the_median():
    assert assumptions.usual_value(tj.priors.Exponential(2)) == pytest.approx(np.log(2) / 2, 1e-3)


@pytest.mark.lengthy
def test_austria_in_autumn(cli, shared):
    file = shared / "data" / "austria-covid19.csv"
    (window,) = cli("fit", file, AUTUMN, "--forecast 3 --out out --json").json["windows"]
    assert window["converged"] and not window["certified"] and window["atol"] == 0.05
    assert not window["warnings"] and "negative-binomial" in window["assumptions"][0]
    # The cases grow by about 6% a day.
    cases = tj.read_series(file, columns=["cases"], first="2020-10-01", last="2020-11-10")["cases"]
    growth = np.polyfit(np.arange(41), np.log(cases), 1)[0]
    assert window["posterior"]["beta"]["mean"] - 0.1 == pytest.approx(growth, abs=0.007)
    assert not hasattr(tj.load_draws("out/draws.nc"), "log_likelihood")

    (window,) = cli("fit", file, AUTUMN, "--breaks weekly --draws 0 --out weeks --json").json[
        "windows"
    ]
    assert [each["times"][0] for each in window["r0"].values()] == [-1, 6, 13, 20, 27, 34]
    assert Path("weeks/reproduction.png").is_file()

    poisson = "--observe cases=Poisson(rho*infection) --fix rho=0.5 --draws 0 --json"
    (window,) = cli("fit", file, AUTUMN, poisson).json["windows"]
    assert any("more scattered" in note for note in window["warnings"])


@pytest.mark.lengthy
def test_consett(cli):
    (window,) = cli("fit consett --draws 0 --json").json["windows"]
    assert window["converged"] and window["fixed"] == ["alpha", "k"]
    # The reference value at beta = 3.9, rho = 0.058 and S = 22,361 is no maximum.
    assert window["loglik"] > -112.48

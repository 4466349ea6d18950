"""From cases, deaths and recoveries to S and I."""

import csv

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import tensir_jax as tj
from tensir_jax.series.series import row_stamp

CASES, DEATHS, RECOVERIES = [5, 9, 11, 20, 22, 30], [0, 0, 1, 1, 2, 2], [0, 2, 3, 7, 9, 14]
S, I = [95, 91, 89, 80, 78, 70], [5, 7, 7, 12, 11, 14]
NAN = np.nan


def read(table, **options):
    frame = pd.DataFrame(table)
    frame.insert(0, "date", pd.date_range("2020-05-01", periods=len(frame)))
    return tj.read_series(frame, **{"population": 100} | options)


def new(totals):
    return np.diff(totals, prepend=0)


def totals(**changes):
    return {"cases": CASES, "deaths": DEATHS, "recovered": RECOVERIES} | changes


@pytest.mark.parametrize(
    ("names", "daily", "options"),
    [
        ("cases,deaths,recoveries", False, {}),
        ("Confirmed,Deaths,Recovered", False, {"columns": ["S", "I"]}),
        ("total_cases,total_deaths,Recovered cases (cumulative)", False, {}),
        ("AnzahlFaelleSum,AnzahlTotSum,AnzahlGeheiltSum", False, {}),
        ("new_cases,new_deaths,new_recoveries", True, {}),
        ("AnzahlFaelle,AnzahlTotTaeglich,AnzahlGeheiltTaeglich", True, {"counts": "daily"}),
        ("Fälle,Todesfälle,Genesene", True, {"counts": "daily"}),
        ("a,b,c", False, {"columns": {"cases": "a", "deaths": "b", "recoveries": "c"}}),
    ],
)
def test_reports_become_s_and_i(names, daily, options):
    columns = [new(c) if daily else c for c in (CASES, DEATHS, RECOVERIES)]
    table = dict(zip(names.split(","), columns, strict=True))
    whole, late = read(table, **options), read(table, first="2020-05-03", **options)
    assert (whole.names, whole.population) == (("S", "I"), 100)
    assert_array_equal([whole["S"], whole["I"]], [S, I])
    assert_array_equal([late.times, late["S"], late["I"]], [range(4), S[2:], I[2:]])


def test_active_cases_are_i():
    assert_array_equal(read({"total cases": CASES, "active cases": I})["I"], I)


def test_the_course_tells_daily_counts_or_the_reader_asks():
    noisy = [5, 2, 6, 3, 7, 1]
    assert_array_equal(
        read({"cases": noisy, "recovered": [0, 1, 0, 2, 1, 0]})["I"], [5, 6, 12, 13, 19, 20]
    )
    with pytest.raises(tj.DataError, match=r"cumulative or daily.*2020-05-05"):
        read(totals(cases=[1, 3, 6, 9, 4, 2]))
    with pytest.warns(tj.TensirWarning, match="few rows"):
        read({"cases": [1, 3], "recovered": [0, 1]})


def test_cases_alone_become_new_cases():
    assert_array_equal(read({"Cases": new(CASES)})["cases"], new(CASES))
    assert_array_equal(read({"total_cases": CASES})["cases"], [NAN, 4, 2, 9, 2, 8])
    both = read({"total_cases": CASES, "new_cases": new(CASES), "smoothed": [1.5] * 6})
    assert_array_equal([both["cases"], both["smoothed"]], [new(CASES), [1.5] * 6])
    late = read({"ill": CASES}, counts="cumulative", first="2020-05-04")
    assert_array_equal(late["ill"], [9, 2, 8])
    assert_array_equal(
        read(totals(), columns=["cases"], counts="cumulative")["cases"][1:], [4, 2, 9, 2, 8]
    )
    with pytest.warns(tj.TensirWarning, match="--counts cumulative"):
        read({"cases": CASES})
    with pytest.raises(tj.DataError, match="no recoveries"):
        read({"cases": CASES}, columns=["S", "I"])


@pytest.mark.parametrize(("repair", "mended"), [("hold", [11, 11]), ("lower", [10, 10])])
@pytest.mark.parametrize("counts", ["cumulative", "daily"])
def test_a_fall_is_named_and_repaired_only_on_request(counts, repair, mended):
    table = totals(cases=[5, 9, 11, 10, 22, 30])
    table = {name: new(c) if counts == "daily" else c for name, c in table.items()}
    with pytest.raises(
        tj.DataError, match=rf"from 11 to 10 in row 4 \(2020-05-04\).*--repair {repair}"
    ):
        read(table, counts=counts)
    assert_array_equal(read(table, counts=counts, first="2020-05-05")["I"], I[4:])
    with pytest.warns(tj.TensirWarning, match="2020-05-04.*1 of its totals changed, by at most 1"):
        assert_array_equal(
            100 - read(table, counts=counts, repair=repair)["S"], [5, 9, *mended, 22, 30]
        )
    with pytest.warns(tj.TensirWarning):
        cases = read(table, counts=counts, repair=repair, columns=["cases"])["cases"]
    assert_array_equal(cases[1:], np.diff([5, 9, *mended, 22, 30]))


@pytest.mark.parametrize(("rest", "what"), [(0, "drops to zero"), (NAN, "stops")])
def test_recoveries_that_are_given_up(rest, what):
    table = totals(recovered=[0, 2, 3, 7, rest, rest])
    for first in (None, "2020-05-06"):
        with pytest.raises(
            tj.DataError, match=rf"{what} in row 5 \(2020-05-05\).*--to 2020-05-04.*blank"
        ):
            read(table, first=first)
    assert_array_equal(read(table, last="2020-05-04")["I"], I[:4])
    with pytest.warns(tj.TensirWarning, match="unobserved in 2 rows"):
        series = read(table, repair="blank")
    assert_array_equal([series["S"], series["I"]], [S, [*I[:4], NAN, NAN]])


def test_recoveries_that_freeze_while_cases_go_on():
    days = np.arange(1, 21)
    with pytest.raises(tj.DataError, match=r"stops rising.*2020-05-11"):
        read({"cases": 9 * days, "recovered": 5 * np.minimum(days, 10)}, population=500)
    over = {"cases": 9 * np.minimum(days, 10), "recovered": 9 * np.minimum(days, 10)}
    assert read(over)["I"][-1] == 0


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (totals(), {"population": None}, "--population"),
        (totals(), {"population": 21}, r"row 5 \(2020-05-05\).*population of 21"),
        (totals(recovered=[0, 2, 11, 11, 11, 14]), {}, r"row 3 .*-1 of them infected"),
        (
            totals(cases=[5, NAN, 2, 9, 2, 8]),
            {"counts": "daily", "first": "2020-05-04"},
            "row 2.*summed",
        ),
        ({"cases": CASES, "recovered": RECOVERIES, "deaths_28d": DEATHS}, {}, "deaths=deaths_28d"),
    ],
)
def test_refusals(table, options, message):
    with pytest.raises(tj.DataError, match=message):
        read(table, **options)


def test_the_agency_file_as_published(shared):
    path = shared / "data" / "ages-timeline.csv"
    with pytest.raises(tj.DataError, match=r"'Burgenland', 'Kärnten'.*'Wien', 'Österreich'"):
        tj.read_series(path)
    with path.open(encoding="utf-8-sig") as file:
        rows = [row for row in csv.reader(file, delimiter=";") if row[1] == "Österreich"]
    cases, deaths, recoveries = (np.array([int(row[at]) for row in rows]) for at in (5, 9, 11))
    for options in ({}, {"counts": "daily"}):
        series = tj.read_series(path, region="Österreich", **options)
        assert (series.population, row_stamp(series, 0)) == (8932664, "2020-02-26")
        assert_array_equal(series.times, range(len(rows)))
        assert_array_equal(
            [series["S"], series["I"]], [8932664 - cases, cases - deaths - recoveries]
        )

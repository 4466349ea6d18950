"""What time a row covers, from the file to the likelihood."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import tensir_jax as tj
from tensir_jax.likelihoods.intervals import rows_of
from tensir_jax.likelihoods.piecewise import plan_pieces

FOLDER = Path(__file__).parent / "agencies"
NAN = np.nan


def table(header, times):
    return f"{header},cases\n" + "".join(
        f"{t},{n}\n" for t, n in zip(times.split(), "4253", strict=True)
    )


def planned(series, breaks=None, start=0.0):
    rows = rows_of([series], [np.arange(len(series))], [start])
    return rows.duration, plan_pieces({"b": "positive"}, breaks, [series], rows).piece.get("b")


@pytest.mark.parametrize(
    ("header", "times", "first_day", "days"),
    [
        ("year,week", "2019,50 2019,51 2019,52 2020,1", "2019-12-23", [7] * 4),
        ("epiweek", "201950 201951 201952 202001", "2019-12-22", [7] * 4),
        ("Week commencing", "2019-12-09 2019-12-16 2019-12-23 2019-12-30", "2019-12-23", [7] * 4),
        ("fecha_inicio", "2019-12-09 2019-12-16 2019-12-23 2019-12-30", "2019-12-23", [7] * 4),
        ("month", "2019-01 2019-02 2019-03 2019-04", "2019-03-01", [31, 28, 31, 30]),
        ("date", "2019-12-01 2020-01-01 2020-02-01 2020-03-01", "2020-02-01", [31, 31, 29, 31]),
    ],
)
def test_a_break_on_a_periods_first_day_holds_in_it(read, tmp_path, header, times, first_day, days):
    series = read(table(header, times))
    series.to_csv(tmp_path / "saved.csv")
    for each in (series, series.between(0), tj.read_series(tmp_path / "saved.csv")):
        for point in (first_day, float(series.times[1])):
            assert_array_equal(planned(each, [point]), [days, [0, 0, 1, 1]])


def test_a_plain_date_ends_its_row(read):
    series = read(table("week_ending", "2019-12-15 2019-12-22 2019-12-29 2020-01-05"))
    assert "ends on its date" in series.reading
    assert_array_equal(planned(series, ["2019-12-22"], -7.0), [[7] * 4, [0, 0, 1, 1]])


def test_a_start_that_stretches_the_first_week_warns(read):
    with pytest.warns(tj.TensirWarning, match="week from 2019-12-09.*count 21 days"):
        planned(read(table("week", "2019-W50 2019-W51 2019-W52 2020-W01")), start=-21.0)


@pytest.mark.slow
@pytest.mark.parametrize("start_time", [None, "2019-12-09", "2019-12-02"])
def test_weekly_deaths_against_their_binomial_law(read, start_time):
    from scipy.stats import binom

    data = read(table("year,week", "2019,50 2019,51 2019,52 2020,1"))
    model = tj.Network({"X": 20}, [tj.Reaction({"X": -1}, "b * X", name="death")])
    options = {"start": {"X": 20}, "start_time": start_time, "breaks": {"b": ["2019-12-23"]}}
    loglik = tj.likelihood(model, data, observe={"cases": tj.observe.Exact("death")}, **options)
    chances = -np.expm1(-7 * np.array([0.02, 0.02, 0.1, 0.1]))
    expected = binom.logpmf([4, 2, 5, 3], [20, 16, 14, 9], chances)
    assert_allclose(loglik.pointwise({"b": np.array([0.02, 0.1])}), expected, rtol=1e-8)


def test_absent_weeks():
    with pytest.warns(tj.TensirWarning, match="lacks 24 weeks"):
        series = tj.read_series(FOLDER / "absent-weeks.csv")
    assert_array_equal(series.times, range(14, 45))
    assert_array_equal(series["cases"], [61, 40, 22, 15, *[NAN] * 24, 12, 19, 33])


@pytest.mark.filterwarnings("ignore:The table lacks")
@settings(max_examples=30)
@given(
    st.lists(st.booleans(), max_size=4),
    st.sampled_from([("W-MON", "%G-W%V"), ("W-SAT", "%Y-%m-%d"), ("MS", "%Y-%m"), ("MS", "%b %Y")]),
)
def test_no_row_of_new_cases_covers_an_absent_period(flags, spelling):
    present = np.array([True] * 4 + flags + [True])
    dates = pd.date_range("2019-11-20", periods=len(present), freq=spelling[0])
    frame = pd.DataFrame({"when": dates.strftime(spelling[1]), "new_cases": 3})[present]
    series = tj.read_series(frame, weeks="iso" if "W%V" in spelling[1] else None)
    assert_array_equal(series.dates, dates)
    assert_array_equal(series["cases"], np.where(present, 3, NAN))
    # The rise of a total does cover them.
    totals = tj.read_series(
        frame.assign(new_cases=3 * np.flatnonzero(present)),
        counts="cumulative",
        weeks="iso" if "W%V" in spelling[1] else None,
    )
    assert_array_equal(totals["cases"][1:], 3 * np.diff(np.flatnonzero(present)))


def test_weekly_reports_that_are_added_up_keep_their_gaps(read):
    content = table("week", "2020-W01 2020-W02 2020-W03 2020-W05")
    with pytest.warns(tj.TensirWarning, match="lacks 1 week"):
        assert_array_equal(
            read(content, count_by="week", columns="cases")["cases"], [4, 2, 5, NAN, 3]
        )


def test_rows_with_a_first_and_a_last_day(read):
    content = (FOLDER / "period-start-mixed.csv").read_text()
    series = read(content)
    assert_array_equal(
        [np.diff(series.times), series["cases"][1:]], [[31, 366, 31, 28], [95, 2400, 110, 70]]
    )
    with pytest.raises(tj.DataError, match=r"include some of row 7"):
        read(content + "2016-06-01,2016-06-30,200\n")
    # The year comes first, and January is absent.
    lines = content.splitlines()
    with pytest.warns(tj.TensirWarning, match="lacks 2 periods"):
        series = read("\n".join([lines[0], lines[3], lines[5], "2017-03-01,2017-03-31,9"]))
    assert_array_equal(
        [series.times, series["cases"]], [[0, 366, 397, 425, 456], [NAN, 2400, NAN, 70, 9]]
    )

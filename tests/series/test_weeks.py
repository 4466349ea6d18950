"""Time that is split over columns, packed into one, or starts again."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import tensir_jax as tj

MONDAYS = [datetime.date(2020, 12, 14) + datetime.timedelta(weeks=n) for n in range(6)]
COUNTS = [4, 9, 16, 23, 11, 5]
SPELLINGS = {
    "year,week": "%G,%V",
    "Meldejahr,Meldewoche": "%G,%V",
    "Jahr,KW": "%G,KW %V",
    "Année,Semaine": "%G,S%V",
    "año,semana": "%G,%V",
    "anno,settimana": "%g,%V",
    "年,週": "%G年,第%V週",
    "season,week": "2020/21,%V",
    "updated,year,week": "2021-06-01,%G,%V",
    "year,month,week": "%G,%m,%V",
    "week": "%G%V",
    "period": "%G%V",
    "year_week": "%G-%V",
    "yearweek": "%G.%V",
    "Meldewoche": "%G-W%V",
    "Kalenderwoche": "KW %V/%G",
    "semaine": "%G-S%V",
    "when": "Week %V %G",
    "診断週": "%G年第%V週",
    "year_week,week_start": "%G-%V,%Y-%m-%d",
    "year,month,date": "%Y,%m,%d",
    "Jahr,Monat,Tag": "%Y,%b,%d",
    "anno,mese,giorno": "%Y,%m,%d",
    "年,月,日": "%Y,%m,%d",
    "year,day": "%Y,%j",
    "year,date": "%Y,%d %b",
    "Jahr,Datum": "%Y,%d.%m.",
    "date": "%d-%b-%y",
}


def table(header, times, counts=COUNTS):
    return f"{header},cases\n" + "".join(f"{t},{n}\n" for t, n in zip(times, counts, strict=False))


@pytest.mark.parametrize("header", SPELLINGS)
def test_a_weekly_table_in_any_spelling_and_order(read, header):
    text = table(header, [day.strftime(SPELLINGS[header]) for day in MONDAYS])
    head, *rows = [line.split(",") for line in text.splitlines()]
    turned = "\n".join(";".join(row[::-1]) for row in [head, *rows[::-1]])
    for content in (
        text,
        turned.encode("utf-16"),
        text.encode("cp1252" if header < "一" else "cp932"),
    ):
        series = read(content)
        assert series.dates.tolist() == MONDAYS
        assert_array_equal([series.times, series["cases"]], [np.arange(6) * 7, COUNTS])


def mmwr(day):
    """By the CDC's rule: a week from Sunday belongs to the year that has four of its days."""
    wednesday = day + datetime.timedelta(3)
    return wednesday.year, (wednesday.timetuple().tm_yday + 6) // 7


@settings(max_examples=40)
@given(year=st.integers(1950, 2040), length=st.integers(5, 120), iso=st.booleans())
def test_consecutive_weeks_are_seven_days_apart_in_either_calendar(year, length, iso):
    start = datetime.date.fromisocalendar(year, 50, 1 if iso else 7)
    days = [start + datetime.timedelta(weeks=n) for n in range(length)]
    frame = pd.DataFrame([day.isocalendar()[:2] if iso else mmwr(day) for day in days])
    frame = frame.set_axis(["YEAR", "WEEK"], axis=1).assign(X=1)
    assert_array_equal(tj.read_series(frame).times, 7 * np.arange(length))
    assert tj.read_series(frame, weeks="iso" if iso else "mmwr").dates.tolist() == days


def test_the_calendar(read):
    weeks = ["2014,52", "2014,53", "2015,1"]
    assert str(read(table("year,week", weeks)).dates[1]) == "2014-12-28"
    with pytest.raises(tj.DataError, match=r"row 3 has '2014 53'.*ISO.*MMWR"):
        read(table("year,week", weeks), weeks="iso")
    with pytest.raises(tj.DataError, match=r"row 3 has '2018 53'"):
        read(table("year,week", ["2018,52", "2018,53", "2019,1"]))
    assert str(read(table("epiweek", [201901, 201902])).dates[0]) == "2018-12-30"
    with pytest.warns(tj.TensirWarning, match="--weeks mmwr"):
        assert_array_equal(read(table("week", ["2015-W52", "2016-W01"])).times, [0, 14])
    for bound in ("2014-W53", 201453, "2014-12-28"):
        assert_array_equal(read(table("year,week", weeks), first=bound)["cases"], [9, 16])


def test_cdc_fluview(read):
    content = """PERCENTAGE OF VISITS FOR INFLUENZA-LIKE-ILLNESS REPORTED BY SENTINEL PROVIDERS
REGION TYPE,REGION,YEAR,WEEK,% WEIGHTED ILI,%UNWEIGHTED ILI,AGE 0-4,ILITOTAL,TOTAL PATIENTS
States,Ohio,2015,52,X,2.13477,X,249,11664
States,Utah,2015,52,X,1.1,X,11,1000
States,Ohio,2016,1,X,X,X,X,X
States,Ohio,2016,2,X,0.5748,X,38,6611
"""
    series = read(content, region="Ohio")
    assert (series.names, str(series.dates[0])) == (("ILITOTAL", "TOTAL PATIENTS"), "2015-12-27")
    assert_array_equal([series.times, series["ILITOTAL"]], [[0, 7, 14], [249, np.nan, 38]])


@pytest.mark.parametrize(
    ("header", "cells", "options", "times"),
    [
        ("year,week", "2019,5 2019,6 2019,8", {}, [5, 6, 8]),
        ("year,week", "2019,5 2019,6 2019,8", {"weeks": "iso"}, [0, 7, 21]),
        ("year,week", "2018,1 2018,2 2019,3", {}, [1, 2, 3]),
        ("year,week", "2018,10 2018,11 2019,20", {}, [0, 7, 434]),
        ("year,week", "2018,51 ,52 2019,1", {}, [0, 7, 14]),
        ("year,week", "2018,51 2018,52 2019,1", {"time": "week"}, [0, 7, 14]),
        ("rok,tydzien", "2018,51 2018,52 2019,1", {"time": ["rok", "tydzien"]}, [0, 7, 14]),
        ("year,month", "2019,12 2020,1 2020,2", {}, [0, 31, 62]),
        ("year,month", "2020,janv. 2020,févr. 2020,mars", {}, [0, 31, 60]),
        ("month", "201912 202001 202002", {}, [0, 31, 62]),
        ("date", "201912 202001 202002", {}, [0, 31, 62]),
        ("date", "2020-01 2020-02 2020-03", {}, [0, 31, 60]),
        ("week", "2020.09 2020.1 2020.11", {}, [0, 7, 14]),
        ("week", "W01 W02 W04", {}, [1, 2, 4]),
        ("month,day", "4,29 4,30 5,1", {}, [0, 1, 2]),
        ("date", "29.04 30.04 01.05", {}, [0, 1, 2]),
        ("date", "29-Apr 30-Apr 1-May", {}, [0, 1, 2]),
        ("date", "30.12.49 31.12.49 01.01.50", {}, [0, 1, 2]),
        ("date", "681231 690101 690102", {"date_format": "%y%m%d"}, [0, 1, 2]),
        ("date,hour", "2020-05-01,0 2020-05-01,12 2020-05-02,6", {}, [0, 0.5, 1.25]),
        ("time", "200010 200110 200210", {}, [200010, 200110, 200210]),
        ("time,data", "0,7 1,3 2,5", {}, [0, 1, 2]),
        ("dpi,T", "0,7 1,30 3,50", {}, [0, 1, 3]),
        ("week_start", "44179 44186 44193", {}, [0, 7, 14]),
        ("year,week", "2.018E+03,5.2E+01 2.019E+03,1E+00", {}, [0, 7]),
        ("region,year,week", "a,2018,52 a,2019,1 Total,,", {}, [0, 7]),
        ("week", "1751 1752 1801", {}, [0, 7, 14]),
        ("week", "18-W52 19-W01", {}, [0, 7]),
        ("week", "1001 1002 1003", {}, [1001, 1002, 1003]),
        ("Meldejahr,MW", "2020,52 2020,53 2021,1", {}, [0, 7, 14]),
        ("SE", "201952 202001", {}, [0, 7]),
        ("month", "Nov-20 Dec-20 Jan-21", {}, [0, 30, 61]),
        ("day,hour", "0,0 0,12 1,6", {}, [0, 0.5, 1.25]),
        ("year,month,day,hour", "2020,4,30,12 2020,5,1,0", {}, [0, 0.5]),
        ("day,t", "0,37 1,39 2,38", {}, [0, 1, 2]),
        ("week_end,week_start", "2019-01-13,2019-01-07 2019-01-20,2019-01-14", {}, [0, 7]),
        ("season,week", "2019,26 2019,27 2019,28", {}, [26, 27, 28]),
        ("season,week", "2018,26 2018,27 2019,26", {}, [0, 7, 364]),
        ("season,week", "2018,51 2018,52 2018,1", {}, [0, 7, 14]),
        ("T,year,data", "0,2020,3 1,2020,4 5,2020,9", {}, [0, 1, 5]),
        ("T", "0 1 5", {}, [0, 1, 5]),
    ],
)
def test_times(read, header, cells, options, times):
    assert_array_equal(read(table(header, cells.split()), **options).times, times)


@pytest.mark.parametrize(
    ("header", "cells", "message"),
    [
        ("week", "52 1 2", "starts again in row 3"),
        ("week", "2 1 52 51", "starts again in row 4"),
        ("year,week", "2018,51 2018,52 2018,1", "starts again in row 4"),
        ("day", "17 24 31 7 14", "starts again in row 5"),
        ("month", "10 11 12 1", "starts again in row 5"),
        ("hour", "22 23 0 1", "starts again in row 4"),
        ("week", "2018-W51 2018-W52 2018-W01 2019-W02", "starts again in row 4.*correct the year"),
        ("date", "2021-12-30 2021-12-31 2021-01-01", "starts again in row 4"),
        ("month,day", "2,28 3,1", "no year"),
        ("date", "30.12. 31.12. 01.01.", "no year"),
        ("date", "201230 201231 210101", "short date"),
        ("date", "202001 202002", "year and a month"),
        ("week,day", "1,2 2,5 3,3", "follow 'week'.*starts again in row 4"),
        ("dose,SE", "1,2 2,5", "--time"),
        ("animal,T", "a,120 b,104 c,71", "--time"),
    ],
)
def test_a_time_that_is_not_whole_is_refused(read, header, cells, message):
    with pytest.raises(tj.DataError, match=message):
        read(table(header, cells.split()))


@pytest.mark.parametrize("times", [[3, 1, 4, 2, 6, 5], [1, 2, 4, 5, 3], [1, 10, 11, 12, 2, 3]])
def test_rows_that_are_only_out_of_order_are_sorted(read, times):
    series = read(table("week", times, times), counts="daily")
    assert_array_equal([series.times, series["cases"]], [sorted(times)] * 2)


def test_weeks_in_the_header(read):
    for weeks in ("2020-KW52,2020-KW53,2021-KW01", "2020-52,2020-53,2021-01"):
        series = read(f"region,{weeks}\nNord,4,9,2\n")
        assert_array_equal([series.times, series["cases"]], [[0, 7, 14], [4, 9, 2]])

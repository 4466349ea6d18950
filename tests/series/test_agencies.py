"""Made-up tables in the shape of agencies' own: their names, layouts and sums."""

import ast
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import tensir_jax as tj
from tensir_jax.series.reader import headers

FOLDER = Path(__file__).parent / "agencies"
NAN = np.nan


def daily(header, *columns):
    days = np.datetime64("2021-03-01") + np.arange(len(columns[0]))
    rows = (",".join(map(str, row)) for row in zip(days, *columns, strict=True))
    return "\n".join([f"date,{header}", *rows])


def grouped(header, groups):
    rows = (daily(header, [name] * len(x), x).partition("\n")[2] for name, x in groups.items())
    return "\n".join([f"date,{header}", *rows])


@pytest.mark.parametrize(
    ("file", "options", "step", "counts"),
    [
        ("count-by-adds-total-row.csv", {"count_by": "day", "columns": "cases"}, 1, [7, 11, 5]),
        ("count-by-ignores-counts.csv", {"count_by": "day"}, 1, [4, 2, 5]),
        ("line-list-near-midnight.csv", {"count_by": "day"}, 1, [2, 0, 1]),
        ("cases-picks-total.csv", {"columns": ["cases"]}, 1, [14, 21, 17, 30, 25]),
        (
            "picked-total-not-differenced.csv",
            {"columns": {"cases": "Total_reported"}},
            1,
            [NAN, *range(3, 24, 2)],
        ),
        ("cases-name-unknown.csv", {"columns": ["cases"]}, 1, [4, 9, 6]),
        ("negative-side-column.csv", {}, 1, [4, 9, 6]),
        ("wide-under-axis-titles.csv", {"region": "fever"}, 7, [3, 9, 14, 6]),
        ("calendar-year-iso-week.csv", {"first": "2017-W02", "last": "2017-W04"}, 7, [12, 10, 15]),
        ("dates-as-row-names.tsv", {"columns": ["ill"]}, 7, [4, 11, 26]),
    ],
)
def test_the_right_series(file, options, step, counts):
    series = tj.read_series(FOLDER / file, **options)
    assert_array_equal(series.times, step * np.arange(len(counts)))
    assert_array_equal(series[series.names[0]], counts)


@pytest.mark.parametrize(
    "name", ["newCasesBySpecimenDate", "inc_case", "inc case", "confirm", "NewConfCases"]
)
def test_names_of_new_cases(read, name):
    assert_array_equal(read(daily(name, [4, 9, 6]))["cases"], [4, 9, 6])


@pytest.mark.parametrize("name", ["cumCasesByPublishDate", "ncumul_conf", "Totaal gevallen"])
def test_names_of_totals(read, name):
    assert_array_equal(read(daily(name, [4, 13, 19]))["cases"], [NAN, 9, 6])


def test_a_total_of_something_unknown_must_be_seen_to_climb(read):
    columns = {"cases": "dengue_total"}
    assert_array_equal(read(daily("dengue_total", [4, 9, 6]), columns=columns)["cases"], [4, 9, 6])
    with pytest.warns(tj.TensirWarning, match="read as cumulative"):
        series = read(daily("dengue_total", [4, 9, 16, 18]), columns=columns)
    assert_array_equal(series["cases"], [NAN, 5, 7, 2])


@pytest.mark.parametrize(
    "content",
    [
        "Woche;Land\n;Nord;Süd\n2019-KW51;3;1\n2019-KW52;9;2\n",
        "Woche;Land;\n;Nord;Süd\n51;3;1\n52;9;2\n",
        "Sum of cases,Column Labels\nRow Labels,2019-W51,2019-W52,Grand Total\n"
        "Nord,3,9,12\nSüd,1,2,3\n",
        "Labels\tWeek\n\t51\t52\nNord\t3\t9\nSüd\t1\t2\n",
        "week Nord\n2019-12-16 51 3\n2019-12-23 52 9\n",
    ],
)
def test_titles_on_both_axes_and_dates_as_row_names(read, content):
    region = "Nord" if "Labels" in content else None
    assert_array_equal(read(content, columns=["Nord"], region=region)["Nord"], [3, 9])


def test_a_week_at_new_year_may_have_the_year_of_its_monday(read):
    rows = ["2019,51,1", "2019,52,2", "2019,1,3", "2020,2,4"]
    for way in (1, -1):
        series = read("\n".join(["year,week,X", *rows[::way]]))
        assert_array_equal([series.times, series["X"]], [[0, 7, 14, 21], [1, 2, 3, 4]])


def test_each_case_is_added_once(read):
    options = {"count_by": "day", "columns": {"cases": "value"}}
    states = {"01": [20, 90, 3], "02": [50, 10, 4], "04": [30, 20, 3]}
    assert_array_equal(read(grouped("location,value", states), **options)["cases"], [100, 120, 10])
    with pytest.warns(tj.TensirWarning, match="'US' under 'location' is the sum"):
        series = read(grouped("location,value", states | {"US": [101, 120, 10]}), **options)
    assert_array_equal(series["cases"], [101, 120, 10])
    crossed = {"m,young": [1], "m,old": [2], "m,Gesamt": [3], "f,young": [4], "f,Gesamt": [4]}
    crossed |= {"alle,young": [5], "alle,old": [2], "Alle,Gesamt": [7]}
    assert_array_equal(read(grouped("sex,age,value", crossed), **options)["cases"], [7])
    with pytest.warns(tj.TensirWarning, match="'ALL' under 'type' is added in"):
        assert read(grouped("type,value", {"ALL": [1], "AML": [5]}), **options)["cases"] == 6
    with pytest.warns(tj.TensirWarning, match="blank in row 3"):
        series = read(grouped("location,value", {"a": [1, ""], "b": [2, 3]}), **options)
    assert_array_equal(series["cases"], [3, NAN])


def complaint(reader, source, options):
    """The error or the first warning."""
    with warnings.catch_warnings(), pytest.raises((tj.DataError, tj.TensirWarning)) as caught:
        warnings.simplefilter("error")
        reader(source, **options)
    return str(caught.value)


def remedies(message):
    """The options that a message spells out, such as counts="daily"."""
    found = re.findall(r'(\w+)=("[^"]*"|\{.*?\}|True|False) \(--', message)
    return [{name: ast.literal_eval(value)} for name, value in found]


TOTALS = (FOLDER / "count-by-sums-totals.csv").read_text()
BY_WEEK = {"count_by": "week", "columns": {"cases": "total_cases"}}


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        (TOTALS, BY_WEEK, "'total_cases' seems cumulative"),
        (daily("x", [1, 3, 6, 9]), {"count_by": "day", "columns": "x"}, "as if it were cumulative"),
        (daily("Fallzahl", [1, 3, 2]), {"count_by": "day"}, "To add up"),
        (daily("n", [1, 3, 2]), {"count_by": "day"}, "To add up"),
        ("week,id\n2020-W01,a\n2020-W02,b", {"count_by": "day"}, "dated by week"),
        ("date\n2020-05-02\n2020-05-09\n2020-05-16\n2020-05-30", {"count_by": "day"}, "by week"),
        ((FOLDER / "period-start-mixed.csv").read_text(), {"time": "start_date"}, "366 days"),
        (
            "a,b,X\n2015-11-01,2015-11-30,8\n2015-12-01,2015-12-31,9\n2016-01-01,2016-12-31,2",
            {"time": "a"},
            "366 days",
        ),
        (
            "from,to,cases\n2020-05-01,2020-05-14,3\n2020-05-15,2020-05-28,1",
            {"time": "from"},
            "neither weeks",
        ),
        ("date,cases\n2020-05-01,3\n2020-05-02,1\n2020-05-03,4\n2020-05-09,1", {}, "all 6 days"),
        (daily("cases", [1, 3, 6, 9]), {}, "keeps rising"),
        (daily("cases,recovered", [1, 3], [0, 1]), {"population": 9}, "few rows"),
        (daily("total cases", [1, 5, 4, 9]), {}, "cannot fall"),
        (daily("new cases", [1, 5, -1, 9]), {}, "negative"),
        (daily("cases", [3.5, 7.1, 2.4]), {}, "smoothed"),
        (daily("X,change", [3, 7, 2], [0, 4, -5]), {}, "name those that are with columns="),
        (
            daily("newCasesByOnsetDate,newCasesByTestDate", [3, 1], [2, 2]),
            {"columns": "cases"},
            "Sev",
        ),
        (
            daily("cases,recovered", [1, 3, 5, 6, 9], [0, 1, 2, 2, 0]),
            {"population": 20},
            "is not known there",
        ),
        (
            daily("cum cases,cum recovered,deaths_28d", [3, 5], [0, 1], [0, 1]),
            {"population": 9},
            "may hold the deaths",
        ),
        (daily("North,South", [3, 1], [2, 2]), {"region": "North"}, "has its own"),
        ("run,t,X\n1,0,5\n1,1,6\n2,0,7\n2,1,8", {}, "several series"),
        ("state,city,t,X\nYork,York,0,5\nKent,York,1,6", {"region": "York"}, "several columns"),
        ("state,city,t,X\nA,A,0,5\nA,B,0,6\nB,B,0,1", {"where": {"state": "A"}}, "several regions"),
        ("date,X\n20/05/01,1\n20/05/02,2\n20/05/03,2", {}, "year first or last"),
        ("date,X\n01/05/2020,1\n02/05/2020,2", {}, "settles it"),
        ("year,week,X\n2014,52,1\n2014,53,1\n2015,1,1", {"weeks": "iso"}, "not a week"),
        ("week,X\n2015-W52,1\n2016-W01,1", {}, "week 53 in only one"),
        ("date,X\n2020-05-01 03:00,1\n2020-05-02 15:00,1\n2020-05-03 08:00,1", {}, "far apart"),
        ("t;X\n0;1.234\n1;2.345", {"measurements": True}, "thousands mark"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_each_remedy_ends_its_complaint(read, content, options, words):
    message = complaint(read, content, options)
    assert words in message and remedies(message)
    for remedy in remedies(message):
        rest = {name: x for name, x in options.items() if name != "region"}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            read(content, **rest | remedy)
        assert not [each for each in caught if words in str(each.message)]


@pytest.mark.parametrize(
    ("content", "chosen", "times"),
    [
        (daily("cum cases,cum deaths", [1, 2, 3, 4], [0, 1, "", 3]), [0, 1], [0, 1, 3]),
        ("onset,seen,X\n2020-05-01,2020-05-03,1\n2020-05-03,2020-05-04,2", [0], [0, 2]),
        ("onset,seen,X\n2020-05-01,2020-05-03,1\n2020-05-03,2020-05-04,2", [0, 1], [0, 1, 2]),
        ("date,X\n202001,1\n202002,2", [0], [0, 7]),
        ("date,X\n202001,1\n202002,2", [2], [0, 31]),
        ("date,X\n201230,1\n201231,2\n210101,2", [3], [0, 1, 2]),
    ],
)
def test_remedies_that_go_together_or_depend_on_the_meaning(read, content, chosen, times):
    named = remedies(complaint(read, content, {}))
    options = {name: x for at in chosen for name, x in named[at].items()}
    assert_array_equal(read(content, **options).times, times)


def test_running_totals_are_read_without_count_by(read):
    assert np.nansum(read(TOTALS, columns=BY_WEEK["columns"])["cases"][7:]) == 294


@pytest.mark.parametrize("name", ["probability", "Anteil"])
def test_a_histogram_of_shares(name):
    table = pd.read_csv(FOLDER / "histogram-as-cells.csv").set_axis(["mRNA", name], axis=1)
    for options in ({}, {"columns": {"M": "mRNA"}}):
        message = complaint(tj.read_snapshots, table, options)
        assert re.search("histogram.*Multiply the shares", message)
    table[name] = (200 * table[name]).round()
    cells = tj.read_snapshots(table, **remedies(message)[0]).cells
    assert_array_equal(cells, [80, 50, 30, 20, 12, 8])


def test_genes_in_rows():
    path, columns = FOLDER / "genes-in-rows.csv", {"M": "GnA1"}
    assert_array_equal(tj.read_snapshots(path, columns=columns)["M"], [0, 3, 12, 0, 1, 7])
    cells = tj.read_snapshots(pd.read_csv(path, index_col=0).T, columns=columns)
    assert_array_equal(cells["M"], [0, 3, 12, 0, 1, 7])


@pytest.mark.parametrize("reader", [tj.read_series, tj.read_snapshots])
def test_the_header_is_not_searched_for_each_column(reader, monkeypatch):
    searches, find = [], headers.find
    monkeypatch.setattr(headers, "find", lambda *given: searches.append(1) or find(*given))
    names = [f"x{n}" for n in range(50)]
    found = reader(pd.DataFrame({"time": [0, 1]} | dict.fromkeys(names, (2, 1))))
    assert list(found.names) == names and len(searches) < 5


@pytest.mark.parametrize("labels", [("all", "al l*x", "all"), ("a", "b", "c")])
def test_a_total_row_with_a_garbled_label_is_not_added_in_silence(tmp_path, labels):
    days = zip((1, 2, 3), (2, 3, 1), (5, 8, 4), labels, strict=True)
    rows = [f"{t},young,{a}\n{t},old,{b}\n{t},{label},{a + b}\n" for t, a, b, label in days]
    (path := tmp_path / "ages.csv").write_text("day,age,cases\n" + "".join(rows))
    with pytest.warns(tj.TensirWarning, match="is the sum of the others, and is added"):
        tj.read_series(path, count_by="day", columns={"cases": "cases"}, quiet=True)

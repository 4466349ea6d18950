"""What the reader takes each column for, and how it says so."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import tensir_jax as tj

CASES, DEATHS, RECOVERIES = [5, 9, 11, 20, 22, 30], [0, 0, 1, 1, 2, 2], [0, 2, 3, 7, 9, 14]
S, I = [95, 91, 89, 80, 78, 70], [5, 7, 7, 12, 11, 14]
NAN = np.nan


def dated(table, **options):
    frame = pd.DataFrame(table)
    return tj.read_series(
        frame.set_index(pd.date_range("2020-05-01", periods=len(frame), name="date")), **options
    )


def test_the_report(read, capsys):
    content = "id,Year,Week,total_cases,beds,note\n1,2018,52,3,1,a\n2,2019,1,7,2,b\n"
    series = read(content)
    out, err = capsys.readouterr()
    assert (out, err) == ("", series.reading + "\n")
    assert series.reading.endswith(
        "counts.csv: time = 'Year', 'Week' (ISO weeks, in days from 2018-12-24); cases = "
        "'total_cases' (cumulative, differenced); unchanged: 'beds'; ignored: 'id', 'note'."
    )
    assert read(content, quiet=True).between(7).reading == series.reading
    assert capsys.readouterr() == ("", "")
    assert jax.tree.structure(series) == jax.tree.structure(read(content.replace("note", "x")))


@pytest.mark.parametrize(
    "names",
    [
        "confirmados,obitos,recuperados",
        "casosAcumulado,Óbitos acumulados,curados",
        "Casos confirmados,Fallecidos,Altas",
        "total_cas_confirmes,Décès,total_patients_gueris",
        "totale_casi,deceduti,dimessi_guariti",
        "累計陽性者数,死亡者数,退院者数",
        "confirmed,decessi,recovered",
    ],
)
def test_reports_in_other_languages(names):
    table = dict(zip(names.split(","), (CASES, DEATHS, RECOVERIES), strict=True))
    series = dated(table, population=100)
    assert_array_equal([series["S"], series["I"]], [S, I])
    if "confirmed" not in table:
        for series in (dated(table, population=100), dated(table)):
            assert_array_equal([series[name] for name in table], list(table.values()))
        assert "--population" in series.reading


def test_a_guess_changes_no_column():
    series = dated({"casos": CASES, "testes": S[::-1]}, counts="cumulative")
    assert_array_equal([series["cases"], series["casos"]], [np.diff(CASES, prepend=NAN)] * 2)
    assert_array_equal(series["testes"][1:], np.diff(S[::-1]))
    table = {"cases": CASES, "active": I, "altas": RECOVERIES}
    assert_array_equal(dated(table, population=100)["I"], I)
    assert_array_equal(dated({"cases_weekly": CASES})["cases"], CASES)


def test_the_positives_of_italy_are_those_who_are_ill():
    table = {"totale_positivi": I, "variazione_totale_positivi": np.diff(I, prepend=0)}
    table |= {"nuovi_positivi": np.diff(CASES, prepend=0), "totale_casi": CASES}
    series = dated(table, population=100)
    assert_array_equal([series["S"], series["I"]], [S, I])
    assert_array_equal(dated(table, columns=["cases"])["cases"], table["nuovi_positivi"])


def test_deaths_under_an_unknown_name():
    table = {"tapaukset": CASES, "parantuneet": RECOVERIES, "kuolleet": DEATHS}
    columns = {"cases": "tapaukset", "recoveries": "parantuneet"}
    with pytest.warns(tj.TensirWarning, match="No deaths.*deaths=kuolleet"):
        assert "no deaths are subtracted" in dated(table, columns=columns, population=100).reading
    table = {"cases": CASES, "recovered": RECOVERIES}
    for name in ("todos", "deadline", "tests today", "case fatality rate"):
        assert f"ignored: {name!r}" in dated(table | {name: S}, population=100).reading
    for name in ("total_deces_hopital", "obitos_arsnorte", "Tod im Heim"):
        with pytest.raises(tj.DataError, match="may hold the deaths"):
            dated(table | {name: DEATHS}, population=100)


def test_a_total_over_groups_is_not_cumulative():
    young, old, rain = np.array([[1, 5, 9, 2], [0, 3, 4, 1], [1, 1, 0, 1]])
    table = {"young": young, "rain": rain, "total_cases": young + old, "old": old}
    assert_array_equal(dated(table)["cases"], young + old)
    assert_array_equal(dated({"total cases": [5, 2, 6, 3, 7, 1]})["cases"], [5, 2, 6, 3, 7, 1])
    assert_array_equal(
        dated({"total_cases": (young + old).cumsum()})["cases"][1:], (young + old)[1:]
    )


@settings(max_examples=40)
@given(st.lists(st.tuples(st.integers(0, 50), st.integers(0, 5), st.booleans()), max_size=12))
def test_blank_totals_lose_no_case_and_no_death(rows):
    new, deaths, blank = np.array([(3, 0, 0), *rows, (4, 1, 0)]).T
    series = dated({"cum_cases": np.where(blank, NAN, new.cumsum()), "new_deaths": deaths})
    assert_array_equal(series.times, np.flatnonzero(blank == 0))
    assert_array_equal(3 + np.nancumsum(series["cases"]), new.cumsum()[blank == 0])
    assert_array_equal(series["deaths"].cumsum(), deaths.cumsum()[blank == 0])


def test_blanks_in_different_rows():
    a, b = [1, NAN, 4, 6, 9], [0, 1, 2, NAN, 7]
    series = dated({"Guinea": a, "Liberia": b}, counts="cumulative")
    assert_array_equal(
        [series.times, series["Guinea"], series["Liberia"]], [[0, 2, 4], [NAN, 3, 5], [NAN, 2, 5]]
    )
    with pytest.warns(tj.TensirWarning, match="'total_deaths' is blank.*5 of its counts"):
        assert_array_equal(dated({"total_cases": a, "total_deaths": b})["cases"], [NAN, 3, 2, 3])
    with pytest.warns(tj.TensirWarning, match="what 'beds' had there"):
        dated({"total_cases": a, "beds": b})


LINE_LIST = """case_id,date_of_onset,date_of_outcome,gender,district,n
d1,2014-04-12,2014-04-19,f,West,1
53,2014-04-15,NA,m,East,2
f5,2014-04-13,2014-04-30,f,West,4
6c,2014-04-13,NA,f,West,8
0f,2014-04-28,2014-05-07,m,West,16
"""


def test_a_line_list(read):
    def cases(content=LINE_LIST, **options):
        series = read(content, **{"time": "date_of_onset", "count_by": "week"} | options)
        return str(series.dates[0]), series["cases"].tolist()

    assert cases(count_by="day") == ("2014-04-12", [1, 2, 0, 1, *[0] * 12, 1])
    assert cases() == cases(columns=["cases"]) == ("2014-04-07", [3, 1, 0, 1])
    assert cases(weeks="mmwr") == ("2014-04-06", [1, 3, 0, 1])
    assert cases(region="West", first="2014-04-14") == ("2014-04-14", [0, 0, 1])
    assert cases(columns={"cases": "n"}) == ("2014-04-07", [13, 2, 0, 16])
    assert cases("onset\n2014-04-12\n2014-04-13\n", time=None) == ("2014-04-07", [2])
    with pytest.warns(tj.TensirWarning, match="2 of the 5 rows have no 'date_of_outcome'"):
        assert cases(time="date_of_outcome") == ("2014-04-14", [1, 0, 1, 1])
    with pytest.raises(tj.DataError, match=r"row 6 has '2014-04-31'"):
        cases(LINE_LIST.replace("04-28", "04-31"))
    with pytest.raises(tj.DataError, match=r"--time date_of_onset.*--count-by"):
        read(LINE_LIST, region="West")
    with pytest.raises(tj.DataError, match="line list"):
        read("id,onset,sex\n1,2022-03-01,m\n2,2022-03-01,f\n")
    with pytest.warns(tj.TensirWarning, match="line list"):
        read("id,onset,age\n1,2022-03-01,30\n2,2022-03-04,7\n")
    with pytest.warns(tj.TensirWarning, match="To add up 'AnzahlFall'"):
        read("Meldedatum,AnzahlFall,AnzahlGenesen\n2020-03-01,2,2\n", count_by="day")
    series = read("id,day\na,3\nb,5.5\nc,3", count_by="day")
    assert_array_equal([series.times, series["cases"]], [[3, 4, 5], [2, 0, 1]])


@pytest.mark.parametrize(
    "content",
    [
        '"S" "time" "I"\n"4" 97 0 3\n"9" 92 2 6\n',
        "time\tS\tI\na\t0\t97\t3\nb\t2\t92\t6\n",
        '"time";"S";"I"\n"1";0,0;97;3\n"2";2,0;92;6\n',
        "S I\n2020-05-01 97 3\n2020-05-03 92 6\n",
        "time,S,I\n0,97,3,\n2,92,6,\n",
    ],
)
def test_the_row_names_of_r(read, content):
    series = read(content)
    assert_array_equal([series.times, series["S"], series["I"]], [[0, 2], [97, 92], [3, 6]])


@pytest.mark.parametrize("rows", ["0,1,5\n1,2,5", "1,9,a\n2,3,b\n3,7,c", "2020-05-01,1,5"])
def test_an_extra_cell_at_the_end_is_no_row_name(read, rows):
    with pytest.raises(tj.DataError, match="has 3 cells"):
        read(f"time,X\n{rows}")

"""Whatever comes in, a series or one of our own errors comes out."""

import io
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tensir_jax as tj

EXAMPLES = 120
TABLES = [
    "t,S,I,N\n0,9,1,10\n0.5,8,2,10\n1,7,1,10",
    "date,cases,deaths,recovered,population\n2020-05-01,3,0,0,90\n"
    "2020-05-02,5,1,1,90\n2020-05-03,9,1,4,90",
    "Datum,Land,new cases,new recovered\n13.05.2020 18:00,a,3,0\n"
    "13.05.2020 18:00,b,2,0\n14.05.2020 17:00,a,1,1",
    "country,what,5/13/20,5/14/20,5/15/20\na,cases,1,2,4\na,recovered,0,1,1\nb,cases,2,2,2",
    "day,0,1,2\nX,5,6,7\nY,1,1,0",
    "date,total_cases\n43962,1\n43963,4\n43964,4",
    "year,week,cases\n2014,52,1\n2014,53,4\n2015,1,2",
    "yearweek,casos,recuperados\n201851,1,0\n201852,4,1\n201901,6,2",
    "month,day,hour,T\n4,30,0,1\n4,30,12,4\n5,1,6,2",
    "id,onset,age\n1,29 Apr,1\n2,29 Apr,4\n3,1 May,2",
]  # fmt: skip
WORDS = [
    *["", "NA", "0", "-1", "1.234", "1,5", "1e400", "1e308", "-1e308", "9" * 400, "٣", "²"],
    *["0001-01-01", "9999-12-31T23:59-23:59", "1/2/20", "20200501", "12:61", "18:00"],
    *["date", "time", "S", "I", "cases", "active", "deaths", "recovered", "region", "pop"],
    *["total", "a", "May 2020", '"', "#"],
    *["year", "season", "week", "T", "53", "2018-W53", "1852", "Nov-20", "29.04", "=A1", "9999"],
]  # fmt: skip
CELLS = st.sampled_from(WORDS) | st.text(max_size=6)
OBJECTS = CELLS | st.none() | st.floats() | st.integers() | st.datetimes() | st.lists(st.booleans())
CHOICES = {
    "time": ["t", "date", "S", "", "year,week", ["month", "day", "T"]],
    "columns": [["S", "I"], ["S"], ["cases"], "X", {"cases": "S", "recoveries": "I"}, [], 3],
    "region": ["a", "", 1],
    "where": [{"what": "cases"}, {"S": 9}, {"Land": ""}, "a"],
    "first": ["2020-05-02", "2020-05-14T03:00", 1, "x", np.nan],
    "last": ["2020-05-02", "2020-05-14", 1, [1]],
    "population": [10, 10**6, 0, "9"],
    "counts": ["daily", "cumulative"],
    "repair": ["hold", ["lower", "blank"], 1],
    "measurements": [True],
    "day_first": [True, False],
    "date_format": ["%Y-%m-%d", "%Y%Y", "%"],
    "whole_days": [True, False],
    "decimal": [",", "."],
    "separator": [",", " ", "1"],
    "encoding": ["utf-16", "latin-1", "hex", "utf-7"],
    "weeks": ["iso", "mmwr"],
    "count_by": ["day", "week"],
    "sheet": [1, "x"],
}
PAIRS = [(name, value) for name, values in CHOICES.items() for value in values]
OPTIONS = st.lists(st.sampled_from(PAIRS), max_size=3).map(dict)


@st.composite
def grids(draw, cells):
    rows = [line.split(",") for line in draw(st.sampled_from(TABLES)).splitlines()]
    for _ in range(draw(st.integers(0, 4))):
        row = rows[draw(st.integers(0, len(rows) - 1))]
        row[draw(st.integers(0, len(row) - 1))] = draw(cells)
    return rows[: draw(st.sampled_from([9, 9, 9, 2, 1]))]


def survives(source, options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", tj.TensirWarning)
        try:
            series = tj.read_series(source, **options)
        except tj.TensirError as error:
            assert str(error).isprintable()
            return
    assert (series.times[1:] > series.times[:-1]).all()
    assert all(series[name].shape == series.times.shape for name in series.names)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz") / "counts"


@settings(max_examples=2 * EXAMPLES)
@given(grids(CELLS), st.sampled_from(",;\t "), OPTIONS)
def test_tables(path, rows, separator, options):
    path.write_bytes("\n".join(map(separator.join, rows)).encode())
    survives(path, options)


@settings(max_examples=EXAMPLES)
@given(st.sampled_from(["", *TABLES]), st.integers(0, 120), st.binary(max_size=30), OPTIONS)
def test_bytes(path, table, at, junk, options):
    path.write_bytes(table.encode()[:at] + junk + table.encode()[at + len(junk) :])
    survives(path, options)


@settings(max_examples=EXAMPLES)
@given(grids(OBJECTS), st.booleans(), OPTIONS)
def test_frames(rows, typed, options):
    names = [str(name) if isinstance(name, list) else name for name in rows[0]]
    frame = pd.DataFrame(rows[1:], columns=pd.Index(names, dtype=object), dtype=object)
    for at in range(len(names) if typed else 0):
        if all(isinstance(cell, str) and cell.isdecimal() for cell in frame.iloc[:, at]):
            frame.isetitem(at, [float(cell) for cell in frame.iloc[:, at]])
    survives(frame, options)


@pytest.fixture(scope="module")
def parts():
    file = io.BytesIO()
    pd.read_csv(io.StringIO(TABLES[1]), parse_dates=["date"]).to_excel(file, index=False)
    with zipfile.ZipFile(file) as archive:
        return {
            name: archive.read(name) for name in archive.namelist() if name.startswith(("xl/", "["))
        }


@settings(max_examples=EXAMPLES // 4)
@given(data=st.data())
def test_damaged_workbooks(path, parts, data):
    name = data.draw(st.sampled_from(sorted(parts)) | st.just("xl/worksheets/sheet1.xml"))
    at, junk = data.draw(st.integers(0, len(parts[name]))), data.draw(CELLS).encode()
    with zipfile.ZipFile(path, "w") as archive:
        for other, content in parts.items():
            archive.writestr(
                other, content[:at] + junk + content[at + 1 :] if other == name else content
            )
    survives(path, {})

"""Tables that a reader easily gets wrong. `faults/index.json` has the right series of each."""

import csv
import io
import json
import re
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import tensir_jax as tj
from tensir_jax.cli.inputs import read_inputs
from tensir_jax.cli.parser import build_parser

FOLDER = Path(__file__).parent / "faults"
CASES = {case["file"]: case for case in json.loads((FOLDER / "index.json").read_text())}
REFUSED = {"week-wraps.csv": "starts again in row 4", "line-list.csv": "one row per case.*count_by"}
WARNED = {"cumulative-unwarned.csv": "counts=", "total-means-sum.csv": "not differenced"}
IN_WORDS = {
    "cumulative-unwarned.csv": {"times": [0, 7, 14, 21], "columns": {"cases": [12, 31, 58, 74]}},
    "side-column.csv": {"times": [1, 2, 3], "columns": {"notifications": [4, 11, 7]}},
}


@pytest.mark.parametrize("name", CASES)
def test_case(name):
    path, call = FOLDER / name, CASES[name]["call"]
    expected = IN_WORDS.get(name, CASES[name]["expected"])
    if name in REFUSED:
        with pytest.raises(tj.DataError, match=REFUSED[name]):
            tj.read_series(path)
        return
    if isinstance(call, list):
        model, (table,), *_ = read_inputs(build_parser().parse_args(["fit", str(path), *call[2:]]))
        assert list(model.species) == list(expected["columns"])
    else:
        with pytest.warns(match=WARNED[name]) if name in WARNED else warnings.catch_warnings():
            table = tj.read_series(path, **call)
        assert_array_equal(table.times, expected["times"])
    for column, values in expected["columns"].items():
        assert_array_equal(table[column], np.array(values, float))


def test_the_cases_keep_the_name_that_the_file_gives_them(tmp_path):
    series = tj.read_series(FOLDER / "cases-not-renamed.csv")
    assert series.to_frame().to_dict("list") == {"cases": [4, 9, 3], "confirmed": [4, 9, 3]}
    series.to_csv(tmp_path / "a.csv")
    assert_array_equal(tj.read_series(tmp_path / "a.csv")["cases"], [4, 9, 3])


@pytest.mark.parametrize("name", ["a;=1+1;", "a; @b", 'a;"+1', "a\t-1", "a\n=1", "'=1", "a;b"])
def test_no_separator_cuts_a_formula_out_of_a_name(tmp_path, name):
    path = tmp_path / "a.csv"
    tj.Series([0, 1], {name: [1, 2]}).to_csv(path)
    for separator in ",;\t":
        cells = [
            c for row in csv.reader(path.read_text().splitlines(), delimiter=separator) for c in row
        ]
        assert not [cell for cell in cells if re.match(r' *"*[-=+@]', cell)]
    assert tj.read_series(path).names == (" ".join(name.split()),)


def test_time_zones():
    def hours(winter, summer):
        stamps = [f"01:00 {winter}", f"02:00 {winter}", f"04:00 {summer}", f"05:00 {summer}"]
        frame = pd.DataFrame({"time": [f"2020-03-29 {s}" for s in stamps], "X": [9, 8, 7, 6]})
        return tj.read_series(frame).times * 24

    for zones in (("EET", "EEST"), ("ACST", "ACDT"), ("CET+01:00", "+02:00")):
        assert_allclose(hours(*zones), [0, 1, 2, 3])
    assert_allclose(hours("IST", "IST"), [0, 1, 3, 4])
    for zones in (("IST", "IDT"), ("GMT", "IST"), ("+02:00", "IDT")):
        with pytest.raises(tj.DataError, match=r"'I[SD]T' is not a known one.*offsets"):
            hours(*zones)


def workbook(rows, epoch=None, stored=None):
    """`stored` replaces the empty value that openpyxl leaves in a formula's cell."""
    book, file, patched = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
    book.save(file)
    with zipfile.ZipFile(file) as old, zipfile.ZipFile(patched, "w") as new:
        for name in old.namelist():
            content = old.read(name)
            new.writestr(
                name, re.sub(rb"><f>(.*?)</f><v ?(/>|></v>)", stored or rb"\g<0>", content)
            )
    return patched.getvalue()


def test_serial_days_count_from_the_epoch_of_the_workbook(read):
    rows = [("date", "X"), (42490, 5), (42491, 4)]
    assert str(read(workbook(rows, CALENDAR_MAC_1904)).dates[0]) == "2020-05-01"
    assert str(read(workbook(rows)).dates[0]) == "2016-04-30"


def test_a_formula_needs_its_value(read):
    rows = [("time", "X"), (0, 9), (1, '=IF(B2="","",B2-2)'), (2, 4)]
    for book in (
        workbook(rows),
        workbook(rows, stored=rb"><f>\1</f><v>0</v>"),  # as XlsxWriter leaves it
        workbook([*rows[:2], ("=A2+1", "=B2-2")]),
        workbook([("time", "X", "Y"), (0, 9, "=B2"), (1, 7, "=B3")]),
    ):
        with pytest.raises(tj.DataError, match=r"row [23].*never computed"):
            read(book)
    assert_array_equal(read(workbook(rows, stored=rb"><f>\1</f><v>7</v>"))["X"], [9, 7, 4])
    blank = workbook(rows, stored=rb' t="str"><f>\1</f><v></v>')
    assert_array_equal(read(blank)["X"], [9, np.nan, 4])

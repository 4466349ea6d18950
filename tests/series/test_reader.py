"""Which rows and columns are read, and what is refused."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import tensir_jax as tj

LONG = "date,{},age,cases\n" + "".join(
    f"2020-05-0{day},{region},all,{count}\n"
    for day, counts in ((1, (5, 50)), (2, (3, 30)))
    for region, count in zip(("Tirol", "Österreich"), counts, strict=True)
)
WIDE = """Province/State,Country/Region,Lat,Long,3/12/20,3/13/20,3/14/20
,Austria,47.5,14.5,302,504,655
Reunion,France,-21.1,55.2,1,5,6
,France,46.2,2.2,2281,3661,4469
"""


@pytest.mark.parametrize("column", ["Bundesland", "state", "ward"])
def test_regions_are_listed_and_picked(read, column):
    with pytest.raises(tj.DataError, match=r"'Tirol', 'Österreich'.*--region Tirol"):
        read(LONG.format(column))
    for options in ({"region": "o\u0308sterreich"}, {"where": {column.upper(): "Österreich"}}):
        assert_array_equal(read(LONG.format(column), **options)["cases"], [50, 30])
    with pytest.raises(tj.DataError, match="Did you mean 'Österreich'"):
        read(LONG.format(column), region="Osterreich")


def test_numbered_series_and_merged_cells(read):
    runs = "run,t,X\n1,0,5\n1,1,6\n2,0,7\n2,1,8"
    with pytest.raises(tj.DataError, match="--where run=1"):
        read(runs)
    assert {k: v.tolist() for k, v in read(runs, where={"run": 2}).columns.items()} == {"X": [7, 8]}
    assert_array_equal(read("region,t,X\na,0,5\n,1,6\nb,0,7\n,1,8", region="a")["X"], [5, 6])


def test_wide_layout(read):
    with pytest.raises(tj.DataError, match="'Austria', 'France'"):
        read(WIDE)
    with pytest.raises(tj.DataError, match=r"'Reunion'.*--where"):
        read(WIDE, region="France")
    assert_array_equal(
        read(WIDE, region="Austria", counts="cumulative")["cases"], [np.nan, 202, 151]
    )
    mainland = read(WIDE, region="France", where={"Province/State": ""}, columns=["ill"])
    assert_array_equal(mainland["ill"], [2281, 3661, 4469])
    with pytest.raises(tj.DataError, match=r"column 6 \(2020-03-13\)"):
        read(WIDE.replace("504", "5o4"), region="Austria")
    assert_array_equal(read("day,0,0.5,2\nX,4,5,6").times, [0, 0.5, 2])


def test_columns_by_name_and_by_mapping(read):
    content = "time,x,y,note,T\n0,1,2,a,0.5\n1,3,NA,b,0.7"
    assert read(content, columns=["Y", "X"]).names == ("Y", "X")
    assert_array_equal(read(content, columns={"prey": "Y"})["prey"], [2, np.nan])
    assert read(content, measurements=True).names == ("x", "y", "T")
    assert read("t,s,i,r,rain\n0,5,1,0,0.5").names == ("S", "I", "R", "rain")
    with pytest.raises(tj.DataError, match=r"no column 'Z'.*'x', 'y'.*--columns Z=NAME"):
        read(content, columns=["Z"])
    with pytest.raises(tj.DataError, match="no column 'X', only 'x'"):
        read(content, columns=["x", "X"])


def test_population(read):
    content = "t,S,I,N\n0,5,1,9\n1,4,2,9"
    assert (read(content).population, read(content).names) == (9, ("S", "I"))
    assert read(content, population=20).population == 20
    assert read("year,population\n1990,5\n1991,8").names == ("population",)
    with pytest.raises(tj.DataError, match=r"row 3.*--population"):
        read("t,S,I,population\n0,5,1,9\n1,4,2,10")


FAULTS = {
    "2020-05-02,7,1": r"row 5 repeats the date of row 3 \(2020-05-02\)",
    "2020-05-04,7.5,1": r"row 5 \(2020-05-04\) has '7.5' under 'S'. A count is a whole",
    "2020-05-04,7,-1": r"row 5 \(2020-05-04\) has '-1' under 'I'. A count cannot be negative",
    "2020-05-04,11,0": r"row 5 .* more than the population of 10",
    "2020-05-04,7,4": r"row 5 .* S \+ I = 11",
    "2020-05-04,seven,1": r"row 5 .*'seven' is not a finite number",
    "2020-05-04,1e999,1": r"row 5 .*'1e999'",
    "2020-05-04,7": r"row 5 .* has 2 cells, and the header has 3",
    "2020-05-04,1,007,1": r"row 5 .* has 4 cells",
    "2020-05-32,7,1": "row 5 has '2020-05-32', which is not a date",
    "#REF!,7,1": "row 5 has '#REF!'",
    ",7,1": "row 5 has no time",
}


@pytest.mark.parametrize("row", FAULTS)
def test_a_fault_names_its_row_and_matters_only_within_the_chosen_dates(read, row):
    content = f"date,S,I\n2020-05-01,9,1\n2020-05-02,8,2\n2020-05-03,8,1\n{row}\n"
    with pytest.raises(tj.DataError, match=FAULTS[row]):
        read(content, population=10)
    assert_array_equal(read(content, population=10, last="2020-05-01")["S"], [9])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("", {}, "empty"),
        ("t,S,I\n", {}, "no rows"),
        ("0,5,1\n1,4,2", {}, "no header"),
        ("t,S,S,I\n0,1,2,3", {}, "Several columns could be 'S'"),
        ('t,X,note\n0,1,"a\n1,2,b\n2,3,c', {}, "row 2.*quotation mark"),
        ("date,X\n13/05/2020,1\n14/05/2020,1\n05/15/2020,1", {}, "row 4.*order of the others"),
        ("t;X\n0,5;1\n1,5;1\n2.5;1", {}, "row 4.*decimal mark"),
        ("t,X\n0,1", {"first": "2020-05-01"}, "numbers, not dates"),
        ("date,X\n2020-05-01,1", {"first": "May"}, "'May' is not a date"),
        ("date,X\n2020-05-01,1", {"first": "2021-01-01"}, "runs from 2020-05-01.*--from"),
        ("t,X\n0,1", {"encoding": "klingon"}, "klingon"),
        ("t,X\n0,1", {"repair": True}, "--repair hold"),
        ("t,X\n0,1", {"counts": "weekly"}, "--counts daily"),
        (b"PK\x03\x04junk", {}, "damaged workbook"),
        (b"\xd0\xcf\x11\xe0", {}, "old Excel"),
    ],
)
def test_refusals(read, content, options, message):
    with pytest.raises(tj.DataError, match=message):
        read(content, **options)


def test_a_source_that_is_no_file(tmp_path):
    for source in (tmp_path / "absent.csv", tmp_path, "a\0b", 3):
        with pytest.raises(tj.DataError, match=r"cannot be opened|Give a path"):
            tj.read_series(source)

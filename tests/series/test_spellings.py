"""One table in many spellings gives one result."""

import datetime
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import tensir_jax as tj
from tensir_jax.series.series import row_stamp

DATES = [datetime.datetime(2020, 5, day) for day in (11, 12, 14)]
S, I = [1234567, 12345, 998], [1, 1020, 7]
ROWS = list(zip(DATES, S, I, strict=True))


def text(header="date,S,I", separator=",", date="%Y-%m-%d", number=str, end="\n"):
    rows = [[day.strftime(date), number(s), number(i)] for day, s, i in ROWS]
    return "".join(separator.join(row) + end for row in [header.split(","), *rows])


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def check(series):
    assert series.dates.astype(str).tolist() == ["2020-05-11", "2020-05-12", "2020-05-14"]
    assert series.names == ("S", "I")
    assert_array_equal([series.times, series["S"], series["I"]], [[0, 1, 3], S, I])


LINES = text().splitlines(keepends=True)
SPELLINGS = {
    **{f"separator {mark!r}": text(separator=mark) for mark in [";", "\t", "|", "   ", " , "]},
    **{f"line end {end!r}": text(end=end) for end in ["\r\n", "\r", "\r\r\n", ",,\n", "\n\n,,\n"]},
    **{
        encoding: ("Zählung für Österreich\n" + text()).encode(encoding)
        for encoding in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252", "mac_roman"]
    },
    **{
        f"date {date}": text(separator=";", date=date)
        for date in [
            *["%d.%m.%Y", "%d/%m/%Y", "%m/%d/%y", "%Y/%m/%d", "%Y%m%d", "%d-%b-%y", "%d%b%Y"],
            *["%A, %B %dth, %Y", "%d. Mai %Y", "%Y年%m月%d日", "%d.%m.%Y 00:00:00"],
            *["%m/%d/%Y 6:00 PM", "%Y-%m-%dT23:00:00-05:00", "%Y-%m-%d 18:00:00 UTC"],
        ]
    },
    **{
        f"thousands {mark!r}": text(
            separator=";", number=lambda n, m=mark: f"{n:,}".replace(",", m)
        )
        for mark in [",", ".", " ", "\u202f", "'"]
    },
    "quoted thousands": text(number=lambda n: f'"{n:,}"'),
    "decimal comma": text(separator=";", number=lambda n: f"{n},0"),
    "three decimals": text(number=lambda n: f"{n:.3f}"),
    "exponents": text(number=lambda n: f"{n:.8e}"),
    "kept as text": text(number=lambda n: f'="{n}"'),
    "full-width digits": text().replace("998", "９９８"),
    "letter case": text("DATE, s ,i"),
    "long names": text("Day of report,Susceptible,Infected (people)"),
    "titles": "Counts, by day\nDate:,2021-01-01\n\n" + text(),
    "padded title": "Counts,,\n,,\n" + text(),
    "declared separator": "sep=;\n" + text(separator=";"),
    "units": "".join([LINES[0], "day,people,people\n", *LINES[1:]]),
    "comments and notes": "".join(
        ["# a, b\n", *LINES[:2], "# gap\n", *LINES[2:], "Source: us, 2nd\n"]
    ),
    "total": text() + "Total,5,6\n",
    "repeated header": "".join([*LINES[:2], LINES[0], *LINES[2:]]),
    "reversed": "".join([LINES[0], *LINES[:0:-1]]),
    "index column": "".join(f"{at or ''},{line}" for at, line in enumerate(LINES)),
    "serial days": "date,S,I\n43962,1234567,1\n43963,12345,1020\n43965,998,7\n",
    "split date": text("year,month,day,S,I", date="%Y,%m,%d"),
    "wide": "what,5/11/20,5/12/20,5/14/20\nS,1234567,12345,998\nI,1,1020,7\n",
    "workbook": workbook(notes=[["About"]], data=[["Title"], [], ["date", "S", "I"], *ROWS]),
    "workbook with flags": workbook(a=[["final", "date", "S", "I"], *[[True, *r] for r in ROWS]]),
    "wide workbook": workbook(data=[[None, *DATES], ["S", *S], ["I", *I]]),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spelling(read, name):
    check(read(SPELLINGS[name]))


def test_frames():
    frame = pd.DataFrame(ROWS, columns=["date", "S", "I"])
    zoned = frame.assign(
        date=frame.date.dt.tz_localize(datetime.timezone(datetime.timedelta(hours=2)))
    )
    for form in (frame, zoned, frame.set_index("date").rename_axis(None), frame[::-1].astype(str)):
        check(tj.read_series(form))
    gappy = frame.astype({"I": "Int64"}).mask(frame == 1020)
    assert_array_equal(tj.read_series(gappy)["I"], [1, np.nan, 7])


@pytest.mark.parametrize(
    ("stamps", "times"),
    [
        (["11T18:00", "12T17:00", "13T18:30", "15T17:00"], [0, 1, 2, 4]),
        (["11T23:50", "13T00:10", "13T23:55"], [0, 1, 2]),
        (["11T06:00", "11T18:00", "12T06:00"], [0, 0.5, 1]),
        (["11T00:00", "11T21:00", "12T18:00", "13T15:00"], [0, 0.875, 1.75, 2.625]),
        (["11T00:00+02:00", "11T05:00+01:00"], [0, 0.25]),
    ],
)
def test_drifting_hours_mean_whole_days_and_others_do_not(read, stamps, times):
    series = read("date,X\n" + "".join(f"2020-05-{stamp},1\n" for stamp in stamps))
    assert_array_equal(series.times, times)
    assert row_stamp(series, 0).startswith("2020-05-11")


@pytest.mark.parametrize(
    ("content", "cause", "options", "times", "values"),
    [
        ("date,X\n01/02/2020,1\n01/03/2020,2", "--day-first", {"day_first": True}, [0, 29], [1, 2]),
        (
            "date,X\n01/02/2020,1\n01/03/2020,2",
            "--no-day-first",
            {"day_first": False},
            [0, 1],
            [1, 2],
        ),
        (
            "date,X\n20-05-13,1\n20-05-14,2",
            "--date-format",
            {"date_format": "%y-%m-%d"},
            [0, 1],
            [1, 2],
        ),
        ("t;X\n0;998\n1;1.234", "row 3.*'1.234'.*--decimal", {"decimal": ","}, [0, 1], [998, 1234]),
        ("t,X\n0,998\n1,1.000", "row 3.*'1.000'.*--decimal", {"decimal": ","}, [0, 1], [998, 1000]),
        ("t,X\n0,998\n1,1.234", "row 3.*whole.*--decimal", {"decimal": ","}, [0, 1], [998, 1234]),
        ("age,X\n0,1\n2,2", "--time", {"time": "AGE"}, [0, 2], [1, 2]),
        ("t,X\n0,-1\n1,2.5", "row 3.*--measurements", {"measurements": True}, [0, 1], [-1, 2.5]),
        (
            "date,X\n2020-05-01 06:00,1\n2020-05-02 18:00,2",
            "--whole-days",
            {"whole_days": False},
            [0, 1.5],
            [1, 2],
        ),
        (
            workbook(a=[["t", "X"], [0, 1]], b=[["t", "X"], [3, 4]]),
            "'a', 'b'.*--sheet",
            {"sheet": "B"},
            [3],
            [4],
        ),
    ],
    ids=range(10),
)
def test_ambiguity_names_the_option_that_settles_it(read, content, cause, options, times, values):
    with pytest.raises(tj.DataError, match=cause):
        read(content)
    series = read(content, **options)
    assert_array_equal([series.times, series["X"]], [times, values])


def test_one_column_settles_the_decimal_mark_of_another(read):
    series = read("t;X\n0,5;1.234\n1;998")
    assert_array_equal([series.times, series["X"]], [[0.5, 1], [1234, 998]])


@pytest.mark.parametrize(
    ("region", "encoding"),
    [
        ("Österreich", "cp850"),
        ("Łódź", "cp1250"),
        ("Москва", "cp1251"),
        ("東京都", "cp932"),
        ("湖北省", "gbk"),
    ],
)
def test_a_region_is_found_in_a_legacy_code_page(read, region, encoding):
    assert read(f"t,region,X\n0,{region},1\n0,b,2".encode(encoding), region=region)["X"] == [1]


def test_a_stray_byte_does_not_garble_the_rest(read):
    content = "t,region,X\n0,Österreich,1\n0,Kärnten,2\n0,b".encode() + b"\xff,3"
    assert read(content, region="Österreich")["X"] == [1]


def test_a_formula_without_a_value_is_not_an_empty_cell(read):
    with pytest.raises(tj.DataError, match=r"row 4.*'=B3\+1'"):
        read(workbook(a=[["t", "X"], [0, 1], [1, 2], [2, "=B3+1"]]))


def test_large_files_are_refused_unread(tmp_path, read):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(10**9)
    with pytest.raises(tj.LimitError, match=r"1 GB.*200 MB.*--max-size"):
        tj.read_series(tmp_path / "huge.csv")
    bomb = io.BytesIO(SPELLINGS["workbook"])
    with zipfile.ZipFile(bomb, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings2.xml", b" " * 10**7)
    with pytest.raises(tj.LimitError, match="unpacks to 10 MB"):
        read(bomb.getvalue(), max_size=10**6)
    with pytest.raises(tj.LimitError, match="cells"):
        read("t" + ",X" * 999 + "\n" + "1,1\n" * 2000, max_size=10**6)


@pytest.mark.slow
def test_a_million_rows(read):
    steps = np.arange(10**6)
    stamps = (np.datetime64("2020-01-01T00:00") + steps.astype("m8[m]")).astype(str)
    series = read("date,S,I\n" + "".join(f"{t},{n},{n % 7}\n" for n, t in enumerate(stamps)))
    assert_array_equal([series.times, series["S"], series["I"]], [steps / 1440, steps, steps % 7])

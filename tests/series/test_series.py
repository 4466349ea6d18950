import datetime

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import tensir_jax as tj
from tensir_jax.series.series import row_label, row_stamp, time_of

DAYS = ["2020-02-28", "2020-03-01", "2020-03-02"]


def daily(first, stop):
    dates = np.arange(first, stop, dtype="datetime64[D]")
    return tj.Series(dates, {"I": np.arange(len(dates))}, population=500)


@pytest.mark.parametrize(
    "dates",
    [
        DAYS,
        np.array(DAYS, "datetime64[ns]"),
        [datetime.date.fromisoformat(day) for day in DAYS],
        [datetime.datetime.fromisoformat(day) for day in DAYS],
        ["2020-02-28T00:00+01:00", "2020-03-01T00:00+01:00", "2020-03-02T00:00+02:00"],
    ],
)
def test_dates_become_days(dates):
    series = tj.Series(dates, {"S": [3, None, 1], "I": jnp.array([1, 2, 3])})
    assert_array_equal(series.times, [0.0, 2.0, 3.0], strict=True)
    assert_array_equal(series["S"], [3.0, np.nan, 1.0], strict=True)
    assert series.dates.astype(str).tolist() == DAYS
    assert (len(series), series.names, "S" in series, "R" in series) == (3, ("S", "I"), True, False)
    assert (row_label(series, 1), row_stamp(series, -1)) == ("row 2 (2020-03-01)", "2020-03-02")
    assert time_of(series, "2020-03-10") == 11


def test_numeric_times_and_any_finite_values():
    series = tj.Series([1.5], {"X": [-0.25]})
    assert (series.dates, series.population) == (None, None)
    assert (row_label(series, 0), row_stamp(series, 0), time_of(series, "2")) == (
        "row 1 (t = 1.5)",
        1.5,
        2,
    )


@pytest.mark.parametrize(
    ("times", "columns", "options", "message"),
    [
        ([0, 1, 1], {"S": [1, 2, 3]}, {}, r"row 3 \(t = 1\) does not come after row 2"),
        (DAYS[::-1], {"S": [1, 2, 3]}, {}, r"row 2 \(2020-03-01\)"),
        ([0, np.nan], {"S": [1, 2]}, {}, "row 2"),
        ([0, 1], {"S": [1, np.inf]}, {}, "'S' is infinite in row 2"),
        ([0, 1], {"S": [1]}, {}, "2 times"),
        ([0, 1], {"S": ["a", "b"]}, {}, "real numbers"),
        ([0, 1], {"S": [1j, 2]}, {}, "real numbers"),
        (["2020-01-01", "5"], {"S": [1, 2]}, {}, "row 2: '5' is not a date"),
        ([], {"S": []}, {}, "at least one"),
        ([0], {}, {}, "dict of columns"),
        ([0], {"S": [1]}, {"population": 2.5}, "whole number"),
        ([0, 1, 2], {"S": [1, 2, 3]}, {"dates": DAYS}, "times count days"),
    ],
)
def test_bad_input_is_named(times, columns, options, message):
    with pytest.raises(tj.DataError, match=message):
        tj.Series(times, columns, **options)


def test_between_includes_both_ends_and_keeps_the_origin():
    series = daily("2020-05-01", "2020-05-20")
    for part in (series.between("2020-05-03", datetime.date(2020, 5, 5)), series.between(2, 4)):
        assert_array_equal(part.times, [2, 3, 4])
        assert (row_stamp(part, 0), time_of(part, "2020-05-01"), part.population) == (
            "2020-05-03",
            0,
            500,
        )
    with pytest.raises(tj.DataError, match="runs from 2020-05-01 to 2020-05-19"):
        series.between("2021-01-01", None)


def test_months_share_their_end_rows():
    ends = lambda series: [(row_stamp(m, 0), row_stamp(m, -1)) for m in series.by_month()]  # noqa: E731
    assert ends(daily("2020-11-30", "2021-01-03")) == [
        ("2020-11-30", "2020-12-01"),
        ("2020-12-01", "2021-01-01"),
        ("2021-01-01", "2021-01-02"),
    ]
    assert ends(daily("2020-05-01", "2020-06-02")) == [("2020-05-01", "2020-06-01")]
    with pytest.raises(tj.DataError, match="dates"):
        tj.Series([0, 1], {"S": [1, 1]}).by_month()


def test_a_compiled_batch_returns_a_series():
    traces = []

    @jax.jit
    @jax.vmap
    def simulate(rate):
        traces.append(None)
        return tj.Series(
            [0.0, 2.0], {"S": rate * jnp.array([1, 2]), "I": [rate, rate]}, population=9
        )

    simulate(jnp.ones(3))
    batch = simulate(jnp.arange(3.0))
    assert (len(traces), len(batch), batch.names, batch.population) == (1, 2, ("S", "I"), 9)
    assert batch.times.shape == (3, 2)
    assert_array_equal(batch.between(1, 2)["S"], [[0], [2], [4]])
    with pytest.raises(tj.DataError, match="batch"):
        batch.to_frame()


def test_dates_pass_through_jit():
    series = daily("2020-05-01", "2020-05-04")
    assert_array_equal(jax.jit(lambda s: s)(series).dates, series.dates)
    assert hash(jax.tree.structure(series)) == hash(jax.tree.structure(series.between()))


def test_csv_keeps_text_as_text_and_files_as_they_are(tmp_path):
    path = tmp_path / "out.csv"
    series = tj.Series(DAYS, {"=1+1": [1, np.nan, 3]}, population=7)
    series.to_csv(path)
    assert path.read_text().splitlines()[:3] == [
        "date,'=1+1,population",
        f"{DAYS[0]},1,7",
        f"{DAYS[1]},,7",
    ]
    assert tj.read_series(path).names == ("=1+1",)
    with pytest.raises(tj.StorageError, match="exists"):
        series.to_csv(path)
    daily("2020-05-01", "2020-05-03").to_csv(path, overwrite=True)
    assert tj.read_series(path).names == ("I",)


NUMBERS = st.floats(allow_infinity=False, allow_nan=False) | st.integers(0, 10**5).map(
    lambda n: n / 1000
)


@settings(max_examples=60)
@given(rows=st.dictionaries(NUMBERS, NUMBERS, min_size=1, max_size=4))
def test_files_and_frames_read_back_exactly(tmp_path_factory, rows):
    series = tj.Series(sorted(rows), {"X": list(rows.values())})
    path = tmp_path_factory.getbasetemp() / "back.csv"
    series.to_csv(path, overwrite=True)
    for source in (path, series.to_frame()):
        back = tj.read_series(source, measurements=True)
        assert_array_equal([back.times, back["X"]], [series.times, series["X"]])

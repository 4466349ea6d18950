import numpy as np
import pandas as pd
import pytest

import tensir_jax as tj


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "cells.csv").write_text(text)
        return tj.read_snapshots(tmp_path / "cells.csv", quiet=True, **options)

    return read


@pytest.mark.parametrize(
    ("text", "options", "times", "cells"),
    [
        ("cell_id,Time (min),M\n1,5,0\n2,0,1\n3,5,2\n", {}, [5, 0, 5], 1),
        ("t_min;M;n_cells\n0,5;0;7\n0,5;1;2\n1;2;1\n", {}, [0.5, 0.5, 1], [7, 2, 1]),
        ("M\n0\n1\n2\n", {}, 0, 1),
        ("RNA,count\n0,7\n1,2\n2,1\n", {"cells": "count", "columns": {"M": "rna"}}, 0, [7, 2, 1]),
        ("7\t0\n2\t1\n1\t2\n", {"columns": ["M"]}, 0, [7, 2, 1]),
        ("# a gene\n0 7\n1 2\n2 1\n", {"columns": ["M"]}, 0, [7, 2, 1]),
        ("7\n2\n1\n", {"columns": ["M"], "cells": "1"}, 0, [7, 2, 1]),
        ("0\n1\n2\n", {"columns": ["M"], "cells": False}, 0, 1),
        ("gene,M\na,0\nb,9\na,1\na,2\n", {"where": {"gene": "a"}}, 0, 1),
    ],
)
def test_the_forms_of_a_table(read, text, options, times, cells):
    found = read(text, **options)
    assert found.names == ("M",) and found["M"].tolist() == [0, 1, 2]
    np.testing.assert_array_equal(found.times, times)
    np.testing.assert_array_equal(found.cells, cells)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("M,count\n0,7\n1,2\n2,1\n", "looks like a histogram"),
        ("1,5\n2,3\n3,8\n", "has no header"),
        ("time,M\n0,1\n0,-2\n", "row 3, under 'M'.*whole number"),
        ("time,M\n0,1\n,2\n", "row 3, under 'time'.*missing"),
        ("time,M\n0,1\n0,many\n0,3\n", "row 3.*not a finite number"),
        ("M,frequency\n0,0.75\n1,0.25\n", "not shares"),
        ("time,hours,M\n0,0,1\n", "Several columns could be the time"),
        ("7\t0\n2\t1\n-1\t2\n", "row 3, under '1'"),
        ("7x\t0\n2\t1\n1\t2\n", "row 1, under '1'"),
        ("time,M\n0,1\n0,2,3\n", "row 3 has 3 cells"),
    ],
)
def test_a_faulty_or_ambiguous_table_is_refused(read, text, words):
    with pytest.raises(tj.DataError, match=words):
        read(text)


def test_pooled_conditions_warn_and_covariates_are_kept():
    frame = pd.DataFrame({"RNA": [4, None, 1], "dose": [0.5, 0.5, 2]})
    with pytest.warns(tj.TensirWarning, match="pooled"):
        tj.read_snapshots(frame, columns={"M": "RNA"}, quiet=True)
    found = tj.read_snapshots(frame, columns={"M": "RNA"}, covariates=["dose"], quiet=True)
    np.testing.assert_array_equal([found["M"], found["dose"]], [[4, np.nan, 1], [0.5, 0.5, 2]])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([0, 1], {"M": [1, 2, 3]}), "times has 2 entries"),
        ((0, {"M": [1], "P": [1, 2]}), "one length"),
        ((np.nan, {"M": [1]}), "the time is nan"),
        ((0, {"M": [1]}, 0.5), "not a share"),
        ((0, {"M": ["a"]}), "list of numbers"),
    ],
)
def test_snapshots_check_their_arrays(arguments, words):
    with pytest.raises(tj.DataError, match=words):
        tj.Snapshots(*arguments)

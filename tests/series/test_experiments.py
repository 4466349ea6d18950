"""Genes in rows, h5ad, and one column for each time."""

import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import tensir_jax as tj
from tensir_jax.series.reader.experiments.genes import read_genes
from tensir_jax.series.reader.options import ReadOptions

COUNTS = np.array([[0, 3, 12], [1, np.nan, 2], [5, 0, 0], [2, 1, 1]])
ROWS = "Actb,0,3,12\nMyc,1,,2\n1700A,5,0,0\nSox2,2,1,1\n"
COLUMNS = "0,1,5,2\n3,NA,0,1\n12,2,0,1\n"


@pytest.fixture
def file(tmp_path):
    def write(text):
        (path := tmp_path / "cells.csv").write_text(text)
        return path

    return write


def matrix(source, genes=None, layer=None, size_factors=None, genes_in=None, **options):
    return read_genes(source, genes, layer, size_factors, genes_in, ReadOptions(**options))


@pytest.mark.parametrize(
    "text",
    [
        ",a,b,c\n" + ROWS,
        "a,b,c\n" + ROWS,
        ",0,1,2\n" + ROWS,
        "a,b,c,gene\n0,3,12,Actb\n1,,2,Myc\n5,0,0,1700A\n2,1,1,Sox2\n",
        "gene,1,2,3\n" + ROWS,
        "Gene ID,a,b,c\n" + ROWS + "__no_feature,9,9,9\n",
        "Geneid,Chr,Length,a,b,c\n"
        + "".join(x.replace(",", ",chr1,900,", 1) for x in ROWS.splitlines(True)),
        "Actb,Myc,1700A,Sox2\n" + COLUMNS,
        "cell,Actb,Myc,1700A,Sox2\n" + "".join(f"c{x[0]},{x}" for x in COLUMNS.splitlines(True)),
        ",Actb,Myc,1700A,Sox2\n"
        + "".join(f"{'ACGT' * 4}-{x[0]},{x}" for x in COLUMNS.splitlines(True)),
    ],
)
def test_layouts_of_a_matrix(file, text):
    found, sizes = matrix(file(text), size_factors="total")
    assert found.genes == ["Actb", "Myc", "1700A", "Sox2"] and sparse.issparse(found.counts)
    assert_array_equal(found.counts.toarray(), COUNTS)
    assert_allclose(sizes, np.array([8, 4, 15]) / 9)
    assert_array_equal(tj.read_snapshots(file(text), gene="myc")["M"], COUNTS[1])


def test_doubts_and_refusals_of_a_matrix(file):
    with pytest.warns(tj.TensirWarning, match="taken to be genes"):
        matrix(file(",Actb,Myc,Sox2\nA1,0,1,2\nA2,3,4,5\n"))
    assert matrix(file(",Actb,Myc\nA1,0,1\nA2,3,4\n"), genes_in="columns")[0].genes == [
        "Actb",
        "Myc",
    ]
    path = file(",a,b,c\n" + ROWS + "Bad,1,x,2\nSox2,0,0,0\n")
    for options, words in [
        ({"gene": "Actbb"}, "Similar names: 'Actb'"),
        ({"gene": "Sox2"}, "2 genes are named"),
        ({"gene": "Bad"}, "column 3, 'Bad' is no number"),
        ({"gene": "Myc", "columns": {"U": "unspliced"}}, "no layer"),
        ({"gene": "Myc", "size_factors": "depth"}, "no column 'depth'"),
        ({"gene": "Myc", "where": {"type": "a"}}, "nothing of its cells"),
        ({"size_factors": "total"}, "Pick one"),
    ]:
        with pytest.raises(tj.DataError, match=words):
            tj.read_snapshots(path, **options)
    with pytest.raises(tj.DataError, match="raw counts"):
        matrix(file("gene,a,b\nMyc,0.5,1.25\nSox2,0,2.5\n"))
    with pytest.raises(tj.DataError, match="genes_in"):
        matrix(COUNTS)


def test_h5ad(tmp_path, monkeypatch):
    anndata = pytest.importorskip("anndata")
    spliced = np.nan_to_num(COUNTS).T
    obs = {
        "kind": pd.Categorical(["a", "b", "a"]),
        "depth": [1, 2, 4],
        "latent_time": [0.1, 0.2, 0.3],
    }
    data = anndata.AnnData(
        sparse.csr_matrix(np.log1p(spliced)),
        pd.DataFrame(obs, pd.Index(list("xyz"), object)),
        pd.DataFrame(index=pd.Index(["Actb", "Myc", "1700A", "Sox2"], object)),
        layers={"spliced": sparse.csc_matrix(spliced), "unspliced": 2 * spliced},
    )
    with anndata.settings.override(allow_write_nullable_strings=True):
        data.write_h5ad(path := tmp_path / "cells.h5ad")
    for source in path, data:
        cells = tj.read_snapshots(source, gene="Actb", where={"kind": "a"}, size_factors="depth")
        assert {name: x.tolist() for name, x in cells.columns.items()} == {
            "U": [0, 24],
            "M": [0, 12],
            "size_factor": [1, 4],
        }
        assert not cells.times.any()
        assert_array_equal(matrix(source, layer="spliced")[0].counts.toarray(), spliced.T)
    timed = tj.read_snapshots(path, gene="Myc", columns={"M": "spliced"}, time="depth")
    assert timed.times.tolist() == [1, 2, 4]
    with pytest.raises(tj.DataError, match=r"raw counts.*'spliced'"):
        tj.read_snapshots(path, columns={"M": "Actb"})
    with pytest.raises(tj.LimitError, match="max_size"):
        matrix(path, max_size=10)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(tj.DataError, match="cannot be read"):
        matrix(path)
    monkeypatch.setitem(sys.modules, "anndata.io", None)
    with pytest.raises(tj.DataError, match=r"tensir-jax\[anndata\]"):
        matrix(path)


@pytest.mark.parametrize(
    ("header", "options"),
    [
        ("0min,30min,60min,NaNmin", {}),
        ("0,30 min,1 h,", {}),
        ("X0min,X30min,X60min,", {}),
        ("t=0,t=30,t=60,", {}),
        ("time 0 (min),time 30 (min),time 60 (min),", {}),
        ("0,30,60,", {"time": "header"}),
        ("t0,t30,t60,", {"time": "header"}),
    ],
)
def test_a_column_for_each_time(file, header, options):
    text = f"{header}\n1,7,3,\n0,9,NaN,\n,8,,\n"
    cells = tj.read_snapshots(file(text), columns=["M"], **options)
    assert cells.times.tolist() == [0, 0, 30, 30, 30, 60]
    assert cells["M"].tolist() == [1, 0, 7, 9, 8, 3]


def test_histograms_for_each_time_are_not_taken_for_cells(file):
    path = file("mRNA,0min,5min\n0,90,10\n1,10,30\n2,0,60\n")
    with pytest.raises(tj.DataError, match="histograms"):
        tj.read_snapshots(path)
    cells = tj.read_snapshots(path, time="header", columns={"M": "mRNA"})
    assert cells["M"].tolist() == [0, 1, 2] * 2 and cells.cells.tolist() == [90, 10, 0, 10, 30, 60]
    assert tj.read_snapshots(file("5S,18S,T1,T2\n1,2,3,4\n1,0,2,2\n")).names == (
        "5S",
        "18S",
        "T1",
        "T2",
    )
    with pytest.raises(tj.DataError, match="no unit"):
        tj.read_snapshots(file("5,10min,20min\n1,2,3\n"), time="header")

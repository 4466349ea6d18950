import io
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tensir_jax as tj

RNG = np.random.default_rng(0)
COUNTS = pd.DataFrame(
    RNG.negative_binomial(0.7, 0.4, (3, 60)) * np.array([[1], [1], [0]])
    + np.array([[0], [1], [0]]),
    pd.Index(["Myc", "=1+1", "Off"], name="gene"),
).add_prefix("cell ")
FIT = "fit g.csv --snapshots"


@pytest.mark.slow
def test_a_whole_experiment(cli):
    COUNTS.to_csv("g.csv")
    summary = cli(FIT, "--genes all --out o --json").json
    assert (summary["genes"], summary["not_fitted"]) == (3, 1)
    assert {x.name for x in Path("o").iterdir()} == {
        "command.json",
        "genes.csv",
        "bursts.png",
        "result.json",
    }
    table = pd.read_csv("o/genes.csv", index_col=0)
    assert table.index.tolist() == ["Myc", "'=1+1", "Off"]
    wanted = tj.fit_genes(COUNTS, progress=False)
    np.testing.assert_allclose(table["burst_size"], wanted["burst_size"], rtol=1e-9)
    assert len(pd.read_csv(io.StringIO(cli(FIT, "--genes Myc,Off").out))) == 2
    assert "another command" in cli(FIT, "--genes Myc --out o").err


@pytest.mark.slow
def test_one_gene_whose_capture_follows_the_size_of_each_cell(cli):
    rng = np.random.default_rng(1)
    sizes = rng.uniform(0.3, 1.8, 60)
    counts = rng.binomial(rng.negative_binomial(1.5, 0.25, 60), 0.5 * sizes)
    pd.DataFrame({"Myc": counts, "depth": sizes}).to_csv("g.csv", index=False)
    options = "--gene Myc --model bursty --size-factors depth --draws 0 --json --out o"
    (found,) = cli(FIT, options, "--observe M=Binomial(M,0.5*size_factor)").json["windows"]
    chance = 1 / (1 + 0.5 * sizes * found["mle"]["burst_size"])
    wanted = stats.nbinom.logpmf(counts, found["mle"]["k_burst"], chance).sum()
    assert found["loglik"] == pytest.approx(wanted, abs=1e-7)
    assert Path("o/histograms.png").is_file()

    cells = tj.read_snapshots("g.csv", gene="Myc", size_factors="depth")
    observe = {"M": tj.observe.Binomial("M", "0.5 * size_factor")}
    given = {"start": "stationary", "observe": observe, "covariates": ["size_factor"]}
    loglik = tj.likelihood(tj.models.bursty(), cells, **given)
    law = stats.nbinom.pmf(np.arange(5)[:, None], found["mle"]["k_burst"], chance).mean(axis=1)
    assert loglik.densities(found["mle"], "M", np.arange(5))[0, 0] == pytest.approx(law, rel=1e-8)
    drawn = tj.predict(loglik, found["mle"], jax.random.key(0), paths=4000).columns["M"]
    assert np.mean(drawn == 0) == pytest.approx(law[0], abs=0.03)


def test_refusals(cli):
    COUNTS.to_csv("g.csv")
    cli("fit g.csv --genes all").refused("--snapshots")
    cli(FIT, "--genes all --fix d_m=2").refused("--fix does not apply")
    cli(FIT, "--genes all --model birth-death").refused("--gene")
    cli(FIT, "--genes Sox2").refused("no gene 'Sox2'")
    cli(FIT, "--gene Myc --model bursty --size-factors total").refused("--observe")

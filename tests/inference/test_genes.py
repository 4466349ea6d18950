"""Whole experiments, against SciPy's laws and optimisers."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse, stats

import tensir_jax as tj
from benchmarks.cells import EXPERIMENT, beta_poisson, scipy_maximum, spread_out
from tensir_jax.inference.genes import experiment

pytestmark = pytest.mark.slow
RNG = np.random.default_rng(0)
GENES = pd.DataFrame(
    {
        "switching": RNG.poisson(12 * RNG.beta(0.3, 0.5, 200)),
        "bursts": RNG.negative_binomial(0.6, 1 / 4, 200),
        "steady": RNG.binomial(6, 0.5, 200),
        "one cell": 40 * (np.arange(200) == 0),
    }
)


def fitted(source, **options):
    return tj.fit_genes(source, progress=False, **options)


def test_both_maxima_and_their_intervals():
    table = fitted(GENES)
    assert table["model"].tolist() == ["telegraph", "bursty", "bursty", "telegraph"]
    gene, counts = table.loc["switching"], GENES["switching"].to_numpy()
    x = np.log(gene[["k_on", "k_off", "k_m"]].to_numpy(float))

    def loglik(x):
        return beta_poisson(counts, *np.exp(x))

    assert gene["loglik_telegraph"] == pytest.approx(loglik(x), abs=1e-9)
    assert gene["loglik_telegraph"] >= scipy_maximum(counts) - 1e-7
    steps = 1e-3 * np.eye(3)
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    hessian = [
        [sum(i * j * loglik(x + i * a + j * b) for i, j in corners) for a in steps] for b in steps
    ]
    size = np.array([0, -1, 1])
    error = np.sqrt(size @ np.linalg.inv(-np.array(hessian) / 4e-6) @ size)
    assert gene["burst_size_high"] == pytest.approx(np.exp(size @ x + 1.96 * error), rel=1e-3)

    for name in "bursts", "one cell":
        gene = table.loc[name]
        wanted = stats.nbinom.logpmf(GENES[name], gene["k_burst"], 1 / (1 + gene["bursty_size"]))
        assert gene["loglik_bursty"] == pytest.approx(wanted.sum(), abs=1e-7)
        assert gene["k_burst"] * gene["bursty_size"] == pytest.approx(GENES[name].mean(), rel=1e-3)
    steady = table.loc["steady"]
    assert "Poisson" in steady["warning"] and steady["burst_size"] == 0
    poisson = stats.poisson.logpmf(GENES["steady"], GENES["steady"].mean()).sum()
    assert steady["loglik_telegraph"] == pytest.approx(poisson, abs=1e-5)
    figure = tj.plot.bursts(table)
    figure.savefig(io.BytesIO(), format="png")
    dots = figure.axes[0].collections[1].get_offsets()
    assert dots.tolist() == [table.loc["switching", ["burst_frequency", "burst_size"]].tolist()]


def test_a_bad_gene_stops_nothing():
    bad = {"none": 0, "absent": np.nan, "half": 0.5, "below": -1, "text": "many", "huge": 1e9}
    frame = (
        GENES[["bursts", "steady"]].assign(**{name: [x] + [0] * 199 for name, x in bad.items()}).T
    )
    frame.loc["absent"] = np.nan
    frame.loc["bursts", :9] = np.nan
    table = fitted(frame.rename_axis("gene").rename(columns="cell {}".format))
    assert (table.loc[list(bad), "model"] == "").all() and table.loc[list(bad), "warning"].all()
    alone = fitted(sparse.csr_array(GENES[["bursts"]][10:]), genes_in="columns").iloc[0]
    assert table.loc["bursts", "cells"] == 190
    assert table.loc["bursts", "loglik_bursty"] == pytest.approx(alone["loglik_bursty"], abs=1e-9)


def test_size_factors_scale_each_cell():
    rng = np.random.default_rng(1)
    sizes = np.exp(rng.uniform(-0.7, 0.7, 150))
    counts = rng.poisson(sizes * 10 * rng.beta(0.4, 0.6, 150))
    gene = fitted(pd.DataFrame({"a": counts, "depth": sizes}), size_factors="depth").loc["a"]
    cells, rates = zip(counts, sizes / sizes.mean(), strict=True), gene[["k_on", "k_off"]]
    wanted = sum(beta_poisson(np.array([n]), *rates, s * gene["k_m"]) for n, s in cells)
    assert gene["loglik_telegraph"] == pytest.approx(wanted, abs=1e-5)

    def cost(x):
        chance = 1 / (1 + np.exp(x[1]) * sizes / sizes.mean())
        return -stats.nbinom.logpmf(counts, np.exp(x[0]), chance).sum()

    assert gene["loglik_bursty"] == pytest.approx(-optimize.minimize(cost, [0, 0]).fun, abs=1e-5)


def test_it_goes_on_after_an_interruption(tmp_path, monkeypatch):
    genes = GENES.iloc[:, :3]
    wanted, searched, maxima = fitted(genes), [], experiment.maxima

    def search(batch, sizes):
        searched.append(batch)
        if len(searched) == 3:
            raise KeyboardInterrupt
        return maxima(batch, sizes)

    monkeypatch.setattr(experiment, "_BATCH", 1)
    monkeypatch.setattr(experiment, "maxima", search)
    with pytest.raises(KeyboardInterrupt):
        fitted(genes, checkpoint=tmp_path, devices=1)
    next(tmp_path.glob("*.npz")).write_bytes(b"PK\x03\x04 cut short")
    pd.testing.assert_frame_equal(fitted(genes, checkpoint=tmp_path, devices=2), wanted, rtol=1e-4)
    assert len(searched) == 3 + 2


def test_no_real_gene_fits_worse_than_by_scipy(shared):
    counts = spread_out(200)
    table = fitted(shared / "data" / "cells" / EXPERIMENT, genes=counts.index)
    theirs = [scipy_maximum(row.dropna().to_numpy()) for _, row in counts.iterrows()]
    assert np.all(table["loglik_telegraph"] >= np.array(theirs) - 1e-6)

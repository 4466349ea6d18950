import json

import numpy as np
import pytest

from tensir_jax.cli.main import main


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ([], "needs a model"),
        (["--model", "telegraph"], "--columns M=nuclear"),
        (["--model", "telegraph", "--by", "month"], "--by does not apply to --snapshots"),
    ],
)
def test_what_is_left_open_is_refused(tmp_path, capsys, options, words):
    (path := tmp_path / "cells.csv").write_text("time,nuclear,total\n0,4,9\n0,1,3\n")
    assert main(["fit", str(path), "--snapshots", *options]) == 2
    assert words in capsys.readouterr().err


@pytest.mark.slow
def test_times_that_share_a_law_are_named_and_each_is_drawn(tmp_path, capsys, monkeypatch):
    rng, times, figures = np.random.default_rng(0), np.repeat([0, 5, 20], [100, 200, 300]), []
    counts = rng.poisson(40 * rng.beta(0.8, 2.0, len(times)))
    table = np.column_stack([times, counts])
    np.savetxt(path := tmp_path / "cells.csv", table, "%d", ",", header="time,M", comments="")
    monkeypatch.setattr("tensir_jax.cli.fit_job.save_figure", lambda x, _: figures.append(x))
    options = ["--model", "telegraph", "--draws", "0", "--out", str(tmp_path / "out")]
    assert main(["fit", str(path), "--snapshots", *options]) == 0
    assert "all 3 times share one law" in capsys.readouterr().out
    titles = [ax.get_title() for ax in figures[0].axes]
    assert titles == ["time 0, 100 cells", "time 5, 200 cells", "time 20, 300 cells"]


@pytest.mark.lengthy
def test_a_histogram_is_fitted_sampled_and_drawn(shared, reference, tmp_path, capsys):
    command = [
        "fit",
        str(shared / "data/cells/MYC_MOCK.txt"),
        "--snapshots",
        "--out",
        str(tmp_path),
    ]
    command += ["--model", "telegraph(2)", "--chains", "2", "--draws", "400"]
    assert main(command) == 0
    assert "d_m is fixed at 1" in (shown := capsys.readouterr().out) and "6,836 cells" in shown
    (found,) = json.loads((tmp_path / "result.json").read_text())["windows"]
    best = reference("cells")["myc_stationary"]["mle"]
    assert found["loglik"] == pytest.approx(best["loglik"], abs=1e-6)
    k_on = best["params"]["kon"] / best["fixed"]["d"]
    assert found["mle"]["k_on"] == pytest.approx(k_on, rel=1e-5)
    assert found["posterior"]["k_on"]["mean"] == pytest.approx(k_on, rel=0.02)
    assert found["posterior"]["k_on"]["sd"] == pytest.approx(
        k_on * best["stderr_of_logs"]["kon"], 0.2
    )
    assert (tmp_path / "histograms.png").stat().st_size > 5000
    assert main(command) == 0 and capsys.readouterr().out == shown

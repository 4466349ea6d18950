import errno
import os
import subprocess
import sys
from pathlib import Path

import h5py
import jax
import numpy as np
import pytest

import tensir_jax as tj
from tensir_jax.inference.storage import Draws, to_arviz


@pytest.fixture(scope="module")
def arrays():
    random = np.random.default_rng(0)
    return Draws(
        posterior={"β": random.random((2, 5)), "theta": random.random((2, 5, 3, 3))},
        sample_stats={"diverging": random.random((2, 5)) < 0.5, "n_steps": np.ones((2, 5), int)},
        log_likelihood=random.random((2, 5, 4)),
        fixed={"rho": np.array(0.5)},
        attrs={"density": "table", "table_error": 1e-9, "warnings": "", "priors": "β ~ a\nb"},
    )


@pytest.fixture
def saved(arrays, tmp_path):
    tj.save_draws(arrays, tmp_path / "draws.nc")
    return tmp_path / "draws.nc"


def test_draws_come_back_as_they_were(arrays, saved):
    import arviz

    draws = to_arviz(arrays)
    tj.save_draws(draws, saved.with_name("again.nc"))
    assert "tensir_jax_format" not in draws.attrs
    for loaded in map(tj.load_draws, (saved, saved.with_name("again.nc"))):
        assert type(loaded) is type(draws)
        for group in ("posterior", "sample_stats", "log_likelihood", "constant_data"):
            assert getattr(loaded, group).identical(getattr(draws, group))
        assert loaded.sample_stats["diverging"].dtype == bool
    assert np.array_equal(arviz.from_netcdf(saved).posterior["β"], arrays.posterior["β"])


def test_nothing_is_overwritten_unasked(arrays, saved):
    other = arrays._replace(fixed={"rho": np.array(0.25)})
    with pytest.raises(tj.StorageError, match="exists already"):
        tj.save_draws(other, saved)
    assert tj.load_draws(saved).constant_data["rho"] == 0.5
    tj.save_draws(other, saved, overwrite=True)
    assert tj.load_draws(saved).constant_data["rho"] == 0.25


def test_a_full_disk_leaves_the_earlier_file(arrays, saved, monkeypatch):
    before, write = saved.read_bytes(), Path.write_bytes

    def full(path, content):
        write(path, content[:100])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    with pytest.raises(tj.StorageError, match="No space left"):
        tj.save_draws(arrays, saved, overwrite=True)
    assert list(saved.parent.iterdir()) == [saved]
    assert saved.read_bytes() == before


def test_other_files_are_refused(saved):
    with h5py.File(saved, "r+") as file:
        file.attrs["tensir_jax_format"] = 2
    with pytest.raises(tj.StorageError, match="Upgrade"):
        tj.load_draws(saved)
    with h5py.File(saved, "r+") as file:
        del file.attrs["tensir_jax_format"]
    with pytest.raises(tj.StorageError, match="not written by"):
        tj.load_draws(saved)
    saved.write_bytes(saved.read_bytes()[:2000])
    with pytest.raises(tj.StorageError, match="damaged"):
        tj.load_draws(saved)
    with pytest.raises(tj.StorageError, match="no file"):
        tj.load_draws(saved.with_name("absent.nc"))


def test_only_draws_are_saved(tmp_path):
    with pytest.raises(tj.ModelError, match=r"result of tj\.sample"):
        tj.save_draws({"alpha": 1}, tmp_path / "draws.nc")


def test_names_that_arviz_keeps_for_axes(arrays, tmp_path):
    names = "draw", "draw_", "chain", "theta_dim_0", "interval", "sample", "counts", "CLASS"
    scalars = {name: np.full((2, 5), float(i)) for i, name in enumerate(names)}
    fixed = {"chain_": np.array(0.5), "x": np.ones(2), "x_dim_0": np.array(3.0)}
    tj.save_draws(
        to_arviz(arrays._replace(posterior=arrays.posterior | scalars, fixed=fixed)),
        tmp_path / "draws.nc",
    )
    again = tj.load_draws(tmp_path / "draws.nc")
    stored = "draw__", "draw_", "chain__", *names[3:]
    assert set(again.posterior.data_vars) == {*stored, "β", "theta"}
    assert [float(again.posterior[name].mean()) for name in stored] == list(range(len(names)))
    assert set(again.constant_data.data_vars) == set(fixed)


@pytest.mark.slow
def test_a_parameter_called_draw_is_kept_and_predicts():
    model = tj.Network({"X": 200}, [tj.Reaction({"X": -1}, "chain * draw * X")])
    loglik = tj.likelihood(model, tj.Series([0, 1, 2], {"X": [200, 120, 72]}))
    with pytest.warns(tj.TensirWarning, match="stored as draw_"):
        draws = tj.sample(loglik, jax.random.key(0), fixed={"chain": 1.0}, progress=False)
    assert float(draws.posterior["draw_"].median()) == pytest.approx(-np.log(0.6), abs=0.01)
    paths = tj.predict(loglik, draws, jax.random.key(1))
    assert paths.band("X", 0)[0][-1] == pytest.approx(72, abs=2)


def test_the_home_folder(arrays, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    tj.save_draws(arrays, "~/draws.nc")
    assert (tmp_path / "draws.nc").is_file()
    np.testing.assert_equal(
        tj.load_draws("~/draws.nc").posterior["β"].values, arrays.posterior["β"]
    )


@pytest.mark.slow
def test_a_cache_folder_that_cannot_be_written(saved, tmp_path):
    """ArviZ 0.23 writes there on import."""
    env = {**os.environ, "XDG_CACHE_HOME": f"{saved}/cache", "MPLCONFIGDIR": str(tmp_path)}
    program = (
        "import sys, tensir_jax as tj; print(tj.load_draws(sys.argv[1]).posterior.theta.shape)"
    )
    done = subprocess.run(
        [sys.executable, "-c", program, saved], env=env, capture_output=True, text=True
    )
    assert done.stdout == "(2, 5, 3, 3)\n", done.stderr

import errno
from pathlib import Path

import h5py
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

import dataclasses
import json
import shutil

import jax
import numpy as np
import pytest

import tensir_jax as tj
from tensir_jax.inference import checkpoint, sampling
from tensir_jax.inference.posterior import Posterior
from tensir_jax.inference.run import Run
from tensir_jax.priors import Gamma
from tests.inference.toys import counts, poisson


def sample(loglik=None, seed=0, **options):
    options = {"draws": 150, "progress": False, "check_dispersion": False, **options}
    return sampling.sample_arrays(loglik or counts(), jax.random.key(seed), **options)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("stop", [50, 320])
@pytest.mark.parametrize("killed", [False, True])
def test_a_broken_run_resumes_bit_for_bit(tmp_path, monkeypatch, exact, stop, killed):
    loglik, step = counts(window=3.1), Run.step
    unbroken = sample(loglik, exact=exact)

    def breaking(self, state):
        after = step(self, state)
        if state.done >= stop:
            # A kill leaves the folder as it is now, with no chance to save.
            shutil.copytree(tmp_path / "run", tmp_path / "killed")
            raise KeyboardInterrupt
        return after

    with monkeypatch.context() as patch:
        patch.setattr(Run, "step", breaking)
        patch.setattr(checkpoint, "SECONDS_BETWEEN_SAVES", 0 if killed else 1e9)
        with pytest.raises(KeyboardInterrupt):
            sample(loglik, exact=exact, checkpoint=tmp_path / "run")

    folder, resumed_at = tmp_path / ("killed" if killed else "run"), []
    monkeypatch.setattr(Posterior, "mode", None)
    monkeypatch.setattr(sampling, "tabulate", None)
    monkeypatch.setattr(Run, "step", lambda run, s: resumed_at.append(s.done) or step(run, s))
    resumed = sample(loglik, exact=exact, checkpoint=folder)
    assert resumed_at[0] >= stop
    np.testing.assert_equal(tuple(resumed), tuple(unbroken))
    assert [path.name for path in folder.iterdir()] == ["checkpoint.npz"]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    return folder, sample(checkpoint=folder)


def test_a_finished_run_is_not_repeated(finished, monkeypatch):
    monkeypatch.setattr(Run, "step", None)
    np.testing.assert_equal(tuple(sample(checkpoint=finished[0])), tuple(finished[1]))


def test_the_data_of_a_checkpoint_do_not_depend_on_the_devices():
    model, data = tj.models.sir(261), tj.datasets.eyam()
    alone, spread, other = (
        checkpoint.digest(tj.likelihood(model, series, mesh=mesh)._data)
        for series, mesh in (
            (data, None),
            (data, jax.make_mesh((2,), ("devices",))),
            (data.between(0, 3), None),
        )
    )
    assert alone == spread != other


def other_model(params, data):
    return poisson(params, data)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"loglik": counts(first=121)}, "data"),
        ({"loglik": dataclasses.replace(counts(), formula=other_model)}, "model"),
        ({"prior": {"alpha": Gamma(1, 1)}}, "prior"),
        ({"fixed": {"alpha": 3}}, "prior, fixed"),
        ({"seed": 1}, "key"),
        ({"draws": 151}, "draws"),
        ({"exact": True}, "exact"),
    ],
)
def test_another_run_is_refused_and_nothing_is_lost(finished, change, named):
    before = (finished[0] / "checkpoint.npz").read_bytes()
    with pytest.raises(tj.StorageError, match=f"differs in: {named}\\."):
        sample(checkpoint=finished[0], **change)
    assert (finished[0] / "checkpoint.npz").read_bytes() == before


@pytest.mark.parametrize(
    "damage",
    [lambda b: b"", lambda b: b[:-100], lambda b: b[:20000] + b"damage" + b[20006:]],
    ids=["empty", "cut short", "overwritten"],
)
def test_a_damaged_checkpoint(finished, tmp_path, damage):
    (tmp_path / "checkpoint.npz").write_bytes(damage((finished[0] / "checkpoint.npz").read_bytes()))
    with pytest.raises(tj.StorageError, match="is damaged"):
        sample(checkpoint=tmp_path)


def test_a_newer_checkpoint(tmp_path):
    header = json.dumps({"format": checkpoint.FORMAT, "version": checkpoint.VERSION + 1})
    np.savez(tmp_path / "checkpoint.npz", header=header)
    with pytest.raises(tj.StorageError, match="Upgrade"):
        sample(checkpoint=tmp_path)


def test_a_file_in_place_of_the_folder(tmp_path):
    (tmp_path / "file").write_text("keep")
    with pytest.raises(tj.StorageError, match="Cannot keep checkpoints"):
        sample(checkpoint=tmp_path / "file")

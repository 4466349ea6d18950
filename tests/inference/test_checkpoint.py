import dataclasses
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

import tensir_jax as tj
from tensir_jax.inference.mcmc import checkpoint
from tensir_jax.inference.mcmc.driver import Run, RunState
from tensir_jax.inference.mcmc.kernel import ChainState
from tensir_jax.inference.mcmc.sample import sample_arrays
from tensir_jax.inference.optimize.modes import Mode, Posterior
from tensir_jax.inference.surrogate import survey
from tensir_jax.inference.surrogate.plateau import Plateau
from tensir_jax.inference.surrogate.slabs import Slabs
from tensir_jax.inference.surrogate.surrogate import Surrogate
from tensir_jax.priors import Gamma
from tests.inference.toys import counts, poisson


def sample(loglik=None, seed=0, **options):
    options = {"draws": 150, "progress": False, "check_dispersion": False, **options}
    return sample_arrays(loglik or counts(), jax.random.key(seed), **options)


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
    monkeypatch.setattr(survey, "surrogate_around", None)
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
        checkpoint.digest(tj.likelihood(model, series, mesh=mesh).identifying_data)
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


def test_the_stored_keys_do_not_follow_a_renamed_field():
    def blank(kind, **fields):
        return kind(**dict.fromkeys(kind._fields, 0) | fields)

    state = blank(
        RunState,
        modes=blank(Mode),
        chains=blank(ChainState),
        plateaus=(blank(Plateau),),
        surrogate=blank(Slabs, pieces=(blank(Surrogate),)),
    )
    stored = {
        "": "attempt done scale widened_at lean refusals positions statistics pointwise",
        "modes.": "position log_density covariance",
        "chains.": "number z log_density gradient tuning",
        "plateau0.": "normal direction knee slope power error share",
        "slabs.": "tables normal borders allowed",
        "slab0.": "centre axes degrees weights",
    }
    arrays = checkpoint._as_arrays(state)
    assert set(arrays) == {stem + key for stem, keys in stored.items() for key in keys.split()}
    assert checkpoint._from_arrays(arrays) == state


def test_a_newer_checkpoint(tmp_path):
    header = json.dumps({"format": checkpoint.FORMAT, "version": checkpoint.VERSION + 1})
    np.savez(tmp_path / "checkpoint.npz", header=header)
    with pytest.raises(tj.StorageError, match="Upgrade"):
        sample(checkpoint=tmp_path)


def test_a_file_in_place_of_the_folder(tmp_path):
    (tmp_path / "file").write_text("keep")
    with pytest.raises(tj.StorageError, match="Cannot keep checkpoints"):
        sample(checkpoint=tmp_path / "file")


def test_the_home_folder(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    sample(checkpoint="~/run")
    assert (tmp_path / "run" / "checkpoint.npz").is_file()


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(
    "edit",
    [lambda alpha: 1e-6, lambda alpha: 0.01 * (alpha > 3.4)],
    ids=["tiny", "in the tail only"],
)
def test_an_edit_that_no_text_shows_is_refused(tmp_path, edit, exact):
    def edited(params, data):
        return poisson(params, data) + edit(params["alpha"])

    edited.__name__ = poisson.__name__
    sample(checkpoint=tmp_path, exact=exact)
    before = (tmp_path / "checkpoint.npz").read_bytes()
    with pytest.raises(tj.StorageError, match=r"differs in: model\."):
        sample(dataclasses.replace(counts(), formula=edited), checkpoint=tmp_path, exact=exact)
    assert (tmp_path / "checkpoint.npz").read_bytes() == before


def decay(observation):
    model = tj.Network({"X": 3}, [tj.Reaction({"X": -1}, "k * X")])
    data = tj.Series([1.0], {"y": [2.0]})
    return tj.likelihood(model, data, start={"X": 3}, start_time=0.0, observe={"y": observation})


def shifted(shift):
    return decay(tj.observe.Custom(lambda y, x: -((y - x - shift) ** 2) / 2, "X"))


def test_a_custom_density_is_known_by_its_values():
    def renamed(y, x):
        return -((y - x) ** 2) / 2

    same = decay(tj.observe.Custom(renamed, "X")).fingerprint()
    assert shifted(0.0).fingerprint() == same != shifted(2.0).fingerprint()


def test_the_text_of_a_model_is_the_released_one():
    """Folders of results from release 5fe0a26 hold this hash."""
    found = checkpoint.digest(decay(tj.observe.Poisson("X")).fingerprint())
    assert found == "864380b22635f64205500c3577ee9f5c647857b4d0d7e29a36fc7dd06e20f838"


@pytest.mark.slow
def test_a_released_checkpoint_of_a_filter(tmp_path):
    """Release 5fe0a26 wrote it, and returned these draws."""
    shutil.copytree(Path(__file__).parent / "released-filter", tmp_path / "run")
    options = {"chains": 2, "draws": 20, "warmup": 20, "checkpoint": tmp_path / "run"}
    options["prior"] = {"k": tj.priors.LogNormal(0, 0.3)}
    with pytest.raises(tj.StorageError, match=r"differs in: model\."):
        sample(shifted(2.0), **options)
    last = [[0.8878717567157316, 0.8850881507855312], [1.1458835239613305, 0.7990375762691224]]
    found = sample(shifted(0.0), **options).posterior["k"]
    np.testing.assert_allclose(found[:, -2:], last, rtol=1e-14)


@pytest.mark.slow
def test_a_rate_function_that_is_edited_at_large_counts_only(tmp_path):
    def loglik(factor):
        def rate(counts, params):
            return params["k"] * counts["X"] * jax.numpy.where(counts["X"] > 15, factor, 1.0)

        model = tj.Network({"X": 20}, [tj.Reaction({"X": -1}, rate)])
        return tj.likelihood(model, tj.Series([0, 1, 2], {"X": [20, 12, 8]}))

    first = sample(loglik(1.0), checkpoint=tmp_path)
    with pytest.raises(tj.StorageError, match=r"differs in: model\."):
        sample(loglik(1.01), checkpoint=tmp_path)
    np.testing.assert_equal(tuple(sample(loglik(1.0), checkpoint=tmp_path)), tuple(first))

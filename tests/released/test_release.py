"""What release 5fe0a26 offered and wrote must keep working.

`5fe0a26/` was written by that release, and is never edited. `5fe0a26-calls.json` says which of the
arguments in its `surface.json` could be given by position, and which had to be given. These tests
use only the public API and the command line, so they hold wherever the internals move.
"""

import enum
import functools
import inspect
import json
import os
import re
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import h5netcdf
import jax
import numpy as np
import pytest
import scipy.linalg

import tensir_jax as tj

HERE = Path(__file__).parent
RELEASE = HERE / "5fe0a26"
SURFACE = json.loads((RELEASE / "surface.json").read_text())
CALLS = json.loads((HERE / "5fe0a26-calls.json").read_text())
GROUPS = "posterior", "sample_stats", "log_likelihood"
FIT = "fit eyam --chains 2 --draws 100 --out fit"
PRINTED = {
    "alpha": "3.204 0.289 3.247 0.272 2.812 to 3.793 192 1.000",
    "beta": "5.116 0.466 5.142 0.489 4.295 to 6.113 170 1.007",
    "R0": "1.597 0.172 1.59 0.164 1.297 to 1.98 220 1.021",
    "maximum": "Log-likelihood -40.518",
}


def command(words, folder):
    path = [str(HERE.parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
    settings = {"PYTHONPATH": os.pathsep.join(path)}
    done = subprocess.run(
        [sys.executable, "-m", "tensir_jax", *words.split()],
        cwd=folder,
        env={"TENSIR_CACHE_DIR": ""} | os.environ | settings,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    return done


def copied(name, folder):
    return shutil.copytree(RELEASE / name, folder / name)


def public(name):
    return functools.reduce(getattr, name.split("."), tj)


def test_every_name_is_there_and_takes_the_calls_that_it_took():
    for name, arguments in SURFACE["names"].items():
        found = public(name)
        assert name.partition(".")[0] in tj.__all__
        # The signature of an enumeration is Python's own, and differs between its versions.
        if not arguments or isinstance(found, enum.EnumType):
            continue
        parameters = inspect.signature(found).parameters
        assert set(arguments) <= set(parameters), name
        if any(argument.startswith("_") for argument in CALLS[name]["positional"]):
            continue  # only the package makes these
        positional = [n for n, p in parameters.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
        required = {n for n, p in parameters.items() if p.default is p.empty}
        variadic = {n for n, p in parameters.items() if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
        assert positional[: len(CALLS[name]["positional"])] == CALLS[name]["positional"], name
        assert required - variadic <= set(CALLS[name]["required"]), name


def test_the_codes_keep_their_numbers():
    statuses = (
        "OK INVALID_RATE STEP_LIMIT BOUND_NOT_MET WINDOW_TOO_SMALL MEMORY_LIMIT INVALID_INPUT "
        "NOT_A_GENERATOR UNDERFLOW"
    )
    assert [tj.Status(code).name for code in range(9)] == statuses.split()
    methods = [tj.Method(code).name for code in range(4)]
    assert methods == ["UNIFORMIZATION", "LATTICE", "LAPLACE", "FILTER"]


@pytest.mark.parametrize("name", SURFACE["flags"])
def test_every_flag_is_there(name, tmp_path):
    lines = command(f"{name} --help", tmp_path).stdout.splitlines()
    # Only where a flag is defined, not where the help of another mentions it.
    heads = [line.strip().split("  ")[0] for line in lines if re.match(r" {2}-", line)]
    assert set(SURFACE["flags"][name]) <= set(re.findall(r"--[\w-]+", " ".join(heads)))


def test_the_reaction_network_has_the_same_generator():
    model = tj.load_model(RELEASE / "predator-prey.toml")
    assert (model.name, dict(model.species)) == ("predator-prey", {"X": 100, "Y": None})
    assert [reaction.name for reaction in model.reactions] == ["consumption", "death", "birth"]
    assert model.parameters == ("alpha", "beta", "delta")
    expected = np.zeros((4, 4, 4, 4))  # to X, to Y, from X, from Y
    for x, y in np.ndindex(4, 4):
        moves = {(x - 1, y + 1): 0.03 * x * y, (x, y - 1): 0.6 * y, (x + 1, y): x * (1 - x / 100)}
        for target, rate in moves.items():
            expected[x, y, x, y] -= rate
            if min(target) >= 0 and max(target) < 4:
                expected[*target, x, y] += rate
    Q = model.operator({"alpha": 1.0, "beta": 0.03, "delta": 0.6}, box={"X": (0, 3), "Y": (0, 3)})
    np.testing.assert_allclose(Q.to_dense(), expected.reshape(16, 16), atol=1e-14)


def test_the_mutual_hazard_network_has_the_same_law():
    model = tj.load_model(RELEASE / "mutual-hazard.toml")
    assert list(model.species) == ["a", "b"]
    theta = np.array([[-0.5, 0.7], [-1.1, 0.2]])
    Q = np.zeros((4, 4))  # none, a, b, both
    Q[1, 0], Q[2, 0] = np.exp(np.diag(theta))
    Q[3, 2], Q[3, 1] = np.exp(theta.sum(axis=1))
    law = scipy.linalg.solve(np.eye(4) - Q + np.diag(Q.sum(axis=0)), np.eye(4)[0])
    loglik = tj.likelihood(model, np.array([[0, 0], [1, 0], [0, 1], [1, 1]]))
    np.testing.assert_allclose(loglik.pointwise({"theta": theta}), np.log(law), rtol=1e-12)


def test_the_series_has_the_same_rows():
    series = tj.read_series(RELEASE / "eyam.csv")
    assert series.population == 261
    assert np.asarray(series.times).tolist() == [0, 0.5, 1, 1.5, 2, 2.5, 3, 4]
    assert {name: np.asarray(x).tolist() for name, x in series.columns.items()} == {
        "S": [254, 235, 201, 153, 121, 110, 97, 83],
        "I": [7, 14, 22, 29, 20, 8, 8, 0],
    }


@pytest.mark.parametrize("name", ["draws.nc", "fit/draws.nc"])
def test_the_draws_load_whole(name):
    draws = tj.load_draws(RELEASE / name)
    with h5netcdf.File(RELEASE / name) as file:
        assert set(file.groups) == set(GROUPS)
        for group, stored in file.groups.items():
            for variable, values in stored.variables.items():
                assert draws[group][variable].dims == values.dimensions
                np.testing.assert_array_equal(draws[group][variable], values[...])
            for attribute, value in stored.attrs.items():
                assert draws[group].attrs[attribute] == value
    assert draws.posterior["alpha"].shape == (2, 100)


def test_the_checkpoint_gives_those_draws(tmp_path):
    loglik = tj.likelihood(tj.models.sir(261), tj.datasets.eyam())
    options = {"chains": 2, "draws": 100, "warmup": 100}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tj.TensirWarning)  # the chains are short
        resumed = tj.sample(
            loglik, jax.random.key(0), checkpoint=copied("checkpoint", tmp_path), **options
        )
    stored = tj.load_draws(RELEASE / "draws.nc")
    # The file holds logarithms and a polynomial, whose values differ by rounding between machines.
    for group in GROUPS:
        for name, values in stored[group].data_vars.items():
            np.testing.assert_allclose(resumed[group][name], values, rtol=1e-13, err_msg=name)


def require_the_printed_results(text):
    for name, numbers in PRINTED.items():
        assert numbers in " ".join(text.split()), name


def test_a_finished_fit_is_printed_again_and_not_repeated(tmp_path):
    folder = copied("fit", tmp_path)
    for picture in ("posterior.png", "prediction.png"):
        (folder / picture).write_bytes(b"stands for a picture")
    require_the_printed_results(command(FIT, tmp_path).stdout)
    assert (folder / "draws.nc").read_bytes() == (RELEASE / "fit/draws.nc").read_bytes()
    before, after = (json.loads((f / "result.json").read_text()) for f in (RELEASE / "fit", folder))
    require_within(before, after)


def require_within(before, after):
    """A later release may add keys, but those that were there keep their values."""
    if isinstance(before, dict):
        for key, value in before.items():
            require_within(value, after[key])
    elif isinstance(before, list):
        for pair in zip(before, after, strict=True):
            require_within(*pair)
    else:
        assert before == after


@pytest.mark.slow
def test_a_fit_without_its_pictures_prints_the_same_results_and_draws_them(tmp_path):
    folder = copied("fit", tmp_path)
    require_the_printed_results(command(FIT, tmp_path).stdout)
    for picture in ("posterior.png", "prediction.png"):
        assert (folder / picture).read_bytes().startswith(b"\x89PNG")

"""What each release offered and wrote must keep working.

A folder here was written by the release whose commit it is named after, and is never edited. The
`-calls.json` beside it says which of the arguments in its `surface.json` could be given by
position, and which had to be given. These tests use only the public API and the command line, so
they hold wherever the internals move.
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
RELEASES = "5fe0a26", "cfee82a"
GROUPS = "posterior", "sample_stats", "log_likelihood"
COMMANDS = {
    "fit": "fit eyam --chains 2 --draws 100 --out fit",
    "reported": "fit cases.csv --population 5000000 --fix alpha=0.1,rho=0.5 --chains 2 --draws 100 "
    "--out reported",
    "cells": "fit cells.csv --snapshots --model telegraph --draws 0 --out cells",
}
PRINTED = {
    "fit": [
        "alpha 3.204 0.289 3.247 0.272 2.812 to 3.793 192 1.000",
        "beta 5.116 0.466 5.142 0.489 4.295 to 6.113 170 1.007",
        "R0 = beta/alpha 1.597 0.172 1.59 0.164 1.297 to 1.98 220 1.021",
        "Log-likelihood -40.518",
    ],
    "reported": [
        "alpha 0.1 fixed",
        "beta 0.1865 0.00667 0.1864 0.00849 0.1711 to 0.2011 184 1.013",
        "i0 9627 780 9716 1030 7725 to 11709 209 1.031",
        "k 195.4 96.4 138.7 80.6 41.74 to 372.4 172 1.007",
        "rho 0.5 fixed",
        "R0 = beta/alpha 1.865 0.0667 1.864 0.0849 1.711 to 2.011 184 1.014",
        "Log-likelihood -74.234",
    ],
    "cells": [
        "d_m 1 fixed",
        "k_m 8.202 0.903 6.611 to 10.18",
        "k_off 1.07 0.31 0.6063 to 1.889",
        "k_on 0.6514 0.0874 0.5008 to 0.8474",
        "Log-likelihood -1331.080",
    ],
}
FITS = [("5fe0a26", "fit"), ("cfee82a", "fit"), ("cfee82a", "reported"), ("cfee82a", "cells")]
"""The stored folders of results, each with its release."""


@pytest.fixture(params=RELEASES)
def release(request):
    return HERE / request.param


def document(path):
    return json.loads(path.read_text())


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


def copied(release, folder):
    return shutil.copytree(release, folder / "copy")


def public(name):
    return functools.reduce(getattr, name.split("."), tj)


def test_every_name_is_there_and_takes_the_calls_that_it_took(release):
    calls = document(HERE / f"{release.name}-calls.json")
    for name, arguments in document(release / "surface.json")["names"].items():
        found = public(name)
        assert name.partition(".")[0] in tj.__all__
        # The signature of an enumeration is Python's own, and differs between its versions.
        if not arguments or isinstance(found, enum.EnumType):
            continue
        parameters = inspect.signature(found).parameters
        assert set(arguments) <= set(parameters), name
        if any(argument.startswith("_") for argument in calls[name]["positional"]):
            continue  # only the package makes these
        positional = [n for n, p in parameters.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
        required = {n for n, p in parameters.items() if p.default is p.empty}
        variadic = {n for n, p in parameters.items() if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
        assert positional[: len(calls[name]["positional"])] == calls[name]["positional"], name
        assert required - variadic <= set(calls[name]["required"]), name


def test_the_codes_keep_their_numbers():
    statuses = (
        "OK INVALID_RATE STEP_LIMIT BOUND_NOT_MET WINDOW_TOO_SMALL MEMORY_LIMIT INVALID_INPUT "
        "NOT_A_GENERATOR UNDERFLOW TOLERANCE_NOT_MET SECOND_PATH NO_PATH NOT_UNIQUE NOT_CONVERGED "
        "RANK_LIMIT STRONG_COUPLING NOT_TUNED"
    )
    assert [tj.Status(code).name for code in range(17)] == statuses.split()
    methods = "UNIFORMIZATION LATTICE LAPLACE FILTER SADDLEPOINT SNAPSHOTS FUNCTION LOW_RANK"
    assert [tj.Method(code).name for code in range(8)] == methods.split()


@pytest.mark.parametrize("name", ["fit", "simulate", "solve", "reproduce"])
def test_every_flag_is_there(name, tmp_path):
    lines = command(f"{name} --help", tmp_path).stdout.splitlines()
    # Only where a flag is defined, not where the help of another mentions it.
    heads = [line.strip().split("  ")[0] for line in lines if re.match(r" {2}-", line)]
    flags = set(re.findall(r"--[\w-]+", " ".join(heads)))
    for release in RELEASES:
        assert set(document(HERE / release / "surface.json")["flags"][name]) <= flags


def test_the_reaction_network_has_the_same_generator(release):
    model = tj.load_model(release / "predator-prey.toml")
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


def test_the_mutual_hazard_network_has_the_same_law(release):
    model = tj.load_model(release / "mutual-hazard.toml")
    assert list(model.species) == ["a", "b"]
    theta = np.array([[-0.5, 0.7], [-1.1, 0.2]])
    Q = np.zeros((4, 4))  # none, a, b, both
    Q[1, 0], Q[2, 0] = np.exp(np.diag(theta))
    Q[3, 2], Q[3, 1] = np.exp(theta.sum(axis=1))
    law = scipy.linalg.solve(np.eye(4) - Q + np.diag(Q.sum(axis=0)), np.eye(4)[0])
    loglik = tj.likelihood(model, np.array([[0, 0], [1, 0], [0, 1], [1, 1]]))
    np.testing.assert_allclose(loglik.pointwise({"theta": theta}), np.log(law), rtol=1e-12)


def test_the_series_has_the_same_rows(release):
    series = tj.read_series(release / "eyam.csv")
    assert series.population == 261
    assert np.asarray(series.times).tolist() == [0, 0.5, 1, 1.5, 2, 2.5, 3, 4]
    assert {name: np.asarray(x).tolist() for name, x in series.columns.items()} == {
        "S": [254, 235, 201, 153, 121, 110, 97, 83],
        "I": [7, 14, 22, 29, 20, 8, 8, 0],
    }


def test_the_timed_model_has_the_same_generator():
    model = tj.load_model(HERE / "cfee82a/timed.toml")
    assert (dict(model.species), model.parameters, model.time) == ({"M": None}, ("a", "b"), "t")
    births, deaths = np.full(4, 2 + 3 * np.sin(0.7) ** 2), np.arange(4.0)
    expected = np.diag(births[:-1], -1) + np.diag(deaths[1:], 1) - np.diag(births + deaths)
    Q = model.operator({"a": 2.0, "b": 3.0}, box={"M": (0, 3)}, time=0.7)
    np.testing.assert_allclose(Q.to_dense(), expected, atol=1e-14)


def test_the_cases_and_the_cells_have_the_same_rows():
    days, cases = np.loadtxt(HERE / "cfee82a/cases.csv", delimiter=",", skiprows=1).T
    series = tj.read_series(HERE / "cfee82a/cases.csv", quiet=True)
    np.testing.assert_array_equal([series.times, series["cases"]], [days, cases])
    counts, cells = np.loadtxt(HERE / "cfee82a/cells.csv", delimiter=",", skiprows=1).T
    snapshots = tj.read_snapshots(HERE / "cfee82a/cells.csv", quiet=True)
    np.testing.assert_array_equal([snapshots.columns["M"], snapshots.cells], [counts, cells])


@pytest.mark.parametrize(
    ("name", "groups"),
    [
        *((f"{release}/draws.nc", GROUPS) for release in RELEASES),
        *((f"{release}/fit/draws.nc", GROUPS) for release in RELEASES),
        ("cfee82a/reported/draws.nc", ("posterior", "sample_stats", "constant_data")),
    ],
)
def test_the_draws_load_whole(name, groups):
    draws = tj.load_draws(HERE / name)
    with h5netcdf.File(HERE / name) as file:
        assert set(file.groups) == set(groups)
        for group, stored in file.groups.items():
            for variable, values in stored.variables.items():
                assert draws[group][variable].dims == values.dimensions
                np.testing.assert_array_equal(draws[group][variable], values[...])
            for attribute, value in stored.attrs.items():
                assert draws[group].attrs[attribute] == value
    assert draws.posterior["beta"].shape == (2, 100)


def test_the_checkpoint_gives_those_draws(release, tmp_path):
    loglik = tj.likelihood(tj.models.sir(261), tj.datasets.eyam())
    options = {"chains": 2, "draws": 100, "warmup": 100}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tj.TensirWarning)  # the chains are short
        checkpoint = copied(release / "checkpoint", tmp_path)
        resumed = tj.sample(loglik, jax.random.key(0), checkpoint=checkpoint, **options)
    stored = tj.load_draws(release / "draws.nc")
    # The file holds logarithms and a polynomial, whose values differ by rounding between machines.
    for group in GROUPS:
        for name, values in stored[group].data_vars.items():
            np.testing.assert_allclose(resumed[group][name], values, rtol=1e-13, err_msg=name)


def pictures(folder):
    return [folder / name for name in document(folder / "command.json")["files"] if ".png" in name]


def require_the_same_results(release, name, copy):
    printed = " ".join(command(COMMANDS[name], copy).stdout.split())
    for line in PRINTED[name]:
        assert line in printed
    before, after = HERE / release / name, copy / name
    require_within(document(before / "result.json"), document(after / "result.json"))
    for draws in before.glob("draws.nc"):
        assert (after / "draws.nc").read_bytes() == draws.read_bytes()


@pytest.mark.parametrize(("release", "name"), FITS)
def test_a_finished_fit_is_printed_again_and_not_repeated(release, name, tmp_path):
    copy = copied(HERE / release, tmp_path)
    for picture in pictures(copy / name):
        picture.write_bytes(b"stands for a picture")
    require_the_same_results(release, name, copy)
    assert {picture.read_bytes() for picture in pictures(copy / name)} == {b"stands for a picture"}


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
@pytest.mark.parametrize(("release", "name"), FITS)
def test_a_fit_without_its_pictures_prints_the_same_results_and_draws_them(release, name, tmp_path):
    copy = copied(HERE / release, tmp_path)
    require_the_same_results(release, name, copy)
    for picture in pictures(copy / name):
        assert picture.read_bytes().startswith(b"\x89PNG")

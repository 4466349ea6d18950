"""Checkpoints know their job by digests. These were computed with commit a39a83f."""

import numpy as np
import pytest

import tensir_jax as tj
from tensir_jax.inference.mcmc.checkpoint import digest

GENE = tj.Network({"M": None}, [tj.Reaction({"M": 1}, "k * dose"), tj.Reaction({"M": -1}, "d * M")])


def cells(count=40, shift=0):
    """Each row has a size of its own."""
    row = np.arange(count) + shift
    columns = {"y": row % 7, "size": (40 + (row * 17) % count) / 128, "dose": 1.0 + row % 2}
    return tj.Snapshots(1.0 + row % 3, columns, 1 + row % 4)


def likelihood(data, covariates=("size", "dose"), start="stationary", **options):
    observe = {"y": tj.observe.Binomial("M", "size")}
    return tj.likelihood(GENE, data, observe=observe, covariates=covariates, start=start, **options)


@pytest.mark.parametrize(
    ("data", "options", "stored"),
    [
        (cells(20), {}, "57c31d1be38e3ae0"),
        (cells(), {}, "1e8e641c5e7f8794"),
        (cells(), {"covariates": ["dose", "size"], "start": {"M": 0}}, "5b3dbdc98e62f606"),
        (
            [cells(), cells(shift=5)],
            {"start": [{"M": 3}, {"M": 0}], "start_time": [0, 0.5]},
            "d3cc845e42d9969e",
        ),
    ],
)
def test_a_covariate_of_each_cell_keeps_the_stored_digests(data, options, stored):
    loglik = likelihood(data, **options)
    assert digest(loglik.fingerprint())[:16] == "82955eb1b30ec1dd"
    assert digest(loglik.identifying_data)[:16] == stored


def test_cells_too_many_for_a_condition_each_are_still_told_apart():
    counts, sizes = np.arange(20_000) % 600, np.linspace(0.1, 0.9, 20_000)
    found = set()
    for own in (sizes, sizes[::-1]):
        loglik = likelihood(tj.Snapshots(0, {"y": counts, "size": own, "dose": 1 + 0 * own}))
        assert len(loglik.identifying_data[0].cells) == 1
        found.add(digest(loglik.identifying_data))
    assert len(found) == 2

"""Tables of snapshots that each have a start of their own."""

import jax
import numpy as np
import pytest
from scipy.stats import binom, poisson

import tensir_jax as tj

BIRTH_DEATH = tj.Network(
    species={"M": None}, reactions=[tj.Reaction({"M": 1}, "k"), tj.Reaction({"M": -1}, "d * M")]
)


def probability(count, time, start, k, d):
    """The survivors of the start are binomial, and the molecules made since are Poisson."""
    kept, survivors = np.exp(-d * time), np.arange(count + 1)
    made = poisson.pmf(count - survivors, k / d * (1 - kept))
    return sum(p * binom.pmf(survivors, first, kept) @ made for first, p in start.items())


@pytest.mark.slow
def test_each_table_has_its_own_start():
    law = tj.transient(BIRTH_DEATH, {"k": 2.0, "d": 1.0}, start={"M": 0}, times=[1.0])
    starts = [{"M": 9}, {"M": [0.25, 0.75]}, [({"M": 2}, 0.5), ({"M": 20}, 0.5)], law, {"M": 9}]
    from_law = dict(enumerate(poisson.pmf(np.arange(40), 2 * (1 - np.exp(-1)))))
    weights = [{9: 1.0}, {0: 0.25, 1: 0.75}, {2: 0.5, 20: 0.5}, from_law, {9: 1.0}]
    times, counts = [0.5, 0.5, 1.5], [3, 7, 4]
    tables = [tj.Snapshots(times, {"M": counts})] * len(starts)
    loglik = tj.likelihood(BIRTH_DEATH, tables, start=starts)

    def expected(k):
        cells = list(zip(counts, times, strict=True))
        return np.log([probability(*cell, start, k, 0.7) for start in weights for cell in cells])

    solution, slopes = loglik.evaluate({"k": 3.0, "d": 0.7}, gradient=True)
    assert len(solution.pointwise) == 4 * 2  # The first and the last table share their solve.
    assert solution.pointwise.sum() == pytest.approx(expected(3.0).sum(), abs=1e-5)
    slope = (expected(3.0001) - expected(2.9999)).sum() / 2e-4
    assert slopes["k"] == pytest.approx(slope, abs=1e-4)
    assert loglik.pointwise({"k": 3.0, "d": 0.7}) == pytest.approx(expected(3.0), abs=1e-5)
    assert loglik.describe(4) == "the cells with the start of table 3 at time 0.5"


def test_a_cell_at_the_start_time_must_suit_the_start_of_its_own_table():
    tables = [tj.Snapshots(0, {"M": [1]}), tj.Snapshots(0, {"M": [2]})]
    with pytest.raises(tj.DataError, match="the start rules out"):
        tj.likelihood(BIRTH_DEATH, tables, start=[{"M": 2}, {"M": 1}])


def test_stored_runs_can_tell_which_table_had_which_start():
    def identity(*counts):
        tables = [tj.Snapshots(1, {"M": [1]})] * 3
        loglik = tj.likelihood(BIRTH_DEATH, tables, start=[{"M": n} for n in counts])
        return [leaf.tolist() for leaf in jax.tree.leaves(loglik.identifying_data)]

    assert identity(1, 1, 2) != identity(1, 2, 2) != identity(1, 3, 3)

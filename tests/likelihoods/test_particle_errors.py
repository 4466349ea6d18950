"""The particles' error estimate, on seeded problems that a dense filter solves.

The method was mended on 180 of each family, and is judged on 60 others. They have true and
poor parameters, data from another model, and data that extinction and survival may both explain.
"""

from typing import NamedTuple

import numpy as np
import pytest
from scipy import linalg, stats

import tensir_jax as tj
from tensir_jax.observe import Binomial, NegativeBinomial, Normal, Poisson
from tests import brute

KINDS = "true", "poor", "foreign", "faint"


class Family(NamedTuple):
    limits: dict
    reactions: list
    """(change, rate in Python's syntax)."""
    params: dict
    starts: list
    observation: object
    law: object
    """(counts before, counts after) -> the law of the row, from SciPy."""


FAMILIES = {
    "epidemic": Family(
        {"S": 24, "I": 27},
        [({"S": -1, "I": 1}, "b * S * I / 25"), ({"I": -1}, "g * I")],
        {"b": 1.2, "g": 0.5},
        [(24, 1), (22, 3)],
        Binomial("r0", 0.4),
        lambda before, after: stats.binom(np.maximum(before[0] - after[0], 0), 0.4),
    ),
    "extinction": Family(
        {"I": 300},
        [({"I": 1}, "b * I * (300 - I) / 300"), ({"I": -1}, "g * I")],
        {"b": 1.6, "g": 0.8},
        [(1,), (2,), (5,), (60,)],
        Poisson("0.03 * I + 0.1"),
        lambda _, after: stats.poisson(0.03 * after[0] + 0.1),
    ),
    "switch": Family(
        {"X": 160},
        [({"X": 1}, "a + b * X**4 / (X**4 + 22**4)"), ({"X": -1}, "g * X")],
        {"a": 8.0, "b": 36.0, "g": 1.0},
        [(8,), (19,), (40,)],
        Normal("X", 15),
        lambda _, after: stats.norm(after[0], 15),
    ),
    "gene": Family(
        {"G": 1, "M": 150},
        [
            ({"G": 1}, "a * (1 - G)"),
            ({"G": -1}, "b * G"),
            ({"M": 1}, "k * G"),
            ({"M": -1}, "g * M"),
        ],
        {"a": 0.4, "b": 0.6, "k": 25.0, "g": 0.8},
        [(0, 0), (1, 15)],
        NegativeBinomial("0.5 * M + 0.2", 8),
        lambda _, after: stats.nbinom(8, 8 / (8.2 + 0.5 * after[1])),
    ),
    "hunt": Family(
        {"X": 24, "Y": 19},
        [
            ({"X": 1}, "a * X * (24 - X) / 24"),
            ({"X": -1, "Y": 1}, "b * X * Y"),
            ({"Y": -1}, "g * Y"),
        ],
        {"a": 1.0, "b": 0.08, "g": 0.7},
        [(12, 4), (5, 2)],
        Poisson("0.7 * X + 0.3"),
        lambda _, after: stats.poisson(0.7 * after[0] + 0.3),
    ),
}


def transitions(family, params):
    rates = [(list(map(c.get, family.limits)), compile(r, "", "eval")) for c, r in family.reactions]

    def moves(*state):
        scope = params | dict(zip(family.limits, state, strict=True))
        return [([n or 0 for n in change], eval(rate, scope)) for change, rate in rates]

    dims = tuple(limit + 1 for limit in family.limits.values())
    return np.maximum(linalg.expm(brute.generator(dims, moves)), 0), dims


def dense(family, params, start, seen):
    P, dims = transitions(family, params)
    counts = np.indices(dims).reshape(len(dims), -1)
    law = family.law(counts[:, None, :], counts[:, :, None])
    p, total = np.eye(len(P))[np.ravel_multi_index(start, dims)], 0.0
    for y in seen:
        p = (P * getattr(law, "pmf" if hasattr(law.dist, "pmf") else "pdf")(y)) @ p
        total, p = total + np.log(p.sum()), p / p.sum()
    return total


def problem(family, number):
    """(parameters, start, data)."""
    rng, kind = np.random.default_rng(number), KINDS[number % len(KINDS)]

    def moved(params, sd):
        return {name: x * np.exp(sd * rng.normal()) for name, x in params.items()}

    params, start = moved(family.params, 0.2), family.starts[rng.integers(len(family.starts))]
    P, dims = transitions(family, params)
    state, seen = start, []
    for _ in range(rng.integers(5, 21)):
        p = P[:, np.ravel_multi_index(state, dims)]
        after = np.unravel_index(rng.choice(len(p), p=p / p.sum()), dims)
        seen.append(family.law(state, after).rvs(random_state=rng))
        state = after
    seen = np.array(seen, float)
    if kind == "foreign":  # The rows lose their order.
        seen = rng.permutation(seen)
    if kind == "faint":  # Hardly anything is seen, and some rows are zero for certain.
        seen = rng.binomial(np.maximum(seen, 0).astype(int), 0.15).astype(float)
    return moved(params, 0.5 * (kind == "poor")), start, seen


def outcomes(name, numbers):
    """For each problem, the true error and its estimate. Both are NaN if it was refused."""
    family, found = FAMILIES[name], []
    reactions = [tj.Reaction(c, r, name=f"r{n}") for n, (c, r) in enumerate(family.reactions)]
    model = tj.Network(family.limits, reactions)
    for number in numbers:
        params, start, seen = problem(family, number)
        loglik = tj.likelihood(
            model,
            tj.Series(1 + np.arange(len(seen)), {"y": seen}),
            start=dict(zip(family.limits, start, strict=True)),
            start_time=0,
            observe={"y": family.observation},
            method="particles",
            seed=number,
        )
        solution = loglik.evaluate(params, gradient=False)[0]
        error = solution.pointwise[0] - dense(family, params, start, seen)
        found.append((error, solution.error_bound[0] + 0 * error))
    return np.array(found)


@pytest.mark.slow
def test_extinction_against_survival():
    errors, estimates = outcomes("extinction", range(16)).T
    assert np.all(np.abs(errors) <= estimates) and np.all(estimates <= 0.5)


@pytest.mark.slow
def test_no_leap_hides_the_switching_of_a_gene():
    errors, estimates = outcomes("gene", [111, 129, 138, 207, 215, 249]).T
    assert np.all(np.abs(errors) <= estimates)


@pytest.mark.lengthy
def test_three_hundred_problems():
    errors, estimates = np.concatenate([outcomes(name, range(300, 360)) for name in FAMILIES]).T
    assert np.mean(np.isnan(errors)) < 0.03
    assert np.mean(np.abs(errors) > estimates) <= 0.01

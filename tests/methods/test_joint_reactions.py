"""Reactions that change many species at once, on trains."""

import numpy as np
import pytest
from scipy.linalg import expm

import tensir_jax as tj

LOCI = [f"X{i}" for i in range(14)]
START = dict.fromkeys(["T", *LOCI], 0)


def chromosome(arm):
    """Loci are lost alone at the rate a. After a trigger T, an intact arm is lost at the rate w."""
    intact = " * ".join(f"(1 - {x})" for x in arm)
    reactions = [tj.Reaction({x: 1}, f"a * (1 - {x})") for x in LOCI]
    reactions += [
        tj.Reaction({"T": 1}, "1 - T"),
        tj.Reaction(dict.fromkeys(arm, 1), f"w * T * {intact}"),
    ]
    return tj.Network(dict.fromkeys(START, 1), reactions)


def lumped_law(size, a, w, t):
    """Of the trigger and the number of lost loci on the arm."""
    Q = np.kron(np.eye(2), np.diag(a * np.arange(size, 0, -1.0), -1))
    Q += np.kron([[0, 0], [1, 0]], np.eye(size + 1))
    Q[-1, size + 1] += w
    return expm(t * (Q - np.diag(Q.sum(axis=0))))[:, 0].reshape(2, -1)


@pytest.mark.slow
@pytest.mark.parametrize("arm", [LOCI[1:], LOCI[1::6]], ids=len)
def test_a_law_has_a_joint_reaction_that_cannot_fire_at_the_start(arm):
    options = {"start": START, "times": [2.0], "method": "low-rank", "tol": 1e-3}
    law = tj.transient(chromosome(arm), {"a": 0.1, "w": 3.0}, **options)
    lost = lumped_law(len(arm), 0.1, 3.0, 2.0).sum(axis=0) @ np.arange(len(arm) + 1)
    assert law.mean("X1")[0] == pytest.approx(lost / len(arm), abs=1e-3)


@pytest.mark.slow
def test_a_likelihood_and_its_gradient_have_both_ways_to_lose_an_arm():
    data = tj.Series([0, 2.0], {name: [0, 1] for name in START})
    loglik = tj.likelihood(chromosome(LOCI), data, method="low-rank", atol=0.01)
    solution, slopes = loglik.evaluate({"a": 0.5, "w": 0.1}, gradient=True)

    def exact(w):
        return np.log(lumped_law(len(LOCI), 0.5, w, 2.0)[1, -1])

    assert solution.pointwise[0] == pytest.approx(exact(0.1), abs=0.01)
    assert slopes["w"] == pytest.approx((exact(0.1001) - exact(0.0999)) / 2e-4, rel=0.02)

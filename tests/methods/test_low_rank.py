"""The parts of the low-rank method, and the paper's algorithms on trains."""

import jax
import numpy as np
import pytest
from scipy.linalg import expm, expm_frechet

import tensir_jax as tj
from tensir_jax.methods.low_rank.entry import clenshaw_curtis
from tensir_jax.methods.low_rank.ordering import best_order


@pytest.mark.parametrize("seed", range(3))
def test_a_shuffled_path_is_put_back_in_order(seed):
    rng = np.random.default_rng(seed)
    shuffle = rng.permutation(30)
    coupling = np.diag(rng.uniform(0.5, 1, 29), 1)[np.ix_(shuffle, shuffle)]
    assert set(np.abs(np.diff(shuffle[best_order(coupling)]))) == {1}


def test_the_quadrature_integrates_an_exponential():
    nodes = (1 - np.cos(np.linspace(0, np.pi, 17))) / 2
    assert clenshaw_curtis(16) @ np.exp(nodes) == pytest.approx(np.e - 1, abs=1e-14)


def four_species():
    reactions = [
        tj.Reaction({"A": 1}, "k * (2 - A) / (1 + A + D)"),
        tj.Reaction({"A": -1, "B": 1}, "A * (1 - B)"),
        tj.Reaction({"B": -1, "C": 1}, "B * (2 - C)"),
        tj.Reaction({"C": -1, "D": 1}, "C * (1 - D)"),
        tj.Reaction({"D": -1}, "D"),
    ]
    model = tj.Network({"A": 2, "B": 1, "C": 2, "D": 1}, reactions)
    start = tj.TensorTrain.from_factors([np.eye(n)[0] for n in (3, 2, 3, 2)])
    return model.operator({"k": 1.0}), model.operator({"k": 2.0}), start


@pytest.mark.slow
def test_algorithm_2_on_a_train_agrees_with_the_dense_exponential():
    Q, doubled, start = four_species()
    found = tj.differentiated_uniformization(Q, [doubled - Q], start, 1.5, rank=6)
    p, dp = expm_frechet(1.5 * np.array(Q.to_dense()), 1.5 * np.array((doubled - Q).to_dense()))
    assert found.status == tj.Status.OK and not found.certified and found.p.rank == 6
    assert np.ravel(found.p.to_dense()) == pytest.approx(p[:, 0], abs=1e-10)
    assert np.ravel(found.dp[0].to_dense()) == pytest.approx(dp[:, 0], abs=1e-10)


@pytest.mark.lengthy
def test_algorithm_1_on_a_train_estimates_its_error_or_fails():
    Q, _, start = four_species()
    truth = expm(1.5 * np.array(Q.to_dense()))[:, 0].reshape(Q.dims).sum(axis=(0, 1, 3))
    rough = tj.uniformization(Q, start, 1.5, rank=3, atol=0.5)
    assert 1e-6 < np.abs(rough.p.marginal(2) - truth).sum() <= rough.error_bound
    failures = {
        tj.Status.RANK_LIMIT: tj.uniformization(Q, start, 1.5, rank=3, atol=1e-6),
        tj.Status.INVALID_INPUT: tj.uniformization(Q, start, -1.0, rank=3),
        tj.Status.STEP_LIMIT: tj.uniformization(Q, start, 1e9, rank=3),
    }
    for status, found in failures.items():
        assert found.status == status and np.isnan(found.p.sum())
    with pytest.raises(tj.ModelError, match="differentiated_uniformization"):
        jax.grad(lambda t: tj.uniformization(Q, start, t, rank=3).p.sum())(1.0)


@pytest.mark.lengthy
def test_uniformization_on_a_train_follows_an_epidemic_front():
    model = tj.models.contact_sir([(i, i + 1) for i in range(15)])
    start = tj.TensorTrain.from_factors(np.eye(3)[[1] + [0] * 15])
    found = tj.uniformization(
        model.operator({"alpha": 0.1, "beta": 1.0}), start, 2.0, rank=6, tol=1e-8
    )
    # Person 2 is infectious if two infections came first, and nobody on the way has recovered.
    assert found.p.marginal(0)[1] == pytest.approx(np.exp(-0.2), abs=1e-5)
    assert found.p.marginal(2)[1] == pytest.approx(np.exp(-0.2) * (1 - 3 * np.exp(-2)), abs=1e-5)

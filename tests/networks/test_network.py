import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tensir_jax as tj
from tensir_jax.networks.state_space import StateSpace
from tests import brute


def dense(model, params, **options):
    return np.asarray(jax.jit(lambda p: model.operator(p, **options).to_dense())(params))


def test_sir_is_the_papers_generator():
    N, alpha, beta = 6, 0.7, 1.9
    wanted = brute.generator(
        (7, 7), lambda S, I: [((-1, 1), beta * S * I / N), ((0, -1), alpha * I)]
    )
    physical = np.add.outer(range(7), range(7)).ravel() <= N
    found = dense(tj.models.sir(N), {"alpha": alpha, "beta": beta})
    np.testing.assert_allclose(found[:, physical], wanted[:, physical], atol=1e-14)


def test_predator_prey_loses_what_crosses_the_limit():
    def moves(X, Y):
        return [((-1, 1), 0.3 * X * Y), ((0, -1), 0.8 * Y), ((1, 0), X * (1 - X / 4))]

    found = dense(tj.models.predator_prey(4, 3), {"alpha": 1, "beta": 0.3, "delta": 0.8})
    np.testing.assert_allclose(found, brute.generator((5, 4), moves), atol=1e-14)
    assert found.sum(axis=0).min() == pytest.approx(-0.3 * 4 * 3)


@pytest.mark.parametrize(
    "rate", ["k * A / (A + B) ** h", lambda n, p: p["k"] * n["A"] / (n["A"] + n["B"]) ** p["h"]]
)
def test_rates_that_do_not_separate_and_large_changes(rate):
    reactions = [tj.Reaction({"A": -2, "B": 3}, rate), tj.Reaction({"B": -1}, 2)]
    model = tj.Network({"A": 4, "B": None}, reactions, {"h": 1.5})

    def moves(A, B):
        return [((-2, 3), 0.6 * A / (A + B) ** 1.5 if A >= 2 else 0), ((0, -1), 2 * (B > 0))]

    assert model.parameters == ("k",)
    np.testing.assert_allclose(
        dense(model, {"k": 0.6}, box={"B": (0, 5)}), brute.generator((5, 6), moves)
    )
    slope = jax.grad(lambda k: model.operator({"k": k}, box={"B": (0, 5)}).diagonal().sum())
    assert jnp.isfinite(jax.jit(slope)(0.6))


def test_a_separable_rate_stores_only_vectors():
    Q = tj.models.sir(10_000).operator({"alpha": 1, "beta": 2})
    assert max(leaf.size for leaf in jax.tree.leaves(Q)) == 10_001


def test_equal_networks_share_compiled_code():
    assert hash(tj.models.sir(9)) == hash(tj.models.sir(9))
    assert tj.models.sir(9) == tj.models.sir(9) != tj.models.sir(8)


def test_conservation_laws_drop_species():
    dimers = tj.Network(
        {"P": None, "D": None},
        [
            tj.Reaction({"P": -2, "D": 1}, "a * P * (P - 1)"),
            tj.Reaction({"P": 2, "D": -1}, "b * D"),
        ],
    )
    space, start = StateSpace(dimers), np.array([101, 0])
    assert space.names == ("D",)
    np.testing.assert_array_equal(space.counts([np.arange(3)], start, np)["P"], [101, 99, 97])
    np.testing.assert_array_equal(space.reach(start), [[0], [50]])
    assert np.isinf(space.reach(start, np.array([100, 0]))).all()


def test_the_reach_between_two_sir_states_is_the_papers_box():
    reach = StateSpace(tj.models.sir(99)).reach(np.array([50, 3]), np.array([40, 6]))
    np.testing.assert_array_equal(reach, [[40, 0], [50, 13]])


@pytest.mark.parametrize(
    ("params", "words"),
    [
        ({"alpha": 1, "betta": 2}, "Did you mean 'beta'.*alpha, beta"),
        ({"alpha": 1}, "No value for the parameter beta.*alpha, beta"),
        ({"alpha": 1, "beta": 2, "N": 3}, "Unknown parameter 'N'.*alpha, beta"),
        ({"alpha": 1, "beta": "2"}, "real number"),
        ({"alpha": 1, "beta": np.ones(2)}, "single number"),
        ([1, 2], "Give a dict"),
    ],
)
def test_wrong_parameters_list_the_right_names(params, words):
    with pytest.raises(tj.ModelError, match=words):
        tj.models.sir(5).operator(params)


BIRTH = tj.Reaction({"X": 1}, "k")


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: tj.Reaction({"X": 0.5}, "k"), "whole number"),
        (lambda: tj.Reaction({"X": 0}, "k"), "changes nothing"),
        (lambda: tj.Network({"Y": 1}, [BIRTH]), "Unknown species 'X'"),
        (lambda: tj.Network({"X": -1}, [BIRTH]), "limit of X"),
        (lambda: tj.Network({"X": 1}, []), "one or more"),
        (lambda: tj.Network({"X": 1}, [BIRTH], {"X": 2}), "two things"),
        (lambda: tj.Network({"X": 1}, [BIRTH], start={"X": 2}), "start count of X"),
        (lambda: tj.Network({"X": 1}, [tj.Reaction({"X": 1}, lambda n, p: n["Z"])]), "'Z'"),
        (lambda: tj.Network({"X": None}, [BIRTH]).operator({"k": 1}), "range of counts"),
        (lambda: tj.models.sir(0), "1 or more"),
    ],
)
def test_bad_models_are_named(build, words):
    with pytest.raises(tj.ModelError, match=words):
        build()


def test_sixty_binary_species_are_refused():
    species = {f"g{i}": 1 for i in range(60)}
    model = tj.Network(species, [tj.Reaction({name: 1}, f"k * (1 - {name})") for name in species])
    with pytest.raises(tj.LimitError, match=r"1.15e\+18 states"):
        model.operator({"k": 1})

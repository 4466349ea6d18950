"""Tau-leaping, against the closed forms of linear networks."""

import numpy as np
import pytest

import tensir_jax as tj
from tensir_jax.dynamics.leaping import ROUGH, Leaper


def leap(model, start, params, t, paths=2000):
    states = np.tile(np.array(start, float)[:, None], paths)
    return Leaper(model, t, np.random.default_rng(0)).advance(states, params, t)


def assert_moments(x, mean, variance, kurtosis=3):
    assert abs(x.mean() - mean) < 4 * np.sqrt(variance / len(x))
    assert abs(x.var() / variance - 1) < 4 * np.sqrt((kurtosis - 1) / len(x))


@pytest.mark.parametrize("size", [200, 10**5, 10**9])
def test_growth_and_its_firings(size):
    (x,), fired, _ = leap(tj.models.birth_death(), [size], {"beta": 1.5, "delta": 0.5}, 1.0, 1000)
    assert_moments(x, size * np.e, size * 2 * np.e * (np.e - 1))
    assert np.array_equal(x, size + fired[0] - fired[1])
    assert fired[1].mean() == pytest.approx(0.5 * size * (np.e - 1), rel=0.2 / np.sqrt(size))


def test_extinction_from_one_case():
    (x,), _, _ = leap(tj.models.birth_death(), [1], {"beta": 2.0, "delta": 1.0}, 8.0)
    grown = np.exp(8)
    extinct = (grown - 1) / (2 * grown - 1)
    assert_moments(x == 0, extinct, extinct * (1 - extinct))
    assert_moments(x, grown, 3 * grown * (grown - 1), kurtosis=15)
    assert x.min() == 0


def test_an_equilibrium_and_a_rare_reaction_that_a_large_count_drives():
    reactions = [
        tj.Reaction({"X": 1}, "1e4"),
        tj.Reaction({"X": -1}, "X"),
        tj.Reaction({"Y": 1}, "1e-4 * X"),
    ]
    (x, y), _, _ = leap(tj.Network({"X": None, "Y": None}, reactions), [0, 0], {}, 4.0)
    assert_moments(x, 1e4 * (1 - np.exp(-4)), 1e4 * (1 - np.exp(-4)))
    assert_moments(y, 3 + np.exp(-4), 3 + np.exp(-4), kurtosis=3.4)


@pytest.mark.parametrize("rate", ["1e6", "where(X > 5e4, 1e6, 1e12)", lambda x, p: 1e3 * x["X"]])
def test_a_count_is_used_up_and_never_overdrawn(rate):
    x, fired, _ = leap(tj.Network({"X": None}, [tj.Reaction({"X": -1}, rate)]), [1e5], {}, 1.0, 20)
    assert np.all(x == 0) and np.all(fired == 1e5)


@pytest.mark.parametrize("size", [5, 200, 10**5])
def test_rough_leaps_over_intervals_of_different_lengths(size):
    dt, model = np.tile([0.5, 1.0], 1000), tj.models.birth_death()
    leaper = Leaper(model, 1.0, np.random.default_rng(0), ROUGH)
    (x,), _, _ = leaper.advance(np.full((1, 2000), size * 1.0), {"beta": 1.5, "delta": 0.5}, dt)
    for own, growth in ((x[::2], np.exp(0.5)), (x[1::2], np.e)):
        assert_moments(own, size * growth, size * 2 * growth * (growth - 1), kurtosis=4)


def test_a_leap_does_not_cross_a_limit_that_no_path_can():
    model = tj.Network({"X": 20}, [tj.Reaction({"X": 1}, "20 - X")])
    leaper = Leaper(model, 9.0, np.random.default_rng(0), ROUGH)
    assert not leaper.advance(np.zeros((1, 2000)), {}, 9.0)[2].any()


def test_failures():
    model = tj.Network({"X": 10**4}, [tj.Reaction({"X": 1}, "k")])
    (x,), _, status = leap(model, [0], {"k": np.array([1e3, 1e5, -1.0])}, 1.0, 3)
    assert status.tolist() == [tj.Status.OK, tj.Status.WINDOW_TOO_SMALL, tj.Status.INVALID_RATE]
    assert np.isnan(x).tolist() == [False, True, True]
    with pytest.raises(tj.LimitError, match="grows past"):
        leap(tj.models.birth_death(), [2**52], {"beta": 1.0, "delta": 0.0}, 1.0, 1)

"""Bursts and noise variables as parts of a model, and the refusals of what cannot take them."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

import tensir_jax as tj
from tensir_jax.likelihoods.network_likelihood import model_fingerprint
from tensir_jax.networks.analysis.questions import Answer, everywhere, is_positive
from tensir_jax.networks.expressions.parser import parse
from tensir_jax.networks.network import kinetics
from tensir_jax.networks.propensities import rate_as_written
from tensir_jax.networks.state_space import StateSpace
from tensir_jax.noise import Brownian, OrnsteinUhlenbeck


def wandering(rate="k * exp(w)", noise=None, **options):
    reactions = [tj.Reaction({"X": 1}, rate, "made"), tj.Reaction({"X": -1}, "X")]
    return tj.Network({"X": None}, reactions, noise={"w": noise or Brownian("sd")}, **options)


def test_a_burst_is_kept_apart_from_the_fixed_change():
    model = tj.models.bursty(nascent=True)
    assert model.parameters == ("burst_size", "d_m", "k_burst", "k_splice")
    assert kinetics(model).bursts == ((0, 0, parse("burst_size")),)
    assert kinetics(model).stoichiometry.tolist() == [[0, 0], [-1, 1], [0, -1]]


def test_a_species_that_bursts_is_not_conserved():
    burst = tj.Reaction({"A": -1, "B": 1, "M": tj.Geometric(3)}, "k * A")
    model = tj.Network(dict.fromkeys("ABM"), [burst], start={"A": 4, "B": 0, "M": 0})
    space = StateSpace(model)
    assert space.names == ("A", "M")
    assert space.link.tolist() == [[1, -1, 0], [0, 0, 1]]
    assert space.reach(np.array([4, 0, 0])).tolist() == [[0, 0], [4, np.inf]]
    assert not kinetics(model).reservoirs
    with pytest.raises(tj.ModelError, match="adds to the population"):
        dataclasses.replace(model, population=10)


def test_the_coefficients_of_noise():
    values = {"sd": 0.5, "tau": 4.0}
    walk = kinetics(wandering()).noise["w"].coefficients(values, np)
    assert walk == (0, 0.25, 0) and walk.step(3.0, np) == (1, 0.75)
    model = wandering(noise=OrnsteinUhlenbeck("sd", "tau"))
    assert model.parameters == ("k", "sd", "tau")
    returning = kinetics(model).noise["w"].coefficients(values, np)
    assert returning == (0.25, 0.125, 0.25)
    assert_allclose(returning.step(3.0, np), [np.exp(-0.75), 0.25 * (1 - np.exp(-1.5))])


@pytest.mark.parametrize("rate", ["k * exp(w) * X", lambda x, p: p["k"] * np.e ** p["w"] * x["X"]])
def test_rates_take_noise_as_arrays(rate):
    model, w, x = wandering(rate), np.array([[-1.0], [2.0]]), np.arange(3.0)[None]
    given = {"X": x}, {"k": 2.0, "sd": 1.0, "w": w}
    assert model.parameters == ("k", "sd")
    assert_allclose(kinetics(model).propensities(*given)[0], 2 * np.exp(w) * x)
    assert_allclose(rate_as_written(model.reactions[0], *given), 2 * np.exp(w) * x)
    assert is_positive(parse("w + 5"), everywhere(model)) is Answer.PERHAPS


def test_fingerprints_tell_the_kinds_of_noise_and_bursts_apart():
    models = [wandering(noise=x) for x in (Brownian(1), Brownian(2), OrnsteinUhlenbeck(1, 1))]
    for mean in (1, 2):
        models.append(tj.Network({"M": None}, [tj.Reaction({"M": tj.Geometric(mean)}, "k")]))
    assert len(set(models)) == len(set(map(model_fingerprint, models))) == 5


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tj.Geometric(-1), "0 or more"),
        (lambda: tj.Geometric(None), "must be text"),
        (lambda: tj.Reaction(dict.fromkeys("AB", tj.Geometric(1)), "k"), "only one burst"),
        (lambda: tj.Network({"M": 9}, [tj.Reaction({"M": tj.Geometric("M")}, "k")]), "not M"),
        (lambda: wandering(noise=Brownian("sd * X")), "not X"),
        (lambda: wandering(noise=Brownian("w")), "not w"),
        (lambda: wandering(noise=Brownian("t"), time="t"), "not t"),
        (lambda: wandering(noise="Brownian"), "noise must be a dict"),
        (lambda: wandering(constants={"w": 1}), "two things"),
        (lambda: wandering(values={"w": 1}), "Unknown parameter"),
    ],
)
def test_bad_bursts_and_noise_are_refused(build, message):
    with pytest.raises(tj.ModelError, match=message):
        build()


def test_what_cannot_take_noise_says_so():
    model, params, start = wandering(), {"k": 1.0, "sd": 1.0}, {"X": 0}
    for call in (
        lambda: model.operator(params, box={"X": (0, 9)}),
        lambda: tj.transient(model, params, start=start, times=[1]),
        lambda: tj.stationary(model, params),
        lambda: tj.likelihood(model, tj.Series([0, 1], {"X": [0, 1]}), method="uniformization"),
        lambda: tj.likelihood(model, tj.Snapshots(1, {"X": [0, 1]}), start=start),
    ):
        with pytest.raises(tj.ModelError, match="cannot take noise variables"):
            call()


def test_the_routes_for_exact_counts_refuse_bursts():
    with pytest.raises(tj.ModelError, match="cannot take bursts"):
        tj.likelihood(tj.models.bursty(), tj.Series([0, 1], {"M": [0, 5]}), method="lattice")

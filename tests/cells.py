"""The models of `tests/data/reference/cells.json`, and others that the tests of cells share."""

import math

import numpy as np

import tensir_jax as tj
from tensir_jax import Reaction

SIGNAL = "a0 + a1 * exp(-r1 * t) * (1 - exp(-r2 * t))"


def dusp1():
    return tj.Network(
        {"G": 2, "M": None},
        [
            Reaction({"G": 1}, f"kon * ({SIGNAL}) * (2 - G)"),
            Reaction({"G": -1}, "koff * G"),
            Reaction({"M": 1}, "kr * G"),
            Reaction({"M": -1}, "gr * M"),
        ],
        time="t",
    )


def stl1():
    x = "((1 - exp(-r1 * (t - t0))) * exp(-r2 * (t - t0)))"
    hog = f"where(t > t0, A * ({x} / (1 + {x} / M)) ** n, 0)"
    rates = {"12": "k12", "21": f"max(0, k21o * (1 - k21i * {hog}))"}
    rates |= {pair: f"k{pair}" for pair in ("23", "32", "34", "43")}
    switches = [Reaction({f"g{a}": -1, f"g{b}": 1}, f"{k} * g{a}") for (a, b), k in rates.items()]
    made = [Reaction({"mRNA": 1}, f"kr{g} * g{g}") for g in "1234"]
    start = {"g1": 1, "g2": 0, "g3": 0, "g4": 0, "mRNA": 0}
    reactions = [*switches, *made, Reaction({"mRNA": -1}, "dr * mRNA")]
    return tj.Network(dict.fromkeys(start), reactions, start=start, time="t")


def schlogl():
    birth = Reaction({"X": 1}, "0.015 * X * (X - 1) + 200")
    death = Reaction({"X": -1}, "1e-4 / 6 * X * (X - 1) * (X - 2) + 3.5 * X")
    return tj.Network({"X": None}, [birth, death])


def toggle():
    return tj.Network(
        {"U": None, "V": None},
        [
            Reaction({"U": 1}, "50 / (1 + V ** 2.5)"),
            Reaction({"U": -1}, "U"),
            Reaction({"V": 1}, "16 / (1 + U)"),
            Reaction({"V": -1}, "V"),
        ],
    )


def as_telegraph(params):
    """The reference's names for the parameters of `tj.models.telegraph`."""
    names = {"kon": "k_on", "koff": "k_off", "ksyn": "k_m", "d": "d_m"}
    return {names[name]: value for name, value in params.items()}


def dense_generator(shape, moves):
    """On a box from zero, from pairs of a change and its rate. Nothing leaves it."""
    Q, counts = np.zeros((math.prod(shape),) * 2), np.indices(shape).reshape(len(shape), -1)
    for change, rate in moves:
        after = counts + np.array(change)[:, None]
        inside = np.all((after >= 0) & (after < np.array(shape)[:, None]), axis=0)
        source, rates = np.flatnonzero(inside), (rate(*counts) + 0.0 * counts[0])[inside]
        Q[np.ravel_multi_index(tuple(after[:, inside]), shape), source] += rates
        Q[source, source] -= rates
    return Q


def immigration(rate="k", **options):
    """M is made at `rate`, and decays at `d * M`. From a Poisson law it stays Poisson."""
    reactions = [Reaction({"M": 1}, rate, name="made"), Reaction({"M": -1}, "d * M")]
    return tj.Network({"M": None}, reactions, **options)

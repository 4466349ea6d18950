"""Seeded problems that both filters can solve, many of them made to mislead the saddle-point one.

The problems of a family share their model and their shapes, and so their compiled programs. One in
three has the parameters that made its data, one has poor ones, and one has data that were scaled,
reversed or cut off afterwards.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

import tensir_jax as tj
from tensir_jax.networks.expressions.evaluation import evaluate
from tensir_jax.networks.network import kinetics
from tensir_jax.observations.base import emission

ROWS = 12
observe = tj.observe


class Family(NamedTuple):
    model: tj.Network
    start: object
    observation: object
    ranges: dict
    """Each parameter is drawn uniformly in its logarithm."""
    first: list
    """The states that the data may start from."""
    scale: float
    """The exact filter is sized for data that are so large."""


def one_species(*rates, **constants):
    return tj.Network({"X": None}, [tj.Reaction({"X": n}, rate) for n, rate in rates], constants)


FAMILIES = {
    "prevalence": Family(
        tj.models.sir(300),
        {"S": 298, "I": 2},
        observe.NegativeBinomial("rho * I", "k"),
        {"beta": (0.6, 2), "alpha": (0.2, 0.7), "rho": (0.1, 1), "k": (1, 200)},
        [[298, 2]],
        100,
    ),
    "cases": Family(
        tj.models.sir(100),
        {"S": 97, "I": 3},
        observe.NegativeBinomial("rho * infection", "k"),
        {"beta": (0.5, 1.4), "alpha": (0.2, 0.6), "rho": (0.1, 1), "k": (2, 100)},
        [[97, 3]],
        20,
    ),
    "thinned deaths": Family(
        tj.models.birth_death(),
        {"X": 8},
        observe.Binomial("death", "rho"),
        {"beta": (0.4, 0.6), "delta": (0.35, 0.6), "rho": (0.05, 0.9)},
        [[8]],
        200,
    ),
    "extinction": Family(
        tj.models.birth_death(),
        {"X": observe.Poisson("x0")},
        observe.NegativeBinomial("rho * X + b", "k"),
        {
            "beta": (0.5, 0.8),
            "delta": (0.4, 0.6),
            "rho": (0.01, 1),
            "b": (0.1, 5),
            "k": (0.5, 20),
            "x0": (1, 40),
        },
        [[2], [10], [30]],
        3000,
    ),
    "switch": Family(
        # Schlögl's model, with stable states near 20 and 100 when the last two factors are 1.
        one_species(
            (1, "c * (a * 12 + 0.018 * X * (X - 1))"),
            (-1, "c * (d * 0.92 * X + 0.0001 * X * (X - 1) * (X - 2))"),
        ),
        {"X": 25},
        observe.NegativeBinomial("rho * X", "k"),
        {"c": (0.2, 2), "a": (0.8, 1.2), "d": (0.95, 1.05), "rho": (0.02, 1), "k": (1, 30)},
        [[25], [110]],
        400,
    ),
    "two starts": Family(
        one_species((1, "a"), (-1, "d * X")),
        [({"X": 40}, 0.6), ({"X": 400}, 0.39), ({"X": 403}, 0.01)],
        observe.Normal("(X - 200) ** 2 / 100", "s"),
        {"a": (5, 40), "d": (0.03, 0.2), "s": (20, 300)},
        [[40], [400]],
        600,
    ),
    "promoter": Family(
        tj.Network(
            {"G": 1, "M": None},
            [
                tj.Reaction({"G": 1}, "on * (1 - G)"),
                tj.Reaction({"G": -1}, "off * G"),
                tj.Reaction({"M": 1}, "k * G"),
                tj.Reaction({"M": -1}, "d * M"),
            ],
        ),
        {"G": 0, "M": 3},
        observe.Poisson("rho * M"),
        {"on": (0.1, 2), "off": (0.1, 2), "k": (3, 40), "d": (0.2, 1), "rho": (0.1, 1)},
        [[0, 3]],
        300,
    ),
    "large counts": Family(
        tj.models.sis(3000),
        {"S": 2700, "I": 300},
        observe.NegativeBinomial("rho * I", "k"),
        {"beta": (0.3, 0.9), "alpha": (0.2, 0.4), "rho": (0.2, 1), "k": (3, 1e4)},
        [[2700, 300]],
        1000,
    ),
    "middling counts": Family(
        tj.models.birth_death(),
        {"X": 70},
        observe.NegativeBinomial("rho * death", "k"),
        {"beta": (0.4, 0.5), "delta": (0.35, 0.45), "rho": (0.6, 1), "k": (10, 1000)},
        [[70]],
        400,
    ),
    "pool": Family(
        tj.models.sir(2200),
        {"S": 2196, "I": 4},
        observe.NegativeBinomial("rho * I", "k"),
        {"beta": (0.5, 0.8), "alpha": (0.25, 0.45), "rho": (0.1, 1), "k": (3, 200)},
        [[2196, 4]],
        2200,
    ),
    "imports": Family(
        one_species((1, "beta * X + iota"), (-1, "delta * X")),
        {"X": 0},
        observe.Poisson("rho * X"),
        {"beta": (0.6, 1), "delta": (0.5, 0.9), "iota": (0.01, 2), "rho": (0.05, 1)},
        [[0], [2]],
        1000,
    ),
    "threshold": Family(
        one_species((1, "a * where(X > 150, 1.5, 1)"), (-1, "d * min(X, 260)")),
        {"X": 120},
        observe.Poisson("rho * X"),
        {"a": (20, 45), "d": (0.2, 0.35), "rho": (0.01, 1)},
        [[120], [200]],
        1000,
    ),
}


def _simulated(family, params, rng):
    """By small tau-leaps, which need not be right."""
    model, network = family.model, kinetics(family.model)
    state, values = (
        np.array(family.first[rng.integers(len(family.first))], float),
        {**model.constants, **params},
    )
    law, seen = emission(family.observation), []
    for _ in range(ROWS):
        fired = 0
        for _ in range(20):
            rates = network.propensities(dict(zip(model.species, state, strict=True)), values, np)
            events = rng.poisson(np.maximum(np.array(rates, float), 0) / 20)
            state = np.clip(
                state + events @ network.stoichiometry, 0, np.minimum(network.limits, family.scale)
            )
            fired += events
        scope = values | dict(zip(model.species, state, strict=True))
        scope |= {r.name: n for r, n in zip(model.reactions, fired, strict=True)}
        arguments = [evaluate(tree, scope, np) for tree in law.trees]
        mean, variance = law.centre(arguments), law.variance(arguments)
        noisy = (
            rng.gamma(mean**2 / variance, variance / mean) if mean > 0 and variance > 0 else mean
        )
        seen.append(np.round(noisy))
    return np.array(seen)


def problem(name, seed):
    """Data, and the parameters to solve at."""
    family, rng = FAMILIES[name], np.random.default_rng([seed, *name.encode()])

    def drawn():
        return {n: float(np.exp(rng.uniform(*np.log(ends)))) for n, ends in family.ranges.items()}

    params = drawn()
    seen = _simulated(family, params, rng)
    if seed % 3 == 1:
        params = drawn()
    elif seed % 3 == 2:
        cut = np.arange(ROWS) < rng.integers(2, ROWS)
        seen = [seen[::-1], seen * cut, np.round(seen * rng.lognormal(0, 0.7, ROWS))][
            rng.integers(3)
        ]
    return np.where(rng.random(ROWS) < 0.1, np.nan, seen), params


def likelihood(name, seen=None, **options):
    family = FAMILIES[name]
    seen = np.full(ROWS, float(family.scale)) if seen is None else seen
    data, given = tj.Series(np.arange(1.0, ROWS + 1), {"y": seen}), {"y": family.observation}
    return tj.likelihood(
        family.model, data, observe=given, start=family.start, start_time=0.0, **options
    )


def exact_value(sized, seen, params):
    """By an exact filter that was sized for other data, so that it compiles once."""
    loglik = dataclasses.replace(sized, intervals=sized.intervals._replace(seen=seen[:, None]))
    return float(np.sum(loglik.evaluate(params, gradient=False)[0].pointwise))

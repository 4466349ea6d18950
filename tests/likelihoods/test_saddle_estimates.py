"""With status OK, the saddle-point route is within its tolerance of a proved one.

The days are drawn near each network's own rates. They are solved at 1e-3 to 1e3 times those.
"""

from typing import NamedTuple

import jax
import numpy as np
import pytest
from scipy import stats

import tensir_jax as tj
from tensir_jax.likelihoods.exact_counts.driver import drive
from tensir_jax.networks.network import kinetics

TOLERANCES = 1e-3, 1e-6, 1e-9


class Case(NamedTuple):
    model: tj.Network
    rates: dict
    starts: list
    """The lowest and the highest start of each species."""
    longest: float


def network(species, *reactions):
    return tj.Network(dict.fromkeys(species), [tj.Reaction(*each) for each in reactions])


UP, DOWN = {"X": 1}, {"X": -1}
# Slow rates make it worth leaving the diagonal, and either side will do.
_FORKED = "k * (1 + c * ((A - B) / 160) ** 2 + e - e / (1 + ((A - B) / 110) ** 16))"
FORK = network("AB", *(({name: 1}, _FORKED) for name in "AB"))
CASES = {
    "SIR": Case(tj.models.sir(20_000), {"alpha": 0.2, "beta": 0.5}, [(3e3, 15e3), (150, 2e3)], 1),
    "two paths": Case(FORK, {"k": 200.0, "c": 0.2, "e": 1e-7}, [(1, 8), (1, 8)], 1),
    "birth and death": Case(tj.models.birth_death(), {"beta": 1, "delta": 1.1}, [(40, 1500)], 2),
    "rare odd steps": Case(
        network("X", ({"X": 2}, "a"), ({"X": -2}, "b * X"), (UP, "c")),
        {"a": 400.0, "b": 0.5, "c": 8.0},
        [(300, 1200)],
        2,
    ),
    "even steps": Case(
        network("X", ({"X": 2}, "a"), ({"X": -2}, "b * X * (X - 1)")),
        {"a": 300.0, "b": 1e-3},
        [(100, 1200)],
        2,
    ),
    "kink": Case(
        network("X", (UP, "a"), (DOWN, "b * min(X, 600)")), {"a": 250.0, "b": 0.5}, [(200, 1200)], 1
    ),
    "boundary": Case(network("X", (UP, "a"), (DOWN, "b")), {"a": 150, "b": 170}, [(60, 900)], 1),
    "bistable": Case(
        network("X", (UP, "a * (0.08 + X**4 / (500**4 + X**4))"), (DOWN, "b * X")),
        {"a": 900.0, "b": 1.0},
        [(60, 1000)],
        8,
    ),
    "predator-prey": Case(
        tj.models.predator_prey(2000),
        {"alpha": 1.0, "beta": 0.002, "delta": 0.8},
        [(250, 600), (250, 500)],
        0.5,
    ),
    "SEIR": Case(
        tj.models.seir(20_000),
        {"alpha": 0.2, "beta": 0.35, "sigma": 0.25},
        [(9e3, 15e3), (200, 500), (300, 600)],
        1,
    ),
    "four species": Case(
        network(
            "ABCD",
            ({"A": -1, "B": 1}, "a * A * D / 300"),
            ({"B": -1, "C": 1}, "b * B"),
            ({"C": -1, "D": 1}, "b * C"),
            ({"D": -1}, "a * D"),
        ),
        {"a": 0.12, "b": 0.12},
        [(280, 340)] * 4,
        1,
    ),
}


def drawn_day(case, rng):
    """Two rows, by leaps that never go below zero."""
    model, t = case.model, case.longest * rng.uniform(0.6, 1)
    changes = np.array([[r.change.get(name, 0) for name in model.species] for r in model.reactions])
    start = state = np.round(np.exp(rng.uniform(*np.log(case.starts).T)))
    for _ in range(40):
        counts, values = dict(zip(model.species, state, strict=True)), model.constants | case.rates
        rates = kinetics(model).propensities(counts, values, np)
        moved = state + rng.poisson(np.array(rates) * t / 40) @ changes
        state = moved if moved.min() > 0 else state
    return tj.Series([0, t], dict(zip(model.species, np.array([start, state]).T, strict=True)))


def unaided(model, days, params, tolerance):
    """Each day's value and status on the saddle-point route, with no route to fall back on."""
    loglik = tj.likelihood(model, days, method="saddlepoint", atol=tolerance * len(days))
    front = jax.device_get(loglik.front)
    ((found, _),) = drive([front], None, (), loglik.pieces.table(params, np), gradient=False)
    values = np.full(len(days) + 1, np.nan)
    values[front.interval] = found.pointwise
    return values[:-1]


def trial(name, count, seed, tolerances=TOLERANCES, most=None):
    """Whether each day is accepted, and its error over the tolerance, or NaN if that is not known.

    The axes are tolerance and day. Every fourth day, from the first, is within 12% of its rates.
    `most` limits the days that are checked.
    """
    case, rng = CASES[name], np.random.default_rng(seed)
    days = [drawn_day(case, rng) for _ in range(count)]
    decades = np.resize([0.05, 0.5, 1.5, 3], count)
    params = {n: x * 10 ** (decades * rng.uniform(-1, 1, count)) for n, x in case.rates.items()}

    def only(kept):
        """Wild rates are slow, so a day that has been refused gets NaN, which ends at once."""
        return {name: np.where(kept, x, np.nan) for name, x in params.items()}

    found = [unaided(case.model, days, params, tolerances[0])]
    for tolerance in tolerances[1:]:
        found.append(unaided(case.model, days, only(np.isfinite(found[-1])), tolerance))
    accepted = np.isfinite(found := np.array(found))
    has_lattice = kinetics(case.model).has_lattice
    steps = 3000 if has_lattice else 10_000
    kept = np.flatnonzero(accepted[0])[:most]
    options = {
        "rtol": 1e-11,
        "max_steps": steps,
        "method": "lattice" if most and has_lattice else "auto",
    }
    proved = tj.likelihood(case.model, [days[day] for day in kept], **options)
    truth = proved.evaluate({name: x[kept] for name, x in params.items()}, gradient=False)[0]
    ratios = np.full(found.shape, np.nan)
    ratios[:, kept] = np.abs(found[:, kept] - truth.pointwise[None]) / np.array(tolerances)[:, None]
    return accepted, ratios


@pytest.mark.slow
def test_a_few_days_with_two_paths_are_within_the_tolerance():
    accepted, ratios = trial("two paths", 24, seed=0)
    assert np.isfinite(ratios[0, [0, 2, 4, 8, 12, 14, 16, 18, 20, 22]]).all()
    assert np.sum(~accepted) >= 3
    assert np.nanmax(ratios) <= 1


@pytest.mark.slow
def test_a_path_that_is_best_only_nearby_is_refused():
    """The rates are flat around the diagonal, so no node there feels the two better paths."""
    days = [tj.Series([0, 1], {"A": [1, 201], "B": [1, 201]})] * 12
    found = unaided(FORK, days, {"k": 20.0, "c": 0.0, "e": np.resize([0.0, 9.0], 12)}, 1e-3)
    assert found[0] == pytest.approx(2 * stats.poisson.logpmf(200, 20), abs=1e-8)
    assert np.isnan(found[1])


MUST_SOLVE = dict.fromkeys(CASES, range(0, 32, 4)) | {
    "kink": [0, 4, 12, 16, 24, 28],
    "boundary": [0, 4, 8, 20, 24],
    # These two are refused near their own rates, and solved at some that are far from them.
    "even steps": [10, 31],
    "bistable": [3, 15, 26, 30],
}
"""The days that must be solved at 1e-3. For most networks, they are all those near their rates."""


@pytest.mark.lengthy
@pytest.mark.parametrize("name", CASES)
def test_many_days_are_within_the_tolerance(name):
    if name in ("predator-prey", "four species"):  # A proved route takes seconds for each day.
        (accepted, ratios), checked = trial(name, 32, seed=0, tolerances=[1e-3], most=2), [0, 1]
    else:
        (accepted, ratios), checked = trial(name, 32, seed=0), MUST_SOLVE[name]
    assert accepted[0, MUST_SOLVE[name]].all()
    assert np.isfinite(ratios[0, checked]).all()
    assert np.nanmax(ratios) <= 1

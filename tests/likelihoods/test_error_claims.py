"""Random networks, rates that may be zero, and data that the model explains badly.

Each value and gradient must be within its stated error of a computation on all states, or fail
with a status. TENSIR_PROPERTY_SEEDS=40 tries that many networks in place of the usual few.
"""

import os

import jax
import numpy as np
import pytest

import tensir_jax as tj
from tensir_jax.observe import Binomial, Custom, NegativeBinomial, Normal, Poisson
from tests import wide

# Each rate is a Python expression too, which is how the dense computation reads it.
ONE = [
    [({"X": 1}, "b * X * (N - X) / N"), ({"X": 1}, "b * X * X / (100 + X * X) * 30")],
    [({"X": -1}, "d * X"), ({"X": -1}, "d * X * (1 + X / N)")],
    [({"X": 1}, "e * (N - X) / N"), ({"X": 3}, "e"), ({"X": 1}, "e * e + e * X / N")],
]
TWO = [
    [({"Y": -1, "X": 1}, "(b * X + e) * Y / N"), ({"X": 1}, "(b * X + e) * Y / N")],
    [({"X": -1}, "d * X"), ({"X": -1, "Y": 1}, "d * X")],
    [({"Y": 1}, "e * (N - Y)"), ({"Y": -1}, "d * Y / 10")],
]
OBSERVATIONS = [
    (Poisson("g + r * X"), lambda y, X, p: wide.poisson(y, p["g"] + p["r"] * X)),
    (Binomial("X", "1 - g / 2"), lambda y, X, p: wide.binomial(y, X, 1 - p["g"] / 2)),
    (
        NegativeBinomial("g + r * X", 4),
        lambda y, X, p: wide.negative_binomial(y, p["g"] + p["r"] * X, 4),
    ),
    (Normal("r * X", "1 + g"), lambda y, X, p: wide.normal(y, p["r"] * X, 1 + p["g"])),
    (
        Custom(jax.scipy.stats.norm.logpdf, "r * X", "1 + g"),
        lambda y, X, p: wide.normal(y, p["r"] * X, 1 + p["g"]),
    ),
]
USUAL_SEEDS = 3
"""Every problem of these must be solved. Further seeds may draw some that cannot be."""
SEEDS = range(int(os.environ.get("TENSIR_PROPERTY_SEEDS", USUAL_SEEDS)))


class Drawn:
    """A network that is too large to be held whole, and its dense twin."""

    def __init__(self, seed):
        self.rng, two = np.random.default_rng(seed), seed % 3 == 2
        self.size = 45 if two else 200
        self.start = {"X": int(self.rng.choice([0, 2, 8]))} | ({"Y": 35} if two else {})
        self.reactions = [pool[self.rng.integers(len(pool))] for pool in (TWO if two else ONE)]
        self.model = tj.Network(
            dict.fromkeys(self.start, self.size),
            [tj.Reaction(*reaction) for reaction in self.reactions],
            {"N": self.size},
        )
        self.t = 2.0 if two else 4.0
        grid = np.indices((self.size + 1,) * len(self.start)).astype(np.longdouble)
        self.counts = dict(zip(self.start, grid, strict=True))

    def params(self, names):
        typical = {"b": 1.5, "d": 1.0, "e": 0.3, "g": 0.5, "r": 0.1}
        params = {name: typical[name] * np.exp(self.rng.normal(0, 0.4)) for name in names}
        for name in sorted({"e", "g"} & set(names)):
            # Powers of two, so that 1 - g / 2 is not rounded.
            params[name] = self.rng.choice([0, 0, 2**-40, 2**-17, *[min(params[name], 1.5)] * 2])
        return params

    def moves(self, params):
        scope = {"N": self.size, **self.counts, **params}
        return [
            (
                tuple(change.get(name, 0) for name in self.start),
                self.able(change) * eval(rate, scope),
            )
            for change, rate in self.reactions
        ]

    def able(self, change):
        return np.all([self.counts[name] + step >= 0 for name, step in change.items()], axis=0)

    def at(self, state):
        p = np.zeros(self.counts["X"].shape, np.clongdouble)
        p[tuple(int(state[name]) for name in self.start)] = 1
        return p

    def regimes(self, rows):
        """Counts from no model of ours: quiet spells and waves, which change without warning."""
        ends = np.sort(self.rng.integers(0, rows, 2))
        levels = self.rng.choice([0.0, 0.0, 0.5, 3.0, 8.0], 3)
        return self.rng.poisson(levels[np.searchsorted(ends, np.arange(rows))]).astype(float)


def check(solution, slopes, direction, wanted):
    """Whether there was a result to check. It must be within its error."""
    if solution.status.any():
        assert np.isnan(solution.pointwise[solution.status != 0]).all()
        return False
    values, slope = wanted()
    if np.isinf(solution.pointwise).any():
        assert not np.isfinite(values).all()
        return False
    assert solution.error_bound.max() <= 1e-10
    np.testing.assert_array_less(np.abs(solution.pointwise - values), solution.error_bound + 2e-11)
    found = sum(slopes[name] * step for name, step in direction.items())
    assert found == pytest.approx(slope.sum(), rel=1e-6, abs=1e-6)
    return True


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("seed", SEEDS)
def test_the_filter(seed):
    drawn, (observation, density) = Drawn(seed), OBSERVATIONS[seed % len(OBSERVATIONS)]
    rows, checked = 8 if len(drawn.start) == 2 else (30, 60)[seed % 2], 0
    for _ in range(6):
        y = drawn.regimes(rows)
        data = tj.Series(drawn.t / 4 * np.arange(1, rows + 1), {"y": y})
        loglik = tj.likelihood(
            drawn.model, data, observe={"y": observation}, start=drawn.start, start_time=0.0
        )
        params = drawn.params(loglik.parameters)
        direction = {name: drawn.rng.uniform(0.5, 1) for name in params}

        def dense(p, y=y):
            densities = [density(value, drawn.counts["X"], p) for value in y]
            first, moves = drawn.at(drawn.start), drawn.moves(p)
            return wide.filtered(first, moves, densities, drawn.t / 4, nats=60)

        solution, slopes = loglik.evaluate(params, gradient=True)
        wanted = lambda p=params, d=direction, f=dense: wide.along(f, p, d)  # noqa: E731
        checked += check(solution, slopes, direction, wanted)
    assert checked >= (6 if seed < USUAL_SEEDS else 2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.filterwarnings("ignore:.*crossed the limit")
@pytest.mark.parametrize("seed", SEEDS[:-1])
def test_exact_counts_and_transient_laws(seed):
    drawn, checked = Drawn(3 * seed + seed % 2 * 2), 0
    path = [drawn.start, drawn.start | {"X": 0}, drawn.start | {"X": 0}]
    columns = {name: [state[name] for state in path] for name in drawn.start}
    loglik = tj.likelihood(drawn.model, tj.Series(drawn.t * np.arange(3), columns))
    for _ in range(3):
        params = drawn.params(loglik.parameters)
        direction = {name: drawn.rng.uniform(0.5, 1) for name in params}

        def dense(p):
            laws = [wide.propagate(drawn.at(x), drawn.moves(p), drawn.t, 150) for x in path[:2]]
            return np.log([np.sum(q * drawn.at(x)) for q, x in zip(laws, path[1:], strict=True)])

        loglik = loglik.adapted(params)
        wanted = lambda p=params, d=direction: wide.along(dense, p, d)  # noqa: E731
        checked += check(*loglik.evaluate(params, gradient=True), direction, wanted)
    assert checked >= (3 if seed < USUAL_SEEDS - 1 else 1)

    def mean(p):
        law = wide.propagate(drawn.at(drawn.start), drawn.moves(p), 1.0, 60)
        return np.sum(law * drawn.counts["X"]) / np.sum(law)

    def ours(p):
        return tj.transient(drawn.model, p, start=drawn.start, times=[1.0]).mean("X")[0]

    params["e"] = 0.0
    found = jax.jvp(ours, (params,), (direction,))
    np.testing.assert_allclose(found, wide.along(mean, params, direction), rtol=1e-6, atol=1e-8)

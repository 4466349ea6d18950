"""States that hold no mass now, but that later rows or a derivative depend on."""

import pickle

import jax
import numpy as np
import pytest

import tensir_jax as tj
from tensir_jax.observe import Binomial, Poisson
from tests import wide

R = tj.Reaction
RATES = {"alpha": 1.0, "beta": 2.0, "bg": 0.5, "rho": 0.05}


def sis(limit, cases, observed="bg + rho * I"):
    """Logistic growth toward 50. Without a limit the filter can never hold every state."""
    growth = R({"I": 1}, "beta * I * max(100 - I, 0) / 100", "infection")
    model = tj.Network({"I": limit}, [growth, R({"I": -1}, "alpha * I")])
    data = tj.Series(np.arange(1, len(cases) + 1), {"y": cases})
    return tj.likelihood(
        model, data, observe={"y": Poisson(observed)}, start={"I": 5}, start_time=0.0
    )


def dense_sis(cases):
    I = np.arange(101, dtype=np.longdouble)
    moves = [((1,), 2 * I * (100 - I) / 100), ((-1,), I)]
    densities = [wide.poisson(y, 0.5 + 0.05 * I) for y in cases]
    return wide.filtered(1.0 * (I == 5), moves, densities, 1.0, nats=100).astype(float)


def test_an_epidemic_that_survives_a_quiet_spell():
    solution = sis(100, [0] * 40 + [3] * 80).solve(RATES)
    assert solution.pointwise.sum() == pytest.approx(-183.5069698114, abs=1e-9)
    assert solution.certified.all() and solution.error_bound.max() <= 1e-10
    # A released program may unpack the solution, or keep it.
    assert len(tuple(solution)) == 5
    for copy in solution._replace(steps=0), pickle.loads(pickle.dumps(solution)):
        assert copy.certified.all()
    assert sis(100, [0] * 40 + [3] * 80).solve(RATES | {"beta": -1.0}).certified.sum() == 0


@pytest.mark.lengthy
def test_long_series_of_an_unbounded_chain():
    loglik = sis(None, [0] * 40 + [3] * 960)
    solution = loglik.solve(RATES)
    assert np.abs(solution.pointwise - dense_sis([0] * 40 + [3] * 960)).max() < 1e-10
    assert not solution.certified[0]
    # The surviving epidemic falls out of float64's range before the wave comes.
    solution = sis(None, [0] * 700 + [3] * 300).solve(RATES)
    right = np.abs(solution.pointwise - dense_sis([0] * 700 + [3] * 300)) < 1e-10
    assert np.all(right | (solution.status == tj.Status.UNDERFLOW))


@pytest.mark.slow
@pytest.mark.parametrize("pieces", [False, True])
def test_the_filter_has_the_derivative_at_an_import_rate_of_zero(pieces):
    reactions = [R({"S": -1, "I": 1}, "(b * I + e) * S / 60"), R({"I": -1}, "a * I")]
    loglik = tj.likelihood(
        tj.Network({"S": 60, "I": 60}, reactions),
        tj.Series([1, 2, 3, 4], {"y": [0, 1, 2, 3]}),
        observe={"y": Poisson("0.5 + 0.1 * I")},
        start={"S": 60, "I": 0},
        start_time=0.0,
        # With six values the adjoint takes over from forward mode.
        breaks={"e": [1, 2, 3]} if pieces else None,
    )
    slopes = jax.jit(jax.grad(loglik))({"a": 0.5, "b": 2.0, "e": np.zeros(4) if pieces else 0.0})
    assert slopes["e"].sum() == pytest.approx(73.85797052491522, rel=1e-9)


@pytest.mark.slow
def test_the_filter_has_the_derivative_of_an_observation_that_is_off():
    """Only X = 0 explains the first row, unless rho is above 0. Then a large X may explain all."""
    model = tj.Network({"X": None}, [R({"X": 1}, "3 * X * max(1 - X / 300, 0)"), R({"X": -1}, "X")])
    data = tj.Series([1, 2, 3], {"y": [0, 0, 0]})
    observe = {"y": Binomial("X > 0", "rho")}
    loglik = tj.likelihood(model, data, observe=observe, start={"X": 1}, start_time=0.0)
    X = np.arange(301, dtype=np.longdouble)
    moves = [((1,), 3 * X * (1 - X / 300)), ((-1,), X)]

    def dense(p):
        densities = [wide.binomial(0, 1.0 * (X > 0), p["rho"])] * 3
        return wide.filtered(1.0 * (X == 1), moves, densities, 1.0, nats=60).sum()

    found = jax.jit(jax.value_and_grad(lambda rho: loglik({"rho": rho})))(1.0)
    np.testing.assert_allclose(found, wide.along(dense, {"rho": 1.0}, {"rho": 1}), rtol=1e-9)


@pytest.mark.slow
def test_a_window_for_exact_counts_holds_the_derivative_or_gives_nan():
    reactions = [R({"X": 1}, "b * X"), R({"X": 1}, "nu"), R({"X": -1}, "d * X")]
    model, params = tj.Network({"X": None}, reactions), {"b": 1.0, "d": 1.0, "nu": 0.0}
    loglik = tj.likelihood(model, tj.Series([0, 50], {"X": [0, 0]}))
    solution, slopes = loglik.evaluate(params, gradient=True)
    assert solution.pointwise[0] == pytest.approx(0, abs=1e-12)
    assert np.isnan(slopes["nu"]) and slopes["b"] == 0
    slopes = loglik.adapted(params).evaluate(params, gradient=True)[1]
    assert slopes["nu"] == pytest.approx(-np.log(51), rel=1e-7)


SOURCE = tj.Network(
    {"X": None, "Y": None},
    [R({"X": 1}, "4"), R({"X": -1}, "X / 2"), R({"Y": 1}, "g * X * (X - 1)"), R({"Y": 1}, "b * Y")],
    start={"X": 0, "Y": 0},
    values={"b": 1.0},
)


@pytest.mark.slow
@pytest.mark.parametrize("g", [0.0, 1e-14])
def test_a_transient_law_whose_zero_rate_is_far_from_the_start(g):
    def mean(g):
        return tj.transient(SOURCE, {"g": g}, times=[4.0]).mean("Y")[0]

    # The slope is the integral of E[X (X - 1)] exp(4 - s).
    assert jax.jvp(mean, (g,), (1.0,))[1] == pytest.approx(529.3427774119567, rel=1e-8)


def test_a_fixed_box_that_is_too_small_for_a_derivative_gives_nan():
    model = tj.Network({"X": None}, [R({"X": 1}, "a + X"), R({"X": -1}, "d * X")], start={"X": 0})

    @jax.jit
    @jax.value_and_grad
    def mean(params, t):
        return tj.transient(model, params, times=t[None], box={"X": (0, 60)}).mean("X")[0]

    short, long = (mean({"a": 0.0, "d": 0.5}, np.float64(t)) for t in (0.5, 8.0))
    assert short[1]["a"] == pytest.approx(2 * np.expm1(0.25), rel=1e-9)
    assert long[0] == 0 and np.isnan(long[1]["a"]) and long[1]["d"] == 0


@pytest.mark.slow
def test_mass_that_crosses_a_dependent_limit_does_not_come_back():
    reactions = [R({"A": -1, "B": 1}, "k * A"), R({"C": 1}, "2"), R({"C": -1}, "C")]
    model = tj.Network({"C": None, "A": 9, "B": 4}, reactions)
    loglik = tj.likelihood(
        model,
        tj.Series([1.0], {"y": [1]}),
        observe={"y": Poisson("1 + 0 * B")},
        start={"C": 0, "A": 9, "B": 0},
        start_time=0.0,
    )
    stays = sum(wide.binomial(b, np.float64(9), 1 - np.exp(-0.7)) for b in range(5))
    assert loglik({"k": 0.7}) == pytest.approx(np.log(stays) - 1, abs=1e-10)

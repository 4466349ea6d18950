"""The three routes, against dense matrices, closed forms and each other."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import tensir_jax as tj
from tests import brute


def evaluate(loglik, params):
    return loglik.evaluate(params, gradient=True)


def against_dense(model, dims, moves, times, states, params, **options):
    data = tj.Series(times, dict(zip(model.species, np.transpose(states), strict=True)))
    solution, slopes = evaluate(tj.likelihood(model, data, **options), params)

    def dense(p):
        return brute.log_entries(dims, lambda *state: moves(p, *state), times, states)

    assert_allclose(solution.pointwise, dense(params), atol=1e-9)
    assert slopes == pytest.approx(brute.slopes(lambda p: dense(p).sum(), params), abs=1e-6)
    return solution


def test_seir_takes_the_lattice():
    def moves(p, S, E, I):
        infection = p["beta"] * S * I / 5
        return [((-1, 1, 0), infection), ((0, -1, 1), p["sigma"] * E), ((0, 0, -1), p["alpha"] * I)]

    states = [(4, 0, 1), (2, 1, 1), (2, 1, 1), (1, 0, 2), (1, 0, 0)]
    params = {"alpha": 0.6, "beta": 2.0, "sigma": 1.3}
    solution = against_dense(
        tj.models.seir(5), (6, 6, 6), moves, [0, 1, 1.1, 2.5, 9], states, params
    )
    assert set(solution.method_names) == {"lattice"}


@pytest.mark.parametrize("method", ["lattice", "uniformization"])
def test_two_reactions_with_one_change_and_a_rate_that_does_not_separate(method):
    reactions = [
        tj.Reaction({"A": -2, "B": 1}, "k * A * B / (h + A + B)"),
        tj.Reaction({"A": -2, "B": 1}, "spark"),
        tj.Reaction({"B": -1}, "k * B"),
    ]

    def moves(p, A, B):
        rate = (p["k"] * A * B / (p["h"] + A + B) + p["spark"]) * (A >= 2)
        return [((-2, 1), rate), ((0, -1), p["k"] * B)]

    model, params = tj.Network({"A": 9, "B": 3}, reactions), {"h": 2.0, "k": 0.8, "spark": 0.3}
    against_dense(model, (10, 4), moves, [0, 2, 3], [(9, 0), (1, 3), (1, 1)], params, method=method)


def test_sis_drops_a_species():
    def moves(p, S, I):
        return [((-1, 1), p["beta"] * S * I / 8), ((1, -1), p["alpha"] * I)]

    model, params = tj.models.sis(8), {"alpha": 0.7, "beta": 1.9}
    states = [(7, 1), (3, 5), (3, 5), (8, 0)]
    solution = against_dense(model, (9, 9), moves, [0, 1, 2, 4], states, params)
    only_i = tj.likelihood(model, tj.Series([0, 1, 2, 4], {"I": [1, 5, 5, 0]}))
    assert_allclose(evaluate(only_i, params)[0].pointwise, solution.pointwise)


def test_many_parameters_take_the_adjoint():
    reactions = [
        tj.Reaction({"X": 1}, "a + b * X * (1 - X / 6)"),
        tj.Reaction({"X": -1}, "c * X ** d"),
        tj.Reaction({"X": -2}, "e * X * (X - 1)"),
    ]

    def moves(p, X):
        up = p["a"] + p["b"] * X * (1 - X / 6)
        return [((1,), up), ((-1,), p["c"] * X ** p["d"]), ((-2,), p["e"] * X * (X - 1))]

    params = {"a": 0.5, "b": 1.0, "c": 0.4, "d": 1.2, "e": 0.1}
    against_dense(
        tj.Network({"X": 6}, reactions), (7,), moves, [0, 1, 3], [(1,), (5,), (0,)], params
    )


DEATHS = tj.Network({"X": None}, [tj.Reaction({"X": -1}, "k * X")])
ARRIVALS = tj.Network({"X": None}, [tj.Reaction({"X": 1}, "k")])


@pytest.mark.parametrize("method", ["lattice", "laplace", "uniformization"])
def test_two_hundred_arrivals_in_one_unit_of_time(method):
    loglik = tj.likelihood(ARRIVALS, tj.Series([0, 1], {"X": [0, 200]}), method=method)
    solution, slopes = evaluate(loglik, {"k": 1.0})
    assert solution.pointwise[0] == pytest.approx(-1 - math.lgamma(201), abs=1e-9)
    assert slopes["k"] == pytest.approx(199, abs=1e-7)


@pytest.mark.parametrize("method", ["lattice", "uniformization"])
def test_deaths_far_below_the_smallest_float(method):
    loglik = tj.likelihood(DEATHS, tj.Series([0, 1], {"X": [600, 300]}), method=method)
    for k in (1e-5, 0.7, 9.0):
        solution, slopes = evaluate(loglik, {"k": k})
        assert solution.pointwise[0] == pytest.approx(
            stats.binom.logpmf(300, 600, np.exp(-k)), rel=1e-10
        )
        assert slopes["k"] == pytest.approx(300 / np.expm1(k) - 300, rel=1e-8)


def test_no_rate_falls_between_two_powers_of_two():
    # Each cell's scale is a step function of the rates, and a fault at a step is a narrow one.
    loglik = tj.likelihood(DEATHS, tj.Series([0, 1], {"X": [60, 25]}), method="lattice")
    rates = np.linspace(0.3, 1.5, 5000)
    found = jax.jit(lambda rates: jax.lax.map(lambda k: loglik({"k": k}), rates))(rates)
    assert_allclose(found, stats.binom.logpmf(25, 60, np.exp(-rates)), atol=1e-10)


def test_a_path_far_from_the_straight_line():
    # A is done long before B, so no constant scaling keeps the likely cells within float64.
    reactions = [tj.Reaction({"A": -1}, "a * A"), tj.Reaction({"B": -1}, "b * B")]
    data = tj.Series([0, 1], {"A": [300, 0], "B": [900, 700]})
    loglik = tj.likelihood(tj.Network({"A": None, "B": None}, reactions), data)
    solution, _ = loglik.evaluate({"a": 9.0, "b": 1e-4}, gradient=False)
    exact = stats.binom.logpmf([0, 700], [300, 900], np.exp([-9, -1e-4])).sum()
    assert solution.pointwise[0] == pytest.approx(exact, rel=1e-11)


@pytest.mark.parametrize("method", ["lattice", "uniformization"])
def test_a_rate_of_exactly_zero_has_its_one_sided_derivative(method):
    reactions = [tj.Reaction({"I": 1, "S": -1}, "(b * I + e) * S"), tj.Reaction({"I": -1}, "a * I")]

    def moves(p, S, I):
        return [((-1, 1), (p["b"] * I + p["e"]) * S), ((0, -1), p["a"] * I)]

    # With e above zero, a path through I = 0 opens up.
    model, params = tj.Network({"S": 4, "I": 5}, reactions), {"a": 0.9, "b": 0.4, "e": 0.0}
    against_dense(model, (5, 6), moves, [0, 1], [(4, 1), (2, 1)], params, method=method)


@pytest.fixture(scope="module")
def routes():
    data = tj.Series([0, 1, 2], {"S": [99_000, 98_905, 98_893], "I": [1200, 1230, 1102]})
    model = tj.models.sir(200_000)
    return {m: tj.likelihood(model, data, method=m) for m in ("auto", "lattice", "laplace")}


@settings(max_examples=40)
@given(alpha=st.floats(-3, 3), beta=st.floats(-3, 3), near=st.booleans())
def test_auto_agrees_with_the_lattice_and_its_bound_holds(routes, alpha, beta, near):
    spread = 0.4 if near else 1
    params = {"alpha": 0.085 * 10 ** (spread * alpha), "beta": 0.09 * 10 ** (spread * beta)}
    (auto, slopes), (lattice, wanted) = (evaluate(routes[m], params) for m in ("auto", "lattice"))
    rounding = 1e-14 * (500 + np.abs(lattice.pointwise))
    assert np.all(
        np.abs(auto.pointwise - lattice.pointwise)
        <= auto.error_bound + lattice.error_bound + rounding
    )
    assert np.all(auto.error_bound <= 1e-10)
    for name, value in params.items():
        assert slopes[name] * value == pytest.approx(wanted[name] * value, rel=1e-7, abs=1e-7)


def test_the_laplace_bound_holds_where_it_is_loose_too():
    data = tj.Series([0, 1], {"S": [9000, 8800], "I": [400, 420]})
    model = tj.models.sir(10_000)
    exact, rough = (
        tj.likelihood(model, data, method=m, rtol=r)
        for m, r in (("lattice", 1e-13), ("laplace", 1e-2))
    )
    errors = []
    for alpha, beta in np.exp(np.random.default_rng(0).uniform(-3, 0.5, (40, 2))):
        params = {"alpha": alpha, "beta": beta}
        found, wanted = (f.evaluate(params, gradient=False)[0] for f in (rough, exact))
        if found.status[0] == tj.Status.OK:
            errors.append(abs(np.expm1(wanted.pointwise - found.pointwise)[0]))
            assert errors[-1] <= found.error_bound[0] + 1e-11
    assert len(errors) >= 36  # A few of these points are too far from the data for any bound.
    assert max(errors) > 1e-5


def test_auto_falls_back_where_laplace_alone_gives_a_status(routes):
    near, far = {"alpha": 0.085, "beta": 0.09}, {"alpha": 9.0, "beta": 9.0}
    assert evaluate(routes["auto"], near)[0].method_names == ["laplace"] * 2
    assert evaluate(routes["auto"], far)[0].method_names == ["lattice"] * 2
    solution, slopes = evaluate(routes["laplace"], far)
    assert list(solution.status) == [tj.Status.BOUND_NOT_MET] * 2
    assert np.isnan([*solution.pointwise, *slopes.values()]).all()


@pytest.mark.slow
def test_a_fallback_under_vmap_is_a_loop_and_leaves_gradients_clean(routes):
    rates = jnp.array([0.085, 9.0])
    f = jax.jit(jax.vmap(jax.value_and_grad(lambda a: routes["auto"]({"alpha": a, "beta": 0.09}))))
    for rate, value, slope in zip(rates, *f(rates), strict=True):
        solution, slopes = evaluate(routes["lattice"], {"alpha": float(rate), "beta": 0.09})
        assert_allclose([value, slope], [solution.pointwise.sum(), slopes["alpha"]], rtol=1e-8)


@pytest.mark.slow
def test_a_window_that_is_too_small_says_so_and_can_be_widened():
    reactions = [tj.Reaction({"X": 1}, "k"), tj.Reaction({"X": -1}, "X")]
    loglik = tj.likelihood(tj.Network({"X": None}, reactions), tj.Series([0, 1], {"X": [0, 3]}))
    solution, _ = loglik.evaluate({"k": 150.0}, gradient=False)
    assert solution.status[0] == tj.Status.WINDOW_TOO_SMALL
    assert np.isnan(solution.pointwise[0])
    found, _ = loglik.adapted({"k": 150.0}).evaluate({"k": 150.0}, gradient=False)
    assert found.pointwise[0] == pytest.approx(
        stats.poisson.logpmf(3, -150 * np.expm1(-1)), rel=1e-10
    )
    assert loglik.adapted({"k": 2.0}) is loglik

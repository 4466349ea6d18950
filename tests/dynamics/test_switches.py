"""The ODE's derivatives where a rate jumps or has a kink, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tensir_jax as tj

slow, lengthy = pytest.mark.slow, pytest.mark.lengthy


def growth(rate):
    return tj.Network({"X": None}, [tj.Reaction({"X": 1}, rate)])


def final(model, **options):
    """The counts at the end, as a function of the parameters, the start of X and the time."""

    def counts(p):
        params = {name: p[name] for name in model.parameters}
        start = dict.fromkeys(model.species, 0.0) | {"X": p["X"]}
        times = p["t"] * jnp.array([0.5, 1.0])
        solution = tj.ode(model, params, start=start, times=times, **options)
        return sum(solution[name][-1] for name in model.species)

    return counts


def assert_same(found, wanted, atol=1e-6):
    assert_allclose(jax.tree.leaves(found), jax.tree.leaves(wanted), rtol=1e-6, atol=atol)


def two_speeds(p):
    return p["K"] + p["b"] * (p["t"] - (p["K"] - p["X"]) / p["a"])


def exponential_then(rate):
    return lambda p: p["K"] + rate(p) * (p["t"] - jnp.log(p["K"] / p["X"]) / p["a"])


def staircase(p):
    """From X = 1.5, at the rate a * floor(X), for long enough to pass 5."""
    spent = (2 - p["X"] + 1 / 2 + 1 / 3 + 1 / 4) / p["a"]
    return 5 + 5 * p["a"] * (p["t"] - spent)


def by_where(n, p):
    return jnp.where(n["X"] < p["K"], p["a"] * n["X"], p["b"])


POINT = {"a": 1.0, "b": 3.0, "K": 5.0, "X": 1.5, "t": 10.0}
CURVED = exponential_then(lambda p: p["b"])


def test_the_jump_term_at_a_threshold():
    run = jax.jit(jax.value_and_grad(final(growth("where(X < K, a, b)"), rtol=1e-8)))
    # The switch falls on an output time here.
    value, slopes = run(POINT | {"X": 0.0})
    assert_same((value, slopes), (20, {"a": 15, "b": 5, "K": -2, "X": 3, "t": 3}))
    for a, b, K, X in np.random.default_rng(0).uniform([1, 0, 3, 0], [9, 9, 8, 3], (20, 4)):
        point = {"a": float(a), "b": float(b), "K": float(K), "X": float(X), "t": 10.0}
        assert_same(run(point), jax.value_and_grad(two_speeds)(point))


@lengthy
@pytest.mark.parametrize(
    ("rate", "exact", "changes", "options"),
    [
        (by_where, CURVED, {}, {}),
        ("where(X < K, a * X, b)", CURVED, {}, {"stiff": True, "rtol": 1e-9}),
        ("a * (X < K) + b * (X > K)", two_speeds, {"X": 1e6, "K": 1e6 + 3}, {}),
        ("a * floor(X)", staircase, {"t": 1.7}, {}),
        ("where(X > 0, b, a)", lambda p: p["X"] + p["b"] * p["t"], {"X": 0.0}, {}),
    ],
)
def test_gradients_across_switches(rate, exact, changes, options):
    found = jax.value_and_grad(final(growth(rate), **options))(POINT | changes)
    assert_same(found, jax.value_and_grad(exact)(POINT | changes))


@lengthy
@pytest.mark.parametrize(
    ("rate", "exact"),
    [
        ("where(X < K, a * X, b)", CURVED),
        ("a * min(X, K)", exponential_then(lambda p: p["a"] * p["K"])),
    ],
)
def test_hessians_across_a_jump_and_a_kink(rate, exact):
    assert_same(jax.hessian(final(growth(rate)))(POINT), jax.hessian(exact)(POINT))


@lengthy
def test_a_count_that_runs_out_stays_at_zero():
    model = tj.Network({"X": None, "Y": None}, [tj.Reaction({"X": -1, "Y": 2}, "a * (X > 0)")])
    assert_same(jax.grad(final(model))(POINT), jax.grad(lambda p: 2 * p["X"])(POINT))


@slow
def test_two_species_that_switch_at_the_same_time():
    rates = {"X": "where(X < K, a, b)", "Y": "where(Y < 5, 1, b)"}
    model = tj.Network(dict.fromkeys(rates), [tj.Reaction({n: 1}, r) for n, r in rates.items()])
    exact = jax.grad(lambda p: two_speeds(p) + 5 + p["b"] * (p["t"] - 5))
    point = POINT | {"X": 0.0, "t": 12.0}
    assert_same(jax.grad(final(model))(point), exact(point))


@slow
def test_sliding_has_a_value_at_a_loose_tolerance_and_no_derivative():
    model = tj.Network(
        {"X": None}, [tj.Reaction({"X": 1}, "b * (X < K)"), tj.Reaction({"X": -1}, "a")]
    )
    counts = final(model, rtol=1e-4)
    assert counts(POINT) == pytest.approx(5, rel=1e-2)
    with pytest.raises(tj.SolverError, match="slides along a switch by time 5"):
        jax.grad(counts)(POINT)
    assert np.isnan(jax.jit(jax.grad(counts))(POINT)["K"])


@lengthy
def test_thresholds_that_coincide_are_refused():
    with pytest.raises(tj.SolverError, match="coincide"):
        jax.grad(final(growth("a + (X > 5) + b * (X > K)")))(POINT)


@slow
def test_least_squares_finds_a_threshold():
    times = np.arange(11.0)
    data = tj.Series(times, {"X": np.where(times < 4, 2 * times, 8 + 5 * (times - 4)).round()})
    guess = {"a": 1.5, "b": 4.0, "K": 5.0}
    fit = tj.least_squares(growth("where(X < K, a, b)"), data, guess=guess)
    assert fit.converged
    assert fit.params == pytest.approx({"a": 2, "b": 5, "K": 8}, rel=1e-6)


@lengthy
def test_a_hill_rate_has_its_slope_at_a_count_of_zero():
    # X stays at 0, and a small start would grow at the rate b / K.
    slopes = jax.grad(final(growth("b / (1 + (K / X)**a)")))(POINT | {"X": 0.0})
    assert_same(slopes, {"a": 0, "b": 0, "K": 0, "X": np.exp(6), "t": 0})

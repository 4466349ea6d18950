import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import tensir_jax as tj
from tensir_jax.dynamics.ode.least_squares import _with_jacobian

QUEUE = tj.Network(
    {"X": None},
    [tj.Reaction({"X": 1}, "a"), tj.Reaction({"X": -1}, lambda n, p: p["d"] * n["X"])],
    start={"X": 0},
    values={"a": 0.1, "d": 0.5},
)
TIMES = np.array([0.0, 1.0, 8.0])
AUSTRIA = tj.models.sir(8_932_664)


def closed_form(x):
    a, d, start, t = x
    return a / d + (start - a / d) * jnp.exp(-d * t)


def last(x):
    return tj.ode(QUEUE, {"a": x[0], "d": x[1]}, start={"X": x[2]}, times=x[3])["X"][0]


def test_counts_below_one_still_react():
    found = tj.ode(QUEUE, start={"X": 0.7}, times=TIMES)["X"]
    np.testing.assert_allclose(found, 0.2 + 0.5 * np.exp(-0.5 * TIMES), rtol=1e-9)


@pytest.mark.slow
def test_gradients_are_right_at_an_equilibrium_and_at_time_zero():
    points = jnp.array([[2.0, 0.5, 1.0, 3.0], [0.0, 3.0, 0.0, 8.0], [2.0, 0.5, 1.0, 0.0]])
    found = jax.jit(jax.vmap(jax.grad(last)))(points)
    np.testing.assert_allclose(found, jax.vmap(jax.grad(closed_form))(points), atol=1e-8)


@pytest.mark.slow
def test_second_derivatives():
    x = jnp.array([2.0, 0.5, 1.0, 3.0])
    np.testing.assert_allclose(jax.hessian(last)(x), jax.hessian(closed_form)(x), atol=1e-7)


@pytest.mark.slow
def test_the_stiff_solver():
    def levels(d):
        return tj.ode(QUEUE, {"a": 3e8, "d": d}, times=TIMES, stiff=True)["X"]

    found, pull = jax.vjp(levels, 1e8)
    np.testing.assert_allclose(found, [0, 3, 3], rtol=1e-8)
    assert pull(np.array([0.0, 1, 0]))[0] == pytest.approx(-3e-8, rel=1e-6)


def test_the_compiled_ode_has_no_host_callback():
    assert "callback" not in jax.jit(last).lower(jnp.ones(4)).as_text()


def test_failures_are_not_silent():
    for params in {"d": -1e4}, {"a": np.nan}, {"d": 1e9}:
        with pytest.raises(tj.SolverError, match="at time"):
            tj.ode(QUEUE, params, times=TIMES)
    with pytest.warns(tj.TensirWarning, match="X below zero"):
        tj.ode(QUEUE, {"a": -1.0}, times=TIMES)


def test_the_austrian_months_match_and_share_one_compilation(shared, reference):
    data = tj.datasets.austria(shared / "data" / "austria-covid19.csv")
    before = _with_jacobian._cache_size()
    for month in reference("austria"):
        with jax.enable_x64(False):
            fit = tj.least_squares(AUSTRIA, data.between(month["first"], month["last"]))
        assert fit.converged
        assert fit.params == pytest.approx(month["least_squares"], abs=1e-5)
    assert _with_jacobian._cache_size() - before <= 1


def outbreak(times, alpha, beta):
    def field(_, y):
        infections = beta * y[0] * y[1] / 8_932_664
        return -infections, infections - alpha * y[1]

    return solve_ivp(field, (0, times[-1]), [8e6, 1e3], t_eval=times, rtol=1e-11, atol=1e-9).y


@pytest.mark.parametrize("unit", [1e-3, 1.0, 1e3])
def test_one_species_with_gaps_is_enough(unit):
    times = np.arange(1.0, 21) * unit
    infected = outbreak(times, 0.5 / unit, 1.9 / unit)[1]
    infected[[3, 7]] = np.nan
    series = tj.Series(times, {"I": infected})
    fit = tj.least_squares(AUSTRIA, series, start={"S": 8e6, "I": 1e3}, start_time=0.0)
    assert fit.converged
    assert fit.params == pytest.approx({"alpha": 0.5 / unit, "beta": 1.9 / unit}, rel=1e-6)


def test_a_parameter_that_the_data_leave_open_does_not_converge():
    series = tj.Series([0, 1, 2], {"S": [50, 50, 50], "I": [0, 0, 0]})
    assert not tj.least_squares(AUSTRIA, series).converged


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"I": [1, 2]}, {}, "start count of S"),
        ({"cases": [1, 2]}, {}, "No column"),
        ({"S": [9, None], "I": [1, None]}, {}, "after the start"),
        ({"S": [9, 8], "I": [1, 2]}, {"guess": {"alpha": -1, "beta": 1}}, "alpha = -1"),
        ({"S": [9, 8], "I": [1, 2]}, {"start": {"R": 1}}, "'R'"),
    ],
)
def test_bad_input_is_named(columns, options, message):
    with pytest.raises(tj.TensirError, match=message):
        tj.least_squares(AUSTRIA, tj.Series([0, 1], columns), **options)

"""The saddle-point filter under JAX's transformations, its fallback, and fits that rest on it."""

import dataclasses
import math
import re
import types
from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import tensir_jax as tj
from tensir_jax.inference.optimize.estimated import minimum
from tensir_jax.inference.optimize.owlqn import Problem
from tensir_jax.likelihoods.base import Slack, Traits

slow = pytest.mark.slow
ARRIVALS = tj.Network({"X": None}, [tj.Reaction({"X": 1}, "a")])


def one_report(y, **options):
    """Half of the arrivals are reported, so y is Poisson with the mean a / 2."""
    return tj.likelihood(
        ARRIVALS,
        tj.Series([1.0], {"y": [y]}),
        observe={"y": tj.observe.Binomial("X", 0.5)},
        start={"X": 0},
        start_time=0.0,
        **options,
    )


def closed_form(y, a):
    return jax.scipy.stats.poisson.logpmf(y, a / 2)


@slow
def test_under_jit_and_vmap():
    loglik = one_report(5000, method="saddlepoint").relaxed(Slack(atol=1e-3, refine=False))
    rates = jnp.array([9900.0, 10_300.0])
    found = jax.jit(jax.vmap(jax.value_and_grad(lambda a: loglik({"a": a}))))(rates)
    np.testing.assert_allclose(found[0], closed_form(5000, rates), rtol=0, atol=1e-3)
    np.testing.assert_allclose(found[1], 5000 / rates - 0.5, rtol=1e-3)


@slow
def test_the_hessian():
    loglik = one_report(5000, method="saddlepoint")
    assert jax.hessian(lambda a: loglik({"a": a}))(9900.0) == pytest.approx(-5000 / 9900**2, 0.01)


@slow
def test_the_exact_filter_takes_over_and_under_jit_once_adapted():
    # One step in each row is too few for any grid.
    alone = one_report(20, method="saddlepoint", max_steps=1).relaxed(
        Slack(atol=1e-3, refine=False)
    )
    both, params = dataclasses.replace(alone, exact=one_report(20)), {"a": 44.0}
    assert np.isnan(alone(params))
    value, slopes = jax.value_and_grad(both)(params)
    np.testing.assert_allclose([value, slopes["a"]], [closed_form(20, 44.0), 20 / 44 - 0.5], 1e-6)
    np.testing.assert_allclose(both.evaluate(params, gradient=False)[0].pointwise, value, 1e-6)
    np.testing.assert_allclose(jax.jit(both.adapted(params))(params), value, 1e-6)


@slow
def test_under_jit_an_idle_exact_filter_takes_no_memory():
    loglik = tj.likelihood(
        tj.models.sir(30_000),
        tj.Series([1, 2, 3], {"y": [3500, 4000, 4400]}),
        observe={"y": tj.observe.Poisson("I")},
        start={"S": 27_000, "I": 3000},
        start_time=0.0,
        atol=0.01,
    )
    assert loglik.exact is not None
    text = jax.jit(loglik).lower({"alpha": 0.3, "beta": 0.52}).as_text()
    shapes = set(re.findall(r"tensor<([\dx]+)xf64>", text))
    assert max(math.prod(map(int, shape.split("x"))) for shape in shapes) < 1e6


@slow
def test_a_loose_tolerance_holds_the_gradient_of_a_weekly_epidemic():
    cases = [129, 550, 2043, 7745, 13518, 23640, 77227, 70135, 40480, 24998, 11829, 6410, 4120]
    cases += [6084, 8018, 9843, 14031, 24280, 30690, 50210, 73974, 66816, 52544, 48688, 38163]
    cases += [22468, 14737, 11726, 8435, 4631, 3357, 4182, 2487, 1663, 1092, 754, 391, 184]
    days = np.arange(7 * len(cases)) + 0.5
    by_day = np.select([days < 45, days < 92, days < 147, days < 154], [1, 0.7, 1, 0.85], 1)
    holidays = by_day.reshape(-1, 7).mean(axis=1)
    reactions = [
        tj.Reaction({"S": -1, "E": 1}, "R0 * hol * S * I / N"),
        tj.Reaction({"E": -1, "I": 1}, "0.8 * E", name="onset"),
        tj.Reaction({"I": -1}, "I"),
    ]
    N = 55_000_000
    loglik = tj.likelihood(
        tj.Network(dict.fromkeys("SEI", N), reactions, constants={"N": N}, population=N),
        tj.Series(7 * np.arange(1, len(cases) + 1), {"cases": cases, "hol": holidays}),
        covariates=["hol"],
        atol=0.5,
        start={"E": tj.observe.Poisson(536), "I": tj.observe.Poisson(536), "S": "N - E - I"},
        start_time=0.0,
        observe={"cases": tj.observe.NegativeBinomial("0.03873 * onset", 18.15)},
    )
    below, at, above = (loglik({"R0": 1.3668 + shift}) for shift in (-0.005, 0, 0.005))
    standard_error = 0.005 / np.sqrt(2 * at - below - above)
    found = jax.grad(loglik)({"R0": 1.3668})["R0"]
    assert abs(found - (above - below) / 0.01) * standard_error < 0.3


@pytest.mark.parametrize("bias", [0.3, 0.9, 3.0])
def test_a_search_that_is_misled_by_its_slopes_never_ends_below_its_start(bias):
    def cost(x):
        return float(x @ x) / 2, x - bias

    evaluate = types.SimpleNamespace(
        loglik=types.SimpleNamespace(traits=Traits(noise=0.5)),
        latest=None,
        graded=lambda *_, **__: nullcontext(),
    )
    problem = Problem(cost, np.ones(1, bool), np.zeros(1))
    found = minimum(evaluate, problem, lambda p: p.at(np.array([0.05])), 1e-6, 100)
    assert found.point.cost <= 0.05**2 / 2

"""The likelihood inside other people's JAX programs."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh
from numpy.testing import assert_allclose

import tensir_jax as tj
from tensir_jax.likelihoods.exact_counts.buckets import balance
from tests import brute

SIR = tj.models.sir(9)
TIMES, STATES = [0, 0.5, 1.7, 2], [(7, 2), (5, 3), (2, 2), (2, 2)]
DATA = tj.Series(TIMES, dict(zip("SI", np.transpose(STATES), strict=True)))
PARAMS = {"alpha": 0.8, "beta": 2.1}


def dense(alpha, beta):
    def moves(S, I):
        return [((-1, 1), beta * S * I / 9), ((0, -1), alpha * I)]

    return brute.log_entries((10, 10), moves, TIMES, STATES)


@pytest.fixture(scope="module")
def loglik():
    return tj.likelihood(SIR, DATA)


def test_new_parameters_and_new_data_never_recompile(loglik):
    traces = []

    @jax.jit
    def f(loglik, params):
        traces.append(1)
        return jax.value_and_grad(loglik)(params)

    later = tj.likelihood(SIR, tj.Series(np.add(TIMES, 5) * 2, DATA.columns))
    first, second = (jax.device_put(p) for p in (PARAMS, {"alpha": 0.4, "beta": 1.05}))
    with jax.transfer_guard("disallow"):
        values = [f(loglik, first)[0], f(loglik, second)[0], f(later, second)[0]]
    assert len(traces) == 1
    assert_allclose(values, [dense(0.8, 2.1).sum(), dense(0.4, 1.05).sum(), values[0]], atol=1e-9)


def test_integer_and_float32_parameters_give_the_float64_result(loglik):
    found = loglik.pointwise({"alpha": 1, "beta": np.float32(2.5)})
    assert found.dtype == jnp.float64
    assert_allclose(found, dense(1, 2.5), atol=1e-10)


@pytest.mark.parametrize(
    ("method", "transform"),
    [
        ("lattice", jax.hessian),
        pytest.param("uniformization", lambda f: jax.jacrev(jax.grad(f)), marks=pytest.mark.slow),
    ],
)
def test_second_derivatives(method, transform):
    loglik, x = tj.likelihood(SIR, DATA, method=method), np.array([0.8, 2.1])
    found = jax.jit(transform(lambda x: loglik({"alpha": x[0], "beta": x[1]})))(x)
    h = 1e-4 * np.eye(2)
    wanted = [
        [
            sum(s * t * dense(*(x + s * a + t * b)).sum() for s in (1, -1) for t in (1, -1)) / 4e-8
            for a in h
        ]
        for b in h
    ]
    assert_allclose(found, wanted, atol=1e-5)


@pytest.mark.slow
def test_grad_of_scan_of_vmap_in_an_equinox_module(loglik):
    class Model(eqx.Module):
        loglik: tj.Likelihood
        betas: jax.Array

        def __call__(self):
            each = jax.vmap(lambda beta: self.loglik({"alpha": 0.8, "beta": beta}))
            return jax.lax.scan(lambda total, b: (total + each(b).sum(), None), 0.0, self.betas)[0]

    betas = jnp.array([[1.0, 2.0], [3.0, 4.0]])
    slopes = eqx.filter_jit(eqx.filter_grad(Model.__call__))(Model(loglik, betas)).betas
    wanted = [(dense(0.8, b + 1e-6) - dense(0.8, b - 1e-6)).sum() / 2e-6 for b in (1, 2, 3, 4)]
    assert_allclose(slopes.ravel(), wanted, atol=1e-6)


@pytest.mark.slow
def test_rates_that_change_and_several_series(loglik):
    betas = np.array([2.1, 0.5, 0.5])
    wanted = np.array([dense(0.8, beta)[k] for k, beta in enumerate(betas)])
    each, each_slopes = loglik.evaluate({"alpha": 0.8, "beta": betas}, gradient=True)
    assert_allclose(each.pointwise, wanted, atol=1e-10)

    pieces = tj.likelihood(SIR, [DATA, DATA], breaks={"beta": [0.5]})
    params = {"alpha": 0.8, "beta": betas[:2]}
    solution, slopes = pieces.evaluate(params, gradient=True)
    assert_allclose(solution.pointwise, np.tile(wanted, 2), atol=1e-10)
    assert_allclose(slopes["beta"] / 2, [each_slopes["beta"][0], each_slopes["beta"][1:].sum()])
    assert pieces.initial_values()["beta"].shape == (2,)


def test_a_missing_row_is_a_dropped_row():
    gap = tj.Series([0, 0.2, *TIMES[1:]], {n: np.insert(DATA[n], 1, np.nan) for n in "SI"})
    solution, _ = tj.likelihood(SIR, gap).evaluate(PARAMS, gradient=True)
    assert_allclose(solution.pointwise, dense(**PARAMS), atol=1e-10)


MIXED = tj.Series([0, 1, 2, 3], {"S": [9000, 8900, 8890, 8800], "I": [700, 740, 700, 705]})


@pytest.mark.parametrize(
    "method",
    [
        pytest.param("auto", marks=pytest.mark.slow),
        pytest.param("uniformization", marks=pytest.mark.lengthy),
    ],
)
def test_schedules_and_meshes_give_the_same_values(method):
    model, params = tj.models.sir(10_000), {"alpha": jnp.array([0.1, 0.1, 7.0]), "beta": 0.1}
    mesh = Mesh(jax.devices(), "cores")
    results = []
    for options in ({}, {"schedule": "batched"}, {"mesh": mesh}):
        loglik = tj.likelihood(model, MIXED, method=method, **options)
        value, slopes = jax.jit(jax.value_and_grad(loglik))(params)
        results.append([value, slopes["beta"], *slopes["alpha"]])
    solution, slopes = loglik.evaluate(params, gradient=True)
    results.append([solution.pointwise.sum(), slopes["beta"], *slopes["alpha"]])
    assert_allclose(results[1], results[0], rtol=1e-10)
    assert_allclose(results[2:], [results[0]] * 2, rtol=1e-12)


def test_intervals_are_balancet_by_cost():
    first, second = balance([np.array([9.0, 1, 1]), np.array([4.0, 3])], devices=2, multiple=1)
    assert first.tolist() == [0, -1, 1, 2]
    assert second.tolist() == [-1, -1, 0, 1]


@pytest.mark.parametrize("route", ["auto", "uniformization", "filter"])
def test_every_route_and_its_gradient_lower_for_cuda(route):
    options = {"observe": {"I": tj.observe.Poisson("I")}, "start": {"S": 9000, "I": 700}}
    options = options if route == "filter" else {"method": route}
    loglik = tj.likelihood(tj.models.sir(10_000), MIXED, schedule="batched", **options)
    f = jax.jit(lambda loglik, params: jax.value_and_grad(loglik)(params))
    text = jax.export.export(f, platforms=["cuda"])(loglik, PARAMS).mlir_module()
    assert "stablehlo.while" in text
    assert "callback" not in text


@pytest.mark.slow
def test_a_nuts_step_on_the_likelihood_lowers_for_cuda():
    import blackjax

    @jax.jit
    def step(loglik, key):
        nuts = blackjax.nuts(lambda x: loglik({"alpha": x[0], "beta": x[1]}), 0.01, jnp.ones(2))
        return nuts.step(key, nuts.init(jnp.ones(2)))[0].position

    loglik = tj.likelihood(tj.models.sir(10_000), MIXED, schedule="batched")
    exported = jax.export.export(step, platforms=["cuda"])(loglik, jax.random.key(0))
    assert exported.platforms == ("cuda",)
    assert "callback" not in exported.mlir_module()

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import tensir_jax as tj

R = tj.Reaction
COLONY = tj.Network(
    {"X": None},
    [R({"X": 1}, "a + b * X"), R({"X": -1}, "d * X")],
    start={"X": 0},
    values={"a": 1.0, "b": 0.0, "d": 0.5},
)
SIR, RATES, START = tj.models.sir(70), {"alpha": 1.0, "beta": 2.5}, {"S": 66, "I": 3}


def colony_mean(params, t):
    growth = params["b"] - params["d"]
    return params["a"] * jnp.expm1(growth * t) / growth


@pytest.mark.slow
def test_derivatives_in_boxes_that_move():
    def found(params, times):
        law = tj.transient(COLONY, params, times=times)
        return jnp.sum(law.mean("X")) + law.sd("X")[1]

    params, times = {"a": 400.0, "b": 0.0, "d": 0.5}, jnp.array([2.0, 0.0, 2.0])
    value, gradient = jax.value_and_grad(found, (0, 1))(params, times)
    exact = jax.value_and_grad(lambda *x: jnp.sum(colony_mean(*x)), (0, 1))(params, times)
    for a, b in zip(jax.tree.leaves((value, gradient)), jax.tree.leaves(exact), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-7)


def test_a_rate_of_zero_has_its_one_sided_derivative():
    """No mass leaves 0, but the derivative spreads over hundreds of counts."""
    params = {"a": 0.0, "b": 1.5, "d": 0.5}

    def mean(a):
        return tj.transient(COLONY, params | {"a": a}, times=[3.0]).mean("X")[0]

    assert jax.jvp(mean, (0.0,), (1.0,)) == pytest.approx((0, np.expm1(3)), rel=1e-6)


@pytest.mark.slow
def test_a_fixed_box_under_jit_and_vmap():
    def run(a, start):
        return tj.transient(COLONY, {"a": a}, start={"X": start}, times=[1, 4], box={"X": (0, 60)})

    law = jax.jit(jax.vmap(run))(
        jnp.array([2.0, 15, -1, 1e9, 2, 2]), jnp.array([3.0, 3, 3, 3, 2.5, 99])
    )
    names = "OK WINDOW_TOO_SMALL INVALID_RATE STEP_LIMIT INVALID_INPUT WINDOW_TOO_SMALL"
    assert [tj.Status(s).name for s in law.status[:, 1].tolist()] == names.split()
    means = np.asarray(law.mean("X"))
    np.testing.assert_allclose(means[0], 4 - np.exp([-0.5, -2]))
    assert np.isfinite(means[1, 0]) and np.isnan(means[1:, 1]).all()
    assert np.isnan(law.marginal("X")[1, 1]).all() and law.box["X"][0, 0].tolist() == [0, 60]


@pytest.mark.slow
def test_the_default_box_under_jit_is_around_a_traced_start():
    def mean(start):
        return tj.transient(COLONY, {"d": 0.01}, start={"X": start}, times=[1.0]).mean("X")[0]

    assert jax.jit(mean)(50_000) == pytest.approx(100 + 49_900 * np.exp(-0.01), rel=1e-10)


@pytest.mark.slow
def test_like_brings_moving_boxes_under_jit():
    pilot = tj.transient(COLONY, {"a": 3000.0}, times=[4.0])

    @jax.jit
    def run(a):
        return tj.transient(COLONY, {"a": a}, times=[4.0], like=pilot)

    near, far = run(3050.0), run(6000.0)
    assert near.mean("X")[0] == pytest.approx(-6100 * np.expm1(-2), rel=1e-10)
    assert near.box["X"][0, 0] > 2000
    assert far.status[0] == tj.Status.WINDOW_TOO_SMALL and np.isnan(far.mass[0])
    assert run._cache_size() == 1 and "callback" not in run.lower(1.0).as_text()
    with pytest.raises(tj.ModelError, match="same number of times"):
        tj.transient(COLONY, times=[1, 2], like=pilot)


@pytest.mark.slow
def test_the_hessian_ignores_nan_rates_that_no_mass_reaches():
    on = R({"X": 1}, "a * (3 - X) * exp(0 * a * log(3.5 - X))")
    model = tj.Network({"X": None}, [on, R({"X": -1}, "X")], start={"X": 0})

    def mean(a):
        return tj.transient(model, {"a": a}, times=[1.0], box={"X": (0, 20)}).mean("X")[0]

    exact = jax.hessian(lambda a: -3 * a / (a + 1) * jnp.expm1(-a - 1))(0.7)
    assert jax.jit(jax.hessian(mean))(0.7) == pytest.approx(float(exact), rel=1e-9)


def assert_only_halos_move(compiled, cells):
    text = compiled.as_text()
    assert "collective-permute" in text
    assert not re.search(r"all-gather|all-to-all", text)
    shapes = re.findall(r"f64\[([\d,]+)\]\S* (?:all-reduce|collective-permute)", text)
    assert max(np.prod([int(n) for n in shape.split(",")]) for shape in shapes) < cells / 10


@pytest.mark.slow
def test_a_sharded_law_equals_an_unsharded_one():
    mesh = jax.make_mesh((2,), ("states",))

    def run(params, mesh=None):
        return tj.transient(SIR, params, start=START, times=[0.5], mesh=mesh)

    plain, sharded = run(RATES), run(RATES, mesh)
    assert len(sharded._p.sharding.device_set) == 2
    np.testing.assert_allclose(sharded.marginal("I"), plain.marginal("I"), rtol=1e-12, atol=1e-15)
    compiled = jax.jit(lambda params: run(params, mesh).mean("I")).lower(RATES).compile()
    assert_only_halos_move(compiled, 70 * 70)
    np.testing.assert_allclose(compiled(RATES), plain.mean("I"), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("following", [False, True])
def test_sharded_values_and_gradients_under_jit(following):
    like = tj.transient(SIR, RATES, start=START, times=[0.5, 2]) if following else None

    def mean(params, mesh):
        return tj.transient(SIR, params, start=START, times=[0.5, 2], mesh=mesh, like=like).sd("I")[
            1
        ]

    run = jax.jit(jax.value_and_grad(mean), static_argnums=1)
    compiled = run.lower(RATES, Mesh(jax.devices(), ("x",))).compile()
    np.testing.assert_allclose(
        *map(jax.tree.leaves, (compiled(RATES), run(RATES, None))), rtol=1e-12
    )
    assert_only_halos_move(compiled, 70 * 70)


def test_uniformization_keeps_a_sharded_start_sharded():
    Q, p0 = tj.models.sir(71).operator(RATES), np.zeros((72, 72))
    p0[66, 3] = 1
    sharding = NamedSharding(Mesh(jax.devices(), ("x",)), PartitionSpec("x"))
    sharded = jax.device_put(p0, sharding)
    compiled = jax.jit(lambda Q, p: tj.uniformization(Q, p, 0.5).p).lower(Q, sharded).compile()
    assert_only_halos_move(compiled, p0.size)
    exact = tj.transient(tj.models.sir(71), RATES, start=START, times=[0.5]).marginal("I")[0]
    np.testing.assert_allclose(np.sum(np.asarray(compiled(Q, sharded)), axis=0), exact, atol=1e-10)

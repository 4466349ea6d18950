"""The public functions inside the caller's `shard_map`, and on meshes with explicit axes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import binom

import tensir_jax as tj

DEATH = tj.Network({"X": 20}, [tj.Reaction({"X": -1}, "k * X")])
COUNTS = tj.Series([0, 1, 2], {"X": [20, 12, 8]})
Q, P0 = np.array([[-1.0, 0], [1, 0]]), np.array([1.0, 0])
RATES = np.array([0.4, 0.5])
X = jax.P("x")


def of_k(loglik):
    return lambda k: loglik({"k": k})


def survival(k):
    return jnp.exp(-k)


def deaths(k):
    return binom.logpmf(12, 20, survival(k)) + binom.logpmf(8, 12, survival(k))


def filtered():
    options = {"observe": {"X": tj.observe.Exact("X")}, "start": {"X": 20}, "start_time": 0}
    return of_k(tj.likelihood(DEATH, tj.Series([1, 2], {"X": [12, 8]}), **options))


def tumours():
    loglik = tj.likelihood(tj.models.mutual_hazard(["a", "b", "c"]), np.zeros((1, 3)))
    return lambda k: loglik({"theta": jnp.log(k) * jnp.eye(3)})


def neurons():
    loglik = tj.likelihood(
        tj.models.glauber(["a", "b"]), tj.Series([0, 1], {"a": [0, 1], "b": [0, 1]})
    )
    return lambda k: loglik({"bias": jnp.full(2, k), "coupling": jnp.zeros((2, 2))})


def dynamics(function, k):
    return function(DEATH, {"k": k}, start={"X": 20}, times=[1.0])


# Each has a maker of the function to test, and its closed form.
CASES = {
    "dense": (lambda: lambda k: tj.uniformization(k * Q, P0, 1.0).p[0], survival),
    "counts": (lambda: of_k(tj.likelihood(DEATH, COUNTS)), deaths),
    "tumours": (tumours, lambda k: -jnp.log1p(3 * k)),
    "filter": (filtered, deaths),
    "neurons": (neurons, lambda k: 2 * jnp.log(jax.nn.sigmoid(k) * (1 - np.exp(-1)))),
    "function": (
        lambda: lambda k: tj.uniformization(lambda p: Q @ p, P0, k, gamma=1).p[0],
        survival,
    ),
    "algorithm 2": (
        lambda: lambda k: -tj.differentiated_uniformization(k * Q, [Q], P0, 1.0).dp[0, 0],
        survival,
    ),
    "transient": (lambda: lambda k: dynamics(tj.transient, k).mean("X")[0] / 20, survival),
    "ode": (lambda: lambda k: dynamics(tj.ode, k)["X"][0] / 20, survival),
}


def automatic():
    return jax.sharding.Mesh(jax.devices()[:2], "x")


def explicit():
    return jax.make_mesh((2,), ("x",))


def one_each(f, mesh, **options):
    return jax.shard_map(lambda k: f(k[0])[None], mesh=mesh, in_specs=X, out_specs=X, **options)


def with_slopes(f):
    """Values and derivatives, taken from outside `f`, whose entries are independent."""

    def total(rates):
        values = f(rates)
        return values.sum(), values

    return jax.jit(lambda rates: jax.grad(total, has_aux=True)(rates)[::-1])


def in_shard_map(f):
    return with_slopes(one_each(f, automatic()))(RATES)


def on_explicit_axes(f):
    with jax.set_mesh(explicit()):
        return with_slopes(jax.vmap(f))(jax.device_put(RATES, X))


def without_set_mesh(f):
    return with_slopes(jax.vmap(f))(jax.device_put(RATES, jax.NamedSharding(explicit(), X)))


def gradient_inside(f):
    inside = jax.vmap(jax.value_and_grad(f))
    return jax.shard_map(inside, mesh=automatic(), in_specs=X, out_specs=X)(RATES)


def over_some_axes(f):
    with jax.set_mesh(mesh := jax.make_mesh((2, 1), ("x", "y"))):
        return with_slopes(one_each(f, mesh, axis_names={"x"}))(jax.device_put(RATES, X))


def require_closed_form(found, exact):
    np.testing.assert_allclose(found, jax.vmap(jax.value_and_grad(exact))(RATES), rtol=1e-6)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("name", "run"),
    [
        ("tumours", in_shard_map),
        ("tumours", on_explicit_axes),
        *(slow(name, in_shard_map) for name in CASES if name != "tumours"),
        *(slow(name, on_explicit_axes) for name in ("counts", "function", "transient")),
        *(slow("dense", run) for run in (without_set_mesh, gradient_inside, over_some_axes)),
    ],
)
def test_values_and_gradients(name, run):
    make, exact = CASES[name]
    require_closed_form(run(make()), exact)


def test_a_shared_parameter_sums_its_derivatives_over_devices():
    def total(k, f):
        def own(weights):
            return jax.lax.psum(f(k * weights[0]), "x")

        return jax.shard_map(own, mesh=automatic(), in_specs=X, out_specs=jax.P())(RATES)

    make, exact = CASES["tumours"]
    for derivative in (jax.grad, jax.hessian):
        # JAX reports a leak of its own in this pattern, even with plain arithmetic for `f`.
        with jax.check_tracer_leaks(False):
            found = jax.jit(derivative(total), static_argnums=1)(2.0, make())
        assert found == pytest.approx(derivative(lambda k: exact(k * RATES).sum())(2.0))


@pytest.mark.slow
def test_an_operand_that_is_shared_beside_one_that_varies():
    def total(k):
        def own(times):
            return tj.uniformization(k * Q, P0, times[0]).p[:1]

        return jax.shard_map(own, mesh=automatic(), in_specs=X, out_specs=X)(RATES).sum()

    assert jax.jit(jax.grad(total))(2.0) == pytest.approx(-np.sum(RATES * np.exp(-2 * RATES)))


@pytest.mark.slow
def test_work_that_the_host_drives_under_set_mesh():
    with jax.set_mesh(explicit()):
        mean = dynamics(tj.transient, 0.4).mean("X")[0]
        loglik = tj.likelihood(DEATH, COUNTS)
        best = tj.fit(loglik)
        spread = jax.jit(one_each(of_k(loglik), explicit()))(jax.device_put(RATES, X))
    assert mean == pytest.approx(20 * np.exp(-0.4))
    assert best.params["k"] == pytest.approx(np.log(32 / 20))
    np.testing.assert_allclose(spread, deaths(RATES))


def closing_over(k):
    return tj.uniformization(lambda p: k * Q @ p, P0, 1.0, gamma=1).p[0]


@pytest.mark.slow
def test_a_function_that_closes_over_a_sharded_rate():
    require_closed_form(without_set_mesh(closing_over), survival)
    unchecked = one_each(closing_over, automatic(), check_vma=False)
    require_closed_form(with_slopes(unchecked)(RATES), survival)


@jax.check_tracer_leaks(False)  # an error's traceback holds the tracers
def test_what_cannot_work_is_refused():
    with pytest.raises(tj.ModelError, match="check_vma=False"):
        in_shard_map(closing_over)
    spread = of_k(tj.likelihood(DEATH, COUNTS, mesh=automatic()))
    with pytest.raises(tj.ModelError, match="Leave out mesh="):
        in_shard_map(spread)
    with jax.set_mesh(jax.make_mesh((2,), ("y",))), pytest.raises(tj.ModelError, match="same mesh"):
        spread(0.4)

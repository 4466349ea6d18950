import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.experimental import sparse
from numpy.testing import assert_allclose

import tensir_jax as tj

N = 5
THETA = jnp.log(jnp.array([0.8, 2.1]))
P0 = jnp.zeros((N + 1, N + 1)).at[4, 1].set(1.0)
PROBE = jnp.cos(jnp.arange((N + 1) ** 2.0)).reshape(P0.shape)
SWAP = np.array([[-1.0, 1.0], [1.0, -1.0]])
DECAY = np.array([[-1.0, 0.0], [1.0, 0.0]])
FIRST = np.array([1.0, 0.0])


def parts(theta):
    """The paper's tensor form of the SIR generator, as its derivatives in the log-rates."""
    n, one = jnp.arange(N + 1.0), tj.Band(jnp.ones(N + 1))
    recovery = tj.kron(one, tj.Band(n[1:], 1)) - tj.kron(one, tj.Band(n))
    infection = tj.kron(tj.Band(n[1:], 1), tj.Band(n[:-1], -1)) - tj.kron(tj.Band(n), tj.Band(n))
    return [jnp.exp(theta[0]) * recovery, jnp.exp(theta[1]) / N * infection]


def ours(theta, t=1.3, p0=P0):
    return tj.uniformization(sum(parts(theta)), p0, t).p


def dense(theta):
    """The law at 1.3 and its Jacobian, by SciPy's exponential and its Fréchet derivative."""
    each = [1.3 * np.asarray(Q) for Q in jax.jit(lambda: [Q.to_dense() for Q in parts(theta)])()]
    slopes = [scipy.linalg.expm_frechet(sum(each), part)[1] for part in each]
    laws = np.reshape([scipy.linalg.expm(sum(each)), *slopes] @ np.ravel(P0), (3, *P0.shape))
    return laws[0], np.moveaxis(laws[1:], 0, -1)


@jax.jit
def algorithm_2(theta, **options):
    return tj.differentiated_uniformization(sum(parts(theta)), parts(theta), P0, 1.3, **options)


def fixed_length(theta):
    Q, gamma = sum(parts(theta)), 20.0

    def step(state, n):
        q, p = state
        return (q + Q @ q / gamma, p + jax.scipy.stats.poisson.pmf(n, gamma * 1.3) * q), None

    return jax.lax.scan(step, (P0, 0 * P0), jnp.arange(120))[0][1]


def by_autodiff(theta):
    return jax.jit(lambda x: (fixed_length(x), jax.jacrev(fixed_length)(x)))(theta)


@pytest.mark.parametrize("other", [dense, by_autodiff])
def test_algorithm_2_agrees_with_other_derivatives(other):
    result, (p, jacobian) = algorithm_2(THETA), other(THETA)
    assert_allclose(result.p, p, atol=1e-13)
    assert_allclose(jnp.moveaxis(result.dp, 0, -1), jacobian, atol=1e-12)


def test_algorithm_2_agrees_with_finite_differences():
    for row, step in zip(algorithm_2(THETA).dp, 1e-5 * np.eye(2), strict=True):
        change = algorithm_2(THETA + step).p - algorithm_2(THETA - step).p
        assert_allclose(row, change / 2e-5, atol=1e-9)


def test_the_derivative_of_gamma_changes_nothing():
    dgamma = jnp.exp(THETA) * N
    result = algorithm_2(THETA, gamma=dgamma.sum(), dgamma=dgamma)
    assert_allclose(result.dp, algorithm_2(THETA).dp, atol=1e-12)


def three_states(solve, mode):
    """A scalar of a chain with a symmetric generator, so that eigh is an independent check."""

    def matrix(x):
        return jnp.array([[-x[0], x[0], 0], [x[0], -x[0] - x[1], x[1]], [0, x[1], -x[1]]])

    fixed = np.asarray(matrix([0.5, 2.0]))

    def f(x):
        if mode == "tangents":
            return jnp.sum(jnp.sin(solve(fixed, jnp.array([1.0, 2, 3]) * x[1], x[0])))
        return jnp.sum(jnp.sin(solve(matrix(x), x[0] * fixed[0] ** 2, x[0])))

    return f


@functools.cache
def by_eigh(mode):
    """The gradient and the Hessian, in one program for all the transformations."""

    def solve(Q, p0, t):
        values, vectors = jnp.linalg.eigh(Q)
        return vectors @ (jnp.exp(t * values) * (vectors.T @ p0))

    f = three_states(solve, mode)
    return jax.jit(lambda x: (jax.grad(f)(x), jax.hessian(f)(x)))


@pytest.mark.parametrize(
    ("transform", "result"),
    [
        (jax.grad, "gradient"),
        (jax.jacfwd, "gradient"),
        (jax.hessian, "Hessian"),
        (lambda f: jax.jacrev(jax.grad(f)), "Hessian"),
        (lambda f: jax.jacrev(jax.jacfwd(f)), "Hessian"),
        (lambda f: jax.grad(lambda x: jax.vmap(f)(jnp.stack([x, x / 2])).sum()), "sum"),
        (lambda f: lambda x: jax.vmap(jax.grad(f))(jnp.stack([x, x / 2])), "both"),
    ],
    ids=["grad", "jacfwd", "hessian", "rev-rev", "rev-fwd", "grad-vmap", "vmap-grad"],
)
@pytest.mark.parametrize("mode", ["tangents", "adjoint"])
def test_transformations_agree_with_the_eigendecomposition(transform, result, mode):
    x = np.array([0.7, 1.9])
    (slope, curvature), (at_half, _) = jax.device_get([by_eigh(mode)(y) for y in (x, x / 2)])
    wanted = {"gradient": slope, "Hessian": curvature}
    wanted |= {"sum": slope + at_half / 2, "both": [slope, at_half]}
    f = three_states(lambda *arguments: tj.uniformization(*arguments).p, mode)
    assert_allclose(jax.jit(transform(f))(x), wanted[result], atol=1e-10)


def test_gradient_in_rates_time_and_start_through_tensor_factors():
    found = jax.jit(jax.grad(lambda *a: jnp.sum(PROBE * ours(*a)), (0, 1, 2)))(THETA, 1.3, P0)
    (p, jacobian), Q = dense(THETA), np.asarray(jax.jit(lambda: sum(parts(THETA)).to_dense())())
    probe = np.ravel(PROBE)
    assert_allclose(found[0], np.tensordot(PROBE, jacobian), atol=1e-11)
    assert_allclose(found[1], probe @ Q @ p.ravel(), atol=1e-11)
    assert_allclose(found[2].ravel(), probe @ scipy.linalg.expm(1.3 * Q), atol=1e-11)


def test_algorithm_2_is_itself_differentiable():
    found = jax.jit(jax.grad(lambda x: jnp.sum(PROBE * algorithm_2(x).dp[0])))(THETA)
    wanted = jax.jit(jax.hessian(lambda x: jnp.sum(PROBE * ours(x))))(THETA)
    assert_allclose(found, wanted[0], atol=1e-11)


@pytest.mark.parametrize("form", ["bcoo", "bcsr", "function"])
def test_other_forms_of_the_generator(form):
    def solve(rate):
        if form == "function":
            return tj.uniformization(lambda p: rate * (DECAY @ p), FIRST, 2.0, gamma=rate).p[0]
        Q = rate * sparse.BCOO.fromdense(DECAY, nse=3)
        Q = (
            sparse.BCSR((Q.data[:2], jnp.array([0, 0]), jnp.arange(3)), shape=(2, 2))
            if form == "bcsr"
            else Q
        )
        return tj.uniformization(Q, FIRST, 2.0).p[0]

    value, slope = jax.value_and_grad(solve)(0.7)
    assert_allclose([value, slope], np.exp(-1.4) * np.array([1, -2]), atol=1e-13)


@settings(max_examples=40)
@given(seed=st.integers(0, 9999), log_t=st.floats(-8, 5), leak=st.floats(0, 2))
def test_random_generators_stay_within_the_reported_bound(seed, log_t, leak):
    rng = np.random.default_rng(seed)
    Q = rng.exponential(size=(4, 4)) * (1 - np.eye(4))
    Q -= np.diag(Q.sum(axis=0) + leak * rng.random(4))
    p0, t = rng.dirichlet(np.ones(4)), np.exp(log_t)
    result = tj.uniformization(scipy.sparse.csr_array(Q), p0, t, tol=1e-6)
    assert result.status == tj.Status.OK
    assert np.abs(result.p - scipy.linalg.expm(t * Q) @ p0).sum() <= result.error_bound + 1e-13
    assert result.error_bound < 1e-6


def test_a_million_swaps():
    assert_allclose(tj.uniformization(SWAP, FIRST, 1e6).p, [0.5, 0.5], atol=1e-12)


def test_absorption_long_ago():
    f = jax.value_and_grad(lambda rate: tj.uniformization(rate * DECAY, FIRST, 2000.0).p[1])
    assert_allclose(f(1.0), (1, 0), atol=1e-11)


def test_no_jump_where_the_weights_would_overflow():
    @jax.jit
    def f(rate, gamma):
        return tj.differentiated_uniformization(rate * DECAY, [DECAY], FIRST, 1.0, gamma=gamma)

    slope = jax.jit(jax.grad(lambda r, g: tj.uniformization(r * DECAY, FIRST, r, gamma=g).p[0]))
    for gamma in np.add.outer([32, 400, 709, 745, 5000], [-1, -1e-9, 1e-9, 1]).ravel():
        exact = float(mpmath.exp(-1))
        assert_allclose([f(1.0, gamma).p[0], -f(1.0, gamma).dp[0, 0]], exact, atol=1e-12)
        assert_allclose(slope(1.0, gamma), -2 * exact, atol=1e-11)


@pytest.mark.parametrize(("rate", "t"), [(2.0, 0.0), (0.0, 3.0), (0.0, 0.0)])
def test_no_time_or_no_rate(rate, t):
    def f(x):
        return tj.uniformization(x[0] * DECAY, FIRST, x[1]).p[0]

    x = jnp.array([rate, t])
    assert_allclose(f(x), 1, atol=1e-15)
    assert_allclose(jax.grad(f)(x), [-t, -rate], atol=1e-12)
    assert_allclose(jax.hessian(f)(x), [[t * t, -1], [-1, rate * rate]], atol=1e-11)


def test_a_tolerance_below_rounding_stops_and_says_what_it_reached():
    result = tj.uniformization(SWAP, FIRST, 3.0, tol=1e-25)
    error = np.abs(result.p - (0.5 + np.exp(-6) * np.array([0.5, -0.5]))).sum()
    assert result.status == tj.Status.OK
    assert error <= result.error_bound
    assert 1e-16 < result.error_bound < 1e-14


@pytest.mark.parametrize(
    ("rate", "t", "gamma", "status"),
    [
        (-1.0, 1.0, 1.0, tj.Status.INVALID_RATE),
        (np.inf, 1.0, 1.0, tj.Status.INVALID_RATE),
        (np.nan, 1.0, 1.0, tj.Status.INVALID_RATE),
        (1.0, -1.0, 1.0, tj.Status.INVALID_INPUT),
        (1.0, 1.0, 0.5, tj.Status.INVALID_INPUT),
        (1e20, 1.0, 1e20, tj.Status.STEP_LIMIT),
        (99.0, 1.0, 99.0, tj.Status.STEP_LIMIT),
    ],
)
def test_failures_inside_jit_are_nan_with_a_status(rate, t, gamma, status):
    result = limited(rate, t, gamma)
    assert result.status == status
    assert np.isnan(result.p).all()


@jax.jit
def limited(rate, t, gamma):
    return tj.uniformization(rate * SWAP, FIRST, t, gamma=gamma, max_steps=100)


def test_a_function_that_is_no_generator_gets_a_status():
    assert tj.uniformization(lambda p: 50 * SWAP @ p, FIRST, 1.0, gamma=1).status != tj.Status.OK


def test_rows_that_sum_to_zero_suggest_the_transpose():
    Q = np.array([[-1.0, 1.0], [3.0, -3.0]])
    with pytest.raises(tj.ModelError, match="transpose"):
        tj.uniformization(Q, FIRST, 1.0)
    assert "transpose" in tj.Status(jax.jit(tj.uniformization)(Q, FIRST, 1.0).status).message


def test_memory_does_not_grow_with_the_steps():
    def memory(max_steps):
        f = jax.grad(lambda Q: tj.uniformization(Q, jnp.ones(9), 1.0, max_steps=max_steps).p[0])
        return jax.jit(f).lower(jnp.zeros((9, 9))).compile().memory_analysis().temp_size_in_bytes

    assert memory(10**3) == memory(10**9)


def test_the_adjoint_replays_past_its_checkpoints():
    size = 2000  # Large enough to get few checkpoints, so that stretches share them.
    p0, rates = jnp.zeros(size).at[0].set(1.0), jnp.ones(size)

    def survival(rates):
        return tj.uniformization(tj.kron(tj.Band(-rates)), p0, 1.0, gamma=5000.0).p[0]

    assert_allclose(jax.grad(survival)(rates), -np.exp(-1) * p0, atol=1e-11)


@pytest.mark.parametrize("dims", [(40_001,), (203, 170)])
def test_large_states_run_in_tiles_to_the_same_result(dims):
    species = dict(zip("XY", np.subtract(dims, 1).tolist(), strict=False))
    reactions = [
        tj.Reaction({name: step}, rate) for name in species for step, rate in ((3, "a"), (-1, "b"))
    ]
    model = tj.Network(species, reactions)
    Q, dQ = model.operator({"a": 1.0, "b": 2.0}), model.operator({"a": 1.0, "b": 0.0})
    p0 = jnp.asarray(np.random.default_rng(0).random(dims))
    found = tj.differentiated_uniformization(Q, [dQ], p0, 0.7)
    wanted = tj.differentiated_uniformization(Q.__matmul__, [dQ.__matmul__], p0, 0.7, gamma=7)
    assert_allclose([found.p, found.dp[0]], [wanted.p, wanted.dp[0]], atol=1e-11)
    slope = jax.grad(lambda t: jnp.vdot(p0, tj.uniformization(Q, p0, t).p))(0.7)
    assert slope == pytest.approx(np.vdot(p0, Q @ wanted.p), rel=1e-9)

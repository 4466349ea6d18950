import itertools
import math
import os

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.linalg import expm

import tensir_jax as tj
from benchmarks.mutual_hazard import simulated, with_mhn

NAMES = ["TP53 (M)", "-9p", "KRAS", "$x$"]
TUMOURS = tj.models.mutual_hazard(NAMES)
RNG = np.random.default_rng(1)
THETA = RNG.normal(0, 0.7, (4, 4))
CODES = np.array([0, 15, 3, 3, 8, 5, 14, 0])
TIMES = np.array([0.0, 2.5, 0.3, 0.3, 1e-3, 1.0, 4.0, 0.7])

NEURONS = tj.models.glauber(5, rate=1.5)
SYNAPSES = {"bias": RNG.normal(0, 0.5, 5), "coupling": RNG.normal(0, 0.7, (5, 5))}
SEEN = RNG.integers(0, 32, 60)
# The long gap takes more steps than one stretch of the adjoint holds.
CLOCK = np.cumsum(np.append(RNG.choice([0.01, 0.5, 1.3], 59), 90.0))


def bits(codes, count):
    return (np.asarray(codes)[:, None] >> np.arange(count)) & 1


def series(clock, codes, model=NEURONS):
    columns = bits(codes, len(model.species)).T
    return tj.Series(clock, dict(zip(model.species, columns, strict=True)))


def dense(rates):
    """The generator, from each state's rate of flipping each variable."""
    Q = np.zeros((len(rates), len(rates)), rates.dtype)
    for state, i in np.ndindex(rates.shape):
        Q[state ^ (1 << i), state] = rates[state, i]
    return Q - np.diag(Q.sum(axis=0))


def dense_tumours(params, times=None):
    x, theta = bits(range(16), 4), params["theta"]
    Q = dense((1 - x) * np.exp(np.diag(theta) + x @ theta.T))
    if times is None:
        return np.log(np.linalg.inv(np.eye(16) - Q)[CODES, 0])
    return np.log([expm(t * Q)[code, 0] for code, t in zip(CODES, times, strict=True)])


def dense_neurons(params):
    x = bits(range(32), 5)
    Q = dense(1.5 / (1 + np.exp((2 * x - 1) * (params["bias"] + x @ params["coupling"].T))))
    gaps = np.diff(CLOCK).round(9)
    laws = {gap: expm(gap * Q) for gap in set(gaps)}
    return np.log([laws[gap][b, a] for gap, a, b in zip(gaps, SEEN, SEEN[1:], strict=False)])


def complex_step(f, params):
    """The gradient of a sum, to rounding."""
    gradient = {name: np.zeros_like(value) for name, value in params.items()}
    for name, value in params.items():
        for index in np.ndindex(value.shape):
            moved = value.astype(complex)
            moved[index] += 1e-30j
            gradient[name][index] = f({**params, name: moved}).sum().imag / 1e-30
    return gradient


CASES = {
    "exponential": (TUMOURS, bits(CODES, 4), {}, {"theta": THETA}, dense_tumours),
    "timed": (
        TUMOURS,
        bits(CODES, 4),
        {"times": TIMES},
        {"theta": THETA},
        lambda params: dense_tumours(params, TIMES),
    ),
    "neurons": (NEURONS, series(CLOCK, SEEN), {}, SYNAPSES, dense_neurons),
}


def built(case, **more):
    model, data, options, params, _ = CASES[case]
    return tj.likelihood(model, data, **options | more), params


def evaluated(loglik, params):
    """One compiled program for each shape serves most tests."""
    return loglik.evaluate(params, gradient=True)


@pytest.mark.parametrize("case", CASES)
def test_value_and_gradient_match_dense_algebra(case):
    loglik, params = built(case)
    solution, gradient = evaluated(loglik, params)
    assert (solution.status == tj.Status.OK).all()
    assert (solution.error_bound <= 1e-10).all()
    np.testing.assert_allclose(solution.pointwise, CASES[case][4](params), rtol=0, atol=1e-10)
    for name, expected in complex_step(CASES[case][4], params).items():
        np.testing.assert_allclose(gradient[name], expected, rtol=0, atol=1e-9)
    shapes = {spec.name: spec.shape for spec in loglik.specs}
    assert shapes == {name: guess.shape for name, guess in loglik.initial_values().items()}
    assert np.isfinite(evaluated(loglik, loglik.initial_values())[0].pointwise).all()
    (mask,) = loglik.penalised().values()
    assert (mask == ~np.eye(len(mask), dtype=bool)).all()


def slow(*cases):
    return [pytest.param(case, marks=pytest.mark.slow) for case in cases]


@pytest.mark.parametrize("case", ["exponential", *slow("timed", "neurons")])
def test_hessian_and_forward_mode(case):
    loglik, params = built(case)
    name = loglik.parameters[-1]
    matrix = params[name]
    direction = np.random.default_rng(0).normal(size=matrix.shape)
    up, down, here = (
        evaluated(loglik, {**params, name: matrix + h * direction})[1][name]
        for h in (1e-5, -1e-5, 0)
    )

    def f(matrix):
        return loglik({**params, name: matrix})

    hessian, slope = jax.jit(lambda m: (jax.hessian(f)(m), jax.jacfwd(f)(m)))(matrix)
    np.testing.assert_allclose(np.tensordot(hessian, direction), (up - down) / 2e-5, atol=1e-7)
    np.testing.assert_allclose(slope, here, atol=1e-9)


@pytest.mark.parametrize("case", slow(*CASES))
def test_vmap_export_and_transfers(case):
    loglik, params = built(case)
    both = jax.device_put({name: np.stack([x, x / 2]) for name, x in params.items()})
    gradient = jax.grad(lambda params, loglik: loglik(params))
    mapped = jax.jit(jax.vmap(gradient, in_axes=(0, None))).lower(both, loglik).compile()
    with jax.transfer_guard("disallow"):
        found = mapped(both, loglik)
    for name, expected in evaluated(loglik, {n: x / 2 for n, x in params.items()})[1].items():
        np.testing.assert_allclose(found[name][1], expected, atol=1e-10)
    exported = jax.export.export(jax.jit(jax.grad(loglik)), platforms=["cuda"])(params)
    assert "callback" not in exported.mlir_module()


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf])
def test_parameters_that_are_not_finite_give_a_status(case, value):
    loglik, params = built(case)
    name = loglik.parameters[-1]
    spoilt = params[name].copy()
    spoilt[1, 1] = value
    solution, gradient = evaluated(loglik, {**params, name: spoilt})
    assert (solution.status == tj.Status.INVALID_RATE).all()
    assert np.isnan(solution.pointwise).all()
    assert np.isnan(gradient[name]).any()


def test_tiny_probabilities_of_tumours_are_exact():
    sizes, rare = bits(CODES, 4).sum(axis=1), {"theta": -400 * np.eye(4)}
    solution, gradient = evaluated(built("exponential")[0], rare)
    orders = np.log([math.factorial(size) for size in sizes])
    np.testing.assert_allclose(solution.pointwise, orders - 400 * sizes, atol=1e-11)
    np.testing.assert_allclose(np.diag(gradient["theta"]), bits(CODES, 4).sum(axis=0))
    solution, gradient = evaluated(built("timed")[0], rare)
    expected = sizes * (np.log(np.where(sizes, TIMES, 1)) - 400)
    np.testing.assert_allclose(solution.pointwise, expected, atol=1e-9)
    np.testing.assert_allclose(np.diag(gradient["theta"]), bits(CODES, 4).sum(axis=0))
    solution, _ = evaluated(built("exponential")[0], {"theta": 900 * np.eye(4)})
    assert solution.pointwise[0] == pytest.approx(-900 - np.log(4), abs=1e-11)


def test_a_series_says_when_it_fails():
    loglik, _ = built("timed")
    solution, _ = evaluated(loglik, {"theta": 50 * np.eye(4)})
    assert (solution.status[TIMES > 0] == tj.Status.STEP_LIMIT).all()
    assert solution.steps.max() < 10
    # No event by t = 0.7 has probability exp(-1130), while all four by t = 2.5 is certain.
    solution, _ = evaluated(loglik, {"theta": 6 * np.eye(4)})
    assert solution.status[7] == tj.Status.UNDERFLOW
    assert np.isnan(solution.pointwise[7])
    assert solution.pointwise[1] == pytest.approx(0, abs=1e-10)


def test_the_error_is_relative_to_each_entry():
    loglik, _ = built("neurons")
    solution, _ = evaluated(loglik, {"bias": np.full(5, -40.0), "coupling": np.zeros((5, 5))})
    # Independent neurons: each keeps its value until its first update.
    x, kept = bits(SEEN, 5), np.exp(-1.5 * np.diff(CLOCK))[:, None]
    drawn = 1 / (1 + np.exp(40.0 * (2 * x[1:] - 1)))
    expected = np.log(kept * (x[1:] == x[:-1]) + (1 - kept) * drawn).sum(axis=1)
    assert expected.min() < -120
    np.testing.assert_allclose(solution.pointwise, expected, rtol=0, atol=1e-10)


@pytest.mark.slow
def test_the_adjoint_replays_from_far_checkpoints():
    model = tj.models.glauber(2)
    loglik = tj.likelihood(model, series([0, 110_000.0], [0, 1], model), max_steps=10**6)
    params = {"bias": np.array([0.0, 0.0]), "coupling": np.zeros((2, 2))}
    solution, gradient = evaluated(loglik, params)
    assert solution.steps[0] > 320**2
    np.testing.assert_allclose(solution.pointwise, np.log(0.25), atol=1e-9)
    np.testing.assert_allclose(gradient["bias"], [0.5, -0.5], atol=1e-8)


def test_many_events_with_few_in_each_sample():
    events, chosen = 70, [0, 63, 69]
    table = np.zeros((1, events), bool)
    table[0, chosen] = True
    theta = np.random.default_rng(0).normal(-1, 1, (events, events))
    expected = 0.0
    for order in itertools.permutations(chosen):
        x, p = np.zeros(events), 1.0
        for event in (*order, None):
            rates = (1 - x) * np.exp(np.diag(theta) + theta @ x)
            p *= (1 if event is None else rates[event]) / (1 + rates.sum())
            x[event] = 1
        expected += p
    loglik = tj.likelihood(tj.models.mutual_hazard(events), table)
    assert loglik({"theta": theta}) == pytest.approx(np.log(expected), abs=1e-12)


@pytest.mark.parametrize("events", [12, *slow(20)])
def test_it_matches_the_mhn_package(events):
    if not (python := os.environ.get("TENSIR_MHN_PYTHON")):
        pytest.skip("TENSIR_MHN_PYTHON is not set to an interpreter that has the package mhn")
    theta, table = simulated(events)
    loglik = tj.likelihood(tj.models.mutual_hazard(events), table)
    solution, gradient = evaluated(loglik, {"theta": theta})
    other = with_mhn(python, theta, table)
    assert solution.pointwise.sum() == pytest.approx(other["value"], abs=1e-9)
    np.testing.assert_allclose(gradient["theta"], other["gradient"], rtol=0, atol=1e-9)


def same_data(first, second):
    leaves = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return all(np.array_equal(a, b) and a.dtype == b.dtype for a, b in leaves)


def test_forms_of_a_table():
    table, expected = bits(CODES, 4), built("timed")[0]
    frame = pd.DataFrame(table, columns=NAMES).assign(age=TIMES, patient="anonymous").iloc[:, ::-1]
    for data, times in [
        (frame, "age"),
        (frame.convert_dtypes(), frame["age"]),
        (frame.to_dict("list"), "age"),
        (pd.DataFrame(table), TIMES),
        ((table == 1).tolist(), list(TIMES)),
        (np.asfortranarray(table), TIMES),
        (jnp.asarray(table), TIMES),
    ]:
        assert same_data(tj.likelihood(TUMOURS, data, times=times), expected)
    with jax.enable_x64(False):
        loglik = tj.likelihood(TUMOURS, table, times=TIMES)
        with pytest.raises(tj.PrecisionError):
            loglik({"theta": THETA})
    assert same_data(loglik, expected)


def test_forms_of_a_recording():
    parts = [series(CLOCK[:30], codes) for codes in SEEN.reshape(2, 30)]
    batch = tj.Series(CLOCK[:30], {n: [part[n] for part in parts] for n in NEURONS.species})
    loglik = tj.likelihood(NEURONS, parts)
    assert same_data(tj.likelihood(NEURONS, batch), loglik)
    assert jax.eval_shape(loglik.pointwise, SYNAPSES).shape == (58,)


ROW = [[0, 1, 0, 0]]


@pytest.mark.parametrize(
    ("model", "data", "options", "message"),
    [
        (TUMOURS, [*ROW, [0, 2, 0, 0]], {}, "row 2, '-9p' is 2"),
        (TUMOURS, [[0, None, 0, 0]], {}, "'-9p' is missing"),
        (TUMOURS, [[0, "yes", 0, 0]], {}, "only numbers"),
        (TUMOURS, [[0, 1]], {}, r"shape \(1, 2\)"),
        (TUMOURS, np.zeros((0, 4)), {}, r"shape \(0, 4\)"),
        (TUMOURS, {"KRAS": [1]}, {}, "no column 'TP53"),
        (TUMOURS, "table.csv", {}, "takes a table"),
        (TUMOURS, ROW, {"times": [0]}, "time of row 1 is 0"),
        (TUMOURS, ROW, {"times": np.nan}, "time of row 1 is nan"),
        (TUMOURS, ROW, {"times": [1, 2]}, "one time for each"),
        (TUMOURS, ROW, {"times": "age"}, "no column 'age'"),
        (TUMOURS, ROW, {"method": "laplace"}, "Unknown method"),
        (TUMOURS, ROW, {"rtol": 0}, "rtol must be"),
        (TUMOURS, ROW, {"window": 2}, "'window'"),
        (TUMOURS, ROW, {"schedule": "batched"}, "'schedule'"),
        (NEURONS, np.zeros((3, 5)), {}, "takes a tj.Series"),
        (NEURONS, series([0], [1]), {}, "one row"),
        (NEURONS, series([0, 1], [1, 2]), {"times": [1]}, "times"),
        (tj.models.glauber(1), tj.Series([0, 1], {"N0": [1, -1]}), {}, "row 2 .* is -1"),
    ],
)
def test_bad_input_is_named(model, data, options, message):
    with pytest.raises((tj.DataError, tj.ModelError), match=message):
        tj.likelihood(model, data, **options)


def test_jobs_that_are_too_large_are_refused_with_the_estimate():
    estimate = r"1\.15e\+18 states .* needs about .* TB"
    model = tj.models.glauber(60)
    with pytest.raises(tj.LimitError, match=f"60 neurons.*{estimate}"):
        tj.likelihood(model, series([0, 1], [0, 1], model), method="uniformization")
    with pytest.raises(tj.LimitError, match=f"row 2, has 60 events.*{estimate}"):
        tj.likelihood(tj.models.mutual_hazard(60), [[0] * 60, [1] * 60], method="lattice")
    # Each sample fits, but their union does not.
    table = np.random.default_rng(0).permuted(np.tile(np.arange(60) < 8, (200, 1)), axis=1)
    with pytest.raises(tj.LimitError, match="max_memory"):
        tj.likelihood(tj.models.mutual_hazard(60), table, max_memory=1e6)


@pytest.mark.slow
def test_the_lasso_finds_the_interactions_of_tumours():
    theta = np.diag([0.0, -1.0, -0.5, -0.5])
    theta[1, 0], theta[3, 2] = 2.0, -2.0
    times = np.random.default_rng(0).exponential(size=3000)
    keys = jax.random.split(jax.random.key(0), len(times))
    paths = jax.vmap(lambda k, t: tj.simulate(TUMOURS, {"theta": theta}, k, times=t))(keys, times)
    table = {name: paths[name][:, 0] for name in NAMES}
    for options in ({}, {"times": times}):
        loglik = tj.likelihood(TUMOURS, table, **options)
        best = tj.fit(loglik, l1=15.0)
        found, penalty = best.params["theta"], 15.0 * (1 - np.eye(4))
        assert best.converged
        # At a lasso's optimum the slope equals the penalty, or is below it where an entry is zero.
        slope = evaluated(loglik, best.params)[1]["theta"]
        assert (np.abs(slope - penalty * np.sign(found)) <= penalty * (found == 0) + 1e-2).all()
        assert np.argmax(found * penalty) == np.argmax(theta)
        assert np.argmin(found * penalty) == np.argmin(theta)
        assert (found == 0).sum() >= 4


@pytest.fixture(scope="module")
def ten_neurons():
    rng = np.random.default_rng(0)
    params = {"bias": rng.normal(0, 0.4, 10), "coupling": rng.normal(0, 0.4, (10, 10))}
    return tj.models.glauber(10), params


@pytest.mark.lengthy
def test_a_fit_to_ten_neurons_recovers_the_truth(ten_neurons):
    model, truth = ten_neurons
    data = tj.simulate(model, truth, jax.random.key(0), times=0.25 * np.arange(8000))
    best = tj.fit(tj.likelihood(model, data))
    assert best.converged
    z = np.concatenate([((best.params[n] - truth[n]) / best.stderr[n]).ravel() for n in truth])
    assert np.median(best.stderr["coupling"]) < 0.2
    assert np.abs(z).max() < 4
    assert 0.8 < z.std() < 1.2
    assert stats.kstest(z, "norm").pvalue > 0.01


@pytest.mark.slow
def test_paths_of_ten_neurons_agree_with_the_law(ten_neurons):
    model, params = ten_neurons
    paths = tj.simulate(model, params, jax.random.key(1), times=[1.5], paths=100_000)
    law = tj.transient(model, params, times=[1.5])
    for name in model.species:
        mean = float(law.mean(name)[0])
        assert abs(np.mean(paths[name]) - mean) < 4 * np.sqrt(mean * (1 - mean) / 100_000)
    # The likelihood gives the probability of each whole pattern.
    every = tj.likelihood(model, [series([0, 1.5], [0, code], model) for code in range(1024)])
    p = np.exp(every.pointwise(params))
    means = [law.mean(name)[0] for name in model.species]
    np.testing.assert_allclose(p @ bits(range(1024), 10), means, atol=1e-9)
    codes = sum(np.asarray(paths[name][:, 0], int) << i for i, name in enumerate(model.species))
    assert stats.chisquare(np.bincount(codes, minlength=1024), 100_000 * p).pvalue > 0.001

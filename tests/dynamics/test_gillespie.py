import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import tensir_jax as tj
from tensir_jax.dynamics.gillespie import advance

KEY = jax.random.key(0)
SIR, RATES, START = tj.models.sir(50), {"alpha": 1.0, "beta": 2.5}, {"S": 45, "I": 5}
QUEUE = tj.Network(
    {"X": 40},
    [tj.Reaction({"X": 1}, "a", name="arrival"), tj.Reaction({"X": -1}, "d * X")],
    start={"X": 0},
    values={"a": 6.0, "d": 0.5},
)


def queue(params=None, **options):
    return tj.simulate(QUEUE, params, KEY, times=[0, 1, 3], paths=4000, firings=True, **options)


def test_an_immigration_death_process_is_poisson():
    paths = queue()
    assert paths.names == ("X", "arrival") and paths["X"].shape == (4000, 3)
    assert not paths["X"][:, 0].any() and not paths["arrival"][:, 0].any()
    for counts, mean in (paths["X"][:, 2], 12 * -np.expm1(-1.5)), (paths["arrival"][:, 2], 12):
        below = (counts[:, None] <= np.arange(30)[None]).mean(axis=0)
        assert np.abs(below - stats.poisson.cdf(np.arange(30), mean)).max() < 1.63 / 4000**0.5


def test_the_start_time_moves_the_origin():
    assert abs(queue(start_time=-2.0)["arrival"][:, 0].mean() - 12) < 0.2


def test_firings_account_for_the_counts_under_jit_and_vmap():
    def run(key, infected):
        start = {"S": 45, "I": infected}
        return tj.simulate(SIR, RATES, key, start=start, times=[0.5, 1.0, 99.0], firings=True)

    paths = jax.jit(jax.vmap(run))(jax.random.split(KEY, 4), jnp.array([5, 0, 2.5, 6]))
    infections, recoveries = (np.cumsum(paths[n][0]) for n in ("infection", "recovery"))
    np.testing.assert_array_equal(paths["S"][0], 45 - infections)
    np.testing.assert_array_equal(paths["I"][0], 5 + infections - recoveries)
    assert recoveries[-1] >= 5 and paths.population == 50
    np.testing.assert_array_equal(paths["S"][1], 45)
    assert np.isnan(paths["S"][2:]).all()


def test_crossing_a_limit_warns_and_leaves_nan():
    with pytest.warns(tj.TensirWarning, match="crossed the limit"):
        paths = queue({"a": 20.0, "d": 0.0})
    assert np.isnan(paths["X"][:, 2]).mean() == pytest.approx(stats.poisson.sf(40, 60), abs=0.005)
    assert np.nanmax(paths["X"]) == 40


def test_failures_raise():
    for rate in -1.0, np.nan, np.inf:
        with pytest.raises(tj.SolverError, match="negative, infinite or NaN"):
            queue({"a": rate})
    with pytest.raises(tj.LimitError, match="max_events"):
        queue(max_events=10)


def test_the_inner_function_gives_a_status():
    def run(a, dt):
        return advance(QUEUE, jnp.array([3]), {"a": a, "d": 1.0}, KEY, dt, 100)

    state, fired, status = jax.jit(jax.vmap(run))(
        jnp.array([2.0, -1, 1e9, 2, 2]), jnp.array([1.0, 1, 1, 1e3, -1])
    )
    assert state[0, 0] == 3 + fired[0, 0] - fired[0, 1]
    names = "OK INVALID_RATE WINDOW_TOO_SMALL STEP_LIMIT INVALID_INPUT"
    assert [tj.Status(s).name for s in status.tolist()] == names.split()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": {"S": 45, "J": 5}}, "'J'"),
        ({"start": {"S": 45, "I": 1.5}}, "of I must be a whole"),
        ({"start": {"S": 51, "I": 0}}, "of S is 51"),
        ({"start": {"S": 45, "I": -1}}, "of I is -1"),
        ({"start": {"S": 45, "I": "two"}}, "of I uses two, but text"),
        ({"start": None}, "start="),
        ({"params": {"alpha": 1, "Beta": 1}}, "alpha, beta"),
        ({"times": [2, 1]}, "must increase"),
        ({"times": [-1]}, "before the start"),
        ({"times": [np.inf]}, "finite"),
        ({"times": []}, "one or more"),
        ({"key": 0}, "random key"),
        ({"paths": 0}, "paths"),
        ({"paths": 10**12}, "max_memory"),
        ({"model": "sir"}, "tj.Network"),
    ],
)
def test_bad_input_is_named(change, message):
    options = {"model": SIR, "params": RATES, "key": KEY, "start": START, "times": [1]} | change
    with pytest.raises(tj.TensirError, match=message):
        tj.simulate(**options)

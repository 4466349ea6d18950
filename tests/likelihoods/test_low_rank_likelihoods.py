"""Likelihoods on tensor trains, against reference values and the exact routes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular
from scipy.special import expit
from scipy.stats import poisson

import tensir_jax as tj
from benchmarks.many_variables import blocks, random_network, spin_chain, two_rows


@pytest.fixture
def problem(reference):
    return {each["name"]: each for each in reference("low-rank")["problems"]}.__getitem__


def assert_gradient(found, wanted, share=0.01):
    assert np.ravel(found) == pytest.approx(np.ravel(wanted), abs=share * np.abs(wanted).max())


def small_cohort():
    """Rows of 12, 2, 12 and 0 of 16 events. The couplings form a path in a shuffled order."""
    rng = np.random.default_rng(1)
    theta = np.diag(rng.normal(-1, 0.5, 16)) + np.diag(rng.normal(0, 0.3, 15), -1)
    order = rng.permutation(16)
    table = np.arange(16)[None] < np.array([12, 2, 12, 0])[:, None]
    return tj.models.mutual_hazard(16), table, {"theta": theta[np.ix_(order, order)]}


def test_bad_options_are_refused():
    model, table, _ = small_cohort()
    for options in ({"max_rank": 1}, {"max_rank": 2.5}, {"breaks": [1]}, {"atol": 0}):
        with pytest.raises(tj.ModelError, match=next(iter(options))):
            tj.likelihood(model, table, method="low-rank", **options)


def test_dense_neurons_fail_with_their_cause():
    model = tj.models.glauber(30)
    loglik = tj.likelihood(model, two_rows(model, [0] * 30, [1] * 30, 1.0))
    params = {"bias": np.zeros(30), "coupling": np.ones((30, 30))}
    solution = loglik.solve(params)
    assert solution.status[0] == tj.Status.STRONG_COUPLING and np.isnan(solution.pointwise[0])
    assert solution.method_names == ["low-rank"] and not solution.certified[0]
    with pytest.raises(tj.SolverError, match=r"interval 1.*coupled too strongly"):
        loglik.adapted(params)
    invalid = loglik.solve(params | {"bias": np.full(30, np.nan)})
    assert invalid.status[0] == tj.Status.INVALID_RATE


@pytest.mark.slow
def test_a_cohort_and_its_gradient_agree_with_the_exact_sweep():
    model, table, params = small_cohort()
    exact = tj.likelihood(model, table)
    loglik = tj.likelihood(model, table, method="low-rank", atol=0.01)
    solution = loglik.solve(params)
    assert solution.method_names == ["low-rank", "lattice", "low-rank", "lattice"]
    assert solution.certified.tolist() == [False, True, False, True]
    assert np.all(
        np.abs(solution.pointwise - exact.pointwise(params)) <= solution.error_bound + 1e-12
    )
    assert solution.error_bound.sum() <= 0.01
    # Most couplings are zero, and their derivatives are not.
    wanted = jax.grad(exact)(params)["theta"]
    assert_gradient(jax.grad(loglik)(params)["theta"], wanted)
    assert_gradient(loglik.evaluate(params, gradient=True)[1]["theta"], wanted)
    with pytest.raises(tj.ModelError, match="first derivatives"):
        jax.grad(jax.grad(lambda x: loglik({"theta": x * params["theta"]})))(1.0)
    tuned = jax.jit(jax.value_and_grad(loglik.adapted(params)))
    exported = jax.export.export(tuned, platforms=["cuda"])(params)
    assert exported.platforms == ("cuda",) and "callback" not in exported.mlir_module()


@pytest.mark.lengthy
def test_under_jit_a_plan_that_does_not_suit_gives_a_status():
    model, table, params = small_cohort()
    loglik = tj.likelihood(model, table[:1], times=2.0, method="low-rank", atol=0.01).adapted(
        params
    )
    thetas = np.stack([params["theta"] * 1.01, params["theta"] + 0.1])
    found = jax.jit(jax.vmap(lambda f, theta: f.solve({"theta": theta}), (None, 0)))(loglik, thetas)
    assert found.status.ravel().tolist() == [tj.Status.OK, tj.Status.NOT_TUNED]
    wanted = tj.likelihood(model, table[:1], times=2.0)({"theta": thetas[0]})
    assert abs(found.pointwise[0, 0] - wanted) < 0.01 and np.isnan(found.pointwise[1, 0])


@pytest.mark.slow
def test_auto_keeps_the_sweep_for_few_events_and_independent_events_have_a_closed_form():
    table, rates = np.arange(30)[None] < np.array([3, 30])[:, None], np.geomspace(1e-9, 3, 30)
    loglik = tj.likelihood(tj.models.mutual_hazard(30), table, times=2.0)
    solution = loglik.solve({"theta": np.diag(np.log(rates))})
    assert solution.method_names == ["uniformization", "low-rank"]
    wanted = np.where(table, np.log(-np.expm1(-2 * rates)), -2 * rates).sum(axis=1)
    assert np.asarray(solution.pointwise) == pytest.approx(wanted, abs=1e-5)


@pytest.mark.slow
def test_neurons_have_the_exact_gradient_in_couplings_of_zero_too():
    rng, model = np.random.default_rng(0), tj.models.glauber(7, rate=0.7)
    coupling = rng.normal(0, 1, (7, 7)) * ((rng.random((7, 7)) < 0.2) | np.eye(7, dtype=bool))
    params = {"bias": rng.normal(0, 1, 7), "coupling": coupling}
    data = tj.Series([0, 1, 2.5], dict(zip(model.species, rng.integers(0, 2, (7, 3)), strict=True)))
    value, slopes = jax.value_and_grad(tj.likelihood(model, data, method="low-rank"))(params)
    wanted, truth = jax.value_and_grad(tj.likelihood(model, data))(params)
    assert value == pytest.approx(float(wanted), abs=1e-3)
    for name in params:
        assert_gradient(slopes[name], truth[name], 2e-3)


@pytest.mark.lengthy
def test_the_box_grows_and_rates_may_mix_species_and_parameters():
    reactions = [
        tj.Reaction({"X": 1}, "k"),
        tj.Reaction({"X": -1}, "X"),
        tj.Reaction({"Y": 1}, "(1 - Y) * X / (K + X + Z)"),
        tj.Reaction({"Y": -1, "Z": 1}, "Y * (2 - Z)"),
    ]
    model, params = tj.Network({"X": None, "Y": 1, "Z": 2}, reactions), {"k": 2.0, "K": 1.5}
    data = two_rows(model, [1, 0, 0], [2, 1, 1], 2.0)
    value, slopes = jax.value_and_grad(tj.likelihood(model, data, method="low-rank"))(params)
    wanted, truth = jax.value_and_grad(tj.likelihood(model, data))(params)
    assert value == pytest.approx(float(wanted), abs=1e-3)
    assert_gradient(jax.tree.leaves(slopes), jax.tree.leaves(truth))


@pytest.mark.lengthy
def test_the_lasso_ends_where_it_does_on_the_exact_sweep():
    model, table, _ = small_cohort()
    table = np.concatenate([table, np.random.default_rng(0).random((200, 16)) < 0.05])
    table = table[np.isin(table.sum(axis=1), (0, 1, 2, 3, 12))]
    found, wanted = (
        tj.fit(tj.likelihood(model, table, **options), l1=1.5, stderr=False)
        for options in ({"method": "low-rank", "atol": 0.01}, {})
    )
    assert found.converged and np.count_nonzero(wanted.params["theta"]) > 16
    assert found.params["theta"] == pytest.approx(wanted.params["theta"], abs=0.05)


@pytest.mark.lengthy
@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("age", ["known", "exponential"])
def test_a_tumour_with_forty_events_in_blocks(problem, age, shuffled):
    wanted = problem(f"mhn_blocks_{age}_time")
    order = np.random.default_rng(0).permutation(100) if shuffled else np.arange(100)
    table, times = np.isin(order, wanted["present"])[None], 3.0 if age == "known" else None
    loglik = tj.likelihood(tj.models.mutual_hazard(100), table, times=times)
    value, slopes = jax.value_and_grad(lambda x: loglik({"theta": x[order][:, order]}))(blocks())
    assert value == pytest.approx(wanted["value"], abs=1e-3)
    assert_gradient(np.einsum("bibj->bij", slopes.reshape((10,) * 4)), wanted["gradient_blocks"])


@pytest.mark.lengthy
@pytest.mark.parametrize("age", ["known", "exponential"])
def test_a_tumour_with_forty_densely_coupled_events(problem, age):
    wanted, kind = problem(f"mhn_dense_classes_{age}_time"), np.arange(60) % 3
    table, times = np.isin(np.arange(60), wanted["present"])[None], 1.0 if age == "known" else None
    loglik = tj.likelihood(tj.models.mutual_hazard(60), table, times=times, atol=0.01)

    def total(x):
        theta = jnp.where(np.eye(60), jnp.diag(x["base"][kind]), x["coupling"][kind][:, kind])
        return loglik({"theta": theta})

    value, slopes = jax.value_and_grad(total)(
        {name: np.array(wanted[name]) for name in wanted["gradient"]}
    )
    assert value == pytest.approx(wanted["value"], abs=0.01)
    for name, truth in wanted["gradient"].items():
        assert_gradient(slopes[name], truth)


@pytest.mark.lengthy
def test_fifty_spins(problem):
    wanted, model = problem("glauber_chain_50"), tj.models.glauber(50)
    loglik = tj.likelihood(model, two_rows(model, wanted["start"], wanted["end"], 2.0))
    value, slopes = jax.value_and_grad(lambda g: loglik(spin_chain(g)))(jnp.array(wanted["g"]))
    assert value == pytest.approx(wanted["value"], abs=1e-3)
    assert_gradient(slopes, wanted["gradient"]["g"])


@pytest.mark.lengthy
def test_two_hundred_spins_in_four_chains_that_do_not_interact(problem):
    wanted, model = problem("glauber_chain_50"), tj.models.glauber(200)
    data = two_rows(model, 4 * wanted["start"], 4 * wanted["end"], 2.0)
    one = jax.device_get(spin_chain(jnp.array(wanted["g"])))
    params = {"bias": np.tile(one["bias"], 4), "coupling": np.kron(np.eye(4), one["coupling"])}
    value = tj.likelihood(model, data, atol=0.02, max_rank=4)(params)
    assert value == pytest.approx(4 * wanted["value"], abs=0.02)


@pytest.mark.lengthy
def test_a_chain_of_twelve_species(problem):
    wanted = problem("linear_chain_12")
    moves = [{f"X{i}": -1} | ({f"X{i + 1}": 1} if i < 11 else {}) for i in range(12)]
    reactions = [tj.Reaction(move, f"k{i} * X{i}") for i, move in enumerate(moves)]
    model = tj.Network(
        {f"X{i}": None for i in range(12)}, [tj.Reaction({"X0": 1}, "c"), *reactions]
    )
    loglik = tj.likelihood(
        model, two_rows(model, wanted["start"], wanted["end"], 6.0), method="low-rank", atol=0.02
    )
    params = {"c": 1.0} | {f"k{i}": k for i, k in enumerate(wanted["k"])}
    value, slopes = jax.value_and_grad(loglik)(params)
    assert value == pytest.approx(wanted["value"], abs=1e-3)
    truth = wanted["gradient"]
    assert_gradient([slopes[name] for name in params], [truth["inflow"], *truth["k"]])


def on_all_states(data, options, params):
    """The log-probability of a `random_network`, from its sparse generator in NumPy."""
    is_tumour = "theta" in params
    count = data.sum() if is_tumour else len(params["bias"])
    states, bits = np.arange(2**count)[:, None], 1 << np.arange(count)[None]
    x = (states & bits) > 0
    if is_tumour:
        theta, present = params["theta"], data[0]
        rates = np.exp(np.diag(theta)[None] + x @ theta[:, present].T)
        drain, rates = rates[:, ~present].sum(axis=1), rates[:, present] * ~x
        start, end, t = 0, -1, options.get("times")
    else:
        field = params["bias"][None] + x @ params["coupling"].T
        drain, rates, t = 0, expit(np.where(x, -field, field)), data.times[1]
        start, end = bits[0] @ np.array([data[name] for name in data.names], int)
    cells = (states ^ bits).ravel(), np.repeat(states, count)
    flows, exits = sparse.csr_array((rates.ravel(), cells)), drain + rates.sum(axis=1)
    q = 1.0 * (states[:, 0] == start)
    if t is None:
        return np.log(
            spsolve_triangular(sparse.diags_array(1 + exits, format="csr") - flows, q)[-1]
        )
    gamma, total = exits.max(), 0.0
    for weight in poisson.pmf(np.arange(int(1.5 * gamma * t) + 60), gamma * t):
        total, q = total + weight * q[end], q + (flows @ q - exits * q) / gamma
    return np.log(total)


@pytest.mark.lengthy
def test_on_a_hundred_networks_no_error_is_above_the_tolerance():
    shares = []
    for seed in range(100):
        model, data, options, params = random_network(seed)
        atol = (0.1, 0.01, 0.001)[seed % 3]
        loglik = tj.likelihood(model, data, method="low-rank", atol=atol, max_rank=8, **options)
        solution = jax.device_get(loglik.solve(params))
        if solution.status[0] == tj.Status.OK:
            shares.append(abs(solution.pointwise[0] - on_all_states(data, options, params)) / atol)
        else:
            causes = tj.Status.RANK_LIMIT, tj.Status.STRONG_COUPLING, tj.Status.STEP_LIMIT
            assert solution.status[0] in causes, seed
            assert np.isnan(solution.pointwise[0])
    print(f"{len(shares)} met the tolerance, and used at most {np.max(shares):.2f} of it")
    assert np.max(shares) <= 1 and 50 <= len(shares) < 100

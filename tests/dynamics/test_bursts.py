"""Geometric bursts on one box, against closed forms and against dense generators."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, special, stats

import tensir_jax as tj
from tensir_jax.dynamics.one_box.region import region_of
from tensir_jax.dynamics.starts import Start
from tensir_jax.methods.one_box import bursts, generator

BURSTY, NASCENT = tj.models.bursty(), tj.models.bursty(nascent=True)
slow = pytest.mark.slow


def rates(k, b):
    return {"k_burst": k, "burst_size": b, "d_m": 1.0}


def from_zero(k, b, t, size):
    """log P(n), where G(z) = ((1 + b e^-t (1 - z)) / (1 + b (1 - z)))^k (Shahrezaei and Swain).

    The law is compound Poisson, so Panjer's recursion gives it with no subtraction.
    """
    n, kept = np.arange(1, size), b * np.exp(-t)
    weights = -k * np.expm1(n * np.log(kept / (1 + kept) * (1 + b) / b))  # Over (b / (1 + b))^n.
    p = np.ones(size, weights.dtype)
    for count in n:
        p[count] = weights[:count] @ p[count - 1 :: -1] / count
    return k * np.log((1 + kept) / (1 + b)) + np.log(p) + np.arange(size) * np.log(b / (1 + b))


@slow
def test_at_rest_the_law_is_negative_binomial():
    for k, b in (0.3, 4.0), (7.0, 0.2), (0.02, 9.0):
        p = np.trim_zeros(np.asarray(tj.stationary(BURSTY, rates(k, b)).marginal("M")[0]))
        wanted = stats.nbinom.pmf(np.arange(len(p)), k, 1 / (1 + b))
        # The last count holds the bursts that were cut short.
        np.testing.assert_allclose(p[:-1], wanted[:-1], rtol=1e-9)
        assert wanted[-1] < 1e-12
    with pytest.raises(tj.SolverError, match="negative"):
        tj.stationary(BURSTY, rates(1.0, -2.0))


@slow
def test_cells_far_in_the_tail_and_their_gradient():
    counts, (k, b) = np.array([0, 3, 40, 200]), (0.7, 1.5)
    loglik = tj.likelihood(BURSTY, tj.Snapshots(0, {"M": counts}), start="stationary")
    wanted = stats.nbinom.logpmf(counts, k, 1 / (1 + b))
    np.testing.assert_allclose(loglik.pointwise(rates(k, b)), wanted, rtol=0, atol=1e-9)
    slopes = loglik.evaluate(rates(k, b), gradient=True)[1]
    by_k = np.sum(special.digamma(counts + k) - special.digamma(k) - np.log1p(b))
    assert slopes["k_burst"] == pytest.approx(by_k, rel=1e-9)
    assert slopes["burst_size"] == pytest.approx(np.sum(counts / b - (counts + k) / (1 + b)), 1e-9)


@slow
def test_the_law_over_time():
    k, b, times = 1.7, 5.0, [0.05, 1.0, 4.0]
    law = tj.transient(BURSTY, rates(k, b), start={"M": 0}, times=times, tol=1e-20)
    for t, p in zip(times, law.marginal("M"), strict=True):
        np.testing.assert_allclose(p[:150], np.exp(from_zero(k, b, t, 150)), rtol=1e-7)


@slow
def test_cells_over_time_far_in_the_tail():
    counts, times = np.array([0, 4, 30, 90]), np.array([0.3, 0.3, 2.0, 2.0])
    loglik = tj.likelihood(BURSTY, tj.Snapshots(times, {"M": counts}), start={"M": 0}, rtol=1e-8)

    def wanted(b):
        return sum(from_zero(2.0, b, t, 91)[n] for t, n in zip(times, counts, strict=True))

    solution, slopes = loglik.evaluate(rates(2.0, 1.2), gradient=True)
    assert solution.pointwise.sum() == pytest.approx(wanted(1.2), abs=1e-7)
    assert slopes["burst_size"] == pytest.approx(wanted(1.2 + 1e-20j).imag / 1e-20, rel=1e-6)


def nascent_law(k, b, splice, size=64):
    """From log G(u, m) = k ∫ b f / (1 - b f) ds, where f is what one molecule of age s gives."""
    u, m = np.exp(2j * np.pi * np.indices((size, size)) / size) - 1

    def integrand(s):
        f = u * np.exp(-splice * s) + m * splice * (np.exp(-s) - np.exp(-splice * s)) / (splice - 1)
        return k * b * f / (1 - b * f)

    log_g = integrate.quad_vec(integrand, 0, 45, epsabs=1e-13, epsrel=1e-13)[0]
    return np.fft.fft2(np.exp(log_g)).real / size**2


@slow
@pytest.mark.parametrize("limit", [None, 80], ids=["by recursion", "on a box"])
def test_the_nascent_model_meets_its_generating_function(limit):
    model = tj.Network(dict.fromkeys("UM", limit), NASCENT.reactions)
    point, cells = (1.3, 0.8, 2.0), {"U": np.array([0, 1, 6, 2]), "M": np.array([0, 3, 1, 7])}
    params = rates(*point[:2]) | {"k_splice": point[2]}
    loglik = tj.likelihood(model, tj.Snapshots(0, cells), start="stationary")
    assert (loglik.problem.splicing is None) == bool(limit)
    solution, slopes = loglik.evaluate(params, gradient=True)

    def wanted(point):
        return np.log(nascent_law(*point)[cells["U"], cells["M"]]).sum()

    assert solution.pointwise.sum() == pytest.approx(wanted(point), abs=1e-9)
    for name, step in zip(["k_burst", "burst_size", "k_splice"], 1e-4 * np.eye(3), strict=True):
        slope = (wanted(point + step) - wanted(point - step)) / 2e-4
        assert slopes[name] == pytest.approx(slope, rel=1e-6)


def network(species, *reactions):
    return tj.Network(species, [tj.Reaction(*each) for each in reactions])


def dense(model, tops, cut):
    """The generator at b = 1.5. With `cut`, a burst ends at the top, and else it is lost there."""
    states = list(itertools.product(*(range(top + 1) for top in tops)))
    Q = np.zeros((len(states), len(states)))
    for (at, state), reaction in itertools.product(enumerate(states), model.reactions):
        counts = dict(zip(model.species, state, strict=True))
        rate = eval(reaction.rate, {}, counts)
        steps = [reaction.change.get(name, 0) for name in model.species]
        is_burst = np.array([isinstance(step, tj.Geometric) for step in steps])
        fixed = state + np.array(
            [0 if x else step for x, step in zip(is_burst, steps, strict=True)]
        )
        for size in range(90 if is_burst.any() else 1) if min(fixed) >= 0 else ():
            flow, after = rate * (0.4 * 0.6**size if is_burst.any() else 1), fixed + size * is_burst
            after = np.where(is_burst & cut, np.minimum(after, tops), after)
            if inside := np.all(after <= tops):
                Q[np.ravel_multi_index(after, np.add(tops, 1)), at] += flow
            Q[at, at] -= flow * (inside or not cut)
    return Q


BURST = tj.Geometric("b")
SHAPES = {
    "a gene that a burst switches off, and pairs": network(
        {"G": 1, "X": 20},
        ({"G": 1}, "2 * (1 - G)"),
        ({"G": -1, "X": BURST}, "3 * G"),
        ({"X": BURST}, "1 / (1 + X)"),
        ({"X": -2}, "0.1 * X * (X - 1)"),
        ({"X": -1}, "0.2 * X"),
    ),
    "a burst as the level falls": network(
        {"A": 12, "X": 5}, ({"A": 1}, "2"), ({"A": -1, "X": BURST}, "A"), ({"X": -1}, "3 * X")
    ),
    "bursts on both axes": network(
        {"X": 7, "Y": 6},
        ({"X": BURST}, "2 / (1 + Y)"),
        ({"Y": BURST}, "1 / (1 + X)"),
        ({"X": -1}, "X"),
        ({"Y": -1}, "Y"),
    ),
}


@slow
@pytest.mark.parametrize("name", SHAPES)
def test_a_stationary_law_with_bursts_cut_at_a_limit(name):
    model = SHAPES[name]
    with pytest.warns(tj.TensirWarning, match="limit of a species"):
        p = tj.stationary(model, {"b": 1.5}).joint()[1]
    tops = list(model.species.values())
    wanted = linalg.null_space(dense(model, tops, cut=True))[:, 0]
    p = np.asarray(p)[tuple(slice(top + 1) for top in tops)]
    np.testing.assert_allclose(p.ravel(), wanted / wanted.sum(), rtol=1e-8, atol=1e-14)


@slow
@pytest.mark.parametrize("name", SHAPES)
def test_the_flow_as_plain_numbers_and_as_logarithms(name):
    model, tops = SHAPES[name], list(SHAPES[name].species.values())
    start = Start(np.zeros((1, 2), int), np.ones(1))
    box = region_of(model, start).spanning(np.zeros(2), tops).box(1e9)
    p = np.random.default_rng(0).random(box.size) * box.is_state(box.counts(np), np)

    @jax.jit
    def flows(box):
        box = bursts.with_bursts(box, {"b": 1.5})[0]
        each = generator.rates_at(box, {"b": 1.5})[0]
        logs = {i: jnp.log(rate * p + 1e-300) for i, rate in enumerate(each)}
        arrived = sum(map(jnp.exp, generator.arrivals(box, logs, -1e30)))
        return box.dense(jnp.stack([p, generator.product(box, each, p), arrived - sum(each) * p]))

    own = np.asarray(flows(box))[:, : tops[0] + 1, : tops[1] + 1].reshape(3, -1)
    wanted = dense(model, tops, cut=False) @ own[0]
    np.testing.assert_allclose(own[1:], [wanted, wanted], rtol=0, atol=1e-11)


@slow
def test_what_bursts_carry_past_a_limit_is_lost():
    model = SHAPES["a gene that a burst switches off, and pairs"]
    with pytest.warns(tj.TensirWarning, match="crossed the limit"):
        law = tj.transient(model, {"b": 1.5}, start={"G": 0, "X": 0}, times=[2.0])
    wanted = linalg.expm(2 * dense(model, [1, 20], cut=False))[:, 0]
    np.testing.assert_allclose(law.marginal("X")[0, :21], wanted.reshape(2, -1).sum(0), rtol=1e-7)
    assert law.lost[0] == pytest.approx(1 - wanted.sum(), rel=1e-6)


@slow
def test_a_far_mode_of_a_gene_that_activates_itself():
    rate = "0.1 + 900 * X**8 / (1000**8 + X**8)"
    model = network({"X": None}, ({"X": tj.Geometric(4)}, rate), ({"X": -1}, "X"))
    # Across each cut, (n + 1) p(n + 1) is the flow of the bursts that pass it.
    logs, passing = [0.0], -np.inf
    for n in range(9000):
        passing = np.log(0.8) + np.logaddexp(passing, logs[n] + np.log(eval(rate, {"X": n})))
        logs.append(passing - np.log(n + 1))
    mean = special.softmax(logs) @ np.arange(len(logs))
    assert mean > 3000
    assert tj.stationary(model).mean("X")[0] == pytest.approx(mean, rel=1e-9)


def test_refusals():
    with pytest.raises(tj.ModelError, match="no bursts"):
        tj.transient(BURSTY, rates(1, 1), start={"M": 0}, times=[1], method="low-rank")


@slow
def test_a_gradient_from_the_factors_gives_way_where_the_lowest_counts_are_rare():
    """Two Poisson counts, whose means of 22 and 20 leave the empty state a probability of 1e-18."""
    births = [({name: 1}, f"k_{name}") for name in "XY"]
    model = network({"X": 79, "Y": 79}, *births, *[({name: -1}, name) for name in "XY"])
    cells = {"X": np.array([1, 14]), "Y": np.array([2, 11])}
    loglik = tj.likelihood(model, tj.Snapshots(0, cells), start="stationary", window=2)
    for means in (5.0, 4.0), (22.0, 20.0):
        params = dict(zip(["k_X", "k_Y"], means, strict=True))
        slopes = loglik.evaluate(params, gradient=True)[1]
        for name, mean in zip("XY", means, strict=True):
            assert slopes[f"k_{name}"] == pytest.approx(np.sum(cells[name] / mean - 1), abs=1e-9)

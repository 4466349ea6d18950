"""The forward filter, against one on all states."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply

import tensir_jax as tj
from tensir_jax.likelihoods.base import Slack
from tensir_jax.observations.base import emission
from tensir_jax.observe import Binomial, Custom, Exact, NegativeBinomial, Normal, Poisson
from tests import brute

N = 7
SIR, DIMS = tj.models.sir(N), (N + 1, N + 1, N + 1)
S, I, C = (axis.ravel() for axis in np.indices(DIMS))
START = {"S": 5, "I": 2}
TIMES, CASES, BEDS = [0.5, 1, 2, 2.5], [1, np.nan, 2, 0], [2, 4, np.nan, 1]
PARAMS = {"alpha": 0.6, "beta": 1.8, "rho": 0.7}


def dense(params, start=((S == 5) & (I == 2) & (C == 0)) * 1.0):
    """Each row's log density, and the filtered and smoothed laws. C counts infections."""
    p, steps, filtered, logs = start, [], [], []
    forget = sparse.csr_array(1.0 * (S[:, None] == S) * (I[:, None] == I) * (C[:, None] == 0))
    betas = np.broadcast_to(params["beta"], 4)
    for t, beta, cases, beds in zip(np.diff(TIMES, prepend=0), betas, CASES, BEDS, strict=True):

        def moves(S, I, _, beta=beta):
            return [((-1, 1, 1), beta * S * I / N), ((0, -1, 0), params["alpha"] * I)]

        weight = np.where(np.isnan(cases), 1, stats.binom.pmf(cases, C, params["rho"]))
        weight = weight * np.where(np.isnan(beds), 1, stats.poisson.pmf(beds, I))
        steps.append((sparse.csr_array(t * brute.generator(DIMS, moves)), weight))
        p = forget @ (weight * expm_multiply(steps[-1][0], p))
        logs.append(np.log(p.sum()))
        filtered.append(p := p / p.sum())
    later, smoothed = np.ones(len(p)), []
    for (tQ, weight), p in zip(steps[::-1], filtered[::-1], strict=True):
        smoothed.insert(0, p * later / (p @ later))
        later = expm_multiply(tQ.T, weight * (later @ forget))
    return np.array(logs), np.array(filtered), np.array(smoothed)


def build(data=None, start=START, **options):
    data = data or tj.Series(TIMES, {"cases": CASES, "beds": BEDS})
    observe = {"cases": Binomial("infection", "rho"), "beds": Poisson("I")}
    return tj.likelihood(SIR, data, start=start, start_time=0, observe=observe, **options)


@pytest.fixture(scope="module")
def loglik():
    return build()


def test_value_and_gradient_with_gaps_in_species_and_reaction_counts(loglik):
    solution, slopes = loglik.evaluate(PARAMS, gradient=True)
    assert_allclose(solution.pointwise, dense(PARAMS)[0], atol=1e-11)
    assert slopes == pytest.approx(brute.slopes(lambda p: dense(p)[0].sum(), PARAMS), abs=1e-6)
    assert [spec.support for spec in loglik.specs] == ["positive", "positive", "unit"]


@pytest.mark.slow
def test_edges_of_the_parameters(loglik):
    def run(**changes):
        return loglik.evaluate({**PARAMS, **changes}, gradient=True)

    for name, edge, step in (("rho", 1.0, -1e-7), ("alpha", 0.0, 1e-7)):
        at, near = (dense({**PARAMS, name: x})[0].sum() for x in (edge, edge + step))
        assert run(**{name: edge})[1][name] == pytest.approx((near - at) / step, rel=1e-4)
    for off in ("rho", "beta"):
        solution, slopes = run(**{off: 0.0})
        assert solution.pointwise.sum() == -np.inf
        assert np.isfinite(list(slopes.values())).all()
    for changes, status in (
        ({"rho": 1.5}, tj.Status.INVALID_INPUT),
        ({"beta": -1.0}, tj.Status.INVALID_RATE),
        ({"beta": np.exp(50)}, tj.Status.STEP_LIMIT),
    ):
        solution, _ = run(**changes)
        assert solution.status[0] == status
        assert np.isnan(solution.pointwise).all()


@pytest.mark.slow
def test_filtered_and_smoothed_laws(loglik):
    _, filtered, smoothed = dense(PARAMS)
    for law, wanted in ((loglik.filtered(PARAMS), filtered), (loglik.smoothed(PARAMS), smoothed)):
        assert_allclose(law.marginal("S"), wanted.reshape(-1, *DIMS).sum(axis=(2, 3)), atol=1e-11)
        assert_allclose(law.mean("I"), wanted @ I, atol=1e-10)


@pytest.mark.slow
def test_the_adjoint_for_two_series_with_a_spread_start_and_daily_rates():
    data = tj.Series(TIMES, {"cases": CASES, "beds": BEDS})
    spread = [({"S": 5, "I": 2}, 0.25), ({"S": 4, "I": 1}, 0.75)]
    p0 = sum(w * ((s["S"] == S) & (s["I"] == I) & (C == 0)) for s, w in spread)
    loglik, betas = build([data, data], start=[START, spread]), np.linspace(1, 3, 8)

    def wanted(betas, alpha=0.6):
        first, second = ({**PARAMS, "alpha": alpha, "beta": half} for half in np.split(betas, 2))
        return dense(first)[0].sum() + dense(second, p0)[0].sum()

    solution, slopes = loglik.evaluate({**PARAMS, "beta": betas}, gradient=True)
    assert solution.pointwise.sum() == pytest.approx(wanted(betas), abs=1e-10)
    assert slopes["alpha"] == pytest.approx(
        (wanted(betas, 0.600001) - wanted(betas, 0.599999)) / 2e-6, abs=1e-6
    )
    for day in (0, 3, 4, 6):
        step = 1e-6 * np.eye(8)[day]
        assert slopes["beta"][day] == pytest.approx(
            (wanted(betas + step) - wanted(betas - step)) / 2e-6, abs=1e-6
        )


@pytest.mark.lengthy
def test_vmap_of_hessian_on_the_batched_schedule():
    loglik = build(schedule="batched")
    f = jax.jit(jax.vmap(jax.hessian(lambda beta: loglik({**PARAMS, "beta": beta}))))
    for beta, found in zip((1.0, 2.0), f(jnp.array([1.0, 2.0])), strict=True):
        values = [dense({**PARAMS, "beta": beta + step})[0].sum() for step in (-1e-4, 0, 1e-4)]
        assert found == pytest.approx(np.diff(values, 2)[0] / 1e-8, abs=1e-5)


QUEUE = tj.Network({"X": None}, [tj.Reaction({"X": 1}, "k"), tj.Reaction({"X": -1}, "X")])


@pytest.mark.slow
def test_windows_follow_a_large_count_into_a_surprising_row():
    # From a Poisson start the count stays Poisson. A missing row must act as a dropped one.
    data = tj.Series([0.3, 1], {"y": [np.nan, 2400.0]})
    start = {"X": stats.poisson.pmf(np.arange(40), 3.0)}
    loglik = tj.likelihood(QUEUE, data, start=start, start_time=0, observe={"y": Normal("X", 5)})
    counts = np.arange(6000)
    for k in (3800.0, 2800.0):
        mean = 3 * np.exp(-1) - k * np.expm1(-1)
        exact = np.logaddexp.reduce(
            stats.poisson.logpmf(counts, mean) + stats.norm.logpdf(2400, counts, 5)
        )
        solution, _ = loglik.evaluate({"k": k}, gradient=False)
        assert_allclose(solution.pointwise, [0, exact], atol=1e-9)
    assert exact < -100


@pytest.mark.slow
def test_a_gap_in_one_species_takes_the_filter():
    full = [tj.Series([0, 1, 2], {"S": [5, 3, 2], "I": [2, x, 1]}) for x in (1, 2, 3, 4)]
    each = tj.likelihood(SIR, full).evaluate({"alpha": 0.6, "beta": 1.8}, gradient=False)[0]
    gap = tj.likelihood(SIR, tj.Series([0, 1, 2], {"S": [5, 3, 2], "I": [2, np.nan, 1]}))
    wanted = np.logaddexp.reduce(each.pointwise.reshape(4, 2).sum(axis=1))
    assert gap({"alpha": 0.6, "beta": 1.8}) == pytest.approx(wanted, abs=1e-10)


each_observation = pytest.mark.parametrize(
    ("observation", "law"),
    [
        (Poisson("X / 2"), lambda x: stats.poisson(x / 2)),
        (Binomial("X", 0.3), lambda x: stats.binom(x, 0.3)),
        (NegativeBinomial("X", 2.5), lambda x: stats.nbinom(2.5, 2.5 / (2.5 + x))),
        (NegativeBinomial("X", 2000), lambda x: stats.nbinom(2000, 2000 / (2000 + x))),
        (NegativeBinomial("X", 1e15), stats.poisson),
        (Normal("X", "1 + X / 4"), lambda x: stats.norm(x, 1 + x / 4)),
        (Exact("2 * X"), lambda x: stats.bernoulli(1, loc=2 * x - 1)),
        (
            Custom(jax.scipy.stats.poisson.logpmf, "X", sample=jax.random.poisson),
            stats.poisson,
        ),
    ],
    ids=lambda x: type(x).__name__,
)


@each_observation
def test_observation_models_agree_with_scipy(observation, law):
    counts = np.arange(12.0)
    for y in (0.0, 1.0, 4.0):
        log, factor, valid = jax.jit(emission(observation).density)(y, {"X": counts})
        wanted = law(counts).pdf(y) if isinstance(observation, Normal) else law(counts).pmf(y)
        assert_allclose(np.exp(log) * factor, wanted, rtol=1e-10)
        assert valid.all()


@pytest.mark.slow
@each_observation
def test_observation_models_draw_from_their_law(observation, law):
    draws = jax.jit(emission(observation).draw)(jax.random.key(0), {"X": jnp.full(20_000, 8.0)})
    assert_allclose([draws.mean(), draws.std()], [law(8).mean(), law(8).std()], rtol=0.04)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"start": None}, "Give start="),
        ({"start": {"S": 5, "J": 2}}, "Unknown species 'J'"),
        ({"start": {"S": 5, "I": 1.5}}, "count of I must be a whole number"),
        ({"start": {"S": 9, "I": 1}}, "count of S is 9"),
        ({"start": {"S": 5, "I": [0.5, 0.6]}}, "add up to 1"),
        ({"start_time": 0.7}, "must not be after row 1"),
        ({"observe": {"y": Poisson("J")}}, "none of the model's counts"),
        ({"observe": {"z": Poisson("I")}}, "no column 'z'"),
        ({"observe": {"half": Poisson("I")}}, "row 2.*whole number"),
        ({"observe": {"y": Exact("S")}}, "row 2.*S rises"),
        ({"observe": {"y": Poisson("infection")}, "start_time": None}, "no time passes"),
        ({"observe": {"y": "I"}}, "observe must be a dict"),
    ],
)
def test_bad_input_is_named(options, words):
    data = tj.Series([0.5, 1], {"y": [1, 2], "half": [1, 1.5]})
    options = {"start": START, "start_time": 0, "observe": {"y": Poisson("I")}, **options}
    with pytest.raises(tj.TensirError, match=words):
        tj.likelihood(SIR, data, **options)


def test_a_large_population_is_refused_with_the_estimate():
    with pytest.raises(tj.LimitError, match=r"about .*e\+08 states"):
        tj.likelihood(
            tj.models.sir(9_000_000),
            tj.Series([1], {"y": [5]}),
            start={"S": 8_999_990, "I": 10},
            start_time=0,
            observe={"y": Poisson("I")},
            method="uniformization",
        )


@pytest.mark.slow
def test_a_drifting_count_is_followed_inside_its_window_with_its_derivatives():
    # Two independent Poisson counts. The first outruns most of each window's chunks.
    model = tj.Network({"X": None, "Y": None}, [tj.Reaction({n: 1}, n.lower()) for n in "XY"])
    data = tj.Series([1, 2], {"X": [200, 330], "Y": [np.nan, 70]})
    observe = {name: Exact(name) for name in "XY"}
    loglik = tj.likelihood(model, data, start={"X": 0, "Y": 0}, start_time=0, observe=observe)
    for x in (170.0, 110.0):
        wanted = stats.poisson.logpmf([200, 130, 70], [x, x, 60]).sum()
        rough, forewarned = loglik.relaxed(Slack(rtol=1e-4)), loglik.relaxed(Slack(gap=20))
        for each, tolerance in ((loglik, 1e-10), (rough, 1e-4), (forewarned, 1e-10)):
            solution, slopes = each.evaluate({"x": x, "y": 30.0}, gradient=True)
            assert solution.error_bound.max() <= tolerance
            assert solution.pointwise.sum() == pytest.approx(wanted, abs=2 * tolerance)
            assert slopes == pytest.approx({"x": 330 / x - 2, "y": 1 / 3}, abs=100 * tolerance)

"""A start with parameters, against dense matrices and closed forms."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import expm

import tensir_jax as tj
from tensir_jax.inference.predictive.overdispersion import dispersion_warning
from tensir_jax.observations.unknown_start import UnknownStart
from tensir_jax.observe import Binomial, Exact, NegativeBinomial, Normal, Poisson
from tests import brute
from tests.likelihoods.test_filter import PARAMS, SIR, C, I, N, S, build, dense

DEATH = tj.Network({"X": None}, [tj.Reaction({"X": -1}, "mu * X", name="death")])
NESTED = {"S": Binomial("N - I", "eta"), "I": Poisson("i0")}


def deaths(counts, law):
    data = tj.Series(np.arange(1, len(counts) + 1), {"seen": counts})
    observe = {"seen": Binomial("death", 0.5)}
    return tj.likelihood(DEATH, data, observe=observe, start={"X": law}, start_time=0)


def shares(mu, rows):
    """The chance that one individual's death is reported in each row."""
    return -0.5 * np.diff(np.exp(-mu * np.arange(rows + 1)))


@pytest.mark.parametrize(
    ("start", "words"),
    [
        ({"S": "N - I", "I": Binomial("S", "p")}, "circle: . needs . needs"),
        ({"S": 3, "I": Poisson("I")}, "circle"),
        ({"S": 3, "I": Normal("m", 1)}, "not Normal"),
        ({"S": 3, "I": Exact("m")}, "not Exact"),
        ({"S": "eta * N", "I": Poisson(1)}, "uses eta, but text"),
        ({"S": "N - I / 2", "I": Poisson(1)}, "whole number"),
        ({"S": "N / 2", "I": Poisson(1)}, "whole number"),
        ({"S": 8, "I": Poisson(1)}, "from 0 to 7"),
        ({"S": [0.5, 0.5], "I": Poisson(1)}, "cannot be mixed"),
        ({"S": 3, "I": Poisson("infection")}, "cannot use reactions"),
        ({"I": Poisson(1)}, "No value for the species S"),
        ([({"S": 3, "I": Poisson(1)}, 1.0)], "cannot have a law"),
    ],
)
def test_refusals(start, words):
    with pytest.raises(tj.ModelError, match=words):
        build(start=start)


def test_what_a_start_adds_to_a_likelihood():
    loglik = build(start=NESTED, breaks=[1])
    found = {spec.name: (spec.support, spec.shape) for spec in loglik.specs}
    assert (found["eta"], found["i0"], found["rho"]) == (
        ("unit", ()),
        ("positive", ()),
        ("unit", (2,)),
    )
    other = build(start=NESTED | {"S": Binomial("N", "eta")}, breaks=[1])
    assert loglik.fingerprint() != other.fingerprint()
    assert build(start={"I": 2, "S": "N - I"}).starts.states.tolist() == [[[0, 5, 2]]]
    data = tj.Series([1], {"cases": [1], "beds": [1]})
    with pytest.raises(tj.ModelError, match="serves all series"):
        build([data, data], start=[NESTED, {"S": 3, "I": Poisson(1)}])
    with pytest.raises(tj.LimitError, match="states"):
        exact = {"observe": {"beds": Poisson("I")}, "method": "uniformization"}
        tj.likelihood(tj.models.sir(10**9), data, start=NESTED, **exact)


def test_the_law_of_a_start():
    start, values = UnknownStart.of(SIR, NESTED), {"N": 7.0, "eta": 0.6, "i0": 2.0}
    assert start.random == ("I", "S")
    assert start.centre(values, np) == {"I": 2, "S": 3}
    s, i = np.indices((10, 10)).reshape(2, -1) - 1
    log, factor, valid = jax.jit(start.density)({"S": s, "I": i}, values)
    wanted = stats.poisson.pmf(i, 2) * np.nan_to_num(stats.binom.pmf(s, 7 - i, 0.6))
    assert_allclose(np.exp(log) * factor, wanted, rtol=1e-12)
    assert valid.all()


@pytest.mark.lengthy
def test_draws_follow_the_law():
    given = {"I": NegativeBinomial("i0", 3), "E": Binomial("I", 0.5), "S": "N - I - E"}
    model = tj.models.seir(50)
    start, keys = UnknownStart.of(model, given), jax.random.split(jax.random.key(0), 4000)
    drawn = jax.jit(jax.vmap(lambda key: start.draw(key, {"N": 50.0, "i0": 4.0})))(keys)
    loglik = tj.likelihood(
        model, tj.Series([0], {"y": [1]}), start=given, observe={"y": Exact("I")}
    )
    params = {"alpha": 1.0, "beta": 1.0, "sigma": 1.0, "i0": 4.0}
    predicted = tj.predict(loglik, params, keys[0], paths=4000).species
    for found in (drawn, predicted):
        assert np.all(found["S"] + found["E"] + found["I"] == 50)
        assert_allclose([found["I"].mean(), found["E"].mean()], [4, 2], rtol=0.05)
        assert found["I"].var() == pytest.approx(4 + 16 / 3, rel=0.12)
    with pytest.raises(tj.SolverError, match="hardly any state"):
        tj.predict(loglik, params | {"i0": -1.0}, keys[0], paths=2)


@pytest.mark.slow
def test_an_unbounded_start_with_data_far_in_its_tail():
    # A Poisson start makes the reported deaths independent Poisson counts.
    counts = np.array([30, 14, 9])
    loglik = deaths(counts, Poisson("x0"))
    for x0 in (150.0, 0.5):
        solution, slopes = loglik.evaluate({"mu": 0.5, "x0": x0}, gradient=True)
        wanted = stats.poisson.logpmf(counts, x0 * shares(0.5, 3))
        assert np.all(np.abs(solution.pointwise - wanted) <= solution.error_bound + 1e-11)
        assert solution.certified.all()
        assert slopes["x0"] == pytest.approx(np.sum(counts / x0 - shares(0.5, 3)), rel=1e-8)
    for x0, status in ((-1.0, "INVALID_INPUT"), (1e14, "MEMORY_LIMIT")):
        assert (
            loglik.evaluate({"mu": 0.5, "x0": x0}, gradient=True)[0].status[0] == tj.Status[status]
        )
    guess = loglik.initial_values()
    assert guess["x0"] * shares(guess["mu"], 3) == pytest.approx(counts, rel=0.3)
    assert dispersion_warning(loglik, {"mu": 0.5, "x0": 150.0}) is None


@pytest.mark.lengthy
def test_batches_of_second_derivatives():
    loglik, means = deaths([3, 2], Poisson("x0")), np.array([4.0, 20.0])
    curvature = jax.jit(jax.vmap(jax.hessian(lambda x0: loglik({"mu": 0.5, "x0": x0}))))
    assert_allclose(curvature(means), -5 / means**2, rtol=1e-7)


@pytest.mark.lengthy
def test_the_derivative_at_a_mean_of_zero():
    slopes = deaths([0, 0], Poisson("x0")).evaluate({"mu": 0.5, "x0": 0.0}, gradient=True)[1]
    assert slopes["x0"] == pytest.approx(-shares(0.5, 2).sum(), rel=1e-8)


@pytest.mark.lengthy
def test_the_adjoint_and_the_laws_with_a_start_that_passes_the_population():
    def reference(p):
        weights = stats.binom.pmf(S, N, p["eta"]) * stats.poisson.pmf(I, p["i0"])
        return dense(p, weights * ((S + I <= N) & (C == 0)))

    loglik = build(start={"S": Binomial("N", "eta"), "I": Poisson("i0")})
    params = PARAMS | {"eta": 0.7, "i0": 1.5}
    solution, slopes = loglik.evaluate(params, gradient=True)
    logs, _, smoothed = reference(params)
    assert_allclose(solution.pointwise, logs, atol=1e-10)
    assert slopes == pytest.approx(brute.slopes(lambda p: reference(p)[0].sum(), params), abs=1e-6)
    assert_allclose(loglik.smoothed(params).mean("I"), smoothed @ I, atol=1e-9)


@pytest.mark.lengthy
@pytest.mark.parametrize("susceptible", ["N - I", Binomial("N - I", 0.8)])
def test_a_start_that_keeps_or_changes_a_conserved_total(susceptible):
    size, data = 12, tj.Series([1], {"y": [4]})
    start = {"S": susceptible, "I": NegativeBinomial("i0", 2)}
    options = {"start": start, "start_time": 0, "observe": {"y": Poisson("I")}}
    loglik = tj.likelihood(tj.models.sis(size), [data, data], **options)
    assert len(loglik.chain.space.free) == (1 if isinstance(susceptible, str) else 2)

    s, i = np.indices((size + 1,) * 2).reshape(2, -1)
    Q = brute.generator((size + 1,) * 2, lambda s, i: [((-1, 1), s * i / size), ((1, -1), 0.5 * i)])
    given = np.nan_to_num(stats.binom.pmf(s, size - i, 1 if isinstance(susceptible, str) else 0.8))
    later = stats.poisson.pmf(4, i) @ expm(Q) * given
    wanted = [np.log(later @ stats.nbinom.pmf(i, 2, 2 / (2 + i0))) for i0 in (3, 1)]
    params = {"alpha": 0.5, "beta": 1.0, "i0": np.array([3.0, 1.0])}
    assert_allclose(loglik.evaluate(params, gradient=False)[0].pointwise, wanted, atol=1e-10)

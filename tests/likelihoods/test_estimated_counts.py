"""Exact counts on the saddle-point route, with missing values and rates that depend on the time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, signal, stats

import tensir_jax as tj

NAN = np.nan


def estimated(model, *data, atol=1e-3, breaks=None, covariates=()):
    options = {"atol": atol, "breaks": breaks, "covariates": covariates}
    return tj.likelihood(model, list(data), method="saddlepoint", **options)


def ward(rate, **options):
    """C counts all admissions, and X those who are still there."""
    reactions = [tj.Reaction({"C": 1, "X": 1}, rate), tj.Reaction({"X": -1}, "d * X")]
    return tj.Network({"C": None, "X": None}, reactions, **options)


def arrivals(rate):
    return tj.Network({"X": None}, [tj.Reaction({"X": 1}, rate)], time="t")


def ward_rows(data, rate, d):
    """The forward algorithm. A binomial share stays, of those present and of Poisson arrivals."""
    c, x = np.arange(1300)[:, None], np.arange(700)[None]
    law, found = 1.0 * ((c == data["C"][0]) & (x == data["X"][0])), []
    rows = zip(data.times, data.times[1:], data["C"][1:], data["X"][1:], strict=False)
    for first, last, *seen in rows:
        times = np.linspace(first + 1e-12, last - 1e-12, 513)
        mean, kept = (
            integrate.simpson(rate(times) * np.exp(-e * (last - times)), x=times) for e in (0, d)
        )
        new = stats.poisson.pmf(c[:500], mean) * stats.binom.pmf(x[:, :500], c[:500], kept / mean)
        stayed = law @ stats.binom.pmf(x, x.T, np.exp(-d * (last - first)))
        law = signal.fftconvolve(stayed, new)[: c.size, : x.size]
        for counts, value in zip((c, x), seen, strict=True):
            law = law * (np.isnan(value) | (counts == value))
        found.append(np.log(law.sum()))
        law /= law.sum()
    return np.array(found)


def series(C, X, **columns):
    return tj.Series(np.arange(len(C)) + 10.0, {"C": C, "X": X, **columns})


SEASONAL = ward("k * (1 + 0.4 * sin(t))", time="t")
WARD = series([0, 150, 335, 590, 860, 1085], [400, 362, NAN, NAN, 520, NAN])


def seasonal_rows(data, k, d):
    return ward_rows(data, lambda t: k * (1 + 0.4 * np.sin(t)), d)


@pytest.mark.slow
def test_seasonal_rates_with_missing_counts_agree_with_the_forward_algorithm():
    """Two rows in turn lack a count, and so does the last. The second series lacks the other."""
    other = series([0, NAN, 260], [420, 368, 341])
    loglik, params = estimated(SEASONAL, WARD, other), {"k": 215.0, "d": 0.45}

    def rows(k, d):
        return np.concatenate([seasonal_rows(data, k, d) for data in (WARD, other)])

    solution, slopes = loglik.evaluate(params, gradient=True)
    assert set(solution.method_names) == {"saddlepoint"} and not solution.certified.any()
    assert np.all(np.abs(solution.pointwise - rows(**params)) <= solution.error_bound + 1e-8)
    assert solution.error_bound.sum() <= 1e-3
    ahead, behind = (rows(215.0, 0.45 + step).sum() for step in (1e-4, -1e-4))
    assert slopes["d"] == pytest.approx((ahead - behind) / 2e-4, abs=1e-2)

    best = tj.fit(loglik)
    assert best.converged and best.loglik == pytest.approx(rows(**best.params).sum(), abs=1e-3)
    with pytest.raises(tj.LimitError, match="Leave out exact"):
        tj.fit(loglik, exact=True)


@pytest.mark.slow
def test_a_gap_works_under_jit_vmap_and_hessian_with_breaks_and_covariates():
    """Poisson arrivals with an empty row. Only the sum of two intervals is seen."""
    c = np.array([1.0, 2.0, 1.5])
    data = tj.Series(range(4), {"X": [0, NAN, 9000, NAN], "c": [NAN, *c]})
    model = tj.Network({"X": None}, [tj.Reaction({"X": 1}, "k * c")])
    loglik = estimated(model, data, breaks=[1], covariates=("c",))

    def twice(f):
        slope = jax.value_and_grad(f)
        return jax.jit(jax.vmap(lambda k: jax.jvp(slope, (k,), (jnp.array([1.0, 0.0]),))))

    k = jnp.array([[3000.0, 3100.0], [2000.0, 3000.0], [-1.0, 3000.0]])
    found = twice(lambda k: loglik({"k": k}))(k)
    wanted = twice(lambda k: jax.scipy.stats.poisson.logpmf(9000, k @ c[:2]))(k)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(wanted), strict=True):
        np.testing.assert_allclose(ours[:2], theirs[:2], rtol=1e-5)
        assert np.isnan(ours[2]).all()


@pytest.mark.slow
def test_a_pulse_is_solved_or_refused_wherever_it_lies_and_a_jump_at_a_row_is_solved():
    model = arrivals("k * (1 + t / 10 + (t >= 1) + h * exp(-((t - at) / width) ** 2))")
    rng, count = np.random.default_rng(0), 60
    h, at, width = (
        10 ** rng.uniform(-3, 1, count),
        rng.uniform(1, 2, count),
        np.geomspace(1e-5, 1, count),
    )
    h[0], ends = 0.0, stats.norm(at, width / np.sqrt(2)).cdf([[1], [2]])
    means = 1e5 * (2.15 + h * width * np.sqrt(np.pi) * (ends[1] - ends[0]))
    # The data agree with the rates without the pulse, so that the path has no tilt to show it.
    loglik = estimated(model, *[tj.Series([1, 2], {"X": [0, 215_000]})] * count, atol=1e-4 * count)
    params = {"k": 1e5, "h": h, "at": at, "width": width}
    solution = loglik.evaluate(params, gradient=False)[0]
    solved = solution.status == tj.Status.OK
    assert solved[0] and solved[width > 0.4].all() and not solved[1:][width[1:] < 1e-3].any()
    wanted = stats.poisson.logpmf(215_000, means)
    np.testing.assert_allclose(solution.pointwise, np.where(solved, wanted, NAN), atol=1e-4, rtol=0)


def test_a_count_that_the_others_determine_is_filled_in():
    model = tj.Network(dict.fromkeys("AB"), [tj.Reaction({"A": -1, "B": 2}, "k * A")])
    loglik = estimated(model, tj.Series(range(3), {"A": [90, 60, 45], "B": [0, NAN, 90]}))
    assert loglik.gaps is None and loglik.pairs.end.tolist() == [[60, 60], [45, 90]]
    with pytest.raises(tj.DataError, match="cannot reach row 2"):
        estimated(model, tj.Series(range(3), {"A": [90, NAN, 45], "B": [0, 61, 90]}))


@pytest.mark.parametrize(
    ("model", "data", "error", "words"),
    [
        (SEASONAL, series([0, 9, 300], [400, 300, 350]), tj.LimitError, "row 2.*too few"),
        (ward("k"), series([0, 99, 200], [400, NAN, 590]), tj.LimitError, "row 2.*too few"),
        (ward("k"), series([0, 99, 200], [400, NAN, 601]), tj.DataError, "cannot reach row 3"),
        (ward("k"), series([0, 99, 200], [NAN, 400, 400]), tj.ModelError, "first row"),
        (ward("k * (1 + (t > 11.5))", time="t"), WARD, tj.ModelError, "jump just before row 3"),
        (ward("k * (1 + (t > day))", time="t"), WARD, tj.ModelError, "jump a constant"),
    ],
)
def test_what_the_route_cannot_serve_is_refused(model, data, error, words):
    with pytest.raises(error, match=words):
        estimated(model, data)


@pytest.mark.slow
def test_a_jump_between_rows_is_solved_and_sampled_once_it_has_an_empty_row():
    data = tj.Series([0, 0.3, 1], {"X": [0, NAN, 1750]})
    loglik = estimated(arrivals("k * (1 + (t > 0.3))"), data)
    solution = loglik.evaluate({"k": 1e3}, gradient=True)
    wanted = [0, stats.poisson.logpmf(1750, 1700)]
    np.testing.assert_allclose(solution[0].pointwise, wanted, atol=1e-5)

    # A flat prior on log k makes the posterior a gamma law.
    prior = {"k": tj.priors.LogUniform(100, 10_000)}
    draws = tj.sample(
        loglik, jax.random.key(0), prior=prior, progress=False, check_dispersion=False
    )
    assert float(draws.posterior["k"].mean()) == pytest.approx(1750 / 1.7, abs=3)

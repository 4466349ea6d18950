"""Series whose rates depend on the time, or that start from the stationary law."""

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.sparse import dia_array
from scipy.stats import binom, nbinom, poisson

import tensir_jax as tj
from tensir_jax import Reaction
from tensir_jax.likelihoods.base import Slack
from tests import cells


def seasonal(population, signal="(1 + a * cos(2 * t))"):
    infection = Reaction({"S": -1, "I": 1}, f"beta * {signal} * S * I / N", name="infection")
    reactions = [infection, Reaction({"I": -1}, "I", name="recovery")]
    limits = dict.fromkeys("SI", population)
    return tj.Network(limits, reactions, {"N": population}, population=population, time="t")


def by_hand(beta, cases):
    """Half of the infections among 14 people are reported. The fall in S counts them."""
    A = cells.dense_generator((13, 15), [((-1, 1), lambda S, I: S * I / 14)])
    B = cells.dense_generator((13, 15), [((0, -1), lambda S, I: I)])
    S, p, found = np.repeat(np.arange(13), 15), np.eye(1, 195, 12 * 15 + 2)[0], []
    for row, y in enumerate(cases):
        each = p[:, None] * (S[:, None] == np.arange(13)[None])

        def slope(t, x):
            return ((beta(t) * A + B) @ x.reshape(195, 13)).ravel()

        solved = solve_ivp(slope, (row, row + 1), each.ravel(), "DOP853", rtol=1e-11, atol=1e-14)
        each = solved.y[:, -1].reshape(195, 13)
        p = np.sum(
            each * binom.pmf(y, np.maximum(np.arange(13)[None] - S[:, None], 0), 0.5), axis=1
        )
        found.append(np.log(p.sum()))
        p /= p.sum()
    return np.array(found), p @ np.tile(np.arange(15), 13)


CASES = [2, 1, 1]
REPORTED = {"start_time": 0, "observe": {"y": tj.observe.Binomial("infection", 0.5)}}


@pytest.mark.lengthy
def test_seasonal_forcing_with_reported_cases():
    data, params = tj.Series([1, 2, 3], {"y": CASES}), {"beta": 2.0, "a": 0.6}
    loglik = tj.likelihood(seasonal(14), data, start={"S": 12, "I": 2}, **REPORTED)
    exact, infected = by_hand(lambda t: 2 * (1 + 0.6 * np.cos(2 * t)), CASES)
    solution = loglik.solve(params)
    np.testing.assert_allclose(solution.pointwise, exact, atol=1e-8)
    assert not solution.certified.any()
    assert loglik.filtered(params).mean("I")[-1] == pytest.approx(infected, rel=1e-6)
    law = tj.transient(loglik.model, params, start={"S": 12, "I": 2}, times=[1, 2, 3])
    drawn = tj.predict(loglik, params, jax.random.key(0), paths=3000)
    np.testing.assert_allclose(drawn["S"].mean(axis=0), law.mean("S"), atol=0.3)
    assert np.isfinite(
        tj.forecast(loglik, params, jax.random.key(0), horizon=2, paths=9)["y"]
    ).all()


@pytest.mark.lengthy
def test_the_saddle_point_filter_follows_the_season():
    data, observe = tj.Series([1, 2], {"y": [33, 28]}), {"y": tj.observe.Poisson("0.5 * I")}
    given = {"start": {"S": 360, "I": 40}, "start_time": 0, "observe": observe}
    S, I = np.indices((361, 180)).reshape(2, -1) * 1.0
    keep = S >= 100
    S, I = S[keep], I[keep]
    A, B = (
        dia_array(([rate, -rate], [offset, 0]), (len(S),) * 2)
        for rate, offset in ((1.5 * S * I / 400 * (I < 179), 179), (I, 1))
    )

    def exact(a):
        p = 1.0 * ((S == 360) & (I == 40))

        def slope(t, p):
            return (1 + a * np.cos(2 * t)) * (A @ p) + B @ p

        for row, y in enumerate(data["y"]):
            p = solve_ivp(slope, (row, row + 1), p, t_eval=[row + 1], rtol=1e-6, atol=1e-12).y[:, 0]
            p *= poisson.pmf(y, I / 2)
        return np.log(p.sum())

    loglik = tj.likelihood(seasonal(400), data, method="saddlepoint", atol=1e-3, **given)
    solution, slopes = loglik.evaluate({"beta": 1.5, "a": 0.4}, gradient=True)
    up, down = exact(0.405), exact(0.395)
    assert solution.pointwise.sum() == pytest.approx((up + down) / 2, abs=1e-3)
    assert slopes["a"] == pytest.approx((up - down) / 0.01, abs=0.01)
    with pytest.raises(tj.ModelError, match="smooth in the time"):
        tj.likelihood(seasonal(400, "(1 + a * (t > 1))"), data, method="saddlepoint", **given)


@pytest.mark.lengthy
def test_a_series_from_the_stationary_law():
    data, n = tj.Series([0, 0.5, 2], {"y": [3, 6, 2]}), np.arange(70)
    observe = {"y": tj.observe.Binomial("M", 0.5)}
    loglik = tj.likelihood(cells.immigration(), data, start="stationary", observe=observe)

    def exact(k):
        Q = cells.dense_generator((70,), [((1,), lambda M: k), ((-1,), lambda M: M)])
        p = poisson.pmf(n, k)
        for t, y in zip([0, 0.5, 1.5], data["y"], strict=True):
            p = expm(t * Q) @ p * binom.pmf(y, n, 0.5)
        return np.log(p.sum())

    solution, slopes = loglik.evaluate({"k": 8.0, "d": 1.0}, gradient=True)
    assert solution.pointwise.sum() == pytest.approx(exact(8.0), abs=1e-9)
    assert slopes["k"] == pytest.approx((exact(8.0001) - exact(7.9999)) / 2e-4, abs=1e-7)
    drawn = tj.predict(loglik, {"k": 8.0, "d": 1.0}, jax.random.key(0), paths=2000)
    assert drawn["M"][:, 0].mean() == pytest.approx(8, abs=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("refine", [False, True])
def test_the_saddle_point_filter_misses_no_pulse_and_no_fast_cycle(refine):
    rate = "300 * (1 + a * cos(w * t) + 0.2 / s * exp(-((t - 0.4) / s)**2))"
    model = cells.immigration(rate, time="t", constants={"d": 0.2})
    given = {"start": {"M": 1000}, "start_time": 0, "method": "saddlepoint"}
    observe = {"y": tj.observe.NegativeBinomial("M", 200)}
    loglik = tj.likelihood(model, tj.Series([1], {"y": [1200]}), observe=observe, **given)
    t, counts = (np.arange(100_000) + 0.5) / 100_000, np.arange(1, 2000)

    def exact(a, w, s):
        rates = 300 * (1 + a * np.cos(w * t) + 0.2 / s * np.exp(-(((t - 0.4) / s) ** 2)))
        made = poisson.pmf(range(1000), np.mean(rates * np.exp(0.2 * (t - 1))))
        law = np.convolve(binom.pmf(range(1001), 1000, np.exp(-0.2)), made)
        return np.log(law[1:] @ nbinom.pmf(1200, 200, 200 / (200 + counts)))

    # The first grid must follow a slow cycle, and finer ones a quicker cycle and a wide pulse.
    easy, harder = [(1, 9)], [(4 * np.pi, 9), (1, 0.1)]
    for w, s in [*easy, *harder, (16 * np.pi, 9), (96 * np.pi, 9), (1, 0.002)]:
        params = {"a": 0.5, "w": w, "s": s}
        solution, slopes = loglik.relaxed(Slack(atol=1e-3, refine=refine)).evaluate(
            params, gradient=True
        )
        if solution.status.any():
            assert (w, s) not in (easy + harder if refine else easy)
            assert solution.status[0] == tj.Status.TOLERANCE_NOT_MET
            assert np.isnan(solution.pointwise).all()
        else:
            up, down = exact(0.501, w, s), exact(0.499, w, s)
            assert solution.pointwise.sum() == pytest.approx((up + down) / 2, abs=1e-3)
            assert slopes["a"] == pytest.approx((up - down) / 0.002, abs=0.02)

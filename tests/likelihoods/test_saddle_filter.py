"""The saddle-point filter against reference values, closed forms and the exact filter."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import tensir_jax as tj
from tests.likelihoods import hard_problems

slow, lengthy = pytest.mark.slow, pytest.mark.lengthy


def from_reference(case, cases, **options):
    data = tj.Series(np.arange(1.0, len(cases) + 1), {"cases": np.array(cases, float)})
    family, *arguments = case["observe"]
    return tj.likelihood(
        getattr(tj.models, case["model"])(case["population"]),
        data,
        observe={"cases": getattr(tj.observe, family)(*arguments)},
        start=case["start"],
        start_time=0.0,
        **options,
    )


@pytest.fixture(scope="module")
def autumn(shared):
    series = tj.datasets.austria(shared / "data" / "austria-covid19.csv")
    own = (series.dates >= np.datetime64("2020-10-01")) & (
        series.dates <= np.datetime64("2020-11-10")
    )
    return -np.diff(np.asarray(series["S"])[own])


@pytest.mark.parametrize(
    "numbers", [pytest.param((0, 1), marks=slow), pytest.param((2, 3, 4), marks=lengthy)]
)
def test_the_austrian_autumn(reference, autumn, numbers):
    for case in (reference("reported-cases")[n] for n in numbers):
        loglik, params = from_reference(case, autumn, atol=1e-4), case["params"]
        value, slopes = jax.value_and_grad(loglik)(params)
        assert abs(value - case["loglik"]) <= 1e-4 + case["accuracy"]
        wanted = case["gradient_in_log_params"]
        errors = [abs(slopes[name] * params[name] - slope) for name, slope in wanted.items()]
        assert max(errors) <= 1e-4 * max(map(abs, wanted.values()))


@pytest.mark.parametrize("number", [pytest.param(5, marks=slow), pytest.param(6, marks=lengthy)])
def test_outbreaks_from_a_case_or_two(reference, number):
    case = reference("reported-cases")[number]
    value = from_reference(case, case["cases"])(case["params"])
    assert abs(value - case["loglik"]) <= 1e-3 + case["accuracy"]


@lengthy
def test_an_outbreak_that_doubles_in_each_row():
    cases = [2, 5, 7, 18, 30, 75, 130, 300, 520, 1100, 2300, 4000, 9000, 17000]
    case = {"model": "sir", "population": 10**6, "start": {"S": 10**6 - 3, "I": 3}}
    case["observe"] = ["NegativeBinomial", "rho * infection", "k"]
    params = {"beta": 1.0, "alpha": 0.3, "rho": 0.5, "k": 20.0}
    value = from_reference(case, cases)(params)
    # An independent check: a particle filter with a hundred leaps in each row.
    rng, size, total = np.random.default_rng(0), 20_000, 0.0
    S, I = np.full(size, 10**6 - 3), np.full(size, 3)
    for y in cases:
        before = S
        for _ in range(100):
            new = rng.poisson(S * I / 10**6 / 100)
            S, I = S - new, I + new - rng.binomial(I, 0.3 / 100)
        weights = stats.nbinom.pmf(y, 20, 20 / (20 + 0.5 * (before - S)))
        total += np.log(weights.mean())
        chosen = rng.choice(size, size, p=weights / weights.sum())
        S, I = S[chosen], I[chosen]
    assert abs(value - total) < 0.1


class TestAgainstAClosedForm:
    """X arrives at rate a and each leaves at rate d. From a Poisson start, it stays Poisson.

    Its departures in separate rows are then independent Poisson counts, and so are their reports.
    """

    model = tj.Network(
        {"X": None},
        [tj.Reaction({"X": 1}, "a * open"), tj.Reaction({"X": -1}, "d * X", name="gone")],
    )
    times = np.array([1.0, 2.0, 2.5, 4.0, 5.0])
    opened = np.array([1.0, 1.0, 0.5, 0.8, 1.0])
    reports = np.array([[0.45, 0.5, np.nan, 0.8, 0.55], [0.4, 0.55, 0.3, np.nan, np.nan]])

    def build(self, size):
        seen = np.round(size * self.reports)
        data = [
            tj.Series(self.times[:n], {"y": y[:n], "open": self.opened[:n]})
            for y, n in zip(seen, (5, 3), strict=True)
        ]
        loglik = tj.likelihood(
            self.model,
            data,
            observe={"y": tj.observe.Binomial("gone", "rho")},
            start={"X": tj.observe.Poisson("x0")},
            start_time=0.0,
            covariates=["open"],
            breaks={"rho": [2.0]},
            method="saddlepoint",
        )
        return (
            loglik,
            seen,
            {"a": 1.0 * size, "d": 0.4, "rho": jnp.array([0.5, 0.55]), "x0": 2.2 * size},
        )

    def means(self, params):
        """Of X at each row, and of the reports."""
        counts, gaps = [params["x0"]], np.diff(self.times, prepend=0)
        for gap, opened in zip(gaps, self.opened, strict=True):
            level = params["a"] * opened / params["d"]
            counts.append(level + (counts[-1] - level) * jnp.exp(-params["d"] * gap))
        counts = jnp.array(counts)
        gone = params["a"] * self.opened * gaps - jnp.diff(counts)
        return counts[1:], params["rho"][np.array([0, 0, 1, 1, 1])] * gone

    def rows(self, seen, params):
        mean = jnp.tile(self.means(params)[1], 2)[:8]
        y = seen.ravel()[:8]
        return jnp.where(np.isnan(y), 0.0, jax.scipy.stats.poisson.logpmf(np.nan_to_num(y), mean))

    @pytest.mark.parametrize(
        "size", [pytest.param(3000, marks=slow), pytest.param(6, marks=lengthy)]
    )
    def test_rows_gradients_and_laws(self, size):
        loglik, seen, params = self.build(size)
        solution = loglik.solve(params)
        np.testing.assert_allclose(solution.pointwise, self.rows(seen, params), atol=1e-3)
        assert solution.method_names == ["saddlepoint"] * 8
        assert not solution.certified.any()
        found, wanted = (
            jax.grad(loglik)(params),
            jax.grad(lambda p: self.rows(seen, p).sum())(params),
        )
        for name, x in params.items():
            np.testing.assert_allclose(found[name] * x, wanted[name] * x, rtol=1e-3, atol=1e-2)
        # Those who are still there are independent of those who have left.
        mean, law = self.means(params)[0], loglik.filtered(params)
        np.testing.assert_allclose(law.mean("X"), mean, rtol=1e-3)
        np.testing.assert_allclose(law.sd("X"), np.sqrt(mean), rtol=1e-2)
        marginal = np.asarray(law.marginal("X"))[2]
        assert np.abs(marginal - stats.poisson.pmf(np.arange(len(marginal)), mean[2])).sum() < 0.02
        np.testing.assert_allclose(loglik.smoothed(params).mean("X")[-1], mean[-1], rtol=1e-3)

        for name, x, status in (("d", -1.0, "INVALID_RATE"), ("x0", np.nan, "INVALID_INPUT")):
            solution = loglik.solve(params | {name: x})
            assert np.isnan(solution.pointwise).all()
            assert tj.Status(solution.status[0]).name == status
        assert loglik(params | {"rho": jnp.zeros(2)}) == -np.inf

    @slow
    def test_it_lowers_for_cuda(self):
        loglik, _, params = self.build(3000)
        exported = jax.export.export(jax.jit(jax.grad(loglik)), platforms=["cuda"])(params)
        assert exported.platforms == ("cuda",)


@lengthy
def test_a_start_with_two_laws_agrees_with_the_exact_filter():
    data = tj.Series(np.arange(1.0, 7), {"y": [2, 6, 9, 17, 15, 11]})
    start = {"S": tj.observe.Binomial("N", "eta"), "I": tj.observe.Poisson("i0")}
    options = {"observe": {"y": tj.observe.Poisson("rho * I")}, "start": start, "start_time": 0.0}
    params = {"alpha": 0.5, "beta": 2.0, "eta": 0.6, "i0": 2.0, "rho": 0.6}
    exact, ours = (
        tj.likelihood(tj.models.sir(150), data, method=method, **options)
        for method in ("auto", "saddlepoint")
    )
    (wanted, slopes), (found, ours) = (x.evaluate(params, gradient=True) for x in (exact, ours))
    assert abs(found.pointwise.sum() - wanted.pointwise.sum()) <= 1e-3
    for name, x in params.items():
        assert ours[name] * x == pytest.approx(slopes[name] * x, abs=0.01)


def errors_of(name, seeds, atol):
    """The true and the estimated error of each problem that is not refused."""
    exact, found = hard_problems.likelihood(name, method="uniformization", rtol=1e-8), []
    for seed in seeds:
        seen, params = hard_problems.problem(name, seed)
        # The limit leaves out the finest grid with three axes, which takes a minute.
        options = {"method": "saddlepoint", "atol": atol, "max_states": 10**6}
        loglik = hard_problems.likelihood(name, seen, **options)
        solution = loglik.evaluate(params, gradient=False)[0]
        if solution.status[0] == tj.Status.OK:
            wanted = hard_problems.exact_value(exact, seen, params)
            found.append((abs(solution.pointwise[0] - wanted), solution.error_bound[0]))
    return np.array(found)


@pytest.mark.parametrize(
    ("name", "count", "atol", "solved"),
    [
        pytest.param("extinction", 5, 1e-3, 5, marks=slow),
        pytest.param("threshold", 30, 0.1, 8, marks=lengthy),
        *(pytest.param(name, 30, 1e-3, 8, marks=lengthy) for name in hard_problems.FAMILIES),
    ],
)
def test_the_error_is_within_the_tolerance_or_there_is_a_status(name, count, atol, solved):
    found = errors_of(name, range(count), atol)
    assert len(found) >= solved
    assert found.max() <= atol


@lengthy
def test_the_exact_filter_takes_over_where_there_is_a_second_path():
    seen, params = hard_problems.problem("prevalence", 4)
    alone = hard_problems.likelihood("prevalence", seen, method="saddlepoint")
    assert alone.evaluate(params, gradient=False)[0].status[0] == tj.Status.SECOND_PATH
    assert np.isnan(alone(params))
    exact = hard_problems.likelihood("prevalence", seen)
    both = dataclasses.replace(alone, exact=exact)
    found, wanted = jax.value_and_grad(both)(params), jax.value_and_grad(exact)(params)
    np.testing.assert_allclose(jax.tree.leaves(found), jax.tree.leaves(wanted), rtol=1e-8)

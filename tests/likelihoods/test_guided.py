"""The Gaussian approximation and the particles, against closed forms and published values."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats

import tensir_jax as tj
from tensir_jax.inference.mcmc.checkpoint import digest
from tensir_jax.likelihoods.noisy_counts.guided import programs, swarm
from tensir_jax.observe import Binomial, Exact, NegativeBinomial, Normal, Poisson
from tests import cells, published

NAN = np.nan


def check(loglik, params, rows, *, atol, slope_atol):
    """The total, and its slope in the logarithm of each entry, against `rows(params)`."""
    solution, slopes = loglik.evaluate(params, gradient=True)
    assert solution.pointwise.sum() == pytest.approx(rows(params).sum(), abs=atol)
    for name, value in params.items():
        for unit in np.eye(np.size(value)).reshape(-1, *np.shape(value)):
            up, down = (rows(params | {name: value * (1 + h * unit)}).sum() for h in (1e-5, -1e-5))
            found = np.sum(slopes[name] * value * unit)
            assert found == pytest.approx((up - down) / 2e-5, abs=slope_atol), name
    return solution


class TestAForcedGene:
    """Between rows a binomial share of M is left, and a Poisson number joins it."""

    DOSE = 1.0, 0.5, 2.0
    PARAMS = {"k": np.array([20.0, 10.0]), "d": 0.8, "t0": 1.4}  # noqa: RUF012

    def likelihood(self, **options):
        model = cells.immigration("k * dose * (1 + 0.5 * sin(t) + (t > t0))", time="t")
        columns = {"counted": [NAN, 28, NAN], "reported": [17, NAN, 19], "dose": self.DOSE}
        return tj.likelihood(
            model,
            tj.Series([1, 2, 3], columns),
            observe={"counted": Exact("M"), "reported": Binomial("M", 0.5)},
            start="stationary",
            start_time=0,
            covariates=["dose"],
            breaks={"k": [2]},
            **options,
        )

    def rows(self, p):
        M, found = np.arange(150), []
        densities = stats.binom.pmf(17, M, 0.5), M == 28, stats.binom.pmf(19, M, 0.5)
        law = stats.poisson.pmf(M, p["k"][0] / p["d"])
        for row, k in enumerate(p["k"][[0, 0, 1]] * self.DOSE):

            def kept(t, end=row + 1):
                return (1 + 0.5 * np.sin(t) + (t > p["t0"])) * np.exp(-p["d"] * (end - t))

            new = k * integrate.quad(kept, row, row + 1, points=[np.clip(p["t0"], row, row + 1)])[0]
            left = stats.binom.pmf(M[:, None], M[None], np.exp(-p["d"])) @ law
            law = np.convolve(left, stats.poisson.pmf(M, new))[: len(M)] * densities[row]
            found.append(np.log(law.sum()))
            law /= law.sum()
        return np.array(found)

    @pytest.mark.slow
    def test_particles_on_a_mesh(self):
        mesh = Mesh(np.array(jax.devices()), ("devices",))
        loglik = self.likelihood(method="particles", atol=0.02, mesh=mesh)
        found = check(loglik, self.PARAMS, self.rows, atol=0.02, slope_atol=0.1)
        assert found.method_names == ["particles"] and found.error_bound <= 0.02

    @pytest.mark.slow
    def test_the_gaussian_approximation(self):
        loglik = self.likelihood(method="gaussian")
        found = check(loglik, self.PARAMS, self.rows, atol=0.05, slope_atol=0.1)
        assert_allclose(found.pointwise, self.rows(self.PARAMS), atol=0.05)
        assert np.all(found.error_bound == np.inf) and not found.certified.any()


class TestAWanderingRate:
    """Among so many arrivals, X and w are jointly normal."""

    MODEL = tj.Network(
        {"X": None},
        [tj.Reaction({"X": 1}, "k * (1 + w)")],
        noise={"w": tj.noise.OrnsteinUhlenbeck("sd", 2.0)},
    )
    PARAMS = {"k": 1e4, "sd": 0.05, "x0": 5e4}  # noqa: RUF012
    SEEN = np.array([60_300, 71_100, 80_900, 90_200])

    def likelihood(self, rows=4, **options):
        data = tj.Series(1 + np.arange(rows), {"y": self.SEEN[:rows]})
        given = {"observe": {"y": Normal("X", 300)}, "start": {"X": Poisson("x0")}, "start_time": 0}
        return tj.likelihood(self.MODEL, data, **given, **options)

    def moments(self, p):
        """The mean and covariance of the rows, and their covariance with w at the last."""
        t = 1.0 + np.arange(4)
        low, fading = np.minimum.outer(t, t), np.exp(-t / 2)
        apart = linalg.toeplitz(np.exp(-np.arange(4) / 2))
        of_integral = 4 * p["sd"] ** 2 * (low - 1 + np.add.outer(fading, fading) - apart)
        covariance = p["x0"] + p["k"] * low + p["k"] ** 2 * of_integral + 300**2 * np.eye(4)
        with_last = 2 * p["k"] * p["sd"] ** 2 * (apart[-1] - fading[-1])
        return p["x0"] + p["k"] * t, covariance, with_last

    def rows(self, p):
        mean, covariance, _ = self.moments(p)
        factor = np.linalg.cholesky(covariance)
        return stats.norm.logpdf(np.linalg.solve(factor, self.SEEN - mean)) - np.log(
            np.diag(factor)
        )

    @pytest.mark.slow
    def test_particles(self):
        loglik = self.likelihood(atol=0.02)
        assert check(loglik, self.PARAMS, self.rows, atol=0.02, slope_atol=1).method_names == [
            "particles"
        ]
        # Another seed, more particles and other rows compile nothing.
        compiled = swarm.estimated.__wrapped__._cache_size()
        values = [
            self.likelihood(rows, atol=atol, seed=seed).evaluate(self.PARAMS, gradient=True)[0][0]
            for rows, atol, seed in ((4, 0.5, 1), (4, 0.5, 1), (4, 0.5, 2), (3, 0.1, 1))
        ]
        assert values[0] == values[1] != values[2]
        assert values[3] == pytest.approx(self.rows(self.PARAMS)[:3].sum(), abs=0.1)
        assert swarm.estimated.__wrapped__._cache_size() == compiled

        mean, covariance, with_last = self.moments(self.PARAMS)
        expected = with_last @ np.linalg.solve(covariance, self.SEEN - mean)
        for law in (loglik.smoothed(self.PARAMS), loglik.filtered(self.PARAMS)):
            assert law.mean("w")[-1] == pytest.approx(expected, abs=0.1 * float(law.sd("w")[-1]))
        ahead = tj.forecast(loglik, self.PARAMS, jax.random.key(0), horizon=1, paths=400)
        # What is left of w after a time t is exp(−t / 2).
        growth = 1e4 * (1 + 2 * (1 - np.exp(-0.5)) * expected)
        assert ahead.species["X"].mean() == pytest.approx(
            float(law.mean("X")[-1]) + growth, abs=100
        )

    @pytest.mark.slow
    def test_the_gaussian_approximation(self):
        loglik = self.likelihood(method="gaussian")
        found = check(loglik, self.PARAMS, self.rows, atol=0.02, slope_atol=0.2)
        assert_allclose(found.pointwise, self.rows(self.PARAMS), atol=0.02)
        compiled = programs.gaussian_with_slopes._cache_size()
        self.likelihood(3, method="gaussian").evaluate(self.PARAMS, gradient=True)
        assert programs.gaussian_with_slopes._cache_size() == compiled


def arrivals(**options):
    """Half of the Poisson arrivals are reported, in two series."""
    model = tj.Network({"X": None}, [tj.Reaction({"X": 1}, "k")])
    data = [tj.Series([1], {"y": [210]}), tj.Series([2], {"y": [380]})]
    given = {"observe": {"y": Binomial("X", 0.5)}, "start": {"X": 0}, "start_time": 0}
    return tj.likelihood(model, data, **given, **options)


def of_arrivals(k):
    return stats.poisson.logpmf([210, 380], [k / 2, k]).sum()


@pytest.mark.slow
def test_the_gaussian_approximation_under_vmap_and_hessian():
    loglik, ks = arrivals(method="gaussian"), np.array([350.0, 420.0])

    def with_slope(k):
        value, slope = jax.value_and_grad(lambda k: loglik({"k": k}))(k)
        return slope, (value, slope)

    bends, (values, slopes) = jax.jit(jax.vmap(jax.jacfwd(with_slope, has_aux=True)))(ks)
    assert_allclose(values, [of_arrivals(k) for k in ks], atol=2e-3)
    assert_allclose(slopes, 590 / ks - 1.5, atol=1e-4)
    assert_allclose(bends, -590 / ks**2, rtol=1e-3)


@pytest.mark.slow
def test_particles_under_jit_and_vmap():
    loglik, ks = arrivals(method="particles", atol=0.05), np.array([350.0, 420.0, 0.0, -1.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda k: loglik({"k": k}))))(ks)
    assert_allclose(values[:2], [of_arrivals(k) for k in ks[:2]], atol=0.05)
    assert_allclose(slopes[:2], 590 / ks[:2] - 1.5, atol=5e-3)
    assert jnp.isnan(values[2:]).all() and jnp.isnan(slopes[2:]).all()
    with pytest.raises(tj.ModelError, match="no second derivative"):
        jax.eval_shape(jax.hessian(lambda k: loglik({"k": k})), 400.0)


@pytest.mark.slow
def test_batched_particles_lower_for_cuda():
    loglik = arrivals(method="particles", schedule="batched")
    exported = jax.export.export(jax.jit(lambda k: loglik({"k": k})), platforms=["cuda"])(400.0)
    assert exported.platforms == ("cuda",)


def met_by_auto(name, shared, model=None):
    own, series, options = published.arguments(name, shared)
    case, atol = published.CASES[name], 2 if name == "london" else 0.5
    loglik = tj.likelihood(model or own, series, **options, atol=atol)
    assert loglik(case["params"]) == pytest.approx(case["loglik"], abs=atol + case["accuracy"])
    return loglik, case, atol


@pytest.mark.slow
def test_people_and_mosquitoes(shared):
    assert met_by_auto("zika", shared)[0].traits.is_random


@pytest.mark.lengthy
@pytest.mark.parametrize("name", published.CASES)
def test_a_published_model_from_its_rough_start(name, shared, recwarn):
    loglik, case, atol = met_by_auto(name, shared)
    fixed = {name: case["params"][name] for name in case["fixed"]}
    start = {name: x for name, x in case["rough"].items() if name not in fixed}
    assert tj.fit(loglik, start=start, fixed=fixed, progress=False).loglik > case["loglik"] - atol


def reports(groups, cases, **options):
    model = tj.models.sir(10**7)
    if groups > 1:
        model = tj.stratify(model, {f"g{n}": {"N": 10**7} for n in range(groups)})
    start = {name: 10**7 - 500 if name[0] == "S" else 500 for name in model.species}
    observe = {"y": NegativeBinomial("rho * infection", "k")}
    data = tj.Series(1 + np.arange(len(cases)), {"y": cases})
    return tj.likelihood(model, data, observe=observe, start=start, start_time=0, **options)


@pytest.mark.parametrize(
    ("groups", "last", "atol", "is_random"),
    [
        (1, 300, 0.5, False),
        (1, 300, None, False),
        (1, 4, 0.01, False),
        (1, 4, 0.5, True),
        (3, 4, 0.05, True),
        (3, 4, None, True),
    ],
)
def test_auto_takes_particles_where_a_grid_is_slow(groups, last, atol, is_random):
    traits = reports(groups, [300] * 29 + [last], atol=atol).traits
    assert traits.is_random == is_random
    assert traits.noise == (atol or (0.5 if is_random else 1e-3))


def test_particles_keep_the_identity_of_the_grid_that_they_stand_in_for():
    found, grid = (
        reports(1, [300] * 29 + [4], atol=0.5, method=x) for x in ("auto", "saddlepoint")
    )
    assert found.traits.is_random
    assert found.fingerprint() == grid.fingerprint().replace("'saddlepoint'", "'auto'")
    assert digest(found.identifying_data) == digest(grid.identifying_data)


def test_past_the_limit_on_species():
    names = [f"X{n}" for n in range(501)]
    model = tj.Network(dict.fromkeys(names), [tj.Reaction({x: 1}, "k") for x in names])
    given = {"observe": {"y": Poisson("X0")}, "start": dict.fromkeys(names, 0), "start_time": 0}
    with pytest.raises(tj.LimitError, match=r"501 species.*at most 500"):
        tj.likelihood(model, tj.Series([1], {"y": [3]}), **given)


@pytest.mark.parametrize("seed", [-1, 0.5, "one", None])
def test_a_seed_is_a_whole_number(seed):
    with pytest.raises(tj.ModelError, match="seed"):
        arrivals(method="particles", seed=seed)


def test_the_seed_identifies_a_run():
    first = arrivals(method="particles")
    other = dataclasses.replace(first, options=first.options._replace(seed=1))
    assert first.fingerprint() != other.fingerprint()

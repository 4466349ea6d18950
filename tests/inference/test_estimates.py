"""`fit`, `sample` and `profile` on likelihoods that are estimates."""

import warnings

import jax
import numpy as np
import pytest

import tensir_jax as tj
from tensir_jax.inference.evaluator import Evaluator
from tensir_jax.inference.mcmc.estimated import EstimatedRun
from tensir_jax.inference.optimize.modes import Posterior
from tensir_jax.inference.parameter_vector import ParameterSpace
from tensir_jax.inference.priors import chosen_priors, joint_terms
from tensir_jax.inference.surrogate.nodes import solver_around
from tensir_jax.inference.surrogate.scattered import first_table, refined
from tensir_jax.likelihoods.base import Parameter
from tests.inference.estimates import Estimate, reports, ridge
from tests.inference.toys import assert_moments

KEY = jax.random.key(0)
COVARIANCE = np.array([[1.0, 0.999], [0.999, 1.0]]) * 0.09


def thin(p):
    x = np.log([p["alpha"] / 2, p["beta"] / 5])
    return -x @ np.linalg.solve(COVARIANCE, x) / 2


def normal(**options):
    specs = Parameter("alpha"), Parameter("beta")
    return Estimate(thin, specs, {"alpha": 1.0, "beta": 3.0}, **options)


def far(p):
    return 1e-3 * abs(thin(p))


@pytest.mark.parametrize("atol", [1e-3, 0.05])
def test_a_fit_on_a_thin_ridge_converges_through_noise_on_the_coarse_grid(atol):
    loglik = normal(atol=atol, coarse_error=far)
    best = tj.fit(loglik)
    assert best.converged and not loglik.refined
    assert abs(thin(best.params)) < atol
    assert best.covariance == pytest.approx(COVARIANCE, rel=0.15)


def test_a_fit_goes_on_to_a_finer_grid_if_the_maximum_needs_it():
    loglik = normal(coarse_error=lambda _: 0.3)
    best = tj.fit(loglik)
    assert best.converged and loglik.refined
    assert abs(best.loglik) < 1e-3


def test_a_profile_needs_no_finer_grid_for_its_trial_points():
    loglik = normal(coarse_error=lambda p: far(p) / 10)
    found = tj.profile(loglik, "beta")
    assert found.interval == pytest.approx(5 * np.exp([-1.96 * 0.3, 1.96 * 0.3]), rel=5e-3)
    assert not loglik.refined


def exact_draws(count, pieces=1):
    """The posterior of `reports` under the default priors, by importance resampling."""
    rng, many = np.random.default_rng(1), 40 * count
    rho, k = rng.uniform(size=many), 20 * rng.gamma(20 - (pieces + 1) / 2, 1 / 20, many)
    level = rng.normal(0, 0.06 / np.sqrt(k / 20))
    growth = rng.normal(-0.15 * level, 0.006 / np.sqrt(k / 20))
    found = {"rho": rho, "k": k, "i0": 5000 * np.exp(level) / rho}
    found["beta"] = 0.16 * np.exp(growth + np.minimum(0.004 / rho, 1))
    logs = -((0.05 / rho) ** 2) - sum(np.log(found[n]) ** 2 for n in ("k", "i0")) / 200
    chosen = rng.choice(many, count, p=np.exp(logs) / np.exp(logs).sum())
    return {name: x[chosen] for name, x in found.items()}


def assert_follows_the_posterior(draws, pieces=1):
    for name, x in exact_draws(20_000, pieces).items():
        assert_moments(np.log(draws.posterior[name].values), np.log(x).mean(), np.log(x).std())


@pytest.mark.slow
def test_the_table_follows_a_curved_ridge():
    loglik = ridge()
    space = ParameterSpace.of(loglik, None)
    terms = joint_terms(space, chosen_priors(loglik.specs, space, None))
    posterior = Posterior(Evaluator(loglik, space), terms)
    mode = posterior.mode(None)
    solve = solver_around(posterior, mode, 0.05)
    table = refined(first_table(solve, mode), solve, 0.05)
    draws = exact_draws(200)
    points = [{name: x[i] for name, x in draws.items()} for i in range(200)]
    positions = space.unconstrain(np.array([space.join(point) for point in points]))
    true = [reports(p) for p in points] + terms.log_density_at(space, positions).sum(axis=1)
    assert np.sqrt(np.mean((table.log_posterior(positions) - true) ** 2)) < 0.05


@pytest.mark.slow
def test_draws_on_the_table_follow_the_posterior_and_have_no_rows(tmp_path):
    loglik = ridge()
    draws = tj.sample(loglik, KEY, progress=False)
    attrs = draws.posterior.attrs
    assert attrs["density"] == "table" and attrs["typical_table_error"] < 4000**-0.5
    assert len(loglik.calls) < 1000
    assert_follows_the_posterior(draws)
    tj.save_draws(draws, tmp_path / "draws.nc")
    assert not hasattr(tj.load_draws(tmp_path / "draws.nc"), "log_likelihood")
    assert "left out" in attrs["log_likelihood"]


@pytest.mark.slow
def test_corrected_draws_follow_the_posterior_though_the_table_is_wrong(monkeypatch):
    def shifted(table, solve, aim):
        knots = table.density.knots + 0.4
        return table._replace(density=table.density._replace(knots=knots))

    monkeypatch.setattr("tensir_jax.inference.mcmc.estimated.refined", shifted)
    with warnings.catch_warnings():
        # About half of this table's proposals are accepted, which is where the warning sets in.
        warnings.filterwarnings("ignore", "The likelihood accepted only", tj.TensirWarning)
        draws = tj.sample(ridge(), KEY, exact=True, progress=False)
    assert draws.posterior.attrs["density"] == "corrected"
    assert_follows_the_posterior(draws)


@pytest.mark.slow
@pytest.mark.parametrize("exact", [False, True])
def test_a_failure_in_the_bulk_is_never_silent(exact):
    loglik = ridge(atol=0.05, fails=lambda p: p["rho"] < 0.2)
    with pytest.warns(tj.TensirWarning) as caught:
        tj.sample(loglik, KEY, draws=200, warmup=50, exact=exact, progress=False)
    assert any(
        "likelihood failed" in str(w.message) and "Two different" in str(w.message) for w in caught
    )


@pytest.mark.slow
@pytest.mark.parametrize("exact", [False, pytest.param(True, marks=pytest.mark.lengthy)])
def test_an_interrupted_run_resumes_to_the_same_draws(exact, tmp_path, monkeypatch):
    def run(loglik, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tj.TensirWarning)
            sizes = {"draws": 120, "warmup": 30, "exact": exact, "progress": False}
            return tj.sample(loglik, KEY, **sizes, **options).posterior["rho"].values

    def interrupted(self, state):
        if state.done > 100:
            raise KeyboardInterrupt
        return step(self, state)

    step, whole = EstimatedRun.step, run(ridge(atol=0.05))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(EstimatedRun, "step", interrupted)
        run(ridge(atol=0.05), checkpoint=tmp_path)
    other = ridge(atol=0.05)
    other = Estimate(lambda p: 1.5 * reports(p), other.entries, other.guess, 0.05)
    with pytest.raises(tj.StorageError, match="differs in: model"):
        run(other, checkpoint=tmp_path)
    assert np.array_equal(run(ridge(atol=0.05), checkpoint=tmp_path), whole)


@pytest.mark.slow
def test_one_free_number():
    fixed = {"alpha": 2.0}
    draws = tj.sample(normal(), KEY, fixed=fixed, progress=False)
    sd = np.linalg.inv(COVARIANCE)[1, 1] ** -0.5
    assert_moments(np.log(draws.posterior["beta"].values), np.log(5), sd)


@pytest.mark.lengthy
def test_nine_free_numbers():
    assert_follows_the_posterior(tj.sample(ridge((6,)), KEY, progress=False), 6)


@pytest.mark.slow
def test_the_table_has_no_hill_beyond_its_nodes():
    # The marginal of alpha falls slowly up to where the likelihood fails, and beta's sd varies.
    def function(p):
        a, b = np.log(p["alpha"]), np.log(p["beta"])
        return -a - np.exp(-a) - (b - np.tanh(a)) ** 2 * 200 * (2 + np.tanh(a + 9 * b))

    specs, start = (Parameter("alpha"), Parameter("beta")), {"alpha": 1.0, "beta": 1.0}
    loglik = Estimate(function, specs, start, atol=0.05, fails=lambda p: p["alpha"] > 500)
    space = ParameterSpace.of(loglik, None)
    terms = joint_terms(space, chosen_priors(loglik.specs, space, None))
    posterior = Posterior(Evaluator(loglik, space), terms)
    solve = solver_around(posterior, mode := posterior.mode(None), 0.05)
    table = refined(first_table(solve, mode), solve, 0.05)
    z = np.random.default_rng(0).uniform(-30, 30, (100_000, 2))
    assert table.log_posterior(table.spine.positions(z)).max() < mode.log_density + 0.1

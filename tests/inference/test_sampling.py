import dataclasses
import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import tensir_jax as tj
from tensir_jax.inference.mcmc import driver, kernel
from tensir_jax.inference.mcmc.diagnostics import summarize
from tensir_jax.inference.mcmc.sample import sample_arrays, sample_options
from tensir_jax.likelihoods.base import Parameter, Traits
from tensir_jax.priors import Gamma, Normal, Uniform
from tests.inference.toys import RATES, Toy, assert_moments, counts, poisson, toy

PRIOR = {"alpha": Gamma(20, 10), "beta": Gamma(2, 1)}
POSTERIOR = {"alpha": stats.gamma(140, scale=1 / 50), "beta": stats.gamma(302, scale=1 / 41)}
QUIET = {"progress": False, "check_dispersion": False}


def sample(loglik=None, seed=0, **options):
    options = {"prior": PRIOR, **QUIET, **options}
    return sample_arrays(loglik or counts(), jax.random.key(seed), **options)


def assert_conjugate(result):
    for name, exact in POSTERIOR.items():
        assert_moments(result.posterior[name], exact.mean(), exact.std())
    assert not result.warnings


def watch(monkeypatch, change=lambda *arguments: arguments):
    """Record the arguments of each block, after `change` has had its way with them."""
    blocks = []

    def advance(*arguments):
        blocks.append(change(*arguments))
        return kernel.advance(*blocks[-1])

    monkeypatch.setattr(driver, "advance", advance)
    return blocks


@pytest.mark.parametrize("options", [{}, {"exact": True}, {"sampler": "hmc"}])
def test_the_defaults_give_the_conjugate_posterior(options):
    result = sample(**options)
    assert_conjugate(result)
    assert result.attrs["density"] == ("exact" if "exact" in options else "table")
    assert min(entry["ess_bulk"] for entry in summarize(result).values()) > 2000
    last = {name: x[-1, -1] for name, x in result.posterior.items()}
    np.testing.assert_allclose(result.log_likelihood[-1, -1], counts().pointwise(last), atol=1e-7)


@pytest.mark.slow
def test_plain_hmc_stays_stable_whatever_the_key():
    for seed in range(1, 9):
        assert_conjugate(sample(seed=seed, sampler="hmc"))


def test_the_arviz_object_serves_loo_and_compare(capsys):
    import arviz

    with jax.enable_x64(False):
        good = tj.sample(counts(), jax.random.key(0), prior=PRIOR, check_dispersion=False)
    printed = capsys.readouterr()
    assert printed.out == ""
    assert f"{good.posterior.attrs['table_error']:.1e}" in printed.err
    assert "1300" in printed.err
    assert good.posterior["alpha"].dims == ("chain", "draw")
    assert good.posterior["alpha"].dtype == np.float64
    assert good.sample_stats["diverging"].dtype == bool
    assert {"lp", "energy", "n_steps", "tree_depth", "step_size"} <= set(good.sample_stats)
    assert summarize(good) == summarize(sample())

    bad = tj.sample(counts(), jax.random.PRNGKey(0), prior={"alpha": Gamma(1e4, 1e4)}, **QUIET)
    assert arviz.loo(good, pointwise=True).pareto_k.shape == (8,)
    assert list(arviz.compare({"bad": bad, "good": good}).index) == ["good", "bad"]


def test_the_key_decides_the_draws():
    first, again, other = (sample(seed=seed).posterior["alpha"] for seed in (0, 0, 1))
    assert np.array_equal(first, again)
    assert not np.isin(first, other).any()
    assert not np.isin(first[0], first[1]).any()


def test_new_data_and_priors_compile_nothing(monkeypatch):
    for exact in (False, True):
        sample(exact=exact, draws=20)
    monkeypatch.setattr(kernel, "_advance_one", None)
    for exact in (False, True):
        result = sample(counts(900, 20), exact=exact, draws=30, prior={"beta": Uniform(0, 9)})
        assert result.posterior["alpha"].mean() == pytest.approx(22.5, abs=0.5)


def assert_same_draws(first, second):
    for name, values in first.posterior.items():
        np.testing.assert_allclose(values, second.posterior[name], rtol=1e-12)
    np.testing.assert_allclose(first.log_likelihood, second.log_likelihood, rtol=1e-11)


def test_both_schedules_give_the_same_draws():
    assert_same_draws(sample(schedule="batched"), sample(schedule="sequential"))


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"schedule": "batched"}, marks=pytest.mark.slow),
        pytest.param({"exact": True, "chains": 3, "draws": 200}, marks=pytest.mark.slow),
    ],
)
def test_a_mesh_gives_the_same_draws(options):
    mesh = jax.make_mesh((2,), ("devices",))
    assert_same_draws(sample(mesh=mesh, **options), sample(**options))


def test_costly_values_come_from_the_program_without_a_gradient(monkeypatch):
    gradients, evaluate = [], Toy.evaluate

    def costly(self, params, *, gradient):
        gradients.append(gradient)
        solution, grads = evaluate(self, params, gradient=gradient)
        return solution._replace(steps=solution.steps + 3000), grads

    plain = sample()
    monkeypatch.setattr(Toy, "evaluate", costly)
    assert_same_draws(sample(), plain)
    assert not any(gradients[-40:])


def test_chains_are_not_spread_over_a_likelihood_that_is(monkeypatch):
    monkeypatch.setattr(Toy, "traits", Traits(is_sharded=True))
    blocks = watch(monkeypatch)
    sample(exact=True, draws=4, warmup=4, mesh=jax.make_mesh((2,), ("devices",)))
    assert {program.mesh for *_, program in blocks} == {None}


@pytest.mark.parametrize("exact", [False, True])
def test_a_nuts_step_lowers_for_cuda_with_no_callback(monkeypatch, exact):
    blocks = watch(monkeypatch)
    sample(exact=exact, draws=20, warmup=20)
    *arguments, program = blocks[0]
    leaves, structure = jax.tree.flatten(arguments)

    def step(*leaves):
        batched = program._replace(batched=True)
        return jax.tree.leaves(kernel.compiled(*jax.tree.unflatten(structure, leaves), batched))

    exported = jax.export.export(jax.jit(step), platforms=["cuda"])(*leaves)
    assert exported.platforms == ("cuda",)
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())


@pytest.mark.slow
def test_an_array_parameter_beside_a_fixed_one():
    def formula(p, data):
        return -0.5 * ((jnp.cumsum(p["mean"].ravel()) - data) / p["noise"]) ** 2

    data, centre = np.arange(6.0) ** 2, np.array([0.0, 1.0, 2.0])
    loglik = toy(formula, data, (Parameter("mean", (2, 3), "real"), Parameter("noise")))
    options = {"prior": {"mean": Normal(centre, 2)}, "fixed": {"noise": 0.5}, **QUIET}
    result = tj.sample(loglik, jax.random.key(0), **options)
    design = np.tril(np.ones((6, 6)))
    covariance = np.linalg.inv(4 * design.T @ design + np.eye(6) / 4)
    mean = covariance @ (4 * design.T @ data + np.tile(centre, 2) / 4)
    assert list(result.posterior.data_vars) == ["mean"]
    assert result.constant_data["noise"] == 0.5
    assert "mean[1, 2]" in summarize(result)
    for i, values in enumerate(result.posterior["mean"].values.reshape(-1, 6).T):
        assert_moments(values, mean[i], np.sqrt(covariance[i, i]))


def test_a_fixed_parameter_is_kept_apart():
    def scaled(params, data):
        return poisson({**params, "alpha": params["alpha"] * params["scale"]}, data)

    loglik = toy(scaled, counts().data, (*RATES, Parameter("scale")))
    result = sample(loglik, fixed={"scale": 10}, prior=None)
    assert list(result.posterior) == ["alpha", "beta"]
    assert result.fixed == {"scale": 10}
    assert_moments(result.posterior["alpha"], 0.3, np.sqrt(120) / 400)


def test_a_fit_saves_the_search_for_the_mode(monkeypatch):
    best, calls, evaluate = tj.fit(counts()), [], Toy.evaluate
    monkeypatch.setattr(Toy, "evaluate", lambda *a, **k: calls.append(1) or evaluate(*a, **k))
    sample(prior=None, draws=20)
    unaided, calls[:] = len(calls), []
    sample(prior=None, draws=20, start=best)
    assert len(calls) < unaided - 5
    assert_conjugate(sample(start=best))


@pytest.mark.parametrize("exact", [False, True])
def test_a_narrow_window_is_widened_during_sampling(exact):
    assert_conjugate(sample(counts(window=2.9), exact=exact))


def test_a_window_that_cannot_be_widened_is_not_silent():
    result = sample(counts(window=3.0, widest=3.0), draws=100)
    assert result.posterior["alpha"].max() <= 3
    assert "They were rejected" in result.warnings[0]
    assert "window" in result.warnings[0]


def test_a_start_that_fails_is_an_error_in_words():
    with pytest.raises(tj.SolverError, match=r"at the start.*max_steps"):
        sample(counts(limit=1e-9))


def test_warnings_are_issued_and_stored():
    with pytest.warns(tj.TensirWarning) as caught:
        result = tj.sample(counts(first=0), jax.random.key(0), draws=50, **QUIET)
    stored = result.posterior.attrs["warnings"]
    assert stored.splitlines() == [str(w.message) for w in caught if w.category is tj.TensirWarning]
    assert "steps diverged" in stored
    assert "R-hat is above 1.01" in stored
    assert "effective sample size is below 400" in stored


def test_the_default_prior_does_not_pull_in_silence():
    result = sample(counts(exposure=1e17, guess={"alpha": 1e-15, "beta": 1e-15}), prior=None)
    assert "alpha, beta are far out in the tail of the default prior" in result.attrs["warnings"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"prior": {"alfa": Gamma(1, 1)}}, "'alfa', which is not a parameter.*alpha, beta"),
        ({"prior": {"alpha": stats.norm()}}, "must come from tj.priors"),
        ({"prior": Gamma(1, 1)}, "must be a dict"),
        ({"prior": {"alpha": Uniform(-2, -1)}}, "allows no such value"),
        ({"prior": {"alpha": Normal([1, 2], 1)}}, "do not fit its shape"),
        ({"fixed": {"alpha": 1}}, "fixed and has a prior"),
        ({"start": {"gamma": 1}}, "not a parameter"),
        ({"chains": 0}, "chains must be"),
        ({"draws": 10.5}, "draws must be"),
        ({"warmup": -1}, "warmup must be"),
        ({"sampler": "gibbs"}, "sampler must be"),
        ({"schedule": "parallel"}, "schedule must be"),
        ({"target_accept": 1}, "target_accept must be"),
        ({"mesh": 2}, "mesh must be"),
        ({"checkpoint": True}, "checkpoint must be"),
    ],
)
def test_bad_options(options, words):
    with pytest.raises(tj.ModelError, match=words):
        sample(**options)


@pytest.mark.parametrize("key", [0, None, np.zeros((4, 2), np.uint32), np.zeros(2)])
def test_bad_keys(key):
    with pytest.raises(tj.ModelError, match=r"jax\.random\.key\(0\)"):
        tj.sample(counts(), key)


def test_too_many_draws_are_refused_at_once():
    with pytest.raises(tj.LimitError, match="fewer draws"):
        sample(draws=10**10)


def test_both_entry_points_have_the_same_defaults():
    public = list(inspect.signature(tj.sample).parameters.values())[2:]
    public = [p for p in public if p.name != "supports"]  # It describes a function, not a run.
    assert {p.name: p.default for p in public} == dataclasses.asdict(sample_options())

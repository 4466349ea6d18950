import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import tensir_jax as tj
from tensir_jax.inference.evaluator import Evaluator
from tensir_jax.inference.mcmc.kernel import Density
from tensir_jax.inference.optimize.modes import Posterior
from tensir_jax.inference.parameter_vector import ParameterSpace
from tensir_jax.inference.priors import DEFAULTS, joint_terms
from tensir_jax.priors import (
    Beta,
    Exponential,
    Gamma,
    HalfNormal,
    LogNormal,
    LogUniform,
    Normal,
    Uniform,
)
from tests.inference.toys import counts

PAIRS = [
    (Uniform(-1, 3), stats.uniform(-1, 4)),
    (LogUniform(0.01, 2), stats.loguniform(0.01, 2)),
    (Normal(1, 0.3), stats.norm(1, 0.3)),
    (HalfNormal(2), stats.halfnorm(scale=2)),
    (LogNormal(-1, 0.7), stats.lognorm(0.7, scale=np.exp(-1))),
    (Gamma(2.5, 4), stats.gamma(2.5, scale=1 / 4)),
    (Exponential(3), stats.expon(scale=1 / 3)),
    (Beta(0.5, 3), stats.beta(0.5, 3)),
]


@pytest.mark.parametrize(("prior", "reference"), PAIRS)
def test_densities_match_scipy(prior, reference):
    x = np.array([-2, -0.5, 0, 1e-3, 0.2, 0.9, 1.7, 40])
    np.testing.assert_allclose(prior.log_density(x), reference.logpdf(x), rtol=1e-12)


def test_a_density_is_a_jax_function():
    assert jax.jit(jax.grad(Gamma(3, 2).log_density))(0.5) == pytest.approx(2 / 0.5 - 2)


value_and_grad = jax.jit(jax.value_and_grad(lambda z, density: density(z)))


@pytest.mark.parametrize("prior", [prior for prior, _ in PAIRS])
def test_the_hosts_gradient_matches_autodiff_of_the_compiled_density(prior):
    loglik, z = counts(), np.array([0.3, -0.8])
    space = ParameterSpace.of(loglik, None)
    terms = joint_terms(space, {"alpha": prior, "beta": prior})
    posterior = Posterior(Evaluator(loglik, space), terms)
    density = Density(loglik, posterior.space, terms, np.zeros(2), np.eye(2))
    value, gradient = value_and_grad(z, density)
    point = posterior.problem().at(z)
    np.testing.assert_allclose([-point.cost, *-point.gradient], [value, *gradient], rtol=1e-12)


@given(st.floats(-12, 12))
def test_the_transforms_invert_and_have_the_stated_slope(position):
    space = ParameterSpace(
        np.array([-np.inf, 0, 0, 0.01]), np.array([np.inf, np.inf, 1, 5]), {}, ()
    )
    x = np.full(4, position)
    np.testing.assert_allclose(space.unconstrain(space.constrain(x)), x, atol=1e-9)
    slope = (space.constrain(x + 1e-3) - space.constrain(x - 1e-3)) / 2e-3
    np.testing.assert_allclose(np.exp(space.log_jacobian(x)), slope, rtol=1e-6)


@pytest.mark.parametrize("rate", [1e-6, 1e3])
def test_the_default_prior_hardly_moves_a_rate(rate):
    loglik = counts(100, 100, 100 / rate, guess={"alpha": rate, "beta": rate})
    space = ParameterSpace.of(loglik, None)
    terms = joint_terms(space, dict.fromkeys(("alpha", "beta"), DEFAULTS["positive"]))
    mode = Posterior(Evaluator(loglik, space), terms).mode(None)
    assert np.abs(mode.position - np.log(rate)).max() < 0.04 * 0.1


@pytest.mark.parametrize(
    ("kind", "arguments", "words"),
    [
        (LogUniform, (0, 1), "low must be a positive"),
        (LogUniform, (2, 1), "low must be below high"),
        (Uniform, (0, np.inf), "high must be a finite"),
        (Normal, (0, -1), "sd must be a positive"),
        (Normal, ([0, 1], [1, 2, 3]), "do not broadcast"),
        (Gamma, ("two", 1), "shape must be"),
        (Beta, (1, np.nan), "b must be"),
    ],
)
def test_bad_arguments(kind, arguments, words):
    with pytest.raises(tj.ModelError, match=words):
        kind(*arguments)

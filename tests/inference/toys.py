"""Small likelihoods whose posteriors are known, as registered pytrees."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tensir_jax.likelihoods.base import Parameter, PlannedLikelihood
from tensir_jax.likelihoods.solution import Solution
from tensir_jax.status import Status

STATIC = {"static": True}
RATES = (Parameter("alpha"), Parameter("beta"))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Toy(PlannedLikelihood):
    """`formula(params, data)` gives the pointwise values.

    The first parameter has two ceilings. Above `window` the window is too small, and `adapted`
    raises it as far as `widest`. Above `step_limit` the series has too many steps.
    """

    data: Any
    guess: dict
    window: Any
    widest: Any
    step_limit: Any
    formula: Callable = dataclasses.field(metadata=STATIC)
    entries: tuple = dataclasses.field(metadata=STATIC)

    @property
    def specs(self):
        return self.entries

    def solve(self, params):
        values = self.formula(params, self.data)
        first = jnp.max(params[self.specs[0].name])
        status = jnp.where(first > self.window, Status.WINDOW_TOO_SMALL, Status.OK)
        status = jnp.where(first > self.step_limit, Status.STEP_LIMIT, status)
        status, zeros = jnp.full(values.shape, status), jnp.zeros(values.shape, int)
        return Solution(values * jnp.where(status == 0, 1, jnp.nan), zeros, status, zeros, zeros)

    def adapted(self, params):
        first = np.max(params[self.specs[0].name])
        if not self.window < first <= self.widest:
            return self
        return dataclasses.replace(self, window=np.minimum(1.02 * first, self.widest))

    def initial_values(self, held=None):
        return self.guess

    def fingerprint(self):
        return self.formula.__name__

    def penalised(self):
        return {s.name: np.arange(s.shape[0]) > 0 for s in self.specs if s.name == "weights"}


def toy(formula, data=0.0, specs=RATES, guess=None, window=np.inf, widest=np.inf, limit=np.inf):
    usual = {"positive": 1.0, "unit": 0.5, "real": 0.0}
    guess = {s.name: np.full(s.shape, (guess or {}).get(s.name, usual[s.support])) for s in specs}
    data = jax.tree.map(lambda x: np.asarray(x, float), data)
    return Toy(data, guess, *np.array([window, widest, limit]), formula, specs)


def poisson(params, data):
    """Counts of two kinds of event. Under Gamma priors the posteriors are Gamma."""
    first, second, exposure = data
    total = params["alpha"] + params["beta"]
    return first * jnp.log(params["alpha"]) + second * jnp.log(params["beta"]) - total * exposure


def counts(first=120, second=300, exposure=40.0, **options):
    """Eight intervals with these totals. The estimates are first/exposure and second/exposure."""
    shares = np.array([0.9, 1.1, 1.0, 0.8, 1.2, 1.05, 0.95, 1.0]) / 8
    return toy(
        poisson, (first * shares, second * shares[::-1], np.full(8, exposure / 8)), **options
    )


def quadrature(log_density, *ranges, points=401):
    """The mean and sd of each coordinate, and the grid with its weights."""
    grid = np.meshgrid(*(np.linspace(*ends, points) for ends in ranges), indexing="ij")
    density = np.asarray(log_density(*grid))
    weights = np.exp(density - density.max())
    for axis in range(len(ranges)):
        np.moveaxis(weights, axis, 0)[[0, -1]] /= 2
    weights /= weights.sum()
    means = np.array([np.sum(weights * x) for x in grid])
    sds = np.sqrt([np.sum(weights * (x - m) ** 2) for x, m in zip(grid, means, strict=True)])
    return means, sds, grid, weights


def assert_moments(draws, mean, sd):
    """Within about four Monte Carlo errors, at an effective sample size of 1,500."""
    assert abs(np.mean(draws) - mean) < 0.1 * sd
    assert abs(np.std(draws) / sd - 1) < 0.1

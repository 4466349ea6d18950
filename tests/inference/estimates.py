"""Likelihoods in NumPy that behave as the saddle-point filter does: with noise, on two grids."""

import dataclasses
from collections.abc import Callable

import numpy as np

from tensir_jax.likelihoods.base import Parameter, PlannedLikelihood, Traits
from tensir_jax.likelihoods.solution import Solution
from tensir_jax.status import Status


@dataclasses.dataclass(frozen=True)
class Estimate(PlannedLikelihood):
    """`formula` takes complex parameters. `coarse_error(params)` is the first grid's error.

    Values and gradients jump by a twentieth of `atol`. `refined` lists the finer grid's calls.
    """

    formula: Callable
    entries: tuple
    guess: dict
    atol: float = 1e-3
    coarse_error: Callable = lambda params: 0.0
    fails: Callable = lambda params: False
    refined: list = dataclasses.field(default_factory=list)
    calls: list = dataclasses.field(default_factory=list)
    allowed: float = 0.0
    refine: bool = True

    specs = property(lambda self: self.entries)
    traits = property(lambda self: Traits(noise=self.atol, evaluates_rows=False))
    identifying_data = ()

    def solve(self, params):
        raise AssertionError("The rows' values cost a pass each.")

    def initial_values(self, held=None):
        return {s.name: np.full(s.shape, self.guess[s.name]) for s in self.specs}

    def relaxed(self, slack):
        return dataclasses.replace(self, allowed=slack.atol, refine=slack.refine)

    def evaluate(self, params, *, gradient):
        self.calls.append(params)
        error, status = self.coarse_error(params), Status.OK
        if error > max(self.allowed, self.atol):
            status = Status.OK if self.refine else Status.TOLERANCE_NOT_MET
            self.refined.extend([params] * self.refine)
            error = 0.0
        status = Status.SECOND_PATH if self.fails(params) else status
        seed = np.frombuffer(b"".join(np.asarray(x).tobytes() for x in params.values()), np.uint32)
        rng, slopes = np.random.default_rng(seed), {}
        for name, x in params.items():
            steps = 1e-30j * np.eye(np.size(x)).reshape(-1, *np.shape(x))
            found = [self.formula({**params, name: x + step}).imag * 1e30 for step in steps]
            slopes[name] = np.reshape(found, np.shape(x)) + self.atol / 20 * rng.normal() / x
        value = self.formula(params) + self.atol / 20 * rng.uniform(-1, 1) + error / 2
        fields = np.nan if status else value, error + self.atol / 20, status, 4, 1
        return Solution(*(np.array([x]) for x in fields)), slopes


def reports(p):
    """As for reported cases: the data give rho * i0 and a growth rate, but hardly rho."""
    level, growth = np.log(p["rho"] * p["i0"] / 5000), np.log(p["beta"] / 0.16) - 0.004 / p["rho"]
    squares = (level / 0.06) ** 2 + np.sum(((growth + 0.15 * level) / 0.006) ** 2)
    size = np.log(p["k"] / 20)
    return -squares / 2 * np.exp(size) + 20 * (size - np.exp(size)) - (0.05 / p["rho"]) ** 2


def ridge(pieces=(), **options):
    specs = Parameter("beta", pieces), Parameter("i0"), Parameter("k"), Parameter("rho", (), "unit")
    return Estimate(reports, specs, {"beta": 0.18, "i0": 8e3, "k": 2.0, "rho": 0.5}, **options)

"""Simulation-based calibration of `tj.sample`, on epidemics with under-reported cases.

Draw parameters from the prior, and data from them. If likelihood and sampler are right, the rank
of each true value among its posterior draws is uniform. The log-likelihood is ranked too, since a
sampler that ignored the data would pass on the parameters alone.
"""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

import tensir_jax as tj
from benchmarks.harness import Row

KEPT, _THINNING, ALPHA = 99, 10, 0.4


class Study(NamedTuple):
    N: int
    infected: int
    days: int
    beta: tuple[float, float]
    """The mean and sd of its logarithm."""
    rho: tuple[float, float]
    size: float | None
    """Of negative-binomial reports. Without one they are binomial."""


STUDIES = {
    "N = 10": Study(10, 2, 4, (0.0, 0.3), (45, 30), None),
    "N = 100,000": Study(100_000, 400, 10, (-0.5, 0.1), (45, 30), 20.0),
}


def _reported_cases(study: Study, rng: np.random.Generator, beta: float, rho: float) -> np.ndarray:
    """A plain Gillespie run, which shares no code with the library."""
    N, I, t, infections = study.N, study.infected, 0.0, np.zeros(study.days, int)
    S = N - I
    while I and (t := t + rng.exponential(1 / (beta * S * I / N + ALPHA * I))) < study.days:
        if rng.random() < beta * S / (beta * S + ALPHA * N):
            S, I = S - 1, I + 1
            infections[int(t)] += 1
        else:
            I -= 1
    if study.size is None:
        return rng.binomial(infections, rho)
    return rng.negative_binomial(study.size, study.size / (study.size + rho * infections))


def _one(study: Study, seed: int) -> dict[str, int]:
    rng = np.random.default_rng(seed)
    truth: Any = {"beta": rng.lognormal(*study.beta), "rho": rng.beta(*study.rho)}
    reports = tj.observe.Binomial("infection", "rho")
    if study.size is not None:
        reports = tj.observe.NegativeBinomial("rho * infection", study.size)
    loglik: Any = tj.likelihood(
        tj.models.sir(study.N),
        tj.Series(np.arange(1, study.days + 1), {"cases": _reported_cases(study, rng, **truth)}),
        start={"S": study.N - study.infected, "I": study.infected},
        start_time=0.0,
        observe={"cases": reports},
    )
    fixed = {"alpha": ALPHA}
    prior = {"beta": tj.priors.LogNormal(*study.beta), "rho": tj.priors.Beta(*study.rho)}
    options = {
        "chains": 3,
        "draws": KEPT * _THINNING // 3,
        "progress": False,
        "check_dispersion": False,
    }
    with warnings.catch_warnings():
        # A run that warns counts like any other: leaving it out would bias the ranks.
        warnings.simplefilter("ignore", tj.TensirWarning)
        result = tj.sample(loglik, jax.random.key(seed), prior=prior, fixed=fixed, **options)
    draws = {name: result.posterior[name].values.ravel()[::_THINNING] for name in truth}

    def total(beta: float, rho: float) -> float:
        return loglik.evaluate(fixed | {"beta": beta, "rho": rho}, gradient=True)[0].pointwise.sum()

    draws["log-likelihood"] = np.array(list(map(total, draws["beta"], draws["rho"])))
    truth["log-likelihood"] = total(**truth)
    return {name: int(np.sum(x < truth[name])) for name, x in draws.items()}


def ranks(study: str, seeds: list[int]) -> Row:
    """For each quantity, its rank from 0 to `KEPT` in each replicate."""
    found = [_one(STUDIES[study], seed) for seed in seeds]
    return {"ranks": {name: [each[name] for each in found] for name in found[0]}}

"""Simulation-based calibration of `tj.sample`, on a small epidemic with under-reported cases.

Draw parameters from the prior, and data from them. If likelihood and sampler are right, the rank
of each true value among its posterior draws is uniform. The log-likelihood is ranked too, since a
sampler that ignored the data would pass on the parameters alone.
"""

import warnings

import jax
import numpy as np

import tensir_jax as tj
from benchmarks.harness import Row

N, START, DAYS, ALPHA = 10, {"S": 8, "I": 2}, 4, 0.4
PRIOR = {"beta": tj.priors.LogNormal(0.0, 0.3), "rho": tj.priors.Beta(45, 30)}
KEPT, _THINNING = 99, 10


def _reported_cases(rng: np.random.Generator, beta: float, rho: float) -> np.ndarray:
    """A plain Gillespie run, which shares no code with the library."""
    S, I, t, infections = START["S"], START["I"], 0.0, np.zeros(DAYS, int)
    while I and (t := t + rng.exponential(1 / (beta * S * I / N + ALPHA * I))) < DAYS:
        if rng.random() < beta * S / (beta * S + ALPHA * N):
            S, I = S - 1, I + 1
            infections[int(t)] += 1
        else:
            I -= 1
    return rng.binomial(infections, rho)


def _one(seed: int) -> dict[str, int]:
    rng = np.random.default_rng(seed)
    truth = {"beta": rng.lognormal(0, 0.3), "rho": rng.beta(45, 30)}
    loglik = tj.likelihood(
        tj.models.sir(N),
        tj.Series(np.arange(1, DAYS + 1), {"cases": _reported_cases(rng, **truth)}),
        start=START,
        start_time=0.0,
        observe={"cases": tj.observe.Binomial("infection", "rho")},
    )
    fixed = {"alpha": ALPHA}
    options = {
        "chains": 3,
        "draws": KEPT * _THINNING // 3,
        "progress": False,
        "check_dispersion": False,
    }
    with warnings.catch_warnings():
        # A run that warns counts like any other: leaving it out would bias the ranks.
        warnings.simplefilter("ignore", tj.TensirWarning)
        result = tj.sample(loglik, jax.random.key(seed), prior=PRIOR, fixed=fixed, **options)
    draws = {name: result.posterior[name].values.ravel() for name in truth}
    draws["log-likelihood"] = result.log_likelihood["counts"].values.sum(axis=2).ravel()
    truth["log-likelihood"] = float(loglik(truth | fixed))
    return {name: int(np.sum(x[::_THINNING] < truth[name])) for name, x in draws.items()}


def ranks(seeds: list[int]) -> Row:
    """For each quantity, its rank from 0 to `KEPT` in each replicate."""
    found = [_one(seed) for seed in seeds]
    return {"ranks": {name: [each[name] for each in found] for name in found[0]}}

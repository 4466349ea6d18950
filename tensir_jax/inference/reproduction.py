"""The effective reproduction number at each row, given all the data.

It is the instantaneous one (Fraser 2007): the number of people whom one case would infect, if the
rates and the susceptibles stayed as they are at that time. For the built-in epidemics that is
β / α × S / N, however many stages they have.

Its posterior is a mixture: each of some draws of the parameters gives weighted particles of the
hidden path. So the bands hold the uncertainty of both. `loglik.smoothed` would run enough particles
for one draw alone, which takes seconds. Here each draw gets a few islands, and only all draws
together must have enough.
"""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from tensir_jax.dynamics.law import Law
from tensir_jax.errors import SolverError, TensirWarning
from tensir_jax.inference.progress import Progress
from tensir_jax.inference.storage import Draws
from tensir_jax.likelihoods.base import Params
from tensir_jax.likelihoods.noisy_counts.guided import swarm
from tensir_jax.likelihoods.noisy_counts.guided.gaussian import GaussianLikelihood
from tensir_jax.likelihoods.noisy_counts.guided.laws import ParticleLaw, ancestral
from tensir_jax.likelihoods.noisy_counts.guided.likelihood import GuidedLikelihood
from tensir_jax.methods.particles.estimate import Demand
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.status import Status

EFFECTIVE = "R_eff"
"""The derived output that holds the number."""
DRAWS = 32
"""Most of a band is the path's, and not the parameters'."""
_ISLANDS = 2
"""For each draw. They count by their likelihoods."""
_TRIES = 8
"""Where counts are small, an island may die out. Up to so many are run for each that is wanted."""
_UNGUIDED = 0.1
"""The share of the particles that take no notice of the guide."""
_MOST_PASSES = 1e6
"""Of one island."""
_ENOUGH = 100.0
"""With fewer effective particles at a row, an end of its 90% band errs by over 0.2 sd."""
_SUBSETS = 2000
"""Of so many random choices of draws, the one most like the whole posterior is taken."""


class Reproduction(NamedTuple):
    """Each array has an entry for each row."""

    times: np.ndarray
    median: np.ndarray
    low: np.ndarray
    high: np.ndarray
    above_one: np.ndarray
    """The probability that it is above 1."""
    level: float
    """The probability between `low` and `high`."""
    particles: float
    """Their effective number, in the row that has fewest."""


class _Paths(NamedTuple):
    x: np.ndarray
    """Axes: row, axis of the chain, particle."""
    weights: np.ndarray
    """Given all rows. Axes: row, particle."""
    thetas: np.ndarray


def has_reproduction(model: Network) -> bool:
    return bool(model.noise) and EFFECTIVE in model.derived


def representative(draws: Draws, rng: np.random.Generator) -> list[dict[str, Any]]:
    """A few draws, whose ranks have about the means and covariances of all the draws' ranks."""
    free = {name: x.reshape(-1, *x.shape[2:]) for name, x in draws.posterior.items()}
    table = np.hstack([x.reshape(len(x), -1) for x in free.values()])  # axes: draw, entry
    ranks = table.argsort(axis=0).argsort(axis=0)
    z = (ranks - ranks.mean(axis=0)[None]) / max(ranks.std(), 1.0)

    def mismatch(chosen: np.ndarray) -> float:
        products = z[chosen].T @ z[chosen] / len(chosen) - correlations
        return float(np.sum(z[chosen].mean(axis=0) ** 2) + np.mean(products**2))

    correlations, count = z.T @ z / len(z), min(DRAWS, len(z))
    best = min((rng.choice(len(z), count, replace=False) for _ in range(_SUBSETS)), key=mismatch)
    return [{name: x[index] for name, x in free.items()} | dict(draws.fixed) for index in best]


def reproduction(
    loglik: GuidedLikelihood, chosen: Sequence[Params], progress: Progress
) -> Reproduction:
    """For one series, over these equally likely sets of parameters."""
    values, weights, islands = [], [], _ISLANDS * max(DRAWS // len(chosen), 1)
    for run, params in enumerate(chosen):
        paths = _paths(loglik, params, run, islands)
        values.append(_numbers(loglik, paths))
        weights.append(paths.weights / len(chosen))
        progress.evaluated()
    found = bands(np.asarray(loglik.rows.time), np.hstack(values), np.hstack(weights))
    if found.particles < _ENOUGH:
        warnings.warn(
            f"At some rows the reproduction number rests on only about {found.particles:.0f} "
            "particles, so its band is rough there. The model may not suit some of the reports.",
            TensirWarning,
            stacklevel=2,
        )
    return found


def bands(
    times: np.ndarray, values: np.ndarray, weights: np.ndarray, level: float = 0.9
) -> Reproduction:
    """From weighted values with the axes (row, particle). Each row's weights add up to 1."""
    shares = [0.5, (1 - level) / 2, (1 + level) / 2]
    median, low, high = np.array(
        [
            np.quantile(x[w > 0], shares, weights=w[w > 0], method="inverted_cdf")
            for x, w in zip(values, weights, strict=True)
        ]
    ).T
    return Reproduction(
        times=times,
        median=median,
        low=low,
        high=high,
        above_one=np.minimum(np.sum(weights * (values > 1), axis=1), 1),
        level=level,
        particles=float(np.min(1 / np.sum(weights**2, axis=1))),
    )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ForForecasts(GaussianLikelihood):
    """Its `law` has a few islands, which is enough to start one draw's share of the paths.

    It is always the smoothed law, which at the last row is also the filtered one.
    """

    def law(self, params: Params, series: int, *, smoothed: bool) -> Law:
        paths = _paths(self, params, 0, _ISLANDS)
        return ParticleLaw(self.job.chain, np.asarray(self.rows.time), *paths)


def _numbers(loglik: GuidedLikelihood, paths: _Paths) -> np.ndarray:
    """Axes: row, particle."""
    model, first = loglik.model, loglik.job.chain.species.start
    states = zip([*model.species, *model.noise], np.moveaxis(paths.x[:, first:], 1, 0), strict=True)
    with np.errstate(all="ignore"):
        scope = loglik.chain.values(paths.thetas.T[..., None]) | dict(states)
        return np.broadcast_to(
            kinetics(model).with_derived(scope, np)[EFFECTIVE], paths.weights.shape
        )


def _paths(loglik: GuidedLikelihood, params: Params, run: int, islands: int) -> _Paths:
    """So many islands of particles, which are independent of those of another `run`."""
    params, rows = {name: np.asarray(x, float) for name, x in params.items()}, len(loglik.rows.time)
    demand = Demand(*np.array([np.inf, 0.0, 1.0, _MOST_PASSES]))
    order = swarm.Order(swarm.stream_of(loglik.options.seed, run), np.float64(_UNGUIDED), demand)
    xs, shares, logs, status = [], [], [], Status.TOO_FEW_PARTICLES
    with jax.enable_x64(True):
        sized = GaussianLikelihood.like(loglik)
        known = sized.survey(table := sized.table(params, np), thorough=True)
        if np.any(known.status) or not np.all(known.found.path.settled):
            sized = sized.adapted(params)
            known = sized.survey(table := sized.table(params, np), thorough=True)
        for number in np.arange(_TRIES * islands):
            found, ends = jax.device_get(swarm.recorded(sized.job, table, known, order, number))
            record, ends = found.record, ends[:rows]
            if found.status or not np.isfinite(log := found.log_likelihood[ends[-1]]):
                status = Status(int(found.status) or status)
                continue
            xs.append(record.x[ends])
            shares.append(ancestral(record, ends[-1])[ends])
            logs.append(log)
            if len(logs) == islands:
                break
    if not logs:
        raise SolverError("The hidden path cannot be followed. " + status.message)
    masses = np.exp(np.array(logs) - max(logs))
    weights = np.hstack([mass * own for mass, own in zip(masses, shares, strict=True)])
    return _Paths(np.concatenate(xs, axis=2), weights / masses.sum(), np.asarray(table)[0, :rows])

"""Draws of the hidden counts, from which simulated paths begin."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from tensir_jax.dynamics.law import last_box
from tensir_jax.dynamics.wandering import Wandering
from tensir_jax.errors import SolverError
from tensir_jax.likelihoods.base import Params
from tensir_jax.likelihoods.noisy_counts.guided.laws import ParticleLaw
from tensir_jax.likelihoods.noisy_counts.likelihood import HiddenLikelihood
from tensir_jax.likelihoods.noisy_counts.saddle_filter.laws import NodeLaw
from tensir_jax.likelihoods.noisy_counts.stationary_start import settled_draws
from tensir_jax.observations.emissions import (
    BinomialEmission,
    Emission,
    PoissonEmission,
)
from tensir_jax.observations.unknown_start import UnknownStart

_REDRAWS = 2000
"""Enough for every path if one draw in a hundred is a state of the model."""
_LARGEST = 2.0**53
"""A count past this is no state, and NumPy refuses to draw far larger ones."""


def first_states(
    loglik: HiddenLikelihood, series: int, thetas: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draws of the first state. Axes: path, and the species followed by the noise variables.

    `thetas` has each path's row of `Pieces.table` for the series' first interval.
    """
    model, counts = loglik.model, _first_counts(loglik, series, thetas, rng)
    if not model.noise:
        return counts
    wandering = Wandering(model, loglik.chain.values(thetas.T), (len(thetas),), np)
    noise = wandering.first(rng.standard_normal((len(model.noise), len(thetas))))
    return np.hstack([counts, noise.T])


def _first_counts(
    loglik: HiddenLikelihood, series: int, thetas: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    if (unknown := loglik.chain.unknown_start) is not None:
        return _drawn_states(unknown, loglik.chain.values(thetas.T), len(thetas), rng)
    if loglik.chain.settles:
        chosen = settled_draws(loglik.chain, loglik.starts, series, thetas, rng)
    else:
        states, weights = (x[series] for x in jax.device_get(loglik.starts[:2]))
        chosen = states[rng.choice(len(weights), len(thetas), p=weights / weights.sum())]
    return _complete(loglik, series, chosen[:, loglik.chain.counters :].T)


def last_states(
    loglik: HiddenLikelihood, series: int, params: Params, paths: int, rng: np.random.Generator
) -> np.ndarray:
    """As `first_states`, but from the filtered distribution at the last row."""
    # At the last row the two laws are one. The saddle-point filter has the smoothed one sooner.
    law = (loglik.filtered if loglik.traits.evaluates_rows else loglik.smoothed)(
        params, series=series
    )
    if isinstance(law, NodeLaw | ParticleLaw):
        return law.last_states(paths, rng)
    # Not `law.joint`, which compiles for each shape of box, and so for nearly each draw.
    p, origin = last_box(law)
    cells = np.unravel_index(rng.choice(p.size, paths, p=p.ravel() / p.sum()), p.shape)
    return _complete(loglik, series, origin[:, None] + np.array(cells))


def _complete(loglik: HiddenLikelihood, series: int, free: Any) -> np.ndarray:
    """All counts, from those of the free species."""
    intervals = jax.device_get(loglik.intervals)
    first = np.argmax(intervals.series == series)
    counts = loglik.chain.space.counts(free, intervals.anchor[first], np)
    return np.stack(np.broadcast_arrays(*counts.values()), axis=1)


def _drawn_states(
    start: UnknownStart, values: Mapping[str, Any], paths: int, rng: np.random.Generator
) -> np.ndarray:
    """Draws of an unknown start. One that is no state of the model is drawn again."""
    states = np.full((paths, len(start.model.species)), np.nan)
    for _ in range(_REDRAWS):
        left, drawn = np.flatnonzero(np.isnan(states[:, 0])), {}
        own = {name: x[left] if np.ndim(x) else x for name, x in values.items()}
        with np.errstate(all="ignore"):
            for name, law in start.laws.items():
                drawn[name] = _counts(law, start.arguments(name, drawn, own, np), len(left), rng)
            counts = {name: np.round(n) for name, n in start.counts(drawn, np).items()}
            kept = start.is_state(counts, np)
        states[left[kept]] = np.stack(np.broadcast_arrays(*counts.values()), axis=1)[kept]
        if kept.all():
            return states
    raise SolverError(
        "At these parameters the start's laws give hardly any state of the model. Check that the "
        "parameters are in their ranges, and that the counts fit the limits and the population."
    )


def _counts(law: Emission, arguments: list[Any], size: int, rng: np.random.Generator) -> np.ndarray:
    """Draws from one of the three laws of a start. They are NaN where an argument is invalid."""
    first, last = (np.broadcast_to(arguments[index], size) for index in (0, -1))
    if isinstance(law, BinomialEmission):
        trials = np.round(first)
        valid = (trials >= 0) & (trials < _LARGEST) & (np.abs(first - trials) < 1e-9)
        valid &= (last >= 0) & (last <= 1)
        found = rng.binomial(np.where(valid, trials, 0).astype(np.int64), np.where(valid, last, 0))
        return np.where(valid, found, np.nan)
    mean = first
    if not isinstance(law, PoissonEmission):
        shape = np.where(last > 0, last, np.nan)
        mean = first * rng.gamma(np.nan_to_num(shape, nan=1.0)) / shape
    valid = (first >= 0) & (mean < _LARGEST)
    return np.where(valid, rng.poisson(np.where(valid, mean, 0)), np.nan)

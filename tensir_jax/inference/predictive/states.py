"""Random hidden states at the two ends of a series, in NumPy. Axes: path, species."""

from typing import Any

import jax
import numpy as np

from tensir_jax.dynamics.law import last_box
from tensir_jax.likelihoods.base import Params
from tensir_jax.likelihoods.noisy_counts.likelihood import FilterLikelihood


def first_states(
    loglik: FilterLikelihood, series: int, paths: int, rng: np.random.Generator
) -> np.ndarray:
    """Draws from the start."""
    states, weights = (x[series] for x in jax.device_get(loglik.starts))
    chosen = states[rng.choice(len(weights), paths, p=weights / weights.sum())]
    return _complete(loglik, series, chosen[:, loglik.chain.counters :].T)


def last_states(
    loglik: FilterLikelihood, series: int, params: Params, paths: int, rng: np.random.Generator
) -> np.ndarray:
    """Draws from the filtered law at the last row."""
    law = loglik.filtered(params, series=series)
    # Not `law.joint`, which compiles for each shape of box, and so for nearly each draw.
    p, origin = last_box(law)
    cells = np.unravel_index(rng.choice(p.size, paths, p=p.ravel() / p.sum()), p.shape)
    return _complete(loglik, series, origin[:, None] + np.array(cells))


def _complete(loglik: FilterLikelihood, series: int, free: Any) -> np.ndarray:
    """All counts, from those of the free species."""
    legs = jax.device_get(loglik.intervals)
    counts = loglik.chain.space.counts(free, legs.anchor[np.argmax(legs.series == series)], np)
    return np.stack(np.broadcast_arrays(*counts.values()), axis=1)

"""The law of the first state, from the forms in which users give it."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from tensir_jax.errors import LimitError, ModelError
from tensir_jax.likelihoods.noisy_counts.observations import Observation
from tensir_jax.likelihoods.noisy_counts.unknown_start import UnknownStart
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.util.checks import require_names

MAX_START_STATES = 4_000_000


def unknown_start(model: Network, start: Any, series: int) -> UnknownStart | None:
    """The start of all series, if it gives some species a law."""
    each = _by_series(start, series) or [start]
    if not any(_has(own, Observation) for own in each):
        return None
    found = {UnknownStart.of(model, _with_reservoirs(model, own)) for own in each}
    if len(found) > 1:
        raise ModelError(
            "A start with laws serves all series, so give one. To let it differ between them, use "
            "a covariate in a law, or give its parameter one value for each interval."
        )
    return found.pop()


def start_laws(model: Network, start: Any, series: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each series, its possible first states and their probabilities."""
    if each := _by_series(start, series):
        return [_law(model, own) for own in each]
    return [_law(model, start)] * series


def _by_series(start: Any, series: int) -> list[Any] | None:
    """The start of each series, if it is given as such a list."""
    if isinstance(start, list | tuple) and start and not _is_pair(start[0]):
        if len(start) != series:
            raise ModelError(f"There are {series} series, but start is a list of {len(start)}.")
        return list(start)


def _has(start: Any, kind: type) -> bool:
    return isinstance(start, Mapping) and any(isinstance(x, kind) for x in start.values())


def _is_pair(item: Any) -> bool:
    return isinstance(item, list | tuple) and len(item) == 2 and isinstance(item[0], Mapping)


def _law(model: Network, start: Any) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(start, list | tuple) and start and all(map(_is_pair, start)):
        weights = _probabilities([weight for _, weight in start], "the start states")
        states = np.array([kinetics(model).state(_completed(model, state)) for state, _ in start])
        return states[weights > 0], weights[weights > 0]
    return _independent(model, _completed(model, start))


def _completed(model: Network, start: Any) -> Any:
    """A start without laws, with its expressions worked out."""
    start = _with_reservoirs(model, start)
    if _has(start, Observation):
        raise ModelError("A state in a list of (state, probability) pairs cannot have a law.")
    if _has(start, str):
        return {name: round(n) for name, n in UnknownStart.of(model, start).fixed.items()}
    return start


def _with_reservoirs(model: Network, start: Any) -> Any:
    """A start need not repeat the counts that never change."""
    return {**kinetics(model).reservoirs, **start} if isinstance(start, Mapping) else start


def _independent(model: Network, start: Any) -> tuple[np.ndarray, np.ndarray]:
    require_names(start, model.species, "species")
    counts, weights = [], np.ones(1)
    for name in model.species:
        spread = np.ndim(start[name]) > 0
        own = _probabilities(start[name], f"the start of {name}") if spread else np.ones(1)
        counts.append(np.flatnonzero(own) if spread else [start[name]])
        if math.prod(map(len, counts)) > MAX_START_STATES:
            raise LimitError(f"The start has more than {MAX_START_STATES:,} states. Narrow it.")
        weights = np.outer(weights, own[own > 0]).ravel()
    # The limits are monotone, so the two corners vouch for every state between them.
    for corner in (0, -1):
        kinetics(model).state(
            {name: own[corner] for name, own in zip(model.species, counts, strict=True)}
        )
    grids = np.meshgrid(*(np.array(own, np.int64) for own in counts), indexing="ij")
    return np.stack([grid.ravel() for grid in grids], axis=1), weights


def _probabilities(values: Any, what: str) -> np.ndarray:
    try:
        weights = np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise ModelError(f"The probabilities of {what} must be plain numbers.") from error
    if weights.ndim != 1 or not (weights >= 0).all() or not abs(weights.sum() - 1) < 1e-6:
        raise ModelError(
            f"The probabilities of {what} must be a list of numbers from 0 that add up to 1, "
            f"and these add up to {weights.sum():.7g}. Divide them by their sum."
        )
    return weights / weights.sum()

"""The law of the first state, from the forms in which users give it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tensir_jax.dynamics.law import Law, listed_states
from tensir_jax.dynamics.starts import independent, is_pair, is_pairs, of_pairs
from tensir_jax.errors import ModelError
from tensir_jax.likelihoods.noisy_counts.observations import Observation
from tensir_jax.likelihoods.noisy_counts.unknown_start import UnknownStart
from tensir_jax.networks.network import Network, kinetics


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
    if isinstance(start, list | tuple) and start and not is_pair(start[0]):
        if len(start) != series:
            raise ModelError(f"There are {series} series, but start is a list of {len(start)}.")
        return list(start)


def _has(start: Any, kind: type) -> bool:
    return isinstance(start, Mapping) and any(isinstance(x, kind) for x in start.values())


def _law(model: Network, start: Any) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(start, Law):
        return listed_states(start, model)
    if is_pairs(start):
        return of_pairs(model, [(_completed(model, state), weight) for state, weight in start])
    return independent(model, _completed(model, start))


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

"""The law of the first state, from the forms in which users give it."""

import abc
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from tensir_jax.dynamics.law import Law, listed_states
from tensir_jax.errors import LimitError, ModelError
from tensir_jax.networks.expressions.evaluation import evaluate
from tensir_jax.networks.expressions.parser import parse
from tensir_jax.networks.expressions.trees import names
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.util.checks import listed, require_names

STATIONARY = "stationary"
MAX_START_STATES = 4_000_000


class CountLaw(abc.ABC):
    """A law that a start may give a species. Those of `tj.observe` are of this kind."""

    @staticmethod
    @abc.abstractmethod
    def joint(model: Network, start: Mapping[str, Any]) -> Any:
        """The `UnknownStart` of a dict that holds such laws."""


class Start(NamedTuple):
    """Listed states, or laws with parameters, or with neither the stationary law."""

    states: Any = None
    """Axes: state, species."""
    weights: Any = None
    drawn: Any = None

    @property
    def is_stationary(self) -> bool:
        return self.states is None and self.drawn is None

    @property
    def supports(self) -> dict[str, str]:
        """The parameters that only the start has, with their ranges."""
        return self.drawn.supports() if self.drawn else {}


def is_stationary(start: Any) -> bool:
    """Whether a user's start is the word "stationary". Other text is refused."""
    if isinstance(start, str) and start != STATIONARY:
        raise ModelError(f'The only word that start takes is "stationary", not {start!r:.60}.')
    return isinstance(start, str)


def is_distribution(start: Any) -> bool:
    """Whether a user's start is anything but a number for each species."""
    if isinstance(start, Mapping):
        return any(isinstance(x, str | CountLaw) or np.ndim(x) > 0 for x in start.values())
    return is_stationary(start) or isinstance(start, Law) or is_pairs(start)


def is_pairs(start: Any) -> bool:
    """Whether it is a list of (state, probability) pairs."""
    return isinstance(start, list | tuple) and bool(start) and all(map(is_pair, start))


def is_pair(item: Any) -> bool:
    return isinstance(item, list | tuple) and len(item) == 2 and isinstance(item[0], Mapping)


def checked_start(model: Network, start: Any) -> Start:
    """Any start that is not traced. Counts that are left out come from `model.start`."""
    if is_stationary(start):
        return Start()
    if isinstance(start, Law):
        return Start(*listed_states(start, model))
    if is_pairs(start):
        return Start(*of_pairs(model, [(_counts(model, state), p) for state, p in start]))
    laws = (
        [x for x in start.values() if isinstance(x, CountLaw)] if isinstance(start, Mapping) else []
    )
    if laws:
        return Start(drawn=laws[0].joint(model, {**(model.start or {}), **start}))
    return Start(*independent(model, _counts(model, start)))


def _counts(model: Network, start: Any) -> Any:
    """A start without laws, completed, and with its expressions worked out."""
    if not isinstance(start, Mapping):
        return start
    start = {**(model.start or {}), **start}
    for _ in list(start):
        known = {n: x for n, x in start.items() if not isinstance(x, str) and not np.ndim(x)}
        for name, text in start.items():
            scope = {**model.constants, **known}
            if isinstance(text, str) and set(names(parse(text))) <= set(scope):
                start[name] = round(float(evaluate(parse(text), scope, np)), 6)
    if left := [name for name, x in start.items() if isinstance(x, str)]:
        raise ModelError(
            f"The start of {listed(left)} is text, which may use only constants and the species "
            "that start from one count. Give a number, or a law of tj.observe."
        )
    return start


def of_pairs(model: Network, start: Any) -> tuple[np.ndarray, np.ndarray]:
    """The states and probabilities of a list of such pairs."""
    weights = _probabilities([weight for _, weight in start], "the start states")
    states = np.array([kinetics(model).state(state) for state, _ in start])
    return states[weights > 0], weights[weights > 0]


def independent(model: Network, start: Any) -> tuple[np.ndarray, np.ndarray]:
    """The states and probabilities, where each species has a count or probabilities from 0."""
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

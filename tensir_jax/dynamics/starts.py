"""The law of the first state, from the forms in which users give it."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from tensir_jax.dynamics.arguments import completed_start
from tensir_jax.dynamics.law import Law, listed_states
from tensir_jax.errors import LimitError, ModelError
from tensir_jax.networks.expressions.parser import parse
from tensir_jax.networks.expressions.trees import uses
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.observations.base import Observation, emission
from tensir_jax.observations.unknown_start import UnknownStart
from tensir_jax.util.checks import listed, require_names

STATIONARY = "stationary"
MAX_START_STATES = 4_000_000


class Start(NamedTuple):
    """Listed states, or laws with parameters, or with neither the stationary law."""

    states: Any = None
    """Axes: state, species."""
    weights: Any = None
    drawn: UnknownStart | None = None

    @property
    def is_stationary(self) -> bool:
        return self.states is None and self.drawn is None

    @property
    def supports(self) -> dict[str, str]:
        """The parameters that only the start has, with their ranges."""
        return self.drawn.supports() if self.drawn else {}


def _is_stationary(start: Any) -> bool:
    """Whether a user's start is the word "stationary". Other text is refused."""
    if isinstance(start, str) and start != STATIONARY:
        raise ModelError(f'The only word that start takes is "stationary", not {start!r:.60}.')
    return isinstance(start, str)


def is_distribution(start: Any) -> bool:
    """Whether a user's start is anything but a number for each species."""
    if isinstance(start, Mapping):
        return any(map(_is_spread, start.values()))
    return _is_stationary(start) or isinstance(start, Law) or _is_pairs(start)


def _is_spread(entry: Any) -> bool:
    if isinstance(entry, Mapping):  # It is given by group.
        return is_distribution(entry)
    return isinstance(entry, str | Observation) or np.ndim(entry) > 0


def _is_pairs(start: Any) -> bool:
    """Whether it is a list of (state, probability) pairs."""
    return isinstance(start, list | tuple) and bool(start) and all(map(_is_pair, start))


def _is_pair(item: Any) -> bool:
    return isinstance(item, list | tuple) and len(item) == 2 and isinstance(item[0], Mapping)


def starts_of(model: Network, start: Any, count: int) -> list[Start]:
    """The start of each of several series or tables, from one for all or a list of them."""
    if not isinstance(start, list | tuple) or not start or _is_pair(start[0]):
        return [checked_start(model, start)] * count
    if len(start) != count:
        raise ModelError(f"There are {count} series, but start is a list of {len(start)}.")
    starts = [checked_start(model, each) for each in start]
    if len({(each.drawn, each.is_stationary) for each in starts}) > 1:
        raise ModelError(
            'A start with laws, or "stationary", serves all series, so give one. To let it differ '
            "between them, use a covariate, or give its parameter one value for each interval."
        )
    return starts


def checked_start(model: Network, start: Any) -> Start:
    """Any start that is not traced. Counts that are left out come from `model.start`."""
    if _is_stationary(start):
        return Start()
    if isinstance(start, Law):
        return Start(*listed_states(start, model))
    if _is_pairs(start):
        pairs = [(_counts(model, completed_start(model, state)), p) for state, p in start]
        return Start(*_of_pairs(model, pairs))
    start = completed_start(model, start)
    if _has(start, Observation):
        laws = (emission(x) for x in start.values() if isinstance(x, Observation))
        if noisy := [name for law in laws for name in law.used_names() if name in model.noise]:
            raise ModelError(f"A start cannot use the noise variable {noisy[0]}. Use a parameter.")
        return Start(drawn=UnknownStart.of(model, start))
    return Start(*_independent(model, _counts(model, start)))


def _has(start: Any, kind: type) -> bool:
    return isinstance(start, Mapping) and any(isinstance(x, kind) for x in start.values())


def _counts(model: Network, start: Any) -> Any:
    """A complete start without laws, with its expressions worked out."""
    if _has(start, Observation):
        raise ModelError("A state in a list of (state, probability) pairs cannot have a law.")
    if not _has(start, str):
        return start
    spread = {name: x for name, x in start.items() if np.ndim(x)}
    if tied := [n for n, x in start.items() if isinstance(x, str) and uses(parse(x), spread)]:
        raise ModelError(
            f"The start of {listed(tied)} is text, which cannot be mixed with a list of "
            "probabilities that it uses. Give a law of tj.observe, or (state, probability) pairs."
        )
    fixed = UnknownStart.of(model, start | dict.fromkeys(spread, 0)).fixed
    return {name: round(count) for name, count in fixed.items()} | spread


def _of_pairs(model: Network, start: Any) -> tuple[np.ndarray, np.ndarray]:
    """The states and probabilities of a list of such pairs."""
    weights = _probabilities([weight for _, weight in start], "the start states")
    states = np.array([kinetics(model).state(state) for state, _ in start])
    return states[weights > 0], weights[weights > 0]


def _independent(model: Network, start: Any) -> tuple[np.ndarray, np.ndarray]:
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
    # Not `np.meshgrid`, which has an axis for each species, and so takes at most 64.
    runs = len(weights) // np.cumprod(list(map(len, counts)))
    columns = (
        np.repeat(np.array(own, np.int64), run) for own, run in zip(counts, runs, strict=True)
    )
    return np.stack([np.tile(x, len(weights) // len(x)) for x in columns], axis=1), weights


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

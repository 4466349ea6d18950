"""One reaction: a change of counts, and its rate."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping
from typing import Any

from tensir_jax.errors import ModelError
from tensir_jax.networks.expressions.parser import NAME, parse
from tensir_jax.networks.expressions.trees import Node

MAX_COUNT = 2**53
"""Counts are float64 inside the solvers, and exact up to here."""

RateFunction = Callable[[Mapping[str, Any], Mapping[str, Any]], Any]


@dataclasses.dataclass(frozen=True)
class Reaction:
    """A change of counts that happens at a rate.

    A reaction does not fire where it would make a count negative.

    Args:
        change: What one firing adds to each species, such as `{"S": -1, "I": 1}`.
        rate: An expression in species, parameters and constants, or a JAX function
            `(counts, params) -> rate`. The function gets two dicts: counts as float arrays that
            broadcast against each other, and the parameters together with the constants and
            the network's time.
        name: What observation models call the number of firings.
    """

    change: Mapping[str, int]
    rate: str | RateFunction
    name: str | None = None
    _tree: Node | None = dataclasses.field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if not isinstance(self.change, Mapping):
            raise ModelError('A reaction\'s change must be a dict, such as {"S": -1, "I": 1}.')
        change = {
            checked_name(name, "species"): whole_number(step, f"The change of {name}")
            for name, step in self.change.items()
        }
        if not any(change.values()):
            raise ModelError(f"The reaction with change {change} changes nothing. Remove it.")
        if self.name is not None:
            checked_name(self.name, "reaction")
        rate = repr(float(self.rate)) if isinstance(self.rate, numbers.Real) else self.rate
        object.__setattr__(self, "change", change)
        object.__setattr__(self, "rate", rate)
        object.__setattr__(self, "_tree", None if callable(rate) else parse(rate))

    def __hash__(self) -> int:
        return hash((frozenset(self.change.items()), self.rate, self.name))


def rate_tree(reaction: Reaction) -> Node | None:
    """The parsed rate, or None if it is a function."""
    return reaction._tree


def checked_name(name: Any, what: str) -> str:
    """A name that expressions can use."""
    if not isinstance(name, str) or not NAME.fullmatch(name):
        raise ModelError(
            f"{name!r:.60} cannot name a {what}. Use a letter, then letters, digits or _."
        )
    return name


def positive_count(value: Any, what: str) -> int:
    """A whole number of 1 or more."""
    if (count := whole_number(value, what)) < 1:
        raise ModelError(f"{what} must be 1 or more, not {count}.")
    return count


def whole_number(value: Any, what: str) -> int:
    """A Python integer, from a number of any type that has no fraction."""
    try:
        if not isinstance(value, str | bytes) and value == int(value) and abs(value) < MAX_COUNT:
            return int(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise ModelError(f"{what} must be a whole number below 2**53, not {value!s:.60}.")

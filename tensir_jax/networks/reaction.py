"""One reaction: a change of counts, and its rate."""

import dataclasses
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from tensir_jax.errors import ModelError
from tensir_jax.networks.expressions.parser import NAME, parse
from tensir_jax.networks.expressions.trees import Node

MAX_COUNT = 2**53
"""Counts are float64 inside the solvers, and exact up to here."""

RateFunction = Callable[[Mapping[str, Any], Mapping[str, Any]], Any]


@dataclasses.dataclass(frozen=True)
class Geometric:
    """A burst, in a reaction's change: each firing adds 0, 1, 2, ... to the species.

    With the mean b, it adds n with the probability b**n / (1 + b)**(n + 1).

    Args:
        mean: The mean size of a burst: a number, or an expression in parameters and constants.
    """

    mean: str | float

    def __post_init__(self) -> None:
        text = as_text(self.mean)
        object.__setattr__(self, "mean", text)
        if (tree := parse(text)).kind == "number" and tree.value < 0:
            raise ModelError(f"The mean size of a burst must be 0 or more, not {tree.value:g}.")


@dataclasses.dataclass(frozen=True)
class Reaction:
    """A change of counts that happens at a rate.

    A reaction does not fire where it would make a count negative.

    Args:
        change: What one firing adds to each species, such as `{"S": -1, "I": 1}`. One species
            may get a burst of random size, as in `{"M": tj.Geometric("burst_size")}`.
        rate: An expression in species, parameters and constants, or a JAX function
            `(counts, params) -> rate`. The function gets two dicts: counts as float arrays that
            broadcast against each other, and the parameters together with the constants and
            the network's time.
        name: What observation models call the number of firings.
        switch_times: For a function of the time that cannot be analysed, such as one with a loop:
            the times of its jumps, and both ends of each short pulse. Each is a number, or an
            expression in parameters and constants. An empty list says that it has none.
    """

    change: Mapping[str, int | Geometric]
    rate: str | RateFunction
    name: str | None = None
    switch_times: Sequence[str | float] | None = dataclasses.field(default=None, kw_only=True)
    _tree: Node | None = dataclasses.field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if not isinstance(self.change, Mapping):
            raise ModelError('A reaction\'s change must be a dict, such as {"S": -1, "I": 1}.')
        change = {checked_name(name, "species"): _step(name, x) for name, x in self.change.items()}
        if sum(isinstance(step, Geometric) for step in change.values()) > 1:
            raise ModelError("A reaction can have only one burst. Give each its own reaction.")
        if not any(change.values()):
            raise ModelError(f"The reaction with change {change} changes nothing. Remove it.")
        if self.name is not None:
            checked_name(self.name, "reaction")
        if self.switch_times is not None:
            if isinstance(self.switch_times, str) or not isinstance(self.switch_times, Iterable):
                raise ModelError('switch_times must be a list, such as [10, "t0 + 2"].')
            times = (x if isinstance(x, str) else as_text(float(x)) for x in self.switch_times)
            object.__setattr__(self, "switch_times", tuple(times))
        rate = as_text(self.rate)
        object.__setattr__(self, "change", change)
        object.__setattr__(self, "rate", rate)
        object.__setattr__(self, "_tree", None if callable(rate) else parse(rate))

    def __hash__(self) -> int:
        return hash((frozenset(self.change.items()), self.rate, self.name))


def _step(name: str, step: Any) -> int | Geometric:
    return step if isinstance(step, Geometric) else whole_number(step, f"The change of {name}")


def fixed_change(reaction: Reaction) -> dict[str, int]:
    """The change without its burst."""
    return {name: step for name, step in reaction.change.items() if isinstance(step, int)}


def as_text(rate: Any) -> Any:
    """A number as an expression. Anything else is left as it is."""
    return repr(float(rate)) if isinstance(rate, numbers.Real) else rate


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

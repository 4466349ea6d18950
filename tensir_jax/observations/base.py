"""What the observation models share, and the package's view of them."""

import numbers
from collections.abc import Iterable
from typing import Any, ClassVar

from tensir_jax.networks.expressions.parser import parse
from tensir_jax.networks.expressions.trees import Node
from tensir_jax.observations import emissions


class Observation:
    """Base of the observation models."""

    _family: ClassVar[type[emissions.Emission]]
    _emission: emissions.Emission

    def __post_init__(self) -> None:
        object.__setattr__(self, "_emission", self._family(parsed_arguments(vars(self).values())))


def emission(observation: Observation) -> emissions.Emission:
    """The view of an observation model that the package uses. It is not public."""
    return observation._emission


def parsed_arguments(arguments: Iterable[Any]) -> tuple[Node, ...]:
    return tuple(parse(repr(float(x)) if isinstance(x, numbers.Real) else x) for x in arguments)

"""Observation models as users write them. `emissions.py` has their densities.

Their arguments are expressions or numbers. An expression may use species, named reactions,
constants and parameters. A reaction's name stands for the number of times it fired since the
previous row. Any other name is a further parameter.
"""

import dataclasses
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar

from tensir_jax.errors import ModelError
from tensir_jax.networks.expressions.parser import parse
from tensir_jax.networks.expressions.trees import Node
from tensir_jax.observations import emissions

Expression = str | float


class Observation:
    """Base of the observation models."""

    _family: ClassVar[type[emissions.Emission]]
    _emission: emissions.Emission

    def __post_init__(self) -> None:
        object.__setattr__(self, "_emission", self._family(_parsed(vars(self).values())))


def emission(observation: Observation) -> emissions.Emission:
    """The view of an observation model that the package uses. It is not public."""
    return observation._emission


def _parsed(arguments: Iterable[Any]) -> tuple[Node, ...]:
    return tuple(parse(repr(float(x)) if isinstance(x, numbers.Real) else x) for x in arguments)


@dataclasses.dataclass(frozen=True)
class Exact(Observation):
    """The value is seen without error."""

    value: Expression
    _family = emissions.ExactEmission


@dataclasses.dataclass(frozen=True)
class Poisson(Observation):
    """A Poisson count with the given mean, such as `Poisson("rho * I")`."""

    mean: Expression
    _family = emissions.PoissonEmission


@dataclasses.dataclass(frozen=True)
class Binomial(Observation):
    """Each of `count` things is seen with `probability`, as in `Binomial("infection", "rho")`."""

    count: Expression
    probability: Expression
    _family = emissions.BinomialEmission


@dataclasses.dataclass(frozen=True)
class NegativeBinomial(Observation):
    """A count with the given mean, and the variance `mean + mean**2 / size`."""

    mean: Expression
    size: Expression
    _family = emissions.NegativeBinomialEmission


@dataclasses.dataclass(frozen=True)
class Normal(Observation):
    """A measurement with the given mean and standard deviation."""

    mean: Expression
    sd: Expression
    _family = emissions.NormalEmission


class Custom(Observation):
    """An observation model of your own.

    Args:
        log_density: A JAX function `(value, *arguments) -> log density`, element-wise.
        *arguments: Expressions, whose values the function gets.
        sample: A JAX function `(key, *arguments) -> value`. Only predictions need it.
        supports: The range of further parameters that are not positive: "unit" or "real".
    """

    def __init__(
        self,
        log_density: Callable[..., Any],
        *arguments: Expression,
        sample: Callable[..., Any] | None = None,
        supports: Mapping[str, str] | None = None,
    ) -> None:
        if not callable(log_density) or not arguments:
            raise ModelError(
                'Custom takes a function and its arguments, as in Custom(f, "I", "k").'
            )
        self._name, trees = getattr(log_density, "__qualname__", "function"), _parsed(arguments)
        self._emission = emissions.CustomEmission(trees, log_density, sample, dict(supports or {}))

    def __repr__(self) -> str:
        return f"Custom({self._name}, {self._emission.trees})"

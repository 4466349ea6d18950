"""Observation models as users write them. `emissions.py` has their densities.

Their arguments are expressions or numbers. An expression may use species, named reactions,
constants and parameters. A reaction's name stands for the number of times it fired since the
previous row. Any other name is a further parameter.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from tensir_jax.errors import ModelError
from tensir_jax.observations import emissions
from tensir_jax.observations.base import Observation, parsed_arguments
from tensir_jax.observations.unknown_start import UnknownStart

Expression = str | float


class _Released(Observation):
    joint = UnknownStart.of
    """The package does not use it, but a release had it, and so it stays."""


@dataclasses.dataclass(frozen=True)
class Exact(_Released):
    """The value is seen without error."""

    value: Expression
    _family = emissions.ExactEmission


@dataclasses.dataclass(frozen=True)
class Poisson(_Released):
    """A Poisson count with the given mean, such as `Poisson("rho * I")`."""

    mean: Expression
    _family = emissions.PoissonEmission


@dataclasses.dataclass(frozen=True)
class Binomial(_Released):
    """Each of `count` things is seen with `probability`, as in `Binomial("infection", "rho")`."""

    count: Expression
    probability: Expression
    _family = emissions.BinomialEmission


@dataclasses.dataclass(frozen=True)
class NegativeBinomial(_Released):
    """A count with the given mean, and the variance `mean + mean**2 / size`."""

    mean: Expression
    size: Expression
    _family = emissions.NegativeBinomialEmission


@dataclasses.dataclass(frozen=True)
class Normal(_Released):
    """A measurement with the given mean and standard deviation."""

    mean: Expression
    sd: Expression
    _family = emissions.NormalEmission


class Custom(_Released):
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
        self._name, trees = (
            getattr(log_density, "__qualname__", "function"),
            parsed_arguments(arguments),
        )
        self._emission = emissions.CustomEmission(trees, log_density, sample, dict(supports or {}))

    def __repr__(self) -> str:
        return f"Custom({self._name}, {self._emission.trees})"

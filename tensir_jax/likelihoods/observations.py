"""Observation models: the law of what is seen, given the hidden counts."""

import abc
import dataclasses
import math
import numbers
from collections.abc import Callable, Collection, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from tensir_jax.errors import ModelError
from tensir_jax.networks.expressions import Node, evaluate, factors, names, parse

Expression = str | float
Density = tuple[Array, Array, Array]
"""(log part, factor, valid). The density is exp(log part) * factor, where the factor is 1 or 0.

A factor of 0 can still have a derivative, as when a probability is exactly 0 or 1.
"""


class Observation(abc.ABC):
    """Base of the observation models. Their arguments are expressions or numbers.

    An expression may use species, named reactions, constants and parameters. A reaction's name
    stands for the number of times it fired since the previous row. Any other name is a further
    parameter.
    """

    _counts_only: ClassVar[bool] = True
    """Whether the observed values are whole numbers from zero."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "_trees", tuple(map(_parsed, vars(self).values())))

    _trees: tuple[Node, ...]

    def _names(self) -> set[str]:
        return {name for tree in self._trees for name in names(tree)}

    def _supports(self) -> dict[str, str]:
        """The range of each name that has a role with a range of its own."""
        return {}

    def _arguments(self, scope: Mapping[str, Any]) -> list[Array]:
        return [jnp.asarray(evaluate(tree, scope), float) for tree in self._trees]

    def _centre(self, arguments: list[Any]) -> Any:
        """A typical value, from the values of the arguments."""
        return arguments[0]

    def _hopeless(self, y: Array, values: Mapping[str, Any]) -> Any:
        """Whether the parameters alone rule out `y`, whatever the counts."""
        return False

    @abc.abstractmethod
    def _density(self, y: Array, scope: Mapping[str, Any]) -> Density: ...

    @abc.abstractmethod
    def _draw(self, key: Array, scope: Mapping[str, Any]) -> Array: ...


def _parsed(expression: Any) -> Node:
    return parse(repr(float(expression)) if isinstance(expression, numbers.Real) else expression)


def _power(base: Array, exponent: Array) -> tuple[Array, Array]:
    """base ** exponent as (log part, factor), for a whole exponent and a base that may be zero."""
    at_zero = jnp.select([exponent == 0, exponent == 1], [1.0, base], 0.0)
    return exponent * jnp.log(jnp.where(base > 0, base, 1.0)), jnp.where(base > 0, 1.0, at_zero)


def _has_zero_factor(trees: Collection[Node], values: Mapping[str, Any]) -> Any:
    result = False
    for factor in (f for tree in trees for f in factors(tree) if set(names(f)) <= set(values)):
        result = result | (evaluate(factor, values) == 0)
    return result


@dataclasses.dataclass(frozen=True)
class Exact(Observation):
    """The value is seen without error."""

    value: Expression
    _counts_only = False

    def _density(self, y: Array, scope: Mapping[str, Any]) -> Density:
        (value,) = self._arguments(scope)
        same = jnp.abs(value - y) <= 1e-12 * jnp.abs(y)
        return jnp.zeros(value.shape), jnp.where(same, 1.0, 0.0), jnp.isfinite(value)

    def _draw(self, key: Array, scope: Mapping[str, Any]) -> Array:
        return self._arguments(scope)[0]


@dataclasses.dataclass(frozen=True)
class Poisson(Observation):
    """A Poisson count with the given mean, such as `Poisson("rho * I")`."""

    mean: Expression

    def _hopeless(self, y: Array, values: Mapping[str, Any]) -> Any:
        return (y > 0) & _has_zero_factor(self._trees, values)

    def _density(self, y: Array, scope: Mapping[str, Any]) -> Density:
        (mean,) = self._arguments(scope)
        log, factor = _power(mean, y)
        return log - mean - gammaln(y + 1), factor, (mean >= 0) & (mean < jnp.inf)

    def _draw(self, key: Array, scope: Mapping[str, Any]) -> Array:
        return jax.random.poisson(key, self._arguments(scope)[0]).astype(float)


@dataclasses.dataclass(frozen=True)
class Binomial(Observation):
    """Each of `count` things is seen with `probability`, as in `Binomial("infection", "rho")`."""

    count: Expression
    probability: Expression

    def _supports(self) -> dict[str, str]:
        return {self._trees[1].value: "unit"} if self._trees[1].kind == "name" else {}

    def _centre(self, arguments: list[Any]) -> Any:
        return arguments[0] * arguments[1]

    def _hopeless(self, y: Array, values: Mapping[str, Any]) -> Any:
        return (y > 0) & _has_zero_factor(self._trees, values)

    def _density(self, y: Array, scope: Mapping[str, Any]) -> Density:
        count, p = self._arguments(scope)
        whole = jnp.round(count)
        missed = jnp.maximum(whole - y, 0)
        seen, unseen = _power(p, y), _power(1 - p, missed)
        log = gammaln(y + missed + 1) - gammaln(y + 1) - gammaln(missed + 1) + seen[0] + unseen[0]
        valid = (p >= 0) & (p <= 1) & (count >= 0) & (jnp.abs(count - whole) < 1e-9)
        return log, jnp.where(whole >= y, seen[1] * unseen[1], 0.0), valid

    def _draw(self, key: Array, scope: Mapping[str, Any]) -> Array:
        count, p = self._arguments(scope)
        return jax.random.binomial(key, count, p)


@dataclasses.dataclass(frozen=True)
class NegativeBinomial(Observation):
    """A count with the given mean, and the variance `mean + mean**2 / size`."""

    mean: Expression
    size: Expression

    def _hopeless(self, y: Array, values: Mapping[str, Any]) -> Any:
        return (y > 0) & _has_zero_factor(self._trees[:1], values)

    def _density(self, y: Array, scope: Mapping[str, Any]) -> Density:
        mean, size = self._arguments(scope)
        log, factor = _power(mean, y)
        # log(Gamma(y + size) / Gamma(size) / size**y), by Stirling's series where that cancels.
        large = jnp.maximum(size, 1e3)
        series = (y + large - 0.5) * jnp.log1p(y / large) - y - y / (12 * large * (y + large))
        rising = jnp.where(
            size > 1e3, series, gammaln(y + size) - gammaln(size) - y * jnp.log(size)
        )
        log += rising - gammaln(y + 1) - (y + size) * jnp.log1p(mean / size)
        return log, factor, (mean >= 0) & (size > 0) & (mean + size < jnp.inf)

    def _draw(self, key: Array, scope: Mapping[str, Any]) -> Array:
        mean, size = jnp.broadcast_arrays(*self._arguments(scope))
        first, second = jax.random.split(key)
        return jax.random.poisson(first, mean * jax.random.gamma(second, size) / size).astype(float)


@dataclasses.dataclass(frozen=True)
class Normal(Observation):
    """A measurement with the given mean and standard deviation."""

    mean: Expression
    sd: Expression
    _counts_only = False

    def _density(self, y: Array, scope: Mapping[str, Any]) -> Density:
        mean, sd = self._arguments(scope)
        log = -(((y - mean) / sd) ** 2) / 2 - jnp.log(sd) - math.log(2 * math.pi) / 2
        return log, jnp.ones(()), (sd > 0) & jnp.isfinite(mean + sd)

    def _draw(self, key: Array, scope: Mapping[str, Any]) -> Array:
        mean, sd = jnp.broadcast_arrays(*self._arguments(scope))
        return mean + sd * jax.random.normal(key, mean.shape)


class Custom(Observation):
    """An observation model of your own.

    Args:
        log_density: A JAX function `(value, *arguments) -> log density`, element-wise.
        *arguments: Expressions, whose values the function gets.
        sample: A JAX function `(key, *arguments) -> value`. Only predictions need it.
        supports: The range of further parameters that are not positive: "unit" or "real".
    """

    _counts_only = False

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
        self._trees = tuple(map(_parsed, arguments))
        self._log_density, self._sample, self._ranges = log_density, sample, dict(supports or {})

    def _supports(self) -> dict[str, str]:
        return self._ranges

    def _density(self, y: Array, scope: Mapping[str, Any]) -> Density:
        log = jnp.asarray(self._log_density(y, *self._arguments(scope)), float)
        possible = log > -jnp.inf
        return jnp.where(possible, log, 0.0), jnp.where(possible, 1.0, 0.0), log < jnp.inf

    def _draw(self, key: Array, scope: Mapping[str, Any]) -> Array:
        if self._sample is None:
            raise ModelError("To predict with a Custom observation model, give it sample=.")
        return jnp.asarray(self._sample(key, *self._arguments(scope)), float)

    def __repr__(self) -> str:
        return f"Custom({getattr(self._log_density, '__qualname__', 'function')}, {self._trees})"

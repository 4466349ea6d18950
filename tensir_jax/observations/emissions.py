"""The densities behind the observation models: the emission laws of the hidden Markov model."""

import abc
import copy
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from tensir_jax.errors import ModelError
from tensir_jax.networks.expressions.evaluation import evaluate
from tensir_jax.networks.expressions.functions import guarded_call
from tensir_jax.networks.expressions.guards import power_at_zero
from tensir_jax.networks.expressions.parser import parse
from tensir_jax.networks.expressions.trees import Node, factors, names
from tensir_jax.observations import variates

Density = tuple[Array, Array, Array]
"""(log part, factor, valid). The density is exp(log part) * factor, where the factor is 1 or 0.

A factor of 0 can still have a derivative, as when a probability is exactly 0 or 1.
"""
_NEXT_TO_NONE = 1e-6
"""A count that changes no result."""


def density_ratio(log: Array, factor: Array, usable: Array, unit: Array) -> Array:
    """The density over exp(unit). The exponent is held back where the factor is zero."""
    # exp(700) is finite, and exp(300) stays so when a derivative of the factor multiplies it.
    ceiling = jnp.where(factor > 0, 700.0, 300.0)
    return jnp.where(usable, jnp.exp(jnp.minimum(log - unit, ceiling)) * factor, 0.0)


class Emission(abc.ABC):
    """The density of a row's value y in each state, and draws from it.

    `scope` holds the counts, the firings of named reactions, the parameters and the constants.
    `values` holds only the last two.
    """

    counts_only: ClassVar[bool] = True
    """Whether the observed values are whole numbers from zero."""

    def __init__(self, trees: tuple[Node, ...]) -> None:
        self.trees = trees  # The arguments, parsed.

    def used_names(self) -> set[str]:
        return {name for tree in self.trees for name in names(tree)}

    def supports(self) -> dict[str, str]:
        """The range of each name that has a role with a range of its own."""
        return {}

    def fingerprint(self) -> list[str] | None:
        """What identifies the model in stored results, if its `repr` does not."""
        return None

    def _arguments(self, scope: Mapping[str, Any]) -> list[Array]:
        return [jnp.asarray(evaluate(tree, scope), float) for tree in self.trees]

    def centre(self, arguments: list[Any]) -> Any:
        """A typical value, from the values of the arguments."""
        return arguments[0]

    def top(self, arguments: list[Any]) -> Any:
        """The highest possible value, from the values of the arguments."""
        return math.inf

    def variance(self, arguments: list[Any]) -> Any:
        """From the values of the arguments, or NaN if unknown. The mean is then `centre`."""
        return math.nan

    def ruled_out(self, y: Array, values: Mapping[str, Any]) -> Any:
        """Whether the parameters alone rule out `y`, whatever the counts."""
        return False

    def log_ceiling(self, y: Array, values: Mapping[str, Any]) -> Any:
        """The highest log density that any counts could give `y`, or infinity if unknown."""
        return math.inf

    def has_ceiling(self, known: Collection[str]) -> bool:
        """Whether `log_ceiling` is finite, given the names that are not counts."""
        return self.counts_only

    def _fixed(self, index: int, values: Mapping[str, Any]) -> Any:
        """The value of an argument, or None if it depends on the counts."""
        tree = self.trees[index]
        return evaluate(tree, values) if set(names(tree)) <= set(values) else None

    @classmethod
    def _log_at(cls, y: Array, *arguments: Any) -> Array:
        """The log part of the density of `y`, for given values of the arguments."""
        scope = {f"x{index}": argument for index, argument in enumerate(arguments)}
        return cls(tuple(map(parse, scope))).density(y, scope)[0]

    def continued(self, y: Array, scope: Mapping[str, Any]) -> tuple[Array, Array]:
        """(log part, factor) at real counts, as smoothly as it can be."""
        log, factor, valid = self.density(y, scope)
        return log, jnp.where(valid, factor, 0.0)

    def guide(self, y: Array, scope: Mapping[str, Any]) -> Array:
        """About the log density at real counts, with a slope toward those that can give `y`."""
        return self.density(y, scope)[0]

    def half_deviance(self, y: Array, scope: Mapping[str, Any]) -> Array:
        """For the laws of a start: the Legendre transform of the cumulant function, at a real y."""
        raise NotImplementedError

    @abc.abstractmethod
    def density(self, y: Array, scope: Mapping[str, Any]) -> Density: ...

    @abc.abstractmethod
    def draw(self, key: Array, scope: Mapping[str, Any]) -> Array: ...


def _power(base: Array, exponent: Array) -> tuple[Array, Array]:
    """base ** exponent as (log part, factor), for a whole exponent and a base that may be zero."""
    at_zero = power_at_zero(base, exponent)
    return exponent * jnp.log(jnp.where(base > 0, base, 1.0)), jnp.where(base > 0, 1.0, at_zero)


def _log_choose(seen: Array, missed: Array) -> Array:
    """The logarithm of the binomial coefficient (seen + missed choose seen)."""
    return gammaln(seen + missed + 1) - gammaln(seen + 1) - gammaln(missed + 1)


def _binomial(seen: Array, missed: Array, p: Array) -> tuple[Array, Array]:
    """(seen + missed choose seen) p^seen (1 - p)^missed, as (log part, factor)."""
    (log_seen, of_seen), (log_missed, of_missed) = _power(p, seen), _power(1 - p, missed)
    return _log_choose(seen, missed) + log_seen + log_missed, of_seen * of_missed


def _divergence(seen: Array, expected: Array) -> Array:
    """Kullback and Leibler's, between the Poisson laws of two means. It is finite at zero too."""
    seen, expected = jnp.maximum(seen, 0.0) + _NEXT_TO_NONE, expected + _NEXT_TO_NONE
    return seen * jnp.log1p((seen - expected) / expected) - (seen - expected)


def _usable(valid: Array, argument: Array) -> Array:
    """An argument, replaced where it is invalid, so that those cells put no NaN in a gradient."""
    return jnp.where(valid, argument, 0.5)


def _has_zero_factor(trees: Collection[Node], values: Mapping[str, Any]) -> Any:
    result = False
    for factor in (f for tree in trees for f in factors(tree) if set(names(f)) <= set(values)):
        result = result | (evaluate(factor, values) == 0)
    return result


class ExactEmission(Emission):
    counts_only = False

    def variance(self, arguments: list[Any]) -> Any:
        return 0.0

    def has_ceiling(self, known: Collection[str]) -> bool:
        return True

    def log_ceiling(self, y: Array, values: Mapping[str, Any]) -> Any:
        return 0.0

    def density(self, y: Array, scope: Mapping[str, Any]) -> Density:
        (value,) = self._arguments(scope)
        same = jnp.abs(value - y) <= 1e-12 * jnp.abs(y)
        return jnp.zeros(value.shape), jnp.where(same, 1.0, 0.0), jnp.isfinite(value)

    def guide(self, y: Array, scope: Mapping[str, Any]) -> Array:
        """A bell of height 1 and area 1, which stands for one whole count."""
        return -math.pi * (self._arguments(scope)[0] - y) ** 2

    def draw(self, key: Array, scope: Mapping[str, Any]) -> Array:
        return self._arguments(scope)[0]


class PoissonEmission(Emission):
    def variance(self, arguments: list[Any]) -> Any:
        return arguments[0]

    def ruled_out(self, y: Array, values: Mapping[str, Any]) -> Any:
        return (y > 0) & _has_zero_factor(self.trees, values)

    def log_ceiling(self, y: Array, values: Mapping[str, Any]) -> Any:
        return self._log_at(y, y)

    def density(self, y: Array, scope: Mapping[str, Any]) -> Density:
        (mean,) = self._arguments(scope)
        valid = (mean >= 0) & (mean < jnp.inf)
        mean = _usable(valid, mean)
        log, factor = _power(mean, y)
        return log - mean - gammaln(y + 1), factor, valid

    def half_deviance(self, y: Array, scope: Mapping[str, Any]) -> Array:
        return _divergence(y, *self._arguments(scope))

    def draw(self, key: Array, scope: Mapping[str, Any]) -> Array:
        return variates.poisson(key, self._arguments(scope)[0])


class BinomialEmission(Emission):
    def supports(self) -> dict[str, str]:
        return {self.trees[1].value: "unit"} if self.trees[1].kind == "name" else {}

    def centre(self, arguments: list[Any]) -> Any:
        return arguments[0] * arguments[1]

    def top(self, arguments: list[Any]) -> Any:
        return arguments[0]

    def variance(self, arguments: list[Any]) -> Any:
        return arguments[0] * arguments[1] * (1 - arguments[1])

    def ruled_out(self, y: Array, values: Mapping[str, Any]) -> Any:
        return (y > 0) & _has_zero_factor(self.trees, values)

    def log_ceiling(self, y: Array, values: Mapping[str, Any]) -> Any:
        count, p = self._fixed(0, values), self._fixed(1, values)
        if p is not None:
            # A huge count rounds badly. No binomial exceeds the Poisson law by over 1 / (1 - p).
            likeliest = jnp.floor(y / jnp.maximum(p, 1e-300))
            many = PoissonEmission._log_at(y, y) - jnp.log1p(-p)
            return jnp.where(likeliest < 1e6, self._log_at(y, likeliest, p), jnp.minimum(many, 0))
        return 0.0 if count is None else self._log_at(y, count, y / jnp.maximum(count, 1))

    def density(self, y: Array, scope: Mapping[str, Any]) -> Density:
        count, p = self._arguments(scope)
        whole = jnp.round(count)
        is_count = (count >= 0) & (jnp.abs(count - whole) < 1e-9)
        is_probability = (p >= 0) & (p <= 1)
        missed = jnp.where(is_count & (whole > y), whole - y, 0.0)
        log, factor = _binomial(y, missed, _usable(is_probability, p))
        return log, jnp.where(whole >= y, factor, 0.0), is_count & is_probability

    def continued(self, y: Array, scope: Mapping[str, Any]) -> tuple[Array, Array]:
        count, p = self._arguments(scope)
        missed, possible = count - y, (count > y - 1) & (p >= 0) & (p <= 1)
        p, missed = _usable(possible, p), jnp.where(possible, missed, 0.0)
        log, factor = _binomial(y, missed, p)
        # With p = 1 there is nothing smooth between the whole numbers.
        smooth = jnp.where((p < 1) | (missed == jnp.round(missed)), 1.0, jnp.nan)
        return log, jnp.where(possible, smooth * factor, 0.0)

    def guide(self, y: Array, scope: Mapping[str, Any]) -> Array:
        count, p = self._arguments(scope)
        missed, short = jnp.maximum(count - y, 0.0), jnp.minimum(count - y, 0.0)
        p = jnp.clip(p, 1e-12, 1 - 1e-12)
        log = _log_choose(y, missed) + y * jnp.log(p)
        # Below y it goes on as a parabola, with about the slope that it has there.
        return log + (count - y) * jnp.log1p(-p) + short * (jnp.log(2 * y + 1) - short)

    def half_deviance(self, y: Array, scope: Mapping[str, Any]) -> Array:
        count, p = self._arguments(scope)
        return _divergence(y, count * p) + _divergence(count - y, count * (1 - p))

    def draw(self, key: Array, scope: Mapping[str, Any]) -> Array:
        count, p = self._arguments(scope)
        return variates.binomial(key, jnp.round(count), p)


class NegativeBinomialEmission(Emission):
    def variance(self, arguments: list[Any]) -> Any:
        return arguments[0] + arguments[0] ** 2 / arguments[1]

    def ruled_out(self, y: Array, values: Mapping[str, Any]) -> Any:
        return (y > 0) & _has_zero_factor(self.trees[:1], values)

    def log_ceiling(self, y: Array, values: Mapping[str, Any]) -> Any:
        # It is a mixture of Poisson laws, so no size does better than the best of those.
        size = self._fixed(1, values)
        return PoissonEmission._log_at(y, y) if size is None else self._log_at(y, y, size)

    def density(self, y: Array, scope: Mapping[str, Any]) -> Density:
        mean, size = self._arguments(scope)
        has_mean, has_size = (mean >= 0) & (mean < jnp.inf), (size > 0) & (size < jnp.inf)
        mean, size = _usable(has_mean, mean), _usable(has_size, size)
        log, factor = _power(mean, y)
        # log(Gamma(y + size) / Gamma(size) / size**y), by Stirling's series where that cancels.
        large = jnp.maximum(size, 1e3)
        series = (y + large - 0.5) * jnp.log1p(y / large) - y - y / (12 * large * (y + large))
        direct = gammaln(y + size) - gammaln(size) - y * jnp.log(size)
        rising = jnp.where(size > 1e3, series, direct)
        log += rising - gammaln(y + 1) - (y + size) * jnp.log1p(mean / size)
        return log, factor, has_mean & has_size

    def half_deviance(self, y: Array, scope: Mapping[str, Any]) -> Array:
        mean, size = self._arguments(scope)
        return _divergence(y, mean) - _divergence(y + size, mean + size)

    def draw(self, key: Array, scope: Mapping[str, Any]) -> Array:
        mean, size = jnp.broadcast_arrays(*self._arguments(scope))
        first, second = jax.random.split(key)
        return variates.poisson(first, mean * (jax.random.gamma(second, size) / size))


class NormalEmission(Emission):
    counts_only = False

    def variance(self, arguments: list[Any]) -> Any:
        return arguments[1] ** 2

    def has_ceiling(self, known: Collection[str]) -> bool:
        return all(name in known for name in names(self.trees[1]))

    def log_ceiling(self, y: Array, values: Mapping[str, Any]) -> Any:
        sd = self._fixed(1, values)
        return math.inf if sd is None else self._log_at(y, y, sd)

    def density(self, y: Array, scope: Mapping[str, Any]) -> Density:
        mean, sd = self._arguments(scope)
        has_mean, has_sd = jnp.isfinite(mean), (sd > 0) & (sd < jnp.inf)
        mean, sd = _usable(has_mean, mean), _usable(has_sd, sd)
        log = -(((y - mean) / sd) ** 2) / 2 - jnp.log(sd) - math.log(2 * math.pi) / 2
        return log, jnp.ones(()), has_mean & has_sd

    def draw(self, key: Array, scope: Mapping[str, Any]) -> Array:
        mean, sd = jnp.broadcast_arrays(*self._arguments(scope))
        return mean + sd * jax.random.normal(key, mean.shape)


class CustomEmission(Emission):
    counts_only = False

    def __init__(self, trees: tuple[Node, ...], log_density: Any, sample: Any, ranges: Any) -> None:
        self.trees, self.log_density = trees, log_density
        self._sample, self._ranges = sample, ranges

    def supports(self) -> dict[str, str]:
        return self._ranges

    def fingerprint(self) -> list[str] | None:
        # A function has no text to compare, so its values at some odd points stand in for it.
        y = jnp.array([0.0, 1, 2, 3, 5, 8, 21, 89])
        numbered = enumerate(sorted(self.used_names()))
        small = {name: jnp.full_like(y, 0.37 + 0.05 * i) for i, name in numbered}
        scopes = small, {name: y + 1 + i for i, name in enumerate(small)}
        parts = [part for scope in scopes for part in self.density(y, scope)[:2]]
        return [f"{x:.6g}" for part in parts for x in jnp.ravel(part).tolist()]

    def density(self, y: Array, scope: Mapping[str, Any]) -> Density:
        log = jnp.asarray(guarded_call(self.log_density, y, *self._arguments(scope)), float)
        possible = log > -jnp.inf
        return jnp.where(possible, log, 0.0), jnp.where(possible, 1.0, 0.0), log < jnp.inf

    def draw(self, key: Array, scope: Mapping[str, Any]) -> Array:
        if self._sample is None:
            raise ModelError("To predict with a Custom observation model, give it sample=.")
        return jnp.asarray(self._sample(key, *self._arguments(scope)), float)


class Stack(NamedTuple):
    """Emissions of one family as a single one, whose arguments are arrays. It compiles once."""

    places: np.ndarray
    emission: Emission
    scope: Mapping[str, Any]


def stacked(emissions: Sequence[Emission], scope: Mapping[str, Any]) -> list[Stack]:
    """For a scope of scalars. Each stack takes an array of the values seen at its places."""
    families: dict[Any, list[int]] = {}
    for place, each in enumerate(emissions):
        families.setdefault(each if isinstance(each, CustomEmission) else type(each), []).append(
            place
        )
    found = []
    for places in families.values():
        arguments = zip(*(emissions[place]._arguments(scope) for place in places), strict=True)
        own = {f"x{index}": jnp.stack(column) for index, column in enumerate(arguments)}
        whole = copy.copy(emissions[places[0]])
        whole.trees = tuple(map(parse, own))
        found.append(Stack(np.array(places), whole, own))
    return found

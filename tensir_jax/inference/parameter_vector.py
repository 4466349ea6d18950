"""A dict of named, bounded parameters as one vector of unconstrained numbers.

An *entry* is one number of a free parameter. Throughout `inference`, `values` are entries on the
natural scale, and a `position` is the same point on the unconstrained one. The transform is Stan's:

    value = low + (high − low) · logistic(position)   between two bounds,
    value = low + exp(position)                       above one bound,
    value = position                                  with none.

The bounds may be a prior's, and are arrays, so that one compiled sampler serves every prior. The
maps take NumPy and JAX arrays alike, so that the host can use them without compiling.
"""

import dataclasses
import functools
import math
from collections.abc import Container, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from tensir_jax.errors import ModelError
from tensir_jax.likelihoods.base import Likelihood, Parameter, Params, PlannedLikelihood
from tensir_jax.likelihoods.function import FunctionLikelihood
from tensir_jax.util.checks import listed

RANGES = {"positive": (0.0, np.inf), "unit": (0.0, 1.0), "real": (-np.inf, np.inf)}
RANGE_WORDS = {"positive": "positive", "unit": "between 0 and 1", "real": "finite"}
first_few = functools.partial(listed, most=6, show=str)
"""Entries for a warning. Each may end with a number, which must not be cut short."""


def planned(loglik: Likelihood) -> PlannedLikelihood:
    """The user's argument, if it is a likelihood that can be fitted."""
    if not isinstance(loglik, PlannedLikelihood):
        raise ModelError(
            f"Expected the result of tj.likelihood(model, data), not {type(loglik).__name__}."
        )
    return loglik


def as_likelihood(loglik: Any, start: Any, fixed: Any, supports: Any) -> Likelihood:
    """The user's argument, or a likelihood that stands for a plain function."""
    if callable(loglik) and not isinstance(loglik, Likelihood):
        return FunctionLikelihood.of(loglik, getattr(start, "params", start), fixed, supports)
    if supports is not None:
        raise ModelError(
            "supports= here is for a plain function. Give the range of a parameter of the rates to "
            "tj.Network, and of any other to tj.likelihood."
        )
    return loglik


def namespace(array: Any) -> Any:
    """`jax.numpy` for a JAX array or a tracer, and NumPy for anything else."""
    return jnp if isinstance(array, jax.Array) else np


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ParameterSpace:
    """The free parameters' entries in a row, each with its bounds, and the fixed values."""

    low: Any
    high: Any
    fixed: dict[str, Any]
    specs: tuple[Parameter, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, loglik: PlannedLikelihood, fixed: Params | None) -> Self:
        """The parameters of `loglik` that are not fixed, each over its whole range."""
        held = checked_values(loglik.specs, fixed, "fixed", closed=True)
        specs = tuple(spec for spec in loglik.specs if spec.name not in held)
        if not specs:
            raise ModelError("No parameter is free, so there is nothing to estimate.")
        ranges = [RANGES[spec.support] for spec in specs for _ in range(math.prod(spec.shape))]
        low, high = np.array(ranges).T
        return cls(low, high, held, specs)

    @property
    def size(self) -> int:
        return self.low.shape[0]

    @property
    def positive(self) -> np.ndarray:
        """Which entries may be any positive number, as rates may."""
        return self.mask([spec.name for spec in self.specs if spec.support == "positive"])

    def mask(self, names: Container[str]) -> np.ndarray:
        """Which entries belong to the parameters of these names."""
        return self.join({spec.name: spec.name in names for spec in self.specs}) > 0

    @property
    def labels(self) -> list[str]:
        """A name for each entry, such as "theta[0, 1]"."""
        return [label(spec.name, index) for spec in self.specs for index in np.ndindex(spec.shape)]

    def constrain(self, position: Any) -> Any:
        """The values at a position."""
        xp = namespace(position)
        above, between, low, width = self._kinds(position)
        share = xp.exp(-xp.logaddexp(0.0, -position))
        excess = xp.exp(xp.where(above & ~between, position, 0.0))
        return xp.where(above, low + xp.where(between, width * share, excess), position)

    def unconstrain(self, values: Any) -> Any:
        """The inverse of `constrain`."""
        xp = namespace(values)
        above, between, low, _ = self._kinds(values)
        with np.errstate(divide="ignore", invalid="ignore"):
            room = xp.log(xp.where(between, xp.broadcast_to(self.high, values.shape) - values, 1.0))
            return xp.where(above, xp.log(xp.where(above, values - low, 1.0)) - room, values)

    def log_jacobian(self, position: Any) -> Any:
        """The logarithm of the derivative of `constrain`, entry by entry."""
        xp = namespace(position)
        above, between, _, width = self._kinds(position)
        logistic = xp.log(width) - xp.logaddexp(0.0, position) - xp.logaddexp(0.0, -position)
        return xp.where(between, logistic, xp.where(above, position, 0.0))

    def jacobian(self, position: np.ndarray) -> np.ndarray:
        """The derivative of `constrain`, entry by entry, on the host."""
        return np.exp(self.log_jacobian(position))

    def log_jacobian_gradient(self, position: np.ndarray) -> np.ndarray:
        """The derivative of `log_jacobian`, on the host."""
        above, between, _, _ = self._kinds(position)
        return np.where(between, -np.tanh(position / 2), above)

    def split(self, values: Any) -> dict[str, Any]:
        """The last axis as a dict of the free parameters."""
        parts, first = {}, 0
        for spec in self.specs:
            last = first + math.prod(spec.shape)
            parts[spec.name] = values[..., first:last].reshape(values.shape[:-1] + spec.shape)
            first = last
        return parts

    def params(self, values: Any) -> dict[str, Any]:
        """All the parameters, free and fixed, as the likelihood takes them."""
        return dict(sorted({**self.split(values), **self.fixed}.items()))

    def join(self, params: Params) -> np.ndarray:
        """The inverse of `split`. A scalar stands for all the entries of an array."""
        parts = [np.full(spec.shape, params[spec.name], float).ravel() for spec in self.specs]
        return np.concatenate(parts)

    def describe(self, values: np.ndarray) -> str:
        """A point in words, for messages."""
        return first_few([f"{name} = {x:.6g}" for name, x in zip(self.labels, values, strict=True)])

    def _kinds(self, like: Any) -> tuple[Any, Any, Any, Any]:
        """Which entries have a lower bound, which an upper one, and a finite `low` and width."""
        xp = namespace(like)
        low, high = self.low, self.high
        if like.shape != low.shape:
            low, high = (xp.broadcast_to(bound, like.shape) for bound in (low, high))
        above, between = xp.isfinite(low), xp.isfinite(high)
        return above, between, xp.where(above, low, 0.0), xp.where(between, high - low, 1.0)


def label(name: str, index: tuple[int, ...]) -> str:
    """An entry's name, such as "beta" or "theta[0, 1]"."""
    return f"{name}{list(index) if index else ''}"


def checked_names(specs: tuple[Parameter, ...], given: Any, option: str) -> dict[str, Any]:
    """An option that maps some of the parameters' names to something."""
    names = [spec.name for spec in specs]
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        wanted = f"a dict with keys among {', '.join(names)}"
        raise ModelError(f"{option} must be {wanted}, not {type(given).__name__}.")
    for name in given:
        if name not in names:
            raise ModelError(
                f"{option} names {name!r}, which is not a parameter. "
                f"The parameters are {', '.join(names)}."
            )
    return dict(given)


def checked_values(
    specs: tuple[Parameter, ...], given: Any, option: str, *, closed: bool
) -> dict[str, np.ndarray]:
    """Values for some parameters, in float64. `closed` allows the ends of their ranges."""
    given, values = checked_names(specs, given, option), {}
    for spec in (spec for spec in specs if spec.name in given):
        try:
            value = np.broadcast_to(np.asarray(given[spec.name], float), spec.shape).copy()
        except (TypeError, ValueError):
            wanted = f"an array of shape {spec.shape}" if spec.shape else "one number"
            raise ModelError(f"{option}[{spec.name!r}] must be {wanted}.") from None
        low, high = RANGES[spec.support]
        inside = (low <= value) & (value <= high) if closed else (low < value) & (value < high)
        if (wrong := value[~(inside & np.isfinite(value))]).size:
            wanted = RANGE_WORDS[spec.support]
            raise ModelError(f"{option}[{spec.name!r}] must be {wanted}, not {wrong[0]:g}.")
        values[spec.name] = value
    return values

"""A dict of named, bounded parameters as one vector of unconstrained numbers.

The maps take NumPy and JAX arrays alike, so that the host can use them without compiling.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from tensir_jax.errors import ModelError
from tensir_jax.likelihoods.base import Parameter, Params, PlannedLikelihood

RANGES = {"positive": (0.0, np.inf), "unit": (0.0, 1.0), "real": (-np.inf, np.inf)}
RANGE_WORDS = {"positive": "positive", "unit": "between 0 and 1", "real": "finite"}


def namespace(array: Any) -> Any:
    """`jax.numpy` for a JAX array or a tracer, and NumPy for anything else."""
    return jnp if isinstance(array, jax.Array) else np


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Space:
    """The free parameters' entries in a row: a logit between two bounds, a logarithm above one."""

    low: Any
    high: Any
    fixed: dict[str, Any]
    specs: tuple[Parameter, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, loglik: PlannedLikelihood, fixed: Params | None) -> Self:
        """The parameters of `loglik` that are not fixed, each over its whole range."""
        if not isinstance(loglik, PlannedLikelihood):
            raise ModelError(
                f"Expected the result of tj.likelihood(model, data), not {type(loglik).__name__}."
            )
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
        return self.join({spec.name: spec.support == "positive" for spec in self.specs}) > 0

    @property
    def labels(self) -> list[str]:
        """A name for each entry, such as "theta[0, 1]"."""
        return [
            f"{spec.name}{list(index) if index else ''}"
            for spec in self.specs
            for index in np.ndindex(spec.shape)
        ]

    def natural(self, position: Any) -> Any:
        """Unconstrained entries on the natural scale."""
        xp = namespace(position)
        above, between, low, width = self._kinds(position)
        share = xp.exp(-xp.logaddexp(0.0, -position))
        excess = xp.exp(xp.where(above & ~between, position, 0.0))
        return xp.where(above, low + xp.where(between, width * share, excess), position)

    def unconstrained(self, values: Any) -> Any:
        """The inverse of `natural`."""
        xp = namespace(values)
        above, between, low, _ = self._kinds(values)
        with np.errstate(divide="ignore", invalid="ignore"):
            room = xp.log(xp.where(between, xp.broadcast_to(self.high, values.shape) - values, 1.0))
            return xp.where(above, xp.log(xp.where(above, values - low, 1.0)) - room, values)

    def log_slope(self, position: Any) -> Any:
        """The logarithm of the derivative of `natural`, entry by entry."""
        xp = namespace(position)
        above, between, _, width = self._kinds(position)
        logistic = xp.log(width) - xp.logaddexp(0.0, position) - xp.logaddexp(0.0, -position)
        return xp.where(between, logistic, xp.where(above, position, 0.0))

    def log_slope_gradient(self, position: np.ndarray) -> np.ndarray:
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
        parts = [np.broadcast_to(params[spec.name], spec.shape).ravel() for spec in self.specs]
        return np.concatenate(parts).astype(float)

    def describe(self, values: np.ndarray) -> str:
        """A point in words, for messages."""
        return listed([f"{name} = {x:.6g}" for name, x in zip(self.labels, values, strict=True)])

    def _kinds(self, like: Any) -> tuple[Any, Any, Any, Any]:
        xp = namespace(like)
        low, high = (xp.broadcast_to(bound, like.shape) for bound in (self.low, self.high))
        above, between = xp.isfinite(low), xp.isfinite(high)
        return above, between, xp.where(above, low, 0.0), xp.where(between, high - low, 1.0)


def listed(words: list[str], limit: int = 6) -> str:
    """The first few of many words."""
    rest = f" and {len(words) - limit} more" if len(words) > limit else ""
    return ", ".join(words[:limit]) + rest


def checked_names(specs: tuple[Parameter, ...], given: Any, option: str) -> dict[str, Any]:
    """An option that maps some of the parameters' names to something."""
    names = [spec.name for spec in specs]
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise ModelError(
            f"{option} must be a dict with keys among {', '.join(names)}, "
            f"not {type(given).__name__}."
        )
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
        inside &= np.isfinite(value)
        if not inside.all():
            raise ModelError(
                f"{option}[{spec.name!r}] must be {RANGE_WORDS[spec.support]}, "
                f"not {value[~inside].flat[0]:g}."
            )
        values[spec.name] = value
    return values

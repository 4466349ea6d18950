"""The priors. All are cases of one formula, so one compiled sampler serves every choice."""

import abc
import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from tensir_jax.errors import ModelError
from tensir_jax.inference import parameter_vector
from tensir_jax.inference.parameter_vector import RANGE_WORDS, RANGES, ParameterSpace, namespace
from tensir_jax.likelihoods.base import Parameter

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


class Terms(NamedTuple):
    """A log-density between `low` and `high`, entry by entry:

    constant + power·log x + copower·log(1 − x) − rate·x
    − (weight·(x − centre))²/2 − (log_weight·(log x − centre))²/2
    """

    low: Any = 0.0
    high: Any = np.inf
    constant: Any = 0.0
    power: Any = 0.0
    copower: Any = 0.0
    rate: Any = 0.0
    centre: Any = 0.0
    weight: Any = 0.0
    log_weight: Any = 0.0

    def log_density(self, x: Any) -> Any:
        """The formula, whether or not `x` is between the bounds."""
        xp = namespace(x)
        log_x, log_rest = (xp.log(side) for side in self._arguments(x))
        squares = (self.weight * (x - self.centre)) ** 2
        squares += (self.log_weight * xp.where(self.log_weight != 0, log_x - self.centre, 0.0)) ** 2
        linear = self.constant + self.power * log_x + self.copower * log_rest - self.rate * x
        return linear - squares / 2

    def log_density_at(self, space: ParameterSpace, position: Any) -> Any:
        """The log-density of each unconstrained entry, which includes the transform's Jacobian."""
        return self.log_density(space.constrain(position)) + space.log_jacobian(position)

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """The derivative of `log_density`, by hand so that the host need not compile it."""
        positive, rest = self._arguments(x)
        power = self.power - self.log_weight**2 * (np.log(positive) - self.centre)
        pull = self.weight**2 * (x - self.centre)
        return power / positive - self.copower / rest - self.rate - pull

    def _arguments(self, x: Any) -> tuple[Any, Any]:
        """x and 1 − x, but 1 where the logarithm is not used and might be undefined."""
        xp = namespace(x)
        uses_log = (self.power != 0) | (self.log_weight != 0)
        return xp.where(uses_log, x, 1.0), xp.where(self.copower != 0, 1 - x, 1.0)


@dataclasses.dataclass(frozen=True)
class Prior(abc.ABC):
    """The base of the priors in this module. It is for type annotations, not for subclassing."""

    _any_sign: ClassVar[tuple[str, ...]] = ()
    """The arguments that need not be positive."""

    def log_density(self, value: ArrayLike) -> Any:
        """The log-density at each entry of `value`, which may be a NumPy or a JAX array."""
        x = value if isinstance(value, jax.Array) else np.asarray(value, float)
        xp = namespace(x)
        x, *fields = xp.broadcast_arrays(x, *self._terms())
        terms = Terms(*fields)
        with np.errstate(divide="ignore", invalid="ignore"):
            density = terms.log_density(x)
        outside = (x < terms.low) | (x > terms.high) | ((x == 0) & (terms.log_weight != 0))
        return xp.where(outside, -np.inf, density)[()]

    @abc.abstractmethod
    def _terms(self) -> Terms: ...

    def __post_init__(self) -> None:
        kind, shapes = type(self).__name__, []
        for field in dataclasses.fields(self):
            given, positive = getattr(self, field.name), field.name not in self._any_sign
            try:
                value = np.array(given, float)
            except (TypeError, ValueError):
                value = np.array(np.nan)
            if not np.isfinite(value).all() or (positive and (value <= 0).any()):
                wanted = "a positive, finite" if positive else "a finite"
                raise ModelError(f"{kind}: {field.name} must be {wanted} number, not {given!r}.")
            object.__setattr__(self, field.name, value if value.ndim else float(value))
            shapes.append(value.shape)
        try:
            np.broadcast_shapes(*shapes)
        except ValueError:
            raise ModelError(f"{kind}: the shapes {shapes} do not broadcast together.") from None
        with np.errstate(divide="ignore", invalid="ignore"):
            terms = self._terms()
        if np.any(terms.low >= terms.high):
            raise ModelError(f"{self!r}: low must be below high.")


@dataclasses.dataclass(frozen=True)
class Uniform(Prior):
    """Flat between `low` and `high`."""

    low: Any
    high: Any
    _any_sign = ("low", "high")

    def _terms(self) -> Terms:
        return Terms(self.low, self.high, -np.log(self.high - self.low))


@dataclasses.dataclass(frozen=True)
class LogUniform(Prior):
    """Flat in the logarithm, between `low` and `high` on the natural scale."""

    low: Any
    high: Any

    def _terms(self) -> Terms:
        return Terms(self.low, self.high, -np.log(np.log(self.high) - np.log(self.low)), power=-1.0)


@dataclasses.dataclass(frozen=True)
class Normal(Prior):
    """Normal, with this `mean` and standard deviation `sd`."""

    mean: Any
    sd: Any
    _any_sign = ("mean",)

    def _terms(self) -> Terms:
        constant = -np.log(self.sd) - _LOG_ROOT_TWO_PI
        return Terms(low=-np.inf, constant=constant, centre=self.mean, weight=1 / self.sd)


@dataclasses.dataclass(frozen=True)
class HalfNormal(Prior):
    """The size of a normal variable with mean 0 and standard deviation `scale`."""

    scale: Any

    def _terms(self) -> Terms:
        return Terms(constant=np.log(2 / self.scale) - _LOG_ROOT_TWO_PI, weight=1 / self.scale)


@dataclasses.dataclass(frozen=True)
class LogNormal(Prior):
    """The natural logarithm is normal, with mean `log_mean` and standard deviation `log_sd`."""

    log_mean: Any
    log_sd: Any
    _any_sign = ("log_mean",)

    def _terms(self) -> Terms:
        constant, weight = -np.log(self.log_sd) - _LOG_ROOT_TWO_PI, 1 / self.log_sd
        return Terms(constant=constant, power=-1.0, centre=self.log_mean, log_weight=weight)


@dataclasses.dataclass(frozen=True)
class Gamma(Prior):
    """Gamma, with mean `shape / rate`."""

    shape: Any
    rate: Any

    def _terms(self) -> Terms:
        constant = self.shape * np.log(self.rate) - _log_gamma(self.shape)
        return Terms(constant=constant, power=self.shape - 1, rate=self.rate)


@dataclasses.dataclass(frozen=True)
class Exponential(Prior):
    """Exponential, with mean `1 / rate`."""

    rate: Any

    def _terms(self) -> Terms:
        return Terms(constant=np.log(self.rate), rate=self.rate)


@dataclasses.dataclass(frozen=True)
class Beta(Prior):
    """Beta, between 0 and 1, with mean `a / (a + b)`."""

    a: Any
    b: Any

    def _terms(self) -> Terms:
        constant = _log_gamma(self.a + self.b) - _log_gamma(self.a) - _log_gamma(self.b)
        return Terms(high=1.0, constant=constant, power=self.a - 1, copower=self.b - 1)


_log_gamma = np.vectorize(math.lgamma, otypes=[float])

DEFAULTS = {"positive": LogNormal(0, 10), "unit": Uniform(0, 1), "real": Normal(0, 10)}
"""By support. They are wide enough for rates in any usual unit of time."""
Priors = dict[str, Prior]


def chosen_priors(specs: tuple[Parameter, ...], space: ParameterSpace, given: Any) -> Priors:
    """A prior for each free parameter: the user's, or else the default."""
    given = parameter_vector.checked_names(specs, given, "prior")
    for name, prior in given.items():
        if name in space.fixed:
            raise ModelError(f"{name} is fixed and has a prior. Give it one or the other.")
        if not isinstance(prior, Prior):
            raise ModelError(
                f"prior[{name!r}] must come from tj.priors, such as "
                f"tj.priors.LogUniform(0.01, 1), not {prior!r}."
            )
    return {spec.name: given.get(spec.name, DEFAULTS[spec.support]) for spec in space.specs}


def joint_terms(space: ParameterSpace, priors: Priors) -> Terms:
    """The priors with one entry for each of the space's, cut off at the parameters' ranges."""
    columns = []
    for spec in space.specs:
        prior, (low, high) = priors[spec.name], RANGES[spec.support]
        try:
            terms = Terms(*(np.broadcast_to(term, spec.shape).ravel() for term in prior._terms()))
        except ValueError:
            raise ModelError(
                f"The arguments of the prior of {spec.name} do not fit its shape, {spec.shape}."
            ) from None
        terms = terms._replace(low=np.maximum(terms.low, low), high=np.minimum(terms.high, high))
        if (terms.low >= terms.high).any():
            raise ModelError(
                f"{spec.name} must be {RANGE_WORDS[spec.support]}, and its prior, {prior!r}, "
                "allows no such value."
            )
        columns.append(np.array(terms, float))
    return Terms(*np.concatenate(columns, axis=1))

"""Noise variables: hidden real quantities that wander, and that rates may use.

Each is a linear diffusion, dw = -decay w dt + sqrt(diffusion) dW, where W is a Wiener process. At
the start it is normal around 0. No count acts back on it, so its path can be drawn on its own.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp

from tensir_jax.networks.expressions.evaluation import evaluate
from tensir_jax.networks.expressions.parser import parse
from tensir_jax.networks.expressions.trees import Node, names
from tensir_jax.networks.reaction import as_text


class Coefficients(NamedTuple):
    """Of dw = -decay w dt + sqrt(diffusion) dW. They are NaN where an argument is out of range."""

    decay: Any
    diffusion: Any
    first_variance: Any

    def step(self, dt: Any, xp: Any = jnp) -> tuple[Any, Any]:
        """(kept, variance): after a time dt, w is normal around kept * w, with that variance."""
        decays = self.decay > 0
        twice = xp.where(decays, 2 * self.decay, 1.0)
        # The integral of exp(-2 decay s) over the step.
        span = xp.where(decays, -xp.expm1(-twice * dt) / twice, dt)
        return xp.exp(-self.decay * dt), self.diffusion * span


class Process(NamedTuple):
    """A noise variable as the solvers see it. It is not public."""

    arguments: tuple[Node, ...]
    formula: Callable[..., Coefficients]

    def used_names(self) -> set[str]:
        return {name for tree in self.arguments for name in names(tree)}

    def coefficients(self, values: Mapping[str, Any], xp: Any = jnp) -> Coefficients:
        """At these parameters and constants. All three have the same shape."""
        arguments = (xp.asarray(evaluate(tree, values, xp), float) for tree in self.arguments)
        return Coefficients(*xp.broadcast_arrays(*self.formula(xp, *arguments)))


def _brownian(xp: Any, sd: Any) -> Coefficients:
    return Coefficients(decay=0.0, diffusion=xp.where(sd >= 0, sd**2, xp.nan), first_variance=0.0)


def _ornstein_uhlenbeck(xp: Any, sd: Any, tau: Any) -> Coefficients:
    variance, decay = xp.where(sd >= 0, sd**2, xp.nan), 1 / xp.where(tau > 0, tau, xp.nan)
    # The stationary variance is diffusion / (2 decay).
    return Coefficients(decay=decay, diffusion=2 * decay * variance, first_variance=variance)


class Noise:
    """Base of the noise variables. Their arguments are numbers or expressions."""

    _formula: ClassVar[Callable[..., Coefficients]]

    def __post_init__(self) -> None:
        for field, argument in list(vars(self).items()):
            object.__setattr__(self, field, as_text(argument))
        process(self)


@dataclasses.dataclass(frozen=True)
class Brownian(Noise):
    """A random walk in continuous time. It is 0 at the start, and has the variance sd² t after t.

    Args:
        sd: How far it moves in one unit of time: a number, or an expression in parameters and
            constants.
    """

    sd: str | float
    _formula = staticmethod(_brownian)


@dataclasses.dataclass(frozen=True)
class OrnsteinUhlenbeck(Noise):
    """Noise that returns to 0. It starts from its stationary law, which is normal around 0.

    Args:
        sd: The sd of that law: a number, or an expression in parameters and constants.
        tau: Likewise, its memory. Values a time t apart have the correlation exp(-t / tau).
    """

    sd: str | float
    tau: str | float
    _formula = staticmethod(_ornstein_uhlenbeck)


def process(noise: Noise) -> Process:
    """The view of a noise variable that the package uses."""
    return Process(tuple(map(parse, vars(noise).values())), type(noise)._formula)

"""What every likelihood offers, whichever model and route are behind it."""

import abc
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.errors import ModelError
from tensir_jax.likelihoods.solution import Solution
from tensir_jax.util.messages import mention
from tensir_jax.util.tracing import concrete, require_x64

if TYPE_CHECKING:
    from tensir_jax.dynamics.law import Law

Params = Mapping[str, Any]
Refine = bool | Literal["once"]
"""Whether an estimate may go on to finer grids, or only to the next one."""
_NOTHING_HIDDEN = (
    "No count is hidden in these data. Build the likelihood with " + mention("observe=") + "."
)


class Parameter(NamedTuple):
    """What `fit` and `sample` need to know about a parameter."""

    name: str
    shape: tuple[int, ...] = ()
    support: Literal["positive", "unit", "real"] = "positive"


class Finding(NamedTuple):
    """A warning about a fit, with the parameters that have no finite estimate because of it."""

    names: tuple[str, ...]
    text: str


class Traits(NamedTuple):
    """How a likelihood behaves, for those who plan a search or a posterior."""

    noise: float = 0.0
    """How far the total may jump between nearby parameters, beyond `rtol`."""
    step_cost: float = 1.0
    """About how long one of `Solution.steps` takes, in steps of the Laplace route."""
    evaluates_rows: bool = True
    """Whether `evaluate` and `parts` have an entry for each row. If not, it is for each series."""
    is_sharded: bool = False
    """Whether one evaluation already spreads over several devices."""
    is_random: bool = False
    """Whether its values are Monte Carlo estimates, on which no search can run directly."""


class Slack(NamedTuple):
    """What a search can do without, at some point. A method uses the parts that save it time."""

    rtol: float = 0.0
    """The error that each interval may have."""
    cutoff: float = -np.inf
    """It may fail where the total seems to be below this."""
    gap: float = 0.0
    """A guess of how far the total lies below its maximum."""
    atol: float = 0.0
    """For a likelihood with noise, the error that the total may have."""
    refine: Refine = True
    """If False, it fails wherever its cheapest way misses that."""


class Likelihood(abc.ABC):
    """A log-likelihood as a JAX function of a dict of parameters, and a pytree of its data."""

    @property
    @abc.abstractmethod
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters."""

    @abc.abstractmethod
    def solve(self, params: Params) -> Solution:
        """The log-probability of each interval, with its error, status, route and steps."""

    def __call__(self, params: Params) -> Array:
        """The log-likelihood of all the data."""
        return jnp.sum(self.pointwise(params))

    def pointwise(self, params: Params) -> Array:
        """The log-probability of each interval."""
        return self.solve(params).pointwise

    def adapted(self, params: Params) -> Self:
        """This likelihood, with windows of states that are wide enough at `params`.

        Call it outside `jit`. It returns the same object if nothing needs to change.
        """
        return self

    def filtered(self, params: Params, *, series: int = 0) -> "Law":
        """With `observe=`, the law of the counts at each row, given that row and those before it.

        Call it outside `jit`. `series` picks one of several series.
        """
        raise ModelError(_NOTHING_HIDDEN)

    def smoothed(self, params: Params, *, series: int = 0) -> "Law":
        """As `filtered`, but given all rows."""
        raise ModelError(_NOTHING_HIDDEN)


class PlannedLikelihood(Likelihood):
    """What `fit`, `sample` and the command line need of a likelihood. It is not public.

    Each kind of data has a subclass, which is a frozen dataclass and a pytree.
    """

    @property
    @abc.abstractmethod
    def specs(self) -> tuple[Parameter, ...]:
        """The parameters, sorted by name."""

    @property
    def traits(self) -> Traits:
        return Traits()

    @abc.abstractmethod
    def initial_values(self, held: Params | None = None) -> dict[str, np.ndarray]:
        """A start for a fit, from the data. The fit holds or starts from the values `held`."""

    def findings(self, maximum: Params | None = None) -> list[Finding]:
        """What the model's structure shows to be wrong with these data, or with their maximum."""
        return []

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(spec.name for spec in self.specs)

    def parts(self, params: Params) -> Array:
        """Terms that add up to the log-likelihood, and cost no more than it."""
        return self.pointwise(params)

    def evaluate(
        self, params: Params, *, gradient: bool
    ) -> tuple[Solution, dict[str, np.ndarray] | None]:
        """The solution and the total's gradient in NumPy, from programs that are compiled once."""
        if not gradient:
            return jax.device_get(_solve(self, dict(params))), None
        grads, solution = jax.device_get(_gradient(self, dict(params)))
        return solution, grads

    def relaxed(self, slack: Slack) -> Self:
        """This likelihood, free to be less accurate. It shares the strict one's programs."""
        return self

    def penalised(self) -> dict[str, np.ndarray]:
        """Masks of the entries that an L1 penalty applies to."""
        return {}

    def describe(self, interval: int) -> str:
        """An entry of `parts` in words, for messages."""
        return f"interval {interval + 1}"

    def fingerprint(self) -> str:
        """Text that identifies the model and options."""
        return type(self).__name__

    @property
    def identifying_data(self) -> Any:
        """A pytree that identifies the data, however they are laid over devices."""
        return self


def to_adapt_to(params: Any) -> Any:
    """Checked parameters in NumPy, for a method that sizes its arrays by them."""
    require_x64()
    if (known := concrete(params)) is None:
        raise ModelError("adapted() chooses array sizes, so call it outside jit and vmap.")
    return known


@jax.jit
def _solve(loglik: Likelihood, params: Params) -> Solution:
    return loglik.solve(params)


@jax.jit
def _gradient(loglik: Likelihood, params: Params) -> tuple[dict[str, Array], Solution]:
    def total(params: Params) -> tuple[Array, Solution]:
        solution = loglik.solve(params)
        return jnp.sum(solution.pointwise), solution

    return jax.grad(total, has_aux=True)(params)

"""What every likelihood offers, whichever model and route are behind it."""

import abc
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.errors import ModelError
from tensir_jax.likelihoods.solution import Solution
from tensir_jax.util.messages import mention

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

    evaluates_rows: ClassVar[bool] = True
    """Whether `evaluate` and `parts` have an entry for each row. If not, it is for each series."""

    @property
    @abc.abstractmethod
    def specs(self) -> tuple[Parameter, ...]:
        """The parameters, sorted by name."""

    @abc.abstractmethod
    def initial_values(self) -> dict[str, np.ndarray]:
        """A starting point for a fit, from the data, on the natural scale."""

    def initial_values_given(self, held: Params) -> dict[str, np.ndarray]:
        """`initial_values` for a fit that holds these parameters, or starts from them."""
        return self.initial_values()

    def findings(self, params: Params) -> list[Finding]:
        """What the model's structure shows to be wrong with a maximum at `params`."""
        return []

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(spec.name for spec in self.specs)

    def parts(self, params: Params) -> Array:
        """Terms that add up to the log-likelihood, and cost no more than it."""
        return self.pointwise(params)

    @property
    def noise(self) -> float:
        """How far the total may jump between nearby parameters, beyond `rtol`."""
        return 0.0

    def evaluate(
        self, params: Params, *, gradient: bool
    ) -> tuple[Solution, dict[str, np.ndarray] | None]:
        """The solution and the total's gradient in NumPy, from programs that are compiled once."""
        if not gradient:
            return jax.device_get(_solve(self, dict(params))), None
        grads, solution = jax.device_get(_gradient(self, dict(params)))
        return solution, grads

    def relaxed(self, rtol: float, cutoff: float, gap: float = 0.0) -> Self:
        """This likelihood, free to err by `rtol`, and to fail where it seems to be below `cutoff`.

        `gap` is a guess of how far it lies below its maximum. A good one saves time.
        It shares its compiled programs with the strict one.
        """
        return self

    def within(self, atol: float, *, refine: Refine) -> Self:
        """One with `noise`, whose total is free to err by `atol`.

        Without `refine`, it fails wherever its cheapest way misses that.
        """
        return self

    def for_search(self, evaluations: int) -> Self:
        """This likelihood on the routes that are quickest for so many evaluations.

        They may only estimate their error, so check with `against_proved`. With 0 it is as built.
        """
        return self

    def proved(self) -> Self:
        """This likelihood without the estimating routes that `against_proved` would check."""
        return self

    @property
    def can_cross_check(self) -> bool:
        """Whether it estimates some values for which `against_proved` may have a proved route."""
        return False

    def against_proved(self, params: Params, solution: Solution) -> tuple[np.ndarray, float]:
        """How far each estimate in `solution` is from a proved value, and how far it may be.

        It is NaN for the intervals that were not worth the time.
        """
        return np.full(np.shape(solution.pointwise), np.nan), 0.0

    def unidentified(self) -> dict[str, str]:
        """The parameters that the data cannot pin down, each with the reason as a sentence."""
        return {}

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

    @property
    def step_cost(self) -> float:
        """About how long one of `Solution.steps` takes, in steps of the Laplace route."""
        return 1.0

    @property
    def is_sharded(self) -> bool:
        """Whether one evaluation already spreads over several devices."""
        return False


@jax.jit
def _solve(loglik: Likelihood, params: Params) -> Solution:
    return loglik.solve(params)


@jax.jit
def _gradient(loglik: Likelihood, params: Params) -> tuple[dict[str, Array], Solution]:
    def total(params: Params) -> tuple[Array, Solution]:
        solution = loglik.solve(params)
        return jnp.sum(solution.pointwise), solution

    return jax.grad(total, has_aux=True)(params)

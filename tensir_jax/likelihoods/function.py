"""A user's own JAX function, in the form that `fit`, `profile` and `sample` take."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Self, get_args

import jax
import jax.numpy as jnp
import numpy as np

from tensir_jax.errors import LimitError, ModelError, SolverError, TensirWarning
from tensir_jax.likelihoods.base import Parameter, Params, PlannedLikelihood
from tensir_jax.likelihoods.solution import Method, Solution
from tensir_jax.networks.network import Support
from tensir_jax.status import Status
from tensir_jax.util.checks import require_known


class _Function:
    """It is compared by identity, so that any callable can be a static argument of `jit`."""

    def __init__(self, call: Callable[[Any], Any], start: dict[str, np.ndarray]) -> None:
        self.call, self.start, self.compiles = call, start, True


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class FunctionLikelihood(PlannedLikelihood):
    function: _Function = dataclasses.field(metadata={"static": True})
    _specs: tuple[Parameter, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, call: Callable[[Any], Any], start: Any, fixed: Any, supports: Any) -> Self:
        """The names and shapes of the parameters are those of `start` and `fixed`."""
        if not isinstance(start, Mapping) or not start:
            raise ModelError(
                'A function needs a start, with a value for each parameter, such as {"k": 1.0}. '
                "Or give the result of tj.likelihood(model, data)."
            )
        if not isinstance(fixed, Mapping | None) or not isinstance(supports, Mapping | None):
            raise ModelError("fixed and supports must be dicts, with parameters as their keys.")
        try:
            values = {
                n: np.asarray(x, float) for n, x in sorted({**start, **(fixed or {})}.items())
            }
        except (TypeError, ValueError):
            raise ModelError(
                "start and fixed must map names to numbers, or to arrays of them."
            ) from None
        require_known(supports or {}, values, "parameter")
        require_known(list((supports or {}).values()), get_args(Support), "support")
        usual = {name: "positive" if np.all(x > 0) else "real" for name, x in values.items()}
        ranges: Any = usual | dict(supports or {})
        specs = tuple(Parameter(name, x.shape, ranges[name]) for name, x in values.items())
        return cls(_Function(call, values), specs)

    @property
    def specs(self) -> tuple[Parameter, ...]:
        return self._specs

    def initial_values(self, held: Params | None = None) -> dict[str, np.ndarray]:
        return self.function.start

    def solve(self, params: Params) -> Solution:
        terms = jnp.ravel(jnp.asarray(self.function.call(dict(params)), float))
        ok, method = (
            jnp.full(len(terms), code, jnp.int32) for code in (Status.OK, Method.FUNCTION)
        )
        return Solution(terms, jnp.zeros(len(terms)), ok, method, 0 * ok, certified=ok != Status.OK)

    def evaluate(
        self, params: Params, *, gradient: bool
    ) -> tuple[Solution, dict[str, np.ndarray] | None]:
        """Compiled if it can be. Where that fails it runs as written, so that boxes can grow."""
        found = None
        if self.function.compiles:
            try:
                found = super().evaluate(params, gradient=gradient)
            except (ModelError, LimitError, jax.errors.JAXTypeError):
                self.function.compiles = False
        if found is not None and not any(np.isnan(x).any() for x in jax.tree.leaves(found)):
            return found

        def total(params: Params) -> tuple[Any, Solution]:
            solution = self.solve(params)
            return jnp.sum(solution.pointwise), solution

        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", TensirWarning)
                slopes, solution = jax.device_get(jax.grad(total, has_aux=True)(dict(params)))
        except (SolverError, LimitError, ModelError):
            # At the start, the error is the user's best clue. Later it only marks a bad point.
            if found is None and all(
                np.allclose(params[n], x) for n, x in self.function.start.items()
            ):
                raise
            nothing = (
                np.full(1, np.nan),
                np.zeros(1),
                np.zeros(1, int),
                np.zeros(1, int),
                np.zeros(1),
            )
            return found or (Solution(*nothing), None)
        return solution, slopes if gradient else None

    def describe(self, interval: int) -> str:
        return f"term {interval + 1} of the function"

    def fingerprint(self) -> str:
        # A function has no text to compare, so its values near the start stand in for it.
        points = ({n: x * scale for n, x in self.function.start.items()} for scale in (1, 0.97))
        with jax.enable_x64(True):
            totals = [self.evaluate(point, gradient=True)[0].pointwise.sum() for point in points]
        return f"function {self.specs} {[f'{total:.9g}' for total in totals]}"

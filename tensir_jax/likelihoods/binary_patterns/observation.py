"""Tumours whose events change how soon they are found (Schill et al. 2024).

A tumour with the events x is found at the rate exp(omega · x). Only the order of its jumps decides
in which state that happens, so all rates out of a state may be divided by one number. Dividing by
exp(omega · x) makes the rate of being found 1, and leaves a classical network with

    theta[i, j] - omega[j]    in place of theta[i, j], for i ≠ j.

So the sweep and the trains serve both models, and the data determine only those differences.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Self, cast

import jax
import numpy as np

from tensir_jax.errors import ModelError
from tensir_jax.likelihoods.base import Params, Slack, Traits
from tensir_jax.likelihoods.binary_patterns.base import OfBinaryNetwork
from tensir_jax.likelihoods.problem import Problem
from tensir_jax.likelihoods.solution import Solution
from tensir_jax.networks.binary import BinaryNetwork, mutual_hazard
from tensir_jax.networks.network import kinetics
from tensir_jax.util.messages import Message
from tensir_jax.util.tracing import require_x64


def with_observation(problem: Problem, planned: Callable[[Problem], Any]) -> OfBinaryNetwork:
    """The likelihood of a model with `omega`, by a method that plans classical ones."""
    if problem.ages is not None:
        raise ModelError(
            "Observation rates say when a tumour is found, so they are for unknown ages. Leave out "
            + Message("times=, or observation=True.", "--time, or --observation.")
        )
    classical = dataclasses.replace(problem, model=mutual_hazard(list(problem.model.species)))
    return ObservedLikelihood(cast(BinaryNetwork, problem.model), planned(classical))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ObservedLikelihood(OfBinaryNetwork):
    """The likelihood of the classical network that gives the same tumours."""

    model: BinaryNetwork = dataclasses.field(metadata={"static": True})
    classical: OfBinaryNetwork

    def __repr__(self) -> str:
        return f"Likelihood({self.model!r})"

    @property
    def traits(self) -> Traits:
        return self.classical.traits

    @property
    def rows(self) -> int:
        return self.classical.rows

    @property
    def identifying_data(self) -> Any:
        return self.classical.identifying_data

    def fingerprint(self) -> str:
        return f"{self.classical.fingerprint()} with observation rates"

    def penalised(self) -> dict[str, np.ndarray]:
        return self.classical.penalised() | {"omega": np.ones(len(self.model.species), bool)}

    def initial_values(self, held: Params | None = None) -> dict[str, np.ndarray]:
        return {"omega": np.zeros(len(self.model.species)), **self.classical.initial_values()}

    def relaxed(self, slack: Slack) -> Self:
        return self._around(self.classical.relaxed(slack))

    def adapted(self, params: Params) -> Self:
        return self._around(self.classical.adapted(self._checked(params)))

    def solve(self, params: Params) -> Solution:
        return self.classical.solve(self._checked(params))

    def evaluate(
        self, params: Params, *, gradient: bool, weights: np.ndarray | None = None
    ) -> tuple[Solution, Any]:
        equivalent = _equivalent({name: np.asarray(value) for name, value in params.items()})
        solution, slopes = self.classical.evaluate(equivalent, gradient=gradient, weights=weights)
        if slopes is None:
            return solution, None
        by_theta = slopes["theta"]
        return solution, {"omega": np.diag(by_theta) - by_theta.sum(axis=0), "theta": by_theta}

    def _checked(self, params: Params) -> Params:
        require_x64()
        return _equivalent(kinetics(self.model).values(params))

    def _around(self, classical: OfBinaryNetwork) -> Self:
        return self if classical is self.classical else type(self)(self.model, classical)


def _equivalent(params: Params) -> Params:
    """The classical network's parameters. An `omega` that is not finite makes `theta` so."""
    theta, omega = params["theta"], params["omega"]
    return {"theta": theta - omega[None] * (1 - np.eye(len(omega)))}

"""The Gaussian approximation as a likelihood. It is smooth, and makes no claim about its error."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.likelihoods.base import Finding, Params
from tensir_jax.likelihoods.noisy_counts.guided import programs
from tensir_jax.likelihoods.noisy_counts.guided.likelihood import GuidedLikelihood, fields_of
from tensir_jax.likelihoods.noisy_counts.guided.programs import Survey
from tensir_jax.likelihoods.options import on_device
from tensir_jax.likelihoods.problem import Problem
from tensir_jax.likelihoods.solution import Method, Solution
from tensir_jax.status import Status
from tensir_jax.util.messages import mention

_UNCHECKED = (
    "This result rests on the Gaussian approximation, whose error is not known. Where counts are "
    "small it can be many nats too high. Use " + mention('method="particles"') + " to correct it."
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GaussianLikelihood(GuidedLikelihood):
    def _solution(self, logs: Any, known: Survey, xp: Any) -> Solution:
        has_value = known.found.path.settled & xp.all(xp.isfinite(logs), axis=1)
        status, rounds = xp.where(has_value, Status.OK, Status.NO_PATH), known.found.rounds
        return self.solution(logs, np.inf, status, rounds, known, Method.GAUSSIAN, xp)

    def attempt(self, params: dict[str, Array]) -> Solution:
        table = self.table(params)
        known = self.survey(table)
        return self._solution(programs.gaussian(self.job, table, known), known, jnp)

    def evaluate(
        self, params: Params, *, gradient: bool
    ) -> tuple[Solution, dict[str, np.ndarray] | None]:
        params = {name: np.asarray(x, float) for name, x in params.items()}
        table = self.table(params, np)
        known = self.survey(table)
        logs, slopes = jax.device_get(programs.gaussian_with_slopes(self.job, table, known))
        solution = self._solution(logs, jax.tree.map(np.asarray, known), np)
        return solution, self.pieces.gradient(params, self.by_row(slopes, np))

    def compilations(self, params: Params) -> list[Callable[[], object]]:
        """Tasks that compile what `evaluate` needs. They may run on threads."""
        table = self.table(params, np)
        blank = self.blank_survey(params)
        slopes = functools.partial(programs.gaussian_with_slopes, self.job, table, blank)
        return [slopes, functools.partial(self.survey, table)]

    def adapted(self, params: Params) -> Self:
        return self.settled(params, gradient=False)

    def findings(self, maximum: Params | None = None) -> list[Finding]:
        return [Finding((), str(_UNCHECKED))]

    def fingerprint(self) -> str:
        return f"{super().fingerprint()} gaussian"


def planned(problem: Problem) -> GaussianLikelihood:
    return on_device(GaussianLikelihood(**fields_of(problem)))

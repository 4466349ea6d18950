"""The likelihood of noisy counts by the saddle-point filter, whose error is an estimate."""

import contextlib
import dataclasses
import functools
import math
from typing import Self

import jax
import numpy as np

from tensir_jax.dynamics.law import Law
from tensir_jax.errors import LimitError, ModelError, SolverError
from tensir_jax.likelihoods.base import Params, Refine
from tensir_jax.likelihoods.initial_values import guess_hidden
from tensir_jax.likelihoods.reported_cases import jobs
from tensir_jax.likelihoods.reported_cases.derivatives import DifferentiableFilter
from tensir_jax.likelihoods.reported_cases.jobs import Job
from tensir_jax.likelihoods.reported_cases.laws import node_law
from tensir_jax.likelihoods.solution import Solution
from tensir_jax.methods.saddle_point.solve import Resolution
from tensir_jax.status import Status
from tensir_jax.util.messages import mention
from tensir_jax.util.tracing import concrete, require_x64

_ALL = 100
"""More rungs than any ladder has."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SaddleLikelihood(DifferentiableFilter):
    """The total takes one pass over the rows. `solve` and `filtered` take one for every row."""

    @property
    def step_cost(self) -> float:
        # Measured on a CPU.
        return 0.5 + math.prod(self.rungs[0].fine) / 600

    def relaxed(self, rtol: float, cutoff: float, gap: float = 0.0) -> Self:
        exact = self.exact and self.exact.relaxed(rtol, cutoff, gap)
        slack = np.array([rtol * self.pieces.intervals, cutoff], float)
        return dataclasses.replace(self, exact=exact, _slack=slack)

    def within(self, atol: float, *, refine: Refine) -> Self:
        loose = dataclasses.replace(self, _slack=np.array([atol, -np.inf]))
        if refine == "once":
            return dataclasses.replace(loose, most_rungs=2)
        return loose if refine else dataclasses.replace(loose, exact=None, most_rungs=1)

    def initial_values_given(self, held: Params) -> dict[str, np.ndarray]:
        intervals, starts, pieces = jax.device_get((self.intervals, self.starts, self.pieces))
        free = [spec for spec in self.specs if spec.name not in held]
        table = pieces.table({**{spec.name: 0.0 for spec in free}, **held}, np)
        # To the guess, a value that is held is one more covariate.
        known = {name: table[:, pieces.names.index(name)] for name in (*held, *pieces.covariates)}
        typical = guess_hidden(self.chain, free, intervals, starts, known)
        return {spec.name: np.full(spec.shape, typical[spec.name]) for spec in free}

    def widened(self) -> Self:
        finer = dataclasses.replace(self, extra_rungs=self.extra_rungs + 1)
        if finer.rungs == self.rungs:
            raise LimitError(
                "The saddle-point method's error estimate is above the tolerance, even on its "
                "finest grid. Check the parameters, or raise " + mention("atol") + "."
            )
        return finer

    def adapted(self, params: Params) -> Self:
        """With what these parameters need under `jit`: finer grids, or the exact filter."""
        loglik = self._adapted(params, gradient=False)
        with contextlib.suppress(LimitError):  # The value stands even if no grid has the gradient.
            loglik = loglik._adapted(params, gradient=True)
        return loglik

    def _adapted(self, params: Params, *, gradient: bool) -> Self:
        require_x64()
        known, loglik = concrete(self.pieces.checked(params)), self
        if known is None:
            raise ModelError("adapted() chooses array sizes, so call it outside jit and vmap.")
        table = self.pieces.table(known, np)
        while True:
            each = loglik.jobs_for(np, by_row=False, gradient=gradient, at_zero=gradient)
            found = jobs.on_host(self.problem, table, each, loglik.rungs)
            if loglik.exact is not None and loglik.needs_exact(found, np):
                exact = loglik.exact.adapted(known)
                if exact is loglik.exact and loglik.exact_under_jit:
                    return loglik
                return dataclasses.replace(loglik, exact=exact, exact_under_jit=True)
            if not np.any(found.status == Status.TOLERANCE_NOT_MET):
                return loglik
            loglik = loglik.widened()

    def fingerprint(self) -> str:
        return f"{super().fingerprint()} saddle point {self.options.atol}"

    def describe(self, interval: int) -> str:
        return f"series {interval + 1}" if len(self.problem.index) > 1 else "the series"

    def evaluate(
        self, params: Params, *, gradient: bool
    ) -> tuple[Solution, dict[str, np.ndarray] | None]:
        params = {name: np.asarray(x, float) for name, x in params.items()}
        table = self.pieces.table(params, np)
        # Searches move in logarithms, in which the slope at a rate of about zero is nil.
        each = self.jobs_for(np, by_row=False, gradient=gradient, at_zero=False)
        found = jobs.on_host(self.problem, table, each, self.rungs)
        if self.exact is not None and self.needs_exact(found, np):
            solution, slopes = self.exact.evaluate(params, gradient=gradient)
            return self.by_series(solution, np), slopes
        slopes = np.zeros(table.shape)
        np.add.at(slopes, np.asarray(self.problem.index), found.slopes)
        solution = self.solution_of(found, np, by_row=False)
        solution = solution._replace(pointwise=np.where(found.status == 0, found.value, np.nan))
        return solution, self.pieces.gradient(params, slopes) if gradient else None

    def filtered(self, params: Params, *, series: int = 0) -> Law:
        return self._law(params, series, smoothed=False)

    def smoothed(self, params: Params, *, series: int = 0) -> Law:
        return self._law(params, series, smoothed=True)

    def _law(self, params: Params, series: int, *, smoothed: bool) -> Law:
        own, loglik = self.rows_of(series), self._adapted(params, gradient=False)
        table = self.pieces.table(concrete(self.pieces.checked(params)), np)  # pyright: ignore
        each = loglik.jobs_for(np, by_row=True)
        anchor, times = np.asarray(self.intervals.anchor)[own[0]], np.asarray(self.rows.time)[own]
        all_rungs = dataclasses.replace(self, extra_rungs=_ALL, most_rungs=None).rungs

        def exactly() -> Law | None:
            if loglik.exact is None:
                return None
            law = loglik.exact.smoothed if smoothed else loglik.exact.filtered
            return law(params, series=series)

        def on(rungs: tuple[Resolution, ...]) -> Law:
            parts, lowest = [], len(all_rungs)
            for row in own[-1:] if smoothed else own:
                job = Job(*(z[row] for z in each))
                outcome, found, rung = jobs.climb(self.problem, table, job, rungs)
                if outcome.status != Status.OK and (law := exactly()) is not None:
                    return law
                if outcome.status != Status.OK or outcome.value == -np.inf:
                    why = Status(outcome.status).message if outcome.status else "It is impossible."
                    raise SolverError(f"The filter fails up to {self.rows.describe(row)}. " + why)
                found, lowest = jax.device_get(found), min(lowest, all_rungs.index(rung))
                parts += [(found, r) for r in (range(len(own)) if smoothed else [job.count - 1])]
            later = all_rungs[lowest + 1 :]
            finer = functools.cache(functools.partial(on, later) if later else exactly)
            return node_law(self.problem.chain, parts, times, anchor, table[own], finer)

        return on(loglik.rungs)

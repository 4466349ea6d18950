"""The likelihood of noisy counts by the saddle-point filter, whose error is an estimate."""

import dataclasses
import functools
import math
from typing import Any, Self

import jax
import numpy as np

from tensir_jax.dynamics.law import Law
from tensir_jax.errors import LimitError, SolverError
from tensir_jax.likelihoods.base import Params, PlannedLikelihood, Slack, Traits, to_adapt_to
from tensir_jax.likelihoods.noisy_counts.guided import particles
from tensir_jax.likelihoods.noisy_counts.plan import plan_filter
from tensir_jax.likelihoods.noisy_counts.saddle_filter import jobs
from tensir_jax.likelihoods.noisy_counts.saddle_filter.derivatives import DifferentiableFilter
from tensir_jax.likelihoods.noisy_counts.saddle_filter.jobs import Job, Outcome
from tensir_jax.likelihoods.noisy_counts.saddle_filter.laws import node_law
from tensir_jax.likelihoods.noisy_counts.saddle_filter.plan import plan_problem
from tensir_jax.likelihoods.options import DEFAULT_ATOL, LOOSE_ATOL, on_device
from tensir_jax.likelihoods.problem import Problem
from tensir_jax.likelihoods.solution import Solution
from tensir_jax.methods.saddle_point.solve import Resolution
from tensir_jax.status import Status
from tensir_jax.util.messages import mention
from tensir_jax.util.refinement import refined_until_met
from tensir_jax.util.tracing import concrete

_MAX_PRODUCTS = 20_000
"""The default of `max_steps`, which counts products with the generator on the nodes."""
_PATIENCE = 1e7
"""Without `atol`, a grid may have so many nodes times rows. That takes about a minute."""
_AS_PARTICLES = 5e3
"""With it, so many over its square, since particles take four times as long for half the error."""
_ALL = 100
"""More rungs than any ladder has."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SaddleLikelihood(DifferentiableFilter):
    """The total takes one pass over the rows. `solve` and `filtered` take one for every row."""

    @property
    def traits(self) -> Traits:
        step_cost = 0.5 + math.prod(self.rungs[0].fine) / 600  # Measured on a CPU.
        return Traits(noise=self.atol, step_cost=step_cost, evaluates_rows=False)

    def relaxed(self, slack: Slack) -> Self:
        tolerance = max(slack.atol, slack.rtol * self.pieces.intervals)
        return dataclasses.replace(
            self,
            exact=self.exact.relaxed(slack) if self.exact and slack.refine else None,
            particles=None,
            most_rungs={True: self.most_rungs, "once": 2, False: 1}[slack.refine],
            _slack=np.array([tolerance, slack.cutoff], float),
        )

    def initial_values(self, held: Params | None = None) -> dict[str, np.ndarray]:
        return self.guessed(held or {})

    def widened(self) -> Self:
        finer = dataclasses.replace(self, extra_rungs=self.extra_rungs + 1)
        if finer.rungs == self.rungs:
            raise LimitError(
                "The saddle-point method's error estimate is above the tolerance, even on its "
                "finest grid. Check the parameters, or raise " + mention("atol") + "."
            )
        return finer

    def settled(self, params: Params, *, gradient: bool) -> Self:
        """With what these parameters need under `jit`: finer grids, or the exact filter."""
        known = to_adapt_to(self.pieces.checked(params))
        table = self.pieces.table(known, np)
        each = self.jobs_for(np, by_row=False, gradient=gradient, at_zero=gradient)

        def refined(loglik: Self, found: Outcome) -> Self | None:
            is_coarse = np.any(found.status == Status.TOLERANCE_NOT_MET)
            return loglik.widened() if is_coarse and not falls_back(found, self.exact) else None

        def falls_back(found: Outcome, standby: Any) -> bool:
            return standby is not None and self.needs_exact(found, np)

        def solve(own: Self) -> Outcome:
            return jobs.on_host(self.problem, table, each, own.rungs)

        loglik, found = refined_until_met(self, solve, refined, strict=self.particles is None)
        if self.standby is None or not falls_back(found, self.standby):
            return loglik
        if (standby := self.standby.adapted(known)) is self.standby and self.exact_under_jit:
            return loglik
        changed: Any = {"exact" if self.exact else "particles": standby}
        return dataclasses.replace(loglik, **changed, exact_under_jit=True)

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
        if self.standby is not None and self.needs_exact(found, np):
            solution, slopes = self.standby.evaluate(params, gradient=gradient)
            return self.by_series(solution, np) if self.exact else solution, slopes
        slopes = np.zeros(table.shape)
        np.add.at(slopes, np.asarray(self.problem.index), found.slopes)
        solution = self.solution_of(found, np, by_row=False)
        solution = solution._replace(pointwise=np.where(found.status == 0, found.value, np.nan))
        return solution, self.pieces.gradient(params, slopes) if gradient else None

    def law(self, params: Params, series: int, *, smoothed: bool) -> Law:
        own, loglik = self.rows_of(series), self.settled(params, gradient=False)
        table = self.pieces.table(concrete(self.pieces.checked(params)), np)  # pyright: ignore
        each = loglik.jobs_for(np, by_row=True)
        anchor, times = np.asarray(self.intervals.anchor)[own[0]], np.asarray(self.rows.time)[own]
        all_rungs = dataclasses.replace(self, extra_rungs=_ALL, most_rungs=None).rungs

        def exactly() -> Law | None:
            return loglik.standby and loglik.standby.law(params, series, smoothed=smoothed)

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


def planned(problem: Problem) -> PlannedLikelihood:
    hidden, options = plan_filter(problem), problem.options
    max_products = options.given_or("max_steps", _MAX_PRODUCTS)
    padded, shape = plan_problem(hidden.chain, hidden.intervals, hidden.starts, max_products)
    exact: Any = problem.fallback
    is_auto = options.method == "auto"
    standby = particles.standing_by(hidden, options) if is_auto else None
    loglik = SaddleLikelihood(
        **hidden._asdict(),
        problem=padded,
        exact=exact,
        particles=standby,
        options=options._replace(atol=options.atol or DEFAULT_ATOL),
        shape=shape,
        most_work=_most_work(options.atol) if is_auto else math.inf,
    )
    # A grid that is past the limits is refused now, and not at the first call.
    if loglik.rungs or standby is None:
        return on_device(loglik)
    grid = dataclasses.replace(loglik, most_work=math.inf, particles=None)
    return on_device(dataclasses.replace(standby, exact=exact, grid=grid))


def _most_work(atol: float | None) -> float:
    """The nodes times the rows at which a grid takes as long as particles would."""
    if atol is None:
        return _PATIENCE
    return _AS_PARTICLES / atol**2 if atol >= LOOSE_ATOL else math.inf

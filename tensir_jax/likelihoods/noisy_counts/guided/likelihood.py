"""What the Gaussian approximation and the particles share: their data, survey and refinement."""

import abc
import dataclasses
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.dynamics.law import Law
from tensir_jax.errors import LimitError
from tensir_jax.likelihoods.base import Params, to_adapt_to
from tensir_jax.likelihoods.intervals import Rows
from tensir_jax.likelihoods.noisy_counts.guided import programs
from tensir_jax.likelihoods.noisy_counts.guided.chain import WideChain
from tensir_jax.likelihoods.noisy_counts.guided.first_state import listed
from tensir_jax.likelihoods.noisy_counts.guided.laws import sampled_law
from tensir_jax.likelihoods.noisy_counts.guided.programs import Job, Survey
from tensir_jax.likelihoods.noisy_counts.guided.spells import padded
from tensir_jax.likelihoods.noisy_counts.hidden_chain import HiddenChain, Interval, Starts
from tensir_jax.likelihoods.noisy_counts.likelihood import HiddenLikelihood
from tensir_jax.likelihoods.noisy_counts.plan import Hidden, plan_filter
from tensir_jax.likelihoods.noisy_counts.stationary_start import widened_start
from tensir_jax.likelihoods.options import PlanOptions
from tensir_jax.likelihoods.piecewise import Pieces
from tensir_jax.likelihoods.problem import Problem
from tensir_jax.likelihoods.solution import Method, Solution
from tensir_jax.methods.gaussian.search import GUESSES
from tensir_jax.networks.signals import require_plain_switches
from tensir_jax.status import Status
from tensir_jax.util.arrays import nan_unless
from tensir_jax.util.limits import require_memory
from tensir_jax.util.refinement import refined_until_met
from tensir_jax.util.tracing import concrete, require_x64

_STEPS = 4
"""Of the path in each spell, at first."""
_MOST_STEPS = 16
"""A search that fails is tried again with so many, for rates that are fast beside the rows."""
_MOST_CUTS = 20_000
_MATRICES = 30
"""About how many a gradient keeps for each knot."""


def job_of(
    hidden: Hidden, options: PlanOptions, steps: int = _STEPS, cuts: int = 0
) -> dict[str, Any]:
    """The fields of a likelihood that follow from its data, with room for so many more cuts."""
    chain, (data, index) = WideChain(hidden.chain), padded(hidden, cuts)
    if cuts > _MOST_CUTS:
        raise LimitError("The rates jump too often. Check the parameters and the unit of time.")
    needed = 8.0 * _MATRICES * index.size * (steps + 1) * chain.size**2
    what = f"A path of {chain.size} counts over {len(hidden.rows.time):,} rows"
    require_memory(needed, options.max_memory, what, "Use fewer rows or groups")
    job = Job(data, listed(hidden), hidden.starts.stationary, chain, steps)
    return {**hidden._asdict(), "job": job, "index": index, "options": options, "cuts": cuts}


def fields_of(problem: Problem) -> dict[str, Any]:
    require_plain_switches(problem.model)
    return job_of(plan_filter(problem), problem.options)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GuidedLikelihood(HiddenLikelihood):
    intervals: Interval
    starts: Starts
    rows: Rows
    pieces: Pieces
    job: Job
    index: Any
    """The interval of each series and padded row."""
    chain: HiddenChain = dataclasses.field(metadata={"static": True})
    options: PlanOptions = dataclasses.field(metadata={"static": True})
    cuts: int = dataclasses.field(metadata={"static": True})
    """The room for cuts, beyond the usual."""

    @classmethod
    def like(cls, other: "GuidedLikelihood", **own: Any) -> Self:
        """This method on the data of another."""
        names = (field.name for field in dataclasses.fields(GuidedLikelihood))
        return cls(**{name: getattr(other, name) for name in names} | own)

    @abc.abstractmethod
    def attempt(self, params: dict[str, Array]) -> Solution:
        """`solve` with the arrays as they are sized now."""

    def solve(self, params: Params) -> Solution:
        """Outside `jit`, it sees to its own sizes."""
        require_x64()
        params = self.pieces.checked(params)

        def refined(loglik: Self, solution: Solution) -> Self | None:
            known = concrete((solution.status, solution.error_bound))
            if known is None:
                return None
            return loglik.refined(solution._replace(status=known[0], error_bound=known[1]))

        return refined_until_met(self, lambda own: own.attempt(params), refined, strict=False)[1]

    def initial_values(self, held: Params | None = None) -> dict[str, np.ndarray]:
        return self.guessed(held or {})

    def refined(self, solution: Solution) -> Self | None:
        hidden = Hidden(self.intervals, self.starts, self.rows, self.pieces, self.chain)
        hidden, steps, cuts = jax.device_get(hidden), self.job.steps, self.cuts
        if np.any(solution.status == Status.TOO_MANY_JUMPS):
            cuts = 2 * cuts + self.index.shape[1] // 2
        elif np.any(solution.status == Status.WINDOW_TOO_SMALL):
            chain, starts = widened_start(self.chain, self.starts, self.options.max_memory)
            hidden = hidden._replace(chain=chain, starts=starts)
        elif np.any(solution.status == Status.NO_PATH) and steps < _MOST_STEPS:
            steps = _MOST_STEPS
        else:
            return None
        return dataclasses.replace(self, **job_of(hidden, self.options, steps, cuts))

    def table(self, params: Params, xp: Any = jnp) -> Array:
        return self.pieces.table(params, xp)[self.index]

    def survey(self, table: Array, *, thorough: bool = False) -> Survey:
        """A `thorough` one tries every guess, in search of a rival path."""
        return programs.survey(self.job, table, np.int32(GUESSES if thorough else 1))

    def blank_survey(self, params: Params) -> Survey:
        """One of all zeros, with which the later programs can compile before the survey has run."""
        shapes = jax.eval_shape(self.survey, self.table(params, np))
        return jax.tree.map(lambda z: np.zeros(z.shape, z.dtype), shapes)

    def by_row(self, padded: Any, xp: Any = jnp) -> Any:
        """An array with the axes (series, padded row), as one entry for each interval."""
        series = xp.asarray(self.rows.series)
        return padded[series, xp.arange(len(series)) - xp.asarray(self.index)[series, 0]]

    def solution(
        self, logs: Any, error: Any, status: Any, steps: Any, known: Survey, method: Method, xp: Any
    ) -> Solution:
        """From the log density of each padded row, and the other fields for each series."""
        impossible = xp.cumsum(known.ruled_out, axis=1) > 0
        status = xp.where(impossible[:, -1], Status.OK, status)
        status = xp.where(known.status != Status.OK, known.status, status).astype(np.int32)
        series = xp.asarray(self.rows.series)
        logs = self.by_row(xp.where(impossible, -np.inf, xp.where(impossible[:, -1:], 0, logs)), xp)
        is_good = status[series] == Status.OK
        return Solution(
            pointwise=logs * nan_unless(is_good) if xp is jnp else np.where(is_good, logs, np.nan),
            error_bound=xp.broadcast_to(error, status.shape)[series],
            status=status[series],
            method=xp.full(len(series), method, np.int32),
            steps=xp.broadcast_to(steps, status.shape)[series].astype(np.int32),
            certified=xp.zeros(len(series), bool),
        )

    def law(self, params: Params, series: int, *, smoothed: bool) -> Law:
        """From particles, also for the Gaussian approximation."""
        own, known = self.rows_of(series), to_adapt_to(self.pieces.checked(params))

        def surveyed(loglik: Self) -> Survey:
            return loglik.survey(loglik.table(known, np), thorough=True)

        def refined(loglik: Self, found: Survey) -> Self | None:
            return loglik.refined(
                Solution(None, np.zeros(()), np.asarray(found.status), None, None)
            )

        loglik, found = refined_until_met(self, surveyed, refined)
        one = functools.partial(jax.tree.map, lambda z: z[series : series + 1])
        job = dataclasses.replace(
            loglik.job, data=one(loglik.job.data), listed=one(loglik.job.listed)
        )
        table, times = one(loglik.table(known, np)), np.asarray(self.rows.time)[own]
        return sampled_law(job, table, one(found), times, self.options.seed, smoothed=smoothed)

"""The likelihood of noisy counts by the saddle-point filter, whose error is an estimate."""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.dynamics.law import Law
from tensir_jax.errors import LimitError, ModelError, SolverError
from tensir_jax.likelihoods.base import Params, Refine
from tensir_jax.likelihoods.initial_values import guess_hidden
from tensir_jax.likelihoods.intervals import Rows
from tensir_jax.likelihoods.noisy_counts.hidden_chain import HiddenChain, Interval, Starts
from tensir_jax.likelihoods.noisy_counts.likelihood import FilterLikelihood, HiddenLikelihood
from tensir_jax.likelihoods.options import PlanOptions
from tensir_jax.likelihoods.piecewise import Pieces
from tensir_jax.likelihoods.reported_cases import derivatives, jobs
from tensir_jax.likelihoods.reported_cases.jobs import Job, Outcome, Problem
from tensir_jax.likelihoods.reported_cases.ladder import Shape, ladder
from tensir_jax.likelihoods.reported_cases.laws import node_law
from tensir_jax.likelihoods.solution import Method, Solution
from tensir_jax.methods.saddle_point.solve import Resolution
from tensir_jax.status import Status
from tensir_jax.util.tracing import concrete, require_x64


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SaddleLikelihood(HiddenLikelihood):
    """The total takes one pass over the rows. `solve` and `filtered` take one for every row."""

    intervals: Interval
    starts: Starts
    rows: Rows
    pieces: Pieces
    problem: Problem
    exact: FilterLikelihood | None
    """It takes over wherever the estimate is above the tolerance."""
    chain: HiddenChain = dataclasses.field(metadata={"static": True})
    options: PlanOptions = dataclasses.field(metadata={"static": True})
    shape: Shape = dataclasses.field(metadata={"static": True})
    max_states: int = dataclasses.field(metadata={"static": True})
    extra_rungs: int = dataclasses.field(default=0, metadata={"static": True})
    most_rungs: int | None = dataclasses.field(default=None, metadata={"static": True})
    _slack: Any = dataclasses.field(default_factory=lambda: np.array([0.0, -np.inf]))
    """The tolerance and the cutoff of `relaxed`."""

    evaluates_rows = False

    @property
    def rungs(self) -> tuple[Resolution, ...]:
        limits = self.max_states, self.options.max_memory
        return ladder(self.shape, self.noise / len(self.problem.index), *limits, self.extra_rungs)[
            : self.most_rungs
        ]

    @property
    def noise(self) -> float:
        return self.options.atol or 0.0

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
            raise LimitError(Status.TOLERANCE_NOT_MET.message.partition(", or refine")[0] + ".")
        return finer

    def adapted(self, params: Params) -> Self:
        require_x64()
        known, loglik = concrete(self.pieces.checked(params)), self
        if known is None:
            raise ModelError("adapted() chooses array sizes, so call it outside jit and vmap.")
        while True:
            status = loglik.evaluate(known, gradient=False)[0].status
            if loglik.exact is not None and np.any(status == Status.WINDOW_TOO_SMALL):
                return dataclasses.replace(loglik, exact=loglik.exact.adapted(known))
            if not np.any(status == Status.TOLERANCE_NOT_MET):
                return loglik
            loglik = loglik.widened()

    def fingerprint(self) -> str:
        return f"{super().fingerprint()} saddle point {self.options.atol}"

    def describe(self, interval: int) -> str:
        return f"series {interval + 1}" if len(self.problem.index) > 1 else "the series"

    def __call__(self, params: Params) -> Array:
        return jnp.sum(self.parts(params))

    def parts(self, params: Params) -> Array:
        return self._solve(params, by_row=False).pointwise

    def solve(self, params: Params) -> Solution:
        return self._solve(params, by_row=True)

    def evaluate(
        self, params: Params, *, gradient: bool
    ) -> tuple[Solution, dict[str, np.ndarray] | None]:
        params = {name: np.asarray(x, float) for name, x in params.items()}
        table = self.pieces.table(params, np)
        found = jobs.on_host(self.problem, table, self.jobs_for(np, by_row=False), self.rungs)
        if self.exact is not None and self.needs_exact(found, np):
            solution, slopes = self.exact.evaluate(params, gradient=gradient)
            return self.by_series(solution, np), slopes
        slopes = np.zeros(table.shape)
        np.add.at(slopes, np.asarray(self.problem.index), found.slopes)
        solution = self.solution_of(found, np, by_row=False)
        solution = solution._replace(pointwise=np.where(found.status == 0, found.value, np.nan))
        return solution, self.pieces.gradient(params, slopes) if gradient else None

    def jobs_for(self, xp: Any, *, by_row: bool) -> Job:
        """One for each series, or for each row. The series share the tolerance by their rows."""
        series, count = xp.asarray(self.rows.series), len(self.problem.index)
        first = xp.asarray(self.problem.index)[:, 0]
        lengths = xp.diff(first, append=len(series))
        if by_row:
            rows = xp.arange(len(series)) - first[series] + 1
        else:
            series, rows = xp.arange(count), lengths
        tolerance = xp.maximum(self.noise, self._slack[0]) * lengths[series] / self.pieces.intervals
        # A series alone is below the cutoff only if the others cannot make up for it.
        return Job(
            series, rows, tolerance, xp.full(len(rows), self._slack[1] if count == 1 else -np.inf)
        )

    def needs_exact(self, found: Outcome, xp: Any) -> Any:
        causes = Status.TOLERANCE_NOT_MET, Status.SECOND_PATH, Status.NO_PATH, Status.STEP_LIMIT
        hopeless = xp.sum(found.value + 3 * found.error) + 1 < self._slack[1]
        return xp.any(xp.isin(found.status, xp.array(causes))) & ~hopeless

    def solution_of(self, found: Outcome, xp: Any, *, by_row: bool) -> Solution:
        """A row is the difference of two jobs. Its error is that of the rows up to it."""
        value, status = found.value, found.status
        if by_row:
            first = xp.asarray(self.intervals.first)
            before, earlier = (xp.where(first, 0, xp.roll(z, 1)) for z in (value, status))
            # After a row that is impossible, the later ones are too.
            value = xp.where(
                value == -np.inf, -np.inf, value - xp.where(before == -np.inf, 0, before)
            )
            status = xp.where(status == Status.OK, earlier, status).astype(np.int32)
        method = xp.full(len(value), Method.SADDLEPOINT, np.int32)
        steps = xp.minimum(found.products, 2**31 - 1).astype(np.int32)
        return Solution(
            value, found.error, status, method, steps, certified=xp.zeros(len(value), bool)
        )

    def by_series(self, rows: Solution, xp: Any) -> Solution:
        """The exact filter's rows, put together."""
        index = xp.asarray(self.problem.index)
        own = xp.diff(index, axis=1, prepend=-1) > 0
        value, steps = (xp.sum(xp.where(own, z[index], 0), axis=1) for z in (rows[0], rows.steps))
        error, status, method = (xp.max(z[index], axis=1) for z in rows[1:4])
        certified = xp.all(rows.certified[index], axis=1)
        return Solution(value, error, status, method, steps.astype(np.int32), certified=certified)

    def _solve(self, params: Params, *, by_row: bool) -> Solution:
        require_x64()
        return derivatives.solve(self, self.pieces.checked(params), by_row=by_row)

    def filtered(self, params: Params, *, series: int = 0) -> Law:
        return self._law(params, series, smoothed=False)

    def smoothed(self, params: Params, *, series: int = 0) -> Law:
        return self._law(params, series, smoothed=True)

    def _law(self, params: Params, series: int, *, smoothed: bool) -> Law:
        own, loglik = self.rows_of(series), self.adapted(params)
        known = concrete(self.pieces.checked(params))
        table, each = self.pieces.table(known, np), loglik.jobs_for(np, by_row=True)  # pyright: ignore
        parts = []
        for row in own[-1:] if smoothed else own:
            job = Job(*(z[row] for z in each))
            outcome, found, _ = jobs.climb(self.problem, table, job, loglik.rungs)
            if outcome.status != Status.OK and loglik.exact is not None:
                law = loglik.exact.smoothed if smoothed else loglik.exact.filtered
                return law(params, series=series)
            if outcome.status != Status.OK or outcome.value == -np.inf:
                reason = Status(outcome.status).message if outcome.status else "It is impossible."
                raise SolverError(f"The filter fails up to {self.rows.describe(row)}. " + reason)
            found = jax.device_get(found)
            parts += [(found, r) for r in (range(len(own)) if smoothed else [job.count - 1])]
        anchor, times = np.asarray(self.intervals.anchor)[own[0]], np.asarray(self.rows.time)[own]
        return node_law(self.problem.chain, parts, times, anchor, table[own])

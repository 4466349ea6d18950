"""The likelihood of noisy counts by the saddle-point filter, whose error is an estimate."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from tensir_jax.autodiff.control import when
from tensir_jax.autodiff.custom_jvp import differentiable
from tensir_jax.dynamics.law import Law
from tensir_jax.errors import LimitError, ModelError, SolverError
from tensir_jax.likelihoods.base import Params
from tensir_jax.likelihoods.intervals import Rows
from tensir_jax.likelihoods.noisy_counts.hidden_chain import HiddenChain, Interval, Starts
from tensir_jax.likelihoods.noisy_counts.likelihood import FilterLikelihood, HiddenLikelihood
from tensir_jax.likelihoods.options import PlanOptions
from tensir_jax.likelihoods.piecewise import Pieces
from tensir_jax.likelihoods.reported_cases import jobs
from tensir_jax.likelihoods.reported_cases.jobs import Job, Outcome, Problem
from tensir_jax.likelihoods.reported_cases.ladder import Shape, ladder
from tensir_jax.likelihoods.reported_cases.laws import node_law
from tensir_jax.likelihoods.solution import Method, Solution
from tensir_jax.methods.saddle_point.solve import Resolution
from tensir_jax.status import Status
from tensir_jax.util.arrays import nan_unless
from tensir_jax.util.jax_internals import Tracer
from tensir_jax.util.tracing import concrete, require_x64


def _static(**options: Any) -> Any:
    return dataclasses.field(metadata={"static": True}, **options)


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
    chain: HiddenChain = _static()
    options: PlanOptions = _static()
    shape: Shape = _static()
    max_states: int = _static()
    extra_rungs: int = _static(default=0)
    _slack: Any = dataclasses.field(default_factory=lambda: np.array([0.0, -np.inf]))
    """The tolerance and the cutoff of `relaxed`."""

    evaluates_rows = False

    @property
    def rungs(self) -> tuple[Resolution, ...]:
        limits = self.max_states, self.options.max_memory
        return ladder(self.shape, self.noise, *limits, self.extra_rungs)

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
        found = jobs.on_host(self.problem, table, self._jobs(np, by_row=False), self.rungs)
        if self.exact is not None and self._needs_exact(found, np):
            solution, slopes = self.exact.evaluate(params, gradient=gradient)
            return self._by_series(solution, np), slopes
        slopes = np.zeros(table.shape)
        np.add.at(slopes, np.asarray(self.problem.index), found.slopes)
        solution = self._solution(found, np, by_row=False)
        solution = solution._replace(pointwise=np.where(found.status == 0, found.value, np.nan))
        return solution, self.pieces.gradient(params, slopes) if gradient else None

    def _jobs(self, xp: Any, *, by_row: bool) -> Job:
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

    def _needs_exact(self, found: Outcome, xp: Any) -> Any:
        causes = Status.TOLERANCE_NOT_MET, Status.SECOND_PATH, Status.NO_PATH, Status.STEP_LIMIT
        hopeless = xp.sum(found.value + 3 * found.error) + 1 < self._slack[1]
        return xp.any(xp.isin(found.status, xp.array(causes))) & ~hopeless

    def _solution(self, found: Outcome, xp: Any, *, by_row: bool) -> Solution:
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

    def _by_series(self, rows: Solution, xp: Any) -> Solution:
        """The exact filter's rows, put together."""
        index = xp.asarray(self.problem.index)
        own = xp.diff(index, axis=1, prepend=-1) > 0
        value, steps = (xp.sum(xp.where(own, z[index], 0), axis=1) for z in (rows[0], rows.steps))
        error, status, method = (xp.max(z[index], axis=1) for z in rows[1:4])
        certified = xp.all(rows.certified[index], axis=1)
        return Solution(value, error, status, method, steps.astype(np.int32), certified=certified)

    def _solve(self, params: Params, *, by_row: bool) -> Solution:
        require_x64()
        params = self.pieces.checked(params)
        flat, unravel = ravel_pytree(params)
        rungs, known = self.rungs, concrete((params, self))
        loglik = lax.stop_gradient(self) if _is_traced(self) else self
        if known is not None and isinstance(flat, Tracer):
            loglik, rungs = loglik._as_needed(known[0], by_row=by_row)
        call = _Call(unravel, rungs, by_row)
        value, jacobian = (functools.partial(_values, call, wanted) for wanted in (False, True))
        pointwise, solution = differentiable(value, None, jacobian)((flat, loglik))
        return solution._replace(pointwise=pointwise * nan_unless(solution.status == Status.OK))

    def _as_needed(self, params: Params, *, by_row: bool) -> tuple[Self, tuple[Resolution, ...]]:
        """Without the rungs that these parameters do not reach, which a Hessian would compile."""
        table, rungs = self.pieces.table(params, np), self.rungs
        each = zip(*self._jobs(np, by_row=by_row), strict=True)
        ends = [jobs.climb(self.problem, table, Job(*job), rungs) for job in each]
        if any(outcome.status != Status.OK for outcome, _, _ in ends):
            return self, rungs
        last = max(rungs.index(rung) for _, _, rung in ends)
        return dataclasses.replace(self, exact=None), rungs[: last + 1]

    def filtered(self, params: Params, *, series: int = 0) -> Law:
        return self._law(params, series, smoothed=False)

    def smoothed(self, params: Params, *, series: int = 0) -> Law:
        return self._law(params, series, smoothed=True)

    def _law(self, params: Params, series: int, *, smoothed: bool) -> Law:
        own, loglik = self.rows_of(series), self.adapted(params)
        known = concrete(self.pieces.checked(params))
        table, each = self.pieces.table(known, np), loglik._jobs(np, by_row=True)  # pyright: ignore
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


class _Call(NamedTuple):
    unravel: Any
    rungs: tuple[Resolution, ...]
    by_row: bool


def _is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def _values(call: _Call, with_jacobian: bool, x: tuple[Array, SaddleLikelihood]) -> Any:
    """(values, solution), and if asked their Jacobian, for `differentiable`."""
    flat, loglik = x
    # Under `jit` even operations on constants are traced, so the table is what shows it.
    table, pull = jax.vjp(lambda flat: loglik.pieces.table(call.unravel(flat)), flat)
    xp: Any = jnp if _is_traced((table, loglik)) else np
    run, each = jobs.traced if xp is jnp else jobs.on_host, loglik._jobs(xp, by_row=call.by_row)
    found = run(loglik.problem, table if xp is jnp else np.asarray(table), each, call.rungs)
    solution = loglik._solution(found, jnp, by_row=call.by_row)
    result = [solution.pointwise, solution]
    if with_jacobian:
        index = jnp.asarray(loglik.problem.index)[each.series]
        J = jax.vmap(lambda i, slopes: pull(jnp.zeros(table.shape).at[i].add(slopes))[0])(
            index, found.slopes
        )
        first = jnp.asarray(loglik.intervals.first)[:, None]
        result.append(J - jnp.where(first, 0.0, jnp.roll(J, 1, axis=0)) if call.by_row else J)

    def exactly(x: tuple[Array, SaddleLikelihood]) -> list[Any]:
        def rows(flat: Array) -> tuple[Array, Solution]:
            found = x[1].exact.solve(call.unravel(flat))  # pyright: ignore[reportOptionalMemberAccess]
            found = found if call.by_row else x[1]._by_series(found, jnp)
            return found.pointwise, found

        if not with_jacobian:
            return list(rows(x[0]))
        J, found = (jax.jacfwd if call.by_row else jax.jacrev)(rows, has_aux=True)(x[0])
        return [found.pointwise, found, J]

    if loglik.exact is not None:
        needed = loglik._needs_exact(found, xp)
        if xp is jnp:
            result = jax.tree.map(
                functools.partial(jnp.where, needed), when(needed, exactly, x), result
            )
        elif needed:
            result = exactly(x)
    return (tuple(result[:2]), result[2]) if with_jacobian else tuple(result)

"""The saddle-point filter as a JAX function, with derivatives of any order.

The sweeps give the gradient along with the value. Higher orders are forward mode through them, on
nodes that are held where they are. Where another method stands by, it takes over in here, so that
the NaN of a failed sweep cannot reach a gradient.
"""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from tensir_jax.autodiff.control import when
from tensir_jax.autodiff.custom_jvp import differentiable
from tensir_jax.likelihoods.base import Params
from tensir_jax.likelihoods.intervals import Rows
from tensir_jax.likelihoods.noisy_counts.hidden_chain import HiddenChain, Interval, Starts
from tensir_jax.likelihoods.noisy_counts.likelihood import HiddenLikelihood
from tensir_jax.likelihoods.noisy_counts.saddle_filter import jobs
from tensir_jax.likelihoods.noisy_counts.saddle_filter.jobs import Job, Outcome, PaddedSeries
from tensir_jax.likelihoods.noisy_counts.saddle_filter.ladder import Shape, ladder
from tensir_jax.likelihoods.options import DEFAULT_ATOL, PlanOptions
from tensir_jax.likelihoods.piecewise import Pieces
from tensir_jax.likelihoods.solution import Method, Solution
from tensir_jax.methods.saddle_point.solve import Resolution
from tensir_jax.status import Status
from tensir_jax.util.arrays import nan_unless
from tensir_jax.util.jax_internals import Tracer
from tensir_jax.util.tracing import concrete, is_traced, require_x64


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DifferentiableFilter(HiddenLikelihood):
    """The data and the values of `SaddleLikelihood`, which adds what fits and laws need."""

    intervals: Interval
    starts: Starts
    rows: Rows
    pieces: Pieces
    problem: PaddedSeries
    exact: HiddenLikelihood | None
    """It takes over wherever the estimate is above the tolerance, outside `jit`."""
    particles: HiddenLikelihood | None
    """Under "auto" they do so if there is no exact filter, but not within a search."""
    chain: HiddenChain = dataclasses.field(metadata={"static": True})
    options: PlanOptions = dataclasses.field(metadata={"static": True})
    shape: Shape = dataclasses.field(metadata={"static": True})
    extra_rungs: int = dataclasses.field(default=0, metadata={"static": True})
    most_rungs: int | None = dataclasses.field(default=None, metadata={"static": True})
    most_work: float = dataclasses.field(default=np.inf, metadata={"static": True})
    """The nodes times the rows, above which a grid is left to the particles."""
    exact_under_jit: bool = dataclasses.field(default=False, metadata={"static": True})
    """XLA reserves the exact filter's memory even if it is idle, so only `adapted` sets this."""
    _slack: Any = dataclasses.field(default_factory=lambda: np.array([0.0, -np.inf]))
    """The tolerance and the cutoff of `relaxed`."""

    @property
    def rungs(self) -> tuple[Resolution, ...]:
        tolerance, limits = self.atol / len(self.problem.index), self.options
        rungs = ladder(
            self.shape, tolerance, limits.max_states, limits.max_memory, self.extra_rungs
        )
        rows = self.pieces.intervals
        quick = tuple(rung for rung in rungs if rows * math.prod(rung.fine) <= self.most_work)
        return quick[: self.most_rungs]

    @property
    def standby(self) -> HiddenLikelihood | None:
        return self.exact or self.particles

    @property
    def atol(self) -> float:
        return self.options.atol or DEFAULT_ATOL

    def __call__(self, params: Params) -> Array:
        return jnp.sum(self.parts(params))

    def parts(self, params: Params) -> Array:
        return _solve(self, params, by_row=False).pointwise

    def solve(self, params: Params) -> Solution:
        return _solve(self, params, by_row=True)

    def jobs_for(
        self, xp: Any, *, by_row: bool, gradient: bool = False, at_zero: bool = False
    ) -> Job:
        """One for each series, or for each row. The series share the tolerance by their rows."""
        series, count = xp.asarray(self.rows.series), len(self.problem.index)
        first = xp.asarray(self.problem.index)[:, 0]
        lengths = xp.diff(first, append=len(series))
        if by_row:
            rows = xp.arange(len(series)) - first[series] + 1
        else:
            series, rows = xp.arange(count), lengths
        tolerance = xp.maximum(self.atol, self._slack[0]) * lengths[series] / self.pieces.intervals
        # A series alone is below the cutoff only if the others cannot make up for it.
        cutoff = self._slack[1] if count == 1 else -np.inf
        is_parameter = [name not in self.pieces.covariates for name in self.pieces.names]
        return Job(
            series=series,
            count=rows,
            tolerance=tolerance,
            cutoff=xp.full(len(rows), cutoff),
            slopes=np.tile(np.array(is_parameter, bool) & gradient, (len(rows), 1)),
            at_zero=np.full(len(rows), at_zero),
        )

    def needs_exact(self, found: Outcome, xp: Any) -> Any:
        causes = Status.TOLERANCE_NOT_MET, Status.SECOND_PATH, Status.NO_PATH, Status.STEP_LIMIT
        hopeless = xp.sum(found.value + 3 * found.error) + 1 < self._slack[1]
        failed = xp.any(xp.isin(found.status, xp.array(causes))) | xp.any(xp.isnan(found.slopes))
        return failed & ~hopeless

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


class _Call(NamedTuple):
    unravel: Any
    rungs: tuple[Resolution, ...]
    by_row: bool
    batched: bool
    traces_exact: bool
    """Whether a traced program holds the exact filter."""


def _solve(loglik: DifferentiableFilter, params: Params, *, by_row: bool) -> Solution:
    """With an entry for each row, or else for each series."""
    require_x64()
    params = loglik.pieces.checked(params)
    flat, unravel = ravel_pytree(params)
    known = concrete((params, loglik))
    call = _Call(
        unravel=unravel,
        rungs=loglik.rungs,
        by_row=by_row,
        batched=known is None,
        traces_exact=loglik.exact_under_jit,
    )
    if known is not None and isinstance(flat, Tracer):
        call = _as_needed(call, loglik, known[0])
    value, jacobian = (functools.partial(_values, call, wanted) for wanted in (False, True))
    loglik = lax.stop_gradient(loglik) if is_traced(loglik) else loglik
    pointwise, solution = differentiable(value, None, jacobian)((flat, loglik))
    return solution._replace(pointwise=pointwise * nan_unless(solution.status == Status.OK))


def _as_needed(call: _Call, loglik: DifferentiableFilter, params: Params) -> _Call:
    """With only what the gradient at these parameters ends on, since a Hessian compiles it all."""
    table = loglik.pieces.table(params, np)
    each = zip(*loglik.jobs_for(np, by_row=call.by_row, gradient=True, at_zero=True), strict=True)
    ends = [jobs.climb(loglik.problem, table, Job(*job), call.rungs) for job in each]
    if any(found.status != Status.OK or np.isnan(found.slopes).any() for found, _, _ in ends):
        return call._replace(traces_exact=True)
    used = {rung for _, _, rung in ends}
    return call._replace(rungs=tuple(r for r in call.rungs if r in used), traces_exact=False)


def _values(call: _Call, with_jacobian: bool, x: tuple[Array, DifferentiableFilter]) -> Any:
    """(values, solution), and if asked their Jacobian, for `differentiable`."""
    flat, loglik = x
    table, pull = jax.vjp(lambda flat: loglik.pieces.table(call.unravel(flat)), flat)
    # Under `jit` even operations on constants are traced, so the table is what shows it.
    xp: Any = jnp if is_traced((table, loglik)) else np
    each = loglik.jobs_for(xp, by_row=call.by_row, gradient=with_jacobian, at_zero=with_jacobian)
    if xp is jnp:
        found = jobs.traced(loglik.problem, table, each, call.rungs, batched=call.batched)
    else:
        found = jobs.on_host(loglik.problem, np.asarray(table), each, call.rungs)
    solution = loglik.solution_of(found, jnp, by_row=call.by_row)
    result = [solution.pointwise, solution]
    if with_jacobian:

        def row_of_jacobian(index: Array, slopes: Array) -> Array:
            return pull(jnp.zeros(table.shape).at[index].add(slopes))[0]

        J = jax.vmap(row_of_jacobian)(jnp.asarray(loglik.problem.index)[each.series], found.slopes)
        first = jnp.asarray(loglik.intervals.first)[:, None]
        result.append(J - jnp.where(first, 0.0, jnp.roll(J, 1, axis=0)) if call.by_row else J)
    if loglik.standby is not None and (xp is np or call.traces_exact):
        needed = loglik.needs_exact(found, xp)
        exactly = functools.partial(_exact, call, with_jacobian)
        if xp is jnp:
            result = jax.tree.map(
                lambda *both: jnp.where(needed, *both), when(needed, exactly, x), result
            )
        elif needed:
            result = exactly(x)
    return (tuple(result[:2]), result[2]) if with_jacobian else tuple(result)


def _exact(call: _Call, with_jacobian: bool, x: tuple[Array, DifferentiableFilter]) -> list[Any]:
    flat, loglik = x

    def rows(flat: Array) -> tuple[Array, Solution]:
        assert loglik.standby is not None
        found = loglik.standby.solve(call.unravel(flat))
        found = found if call.by_row else loglik.by_series(found, jnp)
        return found.pointwise, found

    if not with_jacobian:
        return list(rows(flat))
    J, found = (jax.jacfwd if call.by_row else jax.jacrev)(rows, has_aux=True)(flat)
    return [found.pointwise, found, J]

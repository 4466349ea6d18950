"""The likelihood by guided particles. For each seed it is a fixed function of the parameters."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from tensir_jax.autodiff.custom_jvp import differentiable, without_derivative
from tensir_jax.errors import ModelError
from tensir_jax.likelihoods.base import Params, PlannedLikelihood, Slack, Traits, to_adapt_to
from tensir_jax.likelihoods.noisy_counts.guided import swarm
from tensir_jax.likelihoods.noisy_counts.guided.likelihood import (
    GuidedLikelihood,
    fields_of,
    job_of,
)
from tensir_jax.likelihoods.noisy_counts.guided.programs import Survey
from tensir_jax.likelihoods.noisy_counts.guided.swarm import Entries, Layout, Order
from tensir_jax.likelihoods.noisy_counts.plan import Hidden
from tensir_jax.likelihoods.options import LOOSE_ATOL, PlanOptions, on_device
from tensir_jax.likelihoods.problem import Problem
from tensir_jax.likelihoods.solution import Method, Solution
from tensir_jax.methods.particles.estimate import Demand, Estimate
from tensir_jax.status import Status
from tensir_jax.util.devices import require_usable
from tensir_jax.util.messages import mention
from tensir_jax.util.refinement import refined_until_met
from tensir_jax.util.tracing import concrete, is_traced

DEFAULT_ATOL = 0.5
_UNGUIDED = 0.1
"""The share of the particles that take no notice of the guide."""
_LARGE_ISLAND = 16 * swarm.ISLAND
"""For islands that scatter too widely to be averaged."""
_WIDE_ERROR = 2.0
"""An error estimate above this shows that they do."""
_WORK = 4e7
"""The passes over 256 particles that a value may take, times the reactions and axes. It is about a
minute on one core."""
_OVERHEAD = 10
"""What a pass costs besides, in reactions."""
_LEAST_PASSES = 300_000
"""A large model may take so many all the same."""
_NO_HESSIAN = ModelError(
    "Particles give a gradient, but no second derivative. Take that from "
    + mention('method="gaussian"')
    + "."
)


class Sample(NamedTuple):
    """An estimate on the host, with what a search needs to take more like it."""

    pointwise: np.ndarray
    gradient: dict[str, np.ndarray]
    variance: float
    """Of the log-likelihood that one island gives."""
    level: float
    has_steps: bool
    has_rival: bool
    status: Status


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ParticleLikelihood(GuidedLikelihood):
    exact: PlannedLikelihood | None = None
    """A slower likelihood, which takes over outside `jit` where the particles fail."""
    grid: PlannedLikelihood | None = None
    """The slow one that they stand in for, if any. Stored runs may have used it."""
    size: int = dataclasses.field(default=swarm.ISLAND, metadata={"static": True})
    _slack: Any = 0.0
    """The tolerance of `relaxed`."""

    @property
    def atol(self) -> float:
        return self.options.atol or DEFAULT_ATOL

    @property
    def traits(self) -> Traits:
        is_sharded = self.options.mesh is not None
        return Traits(noise=self.atol, evaluates_rows=False, is_sharded=is_sharded, is_random=True)

    def relaxed(self, slack: Slack) -> Self:
        return dataclasses.replace(self, _slack=slack.atol)

    def refined(self, solution: Solution) -> Self | None:
        scatters = (solution.status == Status.TOO_FEW_PARTICLES) & ~(
            solution.error_bound < _WIDE_ERROR
        )
        if np.any(scatters) and self.size < _LARGE_ISLAND:
            return dataclasses.replace(self, size=_LARGE_ISLAND)
        return super().refined(solution)

    def _demand(self, xp: Any) -> Demand:
        chain = self.job.chain
        passes = max(_WORK / (_OVERHEAD + chain.size + len(chain.changes)), _LEAST_PASSES)
        passes = self.options.given_or("max_steps", passes * swarm.ISLAND / self.size)
        atol = xp.maximum(self.atol, self._slack)
        return Demand(atol=atol, level=0.0, least=1.0, most_work=passes)

    def _estimate(
        self, params: Params, demand: Demand, run: int, xp: Any, known: Survey | None = None
    ) -> tuple[Estimate, Survey]:
        """The gradient is in the parameters' entries, in the order of their names."""
        require_usable(self.options.mesh)
        sizes = {name: np.size(params[name]) for name in sorted(params)}
        firsts = dict(zip(sizes, np.cumsum([0, *sizes.values()]), strict=False))
        count = sum(sizes.values())
        numbers = {n: (firsts[n] + np.arange(sizes[n])).reshape(np.shape(params[n])) for n in sizes}
        others = dict.fromkeys(self.pieces.covariates, np.int64(count))
        columns = dataclasses.replace(self.pieces, covariates=others).table(numbers, xp)
        entries = Entries(np.zeros(count), columns[self.index].astype(int))
        demand = Demand(*(xp.asarray(x, np.float64) for x in demand))
        order = Order(swarm.stream_of(self.options.seed, run), np.float64(_UNGUIDED), demand)
        table, layout = self.table(params, xp), Layout(self.size, *self._hardware)
        known = known or self.survey(table, thorough=True)
        # Parameters that the survey refuses get no time.
        work = demand.most_work * jnp.all(known.status == Status.OK) * ~jnp.any(known.ruled_out)
        order = order._replace(demand=demand._replace(most_work=work))
        return swarm.estimated(self.job, table, known, entries, order, layout), known

    @property
    def _hardware(self) -> tuple[bool, Any]:
        return self.options.batched, self.options.mesh

    def _rows(self, totals: Any, xp: Any) -> Any:
        """From the values of the rows up to each padded row, that of each row."""
        return xp.diff(totals, axis=1, prepend=xp.zeros_like(totals[:, :1]))

    def _solution(self, found: Estimate, known: Survey, xp: Any) -> Solution:
        status = xp.broadcast_to(found.status, known.status.shape)
        with np.errstate(invalid="ignore"):
            logs = self._rows(found.log_likelihood, xp)
        particles = found.islands * self.size
        return self.solution(logs, found.error, status, particles, known, Method.PARTICLES, xp)

    def attempt(self, params: dict[str, Array]) -> Solution:
        flat, unravel = ravel_pytree(params)

        def with_jacobian(x: tuple[Array, Self]) -> Any:
            flat, loglik = x
            found, known = loglik._estimate(unravel(flat), loglik._demand(jnp), 0, jnp)
            solution = loglik._solution(found, known, jnp)
            J = loglik.by_row(loglik._rows(found.gradient, jnp))
            # At a rate of zero no particle fires, and so none can tell the slope.
            supports = {spec.name: spec.support for spec in loglik.specs}
            edges = {n: _is_on_edge(x, supports[n]) for n, x in unravel(flat).items()}
            is_known = (solution.status == Status.OK)[:, None] & ~ravel_pytree(edges)[0][None]
            return (solution.pointwise, solution), jnp.where(is_known, J, jnp.nan)

        both = without_derivative(with_jacobian, _NO_HESSIAN)
        given = flat, lax.stop_gradient(self) if is_traced(self) else self
        pointwise, solution = differentiable(lambda x: with_jacobian(x)[0], None, both)(given)
        return solution._replace(pointwise=pointwise)

    def solve(self, params: Params) -> Solution:
        solution = super().solve(params)
        status = concrete(solution.status)
        if self.exact is None or status is None or not np.any(status == Status.TOO_FEW_PARTICLES):
            return solution
        return self.exact.solve(params)

    def _on_host(
        self, params: Params, demand: Demand, run: int, *, thorough: bool = True
    ) -> tuple[Solution, Sample]:
        params = {name: np.asarray(params[name], float) for name in sorted(params)}
        known = self.survey(self.table(params, np), thorough=thorough)
        found = self._estimate(params, demand, run, np, known)[0]
        found = jax.device_get(found)
        solution = self._solution(found, jax.tree.map(np.asarray, known), np)
        ends = np.cumsum([x.size for x in params.values()], dtype=int)
        slopes = np.split(found.gradient[:, -1].sum(axis=0), ends[:-1])
        return solution, Sample(
            pointwise=np.asarray(solution.pointwise),
            gradient={n: x.reshape(params[n].shape) for n, x in zip(params, slopes, strict=False)},
            variance=float(found.variance * found.islands),
            level=float(found.level),
            has_steps=bool(found.has_steps),
            has_rival=bool(np.any(known.found.has_rival)),
            status=Status(int(np.max(solution.status))),
        )

    def compilations(self, params: Params) -> list[Callable[[], object]]:
        """Tasks that compile what `sampled` needs besides the survey. They may run on threads."""
        demand = self._demand(np)._replace(atol=np.inf)
        return [lambda: self._estimate(params, demand, 0, np, self.blank_survey(params))]

    def adapted(self, params: Params) -> Self:
        return self.met(to_adapt_to(self.pieces.checked(params)))[0]

    def sampled(
        self, params: Params, *, level: float, islands: int, run: int, thorough: bool
    ) -> Sample:
        """From so many islands, with no estimate of the error. Each `run` is independent."""
        demand = self._demand(np)._replace(atol=np.inf, level=level, least=islands)
        return self._on_host(params, demand, run, thorough=thorough)[1]

    def met(self, params: Params) -> tuple[Self, Solution, Sample]:
        """The likelihood with the sizes that meet its tolerance here, and what it gave."""
        loglik, found = refined_until_met(
            self,
            lambda own: own._on_host(params, own._demand(np), 0),
            lambda own, found: own.refined(found[0]),
            strict=False,
        )
        return loglik, *found

    def evaluate(
        self, params: Params, *, gradient: bool
    ) -> tuple[Solution, dict[str, np.ndarray] | None]:
        """With an entry for each series."""
        _, rows, sample = self.met(params)
        return self.by_series(rows, np), sample.gradient

    def parts(self, params: Params) -> Array:
        return self.by_series(self.solve(params), jnp).pointwise

    def describe(self, interval: int) -> str:
        return f"series {interval + 1}" if len(self.index) > 1 else "the series"

    def fingerprint(self) -> str:
        if self.grid is not None:
            return self.grid.fingerprint()
        return f"{super().fingerprint()} particles {self.atol} {self.options.seed}"


def _is_on_edge(x: Array, support: str) -> Array:
    return (support != "real") & ((x == 0) | ((support == "unit") & (x == 1)))


def standing_by(hidden: Hidden, options: PlanOptions) -> ParticleLikelihood:
    """For a grid that may fail. The limit on the grid's steps is not theirs."""
    return ParticleLikelihood(**job_of(hidden, options._replace(given=frozenset())))


def planned(problem: Problem) -> PlannedLikelihood:
    if problem.fallback is not None and (problem.options.atol or 0) < LOOSE_ATOL:
        return problem.fallback
    return on_device(ParticleLikelihood(**fields_of(problem), exact=problem.fallback))

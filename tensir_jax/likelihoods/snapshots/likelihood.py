"""The likelihood of snapshots, and what the host does when a solve needs more than was planned."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.dynamics.one_box.api import far_note, limit_note
from tensir_jax.dynamics.one_box.region import Region
from tensir_jax.dynamics.starts import Start
from tensir_jax.errors import LimitError, ModelError, SolverError, TensirWarning
from tensir_jax.likelihoods.base import (
    Finding,
    Parameter,
    Params,
    PlannedLikelihood,
    Traits,
    to_adapt_to,
)
from tensir_jax.likelihoods.network_likelihood import model_fingerprint
from tensir_jax.likelihoods.options import PlanOptions, on_device
from tensir_jax.likelihoods.snapshots import programs
from tensir_jax.likelihoods.snapshots.bursts import bursts, first_guess, telegraph_moments
from tensir_jax.likelihoods.snapshots.plan import in_region
from tensir_jax.likelihoods.snapshots.programs import Report, Setup, Summary
from tensir_jax.likelihoods.snapshots.splicing import splicing_of
from tensir_jax.likelihoods.snapshots.tally import Rows, as_conditions
from tensir_jax.likelihoods.solution import Method, Solution
from tensir_jax.methods.one_box.stationary import WIDE, is_direct
from tensir_jax.methods.one_box.stepping import methods
from tensir_jax.networks.expressions.trees import names
from tensir_jax.networks.network import Network
from tensir_jax.observations.base import emission
from tensir_jax.status import Status
from tensir_jax.util.checks import checked_params
from tensir_jax.util.limits import MAX_MEMORY
from tensir_jax.util.messages import Message, mention
from tensir_jax.util.refinement import refined_until_met
from tensir_jax.util.tracing import concrete, require_x64

_FASTER = 1e4
"""Bursts that are so much shorter count as instant."""
_AS_GOOD = 1e-3
"""They fit as well if they lose no more nats than this."""
_LEAST_BURST = 0.01
"""They are bursts only if they make more molecules than this, on average."""
_KINDS = 128
"""A drawn law is the mean over so many cells, where each has covariates of its own."""
_FIT_BURSTS = Message(
    "Fit that limit itself, with tj.models.bursty() or with tj.Geometric in a reaction.",
    "Fit that limit itself, with --model bursty or with a geometric burst in the model's file.",
)


class Plan(NamedTuple):
    """What is needed to make the problem again, in another box."""

    region: Region
    specs: tuple[Parameter, ...]
    options: PlanOptions
    drawn: Any
    state: Any
    """The one that fixes the totals of a stationary start, if any."""
    moves: bool
    """Whether the law changes over time."""
    least: int
    """The tally's values are padded to so many or more."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SnapshotLikelihood(PlannedLikelihood):
    """Each entry of `pointwise` is the log-probability of all the cells that a row stands for."""

    problem: Setup
    rows: Rows
    listed: Any
    """For each distinct start, the states that it lists and their probabilities, or two Nones."""
    plan: Plan = dataclasses.field(metadata={"static": True})

    @property
    def model(self) -> Network:
        return self.plan.region.space.model

    @property
    def specs(self) -> tuple[Parameter, ...]:
        return self.plan.specs

    def __call__(self, params: Params) -> Array:
        return jnp.sum(self.parts(params))

    def parts(self, params: Params) -> Array:
        """One for each condition and time."""
        logs = self._table(params)[0]
        return jnp.sum(self.problem.tally.cells * logs, axis=2).ravel()

    def solve(self, params: Params) -> Solution:
        return _by_row(self.rows, *self._table(params))

    def checked(self, params: Params) -> dict[str, Array]:
        return checked_params(params, {spec.name: ((),) for spec in self.specs})

    def _theta(self, params: Params) -> Array:
        require_x64()
        return jnp.array(list(self.checked(params).values()), float)

    def _table(self, params: Params) -> tuple[Array, Report]:
        _, (logs, report) = self._settled(programs.table, self._theta(params))
        if (crossed := concrete(report.lost)) is not None:
            for note in self._limit_notes(crossed[:, -1]):
                warnings.warn(note, TensirWarning, stacklevel=4)
        return logs, report

    def _settled(self, run: Callable[..., Any], theta: Array, *, strict: bool = False) -> Any:
        """The likelihood with which a program succeeds, or the last one tried, and its result."""

        def solve(loglik: Self) -> tuple[Self, Any]:
            tried = []
            for problem in loglik._attempts(theta, lambda: concrete(tried[-1][1].status)):
                tried.append(run(problem, theta))
                loglik = dataclasses.replace(loglik, problem=problem)
            return loglik, tried[-1]

        def refined(_: Self, solved: tuple[Self, Any]) -> Self | None:
            loglik, (_, report) = solved
            is_narrow = np.any(concrete(report.status) == Status.WINDOW_TOO_SMALL)
            return loglik._widened(cast(Report, concrete(report))) if is_narrow else None

        return refined_until_met(self, solve, refined, strict=strict)[1]

    def _attempts(self, theta: Any, status: Callable[[], Any]) -> Iterator[Setup]:
        """Problems on this box, for as long as the `status` of the last one asks for another."""

        def ended(*codes: Status) -> bool:
            return (found := status()) is not None and any((found == code).any() for code in codes)

        yield (problem := self.problem)
        if problem.splicing is not None and ended(Status.UNDERFLOW, Status.NOT_CONVERGED):
            yield (problem := self._on_box().problem)
        if ended(Status.NOT_UNIQUE):
            covariates = jax.device_get(problem.tally.covariates)
            each = [
                {n: x[at] for n, x in covariates.items()} for at in range(len(problem.tally.times))
            ]
            with contextlib.suppress(ModelError):
                values = [problem.values(concrete(theta), own) for own in each]  # pyright: ignore
                yield (problem := self.in_region(self.plan.region, values).problem)
        if not self.plan.moves:
            return
        usual = methods(problem.job.box, self.plan.options.max_steps)
        for method in usual:
            if method != problem.job.method and ended(Status.STEP_LIMIT, Status.NOT_CONVERGED):
                yield (problem := _with_method(problem, method))
        if ended(Status.UNDERFLOW):
            plain = [method for method in usual if method.stepper == "magnus"][-1]
            yield _with_method(problem, plain._replace(stepper="logs"))

    def _on_box(self) -> Self:
        return dataclasses.replace(self, problem=dataclasses.replace(self.problem, splicing=None))

    def in_region(self, region: Region, values: Any = None) -> Self:
        """The same likelihood on another box, with a stationary law planned for `values`."""
        plan, (problem, listed) = self.plan, jax.tree.map(np.asarray, (self.problem, self.listed))
        if (states := np.prod(np.subtract(region.high, region.low) + 1)) > plan.options.max_states:
            raise LimitError(
                f"The law would spread over {states:.3g} states, and the limit is "
                f"{plan.options.max_states:,.0f}. Check the parameters, and that each species "
                "decays, or raise " + mention("max_states") + "."
            )
        starts = [Start(states, weights, plan.drawn) for states, weights in listed]
        problem = in_region(problem, region, starts, plan.state, plan.options.max_memory, values)
        if plan.moves:
            problem = _with_method(problem, methods(problem.job.box, plan.options.max_steps)[0])
        return dataclasses.replace(
            self, problem=on_device(problem), plan=plan._replace(region=region)
        )

    def _widened(self, report: Report) -> Self:
        region, allowed = self.plan.region, report.allowed.min()
        lost = (report.lost - report.allowed[:, None]).max(axis=0) + allowed
        beyond = report.beyond.max(axis=0)
        wider = region.grown(lost, allowed - np.log(len(lost)), beyond)
        if self.problem.job.box.size[1] <= 16:
            # Spare levels cost little there, and each new size costs a compilation.
            wider = wider.grown(lost, allowed - np.log(len(lost)), 0 * beyond)
        if wider == region:
            raise LimitError(Status.WINDOW_TOO_SMALL.message)
        try:
            return self.in_region(wider)
        except LimitError as error:
            raise LimitError(far_note(region, beyond) + error.args[0]) from None

    def adapted(self, params: Params) -> Self:
        to_adapt_to((theta := self._theta(params), self.problem.tol))
        loglik = self._settled(programs.table, jax.lax.stop_gradient(theta), strict=True)[0]
        return self if loglik.problem is self.problem else loglik

    def laws(self, params: Params) -> tuple[Setup, np.ndarray]:
        """The problem, in NumPy, and the laws on its box. Axes: condition, time, level, phase."""
        theta = self._theta(params)
        loglik, (p, report) = self._on_box()._settled(programs.laws, theta, strict=True)
        for status in np.unique(report.status)[-1:].tolist():
            if status != Status.OK:
                raise SolverError(Status(status).message)
        return jax.device_get((loglik.problem, p))

    def densities(self, params: Params, column: str, points: np.ndarray) -> np.ndarray:
        """Those of one observed column. Axes: condition, time, point."""
        observe = {column: dict(self.problem.observe)[column]}
        splicing = self.problem.splicing and splicing_of(self.model, observe, points[:, None])
        problem, p = (jax.device_get(self.problem), None) if splicing else self.laws(params)
        problem = dataclasses.replace(problem, splicing=splicing)
        theta, total = self._theta(params), np.zeros(())
        for covariates, shares in _kinds_of_cells(problem):
            values = np.column_stack([points * 1.0, np.tile(covariates, (len(points), 1))])
            tally = problem.tally._replace(values=values)
            one = dataclasses.replace(problem, tally=tally, keys=None, observe=(*observe.items(),))
            total = total + shares[..., None] * np.asarray(programs.densities(one, theta, p))
        return total

    def evaluate(
        self, params: Params, *, gradient: bool
    ) -> tuple[Solution, dict[str, np.ndarray] | None]:
        found = self._summary(params, gradient)
        method = np.full(len(found.status), Method.SNAPSHOTS)
        status = found.status.astype(int)
        solution = Solution(
            found.parts, found.errors, status, method, found.steps, certified=method < 0
        )
        slopes = dict(zip(self.parameters, found.gradient, strict=True)) if gradient else None
        return solution, slopes

    def _summary(self, params: Params, gradient: bool) -> Summary:
        theta, loglik = np.array([params[spec.name] for spec in self.specs], float), self
        if self.problem.splicing is not None:
            # A search can do without the wild points at which only a box would serve.
            return programs.summary(self.problem, theta, gradient=gradient)
        if self.plan.moves:
            # The method that one wild point needed may be far slower at the next.
            first = methods(self.problem.job.box, self.plan.options.max_steps)[0]
            loglik = dataclasses.replace(self, problem=_with_method(self.problem, first))
        elif gradient and self.problem.job.box.size[1] > WIDE and is_direct(self.problem.job.box):
            job = dataclasses.replace(self.problem.job, reuse=True)
            found = programs.summary(
                dataclasses.replace(self.problem, job=job), theta, gradient=True
            )
            is_solved = np.all(found.status == Status.OK) and np.isfinite(found.gradient).all()
            if is_solved or np.any(found.status == Status.WINDOW_TOO_SMALL):
                return found
        tried: list[Summary] = []
        for problem in loglik._attempts(theta, lambda: tried[-1].status):
            tried.append(programs.summary(problem, theta, gradient=gradient))
        return tried[-1]

    def findings(self, maximum: Params | None = None) -> list[Finding]:
        if (params := maximum) is None:
            return []
        fitted = self._summary(params, True)
        found = [Finding((), note) for note in self._limit_notes(fitted.at_limit)]
        for off, making, product in bursts(self.model):
            if off not in params or making not in params or not params[off] > 0:
                continue
            size = params[making] / params[off]
            faster = {**params, **{name: _FASTER * params[name] for name in (off, making)}}
            total = self._summary(faster, True).parts.sum() if size > _LEAST_BURST else -np.inf
            if total > fitted.parts.sum() - _AS_GOOD:
                cause = (
                    "The fit runs toward the limit of instant bursts: the data fit as well or "
                    f"better if {off} and {making} grow together without end. They tell only the "
                    f"mean size of a burst of {product}, {making} / {off} = {size:.4g}, and how "
                    "often one comes. The values given are only where the search stopped. "
                )
                text = cause + _FIT_BURSTS + f" A profile gives a lower bound for {off}."
                found.append(Finding((off, making), text))
        return found

    def _limit_notes(self, crossed: np.ndarray) -> list[str]:
        most, still = np.exp(np.max(crossed)), not self.plan.moves
        return [limit_note(most, still)] if most > max(self.plan.options.rtol, 1e-10) else []

    def initial_values(self, held: Params | None = None) -> dict[str, np.ndarray]:
        held = held or {}
        tally, means = jax.tree.map(np.asarray, self.problem.tally), {}
        cells, fano = tally.cells.sum(axis=(0, 1)), 1.0
        for (_, observation), column in zip(self.problem.observe, tally.values.T, strict=False):
            seen = max(np.sum(cells[~np.isnan(column)]), 1)
            mean = np.nansum(cells * column) / seen
            if mean > 0:
                fano = max(fano, np.nansum(cells * (column - mean) ** 2) / seen / mean)
            means |= dict.fromkeys(names(emission(observation).trees[0]), mean)
        duration = np.max(tally.times - tally.start_times[:, None])
        rates = first_guess(self.model, means, fano, duration, held)
        if not self.plan.moves and len(means) == 1:
            rates |= telegraph_moments(self.model, tally.values[:, 0], cells, rates | dict(held))
        plain = {"positive": 1.0, "unit": 0.5, "real": 0.0}
        own = {
            s.name: rates.get(s.name, 1.0)
            if s.support == "positive"
            else self.model.values.get(s.name, plain[s.support])
            for s in self.specs
        }
        return {name: np.asarray(value) for name, value in own.items()}

    @property
    def traits(self) -> Traits:
        # Measured on a CPU. A step is one level of a stationary law, or one step in time.
        step_cost = self.problem.job.box.size[1] / 3 * (1000 if self.plan.moves else 1)
        return Traits(step_cost=step_cost, evaluates_rows=False)

    def describe(self, interval: int) -> str:
        tally = jax.device_get(self.problem.tally)
        condition, time = np.unravel_index(interval, tally.times.shape)
        words = [f"{name} = {x[condition]:g}" for name, x in tally.covariates.items()]
        words += [f"time {tally.times[condition, time]:g}"] * self.plan.moves
        owner = ""
        if self.problem.start_numbers is not None:
            rows = jax.device_get(self.rows)
            own = rows.entry // tally.cells[0].size == condition
            owner = f" with the start of table {rows.table[own][0] + 1}"
        return f"the cells{owner}" + (f" at {', '.join(words)}" if words else "")

    def fingerprint(self) -> str:
        plan = self.plan
        observe = [(name, emission(x).fingerprint() or x) for name, x in self.problem.observe]
        given = observe, plan.specs, plan.drawn and plan.drawn.given, plan.state
        return f"snapshots {model_fingerprint(self.model)} {given}"

    @property
    def identifying_data(self) -> Any:
        problem, options = self.problem, self.plan.options
        # Stored runs hold a digest of this. So every covariate must stay part of the conditions,
        # wherever a table of those fits in memory, and a single start must stay a plain pair.
        tally, start_numbers = problem.tally, problem.start_numbers
        if problem.per_cell:
            with contextlib.suppress(LimitError):
                tally, start_numbers = as_conditions(
                    jax.device_get(tally),
                    jax.device_get(self.rows),
                    jax.device_get(start_numbers),
                    options.covariates,
                    per_cell=problem.per_cell,
                    least=self.plan.least,
                    max_memory=max(options.max_memory, MAX_MEMORY),
                )
        starts = self.listed[0] if len(self.listed) == 1 else (self.listed, start_numbers)
        return tally, problem.tol, starts

    def __repr__(self) -> str:
        return (
            f"Likelihood({self.model.name or 'network'}, {len(self.rows.entry)} rows of cells, "
            f"parameters {', '.join(self.parameters)})"
        )


def _kinds_of_cells(problem: Setup) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Per-cell covariates that stand for all, each with its share at each condition and time."""
    cells, own = problem.tally.cells, problem.tally.values[:, len(problem.observe) :]
    if not problem.per_cell:
        yield own[0], np.ones(cells.shape[:2])
        return
    used = np.flatnonzero(cells.any(axis=(0, 1)))
    in_order = used[np.lexsort(own[used].T)]
    for group in np.array_split(in_order, min(len(used), _KINDS)):
        shares = cells[..., group].sum(axis=2) / np.maximum(cells.sum(axis=2), 1)
        yield own[group[len(group) // 2]], shares


def _with_method(problem: Setup, method: Any) -> Setup:
    return dataclasses.replace(problem, job=dataclasses.replace(problem.job, method=method))


@jax.jit
def _by_row(rows: Rows, logs: Array, report: Report) -> Solution:
    def of_rows(x: Array) -> Array:
        return jnp.broadcast_to(x if x.ndim == 3 else x[..., None], logs.shape).ravel()[rows.entry]

    method = jnp.full(len(rows.entry), Method.SNAPSHOTS, jnp.int32)
    error = jnp.where(rows.cells > 0, rows.cells * of_rows(report.error), 0.0)
    steps = of_rows(report.steps).astype(jnp.int32)
    values = rows.cells * of_rows(logs), error, of_rows(report.status)
    return Solution(*values, method, steps, certified=method < 0)

"""The log-probability of each set of values, at each time and in each condition.

An error of e in the law is a relative error of e / P in a cell of probability P. So each solve is
told a *floor*, the least probability that it must resolve, and is repeated with a lower one if the
cells turn out to lie further in the tail.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.autodiff.caller_mesh import on_any_mesh
from tensir_jax.autodiff.control import first_failure, repeated
from tensir_jax.autodiff.custom_jvp import differentiable
from tensir_jax.dynamics.one_box.job import Job, Outcome
from tensir_jax.likelihoods.snapshots import splicing
from tensir_jax.likelihoods.snapshots.splicing import Splicing
from tensir_jax.likelihoods.snapshots.tally import Tally
from tensir_jax.methods.one_box.stationary import NOTHING, log_of, log_sum
from tensir_jax.methods.one_box.stepping import DEPTHS, LOWEST_FLOOR, Tolerances
from tensir_jax.observations.base import Observation, emission
from tensir_jax.observations.emissions import density_ratio
from tensir_jax.status import Status
from tensir_jax.util.arrays import nan_unless

_FIRST_STATIONARY_FLOOR = -9.0
"""As a logarithm, like all floors. It covers the rarest of some thousands of cells."""
_FIRST_FLOOR = -12.0
"""A solve over time starts lower, because it costs more to repeat."""
_LOWEST_FLOORS = {"radau": LOWEST_FLOOR, "magnus": LOWEST_FLOOR, "logs": -5e3}
"""For each stepper. The one that works in logarithms cannot underflow, and so goes far lower."""
_DEEPER = 8.0
"""Over time, the faces may take so many nats less than the floor calls for. Levels cost little."""
_PASSES = 10
"""The most solves of one condition, each with a lower floor or tighter steps."""
_TRUSTED = 12
"""More nats below the floor, a probability may be nothing but the error of the solve."""
_ROUNDING = 1e-14
"""Relative to a log-probability. It is reported, but no tolerance is held to it."""
_AT_FACES = 0.1
"""The share of the tolerance that the faces of the box may take."""


class Report(NamedTuple):
    """The first axis of each array runs over the conditions, and any second one over the times."""

    error: Array
    """Of each log-probability."""
    status: Array
    steps: Array
    lost: Array
    """The log-probability at each way out of the box, by the last time."""
    allowed: Array
    """The same, that the faces were allowed."""
    beyond: Array
    """For each way out, how many counts further out a stationary law may have a mode."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Setup:
    """Its shapes do not depend on the number of cells, so many data sets share one program."""

    job: Job
    tally: Tally
    tol: Any
    """For the error of the log-likelihood, divided by the number of cells."""
    observe: tuple[tuple[str, Observation], ...] = dataclasses.field(metadata={"static": True})
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    """The parameters, in the order of `theta`."""
    keys: Any = None
    """If all columns are exact: for each pattern of missing ones, each state's value."""
    top: Any = None
    """A guess of the levels that a stationary law needs."""
    start_laws: Any = None
    """If the tables start differently, these replace `job.listed`. Axes: start, level, phase."""
    start_numbers: Any = None
    """And this says which of them each condition has."""
    per_cell: tuple[str, ...] = dataclasses.field(default=(), metadata={"static": True})
    """The covariates in the last columns of `tally.values`."""
    splicing: Splicing | None = dataclasses.field(default=None, metadata={"static": True})
    """If it is given, the cells' probabilities need no box, and there are no laws."""

    def values(self, theta: Array, covariates: Mapping[str, Any]) -> dict[str, Any]:
        constants = self.job.box.shape.space.model.constants
        return {**constants, **dict(zip(self.names, theta, strict=True)), **covariates}

    def log_probabilities(self, values: Any, time: Array, q: Array, scale: Array) -> Any:
        """Of each of `tally.values` under one law, and whether the observation models are valid."""
        # Each sum over states is taken in units of its largest scale, its `peak`.
        held = jnp.broadcast_to(jnp.where(lax.stop_gradient(q) > 0, scale, NOTHING), q.shape)
        if self.keys is not None:
            # One more key collects the states that no row has.
            count, keys = len(self.tally.values) + 1, self.keys.ravel()
            q, scale, held = (
                jnp.broadcast_to(x[None], self.keys.shape).ravel() for x in (q, scale, held)
            )
            peak = jnp.maximum(jax.ops.segment_max(held, keys, count), NOTHING)
            shares = q * jnp.exp(jnp.minimum(scale - peak[keys], 300.0))
            return (log_of(jax.ops.segment_sum(shares, keys, count)) + peak)[:-1], jnp.array(True)
        box, kinetics = self.job.box, self.job.box.shape.space.kinetics
        shared = {**kinetics.at(values, time), **box.counts()}

        def one(row: Array) -> tuple[Array, Array]:
            seen, own = row[: len(self.observe)], row[len(self.observe) :]
            scope = kinetics.with_derived(shared | dict(zip(self.per_cell, own, strict=True)))
            log, factor, valid = jnp.zeros(()), jnp.ones(()), jnp.array(True)
            for y, (_, observation) in zip(seen, self.observe, strict=True):
                density = emission(observation).density(jnp.nan_to_num(y), scope)
                (own_log, own_factor, own_valid), is_missing = density, jnp.isnan(y)
                log += jnp.where(is_missing, 0.0, own_log)
                factor *= jnp.where(is_missing, 1.0, own_factor)
                valid &= is_missing | own_valid
            peak = lax.stop_gradient(jnp.max(jnp.where(valid & (factor > 0), log + held, NOTHING)))
            capped = jnp.minimum(scale, peak - log + 300)  # A state with q = 0 may have any scale.
            total = jnp.sum(q * density_ratio(log + capped, factor, valid, peak))
            return log_of(total) + peak, jnp.all(valid | (held == NOTHING))

        found, valid = lax.map(one, self.tally.values)
        return found, jnp.all(valid)

    def condition(
        self, values: Any, begin: Array, times: Array, cells: Array
    ) -> tuple[Any, Report]:
        """The log-probabilities in one condition, and its laws. `cells` is time by value."""
        method, used = self.job.method, cells > 0
        if self.splicing is not None:
            return self._without_box(self.splicing, values, used)
        moves = method is not None
        lowest = _LOWEST_FLOORS[method.stepper] if moves else NOTHING
        budget = self.tol * jnp.sum(cells)

        def attempt(setting: Any) -> Any:
            aim, floor, passes = setting
            allowed = floor + jnp.log(_AT_FACES * self.tol) - moves * _DEEPER
            tolerances = Tolerances(relative=aim, log_floor=floor, log_lost=allowed)
            q, outcome = self.job.run(values, begin, times, tolerances, self.top)
            # An observation model's densities are the same at all times, unless they use the time.
            uses_time = 0 if self._observes_time else None
            each = jax.vmap(self.log_probabilities, (None, uses_time, 0, 0))
            logs, valid = each(values, times if self._observes_time else begin, q, outcome.scale)
            logs = jnp.where(used, logs, 0.0)
            known = lax.stop_gradient(logs)
            lost = jax.vmap(log_sum)(outcome.needing_room[:, :-1])
            error = _errors(outcome, known, lost, floor, moves)
            total, least = jnp.sum(jnp.where(used, cells * error, 0.0)), jnp.min(known)
            is_deep, is_narrow = least < floor, jnp.max(lost) > allowed
            # A stationary law holds any probability, so one of zero will stay so in any box.
            impossible = (not moves) & (least < NOTHING / 2)
            is_narrow &= ~impossible
            is_short = ~(total <= budget)
            status = first_failure(
                first_failure(INVALID_INPUT=~valid),
                outcome.status,
                WINDOW_TOO_SMALL=is_short & is_narrow,
                UNDERFLOW=is_short & is_deep,
                NOT_CONVERGED=is_short,
            )
            # The next floor is just below the rarest cell, or else three times as deep.
            trusted = (least > floor - _TRUSTED) | (not moves)
            lower = jnp.where(trusted, jnp.minimum(least - 1, floor), 3 * floor)
            lower = jnp.maximum(lower, lowest)
            tighter = aim * jnp.minimum(self.tol / 4 / jnp.max(outcome.relative[:, 0]), 1.0)
            again = jnp.all((status == Status.UNDERFLOW) & (floor > lowest) & ~impossible)
            again |= jnp.all(status == Status.NOT_CONVERGED) & (tighter < aim) & (aim > 1e-12)
            error += _ROUNDING * (1 + jnp.abs(known))
            report = Report(
                error=error,
                status=status,
                steps=outcome.steps,
                lost=outcome.lost[-1],
                allowed=allowed,
                beyond=outcome.beyond[0],
            )
            setting = jnp.where(is_deep, aim, jnp.maximum(tighter, aim / 100)), lower, passes + 1
            return again & (passes < _PASSES), setting, ((logs, q * jnp.exp(outcome.scale)), report)

        first = _FIRST_FLOOR if moves else _FIRST_STATIONARY_FLOOR
        return repeated(attempt, (self.tol, jnp.float64(first), jnp.int64(1)))

    def spliced(self, plan: Splicing, values: Any) -> tuple[Array, Array, Array]:
        """`splicing.log_probabilities` of each of `tally.values`."""
        model, rows = self.job.box.shape.space.model, self.tally.values
        if not self.per_cell:
            return splicing.log_probabilities(plan, model, values, rows, self.tol)

        def one(row: Array) -> Any:
            own = values | dict(zip(self.per_cell, row[len(self.observe) :], strict=True))
            return [x[0] for x in splicing.log_probabilities(plan, model, own, row[None], self.tol)]

        return tuple(lax.map(one, rows))

    def _without_box(self, plan: Splicing, values: Any, used: Array) -> tuple[Any, Report]:
        logs, error, status = (jnp.where(used, x[None], 0) for x in self.spliced(plan, values))
        ways = self.job.box.shape.ways_out
        report = Report(
            error=error + _ROUNDING * (1 + jnp.abs(lax.stop_gradient(logs))),
            status=jnp.max(status, axis=1),
            steps=jnp.full(len(used), max(plan.sizes)),
            lost=jnp.full(ways, NOTHING),
            allowed=jnp.zeros(()),
            beyond=jnp.zeros(ways),
        )
        return (logs, None), report

    def conditions(self, theta: Array) -> tuple[Any, Report]:
        """The results of `condition`, with a first axis over the conditions."""

        def one(row: Any) -> Any:
            start_number, covariates, begin, times, cells = row
            own = self
            if start_number is not None:
                job = dataclasses.replace(self.job, listed=self.start_laws[start_number])
                own = dataclasses.replace(self, job=job)
            return own.condition(self.values(theta, covariates), begin, times, cells)

        tally = self.tally
        rows = self.start_numbers, tally.covariates, tally.start_times, tally.times, tally.cells
        return lax.map(one, rows)

    @property
    def _observes_time(self) -> bool:
        model = self.job.box.shape.space.model
        used = set().union(*(emission(each).used_names() for _, each in self.observe))
        return model.time is not None and bool(used & {model.time, *model.derived})


def _errors(outcome: Outcome, logs: Array, lost: Array, floor: Array, moves: bool) -> Array:
    """The error of each log-probability log P. Axes: time, value.

    It is (lost + the iteration's error) / P, plus r (1 + floor / P) for steps with the relative
    error r. That holds for the floor at each of `DEPTHS`, so the least counts.
    """

    def share(log_error: Array) -> Array:
        ratio = jnp.exp(jnp.minimum(log_error[:, None] - logs, 100.0))
        return jnp.where(logs > NOTHING / 2, ratio, np.inf)

    found = share(jnp.logaddexp(lost, log_of(outcome.absolute)))
    if not moves:
        return found
    each = zip(outcome.relative.T, DEPTHS, strict=True)
    steps = [error[:, None] + share(log_of(error) + floor - depth) for error, depth in each]
    return found + functools.reduce(jnp.minimum, steps)


@on_any_mesh
@jax.jit
def table(problem: Setup, theta: Array) -> tuple[Array, Report]:
    """The log-probabilities, with the axes of `Tally.cells`. They are 0 where there is no cell."""

    def run(inputs: tuple[Array, Setup]) -> tuple[Array, Report]:
        theta, problem = inputs
        (logs, _), report = problem.conditions(theta)
        return logs, report

    logs, report = differentiable(run)((theta, lax.stop_gradient(problem)))
    return logs * nan_unless(report.status == Status.OK)[..., None], report


@jax.jit
def laws(problem: Setup, theta: Array) -> tuple[Array, Report]:
    """Axes: condition, time, level, phase."""
    (_, p), report = problem.conditions(theta)
    return p, report


@jax.jit
def densities(problem: Setup, theta: Array, p: Array | None) -> Array:
    """Those of `tally.values` under the result of `laws`, which is None with `splicing`."""

    def one(covariates: Any, time: Array, p: Any) -> Array:
        values = problem.values(theta, covariates)
        if problem.splicing is not None:
            logs, _, status = problem.spliced(problem.splicing, values)
            return jnp.exp(logs) * nan_unless((status == Status.OK) | (status == Status.UNDERFLOW))
        return jnp.exp(problem.log_probabilities(values, time, p, jnp.zeros((1, 1)))[0])

    return jax.vmap(jax.vmap(one, (None, 0, 0)))(problem.tally.covariates, problem.tally.times, p)


class Summary(NamedTuple):
    """What the host needs of a solve. The first four have an entry for each condition and time."""

    parts: Any
    """The sums of the cells' log-probabilities."""
    errors: Any
    status: Any
    steps: Any
    at_limit: Any
    """Each condition's log-probability at a species' limit."""
    gradient: Any
    """That of the total. It is empty unless it was asked for."""


def summary(problem: Setup, theta: np.ndarray, *, gradient: bool) -> Summary:
    """It comes to the host in one array, because each transfer costs as much as a small solve."""
    packed = np.asarray((_packed_with_gradient if gradient else _packed)(problem, theta))
    conditions, times = problem.tally.times.shape
    end = 4 * conditions * times
    parts, errors, status, steps = packed[:end].reshape(4, -1)
    return Summary(
        parts=parts,
        errors=errors,
        status=status,
        steps=steps,
        at_limit=packed[end : end + conditions],
        gradient=packed[end + conditions :],
    )


def _total(problem: Setup, theta: Array) -> tuple[Array, Array]:
    logs, report = table(problem, theta)
    cells = problem.tally.cells
    parts, errors = (jnp.sum(jnp.where(cells > 0, cells * x, 0.0), 2) for x in (logs, report.error))
    fields = parts, errors, report.status, jnp.diff(report.steps, prepend=0), report.lost[:, -1]
    return jnp.sum(parts), jnp.concatenate([x.ravel().astype(float) for x in fields])


@jax.jit
def _packed(problem: Setup, theta: Array) -> Array:
    return _total(problem, theta)[1]


@jax.jit
def _packed_with_gradient(problem: Setup, theta: Array) -> Array:
    gradient, packed = jax.grad(_total, 1, has_aux=True)(problem, theta)
    return jnp.concatenate([packed, gradient])

"""Intervals that share a compiled program, and the schedules that run them.

The intervals of exact counts are independent. A *bucket* holds some that fit one padded shape, one
in each *slot*. It has a list of *stages*, which come from the routes of `routes.py`. Each stage
runs on the slots that the stages before it left open.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from tensir_jax.autodiff.custom_jvp import rowwise
from tensir_jax.likelihoods.solution import Method, Solution
from tensir_jax.methods.uniformization.entry import Entry
from tensir_jax.status import Status
from tensir_jax.util.devices import in_threads

PENDING = -1
"""The status of an interval that no stage has tried yet."""
_THREADS = 4
"""About as many as a long series has buckets."""


class Report(NamedTuple):
    """What a stage says of an interval, besides the differentiable log-probability."""

    log_p: Array
    error_bound: Array
    status: Array
    steps: Array


Outcome = tuple[Any, ...]
"""Each slot's value, report and method so far, and whether its error is proved."""


def reported(entry: Entry) -> tuple[Array, Report]:
    """Split an entry into a value that is finite, with finite derivatives, and the rest."""
    usable = (entry.status == Status.OK) & jnp.isfinite(entry.log_p)
    rest = lax.stop_gradient((entry.log_p, entry.error_bound))
    report = Report(*rest, entry.status.astype(jnp.int32), entry.steps.astype(jnp.int32))
    return jnp.where(usable, entry.log_p, 0.0), report


class Stage(Protocol):
    """One attempt at an interval. It is hashable, and holds every static size."""

    @property
    def method(self) -> Method: ...

    @property
    def certified(self) -> bool:
        """Whether its `error_bound` is proved."""
        ...

    @property
    def retries(self) -> Status:
        """It takes the intervals that ended with this status, and those that are pending."""
        ...

    def run(self, theta: Array, row: Any, wanted: Array) -> tuple[Array, Report]:
        """Differentiable in the parameters `theta`. It does no work unless it is wanted."""
        ...

    def checked_slope(
        self, theta: Array, row: Any, slope: Array, report: Report
    ) -> tuple[Array, Report]:
        """The gradient of `run` and its report, after any check that only a gradient needs."""
        ...


class Schedule(NamedTuple):
    """How a bucket's intervals are laid over the hardware."""

    batch: int
    """Intervals that run as one wide array. With 1 they run in turn, as suits a CPU."""
    mesh: Mesh | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Bucket:
    """Some intervals, padded to a shared number of slots."""

    rows: tuple[Any, ...]
    """For each stage, a pytree with one entry for each slot."""
    eligible: tuple[Any, ...]
    """For each stage, the slots in which it is worth trying."""
    interval: Any
    """The interval in each slot, or -1."""
    stages: tuple[Stage, ...] = dataclasses.field(metadata={"static": True})
    schedule: Schedule = dataclasses.field(metadata={"static": True})
    unresolved: int = dataclasses.field(metadata={"static": True})
    """What `BOUND_NOT_MET` turns into if no later stage mends it."""

    def wanted(self, position: int, status: Any) -> Any:
        """The slots that a stage takes, given how those before it ended."""
        is_open = (status == PENDING) | (status == self.stages[position].retries)
        return is_open & self.eligible[position]

    def schedule_of(self, position: int) -> Schedule:
        """A fallback is for the few, so those intervals run in turn on any hardware."""
        return self.schedule._replace(batch=1) if position else self.schedule


def balance(costs: Sequence[np.ndarray], devices: int, multiple: int) -> list[np.ndarray]:
    """Give each bucket's members to the devices, dearest first, each to the least loaded.

    The result holds, for each bucket, the member in each slot, or -1. Each device owns an equal
    run of slots, whose length is a multiple of `multiple`.
    """
    load = np.zeros(devices)
    shares: list[list[list[int]]] = [[[] for _ in range(devices)] for _ in costs]
    members = [
        (-cost, b, m) for b, each in enumerate(costs) for m, cost in enumerate(each.tolist())
    ]
    for saving, bucket, member in sorted(members):
        device = int(np.argmin(load))
        load[device] -= saving
        shares[bucket][device].append(member)
    lengths = [-(-max(map(len, share)) // multiple) * multiple for share in shares]
    return [
        np.concatenate([own + [-1] * (length - len(own)) for own in share]).astype(int)
        for share, length in zip(shares, lengths, strict=True)
    ]


def untried(bucket: Bucket, xp: Any) -> Outcome:
    """The outcome before any stage has run."""
    status = xp.where(bucket.interval >= 0, PENDING, 0).astype(np.int32)
    zeros = xp.zeros(status.shape)
    return zeros, Report(zeros, zeros, status, 0 * status), 0 * status, zeros > 0


def updated(outcome: Any, stage: Stage, wanted: Any, found: Any, xp: Any) -> Any:
    """The outcome, with what a stage found in the slots that wanted it."""

    def choose(new: Any, old: Any) -> Any:
        return xp.where(wanted.reshape(-1, *[1] * (old.ndim - 1)), new, old)

    return jax.tree.map(choose, (*found, np.int32(stage.method), stage.certified), outcome)


def concluded(bucket: Bucket, outcome: Outcome, xp: Any) -> Solution:
    """NaN for every failure, and -inf for what is impossible."""
    value, report, method, certified = outcome
    status = xp.where(report.status == Status.BOUND_NOT_MET, bucket.unresolved, report.status)
    # A product, so that a failure spoils the gradient as well as the value.
    value = value * xp.where(status == Status.OK, 1.0, np.nan)
    value = xp.where((status == Status.OK) & (report.log_p == -np.inf), -np.inf, value)
    certified = certified & (status == Status.OK)
    return Solution(value, report.error_bound, status, method, report.steps, certified=certified)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def run_stage(
    stage: Stage, schedule: Schedule, gradient: bool, thetas: Array, rows: Any, wanted: Array
) -> Any:
    """A stage's value and report in each slot. With `gradient`, the value comes with its own."""

    def one(x: tuple[Array, Any, Array]) -> Any:
        if not gradient:
            return stage.run(*x)
        (value, report), slope = jax.value_and_grad(stage.run, has_aux=True)(*x)
        slope, report = stage.checked_slope(lax.stop_gradient(x[0]), x[1], slope, report)
        return (value, slope), report

    def own_slots(*x: Any) -> Any:
        batch = min(schedule.batch, len(x[0]))
        return lax.map(one, x, batch_size=batch if batch > 1 else None)

    if schedule.mesh is None:
        return own_slots(thetas, rows, wanted)
    slots = PartitionSpec(schedule.mesh.axis_names)
    sharded = jax.shard_map(
        own_slots, mesh=schedule.mesh, in_specs=slots, out_specs=slots, check_vma=False
    )
    return sharded(thetas, rows, wanted)


def replicated(tree: Any, mesh: Mesh | None) -> Any:
    """Copy results to every device, so that every process can read them."""
    if mesh is None:
        return tree
    return lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))


_gathered = jax.jit(replicated, static_argnums=1)


def solve_bucket(bucket: Bucket, thetas: Array) -> Solution:
    """The solution in each slot, from the parameters in each slot."""
    outcome = untried(bucket, jnp)
    for position, stage in enumerate(bucket.stages):
        wanted = bucket.wanted(position, outcome[1].status)
        run = functools.partial(run_stage, stage, bucket.schedule_of(position))
        solve = rowwise(functools.partial(run, False), functools.partial(run, True))
        found = solve(thetas, bucket.rows[position], wanted)
        outcome = updated(outcome, stage, wanted, found, jnp)
    # The sum carries a NaN parameter into the value, even if no stage has read it.
    value = outcome[0] + 0 * jnp.sum(thetas, axis=1)
    return concluded(bucket, (value, *outcome[1:]), jnp)


def _run_all(jobs: list[Any]) -> list[Any]:
    """`run_stage` for each job. Threads let one program compile while the next is traced."""
    if jax.process_count() > 1:
        return jax.device_get([_gathered(run_stage(*job), job[1].mesh) for job in jobs])
    return jax.device_get(in_threads(lambda job: run_stage(*job), jobs, _THREADS))


def drive(
    buckets: Sequence[Bucket], table: np.ndarray, *, gradient: bool
) -> list[tuple[Solution, np.ndarray]]:
    """`solve_bucket` and its gradient from the host, which compiles only the stages it needs."""
    hosted: Sequence[Bucket] = jax.device_get(buckets)
    thetas = [table[bucket.interval] for bucket in hosted]
    outcomes: list[Any] = [untried(bucket, np) for bucket in hosted]
    if gradient:
        outcomes = [((o[0], 0 * theta), *o[1:]) for o, theta in zip(outcomes, thetas, strict=True)]
    # For each slot, the first stage that it has not been through. Slots advance independently, so
    # that the first stages of all intervals compile side by side.
    reached = [np.zeros(len(bucket.interval), int) for bucket in hosted]
    while True:
        jobs = {}
        for index, bucket in enumerate(hosted):
            idle = np.ones(len(bucket.interval), bool)
            for position, stage in enumerate(bucket.stages):
                wanted = bucket.wanted(position, outcomes[index][1].status)
                if (wanted := wanted & idle & (reached[index] <= position)).any():
                    idle[wanted], reached[index][wanted] = False, position + 1
                    schedule, rows = bucket.schedule_of(position), bucket.rows[position]
                    jobs[index, position] = stage, schedule, gradient, thetas[index], rows, wanted
        if not jobs:
            break
        results = _run_all(list(jobs.values()))
        for ((index, _), job), found in zip(jobs.items(), results, strict=True):
            outcomes[index] = updated(outcomes[index], job[0], job[-1], found, np)
    solved = []
    for bucket, outcome in zip(hosted, outcomes, strict=True):
        value, slope = outcome[0] if gradient else (outcome[0], np.zeros((len(outcome[0]), 0)))
        solution = concluded(bucket, (value, *outcome[1:]), np)
        solved.append((solution, np.where(solution.status[:, None] == Status.OK, slope, np.nan)))
    return solved

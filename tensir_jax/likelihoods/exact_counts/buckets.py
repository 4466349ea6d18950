"""Intervals that share a compiled program, and the schedules that run them.

The intervals of exact counts are independent. A *bucket* holds some that fit one padded shape, one
in each *slot*. It has a list of *stages*, which come from the routes of `routes.py`. Each stage
runs on the slots that the stages before it left open.

A likelihood may have a *front*: one more bucket, whose intervals are in the others too. It runs
first, and they take the intervals on which it fails.
"""

import abc
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from tensir_jax.autodiff.custom_jvp import rowwise
from tensir_jax.likelihoods.solution import Solution
from tensir_jax.methods.uniformization.entry import Entry
from tensir_jax.status import Status

PENDING = -1
"""The status of an interval that no stage has tried yet."""


class Report(NamedTuple):
    """What a stage says of an interval, besides the differentiable log-probability."""

    log_p: Array
    error_bound: Array
    status: Array
    steps: Array


class Outcome(NamedTuple):
    """What is known of each slot so far."""

    value: Any
    """The log-probability. In `driver.py` it is a pair with its gradient, if that is wanted."""
    report: Report
    method: Any
    certified: Any


def reported(entry: Entry) -> tuple[Array, Report]:
    """Split an entry into a value that is finite, with finite derivatives, and the rest."""
    usable = (entry.status == Status.OK) & jnp.isfinite(entry.log_p)
    report = Report(
        log_p=lax.stop_gradient(entry.log_p),
        error_bound=lax.stop_gradient(entry.error_bound),
        status=entry.status.astype(jnp.int32),
        steps=entry.steps.astype(jnp.int32),
    )
    return jnp.where(usable, entry.log_p, 0.0), report


class Stage(abc.ABC):
    """One attempt at an interval. It is hashable, and holds every static size."""

    method: Any
    """Its `Method`."""
    certified = True
    """Whether its `error_bound` is proved."""
    retries: Any = Status.BOUND_NOT_MET
    """It takes the intervals that ended with this status, and those that are pending."""

    @abc.abstractmethod
    def run(self, theta: Array, row: Any, wanted: Array) -> tuple[Array, Report]:
        """Differentiable in the parameters `theta`. It does no work unless it is wanted."""

    def checked_slope(
        self, theta: Array, row: Any, slope: Array, report: Report
    ) -> tuple[Array, Report]:
        """The gradient of `run` and its report, after any check of states that it dropped."""
        return slope, report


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

    def without_last_stage(self) -> "Bucket":
        unresolved = int(Status.TOLERANCE_NOT_MET)
        return dataclasses.replace(self, stages=self.stages[:-1], unresolved=unresolved)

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
    report = Report(log_p=zeros, error_bound=zeros, status=status, steps=0 * status)
    return Outcome(value=zeros, report=report, method=0 * status, certified=zeros > 0)


def updated(outcome: Outcome, stage: Stage, wanted: Any, found: Any, xp: Any) -> Outcome:
    """The outcome, with the value and report that a stage found in the slots that wanted it."""
    value, report = found
    new = Outcome(value, report, method=np.int32(stage.method), certified=stage.certified)
    return _chosen(wanted, new, outcome, xp)


def _chosen(slots: Any, new: Any, old: Any, xp: Any) -> Any:
    return jax.tree.map(
        lambda a, b: xp.where(slots.reshape(-1, *[1] * (b.ndim - 1)), a, b), new, old
    )


def concluded(bucket: Bucket, outcome: Outcome, xp: Any) -> Solution:
    """NaN for every failure, and -inf for what is impossible."""
    value, report, method, certified = outcome
    status = xp.where(report.status == Status.BOUND_NOT_MET, bucket.unresolved, report.status)
    status = xp.where(status == PENDING, np.int32(Status.TOLERANCE_NOT_MET), status)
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


def handed_on(bucket: Bucket, own: Outcome, front: Outcome, source: Any, xp: Any) -> Outcome:
    """A bucket's outcome, with the front's in the slots whose `source` there is not -1.

    A failure of the front leaves the slot pending, if there is a stage to try.
    """
    found = jax.tree.map(lambda x: x[source], front)
    taken = (source >= 0) & ((found.report.status == Status.OK) | (not bucket.stages))
    return _chosen(taken, found, own, xp)


def run_bucket(bucket: Bucket, thetas: Array, outcome: Outcome) -> Outcome:
    """Run all stages, from the parameters in each slot."""
    for position, stage in enumerate(bucket.stages):
        # If XLA can see that no slot wants a stage, it lifts the work out of `when`, and runs it.
        wanted = lax.optimization_barrier(bucket.wanted(position, outcome.report.status))
        run = functools.partial(run_stage, stage, bucket.schedule_of(position))
        solve = rowwise(functools.partial(run, False), functools.partial(run, True))
        found = solve(thetas, bucket.rows[position], wanted)
        outcome = updated(outcome, stage, wanted, found, jnp)
    # The sum carries a NaN parameter into the value, even if no stage has read it.
    return outcome._replace(value=outcome.value + 0 * jnp.sum(thetas, axis=1))

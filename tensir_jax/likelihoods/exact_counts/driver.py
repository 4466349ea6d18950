"""Run the buckets from the host, stage by stage, so that only the needed stages are compiled."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from tensir_jax.likelihoods.exact_counts.buckets import (
    Bucket,
    Outcome,
    concluded,
    handed_on,
    replicated,
    run_stage,
    untried,
    updated,
)
from tensir_jax.likelihoods.exact_counts.saddle_route import COMPILATION
from tensir_jax.likelihoods.solution import Method, Solution
from tensir_jax.status import Status
from tensir_jax.util.devices import in_threads

_THREADS = 4
"""About as many as a long series has buckets."""
_CHECK_SHARE = 0.05
"""The share of a search's time, with its compilation, that one check of it may take."""
_STEP = 1e4
"""The cell updates that take as long as one of `Solution.steps`."""

_gathered = jax.jit(replicated, static_argnums=1)


def _run_all(jobs: list[Any]) -> list[Any]:
    """`run_stage` for each job. Threads let one program compile while the next is traced."""
    if jax.process_count() > 1:
        return jax.device_get([_gathered(run_stage(*job), job[1].mesh) for job in jobs])
    return jax.device_get(in_threads(lambda job: run_stage(*job), jobs, _THREADS))


def drive(
    buckets: Sequence[Bucket],
    front: Bucket | None,
    sources: Sequence[np.ndarray],
    table: np.ndarray,
    *,
    gradient: bool,
    cutoff: float | None = None,
) -> list[tuple[Solution, np.ndarray]]:
    """Each bucket's solution and gradient. All arrays are NumPy's.

    Once the total is known to be below `cutoff`, the intervals that are left fail.
    """
    every = [*buckets, front] if front else buckets
    thetas = [table[bucket.interval] for bucket in every]
    outcomes = [untried(bucket, np) for bucket in every]
    if gradient:
        outcomes = [
            o._replace(value=(o.value, 0 * x)) for o, x in zip(outcomes, thetas, strict=True)
        ]
    # For each slot, the first stage that it has not been through. Slots advance independently, so
    # that the first stages of all intervals compile side by side.
    reached = [np.zeros(len(bucket.interval), int) for bucket in every]
    while True:
        # The front is last, and goes first. The intervals that it is busy with wait for it.
        jobs, busy = {}, np.zeros(len(table) + 1, bool)
        for index, bucket in reversed(list(enumerate(every))):
            idle = ~busy[bucket.interval]
            for position, stage in enumerate(bucket.stages):
                wanted = bucket.wanted(position, outcomes[index].report.status)
                if (wanted := wanted & idle & (reached[index] <= position)).any():
                    idle[wanted], reached[index][wanted] = False, position + 1
                    busy[bucket.interval[wanted]] |= bucket is front
                    schedule, rows = bucket.schedule_of(position), bucket.rows[position]
                    jobs[index, position] = stage, schedule, gradient, thetas[index], rows, wanted
        if not jobs:
            break
        results = _run_all(list(jobs.values()))
        for ((index, _), (stage, *_, wanted)), found in zip(jobs.items(), results, strict=True):
            outcomes[index] = updated(outcomes[index], stage, wanted, found, np)
        for index, source in enumerate(sources):
            fresh = np.where(busy[buckets[index].interval], source, -1)
            outcomes[index] = handed_on(buckets[index], outcomes[index], outcomes[-1], fresh, np)
        # No log-probability is above zero, so the rest can only lower the total.
        reports = (outcome.report for outcome in outcomes[: len(buckets)])
        so_far = sum(report.log_p[report.status == Status.OK].sum() for report in reports)
        if cutoff is not None and so_far < cutoff:
            break
    return [_solved(*each, gradient) for each in zip(buckets, outcomes, strict=False)]


def _solved(bucket: Bucket, outcome: Outcome, gradient: bool) -> tuple[Solution, np.ndarray]:
    value, slope = outcome.value if gradient else (outcome.value, np.zeros((len(outcome.value), 0)))
    solution = concluded(bucket, outcome._replace(value=value), np)
    return solution, np.where(solution.status[:, None] == Status.OK, slope, np.nan)


def compared(
    buckets: Sequence[Bucket],
    costs: np.ndarray,
    table: np.ndarray,
    solution: Solution,
    evaluations: int,
) -> np.ndarray:
    """Each estimate's distance from its proved value, or NaN where that would take too long.

    Each bucket is a program to compile, so only one is used: that of the most doubtful interval.
    It takes its intervals in the order of their estimated errors, until the time is spent.
    """
    estimated = np.asarray(solution.method) == Method.SADDLEPOINT
    order = np.argsort(-np.asarray(solution.error_bound), kind="stable")
    order = order[estimated[order] & (costs[order] <= COMPILATION)]
    distances = np.full(len(costs), np.nan)
    if not len(order):
        return distances
    bucket = next(bucket for bucket in buckets if order[0] in bucket.interval)
    order = order[np.isin(order, bucket.interval)]
    budget = _CHECK_SHARE * (
        COMPILATION + _STEP * evaluations * np.sum(solution.steps, dtype=float)
    )
    chosen = np.isin(bucket.interval, order[np.cumsum(costs[order]) - costs[order] < budget])
    few = dataclasses.replace(bucket, eligible=tuple(e & chosen for e in bucket.eligible))
    # If the search needed this bucket, its program with the gradient is compiled already.
    is_compiled = not estimated[bucket.interval[bucket.interval >= 0]].all()
    ((proved, _),) = drive([few], None, (), table, gradient=is_compiled)
    own = bucket.interval[chosen]
    distances[own] = np.abs(proved.pointwise[chosen] - np.asarray(solution.pointwise)[own])
    return distances

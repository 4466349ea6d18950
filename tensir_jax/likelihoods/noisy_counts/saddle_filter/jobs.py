"""The likelihood of the first rows of a series, on finer grids until it meets the tolerance.

The total needs one such *job* for each series. The nodes follow the law given all of a job's rows,
so the density of a row given only the rows before it needs a job for every row.

Outside `jit`, Python climbs the ladder, and a rung is compiled only when it is reached. Under `jit`
the same steps are in one program.
"""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.autodiff.caller_mesh import on_any_mesh
from tensir_jax.autodiff.control import when
from tensir_jax.autodiff.custom_jvp import in_turn
from tensir_jax.likelihoods.noisy_counts.saddle_filter.first_state import (
    Clusters,
    listed_start,
    random_start,
)
from tensir_jax.likelihoods.noisy_counts.saddle_filter.forcing import error_of_forcing
from tensir_jax.likelihoods.noisy_counts.saddle_filter.smooth_chain import Row, SmoothChain
from tensir_jax.likelihoods.noisy_counts.saddle_filter.thresholds import (
    error_of_thresholds,
    off_lattice,
)
from tensir_jax.methods.saddle_point import nodes, rivals
from tensir_jax.methods.saddle_point.extinction import extinction
from tensir_jax.methods.saddle_point.gradient_error import sensitivity
from tensir_jax.methods.saddle_point.process import Series, Start
from tensir_jax.methods.saddle_point.solve import Demand, Estimate, Resolution, Survey, estimate
from tensir_jax.status import Status
from tensir_jax.util.devices import in_threads

_NO_USE = 0.5
"""With a larger error, a cluster of the start is weighed by the cost of its path instead."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class PaddedSeries:
    """The data. The arrays' first axes are the series and its rows, padded to the longest."""

    index: Any
    """Each row's interval."""
    rows: Row
    durations: Any
    clusters: Clusters | None
    """None for an unknown start."""
    chain: SmoothChain = dataclasses.field(metadata={"static": True})
    max_products: int = dataclasses.field(metadata={"static": True})


class Job(NamedTuple):
    series: Any
    count: Any
    tolerance: Any
    cutoff: Any
    """A value that is surely below this is not worth a finer grid."""
    slopes: Any
    at_zero: Any
    """See `Demand`."""


class Outcome(NamedTuple):
    value: Array
    slopes: Array
    """Axes: row, column of the parameter table. They are zero unless the value is finite."""
    error: Array
    status: Array
    products: Array


class _Paths(NamedTuple):
    """Axes: cluster, …"""

    survey: Survey
    rivals: rivals.Rivals
    status: Array
    ruled_out: Array
    error: Array
    """What no comparison of grids shows: from limits that are crossed, and from pulses."""
    thresholds: Array
    """The same from thresholds, by row and count."""


def _over_clusters(f: Any, problem: PaddedSeries, table: Array, job: Job, each: Any) -> Any:
    """`f(series, start, each)` for each cluster of the job's start."""
    own = jax.tree.map(lambda z: jnp.asarray(z)[job.series], problem)
    series = Series(table[own.index], own.rows, own.durations, job.count)
    chain, law = problem.chain, problem.chain.hidden.unknown_start

    def one(given: tuple[Any, Any]) -> Any:
        if law is None:
            return f(series, listed_start(given[0]), given[1])
        return f(series, random_start(chain, law, series.thetas[0], own.rows.anchor[0]), given[1])

    if own.clusters is not None and len(own.clusters.mean) > 1:
        return lax.map(one, (own.clusters, each))
    return jax.tree.map(lambda z: z[None], one(jax.tree.map(lambda z: z[0], (own.clusters, each))))


@functools.partial(jax.jit, static_argnames="steps")
def _find_paths(problem: PaddedSeries, table: Array, job: Job, steps: int) -> _Paths:
    chain = problem.chain

    def find(series: Series, start: Start, _: None) -> _Paths:
        process = chain.process(windows=False)
        path, others = rivals.best_path(process, series, start, steps)
        survey = Survey(path, extinction(process, series, path), sensitivity(process, series, path))
        # Where the search got lost, the parameters are checked at the start instead.
        ends = jnp.where(path.settled, path.x[:, -1], start.guess[None] + 1)
        status, ruled_out = jax.vmap(chain.check)(ends, series.thetas, series.rows)
        used = jnp.arange(len(status)) < series.count
        status = jnp.max(jnp.where(used, status, Status.OK))
        if law := chain.hidden.unknown_start:
            counts = chain.counts(list(jnp.round(start.guess)), series.rows.anchor[0])
            valid = law.density(counts, chain.hidden.values(series.thetas[0]))[2]
            status = jnp.where(valid, status, Status.INVALID_INPUT)
        error = chain.leaked(series, path)
        if process.clock is not None:
            error += error_of_forcing(chain, series, path)
        return _Paths(
            survey=survey,
            rivals=others,
            status=status,
            ruled_out=jnp.any(used & ruled_out),
            error=error,
            thresholds=error_of_thresholds(chain, series, path),
        )

    return _over_clusters(find, problem, table, job, None)


@functools.partial(jax.jit, static_argnames="rung")
def _sweep(
    problem: PaddedSeries, table: Array, job: Job, paths: _Paths, rung: Resolution
) -> tuple[Outcome, Estimate]:
    """The outcome, and each cluster's estimate, whose weights then add up to 1 over all."""
    chain, likely = problem.chain, paths.survey.path
    demand = Demand(
        tolerance=job.tolerance,
        safety=chain.safety,
        slopes=job.slopes,
        at_zero=job.at_zero,
        max_products=problem.max_products,
    )
    process = chain.process(windows=nodes.has_windows(chain.states, rung.fine))

    def solve(series: Series, start: Start, own: _Paths) -> Estimate:
        path = own.survey.path
        worthwhile = (own.status == Status.OK) & ~own.ruled_out & jnp.isfinite(path.cost.sum())
        survey = own.survey._replace(path=path._replace(settled=path.settled & worthwhile))
        found = estimate(process, series, start, survey, rung, demand)
        of_thresholds = off_lattice(chain, own.thresholds, found.counts, rung.coarse)
        return found._replace(error=found.error + own.error + of_thresholds)

    found = _over_clusters(solve, problem, table, job, paths)
    cost, good = likely.cost.sum(axis=1), found.error < jnp.maximum(_NO_USE, job.tolerance)
    if problem.clusters is not None:
        exists = jnp.any(jnp.asarray(problem.clusters.weights)[job.series] > 0, axis=1)
    else:
        exists = jnp.ones(1, bool)
    logs = jnp.where(good, found.log_likelihood, -jnp.inf)
    value = jnp.where(jnp.any(good), jax.nn.logsumexp(logs), jnp.nan)
    shares = jnp.where(good, jnp.exp(logs - value), 0.0)
    # A cluster that failed may be too unlikely to matter.
    lead = jnp.min(jnp.where(good, cost, jnp.inf))
    doubt = jnp.where(likely.settled, jnp.exp(lead - cost + 2 * rivals.UNCERTAINTY), jnp.inf)
    fixed = lax.stop_gradient(shares)
    others = jax.vmap(rivals.Rivals.error)(paths.rivals, likely, lax.stop_gradient(logs))
    second = jnp.sum(jnp.where(good, fixed * others, 0.0))
    error = jnp.sum(jnp.where(good, fixed * found.error, jnp.where(exists, doubt, 0.0))) + second
    second = jnp.where(jnp.any(good), second, jnp.max(paths.rivals.share))

    status = jnp.where(error <= job.tolerance, Status.OK, Status.TOLERANCE_NOT_MET)
    for applies, cause in (
        (jnp.any(found.products < 0), Status.STEP_LIMIT),
        (second > job.tolerance / 2, Status.SECOND_PATH),
        (jnp.any(exists & ~likely.settled), Status.NO_PATH),
    ):
        status = jnp.where((status != Status.OK) & applies, cause, status)
    impossible, invalid = jnp.any(paths.ruled_out), jnp.max(paths.status)
    status = jnp.where(invalid != Status.OK, invalid, jnp.where(impossible, Status.OK, status))

    def weighted(z: Array) -> Array:
        shape = (-1,) + (1,) * (z.ndim - 1)
        return jnp.where(good.reshape(shape), shares.reshape(shape) * z, 0.0)

    outcome = Outcome(
        value=jnp.where(impossible, -jnp.inf, value),
        slopes=weighted(found.slopes).sum(axis=0),
        error=jnp.where(impossible, 0.0, error),
        status=status.astype(jnp.int32),
        products=jnp.sum(jnp.maximum(found.products, 0)),
    )
    return outcome, found._replace(weights=weighted(found.weights))


def _is_open(job: Job, outcome: Outcome, more_knots: bool) -> Any:
    """Whether the next rung may help."""
    hopeless = outcome.value + 3 * outcome.error + 1 < job.cutoff
    lost = (outcome.status == Status.NO_PATH) & more_knots
    return ((outcome.status == Status.TOLERANCE_NOT_MET) & ~hopeless) | lost


_COMPILED: set[Any] = set()
"""The first rungs that have run, by their shapes."""


def _compile_side_by_side(problem: PaddedSeries, table: Any, job: Job, rung: Resolution) -> None:
    """The sweeps need the path only when they run, so they can compile while its search does."""
    key = problem.chain, problem.max_products, table.shape, problem.index.shape, rung
    if key not in _COMPILED:
        _COMPILED.add(key)
        find = functools.partial(_find_paths, problem, table, job, rung.steps)
        shapes = _find_paths.eval_shape(problem, table, job, rung.steps)
        nothing = jax.tree.map(lambda z: np.zeros(z.shape, z.dtype), shapes)
        in_threads(lambda f: f(), [find, lambda: _sweep(problem, table, job, nothing, rung)], 2)


def climb(
    problem: PaddedSeries, table: Any, job: Job, rungs: tuple[Resolution, ...]
) -> tuple[Outcome, Estimate, Resolution]:
    """One job outside `jit`, with the rung on which it ended."""
    paths, tried = {}, []
    _compile_side_by_side(problem, table, job, rungs[0])
    for rung in rungs:
        if rung.steps not in paths:
            paths[rung.steps] = _find_paths(problem, table, job, rung.steps)
        elif tried[-1][0].status == Status.NO_PATH:
            continue
        outcome, found = _sweep(problem, table, job, paths[rung.steps], rung)
        tried.append((jax.device_get(outcome), found, rung))
        if not _is_open(job, tried[-1][0], rung.steps < rungs[-1].steps):
            break
    outcome, found, rung = tried[-1]
    return outcome._replace(products=sum(each[0].products for each in tried)), found, rung


def on_host(problem: PaddedSeries, table: Any, jobs: Job, rungs: tuple[Resolution, ...]) -> Outcome:
    """Jobs along a first axis, outside `jit`."""
    each = zip(*map(np.asarray, jobs), strict=True)
    found = [climb(problem, table, Job(*job), rungs)[0] for job in each]
    return Outcome(*map(np.array, zip(*found, strict=True)))  # pyright: ignore[reportArgumentType]


@on_any_mesh
@functools.partial(jax.jit, static_argnames=("rungs", "batched"))
def traced(
    problem: PaddedSeries, table: Array, jobs: Job, rungs: tuple[Resolution, ...], *, batched: bool
) -> Outcome:
    """The same under any transformation but reverse mode. `batched` allows for `vmap`."""

    def on_rung(rung: Resolution, given: tuple[PaddedSeries, Array, Job]) -> Outcome:
        problem, table, job = given
        paths = _find_paths(problem, lax.stop_gradient(table), job, rung.steps)
        return _sweep(problem, table, job, paths, rung)[0]

    def one(problem: PaddedSeries, table: Array, job: Job) -> Outcome:
        outcome = on_rung(rungs[0], (problem, table, job))
        for before, rung in itertools.pairwise(rungs):
            again = _is_open(job, outcome, before.steps < rungs[-1].steps)
            finer = when(again, functools.partial(on_rung, rung), (problem, table, job))
            finer = finer._replace(products=finer.products + outcome.products)
            outcome = jax.tree.map(functools.partial(jnp.where, again), finer, outcome)
        return outcome

    def run(problem: PaddedSeries, table: Array, jobs: Job) -> Outcome:
        return lax.map(functools.partial(one, problem, table), jobs)

    # Each member of a batch has its own steps, so they cannot share array operations.
    return (in_turn(run) if batched else run)(problem, table, jobs)

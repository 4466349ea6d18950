"""Finite state projection in boxes that are known in advance, for `transient` under `jit`.

The boxes have one static shape, so each time step is the paper's uniformization on a Kronecker
operator. It compiles, shards, and has derivatives of any order.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.autodiff.caller_mesh import on_any_mesh
from tensir_jax.autodiff.control import first_failure, when
from tensir_jax.autodiff.custom_jvp import nan_derivative
from tensir_jax.methods.fsp import weak_rates
from tensir_jax.methods.fsp.box import Cells, are_valid, holds
from tensir_jax.methods.fsp.placement import Grid, Placed, Schedule
from tensir_jax.methods.uniformization.api import propagate
from tensir_jax.networks.state_space import StateSpace
from tensir_jax.operators.tensor import TensorOperator, Term, generator, weights_by_shift
from tensir_jax.status import Status
from tensir_jax.util.arrays import all_of, nan_unless
from tensir_jax.util.jax_internals import checkpoint

SERIES_SHARE = 0.03
"""The share of the tolerance that cutting the Poisson series may take."""


class Outcome(NamedTuple):
    """The result of one time step."""

    p: Any
    absorbed: Any
    """The mass that a larger box would not have lost, on the cells that took it."""
    invalid: Any
    """The mass that met an invalid rate."""
    crossed: Any
    """The mass that crossed a species' limit."""


class Track(NamedTuple):
    """A law at one time, or with a leading axis at a list of times."""

    p: Any
    origin: Any
    interior: Any
    """These two are as in `Placed`."""
    dropped: Any
    """The loss so far that is not due to a species' limit."""
    crossed: Any = np.float64(0)
    """The loss so far that is."""
    steps: Any = np.int64(0)
    status: Any = np.int32(Status.OK)


class Job(NamedTuple):
    """A law to compute."""

    schedule: Schedule
    start: Any
    """The count of every species."""
    params: dict[str, Array]
    tol: Any
    max_steps: Any


def classify(space: StateSpace, box: Placed, counts: Any, valid: Any, exits: Any) -> Cells:
    """`exits` are the exit rates at the parameters that the cap belongs to."""
    state = space.kinetics.is_state(counts) & space.kinetics.within_population(counts)
    return Cells(state, holds(box.interior, list(counts.values())) & ~(exits > box.cap), valid)


def stays(shape: tuple[int, ...], change: Any) -> list[np.ndarray]:
    """Factors that are all true where a change does not leave a grid."""
    targets = np.ix_(*(np.arange(n) + step for n, step in zip(shape, change, strict=True)))
    each = zip(targets, shape, change, strict=True)
    return [(target >= 0) & (target < n) for target, n, step in each if step]


def sorted_out(cells: Cells, before: Any, after: Any, leaks: Any, xp: Any) -> Outcome:
    """Tell the mass that is left from each kind of loss. `leaks`: can a jump leave the grid?"""

    def on(where: Any) -> Any:
        return xp.where(where, after, 0.0)

    # What left the grid shows only as a difference, which is not worth its rounding elsewhere.
    left = xp.where(leaks, before.sum() - after.sum(), 0.0)
    crossed = on(~cells.state).sum() + left
    return Outcome(on(cells.live), on(cells.absorbing), on(cells.invalid).sum(), crossed)


def absorbing(grid: Grid, rates: list[Any]) -> TensorOperator:
    """Q, from rates that are full arrays. They are merged here, and not again in each step."""
    one = jnp.ones(())
    moves = [(change, one, [rate]) for change, rate in zip(grid.space.changes, rates, strict=True)]
    weights = weights_by_shift(generator(grid.shape, moves))
    terms = (Term(one, (grid.sharded(weight),), offsets) for offsets, weight in weights.items())
    return TensorOperator(tuple(terms), grid.shape)


@on_any_mesh
@functools.partial(jax.jit, static_argnames="check_derivatives")
def run_plan(job: Job, rank: Array, *, check_derivatives: bool) -> Track:
    """The law at the end of each gap, in the order `rank`.

    With `check_derivatives`, a derivative that the boxes do not hold is NaN.
    """
    if check_derivatives and job.params:
        job = job._replace(params=nan_derivative(job.params, _unheld, job))
    grid, rows = job.schedule.grid, job.schedule.ends[rank]
    track = jax.tree.map(lambda leaf: leaf[rows], _run(job, floored=False))
    one_or_nan = nan_unless(track.status == Status.OK).reshape(-1, *[1] * len(grid.dims))
    return track._replace(p=grid.sharded(track.p * one_or_nan, axis=1))


def _run(job: Job, *, floored: bool) -> Track:
    """The law after each box: that of the real chain, or of the floored one of `weak_rates.py`."""
    job = job._replace(start=lax.stop_gradient(job.start))
    grid, boxes, space = job.schedule.grid, job.schedule.boxes, job.schedule.grid.space

    def time_step(last: Track, step: tuple[Placed, Array]) -> tuple[Track, Track]:
        box, dt = step
        p, dropped = last.p, last.dropped
        # Move the law into the new box. What does not fit is lost.
        for axis in grid.moving:
            n, by = grid.shape[axis], (box.origin - last.origin)[axis].astype(int)
            index = lax.broadcasted_iota(int, grid.shape, axis)
            kept = (index >= by) & (index < n + by)
            dropped += jnp.sum(jnp.where(kept, 0.0, p))
            p = jnp.roll(jnp.where(kept, p, 0.0), -by, axis)

        Q, cells, leaks = _generator(job, box, floored)
        tol = SERIES_SHARE * job.tol / len(job.schedule.dts)
        max_steps = jnp.where(last.status == Status.OK, job.max_steps - last.steps, 0)
        series = propagate(Q, grid.sharded(p), dt, None, tol, max_steps)
        found = sorted_out(cells, p, grid.sharded(series.p), leaks, jnp)
        outside = jnp.sum(found.absorbed)
        dropped += outside + found.invalid
        # Too great a loss is put down to the larger of its two causes in this step.
        failed = dropped > job.tol
        invalid = failed & (found.invalid > outside)
        status = first_failure(
            last.status, series.status, INVALID_RATE=invalid, WINDOW_TOO_SMALL=failed
        )
        crossed, steps = last.crossed + found.crossed, last.steps + series.steps
        now = Track(found.p, box.origin, box.interior, dropped, crossed, steps, status)
        return now, now

    counts = space.grid(boxes.origin[0], grid.shape, job.start)
    free = zip(space.names, space.free, strict=True)
    p0 = grid.sharded(all_of([counts[name] == job.start[i] for name, i in free]).astype(float))
    status = first_failure(INVALID_INPUT=~space.kinetics.is_start(job.start))
    # A start outside the first box is all lost.
    first = Track(p0, boxes.origin[0], boxes.interior[0], dropped=1 - jnp.sum(p0), status=status)
    # Reverse mode would otherwise keep the generator of every time step.
    return lax.scan(checkpoint(time_step), first, (boxes, job.schedule.dts))[1]


def _cells(job: Job, box: Placed) -> tuple[dict[str, Array], Cells]:
    """The counts on a box, and the part that each cell plays."""
    grid, space, planned = job.schedule.grid, job.schedule.grid.space, job.schedule.planned
    counts = space.grid(box.origin, grid.shape, job.start)
    real, capped = (
        space.kinetics.propensities(counts, space.kinetics.values(lax.stop_gradient(params)))
        for params in (job.params, job.params if planned is None else planned)
    )
    exits = jnp.where(are_valid(capped), sum(capped), 0.0)
    return counts, classify(space, box, counts, are_valid(real), exits)


def _generator(job: Job, box: Placed, floored: bool) -> tuple[TensorOperator, Cells, Array]:
    """Q on a box, the part that each cell plays, and whether some jump leaves the grid."""
    grid, space = job.schedule.grid, job.schedule.grid.space
    (counts, cells), values = _cells(job, box), space.kinetics.values(job.params)
    live = grid.sharded(jnp.broadcast_to(cells.live, grid.shape))
    # Other cells take the rates of the start, since a NaN there would reach the gradient.
    safe = {n: jnp.where(live, counts[n], x) for n, x in zip(counts, job.start, strict=True)}
    if floored:
        rates = weak_rates.floored(space.model, safe, values, jnp.sum(job.schedule.dts)).rates
    else:
        rates = space.kinetics.propensities(safe, values)
    rates = [jnp.where(live, rate, 0.0) for rate in rates]
    leaks = jnp.array(False)
    for change, rate in zip(space.changes, rates, strict=True):
        leaks |= jnp.any((rate > 0) & ~all_of(stays(grid.shape, change)))
    return absorbing(grid, rates), cells, leaks


def _unheld(job: Job) -> dict[str, Array]:
    """For each parameter, whether it controls a weak propensity whose effect leaves the boxes."""
    space, horizon = job.schedule.grid.space, jnp.sum(job.schedule.dts)

    def weak_in(box: Placed) -> dict[str, Array]:
        counts, cells = _cells(job, box)
        found = weak_rates.floored(space.model, counts, space.kinetics.values(job.params), horizon)
        return {name: jnp.any(cells.live & where) for name, where in found.weak.items()}

    weak = jax.tree.map(jnp.any, lax.map(weak_in, job.schedule.boxes))
    any_weak = jnp.any(jnp.stack(list(weak.values())))
    leaks = when(any_weak, lambda job: _run(job, floored=True).status[-1] != Status.OK, job)
    return {name: is_weak & leaks for name, is_weak in weak.items()}

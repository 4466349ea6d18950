"""Finite state projection in boxes that are known in advance, for `transient` under `jit`.

The boxes have one static shape, so each time step is the paper's uniformization on a Kronecker
operator. It compiles, shards, and has derivatives of any order.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from tensir_jax.autodiff.caller_mesh import on_any_mesh
from tensir_jax.autodiff.control import when
from tensir_jax.autodiff.custom_jvp import nan_derivative
from tensir_jax.methods.fsp import weak_rates
from tensir_jax.methods.fsp.box import Cells, are_valid, holds
from tensir_jax.methods.fsp.placement import Placed
from tensir_jax.methods.uniformization.api import propagate
from tensir_jax.networks.network import kinetics
from tensir_jax.networks.state_space import StateSpace
from tensir_jax.operators.tensor import TensorOperator, Term, generator, weights_by_shift
from tensir_jax.status import Status
from tensir_jax.util.arrays import all_of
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


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Grid:
    """What a compiled time step depends on."""

    space: StateSpace
    dims: tuple[int, ...]
    mesh: Mesh | None

    @property
    def shape(self) -> tuple[int, ...]:
        """`dims`, with the first axis padded to a multiple of the number of devices."""
        devices = self.mesh.size if self.mesh else 1
        return -(-self.dims[0] // devices) * devices, *self.dims[1:]

    def sharding(self, axis: int = 0) -> NamedSharding | None:
        spec = self.mesh and PartitionSpec(*[None] * axis, self.mesh.axis_names[0])
        return None if self.mesh is None or spec is None else NamedSharding(self.mesh, spec)

    def sharded(self, x: Array, axis: int = 0) -> Array:
        return x if self.mesh is None else lax.with_sharding_constraint(x, self.sharding(axis))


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
    """Tell the mass that is left from each kind of loss."""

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


def _cells(grid: Grid, box: Placed, anchor: Array, params: Any, planned: Any) -> tuple[Any, Cells]:
    """The counts on a box, and the part that each cell plays."""
    space, counts = grid.space, grid.space.grid(box.origin, grid.shape, anchor)
    real, capped = (
        space.kinetics.propensities(counts, space.kinetics.values(lax.stop_gradient(each)))
        for each in (params, params if planned is None else planned)
    )
    exits = jnp.where(are_valid(capped), sum(capped), 0.0)
    return counts, classify(space, box, counts, are_valid(real), exits)


def _in_box(
    grid: Grid,
    box: Placed,
    p: Array,
    anchor: Array,
    params: Any,
    planned: Any,
    horizon: Array | None,
    *series: Any,
) -> tuple[Outcome, Array, Array]:
    """One time step, its steps and its status. `series` has the arguments of `propagate` after p.

    With a `horizon`, it is that of the floored chain.
    """
    space, model, values = grid.space, grid.space.model, grid.space.kinetics.values(params)
    counts, cells = _cells(grid, box, anchor, params, planned)
    live = grid.sharded(jnp.broadcast_to(cells.live, grid.shape))
    # Other cells take the rates of the start, since a NaN there would nan_if_failed the gradient.
    safe = {n: jnp.where(live, counts[n], x) for n, x in zip(counts, anchor, strict=True)}
    if horizon is None:
        rates = kinetics(model).propensities(safe, values)
    else:
        rates = weak_rates.floored(model, safe, values, horizon).rates
    rates = [jnp.where(live, rate, 0.0) for rate in rates]
    leaks = jnp.array(False)
    for change, rate in zip(space.changes, rates, strict=True):
        leaks |= jnp.any((rate > 0) & ~all_of(stays(grid.shape, change)))
    found = propagate(absorbing(grid, rates), grid.sharded(p), *series)
    return sorted_out(cells, p, grid.sharded(found.p), leaks, jnp), found.steps, found.status


class Track(NamedTuple):
    """A law at a list of times."""

    p: Any
    origin: Any
    interior: Any
    dropped: Any
    """The loss so far that is not due to a species' limit."""
    crossed: Any
    steps: Any
    status: Any


@on_any_mesh
@functools.partial(jax.jit, static_argnames=("moving", "check_derivatives"))
def run_plan(
    grid: Grid,
    boxes: Placed,
    rows: Array,
    anchor: Array,
    params: dict[str, Array],
    planned: dict[str, Array] | None,
    dts: Array,
    tol: Array,
    max_steps: Array,
    moving: tuple[int, ...],
    check_derivatives: bool,
) -> Track:
    """Run through boxes of one shape, and keep the law after those in `rows`.

    Only the axes in `moving` change their origin from box to box. With `check_derivatives`, a
    derivative that the boxes do not hold is NaN.
    """
    given = boxes, anchor, params, planned, dts, tol, max_steps
    if check_derivatives and params:
        params = nan_derivative(params, functools.partial(_unheld, grid, moving), given)
    track = _run(grid, moving, None, boxes, anchor, params, *given[3:])
    track = jax.tree.map(lambda leaf: leaf[rows], track)
    # A product, since `where` would leave the gradient of a failure finite.
    nan_if_failed = jnp.where(track.status == Status.OK, 1.0, jnp.nan)
    return track._replace(
        p=grid.sharded(track.p * nan_if_failed.reshape(-1, *[1] * len(grid.dims)), 1)
    )


def _unheld(grid: Grid, moving: tuple[int, ...], given: Any) -> dict[str, Array]:
    """For each parameter, whether it controls a weak propensity whose effect leaves the boxes."""
    (boxes, anchor, params, planned, dts, *_), model = given, grid.space.model

    def weak_in(box: Placed) -> dict[str, Array]:
        counts, cells = _cells(grid, box, anchor, params, planned)
        weak = weak_rates.floored(model, counts, kinetics(model).values(params), jnp.sum(dts)).weak
        return {name: jnp.any(cells.live & where) for name, where in weak.items()}

    def leaks(given: Any) -> Array:
        return _run(grid, moving, jnp.sum(dts), *given).status[-1] != Status.OK

    weak = jax.tree.map(jnp.any, lax.map(weak_in, boxes))
    failed = when(jnp.any(jnp.stack(list(weak.values()))), leaks, given)
    return {name: is_weak & failed for name, is_weak in weak.items()}


def _run(
    grid: Grid,
    moving: tuple[int, ...],
    horizon: Array | None,
    boxes: Placed,
    anchor: Array,
    params: dict[str, Array],
    planned: dict[str, Array] | None,
    dts: Array,
    tol: Array,
    max_steps: Array,
) -> Track:
    """The law after each box. `horizon` is as in `_in_box`."""
    space, series_tol = grid.space, SERIES_SHARE * tol / len(dts)
    anchor = lax.stop_gradient(anchor)
    counts = space.grid(boxes.origin[0], grid.shape, anchor)
    at_start = [counts[name] == anchor[i] for name, i in zip(space.names, space.free, strict=True)]
    p0 = grid.sharded(all_of(at_start).astype(float))

    def time_step(last: Track, step: tuple[Placed, Array]) -> tuple[Track, Track]:
        box, dt = step
        p, dropped = last.p, last.dropped
        # Move the law into the new box. What does not fit is lost.
        for axis in moving:
            n, by = grid.shape[axis], (box.origin - last.origin)[axis].astype(int)
            index = lax.broadcasted_iota(int, grid.shape, axis)
            kept = (index >= by) & (index < n + by)
            dropped += jnp.sum(jnp.where(kept, 0.0, p))
            p = jnp.roll(jnp.where(kept, p, 0.0), -by, axis)
        budget = jnp.where(last.status == Status.OK, max_steps - last.steps, 0)
        series = dt, None, series_tol, budget
        found, steps, ended = _in_box(grid, box, p, anchor, params, planned, horizon, *series)
        outside = jnp.sum(found.absorbed)
        dropped += outside + found.invalid
        cause = jnp.where(found.invalid > outside, Status.INVALID_RATE, Status.WINDOW_TOO_SMALL)
        status = jnp.select(
            [last.status != Status.OK, ended != Status.OK, dropped > tol],
            [last.status, ended, cause],
            Status.OK,
        ).astype(jnp.int32)
        crossed, steps = last.crossed + found.crossed, last.steps + steps
        now = Track(found.p, box.origin, box.interior, dropped, crossed, steps, status)
        return now, now

    status = jnp.where(space.kinetics.is_start(anchor), Status.OK, Status.INVALID_INPUT)
    totals = 1 - jnp.sum(p0), jnp.zeros(()), jnp.int64(0), status.astype(jnp.int32)
    first = Track(p0, boxes.origin[0], boxes.interior[0], *totals)
    # Reverse mode would otherwise keep the generator of every time step.
    return lax.scan(checkpoint(time_step), first, (boxes, dts))[1]

"""A law's passage through boxes that are settled in advance. It compiles, and has derivatives."""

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
from tensir_jax.dynamics.arguments import is_start
from tensir_jax.methods.fsp import weak_rates
from tensir_jax.methods.uniformization.api import propagate
from tensir_jax.networks.network import kinetics
from tensir_jax.networks.state_space import StateSpace
from tensir_jax.operators.tensor import TensorOperator, Term, generator, weights_by_shift
from tensir_jax.status import Status
from tensir_jax.util.jax_internals import checkpoint

SERIES_SHARE = 0.03
"""The share of the tolerance that cutting the Poisson series may take."""


class Box(NamedTuple):
    """Where a segment runs. Cells outside the window or above the cap absorb what reaches them.

    The grid has room for one jump out of the window, so the mass on those cells is the loss.
    """

    origin: Any
    """The free counts of the first cell."""
    window: Any
    """Axes: (lowest, highest), species."""
    cap: Any
    """The highest exit rate, at the parameters that the box was chosen for."""


class Cells(NamedTuple):
    """What becomes of the mass on each cell of a box. It moves on only where all three hold."""

    state: Any
    """Whether the counts are within their limits."""
    allowed: Any
    """Whether the cell is in the window and below the cap."""
    valid: Any
    """Whether its rates are finite and not negative."""

    @property
    def live(self) -> Any:
        return self.state & self.allowed & self.valid


class Passage(NamedTuple):
    """The result of one segment."""

    p: Any
    stuck: Any
    """The mass that a larger box would not have lost, on the cells that took it."""
    invalid: Any
    """The mass that met an invalid rate."""
    crossed: Any
    """The mass that crossed a species' limit."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Grid:
    """What a compiled segment depends on."""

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

    def spread(self, x: Array, axis: int = 0) -> Array:
        return x if self.mesh is None else lax.with_sharding_constraint(x, self.sharding(axis))


def exit_rates(rates: list[Any], xp: Any = jnp) -> Any:
    """The sum of the rates, which is NaN where one is invalid."""
    return sum(xp.where((rate >= 0) & (rate < np.inf), rate, np.nan) for rate in rates)


def classify(space: StateSpace, box: Box, counts: Any, exits: Any, planned_exits: Any) -> Cells:
    state, allowed = space.kinetics.is_state(counts), ~(planned_exits > box.cap)
    if space.model.population is not None:
        state = state & (sum(counts.values()) <= space.model.population)
    for count, low, high in zip(counts.values(), *box.window, strict=True):
        allowed = allowed & (count >= low) & (count <= high)
    return Cells(state, allowed, exits < np.inf)


def stays(shape: tuple[int, ...], change: Any) -> list[np.ndarray]:
    """Factors that are all true where a change does not leave a grid."""
    targets = np.ix_(*(np.arange(n) + step for n, step in zip(shape, change, strict=True)))
    each = zip(targets, shape, change, strict=True)
    return [(target >= 0) & (target < n) for target, n, step in each if step]


def sorted_out(cells: Cells, before: Any, after: Any, leaks: Any, xp: Any) -> Passage:
    """Tell the mass that is left from each kind of loss."""

    def on(where: Any) -> Any:
        return xp.where(where, after, 0.0)

    # What left the grid shows only as a difference, which is not worth its rounding elsewhere.
    left = xp.where(leaks, before.sum() - after.sum(), 0.0)
    invalid = on(cells.state & cells.allowed & ~cells.valid).sum()
    crossed = on(~cells.state).sum() + left
    return Passage(on(cells.live), on(cells.state & ~cells.allowed), invalid, crossed)


def absorbing(grid: Grid, rates: list[Any]) -> TensorOperator:
    """Q, from rates that are full arrays. They are merged here, and not again in each step."""
    one = jnp.ones(())
    moves = [(change, one, [rate]) for change, rate in zip(grid.space.changes, rates, strict=True)]
    weights = weights_by_shift(generator(grid.shape, moves))
    terms = (Term(one, (grid.spread(weight),), offsets) for offsets, weight in weights.items())
    return TensorOperator(tuple(terms), grid.shape)


def _cells(grid: Grid, box: Box, anchor: Array, params: Any, planned: Any) -> tuple[Any, Cells]:
    """The counts on a box, and the part that each cell plays."""
    model, counts = grid.space.model, grid.space.grid(box.origin, grid.shape, anchor)
    exits, capped = (
        exit_rates(
            kinetics(model).propensities(counts, {**model.constants, **lax.stop_gradient(each)})
        )
        for each in (params, params if planned is None else planned)
    )
    return counts, classify(grid.space, box, counts, exits, capped)


def _passage(
    grid: Grid,
    box: Box,
    p: Array,
    anchor: Array,
    params: Any,
    planned: Any,
    horizon: Array | None,
    *series: Any,
) -> tuple[Passage, Array, Array]:
    """One segment, its steps and its status. `series` has the arguments of `propagate` after p.

    With a `horizon`, it is that of the floored chain.
    """
    space, model, values = grid.space, grid.space.model, grid.space.kinetics.values(params)
    counts, cells = _cells(grid, box, anchor, params, planned)
    live = grid.spread(jnp.broadcast_to(cells.live, grid.shape))
    # Other cells take the rates of the start, since a NaN there would spoil the gradient.
    safe = {n: jnp.where(live, counts[n], x) for n, x in zip(counts, anchor, strict=True)}
    if horizon is None:
        rates = kinetics(model).propensities(safe, values)
    else:
        rates = weak_rates.floored(model, safe, values, horizon).rates
    rates = [jnp.where(live, rate, 0.0) for rate in rates]
    leaks = jnp.array(False)
    for change, rate in zip(space.changes, rates, strict=True):
        leaks |= jnp.any((rate > 0) & ~functools.reduce(jnp.logical_and, stays(grid.shape, change)))
    found = propagate(absorbing(grid, rates), grid.spread(p), *series)
    return sorted_out(cells, p, grid.spread(found.p), leaks, jnp), found.steps, found.status


class Track(NamedTuple):
    """A law at a list of times."""

    p: Any
    origin: Any
    window: Any
    dropped: Any
    """The loss so far that is not due to a species' limit."""
    crossed: Any
    steps: Any
    status: Any


@on_any_mesh
@functools.partial(jax.jit, static_argnames=("moving", "vet"))
def replay(
    grid: Grid,
    boxes: Box,
    rows: Array,
    anchor: Array,
    params: dict[str, Array],
    planned: dict[str, Array] | None,
    dts: Array,
    tol: Array,
    max_steps: Array,
    moving: tuple[int, ...],
    vet: bool,
) -> Track:
    """Run through boxes of one shape, and keep the law after those in `rows`.

    Only the axes in `moving` change their origin from box to box. With `vet`, a derivative that
    the boxes do not hold is NaN.
    """
    given = boxes, anchor, params, planned, dts, tol, max_steps
    if vet and params:
        params = nan_derivative(params, functools.partial(_unheld, grid, moving), given)
    track = _run(grid, moving, None, boxes, anchor, params, *given[3:])
    track = jax.tree.map(lambda leaf: leaf[rows], track)
    spoil = jnp.where(track.status == Status.OK, 1.0, jnp.nan)
    return track._replace(p=grid.spread(track.p * spoil.reshape(-1, *[1] * len(grid.dims)), 1))


def _unheld(grid: Grid, moving: tuple[int, ...], given: Any) -> dict[str, Array]:
    """For each parameter, whether it controls a weak propensity whose effect leaves the boxes."""
    (boxes, anchor, params, planned, dts, *_), model = given, grid.space.model

    def weak_in(box: Box) -> dict[str, Array]:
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
    boxes: Box,
    anchor: Array,
    params: dict[str, Array],
    planned: dict[str, Array] | None,
    dts: Array,
    tol: Array,
    max_steps: Array,
) -> Track:
    """The law after each box. `horizon` is as in `_passage`."""
    space, series_tol = grid.space, SERIES_SHARE * tol / len(dts)
    anchor = lax.stop_gradient(anchor)
    counts = space.grid(boxes.origin[0], grid.shape, anchor)
    at_start = [counts[name] == anchor[i] for name, i in zip(space.names, space.free, strict=True)]
    p0 = grid.spread(functools.reduce(jnp.logical_and, at_start).astype(float))

    def segment(last: Track, step: tuple[Box, Array]) -> tuple[Track, Track]:
        box, dt = step
        p, dropped = last.p, last.dropped
        for axis in moving:
            n, by = grid.shape[axis], (box.origin - last.origin)[axis].astype(int)
            index = lax.broadcasted_iota(int, grid.shape, axis)
            kept = (index >= by) & (index < n + by)
            dropped += jnp.sum(jnp.where(kept, 0.0, p))
            p = jnp.roll(jnp.where(kept, p, 0.0), -by, axis)
        budget = jnp.where(last.status == Status.OK, max_steps - last.steps, 0)
        series = dt, None, series_tol, budget
        found, steps, ended = _passage(grid, box, p, anchor, params, planned, horizon, *series)
        outside = jnp.sum(found.stuck)
        dropped += outside + found.invalid
        cause = jnp.where(found.invalid > outside, Status.INVALID_RATE, Status.WINDOW_TOO_SMALL)
        status = jnp.select(
            [last.status != Status.OK, ended != Status.OK, dropped > tol],
            [last.status, ended, cause],
            Status.OK,
        ).astype(jnp.int32)
        crossed, steps = last.crossed + found.crossed, last.steps + steps
        now = Track(found.p, box.origin, box.window, dropped, crossed, steps, status)
        return now, now

    status = jnp.where(is_start(space.model, anchor), Status.OK, Status.INVALID_INPUT)
    totals = 1 - jnp.sum(p0), jnp.zeros(()), jnp.int64(0), status.astype(jnp.int32)
    first = Track(p0, boxes.origin[0], boxes.window[0], *totals)
    # Reverse mode would otherwise keep the generator of every segment.
    return lax.scan(checkpoint(segment), first, (boxes, dts))[1]

"""The solution of a network's master equation at many times."""

import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from tensir_jax.dynamics import arguments
from tensir_jax.dynamics.law import Law
from tensir_jax.errors import LimitError, ModelError, SolverError, TensirWarning
from tensir_jax.methods.fsp import placement as boxes
from tensir_jax.methods.fsp.fixed_plan import Box, Grid, Track, replay
from tensir_jax.methods.fsp.placement import Plan, Room
from tensir_jax.methods.fsp.sliding_host import Options, Planner, WeakRateFound
from tensir_jax.methods.fsp.weak_rates import FLOOR
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.state_space import StateSpace
from tensir_jax.status import Status
from tensir_jax.util.devices import checked_mesh
from tensir_jax.util.limits import MAX_MEMORY, MAX_STEPS, require_positive
from tensir_jax.util.tracing import concrete, require_x64

MAX_WORK = 10**12
"""Steps times states, where the boxes follow the mass."""
_SLACK, _OWN_SLACK = 0.25, 0.02
"""How much wider boxes are when they are reused, on each side: by `like=`, and for a derivative."""


def transient(
    model: Network,
    params: Mapping[str, Any] | None = None,
    *,
    start: Mapping[str, Any] | None = None,
    times: Any,
    start_time: Any = 0.0,
    tol: float = 1e-10,
    box: Mapping[str, tuple[int, int]] | None = None,
    like: Law | None = None,
    mesh: Mesh | None = None,
    max_steps: int = MAX_STEPS,
    max_work: float = MAX_WORK,
    max_memory: float = MAX_MEMORY,
) -> Law:
    """The distribution of all counts over time, differentiable in the parameters and the times.

    The states are kept in boxes that follow the mass, and grow until less than `tol` is lost.
    Under `jit` or `vmap` nothing can be measured, so the box is fixed: `box`, or all reachable
    states where those are few enough, or else a range around the start. `like` brings boxes that
    follow the mass into compiled code. A failure there gives NaN and a status, and an error
    elsewhere. Probability that crosses a species' limit is no failure, but warns.

    Args:
        model: The network.
        params: The parameters. Those left out come from `model.values`.
        start: The count of each species at `start_time`. Those left out come from `model.start`.
        times: The times, in any order.
        start_time: The time of `start`.
        tol: The most probability that may leave the boxes.
        box: The lowest and the highest count of some species, for one fixed box.
        like: An earlier law, at similar parameters and times, whose boxes are widened and reused.
        mesh: A mesh with one axis, over which the states are sharded along the first species.
        max_steps: The most steps, over all times.
        max_work: The most steps times states, where the boxes are being chosen.
        max_memory: A job that needs more bytes on one device is refused.
    """
    require_x64()
    params = arguments.parameters(model, params)
    state = arguments.start_state(model, start)
    times, start_time = arguments.checked_times(times, start_time, increasing=False)
    require_positive(tol=tol, max_steps=max_steps, max_work=max_work, max_memory=max_memory)
    if tol >= 1:
        raise ModelError(f"tol is a probability, and must be below 1, not {tol}.")
    options = Options(
        max(tol, 1e-200), min(max_steps, 2**62), max_work, max_memory, checked_mesh(mesh)
    )
    fewest = 2.0 ** min(np.linalg.matrix_rank(kinetics(model).stoichiometry), 1000)
    boxes.require_room(model, fewest, 0, False, max_memory, options.devices)
    space, anchor = StateSpace(model), concrete(state)
    room, state = Room(space, anchor), state if anchor is None else anchor
    ranges = boxes.checked_ranges(model, {} if box is None else box, anchor)
    plan = None if like is None else _plan_of(like, model, len(times), box)

    xp = np if isinstance(times, np.ndarray) and isinstance(start_time, np.ndarray) else jnp
    order = xp.argsort(times)
    gaps, rank = xp.diff(times[order], prepend=start_time), xp.argsort(order)
    traced = arguments.is_traced((params, gaps))
    # Under jit even a sum of constants is traced, and so would every segment be.
    known = concrete((params, gaps, state, jnp.add(0, 0)))
    track = origins = None
    if known is not None and box is None and like is None:
        track, plan = _follow(room, known[2], known[0], known[1], options, traced)
        if not traced:
            track = jax.tree.map(lambda leaf: leaf[rank], track)
            grid = Grid(space, track.p.shape[1:], options.mesh)
            track = track._replace(p=jax.device_put(track.p, grid.sharding(1)))
            origins = track.origin
    if track is None or traced:
        slack = _OWN_SLACK if like is None else _SLACK
        track, origins = _replay(
            room, state, params, gaps, rank, plan, slack, ranges, options, traced
        )
    if (found := concrete((track.status, track.crossed, track.steps))) is not None:
        _report(found[0], found[1], found[2], tol)
    mass, lost, windows = _totals(track)
    return Law(
        jnp.asarray(times),
        mass,
        lost,
        jnp.asarray(track.status),
        {name: windows[index] for name, index in zip(space.names, space.free, strict=True)},
        track.p,
        jnp.asarray(track.origin),
        jax.lax.stop_gradient(jnp.asarray(state)),
        params,
        space,
        _tops(space, origins, track.p.shape[1:], anchor),
        plan,
    )


def _follow(
    room: Room, start: np.ndarray, params: Any, gaps: np.ndarray, options: Options, traced: bool
) -> tuple[Track, Plan]:
    if options.mesh and options.mesh.is_multi_process:
        raise ModelError(
            "Boxes that follow the mass are chosen in one process's memory, and this mesh spans "
            "several. Give box= or like=, or a mesh of jax.local_devices()."
        )
    try:
        return Planner(room, start, params, options, "raise").run(gaps)
    except WeakRateFound:
        pass
    # Even with no derivative in sight, the law may serve as `like=` for one.
    try:
        stricter = options._replace(tol=FLOOR * options.tol)
        return Planner(room, start, params, stricter, "hold").run(gaps)
    except (LimitError, SolverError):
        if traced:
            raise
    return Planner(room, start, params, options, "ignore").run(gaps)


def _replay(
    room: Room,
    state: Any,
    params: Any,
    gaps: Any,
    rank: Any,
    plan: Plan | None,
    slack: float,
    ranges: Mapping[str, tuple[int, int]],
    options: Options,
    traced: bool,
) -> tuple[Track, Any]:
    """The law in boxes that are settled in advance, and their origins."""
    model = room.space.model
    if plan is None:
        dims, one = boxes.fixed(room, state, ranges)
        origins, planned, moving, dts, rows = one.origin[None], None, (), gaps, rank
        path = Box(*(jnp.broadcast_to(x, (len(gaps), *jnp.shape(x))) for x in one))
    else:
        dims, path = boxes.following(room, plan, slack, options.mesh is not None)
        origins, planned = (
            path.origin,
            dict(zip(model.parameters, map(np.array, plan.params), strict=True)),
        )
        moving = tuple(np.flatnonzero(np.ptp(origins, axis=0)).tolist())
        dts = gaps[np.array(plan.gaps)] * np.array(plan.shares)
        rows = jnp.asarray(np.searchsorted(plan.gaps, np.arange(len(gaps)), "right") - 1)[rank]
    cells = boxes.volume(dims)
    boxes.require_room(model, cells, cells * len(dts), traced, options.max_memory, options.devices)
    grid, limit = Grid(room.space, dims, options.mesh), np.int64(options.max_steps)
    # Boxes that were just chosen for these parameters hold the derivatives, as do all the states.
    whole = plan is None and not ranges and np.all(np.array(dims) > room.high - room.low)
    vet = not whole and (plan is None or slack == _SLACK)
    series = dts, options.tol, limit
    return replay(grid, path, rows, state, params, planned, *series, moving, vet), origins


@jax.jit
def _totals(track: Track) -> tuple[Any, Any, list[Any]]:
    mass = jnp.sum(track.p, tuple(range(1, track.p.ndim)))
    windows = [window.astype(int) for window in jnp.moveaxis(track.window, 2, 0)]
    return mass, track.dropped + jnp.where(track.crossed < 0, 0.0, track.crossed), windows


def _tops(space: StateSpace, origins: Any, dims: Any, anchor: Any) -> tuple[int, ...] | None:
    """The highest count of each species in any box, unless that depends on a traced start."""
    every = len(space.free) == len(space.model.species)
    if not isinstance(origins, np.ndarray) or (anchor is None and not every):
        return None
    anchor = np.zeros(len(space.free)) if anchor is None else anchor
    corner = (origins - anchor[list(space.free)]) @ space.link + anchor
    tops = corner.max(axis=0) + (np.array(dims) - 1) @ np.maximum(space.link, 0)
    return tuple(max(round(top), 0) for top in tops.tolist())


def _plan_of(like: Any, model: Network, times: int, box: Any) -> Plan:
    if box is not None:
        raise ModelError("Give box= or like=, not both.")
    if not isinstance(like, Law) or like._plan is None:
        raise ModelError("like must be a law that tj.transient gave outside jit, and with no box=.")
    if like._space.model != model or like._plan.gaps[-1] + 1 != times:
        raise ModelError("like must be a law of the same model, with the same number of times.")
    return like._plan


def _report(status: np.ndarray, crossed: np.ndarray, steps: np.ndarray, tol: float) -> None:
    if status.any():
        cause = Status(int(status[status != 0][0]))
        raise (LimitError if cause == Status.STEP_LIMIT else SolverError)(cause.message)
    if crossed.max() > tol + 1e-15 * (steps.max() + 100):
        warnings.warn(
            f"A probability of {crossed.max():.3g} crossed the limit of a species and is lost. "
            "Means and sds describe the rest. Raise the limit, or set it to None.",
            TensirWarning,
            stacklevel=3,
        )

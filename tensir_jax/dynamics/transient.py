"""The solution of a network's master equation at many times, by finite state projection.

With concrete numbers the host chooses the boxes (`methods/fsp/sliding_host.py`). A derivative then
runs through those boxes again, in compiled code (`methods/fsp/fixed_plan.py`). Under `jit` or
`vmap` only the second step is possible.
"""

import contextlib
import functools
import warnings
from collections.abc import Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from tensir_jax.dynamics import arguments
from tensir_jax.dynamics.law import Law, plan_of, with_times
from tensir_jax.dynamics.one_box.api import Options, over_time
from tensir_jax.dynamics.starts import is_distribution
from tensir_jax.dynamics.train_law import train_law
from tensir_jax.errors import LimitError, ModelError, SolverError, TensirWarning
from tensir_jax.methods.fsp import placement
from tensir_jax.methods.fsp.fixed_plan import Grid, Track, run_plan
from tensir_jax.methods.fsp.placement import Placed, Plan, Reachable
from tensir_jax.methods.fsp.sliding_host import Limits, SlidingWindows, WeakRateFound
from tensir_jax.methods.fsp.weak_rates import FLOOR
from tensir_jax.methods.low_rank import tuning
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.state_space import StateSpace
from tensir_jax.status import Status
from tensir_jax.util.checks import require_known
from tensir_jax.util.devices import checked_mesh
from tensir_jax.util.limits import MAX_MEMORY, MAX_STEPS, require_positive
from tensir_jax.util.tracing import concrete, require_x64

MAX_WORK = 10**12
"""Steps times states, where the boxes follow the mass."""
_TOLS = {"auto": 1e-10, "low-rank": 1e-4}
"""The default tolerance of each method. A train pays for each digit with a higher rank."""
_SLACK, _OWN_SLACK = 0.25, 0.02
"""How much wider boxes are when they are reused, on each side: by `like=`, and for a derivative."""


def transient(
    model: Network,
    params: Mapping[str, Any] | None = None,
    *,
    start: Any = None,
    times: Any,
    start_time: Any = 0.0,
    method: Literal["auto", "low-rank"] = "auto",
    tol: float | None = None,
    rtol: float = 1e-8,
    box: Mapping[str, tuple[int, int]] | None = None,
    like: Law | None = None,
    mesh: Mesh | None = None,
    max_steps: int = MAX_STEPS,
    max_work: float = MAX_WORK,
    max_memory: float = MAX_MEMORY,
    max_rank: int = tuning.MAX_RANK,
) -> Law:
    """The distribution of all counts over time, differentiable in the parameters and the times.

    The states are kept in boxes that follow the mass, and grow until less than `tol` is lost.
    Under `jit` or `vmap` nothing can be measured, so the box is fixed: `box`, or all reachable
    states where those are few enough, or else a range around the start. `like` brings boxes that
    follow the mass into compiled code. A failure there gives NaN and a status, and an error
    elsewhere. Probability that crosses a species' limit is no failure, but warns.

    With a distribution as the start, or with rates that depend on the time, there is one box for
    all times. It grows in the same way.

    Args:
        model: The network.
        params: The parameters. Those left out come from `model.values`.
        start: The count of each species at `start_time`. Those left out come from `model.start`.
            It may also be "stationary", a `Law`, or a distribution as `likelihood` takes it.
        times: The times, in any order.
        start_time: The time of `start`.
        method: "auto" solves on boxes. "low-rank" is for many species with small counts and sparse
            couplings. It gives marginals only, estimates its error, and runs outside `jit`.
        tol: The most probability that may leave the boxes, by default 1e-10. For "low-rank", the
            largest estimated error of a probability or a mean, by default 1e-4.
        rtol: On one box, the largest estimate of the time steps' error, relative to a probability.
        box: The lowest and the highest count of some species, for one fixed box.
        like: An earlier law, at similar parameters and times, whose boxes are widened and reused.
        mesh: A mesh with one axis, over which the states are sharded along the first species.
        max_steps: The most steps, over all times.
        max_work: The most steps times states, where the boxes are being chosen.
        max_memory: A job that needs more bytes on one device is refused.
        max_rank: The highest rank that "low-rank" tries.
    """
    require_x64()
    arguments.require_network(model)
    times, start_time = arguments.checked_times(times, start_time, increasing=False)
    require_known([method], _TOLS, "method")
    tol = _TOLS[method] if tol is None else tol
    require_positive(
        tol=tol, rtol=rtol, max_steps=max_steps, max_work=max_work, max_memory=max_memory
    )
    if tol >= 1:
        raise ModelError(f"tol is a probability, and must be below 1, not {tol}.")
    if kinetics(model).is_timed or is_distribution(start):
        if method == "low-rank":
            raise ModelError(
                'method="low-rank" needs constant rates and one start state. Leave it out.'
            )
        if mesh is not None:
            raise ModelError("mesh= needs constant rates and one start state. Leave it out.")
        options = Options(tol, rtol, box, like, int(min(max_steps, 2**62)), max_memory)
        return over_time(model, params, start, start_time, times, options)
    params = arguments.parameters(model, params)
    state = arguments.start_state(model, start)
    if method == "low-rank":
        if box is not None or like is not None or mesh is not None:
            raise ModelError(
                'method="low-rank" chooses its own box. Leave out box=, like= and mesh=.'
            )
        room = tuning.Limits.of(max_rank, max_memory)
        law = train_law(model, params, state, times, start_time, tol, room)
        _report(np.zeros(1), np.asarray(concrete(law.lost)), np.zeros(1), tol)
        return law
    # A tolerance must leave room in float64 for the shares that it is split into.
    limits = Limits(
        max(tol, 1e-200), min(max_steps, 2**62), max_work, max_memory, checked_mesh(mesh)
    )
    # Refuse a hopeless job before its linear programs: every free species has two counts or more.
    fewest = 2.0 ** min(np.linalg.matrix_rank(kinetics(model).stoichiometry), 1000)
    placement.require_room(model, fewest, 0, False, max_memory, limits.mesh)
    space, anchor = StateSpace(model), concrete(state)
    reachable, state = Reachable(space, anchor), state if anchor is None else anchor
    ranges = arguments.checked_ranges(model, {} if box is None else box, anchor)
    if like is not None and box is not None:
        raise ModelError("Give box= or like=, not both.")
    plan = None if like is None else plan_of(like, model, len(times))

    xp = np if isinstance(times, np.ndarray) and isinstance(start_time, np.ndarray) else jnp
    order = xp.argsort(times)
    gaps, rank = xp.diff(times[order], prepend=start_time), xp.argsort(order)
    traced = arguments.is_traced((params, gaps))
    # Under jit even a sum of constants is traced, and so would every time step be.
    known = concrete((params, gaps, state, jnp.add(0, 0)))
    track = origins = None
    if known is not None and box is None and like is None:
        track, plan = _sliding(reachable, known[2], known[0], known[1], limits, traced)
        if not traced:
            track = jax.tree.map(lambda leaf: leaf[rank], track)
            grid = Grid(space, track.p.shape[1:], limits.mesh)
            track = track._replace(p=jax.device_put(track.p, grid.sharding(1)))
            origins = track.origin
    if track is None or traced:
        own = track is not None
        given = state, params, gaps, rank, plan, ranges
        track, origins = _in_known_boxes(reachable, *given, limits, own=own, traced=traced)
    if (found := concrete((track.status, track.crossed, track.steps))) is not None:
        _report(found[0], found[1], found[2], tol)
    mass, lost, windows = _totals(track)
    law = Law(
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
    return with_times(law)


def _sliding(
    reachable: Reachable, start: Any, params: Any, gaps: np.ndarray, limits: Limits, traced: bool
) -> tuple[Track, Plan]:
    if limits.mesh and limits.mesh.is_multi_process:
        raise ModelError(
            "Boxes that follow the mass are chosen in one process's memory, and this mesh spans "
            "several. Give box= or like=, or a mesh of jax.local_devices()."
        )
    windows = functools.partial(SlidingWindows, reachable, start, params, float(gaps.sum()))
    with contextlib.suppress(WeakRateFound):
        return windows(limits, "raise").run(gaps)
    # Even with no derivative in sight, the law may serve as `like=` for one.
    with contextlib.suppress(*(() if traced else (LimitError, SolverError))):
        return windows(limits._replace(tol=FLOOR * limits.tol), "hold").run(gaps)
    return windows(limits, "ignore").run(gaps)


def _in_known_boxes(
    reachable: Reachable,
    state: Any,
    params: Any,
    gaps: Any,
    rank: Any,
    plan: Plan | None,
    ranges: Mapping[str, tuple[int, int]],
    limits: Limits,
    *,
    own: bool,
    traced: bool,
) -> tuple[Track, Any]:
    """The law and the origins of its boxes. A plan is `own` if it was made for these parameters."""
    model = reachable.space.model
    if plan is None:
        dims, one = placement.from_ranges(reachable, state, ranges)
        origins, planned, moving, dts, rows = one.origin[None], None, (), gaps, rank
        boxes = Placed(*(jnp.broadcast_to(x, (len(gaps), *jnp.shape(x))) for x in one))
    else:
        slack = _OWN_SLACK if own else _SLACK
        dims, boxes = placement.from_plan(reachable, plan, slack, limits.mesh is not None)
        planned = dict(zip(model.parameters, map(np.array, plan.params), strict=True))
        origins, dts = boxes.origin, gaps[np.array(plan.gaps)] * np.array(plan.shares)
        moving = tuple(np.flatnonzero(np.ptp(origins, axis=0)).tolist())
        rows = jnp.asarray(np.searchsorted(plan.gaps, np.arange(len(gaps)), "right") - 1)[rank]
    cells = placement.volume(dims)
    placement.require_room(model, cells, cells * len(dts), traced, limits.max_memory, limits.mesh)
    # A plan of its own holds the derivatives, as does a box of all the states.
    whole = plan is None and not ranges and np.all(np.array(dims) >= reachable.extent)
    grid, series = (
        Grid(reachable.space, dims, limits.mesh),
        (dts, limits.tol, np.int64(limits.max_steps)),
    )
    track = run_plan(grid, boxes, rows, state, params, planned, *series, moving, not (own or whole))
    return track, origins


@jax.jit
def _totals(track: Track) -> tuple[Any, Any, list[Any]]:
    mass = jnp.sum(track.p, tuple(range(1, track.p.ndim)))
    windows = [window.astype(int) for window in jnp.moveaxis(track.interior, 2, 0)]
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


def _report(status: np.ndarray, crossed: np.ndarray, steps: np.ndarray, tol: float) -> None:
    if status.any():
        cause = Status(int(status[status != 0][0]))
        raise (LimitError if cause == Status.STEP_LIMIT else SolverError)(cause.message)
    # What left the grid is found as a difference, so allow for the rounding of each step.
    if crossed.max() > tol + 1e-15 * (steps.max() + 100):
        warnings.warn(
            f"A probability of {crossed.max():.3g} crossed the limit of a species and is lost. "
            "Means and sds describe the rest. Raise the limit, or set it to None.",
            TensirWarning,
            stacklevel=3,
        )

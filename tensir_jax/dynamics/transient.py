"""The solution of a network's master equation at many times, by finite state projection.

With concrete numbers the host chooses the boxes (`methods/fsp/sliding_host.py`). A derivative then
runs through those boxes again, in compiled code (`methods/fsp/fixed_plan.py`). Under `jit` or
`vmap` only the second step is possible.
"""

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
from tensir_jax.methods.fsp.fixed_plan import Job, Track, run_plan
from tensir_jax.methods.fsp.sliding_host import follow_the_mass
from tensir_jax.methods.low_rank import tuning
from tensir_jax.methods.uniformization.algorithms import NO_LIMIT
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.state_space import StateSpace
from tensir_jax.status import Status
from tensir_jax.util.checks import require_known
from tensir_jax.util.devices import checked_mesh
from tensir_jax.util.limits import MAX_MEMORY, MAX_STEPS, require_positive
from tensir_jax.util.tracing import concrete, on_host, require_x64

MAX_WORK = 10**12
"""Steps times states, where the boxes follow the mass."""
_TOLS = {"auto": 1e-10, "low-rank": 1e-4}
"""The default tolerance of each method. A train pays for each digit with a higher rank."""
_SLACK = 0.25
"""How much wider the boxes of `like=` are made on each side, since the parameters differ."""
_OWN_SLACK = 0.02
"""The same for a derivative in the boxes that were just chosen, at the same parameters."""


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

    With a distribution as the start, with bursts, or with rates that depend on the time, there is
    one box for all times. It grows in the same way.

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
    kinetics(model).require_supported("tj.transient", bursts=True)
    times, start_time = arguments.checked_times(times, start_time, increasing=False)
    require_known([method], _TOLS, "method")
    tol = _TOLS[method] if tol is None else tol
    require_positive(
        tol=tol, rtol=rtol, max_steps=max_steps, max_work=max_work, max_memory=max_memory
    )
    if tol >= 1:
        raise ModelError(f"tol is a probability, and must be below 1, not {tol}.")
    max_steps = int(min(max_steps, NO_LIMIT))
    if kinetics(model).is_timed or kinetics(model).bursts or is_distribution(start):
        needs = "needs constant rates and one start state, and takes no bursts. Leave it out."
        if method == "low-rank":
            raise ModelError(f'method="low-rank" {needs}')
        if mesh is not None:
            raise ModelError(f"mesh= {needs}")
        options = Options(tol, rtol, box, like, max_steps, max_memory)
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
        _warn_of_crossing(np.asarray(concrete(law.lost)), np.zeros(1), tol)
        return law

    mesh = checked_mesh(mesh)
    # A tolerance must leave room in float64 for the shares that it is split into.
    limits = placement.Limits(max(tol, 1e-200), max_steps, max_work, max_memory, mesh)
    # Refuse a hopeless job before its linear programs: every free species has two counts or more.
    fewest = 2.0 ** min(np.linalg.matrix_rank(kinetics(model).stoichiometry), 1000)
    limits.require_room(model, fewest, kept=0, gradient=False)
    space, anchor = StateSpace(model), concrete(state)
    reachable, state = placement.Reachable(space, anchor), state if anchor is None else anchor
    ranges = arguments.checked_ranges(model, {} if box is None else box, anchor)
    if like is not None and box is not None:
        raise ModelError("Give box= or like=, not both.")
    plan = None if like is None else plan_of(like, model, len(times))

    # The law goes through the sorted times, and `rank` puts it back in the order given.
    xp = np if isinstance(times, np.ndarray) and isinstance(start_time, np.ndarray) else jnp
    order = xp.argsort(times)
    gaps, rank = xp.diff(times[order], prepend=start_time), xp.argsort(order)
    traced, followed = arguments.is_traced((params, gaps)), None
    if box is None and like is None and (known := on_host((state, params, gaps))) is not None:
        followed, plan = follow_the_mass(reachable, *known, limits=limits, traced=traced)
    if followed is not None and not traced:
        track = jax.tree.map(lambda leaf: leaf[rank], followed)
        grid, origins = placement.Grid(space, track.p.shape[1:], mesh), track.origin
        track = track._replace(p=jax.device_put(track.p, grid.sharding(axis=1)))
    else:
        # The boxes are known to hold the derivatives if they were just chosen, or have all states.
        if plan is None:
            schedule = placement.from_ranges(reachable, state, ranges, gaps, mesh)
            held = not ranges and np.all(np.array(schedule.grid.dims) >= reachable.extent)
        else:
            held = followed is not None
            slack = _OWN_SLACK if held else _SLACK
            schedule = placement.from_plan(reachable, plan, gaps, slack, mesh)
        cells, origins = placement.volume(schedule.grid.dims), schedule.boxes.origin
        limits.require_room(model, cells, kept=cells * len(schedule.dts), gradient=traced)
        job = Job(schedule, state, params, tol=limits.tol, max_steps=np.int64(max_steps))
        track = run_plan(job, rank, check_derivatives=not held)

    if (found := concrete((track.status, track.crossed, track.steps))) is not None:
        status, crossed, steps = found
        if status.any():
            cause = Status(int(status[status != Status.OK][0]))
            raise (LimitError if cause == Status.STEP_LIMIT else SolverError)(cause.message)
        _warn_of_crossing(crossed, steps, tol)
    mass, lost, windows = _totals(track)
    law = Law(
        times=jnp.asarray(times),
        mass=mass,
        lost=lost,
        status=jnp.asarray(track.status),
        box={name: windows[index] for name, index in zip(space.names, space.free, strict=True)},
        _p=track.p,
        _origin=jnp.asarray(track.origin),
        _anchor=jax.lax.stop_gradient(jnp.asarray(state)),
        _params=params,
        _space=space,
        _tops=_tops(space, origins, track.p.shape[1:], anchor),
        _plan=plan,
    )
    return with_times(law)


@jax.jit
def _totals(track: Track) -> tuple[Any, Any, list[Any]]:
    """The mass and the loss at each time, and each species' bounds, in one compiled call."""
    mass = jnp.sum(track.p, tuple(range(1, track.p.ndim)))
    windows = [window.astype(int) for window in jnp.moveaxis(track.interior, 2, 0)]
    return mass, track.dropped + jnp.where(track.crossed < 0, 0.0, track.crossed), windows


def _tops(space: StateSpace, origins: Any, dims: Any, anchor: Any) -> tuple[int, ...] | None:
    """The highest count of each species in any box, unless that depends on a traced start."""
    every = len(space.free) == len(space.model.species)
    if not isinstance(origins, np.ndarray) or (anchor is None and not every):
        return None
    anchor = np.zeros(len(space.free)) if anchor is None else anchor
    # All counts in the first cell of each box. A count is linear in the free ones, so its top is
    # at the far end of each axis along which it rises.
    corner = (origins - anchor[list(space.free)]) @ space.link + anchor
    tops = corner.max(axis=0) + (np.array(dims) - 1) @ np.maximum(space.link, 0)
    return tuple(max(round(top), 0) for top in tops.tolist())


def _warn_of_crossing(crossed: np.ndarray, steps: np.ndarray, tol: float) -> None:
    # What left the grid is found as a difference, so allow for the rounding of each step.
    if crossed.max() > tol + 1e-15 * (steps.max() + 100):
        warnings.warn(
            f"A probability of {crossed.max():.3g} crossed the limit of a species and is lost. "
            "Means and sds describe the rest. Raise the limit, or set it to None.",
            TensirWarning,
            stacklevel=3,
        )

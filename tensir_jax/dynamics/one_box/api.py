"""Stationary laws, and laws over time from any start and with rates that depend on the time.

With concrete numbers the host solves, looks at the faces of the box, and solves again in a wider
one. A derivative runs in the last of them. Under `jit` or `vmap` there is one try.
"""

import dataclasses
import itertools
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.autodiff.caller_mesh import on_any_mesh
from tensir_jax.autodiff.control import first_failure, repeated
from tensir_jax.autodiff.custom_jvp import differentiable
from tensir_jax.dynamics import arguments
from tensir_jax.dynamics.law import Law, with_times
from tensir_jax.dynamics.one_box.job import Job, Outcome, job_of
from tensir_jax.dynamics.one_box.region import Region, region_of
from tensir_jax.dynamics.starts import Start, checked_start, is_distribution
from tensir_jax.errors import LimitError, ModelError, SolverError, TensirWarning
from tensir_jax.methods.one_box.drift import grows_without_end
from tensir_jax.methods.one_box.stationary import NOTHING, is_direct
from tensir_jax.methods.one_box.stepping import TIGHTEST, Tolerances, methods
from tensir_jax.networks.binary import BinaryNetwork
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.status import Status
from tensir_jax.util.arrays import nan_unless
from tensir_jax.util.limits import MAX_MEMORY, MAX_STEPS, require_positive
from tensir_jax.util.messages import mention
from tensir_jax.util.refinement import refined_until_met
from tensir_jax.util.tracing import concrete, on_host, require_x64

_ITERATION_NOISE = 1e-13
"""Rounding leaves about this much probability at the faces of an iterate."""
_ITERATION_ERROR = 1e-10
"""The error that an iteration may leave, however small `tol` is."""
_SLACK = 0.25
"""How much wider the box of `like=` is made."""
_GROWTHS_BEFORE_DOUBT = 2
"""A box that had to grow so often is worth the test of whether there is a stationary law."""


class Options(NamedTuple):
    """Those of `transient`."""

    tol: float
    rtol: float
    box: Any
    like: Any
    max_steps: int
    max_memory: float


class _Solved(NamedTuple):
    p: Array
    """Axes: time, and one for each free species."""
    outcome: Outcome
    status: Array


def stationary(
    model: Network,
    params: Mapping[str, Any] | None = None,
    *,
    start: Mapping[str, Any] | None = None,
    time: Any = 0.0,
    tol: float = 1e-12,
    box: Mapping[str, tuple[int, int]] | None = None,
    like: Law | None = None,
    max_memory: float = MAX_MEMORY,
) -> Law:
    """The law that the chain settles into, differentiable in the parameters.

    The box grows until the states at its faces have less than `tol` of the probability, which
    estimates the error. Under `jit` or `vmap` the box is fixed: `box`, that of `like`, or a
    default. A failure there gives NaN and a status, and an error elsewhere.

    Args:
        model: The network.
        params: The parameters. Those left out come from `model.values`.
        start: A state. It fixes any conserved totals, and only the states that it leads to count.
            The default is `model.start`.
        time: For rates that depend on the time, the time at which they are held still.
        tol: The most probability at the faces of the box.
        box: The highest count of some species, as in `{"M": (0, 499)}`, for one fixed box.
        like: An earlier law, at similar parameters, whose box is widened and reused.
        max_memory: A job that needs more bytes is refused.

    Returns:
        A law with one time. Its `lost` is the probability at the faces and at species' limits.

    Raises:
        ModelError: The chain has several stationary laws, or is known to have none.
        LimitError: The law spreads over too many states, or may do so.
    """
    require_x64()
    params = arguments.parameters(model, params)
    kinetics(model).require_supported("tj.stationary", bursts=True)
    times, time = arguments.checked_times(time, time, increasing=False)
    require_positive(tol=tol, max_memory=max_memory)
    if tol >= 1:
        raise ModelError(f"tol is a probability, and must be below 1, not {tol}.")
    options = Options(tol, rtol=1.0, box=box, like=like, max_steps=MAX_STEPS, max_memory=max_memory)
    state = known_state(model, start)
    return _law(model, params, Start(), state, time, times, options, moves=False)


def over_time(
    model: Network, params: Any, start: Any, start_time: Any, times: Any, options: Options
) -> Law:
    """`transient`, on one box. The times are checked already."""
    if is_distribution(start):
        law = checked_start(model, start)
    else:
        state = known_state(model, {} if start is None else start)
        law = Start(np.array([state], np.int64), np.ones(1))
    params = arguments.with_start_parameters(model, params, law.supports)
    state = known_state(model, None) if law.is_stationary else None
    moves = kinetics(model).is_timed or not law.is_stationary
    return _law(model, params, law, state, start_time, times, options, moves=moves)


def drawn_states(
    model: Network, start: Start, params: Any, time: Any, key: Array, count: int, max_memory: float
) -> Array:
    """Independent draws of a start. Axes: draw, species."""
    if (drawn := start.drawn) is not None:
        values = kinetics(model).at({**model.constants, **params}, time)
        counts = jax.vmap(lambda key: drawn.draw(key, values))(jax.random.split(key, count))
        if (known := concrete(drawn.density(counts, values)[2])) is not None and not known.all():
            raise ModelError("A law of the start has a parameter outside its range. Check them.")
        return jnp.stack([counts[name] for name in model.species], axis=1)
    states, weights = start.states, start.weights
    if start.is_stationary:
        params, time = jax.lax.stop_gradient((params, time))
        values, weights = stationary(model, params, time=time, max_memory=max_memory).joint()
        states = jnp.stack([values[name].ravel() for name in model.species], axis=1)
    chosen = jax.random.choice(key, len(states), (count,), p=jnp.ravel(weights))
    return jnp.asarray(states, float)[chosen] * nan_unless(jnp.isfinite(jnp.sum(weights)))


def known_state(model: Network, start: Any) -> np.ndarray | None:
    """A user's state, or else the model's own, or None."""
    if start is None and model.start is None:
        return None
    if (state := concrete(arguments.start_state(model, start))) is None:
        raise ModelError("Here the start chooses the sizes of arrays, so it cannot be traced.")
    return state


def _law(
    model: Network,
    params: dict[str, Array],
    start: Start,
    state: Any,
    start_time: Any,
    times: Any,
    options: Options,
    *,
    moves: bool,
) -> Law:
    if isinstance(model, BinaryNetwork) and len(model.species) > 16:
        raise LimitError("On one box, a binary network may have 16 variables. Use fewer.")
    known = on_host((params, start_time, times))
    values = None if known is None else {**model.constants, **known[0]}
    region = _first_region(region_of(model, start, state), start, state, values, known, options)
    first, growths = float(concrete(start_time) or 0.0), itertools.count()
    planned = {"values": None if values is None else [values], "state": state}
    tolerances = options.tol, max(options.rtol, TIGHTEST)

    def solve(region: Region) -> tuple[Job, _Solved | None]:
        """With the first stepper that does not give up. Under `jit` it only plans."""
        job, found = job_of(region, start, first, options.max_memory, **planned), None
        for method in methods(job.box, options.max_steps) if moves else [None]:
            job = dataclasses.replace(job, method=method)
            if known is None:
                break
            found = _solve(job, *known, *tolerances)
            if not np.isin(found.status, [Status.STEP_LIMIT, Status.NOT_CONVERGED]).any():
                break
        return job, found

    def refined(region: Region, solved: tuple[Job, _Solved | None]) -> Region | None:
        job, found = solved
        is_fixed = options.box is not None or options.like is not None
        if found is None or is_fixed or Status.WINDOW_TOO_SMALL not in np.asarray(found.status):
            return None
        outcome = jax.device_get(found.outcome)
        is_doubtful = next(growths) >= _GROWTHS_BEFORE_DOUBT or outcome.beyond.any()
        if start.is_stationary and is_doubtful:
            _require_settling(region, outcome, kinetics(model).at(values or {}, first))
        return _wider(region, job, outcome, options)

    region, (job, found) = refined_until_met(region, solve, refined)
    if found is None or arguments.is_traced((params, start_time, times)):
        found = _solve(job, params, start_time, times, *tolerances)
    assert found is not None
    if (report := concrete((found.outcome, found.status))) is not None:
        _report(*report, options.tol, start.is_stationary)  # pyright: ignore[reportCallIssue]
    return _as_law(job, region, params, times, found)


def _first_region(
    region: Region, start: Start, state: Any, values: Any, known: Any, options: Options
) -> Region:
    model, free = region.space.model, list(region.space.free)
    if options.like is not None:
        if options.box is not None:
            raise ModelError("Give box= or like=, not both.")
        ranges = concrete(options.like.box) if isinstance(options.like, Law) else None
        if ranges is None or set(ranges) != set(region.space.names):
            raise ModelError("like must be a law of the same model, from outside jit.")
        low, high = np.array([(ranges[n].min(), ranges[n].max()) for n in region.space.names]).T
        return region.spanning(low - _SLACK * (high - low), high + _SLACK * (high - low))
    counts = np.array([region.anchor])[:, free] if start.states is None else start.states[:, free]
    if values is None:
        region = region.blind(counts, from_zero=start.states is None)
    else:
        _, start_time, times = known
        first = kinetics(model).at(values, start_time)
        if start.is_stationary:
            counts = np.vstack([counts, region.settled(first)])
        elif start.drawn is not None:
            with np.errstate(all="ignore"):
                means = start.drawn.counts(start.drawn.centre(first, np), np)
            counts = np.nan_to_num(np.array([list(means.values())])[:, free], posinf=0).clip(0)
        if (last := times.max()) > start_time:
            mean = counts.max(axis=0) if start.weights is None else start.weights @ counts
            counts = np.vstack([counts, region.path(mean, values, (start_time, last))])
        region = region.around(counts, values, from_zero=start.is_stationary)
    return region.given(arguments.checked_ranges(model, options.box or {}, state))


def _require_settling(region: Region, outcome: Outcome, values: Mapping[str, Any]) -> None:
    for axis, name in enumerate(region.space.names):
        face = len(region.low) + axis
        returns = bool(outcome.lost[0, face] > NOTHING / 2)
        if not returns and not outcome.beyond[0, face]:
            continue
        chain = region.space, region.anchor, region.ceiling, values
        if grows_without_end(*chain, axis, region.high[axis], returns=returns):
            raise ModelError(
                f"The chain has no stationary law to settle into: at large counts, {name} is made "
                "at least as fast as it is removed, so it can grow without end. Check the rates, "
                "and that each species decays. For a finite time, use tj.transient."
            )


def _wider(region: Region, job: Job, outcome: Outcome, options: Options) -> Region:
    allowed = np.log(_face_tolerance(job, options.tol) / (2 * len(region.low)))
    wider = region.grown(outcome.lost.max(axis=0), allowed, outcome.beyond[0])
    if wider == region:
        raise SolverError(Status.WINDOW_TOO_SMALL.message)
    try:
        wider.box(options.max_memory)
    except LimitError as error:
        doubt = " The chain may also have no stationary law." * (job.support is not None)
        raise LimitError(far_note(region, outcome.beyond[0]) + error.args[0] + doubt) from None
    return wider


def far_note(region: Region, beyond: Any) -> str:
    """Why a box had to be so large, if the drift was the cause."""
    past = np.reshape(beyond[:-1], (2, -1))[1]
    axis = int(np.argmax(past))
    name, count = region.space.names[axis], region.high[axis] + past[axis]
    note = f"The drift does not rule out that {name} settles as high as {count:.3g}, or runs away. "
    return note if past.any() else ""


def _face_tolerance(job: Job, tol: Any) -> Any:
    iterated = job.support is not None and not is_direct(job.box)
    return tol + _ITERATION_NOISE * iterated


@on_any_mesh
@jax.jit
def _solve(
    job: Job, params: Any, start_time: Array, times: Array, tol: Array, rtol: Array
) -> _Solved:
    def run(x: Any) -> tuple[Array, Outcome]:
        job, params, start_time, times, tol, rtol = x
        values, order = {**job.box.shape.space.model.constants, **params}, jnp.argsort(times)
        # Each time's row in the result, which has only one if no time passes.
        rank = jnp.argsort(order) * (job.method is not None)
        # With a floor of 1 / states, the relative error of the steps is about their error in all.
        floor = -np.log(np.prod(job.box.size))

        def attempt(aim: Array) -> Any:
            tolerances = Tolerances(aim, floor, jnp.log(tol / 2))
            q, outcome = job.run(values, start_time, times[order], tolerances)
            error = jnp.max(outcome.relative[:, 0])
            again = (error > rtol) & (aim > rtol / 20) & jnp.all(outcome.status == Status.OK)
            return again, aim * rtol / error / 2, (q * jnp.exp(outcome.scale), outcome)

        p, outcome = repeated(attempt, rtol)
        return p[rank], jax.tree.map(lambda x: x[rank], outcome)

    p, outcome = differentiable(run)((job, params, start_time, times, tol, rtol))
    inexact = ~(outcome.relative[:, 0] <= rtol) | (outcome.absolute > tol + _ITERATION_ERROR)
    at_faces = jnp.sum(jnp.exp(outcome.needing_room[:, :-1]), axis=1)
    status = first_failure(
        first_failure(INVALID_INPUT=~(times >= start_time) | ~jnp.isfinite(times - start_time)),
        outcome.status,
        WINDOW_TOO_SMALL=at_faces > _face_tolerance(job, tol),
        NOT_CONVERGED=inexact,
    )
    return _Solved(
        job.box.dense(p * nan_unless(status == Status.OK)[:, None, None]), outcome, status
    )


def _report(outcome: Outcome, status: np.ndarray, tol: float, is_stationary: bool) -> None:
    if status.any():
        cause = Status(int(status[status != 0][0]))
        if cause == Status.WINDOW_TOO_SMALL:
            raise SolverError(
                "Too much probability is at the faces of the box, or may lie beyond. "
                "Widen it, raise " + mention("tol") + ", or leave out box= and like=."
            )
        raise (LimitError if cause == Status.STEP_LIMIT else SolverError)(cause.message)
    if (crossed := np.exp(outcome.lost[:, -1].max())) > tol:
        warnings.warn(limit_note(crossed, is_stationary), TensirWarning, stacklevel=4)


def limit_note(crossed: Any, is_stationary: bool) -> str:
    """The warning about probability at the limit of a species."""
    remedy = "Raise the limit or set it to None, or write a rate that is zero there."
    if is_stationary:
        return (
            f"A probability of {crossed:.3g} is where a reaction would cross the limit of a "
            f"species. In a stationary law it does not fire there. {remedy}"
        )
    return f"A probability of {crossed:.3g} crossed the limit of a species and is lost. {remedy}"


def _as_law(job: Job, region: Region, params: Any, times: Any, found: _Solved) -> Law:
    p, outcome, status = found
    space, low, count = region.space, np.array(region.low), len(times)
    high = np.minimum(low + job.box.shape.dims - 1, region.ceiling)
    # Axes: free species, time, low or high.
    ends = np.tile(np.stack([low, high], axis=1).astype(int)[:, None], (1, count, 1))
    anchor = np.array(region.anchor)
    # The counts of all species at the box's lowest corner, and the highest that each has in it.
    corner = (low - anchor[list(space.free)]) @ space.link + anchor
    tops = np.round(corner + (high - low) @ np.maximum(space.link, 0)).clip(0).astype(int)
    mass, lost = _totals(p, outcome.lost)
    law = Law(
        times=jnp.asarray(times),
        mass=mass,
        lost=lost,
        status=status,
        box=dict(zip(space.names, map(jnp.asarray, ends), strict=True)),
        _p=p,
        _origin=jnp.asarray(np.tile(low, (count, 1))),
        _anchor=jnp.asarray(anchor),
        _params=params,
        _space=space,
        _tops=tuple(tops.tolist()),
        _plan=None,
    )
    return with_times(law)


@jax.jit
def _totals(p: Array, lost: Array) -> tuple[Array, Array]:
    return jnp.sum(p, tuple(range(1, p.ndim))), jnp.sum(jnp.exp(lost), axis=1)

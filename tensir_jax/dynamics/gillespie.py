"""Exact sample paths, by Gillespie's direct method (Gillespie 1977).

The wait for the next event is exponential, at the sum of the propensities. The reaction that fires
is then drawn in proportion to its propensity. The wait has no memory, so a path can be cut at each
recorded time and started afresh. Rates that depend on the time take `thinning.py`.
Noise variables are held still over the short steps of `wandering.py`.
"""

import functools
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.autodiff.caller_mesh import on_any_mesh
from tensir_jax.autodiff.control import first_failure
from tensir_jax.dynamics.arguments import (
    checked_times,
    require_network,
    start_state,
    with_start_parameters,
    with_sums,
)
from tensir_jax.dynamics.events import Events
from tensir_jax.dynamics.one_box.api import drawn_states
from tensir_jax.dynamics.starts import checked_start, is_distribution
from tensir_jax.dynamics.thinning import thinned
from tensir_jax.dynamics.wandering import MOST_STEPS, TOO_FAST, Wandering
from tensir_jax.errors import LimitError, ModelError, SolverError, TensirWarning
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.reaction import positive_count
from tensir_jax.series.series import Series
from tensir_jax.status import Status
from tensir_jax.util.limits import MAX_MEMORY, require_memory, require_positive
from tensir_jax.util.messages import mention
from tensir_jax.util.tracing import concrete, require_x64

MAX_EVENTS = 10**7
"""Events on one path."""


def simulate(
    model: Network,
    params: Mapping[str, Any] | None = None,
    key: Any = None,
    *,
    start: Any = None,
    times: Any,
    paths: int | None = None,
    start_time: Any = 0.0,
    firings: bool = False,
    max_events: int = MAX_EVENTS,
    max_memory: float = MAX_MEMORY,
) -> Series:
    """Draw exact paths of a network. It works under `jit` and `vmap`, and has no gradient.

    A path is NaN from the row where it has crossed a species' limit, met an invalid rate or used
    up `max_events`. Outside `jit` and `vmap` the first also warns, and the other two raise.

    With noise variables the paths are approximate: the rates see the noise in short steps.

    Args:
        model: The network.
        params: The parameters. Those left out come from `model.values`.
        key: A random key, such as `jax.random.key(0)`.
        start: The count of each species at `start_time`. Those left out come from `model.start`.
            It may also be "stationary", a `Law`, or a distribution as `likelihood` takes it.
        times: The increasing times at which the counts are recorded.
        paths: The number of paths. The columns then have the axes (path, time).
        start_time: The time of `start`.
        firings: Whether to add a column for each named reaction, with the number of times that
            it fired since the previous row, or since the start.
        max_events: The most events on one path.
        max_memory: A result that needs more bytes is refused.

    Returns:
        A series with a column for each species and noise variable, and each sum in `model.parts`.
    """
    require_x64()
    require_network(model)
    law = checked_start(model, start) if is_distribution(start) else None
    given = with_start_parameters(model, params, law.supports if law else ())
    params = {name: given[name] for name in model.parameters}
    times, start_time = checked_times(times, start_time, increasing=True)
    require_positive(max_events=max_events, max_memory=max_memory)
    paths = None if paths is None else positive_count(paths, "paths")
    named = {r.name: i for i, r in enumerate(model.reactions) if r.name and firings}
    if firings and not named:
        raise ModelError("firings=True counts named reactions. Give each tj.Reaction a name=.")
    width = len(model.species) + len(model.noise) + len(model.parts) + len(named)
    # Each recorded number is a float64, of which about three copies exist at once.
    cells = (paths or 1) * len(times) * (width + 1.0)
    require_memory(24 * cells, max_memory, "The simulation", "Ask for fewer paths or times")
    limit, counted = int(min(max_events, 2**62)), tuple(named.values())
    if law is None:
        state, key = start_state(model, start), _one_key(key)
    else:
        first, key = jax.random.split(_one_key(key))
        state = drawn_states(model, law, given, start_time, first, paths or 1, max_memory)
    columns, status = _paths(model, state, params, key, times, start_time, limit, paths, counted)
    if (known := concrete(status)) is not None:
        _report(model, known, limit)
    by_name = dict(zip([*model.species, *model.noise, *named], columns, strict=True))
    return Series(times, with_sums(model, by_name), population=model.population or None)


def advance(
    model: Network,
    state: Array,
    params: Mapping[str, Any],
    key: Array,
    dt: Any,
    max_events: Any = MAX_EVENTS,
    time: Any = 0.0,
) -> tuple[Array, Array, Array]:
    """Run one path for a time `dt`, from `time` on. Everything but the model may be traced.

    `state` has the counts of the species and then the noise variables, and `params` has the model's
    parameters. The result is the new state as floats, the firings of each reaction, and the status.
    The first two mean nothing unless the status is OK. `WINDOW_TOO_SMALL` says that a limit was
    crossed.
    """
    state, dt = jnp.asarray(state, float), jnp.asarray(dt, float)
    state, dt, values = lax.stop_gradient((state, dt, kinetics(model).values(params)))
    time, counts = lax.stop_gradient(jnp.asarray(time, float)), state[: len(model.species)]
    valid = kinetics(model).is_start(counts) & (dt >= 0) & jnp.isfinite(dt)
    status = jnp.where(valid, Status.OK, Status.INVALID_INPUT).astype(jnp.int32)
    run = _with_noise if model.noise else _exact
    return run(model, state, values, key, time, dt, max_events, status)


def _exact(
    model: Network,
    state: Array,
    values: Mapping[str, Any],
    key: Array,
    time: Array,
    dt: Array,
    max_events: Any,
    status: Array,
) -> tuple[Array, Array, Array]:
    """`advance` for the counts alone. Any noise is among the values."""
    if kinetics(model).is_timed:
        return thinned(model, state, values, key, time, time + dt, max_events, status)
    network, each = Events(model, values), jnp.arange(len(model.reactions))

    def event(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        state, fired, status, left = carry
        rates = network.rates(state, values)
        cumulative = jnp.cumsum(rates)
        total, events = cumulative[-1], jnp.sum(fired)
        uniforms = jax.random.uniform(jax.random.fold_in(key, events), (network.uniforms,))
        wait, pick = uniforms[:2]
        # `left` is the time to go. An event that would come after the end does not happen.
        left = jnp.where(total > 0, left + jnp.log1p(-wait) / total, 0.0)
        chosen = jnp.argmax((cumulative >= (1 - pick) * total) & (rates > 0))
        fires = left > 0
        state = jnp.where(fires, network.after(state, chosen, uniforms), state)
        status = first_failure(
            INVALID_RATE=~(jnp.all(rates >= 0) & jnp.isfinite(total)),
            STEP_LIMIT=fires & (events >= max_events),
            WINDOW_TOO_SMALL=~network.is_state(state),
        )
        return state, fired + (fires & (each == chosen)), status, left

    none = jnp.zeros_like(each)
    state, fired, status, _ = lax.while_loop(_going, event, (state, none, status, dt))
    return state, fired, status


def _with_noise(
    model: Network,
    state: Array,
    values: Mapping[str, Any],
    key: Array,
    time: Array,
    dt: Array,
    max_events: Any,
    status: Array,
) -> tuple[Array, Array, Array]:
    """`_exact` over one step of the noise after another."""
    wandering, network, width = Wandering(model, values), Events(model, values), len(model.species)
    longest = dt / wandering.steps_in(dt)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        state, fired, status, left, steps = carry
        counts, noise, now = state[:width], state[width:], time + (dt - left)
        of_noise, of_events = jax.random.split(jax.random.fold_in(key, steps))

        def rates(values: Mapping[str, Any]) -> Array:
            # A rate that is zero for want of a count may not stay so.
            return network.rates(jnp.maximum(counts, 1), kinetics(model).at(values, now))

        length = wandering.step(noise, longest, left, rates)
        normals = jax.random.normal(of_noise, (2, len(noise)))
        halfway = wandering.moved(noise, length / 2, normals[0])
        held, budget = wandering.values_at(halfway), max_events - jnp.sum(fired)
        counts, more, status = _exact(model, counts, held, of_events, now, length, budget, status)
        status = first_failure(status, STEP_LIMIT=steps > MOST_STEPS)
        state = jnp.append(counts, wandering.moved(halfway, length / 2, normals[1]))
        return state, fired + more, status, left - length, steps + 1

    too_fast = wandering.steps_in(dt) > MOST_STEPS
    status = first_failure(status, INVALID_RATE=~wandering.is_valid, STEP_LIMIT=too_fast)
    none = jnp.zeros(len(model.reactions), int)
    state, fired, status, *_ = lax.while_loop(_going, step, (state, none, status, dt, jnp.int32(0)))
    return state, fired, status


def _going(carry: tuple[Array, ...]) -> Array:
    _, _, status, left, *_ = carry
    return (status == Status.OK) & (left > 0)


@on_any_mesh
@functools.partial(jax.jit, static_argnames=("paths", "counted"))
def _paths(
    model: Network,
    state: Array,
    params: dict[str, Array],
    key: Array,
    times: Array,
    start_time: Array,
    max_events: Array,
    paths: int | None,
    counted: tuple[int, ...],
) -> tuple[list[Array], Array]:
    """The columns, and the last status of each path. `state` is one for all, or one for each."""
    gaps = jnp.diff(times, prepend=start_time)
    begins = jnp.append(start_time, times[:-1])

    def row(carry: tuple[Array, ...], step: tuple[Array, ...]) -> Any:
        (state, budget, before), (key, gap, begin) = carry, step
        going = before == Status.OK
        dt = jnp.where(going, gap, 0.0)
        state, fired, status = advance(model, state, params, key, dt, budget, begin)
        status = jnp.where(going, status, before)
        cells = jnp.concatenate([state, fired[np.array(counted, int)]])
        cells = jnp.where(status == Status.OK, cells, jnp.nan)
        return (state, budget - jnp.sum(fired), status), cells

    def path(key: Array, state: Array) -> tuple[list[Array], Array]:
        if model.noise:
            key, own = jax.random.split(key)
            wandering = Wandering(model, lax.stop_gradient(kinetics(model).values(params)))
            state = jnp.append(state, wandering.first(jax.random.normal(own, (len(model.noise),))))
        first = state, jnp.asarray(max_events, jnp.int64), jnp.int32(Status.OK)
        steps = jax.random.split(key, len(gaps)), gaps, begins
        (_, _, status), rows = lax.scan(row, first, steps)
        return list(rows.T), status

    if paths is None:
        return path(key, state.reshape(-1))
    return jax.vmap(path, (0, None if state.ndim == 1 else 0))(jax.random.split(key, paths), state)


def _one_key(key: Any) -> Array:
    """A typed random key, also from an old one of two integers."""
    if isinstance(key, Array | np.ndarray):
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jnp.asarray(key))
        if isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            if not key.shape:
                return key
            raise ModelError("Give one key. For several paths, use paths= or jax.vmap.")
    raise ModelError(f"key must be a random key, such as jax.random.key(0), not {key!r:.60}.")


def _report(model: Network, status: np.ndarray, max_events: int) -> None:
    if (status == Status.INVALID_RATE).any():
        raise SolverError(Status.INVALID_RATE.message)
    if (status == Status.STEP_LIMIT).any():
        raise LimitError(
            f"A path has more than {max_events:,} events{TOO_FAST * bool(model.noise)}. Check the "
            "parameters and the unit of time, or raise " + mention("max_events") + "."
        )
    if crossed := int(np.sum(status != Status.OK)):
        warnings.warn(
            f"{crossed} of {status.size} paths crossed the limit of a species, and are NaN from "
            "then on. Raise the limit, or set it to None.",
            TensirWarning,
            stacklevel=3,
        )

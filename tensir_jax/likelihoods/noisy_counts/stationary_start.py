"""A series that starts from the stationary law, which is solved anew at each parameter value.

The filter lists the states of the law's box as its first states, and this module weighs them.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.dynamics.one_box.api import known_state
from tensir_jax.dynamics.one_box.job import Job, job_of
from tensir_jax.dynamics.one_box.region import Region, region_of
from tensir_jax.dynamics.starts import Start
from tensir_jax.errors import LimitError, SolverError
from tensir_jax.likelihoods.noisy_counts.hidden_chain import HiddenChain, Interval, Starts
from tensir_jax.likelihoods.noisy_counts.start_window import FirstLaw
from tensir_jax.methods.one_box.stationary import is_direct
from tensir_jax.methods.one_box.stepping import Tolerances
from tensir_jax.networks.network import Network
from tensir_jax.observations.base import Observation, emission
from tensir_jax.series.series import Series
from tensir_jax.status import Status
from tensir_jax.util.limits import MAX_MEMORY
from tensir_jax.util.refinement import refined_until_met

_ROOM = 3
"""The first box reaches this factor past the highest value seen."""
_SPARE = 45
"""And so many counts more."""
_DRAW_DEPTH = 14.0
"""Nats of probability that simulated paths can do without."""


class Settling(NamedTuple):
    job: Job
    cells: Any
    """Where each first state lies in the flattened box."""
    times: Any
    """The start time of each series."""


def first_box(
    model: Network, data: Sequence[Series], observe: Mapping[str, Observation], window: float
) -> tuple[Region, np.ndarray]:
    """A box to try first, and free counts that are typical of the data."""
    region = region_of(model, Start(), known_state(model, None))
    centre = np.array(region.anchor)[list(region.space.free)]
    high = centre.copy()
    for column, observation in observe.items():
        seen = np.abs(np.concatenate([series[column] for series in data]))
        used = np.isin(region.space.names, list(emission(observation).used_names()))
        if np.isfinite(seen).any():
            high = np.where(used, np.maximum(high, np.nanmax(seen)), high)
            centre = np.where(used, np.nanmean(seen), centre)
    return region.spanning(0 * high, np.maximum(window, 1) * (_ROOM * high + _SPARE)), centre


def settling_starts(chain: HiddenChain, centre: Any, times: Any, max_memory: float) -> Starts:
    """Its weights gather at `centre`. They serve only for the first guess of a fit."""
    state = known_state(chain.settles.space.model, None)
    job = job_of(chain.settles, Start(), float(times[0]), max_memory, state=state)
    if job.support is None or not is_direct(job.box):
        raise LimitError(
            "The stationary law spreads over too many states for the filter. Give each species a "
            "law of tj.observe, or use fewer species."
        )
    cells = np.flatnonzero(job.support.alive)
    free = np.stack([np.broadcast_to(x, job.box.size).ravel()[cells] for x in job.box.free(np)], 1)
    distance = np.abs(free - centre).sum(axis=1)
    weights = np.exp(distance.min() - distance)
    states = np.pad(free, [(0, 0), (chain.counters, 0)])
    each = (np.repeat(x[None], len(times), axis=0) for x in (states, weights / weights.sum()))
    return Starts(*each, Settling(job, cells, np.asarray(times)))  # pyright: ignore[reportCallIssue]


def widened_start(chain: HiddenChain, starts: Starts, max_memory: float) -> tuple[Any, Starts]:
    """With a box that is twice as long on each axis that has no end."""
    region, starts = chain.settles, jax.device_get(starts)
    chain = dataclasses.replace(
        chain, settles=region.spanning(region.low, 2 * np.array(region.high))
    )
    centre = starts.weights[0] @ starts.states[0, :, chain.counters :]
    return chain, settling_starts(chain, centre, starts.stationary.times, max_memory)


def settled_weights(
    hidden: HiddenChain, own: Settling, theta: Array, series: Any, depth: Any
) -> tuple[Array, Array, Array]:
    """The probabilities of the first states, that at the faces of the box, and the status."""
    time, tolerances = own.times[series], Tolerances(0.0, 0.0, -depth)
    q, outcome = own.job.run(hidden.values(theta), time, time[None], tolerances, _SPARE)
    dropped = jnp.sum(jnp.exp(outcome.needing_room[0, :-1]))
    narrow = (outcome.status[0] == Status.OK) & (dropped > 2 * jnp.exp(-depth))
    status = jnp.where(narrow, Status.WINDOW_TOO_SMALL, outcome.status[0]).astype(jnp.int32)
    return (q * jnp.exp(outcome.scale)).ravel()[own.cells], dropped, status


def settled_law(
    hidden: HiddenChain, starts: Starts, theta: Array, interval: Interval, depth: Array
) -> FirstLaw:
    """As `start_window.first_law`."""
    weights, dropped, status = settled_weights(
        hidden, starts.stationary, theta, interval.series, depth
    )
    weights = jnp.broadcast_to(jnp.where(status == Status.OK, weights, 0.0), starts.weights.shape)
    mass = hidden.start(starts._replace(weights=weights), interval)
    return FirstLaw(mass, lax.stop_gradient(dropped), status)


_compiled_weights = jax.jit(settled_weights, static_argnums=0)


def settled_draws(
    chain: HiddenChain, starts: Starts, series: int, thetas: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """One row of `Starts.states` for each row of parameters."""
    distinct, which = np.unique(thetas, axis=0, return_inverse=True)
    found = np.empty((len(thetas), starts.states.shape[2]))

    def widened(plan: tuple[HiddenChain, Starts], solved: Any) -> Any:
        return widened_start(*plan, MAX_MEMORY) if solved[2] == Status.WINDOW_TOO_SMALL else None

    for number, theta in enumerate(distinct):

        def solve(plan: tuple[HiddenChain, Starts], theta: Any = theta) -> Any:
            return _compiled_weights(plan[0], plan[1].stationary, theta, series, _DRAW_DEPTH)

        (chain, starts), (weights, _, status) = refined_until_met((chain, starts), solve, widened)
        if status != Status.OK:
            raise SolverError(Status(int(status)).message)
        paths, p = np.flatnonzero(which.ravel() == number), np.asarray(weights)
        found[paths] = np.asarray(starts.states[series])[
            rng.choice(len(p), len(paths), p=p / p.sum())
        ]
    return found

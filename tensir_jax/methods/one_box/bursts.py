"""Geometric bursts on a box, at a cost that does not depend on their size.

A reaction first makes its fixed change. Its burst is then *in flight*, and takes no time: at each
count it goes on to the next with the probability r = b / (1 + b), for the mean size b, and else it
lands. So the flow in flight obeys F(n) = arrivals(n) + r F(n - 1), and (1 - r) F(n) lands at n.
Nothing is subtracted, so the far tail keeps its digits.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.one_box.layout import Box
from tensir_jax.networks.expressions.evaluation import evaluate
from tensir_jax.networks.state_space import StateSpace
from tensir_jax.util.arrays import all_of


class Flight(NamedTuple):
    """What a burst in flight does. The last two have the axes (level, phase)."""

    ratio: Array
    """r."""
    lands: Array
    """The probability that it lands in each state."""
    goes_on: Array


def burst_sizes(space: StateSpace, values: Mapping[str, Any], xp: Any = jnp) -> Any:
    """The mean burst of each reaction, or 0. Axes: reaction, free species."""
    sizes = np.zeros(space.changes.shape)
    for burst in space.kinetics.bursts:
        place = np.zeros(sizes.shape)
        place[burst.reaction, space.free.index(burst.species)] = 1
        sizes = sizes + place * xp.asarray(evaluate(burst.mean, values, xp), float)
    return sizes


def with_bursts(box: Box, values: Mapping[str, Any]) -> tuple[Box, Any]:
    """The box with its `flights` at these values, and whether all sizes are valid."""
    flights, is_state = {}, box.is_state(box.counts())
    valid: list[Any] = [True]
    for number, change in enumerate(box.shape.distinct):
        if change.burst is not None:
            size = jnp.asarray(evaluate(change.burst.mean, values, jnp), float)
            valid.append((size >= 0) & (size < np.inf))
            size = jnp.where(valid[-1], size, 1.0)
            ratio = size / (1 + size)
            flights[number] = Flight(ratio, is_state / (1 + size), goes_on=is_state * ratio)
    return dataclasses.replace(box, flights=flights), all_of(valid)


def confined(box: Box, live: Array) -> Box:
    """The box in which a burst that would leave the `live` states lands in the last of them."""
    flights = {}
    for number, flight in box.flights.items():
        fewer = box.fewer[box.shape.burst_axes[number]]
        has_next = jnp.zeros(live.size, bool).at[fewer].set(live.ravel(), mode="drop")
        has_next = has_next.reshape(box.size)
        lands = live * jnp.where(has_next, flight.lands, 1.0)
        flights[number] = Flight(flight.ratio, lands, goes_on=(live & has_next) * flight.ratio)
    return dataclasses.replace(box, flights=flights)


def landed(box: Box, change: int, arrivals: Array, *, logs: bool = False) -> Array:
    """Where a flow ends that has made the fixed part of a change. With `logs`, as logarithms."""
    flight, axis = box.flights[change], box.shape.burst_axes[change]

    def double(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # Each turn doubles the number of counts below that F has taken in (Hillis and Steele).
        flow, power, below = state
        earlier = flow.at[below].get(mode="fill", fill_value=-np.inf if logs else 0.0)
        further = below.at[below].get(mode="fill", fill_value=len(below))
        if logs:
            return jnp.logaddexp(flow, power + earlier), 2 * power, further
        return flow + power * earlier, power * power, further

    ratio, lands = (_log(x) if logs else x for x in (flight.ratio, flight.lands))
    turns = (box.shape.dims[axis] - 1).bit_length()
    first = arrivals.ravel(), ratio, jnp.asarray(box.fewer[axis])
    flow = lax.fori_loop(0, turns, double, first)[0].reshape(box.size)
    return flow + lands if logs else flow * lands


def log_beyond(box: Box, change: int, room: Array) -> Array:
    """The log-probability that a burst has more molecules than there is `room` for."""
    return lax.stop_gradient((jnp.maximum(room, 0) + 1) * _log(box.flights[change].ratio))


def within_level(box: Box, change: int) -> tuple[Array, Array]:
    """Where in a level a burst is in flight, and which phase follows each in the next level.

    Both have the axes (to, from). The second matters only for a burst along the levels.
    """
    along = np.arange(len(box.shape.dims)) == box.shape.burst_axes[change]
    apart = box.phases[:, None] - box.phases[None]
    in_line, steps = jnp.all(apart[..., ~along] == 0, axis=2), apart[..., np.argmax(along)]
    powers = jnp.where(steps > 0, box.flights[change].ratio ** jnp.maximum(steps, 1), steps == 0)
    return in_line * powers, (in_line & (steps == 1 - box.shape.width)).astype(float)


def _log(x: Array) -> Array:
    """A probability of zero gets a logarithm that stays finite when it is multiplied."""
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1.0)), -1e30)

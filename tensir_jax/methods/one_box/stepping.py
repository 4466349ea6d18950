"""A law on a box at a list of times, by steps whose error is controlled.

Each step is taken whole and as two halves. The halves are kept, and the difference estimates their
error, relative to each state's probability plus a *floor*. The master equation is positive, so such
relative errors add up and do not grow: a probability above the floor has about their sum as its
relative error. Probability that leaves the box is lost, and counted at each face.
"""

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.one_box import magnus, radau
from tensir_jax.methods.one_box.generator import Terms, exits, terms_at, through
from tensir_jax.methods.one_box.layout import Box
from tensir_jax.methods.one_box.stationary import NOTHING, log_of, log_sum
from tensir_jax.networks.clock import Clock, nudge_to_part, nudged
from tensir_jax.status import Status
from tensir_jax.util.arrays import sum_of

Stepper = Literal["radau", "magnus", "logs"]

STEP_RTOL, TIGHTEST = 1e-6, 1e-12
"""The usual tolerance for a likelihood's steps, and the least that rounding leaves room for."""
LOWEST_FLOOR = -600.0
"""As a logarithm, for the steppers that hold plain probabilities."""
DEPTHS = np.array([0.0, 6.0, 12.0, 24.0])
"""The error is controlled down to the floor, and also measured down to so many nats below it."""
_FEW_PHASES, _MOST_PHASES = 8, 48
"""Radau is the first choice up to so many phases, and up to the second if the rates are stiff."""
_STIFF_TERMS = 100_000
"""The terms of uniformization from which rates count as stiff."""
_MOST_STEPS, _SLOW_STEPS = 20_000, 1500
"""The most steps, and the most that Radau gets while the Magnus method has not been tried."""
_HALVING = {"radau": 127.0, "magnus": 15.0, "logs": 15.0}
"""Two halves err about 2**order - 1 times less than they differ from the whole."""
_STEP_SHARE = 0.03
"""A step may use this share of the tolerance, plus half its share of the time."""
_LONGEST_SERIES = 500.0
"""The most terms, on average, in a step of the Magnus method. Their weights must not underflow."""


class Tolerances(NamedTuple):
    relative: Any
    log_floor: Any
    log_lost: Any
    """What may leave through the highest level in use."""


class Course(NamedTuple):
    """The law is q * exp(scale). The first axis of each array runs over the times."""

    q: Array
    scale: Array
    lost: Array
    """The log-probability that has taken each way out of `generator.exits`."""
    error: Array
    """Relative to a probability plus the floor, lowered by each of `DEPTHS`."""
    steps: Array
    status: Array


class _State(NamedTuple):
    time: Array
    p: Array
    length: Array
    room: Array
    """The levels that a step uses above those that hold probability."""
    lost: Array
    error: Array
    steps: Array
    terms: Array
    status: Array
    arrived: Array


class Method(NamedTuple):
    """A stepper, and the work after which it gives up."""

    stepper: Stepper
    max_steps: int
    max_terms: int


def methods(box: Box, max_terms: int) -> list[Method]:
    """Those to try in turn. Each but the last gives up early where another would do better."""
    plain = Method("magnus", _MOST_STEPS, max_terms)
    stiff = Method("radau", min(_MOST_STEPS, max_terms), 0)
    if box.size[1] <= _FEW_PHASES:
        return [stiff._replace(max_steps=min(_SLOW_STEPS, max_terms)), plain, stiff]
    if box.size[1] <= _MOST_PHASES:
        return [plain._replace(max_terms=min(_STIFF_TERMS, max_terms)), stiff, plain]
    return [plain]


def solve(
    box: Box,
    method: Method,
    values: Mapping[str, Any],
    start: tuple[Array, Array],
    start_time: Array,
    times: Array,
    tolerances: Tolerances,
) -> Course:
    """From the law `start`, as (q, scale), to each of some times that do not decrease."""
    kinetics, logs = box.shape.space.kinetics, method.stepper == "logs"
    implicit, (levels, _) = method.stepper == "radau", box.size
    whole_time = start_time, times[-1]
    values = nudged(kinetics.model, values, nudge_to_part(kinetics.model, values, *whole_time))
    clock = Clock(kinetics.model, values, *whole_time)
    span = lax.stop_gradient(times[-1] - start_time)
    face, height = len(box.shape.dims) + box.shape.axis, jnp.arange(1, levels + 1)[:, None]
    nodes = radau.NODES if implicit else magnus.NODES if kinetics.is_timed else np.array([0.5])
    # At constant rates a series is its own proof, and needs no second opinion.
    compared = implicit or kinetics.is_timed
    negligible = tolerances.log_lost + np.log(_STEP_SHARE**2)

    # Where the nodes of the halves lie in a step, and then those of the whole.
    shares = np.stack([nodes / 2, (1 + nodes) / 2, nodes]) if compared else nodes[None]
    lengths = np.array([0.5, 0.5, 1.0] if compared else [1.0])

    def holds(p: Array) -> Array:
        return p > (negligible if logs else jnp.exp(negligible))

    def attempt(state: _State, until: Array) -> _State:
        now, p, top = state.time, state.p, jnp.int64(levels)
        if implicit:
            top = jnp.minimum(jnp.max(jnp.where(holds(p), height, 1)) + state.room, levels)
        left = lax.stop_gradient(until - now)
        # Equal steps to the next time, so that no sliver is left.
        count = jnp.ceil(left / state.length - 0.05)
        last = ~(count > 1)
        horizon = clock.horizon(now, jnp.where(last, until, lax.stop_gradient(now + left / count)))
        h = horizon.end - now
        every, invalid = terms_at(box, values, horizon.inside(now + h * shares.ravel()))
        length, longest, hopeless = lax.stop_gradient(h), jnp.inf, False
        if not implicit:
            fastest = jnp.max(sum_of(lax.stop_gradient(every).by_change(box)))
            longest = _LONGEST_SERIES / fastest
            hopeless = fastest * left + state.terms > method.max_terms
            # A step that is too long for its series is not begun, and counts as failed.
            h = jnp.where(hopeless | (length > 1.2 * longest), 0.0, h)
        constants = every.constants.reshape(*shares.shape, -1) * (h * lengths)[:, None, None]

        def advance(p: Array, piece: Any, parts: Any = every.parts) -> Any:
            by_piece = (
                x.reshape(len(shares), -1, *box.size) if len(x) > 1 else None for x in parts
            )
            own = [x if y is None else y[piece[1]] for x, y in zip(parts, by_piece, strict=True)]
            if implicit:
                (after, flows), used = radau.step(box, Terms(piece[0], own), p, top), jnp.int64(0)
            else:
                rates = Terms(piece[0], own).by_change(box)
                after, flows, used = magnus.step(box, rates, p, negligible, logs=logs)
            return after, (flows, used)

        after, (flows, used) = lax.scan(advance, p, (constants[:2], np.arange(len(shares))[:2]))  # pyright: ignore[reportArgumentType]
        ways = through(exits(box, top), flows, NOTHING if logs else 0.0)
        lost = jnp.stack([log_sum(x) if logs else log_of(jnp.abs(jnp.sum(x))) for x in ways])
        invalid = jnp.any(invalid & (holds(p) | holds(after)))
        errors = jnp.zeros(len(DEPTHS))
        if compared:
            fixed = lax.stop_gradient((p, (constants[2], 2), every.parts))
            floors = tolerances.log_floor - DEPTHS
            errors = _differences(advance(*fixed)[0], lax.stop_gradient(after), floors, logs)
            errors /= _HALVING[method.stepper]
        error = jnp.where(length > 1.2 * longest, jnp.inf, errors[0])
        allowed = tolerances.relative * (_STEP_SHARE + 0.5 * length / jnp.maximum(span, 1e-300))
        accurate = error <= allowed
        cramped = (top < levels) & (lost[face] > tolerances.log_lost + np.log(_STEP_SHARE) - 1)
        taken = accurate & ~cramped
        if implicit:
            cut = jnp.sum(jnp.where(height > top, jnp.abs(lax.stop_gradient(p)), 0.0))
            lost = lost.at[face].set(jnp.logaddexp(lost[face], log_of(cut)))

        power = 1 / (radau.STAGES + 3 if implicit else 5)
        factor = jnp.clip(0.85 * (allowed / jnp.nan_to_num(error, nan=np.inf)) ** power, 0.15, 4.0)
        # A step that a time or a switch cut short is no reason to shorten the next.
        planned = jnp.where(accurate & (factor > 1), state.length, 0.0)
        steps, terms = state.steps + 1, state.terms + jnp.sum(used)
        status = jnp.select(
            [taken & invalid, hopeless | jnp.isnan(horizon.end) | (steps > method.max_steps)],
            [Status.INVALID_RATE, Status.STEP_LIMIT],
            Status.OK,
        )
        return _State(
            jnp.where(taken, horizon.resume, now),
            jnp.where(taken, after, p),
            jnp.clip(
                jnp.maximum(length * factor, planned), 1e-15 * abs(lax.stop_gradient(now)), longest
            ),
            jnp.where(cramped & accurate, 2 * state.room, state.room),
            jnp.where(taken, jnp.logaddexp(state.lost, lost), state.lost),
            state.error + jnp.where(taken, errors, 0.0),
            steps,
            terms,
            status.astype(jnp.int32),
            taken & last & ~horizon.at_switch & (horizon.end >= until),
        )

    def to_time(state: _State, until: Array) -> tuple[_State, _State]:
        state = lax.while_loop(
            lambda state: ~state.arrived & (state.status == Status.OK),
            lambda state: attempt(state, until),
            state._replace(arrived=jnp.array(False)),
        )
        return state, state

    p = log_of(start[0]) + start[1] if logs else start[0] * jnp.exp(start[1])
    zero, none = jnp.int64(0), jnp.full(2 * len(box.shape.dims) + 1, NOTHING)
    first = jnp.maximum(span / (32 if compared else 1), 1e-300)
    counters = jnp.zeros(len(DEPTHS)), zero, zero, jnp.int32(Status.OK), jnp.array(False)
    state = _State(jnp.asarray(start_time, float), p, first, zero + 32, none, *counters)
    found = lax.scan(to_time, state, times)[1]
    held, error = lax.stop_gradient(found.p), found.error
    if logs:
        q, scale = jnp.where(held > NOTHING / 2, jnp.exp(found.p - held), 0.0), held
    else:
        q, scale = found.p - jnp.minimum(held, 0.0), jnp.zeros((len(times), 1, 1))
    if implicit:
        # Both solutions share the rounding of very fast rates, which shows in the total.
        total = jnp.sum(held, axis=(1, 2)) + jnp.sum(jnp.exp(found.lost), axis=1)
        error += jnp.abs(total - lax.stop_gradient(jnp.sum(p)))[:, None]
    return Course(q, scale, *lax.stop_gradient((found.lost, error)), found.steps, found.status)


def _differences(whole: Array, halves: Array, log_floors: Array, logs: bool) -> Array:
    whole, halves, log_floors = whole.reshape(1, -1), halves.reshape(1, -1), log_floors[:, None]
    if logs:
        unit = jnp.logaddexp(halves, log_floors)
        return jnp.max(jnp.abs(jnp.exp(whole - unit) - jnp.exp(halves - unit)), axis=1)
    return jnp.max(jnp.abs(whole - halves) / (jnp.abs(halves) + jnp.exp(log_floors)), axis=1)

"""A law on a box at a list of times, by steps whose error is controlled.

Each step is taken whole and as two halves. The halves are kept, and the difference estimates their
error, relative to each state's probability plus a *floor*. The master equation is positive, so such
relative errors add up and do not grow: a probability above the floor has about their sum as its
relative error. Probability that leaves the box is lost, and counted at each face.

`_Stepper` tries a step of a given length, and knows the methods. `solve` is the controller, which
chooses the lengths and keeps or rejects each trial (Hairer, Nørsett and Wanner 1993, II.4).
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.autodiff.control import first_failure
from tensir_jax.methods.one_box import magnus, radau
from tensir_jax.methods.one_box.generator import Terms, exits, terms_at, through
from tensir_jax.methods.one_box.layout import Box
from tensir_jax.methods.one_box.stationary import NOTHING, log_of, log_sum
from tensir_jax.networks.clock import Clock, Horizon, nudge_to_part, nudged
from tensir_jax.status import Status
from tensir_jax.util.arrays import sum_of

Stepper = Literal["radau", "magnus", "logs"]

STEP_RTOL = 1e-6
"""The usual tolerance for a likelihood's steps."""
TIGHTEST = 1e-12
"""The least that rounding leaves room for."""
LOWEST_FLOOR = -600.0
"""As a logarithm, for the steppers that hold plain probabilities."""
DEPTHS = np.array([0.0, 6.0, 12.0, 24.0])
"""The error is controlled down to the floor, and also measured down to so many nats below it."""
_FEW_PHASES = 8
"""Radau is the first choice up to so many phases. Its work grows with their cube."""
_MOST_PHASES = 48
"""Up to so many it is the second choice, for stiff rates."""
_STIFF_TERMS = 100_000
"""The terms of uniformization from which rates count as stiff."""
_MOST_STEPS = 20_000
"""Any stepper gives up after so many steps, rejected ones included."""
_SLOW_STEPS = 1500
"""The most that Radau gets while the Magnus method has not been tried."""
_ORDERS = {"radau": 2 * radau.STAGES - 1, "magnus": 4, "logs": 4}
"""Two halves err about 2**order - 1 times less than they differ from the whole (Richardson)."""
_STEP_SHARE = 0.03
"""A step may use this share of the tolerance, plus half its share of the time."""
_LONGEST_SERIES = 500.0
"""The most terms, on average, in a step of the Magnus method. Their weights must not underflow."""
_SAFETY = 0.85
"""The next step is this share of the one that would just meet the tolerance, so that few fail."""
_LEAST_FACTOR = 0.15
"""A step shrinks by this factor at most, since a large error says little about the right length."""
_MOST_FACTOR = 4.0
"""And grows by this one at most, since an error may be small by chance."""
_FIRST_STEPS = 32
"""The first step is the whole time over this. A poor guess costs a few steps."""
_FIRST_ROOM = 32
"""The first `_State.room`. It doubles whenever a step is rejected for want of it."""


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
    """Of the next step."""
    room: Array
    """The levels that a step uses above those that hold probability."""
    lost: Array
    error: Array
    steps: Array
    terms: Array
    """Those of all series so far."""
    status: Array
    arrived: Array
    """Whether the next of the wanted times is reached."""


class _Trial(NamedTuple):
    """A step that the controller has yet to judge."""

    p: Array
    length: Array
    lost: Array
    errors: Array
    """For each of `DEPTHS`."""
    terms: Array
    longest: Any
    """The longest step that the stepper can take at these rates."""
    too_long: Any
    """Whether this one was so far beyond it that it was not begun."""
    hopeless: Any
    """Whether the time that is left needs more work than is allowed."""
    cramped: Array
    """Whether too much left through the highest level in use, though the box has more."""
    invalid: Array
    """Whether a state that holds probability has an invalid rate."""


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


@dataclasses.dataclass(frozen=True)
class _Stepper:
    box: Box
    method: Method
    values: Mapping[str, Any]
    tolerances: Tolerances

    @property
    def is_implicit(self) -> bool:
        return self.method.stepper == "radau"

    @property
    def in_logs(self) -> bool:
        return self.method.stepper == "logs"

    @property
    def is_compared(self) -> bool:
        """At constant rates a series is its own proof, and needs no second opinion."""
        return self.is_implicit or self.box.shape.space.kinetics.is_timed

    @property
    def negligible(self) -> Array:
        """The log-probability below which a state, or the tail of a series, is left out."""
        return self.tolerances.log_lost + np.log(_STEP_SHARE**2)

    def holds(self, p: Array) -> Array:
        return p > (self.negligible if self.in_logs else jnp.exp(self.negligible))

    def pieces(self) -> tuple[np.ndarray, np.ndarray]:
        """The nodes (piece, node) and the length of each piece, as shares of the step.

        The pieces are the two halves and then the whole, or only the whole if nothing is compared.
        """
        if not self.is_compared:
            return np.array([[0.5]]), np.array([1.0])
        nodes = radau.NODES if self.is_implicit else magnus.NODES
        return np.stack([nodes / 2, (1 + nodes) / 2, nodes]), np.array([0.5, 0.5, 1.0])

    def trial(self, state: _State, horizon: Horizon, time_left: Array) -> _Trial:
        """One step, from the state to the end of the horizon."""
        box, p, levels = self.box, state.p, self.box.size[0]
        height, top = jnp.arange(1, levels + 1)[:, None], jnp.int64(levels)
        if self.is_implicit:
            top = jnp.minimum(jnp.max(jnp.where(self.holds(p), height, 1)) + state.room, levels)

        nodes, shares = self.pieces()
        h = horizon.end - state.time
        rates, invalid = terms_at(box, self.values, horizon.inside(state.time + h * nodes.ravel()))
        length, longest, too_long, hopeless = lax.stop_gradient(h), jnp.inf, False, False
        if not self.is_implicit:
            # Uniformization takes about one term for each event at the fastest exit rate.
            fastest = jnp.max(sum_of(lax.stop_gradient(rates).by_change(box)))
            longest = _LONGEST_SERIES / fastest
            too_long = length > 1.2 * longest
            hopeless = fastest * time_left + state.terms > self.method.max_terms
            h = jnp.where(hopeless | too_long, 0.0, h)
        # Axes: piece, node, reaction. The methods take rates times the length of their piece.
        constants = rates.constants.reshape(*nodes.shape, -1) * (h * shares)[:, None, None]

        def across(p: Array, inputs: Any) -> Any:
            own_constants, piece = inputs
            return self._advance(p, own_constants, piece, rates.parts, top)

        kept = constants[:2], np.arange(len(shares))[:2]
        after, (flows, terms) = lax.scan(across, p, kept)
        errors = jnp.zeros(len(DEPTHS))
        if self.is_compared:
            whole = self._advance(*lax.stop_gradient((p, constants[2], 2, rates.parts)), top)[0]
            floors = self.tolerances.log_floor - DEPTHS
            errors = _differences(whole, lax.stop_gradient(after), floors, self.in_logs)
            errors /= 2.0 ** _ORDERS[self.method.stepper] - 1

        ways = through(exits(box, top), flows, NOTHING if self.in_logs else 0.0)
        lost = jnp.stack([log_sum(x) if self.in_logs else log_of(abs(jnp.sum(x))) for x in ways])
        face = box.shape.top_face
        cramped = (top < levels) & (lost[face] > self.tolerances.log_lost + np.log(_STEP_SHARE) - 1)
        if self.is_implicit:
            above_top = jnp.sum(jnp.where(height > top, jnp.abs(lax.stop_gradient(p)), 0.0))
            lost = lost.at[face].set(jnp.logaddexp(lost[face], log_of(above_top)))
        return _Trial(
            p=after,
            length=length,
            lost=lost,
            errors=errors,
            terms=jnp.sum(terms),
            longest=longest,
            too_long=too_long,
            hopeless=hopeless,
            cramped=cramped,
            invalid=jnp.any(invalid & (self.holds(p) | self.holds(after))),
        )

    def _advance(self, p: Array, constants: Array, piece: Any, parts: Any, top: Array) -> Any:
        """The law after one piece, with each change's flows and the terms of the series."""
        box, count = self.box, len(self.pieces()[1])
        # Only a part that depends on the time has an entry for each node of each piece.
        own = [x.reshape(count, -1, *box.size)[piece] if len(x) > 1 else x for x in parts]
        rates = Terms(constants, own)
        if self.is_implicit:
            after, flows = radau.step(box, rates, p, top)
            return after, (flows, jnp.int64(0))
        by_change = rates.by_change(box)
        after, flows, terms = magnus.step(box, by_change, p, self.negligible, logs=self.in_logs)
        return after, (flows, terms)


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
    model, whole_time = box.shape.space.kinetics.model, (start_time, times[-1])
    values = nudged(model, values, nudge_to_part(model, values, *whole_time))
    clock = Clock(model, values, *whole_time)
    stepper = _Stepper(box, method, values, tolerances)
    span = lax.stop_gradient(times[-1] - start_time)
    # The power of its length with which the error of a step is taken to grow.
    power = radau.STAGES + 3 if stepper.is_implicit else 5

    def attempt(state: _State, until: Array) -> _State:
        now, time_left = state.time, lax.stop_gradient(until - state.time)
        # Equal steps to the next time, so that no sliver is left.
        steps_left = jnp.ceil(time_left / state.length - 0.05)
        is_last = ~(steps_left > 1)
        aim = jnp.where(is_last, until, lax.stop_gradient(now + time_left / steps_left))
        horizon = clock.horizon(now, aim)
        trial = stepper.trial(state, horizon, time_left)

        error = jnp.where(trial.too_long, jnp.inf, trial.errors[0])
        share = _STEP_SHARE + 0.5 * trial.length / jnp.maximum(span, 1e-300)
        allowed = tolerances.relative * share
        accurate = error <= allowed
        taken = accurate & ~trial.cramped

        # h_new = h * safety * (allowed / error) ** (1 / power), their equation (4.13).
        factor = _SAFETY * (allowed / jnp.nan_to_num(error, nan=np.inf)) ** (1 / power)
        factor = jnp.clip(factor, _LEAST_FACTOR, _MOST_FACTOR)
        # A step that a time or a switch cut short is no reason to shorten the next.
        planned = jnp.where(accurate & (factor > 1), state.length, 0.0)
        shortest = 1e-15 * abs(lax.stop_gradient(now))  # A shorter one would not move the time.
        steps = state.steps + 1
        gives_up = trial.hopeless | jnp.isnan(horizon.end) | (steps > method.max_steps)
        return _State(
            time=jnp.where(taken, horizon.resume, now),
            p=jnp.where(taken, trial.p, state.p),
            length=jnp.clip(jnp.maximum(trial.length * factor, planned), shortest, trial.longest),
            room=jnp.where(trial.cramped & accurate, 2 * state.room, state.room),
            lost=jnp.where(taken, jnp.logaddexp(state.lost, trial.lost), state.lost),
            error=state.error + jnp.where(taken, trial.errors, 0.0),
            steps=steps,
            terms=state.terms + trial.terms,
            status=first_failure(INVALID_RATE=taken & trial.invalid, STEP_LIMIT=gives_up),
            arrived=taken & is_last & ~horizon.at_switch & (horizon.end >= until),
        )

    def to_time(state: _State, until: Array) -> tuple[_State, _State]:
        state = lax.while_loop(
            lambda state: ~state.arrived & (state.status == Status.OK),
            lambda state: attempt(state, until),
            state._replace(arrived=jnp.array(False)),
        )
        return state, state

    q, scale = start
    first = _State(
        time=jnp.asarray(start_time, float),
        p=log_of(q) + scale if stepper.in_logs else q * jnp.exp(scale),
        length=jnp.maximum(span / (_FIRST_STEPS if stepper.is_compared else 1), 1e-300),
        room=jnp.int64(_FIRST_ROOM),
        lost=jnp.full(box.shape.ways_out, NOTHING),
        error=jnp.zeros(len(DEPTHS)),
        steps=jnp.int64(0),
        terms=jnp.int64(0),
        status=jnp.int32(Status.OK),
        arrived=jnp.array(False),
    )
    found = lax.scan(to_time, first, times)[1]
    held, error = lax.stop_gradient(found.p), found.error
    if stepper.in_logs:
        # q is 1 wherever there is probability, and carries only the derivative.
        q, scale = jnp.where(held > NOTHING / 2, jnp.exp(found.p - held), 0.0), held
    else:
        # A probability that came out negative becomes zero, and keeps its derivative.
        q, scale = found.p - jnp.minimum(held, 0.0), jnp.zeros((len(times), 1, 1))
    if stepper.is_implicit:
        # Both solutions share the rounding of very fast rates, which shows in the total.
        total = jnp.sum(held, axis=(1, 2)) + jnp.sum(jnp.exp(found.lost), axis=1)
        error += jnp.abs(total - lax.stop_gradient(jnp.sum(first.p)))[:, None]
    lost, error = lax.stop_gradient((found.lost, error))
    return Course(q=q, scale=scale, lost=lost, error=error, steps=found.steps, status=found.status)


def _differences(whole: Array, halves: Array, log_floors: Array, logs: bool) -> Array:
    """For each floor, the largest |whole - halves| / (halves + floor) of any state."""
    whole, halves, log_floors = whole.reshape(1, -1), halves.reshape(1, -1), log_floors[:, None]
    if logs:
        unit = jnp.logaddexp(halves, log_floors)
        return jnp.max(jnp.abs(jnp.exp(whole - unit) - jnp.exp(halves - unit)), axis=1)
    return jnp.max(jnp.abs(whole - halves) / (jnp.abs(halves) + jnp.exp(log_floors)), axis=1)

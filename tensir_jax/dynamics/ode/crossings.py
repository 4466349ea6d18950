"""Runge-Kutta steps that stop at each switch, so that the state can jump there.

No step that changes a mode is kept. The steps shorten towards the switch until a straight line
reaches it within the tolerance, and bisection along that line gives the states on both sides.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from tensir_jax.dynamics.ode.sensitivity import Crossing, System

ABSOLUTE = 1e-3
"""The absolute tolerance, in counts, as a share of the relative one."""
_FIRST_STEP = 0.01
"""As a share of the gap. A poor guess costs a few steps."""
_APPROACH = 0.99
"""The share of the way to a switch that one step takes."""
_HALVINGS = 60
"""Enough to bring a time down to its rounding."""
_CLEARANCE = 1e-13
"""The relative distance from a switch at which rounding leaves no doubt about the side."""
_SAME = 1e-7
"""The relative difference below which rates, or delays, on the two sides count as equal."""
_SAFETY = 0.9
"""The usual step-size controller (Hairer, Norsett and Wanner 1993) aims a little short."""
_SHRINK = 0.2
"""The least factor from one step to the next, as diffrax has it too."""
_GROW = 10.0
"""The largest, likewise."""

Step = Callable[[Any, Array], tuple[Any, Any]]
"""(y, length) -> (the next y, its estimated error), of a method of order 5."""


class SwitchFaults(NamedTuple):
    """What leaves a solution without a derivative that can be computed."""

    slides: Array
    """The field points at a switch from both sides."""
    tangled: Array
    """Switches that move apart with the parameters are met at once, or one has no known level."""


class _Progress(NamedTuple):
    y: Array
    left: Array
    """The time to go."""
    length: Array
    """Of the next step."""
    steps: Array
    faults: SwitchFaults
    line: Array
    """The slope of a line that leads from y to a switch, once `arrived`."""
    bracket: tuple[Array, Array]
    """The times along that line just before and just after the switch."""
    arrived: Array


class SwitchStepper:
    """Solves a system over one gap. States are flat vectors, whose first entries are the counts."""

    def __init__(self, system: System, step: Step, rtol: float, y: Any, args: Any) -> None:
        self.system, self.step, self.rtol, self.args = system, step, rtol, args
        self.start, self.unflatten = ravel_pytree(y)
        self.species = len(system.base(y))
        self.params, self.named = ravel_pytree(system.base(args[0]))

    def run(self, time: Array, max_steps: int, origin: Array) -> tuple[Any, Array, SwitchFaults]:
        """The last state, whether it was reached, and any faults. All gaps began at `origin`."""

        def going(now: _Progress) -> Array:
            alive = jnp.all(jnp.isfinite(now.y)) & (now.length > 0)
            return alive & (now.left > 0) & (now.steps < max_steps)

        def to_next_switch(now: _Progress) -> _Progress:
            now = lax.while_loop(lambda now: going(now) & ~now.arrived, self._try_step, now)
            return lax.cond(now.arrived, lambda: self._cross(now, origin), lambda: now)

        no, zero = jnp.array(False), jnp.float64(0)
        now = _Progress(
            y=self.start,
            left=zero + time,
            length=zero + _FIRST_STEP,
            steps=jnp.int32(0),
            faults=SwitchFaults(slides=no, tangled=no),
            line=self.start,
            bracket=(zero, zero),
            arrived=no,
        )
        now = lax.while_loop(going, to_next_switch, now)
        return self.unflatten(now.y), (now.left <= 0) & jnp.isfinite(now.y).all(), now.faults

    def _field(self, y: Array) -> Array:
        return ravel_pytree(self.system.field(self.unflatten(y), self.args))[0]

    def _levels(self, counts: Array, params: Array) -> Array:
        return self.system.switches(counts, self.named(params))[0]

    def _modes(self, y: Array) -> Array:
        return self.system.switches(y[: self.species], self.named(self.params))[1]

    def _size(self, error: Array, y: Array, end: Array) -> Array:
        """An error in units of the tolerance."""
        tolerance = self.rtol * (ABSOLUTE + jnp.maximum(jnp.abs(y), jnp.abs(end)))
        return jnp.nan_to_num(jnp.sqrt(jnp.mean((error / tolerance) ** 2)), nan=jnp.inf)

    def _try_step(self, now: _Progress) -> _Progress:
        """Keep a step that is accurate and changes no mode. Otherwise look for a switch in it."""
        y, length, modes = now.y, jnp.minimum(now.length, now.left), self._modes(now.y)
        end, error = (ravel_pytree(x)[0] for x in self.step(self.unflatten(y), length))
        size = self._size(error, y, end)

        def switched(state: Array) -> Array:
            # While it slides, a solution chatters across the switch under error control alone.
            return jnp.any(self._modes(state) != modes) & ~now.faults.slides

        kept = (size <= 1) & ~switched(end)
        next_length = length * jnp.clip(_SAFETY * size ** (-1 / 5), _SHRINK, _GROW)
        now = now._replace(steps=now.steps + 1, length=next_length)

        def search() -> _Progress:
            rate = self._field(y)
            ahead = switched(y + length * rate)
            # A path that curves into a switch is followed along its chord.
            line, found = jnp.where(ahead, rate, (end - y) / length), ahead | (size <= 1)

            def halve(state: tuple[Array, ...]) -> tuple[Array, ...]:
                rounds, low, high = state
                past = switched(y + (middle := (low + high) / 2) * line)
                return rounds - 1, jnp.where(past, low, middle), jnp.where(past, middle, high)

            first = jnp.where(found & ~kept, _HALVINGS, 0), 0 * length, length
            _, low, high = lax.while_loop(lambda state: state[0] > 0, halve, first)
            near = y + _APPROACH * low * line
            # The line is good enough if the field along it differs too little to matter.
            bend = jnp.abs(self._field(near) - line) + jnp.abs(rate - line)
            arrived = found & (self._size(high * bend, y, near) <= 1)
            shorter = jnp.where(found, _APPROACH * high, next_length)
            retry = jnp.where(arrived, length, shorter)
            return now._replace(length=retry, line=line, bracket=(low, high), arrived=arrived)

        return lax.cond(kept, lambda: now._replace(y=end, left=now.left - length), search)

    def _cross(self, now: _Progress, origin: Array) -> _Progress:
        """Step over the switch that the steps have arrived at, and let the variations jump."""
        n, y, line, (low, high) = self.species, now.y, now.line, now.bracket
        modes = self._modes(y)
        # Of the modes that change together, the first is the cause of those that depend on it.
        switch = jnp.argmax(self._modes(y + high * line) != modes)
        before = y + low * line
        counts, params = before[:n], self.params
        # The gradients of each switch's level in the counts and in the parameters.
        normals, pulls = jax.jacfwd(self._levels, (0, 1))(counts, params)
        scales = jnp.abs(normals) @ jnp.abs(counts) + jnp.abs(pulls) @ jnp.abs(params)
        normal, speeds = normals[switch], normals @ line[:n]
        heading = jnp.sign(speeds[switch])

        # Take the states before and after far enough from the switch for their sides to be certain.
        margin = jnp.nan_to_num(_CLEARANCE * scales[switch] / jnp.abs(speeds[switch]), posinf=0.0)
        margin = jnp.minimum(margin, _SAME)
        clear = before - margin * line
        before = jnp.where(jnp.all(self._modes(clear) == modes), clear, before)
        # Only the counts that make up this level move, so another switch that is met at the same
        # time gets a crossing of its own.
        across = normal * line[:n] ** 2
        across *= (high - low + 2 * margin) * speeds[switch] / (normal @ across)
        alone = before.at[:n].add(across)
        enough = (self._modes(alone)[switch] != modes[switch]) & jnp.isfinite(alone).all()
        after = jnp.where(enough, alone, y + (high + margin) * line)

        old, new = self._field(before), self._field(after)
        differs = jnp.abs(new - old) > _SAME * (jnp.abs(new) + jnp.abs(old) + _SAME)
        jumps = jnp.any(differs[:n])
        slides = jumps & ((normal @ new[:n]) * heading < -_SAME * jnp.abs(speeds[switch]))

        # Each row: the delay of that switch, for a relative change in each count and parameter.
        delays = jnp.hstack([normals * counts[None], pulls * params[None]]) / speeds[:, None]
        apart = jnp.abs(delays - delays[switch][None]).sum(1) > _SAME * jnp.abs(delays).sum(1)
        level, level_before, level_after = (self._levels(x[:n], params) for x in (y, before, after))
        steady = (jnp.abs(level_after - level_before) <= _SAME * scales) & (speeds != 0)
        coinciding, unknown = (self._modes(after) != modes) & steady & apart, jnp.isnan(level)
        # A derivative jumps where the field of the order below it does.
        lower = len(y) // 2 if self.system.order > 1 else n
        tangled = jnp.any(differs[:lower]) & (jnp.any(coinciding) | unknown[switch])

        grazes = ~(jnp.abs(speeds[switch]) > _SAME * (scales[switch] + ABSOLUTE))
        at_start = jnp.all(y[:n] == origin) & (level[switch] == 0)
        crossing = Crossing(switch=switch, heading=heading, at_start=at_start, idle=grazes & ~jumps)
        jumped = self.system.jump(
            self.unflatten(before), self.unflatten(after), self.args, crossing
        )
        y = ravel_pytree(jumped)[0]
        if self.system.order:
            y = jnp.where(slides | tangled, jnp.nan, y)
        faults = SwitchFaults(now.faults.slides | slides, now.faults.tangled | tangled)
        left = now.left - high - jnp.where(enough, 0.0, margin)
        return now._replace(y=y, left=left, faults=faults, arrived=jnp.array(False))

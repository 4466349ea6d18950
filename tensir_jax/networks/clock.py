"""How far ahead the rates of a network are smooth functions of the time.

A solver's own error control sees the rates at a few points of each step, so it can miss a jump or a
short pulse. A `Clock` therefore looks first. It cuts the time ahead into cells, and encloses the
switches and signals of `signals.py` over each whole cell, so that nothing hides between two points.
It ends a step at the next switch, and shortens one over which a polynomial misses a signal.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.networks.analysis.intervals import Interval, enclose
from tensir_jax.networks.analysis.resolution import unseen
from tensir_jax.networks.expressions.evaluation import evaluate
from tensir_jax.networks.expressions.trees import Node, names, uses
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.signals import movers, signals

_POINTS = 256
_SAMPLES = (np.arange(1, _POINTS + 1) - np.arange(_POINTS)[::-1] * 0.618034 % 0.5) / _POINTS
"""Where a step is sampled. The spacing is irregular, so that no period hides between the points."""
_BASIS = np.linalg.qr(np.polynomial.legendre.legvander(2 * _SAMPLES - 1, 14))[0]
_MISFIT = 1e-6
"""A signal is resolved if it is this close to a polynomial of degree 14, for its highest value."""
_MISSED_AREA = 1e-8
"""Or else if the misfit covers this share of that value times the whole time, as next to a root."""
_NOTHING = 1e-60
"""The least highest value. The tail of a pulse that no sample has met is not followed below it."""
_UNSEEN = 1e4
"""`unseen` may be so many times the misfit. It overstates a pulse that hides, by more than that."""
_COUNTS = np.array([0.0, 1.0, 32.0, 1024.0])
"""A signal that holds counts is followed at each of these."""
_UNCHECKED_STEP = 1 / 8
"""The longest step for a rate that can only be sampled, as a share of the whole time."""
_CELLS = 64
_MOST_ROUNDS = 20_000
"""The search for a switch takes so many cells at once, and gives up after so many rounds."""
_TANGENT = 1e-9
"""Where a level only touches its threshold, no enclosure can decide. So a cell that is this short
beside the whole time, and has the same modes at both ends, is taken to hold no switch."""
_BRACKET = 1e-14
"""Relative to the time, how closely a switch is found."""
_CLEARANCE = 1e-12
"""Relative to the time, how far from a switch rates are taken."""
_NUDGES = np.array([0.0, 1e-10, 1e-8, 1e-6])
"""The relative changes of the parameters that are tried in turn, to part jumps that coincide."""


class Horizon(NamedTuple):
    """The end of a smooth stretch. At a switch, both times move with the parameters as it does."""

    end: Array
    """NaN if the search could not tell whether the rates switch."""
    resume: Array
    """Where the next stretch begins: just past the switch, or else at `end`."""
    at_switch: Array

    def inside(self, times: Array) -> Array:
        """Times in the stretch, kept from rounding to the other side of its switch."""
        last = self.end - jnp.where(self.at_switch, _CLEARANCE * jnp.abs(self.end), 0.0)
        return times - lax.stop_gradient(jnp.maximum(times - last, 0.0))


class _Search(NamedTuple):
    """No mode changes before `low`. The cells from there to `high` are next."""

    low: Array
    high: Array
    found: Array
    rounds: Array


class Clock:
    """The signals of a network between two times. `values` has its parameters and constants."""

    def __init__(self, model: Network, values: Mapping[str, Any], first: Any, last: Any) -> None:
        self._model, self._signals = model, signals(model)
        self._values, self._fixed = dict(values), lax.stop_gradient(dict(values))
        self._first, self._last = lax.stop_gradient((first + jnp.zeros(()), last + jnp.zeros(())))
        self._span = self._last - self._first
        self._is_jump = np.array([not switch.is_kink for switch in self._signals.switches])
        samples = self._samples(self._first + self._span * _SAMPLES)
        self._heights = jnp.max(jnp.abs(samples), axis=1, initial=_NOTHING)

    def horizon(self, now: Array, until: Array) -> Horizon:
        """The first smooth stretch from `now`, which ends at `until` or before it."""
        if not any(self._signals):
            return Horizon(until, until, jnp.array(False))
        now, wanted = lax.stop_gradient((now, until))
        before = after = wanted
        if self._signals.unchecked:
            # The factor keeps rounding from leaving a sliver before `until`.
            longest = _UNCHECKED_STEP * self._span
            before = after = jnp.where(wanted - now > 1.01 * longest, now + longest, wanted)
        found, movement = jnp.array(False), 0.0
        if self._signals.switches:
            before, after, changed = self._first_switch(now, before)
            found, movement = jnp.any(changed), self._movement(before, changed)
        length = before - now
        if len(self._heights):
            length = lax.while_loop(lambda h: self._is_rough(now, h), lambda h: h / 2, length)
        halved = length < 0.75 * (before - now)
        plain = jnp.where(halved, now + length, jnp.where(before == wanted, until, before))
        at_switch = found & ~halved
        return Horizon(
            end=jnp.where(at_switch, before + movement, plain),
            resume=jnp.where(at_switch, after + movement, plain),
            at_switch=at_switch,
        )

    def ties(self) -> Array:
        """How many jumps fall on the time of another."""

        def to_next(state: tuple[Array, Array]) -> tuple[Array, Array]:
            now, ties = state
            _, after, changed = self._first_switch(now, self._last)
            # A stretch between two jumps needs room for its clearance.
            resume = after + 4 * _CLEARANCE * jnp.abs(after)
            jumps = jnp.sum((self._modes(resume) != self._modes(now)) & self._is_jump)
            return resume, ties + jnp.where(jnp.any(changed), jnp.maximum(jumps - 1, 0), 0)

        start = self._first, jnp.int64(0)
        return lax.while_loop(lambda state: state[0] < self._last, to_next, start)[1]

    def _at(self, times: Any, tree: Node | None = None) -> dict[str, Any]:
        """The values at some times. The counts of a signal get a first axis of their own."""
        values = kinetics(self._model).at(self._fixed, times)
        limits = zip(self._model.species, kinetics(self._model).limits, strict=True)
        if tree is not None and uses(tree, self._model.species):
            values |= {name: np.minimum(_COUNTS, limit)[:, None] for name, limit in limits}
        return values

    def _samples(self, times: Array) -> Array:
        """Axes: signal, time. A rate that cannot be checked is a signal too, at counts of one."""
        rows = [jnp.zeros((0, len(times)))]
        for tree in self._signals.smooth:
            values = self._at(times[None], tree)
            rows.append(evaluate(tree, values, fixed=values))
        ones = dict.fromkeys(self._model.species, jnp.ones(()))
        for rate in (r.rate for r in self._signals.unchecked if callable(r.rate)):
            rows.append(jax.vmap(lambda t, rate=rate: rate(ones, self._at(t)))(times)[None])
        return jnp.nan_to_num(jnp.concatenate(rows), posinf=0.0, neginf=0.0)

    def _is_rough(self, now: Array, length: Array) -> Array:
        """Whether some signal is not resolved over a step of this length."""
        times = now + length * (1 - _CLEARANCE**0.5) * np.append(0.0, _SAMPLES)
        samples = self._samples(times[1:])
        misfit = jnp.max(jnp.abs(samples - samples @ _BASIS @ _BASIS.T), axis=1)
        hidden = [
            unseen(tree, str(self._model.time), self._at(None, tree), times[None], jnp).max(axis=1)
            for tree in self._signals.smooth
        ]
        hidden = jnp.concatenate([*hidden, jnp.zeros(len(misfit))])[: len(misfit)]
        highest = jnp.max(jnp.abs(samples), axis=1)
        allowed = jnp.maximum(
            _MISFIT * jnp.maximum(self._heights, highest),
            _MISSED_AREA * self._heights * self._span / length,
        )
        # A signal that is nowhere a number, as k / X at a count of zero, has nothing to resolve.
        hides = (hidden > _UNSEEN * allowed) & (jnp.isfinite(hidden) | (highest > 0))
        room = length > _CLEARANCE * jnp.maximum(jnp.abs(now), self._span)
        return jnp.any((misfit > allowed) | hides) & room

    def _modes(self, times: Array) -> Array:
        """Axes: switch, and those of the times."""
        values = self._at(times)
        modes = [evaluate(s.mode, values, fixed=values) for s in self._signals.switches]
        return jnp.nan_to_num(jnp.stack(modes))

    def _first_switch(self, now: Array, until: Array) -> tuple[Array, Array, Array]:
        """Two times that bracket it, and the switches that change there. Both are `until` if none.

        It zooms in on the first cell that may hold one, and out again if that held none.
        """
        modes = self._modes(now)
        bracket = _BRACKET * jnp.maximum(jnp.abs(now), jnp.abs(until))

        def look(search: _Search) -> _Search:
            edges = jnp.linspace(search.low, search.high, _CELLS + 1)
            width, cells = edges[1] - edges[0], self._at(Interval(edges[:-1], edges[1:]))
            differs = jnp.any(self._modes(edges[1:]) != modes[:, None], axis=0)
            ranges = [enclose(s.mode, cells, jnp, defined=True) for s in self._signals.switches]
            undecided = jnp.any(jnp.stack([low < high for low, high in ranges]), axis=0)
            suspect = differs | (undecided & (width > jnp.maximum(_TANGENT * self._span, bracket)))
            first, clear = jnp.argmax(suspect), ~jnp.any(suspect)
            ahead = jnp.minimum(search.high + 8 * _CELLS * width, until)
            return _Search(
                low=jnp.where(clear, search.high, edges[first]),
                high=jnp.where(clear, ahead, edges[first + 1]),
                found=~clear & (width <= bracket),
                rounds=search.rounds + 1,
            )

        def is_open(search: _Search) -> Array:
            return ~search.found & (search.low < until)

        start = _Search(low=now, high=until, found=jnp.array(False), rounds=jnp.int32(0))
        last = lax.while_loop(lambda x: is_open(x) & (x.rounds < _MOST_ROUNDS), look, start)
        changed = last.found & (self._modes(last.high) != modes)
        return jnp.where(is_open(last), jnp.nan, last.low), last.high, changed

    def _movement(self, time: Array, changed: Array) -> Array:
        """Zero, with the derivatives of a switch's time. Each Newton step doubles their order."""
        if not movers(self._model):
            return jnp.zeros(())
        # Where a jump and a kink coincide, it is the jump whose movement changes the solution.
        which = jnp.argmax(changed * (1 + self._is_jump))

        def level(time: Array) -> Array:
            values = kinetics(self._model).at(self._values, time)
            return jnp.stack([evaluate(s.level, values) for s in self._signals.switches])[which]

        def newton(_: int, shift: Array) -> Array:
            value, slope = jax.jvp(level, (time + shift,), (jnp.ones(()),))
            usable = jnp.isfinite(value) & jnp.isfinite(slope) & (jnp.abs(slope) > 1e-100)
            step = (value - lax.stop_gradient(value)) / slope
            return jnp.where(usable & jnp.any(changed), shift - step, 0.0)

        return lax.fori_loop(0, 2, newton, jnp.zeros(()))


def nudge_to_part(model: Network, values: Mapping[str, Any], first: Any, last: Any) -> Array:
    """The least change of the parameters that parts jumps which coincide. It is usually zero.

    A jump's time gets its derivative from the rates on its two sides. So each of two jumps that
    different parameters move needs a stretch of its own, however short.
    """
    levels = {s.level for s in signals(model).switches if not s.is_kink}
    if len(levels) < 2 or not any(set(names(level)) & movers(model) for level in levels):
        return jnp.zeros(())
    values, first, last = lax.stop_gradient((dict(values), first, last))

    def ties(nudge: Array) -> Array:
        return Clock(model, nudged(model, values, nudge), first, last).ties()

    return jnp.asarray(_NUDGES)[jnp.argmin(lax.map(ties, _NUDGES))]


def nudged(model: Network, values: Mapping[str, Any], nudge: Array) -> dict[str, Any]:
    """The values, with each parameter of a switch raised by a share of its own of the nudge."""
    result = dict(values)
    for index, name in enumerate(sorted(movers(model) & set(values))):
        size = jnp.abs(lax.stop_gradient(values[name]))
        result[name] = values[name] + nudge * np.sqrt(2 + index) * jnp.where(size > 0, size, 1.0)
    return result

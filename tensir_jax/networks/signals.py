"""How far ahead the rates of a network are smooth functions of the time.

A *signal* is a part of a rate that depends on the time and on no count. A solver's own error
control sees the rates at a few points of each step, so it can miss a jump or a short pulse. A
`Clock` therefore looks first, at many more points. It ends a step at the next switch, which it
finds by bisection, and shortens a step over which a polynomial does not resolve the signals.
"""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.errors import ModelError
from tensir_jax.networks.expressions.evaluation import COMPARISONS, evaluate
from tensir_jax.networks.expressions.switches import Switch, of_function, of_node
from tensir_jax.networks.expressions.trees import Node, names, subtrees
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.reaction import rate_tree

_POINTS = 256
SAMPLES = (np.arange(1, _POINTS + 1) - np.arange(_POINTS)[::-1] * 0.618034 % 0.5) / _POINTS
"""Where a step is sampled. The spacing is irregular, so that no period hides between the points."""
_BASIS = np.linalg.qr(np.polynomial.legendre.legvander(2 * SAMPLES - 1, 14))[0]
_UNRESOLVED = 1e-6
"""A signal is resolved if it is this close to a polynomial of degree 14, for its highest value."""
LONGEST, _SHORTEST = 1 / 8, 1 / 512
"""Shares of the whole time: the longest step, and the one that is not halved for a signal's sake.
The first lets the samples see a smooth pulse that lasts a two-thousandth of the whole time."""
_BRACKET, _CLEARANCE = 1e-14, 1e-12
"""Relative to the time: how closely a switch is found, and how far from it rates are taken."""


class Horizon(NamedTuple):
    """The end of a smooth stretch. At a switch, both times move with the parameters as it does."""

    end: Array
    resume: Array
    """Where the next stretch begins: just past the switch, or else at `end`."""
    at_switch: Array

    def inside(self, times: Array) -> Array:
        """Times in the stretch, kept from rounding to the other side of its switch."""
        last = self.end - jnp.where(self.at_switch, _CLEARANCE * jnp.abs(self.end), 0.0)
        return times - lax.stop_gradient(jnp.maximum(times - last, 0.0))


class Clock:
    """The signals of a network between two times. `values` has its parameters and constants."""

    def __init__(self, model: Network, values: Mapping[str, Any], first: Any, last: Any) -> None:
        self.model, self.values = model, dict(values)
        self._fixed = lax.stop_gradient(self.values)
        self._span = lax.stop_gradient(last - first)
        self._is_timed = kinetics(model).is_timed
        if self._is_timed:
            self._has_switches = has_switches(model)
            whole = lax.stop_gradient(first) + self._span * SAMPLES
            self._heights = jnp.max(jnp.abs(self._signals(whole)), axis=1)

    def horizon(self, now: Array, until: Array) -> Horizon:
        """The first smooth stretch from `now`, which ends at `until` or before it."""
        if not self._is_timed:
            return Horizon(until, until, jnp.array(False))
        now, wanted = lax.stop_gradient((now, until))
        # The factor keeps rounding from leaving a sliver before `until`.
        far = wanted - now > 1.01 * LONGEST * self._span
        before = after = jnp.where(far, now + LONGEST * self._span, wanted)
        found, root = jnp.array(False), 0.0
        if self._has_switches:
            before, after, found, which = self._first_switch(now, before)
            root = self._movement(before, which, found)

        def unresolved(length: Array) -> Array:
            samples = self._signals(now + length * (1 - _CLEARANCE**0.5) * SAMPLES)
            misfit = jnp.max(jnp.abs(samples - samples @ _BASIS @ _BASIS.T), axis=1)
            heights = jnp.maximum(self._heights, jnp.max(jnp.abs(samples), axis=1))
            return jnp.any(misfit > _UNRESOLVED * heights) & (length > _SHORTEST * self._span)

        length = lax.while_loop(unresolved, lambda length: length / 2, before - now)
        halved = length < 0.75 * (before - now)
        plain = jnp.where(halved, now + length, jnp.where(far, before, until))
        at_switch = found & ~halved
        ends = (jnp.where(at_switch, side + root, plain) for side in (before, after))
        return Horizon(*ends, at_switch)  # pyright: ignore[reportCallIssue]

    def _signals(self, times: Array) -> Array:
        """Axes: signal, time."""

        def at(time: Array) -> Array:
            values = kinetics(self.model).at(self._fixed, time)
            found = [evaluate(tree, values, fixed=values) for tree in _signal_trees(self.model)]
            for reaction, count in itertools.product(self.model.reactions, (0.0, 1.0)):
                if callable(reaction.rate):
                    found.append(reaction.rate(_probe(self.model, count), values))
            return jnp.stack([jnp.asarray(x, float) for x in found])

        return jnp.nan_to_num(jax.vmap(at, out_axes=1)(times), posinf=0.0, neginf=0.0)

    def _modes(self, time: Array) -> Array:
        found = _switches(self.model, self._fixed, time, moving=False)
        return jnp.nan_to_num(_joined(switch.mode for switch in found))

    def _first_switch(self, now: Array, until: Array) -> tuple[Array, Array, Array, Array]:
        """Two times that bracket it, whether there is one, and its index."""
        times = jnp.concatenate([now[None], now + (until - now) * SAMPLES[:-1], until[None]])
        modes = jax.vmap(self._modes, out_axes=1)(times)
        differs = jnp.any(modes != modes[:, :1], axis=0)
        found, first = jnp.any(differs), jnp.argmax(differs)
        width = _BRACKET * jnp.maximum(jnp.abs(now), jnp.abs(until))

        def halve(bracket: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            low, high, changed = bracket
            middle = (low + high) / 2
            own = self._modes(middle) != modes[:, 0]
            past = jnp.any(own)
            return (
                jnp.where(past, low, middle),
                jnp.where(past, middle, high),
                jnp.where(past, own, changed),
            )

        ends = (jnp.where(found, times[index], until) for index in (first - 1, first))
        start = *ends, modes[:, first] != modes[:, 0]
        low, high, changed = lax.while_loop(lambda x: x[1] - x[0] > width, halve, start)  # pyright: ignore[reportArgumentType]
        # Where a jump and a kink coincide, it is the jump whose movement changes the solution.
        jumps = ~np.array(_kinks(self.model))
        return low, high, found, jnp.argmax(changed * (1 + jumps))

    def _movement(self, time: Array, which: Array, found: Array) -> Array:
        """Zero, with the derivatives of a switch's time. Each Newton step doubles their order."""

        def level(time: Array) -> Array:
            each = _switches(self.model, self.values, time, moving=True)
            return _joined(jnp.broadcast_arrays(s.level, s.mode)[0] for s in each)[which]

        def newton(_: int, shift: Array) -> Array:
            value, slope = jax.jvp(level, (time + shift,), (jnp.ones(()),))
            usable = found & jnp.isfinite(value) & jnp.isfinite(slope) & (jnp.abs(slope) > 1e-100)
            return jnp.where(usable, shift - (value - lax.stop_gradient(value)) / slope, 0.0)

        return lax.fori_loop(0, 2, newton, jnp.zeros(()))


def has_switches(model: Network) -> bool:
    """Whether a rate may jump or have a kink in the time."""
    return kinetics(model).is_timed and bool(_kinks(model))


def switches_move(model: Network, parameters: set[str]) -> bool:
    """Whether the time of a switch may depend on one of these parameters."""
    if not has_switches(model):
        return False
    tests = [n.parts[0] if n.kind == "where" else n for n in _timed_nodes(model) if _is_test(n)]
    functions = any(callable(reaction.rate) for reaction in model.reactions)
    return functions or any(parameters & set(names(node)) for node in tests)


def require_plain_switches(model: Network) -> None:
    """Refuse a jump whose time differs from state to state, since no step could end at it."""
    for node in _timed_nodes(model):
        jumps = node.kind in (*COMPARISONS, "floor", "ceil")
        if jumps and (counts := sorted(set(names(node)) & set(model.species))):
            raise ModelError(
                f"A rate jumps where a test on both {model.time} and {counts[0]} changes. Test the "
                "time and the counts apart, as in (t > 5) * (X > 3), or smooth it with sigmoid."
            )


def _is_test(node: Node) -> bool:
    return node.kind in (*COMPARISONS, "floor", "ceil", "where", "abs", "min", "max")


def _timed_nodes(model: Network) -> list[Node]:
    trees = filter(None, map(rate_tree, model.reactions))
    nodes = dict.fromkeys(itertools.chain.from_iterable(map(subtrees, trees)))
    return [node for node in nodes if model.time in set(names(node))]


def _signal_trees(model: Network) -> list[Node]:
    """The largest parts of the rates that use the time and no count."""

    def parts(node: Node) -> Iterator[Node]:
        used = set(names(node))
        if used & set(model.species):
            yield from itertools.chain.from_iterable(map(parts, node.parts))
        elif model.time in used:
            yield node

    trees = filter(None, map(rate_tree, model.reactions))
    return list(dict.fromkeys(itertools.chain.from_iterable(map(parts, trees))))


def _probe(model: Network, count: float) -> dict[str, Array]:
    """A state at which a rate function is tried."""
    return dict.fromkeys(model.species, jnp.float64(count))


def _switches(model: Network, values: Any, time: Array, *, moving: bool) -> Iterator[Switch]:
    """Those in the time. Their levels have derivatives only if `moving`."""
    values = kinetics(model).at(values, time)
    for node in _timed_nodes(model):
        tested = node.parts[0] if node.kind == "where" else node
        if model.time in set(names(tested)) and not set(names(tested)) & set(model.species):
            yield from of_node(node, lambda x: evaluate(x, values, fixed=() if moving else values))
    for reaction in model.reactions:
        if callable(reaction.rate):
            yield from of_function(reaction.rate, _probe(model, 1.0), values)


def _kinks(model: Network) -> list[bool]:
    """For each switch, whether it is only a kink."""
    found: list[bool] = []

    def trace(one: Array) -> None:
        values = {**dict.fromkeys(model.parameters, one), **model.constants}
        for switch in _switches(model, values, one, moving=False):
            found.extend([switch.is_kink] * jnp.size(switch.mode))

    jax.eval_shape(trace, jax.ShapeDtypeStruct((), float))
    return found


def _joined(arrays: Iterator[Any]) -> Array:
    return jnp.concatenate([jnp.ravel(jnp.asarray(x, float)) for x in arrays])

"""The rates on a box, as a product with the generator Q and as the blocks of Q.

`rates` is a list with an array for each distinct change of the counts.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.methods.one_box import bursts
from tensir_jax.methods.one_box.layout import Box
from tensir_jax.networks.expressions.trees import names
from tensir_jax.util.arrays import all_of, sum_of

_FEW_PHASES = 12
"""Up to here a product with a matrix of zeros and ones is quicker than a gather."""


class Blocks(NamedTuple):
    """The rates from each level to the one below, within it, and to the one above.

    Each has the axes (level, to, from). `down` or `up` lacks the second if it `is_diagonal`. The
    phases are followed by copies, for each burst that is in flight across the levels. Those take no
    time, so their rates are probabilities.
    """

    down: Array
    within: Array
    up: Array


def rates_at(box: Box, values: Mapping[str, Any], xp: Any = jnp) -> tuple[list[Array], Array]:
    """The rates, and the states where one is negative or not finite. There it is set to zero."""
    kinetics, counts = box.shape.space.kinetics, box.counts(xp)
    is_state, each = box.is_state(counts, xp), kinetics.propensities(counts, values, xp)
    valid = [(rate >= 0) & (rate < np.inf) for rate in each]
    each = [xp.where(ok & is_state, rate, 0.0) for ok, rate in zip(valid, each, strict=True)]
    rates = [sum_of(each[index] for index in own.reactions) for own in box.shape.distinct]
    return rates, is_state & ~all_of(valid)


class Terms(NamedTuple):
    """Each reaction's rate at some nodes in time, as a constant times a part over the states.

    Usually only the constants depend on the time and the parameters, which keeps derivatives cheap.
    """

    constants: Array
    """Axes: node, reaction."""
    parts: list[Array]
    """Axes: node, level, phase. The first has one entry if the part does not depend on the time."""

    def by_change(self, box: Box) -> list[Array]:
        """The `rates`, with a first axis over the nodes."""
        each = [self.constants[:, j, None, None] * part for j, part in enumerate(self.parts)]
        return [sum_of(each[index] for index in own.reactions) for own in box.shape.distinct]


def terms_at(box: Box, values: Mapping[str, Any], times: Array) -> tuple[Terms, Array]:
    """As `rates_at`, at several times."""
    kinetics, counts = box.shape.space.kinetics, box.counts()
    is_state, parts, invalid = box.is_state(counts), [], jnp.zeros(box.size, bool)

    def constants_when(time: Array) -> Array:
        return jnp.stack(
            [rate.rate_constant(kinetics.at(values, time)) for rate in kinetics.factored]
        )

    constants = jax.vmap(constants_when)(times)
    lowest, highest = jnp.min(constants, axis=0), jnp.max(constants, axis=0)
    for j, rate in enumerate(kinetics.factored):

        def part_when(time: Array, rate: Any = rate) -> Array:
            return jnp.broadcast_to(rate.state_part(counts, kinetics.at(values, time)), box.size)

        used = {name for factor in rate.factors for name in names(factor)}
        timed = kinetics.model.time in used or (kinetics.is_timed and callable(rate.reaction.rate))
        part = jax.vmap(part_when)(times) if timed else part_when(times[0])[None]
        # The rate is linear in its constant, so the two extremes vouch for every node.
        ends = lowest[j] * part, highest[j] * part
        valid = jnp.all((jnp.minimum(*ends) >= 0) & (jnp.maximum(*ends) < np.inf), axis=0)
        parts.append(jnp.where((valid & is_state)[None], part, 0.0))
        invalid |= is_state & ~valid
    return Terms(jnp.where(jnp.isfinite(constants), constants, 0.0), parts), invalid


def shifted(x: Any, shift: int, fill: Any = 0, xp: Any = jnp) -> Any:
    """x, moved up by so many levels."""
    if not shift:
        return x
    blank = xp.full_like(x[:1], fill)
    return xp.concatenate([blank, x[:-1]] if shift > 0 else [x[1:], blank])


def _gathered(x: Any, phases: Any, fill: Any, xp: Any = jnp) -> Any:
    return xp.where((phases < len(phases))[None], x[:, xp.minimum(phases, len(phases) - 1)], fill)


def _keeps_phase(box: Box, change: int) -> bool:
    return box.shape.width == 1 and not np.delete(box.shape.changes[change], box.shape.axis).any()


def _links(box: Box, move: int) -> Array:
    """Axes: to, from."""
    return (box.source[move][:, None] == jnp.arange(box.size[1])[None]).astype(float)


def arrivals(box: Box, flows: Mapping[int, Array], fill: float = 0.0) -> list[Array]:
    """For each move of some changes, their flows at the states where they arrive.

    With a `fill` for where nothing does, the flows are logarithms.
    """
    found = []
    for move, (change, shift) in enumerate(box.shape.moves):
        if (flow := flows.get(change)) is None:
            continue
        if not _keeps_phase(box, change):
            if box.size[1] <= _FEW_PHASES and not fill:
                flow = flow @ _links(box, move).T
            else:
                flow = _gathered(flow, box.source[move], fill)
        flow = shifted(flow, shift, fill)
        is_burst = change in box.shape.burst_axes
        found.append(bursts.landed(box, change, flow, logs=bool(fill)) if is_burst else flow)
    return found


def at_targets(box: Box, x: Any, xp: Any = jnp) -> list[Any]:
    """For each change, x at the state that its fixed part leads to, or zero outside the box."""
    found: list[Any] = [xp.zeros_like(x) for _ in box.shape.changes]
    for move, (change, shift) in enumerate(box.shape.moves):
        own = shifted(x, -shift, 0, xp)
        if not _keeps_phase(box, change):
            own = _gathered(own, box.target[move], xp.zeros((), x.dtype), xp)
        found[change] = found[change] + own
    return found


def product(box: Box, rates: Sequence[Array], p: Array) -> Array:
    """Q p. What leaves the box is lost."""
    flows = [rate * p for rate in rates]
    return sum_of(arrivals(box, dict(enumerate(flows)))) - sum_of(flows)


def blocks(
    box: Box, rates: Sequence[Array], pick: Callable[[Array], Array] = jnp.asarray
) -> Blocks:
    """Q without its exit rates. `pick` may take some of the levels of an array over the box."""
    shape, (levels, phases) = box.shape, pick(rates[0]).shape
    copy_of = {change: copy for copy, change in enumerate(shape.crossing, 1)}
    # For each shift, the rates into one copy of the phases from one copy. The states are copy 0.
    terms: dict[int, list[tuple[int, int, Array]]] = {-1: [], 0: [], 1: []}

    def fly(change: int, shift: int, source: int, entering: Array, rate: Any) -> None:
        flight, (passing, onward) = box.flights[change], bursts.within_level(box, change)
        in_flight = (passing @ entering)[None] * rate
        terms[shift].append((0, source, pick(shifted(flight.lands, -shift))[..., None] * in_flight))
        if change in copy_of:  # Its fixed part then keeps the level.
            leaving = onward[None] @ (pick(flight.goes_on)[..., None] * in_flight)
            terms[1].append((copy_of[change], source, leaving))

    for move, (change, shift) in enumerate(shape.moves):
        rate = pick(rates[change])
        if change in shape.burst_axes:
            fly(change, shift, 0, _links(box, move), rate[:, None])
        else:
            is_diagonal = shift and shape.is_diagonal(shift)
            own = rate if is_diagonal else _links(box, move)[None] * rate[:, None]
            terms[shift].append((0, 0, own))
    for change, copy in copy_of.items():
        fly(change, 0, copy, jnp.eye(phases), 1.0)

    def block(shift: int) -> Array:
        axes = 1 if shift and shape.is_diagonal(shift) else 2
        whole = [jnp.zeros((levels, *[box.block_size] * axes))]
        for *copies, term in terms[shift]:
            around = [(phases * copy, phases * (len(copy_of) - copy)) for copy in copies[:axes]]
            whole.append(jnp.pad(term, [(0, 0), *around]) if copy_of else term)
        return sum_of(whole)

    return Blocks(block(-1), block(0), block(1))


def with_flights(box: Box, x: Array, fill: Any = 0) -> Array:
    """An array whose last axis runs over the phases, filled up to the size of `Blocks`."""
    more = box.block_size - box.size[1]
    return jnp.pad(x, [*[(0, 0)] * (x.ndim - 1), (0, more)], constant_values=fill) if more else x


def exits(box: Box, top: Any) -> list[list[Any]]:
    """For each way out and each change, the states from which that change takes that way.

    The ways are the low face of each axis, the high face of each, and last a species' limit. The
    box ends below level `top`. An entry is None if the change never takes that way. Where that
    depends on the size of a burst, it is the logarithm of the probability.
    """
    shape, free, counts = box.shape, box.free(), box.counts()
    kinetics, axes = shape.space.kinetics, range(len(free))
    ends = [top * shape.width if axis == shape.axis else shape.dims[axis] for axis in axes]
    ways = []
    for change, step in enumerate(shape.changes.tolist()):
        whole = shape.distinct[change].steps
        after = {name: n + by for (name, n), by in zip(counts.items(), whole, strict=True)}
        allowed = box.is_state(after)
        offsets = [free[axis] + step[axis] - box.low[axis] for axis in axes]
        below = [allowed & (offsets[a] < 0) if step[a] < 0 else None for a in axes]
        above = [allowed & (offsets[a] >= ends[a]) if step[a] > 0 else None for a in axes]
        limited = np.any((np.array(whole) > 0) & np.isfinite(kinetics.limits))
        at_limit = ~allowed if limited else None
        if (a := shape.burst_axes.get(change)) is not None:
            to_face, limit = ends[a] - 1 - offsets[a], kinetics.limits[shape.space.free[a]]
            is_open = allowed & (box.low[a] + ends[a] <= limit)
            above[a] = jnp.where(is_open, bursts.log_beyond(box, change, to_face), -np.inf)
            if np.isfinite(limit):
                past = bursts.log_beyond(box, change, limit - free[a])
                at_limit = jnp.where(allowed, past, 0.0)
        ways.append([*below, *above, at_limit])
    return [list(way) for way in zip(*ways, strict=True)]


def through(ways: list[list[Any]], flows: Sequence[Array], fill: float = 0.0) -> list[Array]:
    """For each way out, the flows that take it, stacked, with `fill` for those that do not."""

    def share(on: Array, flow: Array) -> Array:
        on = jnp.broadcast_to(on, flow.shape)
        if on.dtype == bool:
            return jnp.where(on, flow, fill)
        return jnp.maximum(flow + on, fill) if fill else flow * jnp.exp(on)

    found = []
    for way in ways:
        own = [share(on, flow) for on, flow in zip(way, flows, strict=True) if on is not None]
        found.append(jnp.stack(own) if own else jnp.full((1, 1, 1), fill))
    return found

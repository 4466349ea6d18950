"""An unknown start in the exact filter's buffer, on a window that follows the parameters.

The three laws that a start may have are sub-gamma, so they obey Bernstein's inequality. With mean m
and variance v, a count is above

    m + sqrt(2 v d) + c d

with a probability of at most exp(-d), and likewise below. The scale c is 1/3, or v / m in the upper
tail of a negative binomial law. That gives a box of the random species, and a bound on the mass
outside it, which the filter treats like any other that it drops.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.autodiff.control import first_failure
from tensir_jax.dynamics.starts import MAX_START_STATES
from tensir_jax.likelihoods.noisy_counts import weak_densities
from tensir_jax.likelihoods.noisy_counts.hidden_chain import HiddenChain
from tensir_jax.methods.fsp.box import SIDES, size
from tensir_jax.methods.fsp.flat_buffer import Chunk, Layout
from tensir_jax.methods.fsp.time_step import Windowed
from tensir_jax.observations.emissions import BinomialEmission, density_ratio
from tensir_jax.observations.unknown_start import UnknownStart
from tensir_jax.status import Status

_SHARE = 0.25
"""The part of an interval's allowed loss that goes to the start."""
_SPARE_COUNTS = 2
"""At a mean of 0, the first two derivatives lie on the next two counts."""
FLUSHED = 1e-300
"""More than a start or an interval can lose to probabilities that float64 flushes to zero."""


class FirstLaw(NamedTuple):
    """The law at the beginning of an interval."""

    mass: Windowed
    dropped: Any = np.float64(0)
    """A bound on the mass outside its window."""
    status: Any = np.int32(Status.OK)


def first_law(hidden: HiddenChain, theta: Array, depth: Array, floored: Array | None) -> FirstLaw:
    """The start's probabilities. It loses less than exp(-depth), and has forward mode only."""
    start, layout, values = _start(hidden), hidden.layout, hidden.values(theta)
    box, outside, affordable = _box(hidden, theta, depth)
    rank = len(layout.changes[0])

    def extend(counts: dict[str, Array], real: Array, ends: Array) -> Array:
        """The window of the box's states, with its low side negated so that both are maxima."""
        # Axes: side, axis of the window, cell.
        axes = jnp.stack(_axes(hidden, counts))[None] * SIDES[:, :, None]
        held = (real & start.is_state(counts))[None, None]
        return jnp.maximum(ends, jnp.max(jnp.where(held, axes, -jnp.inf), axis=-1))

    window = SIDES * _fold(hidden, box, extend, jnp.full((2, rank), -jnp.inf))
    window = jnp.where(jnp.isfinite(window), window, 0.0)
    fits = layout.fits(window)
    window = jnp.where(fits, window, window[:1])

    def place(counts: dict[str, Array], real: Array, state: Any) -> Any:
        """Add the probabilities of some states to the buffer."""
        q, all_valid, flushed = state
        log, factor, valid = density = start.density(counts, values)
        if floored is not None:
            raised = _raised(hidden, theta, counts)
            log, factor, valid = weak_densities.floored(density, raised, floored)
        p = density_ratio(log, factor, valid & real, jnp.float64(0))
        q = q.at[layout.position(window, _axes(hidden, counts))].add(p, mode="drop")
        flushed |= jnp.any(real & (factor > 0) & (p == 0))
        return q, all_valid & jnp.all(valid | ~real), flushed

    blank = layout.empty(), jnp.array(True), jnp.array(False)
    q, valid, flushed = _fold(hidden, jnp.where(fits, box, box[:1]), place, blank)
    status = first_failure(INVALID_INPUT=~valid, MEMORY_LIMIT=~affordable, WINDOW_TOO_SMALL=~fits)
    return FirstLaw(Windowed(q, window), dropped=outside + FLUSHED * flushed, status=status)


def weak_in_start(hidden: HiddenChain, theta: Array, depth: Array) -> Array:
    """Which parameters control a weak probability of the start, as a mean of 0 does."""

    def visit(counts: dict[str, Array], real: Array, found: Array) -> Array:
        raised = _raised(hidden, theta, counts)
        weak = [jnp.any(real & (raised.get(n, -jnp.inf) > -depth)) for n in hidden.parameters]
        return found | jnp.array(weak, bool)

    return _fold(hidden, _box(hidden, theta, depth)[0], visit, jnp.zeros(len(theta), bool))


def _start(hidden: HiddenChain) -> UnknownStart:
    assert hidden.unknown_start is not None
    return hidden.unknown_start


def _box(hidden: HiddenChain, theta: Array, depth: Array) -> tuple[Array, Array, Array]:
    """A box of the random species, a bound on the mass outside, and whether it can be swept."""
    start, values = _start(hidden), hidden.values(lax.stop_gradient(theta))
    # d above. Each of the two sides of each species may leave out an equal part of the share.
    nats = depth + math.log(2 * len(start.random) / _SHARE)
    box, open_sides, affordable = jnp.zeros((2, len(start.random))), 0, jnp.array(True)
    for axis, name in enumerate(start.random):

        def widen(counts: dict[str, Array], _: Any, found: Array, name: str = name) -> Array:
            return jnp.maximum(found, _range(start, name, counts, values, nats))

        found = jnp.full((2, 2), -jnp.inf)
        if start.is_conditional(name):
            # The later axes are still one count wide, so this visits the earlier species.
            found = _fold(hidden, box, widen, found)
        else:
            found = widen({}, None, found)
        ends, is_open = found[0], found[1] > 0
        # A law with invalid arguments has no range. Its density reports that.
        box = box.at[:, axis].set(jnp.where(jnp.isfinite(ends), SIDES[:, 0] * ends, 0.0))
        open_sides += jnp.sum(is_open)
        affordable &= size(box) <= max(MAX_START_STATES, hidden.capacity)
        box = jnp.where(affordable, box, box[:1])
    return box, open_sides * jnp.exp(-nats), affordable


def _range(
    start: UnknownStart, name: str, drawn: Mapping[str, Any], values: Any, nats: Array
) -> Array:
    """Minus the lowest count and the highest, and then whether each leaves probability out.

    These are maxima over the `drawn` counts of the earlier species.
    """
    law, arguments = start.laws[name], start.arguments(name, drawn, values)
    mean, variance = law.centre(arguments), law.variance(arguments)
    top = start.bounds[1, list(start.model.species).index(name)]
    if isinstance(law, BinomialEmission):
        top = jnp.minimum(top, jnp.round(arguments[0]))
    scale = jnp.where(variance > mean, variance / mean, 1 / 3)  # c above
    half = jnp.sqrt(2 * variance * nats) + _SPARE_COUNTS
    low = jnp.clip(jnp.floor(mean - half - nats / 3), 0, top)
    high = jnp.clip(jnp.ceil(mean + half + scale * nats), 0, top)
    parts = -low, high, (low > 0) & (variance > 0), (high < top) & (variance > 0)
    usable = (mean >= 0) & (variance >= 0) & (top >= 0) & (half + scale < jnp.inf)
    return jnp.array([jnp.max(jnp.where(usable, x, -jnp.inf)) for x in parts]).reshape(2, 2)


def _fold(hidden: HiddenChain, box: Array, visit: Callable[..., Any], state: Any) -> Any:
    """Fold `visit(counts, real, state)` over the chunks of a box of the random species."""
    start = _start(hidden)

    def on_chunk(chunk: Chunk, state: Any) -> Any:
        counts = start.counts(dict(zip(start.random, chunk.counts, strict=True)))
        whole = {n: jnp.broadcast_to(jnp.round(x), chunk.real.shape) for n, x in counts.items()}
        return visit(whole, chunk.real, state)

    # Only the counts are wanted, so the layout needs no buffer and no reaction that moves.
    layout = Layout(capacity=0, chunk=hidden.chunk, changes=((0,) * len(start.random),))
    return layout.sweep(box, on_chunk, state)


def _axes(hidden: HiddenChain, counts: Mapping[str, Array]) -> list[Array]:
    """Where states lie on the axes of a window. No reaction has fired yet."""
    own = list(hidden.coordinates(jnp.stack([counts[n] for n in hidden.space.names], axis=1)).T)
    return [jnp.zeros_like(own[0])] * hidden.counters + own


def _raised(hidden: HiddenChain, theta: Array, counts: Mapping[str, Array]) -> dict[str, Array]:
    start = _start(hidden)
    density, used = functools.partial(start.density, counts), start.used_names() & hidden.estimated
    return weak_densities.raised(density, hidden.values(lax.stop_gradient(theta)), used)

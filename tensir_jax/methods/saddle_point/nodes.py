"""Where the nodes of each row lie, and the matrices that act on them.

Within a row the nodes of an axis keep their distances. They slide with the path, or they stand
still if the count comes near zero. An axis is of one of three kinds, by its number of nodes.

- It holds all its states, as for a promoter.
- It has a few Gauss–Hermite nodes. That suits large counts.
- It has a window of many nodes, evenly spaced in the square root of the count and at least one
  apart. Near zero they are 0, 1, 2, …, where the generator is the true one. So the same array holds
  the first case of an outbreak, its peak, and the passage between them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.methods.saddle_point.interpolation import FEW, Polynomials, stencils
from tensir_jax.methods.saddle_point.likely_path import Path
from tensir_jax.methods.saddle_point.process import Process

SPARE = 4.0
"""Counts added to both ends of a window."""
_HALF_COUNT = 0.3
"""Added to the path, which may be zero."""
_CLEAR = 4.0
"""The standard deviations from zero that a count needs for its window to slide."""
_CLEAR_FOR_FEW = 3.0
"""Those that it needs to have few nodes."""
_REACH = 4.2
"""A window's half width in standard deviations."""
_REACH_FOR_A_NODE = 0.055
"""Each node adds this, so that a finer grid cuts off less too."""
_BESIDE_A_POOL = 0.5
"""How much wider a window is beside an axis with few nodes, if its variance is large."""
_LARGE_VARIANCE = 4000.0
"""The variance at which half of that applies."""
_OWN_CURVATURE = 0.6
"""Less than all of P, since the other counts make up for part of a change in this one."""
_COUNTER_CROWDING = 0.65
"""A counter's nodes crowd less near zero, since their spacing there limits the time step."""
_WORTH_SLIDING = 1.5
"""The least mean spacing of nodes that slide."""
_UNDAMPED = 5
"""The nodes from a count of zero on, whose stencils are one-sided."""
_FAR = 1e18
"""Where the padding nodes are."""


class Nodes(NamedTuple):
    """Axes: row, grid, axis of the process, and for the first, node.

    The grids are the fine and the coarse one. All axes are padded to one length, since XLA takes
    seconds to compile the same steps once for each.
    """

    offsets: Array
    """The counts at the nodes, less the path if they slide."""
    slides: Array
    curvature: Array
    """With c this number, v is taken to be exp(c offset² / 2) times a polynomial."""

    @property
    def from_zero(self) -> Array:
        """Whether the first node is a count of zero throughout."""
        return (self.slides == 0) & (self.offsets[..., 0] == 0)


class Widening(NamedTuple):
    """What the nodes must cover besides the spread around the path."""

    stretch: Array
    """For each axis, a factor on the window's width."""
    held: Array
    """States to hold, or NaN. Axes: state, row, axis."""
    room: Array
    """Counts to add. Axes: (below, above), axis."""


class Layout(NamedTuple):
    """What is known of the nodes before there is a path."""

    process: Process
    sizes: np.ndarray
    """Axes: grid, axis."""

    @property
    def is_whole(self) -> np.ndarray:
        return np.broadcast_to(np.array(self.process.states) > 0, self.sizes.shape)

    @property
    def is_window(self) -> np.ndarray:
        return (self.sizes > FEW) & ~self.is_whole

    @property
    def changes(self) -> list[int]:
        """Zero, and then the other steps that some reaction makes along some axis."""
        return [0, *sorted(set(self.process.changes.ravel().tolist()) - {0})]

    def for_each(self, f: Any) -> np.ndarray:
        """`f(count)`, padded, for each grid and axis."""
        size = self.sizes.max()
        return np.array([[np.pad(f(n), (0, size - n)) for n in own] for own in self.sizes.tolist()])


def has_windows(states: Sequence[int], sizes: Sequence[int]) -> bool:
    return any(n > FEW and not whole for n, whole in zip(sizes, states, strict=True))


def place(layout: Layout, path: Path, widening: Widening) -> Nodes:
    # The axes here are (row, knot, grid, axis). Windows are measured in the root of the count.
    x, variance = (z[:, :, None] + np.zeros((1, 1, 2, 1)) for z in (path.x, path.variance))
    mean = x + _HALF_COUNT
    variance = jnp.maximum(variance, jnp.minimum(mean, 1.0))
    widest = jnp.sqrt(jnp.max(variance, axis=1))
    hermite = layout.for_each(lambda n: np.polynomial.hermite_e.hermegauss(n)[0])
    scale = jnp.maximum(widest, widening.room.max(axis=0)[None, None] / 2)
    offsets = scale[..., None] * hermite[None]
    slides, curvature = jnp.ones(widest.shape), jnp.zeros(widest.shape)
    is_window, is_whole = layout.is_window[None], layout.is_whole[None]
    if is_window.any():
        # Beside windows the envelope has no curvature, so the few nodes bring some of their own.
        own = jnp.diagonal(path.curvature[:, x.shape[1] // 2], axis1=1, axis2=2)[:, None]
        curvature = _OWN_CURVATURE * jnp.clip(own, -1 / widest**2, 0.0) * ~(is_window | is_whole)
        root, sd_of_root = jnp.sqrt(mean), jnp.sqrt(variance / mean) / 2
        windows, moving = _windows(layout, x, root, sd_of_root, widening)
        offsets = jnp.where(is_window[..., None], windows, offsets)
        slides = jnp.where(is_window, moving, slides)
    number = np.arange(layout.sizes.max())[None, None, None]
    offsets = jnp.where(is_whole[..., None], number, offsets)
    offsets = jnp.where(number < layout.sizes[None, ..., None], offsets, _FAR * (1 + number))
    return Nodes(offsets=offsets, slides=slides * ~is_whole, curvature=curvature)


def _windows(
    layout: Layout, x: Array, root: Array, sd: Array, widening: Widening
) -> tuple[Array, Array]:
    """The windows' `offsets` and `slides`. `sd` is that of the root."""
    sizes, stretch = layout.sizes[None], widening.stretch
    is_counter = (np.arange(sizes.shape[-1]) < layout.process.counters)[None, None]
    reach = sd * (stretch[None] * (_REACH + _REACH_FOR_A_NODE * layout.sizes))[None, None]
    if not (layout.is_window | layout.is_whole).all():
        # At the outer nodes of a pool, large counts lie well off the centre of their windows.
        variance = jnp.max(2 * root * sd, axis=1, keepdims=True) ** 2
        reach *= 1 + _BESIDE_A_POOL * variance / (variance + _LARGE_VARIANCE)
    room_below, room_above = SPARE + widening.room[:, None, None, None]
    lows, highs = jnp.maximum(root - reach, 0) ** 2 - room_below, (root + reach) ** 2 + room_above
    # Of still nodes, and of sliding ones when the path is highest.
    base = jnp.max(x, axis=1)
    low, high = jnp.min(lows, axis=1), jnp.max(highs, axis=1)
    sliding = jnp.min(lows - x, axis=1) + base, jnp.max(highs - x, axis=1) + base

    # A counter's zero matters only at the end of the row, since no rate depends on it. A species
    # that leaves zero at great speed is better followed than held in a window that stands still.
    clear = root - _CLEAR * sd > 1.5
    leaves = root[:, -1] - root[:, 0] > 4 * _CLEAR * sd[:, -1]
    slides = clear[:, -1] & (is_counter | leaves | jnp.all(clear, axis=1))
    # Sliding nodes that are one apart would make the same error on both grids, and hide it.
    slides = (slides & (sliding[1] - sliding[0] > _WORTH_SLIDING * sizes))[:, :1]
    # A state that lies off the path is held by a window that stands still.
    lowest = jnp.nanmin(widening.held, axis=0, initial=jnp.inf)[:, None] - SPARE
    highest = jnp.nanmax(widening.held, axis=0, initial=-jnp.inf)[:, None] + SPARE
    slides &= ~jnp.any((lowest < lows[:, -1]) | (highest > highs[:, -1]), axis=1, keepdims=True)
    low, high = jnp.fmin(low, lowest), jnp.fmax(high, highest)
    # A pool keeps its first count in view while it can, since an outbreak may have died out there.
    falls = ~(layout.process.changes > 0).any(axis=0)[None, None]
    top = highs[:1, 0] + (high - low) / 8
    high = jnp.where(falls & (top < high + sizes / 2), top, high)
    # Nodes to spare go where the count can go. A small count can have a very long tail.
    # A stretch must not give both grids one spacing, since they would then err alike.
    stretched = jnp.where(falls, stretch[None, None] ** 2, 1.0) * (sizes.min(axis=1)[:, None] - 1)
    spare = jnp.maximum(jnp.maximum(stretched, sizes - 1) - (high - low), 0)
    below = np.where(falls, 1.0, 0.5)
    low, high = low - below * spare, high + (1 - below) * spare
    high = high + jnp.clip(-low, 0, below * spare)
    low = jnp.maximum(jnp.where(slides, sliding[0], jnp.floor(low)), 0)
    high, base = jnp.where(slides, sliding[1], high), jnp.where(slides, base, 0.0)
    crowding = (high - low) / (jnp.sqrt(high) + jnp.sqrt(low)) ** 2
    crowding = (crowding * np.where(is_counter, _COUNTER_CROWDING, 1.0))[..., None]
    number = layout.for_each(np.arange)[None]
    # The room beyond a spacing of 1 is shared out linearly, or for even roots, quadratically.
    even = number / np.maximum(sizes[..., None] - 1, 1)
    crowded = even * (number - 1) / np.maximum(sizes[..., None] - 2, 1)
    shares = even + crowding * (crowded - even)
    room = jnp.maximum(high - low - sizes, 0)[..., None]
    return (low - base)[..., None] + number + room * shares, slides


def is_clear(layout: Layout, path: Path) -> Array:
    """For each row, whether the axes with few nodes end it clear of zero, as they must."""
    x, variance = path.x[:, -1], path.variance[:, -1]
    # A count that stays what it was at the start, as when no time passes, needs no room.
    clear = (x**2 > _CLEAR_FOR_FEW**2 * variance) | (variance < 1e-9)
    return jnp.all(clear | (layout.is_window | layout.is_whole)[:1], axis=1)


class Matrices(NamedTuple):
    """Axes: row, grid, axis, and then those of a matrix from the nodes' values."""

    at_targets: Array
    slope: Array
    ripple: Array
    """It is scaled to the rate at which a speed of 1 passes the nodes."""
    spacing: Array


def matrices(layout: Layout, nodes: Nodes, targets: Array, outside: np.ndarray) -> Matrices:
    """The targets are offsets, along a last axis. Beyond a window, v stays constant.

    Only those targets that `outside` marks may extrapolate, by one spacing. A jump and the slide
    nearly cancel at large counts, so they must treat an edge alike.
    """
    size, number = layout.sizes.max(), np.arange(layout.sizes.max())
    masks = np.array([[stencils(n, size) for n in own] for own in layout.sizes.tolist()])

    def line(
        own: Nodes, targets: Array, mask: Array, count: Array, is_window: Array, is_whole: Array
    ) -> Matrices:
        x, c = own.offsets, own.curvature
        polynomials = Polynomials.on(x, jnp.where(own.from_zero, mask[1], mask[0]))
        ends = jnp.stack([0, 1, count - 2, count - 1])
        first, second, before, last = x[ends]
        above, below = jnp.append(jnp.diff(x), 0.0), jnp.insert(jnp.diff(x), 0, second - first)
        spacing = jnp.where(number < count - 1, (above + below) / 2, last - before)
        ripple, slope = jnp.zeros((size, size)), polynomials.slope()
        if layout.is_window.any():
            bounds = first - outside * (second - first), last + outside * (last - before)
            targets = jnp.where(is_window, jnp.clip(targets, *bounds), targets)
            damped = (number < count - 1) & (number >= jnp.where(own.from_zero, _UNDAMPED, 1))
            passes = jnp.where(damped & is_window, rate_of_passing(spacing, own.slides), 0.0)
            ripple = passes[:, None] * polynomials.ripple()
        found = polynomials.at(targets)
        if layout.is_window.any():
            real = jnp.where(number < count, x, 0.0)
            found *= jnp.exp(c / 2 * (targets[:, None] ** 2 - real[None] ** 2))
            slope = slope * jnp.exp(c / 2 * (real[:, None] ** 2 - real[None] ** 2)) + jnp.diag(
                c * real
            )
        if layout.is_whole.any():
            found = jnp.where(is_whole, jnp.abs(targets[:, None] - x[None]) < 0.5, found)
        return Matrices(found, slope, ripple, spacing)

    known: Any = masks, layout.sizes, layout.is_window, layout.is_whole
    return jax.vmap(lambda own, each: jax.vmap(jax.vmap(line))(own, each, *known))(nodes, targets)


def rate_of_passing(spacing: Array, slides: Array) -> Array:
    """For a speed of 1. Still nodes that are one apart carry the true generator, and have none."""
    return jnp.where(slides > 0, 1.0, 1 - 1 / spacing) / spacing

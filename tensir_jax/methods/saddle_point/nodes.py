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
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.methods.saddle_point.interpolation import FEW, lagrange, stencils
from tensir_jax.methods.saddle_point.likely_path import Path
from tensir_jax.methods.saddle_point.process import Process

_HALF_COUNT, _SPARE = 0.3, 4.0
"""Counts added to the path, which may be zero, and to both ends of a window."""
_CLEAR = 4.0
"""A count this many standard deviations from zero is clear of it."""
_OWN_CURVATURE = 0.6
"""Less than all of P, since the other counts make up for part of a change in this one."""
_COUNTER_CROWDING = 0.65
"""A counter's nodes crowd less near zero, since their spacing there limits the time step."""


class Axis(NamedTuple):
    """The nodes of one axis, for each row along a first axis."""

    offsets: Array
    """The counts at the nodes, less the path if they slide."""
    slides: Array
    curvature: Array
    """With c this number, v is taken to be exp(c offset² / 2) times a polynomial."""


def _spread(path: Path, axis: int) -> tuple[Array, Array]:
    """The root of the count, and its standard deviation. Axes: row, knot."""
    mean = path.x[..., axis] + _HALF_COUNT
    variance = jnp.maximum(path.variance[..., axis], jnp.minimum(mean, 1.0))
    return jnp.sqrt(mean), jnp.sqrt(variance / mean) / 2


def has_windows(process: Process, sizes: Sequence[int]) -> bool:
    return any(n > FEW and not whole for n, whole in zip(sizes, process.states, strict=True))


def place(process: Process, path: Path, axis: int, sizes: Sequence[int], stretch: Array) -> Axis:
    """The nodes of an axis. A window reaches further with more, and by the factor `stretch`."""
    x, count, zeros = path.x[..., axis], sizes[axis], jnp.zeros(len(path.x))
    if process.states[axis]:
        return Axis(jnp.broadcast_to(jnp.arange(float(count)), (len(x), count)), zeros, zeros)
    root, sd = _spread(path, axis)
    if count <= FEW:
        unit = np.polynomial.hermite_e.hermegauss(count)[0]
        widest = jnp.max(2 * root * sd, axis=1)
        # Beside windows the envelope has no curvature, so the nodes bring some of their own.
        own = jnp.clip(path.curvature[:, x.shape[1] // 2, axis, axis], -1 / widest**2, 0.0)
        curvature = _OWN_CURVATURE * own * has_windows(process, sizes)
        return Axis(widest[:, None] * unit[None], zeros + 1, curvature)

    # A counter's zero matters only at the end of the row, since no rate depends on it. A species
    # that leaves zero at great speed is better followed than held in a window that stands still.
    is_counter, clear = axis < process.counters, root - _CLEAR * sd > 1.5
    leaves = jnp.ptp(root, axis=1) > 4 * _CLEAR * jnp.max(sd, axis=1)
    slides = clear[:, -1] & (is_counter | leaves | jnp.all(clear, axis=1))
    reach = sd * stretch * (4.2 + 0.055 * count)
    carried = jnp.where(slides[:, None], x, 0.0)
    base = jnp.max(carried, axis=1)
    low = jnp.min(jnp.maximum(root - reach, 0) ** 2 - carried, axis=1) + base - _SPARE
    high = jnp.max((root + reach) ** 2 - carried, axis=1) + base + _SPARE
    low = jnp.where(slides, jnp.maximum(low, 0), 0.0)
    crowding = (high - low) / (jnp.sqrt(high) + jnp.sqrt(low)) ** 2
    crowding = crowding[:, None] * (_COUNTER_CROWDING if is_counter else 1.0)
    n = np.arange(count)[None]
    shares = crowding * n * (n - 1) / ((count - 1) * (count - 2)) + (1 - crowding) * n / (count - 1)
    room = jnp.maximum(high - low - (count - 1), 0)[:, None]
    return Axis((low - base)[:, None] + n + room * shares, 1.0 * slides, zeros)


def is_clear(process: Process, path: Path, sizes: Sequence[int]) -> Array:
    """For each row, whether the axes with few nodes end it clear of zero, as they must."""
    few = [axis for axis, n in enumerate(sizes) if n <= FEW and not process.states[axis]]
    x, variance = path.x[:, -1, few], path.variance[:, -1, few]
    # A count that stays what it was at the start, as when no time passes, needs no room.
    return jnp.all((x**2 > _CLEAR**2 * variance) | (variance < 1e-9), axis=1)


def interpolation(process: Process, axis: int, own: Axis, targets: Array) -> Array:
    """In one row, from the nodes to offsets of any shape. Beyond a window, v stays constant."""
    nodes, flat = own.offsets, targets.ravel()
    if process.states[axis]:
        matrix = jnp.where(jnp.abs(flat[:, None] - nodes[None]) < 0.5, 1.0, 0.0)
    else:
        flat = flat if len(nodes) <= FEW else jnp.clip(flat, nodes[0], nodes[-1])
        matrix = _basis(own, flat, _stencils(own)[_nearest(nodes, flat)])
    return matrix.reshape(*targets.shape, len(nodes))


def _basis(own: Axis, targets: Array, used: Array) -> Array:
    matrix = lagrange(own.offsets, targets, used)
    if len(own.offsets) > FEW:
        return matrix
    return matrix * jnp.exp(own.curvature / 2 * (targets[:, None] ** 2 - own.offsets[None] ** 2))


def _stencils(own: Axis) -> Array:
    return jnp.where(own.slides > 0, *stencils(len(own.offsets)))


def _nearest(nodes: Array, targets: Array) -> Array:
    return jnp.searchsorted((nodes[1:] + nodes[:-1]) / 2, targets, method="compare_all")


class Matrices(NamedTuple):
    """What the generator needs of one axis in one row."""

    shifts: dict[int, Array]
    """For each change, from the nodes to the nodes that are that much further."""
    slope: Array
    ripple: Array
    """It leaves a smooth function at zero, and one that alternates from node to node as it is."""


def matrices(process: Process, axis: int, own: Axis) -> Matrices:
    nodes, count = own.offsets, len(own.offsets)
    changes = sorted(set(process.changes[:, axis].tolist()) - {0})
    moved = jnp.concatenate([nodes[:0], *(nodes + n for n in changes)])
    nothing = jnp.zeros((count, count))
    if process.states[axis]:
        shifts = interpolation(process, axis, own, moved).reshape(-1, count, count)
        return Matrices(dict(zip(changes, shifts, strict=True)), nothing, nothing)

    # A jump and the slide nearly cancel at large counts, so both extrapolate alike at an edge.
    around, inner = _stencils(own), stencils(count)[0]
    largest = max(map(abs, changes), default=0)
    targets = moved if largest <= 1 else jnp.clip(moved, *_just_outside(nodes, largest))
    used = [around[_nearest(nodes, targets)], around, inner & ~np.eye(count, dtype=bool)]
    points = jnp.concatenate([targets, nodes, nodes])
    found, slopes = jax.jvp(
        lambda points: _basis(own, points, jnp.concatenate(used)),
        (points,),
        (jnp.ones_like(points),),
    )
    *shifts, _, from_others = found.reshape(-1, count, count)
    ripple = np.eye(count) - from_others
    # The edge nodes have no ripple of their own, and nor do those near a count of zero.
    index = np.arange(count)
    damped = (index < count - 1) & (index >= jnp.where(own.slides > 0, 1, 5)) & (count > FEW)
    ripple = jnp.where(damped[:, None], ripple / jnp.abs(ripple).sum(axis=1, keepdims=True), 0.0)
    slope = slopes.reshape(-1, count, count)[-2]
    return Matrices(dict(zip(changes, shifts, strict=True)), slope, ripple)


def _just_outside(nodes: Array, jump: int) -> tuple[Array, Array]:
    """How far a jump may extrapolate: all the way from few nodes, and else by one spacing."""
    if len(nodes) <= FEW:
        return nodes[0] - jump, nodes[-1] + jump
    return 2 * nodes[0] - nodes[1], 2 * nodes[-1] - nodes[-2]

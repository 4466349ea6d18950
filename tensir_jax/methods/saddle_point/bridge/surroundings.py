"""What nodes close to one path cannot see.

| Danger | Test |
| --- | --- |
| Few events | One jump must be a small share of the end's standard deviation. |
| Extinction | The chance that the bridge gets there counts as error. |
| Steps of two beside rare steps of one | The periodic images of the integrand count as error. |
| A kink or a boundary | None may lie within the *reach*. |
| A second path | The rates are nearly linear in the reach, or no probe and no search finds one. |

Any path costs at least nothing, so one that leaves ours can save at most our action. The reach is
the distance whose cost exceeds that saving by `_NATS`. With linear rates the action is convex, and
has one minimum.
"""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.autodiff.control import when
from tensir_jax.methods.saddle_point.bridge.chain import Bridge
from tensir_jax.methods.saddle_point.bridge.path import (
    Path,
    likely_path,
    quadrature,
)
from tensir_jax.methods.saddle_point.small import total

FEWEST_EVENTS = 16
"""The least variance of the end, in squared jumps. Below it the series in 1/events is no guide."""
_NATS, _SAFETY = 30.0, 1.25
"""The tails are not Gaussian, so the reach is `_SAFETY` times what they would give."""
_RADII, _NEAREST = 8, 3.0
"""The probes lie at so many distances, from the reach in to where the nodes take over."""
_NEARLY_LINEAR, _STILL_DEARER = 0.1, 0.5
"""The share of a detour's cost that the rates' curvature may repay: at worst, and as it is."""
_ROUNDS = 16
"""Of Newton's method from a detour. One that returns at all takes about half as many."""
_TINY = 1e-30
_SAME = 0.02
"""The share of the reach within which two paths are one."""


class Surroundings(NamedTuple):
    error: Array
    """What extinction and the periodic images may add."""
    events: Array
    smooth: Array
    """Whether the events are many, and no kink or boundary is in reach."""
    convex: Array
    """Whether the rates are too nearly linear for a second path."""
    dearer: Array
    """Whether each probe is clearly less likely than the path, with the firings held."""
    detours: Array
    """Displacements to the edge of the reach. Axes: axis, direction, time."""


def _directions(axes: int) -> np.ndarray:
    """The corners, edges and faces of a cube, which holds the unit ball. Axes: axis, direction."""
    return np.array([c for c in itertools.product((0, 1.0, -1.0), repeat=axes) if any(c)]).T


@functools.cache
def _images(changes: tuple[tuple[int, ...], ...]) -> np.ndarray:
    """How much one firing of each jump damps each periodic image. Axes: image, jump.

    An image is a frequency θ, other than 0, that some d independent jumps do not damp at all.
    """
    nu = np.array(changes)
    found = set()
    for chosen in map(np.array, itertools.combinations(changes, nu.shape[1])):
        index = round(abs(np.linalg.det(chosen)))
        if index > 1:
            # In units of 2π / index, the frequencies are the group that these generate.
            group = np.zeros((1, len(chosen)), int)
            for step in np.round(index * np.linalg.inv(chosen)).astype(int).T:
                multiples = group[:, None] + np.arange(index)[:, None] * step
                group = np.unique(multiples.reshape(-1, len(chosen)) % index, axis=0)
            found |= set(map(tuple, (1 - np.cos(2 * np.pi * group[1:] @ nu.T / index)).round(12)))
    return np.array(sorted(found)).reshape(-1, len(nu))


def surroundings(
    bridge: Bridge, path: Path, whiten: Array, roots: Array, action: Array
) -> Surroundings:
    """`whiten` is the inverse root of the end's covariance, and `roots` are the bridge's."""
    weights, axes = quadrature(path.series.shape[2])[0], len(whiten)
    x, factors, local = path.x, path.factors, path.rates
    firings = jnp.sum(local[0] * factors * weights[None], axis=1)
    sizes = total(total(bridge.changes[:, None] * whiten[None], 2) ** 2, 1)
    many = jnp.all((sizes * FEWEST_EVENTS <= 1) | (firings == 0))

    # Feedback changes the damping, so only half of it is trusted.
    nats: list[Any] = [_images(tuple(map(tuple, bridge.changes.tolist()))) @ firings / 2]
    if bridge.mortal.any():
        own = bridge.basis.T[bridge.mortal]
        counts = jnp.maximum(
            bridge.start[bridge.mortal, None] + total(own[:, :, None] * x[None], 1), 0
        )
        variances = total(total(own[:, :, None, None] * roots[None], 1) ** 2, 1)
        nats.append(jnp.ravel(counts**2 / variances / 2))
    error = jnp.sum(jnp.exp(-jnp.concatenate(nats)))

    directions = _directions(axes)
    reach = _SAFETY * jnp.sqrt(2 * (jnp.maximum(action, 0) + _NATS))
    radii = reach * (_NEAREST / reach) ** np.linspace(0, 1, _RADII)
    probes = (radii[None, :, None] * directions[:, None]).reshape(axes, -1)
    moves = total(roots[:, :, None] * probes[None, :, :, None], 1)
    switches = bridge.switches(x[:, None] + moves)
    smooth = jnp.all(switches == bridge.switches(np.zeros((axes, 1, 1))))

    linear = local[0, :, None] + sum(local[1 + a, :, None] * moves[a, None] for a in range(axes))
    rates, distance = bridge.rates(x[:, None] + moves), jnp.sqrt(total(probes**2, 0))

    def gives_back_under(share: float, saving: Array) -> Array:
        saved = jnp.sum(total(saving, 0) * weights[None], axis=1)
        return jnp.all(saved <= share * distance**2 / 2)

    # The action changes with a rate by 1 − firings / rate, and a detour changes the firings too.
    extra = jnp.sqrt(sizes)[:, None, None] * distance[None, :, None]
    worst = jnp.abs(rates - linear) * (jnp.abs(factors - 1)[:, None] + factors[:, None] * extra)
    convex = gives_back_under(_NEARLY_LINEAR, worst)
    # Newton's method can step over a narrow valley, which this sees. A rate of 0 saves nothing.
    ratio = jnp.maximum(rates, _TINY) / jnp.maximum(linear, _TINY)
    saving = (local[0] * factors)[:, None] * jnp.log(ratio) - (rates - linear)
    dearer = gives_back_under(_STILL_DEARER, saving)
    detours = moves[:, : directions.shape[1]] / np.linalg.norm(directions, axis=0)[None, :, None]
    events = total(firings + local[0, :, 0], 0)
    return Surroundings(error, events, many & smooth, convex, dearer, detours)


def is_alone(bridge: Bridge, path: Path, detours: Array, wanted: Array) -> Array:
    """Whether Newton's method returns to the path from each edge of the reach.

    One that ends on a pass, or nowhere, counts against it: a second path may lie beyond.
    """
    weights, basis = quadrature(path.series.shape[2])
    x = path.series[0] @ basis[0]
    counts = jnp.tensordot(bridge.basis.T, x[:, None] + detours, 1) + bridge.start[:, None, None]
    inside = jnp.all(counts[bridge.reacting] > 0)
    # The first polynomial holds the end, which stays.
    to_series = np.pad(np.linalg.pinv(basis[0, 1:]), ((0, 0), (1, 0)))
    extent = jnp.abs(detours).max(axis=1) @ weights

    def returns(detour: Array) -> Array:
        other = likely_path(bridge, path.series.at[0].add(detour @ to_series), _ROUNDS)
        gap = jnp.abs(other.series[0] @ basis[0] - x) @ weights
        return other.settled & jnp.all(gap < _SAME * extent)

    def search(detours: Array) -> Array:
        return jnp.all(jax.vmap(returns, 1)(detours))

    return when(wanted & inside, search, detours)

"""What nodes close to one path cannot see.

| Danger | Test |
| --- | --- |
| Few events | One jump must be a small share of the end's standard deviation. |
| Extinction | The chance that the bridge gets there counts as error. |
| Steps of two beside rare steps of one | The periodic images of the integrand count as error. |
| A kink or a boundary | None may lie within the *reach*. |
| A narrow bump in a rate | None may lie within six standard deviations. |
| A pulse in the time | What it could add counts as error. |
| A second path | The rates are nearly linear in the reach, or no probe and no search finds one. |

Any path costs at least nothing, so one that leaves ours can save at most our action. The reach is
the distance whose cost exceeds that saving by `_NATS`. With linear rates the action is convex, and
has one minimum.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.autodiff.control import when
from tensir_jax.methods.saddle_point.bridge.chain import Bridge
from tensir_jax.methods.saddle_point.bridge.path import Path, likely_path, quadrature
from tensir_jax.methods.saddle_point.bridge.polynomials import legendre_at
from tensir_jax.methods.saddle_point.small import total

FEWEST_EVENTS = 16
"""The least variance of the end, in squared jumps. Below it the series in 1/events is no guide."""
_NATS = 30.0
"""A path that is so much dearer than ours changes the probability by less than rounding does."""
_SAFETY = 1.25
"""The tails are not Gaussian, so the reach is `_SAFETY` times what they would give."""
_RADII = 8
"""The probes of the rates' curvature lie at so many distances."""
_NEAREST = 3.0
"""The least of those, in standard deviations. Nearer than that the nodes take over."""
_VISITED = 6.0
"""The standard deviations within which a bump counts. One bridge in 1e8 strays further."""
_NEARLY_LINEAR = 0.1
"""If the curvature repays at worst this share of a detour's cost, there is no second path."""
_STILL_DEARER = 0.5
"""If it does repay this share, there may be one that Newton's method would step over."""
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
    """Whether the events are many, and no kink, boundary or bump is in reach."""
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


def _squared_sizes(bridge: Bridge, whiten: Array) -> Array:
    """Of each jump, in variances of the end."""
    return total(total(bridge.changes[:, None] * whiten[None], 2) ** 2, 1)


def surroundings(
    bridge: Bridge, path: Path, whiten: Array, roots: Array, action: Array, *, for_slopes: bool
) -> Surroundings:
    """`whiten` is the inverse root of the end's covariance, and `roots` are the bridge's."""
    times, weights, _ = quadrature(path.series.shape[2])
    x, factors, axes = path.x, path.factors, len(whiten)
    on_path, slopes = path.rates[0], path.rates[1 : 1 + axes]
    firings = jnp.sum(on_path * factors * weights[None], axis=1)
    sizes = _squared_sizes(bridge, whiten)
    # A large jump at a rate of zero is harmless to the value, but not to a derivative in that rate.
    many = jnp.all((sizes * FEWEST_EVENTS <= 1) | ((firings == 0) & (not for_slopes)))

    # Axes: species, time.
    counts = jnp.maximum(bridge.start[:, None] + total(bridge.basis.T[:, :, None] * x[None], 1), 0)
    variances = total(total(bridge.basis.T[:, :, None, None] * roots[None], 1) ** 2, 1)
    to_extinction = (counts**2 / variances / 2)[bridge.mortal]
    # Feedback changes the damping, so only half of it is trusted.
    damping = _images(tuple(map(tuple, bridge.changes.tolist()))) @ firings / 2
    error = jnp.sum(jnp.exp(-jnp.concatenate([damping, to_extinction.ravel()])))

    if bridge.leeway is not None:
        action = jnp.maximum(action, bridge.leeway.action)
    directions = _directions(axes)
    reach = _SAFETY * jnp.sqrt(2 * (jnp.maximum(action, 0) + _NATS))
    radii = reach * (_NEAREST / reach) ** np.linspace(0, 1, _RADII)
    probes = (radii[None, :, None] * directions[:, None]).reshape(axes, -1)
    moves = total(roots[:, :, None] * probes[None, :, :, None], 1)  # Axes: axis, probe, time.
    visited = _VISITED * jnp.sqrt(variances)
    bumpy = bridge.has_bump((counts - visited).min(axis=1), (counts + visited).max(axis=1))
    smooth = bridge.is_smooth(x[:, None] + moves, times) & ~bumpy

    linear = on_path[:, None] + sum(slopes[a, :, None] * moves[a, None] for a in range(axes))
    rates, distance = bridge.rates(x[:, None] + moves, times), jnp.sqrt(total(probes**2, 0))

    def gives_back_under(share: float, saving: Array) -> Array:
        saved = jnp.sum(total(saving, 0) * weights[None], axis=1)
        return jnp.all(saved <= share * distance**2 / 2)

    # The action changes with a rate by 1 − firings / rate, and a detour changes the firings too.
    extra = jnp.sqrt(sizes)[:, None, None] * distance[None, :, None]
    worst = jnp.abs(rates - linear) * (jnp.abs(factors - 1)[:, None] + factors[:, None] * extra)
    convex = gives_back_under(_NEARLY_LINEAR, worst)
    # Newton's method can step over a narrow valley, which this sees. A rate of 0 saves nothing.
    ratio = jnp.maximum(rates, _TINY) / jnp.maximum(linear, _TINY)
    saving = (on_path * factors)[:, None] * jnp.log(ratio) - (rates - linear)
    dearer = gives_back_under(_STILL_DEARER, saving)
    detours = moves[:, : directions.shape[1]] / np.linalg.norm(directions, axis=0)[None, :, None]
    return Surroundings(
        error=error,
        events=total(firings + on_path[:, 0], 0),
        smooth=many & smooth,
        convex=convex,
        dearer=dearer,
        detours=detours,
    )


def error_of_pulses(bridge: Bridge, path: Path, whiten: Array, cells: int) -> Array | float:
    """The effect of all that the rates do in time, and that the path's own times do not show.

    Along the path, the rates are compared in each of many cells with the polynomial through their
    values at those times. What may hide inside a cell is added.
    """
    if bridge.unseen is None:
        return 0.0
    terms = path.series.shape[2]
    times, weights, basis = quadrature(terms)
    edges = np.linspace(0, 1, cells + 1)
    middles = (edges[:-1] + edges[1:]) / 2
    at_times, at_middles = (legendre_at(len(times), each)[1] for each in (times, middles))
    # Gauss's rule gives the Legendre coefficients of the polynomial exactly.
    known = bridge.rates(path.series[0] @ basis[0], times) @ (at_times * weights).T @ at_middles
    x = path.series[0] @ legendre_at(terms, middles)[0]
    missed = jnp.mean(jnp.abs(bridge.rates(x, middles) - known) + bridge.unseen(x, edges), axis=1)
    # One more expected firing changes the action by exp(λ·ν) − 1, and moves the mean by one jump.
    effects = jnp.abs(path.factors - 1).max(axis=1) + jnp.sqrt(_squared_sizes(bridge, whiten))
    return missed @ effects


def is_alone(bridge: Bridge, path: Path, detours: Array, wanted: Array) -> Array:
    """Whether Newton's method returns to the path from each edge of the reach.

    One that ends on a pass, or nowhere, counts against it: a second path may lie beyond.
    """
    _, weights, basis = quadrature(path.series.shape[2])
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

"""How far a window reaches past the mass. A poor guess costs time, never accuracy.

There is one rule, `widening`: the edge of the mass moves as a Gaussian's contour would if the count
gained some variance. That variance comes from the propensities where they are known (`by_rates`),
and from the counts alone where a box must be chosen before the parameters are (`by_counts`). A
safety factor on each face learns from what the face absorbs, as a step size does in an ODE solver.

`nats` is how far below its mode, in logarithms, the distribution is at the edge.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from tensir_jax.methods.fsp.box import SIDES, clipped, longest_jumps

Propensities = Callable[[Sequence[Any]], Any]
"""The counts of some points on each axis -> an array with the axes point and reaction."""

_CONTOUR = 1.6
"""A Gaussian's contour has 2 here. The safety factor makes up the rest where it is needed."""
_SHEAR = 0.6
"""Where the `peaks` are not known: the correlation of a count with each other that drives it."""
_SPARE_JUMPS = 4
"""Jumps that are added to every margin, since a few events are far from Gaussian."""
_RELAX = 0.95
"""On a face's safety after it absorbed little. It falls slowly, since a retry costs a step."""
_GROW = 1.2
"""After it nearly absorbed too much. This makes up for about four steps of relaxing."""
_RETRY = 1.6
"""After it absorbed too much. This is large, so that one retry is usually enough."""


def widening(half_width: Any, variance: Any, nats: Any, xp: Any = jnp) -> Any:
    """A Gaussian's contour lies at sqrt(2 nats variance), so its square grows with the variance."""
    return xp.sqrt(half_width**2 + _CONTOUR * nats * variance) - half_width


def by_counts(count: Any, jump: Any, nats: float, spare_jumps: float) -> np.ndarray:
    """The margin around a count that has the variance of a Poisson number of jumps."""
    return widening(0.0, count * jump, nats, np) + spare_jumps * jump


def on_faces(propensities: Propensities, box: Any, xp: Any = jnp, peaks: Any = None) -> Any:
    """The propensities at one point of each face. Axes: side, axis, reaction.

    `peaks` says where each face's mass lies, as a share of every axis. The default is its middle.
    """
    rank = box.shape[1]
    shares = np.full((1, 1, 1), 0.5) if peaks is None else peaks
    # Axes: side, the face's axis, coordinate. On its own axis a point is moved onto the face.
    points = box[None, :1] + shares * (box[None, 1:] - box[None, :1])
    points = xp.where(np.eye(rank, dtype=bool)[None], box[:, None], points)
    found = propensities(list(points.reshape(-1, rank).T))
    return xp.where((found > 0) & (found < np.inf), found, 0.0).reshape(2, rank, -1)


def by_rates(
    propensities: Propensities,
    changes: np.ndarray,
    box: Any,
    reach: Any,
    t: Any,
    nats: Any,
    steps: int,
    xp: Any = jnp,
    peaks: Any = None,
) -> Any:
    """How far each face moves out within time t. It follows the drift of its mass, and widens."""
    dt = t / steps
    # With `peaks` the rates are taken where the mass is, and the other axes add no shear.
    others = (1 - np.eye(changes.shape[1])) * (peaks is None)

    def step(_: Any, state: tuple[Any, Any]) -> tuple[Any, Any]:
        now, furthest = state
        found, half = on_faces(propensities, now, xp, peaks), (now[1:] - now[:1]) / 2
        # The diffusion approximation: with propensities a and changes v, a count has the drift
        # sum a v, and gains the variance sum a v^2 in a unit of time. Axes: side, face, count.
        drift = found @ changes
        outward = SIDES * xp.diagonal(drift, axis1=1, axis2=2)
        # A face's mass may lie off its middle, where the drift differs by up to half its range.
        shear = _SHEAR * xp.sum(others * xp.abs(drift[1] - drift[0]), axis=0, keepdims=True) / 2
        variance = xp.diagonal(found @ changes**2, axis1=1, axis2=2) * dt
        move = (outward + shear) * dt + widening(half, variance, nats, xp)
        # The step is implicit in the pull toward the middle, which may be stiff.
        pull = xp.maximum(-outward.sum(axis=0, keepdims=True), 0) / (2 * half + 1)
        now = clipped(now + SIDES * move / (1 + pull * dt), reach, xp)
        return now, xp.maximum(furthest, SIDES * (now - box))

    state = box, 0 * box
    if xp is jnp:
        return lax.fori_loop(0, steps, step, state)[1]
    for index in range(steps):
        state = step(index, state)
    return state[1]


def window(
    support: Any, margins: Any, safety: Any, changes: np.ndarray, reach: Any, xp: Any = jnp
) -> Any:
    """The next window, around the box that holds the mass. A face that no jump points at stays."""
    jumps = longest_jumps(changes)
    margins = (margins + jumps + _SPARE_JUMPS * jumps.max(axis=0, keepdims=True)) * (jumps > 0)
    return clipped(support + SIDES * xp.ceil(safety * margins), reach, xp)


def after_success(safety: Any, near_leak: Any, least: float, xp: Any = jnp) -> Any:
    """Widen a face that nearly absorbed too much, and let the others relax."""
    return xp.maximum(xp.where(near_leak, _GROW, _RELAX) * safety, least)


def after_failure(safety: Any, leaked: Any, xp: Any = jnp) -> Any:
    """Widen the faces that absorbed too much."""
    return xp.where(leaked, _RETRY, 1.0) * safety

"""The moving frame of the grid, and the backward equation in that frame.

With y = x − x̄(t) the distance from the path, the envelope is φ = λ·y + ½ yᵀPy. On a grid with
windows P is left out, since at small counts it is a poor guide to the tails. On nodes X that move,
and with s the time running backward,

    dv/ds = Σ_j a_j(X) exp(φ(X + ν_j) − φ(X)) E_j v + (∂φ/∂t − Σ_j a_j(X)) v − Σ_k X′_k D_k v,

where E_j interpolates at X + ν_j and D_k differentiates along axis k. Between two knots the path
and the tilt are cubics, and P is linear. The equation holds for any such frame: a poor one only
needs more nodes and steps. Its unit of time is the step between two knots.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.saddle_point.hamiltonian import flow
from tensir_jax.methods.saddle_point.interpolation import FEW
from tensir_jax.methods.saddle_point.likely_path import Path
from tensir_jax.methods.saddle_point.process import Axes, Process, Series
from tensir_jax.util.arrays import sum_of

# From the values and slopes at both ends to the coefficients of a cubic, and to those of its slope.
_HERMITE = np.array([[1.0, 0, 0, 0], [0, 0, 1, 0], [-3, 3, -2, -1], [2, -2, 1, 1]])
_SLOPE = np.diag([1.0, 2, 3], k=1)


class Frame(NamedTuple):
    """At one time. The entries are scalars, in lists that run over the axes."""

    x: list[Array]
    tilt: list[Array]
    curvature: list[list[Array]]
    """It is empty where P is left out."""


def cubics(process: Process, series: Series, path: Path, *, curved: bool) -> Array:
    """The frame and its slope between knots. Axes: row, step, power of the time, entry."""
    point = functools.partial(process.over_knots, lambda *z: jnp.concatenate(flow(process, *z)))
    own = series.thetas, series.rows, series.lags(path.x.shape[1])
    slopes = jax.vmap(point)(path.x, path.tilt, *own)
    slopes *= (series.durations / (path.x.shape[1] - 1))[:, None, None]
    values = jnp.concatenate([path.x, path.tilt], axis=2)
    # Measured from the first knot, so that a large count does not round its own slope.
    gap = jnp.diff(values, axis=1)
    ends = jnp.stack([0 * gap, gap, slopes[:, :-1], slopes[:, 1:]], axis=2)
    if curved:
        P = path.curvature.reshape(*path.x.shape[:2], -1)
        values, rise = jnp.concatenate([values, P], axis=2), jnp.diff(P, axis=1)
        ends = jnp.concatenate([ends, jnp.stack([0 * rise, rise, rise, rise], axis=2)], axis=3)
    found = jnp.einsum("pe,rsez->rspz", _HERMITE, ends)
    slope = jnp.einsum("pe,rsez->rspz", _SLOPE @ _HERMITE, ends)
    return jnp.concatenate([found + values[:, :-1, None] * np.eye(4)[None, None, :, :1], slope], 3)


def frame_at(cubic: Array, share: Any, axes: int) -> tuple[Frame, Frame]:
    """The frame and its rate of change, at a share of the way between two knots."""
    entries = list(jnp.stack([share**0, share, share**2, share**3]) @ cubic)

    def unpacked(own: list[Array]) -> Frame:
        x, tilt, *curvature = (own[k : k + axes] for k in range(0, len(own), axes))
        return Frame(x, tilt, curvature)

    return unpacked(entries[: len(entries) // 2]), unpacked(entries[len(entries) // 2 :])


def positions(frame: Frame, offsets: Axes, slides: Array) -> tuple[Axes, Axes]:
    """A grid's distances from the path, and its counts."""
    distances, counts = [], []
    for k, own in enumerate(offsets):
        distances.append(own - (1 - slides[k]) * frame.x[k])
        x = own + slides[k] * frame.x[k]
        # One polynomial through few nodes wants the rates continued below zero. A window does not.
        counts.append(x if own.size <= FEW else jnp.maximum(x, 0.0))
    return distances, counts


def _dot(left: Sequence[Any], right: Sequence[Any]) -> Array:
    pairs = zip(left, right, strict=True)
    return sum_of(a * b for a, b in pairs if not (isinstance(b, int) and b == 0))


def _quadratic(P: list[list[Array]], left: Sequence[Any], right: Sequence[Any]) -> Any:
    return _dot([_dot(row, right) for row in P], left) if P else 0.0


def envelope(frame: Frame, y: Axes) -> Array:
    """φ."""
    return _dot(frame.tilt, y) + _quadratic(frame.curvature, y, y) / 2


def jump_factor(frame: Frame, y: Axes, change: Sequence[int]) -> Array:
    """exp(φ(x + change) − φ(x))."""
    P = frame.curvature
    return jnp.exp(
        _dot(frame.tilt, change) + _quadratic(P, change, change) / 2 + _quadratic(P, y, change)
    )


class Coefficients(NamedTuple):
    """Those of the equation at one time."""

    jumps: list[Array]
    potential: Array
    speeds: list[Array]
    """X′."""
    growth: Array
    """The rate of change of log u on the path. It is left out of `potential`."""


def coefficients(
    changes: np.ndarray,
    frames: tuple[Frame, Frame],
    offsets: Axes,
    slides: Array,
    rates: Callable[[Axes], list[Array]],
) -> Coefficients:
    """`frames` are the frame and its rate of change."""
    (frame, change), jumps = frames, changes.tolist()
    y, counts = positions(frame, offsets, slides)
    on_grid, on_path = rates(counts), lax.stop_gradient(rates(frame.x))
    gain = _dot(on_path, [jnp.exp(_dot(frame.tilt, jump)) - 1 for jump in jumps])
    # ∂φ/∂t at fixed counts, but for the constant −λ·x̄′.
    rise = envelope(change, y) - _quadratic(frame.curvature, y, change.x)
    return Coefficients(
        jumps=[a * jump_factor(frame, y, jump) for a, jump in zip(on_grid, jumps, strict=True)],
        potential=rise - gain - sum_of(on_grid),
        speeds=[slides[k] * speed for k, speed in enumerate(change.x)],
        growth=gain - _dot(frame.tilt, change.x),
    )

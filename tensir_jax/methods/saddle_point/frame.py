"""The moving frame of the grid, and the backward equation in that frame.

With y = x − x̄(t) the distance from the path, the envelope is φ = λ·y + ½ zᵀPz. Here z is y near
the path, and grows like √y far above it, so that exp(φ) has an exponential tail like that of a
count. On a grid with windows P is left out: at small counts it is a poor guide to the tails.

On nodes X that move, and with s the time running backward,

    dv/ds = Σ_j a_j(X) exp(φ(X + ν_j) − φ(X)) E_j v + (∂φ/∂t − Σ_j a_j(X)) v − Σ_k X′_k D_k v,

where E_j interpolates at X + ν_j and D_k differentiates along axis k. Between two knots the path
and the tilt are cubics, and P is linear. The equation holds for any such frame: a poor one only
needs more nodes and steps.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.saddle_point import nodes
from tensir_jax.methods.saddle_point.interpolation import FEW, along, along_each
from tensir_jax.methods.saddle_point.likely_path import Path, flow
from tensir_jax.methods.saddle_point.process import Axes, Process, Series
from tensir_jax.methods.saddle_point.small import total
from tensir_jax.util.arrays import sum_of

_GAMMA_LIKE = 1.5
"""With z² = y² / (1 + y / (1.5 x̄)), φ has the third derivative of a gamma law's logarithm."""
_DAMPING = 0.3
"""The rate at which ripples fade, relative to that at which the fastest flow passes a node."""


class Knot(NamedTuple):
    """The frame at one time. Rates of change are for each step between two knots."""

    x: Array
    tilt: Array
    dx: Array
    dtilt: Array
    curvature: Array | None
    bend: Array
    """z = y / √(1 + bend y)."""


def knots_of(process: Process, series: Series, path: Path, sizes: Sequence[int]) -> Knot:
    """The frame at every knot. Axes: row, knot."""
    point = jax.vmap(lambda *z: flow(process, *z), (0, 0, None, None))
    dx, dtilt = jax.vmap(point)(path.x, path.tilt, series.thetas, series.rows)
    h = (series.durations / (path.x.shape[1] - 1))[:, None, None]
    scale = jnp.max(path.x, axis=1, keepdims=True) + 3 * np.abs(process.changes).max()
    bend = jnp.broadcast_to(1 / (_GAMMA_LIKE * scale), path.x.shape)
    bend *= (np.array(process.states) == 0)[None, None]
    curvature = None if nodes.has_windows(process, sizes) else path.curvature
    return Knot(path.x, path.tilt, h * dx, h * dtilt, curvature, bend)


def between(ends: Knot, s: Array) -> Knot:
    """The frame at a share `s` of the way between two knots, which are the first axis."""

    def cubic(z: Array, dz: Array) -> tuple[Array, Array]:
        gap = z[1] - z[0]
        a, b = dz[0] - gap, dz[1] - gap
        slope = gap + (1 - s) * (1 - 3 * s) * a - s * (2 - 3 * s) * b
        return z[0] + s * (gap + (1 - s) * ((1 - s) * a - s * b)), slope

    (x, dx), (tilt, dtilt), P = cubic(ends.x, ends.dx), cubic(ends.tilt, ends.dtilt), ends.curvature
    return Knot(x, tilt, dx, dtilt, None if P is None else P[0] + s * (P[1] - P[0]), ends.bend[0])


def positions(process: Process, knot: Knot, axes: Sequence[nodes.Axis]) -> tuple[Axes, Axes]:
    """The grid's distances from the path, and its counts."""
    distances, counts = [], []
    for k, (offsets, own) in enumerate(zip(jnp.ix_(*(a.offsets for a in axes)), axes, strict=True)):
        distances.append(offsets - (1 - own.slides) * knot.x[k])
        x = offsets + own.slides * knot.x[k]
        # One polynomial through few nodes wants the rates continued below zero. A window does not.
        counts.append(x if offsets.size <= FEW else jnp.maximum(x, 0.0))
    return distances, counts


def _bent(knot: Knot, y: Axes) -> list[Array]:
    return [y * lax.rsqrt(jnp.maximum(1 + knot.bend[k] * y, 0.1)) for k, y in enumerate(y)]


def _linear(slopes: Array, y: Sequence[Any]) -> Array:
    return sum_of(slopes[k] * each for k, each in enumerate(y) if not _is_zero(each))


def _is_zero(x: Any) -> bool:
    return isinstance(x, int) and x == 0


def _quadratic(P: Array, left: Sequence[Any], right: Axes) -> Array:
    return sum_of(z * _linear(P[k], right) for k, z in enumerate(left) if not _is_zero(z))


def envelope(knot: Knot, y: Axes) -> Array:
    """φ."""
    if knot.curvature is None:
        return _linear(knot.tilt, y)
    z = _bent(knot, y)
    return _linear(knot.tilt, y) + _quadratic(knot.curvature, z, z) / 2


def jump_factor(knot: Knot, y: Axes, change: Sequence[int]) -> Array:
    """exp(φ(x + change) − φ(x)), without subtracting large numbers."""
    if knot.curvature is None:
        return jnp.exp(_linear(knot.tilt, change))
    z, after = _bent(knot, y), _bent(knot, [each + n for each, n in zip(y, change, strict=True)])
    steps = [b - a if n else 0 for a, b, n in zip(z, after, change, strict=True)]
    middle = [(a + b) / 2 if n else a for a, b, n in zip(z, after, change, strict=True)]
    return jnp.exp(_linear(knot.tilt, change) + _quadratic(knot.curvature, steps, middle))


class Coefficients(NamedTuple):
    """Those of the equation at one time, for a step between two knots."""

    jumps: list[Array]
    potential: Array
    speeds: list[Array]
    """X′."""
    growth: Array
    """The rate of change of log u on the path. It is left out of `potential`."""


def coefficients(
    process: Process, ends: Knot, share: Array, axes: Sequence[nodes.Axis], rates: Any
) -> Coefficients:
    """`rates` maps counts to the propensities times the time between two knots."""
    knot, changes = between(ends, share), process.changes.tolist()
    y, counts = positions(process, knot, axes)
    on_grid, on_path = rates(counts), lax.stop_gradient(rates(list(knot.x)))
    pairs = zip(on_path, changes, strict=True)
    gain = sum_of(a * jnp.expm1(_linear(knot.tilt, change)) for a, change in pairs)
    # ∂φ/∂t at fixed counts, but for the constant −λ·x̄′.
    rise = _linear(knot.dtilt, y)
    if knot.curvature is not None and ends.curvature is not None:
        away = [jnp.full(each.shape, -knot.dx[k]) for k, each in enumerate(y)]
        z, dz = jax.jvp(lambda y: _bent(knot, y), (list(y),), (away,))
        rise += _quadratic(ends.curvature[1] - ends.curvature[0], z, z) / 2
        rise += _quadratic(knot.curvature, dz, z)
    return Coefficients(
        [a * jump_factor(knot, y, change) for a, change in zip(on_grid, changes, strict=True)],
        rise - gain - sum_of(on_grid),
        [own.slides * knot.dx[k] for k, own in enumerate(axes)],
        gain - total(knot.tilt * knot.dx, 0),
    )


def rates_of_flow(
    process: Process, at: Coefficients, axes: Sequence[nodes.Axis]
) -> tuple[Array, list[Array]]:
    """About the spectral radius of the equation, and the rate to damp ripples at for each node.

    A central stencil lets errors from a window's edge run inward as ripples. Damping stops them.
    """
    radius, damping = jnp.abs(at.potential + sum_of(at.jumps)), []
    spacings = jnp.ix_(*(jnp.gradient(own.offsets) for own in axes))  # pyright: ignore
    for k, spacing in enumerate(spacings):
        moves = [
            (jump, n) for jump, n in zip(at.jumps, process.changes[:, k].tolist(), strict=True)
        ]
        noise = sum_of(jnp.abs(jump) * n**2 for jump, n in moves)
        speed = jnp.abs(sum_of(jump * n for jump, n in moves) - at.speeds[k])
        # Nodes that are one apart carry the true generator, whose radius is twice the rate.
        passes = jnp.where(axes[k].slides > 0, 1.0, 1 - 1 / spacing) / spacing
        radius = radius + noise * jnp.minimum(3.5 / spacing, 2.0) / spacing + 2 * speed * passes
        damping.append(_DAMPING * jnp.max(speed) * passes.ravel())
    return jnp.max(radius), damping


def product(
    process: Process, at: Coefficients, own: Sequence[nodes.Matrices], v: Array, *, adjoint: bool
) -> Array:
    """dv/ds. With `adjoint` and transposed matrices, that of quadrature weights forward in time."""
    result = at.potential * v
    for jump, change in zip(at.jumps, process.changes.tolist(), strict=True):
        shifts = [each.shifts.get(n) for each, n in zip(own, change, strict=True)]
        result += along_each(shifts, jump * v) if adjoint else jump * along_each(shifts, v)
    for k, each in enumerate(own):
        if not process.states[k]:
            result -= along(at.speeds[k] * each.slope + each.ripple, v, k)
    return result

"""A piecewise surrogate along a ridge: a row of boxes, each with a surrogate of its own.

One box around a long, bent ridge would be mostly corners, where the rates are wild, the windows
too small and the series slow. A *slab* covers a short stretch of the ridge and hugs it.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.inference.optimize.modes import Posterior
from tensir_jax.inference.parameter_vector import ParameterSpace
from tensir_jax.inference.surrogate.region import Region
from tensir_jax.inference.surrogate.ridges import Course
from tensir_jax.inference.surrogate.surrogate import (
    MAX_ERROR,
    TYPICAL_COUNT,
    Surrogate,
    interpolate,
)

_STATIONS = 2
"""The length of a slab. Longer ones need more terms than they save."""
_OVERLAP = 1e-7
"""In the log-rate. Points that are slowed to the knee must stay inside despite rounding."""
_AFFORDABLE = 2e6
"""The work of a slab, in steps, up to which it gets the full accuracy. That is a few seconds."""
_WORTH_COMPILING = 1e7
"""The work at the knee from which values without gradients repay their compiling. It is more than
for one box, because fast rates need the wider windows' programs too."""
_PATIENCE = 10
"""A slab that takes more than this many times the typical number of values is made coarse."""
_PADDING = 8
"""The sampler is compiled for a multiple of this many slabs, so that ridges share one program."""
_COARSE = 1e-3
"""The error that is allowed in a costly or awkward slab. A million draws could not show it."""
_CORNERS = 10
"""A surrogate is about this many times better at its draws than it has to be in its corners."""
_SKEW = 1.1
"""A slab is this much wider than a normal density would need."""


class Polynomials(NamedTuple):
    """The slabs' totals as a compiled sampler takes them."""

    stacked: Any
    """A `Polynomial` with a leading axis."""
    normal: Any
    borders: Any

    def __call__(self, values: Array) -> Array:
        space = jax.tree.map(lambda x: x[0], self.stacked.space)
        slab = jnp.sum(self.normal @ space.unconstrain(values) > self.borders)
        return jax.tree.map(lambda x: jnp.asarray(x)[slab], self.stacked)(values)


class Slabs(NamedTuple):
    """It serves as a `Surrogate`. The slabs meet where `normal @ position` is at `borders`."""

    pieces: tuple[Surrogate, ...]
    normal: np.ndarray
    borders: np.ndarray
    allowed: Any
    """The largest error that the pieces were built for."""

    @classmethod
    def constant(cls, size: int, loglik: float) -> Self:
        """A stand-in that has the same value everywhere, to compile the sampler for."""
        degrees, weights = np.zeros((1, size), int), np.array([[loglik]])
        piece = Surrogate(np.zeros(size), 1e3 * np.eye(size), degrees, weights)
        return cls((piece,), np.zeros(size), np.zeros(0), 0.0)

    def polynomial(self, space: ParameterSpace) -> Polynomials:
        parts = [piece.polynomial(space) for piece in self.pieces]
        spare = -len(parts) % _PADDING
        stacked = jax.tree.map(lambda *x: np.stack(x), *parts, *parts[:1] * spare)
        return Polynomials(stacked, self.normal, np.append(self.borders, [np.inf] * spare))

    def pointwise(self, space: ParameterSpace, values: np.ndarray) -> np.ndarray:
        slabs = self._slab(space, values)
        rows = np.zeros((len(values), self.pieces[0].weights.shape[1]))
        for slab in np.unique(slabs):
            rows[slabs == slab] = self.pieces[slab].pointwise(space, values[slabs == slab])
        return rows

    def total(self, space: ParameterSpace, values: np.ndarray) -> tuple[float, np.ndarray]:
        return self.pieces[self._slab(space, values)].total(space, values)

    def _slab(self, space: ParameterSpace, values: np.ndarray) -> Any:
        return np.searchsorted(self.borders, space.unconstrain(values) @ self.normal)


def surrogate_along(
    posterior: Posterior, ridge: Course, tolerance: float, budget: int, nats: float
) -> Slabs | None:
    """Slabs from the ridge's slow end to its knee, or None if one of them gets no surrogate."""
    stations, typical = ridge.stations, TYPICAL_COUNT[posterior.space.size]
    speeds = np.array([ridge.normal @ station.point.position for station in stations])
    top = -min(station.point.cost for station in stations)
    posterior.evaluate.value_only |= typical * stations[-1].work > _WORTH_COMPILING
    peak = max(station.pointwise.sum() for station in stations)
    pieces, borders, allowed, last = [], [], MAX_ERROR, len(stations) - 1
    # From the knee backward, so that only the slow end can have a short slab.
    while last > 0:
        first = min(int(np.searchsorted(speeds, speeds[last] - _STATIONS - 1e-6)), last - 1)
        box = _slab_region(posterior, ridge, slice(first, last + 1), top, nats)
        # The slow end is open: where the walk stopped short, the first slab grows.
        box.limit[0, 0] = box.limit[0, 0] if first else np.inf
        error = MAX_ERROR
        if typical * np.mean([s.work for s in stations[first : last + 1]]) > _AFFORDABLE:
            error = _COARSE
        elif not pieces:
            # The costliest slab need be no better than the plateau that continues it.
            wanted = _CORNERS * posterior.evaluate.plateaus[0].error
            error = float(np.clip(wanted, MAX_ERROR, _COARSE))
        piece = None
        if error < _COARSE:
            patience = min(budget, _PATIENCE * typical)
            piece = interpolate(box, peak, tolerance * error / MAX_ERROR, patience)
        if piece is None:
            # Without this slab the whole run would be on the exact likelihood, at fast rates.
            error, piece = _COARSE, interpolate(box, peak, tolerance * _COARSE / MAX_ERROR, budget)
        if piece is None:
            return None
        allowed = max(allowed, error)
        pieces.insert(0, piece)
        borders.insert(0, speeds[first])
        last = first
    return Slabs(tuple(pieces), ridge.normal, np.array(borders[1:]), allowed) if pieces else None


def _slab_region(
    posterior: Posterior, ridge: Course, part: slice, top: float, nats: float
) -> Region:
    """A box along the chord of some stations, which is wide enough at each of them."""
    points, spreads = [s.point for s in ridge.stations[part]], ridge.widths[part]
    begin, end = points[0].position, points[-1].position
    length = ridge.normal @ (end - begin)
    across = spreads[int(np.argmin([point.cost for point in points]))]
    shear = np.column_stack([(end - begin) / length, across])
    unshear, extent = np.linalg.inv(shear), np.zeros((2, len(begin)))
    for point, spread in zip(points, spreads, strict=True):
        # In a normal density the density is `nats` below the top at this many sds. A station that
        # is too low itself still gets some width.
        radius = _SKEW * np.sqrt(2 * max(nats + 1 - top - point.cost, 1.0))
        width = radius * np.linalg.norm(unshear @ spread, axis=1)
        offset = unshear @ (point.position - begin)
        extent = np.maximum(extent, [width - offset, width + offset])
    limit = np.full_like(extent, np.inf)
    extent[:, 0] = limit[:, 0] = _OVERLAP, length + _OVERLAP
    return Region(posterior, nats, top, begin, shear, extent, limit)

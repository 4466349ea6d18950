"""The region that a surrogate covers: a box in the log-rates that holds the posterior.

The box holds the posterior if, on each face, the log-density is at least `nats` below its top. A
normal density has fallen that far at √(2 nats) sds, and is taken to fall with the square of the
distance wherever a guess is needed. Positions are in the evaluator's space.
"""

import dataclasses
import itertools
from typing import Any

import numpy as np

from tensir_jax.inference.evaluator import ROUGH
from tensir_jax.inference.optimize.modes import Mode, Posterior
from tensir_jax.inference.surrogate.chebyshev import Interpolant

_TICKS = {1: 201, 2: 201, 3: 41}
"""By dimension, the grid along each axis on which the faces' highest points are sought."""
_OVERSHOOT = 1.5
"""A face that moves aims at this multiple of `nats`, since each move discards all values so far."""
_GROWTH = (1.2, 2)
"""Its distance grows by a factor in this range."""
_SLENDER = 0.3
"""A box is sheared if the correlation matrix has a smaller eigenvalue than this."""
_FAR_EDGE = 10
"""For that, the prior's edges must also be more than so many sds away."""
_LEAST = 1
"""The least by which a new face must exceed `nats`."""
_AIM = 4
"""The excess that its search aims at."""
_MOST = 10
"""The most by which it may exceed `nats`."""
_FIRST_AIM = 1.25
"""The search for a face first aims at this multiple of `nats`."""
_STRIDE = 2
"""The limit on its steps in a log-rate, as wild rates are slow to evaluate."""
_MOST_TRIALS = 16
"""For one face."""


@dataclasses.dataclass
class Region:
    """The points `origin + shear @ r`, with each r between `-extent[0]` and `extent[1]`."""

    posterior: Posterior
    nats: float
    top: float
    """The log-posterior at the mode."""
    origin: np.ndarray
    shear: np.ndarray
    extent: np.ndarray  # sides × axes
    limit: np.ndarray
    """The largest extents: a face stops at the prior's edge, or at a neighbouring slab."""

    def frame(self) -> tuple[np.ndarray, np.ndarray]:
        """The centre and axes that map the cube [−1, 1]^d onto the region."""
        below, above = self.extent
        return self.origin + self.shear @ (above - below) / 2, self.shear * (above + below) / 2

    def grow(self, loglik: Interpolant) -> bool:
        """Move out each face on which the posterior is not negligible. Say whether any moved."""
        centre, axes = self.frame()
        # Just inside, so that rounding cannot put a face beyond the prior's edge.
        ticks = np.linspace(-1, 1, _TICKS[len(centre)]) * (1 - 1e-9)
        grid = np.stack(np.meshgrid(*[ticks] * len(centre), indexing="ij"), axis=-1)
        density = loglik.total_on_grid(ticks) + self.posterior.log_prior(centre + grid @ axes.T)
        faces = [[density.take(end, axis).max() for axis in range(len(centre))] for end in (0, -1)]
        drop = max(density.max(), self.top) - np.array(faces)
        short = (drop < self.nats) & (self.extent < self.limit * (1 - 1e-12))
        growth = np.clip(np.sqrt(_OVERSHOOT * self.nats / np.maximum(drop, 1)), *_GROWTH)
        self.extent = np.where(short, np.minimum(growth * self.extent, self.limit), self.extent)
        return bool(short.any())


def region_around(posterior: Posterior, modes: list[Mode], nats: float) -> Region:
    """A region whose faces are placed by searching outward from each mode."""
    evaluate, space = posterior.evaluate, posterior.evaluate.space
    peaks = [posterior.unbounded(mode) for mode in modes]
    origin, covariance = peaks[0]
    sd = np.sqrt(np.diag(covariance))
    shear, limit = np.diag(sd), np.abs(posterior.edges - origin) / sd
    # Along the rates' own axes a likelihood nearly separates, and so needs fewer terms. Shear
    # the box only if it would be mostly empty, and no face has to lie on an edge.
    slender = np.linalg.eigvalsh(covariance / np.outer(sd, sd))[0] < _SLENDER
    if slender and len(modes) == 1 and limit.min() > _FAR_EDGE:
        shear, limit = np.linalg.cholesky(covariance), limit + np.inf
    top = posterior.loglik_at(modes[0]) + float(posterior.log_prior(origin))

    def distance(peak: Any, ray: Any, length: float, stride: float, room: float) -> float:
        """How far along a ray the posterior is a little more than `nats` below its top."""
        near, far = 0.0, np.inf
        for _ in range(_MOST_TRIALS):
            position = np.clip(peak + length * ray, *posterior.edges)
            found = evaluate(space.constrain(position), gradient=not evaluate.value_only)
            drop = top - (found.total + float(posterior.log_prior(position)))
            if drop < nats + _MOST and (drop > nats + _LEAST or length >= room):
                return length
            near, far = (length, far) if drop <= nats + _LEAST else (near, length)
            aim = length * np.sqrt((nats + _AIM) / max(drop, 1.0))
            length = min(aim, length + max(stride, length / 2), room)
            if not near < length < far:
                length = (near + far) / 2
        return near or length

    extent, unshear, searches, firsts = np.zeros_like(limit), np.linalg.inv(shear), [], []
    for peak, covariance in peaks:
        at, spread = unshear @ (peak - origin), unshear @ covariance @ unshear.T
        for (side, sign), axis in itertools.product(enumerate((-1, 1)), range(len(at))):
            # The ray joins the posterior's highest points on the planes across this axis.
            ray = sign * shear @ spread[axis] / spread[axis, axis]
            room = limit[side, axis] - sign * at[axis]
            stride = _STRIDE / np.abs(ray * np.isfinite(space.low)).max(initial=1e-300)
            first = min(np.sqrt(2 * _FIRST_AIM * nats * spread[axis, axis]), stride, room)
            searches.append(((side, axis), sign * at[axis], (peak, ray, first, stride, room)))
            firsts.append(np.clip(peak + first * ray, *posterior.edges))
    with evaluate.relaxed(ROUGH):
        evaluate.prepare(space, firsts, gradient=not evaluate.value_only)
        for face, offset, search in searches:
            extent[face] = max(extent[face], offset + distance(*search))
    return Region(posterior, nats, top, origin, shear, np.minimum(extent, limit), limit)

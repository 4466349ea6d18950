"""The region that a table covers: a box in the log-rates that holds the posterior."""

import itertools
from typing import NamedTuple

import numpy as np

from tensir_jax.inference.optimize.modes import ROUGH, Mode, Posterior
from tensir_jax.inference.surrogate.chebyshev import Series


class Box:
    """The points `origin + shear @ r`, with each r between `-reach[0]` and `reach[1]`.

    On each face that is short of `limit`, the log-posterior is to be at least `depth` below `top`.
    """

    def __init__(
        self,
        posterior: Posterior,
        depth: float,
        top: float,
        origin: np.ndarray,
        shear: np.ndarray,
        reach: np.ndarray,
        limit: np.ndarray,
    ) -> None:
        self.posterior, self.space, self.depth = posterior, posterior.evaluate.space, depth
        self.top, self.origin, self.shear = top, origin, shear
        self.reach, self.limit = reach, limit

    def frame(self) -> tuple[np.ndarray, np.ndarray]:
        below, above = self.reach
        return self.origin + self.shear @ (above - below) / 2, self.shear * (above + below) / 2

    def grow(self, series: Series) -> bool:
        """Move out each face on which the posterior is not negligible. Say whether any moved."""
        centre, axes = self.frame()
        ticks = np.linspace(-1, 1, 201 if len(centre) < 3 else 41) * (1 - 1e-9)
        grid = np.stack(np.meshgrid(*[ticks] * len(centre), indexing="ij"), axis=-1)
        density = series.total_on_grid(ticks) + self.posterior.log_prior(centre + grid @ axes.T)
        faces = [[density.take(end, axis).max() for axis in range(len(centre))] for end in (0, -1)]
        drop = max(density.max(), self.top) - np.array(faces)
        short = (drop < self.depth) & (self.reach < self.limit * (1 - 1e-12))
        growth = np.clip(np.sqrt(1.5 * self.depth / np.maximum(drop, 1)), 1.2, 2)
        self.reach = np.where(short, np.minimum(growth * self.reach, self.limit), self.reach)
        return bool(short.any())


class _Walk(NamedTuple):
    """The way from a peak to one face of the box."""

    peak: np.ndarray
    ridge: np.ndarray
    first: float
    stride: float
    room: float


class BoxAroundModes(Box):
    """A box whose faces are placed by walking out from each mode."""

    def __init__(self, posterior: Posterior, modes: list[Mode], depth: float) -> None:
        self.posterior, self.space, self.depth = posterior, posterior.evaluate.space, depth
        self.edges = posterior.edges
        peaks = [posterior.unbounded(mode) for mode in modes]
        self.origin, covariance = peaks[0]
        sd = np.sqrt(np.diag(covariance))
        self.shear = np.diag(sd)
        self.limit = np.abs(self.edges - self.origin) / sd
        """The reach at which a face meets the prior's edge."""
        # Along the rates' own axes a likelihood nearly separates, and so needs fewer terms. Shear
        # the box only if it would be mostly empty, and no face has to lie on an edge.
        slender = np.linalg.eigvalsh(covariance / np.outer(sd, sd))[0] < 0.3
        if slender and len(modes) == 1 and self.limit.min() > 10:
            self.shear, self.limit = np.linalg.cholesky(covariance), self.limit + np.inf
        self.top = posterior.loglik_at(modes[0]) + float(self.posterior.log_prior(self.origin))
        self.reach, unshear = np.zeros_like(self.limit), np.linalg.inv(self.shear)
        faces, walks = [], []
        for peak, covariance in peaks:
            at, spread = unshear @ (peak - self.origin), unshear @ covariance @ unshear.T
            for (side, sign), axis in itertools.product(enumerate((-1, 1)), range(len(at))):
                # The ridge is where the posterior is highest on each plane across this axis.
                ridge = sign * self.shear @ spread[axis] / spread[axis, axis]
                room = self.limit[side, axis] - sign * at[axis]
                # Walk out in bounded steps of the log-rates, as wild rates are slow to evaluate.
                stride = 2 / np.abs(ridge * np.isfinite(self.space.low)).max(initial=1e-300)
                first = min(np.sqrt(2.5 * depth * spread[axis, axis]), stride, room)
                faces.append(((side, axis), sign * at[axis]))
                walks.append(_Walk(peak, ridge, first, stride, room))
        evaluate = posterior.evaluate
        with evaluate.roughly(ROUGH):
            firsts = [self.space.natural(self._along(walk, walk.first)) for walk in walks]
            evaluate.prepare(firsts, gradient=not evaluate.lean)
            for (face, offset), walk in zip(faces, walks, strict=True):
                self.reach[face] = max(self.reach[face], offset + self._fall(walk))
        self.reach = np.minimum(self.reach, self.limit)

    def _along(self, walk: _Walk, length: float) -> np.ndarray:
        return np.clip(walk.peak + length * walk.ridge, *self.edges)

    def _fall(self, walk: _Walk) -> float:
        """How far along the ridge the posterior is a little more than `depth` below its top."""
        near, far, length, stride, room = 0.0, np.inf, walk.first, walk.stride, walk.room
        for _ in range(16):
            drop = self.top - self._log_density(self._along(walk, length))
            if drop < self.depth + 10 and (drop > self.depth + 1 or length >= room):
                return length
            near, far = (length, far) if drop <= self.depth + 1 else (near, length)
            aim = length * np.sqrt((self.depth + 4) / max(drop, 1.0))
            length = min(aim, length + max(stride, length / 2), room)
            if not near < length < far:
                length = (near + far) / 2
        return near or length

    def _log_density(self, position: np.ndarray) -> float:
        evaluate = self.posterior.evaluate
        found = evaluate(self.space.natural(position), gradient=not evaluate.lean)
        return found.total + float(self.posterior.log_prior(position))

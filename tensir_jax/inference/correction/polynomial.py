"""A polynomial in the parameters, fitted to noisy values and gradients by Bayesian regression.

The noise of the values, that of each slope, and the prior size of each degree are those that make
the data most likely (MacKay 1992). So a term that the points cannot tell stays near zero.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np

_MOST_TERMS = 130
"""The degree is 3 if that gives no more terms than this, and otherwise 2."""
_REACH = 4.0
"""In sds. Beyond it the polynomial levels off, so that it grows no hill of its own."""
_ROUNDS = 30
_LEAST_VARIANCE = 1e-8


@functools.cache
def _terms(size: int) -> np.ndarray:
    """The entries that each term multiplies, where `size` stands for a factor of 1."""
    cubic = np.array(list(itertools.combinations_with_replacement(range(size + 1), 3)))[::-1]
    return cubic if len(cubic) <= _MOST_TERMS else cubic[cubic[:, 2] == size]


class Frame(NamedTuple):
    """Coordinates z in which the points are about standard normal."""

    centre: np.ndarray
    scale: np.ndarray
    """A position is centre + scale @ z."""

    @classmethod
    def of(cls, centre: np.ndarray, covariance: np.ndarray) -> "Frame":
        return cls(centre, np.linalg.cholesky(covariance + 1e-9 * np.diag(np.diag(covariance))))

    def coordinates(self, positions: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.scale, (positions - self.centre).T).T

    def basis(self, positions: np.ndarray) -> np.ndarray:
        """Axes: point, term."""
        return self._factors(positions)[0].prod(axis=2)

    def slopes(self, positions: np.ndarray) -> np.ndarray:
        """The derivatives of `basis` in z. Axes: point, entry, term."""
        (factors, stretch), size = self._factors(positions), len(self.centre)
        others = np.roll(factors, 1, axis=2) * np.roll(factors, 2, axis=2)
        which = _terms(size)[..., None] == np.arange(size)
        return np.einsum("ptf,tfe->pet", others, which) * stretch[..., None]

    def _factors(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z = np.clip(self.coordinates(positions), -1e3, 1e3)
        fading = (1 + (z / _REACH) ** 8) ** -0.125
        return np.pad(z * fading, [(0, 0), (0, 1)], constant_values=1)[
            :, _terms(z.shape[1])
        ], fading**9


class Polynomial(NamedTuple):
    frame: Frame
    coefficients: np.ndarray
    covariance: np.ndarray
    """Of the coefficients."""
    scatter: float
    """The sd of the values around it."""

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        return self.frame.basis(positions) @ self.coefficients

    def gradient(self, position: np.ndarray) -> np.ndarray:
        slope = self.frame.slopes(position[None])[0] @ self.coefficients
        return np.linalg.solve(self.frame.scale.T, slope)

    def errors(self, weights: np.ndarray) -> np.ndarray:
        """The standard error of each row of weights on the terms."""
        return np.sqrt(np.maximum(np.sum(weights @ self.covariance * weights, axis=1), 0))


def regress(
    frame: Frame, positions: np.ndarray, values: np.ndarray, gradients: np.ndarray
) -> Polynomial:
    size = len(frame.centre)
    # One block of equations for the values, and one for each slope. Each has its own noise.
    blocks = np.concatenate([frame.basis(positions)[None], frame.slopes(positions).swapaxes(0, 1)])
    data = np.vstack([values - values.mean(), (gradients @ frame.scale).T])
    squares, sums = blocks.swapaxes(1, 2) @ blocks, np.einsum("bpt,bp->bt", blocks, data)
    degrees = np.sum(_terms(size) < size, axis=1)
    noise, sizes = np.var(data, axis=1) + _LEAST_VARIANCE, np.array([1e4, 1.0, 0.01, 0.001])
    mean, covariance = np.zeros(len(degrees)), np.eye(len(degrees))
    for _ in range(_ROUNDS):
        covariance = np.linalg.inv(
            np.tensordot(1 / noise, squares, 1) + np.diag(1 / sizes[degrees])
        )
        mean = covariance @ ((1 / noise) @ sums)
        # Each sum of squares is divided by the degrees of freedom that are left to it.
        used = np.sum(squares * covariance, axis=(1, 2)) / noise
        misfit = np.sum((data - blocks @ mean) ** 2, axis=1)
        noise = misfit / np.maximum(len(values) - used, 1) + _LEAST_VARIANCE
        # The linear terms keep their wide prior, so that their errors are not understated.
        known = np.bincount(degrees, 1 - np.diag(covariance) / sizes[degrees], 4)
        sizes[2:] = (np.bincount(degrees, mean**2, 4) / np.maximum(known, 1e-3))[
            2:
        ] + _LEAST_VARIANCE
        sizes[1] = max(1.0, np.mean(mean[degrees == 1] ** 2))
    mean[0] += values.mean()
    return Polynomial(frame, mean, covariance, float(np.sqrt(noise[0])))

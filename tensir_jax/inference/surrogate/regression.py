"""A smooth log-density from noisy values and gradients at scattered nodes.

It is Gaussian process regression with derivative observations (Rasmussen and Williams 2006, section
9.4), in the coordinates z = (v, u) of a `Spine`. The prior mean is the spine's own approximation:
the log-marginal of v, minus |u|² / 2. The covariance is (1 + |y − y'|²)^(−1/2). In y, u is divided
by one length, and v is replaced by the station's number over another, since the stations lie close
wherever the posterior changes quickly.
"""

from typing import Any, NamedTuple

import numpy as np

from tensir_jax.inference.parameter_vector import namespace
from tensir_jax.inference.surrogate.spine import Spline

_JITTER = 1e-14
"""For each equation, the noise over the prior variance that keeps the Cholesky factor sound."""
_LENGTH_STEP = 1.5
"""The factor between the lengths that one fit compares."""
_LENGTHS = (2.0, 60.0)
"""Their range."""
_PAST_NODES = 0.5
"""The stations beyond the outermost nodes for which the correction is still extrapolated."""


class Regression(NamedTuple):
    """The fitted function. It takes NumPy and JAX arrays alike."""

    knots: Any
    along: Any
    """With `knots`, a spline in v of the log-marginal and of the station's number."""
    lengths: Any
    """For each entry of y."""
    amplitude: Any
    radius: Any
    ends: Any
    """The reach of the nodes: in |u|, and in the first entry of y. Beyond it the fit would grow
    hills of its own making, so the correction stays as it is there."""
    nodes: Any
    """As y."""
    weights: Any
    """Axes: node, (its value, and each entry of its gradient)."""

    @classmethod
    def without_nodes(cls, along: Spline, size: int) -> "Regression":
        empty = np.zeros((0, size)), np.zeros((0, size + 1))
        reach = np.float64(1e3), np.array([-np.inf, np.inf])
        return cls(*along, np.full(size, 6.0), np.float64(5), *reach, *empty)

    def __call__(self, z: Any) -> Any:
        """The log-density. The last axis of `z` is the entry."""
        xp, nodes, slopes = namespace(z), self.nodes, self.weights[:, 1:]
        mean, y = self.mean_and_place(z)
        size = xp.sqrt(xp.sum(z[..., 1:] ** 2, axis=-1, keepdims=True) + 1e-12)
        held = xp.clip(y[..., :1], self.ends[0], self.ends[1])
        y = xp.concatenate([held, y[..., 1:] * xp.minimum(self.radius / size, 1.0)], axis=-1)

        def each(x: Any) -> Any:
            return xp.broadcast_to(x, (*z.shape[:-1], len(nodes)))

        apart = xp.sum(y * y, axis=-1, keepdims=True) - 2 * y @ nodes.T
        inverse = 1 / (1 + apart + each(xp.sum(nodes * nodes, axis=1)))
        along = y @ slopes.T - each(xp.sum(nodes * slopes, axis=1))
        terms = xp.sqrt(inverse) * (each(self.weights[:, 0]) + inverse * along)
        return mean + xp.sum(terms, axis=-1)

    def mean_and_place(self, z: Any) -> tuple[Any, Any]:
        """The prior mean, and y."""
        xp, along = namespace(z), Spline(self.knots, self.along)(z[..., 0])
        y = xp.concatenate([along[..., 1:], z[..., 1:]], axis=-1)
        mean = along[..., 0] - xp.sum(z[..., 1:] ** 2, axis=-1) / 2
        return mean, y / xp.broadcast_to(self.lengths, y.shape)

    def padded(self, count: int) -> "Regression":
        """The same function with so many nodes, so that one compiled sampler serves every fit."""
        rows, along = (
            [(0, count - len(self.nodes)), (0, 0)],
            Spline(self.knots, self.along).padded(),
        )
        rest = *self[2:-2], np.pad(self.nodes, rows), np.pad(self.weights, rows)
        return Regression(*map(np.asarray, (*along, *rest)))

    def fitted(self, z: np.ndarray, data: np.ndarray, noise: np.ndarray) -> "Regression":
        """The fit to `data`, whose axes are those of `weights`. `noise` is each node's sd.

        The lengths and the amplitude move a step toward the highest marginal likelihood.
        """
        best, is_lead = self._solved(z, data, noise), np.arange(z.shape[1]) == 0
        for entries in (is_lead, ~is_lead)[: z.shape[1]]:
            for factor in (_LENGTH_STEP, 1 / _LENGTH_STEP):
                lengths = np.clip(best[1].lengths * factor**entries, *_LENGTHS)
                found = self._replace(lengths=lengths)._solved(z, data, noise)
                if found[0] < best[0]:
                    best = found
                    break
        return best[1]

    def _solved(self, z: np.ndarray, data: np.ndarray, noise: np.ndarray) -> tuple[float, Any]:
        """Minus the log marginal likelihood at the best amplitude, and the fit."""
        from scipy.linalg import cho_factor, cho_solve

        (mean, y), turn = (
            self.mean_and_place(z),
            Spline(self.knots, self.along)(z[:, 0], slope=True),
        )
        residuals = (data - np.column_stack([mean, turn[:, 0], -z[:, 1:]])).ravel()
        # The chain rule, from derivatives in y to those in z.
        scales = np.tile(np.append(1.0, 1 / self.lengths), (len(z), 1))
        scales[:, 1] *= turn[:, 1]
        matrix = _covariances(y)
        matrix *= scales.reshape(-1, 1)
        matrix *= scales.ravel()
        nugget = np.repeat((noise / self.amplitude) ** 2, data.shape[1])
        matrix[np.diag_indices_from(matrix)] += nugget + _JITTER * len(matrix)
        factor = cho_factor(matrix.T, overwrite_a=True, check_finite=False)
        weights = cho_solve(factor, residuals, check_finite=False)
        variance = max(residuals @ weights / len(weights), 1e-8)
        cost = len(weights) * np.log(variance) / 2 + np.sum(np.log(np.diag(factor[0])))
        weights = weights.reshape(data.shape) * scales
        margin = _PAST_NODES / self.lengths[0]
        ends = np.array([y[:, 0].min() - margin, y[:, 0].max() + margin])
        return cost, self._replace(ends=ends, nodes=y, weights=weights, amplitude=np.sqrt(variance))


def _covariances(y: np.ndarray) -> np.ndarray:
    """Between the values and the gradients at all nodes."""
    (count, size), apart = y.shape, y[:, None] - y[None]
    inverse = 1 / (1 + np.sum(apart**2, axis=-1))
    first = inverse**1.5
    matrix = np.empty((count, size + 1, count, size + 1))
    matrix[:, 0, :, 0] = np.sqrt(inverse)
    matrix[:, 0, :, 1:] = first[..., None] * apart
    for i in range(size):
        matrix[:, i + 1, :, 0] = -first * apart[..., i]
        matrix[:, i + 1, :, 1:] = (-3 * first * inverse * apart[..., i])[..., None] * apart
        matrix[:, i + 1, :, i + 1] += first
    return matrix.reshape(count * (size + 1), -1)

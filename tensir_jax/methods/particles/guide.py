"""The guide φ = λ·y + ½ yᵀPy, where y is a particle's distance from the most likely path.

Small counts are skewed. So in the quadratic term, y is measured in the cube root of the count,
which is close to normal (Wilson and Hilferty 1931).

A path can linger below one case and recover, where a particle would die out for good. So while the
path has an outbreak ahead of it, the guide also keeps the last case alive.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.gaussian.search import Candidate, Found
from tensir_jax.methods.saddle_point.small import inverse

_MOST_LOG_FACTOR = 4.0
"""The guide speeds up or slows down a reaction by at most the exponential of this."""
_OUTBREAK = 3.0
"""A path that rises to so many cases has one."""
_EXTINCT = -12.0
"""Added to φ where the last case is gone before it."""


class Guide(NamedTuple):
    """At one time. `of` gives the leading axes (path, spell, knot)."""

    x: Array
    tilt: Array
    P: Array
    spread: Array
    """The covariance that the step from this knot to the next adds to the counts."""
    vital: Array
    """Axes: lineage, axis. It is 1 on the axes of each lineage that must not die out."""

    @classmethod
    def of(cls, found: Found, lineages: Array) -> "Guide":
        """For the best path and its rival. Without a rival, the second may let lineages die.

        `lineages` has a row for each one that nothing can bring back.
        """

        def along(own: Candidate, exists: Array, otherwise: Any) -> "Guide":
            path, N = own
            peaks = lax.cummax(jnp.max(path.x @ lineages.T, axis=1), reverse=True)
            vital = (peaks > _OUTBREAK)[:, None, :, None] * lineages[None, None]
            vital = jnp.repeat(vital, path.x.shape[1], axis=1)
            parts = path.x, path.tilt, path.curvature, jnp.concatenate([N, N[:, -1:]], 1), vital
            return cls(*(jnp.where(exists, *z) for z in zip(parts, otherwise, strict=True)))

        best = along(found.best, found.best.is_finite, [0.0] * len(cls._fields))
        second = along(found.rival, found.has_rival, best._replace(vital=0 * best.vital))
        return cls(*map(jnp.stack, zip(best, second, strict=True)))

    def at_start(self, spell: Any) -> "Guide":
        """For each path."""
        return Guide(*(z[:, spell, 0] for z in self))

    def at(self, spell: Array, share: Array | float) -> "Guide":
        """At some share of a spell's time."""
        steps = self.x.shape[1] - 1
        knot = jnp.minimum(jnp.floor(share * steps), steps - 1).astype(int)
        before, after = (Guide(*(z[spell, k] for z in self)) for k in (knot, knot + 1))
        left = knot + 1 - share * steps
        # Before a sharp row, P falls like one over the time that is left, and not along a line.
        lengths = jnp.stack([left, 1.0])[:, None, None]
        blurred = inverse(jnp.eye(len(after.x))[None] - lengths * (after.P @ before.spread)[None])
        blurred = blurred @ after.P
        return Guide(
            x=after.x + left * (before.x - after.x),
            tilt=after.tilt + left * (before.tilt - after.tilt),
            P=blurred[0] + left * (before.P - blurred[1]),
            spread=before.spread,
            vital=before.vital,
        )

    def _distances(self, x: Array, is_count: np.ndarray) -> tuple[Array, Array]:
        """The y of the quadratic term, and its slope in x."""
        gap, scale = x - self.x[:, None], jnp.abs(self.x[:, None]) + 1
        third = jnp.log1p(jnp.where(is_count[:, None], gap / scale, 0.0).astype(jnp.float32)) / 3
        y = jnp.where(is_count[:, None], 3 * scale * jnp.expm1(third).astype(float), gap)
        return y, jnp.exp(-2 * third).astype(float)

    def value(self, x: Array, is_count: np.ndarray) -> Array:
        y = self._distances(x, is_count)[0]
        found = self.tilt @ (x - self.x[:, None]) + jnp.sum(y * (self.P @ y), axis=0) / 2
        # For a lineage that is not vital all particles get this, which changes no weight.
        return found + _EXTINCT * jnp.sum(self.vital @ x == 0, axis=0)

    def slope(self, x: Array, is_count: np.ndarray) -> Array:
        y, stretch = self._distances(x, is_count)
        return self.tilt[:, None] + stretch * (self.P @ y)

    def log_factors(self, x: Array, is_count: np.ndarray, changes: np.ndarray) -> Array:
        """log f for each reaction."""
        bend = jnp.sum((changes @ self.P) * changes, axis=1) / 2
        logs = changes @ self.slope(x, is_count) + bend[:, None]
        losses = -(self.vital @ changes.T)[..., None]
        is_last = (losses > 0) & ((self.vital @ x)[:, None] <= losses)
        logs = jnp.where(jnp.any(is_last, axis=0), -jnp.inf, logs)
        return jnp.clip(logs, -_MOST_LOG_FACTOR, _MOST_LOG_FACTOR)

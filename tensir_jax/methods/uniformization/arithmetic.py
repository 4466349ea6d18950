"""The forms in which `entry.py` keeps the vectors q = P^n p0, and takes a step on them."""

import functools
import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from tensir_jax.methods.uniformization import packed, scaling
from tensir_jax.methods.uniformization.tiled import Tiling
from tensir_jax.operators import tensor
from tensir_jax.operators.band import shift
from tensir_jax.operators.tensor import TensorOperator
from tensir_jax.util.arrays import sum_of

LOG_FLOOR = -640.0
"""Below this, values that float64 flushed to zero could matter, and `ExtendedRange` is needed."""


class Float64:
    """q as an array of float64. Every other form has the same members."""

    floor = LOG_FLOOR
    """The lowest log probability that can be trusted."""

    def first(self, p0: Array) -> Any:
        """p0 in this form."""
        return p0

    def advance(self, P: TensorOperator, q: Any) -> Any:
        """P q."""
        return P @ q

    def read(self, q: Any, index: Array) -> tuple[Array, Array]:
        """An entry as (mantissa, log scale)."""
        return q.ravel()[index], jnp.float64(0)

    def mass_and_support(self, q: Any) -> tuple[Array, Array]:
        """A bound on the log of the mass, and the number of cells reached, or NaN if not known."""
        return jnp.float64(0), jnp.float64(jnp.nan)

    def gather(self, held: Array | None, log_weight: Array, q: Any) -> Array:
        """Add a term to p(t), which shows how much went into the sinks. None begins the sum."""
        return jnp.zeros_like(q) if held is None else held + jnp.exp(log_weight) * q

    def log_total(self, held: Array, where: Array, steps: Array) -> Array:
        """The log of the gathered mass on some cells, or of a bound on it."""
        return jnp.log(jnp.sum(jnp.where(where, held, 0.0)))


class ExtendedRange:
    """q as (mantissas, exponents), as in `scaling.py`. It is slower, and cannot underflow."""

    floor = -math.inf
    _EMPTY = -(2.0**30)
    """The exponent of a cell that nothing has reached. Differences from it still fit int32."""
    _LOG2_SLACK = 0.01
    """More than the error of a magnitude."""

    def first(self, p0: Array) -> Any:
        return p0, jnp.where(p0 > 0, 0.0, self._EMPTY)

    def advance(self, P: TensorOperator, q: Any) -> Any:
        value, power = q[0], lax.stop_gradient(q[1])
        level = scaling.log2(value) + power
        edges = tensor.weights_by_shift(P).items()
        outside = scaling.ZERO + self._EMPTY
        # For each shift k with the weights w, the magnitude of what flows into each cell.
        arrivals = [scaling.log2(w) + shift(level, k, outside) for k, w in edges]
        # A cell takes the exponent of its largest inflow.
        new = scaling.exponent(functools.reduce(jnp.maximum, arrivals))
        flows = []
        for (k, w), log in zip(edges, arrivals, strict=True):
            old = shift(power, k, self._EMPTY).astype(jnp.int32)
            flows.append(w * scaling.ratio(old, new, log > scaling.ZERO / 2) * shift(value, k))
        return sum_of(flows), new.astype(float)

    def read(self, q: Any, index: Array) -> tuple[Array, Array]:
        return q[0].ravel()[index], lax.stop_gradient(q[1].ravel()[index]) * math.log(2)

    def mass_and_support(self, q: Any) -> tuple[Array, Array]:
        mass = jnp.max(self._logs(q)) + math.log(q[0].size)
        return jnp.minimum(mass, 0.0), jnp.sum(q[0] > 0, dtype=float)

    def gather(self, held: Array | None, log_weight: Array, q: Any) -> Array:
        if held is None:
            return jnp.full(q[0].shape, -jnp.inf, float)
        return jnp.maximum(held, log_weight + self._logs(q))

    def log_total(self, held: Array, where: Array, steps: Array) -> Array:
        # `held` has each cell's largest term, so the sum is at most that times cells times terms.
        return jnp.max(jnp.where(where, held, -jnp.inf)) + jnp.log(held.size * (steps + 1.0))

    def _logs(self, q: Any) -> Array:
        """An upper bound on the logarithm of each cell."""
        magnitude = scaling.log2(q[0]) + q[1] + self._LOG2_SLACK
        return jnp.where(q[0] > 0, magnitude * math.log(2), -jnp.inf)


class TiledFloat64(Float64):
    """`Float64` for a large box on a CPU. A state is two padded arrays that take turns."""

    def __init__(self, P: TensorOperator) -> None:
        self.tiling = Tiling(lambda P, _, q, total: (P @ q, total), P)

    def first(self, p0: Array) -> Any:
        return self.tiling.padded(p0), self.tiling.padded(0 * p0)

    def advance(self, P: TensorOperator, q: Any) -> Any:
        now, spare = q
        return self.tiling.sweep(jnp.int32(0), source=now, target=spare, total=None)[0], now

    def read(self, q: Any, index: Array) -> tuple[Array, Array]:
        cell = zip(jnp.unravel_index(index, self.tiling.dims), self.tiling.halo, strict=True)
        return q[0][tuple(i + k for i, k in cell)], jnp.float64(0)

    def gather(self, held: Array | None, log_weight: Array, q: Any) -> Array:
        return super().gather(held, log_weight, self.tiling.interior(q[0]))


class PackedFloat64(Float64):
    """`Float64` for a small box without sinks on a CPU. It does no work on the padding.

    A state is two arrays that take turns, and the target's entry. If that were read any later than
    it is written, XLA would copy the array to keep it safe from the next turn.
    """

    def __init__(self, P: TensorOperator, sizes: Array, target: Array) -> None:
        self.packing = packed.Packing(P, sizes)
        self.target = self.packing.position(target)

    def first(self, p0: Array) -> Any:
        q = self.packing.state(p0)
        return q, jnp.zeros_like(q), q[self.target]

    def advance(self, P: TensorOperator, q: Any) -> Any:
        new = self.packing.step(source=q[0], target=q[1])
        return new, q[0], new[self.target]

    def read(self, q: Any, index: Array) -> tuple[Array, Array]:
        return q[2], jnp.float64(0)


Arithmetic = Float64 | ExtendedRange

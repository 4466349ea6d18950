"""Algorithm 2 on a box around each pair of states, applied to a network."""

import dataclasses
import functools
import math
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.likelihoods.base import Method
from tensir_jax.likelihoods.buckets import PENDING, Report, reported
from tensir_jax.networks.space import StateSpace
from tensir_jax.operators.tensor import generator
from tensir_jax.solvers.autodiff import differentiable
from tensir_jax.solvers.box import Box, Deep, Plain, box_entry, box_pullback
from tensir_jax.solvers.control import when
from tensir_jax.solvers.events import all_of
from tensir_jax.solvers.strips import MIN_CELLS
from tensir_jax.status import Status


class BoxRow(NamedTuple):
    """One interval. Bounds have the axes (lowest, highest) and free species."""

    start: Any
    end: Any
    t: Any
    reach: Any
    """No path between the two states leaves these bounds."""
    boxes: Any
    """The bounds of what is computed, for each level of window."""


@dataclasses.dataclass(frozen=True)
class BoxStage:
    """Uniformization on one level of window, in one padded shape."""

    space: StateSpace
    dims: tuple[int, ...]
    level: int
    deep: bool
    has_sinks: bool
    """Whether a window can be too small, or a rate invalid in states that are never reached."""
    rtol: float
    max_steps: int
    sequential: bool

    @property
    def method(self) -> Method:
        return Method.UNIFORMIZATION

    def wanted(self, rows: BoxRow, status: Array) -> Array:
        if self.deep:
            return status == Status.UNDERFLOW
        return (status == PENDING) | (status == Status.WINDOW_TOO_SMALL)

    def run(self, theta: Array, row: BoxRow, wanted: Array) -> tuple[Array, Report]:
        def pullback(x: Any, report: Report, cotangent: Array) -> Any:
            usable = x[2] & (report.status == Status.OK) & jnp.isfinite(report.log_p)
            return cotangent * when(usable, self._gradient, (*x[:2], report)), *x[1:]

        def value(x: Any) -> tuple[Array, Report]:
            return when(x[2], lambda x: self._solve(*x), x)

        return differentiable(value, pullback)((theta, row, wanted))

    def _solve(self, theta: Array, row: BoxRow, wanted: Array) -> tuple[Array, Report]:
        box, invalid, hopeless = self._box(theta, row)
        numbers = Deep() if self.deep else Plain()
        broken = invalid.ravel()[box.start] if self.has_sinks else jnp.any(invalid)
        max_steps = jnp.where(wanted & ~broken & ~hopeless, self.max_steps, 0)
        strips = self.sequential and not self.deep and math.prod(self.dims) >= MIN_CELLS
        entry, held = box_entry(box, numbers, rtol=self.rtol, max_steps=max_steps, strips=strips)
        if self.has_sinks:
            broken |= numbers.log_total(held, invalid, entry.steps) > -jnp.inf
        status = jnp.select([broken, hopeless], [Status.INVALID_RATE, Status.OK], entry.status)
        return reported(entry._replace(status=status))

    def _gradient(self, x: tuple[Array, BoxRow, Report]) -> Array:
        theta, row, report = x
        _, pull = jax.vjp(lambda theta: self._box(theta, row)[0].Q, theta)
        numbers = Deep() if self.deep else Plain()
        return pull(box_pullback(self._box(theta, row)[0], numbers, report.log_p, report.steps))[0]

    def _box(self, theta: Array, row: BoxRow) -> tuple[Box, Array, Array]:
        """The box, its cells with an invalid rate, and whether a reaction that is needed is off."""
        space, model, (low, high) = self.space, self.space.model, row.boxes[self.level]
        values = {**model.constants, **dict(zip(model.parameters, theta, strict=True))}
        counts = space.grid(low, self.dims, row.start)
        axes = [counts[name] for name in space.names]
        inside = [axis <= high[a] for a, axis in enumerate(axes)]
        if len(axes) < len(counts):
            inside.append(model._is_state(counts))
        moves = space.moves(counts, values)
        rates = [functools.reduce(operator.mul, factors, scale) for _, scale, factors in moves]
        possible = all_of([*inside, model._within_population(counts)])
        invalid = possible & ~all_of([(rate >= 0) & (rate < jnp.inf) for rate in rates])

        sinks, masks = None, inside
        if self.has_sinks:
            # Cells within one jump of an open face absorb, so what they hold is all that left.
            down, up = (
                np.maximum(-space.changes, 0).max(axis=0),
                np.maximum(space.changes, 0).max(axis=0),
            )
            clear = all_of(
                [
                    ((axis >= low[a] + down[a]) | (low[a] <= row.reach[0, a]))
                    & ((axis <= high[a] - up[a]) | (high[a] >= row.reach[1, a]))
                    for a, axis in enumerate(axes)
                ]
            )
            sinks, masks = possible & ~clear, [possible & clear & ~invalid]
        Q = generator(self.dims, [(c, scale, _masked(f, masks)) for c, scale, f in moves])
        strides = np.array([math.prod(self.dims[a + 1 :]) for a in range(len(axes))], float)
        start, target = (
            ((state[np.array(space.free)] - low) @ strides).astype(int)
            for state in (row.start, row.end)
        )
        off = jnp.stack([scale == 0 for _, scale, _ in moves])
        return Box(Q, row.t, start, target, sinks), invalid, _hopeless(model._changes, off, row)


def _masked(factors: list[Array], masks: list[Array]) -> list[Array]:
    """The factors, zero outside the masks. A factor keeps its shape where a mask allows that."""

    def covers(a: Array, b: Array) -> bool:
        return all(m >= n for m, n in zip(a.shape, b.shape, strict=True))

    factors = list(factors)
    for mask in masks:
        touched = [i for i, f in enumerate(factors) if covers(f, mask) or covers(mask, f)]
        for i in touched:
            factors[i] = jnp.where(mask, factors[i], 0.0)
        if not touched:
            factors.append(jnp.where(mask, 1.0, 0.0))
    return factors


def _hopeless(changes: np.ndarray, off: Array, row: BoxRow) -> Array:
    """Whether a count, or the sum of all, moves in a direction whose reactions are all off."""
    probes = np.hstack([np.eye(changes.shape[1]), np.ones((changes.shape[1], 1))])
    probes = np.hstack([probes, -probes])
    stuck = jnp.all(off[:, None] | (changes @ probes <= 0), axis=0)
    return jnp.any(stuck & ((row.end - row.start) @ probes > 0))

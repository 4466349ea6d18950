"""Algorithm 2 on a box around each pair of states, applied to a network.

Where counts only go one way, the box holds every path (the paper's appendix A). Otherwise it is a
finite state projection with absorbing faces, which `methods/fsp/box.py` defines.
"""

import dataclasses
import functools
import math
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.autodiff.control import when
from tensir_jax.autodiff.custom_jvp import differentiable
from tensir_jax.likelihoods.exact_counts.buckets import Report, Stage, reported
from tensir_jax.likelihoods.solution import Method
from tensir_jax.methods.fsp import weak_rates
from tensir_jax.methods.fsp.box import Cells, are_valid, holds, interior, longest_jumps
from tensir_jax.methods.uniformization.algorithms import Stop
from tensir_jax.methods.uniformization.arithmetic import LOG_FLOOR, ExtendedRange, Float64
from tensir_jax.methods.uniformization.entry import Transition, absorbed, box_entry, box_pullback
from tensir_jax.networks.state_space import StateSpace
from tensir_jax.operators.tensor import generator
from tensir_jax.status import Status
from tensir_jax.util.arrays import all_of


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
class BoxStage(Stage):
    """Uniformization on one level of window, in one padded shape."""

    space: StateSpace
    dims: tuple[int, ...]
    level: int
    extended: bool
    """Whether each cell has its own exponent, for probabilities past the range of float64."""
    has_sinks: bool
    """Whether a window can be too small, or a rate invalid in states that are never reached."""
    rtol: float
    max_steps: int
    sequential: bool
    last: bool
    """Whether there is no wider window to fall back on."""
    covariates: tuple[str, ...] = ()

    method = Method.UNIFORMIZATION

    @property
    def retries(self) -> Status:
        return Status.UNDERFLOW if self.extended else Status.WINDOW_TOO_SMALL

    def run(self, theta: Array, row: BoxRow, wanted: Array) -> tuple[Array, Report]:
        def pullback(x: Any, report: Report, cotangent: Array) -> Any:
            usable = x[2] & (report.status == Status.OK) & jnp.isfinite(report.log_p)
            return cotangent * when(usable, self._gradient, (*x[:2], report)), *x[1:]

        def value(x: Any) -> tuple[Array, Report]:
            return when(x[2], lambda x: self._solve(*x), x)

        return differentiable(value, pullback)((theta, row, wanted))

    def checked_slope(
        self, theta: Array, row: BoxRow, slope: Array, report: Report
    ) -> tuple[Array, Report]:
        """Where a propensity is weak, check that the window holds the derivatives too."""
        if not self.has_sinks or not len(theta):
            return slope, report
        counts, values = self._grid(theta, row)
        model = self.space.model
        weak = weak_rates.floored(model, counts, values, row.t, known=self.covariates).weak
        possible = all_of(self._bounds(counts, row))
        solved = (report.status == Status.OK) & (report.steps > 0) & jnp.isfinite(report.log_p)
        weak = solved & jnp.array([jnp.any(possible & cells) for cells in weak.values()])
        allowed = self.rtol * jnp.exp(jnp.maximum(report.log_p, LOG_FLOOR))
        lost = when(jnp.any(weak), lambda x: self._floored_loss(*x), (theta, row, allowed))
        if self.last:
            return slope * jnp.where(weak & (lost > allowed), jnp.nan, 1.0), report
        status = jnp.where(
            lost > weak_rates.FLOOR * allowed, Status.WINDOW_TOO_SMALL, report.status
        )
        return slope, report._replace(status=status)

    def _floored_loss(self, theta: Array, row: BoxRow, allowed: Array) -> Array:
        box = self._box(theta, row, floored=True)[0]
        return absorbed(box, Stop(jnp.log(weak_rates.FLOOR * allowed), jnp.int64(self.max_steps)))

    def _solve(self, theta: Array, row: BoxRow, wanted: Array) -> tuple[Array, Report]:
        box, invalid, ruled_out = self._box(theta, row)
        numbers = ExtendedRange() if self.extended else Float64()
        broken = invalid.ravel()[box.start] if self.has_sinks else jnp.any(invalid)
        max_steps = jnp.where(wanted & ~broken & ~ruled_out, self.max_steps, 0)
        entry, held = box_entry(
            box, numbers, rtol=self.rtol, max_steps=max_steps, on_cpu=self.sequential
        )
        if self.has_sinks:
            broken |= numbers.log_total(held, invalid, entry.steps) > -jnp.inf
        status = jnp.select([broken, ruled_out], [Status.INVALID_RATE, Status.OK], entry.status)
        return reported(entry._replace(status=status))

    def _gradient(self, x: tuple[Array, BoxRow, Report]) -> Array:
        theta, row, report = x
        _, pull = jax.vjp(lambda theta: self._box(theta, row)[0].Q, theta)
        numbers = ExtendedRange() if self.extended else Float64()
        return pull(box_pullback(self._box(theta, row)[0], numbers, report.log_p, report.steps))[0]

    def _grid(self, theta: Array, row: BoxRow) -> tuple[dict[str, Array], dict[str, Any]]:
        """The counts on the padded box, and the parameters and constants."""
        counts = self.space.grid(row.boxes[self.level][0], self.dims, row.start)
        return counts, self.space.kinetics.values_of(theta)

    def _bounds(self, counts: dict[str, Array], row: BoxRow) -> list[Array]:
        """Masks that all hold on the states of the box. The last is that of the population."""
        space, high = self.space, row.boxes[self.level][1]
        inside = [counts[name] <= high[a] for a, name in enumerate(space.names)]
        if len(space.names) < len(counts):
            inside.append(space.kinetics.is_state(counts))
        return [*inside, space.kinetics.within_population(counts)]

    def _box(
        self, theta: Array, row: BoxRow, floored: bool = False
    ) -> tuple[Transition, Array, Array]:
        """The box, its cells with an invalid rate, and whether a reaction that is needed is off."""
        space, model, low = self.space, self.space.model, row.boxes[self.level][0]
        counts, values = self._grid(theta, row)
        axes = [counts[name] for name in space.names]
        *inside, within = self._bounds(counts, row)
        moves = space.kinetics.moves(space.changes, counts, values)
        if floored:
            raised = weak_rates.floored(model, counts, values, row.t, known=self.covariates).rates
            each = zip(space.changes, raised, strict=True)
            moves = [(c, jnp.ones(()), [jnp.broadcast_to(rate, self.dims)]) for c, rate in each]
        rates = [functools.reduce(operator.mul, factors, scale) for _, scale, factors in moves]
        cells = Cells(all_of([*inside, within]), np.True_, are_valid(rates))
        sinks, masks = None, inside
        if self.has_sinks:
            own = interior(row.boxes[self.level], longest_jumps(space.changes), row.reach)
            cells = cells._replace(inside=holds(own, axes))
            sinks, masks = cells.absorbing, [cells.live]
        Q = generator(self.dims, [(c, scale, _masked(f, masks)) for c, scale, f in moves])
        strides = np.array([math.prod(self.dims[a + 1 :]) for a in range(len(axes))], float)
        start, target = (
            ((state[np.array(space.free)] - low) @ strides).astype(int)
            for state in (row.start, row.end)
        )
        off = jnp.stack([scale == 0 for _, scale, _ in moves])
        ruled_out = _ruled_out(space.kinetics.stoichiometry, off, row)
        sizes = row.boxes[self.level][1] - low + 1
        return Transition(Q, row.t, start, target, sinks, sizes), cells.invalid, ruled_out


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


def _ruled_out(changes: np.ndarray, off: Array, row: BoxRow) -> Array:
    """Whether a count, or the sum of all, moves in a direction whose reactions are all off."""
    # Axes: species, direction.
    probes = np.hstack([np.eye(changes.shape[1]), np.ones((changes.shape[1], 1))])
    probes = np.hstack([probes, -probes])
    blocked = jnp.all(off[:, None] | (changes @ probes <= 0), axis=0)
    return jnp.any(blocked & ((row.end - row.start) @ probes > 0))

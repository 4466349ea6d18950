"""The saddle-point method of `methods/saddle_point/bridge`, applied to a network."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.autodiff.control import when
from tensir_jax.autodiff.custom_jvp import differentiable
from tensir_jax.likelihoods.exact_counts.buckets import Report, Stage, reported
from tensir_jax.likelihoods.noisy_counts.saddle_filter.structure import (
    is_polynomial,
    leaky,
    mortal,
    unguarded,
)
from tensir_jax.likelihoods.solution import Method
from tensir_jax.methods.fsp.box import are_valid
from tensir_jax.methods.saddle_point.bridge.chain import Bridge, Leeway, Resolution
from tensir_jax.methods.saddle_point.bridge.solve import bridge_entry
from tensir_jax.networks.analysis.intervals import Interval, enclose
from tensir_jax.networks.analysis.questions import is_opaque, may_kink
from tensir_jax.networks.analysis.resolution import unseen
from tensir_jax.networks.analysis.slopes import slope
from tensir_jax.networks.expressions.switches import of_function
from tensir_jax.networks.expressions.trees import uses
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.propensities import rate_as_written
from tensir_jax.status import Status
from tensir_jax.util.arrays import all_of, sum_of

_CLEARANCE = 1e-12
"""Relative to the time: how far inside an interval its rates are taken, so that a jump at a row
belongs to neither side."""
_BUMP_CELLS = 64
"""Across the counts that a bridge visits. Each is then a fraction of the nodes' spacing."""
_BUMP = 0.02
"""The share of itself by which a rate may stray from its chord in such a cell."""


class SaddleRow(NamedTuple):
    """One interval."""

    start: Any
    target: Any
    """The change in the counts, in the coordinates of `lattice_basis`."""
    t: Any
    tolerance: Any
    leeway: Leeway | None = None


def echelon(rows: np.ndarray) -> np.ndarray:
    """Independent whole vectors with the same whole combinations as the rows, in echelon form."""
    found = []
    for column in range(rows.shape[1]):
        # Euclid's algorithm on the rows, until only one has an entry in this column.
        while len(active := np.flatnonzero(rows[:, column])):
            pivot = rows[active[np.argmin(np.abs(rows[active, column]))]]
            rows = rows - (rows[:, column] // pivot[column])[:, None] * pivot
            if not rows[:, column].any():
                found.append(pivot)
                break
            rows = np.vstack([rows, pivot])
    return np.array(found)


@functools.lru_cache(maxsize=64)
def lattice_basis(model: Network) -> np.ndarray:
    """Whole vectors whose whole multiples add up to just the changes that firings can make.

    In these coordinates every whole point is a state, even if all steps are even. If the changes
    are independent, the coordinates count their firings.
    """
    changes = kinetics(model).distinct_changes[0]
    return changes if kinetics(model).has_lattice else echelon(changes)


def reacting(model: Network) -> np.ndarray:
    """The species that some reaction uses up."""
    return (kinetics(model).stoichiometry < 0).any(axis=0)


def inner_times(end: Any, length: Any, shares: Any, xp: Any = jnp) -> Any:
    """The times at some shares of an interval, kept clear of both its ends."""
    clearance = _CLEARANCE * (abs(end) + length)
    return end - xp.clip(length * (1 - shares), clearance, length - clearance)


class IntervalRates:
    """A network's rates in one interval, at real positions on its lattice.

    `theta` has the columns of `Pieces.table`. Among them is the time at which the interval ends.
    """

    def __init__(self, model: Network, theta: Array, row: SaddleRow) -> None:
        self.model, self.row, self.basis = model, row, lattice_basis(model)
        self.clock = [] if model.time is None else [model.time]
        names = sorted([*model.parameters, *self.clock])
        self.values = {**model.constants, **dict(zip(names, theta, strict=True))}

    def bridge(self) -> Bridge:
        model, changes = self.model, kinetics(self.model).distinct_changes[0]
        return Bridge(
            changes=np.round(changes @ np.linalg.pinv(self.basis)).astype(int),
            target=self.row.target,
            rates=lambda x, shares: self._by_jump(self.as_written(x, shares)),
            is_smooth=self._is_smooth,
            has_bump=self._has_bump,
            unseen=self._unseen if kinetics(model).is_timed else None,
            start=self.row.start,
            basis=self.basis,
            mortal=mortal(model) & reacting(model),
            reacting=reacting(model),
            leeway=self.row.leeway,
        )

    def as_written(self, x: Any, shares: Any) -> list[Array]:
        """Each reaction's rate, at positions and at shares of the interval."""
        counts, values = self._counts(x), self.values
        shares = jnp.array(shares, float, ndmin=x.ndim - 1)
        values = values | dict.fromkeys(self.clock, self._times(shares))
        rates = (rate_as_written(reaction, counts, values) for reaction in self.model.reactions)
        return [jnp.broadcast_to(jnp.asarray(rate, float), x.shape[1:]) for rate in rates]

    def _counts(self, x: Any) -> dict[str, Array]:
        column = (-1,) + (1,) * (x.ndim - 1)
        moves = (step.reshape(column) * own[None] for step, own in zip(self.basis, x, strict=True))
        counts = self.row.start.reshape(column) + sum_of(moves)
        return dict(zip(self.model.species, counts, strict=True))

    def _times(self, shares: Any) -> Any:
        if self.model.time is None:
            return None
        return inner_times(lax.stop_gradient(self.values[self.model.time]), self.row.t, shares)

    def _by_jump(self, each: list[Array]) -> Array:
        """The sum over the reactions with the same change, for the whole interval."""
        groups = kinetics(self.model).distinct_changes[1]
        return self.row.t * jnp.stack([sum_of(each[r] for r in group) for group in groups])

    def _is_smooth(self, x: Array, shares: np.ndarray) -> Array:
        model, network, counts = self.model, kinetics(self.model), self._counts(x)
        ends = self._counts(jnp.stack([0 * self.row.target, self.row.target], axis=1))
        every = {name: jnp.append(counts[name], ends[name]) for name in model.species}
        box = {name: Interval(jnp.maximum(n.min(), 0), n.max()) for name, n in every.items()}
        # A rate that falls to zero by itself at a boundary may be continued past it.
        clear = [box[name].low >= n for r in model.reactions for name, n in unguarded(model, r)]
        crossed = leaky(model, np.full(len(box), np.inf))
        sides = zip(box.values(), network.limits, crossed, strict=True)
        clear += [side.high <= limit for side, limit, can_cross in sides if can_cross]
        ranges = self.values | box
        ranges |= dict.fromkeys(self.clock, Interval(self._times(0.0), self._times(1.0)))
        for reaction, tree in zip(model.reactions, network.trees, strict=True):
            if is_opaque(tree, model.species):
                clear += self._tests_agree(reaction.rate, every)
            else:
                clear.append(~may_kink(tree, [*box, *self.clock], ranges, jnp))
        inside = network.is_state(counts) & network.within_population(counts)
        return all_of([*clear, jnp.all(~inside | are_valid(self.as_written(x, shares)))])

    def _tests_agree(self, rate: Any, points: dict[str, Array]) -> list[Array]:
        """For a function that cannot be analysed, whether each of its tests is alike at the points.

        That can miss something, so planning warns of it.
        """

        def outcomes(counts: dict[str, Array]) -> list[Array]:
            tests = of_function(rate, counts, self.values)
            return [x for t in tests for x in (t.mode, jnp.sign(jnp.nan_to_num(t.level)))]

        found = jax.vmap(outcomes)({name: jnp.maximum(n, 0) for name, n in points.items()})
        return [jnp.all(x == x[:1]) for x in found]

    def _has_bump(self, low: Array, high: Array) -> Array:
        """Along each species in turn, with the others and the time held in the middle."""
        model, low = self.model, jnp.maximum(low, 0)
        middle = self.values | dict(zip(model.species, (low + high) / 2, strict=True))
        middle |= dict.fromkeys(self.clock, self._times(0.5))
        found = jnp.array(False)
        for reaction, tree in zip(model.reactions, kinetics(model).trees, strict=True):
            if is_polynomial(model, reaction) or is_opaque(tree, model.species):
                continue
            for name, first, last in zip(model.species, low, high, strict=True):
                if uses(tree, [name]):
                    edges = jnp.linspace(first, last, _BUMP_CELLS + 1)
                    height = jnp.max(enclose(tree, middle | {name: edges}, jnp).high)
                    found |= jnp.any(unseen(tree, name, middle, edges, jnp) > _BUMP * height)
        return found

    def _unseen(self, x: Array, shares: np.ndarray) -> Array:
        """A function whose slope strays by s from a line over a length h strays by s h / 2."""
        (time,), edges, values = self.clock, self._times(shares), self.values | self._counts(x)
        slopes = [slope(tree, time) for tree in kinetics(self.model).trees]
        return self._by_jump(
            [unseen(s, time, values, edges, jnp) * jnp.diff(edges) / 2 for s in slopes]
        )


@dataclasses.dataclass(frozen=True)
class SaddleStage(Stage):
    """The method at one resolution. One program serves counts of any size."""

    model: Network
    resolution: Resolution

    method = Method.SADDLEPOINT
    certified = False

    def run(self, theta: Array, row: SaddleRow, wanted: Array) -> tuple[Array, Report]:
        def value(for_slopes: bool, x: Any) -> tuple[Array, Report]:
            return when(x[2], lambda x: self._solve(x[0], x[1], for_slopes), x)

        plain, checked = functools.partial(value, False), functools.partial(value, True)
        return differentiable(plain, checked=checked)((theta, row, wanted))

    def _solve(self, theta: Array, row: SaddleRow, for_slopes: bool) -> tuple[Array, Report]:
        fixed, row = lax.stop_gradient((theta, row))
        moving, held = IntervalRates(self.model, theta, row), IntervalRates(self.model, fixed, row)
        entry = bridge_entry(
            moving.bridge(), held.bridge(), self.resolution, row.tolerance, for_slopes=for_slopes
        )
        valid = are_valid(held.as_written(np.zeros(len(row.target)), 0.0))
        return reported(entry._replace(status=jnp.where(valid, entry.status, Status.INVALID_RATE)))

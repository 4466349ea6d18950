"""The drift of the counts, enclosed over cells of states.

The drift of a weighted sum w . x is the sum over the reactions of (w . change) times the rate. A
*cell* is an `Interval` of free counts, whose ends have the axes (free species, cell).

Two enclosures are taken, and the tighter one counts. One adds up the ranges of the rates. The other
is the mean value form: the drift at the cell's lowest corner, plus the range of its slopes times
the cell's widths. That is exact for linear rates, however nearly they cancel.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tensir_jax.methods.one_box.bursts import burst_sizes
from tensir_jax.networks.analysis.feedback import cut_offs, degree, tied_species
from tensir_jax.networks.analysis.intervals import Interval, enclose
from tensir_jax.networks.analysis.questions import is_opaque, may_jump
from tensir_jax.networks.analysis.slopes import slope
from tensir_jax.networks.propensities import rate_as_written
from tensir_jax.networks.reaction import MAX_COUNT
from tensir_jax.networks.state_space import StateSpace

_HUGE = 1e150
"""Stands for infinity, so that zero times it is zero."""
_PROOF_CELLS = 1024
"""The cells from the box to the highest count, in the proof that a count grows without end."""
_FAR = 1e12
"""That proof needs the drift to be upward from this count on."""
_BIAS = 1e-9
"""A drift above this share of the turnover is more than rounding."""


class Rates(NamedTuple):
    """Some reactions' rates over cells. The last axis of each array runs over the cells."""

    changes: Any
    """With the mean of each burst. Axes: reaction, free species."""
    bursts: Any
    """Those means alone."""
    ranges: Interval
    at_corners: Interval
    """The values at the lowest and the highest corner of the counts."""
    bases: Interval
    """The value at the lowest corner where the rate is continuous, and elsewhere its range."""
    slopes: Interval
    """Zero where it is not continuous. Axes: species, reaction, cell."""
    widths: Any
    """Axes: species, cell."""
    has_states: Any

    def drift(self, weights: Any, xp: Any) -> Interval:
        """That of each row of weights. Axes: row, cell."""
        steps = weights @ self.changes.T
        up, down = xp.maximum(steps, 0), xp.minimum(steps, 0)

        def summed(x: Interval) -> Interval:
            return Interval(up @ x.low + down @ x.high, up @ x.high + down @ x.low)

        plain, base, slopes = summed(self.ranges), summed(self.bases), summed(self.slopes)
        fall = xp.sum(xp.minimum(slopes.low, 0) * self.widths[:, None], axis=0)
        rise = xp.sum(xp.maximum(slopes.high, 0) * self.widths[:, None], axis=0)
        return Interval(xp.fmax(plain.low, base.low + fall), xp.fmin(plain.high, base.high + rise))


def rates_over(
    space: StateSpace,
    reactions: Sequence[int],
    anchor: Any,
    values: Mapping[str, Any],
    cells: Interval,
    xp: Any,
) -> Rates:
    """A rate that cannot be analysed is taken to lie between its values at two corners."""
    model, zero = space.model, xp.zeros(cells.low.shape[1])
    counts, has_states = _counts(space, anchor, cells, xp)
    ranges = {**values, **counts}
    corners = {name: xp.stack(ends) for name, ends in counts.items()}

    def bounded(x: Interval, least: float) -> Interval:
        return Interval(*(xp.clip(end + zero, least, _HUGE) for end in x))

    def of_reaction(index: int) -> tuple[Interval, ...]:
        tree = space.kinetics.trees[index]
        written = rate_as_written(model.reactions[index], corners, values, xp)
        at_corners = Interval(*(written + xp.stack([zero, zero])))
        if is_opaque(tree, ranges):
            own = Interval(xp.fmin(*at_corners), xp.fmax(*at_corners))
        else:
            own = enclose(tree, ranges, xp, defined=True)
        for name, need in cut_offs(space, index).items():
            own = own._replace(low=xp.where(counts[name].low < need, -1.0, own.low))
        smooth = (own.low >= 0) & ~may_jump(tree, counts, ranges, xp) & (at_corners.low < _HUGE)
        own = bounded(own, 0.0)
        base = Interval(*(xp.where(smooth, at_corners.low, end) for end in own))
        each = [bounded(enclose(slope(tree, name), ranges, xp), -_HUGE) for name in counts]
        slopes = Interval(*(xp.where(smooth, ends, 0.0) for ends in _stacked(each, 0, xp)))
        return own, at_corners, base, slopes

    with np.errstate(all="ignore"):
        own, at_corners, bases, slopes = zip(*map(of_reaction, reactions), strict=True)
    bursts = burst_sizes(space, values, xp)[np.array(reactions, int)]
    return Rates(
        changes=space.changes[list(reactions)] + bursts,
        bursts=bursts,
        ranges=_stacked(own, 0, xp),
        at_corners=_stacked(at_corners, 0, xp),
        bases=_stacked(bases, 0, xp),
        slopes=_stacked(slopes, 1, xp),
        widths=xp.stack([high - low for low, high in counts.values()]),
        has_states=has_states,
    )


def _stacked(each: Sequence[Interval], axis: int, xp: Any) -> Interval:
    return Interval(*(xp.stack(ends, axis) for ends in zip(*each, strict=True)))


def _counts(space: StateSpace, anchor: Any, cells: Interval, xp: Any) -> tuple[dict[str, Any], Any]:
    """The ranges of all species within their limits, and whether a cell may hold any state."""
    offset = (anchor - anchor[np.array(space.free)] @ space.link)[:, None]
    rising, falling = np.maximum(space.link, 0).T, np.minimum(space.link, 0).T
    low = xp.maximum(offset + rising @ cells.low + falling @ cells.high, 0)
    high = offset + rising @ cells.high + falling @ cells.low
    high = xp.minimum(high, space.kinetics.limits[:, None])
    has_states = xp.all(low <= high, axis=0) & (
        low.sum(axis=0) <= (space.model.population or np.inf)
    )
    names = space.model.species
    return {name: Interval(low[i], high[i]) for i, name in enumerate(names)}, has_states


def grows_without_end(
    space: StateSpace,
    anchor: Any,
    ceiling: Any,
    values: Mapping[str, Any],
    axis: int,
    edge: float,
    *,
    returns: bool,
) -> bool:
    """Whether it is known that a count which reaches `edge` need not settle, whatever the others.

    `returns` says that the states at the edge belong to the closed class of the box. This is in
    NumPy, and covers all counts up to `MAX_COUNT`.
    """
    reactions = np.flatnonzero((space.changes + burst_sizes(space, values, np))[:, axis]).tolist()
    trees = [space.kinetics.trees[index] for index in reactions]
    if np.isfinite(ceiling[axis]) or any(
        is_opaque(x, [*space.model.species, *values]) for x in trees
    ):
        return False
    ends = np.geomspace(max(edge, 1), MAX_COUNT, _PROOF_CELLS + 1)
    low = np.zeros((len(ceiling), _PROOF_CELLS))
    high = low + np.minimum(ceiling, MAX_COUNT)[:, None]
    low[axis], high[axis] = ends[:-1], ends[1:]
    rates = rates_over(space, reactions, np.array(anchor), values, Interval(low, high), np)
    steps, far = rates.changes[:, axis], ends[1:] >= _FAR
    drift = rates.drift(np.eye(len(ceiling))[[axis]], np).low[0]
    turnover = np.abs(steps) @ rates.ranges.high
    can_rise = np.all(rates.ranges.low[steps > 0].sum(axis=0) > 0)
    # A walk whose steps are biased upward escapes with a positive probability.
    escapes = can_rise and np.all(drift[far] > _BIAS * turnover[far])
    # With rates that grow at most linearly, no downward drift is enough to rule out a law.
    degrees = np.array([degree(tree, tied_species(space, axis)) for tree in trees])
    only_gains = not rates.ranges.high[steps < 0].any() and not degrees[steps > 0].any()
    wanders = degrees.max() <= 1 and np.all(drift >= 0) and (can_rise or only_gains)
    return bool(escapes or (returns and wanders))

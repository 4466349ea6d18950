"""Where a stationary law may have a mode outside its box, or run away.

The probability at the faces cannot show what lies beyond a deep valley. The drift can: the chain
does not stay where some count that is above the box must fall, or one below the box must rise. So
the states outside are covered with cells, and each cell is *cleared* if the enclosure of `drift.py`
shows that, and else halved. The box must grow to hold the cells that are left.

Only axes with feedback have an outside here. See `networks/analysis/feedback.py`. The other counts
lie anywhere in the box, but not where they would move on before the count outside could follow. So
a gene that switches quickly counts by its mean, and a slow one by each of its states.

The enclosures are proved. That a law has little probability where the drift is inward is not, and
so the error stays an estimate.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.one_box.bursts import burst_sizes
from tensir_jax.methods.one_box.drift import Rates, rates_over
from tensir_jax.methods.one_box.layout import Box
from tensir_jax.networks.analysis.feedback import Feedback
from tensir_jax.networks.analysis.intervals import Interval

_FARTHEST = 1e12
"""The cells end at this count. Beyond it, rounding would hide a drift of a few molecules."""
_BATCH = 64
"""The cells that are judged at once. With fewer, the time goes to the turns of the loop."""
_STACK = 64 * _BATCH
"""Room for a batch at each depth of halving."""
_MOST_BATCHES = 1000
"""After so many, some tenths of a second's worth, the box must hold all that is still in doubt."""
_MARGIN = 0.1
"""The box will reach this share past a cell that is left, so no cell there needs judging."""
_FINEST = 0.02
"""A cell is not halved once its counts differ by less than this share."""
_LEAST_MEAN = 1e-4
"""A count that enters the rates linearly acts by its mean, which is resolved down to this."""
_SDS = 2.0
"""One that enters as a higher power may stray so many Poisson sds from where it would settle."""
_RARE_SDS = 7.5
"""Through a threshold or another function that is no polynomial, even its rare counts may act."""


class Outside(NamedTuple):
    """What surrounds a box. Arrays over the faces have the axes (low or high, free species)."""

    edges: Array
    """The lowest and highest counts in use."""
    ceiling: Array
    reached: Array
    """Whether the chain can get to each face."""
    recurrent: Array
    """Whether it keeps coming back there."""


class _Search(NamedTuple):
    """A depth-first search. The cells that lie farthest out are on top of the stack."""

    stack: Array
    """Axes: cell, low or high end, free species."""
    size: Array
    batches: Array
    beyond: Array


def beyond_faces(box: Box, loops: Feedback, values: Mapping[str, Any], outside: Outside) -> Array:
    """How many counts further out each face must be, to hold all cells that cannot be cleared."""
    low_edge, high_edge = outside.edges[:, :, None]
    # Widths are measured in the logarithm of the count plus this.
    shift = np.where(np.array(loops.degrees) <= 1, _LEAST_MEAN, 1.0)[:, None]

    lifetimes = _lifetimes(box, loops, values, outside.edges[1])

    def judge_batch(search: _Search) -> _Search:
        first = jnp.maximum(search.size - _BATCH, 0)
        low, high = lax.dynamic_slice_in_dim(search.stack, first, _BATCH).transpose(1, 2, 0)
        cells = Interval(low, high)
        rates = rates_over(box.shape.space, loops.reactions, box.anchor, values, cells, jnp)
        widths = jnp.log((high + shift) / (low + shift)) * np.array(loops.acting)[:, None]
        spans_low, spans_high = ((low < edge) & (edge < high) for edge in (low_edge, high_edge))
        is_finest = jnp.all((widths < _FINEST) & ~spans_low & ~spans_high, axis=0)
        past = jnp.maximum(jnp.stack([low_edge - low, high - high_edge]), 0)

        # A rate that overflows, as a steep Hill function does, says nothing of the chain.
        at_low, at_high = (~jnp.isfinite(x) for x in rates.at_corners)
        overflows = jnp.any(at_high & (at_low | is_finest[None]), axis=0)
        in_doubt = (first + jnp.arange(_BATCH) < search.size) & rates.has_states & ~overflows
        in_doubt &= jnp.any(past > search.beyond[..., None], axis=(0, 1))
        in_doubt &= ~_is_cleared(loops, outside, cells, rates, lifetimes)

        may_go_on = (search.size + _BATCH <= _STACK) & (search.batches < _MOST_BATCHES)
        is_halved = in_doubt & ~is_finest & may_go_on
        is_left = (in_doubt & ~is_halved)[None, None] & (past > 0)
        needed = jnp.where(is_left, past + _MARGIN * high[None], 0.0)

        # A cell is cut at a face that it spans, or else across its widest axis.
        middle = jnp.sqrt((low + shift) * (high + shift)) - shift
        cut = jnp.where(spans_high, high_edge, jnp.where(spans_low, low_edge, middle))
        axis = jnp.argmax(jnp.where(spans_low | spans_high, np.inf, widths), axis=0)
        across = jnp.arange(len(low))[:, None] == axis[None]
        lower, upper = [low, jnp.where(across, cut, high)], [jnp.where(across, cut, low), high]
        halves = jnp.array([lower, upper]).transpose(3, 0, 1, 2)  # cell, half, end, species
        places = jnp.where(is_halved, first + 2 * (jnp.cumsum(is_halved) - 1), _STACK)
        return _Search(
            stack=search.stack.at[places[:, None] + np.array([[0, 1]])].set(halves, mode="drop"),
            size=first + 2 * jnp.sum(is_halved),
            batches=search.batches + 1,
            beyond=jnp.maximum(search.beyond, jnp.max(needed, axis=2)),
        )

    slabs = _slabs(loops, outside)
    start = _Search(
        stack=jnp.pad(slabs, ((0, _STACK - len(slabs)), (0, 0), (0, 0))),
        size=jnp.int64(len(slabs)),
        batches=jnp.int64(0),
        beyond=jnp.zeros_like(outside.edges),
    )
    return lax.while_loop(lambda search: search.size > 0, judge_batch, start).beyond


def _slabs(loops: Feedback, outside: Outside) -> Array:
    """The first cells: for each looped axis, one slab below the box and a row of slabs above it."""
    looped, (low_edge, high_edge) = np.array(loops.looped), outside.edges
    top = jnp.maximum(jnp.minimum(outside.ceiling, _FARTHEST), high_edge)
    whole = jnp.where(looped[None], jnp.stack([0 * top, top]), outside.edges)
    # The slabs are thinnest near the box, where the drift is weakest.
    shares = np.linspace(0, 1, max(_BATCH // looped.sum(), 2)) ** 2
    found = []
    for axis in np.flatnonzero(looped):
        edge = high_edge[axis]
        ends = edge + (edge + 1) * jnp.expm1(shares * jnp.log((top[axis] + 1) / (edge + 1)))
        own = jnp.stack([jnp.append(0.0, ends[:-1]), jnp.append(low_edge[axis], ends[1:])], axis=1)
        slabs = jnp.tile(whole, (len(own), 1, 1)).at[:, :, axis].set(own)
        is_reached = outside.reached[np.minimum(np.arange(len(own)), 1), axis]
        # The box itself stands in for a slab that is not needed, since no part of it is outside.
        is_needed = is_reached & (own[:, 0] < own[:, 1])
        found.append(jnp.where(is_needed[:, None, None], slabs, outside.edges[None]))
    return jnp.concatenate(found)


def _lifetimes(box: Box, loops: Feedback, values: Mapping[str, Any], corner: Array) -> Array:
    """How long a molecule on each looped axis and its offspring last, at the box's far corner.

    They solve J' w = -1 for the Jacobian J of the drift. Where rates are linear the drift of w . x
    is then a constant less the sum of the counts, however fast the species turn into each other.
    An entry is 0 where there is no such time.
    """
    space, looped = box.shape.space, np.flatnonzero(loops.looped)
    if len(looped) == 1:  # The sum would be that one count.
        return jnp.zeros(len(loops.looped))

    def drift(free: Array) -> Array:
        counts = box.anchor + (free - box.anchor[np.array(space.free)]) @ space.link
        rates = space.kinetics.propensities(
            dict(zip(space.model.species, counts, strict=True)), values
        )
        return jnp.stack(rates) @ (space.changes + burst_sizes(space, values))[:, looped]

    jacobian = jax.jacfwd(drift)(corner)[:, looped]
    found = jnp.linalg.solve(jacobian.T, -jnp.ones(len(looped)))
    found = jnp.where((found > 0) & jnp.isfinite(found), found, 0.0)
    return jnp.zeros(len(loops.looped)).at[looped].set(found)


def _is_cleared(
    loops: Feedback, outside: Outside, cells: Interval, rates: Rates, lifetimes: Array
) -> Array:
    """Whether the chain cannot stay in each cell."""
    looped, acting = np.array(loops.looped)[:, None], np.array(loops.acting)[:, None]
    low_edge, high_edge = outside.edges[:, :, None]
    below = looped & (cells.high <= low_edge) & (cells.low < low_edge)
    above = looped & (cells.low >= high_edge) & (cells.high > high_edge)
    axes, sums = len(looped), jnp.vstack([lifetimes[None], np.array([loops.masses])])
    drift = rates.drift(jnp.vstack([np.eye(axes), sums]), jnp)
    least, most, most_of_sums = drift.low[:axes], drift.high[:axes], drift.high[axes:]

    # The rate at which each count forgets its past.
    gains, removals = jnp.maximum(rates.changes.T, 0), jnp.maximum(-rates.changes.T, 0)
    pace = removals @ jnp.nan_to_num(rates.at_corners.high).clip(0) / jnp.maximum(cells.high, 1)
    pace = jnp.minimum(pace, 1 / lifetimes[:, None])
    # A count inside the box stays long enough if it drifts by less than one in the time that the
    # count outside needs. Where it acts by more than its mean, its noise keeps it there too: a
    # count that is d above its mean, gain / pace, drifts by d * pace.
    outside_pace = jnp.max(jnp.where(below | above, pace, 0.0), axis=0, keepdims=True)
    degrees = np.array(loops.degrees)[:, None]
    sds = np.where(np.isfinite(degrees), _SDS, _RARE_SDS)
    # Bursts of the mean size b raise a count's variance by the factor 1 + b.
    noise = pace + sds * jnp.sqrt((gains * (1 + rates.bursts.T)) @ rates.ranges.high * pace)
    slack = outside_pace + jnp.where(degrees > 1, noise, 0.0)

    may_fall_by, may_rise_by = jnp.where(above, 0.0, slack), jnp.where(below, 0.0, slack)
    falls = (most < -may_fall_by) & ~below
    rises = (least > may_rise_by) & ~above & (cells.high < outside.ceiling[:, None])
    # A fair game without an upper end is lost for certain, as a critical clone dies out.
    can_die_out = (~outside.recurrent[1] & jnp.isinf(outside.ceiling))[:, None]
    dies_out = above & can_die_out & (most <= 0) & (removals @ rates.ranges.low > 0)
    sum_falls = jnp.any(most_of_sums < -sums @ may_fall_by, axis=0) & ~jnp.any(below, axis=0)
    return jnp.any(acting & (falls | rises | dies_out), axis=0) | sum_falls

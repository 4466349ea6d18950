"""A series as *spells*: parts of its intervals over which the rates are smooth in the time.

An interval is cut where a rate jumps or has a pulse, and also if it is much longer than the others.
The times of the cuts may depend on the parameters. So one program finds them, with their
derivatives, and those that follow take them as given. All arrays are padded to a few lengths.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.likelihoods.noisy_counts.guided.chain import Row, WideChain
from tensir_jax.likelihoods.noisy_counts.plan import Hidden
from tensir_jax.methods.saddle_point.process import Series
from tensir_jax.networks.clock import Clock, nudge_to_part, nudged
from tensir_jax.networks.network import kinetics
from tensir_jax.networks.signals import movers

_LONG = 1.5
"""No spell is longer than this times the median interval."""
_FEWEST = 12
"""A series of fewer rows is cut into about so many spells."""
_MOST_PARTS = 200
"""Of one long interval."""
_LEAST_LENGTH = 48
_SPARE_ROWS = 8
"""For a model with timed rates, room for so many cuts is tried first."""


class Padded(NamedTuple):
    """The rows of the data. Axes: series, row, …"""

    seen: Any
    begin: Any
    end: Any
    longest: Any
    """The most time in one spell."""
    count: Any  # pyright: ignore[reportIncompatibleMethodOverride]
    """The rows of each series. It has no second axis."""


class Cuts(NamedTuple):
    """Of one series. The first axis is the spell."""

    row: Array
    begin: Array
    end: Array
    within: Array
    """Whether it ends before its row."""
    slope: Array
    bend: Array
    """The first and second derivatives of its end in the row's parameters."""
    nudge: Array
    """See `nudge_to_part`."""
    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    complete: Array
    """Whether there was room for all spells."""


def padded_length(count: float) -> int:
    """The next of 48, 64, 96, 128, 192, …"""
    power = 2 ** math.ceil(math.log2(max(count, _LEAST_LENGTH)))
    return power * 3 // 4 if count <= power * 3 // 4 else power


def padded(hidden: Hidden, extra: int = 0) -> tuple[Padded, np.ndarray]:
    """The data with room for `extra` more cuts, and the interval of each padded row."""
    intervals, rows = hidden.intervals, hidden.rows
    counts, durations = np.bincount(intervals.series), np.asarray(rows.duration)
    typical = np.median(durations[durations > 0]) if np.any(durations > 0) else 1.0
    parts = np.ceil(durations / (_LONG * typical)) * max(_FEWEST // counts.max(), 1)
    parts = np.clip(parts, 1, _MOST_PARTS)
    spare = _SPARE_ROWS * kinetics(hidden.chain.space.model).is_timed + extra
    length = padded_length(np.bincount(intervals.series, parts).max() + spare)
    position = np.minimum(np.arange(length)[None], counts[:, None] - 1)
    index = np.flatnonzero(intervals.first)[:, None] + position
    found = Padded(
        seen=intervals.seen[index],
        begin=(rows.time - durations)[index],
        end=np.asarray(rows.time, float)[index],
        longest=(durations / parts)[index],
        count=counts,
    )
    return found, index


def _nudged(chain: WideChain, theta: Array, nudge: Array) -> Array:
    if not movers(chain.model):
        return theta
    values = nudged(chain.model, chain.hidden.values(theta), nudge)
    return jnp.stack([values[name] for name in chain.hidden.parameters])


def cut(chain: WideChain, data: Padded, table: Array) -> Cuts:
    """For one series, with a row of parameters for each of its rows."""
    model, names, last = chain.model, table.shape[1], data.count - 1

    def nudge_in(row: tuple[Array, Array, Array]) -> Array:
        return nudge_to_part(model, chain.hidden.values(row[0]), *row[1:])

    nudge = jnp.max(lax.map(nudge_in, (table, data.begin, data.end)))

    def horizon(theta: Array, now: Array, until: Array) -> tuple[Array, Any]:
        values = chain.hidden.values(_nudged(chain, theta, nudge))
        found = Clock(model, values, data.begin[0], data.end[last]).horizon(now, until)
        return found.end, found

    def with_slope(*given: Array) -> tuple[Array, Any]:
        slope, found = jax.jacfwd(horizon, has_aux=True)(*given)
        return slope, (slope, found)

    def next_spell(state: tuple[Array, Array]) -> tuple[Any, Any]:
        row, now = state
        end, longest = data.end[row], data.longest[row]
        until = jnp.where(end - now > 1.01 * longest, now + longest, end)
        if movers(model):
            bend, (slope, found) = jax.jacfwd(with_slope, has_aux=True)(table[row], now, until)
        else:
            bend, slope = jnp.zeros((names, names)), jnp.zeros(names)
            found = horizon(table[row], now, until)[1]
        within = found.at_switch | ~(found.end >= end)
        after = jnp.where(within, found.resume, data.begin[jnp.minimum(row + 1, last)])
        return (row + ~within, after), (row, now, found.end, within, slope, bend)

    def is_open(state: Any) -> Array:
        return (state[0] < len(table)) & (state[1][0] <= last)

    def add(state: Any) -> Any:
        count, place, spells = state
        place, spell = next_spell(place)
        return count + 1, place, jax.tree.map(lambda z, new: z.at[count].set(new), spells, spell)

    time = jnp.full(len(table), data.end[last])
    slopes = jnp.zeros(table.shape), jnp.zeros((*table.shape, names))
    idle = jnp.full(len(table), last), time, time, jnp.zeros(len(table), bool), *slopes
    count, place, spells = lax.while_loop(is_open, add, (0, (0 * last, data.begin[0]), idle))
    return Cuts(*spells, nudge=nudge, count=count, complete=place[0] > last)


def series_of(chain: WideChain, data: Padded, table: Array, cuts: Cuts) -> Series:
    """The spells as rows of their own. They have derivatives in `table`."""
    thetas, begin, end = table[cuts.row], cuts.begin, cuts.end
    if movers(chain.model):
        change = thetas - lax.stop_gradient(thetas)
        moved = jnp.sum(change * (cuts.slope + (cuts.bend @ change[..., None])[..., 0] / 2), axis=1)
        begin, end = begin + jnp.append(0.0, moved[:-1]), end + moved
        thetas = jax.vmap(lambda theta: _nudged(chain, theta, cuts.nudge))(thetas)
    if chain.clock is not None:
        thetas = jnp.where(np.arange(table.shape[1])[None] == chain.clock, end[:, None], thetas)
    unseen = cuts.within | (jnp.arange(len(end)) >= cuts.count)
    rows = Row(
        seen=jnp.where(unseen[:, None], jnp.nan, data.seen[cuts.row]),
        elapsed=1.0 * (data.end > data.begin)[cuts.row],
        middle=(begin + end) / 2,
    )
    return Series(thetas, rows, end - begin, cuts.count, cuts.within)

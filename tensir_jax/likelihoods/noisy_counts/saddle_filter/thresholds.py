"""The error from a threshold in a rate or a density, which comparing two grids does not show.

The chain meets `X > 150` between 150 and 151, and nodes at real counts meet it at 150. Every grid
then errs alike, by the effect of half a count. A *wall* such as `X != 300` falls between the nodes
altogether. So the counts near the path are cut into cells, and interval arithmetic tells which
cells may hold a jump, a kink or a narrow bump, and how large.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.likelihoods.noisy_counts.saddle_filter import structure
from tensir_jax.likelihoods.noisy_counts.saddle_filter.smooth_chain import Row, SmoothChain
from tensir_jax.methods.saddle_point.likely_path import Path
from tensir_jax.methods.saddle_point.process import Series
from tensir_jax.networks.analysis.features import breaks, bumps
from tensir_jax.networks.analysis.intervals import Interval, enclose
from tensir_jax.networks.analysis.questions import is_opaque
from tensir_jax.networks.expressions.trees import Node, uses
from tensir_jax.networks.network import kinetics
from tensir_jax.networks.propensities import rate_as_written

_REACH = 6.0
"""The standard deviations from the path within which thresholds count."""
_CELLS = 96
_NARROW = 4
"""A wall is gone again so many cells to each side. The nodes see whatever is wider."""


class _Count(NamedTuple):
    """A species or a counter, on the knots of a row or at its end."""

    mean: Array
    sd: Array

    def within_reach(self) -> Interval:
        low, high = jnp.min(self.mean - _REACH * self.sd), jnp.max(self.mean + _REACH * self.sd)
        # Nodes near zero are whole counts, so a threshold there is met where the chain meets it.
        return Interval(jnp.maximum(low, 1.0), high)


class _Cells(NamedTuple):
    """One expression, in the cells along one count."""

    size: Array
    """Of the jump, kink or bump."""
    wall: Array
    """The part of that which is gone again nearby."""
    value: Array
    chance: Array
    """A generous probability of one count in the cell."""
    width: Array


def _cells(
    tree: Node, name: str, counts: dict[str, _Count], values: dict[str, Any], f: Callable[..., Any]
) -> _Cells:
    """`f(scope)` computes the tree. `values` has the parameters, and may have a range of times."""
    own = counts[name]
    edges = jnp.linspace(*own.within_reach(), _CELLS + 1)
    width, centres = edges[1] - edges[0], (edges[:-1] + edges[1:]) / 2
    typical = {n: (x.low + x.high) / 2 if isinstance(x, Interval) else x for n, x in values.items()}
    typical |= {n: jnp.maximum(jnp.mean(x.mean), jnp.mean(x.sd)) for n, x in counts.items()}
    sampled = jnp.broadcast_to(f(typical | {name: edges}), edges.shape)
    # One test may be gated by another, so the counts that have tests range over all their values.
    tested = {n: x.within_reach() for n, x in counts.items() if structure.has_test(tree, [n])}
    ranges = typical | values | tested

    size = breaks(tree, name, ranges, edges, jnp)
    if is_opaque(tree, [*ranges]):
        # Only samples are left. A fourth difference is nearly zero for a smooth function.
        at_tests = jnp.where(size > 0, jnp.abs(sampled[1:]) + 1, 0.0)
        size = jnp.pad(jnp.abs(jnp.diff(sampled, 4)) / 8, (1, 2)) + at_tests
        wall = at_tests
    else:
        # Close to zero the nodes crowd, and resolve more than the cells do.
        smooth = (size == 0) & (edges[:-1] > _NARROW * width)
        size += jnp.where(smooth, bumps(tree, name, typical, edges, jnp), 0.0)
        padded = jnp.pad(sampled, _NARROW, "edge")
        before, after = padded[:_CELLS], padded[-_CELLS:]
        low, high = enclose(tree, ranges | {name: Interval(edges[:-1], edges[1:])}, jnp)
        beyond = jnp.maximum(jnp.minimum(before, after) - low, high - jnp.maximum(before, after))
        wall = jnp.clip(beyond, 0.0, size)

    nearest = jnp.clip(centres, own.mean.min(), own.mean.max())
    distance = jnp.maximum(jnp.abs(centres - nearest) - width / 2, 0.0)
    between = jnp.where(distance == 0, 1 / own.sd.max(), 0.0)
    z = jnp.maximum(jnp.abs(centres[None] - own.mean[:, None]) - width / 2, 0.0) / own.sd[:, None]
    chance = jnp.maximum(jnp.max(jnp.exp(-(z**2) / 2) / own.sd[:, None], axis=0), between)
    return _Cells(
        size=jnp.nan_to_num(size),
        wall=jnp.nan_to_num(wall),
        value=(sampled[:-1] + sampled[1:]) / 2,
        chance=chance,
        width=jnp.maximum(width, 1.0),
    )


def _of_rate(cells: _Cells, effect: Array) -> Array:
    """For each unit of time. A firing has this `effect`, but one through a wall should not be."""
    blocked = jnp.where(cells.wall > 0, cells.wall / (jnp.abs(cells.value) + cells.wall), 0.0)
    of_walls = cells.wall * (cells.width * effect + blocked)
    return cells.chance @ (cells.size * effect + of_walls)


def _of_density(cells: _Cells, log_density: Callable[[Array], Array], most_nats: float) -> Array:
    # An argument that is positive is taken to stay so.
    below = cells.value - cells.size
    below = jnp.where(cells.value > 0, jnp.maximum(below, 1e-3 * cells.value), below)
    here, *sides = log_density(jnp.stack([cells.value, below, cells.value + cells.size]))
    jumps = jnp.nan_to_num(jnp.stack(sides) - here[None], nan=-most_nats)
    # The path lies on one side of it. The other may be likelier, or have no probability at all.
    change = jnp.abs(jnp.expm1(jnp.minimum(jumps, most_nats))).max(axis=0)
    counts = jnp.where(cells.wall > 0, cells.width, 1.0)
    return cells.chance @ jnp.where(cells.size > 0, change * counts, 0.0)


def error_of_thresholds(chain: SmoothChain, series: Series, path: Path) -> Array:
    """For each row and each of `chain.varying`, a few times the effect of its thresholds."""
    model, counters = chain.model, chain.hidden.counters
    changes = jnp.asarray(chain.process(windows=False).changes, float)
    rates = zip(model.reactions, kinetics(model).trees, strict=True)
    rough_rates = [(n, *pair) for n, pair in enumerate(rates) if chain.may_be_rough(pair[1])]
    rough_arguments = [each for each in chain.arguments if chain.may_be_rough(each.tree)]
    if not rough_rates and not rough_arguments:
        return jnp.zeros((len(path.x), len(chain.varying)))

    def in_row(own: tuple[Array, Array, Array, Array, Row, Array]) -> Array:
        x, tilt, variance, theta, row, duration = own
        sd, values = jnp.sqrt(jnp.abs(variance)), chain.hidden.values(theta)
        means = chain.counts(list(x.T), row.anchor) | chain.fired(list(x.T), row)
        spreads = jnp.hstack([chain.spread(sd), sd[:, :counters]]).T
        counts = {
            name: _Count(jnp.broadcast_to(mean, len(x)), jnp.sqrt(spread**2 + 1))
            for (name, mean), spread in zip(means.items(), spreads, strict=True)
        }
        at_end = jax.tree.map(lambda z: z[-1:], counts)
        during = dict(values)
        if model.time in values:
            during[model.time] = Interval(values[model.time] - duration, values[model.time])
        by_tilt = jnp.abs(jnp.expm1(tilt @ changes.T)).max(axis=0)

        errors = dict.fromkeys(chain.varying, jnp.zeros(()))
        for name in chain.varying:
            for number, reaction, tree in (each for each in rough_rates if uses(each[2], [name])):
                rate = functools.partial(_rate, chain, reaction)
                effect = by_tilt[number] + 1 / counts[name].sd[-1]
                errors[name] += duration * _of_rate(
                    _cells(tree, name, counts, during, rate), effect
                )
            for argument in (each for each in rough_arguments if uses(each.tree, [name])):
                scope = values | {n: jnp.maximum(x.mean[0], 1.0) for n, x in at_end.items()}
                y = row.seen[argument.column]
                given = values | {structure.SEEN: y}
                cells = _cells(argument.tree, name, at_end, given, argument.value)
                log_density = functools.partial(argument.log_density, y, scope)
                error = _of_density(cells, log_density, argument.most_nats)
                errors[name] += jnp.where(jnp.isnan(y), 0.0, error)
        return jnp.stack(list(errors.values()))

    own = path.x, path.tilt, path.variance, series.thetas, series.rows, series.durations
    found = lax.map(in_row, own)
    return jnp.where((jnp.arange(len(found)) < series.count)[:, None], found, 0.0)


def _rate(chain: SmoothChain, reaction: Any, scope: dict[str, Any]) -> Array:
    counts = {name: scope[name] for name in chain.model.species}
    values = {name: scope[name] for name in (*chain.model.constants, *chain.hidden.parameters)}
    return jnp.asarray(rate_as_written(reaction, counts, values), float)


def off_lattice(chain: SmoothChain, errors: Array, counts: Array, sizes: tuple[int, ...]) -> Array:
    """Their sum, but for the rows in which a count's nodes are all the whole numbers of a range.

    `counts` are the coarse grid's padded nodes, with the axes (row, axis, node).
    """
    is_whole = [
        jnp.all(counts[:, axis, :size] == jnp.round(counts[:, axis, :1]) + np.arange(size)[None], 1)
        for axis, size in enumerate(sizes)
    ]
    misses = ~jnp.stack(is_whole, axis=1)
    moved_by = np.array(list(chain.varying.values()), int).reshape(-1, len(sizes))
    return jnp.sum(jnp.where(misses.astype(int) @ moved_by.T > 0, errors, 0.0))

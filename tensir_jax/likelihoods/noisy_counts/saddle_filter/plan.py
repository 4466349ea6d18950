"""Put the filter's data into the saddle-point filter's form, and choose its axes."""

import dataclasses
import warnings

import numpy as np

from tensir_jax.errors import TensirWarning
from tensir_jax.likelihoods.noisy_counts.hidden_chain import HiddenChain, Interval, Starts
from tensir_jax.likelihoods.noisy_counts.saddle_filter import structure
from tensir_jax.likelihoods.noisy_counts.saddle_filter.first_state import (
    clusters_of,
    require_few_laws,
)
from tensir_jax.likelihoods.noisy_counts.saddle_filter.jobs import PaddedSeries
from tensir_jax.likelihoods.noisy_counts.saddle_filter.ladder import Shape
from tensir_jax.likelihoods.noisy_counts.saddle_filter.smooth_chain import Row, SmoothChain
from tensir_jax.networks.analysis.questions import is_opaque
from tensir_jax.networks.network import kinetics
from tensir_jax.networks.state_space import UnreducedSpace
from tensir_jax.observations.emissions import CustomEmission

_FEW_STATES = 12
"""A species with at most so many states keeps an exact axis."""
# The next four only decide which grid is tried first.
_LARGE_START = 50
"""From this first count of the mortal species on, few nodes are worth a try."""
_LARGE_ROW = 5
"""Likewise, the least value that is seen."""
_POOL = 2000
"""A species that starts with so many, and is never made, keeps few nodes beside windows."""
_AMPLE = 6
"""Counts that are so many times larger are likely to need no windows at all."""


def _warn_if_opaque(chain: SmoothChain) -> None:
    model = chain.model
    if any(is_opaque(tree, [*chain.varying, str(model.time)]) for tree in kinetics(model).trees):
        warnings.warn(
            "A rate function does what cannot be analysed, such as a loop, so the saddle-point "
            "filter can only sample it. It may miss a wall at a single count, or a pulse shorter "
            "than a hundredth of a row. If the rate has one, write it as an expression.",
            TensirWarning,
            stacklevel=2,
        )


def _first_counts(chain: HiddenChain, intervals: Interval, starts: Starts) -> np.ndarray:
    """Axes: series, state, species. Of an unknown start, the most that each count can be."""
    if chain.unknown_start is not None:
        return chain.unknown_start.bounds[None, 1:]
    anchors = intervals.anchor[intervals.first].T[..., None]
    free = list(np.moveaxis(starts.states[..., chain.counters :], -1, 0))
    counts = [
        np.stack(np.broadcast_arrays(*chain.space.counts([x[n] for x in free], a, np).values()), -1)
        for n, a in enumerate(np.moveaxis(anchors, 1, 0))
    ]
    return np.array(counts)


def _highest(chain: HiddenChain, first: np.ndarray) -> np.ndarray:
    """A bound on each count that follows from the reactions, and not from its own limit."""
    model = chain.space.model
    if np.isinf(first).any():
        return np.full(len(model.species), np.inf)
    bare = dataclasses.replace(model, species=dict.fromkeys(model.species), start=None)
    return UnreducedSpace(bare).reach(first.max(axis=(0, 1)))[1]


def plan_problem(
    hidden: HiddenChain, intervals: Interval, starts: Starts, max_products: int
) -> tuple[PaddedSeries, Shape]:
    model, unknown = hidden.space.model, hidden.unknown_start
    first = _first_counts(hidden, intervals, starts)
    least, highest = first.min(axis=(0, 1)), _highest(hidden, first)
    unreduced = isinstance(hidden.space, UnreducedSpace)
    space = hidden.space if unreduced else structure.smallest_first(model, least)
    free, tops = list(space.free), np.minimum(highest, kinetics(model).limits)
    is_whole = np.isin(np.arange(len(tops)), free) & (tops < _FEW_STATES)
    states = (0,) * hidden.counters + tuple(int(tops[k]) + 1 if is_whole[k] else 0 for k in free)
    leaky = structure.leaky(model, highest) & ~is_whole
    chain = SmoothChain(hidden, space, states, tuple(leaky.tolist()))
    _warn_if_opaque(chain)

    counts = np.bincount(intervals.series)
    position = np.minimum(np.arange(counts.max())[None], counts[:, None] - 1)
    index = np.flatnonzero(intervals.first)[:, None] + position
    rows = Row(intervals.seen[index], intervals.anchor[index], 1.0 * (intervals.t[index] > 0))
    clusters = None
    if unknown is None:
        axes = np.pad(first[..., free], [(0, 0), (0, 0), (hidden.counters, 0)])
        clusters = clusters_of(axes, starts.weights)
    else:
        require_few_laws(unknown)

    made = (kinetics(model).stoichiometry > 0).any(axis=0)
    pools = (least >= _POOL) & ~made
    sizes = np.abs(intervals.seen[intervals.t > 0])
    # A species that starts at zero may be filled at once, as E is from many I.
    large = np.min(sizes[~np.isnan(sizes)], initial=np.inf) / _LARGE_ROW
    if chain.mortal.any():
        large = min(large, least[chain.mortal].sum() / _LARGE_START)
    custom = any(isinstance(emission, CustomEmission) for emission in hidden.emissions)
    shape = Shape(
        states=states,
        pools=(False,) * hidden.counters + tuple(pools[free].tolist()),
        counters=hidden.counters,
        large=0 if chain.has_kink else int(large >= 1) + int(large >= _AMPLE),
        polynomial=chain.is_mass_action and not custom,
        rows=int(counts.max()),
        timed=kinetics(chain.model).is_timed,
        mortal=bool(chain.mortal.any()),
    )
    return PaddedSeries(index, rows, intervals.t[index], clusters, chain, max_products), shape

"""Check noisy or partial data against a model, and size the filter's buffers."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tensir_jax.errors import DataError, LimitError, ModelError
from tensir_jax.likelihoods.intervals import Rows, rows_of
from tensir_jax.likelihoods.noisy_counts.hidden_chain import HiddenChain, Interval, Starts
from tensir_jax.likelihoods.noisy_counts.observations import Exact, Observation, emission
from tensir_jax.likelihoods.noisy_counts.starts import start_laws
from tensir_jax.likelihoods.options import PlanOptions
from tensir_jax.likelihoods.transitions import check_states, state_table
from tensir_jax.methods.fsp import margins
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.state_space import StateSpace, UnreducedSpace
from tensir_jax.series.series import Series, row_label, time_of
from tensir_jax.util.checks import listed
from tensir_jax.util.limits import require_memory
from tensir_jax.util.messages import mention

_ROOM = 4
"""A buffer holds this many times the states that the law is expected to spread over."""
_NATS, _SPARE_JUMPS = 15.625, 20
"""That is 10 sqrt(n) + 40 counts on an axis near n, which is about what the windows come to."""
_LEAST_CELLS = 2**14
"""A buffer of this size costs nothing to speak of."""
_CHUNK, _BATCHED_CHUNK = 1024, 2**17
"""Cells that are worked on at once: few for a CPU's first cache, and many for an accelerator."""


def observation_supports(model: Network, observe: Any) -> dict[str, str]:
    """The range of each parameter that only the observation models use."""
    if (
        not isinstance(observe, Mapping)
        or not observe
        or not all(isinstance(each, Observation) for each in observe.values())
    ):
        raise ModelError('observe must be a dict such as {"in_bed": tj.observe.Poisson("I")}.')
    reactions = {reaction.name for reaction in model.reactions}
    states, supports = {*model.species, *model.derived, *reactions}, {}
    for column, observation in observe.items():
        used = emission(observation).used_names()
        if clash := used & reactions & set(kinetics(model).names):
            raise ModelError(
                f"{listed(clash)} names a reaction and a parameter. Rename the reaction."
            )
        if not used & states:
            raise ModelError(
                f"The observation of {column} uses {listed(used)}, and so "
                f"none of the model's counts. Those are: {listed(sorted(filter(None, states)))}."
            )
        for name in used - states - set(kinetics(model).names):
            supports[name] = (
                emission(observation).supports().get(name, supports.get(name, "positive"))
            )
    return supports


def plan_filter(
    model: Network,
    data: Sequence[Series],
    observe: Mapping[str, Observation],
    start: Any,
    start_time: Any,
    options: PlanOptions,
) -> tuple[HiddenChain, Interval, Starts, Rows]:
    """The chain, not yet sized, and the data in the filter's form."""
    for number, series in enumerate(data):
        _check_values(model, series, observe, f" of series {number + 1}" if len(data) > 1 else "")
    start = model.start if start is None and not _shows_start(model, data, observe) else start
    skip = int(start is None)
    if start is None:
        if start_time is not None or not _shows_start(model, data, observe):
            raise ModelError(
                f"The filter needs the counts of {listed(model.species)} to start from. "
                "Give " + mention("start=") + ", as a state or a distribution, "
                "and " + mention("start_time=") + "."
            )
        start = [dict(zip(model.species, state_table(model, s)[0], strict=True)) for s in data]
    laws = start_laws(model, start, len(data))
    rows = _rows(data, start_time, skip)

    space = StateSpace(model)
    if any(_totals_differ(space, states) for states, _ in laws):
        space = UnreducedSpace(model)
    names = tuple(sorted({*model.parameters, *observation_supports(model, observe)}))
    chain = HiddenChain(space, tuple(observe.items()), names, options.rtol, options.max_steps)
    seen = np.concatenate([np.stack([s[name] for name in observe], axis=1)[skip:] for s in data])
    first = np.diff(rows.series, prepend=-1) > 0
    for column, (name, observation) in enumerate(observe.items()):
        counted = emission(observation).used_names() & {
            reaction.name for reaction in model.reactions
        }
        if counted and np.any((rows.duration == 0) & (seen[:, column] > 0)):
            raise DataError(
                f"The first row has {name} above zero, but no time passes before it for "
                f"{listed(counted)} to happen. Give a " + mention("start_time") + " before the "
                "first row."
            )

    most, counters = max(len(weights) for _, weights in laws), chain.counters
    states = np.array([np.resize(x[:, list(space.free)], (most, len(space.free))) for x, _ in laws])
    starts = Starts(
        np.pad(states.astype(float), [(0, 0), (0, 0), (counters, 0)]),
        np.array([np.pad(weights, (0, most - len(weights))) for _, weights in laws]),
    )
    reaches = {id(law): _reach(chain, law[0]) for law in {id(law): law for law in laws}.values()}
    reach = np.array([reaches[id(law)] for law in laws])
    anchors = np.array([x[0] for x, _ in laws], float)
    intervals = Interval(
        rows.duration, first, rows.series, seen, anchors[rows.series], reach[rows.series]
    )
    return chain, intervals, starts, rows


def _shows_start(
    model: Network, data: Sequence[Series], observe: Mapping[str, Observation]
) -> bool:
    """Whether each series' first row has every species, seen exactly."""
    return all(
        observe.get(name) == Exact(name) and not np.isnan(series[name][0])
        for name in model.species
        for series in data
    )


def _rows(data: Sequence[Series], start_time: Any, skip: int) -> Rows:
    given = list(start_time) if isinstance(start_time, list | tuple) else [start_time] * len(data)
    if len(given) != len(data):
        raise ModelError(f"There are {len(data)} series, but start_time is a list of {len(given)}.")
    times = [s.times[0] if t is None else time_of(s, t) for s, t in zip(data, given, strict=True)]
    for series, time, point in zip(data, times, given, strict=True):
        if not -math.inf < time <= series.times[0]:
            raise DataError(f"start_time, {point}, must not be after {row_label(series, 0)}.")
        if len(series) <= skip:
            raise DataError("The data have only one row, and that is the start. Give more rows.")
    return rows_of(data, [np.arange(skip, len(series)) for series in data], times)


def _check_values(
    model: Network, series: Series, observe: Mapping[str, Observation], owner: str
) -> None:
    exact = np.full((len(series), len(model.species)), np.nan)
    for name, observation in observe.items():
        values = series[name]
        if emission(observation).counts_only:
            for row in np.flatnonzero((values < 0) | (np.abs(values - np.round(values)) > 0))[:1]:
                raise DataError(
                    f"In {row_label(series, row)}{owner}, {name} = {values[row]:g}, but a "
                    f"{type(observation).__name__} value is a whole number from 0. Correct the "
                    "row, set it to NaN, or use Normal."
                )
        for column, species in enumerate(model.species):
            if observation == Exact(species):
                exact[:, column] = values
    check_states(model, exact, lambda row: row_label(series, row) + owner)
    for column, species in enumerate(model.species):
        rows = np.flatnonzero(~np.isnan(exact[:, column]))
        for sign, verb, does in ((1, "rises", "raises"), (-1, "falls", "lowers")):
            if not (sign * kinetics(model).stoichiometry[:, column] > 0).any():
                for row in rows[1:][sign * np.diff(exact[rows, column]) > 0][:1]:
                    raise DataError(
                        f"In {row_label(series, row)}{owner}, {species} {verb}, and no reaction "
                        f"{does} it. Correct the row, set it to NaN, or use a noisy observation "
                        "model."
                    )


def _totals_differ(space: StateSpace, states: np.ndarray) -> bool:
    apart = states - states[:1]
    return bool(np.any(np.abs(apart[:, list(space.free)] @ space.link - apart) > 1e-6))


def _reach(chain: HiddenChain, states: np.ndarray) -> np.ndarray:
    """Bounds on every axis of a window, from any of the first states."""
    space = chain.space
    reach = space.reach(states[0] if len(states) == 1 else None)
    # The coordinates are linear in the counts, and a bound may be infinite.
    slopes = chain.coordinates(np.eye(len(space.free), dtype=int))
    ends = np.where(slopes[None] == 0, 0.0, reach[:, :, None]) * slopes[None]
    reach = np.stack([ends.min(axis=0).sum(axis=0), ends.max(axis=0).sum(axis=0)])
    first, steps = chain.coordinates(states[:, list(space.free)]), chain.coordinates(space.changes)
    rises, falls = (steps >= 0).all(axis=0), (steps <= 0).all(axis=0)
    reach = np.where([rises, falls], [first.min(axis=0), first.max(axis=0)], reach)
    # A reaction cannot fire more often than a coordinate that only moves one way has room for.
    room = np.where(rises | falls, reach[1] - reach[0], math.inf)
    firings = [
        np.floor(np.min(room[own != 0] / np.abs(own[own != 0])))
        for own in steps[list(chain.counted)]
    ]
    return np.hstack([np.array([[0.0] * len(firings), firings]).reshape(2, -1), reach])


def sized(
    chain: HiddenChain, intervals: Interval, starts: Starts, options: PlanOptions, max_states: int
) -> HiddenChain:
    """Give the chain buffers that suit the counts, or refuse it with the estimate."""
    counters, jumps = chain.counters, chain.layout.jumps.max(axis=0)
    spans = (
        (intervals.reach[:, 1] - intervals.reach[:, 0]).max(axis=0)
        + 1
        + chain.layout.jumps.sum(axis=0)
    )
    seen = np.nanmax(np.abs(intervals.seen), initial=0)
    typical = np.full(len(spans), max(starts.states.max(), seen))
    # Reports are taken to catch about half of the firings.
    typical[:counters] = 2 * seen
    apart = np.pad(
        np.ptp(chain.coordinates(starts.states[:, :, counters:]), axis=1).max(axis=0), (counters, 0)
    )
    widths = np.minimum(
        spans, 2 * margins.by_counts(typical, jumps, _NATS, _SPARE_JUMPS) + apart + 1
    )
    expected = min(math.prod(widths.tolist()), 1e300)
    if expected > max_states:
        shape = " x ".join(f"{width:.0f}" for width in widths[:8])
        raise LimitError(
            f"The hidden counts would spread over about {expected:.3g} states ({shape}), and the "
            f"limit is {max_states:,}. Use a smaller population or fewer species, "
            "or raise " + mention("max_states") + "."
        )
    cells = min(math.prod(spans.tolist()), max(_ROOM * expected, _LEAST_CELLS) * options.window)
    chunk = _BATCHED_CHUNK if options.batched else _CHUNK
    # A small law should still span a few chunks, so that empty ones can be skipped.
    chunk = min(chunk, 2 ** math.ceil(math.log2(expected / (1 if options.batched else 4) + 32)))
    # The zeros on both sides of a window are at most one jump along each axis long.
    # A window that needs the whole buffer is taken to be at least 8 cells wide on each axis.
    padding = 2 * sum(
        jump * cells / min(spans[: a + 1].prod(), 8.0 ** (a + 1)) for a, jump in enumerate(jumps)
    )
    capacity = chunk * math.ceil((cells + padding) / chunk + 1)
    # An array for each reaction, and the working copies of the law and of its tangents.
    arrays = len(chain.space.changes) + 9 * (1 + len(chain.parameters))
    require_memory(
        8.0 * capacity * arrays,
        options.max_memory,
        f"A filter on {cells:.3g} states",
        "Use a smaller model",
    )
    return dataclasses.replace(chain, capacity=capacity, chunk=chunk)

"""Check noisy or partial data against a model, and put them into the filter's form."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tensir_jax.dynamics.starts import Start, starts_of
from tensir_jax.errors import DataError, ModelError
from tensir_jax.likelihoods.intervals import Rows, rows_of
from tensir_jax.likelihoods.noisy_counts.hidden_chain import HiddenChain, Interval, Starts
from tensir_jax.likelihoods.noisy_counts.stationary_start import first_box, settling_starts
from tensir_jax.likelihoods.piecewise import Pieces
from tensir_jax.likelihoods.problem import Problem
from tensir_jax.likelihoods.transitions import check_states, state_table
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.state_space import StateSpace, UnreducedSpace
from tensir_jax.observations.base import Observation, emission
from tensir_jax.observations.families import Exact
from tensir_jax.observations.unknown_start import UnknownStart
from tensir_jax.series.series import Series, row_label, time_of
from tensir_jax.util.checks import listed
from tensir_jax.util.messages import mention


class Hidden(NamedTuple):
    """A problem in the form that both filters take."""

    intervals: Interval
    starts: Starts
    rows: Rows
    pieces: Pieces
    chain: HiddenChain


def plan_filter(problem: Problem) -> Hidden:
    """Nothing is sized, and an unknown start is not spelt out, so this suits any population."""
    model, data, observe, options = problem.model, problem.data, problem.observe, problem.options
    for number, series in enumerate(data):
        _check_values(model, series, observe, f" of series {number + 1}" if len(data) > 1 else "")
    given, skip = _first_laws(problem)
    unknown, laws = given[0].drawn, [(start.states, start.weights) for start in given]
    settles, centre = None, None
    if given[0].is_stationary:
        settles, centre = first_box(model, data, observe, options.window)
        laws = [(np.array([settles.anchor]), np.ones(1))] * len(data)
    rows = _rows(data, problem.start_time, skip)

    space = StateSpace(model)
    spanning = [_spanning_states(unknown)] if unknown else [states for states, _ in laws]
    if (unknown and not unknown.is_linear) or any(_totals_differ(space, x) for x in spanning):
        space = UnreducedSpace(model)
    pieces = problem.pieces(rows)
    chain = HiddenChain(
        space=space,
        observe=tuple(observe.items()),
        parameters=pieces.names,
        rtol=options.rtol,
        max_steps=options.max_steps,
        unknown_start=unknown,
        covariates=tuple(pieces.covariates),
        settles=settles,
    )
    seen = np.concatenate([np.stack([s[name] for name in observe], axis=1)[skip:] for s in data])
    first = np.diff(rows.series, prepend=-1) > 0
    reactions = {reaction.name for reaction in model.reactions}
    for column, (name, observation) in enumerate(observe.items()):
        counted = emission(observation).used_names() & reactions
        if counted and np.any((rows.duration == 0) & (seen[:, column] > 0)):
            raise DataError(
                f"The first row has {name} above zero, but no time passes before it for "
                f"{listed(counted)} to happen. Give a " + mention("start_time") + " before the "
                "first row."
            )

    if unknown:
        axes = chain.counters + len(space.free)
        starts = Starts(np.zeros((len(data), 0, axes)), np.zeros((len(data), 0)))
        reach = np.array([_reach(chain, None, _first_extent(chain, unknown))] * len(data))
        anchors = np.array([spanning[0][0]] * len(data))
    else:
        starts, reach = _listed(chain, laws)
        anchors = np.array([x[0] for x in spanning], float)
    if settles:
        begins = (rows.time - rows.duration)[first]
        starts = settling_starts(chain, centre, begins, options.max_memory)  # pyright: ignore
        ends = np.array([np.zeros(len(settles.ceiling)), settles.ceiling])
        counters = np.tile([[0.0], [np.inf]], chain.counters)
        reach = np.array([np.hstack([counters, _extent(chain, ends)])] * len(data))
    intervals = Interval(
        t=rows.duration,
        first=first,
        series=rows.series,
        seen=seen,
        anchor=anchors[rows.series],
        reach=reach[rows.series],
    )
    return Hidden(intervals, starts, rows, pieces, chain)


def _first_laws(problem: Problem) -> tuple[Sequence[Start], int]:
    """The start of each series, and 1 if that is its first row, which is then no observation."""
    model, data = problem.model, problem.data
    if problem.starts:
        return problem.starts, 0
    is_shown = _shows_start(model, data, problem.observe)
    if model.start is not None and not is_shown:
        return starts_of(model, {}, len(data)), 0
    if problem.start_time is not None or not is_shown:
        raise ModelError(
            f"The filter needs the counts of {listed(model.species)} to start from. "
            "Give " + mention("start=") + ", as a state or a distribution, "
            "and " + mention("start_time=") + "."
        )
    firsts = [dict(zip(model.species, state_table(model, s)[0], strict=True)) for s in data]
    return starts_of(model, firsts, len(data)), 1


def _listed(
    chain: HiddenChain, laws: list[tuple[np.ndarray, np.ndarray]]
) -> tuple[Starts, np.ndarray]:
    """Each series' first states, padded to one length, and its reach."""
    most, free = max(len(weights) for _, weights in laws), list(chain.space.free)
    states = np.array([np.resize(x[:, free], (most, len(free))) for x, _ in laws])
    starts = Starts(
        np.pad(states.astype(float), [(0, 0), (0, 0), (chain.counters, 0)]),
        np.array([np.pad(weights, (0, most - len(weights))) for _, weights in laws]),
    )
    reaches = {
        key: _reach(chain, x[0] if len(x) == 1 else None, chain.coordinates(x[:, free]))
        for key, x in {id(x): x for x, _ in laws}.items()
    }
    return starts, np.array([reaches[id(x)] for x, _ in laws])


def _spanning_states(start: UnknownStart) -> np.ndarray:
    """The counts where all random species are 0, and where each in turn is 1.

    If the start is linear, these show which conserved totals it changes. They need not be states.
    """
    drawn = np.eye(len(start.random) + 1)[1:]
    with np.errstate(all="ignore"):
        counts = start.counts(dict(zip(start.random, drawn, strict=True)), np)
    return np.round(np.nan_to_num(np.stack(np.broadcast_arrays(*counts.values()), axis=1)))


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


def _extent(chain: HiddenChain, box: np.ndarray) -> np.ndarray:
    """The lowest and highest coordinates on a box of free counts."""
    # The coordinates are linear in the counts, and a bound may be infinite.
    slopes = chain.coordinates(np.eye(len(chain.space.free), dtype=int))
    ends = np.where(slopes[None] == 0, 0.0, box[:, :, None]) * slopes[None]
    return np.stack([ends.min(axis=0).sum(axis=0), ends.max(axis=0).sum(axis=0)])


def _first_extent(chain: HiddenChain, start: UnknownStart) -> np.ndarray:
    """Bounds on the coordinates of an unknown start."""
    (low, high), free = start.bounds, list(chain.space.free)
    extent = _extent(chain, start.bounds[:, free])
    if (population := start.model.population) is None:
        return extent
    # The population is a simplex, whose corners put all who are left into one species.
    corners = low + (population - low.sum()) * np.vstack([0 * low, np.diag(high > low)])
    corners = chain.coordinates(corners[:, free])
    return np.clip(extent, corners.min(axis=0), corners.max(axis=0))


def _reach(chain: HiddenChain, only: np.ndarray | None, first: np.ndarray) -> np.ndarray:
    """Bounds on every axis of a window.

    The rows of `first` span the coordinates of the start. `only` is its state, if it has just one.
    """
    reach, steps = _extent(chain, chain.space.reach(only)), chain.coordinates(chain.space.changes)
    rises, falls = (steps >= 0).all(axis=0), (steps <= 0).all(axis=0)
    reach = np.where([rises, falls], [first.min(axis=0), first.max(axis=0)], reach)
    # A reaction cannot fire more often than a coordinate that only moves one way has room for.
    room = np.where(rises | falls, reach[1] - reach[0], math.inf)
    firings = [
        np.floor(np.min(room[own != 0] / np.abs(own[own != 0])))
        for own in steps[list(chain.counted)]
    ]
    return np.hstack([np.array([[0.0] * len(firings), firings]).reshape(2, -1), reach])

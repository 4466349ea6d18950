"""The box that some snapshots need, and the state that each of their values stands for."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tensir_jax.dynamics.one_box.job import job_of, placed_in
from tensir_jax.dynamics.one_box.region import Region, region_of
from tensir_jax.dynamics.starts import Start
from tensir_jax.errors import DataError
from tensir_jax.likelihoods.snapshots.programs import Setup
from tensir_jax.methods.one_box.layout import Box
from tensir_jax.networks.expressions.evaluation import evaluate
from tensir_jax.networks.expressions.parser import parse
from tensir_jax.networks.expressions.trees import Node, names
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.observations.base import Observation, emission
from tensir_jax.observations.families import Exact
from tensir_jax.util.checks import listed

_ROOM = 1.5
"""The first box reaches this factor past the highest count that was seen."""
_SPARE = 30
"""And so many counts more."""
_BURST_ROOM = 6.0
"""The same factor for a species with bursts, whose tail is geometric."""
_WHOLE = 4096
"""An axis that only conserved totals tie to the data is held whole, up to so many counts."""


def _tree(model: Network, observation: Observation) -> Node:
    tree = emission(observation).trees[0]
    return parse(model.derived[tree.value]) if tree.value in model.derived else tree


def is_exact(model: Network, observe: Mapping[str, Observation]) -> bool:
    """Whether each column is a function of the counts alone, seen without error."""
    known = {*model.species, *model.constants}
    return all(
        isinstance(x, Exact) and set(names(_tree(model, x))) <= known for x in observe.values()
    )


def highest_seen(model: Network, observe: Mapping[str, Observation], values: np.ndarray) -> Any:
    """For each species, the highest value in the columns that depend on it, or 0."""
    found = dict.fromkeys(model.species, 0.0)
    for observation, column in zip(observe.values(), values.T, strict=False):
        for name in set(names(_tree(model, observation))) & set(found):
            found[name] = max(found[name], np.fmax.reduce(np.abs(column), initial=0))
    return found


def mixture(starts: Sequence[Start]) -> Start:
    """A start that has the states of all, so that a box which suits it suits each."""
    if len(starts) == 1:
        return starts[0]
    states = np.concatenate([start.states for start in starts])
    return Start(states, np.concatenate([start.weights for start in starts]) / len(starts))


def first_region(
    model: Network, start: Start, state: Any, seen: Any, window: float, *, for_bursts: bool
) -> Region:
    """From zero to well past the counts of the data and of the start."""
    region = region_of(model, start, state)
    free = list(region.space.free)
    high = np.maximum([seen[name] for name in region.space.names], np.array(region.anchor)[free])
    if start.states is not None:
        high = np.maximum(high, start.states[:, free].max(axis=0))
    if any(seen[name] for name in model.species if name not in region.space.names):
        high = np.where(
            np.array(region.ceiling) <= _WHOLE, region.ceiling, high + max(seen.values())
        )
    room = _ROOM * high
    bursting = [free.index(burst.species) for burst in kinetics(model).bursts]
    if bursting and for_bursts:
        room = _BURST_ROOM * high
        room[bursting] = room.max()
    return region.spanning(0 * high, np.maximum(window * (room + _SPARE), high))


def in_region(
    problem: Setup,
    region: Region,
    starts: Sequence[Start],
    state: Any,
    max_memory: float,
    values: Any = None,
) -> Setup:
    """The problem on the box of a region, with no method yet. Its tally must be in NumPy."""
    time = float(problem.tally.start_times[0])
    job = job_of(region, mixture(starts), time, max_memory, values=values, state=state)
    model, observe = region.space.model, dict(problem.observe)
    is_keyed = is_exact(model, observe) and not problem.per_cell
    keys = _keys(job.box, observe, problem.tally) if is_keyed else None
    level = region.space.names[job.box.shape.axis]
    # Tails are long: one that holds 1 cell in 1,000 at n usually holds 1e-15 before 3 n.
    seen = highest_seen(model, observe, problem.tally.values)
    top = (3 * seen[level] + _SPARE) / job.box.shape.width
    if not seen[level] and any(seen.values()):
        top = job.box.size[0]
    problem = dataclasses.replace(problem, job=job, keys=keys, top=np.int64(top))
    if len(starts) > 1:
        laws = [placed_in(region, job.box, start.states, start.weights) for start in starts]
        problem = dataclasses.replace(problem, start_laws=np.stack(laws))
    if keys is not None and job.listed is not None:
        _require_possible_starts(problem)
    return problem


def _require_possible_starts(problem: Setup) -> None:
    tally, numbers = problem.tally, problem.start_numbers
    at_start = tally.times == tally.start_times[:, None]  # Axes: condition, time.
    for number, law in enumerate([problem.job.listed] if numbers is None else problem.start_laws):
        own = at_start if numbers is None else at_start & (numbers == number)[:, None]
        seen = np.flatnonzero(tally.cells[own].any(axis=0))
        for row in np.setdiff1d(seen, problem.keys[:, law > 0])[:1]:
            raise DataError(
                f"A cell at the start time has the values {listed(tally.values[row].tolist())}, "
                "which the start rules out. Start from the stationary law, or at an earlier time."
            )


def _keys(box: Box, observe: Mapping[str, Observation], tally: Any) -> np.ndarray:
    """Axes: pattern of missing columns, level, phase. A state that no row has gets the last key."""
    model, counts, values = box.shape.space.model, box.counts(np), np.round(tally.values, 9)
    with np.errstate(all="ignore"):
        scope = {**model.constants, **counts}
        shown = [np.round(evaluate(_tree(model, x), scope, np), 9) for x in observe.values()]
    used, found = tally.cells.any(axis=(0, 1)), []
    for pattern in sorted(set(map(tuple, np.isnan(values[used]).tolist()))):
        rows = np.flatnonzero(used & np.all(np.isnan(values) == pattern, axis=1))
        matches = box.is_state(counts, np)
        of_rows, of_states = np.zeros(len(rows), np.int64), np.zeros(box.size, np.int64)
        for column in np.flatnonzero(~np.array(pattern)):
            distinct, own = np.unique(values[rows, column], return_inverse=True)
            place = np.searchsorted(distinct, shown[column]).clip(max=len(distinct) - 1)
            matches = matches & (distinct[place] == shown[column])
            of_rows, of_states = of_rows * len(distinct) + own, of_states * len(distinct) + place
        # The rows are sorted, and so are their codes.
        place = np.searchsorted(of_rows, of_states).clip(max=len(rows) - 1)
        keys = np.where(matches & (of_rows[place] == of_states), rows[place], len(values))
        for row in rows[np.bincount(keys.ravel(), minlength=len(values))[rows] == 0][:1]:
            cell = [f"{n} = {x:g}" for n, x in zip(observe, values[row], strict=True) if x == x]
            raise DataError(
                f"A cell has {listed(cell)}, and no state of the model has. Counts are whole "
                "numbers from 0 to a species' limit. Correct the row, or use a noisy observation."
            )
        found.append(keys)
    return np.array(found, np.int32)

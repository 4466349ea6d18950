"""Refuse data that the model cannot produce at any rates, and say why."""

import functools
import itertools
import math
from collections.abc import Collection, Mapping
from typing import Any, NoReturn

import jax
import numpy as np

from tensir_jax.errors import DataError
from tensir_jax.likelihoods.transitions import Transitions
from tensir_jax.networks.analysis.intervals import Interval, Ranges, enclose
from tensir_jax.networks.analysis.questions import Answer, everywhere, is_nonzero
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.state_space import StateSpace

_LARGEST_SEARCH = 4_000_000
"""Cells. Past this, an interval is given the benefit of the doubt."""


def reaction_name(model: Network, index: int) -> str:
    return model.reactions[index].name or f"reaction {index + 1}"


def firings(model: Network, pairs: Transitions) -> np.ndarray:
    """How often each distinct change happened, for a model that has a lattice."""
    changes, _ = kinetics(model).distinct_changes
    return np.round((pairs.end - pairs.start) @ np.linalg.pinv(changes)).astype(np.int64)


def require_possible(
    space: StateSpace, pairs: Transitions, covariates: Collection[str] = ()
) -> None:
    """Raise a `DataError` that names the first row which cannot follow the one before it."""
    model, delta = space.model, pairs.end - pairs.start
    refuse = functools.partial(_refuse, model, pairs)
    for sign, verb, does in ((1, "rises", "raises"), (-1, "falls", "lowers")):
        unable = ~(sign * kinetics(model).stoichiometry > 0).any(axis=0)
        for interval, column in np.argwhere((sign * delta > 0) & unable[None])[:1]:
            refuse(interval, f"{list(model.species)[column]} {verb}, and no reaction {does} it")
    implied = delta[:, list(space.free)] @ space.link
    for interval in np.flatnonzero((np.abs(implied - delta) > 1e-6).any(axis=1))[:1]:
        refuse(interval, "that changes a total which every reaction conserves")

    changes, groups = kinetics(model).distinct_changes
    counts = firings(model, pairs) if kinetics(model).has_lattice else None
    if counts is not None:
        for interval in np.flatnonzero((counts @ changes != delta).any(axis=1))[:1]:
            refuse(interval, "no whole numbers of firings make that change")
        for interval, column in np.argwhere(counts < 0)[:1]:
            name = reaction_name(model, groups[column][0])
            refuse(interval, f"{name} would have to fire {counts[interval, column]} times")
    ranges = everywhere(model, real=covariates)
    # An exponent of exactly zero would make X ** n fire at X = 0.
    positive = {name for name in model.parameters if ranges[name].low == 0}
    ranges |= {name: Interval(np.finfo(float).tiny, ranges[name].high) for name in positive}
    moved = np.flatnonzero(delta.any(axis=1))
    _, first = np.unique(np.hstack([pairs.start, pairs.end])[moved], axis=0, return_index=True)
    for interval in moved[np.sort(first)]:
        start, end = pairs.start[interval], pairs.end[interval]
        if counts is not None and _straight_path_works(model, ranges, start, counts[interval]):
            continue
        if reason := _obstacle(space, ranges, start, end):
            refuse(interval, reason)


def _refuse(model: Network, pairs: Transitions, interval: int, reason: str) -> NoReturn:
    start, end = (
        ", ".join(f"{n} = {x:.15g}" for n, x in list(zip(model.species, state, strict=True))[:8])
        for state in (pairs.start[interval], pairs.end[interval])
    )
    raise DataError(
        f"The model cannot reach {pairs.rows.describe(interval)} at any rates. The counts go from "
        f"{start} to {end}, but {reason}. Correct the row, leave it out, or change the model."
    )


def _can_fire(model: Network, ranges: Ranges, counts: Mapping[str, Any]) -> list[np.ndarray]:
    """For each reaction, the states in which its rate may be other than zero."""
    network = kinetics(model)
    is_state = network.is_state(counts)
    counts = {name: np.broadcast_to(count, is_state.shape) for name, count in counts.items()}
    # One rate that is not zero settles the matter, and is far quicker to find than a range.
    values = dict.fromkeys(network.names, 0.5) | dict(model.constants)
    with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
        able = [
            np.array(is_state & (rate != 0)) for rate in network.propensities(counts, values, np)
        ]
    for reaction, tree, fires in zip(model.reactions, network.trees, able, strict=True):
        enough = [counts[name] + step >= 0 for name, step in reaction.change.items()]
        doubtful = np.all([is_state, ~fires, *enough], axis=0)
        low, high = enclose(tree, {**ranges, **{n: x[doubtful] for n, x in counts.items()}})
        fires[doubtful] = (low != 0) | (high != 0)
    return able


def _straight_path_works(
    model: Network, ranges: Ranges, start: np.ndarray, counts: np.ndarray
) -> bool:
    changes, groups = kinetics(model).distinct_changes
    if counts.sum() > _LARGEST_SEARCH:
        return True
    # The firings of each kind are spread evenly over the interval.
    when = np.concatenate([(np.arange(n) + 0.5) / max(n, 1) for n in counts])
    order = np.repeat(np.arange(len(counts)), counts)[np.argsort(when, kind="stable")]
    states = start + np.cumsum(changes[order], axis=0) - changes[order]
    able = _can_fire(model, ranges, dict(zip(model.species, states.T, strict=True)))
    by_group = np.array([np.any([able[index] for index in group], axis=0) for group in groups])
    return bool(by_group[order, np.arange(len(order))].all())


def _obstacle(space: StateSpace, ranges: Ranges, start: np.ndarray, end: np.ndarray) -> str | None:
    """Why no path leads from start to end. None if one does, or might."""
    from scipy.optimize import LinearConstraint, milp

    ends = np.stack([start, end])[:, list(space.free)]
    jump = np.abs(space.changes).max(axis=0)
    reach = np.array([[0], [math.inf]])
    for margin in (2, 32):
        low = np.maximum(ends.min(axis=0) - margin * jump, reach[0])
        high = np.minimum(ends.max(axis=0) + margin * jump, reach[1])
        if np.prod(high - low + 1) > _LARGEST_SEARCH:
            return None
        found, escapes = _search(space, ranges, (start, end), (low, high), reach)
        if found:
            return None
        change = LinearConstraint(space.kinetics.stoichiometry.T, end - start, end - start)  # pyright: ignore[reportArgumentType]
        ones = np.ones(len(space.changes))
        solvable = milp(ones, constraints=change, integrality=ones, options={"time_limit": 1})
        if solvable.status == 2 or np.isinf((reach := space.reach(start, end))[0]).any():
            return "no numbers of firings make that change"
        if extinct := _stays_extinct(space.model, ranges, start, end):
            return f"every reaction that raises {extinct} needs some {extinct}, so its rate is zero"
        if not escapes:
            return "every way there needs a reaction in a state where its rate is zero"
    return None


def _stays_extinct(
    model: Network, ranges: Ranges, start: np.ndarray, end: np.ndarray
) -> str | None:
    """A species that would have to come back from zero, and cannot whatever the other counts."""
    for column in np.flatnonzero((start == 0) & (end > 0)):
        name, raising = list(model.species)[column], kinetics(model).stoichiometry[:, column] > 0
        trees = itertools.compress(kinetics(model).trees, raising)
        answers = (is_nonzero(tree, {**ranges, name: 0.0}, whole=model.species) for tree in trees)
        if all(answer is Answer.NEVER for answer in answers):
            return name
    return None


def _search(
    space: StateSpace, ranges: Ranges, ends: Any, box: Any, reach: Any
) -> tuple[bool, bool]:
    """Whether a path inside a box joins two states, and whether one leaves it within `reach`."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import breadth_first_order

    (start, end), (low, high) = ends, box
    dims = (high - low + 1).astype(int)
    cells = np.indices(tuple(dims)).reshape(len(dims), -1).T + low[None]
    strides, outside = np.cumprod([1, *dims[:0:-1]])[::-1], len(cells)
    able = _can_fire(space.model, ranges, space.counts(list(cells.T), start, np))
    sources, targets = [], []
    for change, fires in zip(space.changes, able, strict=True):
        after = cells + change[None]
        inside = ((after >= low) & (after <= high)).all(axis=1)
        matters = fires & ((after >= reach[0]) & (after <= reach[1])).all(axis=1)
        sources.append(np.flatnonzero(matters))
        targets.append(np.where(inside, (after - low) @ strides, outside)[matters].astype(int))
    edges = np.concatenate(sources), np.concatenate(targets)
    graph = coo_array((np.ones(len(edges[0])), edges), shape=(outside + 1,) * 2)
    first, last = (int((state[list(space.free)] - low) @ strides) for state in (start, end))
    reached = breadth_first_order(graph.tocsr(), first, return_predecessors=False)
    return last in reached, outside in reached

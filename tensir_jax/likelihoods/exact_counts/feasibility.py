"""Refuse data that the model cannot produce at any rates, and say why."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NoReturn

import jax
import numpy as np

from tensir_jax.errors import DataError
from tensir_jax.likelihoods.transitions import Transitions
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


def require_possible(space: StateSpace, pairs: Transitions) -> None:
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
    moved = np.flatnonzero(delta.any(axis=1))
    _, first = np.unique(np.hstack([pairs.start, pairs.end])[moved], axis=0, return_index=True)
    for interval in moved[np.sort(first)]:
        start, end = pairs.start[interval], pairs.end[interval]
        if counts is not None and _straight_path_works(model, start, counts[interval]):
            continue
        if reason := _obstacle(space, start, end):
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


def _can_fire(model: Network, counts: Mapping[str, Any]) -> list[np.ndarray]:
    """Where each reaction's rate is not zero for some parameters, going by a spread of them."""
    rng = np.random.default_rng(0)
    shape = np.broadcast_shapes(*map(np.shape, counts.values()))
    able = [np.zeros(shape, bool) for _ in model.reactions]
    for spread in (0.5, 1, 8, 8, 8, 16, 16, 16):
        values = dict(model.constants)
        values |= {name: math.exp(spread * rng.normal()) for name in model.parameters}
        with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
            rates = kinetics(model).propensities(counts, values, np)
        able = [old | (rate != 0) for old, rate in zip(able, rates, strict=True)]
        if all(mask.all() for mask in able):
            break
    return [mask & kinetics(model).is_state(counts) for mask in able]


def _straight_path_works(model: Network, start: np.ndarray, counts: np.ndarray) -> bool:
    changes, groups = kinetics(model).distinct_changes
    if counts.sum() > _LARGEST_SEARCH:
        return True
    when = np.concatenate([(np.arange(n) + 0.5) / max(n, 1) for n in counts])
    order = np.repeat(np.arange(len(counts)), counts)[np.argsort(when, kind="stable")]
    states = start + np.cumsum(changes[order], axis=0) - changes[order]
    able = _can_fire(model, dict(zip(model.species, states.T, strict=True)))
    by_group = np.array([np.any([able[index] for index in group], axis=0) for group in groups])
    return bool(by_group[order, np.arange(len(order))].all())


def _obstacle(space: StateSpace, start: np.ndarray, end: np.ndarray) -> str | None:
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
        found, escapes = _search(space, start, end, low, high, reach)
        if found:
            return None
        change = LinearConstraint(space.kinetics.stoichiometry.T, end - start, end - start)  # pyright: ignore[reportArgumentType]
        ones = np.ones(len(space.changes))
        solvable = milp(ones, constraints=change, integrality=ones, options={"time_limit": 1})
        if solvable.status == 2 or np.isinf((reach := space.reach(start, end))[0]).any():
            return "no numbers of firings make that change"
        if extinct := _stays_extinct(space.model, start, end):
            return f"every reaction that raises {extinct} needs some {extinct}, so its rate is zero"
        if not escapes:
            return "every way there needs a reaction in a state where its rate is zero"
    return None


def _stays_extinct(model: Network, start: np.ndarray, end: np.ndarray) -> str | None:
    """A species that would have to come back from zero, and cannot whatever the other counts."""
    rng = np.random.default_rng(0)
    tops = [10**6 if limit is None else limit for limit in model.species.values()]
    others = {
        n: np.floor((top + 1) ** rng.random(4096)) - rng.integers(0, 2, 4096)
        for n, top in zip(model.species, tops, strict=True)
    }
    for column, name in enumerate(model.species):
        if start[column] == 0 < end[column]:
            able = np.array(_can_fire(model, {**others, name: np.zeros(4096)}))
            raising = kinetics(model).stoichiometry[:, column] > 0
            if not able[raising].any() and np.array(_can_fire(model, others))[raising].any():
                return name
    return None


def _search(
    space: StateSpace, start: np.ndarray, end: np.ndarray, low: Any, high: Any, reach: Any
) -> tuple[bool, bool]:
    """Whether a path inside a box leads to `end`, and whether one leaves it within `reach`."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import breadth_first_order

    dims = (high - low + 1).astype(int)
    cells = np.indices(tuple(dims)).reshape(len(dims), -1).T + low[None]
    strides, outside = np.cumprod([1, *dims[:0:-1]])[::-1], len(cells)
    able = _can_fire(space.model, space.counts(list(cells.T), start, np))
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

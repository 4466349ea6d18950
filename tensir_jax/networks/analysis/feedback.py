"""Which counts act back on themselves. Only those can have a second mode, or run away unseen.

The axes are the free species of a `StateSpace`. One axis *acts on* another if a reaction that
changes the second has a rate that depends on the first. A count's own first-order removal is left
out, since that only pulls it back. All of this depends on the form of the rates alone.
"""

import functools
import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from tensir_jax.networks.expressions.trees import Node, factors, uses
from tensir_jax.networks.reaction import fixed_change
from tensir_jax.networks.state_space import StateSpace


class Feedback(NamedTuple):
    """The first four have an entry for each axis."""

    looped: tuple[bool, ...]
    """Whether it is long, and acts on itself, directly or through others."""
    acting: tuple[bool, ...]
    """Whether it acts on a looped axis, likewise."""
    degrees: tuple[float, ...]
    """Its highest power in the rates of `reactions`. It is infinite if they are no polynomials."""
    masses: tuple[float, ...]
    """Weights on the looped axes whose sum is kept, as far as can be, where they turn into each
    other. A dimer weighs two monomers. They are 0 for axes that take no part in that."""
    reactions: tuple[int, ...]
    """Those that change an acting axis."""


@functools.lru_cache(maxsize=64)
def feedback(space: StateSpace, long: tuple[bool, ...]) -> Feedback:
    """`long` says for each axis whether it may have counts outside a box."""
    from scipy.sparse import csgraph

    trees, changes = space.kinetics.trees, space.changes.copy()
    for burst in space.kinetics.bursts:
        changes[burst.reaction, space.free.index(burst.species)] = 1
    powers = np.array(  # Axes: reaction, axis.
        [[_power(space, index, axis) for axis in range(len(long))] for index in range(len(trees))]
    )
    tied = [tied_species(space, axis) for axis in range(len(long))]
    reads = np.array([[uses(tree, own) for own in tied] for tree in trees])
    acts = reads.T @ (changes != 0)  # Axes: from, on.
    for axis, name in enumerate(space.names):
        proportional = np.array([_has_factor(x, name) for x in trees]) & (powers[:, axis] == 1)
        removes = proportional & (changes[:, axis] < 0)
        acts[axis, axis] = np.any(reads[:, axis] & (changes[:, axis] != 0) & ~removes)
    leads_to = acts @ np.isfinite(csgraph.shortest_path(1.0 * acts))
    looped = np.diag(leads_to) & np.array(long)
    acting = leads_to[:, looped].any(axis=1)
    reactions = np.flatnonzero(changes[:, acting].any(axis=1))
    return Feedback(
        looped=tuple(looped.tolist()),
        acting=tuple(acting.tolist()),
        degrees=tuple(powers[reactions].max(axis=0, initial=0).tolist()),
        masses=tuple(_masses(changes * looped).tolist()),
        reactions=tuple(reactions.tolist()),
    )


def _masses(changes: np.ndarray) -> np.ndarray:
    """Minimises the sum over the conversions of |change . w|, for weights w of at least 1."""
    conversions = changes[(changes > 0).any(axis=1) & (changes < 0).any(axis=1)]
    count, axes = conversions.shape
    if not count:
        return np.zeros(axes)
    from scipy.optimize import linprog

    # The unknowns are the weights, and then a bound on each conversion's absolute value.
    best = linprog(
        np.append(np.zeros(axes), np.ones(count)),
        A_ub=np.block([[conversions, -np.eye(count)], [-conversions, -np.eye(count)]]),
        b_ub=np.zeros(2 * count),
        bounds=[(1, None)] * axes + [(0, None)] * count,
    )
    return best.x[:axes] * conversions.any(axis=0)


def tied_species(space: StateSpace, axis: int) -> set[str]:
    """The species whose counts move with an axis."""
    return {name for name, x in zip(space.model.species, space.link[axis], strict=True) if x}


def cut_offs(space: StateSpace, reaction: int) -> dict[str, int]:
    """The counts below which a reaction cannot fire, unless its rate surely vanishes there."""
    tree, change = space.kinetics.trees[reaction], fixed_change(space.model.reactions[reaction])
    needs = {name: -step for name, step in change.items() if step < 0}
    return {name: n for name, n in needs.items() if n > 1 or not _has_factor(tree, name)}


def _has_factor(tree: Node, name: str) -> bool:
    return Node("name", (), name) in factors(tree)


def _power(space: StateSpace, reaction: int, axis: int) -> float:
    tied, tree = tied_species(space, axis), space.kinetics.trees[reaction]
    power = degree(tree, tied)
    # A cut-off is a threshold, unless it is that of mass action, as in X * (X - 1) for a pair.
    needs = {name: n for name, n in cut_offs(space, reaction).items() if name in tied}
    is_mass_action = all(_has_factor(tree, name) and power >= n for name, n in needs.items())
    return power if is_mass_action else math.inf


def degree(tree: Node, variables: Collection[str]) -> float:
    """That of a polynomial in these names, as it is written. Anything else has infinity."""
    if not uses(tree, variables):
        return 0
    if tree.kind == "name":
        return 1
    inner = [degree(part, variables) for part in tree.parts]
    if tree.kind in ("+", "negative"):
        return max(inner)
    if tree.kind == "*":
        return sum(inner)
    if tree.kind == "pow" and tree.parts[1].kind == "number":
        power = tree.parts[1].value
        return inner[0] * power if power > 0 and power % 1 == 0 else math.inf
    return math.inf

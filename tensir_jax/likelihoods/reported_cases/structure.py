"""What the saddle-point filter finds out about a network before it has any parameters."""

import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from tensir_jax.networks.expressions.evaluation import COMPARISONS
from tensir_jax.networks.expressions.trees import Node, names, subtrees
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.propensities import rate_as_written
from tensir_jax.networks.reaction import Reaction, rate_tree
from tensir_jax.networks.state_space import StateSpace

_KINKS = {"min", "max", "abs", "where", "floor", "ceil", *COMPARISONS}
_PROBES = (0.0, 1.0, 2.0, 7.0)
"""Counts at which a rate is tried, to see whether it can be above zero."""
_TIMES = np.append(0.0, np.geomspace(0.01, 1e4, 60))
"""Likewise, the times."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class ChosenSpace(StateSpace):
    """A state space whose free species are given."""

    chosen: tuple[int, ...]

    @functools.cached_property
    def free(self) -> tuple[int, ...]:
        return self.chosen


def smallest_first(model: Network, sizes: np.ndarray) -> ChosenSpace:
    """Make the species with the least counts the axes, since only an axis is exact near zero."""
    changes, chosen = kinetics(model).stoichiometry, []
    for index in np.lexsort((sizes, ~mortal(model), np.abs(changes).max(axis=0))).tolist():
        if np.linalg.matrix_rank(changes[:, [*chosen, index]]) > len(chosen):
            chosen.append(index)
    return ChosenSpace(model, tuple(sorted(chosen)))


def _rates(model: Network, reaction: Reaction, held: Mapping[str, float]) -> np.ndarray:
    """Its rate as written in a few states, in which some counts are held."""
    values = {name: 0.37 + 0.11 * i for i, name in enumerate(model.parameters)}
    counts = {name: np.array(_PROBES) for name in model.species}
    counts |= {name: np.full(len(_PROBES), float(n)) for name, n in held.items()}
    times = _TIMES if kinetics(model).is_timed else [0.0]
    with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
        each = (kinetics(model).at({**values, **model.constants}, time) for time in times)
        return np.hstack([np.asarray(rate_as_written(reaction, counts, own, np)) for own in each])


def _can_fire(model: Network, reaction: Reaction, held: Mapping[str, float]) -> bool:
    return bool(np.any(np.abs(_rates(model, reaction, held)) > 1e-12))


def mortal(model: Network) -> np.ndarray:
    """The species that help to make more of themselves, and so grow like a branching process."""
    # Entry (i, j): species i speeds up a reaction that makes species j.
    changes = kinetics(model).stoichiometry
    speeds_up = [
        [np.any(_rates(model, r, {name: 3}) > _rates(model, r, {name: 2})) for r in model.reactions]
        for name in model.species
    ]
    leads = np.array(speeds_up, int) @ (changes > 0) > 0
    for _ in model.species:
        leads = leads | (leads.astype(int) @ leads > 0)
    # A reversible conversion is a cycle too, but one in which nothing multiplies.
    is_catalyst = (np.array(speeds_up, bool) & (changes.T >= 0)).any(axis=1)
    return np.diag(leads) & (is_catalyst | (leads[:, is_catalyst] & leads.T[:, is_catalyst]).any(1))


def unguarded(model: Network, reaction: Reaction) -> tuple[tuple[str, int], ...]:
    """The counts that it uses up, and without which its rate as written is not zero."""
    needs = [(name, -step) for name, step in reaction.change.items() if step < 0]
    return tuple(
        (name, need)
        for name, need in needs
        if any(_can_fire(model, reaction, {name: n}) for n in {0, need - 1})
    )


def leaky(model: Network, highest: np.ndarray) -> np.ndarray:
    """The species whose limit can be crossed. `highest` are their counts' bounds without it."""
    return np.array(
        [
            limit is not None
            and min(top, model.population or np.inf) > limit
            and any(
                r.change.get(name, 0) > 0 and _can_fire(model, r, {name: limit})
                for r in model.reactions
            )
            for (name, limit), top in zip(model.species.items(), highest, strict=True)
        ]
    )


def _uses(node: Node, counts: Collection[str]) -> bool:
    return any(name in counts for name in names(node))


def has_kink(trees: Sequence[Node | None], counts: Collection[str]) -> bool:
    """Whether an expression may not be smooth in the counts. None stands for a function."""
    return any(
        tree is None or any(n.kind in _KINKS and _uses(n, counts) for n in subtrees(tree))
        for tree in trees
    )


def is_polynomial(model: Network, reaction: Reaction) -> bool:
    """Whether the rate is a polynomial in the counts, as under mass action."""

    def plain(node: Any) -> bool:
        power = node.kind == "pow" and node.parts[1].value in (1, 2, 3, 4)
        return power or node.kind in ("name", "+", "*", "negative")

    tree = rate_tree(reaction)
    return tree is not None and all(plain(n) for n in subtrees(tree) if _uses(n, model.species))

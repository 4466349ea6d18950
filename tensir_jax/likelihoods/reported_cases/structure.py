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
_PROBES = (1.0, 2.0, 7.0)
"""Counts at which a rate is tried, to see whether it can be above zero."""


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


def _can_fire(model: Network, reaction: Reaction, held: Mapping[str, float]) -> bool:
    """Whether its rate, as written, is not always zero when some counts are held."""
    values = {name: 0.37 + 0.11 * i for i, name in enumerate(model.parameters)}
    counts = {name: np.array((0.0, *_PROBES)) for name in model.species}
    counts |= {name: np.full(1 + len(_PROBES), float(n)) for name, n in held.items()}
    with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
        rate = rate_as_written(reaction, counts, {**values, **model.constants}, np)
        return bool(np.any(np.abs(np.asarray(rate)) > 1e-12))


def mortal(model: Network) -> np.ndarray:
    """The species that some reaction makes, and none once they are all gone: a siphon."""
    gone, made = set(model.species), (kinetics(model).stoichiometry > 0).any(axis=0)
    for _ in model.species:
        for reaction in model.reactions:
            needs = {name for name, step in reaction.change.items() if step < 0}
            # The species that nothing makes, such as S, are taken to be there.
            absent = {name for name, own in zip(model.species, made, strict=True) if own} & gone
            if not needs & absent and _can_fire(model, reaction, dict.fromkeys(absent, 0)):
                gone -= {name for name, step in reaction.change.items() if step > 0}
    return made & np.array([name in gone for name in model.species])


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

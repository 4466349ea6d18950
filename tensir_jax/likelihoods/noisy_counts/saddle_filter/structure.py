"""What the saddle-point filter finds out about a network before it has any parameters.

Each answer comes from the rates' expressions, for all counts, times and parameters at once. Where
they leave a doubt, a reaction can fire and a species multiplies.
"""

import dataclasses
import functools
from collections.abc import Collection, Mapping, Sequence

import jax
import numpy as np

from tensir_jax.networks.analysis.intervals import Interval
from tensir_jax.networks.analysis.questions import (
    Answer,
    everywhere,
    is_nonzero,
    is_opaque,
    is_positive,
)
from tensir_jax.networks.analysis.slopes import slope
from tensir_jax.networks.expressions.switches import switches
from tensir_jax.networks.expressions.trees import Node, subtrees, uses
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.reaction import Reaction, fixed_change, rate_tree
from tensir_jax.networks.state_space import StateSpace

SEEN = "the value seen"
"""Its name in the tree of a custom density. No model can use it."""
_LOW_COUNTS = 12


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


def _tree(model: Network, reaction: Reaction) -> Node:
    return kinetics(model).trees[model.reactions.index(reaction)]


@functools.lru_cache(maxsize=4096)
def _can_fire(model: Network, reaction: Reaction, name: str, low: int, high: int) -> bool:
    """Whether its rate as written may be other than zero while one count is in a range."""
    # Any parameter may be a covariate, and so have either sign.
    ranges = everywhere(model, real=model.parameters) | {name: Interval(low, high)}
    return is_nonzero(_tree(model, reaction), ranges, whole=model.species) != Answer.NEVER


@functools.lru_cache(maxsize=4096)
def _speeds_up(model: Network, reaction: Reaction, name: str) -> bool:
    """Whether the rate may rise with a count, smoothly or by leaving zero."""
    tree = _tree(model, reaction)
    if not uses(tree, [name]):
        return False
    if not _can_fire(model, reaction, name, 0, 0):
        return True
    return is_positive(slope(tree, name), everywhere(model)) != Answer.NEVER


def lineages(model: Network) -> np.ndarray:
    """The groups of species that make more of each other, and so grow like a branching process.

    Axes: group, species.
    """
    # Entry (i, j): species i speeds up a reaction that makes species j.
    changes = kinetics(model).stoichiometry
    speeds_up = [[_speeds_up(model, r, name) for r in model.reactions] for name in model.species]
    leads = np.array(speeds_up, int) @ (changes > 0) > 0
    for _ in model.species:
        leads = leads | (leads.astype(int) @ leads > 0)
    # A reversible conversion is a cycle too, but one in which nothing multiplies.
    is_catalyst = (np.array(speeds_up, bool) & (changes.T >= 0)).any(axis=1)
    return np.unique((leads & leads.T)[np.diag(leads) & is_catalyst], axis=0)


def mortal(model: Network) -> np.ndarray:
    """For each species, whether it belongs to a lineage."""
    return lineages(model).any(axis=0)


def unguarded(model: Network, reaction: Reaction) -> tuple[tuple[str, int], ...]:
    """The counts that it uses up, and without which its rate as written is not zero."""
    needs = [(name, -step) for name, step in fixed_change(reaction).items() if step < 0]
    return tuple((name, n) for name, n in needs if _can_fire(model, reaction, name, 0, n - 1))


def leaky(model: Network, highest: np.ndarray) -> np.ndarray:
    """The species whose limit can be crossed. `highest` are their counts' bounds without it."""

    def is_crossed(name: str, limit: int | None, top: float) -> bool:
        if limit is None or min(top, model.population or np.inf) <= limit:
            return False
        rises = [(r, n) for r in model.reactions if (n := fixed_change(r).get(name, 0)) > 0]
        return any(_can_fire(model, r, name, max(limit - n + 1, 0), limit) for r, n in rises)

    limits = zip(model.species.items(), highest, strict=True)
    return np.array([is_crossed(name, limit, top) for (name, limit), top in limits])


def ceilings(model: Network) -> np.ndarray:
    """For each species, a count at which every rate that raises it is zero, or infinity.

    It is sought among the lowest counts, as for a gene that is on, and at the species' limit.
    """

    def ceiling(name: str, limit: int | None) -> float:
        rises = [r for r in model.reactions if fixed_change(r).get(name, 0) > 0]
        if not rises or not all(uses(_tree(model, r), [name]) for r in rises):
            return np.inf
        counts = [*range(1, _LOW_COUNTS), *filter(None, [limit])]
        stops = (n for n in counts if not any(_can_fire(model, r, name, n, n) for r in rises))
        return next(stops, np.inf)

    return np.array([ceiling(name, limit) for name, limit in model.species.items()], float)


def substituted(tree: Node, meanings: Mapping[str, Node]) -> Node:
    """With trees in place of some names."""
    if tree.kind == "name":
        return meanings.get(tree.value, tree)
    return tree._replace(parts=tuple(substituted(part, meanings) for part in tree.parts))


def has_test(tree: Node, counts: Collection[str]) -> bool:
    """Whether it shows a jump or a kink in one of these counts."""
    return any(uses(switch.level, counts) for switch in switches(tree))


def has_kink(trees: Sequence[Node | None], counts: Collection[str]) -> bool:
    """Whether an expression may not be smooth in the counts. None stands for a function."""
    return any(tree is None or is_opaque(tree, counts) or has_test(tree, counts) for tree in trees)


def is_polynomial_in(tree: Node, counts: Collection[str]) -> bool:
    """Whether its form shows it to be a polynomial of a low degree."""

    def plain(node: Node) -> bool:
        power = node.kind == "pow" and node.parts[1].value in (1, 2, 3, 4)
        return power or node.kind in ("name", "+", "*", "negative")

    return all(plain(node) for node in subtrees(tree) if uses(node, counts))


def is_polynomial(model: Network, reaction: Reaction) -> bool:
    """Whether the rate is a polynomial in the counts, as under mass action."""
    tree = rate_tree(reaction)
    return tree is not None and is_polynomial_in(tree, model.species)

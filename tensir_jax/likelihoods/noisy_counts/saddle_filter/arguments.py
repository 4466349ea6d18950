"""The expressions through which a row's density depends on the counts, for `thresholds.py`."""

import copy
import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from tensir_jax.likelihoods.noisy_counts.saddle_filter.structure import SEEN, has_test, substituted
from tensir_jax.networks.analysis.translation import translated
from tensir_jax.networks.expressions.evaluation import evaluate
from tensir_jax.networks.expressions.parser import parse
from tensir_jax.networks.expressions.trees import Node
from tensir_jax.observations.emissions import CustomEmission, Emission

_REPLACED = "the argument"
_IMPOSSIBLE = -1e3
"""Stands for the logarithm of zero."""


class Argument(NamedTuple):
    column: int
    tree: Node
    """In the counts, the parameters and `SEEN`, with derived outputs written out."""
    value: Callable[[Mapping[str, Any]], Array]
    """From those names."""
    log_density: Callable[[Array, Mapping[str, Any], Array], Array]
    """(value seen, the other names, the argument's value) -> about the log density."""
    most_nats: float
    """A cap on a jump of the log density, whose enclosure may be infinite."""


def _with_trees(emission: Emission, trees: Sequence[Node]) -> Emission:
    changed = copy.copy(emission)
    changed.trees = tuple(trees)
    return changed


def _guide(emission: Emission, y: Array, scope: Mapping[str, Any], x: Array) -> Array:
    return jnp.broadcast_to(emission.guide(y, {**scope, _REPLACED: x}), x.shape)


def _whole_density(column: int, emission: Any) -> Argument:
    """A custom log density as its own argument, since the function may hold tests of its own."""
    places = {f"argument {n}": tree for n, tree in enumerate(emission.trees)}
    function = emission.log_density

    def log_density(own: Emission, scope: Mapping[str, Any]) -> Array:
        log, factor, _ = own.density(scope[SEEN], scope)
        return jnp.where(factor > 0, log, _IMPOSSIBLE)

    tree = translated(lambda given, _: function(*given.values()), [SEEN, *places], [], {})
    return Argument(
        column=column,
        tree=substituted(tree, places),
        value=functools.partial(log_density, emission),
        log_density=lambda _y, _scope, x: x,
        most_nats=1.0,
    )


def arguments_of(
    emissions: Sequence[Emission], derived: Mapping[str, str], counts: Collection[str]
) -> list[Argument]:
    """Those of all columns. `counts` are the names that take real values on the nodes."""
    meanings, found = {name: parse(text) for name, text in derived.items()}, []
    for column, emission in enumerate(emissions):
        trees = [substituted(tree, meanings) for tree in emission.trees]
        for index, tree in enumerate(trees):
            replaced = [*trees[:index], Node("name", (), _REPLACED), *trees[index + 1 :]]
            guide = functools.partial(_guide, _with_trees(emission, replaced))
            value = functools.partial(evaluate, tree)
            found.append(Argument(column, tree, value, log_density=guide, most_nats=30.0))
        if isinstance(emission, CustomEmission):
            whole = _whole_density(column, _with_trees(emission, trees))
            found += [whole] if has_test(whole.tree, counts) else []
    return found

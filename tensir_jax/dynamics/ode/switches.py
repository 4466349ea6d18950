"""Where the propensities of a network jump or have a kink, as functions of real counts.

`networks/expressions/switches.py` defines a switch, its mode and its level.
"""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from tensir_jax.networks.binary import BinaryNetwork
from tensir_jax.networks.expressions.evaluation import evaluate
from tensir_jax.networks.expressions.switches import Switch, of_function, of_node
from tensir_jax.networks.expressions.trees import names, subtrees
from tensir_jax.networks.network import Network
from tensir_jax.networks.reaction import rate_tree


def real_counts(model: Network, y: Any, xp: Any = jnp) -> dict[str, Any]:
    """The counts that the rates see, with the species on the first axis of `y`."""
    # A solver may step just below zero, where a root or a logarithm has no value.
    return dict(zip(model.species, xp.where(y < 0, 0.0, y), strict=True))


def smoothness(model: Network) -> float:
    """The lowest order of derivative that has to allow for switches. 0 is the solution itself."""
    kinds: list[bool] = []

    def trace(one: Array) -> None:
        params = dict.fromkeys(model.parameters, one)
        kinds.extend(s.is_kink for s in _switches(model, jnp.full(len(model.species), one), params))

    # The built-in binary networks are smooth between 0 and 1.
    if not isinstance(model, BinaryNetwork):
        jax.eval_shape(trace, 1.0)
    # A jump matters to the solution itself, and a kink only from the second derivative on.
    return jnp.inf if not kinds else 2 if all(kinds) else 0


def levels_and_modes(model: Network, y: Array, params: Mapping[str, Any]) -> tuple[Array, Array]:
    """Of all switches, each after those that it depends on."""
    pairs = [jnp.broadcast_arrays(s.level, s.mode) for s in _switches(model, y, params)]
    levels, modes = (
        jnp.concatenate([jnp.ravel(x).astype(float) for x in side])
        for side in zip(*pairs, strict=True)
    )
    return levels, jnp.nan_to_num(modes)


def _switches(model: Network, y: Array, params: Mapping[str, Any]) -> Iterator[Switch]:
    counts, values = real_counts(model, y), {**model.constants, **params}
    trees = filter(None, map(rate_tree, model.reactions))
    for node in dict.fromkeys(itertools.chain.from_iterable(map(subtrees, trees))):
        if any(name in counts for name in names(node)):
            yield from of_node(node, lambda part: evaluate(part, values | counts))
    for reaction in model.reactions:
        if callable(reaction.rate):
            yield from of_function(reaction.rate, counts, values)

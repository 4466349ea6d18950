"""Where the propensities of a network jump or have a kink, as functions of real counts.

A *switch* is one test in a propensity, such as `I > 50`. Its *mode* is the outcome of the test, and
its *level* is a smooth function that tells where the mode changes, here I - 50.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tensir_jax.networks.expressions.evaluation import COMPARISONS, evaluate
from tensir_jax.networks.expressions.functions import stepwise
from tensir_jax.networks.expressions.trees import Node, names, negative, subtrees
from tensir_jax.networks.network import Network
from tensir_jax.networks.reaction import RateFunction, rate_tree


class Switch(NamedTuple):
    """One test in a rate. The rate is smooth for as long as no mode changes."""

    level: Any
    """A smooth function, at a fixed value of which the mode changes. NaN if none is known."""
    mode: Any
    is_kink: bool = False
    """Whether only the rate's slope jumps."""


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
    if type(model) is Network:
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
            yield from _of_node(node, lambda part: evaluate(part, values | counts))
    for reaction in model.reactions:
        if callable(reaction.rate):
            yield from _of_function(reaction.rate, counts, values)


def _of_node(node: Node, value: Callable[[Node], Any]) -> Iterator[Switch]:
    def gap(a: Node, b: Node) -> Any:
        return value(Node("+", (a, negative(b))))

    if node.kind in COMPARISONS:
        yield Switch(gap(*node.parts), value(node))
    elif node.kind in ("floor", "ceil"):
        yield Switch(value(node.parts[0]), value(node))
    elif node.kind == "where" and node.parts[0].kind not in COMPARISONS:
        yield Switch(test := value(node.parts[0]), test != 0)
    elif node.kind == "abs":
        yield Switch(inner := value(node.parts[0]), inner > 0, is_kink=True)
    elif node.kind in ("min", "max"):
        for index in range(1, len(node.parts)):
            lead = gap(Node(node.kind, node.parts[:index]), node.parts[index])
            yield Switch(lead, lead > 0, is_kink=True)


def _of_function(
    rate: RateFunction, counts: Mapping[str, Any], values: Mapping[str, Any]
) -> list[Switch]:
    """The switches of a rate function, found among the JAX operations that it runs."""
    found = []

    def visit(name: str, operands: list[Any], step: Callable[..., Any]) -> Any:
        result = step(*operands)
        if not any(map(_is_real, operands)):
            return result
        first, *others = operands
        if name in ("lt", "le", "gt", "ge", "eq", "ne"):
            found.append(Switch(first - others[0], result))
        elif name in ("floor", "ceil", "round", "sign") or (
            name == "convert_element_type" and not _is_real(result)
        ):
            found.append(Switch(first, result))
        elif name == "rem":
            found.append(Switch(ratio := first / others[0], jnp.trunc(ratio)))
        elif name in ("min", "max", "clamp", "abs"):
            for a, b in itertools.pairwise(operands if others else [first, 0.0]):
                found.append(Switch(a - b, a > b, is_kink=True))
        elif name in ("reduce_min", "reduce_max") and not jnp.ndim(result):
            gaps = jnp.subtract.outer(jnp.ravel(first), jnp.ravel(first))
            found.append(Switch(gaps, gaps > 0, is_kink=True))
        elif name in ("argmin", "argmax", "scan", "while"):
            found.extend(Switch(jnp.nan, x) for x in jax.tree.leaves(result) if not _is_real(x))
        return result

    stepwise(rate, (counts, values), visit, deep=True)
    return found


def _is_real(x: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(x), jnp.floating)

"""The tests at which an expression or a function jumps or has a kink.

A *switch* is one test in a propensity, such as `I > 50`. Its *mode* is the outcome of the test, and
its *level* is a smooth function that tells where the mode changes, here I - 50.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from tensir_jax.networks.expressions.evaluation import COMPARISONS
from tensir_jax.networks.expressions.functions import stepwise
from tensir_jax.networks.expressions.trees import ZERO, Node, apply, difference, subtrees


class Switch(NamedTuple):
    """One test in a rate. The rate is smooth for as long as no mode changes."""

    level: Any
    """A smooth function, at a fixed value of which the mode changes. NaN if none is known."""
    mode: Any
    is_kink: bool = False
    """Whether only the rate's slope jumps."""


def switches(tree: Node) -> list[Switch]:
    """Those of an expression, each after those that it depends on. Levels and modes are trees."""
    return list(dict.fromkeys(itertools.chain.from_iterable(map(_at_top, subtrees(tree)))))


def _at_top(node: Node) -> Iterator[Switch]:
    kind, parts = node.kind, node.parts
    if kind in COMPARISONS:
        yield Switch(difference(*parts), node)
    elif kind in ("floor", "ceil", "rank"):
        yield Switch(parts[0], node)
    elif kind == "where" and parts[0].kind not in COMPARISONS:
        yield Switch(parts[0], apply("!=", parts[0], ZERO))
    elif kind == "abs":
        yield Switch(parts[0], apply(">", parts[0], ZERO), is_kink=True)
    elif kind in ("min", "max"):
        for index in range(1, len(parts)):
            lead = difference(Node(kind, parts[:index]), parts[index])
            yield Switch(lead, apply(">", lead, ZERO), is_kink=True)


def of_node(node: Node, value: Callable[[Node], Any]) -> Iterator[Switch]:
    """The switches of the operation at the top of a tree. `value` evaluates a tree."""
    return (Switch(value(s.level), value(s.mode), s.is_kink) for s in _at_top(node))


def of_function(
    rate: Callable[..., Any], counts: Mapping[str, Any], values: Mapping[str, Any]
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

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
from tensir_jax.networks.expressions.trees import Node, negative


class Switch(NamedTuple):
    """One test in a rate. The rate is smooth for as long as no mode changes."""

    level: Any
    """A smooth function, at a fixed value of which the mode changes. NaN if none is known."""
    mode: Any
    is_kink: bool = False
    """Whether only the rate's slope jumps."""


def of_node(node: Node, value: Callable[[Node], Any]) -> Iterator[Switch]:
    """The switches of the operation at the top of a tree. `value` evaluates a tree."""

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

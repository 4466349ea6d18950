"""The derivative of an expression, as an expression."""

import functools
import math
from collections.abc import Callable

from tensir_jax.networks.expressions.evaluation import COMPARISONS
from tensir_jax.networks.expressions.trees import (
    ONE,
    ZERO,
    Node,
    apply,
    difference,
    names,
    negative,
    number,
    product,
)

_STEPS = {"floor", "ceil", "rank", "table", *COMPARISONS}
"""They are constant between their jumps."""


def _over(x: Node) -> Node:
    return apply("inverse", x)


def _squared(x: Node) -> Node:
    return apply("pow", x, number(2))


_OUTER: dict[str, Callable[[Node], Node]] = {
    "negative": lambda _: number(-1),
    "inverse": lambda x: negative(_over(_squared(x))),
    "exp": lambda x: apply("exp", x),
    "expm1": lambda x: apply("exp", x),
    "log": _over,
    "log1p": lambda x: _over(apply("+", ONE, x)),
    "log10": lambda x: _over(_times(number(math.log(10)), x)),
    "sqrt": lambda x: _times(number(0.5), _over(apply("sqrt", x))),
    "abs": lambda x: apply("where", apply(">", x, ZERO), ONE, number(-1)),
    "sin": lambda x: apply("cos", x),
    "cos": lambda x: negative(apply("sin", x)),
    "tanh": lambda x: difference(ONE, _squared(apply("tanh", x))),
    "sigmoid": lambda x: _times(apply("sigmoid", x), apply("sigmoid", negative(x))),
    "erf": lambda x: _times(number(2 / math.sqrt(math.pi)), apply("exp", negative(_squared(x)))),
    "arctan": lambda x: _over(apply("+", ONE, _squared(x))),
}
"""f'(x) for each function f of one argument."""


@functools.lru_cache(maxsize=1024)
def slope(tree: Node, name: str) -> Node:
    """The derivative in one name, between the jumps. It is `ZERO` itself for a step function."""
    kind, parts = tree.kind, tree.parts
    if kind in _STEPS or name not in names(tree):
        return ZERO
    if kind == "name":
        return ONE
    if kind == "opaque":
        return tree._replace(value=("slope", name, tree.value))
    inner = [slope(part, name) for part in parts]
    if kind == "+":
        return _sum(*inner)
    if kind == "*":
        return _sum(*(_times(*parts[:i], own, *parts[i + 1 :]) for i, own in enumerate(inner)))
    if kind == "where":
        return _chosen(parts[0], *inner[1:])
    if kind in ("min", "max"):
        rest = parts[1] if len(parts) == 2 else Node(kind, parts[1:])
        wins = apply("<" if kind == "min" else ">", parts[0], rest)
        return _chosen(wins, inner[0], slope(rest, name))
    if kind == "pow":
        base, power = parts
        lowered = number(power.value - 1) if power.kind == "number" else difference(power, ONE)
        in_base = _times(power, apply("pow", base, lowered), inner[0])
        return _sum(in_base, _times(tree, apply("log", base), inner[1]))
    return _times(_OUTER[kind](parts[0]), inner[0])


def _sum(*terms: Node) -> Node:
    kept = tuple(term for term in terms if term != ZERO)
    return Node("+", kept) if len(kept) > 1 else kept[0] if kept else ZERO


def _times(*factors: Node) -> Node:
    return ZERO if ZERO in factors else product(tuple(f for f in factors if f != ONE))


def _chosen(test: Node, yes: Node, no: Node) -> Node:
    return yes if yes == no else apply("where", test, yes, no)

"""An expression as a tree, and its rearrangements."""

from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

_MAX_CLEARED = 80
"""Nodes in a tree whose fractions are cleared. A continued fraction grows exponentially."""


class Node(NamedTuple):
    """A number, a name, or an operation on other nodes. Sums and products take any number."""

    kind: str
    parts: tuple["Node", ...] = ()
    value: Any = None


def number(value: Any) -> Node:
    return Node("number", (), float(value))


def apply(kind: str, *parts: Node) -> Node:
    return Node(kind, parts)


ZERO = number(0)
ONE = number(1)


def subtrees(node: Node) -> Iterator[Node]:
    """Every node of a tree, each after its parts."""
    for part in node.parts:
        yield from subtrees(part)
    yield node


def names(node: Node) -> Iterator[str]:
    """Every use of a name, in order."""
    return (each.value for each in subtrees(node) if each.kind == "name")


def uses(node: Node, variables: Collection[Any]) -> bool:
    """Whether it holds one of these names."""
    return any(name in variables for name in names(node))


def factors(node: Node) -> list[Node]:
    """The expression as a product, split as far as its form allows."""
    if node.kind == "*":
        return [factor for part in node.parts for factor in factors(part)]
    if node.kind == "inverse":
        return [Node("inverse", (factor,)) for factor in factors(node.parts[0])]
    return [node]


def product(parts: tuple[Node, ...]) -> Node:
    """The product of some nodes, with the divisions gathered into one at the end."""
    above = tuple(part for part in parts if part.kind != "inverse")
    if below := tuple(part.parts[0] for part in parts if part.kind == "inverse"):
        return Node("*", (product(above), Node("inverse", (product(below),))))
    return above[0] if len(above) == 1 else Node("*", above) if above else ONE


def as_quotient(node: Node) -> tuple[Node, Node] | None:
    """The numerator and the denominator, if the node is a division."""
    if node.kind == "inverse":
        return ONE, node.parts[0]
    if node.kind == "*" and node.parts[-1].kind == "inverse":
        return product(node.parts[:-1]), node.parts[-1].parts[0]
    return None


def negative(node: Node) -> Node:
    """Minus the expression."""
    if node.kind == "number":
        return Node("number", (), -node.value)
    return node.parts[0] if node.kind == "negative" else Node("negative", (node,))


def difference(a: Node, b: Node) -> Node:
    return Node("+", (a, negative(b)))


def cleared(node: Node, variables: Collection[str]) -> Node | None:
    """The same function, in a form that does not pass through infinity where a variable is 0.

    `v / (1 + K / X)` becomes `v * X / (X + K)`, which has a derivative in X at 0. The result is
    None if there is nothing to clear.
    """
    quotient = as_quotient(node)
    operand = quotient[1] if quotient else node
    if not quotient and node.kind not in ("pow", "exp", "sigmoid"):
        return None
    if sum(1 for _ in subtrees(operand)) > _MAX_CLEARED:
        return None
    top, bottom = _fraction(operand, variables)
    if quotient:
        return _divided([quotient[0], *bottom], top) if bottom else None
    if node.kind == "pow":
        falls = _is_negative(node.parts[1]) and _fraction(node.parts[0], variables)[1]
        return _divided(top, bottom) if falls else None
    return _divided(top, bottom) if top != [node] else None


def _divided(top: list[Node], bottom: list[Node]) -> Node:
    return product((*top, *(Node("inverse", (factor,)) for factor in bottom)))


def _is_negative(node: Node) -> bool:
    """Whether it is written with a minus sign."""
    if node.kind in ("*", "inverse"):
        return sum(map(_is_negative, node.parts)) % 2 == 1
    return node.kind == "negative" or (node.kind == "number" and node.value < 0)


def _fraction(node: Node, variables: Collection[str]) -> tuple[list[Node], list[Node]]:
    """The factors of a numerator and of a denominator, in which no variable divides."""
    if not uses(node, variables):
        return [node], []
    if node.kind == "pow":
        base, exponent = node.parts
        sides = _fraction(base, variables)
        if _is_negative(exponent):
            sides, exponent = sides[::-1], negative(exponent)
        top, bottom = ([Node("pow", (product(tuple(s)), exponent))] if s else [] for s in sides)
        return top, bottom
    if node.kind == "sqrt":
        return _fraction(Node("pow", (*node.parts, Node("number", (), 0.5))), variables)
    if node.kind in ("exp", "sigmoid"):
        powers = _exponential(node.parts[0], ONE)
        if not any(f.kind == "pow" and set(names(f.parts[0])) & set(variables) for f in powers):
            return [node], []
        sides = [_fraction(f, variables) if f.kind == "pow" else ([f], []) for f in powers]
        top, bottom = _joined(sides)
        both = Node("+", (product(tuple(top)), product(tuple(bottom))))
        return top, bottom if node.kind == "exp" else [both]
    if node.kind not in ("*", "+", "inverse", "negative"):
        return [node], []
    sides = [_fraction(part, variables) for part in node.parts]
    top, bottom = _joined(sides)
    if node.kind == "+":
        common: Counter[Node] = Counter()
        for _, below in sides:
            common |= Counter(below)
        terms = (product((*a, *(common - Counter(b)).elements())) for a, b in sides)
        return [Node("+", tuple(terms))], list(common.elements())
    if node.kind == "negative":
        return [negative(ONE), *top], bottom
    return (bottom, top) if node.kind == "inverse" else (top, bottom)


def _joined(sides: list[tuple[list[Node], list[Node]]]) -> tuple[list[Node], list[Node]]:
    return [f for top, _ in sides for f in top], [f for _, bottom in sides for f in bottom]


def _exponential(node: Node, weight: Node) -> list[Node]:
    """exp(weight * node) as factors, in which each logarithm has become a power."""
    if node.kind == "log":
        return [Node("pow", (node.parts[0], weight))]
    if node.kind == "+":
        return [factor for part in node.parts for factor in _exponential(part, weight)]
    if node.kind == "negative":
        return _exponential(node.parts[0], negative(weight))
    for index, part in enumerate(node.parts if node.kind == "*" else ()):
        if any(each.kind == "log" for each in subtrees(part)):
            others = node.parts[:index] + node.parts[index + 1 :]
            return _exponential(part, product((weight, *others)))
    return [Node("exp", (product((weight, node)),))]

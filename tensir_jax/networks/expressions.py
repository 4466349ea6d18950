"""Rate expressions: their parser and their evaluation. Nothing is ever passed to `eval`."""

import functools
import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from tensir_jax.errors import LimitError, ModelError

MAX_LENGTH = 10_000
MAX_DEPTH = 40

NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(
    rf"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME.pattern})"
    r"|(?P<symbol>\*\*|[<>=!]=|[-+*/^(),<>])|(?P<other>\S))"
)


class Node(NamedTuple):
    """A number, a name, or an operation on other nodes. Sums and products take any number."""

    kind: str
    parts: tuple["Node", ...] = ()
    value: Any = None


def _power(xp: Any, base: Any, exponent: Any) -> Any:
    if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) <= 64:
        return xp.asarray(base) ** int(exponent)
    # At a count of zero, the chain rule would give 0 * inf for the derivative.
    at_zero = xp.select([exponent == 1, exponent > 0, exponent == 0], [base, 0.0, 1.0], xp.inf)
    return xp.where(base == 0, at_zero, xp.where(base == 0, 1.0, base) ** exponent)


def zero_where(condition: Any, x: Any, xp: Any) -> Any:
    """x, set to zero where it is only rounding. It keeps its derivative there."""
    return xp.where(condition, x - lax.stop_gradient(x) if xp is jnp else 0.0, x)


def _sum(xp: Any, *terms: Any) -> Any:
    # XLA divides by multiplying, so 1 - X / 100 can be -2e-17 at X = 100: a negative rate.
    total = functools.reduce(operator.add, terms)
    return zero_where(abs(total) < 4e-16 * sum(map(abs, terms)), total, xp)


def _library(name: str) -> Callable[..., Any]:
    return lambda xp, *args: getattr(xp, name)(*args)


def _folded(name: str) -> Callable[..., Any]:
    return lambda xp, *args: functools.reduce(getattr(xp, name), args)


def _comparison(compare: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda xp, a, b: xp.where(compare(_sum(xp, a, -b), 0), 1.0, 0.0)


_PLAIN = ("exp", "expm1", "log", "log1p", "log10", "abs", "tanh", "sin", "cos")
FUNCTIONS: dict[str, tuple[int | None, Callable[..., Any]]] = {
    **{name: (1, _library(name)) for name in _PLAIN},
    "floor": (1, lambda xp, x: xp.floor(x + 4e-16 * abs(x))),
    "ceil": (1, lambda xp, x: xp.ceil(x - 4e-16 * abs(x))),
    "sqrt": (1, lambda xp, x: _power(xp, x, 0.5)),
    "sigmoid": (1, lambda xp, x: xp.exp(-xp.logaddexp(0.0, -x))),
    "pow": (2, _power),
    "min": (None, _folded("minimum")),
    "max": (None, _folded("maximum")),
    "where": (3, lambda xp, test, yes, no: xp.where(test != 0, yes, no)),
}
"""Each function's number of arguments, where None is two or more, and its implementation."""
_COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: function for name, (_, function) in FUNCTIONS.items()},
    **{symbol: _comparison(compare) for symbol, compare in _COMPARISONS.items()},
    "+": _sum,
    "*": lambda _, *factors: functools.reduce(operator.mul, factors),
    "negative": lambda _, x: -x,
    "inverse": lambda xp, x: xp.divide(1.0, x),
}


def evaluate(node: Node, values: Mapping[str, Any], xp: Any = jnp) -> Any:
    """The value of an expression, with `jax.numpy` or `numpy` as `xp`."""
    if node.kind == "number":
        return node.value
    if node.kind == "name":
        return values[node.value]
    if node.kind == "*" and node.parts[-1].kind == "inverse":
        # One division, which rounds once.
        numerator = evaluate(product(node.parts[:-1]), values, xp)
        return xp.divide(numerator, evaluate(node.parts[-1].parts[0], values, xp))
    return _OPERATIONS[node.kind](xp, *(evaluate(part, values, xp) for part in node.parts))


def names(node: Node) -> Iterator[str]:
    """Every use of a name, in order."""
    if node.kind == "name":
        yield node.value
    for part in node.parts:
        yield from names(part)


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
    return above[0] if len(above) == 1 else Node("*", above) if above else Node("number", (), 1.0)


def parse(text: str) -> Node:
    """Read an expression, or say what is wrong with it."""
    if not isinstance(text, str):
        raise ModelError(f"An expression must be text, not {type(text).__name__}.")
    if len(text) > MAX_LENGTH:
        raise LimitError(
            f"An expression has {len(text):,} characters, and the limit is {MAX_LENGTH:,}. "
            "Shorten it, or write the rate as a function."
        )
    parser = _Parser(text)
    node = parser.comparison(0)
    if parser.token:
        raise parser.error(f"{parser.token!r} is not expected here. Is an operator missing?")
    return node


class _Parser:
    """Recursive descent, with Python's precedence. Both ** and ^ are powers."""

    def __init__(self, text: str) -> None:
        self.text, self.matches = text, _TOKEN.finditer(text.rstrip())
        self.token = self.kind = ""
        self.column = 0
        self.take()

    def take(self) -> str:
        taken, match = self.token, next(self.matches, None)
        self.kind = (match and match.lastgroup) or ""
        self.token = match[self.kind] if match else ""
        self.column = (match.start(self.kind) if match else len(self.text)) + 1
        if self.kind == "other":
            raise self.error(
                f"{self.token!r} has no meaning. Use numbers, names, + - * / **, comparisons, "
                "brackets and functions."
            )
        return taken

    def error(self, problem: str) -> ModelError:
        shown = self.text if len(self.text) <= 60 else self.text[:57] + "..."
        return ModelError(f"In the expression {shown!r}, at character {self.column}: {problem}")

    def node(self, kind: str, *parts: Node) -> Node:
        """An operation, worked out at once if it holds only numbers."""
        node = Node(kind, parts)
        if kind == "*":
            node = product(parts)
        if any(True for _ in names(node)):
            return node
        with np.errstate(all="ignore"):
            return self.number(float(evaluate(node, {}, np)))

    def number(self, value: float) -> Node:
        if not math.isfinite(value):
            raise self.error("the numbers before this point overflow, or are undefined.")
        return Node("number", (), value)

    def comparison(self, depth: int) -> Node:
        left = self.sum(depth)
        if self.token in _COMPARISONS:
            return self.node(self.take(), left, self.sum(depth))
        return left

    def sum(self, depth: int) -> Node:
        terms = [self.product(depth)]
        while self.token in ("+", "-"):
            minus, term = self.take() == "-", self.product(depth)
            terms.append(self.node("negative", term) if minus else term)
        return self.node("+", *terms) if len(terms) > 1 else terms[0]

    def product(self, depth: int) -> Node:
        parts = [self.signed(depth)]
        while self.token in ("*", "/"):
            divide, part = self.take() == "/", self.signed(depth)
            if divide and part == Node("number", (), 0.0):
                raise self.error("this is a division by zero.")
            parts.append(Node("inverse", (part,)) if divide else part)
        return self.node("*", *parts) if len(parts) > 1 else parts[0]

    def signed(self, depth: int) -> Node:
        if depth > MAX_DEPTH:
            raise self.error(f"it is nested more than {MAX_DEPTH} deep. Simplify it.")
        if self.token in ("+", "-"):
            minus, operand = self.take() == "-", self.signed(depth + 1)
            return self.node("negative", operand) if minus else operand
        base = self.atom(depth + 1)
        if self.token in ("**", "^"):
            self.take()
            return self.node("pow", base, self.signed(depth + 1))
        return base

    def atom(self, depth: int) -> Node:
        if self.kind == "number":
            return self.number(float(self.take()))
        if self.kind == "name":
            name = self.take()
            return self.call(name, depth) if self.token == "(" else Node("name", (), name)
        if self.token != "(":
            raise self.error("a number, a name or an opening bracket is missing.")
        self.take()
        return self.closed(self.comparison(depth))

    def call(self, name: str, depth: int) -> Node:
        if name not in FUNCTIONS:
            raise self.error(
                f"{name[:40]!r} is not a function. Put * before the bracket, or use one of "
                f"{', '.join(sorted(FUNCTIONS))}."
            )
        arguments = []
        while not arguments or self.token == ",":
            self.take()
            arguments.append(self.comparison(depth))
        wanted = FUNCTIONS[name][0]
        if len(arguments) != (wanted or max(len(arguments), 2)):
            raise self.error(f"{name} takes {wanted or 'two or more'} argument(s).")
        return self.closed(self.node(name, *arguments))

    def closed(self, node: Node) -> Node:
        if self.token != ")":
            raise self.error("a closing bracket is missing.")
        self.take()
        return node

"""The parser of rate expressions. Nothing is ever passed to `eval`."""

import math
import re
from collections.abc import Mapping

import numpy as np

from tensir_jax.errors import LimitError, ModelError
from tensir_jax.networks.expressions.evaluation import COMPARISONS, FUNCTIONS, evaluate
from tensir_jax.networks.expressions.trees import Node, as_quotient, names, product

MAX_LENGTH = 10_000
MAX_DEPTH = 40
"""Limits on the characters and the nesting. They keep recursion within Python's own limit."""

NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(
    rf"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)|(?P<name>{NAME.pattern})"
    r"|(?P<symbol>\*\*|[<>=!]=|[-+*/^(),<>])|(?P<other>\S))"
)


def parse(text: str) -> Node:
    """Read an expression, or say what is wrong with it."""
    if not isinstance(text, str):
        raise ModelError(f"An expression must be text, not {type(text).__name__}.")
    if len(text) > MAX_LENGTH:
        raise LimitError(
            f"An expression has {len(text):,} characters, and the limit is {MAX_LENGTH:,}. "
            "Shorten it, or write the rate as a function."
        )
    parser = _ExpressionParser(text)
    node = parser.comparison(0)
    if parser.token:
        raise parser.error(f"{parser.token!r} is not expected here. Is an operator missing?")
    return node


def written(node: Node, renamed: Mapping[str, str]) -> str:
    """Text that parses to the same function, with other text for some names."""
    parts = [written(part, renamed) for part in node.parts]
    if node.kind in ("number", "name"):
        return renamed.get(node.value, node.value) if node.kind == "name" else f"({node.value!r})"
    if node.kind in FUNCTIONS:
        return f"{node.kind}({', '.join(parts)})"
    if node.kind in ("negative", "inverse"):
        return f"(-{parts[0]})" if node.kind == "negative" else f"(1 / {parts[0]})"
    if quotient := as_quotient(node):
        return f"({' / '.join(written(side, renamed) for side in quotient)})"
    return f"({f' {node.kind} '.join(parts)})"


class _ExpressionParser:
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
        node = product(parts) if kind == "*" else Node(kind, parts)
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
        if self.token in COMPARISONS:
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

"""Expressions as text that people read, for the models that are built from other models."""

import re
from collections.abc import Mapping

from tensir_jax.networks.expressions.evaluation import COMPARISONS
from tensir_jax.networks.expressions.trees import Node, as_quotient

_WORD = re.compile(r"\w++(?!\s*\()")
"""A name that is no function's, or digits. The e in 1e5 or 1.e5 starts no name."""
_BINDING = {**dict.fromkeys(COMPARISONS, 0), "+": 1, "negative": 1, "*": 2, "inverse": 2}
"""How tightly each operator holds its operands. Names and calls hold tightest."""


def renamed(text: str, texts: Mapping[str, str]) -> str:
    """An expression with other text for some names. All else stays as it was written."""

    def replacement(match: re.Match[str]) -> str:
        return match[0] if text.endswith(".", 0, match.start()) else texts.get(match[0], match[0])

    return _WORD.sub(replacement, text)


def text_of(node: Node, *, as_factor: bool = False) -> str:
    """Text that parses to the same function, with few brackets."""
    return _operand(node, _BINDING["*"] if as_factor else 0)


def _operand(node: Node, binding: int) -> str:
    """In brackets, unless it holds together at least so tightly."""
    is_signed = node.kind == "number" and node.value < 0
    own = _BINDING.get("negative" if is_signed else node.kind, 3)
    return _bare(node) if own >= binding else f"({_bare(node)})"


def _bare(node: Node) -> str:
    if not node.parts:
        return node.value if node.kind == "name" else repr(node.value).removesuffix(".0")
    if quotient := as_quotient(node):
        return f"{_operand(quotient[0], 2)} / {_operand(quotient[1], 3)}"
    if node.kind == "negative":
        return f"-{_operand(node.parts[0], 2)}"
    if node.kind in _BINDING:
        binding = max(_BINDING[node.kind], 1)
        joined = f" {node.kind} ".join(_operand(part, binding) for part in node.parts)
        return joined.replace(" + -", " - ")
    return f"{node.kind}({', '.join(map(_bare, node.parts))})"

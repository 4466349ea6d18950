"""SBML formulas, written out as rate expressions."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

from tensir_jax.errors import LimitError, ModelError
from tensir_jax.networks.expressions.parser import MAX_LENGTH, NAME
from tensir_jax.networks.formats.sbml_document import library, unsupported

MAX_WORK = 100_000
"""Nodes visited in all of a model's formulas. Functions that call each other can double it."""
MAX_TEXT = 500_000
"""Characters in all of a model's expressions."""
MAX_LEVELS = 100
"""Of nesting, with functions and rules written out. It also ends a circular definition."""

TIME = "<time>"
"""What a scope is asked for where a formula uses the time."""
Scope = Callable[[str], str]

# Each formula's operands are in brackets where they need them. Keys are libsbml's AST_ names.
_FORMULAS = {
    ("CONSTANT_E", 0): repr(math.e),
    ("CONSTANT_PI", 0): repr(math.pi),
    ("CONSTANT_TRUE", 0): "1",
    ("CONSTANT_FALSE", 0): "0",
    ("NAME_AVOGADRO", 0): "6.02214179e23",
    ("MINUS", 1): "-{0}",
    ("MINUS", 2): "{0} - {1}",
    ("DIVIDE", 2): "{0} / {1}",
    ("POWER", 2): "{0} ** {1}",
    ("FUNCTION_POWER", 2): "{0} ** {1}",
    ("FUNCTION_ROOT", 1): "sqrt({0})",
    ("FUNCTION_ROOT", 2): "{1} ** (1 / {0})",
    ("FUNCTION_LN", 1): "log({0})",
    ("FUNCTION_LOG", 1): "log10({0})",
    ("FUNCTION_LOG", 2): "log({1}) / log({0})",
    ("FUNCTION_CEILING", 1): "ceil({0})",
    ("FUNCTION_TAN", 1): "sin({0}) / cos({0})",
    ("FUNCTION_SINH", 1): "(expm1({0}) - expm1(-{0})) / 2",
    ("FUNCTION_COSH", 1): "(exp({0}) + exp(-{0})) / 2",
    ("LOGICAL_NOT", 1): "{0} == 0",
    ("LOGICAL_XOR", 2): "({0} == 0) != ({1} == 0)",
    ("LOGICAL_IMPLIES", 2): "({0} == 0) >= ({1} == 0)",
    **{
        (f"FUNCTION_{name.upper()}", 1): name + "({0})"
        for name in ("exp", "abs", "floor", "sin", "cos", "tanh")
    },
}
_RELATIONS = {"EQ": "==", "NEQ": "!=", "LT": "<", "LEQ": "<=", "GT": ">", "GEQ": ">="}


def bracketed(text: str) -> str:
    """An expression as an operand."""
    return text if NAME.fullmatch(text) or text.replace(".", "").isdigit() else f"({text})"


def number(value: float) -> str:
    """A number as an expression."""
    if not math.isfinite(value):
        raise unsupported(f"the number {value} in a formula", "Use a finite number")
    return repr(float(value)).removesuffix(".0")


class Translator:
    """Turns libsbml's trees into text, with the model's function definitions written out."""

    def __init__(self, functions: Mapping[str, Any]) -> None:
        self.functions, self.work, self.depth, self.written = functions, 0, 0, 0
        codes = vars(library()).items()
        self.kinds = {code: name[4:] for name, code in codes if name.startswith("AST_")}

    def text(self, node: Any, scope: Scope) -> str:
        """The expression for a tree. `scope` gives the expression for a name."""
        if node is None:
            raise ModelError("A rule, function or kinetic law has no formula. Give it one.")
        self.work += 1
        self.depth += 1
        if self.work > MAX_WORK or self.depth > MAX_LEVELS:
            raise _too_large()
        text = self._text(node, scope)
        self.depth -= 1
        self.written += 0 if self.depth else len(text)
        if len(text) > MAX_LENGTH or self.written > MAX_TEXT:
            raise _too_large()
        return text

    def _text(self, node: Any, scope: Scope) -> str:
        kind = self.kinds.get(node.getType(), "")
        if node.isNumber():
            return number(node.getValue())
        if kind in ("NAME", "NAME_TIME"):
            return scope((node.getName() or "") if kind == "NAME" else TIME)
        if kind == "FUNCTION_DELAY":
            raise unsupported("a delay", "Write the wait as a chain of reactions")
        parts = [self.text(child, scope) for child in _operands(node, kind in ("PLUS", "TIMES"))]
        if kind == "FUNCTION":
            return self._call(node.getName() or "", parts)
        operands = [bracketed(part) for part in parts]
        if (kind, len(parts)) in _FORMULAS:
            formula = _FORMULAS[kind, len(parts)]
            return formula.format(*(parts if formula.partition("(")[2] == "{0})" else operands))
        if kind == "PLUS":
            return " + ".join(operands) or "0"
        if kind == "TIMES":
            return " * ".join(operands) or "1"
        if kind in ("FUNCTION_MIN", "FUNCTION_MAX") and parts:
            return f"{kind[-3:].lower()}({', '.join(parts)})" if parts[1:] else parts[0]
        if kind == "LOGICAL_AND":
            return " * ".join(f"({x} != 0)" for x in operands) or "1"
        if kind == "LOGICAL_OR":
            return " + ".join([f"({x} != 0)" for x in operands] or "0") + " > 0"
        if (sign := _RELATIONS.get(kind.removeprefix("RELATIONAL_"))) and parts[1:]:
            return " * ".join(f"({a} {sign} {b})" for a, b in itertools.pairwise(operands))
        if kind == "FUNCTION_PIECEWISE":
            if len(parts) % 2 == 0:
                raise unsupported("a piecewise formula with no otherwise", "Add one")
            pieces = zip(parts[:-1:2], parts[1::2], strict=True)
            opened = [f"where({test}, {value}, " for value, test in pieces]
            return "".join(opened) + parts[-1] + ")" * len(opened)
        name = "rateOf" if kind == "FUNCTION_RATE_OF" else node.getName() or kind.lower()
        raise unsupported(
            f"the function {name:.40} with {len(parts)} argument(s)", "Write it in another way"
        )

    def _call(self, name: str, arguments: list[str]) -> str:
        if (function := self.functions.get(name)) is None:
            raise ModelError(f"The function {name!r:.60} is used but not defined.")
        count = function.getNumArguments()
        if function.getBody() is None or count != len(arguments):
            raise ModelError(f"The function {name} has no body, or is given the wrong arguments.")
        bound = {function.getArgument(i).getName(): arguments[i] for i in range(count)}

        def scope(used: str) -> str:
            if used not in bound:
                raise ModelError(f"The function {name} uses {used:.60}, which is no argument.")
            return bound[used]

        return self.text(function.getBody(), scope)


def _operands(node: Any, flatten: bool) -> list[Any]:
    """A node's children. libsbml stores a long sum or product as a deep tree of pairs."""
    found, pending = [], [node]
    while pending:
        each = pending.pop()
        if each is node or (flatten and each.getType() == node.getType()):
            pending += [each.getChild(i) for i in reversed(range(each.getNumChildren()))]
        else:
            found.append(each)
    return found


def _too_large() -> LimitError:
    return LimitError(
        "With its functions and rules written out, a formula is circular, nested more than "
        f"{MAX_LEVELS} deep or longer than {MAX_LENGTH:,} characters, or the model has more than "
        f"{MAX_WORK:,} operations or {MAX_TEXT:,} characters. Simplify it."
    )

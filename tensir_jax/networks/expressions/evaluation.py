"""The value of an expression, in a form whose derivatives are right wherever it is finite.

A mass-action propensity is a polynomial, and is evaluated as it is written. Any other may pass
through infinity at a count of zero, or have a kink. Each of its steps is then guarded, as
`guards.py` explains, and a kink takes its derivative from the side to which the variables rise.
"""

import functools
import operator
import zlib
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from tensir_jax.networks.expressions import guards, trees
from tensir_jax.networks.expressions.trees import Node, as_quotient, names
from tensir_jax.util.arrays import sum_of
from tensir_jax.util.jax_internals import Tracer

_ROUNDING = 4e-16
"""About two units in the last place. A difference that is relatively smaller counts as none."""
_RISE = 1e-9
"""How fast a variable rises, relative to its size, next to one that rises from 0 at speed 1."""


def _power(xp: Any, base: Any, exponent: Any) -> Any:
    return guards.power(base, exponent) if xp is jnp else xp.asarray(base, float) ** exponent


def zero_where(condition: Any, x: Any, xp: Any) -> Any:
    """x, set to zero where it is only rounding. It keeps its derivative there."""
    return xp.where(condition, x - lax.stop_gradient(x) if xp is jnp else 0.0, x)


def _sum(xp: Any, *terms: Any) -> Any:
    # XLA divides by multiplying, so 1 - X / 100 can be -2e-17 at X = 100: a negative rate.
    total = sum_of(terms)
    return zero_where(abs(total) < _ROUNDING * sum(map(abs, terms)), total, xp)


def _library(name: str) -> Callable[..., Any]:
    return lambda xp, *args: getattr(xp, name)(*args)


def _folded(name: str) -> Callable[..., Any]:
    return lambda xp, *args: functools.reduce(getattr(xp, name), args)


def _comparison(compare: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda xp, a, b: xp.where(compare(_sum(xp, a, -b), 0), 1.0, 0.0)


def _erf(xp: Any, x: Any) -> Any:
    from scipy.special import erf

    return lax.erf(jnp.asarray(x, float)) if xp is jnp else erf(x)


_PLAIN = ("exp", "expm1", "log", "log1p", "log10", "abs", "tanh", "sin", "cos")
FUNCTIONS: dict[str, tuple[int | None, Callable[..., Any]]] = {
    **{name: (1, _library(name)) for name in _PLAIN},
    "floor": (1, lambda xp, x: xp.floor(x + _ROUNDING * abs(x))),
    "ceil": (1, lambda xp, x: xp.ceil(x - _ROUNDING * abs(x))),
    "sqrt": (1, lambda xp, x: _power(xp, x, 0.5)),
    "sigmoid": (1, lambda xp, x: xp.exp(-xp.logaddexp(0.0, -x))),
    "pow": (2, _power),
    "min": (None, _folded("minimum")),
    "max": (None, _folded("maximum")),
    "where": (3, lambda xp, test, yes, no: xp.where(test != 0, yes, no)),
}
"""Each function's number of arguments, where None is two or more, and its implementation."""
COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: function for name, (_, function) in FUNCTIONS.items()},
    **{symbol: _comparison(compare) for symbol, compare in COMPARISONS.items()},
    "+": _sum,
    "*": lambda _, *factors: functools.reduce(operator.mul, factors),
    "negative": lambda _, x: -x,
    # The others occur only in the trees of rate functions, from `analysis/translation.py`.
    "arctan": _library("arctan"),
    "erf": _erf,
    "rank": lambda xp, x, of: xp.searchsorted(xp.asarray(of[0]), x, side=of[1]).astype(float),
    "table": lambda xp, x, of: xp.asarray(of)[xp.clip(x, 0, len(of) - 1).astype(int)],
    "opaque": lambda xp, *_, of: xp.asarray(xp.nan),
}
_LINEAR = ("+", "negative", "floor", "ceil", "rank", "table", *COMPARISONS)
"""Their derivatives multiply nothing, and so need no guard."""
_STEEP = ("exp", "expm1", "pow")
"""They can come close to overflow on an ordinary grid of counts."""


def operation(node: Node) -> Callable[..., Any]:
    """What the top of a tree does, as a function of `xp` and the values of its parts."""
    function = _OPERATIONS[node.kind]
    return function if node.value is None else functools.partial(function, of=node.value)


def evaluate(
    node: Node, values: Mapping[str, Any], xp: Any = jnp, *, fixed: Collection[str] = ()
) -> Any:
    """The value of an expression, with `jax.numpy` or `numpy` as `xp`.

    No derivative is taken in the `fixed` names, such as the counts of a chain.
    """
    if xp is not jnp or _is_mass_action(node, values):
        return _plain(node, values, xp)
    used = {name: values[name] for name in names(node)}
    traced = {name for name, x in used.items() if isinstance(x, Tracer) and name not in fixed}
    used |= {name: lax.stop_gradient(x) for name, x in used.items() if name in fixed}
    return _Guarded(used, traced).value(node)


def _plain(node: Node, values: Mapping[str, Any], xp: Any) -> Any:
    if node.kind == "number":
        return node.value
    if node.kind == "name":
        return values[node.value]
    if quotient := as_quotient(node):
        # One division, which rounds once.
        return xp.divide(*(_plain(part, values, xp) for part in quotient))
    return operation(node)(xp, *(_plain(part, values, xp) for part in node.parts))


def _is_mass_action(node: Node, values: Mapping[str, Any], *, divisor: bool = False) -> bool:
    """Whether it is a polynomial, divided at most by scalars. It is then finite in all cells."""
    if node.kind == "name":
        return not divisor or jnp.ndim(values[node.value]) == 0
    if node.kind == "inverse":
        return not divisor and _is_mass_action(node.parts[0], values, divisor=True)
    if node.kind == "pow" and node.parts[1].value not in (1, 2, 3, 4):
        return False
    polynomial = node.kind in ("number", "+", "*", "negative", "pow")
    return polynomial and all(_is_mass_action(p, values, divisor=divisor) for p in node.parts)


class _Guarded:
    """An evaluation in which each step that involves a traced name is guarded."""

    def __init__(self, values: Mapping[str, Any], traced: Collection[str]) -> None:
        self.values, self.traced = values, traced
        # Arrays are grids of counts, so only a scalar can move away from a kink or a pole.
        self.variables = [name for name in values if name in traced and not values[name].ndim]

    def value(self, node: Node, *, clear: bool = True, divides: bool = False) -> Any:
        """`clear` allows a second form without poles. `divides` is that of `guards.guarded`."""
        if not node.parts or not any(name in self.traced for name in names(node)):
            return _plain(node, self.values, jnp)
        quotient = as_quotient(node)
        if quotient:
            modest = not any(each.kind in _STEEP for each in trees.subtrees(quotient[0]))
            parts = zip(quotient, (False, modest), strict=True)
        else:
            parts = ((part, divides and node.kind in ("+", "*")) for part in node.parts)
        operands = [self.value(part, clear=clear, divides=below) for part, below in parts]
        if node.kind in _LINEAR:
            return operation(node)(jnp, *operands)
        if node.kind in ("min", "max", "abs"):
            return self._extreme(node, operands)
        if node.kind == "where":
            return self._branch(node.parts[0], *operands)
        step = guards.quotient if quotient else functools.partial(operation(node), jnp)
        result = guards.guarded(step, *operands, divides=divides)
        if clear and (other := trees.cleared(node, self.variables)):
            # The guard drops the derivative at a pole, and the cleared form still has it.
            limit = self.value(other, clear=False)
            pole = functools.reduce(operator.or_, map(jnp.isinf, operands))
            result = jnp.where(pole & (limit == result), limit, result)
        return result

    def _extreme(self, node: Node, operands: list[Any]) -> Any:
        """min, max or abs. At a tie it takes the operand that wins as the variables rise."""
        slopes = [self._slope(part) for part in node.parts]
        if node.kind == "abs":
            operands, slopes = [operands[0], -operands[0]], [slopes[0], -slopes[0]]
        beats = operator.lt if node.kind == "min" else operator.gt
        best, lead = operands[0], slopes[0]
        for x, slope in zip(operands[1:], slopes[1:], strict=True):
            gap = _sum(jnp, x, -best)
            wins = jnp.where(gap == 0, beats(slope, lead), beats(gap, 0)) | jnp.isnan(x)
            best, lead = jnp.where(wins, x, best), jnp.where(wins, slope, lead)
        return best

    def _branch(self, test: Node, holds: Any, yes: Any, no: Any) -> Any:
        """where. If its branches meet at the threshold, it is a kink like that of min."""
        taken = holds != 0
        if test.kind in COMPARISONS and any(name in self.variables for name in names(test)):
            gap = Node("+", (test.parts[0], trees.negative(test.parts[1])))
            slope = self._slope(gap)
            kink = (_plain(gap, self.values, jnp) == 0) & (yes == no) & (abs(slope) > 0)
            taken = jnp.where(kink, COMPARISONS[test.kind](slope, 0), taken)
        return jnp.where(taken, yes, no)

    def _slope(self, node: Node) -> Any:
        """The derivative as all variables rise, which only serves to choose a side at a kink.

        A variable at 0 has no other side, so it outweighs the rest. The weights differ by name, so
        that every expression of a model breaks a tie between two variables in the same way.
        """
        values = {name: lax.stop_gradient(self.values[name]) for name in names(node)}
        point = {n: jnp.asarray(values[n], float) for n in self.variables if n in values}
        if not point:
            return 0.0
        rise = {
            name: jnp.where(x == 0, 1.0, _RISE * abs(x)) * (1 + zlib.crc32(name.encode()) / 2**32)
            for name, x in point.items()
        }
        return jax.jvp(lambda x: _plain(node, values | x, jnp), (point,), (rise,))[1]

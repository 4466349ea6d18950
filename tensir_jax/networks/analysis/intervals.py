"""Interval arithmetic on an expression tree.

Each operation maps the ranges of its operands to a range that holds all its results. That range may
be too wide, as `X - X` shows, but it narrows with those of the names. The ends are computed by the
same floating-point operations as the values, which are monotone, so they need no outward rounding.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from tensir_jax.networks.expressions.evaluation import COMPARISONS, operation
from tensir_jax.networks.expressions.trees import Node, as_quotient


class Interval(NamedTuple):
    """Both ends belong to it. They may be infinite, and may be arrays that broadcast."""

    low: Any
    high: Any


Ranges = Mapping[str, Any]
"""For each name an `Interval`, or its one value."""

_RISING = {
    *("+", "min", "max", "floor", "ceil", "rank"),
    *("exp", "expm1", "tanh", "sigmoid", "erf", "arctan"),
}
"""Operations that never fall as an operand rises, and are defined everywhere."""
_DOMAINS = {"sqrt": 0.0, "log": 0.0, "log10": 0.0, "log1p": -1.0}
"""Functions that rise too, but are defined only from here on."""


def enclose(tree: Node, ranges: Ranges, xp: Any = np, *, defined: bool = False) -> Interval:
    """A range that holds every finite value of the expression over the ranges of its names.

    A test on something that may be undefined, such as 0 / 0, can come out either way. With
    `defined`, it is judged only where it is defined.
    """
    with np.errstate(all="ignore"):
        return _Enclosure(ranges, xp, defined).of(tree)[0]


class _Enclosure:
    """One pass over a tree. Equal parts are worked out once."""

    def __init__(self, ranges: Ranges, xp: Any, defined: bool) -> None:
        self.ranges, self.xp, self.defined = ranges, xp, defined
        self.known: dict[Node, tuple[Interval, Any]] = {}

    def of(self, node: Node) -> tuple[Interval, Any]:
        """Its range, and whether it may be infinite or undefined somewhere."""
        if node not in self.known:
            (low, high), doubtful = self._top(node)
            # An end is NaN where infinities cancel, and then nothing is known of that side.
            low = self.xp.where(self.xp.isnan(low), -np.inf, low)
            high = self.xp.where(self.xp.isnan(high), np.inf, high)
            self.known[node] = Interval(low, high), doubtful
        return self.known[node]

    def _top(self, node: Node) -> tuple[Interval, Any]:
        xp, kind = self.xp, node.kind
        if kind in ("number", "name"):
            given = node.value if kind == "number" else self.ranges[node.value]
            ends = given if isinstance(given, Interval) else (given, given)
            return Interval(*(xp.asarray(end, float) for end in ends)), False
        if kind == "opaque":
            return Interval(-np.inf, np.inf), True
        quotient = as_quotient(node)
        operands, doubts = zip(*map(self.of, quotient or node.parts), strict=True)
        doubtful = functools.reduce(xp.logical_or, doubts)
        first = operands[0]
        if quotient:
            return _quotient(xp, *operands), doubtful | _holds_zero(operands[1])
        if kind in COMPARISONS:
            gap = self.of(Node("+", (node.parts[0], Node("negative", node.parts[1:]))))[0]
            return _comparison(xp, kind, gap, doubtful & (not self.defined)), False
        if kind == "where":
            test = _comparison(xp, "!=", first, doubts[0] & (not self.defined))
            yes, no = test.high == 1, test.low == 0
            return _either(xp, yes, no, *operands[1:]), (yes & doubts[1]) | (no & doubts[2])
        if kind == "pow":
            result, undefined = _power(xp, *operands)
            return result, doubtful | undefined
        step = functools.partial(operation(node), xp)
        if kind in _DOMAINS:
            edge = _DOMAINS[kind]
            outside = first.low < edge if kind == "sqrt" else first.low <= edge
            return Interval(*(step(xp.maximum(end, edge)) for end in first)), doubtful | outside
        if kind in _RISING:
            return Interval(*(step(*ends) for ends in zip(*operands, strict=True))), doubtful
        if kind == "table":
            return _entries(xp, np.array(node.value), first), doubtful
        return _OTHERS[kind](xp, *operands), doubtful


def _holds_zero(x: Interval) -> Any:
    return (x.low <= 0) & (x.high >= 0)


def _hull(xp: Any, values: list[Any]) -> Interval:
    """The range of some values, without those that are NaN."""
    return Interval(functools.reduce(xp.fmin, values), functools.reduce(xp.fmax, values))


def _either(xp: Any, may_be_a: Any, may_be_b: Any, a: Interval, b: Interval) -> Interval:
    return Interval(
        xp.minimum(xp.where(may_be_a, a.low, np.inf), xp.where(may_be_b, b.low, np.inf)),
        xp.maximum(xp.where(may_be_a, a.high, -np.inf), xp.where(may_be_b, b.high, -np.inf)),
    )


def _product(xp: Any, *factors: Interval) -> Interval:
    def of_two(a: Interval, b: Interval) -> Interval:
        # An infinite end stands for large numbers, and zero times each of those is zero.
        return _hull(xp, [xp.where((x == 0) | (y == 0), 0.0, x * y) for x in a for y in b])

    return functools.reduce(of_two, factors)


def _quotient(xp: Any, above: Interval, below: Interval) -> Interval:
    # A divisor that ends at zero comes to it from inside its range.
    ends = xp.where(below.low == 0, 0.0, below.low), xp.where(below.high == 0, -0.0, below.high)
    corners = [xp.where(x == 0, 0.0, xp.divide(x, y)) for x in above for y in ends]
    low, high = _hull(xp, corners)
    pole = (below.low < 0) & (below.high > 0) & ((above.low != 0) | (above.high != 0))
    return Interval(xp.where(pole, -np.inf, low), xp.where(pole, np.inf, high))


def _size(xp: Any, x: Interval) -> Interval:
    """The absolute value."""
    least = xp.where(_holds_zero(x), 0.0, xp.minimum(abs(x.low), abs(x.high)))
    return Interval(least, xp.maximum(abs(x.low), abs(x.high)))


def _power(xp: Any, base: Interval, exponent: Interval) -> tuple[Interval, Any]:
    """Its range, and whether it may be undefined. A negative base needs a whole exponent."""

    def of_positive(size: Interval) -> Interval:
        return _hull(xp, [xp.power(x, y) for x in size for y in exponent])

    positive = of_positive(Interval(*(abs(xp.maximum(end, 0.0)) for end in base)))
    size = of_positive(Interval(*(abs(xp.minimum(end, 0.0)) for end in base)))
    fixed = exponent.low == exponent.high
    even, odd = fixed & (exponent.low % 2 == 0), fixed & (exponent.low % 2 == 1)
    negative = _either(xp, ~odd, ~even, size, Interval(-size.high, -size.low))
    has_negative = (base.low < 0) & (even | odd | ~fixed)
    undefined = ((base.low < 0) & ~even & ~odd) | (_holds_zero(base) & (exponent.low < 0))
    return _either(
        xp, (base.high >= 0) | ~has_negative, has_negative, positive, negative
    ), undefined


def _comparison(xp: Any, symbol: str, gap: Interval, doubtful: Any) -> Interval:
    """The outcomes, 0 or 1, of comparing `gap` with zero."""
    nearest = xp.clip(0.0, gap.low, gap.high)
    low, high = _hull(xp, [xp.where(COMPARISONS[symbol](x, 0), 1.0, 0.0) for x in (*gap, nearest)])
    return Interval(xp.where(doubtful, 0.0, low), xp.where(doubtful, 1.0, high))


def _wave(xp: Any, name: str, crest: float, x: Interval) -> Interval:
    """The sine or cosine, which is 1 at `crest`."""

    def passes(phase: float) -> Any:
        turns = Interval(*((end - phase) / (2 * np.pi) for end in x))
        return xp.ceil(turns.low) <= turns.high

    low, high = _hull(xp, [getattr(xp, name)(end) for end in x])
    return Interval(xp.where(passes(crest + np.pi), -1.0, low), xp.where(passes(crest), 1.0, high))


def _entries(xp: Any, table: np.ndarray, index: Interval) -> Interval:
    """The least and greatest entry between two indices, from two runs of a length 2**level."""
    first, last = (xp.clip(end, 0, len(table) - 1).astype(int) for end in index)
    level = xp.frexp((last - first + 1).astype(float))[1] - 1

    def extreme(name: str) -> Any:
        runs = [table]
        while 2 ** len(runs) <= len(table):
            runs.append(getattr(np, name)(runs[-1], np.roll(runs[-1], -(2 ** (len(runs) - 1)))))
        by_level = xp.asarray(np.stack(runs))
        return getattr(xp, name)(by_level[level, first], by_level[level, last + 1 - (1 << level)])

    return Interval(extreme("minimum"), extreme("maximum"))


_OTHERS: dict[str, Callable[..., Interval]] = {
    "*": _product,
    "abs": _size,
    "negative": lambda _, x: Interval(-x.high, -x.low),
    "sin": lambda xp, x: _wave(xp, "sin", np.pi / 2, x),
    "cos": lambda xp, x: _wave(xp, "cos", 0.0, x),
}

"""Questions about an expression over whole ranges. "Never" and "always" are proved."""

import enum
import functools
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from tensir_jax.networks.analysis.intervals import Interval, Ranges, enclose
from tensir_jax.networks.expressions.evaluation import COMPARISONS
from tensir_jax.networks.expressions.switches import switches
from tensir_jax.networks.expressions.trees import (
    ZERO,
    Node,
    apply,
    names,
    negative,
    product,
    subtrees,
    uses,
)
from tensir_jax.networks.network import Network

_MOST_BOXES = 4096
_MOST_ROUNDS = 200
"""Bisection stops at either, and the answer is then "perhaps"."""
_ROUNDING = 1e-13
_SUPPORTS = {"positive": (0.0, np.inf), "unit": (0.0, 1.0), "real": (-np.inf, np.inf)}


class Answer(enum.Enum):
    NEVER = enum.auto()
    PERHAPS = enum.auto()
    """In some places and not in others, or not known."""
    ALWAYS = enum.auto()


def everywhere(model: Network, *, real: Collection[str] = ()) -> dict[str, Any]:
    """The ranges of all counts, parameters, noise variables and times.

    A positive parameter may be zero too. Those in `real` may be anything, as covariates can.
    """
    ranges: dict[str, Any] = dict(model.constants)
    for name, limit in model.species.items():
        highest = min(np.inf if limit is None else limit, model.population or np.inf)
        ranges[name] = Interval(0.0, float(highest))
    for name in model.parameters:
        ranges[name] = Interval(*_SUPPORTS[model.supports.get(name, "positive")])
    for name in filter(None, [model.time, *model.noise, *real]):
        ranges[name] = Interval(*_SUPPORTS["real"])
    return ranges


def is_positive(tree: Node, ranges: Ranges, *, whole: Collection[str] = ()) -> Answer:
    """Whether it is above zero, wherever it is defined. The names in `whole` are counts."""
    return _bisect(tree, ranges, whole, either_sign=False)


def is_nonzero(tree: Node, ranges: Ranges, *, whole: Collection[str] = ()) -> Answer:
    """Likewise, whether it differs from zero."""
    return _bisect(tree, ranges, whole, either_sign=True)


def _bisect(tree: Node, ranges: Ranges, whole: Collection[str], *, either_sign: bool) -> Answer:
    """Halve the boxes on which the enclosure does not decide, one name after the other."""
    tree = apply("abs", tree) if either_sign else tree
    free = [name for name in dict.fromkeys(names(tree)) if isinstance(ranges[name], Interval)]
    boxes = np.array([ranges[name] for name in free], float).reshape(1, -1, 2)  # box, name, end
    seen = set()
    for turn in range(_MOST_ROUNDS):
        own = {name: Interval(*boxes[:, axis].T) for axis, name in enumerate(free)}
        low, high = (np.broadcast_to(end, len(boxes)) for end in enclose(tree, {**ranges, **own}))
        seen |= {Answer.ALWAYS} if np.any(low > 0) else set()
        seen |= {Answer.NEVER} if np.any(high <= 0) else set()
        boxes = boxes[(low <= 0) & (high > 0)]
        if len(seen) == 1 and not len(boxes):
            return seen.pop()
        if len(seen) > 1 or len(boxes) > _MOST_BOXES or not free:
            break
        axis = turn % len(free)
        boxes = _halves(boxes, axis, whole=free[axis] in whole)
    return Answer.PERHAPS


def _halves(boxes: np.ndarray, axis: int, *, whole: bool) -> np.ndarray:
    low, high = boxes[:, axis].T
    with np.errstate(all="ignore"):
        # On this scale a range is halved by its ratio where it is wide, and may be infinite.
        middle = np.sinh(
            (np.arcsinh(np.maximum(low, -1e18)) + np.arcsinh(np.minimum(high, 1e18))) / 2
        )
    middle = np.clip(np.floor(middle), low, high - 1) if whole else np.clip(middle, low, high)
    splits = low < high
    lower, upper = boxes[splits], boxes[splits]
    lower[:, axis, 1], upper[:, axis, 0] = middle[splits], middle[splits] + whole
    return np.concatenate([boxes[~splits], lower, upper])


def is_opaque(tree: Node, variables: Collection[str]) -> bool:
    """Whether it depends on these names through something that could not be translated."""
    return any(node.kind == "opaque" and uses(node, variables) for node in subtrees(tree))


def may_jump(tree: Node, variables: Collection[str], ranges: Ranges, xp: Any = np) -> Any:
    """Whether it may jump as these names move. The answer broadcasts like the ranges."""
    return _may_switch(tree, variables, ranges, xp, kinks=False)


def may_kink(tree: Node, variables: Collection[str], ranges: Ranges, xp: Any = np) -> Any:
    """Likewise, whether it or its slope may jump."""
    return _may_switch(tree, variables, ranges, xp, kinks=True)


def _may_switch(
    tree: Node, variables: Collection[str], ranges: Ranges, xp: Any, *, kinks: bool
) -> Any:
    tests = [s for s in switches(tree) if uses(s.level, variables) and (kinks or not s.is_kink)]
    changes = (xp.less(*enclose(test.mode, ranges, xp)) for test in tests)
    return functools.reduce(xp.logical_or, changes, xp.asarray(is_opaque(tree, variables)))


def is_whole(tree: Node, counts: Collection[str], values: Mapping[str, float]) -> bool:
    """Whether its form shows that it is a whole number, at any counts and at these other values."""
    if not uses(tree, counts):
        value = enclose(tree, values).low
        return bool(abs(value - np.round(value)) <= _ROUNDING * max(abs(value), 1))
    if tree.kind in ("name", "floor", "ceil", *COMPARISONS):
        return True
    if tree.kind == "pow":
        return is_whole(tree.parts[0], counts, values) and tree.parts[1].value in range(64)
    parts = tree.parts[1:] if tree.kind == "where" else tree.parts
    keeps_whole = tree.kind in ("+", "*", "negative", "abs", "min", "max", "where")
    return keeps_whole and all(is_whole(part, counts, values) for part in parts)


def summands(tree: Node, species: Collection[str]) -> dict[str | None, Node] | None:
    """The expression as a sum with one term for each species, and one under None for the rest.

    The result is None unless its form shows that it is such a sum.
    """
    used = {name for name in names(tree) if name in species}
    if len(used) < 2:
        return {next(iter(used), None): tree}
    varying = [index for index, part in enumerate(tree.parts) if uses(part, species)]
    inner = [summands(tree.parts[index], species) for index in varying]
    found = [terms for terms in inner if terms is not None]
    if len(found) < len(inner):
        return None
    rest = tuple(part for index, part in enumerate(tree.parts) if index not in varying)
    if tree.kind == "+":
        found.append({None: Node("+", (ZERO, *rest))})
        keys = dict.fromkeys(key for terms in found for key in terms)
        return {
            key: Node("+", tuple(terms[key] for terms in found if key in terms)) for key in keys
        }
    if tree.kind == "negative":
        return {key: negative(term) for key, term in found[0].items()}
    if tree.kind == "*" and len(found) == 1:
        return {key: product((term, *rest)) for key, term in found[0].items()}
    return None

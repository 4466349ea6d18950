"""The parts of a network's rates that depend on the time, as its expressions show them.

A *signal* is such a part that is smooth, and a *switch* a test on the time at which a rate jumps or
has a kink. `clock.py` follows both through a solve.
"""

import functools
import warnings
from collections.abc import Iterator
from typing import NamedTuple

from tensir_jax.errors import ModelError, TensirWarning
from tensir_jax.networks.analysis.intervals import enclose
from tensir_jax.networks.analysis.questions import everywhere, is_opaque
from tensir_jax.networks.analysis.slopes import slope
from tensir_jax.networks.expressions.parser import parse
from tensir_jax.networks.expressions.switches import Switch, switches
from tensir_jax.networks.expressions.trees import ZERO, Node, apply, names, subtrees, uses
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.reaction import Reaction

_POLYNOMIAL = ("+", "*", "negative", "where")
"""These make no pulse that their parts do not have."""
_FOLDING = ("pow", "abs", "sin", "cos")
"""These can turn a sum that passes through zero into a pulse."""


class Signals(NamedTuple):
    smooth: tuple[Node, ...]
    """They hold no count, unless a function such as exp(t * X) ties one to the time."""
    switches: tuple[Switch, ...]
    unchecked: tuple[Reaction, ...]
    """Those whose rate may have a jump or a pulse that neither of the above shows."""


@functools.lru_cache(maxsize=64)
def signals(model: Network) -> Signals:
    if not kinetics(model).is_timed:
        return Signals((), (), ())
    smooth, tests, unchecked = [], [], []
    for reaction, tree in zip(model.reactions, kinetics(model).trees, strict=True):
        parts, own = list(_smooth_parts(model, tree)), _switches(model, tree)
        smooth += [part for part in parts if not _has_opaque(part)]
        tests += [test for test in own if _is_plain(model, test)]
        for when in reaction.switch_times or ():
            tests += switches(apply(">", Node("name", (), model.time), parse(str(when))))
        hides_jump = any(not (_is_plain(model, test) or test.is_kink) for test in own)
        if hides_jump or any(_has_opaque(part) or _may_hide_pulse(model, part) for part in parts):
            unchecked.append(reaction)
    return Signals(tuple(dict.fromkeys(smooth)), tuple(dict.fromkeys(tests)), tuple(unchecked))


def has_switches(model: Network) -> bool:
    """Whether a rate may jump or have a kink in the time."""
    return bool(signals(model).switches)


def movers(model: Network) -> set[str]:
    """The parameters on which the time of a switch depends."""
    return {name for s in signals(model).switches for name in names(s.level)} & {*model.parameters}


def require_plain_switches(model: Network) -> None:
    """Refuse a jump whose time differs from state to state, and warn of what cannot be checked."""
    for reaction in signals(model).unchecked:
        tests = [] if callable(reaction.rate) else _switches(model, parse(reaction.rate))
        counts = {name for test in tests if not test.is_kink for name in names(test.level)}
        if counts := sorted(counts & set(model.species)):
            raise ModelError(
                f"A rate jumps where a test on both {model.time} and {counts[0]} changes. Test the "
                "time and the counts apart, as in (t > 5) * (X > 3), or smooth it with sigmoid."
            )
    warn_of_unchecked(model)


def warn_of_unchecked(model: Network) -> None:
    for reaction in signals(model).unchecked:
        if reaction.switch_times is None:
            warnings.warn(
                f"The rate of reaction {reaction.name or model.reactions.index(reaction) + 1} "
                f"cannot be checked for jumps and short pulses in {model.time}, so one could be "
                "missed. It has a loop or a large function of the time, or compares the time with "
                "a count. Give the reaction switch_times=[...] with the times of its jumps, and "
                "both ends of each pulse. An empty list says that it has none.",
                TensirWarning,
                stacklevel=3,
            )


def _moves(model: Network, tree: Node) -> bool:
    """Whether it changes with the time other than by jumps."""
    return slope(tree, str(model.time)) != ZERO


def _switches(model: Network, tree: Node) -> list[Switch]:
    # A test on a step function changes only where that jumps, which is a switch already.
    return [test for test in switches(tree) if _moves(model, test.level)]


def _is_plain(model: Network, test: Switch) -> bool:
    """Whether its time can be computed, and is the same in all states."""
    return not uses(test.level, model.species) and not _has_opaque(test.level)


def _has_opaque(tree: Node) -> bool:
    return any(node.kind == "opaque" for node in subtrees(tree))


def _smooth_parts(model: Network, node: Node) -> Iterator[Node]:
    """The largest parts that move with the time, of which the rate is a polynomial."""
    if not _moves(model, node) and not is_opaque(node, [str(model.time)]):
        return
    is_polynomial = node.kind in _POLYNOMIAL or (node.kind == "pow" and node.parts[1].value == 2)
    if is_polynomial and (uses(node, model.species) or _has_opaque(node)):
        for part in node.parts:
            yield from _smooth_parts(model, part)
    else:
        yield node


def _may_hide_pulse(model: Network, part: Node) -> bool:
    """Whether it can rise and fall at a time that depends on a count, as exp(-(t - X)**2) does."""

    def turns(node: Node) -> int:
        inner = sum(map(turns, node.parts))
        if node.kind == "+" and not inner and uses(node, model.species) and _moves(model, node):
            low, high = enclose(node, everywhere(model))
            return int(low < 0 < high)
        return 2 * inner if node.kind in _FOLDING else inner

    return turns(part) > 1

"""The states on which a stationary law lives, from the graph of the positive rates, in NumPy.

A *closed class* is a set of states that reach each other and nothing else. A chain has one
stationary law for each, so there must be exactly one.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from tensir_jax.errors import ModelError
from tensir_jax.methods.one_box.generator import at_targets, rates_at
from tensir_jax.methods.one_box.layout import SHORT_AXIS, Box
from tensir_jax.networks.analysis.feedback import Feedback, feedback
from tensir_jax.networks.analysis.intervals import enclose
from tensir_jax.networks.analysis.questions import everywhere
from tensir_jax.networks.reaction import fixed_change
from tensir_jax.util.messages import mention


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Support:
    """Where on a box a stationary law lives, and what lies around it."""

    alive: Any
    """A mask of the closed class, and of the states from its lowest level up that lead into it."""
    pin: Any
    """A mask of one state of the class, in that level."""
    reached: Any
    """Whether the start leads past each face. Axes: low or high, free species."""
    ceiling: Any
    """The highest free counts of any state."""
    loops: Feedback = dataclasses.field(metadata={"static": True})


def firing_at(box: Box, values: Sequence[Mapping[str, Any]]) -> tuple[np.ndarray, np.ndarray]:
    """Where each distinct change happens at any of `values`, and where all have an invalid rate."""
    with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
        rates, invalid = zip(*(rates_at(box, own, np) for own in values), strict=True)
    return np.any(np.array(rates) > 0, axis=0), np.all(invalid, axis=0)


def firing_ever(box: Box, time: float) -> tuple[np.ndarray, np.ndarray]:
    """The same, for all parameters. A change that perhaps happens counts as one that does."""
    kinetics, counts = box.shape.space.kinetics, box.counts(np)
    ranges, is_state = kinetics.at(everywhere(kinetics.model), time), box.is_state(counts, np)
    fires, invalid = [], np.zeros(box.size, bool)
    for reaction, tree in zip(kinetics.model.reactions, kinetics.trees, strict=True):
        able = is_state
        for name, step in fixed_change(reaction).items():
            able = able & (counts[name] + step >= 0)
        rate = enclose(tree, {**ranges, **counts})
        fires.append(able & (rate.high > 0))
        invalid |= able & (rate.high <= 0) & (rate.low < 0)
    groups = [change.reactions for change in box.shape.distinct]
    return np.array([np.any([fires[i] for i in group], axis=0) for group in groups]), invalid


def support_of(
    box: Box, firing: tuple[np.ndarray, np.ndarray], ceiling: Any, start: Any = None
) -> Support:
    """`firing` is from one of the two functions above. `start` has a mask of one state."""
    from scipy.sparse import csgraph, csr_array

    fires, invalid = firing
    is_state = box.is_state(box.counts(np), np)
    # The states are numbered from 1, so that 0 stands for what is no state of the box.
    numbers = np.arange(1, is_state.size + 1).reshape(box.size) * is_state
    tails, heads, nodes = _edges(box, fires, numbers)
    graph = csr_array((np.ones(len(tails)), (tails, heads)), shape=(nodes, nodes))

    def reached(graph: Any, state: Any) -> np.ndarray:
        found = np.zeros(nodes, bool)
        found[csgraph.breadth_first_order(graph, state, return_predecessors=False)] = True
        return found[: is_state.size]

    labels = csgraph.connected_components(graph, connection="strong")[1]
    # A strong component is a closed class unless an edge leaves it.
    leaky = labels[tails][labels[tails] != labels[heads]]
    labels = labels[: is_state.size]
    closed = is_state.ravel() & ~np.isin(labels, leaky)
    visited = is_state.ravel() if start is None else reached(graph, np.argmax(start))
    closed &= visited
    # A state with invalid rates only seems a dead end. The solver reports it if it is met.
    sound = closed & ~invalid.ravel()
    members = np.flatnonzero(sound if sound.any() else closed)
    firsts = np.sort(members[np.unique(labels[members], return_index=True)[1]])  # Of each class.
    if len(firsts) > 1 and sound.any():
        raise _several(box, firsts, start is not None)
    alive = reached(graph.T, firsts[0]).reshape(box.size)
    alive[: firsts[0] // box.size[1]] = False
    is_whole = (box.low == 0) & (np.array(ceiling) < np.minimum(box.shape.dims, SHORT_AXIS))
    return Support(
        alive=alive,
        pin=numbers == firsts[0] + 1,
        reached=_crossed(box, fires & visited.reshape(box.size)),
        ceiling=np.array(ceiling),
        loops=feedback(box.shape.space, tuple((~is_whole).tolist())),
    )


def _edges(box: Box, fires: np.ndarray, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """The tails and heads, and the nodes: the states, and a copy for each burst in flight."""
    targets, states = np.array(at_targets(box, numbers, np)), numbers[numbers > 0] - 1
    edges = fires & (targets > 0)
    tails, heads, nodes = [], [], numbers.size
    for change, axis in box.shape.burst_axes.items():
        targets[change] += nodes
        # From each count, a burst lands or goes on.
        below = box.fewer[axis][states]
        has_below = below < numbers.size
        tails += [nodes + states, nodes + below[has_below]]
        heads += [states, nodes + states[has_below]]
        nodes += numbers.size
    tails.append(np.broadcast_to(numbers, edges.shape)[edges] - 1)
    heads.append(targets[edges] - 1)
    return np.concatenate(tails), np.concatenate(heads), nodes


def _crossed(box: Box, fires: np.ndarray) -> np.ndarray:
    """Whether any of these firings crosses each face."""
    found = np.zeros((2, len(box.low)), bool)
    for axis, counts in enumerate(box.free(np)):
        after = counts - box.low[axis] + box.shape.changes[:, axis, None, None]
        found[:, axis] = (
            np.any(fires & (after < 0)),
            np.any(fires & (after >= box.shape.dims[axis])),
        )
    for change, axis in box.shape.burst_axes.items():
        found[1, axis] |= fires[change].any()
    return found


def _several(box: Box, firsts: np.ndarray, has_start: bool) -> ModelError:
    counts = {name: np.broadcast_to(x, box.size).ravel() for name, x in box.counts(np).items()}
    one, other = (", ".join(f"{n} = {x[at]:g}" for n, x in counts.items()) for at in firsts[:2])
    remedy = "Give " + mention("start=") + " if the first counts decide which, or check"
    return ModelError(
        f"The chain has several stationary laws: from ({one}) it never reaches ({other}), nor the "
        "other way round. "
        + ("Use tj.transient to see where it ends up, or check" if has_start else remedy)
        + " for a missing reaction or a rate of zero."
    )

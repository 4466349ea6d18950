"""The states on which a stationary law lives, from the graph of the positive rates, in NumPy.

A *closed class* is a set of states that reach each other and nothing else. A chain has one
stationary law for each, so there must be exactly one.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from tensir_jax.errors import ModelError
from tensir_jax.methods.one_box.generator import at_targets, rates_at
from tensir_jax.methods.one_box.layout import Box
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.util.messages import mention

_PROBES = 6
"""The sets of parameters at which a rate is tried, where the real ones are not known yet."""


class Support(NamedTuple):
    """Masks over a box."""

    alive: Any
    """The closed class, and the states from its lowest level up that lead into it."""
    pin: Any
    """One state of the class, in that level."""


def probe_values(model: Network, time: float) -> list[dict[str, Any]]:
    """Values at which, taken together, every rate that can be positive probably is."""
    rng, found = np.random.default_rng(0), []
    for spread in np.linspace(0, 5, _PROBES):
        drawn = {name: np.exp(rng.normal(-0.5, spread)) for name in model.parameters}
        found.append({**model.constants, **drawn})
    return [kinetics(model).at(x, time) for x in (*found, {**found[0], **model.values})]


def support_of(box: Box, values: Sequence[Mapping[str, Any]], start: Any = None) -> Support:
    """A reaction counts where it can fire at any of `values`. `start` has a mask of one state."""
    from scipy.sparse import csgraph, csr_array

    with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
        each = [rates_at(box, own, np) for own in values]
    fires = np.any([np.array(rates) > 0 for rates, _ in each], axis=0)
    is_state = box.is_state(box.counts(np), np)
    numbers = np.arange(1, is_state.size + 1).reshape(box.size) * is_state
    targets = np.array(at_targets(box, numbers, np))
    edges = fires & (targets > 0)
    tails, heads = np.broadcast_to(numbers, edges.shape)[edges] - 1, targets[edges] - 1
    graph = csr_array((np.ones(len(tails)), (tails, heads)), shape=(is_state.size,) * 2)

    def reached(graph: Any, state: Any) -> np.ndarray:
        found = np.zeros(is_state.size, bool)
        found[csgraph.breadth_first_order(graph, state, return_predecessors=False)] = True
        return found

    labels = csgraph.connected_components(graph, connection="strong")[1]
    closed = is_state.ravel() & ~np.isin(labels, labels[tails][labels[tails] != labels[heads]])
    if start is not None:
        closed &= reached(graph, np.argmax(start))
    # A state with invalid rates only seems a dead end. The solver reports it if it is met.
    sound = closed & ~np.all([invalid for _, invalid in each], axis=0).ravel()
    firsts = np.flatnonzero(sound if sound.any() else closed)
    firsts = np.sort(firsts[np.unique(labels[firsts], return_index=True)[1]])
    if len(firsts) > 1 and sound.any():
        raise _several(box, firsts, start is not None)
    alive = reached(graph.T, firsts[0]).reshape(box.size)
    alive[: firsts[0] // box.size[1]] = False
    return Support(alive, numbers == firsts[0] + 1)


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

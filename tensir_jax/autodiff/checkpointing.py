"""The adjoint of a uniformization series, by checkpointing (Griewank and Walther 2008, chapter 12).

The backward pass needs the vectors q[n] = P^n p0 in reverse order. A first pass keeps a fixed
number of them as checkpoints. Then, from the last interval of steps to the first, the q[n] of one
interval are computed again from the nearest checkpoint, stored, and used. So the cost does not
depend on the number of parameters, and the memory does not depend on the number of steps.

`q_bar` is the cotangent of q[n], and `pulled` is that of the series' arguments, summed so far.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from tensir_jax.autodiff.custom_jvp import vjp_of_floats

Step = Callable[[Any, Array, Any, Any], tuple[Any, Any]]
"""(arguments, n, q, total) -> (q, total). It may only add to the total."""

_CACHED_NUMBERS = 2**16
"""The numbers in a store. At 512 kB it fits the cache."""
_FEWEST_SLOTS = 48
"""Even for a large q, since past slots**2 steps intervals have to share a checkpoint."""
_MOST_SLOTS = 1024
"""These give every interval of a million steps a checkpoint of its own."""


def slots(size: int) -> int:
    """The number of checkpoints, and the steps in an interval, for a q with so many entries."""
    return min(max(_CACHED_NUMBERS // max(size, 1), _FEWEST_SLOTS), _MOST_SLOTS)


def adjoint(step: Step, args: Any, q0: Any, steps: Array, cotangent: Any) -> tuple[Any, Any]:
    """Pull the cotangent of the total after `steps` steps back to the arguments and to `q0`."""
    length = slots(sum(leaf.size for leaf in jax.tree.leaves(q0)))
    no_total = jax.tree.map(jnp.zeros_like, cotangent)
    empty = jax.tree.map(lambda q: jnp.zeros((length, *q.shape)), q0)

    def advance(n: Array, q: Any) -> Any:
        return step(args, n, q, no_total)[0]

    def pull_interval(first: Array, count: Array, store: Any, cotangents: Any) -> Any:
        def back(i: Array, cotangents: tuple[Any, Any]) -> tuple[Any, Any]:
            (pulled, q_bar), slot = cotangents, count - 1 - i
            q = fetch(store, slot)
            _, pull = vjp_of_floats(lambda args, q: step(args, first + slot, q, no_total), args, q)
            more, q_bar = pull((q_bar, cotangent))
            return jax.tree.map(jnp.add, pulled, more), q_bar

        return lax.fori_loop(0, count, back, cotangents)

    zeros = jax.tree.map(jnp.zeros_like, (args, q0))
    return in_reverse(advance, pull_interval, q0, steps, zeros, (empty, empty))[0]


def in_reverse(
    advance: Callable, pull: Callable, q0: Any, steps: Array, cotangents: Any, stores: Any
) -> tuple[Any, Any]:
    """Visit the intervals of a series from the last to the first.

    Args:
        advance: `(n, q[n]) -> q[n + 1]`.
        pull: `(first, count, store, cotangents) -> cotangents`, for the `count` steps from `first`
            on. `fetch(store, i)` is q[first + i].
        q0: The first vector, or a pytree of them.
        steps: The length of the series.
        cotangents: What the first call of `pull` is given.
        stores: Two buffers like `q0`, with a leading axis of slots. Their contents do not matter.

    Returns:
        The last cotangents, and the two buffers, which another series can use.
    """
    length, steps = len(jax.tree.leaves(stores)[0]), steps.astype(jnp.int64)
    intervals = (steps + length - 1) // length
    # The steps between checkpoints: one interval, or as many as it takes for the slots to suffice.
    stride = length * (steps // length**2 + 1)

    def checkpoint(slot: Array, store: Any) -> Any:
        q = lax.fori_loop((slot - 1) * stride, slot * stride, advance, fetch(store, slot - 1))
        return _keep(store, slot, q)

    checkpoints = _keep(stores[0], steps * 0, q0)
    checkpoints = lax.fori_loop(1, (steps - 1) // stride + 1, checkpoint, checkpoints)

    def interval(done: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        """Compute an interval's vectors again from the checkpoint before it, and pull through."""
        (cotangents, store), first = state, (intervals - 1 - done) * length
        count = jnp.minimum(steps - first, length)
        q = fetch(checkpoints, first // stride)
        q = lax.fori_loop(first // stride * stride, first, advance, q)

        def record(i: Array, x: tuple[Any, Any]) -> tuple[Any, Any]:
            q, store = x
            return advance(first + i, q), _keep(store, i, q)

        _, store = lax.fori_loop(0, count, record, (q, store))
        return pull(first, count, store, cotangents), store

    cotangents, store = lax.fori_loop(0, intervals, interval, (cotangents, stores[1]))
    return cotangents, (checkpoints, store)


def fetch(store: Any, slot: Array) -> Any:
    """The q in one slot of a store."""
    return jax.tree.map(lambda s: lax.dynamic_index_in_dim(s, slot, keepdims=False), store)


def _keep(store: Any, slot: Array, q: Any) -> Any:
    return jax.tree.map(lambda s, x: lax.dynamic_update_index_in_dim(s, x, slot, 0), store, q)

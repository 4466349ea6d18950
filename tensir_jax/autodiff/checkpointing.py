"""The adjoint of a uniformization series, with checkpoints.

Its cost does not depend on the number of parameters, and its memory does not depend on the
number of steps: it keeps a fixed number of checkpoints, and replays one stretch at a time.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from tensir_jax.autodiff.custom_jvp import vjp_of_floats

Step = Callable[[Any, Array, Any, Any], tuple[Any, Any]]
"""(arguments, n, q, total) -> (q, total). It may only add to the total."""


def slots(size: int) -> int:
    """The number of checkpoints, and the length of a stretch, for a state with so many entries."""
    return min(max(2**16 // max(size, 1), 48), 1024)


def adjoint(step: Step, args: Any, q0: Any, steps: Array, cotangent: Any) -> tuple[Any, Any]:
    """Pull the cotangent of the total after `steps` steps back to the arguments and to `q0`."""
    length = slots(sum(leaf.size for leaf in jax.tree.leaves(q0)))
    steps = steps.astype(jnp.int64)
    stride = length * (steps // length**2 + 1)
    no_total = jax.tree.map(jnp.zeros_like, cotangent)
    empty = jax.tree.map(lambda q: jnp.zeros((length, *q.shape)), q0)

    def advance(n: Array, q: Any) -> Any:
        return step(args, n, q, no_total)[0]

    def keep(store: Any, slot: Array, q: Any) -> Any:
        return jax.tree.map(lambda s, x: lax.dynamic_update_index_in_dim(s, x, slot, 0), store, q)

    def fetch(store: Any, slot: Array) -> Any:
        return jax.tree.map(lambda s: lax.dynamic_index_in_dim(s, slot, keepdims=False), store)

    def checkpoint(slot: Array, store: Any) -> Any:
        q = lax.fori_loop((slot - 1) * stride, slot * stride, advance, fetch(store, slot - 1))
        return keep(store, slot, q)

    stretches = (steps + length - 1) // length
    checkpoints = lax.fori_loop(
        1, (steps - 1) // stride + 1, checkpoint, keep(empty, steps * 0, q0)
    )

    def stretch(done: Array, state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        pulled, q_bar, store = state
        first = (stretches - 1 - done) * length
        count = jnp.minimum(steps - first, length)
        q = fetch(checkpoints, first // stride)
        q = lax.fori_loop(first // stride * stride, first, advance, q)
        _, store = lax.fori_loop(
            0, count, lambda i, s: (advance(first + i, s[0]), keep(s[1], i, s[0])), (q, store)
        )

        def back(i: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
            slot = count - 1 - i
            _, pull = vjp_of_floats(
                lambda args, q: step(args, first + slot, q, no_total), args, fetch(store, slot)
            )
            more, q_bar = pull((state[1], cotangent))
            return jax.tree.map(jnp.add, state[0], more), q_bar

        return *lax.fori_loop(0, count, back, (pulled, q_bar)), store

    zeros = jax.tree.map(jnp.zeros_like, (args, q0))
    pulled, q_bar, _ = lax.fori_loop(0, stretches, stretch, (*zeros, empty))
    return pulled, q_bar

"""Algorithm 1 of the paper, on a box whose shape is data and not part of the compiled program.

The box lies flat in a buffer, so a reaction moves every cell by one offset. The series sums
Poisson(n; mean) P^n q, with P = I + Q / gamma and mean = gamma t. Each product runs over the buffer
in chunks that fit a CPU's cache, and skips the chunks at either end that hold no mass.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from tensir_jax.autodiff.overwrite import overwrite
from tensir_jax.methods.uniformization import poisson
from tensir_jax.methods.uniformization.algorithms import Stop

ROUND = 16
"""Steps between two choices of the chunks to sweep."""
_GUARD = 4
"""Jumps that are kept behind the mass. A derivative can be large where the value is zero."""


class Flat(NamedTuple):
    """Where a box lies in its buffer. There are zeros on both sides, for the shifts to read."""

    chunk: int
    """The cells in a chunk."""
    chunks: Array
    """The chunks that cover the box."""
    base: Array
    """The position of the first cell."""
    offsets: Array
    """How far each reaction moves a cell."""


class Summed(NamedTuple):
    p: Array
    steps: Array
    dropped: Array
    """A bound on the mass that `p` lacks because chunks were left out."""


class _Powers(NamedTuple):
    """The state of the series. Outside the chunks `span[0]` to `span[1] - 1`, q is zero."""

    n: Array
    q: Array
    """P^n times the start, for an even n."""
    spare: Array
    """Room for the odd powers."""
    p: Array
    """The sum of the terms before n."""
    span: Array
    dropped: Array


def read(buffer: Array, at: Array, chunk: int) -> Array:
    return lax.dynamic_slice_in_dim(buffer, at, chunk, allow_negative_indices=False)


def series(
    flat: Flat,
    product: Callable[[Array, Array], Array],
    q: Array,
    mean: Array,
    stop: Stop,
    negligible: Array | None,
) -> Summed:
    """exp(tQ) q, where `product(q, at)` is the chunk of Pq that starts at position `at`.

    Chunks at either end are left out once they could add less than `negligible` to the sum. With
    None, every chunk is swept.
    """

    # From one array to the other and back, so that XLA copies neither.
    def two_steps(_: Array, old: _Powers) -> _Powers:
        w, (low, high) = jnp.exp(poisson.log_weight(old.n + jnp.arange(2), mean)), old.span

        def first(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            (spare, p), at = state, flat.base + index * flat.chunk
            spare = overwrite(spare, product(old.q, at), at)
            # Terms n and n + 1 are added in one pass, while both chunks are in the cache.
            terms = w[0] * read(old.q, at, flat.chunk) + w[1] * read(spare, at, flat.chunk)
            return spare, overwrite(p, read(p, at, flat.chunk) + terms, at)

        spare, p = lax.fori_loop(low, high, first, (old.spare, old.p))

        def second(index: Array, q: Array) -> Array:
            at = flat.base + index * flat.chunk
            return overwrite(q, product(spare, at), at)

        q = lax.fori_loop(low, high, second, old.q)
        return old._replace(n=old.n + 2, q=q, spare=spare, p=p)

    def one_round(state: _Powers) -> _Powers:
        if negligible is not None:
            state = _refocused(flat, state, mean, negligible)
        # The last round takes only the pairs of steps that are still needed.
        turns = jnp.sum(stop.unfinished(state.n + jnp.arange(0, ROUND, 2), mean))
        return lax.fori_loop(0, jnp.maximum(turns, 1), two_steps, state)

    span, zeros = jnp.stack([jnp.int32(0), flat.chunks]), jnp.zeros(q.shape)
    start = _Powers(n=jnp.int64(0), q=q, spare=zeros, p=zeros, span=span, dropped=jnp.float64(0))
    end = lax.while_loop(lambda state: stop.unfinished(state.n, mean), one_round, start)
    return Summed(p=end.p, steps=end.n, dropped=end.dropped)


def _refocused(flat: Flat, state: _Powers, mean: Array, negligible: Array) -> _Powers:
    """Move the span to the chunks that hold mass, and those that it can reach in one round.

    Arrays of length two have the low end of the span, and then the high end.
    """
    (chunk, chunks, base, offsets), (old_low, old_high) = flat, state.span
    # Mass that is dropped now is missing only from the terms that are still to come.
    remaining = jnp.exp(poisson.log_tail(state.n, mean))

    def narrow(x: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Move each end in by a chunk, while the `faint` mass behind it stays negligible."""
        ends, faint, _ = x
        outermost = [read(held, base + i * chunk, chunk) for i in (ends[0], ends[1] - 1)]
        more = faint + remaining * jnp.stack([jnp.sum(values) for values in outermost])
        moving = (more < negligible) & (ends[1] - ends[0] > 2)
        return ends + inward * moving, jnp.where(moving, more, faint), jnp.any(moving)

    held, inward = lax.stop_gradient(state.q), jnp.array([1, -1], jnp.int32)
    start = state.span, jnp.zeros(2), jnp.array(True)
    core, faint, _ = lax.while_loop(lambda x: x[2], narrow, start)
    # The most cells that one step carries mass toward each end, and then that in whole chunks.
    travel = jnp.max(-inward[:, None] * offsets[None], axis=1)
    margins = -(-jnp.maximum(ROUND * travel, _GUARD * jnp.max(travel)) // chunk)
    span = jnp.clip(core - inward * margins, 0, chunks)
    below, above = jnp.maximum(span[0] - old_low, 0), jnp.maximum(old_high - span[1], 0)

    def drop(k: Array, buffers: list[Array]) -> list[Array]:
        """Clear the k-th chunk that left the span. Those `below` it come first."""
        at = base + jnp.where(k < below, old_low + k, span[1] + k - below) * chunk
        return [overwrite(x, jnp.zeros(chunk), at) for x in buffers]

    q, spare = lax.fori_loop(jnp.int32(0), below + above, drop, [state.q, state.spare])
    # At an end that did not move in, the faint mass is still there.
    dropped = state.dropped + jnp.sum(jnp.where(jnp.stack([below, above]) > 0, faint, 0.0))
    return state._replace(q=q, spare=spare, span=span, dropped=dropped)

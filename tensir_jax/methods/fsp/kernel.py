"""Algorithm 1 on a flat window, which sweeps only the run of chunks that holds the mass."""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from tensir_jax.methods.fsp.flat_buffer import Layout
from tensir_jax.methods.uniformization import poisson
from tensir_jax.methods.uniformization.algorithms import Stop

_ROUND = 16
"""Steps between two choices of the chunks to sweep."""
_GUARD = 4
"""Jumps that are kept behind the mass. A derivative can be large where the value is zero."""


class Summed(NamedTuple):
    p: Array
    steps: Array
    dropped: Array
    """A bound on the mass that `p` lacks because chunks were left out."""


class _Powers(NamedTuple):
    """The state of the series. Outside the chunks `span[0]` to `span[1] - 1`, q is zero."""

    n: Array
    q: Array
    spare: Array
    p: Array
    span: Array
    dropped: Array


def window_series(
    layout: Layout,
    window: Array,
    weights: Sequence[tuple[Array, Array]],
    q: Array,
    mean: Array,
    stop: Stop,
    negligible: Array | None,
) -> Summed:
    """Sum the powers of P = I + the sum, over `weights`, of share * (move of field - field).

    Chunks at either end are left out once they could add less than `negligible` to the sum. With
    None, P is transposed and every chunk is swept.
    """
    offsets, base, transpose = layout.offsets(window), layout.base(window), negligible is None

    def apply(source: Array, at: Array) -> Array:
        stay, flows = 1.0, []
        for j, (share, field) in enumerate(weights):
            leaving = layout.read(field, at)
            stay = stay - share * leaving
            other = at + offsets[j] if transpose else at - offsets[j]
            rate = leaving if transpose else layout.read(field, other)
            flows.append(share * (rate * layout.read(source, other)))
        return functools.reduce(operator.add, flows, stay * layout.read(source, at))

    # From one array to the other and back, so that XLA copies neither.
    def two_steps(_: Array, old: _Powers) -> _Powers:
        w, (low, high) = jnp.exp(poisson.log_weight(old.n + jnp.arange(2), mean)), old.span

        def first(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            at = base + index * layout.chunk
            spare = layout.write(state[0], at, apply(old.q, at))
            terms = w[0] * layout.read(old.q, at) + w[1] * layout.read(spare, at)
            return spare, layout.write(state[1], at, layout.read(state[1], at) + terms)

        spare, p = lax.fori_loop(low, high, first, (old.spare, old.p))

        def second(index: Array, q: Array) -> Array:
            at = base + index * layout.chunk
            return layout.write(q, at, apply(spare, at))

        q = lax.fori_loop(low, high, second, old.q)
        return old._replace(n=old.n + 2, q=q, spare=spare, p=p)

    def one_round(state: _Powers) -> _Powers:
        if negligible is not None:
            state = _refocused(layout, window, state, mean, negligible)
        turns = jnp.sum(stop.unfinished(state.n + jnp.arange(0, _ROUND, 2), mean))
        return lax.fori_loop(0, jnp.maximum(turns, 1), two_steps, state)

    span = jnp.stack([jnp.int32(0), layout.chunks(window)])
    start = _Powers(jnp.int64(0), q, layout.empty(), layout.empty(), span, jnp.float64(0))
    end = lax.while_loop(lambda state: stop.unfinished(state.n, mean), one_round, start)
    return Summed(end.p, end.n, end.dropped)


def _refocused(
    layout: Layout, window: Array, state: _Powers, mean: Array, negligible: Array
) -> _Powers:
    """Move the span to the chunks that hold mass, and those that it can reach in one round."""
    base, (old_low, old_high) = layout.base(window), state.span
    # Mass that is dropped now is missing only from the terms that are still to come.
    remaining = jnp.exp(poisson.log_tail(state.n, mean))

    def narrow(x: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        ends, faint, _ = x
        chunks = [layout.read(held, base + i * layout.chunk) for i in (ends[0], ends[1] - 1)]
        more = faint + remaining * jnp.stack([jnp.sum(chunk) for chunk in chunks])
        moving = (more < negligible) & (ends[1] - ends[0] > 2)
        return ends + inward * moving, jnp.where(moving, more, faint), jnp.any(moving)

    held, inward = lax.stop_gradient(state.q), jnp.array([1, -1], jnp.int32)
    start = state.span, jnp.zeros(2), jnp.array(True)
    core, faint, _ = lax.while_loop(lambda x: x[2], narrow, start)
    travel = jnp.max(-inward[:, None] * layout.offsets(window)[None], axis=1)
    margins = -(-jnp.maximum(_ROUND * travel, _GUARD * base) // layout.chunk)
    span = jnp.clip(core - inward * margins, 0, layout.chunks(window))
    below, above = jnp.maximum(span[0] - old_low, 0), jnp.maximum(old_high - span[1], 0)

    def drop(k: Array, buffers: list[Array]) -> list[Array]:
        at = base + jnp.where(k < below, old_low + k, span[1] + k - below) * layout.chunk
        return [layout.write(x, at, jnp.zeros(layout.chunk)) for x in buffers]

    q, spare = lax.fori_loop(jnp.int32(0), below + above, drop, [state.q, state.spare])
    dropped = state.dropped + jnp.sum(jnp.where(jnp.stack([below, above]) > 0, faint, 0.0))
    return state._replace(q=q, spare=spare, span=span, dropped=dropped)

"""Single entries of exp(tQ), for a chain that flips one binary variable at a time.

This is uniformization with the start states as a trailing axis, so that one series serves every
entry with that start, whatever its time. The series stops when its tail is small against each
wanted entry. The adjoint replays it from checkpoints, at a cost that no parameter adds to.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.autodiff.custom_jvp import differentiable
from tensir_jax.methods.hypercube.subsets import padded
from tensir_jax.methods.uniformization import poisson
from tensir_jax.status import Status

_BLOCK = 4
"""Steps between two looks at the stop rule. The adjoint adds up as many products in one pass."""
_SMALLEST = 1e-280
"""Underflow in the series can spoil an entry that is smaller than this."""


class Batches(NamedTuple):
    """The wanted entries, in batches of a few start states that fit the cache."""

    starts: Any
    """Axes: batch, column."""
    cells: Any
    """end state * columns + column. Axes: batch, entry."""
    times: Any
    """Axes: batch, entry."""
    order: Any
    """Where each wanted entry is among the flattened ones."""


def columns(states: float) -> int:
    """The most start states in one batch."""
    return int(min(max(2**18 // states, 1), 16))


def memory(states: float, flips: int, width: int) -> float:
    """The bytes that a gradient needs, for batches of `width` start states."""
    return 8.0 * states * (width * (2 * _slots(states * width) + 2 * flips + 16) + 8 * flips)


def batches(starts: np.ndarray, ends: np.ndarray, times: np.ndarray, states: int) -> Batches:
    """Plan the entries exp(times Q)[ends, starts]. Those that repeat are computed once."""
    wanted, inverse = np.unique(np.stack([starts, times, ends], 1), axis=0, return_inverse=True)
    starts, times, ends = wanted.T
    _, firsts, owner = np.unique(starts, return_index=True, return_inverse=True)
    # A frequent start gets several columns, since every batch is padded to the fullest one.
    share = max(4 * len(wanted) // len(firsts), 64)
    opens = (np.arange(len(wanted)) - firsts[owner]) % share == 0
    # A batch takes the steps of its longest time, so like goes with like.
    longest = np.maximum.reduceat(times, np.flatnonzero(opens))
    column = np.argsort(np.argsort(longest, kind="stable"))[np.cumsum(opens) - 1]
    width = min(columns(states), 1 << (len(longest) - 1).bit_length())
    batch, column = np.divmod(column, width)
    counts = np.bincount(batch)
    slot = np.argsort(np.argsort(batch, kind="stable")) - (np.cumsum(counts) - counts)[batch]
    shape = padded(len(counts)), padded(int(counts.max()))
    # Padding asks for the first start at time 0, which takes no steps.
    first = np.zeros((shape[0], width), np.int32)
    cells, spans = np.zeros(shape, np.int32), np.zeros(shape)
    first[batch, column] = starts
    cells += width * first[:, :1]
    cells[batch, slot], spans[batch, slot] = ends * width + column, times
    return Batches(first, cells, spans, (batch * shape[1] + slot)[inverse.ravel()].astype(np.int32))


class _Job(NamedTuple):
    weights: Array
    """The entries of P = I + Q / gamma in each state's row. Axes: flip or stay, state."""
    sources: Array
    """Their columns."""
    starts: Array
    cells: Array
    means: Array
    log_goals: Array
    """The largest tail, as a multiple of each entry."""
    max_steps: Array


def log_entries(
    inflow: Array,
    exits: Array,
    neighbours: Array,
    wanted: Batches,
    rtol: float,
    max_steps: int,
    log_gauge: Array | None = None,
) -> tuple[Array, Array, Array, Array]:
    """The logarithm, the relative error bound, the status and the steps of each wanted entry.

    Args:
        inflow: The rate into each state from each neighbour. Axes: flip, state.
        exits: The total rate out of each state.
        neighbours: Each state with one variable flipped. If there is no such state it is the
            state itself, with an inflow of zero.
        wanted: The entries.
        rtol: The largest truncation error, relative to each entry.
        max_steps: The most steps of one series.
        log_gauge: With D = exp(log_gauge), `inflow` is that of D^-1 Q D, and D is 1 at the starts.
    """
    times, (states, width) = lax.stop_gradient(wanted.times), (len(exits), wanted.starts.shape[1])
    # The result does not depend on gamma, so it is held constant.
    gamma = jnp.maximum(lax.stop_gradient(jnp.max(exits)), 1 / jnp.maximum(jnp.max(times), 1e-300))
    valid = jnp.isfinite(gamma + jnp.sum(inflow))
    usable = valid & (gamma * times < max_steps)
    means = jnp.where(usable, jnp.maximum(gamma * times, 1e-300), 1e-300)
    scale = jnp.zeros(times.shape) if log_gauge is None else log_gauge[wanted.cells // width]
    # A derivative's tail is larger than the value's, by about the mean.
    goals = math.log(rtol) - jnp.log1p(means) + lax.stop_gradient(scale)
    job = _Job(
        jnp.concatenate([inflow / gamma, 1 - exits[None] / gamma]),
        jnp.concatenate([neighbours, jnp.arange(states, dtype=neighbours.dtype)[None]]),
        wanted.starts,
        wanted.cells,
        means,
        jnp.where(usable & (times > 0), goals, jnp.inf),
        jnp.where(valid, max_steps, 0),
    )
    p, steps = differentiable(_entries, _pullback)(job)
    steps = jnp.broadcast_to(steps[:, None], p.shape)
    representable = (p > _SMALLEST) & (p < jnp.inf)
    log_p = jnp.log(jnp.where(representable, p, 1.0)) + scale
    bound = jnp.exp(poisson.log_tail(steps, means) - lax.stop_gradient(log_p))
    status = jnp.select(
        [~valid, ~usable, ~representable & (steps < max_steps), ~representable | (bound > rtol)],
        [Status.INVALID_RATE, Status.STEP_LIMIT, Status.UNDERFLOW, Status.STEP_LIMIT],
        Status.OK,
    ).astype(jnp.int32)
    log_p, bound, status, steps = (x.ravel()[wanted.order] for x in (log_p, bound, status, steps))
    spoil = jnp.where(status == Status.OK, 1.0, jnp.nan)
    return log_p * spoil, bound * spoil, status, steps


def _slots(size: float) -> int:
    """The number of checkpoints, and the steps in a stretch, for a batch with so many numbers."""
    return _BLOCK * int(min(max(2**20 // size, 32), 320) // _BLOCK)


def _rows(array: Array, index: Array) -> Array:
    return array.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _step(weights: Array, sources: Array, q: Array) -> Array:
    terms = [w[:, None] * _rows(q, source) for w, source in zip(weights, sources, strict=True)]
    return sum(terms[1:], terms[0])


def _origin(job: _Job, starts: Array) -> Array:
    return (jnp.arange(job.weights.shape[1])[:, None] == starts[None]).astype(float)


def _poisson(first: Array, means: Array) -> Array:
    """The weights of one block. Axes: step, entry."""
    return jnp.exp(poisson.log_weight((first + jnp.arange(_BLOCK))[:, None], means[None]))


def _entries(job: _Job) -> tuple[Array, Array]:
    def batch(inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        starts, cells, means, log_goals = inputs

        def unfinished(state: tuple[Array, Array, Array]) -> Array:
            n, _, p = state
            goals = log_goals + jnp.log(jnp.maximum(lax.stop_gradient(p), _SMALLEST))
            # Term n of a second derivative has the weight of term n - 2.
            short = jnp.any((n == 0) | (poisson.log_tail(n - 2, means) > goals))
            return short & (n < job.max_steps)

        def step(state: tuple[Array, Array], weight: Array) -> tuple[tuple[Array, Array], None]:
            q, p = state
            return (_step(job.weights, job.sources, q), p + weight * _rows(q.ravel(), cells)), None

        def block(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            return state[0] + _BLOCK, *lax.scan(step, state[1:], _poisson(state[0], means))[0]

        first = jnp.int64(0), _origin(job, starts), jnp.zeros_like(means)
        steps, _, p = lax.while_loop(unfinished, block, first)
        return p, steps

    return lax.map(batch, (job.starts, job.cells, job.means, job.log_goals))


def _pullback(job: _Job, steps: Array, cotangent: Array) -> _Job:
    """The cotangent of P is the sum over the steps of (that of q[n + 1]) q[n]^T."""
    (slots, states), width = job.weights.shape, job.starts.shape[1]
    length = _slots(states * width)
    transposed = jnp.take_along_axis(job.weights, job.sources, axis=1)

    def advance(_: Array, q: Array) -> Array:
        return _step(job.weights, job.sources, q)

    def replay(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        return advance(i, state[0]), lax.dynamic_update_index_in_dim(state[1], state[0], i, 0)

    def batch(carry: tuple[Array, Array, Array], inputs: tuple[Array, ...]) -> tuple[Any, None]:
        pulled, checkpoints, store = carry
        starts, cells, means, steps, seeds = inputs
        stride = length * (steps // length**2 + 1)

        def checkpoint(slot: Array, kept: Array) -> Array:
            return kept.at[slot].set(lax.fori_loop(0, stride, advance, kept[slot - 1]))

        checkpoints = checkpoints.at[0].set(_origin(job, starts))
        checkpoints = lax.fori_loop(1, (steps - 1) // stride + 1, checkpoint, checkpoints)
        stretches = (steps + length - 1) // length

        def stretch(done: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            first = (stretches - 1 - done) * length
            count = jnp.minimum(steps - first, length)
            q = lax.fori_loop(0, first % stride, advance, checkpoints[first // stride])
            _, store = lax.fori_loop(0, count, replay, (q, state[2]))

            def block(done: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
                low = count - _BLOCK * (done + 1)
                (pulled, q_bar), sources = state, _poisson(first + low, means) * seeds[None]
                for i in reversed(range(_BLOCK)):
                    q = lax.dynamic_index_in_dim(store, low + i, keepdims=False)
                    # The columns are summed once, at the end: a reduction would not vectorise.
                    pulled += q[:, None] * _rows(q_bar, job.sources.T)
                    q_bar = _step(transposed, job.sources, q_bar)
                    q_bar = q_bar.at[cells // width, cells % width].add(sources[i])
                return pulled, q_bar

            return *lax.fori_loop(0, count // _BLOCK, block, state[:2]), store

        first = pulled, jnp.zeros((states, width)), store
        pulled, _, store = lax.fori_loop(0, stretches, stretch, first)
        return (pulled, checkpoints, store), None

    empty = jnp.zeros((length, states, width))
    (pulled, _, _), _ = lax.scan(
        batch,
        (jnp.zeros((states, slots, width)), empty, empty),
        (job.starts, job.cells, job.means, steps.astype(jnp.int64), cotangent),
    )
    weights = jnp.take_along_axis(pulled.sum(axis=2).T, job.sources, axis=1)
    return jax.tree.map(jnp.zeros_like, job)._replace(weights=weights)

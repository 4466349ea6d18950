"""Single entries of exp(tQ), for a chain that flips one binary variable at a time.

This is uniformization with the start states as a trailing axis, so that one series serves every
entry with that start, whatever its time. The series stops when its tail is small against each
wanted entry. The adjoint replays it from checkpoints, at a cost that no parameter adds to.

The states are corners of a hypercube, and P = I + Q / gamma has one entry in each row for each
variable, and one for staying. So a step gathers from each state's neighbours. `q` is P^n times the
start states, with the axes state and column. `uniformization/algorithms.py` has the other symbols.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.autodiff.checkpointing import fetch, in_reverse
from tensir_jax.autodiff.control import first_failure
from tensir_jax.autodiff.custom_jvp import differentiable
from tensir_jax.methods.hypercube.subsets import padded
from tensir_jax.methods.uniformization import poisson
from tensir_jax.status import Status
from tensir_jax.util.arrays import nan_unless, sum_of, take_rows

_BLOCK = 4
"""Steps between two looks at the stop rule. The adjoint adds up as many products in one pass."""
_SMALLEST = 1e-280
"""Underflow in the series can make an entry wrong that is smaller than this."""
_TINY = 1e-300
"""Stands for a time or a mean of zero. All times share one P, so no mean may be raised further."""
_CACHED_NUMBERS = 2**18
"""The numbers in a batch's q, which should fit the cache."""
_MOST_COLUMNS = 16
"""More columns than this vectorise no better."""
_COLUMN_LOAD = 4
"""A column serves up to so many times the mean number of entries of a start."""
_LEAST_SHARE = 64
"""It may always serve so many, since an entry costs far less than a column."""
_STORED_NUMBERS = 2**20
"""The numbers in each of the adjoint's two stores: 8 MB."""
_FEWEST_SLOTS = 32
"""Even for a large batch, since past slots**2 steps intervals have to share a checkpoint."""
_MOST_SLOTS = 320
"""These cover 10**5 steps at a checkpoint for each interval."""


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
    return int(min(max(_CACHED_NUMBERS // states, 1), _MOST_COLUMNS))


def memory(states: float, variables: int, width: int) -> float:
    """The bytes that a gradient needs, for batches of `width` start states."""
    # The two stores, the cotangent of P and working copies of q; and then the rates themselves.
    per_column = 2 * _slots(states * width) + 2 * variables + 16
    return 8.0 * states * (width * per_column + 8 * variables)


def batches(starts: np.ndarray, ends: np.ndarray, times: np.ndarray, states: int) -> Batches:
    """Plan the entries exp(times Q)[ends, starts]. Those that repeat are computed once."""
    wanted, inverse = np.unique(np.stack([starts, times, ends], 1), axis=0, return_inverse=True)
    starts, times, ends = wanted.T
    _, firsts, owner = np.unique(starts, return_index=True, return_inverse=True)
    # A frequent start gets several columns, since every batch is padded to the fullest one.
    share = max(_COLUMN_LOAD * len(wanted) // len(firsts), _LEAST_SHARE)
    # The entries are sorted by their start. Every `share`-th of a start opens a new column.
    opens = (np.arange(len(wanted)) - firsts[owner]) % share == 0
    # A batch takes the steps of its longest time, so like goes with like.
    longest = np.maximum.reduceat(times, np.flatnonzero(opens))
    column = np.argsort(np.argsort(longest, kind="stable"))[np.cumsum(opens) - 1]
    width = min(columns(states), 1 << (len(longest) - 1).bit_length())  # The next power of two.
    batch, column = np.divmod(column, width)
    counts = np.bincount(batch)
    # Each entry's place among those of its batch. Sorting twice gives ranks.
    slot = np.argsort(np.argsort(batch, kind="stable")) - (np.cumsum(counts) - counts)[batch]
    shape = padded(len(counts)), padded(int(counts.max()))
    # Padding asks for the first start at time 0, which takes no steps.
    first = np.zeros((shape[0], width), np.int32)
    cells, spans = np.zeros(shape, np.int32), np.zeros(shape)
    first[batch, column] = starts
    cells += width * first[:, :1]
    cells[batch, slot], spans[batch, slot] = ends * width + column, times
    order = (batch * shape[1] + slot)[inverse.ravel()].astype(np.int32)
    return Batches(starts=first, cells=cells, times=spans, order=order)


class _BatchedSeries(NamedTuple):
    weights: Array
    """The entries of P = I + Q / gamma in each state's row. Axes: flip or stay, state."""
    sources: Array
    """Their columns."""
    starts: Array
    cells: Array
    """These two are as in `Batches`."""
    means: Array
    """Gamma t. Axes: batch, entry."""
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
    log_scaling: Array | None = None,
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
        log_scaling: A diagonal similarity scaling that keeps rare states in the range of float64.
            With D = exp(log_scaling), `inflow` is that of D^-1 Q D. D is 1 at the starts.
    """
    times, (states, width) = lax.stop_gradient(wanted.times), (len(exits), wanted.starts.shape[1])
    # The result does not depend on gamma, so it is held constant.
    gamma = jnp.maximum(lax.stop_gradient(jnp.max(exits)), 1 / jnp.maximum(jnp.max(times), _TINY))
    valid = jnp.isfinite(gamma + jnp.sum(inflow))
    usable = valid & (gamma * times < max_steps)
    means = jnp.where(usable, jnp.maximum(gamma * times, _TINY), _TINY)
    scale = jnp.zeros(times.shape) if log_scaling is None else log_scaling[wanted.cells // width]
    # A derivative's tail is larger than the value's, by about the mean.
    goals = math.log(rtol) - jnp.log1p(means) + lax.stop_gradient(scale)
    job = _BatchedSeries(
        weights=jnp.concatenate([inflow / gamma, 1 - exits[None] / gamma]),
        sources=jnp.concatenate([neighbours, jnp.arange(states, dtype=neighbours.dtype)[None]]),
        starts=wanted.starts,
        cells=wanted.cells,
        means=means,
        log_goals=jnp.where(usable & (times > 0), goals, jnp.inf),
        max_steps=jnp.where(valid, max_steps, 0),
    )
    p, steps = differentiable(_entries, _pullback)(job)
    steps = jnp.broadcast_to(steps[:, None], p.shape)
    representable = (p > _SMALLEST) & (p < jnp.inf)
    log_p = jnp.log(jnp.where(representable, p, 1.0)) + scale
    bound = jnp.exp(poisson.log_tail(steps, means) - lax.stop_gradient(log_p))
    # An entry that is too small after the most steps may only have lacked more of them.
    underflows = usable & ~representable & (steps < max_steps)
    cut_short = ~usable | ~representable | (bound > rtol)
    status = first_failure(INVALID_RATE=~valid, UNDERFLOW=underflows, STEP_LIMIT=cut_short)
    log_p, bound, status, steps = (x.ravel()[wanted.order] for x in (log_p, bound, status, steps))
    one_or_nan = nan_unless(status == Status.OK)
    return log_p * one_or_nan, bound * one_or_nan, status, steps


def _slots(size: float) -> int:
    """The number of checkpoints, and the steps in an interval, for a batch with so many numbers."""
    return _BLOCK * int(min(max(_STORED_NUMBERS // size, _FEWEST_SLOTS), _MOST_SLOTS) // _BLOCK)


def _step(weights: Array, sources: Array, q: Array) -> Array:
    """P q."""
    return sum_of(w[:, None] * take_rows(q, at) for w, at in zip(weights, sources, strict=True))


def _origin(job: _BatchedSeries, starts: Array) -> Array:
    """q at step 0: a unit vector for each start."""
    return (jnp.arange(job.weights.shape[1])[:, None] == starts[None]).astype(float)


def _poisson(first: Array, means: Array) -> Array:
    """The weights of one block. Axes: step, entry."""
    return jnp.exp(poisson.log_weight((first + jnp.arange(_BLOCK))[:, None], means[None]))


def _entries(job: _BatchedSeries) -> tuple[Array, Array]:
    """The wanted entries, and the steps that each batch took."""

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
            p += weight * take_rows(q.ravel(), cells)
            return (_step(job.weights, job.sources, q), p), None

        def block(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            return state[0] + _BLOCK, *lax.scan(step, state[1:], _poisson(state[0], means))[0]

        first = jnp.int64(0), _origin(job, starts), jnp.zeros_like(means)
        steps, _, p = lax.while_loop(unfinished, block, first)
        return p, steps

    return lax.map(batch, (job.starts, job.cells, job.means, job.log_goals))


def _pullback(job: _BatchedSeries, steps: Array, cotangent: Array) -> _BatchedSeries:
    """The cotangent of P is the sum over the steps of (that of q[n + 1]) q[n]^T."""
    (slots, states), width = job.weights.shape, job.starts.shape[1]
    # Flipping twice leads back, so P^T has the same columns as P.
    transposed = jnp.take_along_axis(job.weights, job.sources, axis=1)

    def advance(_: Array, q: Array) -> Array:
        return _step(job.weights, job.sources, q)

    def batch(carry: tuple[Array, Any], inputs: tuple[Array, ...]) -> tuple[Any, None]:
        (pulled, stores), (starts, cells, means, steps, seeds) = carry, inputs

        def pull_interval(first: Array, count: Array, store: Array, cotangents: Any) -> Any:
            def block(done: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
                low = count - _BLOCK * (done + 1)
                # Each term adds its weight times the entry's cotangent to that of its q.
                (pulled, q_bar), direct = state, _poisson(first + low, means) * seeds[None]
                for i in reversed(range(_BLOCK)):
                    # The columns are summed once, at the end: a reduction would not vectorise.
                    pulled += fetch(store, low + i)[:, None] * take_rows(q_bar, job.sources.T)
                    q_bar = _step(transposed, job.sources, q_bar)
                    q_bar = q_bar.at[cells // width, cells % width].add(direct[i])
                return pulled, q_bar

            return lax.fori_loop(0, count // _BLOCK, block, cotangents)

        q0, last = _origin(job, starts), (pulled, jnp.zeros((states, width)))
        (pulled, _), stores = in_reverse(advance, pull_interval, q0, steps, last, stores)
        return (pulled, stores), None

    # The stores pass from batch to batch, so that they are allocated and cleared only once.
    empty = jnp.zeros((_slots(states * width), states, width))
    start = jnp.zeros((states, slots, width)), (empty, empty)
    (pulled, _), _ = lax.scan(batch, start, (job.starts, job.cells, job.means, steps, cotangent))
    weights = jnp.take_along_axis(pulled.sum(axis=2).T, job.sources, axis=1)
    return jax.tree.map(jnp.zeros_like, job)._replace(weights=weights)

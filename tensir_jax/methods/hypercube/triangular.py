"""The distribution of a mutual hazard network at an Exp(1) time, by forward substitution.

It is p = (I - Q)^-1 p0 (Schill et al. 2020). Events only accumulate, so I - Q is triangular once
the states are sorted by their number of events:

    p(x) = (sum over events i in x of p(x - i) rate_i(x - i)) / (1 + the exit rate of x).

The sweep runs on logarithms, so nothing underflows. Its derivatives are sweeps too, whose weights
are shares between 0 and 1. `parents` is that of `subsets.Subsets`.

Within a block, arrays have the axes event and state. `has` is 1 where a state has an event. Such an
entry stands for a flow into the state, and any other for a flow out of it. `leave` is the logarithm
of the denominator above.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.autodiff.linear_map import linear_map
from tensir_jax.util.arrays import sum_of, take_rows

_HUGE = np.finfo(float).max
_LONGEST_CHAIN = 32
"""On a CPU, XLA vectorises a chain of sums better than a reduction, but compiles it more slowly."""


def log_rates(theta: Array, happened: Array) -> Array:
    """The log-rate of each event given the other events of each state. Axes: event, state.

    For an event that a state has, it is the rate of the step into that state.
    """
    effects = jnp.where(jnp.eye(len(theta), dtype=bool), 0.0, theta)
    return jnp.diag(theta)[:, None] + effects @ happened.astype(float)


@jax.custom_jvp
def log_distribution(theta: Array, parents: Array) -> tuple[Array, Array]:
    """log p, and log(1 + the exit rate), at each position."""

    def block(log_p: Array, parent: Array, has: Array) -> tuple[Array, Array]:
        terms = log_rates(theta, has) + take_rows(log_p, parent)
        fixed = lax.stop_gradient(terms)
        # Two log-sum-exps, of the inflows and of the outflows, share one exponential.
        # Only the empty set and the padding have no inflow. They get one of 1, which is p0.
        top_in = jnp.max(has * fixed - (1 - has) * _HUGE, axis=0)
        empty = top_in == -_HUGE
        top_in = jnp.where(empty, 0.0, top_in)
        top_out = jnp.max((1 - has) * fixed, axis=0, initial=0.0)
        shares = jnp.exp(terms - (has * top_in[None] + (1 - has) * top_out[None]))
        arrive = _total(has * shares) + empty
        leave = top_out + jnp.log(_total((1 - has) * shares) + jnp.exp(-top_out))
        return top_in + jnp.log(arrive) - leave, leave  # The equation above.

    return _upward(block, parents)


@log_distribution.defjvp
def _log_distribution_jvp(primals: Any, tangents: Any) -> Any:
    result = log_distribution(*primals)
    shapes = [x.shape for x in result]
    fixed = [*primals, jnp.append(result[0], 0.0), result[1]]
    return result, tuple(linear_map(_push, _pull, fixed, tangents[:1], shapes))


def _shares(
    theta: Array, log_p: Array, parent: Array, has: Array, own: Array, leave: Array
) -> Array:
    """Each event's share of the flow into a state if it has the event, and else of the flow out."""
    return jnp.exp(log_rates(theta, has) + take_rows(log_p, parent) - leave[None] - has * own[None])


def _push(fixed: Sequence[Array], tangents: Sequence[Array]) -> Sequence[Array]:
    """The tangents of both results of `log_distribution`, from that of theta."""
    theta, parents, log_p, leave = fixed

    def block(dlog_p: Array, parent: Array, has: Array, *rest: Array) -> tuple[Array, Array]:
        moves = log_rates(tangents[0], has) + take_rows(dlog_p, parent)
        moves *= _shares(theta, log_p, parent, has, *rest)
        dleave = _total((1 - has) * moves)
        return _total(has * moves) - dleave, dleave

    return _upward(block, parents, log_p[:-1], leave)


def _pull(fixed: Sequence[Array], cotangents: Sequence[Array]) -> Sequence[Array]:
    """The transpose of `_push`: a sweep from the fullest states down to the empty one."""
    theta, parents, log_p, leave = fixed
    blocks, events, width = parents.shape

    def block(carry: tuple[Array, ...], inputs: Any) -> tuple[tuple[Array, ...], None]:
        (weights, effects, baselines), (number, parent, own, leave, direct) = carry, inputs
        has = _has(parent, blocks * width)
        # `weight` is the cotangent of log p, and `direct` that of `leave` as a result of its own.
        weight = lax.dynamic_slice_in_dim(weights, number * width, width)
        signed = has * weight[None] + (1 - has) * (direct - weight)[None]
        flows = signed * _shares(theta, log_p, parent, has, own, leave)
        weights = weights.at[parent].add(flows, mode="drop")
        return (weights, effects + flows @ has.T, baselines + flows), None

    per_block = (x.reshape(blocks, width) for x in (log_p[:-1], leave, cotangents[1]))
    first = cotangents[0], jnp.zeros((events, events)), jnp.zeros((events, width))
    inputs = jnp.arange(blocks), parents, *per_block
    (_, effects, baselines), _ = lax.scan(block, first, inputs, reverse=True)
    # The diagonal of theta has the log base rates, and the rest has the effects.
    return [jnp.where(jnp.eye(events, dtype=bool), baselines.sum(axis=1)[:, None], effects)]


def _upward(block: Callable[..., Any], parents: Array, *vectors: Array) -> tuple[Array, Array]:
    """Fill two vectors block by block. `block` may read what the first holds so far."""
    blocks, _, width = parents.shape

    def step(filled: Array, inputs: Any) -> tuple[Array, Array]:
        number, parent, *rest = inputs
        first, second = block(filled, parent, _has(parent, blocks * width), *rest)
        return lax.dynamic_update_slice_in_dim(filled, first, number * width, 0), second

    inputs = jnp.arange(blocks), parents, *(x.reshape(blocks, width) for x in vectors)
    # The extra zero is what a state reads for an event that it lacks.
    filled, other = lax.scan(step, jnp.zeros(blocks * width + 1), inputs)
    return filled[:-1], other.ravel()


def _has(parent: Array, size: int) -> Array:
    """1 where a state has an event. It is multiplied by: on a CPU, `where` becomes a branch."""
    return lax.optimization_barrier((parent < size).astype(float))


def _total(terms: Array) -> Array:
    return sum_of(list(terms)) if len(terms) <= _LONGEST_CHAIN else jnp.sum(terms, axis=0)

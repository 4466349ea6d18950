"""The law of a mutual hazard network at an Exp(1) time, (I - Q)^-1 p0, in one sweep.

Events only accumulate, so I - Q is triangular once the states are sorted by their number of events:

    p(x) = (sum over events i in x of p(x - i) rate_i(x - i)) / (1 + the exit rate of x).

The sweep runs on logarithms, so nothing underflows. Its derivatives are sweeps too, whose weights
are shares between 0 and 1. `parents` is that of `subsets.Subsets`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from tensir_jax.solvers.linear_map import linear_map

_UNROLLED = 32


def log_rates(theta: Array, happened: Array) -> Array:
    """The log-rate of each event given the other events of each state. Axes: event, state.

    For an event that a state has, it is the rate of the step into that state.
    """
    effects = jnp.where(jnp.eye(len(theta), dtype=bool), 0.0, theta)
    return jnp.diag(theta)[:, None] + effects @ happened.astype(float)


@jax.custom_jvp
def log_law(theta: Array, parents: Array) -> tuple[Array, Array]:
    """log p, and log(1 + the exit rate), at each position."""

    def block(law: Array, parent: Array) -> tuple[Array, Array]:
        has = parent < len(law)
        terms = log_rates(theta, has) + _at(law, parent)
        fixed, empty = lax.stop_gradient(terms), ~_over_events(jnp.logical_or, has)
        top_in = jnp.where(empty, 0.0, _over_events(jnp.maximum, jnp.where(has, fixed, -jnp.inf)))
        top_out = jnp.maximum(_over_events(jnp.maximum, jnp.where(has, 0.0, fixed)), 0.0)
        shares = jnp.exp(terms - jnp.where(has, top_in[None], top_out[None]))
        arrive = _over_events(jnp.add, jnp.where(has, shares, 0.0)) + empty
        leave = _over_events(jnp.add, jnp.where(has, 0.0, shares)) + jnp.exp(-top_out)
        leave = top_out + jnp.log(leave)
        return top_in + jnp.log(arrive) - leave, leave

    return _upward(block, parents)


@log_law.defjvp
def _log_law_jvp(primals: Any, tangents: Any) -> Any:
    result = log_law(*primals)
    shapes = [x.shape for x in result]
    return result, tuple(linear_map(_push, _pull, [*primals, *result], tangents[:1], shapes))


def _shares(theta: Array, law: Array, parent: Array, own: Array, leave: Array) -> Array:
    """Each event's share of the flow into a state if it has the event, and else of the flow out."""
    has = parent < len(law)
    total = leave[None] + jnp.where(has, own[None], 0.0)
    return jnp.exp(log_rates(theta, has) + _at(law, parent) - total)


def _push(fixed: Sequence[Array], tangents: Sequence[Array]) -> Sequence[Array]:
    theta, parents, law, leave = fixed

    def block(dlaw: Array, parent: Array, *rest: Array) -> tuple[Array, Array]:
        has = parent < len(law)
        moves = log_rates(tangents[0], has) + _at(dlaw, parent)
        moves *= _shares(theta, law, parent, *rest)
        dleave = _over_events(jnp.add, jnp.where(has, 0.0, moves))
        return _over_events(jnp.add, jnp.where(has, moves, 0.0)) - dleave, dleave

    return _upward(block, parents, law, leave)


def _pull(fixed: Sequence[Array], cotangents: Sequence[Array]) -> Sequence[Array]:
    theta, parents, law, leave = fixed
    blocks, _, width = parents.shape

    def block(carry: tuple[Array, Array], inputs: Any) -> tuple[tuple[Array, Array], None]:
        (weights, pulled), (number, parent, own, leave, direct) = carry, inputs
        has = parent < len(law)
        weight = lax.dynamic_slice_in_dim(weights, number * width, width)
        signed = jnp.where(has, weight[None], (direct - weight)[None])
        flows = signed * _shares(theta, law, parent, own, leave)
        # The last row of the product is for the diagonal of theta, which is in every rate.
        design = jnp.concatenate([has, jnp.ones((1, width), bool)]).astype(float)
        return (weights.at[parent].add(flows, mode="drop"), pulled + design @ flows.T), None

    per_block = (x.reshape(blocks, width) for x in (law, leave, cotangents[1]))
    first = cotangents[0], jnp.zeros((len(theta) + 1, len(theta)))
    (_, pulled), _ = lax.scan(block, first, (jnp.arange(blocks), parents, *per_block), reverse=True)
    return [jnp.where(jnp.eye(len(theta), dtype=bool), pulled[-1][:, None], pulled[:-1].T)]


def _upward(block: Callable[..., Any], parents: Array, *vectors: Array) -> tuple[Array, Array]:
    """Fill two vectors block by block. `block` may read what the first holds so far."""
    blocks, _, width = parents.shape

    def step(filled: Array, inputs: Any) -> tuple[Array, Array]:
        first, second = block(filled, *inputs[1:])
        return lax.dynamic_update_slice_in_dim(filled, first, inputs[0] * width, 0), second

    inputs = jnp.arange(blocks), parents, *(x.reshape(blocks, width) for x in vectors)
    filled, other = lax.scan(step, jnp.zeros(blocks * width), inputs)
    return filled, other.ravel()


def _at(vector: Array, parent: Array) -> Array:
    """The entries at some parents, and zero where there is none."""
    found = vector.at[parent].get(mode="clip", wrap_negative_indices=False)
    return jnp.where(parent < len(vector), found, 0.0)


def _over_events(operation: Any, terms: Array) -> Array:
    # On a CPU, XLA vectorises a chain of operations better than a reduction.
    if len(terms) <= _UNROLLED:
        return functools.reduce(operation, list(terms))
    return operation.reduce(terms, axis=0)

"""One step of the commutator-free Magnus method of order 4 (Blanes and Moan 2006).

The step is two spells of constant rates, each a weighted sum of the rates at the two Gauss nodes,
and uniformization solves each. That needs no blocks, so it suits wide boxes, and keeps every term
positive. Its cost grows with the fastest rate. With `logs` the law is held as logarithms, which
is some twenty times slower, and has no smallest probability.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.one_box.generator import arrivals
from tensir_jax.methods.one_box.layout import Box
from tensir_jax.methods.one_box.stationary import NOTHING, log_of
from tensir_jax.methods.uniformization import poisson
from tensir_jax.util.arrays import sum_of

NODES = 0.5 + np.array([-1, 1]) * np.sqrt(3) / 6
WEIGHTS = 0.25 + np.array([[1, -1], [-1, 1]]) * np.sqrt(3) / 6
"""Axes: spell, node."""
_FEWEST_TERMS = 4
"""More than the order of any derivative, so that even a step of no length has the right ones."""


def step(
    box: Box, rates: list[Array], p: Array, log_tol: Array, *, logs: bool
) -> tuple[Array, list[Array], Array]:
    """The law after the step, each change's flows over it, and the terms of the series.

    `rates` are multiplied by the step's length. Their first axis runs over the `NODES`, or has one
    entry if they are constant.
    """
    if len(rates[0]) > 1:
        # One weight is slightly negative, which shows where a rate rises steeply from zero.
        rates = [jnp.tensordot(WEIGHTS, rate, 1) for rate in rates]
        rates = [jnp.where(rate < 0, 0.0, rate) for rate in rates]

    def spell(state: Any, own: list[Array]) -> tuple[Any, None]:
        p, flows, terms = _series(box, own, state[0], log_tol, logs)
        flows = [_add(pair, logs) for pair in zip(flows, state[1], strict=True)]
        return (p, flows, state[2] + terms), None

    none = [jnp.full(box.size, NOTHING if logs else 0.0)] * len(rates)
    return lax.scan(spell, (p, none, jnp.int64(0)), rates)[0]


def _add(terms: Sequence[Array], logs: bool) -> Array:
    if not logs:
        return sum_of(terms)
    peak = lax.stop_gradient(functools.reduce(jnp.maximum, terms))
    return jnp.maximum(peak + jnp.log(sum_of(jnp.exp(term - peak) for term in terms)), NOTHING)


def _series(
    box: Box, rates: list[Array], p: Array, log_tol: Array, logs: bool
) -> tuple[Array, list[Array], Array]:
    leaving = sum_of(rates)
    mean = 1.02 * lax.stop_gradient(jnp.max(leaving)) + 0.1
    stay, *shares = (
        log_of(x) if logs else x for x in (1 - leaving / mean, *(r / mean for r in rates))
    )
    times, zero = (jnp.add, NOTHING) if logs else (jnp.multiply, 0.0)

    def add_term(state: Any) -> Any:
        k, log_weight, term, total, earlier, visits = state
        weight = log_weight if logs else jnp.exp(log_weight)
        total = _add([total, times(weight, term)], logs)
        visits = _add([visits, times(weight, earlier)], logs)
        earlier = _add([earlier, lax.stop_gradient(term)], logs)
        inflows = arrivals(box, {n: times(share, term) for n, share in enumerate(shares)}, zero)
        term = _add([times(stay, term), *inflows], logs)
        return k + 1, log_weight + jnp.log(mean / (k + 1)), term, total, earlier, visits

    def unfinished(state: Any) -> Array:
        k = state[0] - _FEWEST_TERMS
        return (k < mean) | (poisson.log_tail(jnp.maximum(k, 0), mean) > log_tol)

    blank = jnp.full(box.size, zero)
    start = jnp.int64(0), -mean, p, blank, blank, blank
    terms, _, _, total, _, visits = lax.while_loop(unfinished, add_term, start)
    return total, [times(lax.stop_gradient(share), visits) for share in shares], terms

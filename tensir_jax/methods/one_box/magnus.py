"""One step of the commutator-free Magnus method of order 4 (Blanes and Moan 2006).

The step is two spells of constant rates, each a weighted sum of the rates at the two Gauss nodes,
and uniformization solves each. That needs no blocks, so it suits wide boxes, and keeps every term
positive. Its cost grows with the fastest rate. With `logs` the law is held as logarithms, which
is some twenty times slower, and has no smallest probability.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.one_box.generator import arrivals
from tensir_jax.methods.one_box.layout import Box
from tensir_jax.methods.one_box.stationary import NOTHING, log_of
from tensir_jax.methods.uniformization import poisson
from tensir_jax.util.arrays import sum_of

NODES = 0.5 + np.array([-1, 1]) * np.sqrt(3) / 6
"""Those of Gauss and Legendre, as shares of the step."""
WEIGHTS = 0.25 + np.array([[1, -1], [-1, 1]]) * np.sqrt(3) / 6
"""Axes: spell, node."""
_FEWEST_TERMS = 4
"""More than the order of any derivative, so that even a step of no length has the right ones."""


class _Series(NamedTuple):
    """exp(Q) p = Σ_k Poisson(k; mean) P^k p, with P = I + Q / mean, summed up to before term k."""

    k: Array
    log_weight: Array
    """That of Poisson(k; mean)."""
    term: Array
    """P^k p."""
    total: Array
    earlier: Array
    """The sum of the terms before k, without their weights."""
    visits: Array
    """The expected number of steps of P that begin in each state."""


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
        p, earlier_flows, earlier_terms = state
        p, flows, terms = _series(box, own, p, log_tol, logs)
        flows = [_add(pair, logs) for pair in zip(flows, earlier_flows, strict=True)]
        return (p, flows, earlier_terms + terms), None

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
    # A little above the fastest exit rate, so that the diagonal of P is positive.
    mean = 1.02 * lax.stop_gradient(jnp.max(leaving)) + 0.1
    entries = 1 - leaving / mean, *(rate / mean for rate in rates)
    stay, *shares = map(log_of, entries) if logs else entries
    times, zero = (jnp.add, NOTHING) if logs else (jnp.multiply, 0.0)

    def add_term(now: _Series) -> _Series:
        weight = now.log_weight if logs else jnp.exp(now.log_weight)
        flows = {change: times(share, now.term) for change, share in enumerate(shares)}
        return _Series(
            k=now.k + 1,
            log_weight=now.log_weight + jnp.log(mean / (now.k + 1)),
            term=_add([times(stay, now.term), *arrivals(box, flows, zero)], logs),
            total=_add([now.total, times(weight, now.term)], logs),
            earlier=_add([now.earlier, lax.stop_gradient(now.term)], logs),
            visits=_add([now.visits, times(weight, now.earlier)], logs),
        )

    def unfinished(now: _Series) -> Array:
        k = now.k - _FEWEST_TERMS
        return (k < mean) | (poisson.log_tail(jnp.maximum(k, 0), mean) > log_tol)

    none = jnp.full(box.size, zero)
    first = _Series(k=jnp.int64(0), log_weight=-mean, term=p, total=none, earlier=none, visits=none)
    last = lax.while_loop(unfinished, add_term, first)
    return last.total, [times(lax.stop_gradient(share), last.visits) for share in shares], last.k

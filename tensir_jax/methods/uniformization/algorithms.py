"""Algorithms 1 and 2 of Rupp et al. (arXiv:2112.10971). Line numbers refer to the paper.

`mean` is gamma t. Two things differ from the paper. The weight e^(-gamma t) w comes from its
logarithm, since both factors leave the range of float64. And the loops stop on the Poisson
tail, since 1 - |p| never becomes small when Q loses mass.

For a large state on a CPU, `strips.py` runs the same two bodies a few rows at a time.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from tensir_jax.methods.uniformization import poisson
from tensir_jax.operators.adapters import Operator


class Stop(NamedTuple):
    """When a series ends."""

    log_tol: Array
    max_steps: Array

    def unfinished(self, n: Array, mean: Array) -> Array:
        # Term n of a k-th derivative has the weight of term n - k, and the size of (tQ')^k.
        goal = self.log_tol - jnp.log1p(mean)
        return (poisson.log_tail(n - 2, mean) > goal) & (n < self.max_steps)


def step_1(args: tuple[Operator, Array], n: Array, q: Array, p: Array) -> tuple[Array, Array]:
    """The body of Algorithm 1."""
    P, mean = args
    w = jnp.exp(poisson.log_weight(n, mean))  # line 9
    p = p + w * q  # line 6
    q = P @ q  # line 8
    return q, p


def algorithm_1(args: tuple[Operator, Array], p0: Array, stop: Stop) -> tuple[Array, Array]:
    """Uniformization: p(t) and the number of steps, from args = (P, mean)."""
    start = jnp.int64(0), p0, jnp.zeros_like(p0)  # lines 1 to 4
    n, _, p = lax.while_loop(
        lambda state: stop.unfinished(state[0], args[-1]),
        lambda state: (state[0] + 1, *step_1(args, *state)),
        start,
    )
    return p, n


def step_2(args: Any, n: Array, powers: Any, sums: Any) -> tuple[Any, Any]:
    """The body of Algorithm 2, for several derivatives. `dlog_gamma` is gamma' / gamma, or None."""
    P, dP, dlog_gamma, mean = args
    (q, dq), (p, dp) = powers, sums
    each = range(len(dP))
    w = jnp.exp(poisson.log_weight(n, mean))  # line 13
    p = p + w * q  # line 8
    dp = [dp[i] + w * dq[i] for i in each]  # line 9
    if dlog_gamma is not None:
        dp = [dp[i] + w * dlog_gamma[i] * (n - mean) * q for i in each]
    dq = [dP[i] @ q + P @ dq[i] for i in each]  # line 11
    q = P @ q  # line 12
    return (q, dq), (p, dp)


def algorithm_2(args: Any, powers: Any, stop: Stop) -> tuple[Any, Array]:
    """Differentiated uniformization: (p(t), p(t)') and the number of steps.

    It takes args = (P, P', gamma' / gamma, mean), and powers = (p(0), zeros).
    """
    p0, zeros = powers
    start = jnp.int64(0), powers, (jnp.zeros_like(p0), zeros)  # lines 1 to 6
    n, _, sums = lax.while_loop(
        lambda state: stop.unfinished(state[0], args[-1]),
        lambda state: (state[0] + 1, *step_2(args, *state)),
        start,
    )
    return sums, n

"""Algorithms 1 and 2 of Rupp et al. (arXiv:2112.10971). Line numbers refer to the paper.

Uniformization (Jensen 1953) writes the solution of the master equation p' = Qp as

    p(t) = sum over n of Poisson(n; gamma t) P^n p(0),    P = I + Q / gamma,

where gamma is at least the largest exit rate. Algorithm 2 differentiates this series term by term.

    mean    gamma t, the mean of the Poisson weights
    w       Poisson(n; mean), which is e^(-gamma t) w in the paper
    q, p    P^n p(0), and the sum so far
    dP, dq, dp    the paper's P', q' and p(t)', as lists with one entry for each parameter

`algorithm_1` and `algorithm_2` are the bodies of the two loops, and `repeat` is the loop around
either. For a large state on a CPU, `tiled.py` runs the same two bodies a few rows at a time.

Two things differ from the paper. The weight comes from its logarithm, since both of its factors
leave the range of float64. And the loop stops on the Poisson tail, since 1 - |p| never becomes
small when Q loses mass.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from tensir_jax.autodiff.checkpointing import Step
from tensir_jax.methods.uniformization import poisson
from tensir_jax.operators.adapters import Operator

NO_LIMIT = 2**62
"""As `max_steps`. No series reaches it, and steps can be added to it within int64."""


class Stop(NamedTuple):
    """When a series ends."""

    log_tol: Array
    max_steps: Array

    def wants_more(self, n: Array, mean: Array) -> Array:
        """Whether the tail after n steps is still above the tolerance."""
        # Term n of a k-th derivative has the weight of term n - k, and the size of (tQ')^k.
        return poisson.log_tail(n - 2, mean) > self.log_tol - jnp.log1p(mean)

    def unfinished(self, n: Array, mean: Array) -> Array:
        return self.wants_more(n, mean) & (n < self.max_steps)


def algorithm_1(args: tuple[Operator, Array], n: Array, q: Array, p: Array) -> tuple[Array, Array]:
    """Step n of Algorithm 1, uniformization."""
    P, mean = args
    w = jnp.exp(poisson.log_weight(n, mean))  # line 9
    p = p + w * q  # line 6
    q = P @ q  # line 8
    return q, p


def algorithm_2(args: Any, n: Array, powers: Any, sums: Any) -> tuple[Any, Any]:
    """Step n of Algorithm 2, differentiated uniformization.

    `dlog_gamma` is gamma' / gamma, or None where gamma is held constant. With it, the paper's
    gamma' (n / gamma - t) in line 9 is `dlog_gamma * (n - mean)`.
    """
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


def repeat(algorithm: Step, args: Any, q0: Any, stop: Stop) -> tuple[Any, Array]:
    """Run either algorithm to its end: the sums, and the number of steps.

    `q0` is p(0) for Algorithm 1, and (p(0), zeros) for Algorithm 2. The last of `args` is the mean.
    """
    start = jnp.int64(0), q0, jax.tree.map(jnp.zeros_like, q0)  # lines 1 to 4, or 1 to 6
    n, _, sums = lax.while_loop(
        lambda state: stop.unfinished(state[0], args[-1]),
        lambda state: (state[0] + 1, *algorithm(args, *state)),
        start,
    )
    return sums, n

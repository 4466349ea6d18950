"""f' = W f at a fixed rank, by projector splitting (Lubich, Oseledets, Vandereycken 2015).

A sweep visits the sites in turn. With all other cores orthonormal, it advances the core of one site
under W as projected on them, splits it by QR, takes the triangular factor back in time, and hands
that to the next site. A sweep each way makes a symmetric step of second order. Nothing is divided
by a singular value, so the rank may be higher than the law needs.

The train keeps a norm of 1, and the logarithm of its true norm is carried beside it.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.low_rank.contractions import environments, through
from tensir_jax.operators.channels import mirrored
from tensir_jax.operators.train import orthonormal

_MOST_TERMS = 80
"""A Taylor series that needs more has cancelled too many digits. The step is then too long."""
_SECOND_ORDER = 0.1
"""In the spare directions of a start, the size of changes at two sites against those at one."""
SHARP, LONG_TRAIN = 1e-8, 64
"""A train with more sites needs its series so much more precise. Their errors multiply along it."""


def product_train(factors: Array, rank: int) -> Array:
    """The train of a product of vectors of norm 1, whose spare directions are useful ones.

    A step sees only what overlaps the directions that the train has. So these are random mixtures
    of changes at any one site, which is where probability goes first, however far apart they are.
    """
    sites, states = factors.shape
    noise = np.random.default_rng(0).normal(size=(sites, rank, states, rank)) / np.sqrt(states)
    noise[..., 1:] *= _SECOND_ORDER / np.sqrt(rank)
    noise[:, 0] = 0.0
    kept = np.ones((sites, rank, 1, rank))
    kept[0, 1:] = kept[-1, ..., 1:] = 0.0
    return (jnp.einsum("jx,ab->jaxb", factors, jnp.eye(rank)) + noise / np.sqrt(sites)) * kept


def evolve(W: Array, start: Array, steps: Array, count: Any, tol: Any) -> tuple[Array, Array]:
    """The train, and the logarithm of its norm, at the start and after each row of `steps`.

    Each row has the lengths of `count` steps, and then padding. `tol` ends the Taylor series.
    """
    rank, both = start.shape[1], jnp.stack([W, mirrored(W)])
    edge = jnp.zeros((rank, W.shape[1], rank)).at[:, 0].set(jnp.eye(rank))
    turned, rest = orthonormal(mirrored(start))
    behind = environments(turned, both[1], turned, edge)[1]
    norm = jnp.linalg.norm(rest)

    def train(state: tuple[Array, ...]) -> tuple[Array, Array]:
        cores = mirrored(state[0])
        return cores.at[0].set(jnp.tensordot(state[2].T, cores[0], 1)), state[3]

    def row(state: tuple[Array, ...], lengths: Array) -> Any:
        def half_step(i: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            return _sweep(both[i % 2], edge, lengths[i // 2] / 2, tol, *state)

        state = lax.fori_loop(0, 2 * count, half_step, state)
        return state, train(state)

    # A first row of no length gives the start in the same form as the rest.
    first = turned, behind, rest / norm, jnp.log(norm)
    return lax.scan(row, first, jnp.concatenate([0 * steps[:1], steps]))[1]


def _sweep(W: Array, edge: Array, h: Array, tol: Any, *state: Array) -> tuple[Array, ...]:
    """Advance by h. The state is as the sweep in the other direction left it."""
    cores, behind, centre, log_norm = state
    rank = len(centre)

    def site(carry: tuple[Array, ...], inputs: tuple[Array, ...]) -> Any:
        (left, centre, log_norm), (core, W, right, back) = carry, inputs
        apply, right = through(left, W, often=True), right.reshape(rank, -1).T
        joined = jnp.tensordot(centre, core, 1).reshape(-1, rank)
        joined, grown = _exponential(lambda v: apply(v) @ right, joined, h, tol)
        q, r = jnp.linalg.qr(joined)
        onward = (q.T @ apply(q)).reshape(-1, rank)
        r, shrunk = _exponential(lambda v: (onward @ v).reshape(rank, -1) @ right, r, back, tol)
        carry = onward.reshape(left.shape), r, log_norm + grown + shrunk
        return carry, (q.reshape(core.shape), left)

    # No site follows the last, so nothing is taken back there.
    back = jnp.full(len(W), -h).at[-1].set(0.0)
    inputs = mirrored(cores), W, behind[::-1, :, ::-1], back
    (_, centre, log_norm), (cores, behind) = lax.scan(site, (edge, centre.T, log_norm), inputs)
    return cores, behind, centre, log_norm


def _exponential(H: Callable[[Array], Array], v: Array, h: Array, tol: Any) -> tuple[Array, Array]:
    """exp(hH) v for v of norm 1, as a direction and a log-norm. NaN if the step is too long."""
    # Most of H is the mean exit rate. With that taken out, the series is short.
    first = H(v)
    shift = jnp.vdot(v, first)
    first = h * (first - shift * v)

    def more(state: tuple[Array, ...]) -> Array:
        return (jnp.vdot(state[1], state[1]) > tol**2) & (state[0] <= _MOST_TERMS)

    def add(state: tuple[Array, ...]) -> tuple[Array, ...]:
        k, term, total = state
        term = (H(term) - shift * term) * (h / k)
        return k + 1, term, total + term

    k, _, total = lax.while_loop(more, add, (jnp.array(2.0), first, v + first))
    norm = jnp.where(k > _MOST_TERMS, jnp.nan, jnp.linalg.norm(total))
    return total / norm, h * shift + jnp.log(norm)

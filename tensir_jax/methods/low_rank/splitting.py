"""f' = W f at a fixed rank, by projector splitting (Lubich, Oseledets, Vandereycken 2015).

A sweep visits the sites in turn. With all other cores orthonormal, it advances the core of one site
under W as projected on them, splits it by QR, takes the triangular factor back in time, and hands
that to the next site. A sweep each way makes a symmetric step of second order. Nothing is divided
by a singular value, so the rank may be higher than the law needs.

The train keeps a norm of 1, and the logarithm of its true norm is carried beside it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.low_rank.contractions import environments, merged, through
from tensir_jax.methods.low_rank.expansion import expanded
from tensir_jax.operators.channels import mirrored
from tensir_jax.operators.train import orthonormal
from tensir_jax.util.arrays import sum_of

_MOST_TERMS = 80
"""A Taylor series that needs more has cancelled too many digits. The step is then too long."""
_TINY = 32
"""A core with so few entries takes its generator as one matrix."""
_AT_ONCE = 4
"""It adds so many Taylor terms in each turn of the loop, which costs more than a term does."""
_SECOND_ORDER = 0.1
"""In the spare directions of a start, the size of changes at two sites against those at one."""
LONG_TRAIN = 64
"""With more sites, the errors of the Taylor series multiply along the train."""
SHARP = 1e-8
"""Such a train needs its series so much more precise."""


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


class _Swept(NamedTuple):
    """A train as a sweep leaves it, with the sites in the order of that sweep."""

    cores: Array
    """They have orthonormal columns."""
    environments: Array
    """Those of <f, W f> before each site."""
    centre: Array
    """The matrix after the last core. Its norm is 1."""
    log_norm: Array


def evolve(
    W: Array, J: Array | None, start: Array, steps: Array, count: Any, tol: Any
) -> tuple[Array, Array]:
    """The train, and the logarithm of its norm, at the start and after each row of `steps`.

    Each row has the lengths of `count` steps, and then padding. `tol` ends the Taylor series.
    `J` is the part of W that `expansion.py` must make room for, if any.
    """
    rank, both_ways = start.shape[1], jnp.stack([W, mirrored(W)])
    edge = jnp.zeros((rank, W.shape[1], rank)).at[:, 0].set(jnp.eye(rank))
    duration = jnp.sum(steps, where=jnp.arange(steps.shape[1])[None] < count)

    def from_the_right(cores: Array, centre: Array, log_norm: Any) -> _Swept:
        norm = jnp.linalg.norm(centre)
        return _Swept(
            cores=cores,
            environments=environments(cores, both_ways[1], cores, edge)[1],
            centre=centre / norm,
            log_norm=log_norm + jnp.log(norm),
        )

    def row(state: _Swept, lengths: Array) -> tuple[_Swept, tuple[Array, Array]]:
        def step(i: Array, state: _Swept) -> _Swept:
            def sweep(way: Array, state: _Swept) -> _Swept:
                return _sweep(both_ways[way], edge, lengths[i] / 2, tol, state)

            if J is not None:
                roomy = expanded(state.cores, state.centre, mirrored(J), duration)
                state = from_the_right(*roomy, state.log_norm)
            return lax.fori_loop(0, 2, sweep, state)

        state = lax.fori_loop(0, count, step, state)
        cores = mirrored(state.cores)
        train = cores.at[0].set(jnp.tensordot(state.centre.T, cores[0], 1))
        return state, (train, state.log_norm)

    # A first row of no length gives the start in the same form as the rest.
    first = from_the_right(*orthonormal(mirrored(start)), 0.0)
    return lax.scan(row, first, jnp.concatenate([0 * steps[:1], steps]))[1]


def _sweep(W: Array, edge: Array, h: Array, tol: Any, state: _Swept) -> _Swept:
    """Advance by h. The state is as the sweep in the other direction left it."""
    rank, is_tiny = len(state.centre), state.cores[0].size <= _TINY

    def site(carry: tuple[Array, ...], inputs: tuple[Array, ...]) -> Any:
        (left, centre, log_norm), (core, W, right, back) = carry, inputs
        apply, flat = through(left, W, often=True), right.reshape(rank, -1).T

        # The core, with the centre in it, goes forward in time.
        joined = jnp.tensordot(centre, core, 1).reshape(-1, rank)
        if is_tiny:
            by_channel = merged(left, W).reshape(len(joined), -1, len(joined))
            joined, grown = _tiny_exponential(by_channel, right, joined, h, tol)
        else:
            joined, grown = _exponential(lambda v: apply(v) @ flat, joined, h, tol)

        # Its triangular factor goes back, since the next site will take it forward again.
        q, r = jnp.linalg.qr(joined)
        onward = (q.T @ apply(q)).reshape(-1, rank)
        if is_tiny:
            r, shrunk = _tiny_exponential(onward.reshape(left.shape), right, r, back, tol)
        else:
            r, shrunk = _exponential(lambda v: (onward @ v).reshape(rank, -1) @ flat, r, back, tol)
        carry = onward.reshape(left.shape), r, log_norm + grown + shrunk
        return carry, (q.reshape(core.shape), left)

    # No site follows the last, so nothing is taken back there.
    back = jnp.full(len(W), -h).at[-1].set(0.0)
    # The last sweep ran the other way, so its sites and its channels are both reversed.
    rights = state.environments[::-1, :, ::-1]
    first, inputs = (edge, state.centre.T, state.log_norm), (mirrored(state.cores), W, rights, back)
    (_, centre, log_norm), (cores, lefts) = lax.scan(site, first, inputs)
    return _Swept(cores=cores, environments=lefts, centre=centre, log_norm=log_norm)


def _exponential(H: Callable[[Array], Array], v: Array, h: Array, tol: Any) -> tuple[Array, Array]:
    """exp(hH) v for v of norm 1, as a direction and a log-norm. NaN if the step is too long."""
    # Most of H is the mean exit rate. With that taken out, the series is short.
    first = H(v)
    shift = jnp.vdot(v, first)
    first = h * (first - shift * v)

    def add(state: tuple[Array, ...]) -> tuple[Array, ...]:
        k, term, total = state
        term = (H(term) - shift * term) * (h / k)
        return k + 1, term, total + term

    total, log_norm = _series(add, (jnp.array(2.0), first, v + first), tol)
    return total, h * shift + log_norm


def _tiny_exponential(left: Array, right: Array, v: Array, h: Array, tol: Any) -> Any:
    """`_exponential`, for H as the sum over the channels of left ⊗ right, which are in the middle.

    At this size the number of operations sets the time, and not their arithmetic.
    """
    H = sum_of(left[:, None, q, :, None] * right[None, :, q, None, :] for q in range(len(left[0])))
    H, x = H.reshape(v.size, v.size), v.ravel()
    shift = jnp.sum(x[:, None] * H * x[None])
    A = h * (H - shift * jnp.eye(v.size))

    def add(state: tuple[Array, ...]) -> tuple[Array, ...]:
        (k, power, total), factor = state, 1.0
        for n in range(_AT_ONCE):
            power, factor = A @ power, factor / (k + n)
            total = total + factor * power
        return k + _AT_ONCE, factor * power, total

    total, log_norm = _series(add, (jnp.array(1.0), x, x), tol)
    return total.reshape(v.shape), h * shift + log_norm


def _series(add: Callable[[Any], Any], first: tuple[Array, ...], tol: Any) -> tuple[Array, Array]:
    """The direction and log-norm of a sum. `add` updates (next index, last term, sum)."""

    def more(state: tuple[Array, ...]) -> Array:
        k, term, _ = state
        return (jnp.sum(term**2) > tol**2) & (k <= _MOST_TERMS)

    k, _, total = lax.while_loop(more, add, first)
    norm = jnp.where(k > _MOST_TERMS, jnp.nan, jnp.linalg.norm(total))
    return total / norm, jnp.log(norm)

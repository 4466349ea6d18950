"""Sums over all states of b(x) W(x, y) f(y), for trains b and f and a train of matrices W.

The sum runs from site to site. What it has gathered up to a cut is an *environment*, with the axes
rank of b, channel and rank of f.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from tensir_jax.operators.channels import mirrored

_FEW_STATES = 3
"""Up to so many states of a site, it pays to merge W into an environment that is used often."""
_SMALL_RANK = 8
"""Up to this rank, one product with a matrix of rank^2 rows is quicker than two small ones."""


def merged(left: Array, W: Array) -> Array:
    """An environment and the next core of W in one. Axes: b's rank, row, channel, f's, column."""
    return jnp.einsum("apc,pqxy->axqcy", left, W)


def through(left: Array, W: Array, *, often: bool = False) -> Callable[[Array], Array]:
    """Takes a core of f to the matrix (b's left rank, state) by (channel, f's right rank)."""
    rows = left.shape[0] * W.shape[2]
    if often and W.shape[2] <= _FEW_STATES:
        matrix = merged(left, W).reshape(rows * W.shape[1], -1)
        return lambda f: (matrix @ f.reshape(matrix.shape[1], -1)).reshape(rows, -1)

    def apply(f: Array) -> Array:
        half = jnp.tensordot(left, f.reshape(left.shape[2], W.shape[3], -1), 1)
        return jnp.einsum("pqxy,apye->axqe", W, half).reshape(rows, -1)

    return apply


def environments(b: Array, W: Array, f: Array, edge: Array | None = None) -> tuple[Array, Array]:
    """The environment after the last site, and the one before each site."""

    def site(left: Array, cores: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        b, W, f = cores
        return (b.reshape(-1, b.shape[2]).T @ through(left, W)(f)).reshape(left.shape), left

    if edge is None:
        edge = jnp.zeros((b.shape[1], W.shape[1], f.shape[1])).at[0, 0, 0].set(1.0)
    return lax.scan(site, edge, (b, W, f))


def from_the_right(b: Array, W: Array, f: Array) -> Array:
    """The environment after each site."""
    return environments(mirrored(b), mirrored(W), mirrored(f))[1][::-1, :, ::-1]


def sandwich(b: Array, W: Array, f: Array) -> Array:
    """The whole sum, <b, W f>."""
    return environments(b, W, f)[0][0, -1, 0]


def products(b: Array, f: Array) -> Array:
    """The sum of b f over the states of all other sites. Axes: site, state."""

    def overlap(scale: Array) -> Array:
        def site(left: Array, cores: tuple[Array, Array]) -> tuple[Array, None]:
            return jnp.einsum("ac,axb,cxe->be", left, *cores), None

        edge = jnp.zeros((b.shape[1], f.shape[1])).at[0, 0].set(1.0)
        return lax.scan(site, edge, (b * scale[:, None, :, None], f))[0][0, 0]

    return jax.grad(overlap)(jnp.ones((len(f), f.shape[2])))


def with_each_site(b: Array, W: Array, f: Array, pivots: Array) -> Array:
    """<b, W_i x_j f> for all sites i and j != i, of binary variables x.

    W_i has the terms whose pivot is i. They must share no channel with those of another pivot.
    """
    left, right = environments(b, W, f)[1], from_the_right(b, W, f)
    onward = _to_the_right(b, W, f, left, right, pivots)
    # The part with j < i is the same sum, on the mirrored trains.
    turned = jnp.where(pivots < 0, -1, len(b) - 1 - pivots)[::-1, ::-1]
    sides = right[::-1, :, ::-1], left[::-1, :, ::-1]
    return onward + _to_the_right(mirrored(b), mirrored(W), mirrored(f), *sides, turned)[::-1, ::-1]


def _to_the_right(b: Array, W: Array, f: Array, left: Array, right: Array, pivots: Array) -> Array:
    """The part of `with_each_site` in which j > i."""
    sites, rank = b.shape[:2]

    def site(ended: Array, inputs: tuple[Array, ...]) -> tuple[Array, Array]:
        # `ended` has one flat environment for each i, of the terms that are over.
        j, b, W, f, left, right, pivot = inputs
        passed = (pivot >= 0) & (pivot < j)
        moved = jnp.einsum("axb,apc,cye->pxybe", b, left, f)
        under_way = jnp.einsum("pqx,pxbe,bqe->p", W[..., 1], moved[:, :, 1], right)
        probe = b[:, 1] @ right[:, -1] @ f[:, 1].T
        column = (ended @ probe.ravel()).at[pivot].add(under_way * passed)
        ending = jnp.einsum("pxy,pxybe->pbe", W[:-1, -1], moved[:-1]).reshape(-1, rank**2)
        if rank <= _SMALL_RANK:
            ended = ended @ (jnp.kron(b[:, 0], f[:, 0]) + jnp.kron(b[:, 1], f[:, 1]))
        else:
            ended = jnp.einsum("iac,axb,cxe->ibe", ended.reshape(-1, rank, rank), b, f)
        owner = jnp.where(passed, pivot, j)[:-1]
        return ended.reshape(sites, -1).at[owner].add(ending), column

    inputs = jnp.arange(sites), b, W, f, left, right, pivots[:-1]
    return lax.scan(site, jnp.zeros((sites, rank**2)), inputs)[1].T

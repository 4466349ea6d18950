"""The telegraph model's log-likelihood at rest, for many genes side by side.

This is the level reduction of `methods/one_box/elimination.py`, written out for two phases. Take
the rate of decay as 1, the rates a and b of switching on and off, the burst size s = k_m / b, and
e = 1 / b. Of the cells with n molecules, the share w(n) has the gene off. The flows across the cut
between n and n + 1, and those into and out of the off state, give

    w(n) = v / (v + e (a + n))    and    p(n + 1) / p(n) = s (a + n) / ((v + e (a + n)) (n + 1)),

with v = 1 + s w(n + 1). Nothing is subtracted. At e = 0 this is the negative binomial law of
instant bursts, so one program serves both models.

A cell that captures molecules in proportion to its size factor has the same law, with s times that
factor. Its log-probability is interpolated in the logarithm of the factor, from a few *nodes*. That
is linear, so the cells become weights on the nodes, and their number costs nothing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.util.arrays import padded_size

_LANES = 128
"""Genes times nodes in one call, about. It is enough to vectorise, and stays in the cache."""
_FEWEST_VALUES = 8
"""Distinct counts are padded to this times a power of 8, since each size is compiled apart."""
_TAIL = 8
"""The levels reach this factor past the highest count, where a tail of 1% has fallen to 1e-16."""
_SPARE = 48
"""And so many counts more."""
_NODES = 10
"""At the lowest effort. They hold about 7 digits over a tenfold range of sizes."""


class Tally(NamedTuple):
    """The cells of some genes. The last axis of the first three runs over the genes."""

    values: np.ndarray
    """The distinct counts."""
    weights: np.ndarray
    """The cells that have each. Axes: value, node, gene."""
    tops: np.ndarray
    """The count at which the law is cut off."""
    nodes: np.ndarray
    """Their size factors."""


def tally(genes: list[np.ndarray], sizes: np.ndarray, effort: int) -> Tally:
    """Each further `effort` has twice the nodes, and four times the levels. NaN is missing."""
    nodes, shares = _interpolation(sizes, _NODES * 2**effort)
    distinct = [np.unique(counts[~np.isnan(counts)]) for counts in genes]
    length = int(padded_size(max(_FEWEST_VALUES, *map(len, distinct)), 1 / 3))
    values, weights = np.zeros((length, len(genes))), np.zeros((length, len(nodes), len(genes)))
    for gene, (counts, own) in enumerate(zip(genes, distinct, strict=True)):
        values[: len(own), gene] = own
        weights[: len(own), :, gene] = (own[:, None] == counts[None]) @ shares
    tops = (_TAIL * values.max(axis=0) + _SPARE) * 4**effort
    return Tally(values=values, weights=weights, tops=tops, nodes=nodes)


def _interpolation(sizes: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The nodes, and each cell's weight on each. Few distinct sizes are their own nodes."""
    if len(distinct := np.unique(sizes)) <= most:
        return distinct, 1.0 * (sizes[:, None] == distinct[None])
    chebyshev = np.polynomial.chebyshev
    low, high = np.log(distinct[[0, -1]])
    points, places = chebyshev.chebpts1(most), 2 * (np.log(sizes) - low) / (high - low) - 1
    at_points, at_cells = (chebyshev.chebvander(x, most - 1) for x in (points, places))
    return np.exp(low + (points + 1) / 2 * (high - low)), at_cells @ np.linalg.inv(at_points)


def evaluate(cells: Tally, genes: np.ndarray, x: np.ndarray, switches: np.ndarray) -> Any:
    """The log-likelihood with its gradient and Hessian, at each row of x, for the gene of that row.

    x has the logarithms of a, of the mean count and of b. Where `switches` is false, e is 0.
    """
    width = -(-_LANES // len(cells.nodes))
    # A call takes the time of its longest gene, so like goes with like.
    order = np.argsort(cells.tops[genes], kind="stable")
    padded = np.pad(order, (0, -len(order) % width), mode="edge").reshape(-1, width)
    found = []
    for rows in padded:
        values, weights, tops = (array[..., genes[rows]] for array in cells[:3])
        own = cells._replace(values=values, weights=weights, tops=tops)
        found.append(_derivatives(x[rows].T, switches[rows], own))
    packed = np.concatenate(found, axis=1).T[np.argsort(order)]
    return packed[:, 0], packed[:, 1:4], packed[:, 4:].reshape(-1, 3, 3)


@jax.jit
def _derivatives(x: Array, switches: Array, cells: Tally) -> Array:
    """Axes: the value, the gradient and the Hessian in a row; gene."""

    def value(shift: Array) -> tuple[Array, Array]:
        found = _log_likelihood(x + shift[:, None], switches, cells)
        return found, found

    def gradient(shift: Array) -> tuple[Array, Any]:
        found = jax.jacfwd(value, has_aux=True)(shift)
        return found[0], found

    hessian, (slopes, total) = jax.jacfwd(gradient, has_aux=True)(jnp.zeros(3))
    return jnp.column_stack([total, slopes, hessian.reshape(-1, 9)]).T


def _log_likelihood(x: Array, switches: Array, cells: Tally) -> Array:
    # Axes: node, gene.
    a, mean, e = jnp.exp(x[:1]), jnp.exp(x[1:2]), switches[None] * jnp.exp(-x[2:])
    s = cells.nodes[:, None] * (mean * (1 / a + e))
    top = jnp.max(cells.tops).astype(int)

    def level(step: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        # P(count >= n) / p(n) is tail / unit, and log_unit is the logarithm of the latter.
        off, tail, unit, log_unit, total = state
        n = top - 1 - step
        v, is_below_top = 1 + s * off, (n < cells.tops)[None]
        share = 1 / (v + e * (a + n))
        ratio = s * (a + n) * share / (n + 1)
        tail = unit + is_below_top * ratio * tail
        shrink = 1 / lax.stop_gradient(tail)
        # log p(count) is log p(0) plus the logarithms of the ratios below it.
        above = jnp.sum(cells.weights * (cells.values > n)[:, None], axis=0)
        off = jnp.where(is_below_top, v * share, 1.0)
        total += above * jnp.log(ratio)
        return off, tail * shrink, unit * shrink, log_unit + jnp.log(shrink), total

    one, zero = jnp.ones_like(s), jnp.zeros_like(s)
    _, tail, _, log_unit, total = lax.fori_loop(0, top, level, (one, one, one, zero, zero))
    return jnp.sum(total + jnp.sum(cells.weights, axis=0) * (log_unit - jnp.log(tail)), axis=0)

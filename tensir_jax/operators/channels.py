"""A sum of Kronecker products as a train of matrices, also called a matrix product operator.

Each *site* of the train is one variable. Its core `W[p, q]` is a small matrix for each pair of
*channels*, p on its left and q on its right, and the operator is the sum over all paths through the
channels. A path waits in the first channel until its term begins, and stays in the last once that
has ended. In between, a term needs one channel at each cut. Up to its *pivot*, the site that has
its coefficient, it shares that with the terms that begin alike, and after it with those that end
alike. So the width of the train is set by the couplings across a cut, not by the number of terms.

A term is a row of *labels*: for each site, the position of its factor in a pool of matrices.
Label 0 is the identity. The layout needs only the labels, and so serves any values in the pool.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.util.arrays import padded_size


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Layout:
    """Where each factor goes in the cores."""

    edges: Any
    """Rows of site, left channel, right channel, label, and the term if this is its pivot or -1."""
    pivots: Any
    """The pivot of a term in each channel, or -1. Axes: cut, channel."""
    width: int = dataclasses.field(metadata={"static": True})

    def cores(self, coefficients: Array, pool: Array) -> Array:
        """The train. Axes: site, left channel, right channel, row, column."""
        site, left, right, label, term = jnp.asarray(self.edges).T
        # The term -1, on an edge that is no pivot, reads the appended 1.
        entries = jnp.append(coefficients, 1.0)[term][:, None, None] * pool[label]
        shape = len(self.pivots) - 1, self.width, self.width, *pool.shape[1:]
        return jnp.zeros(shape).at[site, left, right].add(entries, mode="drop")


def lay_out(labels: np.ndarray, pivots: np.ndarray | None = None, *, pad: int = 0) -> Layout:
    """The layout of terms. With `pad`, the least width, similar operators get the same shapes.

    `labels` has the axes term and site. Cut j lies before site j, and there is one after the last.
    A pivot that is negative, or not given, becomes the middle one of the term's factors.
    """
    terms, sites = labels.shape
    seen = np.cumsum(labels != 0, axis=1)
    middle = np.argmax(2 * seen >= seen[:, -1:], axis=1)
    pivots = middle if pivots is None else np.where(pivots < 0, middle, pivots)
    # Each term's number among the distinct beginnings, and among the ends. Axes: term, cut.
    before = _prefixes(labels, pivots)
    after = _prefixes(labels[:, ::-1], sites - 1 - pivots)[:, ::-1]
    width = int((before.max(axis=0) + after.max(axis=0)).max()) + 2
    width = int(padded_size(width, 2 if width > 16 else 1)) if width > pad > 0 else max(width, pad)
    # Beginnings count up from the first channel, and ends count down from the last.
    channel = np.where(np.arange(sites + 1)[None] <= pivots[:, None], before, width - 1 - after)
    left, right = channel[:, :-1], channel[:, 1:]
    is_pivot = np.arange(sites)[None] == pivots[:, None]
    # A term needs no edges of its own while it waits in the first channel or stays in the last.
    # The `idle` edges, with the identity, serve all terms there.
    term, site = np.nonzero(is_pivot | ((right > 0) & (left < width - 1)))
    own = np.where(is_pivot[term, site], term, -1)
    found = np.stack([site, left[term, site], right[term, site], labels[term, site], own], axis=1)
    idle = [[j, end, end, 0, -1] for j in range(sites) for end in (0, width - 1)]
    edges = np.unique(np.concatenate([found, idle]), axis=0)
    if pad:  # Besides the pivots, a channel has one edge on a side. Spare ones are dropped.
        room = 2 * sites * width + terms - len(edges)
        edges = np.concatenate([edges, np.tile([sites, 0, 0, 0, -1], (room, 1))])
    owners = np.full((sites + 1, width), -1)
    owners[np.arange(sites + 1)[None], channel] = pivots[:, None]
    owners[:, [0, -1]] = -1
    return Layout(edges=edges.astype(np.int32), pivots=owners.astype(np.int32), width=width)


def _prefixes(labels: np.ndarray, pivots: np.ndarray) -> np.ndarray:
    """Numbers the distinct beginnings at each cut, up to each pivot. The identity has 0."""
    numbers = np.zeros((len(labels), labels.shape[1] + 1), np.int64)
    base = int(labels.max()) + 1
    for site, column in enumerate(labels.T):
        # Two terms begin alike if they did so at the cut before, and have the same label here.
        keys = (numbers[:, site] * base + column) * (site < pivots)
        numbers[:, site + 1] = np.unique(np.append(keys, 0), return_inverse=True)[1][:-1]
    return numbers


def mirrored(cores: Array) -> Array:
    """A train of vectors or of matrices, read from its other end."""
    if cores.ndim == 4:
        return cores[::-1].transpose(0, 3, 2, 1)
    return cores[::-1, ::-1, ::-1].transpose(0, 2, 1, 3, 4)

"""The states below some sets of events, laid out in NumPy for a sweep from the empty set up.

A tumour with a given set of events can only have passed through the subsets of that set (Schill et
al. 2020), so its likelihood needs no other state. A state's *parents* lack one of its events.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_LOG2_NARROWEST = 3
"""A block has at least 8 states, which is enough to vectorise."""
_LOG2_WIDEST = 9
"""It has at most 512, which stay in the cache."""


class Subsets(NamedTuple):
    """Every subset of the given sets, once. A block holds subsets of one size, and padding."""

    parents: np.ndarray
    """The position of a state without each event, or the number of positions if it lacks that
    event. Axes: block, event, state in the block. Position 0 is the empty set."""
    positions: np.ndarray
    """The position of each given set."""


def padded(size: int) -> int:
    """The next of four sizes an octave, so that similar data share a compiled program.

    Checkpoints hash the padded arrays, so these must not become the sizes of `padded_size`.
    """
    unit = 1 << max(size.bit_length() - 3, 0)
    return -(-size // unit) * unit


def subsets(table: np.ndarray, require_room: Callable[[float], None]) -> Subsets:
    """Lay out the subsets of each row of a Boolean table.

    `require_room` is told a lower bound on the number of states whenever that bound rises.
    """
    events, sizes = table.shape[1], table.sum(axis=1)
    largest = int(sizes.max())
    require_room(2.0**largest)
    sets, single = _packed(table), _packed(np.eye(events, dtype=bool))
    ranks = np.zeros(len(table), np.int64)
    # From the top down: each size's states, and for each of their events the rank of the parent.
    levels: list[np.ndarray] = []
    links: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
    above = sets[:0]
    for size in range(largest, -1, -1):
        bits = np.unpackbits(above.view(np.uint8), axis=1, count=events, bitorder="little")
        child, event = np.nonzero(bits)
        # This size has the parents of the states above, and the given sets that are as large.
        above, rank = _distinct(np.concatenate([above[child] ^ single[event], sets[sizes == size]]))
        ranks[sizes == size] = rank[len(child) :]
        levels.insert(0, above)
        links.insert(0, (child.astype(np.int32), event.astype(np.int32), rank[: len(child)]))
        # Any one state of this size has 2^size - 1 smaller subsets, which are still to come.
        require_room(sum(map(len, levels)) + 2.0**size - 1)

    counts = np.array([len(level) for level in levels])
    # Each size is padded to whole blocks, so a block is about half of the mean size.
    width = 2 ** min(max(int(math.log2(counts.mean() / 2)), _LOG2_NARROWEST), _LOG2_WIDEST)
    # The position of each size's first state, and then the end.
    firsts = width * np.concatenate([[0], np.cumsum(-(-counts // width))])
    blocks = padded(int(firsts[-1]) // width)
    parents = np.full((blocks, events, width), blocks * width, np.int32)
    for size, (child, event, rank) in enumerate(links[:-1]):
        block, slot = np.divmod(firsts[size + 1] + child, width)
        parents[block, event, slot] = firsts[size] + rank
    return Subsets(parents, (firsts[sizes] + ranks).astype(np.int32))


def neighbours(parents: np.ndarray) -> np.ndarray:
    """The position of each state with one event flipped, or its own if that is no state.

    Axes: event, position.
    """
    below = parents.transpose(1, 0, 2).reshape(parents.shape[1], -1)
    result = np.tile(np.arange(below.shape[1], dtype=np.int32), (len(below), 1))
    for row, parent in zip(result, below, strict=True):
        child = np.flatnonzero(parent < len(parent))
        row[child], row[parent[child]] = parent[child], child
    return result


def _packed(table: np.ndarray) -> np.ndarray:
    """Each row as 64-bit words."""
    octets = np.packbits(table, axis=1, bitorder="little")
    return np.ascontiguousarray(np.pad(octets, ((0, 0), (0, -octets.shape[1] % 8)))).view(np.uint64)


def _distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows, and the rank of each row among them."""
    keys = rows if rows.shape[1] == 1 else rows.view(f"V{8 * rows.shape[1]}")
    found, rank = np.unique(keys.ravel(), return_inverse=True)
    return found.view(np.uint64).reshape(-1, rows.shape[1]), rank.astype(np.int32)

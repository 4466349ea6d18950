"""Sort intervals into a few padded shapes for the lattice and Laplace routes."""

import math
from typing import Any, NamedTuple

import numpy as np

from tensir_jax.errors import LimitError
from tensir_jax.likelihoods.exact_counts.feasibility import firings
from tensir_jax.likelihoods.exact_counts.lattice_stage import EventRow, EventStage
from tensir_jax.likelihoods.options import Options
from tensir_jax.likelihoods.transitions import Transitions
from tensir_jax.methods.event_lattice.laplace import CHUNK, LaplaceShape, reach
from tensir_jax.methods.event_lattice.series import LatticeShape
from tensir_jax.networks.network import Network
from tensir_jax.status import Status
from tensir_jax.util.limits import require_memory

LONG_SERIES = 12
"""From this many intervals on, shapes come from a fixed ladder, so that other data share them."""
_LADDER = (56, 160, 320, 640, 1280)
_MIN_EVENTS = 110
"""Below this the Laplace route needs many nodes, and the lattice route is quick anyway."""


class Group(NamedTuple):
    """The intervals of one bucket, before they are dealt to devices."""

    members: np.ndarray
    rows: Any
    stages: tuple[Any, ...]
    cost: np.ndarray
    memory: float
    """Bytes for one interval in the first stage."""
    stuck: Status = Status.BOUND_NOT_MET


def _rung(cells: int, rank: int) -> int:
    """The next size on the ladder. With more axes padding costs more, so the rungs are closer."""
    if rank > 2:
        return 2 ** max(math.ceil(math.log2(cells)), 3)
    beyond = _LADDER[-1] * 2 ** max(math.ceil(math.log2(cells / _LADDER[-1])), 0)
    return next((rung for rung in _LADDER if rung >= cells), beyond)


def plan_events(model: Network, pairs: Transitions, options: Options) -> list[Group]:
    """Group the intervals by the width of their lattice."""
    counts = firings(model, pairs)
    rank = max(int((counts > 0).sum(axis=1).max()), min(counts.shape[1], 2))
    change = np.argsort(-counts, axis=1, kind="stable")[:, :rank]
    counts = np.take_along_axis(counts, change, axis=1)
    for worst in np.flatnonzero(counts.sum(axis=1) > options.max_steps)[:1]:
        raise LimitError(
            f"Reaching {pairs.rows.describe(worst)} takes at least {counts[worst].sum():,} steps, "
            f"and the limit is {options.max_steps:,}. Use rows that are closer, or raise max_steps."
        )
    rows = EventRow(
        pairs.start, pairs.rows.duration, counts.astype(np.int32), change.astype(np.int32)
    )
    shared = len(counts) >= LONG_SERIES and rank <= 2
    widths = [_rung(int(n[1:].max(initial=0)) + 1, rank) for n in counts]
    # A short series is quicker in one padded shape than it is to compile in two.
    widths = (
        np.array(widths)
        if len(counts) >= LONG_SERIES
        else np.maximum(widths, _LADDER[1] // (rank - 1 or 1) ** 2)
    )
    groups = []
    for width in np.unique(widths):
        members = np.flatnonzero(widths == width)
        own = EventRow(*(field[members] for field in rows))
        where = pairs.rows.describe(members[np.argmax(np.prod(own.firings + 1.0, axis=1))])
        groups.append(_group(model, members, own, int(width) if shared else None, options, where))
    return groups


def _group(
    model: Network,
    members: np.ndarray,
    rows: EventRow,
    rung: int | None,
    options: Options,
    where: str,
) -> Group:
    counts = rows.firings.astype(np.int64)
    events, most = counts.sum(axis=1), counts.max(axis=0).tolist()
    if rung is None:
        along, across = most[0], tuple(n + 1 for n in most[1:])
        fewest = int(events.min())
        variance = (counts[:, 1:] * (1 - counts[:, 1:] / np.maximum(events, 1)[:, None])).max(
            axis=0
        )
    else:
        along, across = (
            max(2 ** math.ceil(math.log2(most[0] + 1)), 16 * rung, 2048),
            (rung,) * (len(most) - 1),
        )
        fewest = 2 * max([0, *(n for n in _LADDER if n < rung)])
        variance = np.full(len(across), 0.8 * rung)
    lattice = LatticeShape(along, across, layers=56 if math.prod(across) > 128 else 32)
    threshold = _MIN_EVENTS if options.method == "auto" else 0
    laplace = _laplace_shape(across, variance, max(fewest, threshold), options)

    tangents = len(model.parameters)
    tries_laplace = options.method == "laplace" or (
        options.method == "auto" and (rung is not None or events.max() >= threshold)
    )
    fits = lattice.memory(tangents) <= options.max_memory
    stages, stuck = [], Status.BOUND_NOT_MET
    if tries_laplace:
        stages.append(EventStage(model, laplace, options.rtol, options.max_steps, threshold * fits))
    if options.method != "laplace":
        if fits or not tries_laplace:
            stages.append(EventStage(model, lattice, options.rtol, options.max_steps))
        else:
            stuck = Status.MEMORY_LIMIT
    memory = stages[0].shape.memory(tangents)
    require_memory(
        memory, options.max_memory, f"The interval to {where}", "Use rows that are closer"
    )
    width = math.prod(across)
    by_laplace = events * (width + 2.0 * math.prod(laplace.band) * laplace.nodes)
    by_lattice = (events + 2.0 * lattice.layers) * width * lattice.layers
    cost = np.where(tries_laplace & (events >= threshold), by_laplace, by_lattice)
    return Group(members, rows, tuple(stages), cost, memory, stuck)


def _laplace_shape(
    across: tuple[int, ...], variance: np.ndarray, events: int, options: Options
) -> LaplaceShape:
    """Enough band and nodes for rates within several times those that the data suggest."""
    z = reach(options.rtol)
    # A bridge's sd is half the root of `variance`. The band moves only once a chunk.
    bands = np.ceil((z + 0.25) * np.sqrt(variance)).astype(int) + CHUNK // 4
    band = tuple(n if n < 1.15 * b else b for n, b in zip(across, bands.tolist(), strict=True))
    visits = events + 1
    decayed = math.sqrt(visits * math.expm1(min((z - 0.4) ** 2 / visits, 50)))
    nodes = 1.2 * decayed * (z + 20 / math.sqrt(visits)) / (2 * math.pi)
    return LaplaceShape(across, band, min(math.ceil(nodes), 96))

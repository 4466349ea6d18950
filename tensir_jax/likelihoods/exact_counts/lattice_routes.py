"""The lattice and Laplace routes: which intervals share a padded shape, and what each costs.

The axes of an interval's event lattice are its distinct changes, the most frequent first. A shape's
cost depends on the lattice's *width*, the cells across the other axes, and hardly on its length.
"""

import math

import numpy as np

from tensir_jax.errors import LimitError
from tensir_jax.likelihoods.exact_counts.feasibility import firings
from tensir_jax.likelihoods.exact_counts.interface import Route, RoutePlan
from tensir_jax.likelihoods.exact_counts.lattice_stage import EventRow, EventStage
from tensir_jax.likelihoods.options import PlanOptions
from tensir_jax.likelihoods.transitions import Transitions
from tensir_jax.methods.event_lattice.chunks import CHUNK
from tensir_jax.methods.event_lattice.laplace import LaplaceShape, z_score
from tensir_jax.methods.event_lattice.series import LatticeShape
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.util.messages import mention

LONG_SERIES = 12
"""From this many intervals on, widths are those of `_WIDTHS`, so that other data share them."""
_WIDTHS = (56, 160, 320, 640, 1280)
"""They go on doubling. Each costs a compilation, so the narrow ones, which are cheap, are few."""
_LEAST_LENGTH = 2048
"""A shared shape is at least so long. Length costs memory, but hardly any time."""
_ASPECT = 16
"""It is also so many times as long as it is wide, so that its width alone tells it apart."""
_LAYERS = 32
"""Terms of the series in one sweep of the lattice."""
_WIDE = 128
"""Past so many cells across, more terms in a sweep are quicker."""
_WIDE_LAYERS = 56
"""The terms then. One exponent for each cell can cover at most 64."""
_TINY = LatticeShape(along=63, across=(16,), layers=16)
"""A shape for intervals of a few events."""
_MANY_TINY = 100
"""So many of those repay its compilation in one fit."""
_MIN_EVENTS = 110
"""Below this the Laplace route's bound fails, or needs many nodes."""
_MAX_NODES = 96
"""An interval that would need more is left to the lattice route."""


def _padded_width(cells: int, rank: int) -> int:
    """With more than two axes padding costs more, so the sizes are closer."""
    if rank > 2:
        return 2 ** max(math.ceil(math.log2(cells)), 3)
    beyond = _WIDTHS[-1] * 2 ** max(math.ceil(math.log2(cells / _WIDTHS[-1])), 0)
    return next((width for width in _WIDTHS if width >= cells), beyond)


class LatticeRoute(Route):
    """The uniformization series on the event lattice."""

    name = "lattice"

    @staticmethod
    def obstacle(model: Network) -> str | None:
        if not kinetics(model).has_lattice:
            return "reactions whose changes are linearly independent, and these are not"

    def __init__(self, model: Network, pairs: Transitions, options: PlanOptions) -> None:
        self.model, self.intervals, self.options = model, pairs.rows, options
        counts = firings(model, pairs)
        rank = max(int((counts > 0).sum(axis=1).max()), min(counts.shape[1], 2))
        change = np.argsort(-counts, axis=1, kind="stable")[:, :rank]
        self.counts = counts = np.take_along_axis(counts, change, axis=1)
        self.rows = pairs.start, pairs.rows.duration, *np.array([counts, change], np.int32)
        self.too_long = counts.sum(axis=1) > options.max_steps
        self.shared = len(counts) >= LONG_SERIES and rank <= 2
        self.labels = np.array([_padded_width(int(n[1:].max(initial=0)) + 1, rank) for n in counts])
        tiny = (counts[:, 0] <= _TINY.along) & np.all(counts[:, 1:] < _TINY.across[0], axis=1)
        self.tiny = tiny & (self.shared and tiny.sum() >= _MANY_TINY)
        self.labels[self.tiny] = _TINY.across[0]
        if len(counts) < LONG_SERIES:
            # A short series is quicker in one padded shape than it is to compile in two.
            self.labels = np.maximum(self.labels, _WIDTHS[1] // (rank - 1 or 1) ** 2)
        self.labels[self.too_long] = 0

    def plan(self, members: np.ndarray) -> RoutePlan:
        counts, width = self.counts[members], int(self.labels[members[0]])
        if self.too_long[members[0]]:
            raise LimitError(
                f"Reaching {self.intervals.describe(members[0])} takes at least "
                f"{counts[0].sum():,} steps, and the limit is {self.options.max_steps:,}. "
                "Use rows that are closer, or raise " + mention("max_steps") + "."
            )
        along, *across = counts.max(axis=0).tolist()
        across = tuple(width if self.shared else n + 1 for n in across)
        if self.tiny[members[0]]:
            along = _TINY.along
        elif self.shared:
            along = max(2 ** math.ceil(math.log2(along + 1)), _ASPECT * width, _LEAST_LENGTH)
        shape, cost = self._shape(counts, width, along, across)
        stage = EventStage(self.model, shape, self.options.rtol, self.options.max_steps)
        rows = EventRow(*(field[members] for field in self.rows))
        largest = self.intervals.describe(members[np.argmax(np.prod(counts + 1.0, axis=1))])
        refusal = f"The interval to {largest}", "Use rows that are closer"
        return RoutePlan((stage,), rows, cost, shape.memory(len(self.model.parameters)), refusal)

    def _shape(
        self, counts: np.ndarray, width: int, along: int, across: tuple[int, ...]
    ) -> tuple[LatticeShape | LaplaceShape, np.ndarray]:
        """The static sizes, and each interval's cost in them."""
        layers = _WIDE_LAYERS if math.prod(across) > _WIDE else _LAYERS
        layers = _TINY.layers if self.shared and width == _TINY.across[0] else layers
        cost = (counts.sum(axis=1) + 2.0 * layers) * math.prod(across) * layers
        return LatticeShape(along, across, layers), cost


class LaplaceRoute(LatticeRoute):
    """One sweep of a band of the lattice for each of a few nodes, and an inverse transform."""

    name = "laplace"
    conclusive = False

    def plan(self, members: np.ndarray) -> RoutePlan:
        plan = super().plan(members)
        # No data in the tiny shape have enough events, so no program needs this stage.
        useless = self.tiny[members[0]] and self.options.method == "auto"
        return plan._replace(stages=()) if useless else plan

    def _shape(
        self, counts: np.ndarray, width: int, along: int, across: tuple[int, ...]
    ) -> tuple[LatticeShape | LaplaceShape, np.ndarray]:
        """Enough band and nodes for rates within several times those that the data suggest."""
        events, z = counts.sum(axis=1), z_score(self.options.rtol)
        least = _MIN_EVENTS if self.options.method == "auto" else 0
        if self.shared:  # From the label alone: the worst that its intervals are likely to be.
            fewest = 2 * max([0, *(n for n in _WIDTHS if n < width)])
            variance = np.full(len(across), 0.8 * width)
        else:
            shares = counts[:, 1:] / np.maximum(events, 1)[:, None]
            fewest, variance = int(events.min()), (counts[:, 1:] * (1 - shares)).max(axis=0)
        # A bridge's sd is half the root of `variance`, and the band reaches z sds to both sides.
        # It moves only once a chunk, and is not worth having if it is nearly the whole width.
        bands = np.ceil((z + 0.25) * np.sqrt(variance)).astype(int) + CHUNK // 4
        band = tuple(n if n < 1.15 * b else b for n, b in zip(across, bands.tolist(), strict=True))
        # The nodes reach to where the transform has decayed, and are close enough for the aliases
        # to be as small: see docs/accuracy.md. The offsets and the factor were fitted to the bound.
        visits = max(fewest, least) + 1
        decayed = math.sqrt(visits * math.expm1(min((z - 0.4) ** 2 / visits, 50)))
        nodes = math.ceil(1.2 * decayed * (z + 20 / math.sqrt(visits)) / (2 * math.pi))
        shape = LaplaceShape(across, band, min(nodes, _MAX_NODES))
        cost = events * (math.prod(across) + 2.0 * math.prod(band) * shape.nodes)
        return shape, np.where(events >= least, cost, np.inf)

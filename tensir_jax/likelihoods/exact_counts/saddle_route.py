"""The saddle-point route: which intervals it suits, and what it costs.

It has one shape for intervals of any size, so all of them share one bucket. That runs before the
buckets of the proved routes, which take what it leaves.
"""

import math

import jax
import numpy as np

from tensir_jax.likelihoods.exact_counts.interface import Route, RoutePlan
from tensir_jax.likelihoods.exact_counts.saddle_stage import (
    SaddleRow,
    SaddleStage,
    lattice_basis,
    reacting,
)
from tensir_jax.likelihoods.noisy_counts.saddle_filter.structure import (
    is_polynomial,
    leaky,
    unguarded,
)
from tensir_jax.likelihoods.options import PlanOptions
from tensir_jax.likelihoods.transitions import Transitions
from tensir_jax.methods.saddle_point.bridge.chain import RESOLUTIONS
from tensir_jax.methods.saddle_point.bridge.surroundings import FEWEST_EVENTS
from tensir_jax.networks.network import Network, kinetics

COMPILATION = 1e9
"""The cell updates that take as long as compiling one stage."""
SEARCH_TOLERANCE = 3e-7
"""For each interval, in a search without `atol`. It is inside the 1e-6 of the sampler's table."""
FINER = 30
"""About how many times as long the second resolution takes."""
_COST = {1: 1e5, 2: 2e5, 3: 1.5e6, 4: 5e6}
"""By the number of axes, the first resolution's time in cell updates."""
_FEWEST_IN_SEARCH = 40
"""With fewer firings of some reaction, the estimate is above `SEARCH_TOLERANCE`."""
_INDIVIDUALS = 4
"""Where the data do not tell the firings, one is assumed for every so many individuals."""
_ARRAYS = 12
"""The arrays of nodes by tilts that a step holds for each jump, with its tangents' own."""


class SaddleRoute(Route):
    name = "saddlepoint"
    conclusive = False

    @staticmethod
    def obstacle(model: Network) -> str | None:
        if (axes := np.linalg.matrix_rank(kinetics(model).stoichiometry)) not in RESOLUTIONS:
            return f"1 to {max(RESOLUTIONS)} counts that change independently, and here are {axes}"

    def __init__(self, model: Network, pairs: Transitions, options: PlanOptions) -> None:
        self.model, basis, count = model, lattice_basis(model), len(pairs.start)
        target = np.round((pairs.end - pairs.start) @ np.linalg.pinv(basis))
        tolerance = options.rtol if options.atol is None else options.atol / count
        fewest = FEWEST_EVENTS
        if options.atol is None and options.evaluations:
            tolerance, fewest = max(tolerance, SEARCH_TOLERANCE), _FEWEST_IN_SEARCH
        self.rows = SaddleRow(pairs.start, target, pairs.rows.duration, np.full(count, tolerance))
        self.labels = np.zeros(count, int)
        firings = target
        if not kinetics(model).has_lattice:
            sizes = np.maximum(pairs.start, pairs.end)
            changing = kinetics(model).stoichiometry.any(axis=0)
            firings = (
                sizes[:, reacting(model) if reacting(model).any() else changing] / _INDIVIDUALS
            )
        reachable = np.all(target @ basis == pairs.end - pairs.start, axis=1)
        self.suits = reachable & (firings.min(axis=1) >= fewest)

    def plan(self, members: np.ndarray) -> RoutePlan:
        return RoutePlan(
            stages=saddle_stages(self.model),
            rows=jax.tree.map(lambda field: field[members], self.rows),
            cost=np.where(self.suits[members], _COST[len(lattice_basis(self.model))], np.inf),
            memory=working_memory(self.model),
            refusal=("The saddle-point route", "Use fewer species"),
        )


def is_mass_action(model: Network) -> bool:
    """Whether the rates are polynomials that vanish at the boundaries, and so have no kink."""
    plain = all(is_polynomial(model, r) and not unguarded(model, r) for r in model.reactions)
    return plain and not leaky(model, np.full(len(model.species), np.inf)).any()


def saddle_stages(model: Network) -> tuple[SaddleStage, ...]:
    return tuple(SaddleStage(model, each) for each in RESOLUTIONS[len(lattice_basis(model))])


def working_memory(model: Network) -> float:
    """Bytes for one interval."""
    axes = len(lattice_basis(model))
    finest = RESOLUTIONS[axes][-1]
    cells = math.comb(axes + finest.state_degree, axes) * math.comb(axes + finest.tilt_degree, axes)
    return 8.0 * cells * (1 + len(model.parameters)) * (_ARRAYS + len(model.reactions))

"""The table for a likelihood that is an estimate: a fit to nodes spread like the posterior.

Interpolation would amplify such a likelihood's noise, and a box around a thin, curved ridge is
nearly empty. So this table starts from a normal approximation along the ridge (`spine`), and a
`regression` corrects that in rounds. Each round draws points from the table so far, at a
temperature that reaches into the tails. Their values test the table, and then join its nodes.
"""

from typing import Any, NamedTuple

import numpy as np

from tensir_jax.inference.optimize.modes import Mode
from tensir_jax.inference.surrogate.nodes import Nodes, Solver, bulk
from tensir_jax.inference.surrogate.regression import Regression
from tensir_jax.inference.surrogate.spine import Spine, Walk
from tensir_jax.status import Status

_MOST_NODES = 400
"""In one table."""
_MOST_EQUATIONS = 3000
"""A node has an equation for its value and for each entry. The fit's time grows as their cube."""
_FEWEST_NODES = 40
"""So many are allowed, however many equations they have."""
_LEAST_ROUNDS = 2
"""Of adding nodes."""
_CANDIDATES = 4000
"""A round picks its points from so many draws of the spine's approximation."""
_UNEVEN = 0.4
"""The spread of the candidates' log-widths in one dimension. True tails are often not normal."""
_MOST_WEIGHT = 3.0
"""The log-weight at which candidates are capped, so that no false hill takes a whole round."""
_MOST_HILLS = 4
_NOISE_SHARE = 0.1
"""Of the error that a node is allowed, the share that the fit takes for its noise."""
_FAR = 3.0
"""A node whose gap is so many times the heated bulk's must only say that it is low."""


class Scattered(NamedTuple):
    """The table, with the nodes from which a finer one can be built."""

    spine: Spine
    density: Regression
    """Of the spine's coordinates."""
    nodes: Nodes
    corrected: Any = False
    """Whether it only proposes, and the likelihood itself accepts or rejects each step."""

    def log_posterior(self, positions: np.ndarray) -> np.ndarray:
        z = self.spine.coordinates(positions)
        return self.density(z) - self.spine.log_volume(z)


def most_nodes(size: int) -> int:
    return max(min(_MOST_NODES, _MOST_EQUATIONS // (size + 1)), _FEWEST_NODES)


def first_table(solve: Solver, mode: Mode) -> Scattered:
    """The spine's approximation alone."""
    walk = Walk(solve, mode)
    spine, along = walk.result()
    nodes = solve(mode.position[None]).joined(walk.failed)
    return Scattered(spine, Regression.without_nodes(along, len(mode.position)), nodes)


def refined(table: Scattered, solve: Solver, aim: float) -> Scattered:
    """A table that is within `aim` at fresh points, or the best that the most nodes give."""
    size = table.nodes.positions.shape[1]
    rng, room = np.random.default_rng(len(table.nodes.status)), most_nodes(size)
    # The points' gaps then reach about as far as those of 100,000 draws.
    heat, rounds = 1 + 2.2 / np.sqrt(size), min(len(table.density.nodes), _LEAST_ROUNDS)
    if rounds:
        table = _fitted(table, solve, heat)
    while (left := room - len(table.nodes.status)) >= _FEWEST_NODES // 4:
        count = min(max(8 + 4 * size, (room - left) // 3), left)
        hills = _hills(table, heat, rng)
        positions = np.vstack([hills, _heated_draws(table, heat, count - len(hills), rng)])
        fresh = solve(positions, table.log_posterior(positions))
        error, rounds = _error(table, fresh, solve), rounds + 1
        table = _fitted(table._replace(nodes=table.nodes.joined(fresh)), solve, heat)
        if error <= aim and rounds >= _LEAST_ROUNDS:
            break
    return table


def _heated_draws(table: Scattered, heat: float, count: int, rng: Any) -> np.ndarray:
    """Positions from the table to the power 1 / `heat`, by importance resampling."""
    density, size = table.density, table.nodes.positions.shape[1]
    z = np.zeros((_CANDIDATES, size))
    z[:, 0] = np.linspace(density.knots[0], density.knots[-1], _CANDIDATES)
    marginal = density.mean_and_place(z)[0]
    shares = np.cumsum(np.exp((marginal - marginal.max()) / heat))
    z[:, 0] = np.interp(rng.random(_CANDIDATES), shares / shares[-1], z[:, 0])
    widths = np.sqrt(heat) * np.exp(_UNEVEN / np.sqrt(size) * rng.normal(size=(_CANDIDATES, 1)))
    z[:, 1:] = widths * rng.normal(size=(_CANDIDATES, size - 1))
    weights = (density(z) - density.mean_and_place(z)[0]) / heat
    weights = np.minimum(weights - np.median(weights), _MOST_WEIGHT)
    chosen = np.argsort(-weights - rng.gumbel(size=_CANDIDATES))[:count]
    return table.spine.positions(z[chosen])


def _hills(table: Scattered, heat: float, rng: Any) -> np.ndarray:
    """Positions where the table is high, though the spine's approximation has next to no mass.

    `_heated_draws` would miss them, but the chains may not.
    """
    density, size = table.density, table.nodes.positions.shape[1]
    if size < 2 or not len(density.nodes):
        return np.zeros((0, size))
    z = rng.normal(size=(_CANDIDATES, size))
    z[:, 0] = rng.uniform(density.knots[0], density.knots[-1], _CANDIDATES)
    sizes = density.radius * rng.uniform(0.5, 1.0, (_CANDIDATES, 1))
    z[:, 1:] *= sizes / np.linalg.norm(z[:, 1:], axis=1, keepdims=True)
    values, means = density(z), density.mean_and_place(z)[0]
    floor = density.along[:, 0, 0].max() - heat * bulk(size)
    doubtful = np.flatnonzero((values > floor) & (means < floor - bulk(size)))
    return table.spine.positions(z[doubtful[np.argsort(-values[doubtful])[:_MOST_HILLS]]])


def _fitted(table: Scattered, solve: Solver, heat: float) -> Scattered:
    nodes = table.nodes.at(table.nodes.usable)
    nodes = nodes.at(slice(-most_nodes(nodes.positions.shape[1]), None))
    z, values = table.spine.coordinates(nodes.positions), nodes.data[:, 0]
    far = (values.max() - values) / (_FAR * heat * bulk(z.shape[1]))
    noise = solve.leeway(values) * np.minimum(_NOISE_SHARE + far**4, 1 / _NOISE_SHARE)
    guess = table.density._replace(radius=np.linalg.norm(z[far < 1, 1:], axis=1).max() + 1)
    return table._replace(density=guess.fitted(z, table.spine.data(nodes), noise))


def _error(table: Scattered, fresh: Nodes, solve: Solver) -> float:
    """The root mean square of the errors, each scaled to what it would be in the bulk."""
    if not len((fresh := fresh.at(fresh.status == Status.OK)).status):
        return np.inf
    values, guessed = fresh.data[:, 0], table.log_posterior(fresh.positions)
    scaled = (values - guessed) * solve.tolerance / solve.leeway(np.maximum(values, guessed))
    return float(np.sqrt(np.mean(np.clip(scaled, -1e100, 1e100) ** 2)))

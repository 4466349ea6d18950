"""What the saddle-point method needs to know of a jump process and of its observations."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

Axes = Sequence[Array]
"""One array of real counts for each axis. They broadcast against each other."""


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Motion:
    """What the most likely path depends on.

    The axes are *counters* of firings, which restart at each row, then species, and then any noise
    variables. Each function takes one point, and the parameters and the data of one row. It must be
    smooth in the counts, since they are not whole numbers.
    """

    changes: np.ndarray
    """Axes: reaction, axis."""
    counters: int
    states: tuple[int, ...] = ()
    """For an axis with so few states that all are held, their number, and otherwise 0."""
    lowest: Any = 0.0
    """The path stays above this on each axis. It is −inf for a noise variable."""
    seeded_rates: Callable[[Array, Array, Any], Array]
    """The rates with one more of each mortal catalyst.

    A branching process that is known to survive grows as if it had one immortal member. Without
    it, the path would pay a high price for passing through counts far below one.
    """
    observed: Callable[[Array, Array, Any, Array], tuple[Array, Array, Array]]
    """A row's log density, with its slope and its curvature. The last argument says whether the
    path is nearly found. Until then, only the concave part of the curvature may be given."""
    noise: Callable[[Array], tuple[Array, Array]] | None = None
    """From the parameters, the rate of decay and the diffusion constant of each axis."""
    clock: int | None = None
    """If the rates depend on the time, the parameter that holds the time of the row."""

    def earlier(self, theta: Array, lag: Any) -> Array:
        """A row's parameters, at a time `lag` before the row."""
        return theta if self.clock is None else theta - lag * (np.arange(len(theta)) == self.clock)

    def over_knots(
        self, f: Callable[..., Any], x: Array, tilt: Array, theta: Array, row: Any, lags: Any
    ) -> Any:
        """`f(x, tilt, theta, row)` at points of one row, along the first axis of x and the tilt."""
        return jax.vmap(lambda x, tilt, lag: f(x, tilt, self.earlier(theta, lag), row))(
            x, tilt, lags
        )


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Process(Motion):
    """What the grid needs besides. Its functions take an array for each axis."""

    lineages: np.ndarray
    """The groups of species that multiply together, and so may die out. Axes: group, axis."""
    rates: Callable[[Axes, Array, Any], list[Array]]
    density: Callable[[Axes, Array, Any], tuple[Array, Array]]
    """(log part, factor). The density of the row is exp(log part) * factor."""

    @property
    def mortal(self) -> np.ndarray:
        """For each axis, whether it belongs to a lineage."""
        return self.lineages.any(axis=0)


Normal = Callable[[Array], tuple[Array, Array, Array]]
"""x -> the mean and covariance of a normal law that resembles the start near x, and its log."""


class Start(NamedTuple):
    """The law of the first state."""

    guess: Array
    normal: Normal
    points: Callable[[Array, Array, Array, Array], tuple[Axes, Array, Array]]
    """(parameters, mean, sd, coarse) -> (states, log part, factor) of a sum over the start.

    The mean and sd are those given the data. A sum that skips states must differ if `coarse`.
    """


class Series(NamedTuple):
    """The rows, along the first axis of each array. Only the first `count` are used."""

    thetas: Array
    rows: Any
    durations: Array
    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    within: Any = None
    """If rows are cut into parts: whether this one ends before its row, so that counters go on."""

    def lags(self, knots: int) -> Array:
        """The time from each knot to its row. Axes: row, knot."""
        return self.durations[:, None] * np.linspace(1, 0, knots)[None]

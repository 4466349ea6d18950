"""What the saddle-point method needs to know of one interval, and how finely it works."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array


class Leeway(NamedTuple):
    """How far a bridge may move because counts are missing at its ends."""

    covariance: Any
    """Of the start plus that of the end. Axes: axis, axis."""
    action: Any
    """Of all the bridges that the missing counts tie together."""


class Bridge(NamedTuple):
    """A position x is on the lattice that the jumps generate, and is 0 at the start.

    The functions take real positions, with the lattice's axes first. Their times run from 0 to 1,
    and broadcast against the last axes of the positions.
    """

    changes: np.ndarray
    """Axes: jump, axis."""
    target: Array
    rates: Callable[[Any, Any], Array]
    """Each jump's propensity times the interval's length, continued smoothly past any boundary."""
    is_smooth: Callable[[Any, Any], Array]
    """Whether `rates` is the chain's own, without a kink, in the box around these positions."""
    has_bump: Callable[[Array, Array], Array]
    """Whether a rate has a narrow feature between a lowest and a highest count of each species."""
    unseen: Callable[[Array, np.ndarray], Array] | None
    """Given positions in some cells of time, and their edges: how far each rate may stray there
    from a parabola in the time. It is None if no rate depends on the time."""
    start: Array
    """The counts at the start. At x they are `start + x @ basis`."""
    basis: np.ndarray
    mortal: np.ndarray
    """The species that can die out for good."""
    reacting: np.ndarray
    """The species that change, and that some reaction needs."""
    leeway: Leeway | None


class Resolution(NamedTuple):
    path_terms: int
    """Legendre polynomials in time, for the path and for its tilt."""
    state_degree: int
    """Of the polynomial in the state. One of two degrees more corrects and checks its value."""
    tilt_degree: int
    """Of the polynomial in the tilt. It is checked against one of two degrees less."""
    points: int
    """Gauss–Hermite points on each axis of the Fourier integral."""
    most_steps: int
    time_cells: int
    """Rates that depend on the time are searched for a pulse in so many."""
    seeks_rivals: bool
    """Whether to search for a second path, where the rates are too curved to rule one out."""

    @property
    def correction_degree(self) -> int:
        """In the tilt, for the finer polynomial in the state. Its whole effect counts as error."""
        return max(self.tilt_degree - 4, 6)


_coarse = functools.partial(
    Resolution, path_terms=8, most_steps=32, time_cells=128, seeks_rivals=False
)
_fine = functools.partial(Resolution, time_cells=2048, seeks_rivals=True)

RESOLUTIONS = {
    1: (
        _coarse(state_degree=4, tilt_degree=10, points=14),
        _fine(path_terms=24, state_degree=6, tilt_degree=12, points=20, most_steps=400),
    ),
    2: (
        _coarse(state_degree=2, tilt_degree=10, points=12),
        _fine(path_terms=20, state_degree=6, tilt_degree=12, points=18, most_steps=400),
    ),
    3: (
        _coarse(state_degree=2, tilt_degree=8, points=9),
        _fine(path_terms=16, state_degree=4, tilt_degree=10, points=12, most_steps=200),
    ),
    4: (
        _coarse(state_degree=2, tilt_degree=6, points=7),
        _fine(path_terms=16, state_degree=4, tilt_degree=8, points=8, most_steps=100),
    ),
}
"""By the number of axes: one for short intervals and nearly linear rates, and one for the rest.
Two more degrees divide the error by about the number of events."""

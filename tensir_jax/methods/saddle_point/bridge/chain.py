"""What the saddle-point method needs to know of one interval, and how finely it works."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array


class Bridge(NamedTuple):
    """A position x is on the lattice that the jumps generate, and is 0 at the start.

    The functions take real positions, with the lattice's axes first.
    """

    changes: np.ndarray
    """Axes: jump, axis."""
    target: Array
    rates: Callable[[Any], Array]
    """Each jump's propensity times the interval's length, continued smoothly past any boundary."""
    switches: Callable[[Any], Array]
    """Along a first axis, numbers that are constant wherever `rates` is smooth and true."""
    start: Array
    """The counts at the start. At x they are `start + x @ basis`."""
    basis: np.ndarray
    mortal: np.ndarray
    """The species that can die out for good."""
    reacting: np.ndarray
    """The species that change, and that some reaction needs."""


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
    seeks_rivals: bool
    """Whether to search for a second path, where the rates are too curved to rule one out."""

    @property
    def correction_degree(self) -> int:
        """In the tilt, for the finer polynomial in the state. Its whole effect counts as error."""
        return max(self.tilt_degree - 4, 6)


RESOLUTIONS = {
    1: (Resolution(8, 4, 10, 14, 32, False), Resolution(24, 6, 12, 20, 400, True)),
    2: (Resolution(8, 2, 10, 12, 32, False), Resolution(20, 6, 12, 18, 400, True)),
    3: (Resolution(8, 2, 8, 9, 32, False), Resolution(16, 4, 10, 12, 200, True)),
    4: (Resolution(8, 2, 6, 7, 32, False), Resolution(16, 4, 8, 8, 100, True)),
}
"""By the number of axes: one for short intervals and nearly linear rates, and one for the rest.
Two more degrees divide the error by about the number of events."""

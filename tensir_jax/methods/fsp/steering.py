"""The choice of the next segment, from how the edges of the mass moved in the last one.

Nothing here affects accuracy: each segment measures its own loss, and is redone if that is large.
A side is the low or the high end of an axis, or the logarithm of the exit rate. Vectors over the
sides are in that order, and point outwards.
"""

import math

import numpy as np

from tensir_jax.methods.fsp.placement import Room, volume

_CHEAP = 3e6
"""Up to this many cells times steps, a box is wider than it needs to be."""
_CALL = 5e5
"""The fixed cost of a segment, in the same unit."""
_LONGEST = 1e5
"""The most steps that a segment aims for, so that limits are checked between them."""


def steps_for(mean: float) -> float:
    """About how many steps a Poisson series takes."""
    return mean + 8 * math.sqrt(mean) + 10


class Steering:
    """The speed of each side, and a cushion that is learnt from failures."""

    def __init__(self, room: Room, rates: np.ndarray, horizon: float) -> None:
        self.room, self.started = room, False
        self.floor = 0.1 / horizon  # Added to a rate before its logarithm is taken.
        self.pace = min(30 / (rates.sum() + self.floor), horizon)
        self.jump = np.append(room.jumps, 0.005)
        changes = room.space.changes
        drift = self.pace * rates @ changes
        spread = 7 * np.sqrt(self.pace * rates @ changes**2)
        ahead = np.maximum([spread - drift, spread + drift], 0) * (room.jumps > 0)
        self.speed = np.append(ahead, 0.0) / self.pace
        self.cushion = 4 * self.jump

    def margins(self, edges: np.ndarray, dt: float) -> np.ndarray:
        ahead = 1.1 * np.maximum(self.speed, 0) * dt + 0.01 * self._widths(edges)
        return (ahead + self.cushion) * (self.jump > 0) + 2 * self.jump

    def target(self, edges: np.ndarray, dt: float) -> tuple[np.ndarray, float]:
        """The range and the cap that a segment needs."""
        sides = edges + self.margins(edges, dt)
        return self._range(sides), max(math.exp(min(sides[-1], 700)) - self.floor, 0.0)

    def widened(self, edges: np.ndarray, dt: float) -> np.ndarray:
        """The range of `target`, and more where that costs next to nothing."""
        (needed, cap), margins = self.target(edges, dt), self.margins(edges, dt)
        cells = min(_CHEAP / steps_for(cap * dt), 4 * volume(self.room.sizes(needed)) + 512)
        ranges = (self._range(edges + more * margins) for more in (4, 3, 2, 1.5))
        return next((found for found in ranges if volume(self.room.sizes(found)) <= cells), needed)

    def duration(self, edges: np.ndarray, gap: float) -> float:
        """The length of the segment that costs least for each unit of time."""

        def cost(dt: float) -> float:
            needed, cap = self.target(edges, dt)
            return (volume(self.room.sizes(needed)) * (steps_for(cap * dt) + 30) + _CALL) / dt

        if gap == 0:
            return 0.0
        longest = _LONGEST / math.exp(edges[-1])
        factors = (0.5, 0.7, 1, 1.4, 2, 3) if self.started else (1,)
        parts = (np.ceil(gap / min(f * self.pace, longest) * (1 - 1e-9)) for f in factors)
        return min((gap / max(n, 1.0) for n in parts), key=cost)

    def passed(self, before: np.ndarray, after: np.ndarray, dt: float, calm: np.ndarray) -> None:
        """Learn from a segment that held. `calm` marks the sides that lost next to nothing."""
        if dt > 0.1 * self.pace:
            self.speed, self.pace, self.started = (after - before) / dt, dt, True
            self.cushion = np.where(calm, 0.6 * self.cushion, self.cushion + self.jump)

    def failed(self, edges: np.ndarray, used: np.ndarray, dt: float, excess: np.ndarray) -> None:
        """Move out the sides that lost `excess` times their budget, when they were at `used`."""
        boldness = np.clip(np.log10(np.maximum(excess, 1)) / 8, 0.1, 1)
        beyond = boldness * (0.5 * self._widths(edges) + (used - edges) / 2) + 2 * self.jump
        more = np.maximum(used - edges - self.margins(edges, dt), 0) + beyond
        self.cushion = self.cushion + np.where(excess > 1, more, 0)

    def _range(self, sides: np.ndarray) -> np.ndarray:
        low, high = sides[:-1].reshape(2, -1)
        return np.clip([-low, high], self.room.low, self.room.high)

    @staticmethod
    def _widths(edges: np.ndarray) -> np.ndarray:
        widths = edges[:-1].reshape(2, -1).sum(axis=0) + 1
        return np.concatenate([widths, widths, [1.0]])

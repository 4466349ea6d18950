"""The length, the window and the cap of the next time step, where the host chooses them.

The *cap* is the highest exit rate that a step allows. States above it absorb, like those at a face,
which keeps gamma low where the corners of a box have far higher rates than the mass ever meets.
Nothing here affects accuracy: each step measures its own loss, and is redone if that is large.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from tensir_jax.methods.fsp import margins
from tensir_jax.methods.fsp.box import clipped
from tensir_jax.methods.fsp.placement import Reachable
from tensir_jax.methods.uniformization.poisson import FEWEST_STEPS

_CHEAP = 3e6
"""The cells times steps that a box may waste to avoid a retry: a few milliseconds."""
_CALL = 5e5
"""The fixed cost of a time step in NumPy, in cells times steps."""
_FIRST = 30
"""The events of the first time step. It is short, since one state says little of what follows."""
_LONGEST = 1e5
"""The most events of any time step, so that the limits are checked in between."""
_TRIED = (0.6, 1, 1.7, 3)
"""The lengths that are compared, as multiples of the last one."""
_MARGIN_STEPS = 4
"""Euler steps for the faces. They are few, since each length that is tried needs its own."""
_LEAST_SAFETY = 0.8
"""A face may learn to need less than the rule, but not much less, since retries are dear."""
_HEADROOM = 0.02
"""The least by which the log cap lies above the log rate: two of the bins that measure the rate."""
_AHEAD = 1.1
"""The log rate is taken to rise this many times as fast as it last did."""
_CALM = 0.6
"""The factor on the cap's cushion after a step that did not need it."""


class Front(NamedTuple):
    """Where the mass ends: less than exp(-nats) of it lies beyond each face, or above the rate."""

    support: np.ndarray
    peaks: np.ndarray
    """As in `margins.on_faces`."""
    log_rate: float
    """Of the exit rate plus `StepControl.idle`."""
    nats: float


class StepControl:
    """Proposes a step, and learns from how it went. `rate` is the exit rate of the start."""

    def __init__(
        self, reachable: Reachable, propensities: margins.Propensities, rate: float, horizon: float
    ) -> None:
        self.reachable, self.propensities, self.started = reachable, propensities, False
        self.idle = 0.1 / horizon  # Added to a rate before its logarithm is taken.
        self.dt = min(_FIRST / (rate + self.idle), horizon)
        self.safety = np.ones(reachable.box.shape)  # The factor on each face's margin.
        self.speed = 0.0  # The rise of the log rate in a unit of time.
        self.cushion = _HEADROOM  # Added to the log cap, and learnt as the safety is.

    def target(self, front: Front, dt: float) -> tuple[np.ndarray, float]:
        """The window and the cap that a step needs."""
        changes, reach = self.reachable.space.changes, self.reachable.box
        chain = self.propensities, changes, front.support, reach
        with np.errstate(all="ignore"):
            moves = margins.by_rates(*chain, dt, front.nats, _MARGIN_STEPS, np, front.peaks)
        log_cap = front.log_rate + _AHEAD * max(self.speed, 0) * dt + self.cushion + _HEADROOM
        cap = max(math.exp(min(log_cap, 700)) - self.idle, 0.0)  # exp overflows past 709.
        return margins.window(front.support, moves, self.safety, changes, reach, np), cap

    def widened(self, front: Front, window: np.ndarray, events: float) -> np.ndarray:
        """The window, with margins up to four times as wide where that costs next to nothing."""
        cells = min(_CHEAP / _steps(events), 4 * self.reachable.cells(window) + 512)
        wider = (front.support + more * (window - front.support) for more in (4, 3, 2, 1.5))
        wider = (clipped(box, self.reachable.box, np) for box in wider)
        return next((box for box in wider if self.reachable.cells(box) <= cells), window)

    def duration(self, front: Front, left: float) -> float:
        """The length of the step that costs least for each unit of time. It divides `left`."""

        @functools.cache
        def cost(dt: float) -> float:
            """In cells times steps, for each unit of time."""
            window, cap = self.target(front, dt)
            return (self.reachable.cells(window) * (_steps(cap * dt) + FEWEST_STEPS) + _CALL) / dt

        lengths = self.dt * np.array(_TRIED if self.started else [1])
        lengths = np.minimum(lengths, _LONGEST / math.exp(front.log_rate))
        # Each is shortened until it divides the time that is left, with a little room for rounding.
        lengths = np.unique(left / np.maximum(np.ceil(left / lengths * (1 - 1e-9)), 1)).tolist()
        dt = lengths[0] if len(lengths) == 1 else min(lengths, key=cost)
        # Where the counts are about to explode, even the shortest of those is far too long.
        while dt and cost(dt) * dt > _CHEAP and cost(dt / 2) <= cost(dt) / 2:
            dt /= 2
        return dt

    def passed(self, rise: float, dt: float, near_leak: np.ndarray) -> None:
        """Learn from a step that held, in which the log rate rose by `rise`.

        `near_leak` has an entry for each face, and then one for the cap.
        """
        # The scrap of time before an output says little.
        if dt > self.dt / 10:
            self.speed, self.dt, self.started = rise / dt, dt, True
            faces = near_leak[:-1].reshape(self.safety.shape)
            self.safety = margins.after_success(self.safety, faces, _LEAST_SAFETY, np)
            self.cushion = self.cushion + _HEADROOM / 4 if near_leak[-1] else _CALM * self.cushion

    def failed(self, leaked: np.ndarray, shortfall: float) -> None:
        """Move out the faces that leaked, and raise the log cap by more than it fell short."""
        self.safety = margins.after_failure(self.safety, leaked[:-1].reshape(self.safety.shape), np)
        self.cushion += leaked[-1] * (shortfall + self.cushion / 2 + 4 * _HEADROOM)


def _steps(mean: float) -> float:
    """About how many terms a Poisson series takes: its mean, and 8 standard deviations."""
    return mean + 8 * math.sqrt(mean) + 10

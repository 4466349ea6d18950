"""Sliding-window finite state projection inside compiled code. The filter's windows come from here.

Time is cut into steps, each with its own window and its own uniformization rate gamma. A step takes
the box that holds the mass, adds the margins of `margins.py`, and runs. If a face absorbs too much,
the step is redone with that face further out. `depth` says how much is too much: a call tries to
lose less than exp(-depth) of the mass.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.autodiff.control import first_failure
from tensir_jax.methods.fsp import box, margins
from tensir_jax.methods.fsp.flat_buffer import Chunk, Layout
from tensir_jax.methods.fsp.time_step import Chain, Classified, Windowed, time_step, widest
from tensir_jax.methods.uniformization.algorithms import NO_LIMIT, Stop
from tensir_jax.methods.uniformization.poisson import FEWEST_STEPS
from tensir_jax.status import Status

_MAX_TIME_STEPS = 64
"""The room in a timetable. A longer time makes the steps longer."""
_MEAN = 220.0
"""The gamma t of a time step. Shorter ones have tighter windows, but longer Poisson tails."""
_WHOLE_WORK = 3e5
"""Up to so many cells times steps, less than a millisecond, all reachable states are held."""
_MARGIN_STEPS = 16
"""Euler steps for the motion of the faces."""
_FACE_SHARE = 0.25
"""A face's *budget*, as a share of the loss. Few faces come near theirs in any one step."""
_NEAR_LEAK = 0.1
"""The budgets that a face may absorb before it moves out for the next step."""
_LEAK = 20.0
"""The budgets that make a step worth redoing. The caller sees the true loss in any case."""
_CELL_SHARE = 1 / 30
"""A cell with less than this share of a budget needs no margin."""
_SMALLEST = 1e-290
"""Nor does one below this, which is near underflow."""


class Timetable(NamedTuple):
    """The time steps that were taken, so that another pass can take them too."""

    length: Array
    windows: Array
    """Axes: time step, (lowest, highest), count."""
    durations: Array

    @classmethod
    def empty(cls, rank: int) -> "Timetable":
        return cls(jnp.int32(0), jnp.zeros((_MAX_TIME_STEPS, 2, rank)), jnp.zeros(_MAX_TIME_STEPS))

    def extended(self, window: Array, dt: Array) -> "Timetable":
        n, windows, durations = self
        return Timetable(n + 1, windows.at[n].set(window), durations.at[n].set(dt))

    def hull(self, window: Array) -> Array:
        """The smallest box that holds `window` and those of all the steps."""
        taken = (jnp.arange(_MAX_TIME_STEPS) < self.length)[:, None, None]
        return box.hull(jnp.where(taken, self.windows, window[None]))


class Propagated(NamedTuple):
    """The state between two time steps, and after the last."""

    mass: Windowed
    support: Array
    """The box of the cells that hold enough mass to need a margin."""
    left: Array
    """The time that is still to go."""
    safety: Array
    """The factor on each face's margin. It carries over to later calls."""
    timetable: Timetable
    whole: Array
    """Whether every reachable state was held."""
    lost: Any = np.float64(0)
    """The mass that the windows cost."""
    tail: Any = np.float64(0)
    """A bound on what the Poisson tails cost."""
    steps: Any = np.int64(0)
    work: Any = np.float64(0)
    """Cells times steps."""
    status: Any = np.int32(Status.OK)


def propagate(
    layout: Layout,
    chain: Chain,
    mass: Windowed,
    safety: Array,
    t: Array,
    depth: Array,
    max_steps: Array,
    plan: Timetable,
) -> Propagated:
    """exp(tQ) applied to `mass`. It has forward mode only.

    A `plan` that is not empty fixes the time steps, and then all of each window is swept.
    """
    budget, changes = _FACE_SHARE * jnp.exp(-depth), np.array(layout.changes, float)
    threshold = jnp.maximum(_CELL_SHARE * budget, _SMALLEST)
    everything, planned = widest(layout, chain), plan.length > 0

    def rates(counts: Sequence[Array]) -> Array:
        """Axes: point, reaction. The zeros give a constant rate an entry for each point."""
        each = zip(chain.constants, chain.state_parts(counts)[0], strict=True)
        return lax.stop_gradient(jnp.stack([c * x + 0 * counts[0] for c, x in each], axis=1))

    def choose(old: Propagated) -> tuple[Array, Array]:
        """The window and the length of the next step."""
        taken, support = old.timetable.length, old.support
        events = jnp.max(jnp.sum(margins.on_faces(rates, support), axis=-1)) * old.left
        dt = old.left / jnp.clip(jnp.round(events / _MEAN), 1, _MAX_TIME_STEPS - taken)
        moves = margins.by_rates(rates, changes, support, everything, dt, depth, _MARGIN_STEPS)
        # Rates that are too high should end in STEP_LIMIT, and not in a window that does not fit.
        moves = jnp.where(events < max_steps, moves, 0.0)
        window = margins.window(support, moves, old.safety, changes, everything)
        window = jnp.select([planned, old.whole], [plan.windows[taken], everything], window)
        return window, jnp.select([planned, old.whole], [plan.durations[taken], old.left], dt)

    def attempt(old: Propagated) -> Propagated:
        """Take a step, and keep it or prepare to try again."""
        window, dt = choose(old)
        fits = layout.fits(window)
        window = jnp.where(fits, window, old.support[:1])  # One cell, to fail at no cost.
        series, absorbed, log_tail = time_step(
            layout,
            chain,
            lambda chunk, _: layout.gather(*old.mass, chunk.counts),
            window,
            dt,
            Stop(jnp.log(budget), max_steps - old.steps),
            negligible=jnp.where(planned | old.whole, 0.0, threshold),
            max_work=jnp.where(old.whole, _WHOLE_WORK, jnp.inf),
        )
        absorbed = lax.stop_gradient(absorbed)
        faces, invalid = absorbed[:-1].reshape(window.shape), absorbed[-1]
        leaked = (faces > _LEAK * budget) & ~planned
        # A trace of mass on an invalid rate counts as lost, so it matters only if it could matter.
        status = first_failure(
            WINDOW_TOO_SMALL=~fits, INVALID_RATE=invalid > budget, STEP_LIMIT=log_tail >= 0
        )
        left_behind = layout.mass_outside(*old.mass, window)
        moved = old._replace(
            mass=Windowed(series.p, window),
            support=layout.support(series.p, window, threshold),
            left=old.left - dt,
            safety=margins.after_success(old.safety, faces > _NEAR_LEAK * budget, least=1.0),
            timetable=old.timetable.extended(window, dt),
            lost=old.lost + series.dropped + jnp.sum(absorbed) + left_behind,
            tail=old.tail + jnp.exp(log_tail),
            steps=old.steps + series.steps,
            work=old.work + series.steps * box.size(window),
            status=status,
        )
        again = old._replace(
            safety=margins.after_failure(old.safety, leaked),
            steps=moved.steps,
            whole=jnp.array(False),
            # If all the states turn out to be too much work, windows take over.
            status=jnp.where(old.whole & (status == Status.STEP_LIMIT), old.status, status),
        )
        return lax.cond(jnp.any(leaked) | (status != Status.OK), lambda: again, lambda: moved)

    small = layout.fits(everything) & (box.size(everything) * FEWEST_STEPS < _WHOLE_WORK)
    support, empty = layout.support(*mass, threshold), Timetable.empty(safety.shape[1])
    start = Propagated(mass, support, t, safety, timetable=empty, whole=small & ~planned)
    return lax.while_loop(lambda now: (now.left > 0) & (now.status == Status.OK), attempt, start)


def propagate_back(
    layout: Layout, chain: Chain, values: Windowed, timetable: Timetable, depth: Array
) -> Windowed:
    """The transpose of the map that `propagate` applied."""
    stop = Stop(jnp.log(_FACE_SHARE / 2) - depth, jnp.int64(NO_LIMIT))

    def back(done: Array, values: Windowed) -> Windowed:
        def initial(chunk: Chunk, own: Classified) -> Array:
            return jnp.where(own.cells.live, layout.gather(*values, chunk.counts), 0.0)

        index = timetable.length - 1 - done
        window, dt = timetable.windows[index], timetable.durations[index]
        found = time_step(layout, chain, initial, window, dt, stop, transposed=True)
        return Windowed(found.series.p, window)

    return lax.fori_loop(jnp.int32(0), timetable.length, back, values)

"""Sliding-window finite state projection inside compiled code. The filter's windows come from here.

Time is cut into steps, each with its own window and its own uniformization rate gamma. A step takes
the box that holds the mass, adds the margins of `margins.py`, and runs. If a face absorbs too much,
the step is redone with that face further out. `depth` says how much is too much: a call tries to
lose less than exp(-depth) of the mass.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.fsp import box, margins
from tensir_jax.methods.fsp.flat_buffer import Chunk, Layout
from tensir_jax.methods.fsp.time_step import (
    FEWEST_STEPS,
    Chain,
    Classified,
    Windowed,
    time_step,
    widest,
)
from tensir_jax.methods.uniformization.algorithms import Stop
from tensir_jax.status import Status

_MAX_TIME_STEPS = 64
"""The room in a timetable. A longer time makes the steps longer."""
_MEAN = 220.0
"""The gamma t of a time step. Shorter ones have tighter windows, but longer Poisson tails."""
_WHOLE_WORK = 3e5
"""Up to so many cells times steps, less than a millisecond, all reachable states are held."""
_MARGIN_STEPS = 16
"""Euler steps for the motion of the faces."""
_FACE_SHARE, _NEAR_LEAK, _LEAK = 0.25, 0.1, 20.0
"""A face's budget, as a share of the loss. Then, in budgets: what moves it out for the next step,
and what makes this one worth redoing. The caller sees the true loss in any case."""
_CELL_SHARE, _SMALLEST = 1 / 30, 1e-290
"""A cell with less than this share of a budget needs no margin. The second is near underflow."""


class Timetable(NamedTuple):
    """The time steps that were taken, so that another pass can take them too."""

    length: Array
    windows: Array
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
    mass: Windowed
    safety: Array
    """The factor on each face's margin. It carries over to later calls."""
    timetable: Timetable
    lost: Array
    """The mass that the windows cost."""
    tail: Array
    """A bound on what the Poisson tails cost."""
    steps: Array
    work: Array
    """Cells times steps."""
    whole: Array
    """Whether every reachable state was held."""
    status: Array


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
        each = zip(chain.constants, chain.state_parts(counts)[0], strict=True)
        return lax.stop_gradient(jnp.stack([s * x + 0 * counts[0] for s, x in each], axis=1))

    def attempt(state: tuple[Propagated, Array, Array]) -> tuple[Propagated, Array, Array]:
        old, support, left = state
        taken, whole = old.timetable.length, old.whole
        # Choose the length of the step and its window.
        events = jnp.max(jnp.sum(margins.on_faces(rates, support), axis=-1)) * left
        dt = left / jnp.clip(jnp.round(events / _MEAN), 1, _MAX_TIME_STEPS - taken)
        moves = margins.by_rates(rates, changes, support, everything, dt, depth, _MARGIN_STEPS)
        moves = jnp.where(events < max_steps, moves, 0.0)
        window = margins.window(support, moves, old.safety, changes, everything)
        window = jnp.select([planned, whole], [plan.windows[taken], everything], window)
        dt = jnp.select([planned, whole], [plan.durations[taken], left], dt)
        fits = layout.fits(window)
        window = jnp.where(fits, window, support[:1])

        (q, steps, dropped), absorbed, log_tail = time_step(
            layout,
            chain,
            lambda chunk, _: layout.gather(*old.mass, chunk.counts),
            window,
            dt,
            Stop(jnp.log(budget), max_steps - old.steps),
            jnp.where(planned | whole, 0.0, threshold),
            jnp.where(whole, _WHOLE_WORK, jnp.inf),
        )

        # Keep the step, or try again.
        absorbed = lax.stop_gradient(absorbed)
        faces = absorbed[:-1].reshape(window.shape)
        leaked = (faces > _LEAK * budget) & ~planned
        # A trace of mass on an invalid rate counts as lost, so it matters only if it could matter.
        status = jnp.select(
            [~fits, absorbed[-1] > budget, log_tail >= 0],
            [Status.WINDOW_TOO_SMALL, Status.INVALID_RATE, Status.STEP_LIMIT],
            Status.OK,
        ).astype(jnp.int32)
        reached = layout.support(q, window, threshold)
        moved = Propagated(
            Windowed(q, window),
            margins.after_success(old.safety, faces > _NEAR_LEAK * budget, 1.0),
            old.timetable.extended(window, dt),
            old.lost + dropped + jnp.sum(absorbed) + layout.mass_outside(*old.mass, window),
            old.tail + jnp.exp(log_tail),
            old.steps + steps,
            old.work + steps * box.size(window),
            whole,
            status,
        )
        again = old._replace(
            safety=margins.after_failure(old.safety, leaked),
            steps=moved.steps,
            whole=jnp.array(False),
            # If all the states turn out to be too much work, windows take over.
            status=jnp.where(whole & (status == Status.STEP_LIMIT), old.status, status),
        )
        return lax.cond(
            jnp.any(leaked) | (status != Status.OK),
            lambda: (again, support, left),
            lambda: (moved, reached, left - dt),
        )

    zero, empty, ok = jnp.float64(0), Timetable.empty(safety.shape[1]), jnp.int32(Status.OK)
    small = layout.fits(everything) & (box.size(everything) * FEWEST_STEPS < _WHOLE_WORK)
    start = Propagated(mass, safety, empty, zero, zero, jnp.int64(0), zero, small & ~planned, ok)
    return lax.while_loop(
        lambda state: (state[2] > 0) & (state[0].status == Status.OK),
        attempt,
        (start, layout.support(*mass, threshold), t),
    )[0]


def propagate_back(
    layout: Layout, chain: Chain, values: Windowed, timetable: Timetable, depth: Array
) -> Windowed:
    """The transpose of the map that `propagate` applied."""
    stop = Stop(jnp.log(_FACE_SHARE / 2) - depth, jnp.int64(2**62))

    def back(done: Array, values: Windowed) -> Windowed:
        def initial(chunk: Chunk, own: Classified) -> Array:
            return jnp.where(own.cells.live, layout.gather(*values, chunk.counts), 0.0)

        index = timetable.length - 1 - done
        window, dt = timetable.windows[index], timetable.durations[index]
        return Windowed(time_step(layout, chain, initial, window, dt, stop, None)[0].p, window)

    return lax.fori_loop(jnp.int32(0), timetable.length, back, values)

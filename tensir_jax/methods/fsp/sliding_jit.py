"""exp(tQ)q in windows that follow the mass, chosen inside the compiled program.

Time is cut into stretches. Each has its own window and its own gamma. The cells at a window's
open faces absorb, so the mass found in them is exactly what the window cost.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.event_lattice.grid import all_of
from tensir_jax.methods.fsp.flat_buffer import SIDES, Chunk, Layout, hull, size
from tensir_jax.methods.fsp.kernel import Summed, window_series
from tensir_jax.methods.fsp.margins import face_rates, spread
from tensir_jax.methods.uniformization import poisson
from tensir_jax.methods.uniformization.algorithms import Stop
from tensir_jax.status import Status

MAX_STRETCHES = 64
_MEAN = 220.0
"""The gamma t of a stretch. Shorter ones have tighter windows, but longer Poisson tails."""
_WHOLE_WORK = 3e5
"""Up to so many cells times steps, less than a millisecond, all reachable states are held."""
_FEWEST_STEPS = 30
"""About what the shortest series takes."""


class Chain(NamedTuple):
    """Reaction j fires at `scales[j]` times its profile."""

    profiles: Callable[[Sequence[Array]], tuple[Sequence[Array], Array]]
    """Counts -> each reaction's profile, and whether the cell is a state."""
    scales: Sequence[Array]
    reach: Array
    """A window that no path leaves."""


class Mass(NamedTuple):
    """Values on a window."""

    q: Array
    window: Array


class Route(NamedTuple):
    """The stretches that were taken, so that another pass can take them too."""

    length: Array
    windows: Array
    durations: Array

    @classmethod
    def empty(cls, rank: int) -> "Route":
        return cls(jnp.int32(0), jnp.zeros((MAX_STRETCHES, 2, rank)), jnp.zeros(MAX_STRETCHES))

    def hull(self, window: Array) -> Array:
        """The smallest box that holds `window` and every window of the route."""
        taken = (jnp.arange(MAX_STRETCHES) < self.length)[:, None, None]
        return hull(jnp.where(taken, self.windows, window[None]))


class Followed(NamedTuple):
    mass: Mass
    caution: Array
    """A factor on each face's margin, which grows with failures and carries over to later calls."""
    route: Route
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


class Cells(NamedTuple):
    """The part that each cell of a chunk plays in a window."""

    profiles: list[Array]
    live: Array
    """A state from which mass moves on."""
    faces: list[Array]
    """A state that absorbs, for the low face of each axis and then for the high ones."""
    invalid: Array


def widest(layout: Layout, chain: Chain) -> Array:
    """The window of all reachable states, with cells for what crosses a species' limit."""
    down, up = layout.jumps
    low = jnp.where(down > 0, jnp.maximum(chain.reach[0] - down, 0), chain.reach[0])
    return jnp.stack([low, chain.reach[1] + up])


def classify(layout: Layout, chain: Chain, window: Array, chunk: Chunk) -> Cells:
    profiles, is_state = chain.profiles(chunk.counts)
    is_state = is_state & chunk.real
    rates = [scale * profile for scale, profile in zip(chain.scales, profiles, strict=True)]
    valid = all_of([(rate >= 0) & (rate < jnp.inf) for rate in rates])
    (down, up), lowest = layout.jumps, widest(layout, chain)[0]
    below = [
        (n < window[0, a] + down[a]) & (window[0, a] > lowest[a])
        for a, n in enumerate(chunk.counts)
    ]
    above = [n > window[1, a] - up[a] for a, n in enumerate(chunk.counts)]
    live = is_state & valid & all_of([~face for face in below + above])
    faces = [face & is_state for face in below + above]
    return Cells(
        [jnp.where(live, profile, 0.0) for profile in profiles], live, faces, is_state & ~valid
    )


def stretch(
    layout: Layout,
    chain: Chain,
    initial: Callable[[Chunk, Cells], Array],
    window: Array,
    dt: Array,
    stop: Stop,
    negligible: Array | None,
    max_work: Array | float = jnp.inf,
) -> tuple[Summed, Array, Array]:
    """The values after dt, the mass at each face and on invalid cells, and the log tail.

    `negligible` is as in `window_series`: None asks for the transpose. A series that would take
    more than `max_work` cells times steps is not begun, and has a log tail of zero.
    """

    def prepare(chunk: Chunk, state: Any) -> Any:
        cells = classify(layout, chain, window, chunk)
        new = [jnp.where(chunk.real, initial(chunk, cells), 0.0), *cells.profiles]
        rate = sum(scale * x for scale, x in zip(chain.scales, cells.profiles, strict=True))
        buffers = [layout.write(old, chunk.at, x) for old, x in zip(state[0], new, strict=True)]
        return buffers, jnp.maximum(state[1], lax.stop_gradient(rate))

    empty = [layout.empty()] * (1 + len(chain.scales)), jnp.zeros(layout.chunk)
    (q, *fields), rates = layout.sweep(window, prepare, empty)
    mean = jnp.maximum(jnp.max(rates) * dt * (1 + 1e-12), 1e-6)
    affordable = (mean < stop.max_steps) & ((mean + _FEWEST_STEPS) * size(window) < max_work)
    stop = stop._replace(max_steps=jnp.where(affordable, stop.max_steps, 0))
    weights = [
        (scale * dt / mean, field) for scale, field in zip(chain.scales, fields, strict=True)
    ]
    p, steps, dropped = window_series(layout, window, weights, q, mean, stop, negligible)

    def finish(chunk: Chunk, state: Any) -> Any:
        cells, found = classify(layout, chain, window, chunk), layout.read(p, chunk.at)
        places = zip([*cells.faces, cells.invalid], state[1], strict=True)
        caught = [old + jnp.where(place, found, 0.0) for place, old in places]
        return layout.write(state[0], chunk.at, jnp.where(cells.live, found, 0.0)), caught

    q, caught = layout.sweep(window, finish, (layout.empty(), [empty[1]] * (window.size + 1)))
    cut_short = stop._replace(max_steps=steps + 1).unfinished(steps, mean)
    log_tail = jnp.where(cut_short, 0.0, poisson.log_tail(steps, mean))
    return Summed(q, steps, dropped), jnp.stack([jnp.sum(x) for x in caught]), log_tail


def follow(
    layout: Layout,
    chain: Chain,
    mass: Mass,
    caution: Array,
    t: Array,
    depth: Array,
    max_steps: Array,
    plan: Route,
) -> Followed:
    """Move `mass` on by time t, and try to lose less than exp(-depth). Forward mode only.

    A `plan` that is not empty fixes the stretches, and then all of each window is swept.
    """
    budget, jumps = jnp.exp(-depth) / 4, layout.jumps
    threshold = jnp.maximum(budget / 30, 1e-290)
    everything, planned = widest(layout, chain), plan.length > 0
    least = (jumps + 4 * jumps.max(axis=0, keepdims=True)) * (jumps > 0)

    def rates(counts: Sequence[Array]) -> Array:
        each = zip(chain.scales, chain.profiles(counts)[0], strict=True)
        return lax.stop_gradient(jnp.stack([s * x + 0 * counts[0] for s, x in each], axis=1))

    def attempt(state: tuple[Followed, Array, Array]) -> tuple[Followed, Array, Array]:
        old, support, left = state
        route, whole = old.route, old.whole
        events = jnp.max(jnp.sum(face_rates(rates, support), axis=-1)) * left
        dt = left / jnp.clip(jnp.round(events / _MEAN), 1, MAX_STRETCHES - route.length)
        expected = spread(rates, np.array(layout.changes, float), support, everything, dt, depth)
        margins = old.caution * (jnp.where(events < max_steps, expected, 0.0) + least)
        window = jnp.clip(support + SIDES * jnp.ceil(margins), everything[:1], everything[1:])
        window = jnp.select([planned, whole], [plan.windows[route.length], everything], window)
        dt = jnp.select([planned, whole], [plan.durations[route.length], left], dt)
        fits = layout.fits(window)
        window = jnp.where(fits, window, support[:1])

        (q, steps, dropped), caught, log_tail = stretch(
            layout,
            chain,
            lambda chunk, _: layout.gather(*old.mass, chunk.counts),
            window,
            dt,
            Stop(jnp.log(budget), max_steps - old.steps),
            jnp.where(planned | whole, 0.0, threshold),
            jnp.where(whole, _WHOLE_WORK, jnp.inf),
        )
        caught = lax.stop_gradient(caught)
        faces = caught[:-1].reshape(window.shape)
        leaks = (faces > 20 * budget) & ~planned
        # A trace of mass on an invalid rate counts as lost, so it matters only if it could matter.
        status = jnp.select(
            [~fits, caught[-1] > budget, log_tail >= 0],
            [Status.WINDOW_TOO_SMALL, Status.INVALID_RATE, Status.STEP_LIMIT],
            Status.OK,
        ).astype(jnp.int32)
        reached = layout.support(q, window, threshold)
        moved = Followed(
            Mass(q, window),
            jnp.maximum(jnp.where(faces > budget / 10, 1.2, 0.95) * old.caution, 1.0),
            Route(
                route.length + 1,
                route.windows.at[route.length].set(window),
                route.durations.at[route.length].set(dt),
            ),
            old.lost + dropped + jnp.sum(caught) + layout.mass_outside(*old.mass, window),
            old.tail + jnp.exp(log_tail),
            old.steps + steps,
            old.work + steps * size(window),
            whole,
            status,
        )
        again = old._replace(
            caution=jnp.where(leaks, 1.6, 1) * old.caution,
            steps=moved.steps,
            whole=jnp.array(False),
            status=jnp.where(whole & (status == Status.STEP_LIMIT), old.status, status),
        )
        return lax.cond(
            jnp.any(leaks) | (status != Status.OK),
            lambda: (again, support, left),
            lambda: (moved, reached, left - dt),
        )

    zero, route = jnp.float64(0), Route.empty(caution.shape[1])
    small = layout.fits(everything) & (size(everything) * _FEWEST_STEPS < _WHOLE_WORK) & ~planned
    start = Followed(
        mass, caution, route, zero, zero, jnp.int64(0), zero, small, jnp.int32(Status.OK)
    )
    return lax.while_loop(
        lambda state: (state[2] > 0) & (state[0].status == Status.OK),
        attempt,
        (start, layout.support(*mass, threshold), t),
    )[0]


def follow_back(layout: Layout, chain: Chain, mass: Mass, route: Route, depth: Array) -> Mass:
    """The transpose of the map that `follow` applied along `route`."""
    stop = Stop(-depth - 2, jnp.int64(2**62))

    def back(done: Array, mass: Mass) -> Mass:
        def initial(chunk: Chunk, cells: Cells) -> Array:
            return jnp.where(cells.live, layout.gather(*mass, chunk.counts), 0.0)

        index = route.length - 1 - done
        window, dt = route.windows[index], route.durations[index]
        return Mass(stretch(layout, chain, initial, window, dt, stop, None)[0].p, window)

    return lax.fori_loop(jnp.int32(0), route.length, back, mass)

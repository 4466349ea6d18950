"""exp(tQ)q in windows that follow the mass, chosen inside the compiled program.

Time is cut into stretches. Each has its own window and its own gamma. The cells at a window's
open faces absorb, so the mass found in them is exactly what the window cost.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.solvers import poisson
from tensir_jax.solvers.algorithms import Stop
from tensir_jax.solvers.events import all_of
from tensir_jax.solvers.spread import face_rates, spread
from tensir_jax.solvers.window_series import Summed, window_series
from tensir_jax.solvers.windows import SIDES, Chunk, Layout
from tensir_jax.status import Status

MAX_STRETCHES = 64
_MEAN = 220.0
"""The gamma t of a stretch. Shorter ones have tighter windows, but longer Poisson tails."""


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
    """The stretches that were taken, for the transposed pass."""

    length: Array
    windows: Array
    durations: Array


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
    status: Array


class _Cells(NamedTuple):
    profiles: list[Array]
    live: Array
    faces: list[Array]
    invalid: Array


def _cells(layout: Layout, chain: Chain, window: Array, chunk: Chunk) -> _Cells:
    profiles, is_state = chain.profiles(chunk.counts)
    is_state = is_state & chunk.real
    rates = [scale * profile for scale, profile in zip(chain.scales, profiles, strict=True)]
    valid = all_of([(rate >= 0) & (rate < jnp.inf) for rate in rates])
    down, up = layout.jumps
    below = [
        (n < window[0, a] + down[a]) & (window[0, a] > chain.reach[0, a])
        for a, n in enumerate(chunk.counts)
    ]
    above = [n > window[1, a] - up[a] for a, n in enumerate(chunk.counts)]
    live = is_state & valid & all_of([~face for face in below + above])
    faces = [face & is_state for face in below + above]
    return _Cells(
        [jnp.where(live, profile, 0.0) for profile in profiles], live, faces, is_state & ~valid
    )


def _stretch(
    layout: Layout,
    chain: Chain,
    mass: Mass,
    window: Array,
    dt: Array,
    stop: Stop,
    negligible: Array | None,
) -> tuple[Summed, Array, Array]:
    """The values after dt, the mass at each face and on invalid cells, and the log tail.

    `negligible` is as in `window_series`: None asks for the transpose.
    """
    transpose = negligible is None

    def prepare(chunk: Chunk, state: Any) -> Any:
        cells = _cells(layout, chain, window, chunk)
        q = layout.gather(*mass, chunk.counts)
        new = [jnp.where(cells.live if transpose else chunk.real, q, 0.0), *cells.profiles]
        rate = sum(scale * x for scale, x in zip(chain.scales, cells.profiles, strict=True))
        buffers = [layout.write(old, chunk.at, x) for old, x in zip(state[0], new, strict=True)]
        return buffers, jnp.maximum(state[1], lax.stop_gradient(rate))

    empty = [layout.empty()] * (1 + len(chain.scales)), jnp.zeros(layout.chunk)
    (q, *fields), rates = layout.sweep(window, prepare, empty)
    mean = jnp.maximum(jnp.max(rates) * dt * (1 + 1e-12), 1e-6)
    stop = stop._replace(max_steps=jnp.where(mean < stop.max_steps, stop.max_steps, 0))
    weights = [
        (scale * dt / mean, field) for scale, field in zip(chain.scales, fields, strict=True)
    ]
    p, steps, dropped = window_series(layout, window, weights, q, mean, stop, negligible)

    def finish(chunk: Chunk, state: Any) -> Any:
        cells, found = _cells(layout, chain, window, chunk), layout.read(p, chunk.at)
        places = zip([*cells.faces, cells.invalid], state[1], strict=True)
        caught = [old + jnp.where(place, found, 0.0) for place, old in places]
        return layout.write(state[0], chunk.at, jnp.where(cells.live, found, 0.0)), caught

    q, caught = layout.sweep(window, finish, (layout.empty(), [empty[1]] * (window.size + 1)))
    cut_short = stop._replace(max_steps=steps + 1).unfinished(steps, mean)
    log_tail = jnp.where(cut_short, 0.0, poisson.log_tail(steps, mean))
    return Summed(q, steps, dropped), jnp.stack([jnp.sum(x) for x in caught]), log_tail


@jax.custom_jvp
def _watch(escaped: Array, armed: Array) -> Array:
    """Zero, with a derivative of NaN if `armed` and the derivative of `escaped` is not zero."""
    return jnp.zeros_like(escaped)


_watch.defjvp(
    lambda x, dx: (_watch(*x), jnp.where((x[1] > 0) & (jnp.abs(dx[0]) > 1e-9), jnp.nan, 0.0))
)


def follow(
    layout: Layout,
    chain: Chain,
    mass: Mass,
    caution: Array,
    t: Array,
    depth: Array,
    max_steps: Array,
) -> Followed:
    """Move `mass` on by time t, and try to lose less than exp(-depth). Forward mode only."""
    budget, jumps = jnp.exp(-depth) / 4, layout.jumps
    threshold = jnp.maximum(budget / 30, 1e-290)
    widest = chain.reach.at[1].add(jumps[1])
    # A reaction at rate zero moves no mass, but its derivative needs room all the same.
    idle = jnp.any(jnp.stack(chain.scales) == 0)
    negligible = jnp.where(idle, 0.0, threshold)
    least = (jumps + jumps.max(axis=0, keepdims=True) * jnp.where(idle, 48, 4)) * (jumps > 0)

    def rates(counts: Sequence[Array]) -> Array:
        each = zip(chain.scales, chain.profiles(counts)[0], strict=True)
        return lax.stop_gradient(jnp.stack([s * x + 0 * counts[0] for s, x in each], axis=1))

    def attempt(state: tuple[Followed, Array, Array]) -> tuple[Followed, Array, Array]:
        old, support, left = state
        events = jnp.max(jnp.sum(face_rates(rates, support), axis=-1)) * left
        dt = left / jnp.clip(jnp.round(events / _MEAN), 1, MAX_STRETCHES - old.route.length)
        expected = spread(rates, np.array(layout.changes, float), support, widest, dt, depth)
        margins = old.caution * (jnp.where(events < max_steps, expected, 0.0) + least)
        window = jnp.clip(support + SIDES * jnp.ceil(margins), widest[:1], widest[1:])
        window = jnp.where(idle & layout.fits(widest), widest, window)
        fits = layout.fits(window)
        window = jnp.where(fits, window, support[:1])

        stop = Stop(jnp.log(budget), max_steps - old.steps)
        summed, caught, log_tail = _stretch(layout, chain, old.mass, window, dt, stop, negligible)
        q, steps, dropped = summed
        spoil = _watch(jnp.sum(caught), idle.astype(float))
        caught = lax.stop_gradient(caught)
        faces = caught[:-1].reshape(window.shape)
        leaks = faces > 20 * budget
        status = jnp.select(
            [~fits, caught[-1] > 0, log_tail >= 0],
            [Status.WINDOW_TOO_SMALL, Status.INVALID_RATE, Status.STEP_LIMIT],
            Status.OK,
        ).astype(jnp.int32)
        reached = layout.support(q, window, threshold)
        route = old.route
        moved = Followed(
            Mass(q + spoil, window),
            jnp.maximum(jnp.where(faces > budget / 10, 1.2, 0.95) * old.caution, 1.0),
            Route(
                route.length + 1,
                route.windows.at[route.length].set(window),
                route.durations.at[route.length].set(dt),
            ),
            old.lost + dropped + jnp.sum(faces) + layout.mass_outside(*old.mass, window),
            old.tail + jnp.exp(log_tail),
            old.steps + steps,
            status,
        )
        again = old._replace(
            caution=jnp.where(leaks, 1.6, 1) * old.caution, steps=moved.steps, status=status
        )
        return lax.cond(
            jnp.any(leaks) | (status != Status.OK),
            lambda: (again, support, left),
            lambda: (moved, reached, left - dt),
        )

    zero = jnp.float64(0)
    route = Route(
        jnp.int32(0), jnp.zeros((MAX_STRETCHES, *caution.shape)), jnp.zeros(MAX_STRETCHES)
    )
    start = Followed(mass, caution, route, zero, zero, jnp.int64(0), jnp.int32(Status.OK))
    return lax.while_loop(
        lambda state: (state[2] > 0) & (state[0].status == Status.OK),
        attempt,
        (start, layout.support(*mass, threshold), t),
    )[0]


def follow_back(layout: Layout, chain: Chain, mass: Mass, route: Route, depth: Array) -> Mass:
    """The transpose of the map that `follow` applied along `route`."""
    stop = Stop(-depth - 2, jnp.int64(2**62))

    def back(done: Array, mass: Mass) -> Mass:
        index = route.length - 1 - done
        window, dt = route.windows[index], route.durations[index]
        return Mass(_stretch(layout, chain, mass, window, dt, stop, None)[0].p, window)

    return lax.fori_loop(jnp.int32(0), route.length, back, mass)

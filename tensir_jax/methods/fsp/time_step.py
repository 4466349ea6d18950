"""One time step of finite state projection inside compiled code, in a window that is data."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from tensir_jax.methods.fsp import box, kernel
from tensir_jax.methods.fsp.flat_buffer import Chunk, Layout
from tensir_jax.methods.uniformization import poisson
from tensir_jax.methods.uniformization.algorithms import Stop

FEWEST_STEPS = 30
"""About what the shortest series takes."""


class Chain(NamedTuple):
    """The propensity of reaction j is its rate constant times a part that depends on the state."""

    state_parts: Callable[[Sequence[Array]], tuple[Sequence[Array], Array]]
    """Counts -> each reaction's state part, and whether the cell is a state."""
    constants: Sequence[Array]
    reach: Array
    """A box that no path leaves."""


class Windowed(NamedTuple):
    """Values on a window, in a flat buffer."""

    q: Array
    window: Array


class Classified(NamedTuple):
    """The part that each cell of a chunk plays in a window."""

    cells: box.Cells
    state_parts: list[Array]
    """Zero except on live cells."""
    faces: list[Array]
    """The absorbing cells, for the low face of each axis and then for the high ones."""


def widest(layout: Layout, chain: Chain) -> Array:
    """The window of all reachable states.

    It has cells for what crosses a species' limit, which in a flat buffer would else wrap around.
    """
    down, up = layout.jumps
    low = jnp.where(down > 0, jnp.maximum(chain.reach[0] - down, 0), chain.reach[0])
    return jnp.stack([low, chain.reach[1] + up])


def classify(layout: Layout, chain: Chain, window: Array, chunk: Chunk) -> Classified:
    state_parts, is_state = chain.state_parts(chunk.counts)
    valid = box.are_valid([s * x for s, x in zip(chain.constants, state_parts, strict=True)])
    interior = box.interior(window, layout.jumps, widest(layout, chain))
    cells = box.Cells(is_state & chunk.real, box.holds(interior, chunk.counts), valid)
    faces = [cells.state & outside for outside in box.beyond(interior, chunk.counts)]
    return Classified(cells, [jnp.where(cells.live, x, 0.0) for x in state_parts], faces)


def time_step(
    layout: Layout,
    chain: Chain,
    initial: Callable[[Chunk, Classified], Array],
    window: Array,
    dt: Array,
    stop: Stop,
    negligible: Array | None,
    max_work: Array | float = jnp.inf,
) -> tuple[kernel.Summed, Array, Array]:
    """The values after dt, the mass at each face and on invalid cells, and the log Poisson tail.

    `negligible` is as in `kernel.series`, and None asks for the transposed step. A series that
    would take more than `max_work` cells times steps is not begun, and has a log tail of zero.
    """
    flat, transposed = layout.flat(window), negligible is None

    def prepare(chunk: Chunk, state: Any) -> Any:
        own = classify(layout, chain, window, chunk)
        new = [jnp.where(chunk.real, initial(chunk, own), 0.0), *own.state_parts]
        exit_rate = sum(
            scale * x for scale, x in zip(chain.constants, own.state_parts, strict=True)
        )
        buffers = [layout.write(old, chunk.at, x) for old, x in zip(state[0], new, strict=True)]
        return buffers, jnp.maximum(state[1], lax.stop_gradient(exit_rate))

    empty = [layout.empty()] * (1 + len(chain.constants)), jnp.zeros(layout.chunk)
    (q, *state_parts), exit_rates = layout.sweep(window, prepare, empty)
    mean = poisson.mean_steps(jnp.max(exit_rates), dt)
    affordable = (mean < stop.max_steps) & ((mean + FEWEST_STEPS) * box.size(window) < max_work)
    stop = stop._replace(max_steps=jnp.where(affordable, stop.max_steps, 0))
    shares = [scale * dt / mean for scale in chain.constants]

    # The rate constants stay outside the buffers, so that only they carry a tangent.
    def product(source: Array, at: Array) -> Array:
        stay, flows = 1.0, []
        for j, (share, state_part) in enumerate(zip(shares, state_parts, strict=True)):
            leaving = layout.read(state_part, at)
            stay = stay - share * leaving
            other = at + flat.offsets[j] if transposed else at - flat.offsets[j]
            rate = leaving if transposed else layout.read(state_part, other)
            flows.append(share * (rate * layout.read(source, other)))
        return functools.reduce(operator.add, flows, stay * layout.read(source, at))

    p, steps, dropped = kernel.series(flat, product, q, mean, stop, negligible)

    def finish(chunk: Chunk, state: Any) -> Any:
        own, found = classify(layout, chain, window, chunk), layout.read(p, chunk.at)
        places = zip([*own.faces, own.cells.invalid], state[1], strict=True)
        absorbed = [old + jnp.where(place, found, 0.0) for place, old in places]
        return layout.write(state[0], chunk.at, jnp.where(own.cells.live, found, 0.0)), absorbed

    q, absorbed = layout.sweep(window, finish, (layout.empty(), [empty[1]] * (window.size + 1)))
    cut_short = stop._replace(max_steps=steps + 1).unfinished(steps, mean)
    log_tail = jnp.where(cut_short, 0.0, poisson.log_tail(steps, mean))
    return kernel.Summed(q, steps, dropped), jnp.stack([jnp.sum(x) for x in absorbed]), log_tail

"""One time step of finite state projection inside compiled code, in a window that is data."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from tensir_jax.methods.fsp import box, kernel
from tensir_jax.methods.fsp.flat_buffer import Chunk, Layout
from tensir_jax.methods.uniformization import poisson
from tensir_jax.methods.uniformization.algorithms import Stop
from tensir_jax.util.arrays import sum_of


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


class Stepped(NamedTuple):
    """The result of one time step."""

    series: kernel.Summed
    """Its values are zero except on live cells."""
    absorbed: Array
    """The mass at each face, in the order of `Classified.faces`, and then that on invalid cells."""
    log_tail: Array
    """Of the Poisson series. It is zero if the series was cut short, or not begun."""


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
    *,
    negligible: Array | None = None,
    max_work: Array | float = jnp.inf,
    transposed: bool = False,
) -> Stepped:
    """exp(dt Q), or its transpose, applied to the values that `initial` gives chunk by chunk.

    `negligible` is as in `kernel.series`. A series that would take more than `max_work` cells times
    steps is not begun.
    """
    flat, zeros = layout.flat(window), jnp.zeros(layout.chunk)

    def prepare(chunk: Chunk, state: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        """Write the values and the state parts into their buffers, and keep the top exit rates."""
        (buffers, highest), own = state, classify(layout, chain, window, chunk)
        new = [jnp.where(chunk.real, initial(chunk, own), 0.0), *own.state_parts]
        exit_rate = sum(c * x for c, x in zip(chain.constants, own.state_parts, strict=True))
        buffers = [layout.write(old, chunk.at, x) for old, x in zip(buffers, new, strict=True)]
        return buffers, jnp.maximum(highest, lax.stop_gradient(exit_rate))

    empty = [layout.empty()] * (1 + len(chain.constants))
    (q, *state_parts), exit_rates = layout.sweep(window, prepare, (empty, zeros))
    mean = poisson.mean_steps(jnp.max(exit_rates), dt)
    work = (mean + poisson.FEWEST_STEPS) * box.size(window)
    affordable = (mean < stop.max_steps) & (work < max_work)
    stop = stop._replace(max_steps=jnp.where(affordable, stop.max_steps, 0))
    # Each rate constant over gamma. They stay outside the buffers, so only they carry a tangent.
    shares = [constant * dt / mean for constant in chain.constants]

    def product(source: Array, at: Array) -> Array:
        """A chunk of P q. With propensities a_j and changes v_j,

        (P q)(x) = (1 - sum a_j(x) / gamma) q(x) + sum a_j(x - v_j) q(x - v_j) / gamma,

        and the transpose has a_j(x) q(x + v_j) in the last sum.
        """
        stay, flows = 1.0, []
        for j, (share, state_part) in enumerate(zip(shares, state_parts, strict=True)):
            leaving = layout.read(state_part, at)
            stay = stay - share * leaving
            other = at + flat.offsets[j] if transposed else at - flat.offsets[j]
            rate = leaving if transposed else layout.read(state_part, other)
            flows.append(share * (rate * layout.read(source, other)))
        return sum_of([stay * layout.read(source, at), *flows])

    series = kernel.series(flat, product, q, mean, stop, negligible)

    def finish(chunk: Chunk, state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        """Keep the values on live cells, and add up those on each other kind."""
        q, absorbed = state
        own, found = classify(layout, chain, window, chunk), layout.read(series.p, chunk.at)
        places = zip([*own.faces, own.cells.invalid], absorbed, strict=True)
        absorbed = [old + jnp.where(place, found, 0.0) for place, old in places]
        return layout.write(q, chunk.at, jnp.where(own.cells.live, found, 0.0)), absorbed

    q, absorbed = layout.sweep(window, finish, (layout.empty(), [zeros] * (window.size + 1)))
    log_tail = poisson.log_tail(series.steps, mean)
    log_tail = jnp.where(stop.wants_more(series.steps, mean), 0.0, log_tail)
    return Stepped(series._replace(p=q), jnp.stack([jnp.sum(x) for x in absorbed]), log_tail)

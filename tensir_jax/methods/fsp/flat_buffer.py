"""A box of states whose position and size are data, kept flat in a buffer of fixed length.

One compiled program then serves a window of any shape, and does work only on the cells in it.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.autodiff.overwrite import overwrite
from tensir_jax.methods.fsp import kernel
from tensir_jax.methods.fsp.box import SIDES, holds, longest_jumps, size


class Chunk(NamedTuple):
    """Some consecutive cells of a window. Those past its end repeat its first cell."""

    at: Array
    """The position in the buffer."""
    counts: list[Array]
    """An array for each axis."""
    real: Array
    """Which cells are not past the end."""


class Layout(NamedTuple):
    """The static sizes. The buffer has `capacity` cells, and is walked `chunk` at a time."""

    capacity: int
    chunk: int
    changes: tuple[tuple[int, ...], ...]
    """Axes: reaction, axis of the window."""

    @property
    def jumps(self) -> np.ndarray:
        """The longest jump down and up, on each axis."""
        return longest_jumps(self.changes)

    def empty(self) -> Array:
        return jnp.zeros(self.capacity)

    def flat(self, window: Array) -> kernel.Flat:
        """Where a window lies. The zeros on both sides are as long as the longest shift."""
        offsets = (jnp.array(self.changes, float) @ strides(window)).astype(jnp.int32)
        chunks = jnp.ceil(size(window) / self.chunk).astype(jnp.int32)
        return kernel.Flat(self.chunk, chunks, base=jnp.max(jnp.abs(offsets)), offsets=offsets)

    def fits(self, window: Array) -> Array:
        """Whether there is room for a window, its zeros and its last chunk."""
        # In floats, since the offsets of a window that is far too large overflow int32.
        reach = jnp.max(jnp.abs(np.array(self.changes, float) @ strides(window)))
        return size(window) + 2 * reach + self.chunk <= self.capacity

    def read(self, buffer: Array, at: Array) -> Array:
        return kernel.read(buffer, at, self.chunk)

    def write(self, buffer: Array, at: Array, values: Array) -> Array:
        return overwrite(buffer, values, at)

    def sweep(self, window: Array, visit: Callable[[Chunk, Any], Any], state: Any) -> Any:
        """Fold `visit` over the chunks of a window."""
        steps, cells, flat = strides(window), size(window), self.flat(window)

        def body(index: Array, state: Any) -> Any:
            # The cells' row-major numbers, which are unravelled into their counts.
            numbers = index * self.chunk + jnp.arange(self.chunk, dtype=float)
            rest, counts = jnp.where(numbers < cells, numbers, 0.0), []
            for axis in range(len(steps) - 1):
                # Division in floats, which vectorises. The half keeps it from rounding down.
                whole = jnp.floor((rest + 0.5) * (1 / steps[axis]))
                rest = rest - whole * steps[axis]
                counts.append(window[0, axis] + whole)
            counts.append(window[0, -1] + rest)
            return visit(Chunk(flat.base + index * self.chunk, counts, real=numbers < cells), state)

        return lax.fori_loop(jnp.int32(0), flat.chunks, body, state)

    def position(self, window: Array, counts: Sequence[Array]) -> Array:
        """Where cells lie in the buffer. Those outside the window lie past its end."""
        steps = strides(window)
        flat = sum((n - window[0, axis]) * steps[axis] for axis, n in enumerate(counts))
        flat += self.flat(window).base
        return jnp.where(holds(window, counts), flat, self.capacity).astype(jnp.int32)

    def gather(
        self, buffer: Array, window: Array, counts: Sequence[Array], outside: float = 0.0
    ) -> Array:
        """The values at some cells, which may lie outside the window."""
        return buffer.at[self.position(window, counts)].get(mode="fill", fill_value=outside)

    def support(self, q: Array, window: Array, threshold: Array) -> Array:
        """The smallest box that holds every cell above the threshold, or else the first cell."""
        q = lax.stop_gradient(q)

        # With the low sides negated, each face is a maximum. It is kept for each place in a chunk,
        # since a reduction inside the loop would not vectorise.
        def visit(chunk: Chunk, seen: list[Array]) -> list[Array]:
            held = self.read(q, chunk.at) > threshold
            sides = [sign * n for sign in (-1, 1) for n in chunk.counts]
            return [jnp.where(held & (n > old), n, old) for n, old in zip(sides, seen, strict=True)]

        seen = self.sweep(window, visit, [jnp.full(self.chunk, -jnp.inf, float)] * window.size)
        box = jnp.stack([jnp.max(side) for side in seen]).reshape(window.shape) * SIDES
        return jnp.where(jnp.isfinite(box), box, window[:1])

    def mass_outside(self, q: Array, window: Array, box: Array) -> Array:
        """The mass of a window that lies outside another box."""
        q = lax.stop_gradient(q)

        def visit(chunk: Chunk, total: Array) -> Array:
            return total + jnp.where(holds(box, chunk.counts), 0.0, self.read(q, chunk.at))

        return jnp.sum(self.sweep(window, visit, jnp.zeros(self.chunk)))


def strides(window: Array) -> Array:
    """The cells between two neighbours on each axis, in row-major order."""
    dims = window[1] - window[0] + 1
    return jnp.stack([jnp.prod(dims[axis + 1 :]) for axis in range(len(dims))])

"""The fine and the coarse grid of every row, and the steps that carry a function along them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.saddle_point import frame, nodes
from tensir_jax.methods.saddle_point.frame import Frame
from tensir_jax.methods.saddle_point.interpolation import along, along_each
from tensir_jax.methods.saddle_point.likely_path import Path
from tensir_jax.methods.saddle_point.nodes import Layout, Nodes, Widening
from tensir_jax.methods.saddle_point.process import Axes, Series
from tensir_jax.util.arrays import sum_of

FINE, COARSE = 0, 1
_DAMPING = 0.3
"""The rate at which ripples fade, relative to that at which the fastest flow passes a node.

A central stencil lets errors from a window's edge run inward as ripples. Damping stops them.
"""
# Ketcheson's (2008) ten-stage Runge–Kutta method of order four. For each product it is stable for
# twice as long a step as the classical one. With r the second register, which starts as v, a stage
# is w = v + h dv/ds / 6, and then (v, r) = (a w + b r, c w + d r). The last column is its time.
_STAGES = np.array(
    [
        *([1, 0, 0, 1, sixths / 6] for sixths in (0, 1, 2, 3)),
        [2 / 5, 3 / 5, 9 / 25, 1 / 25, 4 / 6],
        *([1, 0, 0, 1, sixths / 6] for sixths in (2, 3, 4, 5)),
        [3 / 5, 1, 3 / 5, 1, 1],
    ]
)
_SLOPE, _RIPPLE = -2, -1
"""The last two kinds of `Grids.matrices`."""


class Grids(NamedTuple):
    """Each array has the rows as its first axis. `RowGrid` reads one row."""

    cubics: Array
    nodes: Nodes
    matrices: Array
    """Axes: row, grid, axis, kind, and those of a padded matrix.

    The kinds lead to: the previous row's nodes; for each of `Layout.changes`, this grid's nodes
    after it; the same for the coarse grid's nodes; the slope; and the damping.
    """
    data: Any
    """The parameters, the data and the time between two knots."""


class Scaled(NamedTuple):
    """exp(log) * values."""

    values: Array
    log: Array

    @classmethod
    def of(cls, log: Array, factor: Array) -> "Scaled":
        log, factor = jnp.broadcast_arrays(log, factor)
        top = lax.stop_gradient(jnp.max(jnp.where(factor != 0, log, -1e300)))
        return cls(jnp.exp(jnp.minimum(log - top, 700.0)) * factor, top)

    def rescaled(self) -> "Scaled":
        size = lax.stop_gradient(jnp.max(jnp.abs(self.values)))
        return Scaled(self.values / size, self.log + jnp.log(size))


def at(tree: Any, index: Any) -> Any:
    """The entries of all arrays of a pytree at an index, which is moved into their range."""
    options = {"keepdims": False, "allow_negative_indices": False}
    return jax.tree.map(lambda z: lax.dynamic_index_in_dim(z, index, **options), tree)


class RowGrid(NamedTuple):
    """One of the two grids, in one row."""

    layout: Layout
    own: Grids
    which: int

    @property
    def sizes(self) -> list[int]:
        return self.layout.sizes[self.which].tolist()

    @property
    def offsets(self) -> Axes:
        return jnp.ix_(
            *(self.own.nodes.offsets[self.which, k, :n] for k, n in enumerate(self.sizes))
        )

    @property
    def slides(self) -> Array:
        return self.own.nodes.slides[self.which]

    def matrix(self, axis: int, kind: int, rows: int | None = None) -> Array:
        size = self.sizes[axis]
        return self.own.matrices[self.which, axis, kind, : rows or size, :size]

    def inward(self) -> list[Array]:
        """From the start of this row to the end of the one before."""
        return [self.matrix(axis, 0) for axis in range(len(self.sizes))]

    def downward(self, change: list[int]) -> list[Array]:
        """To the coarse grid's nodes, after a change."""
        changes, sizes = self.layout.changes, self.layout.sizes[COARSE].tolist()
        kinds = (1 + len(changes) + changes.index(n) for n in change)
        return [self.matrix(axis, kind, sizes[axis]) for axis, kind in enumerate(kinds)]

    def frames(self, step: Any, share: Any) -> tuple[Frame, Frame]:
        return frame.frame_at(at(self.own.cubics, step), share, len(self.sizes))

    def rates(self, theta: Array, knot: Any) -> Callable[[Axes], list[Array]]:
        """From counts to the propensities, times the time between two knots. `knot` is real."""
        _, row, h = self.own.data
        theta = self.layout.process.earlier(theta, h * (len(self.own.cubics) - knot))
        return lambda counts: [h * a for a in self.layout.process.rates(counts, theta, row)]

    def coefficients(self, frames: tuple[Frame, Frame], knot: Any) -> frame.Coefficients:
        rates = self.rates(self.own.data[0], knot)
        return frame.coefficients(
            self.layout.process.changes, frames, self.offsets, self.slides, rates
        )

    def advance(self, step: Array, count: Array, v: Scaled) -> Scaled:
        """Over one step between knots, in `count` Runge–Kutta steps.

        The fine grid takes v backward. The coarse one takes quadrature weights forward, by the
        transposed equation.
        """
        process, changes, forward = self.layout.process, self.layout.changes, self.which == COARSE

        def matrix(axis: int, kind: int) -> Array:
            return self.matrix(axis, kind).T if forward else self.matrix(axis, kind)

        jumps = [
            [matrix(k, 1 + changes.index(n)) if n else None for k, n in enumerate(change)]
            for change in process.changes.tolist()
        ]
        moving = [k for k, whole in enumerate(process.states) if not whole]
        slopes = {k: matrix(k, _SLOPE) for k in moving}
        damping = {k: matrix(k, _RIPPLE) for k in moving if self.layout.is_window[0, k]}
        cubic, dt = at(self.own.cubics, step), 1 / count.astype(float)

        def stage(n: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            (v, kept, log), (a, b, c, d, time) = state, at(jnp.asarray(_STAGES), lax.rem(n, 10))
            share = (lax.div(n, 10) + time) * dt
            share = share if forward else 1 - share
            now = self.coefficients(frame.frame_at(cubic, share, v.ndim), step + share)
            slope = now.potential * v
            for rate, shifts in zip(now.jumps, jumps, strict=True):
                slope += along_each(shifts, rate * v) if forward else rate * along_each(shifts, v)
            for k in moving:
                if k in damping:
                    slope -= along(now.speeds[k] * slopes[k] + damping[k], v, k)
                else:
                    slope -= now.speeds[k] * along(slopes[k], v, k)
            w = v + dt / 6 * slope
            return a * w + b * kept, c * w + d * kept, log + dt / 10 * now.growth

        values, _, log = lax.fori_loop(0, 10 * count, stage, (v.values, v.values, v.log))
        return Scaled(values, log)

    def passage(self, next_cubics: Array, is_last: Array, theta: Array) -> Scaled:
        """The factor that takes v from the start of the next row to the end of this one."""
        process, axes = self.layout.process, len(self.sizes)
        here = self.frames(len(self.own.cubics) - 1, 1.0)[0]
        there = frame.frame_at(next_cubics[0], 0.0, axes)[0]
        y, counts = frame.positions(here, self.offsets, self.slides)
        log, factor = process.density(counts, theta, self.own.data[1])
        # The counters begin again at zero, which is where the path has them.
        onward = [
            0.0 if k < process.counters else here.x[k] - there.x[k] + y[k] for k in range(axes)
        ]
        log += jnp.where(is_last, 0.0, frame.envelope(there, onward)) - frame.envelope(here, y)  # pyright: ignore[reportArgumentType]
        return Scaled.of(log, factor)


def plan_grids(
    layout: Layout, series: Series, path: Path, cubics: Array, widening: Widening
) -> tuple[Grids, Array]:
    """The grids, and for each row about the spectral radius of the equation on the fine one."""
    placed = nodes.place(layout, path, widening)
    offsets, size = placed.offsets, layout.sizes.max()
    # Padding nodes are no targets.
    is_node = np.arange(size)[None, None, None] < layout.sizes[None, ..., None]
    offsets = jnp.where(is_node, offsets, 0)
    # The last counts of the row before, as offsets of this row. Its counters restart at zero.
    is_species = (np.arange(layout.sizes.shape[1]) >= layout.process.counters)[None, None, :, None]
    before = offsets + (placed.slides * path.x[:, -1, None])[..., None]
    before = is_species * jnp.roll(before, 1, axis=0) - (placed.slides * path.x[:, :1])[..., None]
    coarse = jnp.broadcast_to(offsets[:, COARSE:], offsets.shape)
    targets = [before, *(own + n for own in (offsets, coarse) for n in layout.changes)]
    outside = np.repeat(np.arange(len(targets)) > 0, size)
    found = nodes.matrices(layout, placed, jnp.concatenate(targets, axis=-1), outside)

    data = series.thetas, series.rows, series.durations / cubics.shape[1]
    at_targets = found.at_targets.reshape(*offsets.shape[:3], -1, size, size)
    grids = Grids(cubics=cubics, nodes=placed, matrices=at_targets, data=data)

    def flows(own: Grids, spacing: Array) -> tuple[Array, Array]:
        return _flows(RowGrid(layout, own, FINE), spacing)

    radius, speeds = jax.vmap(flows)(*lax.stop_gradient((grids, found.spacing[:, FINE])))
    damping = _DAMPING * speeds[:, None, :, None, None] * found.ripple
    matrices = [grids.matrices, found.slope[:, :, :, None], damping[:, :, :, None]]
    return grids._replace(matrices=jnp.concatenate(matrices, axis=3)), radius


def _flows(grid: RowGrid, spacings: Array) -> tuple[Array, Array]:
    """At most the spectral radius in a row, and the fastest flow past the nodes of each axis."""
    changes = grid.layout.process.changes.T.tolist()
    gaps = jnp.ix_(*(spacings[k, :n] for k, n in enumerate(grid.sizes)))

    def at_time(step: Array, share: Array) -> Array:
        now = grid.coefficients(grid.frames(step, share), step + share)
        radius, speeds = jnp.abs(now.potential + sum_of(now.jumps)), []
        for k, gap in enumerate(gaps):
            moves = [(jump, n) for jump, n in zip(now.jumps, changes[k], strict=True) if n]
            moves = moves or [(0, 0)]
            noise = sum_of(jnp.abs(jump) * n**2 for jump, n in moves)
            speeds.append(jnp.abs(sum_of(jump * n for jump, n in moves) - now.speeds[k]))
            # On nodes that are one apart, the radius is twice the rate.
            radius = radius + noise * jnp.minimum(3.5 / gap, 2.0) / gap
            radius = radius + 2 * speeds[k] * nodes.rate_of_passing(gap, grid.slides[k])
        return jnp.stack(jnp.broadcast_arrays(radius, *speeds)).reshape(1 + len(gaps), -1)

    steps = len(grid.own.cubics)
    samples = np.array([0, steps // 2, steps - 1]), np.array([0.0, 0.0, 1.0])
    found = jnp.max(lax.map(lambda each: at_time(*each).max(axis=1), samples), axis=0)
    return found[0], found[1:]

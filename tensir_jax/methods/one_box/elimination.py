"""Block elimination over the levels, from the highest that is in use down to the lowest.

For a stationary law this is the linear level reduction of Gaver, Jacobs and Latouche (1984). As in
the algorithm of Grassmann, Taksar and Heyman (1985), each pivot is the sum of the rates out of its
state, and never a difference. With no subtraction anywhere, the smallest probabilities have as
many right digits as the largest, and so do the weights of two modes with a deep valley between.

Large blocks are eliminated a panel of states at a time, which puts the work in matrix products.

The loops end at level `top`, which is data, so a box may be far longer than it needs to be.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from tensir_jax.autodiff.overwrite import overwrite
from tensir_jax.methods.one_box.generator import Blocks
from tensir_jax.util.arrays import sum_of

_UNROLLED = 4
"""Blocks up to this size are eliminated without a loop, whose steps would cost more than theirs."""
_SMALL = 24
"""Up to this size, a product with a vector is written out."""
_PANEL = 32
"""The states of a panel. Wider ones spend longer in their own elimination than products save."""


def row(x: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(x, index, keepdims=False, allow_negative_indices=False)


def _with_row(flat: Array, index: Array, new: Array) -> Array:
    """The loops fill flat buffers, which a batch of tangents can write without a scatter."""
    return overwrite(flat, new.ravel(), index * new.size)


def _from_columns(columns: Array, x: Array) -> Array:
    """The transpose of a block times x. XLA's own small products leave the compiled loop."""
    if columns.ndim == 1 or len(x) > _SMALL:
        return columns * x if columns.ndim == 1 else x @ columns
    return sum_of(columns[k] * x[k] for k in range(len(x)))


def times(block: Array, x: Array) -> Array:
    """A block, or the diagonal of one, times a vector or a matrix."""
    if block.ndim == 2:
        return block @ x
    return block * x if x.ndim == 1 else block[:, None] * x


def by(x: Array, block: Array) -> Array:
    """A matrix times a block, or times the diagonal of one."""
    return x @ block if block.ndim == 2 else x * block[None]


def _gauss_jordan(M: Array, size: int, pivot: Callable[[Array, Array], Array], sign: int) -> Array:
    """The inverse, in place, by eliminating each unknown k with `pivot(column k, k)`.

    With a `sign` of 1, M holds the negatives of the entries off the diagonal, so each update adds.
    Rows past `size` are updated too, for `pivot` to read.
    """
    rows, columns = jnp.arange(len(M))[:, None], jnp.arange(size)[None]

    def eliminate(k: Array, M: Array) -> Array:
        column = lax.dynamic_index_in_dim(M, k, 1, allow_negative_indices=False)
        scaled = jnp.where(columns == k, 1.0, row(M, k)[None]) / pivot(column[:, 0], k)
        others = jnp.where(columns == k, 0.0, M) + sign * column * scaled
        return jnp.where(rows == k, scaled, others)

    return lax.fori_loop(0, size, eliminate, M, unroll=size <= _UNROLLED)[:size]


def inverse(M: Array) -> Array:
    """Without pivoting. For small blocks this is several times quicker than a call to LAPACK."""
    return _gauss_jordan(M, len(M), row, -1)


def sojourns(rates: Array, leaving: Array) -> Array:
    """The fundamental matrix: the time in each state of a block before it is left, from each.

    `rates` are those between its states, with the axes (to, from), and their diagonal is ignored.
    """
    if len(rates) > 2 * _PANEL:
        return _by_panels(rates, leaving)
    later = jnp.arange(len(rates) + 1)

    def pivot(column: Array, k: Array) -> Array:
        # Grassmann, Taksar and Heyman: the rates to the states that remain, and out of the block.
        return jnp.sum(jnp.where(later > k, column, 0.0))

    return _gauss_jordan(jnp.concatenate([rates, leaving[None]]), len(rates), pivot, 1)


def _by_panels(rates: Array, leaving: Array) -> Array:
    """`sojourns` by the steps of `_gauss_jordan`, with panels in place of single states."""
    spare = -len(rates) % _PANEL
    size = len(rates) + spare
    leaving = jnp.pad(leaving, (0, spare), constant_values=1.0)
    rows, columns = jnp.arange(size + 1)[:, None] // _PANEL, jnp.arange(size)[None] // _PANEL

    def eliminate(k: Array, M: Array) -> Array:
        first = k * _PANEL
        panel = lax.dynamic_slice_in_dim(M, first, _PANEL, 1)
        out_of_panel = jnp.sum(jnp.where(rows > k, panel, 0.0), axis=0)
        pivot = sojourns(lax.dynamic_slice_in_dim(panel, first, _PANEL), out_of_panel)
        unit = columns == k
        is_own = jnp.arange(size)[None] - first == jnp.arange(_PANEL)[:, None]
        scaled = pivot @ jnp.where(unit, is_own, lax.dynamic_slice_in_dim(M, first, _PANEL))
        # The panel's own rows become `scaled`, and the others gain their rates into it times that.
        takes = jnp.arange(size + 1)[:, None] - first == jnp.arange(_PANEL)[None]
        return jnp.where(unit | (rows == k), 0.0, M) + jnp.where(rows == k, takes, panel) @ scaled

    M = jnp.concatenate([jnp.pad(rates, (0, spare)), leaving[None]])
    return lax.fori_loop(0, size // _PANEL, eliminate, M)[: len(rates), : len(rates)]


def balance(
    Q: Callable[[Array], Blocks], pin: Array, dead: Array, top: Array
) -> tuple[Array, Array, Callable[[Array], Array]]:
    """The stationary law up to a factor, as q * exp(scale), with one scale for each level.

    The law is the time spent in each state between two visits to the state `pin`, which must lie
    in the lowest level that holds any probability. No rate leads into or out of a `dead` state.
    `Q` gives the blocks of a level. The third result solves (P - Q) x = b with the same factors,
    where P is 1 on the diagonal at the pin and the dead states.
    """
    last, phases = len(pin) - 1, pin.shape[1]
    killing = jnp.where(pin | dead, 1.0, 0.0)

    def reduce(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        level, (above, stored) = top - 1 - step, state
        # The rates of a visit to the higher levels, by the phases in which it begins and ends.
        down, within, up = Q(level)
        detours = by(times(Q(jnp.minimum(level + 1, last)).down, above), up)
        falling = down if down.ndim == 1 else jnp.sum(down, axis=0)
        own = sojourns(within + detours, falling + row(killing, level))
        return own, _with_row(stored, level, own.T)

    blank = jnp.zeros((last + 1, phases, phases))
    stored = lax.fori_loop(0, top, reduce, (blank[0], blank.ravel()))[1].reshape(blank.shape)

    def rise(level: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        inflow, found = state
        # p_level = fundamental matrix × inflow from below, scaled to a sum of 1.
        x = _from_columns(row(stored, level), inflow + row(pin, level))
        size = lax.stop_gradient(jnp.sum(x))
        size = jnp.where(size == 0, 1.0, size)
        own = jnp.append(x / size, size)
        return times(Q(level).up, own[:-1]), _with_row(found, level, own)

    # A level's row holds its q, and last its size relative to the level below.
    empty = jnp.zeros((last + 1, phases + 1)).at[:, -1].set(1.0)
    found = lax.fori_loop(0, top, rise, (jnp.zeros(phases), empty.ravel()))[1].reshape(empty.shape)
    scale = jnp.cumsum(jnp.log(lax.stop_gradient(found[:, -1:])), axis=0)
    solve = _solver(stored, lambda level: Q(level).down, lambda level: Q(level).up, top)
    return found[:, :-1], scale, solve


def factorised(
    diagonal: Callable[[Array], Array],
    down: Callable[[Array], Array],
    up: Callable[[Array], Array],
    levels: int,
    top: Array,
    invert: Callable[[Array], Array] = inverse,
) -> Callable[[Array], Array]:
    """The solver of a block tridiagonal system, whose blocks off the diagonal are −down and −up.

    This is the block Thomas algorithm. The three functions take a level. The solution is zero
    from level `top` on.
    """

    def reduce(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        level, (above, stored) = top - 1 - step, state
        detours = times(down(jnp.minimum(level + 1, levels - 1)), above)
        detours = by(detours, up(level)) if above.ndim == 2 else detours * up(level)
        # The Schur complement S_l = diagonal_l − down_(l+1) S_(l+1)⁻¹ up_l.
        own = invert(diagonal(level) - detours)
        return own, _with_row(stored, level, own.T)

    blank = jnp.zeros_like(diagonal(jnp.zeros_like(top)))
    stored = lax.fori_loop(0, top, reduce, (blank, jnp.zeros(levels * blank.size)))[1]
    return _solver(stored.reshape(levels, *blank.shape), down, up, top)


def _solver(
    stored: Array, down: Callable[[Array], Array], up: Callable[[Array], Array], top: Array
) -> Callable[[Array], Array]:
    """The two substitutions. `stored` has the transposed inverse of each Schur complement."""

    def from_above(level: Array) -> Array:
        return down(jnp.minimum(level + 1, len(stored) - 1))

    def solve(b: Array) -> Array:
        def fall(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            level, (above, found) = top - 1 - step, state
            own = _from_columns(row(stored, level), row(b, level) + times(from_above(level), above))
            return own, _with_row(found, level, own)

        blank = jnp.zeros_like(b[0]), jnp.zeros(b.size)
        partial = lax.fori_loop(0, top, fall, blank)[1].reshape(b.shape)

        def rise(level: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            inflow, found = state
            own = row(partial, level) + _from_columns(row(stored, level), inflow)
            return times(up(level), own), _with_row(found, level, own)

        return lax.fori_loop(0, top, rise, blank)[1].reshape(b.shape)

    return solve

"""Cache tiling: each step of a uniformization series runs in place, a few rows at a time.

A *tile* is a run of rows of the state's first axis. The state has a *halo*, a border of zeros as
wide as the longest jump, so that a shifted tile is a plain slice. Two such buffers take turns as
source and target. The bodies in `algorithms.py` run unchanged, on stand-ins for q and P.
"""

import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.autodiff.checkpointing import Step
from tensir_jax.methods.uniformization.algorithms import Stop
from tensir_jax.operators import tensor
from tensir_jax.util.arrays import sum_of

MIN_CELLS = 2**12
"""The cells from which tiles pay. Even in the cache they save a copy of the state in each step."""
_TILE_CELLS = 8192
"""The cells in a tile. At 64 kB an array, all that one step reads of it stays in the cache."""


def _block(x: Array, corner: list[Any], shape: tuple[int, ...]) -> Array:
    corner = [jnp.int32(at) for at in corner]
    return lax.dynamic_slice(x, corner, shape, allow_negative_indices=False)


def _placed(x: Array, corner: list[Any], block: Array) -> Array:
    corner = [jnp.int32(at) for at in corner]
    return lax.dynamic_update_slice(x, block, corner, allow_negative_indices=False)


class _StateTile:
    """Some rows of a state that has a halo of zeros. It can be scaled, and operators act on it."""

    __array_ufunc__ = None

    def __init__(self, padded: Array, corner: list[Any], shape: tuple[int, ...]) -> None:
        self.shifted = lambda by: _block(padded, list(map(operator.add, corner, by)), shape)
        self.rank = len(shape)

    def __rmul__(self, weight: Array) -> Array:
        return weight * self.shifted((0,) * self.rank)


class _OperatorTile:
    """Some rows of an operator."""

    def __init__(self, Q: tensor.TensorOperator, row: Array, rows: int) -> None:
        def cut(w: Array) -> Array:
            whole = w.ndim == 0 or len(w) == 1
            return w if whole else _block(w, [row, *[0] * (w.ndim - 1)], (rows, *w.shape[1:]))

        self.weights = tensor.weights_by_shift(jax.tree.map(cut, Q))

    def __matmul__(self, q: _StateTile) -> Array:
        return sum_of(w * q.shifted(k) for k, w in self.weights.items())


class Tiling:
    """A series whose arguments hold operators, on states that are padded to whole tiles."""

    def __init__(self, step: Step, args: Any) -> None:
        operators = list(filter(tensor.is_tensor, jax.tree.leaves(args, is_leaf=tensor.is_tensor)))
        self.step, self.dims = step, operators[0].dims
        offsets = [term.offsets for Q in operators for term in tensor.terms_of(Q)]
        self.halo: list[int] = np.abs(offsets).max(axis=0).tolist()
        height, *rest = self.dims
        # The number of tiles, and the shape of one. The rows are shared out evenly.
        self.count = math.ceil(height / max(_TILE_CELLS // math.prod(rest), 1))
        self.shape = (math.ceil(height / self.count), *rest)
        self.args = tensor.map_tensors(lambda Q: jax.tree.map(self.longer, Q), args)

    def longer(self, x: Array) -> Array:
        """A total or a weight, with the rows that fill the last tile."""
        if x.ndim == 0 or len(x) < self.dims[0]:
            return x
        return jnp.pad(x, [(0, self.count * self.shape[0] - len(x))] + [(0, 0)] * (x.ndim - 1))

    def padded(self, q: Array) -> Array:
        return jnp.pad(self.longer(q.reshape(self.dims)), [(k, k) for k in self.halo])

    def interior(self, padded: Array) -> Array:
        return padded[tuple(slice(k, k + n) for k, n in zip(self.halo, self.dims, strict=True))]

    def sweep(self, n: Array, source: Any, target: Any, total: Any) -> tuple[Any, Any]:
        """Step n. It reads the padded `source`, and gives `target` overwritten, and the total."""
        shape = self.shape

        def tile(index: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
            (target, sums), row = state, index * shape[0]
            # The tile's corner: in an array without a halo, and in one with it.
            plain, inner = [row, *[0] * (len(shape) - 1)], [row + self.halo[0], *self.halo[1:]]
            q, total = self.step(
                tensor.map_tensors(lambda Q: _OperatorTile(Q, row, shape[0]), self.args),
                n,
                jax.tree.map(lambda x: _StateTile(x, inner, shape), source),
                jax.tree.map(lambda x: _block(x, plain, shape), sums),
            )
            # The rows that only fill the last tile must stay empty, like the halo.
            real = row + lax.broadcasted_iota(jnp.int32, shape, 0) < self.dims[0]
            q = jax.tree.map(lambda new: jnp.where(real, new, 0.0), q)
            return (
                jax.tree.map(lambda x, new: _placed(x, inner, new), target, q),
                jax.tree.map(lambda x, new: _placed(x, plain, new), sums, total),
            )

        return lax.fori_loop(jnp.int32(0), jnp.int32(self.count), tile, (target, total))


def repeat_in_tiles(step: Step, args: Any, q0: Any, stop: Stop) -> tuple[Any, Array]:
    """What `algorithms.repeat` gives, after an even number of steps."""
    tiling = Tiling(step, args)

    # After two steps each buffer is back in its place, so XLA need not copy either.
    def two_steps(state: tuple[Any, ...]) -> tuple[Any, ...]:
        n, even, odd, total = state
        odd, total = tiling.sweep(n, even, odd, total)
        even, total = tiling.sweep(n + 1, odd, even, total)
        return n + 2, even, odd, total

    padded, longer = jax.tree.map(tiling.padded, q0), jax.tree.map(tiling.longer, q0)
    start = jnp.int64(0), padded, *jax.tree.map(jnp.zeros_like, (padded, longer))
    n, _, _, total = lax.while_loop(lambda s: stop.unfinished(s[0], args[-1]), two_steps, start)
    return jax.tree.map(lambda p: p[: tiling.dims[0]], total), n

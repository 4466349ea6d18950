"""A small box without its padding, so that sharing a program costs its steps nothing.

Intervals share a compiled program by padding their boxes to one shape. Here the cells of a box are
*packed* in row-major order at the start of a flat array, with the box's own strides as data. A
move is then a slice at an offset, and a step covers only the *tiles*, runs of cells, that are in
use. As in `tiled.py`, the state has a halo of zeros, and two buffers take turns.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.autodiff.overwrite import overwrite
from tensir_jax.operators import tensor
from tensir_jax.util.arrays import sum_of

CELLS = range(2**10, 2**13)
"""The padded boxes that are packed. A smaller one would not repay the second that this adds to
compiling. In a larger one the weights, which are full arrays here, do not stay in the cache."""
_TILE_CELLS = 256
"""Smaller tiles cost more to start than they save."""


class Packing:
    """The operator P on the first `sizes` cells of each axis. Nothing may flow in from the rest."""

    def __init__(self, P: tensor.TensorOperator, sizes: Array) -> None:
        self.dims, sizes = P.dims, sizes.astype(jnp.int32)
        strides = [jnp.int32(1) * math.prod(sizes[axis + 1 :]) for axis in range(len(P.dims))]
        self.strides, cells = strides, strides[0] * sizes[0]
        self.tiles = -(-cells // _TILE_CELLS)
        self.length = math.ceil(P.shape[0] / _TILE_CELLS) * _TILE_CELLS
        # Each packed place is unravelled by the box's own strides, and ravelled again by those of
        # the padded box, the `widest`. That is its `index` there.
        place = jnp.arange(self.length, dtype=jnp.int32)
        each = zip(strides, sizes, strict=True)
        cell = [lax.rem(lax.div(place, stride), size) for stride, size in each]
        widest = [math.prod(P.dims[axis + 1 :]) for axis in range(len(P.dims))]
        self.index = sum_of(at * stride for at, stride in zip(cell, widest, strict=True))
        self.used = place < cells
        weights = tensor.weights_by_shift(tensor.with_full_weights(P))
        self.moves = [(self._offset(shift), self._packed(w)) for shift, w in weights.items()]
        # The halo is static, so it allows for the longest offset that any such box could have.
        self.halo = int(np.max(np.abs(list(weights)) @ widest))

    def state(self, p: Array) -> Array:
        """An array on the padded box, packed and with its halo."""
        return jnp.pad(self._packed(p), self.halo)

    def position(self, index: Array) -> Array:
        """Where a state holds the cell that has this index in the flattened, padded box."""
        return self.halo + self._offset(jnp.unravel_index(index.astype(jnp.int32), self.dims))

    def step(self, source: Array, target: Array) -> Array:
        """`target`, overwritten with P times `source`."""

        def cut(x: Array, first: Array) -> Array:
            return lax.dynamic_slice_in_dim(x, first, _TILE_CELLS, allow_negative_indices=False)

        def tile(number: Array, target: Array) -> Array:
            first = number * _TILE_CELLS
            at = first + self.halo
            flows = (cut(w, first) * cut(source, at + offset) for offset, w in self.moves)
            return overwrite(target, sum_of(flows), at)

        return lax.fori_loop(jnp.int32(0), self.tiles, tile, target)

    def _packed(self, x: Array) -> Array:
        return jnp.where(self.used, x.ravel().at[self.index].get(mode="promise_in_bounds"), 0.0)

    def _offset(self, steps: tuple[int | Array, ...]) -> Array:
        return sum_of(k * stride for k, stride in zip(steps, self.strides, strict=True))

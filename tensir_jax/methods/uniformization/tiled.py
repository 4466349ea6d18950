"""Run a uniformization series a few rows at a time, in place, as a CPU's cache likes it."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.autodiff.checkpointing import Step
from tensir_jax.operators.tensor import TensorOperator, shifts, weights_by_shift

MIN_CELLS = 2**12
"""The cells from which strips pay. Even in the cache they save a copy of the state in each step."""
_STRIP = 8192


def _is_tensor(x: Any) -> bool:
    return isinstance(x, TensorOperator)


def _block(x: Array, corner: list[Any], shape: tuple[int, ...]) -> Array:
    corner = [jnp.int32(at) for at in corner]
    return lax.dynamic_slice(x, corner, shape, allow_negative_indices=False)


def _placed(x: Array, corner: list[Any], block: Array) -> Array:
    corner = [jnp.int32(at) for at in corner]
    return lax.dynamic_update_slice(x, block, corner, allow_negative_indices=False)


class _Rows:
    """Some rows of a state that has a halo of zeros. It can be scaled, and operators act on it."""

    __array_ufunc__ = None

    def __init__(self, padded: Array, corner: list[Any], shape: tuple[int, ...]) -> None:
        self.shifted = lambda offsets: _block(
            padded, list(map(operator.add, corner, offsets)), shape
        )
        self.rank = len(shape)

    def __rmul__(self, weight: Array) -> Array:
        return weight * self.shifted((0,) * self.rank)


class _RowsOf:
    """Some rows of an operator."""

    def __init__(self, Q: TensorOperator, row: Array, rows: int) -> None:
        def cut(w: Array) -> Array:
            whole = w.ndim == 0 or len(w) == 1
            return w if whole else _block(w, [row, *[0] * (w.ndim - 1)], (rows, *w.shape[1:]))

        self.weights = weights_by_shift(jax.tree.map(cut, Q))

    def __matmul__(self, q: _Rows) -> Array:
        return functools.reduce(operator.add, (w * q.shifted(k) for k, w in self.weights.items()))


class Strips:
    """A series whose arguments hold operators, on states that are padded to whole strips."""

    def __init__(self, step: Step, args: Any) -> None:
        operators = list(filter(_is_tensor, jax.tree.leaves(args, is_leaf=_is_tensor)))
        self.step, self.dims = step, operators[0].dims
        offsets = [shift for Q in operators for shift in shifts(Q)]
        self.halo: list[int] = np.abs(offsets).max(axis=0).tolist()
        height, *rest = self.dims
        self.count = math.ceil(height / max(_STRIP // math.prod(rest), 1))
        self.shape = (math.ceil(height / self.count), *rest)

        def lengthened(Q: Any) -> Any:
            return jax.tree.map(self.longer, Q) if _is_tensor(Q) else Q

        self.args = jax.tree.map(lengthened, args, is_leaf=_is_tensor)

    def longer(self, x: Array) -> Array:
        """A total or a weight, with the rows that fill the last strip."""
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

        def strip(index: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
            row = index * shape[0]
            plain, inner = [row, *[0] * (len(shape) - 1)], [row + self.halo[0], *self.halo[1:]]

            def rows_of(x: Any) -> Any:
                return _RowsOf(x, row, shape[0]) if _is_tensor(x) else x

            q, total = self.step(
                jax.tree.map(rows_of, self.args, is_leaf=_is_tensor),
                n,
                jax.tree.map(lambda x: _Rows(x, inner, shape), source),
                jax.tree.map(lambda x: _block(x, plain, shape), state[1]),
            )
            real = row + lax.broadcasted_iota(jnp.int32, shape, 0) < self.dims[0]
            q = jax.tree.map(lambda new: jnp.where(real, new, 0.0), q)
            return (
                jax.tree.map(lambda x, new: _placed(x, inner, new), state[0], q),
                jax.tree.map(lambda x, new: _placed(x, plain, new), state[1], total),
            )

        return lax.fori_loop(jnp.int32(0), jnp.int32(self.count), strip, (target, total))


def in_strips(
    step: Step, unfinished: Callable[[Array], Array], args: Any, q0: Any
) -> tuple[Any, Array]:
    """The total and the steps of the loop `q, total = step(args, n, q, total)`."""
    strips = Strips(step, args)

    def two_steps(state: tuple[Any, ...]) -> tuple[Any, ...]:
        n, even, odd, total = state
        odd, total = strips.sweep(n, even, odd, total)
        even, total = strips.sweep(n + 1, odd, even, total)
        return n + 2, even, odd, total

    padded, longer = jax.tree.map(strips.padded, q0), jax.tree.map(strips.longer, q0)
    start = jnp.int64(0), padded, *jax.tree.map(jnp.zeros_like, (padded, longer))
    n, _, _, total = lax.while_loop(lambda state: unfinished(state[0]), two_steps, start)
    return jax.tree.map(lambda p: p[: strips.dims[0]], total), n

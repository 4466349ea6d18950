"""One step of the Radau IIA method (Hairer and Wanner 1996), for boxes with few phases.

It is L-stable, and its last stage is the end of the step, so fast rates cost no more than slow
ones. The master equation is linear, so the stages Y of a step of length h solve one linear system,

    Σ_k (A⁻¹)_ik Y_k − h Q(t + c_i h) Y_i = Σ_k (A⁻¹)_ik p,

which is block tridiagonal over the levels. Its derivatives reuse its factors. Bursts in flight
are further unknowns that hold no probability, as in a differential-algebraic equation.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.one_box.elimination import factorised, row
from tensir_jax.methods.one_box.generator import Terms, arrivals, blocks, with_flights
from tensir_jax.methods.one_box.layout import Box
from tensir_jax.util.arrays import sum_of

STAGES = 4
"""The order is 7. With fewer stages the steps multiply, and with more the blocks cost too much."""


def _tableau() -> tuple[np.ndarray, np.ndarray]:
    """The nodes c, which are the zeros of P_s − P_(s−1) moved to (0, 1], and the matrix A.

    A follows from the collocation conditions Σ_k A_ik c_k^m = c_i^(m+1) / (m + 1), for m below s.
    """
    legendre = np.polynomial.Legendre.basis
    nodes = (np.sort((legendre(STAGES) - legendre(STAGES - 1)).roots().real) + 1) / 2
    nodes[-1], powers = 1.0, np.arange(STAGES)
    integrals = nodes[:, None] ** (powers + 1) / (powers + 1)
    return nodes, integrals @ np.linalg.inv(nodes[:, None] ** powers)


NODES, _A = _tableau()
_INVERSE = np.linalg.inv(_A)


def step(box: Box, terms: Terms, p: Array, top: Array) -> tuple[Array, list[Array]]:
    """The law after the step, and each change's flows over it.

    The `terms` are those at the `NODES`, multiplied by h.
    """
    (levels, phases), size = box.size, STAGES * box.block_size
    in_use = (jnp.arange(levels) < top)[:, None, None]
    # The factors need no derivative. Axes: level, stage, phase.
    fixed = [jnp.moveaxis(rate, 0, 1) for rate in lax.stop_gradient(terms).by_change(box)]
    change_of = {j: change for change, own in enumerate(box.shape.distinct) for j in own.reactions}
    Q = jax.vmap(functools.partial(blocks, lax.stop_gradient(box)), 1, 1)(fixed)
    leaving = with_flights(box, sum_of(fixed), 1.0)
    within = Q.within - leaving[:, :, None] * np.eye(box.block_size)[None, None]

    def spread(x: Array) -> Callable[[Array], Array]:
        """The blocks of a level's stages, along the diagonal of one."""
        if x.ndim == 3:
            return functools.partial(row, x.reshape(levels, size))
        same = np.eye(STAGES)[:, None, :, None]
        return lambda level: (row(x, level)[:, :, None] * same).reshape(size, size)

    coupling: Any = np.kron(_INVERSE, np.eye(phases))
    with_masses = np.kron(_INVERSE, np.diag(np.arange(box.block_size) < phases))
    solve_all = factorised(
        lambda level: with_masses - spread(within)(level),
        spread(Q.down),
        spread(Q.up),
        levels,
        top,
    )

    def solve(b: Array) -> Array:
        found = solve_all(with_flights(box, b.reshape(levels, STAGES, -1)).reshape(levels, size))
        return found.reshape(levels, STAGES, -1)[..., :phases].reshape(b.shape)

    def net_inflow(change: int, flow: Array) -> Array:
        return sum_of(arrivals(box, {change: flow})) - flow

    def matrix(flat: Array) -> Array:
        """The left side of the system. `flat` has the axes (level, stage and phase)."""
        stages = jnp.moveaxis(flat.reshape(levels, STAGES, phases), 1, 0)
        each = [
            jax.vmap(functools.partial(net_inflow, change_of[reaction]))(part * stages)
            for reaction, part in enumerate(terms.parts)
        ]
        # As one product of matrices, so that the tangents of the constants share all the rest.
        change = jnp.einsum("sj,sjlp->lsp", terms.constants, jnp.stack(each, axis=1))
        return flat @ coupling.T - jnp.where(in_use, change, 0.0).reshape(levels, -1)

    right = jnp.where(in_use, p[:, None] * _INVERSE.sum(axis=1)[None, :, None], 0.0)
    stages = lax.custom_linear_solve(matrix, right.reshape(levels, -1), lambda _, b: solve(b))
    stages = stages.reshape(levels, STAGES, phases)
    held = lax.stop_gradient(stages)
    # The last row of A holds the weights of the quadrature over the step.
    flows = [sum_of(_A[-1, i] * x[:, i] * held[:, i] for i in range(STAGES)) for x in fixed]
    return stages[:, -1], flows

"""Room in a train for the states that a joint reaction leads to.

A step of `splitting.py` changes one site at a time, and sees only what overlaps the directions that
the train has on all other sites. A reaction that changes many species at once leads to states that
overlap none of them, and would be left out at every rank. So before each step the train f is
written in new directions, which a truncated SVD chooses to hold both f and J f. J has the gains of
such reactions. This is a global subspace expansion: f stays the same, up to that truncation.
"""

import jax.numpy as jnp
from jax import Array, lax

from tensir_jax.operators.channels import mirrored
from tensir_jax.operators.train import applied, entered, orthonormal

_OLD_DIRECTIONS = 1e-12
"""Their weight in the SVD. It is just above rounding, so they fill only what is left over."""


def expanded(cores: Array, centre: Array, J: Array, duration: Array) -> tuple[Array, Array]:
    """New orthonormal cores, and the matrix that follows the last, for the same train of norm 1."""
    rank = len(centre)
    f = entered(cores, jnp.eye(rank)[0], centre[:, 0])
    f_cores, f_first = _right_orthonormal(f, rank)
    gain_cores, gain_first = _right_orthonormal(applied(J, f), rank)
    # The gain counts by what it could add over the whole time, but never by more than f does.
    gain_first *= duration / jnp.maximum(duration * jnp.linalg.norm(gain_first), 1.0)

    def site(carried: list[Array], own: list[Array]) -> tuple[list[Array], Array]:
        # Each train, in the new directions so far. Axes: (left rank, state), its own right rank.
        blocks = [
            jnp.tensordot(left, core, 1).reshape(-1, core.shape[2])
            for left, core in zip(carried, own, strict=True)
        ]
        kept = jnp.linalg.svd(jnp.hstack(blocks), full_matrices=False)[0][:, :rank]
        return [kept.T @ block for block in blocks], kept.reshape(rank, -1, rank)

    firsts = [f_first, gain_first, _OLD_DIRECTIONS * jnp.eye(rank)]
    (centre, _, _), cores = lax.scan(site, firsts, [f_cores, gain_cores, cores])
    return cores, centre


def _right_orthonormal(cores: Array, rows: int) -> tuple[Array, Array]:
    """Cores with orthonormal rows, and the matrix before the first, of which row 0 counts."""
    turned, rest = orthonormal(mirrored(cores))
    return mirrored(turned), jnp.zeros((rows, len(rest))).at[0].set(rest[:, 0])

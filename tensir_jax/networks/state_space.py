"""The states that a network can reach: its conservation laws, and the range of each count."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.networks.kinetics import Kinetics
from tensir_jax.networks.network import Network, kinetics


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class StateSpace:
    """A network without its dependent species. Each free species is one axis of a grid.

    The dependent counts follow from the free ones and from an anchor: any one state of the path,
    with the counts of all species.
    """

    model: Network

    @property
    def kinetics(self) -> Kinetics[Network]:
        return kinetics(self.model)

    @functools.cached_property
    def free(self) -> tuple[int, ...]:
        """The positions of the free species. Those with small steps make the smallest grid."""
        changes, chosen = self.kinetics.directions, []
        for index in np.argsort(np.abs(changes).max(axis=0), kind="stable").tolist():
            if np.linalg.matrix_rank(changes[:, [*chosen, index]]) > len(chosen):
                chosen.append(index)
        return tuple(sorted(chosen))

    @property
    def names(self) -> tuple[str, ...]:
        """The free species."""
        return tuple(list(self.model.species)[index] for index in self.free)

    @functools.cached_property
    def changes(self) -> np.ndarray:
        """Without bursts, whose species are always free. Axes: reaction, free species."""
        return self.kinetics.stoichiometry[:, list(self.free)]

    @functools.cached_property
    def link(self) -> np.ndarray:
        """How each count moves with the free ones. Axes: free species, species."""
        directions = self.kinetics.directions
        link = np.linalg.lstsq(directions[:, list(self.free)], directions, rcond=None)[0]
        return np.where(np.abs(link - np.round(link)) < 1e-9, np.round(link), link)

    def counts(self, free: Sequence[Any], anchor: Any, xp: Any = jnp) -> dict[str, Any]:
        """The counts of all species, as floats that broadcast like the free ones."""
        counts = {}
        for index, name in enumerate(self.model.species):
            if index in self.free:
                counts[name] = free[self.free.index(index)]
                continue
            count = anchor[index] + xp.zeros((1,) * xp.ndim(free[0]))
            for axis, slope in enumerate(self.link[:, index].tolist()):
                if slope:
                    count = count + slope * (free[axis] - anchor[self.free[axis]])
            counts[name] = xp.round(count)
        return counts

    def grid(self, origin: Any, dims: tuple[int, ...], anchor: Any) -> dict[str, Array]:
        """The counts on a box whose first cell has the free counts `origin`."""
        axes = []
        for axis in range(len(dims)):
            shape = [size if other == axis else 1 for other, size in enumerate(dims)]
            axes.append(origin[axis] + lax.broadcasted_iota(float, shape, axis))
        return self.counts(axes, anchor)

    def reach(self, start: np.ndarray | None, end: np.ndarray | None = None) -> np.ndarray:
        """The lowest and highest free counts on the paths from `start`, or on those to `end`.

        The axes are (lowest, highest) and the free species. A count without a bound has infinity.
        Without a start these are the species' limits. If no numbers of firings lead to `end`, the
        lowest counts are infinite. The bounds come from linear programs in the numbers of firings.
        """
        if start is None:
            return np.stack([np.zeros(len(self.free)), self.kinetics.limits[list(self.free)]])
        from scipy.optimize import linprog

        change = self.kinetics.directions.T.astype(float)
        room = self.kinetics.limits - start
        bounded = np.isfinite(room)
        # The unknowns are the firings up to some state of the path, and those after it.
        before = np.hstack([change, 0 * change])
        problem: dict[str, Any] = {
            "A_ub": np.vstack([-before, before[bounded]]),
            "b_ub": np.concatenate([start, room[bounded]]),
        }
        if end is not None:
            problem |= {"A_eq": np.hstack([change, change]), "b_eq": end - start}
            if linprog(np.zeros(before.shape[1]), **problem).status == 2:  # Infeasible.
                return np.full((2, len(self.free)), np.inf)
        extremes = np.empty((2, len(self.free)))
        for axis, index in enumerate(self.free):
            for side, sign in enumerate((1, -1)):
                best = linprog(sign * before[index], **problem)
                distance = math.floor(1e-6 - best.fun) if best.status == 0 else math.inf
                extremes[side, axis] = max(start[index] - sign * distance, 0)
        return extremes


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class UnreducedSpace(StateSpace):
    """Every species has an axis, for a law over states whose conserved totals differ."""

    @functools.cached_property
    def free(self) -> tuple[int, ...]:
        return tuple(range(len(self.model.species)))

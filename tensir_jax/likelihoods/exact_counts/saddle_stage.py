"""The saddle-point method of `methods/saddle_point/bridge`, applied to a network."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.autodiff.control import when
from tensir_jax.autodiff.custom_jvp import differentiable
from tensir_jax.dynamics.ode.switches import levels_and_modes, smoothness
from tensir_jax.likelihoods.exact_counts.buckets import Report, reported
from tensir_jax.likelihoods.reported_cases.structure import leaky, mortal, unguarded
from tensir_jax.likelihoods.solution import Method
from tensir_jax.methods.fsp.box import are_valid
from tensir_jax.methods.saddle_point.bridge.chain import Bridge, Resolution
from tensir_jax.methods.saddle_point.bridge.solve import bridge_entry
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.propensities import rate_as_written
from tensir_jax.status import Status
from tensir_jax.util.arrays import sum_of


class SaddleRow(NamedTuple):
    """One interval."""

    start: Any
    target: Any
    """The change in the counts, in the coordinates of `lattice_basis`."""
    t: Any
    tolerance: Any


@functools.lru_cache(maxsize=64)
def lattice_basis(model: Network) -> np.ndarray:
    """Whole vectors whose whole multiples add up to just the changes that firings can make.

    In these coordinates every whole point is a state, even if all steps are even.
    """
    rows = kinetics(model).distinct_changes[0]
    if kinetics(model).has_lattice:
        return rows
    basis = []
    for column in range(rows.shape[1]):
        # Euclid's algorithm on the rows, until only one has an entry in this column.
        while len(active := np.flatnonzero(rows[:, column])):
            pivot = rows[active[np.argmin(np.abs(rows[active, column]))]]
            rows = rows - (rows[:, column] // pivot[column])[:, None] * pivot
            if not rows[:, column].any():
                basis.append(pivot)
                break
            rows = np.vstack([rows, pivot])
    return np.array(basis)


def reacting(model: Network) -> np.ndarray:
    """The species that some reaction uses up."""
    return (kinetics(model).stoichiometry < 0).any(axis=0)


@dataclasses.dataclass(frozen=True)
class SaddleStage:
    """The method at one resolution. One program serves counts of any size."""

    model: Network
    resolution: Resolution

    method = Method.SADDLEPOINT
    certified = False
    retries = Status.BOUND_NOT_MET

    def run(self, theta: Array, row: SaddleRow, wanted: Array) -> tuple[Array, Report]:
        def value(x: Any) -> tuple[Array, Report]:
            return when(x[2], lambda x: self._solve(*x[:2]), x)

        return differentiable(value)((theta, row, wanted))

    def checked_slope(
        self, theta: Array, row: SaddleRow, slope: Array, report: Report
    ) -> tuple[Array, Report]:
        """The nodes drop no state, so there is nothing to check."""
        return slope, report

    def _solve(self, theta: Array, row: SaddleRow) -> tuple[Array, Report]:
        fixed, row = lax.stop_gradient((theta, row))
        bridges = self._bridge(theta, row), self._bridge(fixed, row)
        entry = bridge_entry(*bridges, self.resolution, row.tolerance)
        valid = are_valid(self._rates(fixed, row.start))
        return reported(entry._replace(status=jnp.where(valid, entry.status, Status.INVALID_RATE)))

    def _rates(self, theta: Array, counts: Array) -> list[Array]:
        """Each reaction's rate as it is written. `counts` has the species first."""
        named = dict(zip(self.model.species, counts, strict=True))
        values = kinetics(self.model).values_of(theta)
        rates = (rate_as_written(reaction, named, values) for reaction in self.model.reactions)
        return [jnp.broadcast_to(jnp.asarray(rate, float), counts.shape[1:]) for rate in rates]

    def _bridge(self, theta: Array, row: SaddleRow) -> Bridge:
        model, basis = self.model, lattice_basis(self.model)
        changes, groups = kinetics(model).distinct_changes

        def counts(x: Array) -> Array:
            column = (-1,) + (1,) * (x.ndim - 1)
            moves = (step.reshape(column) * own[None] for step, own in zip(basis, x, strict=True))
            return row.start.reshape(column) + sum_of(moves)

        def rates(x: Array) -> Array:
            each = self._rates(theta, counts(x))
            return row.t * jnp.stack([sum_of(each[r] for r in group) for group in groups])

        def switches(x: Array) -> Array:
            flat = counts(x).reshape(len(model.species), -1)
            return self._switches(theta, flat).reshape(-1, *x.shape[1:])

        jumps = np.round(changes @ np.linalg.pinv(basis)).astype(int)
        species = basis, mortal(model) & reacting(model), reacting(model)
        return Bridge(jumps, row.target, rates, switches, row.start, *species)

    def _switches(self, theta: Array, counts: Array) -> Array:
        """Where the rates as written stop being the chain's, or being smooth. Axes: test, point."""
        model = self.model
        named = dict(zip(model.species, counts, strict=True))
        # A rate that falls to zero by itself at a boundary may be continued past it.
        walls = [named[name] >= need for r in model.reactions for name, need in unguarded(model, r)]
        crossed = leaky(model, np.full(len(named), np.inf))
        walls += [counts[s] <= kinetics(model).limits[s] for s in np.flatnonzero(crossed)]
        inside = kinetics(model).is_state(named) & kinetics(model).within_population(named)
        tests = jnp.stack([*walls, ~inside | are_valid(self._rates(theta, counts))]).astype(float)
        if smoothness(model) == np.inf:
            return tests
        params = dict(zip(model.parameters, theta, strict=True))
        levels, modes = jax.vmap(lambda y: levels_and_modes(model, y, params), 1, 1)(counts)
        # The sign shows a test for equality, which no probe would hit.
        return jnp.concatenate([tests, modes, jnp.sign(jnp.nan_to_num(levels))])

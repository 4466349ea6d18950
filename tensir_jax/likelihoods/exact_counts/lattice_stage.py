"""The lattice and Laplace routes, applied to a network.

A reaction's propensity is its rate constant times a part that depends on the state.
`methods/event_lattice` has the two algorithms.
"""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.autodiff.control import when
from tensir_jax.autodiff.custom_jvp import differentiable
from tensir_jax.likelihoods.exact_counts.buckets import Report, Stage, reported
from tensir_jax.likelihoods.solution import Method
from tensir_jax.methods.event_lattice.grid import EventLattice
from tensir_jax.methods.event_lattice.laplace import LaplaceShape, laplace_entry
from tensir_jax.methods.event_lattice.series import LatticeShape, lattice_entry
from tensir_jax.methods.fsp.box import are_valid
from tensir_jax.methods.uniformization.entry import Entry
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.propensities import rate_constants
from tensir_jax.status import Status


class EventRow(NamedTuple):
    """One interval. Its axes are the distinct changes that happened, the most frequent first."""

    start: Any
    t: Any
    firings: Any
    change: Any
    """Which distinct change each axis counts."""


def event_lattice(model: Network, theta: Array, row: EventRow) -> EventLattice:
    """The interval as the solvers see it."""
    values = kinetics(model).values_of(theta)
    changes, groups = kinetics(model).distinct_changes
    steps = jnp.asarray(changes, float)[row.change]
    constants = [rate.rate_constant(values) for rate in kinetics(model).factored]
    # Reactions with the same change share an axis, and then have no constant in common.
    own = [constants[g[0]] if len(g) == 1 else jnp.ones(()) for g in groups]
    shared = jnp.stack(own)[row.change]
    # Two negative factors make a valid rate, but the solvers take the logarithm of each.
    sign = jnp.where(shared < 0, -1.0, 1.0)

    def rates(position: Sequence[Array]) -> tuple[list[Array], list[Array], Array]:
        counts = {
            name: sum((n * steps[axis, s] for axis, n in enumerate(position)), row.start[s])
            for s, name in enumerate(model.species)
        }
        shape = position[0].shape
        parts = [
            jnp.broadcast_to(r.state_part(counts, values), shape) for r in kinetics(model).factored
        ]
        each = [k * part for k, part in zip(constants, parts, strict=True)]
        by_change = [
            parts[g[0]] if len(g) == 1 else functools.reduce(operator.add, (each[r] for r in g))
            for g in groups
        ]
        by_axis = [
            sign[axis] * jax.lax.select_n(row.change[axis], *by_change)
            for axis in range(len(position))
        ]
        return by_axis, each, kinetics(model).is_state(counts)

    return EventLattice(rates, shared * sign, row.firings, row.t)


@dataclasses.dataclass(frozen=True)
class EventStage(Stage):
    """A route across the event lattice, in one padded shape."""

    model: Network
    shape: LatticeShape | LaplaceShape
    rtol: float
    max_steps: int

    @property
    def method(self) -> Method:
        return Method.LAPLACE if isinstance(self.shape, LaplaceShape) else Method.LATTICE

    def run(self, theta: Array, row: EventRow, wanted: Array) -> tuple[Array, Report]:
        def value(x: Any) -> tuple[Array, Report]:
            return when(x[2], lambda x: reported(self._entry(*x)), x)

        def jacobian(x: Any) -> Any:
            return when(x[2], lambda x: self._jacobian(*x), x)

        shortcut = jacobian if self._constants else None
        return differentiable(value, jacobian=shortcut)((theta, row, wanted))

    def _entry(self, theta: Array, row: EventRow, wanted: Array) -> Entry:
        lattice = event_lattice(self.model, theta, row)
        if isinstance(self.shape, LatticeShape):
            max_steps = jnp.where(wanted, self.max_steps, 0)
            return lattice_entry(lattice, self.shape, rtol=self.rtol, max_steps=max_steps)
        entry = laplace_entry(lattice, self.shape, rtol=self.rtol)
        invalid = ~are_valid(_first_rates(lattice))
        # A reaction has fired whose rate constant is zero. That needs no lattice to fall back on.
        impossible = lattice.log_constants() == -jnp.inf
        return entry._replace(
            log_p=jnp.where(impossible, -jnp.inf, entry.log_p),
            error_bound=jnp.where(impossible, 0.0, entry.error_bound),
            status=jnp.select(
                [invalid, impossible], [Status.INVALID_RATE, Status.OK], entry.status
            ),
        )

    @functools.cached_property
    def _constants(self) -> tuple[int, ...]:
        """The position of each reaction's rate constant among the parameters, or ()."""
        if len(kinetics(self.model).distinct_changes[0]) < len(self.model.reactions):
            return ()
        names = rate_constants(kinetics(self.model).factored, self.model.parameters)
        return tuple(map(self.model.parameters.index, names))

    def _jacobian(self, theta: Array, row: EventRow, wanted: Array) -> Any:
        """The gradient with one tangent less: scaling all rate constants is scaling time."""
        free, size = jnp.array(self._constants)[row.change[0]], len(theta)
        others = jnp.arange(size - 1)
        directions = jax.nn.one_hot(others + (others >= free), size, dtype=float)

        def along(direction: Array) -> tuple[Entry, Array]:
            def log_p(theta: Array) -> tuple[Array, Entry]:
                entry = self._entry(theta, row, wanted)
                return entry.log_p, entry

            _, slope, entry = jax.jvp(log_p, (theta,), (direction,), has_aux=True)
            return entry, slope * direction

        if size == 1:
            entry, J = self._entry(theta, row, wanted), jnp.zeros(1)
        elif size == 2:
            entry, J = along(directions[0])
        else:
            entry, rows = jax.vmap(along, out_axes=(None, 0))(directions)
            J = jnp.sum(rows, axis=0)
        is_constant = np.isin(np.arange(size), self._constants)
        rest = entry.d_log_t - jnp.sum(jnp.where(is_constant, theta * J, 0.0))
        J = jnp.where(jnp.arange(size) == free, rest / theta[free], J)
        # With no events a constant may be zero. Then log p is just -rho t.
        still = jax.jacfwd(lambda x: -row.t * sum(_first_rates(event_lattice(self.model, x, row))))
        J = jnp.where(jnp.sum(row.firings) == 0, still(theta), J)
        usable = (entry.status == Status.OK) & jnp.isfinite(entry.log_p)
        return reported(entry), jnp.where(usable, J, 0.0)


def _first_rates(lattice: EventLattice) -> Sequence[Array]:
    return lattice.rates([jnp.zeros(())] * len(lattice.firings))[1]

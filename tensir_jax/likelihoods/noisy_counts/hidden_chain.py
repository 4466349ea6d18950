"""A network and its observation models, as the filter's solver sees them."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.likelihoods.noisy_counts import weak_densities
from tensir_jax.methods.fsp import weak_rates
from tensir_jax.methods.fsp.flat_buffer import Layout
from tensir_jax.methods.fsp.time_step import Chain, Windowed
from tensir_jax.networks.expressions.parser import parse
from tensir_jax.networks.expressions.trees import names
from tensir_jax.networks.network import kinetics
from tensir_jax.networks.state_space import StateSpace
from tensir_jax.observations.base import Observation, emission
from tensir_jax.observations.emissions import Density, Emission
from tensir_jax.observations.unknown_start import UnknownStart


class Interval(NamedTuple):
    """The time from one row to the next, and what is seen at its end."""

    t: Any
    first: Any
    """Whether a series starts with this interval."""
    series: Any
    seen: Any
    """The value in each observed column, or NaN."""
    anchor: Any
    """A state of the series, which fixes its conserved totals."""
    reach: Any
    """A box that no path of the series leaves."""
    within: Any = None
    """If rows are cut into spells: whether this one ends before its row, so that counters go on."""


class RowDensity(NamedTuple):
    """One row's observation."""

    density: Callable[[Sequence[Array]], tuple[Array, Array, Array]]
    """Counts -> (log part, factor, valid). The density is exp(log part) * factor."""
    ruled_out: Array
    """Whether no state at all could give it."""
    ceiling: Array
    """No state gives it a higher log density. This is infinite if no such value is known."""


class Starts(NamedTuple):
    """The first states. Axes: series, state, and for `states` the counters and free species.

    There are none if the chain has an `unknown_start`.
    """

    states: Any
    weights: Any
    stationary: Any = None
    """For a stationary start, the `Settling` that gives the real weights."""


@dataclasses.dataclass(frozen=True)
class HiddenChain:
    """The axes of a window are the counted reactions, and then coordinates of the state."""

    space: StateSpace
    observe: tuple[tuple[str, Observation], ...]
    parameters: tuple[str, ...]
    """The names of the columns of `Pieces.table`, and so of the entries of each `theta`."""
    rtol: float
    max_steps: int
    capacity: int = 0
    chunk: int = 0
    """These two are the sizes of `Layout`, which `sizing.sized` chooses."""
    unknown_start: UnknownStart | None = None
    covariates: tuple[str, ...] = ()
    """Those of `parameters` that are data."""
    settles: Any = None
    """For a stationary start, the `Region` of its box."""

    @property
    def estimated(self) -> set[str]:
        """The parameters in which a derivative may be wanted."""
        return set(self.parameters) - set(self.covariates)

    @property
    def emissions(self) -> list[Emission]:
        """One for each observed column."""
        return [emission(observation) for _, observation in self.observe]

    @functools.cached_property
    def counted(self) -> tuple[int, ...]:
        """The reactions whose firings some observation uses."""
        used = set().union(*(observation.used_names() for observation in self.emissions))
        return tuple(i for i, r in enumerate(self.space.model.reactions) if r.name in used)

    @property
    def counters(self) -> int:
        return len(self.counted)

    @property
    def has_ceilings(self) -> bool:
        """Whether the highest density that each observation model can give is known."""
        known = {*self.parameters, *self.space.model.constants}
        return all(observation.has_ceiling(known) for observation in self.emissions)

    @functools.cached_property
    def basis(self) -> np.ndarray:
        """The free counts of one step along each coordinate.

        Where they can, the coordinates count events. An epidemic's S and I move together, so its
        law fills a box of infections and recoveries much better than one of S and I.
        """
        changes = self.space.kinetics.distinct_changes[0][:, list(self.space.free)]
        square = changes.shape[0] == changes.shape[1]
        return (
            changes
            if square and round(abs(np.linalg.det(changes))) == 1
            else np.eye(changes.shape[1], dtype=int)
        )

    def coordinates(self, free: Any) -> Any:
        """The coordinates of free counts, which lie along the last axis."""
        return free @ np.round(np.linalg.inv(self.basis)).astype(int)

    def counts(self, axes: Sequence[Any], anchor: Any, xp: Any = jnp) -> dict[str, Any]:
        """The count of every species, from the axes of a window."""
        own = axes[self.counters :]
        free = [
            sum(n * step for n, step in zip(own, steps, strict=True) if step)
            for steps in self.basis.T.tolist()
        ]
        return self.space.counts(free, anchor, xp)

    @property
    def layout(self) -> Layout:
        ticks = np.eye(len(self.space.changes), dtype=int)[:, list(self.counted)]
        changes = np.hstack([ticks, self.coordinates(self.space.changes)])
        return Layout(self.capacity, self.chunk, tuple(map(tuple, changes.tolist())))

    def values(self, theta: Any) -> dict[str, Any]:
        return {**self.space.model.constants, **dict(zip(self.parameters, theta, strict=True))}

    def _states(self, axes: Sequence[Array], interval: Interval) -> tuple[dict[str, Array], Array]:
        """The counts on some cells, and whether each cell is a state."""
        model, counts = self.space.model, self.counts(axes, interval.anchor)
        is_state = kinetics(model).is_state(counts) & kinetics(model).within_population(counts)
        for axis, n in enumerate(axes):
            is_state &= n <= interval.reach[1, axis]
        return counts, is_state

    def chain(self, theta: Array, interval: Interval, floored: Array | None = None) -> Chain:
        """The real chain, or where `floored` is true that of `weak_rates`."""
        model, values = self.space.model, self.values(theta)
        constants = [rate.rate_constant(values) for rate in kinetics(model).factored]

        def state_parts(axes: Sequence[Array]) -> tuple[list[Array], Array]:
            counts, is_state = self._states(axes, interval)
            found = [rate.state_part(counts, values) for rate in kinetics(model).factored]
            if floored is not None:
                fixed = self.values(lax.stop_gradient(theta))
                raised = self._floored(counts, fixed, interval).rates
                found = [jnp.where(floored, *pair) for pair in zip(raised, found, strict=True)]
            return found, is_state

        if floored is not None:
            constants = [jnp.where(floored, 1.0, scale) for scale in constants]
        return Chain(state_parts, constants, interval.reach)

    def _floored(self, counts: Any, values: Any, interval: Interval) -> weak_rates.Floored:
        model = self.space.model
        return weak_rates.floored(model, counts, values, interval.t, known=self.covariates)

    def _density(
        self, values: Mapping[str, Any], interval: Interval, axes: Sequence[Array]
    ) -> Density:
        """The joint density of a row's columns, on some cells."""
        model, missing = self.space.model, jnp.isnan(interval.seen)
        seen = jnp.where(missing, 0.0, interval.seen)
        scope = {**values, **self.counts(axes, interval.anchor)}
        scope |= {str(model.reactions[r].name): axes[a] for a, r in enumerate(self.counted)}
        log, factor, valid = 0 * axes[0], 1 + 0 * axes[0], jnp.isfinite(axes[0])
        for column, observation in enumerate(self.emissions):
            own = observation.density(seen[column], kinetics(model).with_derived(scope))
            log += jnp.where(missing[column], 0.0, own[0])
            factor *= jnp.where(missing[column], 1.0, own[1])
            valid &= missing[column] | own[2]
        return log, factor, valid

    def _raised(self, theta: Array, interval: Interval, axes: Sequence[Array]) -> dict[str, Array]:
        """For each parameter of the observations, the density that `weak_densities` raises."""
        used = set().union(*(observation.used_names() for observation in self.emissions))
        for name in used & set(self.space.model.derived):
            used |= set(names(parse(self.space.model.derived[name])))
        density = functools.partial(self._density, interval=interval, axes=axes)
        values = self.values(lax.stop_gradient(theta))
        return weak_densities.raised(density, values, used & self.estimated)

    def row_density(
        self, theta: Array, interval: Interval, floored: Array | None = None
    ) -> RowDensity:
        values, missing = self.values(theta), jnp.isnan(interval.seen)
        seen, fixed = jnp.where(missing, 0.0, interval.seen), self.values(lax.stop_gradient(theta))

        def density(axes: Sequence[Array]) -> Density:
            real = self._density(values, interval, axes)
            if floored is None:
                return real
            return weak_densities.floored(real, self._raised(theta, interval, axes), floored)

        each = [(observation, seen[column]) for column, observation in enumerate(self.emissions)]
        ruled_out = jnp.any(jnp.array([o.ruled_out(y, fixed) for o, y in each]))
        ceilings = jnp.array([o.log_ceiling(y, fixed) for o, y in each], float)
        return RowDensity(density, ruled_out, jnp.sum(jnp.where(missing, 0.0, ceilings)))

    def weak(
        self, theta: Array, interval: Interval, axes: Sequence[Array], negligible: Array
    ) -> Array:
        """Which parameters control a weak propensity, or a weak density above `negligible`."""
        counts, is_state = self._states(axes, interval)
        weak = self._floored(counts, self.values(theta), interval).weak
        for name, log in self._raised(theta, interval, axes).items():
            weak[name] = weak.get(name, False) | (log > negligible)
        return jnp.array([jnp.any(is_state & weak.get(n, False)) for n in self.parameters], bool)

    def start(self, starts: Starts, interval: Interval) -> Windowed:
        """The law at the beginning of the interval's series, if its states are listed."""
        states, weights = starts.states[interval.series], starts.weights[interval.series]
        states = states.at[:, self.counters :].set(self.coordinates(states[:, self.counters :]))
        window = jnp.stack([states.min(axis=0), states.max(axis=0)])
        position = self.layout.position(window, list(states.T))
        return Windowed(self.layout.empty().at[position].add(weights), window)

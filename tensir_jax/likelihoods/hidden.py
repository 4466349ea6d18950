"""A network and its observation models, as the filter's solver sees them."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.likelihoods.feasibility import distinct_changes
from tensir_jax.likelihoods.observations import Observation
from tensir_jax.networks.space import StateSpace
from tensir_jax.solvers.filtering import Sight
from tensir_jax.solvers.following import Chain, Mass
from tensir_jax.solvers.windows import Layout


class Leg(NamedTuple):
    """The way to one row."""

    t: Any
    first: Any
    """Whether a series starts with this leg."""
    series: Any
    seen: Any
    """The value in each observed column, or NaN."""
    anchor: Any
    reach: Any


class Starts(NamedTuple):
    """The first states. Axes: series, state, and for `states` the counters and free species."""

    states: Any
    weights: Any


@dataclasses.dataclass(frozen=True)
class HiddenChain:
    """The axes of a window are the counted reactions, and then coordinates of the state."""

    space: StateSpace
    observe: tuple[tuple[str, Observation], ...]
    parameters: tuple[str, ...]
    rtol: float
    max_steps: int
    capacity: int = 0
    chunk: int = 0

    @functools.cached_property
    def counted(self) -> tuple[int, ...]:
        """The reactions whose firings some observation uses."""
        used = set().union(*(observation._names() for _, observation in self.observe))
        return tuple(i for i, r in enumerate(self.space.model.reactions) if r.name in used)

    @property
    def counters(self) -> int:
        return len(self.counted)

    @functools.cached_property
    def basis(self) -> np.ndarray:
        """The free counts of one step along each coordinate.

        Where they can, the coordinates count events. An epidemic's S and I move together, so its
        law fills a box of infections and recoveries much better than one of S and I.
        """
        changes = distinct_changes(self.space.model)[0][:, list(self.space.free)]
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

    def chain(self, theta: Array, leg: Leg) -> Chain:
        model, values = self.space.model, self.values(theta)

        def profiles(axes: Sequence[Array]) -> tuple[list[Array], Array]:
            counts = self.counts(axes, leg.anchor)
            is_state = model._is_state(counts) & model._within_population(counts)
            for axis, n in enumerate(axes):
                is_state &= n <= leg.reach[1, axis]
            return [rate.profile(counts, values) for rate in model._split_rates], is_state

        return Chain(profiles, [rate.scale(values) for rate in model._split_rates], leg.reach)

    def sight(self, theta: Array, leg: Leg) -> Sight:
        model, values = self.space.model, self.values(theta)
        missing = jnp.isnan(leg.seen)
        seen = jnp.where(missing, 0.0, leg.seen)

        def density(axes: Sequence[Array]) -> tuple[Array, Array, Array]:
            scope = {**values, **self.counts(axes, leg.anchor)}
            scope |= {str(model.reactions[r].name): axes[a] for a, r in enumerate(self.counted)}
            log, factor, valid = 0 * axes[0], 1 + 0 * axes[0], jnp.isfinite(axes[0])
            for column, (_, observation) in enumerate(self.observe):
                own = observation._density(seen[column], model._with_derived(scope))
                log += jnp.where(missing[column], 0.0, own[0])
                factor *= jnp.where(missing[column], 1.0, own[1])
                valid &= missing[column] | own[2]
            return log, factor, valid

        hopeless = [o._hopeless(seen[column], values) for column, (_, o) in enumerate(self.observe)]
        return Sight(density, jnp.any(jnp.array(hopeless)))

    def start(self, starts: Starts, leg: Leg) -> Mass:
        states, weights = starts.states[leg.series], starts.weights[leg.series]
        states = states.at[:, self.counters :].set(self.coordinates(states[:, self.counters :]))
        window = jnp.stack([states.min(axis=0), states.max(axis=0)])
        position = self.layout.position(window, list(states.T))
        return Mass(self.layout.empty().at[position].add(weights), window)

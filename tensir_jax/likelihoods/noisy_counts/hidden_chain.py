"""A network and its observation models, as the filter's solver sees them."""

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.likelihoods.exact_counts.feasibility import distinct_changes
from tensir_jax.likelihoods.noisy_counts.forward_backward import Sight
from tensir_jax.likelihoods.noisy_counts.observations import Density, Observation
from tensir_jax.methods.fsp import weak_rates
from tensir_jax.methods.fsp.flat_buffer import Layout
from tensir_jax.methods.fsp.sliding_jit import Chain, Mass
from tensir_jax.networks.expressions.parser import names, parse
from tensir_jax.networks.network import kinetics
from tensir_jax.networks.state_space import StateSpace

_WEAK_DENSITY = math.log(30)
"""A nudge must raise a density this much for it to be weak. Ordinary tails gain less."""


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

    @property
    def has_ceilings(self) -> bool:
        """Whether the highest density that each observation model can give is known."""
        known = {*self.parameters, *self.space.model.constants}
        return all(observation._has_ceiling(known) for _, observation in self.observe)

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

    @property
    def floor(self) -> float:
        return weak_rates.FLOOR

    def _states(self, axes: Sequence[Array], leg: Leg) -> tuple[dict[str, Array], Array]:
        """The counts on some cells, and whether each cell is a state."""
        model, counts = self.space.model, self.counts(axes, leg.anchor)
        is_state = kinetics(model).is_state(counts) & kinetics(model).within_population(counts)
        for axis, n in enumerate(axes):
            is_state &= n <= leg.reach[1, axis]
        return counts, is_state

    def chain(self, theta: Array, leg: Leg, floored: Array | None = None) -> Chain:
        """The real chain, or where `floored` is true that of `weak_rates`."""
        model, values = self.space.model, self.values(theta)
        scales = [rate.scale(values) for rate in kinetics(model).factored]

        def profiles(axes: Sequence[Array]) -> tuple[list[Array], Array]:
            counts, is_state = self._states(axes, leg)
            found = [rate.profile(counts, values) for rate in kinetics(model).factored]
            if floored is not None:
                fixed = self.values(lax.stop_gradient(theta))
                raised = weak_rates.floored(model, counts, fixed, leg.t).rates
                found = [jnp.where(floored, *pair) for pair in zip(raised, found, strict=True)]
            return found, is_state

        if floored is not None:
            scales = [jnp.where(floored, 1.0, scale) for scale in scales]
        return Chain(profiles, scales, leg.reach)

    def _density(self, values: Mapping[str, Any], leg: Leg, axes: Sequence[Array]) -> Density:
        """The joint density of a row's columns, on some cells."""
        model, missing = self.space.model, jnp.isnan(leg.seen)
        seen = jnp.where(missing, 0.0, leg.seen)
        scope = {**values, **self.counts(axes, leg.anchor)}
        scope |= {str(model.reactions[r].name): axes[a] for a, r in enumerate(self.counted)}
        log, factor, valid = 0 * axes[0], 1 + 0 * axes[0], jnp.isfinite(axes[0])
        for column, (_, observation) in enumerate(self.observe):
            own = observation._density(seen[column], kinetics(model).with_derived(scope))
            log += jnp.where(missing[column], 0.0, own[0])
            factor *= jnp.where(missing[column], 1.0, own[1])
            valid &= missing[column] | own[2]
        return log, factor, valid

    def _raised(self, theta: Array, leg: Leg, axes: Sequence[Array]) -> dict[str, Array]:
        """For each parameter of the observations, the log density to which a nudge can raise it.

        A density is weak just as a propensity is, as with a background of 0 or a reporting
        probability of 1. The result is -inf where it is not weak.
        """
        values = self.values(lax.stop_gradient(theta))

        def log_density(values: Mapping[str, Any]) -> Array:
            log, factor, valid = self._density(values, leg, axes)
            return jnp.where(valid & (factor > 0), log, -jnp.inf)

        used = set().union(*(observation._names() for _, observation in self.observe))
        for name in used & set(self.space.model.derived):
            used |= set(names(parse(self.space.model.derived[name])))
        raised = {}
        for name in sorted(used & set(self.parameters)):
            up, down = weak_rates.nudged(values, name)
            best = jnp.maximum(log_density(up), log_density(down))
            raised[name] = jnp.where(best > log_density(values) + _WEAK_DENSITY, best, -jnp.inf)
        return raised

    def sight(self, theta: Array, leg: Leg, floored: Array | None = None) -> Sight:
        values, missing = self.values(theta), jnp.isnan(leg.seen)
        seen, fixed = jnp.where(missing, 0.0, leg.seen), self.values(lax.stop_gradient(theta))

        def density(axes: Sequence[Array]) -> Density:
            log, factor, valid = self._density(values, leg, axes)
            if floored is not None and (raised := self._raised(theta, leg, axes)):
                best = functools.reduce(jnp.maximum, raised.values())
                weak = floored & (best > -jnp.inf)
                log, factor = jnp.where(weak, best, log), jnp.where(weak, 1.0, factor)
            return log, factor, valid

        each = [(observation, seen[column]) for column, (_, observation) in enumerate(self.observe)]
        hopeless = jnp.any(jnp.array([o._hopeless(y, fixed) for o, y in each]))
        ceilings = jnp.array([o._log_ceiling(y, fixed) for o, y in each], float)
        return Sight(density, hopeless, jnp.sum(jnp.where(missing, 0.0, ceilings)))

    def weak(self, theta: Array, leg: Leg, axes: Sequence[Array], negligible: Array) -> Array:
        """Which parameters control a weak propensity, or a weak density above `negligible`."""
        counts, is_state = self._states(axes, leg)
        weak = weak_rates.floored(self.space.model, counts, self.values(theta), leg.t).weak
        for name, log in self._raised(theta, leg, axes).items():
            weak[name] = weak.get(name, False) | (log > negligible)
        return jnp.array([jnp.any(is_state & weak.get(n, False)) for n in self.parameters], bool)

    def start(self, starts: Starts, leg: Leg) -> Mass:
        states, weights = starts.states[leg.series], starts.weights[leg.series]
        states = states.at[:, self.counters :].set(self.coordinates(states[:, self.counters :]))
        window = jnp.stack([states.min(axis=0), states.max(axis=0)])
        position = self.layout.position(window, list(states.T))
        return Mass(self.layout.empty().at[position].add(weights), window)

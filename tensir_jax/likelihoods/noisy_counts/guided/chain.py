"""A network and its observation models as functions of one array of counts, of any length."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.likelihoods.noisy_counts.hidden_chain import HiddenChain
from tensir_jax.likelihoods.noisy_counts.saddle_filter import structure
from tensir_jax.methods.particles.moves import Jumps
from tensir_jax.methods.saddle_point.process import Motion
from tensir_jax.methods.saddle_point.small import applied
from tensir_jax.networks.expressions.trees import uses
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.noise import Coefficients
from tensir_jax.networks.signals import movers
from tensir_jax.networks.vectorised import rate_function
from tensir_jax.observations.emissions import stacked

_FADING = 4.0
"""A lineage with so many members keeps a quarter of its seed. A large one is sure to survive."""
_ADDED_COUNT = 0.1
"""A density sees so much more of a count of zero, where its logarithm has no slope."""
_LOWEST = -0.25
"""The cubics of a path may swing a little below zero, as when a chain of stages fills up."""
_INSIDE = 1 - 1e-6
"""Times are drawn toward the middle of their spell by this factor, away from any jump."""


class Row(NamedTuple):
    """The data of one spell."""

    seen: Any
    """The value in each observed column, or NaN."""
    elapsed: Any
    """1 if any time passes before the row, and 0 if its counters are sure to be zero."""
    middle: Any
    """The time halfway through."""


@dataclasses.dataclass(frozen=True)
class WideChain:
    """The axes are the counted reactions, all species, and the noise variables."""

    hidden: HiddenChain

    @property
    def model(self) -> Network:
        return self.hidden.space.model

    @property
    def species(self) -> slice:
        """Their place among the axes."""
        return slice(self.hidden.counters, self.hidden.counters + len(self.model.species))

    @property
    def size(self) -> int:
        return self.species.stop + len(self.model.noise)

    @property
    def clock(self) -> int | None:
        """The parameter that holds the time, if the rates use it."""
        is_timed = kinetics(self.model).is_timed
        return self.hidden.parameters.index(str(self.model.time)) if is_timed else None

    @functools.cached_property
    def changes(self) -> np.ndarray:
        """Axes: reaction, axis."""
        steps = kinetics(self.model).stoichiometry
        ticks = np.eye(len(steps), dtype=int)[:, list(self.hidden.counted)]
        return np.hstack([ticks, steps, np.zeros((len(steps), len(self.model.noise)), int)])

    @functools.cached_property
    def needs(self) -> tuple[np.ndarray, np.ndarray]:
        """The species that each reaction uses up, and how many. Axes: place, reaction.

        A reaction with fewer than the most has needs of zero.
        """
        used = np.maximum(-kinetics(self.model).stoichiometry.T, 0)
        order = np.argsort(-used, axis=0, kind="stable")[: np.count_nonzero(used, axis=0).max()]
        return order, np.take_along_axis(used, order, axis=0)

    @functools.cached_property
    def _unguarded(self) -> np.ndarray:
        """Which of `needs` a rate as it is written does not see to."""
        names, model = list(self.model.species), self.model
        own = [dict(structure.unguarded(model, reaction)) for reaction in model.reactions]
        found = [[names[i] in own[j] for j, i in enumerate(place)] for place in self.needs[0]]
        return np.array(found, bool).reshape(self.needs[0].shape)

    @functools.cached_property
    def _lineages(self) -> np.ndarray:
        """Axes: group, species."""
        return structure.lineages(self.model).astype(float)

    @property
    def lineages(self) -> np.ndarray:
        """Axes: group, axis."""
        return np.pad(self._lineages, [(0, 0), (self.hidden.counters, len(self.model.noise))])

    def _seeds(self, counts: Array) -> Array:
        """For each species, its share of the immortal member of its lineage."""
        fading = 1 + applied(jnp.asarray(self._lineages), jnp.abs(counts)) / _FADING
        shares = self._lineages.T / np.sqrt(self._lineages.sum(axis=1))[None]
        return applied(jnp.asarray(shares), fading**-2)

    def values(self, x: Array, theta: Array) -> dict[str, Any]:
        """The constants, the parameters and the noise variables."""
        noise = dict(zip(self.model.noise, x[self.species.stop :], strict=True))
        return self.hidden.values(theta) | noise

    def scope(self, x: Array, theta: Array) -> dict[str, Any]:
        """Every name that an observation model may use. x may have further axes."""
        fired = (str(self.model.reactions[r].name) for r in self.hidden.counted)
        counts = dict(zip([*fired, *self.model.species], x[: self.species.stop], strict=True))
        return kinetics(self.model).with_derived(self.values(x, theta) | counts)

    def rates(self, x: Array, theta: Array, *, seeded: bool = False) -> Array:
        """The propensities at one state. They go on smoothly between whole counts."""
        counts = jnp.where(x[self.species] >= 0, x[self.species], 0.0)
        is_mortal = self._lineages.any(axis=0) if seeded else np.zeros(1, bool)
        seeds = self._seeds(counts) if is_mortal.any() else 0.0
        rates = rate_function(self.model)(counts + seeds, self.values(x, theta))
        for place, need, unguarded in zip(*self.needs, self._unguarded, strict=True):
            if is_mortal.any():  # A seed is a catalyst only, and is never used up.
                share = counts / jnp.where(is_mortal, counts + seeds, 1.0)
                rates *= jnp.where((need > 0) & is_mortal[place], share[place], 1.0)
            if unguarded.any():
                ramp = jnp.where(unguarded, jnp.clip(counts[place] - need + 1, 0.0, 1.0), 1.0)
                rates = jnp.where(ramp > 0, rates * ramp, 0.0)
        return rates

    def noise(self, theta: Array) -> Coefficients:
        """Each is an array over the noise variables."""
        values = self.hidden.values(theta)
        each = [own.coefficients(values) for own in kinetics(self.model).noise.values()]
        return Coefficients(*map(jnp.stack, zip(*each, strict=True)))

    def _columns(self, x: Array, theta: Array, row: Row) -> Array:
        """About the log density of each column, at real counts."""
        is_count = np.arange(self.size) < self.species.stop
        above = jnp.where(x >= 0, x, 0.0)
        x = jnp.where(is_count, above + _ADDED_COUNT / (1 + above), x)
        x *= jnp.where(np.arange(self.size) < self.hidden.counters, row.elapsed, 1.0)
        return self.by_column(lambda each, *z: [each.guide(*z)], [0.0], x, theta, row.seen)[0]

    def by_column(
        self, f: Callable[..., Any], missing: Sequence[Any], x: Array, theta: Array, seen: Array
    ) -> list[Array]:
        """The parts of `f(emission, value seen, scope)`, or `missing`. The columns change order."""
        found = []
        for places, emission, scope in stacked(self.hidden.emissions, self.scope(x, theta)):
            is_missing = jnp.isnan(seen[places])
            parts = f(emission, jnp.where(is_missing, 0.0, seen[places]), scope)
            found.append([jnp.where(is_missing, *z) for z in zip(missing, parts, strict=True)])
        return [jnp.concatenate(parts) for parts in zip(*found, strict=True)]

    def density(self, x: Array, theta: Array, seen: Array) -> tuple[Array, Array]:
        """A row's log density at one state, and whether its arguments are valid."""
        parts = self.by_column(lambda each, *z: each.density(*z), [0.0, 1.0, True], x, theta, seen)
        log, factor, valid = parts
        return jnp.sum(jnp.where(factor > 0, log, -jnp.inf)), jnp.all(valid)

    def _observed(self, x: Array, theta: Array, row: Row, near: Array) -> Any:
        """See `Motion`. A column counts as concave if it is so when all counts grow together."""

        def columns(x: Array) -> Array:
            return self._columns(x, theta, row)

        def rise(y: Array) -> Array:
            return jax.jvp(columns, (y,), (x,))[1]

        kept = near | (jax.jvp(rise, (x,), (x,))[1] < 0)
        logs, pull = jax.vjp(columns, x)
        bend = jax.hessian(lambda x: jnp.sum(jnp.where(kept, columns(x), 0.0)))(x)
        found = jnp.sum(logs), pull(jnp.ones_like(logs))[0], bend
        return tuple(jnp.where(jnp.all(jnp.isnan(row.seen)), 0.0, z) for z in found)

    def motion(self, *, seeded: bool) -> Motion:
        def rates(x: Array, theta: Array, row: Row) -> Array:
            if (clock := self.clock) is not None:
                inside = row.middle + _INSIDE * (theta[clock] - row.middle)
                theta = jnp.where(np.arange(len(theta)) == clock, inside, theta)
            return self.rates(x, theta, seeded=seeded)

        def noise(theta: Array) -> tuple[Array, Array]:
            own, counts = self.noise(theta), (self.species.stop, 0)
            return jnp.pad(own.decay, counts), jnp.pad(own.diffusion, counts)

        return Motion(
            changes=self.changes,
            counters=self.hidden.counters,
            lowest=np.where(np.arange(self.size) < self.species.stop, _LOWEST, -np.inf),
            seeded_rates=rates,
            observed=self._observed,
            noise=noise if self.model.noise else None,
            clock=self.clock,
        )

    def jumps(self) -> Jumps:
        """Its parameters are a spell's, followed by the spell's duration."""

        def at(theta: Array, share: Array) -> Array:
            return theta[:-1] - (1 - share) * theta[-1] * (np.arange(len(theta) - 1) == self.clock)

        def rates(x: Array, theta: Array, share: Array) -> Array:
            return theta[-1] * self.rates(x, at(theta, share))

        def constants(theta: Array, share: Array) -> Array:
            values = self.hidden.values(at(theta, share))
            return theta[-1] * jnp.stack([each.rate_constant(values) for each in factored])

        factored = kinetics(self.model).factored
        # A moving switch can leave a spell of no length, which has no logarithm.
        is_plain = not (self.model.noise or movers(self.model)) and not any(
            callable(each.reaction.rate)
            or any(uses(f, self.hidden.estimated) for f in each.factors)
            for each in factored
        )

        def noise(theta: Array, share: Array) -> tuple[Array, Array]:
            return self.noise(theta[:-1]).step(share * theta[-1])

        around = self.hidden.counters, len(self.model.noise)
        return Jumps(
            changes=self.changes,
            counters=self.hidden.counters,
            is_count=np.arange(self.size) < self.species.stop,
            needs=(self.needs[0] + self.hidden.counters, self.needs[1]),
            limits=np.pad(kinetics(self.model).limits, around, constant_values=np.inf),
            ceilings=np.pad(structure.ceilings(self.model), around, constant_values=np.inf),
            rates=rates,
            constants=constants if is_plain else None,
            noise=noise,
            density=lambda x, theta, row: self.density(x, theta[:-1], row.seen),
        )

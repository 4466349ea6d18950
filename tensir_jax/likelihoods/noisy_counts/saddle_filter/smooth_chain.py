"""A network and its observation models at real counts, as the saddle-point method sees them."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.likelihoods.noisy_counts.hidden_chain import HiddenChain
from tensir_jax.likelihoods.noisy_counts.saddle_filter import structure
from tensir_jax.likelihoods.noisy_counts.saddle_filter.arguments import Argument, arguments_of
from tensir_jax.methods.saddle_point.likely_path import Path
from tensir_jax.methods.saddle_point.process import Axes, Process, Series
from tensir_jax.methods.saddle_point.small import by_differences
from tensir_jax.networks.expressions.trees import Node, uses
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.propensities import rate_as_written
from tensir_jax.networks.reaction import fixed_change
from tensir_jax.networks.state_space import StateSpace
from tensir_jax.observations.emissions import BinomialEmission
from tensir_jax.status import Status

_LEAST_COUNT = 0.05
"""The path's densities see at least this count of a species that has no axis."""
_ADDED_COUNT = 0.1
"""Added to each axis in the path's densities, whose logarithm has no slope at zero."""
_SAFETY_AT_KINKS = 20.0
"""At a kink, the fine grid may be no better than the coarse."""
_SAFETY_AT_EDGES = 4.0
"""Nor need it be much better where a binomial density ends."""
_SAFETY_IF_CHEAP = 3.0
"""With one or two axes the estimate has fewer terms to keep it honest, and refining is cheap."""
_CROSSINGS = 30.0
"""A generous number of chances in a row to cross a limit, for its share of the error."""


class Row(NamedTuple):
    seen: Any
    """The value in each observed column, or NaN."""
    anchor: Any
    """Counts that fix the conserved totals."""
    elapsed: Any
    """Whether any time passes before the row. If none does, its counters are zero."""


@dataclasses.dataclass(frozen=True)
class SmoothChain:
    """The axes are the counted reactions, and then the free species of `space`."""

    hidden: HiddenChain
    space: StateSpace
    states: tuple[int, ...]
    """See `Process`."""
    leaky: tuple[bool, ...]
    """For each species, whether probability can be lost across a limit that no axis holds."""

    @property
    def model(self) -> Network:
        return self.space.model

    @functools.cached_property
    def lineages(self) -> np.ndarray:
        """Without the species whose states are all held. Axes: group, species."""
        is_whole = np.zeros(len(self.model.species), bool)
        is_whole[list(self.space.free)] = np.array(self.states[self.hidden.counters :]) > 0
        return structure.lineages(self.model) & ~is_whole

    @property
    def mortal(self) -> np.ndarray:
        return self.lineages.any(axis=0)

    @functools.cached_property
    def _forms(self) -> list[tuple[bool, tuple[tuple[str, int], ...]]]:
        model = self.model
        return [
            (structure.is_polynomial(model, r), structure.unguarded(model, r))
            for r in model.reactions
        ]

    @functools.cached_property
    def varying(self) -> dict[str, np.ndarray]:
        """The species and counters that take real values, each with the axes that move it."""
        counters, has_nodes = self.hidden.counters, np.array(self.states) == 0
        moves = np.pad(self.space.link != 0, [(counters, 0), (0, 0)]).T
        found = dict(zip(self.model.species, moves, strict=True))
        for axis, number in enumerate(self.hidden.counted):
            found[str(self.model.reactions[number].name)] = np.arange(len(has_nodes)) == axis
        return {name: axes & has_nodes for name, axes in found.items() if any(axes & has_nodes)}

    @functools.cached_property
    def arguments(self) -> list[Argument]:
        return arguments_of(self.hidden.emissions, self.model.derived, self.varying)

    def may_be_rough(self, tree: Node) -> bool:
        """Whether it may jump, or change quickly, between two nodes."""
        return not structure.is_polynomial_in(tree, self.varying)

    @functools.cached_property
    def has_kink(self) -> bool:
        """Whether a rate or an observation may have one along an axis with nodes."""
        ramps = any(name in self.varying for _, needs in self._forms for name, _ in needs)
        # The tests inside a custom density mostly guard it at zero, and count only near the path.
        seen = [each.tree for each in self.arguments if not uses(each.tree, [structure.SEEN])]
        return ramps or structure.has_kink([*kinetics(self.model).trees, *seen], self.varying)

    @property
    def safety(self) -> float:
        """The error estimate is the coarse grid's error, times this."""
        has_edge = any(isinstance(each, BinomialEmission) for each in self.hidden.emissions)
        if self.has_kink or has_edge:
            return _SAFETY_AT_KINKS if self.has_kink else _SAFETY_AT_EDGES
        return _SAFETY_IF_CHEAP if len(self.states) <= 2 else 1.0

    @property
    def is_mass_action(self) -> bool:
        return all(polynomial for polynomial, _ in self._forms)

    def counts(self, axes: Axes, anchor: Any) -> dict[str, Any]:
        """The count of every species. Nothing is rounded."""
        free, space, found = axes[self.hidden.counters :], self.space, {}
        for index, name in enumerate(self.model.species):
            if index in space.free:
                found[name] = free[space.free.index(index)]
                continue
            moves = zip(space.link[:, index].tolist(), free, space.free, strict=True)
            found[name] = anchor[index] + sum(n * (x - anchor[own]) for n, x, own in moves if n)
        return found

    def rates(self, axes: Axes, theta: Array, row: Row, *, seeded: bool = False) -> list[Array]:
        """As written, so that under mass action they are polynomials across a count of zero."""
        counts, values, found = self.counts(axes, row.anchor), self.hidden.values(theta), []
        mortal = dict(zip(counts, self.mortal.tolist(), strict=True))
        for reaction, (polynomial, needs) in zip(self.model.reactions, self._forms, strict=True):
            own, change = {}, fixed_change(reaction)
            for name, x in counts.items():
                x = x + 1 if seeded and mortal[name] and change.get(name, 0) >= 0 else x
                own[name] = x if polynomial else jnp.maximum(x, 0.0)
            rate = jnp.asarray(rate_as_written(reaction, own, values), float)
            for name, need in needs:
                ramp = jnp.clip(counts[name] - need + 1, 0.0, 1.0)
                rate = jnp.where(ramp > 0, rate * ramp, 0.0)
            found.append(rate)
        return found

    def fired(self, axes: Axes, row: Row) -> dict[str, Any]:
        """The firings of each counted reaction in the row."""
        counted = enumerate(self.hidden.counted)
        return {str(self.model.reactions[r].name): row.elapsed * axes[a] for a, r in counted}

    def _scope(self, axes: Axes, counts: dict[str, Any], theta: Array, row: Row) -> Any:
        scope = self.hidden.values(theta) | counts | self.fired(axes, row)
        return kinetics(self.model).with_derived(scope)

    def _columns(self, row: Row) -> list[tuple[Any, Array, Array]]:
        """Each column's density, whether its value is missing, and the value."""
        missing = jnp.isnan(row.seen)
        seen = jnp.where(missing, 0.0, row.seen)
        return [(each, missing[n], seen[n]) for n, each in enumerate(self.hidden.emissions)]

    def density(self, axes: Axes, theta: Array, row: Row) -> tuple[Array, Array]:
        scope = self._scope(axes, self.counts(axes, row.anchor), theta, row)
        log, factor = jnp.zeros((1,) * len(axes)), jnp.ones((1,) * len(axes))
        for emission, missing, y in self._columns(row):
            own = emission.continued(y, scope)
            log, factor = (
                log + jnp.where(missing, 0.0, own[0]),
                factor * jnp.where(missing, 1.0, own[1]),
            )
        return log, factor

    def observed(self, x: Array, theta: Array, row: Row, _: Array) -> tuple[Array, Array, Array]:
        """As `Motion` has it, but with the concave part of the curvature to the end."""
        x = x + _ADDED_COUNT
        step = 0.1 * x / jnp.sqrt(x + 1)
        log, slope, bend = by_differences(lambda x: self._guide(list(x), theta, row), x, step)
        concave = jnp.sum(jnp.diagonal(bend, axis1=1, axis2=2) * step[None] ** 2, axis=1) < 0
        bend = jnp.where(concave[:, None, None], bend, 0.0)
        return log.sum(), slope.sum(axis=0), bend.sum(axis=0)

    def _guide(self, axes: Axes, theta: Array, row: Row) -> Array:
        """About the log density of each column, along a first axis, and finite."""
        counts = {n: jnp.maximum(x, _LEAST_COUNT) for n, x in self.counts(axes, row.anchor).items()}
        scope = self._scope(axes, counts, theta, row)
        logs = (jnp.where(missing, 0.0, e.guide(y, scope)) for e, missing, y in self._columns(row))
        return jnp.stack([jnp.broadcast_to(log, axes[0].shape) for log in logs])

    def process(self, *, windows: bool) -> Process:
        """On a grid with `windows` a negative rate would be unstable, so there it is zero."""

        def rates(axes: Axes, theta: Array, row: Row) -> list[Array]:
            found = self.rates(axes, theta, row)
            return [jnp.where(rate >= 0, rate, 0.0) for rate in found] if windows else found

        def seeded_rates(x: Array, theta: Array, row: Row) -> Array:
            return jnp.stack(jnp.broadcast_arrays(*self.rates(list(x), theta, row, seeded=True)))

        ticks = np.eye(len(self.space.changes), dtype=int)[:, list(self.hidden.counted)]
        lineages = np.pad(
            self.lineages[:, list(self.space.free)], [(0, 0), (self.hidden.counters, 0)]
        )
        timed = kinetics(self.model).is_timed
        return Process(
            changes=np.hstack([ticks, self.space.changes]),
            counters=self.hidden.counters,
            states=self.states,
            lineages=lineages[lineages.any(axis=1)],
            rates=rates,
            seeded_rates=seeded_rates,
            density=self.density,
            observed=self.observed,
            clock=self.hidden.parameters.index(str(self.model.time)) if timed else None,
        )

    def check(self, x: Array, theta: Array, row: Row) -> tuple[Array, Array]:
        """At the whole counts nearest to x: a `Status`, and whether no counts can give the row."""
        model, values = self.model, self.hidden.values(theta)
        axes = list(jnp.round(jnp.nan_to_num(x, posinf=0.0)))
        counts = {n: jnp.maximum(jnp.round(x), 0) for n, x in self.counts(axes, row.anchor).items()}
        rates = kinetics(model).propensities(counts, values)
        rates += [
            each.rate_constant(values) for each in kinetics(model).factored if not each.factors
        ]
        has_rates = jnp.all(jnp.array([(rate >= 0) & (rate < jnp.inf) for rate in rates]))
        scope, columns = self._scope(axes, counts, theta, row), self._columns(row)
        valid = jnp.all(jnp.array([missing | e.density(y, scope)[2] for e, missing, y in columns]))
        status = jnp.where(valid, Status.OK, Status.INVALID_INPUT)
        ruled_out = jnp.any(jnp.array([e.ruled_out(y, values) for e, _, y in columns]))
        return jnp.where(has_rates, status, Status.INVALID_RATE), ruled_out

    def spread(self, sd: Array) -> Array:
        """At most the standard deviation of each species, from those of the axes."""
        return sd[..., self.hidden.counters :] @ np.abs(self.space.link)

    def leaked(self, series: Series, path: Path) -> Array:
        """About the probability of crossing a species' limit, which the nodes take no notice of."""
        axes, sd = list(jnp.moveaxis(path.x, -1, 0)), self.spread(jnp.sqrt(jnp.abs(path.variance)))
        counts, total = self.counts(axes, series.rows.anchor[0]), jnp.zeros(())
        for index, (name, limit) in enumerate(self.model.species.items()):
            if self.leaky[index] and limit is not None:
                root = jnp.sqrt(jnp.maximum(counts[name], 0) + 1)
                z = 2 * root * jnp.maximum(np.sqrt(limit) - root, 0) / (sd[..., index] + 1)
                total += _CROSSINGS * jnp.sum(jnp.max(jnp.exp(-(z**2) / 2), axis=1))
        return total

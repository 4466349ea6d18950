"""A first state that is drawn from laws with parameters, such as I ~ Poisson(i0).

Each species has a law of `tj.observe`, or is an expression in constants and other species, which
may be just a number. The species with a law are the *random* ones, and they fix all the rest.
Nothing here lists states, so the population may have any size.

`values` holds the constants, and the parameters of the series' first interval.
"""

import dataclasses
import functools
import graphlib
import math
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.errors import ModelError, TensirWarning
from tensir_jax.networks.analysis.feedback import degree
from tensir_jax.networks.analysis.questions import is_whole
from tensir_jax.networks.expressions.evaluation import evaluate
from tensir_jax.networks.expressions.parser import parse
from tensir_jax.networks.expressions.trees import Node, names
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.reaction import whole_number
from tensir_jax.observations.base import Observation, emission
from tensir_jax.observations.emissions import BinomialEmission, Density, Emission
from tensir_jax.util.checks import listed, require_names

_SLACK = 1e-4
"""Counts this close are equal. Real counts near 1e9 are rounded by 1e-7 in each operation."""
_TRIED = 1000
"""The counts, from 0, at which an expression is tried that is not whole by its form."""


@dataclasses.dataclass(frozen=True)
class UnknownStart:
    """The law of the first state. Probability on counts that are no state of the model is lost."""

    model: Network
    given: tuple[tuple[str, Observation | str], ...]
    """Each species with its law or its expression, after those that it uses."""

    @classmethod
    def of(cls, model: Network, start: Mapping[str, Any]) -> "UnknownStart":
        """From what the user gave for each species, checked."""
        require_names(start, model.species, "species")
        given = {name: _checked_entry(model, name, start[name]) for name in model.species}
        uses = {name: sorted(_used(each) & set(given)) for name, each in given.items()}
        try:
            order = list(graphlib.TopologicalSorter(uses).static_order())
        except graphlib.CycleError as error:
            raise ModelError(
                f"The start goes round in a circle: {' needs '.join(error.args[1][::-1])}. "
                "Give one of these a count or a law that does not use the others."
            ) from None
        found = cls(model, tuple((name, given[name]) for name in order))
        found._check_counts()
        return found

    @functools.cached_property
    def laws(self) -> dict[str, Emission]:
        return {name: emission(x) for name, x in self.given if isinstance(x, Observation)}

    @property
    def random(self) -> tuple[str, ...]:
        """The species that have a law, each after those that its law depends on."""
        return tuple(self.laws)

    @functools.cached_property
    def _expressions(self) -> dict[str, Node]:
        return {name: parse(x) for name, x in self.given if isinstance(x, str)}

    @functools.cached_property
    def fixed(self) -> dict[str, float]:
        """The counts that depend on no random species."""
        scope = dict(self.model.constants)
        for name, tree in self._expressions.items():
            if set(names(tree)) <= set(scope):
                with np.errstate(all="ignore"):
                    scope[name] = float(evaluate(tree, scope, np))
        return {name: scope[name] for name in self.model.species if name in scope}

    @functools.cached_property
    def bounds(self) -> np.ndarray:
        """No first state lies outside these. Axes: (lowest, highest), species."""
        model, fixed = self.model, {name: round(n) for name, n in self.fixed.items()}
        room = math.inf if model.population is None else model.population - sum(fixed.values())
        highest = dict(zip(model.species, np.minimum(kinetics(model).limits, room), strict=True))
        for name, law in self.laws.items():
            if isinstance(law, BinomialEmission) and set(names(law.trees[0])) <= {*model.constants}:
                trials = np.round(evaluate(law.trees[0], model.constants, np))
                highest[name] = min(highest[name], max(trials, 0))
        return np.array([(fixed.get(n, 0), fixed.get(n, highest[n])) for n in highest], float).T

    @property
    def is_linear(self) -> bool:
        """Whether all counts are linear in the random ones, up to constants."""
        varying = set(self.model.species) - set(self.fixed)
        return all(degree(tree, varying) <= 1 for tree in self._expressions.values())

    def used_names(self) -> set[str]:
        return set().union(*(law.used_names() for law in self.laws.values()))

    def is_conditional(self, name: str) -> bool:
        """Whether the law of a random species depends on other random ones."""
        return bool(self.laws[name].used_names() & (set(self.model.species) - set(self.fixed)))

    def supports(self) -> dict[str, str]:
        """The range of each parameter that the model does not have."""
        new = self.used_names() - {*self.model.species, *kinetics(self.model).names}
        ranges = {name: x for law in self.laws.values() for name, x in law.supports().items()}
        return {name: ranges.get(name, "positive") for name in sorted(new)}

    def counts(self, drawn: Mapping[str, Any], xp: Any = jnp) -> dict[str, Any]:
        """All counts, from those of the random species. Nothing is rounded."""
        scope = {**self.model.constants, **{name: drawn[name] for name in self.random}}
        for name, tree in self._expressions.items():
            scope[name] = evaluate(tree, scope, xp)
        return {name: xp.asarray(scope[name], float) for name in self.model.species}

    def is_state(self, counts: Mapping[str, Any], xp: Any = jnp) -> Any:
        """Whether counts are a state of the model, and agree with the start's expressions."""
        implied, result = self.counts(counts, xp), True
        for name, limit in zip(self.model.species, kinetics(self.model).limits, strict=True):
            inside = (counts[name] >= -_SLACK) & (counts[name] <= limit + _SLACK)
            result = result & inside & (xp.abs(counts[name] - implied[name]) <= _SLACK)
        lowered = {name: counts[name] - _SLACK for name in self.model.species}
        return result & kinetics(self.model).within_population(lowered)

    def density(self, counts: Mapping[str, Any], values: Mapping[str, Any]) -> Density:
        """The probability of a whole state. Its factor is zero where that is no state."""
        counts = {name: jnp.asarray(counts[name], float) for name in self.model.species}
        scope, possible = {**values, **counts}, self.is_state(counts)
        log, factor = jnp.zeros(possible.shape), jnp.ones(possible.shape)
        valid = jnp.ones(possible.shape, bool)
        for name, law in self.laws.items():
            count = jnp.where(possible, jnp.maximum(counts[name], 0), 0.0)
            own_log, own_factor, own_valid = law.density(count, scope)
            if self.is_conditional(name):
                if isinstance(law, BinomialEmission):
                    # As in Binomial("N - I", p), where I is above N.
                    possible &= evaluate(law.trees[0], scope) >= 0
                # The arguments need only make sense after counts that can be drawn.
                valid &= own_valid | ~possible | (factor == 0)
            else:
                valid &= own_valid
            log, factor = log + own_log, factor * jnp.where(own_valid, own_factor, 0.0)
        return jnp.where(possible, log, 0.0), jnp.where(possible, factor, 0.0), valid

    def arguments(
        self, name: str, drawn: Mapping[str, Any], values: Mapping[str, Any], xp: Any = jnp
    ) -> list[Any]:
        """Those of one species' law. `drawn` needs only the random species before it."""
        scope = self._scope(drawn, values, xp)
        return [xp.asarray(evaluate(tree, scope, xp), float) for tree in self.laws[name].trees]

    def centre(self, values: Mapping[str, Any], xp: Any = jnp) -> dict[str, Any]:
        """The mean of each random species, where those before it are at their means."""
        means: dict[str, Any] = {}
        for name, law in self.laws.items():
            means[name] = law.centre(self.arguments(name, means, values, xp))
        return means

    def draw(self, key: Array, values: Mapping[str, Any]) -> dict[str, Array]:
        """All counts of one draw, which may be no state: see `is_state`. For many, use `vmap`."""
        drawn: dict[str, Array] = {}
        for name, own in zip(self.laws, jax.random.split(key, len(self.laws)), strict=True):
            drawn[name] = self.laws[name].draw(own, self._scope(drawn, values, jnp))
        return {name: jnp.round(n) for name, n in self.counts(drawn).items()}

    def _scope(self, drawn: Mapping[str, Any], values: Mapping[str, Any], xp: Any) -> Any:
        return {**values, **self.counts({**dict.fromkeys(self.random, 0.0), **drawn}, xp)}

    def _check_counts(self) -> None:
        # The least that a start can hold must be a state. This also checks the fixed counts.
        least = dict.fromkeys(self.model.species, 0) | self.fixed
        kinetics(self.model).state({name: _snapped(n) for name, n in least.items()})
        doubtful = [
            name
            for name, tree in self._expressions.items()
            if not is_whole(tree, set(self.model.species) - set(self.fixed), self._known)
        ]
        # A few counts can show that one is not whole, but never that it is.
        some = {name: np.roll(np.arange(_TRIED), i) for i, name in enumerate(self.random)}
        for name in doubtful:
            with np.errstate(all="ignore"):
                counts = self.counts(some, np)[name]
            opening = f"The start of {name}, {dict(self.given)[name]!r:.60}, "
            remedy = " Put it inside floor(), or give it a law."
            if np.any(np.abs(counts - np.round(counts)) > _SLACK):
                raise ModelError(opening + "is not always a whole number." + remedy)
            doubt = "may not be a whole number, and where it is not, its probability is lost."
            warnings.warn(opening + doubt + remedy, TensirWarning, stacklevel=2)

    @property
    def _known(self) -> dict[str, float]:
        return {**self.model.constants, **self.fixed}


def _snapped(count: float) -> float:
    return round(count) if math.isfinite(count) and abs(count - round(count)) < _SLACK else count


def _used(entry: Observation | str) -> set[str]:
    return set(names(parse(entry))) if isinstance(entry, str) else emission(entry).used_names()


def _checked_entry(model: Network, name: str, entry: Any) -> Observation | str:
    """What the user gave for one species, as a law or as text."""
    if isinstance(entry, Observation):
        if not emission(entry).counts_only:
            raise ModelError(
                f"The start of {name} is a count, so its law must be Poisson, Binomial or "
                f"NegativeBinomial, not {type(entry).__name__}. Give a known count as a number."
            )
        outputs = {*model.derived, *(r.name for r in model.reactions)} - {*kinetics(model).names}
        if unknown := _used(entry) & outputs:
            raise ModelError(
                f"The start of {name} uses {listed(sorted(unknown))}. A start cannot use reactions "
                "or derived outputs. Write it in species, constants and parameters."
            )
        return entry
    if isinstance(entry, str):
        if unknown := _used(entry) - {*model.species, *model.constants}:
            raise ModelError(
                f"The start of {name} uses {listed(sorted(unknown))}, but text may use only "
                f"species and constants: {listed([*model.species, *model.constants])}. For a count "
                'that depends on parameters, give a law, such as tj.observe.Poisson("i0").'
            )
        return entry
    if np.ndim(entry):
        raise ModelError(
            f"The start of {name} is a list of probabilities, which cannot be mixed with laws or "
            "expressions. Give it a law, or give a list of (state, probability) pairs."
        )
    return str(whole_number(entry, f"The start count of {name}"))

"""A network as the solvers see it: its stoichiometry, its propensities and its states.

`Network` is public, so every member of it is a promise. What the package needs besides is here,
and `network.kinetics(model)` gives it. `counts` is a dict of arrays that broadcast against each
other, and `values` a dict of the parameters and the constants. It also holds the noise variables,
which may be arrays that broadcast against the counts. `xp` is `jax.numpy` or `numpy`.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any, Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.errors import ModelError
from tensir_jax.networks.analysis.translation import translated
from tensir_jax.networks.expressions.evaluation import evaluate
from tensir_jax.networks.expressions.parser import parse
from tensir_jax.networks.expressions.trees import Node, names
from tensir_jax.networks.noise import Process, process
from tensir_jax.networks.parts.sums import Sums
from tensir_jax.networks.propensities import Propensity, factorised, used_names
from tensir_jax.networks.reaction import MAX_COUNT, Geometric, fixed_change, rate_tree, whole_number
from tensir_jax.util.checks import checked_params, listed, require_names

Model = TypeVar("Model", bound=Any)
"""Always a `Network`, whose module imports this one."""


class Burst(NamedTuple):
    """Each firing of a reaction adds a geometric number to a species. Both are positions."""

    reaction: int
    species: int
    mean: Node
    """It holds only parameters and constants."""


class Kinetics(Generic[Model]):
    def __init__(self, model: Model) -> None:
        self.model = model

    @functools.cached_property
    def stoichiometry(self) -> np.ndarray:
        """What one firing adds to each count, apart from a burst. Axes: reaction, species."""
        changes = map(fixed_change, self.model.reactions)
        return np.array([[own.get(name, 0) for name in self.model.species] for own in changes])

    @functools.cached_property
    def bursts(self) -> tuple[Burst, ...]:
        """The random parts of the changes. A reaction has at most one."""
        species = list(self.model.species)
        return tuple(
            Burst(reaction=index, species=species.index(name), mean=parse(str(step.mean)))
            for index, reaction in enumerate(self.model.reactions)
            for name, step in reaction.change.items()
            if isinstance(step, Geometric)
        )

    def burst_means(self, values: Mapping[str, Any], xp: Any = jnp) -> list[Any]:
        """The mean size of each burst, or NaN where that is negative or infinite."""
        means = (evaluate(burst.mean, values, xp) for burst in self.bursts)
        return [xp.where((mean >= 0) & (mean < xp.inf), mean, xp.nan) for mean in means]

    @functools.cached_property
    def directions(self) -> np.ndarray:
        """The stoichiometry, and a further row for one molecule of each burst.

        Every change of the state is a sum of these rows, so they decide what is conserved.
        """
        units = np.eye(len(self.model.species), dtype=int)[[b.species for b in self.bursts]]
        return np.concatenate([self.stoichiometry, units])

    @functools.cached_property
    def noise(self) -> dict[str, Process]:
        """The noise variables, in their order."""
        return {name: process(noise) for name, noise in self.model.noise.items()}

    @functools.cached_property
    def sums(self) -> Sums:
        """The names that stand for sums over stages or groups."""
        return Sums(self.model)

    def require_supported(self, task: str, *, bursts: bool = False, noise: bool = False) -> None:
        """Refuse bursts and noise variables, unless the caller says that it takes them."""
        if self.bursts and not bursts:
            raise ModelError(
                f"{task} cannot take bursts. Draw paths with tj.simulate, or let a gene switch on "
                "and off, as in tj.models.telegraph."
            )
        if self.noise and not noise:
            raise ModelError(
                f"{task} cannot take noise variables, such as {next(iter(self.noise))}. Draw paths "
                "with tj.simulate, or make it a constant."
            )

    @functools.cached_property
    def factored(self) -> tuple[Propensity, ...]:
        """Each propensity, as a rate constant times factors that depend on the state."""
        return tuple(factorised(r, self.model.species) for r in self.model.reactions)

    @functools.cached_property
    def trees(self) -> tuple[Node, ...]:
        """Each rate as it is written, for `networks/analysis/`. A function is translated."""
        model = self.model
        variables = [name for name in self.names if name not in model.constants]
        if getattr(model, "shapes", None):  # The parameters of binary networks are arrays.
            used = tuple(Node("name", (), name) for name in (*model.species, *variables))
            return tuple(Node("opaque", used, index) for index in range(len(model.reactions)))
        given = list(model.species), variables, model.constants
        return tuple(
            rate_tree(r) or translated(r.rate, *given)  # pyright: ignore[reportArgumentType]
            for r in model.reactions
        )

    @functools.cached_property
    def limits(self) -> np.ndarray:
        """Each species' largest count, or infinity."""
        return np.array([math.inf if x is None else x for x in self.model.species.values()], float)

    @functools.cached_property
    def reservoirs(self) -> dict[str, int]:
        """The count in `start` of each species that no reaction changes, such as a source."""
        changed = dict(zip(self.model.species, self.directions.any(axis=0), strict=True))
        return {name: n for name, n in (self.model.start or {}).items() if not changed[name]}

    @functools.cached_property
    def distinct_changes(self) -> tuple[np.ndarray, tuple[tuple[int, ...], ...]]:
        """The different rows of the stoichiometry, and the reactions that have each."""
        groups: dict[tuple[int, ...], list[int]] = {}
        for index, change in enumerate(self.stoichiometry.tolist()):
            groups.setdefault(tuple(change), []).append(index)
        return np.array(list(groups)), tuple(map(tuple, groups.values()))

    @functools.cached_property
    def has_lattice(self) -> bool:
        """Whether two states fix how often each change happened between them."""
        changes = self.distinct_changes[0]
        return not self.bursts and np.linalg.matrix_rank(changes) == len(changes)

    @property
    def supports(self) -> list[str]:
        """The support of each parameter, in their order."""
        return [self.model.supports.get(name, "positive") for name in self.model.parameters]

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters, the constants, the noise variables and the time."""
        model = self.model
        return *model.parameters, *model.constants, *model.noise, *filter(None, [model.time])

    @functools.cached_property
    def used(self) -> set[str]:
        """The names, other than species, that the rates, the bursts and the noise read."""
        model = self.model
        of_rates = (used_names(r, model.species, model.constants) for r in model.reactions)
        return self.steady_names.union(*of_rates)

    @property
    def steady_names(self) -> set[str]:
        """Those in the means of bursts and in the arguments of noise variables."""
        of_bursts = {name for burst in self.bursts for name in names(burst.mean)}
        return of_bursts.union(*(each.used_names() for each in self.noise.values()))

    @property
    def is_timed(self) -> bool:
        """Whether some rate depends on the time."""
        return self.model.time is not None and self.model.time in self.used

    def at(self, values: Mapping[str, Any], time: Any) -> dict[str, Any]:
        """The values together with the time, if the model has a name for it."""
        return {**values} if self.model.time is None else {**values, self.model.time: time}

    def values(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """A user's parameters, checked and in float64, together with the constants."""
        shapes = getattr(self.model, "shapes", {})  # Only binary networks have arrays.
        allowed = {name: [shapes.get(name, ())] for name in self.model.parameters}
        return {**self.model.constants, **checked_params(params, allowed)}

    def values_of(self, theta: Any) -> dict[str, Any]:
        """The same, from a vector of the parameters in their order."""
        return {**self.model.constants, **dict(zip(self.model.parameters, theta, strict=True))}

    def propensities(
        self, counts: Mapping[str, Any], values: Mapping[str, Any], xp: Any = jnp
    ) -> list[Array]:
        """The rate at which each reaction fires."""
        return [propensity.value(counts, values, xp) for propensity in self.factored]

    def moves(
        self, changes: np.ndarray, counts: Mapping[str, Array], values: Mapping[str, Any]
    ) -> list[tuple[Any, Array, list[Array]]]:
        """Each reaction as (change, rate constant, factors), as `generator` takes them."""
        scalar = (1,) * changes.shape[1]
        factors = (rate.state_factors(counts, values) for rate in self.factored)
        return [
            (change, r.rate_constant(values), [f if f.ndim else f.reshape(scalar) for f in own])
            for change, r, own in zip(changes, self.factored, factors, strict=True)
        ]

    def with_derived(self, scope: Mapping[str, Any], xp: Any = jnp) -> dict[str, Any]:
        """Counts and values, together with the derived outputs."""
        derived = self.model.derived.items()
        return {**scope, **{name: evaluate(parse(text), scope, xp) for name, text in derived}}

    def is_state(self, counts: Mapping[str, Any]) -> Any:
        """Whether counts are within their limits."""
        result = True
        for name, limit in self.model.species.items():
            result = result & (counts[name] >= 0) & (limit is None or counts[name] <= limit)
        return result

    def within_population(self, counts: Mapping[str, Any]) -> Any:
        """Whether counts fit the population. No path leaves it, so other states are never seen."""
        population = self.model.population
        return population is None or sum(counts[n] for n in self.model.species) <= population

    def is_start(self, state: Array) -> Array:
        """The checks of `state`, for counts that may be traced."""
        population = math.inf if self.model.population is None else self.model.population
        whole = (state == jnp.round(state)) & (state < float(MAX_COUNT))
        return jnp.all(whole & (state >= 0) & (state <= self.limits)) & (state.sum() <= population)

    def state(self, start: Any) -> np.ndarray:
        """A state that a user gave, as checked integers in the order of the species."""
        species = self.model.species
        require_names(start, species, "species")
        state = {name: whole_number(start[name], f"The start count of {name}") for name in species}
        for count, (name, limit) in zip(state.values(), species.items(), strict=True):
            if count < 0 or (limit is not None and count > limit):
                allowed = "0 or more" if limit is None else f"from 0 to {limit}"
                raise ModelError(f"The start count of {name} is {count}, but must be {allowed}.")
        if not self.within_population(state):
            raise ModelError(
                f"The start counts of {listed(species)} add up to {sum(state.values())}, which is "
                f"more than the population, {self.model.population}."
            )
        self._require_groups_to_fit(state)
        return np.array(list(state.values()), np.int64)

    def _require_groups_to_fit(self, state: Mapping[str, int]) -> None:
        sizes = {group: self.model.constants.get(f"N_{group}", 0) for group in self.sums.groups}
        for group, size in sizes.items() if sum(sizes.values()) == self.model.population else ():
            if (total := sum(state[name] for name in self.sums.species_in(group))) > size:
                raise ModelError(
                    f"The start counts of the group {group} add up to {total}, which is more than "
                    f"its population, {size:.0f}."
                )

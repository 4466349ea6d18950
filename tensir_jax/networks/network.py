"""A continuous-time Markov chain, written as species and reactions."""

import dataclasses
import functools
import math
import numbers
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, Literal, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.errors import ModelError
from tensir_jax.limits import MAX_MEMORY, require_memory
from tensir_jax.networks.expressions import evaluate, names, parse
from tensir_jax.networks.parameters import checked_params, listed, require_known, require_names
from tensir_jax.networks.rates import SplitRate, split_rate, used_names
from tensir_jax.networks.reaction import Reaction, checked_name, whole_number
from tensir_jax.operators.tensor import TensorOperator, generator
from tensir_jax.tracing import require_x64

Support = Literal["positive", "unit", "real"]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """Species, and the reactions that change their counts.

    A network is immutable. It passes through `jax.jit` as a pytree with no leaves.

    Args:
        species: Each species' largest count, or None if it has none. A limit is a cut-off:
            probability that crosses it is lost and reported, never reflected.
        reactions: The reactions.
        constants: Names in the rates that have a fixed value. The other names are parameters.
        name: A name for tables and figures.
        population: The most that all counts can add up to, in a closed population.
        supports: The parameters that are not positive: "unit" for (0, 1), or "real".
            `fit` and `sample` search that range.
        start: A state to start from where none is given, as model files have.
        values: Values of the parameters where none are given, as model files have.
        derived: Further outputs, as expressions in species, parameters and constants.
    """

    species: Mapping[str, int | None]
    reactions: Sequence[Reaction]
    constants: Mapping[str, float] = dataclasses.field(default_factory=dict)
    _: dataclasses.KW_ONLY
    name: str | None = None
    population: int | None = None
    supports: Mapping[str, Support] = dataclasses.field(default_factory=dict)
    start: Mapping[str, int] | None = None
    values: Mapping[str, float] = dataclasses.field(default_factory=dict)
    derived: Mapping[str, str] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        store = functools.partial(object.__setattr__, self)
        store("species", {n: _limit(n, x) for n, x in _table(self.species, "species").items()})
        store("constants", _numbers(self.constants or {}, "constant"))
        store("derived", _table(self.derived, "derived output"))
        if (
            not isinstance(self.reactions, list | tuple)
            or not self.reactions
            or not all(isinstance(reaction, Reaction) for reaction in self.reactions)
        ):
            raise ModelError("reactions must be a list of one or more tj.Reaction.")
        store("reactions", tuple(self.reactions))
        for reaction in self.reactions:
            require_known(reaction.change, self.species, "species")
        # A reaction may share its name with a parameter only outside observation models.
        taken = [*self.species, *self.constants, *self.derived]
        named = [reaction.name for reaction in self.reactions if reaction.name]
        for group in (taken, [*self.species, *named]):
            if twice := [name for name, uses in Counter(group).items() if uses > 1]:
                raise ModelError(f"The name {twice[0]} stands for two things. Rename one of them.")
        if clash := set(self.parameters) & set(self.derived):
            raise ModelError(f"Rates cannot use the derived output {listed(clash)}. Write it out.")
        for text in self.derived.values():
            require_known(set(names(parse(text))), [*self.species, *self._scope], "name")
        store("values", _numbers(self.values, "parameter"))
        store("supports", _table(self.supports, "parameter"))
        require_known([*self.values, *self.supports], self.parameters, "parameter")
        require_known(
            [str(s) for s in self.supports.values()], ("positive", "unit", "real"), "support"
        )
        if self.name is not None and not isinstance(self.name, str):
            raise ModelError("A network's name must be text.")
        if self.population is not None:
            store("population", _limit("the population", self.population))
            if np.any(self._changes.sum(axis=1) > 0):
                raise ModelError("A reaction adds to the population, so leave population= out.")
        if self.start is not None:
            store("start", dict(zip(self.species, self._state(self.start).tolist(), strict=True)))

    @functools.cached_property
    def parameters(self) -> tuple[str, ...]:
        """The names in the rates that are neither species nor constants, sorted."""
        used = set().union(*(used_names(r, self.species, self.constants) for r in self.reactions))
        return tuple(sorted(used - set(self.constants)))

    def operator(
        self,
        params: Mapping[str, Any],
        *,
        box: Mapping[str, tuple[int, int]] | None = None,
        max_memory: float = MAX_MEMORY,
    ) -> TensorOperator:
        """The generator Q, with one factor for each species.

        Args:
            params: The parameters.
            box: The lowest and the highest count of some species. The others run from 0 to their
                limit. Probability that leaves the box is lost.
            max_memory: A generator whose distribution would need more bytes is refused.
        """
        require_x64()
        values, box = self._values(params), box or {}
        require_known(box, self.species, "species")
        ranges = []
        for name, limit in self.species.items():
            low, high = box.get(name, (0, limit))
            if high is None or not 0 <= whole_number(low, name) <= whole_number(high, name):
                raise ModelError(
                    f'{name} needs a range of counts, such as box={{"{name}": (0, 99)}}.'
                )
            ranges.append((int(low), int(high) + 1))
        dims = tuple(end - low for low, end in ranges)
        size = math.prod(map(float, dims))
        require_memory(8 * size, max_memory, f"A law on {size:.3g} states", "Choose a smaller box")
        axes = jnp.ix_(*(jnp.arange(*bounds) for bounds in ranges))
        counts = {name: axis.astype(float) for name, axis in zip(self.species, axes, strict=True)}
        return generator(dims, self._moves(self._changes, counts, values))

    def _moves(
        self, changes: np.ndarray, counts: Mapping[str, Array], values: Mapping[str, Any]
    ) -> list[tuple[Any, Array, list[Array]]]:
        """Each reaction as (change, coefficient, factors), as `generator` takes them."""
        rank = changes.shape[1]
        return [
            (
                change,
                rate.scale(values),
                [f if f.ndim else f.reshape((1,) * rank) for f in rate.profiles(counts, values)],
            )
            for change, rate in zip(changes, self._split_rates, strict=True)
        ]

    def _rates(
        self, counts: Mapping[str, Any], values: Mapping[str, Any], xp: Any = jnp
    ) -> list[Array]:
        """Each reaction's rate. `values` comes from `_values`."""
        return [r.scale(values, xp) * r.profile(counts, values, xp) for r in self._split_rates]

    def _values(self, params: Mapping[str, Any]) -> dict[str, Any]:
        """The checked parameters, as float64 scalars, together with the constants."""
        return {**self.constants, **checked_params(params, dict.fromkeys(self.parameters, ((),)))}

    def _with_derived(self, scope: Mapping[str, Any], xp: Any = jnp) -> dict[str, Any]:
        """Counts and values, together with the derived outputs."""
        return {
            **scope,
            **{n: evaluate(parse(text), scope, xp) for n, text in self.derived.items()},
        }

    def _is_state(self, counts: Mapping[str, Any]) -> Any:
        """Whether counts are within their limits."""
        result = True
        for name, limit in self.species.items():
            result = result & (counts[name] >= 0) & (limit is None or counts[name] <= limit)
        return result

    def _within_population(self, counts: Mapping[str, Any]) -> Any:
        """Whether counts fit the population. No path leaves it, so other states are never seen."""
        return self.population is None or sum(counts[n] for n in self.species) <= self.population

    def _state(self, start: Any) -> np.ndarray:
        """A state that a user gave, as checked integers in the order of the species."""
        require_names(start, self.species, "species")
        state = [whole_number(start[name], f"The start count of {name}") for name in self.species]
        for count, (name, limit) in zip(state, self.species.items(), strict=True):
            if count < 0 or (limit is not None and count > limit):
                allowed = "0 or more" if limit is None else f"from 0 to {limit}"
                raise ModelError(f"The start count of {name} is {count}, but must be {allowed}.")
        if self.population is not None and sum(state) > self.population:
            raise ModelError(
                f"The start counts of {listed(self.species)} add up to {sum(state)}, which is "
                f"more than the population, {self.population}."
            )
        return np.array(state, np.int64)

    @functools.cached_property
    def _split_rates(self) -> tuple[SplitRate, ...]:
        return tuple(split_rate(reaction, self.species) for reaction in self.reactions)

    @functools.cached_property
    def _changes(self) -> np.ndarray:
        """Axes: reaction, species."""
        return np.array([[r.change.get(name, 0) for name in self.species] for r in self.reactions])

    @functools.cached_property
    def _reservoirs(self) -> dict[str, int]:
        """The count in `start` of each species that no reaction changes, such as a source."""
        changed = dict(zip(self.species, self._changes.any(axis=0), strict=True))
        return {name: count for name, count in (self.start or {}).items() if not changed[name]}

    @property
    def _scope(self) -> tuple[str, ...]:
        return *self.parameters, *self.constants

    @functools.cached_property
    def _key(self) -> tuple[Any, ...]:
        tables = self.constants, self.supports, self.start or {}, self.values, self.derived
        ordered = tuple(self.species.items()), self.reactions, self.name, self.population
        return *ordered, *(tuple(sorted(table.items())) for table in tables)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Network) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def _table(table: Any, what: str) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise ModelError(f"Give a dict with one entry for each {what}, not {table!r:.60}.")
    return {checked_name(name, what): value for name, value in table.items()}


def _numbers(table: Any, what: str) -> dict[str, float]:
    result = {}
    for name, value in _table(table, what).items():
        if isinstance(value, np.ndarray | Array) and value.shape == ():
            value = value.item()
        if not isinstance(value, numbers.Real) or not abs(cast(float, value)) < 1e308:
            raise ModelError(f"The {what} {name} must be a finite number, not {value!r:.60}.")
        result[name] = float(value)
    return result


def _limit(name: str, limit: Any) -> int | None:
    if limit is None:
        return None
    if (limit := whole_number(limit, f"The limit of {name}")) < 0:
        raise ModelError(f"The limit of {name} is {limit}. Give 0 or more, or None for no limit.")
    return limit

"""A continuous-time Markov chain, written as species and reactions."""

import dataclasses
import functools
import math
import numbers
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, Literal, cast, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.errors import ModelError, TensirWarning
from tensir_jax.networks.expressions.parser import parse
from tensir_jax.networks.expressions.text import renamed
from tensir_jax.networks.expressions.trees import names
from tensir_jax.networks.kinetics import Kinetics
from tensir_jax.networks.noise import Noise
from tensir_jax.networks.parts.stages import delayed, staged
from tensir_jax.networks.parts.starts import by_species
from tensir_jax.networks.parts.sums import Parts, as_sums
from tensir_jax.networks.reaction import Reaction, checked_name, whole_number
from tensir_jax.operators.tensor import TensorOperator, generator
from tensir_jax.util.checks import listed, require_known
from tensir_jax.util.limits import MAX_MEMORY, require_memory
from tensir_jax.util.tracing import require_x64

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
        time: The name that stands for the time in the rates and the derived outputs, such as "t".
        noise: Hidden real variables that wander, such as `{"w": tj.noise.Brownian("sd")}`. Rates,
            derived outputs and observation models may use them.
        parts: Names for sums of species, or of reactions: each has a list of its stages, or a dict
            of its part in each group. `with_stages`, `with_delay` and `stratify` fill it in.
        empty: The species that start at 0 where a start leaves them out, as a delay's do.
    """

    species: Mapping[str, int | None]
    reactions: Sequence[Reaction]
    constants: Mapping[str, float] = dataclasses.field(default_factory=dict)
    _: dataclasses.KW_ONLY
    name: str | None = None
    population: int | None = None
    supports: Mapping[str, Support] = dataclasses.field(default_factory=dict)
    start: Mapping[str, Any] | None = None
    values: Mapping[str, float] = dataclasses.field(default_factory=dict)
    derived: Mapping[str, str] = dataclasses.field(default_factory=dict)
    time: str | None = None
    noise: Mapping[str, Noise] = dataclasses.field(default_factory=dict)
    parts: Parts = dataclasses.field(default_factory=dict)
    empty: Sequence[str] = ()

    def __post_init__(self) -> None:
        store = functools.partial(object.__setattr__, self)
        store("species", {n: _limit(n, x) for n, x in _table(self.species, "species").items()})
        store("constants", _numbers(self.constants or {}, "constant"))
        store("derived", _table(self.derived, "derived output"))
        store("noise", _table(self.noise, "noise variable"))
        if not all(isinstance(each, Noise) for each in self.noise.values()):
            raise ModelError('noise must be a dict such as {"w": tj.noise.Brownian("sd")}.')
        if (
            not isinstance(self.reactions, list | tuple)
            or not self.reactions
            or not all(isinstance(reaction, Reaction) for reaction in self.reactions)
        ):
            raise ModelError("reactions must be a list of one or more tj.Reaction.")
        store("reactions", tuple(self.reactions))
        for reaction in self.reactions:
            require_known(reaction.change, self.species, "species")
        self._add_sums()
        # A reaction may share its name with a parameter only outside observation models.
        clock = [] if self.time is None else [checked_name(self.time, "time")]
        varying = [*self.species, *self.noise, *clock]
        taken = [*varying, *self.constants, *self.derived]
        named = [reaction.name for reaction in self.reactions if reaction.name]
        named += self._kinetics.sums.of_reactions
        for group in (taken, [*varying, *named]):
            if twice := [name for name, uses in Counter(group).items() if uses > 1]:
                raise ModelError(f"The name {twice[0]} stands for two things. Rename one of them.")
        if moving := self._kinetics.steady_names & set(varying):
            raise ModelError(
                "The size of a burst and the arguments of a noise variable can use only parameters "
                f"and constants, not {listed(sorted(moving))}. Put that into a rate."
            )
        if clash := set(self.parameters) & set(self.derived):
            raise ModelError(f"Rates cannot use the derived output {listed(clash)}. Write it out.")
        for text in self.derived.values():
            require_known(set(names(parse(text))), [*self.species, *self._kinetics.names], "name")
        for text in (text for r in self.reactions for text in r.switch_times or ()):
            known = [*self.parameters, *self.constants]
            require_known(set(names(parse(str(text)))), known, "name in switch_times")
        store("values", _numbers(self.values, "parameter"))
        store("supports", _table(self.supports, "parameter"))
        require_known([*self.values, *self.supports], self.parameters, "parameter")
        require_known([str(s) for s in self.supports.values()], get_args(Support), "support")
        if self.name is not None and not isinstance(self.name, str):
            raise ModelError("A network's name must be text.")
        if self.population is not None:
            store("population", _limit("the population", self.population))
            if np.any(self._kinetics.directions.sum(axis=1) > 0):
                raise ModelError("A reaction adds to the population, so leave population= out.")
        if self.start is not None:
            start = by_species(self, self._kinetics.sums, self.start, None)
            counts = self._kinetics.state(start).tolist()
            store("start", dict(zip(self.species, counts, strict=True)))
        if self.time is None and "t" in self.parameters:
            warnings.warn(
                'The name t in a rate is a parameter here. If it means the time, give time="t". '
                "If not, rename it.",
                TensirWarning,
                stacklevel=3,
            )

    def _add_sums(self) -> None:
        """Check `parts` and `empty`. Each sum of species becomes a derived output."""
        store = functools.partial(object.__setattr__, self)
        if not isinstance(self.empty, list | tuple):
            raise ModelError("empty must be a list of species.")
        store("empty", tuple(checked_name(name, "species") for name in self.empty))
        require_known(self.empty, self.species, "species")
        store("parts", _table(self.parts, "sum"))
        sums = self._kinetics.sums
        store("parts", sums.parts)
        totals = {name: " + ".join(terms) for name, terms in sums.of_species.items()}
        if other := [name for name, text in totals.items() if self.derived.get(name, text) != text]:
            raise ModelError(f"The name {other[0]} stands for two things. Rename one of them.")
        texts, own = as_sums(sums.of_species), self.derived.items()
        store(
            "derived", {n: renamed(x, texts) if isinstance(x, str) else x for n, x in own} | totals
        )

    @property
    def groups(self) -> tuple[str, ...]:
        """The names of the groups that `stratify` made, if any."""
        return self._kinetics.sums.groups

    def with_stages(self, stages: Mapping[str, int]) -> "Network":
        """The model in which some species are passed through in stages, with the same mean stay.

        `{"E": 3}` makes E_1, E_2 and E_3, and E is then their sum. The stay has an Erlang law, with
        a third of the variance. What adds to E goes into the first stage, as does its start. What
        uses it up takes from the last, and keeps its name and its share of the exits.

        Args:
            stages: The number of stages of each such species.
        """
        return staged(self, stages)

    def with_delay(
        self, reaction: str, name: str, *, mean: str | float, stages: int = 1
    ) -> "Network":
        """The model with a further reaction that follows each firing of another after a delay.

        The firings that are under way are the species `NAME_pending`, which starts at 0. Someone
        can be both there and in another species, so the result has no `population`.

        Args:
            reaction: The name of the reaction that starts the delay, such as "onset".
            name: That of the new one, such as "report", for observation models to use.
            mean: The mean delay: a number, or an expression such as a new parameter's name.
            stages: The delay has an Erlang law, whose variance is mean² / stages.
        """
        return delayed(self, reaction, name, mean, stages)

    @functools.cached_property
    def parameters(self) -> tuple[str, ...]:
        """The names in the rates, bursts and noise that stand for nothing else, sorted."""
        return tuple(sorted(self._kinetics.used - {*self.constants, *self.noise, self.time}))

    def operator(
        self,
        params: Mapping[str, Any],
        *,
        box: Mapping[str, tuple[int, int]] | None = None,
        time: Any = None,
        max_memory: float = MAX_MEMORY,
    ) -> TensorOperator:
        """The generator Q, with one factor for each species.

        Args:
            params: The parameters.
            box: The lowest and the highest count of some species. The others run from 0 to their
                limit. Probability that leaves the box is lost.
            time: For rates that depend on the time, the time at which they are taken.
            max_memory: A generator whose distribution would need more bytes is refused.
        """
        require_x64()
        self._kinetics.require_supported("Network.operator")
        values, box = self._kinetics.values(params), box or {}
        if self._kinetics.is_timed:
            if time is None:
                raise ModelError("The rates depend on the time, and so does Q. Give time=.")
            values = self._kinetics.at(values, jnp.asarray(time, float))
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
        return generator(dims, self._kinetics.moves(self._kinetics.stoichiometry, counts, values))

    @functools.cached_property
    def _kinetics(self) -> Kinetics["Network"]:
        return Kinetics(self)

    @functools.cached_property
    def _key(self) -> tuple[Any, ...]:
        tables = self.constants, self.supports, self.start or {}, self.values, self.derived
        ordered = tuple(self.species.items()), self.reactions, self.name, self.population
        ordered += self.time, tuple(self.noise.items()), repr(self.parts), self.empty
        return *ordered, *(tuple(sorted(table.items())) for table in tables)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Network) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def kinetics(model: Network) -> Kinetics[Network]:
    """The view of a network that the solvers use. It is not public."""
    return model._kinetics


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

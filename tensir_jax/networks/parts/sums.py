"""The names that stand for sums of species or of reactions."""

import functools
import graphlib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from tensir_jax.errors import ModelError
from tensir_jax.networks.reaction import checked_name
from tensir_jax.util.checks import listed, require_known

Parts = Mapping[str, Sequence[str] | Mapping[str, str]]
"""For each sum, a list of its stages or a dict of its part in each group. Parts may be sums too."""


class Sums:
    """A model's `parts`, checked."""

    def __init__(self, model: Any) -> None:
        self._model = model
        self.parts = {name: _checked(name, own) for name, own in model.parts.items()}
        reactions = [reaction.name for reaction in model.reactions if reaction.name]
        known = dict.fromkeys([*model.species, *reactions, *self.parts])
        direct = {name: _members(own) for name, own in self.parts.items()}
        require_known([part for own in direct.values() for part in own], known, "part")
        try:
            order = list(graphlib.TopologicalSorter(direct).static_order())
        except graphlib.CycleError as error:
            raise ModelError(f"{error.args[1][0]} cannot be one of its own parts.") from None
        terms: dict[str, tuple[str, ...]] = {}
        for name in (name for name in order if name in direct):
            terms[name] = tuple(x for part in direct[name] for x in terms.get(part, (part,)))
            kinds = {term in model.species for term in terms[name]}
            if len(kinds) > 1 or len(set(terms[name])) < len(terms[name]):
                raise ModelError(f"The parts of {name} must be distinct species, or reactions.")
        self.terms = {name: terms[name] for name in self.parts}
        """The species, or else the reactions, that each sum adds up."""
        self.of_species = {n: own for n, own in self.terms.items() if own[0] in model.species}
        self.of_reactions = {n: own for n, own in self.terms.items() if n not in self.of_species}
        by_group = (own for own in self.parts.values() if isinstance(own, dict))
        self.groups = tuple(dict.fromkeys(group for own in by_group for group in own))

    @functools.cached_property
    def names(self) -> set[str]:
        """Every name that the model has."""
        model = self._model
        others = filter(None, [model.time, *(reaction.name for reaction in model.reactions)])
        tables = model.species, model.constants, model.derived, model.noise, model.parts
        return set(model.parameters).union(others, *tables)

    @functools.cached_property
    def _plain_names(self) -> list[str]:
        """Those of which every group has a version."""
        end = f"_{self.groups[0]}"
        plain = (name.removesuffix(end) for name in self.names if name.endswith(end))
        return [name for name in plain if all(f"{name}_{g}" in self.names for g in self.groups)]

    def in_group(self, group: str) -> dict[str, str]:
        """What plain names mean within one group: its own S, N or alpha."""
        return {name: f"{name}_{group}" for name in self._plain_names}

    def species_in(self, group: str) -> set[str]:
        by_group = (own for name in self.of_species if isinstance(own := self.parts[name], dict))
        parts = (own[group] for own in by_group if group in own)
        return {species for part in parts for species in self.terms.get(part, [part])}

    def require_new(self, names: Iterable[str]) -> None:
        """Refuse names for new parts that the model has, or that come twice."""
        if clash := [n for n, uses in Counter(names).items() if uses > 1 or n in self.names]:
            raise ModelError(
                f"The new model needs the name {listed(clash)} for two things. Rename one of them."
            )


def as_sums(terms: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """The text that can take the place of each sum in an expression."""
    return {name: f"({' + '.join(own)})" if len(own) > 1 else own[0] for name, own in terms.items()}


def _members(own: Any) -> tuple[str, ...]:
    return tuple(own.values() if isinstance(own, Mapping) else own)


def _checked(name: str, own: Any) -> tuple[str, ...] | dict[str, str]:
    if not isinstance(own, list | tuple | Mapping) or not own:
        raise ModelError(f"The parts of {name} must be a list of stages, or a dict by group.")
    members = tuple(checked_name(part, "part") for part in _members(own))
    return (
        dict(zip(map(group_name, own), members, strict=True))
        if isinstance(own, Mapping)
        else members
    )


def group_name(label: Any) -> str:
    """The label of a group, as the end of a name."""
    if not str(label).replace("_", "").isalnum():
        raise ModelError(
            f'{label!r:.60} cannot name a group. Use letters, digits and _, as in "0_4" or "65_up".'
        )
    return str(label)

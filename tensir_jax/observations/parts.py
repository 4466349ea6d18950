"""Observation models that name the sums and groups of a model built from parts."""

import copy
from collections.abc import Collection, Mapping
from typing import Any

from tensir_jax.networks.expressions.text import renamed, text_of
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.parts.sums import as_sums
from tensir_jax.observations.base import Observation, emission, parsed_arguments
from tensir_jax.observations.emissions import CustomEmission
from tensir_jax.observations.families import Custom


def by_column(
    model: Network, observe: Mapping[str, Observation], columns: Collection[str]
) -> dict[str, Observation]:
    """The model of each of the data's `columns`, with sums of reactions written out.

    An entry `cases` that is no column stands for `cases_child`, `cases_adult` and so on. Each of
    those has the names of its own group.
    """
    sums, found = kinetics(model).sums, {}
    for name, observation in observe.items():
        if name in columns or not any(f"{name}_{group}" in columns for group in sums.groups):
            found[name] = observation
            continue
        for group in sums.groups:
            # An entry for that one column holds over the entry for all groups.
            found.setdefault(f"{name}_{group}", rewritten(observation, sums.in_group(group)))
    return {name: rewritten(each, as_sums(sums.of_reactions)) for name, each in found.items()}


def rewritten(entry: Any, texts: Mapping[str, str]) -> Any:
    """An observation model or an expression, with other text for some names. Else the entry."""
    if isinstance(entry, str):
        return renamed(entry, texts)
    if not isinstance(entry, Observation) or not emission(entry).used_names() & set(texts):
        return entry
    law = emission(entry)
    arguments = [renamed(text_of(tree), texts) for tree in law.trees]
    if not isinstance(law, CustomEmission):
        return type(entry)(*arguments)
    plain, places = copy.copy(law), [f"x{index}" for index in range(len(arguments))]
    plain.trees = parsed_arguments(places)

    def sample(key: Any, *values: Any) -> Any:
        return plain.draw(key, dict(zip(places, values, strict=True)))

    return Custom(law.log_density, *arguments, sample=sample, supports=law.supports())

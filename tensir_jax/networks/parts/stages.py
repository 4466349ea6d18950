"""Stays and delays with an Erlang law, as chains of exponential stages.

This is the *linear chain trick*. With n stages, each left at n times the rate, a stay keeps its
mean, and its variance falls to 1 / n of the exponential one.
"""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

from tensir_jax.errors import LimitError, ModelError
from tensir_jax.networks.expressions.parser import parse
from tensir_jax.networks.expressions.text import renamed, text_of
from tensir_jax.networks.expressions.trees import ONE, Node, apply, factors, number, product
from tensir_jax.networks.parts.sums import Sums, as_sums
from tensir_jax.networks.reaction import (
    Reaction,
    as_text,
    checked_name,
    fixed_change,
    positive_count,
    rate_tree,
)
from tensir_jax.util.checks import require_known

MAX_STAGES = 200
"""So many leave a stay an sd of 7% of its mean. Every rate that reads their sum grows with them."""


def staged(model: Any, stages: Mapping[str, int]) -> Any:
    """See `Network.with_stages`."""
    if not isinstance(stages, Mapping):
        raise ModelError('Give the number of stages of each species, as in {"E": 3}.')
    require_expressions(model, "with_stages")
    sums, chains = Sums(model), {}
    require_known(stages, [*model.species, *sums.of_species], "species")
    in_chains = {x for own in sums.parts.values() if isinstance(own, tuple) for x in own}
    for name, count in stages.items():
        for species in sums.terms.get(name, (name,)):
            if species in in_chains or species in chains:
                raise ModelError(f"{name} has stages already. Give them once.")
            if _stage_count(count, name) > 1:
                chains[species] = _chain(species, int(count))
    sums.require_new(stage for chain in chains.values() for stage in chain)

    totals, reactions = as_sums(chains), []
    exits = {species: _exits(model, species) for species in chains}
    for index, reaction in enumerate(model.reactions):
        rate = str(reaction.rate)
        change = {chains.get(name, [name])[0]: step for name, step in reaction.change.items()}
        for species, chain in chains.items():
            if index not in (own := exits[species]):
                continue
            if index == min(own):
                # People move on at the sum of all exits' rates, and choose among those at the end.
                hazard = own[index] if len(own) == 1 else apply("+", *own.values())
                for this, following in itertools.pairwise(chain):
                    moving = renamed(_stage_rate(hazard, this, len(chain)), totals)
                    reactions.append(_like(model, own, Reaction({this: -1, following: 1}, moving)))
            rate = _stage_rate(own[index], chain[-1], len(chain))
            change = {chain[-1] if name == chain[0] else name: x for name, x in change.items()}
        reactions.append(dataclasses.replace(reaction, change=change, rate=renamed(rate, totals)))

    def by_stage(table: Mapping[str, Any], *, first_only: bool) -> dict[str, Any]:
        return {
            stage: 0 if first_only and position else x
            for name, x in table.items()
            for position, stage in enumerate(chains.get(name, [name]))
        }

    return dataclasses.replace(
        model,
        species=by_stage(model.species, first_only=False),
        reactions=reactions,
        start=model.start and by_stage(model.start, first_only=True),
        derived={name: text for name, text in model.derived.items() if name not in model.parts},
        parts={**model.parts, **chains},
        empty=[stage for name in model.empty for stage in chains.get(name, [name])],
    )


def delayed(model: Any, reaction: str, name: str, mean: Any, stages: int) -> Any:
    """See `Network.with_delay`."""
    sums, count, mean = Sums(model), _stage_count(stages, "the delay"), as_text(mean)
    named = [each.name for each in model.reactions if each.name]
    require_known([checked_name(reaction, "reaction")], [*named, *sums.of_reactions], "reaction")
    if (tree := parse(mean)).kind == "number" and tree.value <= 0:
        raise ModelError(f"The mean of a delay must be above 0, not {tree.value:g}.")
    pending = f"{checked_name(name, 'reaction')}_pending"
    by_group = model.parts.get(reaction)
    parts: dict[str, Any] = {}
    if isinstance(by_group, Mapping):
        parts = {each: {g: f"{each}_{g}" for g in by_group} for each in (name, pending)}
        lines = [(by_group[g], f"_{g}", renamed(mean, sums.in_group(g))) for g in by_group]
    else:
        lines = [(reaction, "", mean)]

    entries, species, added = {}, [], []
    for source, suffix, own_mean in lines:
        chain = _chain(pending + suffix, count) if count > 1 else [pending + suffix]
        parts |= {pending + suffix: chain} if count > 1 else {}
        entries |= dict.fromkeys(sums.terms.get(source, [source]), chain[0])
        species += chain
        hazard = apply("inverse", parse(own_mean))
        for this, following in zip(chain, [*chain[1:], None], strict=True):
            rate = _stage_rate(hazard, this, count)
            if following:
                added.append(Reaction({this: -1, following: 1}, rate))
            else:
                added.append(Reaction({this: -1}, rate, name + suffix))
    sums.require_new([*parts, *species, *(each.name for each in added if each.name)])
    reactions = [
        dataclasses.replace(r, change={**r.change, entries[r.name]: 1}) if r.name in entries else r
        for r in model.reactions
    ]
    return dataclasses.replace(
        model,
        species={**model.species, **dict.fromkeys(species)},
        reactions=[*reactions, *added],
        population=None,  # Someone whose report is pending is counted twice.
        parts={**model.parts, **parts},
        empty=[*model.empty, *species],
    )


def require_expressions(model: Any, task: str) -> None:
    """Refuse rates that are functions, in which no name can be replaced."""
    for position, reaction in enumerate(model.reactions, 1):
        if callable(reaction.rate):
            raise ModelError(
                f"{task} rewrites the rates, and that of reaction {reaction.name or position} is a "
                "function. Write it as an expression."
            )


def _stage_count(count: Any, what: str) -> int:
    if (count := positive_count(count, f"The number of stages of {what}")) > MAX_STAGES:
        raise LimitError(f"{count:,} stages are too many for {what}. The limit is {MAX_STAGES}.")
    return count


def _chain(name: str, count: int) -> list[str]:
    return [f"{name}_{stage}" for stage in range(1, count + 1)]


def _exits(model: Any, species: str) -> dict[int, Node]:
    """The reactions that end a stay, by position, each with its rate for one individual."""
    exits = {}
    for index, reaction in enumerate(model.reactions):
        used_up = {name: step for name, step in fixed_change(reaction).items() if step < 0}
        if species not in used_up:
            continue
        hazard = per_head(rate_tree(reaction) or ONE, species)
        if used_up != {species: -1} or hazard is None:
            raise ModelError(
                f"{species} cannot have stages, because of reaction {reaction.name or index + 1}. "
                f"A reaction that ends a stay must use up one {species} and nothing else, at a "
                f'rate with the factor {species}, such as "k * {species}".'
            )
        exits[index] = hazard
    if not exits:
        raise ModelError(f"No reaction uses up {species}, so it has no stay to divide into stages.")
    return exits


def per_head(rate: Node, species: str) -> Node | None:
    """The rate over the count of a species, if its form has that factor."""
    if rate == Node("name", (), species):
        return ONE
    if rate.kind in ("+", "negative"):
        terms = [term for part in rate.parts if (term := per_head(part, species))]
        return apply(rate.kind, *terms) if len(terms) == len(rate.parts) else None
    each = factors(rate) if rate.kind == "*" else []
    for position, factor in enumerate(each):
        if rest := per_head(factor, species):
            return product((*each[:position], rest, *each[position + 1 :]))
    return None


def _stage_rate(hazard: Node, stage: str, count: int) -> str:
    each = number(count), *factors(hazard), Node("name", (), stage)
    return text_of(product(tuple(factor for factor in each if factor != ONE)))


def _like(model: Any, exits: Sequence[int] | Mapping[int, Any], reaction: Reaction) -> Reaction:
    """With the `switch_times` of the exits whose rates it holds."""
    given = [own for index in exits if (own := model.reactions[index].switch_times) is not None]
    times = [time for own in given for time in own] if given else None
    return dataclasses.replace(reaction, switch_times=times)

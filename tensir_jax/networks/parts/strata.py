"""Copies of a model for groups, such as ages or places, that meet through contact matrices."""

import dataclasses
import numbers
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from tensir_jax.errors import LimitError, ModelError, TensirWarning
from tensir_jax.networks.expressions.parser import parse
from tensir_jax.networks.expressions.text import renamed, text_of
from tensir_jax.networks.expressions.trees import ONE, ZERO, Node, factors, names, product, uses
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.parts.stages import require_expressions
from tensir_jax.networks.parts.sums import group_name
from tensir_jax.networks.reaction import Geometric, Reaction, as_text, fixed_change, positive_count
from tensir_jax.util.checks import listed, require_known

MAX_SPECIES = 2_000
"""As many as a model file can hold."""


def stratify(
    model: Network,
    groups: Mapping[str, Mapping[str, float]] | Sequence[str],
    *,
    contacts: Mapping[str, Any] | None = None,
    separate: Sequence[str] = (),
) -> Network:
    """A copy of a model for each group, such as an age or a place.

    The group `child` has the species `S_child` and the reaction `infection_child`. A plain `S` or
    `infection` is then the sum over the groups.

    Args:
        model: The network of one group. Its rates must be expressions.
        groups: Each group's own values of some constants, as in `{"child": {"N": 1e7}, ...}`. Its
            `N` is its population, and the plain `N` is the total. A list of names will do if the
            constants are the same in all.
        contacts: For some named reactions, a matrix C with a row and a column for each group. Group
            g's rate is the sum over h of C[g, h] times the rate, with the species that it uses up
            taken from g, and all other species and constants from h. An entry is a number or an
            expression. The other reactions stay within their group.
        separate: The parameters and noise variables that each group has for itself, such as
            `alpha_child`. In a reaction with contacts they are those of g.
    """
    if not isinstance(model, Network):
        raise ModelError(f"The model must be a tj.Network, not {model!r:.60}.")
    if model.groups:
        raise ModelError(
            'The model has groups already. Stratify once, into groups such as "child_north". '
            "numpy.kron combines two contact matrices."
        )
    require_expressions(model, "stratify")
    groups = _labelled(groups)
    sums, labels, constants = kinetics(model).sums, list(groups), _constants(model, groups)
    if (size := len(labels) * len(model.species)) > MAX_SPECIES:
        raise LimitError(f"The groups have {size:,} species, and the limit is {MAX_SPECIES:,}.")
    separate = [separate] if isinstance(separate, str) else list(dict.fromkeys(separate))
    require_known(separate, [*model.parameters, *model.noise], "parameter or noise variable")
    matrices = _matrices(model, contacts, labels)

    summed = [*model.species, *(r.name for r in model.reactions if r.name), *model.parts]
    outputs = {name: text for name, text in model.derived.items() if name not in model.parts}
    # These have no plain name afterwards.
    unshared = {*separate, *constants} - {"N"}
    in_rates = [*model.species, *constants, *separate]
    sums.require_new(f"{n}_{g}" for n in {*summed, *outputs, *in_rates} for g in labels)
    local = {g: {name: f"{name}_{g}" for name in in_rates} for g in labels}

    def copies(table: Mapping[str, Any], own: Collection[str]) -> dict[str, Any]:
        """The table, with an entry for each group in place of those that are named in `own`."""
        found = {name: x for name, x in table.items() if name not in own}
        return found | {f"{n}_{g}": x for n, x in table.items() if n in own for g in labels}

    noise = copies(model.noise, separate)
    for name, process in kinetics(model).noise.items():
        if name in separate:
            noise |= {f"{name}_{g}": _in_group(model.noise[name], local[g]) for g in labels}
        elif theirs := sorted(process.used_names() & unshared):
            raise ModelError(f"Each group has its own {theirs[0]}, so put {name} in separate too.")

    reactions = []
    for reaction in model.reactions:
        if (matrix := matrices.get(reaction.name or "")) is None:
            rates = [renamed(str(reaction.rate), local[g]) for g in labels]
        else:
            rates = _mixed_rates(model, reaction, matrix, local, constants)
        reactions += [_copy(reaction, g, x, local[g]) for g, x in zip(labels, rates, strict=True)]

    parts: dict[str, Any] = {name: {g: f"{name}_{g}" for g in labels} for name in summed}
    for name, stages in model.parts.items():
        parts |= {f"{name}_{g}": [f"{stage}_{g}" for stage in stages] for g in labels}
    derived = {name: text for name, text in outputs.items() if not uses(parse(text), unshared)}
    derived |= {f"{n}_{g}": renamed(x, local[g]) for n, x in outputs.items() for g in labels}
    shared = {name: x for name, x in model.constants.items() if name not in constants}
    own = {f"{name}_{g}": x for name, values in constants.items() for g, x in values.items()}
    sizes = constants.get("N", {})
    is_resized = any(size != model.constants["N"] for size in sizes.values())
    whole = {model.population, model.constants.get("N")} - {None}
    return Network(
        species={
            f"{name}_{g}": sizes[g] if is_resized and limit in whole else limit
            for name, limit in model.species.items()
            for g in labels
        },
        reactions=reactions,
        constants=shared | own | ({"N": sum(sizes.values())} if sizes else {}),
        name=model.name and f"{model.name} in groups",
        population=model.population
        and (sum(sizes.values()) if is_resized else model.population * len(labels)),
        supports=copies(model.supports, separate),
        start=None if is_resized or not model.start else copies(model.start, model.species),
        values=copies(model.values, separate),
        derived=derived,
        time=model.time,
        noise=noise,
        parts=parts,
        empty=[f"{name}_{g}" for name in model.empty for g in labels],
    )


def _labelled(groups: Any) -> dict[str, Any]:
    """The groups under their names, each with the constants that it gives."""
    if isinstance(groups, list | tuple | range):
        pairs = [(label, {}) for label in groups]
    else:
        pairs = list(groups.items()) if isinstance(groups, Mapping) else []
    if not pairs or not all(isinstance(own, Mapping) for _, own in pairs):
        raise ModelError(
            'groups must be a dict such as {"child": {"N": 200}, "adult": {"N": 800}}.'
        )
    labelled = {group_name(label): own for label, own in pairs}
    if len(labelled) < len(pairs):
        raise ModelError("Two groups have the same name. Rename one of them.")
    return labelled


def _constants(model: Network, groups: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """N, and the constants that some group gives, each with its value in every group."""
    given = [name for own in groups.values() for name in own]
    require_known(given, model.constants, "constant")
    found = {
        name: {group: own.get(name, value) for group, own in groups.items()}
        for name, value in model.constants.items()
        if name in given or name == "N"
    }
    if "N" in given:
        found["N"] = {g: positive_count(x, f"The N of {g}") for g, x in found["N"].items()}
    return found


def _matrices(model: Network, contacts: Any, labels: list[str]) -> dict[str, list[list[Node]]]:
    """The contact matrices, checked."""
    if not isinstance(contacts := {} if contacts is None else contacts, Mapping):
        raise ModelError('contacts must be a dict such as {"infection": [[2, 1], [1, 2]]}.')
    require_known(contacts, [r.name for r in model.reactions if r.name], "reaction")
    found = {}
    for name, matrix in contacts.items():
        entries = np.asarray(matrix, object)
        if entries.shape != (len(labels),) * 2:
            raise ModelError(
                f"The contacts of {name} must have {len(labels)} rows and as many columns, one for "
                f"each group, not the shape {entries.shape}."
            )
        for axis, own in enumerate(getattr(matrix, "axes", ())):  # Those of a pandas table.
            if set(order := list(map(str, own))) == set(labels):
                entries = entries.take([order.index(label) for label in labels], axis)
        for x in entries.flat:
            if not isinstance(x, str) and not (
                isinstance(x, numbers.Real) and 0 <= float(x) < np.inf
            ):
                raise ModelError(f"The contacts of {name} must be 0 or more, not {x!r:.60}.")
        found[name] = [[parse(as_text(x)) for x in row] for row in entries]
    return found


def _mixed_rates(
    model: Network,
    reaction: Reaction,
    matrix: list[list[Node]],
    local: Mapping[str, Mapping[str, str]],
    constants: Collection[str],
) -> list[str]:
    """Each group's rate: its own factors, times a sum over the groups that it meets."""
    used_up = {name for name, step in fixed_change(reaction).items() if step < 0}
    others = set(model.species) - used_up
    each = factors(parse(str(reaction.rate)))
    if staged := [name for name, stages in model.parts.items() if used_up & set(stages)]:
        raise ModelError(
            f"{reaction.name} ends the stages of {staged[0]}, which must all follow its contacts. "
            "Call with_stages after tj.stratify."
        )
    if tied := [n for f in each if uses(f, others) for n in names(f) if n in used_up]:
        warnings.warn(
            f"In the rate of {reaction.name}, {listed(set(tied))} is that of the group at risk, "
            "even where it stands among the species of the group that is met. For that group's "
            "size, write N.",
            TensirWarning,
            stacklevel=3,
        )
    theirs = {*others, *constants}
    outside = [factor for factor in each if not uses(factor, theirs)]
    inside = [factor for factor in each if uses(factor, theirs)]
    rates = []
    for own, row in zip(local.values(), matrix, strict=True):
        pairs = list(zip(row, local.values(), strict=True))
        terms = [
            renamed(text_of(product((weight, *inside))), {**own, **{n: met[n] for n in theirs}})
            for weight, met in [pair for pair in pairs if pair[0] != ZERO] or pairs[:1]
        ]
        common = product(tuple(outside))
        before = "" if common == ONE else renamed(text_of(common, as_factor=True), own) + " * "
        rates.append(f"{before}({' + '.join(terms)})")
    return rates


def _copy(reaction: Reaction, group: str, rate: str, local: Mapping[str, str]) -> Reaction:
    times = reaction.switch_times
    return Reaction(
        change={
            local[name]: _in_group(step, local) if isinstance(step, Geometric) else step
            for name, step in reaction.change.items()
        },
        rate=rate,
        name=reaction.name and f"{reaction.name}_{group}",
        switch_times=times and [renamed(str(time), local) for time in times],
    )


def _in_group(record: Any, local: Mapping[str, str]) -> Any:
    """A burst or a noise variable, with a group's names in its arguments."""
    arguments = {field: renamed(text, local) for field, text in vars(record).items()}
    return dataclasses.replace(record, **arguments)

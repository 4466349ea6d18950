"""An SBML model as a network. Species are counted in amounts, and kinetic laws are the rates."""

import itertools
import math
from collections import Counter
from typing import Any

import numpy as np

from tensir_jax.errors import LimitError, ModelError
from tensir_jax.networks.expressions.evaluation import evaluate
from tensir_jax.networks.expressions.parser import parse
from tensir_jax.networks.expressions.trees import names
from tensir_jax.networks.formats.mathml import TIME, Translator, bracketed, number
from tensir_jax.networks.formats.sbml_document import read_document, unsupported
from tensir_jax.networks.network import Network, Support
from tensir_jax.networks.reaction import MAX_COUNT, Reaction
from tensir_jax.util.checks import listed

_ROUNDING = 1e-12
"""A concentration times a volume may miss a whole number by this share."""


def from_sbml(text: str) -> Network:
    """The model that an SBML document describes."""
    document = read_document(text)
    try:
        return _Importer(document.getModel()).network()
    except RecursionError:
        raise LimitError("The model's formulas are nested too deeply. Simplify them.") from None


def _by_id(entries: Any) -> dict[str, Any]:
    entries = [entry for entry in entries if entry.getId()]
    if twice := [name for name, uses in Counter(e.getId() for e in entries).items() if uses > 1]:
        raise ModelError(f"The id {listed(twice)} is defined or assigned twice. Keep one.")
    return {entry.getId(): entry for entry in entries}


def _references(reaction: Any) -> list[tuple[int, Any]]:
    """The reactants with the sign -1, and the products with +1."""
    sides = (-1, reaction.getListOfReactants()), (1, reaction.getListOfProducts())
    return [(sign, reference) for sign, side in sides for reference in side]


def _is_whole(value: float) -> bool:
    return abs(value - round(value)) <= _ROUNDING * abs(value)


def _whole(value: float, what: str) -> int:
    if not _is_whole(value):
        raise unsupported(f"a fractional {what} ({value!r})", "Counts are whole numbers")
    return round(value)


class _Importer:
    """Writes each SBML formula out as an expression in counts and parameters alone.

    Rules, initial assignments and functions are substituted. An id that SBML reads as a
    concentration becomes its count over the size of its compartment.
    """

    def __init__(self, model: Any) -> None:
        self.model = model
        self.species = _by_id(model.getListOfSpecies())
        self.compartments = _by_id(model.getListOfCompartments())
        self.reactions = _by_id(model.getListOfReactions())
        parameters = _by_id(model.getListOfParameters())
        references = _by_id(r for each in self.reactions.values() for _, r in _references(each))
        groups = self.species, self.compartments, parameters, self.reactions, references
        self.ids = _by_id(entry for group in groups for entry in group.values())
        self.rules = _by_id(model.getListOfRules())
        self.initial = _by_id(model.getListOfInitialAssignments())
        self.math = Translator(_by_id(model.getListOfFunctionDefinitions()))
        for name in [*self.rules, *self.initial]:
            if name not in self.ids or name in self.reactions:
                raise ModelError(
                    f"{name} is assigned, but is no species, parameter or compartment."
                )
            if name in self.rules and name in self.initial:
                raise ModelError(f"{name} has both a rule and an initial assignment. Keep one.")

        self.numbers = {n: p.getValue() for n, p in parameters.items() if p.isSetValue()}
        self.numbers |= {n: c.getSize() for n, c in self.compartments.items() if c.isSetSize()}
        self.numbers |= {n: r.getStoichiometry() for n, r in references.items()}
        # These names become constants, since the network's structure rests on their values.
        self.fixed = {*self.compartments, *references}
        self.local = self._local_names()
        taken = {*self.ids, *(name for local in self.local.values() for name in local.values())}
        self.time = next(name for n in itertools.count() if (name := "t" + "_" * n) not in taken)
        self.known: dict[tuple[str, bool], str | None] = {}

    def network(self) -> Network:
        reactions = [
            Reaction(change, self.symbol(name), name=name)
            for name, reaction in self.reactions.items()
            if (change := self._change(reaction))
        ]
        if not reactions:
            raise ModelError("The model has no reaction that changes a species.")
        assigned = [*self.rules, *(name for name in self.initial if name not in self.species)]
        derived = {name: self._amount(name, self.symbol(name), False) for name in assigned}
        in_rates = {name for r in reactions for name in names(parse(str(r.rate)))}
        used = in_rates | {name for text in derived.values() for name in names(parse(text))}
        start, pools = self._amounts({name for r in reactions for name in r.change}, used)
        self.numbers |= pools
        free = sorted(in_rates - self.fixed - self.species.keys() - {self.time})
        constants = sorted((used | pools.keys()) - {*free, *start, self.time})
        values = {name: self.numbers[name] for name in free if name in self.numbers}
        supports: dict[str, Support] = {name: "real" for name in values if values[name] < 0}
        return Network(
            dict.fromkeys(start),
            reactions,
            {name: self._number(name, "A formula") for name in constants},
            name=self.model.getName() or self.model.getId() or None,
            supports=supports,
            start=start,
            values=values,
            derived=derived,
            time=self.time if self.time in used else None,
        )

    def _amounts(
        self, changed: set[str], used: set[str]
    ) -> tuple[dict[str, int], dict[str, float]]:
        """The initial counts, and apart from them the fixed amounts that are not counts.

        A source or a sink that no reaction changes is only a number in the rates. It need not be
        whole, and needs no amount at all if no formula uses it.
        """
        counts, pools, needed = {}, {}, {*self.initial, *changed, *used}
        for name, species in self.species.items():
            given = species.isSetInitialAmount() or species.isSetInitialConcentration()
            if name in self.rules or not (given or name in needed):
                continue
            amount = self._number(self._start(name), f"The initial amount of {name}")
            if name in changed or (_is_whole(amount) and amount <= MAX_COUNT) or amount < 0:
                counts[name] = _whole(amount, f"initial amount of {name}")
            else:
                pools[name] = amount
        return counts, pools

    def symbol(self, name: str, at_start: bool = False) -> str:
        """What an id means in a formula, in counts and parameters. At the start, without counts."""
        key = name, at_start
        if key not in self.known:
            # None marks a definition that is being written out, so meeting it again is a circle.
            self.known[key] = None
            self.known[key] = self._symbol(name, at_start)
        if (text := self.known[key]) is None:
            raise ModelError(f"The definition of {name} is circular. Break the circle.")
        return text

    def _symbol(self, name: str, at_start: bool) -> str:
        if name == TIME:
            return "0" if at_start else self.time
        if name not in self.ids:
            raise ModelError(f"The id {name!r:.60} is used but not defined.")
        if name in self.rules:
            return self._formula(self.rules[name], at_start)
        if name in self.reactions:
            if (law := self.reactions[name].getKineticLaw()) is None or not law.isSetMath():
                raise ModelError(f"The reaction {name} has no kinetic law. Give it one.")
            local = self.local[name]
            return self.math.text(law.getMath(), lambda n: local.get(n) or self.symbol(n, at_start))
        if name in self.initial and (at_start or name not in self.species):
            return self._formula(self.initial[name], True)
        if name in self.species:
            amount, size = self._start(name) if at_start else name, self._size(name, at_start)
            return amount if size is None else f"{bracketed(amount)} / {size}"
        return name

    def _formula(self, holder: Any, at_start: bool) -> str:
        return self.math.text(holder.getMath(), lambda name: self.symbol(name, at_start))

    def _size(self, name: str, at_start: bool) -> str | None:
        """The size of a species' compartment, if formulas mean its concentration."""
        species = self.species[name]
        if (compartment := self.compartments.get(species.getCompartment())) is None:
            raise ModelError(f"The compartment of {name} is not defined.")
        if species.getHasOnlySubstanceUnits() or compartment.getSpatialDimensionsAsDouble() == 0:
            return None
        if species.getConstant() and compartment.getId() in self.rules:
            raise unsupported(
                f"a constant concentration ({name}) in a compartment that changes size",
                "Make it a parameter",
            )
        return bracketed(self.symbol(compartment.getId(), at_start))

    def _amount(self, name: str, text: str, at_start: bool) -> str:
        """The amount of a species whose id has the value `text`. Other ids keep their value."""
        size = self._size(name, at_start) if name in self.species else None
        return text if size is None else f"{bracketed(text)} * {size}"

    def _start(self, name: str) -> str:
        species = self.species[name]
        if name in self.initial:
            return self._amount(name, self.symbol(name, True), True)
        if species.isSetInitialAmount():
            return number(species.getInitialAmount())
        if species.isSetInitialConcentration():
            size = bracketed(self.symbol(species.getCompartment(), True))
            return f"{number(species.getInitialConcentration())} * {size}"
        raise ModelError(f"The species {name} has no initial amount. Give it one.")

    def _number(self, text: str, what: str) -> float:
        """An expression's value, at the file's values."""
        tree = parse(text)
        if missing := [name for name in names(tree) if name not in self.numbers]:
            raise ModelError(f"{what} needs the value or size of {missing[0]}. Give it one.")
        with np.errstate(all="ignore"):
            value = float(evaluate(tree, self.numbers, np))
        if not math.isfinite(value):
            raise ModelError(f"{what} is not a finite number: {text:.60} is {value}.")
        return value

    def _change(self, reaction: Any) -> dict[str, int]:
        """The reaction's row of the stoichiometry. It leaves boundary species as they are."""
        change: dict[str, float] = {}
        for sign, reference in _references(reaction):
            name = reference.getSpecies()
            if (species := self.species.get(name)) is None:
                raise ModelError(f"The species {name!r:.60} of {reaction.getId()} is not defined.")
            if species.getBoundaryCondition():
                continue
            if species.getConstant() or name in self.rules:
                raise ModelError(
                    f"{reaction.getId()} changes {name}, which is constant or has a rule. "
                    'Give it boundaryCondition="true".'
                )
            step = self._stoichiometry(reference, f"stoichiometry of {name} in {reaction.getId()}")
            change[name] = change.get(name, 0) + sign * step
        return {
            name: _whole(step, f"stoichiometry of {name} in {reaction.getId()}")
            for name, step in change.items()
            if step
        }

    def _stoichiometry(self, reference: Any, what: str) -> float:
        if reference.isSetStoichiometryMath():
            text = self._formula(reference.getStoichiometryMath(), False)
        elif reference.getId() in self.rules or reference.getId() in self.initial:
            text = self.symbol(reference.getId())
        elif math.isfinite(reference.getStoichiometry()):
            text = f"{number(reference.getStoichiometry())} / {reference.getDenominator()}"
        else:
            raise ModelError(f"The {what} is not set. Give it a whole number.")
        species = self.species[reference.getSpecies()]
        if factor := species.getConversionFactor() or self.model.getConversionFactor():
            text = f"{bracketed(text)} * {bracketed(self.symbol(factor))}"
        used = set(names(parse(text)))
        if used & {*self.species, self.time}:
            raise unsupported(f"a variable {what}", "Use one reaction for each size of step")
        self.fixed |= used
        return self._number(text, f"The {what}")

    def _local_names(self) -> dict[str, dict[str, str]]:
        """Each reaction's local parameters. A name that is not unique gets the reaction's id."""
        found = {
            name: _by_id(map(law.getParameter, range(law.getNumParameters())))
            for name, reaction in self.reactions.items()
            if (law := reaction.getKineticLaw()) is not None
        }
        uses = Counter([*self.ids, *(name for local in found.values() for name in local)])
        renamed: dict[str, dict[str, str]] = {reaction: {} for reaction in found}
        for reaction, local in found.items():
            for name, parameter in local.items():
                new = name
                while uses[new] > (new == name):
                    new = f"{reaction}_{new}"
                uses[new] += new != name
                renamed[reaction][name] = new
                if parameter.isSetValue():
                    self.numbers[new] = parameter.getValue()
        return renamed

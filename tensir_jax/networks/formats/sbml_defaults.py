"""Attributes that SBML requires, and that files written by hand or for textbooks often omit.

Level 3 has no defaults. The usual ones are those of Level 2, which most programs still apply.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any
from xml.sax.saxutils import quoteattr

# By the names of an element's parent and of the element.
_LEVEL_3 = {
    ("listOfCompartments", "compartment"): {"constant": "true"},
    ("listOfSpecies", "species"): {
        "hasOnlySubstanceUnits": "false",
        "boundaryCondition": "false",
        "constant": "false",
    },
    ("listOfParameters", "parameter"): {"constant": "true"},
    ("listOfReactants", "speciesReference"): {"constant": "true"},
    ("listOfProducts", "speciesReference"): {"constant": "true"},
    ("listOfUnits", "unit"): {"exponent": "1", "scale": "0", "multiplier": "1"},
    # Level 2 has "true", which only says that the law may be a net rate. See `is_net_rate`.
    ("listOfReactions", "reaction"): {"reversible": "false"},
    # Events are refused, but as events and not as invalid SBML.
    ("listOfEvents", "event"): {"useValuesFromTriggerTime": "true"},
    ("event", "trigger"): {"initialValue": "true", "persistent": "true"},
}


class Omissions:
    """Notes what each element omits as a document is parsed, and then writes it in."""

    def __init__(self) -> None:
        self.undirected: set[str] = set()
        """The reactions that do not say whether they are reversible."""
        self._edition = "", ""
        self._compartments: list[str] = []
        self._insertions: list[tuple[int, str]] = []
        self._counts: Counter[tuple[str, str]] = Counter()

    def note_root(self, given: Mapping[str, str], at: int, level: str, version: str) -> None:
        """Look at the <sbml> tag, whose name ends at byte `at`."""
        self._edition = level, version
        self._add("sbml", given, {"level": level, "version": version}, at)

    def note(self, path: Sequence[str], given: Mapping[str, str], at: int) -> None:
        """Look at the last element of `path`, whose name ends at byte `at`."""
        if "annotation" in path or "notes" in path:
            return
        place = path[-2], path[-1]
        usual = dict(_LEVEL_3.get(place, {})) if self._edition[0] == "3" else {}
        if place == ("listOfCompartments", "compartment"):
            self._compartments.append(given.get("id", ""))
        elif place == ("listOfSpecies", "species") and len(self._compartments) == 1:
            usual["compartment"] = self._compartments[0]
        elif "reversible" in usual:
            usual |= {"fast": "false"} if self._edition == ("3", "1") else {}
            if "reversible" not in given:
                self.undirected.add(given.get("id", ""))
        self._add(path[-1], given, usual, at)

    def _add(self, name: str, given: Mapping[str, str], usual: Mapping[str, str], at: int) -> None:
        for attribute, value in usual.items():
            if attribute not in given:
                text = f"{attribute}={quoteattr(value)}"
                self._insertions.append((at, text))
                self._counts[name, text] += 1

    def filled(self, data: bytes) -> bytes:
        """The document with the attributes in place. Its lines keep their numbers."""
        parts, done = [], 0
        for at, text in self._insertions:
            parts += [data[done:at], f" {text}".encode()]
            done = at
        return b"".join([*parts, data[done:]])

    def warning(self) -> str | None:
        """What was assumed, or None if nothing was."""
        assumed = [f"{text:.60} in {n} <{name}>" for (name, text), n in self._counts.items()]
        if not assumed:
            return None
        return (
            "The SBML file omits required attributes, so the usual defaults are assumed: "
            f"{', '.join(assumed)}. Check them, and write them into the file."
        )


def is_net_rate(reaction: Any, model: Any) -> bool:
    """Whether a kinetic law looks like a forward rate less a backward one, as in kf A - kr B.

    Read as one propensity, that would give the right drift and too little noise. The differences
    in X (X - 1), 1 - X / K and N - I are not of this kind.
    """
    law = reaction.getKineticLaw()
    pending, opened = [law.getMath() if law else None], set()
    while pending:
        if (node := pending.pop()) is None:
            continue
        parts = [node.getChild(i) for i in range(node.getNumChildren())]
        if node.getCharacter() == "-" and len(parts) == 2:
            has_term = any(p.getCharacter() in "*/" or p.isUserFunction() for p in parts)
            if has_term and not any(p.isNumber() for p in parts):
                return True
        pending += parts
        if (name := node.getName()) and name not in opened:
            opened.add(name)
            definitions = model.getFunctionDefinition(name), model.getRule(name)
            pending += [each.getMath() for each in definitions if each is not None]
    return False

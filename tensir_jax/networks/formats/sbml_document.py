"""From text to an SBML model that holds nothing a network cannot express."""

import re
import warnings
from typing import Any
from xml.parsers import expat

from tensir_jax.errors import LimitError, ModelError, TensirWarning
from tensir_jax.networks.formats.sbml_defaults import Omissions, is_net_rate
from tensir_jax.networks.formats.toml import MAX_ENTRIES
from tensir_jax.util.checks import listed

MAX_NESTING = 100
"""Of XML elements. libsbml recurses over them, and must not run out of stack."""
MAX_FORMULA = 4_000
"""Elements in one formula."""

_NAMESPACES = {
    ("2", "1"): "http://www.sbml.org/sbml/level2",
    **{("2", v): f"http://www.sbml.org/sbml/level2/version{v}" for v in "2345"},
    **{("3", v): f"http://www.sbml.org/sbml/level3/version{v}/core" for v in "12"},
}
_OPTIONAL = ("layout", "render", "groups", "fbc")
"""The packages that their specifications never let change the mathematics of a model."""
_DECLARATION = re.compile(r"\s*(<\?xml\s[^>]*>)?")


def library() -> Any:
    """The libsbml module."""
    try:
        import libsbml
    except ImportError:
        raise ModelError(
            'Reading SBML needs python-libsbml. Install it with: pip install "tensir-jax[sbml]"'
        ) from None
    return libsbml


def unsupported(what: str, remedy: str) -> ModelError:
    """The refusal of something that SBML can say and a network cannot."""
    return ModelError(f"The model has {what}, which tensir-jax does not support. {remedy}.")


def read_document(text: str) -> Any:
    """A checked libsbml document. It owns its model, so keep it for as long as that is in use."""
    text = '<?xml version="1.0" encoding="UTF-8"?>' + _DECLARATION.sub("", text, count=1)
    omissions = _screen(text.encode())
    document = library().readSBMLFromString(omissions.filled(text.encode()).decode())
    flawed = set()
    for error in map(document.getError, range(document.getNumErrors())):
        if error.isError() and error.getPackage() in _OPTIONAL:
            flawed.add(error.getPackage())
        elif error.isError() or error.isFatal():
            detail = " ".join(error.getMessage().strip().split("\n")[-1].split())
            raise ModelError(
                f"Line {error.getLine()} is not valid SBML: {error.getShortMessage()}. "
                f"{detail:.300}"
            )
    if (model := document.getModel()) is None:
        raise ModelError("The SBML document holds no model.")
    for entries in (model.getListOfSpecies(), model.getListOfReactions(), model.getListOfRules()):
        if len(entries) > MAX_ENTRIES:
            raise LimitError(
                f"{entries.getElementName()} has {len(entries):,} entries. "
                f"The limit is {MAX_ENTRIES:,}."
            )
    _require_supported(model, omissions.undirected)
    _require_counts(model)
    if flawed:
        warnings.warn(
            f"The SBML file has errors in the optional package {listed(sorted(flawed))}. That part "
            "of the file is not read, and the model does not depend on it.",
            TensirWarning,
            stacklevel=4,
        )
    if assumed := omissions.warning():
        warnings.warn(assumed, TensirWarning, stacklevel=4)
    return document


def _screen(data: bytes) -> Omissions:
    """Refuse XML that libsbml would expand without bound, or overflow its stack on.

    The same pass finds the required attributes that are missing.
    """
    parser, omissions = expat.ParserCreate(), Omissions()
    path: list[str] = []
    formula = 0

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal formula
        name = tag.rpartition(":")[2]
        formula = formula + 1 if "math" in path else 0
        path.append(name)
        if len(path) > MAX_NESTING or formula > MAX_FORMULA:
            raise LimitError(
                f"Line {parser.CurrentLineNumber} is nested more than {MAX_NESTING} deep, or is in "
                f"a formula of more than {MAX_FORMULA:,} elements. Simplify it."
            )
        name_end = parser.CurrentByteIndex + len(f"<{tag}".encode())
        if len(path) == 1:
            omissions.note_root(attributes, name_end, *_core_edition(name, attributes))
        else:
            omissions.note(path, attributes, name_end)

    def doctype(*_: Any) -> None:
        raise ModelError("SBML has no DOCTYPE and no entities, and this file does. Is it a model?")

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: path.pop()
    parser.StartDoctypeDeclHandler = doctype
    try:
        parser.Parse(data, True)
    except expat.ExpatError as error:
        raise ModelError(f"This is not well-formed XML: {error}.") from None
    return omissions


def _core_edition(root: str, attributes: dict[str, str]) -> tuple[str, str]:
    """The level and the version of a document that needs no package."""
    if root != "sbml":
        raise ModelError(f"This XML file is not SBML: it starts with <{root:.40}>, not <sbml>.")
    declared = {value for name, value in attributes.items() if name.startswith("xmlns")}
    implied = next((key for key, space in _NAMESPACES.items() if space in declared), ("", ""))
    if (level := attributes.get("level", implied[0]).strip()) not in ("2", "3"):
        raise ModelError(f"Only SBML Levels 2 and 3 are read, not Level {level!r:.20}. Convert it.")
    # libsbml aborts the whole process if these disagree.
    version = attributes.get("version", implied[1]).strip()
    if declared & {*_NAMESPACES.values()} != {_NAMESPACES.get((level, version))}:
        raise ModelError(
            f"Level {level} Version {version!r:.20} of SBML is not known, or is not what xmlns "
            "says. Correct the <sbml> tag."
        )
    for name, value in attributes.items():
        if name.endswith(":required") and value.strip() in ("true", "1"):
            raise unsupported(
                f"the required package {name.partition(':')[0]:.40}",
                "Flatten or convert it to core SBML",
            )
    return level, version


def _require_supported(model: Any, undirected: set[str]) -> None:
    rules, reactions = model.getListOfRules(), model.getListOfReactions()
    as_reactions = "Write the change as reactions"
    for kind, found, remedy in (
        ("events", model.getListOfEvents(), "Remove them, and solve from one event to the next"),
        ("rate rules", [r for r in rules if r.isRate()], as_reactions),
        ("algebraic rules", [r for r in rules if r.isAlgebraic()], "Use assignment rules"),
        ("constraints", model.getListOfConstraints(), "Remove them"),
        (
            "fast reactions",
            [r for r in reactions if r.isSetFast() and r.getFast()],
            'Give them rates, and fast="false"',
        ),
        (
            "reversible reactions",
            [r for r in reactions if r.getReversible()],
            'Write one reaction for each direction, with reversible="false"',
        ),
        (
            "kinetic laws that look like net rates, in reactions that may be reversible",
            [r for r in reactions if r.getId() in undirected and is_net_rate(r, model)],
            'Write one reaction for each direction, or say reversible="false" if there is only one',
        ),
    ):
        if len(found):
            names = [entry.getId() or f"line {entry.getLine()}" for entry in found]
            raise unsupported(f"{kind} ({listed(names, 5)})", remedy)


def _require_counts(model: Any) -> None:
    """One firing moves one molecule, so amounts in moles would give the wrong noise."""
    default = model.getSubstanceUnits() if model.getLevel() == 3 else "substance"
    used = {species.getSubstanceUnits() or default for species in model.getListOfSpecies()}
    for name in sorted((used | {model.getExtentUnits()}) - {"", "item", "dimensionless"}):
        definition = model.getUnitDefinition(name)
        if definition is None and name == "substance":
            warnings.warn(
                "The SBML file declares no unit of substance, and Level 2 then means moles. Its "
                "amounts are read as counts. If they are, define the unit substance as item.",
                TensirWarning,
                stacklevel=5,
            )
        elif definition is None or not all(map(_is_count, definition.getListOfUnits())):
            raise unsupported(
                f"amounts in units of {name:.40} that are not single items",
                "Convert the amounts and rates to counts, with the unit item",
            )


def _is_count(unit: Any) -> bool:
    plain = unit.getScale() == 0 and unit.getMultiplier() == 1
    return plain and (unit.isItem() or unit.isDimensionless())

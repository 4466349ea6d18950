"""The TOML format of a model."""

import dataclasses
import json
import math
import re
import tomllib
from collections.abc import Mapping
from typing import Any

from tensir_jax.errors import LimitError, ModelError
from tensir_jax.networks.binary import (
    BinaryNetwork,
    Glauber,
    ObservedMutualHazard,
    glauber,
    mutual_hazard,
)
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.noise import Brownian, OrnsteinUhlenbeck
from tensir_jax.networks.reaction import Geometric, Reaction
from tensir_jax.util.checks import require_known

VERSION = 3
"""A model is written in the lowest version that can hold it."""
MAX_ENTRIES = 2_000
"""The most species, reactions or entries of another kind that a file may have."""

_TABLES = ("species", "constants", "values", "supports", "start", "derived", "noise", "parts")
_KEYS = ("version", "name", "population", "time", "empty", *_TABLES, "reactions")
_SINCE = {"time": 2, "noise": 3, "parts": 3, "empty": 3}
"""The version that added each later key."""
_BURSTS_SINCE = 3
_OBSERVATION_SINCE = 3
_NOISE = {"Brownian": Brownian, "OrnsteinUhlenbeck": OrnsteinUhlenbeck}
_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_LONG_KEY = re.compile(rf"(?:^|[{{,])[ \t\[]{{0,200}}+(?:{_KEY_PART}[ \t]*+\.[ \t]*+){{32}}", re.M)
"""A dotted key of more than 32 parts. The quantifiers are possessive, so the search is linear."""


def from_toml(text: str) -> Network:
    """The model that a TOML document describes."""
    document = _parsed(text)
    version = document.get("version")
    if type(version) is not int or version < 1:
        problem = "has no version that is a whole number" if document else "is empty"
        raise ModelError(f"The file {problem}. A model starts with the line: version = 1")
    if version > VERSION:
        raise ModelError(
            f"The file is in version {min(version, 10**9)} of the format, and this release reads "
            f"up to version {VERSION}. Upgrade tensir-jax."
        )
    if "family" in document:
        return _binary(document)
    _require_plain(document, "The file", 0)
    require_known(document, _KEYS, "key")
    for key in document:
        _require_version(f"The key {key}", _SINCE.get(key, 1), version)
    tables = {key: document[key] for key in _TABLES if key in document}
    for key, table in tables.items():
        if not isinstance(table, dict):
            raise ModelError(f"{key} must be a table. Write [{key}], and one entry a line.")
    if not tables.get("species"):
        raise ModelError("A model needs a [species] table, with lines such as X = 100 or Y = inf.")
    tables["species"] = {n: None if x == math.inf else x for n, x in tables["species"].items()}
    tables["noise"] = {n: _record(x, _NOISE) for n, x in tables.get("noise", {}).items()}
    entries = document.get("reactions")
    if not isinstance(entries, list) or not entries:
        raise ModelError("A model needs a [[reactions]] table for each reaction.")
    return Network(
        reactions=[_reaction(entry, number, version) for number, entry in enumerate(entries, 1)],
        name=document.get("name"),
        population=document.get("population"),
        time=document.get("time"),
        empty=document.get("empty", ()),
        **tables,
    )


def to_toml(model: Network) -> str:
    """A document from which `from_toml` gives an equal model."""
    if isinstance(model, BinaryNetwork):
        family = "glauber" if isinstance(model, Glauber) else "mutual_hazard"
        document = {"version": 1, "family": family, "variables": list(model.species)}
        document |= model.constants
        if isinstance(model, ObservedMutualHazard):
            document |= {"version": _OBSERVATION_SINCE, "observation": True}
        if _binary(document) != model:
            raise ModelError(
                f"A file cannot hold a {family} model that was changed. Build it anew."
            )
        return "\n".join(_entries(document)) + "\n"
    versions = [since for key, since in _SINCE.items() if getattr(model, key)]
    versions += [_BURSTS_SINCE] if kinetics(model).bursts else []
    lines = _entries({"version": max(versions, default=1), "name": model.name})
    lines += _entries({"population": model.population, "time": model.time})
    lines += _entries({"empty": model.empty or None})
    tables = {key: getattr(model, key) for key in _TABLES}
    tables["derived"] = {n: x for n, x in model.derived.items() if n not in model.parts}
    tables["species"] = {n: math.inf if x is None else x for n, x in model.species.items()}
    for key, table in tables.items():
        if table:
            lines += ["", f"[{key}]", *_entries(table)]
    for number, reaction in enumerate(model.reactions, 1):
        if callable(reaction.rate):
            raise ModelError(
                f"The rate of reaction {reaction.name or number} is a function, which a file "
                "cannot hold. Write it as an expression."
            )
        entry = {"name": reaction.name, "change": reaction.change, "rate": reaction.rate}
        lines += ["", "[[reactions]]", *_entries(entry)]
    return "\n".join(lines) + "\n"


def _parsed(text: str) -> dict[str, Any]:
    try:
        # tomllib's time and memory grow with the square of a dotted key's length.
        if _LONG_KEY.search(text):
            raise RecursionError
        return tomllib.loads(text)
    except RecursionError:
        raise ModelError("The file is nested too deeply to be a model.") from None
    except ValueError as error:
        raise ModelError(f"This is neither SBML nor valid TOML: {error!s:.200}.") from None


def _require_plain(value: Any, key: str, depth: int) -> None:
    """Refuse what no key takes. A network would read `true` as 1."""
    # The deepest value of a model is at depth 5: reactions, one, its change, a burst, its mean.
    if isinstance(value, dict | list) and depth < 5:
        if len(value) > MAX_ENTRIES:
            raise LimitError(f"{key:.60} has {len(value):,} entries. The limit is {MAX_ENTRIES:,}.")
        for name, part in value.items() if isinstance(value, dict) else ((key, v) for v in value):
            _require_plain(part, name, depth + 1)
    elif type(value) not in (int, float, str):
        raise ModelError(f"{key!r:.60} must be a number or text, not a {type(value).__name__}.")
    elif isinstance(value, int) and abs(value) >= 2**63:
        raise ModelError(f"{key!r:.60} is too large for an integer. Write it as in 1e20.")


def _binary(document: dict[str, Any]) -> Network:
    # `observation` is the one key that takes true or false.
    _require_plain({key: x for key, x in document.items() if key != "observation"}, "The file", 0)
    require_known([document["family"]], ("glauber", "mutual_hazard"), "family")
    neurons = document["family"] == "glauber"
    own_key = "rate" if neurons else "observation"
    require_known(document, ["version", "family", "variables", own_key], "key")
    if not isinstance(names := document.get("variables"), list):
        raise ModelError('A model of this family needs a line such as variables = ["A", "B"].')
    if neurons:
        return glauber(names, rate=document.get("rate", 1.0))
    if "observation" in document:
        _require_version("The key observation", _OBSERVATION_SINCE, document["version"])
    if not isinstance(observation := document.get("observation", False), bool):
        raise ModelError("Write observation = true or observation = false, without quotes.")
    return mutual_hazard(names, observation=observation)


def _require_version(what: str, needed: int, version: int) -> None:
    if version < needed:
        raise ModelError(
            f"{what} is part of version {needed} of the format. Write version = {needed}."
        )


def _record(entry: Any, laws: Mapping[str, Any]) -> Any:
    """A burst or a noise variable, from the name of its law and its arguments."""
    is_table = isinstance(entry, dict) and isinstance(entry.get("law"), str)
    if is_table:
        require_known([entry["law"]], laws, "law")
    name = entry["law"] if is_table else next(iter(laws))
    fields = [field.name for field in dataclasses.fields(laws[name])]
    if not is_table or set(entry) != {"law", *fields}:
        form = _value({"law": name} | dict.fromkeys(fields, "..."))
        raise ModelError(f"Write {entry!r:.60} as {form}.")
    return laws[name](*(entry[field] for field in fields))


def _reaction(entry: Any, number: int, version: int) -> Reaction:
    try:
        if not isinstance(entry, dict):
            raise ModelError("It must be a [[reactions]] table.")
        require_known(entry, ("name", "change", "rate"), "key")
        if not isinstance(entry.get("change"), dict) or "rate" not in entry:
            raise ModelError('It needs lines such as change = { X = -1 } and rate = "delta * X".')
        for name, step in entry["change"].items():
            if isinstance(step, dict):
                entry["change"][name] = _record(step, {"Geometric": Geometric})
                _require_version("A burst", _BURSTS_SINCE, version)
        return Reaction(**entry)
    except (ModelError, LimitError) as error:
        raise type(error)(f"Reaction {number}: {error}") from None


def _entries(table: Mapping[str, Any]) -> list[str]:
    return [
        f"{key if key.isascii() else _value(key)} = {_value(value)}"
        for key, value in table.items()
        if value is not None
    ]


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_entries(value))} }}"
    if dataclasses.is_dataclass(value):
        return _value({"law": type(value).__name__, **vars(value)})
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        # A JSON string is a TOML string, but for this one character.
        return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")
    return repr(value)

"""What the names of columns mean, in English and in German."""

import re
import unicodedata
from collections.abc import Sequence

from tensir_jax.errors import DataError
from tensir_jax.series.options import listed, shown


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


DATES = _words(
    "date datum dates datetime timestamp meldedatum reportdate datereported daterep dateofreport"
)
TIMES = DATES + _words(
    "time times zeit zeitpunkt t day days tag tage week weeks woche month months monat "
    "year years jahr hour hours minute minutes second seconds"
)
"""In order of preference."""
REGIONS = _words(
    "region regionname country countryname countryregion countriesandterritories location state "
    "province provincestate county district area areaname city entity territory canton place "
    "bundesland land bezirk landkreis kreis kanton gemeinde stadt ort"
)
POPULATIONS = _words(
    "population pop populationsize anzeinwohner einwohner einwohnerzahl bevolkerung"
)
TOTALS = _words("total totals sum summe gesamt insgesamt grandtotal")
SPECIES = {
    "S": _words("susceptible susceptibles"),
    "I": _words("infected infectious infective infectives"),
}
ROLES = {
    "cases": "cases?|confirmed|infections|fa?elle|falle|infektionen|bestatigte?",
    "recoveries": "recover(?:ed|ies|y)|cured|geheilte?|genesene?|genesungen",
    "deaths": "deaths?|dead|deceased|died|fatalities|todesfae?lle|tote?|verstorbene?",
    "active": "active|aktive?",
}
"""The counts that S and I are made from."""
_KINDS = {
    "cumulative": "cumulative|cumul|cum|total|summe|sum|gesamt|kumuliert|kumulativ|kum",
    "daily": "daily|newly|new|perday|tae?glich|neue?",
}
_FILLERS = "anzahl|anz|number|num|of|count|reported|covid19|covid|confirmed|cases|falle|faelle"
_AFFIXES = f"(?:{_KINDS['cumulative']}|{_KINDS['daily']}|{_FILLERS})*"


def fold(text: object) -> str:
    """Text without what differs by accident: letter case, spacing and the form of accents."""
    return " ".join(unicodedata.normalize("NFKC", str(text)).casefold().split())


def key(name: str) -> str:
    """A name's letters and digits alone, without accents."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name).casefold()))


def bare(name: str) -> str:
    """The key of a name without its unit, as in 'Time (days)'."""
    return key(re.split(r"[(\[]", name, maxsplit=1)[0])


def meaning(name: str) -> tuple[str | None, str | None]:
    """Which of `ROLES` a column holds, and 'cumulative' or 'daily' if its name tells."""
    name = key(name)[:80]
    # Cases come last, because "recovered cases" are recoveries.
    for role in reversed(ROLES):
        if found := re.fullmatch(f"({_AFFIXES})(?:{ROLES[role]})({_AFFIXES})", name):
            return role, kind_of(" ".join(found.groups()))
    return None, None


def kind_of(affixes: str) -> str | None:
    """'cumulative' or 'daily', if these words say one and not the other."""
    kinds = [kind for kind, words in _KINDS.items() if re.search(words, affixes)]
    return kinds[0] if len(kinds) == 1 else None


def find(header: Sequence[str], name: str) -> int | None:
    """The column with this name. The exact spelling goes first, then ever looser ones."""
    for spelling in (str, fold, lambda text: fold(text.lstrip("'")), key):
        wanted = spelling(name)
        found = [at for at, other in enumerate(header) if wanted and spelling(other) == wanted]
        if found:
            return only(header, found, shown(name))
    found = [at for at, other in enumerate(header) if key(name) and bare(other) == key(name)]
    found = found or [at for at, other in enumerate(header) if bare(other) in SPECIES.get(name, ())]
    return only(header, found, shown(name)) if found else None


def require(header: Sequence[str], name: str) -> int:
    """The column with this name, which must exist."""
    found = find(header, name)
    if found is None:
        raise DataError(f"There is no column {shown(name)}. The columns are {listed(header)}.")
    return found


def only(header: Sequence[str], found: Sequence[int], what: str) -> int:
    """The one column among those found."""
    if len(found) > 1:
        raise DataError(
            f"Several columns could be {what}: {listed(header[at] for at in found)}. Give them "
            "different names, or pick one by its exact name."
        )
    return found[0]

"""What the names of columns mean, in the languages of the larger health agencies."""

import collections
import functools
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from tensir_jax.errors import DataError
from tensir_jax.series.reader.options import listed, shown


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


DATES = _words(
    "date datum dates datetime timestamp meldedatum reportdate datereported daterep dateofreport"
)
TIMES = DATES + _words(
    "time times zeit zeitpunkt t day days tag tage week weeks woche month months monat "
    "year years jahr hour hours minute minutes second seconds"
)
"""Names that can only mean time, in order of preference."""
UNITS = {
    "date": "|".join(DATES) + "|data|fecha|日付|年月日|日期",
    "time": "times?|zeit|zeitpunkt|t|timepoint|temps|tempo|tiempo|period[eo]?",
    "day": "days?|tage?|jour|dia|giorno|dag|dpi|doy|dayofyear|dayofmonth|日",
    "week": "weeks?|wk|woche|kw|mw|se|semaine|semana|settimana|vecka|uke|週|周",
    "month": "months?|monat|mois|mes|mese|maand|月",
    "year": "years?|yr|jahr|annee|ano|anio|anno|jaar|年",
    "season": "season|saison|stagione|temporada",
    "hour": "hours?|stunde|heure|hora|ora|hpi",
}
"""Patterns for the `key` of a column that holds time, or a part of it."""
_QUALIFIERS = (
    "(?:iso|mmwr|cdc|flu|epi|epidemiologi(?:cal|c[ao]?|que)|calendar|kalender|melde|report(?:ing)?"
    "|surveillance|number|numero|num|nr|no|of|the|de|報告|診断|疫学)*"
)
REGIONS = _words(
    "region regionname country countryname countryregion countriesandterritories location state "
    "province provincestate county district area areaname city entity territory canton place "
    "bundesland land bezirk landkreis kreis kanton gemeinde stadt ort"
)
POPULATIONS = _words(
    "population pop populationsize anzeinwohner einwohner einwohnerzahl bevolkerung"
)
TOTALS = _words("total totals sum summe gesamt insgesamt grandtotal totale totaal 合計 総数 計")
IDENTIFIER = re.compile(r"(?i:unnamed: \d+|index|id|.*[ _.]id)|.*[a-z]I[Dd]")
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
_LIKELY_ROLES = {
    "cases": "casos?|confirmados?|cas|confirmes?|casi|confermati|(?<=nuovi)positivi|positivos"
    "|contagios|confirm|conf|fallzahl|fall|gevallen|(?:pcr検査)?陽性|感染|確診|确诊",
    "recoveries": "recuperados?|curados?|altas|gueris(?:ons)?|retablis|(?:dimessi)?guariti"
    "|genezen|hersteld|退院|回復|治愈",
    "deaths": "obitos?|mortes?|morts|mortos|muert[eo]s|fallecid[ao]s|fallecimientos|defunciones"
    "|decesos|deces|decedes|deceduti|decessi|morti|todesfall|sterbefae?lle|gestorbene?"
    "|overleden(?:en)?|死亡|死",
    # In Italy's tables, "totale positivi" are those who are ill on the day.
    "active": "ativos|activos|actifs|attivi|totalepositivi|attualmentepositivi",
}
"""Other names for them. These are a guess, so such a column also keeps its own name."""
_KINDS = {
    "cumulative": "cumulative|cumul|cum|kumuliert|kumulativ|kum",
    "total": "total|summe|sum|gesamt",
    "daily": "daily|newly|new|perday|tae?glich|neue?",
}
_LIKELY_KINDS = {
    "cumulative": "a?cumulad[ao]s?|n?cumul(?:es?|ated|ati|ativi|atief)?|累計|累積|累计",
    "total": "total(?:es?|i)|totais|totaux|totaal",
    "daily": "weekly|today|incident|inc|nieuwe?|nov[ao]s|nuev[ao]s|nouveaux|nuovi|diari[ao]s"
    "|新規|単日|新增",
}
_FILLERS = "anzahl|anz|number|num|of|count|reported|covid19|covid|confirmed|cases|falle|faelle"
_LIKELY_FILLERS = (
    "numero|nombre|nb|aantal|de|di|casos|cas|casi|confirmados|confirmes|conf|laboratory|lab"
    "|patients|28days|by[a-z]{1,12}date|者|数"
)
_AFFIXES = "|".join([*_KINDS.values(), _FILLERS])
_LIKELY_AFFIXES = "|".join([_AFFIXES, *_LIKELY_KINDS.values(), _LIKELY_FILLERS])
_EDGES = {
    "start": "start|begin|commenc|weekof|^from|from$|^von$|anfang|debut|inicio|inizio|desde|開始",
    "end": "(?<![ck]al)end|^to(?:date)?$|dateto$|until|hasta|^bis$|^fi[nm]|fi(?:n|m|ne|nal)$|終了",
}
_DEATH_PART = re.compile("death|deceas|fatal|storben|todes|fallec|defunc|死")
_RATE = re.compile(r"%|\b(?:rate|ratio|percent\w*|pct|per|pro|inzidenz|taux|tasa|taxa|tasso)\b|率")


class Meaning(NamedTuple):
    """What a column's name says."""

    role: str | None = None
    """One of `ROLES`."""
    kind: str | None = None
    """'daily', 'cumulative', or 'total', which may be a sum over time or over groups."""
    guessed: bool = False


def fold(text: object) -> str:
    """Text without what differs by accident: letter case, spacing and the form of accents."""
    return " ".join(unicodedata.normalize("NFKC", str(text)).casefold().split())


def key(name: str) -> str:
    """A name's letters and digits alone, without accents."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name).casefold()))


def bare(name: str) -> str:
    """The key of a name without its unit, as in 'Time (days)'."""
    return key(re.split(r"[(\[]", name, maxsplit=1)[0])


def words(name: str) -> list[str]:
    """The keys of a name's words, as in 'newCases_28d'."""
    return [key(word) for word in re.findall(r"[^\W_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name))]


def unit(name: str) -> str | None:
    """Which of `UNITS` a column is named for. 'MMWR week' and 'year_week' are weeks."""
    for found, pattern in UNITS.items():
        year = f"(?:{UNITS['year']}|{_QUALIFIERS})?" if found in ("week", "month") else ""
        if re.fullmatch(f"{year}{_QUALIFIERS}(?:{pattern}){_QUALIFIERS}{year}", bare(name)[:40]):
            return found
    return None


@functools.lru_cache(maxsize=2**16)
def meaning(name: str) -> Meaning:
    """Which of `ROLES` a column holds, and of which kind, as far as its name tells."""
    for roles, affixes in ((ROLES, _AFFIXES), (_LIKELY_ROLES, _LIKELY_AFFIXES)):
        # Cases come last, because "recovered cases" are recoveries.
        for role in reversed(roles):
            pattern = f"((?:{affixes}){{0,6}})(?:{ROLES[role]}|{roles[role]})((?:{affixes}){{0,6}})"
            if found := re.fullmatch(pattern, key(name)[:80]):
                return Meaning(role, _kind(re.search, found.groups()), roles is not ROLES)
    return Meaning(kind=_kind(re.fullmatch, words(name)))


def _kind(match: Callable[[str, str], object], parts: Sequence[str]) -> str | None:
    """The kind that these parts of a name state, if they agree."""
    patterns = {kind: f"{_KINDS[kind]}|{_LIKELY_KINDS[kind]}" for kind in _KINDS}
    kinds = [kind for kind in _KINDS if any(match(patterns[kind], part) for part in parts)]
    return None if not kinds or ("daily" in kinds and len(kinds) > 1) else kinds[0]


def mentions_cases(name: str) -> bool:
    """Whether a name has a word for cases or for a count in it."""
    whole = f"cases|counts?|value|freq|frequency|total|anzahl|aantal|{_LIKELY_ROLES['cases']}"
    if meaning(name).role:
        return meaning(name).role == "cases" and key(name) != "case"
    return any(re.fullmatch(whole, word) for word in words(name))


def mentions_deaths(name: str) -> bool:
    """Whether a name has a word for deaths in it. 'today' does not have the German 'Tod'."""
    whole = f"tod|{ROLES['deaths']}|{_LIKELY_ROLES['deaths']}"
    return bool(_DEATH_PART.search(key(name))) or any(re.fullmatch(whole, w) for w in words(name))


def edge(name: str) -> str | None:
    """'start' or 'end', if a column is named for the first or the last day of a period."""
    return next((side for side, pattern in _EDGES.items() if re.search(pattern, key(name))), None)


def is_rate(name: str) -> bool:
    """Whether a column is named as a rate or a share, and so holds no counts."""
    return _RATE.search(" ".join(words(name)) + "%" * ("%" in name)) is not None


def find(header: Sequence[str], name: str) -> int | None:
    """The column with this name. The exact spelling goes first, then ever looser ones."""
    for spelling in (str, fold, lambda text: fold(text.replace("'", "")), key):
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


def find_all(header: Sequence[str], wanted: Mapping[str, str], search: Any = require) -> dict:
    """The column for each name. Exact spellings need no `search`, since there may be thousands."""
    uses = collections.Counter(header)
    exact = {name: at for at, name in enumerate(header) if name and uses[name] == 1}
    return {n: exact[own] if own in exact else search(header, own) for n, own in wanted.items()}


def only(header: Sequence[str], found: Sequence[int], what: str, how: str = "") -> int:
    """The one column among those found."""
    if len(found) > 1:
        raise DataError(
            f"Several columns could be {what}: {listed(header[at] for at in found)}. Give them "
            f"different names, or pick one by its exact name{how}."
        )
    return found[0]

"""Which columns of a table make the series, and their values.

A *report* is a column of cases, deaths, recoveries or active cases, and that is its *role*. The
functions here pass on a copy of the header in which the names of columns to overlook are blank.
"""

import contextlib
import dataclasses
import re

import numpy as np

from tensir_jax.errors import DataError
from tensir_jax.series.reader import case_counts, headers, increments
from tensir_jax.series.reader.calendar.timeline import Timeline
from tensir_jax.series.reader.headers import IDENTIFIER, ROLES, TIMES, bare, key, meaning
from tensir_jax.series.reader.increments import Column, Columns
from tensir_jax.series.reader.options import LINE_LIST, listed, option, shown
from tensir_jax.series.series import first_row, unguarded
from tensir_jax.util.messages import Message

_COORDINATE = re.compile("lat|long?|(lat|long)itude", re.IGNORECASE)


def read_columns(line: Timeline) -> tuple[Columns, int | None, int | None]:
    """The series' columns over all rows of the timeline, the population, and its column."""
    header = ["" if at in line.time_columns else name for at, name in enumerate(line.table.header)]
    held = set(map(bare, header))
    epidemic = all(held & {name.lower(), *words} for name, words in headers.SPECIES.items())
    population_column = case_counts.population_column(line, header, epidemic)
    population = line.options.population or case_counts.stated_population(line, population_column)
    if population_column is not None:
        header[population_column] = ""
    line = dataclasses.replace(line, population=population)
    columns = _named(line, header) if line.options.columns else _everything(line, header, epidemic)
    if population is not None and {"S", "I"} <= set(columns) and not line.options.measurements:
        total = columns["S"].values + columns["I"].values
        if (row := first_row(line.chosen & (total > population))) is not None:
            raise DataError(
                f"{line.label(row)} has S + I = {total[row]:.15g}, which is more than the "
                f"population of {population}. Correct the row, or {option('population')}."
            )
    return columns, population, None if line.options.population else population_column


def _everything(line: Timeline, header: list[str], epidemic: bool) -> Columns:
    """S and I if the table has or gives them, else each column of numbers."""
    numeric = [at for at, name in enumerate(header) if name and _may_hold_counts(line, at)]
    if epidemic:
        found = {name: headers.require(header, name) for name in "SI"}
        columns = _read(line, found)
        return _with_others(line, columns, [at for at in numeric if at not in found.values()])
    sure = ["" if meaning(name).guessed else name for name in header]
    if _gives_s_and_i(sure):
        return _derived(line, header, {})
    if any(meaning(header[at]).guessed for at in numeric):
        known = [name if at in numeric else sure[at] for at, name in enumerate(header)]
        return _with_guesses(line, known, sure, numeric)
    return _counts(line, sure, numeric)


def _may_hold_counts(line: Timeline, column: int) -> bool:
    name = line.table.header[column]
    if IDENTIFIER.fullmatch(name) or _COORDINATE.fullmatch(name):
        return False
    cases = meaning(name).role == "cases" and not meaning(name).guessed
    return (bare(name) not in TIMES or name == "T") and (cases or line.table.is_numeric(column))


def _with_guesses(
    line: Timeline, header: list[str], sure: list[str], numeric: list[int]
) -> Columns:
    """A guess at what names mean may add columns. It changes none, and refuses no table."""
    notes, doubts = line.options.notes, line.options.doubts
    before = len(doubts)
    try:
        if _gives_s_and_i(header):
            columns = _derived(line, header, {})
        else:
            columns = _counts(line, header, numeric)
    except DataError as error:
        del doubts[before:]
        notes.append(f"the reports are left as they are ({str(error)[:-1]})")
        with contextlib.suppress(DataError):
            return _counts(line, sure, numeric)
        raise
    before = len(notes)
    with contextlib.suppress(DataError):
        columns |= _counts(line, sure, numeric)
    del notes[before:]
    others = [at for at in numeric if not sure[at] or not meaning(sure[at]).role]
    return _with_others(line, columns, others)


def _gives_s_and_i(header: list[str]) -> bool:
    held = {meaning(name).role for name in header}
    return "cases" in held and bool(held & {"recoveries", "active"})


def _counts(line: Timeline, header: list[str], numeric: list[int]) -> Columns:
    """Each column of numbers. Those that `header` names as reports become new counts."""
    names, found, others, twins = line.table.header, {}, [], {}
    with_cases = any(meaning(name).role == "cases" for name in header)
    for at in numeric:
        role, kind, guessed = meaning(header[at])
        if role in (None, "active") and with_cases:
            others.append(at)
        elif role in (None, "active"):
            if unguarded(names[at]) in found:
                headers.find(names, names[at])  # refuses a name that comes twice
            found[unguarded(names[at])] = at
        elif at == _role_column(line, header, role, "daily"):
            found[role] = at
            if not (kind or guessed or key(names[at]) == role):
                twins[names[at]] = role
    if not with_cases and "age" in map(key, found) and line.axis.dtype.kind == "M":
        line.options.doubts.append(f"The ages are read as counts. {LINE_LIST}")
    counted = {name: at for name, at in found.items() if not _is_side_column(line, at)}
    if not found:
        raise DataError(
            f"None of the columns {listed(names)} holds counts. Name them with "
            f"{option('columns')}. {LINE_LIST}"
        )
    if counted and len(counted) < len(found):
        line.options.notes.append(f"fractions are read only with {option('measurements', True)}")
    columns = _read(line, counted or found)
    columns |= {name: columns[role] for name, role in twins.items() if role in columns}
    return _with_others(line, columns, others)


def _is_side_column(line: Timeline, column: int) -> bool:
    """Whether a column beside the counts holds rates, say. One stray fraction is a fault."""
    name = line.table.header[column]
    if line.options.measurements or meaning(name).role:
        return False
    if not any(re.search(r"[.,]\d*[1-9]", str(cell)) for cell in line.table.sample(column)):
        return False
    values = line.numbers(column)[line.chosen]
    fractions, filled = (values % 1 > 0).sum(), (abs(values) > 0).sum()
    return bool(fractions > (0 if headers.is_rate(name) else max(1, filled / 2)))


def _with_others(line: Timeline, columns: Columns, others: list[int]) -> Columns:
    """Add columns that nobody asked for. They may hold any number, and a fault leaves one out."""
    for at in others:
        name = line.table.header[at]
        with contextlib.suppress(DataError):
            column = Column(line.numbers(at, line.chosen), (at,))
            columns.setdefault(name.upper() if name in ("e", "r") else unguarded(name), column)
    return columns


def _named(line: Timeline, header: list[str]) -> Columns:
    """The columns that the caller names. S and I are made from reports if the table lacks them."""
    wanted = line.options.columns or {}
    renamed = {name: wanted[name] for name in ROLES if name in wanted and line.options.mapped}
    if {"cases", "recoveries"} <= set(renamed) and not {"S", "I"} & set(wanted):
        wanted = {"S": "S", "I": "I"} | wanted
    found = headers.find_all(header, wanted, headers.find)
    lacking = [name for name, at in found.items() if at is None and wanted[name] in ("S", "I")]
    derived = {}
    if lacking and ("cases" in renamed or any(meaning(name).role == "cases" for name in header)):
        derived = _derived(line, header, renamed, infected="I" in wanted.values())
        found = {name: at for name, at in found.items() if name not in renamed}
    read = {}
    for name, at in found.items():
        if at is None and wanted[name] in derived:
            continue
        if wanted[name] in ROLES and (at is None or _has_daily_twin(line, header, at)):
            rest = ["" if other == at else own for other, own in enumerate(header)]
            at = _role_column(line, rest, wanted[name], "daily")
        lacks = Message(f"There is no column {shown(wanted[name])}", columns=wanted[name])
        if at is None:
            raise DataError(
                lacks + f". The columns are {listed(line.table.header)}. Say which one holds it, "
                f"as in {option('columns', {name: 'NAME'})}."
            )
        # Species x and X must not both read the one column that a table has.
        if header[at] != wanted[name] and header[at] in wanted.values():
            raise DataError(lacks + f", only {shown(header[at])}.")
        read[name] = at
    columns = _read(line, read)
    return {name: columns[name] if name in columns else derived[wanted[name]] for name in found}


def _has_daily_twin(line: Timeline, header: list[str], column: int) -> bool:
    """Whether a column such as 'Cases' is the running total of another, such as 'NewCases'."""
    twin, values = (meaning(header[column]).role, "daily"), line.numbers(column)
    if line.options.mapped or line.options.counts or increments.looks(values) == "daily":
        return False
    twins = [at for at, name in enumerate(header) if meaning(name)[:2] == twin]
    return any(not (line.numbers(at) > values).any() for at in twins)


def _read(line: Timeline, found: dict[str, int]) -> Columns:
    """Reports, and what `counts` describes, become counts since the previous row."""
    reported = {
        name: at
        for name, at in found.items()
        if name not in ("S", "I", "active") and (name in ROLES or line.options.counts)
    }
    kinds, columns = increments.stated_kinds(line, reported), {}
    for name, at in found.items():
        if name in reported:
            columns[name] = increments.new_counts(line, at, kinds[name])
        else:
            columns[name] = Column(case_counts.checked_counts(line, at, line.chosen), (at,))
        if (population := line.population) is not None and not line.options.measurements:
            remedy = f"Correct the cell, or {option('population')}."
            too_many = f"That is more than the population of {population}. {remedy}"
            line.refuse(line.chosen & (columns[name].values > population), at, too_many)
    return columns


def _derived(
    line: Timeline, header: list[str], renamed: dict[str, str], infected: bool = True
) -> Columns:
    """S, and I if `infected`, from the reports. `renamed` has the caller's columns for roles."""
    roles = {}
    if any(m.role == "active" and not m.guessed for m in map(meaning, header)) and not renamed:
        # The active cases give I, so there is no need to guess at the recoveries.
        guesses = [n for n in header if meaning(n).role == "recoveries" and meaning(n).guessed]
        header = ["" if name in guesses else name for name in header]
    for role in ROLES if infected else ["cases"]:
        if role == "active" and "recoveries" in roles:
            continue
        if role in renamed and (renamed[role] != role or headers.find(header, role) is not None):
            roles[role] = headers.require(header, renamed[role])
        elif (at := _role_column(line, header, role, "cumulative")) is not None:
            roles[role] = at
    if "cases" not in roles:
        raise DataError(f"None of the columns {listed(line.table.header)} holds the cases.")
    if infected and not {"recoveries", "active"} & set(roles):
        raise DataError(
            f"The columns {listed(line.table.header)} hold cases but no recoveries, so the number "
            f"infected is not known. Name their column with "
            f"{option('columns', {'cases': header[roles['cases']], 'recoveries': 'NAME'})}, or "
            f"read the cases alone and give an observation model with {option('observe')}."
        )
    if "recoveries" not in roles:
        roles.pop("deaths", None)
    elif "deaths" not in roles:
        _require_no_deaths(line, header, roles)
    if (population := line.population) is None:
        raise DataError(
            "The number susceptible is the population less the cases, and the table has no "
            f"population. Give {option('population')}."
        )
    kinds = increments.kinds(line, {role: at for role, at in roles.items() if role != "active"})
    made = case_counts.susceptible_and_infected(line, roles, kinds, population)
    terms = {
        role: f"{'the sum of ' * (kinds.get(role) == 'daily')}{shown(header[at])}"
        for role, at in roles.items()
    }
    how = {
        "S": f"{population} - {terms['cases']}",
        "I": terms.get("active") or " - ".join(terms.values()),
    }
    if "recoveries" in roles and "deaths" not in roles:
        how["I"] += " (no deaths are subtracted)"
        if renamed or meaning(header[roles["cases"]]).guessed:
            _doubt_deaths(line, header, roles, made["I"], kinds["cases"])
    return {name: Column(made[name], tuple(roles.values()), how[name]) for name in made}


def _doubt_deaths(
    line: Timeline, header: list[str], roles: dict[str, int], infected: np.ndarray, kind: str
) -> None:
    """In a table of unknown names, warn of a column whose course could be that of the deaths."""
    for at, name in enumerate(header):
        if name and at not in roles.values() and line.table.is_numeric(at):
            values = np.nan_to_num(line.numbers(at))
            totals = (np.cumsum(values) if kind == "daily" else values)[line.chosen]
            rises = (np.diff(totals) >= 0).all() and totals[-1] > totals[0]
            if rises and not (totals > infected[line.chosen]).any():
                line.options.doubts.append(
                    f"No deaths are subtracted from the infected. If {shown(name)} holds them, "
                    f"give {_with_deaths(header, roles, name)}."
                )
                return


def _require_no_deaths(line: Timeline, header: list[str], roles: dict[str, int]) -> None:
    """Deaths under a name that we don't know must not be left among the infected."""
    for at, name in enumerate(header):
        unused = at not in roles.values() and not headers.is_rate(name)
        if unused and headers.mentions_deaths(name) and line.table.is_numeric(at):
            raise DataError(
                f"The column {shown(name)} may hold the deaths. If so, give "
                f"{_with_deaths(header, roles, name)}, and if not, rename or remove it."
            )


def _with_deaths(header: list[str], roles: dict[str, int], name: str) -> str:
    """The option that reads this column as the deaths."""
    return option("columns", {role: header[at] for role, at in roles.items()} | {"deaths": name})


def _role_column(line: Timeline, header: list[str], role: str, preferred: str) -> int | None:
    """The column of cases, say. A table may have it both daily and cumulative."""
    kinds = {at: meaning(name) for at, name in enumerate(header) if meaning(name).role == role}
    for guessed in (False, True):
        for kind in (line.options.counts or preferred, None, "cumulative", "daily"):
            alike = (kind, "total") if kind == "cumulative" else (kind,)
            found = [at for at, m in kinds.items() if m.kind in alike and m.guessed == guessed]
            if found:
                # `to_csv` writes the cases under both of their names.
                same = len({line.numbers(at).tobytes() for at in found}) == 1
                how = f", as in {option('columns', {role: header[found[0]]})}"
                return found[0] if same else headers.only(header, found, f"the {role}", how)
    return None

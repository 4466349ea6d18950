"""Which columns of a table make the series, and their values."""

import contextlib
import re

import numpy as np

from tensir_jax.errors import DataError
from tensir_jax.series import headers, reports
from tensir_jax.series.headers import POPULATIONS, ROLES, TIMES, bare, key, meaning
from tensir_jax.series.numerals import mostly_numbers
from tensir_jax.series.options import listed, option, shown
from tensir_jax.series.series import FORMULA_STARTS, as_population
from tensir_jax.series.timeline import Timeline

_NO_COUNTS = re.compile(
    r"(?i:unnamed: \d+|index|id|.*[ _.]id|lat|long?|(lat|long)itude)|.*[a-z]I[Dd]"
)


def read_columns(line: Timeline, times: list[int]) -> tuple[dict[str, np.ndarray], int | None]:
    """The series' columns over all rows of the timeline, and the population."""
    header = ["" if at in times else name for at, name in enumerate(line.table.header)]
    wanted = line.options.columns
    held = set(map(bare, header))
    epidemic = all(held & {name.lower(), *words} for name, words in headers.SPECIES.items())
    population_column = _population_column(line, header, epidemic)
    population = line.options.population or _population(line, population_column)
    if population_column is not None:
        header[population_column] = ""
    if wanted is None:
        columns = _everything(line, header, epidemic, population)
    else:
        columns = _named(line, header, wanted, population)
    if population is not None and {"S", "I"} <= set(columns) and not line.options.measurements:
        total = columns["S"] + columns["I"]
        if (faults := line.chosen & (total > population)).any():
            row = int(faults.argmax())
            raise DataError(
                f"{line.label(row)} has S + I = {total[row]:.15g}, which is more than the "
                f"population of {population}. Correct the row, or {option('population')}."
            )
    return columns, population


def _everything(
    line: Timeline, header: list[str], epidemic: bool, population: int | None
) -> dict[str, np.ndarray]:
    """S and I if the table has or gives them, else each column of numbers."""
    numeric = [
        at
        for at, name in enumerate(header)
        if name
        and not _NO_COUNTS.fullmatch(name)
        and (bare(name) not in TIMES or name == "T")
        and (meaning(name)[0] == "cases" or mostly_numbers(line.table.sample(at)))
    ]
    if epidemic:
        found = {name: headers.require(header, name) for name in "SI"}
        columns = {name: _column(line, name, at, population) for name, at in found.items()}
        return _with_others(line, columns, [at for at in numeric if at not in found.values()])
    held = {meaning(name)[0] for name in header}
    if "cases" in held and held & {"recoveries", "active"}:
        return _derived(line, header, {}, population)
    if not numeric:
        raise DataError(
            f"None of the columns {listed(line.table.header)} holds counts. Name them with "
            f"{option('columns')}."
        )
    columns, others = {}, []
    for at in numeric:
        role, kind = meaning(header[at])
        if role in (None, "active") and "cases" in held:
            others.append(at)
        elif role in (None, "active"):
            headers.find(header, header[at])  # refuses a name that comes twice
            columns[_name(header[at])] = _column(line, header[at], at, population)
        elif at == _role_column(line, header, role, "daily"):
            name = role if kind or key(header[at]) == role else header[at]
            columns[name] = _column(line, role, at, population)
    return _with_others(line, columns, others)


def _with_others(
    line: Timeline, columns: dict[str, np.ndarray], others: list[int]
) -> dict[str, np.ndarray]:
    """Add columns that nobody asked for. They may hold any number, and a fault leaves one out."""
    for at in others:
        name = line.table.header[at]
        with contextlib.suppress(DataError):
            values = line.numbers(at, line.chosen)
            columns.setdefault(name.upper() if name in ("e", "r") else _name(name), values)
    return columns


def _named(
    line: Timeline, header: list[str], wanted: dict[str, str], population: int | None
) -> dict[str, np.ndarray]:
    """The columns that the caller names. S and I are made from reports if the table lacks them."""
    renamed = {name: wanted[name] for name in ROLES if name in wanted and line.options.mapped}
    if {"cases", "recoveries"} <= set(renamed) and not {"S", "I"} & set(wanted):
        wanted = {"S": "S", "I": "I"} | wanted
    found = {name: headers.find(header, column) for name, column in wanted.items()}
    lacking = [name for name, at in found.items() if at is None and wanted[name] in ("S", "I")]
    derived = {}
    if lacking and ("cases" in renamed or any(meaning(name)[0] == "cases" for name in header)):
        derived = _derived(line, header, renamed, population, infected="I" in wanted.values())
        found = {name: at for name, at in found.items() if name not in renamed}
    columns = {}
    for name, at in found.items():
        if at is None and wanted[name] in derived:
            columns[name] = derived[wanted[name]]
            continue
        if at is None and wanted[name] in ROLES:
            at = _role_column(line, header, wanted[name], "daily")
        if at is None:
            raise DataError(
                f"There is no column {shown(wanted[name])}. The columns are "
                f"{listed(line.table.header)}. Say which one holds it, as in "
                f"{option('columns', {name: 'NAME'})}."
            )
        # Species x and X must not both read the one column that a table has.
        if header[at] != wanted[name] and header[at] in wanted.values():
            raise DataError(f"There is no column {shown(wanted[name])}, only {shown(header[at])}.")
        columns[name] = _column(line, name, at, population)
    return columns


def _column(line: Timeline, name: str, column: int, population: int | None) -> np.ndarray:
    """One column. Reports, and what `counts` describes, become counts since the previous row."""
    stated = line.options.counts
    if name in ROLES and name != "active":
        values = reports.new_counts(line, column, stated or meaning(line.table.header[column])[1])
    elif stated is not None and name not in ("S", "I", "active"):
        values = reports.new_counts(line, column, stated)
    else:
        values = reports.checked_counts(line, column, line.chosen)
    if population is not None and not line.options.measurements:
        remedy = f"Correct the cell, or {option('population')}."
        too_many = f"That is more than the population of {population}. {remedy}"
        line.refuse(line.chosen & (values > population), column, too_many)
    return values


def _derived(
    line: Timeline,
    header: list[str],
    renamed: dict[str, str],
    population: int | None,
    infected: bool = True,
) -> dict[str, np.ndarray]:
    roles = {}
    for role in ROLES if infected else ["cases"]:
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
        _require_no_deaths(header, roles)
    if population is None:
        raise DataError(
            "The number susceptible is the population less the cases, and the table has no "
            f"population. Give {option('population')}."
        )
    return reports.susceptible_and_infected(line, roles, population)


def _require_no_deaths(header: list[str], roles: dict[str, int]) -> None:
    """Deaths under a name that we don't know must not be left among the infected."""
    for at, name in enumerate(header):
        if at not in roles.values() and re.search("death|dead|deceas|fatal|tod|storben", key(name)):
            mapping = {role: header[column] for role, column in roles.items()} | {"deaths": name}
            raise DataError(
                f"The column {shown(name)} may hold the deaths. If so, give "
                f"{option('columns', mapping)}, and if not, rename or remove it."
            )


def _role_column(line: Timeline, header: list[str], role: str, preferred: str) -> int | None:
    """The column of cases, say. A table may have it both daily and cumulative."""
    meanings = [meaning(name) for name in header]
    for kind in (line.options.counts or preferred, None, "cumulative", "daily"):
        found = [at for at, meant in enumerate(meanings) if meant == (role, kind)]
        if found:
            return headers.only(header, found, f"the {role}")
    return None


def _population_column(line: Timeline, header: list[str], epidemic: bool) -> int | None:
    """The column that states the population, unless that is what was counted."""
    wanted = {key(name) for name in (line.options.columns or {}).values()}
    numeric = [
        at for at, name in enumerate(header) if name and mostly_numbers(line.table.sample(at))
    ]
    epidemic = epidemic or any(meaning(name)[0] for name in header)
    for at in numeric if len(numeric) > 1 else ():
        name = key(header[at])
        constant = len(set(line.table.sample(at))) == 1
        if name not in wanted and (name in POPULATIONS or (name == "n" and epidemic and constant)):
            return at
    return None


def _population(line: Timeline, column: int | None) -> int | None:
    if column is None:
        return None
    values = reports.checked_counts(line, column, line.chosen)
    known = ~np.isnan(values)
    rows = known & line.chosen if (known & line.chosen).any() else known
    if not rows.any():
        return None
    size = values[rows][0]
    remedy = f"State one population with {option('population')}."
    line.refuse(rows & (values != size), column, f"Earlier rows have {size:.15g}. {remedy}")
    line.refuse(rows & ((values < 1) | (values % 1 > 0)), column, remedy)
    return as_population(float(size))


def _name(name: str) -> str:
    """A name without the apostrophe that `Series.to_csv` puts before a formula's first sign."""
    return name[1:] if name.startswith("'") and name[1:].startswith(FORMULA_STARTS) else name

"""One series' rows out of a table: filters, regions and the wide layout."""

import dataclasses
import difflib
from collections.abc import Iterable
from typing import Any

import numpy as np

from tensir_jax.errors import DataError
from tensir_jax.series.reader import headers
from tensir_jax.series.reader.calendar.dates import is_date_text
from tensir_jax.series.reader.headers import REGIONS, bare, fold, key
from tensir_jax.series.reader.layout import is_wide
from tensir_jax.series.reader.numerals import factorize, is_missing, is_number, map_distinct
from tensir_jax.series.reader.options import LINE_LIST, ReadOptions, listed, option, shown
from tensir_jax.series.reader.table import Table, as_cell, as_name, is_value


def select(table: Table, options: ReadOptions) -> Table:
    """The rows that `where` and `region` pick, with one row per time."""
    wide = is_wide(table.header, [column[0] for column in table.columns], options.time)
    labels = [at for at, name in enumerate(table.header) if not (wide and is_value(name))]
    table = _unmerged(table if wide else without_totals(table), labels, wide)
    table = filtered(table, options)
    if options.region is not None:
        table = table.take(_region_rows(table, labels, options.region))
    # A line list is counted over all its regions.
    for column in () if options.count_by else region_columns(table, labels):
        # A state may also be the phase of one series, so there only repeated times tell.
        if wide or bare(table.header[column]) != "state":
            names = [name for name in _distinct(table, column) if wide or name != ""]
            if len(names) > 1:
                raise several_series(table, column, options)
    if wide:
        return _turned(table, labels, options)
    filters = [headers.require(table.header, name) for name in options.where]
    # A blank name keeps a filter's column from being taken for counts.
    header = ["" if at in filters else name for at, name in enumerate(table.header)]
    return dataclasses.replace(table, header=header)


def without_totals(table: Table) -> Table:
    """The table without a last row that is the only one to be labelled as a total."""
    for cells in table.columns if len(table) > 2 else ():
        if key(str(cells[-1])) in headers.TOTALS and (cells == cells[-1]).sum() == 1:
            return table.take(np.arange(len(table) - 1))
    return table


def filtered(table: Table, options: ReadOptions) -> Table:
    """The rows that `where` picks."""
    for name, value in options.where.items():
        column = headers.require(table.header, name)
        rows = _matches(table.columns[column], value)
        if not rows.any():
            raise _absent(table, column, value)
        table = table.take(rows)
    return table


def several_series(table: Table, column: int, options: ReadOptions) -> DataError:
    """The error for a table in which this column tells several series apart."""
    values, name = _distinct(table, column), table.header[column]
    example = next((value for value in values if value != ""), "")
    regional = bare(name) in REGIONS
    if options.region is None and not options.where and (regional or not is_number(example)):
        remedy = option("region", example) + ("" if regional else f" or {option('where')}")
    else:
        remedy = option("where", options.where | {name: example})
    hint = "" if any(map(is_date_text, table.header)) else f" {LINE_LIST}"
    return DataError(
        f"The table holds several {'regions' if regional else 'series'}, by its column "
        f"{shown(name)}: {listed(values, 60)}. Pick one, as in {remedy}.{hint}"
    )


def _distinct(table: Table, column: int) -> list[str]:
    """A column's different values, in the first spelling of each."""
    names = [as_name(as_cell(cell)) for cell in factorize(table.columns[column])[1]]
    spellings = {fold(name): name for name in reversed(names)}
    return [spellings[name] for name in dict.fromkeys(map(fold, names))]


def _matches(cells: np.ndarray, wanted: Any) -> np.ndarray:
    wanted = fold(as_name(as_cell(wanted)))
    return map_distinct(lambda cell: fold(as_name(as_cell(cell))) == wanted, cells, bool)


def _absent(table: Table, column: int, wanted: Any) -> DataError:
    values = _distinct(table, column)
    close = difflib.get_close_matches(str(wanted), values[:5000], n=1)
    hint = f" Did you mean {shown(close[0])}?" if close else ""
    if not all(value.isascii() for value in values) and table.separator:
        hint += f" If these names look garbled, state {option('encoding')}."
    return DataError(
        f"No row has {shown(wanted)} in the column {shown(table.header[column])}, which holds "
        f"{listed(values, 60)}.{hint}"
    )


def region_columns(table: Table, labels: Iterable[int]) -> list[int]:
    """The columns named as regions, countries before their provinces."""
    found = [at for at in labels if bare(table.header[at]) in REGIONS]
    # An area may be a measurement, and a state a count.
    found = [at for at in found if not table.is_numeric(at)]
    return sorted(found, key=lambda at: REGIONS.index(bare(table.header[at])))


def _region_rows(table: Table, labels: list[int], region: str) -> np.ndarray:
    named = [at for at in labels if bare(table.header[at]) in REGIONS]
    texts = [at for at in labels if at in named or not all(map(_no_label, table.sample(at)))]
    found = {at: _matches(table.columns[at], region) for at in texts}
    found = {at: rows for at, rows in found.items() if rows.any()}
    if not found and texts:
        raise _absent(table, (region_columns(table, labels) or texts)[0], region)
    if not found:
        raise DataError(
            f"No column holds names of regions. The columns are {listed(table.header)}. If each "
            f"region has its own, pick it with {option('columns', {'cases': region})}."
        )
    rows, *others = found.values()
    if any((rows != other).any() for other in others):
        names = [table.header[at] for at in found]
        raise DataError(
            f"{shown(region)} is in several columns: {listed(names)}. Instead of the region, "
            f"name the one you mean, as in {option('where', {names[0]: region})}."
        )
    return rows


def _no_label(cell: Any) -> bool:
    return is_missing(cell) or is_value(cell)


def _unmerged(table: Table, labels: list[int], wide: bool) -> Table:
    """Fill in a region that is written only on the first row of its block, as merged cells are."""
    columns = list(table.columns)
    for at in region_columns(table, labels):
        filled = np.flatnonzero(columns[at] != "")
        lengths = np.diff(filled, append=len(table))
        once = len(set(columns[at][filled])) == len(filled)
        # In a wide table, one region alone may have an empty name: a country's mainland.
        blocks = not wide or (lengths > 1).all()
        if filled.size and filled[0] == 0 and once and blocks:
            columns[at] = np.repeat(columns[at][filled], lengths)
    return dataclasses.replace(table, columns=columns)


def _turned(table: Table, labels: list[int], options: ReadOptions) -> Table:
    """A wide table with its dates as rows. Each of its rows becomes a column."""
    dated = [at for at, name in enumerate(table.header) if is_date_text(name)]
    dated = dated or sorted({*range(len(table.header))} - {*labels})
    # A misspelt date must not vanish among the labels.
    dated = [at for at in range(dated[0], dated[-1] + 1) if table.header[at]]
    labels = sorted({*labels} - {*dated})
    table.require_whole_rows()
    clock = table.header[0] if headers.unit(table.header[0]) in ("week", "month") else "date"
    header = [options.time or clock, *_row_names(table, labels, options)]
    columns = [np.array([table.header[at] for at in dated], object)]
    columns += list(np.array([table.columns[at] for at in dated], object).T)
    for at in labels:
        if key(table.header[at]) in headers.POPULATIONS:
            header.append(table.header[at])
            columns.append(np.full(len(dated), table.columns[at][0], object))
    return Table(header, columns, np.array(dated) + 1, None, table.separator, "column")


def _row_names(table: Table, labels: list[int], options: ReadOptions) -> list[str]:
    """What each row of a wide table counts."""
    regions = region_columns(table, labels)
    texts = [at for at in labels if at not in regions and not table.is_numeric(at)]
    wanted = {fold(name) for name in ["S", "I", *(options.columns or {}).values()]}
    unique = [at for at in texts if len(_distinct(table, at)) == len(table)]
    for at in unique:
        names = _distinct(table, at)
        if any(fold(name) in wanted or headers.meaning(name).role for name in names):
            return names
    if len(table) == 1:
        asked = list((options.columns or {}).values())
        return asked if len(asked) == 1 and asked != ["S"] else ["cases"]
    if unique:
        return _distinct(table, unique[0])
    varied = [at for at in texts + labels if len(_distinct(table, at)) > 1]
    if varied:
        raise several_series(table, varied[0], options)
    raise DataError(
        f"{table.place(0)} and {table.place(1)} have the same labels. Keep one of them."
    )

"""Read snapshots: a table with one row for each cell, or a histogram.

It takes steps 1 to 4 of `read.py`. What it must not guess wrongly is which column is the time, and
which says how many cells a row stands for, since either mistake gives a plausible fit.
"""

import dataclasses
import os
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from tensir_jax.errors import DataError
from tensir_jax.series.reader import headers, numerals
from tensir_jax.series.reader.layout import NO_HEADER
from tensir_jax.series.reader.options import MAX_SIZE, ReadOptions, ignored, listed, option, shown
from tensir_jax.series.reader.read import file_name, report
from tensir_jax.series.reader.selection import filtered, without_totals
from tensir_jax.series.reader.source import load
from tensir_jax.series.reader.table import Table
from tensir_jax.series.series import first_row
from tensir_jax.series.snapshots import Snapshots
from tensir_jax.util.messages import located

if TYPE_CHECKING:
    import pandas as pd

_CELLS = re.compile(
    r"(n|num|number|no|nr|total)?(of)?cells|cells?counts?|freq|frequency|frequencies"
)
_TALLY = re.compile(r"counts?|n|number|weights?|percent|occurrences|size|anzahl")
"""The keys of columns that hold numbers of cells, and of those that may."""
_LABEL = re.compile(r"(cell|image|spot|nucleus)(id|number|num|no|nr|index|label)?|index|unnamed0")
_GROUP = re.compile(r"cond|treat|dose|conc|gene$|strain|drug|stimul|celltype|cellline|genotype")
"""The keys of columns that number the cells, and of those that tell experiments apart."""
_TIME_WORDS = {"time", "timepoint", "t", "min", "mins", "minute", "minutes"}
_TIME_WORDS |= {"hr", "hrs", "h", "sec"}
_NO_CELLS = "give cells=False (--cells none)"
_FEWEST_BARS = 8
"""So many counts in a row, each one once, are unlikely to be those of single cells."""


def read_snapshots(
    source: "str | os.PathLike[str] | pd.DataFrame",
    *,
    columns: Sequence[str] | Mapping[str, str] | None = None,
    time: str | Literal[False] | None = None,
    cells: str | Literal[False] | None = None,
    covariates: Sequence[str] | Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    measurements: bool = False,
    decimal: Literal[".", ","] | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    max_size: float = MAX_SIZE,
    quiet: bool = False,
) -> Snapshots:
    """Read counts in single cells from a CSV, TSV or xlsx file, or from a DataFrame.

    A row is one cell, or in a histogram several. In a file with no header the columns are named
    "1", "2" and so on. If there are two, and one of them counts up by 1, they are a histogram.
    One line on standard error reports which column became what. The result keeps it as `reading`.

    Args:
        source: A path, or a pandas DataFrame.
        columns: The names to read, or a dict from each species to the file's column. By default
            all columns of numbers are read.
        time: The column of times, or False if there is none. By default its name tells. Without
            one, all cells are at time 0.
        cells: The column that says how many cells a row stands for, or False if each row is one
            cell. By default a name such as "cells" or "frequency" tells.
        covariates: Further columns to read, such as a dose, which may hold any number.
        where: Keep the rows that have these values in these columns.
        measurements: Allow fractional and negative values, such as intensities.
        decimal: The decimal mark. The other one is then the thousands mark.
        separator: The character between the cells of a text file.
        encoding: The encoding of a text file.
        sheet: The sheet of a workbook, by name or by number from 1.
        max_size: The most bytes that a file, or an unpacked workbook, may have.
        quiet: Leave out the report on standard error.

    Raises:
        DataError: The table is unreadable, ambiguous or faulty. The message names the row.
        LimitError: The file is larger than `max_size`.
    """
    if not all(x is None or x is False or isinstance(x, str) for x in (time, cells)):
        raise DataError("time and cells must each be the name of a column, or False.")
    plain = {"decimal": decimal, "separator": separator, "encoding": encoding, "sheet": sheet}
    given: Any = {"columns": columns, "where": where, "max_size": max_size, "quiet": quiet, **plain}
    options = ReadOptions(time=time or None, measurements=measurements, bare=True, **given)
    settings = ReadOptions(columns=covariates).columns or {}  # pyright: ignore[reportArgumentType]
    with located(file_name(source)):
        table = filtered(without_totals(load(source, options)), options)
        table.require_whole_rows()
        if NO_HEADER in options.notes:
            table, cells = _without_header(table, cells, options)
        elif sum(map(numerals.is_number, table.header)) > 2:
            raise DataError(
                "The header is a row of numbers. Give the table one row for each cell, or for each "
                "time and count, with the number of cells in a column named cells."
            )
        header = table.header
        labels = {cell for column in table.columns[:2] for cell in column.tolist()}
        for name in (options.columns or {}).values():
            if name in labels and headers.find(header, name) is None:
                raise DataError(
                    f"{shown(name)} is a row. Transpose the table, so that each cell has a row and "
                    "each gene a column, as in pandas.read_csv(path, index_col=0).T."
                )
        extra = headers.find_all(header, settings)
        named = headers.find_all(header, options.columns or {})
        taken = {*extra.values(), *named.values()}
        clock = _chosen(header, time, taken, _is_time, "the time")
        weight = _chosen(header, cells, {*taken, clock}, _is_cells, "the number of cells")
        taken |= {clock, weight, *(headers.require(header, name) for name in options.where)}
        named = named or _all_counts(table, taken)
        times = None if clock is None else _column(table, clock, options, False, True)
        if weight is None and cells is None:
            _require_single_cells(table, named, times, options)
        found = {name: _column(table, at, options, not measurements) for name, at in named.items()}
        found |= {name: _column(table, at, options, False, True) for name, at in extra.items()}
        sizes = None if weight is None else _column(table, weight, options, True, True)
        for name in (name for name, values in found.items() if np.isnan(values).all()):
            raise DataError(f"The column for {name} is empty.")
        snapshots = Snapshots(times, found, sizes)
    taken |= {*named.values()}
    _doubt_pooling(table, [at for at in range(len(header)) if at not in taken], options)
    parts = ["no time, so all at 0" if clock is None else f"time = {shown(header[clock])}"]
    parts += [f"{name} = {shown(header[at])}" for name, at in (named | extra).items()]
    total = f"{snapshots.cells.sum():,.0f} in all"
    parts.append(
        "one cell in each row" if weight is None else f"cells = {shown(header[weight])}, {total}"
    )
    snapshots.reading = report(source, len(table), parts + ignored(header, taken), options)
    return snapshots


def _is_time(name: str) -> bool:
    words = headers.words(name)
    timed = bool(words) and (words[0] in _TIME_WORDS - {"min", "h"} or "time" in words)
    plain = headers.bare(name) in {*headers.TIMES, *_TIME_WORDS} - {*headers.DATES}
    return plain or (timed and len(words) > 1) or headers.unit(name) in ("time", "hour")


def _is_cells(name: str) -> bool:
    return _CELLS.fullmatch(headers.key(name)) is not None


def _chosen(header: list[str], given: Any, taken: Any, test: Any, what: str) -> int | None:
    """The column that an option names, or else the one whose name passes a test."""
    if given is not None:
        return None if given is False else headers.require(header, given)
    found = [at for at, name in enumerate(header) if at not in taken and test(name)]
    return headers.only(header, found, what) if found else None


def _without_header(table: Table, cells: Any, options: ReadOptions) -> tuple[Table, Any]:
    """Settle which column is which, and give the column of counts the name that was asked for."""
    header, wanted = table.header, options.columns or {}
    if len(header) == 1 and cells:
        header, columns = [*header, "row"], [*table.columns, np.arange(len(table), dtype=float)]
        table = dataclasses.replace(table, header=header, columns=columns, lengths=None)
        options.notes.append("the rows are the counts 0, 1, 2 and so on")
    elif len(header) == 2 and cells is None and options.time is None:
        # Only from 0, since a column from 1 may also number the cells.
        values = [table.numbers(at, options.decimal, True).values for at in (0, 1)]
        rising = [len(x) > 2 and np.array_equal(x, np.arange(len(x))) for x in values]
        cells = header[rising.index(False)] if sum(rising) == 1 else None
    if cells is None and options.time is None:
        raise DataError(
            "The file has no header, and could be a histogram or have one row for each cell. For "
            f"a histogram, name the column of the numbers of cells, as in {option('cells', '1')}. "
            f"Otherwise {_NO_CELLS}, or add a header."
        )
    rest = [name for name in header if name not in (cells, options.time)]
    if len(rest) == 1 and len(wanted) <= 1 and not set(wanted.values()) & set(header):
        options.columns = {next(iter(wanted), "count"): rest[0]}
    return table, cells or False


def _all_counts(table: Table, taken: Any) -> dict[str, int]:
    def is_label(name: str) -> bool:
        return not name or any(x.fullmatch(headers.key(name)) for x in (_LABEL, headers.IDENTIFIER))

    found = [(name, at) for at, name in enumerate(table.header) if at not in taken]
    found = [(name, at) for name, at in found if table.is_numeric(at) and not is_label(name)]
    if not found:
        raise DataError(
            f"None of the columns {listed(table.header)} holds counts. "
            f"Name one with {option('columns')}."
        )
    return headers.find_all(table.header, {name: name for name, _ in found})


def _column(
    table: Table, column: int, options: ReadOptions, whole: bool, needed: bool = False
) -> np.ndarray:
    values = table.checked_numbers(column, options.decimal, whole)
    if (row := first_row(whole & ((values < 0) | (values % 1 > 0)))) is not None:
        remedy = (
            "A histogram needs numbers of cells, and not shares: multiply them by the total."
            if needed
            else f"Correct it, choose the counts with {option('columns')}, or give "
            f"{option('measurements', True)}."
        )
        cell = shown(table.columns[column][row])
        raise table.fault(row, column, f"{cell} is not a whole number from 0. {remedy}")
    if (row := first_row(needed & np.isnan(values))) is not None:
        raise table.fault(row, column, "the value is missing. Fill it in.")
    return values


def _require_single_cells(
    table: Table, named: dict[str, int], times: Any, options: ReadOptions
) -> None:
    """Refuse a table that looks like a histogram whose column of cells was not recognised."""
    header, times = table.header, np.zeros(len(table)) if times is None else times
    groups = [times == time for time in np.unique(times)[:50]]
    bars = max(map(np.sum, groups))
    numeric = [at for at, n in enumerate(header) if n and not _is_time(n) and table.is_numeric(at)]
    values = {at: table.numbers(at, options.decimal, False).values for at in numeric}
    tallies = [at for at in numeric if _TALLY.fullmatch(headers.key(header[at]))]
    shares = [at for at in numeric if _are_shares(header[at], [values[at][g] for g in groups])]
    for at in (at for at in named.values() if at in values):
        telling = [other for other in (*tallies[-2:], *shares[-2:]) if other != at]
        others = telling or [other for other in numeric[-2:] if other != at]
        rising = all(np.all(np.diff(values[at][rows]) > 0) for rows in groups)
        if others and rising and bars >= (3 if telling else _FEWEST_BARS):
            name = header[others[-1]]
            first = f"Multiply the shares under {shown(name)} by the number of cells, and round. "
            raise DataError(
                f"This looks like a histogram, since {shown(header[at])} rises from row to row. "
                f"{first * (others[-1] in shares)}Name the column of the numbers of cells, as in "
                f"{option('cells', name)}. If each row is one cell, {_NO_CELLS}."
            )


def _are_shares(name: str, groups: list[np.ndarray]) -> bool:
    """Whether a column has fractions that add up to 1 or 100, or that are named as shares."""
    whole = any(np.allclose([*map(np.nansum, groups)], total, rtol=0.05) for total in (1, 100))
    named = re.search("(?i)prob|p[md]f|density|fraction|share|proportion|percent|%", name)
    return bool((named or whole) and (np.concatenate(groups) % 1 > 0).any())


def _doubt_pooling(table: Table, ignored: list[int], options: ReadOptions) -> None:
    for at in ignored:
        kinds = numerals.factorize(table.columns[at])[1]
        if _GROUP.search(headers.key(table.header[at])) and len(kinds) > 1:
            options.doubts.append(
                f"The cells are pooled, although the column {shown(table.header[at])} tells "
                f"{listed(kinds, 6)} apart. Pick one with {option('where')}, or read it with "
                f"{option('covariates')}."
            )

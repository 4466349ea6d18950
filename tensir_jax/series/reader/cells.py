"""Read snapshots: a table with one row for each cell, a histogram, or a layout of `experiments/`.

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
from tensir_jax.series.reader.experiments import annotated, by_time
from tensir_jax.series.reader.experiments.genes import SIZE_FACTOR, table_of_cells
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
    from anndata import AnnData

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
    source: "str | os.PathLike[str] | pd.DataFrame | AnnData",
    *,
    columns: Sequence[str] | Mapping[str, str] | None = None,
    time: str | Literal[False] | None = None,
    cells: str | Literal[False] | None = None,
    covariates: Sequence[str] | Mapping[str, str] | None = None,
    where: Mapping[str, Any] | None = None,
    gene: str | None = None,
    size_factors: str | None = None,
    measurements: bool = False,
    decimal: Literal[".", ","] | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    max_size: float = MAX_SIZE,
    quiet: bool = False,
) -> Snapshots:
    """Read counts in single cells from a CSV, TSV, xlsx or h5ad file, a DataFrame or an AnnData.

    A row is one cell, or in a histogram several. In a file with no header the columns are named
    "1", "2" and so on. If there are two, and one of them counts up by 1, they are a histogram.
    A table may also have a row for each gene, or a column for each time, such as "5min".
    One line on standard error reports which column became what. The result keeps it as `reading`.

    Args:
        source: A path, a pandas DataFrame or an AnnData.
        columns: The names to read, or a dict from each species to the file's column. By default
            all columns of numbers are read. In a matrix of many genes they name genes, or with
            `gene` layers.
        time: The column of times, or False if there is none. By default its name tells. Without
            one, all cells are at time 0. "header" says that the columns are named by their times.
        cells: The column that says how many cells a row stands for, or False if each row is one
            cell. By default a name such as "cells" or "frequency" tells.
        covariates: Further columns to read, such as a dose, which may hold any number.
        where: Keep the rows that have these values in these columns.
        gene: The one to read, of many. Its counts become M. If there are layers "unspliced" and
            "spliced", they become U and M.
        size_factors: With many genes, add the column `size_factor`. "total" is each cell's count of
            all genes, over the mean of those. Any other name is a column of the cells.
        measurements: Allow fractional and negative values, such as intensities.
        decimal: The decimal mark. The other one is then the thousands mark.
        separator: The character between the cells of a text file.
        encoding: The encoding of a text file.
        sheet: The sheet of a workbook, by name or by number from 1.
        max_size: The most bytes that a file, or an unpacked workbook or matrix, may have.
        quiet: Leave out the report on standard error.

    Raises:
        DataError: The table is unreadable, ambiguous or faulty. The message names the row.
        LimitError: The file is larger than `max_size`.
    """
    if not all(x is None or x is False or isinstance(x, str) for x in (time, cells)):
        raise DataError("time and cells must each be the name of a column, or False.")
    if not isinstance(gene, str | None):
        raise DataError(f"gene must be one name, not {gene!r:.60}.")
    plain = {"decimal": decimal, "separator": separator, "encoding": encoding, "sheet": sheet}
    given: Any = {"columns": columns, "where": where, "max_size": max_size, "quiet": quiet, **plain}
    options = ReadOptions(time=time or None, measurements=measurements, bare=True, **given)
    settings = ReadOptions(columns=covariates).columns or {}  # pyright: ignore[reportArgumentType]
    with located(file_name(source)):
        is_matrix = gene is not None or size_factors is not None or annotated.is_anndata(source)
        table = None if is_matrix else without_totals(load(source, options))
        if table is None or _names_a_row(table, options):
            taken = [*settings.values(), *filter(None, [time, cells])]
            whole: Any = source if table is None else table
            table = table_of_cells(whole, gene, size_factors, taken, options)
            settings |= {} if size_factors is None else {SIZE_FACTOR: SIZE_FACTOR}
            # Its other columns hold such things as a pseudotime, and are not read unasked.
            snapshots, parts = _of_rows(table, time or False, cells or False, settings, options)
        elif _is_by_time(table, time, cells, options):
            table = filtered(by_time.with_header(table, options), options)
            snapshots, parts = _of_times(table, cells, settings, options)
        else:
            table = filtered(table, options)
            snapshots, parts = _of_rows(table, time, cells, settings, options)
    snapshots.reading = report(source, len(table), parts, options)
    return snapshots


def _names_a_row(table: Table, options: ReadOptions) -> bool:
    """Whether the table has its genes in rows."""
    labels = {cell for column in table.columns[:2] for cell in column.tolist()}
    wanted = [name for name in (options.columns or {}).values() if not numerals.is_number(name)]
    return any(name in labels and headers.find(table.header, name) is None for name in wanted)


def _is_by_time(table: Table, time: Any, cells: Any, options: ReadOptions) -> bool:
    if time is not None:
        return time == "header" and "header" not in table.header
    wanted = (options.columns or {}).values()
    is_named = any(headers.find(table.header, name) is not None for name in wanted)
    is_plain = not is_named and not cells and not any(map(_is_clock, table.header))
    # One plain number, such as the time 0, makes a header pass for a row of counts.
    names = [str(x[0]) for x in table.columns] if NO_HEADER in options.notes else table.header
    return is_plain and by_time.has_times_as_names(names)


def _is_clock(name: str) -> bool:
    """Whether a column holds times, and is not named as one of them."""
    return _is_time(name) and not re.search(r"\d", name)


def _of_rows(
    table: Table, time: Any, cells: Any, settings: dict[str, str], options: ReadOptions
) -> tuple[Snapshots, list[str]]:
    """The cells of a table with a row for each cell or bar, and the parts of the report."""
    table.require_whole_rows()
    if NO_HEADER in options.notes:
        table, cells = _without_header(table, cells, options)
    elif sum(map(numerals.is_number, table.header)) > 2:
        raise DataError(
            "The header is a row of numbers. Give the table one row for each cell, or for each "
            "time and count, with the number of cells in a column named cells. If each column "
            f"lists the cells of a time, give {option('time', 'header')}."
        )
    header = table.header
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
    whole = not options.measurements
    found = {name: _column(table, at, options, whole) for name, at in named.items()}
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
    return snapshots, parts + ignored(header, taken)


def _of_times(
    table: Table, cells: Any, settings: dict[str, str], options: ReadOptions
) -> tuple[Snapshots, list[str]]:
    """The same for a column for each time. If `columns` names another, they are its histograms."""
    table.require_whole_rows()
    header, times = table.header, by_time.times_of(table.header, options)
    wanted = options.columns or {"count": ""}
    if len(wanted) > 1 or cells:
        raise DataError("With a column for each time, the cells have one count. Give one name.")
    ((name, source),), extra = wanted.items(), headers.find_all(header, settings)
    bars = headers.find(header, source)
    taken = {*times, *extra.values(), bars, *(headers.require(header, x) for x in options.where)}
    others = [at for at in range(len(header)) if at not in taken]
    for at in (at for at in others if table.is_numeric(at) and not _is_label(header[at])):
        if bars is None and cells is None:
            raise DataError(
                f"The column {shown(header[at])} is not named as a time, as the others are. If it "
                f"has the counts and they have histograms, give {option('time', 'header')} and "
                f"{option('columns', {'M': header[at]})}. To leave it out, {_NO_CELLS}."
            )
    # Axes: time, row.
    whole = bars is not None or not options.measurements
    entries = np.array([_column(table, at, options, whole) for at in times])
    column, row = np.nonzero(~np.isnan(entries))
    if not len(row):
        raise DataError("The columns of the times are empty.")
    found = {
        name: entries[column, row]
        if bars is None
        else _column(table, bars, options, True, True)[row]
    }
    found |= {own: _column(table, at, options, False, True)[row] for own, at in extra.items()}
    sizes = None if bars is None else entries[column, row]
    snapshots = Snapshots(np.array([*times.values()])[column], found, sizes)
    _doubt_pooling(table, others, options)
    kind = f"{name} of one cell" if bars is None else f"the cells with that {shown(header[bars])}"
    parts = [f"a column for each of {len(times)} times", f"each entry is {kind}"]
    return snapshots, [*parts, f"{snapshots.cells.sum():,.0f} cells", *ignored(header, taken)]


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
            f"Otherwise {_NO_CELLS}, or add a header. If the first row has the time of each "
            f"column, give {option('time', 'header')}."
        )
    rest = [name for name in header if name not in (cells, options.time)]
    if len(rest) == 1 and len(wanted) <= 1 and not set(wanted.values()) & set(header):
        options.columns = {next(iter(wanted), "count"): rest[0]}
    return table, cells or False


def _is_label(name: str) -> bool:
    return not name or any(x.fullmatch(headers.key(name)) for x in (_LABEL, headers.IDENTIFIER))


def _all_counts(table: Table, taken: Any) -> dict[str, int]:
    found = [(name, at) for at, name in enumerate(table.header) if at not in taken]
    found = [(name, at) for name, at in found if table.is_numeric(at) and not _is_label(name)]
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

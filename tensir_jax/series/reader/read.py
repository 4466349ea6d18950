"""Read a series or a table of mutations, and report what was made of its columns.

The steps of `read_series`, and the module of each:

1. `options` checks the options.
2. `source` opens a text file, a workbook or a DataFrame, and finds its encoding and separator.
3. `layout` finds the header, and drops titles, comments and footnotes.
4. `selection` keeps the rows of one series, and turns a table that has a column for each date.
5. `time_columns` finds the columns that hold the time, and `times` reads them.
6. `line_list` counts by day or week. `timeline` sorts the rows, and marks the chosen ones.
7. `columns` chooses the columns of counts. `case_counts` makes S and I from reported cases,
   deaths and recoveries, and `increments` makes new counts from cumulative ones.
8. `periods` settles what time each row covers. This module gives the report and the warnings.

Single cells are understood by `headers` (names of columns), `numerals`, `dates` and `weeks`.
A table of mutations takes steps 1 to 4, and has its own last step here.
"""

import os
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from tensir_jax.errors import DataError, TensirWarning
from tensir_jax.series.reader import headers, line_list, numerals
from tensir_jax.series.reader.calendar import periods, timeline
from tensir_jax.series.reader.calendar.times import read_times
from tensir_jax.series.reader.columns import read_columns
from tensir_jax.series.reader.headers import IDENTIFIER, unit
from tensir_jax.series.reader.increments import Columns, bridged
from tensir_jax.series.reader.options import MAX_SIZE, ReadOptions, ignored, listed, option, shown
from tensir_jax.series.reader.selection import filtered, select, without_totals
from tensir_jax.series.reader.source import load
from tensir_jax.series.reader.table import Table
from tensir_jax.series.series import Series, first_row
from tensir_jax.series.time_axis import spelt
from tensir_jax.util.messages import located, say

if TYPE_CHECKING:
    import pandas as pd


def read_series(
    source: "str | os.PathLike[str] | pd.DataFrame",
    *,
    time: str | Sequence[str] | None = None,
    columns: Sequence[str] | Mapping[str, str] | None = None,
    region: str | None = None,
    where: Mapping[str, Any] | None = None,
    first: Any = None,
    last: Any = None,
    population: int | None = None,
    counts: Literal["daily", "cumulative"] | None = None,
    repair: str | Sequence[str] | None = None,
    measurements: bool = False,
    day_first: bool | None = None,
    date_format: str | None = None,
    whole_days: bool | None = None,
    decimal: Literal[".", ","] | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
    max_size: float = MAX_SIZE,
    count_by: Literal["day", "week"] | None = None,
    weeks: Literal["iso", "mmwr"] | None = None,
    quiet: bool = False,
) -> Series:
    """Read a series from a CSV, TSV or xlsx file, or from a DataFrame.

    A table of cases and recoveries, with or without deaths, becomes S = population − cases and
    I = cases − deaths − recoveries. Cases without recoveries become new cases since the previous
    row. Other columns of numbers are read as they are. What a table leaves open, such as whether
    01/02/2020 is in January, is an error that names the option to give.

    One line on standard error reports which column became what, what was differenced and what was
    ignored. The series keeps it as `reading`.

    Args:
        source: A path, or a pandas DataFrame.
        time: The column of times or dates. By default it is found by its name or its contents.
            A list names its parts: a year and a week, or a year, a month and a day.
        columns: The names to read, in any letter case, or a dict from each name to the file's
            column. A dict that maps both `"cases"` and `"recoveries"` gives S and I.
        region: Keep the rows of this region, whichever column names it.
        where: Keep the rows that have these values in these columns.
        first: The first date or time to keep. Faults in rows that are not needed don't matter.
        last: The last date or time to keep.
        population: The size of the population. By default it comes from a population column.
        counts: Whether the file's reports are `"daily"` (new since the previous row) or
            `"cumulative"`. By default their names or their course tell.
        repair: Where a cumulative count falls, `"lower"` lowers the earlier totals and `"hold"`
            keeps the highest so far. Where recoveries stop, `"blank"` leaves I unobserved. Give
            one name or a list. Each repair warns of what it changed.
        measurements: Allow fractional and negative values, and values above the population.
        day_first: Whether 01/02/2020 is the first of February.
        date_format: The spelling of dates, as `datetime.strptime` takes it.
        whole_days: Whether time stamps stand for whole days. By default they do if they are about
            a whole number of days apart.
        decimal: The decimal mark. The other one is then the thousands mark.
        separator: The character between cells.
        encoding: The encoding of a text file.
        sheet: The sheet of a workbook, by name or by number from 1.
        max_size: The most bytes that a file, or an unpacked workbook, may have.
        count_by: For a line list, which has one row for each case: count the rows of each `"day"`
            or `"week"` as `cases`.
        weeks: Whether numbered weeks are `"iso"` weeks, from Monday, or the `"mmwr"` weeks of the
            US CDC, from Sunday. By default the columns' names and week 53 tell.
        quiet: Leave out the report on standard error.

    Returns:
        The rows in order of time. With dates, time is in days since the first row that is kept.
        Weeks and months that the table leaves out are rows of NaN.

    Raises:
        DataError: The table is unreadable, ambiguous or faulty. The message names the row as a
            spreadsheet numbers it.
        LimitError: The file is larger than `max_size`.
    """
    given = dict(locals())  # first, while the only local names are the arguments
    del given["source"]
    options = ReadOptions(**given)
    with located(file_name(source)):
        table = select(load(source, options), options)
        times = read_times(table, options)
        if count_by is not None:
            table, times = line_list.counted(table, times, options)
        line = timeline.build(table, times, options)
        line.require_distinct(line.chosen)
        made, population, population_column = read_columns(line)
        rows, values = bridged(line, made)
        series = periods.as_series(line, rows, made, values, population)
    parts = _origins(line, series, made, population_column)
    series.reading = report(source, len(series), parts, options)
    return series


def read_mutations(source: str, **given: Any) -> tuple[dict[str, np.ndarray], np.ndarray | None]:
    """A column of 0 and 1 for each event, and the samples' ages if `time` names their column.

    `given` are options of `read_series`.
    """
    options = ReadOptions(**given, binary=True)
    with located(source):
        table = filtered(without_totals(load(source, options)), options)
        header = table.header
        table.require_whole_rows()
        time = None if options.time is None else headers.require(header, options.time)
        taken = [time, *(headers.require(header, name) for name in options.where)]
        wanted = options.columns or {
            name: name for at, name in enumerate(header) if at not in taken and _is_event(table, at)
        }
        if not wanted:
            raise DataError(
                f"None of the columns {listed(header)} holds 0 and 1, or TRUE and FALSE."
            )
        found = headers.find_all(header, wanted)
        events = {name: _event(table, at) for name, at in found.items()}
        ages = None if time is None else _ages(table, time, options)
    renamed = [f"{name} = {shown(header[at])}" for name, at in found.items() if name != header[at]]
    parts = [f"events: {listed(events)}", *renamed]
    parts += [] if time is None else [f"time = {shown(header[time])}"]
    report(source, len(table), parts + ignored(header, {time, *found.values()}), options)
    return events, ages


def file_name(source: Any) -> str | None:
    return os.fsdecode(source) if isinstance(source, str | os.PathLike) else None


def report(source: Any, rows: int, parts: Iterable[str], options: ReadOptions) -> str:
    """Give the one-line report and the warnings, and return the line."""
    name = file_name(source) or "a DataFrame"
    text = f"Read {rows} row{'s' * (rows != 1)} from {name}: {'; '.join([*parts, *options.notes])}."
    text = "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
    if not options.quiet:
        say(text)
    for doubt in dict.fromkeys(options.doubts):
        warnings.warn(doubt, TensirWarning, stacklevel=3)
    return text


def _origins(
    line: timeline.Timeline, series: Series, columns: Columns, population: int | None
) -> Iterator[str]:
    """Which column became what, for the report."""
    header = line.table.header
    names = [header[at] for at in line.time_columns]
    how = ""
    if series.dates is not None:
        calendar = f"{line.calendar.upper()} weeks, " if line.calendar else ""
        how = f" ({calendar}in days from {spelt(series.dates[0])})"
    elif len(names) == 1 and unit(names[0]) in ("week", "month", "year", "hour"):
        how = f" (in {unit(names[0])}s)"
    yield f"time = {listed(names)}{how}"
    plain = []
    for name, column in columns.items():
        if column.how or name != header[column.sources[0]]:
            yield f"{name} = {column.how or shown(header[column.sources[0]])}"
        else:
            plain.append(name)
    if plain:
        yield f"unchanged: {listed(plain)}"
    if population is not None:
        yield f"population = {shown(header[population])}"
    used = {*line.time_columns, population, *(at for c in columns.values() for at in c.sources)}
    yield from ignored(header, used)


def _is_event(table: Table, column: int) -> bool:
    """Whether a column is meant as an event, and not as the samples' names or as a remark."""
    name, cells = table.header[column], table.columns[column]
    values = numerals.parse_truths(cells)
    binary = (values == 0) | (values == 1)
    if name == "" or IDENTIFIER.fullmatch(name):
        return name != "" and bool(binary.all()) and len(table) > 2
    if table.is_numeric(column):  # numbers that all differ label the samples
        return len(table) <= 2 or len(np.unique(values[np.isfinite(values)])) < len(table)
    # A letter alone says little: F is also a sex, and N a stage.
    spelt_out = any(len(str(cell)) > 1 or str(cell).isdigit() for cell in cells[binary])
    return spelt_out or bool((binary | np.isnan(values)).all() and (values == 1).any())


def _event(table: Table, column: int) -> np.ndarray:
    table.require_whole_rows(column)
    values = numerals.parse_truths(table.columns[column])
    if (row := first_row((values != 0) & (values != 1))) is not None:
        raise DataError(
            f"{table.place(row)} has {shown(table.columns[column][row])} under "
            f"{shown(table.header[column])}, and an event must be 0 or 1, or TRUE or FALSE. "
            f"Correct the cell, remove the row, or name the events with {option('columns')}."
        )
    return values


def _ages(table: Table, column: int, options: ReadOptions) -> np.ndarray:
    ages = table.checked_numbers(column, options.decimal, whole=False)
    if (row := first_row(~(ages >= 0))) is not None:
        raise table.fault(row, column, f"{shown(table.columns[column][row])} must be 0 or more.")
    return ages

"""Read a series from a file or a DataFrame."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from tensir_jax.errors import DataError, LimitError
from tensir_jax.series import timeline
from tensir_jax.series.columns import read_columns
from tensir_jax.series.options import MAX_SIZE, Options, as_columns, as_repairs, as_where
from tensir_jax.series.selection import select
from tensir_jax.series.series import Series, as_population
from tensir_jax.series.source import load

if TYPE_CHECKING:
    import pandas as pd


def read_series(
    source: "str | os.PathLike[str] | pd.DataFrame",
    *,
    time: str | None = None,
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
) -> Series:
    """Read a series from a CSV, TSV or xlsx file, or from a DataFrame.

    A table of cases and recoveries, with or without deaths, becomes S = population − cases and
    I = cases − deaths − recoveries. Cases without recoveries become new cases since the previous
    row. Other columns of numbers are read as they are. What a table leaves open, such as whether
    01/02/2020 is in January, is an error that names the option to give.

    Args:
        source: A path, or a pandas DataFrame.
        time: The column of times or dates. By default it is found by its name or its contents.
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

    Returns:
        The rows in order of time. With dates, time is in days since the first row that is kept.

    Raises:
        DataError: The table is unreadable, ambiguous or faulty. The message names the row as a
            spreadsheet numbers it.
        LimitError: The file is larger than `max_size`.
    """
    options = Options(
        time=time,
        columns=as_columns(columns),
        mapped=isinstance(columns, Mapping),
        region=None if region is None else str(region),
        where=as_where(where),
        first=first,
        last=last,
        population=as_population(population),
        counts=counts,
        repair=as_repairs(repair),
        measurements=measurements,
        day_first=day_first,
        date_format=date_format,
        whole_days=whole_days,
        decimal=decimal,
        separator=separator,
        encoding=encoding,
        sheet=sheet,
        max_size=max_size,
    )
    try:
        table = select(load(source, options), options)
        times = timeline.time_columns(table, options)
        line = timeline.build(table, times, options)
        line.require_distinct(line.chosen)
        values, population = read_columns(line, times)
    except (DataError, LimitError) as error:
        if isinstance(source, str | os.PathLike):
            error.args = (f"{os.fsdecode(source)}: {error}",)
        raise
    chosen = {name: column[line.chosen] for name, column in values.items()}
    return Series(line.axis[line.chosen], chosen, population=population)

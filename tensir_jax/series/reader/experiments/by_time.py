"""Tables with one column of cells for each time, under names such as 0min, 5min and 1h."""

import dataclasses
import re

import numpy as np

from tensir_jax.errors import DataError
from tensir_jax.series.reader.layout import NO_HEADER
from tensir_jax.series.reader.options import ReadOptions, listed, shown
from tensir_jax.series.reader.table import Table, as_name

_SECONDS = dict.fromkeys(["s", "sec", "second"], 1) | dict.fromkeys(["m", "min", "minute"], 60)
_SECONDS |= dict.fromkeys(["h", "hr", "hour"], 3600) | dict.fromkeys(["d", "day"], 86400)
_UNIT = "|".join(_SECONDS)
# R puts an X before a name that starts with a digit.
_TIME = re.compile(
    rf"(?P<label>x|t|time|(?P<first>day|hour|min))?[ _=:]*(?P<number>-?\d+(?:[.,]\d+)?)"
    rf"[ _.]*\(?(?:(?P<unit>{_UNIT})s?)?\)?\.?",
    re.IGNORECASE,
)


def has_times_as_names(header: list[str]) -> bool:
    """Whether two columns are beyond doubt named as times. T1 could be a gene, and 5S is one."""
    found = filter(None, map(_TIME.fullmatch, header))
    plain = [x for x in found if x["first"] or "=" in x[0] or (x["unit"] or "S") not in "SMD"]
    return len(plain) >= 2


def with_header(table: Table, options: ReadOptions) -> Table:
    """A header of plain numbers looks like counts, so the layout has left it as the first row."""
    if NO_HEADER not in options.notes:
        return table
    options.notes.remove(NO_HEADER)
    names = [as_name(column[0]) for column in table.columns]
    return dataclasses.replace(table, header=names).take(np.arange(1, len(table)))


def times_of(header: list[str], options: ReadOptions) -> dict[int, float]:
    """The time of each column that is named as one, in the shortest of their units."""
    found = {at: x for at, name in enumerate(header) if (x := _TIME.fullmatch(name))}
    if not found:
        raise DataError(f"No column ({listed(header)}) is named as a time, such as 5 or 5min.")
    numbers = {at: float(x["number"].replace(",", ".")) for at, x in found.items()}
    units = {at: (x["unit"] or x["first"] or "").lower() for at, x in found.items()}
    if not (named := set(units.values()) - {""}):
        return numbers
    shortest = min(sorted(named), key=_SECONDS.__getitem__)
    for at, unit in units.items():
        if not unit and numbers[at]:
            raise DataError(
                f"The column {shown(header[at])} has no unit of time, as others have. Add one."
            )
    options.notes.append(f"times in {shortest}")
    scale = {at: _SECONDS.get(unit, 0) / _SECONDS[shortest] for at, unit in units.items()}
    return {at: number * scale[at] for at, number in numbers.items()}

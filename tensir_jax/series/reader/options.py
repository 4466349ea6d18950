"""The options of the reader, and how its messages spell them."""

import dataclasses
import json
import numbers
import re
import shlex
from collections.abc import Iterable, Mapping
from typing import Any

from tensir_jax.errors import DataError
from tensir_jax.series.series import as_population
from tensir_jax.util import checks
from tensir_jax.util.limits import require_positive
from tensir_jax.util.messages import flag

MAX_SIZE = 200 * 10**6
"""Bytes of a file, or of the unpacked contents of a workbook."""
REPAIRS = ("hold", "lower", "blank")
_CHOICES = {
    "counts": ("daily", "cumulative"),
    "count_by": ("day", "week"),
    "weeks": ("iso", "mmwr"),
    "decimal": (".", ","),
}


@dataclasses.dataclass
class ReadOptions:
    """The options of `read_series`, which describes them, and what the reader has to tell.

    They are given as `read_series` takes them. Making one checks them, and brings them into the
    forms below.
    """

    time: str | None = None
    columns: dict[str, str] | None = None
    """From each name in the series to the name in the file."""
    mapped: bool = False
    """Whether `columns` came as a dict, not as a list."""
    region: str | None = None
    where: dict[str, Any] = dataclasses.field(default_factory=dict)
    first: Any = None
    last: Any = None
    population: int | None = None
    counts: str | None = None
    count_by: str | None = None
    repair: tuple[str, ...] = ()
    measurements: bool = False
    day_first: bool | None = None
    date_format: str | None = None
    weeks: str | None = None
    whole_days: bool | None = None
    decimal: str | None = None
    separator: str | None = None
    encoding: str | None = None
    sheet: str | int | None = None
    max_size: float = MAX_SIZE
    quiet: bool = False
    binary: bool = False
    """Whether this is a table of mutations, whose values may be words such as TRUE."""
    bare: bool = False
    """Whether the table may lack a header, or have only one column, as snapshots may."""
    notes: list[str] = dataclasses.field(default_factory=list)
    """Remarks for the one-line report."""
    doubts: list[str] = dataclasses.field(default_factory=list)
    """Warnings, which are given once the table is read."""

    def __post_init__(self) -> None:
        if isinstance(self.time, list | tuple):
            self.time = ",".join(map(str, self.time))
        self.mapped, self.columns = isinstance(self.columns, Mapping), _as_columns(self.columns)
        self.region = None if self.region is None else str(self.region)
        if not isinstance(self.where, Mapping | None):
            raise DataError(f'where must be a dict, as in {{"age": "all"}}, not {self.where!r}.')
        self.where = {str(name): value for name, value in (self.where or {}).items()}
        self.population, self.repair = as_population(self.population), _as_repairs(self.repair)
        require_positive(max_size=self.max_size)
        for name in ("time", "date_format", "separator", "encoding", *_CHOICES):
            if not isinstance(getattr(self, name), str | None):
                raise DataError(f"{name} must be text, not {getattr(self, name)!r}.")
        for name in ("measurements", "day_first", "whole_days"):
            if not isinstance(getattr(self, name), bool | None):
                raise DataError(f"{name} must be True or False, not {getattr(self, name)!r}.")
        if not isinstance(self.sheet, str | numbers.Integral | None):
            raise DataError(f"sheet must be a name or a number, not {self.sheet!r}.")
        for name, allowed in _CHOICES.items():
            if getattr(self, name) not in (None, *allowed):
                raise DataError(f"Give {either(name, allowed)}, not {getattr(self, name)!r}.")
        if self.date_format is not None and not re.search("%[YyGcx]", self.date_format):
            raise DataError(f"The date format {self.date_format!r} needs a year, such as %Y.")
        if self.separator in ("tab", "\\t"):
            self.separator = "\t"
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n\0'):
            raise DataError(
                f"The separator must be one character or 'tab', not {self.separator!r}."
            )

    @property
    def names(self) -> list[str]:
        """The words that the caller expects to find in the file."""
        given = [self.time, self.region, *(self.columns or {}).values()]
        given += [*self.where, *self.where.values()]
        return [name for name in given if isinstance(name, str)]


def _as_columns(columns: Any) -> dict[str, str] | None:
    """The `columns` option as a dict from the series' names to the file's."""
    if columns is None:
        return None
    names = [columns] if isinstance(columns, str) or not isinstance(columns, Iterable) else columns
    pairs = list(names.items()) if isinstance(names, Mapping) else [(name, name) for name in names]
    if not pairs or not all(isinstance(part, str) and part for pair in pairs for part in pair):
        raise DataError(
            'columns must be names, as in ["S", "I"], or a dict from the names you want to those '
            f'in the file, as in {{"S": "healthy"}}, not {columns!r}.'
        )
    return dict(pairs)


def _as_repairs(repair: Any) -> tuple[str, ...]:
    """The `repair` option as a tuple of names."""
    names = repair.split(",") if isinstance(repair, str) else () if repair is None else repair
    if not isinstance(names, list | tuple) or any(str(name) not in REPAIRS for name in names):
        raise DataError(f"Give {either('repair', REPAIRS)}, not {repair!r}.")
    if "hold" in names and "lower" in names:
        raise DataError("The repairs 'hold' and 'lower' undo each other. Choose one.")
    return tuple(names)


def option(name: str, value: Any = None) -> str:
    """An option as Python and the command line spell it: 'counts="daily" (--counts daily)'.

    The reader's messages give both, so they read the same in either place.
    """
    if value is None:
        return f"{name}= ({flag(name)})"
    if isinstance(value, bool):
        return f"{name}={value} ({flag(name if value else f'no_{name}')})"
    words = [f"{k}={v}" for k, v in value.items()] if isinstance(value, dict) else [str(value)]
    quoted = (w if w.isalnum() else shlex.quote(w) if w.isprintable() else repr(w) for w in words)
    text = json.dumps(value, ensure_ascii=False, default=str)
    return f"{name}={text if text.isprintable() else repr(value)} ({flag(name)} {' '.join(quoted)})"


def either(name: str, values: Iterable[Any]) -> str:
    """The choices of an option."""
    return " or ".join(option(name, value) for value in values)


def shown(cell: Any) -> str:
    """A cell in a message: short, and with control characters escaped."""
    text = f"{cell:.15g}" if isinstance(cell, float) else str(cell)
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def listed(cells: Iterable[Any], most: int = 30) -> str:
    """Cells in a message."""
    return checks.listed(list(cells), most, shown)


def ignored(header: list[str], used: set[int | None]) -> list[str]:
    """The report's remark on the columns that are not used, if there are any."""
    names = [name for at, name in enumerate(header) if name and at not in used]
    return [f"ignored: {listed(names)}"] if names else []


LINE_LIST = (
    "If the table is a line list, with one row per case, count the cases by date with "
    f"{either('count_by', ('day', 'week'))}."
)

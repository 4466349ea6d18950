"""A header and the cells under it."""

import dataclasses
import datetime
import decimal
import functools
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from tensir_jax.errors import DataError
from tensir_jax.series.reader import numerals
from tensir_jax.series.reader.calendar.dates import is_date_text
from tensir_jax.series.reader.numerals import is_formula, is_missing, is_number
from tensir_jax.series.reader.options import shown
from tensir_jax.series.series import first_row

SAMPLE = 300
"""The cells that tell what a column holds."""

Row = Sequence[Any]

_NARROW = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}
"""East Asian full-width digits and letters."""


@dataclasses.dataclass(frozen=True)
class Table:
    """Columns of cells. A cell is trimmed text or a float."""

    header: list[str]
    columns: list[np.ndarray]
    places: np.ndarray
    """Each row's number in the source, counted from 1 as a spreadsheet does."""
    lengths: np.ndarray | None = None
    """How many cells each row of a text file has."""
    separator: str | None = None
    unit: str = "row"
    """What `places` counts: 'column' once a wide table is turned."""
    epoch: str = "1899-12-30"
    """Day 0 of a spreadsheet's serial days. Some workbooks count from 1904."""

    def __len__(self) -> int:
        return len(self.places)

    def take(self, rows: np.ndarray) -> "Table":
        """The table with these rows alone."""
        return dataclasses.replace(
            self,
            columns=[column[rows] for column in self.columns],
            places=self.places[rows],
            lengths=None if self.lengths is None else self.lengths[rows],
        )

    def sample(self, column: int) -> list[Any]:
        """Some cells of a column, from all over it."""
        return self.columns[column][:: max(1, len(self) // SAMPLE)].tolist()

    def place(self, row: int) -> str:
        """Where a row is in the source."""
        return f"{self.unit} {self.places[row]}"

    def is_numeric(self, column: int) -> bool:
        """Whether a column is meant to hold numbers."""
        return self.mostly(column, lambda cell: is_number(cell) or is_formula(cell))

    def mostly(self, column: int, test: Callable[[Any], bool]) -> bool:
        """Whether at least half of a column's filled cells pass a test."""
        passed = [test(cell) for cell in self.sample(column) if not is_missing(cell)]
        return 2 * sum(passed) >= len(passed) > 0

    def numbers(self, column: int, decimal: str | None, whole: bool) -> numerals.Parsed:
        """A column as numbers. Its own cells tell the decimal mark, or else those of the others."""
        cells = self.columns[column]
        mark = decimal or (numerals.decimal_mark(cells) if cells.dtype == object else ".")
        parsed = numerals.parse_numbers(cells, mark)
        if mark is not None or not parsed.faulty.any():
            return parsed
        marks = set(self._decimal_marks)
        if not marks and self.separator == ",":
            # Where commas part the cells, the point is decimal. Yet 1.000 beside 998 is a thousand.
            doubtful = [str(cell) for cell in cells[parsed.faulty]]
            commas = any("," in cell for cell in doubtful)
            thousands = any(c.endswith(".000") for c in doubtful) and parsed.faulty.mean() < 1
            marks = set() if thousands or (commas and not whole) else {"."}
        return numerals.parse_numbers(cells, marks.pop()) if len(marks) == 1 else parsed

    def checked_numbers(
        self, column: int, decimal: str | None, whole: bool, needed: Any = True, label: Any = None
    ) -> np.ndarray:
        """A column's values. A faulty cell is refused in the needed rows, and NaN elsewhere."""
        self.require_whole_rows(column, needed, label)
        values, faulty = self.numbers(column, decimal, whole)
        if (row := first_row(faulty & needed)) is not None:
            cause = numerals.complaint(self.columns[column][row])
            raise self.fault(row, column, cause, label)
        return values

    def fault(self, row: int, column: int, cause: str, label: Any = None) -> DataError:
        """The error for one cell. `label` describes a row, and is `place` by default."""
        place = (label or self.place)(row)
        return DataError(f"{place}, under {shown(self.header[column])}: {cause}")

    @functools.cached_property
    def _decimal_marks(self) -> set[str | None]:
        numeric = filter(self.is_numeric, range(len(self.header)))
        return {numerals.decimal_mark(self.sample(at)) for at in numeric} - {None}

    def require_whole_rows(self, column: int = -1, needed: Any = True, label: Any = None) -> None:
        """Refuse a needed row that ends before this column, or is longer than the header."""
        if self.lengths is None:
            return
        ragged = needed & ((self.lengths <= column) | (self.lengths > len(self.header)))
        if (row := first_row(ragged)) is not None:
            raise DataError(
                f"{(label or self.place)(row)} has {self.lengths[row]} cells, and the header has "
                f"{len(self.header)}. Give it one cell for each column, empty if need be, "
                f"and put quotation marks around a cell that contains {self.separator!r}."
            )


def as_cell(value: Any) -> str | float:
    """Any value as a cell."""
    if isinstance(value, str):
        text = value.strip().rstrip("\x1a")
        if not text.isascii():
            text = text.strip("\ufeff\u200b\u200e\u200f").strip().translate(_NARROW)
        # Spreadsheets keep digits as text by writing ="007" or '007.
        if text[:1] in ("=", "'"):
            inner = text[2:-1] if text[:2] == '="' and text[-1] == '"' else text.strip("'")
            return inner if inner[:1].isalnum() else text
        return text
    if isinstance(value, numbers.Real | decimal.Decimal) and not isinstance(value, bool):
        try:
            return "" if value != value else float(value)
        except (OverflowError, decimal.InvalidOperation):
            return np.inf
    if isinstance(value, datetime.date):
        return value.isoformat().removesuffix("T00:00:00")
    return "" if value is None else str(value)


def as_name(cell: Any) -> str:
    """A cell as the name of a column."""
    return f"{cell:.15g}" if isinstance(cell, float) else " ".join(cell.split())


def is_value(cell: Any) -> bool:
    """Whether a cell is a number or a date."""
    return is_number(cell) or is_date_text(cell)

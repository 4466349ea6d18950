"""A header and the cells under it, from the rows of a file or from a DataFrame."""

import dataclasses
import datetime
import decimal
import itertools
import numbers
import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tensir_jax.errors import DataError, LimitError
from tensir_jax.series.dates import is_date_text
from tensir_jax.series.headers import REGIONS, TIMES, bare, fold
from tensir_jax.series.numerals import is_missing, is_number
from tensir_jax.series.options import Options, option

if TYPE_CHECKING:
    import pandas as pd

HEAD = 200
"""The header is among this many first rows."""

Row = Sequence[Any]

_NO_COMMENT = re.compile(r"#(?:[A-ZÄÖÜ/0]+[!?]|N/A|NV|#{2,}|\d.*)")
"""Spreadsheet errors such as #DIV/0!, and numbered labels."""
_NEEDS_CARE = re.compile("[='\x1a\u200b-\u200f\ufeff-\uff5e]")
"""Without these, `as_cell` only trims text."""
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
        return self.columns[column][:: max(1, len(self) // 300)].tolist()

    def place(self, row: int) -> str:
        """Where a row is in the source."""
        return f"{self.unit} {self.places[row]}"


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


def is_wide(names: Row, below: Row, time: str | None) -> bool:
    """Whether a header has one column per date, or per time after a label such as 'day'."""
    dated = [at for at, name in enumerate(names) if is_date_text(name)]
    if len(dated) >= 2:
        cells = [below[at] for at in dated if at < len(below)]
        return any(is_number(cell) or is_missing(cell) for cell in cells)
    times = list(itertools.dropwhile(lambda name: not is_number(name), names))
    return (
        len(times) >= 2
        and (_names_time(names[0], time) or bare(str(names[0])) in REGIONS)
        and all(is_number(name) for name in times if name != "")
        and not is_value(below[0])
    )


def find_header(head: Sequence[Row], time: str | None) -> int | None:
    """Which of a file's first rows is the header. Titles and notes may come before it."""
    rows = [(at, [as_cell(cell) for cell in row]) for at, row in enumerate(head)]
    rows = [(at, row) for at, row in rows if any(cell != "" for cell in row)]
    best, found = (False, False, False), None
    following = [row for _, row in rows[1:]] + [[""], [""]]
    for (at, row), below, further in zip(rows, following, following[1:], strict=False):
        filled = [cell for cell in row if cell != ""]
        if len(filled) < 2 and not (row[0] == "" and is_date_text(below[0])):
            continue
        if found is None and is_wide(row, below, time):
            return at
        if any(map(is_value, filled)):
            if best[0] and best[1]:
                break
            continue
        named = any(_names_time(cell, time) for cell in filled)
        if named and not any(map(is_value, below)) and _reach(row) >= _reach(below):
            below = further  # past a row of units
        over_values = any(map(is_value, below))
        rank = (named, over_values, _reach(row) >= _reach(below))
        if (named or over_values) and rank > best:
            best, found = rank, at
    return found


def from_rows(rows: Iterable[Row], options: Options, separator: str | None = None) -> Table:
    """The table in the rows of a text file or a sheet, which hold only text and floats."""
    import pandas as pd

    rows = iter(rows)
    head = list(itertools.islice(rows, HEAD))
    start = find_header(head, options.time)
    if start is None:
        raise DataError(
            "Found no header row above numbers. A table needs a column of times and one of counts, "
            f"each with a name, as in time,S,I. If it has them, state {option('separator')} or "
            f"{option('encoding')}."
        )
    names = [as_cell(cell) for cell in head[start]]
    width = _reach(names)
    body = itertools.chain(head[start + 1 :], rows)
    blocks, places, lengths, place, cells = [], [], [], start + 2, 0
    while block := list(itertools.islice(body, max(1, 20_000 // width))):
        length = np.fromiter(map(len, block), int)
        for at in np.flatnonzero(length != width):
            row = block[at]
            if len(row) > width:
                length[at] = max(width, _reach([as_cell(cell) for cell in row]))
            block[at] = [*row[:width], *[""] * (width - len(row))]
        cells += width * int(np.count_nonzero(length)) + len(block)
        require_cells(cells, options)
        # Trimming each distinct cell once is faster, and equal cells then share their memory.
        flat = np.fromiter(itertools.chain.from_iterable(block), object)
        codes, distinct = pd.factorize(flat)
        plain = separator is not None and not _NEEDS_CARE.search("".join(distinct))
        trimmed = np.fromiter(map(str.strip if plain else as_cell, distinct), object)
        codes = codes.reshape(-1, width)
        keep = (trimmed != "")[codes].any(axis=1)
        blocks.append(trimmed[codes[keep]])
        places.append(place + np.flatnonzero(keep))
        lengths.append(length[keep])
        place += len(block)
    if not blocks:
        raise DataError("There are no rows below the header.")
    grid = np.concatenate(blocks)
    header = [as_name(name) for name in names[:width]]
    known = np.concatenate(lengths) if separator else None
    table = Table(header, list(grid.T), np.concatenate(places), known, separator)
    return table.take(_data_rows(grid, names[:width]))


def from_frame(frame: "pd.DataFrame") -> Table:
    """The table in a DataFrame. Its index counts as columns if it has names or holds dates."""
    import pandas as pd

    levels = [frame.index.get_level_values(level) for level in range(frame.index.nlevels)]
    named = [(level.name, level) for level in levels if level.name not in frame.columns]
    named = [(name, level) for name, level in named if name or level.dtype.kind not in "iu"]
    named += [(name, frame.iloc[:, at]) for at, name in enumerate(frame.columns)]
    columns = []
    for _, values in named:
        if values.dtype.kind in "iuf":
            columns.append(values.to_numpy(np.float64, na_value=np.nan))
        elif values.dtype.kind == "m":
            columns.append(np.asarray(values / pd.Timedelta(days=1), np.float64))
        elif values.dtype.kind == "M":
            columns.append(values.astype(str).to_numpy(object))
            columns[-1] = np.where(pd.isna(columns[-1]), "", columns[-1])
        else:
            columns.append(np.fromiter(map(as_cell, values.to_numpy(object)), object))
    header = [as_name(as_cell(name)) for name, _ in named]
    table = Table(header, columns, np.arange(1, len(frame) + 1))
    filled = [column != "" if column.dtype == object else ~np.isnan(column) for column in columns]
    if not np.any(filled):
        raise DataError("The DataFrame is empty.")
    return table.take(np.any(filled, axis=0))


def require_cells(cells: int, options: Options) -> None:
    """Refuse a table that is small on disk and huge in memory, such as one of ragged rows."""
    if cells > options.max_size:
        raise LimitError(
            f"The table has more than {options.max_size:,.0f} cells, counting empty ones. Remove "
            f"the rows and columns you don't need, or raise {option('max_size')}."
        )


def _data_rows(grid: np.ndarray, names: Row) -> np.ndarray:
    """Which rows are not comments, repeats of the header, units or notes at the foot."""
    keep = ~(grid == np.array([names], object)).all(axis=1)
    for at in np.flatnonzero(grid[:, 0].astype("U1") == "#"):
        keep[at] &= _NO_COMMENT.fullmatch(grid[at, 0]) is not None
    ends = range(min(len(grid), HEAD))
    for rows in (ends, [-1 - at for at in ends]):
        for at in itertools.takewhile(lambda at: not any(map(is_value, grid[at])), rows):
            keep[at] = False
    if not keep.any():
        raise DataError("There are no rows with numbers below the header.")
    return keep


def _names_time(cell: Any, time: str | None) -> bool:
    return isinstance(cell, str) and (fold(cell) == fold(time) if time else bare(cell) in TIMES)


def _reach(row: Row) -> int:
    """The length of a row without the empty cells at its end."""
    return next((at + 1 for at in reversed(range(len(row))) if row[at] != ""), 0)

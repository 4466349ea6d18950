"""Where the table lies in the rows of a file: its header, or its first row if it has none."""

import itertools
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from tensir_jax.errors import DataError, LimitError
from tensir_jax.series.reader import numerals
from tensir_jax.series.reader.calendar.dates import is_date_text
from tensir_jax.series.reader.headers import REGIONS, TIMES, bare, fold, unit
from tensir_jax.series.reader.numerals import TRUTHS, is_formula, is_missing, is_number
from tensir_jax.series.reader.options import ReadOptions, option
from tensir_jax.series.reader.table import Row, Table, as_cell, as_name, is_value

HEAD = 200
"""The header is among this many first rows."""
NO_HEADER = "there is no header, so the columns are numbered from 1"
_BLOCK = 20_000
"""The cells that are trimmed at once."""
_NO_COMMENT = re.compile(r"#(?:[A-ZÄÖÜ/0]+[!?]|N/A|NV|#{2,}|\d.*)")
"""Spreadsheet errors such as #DIV/0!, and numbered labels."""
_NEEDS_CARE = re.compile("[='\x1a\u200b-\u200f\ufeff-\uff5e]")
"""Without these, `as_cell` only trims text."""


def has_values(row: Row, options: ReadOptions) -> bool:
    """Whether a row of cells holds data, as a header or a note does not."""
    if any(map(is_value, row)):
        return True
    if not options.binary:
        return False
    words = [cell.lower() for cell in row if cell != ""]
    truths = [word for word in words if word in TRUTHS]
    # T may be a gene, and "No" may head the samples' numbers.
    return any(len(word) > 2 for word in truths) or len(truths) >= max(2, len(words) // 2)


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


def find_header(head: Sequence[Row], options: ReadOptions) -> int | None:
    """Which of a file's first rows is the header. Titles and notes may come before it."""
    rows = [(at, [as_cell(cell) for cell in row]) for at, row in enumerate(head)]
    rows = [(at, row) for at, row in rows if any(cell != "" for cell in row)]
    best, found, time = (False, False, False, False), None, options.time
    following = [row for _, row in rows[1:]] + [[""], [""]]
    for (at, row), below, further in zip(rows, following, following[1:], strict=False):
        filled = [cell for cell in row if cell != ""]
        # A line list may be one column of dates.
        alone = len(row) == len(below) == 1 and options.count_by
        if len(filled) < 2 and not ((row[0] == "" or alone) and is_date_text(below[0])):
            continue
        if _are_axis_titles(row, below, further):
            if any(map(is_number, below)):
                return next(later for later, _ in rows if later > at)
            continue
        if found is None and is_wide(row, below, time):
            return at
        if has_values(filled, options):
            if best[0] and best[1]:
                break
            continue
        named = any(_names_time(cell, time) for cell in filled)
        units = named or any(cell == "-" or str(cell)[:1] in ("(", "[") for cell in below)
        if units and not has_values(below, options) and _width(row) >= _width(below):
            below = further  # past a row of units
        over_values = has_values(below, options)
        # The best candidate names a time, then stands above values, then spans their columns.
        rank = (named and not alone, over_values, not alone, _width(row) >= _width(below))
        if (named or over_values) and rank > best:
            best, found = rank, at
    return found


def _are_axis_titles(row: Row, below: Row, further: Row) -> bool:
    """Whether a row only says what the rows and the columns stand for, as in a pivot table."""
    if not 2 <= _width(row) < _width(below):
        return False
    if any(map(is_number, below)):  # numbered weeks or days, under their title
        return below[0] == "" and _names_time(row[_width(row) - 1], None)
    dated = is_date_text(below[_width(row) - 1]) and is_wide(below, further, None)
    return below[0] == "" or dated


def are_numbers(row: Row) -> bool:
    """Whether a row has numbers, and nothing else."""
    filled = [cell for cell in map(as_cell, row) if cell != ""]
    return bool(filled) and all(map(is_number, filled))


def _first_numbers(head: Sequence[Row]) -> int | None:
    """Which of a file's first rows begins a table that has no header."""
    start = next((at for at, row in enumerate(head) if are_numbers(row)), None)
    # A first row with one faulty cell must be refused later, and not pass for a title.
    while start and len(row := [*map(as_cell, head[start - 1])]) == len(head[start]) > 1:
        if not any(map(is_number, row)) or str(row[0]).startswith("#"):
            break
        start -= 1
    return start


def _beginning(head: list[Row], options: ReadOptions) -> tuple[Row | None, int]:
    """The header's cells, or None for snapshots that have no header, and the first row below."""
    start = find_header(head, options)
    if options.bare and start is not None and str(head[start][0])[:1] == "#":
        # A comment above a table that has no header.
        below = head[start + 1 :][_first_numbers(head[start + 1 :]) or 0 :][:1]
        start = start if not below or _width(below[0]) == _width(head[start]) else None
    if start is None and options.bare and (start := _first_numbers(head)) is not None:
        above = [at for at in range(start) if _width([*map(as_cell, head[at])])][-1:]
        single = above and _width([*map(as_cell, head[start])]) == 1 == _width(head[above[0]])
        if not single or str(head[above[0]][0])[:1] == "#":
            options.notes.append(NO_HEADER)
            return None, start
        start = above[0]
    if start is None:
        lacks = "no header row above numbers. A table needs named columns, as in time,S,I"
        raise DataError(
            f"Found {'no rows of numbers' if options.bare else lacks}. If it has them, state "
            f"{option('separator')} or {option('encoding')}."
            + f" One column of dates needs {option('count_by')}."
            * (not options.bare)
        )
    names, titles = ([*map(as_cell, head[at])] for at in (start, max(start - 1, 0)))
    if names[0] == "" and _are_axis_titles(titles, names, []):
        if any(map(is_number, names)):
            names[0] = titles[_width(titles) - 1]
        elif _names_time(titles[0], options.time) or any(map(is_date_text, names)):
            names[0] = titles[0]
    elif _has_row_names(names, head[start + 1 :], options):
        options.notes.append("the first cell of each row is its name, which has no header")
        names = ["", *names]
    return names, start + 1


def from_rows(rows: Iterable[Row], options: ReadOptions, separator: str | None = None) -> Table:
    """The table in the rows of a text file or a sheet, which hold only text and floats."""
    rows = iter(rows)
    head = list(itertools.islice(rows, HEAD))
    given, start = _beginning(head, options)
    names = given or [str(at + 1) for at in range(_width([*map(as_cell, head[start])]))]
    width = _width(names)
    body = itertools.chain(head[start:], rows)
    blocks, places, lengths, place, cells = [], [], [], start + 1, 0
    while block := list(itertools.islice(body, max(1, _BLOCK // width))):
        length = np.fromiter(map(len, block), int)
        for at in np.flatnonzero(length != width):
            row = block[at]
            if len(row) > width:
                length[at] = max(width, _width([as_cell(cell) for cell in row]))
            block[at] = [*row[:width], *[""] * (width - len(row))]
        cells += width * int(np.count_nonzero(length)) + len(block)
        require_cells(cells, options)
        # Trimming each distinct cell once is faster, and equal cells then share their memory.
        flat = np.fromiter(itertools.chain.from_iterable(block), object)
        codes, distinct = numerals.factorize(flat)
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
    return table.take(_data_rows(grid, names[:width] if given else [None] * width, options))


def require_cells(cells: int, options: ReadOptions) -> None:
    """Refuse a table that is small on disk and huge in memory, such as one of ragged rows."""
    if cells > options.max_size:
        raise LimitError(
            f"The table has more than {options.max_size:,.0f} cells, counting empty ones. Remove "
            f"the rows and columns you don't need, or raise {option('max_size')}."
        )


def _has_row_names(names: Row, below: Sequence[Row], options: ReadOptions) -> bool:
    """Whether the header is one cell short because it skips the rows' names, as R's does."""
    width = _width(names)
    rows = [row for row in ([*map(as_cell, row)] for row in below) if has_values(row[1:], options)]
    rows = [row for row in rows if len(row) > 1 and not str(row[0]).startswith("#")]
    if not rows or max(map(_width, rows)) != width + 1 or min(map(len, rows)) <= width:
        return False
    labels = [row[0] for row in rows]
    if "" in labels or len(set(labels)) < len(labels):
        return False
    # The extra cell could also be the last one. Then the shift would put counts under the time.
    if options.binary:
        return is_number(labels[0]) or not re.search("(?i)sample|patient|^id$", str(names[0]))
    timed = [at for at, name in enumerate(names) if _names_time(name, options.time)]
    if not timed:
        return True
    if is_date_text(labels[0]):
        return timed[0] > 0 or (len(rows) > 1 and unit(str(names[0])) in ("week", "year"))
    cells = [row[timed[0] + 1] for row in rows]
    steps = np.diff(_floats(cells))
    ordered = 4 * max((steps >= 0).sum(), (steps <= 0).sum()) >= 3 * len(steps)
    counted = not is_number(labels[0]) or (_floats(labels) >= 1).all()
    return is_date_text(cells[0]) or bool(counted and (ordered or len(timed) > 1))


def _floats(cells: Row) -> np.ndarray:
    mark = numerals.decimal_mark(cells) or "."
    return numerals.parse_numbers(np.array(cells, object), mark).values


def _data_rows(grid: np.ndarray, names: Row, options: ReadOptions) -> np.ndarray:
    """Which rows are not comments, repeats of the header, units or notes at the foot."""
    keep = ~(grid == np.array([names], object)).all(axis=1)
    for at in np.flatnonzero(grid[:, 0].astype("U1") == "#"):
        keep[at] &= _NO_COMMENT.fullmatch(grid[at, 0]) is not None
    ends = range(min(len(grid), HEAD))
    for rows in (ends, [-1 - at for at in ends]):
        for at in itertools.takewhile(lambda at: _is_note(grid[at], options), rows):
            keep[at] = False
    if not keep.any():
        raise DataError("There are no rows with numbers below the header.")
    return keep


def _is_note(row: Row, options: ReadOptions) -> bool:
    if has_values(row, options):
        return False
    # Rows that lack their values must be refused or counted later, not dropped here.
    formulas = [cell for cell in row if is_formula(cell) and not cell.upper().startswith("=SUM")]
    blanks = [cell for cell in row if cell not in ("", "-") and is_missing(cell)]
    return not formulas and not (blanks and (options.binary or options.count_by))


def _names_time(cell: Any, time: str | None) -> bool:
    if not isinstance(cell, str):
        return False
    if time:
        return fold(cell) in (fold(time), *map(fold, time.split(",")))
    return bare(cell) in TIMES or unit(cell) in ("week", "year")


def _width(row: Row) -> int:
    """The length of a row without the empty cells at its end."""
    return next((at + 1 for at in reversed(range(len(row))) if row[at] != ""), 0)

"""Numbers as people write them, with either decimal mark and any thousands mark."""

import contextlib
import re
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from tensir_jax.series.reader.options import either, option, shown

MISSING = frozenset(
    ["", "na", "n/a", "n.a.", "#n/a", "#nv", "nan", "<na>", "nat", "null", "none", "k.a.", "\\n"]
) | frozenset(["-", "--", "–", "—", ".", "..", "...", "?"])

TRUTHS = dict.fromkeys(["true", "t", "wahr", "vrai", "vero", "verdadero", "verdadeiro"], 1.0)
TRUTHS |= dict.fromkeys(["false", "f", "falsch", "faux", "falso"], 0.0)
TRUTHS |= dict.fromkeys(["yes", "y", "ja", "oui"], 1.0)
TRUTHS |= dict.fromkeys(["no", "n", "nein", "non"], 0.0)
"""Words for 1 and 0 in a table of mutations. Spreadsheets write them in their own language."""

_SPACES = " \u00a0\u202f\u2009'’"


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    # Groups of two before the last are the Indian way: 12,34,567.
    grouped = (
        rf"[1-9]\d{{0,2}}(?:[{thousands}{_SPACES}]\d{{3}})+|[1-9]\d?(?:,\d\d)+{thousands}\d{{3}}"
    )
    body = rf"(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[-+−]?(?:{body})(?:[eE][-+]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", r"\.")}
_PLAIN = {
    ".": str.maketrans("−", "-", "," + _SPACES),
    ",": str.maketrans("−,", "-.", "." + _SPACES),
}
_TWO_WAYS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
"""A number such as 1.234, whose mark could be of either kind."""


class Parsed(NamedTuple):
    """A column's values, and which cells gave none although they are not empty."""

    values: np.ndarray
    faulty: np.ndarray


def factorize(cells: np.ndarray) -> tuple[np.ndarray, Any]:
    """Each cell's index among the distinct cells, and those. Each then needs reading only once."""
    import pandas as pd

    return pd.factorize(cells, use_na_sentinel=False)


def map_distinct(read: Callable[[Any], Any], cells: np.ndarray, dtype: type = float) -> np.ndarray:
    """`read` of each cell, which is called once for each distinct one."""
    codes, distinct = factorize(cells)
    return np.array([read(cell) for cell in distinct.tolist()], dtype)[codes]


def is_missing(cell: Any) -> bool:
    """Whether a cell says "not observed". CDC FluView writes X."""
    return cell.lower() in MISSING or cell == "X" if isinstance(cell, str) else cell != cell


def is_number(cell: Any) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return not isinstance(cell, str) or any(p.fullmatch(cell) for p in _PATTERNS.values())


def is_formula(cell: Any) -> bool:
    """Whether a cell holds a spreadsheet's formula in place of its value."""
    return isinstance(cell, str) and re.match(r"=[^=]", cell) is not None


def decimal_mark(cells: Collection[Any]) -> str | None:
    """The decimal mark that most of the first telling cells need, such as 0,5 or 1,234,567."""
    with contextlib.suppress(TypeError):  # a shortcut for a column that is all text
        text = "".join(cells)
        if "." not in text and "," not in text:
            return None
    votes = {".": 0, ",": 0}
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            marks = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
            if len(marks) == 1:
                votes[marks[0]] += 1
                if votes[marks[0]] == 100:  # enough to outvote any slips
                    break
    return None if not any(votes.values()) else max(votes, key=votes.__getitem__)


def parse_numbers(cells: np.ndarray, decimal: str | None) -> Parsed:
    """A column as float64. Without a decimal mark, a cell such as 1.234 is faulty."""
    if cells.dtype != object:
        values = cells.astype(np.float64)
    else:
        codes, distinct = factorize(cells)
        values = _plain_numbers(distinct, decimal)
        if values is None:
            values = np.array([_number(cell, decimal) for cell in distinct], np.float64)
        values = values[codes]
    faulty = np.isinf(values)
    return Parsed(np.where(faulty, np.nan, values), faulty)


def parse_truths(cells: np.ndarray) -> np.ndarray:
    """A column of 0 and 1, or of words for them. NaN is missing, and infinity is other text."""
    return map_distinct(_truth, cells)


def complaint(cell: Any) -> str:
    """Why a cell is faulty, and the remedy."""
    if is_formula(cell):
        return (
            f"{shown(cell)} is a formula that was never computed. Open the file in a spreadsheet "
            "program, have it recalculate, and save it."
        )
    if isinstance(cell, str) and _TWO_WAYS.fullmatch(cell):
        return (
            f"{shown(cell)} could have a decimal mark or a thousands mark. State the decimal "
            f"mark with {either('decimal', '.,')}."
        )
    if is_number(cell) and isinstance(cell, str) and (mark := decimal_mark([cell])):
        return (
            f"{shown(cell)} does not fit the decimal mark of the other numbers, or is too large. "
            f"Correct the cell, or give {option('decimal', mark)}."
        )
    return f"{shown(cell)} is not a finite number. Correct the cell, or leave it empty."


def _plain_numbers(cells: np.ndarray, decimal: str | None) -> np.ndarray | None:
    """The fast way, for a column that is written as Python would write it."""
    try:
        if re.search("[^-+0-9eE.]" if decimal == "." else "[^-+0-9]", "".join(cells)):
            return None
        return np.where(cells == "", "nan", cells).astype(np.float64)
    except (TypeError, ValueError):
        return None


def _truth(cell: Any) -> float:
    word = str(cell).strip().lower()
    return TRUTHS.get(word, _number(word, decimal_mark([word]) or "."))


def _number(cell: Any, decimal: str | None) -> float:
    """A cell's value: NaN if it is missing, and infinity if it is faulty."""
    if not isinstance(cell, str) or cell.isdecimal():
        return float(cell)
    if _PATTERNS[decimal or "."].fullmatch(cell) and (decimal or not _TWO_WAYS.fullmatch(cell)):
        plain = decimal != "," and cell.replace(".", "").isdecimal()
        return float(cell if plain else cell.translate(_PLAIN[decimal or "."]))
    return np.nan if is_missing(cell) else np.inf

"""Text files: their encoding, their separator and their rows."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import Any

from tensir_jax.errors import DataError
from tensir_jax.series.headers import fold
from tensir_jax.series.options import Options, option
from tensir_jax.series.table import HEAD, Table, as_cell, find_header, from_rows, is_value

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "mac_roman", "cp850", "cp1251", "cp1253", "cp1254", "cp1257")
_CODE_PAGES += ("iso8859_2", "koi8_r", "cp932", "gb18030", "big5", "cp949")
_SEPARATORS = ("\t", ";", "|", ",", " ")
"""In order of preference: the later ones also occur inside numbers and dates."""


def read_text(data: bytes, options: Options) -> Table:
    """The table in the bytes of a text file."""
    text = _decode(data, options).lstrip("\ufeff")
    if not text.strip():
        raise DataError("The file is empty.")
    if "\0" in text.rstrip("\0"):
        raise DataError(
            "The file has NUL bytes, so it is not plain text. Save it as CSV or xlsx, or state "
            f"{option('encoding')}."
        )
    text = re.sub(r"\r+\n?", _line_ends, text.rstrip("\0")) if "\r\r" in text else text.rstrip("\0")
    separator = options.separator
    if declared := re.match(r'"?sep=([^"\r\n])"?[\r\n]', text, re.IGNORECASE):
        separator = separator or declared[1]
    if separator is None:
        start = text[:1_000_000]
        separator = max(_SEPARATORS, key=lambda mark: _fit(start, mark, options))
    return from_rows(_rows(text, separator), options, separator)


def _line_ends(found: re.Match[str]) -> str:
    """Windows writes CR CR LF when a program ends its lines with CR LF in text mode."""
    return "\n" if found[0].endswith("\n") else found[0]


def _decode(data: bytes, options: Options) -> str:
    encoding = options.encoding or _unicode_form(data)
    try:
        return data.decode(encoding or "utf-8")
    except (LookupError, ValueError) as error:
        if encoding is not None or data.startswith(codecs.BOM_UTF8):
            raise DataError(
                f"The file cannot be read as {encoding or 'utf-8'}: {error}. State the right "
                f"encoding, as in {option('encoding', 'cp1252')}."
            ) from None
    return data.decode(_code_page(data, options), errors="replace")


def _unicode_form(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2], data[1:400:2]
    for zeros, rest, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros) and 10 * rest.count(0) < len(rest):
            return encoding
    return None


def _code_page(data: bytes, options: Options) -> str:
    """The encoding of what is not valid UTF-8. Only names depend on the choice, never digits."""
    foreign = (line for line in io.BytesIO(data) if not line.isascii())
    sample = b"".join(itertools.islice(foreign, 5000))[:500_000]
    wanted = [fold(name) for name in [*options.names, "fälle"] if not name.isascii()]
    for encoding in ("utf-8", *_CODE_PAGES):
        text = fold(sample.decode(encoding, errors="replace"))
        if any(name in text for name in wanted):
            return encoding
    text = sample.decode("utf-8", errors="replace")
    if len(text) - len(text.encode("ascii", errors="ignore")) >= 4 * text.count("\ufffd"):
        return "utf-8"  # with a few stray bytes
    # Statistics tell scripts apart, but not the Latin code pages, whose accents stand alone.
    if re.search(rb"[\x80-\xff]{4}", sample):
        import charset_normalizer

        if best := charset_normalizer.from_bytes(sample, cp_isolation=[*_CODE_PAGES]).best():
            return best.encoding
    return "cp1252"


def _reader(text: str, separator: str, strict: bool = False) -> Any:
    # StringIO would hold four bytes for each character.
    lines = io.TextIOWrapper(io.BytesIO(text.encode(errors="replace")), "utf-8", newline="")
    if separator == " ":
        lines = (line.strip().replace("\t", " ") + "\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _fit(text: str, separator: str, options: Options) -> int:
    """How many of the first rows have values, and about as many cells as the header."""
    try:
        head = list(itertools.islice(_reader(text, separator), HEAD))
    except csv.Error:
        return 0
    start = find_header(head, options.time)
    if start is None:
        return 0
    rows = [row for row in head[start + 1 :] if any(is_value(as_cell(cell)) for cell in row)]
    weight = 1 if separator == " " else 3
    return 1 + sum(weight + (len(row) == len(head[start])) for row in rows)


def _rows(text: str, separator: str) -> Iterator[tuple[str, ...]]:
    reader, done = _reader(text, separator), 0
    try:
        for row in reader:
            done += 1
            yield tuple(row)  # the garbage collector soon stops tracking a tuple of strings
        # A stray quotation mark swallows the rows after it, and only a strict reader tells.
        if reader.line_num != done:
            done = 0
            for _ in _reader(text, separator, strict=True):
                done += 1
    except csv.Error:
        raise DataError(
            f"row {done + 1} cannot be split into cells. Look for a quotation mark that is not "
            "closed, or a cell that is far too long."
        ) from None

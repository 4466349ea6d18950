"""From a path or a DataFrame to a table: the format, and a text file's encoding and separator."""

import codecs
import csv
import io
import itertools
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from tensir_jax.errors import DataError, LimitError
from tensir_jax.series.reader.headers import fold
from tensir_jax.series.reader.options import Options, option
from tensir_jax.series.reader.table import (
    HEAD,
    Table,
    as_cell,
    as_name,
    find_header,
    from_rows,
    has_values,
)
from tensir_jax.series.reader.workbook import read_workbook
from tensir_jax.util.limits import in_bytes

if TYPE_CHECKING:
    import pandas as pd

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old Excel file, or one with a password. Save it as xlsx or CSV",
    b"\x1f\x8b": "a gzip archive. Unpack it first",
    b"PAR1": "a Parquet file. Save it as CSV, or pass a DataFrame",
    b"%PDF": "a PDF document. Copy its table to a CSV file",
    b"<!DOCTYPE": "a web page. Download the raw file instead",
    b"<html": "a web page. Download the raw file instead",
}
# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "mac_roman", "cp850", "cp1251", "cp1253", "cp1254", "cp1257")
_CODE_PAGES += ("iso8859_2", "koi8_r", "cp932", "gb18030", "big5", "cp949")
_USUAL_NAMES = ("fälle", "année", "décès", "óbitos", "año", "日付", "者数", "年", "週", "都道府県")
"""The right code page is the one that spells a name that such tables have."""
_SEPARATORS = ("\t", ";", "|", ",", " ")
"""In order of preference: the later ones also occur inside numbers and dates."""


def load(source: Any, options: Options) -> Table:
    """The table in a file or a DataFrame. A file's contents tell its format, not its name."""
    import pandas as pd

    if isinstance(source, pd.DataFrame):
        return _from_frame(source)
    if not isinstance(source, str | os.PathLike):
        raise DataError(f"Give a path or a pandas DataFrame, not {type(source).__name__}.")
    data = _read(os.fsdecode(source), options)
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, options)
    for start, what in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise DataError(f"This is {what}.")
    return _from_text(data, options)


def _from_frame(frame: "pd.DataFrame") -> Table:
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


def _read(path: str, options: Options) -> bytes:
    blocks = []
    try:
        with Path(os.path.expanduser(path)).open("rb") as file:
            size, read = os.fstat(file.fileno()).st_size, 0
            # A pipe declares no size, so count as well.
            while size <= options.max_size and (block := file.read(2**22)):
                blocks.append(block)
                read += len(block)
                size = max(size, read)
    except (OSError, ValueError) as error:
        remedy = "Download it first" if "://" in path else "Check the path"
        cause = getattr(error, "strerror", None) or error
        raise DataError(f"The file cannot be opened: {cause}. {remedy}.") from None
    if size > options.max_size:
        raise LimitError(
            f"The file has {in_bytes(size)}, and the limit is {in_bytes(options.max_size)}. Cut "
            f"it down to the rows you need, or raise {option('max_size')}."
        )
    return b"".join(blocks)


def _from_text(data: bytes, options: Options) -> Table:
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
    wanted = [fold(name) for name in [*options.names, *_USUAL_NAMES] if not name.isascii()]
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
    start = find_header(head, options)
    if start is None:
        return 0
    rows = [row for row in head[start + 1 :] if has_values([*map(as_cell, row)], options)]
    if len(head[start]) < 2 or (options.count_by and all(len(row) < 2 for row in rows)):
        return 0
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

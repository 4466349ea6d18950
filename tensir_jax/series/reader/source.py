"""From a text file, an Excel workbook or a DataFrame to a table of cells."""

import contextlib
import csv
import dataclasses
import io
import itertools
import os
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from tensir_jax.errors import DataError, LimitError, TensirError
from tensir_jax.series.reader import layout
from tensir_jax.series.reader.headers import fold
from tensir_jax.series.reader.layout import HEAD, find_header, from_rows
from tensir_jax.series.reader.options import ReadOptions, listed, option, shown
from tensir_jax.series.reader.table import Row, Table, as_cell, as_name
from tensir_jax.util.files import marked_encoding, read_capped, user_path
from tensir_jax.util.limits import in_bytes
from tensir_jax.util.messages import Message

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
_CODE_PAGES = ("cp1252", "cp1250", "mac_roman", "cp850", "cp1251", "cp1253", "cp1254", "cp1257")
_CODE_PAGES += ("iso8859_2", "koi8_r", "cp932", "gb18030", "big5", "cp949")
_USUAL_NAMES = ("fälle", "année", "décès", "óbitos", "año", "日付", "者数", "年", "週", "都道府県")
"""The right code page is the one that spells a name that such tables have."""
_SEPARATORS = ("\t", ";", "|", ",", " ")
"""In order of preference: the later ones also occur inside numbers and dates."""
_SAMPLE = 10**6
"""The characters from which the separator is guessed: room for `HEAD` rows of a wide table."""
_LAST_ROW = 2**20
"""Of a sheet in Excel."""


def load(source: Any, options: ReadOptions) -> Table:
    """The table in a file or a DataFrame. A file's contents tell its format, not its name."""
    import pandas as pd

    if isinstance(source, pd.DataFrame):
        return _from_frame(source)
    if not isinstance(source, str | os.PathLike):
        raise DataError(f"Give a path or a pandas DataFrame, not {type(source).__name__}.")
    data = _read(os.fsdecode(source), options)
    if data.startswith(b"PK\x03\x04"):
        return _from_workbook(data, options)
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
            texts = values.astype(str).to_numpy(object)
            columns.append(np.where(pd.isna(texts), "", texts))
        else:
            columns.append(np.fromiter(map(as_cell, values.to_numpy(object)), object))
    header = [as_name(as_cell(name)) for name, _ in named]
    filled = [column != "" if column.dtype == object else ~np.isnan(column) for column in columns]
    if not np.any(filled):
        raise DataError("The DataFrame is empty.")
    return Table(header, columns, np.arange(1, len(frame) + 1)).take(np.any(filled, axis=0))


def _read(path: str, options: ReadOptions) -> bytes:
    try:
        data, size = read_capped(user_path(path), options.max_size)
    except (OSError, ValueError) as error:
        remedy = "Download it first" if "://" in path else "Check the path"
        cause = getattr(error, "strerror", None) or error
        text = f"The file cannot be opened: {cause}. {remedy}."
        raise DataError(Message(text, source=path)) from None
    if size > options.max_size:
        raise LimitError(
            f"The file has {in_bytes(size)}, and the limit is {in_bytes(options.max_size)}. Cut "
            f"it down to the rows you need, or raise {option('max_size')}."
        )
    return data


def _from_text(data: bytes, options: ReadOptions) -> Table:
    """The table in the bytes of a text file."""
    text = _decode(data, options).lstrip("\ufeff")
    if not text.strip():
        raise DataError("The file is empty.")
    if "\0" in (text := text.rstrip("\0")):
        raise DataError(
            "The file has NUL bytes, so it is not plain text. Save it as CSV or xlsx, or state "
            f"{option('encoding')}."
        )
    # Windows writes CR CR LF when a program ends its lines with CR LF in text mode.
    text = re.sub(r"(?<!\r)\r+\n", "\n", text) if "\r\r" in text else text
    separator = options.separator
    if declared := re.match(r'"?sep=([^"\r\n])"?[\r\n]', text, re.IGNORECASE):
        separator = separator or declared[1]
    if separator is None:
        separator = max(_SEPARATORS, key=lambda mark: _score(text[:_SAMPLE], mark, options))
    return from_rows(_text_rows(text, separator), options, separator)


def _decode(data: bytes, options: ReadOptions) -> str:
    encoding = options.encoding or marked_encoding(data) or _unmarked_utf16(data)
    try:
        return data.decode(encoding or "utf-8")
    except (LookupError, ValueError) as error:
        if encoding is not None:
            raise DataError(
                f"The file cannot be read as {encoding}: {error}. State the right "
                f"encoding, as in {option('encoding', 'cp1252')}."
            ) from None
    return data.decode(_code_page(data, options), errors="replace")


def _unmarked_utf16(data: bytes) -> str | None:
    """UTF-16 without a byte order mark. It pads each ASCII character with a zero byte."""
    even, odd = data[0:400:2], data[1:400:2]
    for zeros, rest, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros) and 10 * rest.count(0) < len(rest):
            return encoding
    return None


def _code_page(data: bytes, options: ReadOptions) -> str:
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


def _score(text: str, separator: str, options: ReadOptions) -> int:
    """How well a separator fits: by the first rows that have values, and the header's length."""
    try:
        head = list(itertools.islice(_reader(text, separator), HEAD))
    except csv.Error:
        return 0
    start = find_header(head, options)
    if start is None:
        return 3 * sum(len(row) > 1 and layout.are_numbers(row) for row in head) * options.bare
    rows = [row for row in head[start + 1 :] if layout.has_values([*map(as_cell, row)], options)]
    if len(head[start]) < 2 or (options.count_by and all(len(row) < 2 for row in rows)):
        return 0
    # Spaces split almost any line, so they are weaker evidence.
    weight = 1 if separator == " " else 3
    return 1 + sum(weight + (len(row) == len(head[start])) for row in rows)


def _text_rows(text: str, separator: str) -> Iterator[tuple[str, ...]]:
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


def _from_workbook(data: bytes, options: ReadOptions) -> Table:
    """The table in the bytes of an xlsx file."""
    import openpyxl

    with _our_errors():
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            # zipfile never yields more than an entry declares, so the declared sizes are safe.
            size = sum(entry.file_size for entry in archive.infolist())
            if size > options.max_size:
                raise LimitError(
                    f"The workbook unpacks to {in_bytes(size)}, and the limit is "
                    f"{in_bytes(options.max_size)}. Save the sheet as CSV, or raise "
                    f"{option('max_size')}."
                )
            # A program that cannot compute formulas may store 0, and ask Excel to do it.
            books = [name for name in archive.namelist() if name.endswith("workbook.xml")]
            stale = any(re.search(rb'fullCalcOnLoad="[1t]', archive.read(name)) for name in books)
        values, formulas = (
            openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=computed)
            for computed in (True, False)
        )
        sheet = _chosen_sheet(values.worksheets, options)
        found = from_rows(_computed(sheet, formulas[sheet.title], stale, options), options)
        return dataclasses.replace(found, epoch=values.epoch.date().isoformat())


@contextlib.contextmanager
def _our_errors() -> Iterator[None]:
    """Turn what openpyxl raises into a `DataError`, and silence its warnings."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            yield
    except (TensirError, MemoryError):
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise DataError(
            f"This is a damaged workbook, or an archive of another kind ({shown(error)}). Save "
            "the table as xlsx or CSV."
        ) from error


def _chosen_sheet(sheets: list[Any], options: ReadOptions) -> Any:
    titles = [sheet.title for sheet in sheets]
    if options.sheet is not None:
        for names in (map(fold, titles), map(str, range(1, len(sheets) + 1))):
            for sheet, name in zip(sheets, names, strict=True):
                if name == fold(options.sheet):
                    return sheet
        raise DataError(f"There is no sheet {shown(options.sheet)}. There are {listed(titles)}.")
    tables = [
        sheet
        for sheet in sheets
        if sheet.sheet_state == "visible"
        and find_header(list(itertools.islice(_sheet_rows(sheet), HEAD)), options) is not None
    ]
    if len(tables) > 1:
        raise DataError(
            f"Several sheets hold a table: {listed(sheet.title for sheet in tables)}. Pick one, "
            f"as in {option('sheet', tables[0].title)}."
        )
    return (tables or sheets)[0]


def _sheet_rows(sheet: Any, values_only: bool = True) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs declare a wrong size
    for place, row in enumerate(sheet.iter_rows(values_only=values_only), 1):
        if place > _LAST_ROW:
            raise DataError("The sheet has more rows than a workbook can hold. Save it as CSV.")
        yield row


def _computed(sheet: Any, formulas: Any, stale: bool, options: ReadOptions) -> Iterator[Row]:
    """The rows of a sheet. A formula that was never computed must not pass for a blank or a 0."""
    written, at, count = _sheet_rows(formulas), 0, 0
    for place, cells in enumerate(_sheet_rows(sheet, values_only=False), 1):
        count += len(cells)
        layout.require_cells(count, options)
        row = [cell.value for cell in cells]
        # A formula that was computed and gave "" has the type "str".
        doubtful = [
            column
            for column, cell in enumerate(cells)
            if (cell.value is None and cell.data_type != "str") or (stale and cell.value == 0)
        ]
        if doubtful:
            source, at = next(itertools.islice(written, place - at - 1, None)), place
            for column in doubtful:
                row[column] = getattr(source[column], "text", source[column])  # of an array formula
        yield [as_cell(value) for value in row]

"""Excel workbooks."""

import contextlib
import dataclasses
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from tensir_jax.errors import DataError, LimitError, TensirError
from tensir_jax.series.reader.headers import fold
from tensir_jax.series.reader.options import Options, listed, option, shown
from tensir_jax.series.reader.table import (
    HEAD,
    Row,
    Table,
    as_cell,
    find_header,
    from_rows,
    require_cells,
)
from tensir_jax.util.limits import in_bytes

_LAST_ROW = 2**20


def read_workbook(data: bytes, options: Options) -> Table:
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
        sheet = _choose(values.worksheets, options)
        table = from_rows(_computed(sheet, formulas[sheet.title], stale, options), options)
        return dataclasses.replace(table, epoch=values.epoch.date().isoformat())


@contextlib.contextmanager
def _our_errors() -> Iterator[None]:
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


def _choose(sheets: list[Any], options: Options) -> Any:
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
        and find_header(list(itertools.islice(_rows(sheet), HEAD)), options) is not None
    ]
    if len(tables) > 1:
        raise DataError(
            f"Several sheets hold a table: {listed(sheet.title for sheet in tables)}. Pick one, "
            f"as in {option('sheet', tables[0].title)}."
        )
    return (tables or sheets)[0]


def _rows(sheet: Any, values_only: bool = True) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs declare a wrong size
    for place, row in enumerate(sheet.iter_rows(values_only=values_only), 1):
        if place > _LAST_ROW:
            raise DataError("The sheet has more rows than a workbook can hold. Save it as CSV.")
        yield row


def _computed(sheet: Any, formulas: Any, stale: bool, options: Options) -> Iterator[Row]:
    """The rows of a sheet. A formula that was never computed must not pass for a blank or a 0."""
    written, at, count = _rows(formulas), 0, 0
    for place, cells in enumerate(_rows(sheet, values_only=False), 1):
        count += len(cells)
        require_cells(count, options)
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

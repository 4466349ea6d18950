"""From a path or a DataFrame to a table."""

import os
from pathlib import Path
from typing import Any

from tensir_jax.errors import DataError, LimitError
from tensir_jax.limits import in_bytes
from tensir_jax.series.options import Options, option
from tensir_jax.series.table import Table, from_frame
from tensir_jax.series.text import read_text
from tensir_jax.series.workbook import read_workbook

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old Excel file, or one with a password. Save it as xlsx or CSV",
    b"\x1f\x8b": "a gzip archive. Unpack it first",
    b"PAR1": "a Parquet file. Save it as CSV, or pass a DataFrame",
    b"%PDF": "a PDF document. Copy its table to a CSV file",
    b"<!DOCTYPE": "a web page. Download the raw file instead",
    b"<html": "a web page. Download the raw file instead",
}


def load(source: Any, options: Options) -> Table:
    """The table in a file or a DataFrame. A file's contents tell its format, not its name."""
    import pandas as pd

    if isinstance(source, pd.DataFrame):
        return from_frame(source)
    if not isinstance(source, str | os.PathLike):
        raise DataError(f"Give a path or a pandas DataFrame, not {type(source).__name__}.")
    data = _read(os.fsdecode(source), options)
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, options)
    for start, what in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise DataError(f"This is {what}.")
    return read_text(data, options)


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

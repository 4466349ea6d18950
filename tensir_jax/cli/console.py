"""Results go to standard output. Progress, warnings and errors go to standard error."""

import contextlib
import io
import json
import math
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from tensir_jax.errors import StorageError, TensirWarning
from tensir_jax.util.messages import say, with_flags

VERSION = 1
"""Of every JSON document that the command line writes."""


def prepare() -> None:
    """A name that the terminal cannot spell must not stop a command."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def warn(text: str) -> None:
    say(f"Warning: {with_flags(text)}")


def route_warnings() -> None:
    """Call it inside `warnings.catch_warnings`."""
    warnings.simplefilter("always", TensirWarning)
    # A cache that cannot be read or written only costs time.
    warnings.filterwarnings("ignore", ".*persistent compilation cache")
    warnings.showwarning = lambda message, *_, **__: warn(str(message))


def write(text: str) -> None:
    """Write to standard output now, so that a full disk or a closed pipe is reported."""
    if sys.stdout is None:
        raise StorageError("Cannot write to standard output: it is closed.")
    try:
        sys.stdout.write(text)
        sys.stdout.flush()
    except OSError as error:
        # Python flushes again as it exits, and would print a traceback.
        with contextlib.suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
        cause = "the pipe is closed" if isinstance(error, BrokenPipeError) else error.strerror
        raise StorageError(
            f"Cannot write to standard output: {cause}. Files that were saved are intact."
        ) from error


def as_json(kind: str, content: dict[str, Any]) -> str:
    """A versioned document, in strict JSON."""
    document = {"format": f"tensir-jax {kind}", "version": VERSION, **content}
    return json.dumps(plain(document), indent=2, allow_nan=False) + "\n"


def plain(value: Any) -> Any:
    """Python's own types, with None for NaN and infinity."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def number(value: float | None, digits: int = 4) -> str:
    """A number for a table. A large one is written out, while float64 holds all its digits."""
    if value is None or not math.isfinite(value):
        return "-"
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e15 else f"{value:.{digits}g}"


def table(rows: Sequence[Sequence[str]]) -> str:
    """Aligned columns: the first to the left and the rest to the right."""
    cells = [[c if c.isprintable() else repr(c) for c in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = (
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in cells
    )
    return "".join(f"  {line}".rstrip() + "\n" for line in lines)

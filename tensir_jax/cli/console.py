"""Results go to standard output. Progress, warnings and errors go to standard error."""

import contextlib
import io
import json
import math
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from tensir_jax.errors import StorageError, TensirWarning

VERSION = 1
"""Of every JSON document that the command line writes."""

_OPTIONS = "max_steps|max_memory|max_states|max_events|max_work|target_accept"
_FLAGS = {
    rf"\b(?<=[Rr]aise )({_OPTIONS})\b": lambda m: "--" + m[1].replace("_", "-"),
    r"\b(observe|start|start_time|method)=(?=[ ,.](?!\(--)|$)": lambda m: (
        "--" + m[1].replace("_", "-")
    ),
    r'\bmethod="(\w+)"': r"--method \1",
    r"use tj\.sample with a prior": "give it a --prior",
    r"\bl1=(?=\d)": "--l1 ",
    r"\ba start_time\b": "a --start-time",
    r", or raise max_iterations": "",
    r" and mesh=\. To use several devices, give the mesh to tj\.sample": "",
}


def prepare() -> None:
    """A name that the terminal cannot spell must not stop a command."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def say(text: str) -> None:
    with contextlib.suppress(OSError, ValueError):
        if sys.stderr is not None:
            print(text, file=sys.stderr, flush=True)


def warn(text: str) -> None:
    say(f"Warning: {with_flags(text)}")


def with_flags(message: str) -> str:
    """A message of the library, with options spelt as on the command line."""
    for pattern, flag in _FLAGS.items():
        message = re.sub(pattern, flag, message)
    return message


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

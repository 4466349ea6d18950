"""Model files: reading their text, telling TOML from SBML, and writing."""

import os
import re
from pathlib import Path

from tensir_jax.errors import LimitError, ModelError, StorageError
from tensir_jax.networks.formats.sbml import from_sbml
from tensir_jax.networks.formats.toml import from_toml, to_toml
from tensir_jax.networks.network import Network
from tensir_jax.util.files import atomic_path, marked_encoding, read_capped, user_path
from tensir_jax.util.limits import in_bytes, require_positive

MAX_SIZE = 2 * 10**6
"""Bytes. A model that can be solved is far smaller, and a wrong file is refused at once."""

_ARCHIVES = (b"PK\x03\x04", b"\x1f\x8b", b"BZh9")
"""The first bytes of zip, gzip and bzip2 files."""
_DECLARED = re.compile(rb"""\s*<\?xml[^>]{0,80}?encoding\s*=\s*["']([\w.-]{1,40})["']""")


def load_model(path: str | os.PathLike[str], *, max_size: float = MAX_SIZE) -> Network:
    """Read a model from a TOML file, or from an SBML file of Level 2 or 3.

    The contents tell the format, not the name. SBML needs the extra `tensir-jax[sbml]`.

    Args:
        path: The file.
        max_size: A file with more bytes is refused.

    Returns:
        The network. Its `start` and `values` hold the file's counts and parameter values.

    Raises:
        ModelError: The file is not a valid model, or uses something that a network cannot express.
        LimitError: The file, or an expression in it, is too large.
    """
    require_positive(max_size=max_size)
    file = _path(path)
    try:
        text = _decoded(_read(file, max_size))
        return from_sbml(text) if text.lstrip().startswith("<") else from_toml(text)
    except (ModelError, LimitError) as error:
        raise type(error)(f"{file}: {error}") from None


def save_model(model: Network, path: str | os.PathLike[str], overwrite: bool = False) -> None:
    """Write a model to a TOML file, from which `load_model` gives an equal one.

    Args:
        model: The network. Its rates must be expressions, not functions.
        path: Where to write. The file appears whole or not at all.
        overwrite: Whether to replace a file that exists.

    Raises:
        ModelError: A rate is a function.
        StorageError: The file exists already, or cannot be written.
    """
    if not isinstance(model, Network):
        raise ModelError(f"Give a tj.Network and then a path, not {type(model).__name__}.")
    file = _path(path)
    if file.suffix.lower() in (".xml", ".sbml"):
        raise StorageError(f"Models are saved as TOML, not as SBML. End {file.name} in .toml.")
    try:
        data = to_toml(model).encode()
    except UnicodeEncodeError:
        raise ModelError("A name in the model is not valid Unicode. Change it.") from None
    with atomic_path(file, overwrite=overwrite) as scratch:
        scratch.write_bytes(data)


def _path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike) or "\0" in os.fsdecode(path):
        raise ModelError(f"Give the path of a model file, not {path!r:.60}.")
    return user_path(path)


def _read(path: Path, max_size: float) -> bytes:
    try:
        data, size = read_capped(path, max_size)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ModelError(f"The file cannot be opened: {cause}. Check the path.") from None
    if size > max_size:
        raise LimitError(
            f"The file is larger than the limit of {in_bytes(max_size)}. Check that it is a model, "
            "or raise max_size."
        )
    return data


def _decoded(data: bytes) -> str:
    if data.startswith(_ARCHIVES):
        raise ModelError("This is an archive. Unpack it first.")
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
        text.encode()
    except LookupError:
        raise ModelError(f"The encoding {encoding} is not known. Save the file as UTF-8.") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise ModelError(f"Line {line} is not {encoding} text. Save the file as UTF-8.") from None
    return re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def _encoding(data: bytes) -> str:
    """The encoding that a file marks or declares. A code page is never guessed."""
    if encoding := marked_encoding(data):
        return encoding
    # Both formats begin with an ASCII character, which UTF-16 pads with a zero.
    if data[:2].count(0) == 1:
        return "utf-16-le" if data[0] else "utf-16-be"
    declared = found[1].decode().lower() if (found := _DECLARED.match(data)) else "utf-8"
    # A declaration that reads as ASCII is not in UTF-16, whatever it says.
    return "utf-8" if declared.startswith("utf") else declared

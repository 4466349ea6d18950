"""Files that appear whole or not at all."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path

from tensir_jax.errors import StorageError


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike[str], *, overwrite: bool = False) -> Iterator[Path]:
    """Give a scratch path with the same suffix, and move it to `path` once it is written."""
    path = Path(path)
    if not overwrite and os.path.lexists(path):
        raise StorageError(f"{path} exists already. Choose another name, or ask to overwrite it.")
    scratch = path.parent / f".partial-{uuid.uuid4().hex}{path.suffix}"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    except StorageError:
        raise
    except OSError as error:
        raise StorageError(
            f"Cannot write {path}: {error.strerror or error}. Free some space or choose another "
            "place. Earlier results are unchanged."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()

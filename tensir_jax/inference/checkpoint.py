"""A run's state on disk: one NumPy archive with a JSON header, replaced whole at each save."""

import hashlib
import json
import os
import time
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from tensir_jax.atomic import atomic_path
from tensir_jax.errors import StorageError
from tensir_jax.inference.kernel import Chain
from tensir_jax.inference.posterior import Mode
from tensir_jax.inference.run import State
from tensir_jax.inference.table import Table

FORMAT = "tensir-jax checkpoint"
VERSION = 1
SECONDS_BETWEEN_SAVES = 5.0
_GROUPS = {"modes": Mode, "table": Table, "chains": Chain}
_REMEDY = "Choose another folder, or delete the file to start afresh."


def digest(*trees: Any) -> str:
    """A hash of the leaves of some pytrees, which may be arrays or text."""
    hashed = hashlib.sha256()
    for leaf in jax.tree.leaves(trees):
        array = np.asarray(leaf)
        hashed.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return hashed.hexdigest()


class Checkpoint:
    """The checkpoint of one run. `identity` maps what the draws depend on to a value or a hash."""

    def __init__(self, folder: str | os.PathLike[str], identity: dict[str, Any]) -> None:
        self.path, self.identity = Path(folder) / "checkpoint.npz", identity
        self._saved_at = -np.inf
        # Find out now, not after the mode and the table, that nothing can be saved.
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
        except (OSError, ValueError) as error:
            raise StorageError(
                f"Cannot keep checkpoints in {folder}: {getattr(error, 'strerror', error)}. "
                "Name a folder that can be written to."
            ) from error

    def save_if_due(self, state: State) -> None:
        if time.monotonic() - self._saved_at >= SECONDS_BETWEEN_SAVES:
            self.save(state)

    def save(self, state: State) -> None:
        header = {"format": FORMAT, "version": VERSION, "identity": self.identity}
        arrays: dict[str, Any] = {"header": json.dumps(header)}
        for name, value in state._asdict().items():
            if name not in _GROUPS:
                arrays[name] = value
            elif value is not None:
                arrays |= {f"{name}.{field}": x for field, x in value._asdict().items()}
        with atomic_path(self.path, overwrite=True) as scratch:
            np.savez(scratch, **arrays)
        self._saved_at = time.monotonic()

    def load(self) -> State | None:
        """The saved state, or None if there is none yet."""
        if not os.path.lexists(self.path):
            return None
        try:
            with zipfile.ZipFile(self.path) as zipped:
                if zipped.testzip() is not None:
                    raise ValueError("an array does not match its checksum")
            with np.load(self.path, allow_pickle=False) as archive:
                self._check(json.loads(str(archive["header"])))
                fields: dict[str, Any] = {"table": None}
                for name in State._fields:
                    if name not in _GROUPS:
                        fields[name] = archive[name]
                    elif name != "table" or "table.centre" in archive:
                        kind = _GROUPS[name]
                        fields[name] = kind(*(archive[f"{name}.{part}"] for part in kind._fields))
                return State(**fields)
        except StorageError:
            raise
        except (
            OSError,
            ValueError,
            KeyError,
            TypeError,
            EOFError,
            RuntimeError,
            zipfile.BadZipFile,
        ) as error:
            raise StorageError(
                f"{self.path} is damaged, or is not a checkpoint of tensir-jax. {_REMEDY}"
            ) from error

    def _check(self, header: dict[str, Any]) -> None:
        if header["format"] != FORMAT:
            raise ValueError("another format")
        if header["version"] > VERSION:
            raise StorageError(
                f"{self.path} has format version {header['version']}, and this tensir-jax reads "
                f"version {VERSION}. Upgrade tensir-jax to resume it."
            )
        other = [name for name, x in self.identity.items() if header["identity"][name] != x]
        if other:
            raise StorageError(
                f"{self.path} is from another run, which differs in: {', '.join(other)}. {_REMEDY}"
            )

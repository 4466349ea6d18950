"""A run's state on disk: one NumPy archive with a JSON header, replaced whole at each save."""

import itertools
import json
import os
import time
import zipfile
from typing import Any

import numpy as np

from tensir_jax.errors import StorageError
from tensir_jax.inference.mcmc.driver import Run, State
from tensir_jax.inference.mcmc.identity import identity_of, same_density
from tensir_jax.inference.mcmc.kernel import Chain
from tensir_jax.inference.optimize.modes import Mode
from tensir_jax.inference.surrogate.plateau import Plateau
from tensir_jax.inference.surrogate.slabs import Slabs
from tensir_jax.inference.surrogate.table import Table
from tensir_jax.util.files import atomic_path, user_path

FORMAT = "tensir-jax checkpoint"
VERSION = 2
"""Version 1 has no plateaus or slabs, and its hash of the model is not comparable."""
SECONDS_BETWEEN_SAVES = 5.0
_ARRAYS = (
    "attempt",
    "done",
    "scale",
    "widened_at",
    "lean",
    "refusals",
    "positions",
    "statistics",
    "pointwise",
)
"""The fields of `State` that are one array each."""
_REMEDY = "Choose another folder, or delete the file to start afresh."


class Checkpoint:
    """The checkpoint of one run."""

    def __init__(self, folder: str | os.PathLike[str], run: Run) -> None:
        self.path = user_path(folder) / "checkpoint.npz"
        self.run, self.identity = run, identity_of(run)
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
        arrays = {"header": json.dumps(header), **_as_arrays(state)}
        with atomic_path(self.path, overwrite=True) as scratch:
            np.savez(scratch, **arrays)
        self._saved_at = time.monotonic()

    def resume(self) -> State | None:
        """The saved state, with the run brought to it, or None if there is none yet."""
        if (state := self._load()) is None:
            return None
        self.run.evaluate.progress.phase("Comparing the checkpoint with the likelihood")
        if not same_density(self.run, state):
            raise self._mismatch(["model"])
        return state

    def _load(self) -> State | None:
        if not os.path.lexists(self.path):
            return None
        try:
            with zipfile.ZipFile(self.path) as zipped:
                if zipped.testzip() is not None:
                    raise ValueError("an array does not match its checksum")
            with np.load(self.path, allow_pickle=False) as archive:
                self._check(json.loads(str(archive["header"])))
                return _from_arrays(archive)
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
        if header["version"] == 1:
            other = [name for name in other if name != "model"]
        if other:
            raise self._mismatch(other)

    def _mismatch(self, parts: list[str]) -> StorageError:
        return StorageError(
            f"{self.path} is from another run, which differs in: {', '.join(parts)}. {_REMEDY}"
        )


def _as_arrays(state: State) -> dict[str, Any]:
    """The state under the names that it has in the archive, such as "chains.z"."""
    records: dict[str, Any] = {"modes": state.modes, "chains": state.chains}
    records |= {f"plateau{i}": plateau for i, plateau in enumerate(state.plateaus)}
    if isinstance(state.table, Slabs):
        records["slabs"] = state.table._replace(tables=len(state.table.tables))
        records |= {f"slab{i}": table for i, table in enumerate(state.table.tables)}
    elif state.table:
        records["table"] = state.table
    arrays = {name: getattr(state, name) for name in _ARRAYS}
    for name, record in records.items():
        arrays |= {f"{name}.{field}": x for field, x in record._asdict().items()}
    return arrays


def _from_arrays(archive: Any) -> State:
    stored = {key.partition(".")[0] for key in archive}

    def record(kind: Any, name: str) -> Any:
        return kind(*(archive[f"{name}.{field}"] for field in kind._fields))

    def numbered(kind: Any, stem: str) -> tuple[Any, ...]:
        names = (f"{stem}{i}" for i in itertools.count())
        return tuple(record(kind, name) for name in itertools.takewhile(stored.__contains__, names))

    table = record(Table, "table") if "table" in stored else None
    if "slabs" in stored:
        table = record(Slabs, "slabs")._replace(tables=numbered(Table, "slab"))
    return State(
        modes=record(Mode, "modes"),
        chains=record(Chain, "chains"),
        plateaus=numbered(Plateau, "plateau"),
        table=table,
        **{name: archive[name] for name in _ARRAYS},
    )

"""An output folder, which knows the command that it belongs to."""

import contextlib
import hashlib
import json
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tensir_jax.cli.console import VERSION, as_json, plain
from tensir_jax.errors import StorageError
from tensir_jax.util.files import atomic_path, scratch_path, user_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RECORD = "command.json"
_OURS = re.compile(
    r"(\d{4}-\d\d/)?(draws\.nc|(result|window)\.json|(genes|reproduction)\.csv"
    r"|(posterior|prediction|matrix|reproduction|histograms|bursts)\.png)"
)
_REMEDY = "Choose another --out, or give --overwrite to replace them."


class Folder:
    """Making one checks it and changes nothing. `claim` then records the command in it.

    `identity` has all that the results depend on, and `files` are the names that will be written.
    The entry "release" only records who began the folder, so any release may continue it.
    """

    def __init__(
        self, path: str | Path, identity: dict[str, Any], files: Sequence[str], overwrite: bool
    ) -> None:
        if not str(path):
            raise StorageError("--out is empty. Name a folder.")
        self.path, self.identity, self.files = user_path(path), plain(identity), files
        require_writable(self.path)
        for name in (_RECORD, *files):
            require_writable(_folder_of(self.path / name))
            if (self.path / name).is_dir():
                raise StorageError(f"{self.path / name} is a folder. Move it, or change --out.")
        record = self.read(_RECORD, "command") or {}
        earlier = record.get("identity") if isinstance(record.get("identity"), dict) else None
        names = record.get("files") if isinstance(record.get("files"), list) else None
        self._earlier = [name for name in names or [] if _OURS.fullmatch(str(name))]
        if earlier is not None and {**earlier, "release": ""} == {**self.identity, "release": ""}:
            # The folder's results and checkpoints are marked with the digest of its own record.
            self.identity = earlier
        self.digest = hashlib.sha256(json.dumps(self.identity).encode()).hexdigest()[:16]
        self._known = earlier == self.identity
        if self._known or overwrite:
            return
        found = [name for name in (*files, *self._earlier) if os.path.lexists(self.path / name)]
        if earlier is not None and (found or any(self.path.glob("**/checkpoint-*/*.npz"))):
            other = [name for name, value in self.identity.items() if earlier.get(name) != value]
            raise self.of_another_command([name for name in other if name != "release"])
        if earlier is None and (found or os.path.lexists(self.path / _RECORD)):
            raise StorageError(
                f"{self.path} holds files that this command did not write, such as "
                f"{[*found, _RECORD][0]}. {_REMEDY}"
            )

    def of_another_command(self, differences: Sequence[str]) -> StorageError:
        """The error for a folder whose command differs in these options."""
        cause = f"holds the results of another command, which differs in: {', '.join(differences)}"
        return StorageError(f"{self.path} {cause}. {_REMEDY}")

    def claim(self) -> None:
        if not self._known:
            files = sorted({*self.files, *self._earlier})
            self.write(_RECORD, as_json("command", {"identity": self.identity, "files": files}))

    def finish(self) -> None:
        """Remove what an overwritten command left, which would pass for part of these results."""
        stale = set(self._earlier) - set(self.files)
        for name in stale:
            with contextlib.suppress(OSError):
                (self.path / name).unlink()
                if "/" in name:
                    (self.path / name).parent.rmdir()
        if stale:
            self._known, self._earlier = False, []
            self.claim()

    def read(self, name: str, kind: str) -> dict[str, Any] | None:
        """A document of ours, or None if it is missing or damaged."""
        try:
            document = json.loads((self.path / name).read_bytes())
        except (OSError, ValueError, RecursionError):
            return None
        if not isinstance(document, dict) or document.get("format") != f"tensir-jax {kind}":
            return None
        if document.get("version") != VERSION:
            raise StorageError(
                f"{self.path / name} has format version {document.get('version')}, and this "
                f"tensir-jax reads version {VERSION}. Upgrade it, or choose another --out."
            )
        return document

    def write(self, name: str, text: str) -> None:
        with atomic_path(self.path / name, overwrite=True) as scratch:
            scratch.write_text(text, encoding="utf-8")


def save_figure(figure: "Figure", path: Path, *, overwrite: bool = True) -> None:
    with atomic_path(path, overwrite=overwrite) as scratch:
        figure.savefig(scratch, dpi=150)


def require_free(file: str, overwrite: bool) -> Path:
    """Find out before the work whether a file can be written."""
    path = user_path(file)
    require_writable(_folder_of(path))
    if os.path.isdir(path):
        raise StorageError(f"{path} is a folder. Name a file.")
    if os.path.exists(path) and not os.path.isfile(path):
        raise StorageError(f"{path} is not an ordinary file. Name one, or use standard output.")
    if os.path.lexists(path) and not overwrite:
        raise StorageError(f"{path} exists already. Choose another name, or give --overwrite.")
    return path


def _folder_of(file: Path) -> Path:
    """The folder in which a file gets written. For a symbolic link, that of its target."""
    return (Path(os.path.realpath(file)) if os.path.islink(file) else file).parent


def require_writable(folder: Path) -> None:
    """Try the folder, or its nearest parent that exists, and leave no trace."""
    try:
        with contextlib.suppress(FileNotFoundError):
            folder.stat()  # a name that is too long, or that runs through a file
        nearest = next(path for path in (folder, *folder.parents) if os.path.lexists(path))
        # Not `tempfile`: on Windows it takes "access denied" for a name in use, and tries again
        # up to two billion times.
        probe = scratch_path(nearest)
        file = probe.open("xb", buffering=0)
        try:
            with file:
                file.write(b"0")
        finally:
            probe.unlink()
    except OSError as error:
        raise StorageError(
            f"Cannot write to the folder {folder}: {error.strerror}. Choose another place."
        ) from error

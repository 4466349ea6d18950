"""Paths as users write them, reads with a limit, and files that appear whole or not at all."""

import codecs
import contextlib
import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from pathlib import Path

from tensir_jax.errors import StorageError


def user_path(path: str | os.PathLike[str]) -> Path:
    """The path that a user means: a leading ~ is the home folder, as in a shell."""
    expanded = Path(os.path.expanduser(os.fsdecode(path)))
    # `Path` drops the dot of "./~", which a second call would then take for the home folder.
    return expanded.absolute() if str(expanded).startswith("~") else expanded


def read_capped(path: Path, max_size: float) -> tuple[bytes, int]:
    """A file's bytes and its size. If that is above `max_size`, the bytes are incomplete."""
    blocks, read = [], 0
    with path.open("rb") as file:
        declared = os.fstat(file.fileno()).st_size
        # A pipe declares no size, so count as well.
        while max(declared, read) <= max_size and (block := file.read(2**20)):
            blocks.append(block)
            read += len(block)
    return b"".join(blocks), max(declared, read)


def marked_encoding(data: bytes) -> str | None:
    """The encoding that a byte order mark at the start states, if there is one."""
    # UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    return "utf-8" if data.startswith(codecs.BOM_UTF8) else None


@contextlib.contextmanager
def atomic_path(path: str | os.PathLike[str], *, overwrite: bool = False) -> Iterator[Path]:
    """Give a scratch path with the same suffix, and move it to `path` once it is written.

    A file that is replaced keeps its permissions. A symbolic link stays, and its target is written.
    """
    path = user_path(path)
    if "\0" in str(path):
        raise StorageError(f"{str(path)!r:.60} cannot name a file. Choose another name.")
    if not overwrite and os.path.lexists(path):
        raise StorageError(f"{path} exists already. Choose another name, or ask to overwrite it.")
    if os.path.exists(path) and not os.path.isfile(path):
        kind = "a folder" if os.path.isdir(path) else "not an ordinary file"
        raise StorageError(f"Cannot write {path}: it is {kind}. Name a file.")
    target = Path(os.path.realpath(path))
    scratch = scratch_path(target.parent, path.suffix)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        if (earlier := _status(target)) is not None:
            # Nobody else may read the new contents before they have the old file's permissions.
            scratch.touch(0o600, exist_ok=False)
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        if earlier is not None:
            _copy_permissions(target, earlier, scratch)
        scratch.replace(target)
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


def scratch_path(folder: Path, suffix: str = "") -> Path:
    """A name in the folder that no other file has."""
    return folder / f".partial-{uuid.uuid4().hex}{suffix}"


def _status(path: Path) -> os.stat_result | None:
    try:
        return path.stat()
    except FileNotFoundError:
        return None


def _copy_permissions(old: Path, status: os.stat_result, new: Path) -> None:
    """Copy the owner, the group, the mode and any access list, as far as the system allows."""
    if hasattr(os, "chown"):
        # One at a time, because any member may set the group but only root the owner.
        for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(new, owner, group)
    # Some file systems, such as FAT, have no permissions to set.
    with contextlib.suppress(OSError):
        shutil.copystat(old, new)
    with contextlib.suppress(OSError):
        os.utime(new)  # `copystat` brought the old times too
        if new.stat().st_gid != status.st_gid:
            # What the old group was allowed must not pass to another.
            mode = stat.S_IMODE(status.st_mode)
            new.chmod(mode & ~stat.S_IRWXG | (mode & stat.S_IRWXO) << 3)

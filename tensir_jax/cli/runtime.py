"""JAX's settings for a command: precision, devices, and compiling ahead or from the cache."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from importlib import import_module
from pathlib import Path

import jax
from jax.sharding import Mesh

from tensir_jax.cli import console
from tensir_jax.errors import ModelError
from tensir_jax.util.devices import meanwhile
from tensir_jax.util.files import user_path
from tensir_jax.util.jax_internals import on_unreadable_cache_entry


def configure(devices: int | None) -> None:
    """Call it before anything starts a back end."""
    jax.config.update("jax_enable_x64", True)
    if (folder := cache_folder()) is not None:
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
        on_unreadable_cache_entry(functools.partial(_discard, folder))
    chosen = "JAX_NUM_CPU_DEVICES" in os.environ
    chosen |= "xla_force_host_platform_device_count" in os.environ.get("XLA_FLAGS", "")
    if devices is not None or not chosen:
        # It raises if a back end runs already, as when another program calls `main`.
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", devices or cores())


def cache_folder() -> str | None:
    """Where compiled programs are kept, or None if that is turned off or cannot be written."""
    folder = os.environ.get("TENSIR_CACHE_DIR")
    if folder is None and os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        # As text, since it may be the address of a bucket.
        return os.path.expanduser(os.environ["JAX_COMPILATION_CACHE_DIR"])
    if folder is None:
        import platformdirs

        folder = str(platformdirs.user_cache_path("tensir-jax") / "jax")
    if not folder:
        jax.config.update("jax_compilation_cache_dir", None)
        return None
    try:
        # The cache holds code that is run, so nobody else may write to it.
        (path := user_path(folder)).mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return None
    return str(path)


def _discard(folder: str, entry: str) -> None:
    """Remove a damaged entry, so that the program that is compiled in its place can be kept.

    JAX writes entries in place and never replaces one, so a kill or a full disk leaves half of one.
    """
    try:
        Path(folder, entry).unlink(missing_ok=True)
    except OSError as error:
        console.warn(
            f"{Path(folder, entry)} cannot be loaded or removed ({error.strerror}), so every run "
            "compiles it again. Delete it, or set TENSIR_CACHE_DIR to another folder."
        )


def cores() -> int:
    """The cores that this process may run on."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def mesh(devices: int | None, jobs: int) -> Mesh | None:
    """The devices to use, but no more than there are intervals or chains to give them."""
    found = jax.devices()
    if devices is not None and devices > len(found):
        raise ModelError(f"--devices is {devices}, but JAX finds only {len(found)}.")
    chosen = found[: min(devices or len(found), jobs)]
    return Mesh(chosen, ("devices",)) if len(chosen) > 1 else None  # pyright: ignore


@contextlib.contextmanager
def warming_up(
    modules: Sequence[str], compilations: Sequence[Callable[[], object]]
) -> Iterator[Callable[[], object]]:
    """Import and then compile on another thread.

    Importing and tracing hold Python's lock and XLA's compiler does not, so they overlap well.
    The block must call the function that it is given, which waits for the imports, before it uses
    any of those modules.
    """
    imported = threading.Event()
    imports = [functools.partial(import_module, name) for name in modules]
    with meanwhile([*imports, imported.set, *compilations]):
        yield imported.wait

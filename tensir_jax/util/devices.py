"""How work is laid over the hardware: meshes, schedules and threads."""

import contextlib
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
from jax.sharding import AxisType, Mesh, PartitionSpec, get_abstract_mesh

from tensir_jax.errors import ModelError
from tensir_jax.util.jax_internals import setting


def checked_mesh(mesh: Any) -> Mesh | None:
    """The mesh with an automatic axis. An explicit one would refuse unsharded arguments."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh) or len(mesh.axis_names) != 1:
        raise ModelError(
            'mesh must be a Mesh with one axis, such as jax.sharding.Mesh(jax.devices(), "x").'
        )
    _require_outside_shard_map()
    cached = setting("jax_enable_compilation_cache") and setting("jax_compilation_cache_dir")
    # Only process 0 writes the cache. In JAX 0.12.1, the collectives of a CPU program that was
    # loaded never meet those of one that was compiled.
    if cached and mesh.is_multi_process and mesh.devices.flat[0].platform == "cpu":
        raise ModelError(
            "With JAX's persistent compilation cache, several CPU processes can wait for each "
            "other for ever. Add this line at the start of your program:\n"
            '    jax.config.update("jax_enable_compilation_cache", False)'
        )
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,))


def require_usable(mesh: Mesh | None) -> None:
    """Refuse to spread work over `mesh` where the caller has put another one in force."""
    if mesh is None:
        return
    _require_outside_shard_map()
    if not (current := get_abstract_mesh()).empty and current.shape_tuple != mesh.shape_tuple:
        raise ModelError(
            f"mesh= has the axes {dict(mesh.shape)}, but jax.set_mesh has set "
            f"{dict(current.shape)}. Give the same mesh to both, or leave out mesh=."
        )


def _require_outside_shard_map() -> None:
    if get_abstract_mesh().manual_axes:
        raise ModelError(
            "Inside jax.shard_map each device works alone, so it cannot spread its work over a "
            "mesh. Leave out mesh=."
        )


def is_batched(schedule: Any) -> bool:
    """Whether to run jobs as one wide array. On a CPU each would only wait for the slowest."""
    if schedule not in (None, "sequential", "batched"):
        raise ModelError(f'schedule must be None, "sequential" or "batched", not {schedule!r}.')
    return jax.default_backend() != "cpu" if schedule is None else schedule == "batched"


def over_mesh(f: Callable[..., Any], mesh: Mesh, *arguments: Any) -> Any:
    """`f` on each device's rows of the last argument. Every device gets all rows of the result."""
    (axis,), whole = mesh.axis_names, PartitionSpec()

    def gathered(*own: Any) -> Any:
        return jax.lax.all_gather(f(*own), axis, tiled=True)

    specs = (*[whole] * (len(arguments) - 1), PartitionSpec(axis))
    spread = jax.shard_map(gathered, mesh=mesh, in_specs=specs, out_specs=whole, check_vma=False)
    return spread(*arguments)


def in_threads(f: Callable[[Any], Any], items: Sequence[Any], threads: int) -> list[Any]:
    """`f` of each item, in 64-bit mode. XLA compiles and runs programs without Python's lock."""
    device = setting("jax_default_device")

    def run(item: Any) -> Any:
        with jax.enable_x64(True), jax.default_device(device):
            return f(item)

    if min(len(items), threads) < 2:
        return list(map(run, items))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(run, items))


@contextlib.contextmanager
def meanwhile(tasks: Sequence[Callable[[], object]]) -> Iterator[None]:
    """Import or compile on another thread, while the block waits for XLA without Python's lock.

    The block must not use those imports: two threads in one circular import may see half a module.
    """

    def work() -> None:
        for task in tasks:
            # Whatever goes wrong will do so again, and be reported, where the result is needed.
            with contextlib.suppress(Exception):
                task()

    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    try:
        yield
    except Exception:
        thread.join()
        raise
    thread.join()

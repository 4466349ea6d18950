"""How work is laid over the hardware: meshes, schedules and threads."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
from jax.sharding import AxisType, Mesh

from tensir_jax.errors import ModelError


def checked_mesh(mesh: Any) -> Mesh | None:
    """The mesh with an automatic axis. An explicit one would refuse unsharded arguments."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh) or len(mesh.axis_names) != 1:
        raise ModelError(
            'mesh must be a Mesh with one axis, such as jax.sharding.Mesh(jax.devices(), "x").'
        )
    settings = jax.config.values
    cached = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    # Only process 0 writes the cache. In JAX 0.12.1, the collectives of a CPU program that was
    # loaded never meet those of one that was compiled.
    if cached and mesh.is_multi_process and mesh.devices.flat[0].platform == "cpu":
        raise ModelError(
            "With JAX's persistent compilation cache, several CPU processes can wait for each "
            "other for ever. Add this line at the start of your program:\n"
            '    jax.config.update("jax_enable_compilation_cache", False)'
        )
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,))


def is_batched(schedule: Any) -> bool:
    """Whether to run jobs as one wide array. On a CPU each would only wait for the slowest."""
    if schedule not in (None, "sequential", "batched"):
        raise ModelError(f'schedule must be None, "sequential" or "batched", not {schedule!r}.')
    return jax.default_backend() != "cpu" if schedule is None else schedule == "batched"


def in_threads(f: Callable[[Any], Any], items: Sequence[Any], threads: int) -> list[Any]:
    """`f` of each item, in 64-bit mode. XLA compiles and runs programs without Python's lock."""
    device = jax.config.values["jax_default_device"]

    def run(item: Any) -> Any:
        with jax.enable_x64(True), jax.default_device(device):
            return f(item)

    if min(len(items), threads) < 2:
        return list(map(run, items))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(run, items))

"""The options of `likelihood` that planning needs."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from tensir_jax.errors import ModelError
from tensir_jax.util.checks import require_known
from tensir_jax.util.devices import checked_mesh, is_batched
from tensir_jax.util.limits import require_positive
from tensir_jax.util.tracing import has_x64

METHODS = ("auto", "uniformization", "lattice", "laplace", "saddlepoint", "low-rank")
"""What `method=` may be: "auto", or the name of a route."""
DEFAULT_ATOL = 1e-3
"""For a job that is too large for the routes that prove their error."""


class PlanOptions(NamedTuple):
    method: str
    rtol: float
    window: float
    max_steps: int
    max_memory: float
    batched: bool
    mesh: Mesh | None
    covariates: tuple[str, ...] = ()
    """The names that a model takes for parameters, and that are columns of the data."""
    atol: float | None = None
    """The largest error of the summed log-likelihood, if an estimate of it will do."""
    evaluations: int = 0
    """For exact counts: how many a search will take, if an estimate will do for those."""


def checked_options(
    method: Any, rtol: Any, window: Any, max_steps: Any, max_memory: Any, schedule: Any, mesh: Any
) -> PlanOptions:
    require_known([method], METHODS, "method")
    require_positive(rtol=rtol, window=window, max_steps=max_steps, max_memory=max_memory)
    if rtol >= 1:
        raise ModelError(f"rtol is a relative error and must be below 1, not {rtol}.")
    limits = int(min(max_steps, 2**30)), max_memory
    hardware = is_batched(schedule), checked_mesh(mesh)
    return PlanOptions(method, float(rtol), float(window), *limits, *hardware)


def on_device(tree: Any) -> Any:
    """Move planned arrays to the device once. In 32-bit mode they stay in NumPy, whole."""
    if not has_x64() or jax.process_count() > 1:
        return tree
    with jax.ensure_compile_time_eval():
        return jax.device_put(jax.tree.map(np.asarray, tree))

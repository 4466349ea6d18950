"""The options of `likelihood` that planning needs."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from tensir_jax.errors import ModelError
from tensir_jax.likelihoods.methods import METHODS
from tensir_jax.methods.low_rank.tuning import MAX_RANK, Limits
from tensir_jax.util.checks import require_known
from tensir_jax.util.devices import checked_mesh, is_batched
from tensir_jax.util.limits import MAX_MEMORY, require_count, require_positive
from tensir_jax.util.tracing import has_x64

DEFAULT_ATOL = 1e-3
"""For a job that is too large for the routes that prove their error."""
LOOSE_ATOL = 0.02
"""From here on, particles can usually meet a tolerance."""
MAX_STATES = 4_000_000


class Offered(NamedTuple):
    """A mesh that a method uses if it can, where one that the user gives must be used."""

    mesh: Mesh | None


class PlanOptions(NamedTuple):
    """They mean what `likelihood` says."""

    method: str = "auto"
    rtol: float = 1e-10
    atol: float | None = None
    window: float = 1.0
    max_steps: int = 1_000_000
    max_memory: float = MAX_MEMORY
    max_states: float = MAX_STATES
    max_rank: int = MAX_RANK
    seed: int = 0
    batched: bool = False
    mesh: Mesh | None = None
    given: frozenset[str] = frozenset()
    """The names of those that the user set. A method may have a default of its own for the rest."""
    covariates: tuple[str, ...] = ()
    """The names that a model takes for parameters, and that are columns of the data."""
    evaluations: int = 0
    """For exact counts: how many a search will take, if an estimate will do for those."""

    def given_or(self, name: str, default: Any) -> Any:
        return getattr(self, name) if name in self.given else default

    @property
    def train_limits(self) -> Limits:
        return Limits.of(self.max_rank, self.max_memory)


def checked_options(
    method: Any, schedule: Any, mesh: Any, seed: Any = 0, **numbers: Any
) -> PlanOptions:
    """An option that is None, or that is what the signature says, counts as not given."""
    require_known([method], METHODS, "method")
    numbers = {name: value for name, value in numbers.items() if value is not None}
    require_positive(**numbers)
    require_count(0, seed=seed)
    usual = PlanOptions()._asdict() | {"rtol": None, "max_steps": None}
    given = {name for name, value in numbers.items() if value != usual[name]}
    given |= {"schedule"} if schedule is not None else set()
    given |= {"mesh"} if not isinstance(mesh, Offered | None) else set()
    numbers |= {name: float(numbers[name]) for name in {"rtol", "atol", "window"} & set(numbers)}
    options = PlanOptions(
        method=method,
        seed=int(seed),
        batched=is_batched(schedule),
        mesh=checked_mesh(mesh.mesh if isinstance(mesh, Offered) else mesh),
        given=frozenset(given),
        **numbers,
    )
    if options.rtol >= 1:
        raise ModelError(f"rtol is a relative error and must be below 1, not {options.rtol}.")
    max_steps = int(min(options.max_steps, 2**30))
    return options._replace(max_steps=max_steps, max_rank=options.train_limits.max_rank)


def on_device(tree: Any) -> Any:
    """Move planned arrays to the device once. In 32-bit mode they stay in NumPy, whole."""
    if not has_x64() or jax.process_count() > 1:
        return tree
    with jax.ensure_compile_time_eval():
        return jax.device_put(jax.tree.map(np.asarray, tree))

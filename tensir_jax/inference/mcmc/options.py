"""The options of `sample`, checked once."""

import dataclasses
import numbers
import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from tensir_jax.errors import ModelError
from tensir_jax.inference.optimize.fit import Fit
from tensir_jax.inference.priors import Prior
from tensir_jax.likelihoods.base import Params
from tensir_jax.util.devices import checked_mesh, is_batched
from tensir_jax.util.limits import require_count, require_positive


@dataclasses.dataclass(frozen=True, kw_only=True)
class SampleOptions:
    """See `sample`, whose signature holds the defaults. `sample_options` fills them in."""

    chains: int
    draws: int
    warmup: int
    prior: Mapping[str, Prior] | None
    fixed: Params | None
    start: Fit | Params | None
    sampler: str
    leapfrog_steps: int
    target_accept: float
    exact: bool
    progress: bool
    mesh: Mesh | None
    schedule: str | None
    checkpoint: str | os.PathLike[str] | None
    check_dispersion: bool
    max_memory: float

    def __post_init__(self) -> None:
        require_count(1, chains=self.chains, draws=self.draws, leapfrog_steps=self.leapfrog_steps)
        require_count(0, warmup=self.warmup)
        require_positive(max_memory=self.max_memory)
        if self.sampler not in ("nuts", "hmc"):
            raise ModelError(f'sampler must be "nuts" or "hmc", not {self.sampler!r}.')
        is_batched(self.schedule)
        accept = self.target_accept
        if not isinstance(accept, numbers.Real) or not 0 < float(accept) < 1:
            raise ModelError(f"target_accept must be between 0 and 1, not {accept!r}.")
        if not isinstance(self.checkpoint, str | os.PathLike | None):
            raise ModelError(f"checkpoint must be the path of a folder, not {self.checkpoint!r}.")
        mesh = checked_mesh(self.mesh)
        object.__setattr__(self, "mesh", mesh if mesh and mesh.size > 1 else None)

    def identity(self) -> dict[str, Any]:
        """The options that the draws depend on, other than the prior and the fixed values."""
        counts = ("chains", "draws", "warmup", "leapfrog_steps")
        return {name: int(getattr(self, name)) for name in counts} | {
            "sampler": self.sampler,
            "target_accept": float(self.target_accept),
            "exact": bool(self.exact),
        }


def key_parts(key: Any) -> tuple[np.ndarray, Any]:
    """The bits of one JAX key, old style or new, and the name of its generator."""
    try:
        if not jax.numpy.issubdtype(key.dtype, jax.dtypes.prng_key):
            key = jax.random.wrap_key_data(key)
        if key.shape == ():
            return np.asarray(jax.random.key_data(key)), jax.random.key_impl(key)
    except (AttributeError, TypeError):
        pass
    raise ModelError(
        "key must be one JAX random key, such as jax.random.key(0), "
        "and sample must be called outside jit."
    )

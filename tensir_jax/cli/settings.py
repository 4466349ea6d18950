"""What a run of the command line depends on, and how its folder of results recognises that."""

import dataclasses
from importlib.metadata import version
from typing import Any, Literal

import jax
import numpy as np

from tensir_jax.cli.inputs import Inputs
from tensir_jax.inference.mcmc.checkpoint import digest
from tensir_jax.likelihoods.base import PlannedLikelihood
from tensir_jax.likelihoods.snapshots.likelihood import SnapshotLikelihood
from tensir_jax.networks.network import Network
from tensir_jax.observations.base import Observation
from tensir_jax.series.series import Series


@dataclasses.dataclass(frozen=True)
class Settings:
    """All that a run depends on, other than its model and its data."""

    sampling: dict[str, Any] | None
    """For `sample`, or None for the maximum alone."""
    likelihood: dict[str, Any] = dataclasses.field(default_factory=dict)
    predicting: dict[str, Any] = dataclasses.field(default_factory=dict)
    fixed: dict[str, float] = dataclasses.field(default_factory=dict)
    seed: int = 0
    l1: float | Literal["cv"] = 0.0
    horizon: int | None = None
    by_month: bool = False
    study: bool = False
    """Whether to add the least-squares fit, and leave the figures to the caller."""
    exact: bool = False
    """Whether exact counts keep to the routes that prove their error."""

    @property
    def priors(self) -> dict[str, Any]:
        return self.sampling["prior"] if self.sampling else {}


def identity(
    inputs: Inputs, settings: Settings, loglik: PlannedLikelihood, heads: list[dict[str, Any]]
) -> dict[str, Any]:
    """All that the results depend on. `loglik` is the first period's, and `heads` has each span.

    The release is there for the record: `Folder` does not compare it.
    """
    model, periods, options, assumed = inputs
    sampling: dict[str, Any] = dict(settings.sampling or {"draws": 0})
    sampling = {name: x for name, x in sampling.items() if name not in ("max_memory", "prior")}
    # Snapshots have a record of their own, which leaves out the rate that is fixed by default.
    cells = isinstance(loglik, SnapshotLikelihood)
    fixed = {n: x for n, x in settings.fixed.items() if not (cells and n in assumed.fixed)}
    shared = {
        "release": version("tensir-jax"),
        "prior": {name: repr(prior) for name, prior in sorted(settings.priors.items())},
        **sampling,
        "fix": dict(sorted(fixed.items())),
        "seed": settings.seed,
    }
    if cells:
        return shared | {
            "model": digest(loglik.fingerprint(), repr(model.derived)),
            "data": digest(jax.device_get(loglik.identifying_data)),
            "command": "fit --snapshots",
        }
    start, atol = options.get("start"), settings.likelihood.get("atol")
    tables = [(data.times, data.columns) if isinstance(data, Series) else data for data in periods]
    numbers = jax.tree.map(lambda x: np.asarray(x, float), (tables, options.get("times")))
    return shared | {
        "model": digest(loglik.fingerprint(), repr((model.population, model.constants))),
        "data": digest(numbers, repr(heads)),
        "start": start
        and {n: repr(x) if isinstance(x, Observation) else x for n, x in start.items()},
        **{name: options.get(name) for name in ("start_time", "breaks")},
        # Folders that were begun without these have no such keys, and must still match.
        **({} if atol is None else {"atol": atol}),
        **({"shares": assumed.shares} if assumed.shares else {}),
        "l1": settings.l1,
        "forecast": settings.horizon,
        "by": "month" if settings.by_month else None,
        "command": "reproduce" if settings.study else "fit",
    }


def outputs_digest(model: Network) -> str:
    """A hash of what observation models may refer to, which the folder's identity leaves out."""
    names = [reaction.name for reaction in model.reactions]
    return digest(repr((names, sorted(model.derived.items()))))

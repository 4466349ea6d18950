"""The likelihood of fully observed counts: a product over intervals."""

import dataclasses
import operator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from tensir_jax.autodiff.caller_mesh import on_any_mesh
from tensir_jax.likelihoods.base import Params
from tensir_jax.likelihoods.exact_counts.box_route import WIDER
from tensir_jax.likelihoods.exact_counts.buckets import (
    Bucket,
    Schedule,
    balance,
    drive,
    replicated,
    solve_bucket,
)
from tensir_jax.likelihoods.exact_counts.feasibility import (
    firings,
    reaction_name,
)
from tensir_jax.likelihoods.exact_counts.lattice_routes import LONG_SERIES
from tensir_jax.likelihoods.exact_counts.routes import plan_groups
from tensir_jax.likelihoods.initial_values import guess_rates
from tensir_jax.likelihoods.intervals import Rows
from tensir_jax.likelihoods.network_likelihood import NetworkLikelihood
from tensir_jax.likelihoods.options import PlanOptions, on_device
from tensir_jax.likelihoods.piecewise import Pieces
from tensir_jax.likelihoods.solution import Solution
from tensir_jax.likelihoods.transitions import Transitions
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.propensities import used_names
from tensir_jax.util.devices import require_usable
from tensir_jax.util.tracing import require_x64

_SLOTS = 32
"""A long series pads each bucket to a multiple of this, so that any month fits one program."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CountLikelihood(NetworkLikelihood):
    """Every species is seen exactly, so the intervals are independent."""

    pairs: Transitions
    pieces: Pieces
    buckets: tuple[Bucket, ...]
    _slot: Any
    """Where each interval is, among the slots of all buckets."""
    model: Network = dataclasses.field(metadata={"static": True})
    options: PlanOptions = dataclasses.field(metadata={"static": True})

    @classmethod
    def planned(
        cls, model: Network, pairs: Transitions, pieces: Pieces, options: PlanOptions
    ) -> Self:
        groups = plan_groups(model, pairs, options)
        devices = 1 if options.mesh is None else options.mesh.size
        multiple = _SLOTS if pieces.intervals >= LONG_SERIES and not options.batched else 1
        buckets = []
        orders = balance([group.cost for group in groups], devices, multiple)
        for group, order in zip(groups, orders, strict=True):
            batch = max(int(options.max_memory // group.memory), 1) if options.batched else 1
            rows, eligible = jax.tree.map(operator.itemgetter(order), (group.rows, group.eligible))
            interval = np.where(order >= 0, group.members[order], -1)
            schedule = Schedule(min(batch, len(order)), options.mesh)
            buckets.append(
                Bucket(rows, eligible, interval, group.stages, schedule, group.unresolved)
            )
        slot = np.argsort(np.concatenate([b.interval for b in buckets]))[-pieces.intervals :]
        return on_device(cls(pairs, pieces, tuple(buckets), slot, model, options))

    @property
    def rows(self) -> Rows:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.pairs.rows

    @property
    def identifying_data(self) -> Any:
        return self.pairs, self.pieces

    def solve(self, params: Params) -> Solution:
        require_x64()
        require_usable(self.options.mesh)
        return _solve(self, self.pieces.checked(params))

    def evaluate(
        self, params: Params, *, gradient: bool
    ) -> tuple[Solution, dict[str, np.ndarray] | None]:
        # Stage by stage, so that other months of data find their programs compiled.
        table = np.asarray(self.pieces.table(params, np), float)
        parts, slot = drive(self.buckets, table, gradient=gradient), np.asarray(self._slot)
        solution, slopes = jax.tree.map(lambda *x: np.concatenate(x)[slot], *parts)
        return solution, self.pieces.gradient(params, slopes) if gradient else None

    def widened(self) -> Self:
        options = self.options._replace(window=self.options.window * WIDER)
        pairs, pieces = jax.device_get((self.pairs, self.pieces))
        return self.planned(self.model, pairs, pieces, options)

    def typical_values(self) -> dict[str, float]:
        return guess_rates(self.model, *jax.device_get((self.pairs, self.pieces.covariates)))

    def unidentified(self) -> dict[str, str]:
        model = self.model
        if not kinetics(model).has_lattice:
            return {}
        happened = firings(model, jax.device_get(self.pairs)).any(axis=0)
        fired = {
            r: seen
            for g, seen in zip(kinetics(model).distinct_changes[1], happened, strict=True)
            for r in g
        }
        reasons = {}
        for name in self.parameters:
            users = [
                index
                for index, reaction in enumerate(model.reactions)
                if name in used_names(reaction, model.species, model.constants)
            ]
            if not any(fired[index] for index in users):
                events = " or ".join(reaction_name(model, index) for index in users)
                reasons[name] = (
                    f"{name} is not identified: the data hold no {events} at all, so they only "
                    "bound its rate from above. Fix it, give it a prior, or use a longer series."
                )
        return reasons

    @property
    def is_sharded(self) -> bool:
        return self.options.mesh is not None


@on_any_mesh
@jax.jit
def _solve(loglik: CountLikelihood, params: Params) -> Solution:
    table = loglik.pieces.table(params)
    # Padding takes no parameters, so that it cannot touch their gradient.
    parts = [
        solve_bucket(bucket, jnp.where(bucket.interval[:, None] >= 0, table[bucket.interval], 1.0))
        for bucket in loglik.buckets
    ]
    parts = replicated(parts, loglik.options.mesh)
    return jax.tree.map(lambda *x: jnp.concatenate(x)[loglik._slot], *parts)

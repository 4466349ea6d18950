"""Exact counts of a reaction network with many species, one train for each interval."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from tensir_jax.errors import LimitError, ModelError
from tensir_jax.likelihoods.base import Params
from tensir_jax.likelihoods.initial_values import guess_rates
from tensir_jax.likelihoods.intervals import Rows
from tensir_jax.likelihoods.low_rank.rows import LowRankLikelihood, untuned_plan
from tensir_jax.likelihoods.network_likelihood import NetworkLikelihood
from tensir_jax.likelihoods.options import DEFAULT_ATOL, PlanOptions
from tensir_jax.likelihoods.piecewise import Pieces
from tensir_jax.likelihoods.solution import Solution
from tensir_jax.likelihoods.transitions import Transitions
from tensir_jax.methods.low_rank import tuning
from tensir_jax.methods.low_rank.ordering import best_order
from tensir_jax.methods.low_rank.reactions import Reactions
from tensir_jax.networks.network import Network

MANY_SPECIES = 6
"""From so many species on, "auto" takes trains for a job that is too large for a box."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TrainCountLikelihood(LowRankLikelihood, NetworkLikelihood):
    pairs: Transitions
    pieces: Pieces
    model: Network = dataclasses.field(metadata={"static": True})
    options: PlanOptions = dataclasses.field(metadata={"static": True})

    @classmethod
    def planned(
        cls,
        model: Network,
        pairs: Transitions,
        pieces: Pieces,
        options: PlanOptions,
        limits: tuning.Limits,
    ) -> Self:
        atol = options.atol or DEFAULT_ATOL
        chain = Reactions.holding(model, max(pairs.start.max(), pairs.end.max()))
        ends = zip(pairs.start.astype(int), pairs.end.astype(int), pairs.rows.duration, strict=True)
        with jax.enable_x64(True):
            typical = guess_rates(model, pairs, pieces.covariates)
            table = pieces.table({spec.name: typical[spec.name] for spec in pieces.specs}, np)
            order = best_order(chain.coupling(table[0]))
            plan = untuned_plan(chain, order, limits)
            entries = tuple(
                tuning.first_try(plan, row, *interval, atol / len(table))
                for row, interval in zip(table, ends, strict=True)
            )
        return cls(entries, limits, atol, pairs, pieces, model, options)

    @property
    def rows(self) -> Rows:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.pairs.rows

    @property
    def identifying_data(self) -> Any:
        return self.pairs, self.pieces

    def row_of(self, entry: int) -> int:
        return entry

    def inputs(self, params: Params, xp: Any) -> Any:
        return self.pieces.table(self.pieces.checked(params), xp)

    def solve(self, params: Params) -> Solution:
        return self.solve_entries(params)

    def evaluate(self, params: Params, *, gradient: bool) -> tuple[Solution, Any]:
        solution, slopes = self.evaluate_entries(params, gradient)
        return solution, self.pieces.gradient(params, slopes) if gradient else None

    def widened(self) -> Self:
        """Tuning sizes the boxes."""
        return self

    def typical_values(self) -> dict[str, float]:
        return guess_rates(self.model, *jax.device_get((self.pairs, self.pieces.covariates)))


def count_likelihood(
    otherwise: Callable[..., NetworkLikelihood],
    limits: tuning.Limits,
    model: Network,
    pairs: Transitions,
    pieces: Pieces,
    options: PlanOptions,
) -> NetworkLikelihood:
    """The likelihood on trains if that is asked for, or if `otherwise` refuses many species."""
    job = model, pairs, pieces, options
    if options.method == "low-rank":
        if options.mesh is not None:
            raise ModelError("The low-rank method runs on one device. Leave out mesh=.")
        return TrainCountLikelihood.planned(*job, limits)
    try:
        return otherwise(*job)
    except LimitError:
        if options.method == "auto" and options.mesh is None and len(model.species) >= MANY_SPECIES:
            with contextlib.suppress(LimitError):
                return TrainCountLikelihood.planned(*job, limits)
        raise

"""Exact counts of a reaction network with many species, one train for each interval."""

import dataclasses
from typing import Any

import jax
import numpy as np

from tensir_jax.likelihoods.base import Params
from tensir_jax.likelihoods.initial_values import guess_rates
from tensir_jax.likelihoods.network_likelihood import TransitionLikelihood
from tensir_jax.likelihoods.options import DEFAULT_ATOL, PlanOptions
from tensir_jax.likelihoods.piecewise import Pieces
from tensir_jax.likelihoods.problem import Problem
from tensir_jax.likelihoods.solution import Solution
from tensir_jax.likelihoods.trains import LowRankLikelihood, untuned_plan
from tensir_jax.likelihoods.transitions import Transitions
from tensir_jax.methods.low_rank import tuning
from tensir_jax.methods.low_rank.ordering import best_order
from tensir_jax.methods.low_rank.reactions import Reactions
from tensir_jax.networks.network import Network


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TrainCountLikelihood(LowRankLikelihood, TransitionLikelihood):
    pairs: Transitions
    pieces: Pieces
    model: Network = dataclasses.field(metadata={"static": True})
    options: PlanOptions = dataclasses.field(metadata={"static": True})

    def row_of(self, entry: int) -> int:
        return entry

    def inputs(self, params: Params, xp: Any) -> Any:
        return self.pieces.table(self.pieces.checked(params), xp)

    def solve(self, params: Params) -> Solution:
        return self.solve_entries(params)

    def evaluate(self, params: Params, *, gradient: bool) -> tuple[Solution, Any]:
        solution, slopes = self.evaluate_entries(params, gradient)
        return solution, self.pieces.gradient(params, slopes) if gradient else None


def planned(problem: Problem) -> TrainCountLikelihood:
    model, pairs, options = problem.model, problem.pairs, problem.options
    pieces, atol = problem.pieces(pairs.rows), options.atol or DEFAULT_ATOL
    chain = Reactions.holding(model, max(pairs.start.max(), pairs.end.max()))
    ends = zip(pairs.start.astype(int), pairs.end.astype(int), pairs.rows.duration, strict=True)
    with jax.enable_x64(True):
        typical = guess_rates(model, pairs, pieces.covariates)
        table = pieces.table({spec.name: typical[spec.name] for spec in pieces.specs}, np)
        plan = untuned_plan(chain, best_order(chain.coupling(table[0])), options.train_limits)
        entries = tuple(
            tuning.first_try(plan, row, *interval, atol / len(table))
            for row, interval in zip(table, ends, strict=True)
        )
    return TrainCountLikelihood(entries, options.train_limits, atol, pairs, pieces, model, options)

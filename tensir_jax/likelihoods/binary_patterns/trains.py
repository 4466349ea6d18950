"""Tumours and neurons past the size of the hypercube, on tensor trains."""

import dataclasses
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from tensir_jax.errors import LimitError
from tensir_jax.likelihoods.base import Params
from tensir_jax.likelihoods.binary_patterns import likelihood as hypercube
from tensir_jax.likelihoods.binary_patterns.base import OfBinaryNetwork
from tensir_jax.likelihoods.binary_patterns.data import Recorded, mutation_table, recordings
from tensir_jax.likelihoods.binary_patterns.likelihood import baseline
from tensir_jax.likelihoods.binary_patterns.observation import with_observation
from tensir_jax.likelihoods.options import DEFAULT_ATOL
from tensir_jax.likelihoods.problem import Problem
from tensir_jax.likelihoods.solution import Solution
from tensir_jax.likelihoods.trains import LowRankLikelihood, untuned_plan
from tensir_jax.methods.low_rank import tuning
from tensir_jax.methods.low_rank.chains import Neurons, Tumour
from tensir_jax.networks.binary import BinaryNetwork, Glauber, ObservedMutualHazard
from tensir_jax.networks.network import kinetics

_MOST_EXACT = 18
"""Past this many events a train is the quicker."""
_SLOWER_BY = 4
"""Known times make the sweep as much slower as so many more events do."""
_ALWAYS_EXACT = 10
"""The events up to which "auto" keeps the sweep, since a train would save nothing."""
_TOO_FEW = 3
"""The same for "low-rank"."""
_SITES = 8
"""A tumour's train is padded to a multiple of this, or twice it in a cohort, to share programs."""
_ANY_COUPLING = 126
"""Up to so many events, a plan that was never tuned has a channel for each, and suits any theta."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PatternLikelihood(LowRankLikelihood, OfBinaryNetwork):
    """Some rows are entries on trains, and the others, if any, are those of an exact likelihood."""

    model: BinaryNetwork = dataclasses.field(metadata={"static": True})
    exact: OfBinaryNetwork | None
    slot: Any
    """Where each row is, among the entries and then the exact rows."""
    guess: Any
    data: Any
    recorded: Any = None

    def __repr__(self) -> str:
        return f"Likelihood({self.model!r}, {len(self.entries)} rows on trains)"

    @property
    def rows(self) -> int:
        return len(self.slot)

    @property
    def identifying_data(self) -> Any:
        return self.data

    def initial_values(self, held: Params | None = None) -> dict[str, np.ndarray]:
        return jax.tree.map(np.asarray, self.guess)

    def fingerprint(self) -> str:
        return repr((self.model.name, [*self.model.species], self.model.constants, self.atol))

    def row_of(self, entry: int) -> int:
        return int(np.argmax(self.slot == entry))

    def inputs(self, params: Params, xp: Any) -> Any:
        values = kinetics(self.model).values(params)
        return {name: xp.asarray(values[name]) for name in self.model.parameters}

    def solve(self, params: Params) -> Solution:
        parts = [self.solve_entries(params), *([self.exact.solve(params)] if self.exact else [])]
        return jax.tree.map(lambda *x: jnp.concatenate(x)[self.slot], *parts)

    def evaluate(
        self, params: Params, *, gradient: bool, weights: np.ndarray | None = None
    ) -> tuple[Solution, Any]:
        solution, slopes = self.evaluate_entries(params, gradient)
        of_entries, of_exact = np.split(np.bincount(self.slot, weights), [len(self.entries)])
        parts, slopes = [solution], jax.tree.map(lambda x: np.tensordot(of_entries, x, 1), slopes)
        if self.exact:
            solution, more = self.exact.evaluate(params, gradient=gradient, weights=1.0 * of_exact)
            parts, slopes = [*parts, solution], jax.tree.map(np.add, slopes, more)
        return jax.tree.map(lambda *x: np.concatenate(x)[np.asarray(self.slot)], *parts), slopes


def planned(problem: Problem) -> OfBinaryNetwork:
    model, options = cast(BinaryNetwork, problem.model), problem.options
    if isinstance(model, ObservedMutualHazard):
        return with_observation(problem, planned)
    atol = options.atol or DEFAULT_ATOL
    # `fit` enters 64-bit mode itself, so the plans must not be rounded if it is off now.
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        if isinstance(model, Glauber):
            return _of_neurons(model, problem.data, atol, options.train_limits)
        return _of_tumours(model, problem, atol, options.train_limits)


def _of_tumours(
    model: BinaryNetwork, problem: Problem, atol: float, limits: tuning.Limits
) -> OfBinaryNetwork:
    """Those with few events stay on the hypercube."""
    table, times = mutation_table(problem.data, list(model.species), problem.ages)
    sizes, exact = table.sum(axis=1), None
    is_forced = problem.options.method == "low-rank"
    most = _TOO_FEW if is_forced else _MOST_EXACT - _SLOWER_BY * (times is not None)
    while (few := sizes <= most).any() and exact is None:
        try:
            ages = None if times is None else times[few]
            exact = hypercube.planned(dataclasses.replace(problem, data=table[few], ages=ages))
        except LimitError:
            if (most := sizes[few].max() - 1) < _ALWAYS_EXACT:
                raise
    if exact is not None and few.all():
        return exact
    rows = np.column_stack([table, np.zeros(len(table)) if times is None else times])
    distinct, which = np.unique(rows[~few], axis=0, return_inverse=True)
    guess, entries = {"theta": np.diag(baseline(table, times))}, []
    unit = _SITES * (2 if len(distinct) > 2 else 1)
    for row in distinct:
        events = np.flatnonzero(row[:-1])
        events = np.pad(events, (0, -len(events) % unit), constant_values=-1)
        chain = Tumour.of(events, table.shape[1])
        chain = chain if table.shape[1] <= _ANY_COUPLING else chain.planned(guess)
        plan = untuned_plan(chain, np.arange(len(events)), limits)
        ends, t = (0 * events, 1 * (events >= 0)), None if times is None else row[-1]
        entries.append(tuning.first_try(plan, guess, *ends, t, atol / np.sum(~few)))
    # The rows of the hypercube follow the entries, in their order.
    slot = len(entries) - 1 + np.cumsum(few)
    slot[~few] = which.ravel()
    return PatternLikelihood(
        tuple(entries), limits, atol, model, exact=exact, slot=slot, guess=guess, data=rows
    )


def _of_neurons(
    model: BinaryNetwork, data: Any, atol: float, limits: tuning.Limits
) -> OfBinaryNetwork:
    found, count = recordings(data, list(model.species)), len(model.species)
    rows = np.concatenate([np.column_stack([x[:-1], x[1:], np.diff(times)]) for times, x in found])
    distinct, slot = np.unique(rows, axis=0, return_inverse=True)
    slot = slot.ravel()
    recorded = Recorded.of(found)
    bias = baseline(recorded.patterns)
    guess = {"bias": bias, "coupling": np.zeros((count, count))}
    # Until it is tuned, the plan allows for couplings between neighbours in the given order.
    neighbours = np.abs(np.subtract(*np.indices((count, count)))) <= 1
    plan = untuned_plan(Neurons.of(model.constants["rate"], neighbours), np.arange(count), limits)
    starts, ends = np.split(distinct[:, :-1].astype(int), 2, axis=1)
    entries = tuple(
        tuning.first_try(plan, guess, start, end, t, atol / len(rows))
        for start, end, t in zip(starts, ends, distinct[:, -1], strict=True)
    )
    return PatternLikelihood(
        entries,
        limits,
        atol,
        model,
        exact=None,
        slot=slot,
        guess=guess,
        data=rows,
        recorded=recorded,
    )

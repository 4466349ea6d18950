"""The likelihood of fully observed counts: a product over intervals."""

import dataclasses
import operator
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np

from tensir_jax.autodiff.caller_mesh import on_any_mesh
from tensir_jax.errors import LimitError
from tensir_jax.likelihoods.base import (
    Finding,
    Params,
    PlannedLikelihood,
    Slack,
    Traits,
    to_adapt_to,
)
from tensir_jax.likelihoods.exact_counts.box_route import WIDER
from tensir_jax.likelihoods.exact_counts.buckets import (
    Bucket,
    Schedule,
    balance,
    concluded,
    handed_on,
    replicated,
    run_bucket,
    untried,
)
from tensir_jax.likelihoods.exact_counts.driver import compared, drive
from tensir_jax.likelihoods.exact_counts.feasibility import (
    firings,
    reaction_name,
)
from tensir_jax.likelihoods.exact_counts.gap_plan import in_gaps
from tensir_jax.likelihoods.exact_counts.gaps import Gaps
from tensir_jax.likelihoods.exact_counts.lattice_routes import LONG_SERIES
from tensir_jax.likelihoods.exact_counts.routes import Group, plan_groups, proved_costs
from tensir_jax.likelihoods.exact_counts.saddle_route import is_mass_action
from tensir_jax.likelihoods.network_likelihood import TransitionLikelihood
from tensir_jax.likelihoods.options import DEFAULT_ATOL, PlanOptions, on_device
from tensir_jax.likelihoods.piecewise import Pieces
from tensir_jax.likelihoods.problem import Problem
from tensir_jax.likelihoods.solution import Solution
from tensir_jax.likelihoods.transitions import Transitions
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.propensities import used_names
from tensir_jax.status import Status
from tensir_jax.util.devices import require_usable
from tensir_jax.util.messages import mention
from tensir_jax.util.tracing import concrete, require_x64

_SLOTS = 32
"""A long series pads each bucket to a multiple of this, so that any month fits one program."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CountLikelihood(TransitionLikelihood):
    """Counts are seen exactly, so the intervals between complete rows are independent."""

    pairs: Transitions
    pieces: Pieces
    buckets: tuple[Bucket, ...]
    _slot: Any
    """Where each interval is, among the slots of all buckets."""
    front: Bucket | None
    """The intervals that the saddle-point route tries first."""
    _sources: tuple[Any, ...]
    """With a front, for each bucket: where each slot's interval is in the front, or -1."""
    gaps: Gaps | None
    """The intervals that lack a count. They are in no bucket, and come after all slots."""
    _costs: Any
    """What each interval costs on a proved route."""
    model: Network = dataclasses.field(metadata={"static": True})
    options: PlanOptions = dataclasses.field(metadata={"static": True})
    _set_aside: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    """The buckets whose last stage is left out under `jit`, until `adapted` finds it needed. It
    takes much memory, and only absurd rates get past both resolutions of the front and the proved
    route before it."""
    _cutoff: Any = None
    fallback: PlannedLikelihood | None = None
    """For gaps or timed rates: the exact filter, if it fits. It takes over outside `jit`."""

    @classmethod
    def planned(
        cls, model: Network, pairs: Transitions, pieces: Pieces, options: PlanOptions
    ) -> Self:
        count, complete = pieces.intervals, np.flatnonzero(~in_gaps(pairs))
        gaps, groups, first, own = None, [], None, options
        costs = np.full(count, np.inf)
        if len(complete) < count:
            assert options.atol is not None
            own = options._replace(atol=options.atol / 2)
            gaps = Gaps.planned(model, pairs, options.atol / 2, options)
        if len(complete):
            groups, first = plan_groups(model, pairs.only(complete), own)
            costs[complete] = proved_costs(groups)
        buckets = _laid_out(groups, complete, options)
        order = [*(bucket.interval for bucket in buckets), np.flatnonzero(in_gaps(pairs))]
        front, sources, set_aside = None, (), ()
        if first is not None:
            (front,) = _laid_out([first], complete, options)
            place = np.full(count + 1, -1)
            place[front.interval[front.interval >= 0]] = np.flatnonzero(front.interval >= 0)
            sources = tuple(place[bucket.interval] for bucket in buckets)
            tried_twice = first.members[first.eligible[-1] & is_mass_action(model)]
            set_aside = tuple(
                index
                for index, group in enumerate(groups)
                if group.is_bulky and np.isin(group.members, tried_twice).all()
            )
        loglik = cls(
            pairs=pairs,
            pieces=pieces,
            buckets=buckets,
            _slot=np.argsort(np.concatenate(order))[-count:],  # Padding is -1, and sorts first.
            front=front,
            _sources=sources,
            gaps=gaps,
            _costs=costs,
            model=model,
            options=options,
            _set_aside=set_aside,
        )
        return on_device(loglik)

    def _replanned(self, **changes: Any) -> Self:
        if (options := self.options._replace(**changes)) == self.options:
            return self
        pairs, pieces = jax.device_get((self.pairs, self.pieces))
        loglik = self.planned(self.model, pairs, pieces, options)
        return dataclasses.replace(loglik, fallback=self.fallback)

    @property
    def traits(self) -> Traits:
        return Traits(is_sharded=self.options.mesh is not None)

    # A job that the exact filter can take is stored under the filter's identity, as in releases.
    def fingerprint(self) -> str:
        return self.fallback.fingerprint() if self.fallback else super().fingerprint()

    @property
    def identifying_data(self) -> Any:
        return self.fallback.identifying_data if self.fallback else super().identifying_data

    def solve(self, params: Params) -> Solution:
        require_x64()
        require_usable(self.options.mesh)
        params = self.pieces.checked(params)
        solution = _solve(self, params)
        if self.fallback and self._is_unmet(concrete(solution.status)):
            return self.fallback.solve(params)
        if self._set_aside and np.any(concrete(solution.status)):
            return _solve(dataclasses.replace(self, _set_aside=()), params)
        return solution

    def evaluate(
        self, params: Params, *, gradient: bool
    ) -> tuple[Solution, dict[str, np.ndarray] | None]:
        # Stage by stage, so that other months of data find their programs compiled.
        table = np.asarray(self.pieces.table(params, np), float)
        buckets, front, sources = jax.device_get((self.buckets, self.front, self._sources))
        parts = drive(buckets, front, sources, table, gradient=gradient, cutoff=self._cutoff)
        parts += [self.gaps.evaluate(table, gradient=gradient)] if self.gaps else []
        slot = np.asarray(self._slot)
        solution, slopes = jax.tree.map(lambda *x: np.concatenate(x)[slot], *parts)
        # A search that sets a cutoff expects failures far from the data, and cannot wait for them.
        if self.fallback and self._cutoff is None and self._is_unmet(solution.status):
            return self.fallback.evaluate(params, gradient=gradient)
        return solution, self.pieces.gradient(params, slopes) if gradient else None

    @staticmethod
    def _is_unmet(status: Any) -> bool:
        causes = Status.TOLERANCE_NOT_MET, Status.SECOND_PATH, Status.NO_PATH
        return status is not None and bool(np.isin(status, causes).any())

    def adapted(self, params: Params) -> Self:
        known = to_adapt_to(self.pieces.checked(params))
        if self.fallback and self._is_unmet(_solve(self, known).status):
            return cast(Self, self.fallback.adapted(params))
        loglik = super().adapted(params)
        if loglik._set_aside:
            solution = loglik.evaluate(loglik.pieces.checked(params), gradient=True)[0]
            last = {loglik.buckets[index].stages[-1].method for index in loglik._set_aside}
            if np.isin(solution.method, list(last)).any():
                return dataclasses.replace(loglik, _set_aside=())
        return loglik

    def widened(self) -> Self:
        return self._replanned(window=self.options.window * WIDER)

    def relaxed(self, slack: Slack) -> Self:
        if self.front is None or (not slack.rtol and slack.cutoff == -np.inf):
            return self
        rows = [
            row._replace(tolerance=np.maximum(np.asarray(row.tolerance), slack.rtol))
            for row in self.front.rows
        ]
        front = dataclasses.replace(self.front, rows=tuple(rows))
        return dataclasses.replace(self, front=front, _cutoff=np.float64(slack.cutoff))

    def for_search(self, evaluations: int) -> Self:
        """This likelihood on the routes that are quickest for so many evaluations.

        They may only estimate their error, so check with `against_proved`. With 0 it is as built.
        """
        return self._replanned(evaluations=evaluations)

    def proved(self) -> Self:
        """This likelihood without the estimating route."""
        if self.fallback:
            return cast(Self, self.fallback)
        for interval in np.flatnonzero(np.isinf(np.asarray(self._costs)))[:1]:
            raise LimitError(
                f"Only the saddle-point route can take {self.describe(int(interval))}, and it "
                "estimates its error. Leave out " + mention("exact") + "."
            )
        if self.front is None:
            return self.for_search(0)
        return self._replanned(method="auto", atol=None, evaluations=0)

    def against_proved(self, params: Params, solution: Solution) -> tuple[np.ndarray, float]:
        """How far each estimate in `solution` is from a proved value, and how far it may be.

        It is NaN for the intervals that were not worth the time.
        """
        assert self.front is not None
        table = np.asarray(self.pieces.table(params, np), float)
        buckets, costs, rows = jax.device_get((self.buckets, self._costs, self.front.rows[0]))
        distances = compared(buckets, costs, table, solution, self.options.evaluations)
        return distances, float(rows.tolerance[0]) + self.options.rtol

    @property
    def filled(self) -> Transitions:
        return jax.device_get(self.gaps.chains.guessed if self.gaps else self.pairs)

    def findings(self, maximum: Params | None = None) -> list[Finding]:
        """The rates of reactions that never fired."""
        model = self.model
        if not kinetics(model).has_lattice:
            return []
        happened = firings(model, self.filled).any(axis=0)
        fired = {
            r: seen
            for g, seen in zip(kinetics(model).distinct_changes[1], happened, strict=True)
            for r in g
        }
        found = []
        for name in self.parameters:
            users = [
                index
                for index, reaction in enumerate(model.reactions)
                if name in used_names(reaction, model.species, model.constants)
            ]
            if not any(fired[index] for index in users):
                events = " or ".join(reaction_name(model, index) for index in users)
                text = (
                    f"{name} is not identified: the data hold no {events} at all, so they only "
                    "bound its rate from above. Fix it, give it a prior, or use a longer series."
                )
                found.append(Finding((name,), text))
        return found


def planned(problem: Problem) -> CountLikelihood:
    """A job that is too large for the proved routes gets the default `atol`."""
    job, options = (
        (problem.model, problem.pairs, problem.pieces(problem.pairs.rows)),
        problem.options,
    )
    try:
        return CountLikelihood.planned(*job, options)
    except LimitError:
        # A limit on the steps that the user set is meant to refuse.
        if options.method != "auto" or options.given & {"atol", "max_steps"}:
            raise
    return CountLikelihood.planned(*job, options._replace(atol=DEFAULT_ATOL))


def _laid_out(
    groups: list[Group], intervals: np.ndarray, options: PlanOptions
) -> tuple[Bucket, ...]:
    """A bucket for each group, with its members, which index `intervals`, shared among devices."""
    devices = 1 if options.mesh is None else options.mesh.size
    multiple = _SLOTS if len(intervals) >= LONG_SERIES and not options.batched else 1
    costs = [np.nan_to_num(group.cost, posinf=0.0) for group in groups]
    buckets = []
    for group, order in zip(groups, balance(costs, devices, multiple), strict=True):
        batch = max(int(options.max_memory // group.memory), 1) if options.batched else 1
        rows, eligible = jax.tree.map(operator.itemgetter(order), (group.rows, group.eligible))
        interval = np.where(order >= 0, intervals[group.members[order]], -1)
        schedule = Schedule(min(batch, len(order)), options.mesh)
        buckets.append(Bucket(rows, eligible, interval, group.stages, schedule, group.unresolved))
    return tuple(buckets)


@on_any_mesh
@jax.jit
def _solve(loglik: CountLikelihood, params: Params) -> Solution:
    table = loglik.pieces.table(params)

    def run(bucket: Bucket, outcome: Any) -> Any:
        # Padding takes no parameters, so that it cannot touch their gradient.
        thetas = jnp.where(bucket.interval[:, None] >= 0, table[bucket.interval], 1.0)
        return run_bucket(bucket, thetas, outcome)

    outcomes = [untried(bucket, jnp) for bucket in loglik.buckets]
    if loglik.front is not None:
        first = replicated(run(loglik.front, untried(loglik.front, jnp)), loglik.options.mesh)
        each = zip(loglik.buckets, outcomes, loglik._sources, strict=True)
        outcomes = [handed_on(bucket, own, first, source, jnp) for bucket, own, source in each]
    buckets = [
        bucket.without_last_stage() if index in loglik._set_aside else bucket
        for index, bucket in enumerate(loglik.buckets)
    ]
    parts = [concluded(b, run(b, own), jnp) for b, own in zip(buckets, outcomes, strict=True)]
    parts += [loglik.gaps.solve(table)] if loglik.gaps else []
    parts = replicated(parts, loglik.options.mesh)
    return jax.tree.map(lambda *x: jnp.concatenate(x)[loglik._slot], *parts)

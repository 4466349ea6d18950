"""Independent rows of data, each an entry of `methods/low_rank/` with a plan of its own.

Outside `jit` the entries tune themselves. Inside, they run as they were last tuned, and one that
misses its tolerance is NaN. The parameters are shared, or a table with a row for each entry.
"""

import abc
import dataclasses
import math
import weakref
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from tensir_jax.autodiff.caller_mesh import on_any_mesh
from tensir_jax.autodiff.custom_jvp import no_tangent, without_derivative
from tensir_jax.errors import ModelError, SolverError
from tensir_jax.likelihoods.base import Params, PlannedLikelihood, Slack, Traits, to_adapt_to
from tensir_jax.likelihoods.solution import Method, Solution
from tensir_jax.methods.low_rank import tuning
from tensir_jax.methods.low_rank.chains import Chain
from tensir_jax.methods.low_rank.entry import Entry, Found, Plan, solve
from tensir_jax.status import Status
from tensir_jax.util.arrays import nan_unless
from tensir_jax.util.jax_internals import Tracer
from tensir_jax.util.limits import require_memory
from tensir_jax.util.tracing import on_host, require_x64

_UNTUNED_RANK = 8
"""What a row has under `jit` if it was never tuned. It is enough for weak couplings in a chain."""
_LOOSEST = 0.1
"""A row with a larger error would mislead a search."""
_DRAFT_RANK = 16
"""The highest rank of a draft, which makes a wild trial fail quickly."""
_NO_HESSIAN = ModelError(
    "The low-rank method has first derivatives only. Take differences of its gradient."
)
_latest: weakref.WeakKeyDictionary[Entry, dict[float, Any]] = weakref.WeakKeyDictionary()
"""For each entry and tolerance, the last plan that met it, with its parameters and its result.
Nearby parameters seldom need another plan, so this spares a search most of its tuning."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LowRankLikelihood(PlannedLikelihood):
    """What tumours, neurons and reaction networks share."""

    entries: tuple[Entry, ...]
    limits: tuning.Limits = dataclasses.field(metadata={"static": True})
    atol: float = dataclasses.field(metadata={"static": True})
    leeway: float = dataclasses.field(default=1.0, kw_only=True, metadata={"static": True})
    """How many times its tolerance an entry may err in `evaluate`."""

    @abc.abstractmethod
    def inputs(self, params: Params, xp: Any) -> Any:
        """What the entries take for these parameters, which it checks."""

    @abc.abstractmethod
    def row_of(self, entry: int) -> int:
        """A row of the data that an entry stands for."""

    @property
    def traits(self) -> Traits:
        return Traits(noise=self.atol)

    def relaxed(self, slack: Slack) -> Self:
        # Powers of 10 keep the number of plans for each entry small.
        leeway = max(min(slack.atol / self.atol, _LOOSEST / float(self.entries[0].tol)), 1.0)
        rank = self.limits.max_rank if slack.refine else min(self.limits.max_rank, _DRAFT_RANK)
        limits = self.limits._replace(max_rank=rank)
        return replace(self, limits=limits, leeway=10.0 ** math.floor(math.log10(leeway)))

    def adapted(self, params: Params) -> Self:
        known, entries = to_adapt_to(self.inputs(params, jnp)), []
        for index, entry in enumerate(self.entries):
            entry, _, status = self._tuned(entry, _own(known, index))
            if status:
                raise SolverError(f"In {self.describe(self.row_of(index))}: " + status.message)
            entries.append(entry)
        same = all(new is old for new, old in zip(entries, self.entries, strict=True))
        return self if same else replace(self, entries=tuple(entries))

    def solve_entries(self, params: Params) -> Solution:
        """One result for each entry, with a derivative."""
        require_x64()
        inputs = self.inputs(params, jnp)
        if (known := on_host(inputs)) is None:
            return _compiled(self.entries, inputs)
        tuned = [self._tuned(entry, _own(known, i)) for i, entry in enumerate(self.entries)]
        solution = jax.tree.map(jnp.asarray, _stacked([_result(*each) for each in tuned]))
        if not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(inputs)):
            return solution
        # The last try of a row that failed may be past the limits, so it is not run again.
        pairs = zip(tuned, self.entries, strict=True)
        entries = [old if status else new for (new, _, status), old in pairs]
        values = _differentiable(entries, inputs).pointwise
        return solution._replace(pointwise=values * nan_unless(solution.status == Status.OK))

    def evaluate_entries(self, params: Params, gradient: bool) -> tuple[Solution, Any]:
        """The entries and the gradient of each, in NumPy. After one fails, the rest are NaN."""
        inputs, results, failed = jax.device_get(self.inputs(params, np)), [], False
        for index, entry in enumerate(self.entries):
            own, found, status = _own(inputs, index), None, Status.OK
            if not failed:
                entry, found, status = self._tuned(entry, own, gradient)
            failed = failed or status != Status.OK
            slopes = jax.tree.map(np.zeros_like, own) if failed or not found else found.gradient
            results.append((_result(entry, found, status), slopes if gradient else None))
        return _stacked(results)

    def _tuned(
        self, given: Entry, params: Any, gradient: bool = False
    ) -> tuple[Entry, Found | None, Status]:
        """Solve with the last plan if that still meets the tolerance, and else with a new one."""
        tol, latest = self.leeway * float(given.tol), _latest.setdefault(given, {})
        key = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(params))
        entry, last, found = latest.get(tol, (None, None, None))
        entry = entry or (given if self.leeway == 1 else replace(given, tol=np.float64(tol)))
        if last != key:
            entry, found = tuning.relabelled(entry, params), None
            if entry.is_tuned and tuning.memory(entry.plan) <= self.limits.max_memory:
                found = solve(entry, params, gradient=gradient)
        if found is None or not tuning.is_met(found, tol):
            entry, found, status = tuning.tune(jax.device_get(entry), params, self.limits)
            if status or found is None:
                return entry, found, status
        if gradient and found.gradient is None:
            found = solve(entry, params, gradient=True)
        # A value that held its own key would keep that alive for ever.
        latest[tol] = None if entry is given else entry, key, found
        return entry, found, Status.OK


def untuned_plan(chain: Chain, order: np.ndarray, limits: tuning.Limits) -> Plan:
    """The plan that a row has until it is tuned."""
    plan = Plan.of(chain, order, min(_UNTUNED_RANK, limits.max_rank), tuning.NODES)
    job = f"A train of {len(order)} variables"
    require_memory(tuning.memory(plan), limits.max_memory, job, "Use fewer variables")
    return plan


def _own(inputs: Any, index: Any) -> Any:
    return inputs if isinstance(inputs, dict) else inputs[index]


def _stacked(trees: Sequence[Any]) -> Any:
    traced = any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))
    return jax.tree.map(lambda *leaves: (jnp if traced else np).stack(leaves), *trees)


def _result(entry: Entry, found: Found | None, status: Any = None) -> Solution:
    xp = jnp if found is not None and isinstance(found.value, Tracer) else np
    if status is None and found is not None:
        status = xp.where(tuning.is_met(found, entry.tol), Status.OK, Status.NOT_TUNED)
        status = xp.where(found.valid, status, Status.INVALID_RATE)
    value, error = (np.nan, np.nan) if found is None else (found.value, found.error)
    steps = entry.plan.nodes * entry.plan.substeps * len(entry.ages)
    value, status = xp.where(status == Status.OK, value, np.nan), xp.asarray(status, np.int32)
    return Solution(value, error, status, np.int32(Method.LOW_RANK), steps, certified=np.False_)


def _run(entries: Sequence[Entry], inputs: Any, gradient: bool) -> tuple[Solution, Any]:
    """All entries as they are planned. When traced, those of one shape share a loop."""

    def one(job: tuple[Entry, Any]) -> tuple[Solution, Any]:
        entry, index = job
        found = solve(entry, _own(inputs, index), gradient=gradient)
        return _result(entry, found), found.gradient

    jobs = [(entry, np.int32(index)) for index, entry in enumerate(entries)]
    if on_host((inputs, entries)) is not None:
        return jax.tree.map(jnp.asarray, _stacked(list(map(one, jobs))))
    groups: dict[Any, list[Any]] = {}
    for job in jobs:
        leaves, structure = jax.tree.flatten(job)
        groups.setdefault((structure, *map(np.shape, leaves)), []).append(job)
    parts = [lax.map(one, _stacked(group)) for group in groups.values()]
    place = np.argsort([index for group in groups.values() for _, index in group])
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves)[place], *parts)


@jax.custom_jvp
def _differentiable(entries: Sequence[Entry], inputs: Any) -> Solution:
    return _run(entries, inputs, False)[0]


@_differentiable.defjvp
def _rule(primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    solution, slopes = without_derivative(partial(_run, gradient=True), _NO_HESSIAN)(*primals)
    if isinstance(slopes, dict):
        change = sum(jnp.tensordot(slopes[name], dx, dx.ndim) for name, dx in tangents[1].items())
    else:
        change = jnp.sum(slopes * tangents[1], axis=1)
    change = change * nan_unless(solution.status == Status.OK)
    return solution, jax.tree.map(no_tangent, solution)._replace(pointwise=change)


_compiled = on_any_mesh(jax.jit(_differentiable))

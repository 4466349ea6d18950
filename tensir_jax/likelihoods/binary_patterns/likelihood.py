"""The likelihoods of mutual hazard networks and of Glauber networks.

A tumour starts with no events and is seen once (Schill et al. 2020). At an unknown time, taken to
be Exp(1), its probability is an entry of (I - Q)^-1, from `hypercube/triangular.py`. At a known
time, and between two patterns of neurons, it is an entry of exp(tQ), from `hypercube/series.py`.
"""

import abc
import dataclasses
import math
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.autodiff.caller_mesh import on_any_mesh
from tensir_jax.errors import LimitError
from tensir_jax.likelihoods.base import Params
from tensir_jax.likelihoods.binary_patterns.base import OfBinaryNetwork
from tensir_jax.likelihoods.binary_patterns.data import Recorded, mutation_table, recordings
from tensir_jax.likelihoods.binary_patterns.observation import with_observation
from tensir_jax.likelihoods.problem import Problem
from tensir_jax.likelihoods.solution import Method, Solution
from tensir_jax.methods.hypercube import series, subsets, triangular
from tensir_jax.networks.binary import BinaryNetwork, Glauber, ObservedMutualHazard
from tensir_jax.networks.network import kinetics
from tensir_jax.status import Status
from tensir_jax.util.arrays import all_of, nan_unless
from tensir_jax.util.checks import require_known
from tensir_jax.util.limits import require_memory
from tensir_jax.util.tracing import require_x64

MAX_STEPS = 10**5
"""Lower than elsewhere: rates are exponentials here, and a fit must not stall on a wild guess."""
MAX_STATES = 2**30
"""Positions are 32-bit integers."""


def planned(problem: Problem) -> OfBinaryNetwork:
    """The exact likelihood of a binary network. It plans in NumPy, once."""
    model, options = cast(BinaryNetwork, problem.model), problem.options
    if isinstance(model, ObservedMutualHazard):
        return with_observation(problem, planned)
    route = (
        "uniformization" if isinstance(model, Glauber) or problem.ages is not None else "lattice"
    )
    require_known([options.method], ("auto", route, "low-rank"), "method for these data,")
    fixed = model, options.rtol, options.given_or("max_steps", MAX_STEPS)
    if isinstance(model, Glauber):
        loglik = GlauberLikelihood(*fixed, *_plan_neurons(model, problem.data, options.max_memory))
    else:
        arrays = _plan_tumours(model, problem.data, problem.ages, options.max_memory)
        loglik = HazardLikelihood(*fixed, *arrays)
    # `fit` enters 64-bit mode itself, so the times must not be rounded if it is off now.
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        return jax.tree.map(jnp.asarray, loglik)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _BinaryLikelihood(OfBinaryNetwork):
    model: BinaryNetwork = dataclasses.field(metadata={"static": True})
    _rtol: float = dataclasses.field(metadata={"static": True})
    _max_steps: int = dataclasses.field(metadata={"static": True})
    _baseline: Any
    """Each species' log-rate or bias, if none affected another."""

    def __repr__(self) -> str:
        return f"Likelihood({self.model!r})"

    def fingerprint(self) -> str:
        return repr((self.model.name, [*self.model.species], self.model.constants, self._rtol))

    def solve(self, params: Params) -> Solution:
        """The log-probability of each sample or interval, with its bound, status and route."""
        require_x64()
        values = kinetics(self.model).values(params)
        return self._compiled({name: values[name] for name in self.model.parameters})

    def evaluate(
        self, params: Params, *, gradient: bool, weights: np.ndarray | None = None
    ) -> tuple[Solution, Any]:
        if not gradient:
            return jax.device_get(self.solve(params)), None
        weights = np.ones(self.rows) if weights is None else weights
        slopes, solution = jax.device_get(self._gradient(dict(params), weights))
        return solution, slopes

    @jax.jit
    def _gradient(self, params: Params, weights: Array) -> tuple[Any, Solution]:
        def total(params: Params) -> tuple[Array, Solution]:
            solution = self.solve(params)
            return weights @ solution.pointwise, solution

        return jax.grad(total, has_aux=True)(params)

    @on_any_mesh
    @jax.jit
    def _compiled(self, params: Params) -> Solution:
        return self._solve(params)

    @abc.abstractmethod
    def _solve(self, params: Params) -> Solution:
        """`solve`, for parameters that have been checked."""

    def _series(self, *chain: Any, log_scaling: Array | None = None) -> Solution:
        """`series.log_entries`, of the inflow, the exit rates, the neighbours and the entries."""
        arguments: Any = *chain, self._rtol, self._max_steps, log_scaling
        log_p, bound, status, steps = series.log_entries(*arguments)
        method = jnp.full_like(status, Method.UNIFORMIZATION)
        return Solution(log_p, bound, status, method, steps, certified=status == Status.OK)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class HazardLikelihood(_BinaryLikelihood):
    """Tumours that were each seen once. They share the union of their sub-spaces."""

    _parents: Any
    _positions: Any
    _neighbours: Any
    """This and `_wanted` are None unless the times are known."""
    _wanted: Any

    @property
    def rows(self) -> int:
        return len(self._positions)

    def _solve(self, params: Params) -> Solution:
        theta = params["theta"] * _nan_unless_finite(params["theta"])
        if self._wanted is not None:
            return self._at_known_times(theta)
        log_p = triangular.log_distribution(theta, self._parents)[0][self._positions]
        valid = jnp.isfinite(log_p)
        status = jnp.where(valid, Status.OK, Status.INVALID_RATE).astype(jnp.int32)
        one_or_nan = nan_unless(valid)
        method = jnp.full_like(status, Method.LATTICE)
        steps = jnp.zeros(log_p.shape, int)
        return Solution(log_p * one_or_nan, 0 * one_or_nan, status, method, steps, certified=valid)

    def _at_known_times(self, theta: Array) -> Solution:
        # A parent comes before its child.
        has = self._neighbours < jnp.arange(self._neighbours.shape[1])[None]
        log_rates = triangular.log_rates(theta, has)
        exits = jnp.sum(jnp.exp(jnp.where(has, -jnp.inf, log_rates)), axis=0)
        # Each state is scaled by its probability at an exponential time of about the right length,
        # so that a sample of many rare events stays in range.
        unit = jnp.log(jnp.maximum(jnp.max(self._wanted.times), 1e-300))
        slowed = jax.lax.stop_gradient(theta + unit * jnp.eye(len(theta)))
        log_scaling = triangular.log_distribution(slowed, self._parents)[0]
        log_scaling -= log_scaling[0]
        steps_in = log_rates + log_scaling[self._neighbours] - log_scaling[None]
        inflow = jnp.exp(jnp.where(has, steps_in, -jnp.inf))
        return self._series(inflow, exits, self._neighbours, self._wanted, log_scaling=log_scaling)

    def initial_values(self, held: Params | None = None) -> dict[str, np.ndarray]:
        return {"theta": np.diag(np.asarray(self._baseline))}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GlauberLikelihood(_BinaryLikelihood):
    """Patterns of activity at discrete times. Bit i of a state's number is neuron i."""

    _wanted: Any
    recorded: Any

    @property
    def rows(self) -> int:
        return len(self._wanted.order)

    @property
    def identifying_data(self) -> Any:
        return self._baseline, self._wanted

    def _solve(self, params: Params) -> Solution:
        bias, coupling = params["bias"], params["coupling"]
        # Axes: neuron, state.
        states = jnp.arange(2 ** len(bias), dtype=jnp.int32)[None]
        bits = 1 << jnp.arange(len(bias), dtype=jnp.int32)[:, None]
        active, neighbours = (states & bits) > 0, states ^ bits
        field = bias[:, None] + coupling @ active.astype(float)
        field *= _nan_unless_finite(bias, coupling)
        rates = self.model.constants["rate"] * jax.nn.sigmoid(jnp.where(active, -field, field))
        inflow = jnp.take_along_axis(rates, neighbours, axis=1)
        return self._series(inflow, jnp.sum(rates, axis=0), neighbours, self._wanted)

    def initial_values(self, held: Params | None = None) -> dict[str, np.ndarray]:
        bias = np.asarray(self._baseline)
        return {"bias": bias, "coupling": np.zeros((len(bias), len(bias)))}


def _nan_unless_finite(*parameters: Array) -> Array:
    """NaN if an entry is infinite or NaN, and else 1."""
    return nan_unless(all_of([jnp.isfinite(x).all() for x in parameters]))


def _plan_tumours(
    model: BinaryNetwork, data: Any, times: Any, max_memory: float
) -> tuple[Any, ...]:
    """The arrays of a `HazardLikelihood`, in the order of its fields."""
    table, times = mutation_table(data, list(model.species), times)
    events, sizes = table.shape[1], table.sum(axis=1)
    row = int(np.argmax(sizes))

    def require_room(states: float) -> None:
        # Planning takes more memory than the sweep does: for each state its parents' positions,
        # and two copies of each parent's bits while they are sorted.
        needed = states * (8.0 * events + 16.0 * sizes[row] * math.ceil(events / 64) + 64)
        job = f"The fullest sample, row {row + 1}, has {sizes[row]} events. The likelihood"
        needed += 0 if times is None else series.memory(states, events, 1)
        _require_room(states, needed, max_memory, job, "Leave out some events or samples")

    parents, positions = subsets.subsets(table, require_room)
    if times is None:
        return baseline(table), parents, positions, None, None
    neighbours = subsets.neighbours(parents)
    wanted = series.batches(np.zeros_like(positions), positions, times, neighbours.shape[1])
    return baseline(table, times), parents, positions, neighbours, wanted


def _plan_neurons(model: BinaryNetwork, data: Any, max_memory: float) -> tuple[Any, ...]:
    """The arrays of a `GlauberLikelihood`, in the order of its fields."""
    count = len(model.species)
    needed = series.memory(2.0**count, count, series.columns(2.0**count))
    job = f"The likelihood of {count} neurons"
    _require_room(2.0**count, needed, max_memory, job, "Use fewer neurons")
    found = recordings(data, list(model.species))
    codes = [patterns @ (1 << np.arange(count)) for _, patterns in found]
    wanted = series.batches(
        np.concatenate([code[:-1] for code in codes]),
        np.concatenate([code[1:] for code in codes]),
        np.concatenate([np.diff(times) for times, _ in found]),
        2**count,
    )
    recorded = Recorded.of(found)
    return baseline(recorded.patterns), wanted, recorded


def _require_room(states: float, needed: float, max_memory: float, job: str, remedy: str) -> None:
    require_memory(needed, max_memory, f"{job}, on {states:.3g} states or more,", remedy)
    if states > MAX_STATES:
        raise LimitError(f"{job} has {states:.3g} states, and the limit is 2**30. {remedy}.")


def baseline(table: np.ndarray, times: np.ndarray | None = None) -> np.ndarray:
    """Each column's log-odds, or its log-rate if the times are known.

    Half a count on each side keeps them finite (the Haldane correction).
    """
    if times is None:
        return np.log((table.sum(axis=0) + 0.5) / ((~table).sum(axis=0) + 0.5))
    # Events over the time at risk. An event that happened is taken to have come half-way.
    exposure = times @ np.where(table, 0.5, 1.0)
    return np.log(table.sum(axis=0) + 0.5) - np.log(np.where(exposure > 0, exposure, 1.0))

"""The likelihood of noisy or partial data, by an exact forward filter."""

import dataclasses
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from tensir_jax.dynamics.law import Law
from tensir_jax.errors import ModelError, SolverError
from tensir_jax.likelihoods.base import Method, Params, Solution
from tensir_jax.likelihoods.filter_plan import sized
from tensir_jax.likelihoods.guess import guess_hidden
from tensir_jax.likelihoods.hidden import HiddenChain, Leg, Starts
from tensir_jax.likelihoods.network_likelihood import NetworkLikelihood
from tensir_jax.likelihoods.options import Options, on_device
from tensir_jax.likelihoods.pieces import Pieces
from tensir_jax.likelihoods.rows import Rows
from tensir_jax.limits import require_memory
from tensir_jax.networks.network import Network
from tensir_jax.solvers.autodiff import differentiable, in_turn, value_and_jacobian
from tensir_jax.solvers.filtering import Verdict, forward_filter, smooth
from tensir_jax.solvers.following import Mass
from tensir_jax.status import Status
from tensir_jax.tracing import require_x64


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FilterLikelihood(NetworkLikelihood):
    """Each entry of `pointwise` is the log density of a row, given the rows before it."""

    _legs: Leg
    _starts: Starts
    _ends: Rows
    _pieces: Pieces
    _chain: HiddenChain = dataclasses.field(metadata={"static": True})
    _options: Options = dataclasses.field(metadata={"static": True})
    _max_states: int = dataclasses.field(metadata={"static": True})
    _slack: Any = dataclasses.field(default_factory=lambda: np.array([0.0, -np.inf, 0.0]))
    """The arguments of `_relaxed`."""

    def _relaxed(self, rtol: float, floor: float, fall: float = 0.0) -> Self:
        return dataclasses.replace(self, _slack=on_device(np.array([rtol, floor, fall], float)))

    def _sized(self, options: Options) -> Self:
        hosted = jax.device_get(self)
        chain = sized(self._chain, hosted._legs, hosted._starts, options, self._max_states)
        return on_device(dataclasses.replace(hosted, _chain=chain, _options=options))

    @property
    def _model(self) -> Network:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._chain.space.model

    @property
    def _rows(self) -> Rows:
        return self._ends

    @property
    def _data(self) -> Any:
        return self._legs, self._starts, self._pieces

    @property
    def _step_cost(self) -> float:
        return 4 + self._chain.capacity / 1e5

    def solve(self, params: Params) -> Solution:
        require_x64()
        return _solve(self, self._pieces.checked(params))

    def filtered(self, params: Params, *, series: int = 0) -> Law:
        return self._law(params, series, smoothed=False)

    def smoothed(self, params: Params, *, series: int = 0) -> Law:
        return self._law(params, series, smoothed=True)

    def _law(self, params: Params, series: int, *, smoothed: bool) -> Law:
        own = np.flatnonzero(np.asarray(self._ends.series) == series)
        if not len(own):
            raise ModelError(f"There is no series {series}. They are numbered from 0.")
        loglik, params = self.adapted(params), self._pieces.checked(params)
        verdict, laws = jax.device_get(_laws(loglik, params))
        for row in np.flatnonzero((verdict.status != Status.OK) | verdict.impossible)[:1]:
            reason = (
                "It is impossible."
                if verdict.impossible[row]
                else Status(verdict.status[row]).message
            )
            raise SolverError(f"The filter fails at {self._ends.describe(row)}. {reason}")
        last = dict(zip(self.parameters, self._pieces.table(params)[own[-1]], strict=True))
        masses = Mass(*(x[own] for x in laws[smoothed]))
        return _as_law(loglik._chain, masses, self._ends.time[own], self._legs.anchor[own[0]], last)

    def _widened(self) -> Self:
        return self._sized(self._options._replace(window=4 * self._options.window))

    def _typical(self) -> dict[str, float]:
        return guess_hidden(self._chain, self._specs, *jax.device_get((self._legs, self._starts)))

    def _fingerprint(self) -> str:
        return super()._fingerprint() + repr(self._chain.observe)

    def _require_history(self) -> None:
        needed = 24.0 * self._chain.capacity * self._pieces.intervals
        require_memory(
            needed, self._options.max_memory, "Keeping the law at every row", "Use fewer rows"
        )


def _as_law(chain: HiddenChain, masses: Mass, times: Any, anchor: Any, params: Params) -> Law:
    """Flat windows, as boxes of counts that all have one shape."""
    cells = []
    for q, window in zip(*masses, strict=True):
        dims = np.asarray(window[1] - window[0] + 1, int)
        values = q[int(chain.layout.base(window)) :][: dims.prod()].reshape(dims)
        axes = np.argwhere(values > 0) + window[:1].astype(int)
        cells.append((axes[:, chain.counters :] @ chain.basis, values[values > 0]))
    windows = np.array([[counts.min(axis=0), counts.max(axis=0)] for counts, _ in cells])
    p: Any = np.zeros((len(windows), *(windows[:, 1] - windows[:, 0] + 1).max(axis=0)))
    for box, low, (counts, values) in zip(p, windows[:, :1], cells, strict=True):
        box[tuple((counts - low).T)] = values
    bounds = {name: jnp.asarray(windows[:, :, axis]) for axis, name in enumerate(chain.space.names)}
    ones, origin = jnp.ones(len(p)), jnp.asarray(windows[:, 0], float)
    public = times, ones, 0 * ones, jnp.zeros(len(p), jnp.int32), bounds
    return Law(*public, jnp.asarray(p), origin, anchor, dict(params), chain.space, None, None)


@jax.jit
def _laws(loglik: FilterLikelihood, params: Params) -> tuple[Verdict, tuple[Mass, Mass]]:
    loglik._require_history()
    problem = loglik._chain, loglik._pieces.table(params), loglik._legs, loglik._starts
    _, verdict = forward_filter(*problem, *loglik._slack)
    return verdict, smooth(*problem, verdict.depth, None)


@jax.jit
def _solve(loglik: FilterLikelihood, params: Params) -> Solution:
    flat, unravel = ravel_pytree(params)

    def thetas(flat: Array, loglik: FilterLikelihood) -> Array:
        return loglik._pieces.table(unravel(flat))

    def value(x: tuple[Array, FilterLikelihood]) -> tuple[Array, Verdict]:
        return forward_filter(x[1]._chain, thetas(*x), x[1]._legs, x[1]._starts, *x[1]._slack)

    def jacobian(x: tuple[Array, FilterLikelihood]) -> Any:
        return value_and_jacobian(lambda flat: value((flat, x[1])), x[0])

    def pullback(x: tuple[Array, FilterLikelihood], verdict: Verdict, cotangent: Array) -> Any:
        x[1]._require_history()
        table, pull = jax.vjp(functools.partial(thetas, loglik=x[1]), x[0])
        slopes = smooth(x[1]._chain, table, x[1]._legs, x[1]._starts, verdict.depth, cotangent)
        return pull(slopes)[0], jax.tree.map(jnp.zeros_like, x[1])

    # Each member of a batch has its own windows, so they cannot share array operations.
    solve = differentiable(*map(in_turn, (value, pullback, jacobian)))
    pointwise, verdict = solve((flat, jax.lax.stop_gradient(loglik)))
    ok = verdict.status == Status.OK
    pointwise = jnp.where(
        ok & verdict.impossible, -jnp.inf, pointwise * jnp.where(ok, 1.0, jnp.nan)
    )
    method = jnp.full(len(ok), Method.FILTER, jnp.int32)
    return Solution(
        pointwise, verdict.error_bound, verdict.status, method, verdict.steps.astype(jnp.int32)
    )

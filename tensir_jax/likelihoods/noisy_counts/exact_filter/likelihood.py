"""The likelihood of noisy or partial data, by an exact forward filter.

`sizing.py` sizes the buffers, `passes.py` decides how wide the windows must be, and
`forward_backward.py` runs the filter.
"""

import contextlib
import dataclasses
import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from tensir_jax.autodiff.caller_mesh import on_any_mesh
from tensir_jax.autodiff.custom_jvp import (
    differentiable,
    in_turn,
    nan_derivative,
    value_and_jacobian,
)
from tensir_jax.dynamics.law import Law
from tensir_jax.errors import LimitError, SolverError
from tensir_jax.likelihoods.base import Params, Slack, Traits
from tensir_jax.likelihoods.intervals import Rows
from tensir_jax.likelihoods.network_likelihood import unheld
from tensir_jax.likelihoods.noisy_counts.exact_filter.forward_backward import smooth
from tensir_jax.likelihoods.noisy_counts.exact_filter.passes import (
    SHORT_SERIES,
    Diagnostics,
    forward_filter,
)
from tensir_jax.likelihoods.noisy_counts.exact_filter.sizing import sized
from tensir_jax.likelihoods.noisy_counts.hidden_chain import HiddenChain, Interval, Starts
from tensir_jax.likelihoods.noisy_counts.likelihood import HiddenLikelihood
from tensir_jax.likelihoods.noisy_counts.stationary_start import widened_start
from tensir_jax.likelihoods.options import PlanOptions, on_device
from tensir_jax.likelihoods.piecewise import Pieces
from tensir_jax.likelihoods.solution import Method, Solution
from tensir_jax.methods.fsp.time_step import Windowed
from tensir_jax.status import Status
from tensir_jax.util.limits import require_memory
from tensir_jax.util.tracing import on_host, require_x64


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class FilterLikelihood(HiddenLikelihood):
    """Each entry of `pointwise` is the log density of a row, given the rows before it."""

    intervals: Interval
    starts: Starts
    rows: Rows
    pieces: Pieces
    chain: HiddenChain = dataclasses.field(metadata={"static": True})
    options: PlanOptions = dataclasses.field(metadata={"static": True})
    _slack: Any = dataclasses.field(default_factory=lambda: np.array([0.0, -np.inf, 0.0]))
    """The `rtol`, `cutoff` and `gap` of `relaxed`."""
    _thorough: bool = dataclasses.field(default=True, metadata={"static": True})
    """See `forward_filter`."""

    def relaxed(self, slack: Slack) -> Self:
        own = np.array([slack.rtol, slack.cutoff, slack.gap], float)
        return dataclasses.replace(self, _slack=on_device(own))

    def sized_for(self, options: PlanOptions) -> Self:
        hosted = jax.device_get(self)
        chain = sized(self.chain, hosted.intervals, hosted.starts, options)
        return on_device(dataclasses.replace(hosted, chain=chain, options=options))

    @property
    def traits(self) -> Traits:
        # Measured on a CPU. The size of the buffer stands in for that of the windows.
        return Traits(step_cost=4 + self.chain.capacity / 1e5)

    def solve(self, params: Params) -> Solution:
        require_x64()
        params, loglik = self.pieces.checked(params), self
        if self.chain.settles and (known := on_host(params)) is not None:
            # No plan can foresee how wide a stationary law is.
            with contextlib.suppress(LimitError):
                loglik = self.settled(known, gradient=False)
        return _solve(loglik, params)

    def evaluate(
        self, params: Params, *, gradient: bool
    ) -> tuple[Solution, dict[str, np.ndarray] | None]:
        if quick := self._quick():
            solution, slopes = quick.evaluate(params, gradient=gradient)
            if not (np.any(solution.status == Status.BOUND_NOT_MET) or unheld(solution, slopes)):
                return solution, slopes
        return super().evaluate(params, gradient=gradient)

    def _quick(self) -> Self | None:
        """The smaller program, if it is likely to do. The host tries it before the larger one."""
        longest = np.bincount(np.asarray(self.rows.series)).max()
        if self._thorough and longest <= SHORT_SERIES and self.chain.has_ceilings:
            return dataclasses.replace(self, _thorough=False)

    def law(self, params: Params, series: int, *, smoothed: bool) -> Law:
        own = self.rows_of(series)
        loglik, params = self.settled(params, gradient=False), self.pieces.checked(params)
        diagnostics, laws = jax.device_get(_laws(loglik._quick() or loglik, params))
        if np.any(diagnostics.status == Status.BOUND_NOT_MET):
            diagnostics, laws = jax.device_get(_laws(loglik, params))
        for row in np.flatnonzero((diagnostics.status != Status.OK) | diagnostics.impossible)[:1]:
            reason = (
                "It is impossible."
                if diagnostics.impossible[row]
                else Status(diagnostics.status[row]).message
            )
            raise SolverError(f"The filter fails at {self.rows.describe(row)}. " + reason)
        by_row = dict(zip(self.pieces.names, self.pieces.table(params)[own].T, strict=True))
        masses = Windowed(*(x[own] for x in laws[smoothed]))
        return _as_law(
            loglik.chain, masses, self.rows.time[own], self.intervals.anchor[own[0]], by_row
        )

    def widened(self) -> Self:
        # Twice as wide, for a window with two axes.
        loglik = self
        if self.chain.settles:
            chain, starts = widened_start(self.chain, self.starts, self.options.max_memory)
            loglik = dataclasses.replace(self, chain=chain, starts=starts)
        return loglik.sized_for(self.options._replace(window=4 * self.options.window))

    def _require_history(self) -> None:
        # Three buffers of float64 for each row: the law before it, filtered and smoothed.
        needed = 24.0 * self.chain.capacity * self.pieces.intervals
        require_memory(
            needed, self.options.max_memory, "Keeping the law at every row", "Use fewer rows"
        )


def _as_law(chain: HiddenChain, masses: Windowed, times: Any, anchor: Any, params: Params) -> Law:
    """Flat windows, as boxes of counts that all have one shape. `params` has a value per row."""
    cells = []
    for q, window in zip(*masses, strict=True):
        dims = np.asarray(window[1] - window[0] + 1, int)
        values = q[int(chain.layout.flat(window).base) :][: dims.prod()].reshape(dims)
        axes = np.argwhere(values > 0) + window[:1].astype(int)
        cells.append((axes[:, chain.counters :] @ chain.basis, values[values > 0]))
    windows = np.array([[counts.min(axis=0), counts.max(axis=0)] for counts, _ in cells])
    p: Any = np.zeros((len(windows), *(windows[:, 1] - windows[:, 0] + 1).max(axis=0)))
    for box, low, (counts, values) in zip(p, windows[:, :1], cells, strict=True):
        box[tuple((counts - low).T)] = values
    bounds = {name: jnp.asarray(windows[:, :, axis]) for axis, name in enumerate(chain.space.names)}
    ones, origin = jnp.ones(len(p)), jnp.asarray(windows[:, 0], float)
    public = times, ones, 0 * ones, jnp.zeros(len(p), jnp.int32), bounds
    private = jnp.asarray(p), origin, anchor, {}, chain.space, None, None
    return Law(*public, *private, dict(params))


@jax.jit
def _laws(
    loglik: FilterLikelihood, params: Params
) -> tuple[Diagnostics, tuple[Windowed, Windowed]]:
    loglik._require_history()
    hidden = loglik.chain, loglik.pieces.table(params), loglik.intervals, loglik.starts
    _, diagnostics = forward_filter(*hidden, loglik._slack, thorough=loglik._thorough)
    return diagnostics, smooth(*hidden, diagnostics.depth, diagnostics.plans, None)


@on_any_mesh
@jax.jit
def _solve(loglik: FilterLikelihood, params: Params) -> Solution:
    flat, unravel = ravel_pytree(params)

    def thetas(flat: Array, loglik: FilterLikelihood) -> Array:
        return loglik.pieces.table(unravel(flat))

    def value(x: tuple[Array, FilterLikelihood], derivatives: bool) -> tuple[Array, Diagnostics]:
        hidden = x[1].chain, thetas(*x), x[1].intervals, x[1].starts
        return forward_filter(
            *hidden, x[1]._slack, derivatives=derivatives, thorough=x[1]._thorough
        )

    def jacobian(x: tuple[Array, FilterLikelihood]) -> Any:
        return value_and_jacobian(lambda flat: value((flat, x[1]), True), x[0])

    def pullback(
        x: tuple[Array, FilterLikelihood], diagnostics: Diagnostics, cotangent: Array
    ) -> Any:
        x[1]._require_history()
        table, pull = jax.vjp(functools.partial(thetas, loglik=x[1]), x[0])
        hidden = x[1].chain, table, x[1].intervals, x[1].starts
        slopes = smooth(*hidden, diagnostics.depth, diagnostics.plans, cotangent)
        return pull(slopes)[0], jax.tree.map(jnp.zeros_like, x[1])

    plain, checked = (functools.partial(value, derivatives=wanted) for wanted in (False, True))
    # Each member of a batch has its own windows, so they cannot share array operations.
    solve = differentiable(*map(in_turn, (plain, pullback, jacobian, checked)))
    pointwise, diagnostics = solve((flat, jax.lax.stop_gradient(loglik)))
    # This adds zero, with a derivative of NaN in each parameter that the windows do not hold.
    table = nan_derivative(thetas(flat, loglik), lambda marked: marked, diagnostics.unheld)
    pointwise += jnp.sum(
        jnp.where(diagnostics.unheld, table - jax.lax.stop_gradient(table), 0), axis=1
    )
    ok = diagnostics.status == Status.OK
    pointwise = jnp.where(
        ok & diagnostics.impossible, -jnp.inf, pointwise * jnp.where(ok, 1.0, jnp.nan)
    )
    method, steps = jnp.full(len(ok), Method.FILTER, jnp.int32), diagnostics.steps.astype(jnp.int32)
    return Solution(
        pointwise,
        diagnostics.error_bound,
        diagnostics.status,
        method,
        steps,
        certified=diagnostics.certified & (loglik.chain.settles is None),
    )

"""The exact filter over spells of constant rates, with an estimate of the error of that.

The method has order 4, so a fifteenth of the difference between whole and halved steps estimates
the error of the halved ones. It is also added to them, as in Richardson's extrapolation.
"""

import contextlib
import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.autodiff.custom_jvp import differentiable
from tensir_jax.dynamics.law import Law, at_times
from tensir_jax.errors import LimitError
from tensir_jax.likelihoods.base import Parameter, Params, Slack, to_adapt_to
from tensir_jax.likelihoods.intervals import Rows
from tensir_jax.likelihoods.noisy_counts.exact_filter.likelihood import FilterLikelihood
from tensir_jax.likelihoods.noisy_counts.exact_filter.spells import (
    MOST_KNOTS,
    Mesh,
    knots_needed,
    nudge_of,
    spells,
)
from tensir_jax.likelihoods.noisy_counts.likelihood import HiddenLikelihood
from tensir_jax.likelihoods.options import on_device
from tensir_jax.likelihoods.piecewise import Pieces
from tensir_jax.likelihoods.solution import Solution
from tensir_jax.methods.one_box.magnus import WEIGHTS
from tensir_jax.networks.clock import nudged
from tensir_jax.networks.signals import has_switches, movers, require_plain_switches
from tensir_jax.networks.untimed import SPELL, in_spells
from tensir_jax.status import Status
from tensir_jax.util.arrays import nan_unless
from tensir_jax.util.jax_internals import Tracer
from tensir_jax.util.messages import mention
from tensir_jax.util.tracing import on_host, require_x64

_ROW_TOLERANCE = 3e-6
"""Without `atol`, for the mean estimate. Extrapolation leaves far less error than that."""
_FIRST_STEPS = 2
"""The steps that are tried first in each interval."""
_FIRST_IN_ALL = 48
"""A short series gets more, up to so many in all, since a second try would be a compilation."""
_MOST_SPELLS = 200_000
"""In all intervals together."""
_MOST_GROWTH = 16
"""The steps grow by no larger a factor at once. So far off, the order says little."""


def _of_base(name: str) -> Any:
    return property(lambda self: getattr(self.base, name))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TimedLikelihood(HiddenLikelihood):
    base: FilterLikelihood
    """It holds the rows and the size of the windows, and is never evaluated."""
    inner: FilterLikelihood
    """Its intervals are the spells."""
    mesh: Mesh = dataclasses.field(metadata={"static": True})

    intervals, starts, rows = _of_base("intervals"), _of_base("starts"), _of_base("rows")
    pieces, chain, options = _of_base("pieces"), _of_base("chain"), _of_base("options")
    traits = _of_base("traits")  # pyright: ignore[reportIncompatibleMethodOverride]

    @classmethod
    def of(cls, base: FilterLikelihood, mesh: Mesh | None = None) -> Self:
        model, count = base.model, base.pieces.intervals
        require_plain_switches(model)
        steps = max(_FIRST_STEPS + has_switches(model), _FIRST_IN_ALL // count)
        mesh = mesh or Mesh(steps, spare=0).with_spare(int(has_switches(model)))
        if sum(mesh.sizes()) * count > _MOST_SPELLS or mesh.spare > MOST_KNOTS:
            raise LimitError(
                "The rates change too fast for the time between rows. Check the parameters and the "
                "unit of time, or raise " + mention("atol") + "."
            )
        row, place, size = mesh.layout(count)
        host, within = jax.device_get(base), place < size - 1
        own, rows = jax.tree.map(lambda x: x[row], (host.intervals, host.rows))
        seen = np.where(within[:, None], np.nan, own.seen)
        own = own._replace(t=own.t / size, first=own.first & (place == 0), seen=seen, within=within)
        series = rows.series + (size < size[0]) * (rows.series[-1] + 1)
        rows = Rows(series, rows.row, rows.time, rows.date, own.t)
        # Switches that move with the parameters need derivatives in the times of the spells.
        moving = SPELL if movers(model) & set(base.parameters) else ()
        known = {name: np.zeros(len(row)) for name in SPELL if name not in moving}
        piece, covariates = jax.tree.map(
            lambda x: x[row], (host.pieces.piece, host.pieces.covariates)
        )
        specs = tuple(sorted([*base.specs, *(Parameter(name, (), "real") for name in moving)]))
        pieces = Pieces(piece, specs, len(row), covariates | known)
        chain = dataclasses.replace(
            base.chain,
            space=type(base.chain.space)(in_spells(model, *(2 * WEIGHTS[0]).tolist())),
            parameters=pieces.names,
            covariates=(*base.chain.covariates, *SPELL),
        )
        inner = dataclasses.replace(host, intervals=own, rows=rows, pieces=pieces, chain=chain)
        return cls(base, on_device(inner), mesh)

    @property
    def tolerance(self) -> float:
        """For the estimate, summed over the rows."""
        usual = max(_ROW_TOLERANCE, self.options.rtol) * self.pieces.intervals
        return usual if self.options.atol is None else self.options.atol / 2

    def relaxed(self, slack: Slack) -> Self:
        # The inner total holds each series twice, so no cutoff applies to it.
        return dataclasses.replace(self, inner=self.inner.relaxed(slack._replace(cutoff=-np.inf)))

    def widened(self) -> Self:
        return self.of(self.base.widened(), self.mesh)

    def refined(self, solution: Solution) -> Self | None:
        # The estimate is NaN where it is the windows that are too small.
        if not (excess := solution.error_bound.sum() / self.tolerance) > 1:
            return super().refined(solution)
        if np.all(solution.status == Status.OK):
            return None
        steps = math.ceil(self.mesh.steps * min(1.5 * excess ** (1 / 4), _MOST_GROWTH))
        return self.of(self.base, self.mesh._replace(steps=steps))

    def settled(self, params: Params, *, gradient: bool) -> Self:
        known, loglik = to_adapt_to(self.pieces.checked(params)), self
        spare = int(knots_needed(self.model, self._by_row(known), self.rows))
        if spare > self.mesh.spare:
            loglik = self.of(self.base, self.mesh.with_spare(spare))
        return super(TimedLikelihood, loglik).settled(known, gradient=gradient)

    def solve(self, params: Params) -> Solution:
        require_x64()
        params, loglik = self.pieces.checked(params), self
        if (known := on_host(params)) is not None:
            # No plan can foresee how many steps the rates need.
            with contextlib.suppress(LimitError):
                loglik = self.settled(known, gradient=False)
            if not any(isinstance(x, Tracer) for x in params.values()):
                return jax.tree.map(jnp.asarray, loglik.evaluate(params, gradient=False)[0])
        return _solve(loglik, params)

    def _by_row(self, params: Params) -> dict[str, Array]:
        return dict(zip(self.pieces.names, self.pieces.table(params).T, strict=True))

    def _in_spells(self, params: Params) -> tuple[FilterLikelihood, dict[str, Any], Array]:
        """The inner likelihood and its parameters, and the intervals that lack spare knots."""
        row, pieces = self.mesh.layout(self.pieces.intervals)[0], self.inner.pieces
        model, mesh, moving = self.model, self.mesh, SPELL[0] not in pieces.covariates
        if moving:
            values = jax.lax.stop_gradient(self._by_row(params))
            params = nudged(model, params, nudge_of(model, values, self.rows))
        by_row = differentiable(lambda x: spells(model, x[0]._by_row(x[1]), x[0].rows, mesh))
        fixed = jax.lax.stop_gradient((self, params))
        times, lacking = by_row((fixed[0], params) if moving else fixed)
        own = {n: x[row] if x.ndim and n not in pieces.piece else x for n, x in params.items()}
        if moving:
            return self.inner, own | times, lacking
        pieces = dataclasses.replace(pieces, covariates=pieces.covariates | times)
        return dataclasses.replace(self.inner, pieces=pieces), own, lacking

    def law(self, params: Params, series: int, *, smoothed: bool) -> Law:
        own, loglik = self.rows_of(series), self.settled(params, gradient=False)
        inner, params, _ = loglik._in_spells(self.pieces.checked(params))
        ends = loglik.mesh.sizes()[0] * (1 + np.arange(len(own))) - 1
        return at_times(inner.law(params, series, smoothed=smoothed), ends)


@jax.jit
def _solve(loglik: TimedLikelihood, params: Params) -> Solution:
    inner, own, lacking = loglik._in_spells(params)
    found, count = inner.solve(own), loglik.pieces.intervals

    def by_row(x: Array) -> list[Array]:
        return [part.reshape(count, -1) for part in jnp.split(x, [count * loglik.mesh.sizes()[0]])]

    halved, whole = (x.sum(axis=1) for x in by_row(found.pointwise))
    correction = jnp.where(jnp.isfinite(halved - whole), (halved - whole) / 15, 0.0)
    status = jnp.hstack(by_row(found.status)).max(axis=1)
    estimate = jnp.abs(jax.lax.stop_gradient(correction))
    rough = jnp.all(status == Status.OK) & (jnp.sum(estimate) > loglik.tolerance)
    # NaN tells `refined` that the windows are too small, and not the steps too long.
    error = jnp.where(status == Status.OK, estimate + by_row(found.error_bound)[0][:, -1], jnp.nan)
    status = jnp.where(rough | jnp.any(lacking), Status.WINDOW_TOO_SMALL, status).astype(jnp.int32)
    value = (halved + correction) * nan_unless(status == Status.OK)
    steps = jnp.hstack(by_row(found.steps)).sum(axis=1).astype(jnp.int32)
    return Solution(value, error, status, found.method[:count], steps, certified=status < 0)

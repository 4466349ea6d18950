"""What the likelihoods of reaction networks share, whether or not all counts are seen."""

import abc
import contextlib
import itertools
from collections.abc import Mapping
from typing import Any, Self

import jax
import numpy as np

from tensir_jax.errors import LimitError
from tensir_jax.likelihoods.base import Parameter, Params, PlannedLikelihood, to_adapt_to
from tensir_jax.likelihoods.initial_values import guess_rates
from tensir_jax.likelihoods.intervals import Rows
from tensir_jax.likelihoods.options import PlanOptions
from tensir_jax.likelihoods.piecewise import Pieces
from tensir_jax.likelihoods.solution import Solution
from tensir_jax.likelihoods.transitions import Transitions
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.status import Status
from tensir_jax.util.refinement import refined_until_met

_DERIVATIVE_WIDENINGS = 3
"""A derivative that is NaN even after so many widenings has some other cause."""


def unheld(solution: Solution, slopes: Mapping[str, Any] | None) -> bool:
    """Whether a good value has a derivative of NaN, as where a window is too small for that."""
    missing = any(np.isnan(slope).any() for slope in (slopes or {}).values())
    return missing and bool(np.isfinite(solution.pointwise).all())


def model_fingerprint(model: Network) -> str:
    """Text that identifies a model. Stored results hold a hash of it, so it must never change."""
    # A function has no text to compare, so the rates at some odd points stand in for it.
    counts = {name: np.arange(1.0, 9) ** (1 + i % 3) for i, name in enumerate(model.species)}
    values = {name: 0.37 + 0.11 * i for i, name in enumerate([*model.parameters, *model.noise])}
    with np.errstate(all="ignore"):
        rates = kinetics(model).propensities(
            counts, kinetics(model).at({**model.constants, **values}, 1.3), np
        )
    probes = [f"{x:.6g}" for rate in rates for x in np.ravel(rate)]
    reactions = [(r.change, r.rate if isinstance(r.rate, str) else "") for r in model.reactions]
    return f"{model.species}, {model.constants}, {reactions}, {probes}{model.noise or ''}"


class NetworkLikelihood(PlannedLikelihood):
    model: Network
    pieces: Pieces
    options: PlanOptions
    rows: Rows
    """Where each interval ends."""

    def widened(self) -> Self:
        """The same likelihood with wider windows. It raises a `LimitError` if they do not fit."""
        raise LimitError(Status.WINDOW_TOO_SMALL.message)

    def refined(self, solution: Solution) -> Self | None:
        """A likelihood that may succeed where this one gave that solution, if there is one."""
        return self.widened() if np.any(solution.status == Status.WINDOW_TOO_SMALL) else None

    @abc.abstractmethod
    def typical_values(self) -> dict[str, float]:
        """One value for each parameter that roughly explains the data."""

    @property
    def specs(self) -> tuple[Parameter, ...]:
        return self.pieces.specs

    def adapted(self, params: Params) -> Self:
        loglik = self.settled(params, gradient=False)
        # A derivative that no window can hold stays NaN. That is no reason to refuse the value.
        with contextlib.suppress(LimitError):
            return loglik.settled(params, gradient=True)
        return loglik

    def settled(self, params: Params, *, gradient: bool) -> Self:
        """Refined enough for the value, or for the gradient too."""
        known, widenings = to_adapt_to(self.pieces.checked(params)), itertools.count(1)

        def refined(loglik: Self, found: tuple[Solution, Any]) -> Self | None:
            if not unheld(*found):
                return loglik.refined(found[0])
            if next(widenings) > _DERIVATIVE_WIDENINGS:
                raise LimitError("No window holds the derivative.")
            return loglik.widened()

        return refined_until_met(self, lambda x: x.evaluate(known, gradient=gradient), refined)[0]

    def initial_values(self, held: Params | None = None) -> dict[str, np.ndarray]:
        typical = self.typical_values()
        return {spec.name: np.full(spec.shape, typical[spec.name]) for spec in self.specs}

    def describe(self, interval: int) -> str:
        return f"the interval to {self.rows.describe(interval)}"

    def fingerprint(self) -> str:
        # Stored results hold a hash of this text, so it is spelt out, and must never change.
        specs = ", ".join(
            f"Parameter(name={s.name!r}, shape={s.shape!r}, support={s.support!r})"
            for s in self.specs
        )
        specs += "," * (len(self.specs) == 1)
        options = self.options.method, self.options.rtol
        text = f"({model_fingerprint(self.model)}, ({specs}), {options})"
        return text + "".join(f" covariate {name}" for name in sorted(self.pieces.covariates))

    def __repr__(self) -> str:
        return (
            f"Likelihood({self.model.name or 'network'}, {self.pieces.intervals} intervals, "
            f"parameters {', '.join(self.parameters)})"
        )


class TransitionLikelihood(NetworkLikelihood):
    """What the methods for exact counts share: a product over pairs of consecutive states."""

    pairs: Transitions

    @property
    def rows(self) -> Rows:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.pairs.rows

    @property
    def identifying_data(self) -> Any:
        return self.pairs, self.pieces

    @property
    def filled(self) -> Transitions:
        """The pairs in NumPy, with a guess for any count that is missing."""
        return jax.device_get(self.pairs)

    def typical_values(self) -> dict[str, float]:
        return guess_rates(self.model, self.filled, jax.device_get(self.pieces.covariates))

"""What the likelihoods of reaction networks share, whether or not all counts are seen."""

import abc
from typing import Self

import numpy as np

from tensir_jax.errors import ModelError
from tensir_jax.likelihoods.base import Likelihood, Parameter, Params
from tensir_jax.likelihoods.options import Options
from tensir_jax.likelihoods.pieces import Pieces
from tensir_jax.likelihoods.rows import Rows
from tensir_jax.networks.network import Network
from tensir_jax.status import Status
from tensir_jax.tracing import concrete, require_x64


class NetworkLikelihood(Likelihood):
    _model: Network
    _pieces: Pieces
    _options: Options

    @property
    @abc.abstractmethod
    def _rows(self) -> Rows:
        """Where each interval ends."""

    @abc.abstractmethod
    def _widened(self) -> Self:
        """The same likelihood with wider windows. It raises a `LimitError` if they do not fit."""

    @abc.abstractmethod
    def _typical(self) -> dict[str, float]:
        """One value for each parameter that roughly explains the data."""

    @property
    def _specs(self) -> tuple[Parameter, ...]:
        return self._pieces.specs

    def adapted(self, params: Params) -> Self:
        require_x64()
        known, loglik = concrete(self._pieces.checked(params)), self
        if known is None:
            raise ModelError("adapted() chooses array sizes, so call it outside jit and vmap.")
        while np.any(loglik._evaluate(known, gradient=False)[0].status == Status.WINDOW_TOO_SMALL):
            loglik = loglik._widened()
        return loglik

    def _guess(self) -> dict[str, np.ndarray]:
        typical = self._typical()
        return {spec.name: np.full(spec.shape, typical[spec.name]) for spec in self._specs}

    def _describe(self, interval: int) -> str:
        return f"the interval to {self._rows.describe(interval)}"

    def _fingerprint(self) -> str:
        model = self._model
        # A function has no text to compare, so the rates at some odd points stand in for it.
        counts = {name: np.arange(1.0, 9) ** (1 + i % 3) for i, name in enumerate(model.species)}
        values = {name: 0.37 + 0.11 * i for i, name in enumerate(model.parameters)}
        with np.errstate(all="ignore"):
            rates = model._rates(counts, {**model.constants, **values}, np)
        probes = [f"{x:.6g}" for rate in rates for x in np.ravel(rate)]
        reactions = [(r.change, r.rate if isinstance(r.rate, str) else "") for r in model.reactions]
        return repr(
            (model.species, model.constants, reactions, probes, self._specs, self._options[:2])
        )

    def __repr__(self) -> str:
        return (
            f"Likelihood({self._model.name or 'network'}, {self._pieces.intervals} intervals, "
            f"parameters {', '.join(self.parameters)})"
        )

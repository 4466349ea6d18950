"""What the exact filter and the saddle-point filter share."""

import abc
from typing import Any

import jax
import numpy as np

from tensir_jax.dynamics.law import Law
from tensir_jax.errors import ModelError
from tensir_jax.likelihoods.base import Params
from tensir_jax.likelihoods.initial_values import guess_hidden
from tensir_jax.likelihoods.network_likelihood import NetworkLikelihood
from tensir_jax.likelihoods.noisy_counts.hidden_chain import HiddenChain, Interval, Starts
from tensir_jax.networks.network import Network
from tensir_jax.observations.base import emission


class HiddenLikelihood(NetworkLikelihood):
    intervals: Interval
    starts: Starts
    chain: HiddenChain

    @property
    def model(self) -> Network:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.chain.space.model

    @property
    def identifying_data(self) -> Any:
        # The box of a stationary start may grow, and says nothing of the data.
        return self.intervals, None if self.chain.settles else self.starts, self.pieces

    def typical_values(self) -> dict[str, float]:
        data = jax.device_get((self.intervals, self.starts, self.pieces.covariates))
        return guess_hidden(self.chain, self.specs, *data)

    def fingerprint(self) -> str:
        observe = tuple(
            (column, emission(each).fingerprint() or each) for column, each in self.chain.observe
        )
        start = self.chain.unknown_start
        return super().fingerprint() + repr(observe) + (repr(start.given) if start else "")

    def rows_of(self, series: int) -> np.ndarray:
        """The intervals of one series."""
        own = np.flatnonzero(np.asarray(self.rows.series) == series)
        if not len(own):
            raise ModelError(f"There is no series {series}. They are numbered from 0.")
        return own

    def filtered(self, params: Params, *, series: int = 0) -> Law:
        return self.law(params, series, smoothed=False)

    def smoothed(self, params: Params, *, series: int = 0) -> Law:
        return self.law(params, series, smoothed=True)

    @abc.abstractmethod
    def law(self, params: Params, series: int, *, smoothed: bool) -> Law:
        """That of the counts at each row of a series."""

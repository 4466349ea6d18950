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
from tensir_jax.likelihoods.solution import Solution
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

    def guessed(self, held: Params) -> dict[str, np.ndarray]:
        """A start for the parameters that are not held, given those that are."""
        intervals, starts, pieces = jax.device_get((self.intervals, self.starts, self.pieces))
        free = [spec for spec in self.specs if spec.name not in held]
        table = pieces.table({**{spec.name: 0.0 for spec in free}, **held}, np)
        # To the guess, a value that is held is one more covariate.
        known = {name: table[:, pieces.names.index(name)] for name in (*held, *pieces.covariates)}
        typical = guess_hidden(self.chain, free, intervals, starts, known)
        return {spec.name: np.full(spec.shape, typical[spec.name]) for spec in free}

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

    def by_series(self, rows: Solution, xp: Any) -> Solution:
        """A solution's rows, put together. A row's error is that of the rows up to it."""
        count = len(self.starts.weights)
        own = xp.asarray(self.rows.series)[None] == xp.arange(count)[:, None]
        value, steps = (xp.sum(xp.where(own, z[None], 0), axis=1) for z in (rows[0], rows.steps))
        error, status, method = (xp.max(xp.where(own, z[None], 0), axis=1) for z in rows[1:4])
        certified = xp.all(rows.certified[None] | ~own, axis=1)
        return Solution(value, error, status, method, steps.astype(np.int32), certified=certified)

    def filtered(self, params: Params, *, series: int = 0) -> Law:
        return self.law(params, series, smoothed=False)

    def smoothed(self, params: Params, *, series: int = 0) -> Law:
        return self.law(params, series, smoothed=True)

    @abc.abstractmethod
    def law(self, params: Params, series: int, *, smoothed: bool) -> Law:
        """That of the counts at each row of a series."""

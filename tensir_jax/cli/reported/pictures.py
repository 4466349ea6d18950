"""The pictures of one period. Matplotlib is imported only when one is drawn."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from tensir_jax.cli import console, estimates
from tensir_jax.cli.models import population_of
from tensir_jax.errors import LimitError, ModelError, SolverError, TensirWarning
from tensir_jax.inference.predictive.predict import predict
from tensir_jax.likelihoods.noisy_counts.likelihood import HiddenLikelihood
from tensir_jax.networks.network import Network

_PATHS = 200
"""A picture that nobody asked for must not take long."""


class Findings(NamedTuple):
    model: Network
    data: Any
    loglik: Any
    best: dict[str, Any]
    """The parameters at the maximum. They stand in for `draws` if that is None."""
    draws: Any
    forecast: Any
    period: dict[str, Any]
    """As in the JSON result."""

    def figure(self, name: str, key: Any, predicting: dict[str, Any]) -> Any:
        """The figure for the file `name`, or None. `key` and `predicting` are for `predict`."""
        from tensir_jax import plot

        if name == "posterior.png":
            return plot.posterior(self.draws, r0="r0" in self.period)
        if name == "matrix.png":
            return plot.matrix(self.model, self.best)
        if name == "reproduction.png" and "reproduction" in self.period:
            from tensir_jax.plot.reproduction import effective_reproduction

            ahead = self.forecast and estimates.of_forecast(self.forecast, self.model)
            return effective_reproduction(self.data, self.period["reproduction"], ahead)
        if name == "reproduction.png":
            return self._reproduction()
        if name == "prediction.png":
            return self._prediction(key, predicting)
        try:
            return plot.histograms(self.loglik, self.best)
        except ModelError as error:
            warnings.warn(
                "The histograms are not drawn. " + str(error), TensirWarning, stacklevel=1
            )
            return None

    def _prediction(self, key: Any, options: dict[str, Any]) -> Any:
        """The data against the model's paths, or alone if those are past a limit."""
        from tensir_jax.plot import canvas, prediction, series

        if "reproduction" in self.period:
            # Paths from the start would each wander their own way, and say nothing of the fit.
            if self.forecast is None:
                return series(self.data, names=list(dict(self.loglik.chain.observe)))
            return prediction(self.forecast)
        try:
            estimate = self.best if self.draws is None else self.draws
            check = predict(self.loglik, estimate, key, paths=_PATHS, **options)
            return prediction(check, self.forecast, names=list(check.columns)[: canvas.MAX_PANELS])
        except LimitError as error:
            note = "The plot shows the data alone. " + str(error)
            warnings.warn(note, TensirWarning, stacklevel=1)
            return series(self.data, names=self.data.names[: canvas.MAX_PANELS])

    def _reproduction(self) -> Any:
        from tensir_jax.plot.over_time import reproduction_number

        pieces = console.plain(self.period["r0"]).values()
        centres = [
            x["posterior"]["quantiles"]["0.5"] if "posterior" in x else x["mle"] for x in pieces
        ]
        values = np.array(centres, float), np.array([x["interval"] for x in pieces], float)
        spans = estimates.constant_spans(self.loglik)[1]
        return reproduction_number(self.data, spans, *values, self._effective())

    def _effective(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The rows' times, and beta / alpha times the susceptible share there."""
        loglik, times = self.loglik, np.asarray(self.loglik.rows.time)
        if (population := population_of(self.model)) is None:
            return None
        if not isinstance(loglik, HiddenLikelihood):
            susceptible = self.data["S"][np.searchsorted(self.data.times, times)]
        else:
            try:
                susceptible = np.asarray(loglik.smoothed(self.best).mean("S"))
            except (LimitError, SolverError) as error:
                note = "The picture leaves out the effective reproduction number. " + str(error)
                warnings.warn(note, TensirWarning, stacklevel=1)
                return None
        rates = dict(zip(loglik.pieces.names, loglik.pieces.table(self.best, np).T, strict=True))
        R0 = np.asarray(rates["beta"] / rates["alpha"])
        return times, R0 * susceptible / population

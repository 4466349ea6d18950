"""Posterior predictive paths over the data's rows, and forecasts past the last."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax import Array

from tensir_jax.errors import ModelError
from tensir_jax.inference.predictive.cells import predict_cells
from tensir_jax.inference.predictive.hidden_states import first_states, last_states
from tensir_jax.inference.predictive.neurons import predict_neurons
from tensir_jax.inference.predictive.prediction import Prediction
from tensir_jax.inference.predictive.simulate import Simulator, warned_of_limits
from tensir_jax.inference.predictive.take_off import taken_off
from tensir_jax.likelihoods.base import Likelihood
from tensir_jax.likelihoods.binary_patterns.base import OfBinaryNetwork
from tensir_jax.likelihoods.network_likelihood import TransitionLikelihood
from tensir_jax.likelihoods.noisy_counts.likelihood import HiddenLikelihood
from tensir_jax.likelihoods.snapshots.likelihood import SnapshotLikelihood
from tensir_jax.networks.binary import Glauber
from tensir_jax.util.limits import MAX_MEMORY, require_count


def predict(
    loglik: Likelihood,
    draws: Any,
    key: Array,
    *,
    paths: int = 500,
    one_step: bool = False,
    took_off: bool | Mapping[str, float] = False,
    series: int = 0,
    max_events: int | None = None,
    max_memory: float = MAX_MEMORY,
) -> Prediction:
    """Simulate the data again, from their start, with a posterior draw for each path.

    For snapshots, a path has a cell of its own at each time, and `series` numbers the conditions.
    It enters 64-bit mode itself. Call it outside `jit`.

    Args:
        loglik: The result of `likelihood`, for anything but tumours.
        draws: The result of `sample` or of `fit`, or a dict of parameters.
        key: A JAX random key.
        paths: The number of paths.
        one_step: For fully observed counts, whether to predict each row from the row before it.
        took_off: Whether to keep only the paths on which the outbreak took off, and draw others in
            place of the rest. The result's `took_off` is the share that did. With True, a path took
            off if it adds up to a tenth of the data's total, in the columns that rise in the data.
            A dict gives the least total over the rows of some columns or species instead, as in
            `{"cases": 100}`.
        series: Which of several series, from 0.
        max_events: The most events on one path, all of which are then exact. By default, paths
            leap if one has more than 250,000 events, or fewer in a large model in groups. The
            result's `leaped` says so.
        max_memory: A result that needs more bytes is refused.

    Warns:
        TensirWarning: Some paths crossed a species' limit, and are NaN from then on.
    """
    if took_off is not False and (
        one_step or isinstance(loglik, SnapshotLikelihood | OfBinaryNetwork)
    ):
        raise ModelError(
            "took_off is for whole paths of a reaction network's series. Leave it out."
        )
    with jax.enable_x64(True):
        if isinstance(loglik, SnapshotLikelihood):
            if one_step:
                raise ModelError("Each cell is seen once, so leave out one_step.")
            return predict_cells(loglik, draws, key, paths, series, max_memory)
        if isinstance(loglik, OfBinaryNetwork) and isinstance(loglik.model, Glauber):
            limits = {"max_events": max_events, "max_memory": max_memory}
            return predict_neurons(
                loglik, draws, key, paths=paths, series=series, one_step=one_step, **limits
            )
        job = Simulator(loglik, key, series, paths, max_events, max_memory)
        source, data = job.loglik, job.data
        is_exact = isinstance(source, TransitionLikelihood)
        if one_step and not (is_exact and np.isfinite(list(data.columns.values())).all()):
            raise ModelError("one_step needs fully observed counts. Leave it out.")
        job.require_room(len(data))
        if took_off is False:
            return warned_of_limits(_from_start(job, draws, series, one_step))
        return warned_of_limits(taken_off(lambda: _from_start(job, draws, series), data, took_off))


def _from_start(job: Simulator, draws: Any, series: int, one_step: bool = False) -> Prediction:
    source, data = job.loglik, job.data
    thetas = np.array([job.by_interval(params) for params in job.choose(draws, job.paths)])
    gaps = np.asarray(source.rows.duration)[job.own]
    if isinstance(source, HiddenLikelihood):
        starts = first_states(source, series, thetas[:, 0], job.rng)
        return job.run(starts, thetas, gaps, data.times)
    # The first row is the start, which an interval of no length reproduces.
    rows = np.stack(list(data.columns.values()), axis=1)
    thetas, gaps = np.concatenate([thetas[:, :1], thetas], axis=1), np.append(0.0, gaps)
    if time := source.model.time:
        thetas[:, 0, job.pieces.names.index(time)] = data.times[0]
    restarts = np.concatenate([rows[:1], rows[:-1]]) if one_step else None
    return job.run(np.tile(rows[0], (job.paths, 1)), thetas, gaps, data.times, restarts)


def forecast(
    loglik: Likelihood,
    draws: Any,
    key: Array,
    *,
    times: Any = None,
    horizon: int | None = None,
    covariates: Mapping[str, Any] | None = None,
    paths: int = 500,
    distinct: int = 20,
    series: int = 0,
    max_events: int | None = None,
    max_memory: float = MAX_MEMORY,
) -> Prediction:
    """Simulate on from the last row, with the parameters of the last interval.

    It enters 64-bit mode itself. Call it outside `jit`.

    Args:
        loglik: The result of `likelihood`, for a reaction network.
        draws: The result of `sample` or of `fit`, or a dict of parameters.
        key: A JAX random key.
        times: Increasing times or dates after the last row.
        horizon: In place of `times`, a number of further rows at the data's median spacing.
        covariates: For each covariate, one value for all further rows, or one for each. A
            covariate that is left out keeps the value of the last row, with a warning.
        paths: The number of paths.
        distinct: With hidden counts, the number of posterior draws that the paths share. Each
            costs one pass of the filter, which gives the last state's distribution for that draw.
        series: Which of several series, from 0.
        max_events: The most events on one path, all of which are then exact. By default, paths
            leap if one has more than 250,000 events, or fewer in a large model in groups. The
            result's `leaped` says so.
        max_memory: A result that needs more bytes is refused.

    Warns:
        TensirWarning: Some paths crossed a species' limit, and are NaN from then on.
    """
    require_count(1, distinct=distinct)
    with jax.enable_x64(True):
        job = Simulator(loglik, key, series, paths, max_events, max_memory)
        source, data = job.loglik, job.data
        times = job.future(times, horizon)
        planned = job.future_covariates(covariates, len(times))
        if isinstance(source, HiddenLikelihood):
            chosen = job.choose(draws, min(distinct, paths), repeat=False)
            shares = [len(part) for part in np.array_split(np.arange(paths), len(chosen))]
            pairs = zip(chosen, shares, strict=True)
            starts = np.concatenate([last_states(source, series, *p, job.rng) for p in pairs])
        else:
            chosen, shares = job.choose(draws, paths), 1
            starts = np.tile([column[-1] for column in data.columns.values()], (paths, 1))
            if np.isnan(starts).any():
                raise ModelError(
                    "A forecast starts from the last row, and that lacks a count. End the series "
                    "at its last complete row."
                )
        last = np.repeat([job.by_interval(params)[-1] for params in chosen], shares, axis=0)
        thetas = np.repeat(last[:, None], len(times), axis=1)
        if source.model.time:
            planned[source.model.time] = times
        for name, values in planned.items():
            thetas[:, :, job.pieces.names.index(name)] = values
        gaps = np.diff(times, prepend=data.times[-1])
        return warned_of_limits(job.run(starts, thetas, gaps, times))

"""Cells drawn from the laws of a snapshot likelihood."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tensir_jax.errors import ModelError, TensirWarning
from tensir_jax.inference.mcmc.options import key_parts
from tensir_jax.inference.predictive.prediction import Prediction
from tensir_jax.inference.predictive.simulate import chosen_draws
from tensir_jax.likelihoods.snapshots.likelihood import SnapshotLikelihood
from tensir_jax.networks.network import kinetics
from tensir_jax.observations.base import emission
from tensir_jax.series.series import Series
from tensir_jax.util.limits import require_count, require_memory

_DISTINCT = 50
"""The posterior draws that the paths share. Each costs one solve."""


def predict_cells(
    loglik: SnapshotLikelihood, draws: Any, key: Any, paths: int, series: int, max_memory: float
) -> Prediction:
    """The `data` of the result are the means of the cells at each time."""
    require_count(1, paths=paths)
    require_count(0, series=series)
    model, tally = loglik.model, jax.device_get(loglik.problem.tally)
    if series >= len(tally.times):
        raise ModelError(f"There is no condition {series}. They are numbered from 0.")
    times, observe = np.unique(tally.times[series]), dict(loglik.problem.observe)
    needed = 24.0 * paths * len(times) * (len(model.species) + len(observe) + len(loglik.specs))
    require_memory(needed, max_memory, "The prediction", "Ask for fewer paths")
    rng = np.random.default_rng(key_parts(key)[0].tolist())
    chosen = chosen_draws(loglik, loglik.checked, draws, min(paths, _DISTINCT), rng, False)
    species = {name: np.empty((paths, len(times))) for name in model.species}
    values = {name: np.empty((paths, len(times))) for name in loglik.parameters}
    for params, own in zip(chosen, np.array_split(np.arange(paths), len(chosen)), strict=True):
        problem, laws = loglik.laws(params)
        p = laws[series, : len(times)].reshape(len(times), -1)
        # The last state stands for the probability that crossed a limit.
        each = (np.searchsorted(np.cumsum(law), rng.random(len(own))) for law in p)
        cells = np.stack(list(each), axis=1)
        for name, counts in problem.job.box.counts(np).items():
            species[name][own] = np.append(np.broadcast_to(counts, laws.shape[2:]), np.nan)[cells]
        for name in values:
            values[name][own] = params[name]

    lost = np.isnan(next(iter(species.values())))
    if lost.any():
        note = f"{lost.sum()} cells crossed the limit of a species, and are NaN. Raise the limit."
        warnings.warn(note, TensirWarning, stacklevel=3)
    scope = {**model.constants, **{name: x[series] for name, x in tally.covariates.items()}}
    scope |= {name: jnp.nan_to_num(x) for name, x in (values | species).items()}
    cells = tally.cells[series, : len(times)]
    if per_cell := loglik.problem.per_cell:
        # Each path takes the covariates of one of the cells of its time.
        like = np.stack([rng.choice(len(own), paths, p=own / own.sum()) for own in cells], axis=1)
        scope |= dict(zip(per_cell, tally.values[:, len(observe) :].T[:, like], strict=True))
    scope = kinetics(model).with_derived(kinetics(model).at(scope, times[None]))
    columns, means = {}, {}
    for (name, observation), seen in zip(observe.items(), tally.values.T, strict=False):
        drawn = emission(observation).draw(jax.random.key(rng.integers(2**32)), scope)
        columns[name] = np.where(lost, np.nan, drawn)
        with np.errstate(invalid="ignore"):
            means[name] = cells @ np.nan_to_num(seen) / (cells @ ~np.isnan(seen))
    return Prediction(times, None, columns, species, Series(times, means))

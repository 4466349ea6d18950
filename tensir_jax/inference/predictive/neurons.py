"""Recordings of neurons, simulated again. Their parameters are matrices, and never change."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.dynamics.gillespie import MAX_EVENTS, advance
from tensir_jax.errors import LimitError, ModelError, SolverError
from tensir_jax.inference.mcmc.options import key_parts
from tensir_jax.inference.predictive.prediction import Prediction
from tensir_jax.inference.predictive.simulate import chosen_draws
from tensir_jax.likelihoods.binary_patterns.base import OfBinaryNetwork
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.series.series import Series
from tensir_jax.status import Status
from tensir_jax.util.limits import require_count, require_memory


def predict_neurons(
    loglik: OfBinaryNetwork,
    draws: Any,
    key: Any,
    *,
    paths: int,
    series: int,
    one_step: bool,
    max_events: int | None,
    max_memory: float,
) -> Prediction:
    require_count(1, paths=paths)
    require_count(0, series=series)
    model, recorded = loglik.model, jax.device_get(loglik.recorded)
    if not (own := recorded.series == series).any():
        raise ModelError(f"There is no series {series}. They are numbered from 0.")
    times, patterns = recorded.times[own], recorded.patterns[own]
    needed = 16.0 * paths * (patterns.size + len(model.species) ** 2)
    require_memory(needed, max_memory, "The prediction", "Ask for fewer paths")
    rng = np.random.default_rng(key_parts(key)[0].tolist())
    chosen = chosen_draws(loglik, kinetics(model).values, draws, paths, rng, repeat=True)
    params = {name: np.array([each[name] for each in chosen], float) for name in model.parameters}
    keys = jax.random.split(jax.random.key(rng.integers(2**32)), (paths, len(times) - 1))
    budget = int(min(max_events or MAX_EVENTS, 2**62))
    states, status = _paths(model, params, keys, patterns * 1.0, np.diff(times), one_step, budget)
    if (cause := Status(status.max())) != Status.OK:
        raise (LimitError if cause == Status.STEP_LIMIT else SolverError)(cause.message)
    species = dict(zip(model.species, np.moveaxis(np.asarray(states), 2, 0), strict=True))
    data = Series(times, dict(zip(model.species, patterns.T * 1.0, strict=True)))
    return Prediction(times, None, dict(species), species, data)


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0, 0, None, None, None, None))
def _paths(
    model: Network, params: Any, keys: Array, seen: Array, gaps: Array, restart: Any, budget: Any
) -> tuple[Array, Array]:
    """Axes: path, row, neuron. With `restart`, each interval begins from the row before it."""

    def to_row(state: Array, row: tuple[Array, Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        key, before, gap = row
        state, _, status = advance(
            model, jnp.where(restart, before, state), params, key, gap, budget
        )
        return state, (state, status)

    states, status = lax.scan(to_row, seen[0], (keys, seen[:-1], gaps))[1]
    return jnp.concatenate([seen[:1], states]), status

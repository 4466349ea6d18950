"""The law of the hidden state at each row, as weighted particles."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.dynamics.law import WHOLE_RANGE, Law
from tensir_jax.errors import ModelError, SolverError, TensirWarning
from tensir_jax.likelihoods.noisy_counts.guided import swarm
from tensir_jax.likelihoods.noisy_counts.guided.chain import WideChain
from tensir_jax.likelihoods.noisy_counts.guided.programs import Job, Survey
from tensir_jax.methods.particles.estimate import Demand
from tensir_jax.methods.particles.island import Record
from tensir_jax.networks.network import kinetics
from tensir_jax.networks.reaction import whole_number
from tensir_jax.status import Status
from tensir_jax.util.checks import require_known
from tensir_jax.util.limits import MAX_MEMORY, require_memory

_WANTED = 1000.0
"""The effective number of particles at every row. A mean then errs by about 0.03 sd."""
_ENOUGH = 100.0
"""With fewer, the user is warned."""
_ISLANDS = (8, 128)
"""The fewest and the most."""
_MOST_NUMBERS = 5e7
"""That are kept. A large model gets fewer islands."""
_MOST_PASSES = 1e6
"""Of one island."""
_UNGUIDED = {True: 0.1, False: 0.5}
"""For the smoothed law, and for the filtered one, which the guide leads away from."""


class ParticleLaw(Law):
    """A `Law` whose `joint` has particles in place of states. It has the noise variables too."""

    certified = False
    _chain: WideChain
    _x: np.ndarray
    """Axes: time, axis, particle."""
    _weights: np.ndarray
    _thetas: np.ndarray

    def __init__(self, chain: WideChain, times: Any, x: Any, weights: Any, thetas: Any) -> None:
        ones, counts = jnp.ones(len(times)), x[:, chain.species]
        ends = jnp.stack([counts.min(axis=2), counts.max(axis=2)], axis=2)
        box = {name: ends[:, k] for k, name in enumerate(chain.model.species)}
        public = {"times": jnp.asarray(times), "mass": ones, "lost": 0 * ones, "box": box}
        private = {"_chain": chain, "_x": x, "_weights": weights, "_thetas": thetas}
        for name, value in (public | private | {"status": 0 * ones.astype(np.int32)}).items():
            object.__setattr__(self, name, value)

    @property
    def names(self) -> tuple[str, ...]:
        model = self._chain.model
        return *model.species, *model.noise, *model.derived

    def _values(self, name: str) -> np.ndarray:
        """Axes: time, particle."""
        require_known([name], self.names, "name")
        chain = self._chain
        states = np.moveaxis(self._x[:, chain.species.start :], 1, 0)
        scope = dict(zip(self.names, states, strict=False))
        if name not in scope:
            values = chain.hidden.values(self._thetas.T[..., None])
            with np.errstate(all="ignore"):
                scope = kinetics(chain.model).with_derived(values | scope, np)
        return np.where(self._weights > 0, scope[name], 0.0)

    def mean(self, name: str) -> Array:
        return jnp.asarray(np.sum(self._weights * self._values(name), axis=1))

    def sd(self, name: str) -> Array:
        apart = self._values(name) - np.asarray(self.mean(name))[:, None]
        return jnp.asarray(np.sqrt(np.sum(self._weights * apart**2, axis=1)))

    def marginal(self, name: str, *, size: int | None = None) -> Array:
        values = self._values(name)
        counts = np.round(values).astype(int)
        if np.any(np.abs(values - counts) > 1e-9) or counts.min() < 0:
            raise ModelError(f"{name} takes values that are not counts. Use mean, sd or joint.")
        if size is None:
            limit = self._chain.model.species.get(name)
            size = 1 + (limit if limit is not None and limit <= WHOLE_RANGE else int(counts.max()))
        if (size := whole_number(size, "size")) < 1:
            raise ModelError(f"size must be 1 or more, not {size}.")
        remedy = "Use mean and sd, or a smaller size="
        require_memory(16.0 * size * len(counts), MAX_MEMORY, "The marginal", remedy)
        pairs = zip(np.minimum(counts, size), self._weights, strict=True)
        return jnp.asarray(np.array([np.bincount(n, w, size + 1)[:size] for n, w in pairs]))

    def joint(self, index: int = -1) -> tuple[dict[str, Array], Array]:
        if not -len(self._x) <= (index := whole_number(index, "The index")) < len(self._x):
            raise ModelError(f"The law has {len(self._x)} times, so no index {index}.")
        values = {name: jnp.asarray(self._values(name)[index]) for name in self.names}
        return values, jnp.asarray(self._weights[index])

    def last_states(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws at the last time, for forecasts. It is not public. Axes: draw, name."""
        chosen = rng.choice(self._x.shape[2], count, p=self._weights[-1])
        return self._x[-1, self._chain.species.start :, chosen]


def ancestral(record: Record, last: int) -> np.ndarray:
    """The weights given all rows: each particle has those of its descendants at the end."""
    weights = np.array(record.weights)
    for spell in range(last, 0, -1):
        weights[spell - 1] = np.bincount(record.parents[spell], weights[spell], weights.shape[1])
    return weights


def sampled_law(
    job: Job, table: Any, known: Survey, times: np.ndarray, seed: int, *, smoothed: bool
) -> ParticleLaw:
    """For a job of one series. Islands are added until every row has enough particles."""
    demand = Demand(*np.array([np.inf, 0.0, 1.0, _MOST_PASSES]))
    order = swarm.Order(swarm.stream_of(seed, 0), np.float64(_UNGUIDED[smoothed]), demand)
    room = _MOST_NUMBERS / (len(times) * job.chain.size * swarm.ISLAND)
    xs, shares, logs = [], [], []
    while True:
        found, ends = jax.device_get(swarm.recorded(job, table, known, order, np.int64(len(xs))))
        if status := int(known.status[0]) or int(found.status):
            raise SolverError("The filter fails. " + Status(status).message)
        ends, record = ends[: len(times)], found.record
        xs.append(record.x[ends])
        shares.append((ancestral(record, ends[-1]) if smoothed else record.weights)[ends])
        logs.append(found.log_likelihood[np.full_like(ends, ends[-1]) if smoothed else ends])
        # An island counts by its likelihood.
        with np.errstate(invalid="ignore"):
            masses = np.exp(logs - np.max(logs, axis=0))
            masses /= masses.sum(axis=0)
        squares = np.array([np.sum(own**2, axis=1) for own in shares])
        effective = np.nan_to_num(1 / np.sum(masses**2 * squares, axis=0)).min()
        if len(xs) >= _ISLANDS[0] and (effective >= _WANTED or len(xs) >= min(_ISLANDS[1], room)):
            break
    if not effective:
        raise SolverError("The filter fails. " + Status.TOO_FEW_PARTICLES.message)
    if effective < _ENOUGH:
        warnings.warn(
            f"At some rows this law rests on only about {effective:.0f} particles. The data are "
            "very unlikely at these parameters, or they are seen very exactly.",
            TensirWarning,
            stacklevel=4,
        )
    weights = np.hstack([mass[:, None] * own for mass, own in zip(masses, shares, strict=True)])
    thetas = np.asarray(table)[0, : len(times)]
    return ParticleLaw(job.chain, times, np.concatenate(xs, axis=2), weights, thetas)

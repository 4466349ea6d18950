"""The law of the first state, in the form that the saddle-point method needs."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.errors import LimitError
from tensir_jax.likelihoods.noisy_counts.saddle_filter.smooth_chain import SmoothChain
from tensir_jax.methods.saddle_point.process import Axes, Start
from tensir_jax.methods.saddle_point.small import applied, by_differences, times
from tensir_jax.observations.unknown_start import UnknownStart

_MOST_CLUSTERS = 8
"""Each costs a path and two sweeps."""
_MOST_STATES = 20_000
"""That a start may list. Each is interpolated on the grid."""
_MOST_RANDOM = 4
"""The species with a law. The sum runs over the product of their terms."""
_GAP = 4.0
"""States that are this many Poisson standard deviations apart each get a path of their own."""
_TERMS = 64
"""Of the sum over a random species."""
_REACH = 8.0
"""The standard deviations that they span on each side."""
_COARSER = 0.85
"""The coarse sum reaches this much as far, and strides between the fine one's terms."""


class Clusters(NamedTuple):
    """A start that lists its states, in groups that lie apart. Axes: series, cluster, …"""

    states: Any
    weights: Any
    """They are zero for padding."""
    mean: Any
    covariance: Any
    precision: Any


def _split(states: np.ndarray, members: np.ndarray) -> list[np.ndarray]:
    for axis in range(states.shape[1]):
        order = members[np.argsort(states[members, axis], kind="stable")]
        counts = states[order, axis]
        if len(cuts := np.flatnonzero(np.diff(counts) > _GAP * np.sqrt(counts[:-1] + 1)) + 1):
            if len(cuts) >= _MOST_CLUSTERS:
                return np.split(order, cuts)
            return [part for each in np.split(order, cuts) for part in _split(states, each)]
    return [members]


def clusters_of(states: np.ndarray, weights: np.ndarray) -> Clusters:
    """From the axes (series, state, axis) and (series, state)."""
    if states.shape[1] > _MOST_STATES:
        raise LimitError(
            f"The start lists {states.shape[1]:,} states, and the saddle-point filter takes "
            f'{_MOST_STATES:,}. Give the species laws instead, such as tj.observe.Poisson("i0").'
        )
    groups = [_split(x, np.flatnonzero(w)) for x, w in zip(states, weights, strict=True)]
    # So many scattered states are a sample from one law.
    groups = [own if len(own) <= _MOST_CLUSTERS else [np.concatenate(own)] for own in groups]
    count, size = max(map(len, groups)), max(len(part) for own in groups for part in own)
    found = []
    for x, w, own in zip(states, weights, groups, strict=True):
        for number in range(count):
            part = own[min(number, len(own) - 1)]
            share = w[part] / w[part].sum()
            mean = x[part[0]] + share @ (x[part] - x[part[0]])
            covariance = (x[part] - mean).T * share @ (x[part] - mean)
            padded = np.pad(w[part], (0, size - len(part))) * (number < len(own))
            precision = np.linalg.pinv(covariance, hermitian=True)
            found.append((x[np.resize(part, size)], padded, mean, covariance, precision))
    columns = map(np.array, zip(*found, strict=True))
    return Clusters(*(z.reshape(len(states), count, *z.shape[1:]) for z in columns))


def listed_start(cluster: Clusters) -> Start:
    """From one cluster."""

    def normal(x: Array) -> tuple[Array, Array, Array]:
        gap = x - cluster.mean
        log = jnp.log(cluster.weights.sum()) - gap @ applied(cluster.precision, gap) / 2
        return cluster.mean, cluster.covariance, log

    def points(*_: Any) -> tuple[Axes, Array, Array]:
        return list(cluster.states.T), jnp.zeros(len(cluster.weights)), cluster.weights

    return Start(cluster.mean, normal, points)


def require_few_laws(start: UnknownStart) -> None:
    if len(start.random) > _MOST_RANDOM:
        raise LimitError(
            f"The start gives {len(start.random)} species a law, and the saddle-point filter takes "
            f"{_MOST_RANDOM}. Give the others counts."
        )


def random_start(chain: SmoothChain, law: UnknownStart, theta: Array, anchor: Array) -> Start:
    """From laws with parameters. z are the counts of the random species."""
    values, species = chain.hidden.values(jax.lax.stop_gradient(theta)), list(chain.model.species)

    def axes_of(counts: dict[str, Any]) -> list[Array]:
        zeros = [jnp.zeros(())] * chain.hidden.counters
        return [*zeros, *(counts[name] for name in chain.space.names)]

    def complete(z: Any) -> dict[str, Any]:
        return law.counts(dict(zip(law.random, z, strict=True)))

    def state(z: Array) -> Array:
        return jnp.stack(axes_of(complete(z)))

    def drawn(x: Array) -> Array:
        counts = chain.counts(list(x), anchor)
        return jnp.maximum(jnp.stack([counts[name] for name in law.random]), 0.0)

    def log_density(z: Array) -> Array:
        scope = {**values, **complete(z)}
        return sum(each.guide(scope[name], scope) for name, each in law.laws.items())[None]  # pyright: ignore

    def room(z: Array) -> Array:
        """The distance to the nearer end of each law's range. A law bends fastest there."""
        own = dict(zip(law.random, z, strict=True))
        tops = [each.top(law.arguments(name, own, values)) for name, each in law.laws.items()]
        return jnp.clip(jnp.array(tops) - z, 0.0, z)

    def normal(x: Array) -> tuple[Array, Array, Array]:
        z = drawn(x)
        (log,), (slope,), (bend,) = by_differences(log_density, z, 0.1 * jnp.sqrt(room(z) + 1))
        # A law that is flat or convex there is taken to be as wide as the count.
        variance = 1 / jnp.maximum(-jnp.diagonal(bend), 1 / (z + 1) ** 2)
        link = jax.jacfwd(state)(z)
        mean = state(z) + applied(link, variance * slope)
        return mean, times(link * variance[None], link.T), log

    def points(theta: Array, x: Array, sd: Array, coarse: Array) -> tuple[Axes, Array, Array]:
        # Every nth count stands for n. For a smooth law that errs by less than any power of n.
        count = _TERMS if len(law.random) < 3 else _TERMS // 2 - 4
        share = jnp.where(coarse, _COARSER, 1.0)
        root, own = jnp.sqrt(drawn(x) + 1), np.array([species.index(name) for name in law.random])
        width = share * _REACH * (chain.spread(sd)[own] + 0.5) / (2 * root)
        low = jnp.floor(jnp.maximum(jnp.maximum(root - width, 0) ** 2 - 1, 0))
        stride = jnp.ceil(((root + width) ** 2 - low) / (share**2 * count - 1))
        low += coarse * jnp.floor(stride / 2)
        z = jnp.ix_(*(a + n * jnp.arange(count) for a, n in zip(low, stride, strict=True)))
        counts = {name: jnp.round(n) for name, n in complete(z).items()}
        log, factor, _ = law.density(counts, chain.hidden.values(theta))
        states = [jnp.reshape(n, jnp.shape(n) or (1,) * len(z)) for n in axes_of(counts)]
        return states, log + jnp.sum(jnp.log(stride)), factor

    guess = state(jnp.stack([jnp.asarray(x, float) for x in law.centre(values).values()]))
    return Start(jnp.clip(jnp.nan_to_num(guess), 0.0, 1e15), normal, points)

"""The law of the first state: as a normal law for the path, and as draws for the particles."""

import abc
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.autodiff.control import first_failure
from tensir_jax.autodiff.custom_jvp import differentiable
from tensir_jax.likelihoods.noisy_counts.guided.chain import WideChain
from tensir_jax.likelihoods.noisy_counts.plan import Hidden
from tensir_jax.likelihoods.noisy_counts.stationary_start import settled_weights
from tensir_jax.methods.particles import variates
from tensir_jax.methods.particles.guide import Guide
from tensir_jax.methods.particles.island import Draws
from tensir_jax.methods.particles.variates import substream, uniform
from tensir_jax.methods.saddle_point.small import applied, inverse, times
from tensir_jax.observations.emissions import stacked
from tensir_jax.observations.unknown_start import UnknownStart
from tensir_jax.status import Status
from tensir_jax.util.arrays import sum_of

_DEPTH = 16.0
"""The nats of a stationary law that its box may lose."""
_LOGISTIC = 0.62
"""The scale of the logistic law that covers a normal one best, in standard deviations."""
_ROUNDING = 0.25
"""Added to a variance, so that the counts next to the mean are drawn too."""


class Lead(NamedTuple):
    """What the most likely path says of the start."""

    guides: Guide
    covariance: Array
    """Along the best path, given all rows."""
    shares: Array
    """As in `Course`."""


class Listed(NamedTuple):
    """The states of a start that lists them. Axes: series, state, species."""

    states: Any
    weights: Any
    number: Any
    """That of each series."""


def listed(hidden: Hidden) -> Listed:
    chain, starts = hidden.chain, hidden.starts
    anchors, states = hidden.intervals.anchor[hidden.intervals.first], []
    for own, anchor in zip(starts.states[..., chain.counters :], anchors, strict=True):
        counts = chain.space.counts(list(own.T), anchor, np)
        states.append(np.stack(np.broadcast_arrays(*counts.values()), axis=1))
    return Listed(np.array(states, float), np.asarray(starts.weights), np.arange(len(states)))


class FirstState(abc.ABC):
    """The start of one series, at the parameters of its first row."""

    status: Any = Status.OK

    def __init__(self, chain: WideChain, theta: Array) -> None:
        self.chain, self.theta = chain, theta
        self.noise = chain.noise(theta).first_variance if chain.model.noise else jnp.zeros(0)
        """The variance of each noise variable."""

    @abc.abstractmethod
    def centre(self) -> Array:
        """The mean of the species."""

    @abc.abstractmethod
    def near(self, counts: Array) -> tuple[Array, Array, Array]:
        """`Normal`, for the species alone."""

    @abc.abstractmethod
    def counts(self, lead: Lead, stream: Array, size: int) -> Draws:
        """Weighted draws of the species alone."""

    def draws(self, lead: Lead, stream: Array, size: int) -> Draws:
        counts, logs, scores = self.counts(lead, substream(stream, 0), size)
        x = self._on_axes(counts)
        if len(self.noise):
            z = variates.normal(uniform(substream(stream, 1), (len(self.noise), size)))
            x = x.at[self.chain.species.stop :].set(jnp.sqrt(self.noise)[:, None] * z)
            of_variance = jax.jacfwd(lambda theta: self.chain.noise(theta).first_variance)
            inverse = jnp.where(self.noise > 0, 1 / self.noise, 0.0)
            scores += of_variance(self.theta).T @ ((z**2 - 1) * inverse[:, None] / 2)
        # The last parameter of a spell is its duration.
        return Draws(x, logs, jnp.pad(scores, [(0, 1), (0, 0)]))

    def _on_axes(self, counts: Array) -> Array:
        return jnp.pad(counts, [(self.chain.hidden.counters, len(self.noise)), (0, 0)])

    @property
    def guess(self) -> Array:
        centre = jnp.clip(jnp.nan_to_num(self.centre()), 0.0, 1e15)
        return jnp.pad(centre, (self.chain.hidden.counters, len(self.noise)))

    def normal(self, x: Array) -> tuple[Array, Array, Array]:
        """See `Normal`. The log leaves out the normalising factor."""
        mean, covariance, log = self.near(x[self.chain.species])
        around = self.chain.hidden.counters, len(self.noise)
        of_noise = jnp.diag(jnp.pad(self.noise, (self.chain.species.stop, 0)))
        noise = x[self.chain.species.stop :]
        log -= jnp.sum(noise**2 / jnp.where(self.noise > 0, self.noise, 1.0)) / 2
        return jnp.pad(mean, around), jnp.pad(covariance, around) + of_noise, log


class ListedState(FirstState):
    def __init__(self, chain: WideChain, theta: Array, own: Listed, settling: Any) -> None:
        super().__init__(chain, theta)
        self.states, self.weights, self._weights_at = own.states, own.weights, None
        if settling is not None:

            def solved(x: tuple[Array, Any, Array]) -> tuple[Array, Array]:
                weights, _, status = settled_weights(chain.hidden, x[1], x[0], x[2], _DEPTH)
                return weights, status

            def weights_at(theta: Array) -> tuple[Array, Array]:
                return differentiable(solved)((theta, settling, own.number))

            self._weights_at = weights_at
            self.weights, self.status = weights_at(theta)

    @functools.cached_property
    def _slopes(self) -> Array:
        """Of the weights. Axes: state, parameter."""
        if self._weights_at is None:
            return jnp.zeros((len(self.weights), len(self.theta)))
        return jax.jacfwd(self._weights_at, has_aux=True)(self.theta)[0]

    def counts(self, lead: Lead, stream: Array, size: int) -> Draws:
        if len(self.states) == 1:
            zeros = jnp.zeros((len(self.theta), size))
            return Draws(jnp.repeat(self.states.T, size, axis=1), jnp.zeros(size), zeros)
        x, is_count = self._on_axes(self.states.T), self.chain.jumps().is_count
        ahead = jax.vmap(lambda guide: guide.value(x, is_count))(lead.guides)
        logs = jnp.log(self.weights)[None] + jnp.pad(ahead, [(0, 1), (0, 0)])
        chances = lead.shares @ jax.nn.softmax(logs, axis=1)
        chosen = variates.systematic(uniform(stream, ()), chances, size)
        weights = self.weights[chosen]
        scores = self._slopes[chosen].T / weights[None]
        return Draws(self.states[chosen].T, jnp.log(weights / chances[chosen]), scores)

    def centre(self) -> Array:
        return self.states[0] + self.weights @ (self.states - self.states[:1])

    def near(self, counts: Array) -> tuple[Array, Array, Array]:
        mean = self.centre()
        if len(self.states) == 1:
            return mean, jnp.zeros((len(mean), len(mean))), jnp.zeros(())
        apart = self.states - mean[None]
        covariance = (apart.T * self.weights[None]) @ apart
        # Where totals are conserved, the covariance is singular and the gap has no part in that.
        ridge = 1e-9 * jnp.diag(lax.stop_gradient(jnp.diagonal(covariance)) + 1)
        gap = counts - mean
        return mean, covariance, -gap @ jnp.linalg.solve(covariance + ridge, gap) / 2


class RandomState(FirstState):
    """z are the counts of the species that have a law."""

    def __init__(self, chain: WideChain, theta: Array, law: UnknownStart) -> None:
        super().__init__(chain, theta)
        self.law, self.values = law, chain.hidden.values(theta)
        self.places = np.array([list(chain.model.species).index(name) for name in law.random])
        means = dict(zip(chain.model.species, jnp.round(self.centre()), strict=True))
        self.status = first_failure(INVALID_INPUT=~law.density(means, self.values)[2])

    def _complete(self, z: Any) -> dict[str, Any]:
        return self.law.counts(dict(zip(self.law.random, z, strict=True)))

    def _state(self, z: Any) -> Array:
        return jnp.stack(jnp.broadcast_arrays(*self._complete(z).values()))

    def centre(self) -> Array:
        return self._state(self.law.centre(self.values).values())

    def near(self, counts: Array) -> tuple[Array, Array, Array]:
        """By the saddle-point approximation of each law, which keeps its mean and variance."""

        def cost(z: Array) -> Array:
            stacks = stacked(list(self.law.laws.values()), self.values | self._complete(z))
            return sum_of([jnp.sum(law.half_deviance(z[at], scope)) for at, law, scope in stacks])

        z = jnp.maximum(counts[self.places], 1e-9)
        (value, slope), link = jax.value_and_grad(cost)(z), jax.jacfwd(self._state)(z)
        spread = times(link, inverse(jax.hessian(cost)(z)))
        return self._state(z) - applied(spread, slope), times(spread, link.T), -value

    def counts(self, lead: Lead, stream: Array, size: int) -> Draws:
        """From a mixture of two rounded logistic laws: that given all rows, and the start's own.

        Each draws one species after the other. The draws come in mirrored pairs.
        """
        axes, centre = self.places + self.chain.hidden.counters, self.centre()
        means = jnp.stack([lead.guides.x[0, axes], centre[self.places]])
        block = np.ix_(self.places, self.places)
        covariances = jnp.stack([lead.covariance[np.ix_(axes, axes)], self.near(centre)[1][block]])
        factors = jnp.linalg.cholesky(covariances + _ROUNDING * np.eye(len(axes))[None])
        sds = jnp.diagonal(factors, axis1=1, axis2=2)
        # Each species' regression on those before it. The start's own law gets heavier tails.
        slopes = np.eye(len(axes))[None] - sds[..., None] * jnp.linalg.inv(factors)
        scales = sds * np.array([[_LOGISTIC], [1.0]])
        u = uniform(stream, (len(axes) + 1, size // 2))
        is_plain, noise = jnp.tile(u[0] > lead.shares[0], 2), jax.scipy.special.logit(u[1:])
        noise = jnp.hstack([noise, -noise])

        def draw(state: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
            z, logs = state
            shifts = slopes[:, k] @ z - jnp.sum(slopes[:, k] * means, axis=1, keepdims=True)
            middles, scale = means[:, k, None] + shifts, scales[:, k, None]
            either = middles + scale * noise[k][None]
            count = jnp.maximum(jnp.round(jnp.where(is_plain, either[1], either[0])), 0.0)
            high = (count[None] + 0.5 - middles) / scale
            # All that lies below zero goes to zero.
            window = jax.nn.log_sigmoid(1 / scale - high) + jnp.log(-jnp.expm1(-1 / scale))
            logs += jax.nn.log_sigmoid(high) + jnp.where(count[None] > 0, window, 0.0)
            return (z.at[k].set(count), logs), None

        shares = jnp.log(jnp.stack([lead.shares[0], 1 - lead.shares[0]]))
        begun = jnp.zeros(noise.shape), jnp.repeat(shares[:, None], size, axis=1)
        z, logs = lax.scan(draw, begun, jnp.arange(len(axes)))[0]
        counts = jnp.round(self._state(z))

        def density(theta: Array, counts: Array) -> tuple[Array, Array]:
            named = dict(zip(self.chain.model.species, counts, strict=True))
            return self.law.density(named, self.chain.hidden.values(theta))[:2]

        both = jax.vmap(jax.value_and_grad(density, has_aux=True), (None, -1), -1)
        (log, factor), scores = both(self.theta, counts)
        log = jnp.where(factor > 0, log - jnp.logaddexp(*logs), -jnp.inf)
        return Draws(jnp.maximum(counts, 0.0), log, scores)


def first_state(chain: WideChain, theta: Array, own: Listed, settling: Any) -> FirstState:
    if (law := chain.hidden.unknown_start) is not None:
        return RandomState(chain, theta, law)
    return ListedState(chain, theta, own, settling)

"""What an exact path needs at each event: the propensities, and the state after a firing."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.vectorised import propensity_function


class Events:
    """For one path, whose state has the counts in the order of the species."""

    def __init__(self, model: Network, values: Mapping[str, Any]) -> None:
        self._model, self._kinetics = model, kinetics(model)
        self._means = self._kinetics.burst_means(values)
        self.uniforms = 3 if self._kinetics.bursts else 2
        """The draws that an event takes: for its time, its reaction, and the size of a burst."""

    def rates(self, state: Array, values: Mapping[str, Any]) -> Array:
        """The propensities. They are NaN if the mean of a burst is out of its range."""
        if self._model.groups:
            rates = propensity_function(self._model)(state, values)
        else:
            counts = dict(zip(self._model.species, state, strict=True))
            rates = jnp.stack(self._kinetics.propensities(counts, values))
        return rates + 0 * sum(self._means) if self._means else rates

    def after(self, state: Array, reaction: Array, uniforms: Array) -> Array:
        """The state after one firing."""
        state = state + jnp.asarray(self._kinetics.stoichiometry, float)[reaction]
        for burst, mean in zip(self._kinetics.bursts, self._means, strict=True):
            # A geometric count is the whole part of an exponential one, of rate log(1 + 1 / mean).
            size = jnp.floor(-jnp.log1p(-uniforms[-1]) / jnp.log1p(1 / mean))
            here = np.arange(len(state)) == burst.species
            state = state + jnp.where(here & (reaction == burst.reaction), size, 0.0)
        return state

    def is_state(self, state: Array) -> Array:
        """Whether the counts are within their limits."""
        return jnp.all((state >= 0) & (state <= self._kinetics.limits))

"""The posterior for the Eyam plague, in a BlackJAX NUTS loop of your own."""

from typing import Any

import blackjax
import jax
import jax.numpy as jnp

import tensir_jax as tj


def main(draws: int = 500) -> jax.Array:
    """Draws of (log alpha, log beta), under a flat prior."""
    loglik = tj.likelihood(tj.models.sir(population=261), tj.datasets.eyam())

    @jax.jit
    def chain(loglik: tj.Likelihood, key: jax.Array) -> jax.Array:
        def log_density(x: jax.Array) -> jax.Array:
            return loglik({"alpha": jnp.exp(x[0]), "beta": jnp.exp(x[1])})

        nuts = blackjax.nuts(log_density, step_size=0.8, inverse_mass_matrix=jnp.full(2, 0.09**2))

        def step(state: Any, key: jax.Array) -> tuple[Any, jax.Array]:
            state, _ = nuts.step(key, state)
            return state, state.position

        start = nuts.init(jnp.log(jnp.array([3.0, 5.0])))
        return jax.lax.scan(step, start, jax.random.split(key, draws))[1]

    return chain(loglik, jax.random.key(0))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(jnp.exp(main()).mean(axis=0))

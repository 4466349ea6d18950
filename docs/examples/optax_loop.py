"""Maximum likelihood for the Eyam plague, in an Optax loop of your own."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

import tensir_jax as tj


def main(steps: int = 300) -> dict[str, float]:
    loglik = tj.likelihood(tj.models.sir(population=261), tj.datasets.eyam())
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, steps))

    @jax.jit
    def step(loglik: tj.Likelihood, log_rates: Any, state: Any) -> tuple[Any, Any]:
        gradient = jax.grad(lambda x: -loglik(jax.tree.map(jnp.exp, x)))(log_rates)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(log_rates, updates), state

    log_rates = {"alpha": jnp.zeros(()), "beta": jnp.zeros(())}
    state = optimiser.init(log_rates)
    for _ in range(steps):
        log_rates, state = step(loglik, log_rates, state)
    return {name: float(jnp.exp(value)) for name, value in log_rates.items()}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(main())

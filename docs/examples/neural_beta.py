"""A small neural network gives each day's infection rate, and is trained on Austrian counts."""

import sys
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import tensir_jax as tj


class Rates(eqx.Module):
    """A constant recovery rate, and an infection rate from the date and the day of the week."""

    log_alpha: jax.Array
    network: eqx.nn.MLP

    def __call__(self, days: jax.Array) -> dict[str, jax.Array]:
        week = 2 * jnp.pi * days / 7
        features = jnp.stack([(days - days.mean()) / days.std(), jnp.sin(week), jnp.cos(week)], 1)
        beta = 0.05 * jnp.exp(jax.vmap(self.network)(features))
        return {"alpha": jnp.exp(self.log_alpha), "beta": beta}


def main(path: str | None = None, steps: int = 150) -> tuple[float, jax.Array]:
    """The log-likelihood of May and June 2020 after training, and each day's beta."""
    data = tj.datasets.austria(path).between("2020-05-01", "2020-07-01")
    loglik, days = tj.likelihood(tj.models.sir(data.population), data), data.times[:-1]
    network = eqx.nn.MLP(3, "scalar", 16, 1, activation=jnp.tanh, key=jax.random.key(0))
    rates, optimiser = Rates(jnp.log(jnp.float64(0.07)), network), optax.adam(0.05)

    @eqx.filter_jit
    def step(loglik: tj.Likelihood, rates: Rates, state: Any) -> tuple[Rates, Any, jax.Array]:
        loss, gradient = eqx.filter_value_and_grad(lambda rates: -loglik(rates(days)))(rates)
        updates, state = optimiser.update(gradient, state)
        return eqx.apply_updates(rates, updates), state, loss

    state = optimiser.init(eqx.filter(rates, eqx.is_array))
    for _ in range(steps):
        rates, state, loss = step(loglik, rates, state)
    return -float(loss), rates(days)["beta"]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(main(*sys.argv[1:2]))

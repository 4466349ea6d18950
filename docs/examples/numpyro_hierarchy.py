"""Several outbreaks whose infection rates share a prior, in NumPyro."""

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_median

import tensir_jax as tj

ALPHA, BETAS = 0.5, (0.8, 1.1, 1.5, 2.0)
DAYS = 6


def model(loglik: tj.Likelihood) -> None:
    alpha = numpyro.sample("alpha", dist.LogNormal(-0.5, 0.5))
    centre = numpyro.sample("centre", dist.Normal(0.0, 0.5))
    spread = numpyro.sample("spread", dist.LogNormal(-1.0, 0.4))
    with numpyro.plate("outbreaks", len(BETAS)):
        beta = numpyro.sample("beta", dist.LogNormal(centre, spread))
    # The likelihood of a list of series takes one value for each interval, series after series.
    numpyro.factor("counts", loglik({"alpha": alpha, "beta": jnp.repeat(beta, DAYS)}))


def main(draws: int = 300) -> dict[str, jax.Array]:
    sir, start = tj.models.sir(population=60), {"S": 54, "I": 6}
    outbreaks = [
        tj.simulate(sir, {"alpha": ALPHA, "beta": beta}, key, start=start, times=range(DAYS + 1))
        for beta, key in zip(BETAS, jax.random.split(jax.random.key(1), len(BETAS)), strict=True)
    ]
    kernel = NUTS(model, step_size=0.1, init_strategy=init_to_median, max_tree_depth=4)
    mcmc = MCMC(kernel, num_warmup=draws, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(0), tj.likelihood(sir, outbreaks, method="lattice", max_steps=2000))
    return mcmc.get_samples()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print({name: draws.mean(axis=0) for name, draws in main().items()})

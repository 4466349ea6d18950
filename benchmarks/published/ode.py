"""Ebola's posterior with the model as an ODE, in NumPyro and diffrax.

The priors and the numbers of draws are those of `ours.posterior`. The ODE has no chance events, so
its likelihood and its posterior are not those of the Markov chain.
"""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro import distributions
from numpyro.infer import MCMC, NUTS, init_to_value

from benchmarks.harness import Row, clocked
from benchmarks.published.cases import PRIOR_SD, SAMPLING, case_of, summary

_TOLERANCE = 1e-6
"""Relative and absolute, as is Stan's default."""


def _reports(case: dict[str, Any], params: dict[str, Any]) -> Any:
    """The law of the weekly reports."""

    def slope(t: Any, state: Any, params: dict[str, Any]) -> Any:
        S, latent, I = state[0], state[1:4], state[4]
        infection = params["R0"] * params["gamma"] * S * I / case["constants"]["N"]
        first, second, onset = 3 * params["alpha"] * latent
        stages = infection - first, first - second, second - onset
        return jnp.stack([-infection, *stages, onset - params["gamma"] * I, onset])

    times = np.asarray(case["series"].times, float)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(slope),
        diffrax.Tsit5(),
        t0=case["start_time"],
        t1=times[-1],
        dt0=None,
        y0=jnp.array([*(case["start"][name] for name in case["species"]), 0], float),
        args=params,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol=_TOLERANCE, atol=_TOLERANCE),
        # Few parameters move the path, so forward mode is the quicker.
        adjoint=diffrax.ForwardMode(),
        throw=False,
    )
    onsets = jnp.diff(solution.ys[:, -1], prepend=0.0)
    # Once the outbreak is over, the solver's error can make a week's onsets negative.
    mean = params["rho"] * jnp.maximum(onsets, _TOLERANCE)
    return distributions.NegativeBinomial2(mean, params["size"])


def posterior() -> Row:
    """From the rough values."""
    jax.config.update("jax_enable_compilation_cache", False)
    case = case_of("ebola")
    cases = np.asarray(case["series"]["cases"], int)

    def model() -> None:
        priors = {n: distributions.LogNormal(np.log(x), PRIOR_SD) for n, x in case["free"].items()}
        free = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
        numpyro.sample("cases", _reports(case, case["held"] | free), obs=cases)

    def sampled() -> dict[str, Any]:
        start = init_to_value(values=case["free"])
        chains = MCMC(
            NUTS(model, init_strategy=start, forward_mode_differentiation=True),
            num_warmup=SAMPLING["warmup"],
            num_samples=SAMPLING["draws"],
            num_chains=SAMPLING["chains"],
            # One program for all chains. "sequential" would compile it again for each.
            chain_method="vectorized",
            progress_bar=False,
        )
        chains.run(jax.random.key(0))
        return chains.get_samples(group_by_chain=True)

    row, draws = clocked(sampled)
    return row | summary(draws)

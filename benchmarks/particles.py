"""The boarding-school data: the exact filter against bootstrap particle filters."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import tensir_jax as tj
from benchmarks.harness import Row, timed

N, PARAMS = 763, {"alpha": 0.48, "beta": 1.85}
TARGET_SD = 0.1
_PILOT, _REPEATS = 4000, 60


def exact(gradient: bool) -> Row:
    loglik = tj.likelihood(
        tj.models.sir(N),
        tj.datasets.boarding_school(),
        start={"S": 762, "I": 1},
        start_time=0.0,
        observe={"in_bed": tj.observe.Poisson("I")},
    )

    def value(params: Any, loglik: tj.Likelihood) -> Any:
        return loglik(params)

    row, result = timed(jax.value_and_grad(value) if gradient else value, PARAMS, loglik)
    return row | {"value": float(jax.tree.leaves(result)[0])}


def _one_day(key: Any, S: Any, I: Any, params: Any) -> tuple[Any, Any]:
    """Exact Gillespie steps, in float32, for one particle or an array of them."""

    def event(state: Any) -> Any:
        key, t, S, I = state
        key, draw = jax.random.split(key)
        u = jax.random.uniform(draw, (2, *jnp.shape(S)), jnp.float32, 1e-30)
        infection = jnp.float32(params["beta"] / N) * S * I
        total = infection + jnp.float32(params["alpha"]) * I
        t = t - jnp.log(u[0]) / total
        infected, fires = u[1] * total < infection, t < 1
        return (
            key,
            t,
            S - (fires & infected),
            I + fires * jnp.where(infected, 1, -1).astype(I.dtype),
        )

    S, I = jnp.float32(S), jnp.float32(I)
    return lax.while_loop(lambda state: jnp.any(state[1] < 1), event, (key, 0 * S, S, I))[2:]


def _vectorised(particles: int) -> Callable[[Any], Any]:
    """A filter with systematic resampling, in which all particles step as one array."""

    def day(state: Any, x: Any) -> Any:
        move, pick = jax.random.split(x[0])
        S, I = _one_day(move, *state, PARAMS)
        logs = jax.scipy.stats.poisson.logpmf(x[1], I.astype(float))
        total = jax.nn.logsumexp(logs)
        points = (jnp.arange(particles) + jax.random.uniform(pick)) / particles
        chosen = jnp.searchsorted(jnp.cumsum(jnp.exp(logs - total)), points).clip(max=particles - 1)
        return (S[chosen], I[chosen]), total - math.log(particles)

    seen = tj.datasets.boarding_school()["in_bed"]
    start = jnp.full(particles, 762, jnp.float32), jnp.ones(particles, jnp.float32)
    return jax.jit(
        lambda key: lax.scan(day, start, (jax.random.split(key, len(seen)), seen))[1].sum()
    )


def _pypomp(particles: int) -> Callable[[Any], Any]:
    import pypomp

    def rinit(theta_: Any, key: Any, covars: Any, t0: Any) -> Any:
        return {"S": 762.0, "I": 1.0}

    def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> Any:
        S, I = _one_day(key, X_["S"], X_["I"], theta_)
        return {"S": S.astype(float), "I": I.astype(float)}

    def dmeas(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
        return jax.scipy.stats.poisson.logpmf(Y_["in_bed"], X_["I"] + 1e-300)

    data = tj.datasets.boarding_school().to_frame()
    model = pypomp.Pomp(
        data, pypomp.PompParameters(PARAMS), ["S", "I"], 0.0, rinit, rproc, dmeas=dmeas, nstep=1
    )

    def run(key: Any) -> Any:
        model.pfilter(J=particles, key=key)
        return float(np.ravel(model.results_history[-1].logLiks)[0])

    return run


def particles_needed() -> Row:
    """The variance of a log-likelihood falls as 1 / particles, so a pilot gives the number."""
    pilot = _vectorised(_PILOT)
    values = [float(pilot(key)) for key in jax.random.split(jax.random.key(0), _REPEATS)]
    sd = float(np.std(values, ddof=1))
    return {"pilot_sd": sd, "particles": round(_PILOT * (sd / TARGET_SD) ** 2)}


def particle_filter(library: str, particles: int) -> Row:
    run = {"pypomp": _pypomp, "vectorised": _vectorised}[library](particles)
    jax.block_until_ready(run(jax.random.key(1)))
    row, value = timed(run, jax.random.key(2), compiled=False)
    return {"seconds": row["seconds"], "value": float(value)}

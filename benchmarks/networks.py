"""Jobs on networks other than SIR, and on the six Austrian months."""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

import tensir_jax as tj
from benchmarks.harness import Row, timed
from benchmarks.problems import austria

PREDATION = {"alpha": 1.0, "beta": 0.004, "delta": 0.8}


def predator_prey(full_grid: bool) -> Row:
    """The paper's law at t = 4, in boxes that follow the mass or by Algorithm 1 on all states."""
    model = tj.models.predator_prey(1200, 1200)
    if full_grid:

        def mean(params: Any) -> Any:
            p0 = jnp.zeros((1201, 1201)).at[100, 40].set(1.0)
            p = tj.uniformization(model.operator(params), p0, 4.0, tol=1e-10).p
            return p.sum(axis=1) @ jnp.arange(1201.0)

        row, result = timed(mean, PREDATION)
        return row | {"mean": float(result)}

    def following() -> Any:
        return tj.transient(model, PREDATION, start={"X": 100, "Y": 40}, times=[4.0]).mean("X")[0]

    began = time.perf_counter()
    following().block_until_ready()
    first = time.perf_counter() - began
    row, result = timed(following, compiled=False)
    return row | {"compile": first - row["seconds"], "mean": float(result)}


def hundred_parameters(gradient: bool) -> Row:
    """Ten neurons with 100 couplings and 10 biases, seen at 200 times."""
    model, rng = tj.models.glauber(10), np.random.default_rng(0)
    params = {"coupling": rng.normal(0, 0.4, (10, 10)), "bias": rng.normal(0, 0.3, 10)}
    start = dict.fromkeys(model.species, 0)
    data = tj.simulate(model, params, jax.random.key(0), start=start, times=0.5 * np.arange(200))

    def value(params: Any, loglik: tj.Likelihood) -> Any:
        return loglik(params)

    return timed(
        jax.value_and_grad(value) if gradient else value, params, tj.likelihood(model, data)
    )[0]


def hundred_rates(gradient: bool) -> Row:
    """`uniformization` for SIR on 100 x 100 states, with a recovery rate for each value of I."""
    n, one = jnp.arange(100.0), tj.Band(jnp.ones(100))
    infection = tj.kron(tj.Band(n[1:], 1), tj.Band(n[:-1], -1)) - tj.kron(tj.Band(n), tj.Band(n))

    def mean(alphas: Any) -> Any:
        recovery = tj.kron(one, tj.Band((alphas * n)[1:], 1)) - tj.kron(one, tj.Band(alphas * n))
        p0 = jnp.zeros((100, 100)).at[96, 3].set(1.0)
        return tj.uniformization(0.025 * infection + recovery, p0, 4.0).p.sum(axis=0) @ n

    return timed(jax.value_and_grad(mean) if gradient else mean, jnp.ones(100))[0]


def six_months() -> Row:
    """One value and gradient over March to August 2020, on all the devices of this process."""
    data = austria().between("2020-03-01", "2020-09-01")
    mesh = Mesh(jax.devices(), "devices") if jax.device_count() > 1 else None
    breaks = [f"2020-0{month}-01" for month in range(4, 9)]
    loglik = tj.likelihood(tj.models.sir(data.population), data, breaks=breaks, mesh=mesh)
    params = {
        "alpha": jnp.array([0.028, 0.077, 0.072, 0.06, 0.061, 0.07]),
        "beta": jnp.array([0.126, 0.031, 0.035, 0.073, 0.081, 0.095]),
    }
    row, (value, _) = timed(lambda p, loglik: jax.value_and_grad(loglik)(p), params, loglik)
    return row | {"value": float(value)}


def mutual_hazard() -> Row:
    from benchmarks.mutual_hazard import run

    return {"rows": run()}


def device() -> Row:
    return {
        "name": jax.devices()[0].device_kind,
        "platform": jax.default_backend(),
        "jax": jax.__version__,
    }

"""Consett and Austria's autumn by particle filters: the time for an error, and to the maximum.

Consett starts from one case, so its particles take exact Gillespie steps. Austria has thousands of
events a day, so its particles take two midpoint leaps a day, with normal numbers of events. Both
run in float32. A filter's variance falls as 1 / particles, and its time grows in proportion to
them, so one measured size gives the time for any error.
"""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import tensir_jax as tj
from benchmarks.harness import Row
from benchmarks.reported_cases import AUTUMN, CONSETT, case_of, likelihood_of

_PARTICLES, _REPEATS = {AUTUMN: 20_000, CONSETT: 2000}, 16
_FREE, _OFF = ("beta", "rho"), (1.05, 0.7)
"""The parameters that are fitted, and the factors on the reference values at a search's start."""
_SWARM, _ROUNDS, _MOST_ROUNDS, _SD, _COOLING = 1000, 5, 60, (0.004, 0.02), 0.5 ** (1 / 20)
"""Iterated filtering (IF2; Ionides et al. 2015). Its progress is checked after every few rounds."""
_NEAR = 0.1
"""A search has arrived when the log-likelihood is within this of the maximum."""


def _one_row(case: dict[str, Any], key: Any, S: Any, I: Any, beta: Any) -> tuple[Any, Any, Any]:
    """The next S and I, and the events that are reported, for one particle or an array of them."""
    S0, I0, beta = jnp.float32(S), jnp.float32(I), jnp.float32(beta / case["population"])
    alpha = jnp.float32(case["params"]["alpha"])
    if case["name"] == AUTUMN:
        # S is too large for float32 to count infections by its differences.
        S, I, infected = S0, I0, 0.0
        for noise in jax.random.normal(key, (2, 2, *jnp.shape(S0)), jnp.float32):
            middle = I * (1 + (beta * S - alpha) / 4)
            means = jnp.stack([beta * (S - beta * S * I / 4) * middle, alpha * middle]) / 2
            new, gone = means + jnp.sqrt(means) * noise
            S, I, infected = S - new, jnp.maximum(I + new - gone, 0), infected + new
        return S, I, infected

    def event(state: Any) -> Any:
        key, t, S, I = state
        key, draw = jax.random.split(key)
        u = jax.random.uniform(draw, (2, *jnp.shape(S)), jnp.float32, 1e-30)
        t = t - jnp.log(u[0]) / ((beta * S + alpha) * I)
        infects, fires = u[1] * (beta * S + alpha) < beta * S, t < 1
        return key, t, S - (fires & infects), I + fires * jnp.where(infects, 1, -1).astype(I.dtype)

    S, I = lax.while_loop(lambda state: jnp.any(state[1] < 1), event, (key, 0 * S0, S0, I0))[2:]
    return S, I, S0 + I0 - S - I


def negative_binomial(y: Any, mean: Any, k: Any) -> Any:
    """The log-probability of y."""
    log = lax.lgamma(y + k) - lax.lgamma(k) - lax.lgamma(y + 1.0)
    return log + y * jnp.log(mean / k) - (y + k) * jnp.log1p(mean / k)


def resampled(key: Any, shares: Any) -> Any:
    """Each new particle's parent, by systematic resampling. It counts each particle's copies."""
    size = len(shares)
    edges = size * jnp.cumsum(shares) - jax.random.uniform(key)
    marks = jnp.zeros(size + 1, int).at[jnp.ceil(edges).astype(int).clip(0, size)].add(1)
    return jnp.cumsum(marks)[:size].clip(max=size - 1)


def _log_density(case: dict[str, Any], y: Any, events: Any, rho: Any) -> Any:
    mean = rho * jnp.maximum(jnp.asarray(events, float), 1e-30)
    return negative_binomial(y, mean, float(case["params"]["k"]))


def _vectorised(case: dict[str, Any], size: int) -> Callable[..., Any]:
    """(key, log-parameters of each particle, their noise) -> (log-likelihood, the new swarm)."""

    def row(state: Any, x: Any) -> Any:
        (S, I, logs, sd), (move, pick, shake) = state, jax.random.split(x[0], 3)
        if sd is not None:
            logs += sd[:, None] * jax.random.normal(shake, logs.shape, jnp.float32)
        S, I, events = _one_row(case, move, S, I, jnp.exp(logs[0]))
        weights = _log_density(case, x[1], events, jnp.exp(logs[1]))
        total = jax.nn.logsumexp(weights)
        chosen = resampled(pick, jnp.exp(weights - total))
        return (S[chosen], I[chosen], logs if sd is None else logs[:, chosen], sd), total

    def run(key: Any, logs: Any, sd: Any) -> Any:
        start = [jnp.full(size, case["start"][name], jnp.float32) for name in "SI"]
        keys = jax.random.split(key, len(case["cases"]))
        last, totals = lax.scan(row, (*start, logs, sd), (keys, case["cases"]))
        return jnp.sum(totals - math.log(size)), last[2]

    return jax.jit(run)


def _pomp(case: dict[str, Any], logs: Any) -> Any:
    import pandas as pd
    import pypomp

    def rinit(theta_: Any, key: Any, covars: Any, t0: Any) -> Any:
        return {name: float(n) for name, n in case["start"].items()} | {"C": 0.0}

    def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> Any:
        found = _one_row(case, key, X_["S"], X_["I"], jnp.exp(theta_["beta"]))
        return {name: x.astype(float) for name, x in zip("SIC", found, strict=True)}

    def dmeas(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
        return _log_density(case, Y_["cases"], X_["C"], jnp.exp(theta_["rho"]))

    data = pd.DataFrame({"cases": case["cases"]}, np.arange(1.0, len(case["cases"]) + 1))
    theta = pypomp.PompParameters(dict(zip(_FREE, map(float, logs), strict=True)))
    return pypomp.Pomp(data, theta, list("SIC"), 0.0, rinit, rproc, dmeas=dmeas, nstep=1)


def _logs(case: dict[str, Any], factors: Any = 1.0) -> np.ndarray:
    return np.log(np.array([case["params"][name] for name in _FREE]) * factors)


def particle_filter(name: str, library: str) -> Row:
    """The time of one pass, and the root mean square error of its log-likelihood."""
    case, size, found, runs = case_of(name), _PARTICLES[name], [], []
    model = _pomp(case, _logs(case)) if library == "pypomp" else _vectorised(case, size)
    # Both run the same algorithm, so pypomp is only timed.
    for key in jax.random.split(jax.random.key(0), 3 if library == "pypomp" else _REPEATS):
        began = time.perf_counter()
        if library == "pypomp":
            model.pfilter(J=size, key=key)
            found.append(float(np.ravel(model.results_history[-1].logLiks)[0]))
        else:
            found.append(float(model(key, jnp.float32(_logs(case))[:, None], None)[0]))
        runs.append(time.perf_counter() - began)
    error = float(np.sqrt(np.mean((np.array(found) - case["loglik"]) ** 2)))
    return {"seconds": float(np.median(runs[1:])), "error": error}


def _iterated(case: dict[str, Any], library: str) -> Any:
    """After every few rounds: their seconds, and the log-parameters. The first is a warm-up."""
    logs, keys = _logs(case, _OFF), iter(jax.random.split(jax.random.key(1), 2 * _MOST_ROUNDS))
    swarm = jnp.float32(np.tile(logs[:, None], _SWARM))
    if library == "pypomp":
        import pypomp

        def noise(done: int) -> Any:
            sigmas = dict(zip(_FREE, np.array(_SD) * _COOLING**done, strict=True))
            return pypomp.RWSigma(sigmas).geometric_cooling(_COOLING**50)

        model = _pomp(case, logs)
        first = model.theta
        model.mif(J=_SWARM, M=_ROUNDS, rw_sd=noise(0), key=next(keys))
        model.theta = first
    else:
        model = _vectorised(case, _SWARM)
        jax.block_until_ready(model(next(keys), swarm, jnp.float32(np.array(_SD))))
    for done in range(0, _MOST_ROUNDS, _ROUNDS):
        began = time.perf_counter()
        if library == "pypomp":
            model.mif(J=_SWARM, M=_ROUNDS, rw_sd=noise(done), key=next(keys))
            logs = model.traces()[list(_FREE)].iloc[-1].to_numpy(float)
        else:
            for n in range(done, done + _ROUNDS):
                swarm = model(next(keys), swarm, jnp.float32(np.array(_SD) * _COOLING**n))[1]
            logs = np.asarray(swarm, float).mean(axis=1)
        yield time.perf_counter() - began, logs


def to_the_maximum(name: str) -> Row:
    """For each contender: the seconds, once compiled, and how far below the maximum it ended."""
    case = case_of(name)
    loglik = likelihood_of(case, atol=0.01)
    fixed = {name: x for name, x in case["params"].items() if name not in _FREE}
    start = dict(zip(_FREE, np.exp(_logs(case, _OFF)), strict=True))
    for _ in range(2):
        began = time.perf_counter()
        best = tj.fit(loglik, start=start, fixed=fixed, progress=False)
    found = {"saddle point": {"seconds": time.perf_counter() - began, "error": 0.0}}
    for library in ("vectorised", "pypomp"):
        seconds = 0.0
        try:
            for spent, logs in _iterated(case, library):
                params, seconds = (
                    fixed | dict(zip(_FREE, np.exp(logs), strict=True)),
                    seconds + spent,
                )
                found[library] = {"seconds": seconds, "error": float(best.loglik - loglik(params))}
                if found[library]["error"] < _NEAR:
                    break
        except ModuleNotFoundError as missing:
            found[library] = {"skipped": f"{missing.name} is not installed"}
    return {"contenders": found}


def suite(run: Any) -> list[Row]:
    """`run` is a `suites.Run`."""
    rows = []
    for name in (AUTUMN, CONSETT):
        passes = {
            x: run.once("reported_particles:particle_filter", name, x)
            for x in ("vectorised", "pypomp")
        }
        for error in (0.1, 0.01):
            problem = {"problem": f"{name}, error {error}"}
            rows.append(
                problem
                | {"contender": "saddle point"}
                | run.once("reported_cases:measure", name, None, error)
            )
            factor = (passes["vectorised"].get("error", np.nan) / error) ** 2
            for library, row in passes.items():
                scaled = {"seconds": row["seconds"] * factor} if "seconds" in row else row
                rows.append(problem | {"contender": f"{library}, scaled"} | scaled)
        found = run.once("reported_particles:to_the_maximum", name)
        for contender, row in found.get("contenders", {"all": found}).items():
            rows.append({"problem": f"{name}, to the maximum", "contender": contender} | row)
    return rows

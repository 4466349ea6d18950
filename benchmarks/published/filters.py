"""A vectorised bootstrap filter and pypomp, on one simulator: to an error, and to the maximum."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy.special import logsumexp

from benchmarks.harness import Row, Skipped, clocked, median_times
from benchmarks.published import ours
from benchmarks.published.cases import ATOL, case_of
from benchmarks.published.simulator import Simulator, Values
from benchmarks.reported_particles import resampled

LIBRARIES = ("vectorised", "pypomp")
ERROR = 0.1
"""The root mean square error of a log-likelihood, to which the times are scaled."""
_REPEATS = 24
"""So many passes give the variance, and so the scaled time, to 30% if their values are normal."""
_SIZES = (2000, 8000, 32_000, 128_000)
_NORMAL_SD = 0.25
"""Above it the values have heavy tails, so the next size is tried."""
_STEADY_SD = 0.7
"""Above it the variance does not even roughly fall as 1 / particles."""
_STEPS = {
    "ebola": 6,
    "switzerland": 2,
    "cases-and-deaths": 1,
    "two-ages": 1,
    "influenza-2009": 16,
    "influenza-2009-ages": 8,
    "zika": 4,
    "seasons": 4,
    "small-town": 2,
    "four-ages": 1,
}
"""The first try in each row: a step is at most about half of the shortest mean stay."""
_REFINEMENTS = (1, 2, 4)
"""Factors on the steps, which are tried in turn while the value is off by more than its noise."""

_SWARM = 1000
"""The particles of iterated filtering (IF2; Ionides et al. 2015)."""
_SD = 0.02
"""The customary random walk of a parameter in each row, on the scale of `theta`."""
_START_SD = 0.2
"""The same for a parameter of the start, which moves once in a pass."""
_COOLING = 0.5 ** (1 / 20)
"""Both halve in 20 passes."""
_ROUNDS = 5
"""The passes between two checks, which are not timed."""
_MOST_ROUNDS = 150
_REFEREE_SIZE = 32_000


def _vectorised(model: Simulator, size: int, steps: int) -> Callable[..., Any]:
    """(key, theta, its sds or None) -> (log-likelihood, theta). With sds, each particle has one."""
    columns = {name: np.asarray(x, float) for name, x in model.case["series"].columns.items()}

    def shaken(key: Any, theta: Values, sds: Values | None, names: list[str]) -> Values:
        if sds is None:
            return theta
        noise = jax.random.normal(key, (len(names), size), jnp.float32)
        return theta | {n: theta[n] + sds[n] * z for n, z in zip(names, noise, strict=True)}

    def run(key: Any, theta: Values, sds: Values | None) -> Any:
        def one_row(carry: Any, given: Any) -> Any:
            (state, theta), (key, row, begin, end) = carry, given
            shake, move, pick = jax.random.split(key, 3)
            theta = shaken(shake, theta, sds, [n for n in theta if n not in model.of_the_start])
            state = model.move(move, state, theta, row, begin, end, steps)
            weights = model.log_density(state, theta, row)
            total = jax.nn.logsumexp(weights)
            chosen = resampled(pick, jnp.exp(weights - total))
            return jax.tree.map(lambda x: x[chosen] if x.ndim else x, (state, theta)), total

        shake, draw, key = jax.random.split(key, 3)
        theta = shaken(shake, theta, sds, model.of_the_start)
        rows = jax.random.split(key, len(model.ends)), columns, model.begins, model.ends
        (_, theta), totals = lax.scan(one_row, (model.start(draw, theta, (size,)), theta), rows)
        return jnp.sum(totals - math.log(size)), theta

    return jax.jit(run)


def _pomp(model: Simulator, theta: Values, steps: int) -> Any:
    import pandas as pd
    import pypomp

    def wide(state: Values) -> Values:
        return {name: x.astype(float) for name, x in state.items()}

    def rinit(theta_: Any, key: Any, covars: Any, t0: Any) -> Any:
        return wide(model.start(key, theta_, ()))

    @pypomp.vectorized
    def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> Any:
        return wide(model.move(key, X_, theta_, covars, t, t + dt, steps))

    def dmeas(Y_: Any, X_: Any, theta_: Any, covars: Any, t: Any) -> Any:
        return model.log_density(X_, theta_, Y_)

    case = model.case
    columns = pd.DataFrame(dict(case["series"].columns), model.ends, dtype=float)
    # Our covariates hold up to their row, and pypomp's from it.
    covars = columns[case["covariates"]].set_axis(model.begins) if case["covariates"] else None
    given = {"dmeas": dmeas, "nstep": 1, "covars": covars, "order": "constant"}
    reports, theta = columns[list(case["observe"])], pypomp.PompParameters(theta)
    return pypomp.Pomp(reports, theta, model.states, case["start_time"], rinit, rproc, **given)


def _filter(model: Simulator, library: str, size: int, steps: int) -> Callable[[Any], float]:
    """key -> the log-likelihood at the case's `params`."""
    theta = model.theta(model.case["params"])
    if library == "vectorised":
        run = _vectorised(model, size, steps)
        return lambda key: float(run(key, theta, None)[0])
    pomp = _pomp(model, theta, steps)

    def by_pypomp(key: Any) -> float:
        pomp.pfilter(J=size, key=key)
        return float(np.ravel(pomp.results_history[-1].logLiks)[0])

    return by_pypomp


def _simulator(name: str, library: str) -> Simulator:
    if library not in LIBRARIES:
        raise Skipped(f"no library {library}, but: {', '.join(LIBRARIES)}")
    return Simulator(case_of(name))


def to_an_error(name: str, library: str, steps: int | None = None) -> Row:
    """The time for an sd of `ERROR`, scaled from `one_pass`. It is for the value alone.

    It leaves out the `bias` of the steps, which is known to `bias_error`. If the filter is not
    `steady` even at the largest size, the scaling does not hold, and the time is a rough guess.
    """
    model, row = _simulator(name, library), {}
    for own in [steps] if steps else [_STEPS[name] * factor for factor in _REFINEMENTS]:
        row = _scaled(model, library, own)
        if not row["steady"] or abs(row["bias"]) < ERROR / 2 + 2 * row["bias_error"]:
            break
    return row


def _scaled(model: Simulator, library: str, steps: int) -> Row:
    for size in _SIZES:
        run, keys = (
            _filter(model, library, size, steps),
            jax.random.split(jax.random.key(0), _REPEATS),
        )
        runs, found = zip(*(clocked(run, key) for key in keys), strict=True)
        if (sd := float(np.std(found, ddof=1))) < _NORMAL_SD:
            break
    one_pass, factor = median_times(list(runs)), (sd / ERROR) ** 2
    # The likelihood is unbiased, and its logarithm is not.
    loglik = float(logsumexp(found) - math.log(_REPEATS))
    return {
        "seconds": one_pass["seconds"] * factor,
        "cpu_seconds": one_pass["cpu_seconds"] * factor,
        "compile": one_pass.pop("compile"),
        "one_pass": one_pass | {"particles": size, "steps": steps, "sd": sd},
        "steady": sd < _STEADY_SD,
        "loglik": loglik,
        "bias": loglik - model.case["loglik"],
        "bias_error": math.hypot(sd / math.sqrt(_REPEATS), model.case["accuracy"]),
    }


def _iterated(model: Simulator, library: str, steps: int) -> Iterator[Values]:
    """The mean of `theta` after every few passes from the rough values. The first only compiles."""
    theta, keys = model.theta(model.case["free"]), map(jax.random.key, itertools.count(1))

    def first_sd(name: str) -> float:
        # A real parameter is not on a log scale, so its steps need its units.
        scale = abs(theta[name]) if model.supports[name] == "real" else 1.0
        return scale * (_START_SD if name in model.of_the_start else _SD)

    def sds(done: int) -> Values:
        return {name: first_sd(name) * _COOLING**done for name in theta}

    if library == "pypomp":
        import pypomp

        def search(done: int) -> Values:
            walk = pypomp.RWSigma(sds(done), model.of_the_start).geometric_cooling(_COOLING**50)
            pomp.mif(J=_SWARM, M=_ROUNDS, rw_sd=walk, key=next(keys))
            return pomp.theta.params(as_list=True)[0]

        pomp = _pomp(model, theta, steps)
        yield search(0)
        pomp.theta = pypomp.PompParameters(theta)
        yield from map(search, itertools.count(0, _ROUNDS))
    else:
        run = _vectorised(model, _SWARM, steps)
        swarm = {name: jnp.full(_SWARM, x, jnp.float32) for name, x in theta.items()}
        yield run(next(keys), swarm, sds(0))[1]
        for done in itertools.count():
            swarm = run(next(keys), swarm, sds(done))[1]
            if (done + 1) % _ROUNDS == 0:
                yield {name: np.asarray(x, float).mean() for name, x in swarm.items()}


def to_the_maximum(name: str, library: str, maximum: float | None = None) -> Row:
    """Iterated filtering from the rough values, once compiled, to within `ATOL` of the maximum.

    Given the maximum of our fit, our likelihood judges its progress. Otherwise the goal is the
    value at the case's `params`, and a large bootstrap filter judges, so nothing of ours compiles.
    """
    model = _simulator(name, library)
    if maximum is None:
        maximum, large = model.case["loglik"], _vectorised(model, _REFEREE_SIZE, _STEPS[name])

        def referee(theta: Values) -> Any:
            return large(jax.random.key(0), theta, None)[0]
    else:
        loglik = ours.likelihood_of(model.case, atol=ATOL)

        def referee(theta: Values) -> Any:
            params = {name: float(x) for name, x in model.params(theta).items()}
            return loglik.evaluate(params, gradient=False)[0].pointwise.sum()

    search, runs = _iterated(model, library, _STEPS[name]), []
    first = clocked(next, search)[0]
    while len(runs) * _ROUNDS < _MOST_ROUNDS:
        spent, theta = clocked(next, search)
        runs.append(spent)
        reached = float(referee({name: float(x) for name, x in theta.items()}))
        if reached > maximum - ATOL:
            break
    return {key: sum(run[key] for run in runs) for key in first} | {
        "compile": first["seconds"],
        "passes": len(runs) * _ROUNDS,
        "arrived": reached > maximum - ATOL,
        "loglik": reached,
        "error": max(maximum - reached, 0.0),
        "params": {name: float(x) for name, x in model.params(theta).items()},
    }

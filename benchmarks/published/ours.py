"""Our values, fits and posteriors. Each is for a process of its own, with no stored programs."""

from typing import Any

import jax
import numpy as np

import tensir_jax as tj
from benchmarks import reported_cases
from benchmarks.harness import Row, Skipped, clocked, median_times
from benchmarks.published.cases import ATOL, PRIOR_SD, SAMPLING, case_of, summary

_NUDGE = 1e-6
"""Each timed call moves the parameters by this share, so that it can reuse no earlier result."""


def likelihood_of(case: dict[str, Any], **options: Any) -> Any:
    return tj.likelihood(case["model"], case["series"], **case["keywords"], **options)


def _without_cache() -> None:
    jax.config.update("jax_enable_compilation_cache", False)


def _evaluated(loglik: Any, params: dict[str, float]) -> Row:
    """The value and the gradient, as `tj.fit` asks for them."""
    _without_cache()
    first, (solution, _) = clocked(loglik.evaluate, params, gradient=True)
    if solution.status.any():
        raise Skipped(tj.Status(int(solution.status.max())).name)
    runs = [first]
    while len(runs) < 4 or (len(runs) < 30 and sum(run["seconds"] for run in runs[1:]) < 2):
        nudged = {name: x * (1 + _NUDGE * len(runs)) for name, x in params.items()}
        runs.append(clocked(loglik.evaluate, nudged, gradient=True)[0])
    found = {"loglik": float(solution.pointwise.sum()), "method": solution.method_names[0]}
    return median_times(runs) | found


def value(name: str, atol: float = ATOL) -> Row:
    """A case by "auto"."""
    case = case_of(name)
    row = _evaluated(likelihood_of(case, atol=atol), case["params"])
    return row | {"error": abs(row["loglik"] - case["loglik"])}


def autumn() -> Row:
    """Austria's autumn by "gaussian"."""
    case = reported_cases.case_of(reported_cases.AUTUMN)
    row = _evaluated(reported_cases.likelihood_of(case, method="gaussian"), case["params"])
    return row | {"error": abs(row["loglik"] - case["loglik"])}


def ring_of_towns(towns: int, rows: int) -> tuple[Any, dict[str, float]]:
    """Seasonal SIRS, in which each town also catches it from the last. Its "gaussian" likelihood.

    It stays endemic, so that any number of rows has large counts. The reports are simulated.
    """
    params, size = {"beta": 0.3, "gamma": 0.15, "w": 0.01, "rho": 0.3, "k": 20.0}, 10**6
    reactions, start, observe = [], {}, {}
    for town in range(towns):
        S, I, neighbour = f"S{town}", f"I{town}", f"I{(town - 1) % towns}"
        force = f"beta * (1 + 0.1 * cos(t / 58)) * (0.9 * {I} + 0.1 * {neighbour}) / N"
        reactions += [
            tj.Reaction({S: -1, I: 1}, f"{force} * {S}", name=f"infection{town}"),
            tj.Reaction({I: -1}, f"gamma * {I}"),
            tj.Reaction({S: 1}, f"w * (N - {S} - {I})"),
        ]
        start |= {S: size // 2, I: size // 50 + 100 * town}
        observe[f"y{town}"] = tj.observe.NegativeBinomial(f"rho * infection{town}", "k")
    model = tj.Network(dict.fromkeys(start), reactions, {"N": size}, time="t")

    # The reports scatter around one Euler step a day, which need only be near the model's path.
    S, I = np.array(list(start.values()), float).reshape(towns, 2).T
    rng, k, reports = np.random.default_rng(0), params["k"], []
    for day in range(rows):
        contacts = params["beta"] * (1 + 0.1 * np.cos(day / 58))
        new = contacts * (0.9 * I + 0.1 * np.roll(I, 1)) / size * S
        S, I = S - new + params["w"] * (size - S - I), I + new - params["gamma"] * I
        reports.append(rng.negative_binomial(k, k / (k + params["rho"] * new)))
    series = tj.Series(1 + np.arange(rows), dict(zip(observe, np.transpose(reports), strict=True)))
    given = {"observe": observe, "start": start, "start_time": 0.0, "method": "gaussian"}
    return tj.likelihood(model, series, **given), params


def growth(axes: int, rows: int) -> Row:
    """The same measure on a ring of towns, each of which has two axes."""
    return _evaluated(*ring_of_towns(axes // 2, rows))


def fit(name: str) -> Row:
    """From the rough values. `above` is how far it ends above the value at the case's `params`."""
    _without_cache()
    case = case_of(name)
    loglik = likelihood_of(case, atol=ATOL)
    row, best = clocked(tj.fit, loglik, start=case["free"], fixed=case["held"], progress=False)
    return row | {"loglik": float(best.loglik), "above": float(best.loglik - case["loglik"])}


def to_the_maximum(name: str) -> Row:
    """The same fit once it is compiled, as iterated filtering is timed."""
    runs = [fit(name), fit(name)]
    return runs[1] | {"compile": runs[0]["seconds"] - runs[1]["seconds"]}


def posterior(name: str) -> Row:
    """From the rough values."""
    _without_cache()
    case = case_of(name)
    loglik, free = likelihood_of(case, atol=ATOL), case["free"]
    positive = {spec.name for spec in loglik.specs if spec.support == "positive"} & set(free)
    prior = {name: tj.priors.LogNormal(float(np.log(free[name])), PRIOR_SD) for name in positive}
    given = {"prior": prior, "start": free, "fixed": case["held"], "progress": False}
    row, draws = clocked(tj.sample, loglik, jax.random.key(0), **given, **SAMPLING)
    return row | summary({name: draws.posterior[name].values for name in free})

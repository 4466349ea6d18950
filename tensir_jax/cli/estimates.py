"""One period's results as plain data: what `--json` prints, and what the table is made from."""

import dataclasses
import math
from typing import Any, TypeGuard

import numpy as np

from tensir_jax.inference.mcmc.diagnostics import summarize
from tensir_jax.inference.optimize.determination import Z95
from tensir_jax.inference.optimize.fit import Fit
from tensir_jax.inference.parameter_vector import ParameterSpace
from tensir_jax.inference.predictive.prediction import Prediction
from tensir_jax.inference.reproduction import EFFECTIVE, has_reproduction
from tensir_jax.inference.storage import Draws
from tensir_jax.likelihoods.base import PlannedLikelihood
from tensir_jax.likelihoods.network_likelihood import NetworkLikelihood
from tensir_jax.likelihoods.snapshots.likelihood import SnapshotLikelihood
from tensir_jax.likelihoods.solution import Solution
from tensir_jax.networks.network import Network


def is_epidemic(loglik: PlannedLikelihood) -> TypeGuard[NetworkLikelihood]:
    """Whether beta / alpha is R0. A predator-prey model has both names too."""
    if not isinstance(loglik, NetworkLikelihood):
        return False
    return {"S", "I"} <= set(loglik.model.species) and {"alpha", "beta"} <= set(loglik.parameters)


def of_fit(best: Fit, space: ParameterSpace, solution: Solution, loglik: Any) -> dict[str, Any]:
    # The saddle-point filter and the particles have one entry for the whole series.
    by_series = isinstance(loglik, NetworkLikelihood) and not loglik.traits.evaluates_rows
    routes = solution.method_names * (loglik.pieces.intervals if by_series else 1)
    # On the scale of the covariance, so that an interval stays inside its parameter's range.
    centre = space.unconstrain(space.join(best.params))
    half = Z95 * np.sqrt(np.diag(best.covariance))
    with np.errstate(all="ignore"):
        ends = np.stack([space.constrain(centre - half), space.constrain(centre + half)], axis=1)
    error, scores = np.max(solution.error_bound), best.cross_validation
    if isinstance(loglik, SnapshotLikelihood):
        # The solution has a sum for each time, and the report speaks of one cell.
        error = solution.error_bound.sum() / float(np.sum(loglik.problem.tally.cells))
    return {
        "loglik": best.loglik,
        "mle": best.params,
        "stderr": best.stderr,
        "intervals": dict(zip(space.labels, ends, strict=True)),
        "fixed": sorted(space.fixed),
        "converged": best.converged,
        "routes": {name: routes.count(name) for name in sorted(set(routes))},
        "error_bound": error,
        "certified": bool(np.all(solution.certified)),
        **({"atol": loglik.traits.noise} if loglik.traits.noise else {}),
        "cross_check": best.cross_check and _of_check(best.cross_check.as_attrs()),
        **({"correction": dataclasses.asdict(best.correction)} if best.correction else {}),
        **({} if scores is None else {"l1": best.l1, "cross_validation": scores._asdict()}),
    }


def of_draws(draws: Draws) -> dict[str, Any]:
    chains, length = draws.sample_stats["lp"].shape
    sampling = {"sampler": draws.attrs["sampler"], "chains": chains, "draws": length}
    sampling |= {name: draws.attrs[name] for name in ("density", "table_error")}
    sampling |= {name: x for name, x in draws.attrs.items() if name == "typical_table_error"}
    sampling["divergences"] = draws.sample_stats["diverging"].sum()
    sampling["priors"] = dict(line.split(" ~ ") for line in draws.attrs["priors"].splitlines())
    if "checked_intervals" in draws.attrs:
        sampling["cross_check"] = _of_check(draws.attrs)
    if "correction" in draws.attrs:
        parts = {name: draws.attrs[f"correction_{name}"] for name in ("shift", "error", "points")}
        sampling["correction"] = {"size": draws.attrs["correction"], **parts}
    return {"posterior": summarize(draws), "sampling": sampling}


def _of_check(attrs: dict[str, Any]) -> dict[str, Any]:
    """The comparison of the saddle-point route with a proved one."""
    return {
        "estimated": attrs["estimated_intervals"],
        "intervals": [int(index) for index in attrs["checked_intervals"].split()],
        "difference": attrs["checked_difference"],
        "passed": bool(attrs["check_passed"]),
    }


def of_forecast(forecast: Prediction, model: Network) -> dict[str, Any]:
    def band(name: str) -> dict[str, Any]:
        low, high = forecast.band(name, 0.9)
        return {"median": forecast.band(name, 0)[0], "low": low, "high": high}

    columns = {name: band(name) for name in forecast.columns}
    dates = None if forecast.dates is None else forecast.dates.astype(str)
    found = {"level": 0.9, "times": forecast.times, "dates": dates, "columns": columns}
    has_number = has_reproduction(model)
    return found | ({"reproduction": band(EFFECTIVE)} if has_number else {})


def constant_spans(loglik: NetworkLikelihood) -> tuple[np.ndarray, np.ndarray]:
    """For each span with constant alpha and beta: their two pieces, and its first and last time."""
    pieces, ends = loglik.pieces, np.asarray(loglik.rows.time)
    which = [np.asarray(pieces.piece.get(n, [0] * pieces.intervals)) for n in ("alpha", "beta")]
    pairs, first = np.unique(np.stack(which, axis=1), axis=0, return_index=True)
    begins = (ends - np.asarray(loglik.rows.duration))[first]
    return pairs, np.column_stack([begins, np.append(begins[1:], ends[-1])])


def reproduction_numbers(
    loglik: NetworkLikelihood, best: Fit, fixed: Any, draws: Draws | None
) -> dict[str, Any]:
    """R0 with a 95% interval, for each span of time in which alpha and beta are constant.

    The standard error is by the delta method, from log R0 = log beta - log alpha.
    """
    pairs, spans = constant_spans(loglik)
    free = [
        (s.name, i) for s in loglik.specs if s.name not in fixed for i in range(math.prod(s.shape))
    ]
    result = {}
    for number, (a, b) in enumerate(pairs):
        signs = {("alpha", a): -1.0, ("beta", b): 1.0}
        used = [free.index(entry) for entry in signs if entry in free]
        slope = np.array([signs[free[index]] for index in used])
        with np.errstate(all="ignore"):
            sd = np.sqrt(slope @ best.covariance[np.ix_(used, used)] @ slope)
            # An estimate that the data do not determine has no finite variance, and is left out.
            ratio = np.ravel(best.params["beta"])[b] / np.ravel(best.params["alpha"])[a] + 0 * sd
            entry: dict[str, Any] = {"mle": ratio, "stderr": ratio * sd}
            entry["interval"] = ratio * np.exp(Z95 * sd * np.array([-1, 1]))
            if draws is not None:
                ratios = _entry(draws, "beta", b) / _entry(draws, "alpha", a)
                entry["posterior"] = summarize(draws._replace(posterior={"R0": ratios}))["R0"]
                entry["interval"] = np.quantile(ratios, [0.025, 0.975])
        entry["times"] = spans[number]
        result["R0" if len(pairs) == 1 else f"R0[{number}]"] = entry
    return result


def _entry(draws: Draws, name: str, index: int) -> np.ndarray:
    """Axes: chain, draw."""
    shape = draws.sample_stats["lp"].shape
    if name in draws.fixed:
        return np.full(shape, np.ravel(draws.fixed[name])[index])
    return draws.posterior[name].reshape(*shape, -1)[..., index]

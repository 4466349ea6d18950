"""Whether the data scatter more than the model allows.

Each row is compared with rough one-step simulations, by tau-leaping in NumPy. They also show how
large the statistic gets when the model is right.

The statistic is Pearson's: the squared residuals, standardised by the simulations' covariance.
Hidden counts are carried from row to row by an ensemble Kalman filter (Evensen 1994).
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from tensir_jax.dynamics.compartments import leaper_for
from tensir_jax.dynamics.leaping import ROUGH
from tensir_jax.errors import LimitError, SolverError
from tensir_jax.inference.predictive.hidden_states import first_states
from tensir_jax.likelihoods.base import Likelihood, Params
from tensir_jax.likelihoods.exact_counts.likelihood import CountLikelihood
from tensir_jax.likelihoods.noisy_counts.likelihood import HiddenLikelihood
from tensir_jax.networks.expressions.evaluation import evaluate
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.observations import families as observations
from tensir_jax.observations.base import emission
from tensir_jax.util.messages import Message

_PATHS = 200
"""So many paths give a variance to about a tenth."""
_MOST_INTERVALS = 300
"""The limit on the check's cost."""
_COUNT_VARIANCE = 1 / (2 * np.pi)
"""Added to a count's variance. A normal density then peaks at 1 where the count is certain."""
_LEAST_EXCESS = 2.0
"""A warning needs this ratio of variances."""
_BEYOND_CHANCE = 1.5
"""It also needs data this many times as far from the simulations' mean as the worst of them is."""


class Scatter(NamedTuple):
    """Squared standardised residuals, summed over the rows."""

    data: float
    simulated: np.ndarray
    """One sum for each path."""

    @property
    def excess(self) -> float:
        """The variance of the data over that of the model, or 1 if chance could explain it."""
        usual = self.simulated.mean()
        beyond_chance = self.data - usual > _BEYOND_CHANCE * (self.simulated.max() - usual)
        return self.data / usual if usual > 0 and beyond_chance else 1.0


def dispersion_warning(loglik: Likelihood, params: Params) -> str | None:
    """A warning if the data scatter far more than the model allows at `params`, or else None."""
    if not isinstance(loglik, CountLikelihood | HiddenLikelihood):
        return None
    rng = np.random.default_rng(0)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        params = {name: np.asarray(params[name], float) for name in loglik.parameters}
        scatter: Any = _of_counts if isinstance(loglik, CountLikelihood) else _of_hidden
        excess = scatter(loglik, params, rng).excess
    if not excess >= _LEAST_EXCESS:
        return None
    return (
        f"The data are far more scattered than the model allows: from row to row, their variance "
        f"is about {_rounded(excess)} times the model's. The posterior and the standard errors are "
        f"therefore too narrow, by a factor of roughly {_rounded(np.sqrt(excess))}. Reporting "
        "noise or changing rates can cause this. "
    ) + _remedy(loglik)


def _remedy(loglik: CountLikelihood | HiddenLikelihood) -> str:
    names = {*loglik.model.species, *(reaction.name for reaction in loglik.model.reactions)}
    if isinstance(loglik, HiddenLikelihood):
        if any(isinstance(x, observations.NegativeBinomial) for _, x in loglik.chain.observe):
            return "Try breaks, or leave the size of the negative binomial free."
        return "Try a noisy observation model, such as NegativeBinomial, or breaks."
    if loglik.model.name not in ("SIR", "SEIR") or not {"S", "infection"} <= names:
        return "Try a noisy observation model, or breaks."
    return Message(
        "Try a noisy observation model, or breaks. For an epidemic of any size, fit the new cases "
        'with observe={"cases": tj.observe.NegativeBinomial("rho * infection", "k")} and '
        'start={"I": tj.observe.Poisson("i0"), "S": "N - I"}, with alpha fixed.',
        "Fit the new cases as negative-binomial reports, with tensir-jax fit DATA --columns cases "
        "--fix alpha=RATE, or give --breaks.",
    )


def _of_counts(loglik: CountLikelihood, params: Params, rng: np.random.Generator) -> Scatter:
    """With fully observed counts, each interval is simulated from the row before it."""
    pairs, table = jax.device_get(loglik.pairs), np.asarray(loglik.pieces.table(params, np))
    complete = np.flatnonzero(np.isfinite(pairs.start + pairs.end).all(axis=1))
    if not len(chosen := np.sort(rng.permutation(complete)[:_MOST_INTERVALS])):
        return Scatter(0.0, np.zeros(_PATHS))
    thetas, starts, gaps = (
        np.repeat(x[chosen], _PATHS, axis=0) for x in (table, pairs.start, pairs.rows.duration)
    )
    values = dict(zip(loglik.pieces.names, thetas.T, strict=True))
    ends = _leaped(loglik.model, values, starts, gaps, rng)[0].reshape(len(chosen), _PATHS, -1)
    usable, floor = np.isfinite(ends).all(axis=(1, 2)), np.full(ends.shape[-1], _COUNT_VARIANCE)
    return _scatter(ends[usable], pairs.end[chosen][usable], floor)[0]


def _of_hidden(loglik: HiddenLikelihood, params: Params, rng: np.random.Generator) -> Scatter:
    """By an ensemble Kalman filter, whose alarm the exact filter must confirm."""
    chain, model = loglik.chain, loglik.model
    intervals = jax.device_get(loglik.intervals)
    table = np.asarray(loglik.pieces.table(params, np))
    limits = np.array([np.inf if x is None else x for x in model.species.values()])
    continuous = [isinstance(each, observations.Normal) for _, each in chain.observe]
    floor = np.where(continuous, 0, _COUNT_VARIANCE)
    data, simulated, log_peaks, states = 0.0, np.zeros(_PATHS), {}, np.zeros(0)
    for row in range(min(len(table), _MOST_INTERVALS)):
        if intervals.first[row]:
            try:
                thetas = np.tile(table[row], (_PATHS, 1))
                states = first_states(loglik, intervals.series[row], thetas, rng)
            except SolverError:
                break
        values, seen = chain.values(table[row]), ~np.isnan(intervals.seen[row])
        states, fired = _leaped(model, values, states, intervals.t[row], rng)
        scope = values | dict(zip([*model.species, *model.noise], states.T, strict=True))
        scope |= {str(model.reactions[r].name): fired[:, r] for r in chain.counted}
        scope = kinetics(model).with_derived(scope, np)
        drawn = np.stack([_noisy(each, scope, rng) for _, each in chain.observe], axis=1)[:, seen]
        if not (np.isfinite(states).all() and np.isfinite(drawn).all()):
            break
        if not seen.any():
            continue
        observed = intervals.seen[row][None, seen]
        found, (precision,) = _scatter(drawn[None], observed, floor[seen])
        data, simulated = data + found.data, simulated + found.simulated
        log_peaks[row] = np.linalg.slogdet(precision / (2 * np.pi))[1] / 2
        # The Kalman update, and then random rounding to whole counts.
        gain = precision @ (drawn - drawn.mean(axis=0)).T @ (states - states.mean(axis=0)) / _PATHS
        states = states + (observed - drawn) @ gain
        counts = states[:, : len(limits)]
        counts[:] = np.clip(np.floor(counts + rng.random(counts.shape)), 0, limits)
    if Scatter(data, simulated).excess >= _LEAST_EXCESS:
        # For a normal density, a squared residual is twice the fall from its peak.
        # With the gradient, because that is the program that a fit has compiled.
        has_rows = loglik.traits.evaluates_rows
        by_row = loglik.evaluate(params, gradient=True)[0] if has_rows else loglik.solve(params)
        exact = np.asarray(by_row.pointwise)
        data = np.fmin(data, sum(2 * (peak - exact[row]) for row, peak in log_peaks.items()))
    return Scatter(float(data), simulated)


def _scatter(drawn: np.ndarray, seen: np.ndarray, floor: np.ndarray) -> tuple[Scatter, np.ndarray]:
    """Pearson's statistic, and each row's precision matrix. Axes of `drawn`: row, path, column."""
    mean = drawn.mean(axis=1, keepdims=True)
    offsets = np.concatenate([seen[:, None], drawn], axis=1) - mean
    covariance = offsets[:, 1:].swapaxes(1, 2) @ offsets[:, 1:] / _PATHS + np.diag(floor)
    precision = np.linalg.pinv(covariance, hermitian=True)
    squares = np.sum(offsets @ precision * offsets, axis=(0, 2))
    return Scatter(squares[0], squares[1:]), precision


def _leaped(
    model: Network, values: Params, states: np.ndarray, dt: Any, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The last states, or NaN for paths that did not get there, and the firings. Rows are paths."""
    # The value that stands for the time is that of the row.
    begin = values.get(model.time or "", 0.0) - dt
    leaper = leaper_for(model, np.max(dt), rng, ROUGH)
    try:
        ends, fired, _ = leaper.advance(states.T.astype(float), values, dt, begin)
    except LimitError:
        return np.full(states.shape, np.nan), np.zeros((len(states), len(model.reactions)))
    return ends.T, fired.T


def _noisy(model: observations.Observation, scope: Any, rng: np.random.Generator) -> np.ndarray:
    """Values with the mean and the variance of an observation model. NaN for a custom one."""
    law = emission(model)
    arguments = [evaluate(tree, scope, np) for tree in law.trees]
    return law.centre(arguments) + np.sqrt(law.variance(arguments)) * rng.standard_normal(_PATHS)


def _rounded(value: float) -> str:
    """Two significant digits."""
    return f"{float(f'{value:.2g}'):,g}"

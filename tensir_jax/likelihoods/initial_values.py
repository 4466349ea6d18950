"""A starting point for a fit: rates at which the expected changes match the observed ones.

Both searches run in NumPy on the unconstrained scale of `util/transforms.py`, so they compile
nothing. They only have to land near the mode, and no result depends on their accuracy.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from tensir_jax.likelihoods.base import Parameter
from tensir_jax.likelihoods.exact_counts.feasibility import firings
from tensir_jax.likelihoods.noisy_counts.hidden_chain import HiddenChain, Interval, Starts
from tensir_jax.likelihoods.transitions import Transitions
from tensir_jax.networks.expressions.evaluation import evaluate
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.util.transforms import constrain

_PRIOR_EVENTS = 0.1
"""Added to the firings in all, so that no rate is best at exactly zero."""
_ROUNDING_VARIANCE = 0.25
"""Added to each variance, for the same reason."""
_FAINT_RIDGE = 1e-3
"""A pull to the first guess, for what exact counts leave open."""
_RIDGE = 0.05
"""The same for noisy counts, which leave more open."""
_BOUND = 60
"""On the logarithms of the rates, so that the search cannot overflow."""
_ROWS = 100
"""The rows of noisy counts that are fitted, so that a long series costs no more."""
_SUBSTEPS = 6
"""The midpoint steps between two rows."""
_ROUNDS = 12
"""Those of the cross-entropy search."""
_CANDIDATES = 1000
"""The parameters that a round tries, all in one array."""
_ELITE = 25
"""The best of them, whose spread gives the next round's."""
_FIRST_VARIANCE = 9
"""The first round spans a factor of about 400 either way in a rate: two sds of 3."""


def guess_rates(
    model: Network, pairs: Transitions, covariates: Mapping[str, Any] | None = None
) -> dict[str, float]:
    """Maximise a rough likelihood, in which propensities are constant over each interval.

    This is the tau-leaping approximation: firings are Poisson. Where the two states do not fix the
    firings, their difference is taken to be normal, as in the chemical Langevin equation.
    """
    from scipy.optimize import minimize

    covariates = covariates or {}
    if not (names := [name for name in model.parameters if name not in covariates]):
        return {}
    network, duration = kinetics(model), pairs.rows.duration
    supports = [model.supports.get(name, "positive") for name in names]
    groups = network.distinct_changes[1]
    places = (pairs.start + pairs.end) / 2, pairs.start, pairs.end
    fired = firings(model, pairs) if network.has_lattice else None

    def misfit(free: np.ndarray) -> float:
        values = {**model.constants, **covariates, **_named(names, free, supports)}
        rates = [_propensities(model, states, values) for states in places]
        expected = (np.mean(rates, axis=0) * duration[None]).T  # axes: interval, reaction
        if fired is not None:
            expected = np.stack([expected[:, list(group)].sum(axis=1) for group in groups], axis=1)
            events = fired + _PRIOR_EVENTS / len(fired)
            score = np.sum(expected - events * np.log(expected + 1e-300))
        else:
            variance = expected @ network.stoichiometry**2 + _ROUNDING_VARIANCE
            error = pairs.end - pairs.start - expected @ network.stoichiometry
            score = np.sum(error**2 / variance + np.log(variance)) / 2
        ridge = _FAINT_RIDGE * np.sum((free - start) ** 2)
        return float(np.nan_to_num(score, nan=1e300, posinf=1e300) + ridge)

    each = zip(names, supports, strict=True)
    start = np.array([_own_log_value(model, name, support, 0.0) for name, support in each])
    with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
        best = minimize(misfit, start, method="L-BFGS-B", bounds=[(-_BOUND, _BOUND)] * len(start))
    return {name: float(x) for name, x in _named(names, best.x, supports).items()}


def guess_hidden(
    chain: HiddenChain,
    specs: Sequence[Parameter],
    intervals: Interval,
    starts: Starts,
    covariates: Mapping[str, Any] | None = None,
) -> dict[str, float]:
    """Fit the rate equations to the first series by the cross-entropy method (Rubinstein 1999).

    The filter is slow at rates far from the data, so it pays to start it close to them.
    """
    model, supports, rng = chain.space.model, [s.support for s in specs], np.random.default_rng(0)
    own = np.flatnonzero(intervals.series == 0)[:_ROWS]
    estimated, covariates = [spec.name for spec in specs], covariates or {}
    changes, names = kinetics(model).stoichiometry.astype(float), [r.name for r in model.reactions]

    def misfit(free: np.ndarray) -> np.ndarray:
        """Of many candidates at once. They are the first axis of every array here."""
        values = {**model.constants, **_named(estimated, free.T, supports)}
        values |= {name: column[0] for name, column in covariates.items()}
        first = _mean_start(chain, intervals, starts, values)
        state = np.stack([np.broadcast_to(n, len(free)) for n in first.values()], axis=1)
        # The filter loses a start that is no state, so the guess must keep away from those.
        total = np.sum(np.maximum(-state, state - kinetics(model).limits).clip(0) ** 2, axis=1)
        total += np.maximum(state.sum(axis=1) - (model.population or np.inf), 0) ** 2

        def rates(state: np.ndarray) -> np.ndarray:
            return np.stack(_propensities(model, np.maximum(state, 0), values), axis=1)

        for row, t, seen in zip(own, intervals.t[own], intervals.seen[own], strict=True):
            values |= {name: column[row] for name, column in covariates.items()}
            fired, dt = 0.0, t / _SUBSTEPS
            for _ in range(_SUBSTEPS):
                step = dt * rates(state + dt / 2 * rates(state) @ changes)
                state, fired = np.maximum(state + step @ changes, 0), fired + step
            scope = {**values, **dict(zip(model.species, state.T, strict=True))}
            scope |= {name: n for name, n in zip(names, np.transpose(fired), strict=True) if name}
            scope = kinetics(model).with_derived(scope, np)
            for y, observation in zip(seen, chain.emissions, strict=True):
                mean = observation.centre([evaluate(x, scope, np) for x in observation.trees])
                if not np.isnan(y):
                    total += (_signed_root(mean) - _signed_root(y)) ** 2
        return np.nan_to_num(total, nan=np.inf) + _RIDGE * np.sum((free - centre) ** 2, axis=1)

    # A rate constant without a value of its own starts at one event for each row.
    log_rate = -np.log(max(np.mean(intervals.t[own]), 1e-300))
    usual = [(s.name, s.support, log_rate * (s.name in model.parameters)) for s in specs]
    centre = np.array([_own_log_value(model, *each) for each in usual])
    best, covariance = centre, _FIRST_VARIANCE * np.eye(len(specs))
    with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
        for _ in range(_ROUNDS if specs else 0):
            tried = np.vstack([best, rng.multivariate_normal(best, covariance, _CANDIDATES)])
            elite = tried[np.argsort(misfit(tried))[:_ELITE]]
            best, covariance = elite[0], (elite - elite[0]).T @ (elite - elite[0]) / _ELITE
    return {name: float(x) for name, x in _named(estimated, best, supports).items()}


def _mean_start(
    chain: HiddenChain, intervals: Interval, starts: Starts, values: Mapping[str, Any]
) -> dict[str, Any]:
    """The mean counts at the start of the first series."""
    if (unknown := chain.unknown_start) is not None:
        return unknown.counts(unknown.centre(values, np), np)
    free = starts.weights[0] @ starts.states[0, :, chain.counters :]
    return chain.space.counts(list(free), intervals.anchor[0], np)


def _named(names: Sequence[str], free: np.ndarray, supports: Sequence[str]) -> dict[str, Any]:
    return dict(zip(names, constrain(free, supports), strict=True))


def _own_log_value(model: Network, name: str, support: str, default: float) -> float:
    """Where a search starts: for a positive parameter, at the model's own value if it has one."""
    value = model.values.get(name, 0)
    return 0.0 if support != "positive" else np.log(value) if value > 0 else default


def _propensities(model: Network, states: np.ndarray, values: dict[str, Any]) -> list[np.ndarray]:
    """For each reaction, its propensity in each row of `states`."""
    counts = dict(zip(model.species, states.T, strict=True))
    rates = kinetics(model).propensities(counts, values, np)
    return [np.broadcast_to(rate, len(states)) for rate in rates]


def _signed_root(x: Any) -> Any:
    """The square root gives small and large counts about the same variance."""
    return np.sign(x) * np.sqrt(np.abs(x))

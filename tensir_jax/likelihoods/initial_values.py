"""A starting point for a fit: rates at which the expected changes match the observed ones."""

from collections.abc import Sequence

import jax
import numpy as np

from tensir_jax.likelihoods.base import Parameter
from tensir_jax.likelihoods.exact_counts.feasibility import firings
from tensir_jax.likelihoods.noisy_counts.hidden_chain import HiddenChain, Interval, Starts
from tensir_jax.likelihoods.transitions import Transitions
from tensir_jax.networks.expressions.parser import evaluate
from tensir_jax.networks.network import Network, kinetics

_ROWS, _SUBSTEPS = 100, 6


def natural(free: np.ndarray, supports: list[str]) -> np.ndarray:
    """Unconstrained numbers, on the scale of each parameter."""
    kinds = np.array(supports)
    return np.select(
        [kinds == "positive", kinds == "unit"], [np.exp(free), 1 / (1 + np.exp(-free))], free
    )


def guess_rates(model: Network, pairs: Transitions) -> dict[str, float]:
    """Maximise a rough likelihood, in which rates are constant over each interval."""
    from scipy.optimize import minimize

    supports = [model.supports.get(name, "positive") for name in model.parameters]
    if not supports:
        return {}
    middle = dict(zip(model.species, ((pairs.start + pairs.end) / 2).T, strict=True))
    ends = [dict(zip(model.species, states.T, strict=True)) for states in pairs[:2]]
    duration, delta = pairs.rows.duration, pairs.end - pairs.start
    counts = firings(model, pairs) if kinetics(model).has_lattice else None
    groups = kinetics(model).distinct_changes[1]

    def misfit(free: np.ndarray) -> float:
        values = {
            **model.constants,
            **dict(zip(model.parameters, natural(free, supports), strict=True)),
        }
        rates = [
            np.broadcast_arrays(duration, *kinetics(model).propensities(x, values, np))[1:]
            for x in (middle, *ends)
        ]
        expected = (np.mean(rates, axis=0) * duration[None]).T
        if counts is not None:
            expected = np.stack([expected[:, list(group)].sum(axis=1) for group in groups], axis=1)
            score = np.sum(expected - (counts + 0.1 / len(counts)) * np.log(expected + 1e-300))
        else:
            variance = expected @ kinetics(model).stoichiometry ** 2 + 0.25
            score = (
                np.sum(
                    (delta - expected @ kinetics(model).stoichiometry) ** 2 / variance
                    + np.log(variance)
                )
                / 2
            )
        # A faint pull keeps the directions that the data say nothing about in place.
        return float(
            np.nan_to_num(score, nan=1e300, posinf=1e300) + 1e-3 * np.sum((free - start) ** 2)
        )

    given = [
        model.values.get(n, 0) if s == "positive" else 0
        for n, s in zip(model.parameters, supports, strict=True)
    ]
    start = np.log([value if value > 0 else 1.0 for value in given])
    with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
        best = minimize(misfit, start, method="L-BFGS-B", bounds=[(-60, 60)] * len(start))
    return dict(zip(model.parameters, natural(best.x, supports).tolist(), strict=True))


def guess_hidden(
    chain: HiddenChain, specs: Sequence[Parameter], intervals: Interval, starts: Starts
) -> dict[str, float]:
    """Fit the deterministic model to the first series by the cross-entropy method.

    The filter is slow at rates far from the data, so it pays to start it close to them.
    """
    model, supports, rng = chain.space.model, [s.support for s in specs], np.random.default_rng(0)
    own = np.flatnonzero(intervals.series == 0)[:_ROWS]
    first = chain.space.counts(
        list(starts.weights[0] @ starts.states[0, :, chain.counters :]), intervals.anchor[0], np
    )
    changes, names = kinetics(model).stoichiometry.astype(float), [r.name for r in model.reactions]

    def misfit(free: np.ndarray) -> np.ndarray:
        values = chain.values(natural(free, supports).T)
        state = np.tile(np.array(list(first.values()), float), (len(free), 1))
        total = np.zeros(len(free))

        def flow(state: np.ndarray) -> np.ndarray:
            counts = dict(zip(model.species, np.maximum(state, 0).T, strict=True))
            return np.stack(
                np.broadcast_arrays(total, *kinetics(model).propensities(counts, values, np))[1:],
                axis=1,
            )

        for t, seen in zip(intervals.t[own], intervals.seen[own], strict=True):
            fired, dt = 0.0, t / _SUBSTEPS
            for _ in range(_SUBSTEPS):
                step = dt * flow(state + dt / 2 * flow(state) @ changes)
                state, fired = np.maximum(state + step @ changes, 0), fired + step
            scope = {**values, **dict(zip(model.species, state.T, strict=True))}
            scope |= {name: n for name, n in zip(names, np.transpose(fired), strict=True) if name}
            for y, observation in zip(seen, chain.emissions, strict=True):
                mean = observation.centre(
                    [
                        evaluate(x, kinetics(model).with_derived(scope, np), np)
                        for x in observation.trees
                    ]
                )
                if not np.isnan(y):
                    total += (
                        np.sign(mean) * np.sqrt(np.abs(mean)) - np.sign(y) * np.sqrt(abs(y))
                    ) ** 2
        return np.nan_to_num(total, nan=np.inf) + 0.05 * np.sum((free - centre) ** 2, axis=1)

    rate = -np.log(max(np.mean(intervals.t[own]), 1e-300))
    centre = np.array(
        [rate * (s.name in model.parameters and s.support == "positive") for s in specs]
    )
    for index, spec in enumerate(specs):
        if spec.support == "positive" and model.values.get(spec.name, 0) > 0:
            centre[index] = np.log(model.values[spec.name])
    best, spread = centre, 9 * np.eye(len(specs))
    with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
        for _ in range(12 if specs else 0):
            tried = np.vstack([best, rng.multivariate_normal(best, spread, 1000)])
            elite = tried[np.argsort(misfit(tried))[:25]]
            best, spread = elite[0], (elite - elite[0]).T @ (elite - elite[0]) / 25
    return dict(zip(chain.parameters, natural(best, supports).tolist(), strict=True))

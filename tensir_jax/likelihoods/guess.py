"""A starting point for a fit: rates at which the expected changes match the observed ones."""

import jax
import numpy as np

from tensir_jax.likelihoods.feasibility import distinct_changes, firings, has_lattice
from tensir_jax.likelihoods.transitions import Transitions
from tensir_jax.networks.network import Network

TYPICAL = {"positive": 1.0, "unit": 0.5, "real": 0.0}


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
    counts = firings(model, pairs) if has_lattice(model) else None
    groups = distinct_changes(model)[1]

    def misfit(free: np.ndarray) -> float:
        values = {
            **model.constants,
            **dict(zip(model.parameters, natural(free, supports), strict=True)),
        }
        rates = [
            np.broadcast_arrays(duration, *model._rates(x, values, np))[1:] for x in (middle, *ends)
        ]
        expected = (np.mean(rates, axis=0) * duration[None]).T
        if counts is not None:
            expected = np.stack([expected[:, list(group)].sum(axis=1) for group in groups], axis=1)
            score = np.sum(expected - (counts + 0.1 / len(counts)) * np.log(expected + 1e-300))
        else:
            variance = expected @ model._changes**2 + 0.25
            score = (
                np.sum((delta - expected @ model._changes) ** 2 / variance + np.log(variance)) / 2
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

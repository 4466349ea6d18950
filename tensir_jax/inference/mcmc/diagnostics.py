"""Summaries of draws, and what is wrong with them in plain words.

R-hat and the effective sample size follow Vehtari et al. (2021), and are tested against ArviZ's.
They are computed here, in milliseconds, because either library would add over a second, or a tenth,
to a small fit on the command line: BlackJAX's versions compile, and ArviZ's are slow to import.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tensir_jax.inference.mcmc.kernel import MAX_DEPTH
from tensir_jax.inference.parameter_vector import ParameterSpace, first_few, label
from tensir_jax.inference.priors import Terms
from tensir_jax.inference.surrogate.plateau import Plateau
from tensir_jax.util.messages import mention

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
_MAX_R_HAT = 1.01
"""The threshold that Vehtari et al. recommend."""
_MIN_ESS = 400
"""Likewise."""
_LEAST_DRAWS = 4
"""Each half of a chain needs two draws for a variance."""
_NO_VARIANCE = 1e-20
"""A variance this small means a stuck chain."""
_DEEP_SHARE = 0.01
"""The share of draws at the limit on a path's length that is worth a warning."""
_EDGE_SHARE = 0.02
"""The same for draws by a prior's edge."""
_SPREAD = 4.0
"""Draws with this sd, on the unconstrained scale, are held by the default prior. That has an sd of
10, and of 7 along a ridge of two entries. A single event gives a log-rate an sd of 1.3."""
_REMOTE = 30
"""Three sds of the default prior, on the unconstrained scale."""


def summarize(draws: Any) -> dict[str, dict[str, Any]]:
    """Statistics for each entry, such as "beta" or "theta[0, 1]", of `Draws` or an ArviZ object.

    `quantiles` maps each of `QUANTILES` to its value. `log_mean` and `log_sd` are NaN unless all
    draws are positive, and `ess_bulk` and `r_hat` are NaN with fewer than 4 draws in a chain.
    """
    summary = {}
    for name in getattr(draws.posterior, "data_vars", draws.posterior):
        values = np.asarray(draws.posterior[name])
        for index in np.ndindex(values.shape[2:]):
            x = values[:, :, *index]
            logs = np.log(x) if (x > 0).all() else np.full_like(x, np.nan)
            summary[label(name, index)] = {
                "mean": float(x.mean()),
                "sd": _sd(x),
                "log_mean": float(logs.mean()),
                "log_sd": _sd(logs),
                "ess_bulk": ess_bulk(x),
                "r_hat": r_hat(x),
                "quantiles": dict(zip(QUANTILES, np.quantile(x, QUANTILES).tolist(), strict=True)),
            }
    return summary


def r_hat(x: np.ndarray) -> float:
    """The rank-normalised split R-hat of chains × draws: the worse of the bulk's and the tails'."""
    if x.shape[1] < _LEAST_DRAWS:
        return np.nan
    halves, ratios = _halves(x), []
    for scores in map(_normal_scores, (halves, np.abs(halves - np.median(halves)))):
        length, within = scores.shape[1], scores.var(axis=1, ddof=1).mean()
        between = scores.mean(axis=1).var(ddof=1)
        ratios.append((length - 1) / length + between / within if within > _NO_VARIANCE else np.inf)
    return float(np.sqrt(max(ratios)))


def ess_bulk(x: np.ndarray) -> float:
    """The bulk effective sample size of chains × draws."""
    if x.shape[1] < _LEAST_DRAWS:
        return np.nan
    scores = _normal_scores(_halves(x))
    length, means = scores.shape[1], scores.mean(axis=1, keepdims=True)
    power = np.abs(np.fft.rfft(scores - means, 2 * length)) ** 2
    covariance = np.fft.irfft(power)[:, :length].mean(axis=0) / length  # by lag
    variance = covariance[0] + means.var(ddof=1)
    if variance < _NO_VARIANCE:
        return 1.0
    correlation = 1 - (covariance[0] * length / (length - 1) - covariance) / variance
    correlation[0] = 1
    # Geyer's rule: sum pairs of lags while they are positive, and let none exceed the one before.
    pairs = correlation[: max((length - 1) // 2, 1) * 2].reshape(-1, 2).sum(axis=1)
    stop = int(np.argmax(np.append(pairs[:-1], 0) <= 0))
    time = 2 * np.minimum.accumulate(pairs[:stop]).sum() - 1 + max(correlation[2 * stop], 0)
    # As in Stan, antithetic chains are credited with at most size · log10(size).
    return float(scores.size / max(time, 1 / np.log10(scores.size)))


def mixing_notes(
    space: ParameterSpace, values: np.ndarray, statistics: dict[str, np.ndarray]
) -> Iterator[str]:
    """Warnings about the chains. `values` is chains × draws × entries."""
    if divergent := int(statistics["diverging"].sum()):
        remedy = mention("target_accept") + ", or use a narrower prior."
        yield (
            f"{divergent} of {values[..., 0].size} steps diverged: the sampler could not follow "
            "the posterior there, so the draws may be biased. Raise " + remedy
        )
    if (deep := np.mean(statistics.get("tree_depth", 0) >= MAX_DEPTH)) > _DEEP_SHARE:
        yield (
            f"{deep:.0%} of the steps hit the limit on a path's length. The posterior is probably "
            "a long, thin ridge. Fix a parameter, or use a narrower prior."
        )
    entries = dict(zip(space.labels, np.moveaxis(values, -1, 0), strict=True))
    if apart := [f"{key} ({r:.3f})" for key, x in entries.items() if (r := r_hat(x)) > _MAX_R_HAT]:
        yield (
            f"The chains disagree: R-hat is above {_MAX_R_HAT} for {first_few(apart)}. Do not rely "
            "on these draws. Raise warmup and draws."
        )
    sizes = {name: np.nan_to_num(ess_bulk(x), nan=1) for name, x in entries.items()}
    if few := [f"{name} ({size:.0f})" for name, size in sizes.items() if size < _MIN_ESS]:
        yield (
            f"The effective sample size is below {_MIN_ESS} for {first_few(few)}, so means and "
            "intervals are rough. Raise draws."
        )


def prior_notes(
    space: ParameterSpace, terms: Terms, default: np.ndarray, values: np.ndarray
) -> Iterator[str]:
    """Warnings where the prior, not the data, holds the draws back.

    `default` marks the entries that have the default prior. `values` is draws × entries.
    """
    labels, positions, piled = space.labels, space.unconstrain(values), []
    for side, bound in (("lower", terms.low), ("upper", terms.high)):
        # An edge of the parameter's own range is infinitely far away on this scale.
        with np.errstate(invalid="ignore"):
            near = np.abs(positions - space.unconstrain(bound)) < positions.std(axis=0) / 4
        crowded = np.flatnonzero(near.mean(axis=0) > _EDGE_SHARE)
        piled += [f"{labels[i]} at its {side} edge, {bound[i]:g}" for i in crowded]
    if piled:
        yield (
            f"Draws are piled against the edge of the prior: {first_few(piled)}. The data allow "
            "values beyond it, so the result depends on that edge. Widen the prior, unless the "
            "edge is meant."
        )
    remote = default & np.isinf(space.high) & (np.abs(np.median(positions, axis=0)) > _REMOTE)
    if remote.any():
        yield (
            f"The draws of {first_few([labels[i] for i in np.flatnonzero(remote)])} are far out in "
            "the tail of the default prior, which may have pulled them. Give a prior of your own."
        )


def spread_notes(space: ParameterSpace, default: np.ndarray, values: np.ndarray) -> Iterator[str]:
    """A warning for the entries in `default` that spread about as widely as their default prior."""
    spread = default & np.isinf(space.high) & (space.unconstrain(values).std(axis=0) > _SPREAD)
    if spread.any():
        yield (
            f"The data do not determine {first_few(np.array(space.labels)[spread].tolist())}: very "
            "different values fit about as well, so the draws mostly show the default prior. Fix a "
            "parameter, or give a prior of your own."
        )


def plateau_notes(space: ParameterSpace, plateau: Plateau, values: np.ndarray) -> Iterator[str]:
    """Warnings where the data allow rates to be infinitely fast. `values` is draws × entries."""
    share = np.mean(plateau.excess(values) > 0)
    names = first_few([space.labels[i] for i in np.flatnonzero(plateau.direction)])
    (entry,) = np.flatnonzero(plateau.normal)
    side = "above" if plateau.normal[entry] > 0 else "below"
    knee = f"{space.labels[entry]} {side} {np.exp(plateau.knee * plateau.normal[entry]):.3g}"
    if share > 0 and plateau.power < 0:
        yield (
            f"The data set no limit on how fast {names} can be. {100 * share:.2g}% of the draws "
            f"have {knee}, where the likelihood has levelled off and only the prior holds them "
            "back. Use quantiles, not means and sds, or give a prior that rules such rates out."
        )
    if not plateau.harmless:
        yield (
            f"With {knee} the likelihood is too slow to compute, so it was extrapolated, with an "
            f"estimated error of {plateau.error:.2g} in its logarithm. The share of the posterior "
            f"there may be wrong. Give {names} a prior that rules such rates out."
        )


def _sd(x: np.ndarray) -> float:
    return float(x.std(ddof=1)) if x.size > 1 else np.nan


def _halves(x: np.ndarray) -> np.ndarray:
    half = x.shape[1] // 2
    return np.concatenate([x[:, :half], x[:, -half:]])


def _normal_scores(x: np.ndarray) -> np.ndarray:
    """Normal quantiles of the ranks, with ties averaged. `scipy.stats` is slow to import."""
    from scipy.special import ndtri

    _, group, ties = np.unique(x.ravel(), return_inverse=True, return_counts=True)
    ranks = (np.cumsum(ties) - (ties - 1) / 2)[group]
    return ndtri((ranks - 3 / 8) / (x.size + 1 / 4)).reshape(x.shape)

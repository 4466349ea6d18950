"""Summaries of draws, and what is wrong with them in plain words.

R-hat and the effective sample size follow Vehtari et al. (2021), and are tested against ArviZ's.
They are computed here because importing ArviZ takes longer than sampling from a table.
"""

from typing import Any

import numpy as np

from tensir_jax.inference.mcmc.kernel import MAX_DEPTH
from tensir_jax.inference.parameter_vector import Space, listed
from tensir_jax.inference.priors import Terms
from tensir_jax.inference.surrogate.plateau import Plateau
from tensir_jax.status import Status

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)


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
            summary[f"{name}{list(index) if index else ''}"] = {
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
    if x.shape[1] < 4:
        return np.nan
    halves, ratios = _halves(x), []
    for scores in map(_normal_scores, (halves, np.abs(halves - np.median(halves)))):
        length, within = scores.shape[1], scores.var(axis=1, ddof=1).mean()
        between = scores.mean(axis=1).var(ddof=1)
        ratios.append((length - 1) / length + between / within if within > 1e-20 else np.inf)
    return float(np.sqrt(max(ratios)))


def ess_bulk(x: np.ndarray) -> float:
    """The bulk effective sample size of chains × draws."""
    if x.shape[1] < 4:
        return np.nan
    scores = _normal_scores(_halves(x))
    length, means = scores.shape[1], scores.mean(axis=1, keepdims=True)
    power = np.abs(np.fft.rfft(scores - means, 2 * length)) ** 2
    covariance = np.fft.irfft(power)[:, :length].mean(axis=0) / length  # by lag
    variance = covariance[0] + means.var(ddof=1)
    if variance < 1e-20:
        return 1.0
    correlation = 1 - (covariance[0] * length / (length - 1) - covariance) / variance
    correlation[0] = 1
    # Geyer's rule: sum pairs of lags while they are positive, and let none exceed the one before.
    pairs = correlation[: max((length - 1) // 2, 1) * 2].reshape(-1, 2).sum(axis=1)
    stop = int(np.argmax(np.append(pairs[:-1], 0) <= 0))
    time = 2 * np.minimum.accumulate(pairs[:stop]).sum() - 1 + max(correlation[2 * stop], 0)
    return float(scores.size / max(time, 1 / np.log10(scores.size)))


def mixing_notes(space: Space, values: np.ndarray, statistics: dict[str, np.ndarray]) -> list[str]:
    """Warnings about the chains. `values` is chains × draws × entries."""
    notes, total = [], values[..., 0].size
    if divergent := int(statistics["diverging"].sum()):
        notes.append(
            f"{divergent} of {total} steps diverged: the sampler could not follow the posterior "
            "there, so the draws may be biased. Raise target_accept, or use a narrower prior."
        )
    if (deep := np.mean(statistics.get("tree_depth", 0) >= MAX_DEPTH)) > 0.01:
        notes.append(
            f"{deep:.0%} of the steps hit the limit on a path's length. The posterior is probably "
            "a long, thin ridge. Fix a parameter, or use a narrower prior."
        )
    entries = dict(zip(space.labels, np.moveaxis(values, -1, 0), strict=True))
    apart = [f"{name} ({r:.3f})" for name, x in entries.items() if (r := r_hat(x)) > 1.01]
    if apart:
        notes.append(
            f"The chains disagree: R-hat is above 1.01 for {listed(apart)}. Do not rely on these "
            "draws. Raise warmup and draws."
        )
    sizes = {name: np.nan_to_num(ess_bulk(x), nan=1) for name, x in entries.items()}
    if few := [f"{name} ({size:.0f})" for name, size in sizes.items() if size < 400]:
        notes.append(
            f"The effective sample size is below 400 for {listed(few)}, so means and intervals "
            "are rough. Raise draws."
        )
    return notes


def prior_notes(space: Space, terms: Terms, default: np.ndarray, values: np.ndarray) -> list[str]:
    """Warnings where the prior, not the data, holds the draws back. `values` is draws × entries."""
    notes, labels = [], space.labels
    positions = space.unconstrained(values)
    piled = []
    for side, bound in (("lower", terms.low), ("upper", terms.high)):
        # An edge of the parameter's own range is infinitely far away on this scale.
        with np.errstate(invalid="ignore"):
            near = np.abs(positions - space.unconstrained(bound)) < positions.std(axis=0) / 4
        crowded = np.flatnonzero(near.mean(axis=0) > 0.02)
        piled += [f"{labels[i]} at its {side} edge, {bound[i]:g}" for i in crowded]
    if piled:
        notes.append(
            f"Draws are piled against the edge of the prior: {listed(piled)}. The data allow "
            "values beyond it, so the result depends on that edge. Widen the prior, unless the "
            "edge is meant."
        )
    remote = default & np.isinf(space.high) & (np.abs(np.median(positions, axis=0)) > 30)
    if remote.any():
        notes.append(
            f"The draws of {listed([labels[i] for i in np.flatnonzero(remote)])} are far out in "
            "the tail of the default prior, which may have pulled them. Give a prior of your own."
        )
    return notes


def plateau_notes(space: Space, plateaus: tuple[Plateau, ...], values: np.ndarray) -> list[str]:
    """Warnings where the data allow rates to be infinitely fast. `values` is draws × entries."""
    notes = []
    for plateau in plateaus:
        share = np.mean(plateau.excess(values) > 0)
        names = listed([space.labels[i] for i in np.flatnonzero(plateau.direction)])
        (entry,) = np.flatnonzero(plateau.normal)
        side = "above" if plateau.normal[entry] > 0 else "below"
        knee = f"{space.labels[entry]} {side} {np.exp(plateau.knee * plateau.normal[entry]):.3g}"
        if share > 0 and plateau.power < 0:
            notes.append(
                f"The data set no limit on how fast {names} can be. {100 * share:.2g}% of the "
                f"draws have {knee}, where the likelihood has levelled off and only the prior "
                "holds them back. Use quantiles, not means and sds, or give a prior that rules "
                "such rates out."
            )
        if not plateau.harmless:
            notes.append(
                f"With {knee} the likelihood is too slow to compute, so it was extrapolated, with "
                f"an estimated error of {plateau.error:.2g} in its logarithm. The share of the "
                f"posterior there may be wrong. Give {names} a prior that rules such rates out."
            )
    return notes


def refusal_notes(refusals: np.ndarray, window_reason: str) -> list[str]:
    """Warnings about proposals that were rejected because the likelihood could not be computed."""
    return [
        f"The likelihood failed at {refusals[status]} proposals after warm-up. They were rejected, "
        "so the draws may miss part of the posterior. "
        + ((status == Status.WINDOW_TOO_SMALL and window_reason) or status.message)
        for status in Status
        if status != Status.OK and refusals[status]
    ]


def _sd(x: np.ndarray) -> float:
    return float(x.std(ddof=1)) if x.size > 1 else np.nan


def _halves(x: np.ndarray) -> np.ndarray:
    half = x.shape[1] // 2
    return np.concatenate([x[:, :half], x[:, -half:]])


def _normal_scores(x: np.ndarray) -> np.ndarray:
    from scipy.special import ndtri

    _, group, ties = np.unique(x.ravel(), return_inverse=True, return_counts=True)
    ranks = (np.cumsum(ties) - (ties - 1) / 2)[group]
    return ndtri((ranks - 3 / 8) / (x.size + 1 / 4)).reshape(x.shape)

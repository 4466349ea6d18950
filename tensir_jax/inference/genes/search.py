"""The maxima of both models for many genes, by damped Newton steps that they all take together.

A position has the logarithms of k_on, of the mean count and of k_off, as in `law.py`. The mean is
well determined even where the others run to a limit, so the ridges are straight.
"""

from typing import NamedTuple

import numpy as np

from tensir_jax.inference.genes import law

_FIRST_OFF_RATES = np.array([0.1, 1.5, 20.0])
"""The telegraph model starts from each, since slow and fast switching can both be maxima."""
_REACH = 25.0
"""A logarithm stays within this. A limit of the model is then met to within rounding."""
_LONGEST_STEP = 2.0
"""In a logarithm."""
_MOST_STEPS = 150
"""A limit is approached by about one unit of logarithm a step."""
_SETTLED = 1e-8
"""The search ends when a Newton step promises no more than this many nats."""
_FIRST_DAMPING = 0.1
"""As a curvature. It keeps the first steps short where the data say little."""
_STUCK = 1e8
"""At this damping, rounding hides any further gain."""
_ACCURACY = 1e-5
"""The most that a maximum may change, in nats, with more levels and nodes."""
_EFFORTS = 3
"""The last has 16 times the levels of the first."""


class Maxima(NamedTuple):
    """The first axis of each runs over the genes, and the second over bursty and telegraph."""

    loglik: np.ndarray
    """NaN if it could not be computed accurately."""
    position: np.ndarray
    hessian: np.ndarray
    converged: np.ndarray


def maxima(genes: list[np.ndarray], sizes: np.ndarray, effort: int = 0) -> Maxima:
    """Each gene has a count above 0."""
    cells, count = law.tally(genes, sizes, effort), len(genes)
    mean, shape = np.array([_moments(counts, sizes) for counts in genes]).T
    first = np.log(np.column_stack([shape, mean, np.ones(count)]))
    bursty = _climb(cells, np.arange(count), first, switches=False)

    # Each start has the variance of the bursty fit: k_on (k_on + k_off + 1) = k_off × its shape.
    which, off = (
        np.repeat(np.arange(count), len(_FIRST_OFF_RATES)),
        np.tile(_FIRST_OFF_RATES, count),
    )
    shape = np.exp(bursty.position[which, 0]).clip(1e-3, 1e2)
    on = 2 * off * shape / (off + 1 + np.sqrt((off + 1) ** 2 + 4 * off * shape))
    tried = _climb(cells, which, np.log(np.column_stack([on, mean[which], off])), switches=True)
    best = np.argmax(np.nan_to_num(tried.loglik, nan=-np.inf).reshape(count, -1), axis=1)
    best += len(_FIRST_OFF_RATES) * np.arange(count)
    found = Maxima(*(np.stack([a, b[best]], axis=1) for a, b in zip(bursty, tried, strict=True)))

    finer, both = law.tally(genes, sizes, effort + 1), np.repeat(np.arange(count), 2)
    switches = np.tile([False, True], count)
    checked = law.evaluate(finer, both, found.position.reshape(-1, 3), switches)[0].reshape(-1, 2)
    is_rough = ~np.all(np.abs(checked - found.loglik) <= _ACCURACY, axis=1)
    found = found._replace(loglik=np.where(is_rough[:, None], np.nan, checked))
    if is_rough.any() and effort + 1 < _EFFORTS:
        again = maxima([genes[at] for at in np.flatnonzero(is_rough)], sizes, effort + 1)
        for whole, part in zip(found, again, strict=True):
            whole[is_rough] = part
    return found


def _moments(counts: np.ndarray, sizes: np.ndarray) -> tuple[float, float]:
    """The mean at size 1, and the negative binomial shape that gives the variance."""
    counts, sizes = counts[~np.isnan(counts)], sizes[~np.isnan(counts)]
    mean = counts.sum() / sizes.sum()
    excess = np.sum(counts * (counts - 1)) / np.sum((mean * sizes) ** 2) - 1
    return mean, 1 / max(excess, 0.1 / max(mean, 1.0))


def _climb(cells: law.Tally, genes: np.ndarray, first: np.ndarray, *, switches: bool) -> Maxima:
    """Levenberg–Marquardt, from each row of `first`. The results have no axis over the models."""
    x, flags = first.copy(), np.full(len(genes), switches)
    value, gradient, hessian = law.evaluate(cells, genes, x, flags)
    damping, converged = np.full(len(x), _FIRST_DAMPING), np.zeros(len(x), bool)
    active = np.flatnonzero(np.isfinite(value + hessian.sum(axis=(1, 2))))
    for _ in range(_MOST_STEPS):
        # With the sizes of the curvatures, a step leads uphill at a saddle too.
        curvatures, axes = np.linalg.eigh(hessian[active])
        curvatures, slopes = np.abs(curvatures), np.einsum("gij,gi->gj", axes, gradient[active])
        promise = np.sum(slopes**2 / (curvatures + _SETTLED), axis=1)
        step = np.einsum("gij,gj->gi", axes, slopes / (curvatures + damping[active, None]))
        step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)
        is_done = (promise < _SETTLED) | (damping[active] > _STUCK)
        converged[active] = is_done & (promise < _ACCURACY)
        active, step = active[~is_done], step[~is_done]
        if not len(active):
            break
        trial = np.clip(x[active] + step, -_REACH, _REACH)
        found = law.evaluate(cells, genes[active], trial, flags[active])
        is_better = (found[0] > value[active]) & np.isfinite(found[2]).all(axis=(1, 2))
        for known, new in zip((x, value, gradient, hessian), (trial, *found), strict=True):
            known[active[is_better]] = new[is_better]
        damping[active] *= np.where(is_better, 1 / 8, 16)
    return Maxima(loglik=value, position=x, hessian=hessian, converged=converged)

"""From weights on nodes to the probability of each count.

The weights integrate smooth functions well, but they are no probabilities. Where a law has an atom
at zero, or is narrower than the nodes, they alternate in sign. Their running sum still wavers
around the distribution function, so that is what is made monotone. Clipping would add mass.
"""

from typing import NamedTuple

import numpy as np

REACH = 8.0
"""The standard deviations beyond which a nearly normal law is cut off."""
_MOST_POINTS = 500
"""At which a mixture's distribution function is computed."""


class Marginal(NamedTuple):
    counts: np.ndarray
    probabilities: np.ndarray
    doubt: float
    """About its error in total variation, or 1 if only a finer grid can tell."""


def distribution(nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The rising function that is nearest to the running share of the weights, at each node."""
    from scipy.optimize import isotonic_regression

    running = np.cumsum(weights)[:-1] / weights.sum()
    rising = isotonic_regression(running, weights=np.diff(nodes)).x
    return np.append(np.clip(rising, 0, 1), 1.0)


def of_window(nodes: np.ndarray, weights: np.ndarray) -> Marginal:
    """For an axis with many nodes."""
    from scipy.interpolate import PchipInterpolator

    if len(nodes) == 1:
        return Marginal(np.round(nodes).astype(int), np.ones(1), 0.0)
    shares = np.diff(distribution(nodes, weights), prepend=0.0)
    counts = np.arange(max(round(nodes[0]), 0), round(nodes[-1]) + 1)
    # The root of a bell curve is the smoother one to interpolate.
    p = PchipInterpolator(nodes, np.sqrt(shares / np.gradient(nodes)))(counts) ** 2
    ripple = np.abs(shares - weights / weights.sum()).sum()
    # One node that stands for many counts and much of the mass leaves their shape open.
    lump = np.max(shares * (1 - 1 / np.gradient(nodes)))
    return Marginal(counts, p / p.sum(), ripple + lump**2 / 5)


def of_moments(values: np.ndarray, weights: np.ndarray) -> Marginal:
    """For a nearly normal count, by the first term of Edgeworth's series."""
    mean = np.average(values, weights=weights)
    variance, third = (np.average((values - mean) ** n, weights=weights) for n in (2, 3))
    sd = np.sqrt(max(variance, 1e-2))
    skewness = third / sd**3
    counts = np.arange(max(round(mean - REACH * sd), 0), max(round(mean + REACH * sd), 0) + 1)
    z = (counts - mean) / sd
    p = np.exp(-(z**2) / 2) * np.maximum(1 + skewness / 6 * z * (z**2 - 3), 0)
    # The next term is of the order of the squared skewness.
    return Marginal(counts, p / p.sum(), skewness**2 / 10)


def of_mixture(values: np.ndarray, spreads: np.ndarray, weights: np.ndarray) -> Marginal:
    """For a sum of counts on several axes. Each node is spread out as a normal law."""
    from scipy.special import ndtr

    matters = np.abs(weights) > 1e-9 * weights.sum()
    values, spreads, weights = values[matters], spreads[matters] + 1e-6, weights[matters]
    low, high = np.min(values - 3 * spreads), np.max(values + 3 * spreads)
    counts = np.arange(max(round(low), 0), max(round(high), 0) + 2)
    points = np.unique(np.linspace(counts[0], counts[-1], _MOST_POINTS).round())
    below = [weights @ ndtr((point + 0.5 - values) / spreads) for point in points]
    shares = distribution(points, np.diff(below, prepend=0.0))
    p = np.diff(np.interp(counts, points, shares), prepend=0.0)
    is_exact = spreads.max() < 1e-3 and weights.min() > -1e-6 and len(points) == len(counts)
    return Marginal(counts, p, 0.0 if is_exact else 1.0)

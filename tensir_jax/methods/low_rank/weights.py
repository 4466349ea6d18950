"""Weights that let a train resolve a tiny entry.

A train errs in proportion to its norm, and the wanted entry <b, f> can be 1e-30 of that. So the
solver evolves D f and b / D, where D is a product of one vector of weights for each site. That
changes no rank, and the error is then amplified by |D f| |b / D| / <b, f> only. For independent
variables this is least at D = sqrt(b / f). Weights are logarithms, with the axes site and state.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.methods.low_rank.chains import Chain

_BLUR = 0.05
"""The share of all states in the guess of the other variables, so no rate is zero by chance."""
_DAMPING = 0.8
"""All sites are rebalanced at once, which overshoots if they are correlated."""
_LONGEST = 1.5
"""The most that a weight changes at once, since the shares come from a rough train."""


def ratios(weights: Array) -> Array:
    """D(row) / D(column), which turns Q into D Q / D. Axes: site, row, column."""
    # Only far corners are clipped, where Q is zero and infinity would make that NaN.
    return jnp.exp(jnp.minimum(weights[:, :, None] - weights[:, None, :], 300.0))


def independent(chain: Chain, params: Any, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """A generator for each variable on its own, with the others half-way from `start` to `end`."""
    coefficients, pool = jax.device_get(terms_of(chain, params))
    labels, states = chain.labels()[0], np.eye(chain.size)
    near = 0.5 ** np.abs(np.arange(chain.size)[None] - (start + end)[:, None] / 2) * chain.exists()
    law = (1 - _BLUR) * (states[start] + states[end]) / 2 + _BLUR * near / near.sum(1)[:, None]
    # The mean of each factor's column sums under that law. Axes: term, variable.
    means = np.einsum("kjy,jy->kj", pool.sum(axis=1)[labels], law)
    # Their product over all other variables, without a division, since a mean may be zero.
    padded = np.pad(means, ((0, 0), (1, 1)), constant_values=1.0)
    to_the_left = np.cumprod(padded, axis=1)[:, :-2]
    to_the_right = np.cumprod(padded[:, ::-1], axis=1)[:, -3::-1]
    shares = coefficients[:, None] * (to_the_left * to_the_right)
    own = np.stack([np.tensordot(s, pool[k], 1) for s, k in zip(shares.T, labels.T, strict=True)])
    # Each generator has the whole loss of probability, which their sum must have only once.
    return own - (1 - 1 / len(own)) * (coefficients @ means.prod(axis=1)) * states


def starting_weights(own: np.ndarray, start: np.ndarray, end: np.ndarray, t: float) -> np.ndarray:
    """sqrt(b / f) at half the time, for the generators of `independent`."""
    from scipy.linalg import expm

    sites, states = np.arange(len(own)), np.eye(own.shape[1])
    half = expm(t / 2 * (own - np.einsum("jxx->jx", own).max(axis=1)[:, None, None] * states))
    with np.errstate(all="ignore"):
        rises = np.diff(np.log(half[sites, end]) - np.log(half[sites, :, start])) / 2
    # A state that is on no path takes the weight of its neighbour.
    return np.pad(np.cumsum(np.where(np.isfinite(rises), rises, 0.0), axis=1), ((0, 0), (1, 0)))


def correction(of_b: Any, of_f: Any, floor: float) -> np.ndarray:
    """What to add to the weights, from each state's share in the squares of the weighted trains.

    `floor` is added to the shares, relative to the largest, since a small one is mostly error.
    """
    of_b, of_f = (np.abs(x) + floor * np.max(x, axis=-1, keepdims=True) for x in (of_b, of_f))
    # The shares go as (b / D)^2 and (D f)^2, so a factor of (of_b / of_f)^(1/4) on D evens them.
    with np.errstate(all="ignore"):
        return np.clip(np.nan_to_num(_DAMPING * np.log(of_b / of_f) / 4), -_LONGEST, _LONGEST)


@jax.jit
def terms_of(chain: Chain, params: Any) -> tuple[Array, Array]:
    """`chain.terms`, compiled."""
    return chain.terms(params)

"""The sum of a product of bridges over the counts that are missing where they meet.

A *chain* of bridges, its *links*, runs from a known state through rows with missing counts. Link l
ends at the unknown z_l, and its log-probability L_l(z_{l−1}, z_l) is smooth and nearly quadratic.
So the sum over whole z is an integral, and is nearly Gaussian.

1. Newton's method finds the z at which the actions add up to the least, and the covariance there.
2. In units (u, v) of that covariance, each L_l is computed at a few nodes. Here u stands for
   z_{l−1}, and v for z_l given z_{l−1}.
3. The backward recursion β_{l−1}(u) = log ∫ exp(L_l + β_l) dv runs on the polynomials through those
   nodes, by Gauss–Hermite quadrature. Polynomials of two degrees less and a coarser rule estimate
   its error.

All chains lie end to end in one list of links, and every z has the same length. Its spare entries
move no count, and are standard normal.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.saddle_point.bridge.chain import RESOLUTIONS, Bridge
from tensir_jax.methods.saddle_point.bridge.path import MOST_FALL, action, likely_path, straight
from tensir_jax.methods.saddle_point.bridge.polynomials import (
    exponents,
    hermite_rule,
    monomials,
    nodes,
)
from tensir_jax.methods.saddle_point.small import by_differences

MOST_MISSING = 2
"""Counts in one row. A link between two such rows has 495 nodes, and with three it has 3,003."""
DEGREE = 8
"""Of the polynomials. With nodes a standard deviation apart, they then reach out to four."""
_POINTS = 12
"""Gauss–Hermite points on each axis. They reach 5.5 standard deviations."""
_ROUNDS = 40
"""Enough for a count to fall by a factor of 1e10, in steps of `MOST_FALL`."""
_SETTLED = 1e-2
"""The square of a step, in standard deviations, after which the search ends."""
_DIFFERENCE = 1e-6
"""The step of a difference, as a share of the events. Rounding leaves 3 digits of the curvature."""


class Links(NamedTuple):
    """The first axis of each is the link."""

    chain: Any
    """Which chain it is in."""
    is_missing: Any
    """Which entries of its z are not spare."""
    room: Any
    """At z = 0, the counts and numbers of firings that must stay positive."""
    room_slopes: Any
    """Their derivatives in (z_{l−1}, z_l), which is the second axis."""


class Spread(NamedTuple):
    """The normal law of (z_{l−1}, z_l), for each link."""

    centre: Array
    root: Array
    """The lower root of the covariance."""
    action: Array
    """Of its whole chain. It is NaN if no least action was found."""


def link_nodes(size: int) -> np.ndarray:
    """The nodes (u, v), for so many entries of z. The first are those of a lower degree."""
    return nodes(2 * size, DEGREE, 1.0)


def likeliest(bridge_at: Callable[[Array, Array], Bridge], links: Links) -> Spread:
    """`bridge_at` makes a link's bridge from its number and (z_{l−1}, z_l)."""
    count, size = links.is_missing.shape
    # Where each link's (z_{l−1}, z_l) is among all unknowns. A spare z comes before the first link.
    place = size * np.arange(count)[:, None] + np.arange(2 * size)[None]
    is_spare = jnp.append(jnp.ones(size, bool), ~links.is_missing)
    of_spare = np.diag(np.arange(2 * size) >= size)

    def expanded(link: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        """The action of one link, with its gradient and Hessian."""

        def cost(ends: Array) -> Array:
            bridge = bridge_at(link[0], ends)
            terms = RESOLUTIONS[len(bridge.target)][0].path_terms
            path = likely_path(bridge, straight(bridge, terms))
            return jnp.where(path.settled, action(bridge, path)[0], jnp.nan)[None]

        here = bridge_at(*link)
        events = jnp.abs(here.target).sum() + jnp.abs(here.rates(0 * here.target, 0.5)).sum()
        step = jnp.full(2 * size, 1 + _DIFFERENCE * events)
        value, gradient, hessian = by_differences(jax.vmap(cost, 1, 1), link[1], step)
        return value[0], gradient[0], hessian[0]

    def over_chain(reduce: Callable[..., Array], x: Array) -> Array:
        return reduce(x, links.chain, count)[links.chain]

    def improve(state: tuple[Array, Array, Array, Spread]) -> tuple[Array, Array, Array, Spread]:
        turn, z = state[:2]
        cost, gradients, hessians = lax.map(expanded, (jnp.arange(count), z[place]))
        # A chain that has failed stands still, so that it cannot spoil the others.
        cost = over_chain(jax.ops.segment_sum, cost + 0 * hessians.sum(axis=(1, 2)))
        failed = ~jnp.isfinite(cost)
        gradients = jnp.where(failed[:, None], 0.0, gradients)
        hessians = jnp.where(failed[:, None, None], of_spare[None], hessians)
        precision = jnp.diag(1.0 * is_spare).at[place[:, :, None], place[:, None]].add(hessians)
        covariance, gradient = jnp.linalg.inv(precision), jnp.zeros_like(z).at[place].add(gradients)
        step = -covariance @ gradient

        room = links.room + jnp.einsum("lz,lzr->lr", z[place], links.room_slopes)
        fall = -jnp.einsum("lz,lzr->lr", step[place], links.room_slopes) / (room + 1)
        excess = over_chain(jax.ops.segment_max, fall.max(axis=1) / MOST_FALL)
        left = over_chain(jax.ops.segment_sum, jnp.abs(step * gradient)[place[:, size:]].sum(1))
        z = z.at[place[:, size:]].add(step[place[:, size:]] / jnp.maximum(excess, 1.0)[:, None])
        blocks = covariance[place[:, :, None], place[:, None]]
        return turn + 1, z, left, Spread(centre=z[place], root=blocks, action=cost)

    def unsettled(state: tuple[Array, Array, Array, Spread]) -> Array:
        turn, _, left, _ = state
        return (turn < _ROUNDS) & jnp.any(left > _SETTLED)

    far = jnp.full(count, jnp.inf)
    blank = Spread(jnp.zeros(place.shape), jnp.zeros((*place.shape, 2 * size)), far)
    first = jnp.int32(0), jnp.zeros(len(is_spare)), far, blank
    *_, left, found = lax.while_loop(unsettled, improve, first)
    cost = jnp.where(left <= _SETTLED, found.action, jnp.nan)
    return Spread(centre=found.centre, root=jnp.linalg.cholesky(found.root), action=cost)


class _Tables(NamedTuple):
    fits: np.ndarray
    """From values to coefficients. Axes: (main, lower degree), power of u, power of v, node."""
    in_u: np.ndarray
    """The powers at the nodes that hold β. Axes: node, power."""
    in_v: np.ndarray
    """The powers at the points of both rules. Axes: power, point."""
    rules: np.ndarray
    """Axes: (main, coarser), point."""
    matters: np.ndarray
    """The normal law on the nodes that hold β."""


@functools.cache
def _tables(size: int) -> _Tables:
    both, single = exponents(2 * size, DEGREE), exponents(size, DEGREE).tolist()
    of_u, of_v = (np.array([single.index(e) for e in half.tolist()]) for half in np.hsplit(both, 2))
    values = monomials(link_nodes(size), DEGREE)
    fits = np.zeros((2, len(single), len(single), len(both)))
    for fit, degree in zip(fits, (DEGREE, DEGREE - 2), strict=True):
        n = np.sum(both.sum(axis=1) <= degree)
        fit[of_u[:n], of_v[:n], :n] = np.linalg.inv(values[:n, :n])
    (fine, first), (coarse, second) = hermite_rule(size, _POINTS), hermite_rule(size, _POINTS - 2)
    u = nodes(size, DEGREE, 1.0)
    normal = np.exp(-np.sum(u**2, axis=1) / 2)
    return _Tables(
        fits=fits,
        in_u=monomials(u, DEGREE),
        in_v=monomials(np.vstack([fine, coarse]), DEGREE).T,
        rules=np.array([[*first, *0 * second], [*0 * first, *second]]),
        matters=normal / normal.sum(),
    )


def summed(log_p: Array, root: Array, links: Links) -> tuple[Array, Array]:
    """Each link's part of its chain's log-probability and error. Axes of `log_p`: link, node."""
    size = links.is_missing.shape[1]
    tables, points = _tables(size), link_nodes(size)
    is_first = jnp.diff(links.chain, prepend=-1) > 0

    def back(later: Array, link: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        """From β_l to β_{l−1}, as coefficients."""
        log_p, root, is_missing, is_first = link
        # The nodes' z_l, in the units that the next link calls u.
        to_z = root[size:]
        to_next = jnp.linalg.solve(jnp.linalg.cholesky(to_z @ to_z.T), to_z)
        # Gauss–Hermite quadrature takes the integrand over the normal density of z_l.
        log_widths = jnp.log(np.sqrt(2 * np.pi) * jnp.diag(root)[size:])
        log_normal = -(points[:, size:] ** 2 / 2 + log_widths[None]) @ (1.0 * is_missing)
        values = log_p + monomials(points @ to_next.T, DEGREE) @ later - log_normal
        # Only the small rest goes through the fit, which amplifies rounding.
        level = lax.stop_gradient(values[0])
        logs = tables.in_u @ (tables.fits @ (values - level)) @ tables.in_v
        top = lax.stop_gradient(logs[0]).max(axis=1, keepdims=True)
        main, lower = jnp.exp(logs - top[None])
        sums, coarser = tables.rules @ main.T
        errors = (jnp.abs(lower - main) @ tables.rules[0] + jnp.abs(coarser - sums)) / sums
        beta = jnp.log(sums) + top[:, 0]
        coefficients = np.linalg.inv(tables.in_u) @ (beta - beta[0])
        return jnp.where(is_first, 0.0, coefficients), (level + beta[0], errors @ tables.matters)

    each = log_p, root, links.is_missing, is_first
    _, (parts, errors) = lax.scan(back, jnp.zeros(len(tables.in_u)), each, reverse=True)
    return parts, lax.stop_gradient(errors)

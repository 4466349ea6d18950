"""Where the Laplace route puts its contour and its band.

Both come from the most likely path across the lattice, found on a coarse grid. They are only
guesses: a poor one makes the route's error bound fail, and cannot make its result wrong.

At the Laplace variable s, a path's weight is the product of its propensities over the product of
s + rho, where rho is the exit rate of each state that it visits. Each round moves the path towards
the largest weight, and s towards the saddle point, at which the mean holding times add up to t.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from tensir_jax.methods.event_lattice.grid import EventLattice

SEGMENTS = 16
"""The pieces of the path. It only places the band, so few will do."""
_ROUNDS = 6
"""Of the iteration, likewise."""
_LEAST_FACTOR = 1e-100
"""It keeps the logarithm of a state factor finite."""
_LEAST_TOTAL = 1e-300
"""It keeps a division by a sum of moves finite."""
_POLE_GAP = 1e-3
"""In units of 1 / t, how far s stays to the right of the poles at -rho."""


class LikelyPath(NamedTuple):
    """Axes: reaction, then segment. Each segment holds an equal share of the events."""

    middles: Array
    """Firings so far, at the middle of each segment."""
    saddle: Array
    """The s at which the expected holding times 1 / (s + rho) add up to t."""
    sd: Array
    """The standard deviation of the sum of those holding times."""
    tilt: Array
    """Factors on the moves that give them weight one in all, split as the firings are."""


def likely_path(lattice: EventLattice) -> LikelyPath:
    """Iterate the path's stationarity condition, starting from the straight line."""
    firings = lattice.firings.astype(jnp.float64)[:, None]
    visits = lattice.events + 1.0

    def middles(moves: Array) -> Array:
        return jnp.cumsum(moves, axis=1) - moves / 2

    def rates(position: Array) -> tuple[Array, Array]:
        factors, each, _ = lattice.rates(list(position))
        stacked = jnp.stack([jnp.broadcast_to(p, (SEGMENTS,)) for p in factors])
        return jnp.where(stacked > 0, stacked, _LEAST_FACTOR), jnp.zeros(SEGMENTS) + sum(each)

    def log_weight(position: Array, moves: Array, s: Array) -> tuple[Array, tuple[Array, Array]]:
        factors, exit_rate = rates(position)
        holding = visits / SEGMENTS * jnp.sum(jnp.log(s + exit_rate))
        return jnp.sum(moves * jnp.log(factors)) - holding, (factors, exit_rate)

    def improve(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        moves, s, _sd, _typical = state
        gradient, (factors, exit_rate) = lax.stop_gradient(
            jax.grad(log_weight, has_aux=True)(middles(moves), moves, s)
        )
        # At the largest weight, each move is in proportion to its factor times exp(momentum), and
        # the momentum falls by the gradient along the path.
        wanted = factors * jnp.exp(-middles(gradient))
        # Iterative proportional fitting, to each reaction's firings and each segment's events.
        for _sweep in range(2):
            wanted = wanted * firings / jnp.sum(wanted, axis=1, keepdims=True).clip(_LEAST_TOTAL)
            wanted = wanted * lattice.events / SEGMENTS / jnp.sum(wanted, axis=0, keepdims=True)
        usable = jnp.all(jnp.isfinite(wanted))
        # Newton's method on the reciprocal of the mean holding time, which is nearly linear in s.
        holding = 1 / (jnp.maximum(s, _POLE_GAP / lattice.t - jnp.min(exit_rate)) + exit_rate)
        mean, square = jnp.mean(holding), jnp.mean(holding**2)
        s = 1 / holding[0] - exit_rate[0] + (visits / lattice.t - 1 / mean) * mean**2 / square
        typical = jnp.exp(jnp.mean(jnp.log(factors * holding[None]), axis=1))
        return jnp.where(usable, wanted, moves), s, jnp.sqrt(visits * square), typical

    straight = jnp.broadcast_to(firings / SEGMENTS, (len(firings), SEGMENTS))
    guess = visits / lattice.t - lax.stop_gradient(jnp.mean(rates(middles(straight))[1]))
    start = straight, guess, jnp.float64(0), jnp.zeros(len(firings))
    moves, saddle, sd, typical = lax.fori_loop(0, _ROUNDS, improve, start)
    tilt = firings[:, 0] / jnp.maximum(lattice.events, 1) / typical
    return LikelyPath(middles=middles(moves), saddle=saddle, sd=sd, tilt=tilt)

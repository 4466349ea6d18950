"""The most likely path of a jump process given its observations, and the spread around it.

Reaction j has the change ν_j and the propensity a_j(x). With H(x, λ) = Σ a_j(x) (exp(λ·ν_j) − 1),
the path solves Hamilton's equations x′ = H_λ and λ′ = −H_x. The *tilt* λ is the slope of log u, and
at each row it jumps by the slope of the log density. Along the path, reaction j fires
exp(λ·ν_j) times as often as it would without the data.

A noise variable w, with dw = −κ w dt + √D dW, is one more axis. It adds ½ D λ_w² − κ w λ_w to H.

Newton's method solves the equations for all times at once, through the links of `links.py`. This
module shortens its steps, so that it also converges from a poor guess.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.saddle_point.hamiltonian import firing
from tensir_jax.methods.saddle_point.links import MOST_TILT, Sweep, linearise, newton_step
from tensir_jax.methods.saddle_point.process import Motion, Normal, Process, Series, Start
from tensir_jax.methods.saddle_point.small import applied, transposed

ROUNDS = 80
"""Of Newton's method, after which the search has failed."""
_SETTLED = 0.05
"""A step of so few standard deviations ends the search. The nodes absorb what is left."""
_NEAR = 0.3
"""Only after a relative step below this is H_xx used. Further off it may point uphill."""
_MOST_FACTOR = 4.0
"""One round multiplies or divides a count by at most this."""
_MOST_NOISE = 0.5
"""It moves a noise variable w by at most this times 1 + |w|."""
_LEAST_SHARE = 0.3
"""It takes at least this share of the whole step. Single knots are held back further."""


class Path(NamedTuple):
    """Axes: row, knot, and then the axes of the process. A row has a knot at both of its ends."""

    x: Array
    tilt: Array
    curvature: Array
    variance: Array
    cost: Array
    """For each row, its share of minus the log-likelihood of the path."""
    settled: Array

    @classmethod
    def guessed(cls, x: Array, tilt: Array) -> "Path":
        curvature, cost = jnp.zeros((*x.shape, x.shape[-1])), jnp.zeros(len(x))
        return cls(x, tilt, curvature, variance=x, cost=cost, settled=jnp.array(False))


class Round(NamedTuple):
    """What one round of Newton's method found."""

    path: Path
    near: Array
    """Whether the step was short."""
    sweep: Sweep


def within_reach(motion: Motion, x: Array, wanted: Array) -> Array:
    """As near to `wanted` as one round may move the point x."""
    is_real = np.broadcast_to(np.isinf(motion.lowest), x.shape)
    lowest = np.where(is_real, 0.0, np.broadcast_to(motion.lowest, x.shape))
    room = _MOST_NOISE * (1 + jnp.abs(x))
    low = jnp.where(is_real, x - room, lowest + (x - lowest) / _MOST_FACTOR)
    high = jnp.where(is_real, x + room, _MOST_FACTOR * (x + 1))
    if any(motion.states):
        top = np.where(motion.states, np.array(motion.states) - 1.0, np.inf)
        top = np.broadcast_to(top, x.shape)
        # A count nears its highest state no faster than it may near zero.
        highest = top * (1 - 1 / _MOST_FACTOR) + jnp.minimum(x, top) / _MOST_FACTOR
        return jnp.minimum(jnp.clip(wanted, low, high), highest)
    return jnp.clip(wanted, low, high)


def improved(
    motion: Motion,
    series: Series,
    normal: Normal,
    path: Path,
    weight: Array,
    near: Array,
    *,
    tolerance: float = _SETTLED,
    caution: Array | float = 1.0,
) -> Round:
    """One round. The data count `weight` times, and the step is shortened by `caution`."""
    x, tilt = path.x, path.tilt
    system = linearise(motion, series, normal, x, tilt, weight, near)
    dx, dtilt, variance, sweep = newton_step(system)

    # Shorten the whole step, and then each knot's own, so that no one place holds up the rest.
    dlog = jnp.max(jnp.abs(applied(jnp.asarray(motion.changes, float)[None, None], dtilt)), -1)
    scale = jnp.abs(x) + 1
    size = jnp.maximum(jnp.max(dlog) / MOST_TILT, jnp.max(jnp.abs(dx) / scale) / _MOST_FACTOR)
    share = caution * jnp.clip(1 / size, _LEAST_SHARE, 1.0)
    new_x = within_reach(motion, x, x + share * dx)
    restarts = True if series.within is None else ~jnp.append(False, series.within[:-1])[:, None]
    counters = jnp.where(restarts, 0.0, new_x[:, 0, : motion.counters])
    new_x = new_x.at[:, 0, : motion.counters].set(counters)
    new_tilt = tilt + dtilt * jnp.minimum(share, MOST_TILT / dlog)[..., None]

    sd = jnp.sqrt(jnp.abs(variance) + 1)
    moved = jnp.maximum(jnp.max(jnp.abs(new_x - x) / sd), jnp.max(jnp.abs(dtilt) * sd * caution))
    # A negative variance means a pass between two paths, and not a path.
    settled = (moved < tolerance * share) & (weight == 1) & jnp.all(variance > -1e-6 * scale)
    curvature = sweep.P.reshape(*x.shape, -1)
    found = Path(
        x=new_x,
        tilt=new_tilt,
        curvature=(curvature + transposed(curvature)) / 2,
        variance=variance,
        cost=-system.log_density,
        settled=settled & near,
    )
    now_near = jnp.maximum(jnp.max(dlog), jnp.max(jnp.abs(new_x - x) / scale) / caution) < _NEAR
    return Round(found, now_near, sweep)


def likely_paths(
    process: Process, series: Series, start: Start, x: Array, tilt: Array, weights: Array
) -> Path:
    """A locally most likely path from each guess along the first axis.

    For a guess with a weight above 1, the data first count that many times. It halves each round.
    """

    def improve(state: tuple[Array, Path, Array]) -> tuple[Array, Path, Array]:
        rounds, paths, near = state
        now = jnp.maximum(weights * 0.5**rounds, 1.0)
        new = jax.vmap(lambda *z: improved(process, series, start.normal, *z))(paths, now, near)
        return rounds + 1, new.path, new.near

    def unfinished(state: tuple[Array, Path, Array]) -> Array:
        rounds, paths, _ = state
        lost = ~jnp.all(jnp.isfinite(paths.x), axis=(1, 2, 3))
        return (rounds < ROUNDS) & ~jnp.all(paths.settled | lost)

    first = jnp.int32(0), jax.vmap(Path.guessed)(x, tilt), jnp.zeros(len(x), bool)
    paths = lax.while_loop(unfinished, improve, first)[1]

    def hamiltonian(x: Array, tilt: Array, theta: Array, row: Any) -> Array:
        rates = jnp.stack(jnp.broadcast_arrays(*process.rates(list(x), theta, row)))
        return jnp.sum(rates * (firing(process, x, tilt, theta, row)[1] - 1))

    efforts = jax.vmap(lambda path: effort(process, hamiltonian, series, path))(paths)
    return paths._replace(cost=paths.cost + efforts)


def effort(motion: Motion, hamiltonian: Callable[..., Array], series: Series, path: Path) -> Array:
    """For each row, ∫ (λ·x′ − H) dt: minus the log probability that the chain takes the path."""
    x, tilt = path.x, path.tilt
    own = series.thetas, series.rows, series.lags(x.shape[1])
    H = jax.vmap(lambda *z: motion.over_knots(hamiltonian, *z))(x, tilt, *own)
    work = jnp.sum((tilt[:, 1:] + tilt[:, :-1]) * jnp.diff(x, axis=1), axis=(1, 2)) / 2
    cost = work - series.durations * jnp.mean(H[:, 1:] + H[:, :-1], axis=1) / 2
    return jnp.where(jnp.arange(len(x)) < series.count, cost, 0.0)

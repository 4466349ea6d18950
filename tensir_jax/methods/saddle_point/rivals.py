"""The search for a second likely path, which nodes around the first one cannot see.

Newton's method runs from three guesses: the rate equations, a path that follows the data at almost
any price, and one that dies out. Where they end on different paths, the likeliest gets the nodes,
and the others' share of the likelihood counts as error.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.saddle_point.hamiltonian import firing
from tensir_jax.methods.saddle_point.likely_path import Path, likely_paths
from tensir_jax.methods.saddle_point.process import Process, Series, Start
from tensir_jax.methods.saddle_point.small import applied

_DATA_WEIGHT = 64.0
"""How many times the data count at first, in the search that follows them."""
_DYING_TILT = -1.5
"""On each mortal species, for the guess that dies out. It makes births 4.5 times rarer."""
_FEW_LEFT = 300.0
"""That guess is tried only if the rate equations bring the mortal species below this count."""
_JOINED = 0.5
"""Standard deviations within which two paths are one."""
_APART = 3.0
"""Standard deviations beyond which the nodes miss the other path."""
UNCERTAINTY = 4.0
"""Nats by which a rival may weigh more than its cost says, as when it can leave at any time."""


class Rivals(NamedTuple):
    share: Array
    """Their likelihood relative to the best path's, by the costs of the paths alone."""
    span: Array
    """The share of the rows on which they go their own way."""

    def error(self, best: Path, log_likelihood: Array) -> Array:
        """A cost overstates a path's likelihood. That of the best may do so by more."""
        overstated = jnp.clip(jnp.nan_to_num(-best.cost.sum() - log_likelihood), 0.0, 700.0)
        return self.share * jnp.exp(self.span * overstated)


def patankar_step(process: Process, x: Array, firings: Array) -> Array:
    """The counts after so many firings, by Patankar's form of Euler's method. It stays positive."""
    net = applied(jnp.asarray(process.changes.T, float), firings)
    return x + net / (1 + jnp.maximum(-net, 0) / (x + 1e-9))


def _rolled_out(process: Process, series: Series, x: Array, tilt: Array, steps: int) -> Array:
    """The path under a fixed tilt."""
    keep: Any = np.arange(len(x)) >= process.counters

    def over_row(x: Array, own: Any) -> tuple[Array, Array]:
        theta, row, h = own

        def step(x: Array, _: None) -> tuple[Array, Array]:
            rates, factors = firing(process, x, tilt, theta, row)
            return patankar_step(process, x, h * rates * factors), x

        x, knots = lax.scan(step, x, length=steps + 1)
        return keep * knots[-1], knots

    durations = jnp.where(jnp.arange(len(series.durations)) < series.count, series.durations, 0.0)
    knots = lax.scan(over_row, x, (series.thetas, series.rows, durations / steps))[1]
    return jnp.clip(knots, 0.0, 1e15)


def best_path(process: Process, series: Series, start: Start, steps: int) -> tuple[Path, Rivals]:
    """The likeliest path with `steps` steps in a row, and what is known of its rivals."""
    tilts = np.array([0 * process.mortal, _DYING_TILT * process.mortal], float)
    tilts = tilts[: 1 + process.mortal.any()]
    x = jax.vmap(lambda tilt: _rolled_out(process, series, start.guess, tilt, steps))(tilts)
    # From counts that stay large, the guess that follows the data is the likelier way to die out.
    within_reach = jnp.min(jnp.sum(x[0] * process.mortal[None, None], axis=-1)) < _FEW_LEFT
    x, tilts = jnp.where(within_reach, x, x[:1]), within_reach * tilts
    # The guess that follows the data holds the first counts, and repeats the first row's firings.
    is_counter = (np.arange(x.shape[-1]) < process.counters)[None]
    held = jnp.where(is_counter, x[0, jnp.argmax(series.durations > 0)], start.guess[None])
    x = jnp.concatenate([x, jnp.broadcast_to(held, x[:1].shape)])
    tilt = jnp.broadcast_to(jnp.vstack([tilts, tilts[:1]])[:, None, None], x.shape)
    weights = jnp.array([1.0] * len(tilts) + [_DATA_WEIGHT])
    paths = likely_paths(process, series, start, x, tilt, weights)
    totals = jnp.where(paths.settled, paths.cost.sum(axis=1), jnp.inf)
    best = jax.tree.map(lambda z: z[jnp.argmin(jnp.nan_to_num(totals, nan=jnp.inf))], paths)
    found = jax.vmap(lambda other: _rivalry(process, series, best, other))(paths)
    share, span = (jnp.max(jnp.where(paths.settled, z, 0.0)) for z in found)
    return best, Rivals(share, span)


def _rivalry(process: Process, series: Series, best: Path, other: Path) -> Rivals:
    """The likelihood of another path, relative to the best.

    Each stretch on which they differ is judged alone, since a third path can take just that one.
    """
    gap = other.x - best.x
    # Above the path, a law reaches as far as it would if the root of the count were normal.
    shrink = 2 / (1 + jnp.sqrt((jnp.maximum(other.x, best.x) + 1) / (best.x + 1)))
    distance = jnp.max(jnp.abs(gap) * shrink / (jnp.sqrt(jnp.abs(best.variance)) + 1), axis=2)
    joined = distance[:, -1] < _JOINED
    stretch = jnp.cumsum(joined) - joined
    # What is left of the gap at a joint changes the cost of the later rows by the tilt.
    joints = jnp.sum((best.tilt * gap)[1:, 0, process.counters :], axis=1)
    extra = other.cost - best.cost - jnp.diff(joints, prepend=0.0, append=0.0)
    extra = jax.ops.segment_sum(extra, stretch, len(extra))
    apart = jax.ops.segment_max(jnp.max(distance, axis=1), stretch, len(extra)) > _APART
    share = jnp.where(apart, jnp.exp(jnp.minimum(UNCERTAINTY - extra, 0.0)), 0.0)
    return Rivals(jnp.sum(share), jnp.minimum(jnp.sum(apart[stretch]) / series.count, 1.0))

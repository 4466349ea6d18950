"""The chance that a lineage has died out, which the likely path does not show.

A few founders die out with a probability of some percent. If the reports are weak, they hardly
tell that from an outbreak. It is no second optimum among paths, but an atom at a count of zero, and
every grid that follows the outbreak drops it alike. So its share of the likelihood is estimated
here. Where that matters, the windows are widened to hold the extinct state.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.saddle_point.likely_path import Path
from tensir_jax.methods.saddle_point.process import Process, Series
from tensir_jax.methods.saddle_point.rivals import UNCERTAINTY, patankar_step

_NEVER = -1e4
"""Stands for the logarithm of zero, so that sums stay finite."""
_STEPS = 4
"""In a row, for the rate equations of the species that are left."""


class Extinction(NamedTuple):
    """Axes: lineage, row, and for the states, axis of the process."""

    states: Array
    """The counts at the end of the row, if the lineage has died out by then."""
    log_share: Array
    """Of being extinct at this row, relative to the likely path. It is generous."""

    def dropped(self, first: Array, last: Array, overstated: Array) -> Array:
        """The share that is lost by nodes from `first` to `last`, whose axes are (row, axis).

        The likely path's cost overstates the log-likelihood by `overstated`.
        """
        outside = (self.states < first[None] - 0.5) | (self.states > last[None] + 0.5)
        log_share = jnp.where(outside.any(axis=2), self.log_share, _NEVER)
        return jnp.sum(jnp.exp(jnp.minimum(log_share.max(axis=1) + overstated, 0.0)))

    def to_hold(self, least: Array) -> Array:
        """The states whose log share is above `least`, and NaN for the others."""
        return jnp.where((self.log_share > least)[..., None], self.states, jnp.nan)


def extinction(process: Process, series: Series, path: Path) -> Extinction:
    """For each lineage of the process."""
    if not len(process.lineages):
        rows, _, axes = path.x.shape
        return Extinction(jnp.zeros((0, rows, axes)), jnp.zeros((0, rows)))
    return jax.vmap(lambda members: _of_lineage(process, series, path, members))(process.lineages)


def _log_chance_of_zero(path: Path, members: Array) -> Array:
    """For each row, by a negative binomial law with the path's mean and variance."""
    mean = path.x @ members + 1e-9
    variance = (jnp.sqrt(jnp.abs(path.variance)) @ members) ** 2
    excess = jnp.maximum(variance / mean, 1e-9) - 1
    # P(0) = (1 + excess) ** (−mean / excess), which tends to Poisson's exp(−mean).
    excess = jnp.where(jnp.abs(excess) < 1e-6, 1e-6, excess)
    return jnp.max(-mean * jnp.log1p(excess) / excess, axis=1)


def _of_lineage(process: Process, series: Series, path: Path, members: Array) -> Extinction:
    members = members.astype(float)
    refounds = jnp.asarray(process.changes, float) @ members > 0
    is_species = np.arange(len(members)) >= process.counters

    def without_it(x: Array, theta: Array, row: Any, duration: Array) -> Any:
        """The state after a row, the log density of its data, and the expected new founders."""

        def step(x: Array, _: None) -> tuple[Array, Array]:
            rates = jnp.stack(jnp.broadcast_arrays(*process.rates(list(x), theta, row)))
            firings = jnp.where(rates > 0, rates, 0.0) * duration / _STEPS
            moved = patankar_step(process, x, jnp.where(refounds, 0.0, firings))
            return moved * (1 - members), jnp.sum(jnp.where(refounds, firings, 0.0))

        x, founders = lax.scan(step, x * is_species * (1 - members), length=_STEPS)
        log, factor = process.density(list(x), theta, row)
        log = jnp.sum(log + jnp.log(jnp.abs(factor)))
        return x, jnp.where(log > _NEVER, log, _NEVER), founders.sum()

    def over_row(before: tuple[Array, Array], own: Any) -> Any:
        """As in Viterbi's algorithm, the likeliest time of dying out so far sets the state."""
        (state, log_weight), (on_path, log_chance, cost, *row) = before, own
        state = jnp.where(log_chance > log_weight, on_path, state)
        state, log_density, founders = without_it(state, *row)
        gain = log_density - founders + cost
        # The data of the row in which it dies out may be those of either fate.
        log_weight = jnp.logaddexp(log_weight + gain, log_chance + jnp.maximum(gain, 0.0))
        return (state, log_weight), (state, log_weight, gain, founders)

    own = series.thetas, series.rows, series.durations
    rows = path.x[:, 0], _log_chance_of_zero(path, members), path.cost, *own
    alive = path.x[0, 0], jnp.array(_NEVER)
    states, log_weights, gains, founders = lax.scan(over_row, alive, rows)[1]
    used = jnp.arange(len(gains)) < series.count
    gains = jnp.where(used, gains, 0.0)
    # It stays extinct, or a new founder starts it late and explains the rest as well as the path.
    later = jnp.logaddexp(gains.sum() - jnp.cumsum(gains), jnp.log(jnp.minimum(founders, 1.0)))
    return Extinction(states, jnp.where(used, log_weights + later + UNCERTAINTY, _NEVER))

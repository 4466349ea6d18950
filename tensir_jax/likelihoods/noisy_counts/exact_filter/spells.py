"""The interval to each row, as spells of constant rates.

Knots cut an interval into stretches, at the switches of its rates and around their pulses. Each
stretch has equal steps, so that more steps resolve a short pulse as they do a long season. A step
of the Magnus method of `methods/one_box/magnus.py` is two spells. Each series is laid out twice:
with each of those steps halved, and then with them whole.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.likelihoods.intervals import Rows
from tensir_jax.methods.one_box.magnus import NODES
from tensir_jax.networks.clock import Clock, nudge_to_part, nudged
from tensir_jax.networks.network import Network
from tensir_jax.networks.untimed import SPELL

MOST_KNOTS = 256
"""The most switches and pulses in one interval."""


class Mesh(NamedTuple):
    steps: int
    """In each stretch."""
    spare: int
    """The knots in each interval. Those that the rates do not need cut it all the same."""

    def with_spare(self, spare: int) -> "Mesh":
        """With more knots, and about as many steps in all."""
        return Mesh(math.ceil(self.steps * (self.spare + 1) / (spare + 1)), spare)

    def sizes(self) -> tuple[int, int]:
        """The spells of one interval, with its steps halved and whole."""
        return 4 * self.steps * (self.spare + 1), 2 * self.steps * (self.spare + 1)

    def layout(self, intervals: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each spell: its interval, its place in it, and how many spells that has."""
        count = np.repeat(self.sizes(), np.multiply(self.sizes(), intervals))
        number = np.concatenate([np.arange(size * intervals) for size in self.sizes()])
        return *np.divmod(number, count), count


def _knots(model: Network, values: Any, rows: Rows, spare: int) -> tuple[Array, Array]:
    """The first ends of smooth stretches in each interval, and which come before its end."""
    begins = rows.time - rows.duration
    first, last = jnp.min(begins), jnp.max(rows.time)

    def in_row(own: Any, begin: Array, end: Array) -> tuple[Array, Array]:
        clock = Clock(model, {**model.constants, **own}, first, last)

        def stretch(now: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            horizon = clock.horizon(now, end)
            return horizon.resume, (horizon.end, horizon.at_switch | ~(horizon.end >= end))

        return lax.scan(stretch, begin, length=spare + 1)[1]

    return lax.map(lambda x: in_row(*x), (values, begins, rows.time))


def nudge_of(model: Network, values: Mapping[str, Array], rows: Rows) -> Array:
    """The largest `nudge_to_part` of any interval."""

    def in_row(row: tuple[Any, Array, Array]) -> Array:
        own, duration, end = row
        return nudge_to_part(model, {**model.constants, **own}, end - duration, end)

    return jnp.max(lax.map(in_row, (values, rows.duration, rows.time)))


@jax.jit
def knots_needed(model: Network, values: Mapping[str, Array], rows: Rows) -> Array:
    """In the interval that needs most, or one more than `MOST_KNOTS`."""
    values = nudged(model, values, nudge_of(model, values, rows))
    return jnp.max(jnp.sum(_knots(model, values, rows, MOST_KNOTS)[1], axis=1))


def spells(
    model: Network, values: Mapping[str, Array], rows: Rows, mesh: Mesh
) -> tuple[dict[str, Array], Array]:
    """The parameters `SPELL` in each spell, and the intervals that lack spare knots."""
    ends, inner = _knots(model, values, rows, mesh.spare)
    begins, duration = (rows.time - rows.duration)[:, None], rows.duration[:, None]
    # A spare knot that no switch needs goes anywhere but onto another.
    idle = begins + duration * (np.arange(1, mesh.spare + 1) * 0.618034 % 1)[None]
    cuts = jnp.where(inner[:, :-1], ends[:, :-1], idle)
    cuts = jnp.sort(jnp.hstack([begins, cuts, begins + duration]), axis=1)  # Axes: row, knot.

    def divided(steps: int) -> Array:
        firsts = (
            cuts[:, :-1, None] + jnp.diff(cuts)[..., None] * np.arange(steps)[None, None] / steps
        )
        return jnp.hstack([firsts.reshape(len(cuts), -1), cuts[:, -1:]])

    found = []
    for knots in (divided(2 * mesh.steps), divided(mesh.steps)):
        lengths = jnp.diff(knots, axis=1)[..., None]
        near = knots[:, :-1, None] + lengths * NODES[None, None]
        share = lengths * lengths.shape[1] / jnp.where(duration > 0, duration, 1.0)[..., None]
        found.append([x.ravel() for x in (near, near[..., ::-1], jnp.repeat(share, 2, axis=2))])
    columns = map(jnp.concatenate, zip(*found, strict=True))
    return dict(zip(SPELL, columns, strict=True)), inner[:, -1]

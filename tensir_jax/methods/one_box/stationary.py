"""The stationary law on a box, with a check of the box.

A reaction that would leave the box does not fire. The probability of the states where that happens
estimates the error. It cannot show a second mode beyond a deep valley, so the drift along the
levels is also probed past the box.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.one_box import elimination, iteration
from tensir_jax.methods.one_box.classes import Support
from tensir_jax.methods.one_box.generator import at_targets, blocks, exits, rates_at, through
from tensir_jax.methods.one_box.layout import Box
from tensir_jax.networks.expressions.trees import names
from tensir_jax.status import Status
from tensir_jax.util.arrays import sum_of

NOTHING = -1e30
"""Stands for the logarithm of zero, and keeps differences finite."""
_MOST_WORK, _MOST_ENTRIES = 2e10, 2e7
"""Elimination is used up to so many operations, a few seconds' worth, and entries of blocks."""
_FARTHER = 1.12 ** np.arange(192)
"""The drift is probed at these multiples of the highest count, up to some billions."""


class Balanced(NamedTuple):
    """The law is q * exp(scale), so that no probability is too small for float64."""

    q: Array
    scale: Array
    faces: Array
    """For each way out of `generator.exits`, the log-probability of the states next to it."""
    beyond: Array
    """The highest count past the levels in use at which the drift is still upward, or 0."""
    error: Array
    """That of the iteration, summed over the states."""
    top: Array
    status: Array

    @property
    def p(self) -> Array:
        return self.q * jnp.exp(self.scale)


def is_direct(box: Box) -> bool:
    levels, phases = box.size
    return phases <= 16 or (
        levels * phases**3 <= _MOST_WORK and levels * phases**2 <= _MOST_ENTRIES
    )


def log_of(x: Array) -> Array:
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1.0)), NOTHING)


def log_sum(logs: Array) -> Array:
    return jnp.max(logs) + jnp.log(jnp.sum(jnp.exp(logs - jnp.max(logs))))


def solve(
    box: Box, support: Support, values: Mapping[str, Any], top: Array, log_tol: Array, probe: bool
) -> Balanced:
    """It starts with `top` levels, and adds more until the last has less than exp(log_tol).

    Without `probe`, the drift is probed only where the rates could make a second mode.
    """
    rates, invalid = rates_at(box, values)
    (levels, _), face = box.size, len(box.shape.dims) + box.shape.axis
    lowest = jnp.argmax(jnp.any(support.pin, axis=1)) + 2
    top = jnp.clip(jnp.maximum(top, lowest), 1, levels) if is_direct(box) else jnp.int64(levels)

    def attempt(state: tuple[Array, Balanced]) -> tuple[Array, Balanced]:
        top = state[0]
        found = _solve(box, support, rates, invalid, top)
        if probe or not _is_linear(box):
            found = found._replace(beyond=_upward_drift(box, lax.stop_gradient(values), found))
        # A geometric tail would need this much more room. Others need less.
        factor = jnp.clip(1.1 * log_tol / jnp.minimum(found.faces[face], -1e-3), 1.25, 4.0)
        wanted = jnp.where(found.faces[face] > log_tol, factor * top + 4, 0.0)
        past = 1.25 * (found.beyond - box.low[box.shape.axis]) / box.shape.width
        wanted = jnp.minimum(jnp.maximum(wanted, past), levels).astype(top.dtype)
        return jnp.where(found.status == Status.OK, wanted, 0), found

    zero, ways = jnp.zeros(()), jnp.zeros(2 * len(box.shape.dims) + 1)
    law = jnp.zeros(box.size), jnp.zeros((levels, 1))
    blank = Balanced(*law, ways, zero, zero, 0 * top, jnp.int32(Status.OK))
    return lax.while_loop(lambda state: state[0] > state[1].top, attempt, (top, blank))[1]


def _solve(box: Box, support: Support, rates: list[Array], invalid: Array, top: Array) -> Balanced:
    in_use = (jnp.arange(box.size[0]) < top)[:, None]
    live, passed_over = support.alive & in_use, box.is_state(box.counts()) & in_use & ~support.alive
    kept = [
        jnp.where(live & to, x, 0.0) for x, to in zip(rates, at_targets(box, live), strict=True)
    ]
    if is_direct(box):
        q, scale = elimination.balance(blocks(box, kept), support.pin, ~live, top)
        error = jnp.zeros(())
    else:
        q, error = iteration.balance(box, kept, live)
        scale = jnp.zeros((len(q), 1))
    scale = jnp.where(in_use, scale - jnp.max(scale), 0.0)
    q = q / jnp.sum(q * jnp.exp(scale))

    pairs = zip(rates, at_targets(box, passed_over), strict=True)
    stray = jnp.sum(q * sum_of(jnp.where(to, rate, 0.0) for rate, to in pairs))
    held = lax.stop_gradient(q)
    blocked = through(exits(box, top), [jnp.where(rate > 0, held, 0.0) for rate in rates])
    faces = [log_sum(log_of(jnp.sum(jnp.max(x, axis=0), axis=1))[:, None] + scale) for x in blocked]
    solved = jnp.isfinite(jnp.sum(held))
    status = jnp.select(
        [jnp.any(invalid & live & (held != 0)), ~solved, stray > 0],
        [
            Status.INVALID_RATE,
            Status.NOT_UNIQUE if is_direct(box) else Status.NOT_CONVERGED,
            Status.NOT_UNIQUE,
        ],
        Status.OK,
    ).astype(jnp.int32)
    return Balanced(q + _unknown(stray), scale, jnp.stack(faces), jnp.zeros(()), error, top, status)


@jax.custom_jvp
def _unknown(stray: Array) -> Array:
    """Zero. Its derivative is NaN if a rate of zero, once raised, leads to states left out."""
    return 0 * stray


_unknown.defjvp(lambda x, dx: (0 * x[0], jnp.where(dx[0] == 0, 0.0, jnp.nan)))


def _is_linear(box: Box) -> bool:
    """Whether the count along the levels acts only as the factor of its own decay."""
    space = box.shape.space
    name, steps = space.names[box.shape.axis], space.changes[:, box.shape.axis]
    tied = {n for n, x in zip(space.model.species, space.link[box.shape.axis], strict=True) if x}
    return all(
        not callable(rate.reaction.rate)
        and all((f.value == name and step < 0) or not tied & set(names(f)) for f in rate.factors)
        for rate, step in zip(space.kinetics.factored, steps, strict=True)
    )


def _upward_drift(box: Box, values: Mapping[str, Any], law: Balanced) -> Array:
    """`Balanced.beyond`. The phases are taken to be distributed as near the last level in use."""
    shape, free = box.shape, box.free()
    last = jnp.broadcast_to(free[shape.axis], box.size)[law.top - 1]
    free[shape.axis] = last[None] + jnp.ceil((jnp.max(last) + 1) * (_FARTHER - 1))[:, None]
    kinetics, counts = shape.space.kinetics, shape.space.counts(free, box.anchor)
    steps = shape.space.changes[:, shape.axis].tolist()
    terms = [x * step for x, step in zip(kinetics.propensities(counts, values), steps, strict=True)]
    # Not in the last level itself, where the phases that push upward pile up.
    phases = lax.stop_gradient(law.q[jnp.maximum(law.top - 3 - law.top // 8, 0)])
    weights = jnp.where(kinetics.is_state(counts), phases[None], 0.0)
    drift, turnover = (
        jnp.sum(jnp.where(weights > 0, weights * sum_of(x), 0.0), axis=1)
        for x in (terms, map(jnp.abs, terms))
    )
    # No drift at all also counts, since such a chain wanders off too.
    upward = (drift > -1e-13 * turnover) & (turnover > 0)
    is_open = law.faces[len(shape.dims) + shape.axis] > NOTHING / 2
    return jnp.max(jnp.where(upward & is_open, free[shape.axis][:, 0], 0.0))


def runs_away(box: Box, law: Balanced) -> Array:
    """Whether the drift is upward even at the farthest probe."""
    highest = box.low[box.shape.axis] + law.top * box.shape.width
    return law.beyond > 0.9 * _FARTHER[-1] * jnp.maximum(highest - box.shape.width, 1)

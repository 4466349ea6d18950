"""The stationary law on a box, with a check of the box.

A reaction that would leave the box does not fire, and a burst that would is cut short. The
probability of the states where that happens estimates the error. It cannot show a second mode
beyond a deep valley, or an escape to infinity, so `outside.py` looks for those.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from tensir_jax.autodiff.control import first_failure
from tensir_jax.methods.one_box import bursts, elimination, iteration
from tensir_jax.methods.one_box.classes import Support
from tensir_jax.methods.one_box.generator import (
    Blocks,
    at_targets,
    blocks,
    exits,
    product,
    rates_at,
    through,
    with_flights,
)
from tensir_jax.methods.one_box.layout import SHORT_AXIS, Box
from tensir_jax.methods.one_box.outside import Outside, beyond_faces
from tensir_jax.status import Status
from tensir_jax.util.arrays import nan_unless, sum_of

NOTHING = -1e30
"""Stands for the logarithm of zero, and keeps differences finite."""
_MOST_WORK = 2e10
"""Elimination is used up to so many operations, a few seconds' worth."""
_MOST_ENTRIES = 2e7
"""And up to so many entries in its blocks."""
_TWO_AXES = 3.0
"""Both limits are so many times higher with two long axes, where the iteration is slow."""
WIDE = 32
"""Past so many phases, a level's blocks are built as they are needed, to save memory."""
_MOST_JUMPS = 1e6
"""A derivative that reuses the factors loses about so many units of rounding, at most."""
_SMALLEST = 1e-250
"""It holds for probabilities above this, which leaves room before they underflow."""
_PAST_A_MODE = 1.25
"""The levels reach this factor past a mode that was outside them, to hold its tail."""


class Balanced(NamedTuple):
    """The law is q * exp(scale), so that no probability is too small for float64."""

    q: Array
    scale: Array
    faces: Array
    """For each way out of `generator.exits`, the log-probability of the states next to it."""
    beyond: Array
    """For each of them, how many counts further out the law may have a mode."""
    error: Array
    """That of the iteration, summed over the states."""
    top: Array
    """The number of levels in use."""
    status: Array


def is_direct(box: Box) -> bool:
    """Whether the law comes from elimination. If not, it comes from an iteration."""
    long_axes = sum(size >= SHORT_AXIS for size in box.shape.dims)
    levels, phases = box.size[0] / (_TWO_AXES if long_axes == 2 else 1), box.block_size
    fits = levels * phases**3 <= _MOST_WORK and levels * phases**2 <= _MOST_ENTRIES
    return box.size[1] <= 16 or fits


def log_of(x: Array) -> Array:
    return jnp.where(x > 0, jnp.log(jnp.where(x > 0, x, 1.0)), NOTHING)


def log_sum(logs: Array) -> Array:
    return jnp.max(logs) + jnp.log(jnp.sum(jnp.exp(logs - jnp.max(logs))))


def solve(
    box: Box,
    support: Support,
    values: Mapping[str, Any],
    top: Array,
    log_tol: Array,
    *,
    reuse: bool = False,
) -> Balanced:
    """It starts with `top` levels, and adds more until the last has less than exp(log_tol).

    With `reuse` there is only a first derivative, that of `_reusing_factors`, which may be NaN.
    """
    rates, invalid = rates_at(box, values)
    shape, levels, face = box.shape, box.size[0], box.shape.top_face
    # The levels in use must hold the pinned state, and the level above it.
    lowest = jnp.argmax(jnp.any(support.pin, axis=1)) + 2
    top = jnp.clip(jnp.maximum(top, lowest), 1, levels) if is_direct(box) else jnp.int64(levels)

    def attempt(state: tuple[Array, Balanced]) -> tuple[Array, Balanced]:
        top = state[0]
        found = _solve(box, support, rates, invalid, top, reuse)
        if any(support.loops.looped):
            found = found._replace(beyond=_beyond(box, support, lax.stop_gradient(values), found))
        if support.loops.looped[shape.axis] and is_direct(box):
            found = found._replace(faces=found.faces.at[face].add(jnp.log(_tail_length(found))))
        # A geometric tail would need this much more room. Others need less.
        factor = jnp.clip(1.1 * log_tol / jnp.minimum(found.faces[face], -1e-3), 1.25, 4.0)
        for_tail = jnp.where(found.faces[face] > log_tol, factor * top + 4, 0.0)
        past = found.beyond[face] / shape.width
        for_mode = jnp.where(past > 0, _PAST_A_MODE * (top + past) + 1, 0.0)
        wanted = jnp.minimum(jnp.maximum(for_tail, for_mode), levels).astype(top.dtype)
        return jnp.where(found.status == Status.OK, wanted, 0), found

    blank = Balanced(
        q=jnp.zeros(box.size),
        scale=jnp.zeros((levels, 1)),
        faces=jnp.zeros(shape.ways_out),
        beyond=jnp.zeros(shape.ways_out),
        error=jnp.zeros(()),
        top=0 * top,
        status=jnp.int32(Status.OK),
    )
    return lax.while_loop(lambda state: state[0] > state[1].top, attempt, (top, blank))[1]


def _tail_length(law: Balanced) -> Array:
    """The levels over which the law falls by a factor e, near the last one in use.

    The tail past the box holds about so many times the last level's probability. With feedback it
    may fall like a power, and then this grows with the box.
    """
    # Not at the last level itself, where the phases that push upward pile up.
    gap = jnp.maximum(law.top // 16, 1)
    inner, outer = (jnp.maximum(law.top - 1 - steps * gap, 0) for steps in (2, 1))
    logs = log_of(jnp.sum(lax.stop_gradient(law.q), axis=1)) + law.scale[:, 0]
    fall = lax.stop_gradient(logs[inner] - logs[outer]) / gap
    return 1 / jnp.clip(fall, 1 / law.top, 1.0)


def _beyond(box: Box, support: Support, values: Mapping[str, Any], law: Balanced) -> Array:
    sizes = jnp.array(box.shape.dims).at[box.shape.axis].set(law.top * box.shape.width)
    recurrent = (law.faces[:-1] > NOTHING / 2).reshape(2, -1)
    outside = Outside(
        edges=jnp.stack([box.low, jnp.minimum(box.low + sizes - 1, support.ceiling)]),
        ceiling=support.ceiling,
        reached=recurrent | support.reached,
        recurrent=recurrent,
    )
    found = beyond_faces(box, support.loops, values, lax.stop_gradient(outside))
    return jnp.append(lax.stop_gradient(found).ravel(), 0.0)


def _solve(
    box: Box, support: Support, rates: list[Array], invalid: Array, top: Array, reuse: bool
) -> Balanced:
    in_use = (jnp.arange(box.size[0]) < top)[:, None]
    live, passed_over = support.alive & in_use, box.is_state(box.counts()) & in_use & ~support.alive
    kept = [
        jnp.where(live & to, x, 0.0) for x, to in zip(rates, at_targets(box, live), strict=True)
    ]
    closed, solve = bursts.confined(box, live), None
    if is_direct(box):
        chain = lax.stop_gradient((closed, kept)) if reuse else (closed, kept)
        q, scale, solve = _eliminated(*chain, support.pin, live, top)
        error = jnp.zeros(())
    else:
        q, error = iteration.balance(closed, kept, live)
        scale = jnp.zeros((len(q), 1))
    scale = jnp.where(in_use, scale - jnp.max(scale), 0.0)
    q = q / jnp.sum(q * jnp.exp(scale))

    # The flow into states that were planned to have no probability. Any means another class.
    pairs = zip(rates, at_targets(box, passed_over), strict=True)
    stray = jnp.sum(q * sum_of(jnp.where(to, rate, 0.0) for rate, to in pairs))
    for change in box.flights:
        stray += jnp.sum(passed_over * bursts.landed(box, change, q * kept[change]))
    held = lax.stop_gradient(q)
    if reuse and solve is not None:
        q += _reusing_factors(closed, kept, held, scale, solve)
    # For each way out, the probability of the states next to it. Axes: change, level, phase.
    blocked = through(exits(box, top), [jnp.where(rate > 0, held, 0.0) for rate in rates])
    faces = [log_sum(log_of(jnp.sum(jnp.max(x, axis=0), axis=1))[:, None] + scale) for x in blocked]
    invalid, broke_down = jnp.any(invalid & live & (held != 0)), ~jnp.isfinite(jnp.sum(held))
    if is_direct(box):  # Elimination breaks down only at a state with no way to the pin.
        status = first_failure(INVALID_RATE=invalid, NOT_UNIQUE=broke_down | (stray > 0))
    else:
        status = first_failure(INVALID_RATE=invalid, NOT_CONVERGED=broke_down, NOT_UNIQUE=stray > 0)
    return Balanced(
        q=q + _unknown(stray),
        scale=scale,
        faces=jnp.stack(faces),
        beyond=jnp.zeros(len(faces)),
        error=error,
        top=top,
        status=status,
    )


def _eliminated(
    box: Box, rates: list[Array], pin: Array, live: Array, top: Array
) -> tuple[Array, Array, Callable[[Array], Array]]:
    """`elimination.balance`, without the bursts in flight."""
    phases = box.size[1]
    every = blocks(box, rates) if phases <= WIDE else None

    def of_level(level: Array) -> Blocks:
        if every is not None:
            return Blocks(*(elimination.row(x, level) for x in every))
        return Blocks(
            *(x[0] for x in blocks(box, rates, lambda x: elimination.row(x, level)[None]))
        )

    dead = jnp.tile(~live, (1, box.block_size // phases))
    q, scale, solve = elimination.balance(of_level, with_flights(box, pin), dead, top)
    return q[:, :phases], scale, lambda b: solve(with_flights(box, b))[:, :phases]


def _reusing_factors(
    box: Box, rates: list[Array], q: Array, scale: Array, solve: Callable[[Array], Array]
) -> Array:
    """Zero, with the derivative of q from Q dp = -dQ p, which takes no further elimination.

    dQ p is a difference of flows, and its rounding adds up over the jumps between two visits to the
    pin. They are many if the pin is rare, or if the law has two modes. The same solve counts them,
    and the derivative is NaN if they are too many.
    """
    p = q * jnp.exp(scale)
    net, turnover = product(box, rates, p), lax.stop_gradient(sum_of(rates) * p)
    # The value of the right side is the turnover, and its derivative is dQ p.
    found = solve(turnover + (net - lax.stop_gradient(net)))
    is_held = p > _SMALLEST
    is_accurate = jnp.all((lax.stop_gradient(found) <= _MOST_JUMPS * p) | ~is_held)
    in_units_of_q = jnp.exp(jnp.minimum(-scale, 700.0)) * nan_unless(is_held | (q == 0))
    # The probabilities keep their sum.
    return _derivative_of(found - p * jnp.sum(found), in_units_of_q * nan_unless(is_accurate))


@jax.custom_jvp
def _derivative_of(x: Array, factor: Array) -> Array:
    """Zero, with the derivative of x times a factor."""
    return jnp.zeros_like(x)


_derivative_of.defjvp(lambda x, dx: (jnp.zeros_like(x[0]), x[1] * dx[0]))


@jax.custom_jvp
def _unknown(stray: Array) -> Array:
    """Zero. Its derivative is NaN if a rate of zero, once raised, leads to states left out."""
    return 0 * stray


_unknown.defjvp(lambda x, dx: (0 * x[0], jnp.where(dx[0] == 0, 0.0, jnp.nan)))

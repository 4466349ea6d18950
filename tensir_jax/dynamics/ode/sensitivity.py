"""An ODE whose field may jump at switches, and the ODE of the same kind for its derivative.

Between switches a variation dy follows the linearised field. A switch is met where a level
g(y, p) takes a fixed value. Varying y and p delays that by dt = -dg / (dg/dt), so the field f
from before the switch acts for that much longer, and dy jumps by (f before - f after) dt.
The pair (y, dy) is again an ODE with jumps, so repeating the step gives every order.
Galan, Feehery and Barton (1999) derive this jump for the first order.

The *field* is the right-hand side. `switches.py` defines switches, their levels and their modes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class Crossing(NamedTuple):
    """How the solution meets a switch."""

    switch: Array
    heading: Array
    """The sign of the level's change."""
    at_start: Array
    """Whether the solution starts on the switch, so that it cannot be met any sooner."""
    idle: Array
    """Whether the field is continuous and only grazes the switch. The delay is then noise."""


def _no_jump(before: Any, after: Any, args: Any, crossing: Crossing) -> Any:
    return after


class System(NamedTuple):
    """dy/dt = field(y, args), where args is (parameters, gap of time) and t runs from 0 to 1."""

    field: Callable[[Any, Any], Any]
    switches: Callable[[Array, Any], tuple[Array, Array]]
    """(counts, parameters) -> the levels and the modes."""
    smoothness: float
    """The lowest order that has to allow for switches."""
    order: int = 0
    """How often y, the parameters and the gap have each been paired with a variation."""
    jump: Callable[[Any, Any, Any, Crossing], Any] = _no_jump
    """The new state, from two that lie just before and just after a switch."""
    reach: Callable[[Array, Any, Array], Array] | None = None
    """(counts, parameters, time left) -> how long a solve may last, and leap over no pulse."""

    def base(self, pairs: Any) -> Any:
        """A state or parameters, without their variations."""
        for _ in range(self.order):
            pairs = pairs[0]
        return pairs


def moved(y: Any, time: Any, rate: Any) -> Any:
    """y + time * rate, for pytrees."""
    return jax.tree.map(lambda y, rate: y + time * rate, y, rate)


def with_variation(system: System) -> System:
    """The system for (y, dy)."""

    def field(y: Any, args: Any) -> Any:
        values, variations = zip(*args, strict=True)
        return jax.jvp(system.field, (y[0], values), (y[1], variations))

    def jump(before: Any, after: Any, args: Any, crossing: Crossing) -> Any:
        (y, dy), (values, variations) = before, zip(*args, strict=True)

        def level(y: Any, params: Any) -> Array:
            return system.switches(system.base(y), system.base(params))[0][crossing.switch]

        rate = system.field(y, values)
        speed = jax.jvp(lambda y: level(y, values[0]), (y,), (rate,))[1]
        lead = jax.jvp(level, (y, values[0]), (dy, variations[0]))[1]
        already_past = crossing.at_start & (lead * crossing.heading > 0)
        unmoved = crossing.idle | already_past | ((lead == 0) & (speed == 0))
        delay = jnp.where(unmoved, 0.0, -lead / speed)
        # Carry the variation to the delayed switch, through the jump of the order below, and back.
        on_switch = moved(dy, delay, rate)
        y, dy = jax.jvp(
            lambda before, after, args: system.jump(before, after, args, crossing),
            (y, after[0], values),
            (on_switch, on_switch, variations),
        )
        return y, moved(dy, -delay, system.field(y, values))

    return system._replace(field=jax.jit(field), order=system.order + 1, jump=jump)

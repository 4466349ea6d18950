"""One solve on one box, from any kind of start. `transient` and the snapshots share it."""

import dataclasses
import functools
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.dynamics.one_box.drawn_start import drawn_law
from tensir_jax.dynamics.one_box.region import Region
from tensir_jax.dynamics.starts import Start
from tensir_jax.errors import ModelError, TensirWarning
from tensir_jax.methods.one_box import stationary, stepping
from tensir_jax.methods.one_box.bursts import with_bursts
from tensir_jax.methods.one_box.classes import Support, firing_at, firing_ever, support_of
from tensir_jax.methods.one_box.layout import Box
from tensir_jax.methods.one_box.stepping import Method, Tolerances
from tensir_jax.networks.analysis.questions import is_opaque
from tensir_jax.networks.signals import require_plain_switches
from tensir_jax.status import Status

_UNCHECKED = (
    "A rate function uses operations that cannot be analysed, so a mode of the stationary law far "
    "from the others may be missed. Write the rate as text to have that checked."
)


class Outcome(NamedTuple):
    """What a solve measured, at each time. None of it has a derivative."""

    scale: Array
    """The law is q * exp(scale)."""
    lost: Array
    """The log-probability at each way out of the box. The last is a species' limit."""
    relative: Array
    """The error of the time steps, as in `stepping.Course`."""
    absolute: Array
    """The error of an iteration for the stationary law."""
    steps: Array
    status: Array
    beyond: Array
    """For each way out, how many counts further out a stationary law may have a mode."""

    @property
    def needing_room(self) -> Any:
        """`lost`, with a probability of 1 at each face that may hide a mode."""
        return self.lost * (self.beyond <= 0)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    box: Box
    support: Support | None = None
    """For a stationary start."""
    listed: Any = None
    """The law on the box, for a start that lists its states."""
    drawn: Any = dataclasses.field(default=None, metadata={"static": True})
    method: Method | None = dataclasses.field(default=None, metadata={"static": True})
    """None if no time passes."""
    reuse: bool = dataclasses.field(default=False, metadata={"static": True})
    """As in `stationary.solve`."""

    def run(
        self,
        values: Mapping[str, Any],
        start_time: Array,
        times: Array,
        tolerances: Tolerances,
        top: Any = None,
    ) -> tuple[Array, Outcome]:
        """q, with the axes (time, level, phase). `top` is a guess of the levels that are needed."""
        box, has_valid_sizes = with_bursts(self.box, values)
        status, steps = jnp.int32(Status.OK), jnp.int64(0)
        ways = box.shape.ways_out
        lost, beyond, error = jnp.full(ways, stationary.NOTHING), jnp.zeros(ways), 0.0
        q, scale = self.listed, jnp.zeros((1, 1))
        first = box.shape.space.kinetics.at(values, start_time)
        if self.support is not None:
            guess, allowed = box.size[0] if top is None else top, tolerances.log_lost - np.log(2)
            law = stationary.solve(
                box, self.support, first, jnp.int64(guess), allowed, reuse=self.reuse
            )
            q, scale, status, steps, error = law.q, law.scale, law.status, law.top, law.error
            lost, beyond = law.faces, law.beyond
        elif self.drawn is not None:
            q, scale, lost, valid = drawn_law(box, self.drawn, first)
            status = jnp.where(valid, status, Status.INVALID_INPUT).astype(jnp.int32)
        status = jnp.where(has_valid_sizes, status, Status.INVALID_RATE).astype(jnp.int32)
        if self.method is None:
            found = stepping.Course(
                q=q[None],
                scale=scale[None],
                lost=lost[None],
                error=jnp.zeros((1, len(stepping.DEPTHS))),
                steps=steps[None],
                status=status[None],
            )
        else:
            # After a failure no time passes.
            times = jnp.where(status == Status.OK, times, start_time)
            q = jnp.where(status == Status.OK, q, 0.0)
            scale = jnp.where(status == Status.OK, scale, 0.0)
            found = stepping.solve(
                box, self.method, values, (q, scale), start_time, times, tolerances
            )
            found = found._replace(
                lost=jnp.logaddexp(found.lost, lost[None]),
                status=jnp.where(status == Status.OK, found.status, status),
            )
        outcome = Outcome(
            scale=found.scale,
            lost=found.lost,
            relative=found.error,
            absolute=jnp.broadcast_to(error, found.steps.shape),
            steps=found.steps,
            status=found.status,
            beyond=jnp.broadcast_to(beyond, found.lost.shape),
        )
        return found.q, lax.stop_gradient(outcome)


def job_of(
    region: Region,
    start: Start,
    start_time: float,
    max_memory: float,
    *,
    values: list[Mapping[str, Any]] | None = None,
    state: Any = None,
) -> Job:
    """With no method yet. The stationary law is that of the states which `state` can reach.

    It is planned for the rates at `values`, or else for any that are not zero.
    """
    box, model = region.box(max_memory), region.space.model
    require_plain_switches(model)
    if start.drawn is not None:
        return Job(box, drawn=start.drawn)
    if not start.is_stationary:
        return Job(box, listed=placed_in(region, box, start.states, start.weights))
    state = None if state is None else tuple(state)
    if values is None:
        support = _usual_support(region, box, state, start_time)
    else:
        firing = firing_at(box, [region.space.kinetics.at(own, start_time) for own in values])
        support = support_of(box, firing, region.ceiling, _mask(region, box, state))
    kinetics = region.space.kinetics
    if any(is_opaque(kinetics.trees[index], model.species) for index in support.loops.reactions):
        warnings.warn(_UNCHECKED, TensirWarning, stacklevel=2)
    return Job(box, support=support)


@functools.lru_cache(maxsize=32)
def _usual_support(region: Region, box: Box, state: Any, time: float) -> Support:
    return support_of(box, firing_ever(box, time), region.ceiling, _mask(region, box, state))


def _mask(region: Region, box: Box, state: Any) -> Any:
    return None if state is None else placed_in(region, box, np.array([state]), np.ones(1))


def placed_in(region: Region, box: Box, states: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The law of some listed states on the box of a region. Axes: level, phase."""
    free = states[:, list(region.space.free)]
    if np.any(free < region.low) or np.any(free > region.high):
        raise ModelError("The start has states outside the box. Widen it, or leave box= out.")
    return box.placed(states, weights)

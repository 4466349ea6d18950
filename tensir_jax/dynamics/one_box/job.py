"""One solve on one box, from any kind of start. `transient` and the snapshots share it."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.dynamics.one_box.region import Region
from tensir_jax.dynamics.starts import Start
from tensir_jax.errors import ModelError
from tensir_jax.methods.one_box import stationary, stepping
from tensir_jax.methods.one_box.classes import Support, probe_values, support_of
from tensir_jax.methods.one_box.generator import exits, through
from tensir_jax.methods.one_box.layout import Box
from tensir_jax.methods.one_box.stepping import Method, Tolerances
from tensir_jax.networks.signals import require_plain_switches
from tensir_jax.status import Status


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
    runs_away: Array
    """Whether the drift shows that there is no stationary law."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    box: Box
    support: Support | None
    """For a stationary start."""
    listed: Any
    """The law on the box, for a start that lists its states."""
    drawn: Any = dataclasses.field(metadata={"static": True})
    method: Method | None = dataclasses.field(metadata={"static": True})
    """None if no time passes."""

    def run(
        self,
        values: Mapping[str, Any],
        start_time: Array,
        times: Array,
        tolerances: Tolerances,
        top: Any = None,
    ) -> tuple[Array, Outcome]:
        """q, with the axes (time, level, phase). `top` is a guess of the levels that are needed."""
        box, zero, away = self.box, jnp.zeros((1, len(stepping.DEPTHS))), jnp.array(False)
        lost, error = jnp.full(2 * len(box.shape.dims) + 1, stationary.NOTHING), 0.0
        q, scale, status, steps = self.listed, jnp.zeros((1, 1)), jnp.int32(Status.OK), jnp.int64(0)
        first = box.shape.space.kinetics.at(values, start_time)
        if self.support is not None:
            guess, allowed = box.size[0] if top is None else top, tolerances.log_lost - np.log(2)
            law = stationary.solve(box, self.support, first, jnp.int64(guess), allowed, top is None)
            q, scale, status, steps, error = law.q, law.scale, law.status, law.top, law.error
            face = len(box.shape.dims) + box.shape.axis
            lost = jnp.where((jnp.arange(len(lost)) == face) & (law.beyond > 0), 0.0, law.faces)
            away = stationary.runs_away(box, law)
        elif self.drawn is not None:
            log, factor, valid = self.drawn.density(box.counts(), first)
            q = jnp.broadcast_to(factor * jnp.exp(log - lax.stop_gradient(log)), box.size)
            scale = jnp.where(q > 0, lax.stop_gradient(log), 0.0)
            status = jnp.where(jnp.all(valid), status, Status.INVALID_INPUT).astype(jnp.int32)
            logs = [stationary.log_of(lax.stop_gradient(q)) + scale] * len(box.shape.changes)
            ways = through(exits(box, box.size[0]), logs, stationary.NOTHING)
            lost = jnp.stack([*map(stationary.log_sum, ways[:-1]), lost[-1]])
        if self.method is None:
            found = stepping.Course(
                q[None], scale[None], lost[None], zero, steps[None], status[None]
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
        measures = found.lost, found.error, error + 0.0 * found.steps, found.steps, found.status
        return found.q, lax.stop_gradient(Outcome(found.scale, *measures, away))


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
        return Job(box, None, None, start.drawn, None)
    if not start.is_stationary:
        return Job(box, None, _placed(region, box, start.states, start.weights), None, None)
    state = None if state is None else tuple(state)
    if values is None:
        return Job(box, _usual_support(region, box, state, start_time), None, None, None)
    values = [region.space.kinetics.at(own, start_time) for own in values]
    return Job(box, support_of(box, values, _mask(region, box, state)), None, None, None)


@functools.lru_cache(maxsize=32)
def _usual_support(region: Region, box: Box, state: Any, time: float) -> Support:
    return support_of(box, probe_values(region.space.model, time), _mask(region, box, state))


def _mask(region: Region, box: Box, state: Any) -> Any:
    return None if state is None else _placed(region, box, np.array([state]), np.ones(1))


def _placed(region: Region, box: Box, states: np.ndarray, weights: np.ndarray) -> np.ndarray:
    free = states[:, list(region.space.free)]
    if np.any(free < region.low) or np.any(free > region.high):
        raise ModelError("The start has states outside the box. Widen it, or leave box= out.")
    return box.placed(states, weights)

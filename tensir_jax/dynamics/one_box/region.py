"""The range of counts that a box covers: a first guess, and its growth where probability leaves.

The guesses come from the rate equations, in NumPy. They only save compilations: each solve checks
its own box.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, Self

import jax
import numpy as np

from tensir_jax.dynamics.starts import Start
from tensir_jax.errors import ModelError
from tensir_jax.methods.one_box.bursts import burst_sizes
from tensir_jax.methods.one_box.layout import SHORT_AXIS, Box, box_of
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.propensities import rate_as_written
from tensir_jax.networks.state_space import StateSpace, UnreducedSpace
from tensir_jax.util.arrays import padded_size
from tensir_jax.util.checks import listed

_SDS = 7.5
"""A box reaches so many Poisson sds past a count."""
_SPARE = 12
"""And so many counts more."""
_BURSTS = 28
"""And so many mean bursts more. A burst is longer with a probability of about 1e-12."""
_FEW_PHASES = 16
"""Beside so few other states, spare levels cost next to nothing, and save compilations."""
_LEAST_LEVELS = 512
"""Such a box has at least so many."""
_BLIND = (2048, 128, 24, 10)
"""Where nothing can be measured: the counts on each of one, two, three or more long axes."""
_RELAXATIONS = 50
"""The steps toward a fixed point."""
_FAR = (1e2, 1e5)
"""The counts that they start from, besides the smallest."""
_WORTH_A_GUESS = 5e4
"""The most states that a box gets for a point found from there. Species that turn into each other
quickly seem settled at any total."""
_PATH_STEPS = 300
"""The steps of a rough path over time."""


@dataclasses.dataclass(frozen=True)
class Region:
    """The lowest and highest free counts of a box, and the highest that any state has."""

    space: StateSpace
    anchor: tuple[float, ...]
    ceiling: tuple[float, ...]
    low: tuple[float, ...] = ()
    high: tuple[float, ...] = ()

    def box(self, max_memory: float) -> Box:
        return box_of(self.space, self.anchor, self.low, self.high, max_memory)

    def spanning(self, low: Any, high: Any) -> Self:
        """At least these counts, padded so that similar jobs share a compiled program."""
        ceiling = np.array(self.ceiling)
        low = np.where((ceiling < SHORT_AXIS) | (low < np.asarray(high) / 4), 0, np.floor(low))
        low = np.clip(low, 0, ceiling)
        sizes = np.clip(np.ceil(high) - low + 1, SHORT_AXIS, 1e15)
        longest = np.argmax(np.minimum(sizes, ceiling - low + 1))
        others = np.prod(np.delete(np.minimum(sizes, ceiling - low + 1), longest))
        sizes = padded_size(sizes, 4)
        if others <= _FEW_PHASES:
            sizes[longest] = padded_size(max(sizes[longest], _LEAST_LEVELS), 1)
        return self._with(low, np.minimum(low + sizes - 1, ceiling))

    def around(self, counts: np.ndarray, values: Mapping[str, Any], *, from_zero: bool) -> Self:
        """With room on both sides of some free counts, whose last axis runs over the species."""
        counts = np.reshape(counts, (-1, len(self.ceiling)))
        low, high = counts.min(axis=0), counts.max(axis=0)
        size = self._burst_sizes(values).max(axis=0)
        room = _SDS * np.sqrt(high * (1 + size)) + _SPARE + _BURSTS * size
        return self.spanning(0 * low if from_zero else low - room, high + room)

    def blind(self, counts: np.ndarray, *, from_zero: bool) -> Self:
        """For parameters that are not known, around the free counts of a start."""
        long = int(np.sum(np.array(self.ceiling) >= SHORT_AXIS))
        size, counts = _BLIND[min(max(long, 1), 4) - 1], np.reshape(counts, (-1, len(self.ceiling)))
        if np.prod(np.array(self.ceiling) + 1) <= _BLIND[1] ** 2:
            return self._with(np.zeros(counts.shape[1]), self.ceiling)
        low = 0 * counts[0] if from_zero else np.maximum(counts.min(axis=0) - size // 2, 0)
        return self.spanning(low, np.maximum(low + size - 1, counts.max(axis=0) + size // 4))

    def given(self, ranges: Mapping[str, tuple[int, int]]) -> Self:
        """With the ranges of a user, where there are any."""
        own = zip(self.space.names, self.low, self.high, strict=True)
        low, high = np.array([ranges.get(name, ends) for name, *ends in own], float).T
        return self._with(low, np.minimum(high, self.ceiling))

    def grown(self, lost: Any, log_tol: float, beyond: Any) -> Self:
        """Wider at each face whose log-probability in `lost` is above `log_tol`.

        `beyond` has the counts past each face at which there may be a mode.
        """
        faces = np.reshape(lost[:-1], (2, -1))
        # A geometric tail would need this much more room. Others need less.
        factors = np.clip(log_tol / np.minimum(faces, -1e-3) - 1, 0.3, 1.0) * (faces > log_tol)
        more = factors * (np.subtract(self.high, self.low) + 1)
        to_mode = np.reshape(beyond[:-1], (2, -1))
        room = _SDS * np.sqrt(self.high + to_mode) + _SPARE
        more = np.where(to_mode > 0, np.maximum(more, to_mode + room), more)
        return self.spanning(self.low - more[0], self.high + more[1])

    def _with(self, low: Any, high: Any) -> Self:
        return dataclasses.replace(self, low=tuple(map(float, low)), high=tuple(map(float, high)))

    def settled(self, values: Mapping[str, Any]) -> np.ndarray:
        """Stable fixed points of the rate equations, from small and from large counts."""
        axes = len(self.ceiling)
        corners = np.vstack([np.eye(axes), np.ones(axes)])
        guesses = np.vstack([np.zeros(axes), *(far * corners for far in _FAR)]) + 1
        x = np.minimum(guesses, np.array(self.ceiling) / 2 + 1e-3)
        push = np.zeros_like(x)
        for step in range(_RELAXATIONS):
            # Each count moves toward the balance of its gain and its loss, in logarithms. The
            # damping grows late on, so that a feedback loop stops swinging.
            gain, loss = self._gain_and_loss(x, values)
            push = np.log((gain + 1e-100) / (loss + 1e-100))
            x = x * np.exp(np.clip(push, -2, 2) * (0.6 if step < 30 else 0.25))
            x = np.clip(x, 1e-3, self.ceiling)
        held = (np.abs(push) < 0.1) | (x < SHORT_AXIS) | (x >= np.array(self.ceiling))
        is_kept = held.all(axis=1)
        is_kept[1:] &= np.prod(np.maximum(x[1:], 1), axis=1) <= _WORTH_A_GUESS
        return np.vstack([np.zeros(axes), x[is_kept]])

    def path(self, x: np.ndarray, values: Mapping[str, Any], times: Any) -> np.ndarray:
        """A rough solution of the rate equations between two times, by Patankar's stable steps."""
        found, h = [np.array(x, float)[None]], (times[1] - times[0]) / _PATH_STEPS
        for time in times[0] + h * (np.arange(_PATH_STEPS) + 0.5):
            gain, loss = self._gain_and_loss(found[-1], self.space.kinetics.at(values, time))
            # x' = gain - loss, with a loss in proportion to the new x, which so stays positive.
            after = (found[-1] + h * gain) / (1 + h * loss / np.maximum(found[-1], 1e-9))
            found.append(np.minimum(after, np.minimum(self.ceiling, 1e15)))
        return np.vstack(found)

    def _gain_and_loss(self, x: np.ndarray, values: Mapping[str, Any]) -> tuple[Any, Any]:
        space, anchor = self.space, np.array(self.anchor)
        every = np.maximum(anchor + (x - anchor[list(space.free)]) @ space.link, 0)
        counts = dict(zip(space.model.species, every.T, strict=True))
        with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
            rates = [rate_as_written(each, counts, values, np) for each in space.model.reactions]
            rates = [np.asarray(rate) + 0 * x[:, 0] for rate in rates]
        rates = np.fmin(np.fmax(np.array(rates).T, 0), 1e100)
        changes = space.changes + self._burst_sizes(values)
        return rates @ np.maximum(changes, 0), rates @ np.maximum(-changes, 0)

    def _burst_sizes(self, values: Mapping[str, Any]) -> np.ndarray:
        """One that is invalid counts as 0. The solve reports it."""
        with np.errstate(all="ignore"):
            return np.nan_to_num(burst_sizes(self.space, values, np), posinf=0).clip(0)


def region_of(model: Network, start: Start, totals: Any = None) -> Region:
    """The axes that a start needs, with no range yet. `totals` is a state, for a stationary law."""
    if start.is_stationary:
        space = _space(model)
        if totals is None and len(space.free) < len(model.species):
            tied = [name for name in model.species if name not in space.names]
            raise ModelError(
                f"The chain has several stationary laws, because the reactions conserve a total "
                f"that includes {listed(tied)}. Fix it with a state: the start of tj.stationary, "
                "or that of the model."
            )
        states = np.zeros((1, len(model.species))) if totals is None else np.array([totals])
    elif start.drawn is None:
        states = start.states
    else:
        # Linear expressions keep the totals if they do so for one more of each random species.
        drawn = start.drawn
        steps = np.eye(len(drawn.random), len(drawn.random) + 1, k=1)
        with np.errstate(all="ignore"):
            counts = drawn.counts(dict(zip(drawn.random, steps, strict=True)), np)
        states = np.round(np.nan_to_num(np.stack(np.broadcast_arrays(*counts.values()), axis=1)))
    space, apart = _space(model), states - states[:1]
    totals_differ = np.any(np.abs(apart[:, list(space.free)] @ space.link - apart) > 1e-6)
    if totals_differ or (start.drawn is not None and not start.drawn.is_linear):
        space = UnreducedSpace(model)
    anchor = tuple(map(float, states[0]))
    return Region(space, anchor, _ceiling(space, anchor))


_space = functools.lru_cache(maxsize=32)(StateSpace)


@functools.lru_cache(maxsize=32)
def _ceiling(space: StateSpace, anchor: tuple[float, ...]) -> tuple[float, ...]:
    """The highest free counts that the limits and the conserved totals allow."""
    model, free = space.model, list(space.free)
    limits = np.minimum(kinetics(model).limits, model.population or np.inf)
    if len(free) == len(limits):
        return tuple(limits.tolist())
    from scipy.optimize import linprog

    offset, bounded = np.array(anchor) - np.array(anchor)[free] @ space.link, np.isfinite(limits)
    problem: dict[str, Any] = {
        "A_ub": np.vstack([-space.link.T, space.link.T[bounded]]),
        "b_ub": np.concatenate([offset, (limits - offset)[bounded]]),
    }
    best = (linprog(-unit, **problem) for unit in np.eye(len(free)))
    return tuple(float(np.floor(1e-6 - x.fun)) if x.status == 0 else np.inf for x in best)

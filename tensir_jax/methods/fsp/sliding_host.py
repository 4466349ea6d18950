"""The host loop that takes a law through boxes that follow its mass."""

import math
from typing import Any, Literal, NamedTuple

import numpy as np
from jax.sharding import Mesh

from tensir_jax.errors import LimitError, SolverError
from tensir_jax.methods.fsp.fixed_plan import SERIES_SHARE, Box, Grid, Track
from tensir_jax.methods.fsp.host_step import Patch, layout, moved, padded
from tensir_jax.methods.fsp.placement import Plan, Room, require_room, volume
from tensir_jax.methods.fsp.steering import Steering
from tensir_jax.status import Status

_PATIENCE = 1e5, 3e9
"""The steps, or the work, after which the present rates count as a forecast. They often fall."""
_TRIVIAL = 2e6
"""Up to this work, a segment has no cap."""


class Options(NamedTuple):
    tol: float
    max_steps: float
    max_work: float
    max_memory: float
    mesh: Mesh | None

    @property
    def devices(self) -> int:
        return self.mesh.size if self.mesh else 1


class WeakRateFound(Exception):
    """The boxes have reached a weak propensity, so they may not hold the law's derivatives."""


class Planner:
    """Runs the law through boxes that it chooses.

    `weak` says what to do about weak propensities (see `networks.weak_rates`): nothing, raise
    `WeakRateFound`, or run the floored chain in the same boxes, so that they hold its law too.
    """

    def __init__(
        self,
        room: Room,
        start: np.ndarray,
        params: dict[str, Any],
        options: Options,
        weak: Literal["ignore", "raise", "hold"],
    ) -> None:
        self.room, self.start, self.params, self.options = room, start, params, options
        self.origin, self.weak = start[room.free], weak
        self.laws = [np.ones((1,) * len(room.free)) for _ in range(1 + (weak == "hold"))]
        self.first = Patch(room.space, start, self.origin, self.laws[0].shape, params)
        self.exits = self.first.exits
        self.dropped, self.crossed, self.lengths = np.zeros(len(self.laws)), 0.0, set()
        self.steps = self.tried = self.kept = 0  # Steps that count, all steps, and stored cells.
        self.work = self.peak = 0.0
        self.fresh = True

    def run(self, gaps: np.ndarray) -> tuple[Track, Plan]:
        """The law after each gap of time, and the segments that led there."""
        model, horizon = self.room.space.model, max(float(gaps.sum()), 1e-100)
        self.horizon = horizon
        rates = np.array([np.ravel(rate)[0] for rate in self._chains(self.first)[-1]])
        if not np.isfinite(rates.sum()) or rates.min() < 0:
            raise SolverError(Status.INVALID_RATE.message)
        self.steering = Steering(self.room, rates, horizon)
        segments, rows, later = [], [], np.cumsum(gaps[::-1])[::-1] - gaps
        for index, gap in enumerate(gaps.tolist()):
            left = gap
            while True:
                ahead = max(left + later[index], 1e-100)
                share = max(min(self.steering.pace, left) / ahead, 1 / (200 + len(gaps) - index))
                budget = self._unspent * min(share, 0.5)
                box, dt = self._segment(left, ahead, budget)
                needed = tuple(map(tuple, box.window[:, self.room.free].tolist()))
                segments.append((needed, float(box.cap), index, dt / gap if gap else 1.0))
                if (left := left - dt) <= 0:
                    break
            rows.append(self._row(box))
        shape = np.max([row.p.shape for row in rows], axis=0)
        require_room(model, volume(shape), volume(shape) * len(rows), False, *self._memory)
        p = np.zeros((len(rows), *Grid(self.room.space, tuple(shape), self.options.mesh).shape))
        for target, row in zip(p, rows, strict=True):
            target[tuple(map(slice, row.p.shape))] = row.p
        track = Track(p, *map(np.array, list(zip(*rows, strict=True))[1:]))
        ranges, caps, indices, shares = zip(*segments, strict=True)
        planned = tuple(_frozen(self.params[name]) for name in model.parameters)
        return track, Plan(ranges, caps, indices, shares, planned, self.work, tuple(self.lengths))

    @property
    def _unspent(self) -> float:
        return 0.9 * self.options.tol - self.dropped.max()

    @property
    def _memory(self) -> tuple[float, int]:
        return self.options.max_memory, self.options.devices

    def _chains(self, patch: Patch) -> list[list[Any]]:
        """The rates for each of the laws."""
        if self.weak == "ignore":
            return [patch.rates]
        floored, differs = patch.floored(self.horizon)
        if differs and self.weak == "raise":
            raise WeakRateFound
        return [patch.rates, floored][: len(self.laws)]

    def _segment(self, left: float, ahead: float, budget: float) -> tuple[Box, float]:
        """Advance by up to `left`, and aim to lose less than `budget`."""
        steering, room = self.steering, self.room
        sides = 2 * len(room.free) + 1
        small = 0.4 * budget / sides
        edges = self._edges(small)
        dt = steering.duration(edges, left)
        while True:
            box, patch = self._choose(edges, dt, ahead)
            found, dropped, steps = [], [], 0
            for p, rates in zip(self.laws, self._chains(patch), strict=True):
                p, cut = moved(p, self.origin - box.origin, patch.dims)
                series = dt, SERIES_SHARE * budget, self.options.mesh
                passage, taken = patch.passage(box, p, rates, *series)
                found.append(passage)
                dropped.append(cut + passage.stuck.sum())
                self.work += float(taken) * padded(p.size)
                self.tried += taken
                steps = steps or taken
            if found[0].invalid > budget:
                raise SolverError(Status.INVALID_RATE.message)
            dropped[0] += found[0].invalid
            stuck, window = np.sum([f.stuck for f in found], axis=0), box.window[:, room.free]
            losses = _losses(stuck, window - box.origin, patch.exits > box.cap)
            # To redo a segment costs more than to take from the budget of the later ones.
            if max(dropped) <= min(5 * budget, 0.9 * self._unspent):
                break
            used = np.append(window * [[-1], [1]], math.log(box.cap + steering.floor))
            excess = losses / budget * 4 * sides
            if excess[-1] > 1:
                wanted = _highest(patch.exits, stuck, small) + steering.floor
                used[-1] = max(used[-1], math.log(wanted))
            if max(dropped) > min(1e-5 + 1e3 * budget, 0.01) and box.cap * dt > 100:
                steering.pace = dt = dt / 4
            steering.failed(edges, used, dt, excess)
        self.laws, self.origin, self.exits = [f.p for f in found], box.origin, patch.exits
        self.dropped += dropped
        self.crossed += float(found[0].crossed)
        self.steps += steps
        self.fresh &= box.cap * dt < 1
        steering.passed(edges, self._edges(small), dt, losses < budget / sides)
        return box, dt

    def _choose(self, edges: np.ndarray, dt: float, ahead: float) -> tuple[Box, Patch]:
        """The next box, and its rates."""
        steering, room = self.steering, self.room
        needed, cap = steering.target(edges, dt)
        require_room(room.space.model, volume(room.sizes(needed)), self.kept, False, *self._memory)
        wider = steering.widened(edges, dt)
        dims = tuple(map(int, room.sizes(wider)))
        cells = volume(dims)
        box = room.place(wider, dims, cap)
        patch = Patch(room.space, self.start, box.origin, dims, self.params)
        if self.fresh:  # A single state says nothing of its neighbours' rates.
            low, high = (needed - box.origin).astype(int)
            cap = max(cap, 1.01 * patch.exits[tuple(map(slice, low, high + 1))].max())
        top = 1.01 * float(patch.exits.max())
        self._require_time(min(cap, top), dt, ahead, cells)
        cap = top if top * dt * cells < _TRIVIAL and top < 10 * cap else min(cap, top)
        self.lengths.add(layout(cells)[0])
        return box._replace(cap=cap), patch

    def _require_time(self, rate: float, dt: float, ahead: float, cells: float) -> None:
        self.peak = max(self.peak, rate)
        patient = self.tried < _PATIENCE[0] and self.work < _PATIENCE[1]
        steps = rate * (dt if patient or rate < 0.9 * self.peak else ahead)
        for name, more, done, unit in (
            ("max_steps", 1, self.steps, "steps"),
            ("max_work", cells, self.work, "steps times states"),
        ):
            if done + more * steps > (limit := getattr(self.options, name)):
                raise LimitError(
                    f"At {rate:.3g} events in a unit of time, on {cells:.3g} states, the law needs "
                    f"about {done + more * rate * ahead:.3g} {unit}, and the limit is "
                    f"{limit:.3g}. Check the parameters and the unit of time, and that no count "
                    f"explodes, or raise {name}."
                )

    def _edges(self, small: float) -> np.ndarray:
        """The sides past which there is less mass than `small`."""
        p = np.sum(self.laws, axis=0)
        low, high = [], []
        for first, marginal in zip(self.origin, _marginals(p), strict=True):
            ends = [np.argmax(np.cumsum(m) > small) for m in (marginal, marginal[::-1])]
            low.append(-first - ends[0])
            high.append(first + len(marginal) - 1 - ends[1])
        return np.array(
            [*low, *high, math.log(_highest(self.exits, p, small) + self.steering.floor)]
        )

    def _row(self, box: Box) -> Track:
        """The law as it is now, without the empty cells at its faces."""
        held = [np.flatnonzero(m) if m.any() else [0] for m in _marginals(self.laws[0])]
        p = self.laws[0][tuple(slice(h[0], h[-1] + 1) for h in held)]
        self.kept += self.laws[0].size
        origin = self.origin + [h[0] for h in held]
        return Track(p, origin, box.window, self.dropped[0], self.crossed, self.steps, np.int32(0))


def _marginals(p: np.ndarray) -> list[np.ndarray]:
    result = []
    for _ in range(p.ndim):
        result.append(p.reshape(len(p), -1).sum(axis=1))
        p = p.sum(axis=0)
    return result


def _highest(exits: np.ndarray, p: np.ndarray, small: float) -> float:
    """The exit rate above which there is less mass than `small`, to within 1%."""
    held = p > small / p.size / 10
    rates = exits[held]
    if not (top := rates.max(initial=0.0)):
        return 0.0
    drop = (-100 * np.log(np.maximum(rates / top, 1e-30))).astype(int)
    above = np.cumsum(np.bincount(drop, p[held])) > small
    return float(top * math.exp(-np.argmax(above) / 100)) if above.any() else 0.0


def _losses(stuck: np.ndarray, window: np.ndarray, capped: np.ndarray) -> np.ndarray:
    """The mass past each side."""
    each = list(zip(_marginals(stuck), *window.astype(int), strict=True))
    below = [marginal[:low].sum() for marginal, low, _ in each]
    above = [marginal[high + 1 :].sum() for marginal, _, high in each]
    return np.array([*below, *above, stuck[capped].sum()])


def _frozen(value: Any) -> Any:
    """A number, or an array as nested tuples, which can be hashed."""
    return tuple(map(_frozen, value)) if np.ndim(value) else float(value)

"""Sliding-window finite state projection with the windows chosen in NumPy, for `transient`.

It does what `sliding_jit.py` does, but between two time steps it is free to allocate. So it needs
no buffer size in advance and compiles nothing for the model, and it can refuse a job in words.
"""

import math
from typing import Any, Literal, NamedTuple

import numpy as np
from jax.sharding import Mesh

from tensir_jax.errors import LimitError, SolverError
from tensir_jax.methods.fsp import weak_rates
from tensir_jax.methods.fsp.fixed_plan import SERIES_SHARE, Grid, Track
from tensir_jax.methods.fsp.host_step import Patch, buffer_sizes, moved
from tensir_jax.methods.fsp.placement import Placed, Plan, Reachable, require_room, volume
from tensir_jax.methods.fsp.step_control import Front, StepControl
from tensir_jax.status import Status
from tensir_jax.util.messages import mention

_PATIENCE = 1e5, 3e9
"""The steps, or the work, after which the present rates count as a forecast. They often fall."""
_TRIVIAL = 2e6
"""Up to this work, a step has no cap."""
_SPENT, _EXPECTED_STEPS = 0.9, 200
"""The share of the tolerance that may be spent, and how many time steps it is first spread over."""
_CUT, _OVERDRAFT = 0.4, 5
"""In budgets of a step: what is cut off at the front, and the loss from which it is redone."""
_GROSS = 1e-5
"""A step that loses this much, or a thousand budgets more, was too long and not just too narrow."""


class Limits(NamedTuple):
    tol: float
    max_steps: float
    max_work: float
    max_memory: float
    mesh: Mesh | None


class WeakRateFound(Exception):
    """The boxes have reached a weak propensity, so they may not hold the law's derivatives."""


class SlidingWindows:
    """Runs a law from one state through windows that it chooses.

    `weak` says what to do about weak propensities (see `weak_rates.py`): nothing, raise
    `WeakRateFound`, or run the floored chain in the same boxes, so that they hold its law too.
    """

    def __init__(
        self,
        reachable: Reachable,
        start: np.ndarray,
        params: dict[str, Any],
        horizon: float,
        limits: Limits,
        weak: Literal["ignore", "raise", "hold"],
    ) -> None:
        self.reachable, self.space, self.start = reachable, reachable.space, start
        self.values = {**self.space.model.constants, **params}
        self.horizon, self.limits, self.weak = max(horizon, 1e-100), limits, weak
        self.origin = start[reachable.free]
        self.laws = [np.ones((1,) * len(self.origin)) for _ in range(1 + (weak == "hold"))]
        self.dropped, self.crossed, self.lengths = np.zeros(len(self.laws)), 0.0, set()
        self.steps = self.tried = self.kept = 0  # Steps that count, all steps, and stored cells.
        self.work = self.peak = 0.0
        self.fresh = True  # Whether the mass has yet to leave the start.
        self.exits = Patch(self.space, start, self.origin, self.laws[0].shape, self.values).exits
        rates = self._propensities(list(self.origin[:, None]))
        if not np.isfinite(rates.sum()) or rates.min() < 0:
            raise SolverError(Status.INVALID_RATE.message)
        self.control = StepControl(reachable, self._propensities, rates.sum(), self.horizon)

    def run(self, gaps: np.ndarray) -> tuple[Track, Plan]:
        """The law after each gap of time, and the time steps that led there."""
        taken, rows, later = [], [], np.cumsum(gaps[::-1])[::-1] - gaps
        for index, gap in enumerate(gaps.tolist()):
            left = gap
            while True:
                # Each step may spend its share, by time, of the tolerance that is left.
                ahead = max(left + later[index], 1e-100)
                share = min(self.control.dt, left) / ahead
                share = np.clip(share, 1 / (_EXPECTED_STEPS + len(gaps) - index), 0.5)
                box, dt = self._time_step(left, ahead, self._unspent * share)
                window = tuple(map(tuple, box.interior[:, self.reachable.free].tolist()))
                taken.append((window, float(box.cap), index, dt / gap if gap else 1.0))
                if (left := left - dt) <= 0:
                    break
            rows.append(self._row(box))
        shape = np.max([row.p.shape for row in rows], axis=0)
        self._require_room(volume(shape), volume(shape) * len(rows))
        p = np.zeros((len(rows), *Grid(self.space, tuple(shape), self.limits.mesh).shape))
        for target, row in zip(p, rows, strict=True):
            target[tuple(map(slice, row.p.shape))] = row.p
        track = Track(p, *map(np.array, list(zip(*rows, strict=True))[1:]))
        windows, caps, indices, shares = zip(*taken, strict=True)
        params = tuple(_frozen(self.values[name]) for name in self.space.model.parameters)
        return track, Plan(windows, caps, indices, shares, params, self.work, tuple(self.lengths))

    @property
    def _unspent(self) -> float:
        return _SPENT * self.limits.tol - self.dropped.max()

    def _require_room(self, cells: float, kept: float) -> None:
        require_room(self.space.model, cells, kept, False, self.limits.max_memory, self.limits.mesh)

    def _propensities(self, points: Any) -> np.ndarray:
        """Those of the chain that spreads furthest. Axes: point, reaction."""
        counts = self.space.counts(points, self.start, np)
        with np.errstate(all="ignore"):
            rates = self.space.kinetics.propensities(counts, self.values, np)
            if self.weak == "hold":
                rates = weak_rates.floored(self.space.model, counts, self.values, self.horizon, np)[
                    0
                ]
        return np.stack(np.broadcast_arrays(points[0], *rates)[1:], axis=1)

    def _chains(self, patch: Patch) -> list[list[Any]]:
        """The propensities for each of the laws."""
        if self.weak == "ignore":
            return [patch.rates]
        floored, differs = patch.floored(self.horizon)
        if differs and self.weak == "raise":
            raise WeakRateFound
        return [patch.rates, floored][: len(self.laws)]

    def _time_step(self, left: float, ahead: float, budget: float) -> tuple[Placed, float]:
        """Advance by up to `left`, and aim to lose less than `budget`."""
        control, sides = self.control, 2 * len(self.origin) + 1  # The faces, and the cap.
        small = _CUT * budget / sides
        front = self._front(small)
        dt = control.duration(front, left)
        while True:
            box, patch = self._choose(front, dt, ahead)
            found, dropped, steps = [], [], 0
            for p, rates in zip(self.laws, self._chains(patch), strict=True):
                p, cut = moved(p, self.origin - box.origin, patch.dims)
                series = dt, SERIES_SHARE * budget, self.limits.mesh
                outcome, taken, skipped = patch.time_step(box, p, rates, *series)
                found.append(outcome)
                dropped.append(cut + skipped + outcome.absorbed.sum())
                self.work += float(taken) * p.size
                self.tried += taken
                steps = steps or taken
            if found[0].invalid > budget:
                raise SolverError(Status.INVALID_RATE.message)
            dropped[0] += found[0].invalid
            absorbed = np.sum([outcome.absorbed for outcome in found], axis=0)
            interior = box.interior[:, self.reachable.free] - box.origin
            losses = _losses(absorbed, interior, patch.exits > box.cap)
            # To redo a step costs more than to take from the budget of the later ones.
            if max(dropped) <= min(_OVERDRAFT * budget, _SPENT * self._unspent):
                break
            if max(dropped) > min(_GROSS + 1e3 * budget, 0.01) and box.cap * dt > 100:
                control.dt = dt = dt / 4
            wanted = max(_highest(patch.exits, absorbed, small), box.cap) + control.idle
            shortfall = math.log(wanted / (control.target(front, dt)[1] + control.idle))
            control.failed(losses > small / 2, max(shortfall, 0.0))
        self.laws, self.origin, self.exits = [f.p for f in found], box.origin, patch.exits
        self.dropped += dropped
        self.crossed += float(found[0].crossed)
        self.steps += steps
        self.fresh &= box.cap * dt < 1
        control.passed(self._log_rate(small) - front.log_rate, dt, losses > budget / sides)
        return box, dt

    def _choose(self, front: Front, dt: float, ahead: float) -> tuple[Placed, Patch]:
        """The next box, and its rates."""
        window, cap = self.control.target(front, dt)
        self._require_room(self.reachable.cells(window), self.kept)
        wider = self.control.widened(front, window, cap * dt)
        dims = tuple(map(int, self.reachable.dims(wider)))
        box, cells = self.reachable.around(wider, dims, cap), volume(dims)
        patch = Patch(self.space, self.start, box.origin, dims, self.values)
        # The factor 1.01 keeps rounding from putting the highest state above its own cap.
        if self.fresh:  # A single state says nothing of its neighbours' rates.
            low, high = (window - box.origin).astype(int)
            cap = max(cap, 1.01 * patch.exits[tuple(map(slice, low, high + 1))].max())
        top = 1.01 * float(patch.exits.max())
        self._require_time(min(cap, top), dt, ahead, cells)
        cap = top if top * dt * cells < _TRIVIAL and top < 10 * cap else min(cap, top)
        self.lengths.add(buffer_sizes(cells)[0])
        return box._replace(cap=cap), patch

    def _require_time(self, rate: float, dt: float, ahead: float, cells: float) -> None:
        self.peak = max(self.peak, rate)
        patient = self.tried < _PATIENCE[0] and self.work < _PATIENCE[1]
        falling = rate < 0.9 * self.peak
        steps = rate * (dt if patient or falling else ahead)
        for name, more, done, unit in (
            ("max_steps", 1, self.steps, "steps"),
            ("max_work", cells, self.work, "steps times states"),
        ):
            if done + more * steps > (limit := getattr(self.limits, name)):
                raise LimitError(
                    f"At {rate:.3g} events in a unit of time, on {cells:.3g} states, the law needs "
                    f"about {done + more * rate * ahead:.3g} {unit}, and the limit is "
                    f"{limit:.3g}. Check the parameters and the unit of time, and that no count "
                    "explodes, or raise " + mention(name) + "."
                )

    def _front(self, small: float) -> Front:
        """The faces and the exit rate past which there is less mass than `small`."""
        p = np.sum(self.laws, axis=0)
        ends = [
            [np.argmax(np.cumsum(m) > small), len(m) - 1 - np.argmax(np.cumsum(m[::-1]) > small)]
            for m in _marginals(p)
        ]
        ends = np.array(ends).T
        # The mode of each face, as an index into p.
        faces = [p.take([i], axis) for side in ends for axis, i in enumerate(side)]
        modes = np.array([np.unravel_index(face.argmax(), face.shape) for face in faces])
        peaks = np.clip((modes - ends[:1]) / np.maximum(ends[1:] - ends[:1], 1), 0, 1)
        support, peaks = self.origin + ends.astype(float), peaks.reshape(2, p.ndim, p.ndim)
        return Front(support, peaks, self._log_rate(small), -math.log(small))

    def _log_rate(self, small: float) -> float:
        return math.log(_highest(self.exits, np.sum(self.laws, axis=0), small) + self.control.idle)

    def _row(self, box: Placed) -> Track:
        """The law as it is now, without the empty cells at its faces."""
        held = [np.flatnonzero(m) if m.any() else [0] for m in _marginals(self.laws[0])]
        p = self.laws[0][tuple(slice(h[0], h[-1] + 1) for h in held)]
        self.kept += self.laws[0].size
        totals = self.dropped[0], self.crossed, self.steps, np.int32(Status.OK)
        return Track(p, self.origin + [h[0] for h in held], box.interior, *totals)


def _marginals(p: np.ndarray) -> list[np.ndarray]:
    result = []
    for _ in range(p.ndim):
        result.append(p.reshape(len(p), -1).sum(axis=1))
        p = p.sum(axis=0)
    return result


def _highest(exits: np.ndarray, p: np.ndarray, small: float) -> float:
    """The exit rate above which there is less mass than `small`, from bins that are 1% wide."""
    held = p > small / p.size / 10
    rates = exits[held]
    if not (top := rates.max(initial=0.0)):
        return 0.0
    drop = (-100 * np.log(np.maximum(rates / top, 1e-30))).astype(int)
    above = np.cumsum(np.bincount(drop, p[held])) > small
    return float(top * math.exp(-np.argmax(above) / 100)) if above.any() else 0.0


def _losses(absorbed: np.ndarray, interior: np.ndarray, capped: np.ndarray) -> np.ndarray:
    """The mass at each face, and then above the cap."""
    each = list(zip(_marginals(absorbed), *interior.astype(int), strict=True))
    below = [marginal[:low].sum() for marginal, low, _ in each]
    above = [marginal[high + 1 :].sum() for marginal, _, high in each]
    return np.array([*below, *above, absorbed[capped].sum()])


def _frozen(value: Any) -> Any:
    """A number, or an array as nested tuples, which can be hashed."""
    return tuple(map(_frozen, value)) if np.ndim(value) else float(value)

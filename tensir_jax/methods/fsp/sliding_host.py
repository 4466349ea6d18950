"""Sliding-window finite state projection with the windows chosen in NumPy, for `transient`.

It does what `sliding_jit.py` does, but between two time steps it is free to allocate. So it needs
no buffer size in advance and compiles nothing for the model, and it can refuse a job in words.
"""

import contextlib
import functools
import math
from typing import Any, Literal

import jax
import numpy as np

from tensir_jax.errors import LimitError, ModelError, SolverError
from tensir_jax.methods.fsp import weak_rates
from tensir_jax.methods.fsp.fixed_plan import SERIES_SHARE, Track
from tensir_jax.methods.fsp.host_step import Patch, buffer_sizes, moved
from tensir_jax.methods.fsp.placement import Grid, Limits, Placed, Plan, Reachable, volume
from tensir_jax.methods.fsp.step_control import Front, StepControl
from tensir_jax.status import Status
from tensir_jax.util.messages import mention

_PATIENT_STEPS = 1e5
"""The steps after which the present rates count as a forecast. Until then they often fall."""
_PATIENT_WORK = 3e9
"""The same in cells times steps: some seconds."""
_TRIVIAL = 2e6
"""Up to this work a step has no cap, which would save less than a retry costs."""
_SPENT = 0.9
"""The share of the tolerance that may be spent. The rest is left for a run in known boxes."""
_EXPECTED_STEPS = 200
"""A step's *budget* is at least what it would get as one of so many, besides one for each time."""
_CUT = 0.4
"""The share of a budget that is cut off at the front. The rest is for what the step absorbs."""
_OVERDRAFT = 5
"""The budgets that a step may lose. To take them from later steps costs less than to redo it."""
_GROSS = 1e-5
"""A step that loses this much, or a thousand budgets more, was too long and not just too narrow."""


def follow_the_mass(
    reachable: Reachable, start: Any, params: Any, gaps: np.ndarray, limits: Limits, traced: bool
) -> tuple[Track, Plan]:
    """The law after each gap of time, and time steps that hold its derivatives too.

    Unless a derivative is being `traced`, it is no failure if only the law itself can be held.
    """
    if limits.mesh and limits.mesh.is_multi_process:
        raise ModelError(
            "Boxes that follow the mass are chosen in one process's memory, and this mesh spans "
            "several. Give box= or like=, or a mesh of jax.local_devices()."
        )
    windows = functools.partial(_SlidingWindows, reachable, start, params, float(gaps.sum()))
    with contextlib.suppress(_WeakRateFound):
        return windows(limits, "raise").run(gaps)
    # Even with no derivative in sight, the law may serve as `like=` for one.
    with contextlib.suppress(*(() if traced else (LimitError, SolverError))):
        return windows(limits._replace(tol=weak_rates.FLOOR * limits.tol), "hold").run(gaps)
    return windows(limits, "ignore").run(gaps)


class _WeakRateFound(Exception):
    """The boxes have reached a weak propensity, so they may not hold the law's derivatives."""


class _SlidingWindows:
    """Runs a law from one state through windows that it chooses.

    `weak` says what to do about weak propensities (see `weak_rates.py`): nothing, raise
    `_WeakRateFound`, or run the floored chain in the same boxes, so that they hold its law too.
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
        # The real law and perhaps the floored one, on the box that begins at `origin`.
        self.origin = start[reachable.free]
        self.laws = [np.ones((1,) * len(self.origin)) for _ in range(1 + (weak == "hold"))]
        self.exits = Patch(self.space, start, self.origin, self.laws[0].shape, self.values).exits
        self.fresh = True  # Whether the mass has yet to leave the start.
        # The losses so far, as in `Track`: those of each law, and the real one's to a limit.
        self.dropped, self.crossed = np.zeros(len(self.laws)), 0.0
        self.steps = self.tried = 0  # The steps that were kept, and all of them.
        self.work = self.peak = 0.0  # Cells times steps, and the highest gamma so far.
        self.kept, self.lengths = 0, set()  # The cells of the results, and the buffers' lengths.
        rates = self._propensities(list(self.origin[:, None]))
        if not np.isfinite(rates.sum()) or rates.min() < 0:
            raise SolverError(Status.INVALID_RATE.message)
        self.control = StepControl(reachable, self._propensities, rates.sum(), self.horizon)

    def run(self, gaps: np.ndarray) -> tuple[Track, Plan]:
        """The law after each gap of time, and the time steps that led there."""
        taken, rows = [], []
        later = np.cumsum(gaps[::-1])[::-1] - gaps  # The time after each gap.
        for index, gap in enumerate(gaps.tolist()):
            left = gap
            while True:
                # Each step may spend its share, by time, of the tolerance that is left.
                ahead = max(left + later[index], 1e-100)
                share = min(self.control.dt, left) / ahead
                share = np.clip(share, 1 / (_EXPECTED_STEPS + len(gaps) - index), 0.5)
                box, dt = self._time_step(left, ahead, self._unspent * share)
                window = _frozen(box.interior[:, self.reachable.free])
                taken.append((window, float(box.cap), index, dt / gap if gap else 1.0))
                if (left := left - dt) <= 0:
                    break
            rows.append(self._row(box))
        windows, caps, indices, shares = zip(*taken, strict=True)
        params = tuple(_frozen(self.values[name]) for name in self.space.model.parameters)
        plan = Plan(windows, caps, indices, shares, params, self.work, tuple(self.lengths))
        return self._stacked(rows), plan

    def _stacked(self, rows: list[Track]) -> Track:
        """The laws at all times, padded to one shape."""
        shape = np.max([row.p.shape for row in rows], axis=0)
        cells = volume(shape)
        self.limits.require_room(self.space.model, cells, cells * len(rows), gradient=False)
        p = np.zeros((len(rows), *Grid(self.space, tuple(shape), self.limits.mesh).shape))
        for target, row in zip(p, rows, strict=True):
            target[tuple(map(slice, row.p.shape))] = row.p
        rest = jax.tree.map(lambda *each: np.array(each), *(row._replace(p=None) for row in rows))
        return rest._replace(p=p)

    @property
    def _unspent(self) -> float:
        return _SPENT * self.limits.tol - self.dropped.max()

    def _propensities(self, points: Any) -> np.ndarray:
        """Those of the chain that spreads furthest. Axes: point, reaction."""
        counts = self.space.counts(points, self.start, np)
        with np.errstate(all="ignore"):
            rates = self.space.kinetics.propensities(counts, self.values, np)
            if self.weak == "hold":
                found = weak_rates.floored(self.space.model, counts, self.values, self.horizon, np)
                rates = found.rates
        # A constant rate gets an entry for each point.
        return np.stack(np.broadcast_arrays(points[0], *rates)[1:], axis=1)

    def _chains(self, patch: Patch) -> list[list[Any]]:
        """The propensities for each of the laws."""
        if self.weak == "ignore":
            return [patch.rates]
        floored, differs = patch.floored(self.horizon)
        if differs and self.weak == "raise":
            raise _WeakRateFound
        return [patch.rates, floored][: len(self.laws)]

    def _time_step(self, left: float, ahead: float, budget: float) -> tuple[Placed, float]:
        """Advance by up to `left`, and aim to lose less than `budget`. It gives the box and dt.

        `ahead` is the time until the last output, from which a refusal forecasts the work.
        """
        control, sides = self.control, 2 * len(self.origin) + 1  # The faces, and the cap.
        small = _CUT * budget / sides
        front = self._front(small)
        dt = control.duration(front, left)
        while True:
            box, patch = self._choose(front, dt, ahead)
            found, dropped, steps = self._attempt(box, patch, dt, budget)
            absorbed = np.sum([outcome.absorbed for outcome in found], axis=0)
            interior = box.interior[:, self.reachable.free] - box.origin
            losses = _losses(absorbed, interior, capped=patch.exits > box.cap)
            if max(dropped) <= min(_OVERDRAFT * budget, _SPENT * self._unspent):
                break
            # A step of a hundred events or fewer is not worth shortening.
            if max(dropped) > min(_GROSS + 1e3 * budget, 0.01) and box.cap * dt > 100:
                control.dt = dt = dt / 4
            # The cap that would have held the absorbed mass, against the one that comes next.
            wanted = max(_highest(patch.exits, absorbed, small), box.cap)
            _, next_cap = control.target(front, dt)
            shortfall = math.log((wanted + control.idle) / (next_cap + control.idle))
            control.failed(leaked=losses > small / 2, shortfall=max(shortfall, 0.0))
        self.laws, self.origin, self.exits = [f.p for f in found], box.origin, patch.exits
        self.dropped += dropped
        self.crossed += float(found[0].crossed)
        self.steps += steps
        self.fresh &= box.cap * dt < 1
        control.passed(self._log_rate(small) - front.log_rate, dt, losses > budget / sides)
        return box, dt

    def _attempt(self, box: Placed, patch: Patch, dt: float, budget: float) -> tuple[Any, Any, int]:
        """The outcome and the loss of each law in a box, and the steps of the real one."""
        found, dropped, steps = [], [], []
        for p, rates in zip(self.laws, self._chains(patch), strict=True):
            p, cut = moved(p, self.origin - box.origin, patch.dims)
            tol, mesh = SERIES_SHARE * budget, self.limits.mesh
            outcome, taken, skipped = patch.time_step(box, p, rates, dt, tol, mesh)
            found.append(outcome)
            dropped.append(cut + skipped + outcome.absorbed.sum())
            steps.append(taken)
            self.work += float(taken) * p.size
            self.tried += taken
        # A trace of mass on an invalid rate counts as lost. No wider box would save more of it.
        if found[0].invalid > budget:
            raise SolverError(Status.INVALID_RATE.message)
        dropped[0] += found[0].invalid
        return found, dropped, steps[0]

    def _choose(self, front: Front, dt: float, ahead: float) -> tuple[Placed, Patch]:
        """The next box, and its rates."""
        window, cap = self.control.target(front, dt)
        cells = self.reachable.cells(window)
        self.limits.require_room(self.space.model, cells, self.kept, gradient=False)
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
        # Where it costs next to nothing, no state of the box is capped.
        cap = top if top * dt * cells < _TRIVIAL and top < 10 * cap else min(cap, top)
        self.lengths.add(buffer_sizes(cells)[0])
        return box._replace(cap=cap), patch

    def _require_time(self, rate: float, dt: float, ahead: float, cells: float) -> None:
        """Refuse a job whose next step passes a limit, or whose rates will and do not fall."""
        self.peak = max(self.peak, rate)
        patient = self.tried < _PATIENT_STEPS and self.work < _PATIENT_WORK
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
        ends = np.array([_ends(marginal, small) for marginal in _marginals(p)]).T
        # The mode of each face, as an index into p. Axes: face, axis.
        faces = [p.take([i], axis) for side in ends for axis, i in enumerate(side)]
        modes = np.array([np.unravel_index(face.argmax(), face.shape) for face in faces])
        peaks = np.clip((modes - ends[:1]) / np.maximum(ends[1:] - ends[:1], 1), 0, 1)
        support, peaks = self.origin + ends.astype(float), peaks.reshape(2, p.ndim, p.ndim)
        return Front(support, peaks, log_rate=self._log_rate(small), nats=-math.log(small))

    def _log_rate(self, small: float) -> float:
        return math.log(_highest(self.exits, np.sum(self.laws, axis=0), small) + self.control.idle)

    def _row(self, box: Placed) -> Track:
        """The law as it is now, without the empty cells at its faces."""
        held = [np.flatnonzero(m) if m.any() else [0] for m in _marginals(self.laws[0])]
        p = self.laws[0][tuple(slice(cells[0], cells[-1] + 1) for cells in held)]
        origin = self.origin + [cells[0] for cells in held]
        self.kept += self.laws[0].size
        return Track(p, origin, box.interior, self.dropped[0], self.crossed, self.steps)


def _ends(marginal: np.ndarray, small: float) -> tuple[Any, Any]:
    """The first and the last index, past which there is less mass than `small`."""
    below, above = (np.argmax(np.cumsum(m) > small) for m in (marginal, marginal[::-1]))
    return below, len(marginal) - 1 - above


def _marginals(p: np.ndarray) -> list[np.ndarray]:
    """That of each axis. Each is summed from what the one before left, so p is read only twice."""
    result = []
    for _ in range(p.ndim):
        result.append(p.reshape(len(p), -1).sum(axis=1))
        p = p.sum(axis=0)
    return result


def _highest(exits: np.ndarray, p: np.ndarray, small: float) -> float:
    """The exit rate above which there is less mass than `small`, from bins that are 1% wide."""
    held = p > small / p.size / 10  # The other cells hold a tenth of it at most.
    rates = exits[held]
    if not (top := rates.max(initial=0.0)):
        return 0.0
    # Each cell's bin, counted down from the top rate.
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

"""The exact likelihood, driven from the host through programs that are already compiled."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from tensir_jax.errors import LimitError, SolverError
from tensir_jax.inference.parameter_vector import Space, checked_values
from tensir_jax.inference.progress import Progress
from tensir_jax.inference.surrogate.plateau import Plateau, extended, slowed
from tensir_jax.likelihoods.base import Params, PlannedLikelihood
from tensir_jax.likelihoods.solution import Solution
from tensir_jax.status import Status
from tensir_jax.util.devices import in_threads

_WIDENINGS = 4
_REMEMBERED = 8
_WORTH_COMPILING = 4e5
"""In steps of the solvers."""


class Evaluation(NamedTuple):
    """The likelihood at one point. `total` is −inf wherever the point cannot be used."""

    total: float
    gradient: np.ndarray
    """In the free entries, on the natural scale."""
    solution: Solution

    @property
    def status(self) -> Status:
        """The first status that is not OK, if there is one."""
        codes = np.ravel(self.solution.status)
        return Status(int(codes[np.argmax(codes != Status.OK)]))


class Evaluator:
    """Evaluates at vectors of free entries on the natural scale, and widens windows on the way.

    Several points are spread over `mesh`. Where that is only the cores of this machine, and not
    `batched`, threads do so: they share the compiled programs, and none waits for another.
    """

    def __init__(
        self,
        loglik: PlannedLikelihood,
        space: Space,
        mesh: Mesh | None = None,
        batched: bool = False,
        progress: Progress | None = None,
    ) -> None:
        self.loglik, self.space, self.progress = loglik, space, progress or Progress()
        self.plateaus: tuple[Plateau, ...] = ()
        """Beyond their knees, the likelihood is extrapolated and not solved."""
        self._mesh, self._threads = None if loglik.is_sharded else mesh, 1
        cores = self._mesh and not self._mesh.is_multi_process and jax.default_backend() == "cpu"
        if self._mesh and cores and not batched:
            self._mesh, self._threads = None, self._mesh.size
        self._known: dict[Any, Any] = {}
        """The latest solves. Searches come back to their points, and `prepare` works ahead."""
        self.widened_at: list[np.ndarray] = []
        self.refusal = ""
        """Why the last window could not be widened."""
        self.latest: Solution | None = None
        """The last solution that could be used."""
        self.lean = False
        """Whether values alone come from the program that has no gradient."""
        self._slack = 0.0, -np.inf

    @contextlib.contextmanager
    def roughly(self, rtol: float, floor: float = -np.inf) -> Iterator[None]:
        """Allow an error of `rtol` in each interval, and a failure for a total below `floor`.

        Far from the data, the last digits can take most of the time.
        """
        outer, self._slack = self._slack, (rtol, floor)
        try:
            yield
        finally:
            self._slack = outer

    def expect(self, count: int) -> None:
        """Choose the program for so many values, at about the cost of the latest one.

        The one with the gradient is compiled already. The other runs about twice as fast, but
        takes seconds to compile. A clock must not decide, since the two can differ in rounding.
        """
        self.lean = self.lean or self.worth_compiling(count)

    def worth_compiling(self, count: int) -> bool:
        """Whether so many evaluations take about as long as a compilation, or longer."""
        return bool(self.latest and count * self.work(self.latest) > _WORTH_COMPILING)

    def work(self, solution: Solution) -> float:
        """What a solution cost, in steps of the Laplace route."""
        return float(np.sum(solution.steps, dtype=float) * self.loglik.step_cost)

    def __call__(
        self, values: np.ndarray, *, gradient: bool = True, widen: bool = True
    ) -> Evaluation:
        slow, lacking = slowed(self.plateaus, values)
        found = self._solved(slow, gradient, widen)
        if not self.plateaus:
            return found
        solution = found.solution._replace(pointwise=found.solution.pointwise + lacking)
        return Evaluation(*extended(self.plateaus, lambda _: found[:2], values), solution)

    def _solved(self, values: np.ndarray, gradient: bool, widen: bool) -> Evaluation:
        for attempt in range(_WIDENINGS + 1):
            self._solve([values], gradient)
            solution, grads = self._known[values.tobytes(), gradient, self._slack]
            total = float(np.sum(solution.pointwise))
            slope = np.zeros_like(values) if grads is None else self.space.join(grads)
            # A window that holds the value but not its derivative gives NaN for the latter.
            narrow = np.any(solution.status == Status.WINDOW_TOO_SMALL) or (
                np.isfinite(total) and np.isnan(slope).any()
            )
            if not (narrow and widen and attempt < _WIDENINGS and self.widen(values)):
                usable = np.isfinite([total, *slope]).all() and np.all(solution.status == Status.OK)
                if usable:
                    self.latest = solution
                    return Evaluation(total, slope, solution)
                return Evaluation(-np.inf, np.zeros_like(values), solution)
        raise AssertionError("the last attempt returns")

    def prepare(self, points: Sequence[np.ndarray] | np.ndarray, *, gradient: bool = True) -> None:
        """Solve at once for points that are about to be asked for, if there are cores for that."""
        if self._threads > 1:
            self._solve([slowed(self.plateaus, values)[0] for values in points], gradient)

    def _solve(
        self, points: Sequence[np.ndarray] | np.ndarray, gradient: bool, falls: Any = 0.0
    ) -> None:
        pairs = zip(points, np.broadcast_to(falls, len(points)), strict=True)
        keyed = {(pair[0].tobytes(), gradient, self._slack): pair for pair in pairs}
        if new := {key: pair for key, pair in keyed.items() if key not in self._known}:

            def solve(pair: tuple[np.ndarray, float]) -> Any:
                loglik = self.loglik.relaxed(*self._slack, pair[1])
                found = loglik.evaluate(self.space.params(pair[0]), gradient=gradient)
                self.progress.evaluated()
                return found

            found = in_threads(solve, list(new.values()), self._threads)
            self._known = dict([*self._known.items()][-_REMEMBERED:])
            self._known.update(zip(new, found, strict=True))

    def widen(self, values: np.ndarray) -> bool:
        """Make the windows wide enough at this point, and say whether that changed them."""
        try:
            wider = self.loglik.adapted(self.space.params(values))
        except (LimitError, SolverError) as error:
            self.refusal = str(error)
            return False
        if wider is self.loglik:
            return False
        self.loglik, self._known = wider, {}
        self.widened_at.append(values)
        return True

    def pointwise(self, points: np.ndarray, falls: Any = 0.0) -> np.ndarray:
        """Points × intervals, with NaN in the rows of points that cannot be used.

        `falls` are guesses of how far each total lies below the maximum.
        """
        slow, lacking = slowed(self.plateaus, points)
        return self._rows(slow, falls) + lacking

    def _rows(self, points: np.ndarray, falls: Any) -> np.ndarray:
        if (mesh := self._mesh) is None:
            self._solve(points, not self.lean, falls)
            return np.array([self._row(values) for values in points])
        rows, falls = [], np.broadcast_to(falls, len(points))
        for first in range(0, len(points), mesh.size):
            batch = points[first : first + mesh.size]
            padded = np.resize(batch, (mesh.size, self.space.size))
            loglik = self.loglik.relaxed(*self._slack, falls[first : first + mesh.size].max())
            found = np.asarray(_one_per_device(loglik, self.space, padded, mesh))
            self.progress.evaluated(len(batch))
            for values, row in zip(batch, found, strict=False):
                rows.append(row if np.isfinite(row).all() else self._row(values))
        return np.array(rows)

    def _row(self, values: np.ndarray) -> np.ndarray:
        found = self._solved(values, not self.lean, True)
        pointwise = np.ravel(found.solution.pointwise)
        return pointwise if np.isfinite(found.total) else np.full(pointwise.shape, np.nan)

    def failure(self, values: np.ndarray, where: str) -> SolverError:
        """Why a point cannot be used, in words."""
        found = self(values)
        opening = f"The likelihood cannot be used at {where} ({self.space.describe(values)})"
        if found.status != Status.OK:
            interval = int(np.argmax(np.ravel(found.solution.status) != Status.OK))
            cause = found.status.message
            if found.status == Status.WINDOW_TOO_SMALL:
                cause = self.refusal or cause
            return SolverError(f"{opening}, in {self.loglik.describe(interval)}. {cause}")
        impossible = np.flatnonzero(~np.isfinite(found.solution.pointwise))
        cause = "its gradient is not finite"
        if impossible.size:
            cause = f"the data are impossible there, in {self.loglik.describe(int(impossible[0]))}"
        return SolverError(
            f"{opening}: {cause}. Check the model and any fixed values, or give another start."
        )

    def starts(self, space: Space, start: Params | None) -> Iterator[np.ndarray]:
        """Positions in `space` to start from, best first. Only entries not in `start` vary."""
        given = checked_values(self.loglik.specs, start, "start", closed=False)
        free = self.space.join({spec.name: spec.name not in given for spec in space.specs}) > 0
        values = self.space.join({**self.loglik.initial_values(), **given} if free.any() else given)
        # A guess may be 0, or outside the prior. Move it a little way inside.
        values = np.where(np.isfinite(values), values, space.natural(np.zeros(space.size)))
        width = space.high - space.low
        with np.errstate(invalid="ignore"):
            near = [
                np.minimum(0.05 * width, np.where(edge == 0, 1e-3, 0.05 * np.abs(edge)))
                for edge in (space.low, space.high)
            ]
            values = np.where(values <= space.low, space.low + near[0], values)
            values = np.where(values >= space.high, space.high - near[1], values)
        first = space.unconstrained(values)
        yield first
        if free.any():
            for shift in (-2.0, 2.0, -5.0, -10.0):
                yield first + shift * free
            for shift in np.random.default_rng(0).normal(0, 2, (12, space.size)):
                yield first + shift * free


@functools.partial(jax.jit, static_argnames="mesh")
def _one_per_device(
    loglik: PlannedLikelihood, space: Space, points: jax.Array, mesh: Mesh
) -> jax.Array:
    (axis,), whole = mesh.axis_names, PartitionSpec()

    def local(loglik: PlannedLikelihood, space: Space, point: jax.Array) -> jax.Array:
        return jax.lax.all_gather(loglik.pointwise(space.params(point[0])).ravel(), axis)

    specs = (whole, whole, PartitionSpec(axis))
    spread = jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=whole, check_vma=False)
    return spread(loglik, space, points)

"""The exact likelihood, driven from the host through programs that are already compiled.

The optimiser, the surrogate and the sampler's checks all evaluate through one `Evaluator`. It turns
any failure into −inf, widens a truncation window that proves too small, remembers recent solves,
and chooses between the program with the gradient and the one that gives values only.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from tensir_jax.errors import LimitError, SolverError
from tensir_jax.inference.optimize.owlqn import Problem
from tensir_jax.inference.parameter_vector import ParameterSpace, checked_values
from tensir_jax.inference.progress import Progress
from tensir_jax.inference.surrogate.plateau import Plateau, extrapolated, slowed
from tensir_jax.likelihoods.base import Params, PlannedLikelihood, Refine, Slack
from tensir_jax.likelihoods.solution import Solution
from tensir_jax.status import Status
from tensir_jax.util.devices import in_threads, over_mesh

ROUGH = 1e-3
"""The error that is allowed in a value that only places something."""
_REMEMBERED = 8
"""The solves that are kept. A line search returns only to its last few points."""
_WORTH_COMPILING = 4e5
"""The `work` that takes about as long as one compilation."""
_INSIDE = 0.05
"""A start on or past a bound moves inside by this share of the bound."""
_ABOVE_ZERO = 1e-3
"""Where it moves to if the bound is 0."""
_SHIFTS = (-2.0, 2.0, -5.0, -10.0)
"""Where the guess fails, all log-rates are shifted by these, mostly to slower ones."""
_RANDOM_STARTS = 12
"""The random shifts that are tried after those."""
_RANDOM_SD = 2
"""Of such a shift, which so reaches a factor of 50 either way."""
_ANY_ERROR = 30.0
"""A value within this still shows whether a point is worth a better one."""
_TOO_SMALL = Status.WINDOW_TOO_SMALL, Status.TOO_MANY_JUMPS
"""The failures that `adapted` can mend."""

Grade = Callable[[np.ndarray, float], float]
"""The error that is allowed at a point, given a rough total there, which may be NaN."""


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
        space: ParameterSpace,
        mesh: Mesh | None = None,
        batched: bool = False,
        progress: Progress | None = None,
    ) -> None:
        self.loglik, self.space, self.progress = loglik, space, progress or Progress()
        self.plateaus: tuple[Plateau, ...] = ()
        """Beyond their knees, the likelihood is extrapolated and not solved."""
        self._mesh, self._threads = None if loglik.traits.is_sharded else mesh, 1
        local = jax.default_backend() == "cpu" and not batched
        if self._mesh and local and not self._mesh.is_multi_process:
            self._mesh, self._threads = None, self._mesh.size
        self._known: dict[Any, Any] = {}
        """The latest solves. Searches come back to their points, and `prepare` works ahead."""
        self.widened_at: list[np.ndarray] = []
        """The points at which windows were widened. A resumed run widens at them again."""
        self.widening_error = ""
        """Why the last window could not be widened."""
        self.latest: Solution | None = None
        """The last solution that could be used."""
        self.statuses: list[Status] = []
        """Of each point that a `problem` was asked for."""
        self.value_only = False
        """Whether values alone come from the program that has no gradient."""
        self._tolerances = 0.0, -np.inf
        self._grading: tuple[Grade, Any] | None = None
        self._guesses: dict[bytes, dict[str, np.ndarray]] = {}

    @contextlib.contextmanager
    def relaxed(self, rtol: float, cutoff: float = -np.inf) -> Iterator[None]:
        """Allow an error of `rtol` in each interval, and a failure for a total below `cutoff`.

        Far from the data, the last digits can take most of the time.
        """
        outer, self._tolerances = self._tolerances, (rtol, cutoff)
        try:
            yield
        finally:
            self._tolerances = outer

    @contextlib.contextmanager
    def graded(self, grade: Grade, *, refine: Refine = True) -> Iterator[None]:
        """Solve a likelihood with `noise` on its coarsest grid, and again if `grade` asks for more.

        Without `refine`, a point that would need a finer grid fails.
        """
        outer, self._grading = self._grading, (grade, refine) if self.loglik.traits.noise else None
        try:
            yield
        finally:
            self._grading = outer

    def expect(self, count: int) -> None:
        """Choose the program for so many values, at about the cost of the latest one.

        The one with the gradient is compiled already. The other runs about twice as fast, but
        takes seconds to compile. A clock must not decide, since the two can differ in rounding.
        """
        self.value_only |= self.worth_compiling(count)

    def worth_compiling(self, count: int) -> bool:
        """Whether so many evaluations take about as long as a compilation, or longer."""
        return bool(self.latest and count * self.work(self.latest) > _WORTH_COMPILING)

    def work(self, solution: Solution) -> float:
        """What a solution cost, in steps of the Laplace route."""
        return float(np.sum(solution.steps, dtype=float) * self.loglik.traits.step_cost)

    def __call__(
        self, values: np.ndarray, *, gradient: bool = True, widen: bool = True
    ) -> Evaluation:
        """The likelihood at one point. Without `gradient`, zeros stand in for it."""
        slow, correction = slowed(self.plateaus, values)
        found = self._solved(slow, gradient, widen)
        if not self.plateaus:
            return found
        solution = found.solution._replace(pointwise=found.solution.pointwise + correction)
        return Evaluation(*extrapolated(self.plateaus, lambda _: found[:2], values), solution)

    def problem(self, *, widen: bool = True) -> Problem:
        """Minus the log-likelihood, to minimise on the unconstrained scale."""
        space = self.space

        def cost(position: np.ndarray) -> tuple[float, np.ndarray]:
            found = self(space.constrain(position), widen=widen)
            self.statuses.append(found.status)
            return -found.total, -found.gradient * space.jacobian(position)

        return Problem(
            smooth=cost,
            logarithmic=np.isfinite(space.low),
            penalty=np.zeros(space.size),
            prepare=functools.partial(self.prepare, space),
            announce=self.progress.phase,
        )

    def _solved(self, values: np.ndarray, gradient: bool, widen: bool) -> Evaluation:
        """Solve at one point, and again after `adapted` if the windows were too small."""
        self._solve([values], gradient)
        solution, grads = self._known[self._key(values, gradient)]
        total = float(np.sum(solution.pointwise))
        score = np.zeros_like(values) if grads is None else self.space.join(grads)
        # A window that holds the value but not its derivative gives NaN for the latter.
        narrow = np.isfinite(total) and np.isnan(score).any()
        narrow = narrow or np.isin(solution.status, _TOO_SMALL).any()
        if narrow and widen and self.widen(values):
            return self._solved(values, gradient, widen=False)
        if np.isfinite([total, *score]).all() and np.all(solution.status == Status.OK):
            self.latest = solution
            return Evaluation(total, score, solution)
        return Evaluation(-np.inf, np.zeros_like(values), solution)

    def prepare(
        self, space: ParameterSpace, positions: Sequence[np.ndarray], *, gradient: bool = True
    ) -> None:
        """Solve at once at positions that are about to be asked for, if there are spare cores."""
        if self._threads > 1:
            self._solve([slowed(self.plateaus, space.constrain(x))[0] for x in positions], gradient)

    def solve_all(self, points: np.ndarray) -> None:
        """Solve at all these points, with gradients. They are remembered until the next solve."""
        self._solve(points, True)

    def _key(self, values: np.ndarray, gradient: bool) -> tuple[Any, ...]:
        return values.tobytes(), gradient, self._tolerances, self._grading

    def _graded(self, values: np.ndarray, gradient: bool, grade: Grade, refine: Refine) -> Any:
        params = self.space.params(values)
        found = self.loglik.relaxed(Slack(atol=_ANY_ERROR, refine=False)).evaluate(
            params, gradient=gradient
        )
        allowed = max(grade(values, float(np.sum(found[0].pointwise))), self.loglik.traits.noise)
        if np.all(found[0].status == Status.OK):
            if np.sum(found[0].error_bound) <= allowed:
                return found
        elif not refine:
            return found
        return self.loglik.relaxed(Slack(atol=allowed, refine=refine)).evaluate(
            params, gradient=gradient
        )

    def _solve(
        self, points: Sequence[np.ndarray] | np.ndarray, gradient: bool, gaps: Any = 0.0
    ) -> None:
        """Bring the solutions at these points into `_known`, on threads if there are several."""

        def solve(job: tuple[np.ndarray, float]) -> Any:
            if self._grading:
                found = self._graded(job[0], gradient, *self._grading)
            else:
                loglik = self.loglik.relaxed(Slack(*self._tolerances, gap=job[1]))
                found = loglik.evaluate(self.space.params(job[0]), gradient=gradient)
            self.progress.evaluated()
            return found

        jobs = zip(points, np.broadcast_to(gaps, len(points)), strict=True)
        keyed = {self._key(job[0], gradient): job for job in jobs}
        if new := {key: job for key, job in keyed.items() if key not in self._known}:
            found = in_threads(solve, list(new.values()), self._threads)
            asked = {key: self._known[key] for key in keyed if key not in new}
            self._known = dict([*self._known.items()][-_REMEMBERED:]) | asked
            self._known.update(zip(new, found, strict=True))

    def replace(self, loglik: PlannedLikelihood) -> None:
        """Go over to the same likelihood on other routes."""
        if loglik is not self.loglik:
            self.loglik, self._known = loglik, {}

    def widen(self, values: np.ndarray) -> bool:
        """Make the windows wide enough at this point, and say whether that changed them."""
        try:
            wider = self.loglik.adapted(self.space.params(values))
        except (LimitError, SolverError) as error:
            self.widening_error = str(error)
            return False
        if wider is self.loglik:
            return False
        self.loglik, self._known = wider, {}
        self.widened_at.append(values)
        return True

    def pointwise(self, points: np.ndarray, gaps: Any = 0.0) -> np.ndarray:
        """Points × intervals, with NaN in the rows of points that cannot be used.

        `gaps` are guesses of how far each total lies below the maximum.
        """
        slow, correction = slowed(self.plateaus, points)
        return self._rows(slow, gaps) + correction

    def _rows(self, points: np.ndarray, gaps: Any) -> np.ndarray:
        if (mesh := self._mesh) is None:
            self._solve(points, not self.value_only, gaps)
            return np.array([self._row(values) for values in points])
        rows, gaps = [], np.broadcast_to(gaps, len(points))
        for first in range(0, len(points), mesh.size):
            batch = points[first : first + mesh.size]
            padded = np.resize(batch, (mesh.size, self.space.size))
            gap = gaps[first : first + mesh.size].max()
            loglik = self.loglik.relaxed(Slack(*self._tolerances, gap=gap))
            found = np.asarray(_one_per_device(loglik, self.space, padded, mesh))
            self.progress.evaluated(len(batch))
            # A device cannot widen its window, so the host repeats any point that failed.
            for values, row in zip(batch, found, strict=False):
                rows.append(row if np.isfinite(row).all() else self._row(values))
        return np.array(rows)

    def _row(self, values: np.ndarray) -> np.ndarray:
        found = self._solved(values, not self.value_only, widen=True)
        pointwise = np.ravel(found.solution.pointwise)
        return pointwise if np.isfinite(found.total) else np.full(pointwise.shape, np.nan)

    def explain(self, status: Status) -> str:
        """What a status means, or better, why the window that was too small stayed so."""
        return (status == Status.WINDOW_TOO_SMALL and self.widening_error) or status.message

    def failure(self, values: np.ndarray, where: str) -> SolverError:
        """Why a point cannot be used, in words."""
        found = self(values)
        opening = f"The likelihood cannot be used at {where} ({self.space.describe(values)})"
        if found.status != Status.OK:
            interval = int(np.argmax(np.ravel(found.solution.status) != Status.OK))
            cause = self.explain(found.status)
            return SolverError(f"{opening}, in {self.loglik.describe(interval)}. " + cause)
        impossible = np.flatnonzero(~np.isfinite(found.solution.pointwise))
        cause = "its gradient is not finite"
        if impossible.size:
            cause = f"the data are impossible there, in {self.loglik.describe(int(impossible[0]))}"
        remedy = "Check the model and any fixed values, or give another start."
        return SolverError(f"{opening}: {cause}. {remedy}")

    def _guess(self, given: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The likelihood's own start. It can take a second, so it is kept."""
        key = repr(list(given)).encode() + b"".join(x.tobytes() for x in given.values())
        if key not in self._guesses:
            self._guesses[key] = self.loglik.initial_values({**self.space.fixed, **given})
        return self._guesses[key]

    def starts(self, space: ParameterSpace, start: Params | None) -> Iterator[np.ndarray]:
        """Positions in `space` to start from, best first. Only entries not in `start` vary."""
        given = checked_values(self.loglik.specs, start, "start", closed=False)
        free = ~space.mask(given)
        values = self.space.join({**self._guess(given), **given} if free.any() else given)
        # A guess may be 0, or outside the prior. Move it a little way inside.
        values = np.where(np.isfinite(values), values, space.constrain(np.zeros(space.size)))
        bounds = np.array([space.low, space.high])
        with np.errstate(invalid="ignore"):
            margin = np.where(bounds == 0, _ABOVE_ZERO, _INSIDE * np.abs(bounds))
            margin = np.minimum(margin, _INSIDE * (space.high - space.low))
            values = np.where(values <= space.low, space.low + margin[0], values)
            values = np.where(values >= space.high, space.high - margin[1], values)
        yield (first := space.unconstrain(values))
        if free.any():
            random = np.random.default_rng(0).normal(0, _RANDOM_SD, (_RANDOM_STARTS, space.size))
            yield from (first + shift * free for shift in (*_SHIFTS, *random))


@functools.partial(jax.jit, static_argnames="mesh")
def _one_per_device(
    loglik: PlannedLikelihood, space: ParameterSpace, points: jax.Array, mesh: Mesh
) -> jax.Array:
    """Points × intervals, for as many points as the mesh has devices."""

    def local(loglik: PlannedLikelihood, space: ParameterSpace, own: jax.Array) -> jax.Array:
        return loglik.parts(space.params(own[0])).reshape(1, -1)

    return over_mesh(local, mesh, loglik, space, points)

"""The host's side of sampling: it starts the chains, and drives them a block of steps at a time.

Between blocks the host does what a compiled program cannot: it widens truncation windows, updates
the metric, reports progress and saves checkpoints.

A run makes *attempts*. Each runs the chains to their end, on a table if one pays, and then checks
the table at the draws. If that fails, the next has a finer table, or the likelihood itself.

Warm-up adapts the metric in windows, as Stan's and BlackJAX's do. It is shorter than theirs because
it starts from the Laplace approximation and pools all chains. Their schedule would also give other
draws for the same key, and checkpoints that were saved during warm-up rely on this one.
"""

import contextlib
import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from tensir_jax.errors import StorageError
from tensir_jax.inference.cross_check import CrossCheck, can_cross_check, cross_check, searching
from tensir_jax.inference.mcmc import kernel
from tensir_jax.inference.mcmc.kernel import Block, ChainState, Density, Program, Step, advance
from tensir_jax.inference.mcmc.options import SampleOptions, key_parts
from tensir_jax.inference.optimize.modes import Mode, Posterior
from tensir_jax.inference.optimize.owlqn import Point, Problem
from tensir_jax.inference.surrogate.plateau import Plateau, extrapolated, slowed
from tensir_jax.inference.surrogate.slabs import Slabs
from tensir_jax.inference.surrogate.surrogate import Surrogate, error_at_draws
from tensir_jax.inference.surrogate.survey import Survey
from tensir_jax.status import Status
from tensir_jax.util.devices import is_batched, meanwhile
from tensir_jax.util.limits import require_memory

STATISTICS = Step._fields[2:]
_EXACT_COUNT = 4
"""The steps of a block on the exact likelihood. Few, so that progress shows and Ctrl-C answers."""
_CAUTIOUS = 0.95
"""The least acceptance rate where one metric must serve several modes, a plateau or a ridge."""
_JUMP_LENGTHS = (1.0, 2.0, 4.0, 8.0, 16.0)
"""The lengths of jumps along a plateau, in the log-rates. The default prior has an sd of 10."""
_WINDOW_ENDS = (0.1, 0.35, 0.7)
"""The metric is learnt between these shares of warm-up. The step size settles before and after."""
_LEAST_WARMUP = 50
"""A shorter warm-up has too few draws to learn a metric."""
_VARIANCE_WEIGHT = 5
"""For the variances, the old metric counts as so many draws."""
_CORRELATION_WEIGHT = 10
"""For the correlations, it counts as so many per entry."""
_START_SD = 1.5
"""Chains start overdispersed, as R-hat needs."""
_START_LOG_RATE = 2
"""But they start within this much of the mode's log-rates."""
_START_SHARES = (1, 0.5, 0.2, 0.05, 0)
"""One that lands too low is drawn back toward the mode by these factors."""
_LOW_START = 8
"""A start is too low so many nats below its mode, and 2 more per entry."""
_MINOR_MODE = 4
"""A mode so many nats below the top gets no chain."""
_WILD_SDS = 8
"""Proposals further than this from the mode are too slow to solve only to learn why they failed."""
_WILD_LOG_RATE = 5
"""The same limit in a log-rate."""
_MOST_EXITS = 4
"""The paths of a block that leave the surrogate's region, up to which each is checked."""
_MOST_EXITS_WITH_PLATEAU = 40
"""Its long steps leave the region more often."""


class RunState(NamedTuple):
    """All that a run needs to go on. The records are filled up to `done`."""

    attempt: Any
    """How many surrogates have failed their check."""
    modes: Mode
    """With a leading axis."""
    plateaus: tuple[Plateau, ...]
    surrogate: Any
    """A `Surrogate`, `Slabs`, `Scattered` or None."""
    done: Any
    scale: Any
    """The metric: a position is the first mode's plus `scale @ z`."""
    chains: ChainState
    widened_at: Any
    value_only: Any
    """As in `Evaluator`."""
    failures: Any
    """After warm-up, the proposals at which the likelihood failed, by status."""
    positions: Any  # chains × iterations × entries
    statistics: Any  # chains × iterations × STATISTICS
    pointwise: Any  # chains × draws × intervals; empty with a surrogate


class Verdict(NamedTuple):
    """What the check of a finished attempt found."""

    passed: bool
    attrs: dict[str, Any]
    """What the chains ran on, for the result."""
    notes: tuple[str, ...]
    pointwise: np.ndarray | None = None  # chains × draws × intervals


class Run:
    """Sampling as a pure function of a `RunState`, so that a checkpoint resumes bit for bit."""

    def __init__(self, posterior: Posterior, options: SampleOptions, key: jax.Array) -> None:
        self.posterior, self.options = posterior, options
        self.evaluate, self.space = posterior.evaluate, posterior.space
        self.key_data, self.key_impl = key_parts(key)
        self.iterations = options.warmup + options.draws
        marks = [int(share * options.warmup) for share in _WINDOW_ENDS]
        self.windows = list(itertools.pairwise(marks)) if options.warmup >= _LEAST_WARMUP else []
        self._polynomial: tuple[Surrogate | Slabs, Any] | None = None
        self.survey = Survey(posterior, options)
        self._cross_check: CrossCheck | None = None

    def finish(self, state: RunState, store: Any) -> tuple[RunState, Verdict]:
        """Go on from `state` until an attempt passes its check. `store` is a checkpoint or None."""
        while not (verdict := self.check(state := self._complete(state, store))).passed:
            self.evaluate.progress.say("That is not close enough, so sampling starts again.")
            modes = [Mode(*parts) for parts in zip(*state.modes, strict=True)]
            state = self.attempt(modes, int(state.attempt) + 1)
        return state, verdict

    def attempt(self, modes: list[Mode], number: int) -> RunState:
        """The state before the first step, after `number` tables have failed their check."""
        evaluate, options = self.evaluate, self.options
        latest = evaluate.latest or evaluate(self.space.constrain(modes[0].position)).solution
        require_room(options, self.space.size, latest.pointwise.size)
        # Several processes must run their programs in the same order, which a thread would upset.
        ahead = self.survey.has_one_ridge and jax.process_count() == 1
        with meanwhile([functools.partial(self.compile_for_slabs, modes)] * ahead):
            surrogate = self.survey.surrogate(modes, number)
        if surrogate is None:
            evaluate.replace(searching(evaluate.loglik, 0, exact=False))
            evaluate.expect(options.chains * options.draws)
        evaluate.progress.phase("Starting the chains")
        return self.begin(modes, surrogate, latest.pointwise.size, number)

    def check(self, state: RunState) -> Verdict:
        """Compare the table with the likelihood, and estimated routes with proved ones."""
        evaluate, options = self.evaluate, self.options
        flat = self.space.constrain(self.kept(state))
        slow, correction = slowed(state.plateaus, flat)
        pointwise, error, allowed = state.pointwise, 0.0, 0.0
        if state.surrogate:
            evaluate.progress.phase("Checking the table")
            pointwise = state.surrogate.pointwise(evaluate.space, slow) + correction
            error = error_at_draws(self.posterior, flat, pointwise)
            allowed = state.surrogate.allowed
            kind = "" if can_cross_check(evaluate.loglik) else "exact "
            evaluate.progress.say(f"The table is within {error:.1e} of the {kind}log-likelihood.")
        totals = pointwise.reshape(len(flat), -1).sum(axis=1)
        latest = cross_check(evaluate, slow[[totals.argmax(), totals.argmin()]])
        check = self._cross_check = latest or self._cross_check
        attrs = {"density": "table" if state.surrogate else "exact", "table_error": error}
        return Verdict(
            passed=error <= allowed and not (latest and latest.repeated),
            attrs=attrs | (check.as_attrs() if check else {}),
            notes=check.warnings if check else (),
            pointwise=pointwise.reshape(options.chains, options.draws, -1),
        )

    def kept(self, state: RunState) -> np.ndarray:
        """The positions after warm-up. Axes: draw of any chain, entry."""
        return state.positions[:, self.options.warmup :].reshape(-1, self.space.size)

    def _complete(self, state: RunState, store: Any) -> RunState:
        """Run the remaining blocks. Whatever stops them, the last whole one is saved."""
        if not state.surrogate:
            # Only a table may stand on an estimate that the user did not ask for.
            self.evaluate.replace(searching(self.evaluate.loglik, 0, exact=False))
        if state.done == self.iterations:
            return state
        try:
            while state.done < self.iterations:
                if store:
                    store.save_if_due(state)
                name = "Warm-up" if state.done < self.options.warmup else "Sampling"
                self.evaluate.progress.steps(name, int(state.done), self.iterations)
                state = self.step(state)
        except BaseException:
            if store:
                with contextlib.suppress(StorageError):
                    store.save(state)
            raise
        if store:
            store.save(state)
        return state

    def begin(
        self, modes: list[Mode], surrogate: Surrogate | Slabs | None, intervals: int, attempt: int
    ) -> RunState:
        """Chains that start scattered around the modes, in coordinates whitened at the first."""
        total = None
        scale = np.linalg.cholesky(modes[0].covariance)
        if surrogate:
            up_to_knees = functools.partial(surrogate.total, self.evaluate.space)
            total = functools.partial(extrapolated, self.evaluate.plateaus, up_to_knees)
        problem = self.posterior.problem(total=total)
        starts = [self._start(problem, modes, number) for number in range(self.options.chains)]
        positions, costs, gradients = map(np.array, zip(*starts, strict=True))
        z = np.linalg.solve(scale, (positions - modes[0].position).T).T
        chains = self.new_chains(z, log_density=-costs, gradient=-gradients @ scale)
        state = self.new_state(modes, surrogate, chains, attempt, 0 if surrogate else intervals)
        return state._replace(scale=scale)

    def new_chains(self, z: np.ndarray, *, log_density: Any, gradient: Any) -> ChainState:
        # On a whitened Gaussian, the best step size falls with the fourth root of the dimension.
        tuning = kernel.new_tuning(np.full(len(z), self.space.size**-0.25))
        numbers = np.arange(len(z))
        return ChainState(numbers, z=z, log_density=log_density, gradient=gradient, tuning=tuning)

    def new_state(
        self, modes: list[Mode], surrogate: Any, chains: ChainState, attempt: int, intervals: int
    ) -> RunState:
        """The state with these chains, and no step recorded."""
        options, size = self.options, self.space.size
        return RunState(
            attempt=attempt,
            modes=Mode(*map(np.array, zip(*modes, strict=True))),
            plateaus=self.evaluate.plateaus,
            surrogate=surrogate,
            done=0,
            scale=np.eye(size),
            chains=chains,
            widened_at=self._widened_at(),
            value_only=self.evaluate.value_only,
            failures=np.zeros(len(Status), int),
            positions=np.zeros((options.chains, self.iterations, size)),
            statistics=np.zeros((options.chains, self.iterations, len(STATISTICS))),
            pointwise=np.zeros((options.chains, options.draws, intervals)),
        )

    def _start(self, problem: Problem, modes: list[Mode], number: int) -> Point:
        """Where one chain starts. The chains take the modes in turn."""
        mode, size = modes[number % len(modes)], self.space.size
        if mode.log_density < modes[0].log_density - _MINOR_MODE:
            mode = modes[0]
        noise = np.random.default_rng([*self.key_data, number]).normal(0, _START_SD, size)
        offset = np.linalg.cholesky(mode.covariance) @ noise
        limit = np.where(problem.logarithmic, _START_LOG_RATE, np.inf)
        for share in _START_SHARES:
            point = problem.at(mode.position + share * np.clip(offset, -limit, limit))
            if point.cost < _LOW_START + 2 * size - mode.log_density:
                return point
        raise self.evaluate.failure(self.space.constrain(mode.position), "the mode")

    def compile_for_slabs(self, modes: list[Mode]) -> None:
        """Compile the chains' program before the slabs exist. It may run on another thread."""
        with jax.enable_x64(True):
            slabs = Slabs.constant(self.space.size, self.posterior.loglik_at(modes[0]))
            advance(*self.arguments(self.begin(modes, slabs, 0, 0), 0))

    def compile_for_table(self) -> None:
        """The same for the usual case, one mode and one table, before even the mode is known."""
        size, position = self.space.size, np.zeros(self.space.size)
        prior = np.sum(self.posterior.terms.log_density_at(self.space, position))
        table = Slabs.constant(size, 0.0).pieces[0]
        with jax.enable_x64(True):
            state = self.begin([Mode(position, float(prior), np.eye(size))], table, 0, 0)
            advance(*self.arguments(state, 0))

    def resume(self, state: RunState) -> None:
        """Bring the likelihood to where it was when `state` was saved."""
        self.evaluate.value_only, self.evaluate.plateaus = bool(state.value_only), state.plateaus
        for values in state.widened_at:
            self.evaluate.widen(values)

    def step(self, state: RunState) -> RunState:
        """Run one block. The records are written in place, but only beyond `state.done`."""
        first, warmup = int(state.done), self.options.warmup
        stops = [*(end for _, end in self.windows), warmup, self.iterations]
        count = kernel.MAX_COUNT if state.surrogate else _EXACT_COUNT
        last = min(first + count, *(stop for stop in stops if stop > first))
        while True:
            chains, steps = jax.device_get(advance(*self.arguments(state, last - first)))
            steps = Step(*(record[:, : last - first] for record in steps))
            failures = self._failures(state, steps.failed_at, first < warmup)
            if failures is not None:
                break
        positions = state.modes.position[0] + steps.z @ state.scale.T
        if state.surrogate and first >= warmup:
            steps = steps._replace(diverging=self._true_divergences(state, steps))
        state.positions[:, first:last] = positions
        state.statistics[:, first:last] = np.stack(steps[2:], axis=-1)
        if first >= warmup and not state.surrogate:
            values = self.space.constrain(positions).reshape(-1, self.space.size)
            rows = self.evaluate.pointwise(values).reshape(*positions.shape[:2], -1)
            state.pointwise[:, first - warmup : last - warmup] = rows
        state = state._replace(done=last, chains=chains, failures=state.failures + failures)
        state = state._replace(widened_at=self._widened_at())
        for begin, end in self.windows:
            # Draws from several modes would measure the gap between them, not their widths.
            if last == end and len(state.modes.position) == 1:
                state = _rewhitened(state, state.positions[:, begin:end])
        return state

    def arguments(self, state: RunState, count: int) -> tuple[Density, Block, ChainState, Program]:
        """What `advance` takes to run `count` steps from `state`."""
        options, loglik, peaks = self.options, self.evaluate.loglik, state.modes.position
        source, mesh = loglik, None if loglik.traits.is_sharded else options.mesh
        if state.surrogate:
            if self._polynomial is None or self._polynomial[0] is not state.surrogate:
                self._polynomial = state.surrogate, state.surrogate.polynomial(self.evaluate.space)
            source, mesh = self._polynomial[1], options.mesh
        # Jumps lead from each mode to each other one, and both ways along each plateau.
        offsets = [to - origin for origin, to in itertools.permutations(peaks, 2)]
        for plateau, length in itertools.product(state.plateaus, _JUMP_LENGTHS):
            offsets += [length * plateau.direction, -length * plateau.direction]
        jumps = np.reshape(offsets, (-1, self.space.size))
        jumps = np.linalg.solve(state.scale, jumps.T).T if offsets else jumps
        block = self.block(int(state.done), count, jumps, cautious=bool(offsets))
        # A surrogate has the fixed values built in. Without them, more runs share one program.
        space = dataclasses.replace(self.space, fixed={}) if state.surrogate else self.space
        terms = self.posterior.terms
        density = Density(source, space, terms, peaks[0], state.scale, state.plateaus)
        program = Program(options.sampler, is_batched(options.schedule), self.key_impl, mesh)
        return density, block, state.chains, program

    def block(self, first: int, count: int, jumps: np.ndarray, *, cautious: bool) -> Block:
        return Block(
            key_data=self.key_data,
            first=np.int64(first),
            count=np.int64(count),
            warming=np.bool_(first < self.options.warmup),
            target_accept=np.float64(max(self.options.target_accept, _CAUTIOUS * cautious)),
            leapfrog_steps=np.int64(self.options.leapfrog_steps),
            jumps=jumps,
        )

    def _failures(self, state: RunState, failed_at: np.ndarray, warming: bool) -> np.ndarray | None:
        """Count why proposals failed. None if a window was widened, so the block must run again."""
        counts = np.zeros(len(Status), int)
        if state.surrogate:
            return counts
        for z in failed_at[np.isfinite(failed_at).all(axis=-1)]:
            # Warm-up overshoots. A window for its wildest proposals would slow every later step.
            if warming and np.abs(z).max() > _WILD_SDS:
                continue
            with np.errstate(over="ignore"):
                values = self.space.constrain(state.modes.position[0] + state.scale @ z)
            before = self.evaluate.loglik
            counts[self.evaluate(values).status] += not warming
            if self.evaluate.loglik is not before:
                return None
        return counts

    def _true_divergences(self, state: RunState, steps: Step) -> np.ndarray:
        """A path stops where it leaves the region. Ask the exact likelihood whether it diverged."""
        diverging, problem = steps.diverging.copy(), self.posterior.problem(widen=False)
        exits = np.argwhere(np.isfinite(steps.failed_at).all(axis=-1))
        # With many exits some are real, and the warning is due whatever the rest turn out to be.
        # Not so with a plateau, whose long steps often overshoot the slow end of the ridge.
        most = _MOST_EXITS_WITH_PLATEAU if state.plateaus else _MOST_EXITS
        for chain, i in exits if len(exits) <= most else ():
            offset = state.scale @ steps.failed_at[chain, i]
            if state.plateaus or np.max(offset * problem.logarithmic) < _WILD_LOG_RATE:
                drop = problem.at(state.modes.position[0] + offset).cost + steps.lp[chain, i]
                diverging[chain, i] = drop > kernel.DIVERGENCE
        return diverging

    def _widened_at(self) -> np.ndarray:
        return np.reshape(self.evaluate.widened_at, (-1, self.space.size))


def require_room(options: SampleOptions, entries: int, intervals: int) -> None:
    """Refuse a run whose draws would not fit into memory."""
    # Each draw is held as a position, as values and in the result, at 8 bytes a number.
    per_step = 3 * entries + len(STATISTICS) + intervals
    needed = 8 * int(options.chains) * (int(options.warmup) + int(options.draws)) * per_step
    require_memory(needed, options.max_memory, "Keeping the draws", "Ask for fewer draws")


def _rewhitened(state: RunState, positions: np.ndarray) -> RunState:
    """The state in coordinates that whiten these draws of all the chains."""
    size = positions.shape[-1]
    z = np.linalg.solve(state.scale, positions.reshape(-1, size).T)
    count, covariance = z.shape[1], np.atleast_2d(np.cov(z))
    # Shrink toward the present metric: the variances a little, and the many correlations more.
    variances = (count * np.diag(covariance) + _VARIANCE_WEIGHT) / (count + _VARIANCE_WEIGHT)
    covariance *= count / (count + _CORRELATION_WEIGHT * size)
    np.fill_diagonal(covariance, variances)
    factor, chains = np.linalg.cholesky(covariance), state.chains
    # Dual averaging starts again, from its averaged step size.
    chains = chains._replace(
        z=np.linalg.solve(factor, chains.z.T).T,
        gradient=chains.gradient @ factor,
        tuning=kernel.new_tuning(np.minimum(np.exp(chains.tuning[:, 1]), 1.0)),
    )
    return state._replace(scale=state.scale @ factor, chains=chains)

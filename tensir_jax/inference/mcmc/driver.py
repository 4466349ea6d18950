"""The host's side of sampling: it starts the chains, and drives them leg by leg."""

import dataclasses
import functools
import itertools
from typing import Any, NamedTuple

import jax
import numpy as np

from tensir_jax.inference.mcmc.kernel import (
    DIVERGENCE,
    MAX_COUNT,
    Chain,
    Density,
    Leg,
    Program,
    Step,
    advance,
    new_tuning,
)
from tensir_jax.inference.mcmc.options import Options
from tensir_jax.inference.optimize.modes import Mode, Posterior
from tensir_jax.inference.surrogate.plateau import Plateau, extended
from tensir_jax.inference.surrogate.slabs import Slabs
from tensir_jax.inference.surrogate.table import Table
from tensir_jax.status import Status

STATISTICS = Step._fields[2:]
_EXACT_COUNT = 4
"""The steps of a leg on the exact likelihood. Few, so that progress shows and Ctrl-C answers."""
_CAUTIOUS = 0.95
"""The least acceptance rate with several modes or a plateau, as one metric must serve all."""
_LEAPS = (1.0, 2.0, 4.0, 8.0, 16.0)
"""The lengths of jumps along a plateau, in the log-rates. The default prior has an sd of 10."""


class State(NamedTuple):
    """All that a run needs to go on. The records are filled up to `done`."""

    attempt: Any
    """How many tables have failed their check."""
    modes: Mode
    """With a leading axis."""
    plateaus: tuple[Plateau, ...]
    table: Table | Slabs | None
    done: Any
    scale: Any
    chains: Chain
    widened_at: Any
    lean: Any
    """As in `Evaluator`."""
    refusals: Any
    """After warm-up, the proposals at which the likelihood failed, by status."""
    positions: Any  # chains × iterations × entries
    statistics: Any  # chains × iterations × STATISTICS
    pointwise: Any  # chains × draws × intervals; empty with a table


class Run:
    """Sampling as a pure function of a `State`, so that a checkpoint resumes bit for bit."""

    def __init__(
        self, posterior: Posterior, options: Options, key_data: np.ndarray, key_impl: Any
    ) -> None:
        self.posterior, self.options = posterior, options
        self.evaluate, self.space = posterior.evaluate, posterior.space
        self.key_data, self.key_impl = key_data, key_impl
        self.iterations = options.warmup + options.draws
        # The metric is learnt in two windows. The step size settles before and after them.
        marks = [int(share * options.warmup) for share in (0.1, 0.35, 0.7)]
        self.windows = list(itertools.pairwise(marks)) if options.warmup >= 50 else []
        self._polynomial: tuple[Table | Slabs, Any] | None = None

    def begin(
        self, modes: list[Mode], table: Table | Slabs | None, intervals: int, attempt: int
    ) -> State:
        """Chains that start scattered around the modes, in coordinates whitened at the first."""
        options, size = self.options, self.space.size
        scale = np.linalg.cholesky(modes[0].covariance)
        total = None
        if table:
            tabulated = functools.partial(table.total, self.evaluate.space)
            total = functools.partial(extended, self.evaluate.plateaus, tabulated)
        problem, starts = self.posterior.problem(total=total), []
        for number in range(options.chains):
            mode = modes[number % len(modes)]
            if mode.log_density < modes[0].log_density - 4:
                mode = modes[0]
            noise = np.random.default_rng([*self.key_data, number]).normal(0, 1.5, size)
            offset = np.linalg.cholesky(mode.covariance) @ noise
            offset = np.where(problem.logarithmic, np.clip(offset, -2, 2), offset)
            points = (problem.at(mode.position + x * offset) for x in (1, 0.5, 0.2, 0.05, 0))
            ceiling = 8 + 2 * size - mode.log_density
            if (point := next((p for p in points if p.cost < ceiling), None)) is None:
                raise self.evaluate.failure(self.space.natural(mode.position), "the mode")
            starts.append(point)
        positions, costs, gradients = map(np.array, zip(*starts, strict=True))
        chains = Chain(
            number=np.arange(options.chains),
            z=np.linalg.solve(scale, (positions - modes[0].position).T).T,
            log_density=-costs,
            gradient=-gradients @ scale,
            tuning=new_tuning(np.full(options.chains, size**-0.25)),
        )
        return State(
            attempt=attempt,
            modes=Mode(*map(np.array, zip(*modes, strict=True))),
            plateaus=self.evaluate.plateaus,
            table=table,
            done=0,
            scale=scale,
            chains=chains,
            widened_at=self._widened_at(),
            lean=self.evaluate.lean,
            refusals=np.zeros(len(Status), int),
            positions=np.zeros((options.chains, self.iterations, size)),
            statistics=np.zeros((options.chains, self.iterations, len(STATISTICS))),
            pointwise=np.zeros((options.chains, options.draws, 0 if table else intervals)),
        )

    def compile_for_slabs(self, modes: list[Mode]) -> None:
        """Compile the chains' program before the slabs exist. It may run on another thread."""
        with jax.enable_x64(True):
            table = Slabs.level(self.space.size, self.posterior.loglik_at(modes[0]))
            advance(*self.arguments(self.begin(modes, table, 0, 0), 0))

    def resume(self, state: State) -> None:
        """Bring the likelihood to where it was when `state` was saved."""
        self.evaluate.lean, self.evaluate.plateaus = bool(state.lean), state.plateaus
        for values in state.widened_at:
            self.evaluate.widen(values)

    def step(self, state: State) -> State:
        """Run one leg. The records are written in place, but only beyond `state.done`."""
        first, warmup = int(state.done), self.options.warmup
        stops = [*(end for _, end in self.windows), warmup, self.iterations]
        count = MAX_COUNT if state.table else _EXACT_COUNT
        last = min(first + count, *(stop for stop in stops if stop > first))
        while True:
            chains, steps = jax.device_get(advance(*self.arguments(state, last - first)))
            steps = Step(*(record[:, : last - first] for record in steps))
            refusals = self._refusals(state, steps.refused, first < warmup)
            if refusals is not None:
                break
        positions = state.modes.position[0] + steps.z @ state.scale.T
        if state.table and first >= warmup:
            steps = steps._replace(diverging=self._true_divergences(state, steps))
        state.positions[:, first:last] = positions
        state.statistics[:, first:last] = np.stack(steps[2:], axis=-1)
        if first >= warmup and not state.table:
            values = self.space.natural(positions).reshape(-1, self.space.size)
            rows = self.evaluate.pointwise(values)
            rows = rows.reshape(*positions.shape[:2], -1)
            state.pointwise[:, first - warmup : last - warmup] = rows
        state = state._replace(
            done=last,
            chains=chains,
            widened_at=self._widened_at(),
            refusals=state.refusals + refusals,
        )
        for begin, end in self.windows:
            # Draws from several modes would measure the gap between them, not their widths.
            if last == end and len(state.modes.position) == 1:
                state = _rewhitened(state, state.positions[:, begin:end])
        return state

    def arguments(self, state: State, count: int) -> tuple[Density, Leg, Chain, Program]:
        """What `advance` takes to run `count` steps from `state`."""
        options, loglik, peaks = self.options, self.evaluate.loglik, state.modes.position
        source, mesh = loglik, None if loglik.is_sharded else options.mesh
        if state.table:
            if self._polynomial is None or self._polynomial[0] is not state.table:
                self._polynomial = state.table, state.table.polynomial(self.evaluate.space)
            source, mesh = self._polynomial[1], options.mesh
        offsets = [to - origin for origin, to in itertools.permutations(peaks, 2)]
        for plateau, length in itertools.product(state.plateaus, _LEAPS):
            offsets += [length * plateau.direction, -length * plateau.direction]
        jumps = np.reshape(offsets, (-1, self.space.size))
        leg = Leg(
            key_data=self.key_data,
            first=np.int64(state.done),
            count=np.int64(count),
            warming=np.bool_(state.done < options.warmup),
            target_accept=np.float64(max(options.target_accept, _CAUTIOUS if offsets else 0)),
            leapfrog_steps=np.int64(options.leapfrog_steps),
            jumps=np.linalg.solve(state.scale, jumps.T).T if offsets else jumps,
        )
        space = dataclasses.replace(self.space, fixed={}) if state.table else self.space
        density = Density(
            source, space, self.posterior.terms, peaks[0], state.scale, state.plateaus
        )
        program = Program(options.sampler, options.batched, self.key_impl, mesh)
        return density, leg, state.chains, program

    def _refusals(self, state: State, refused: np.ndarray, warming: bool) -> np.ndarray | None:
        """Count why proposals failed. None if a window was widened, so the leg must run again."""
        counts = np.zeros(len(Status), int)
        if state.table:
            return counts
        for z in refused[np.isfinite(refused).all(axis=-1)]:
            # Warm-up overshoots. A window for its wildest proposals would slow every later step.
            if warming and np.abs(z).max() > 8:
                continue
            with np.errstate(over="ignore"):
                values = self.space.natural(state.modes.position[0] + state.scale @ z)
            before = self.evaluate.loglik
            counts[self.evaluate(values).status] += not warming
            if self.evaluate.loglik is not before:
                return None
        return counts

    def _true_divergences(self, state: State, steps: Step) -> np.ndarray:
        """A path stops where it leaves the table's box. Ask the exact function if it diverged."""
        diverging, problem = steps.diverging.copy(), self.posterior.problem(widen=False)
        exits = np.argwhere(np.isfinite(steps.refused).all(axis=-1))
        # With many exits some are real, and the warning is due whatever the rest turn out to be.
        # Not so with a plateau, whose long steps often overshoot the slow end of the ridge.
        for chain, i in exits if len(exits) <= (40 if state.plateaus else 4) else ():
            offset = state.scale @ steps.refused[chain, i]
            if state.plateaus or np.max(offset * problem.logarithmic) < 5:
                fall = problem.at(state.modes.position[0] + offset).cost + steps.lp[chain, i]
                diverging[chain, i] = fall > DIVERGENCE
        return diverging

    def _widened_at(self) -> np.ndarray:
        return np.reshape(self.evaluate.widened_at, (-1, self.space.size))


def _rewhitened(state: State, positions: np.ndarray) -> State:
    """The state in coordinates that whiten these draws of all the chains."""
    size = positions.shape[-1]
    z = np.linalg.solve(state.scale, positions.reshape(-1, size).T)
    count, covariance = z.shape[1], np.atleast_2d(np.cov(z))
    # Shrink toward the present metric: the variances a little, and the many correlations more.
    variances = (count * np.diag(covariance) + 5) / (count + 5)
    covariance *= count / (count + 10 * size)
    np.fill_diagonal(covariance, variances)
    factor, chains = np.linalg.cholesky(covariance), state.chains
    chains = chains._replace(
        z=np.linalg.solve(factor, chains.z.T).T,
        gradient=chains.gradient @ factor,
        tuning=new_tuning(np.minimum(np.exp(chains.tuning[:, 1]), 1.0)),
    )
    return state._replace(scale=state.scale @ factor, chains=chains)

"""Sampling with a likelihood that is an estimate. Only the table is ever compiled into the chains.

The chains move in the table's own coordinates, in which ridges are straight. A table that passes
its check at the draws stands in for the likelihood. One that does not is *corrected*: each step on
it is only a proposal, which the likelihood itself accepts or rejects. That is the surrogate
transition method (Liu 2001), whose draws follow the true posterior however poor the table is.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from tensir_jax.inference.mcmc import kernel
from tensir_jax.inference.mcmc.driver import STATISTICS, Run, RunState, Verdict
from tensir_jax.inference.mcmc.kernel import ChainState, Program, Step, advance
from tensir_jax.inference.optimize.modes import Mode
from tensir_jax.inference.surrogate.nodes import Nodes, Solver, bulk, solver_around
from tensir_jax.inference.surrogate.regression import Regression
from tensir_jax.inference.surrogate.scattered import Scattered, first_table, most_nodes, refined
from tensir_jax.inference.surrogate.spine import Spline
from tensir_jax.status import Status
from tensir_jax.util.devices import is_batched

_LOOSEST = 0.03
"""A short run's table is held to this, though its Monte Carlo error is larger."""
_AIMS = (1.5, 1.0, 0.5)
"""Of the tolerance, at a table's heated points: for the first, and after each failed check."""
_TYPICAL_DRAWS = 24
"""The draws that show the typical error."""
_AT_EXTREMES = 10
"""How many times larger than the tolerance any one error may be."""
_FAR_OUT = 2
"""A draw far out in the tails stands for little mass. It may be off by so many times its leeway."""
_SINGLE_DRAW = 1.0
"""If a finer table has not helped, this error is allowed at the few most extreme draws."""
_FALSE_HILL = 1.0
"""A typical error above this means that a chain has left the region that the nodes cover."""
_RARE = 0.01
"""Failures count if at least this share of the draws lie lower than the table does there."""
_CORRECTED_WARMUP = 0.2
"""The last share of warm-up, which takes corrected chains from the table to the posterior."""
_FEW_ACCEPTED = 0.5
"""Below this share of accepted proposals, the table is so poor that the user must know."""
_LP = STATISTICS.index("lp")
_NO_ROWS = (
    "left out: the saddle-point filter takes a pass for each row's value. "
    "loglik.pointwise(params) gives them for a draw."
)


class _Density(NamedTuple):
    """What `kernel` takes for a `Density`."""

    source: Regression
    plateaus: tuple[()] = ()

    def __call__(self, z: jax.Array) -> jax.Array:
        return self.source(z)


class Check(NamedTuple):
    """The table against the likelihood, at some of the draws."""

    passed: bool
    typical: float
    largest: float
    nodes: Nodes


class EstimatedRun(Run):
    """As `Run`, a pure function of a `RunState`. There, `scale` is not used."""

    _failed: tuple[Scattered, Check] | None = None
    """The last table that failed its check."""

    @property
    def tolerance(self) -> float:
        """The typical error that the table may have. It shifts no mean by more sds than this."""
        draws = self.options.chains * self.options.draws
        return max(self.evaluate.loglik.traits.noise, min(draws**-0.5, _LOOSEST))

    def attempt(self, modes: list[Mode], number: int) -> RunState:
        progress, mode = self.evaluate.progress, modes[0]
        table = None
        if self._failed:
            table, check = self._failed
            # With many entries the nodes run out. New ones then push out old ones, which pays only
            # to level a false hill.
            is_full = len(table.nodes.status) >= most_nodes(self.space.size)
            if is_full and (check.typical < _FALSE_HILL or number > 1):
                return self._begun(mode, table._replace(corrected=True), number)
            table = table._replace(nodes=table.nodes.joined(check.nodes))
        solve = solver_around(self.posterior, mode, self.tolerance)
        if table is None:
            progress.phase("Following the posterior's ridge")
            table = first_table(solve, mode)
        if number < len(_AIMS):
            progress.phase("Tabulating the likelihood")
            table = refined(table, solve, _AIMS[number] * self.tolerance)
        stuck = number >= len(_AIMS)
        progress.phase("Starting the chains")
        return self._begun(mode, table._replace(corrected=self.options.exact or stuck), number)

    def check(self, state: RunState) -> Verdict:
        progress, check = self.evaluate.progress, None
        if not state.surrogate.corrected:
            progress.phase("Checking the table")
            check = self._compared(state)
            progress.say(
                f"The table's error at the draws is typically {check.typical:.1e}, and the largest "
                f"found is {check.largest:.1e}."
            )
            self._failed = None if check.passed else (state.surrogate, check)
        attrs = {
            "density": "table" if check else "corrected",
            "table_error": check.largest if check else 0.0,
            "typical_table_error": check.typical if check else 0.0,
            "log_likelihood": _NO_ROWS,
        }
        notes = tuple(self._notes(state, check))
        return Verdict(passed=check is None or check.passed, attrs=attrs, notes=notes)

    def _begun(self, mode: Mode, table: Scattered, number: int) -> RunState:
        chains, size = self.options.chains, self.space.size
        # The chains start at scattered nodes, where the likelihood is known not to fail.
        values = table.nodes.data[:, 0]
        high = np.flatnonzero(values > values.max() - bulk(size) - 2)
        picks = [np.random.default_rng([*self.key_data, n]).choice(high) for n in range(chains)]
        z = table.spine.coordinates(table.nodes.positions[picks])
        # Differences spare a compilation. Their error lasts for one step of warm-up.
        steps = 1e-4 * np.eye(size)
        slopes = (table.density(z[:, None] + steps) - table.density(z[:, None] - steps)) / 2e-4
        begun = self.new_chains(z, log_density=table.density(z), gradient=slopes)
        return self.new_state([mode], table, begun, number, intervals=0)

    def compile_for_table(self) -> None:
        chains, size = self.options.chains, self.space.size
        density = Regression.without_nodes(Spline(np.zeros(1), np.zeros((1, 4, 2))), size)
        z = np.zeros((chains, size))
        with jax.enable_x64(True):
            self._advance(density, self.new_chains(z, log_density=z[:, 0], gradient=z), 0, 0)

    def _advance(
        self, density: Regression, chains: ChainState, first: int, count: int
    ) -> tuple[ChainState, Step]:
        options, size = self.options, self.space.size
        # A ridge often ends at a steep wall, and steps on a table are cheap.
        block = self.block(first, count, np.zeros((0, size)), cautious=True)
        source: Any = _Density(density.padded(most_nodes(size)))
        program = Program(options.sampler, is_batched(options.schedule), self.key_impl, None)
        chains, steps = jax.device_get(advance(source, block, chains, program))
        return chains, Step(*(record[:, :count] for record in steps))

    def step(self, state: RunState) -> RunState:
        table: Any = state.surrogate
        first, warmup = int(state.done), self.options.warmup
        onset = int((1 - _CORRECTED_WARMUP) * warmup) if table.corrected else self.iterations
        stop = min(x for x in (onset, warmup, self.iterations) if x > first)
        last = first + 1 if first >= onset else min(first + kernel.MAX_COUNT, stop)
        chains, steps = self._advance(table.density, state.chains, first, last - first)
        steps = steps._replace(lp=steps.lp - table.spine.log_volume(steps.z))
        state.positions[:, first:last] = table.spine.positions(steps.z)
        state.statistics[:, first:last] = np.stack(steps[2:], axis=-1)
        if first >= onset:
            return self._corrected(state, chains, first == onset)._replace(done=last)
        return state._replace(done=last, chains=chains)

    def _corrected(self, state: RunState, proposed: ChainState, is_first: bool) -> RunState:
        """Accept or reject the step that was just recorded. `lp` then holds the true density."""
        table: Any = state.surrogate
        now, old = int(state.done), state.chains
        here = table.spine.positions(old.z)
        tolerance = self.evaluate.loglik.traits.noise if self.options.exact else self.tolerance
        solve = Solver(self.posterior, float(state.modes.log_density[0]), tolerance)
        before = solve(here).data[:, 0] if is_first else state.statistics[:, now - 1, _LP]
        found = solve(state.positions[:, now])
        with np.errstate(invalid="ignore"):
            ratio = (
                found.data[:, 0]
                - state.statistics[:, now, _LP]
                - before
                + table.log_posterior(here)
            )
        chance = [np.random.default_rng([*self.key_data, n, now]).exponential() for n in old.number]
        # A chain that the table has led to where the likelihood fails must move on.
        taken = (ratio > -np.array(chance)) | (before == -np.inf)
        state.positions[~taken, now] = here[~taken]
        state.statistics[:, now, _LP] = np.where(taken, found.data[:, 0], before)
        kept = (np.where(taken, new.T, last.T).T for new, last in zip(proposed, old, strict=True))
        failures = np.bincount(found.status, minlength=len(Status)) * (now >= self.options.warmup)
        chains = ChainState(*kept)._replace(tuning=proposed.tuning)
        return state._replace(chains=chains, failures=state.failures + failures)

    def _solver(self, state: RunState) -> Solver:
        return solver_around(self.posterior, Mode(*(x[0] for x in state.modes)), self.tolerance)

    def _compared(self, state: RunState) -> Check:
        """Compare at evenly spaced draws, at the lowest, and at each entry's extremes."""
        positions = self.kept(state)
        guessed = state.statistics[:, self.options.warmup :, _LP].ravel()
        usual = np.linspace(0, len(guessed) - 1, _TYPICAL_DRAWS).astype(int)
        chosen = np.unique([*usual, *positions.argmin(0), *positions.argmax(0), guessed.argmin()])
        nodes = (solve := self._solver(state))(positions[chosen], guessed[chosen])
        errors, known = np.abs(nodes.data[:, 0] - guessed[chosen]), nodes.status == Status.OK
        sample = errors[known & np.isin(chosen, usual)]
        typical = float(np.sqrt(np.mean(sample**2))) if len(sample) else np.inf
        largest = float(errors[known].max()) if known.any() else np.inf
        leeway = solve.leeway(np.maximum(nodes.data[:, 0], guessed[chosen]))
        allowed = np.maximum(_AT_EXTREMES * self.tolerance, _FAR_OUT * leeway)
        allowed = np.maximum(allowed, _SINGLE_DRAW * (state.attempt > 0))
        passed = typical <= self.tolerance and bool(np.all((errors <= allowed)[known]))
        return Check(passed=passed, typical=typical, largest=largest, nodes=nodes)

    def matches(self, state: RunState) -> bool:
        """Whether the posterior is the one that the table's nodes recorded."""
        table: Any = state.surrogate
        self.resume(state)
        positions, data, _ = table.nodes.at(table.nodes.usable)
        high = np.flatnonzero(data[:, 0] > data[:, 0].max() - bulk(self.space.size))
        chosen = np.unique([*high[positions[high].argmin(0)], *high[positions[high].argmax(0)]])
        found = self._solver(state)(positions[chosen]).data[:, 0]
        return bool(np.all(np.abs(found - data[chosen, 0]) <= self.evaluate.loglik.traits.noise))

    def _notes(self, state: RunState, check: Check | None) -> Iterator[str]:
        """Warnings about the table. `check` is None if it was corrected."""
        table: Any = state.surrogate
        kept = state.positions[:, self.options.warmup :]
        if check is None:
            moved = np.any(np.diff(kept, axis=1) != 0, axis=-1)
            if moved.size and moved.mean() < _FEW_ACCEPTED:
                yield (
                    f"The likelihood accepted only {moved.mean():.0%} of the steps that the table "
                    "proposed, so the chains may have missed part of the posterior. Fix some "
                    "parameters, or give narrower priors."
                )
            return
        lowest = np.quantile(state.statistics[:, self.options.warmup :, _LP], _RARE)
        nodes = table.nodes.joined(check.nodes)
        places, _, status = nodes.at(table.log_posterior(nodes.positions) >= lowest)
        for cause in np.unique(status[status != Status.OK]):
            example = self.space.describe(self.space.constrain(places[np.argmax(status == cause)]))
            yield (
                f"The likelihood failed at {np.sum(status == cause)} of {len(status)} points among "
                f"the draws, such as {example}. The table bridges them unchecked, so that part of "
                "the posterior may be wrong. " + Status(cause).message
            )

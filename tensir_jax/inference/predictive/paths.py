"""Paths over the rows of a prediction, with what would be observed of them.

They run one row at a time, since the parameters may change between rows. The host's generator makes
all random choices and seeds, so the compiled step has one shape for any number of paths and rows.
"""

import functools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.dynamics.compartments import has_many_compartments, leaper_for
from tensir_jax.dynamics.gillespie import MAX_EVENTS, advance
from tensir_jax.dynamics.wandering import TOO_FAST
from tensir_jax.errors import LimitError, SolverError
from tensir_jax.networks.expressions.evaluation import evaluate
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.observations.base import emission, parsed_arguments
from tensir_jax.observations.emissions import CustomEmission, Emission
from tensir_jax.status import Status
from tensir_jax.util.messages import mention

BATCH = 100
"""Paths that take exact steps together."""
_LEAPING_BATCH = 500
"""Paths that leap together. With fewer, the time goes into NumPy's calls and not its arithmetic."""
AFFORDABLE_EVENTS = 250_000
"""Past so many events on one path, all paths leap. That leaves a whole epidemic among 100,000
people exact, which takes some seconds for 500 paths."""
_AFFORDABLE_RATES = 1_000_000
"""With many compartments, the limit is on the events times the reactions. Each costs that much."""
_FEW_COLUMNS = 4
"""With more, columns of one family are drawn together. Each draw takes seconds to compile."""


class Paths(NamedTuple):
    """What to simulate."""

    model: Network
    observe: Any
    """Pairs of a column and its observation model."""
    names: tuple[str, ...]
    """The labels of the last axis of `thetas`."""
    starts: np.ndarray
    """Axes: path, and the species followed by the noise variables."""
    thetas: np.ndarray
    """Axes: path, row, parameter."""
    gaps: np.ndarray
    restarts: np.ndarray | None
    """The counts from which all paths begin each interval, if any. Axes: row, species."""

    def draw(self, rng: np.random.Generator, max_events: int | None) -> tuple[np.ndarray, bool]:
        """The paths, and whether they leaped. With `max_events` they never do.

        The axes are path, row, and the entries of a state followed by the observed columns.
        """
        if max_events is None:
            first, affordable = rng.bit_generator.state, AFFORDABLE_EVENTS
            if has_many_compartments(self.model):
                affordable = _AFFORDABLE_RATES // len(self.model.reactions)
            if (cells := self._exact(rng, affordable)) is not None:
                return cells, False
            if (cells := self._leaped(rng)) is not None:
                return cells, True
            rng.bit_generator.state = first
        limit = MAX_EVENTS if max_events is None else max_events
        if (cells := self._exact(rng, limit)) is None:
            why = ", and its counts are too small or too fast to leap" * (max_events is None)
            why += TOO_FAST * bool(self.model.noise)
            raise LimitError(
                f"A path has more than {limit:,} events{why}. Predict over a shorter time, "
                "or raise " + mention("max_events") + "."
            )
        return cells, False

    def _exact(self, rng: np.random.Generator, max_events: int) -> np.ndarray | None:
        """None if a path has too many events."""
        cells, width = self._blank(), self.starts.shape[1]
        for own in _batches(len(cells), BATCH):
            states, budget = self.starts[own], np.full(len(own), max_events)
            for row, gap in enumerate(self.gaps):
                states = self._before(row, states)
                found, budget, status = self._run(rng, gap, states, self.thetas[own, row], budget)
                if not _finished(status[~np.isnan(states[:, 0])]):
                    return None
                cells[own, row], states = found, found[:, :width]
        return cells

    def _leaped(self, rng: np.random.Generator) -> np.ndarray | None:
        """None if leaping does not pay."""
        cells, width = self._blank(), self.starts.shape[1]
        for own in _batches(len(cells), _LEAPING_BATCH):
            states, leaper = self.starts[own], leaper_for(self.model, np.sum(self.gaps), rng)
            for row, gap in enumerate(self.gaps):
                thetas = self.thetas[own, row]
                params = dict(zip(self.names, thetas.T, strict=True))
                begin = params[self.model.time] - gap if self.model.time else 0.0
                before = self._before(row, states).T
                states, fired, status = leaper.advance(before, params, gap, begin)
                if not _finished(status):
                    return None
                states = cells[own, row, :width] = states.T
                # An exact step of no length draws the observations.
                for part in _batches(len(own), BATCH) if self.observe else ():
                    given = states[part], thetas[part], 0 * part, fired.T[part]
                    cells[own[part], row], _, status = self._run(rng, np.float64(0), *given)
                    _finished(status[~np.isnan(states[part, 0])])
        return cells

    def _blank(self) -> np.ndarray:
        return np.empty((*self.thetas.shape[:2], self.starts.shape[1] + len(self.observe)))

    def _before(self, row: int, states: np.ndarray) -> np.ndarray:
        """The counts from which the interval to a row begins."""
        if self.restarts is not None:
            states = np.tile(self.restarts[row], (len(states), 1))
        return states.astype(float)

    def _run(
        self,
        rng: np.random.Generator,
        dt: Any,
        states: Any,
        thetas: Any,
        budget: Any,
        fired: Any = 0,
    ) -> list[np.ndarray]:
        """`_step` for up to `BATCH` paths."""
        fired = fired + np.zeros((len(states), len(self.model.reactions)))
        padded = np.resize(np.arange(len(states)), BATCH)
        seeds = rng.integers(2**32, size=(BATCH, 2), dtype=np.uint32)
        paths = (x[padded] for x in (states, thetas, budget, fired))
        found = _step(self.model, self.observe, self.names, dt, seeds, *paths)
        return [x[: len(states)] for x in jax.device_get(found)]


def _batches(paths: int, size: int) -> list[np.ndarray]:
    return np.split(np.arange(paths), range(size, paths, size))


def _finished(status: np.ndarray) -> bool:
    """Whether no path ran out of steps. Any other failure but a crossed limit is an error."""
    for cause in (Status.INVALID_RATE, Status.INVALID_INPUT):
        if cause in status:
            raise SolverError(cause.message)
    return Status.STEP_LIMIT not in status


def _together(observe: Any, scope: Mapping[str, Any]) -> Iterator[tuple[Any, Emission, Any]]:
    """Each draw's columns, its law, and the values of the names that this uses."""
    families: dict[type[Emission], dict[int, Emission]] = {}
    for column, (_, each) in enumerate(observe):
        law = emission(each)
        if len(observe) <= _FEW_COLUMNS or isinstance(law, CustomEmission):
            yield column, law, scope
        else:
            families.setdefault(type(law), {})[column] = law
    for family, laws in families.items():
        places = enumerate(zip(*(law.trees for law in laws.values()), strict=True))
        own = {
            f"x{i}": jnp.array([evaluate(x, scope) for x in trees], float) for i, trees in places
        }
        yield np.array(list(laws)), family(parsed_arguments(own)), own


@functools.partial(jax.jit, static_argnames=("observe", "names"))
def _step(model: Network, observe: Any, names: tuple[str, ...], dt: Array, *paths: Array) -> Any:
    """For each path: its counts and observed values at the next row, its budget, and its status.

    `paths` are the arguments of `one`, with a leading axis. A budget is the events that remain, and
    `earlier` are firings since the last row that have happened already.
    """

    def one(
        seed: Array, state: Array, theta: Array, budget: Array, earlier: Array
    ) -> tuple[Array, Array, Array]:
        key = jax.random.wrap_key_data(seed, impl="threefry2x32")
        keys = jax.random.split(key, len(observe) + 1)
        values = dict(zip(names, theta, strict=True))
        rates = {name: values[name] for name in model.parameters}
        begin = values[model.time] - dt if model.time else 0.0
        state, fired, status = advance(model, state, rates, keys[-1], dt, budget, begin)
        known = jnp.where(status == Status.OK, state, 0.0)
        firings = {
            r.name: n for r, n in zip(model.reactions, earlier + fired, strict=True) if r.name
        }
        scope = firings | {**model.constants, **values}
        scope = kinetics(model).with_derived(
            scope | dict(zip([*model.species, *model.noise], known, strict=True))
        )
        seen = jnp.zeros(len(observe))
        for key, (columns, law, own) in zip(keys, _together(observe, scope), strict=False):
            # Out of its range, a parameter would give a value such as −1 and no sign of trouble.
            drawn = law.draw(key, own)
            seen, valid = seen.at[columns].set(drawn), jnp.all(law.density(drawn, own)[2])
            status = jnp.where((status == Status.OK) & ~valid, Status.INVALID_INPUT, status)
        cells = jnp.where(status == Status.OK, jnp.append(state, seen), jnp.nan)
        return cells, budget - jnp.sum(fired), status

    return jax.vmap(one)(*paths)

"""The mean of islands, with as many of them and as short steps as the tolerance needs.

The error estimate has two parts. The first is three standard errors of the mean, widened by
Student's law while the islands are few. The second is the error of the time steps. For that,
further islands take steps twice as long. Leaps have order 2, but only order 1 where a last molecule
goes. So the whole difference between the two counts, less its own standard error, and at least half
of it. That part is zero if every event was exact and no rate moves between events.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.autodiff.control import first_failure
from tensir_jax.status import Status

_GROUP = 4
"""The islands between two looks at the error."""
_LEAST_FOR_ROUGH = 16
"""Islands that scatter widely are judged only from so many on, since their law is skewed."""
_ROUGH = 0.4
"""That holds from this relative sd on. Islands that scatter less need fewer, in proportion."""
_FOR_STEPS = 0.7
"""The most of the tolerance that the steps may use."""
_MOST_LEVEL = 12
_OVERRUN = 2.0
"""A job that seemed to fit into its work may take so many times that."""


class Run(NamedTuple):
    """An island for each series. Axes: series, row, and for the gradient its entry."""

    log_likelihood: Array
    """Of the rows up to each. Padding repeats the last."""
    gradient: Array
    status: Array
    work: Array
    has_steps: Array
    """Whether the length of the time steps matters."""


class Demand(NamedTuple):
    atol: Any
    """If it is infinite, just `least` islands run, and no error of the steps is estimated."""
    level: Any
    """The number of halvings of the time steps to begin with."""
    least: Any
    most_work: Any


class Estimate(NamedTuple):
    log_likelihood: Array
    gradient: Array
    """As in `Run`."""
    error: Array
    variance: Array
    """That of the log of the total."""
    status: Array
    level: Array
    islands: Array
    has_steps: Array


class _Tally(NamedTuple):
    """Sums over the islands of one step length."""

    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    log_sum: Array
    gradient: Array
    """Its mean, weighed by the likelihoods."""
    log_squares: Array
    moments: Array
    """Of the finite log totals of each series: their number, mean and sum of squared deviations."""

    @classmethod
    def empty(cls, run: Run) -> "_Tally":
        none = jnp.full(run.log_likelihood.shape, -jnp.inf)
        zeros = jnp.zeros(run.gradient.shape)
        return cls(jnp.zeros(()), none, zeros, none[:, -1], jnp.zeros((3, len(none))))

    def added(self, run: Run) -> "_Tally":
        log_sum, last = jnp.logaddexp(self.log_sum, run.log_likelihood), run.log_likelihood[:, -1]
        share = jnp.where(log_sum > -jnp.inf, jnp.exp(run.log_likelihood - log_sum), 0.0)[..., None]
        # Welford's update.
        number, mean, squares = self.moments
        number, gap = number + (last > -jnp.inf), jnp.where(last > -jnp.inf, last - mean, 0.0)
        part = 1 / jnp.maximum(number, 1)
        return _Tally(
            count=self.count + 1,
            log_sum=log_sum,
            gradient=self.gradient
            + jnp.where(share > 0, share * (run.gradient - self.gradient), 0),
            log_squares=jnp.logaddexp(self.log_squares, 2 * last),
            moments=jnp.stack([number, mean + gap * part, squares + gap**2 * (1 - part)]),
        )

    @property
    def total(self) -> Array:
        return jnp.sum(self.log_sum[:, -1] - jnp.log(self.count))

    @property
    def scatter(self) -> Array:
        """The relative variance of one island, summed over the series."""
        n, spare = self.count, jnp.maximum(self.count - 1, 1)
        seen = jnp.expm1(self.log_squares - 2 * self.log_sum[:, -1] + jnp.log(n)) * n / spare
        # A sample seldom holds the rare high values. A log-normal law tells of them.
        expected = jnp.expm1(self.moments[2] / jnp.maximum(self.moments[0] - 1, 1))
        return jnp.sum(jnp.where(self.moments[0] > 0, jnp.maximum(seen, expected), jnp.inf))

    @property
    def noise(self) -> Array:
        """Three standard errors, by a series for Student's quantile."""
        freedom = jnp.maximum(self.count - 1, 1)
        return (3 + 7.5 / freedom + 32 / freedom**2) * jnp.sqrt(self.scatter / self.count)

    def error(self, unguided: Array) -> Array:
        """The noise, and the share of a rare event that no particle has met (the rule of three)."""
        return jnp.hypot(self.noise, 3 / (unguided * self.count))


class _State(NamedTuple):
    fine: _Tally
    coarse: _Tally
    level: Array
    number: Array
    """Of the next island."""
    work: Array
    has_steps: Array
    status: Array
    done: Array


def _difference(state: _State) -> tuple[Array, Array]:
    """Between the two step lengths, and its standard error."""
    fine, coarse = state.fine, state.coarse
    size = jnp.abs(jnp.nan_to_num(fine.total - coarse.total, nan=jnp.inf))
    return size, jnp.sqrt((fine.scatter + coarse.scatter) / fine.count)


def _step_error(state: _State) -> Array:
    size, noise = _difference(state)
    return jnp.where(state.has_steps, jnp.fmax(size / 2, size - noise), 0.0)


def _judged(state: _State, demand: Demand, blank: _Tally, unguided: Array) -> _State:
    """Finished, given up, on a finer level, or as it was."""
    fine, coarse, atol = state.fine, state.coarse, demand.atol
    of_steps = _step_error(state)
    is_known = fine.count >= _LEAST_FOR_ROUGH * jnp.minimum(jnp.sqrt(fine.scatter) / _ROUGH, 1)
    met = is_known & (fine.error(unguided) + of_steps <= atol)

    # Shorter steps pay if the error is theirs, or if they are what makes the guide fail.
    difference, noise = _difference(state)
    is_biased = (of_steps > _FOR_STEPS * atol) & (difference > 3 * noise)
    is_noisy = is_known & (fine.noise > 2 * atol) & (coarse.scatter > 4 * fine.scatter)
    halves = state.has_steps & ~met & (is_biased | is_noisy) & (state.level < _MOST_LEVEL)
    # Each level leaves a quarter of the error.
    levels = jnp.clip(jnp.ceil(jnp.log2(jnp.where(is_biased, of_steps / atol, 1.0)) / 2), 1, 3)

    # A job that needs far more than it may have ends now, and not when its work is spent.
    wanted = state.work * jnp.maximum((fine.noise / atol) ** 2, fine.error(unguided) / atol)
    is_hopeless = ~halves & (fine.count >= _LEAST_FOR_ROUGH) & (wanted > demand.most_work)
    fails = ~met & (is_hopeless | (state.work > _OVERRUN * demand.most_work))
    finer = state._replace(fine=blank, coarse=blank, level=state.level + levels)
    state = jax.tree.map(lambda *z: jnp.where(halves & ~fails, *z), finer, state)
    status = first_failure(state.status, TOO_FEW_PARTICLES=fails)
    return state._replace(status=status, done=met | fails)


def estimate(runs: Callable[[Array, Array], Run], demand: Demand, unguided: Array) -> Estimate:
    """`runs(number, level)` gives some islands along a first axis, numbered from `number` on.

    `unguided` is the number of particles in each that follow no guide.
    """
    runs = jax.jit(runs)
    shapes = jax.eval_shape(runs, jnp.int64(0), jnp.zeros(()))
    width = shapes.status.shape[0]
    blank = _Tally.empty(jax.tree.map(lambda z: np.zeros(z.shape[1:]), shapes))
    is_plain = jnp.isinf(demand.atol)

    def add(state: _State) -> _State:
        wants_coarse = state.has_steps & ~is_plain
        is_coarse = wants_coarse & (state.coarse.count < state.fine.count)
        new = runs(state.number, state.level - is_coarse)
        tally = jax.tree.map(lambda *z: jnp.where(is_coarse, *z), state.coarse, state.fine)
        tally = lax.scan(lambda tally, run: (tally.added(run), None), tally, new)[0]
        state = state._replace(
            fine=jax.tree.map(lambda *z: jnp.where(is_coarse, *z), state.fine, tally),
            coarse=jax.tree.map(lambda *z: jnp.where(is_coarse, *z), tally, state.coarse),
            number=state.number + width,
            work=state.work + jnp.sum(new.work),
            has_steps=state.has_steps | (jnp.any(new.has_steps) & ~is_coarse),
            status=jnp.max(new.status),
        )
        count = state.fine.count
        is_level = ~state.has_steps | (state.coarse.count == count)
        is_due = ~is_plain & is_level & (count % _GROUP < width) & (count >= _GROUP)
        plain = state._replace(done=is_plain & (count >= demand.least))
        return jax.tree.map(
            lambda *z: jnp.where(is_due, *z), _judged(state, demand, blank, unguided), plain
        )

    no, level = jnp.array(False), jnp.asarray(demand.level, float)
    first = _State(blank, blank, level, jnp.int64(0), jnp.int64(0), no, jnp.int32(0), no)
    last = lax.while_loop(lambda state: ~state.done & (state.status == Status.OK), add, first)
    fine = last.fine
    return Estimate(
        log_likelihood=fine.log_sum - jnp.log(fine.count),
        gradient=fine.gradient,
        error=fine.error(unguided) + jnp.where(is_plain, 0.0, _step_error(last)),
        variance=fine.scatter / fine.count,
        status=last.status,
        level=last.level,
        islands=fine.count,
        has_steps=last.has_steps,
    )

"""Approximate sample paths by tau-leaping, with exact steps where counts are small.

A leap of length h fires each reaction a Poisson number of times. It has two halves, as in the weak
trapezoidal method, so that means and variances are right to second order in h. With propensities a:

    x' = x + the firings in h / 2 at a(x),    x'' = x' + the firings in h / 2 at 2 a(x') - a(x).

The length comes from the *watched* quantities: each propensity, each count, and each count's room
below its limit. None may change by more than a small share in one leap. A reaction is *critical* if
a single firing changes one of them noticeably. It never leaps: its next firing ends the step, and
is drawn by thinning. Where all reactions are critical, that is Gillespie's direct method.

Bursts count at their mean size when a leap is chosen. What n of them add is negative binomial.
Noise variables are held still over the steps of `wandering.py`.

It runs in NumPy, whose Poisson draws are right at any mean. Paths are the last axis of every array.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tensir_jax.dynamics.wandering import FEWEST_STEPS, MOST_STEPS, Wandering
from tensir_jax.errors import LimitError
from tensir_jax.networks.clock import Clock, Horizon
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.reaction import MAX_COUNT
from tensir_jax.status import Status

_DRIFT = 0.3
"""A quantity that is worth n firings may drift by this share, over the fourth root of n. The bias
in one e-fold of growth, a sixth of the share's square, is then 1.5% of the Poisson sd."""
_TURNOVER = 5.0
"""Its gains and losses together may be this many times the drift."""
_MOST_TURNOVER = 0.2
"""And at most this share, so that a leap is short beside the time an equilibrium takes to relax."""
_HEADROOM = 0.5
"""The share by which a leap could raise a critical propensity. Thinning needs such a bound."""
_WORTHWHILE = 10
"""With fewer events in a step, compiled exact steps are as quick."""


class Effort(NamedTuple):
    """How closely paths are followed, and for how long."""

    few: int
    """A quantity that so few firings could use up makes those reactions critical."""
    least_drift: float
    """The share by which any quantity may drift in a leap, however large it is."""
    timed_leaps: int
    """The fewest leaps in a smooth stretch, where the rates depend on the time."""
    noise_steps: int
    """The fewest steps of the noise in an interval."""
    turnover: float
    """The share of a compartment that may enter or leave it in one leap of `compartments.py`."""
    review: int
    """After each so many steps, leaping is given up unless it pays or is nearly done."""
    most_steps: int
    """It does not pay if at its pace it would take more steps than this."""


CAREFUL = Effort(
    few=30,
    least_drift=1e-3,
    timed_leaps=64,
    noise_steps=FEWEST_STEPS,
    turnover=0.15,
    review=10_000,
    most_steps=500_000,
)
"""For predictions, whose bias must not show in thousands of paths."""
ROUGH = Effort(
    few=3, least_drift=0.05, timed_leaps=4, noise_steps=2, turnover=0.6, review=200, most_steps=0
)
"""For a variance to about a tenth, in a few steps for each interval."""


class Leap(NamedTuple):
    """One step of all paths."""

    invalid: np.ndarray
    """Whether a rate is out of its range. Such a path stays where it is."""
    events: np.ndarray
    """The firings of each reaction."""
    after: np.ndarray
    """The counts after them."""
    length: np.ndarray


class Leaper:
    """Advances a batch of paths, interval after interval, over a total time `duration`."""

    def __init__(
        self, model: Network, duration: float, rng: np.random.Generator, effort: Effort = CAREFUL
    ) -> None:
        # Each step of the noise is an interval of its own, and they share the leaps.
        shares = effort.noise_steps if model.noise else 1
        self.effort = effort._replace(timed_leaps=effort.timed_leaps // shares)
        self.model, self.rng, self._to_come = model, rng, duration
        self.changes, self._limits = kinetics(model).stoichiometry.T * 1.0, kinetics(model).limits
        self._capped = np.isfinite(self._limits) & (kinetics(model).directions > 0).any(axis=0)
        self._bursts = kinetics(model).bursts
        self._steps, self._reviewed, self._events = 0, duration, 0.0
        """The steps so far, the time that remained at the last review, and the events since."""

    def advance(
        self, states: np.ndarray, params: Mapping[str, Any], dt: Any, time: Any = 0.0
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """As `gillespie.advance`, for states with paths on the last axis. NaN ones stay so.

        `dt` may differ between paths. `STEP_LIMIT` says that leaping does not pay for this model.
        """
        values = {**self.model.constants, **params}
        with np.errstate(all="ignore"):
            run = self._with_noise if self.model.noise else self._counts_alone
            return run(states, values, dt, time)

    def _with_noise(
        self, states: np.ndarray, values: Mapping[str, Any], dt: Any, time: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        model, (counts, noise) = self.model, np.split(states, [len(self.model.species)])
        wandering, later = Wandering(model, values, noise.shape[1:], np), self._to_come - np.max(dt)
        steps = wandering.steps_in(dt, self.effort.noise_steps)
        failures = [np.isnan(counts[0]), ~wandering.is_valid, steps > MOST_STEPS]
        causes = [Status.WINDOW_TOO_SMALL, Status.INVALID_RATE, Status.STEP_LIMIT]
        status = np.select(failures, causes, Status.OK)
        left, fired = dt + 0.0 * status, np.zeros((len(model.reactions), len(status)))
        while (left := np.where(status == Status.OK, left, 0.0)).any():
            now, some = time + dt - left, np.fmax(counts, 1)

            def rates(values: Any, now: Any = now, some: Any = some) -> np.ndarray:
                return self.propensities(some, kinetics(model).at(values, now))

            length = wandering.step(noise, dt / steps, left, rates)
            halfway = wandering.moved(noise, length / 2, self.rng.standard_normal(noise.shape))
            self._to_come = later + np.max(left)
            held = wandering.values_at(np.nan_to_num(halfway))
            counts, more, ended = self._counts_alone(counts, held, length, now)
            noise = wandering.moved(halfway, length / 2, self.rng.standard_normal(noise.shape))
            status, fired = np.where(status == Status.OK, ended, status), fired + more
            left = left - length
        self._to_come = later
        return np.where(status == Status.OK, np.concatenate([counts, noise]), np.nan), fired, status

    def _counts_alone(
        self, states: np.ndarray, values: Mapping[str, Any], dt: Any, time: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`advance`, with any noise among the values."""
        if not kinetics(self.model).is_timed:
            return self._through(states, values, dt, time)
        # No leap may pass a jump or a pulse, so each smooth stretch is an interval of its own.
        paths = states.shape[1]
        now, until = np.broadcast_to(time, paths) * 1.0, np.broadcast_to(time + dt, paths) * 1.0
        each = {name: np.broadcast_to(x, paths) for name, x in values.items()}
        first, fired, status = now, 0.0, np.full(paths, Status.OK)
        while True:
            end, resume, _ = jax.device_get(_horizons(self.model, each, first, now, until))
            states, more, ended = self._through(states, values, np.fmax(end - now, 0.0), now)
            ended = np.where(np.isnan(end), Status.STEP_LIMIT, ended)
            status, fired = np.where(status == Status.OK, ended, status), fired + more
            now = np.where(status == Status.OK, resume, until)
            if np.all(now >= until):
                return states, fired, status

    def _through(
        self, states: np.ndarray, values: Mapping[str, Any], dt: Any, time: Any
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        going = ~np.isnan(states[0])
        status = np.where(going, Status.OK, Status.WINDOW_TOO_SMALL)
        x, left, share = np.nan_to_num(states), np.where(going, dt, 0.0), np.ones(len(going))
        fired = np.zeros((self.changes.shape[1], len(going)))
        self._to_come -= np.max(dt)
        while left.any():
            values = kinetics(self.model).at(values, time + dt - left)
            invalid, events, after, step = self.leap(x, values, left, share, dt)
            invalid = invalid & (left > 0)
            status[invalid], left[invalid] = Status.INVALID_RATE, 0.0
            # A leap that overdraws a count or passes a limit is redone, shorter. Only a single
            # event, or a burst, shows that the model itself can cross the limit.
            above = after > self._limits[:, None]
            past_limit, by_burst = above.any(axis=0), above[[b.species for b in self._bursts]]
            doubtful = past_limit & (events.sum(axis=0) > 1) & ~by_burst.any(axis=0)
            kept = np.all(after >= 0, axis=0) & ~doubtful
            x, fired = np.where(kept, after, x), fired + kept * events
            left, share = left - kept * step, np.where(kept, 1.0, share / 2)
            crossed = kept & past_limit
            status[crossed], left[crossed] = Status.WINDOW_TOO_SMALL, 0.0
            if x.max() >= MAX_COUNT:
                raise LimitError(
                    "A count on a path grows past 2**53. Check the parameters, or predict over "
                    "a shorter time."
                )
            if not self._pays(events, left):
                status[left > 0] = Status.STEP_LIMIT
                break
        return np.where(status == Status.OK, x, np.nan), fired, status

    def leap(
        self, x: np.ndarray, values: Any, left: np.ndarray, share: np.ndarray, dt: Any
    ) -> Leap:
        """A step of `share` times its full length, with `left` of the interval `dt` to go."""
        typical = self._typical_changes(values, len(left))
        # The propensities now, and after one firing of each reaction.
        nearby = np.repeat(x[:, None], 1 + typical.shape[1], axis=1)
        nearby[:, 1:] += typical
        rates = self.propensities(nearby, values) + 0 * sum(self._means(values))
        invalid = ~np.all((rates[:, 0] >= 0) & (rates[:, 0] < np.inf), axis=0)
        left = np.where(invalid, 0.0, left)
        rates = np.where(left > 0, rates, 0.0)
        now, rng = rates[:, 0], self.rng
        leaps, longest, moving = self._partition(x, rates, typical)
        if kinetics(self.model).is_timed:
            longest, moving = (
                np.minimum(longest, dt / self.effort.timed_leaps),
                np.ones_like(moving),
            )
        bound = np.sum(now * ~leaps * (1 + _HEADROOM * moving), axis=0)
        wait = rng.standard_exponential(len(left)) / bound
        step = np.minimum(np.minimum(left, longest) * share, wait)
        events = np.zeros(now.shape)
        if leaps.any():
            first = rng.poisson(np.where(leaps, now * step / 2, 0.0))
            x = self._moved(x, first, values)
            ahead = 2 * self.propensities(x, self.later(values, step / 2)) - now
            second = rng.poisson(np.where(leaps & (ahead > 0), ahead * step / 2, 0.0).clip(0, 1e18))
            x, events = self._moved(x, second, values), events + first + second
        if (proposed := wait <= step).any():
            if moving.any():
                now = self.propensities(x, self.later(values, step))
            # A uniform point below the bound picks a reaction, or lies above them all.
            tops = np.cumsum(np.where(~leaps & (now > 0), now, 0.0), axis=0)
            below = proposed & (rng.random(len(left)) * np.maximum(bound, tops[-1]) < tops)
            single = np.diff(below, axis=0, prepend=False)
            x, events = self._moved(x, single, values), events + single
        return Leap(invalid=invalid, events=events, after=x, length=step)

    def _moved(self, x: np.ndarray, events: np.ndarray, values: Any) -> np.ndarray:
        """The counts after some firings."""
        x = x + self.changes @ events
        for burst, mean in zip(self._bursts, self._means(values), strict=True):
            # A negative binomial count is a Poisson count whose mean has a gamma law.
            expected = np.nan_to_num(mean) * self.rng.gamma(events[burst.reaction])
            x[burst.species] += self.rng.poisson(expected.clip(0, 1e18))
        return x

    def _means(self, values: Any) -> list[np.ndarray]:
        return kinetics(self.model).burst_means(values, np)

    def _typical_changes(self, values: Any, paths: int) -> np.ndarray:
        """With each burst at its mean size, rounded up. Axes: species, reaction, path."""
        changes = np.repeat(self.changes[:, :, None], paths if self._bursts else 1, axis=2)
        for burst, mean in zip(self._bursts, self._means(values), strict=True):
            changes[burst.species, burst.reaction] = np.ceil(np.nan_to_num(mean))
        return changes

    def later(self, values: Any, delay: np.ndarray) -> Any:
        """The values, with the time moved on."""
        return kinetics(self.model).at(values, values.get(self.model.time, 0.0) + delay)

    def _partition(
        self, x: np.ndarray, rates: np.ndarray, changes: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Which reactions leap, the longest leap, and which propensities the leap changes."""
        now, capped = rates[:, 0], self._capped
        watched = np.concatenate([now, x, self._limits[capped, None] - x[capped]])
        # What one firing adds to each watched quantity. Axes: quantity, reaction, path.
        effects = np.empty((len(watched), *now.shape))
        effects[: len(now)] = rates[:, 1:] - now[:, None]
        effects[len(now) :] = np.concatenate([changes, -changes[capped]])
        leaps = (now > 0) & np.all(self.effort.few * np.abs(effects) <= watched[:, None], axis=0)
        effects = np.where(leaps, effects, 0.0)
        sizes = np.abs(effects)
        net, gross = np.abs(np.sum(effects * now, axis=1)), np.sum(sizes * now, axis=1)
        worth = watched / sizes.max(axis=1)  # in firings
        drift = np.maximum(_DRIFT / np.sqrt(np.sqrt(worth)), self.effort.least_drift)
        speed = np.maximum(net / drift, gross / np.minimum(_TURNOVER * drift, _MOST_TURNOVER))
        longest = np.min(np.where(gross > 0, watched / speed, np.inf), axis=0)
        return leaps, longest, gross[: len(now)] > 0

    def propensities(self, x: np.ndarray, values: Mapping[str, Any]) -> np.ndarray:
        if any(callable(reaction.rate) for reaction in self.model.reactions):
            return np.asarray(_compiled(self.model, x, values))
        counts = dict(zip(self.model.species, x, strict=True))
        found = np.empty((len(self.model.reactions), *x.shape[1:]))
        for row, rate in enumerate(kinetics(self.model).propensities(counts, values, np)):
            found[row] = rate
        return found

    def _pays(self, events: np.ndarray, left: np.ndarray) -> bool:
        """Count a step, and say whether to go on."""
        self._steps, self._events = self._steps + 1, self._events + events.sum(axis=0)
        if self._steps % (review := self.effort.review):
            return True
        remaining = self._to_come + left.max()
        to_come = review * remaining / np.float64(self._reviewed - remaining)
        busy = np.max(self._events) >= _WORTHWHILE * review
        self._reviewed, self._events = remaining, 0.0
        return bool(to_come < review or (busy and self._steps + to_come < self.effort.most_steps))


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, 0, 0, 0, 0))
def _horizons(model: Network, values: Any, first: Any, now: Any, until: Any) -> Horizon:
    return Clock(model, values, first, until).horizon(now, until)


@jax.jit
def _compiled(model: Network, x: Any, values: Mapping[str, Any]) -> jax.Array:
    """The propensities of a model whose rates are JAX functions, which get one state at a time."""

    def one(state: Any, values: Mapping[str, Any]) -> jax.Array:
        counts = dict(zip(model.species, state, strict=True))
        return jnp.stack(kinetics(model).propensities(counts, values))

    flat = {name: jnp.broadcast_to(v, x.shape[1:]).ravel() for name, v in values.items()}
    return jax.vmap(one, (1, 0), 1)(x.reshape(len(x), -1), flat).reshape(-1, *x.shape[1:])

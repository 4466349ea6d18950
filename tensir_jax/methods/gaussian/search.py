"""The most likely path and its closest rival, from guesses that an extended Kalman filter makes.

The rate equations alone drift out of phase with a long series, and Newton's method cannot bring
them back. The filter pulls the counts toward each row in turn. The second guess counts the data
many times over, the third leaves them out, and in the last every lineage dies out. Later guesses
are tried if the first fails or comes near extinction, and always where particles need a guide.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.saddle_point.hamiltonian import hamiltonian, linearised
from tensir_jax.methods.saddle_point.likely_path import (
    ROUNDS,
    Path,
    Round,
    effort,
    improved,
    within_reach,
)
from tensir_jax.methods.saddle_point.links import Sweep, kept_axes, step_lengths, step_links
from tensir_jax.methods.saddle_point.process import Motion, Normal, Series
from tensir_jax.methods.saddle_point.small import applied, inverse, times

_DATA_WEIGHTS = np.array([1.0, 64.0, 0.0, 0.0])
"""How many times the data count in each guess."""
GUESSES = len(_DATA_WEIGHTS)
_FEW_LEFT = 3.0
"""A path on which the lineages fall below this count may be the wrong one."""
_REMNANT = 0.1
"""The highest count of a lineage's species in the guess that dies out."""
_RIVAL_ROUNDS = 30
"""Once there is a path, a later guess gets only so many rounds."""
_APART = 3.0
"""Two paths are different if they are somewhere so many standard deviations apart."""
_HOPELESS = 30.0
"""A rival that costs so many nats more has no share in the likelihood, whatever its width."""
_TOLERANCE = 1e-3
"""A step of so few standard deviations ends the search. `value.py` takes some more."""
_LEAST_CAUTION = 0.05
"""Steps that keep turning back are halved, down to this share."""
_REGAINED = 1.5
"""The factor by which they grow again."""


class Candidate(NamedTuple):
    path: Path
    spread: Array
    """The covariance that each step adds to the counts."""

    @property
    def is_finite(self) -> Array:
        """Such a path can guide particles, even if it has not settled."""
        return jnp.isfinite(self.path.cost.sum() + self.path.curvature.sum())

    @property
    def cost(self) -> Array:
        unsettled = jnp.where(self.is_finite, 1e300, jnp.inf)
        return jnp.where(self.path.settled & self.is_finite, self.path.cost.sum(), unsettled)

    def differs(self, other: "Candidate") -> Array:
        sd = jnp.sqrt(jnp.maximum(jnp.abs(self.path.variance), jnp.abs(other.path.variance)) + 1)
        is_near = jnp.all(jnp.abs(self.path.x - other.path.x) < _APART * sd)
        return ~(is_near & self.path.settled & other.path.settled)


class Found(NamedTuple):
    best: Candidate
    rival: Candidate
    """It has not settled if there is none."""
    sweep: Sweep
    """That of the best path's last round."""
    rounds: Array

    @property
    def path(self) -> Path:
        return self.best.path

    @property
    def has_rival(self) -> Array:
        """Whether there is one that may matter."""
        gaps = self.rival.path.cost.sum(axis=-1) - self.path.cost.sum(axis=-1)
        return self.rival.path.settled & (gaps < _HOPELESS)

    def with_also(self, new: Candidate, sweep: Sweep) -> "Found":
        is_other = new.differs(self.best)
        wins = is_other & (new.cost < self.best.cost)
        rival = _either(is_other & (new.cost < self.rival.cost), new, self.rival)
        best, rival, sweep = _either(wins, (new, self.best, sweep), (self.best, rival, self.sweep))
        return Found(best, rival, sweep, self.rounds)


def _either(condition: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(functools.partial(jnp.where, condition), yes, no)


class _Climb(NamedTuple):
    latest: Round
    rounds: Array
    caution: Array
    step: Array
    """The last change of the counts, relative to their sds."""


def _filtered(
    motion: Motion,
    series: Series,
    normal: Normal,
    first: Array,
    steps: int,
    weight: Array,
    highest: Array,
) -> Array:
    """The filter's means at each knot, which are drawn down to `highest`."""
    untilted = jnp.zeros_like(first)

    def over_row(law: tuple[Array, Array], each: Any) -> Any:
        theta, row, h, keep = each

        def step(law: tuple[Array, Array], lag: Array) -> Any:
            x, C = law
            (drift, _), B, N, Q = linearised(motion, x, untilted, motion.earlier(theta, lag), row)
            link = step_links(h * B, h * N, Q)
            # A compartment may fill up at any speed, but must not overshoot zero.
            ahead = jnp.minimum(x + h * applied(link.W, drift), highest)
            ahead = jnp.maximum(ahead, within_reach(motion, x, ahead))
            return (ahead, times(times(link.T, C), link.T.T) + link.N), x

        (x, C), knots = lax.scan(step, law, h * (np.arange(steps)[::-1] + 0.5))
        _, slope, bend = motion.observed(x, theta, row, jnp.array(False))
        C = times(inverse(jnp.eye(len(x)) - weight * times(C, bend)), C)
        after = within_reach(motion, x, x + weight * applied(C, slope))
        # The pull is spread over the row, so that the guess has no jump.
        shares = np.linspace(0, 1, steps + 1)[:, None]
        knots = jnp.vstack([knots, x[None]])
        knots = within_reach(motion, knots, knots + shares * (after - x)[None])
        return (keep * after, keep[:, None] * C * keep[None]), knots

    h, keep = step_lengths(series, steps + 1), kept_axes(motion, series, len(first))
    knots = lax.scan(over_row, (first, normal(first)[1]), (series.thetas, series.rows, h, keep))[1]
    return jnp.minimum(knots, 1e15)


def search(
    motion: Motion,
    plain: Motion,
    series: Series,
    normal: Normal,
    *,
    first: Array,
    mortal: np.ndarray,
    steps: int,
    guesses: Array,
) -> Found:
    """Locally most likely paths with `steps` steps in a row, from at least so many guesses.

    `plain` has no seeds. `first` is the mean start, and `mortal` marks the axes of the lineages.
    """

    def improve(path: Path, weight: Array, near: Array, caution: Array) -> Round:
        return improved(
            motion, series, normal, path, weight, near, tolerance=_TOLERANCE, caution=caution
        )

    improve = jax.jit(improve)  # So that it is traced only once.
    one, no = jnp.ones((), float), jnp.array(False)
    knots = jnp.zeros((len(series.durations), steps + 1, len(first)))
    shapes = jax.eval_shape(improve, Path.guessed(knots, knots), one, no, one)
    blank: Round = jax.tree.map(lambda z: jnp.zeros(z.shape, z.dtype), shapes)

    def attempt(state: tuple[Array, Found]) -> tuple[Array, Found]:
        number, earlier = state
        weight = jnp.asarray(_DATA_WEIGHTS)[number]

        def climb(now: _Climb) -> _Climb:
            path, near, _ = now.latest
            new = improve(path, jnp.maximum(weight * 0.5**now.rounds, 1.0), near, now.caution)
            step = (new.path.x - path.x) / jnp.sqrt(jnp.abs(new.path.variance) + 1)
            # An overshoot shows as a step that undoes much of the one before it.
            turns = jnp.vdot(step, now.step) < -0.5 * jnp.vdot(now.step, now.step)
            caution = jnp.clip(now.caution * jnp.where(turns, 0.5, _REGAINED), _LEAST_CAUTION, 1.0)
            return _Climb(new, now.rounds + 1, caution, step)

        def is_open(now: _Climb) -> Array:
            path = now.latest.path
            return (now.rounds < most) & ~path.settled & jnp.all(jnp.isfinite(path.x))

        most = jnp.where(earlier.path.settled, _RIVAL_ROUNDS, ROUNDS)
        highest = jnp.where((number == GUESSES - 1) & mortal, _REMNANT, jnp.inf)
        x = _filtered(motion, series, normal, first, steps, weight, highest)
        begun = _Climb(blank._replace(path=Path.guessed(x, knots)), jnp.int32(0), one, knots)
        end = lax.while_loop(is_open, climb, begun)
        path, _, sweep = end.latest
        cost = path.cost + effort(plain, functools.partial(hamiltonian, plain), series, path)
        found = earlier.with_also(Candidate(path._replace(cost=cost), sweep.steps.N), sweep)
        return number + 1, found._replace(rounds=earlier.rounds + end.rounds)

    def goes_on(state: tuple[Array, Found]) -> Array:
        number, path = state[0], state[1].path
        left = jnp.sum(path.x * mortal[None, None], axis=2)
        is_doubtful = (number < 2) & mortal.any() & (jnp.min(left) < _FEW_LEFT)
        is_wanted = (number < guesses) | is_doubtful | ~path.settled
        return is_wanted & (number < GUESSES - (not mortal.any()))

    none = Candidate(blank.path._replace(cost=blank.path.cost + jnp.inf), blank.sweep.steps.N)
    nothing = Found(none, none, blank.sweep, jnp.int32(0))
    return lax.while_loop(goes_on, attempt, (jnp.int32(0), nothing))[1]

"""One time step of all particles. The time is measured in shares of the spell.

A particle with few events in the step takes them one by one, as in Gillespie's algorithm. The
others leap by the trapezoidal rule (Anderson and Mattingly 2011; Hu, Li and Min 2011), of weak
order 2: a Poisson leap over half of the step with the rates a(x), and one from its end x* with 2
a(x*) − a(x). The rates hold the time and the noise variables at the middle of the step.

Each move adds up the log-likelihood ratio of the path, and the *score*: the derivative of the log
probability of the path in the spell's parameters.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.particles import variates
from tensir_jax.methods.particles.guide import Guide
from tensir_jax.methods.particles.variates import substream, uniform
from tensir_jax.util.arrays import sum_of

_FEW_EVENTS = 6.0
"""A particle that expects up to so many in a step takes them one by one."""
_ABRUPT = 0.25
"""A leap mistimes an event that changes the summed rate by this share, as when a gene switches."""
_EVENTS_IF_ABRUPT = 300.0
"""A particle that may have such an event takes up to so many one by one."""
_TURNOVER = 0.5
"""The share of a compartment that may enter or leave it in one leap, at level 0."""
_LEAST_STEPS = 4
"""In a spell, at level 0. The guide is held over each."""
_MOST_EVENTS = 100_000
"""In one step. So many more than were expected show a rate that explodes."""
_MOST_SHIFT = 3.0
"""The sds by which a guide may move a noise variable in one step."""
_WRITTEN_OUT = 64
"""The most entries of a matrix whose product is written out."""


class Jumps(NamedTuple):
    """What particles need to know of a model. The axes are those of `Motion`."""

    changes: np.ndarray
    counters: int
    is_count: np.ndarray
    """For each axis: false for a noise variable."""
    needs: tuple[np.ndarray, np.ndarray]
    """The axes that each reaction uses up, and how much of them. Axes: place, reaction."""
    limits: np.ndarray
    """A particle is lost if it passes one."""
    ceilings: np.ndarray
    """The rates keep each axis from passing these, so a leap must too."""
    rates: Callable[[Array, Array, Array], Array]
    """(one state, parameters, share of the spell) -> propensities times the spell's duration."""
    constants: Callable[[Array, Array], Array] | None
    """(parameters, share) -> the rate constants, if the parameters act only through those."""
    noise: Callable[[Array, Array], tuple[Array, Array]]
    """(parameters, share) -> the factor on each noise variable and its variance, by then."""
    density: Callable[[Array, Array, Any], tuple[Array, Array]]
    """(one state, parameters, row) -> the log density, and whether its arguments are valid."""


class Cloud(NamedTuple):
    """The particles, with what they have gathered since the spell began."""

    x: Array
    follows: Array
    """The number of the path that guides each, or one past the last."""
    alive: Array
    log_ratio: Array
    """Of the path's probability without a guide to that with each, whichever it followed."""
    scores: Array
    """Axes: (the score, its mean under the law that was followed), parameter, particle."""
    share: Array
    """Of the spell, the part that has passed."""
    steps: Array
    work: Array
    """The passes over all reactions."""
    leaped: Array
    invalid: Array


class _Events(NamedTuple):
    """Exact events within a step."""

    x: Array
    left: Array
    """Each particle's time."""
    fired: Array
    expected: Array
    """The integral of each propensity."""
    scores: Array
    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]


def _mixed(matrix: np.ndarray, rows: Array) -> Array:
    """`matrix @ rows`. A small one is written out, so that it fuses with its neighbours."""
    if matrix.size > _WRITTEN_OUT:
        return jnp.asarray(matrix, float) @ rows
    return sum_of(
        [column[:, None] * row[None] for column, row in zip(1.0 * matrix.T, rows, strict=True)]
    )


def _each(f: Callable[..., Any], shared: int = 0) -> Callable[..., Any]:
    """`f` for every particle. The first arguments are `shared` by all."""
    return lambda *z: jax.vmap(f, [None] * shared + [-1] * (len(z) - shared), -1)(*z)


def _followed(cloud: Cloud, each: Array, unguided: float) -> Array:
    """Each particle's own of some values, which have the guides along their first axis."""
    found = jnp.full(each.shape[1:], unguided)
    for number, own in enumerate(each):
        found = jnp.where(cloud.follows[None] == number, own, found)
    return found


def _log_ratio(fired: Array, expected: Array, log_f: Array) -> Array:
    return jnp.sum(expected[None] * (jnp.exp(log_f) - 1) - fired[None] * log_f, axis=1)


def _rates(jumps: Jumps, theta: Array, share: Array, x: Array, leaped: Array | bool) -> Array:
    """A leap may overshoot a rate's zero, as in N − X. So after one, a negative rate is none."""
    rates = _each(lambda theta, x: jumps.rates(x, theta, share), 1)(theta, x)
    return jnp.where(leaped & (rates < 0), 0.0, rates)


def _scores(f: Callable[..., Any], theta: Array, given: Any, weights: Array) -> Array:
    """For each particle and each of two sets of weights, the gradient of weights · f(θ, given)."""

    def one(theta: Array, given: Any, weights: Array) -> Array:
        pull = jax.vjp(lambda theta: f(theta, given), theta)[1]
        return jax.vmap(pull)(weights)[0]

    return _each(one, 1)(theta, given, weights)


def _event_scores(fired: Array, rates: Array, factors: Array, time: Array) -> Array:
    """The weights on the rates in the score, n / a − t, and in its mean, (f − 1) t."""
    return jnp.stack([fired / jnp.where(rates > 0, rates, 1.0) - time, (factors - 1) * time])


def _is_inside(jumps: Jumps, x: Array) -> Any:
    bounded = np.flatnonzero(np.isfinite(jumps.limits))
    return jnp.all(x[bounded] <= jumps.limits[bounded, None], axis=0) if len(bounded) else True


def _is_invalid(rates: Array, chosen: Array) -> Array:
    return jnp.any(chosen[None] & ~((rates >= 0) & (rates < jnp.inf)))


def _exact(
    jumps: Jumps, cloud: Cloud, theta: Array, h: Array, log_f: Array, chosen: Array, stream: Array
) -> Cloud:
    """Event by event, each of the chosen particles on its own clock."""
    middle, used = cloud.share + h / 2, _followed(cloud, jnp.exp(log_f), 1.0)
    reactions = np.arange(len(used))[:, None]

    def event(now: _Events) -> _Events:
        rates = jnp.where(
            now.left[None] > 0, _rates(jumps, theta, middle, now.x, cloud.leaped), 0.0
        )
        ends = _mixed(np.tri(len(used)), rates * used)
        u = uniform(substream(stream, now.count), (2, len(chosen)))
        wait = variates.exponential(u[0]) / ends[-1]
        time = jnp.where((wait < now.left) & (ends[-1] > 0), wait, now.left)
        # The reaction whose stretch of the summed rates holds a uniform point.
        passed = ends < (u[1] * ends[-1])[None]
        is_next = ~passed & ((reactions == 0) | jnp.roll(passed, 1, axis=0))
        fired = jnp.where(is_next & (time < now.left)[None], 1.0, 0.0)
        x, scores = now.x + _mixed(jumps.changes.T, fired), now.scores
        if jumps.constants is None:
            weights = _event_scores(fired, rates, used, time[None])
            found = _scores(lambda theta, x: jumps.rates(x, theta, middle), theta, now.x, weights)
            scores += jnp.where(now.left[None, None] > 0, found, 0.0)
        return _Events(
            x=x,
            left=jnp.where(_is_inside(jumps, x), now.left - time, 0.0),
            fired=now.fired + fired,
            # A negative rate must show in the end.
            expected=now.expected + jnp.where(rates >= 0, rates, jnp.nan) * time[None],
            scores=scores,
            count=now.count + 1,
        )

    def is_open(now: _Events) -> Array:
        return (jnp.max(now.left) > 0) & (now.count < _MOST_EVENTS)

    none, scores = jnp.zeros_like(used), cloud.scores if jumps.constants is None else jnp.zeros(())
    begun = _Events(cloud.x, jnp.where(chosen, h, 0.0), none, none, scores, jnp.int64(0))
    x, left, fired, expected, scores, count = lax.while_loop(is_open, event, begun)
    if jumps.constants is not None:
        constants, slopes = (
            jumps.constants(theta, middle),
            jax.jacfwd(jumps.constants)(theta, middle),
        )
        slopes /= jnp.where(constants != 0, constants, 1.0)[:, None]
        scores = cloud.scores + slopes.T @ jnp.stack([fired - expected, (used - 1) * expected])
    return cloud._replace(
        x=x,
        alive=cloud.alive & _is_inside(jumps, x),
        log_ratio=cloud.log_ratio + _log_ratio(fired, expected, log_f),
        scores=scores,
        work=cloud.work + count,
        invalid=cloud.invalid | jnp.any(left > 0) | ~jnp.isfinite(jnp.sum(expected)),
    )


def _affordable(jumps: Jumps, x: Array, fired: Array) -> Array:
    """The firings, cut back in proportion where they would pass zero or a ceiling."""
    demand = _mixed(np.maximum(-jumps.changes.T, 0), fired)
    shares = jnp.where(demand > x, x / jnp.maximum(demand, 1.0), 1.0)
    share = jnp.ones_like(fired)
    for place, need in zip(*jumps.needs, strict=True):
        share = jnp.minimum(share, jnp.where(need[:, None] > 0, shares[place], 1.0))
    if len(capped := np.flatnonzero(np.isfinite(jumps.ceilings))):
        rises, room = (
            np.maximum(jumps.changes.T[capped], 0),
            jumps.ceilings[capped, None] - x[capped],
        )
        supply = _mixed(rises, fired)
        shares = jnp.where((supply > room) & (room >= 0), room / jnp.maximum(supply, 1.0), 1.0)
        share = jnp.minimum(
            share, jnp.where(rises[..., None] > 0, shares[:, None], 1.0).min(axis=0)
        )
    return jnp.floor(fired * share + 1e-6)


def _leap(
    jumps: Jumps,
    cloud: Cloud,
    theta: Array,
    h: Array,
    log_factors: Callable[[Array, Array], Array],
    chosen: Array,
    stream: Array,
) -> Cloud:
    middle, time = cloud.share + h / 2, jnp.where(chosen, h / 2, 0.0)[None]

    def half(state: tuple[Cloud, Array], number: Array) -> tuple[Any, Any]:
        now, earlier = state
        plain = jnp.where(chosen[None], _rates(jumps, theta, middle, now.x, True), 0.0)
        rates = jnp.maximum(plain + number * (plain - earlier), 0.0)
        log_f = log_factors(now.x, cloud.share + number * h / 2)
        used = _followed(now, jnp.exp(log_f), 1.0)
        fired = variates.poisson(
            uniform(substream(stream, number), used.shape), rates * used * time
        )
        x = now.x + _mixed(jumps.changes.T, _affordable(jumps, now.x, fired))
        later = now._replace(
            x=x,
            alive=now.alive & _is_inside(jumps, x),
            log_ratio=now.log_ratio + _log_ratio(fired, rates * time, log_f),
            invalid=now.invalid | _is_invalid(plain, chosen & now.alive),
        )
        # Where a rate is cut off at zero, it has no derivative.
        weights = _event_scores(fired, rates, used, time) * (rates > 0)[None]
        return (later, plain), (now.x, weights)

    begun = cloud, jnp.zeros((len(jumps.changes), len(chosen)))
    (cloud, _), (xs, weights) = lax.scan(half, begun, jnp.arange(2))
    # The second half's rates are 2 a(x*) − a(x).
    weights = jnp.stack([weights[0] - weights[1], 2 * weights[1]], axis=1)
    both = jax.vmap(lambda theta, x: jumps.rates(x, theta, middle), (None, 0))
    scores = jnp.where(chosen[None, None], _scores(both, theta, xs, weights), 0.0)
    return cloud._replace(scores=cloud.scores + scores, work=cloud.work + 4, leaped=jnp.array(True))


def _wandered(
    jumps: Jumps, cloud: Cloud, theta: Array, share: Array, slopes: Array, stream: Array
) -> Cloud:
    """The noise variables after some time. The guide shifts their mean by variance × slope."""
    first = int(jumps.is_count.sum())
    w = cloud.x[first:]
    kept, variance = (z[:, None] for z in jumps.noise(theta, share))
    # In standard deviations.
    shift = jnp.clip(jnp.sqrt(variance)[None] * slopes[:, first:], -_MOST_SHIFT, _MOST_SHIFT)
    used = _followed(cloud, shift, 0.0)
    z = used + variates.normal(uniform(stream, w.shape))
    inverse = jnp.where(variance > 0, 1 / variance, 0.0)

    def on_moments(z: Array, square: Array) -> Array:
        """The score's weights on the factor and on the variance, for these moments of z."""
        return jnp.stack([z * w * jnp.sqrt(inverse), (square - 1) * inverse / 2])

    weights = jnp.stack([on_moments(z, z**2), on_moments(used, 1 + used**2)])
    jacobian = jax.jacfwd(lambda theta: jnp.stack(jumps.noise(theta, share)))(theta)
    return cloud._replace(
        x=cloud.x.at[first:].set(kept * w + jnp.sqrt(variance) * z),
        log_ratio=cloud.log_ratio + jnp.sum(shift * (shift / 2 - z[None]), axis=1),
        scores=cloud.scores + jnp.einsum("mwp,smwn->spn", jacobian, weights),
    )


def _step_length(jumps: Jumps, cloud: Cloud, rates: Array, theta: Array, level: Array) -> Array:
    """The rest of the spell, in equal steps that are short enough. Each level halves them."""
    changes = jumps.changes.T[jumps.counters :].astype(float)
    flows = jnp.maximum(np.maximum(changes, 0) @ rates, np.maximum(-changes, 0) @ rates)
    turnover = jnp.max(jnp.mean(flows / (jnp.abs(cloud.x[jumps.counters :]) + 1), axis=1))
    # Exact events need no short step.
    longest = jnp.maximum(_TURNOVER / turnover, _FEW_EVENTS / jnp.max(jnp.sum(rates, axis=0)))
    if not jumps.is_count.all():
        decay = -jnp.log(jnp.min(jumps.noise(theta, jnp.ones(()))[0]))
        longest = jnp.minimum(longest, _TURNOVER / jnp.abs(decay))
    left = 1 - cloud.share
    longest = jnp.minimum(longest, 1 / _LEAST_STEPS) * 0.5**level
    return left / jnp.maximum(jnp.ceil(left / longest - 1e-9), 1)


def _leaps(jumps: Jumps, cloud: Cloud, rates: Array, theta: Array, h: Array) -> Array:
    """Which particles do."""
    slope = jax.grad(lambda x, theta: jnp.sum(jumps.rates(x, theta, cloud.share + h / 2)))
    changes = _mixed(jumps.changes, _each(lambda theta, x: slope(x, theta), 1)(theta, cloud.x))
    total = jnp.sum(rates, axis=0)
    is_abrupt = jnp.any((rates > 0) & (jnp.abs(changes) > _ABRUPT * total[None]), axis=0)
    return h * total > jnp.where(is_abrupt, _EVENTS_IF_ABRUPT, _FEW_EVENTS * (1 + 1e-6))


def step(
    jumps: Jumps,
    cloud: Cloud,
    theta: Array,
    guides: Guide,
    spell: Array,
    level: Array,
    stream: Array,
) -> Cloud:
    stream = substream(stream, cloud.steps)
    rates = jnp.where(
        cloud.alive[None], _rates(jumps, theta, cloud.share + 1e-6, cloud.x, cloud.leaped), 0.0
    )
    h = _step_length(jumps, cloud, rates, theta, level)

    def log_factors(x: Array, share: Array) -> Array:
        def by(guide: Guide) -> Array:
            return guide.at(spell, share).log_factors(x, jumps.is_count, 1.0 * jumps.changes)

        return jax.vmap(by)(guides)

    def wandered(cloud: Cloud, part: int) -> Cloud:
        if jumps.is_count.all():
            return cloud
        # The counts are at the start of the step for the first part, and at its end for the second.
        share = cloud.share + part * h
        slopes = jax.vmap(lambda own: own.at(spell, share).slope(cloud.x, jumps.is_count))(guides)
        return _wandered(jumps, cloud, theta, h / 2, slopes, substream(stream, part))

    cloud = wandered(cloud._replace(invalid=cloud.invalid | _is_invalid(rates, cloud.alive)), 0)
    leaps = _leaps(jumps, cloud, rates, theta, h)
    cloud = lax.cond(
        jnp.any(leaps),
        lambda now: _leap(jumps, now, theta, h, log_factors, leaps, substream(stream, 2)),
        lambda now: now,
        cloud,
    )

    def exactly(now: Cloud) -> Cloud:
        log_f = log_factors(now.x, now.share)
        return _exact(jumps, now, theta, h, log_f, now.alive & ~leaps, substream(stream, 3))

    cloud = wandered(lax.cond(jnp.any(cloud.alive & ~leaps), exactly, lambda now: now, cloud), 1)
    return cloud._replace(share=cloud.share + h, steps=cloud.steps + 1, work=cloud.work + 1)

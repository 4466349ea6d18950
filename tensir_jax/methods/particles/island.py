"""One *island*: an independent particle filter over a series. Its likelihood is unbiased.

A particle has the weight ω for the rows so far, and π ∝ ω exp(φ) for all rows. A guide can starve a
second path, such as extinction, and then all islands agree on too low a value. So each spell draws
its particles from a mixture. Most are drawn by the π of the best path and follow its guide, and
some do so for its rival. The rest are drawn by ω and follow none, as in a plain bootstrap filter.
Each is weighed against the whole mixture (Hesterberg 1995). So the filter is about as good as the
best of its three parts.

The gradient is the mean score under the last weights (Fisher's identity). Where counts are large,
the score scatters far more than its mean. So it is summed from the changes of π in each spell,
which a good guide makes small, and from the scores' known means under the laws that were followed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.autodiff.control import first_failure
from tensir_jax.methods.particles.guide import Guide
from tensir_jax.methods.particles.moves import Cloud, Jumps, step
from tensir_jax.methods.particles.variates import substream, systematic, uniform


class Course(NamedTuple):
    """What a series asks of the particles. The first axis of each array is the spell."""

    thetas: Array
    jacobian: Array
    """Of the thetas in the numbers that the gradient is wanted in."""
    rows: Any
    within: Array
    count: Array  # pyright: ignore[reportIncompatibleMethodOverride]
    guides: Guide
    shares: Array
    """Of the particles: those that follow each guide, and those that follow none."""
    most_steps: Array


class Draws(NamedTuple):
    """The first particles."""

    x: Array
    log_weights: Array
    """Their exponentials have a mean of about 1."""
    scores: Array


class Record(NamedTuple):
    """The particles at the end of each spell."""

    x: Array
    weights: Array
    """ω."""
    parents: Array


class Island(NamedTuple):
    log_likelihood: Array
    """Of the rows up to each spell."""
    gradient: Array
    """Of each of those."""
    status: Array
    work: Array
    leaped: Array
    record: Record | None


class _Weighed(NamedTuple):
    """The particles between two spells."""

    x: Array
    log_total: Array
    log_weights: Array
    """Each guide's log π, and then log ω. All are normalised."""
    scores: Array
    """Over all spells so far, less their mean under π."""
    gradient: Array
    """That mean."""


def _normalised(logs: Array) -> tuple[Array, Array]:
    """Log weights that add up to 1, and the log of their sum. They are equal if that is zero."""
    total = jax.nn.logsumexp(logs, axis=1, keepdims=True)
    return jnp.where(total > -jnp.inf, logs - total, -np.log(logs.shape[1])), total


def island(
    jumps: Jumps,
    course: Course,
    first: Callable[[Array], Draws],
    level: Array,
    stream: Array,
    *,
    records: bool = False,
) -> Island:
    """`first(stream)` draws the start. With `records`, all particles are kept."""
    spells, log_shares = len(course.thetas), jnp.log(course.shares)[:, None]

    def weighed(x: Array, logs: Array, spell: Array) -> tuple[Array, Array]:
        """The normalised log weights at the start of a spell, and the log of the mean ω."""
        guides = course.guides.at_start(jnp.minimum(spell, spells - 1))
        ahead = jax.vmap(lambda guide: guide.value(x, jumps.is_count))(guides)
        ahead = jnp.where((spell < course.count) & (logs[None] > -jnp.inf), ahead, 0.0)
        found, totals = _normalised(logs[None] + jnp.pad(ahead, [(0, 1), (0, 0)]))
        return found, totals[-1, 0] - np.log(len(logs))

    def over_spell(state: tuple[Array, _Weighed, Island]) -> tuple[Array, _Weighed, Island]:
        spell, old, found = state
        theta, own = course.thetas[spell], substream(stream, spell + 1)
        u = uniform(substream(own, 0), (size + 1,))
        log_parts = log_shares + old.log_weights
        sums = jnp.cumsum(jnp.exp(log_parts), axis=0)
        parents = systematic(u[0], sums[-1], size)
        log_parts, sums = log_parts[:, parents], sums[:, parents]
        log_past = old.log_weights[-1, parents]
        cloud = Cloud(
            x=old.x[:, parents],
            follows=jnp.sum(sums[:-1] < (u[1:] * sums[-1])[None], axis=0),
            alive=log_past > -jnp.inf,
            log_ratio=jnp.zeros_like(log_parts[:-1]),
            scores=jnp.zeros((2, len(theta), size)),
            share=jnp.zeros(()),
            steps=jnp.int32(0),
            work=found.work,
            leaped=found.leaped,
            invalid=jnp.array(False),
        )
        cloud = lax.while_loop(
            lambda c: (c.share < 1 - 1e-9) & ~c.invalid & (c.work < course.most_steps),
            lambda c: step(jumps, c, theta, course.guides, spell, level, substream(own, 1)),
            cloud,
        )

        row = jax.tree.map(lambda z: z[spell], course.rows)
        density = jax.value_and_grad(jumps.density, argnums=1, has_aux=True)
        (log_g, valid), of_row = jax.vmap(density, (-1, None, None), -1)(cloud.x, theta, row)
        alive = cloud.alive & (log_g > -jnp.inf)
        log_parts_now = log_parts - jnp.pad(cloud.log_ratio, [(0, 1), (0, 0)])
        logs = log_past + log_g - jax.nn.logsumexp(log_parts_now, axis=0)
        restarts = (np.arange(len(cloud.x)) < jumps.counters) & ~course.within[spell]
        x = jnp.where(restarts[:, None], 0.0, cloud.x)
        log_weights, log_mean = weighed(x, jnp.where(alive, logs, -jnp.inf), spell + 1)

        before, past = jnp.exp(log_parts[0]) / sums[-1], jnp.exp(log_weights[-1])
        before, after = before / jnp.sum(before), jnp.exp(log_weights[0])
        gained = cloud.scores + jnp.where(alive[None], of_row, 0.0)[None]
        scores = old.scores[:, parents] + course.jacobian[spell].T @ gained[0]
        change = scores @ (after - before) + (gained[1] @ before) @ course.jacobian[spell]
        scores -= (scores @ after)[:, None]
        new = _Weighed(
            x=x,
            log_total=old.log_total + log_mean,
            log_weights=log_weights,
            scores=scores,
            gradient=old.gradient + change,
        )
        record = found.record and Record(cloud.x, past, parents)
        found = Island(
            log_likelihood=found.log_likelihood.at[spell].set(new.log_total),
            gradient=found.gradient.at[spell].set(new.gradient + scores @ past),
            status=first_failure(
                INVALID_RATE=cloud.invalid,
                STEP_LIMIT=cloud.share < 1 - 1e-9,
                INVALID_INPUT=jnp.any(cloud.alive & ~valid),
            ),
            work=cloud.work,
            leaped=cloud.leaped,
            record=jax.tree.map(lambda z, now: z.at[spell].set(now), found.record, record),
        )
        return spell + 1, new, found

    def is_open(state: tuple[Array, _Weighed, Island]) -> Array:
        spell, now, found = state
        return (spell < course.count) & (now.log_total > -jnp.inf) & (found.status == 0)

    draws = first(substream(stream, 0))
    size = len(draws.log_weights)
    log_weights, log_mean = weighed(draws.x, draws.log_weights, jnp.int32(0))
    scores = course.jacobian[0].T @ jnp.where(log_weights[-1:] > -jnp.inf, draws.scores, 0.0)
    gradient = scores @ jnp.exp(log_weights[0])
    begun = _Weighed(draws.x, log_mean, log_weights, scores - gradient[:, None], gradient)
    each = jnp.zeros((spells, size))
    blank = Island(
        log_likelihood=jnp.full(spells, -jnp.inf),
        gradient=jnp.zeros((spells, len(gradient))),
        status=jnp.int32(0),
        work=jnp.int64(0),
        leaped=jnp.array(False),
        record=Record(jnp.zeros((spells, *draws.x.shape)), each, each.astype(jnp.int32))
        if records
        else None,
    )
    return lax.while_loop(is_open, over_spell, (jnp.int32(0), begun, blank))[2]

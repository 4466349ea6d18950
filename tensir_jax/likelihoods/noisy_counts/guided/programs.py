"""The compiled programs. Their shapes depend on the model, and only coarsely on the data."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from tensir_jax.autodiff.caller_mesh import on_any_mesh
from tensir_jax.autodiff.control import first_failure
from tensir_jax.likelihoods.noisy_counts.guided.chain import WideChain
from tensir_jax.likelihoods.noisy_counts.guided.first_state import FirstState, Listed, first_state
from tensir_jax.likelihoods.noisy_counts.guided.spells import Cuts, Padded, cut, series_of
from tensir_jax.methods.gaussian.search import Found, search
from tensir_jax.methods.gaussian.value import log_densities
from tensir_jax.methods.saddle_point.process import Series


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """The data. A `table` has the parameters of each series and padded row."""

    data: Padded
    listed: Listed
    settling: Any
    """For a stationary start."""
    chain: WideChain = dataclasses.field(metadata={"static": True})
    steps: int = dataclasses.field(metadata={"static": True})
    """Of the path, in each spell."""

    def over_series(self, f: Callable[..., Any], *each: Any) -> Any:
        """`f(job, *each)` for each series, with a job that holds only that series."""

        def one(own: Any) -> Any:
            return f(dataclasses.replace(self, data=own[0], listed=own[1]), *own[2:])

        given = self.data, self.listed, *each
        if len(self.data.count) > 1:
            return lax.map(one, given)
        return jax.tree.map(lambda z: z[None], one(jax.tree.map(lambda z: z[0], given)))

    def series(self, table: Array, cuts: Cuts) -> Series:
        return series_of(self.chain, self.data, table, cuts)

    def start(self, table: Array) -> FirstState:
        return first_state(self.chain, table[0], self.listed, self.settling)


class Survey(NamedTuple):
    """What is found out about each series before any value. It has no derivative."""

    cuts: Cuts
    found: Found
    status: Array
    """Of the parameters and the cuts, whether or not there is a path."""
    ruled_out: Array
    """For each row, whether the parameters alone make it impossible."""


def _check(chain: WideChain, x: Array, theta: Array, seen: Array) -> tuple[Array, Array, Array]:
    """At one state: whether the rates and the densities are valid, and the row is ruled out."""
    rates, values = chain.rates(x, theta), chain.hidden.values(theta)
    if chain.model.noise:
        rates = jnp.concatenate([rates, *chain.noise(theta)])
    columns = zip(chain.hidden.emissions, jnp.nan_to_num(seen), strict=True)
    ruled_out = jnp.any(jnp.array([each.ruled_out(y, values) for each, y in columns]))
    return jnp.all((rates >= 0) & (rates < jnp.inf)), chain.density(x, theta, seen)[1], ruled_out


def _survey(job: Job, table: Array, guesses: Array) -> Survey:
    chain, cuts = job.chain, cut(job.chain, job.data, table)
    series, start = job.series(table, cuts), job.start(table)
    motions = chain.motion(seeded=True), chain.motion(seeded=False)
    options = {"first": start.guess, "mortal": chain.lineages.any(axis=0), "steps": job.steps}
    found = search(*motions, series, start.normal, **options, guesses=guesses)
    # Where the search got lost, the parameters are checked at the start instead.
    ends = jnp.where(found.path.settled, found.path.x[:, -1], start.guess[None])
    ends = jnp.maximum(jnp.round(ends), 0.0)
    checks = jax.vmap(lambda *z: _check(chain, *z))(ends, series.thetas, series.rows.seen)
    status = first_failure(
        jnp.asarray(start.status),
        INVALID_RATE=~jnp.all(checks[0]),
        INVALID_INPUT=~jnp.all(checks[1]),
        TOO_MANY_JUMPS=~cuts.complete,
    )
    return Survey(cuts, found, status, jax.ops.segment_max(checks[2], cuts.row, len(table)))


@on_any_mesh
@jax.jit
def survey(job: Job, table: Array, guesses: Array) -> Survey:
    """The path is sought from at least so many guesses."""
    job, table = lax.stop_gradient((job, table))
    found = job.over_series(functools.partial(_survey, guesses=guesses), table)
    # With no weak type, it has the types of the blank survey that other programs compile with.
    return jax.tree.map(lambda z: lax.convert_element_type(z, z.dtype), found)


def _gaussian(job: Job, table: Array, known: Survey) -> Array:
    motions = job.chain.motion(seeded=True), job.chain.motion(seeded=False)
    series = job.series(table, known.cuts)
    logs = log_densities(*motions, series, job.start(table).normal, known.found)
    return jax.ops.segment_sum(logs, known.cuts.row, len(table))


@on_any_mesh
@jax.jit
def gaussian(job: Job, table: Array, known: Survey) -> Array:
    """The approximate log density of each row. Axes: series, row."""
    return job.over_series(_gaussian, table, known)


@jax.jit
def gaussian_with_slopes(job: Job, table: Array, known: Survey) -> tuple[Array, Array]:
    """That, and the gradient of its sum in the table."""
    logs, pull = jax.vjp(lambda table: job.over_series(_gaussian, table, known), table)
    return logs, pull(jnp.ones_like(logs))[0]

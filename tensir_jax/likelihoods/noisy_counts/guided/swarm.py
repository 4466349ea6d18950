"""The compiled programs of the particles, which take the survey of `programs.py` as their guide."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from tensir_jax.autodiff.caller_mesh import on_any_mesh
from tensir_jax.likelihoods.noisy_counts.guided.first_state import Lead
from tensir_jax.likelihoods.noisy_counts.guided.programs import Job, Survey
from tensir_jax.methods.particles.estimate import Demand, Estimate, Run, estimate
from tensir_jax.methods.particles.guide import Guide
from tensir_jax.methods.particles.island import Course, Island, island
from tensir_jax.methods.particles.variates import substream
from tensir_jax.util.devices import over_mesh

ISLAND = 256
"""The particles of one island, unless a likelihood finds that too few."""
_FOR_RIVAL = 0.25
"""Of the guided particles, the share that follows the second guide."""
_IN_DOUBT = 0.5
"""The share that follows no guide, if the search for the path has not settled."""
_BATCH = 64
"""The islands that each device of an accelerator runs at once."""


class Layout(NamedTuple):
    """The choices that need a compilation of their own."""

    size: int
    """The particles of one island."""
    batched: bool
    mesh: Mesh | None


class Order(NamedTuple):
    """Those that do not."""

    stream: Any
    unguided: Any
    demand: Demand


class Entries(NamedTuple):
    """The numbers that the gradient is wanted in."""

    zeros: Any
    columns: Any
    """For each cell of the table, the number that it holds, or one past the last."""


def stream_of(seed: int, run: int) -> np.uint64:
    return np.random.SeedSequence([seed, run]).generate_state(1, np.uint64)[0]


def _island(
    job: Job,
    table: Array,
    known: Survey,
    columns: Array,
    *,
    zeros: Array,
    order: Order,
    number: Array,
    level: Array,
    size: int,
    records: bool = False,
) -> tuple[Island, Array]:
    """For one series. The second result is the last spell of each row."""

    def thetas(change: Array) -> tuple[Array, Any]:
        series = job.series(table + jnp.append(change, 0.0)[columns], known.cuts)
        found = jnp.hstack([series.thetas, series.durations[:, None]])
        return found, (found, series.rows)

    jacobian, (values, rows) = jax.jacfwd(thetas, has_aux=True)(zeros)
    cuts, path = known.cuts, known.found.path
    jumps, lineages = job.chain.jumps(), jnp.asarray(job.chain.lineages)

    def returns(lineage: Array) -> Array:
        """Whether it does so once it is gone. Only the guide relies on this."""
        rates = jax.vmap(jumps.rates, (0, 0, None))(
            path.x[:, -1] * (1 - lineage)[None], values, jnp.array(0.5)
        )
        return jnp.any(rates * (jumps.changes @ lineage > 0)[None] > 0)

    guides = Guide.of(known.found, lineages * ~jax.vmap(returns)(lineages)[:, None])
    unguided = jnp.where(path.settled, order.unguided, _IN_DOUBT)
    rival = (known.found.has_rival | jnp.any(guides.vital > 0)) * _FOR_RIVAL * (1 - unguided)
    course = Course(
        thetas=values,
        jacobian=jacobian,
        rows=rows,
        within=cuts.within,
        count=cuts.count,
        guides=guides,
        shares=jnp.stack([1 - unguided - rival, rival, unguided]),
        most_steps=order.demand.most_work,
    )
    covariance = jnp.where(path.settled, known.found.sweep.noise[0], 0.0)
    lead = Lead(course.guides.at_start(0), covariance, course.shares)
    first = functools.partial(job.start(table).draws, lead, size=size)
    stream = substream(substream(order.stream, number), job.listed.number)
    found = island(jumps, course, first, level, stream, records=records)
    ends = jnp.searchsorted(cuts.row, jnp.arange(len(table)), side="right", method="compare_all")
    return found, jnp.minimum(ends, cuts.count) - 1


@on_any_mesh
@functools.partial(jax.jit, static_argnames="layout")
def estimated(
    job: Job, table: Array, known: Survey, entries: Entries, order: Order, layout: Layout
) -> Estimate:
    def one(given: tuple[Job, Array, Survey, Entries, Order, Array], number: Array) -> Run:
        job, table, known, entries, order, level = given
        own = {"zeros": entries.zeros, "order": order, "number": number, "level": level}

        def by_row(*series: Any) -> Run:
            found, ends = _island(*series, **own, size=layout.size)
            moves = job.chain.clock is not None or bool(job.chain.model.noise)
            values = found.log_likelihood[ends], found.gradient[ends]
            return Run(*values, found.status, found.work, has_steps=found.leaped | moves)

        return job.over_series(by_row, table, known, entries.columns)

    def several(given: Any, numbers: Array) -> Run:
        each = functools.partial(one, given)
        return jax.vmap(each)(numbers) if layout.batched else lax.map(each, numbers)

    def runs(number: Array, level: Array) -> Run:
        width = (_BATCH if layout.batched else 1) * (layout.mesh.size if layout.mesh else 1)
        given = (job, table, known, entries, order, level), number + jnp.arange(width)
        return over_mesh(several, layout.mesh, *given) if layout.mesh else several(*given)

    return estimate(runs, order.demand, order.unguided * layout.size)


@jax.jit
def recorded(
    job: Job, table: Array, known: Survey, order: Order, number: Array
) -> tuple[Island, Array]:
    """One island with all its particles, for a job of one series."""
    own = {"zeros": jnp.zeros(0), "order": order, "number": number, "level": order.demand.level}
    run = functools.partial(_island, **own, size=ISLAND, records=True)
    found = job.over_series(run, table, known, jnp.zeros(table.shape, int))
    return jax.tree.map(lambda z: z[0], found)

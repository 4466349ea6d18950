"""The saddle-point filter as a JAX function, with derivatives of any order.

The sweeps give the gradient along with the value. Higher orders are forward mode through them, on
nodes that are held where they are. Where the exact filter stands by, it takes over in here, so that
the NaN of a failed sweep cannot reach a gradient.
"""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from tensir_jax.autodiff.control import when
from tensir_jax.autodiff.custom_jvp import differentiable
from tensir_jax.likelihoods.base import Params
from tensir_jax.likelihoods.reported_cases import jobs
from tensir_jax.likelihoods.solution import Solution
from tensir_jax.methods.saddle_point.solve import Resolution
from tensir_jax.status import Status
from tensir_jax.util.arrays import nan_unless
from tensir_jax.util.jax_internals import Tracer
from tensir_jax.util.tracing import concrete

if TYPE_CHECKING:
    from tensir_jax.likelihoods.reported_cases.likelihood import SaddleLikelihood


class _Call(NamedTuple):
    unravel: Any
    rungs: tuple[Resolution, ...]
    by_row: bool
    batched: bool


def solve(loglik: "SaddleLikelihood", params: Params, *, by_row: bool) -> Solution:
    """With an entry for each row, or else for each series."""
    flat, unravel = ravel_pytree(params)
    rungs, known = loglik.rungs, concrete((params, loglik))
    if known is not None and isinstance(flat, Tracer):
        loglik, rungs = _as_needed(loglik, known[0], by_row=by_row)
    call = _Call(unravel, rungs, by_row, known is None)
    value, jacobian = (functools.partial(_values, call, wanted) for wanted in (False, True))
    loglik = lax.stop_gradient(loglik) if _is_traced(loglik) else loglik
    pointwise, solution = differentiable(value, None, jacobian)((flat, loglik))
    return solution._replace(pointwise=pointwise * nan_unless(solution.status == Status.OK))


def _as_needed(
    loglik: "SaddleLikelihood", params: Params, *, by_row: bool
) -> tuple["SaddleLikelihood", tuple[Resolution, ...]]:
    """Without the rungs that these parameters do not end on, which a Hessian would compile."""
    table, rungs = loglik.pieces.table(params, np), loglik.rungs
    each = zip(*loglik.jobs_for(np, by_row=by_row), strict=True)
    ends = [jobs.climb(loglik.problem, table, jobs.Job(*job), rungs) for job in each]
    if any(outcome.status != Status.OK for outcome, _, _ in ends):
        return loglik, rungs
    used = {rung for _, _, rung in ends}
    return dataclasses.replace(loglik, exact=None), tuple(rung for rung in rungs if rung in used)


def _is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def _values(call: _Call, with_jacobian: bool, x: tuple[Array, "SaddleLikelihood"]) -> Any:
    """(values, solution), and if asked their Jacobian, for `differentiable`."""
    flat, loglik = x
    table, pull = jax.vjp(lambda flat: loglik.pieces.table(call.unravel(flat)), flat)
    # Under `jit` even operations on constants are traced, so the table is what shows it.
    xp: Any = jnp if _is_traced((table, loglik)) else np
    each = loglik.jobs_for(xp, by_row=call.by_row)
    if xp is jnp:
        found = jobs.traced(loglik.problem, table, each, call.rungs, batched=call.batched)
    else:
        found = jobs.on_host(loglik.problem, np.asarray(table), each, call.rungs)
    solution = loglik.solution_of(found, jnp, by_row=call.by_row)
    result = [solution.pointwise, solution]
    if with_jacobian:

        def row_of_jacobian(index: Array, slopes: Array) -> Array:
            return pull(jnp.zeros(table.shape).at[index].add(slopes))[0]

        J = jax.vmap(row_of_jacobian)(jnp.asarray(loglik.problem.index)[each.series], found.slopes)
        first = jnp.asarray(loglik.intervals.first)[:, None]
        result.append(J - jnp.where(first, 0.0, jnp.roll(J, 1, axis=0)) if call.by_row else J)
    if loglik.exact is not None:
        needed, exactly = (
            loglik.needs_exact(found, xp),
            functools.partial(_exact, call, with_jacobian),
        )
        if xp is jnp:
            result = jax.tree.map(
                lambda *both: jnp.where(needed, *both), when(needed, exactly, x), result
            )
        elif needed:
            result = exactly(x)
    return (tuple(result[:2]), result[2]) if with_jacobian else tuple(result)


def _exact(call: _Call, with_jacobian: bool, x: tuple[Array, "SaddleLikelihood"]) -> list[Any]:
    flat, loglik = x

    def rows(flat: Array) -> tuple[Array, Solution]:
        assert loglik.exact is not None
        found = loglik.exact.solve(call.unravel(flat))
        found = found if call.by_row else loglik.by_series(found, jnp)
        return found.pointwise, found

    if not with_jacobian:
        return list(rows(flat))
    J, found = (jax.jacfwd if call.by_row else jax.jacrev)(rows, has_aux=True)(flat)
    return [found.pointwise, found, J]

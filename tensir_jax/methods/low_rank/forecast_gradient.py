"""The gradient of any function of a forecast's marginals. It is NaN if it fails its own check.

With many parameters it is one backward solve, as in `entry.py`, which starts from the functions
whose means are asked for. That train must be right wherever the chain goes, which no weights can
ensure along a travelling front. So a few parameters take central differences at a fixed plan.
Either way the error allowed is about the square root of the tolerance.
"""

import functools
import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.autodiff.custom_jvp import MAX_TANGENTS, without_derivative
from tensir_jax.errors import ModelError
from tensir_jax.methods.low_rank import entry, tuning
from tensir_jax.methods.low_rank.contractions import products, sandwich
from tensir_jax.methods.low_rank.forecast import Forecast, Marginals, Solved, solve, weighted_ones
from tensir_jax.methods.low_rank.splitting import SHARP
from tensir_jax.operators.train import added, entered, rounded
from tensir_jax.util.arrays import nan_unless
from tensir_jax.util.tracing import concrete

_RARE = 1e-3
"""The backward solve weighs each state by its occupancy, plus this share of the highest."""
_STEP = 1 / 3
"""A difference's relative step, in units of the root of the tolerance."""
_BEND = 3.0
"""How far the slopes on its two sides may disagree, in the same units. Their mean errs far less."""
_MOST_NODES = 128
"""The backward solve stores two trains at each node. Further steps go between the nodes."""
_NO_HESSIAN = ModelError("A low-rank law has first derivatives only.")


def differentiable_laws(job: Forecast, solved: Solved, params: Any) -> Marginals:
    """`solved.laws`, as a function of the parameters that reverse mode can go through."""
    known = concrete(params)
    if isinstance(known, np.ndarray) and len(known) <= MAX_TANGENTS and known.all():
        pull = functools.partial(_by_differences, job, solved)
    else:
        gaps = np.diff(job.grid[job.wanted], prepend=0.0)
        # The longest gap gets twice the steps that it had.
        steps = max(math.ceil(2 * int(job.plan.substeps) * gaps.max() / job.grid[-1]), 1)
        nodes = min(tuning.NODES * steps, _MOST_NODES)
        plan = replace(job.plan, nodes=nodes, substeps=np.int64(-(-tuning.NODES * steps // nodes)))
        pull = functools.partial(_by_adjoint, replace(job, plan=plan), solved, gaps)

    def laws(_: Any) -> Marginals:
        return jax.tree.map(jnp.asarray, solved.laws)

    wrapped = jax.custom_vjp(laws)
    wrapped.defvjp(
        lambda params: (without_derivative(laws, _NO_HESSIAN)(params), params),
        lambda params, c: (without_derivative(pull, _NO_HESSIAN)(params, c),),
    )
    return wrapped(params)


def _centred(laws: Marginals, c: Marginals) -> list[Array]:
    """The laws are normalised, so a function counts only by its distance from its mean."""
    return [x - jnp.sum(x * p, -1, keepdims=True) for x, p in zip(c[:2], laws[:2], strict=True)]


def _size(job: Forecast, laws: Marginals, c: Marginals) -> Array:
    """About the sd of the function whose mean has the cotangent `c`. It is the scale of errors."""
    total = jnp.abs(c.mass).sum()
    for x, p in zip(_centred(laws, c), laws[:2], strict=True):
        total += jnp.sqrt(jnp.abs(x**2 * p).sum(-1)).sum() + job.tol * jnp.abs(x).max(initial=0)
    return total


def _by_differences(job: Forecast, solved: Solved, params: Array, c: Marginals) -> Array:
    step, root = _STEP * math.sqrt(job.tol), math.sqrt(job.tol)

    def slope(shift: Array, sign: int) -> Array:
        """On one side, in the logarithm of one parameter."""
        laws = solve(job, params * (1 + sign * step * shift)).laws
        changes = (jnp.vdot(x, new - old) for x, new, old in zip(c, laws, solved.laws, strict=True))
        return sum(changes, jnp.zeros(())) / (sign * step)

    up, down = (jnp.array([slope(e, sign) for e in jnp.eye(len(params))]) for sign in (1, -1))
    mean = (up + down) / 2
    allowed = _BEND * root * (_size(job, solved.laws, c) + jnp.abs(mean))
    return mean / params * nan_unless(jnp.abs(up - down) <= allowed)


def _observable(job: Forecast, ones: Array, laws: Marginals, c: Marginals) -> list[Array]:
    """Trains that add up to the function whose mean has the cotangent `c`."""
    order = job.plan.order
    g, h = _centred(laws, c)
    g = g[order].at[0].add(c.mass * laws.mass)
    # A sum of functions g of single sites is a train of rank 2, with the cores [[1, g], [0, 1]].
    singles = jnp.stack([jnp.stack([1 + 0 * g, g], -1), jnp.stack([0 * g, 1 + 0 * g], -1)], 1)
    trains, sums = [entered(singles, *np.eye(2))], jnp.arange(job.counts)
    for summands, values in zip(job.summands[:, order], h, strict=True):
        # The rank of this train counts the sum so far.
        after = sums[None, :, None] + summands[:, None]
        trains.append(entered(jax.nn.one_hot(after, job.counts), 1.0 * (sums == 0), values))
    return [(train * ones).at[0].divide(laws.mass) for train in trains]


@jax.jit
def _by_adjoint(job: Forecast, solved: Solved, gaps: Array, params: Any, c: Marginals) -> Any:
    """NaN if the mean that the two trains give drifts, as it does where b needs a higher rank."""
    plan = job.plan
    W, rule = plan.operator(params, job.weights), entry.clenshaw_curtis(plan.nodes)
    # b counts only where the chain goes, so its error is measured there. The same weights for f
    # would magnify its errors in the unlikely states.
    odds = jnp.abs(solved.occupancy) + _RARE * solved.occupancy.max(axis=1, keepdims=True)
    own = -jnp.log(odds / odds.sum(axis=1, keepdims=True)) / 2
    back, ones = plan.operator(params, own), weighted_ones(plan, own)
    joint = plan.joint_gains(params, own), plan.joint_gains(params, job.weights)
    reweighted = jnp.exp(own - job.weights)[None, :, None, :, None]
    masses = jnp.append(1.0, solved.laws.mass[:-1])

    def gap(carry: Any, inputs: Any) -> Any:
        (later, size), (laws, c, f, mass, t) = carry, inputs
        trains = [rounded(train, plan.rank) for train in _observable(job, ones, laws, c)]
        b, size = rounded(added(later, *trains), plan.rank), size + _size(job, laws, c)
        # With no cotangent so far b is zero and has no direction, so another train stands in.
        ends = jnp.stack([jnp.where(size > 0, b, f), f])
        b, f, logs = entry.both_ways(plan, (back, W), joint, ends, t, SHARP * job.tol)
        scales = jnp.where(size > 0, jnp.exp(logs) * mass, 0.0)
        norm_of_f = jnp.sqrt(products(ends[1], ends[1])[0].sum())
        earlier = b[0].at[0].multiply(scales[0] / mass / norm_of_f)
        b = b * reweighted
        means = scales * lax.map(lambda pair: products(*pair)[0].sum(), (b, f))
        shares = rule * t * scales
        slope = entry.integral(b, f, shares, lambda b, f: jax.grad(sandwich, 1)(b, W, f))
        slopes = entry.pulled(plan, params, job.weights, slope, b, f, shares)
        return (earlier, size), (slopes, jnp.ptp(means))

    inputs = solved.laws, c, solved.trains[:-1], masses, gaps
    first = 0 * solved.trains[0], jnp.zeros(())
    (_, size), (slopes, drifts) = lax.scan(gap, first, inputs, reverse=True)
    one_or_nan = nan_unless(drifts.sum() <= jnp.sqrt(job.tol) * size)
    return jax.tree.map(lambda x: x.sum(axis=0) * one_or_nan, slopes)

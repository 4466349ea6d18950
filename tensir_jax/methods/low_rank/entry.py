"""One transition probability L, with its gradient and an estimate of its error.

Let f(s) = exp(sQ) e_start and b(s) = exp((t - s) Q') e_end. Then L = <b(s), f(s)> at every s, and

    d log L = the integral over s of <b(s), dQ f(s)> / <b(s), f(s)>.

Both trains are evolved on a Chebyshev grid, which is fine at the two ends, where they change
fastest. The integral is Clenshaw-Curtis quadrature on it. Only this contraction is differentiated,
so no parameter adds a solve. The value is the overlap in the middle. The overlap should be the
same at all nodes, and so should the growth <b, Qf> / <b, f>. Their spreads estimate the error, and
are not a bound.

At an exponential time, L is a Gauss-Laguerre sum of such probabilities over a few *ages*.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.methods.low_rank.chains import Chain, Integral
from tensir_jax.methods.low_rank.contractions import products, sandwich
from tensir_jax.methods.low_rank.splitting import evolve, product_train
from tensir_jax.methods.low_rank.weights import ratios
from tensir_jax.operators.channels import Layout, lay_out
from tensir_jax.util.tracing import concrete

MAX_SUBSTEPS = 64
"""The most steps between two nodes of the grid."""
_OF_OVERLAP = 8.0
"""The estimate is at least this multiple of the overlap's spread. On random networks the error
reached 4.5 times that spread, if f and b erred alike."""
_OF_GROWTH = 2.0
"""The same, for the growth. The error was typically an eighth of the larger of the two."""
_TAYLOR_SHARE = 1e-4
"""Of the tolerance: a Taylor series ends after a term this small. The spread would show more."""
_ROUNDING = 1e-12
"""No estimate is below this, since the spread can be zero by chance."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """How a chain is held and stepped."""

    chain: Chain
    order: Any
    """The variable at each site."""
    layout: Layout
    substeps: Any
    rank: int = dataclasses.field(metadata={"static": True})
    nodes: int = dataclasses.field(metadata={"static": True})
    """The intervals of the grid. It is a multiple of 4."""

    @classmethod
    def of(
        cls, chain: Chain, order: np.ndarray, rank: int, nodes: int, substeps: int = 1
    ) -> "Plan":
        labels, pivots = chain.labels()
        pivots = np.where(pivots < 0, -1, np.argsort(order)[pivots])
        layout = lay_out(labels[:, order], pivots, pad=chain.least_width)
        return cls(chain, order, layout, substeps=np.int64(substeps), rank=rank, nodes=nodes)

    def operator(self, params: Any, weights: Array) -> Array:
        """D Q / D as a train of matrices."""
        return self.layout.cores(*self.chain.terms(params)) * ratios(weights)[:, None, None]

    def joint_gains(self, params: Any, weights: Array) -> Array | None:
        """The part of `operator` that `Chain.joint_gains` picks."""
        if (picked := self.chain.joint_gains()) is None:
            return None
        coefficients, pool = self.chain.terms(params)
        return self.layout.cores(coefficients * picked, pool) * ratios(weights)[:, None, None]

    def in_order(self, table: Any) -> Array:
        """A table of the chain's, with a row for each site."""
        return jnp.broadcast_to(table, (len(self.order), self.chain.size))[self.order]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Entry:
    """A probability to compute. `start` and `end` have the state of each variable."""

    plan: Plan
    start: Any
    end: Any
    ages: Any
    """One known time, or the nodes of the sum over an exponential time."""
    log_shares: Any
    """What that sum adds to the log-probability at each age."""
    weights: Any
    """Axes: age, site, state."""
    tol: Any
    is_tuned: Any = np.False_
    sharpness: Any = 1.0
    """A factor on the tolerance of the Taylor series."""


class Found(NamedTuple):
    """A log-probability, the estimates of its errors, and what tuning needs."""

    value: Array
    of_train: Array
    """The error from the rank and the steps."""
    of_box: Array
    """The expected visits to a face of the box."""
    of_ages: Array
    """The error of the sum over the ages."""
    of_grid: Array
    """How much the expected numbers of jumps change on every second node, relative to 1 or them."""
    valid: Array
    suited: Array
    posterior: Array
    """The share of each age in the probability."""
    squares: Array
    """For `weights.correction`. Axes: age, (b, f), site, state."""
    gradient: Any

    @property
    def error(self) -> Array:
        return self.of_train + self.of_box + self.of_ages


class _AtAge(NamedTuple):
    """The parts of `Found`, at one age or with a first axis over the ages."""

    value: Array
    errors: Array
    """Of the train, the box and the grid. They share an array, since each is one more transfer."""
    growth: Array
    """The derivative of the value in the age."""
    squares: Array
    checks: Array
    """Whether the rates are valid, and whether the plan suits them."""


def clenshaw_curtis(nodes: int) -> np.ndarray:
    """The quadrature weights of the Chebyshev grid on (0, 1)."""
    k = np.arange(nodes + 1)
    # They integrate each Chebyshev polynomial T_k exactly: 1 / (1 - k^2) if k is even, else 0.
    integrals = np.where(k % 2, 0.0, 1 / (1 - k**2 + k % 2))
    return np.linalg.solve(np.cos(np.pi * np.outer(k, k) / nodes), integrals)


def both_ways(
    plan: Plan, Ws: Any, Js: Any, ends: Array, t: Array, tol: Any
) -> tuple[Array, Array, Array]:
    """b and f at each node, and the logarithm of their two norms.

    `Ws` has the weighted generators for b and for f, and `Js` their `Plan.joint_gains`. `ends` has
    b(t) and f(0).
    """
    # The steps lie on a finer Chebyshev grid. Axes: interval between two nodes, step.
    count = jnp.arange(MAX_SUBSTEPS + 1)[None] / plan.substeps
    grid = t * (1 - jnp.cos(np.pi * (jnp.arange(plan.nodes)[:, None] + count) / plan.nodes)) / 2
    taylor_tol = _TAYLOR_SHARE * jnp.minimum(tol, 0.01)

    def paired(for_b: Any, for_f: Any) -> Array | None:
        return None if for_b is None else jnp.stack([for_b.swapaxes(3, 4), for_f])

    def one_way(own: tuple[Any, Any, Array]) -> tuple[Array, Array]:
        # The grid is symmetric, so b takes the same steps as f.
        return evolve(*own, jnp.diff(grid), plan.substeps, taylor_tol)

    (b, f), logs = lax.map(one_way, (paired(*Ws), paired(*Js), ends))
    return b[::-1], f, logs[0, ::-1] + logs[1]


@jax.jit
def pulled(
    plan: Plan, params: Any, weights: Array, slope: Array, b: Array, f: Array, shares: Array
) -> Any:
    """The gradient in the parameters of the sum over the nodes of `shares` times <b, W f>.

    `slope` is its gradient in W.
    """
    usual = jax.vjp(lambda params: plan.operator(params, weights), params)[1](slope)[0]
    over_time = functools.partial(integral, b, f, shares)
    parts = Integral(over_time, ratios(weights), plan.order, plan.layout)
    return plan.chain.gradient(params, usual, parts)


def integral(b: Array, f: Array, shares: Array, g: Callable[[Array, Array], Any]) -> Any:
    """The sum over the nodes of `shares` times `g(b, f)`."""

    def add(total: Any, node: tuple[Array, ...]) -> tuple[Any, None]:
        b, f, share = node
        return jax.tree.map(lambda x, y: x + share * y, total, g(b, f)), None

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(g, b[0], f[0]))
    return lax.scan(add, zeros, (b, f, shares))[0]


def jump_rates(W: Array, slope: Array) -> Array:
    """The rate of each jump (site, to, from), from the gradient `slope` of <b, W f> in W."""
    # An entry of Q times the derivative in it is the rate of that jump, given both ends.
    return jnp.sum(slope * W, axis=(1, 2)) * (1 - jnp.eye(W.shape[3])[None])


def profile(W: Array, b: Array, f: Array) -> tuple[Array, ...]:
    """What two trains show at one time.

    That is their overlap; relative to it, <b, W f>, its gradient in W, and the rate of each jump
    (site, to, from); and each state's share in the squares of b and of f.
    """
    # Axes: (b f, b b, f f), site, state.
    sums = lax.map(lambda pair: products(*pair), (jnp.stack([b, b, f]), jnp.stack([f, b, f])))
    overlap = sums[0, 0].sum()
    growth, slope = jax.value_and_grad(lambda W: sandwich(b, W, f) / overlap)(W)
    squares = sums[1:] / sums[1:].sum(axis=2, keepdims=True)
    return overlap, growth, slope, jump_rates(W, slope), squares


@jax.jit
def _at_age(plan: Plan, params: Any, states: Array, t: Array, weights: Array, tol: Any) -> Any:
    """The results at one age, and what its gradient needs. `states` has the end and the start."""
    W, states = plan.operator(params, weights), jnp.eye(plan.chain.size)[states[:, plan.order]]
    J = plan.joint_gains(params, weights)
    ends = jax.vmap(product_train, (0, None))(states, plan.rank)
    b, f, log_norms = both_ways(plan, (W, W), (J, J), ends, t, tol)
    fine, coarse = clenshaw_curtis(plan.nodes), np.zeros(plan.nodes + 1)
    coarse[::2] = clenshaw_curtis(plan.nodes // 2)

    def node(total: Array, inputs: Any) -> Any:
        b, f, weight = inputs
        overlap, growth, slope, jumps, squares = profile(W, b, f)
        return total + weight * t * slope, (overlap, growth, t * jumps.sum(axis=2), squares)

    slope, (overlaps, growth, arrivals, squares) = lax.scan(node, 0 * W, (b, f, fine))
    # log L, as each node has it, without the weights of the two ends.
    values = jnp.log(overlaps) + log_norms + jnp.sum(weights * (states[1] - states[0]))
    of_box = jnp.abs(jnp.tensordot(fine, arrivals, 1) * plan.in_order(plan.chain.faces())).sum()
    moves, roughly = np.stack([fine, coarse]) @ arrivals.sum(axis=2)
    of_grid = jnp.max(jnp.abs(moves - roughly) / jnp.sqrt(jnp.maximum(moves, 1)))
    drift = t * fine @ jnp.abs(growth - fine @ growth)
    of_train = jnp.maximum(_OF_OVERLAP * jnp.ptp(values), _OF_GROWTH * drift)
    results = _AtAge(
        value=values[plan.nodes // 2],
        errors=jnp.stack([of_train + _ROUNDING, of_box, of_grid]),
        growth=fine @ growth,
        squares=jnp.tensordot(fine, squares, 1),
        checks=jnp.stack([plan.chain.is_valid(params), plan.chain.suits(params)]),
    )
    return results, (slope, b, f, fine * t / overlaps)


def solve(entry: Entry, params: Any, *, gradient: bool = False) -> Found:
    """Compute an entry as it is planned. An error is infinite where the solve broke down."""
    states = jnp.stack([entry.end, entry.start])

    def at(age: tuple[Array, Array]) -> Any:
        t, weights = age
        results, kept = _at_age(entry.plan, params, states, t, weights, entry.tol * entry.sharpness)
        return results, pulled(entry.plan, params, weights, *kept) if gradient else None

    if concrete((states, params)) is None:
        return _summed(entry.ages, entry.log_shares, *lax.map(at, (entry.ages, entry.weights)))
    # From the host, the same two programs serve any number of ages, with or without a gradient.
    each = jax.device_get([at(age) for age in zip(entry.ages, entry.weights, strict=True)])
    with np.errstate(all="ignore"):
        stacked = jax.tree.map(lambda *x: np.stack(x), *each)
        return _summed(np.asarray(entry.ages), np.asarray(entry.log_shares), *stacked, xp=np)


def _summed(t: Any, log_shares: Any, results: _AtAge, slopes: Any, xp: Any = jnp) -> Found:
    """The sum over the ages."""
    values, errors, growth, squares, checks = results
    top = xp.max(values + log_shares)
    shares = xp.exp(values + log_shares - top)
    value, posterior, of_ages = top + xp.log(shares.sum()), shares / shares.sum(), 0.0
    if len(t) > 1:
        # For the density g of the age, the integrals of (t g)' and (t z g)' are zero, where z is
        # the standardised age. The sum finds these harder than g, so its misses are cautious.
        mean = posterior @ t
        sd = xp.sqrt(posterior @ (t - mean) ** 2)
        first = 1 + t * (growth - 1)
        of_ages = (abs(posterior @ first) * sd + abs(posterior @ (first * (t - mean) + t))) / mean
    # The probability at an age may be larger than it seems by the factor exp(error).
    errors = posterior @ xp.expm1(errors[:, 0]), posterior @ errors[:, 1], posterior @ errors[:, 2]
    of_train, of_box, of_grid, of_ages = (xp.where(x >= 0, x, xp.inf) for x in (*errors, of_ages))
    slopes = jax.tree.map(lambda x: xp.tensordot(posterior, x, 1), slopes)
    valid, suited = checks[0]
    return Found(
        value=value,
        of_train=of_train,
        of_box=of_box,
        of_ages=of_ages,
        of_grid=of_grid,
        valid=valid,
        suited=suited,
        posterior=posterior,
        squares=squares,
        gradient=slopes,
    )

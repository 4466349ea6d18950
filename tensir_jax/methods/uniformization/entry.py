"""One entry of exp(tQ), to a relative tolerance, by Algorithms 1 and 2 on a box of states.

A likelihood needs p = exp(tQ)[target, start] with a small *relative* error, however small p is. So
the series of `algorithms.py` is summed at the target alone, on a logarithmic scale, until its
Poisson tail is small against that sum. Half of `rtol` goes to the tail, and half to the mass that
the box's absorbing cells, its *sinks*, take in.

The vectors q = P^n p0 are in the `Float64` or `ExtendedRange` of `arithmetic.py`.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.autodiff.checkpointing import adjoint
from tensir_jax.autodiff.control import first_failure
from tensir_jax.autodiff.custom_jvp import vjp_of_floats
from tensir_jax.methods.uniformization import arithmetic, packed, poisson
from tensir_jax.methods.uniformization.algorithms import Stop, algorithm_1, repeat
from tensir_jax.methods.uniformization.arithmetic import Arithmetic
from tensir_jax.methods.uniformization.tiled import MIN_CELLS
from tensir_jax.operators import tensor
from tensir_jax.operators.tensor import TensorOperator

LOG_ZERO = -1e300
"""The logarithm of an empty sum. It is finite, so that the difference of two is not NaN."""
STAY_MARGIN = 1 + 1e-9
"""Gamma over the largest exit rate. It leaves every state a chance to stay, despite rounding."""
_MAX_LOG_FACTOR = 300.0
"""A cap on the exponents in the sum, so that a term of zero cannot meet infinity."""
_MAX_LOG_SHARE = 650.0
"""The same in the adjoint. A term is divided by p there, which may be as low as `LOG_FLOOR`."""


class Entry(NamedTuple):
    """One transition probability. `error_bound` is relative to it."""

    log_p: Array
    d_log_t: Array
    """t times the derivative of log p in t. Only the event lattice computes it."""
    error_bound: Array
    steps: Array
    status: Array


class Transition(NamedTuple):
    """One interval on a box. The states are indices into the flattened box."""

    Q: TensorOperator
    t: Array
    start: Array
    target: Array
    sinks: Array | None
    """Absorbing cells that stand for states which were left out, and that might have mattered."""
    sizes: Array
    """The cells on each axis that are not padding."""


class _PartialSum(NamedTuple):
    """The series before term n. The defaults are those before the first."""

    q: Any
    held: Array | None
    """What `gather` keeps of each cell's mass. It is None in a box without sinks."""
    n: Any = np.int32(0)
    total: Any = np.float64(0)
    log_unit: Any = np.float64(LOG_ZERO)
    """The target's probability so far is total * exp(log_unit)."""
    log_tail: Any = np.float64(0)
    """A bound on the terms that are still to come."""
    support: Any = np.float64(0)
    """The number of cells reached, or NaN if the arithmetic cannot tell."""
    settled: Any = np.False_
    """Whether the last step reached no new cell. A target that is still empty then stays so."""


def _uniformized(box: Transition) -> tuple[TensorOperator, Array, Array]:
    """P, gamma t, and the distribution at time 0."""
    exit_rate, t = lax.stop_gradient((jnp.max(-box.Q.diagonal()), box.t))
    mean = poisson.mean_steps(exit_rate, t, margin=STAY_MARGIN)
    p0 = jnp.zeros(box.Q.shape[0]).at[box.start].set(1.0).reshape(box.Q.dims)
    return tensor.identity(box.Q.dims) + box.t / mean * box.Q, mean, p0


def box_entry(
    box: Transition, numbers: Arithmetic, *, rtol: float, max_steps: Array, on_cpu: bool
) -> tuple[Entry, Array]:
    """The probability of the target at time t, and each cell's mass for `numbers.log_total`.

    Forward-mode differentiation of this loop is Algorithm 2 with a constant gamma.
    """
    P, mean, p0 = _uniformized(box)
    plain = numbers
    if on_cpu and isinstance(numbers, arithmetic.Float64):
        if box.sinks is None and P.shape[0] in packed.CELLS:
            numbers = arithmetic.PackedFloat64(P, box.sizes, box.target)
        elif P.shape[0] >= MIN_CELLS:
            numbers = arithmetic.TiledFloat64(P)
    # A term's derivative can be gamma t times the term, and must not be cut short either.
    log_tolerance = math.log(rtol / 2) - jnp.log1p(mean)

    def log_p(series: _PartialSum) -> Array:
        return scaled_log(series.total, series.log_unit, -jnp.inf)

    def converged(series: _PartialSum) -> Array:
        goal = log_tolerance + jnp.maximum(log_p(series), numbers.floor)
        return (series.log_tail <= goal) | (series.settled & (series.total <= 0))

    def step(series: _PartialSum) -> _PartialSum:
        n, q = series.n, series.q
        log_weight = poisson.log_weight(n, mean)
        mantissa, log_scale = numbers.read(q, box.target)
        size = log_weight + log_scale
        # The sum is kept in units of the largest scale so far, as in a running log-sum-exp.
        leads = (series.total <= 0) | ((mantissa > 0) & (size > series.log_unit))
        log_unit = jnp.where(leads, size, series.log_unit)
        total = series.total * _exp(series.log_unit - log_unit) + mantissa * _exp(size - log_unit)
        held = series.held
        if held is not None:
            held = numbers.gather(held, log_weight, lax.stop_gradient(q))
        log_mass, support = numbers.mass_and_support(lax.stop_gradient(q))
        # No later term is above its weight times the mass that is left.
        log_tail = poisson.log_tail(n - 1, mean) + log_mass
        q = numbers.advance(P, q)
        settled = support == series.support
        return _PartialSum(q, held, n + 1, total, log_unit, log_tail, support, settled)

    q0, zero = numbers.first(p0), jnp.float64(0)
    held = None if box.sinks is None else numbers.gather(None, zero, q0)
    start = _PartialSum(q=q0, held=held)
    # A series that cannot end within the limit is not begun.
    limit = jnp.where(mean < max_steps, max_steps, 0)
    # The two buffers of a tiled or packed state are back in their places after two steps.
    body = step if numbers is plain else lambda s: step(step(s))
    series = lax.while_loop(lambda s: ~converged(s) & (s.n < limit), body, start)

    result = log_p(series)
    log_lost = jnp.float64(-jnp.inf)
    if box.sinks is not None and series.held is not None:
        log_lost = numbers.log_total(series.held, box.sinks, series.n)
    known = lax.stop_gradient(result)
    leaks = log_lost > math.log(rtol / 2) + jnp.maximum(known, numbers.floor)
    status = first_failure(
        STEP_LIMIT=~converged(series), WINDOW_TOO_SMALL=leaks, UNDERFLOW=known < numbers.floor
    )
    log_error = jnp.logaddexp(series.log_tail, log_lost)
    bound = jnp.where(known > -jnp.inf, jnp.exp(log_error - known), 0)
    entry = Entry(log_p=result, d_log_t=zero, error_bound=bound, steps=series.n, status=status)
    return entry, (p0 if series.held is None else series.held)


def absorbed(box: Transition, stop: Stop) -> Array:
    """The probability of reaching a sink within the time, or infinity past the step limit."""
    assert box.sinks is not None
    P, mean, p0 = _uniformized(box)
    stop = stop._replace(max_steps=jnp.where(mean < stop.max_steps, stop.max_steps, 0))
    p, steps = repeat(algorithm_1, (P, mean), p0, stop)
    return jnp.where(steps < stop.max_steps, jnp.sum(jnp.where(box.sinks, p, 0.0)), jnp.inf)


def scaled_log(value: Array, log_unit: Array, empty: float) -> Array:
    """log(value) + log_unit, or `empty` with a derivative of zero where the value is zero."""
    return jnp.where(value > 0, jnp.log(jnp.where(value > 0, value, 1.0)) + log_unit, empty)


def _exp(x: Array) -> Array:
    """exp, held back where it only ever multiplies a value of zero."""
    return jnp.exp(jnp.minimum(x, _MAX_LOG_FACTOR))


def box_pullback(
    box: Transition, numbers: Arithmetic, log_p: Array, steps: Array
) -> TensorOperator:
    """The gradient of log p in the leaves of Q, by the adjoint."""

    def prepare(Q: TensorOperator) -> tuple[TensorOperator, tuple[Array, Array]]:
        P, mean, p0 = _uniformized(box._replace(Q=Q))
        return tensor.with_full_weights(P), (mean, p0)

    (P, (mean, p0)), pull = vjp_of_floats(prepare, box.Q)

    def step(P: TensorOperator, n: Array, q: Any, total: Array) -> tuple[Any, Array]:
        mantissa, log_scale = numbers.read(q, box.target)
        log_share = poisson.log_weight(n, mean) + log_scale - log_p
        share = jnp.exp(jnp.minimum(log_share, _MAX_LOG_SHARE))
        return numbers.advance(P, q), total + share * mantissa

    pulled, of_start = adjoint(step, P, numbers.first(p0), steps, jnp.float64(1))
    # The total is p / exp(log_p), and linear in the start. It is 1, but unlike `log_p` it has a
    # derivative, which a Hessian needs.
    total = jnp.vdot(jax.tree.leaves(of_start)[0], p0)
    pulled = jax.tree.map(lambda x: x / total, pulled)
    return pull((pulled, (0 * mean, 0 * p0)))[0]

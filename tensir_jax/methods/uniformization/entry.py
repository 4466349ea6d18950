"""One entry of exp(tQ), to a relative tolerance, by Algorithms 1 and 2 on a box of states."""

import functools
import math
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from tensir_jax.autodiff.checkpointing import adjoint
from tensir_jax.autodiff.custom_jvp import vjp_of_floats
from tensir_jax.methods.event_lattice.grid import Entry
from tensir_jax.methods.uniformization import poisson
from tensir_jax.methods.uniformization import scaling as gauge
from tensir_jax.methods.uniformization.algorithms import Stop, algorithm_1
from tensir_jax.methods.uniformization.tiled import Strips
from tensir_jax.operators.band import shift
from tensir_jax.operators.tensor import (
    TensorOperator,
    identity,
    weights_by_shift,
    with_full_weights,
)
from tensir_jax.status import Status

LOG_FLOOR = -640.0
"""Below this, values that float64 flushed to zero could matter, and `Deep` is needed."""
_NOTHING = -1e300


class Transition(NamedTuple):
    """One interval on a box. The states are indices into the flattened box."""

    Q: TensorOperator
    t: Array
    start: Array
    target: Array
    sinks: Array | None
    """Absorbing cells that stand for states which were left out, and that might have mattered."""


class Plain:
    """Powers of P as float64."""

    floor = LOG_FLOOR

    def first(self, p0: Array) -> Any:
        return p0

    def advance(self, P: TensorOperator, q: Any) -> Any:
        return P @ q

    def read(self, q: Any, index: Array) -> tuple[Array, Array]:
        """An entry as (mantissa, log scale)."""
        return q.ravel()[index], jnp.float64(0)

    def survey(self, q: Any) -> tuple[Array, Array]:
        """A bound on the log of the mass, and a number that stands still once nothing is new."""
        return jnp.float64(0), jnp.float64(jnp.nan)

    def gather(self, held: Array | None, log_weight: Array, q: Any) -> Array:
        """Add a term to p(t), which shows how much went into the sinks."""
        return jnp.zeros_like(q) if held is None else held + jnp.exp(log_weight) * q

    def log_total(self, held: Array, where: Array, steps: Array) -> Array:
        return jnp.log(jnp.sum(jnp.where(where, held, 0.0)))


class Deep:
    """Powers of P with an exponent for each cell. It is slower, and cannot underflow."""

    floor = -math.inf
    _EMPTY = -(2.0**30)

    def first(self, p0: Array) -> Any:
        return p0, jnp.where(p0 > 0, 0.0, self._EMPTY)

    def advance(self, P: TensorOperator, q: Any) -> Any:
        value, power = q[0], lax.stop_gradient(q[1])
        level = gauge.log2(value) + power
        edges = weights_by_shift(P).items()
        arrivals = [gauge.log2(w) + shift(level, k, gauge.ZERO + self._EMPTY) for k, w in edges]
        new = gauge.exponent(functools.reduce(jnp.maximum, arrivals))
        flows = (
            w
            * gauge.ratio(shift(power, k, self._EMPTY).astype(jnp.int32), new, log > gauge.ZERO / 2)
            * shift(value, k)
            for (k, w), log in zip(edges, arrivals, strict=True)
        )
        return functools.reduce(operator.add, flows), new.astype(float)

    def read(self, q: Any, index: Array) -> tuple[Array, Array]:
        return q[0].ravel()[index], lax.stop_gradient(q[1].ravel()[index]) * math.log(2)

    def survey(self, q: Any) -> tuple[Array, Array]:
        mass = jnp.max(self._logs(q)) + math.log(q[0].size)
        return jnp.minimum(mass, 0.0), jnp.sum(q[0] > 0, dtype=float)

    def gather(self, held: Array | None, log_weight: Array, q: Any) -> Array:
        if held is None:
            return jnp.full(q[0].shape, -jnp.inf, float)
        return jnp.maximum(held, log_weight + self._logs(q))

    def log_total(self, held: Array, where: Array, steps: Array) -> Array:
        return jnp.max(jnp.where(where, held, -jnp.inf)) + jnp.log(held.size * (steps + 1.0))

    def _logs(self, q: Any) -> Array:
        """An upper bound on the logarithm of each cell."""
        return jnp.where(q[0] > 0, (gauge.log2(q[0]) + q[1] + 0.01) * math.log(2), -jnp.inf)


class _InStrips(Plain):
    """`Plain` for a large box on a CPU. A state is two padded arrays that take turns."""

    def __init__(self, P: TensorOperator) -> None:
        self.strips = Strips(lambda P, _, q, total: (P @ q, total), P)

    def first(self, p0: Array) -> Any:
        return self.strips.padded(p0), self.strips.padded(0 * p0)

    def advance(self, P: TensorOperator, q: Any) -> Any:
        return self.strips.sweep(jnp.int32(0), q[0], q[1], None)[0], q[0]

    def read(self, q: Any, index: Array) -> tuple[Array, Array]:
        cell = zip(jnp.unravel_index(index, self.strips.dims), self.strips.halo, strict=True)
        return q[0][tuple(i + k for i, k in cell)], jnp.float64(0)

    def gather(self, held: Array | None, log_weight: Array, q: Any) -> Array:
        return super().gather(held, log_weight, self.strips.interior(q[0]))


Numbers = Plain | Deep


class _Series(NamedTuple):
    n: Array
    q: Any
    total: Array
    log_unit: Array
    """The target's probability so far is total * exp(log_unit)."""
    held: Array | None
    log_tail: Array
    support: Array
    settled: Array


def _uniformized(box: Transition) -> tuple[TensorOperator, Array, Array]:
    """P, gamma t, and the start. Gamma's margin leaves every state a chance to stay."""
    largest = lax.stop_gradient(jnp.max(-box.Q.diagonal()) * box.t)
    mean = jnp.maximum(largest * (1 + 1e-9), 1e-6)
    p0 = jnp.zeros(box.Q.shape[0]).at[box.start].set(1.0).reshape(box.Q.dims)
    return identity(box.Q.dims) + box.t / mean * box.Q, mean, p0


def box_entry(
    box: Transition, numbers: Numbers, *, rtol: float, max_steps: Array, strips: bool
) -> tuple[Entry, Array]:
    """The probability of the target at time t, and each cell's mass for `numbers.log_total`.

    Forward-mode differentiation of this loop is Algorithm 2 with a constant gamma.
    """
    P, mean, p0 = _uniformized(box)
    numbers = _InStrips(P) if strips else numbers
    # A term's derivative can be gamma t times the term, and must not be cut short either.
    log_tolerance = math.log(rtol / 2) - jnp.log1p(mean)

    def log_p(series: _Series) -> Array:
        found = series.total > 0
        return jnp.where(
            found, jnp.log(jnp.where(found, series.total, 1.0)) + series.log_unit, -jnp.inf
        )

    def converged(series: _Series) -> Array:
        goal = log_tolerance + jnp.maximum(log_p(series), numbers.floor)
        return (series.log_tail <= goal) | (series.settled & (series.total <= 0))

    def step(series: _Series) -> _Series:
        n, q = series.n, series.q
        log_weight = poisson.log_weight(n, mean)
        mantissa, log_scale = numbers.read(q, box.target)
        size = log_weight + log_scale
        leads = (series.total <= 0) | ((mantissa > 0) & (size > series.log_unit))
        log_unit = jnp.where(leads, size, series.log_unit)
        total = series.total * _exp(series.log_unit - log_unit) + mantissa * _exp(size - log_unit)
        held = series.held
        if held is not None:
            held = numbers.gather(held, log_weight, lax.stop_gradient(q))
        log_mass, support = numbers.survey(lax.stop_gradient(q))
        log_tail = poisson.log_tail(n - 1, mean) + log_mass
        q = numbers.advance(P, q)
        return _Series(
            n + 1, q, total, log_unit, held, log_tail, support, support == series.support
        )

    q0, zero = numbers.first(p0), jnp.float64(0)
    held = None if box.sinks is None else numbers.gather(None, zero, q0)
    start = _Series(jnp.int32(0), q0, zero, zero + _NOTHING, held, zero, zero, jnp.array(False))
    limit = jnp.where(mean < max_steps, max_steps, 0)
    series = lax.while_loop(
        lambda s: ~converged(s) & (s.n < limit),
        (lambda s: step(step(s))) if strips else step,
        start,
    )

    result = log_p(series)
    log_lost = jnp.float64(-jnp.inf)
    if box.sinks is not None and series.held is not None:
        log_lost = numbers.log_total(series.held, box.sinks, series.n)
    known = lax.stop_gradient(result)
    status = jnp.select(
        [
            ~converged(series),
            log_lost > math.log(rtol / 2) + jnp.maximum(known, numbers.floor),
            known < numbers.floor,
        ],
        [Status.STEP_LIMIT, Status.WINDOW_TOO_SMALL, Status.UNDERFLOW],
        Status.OK,
    )
    bound = jnp.where(
        known > -jnp.inf, jnp.exp(jnp.logaddexp(series.log_tail, log_lost) - known), 0
    )
    entry = Entry(result, zero, bound, series.n, status.astype(jnp.int32))
    return entry, (p0 if series.held is None else series.held)


def absorbed(box: Transition, stop: Stop) -> Array:
    """The probability of reaching a sink within the time, or infinity past the step limit."""
    assert box.sinks is not None
    P, mean, p0 = _uniformized(box)
    stop = stop._replace(max_steps=jnp.where(mean < stop.max_steps, stop.max_steps, 0))
    p, steps = algorithm_1((P, mean), p0, stop)
    return jnp.where(steps < stop.max_steps, jnp.sum(jnp.where(box.sinks, p, 0.0)), jnp.inf)


def _exp(x: Array) -> Array:
    """exp, held back where it only ever multiplies a value of zero."""
    return jnp.exp(jnp.minimum(x, 300.0))


def box_pullback(box: Transition, numbers: Numbers, log_p: Array, steps: Array) -> TensorOperator:
    """The gradient of log p in the leaves of Q, by the adjoint."""

    def prepare(Q: TensorOperator) -> tuple[TensorOperator, tuple[Array, Array]]:
        P, mean, p0 = _uniformized(box._replace(Q=Q))
        return with_full_weights(P), (mean, p0)

    (P, (mean, p0)), pull = vjp_of_floats(prepare, box.Q)

    def step(P: TensorOperator, n: Array, q: Any, total: Array) -> tuple[Any, Array]:
        mantissa, log_scale = numbers.read(q, box.target)
        share = jnp.exp(jnp.minimum(poisson.log_weight(n, mean) + log_scale - log_p, 650.0))
        return numbers.advance(P, q), total + share * mantissa

    pulled, of_start = adjoint(step, P, numbers.first(p0), steps, jnp.float64(1))
    # The total is p / exp(log_p), and linear in the start. It is 1, but unlike `log_p` it has a
    # derivative, which a Hessian needs.
    total = jnp.vdot(jax.tree.leaves(of_start)[0], p0)
    pulled = jax.tree.map(lambda x: x / total, pulled)
    return pull((pulled, (0 * mean, 0 * p0)))[0]

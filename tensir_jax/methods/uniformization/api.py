"""exp(tQ) p0 and its derivatives: the checks and the calculus around Algorithms 1 and 2.

`algorithms.py` has the method and its symbols. A call checks what is known before tracing, chooses
gamma and the stop rule, runs the series, and turns the result into NaN if anything failed.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from tensir_jax.autodiff.caller_mesh import on_any_mesh
from tensir_jax.autodiff.checkpointing import Step, adjoint
from tensir_jax.autodiff.control import first_failure
from tensir_jax.autodiff.custom_jvp import differentiable, vjp_of_floats
from tensir_jax.errors import ModelError
from tensir_jax.methods.low_rank.uniformization import uniformized
from tensir_jax.methods.uniformization import algorithms, poisson
from tensir_jax.methods.uniformization.algorithms import NO_LIMIT, Stop, algorithm_1, algorithm_2
from tensir_jax.methods.uniformization.tiled import MIN_CELLS, repeat_in_tiles
from tensir_jax.operators.adapters import Operator, as_operator, combine, structure
from tensir_jax.operators.tensor import TensorOperator, flattened, map_tensors, with_full_weights
from tensir_jax.operators.train import TensorTrain
from tensir_jax.status import Status
from tensir_jax.util.arrays import nan_unless
from tensir_jax.util.jax_internals import Tracer
from tensir_jax.util.limits import MAX_MEMORY, MAX_STEPS, require_memory, require_positive
from tensir_jax.util.tracing import concrete, require_x64

_SLACK = 1e-12
"""The rounding, relative to gamma, that the entries and column sums of Q may carry."""
_SHORT_AXIS = 16
"""XLA vectorises along the last axis. Where that is shorter, the states are flattened."""
_RESULT_SLACK = 1e-8
"""The mass, relative to that of p0, that rounding may create or make negative in a long series."""
_BYTES_PER_STATE = 40.0
"""Five float64 vectors are alive at once, and as many again for each derivative."""


class Uniformized(NamedTuple):
    """The result of `uniformization`."""

    p: Any
    """exp(tQ) p0, or NaN where the status is not `Status.OK`."""
    error_bound: Array
    """The error reached, in the 1-norm: a bound on the truncation plus an estimate of rounding."""
    steps: Array
    status: Array

    @property
    def certified(self) -> bool:
        """False for a `TensorTrain`, whose `error_bound` is an estimate for its marginals."""
        return not isinstance(self.p, TensorTrain)


class Differentiated(NamedTuple):
    """The result of `differentiated_uniformization`: that of `uniformization`, and `dp`."""

    p: Any
    dp: Any
    """One row for each derivative of Q, or a list of trains."""
    error_bound: Array
    steps: Array
    status: Array

    @property
    def certified(self) -> bool:
        """False for a `TensorTrain`, whose `error_bound` is an estimate for its marginals."""
        return not isinstance(self.p, TensorTrain)


def uniformization(
    Q: Any,
    p0: Any,
    t: Any,
    *,
    gamma: Any = None,
    tol: float = 1e-12,
    max_steps: int = MAX_STEPS,
    max_memory: float = MAX_MEMORY,
    rank: int | None = None,
    atol: float = 1e-3,
) -> Uniformized:
    """Compute exp(tQ) p0 by Algorithm 1. It is differentiable in Q, `p0` and `t`, to any order.

    Args:
        Q: A generator whose columns sum to zero or less: a `TensorOperator`, a dense or sparse
            matrix, or a function `p -> Qp`.
        p0: The distribution at time 0.
        t: The time.
        gamma: A bound on the largest exit rate. Only a function needs it.
        tol: The largest truncation error, in the 1-norm and relative to that of `p0`.
        max_steps: Past this many steps the result is NaN, with `Status.STEP_LIMIT`.
        max_memory: A job that needs more bytes is refused.
        rank: If `p0` is a `TensorTrain`, the rank to which each product is rounded.
        atol: For a train, the largest estimated error of a marginal, in the 1-norm.

    Returns:
        A named tuple with `p`, `error_bound`, `steps` and `status`.
    """
    if _is_train(p0, rank):
        p, _, *rest = uniformized(Q, [], p0, t, gamma, rank, (tol, atol, max_steps, max_memory))
        return Uniformized(p, *rest)
    Q, p0, t, gamma = _checked(Q, p0, t, gamma, 0, tol, max_steps, max_memory)
    return propagate(Q, p0, t, gamma, tol, int(min(max_steps, NO_LIMIT)), _suits_tiling(p0))


def differentiated_uniformization(
    Q: Any,
    dQ: Sequence[Any],
    p0: Any,
    t: Any,
    *,
    gamma: Any = None,
    dgamma: Any = None,
    tol: float = 1e-12,
    max_steps: int = MAX_STEPS,
    max_memory: float = MAX_MEMORY,
    rank: int | None = None,
    atol: float = 1e-3,
) -> Differentiated:
    """Compute exp(tQ) p0 and its derivatives in one pass, by Algorithm 2.

    Args:
        Q: The generator, as for `uniformization`.
        dQ: A list of derivatives of Q, each in any form that Q may take.
        p0: The distribution at time 0.
        t: The time.
        gamma: A bound on the largest exit rate. Only a function needs it.
        dgamma: The derivatives of `gamma`. The result does not depend on them.
        tol: The largest truncation error. That of `dp[i]` is below `tol * t * |dQ[i]|`.
        max_steps: Past this many steps the result is NaN, with `Status.STEP_LIMIT`.
        max_memory: A job that needs more bytes is refused.
        rank: If `p0` is a `TensorTrain`, the rank to which each product is rounded.
        atol: For a train, the largest estimated error of a marginal, in the 1-norm.

    Returns:
        A named tuple with `p`, `dp`, `error_bound`, `steps` and `status`.
    """
    if not isinstance(dQ, list | tuple) and getattr(dQ, "ndim", 0) != 3:
        raise ModelError("dQ must be a list, with one operator for each derivative: write [dQ].")
    if _is_train(p0, rank):
        limits = tol, atol, max_steps, max_memory
        return Differentiated(*uniformized(Q, dQ, p0, t, gamma, rank, limits))
    Q, p0, t, gamma = _checked(Q, p0, t, gamma, len(dQ), tol, max_steps, max_memory)
    dQ = [as_operator(each, p0, f"dQ[{i}]") for i, each in enumerate(dQ)]
    if dgamma is not None:
        dgamma = jnp.atleast_1d(jnp.asarray(dgamma, float))
        if gamma is None or dgamma.shape != (len(dQ),):
            raise ModelError(f"dgamma needs gamma, and one number for each of the {len(dQ)} dQ.")
    problem = Q, p0, t, gamma, tol, int(min(max_steps, NO_LIMIT))
    return _differentiate(problem, dQ, dgamma, _suits_tiling(p0))


def _is_train(p0: Any, rank: int | None) -> bool:
    if isinstance(p0, TensorTrain) != (rank is not None):
        raise ModelError(
            "A tj.TensorTrain as p0 needs rank=, such as 16, and nothing else takes it."
        )
    return rank is not None


def _checked(
    Q: Any, p0: Any, t: Any, gamma: Any, rows: int, tol: float, max_steps: int, max_memory: float
) -> tuple[Operator, Array, Array, Array | None]:
    """The arguments as arrays and an operator, for a job with `rows` derivatives."""
    require_x64()
    require_positive(tol=tol, max_steps=max_steps, max_memory=max_memory)
    size = Q.shape[0] if isinstance(Q, TensorOperator) else getattr(p0, "size", 0)
    needed = _BYTES_PER_STATE * size * (1 + rows)
    require_memory(needed, max_memory, "Uniformization", "Use fewer states")
    p0, t = jnp.asarray(p0, float), jnp.asarray(t, float)
    gamma = None if gamma is None else jnp.asarray(gamma, float)
    if t.ndim or (gamma is not None and gamma.ndim):
        raise ModelError("t and gamma are single numbers. For several, use jax.vmap.")
    if callable(Q) and gamma is None:
        raise ModelError("A function p -> Qp needs gamma=, a bound on the largest exit rate.")
    Q = as_operator(Q, p0, "Q")
    if (known := concrete(Q)) is not None:
        with jax.ensure_compile_time_eval():
            gains, by_rows = map(bool, _gains_mass(known, jnp.ones(p0.shape)))
        if gains:
            advice = "Its rows do, so pass the transpose, Q.T" if by_rows else "Check its diagonal"
            raise ModelError(f"The columns of Q must sum to zero or less. {advice}.")
    return Q, p0, t, gamma


@jax.jit
def _gains_mass(Q: Operator, ones: Array) -> tuple[Array, Array]:
    """Whether some column of Q sums to more than zero, and whether no row does."""
    if (found := structure(Q, ones)) is None:
        return jnp.array(False), jnp.array(False)
    diagonal, lowest, columns = found
    slack = _SLACK * jnp.max(jnp.abs(diagonal))
    return (jnp.max(columns) > slack) & (lowest >= -slack), jnp.max(Q @ ones) <= slack


def _plan(
    Q: Operator, p0: Array, t: Array, gamma: Array | None, tol: Any, max_steps: Any
) -> tuple[Array, Stop, Array]:
    """The Poisson mean, the stop rule, and the status before any step."""
    Q, p0, t, gamma = lax.stop_gradient((Q, p0, t, gamma))
    valid_input = (t >= 0) & jnp.isfinite(t + jnp.sum(p0))
    valid_rates, gains = jnp.array(True), jnp.array(False)  # A function is checked by its result.
    if (found := structure(Q, p0)) is not None:
        diagonal, lowest, columns = found
        largest = jnp.max(jnp.abs(diagonal))
        slack = _SLACK * largest
        valid_rates = jnp.isfinite(largest) & (lowest >= -slack)
        gains = jnp.max(columns) > slack
        gamma = largest if gamma is None else gamma
        valid_input &= gamma >= largest - slack
    assert gamma is not None
    status = first_failure(
        INVALID_RATE=~valid_rates,
        NOT_A_GENERATOR=gains,
        INVALID_INPUT=~(valid_input & (gamma >= 0)),
        STEP_LIMIT=~(gamma * t < max_steps),  # Negated, so that NaN fails too.
    )
    # The result does not depend on gamma, so it is held constant. A refused job takes no steps.
    mean = jnp.where(status == Status.OK, poisson.mean_steps(gamma, t), 1.0)
    return mean, Stop(jnp.log(tol), jnp.where(status == Status.OK, max_steps, 0)), status


def _check_result(p0: Array, p: Array, steps: Array, mean: Array, stop: Stop, status: Array) -> Any:
    """A factor for the result that is 1, or NaN on failure; the error bound; and the status."""
    p0, p = lax.stop_gradient((p0, p))
    norm = jnp.sum(jnp.abs(p0))
    # A function hides its entries, so only the result can show that it is no generator.
    keeps_sign = (jnp.min(p0) < 0) | (jnp.min(p) >= -_RESULT_SLACK * norm)
    sound = keeps_sign & (jnp.sum(jnp.abs(p)) <= norm * (1 + _RESULT_SLACK))
    status = first_failure(status, STEP_LIMIT=stop.wants_more(steps, mean), NOT_A_GENERATOR=~sound)
    one_or_nan = nan_unless(status == Status.OK)
    # An estimate: a few roundings at the start, and then a random walk of one a step.
    rounding = jnp.finfo(float).eps * (4 + jnp.sqrt(steps))
    bound = norm * (jnp.exp(poisson.log_tail(steps, mean)) + rounding)
    return one_or_nan, bound * one_or_nan, status


def _all_tensors(args: Any) -> bool:
    """Whether P, and every P' of Algorithm 2, is a `TensorOperator` on the same grid."""
    P, dP = args[0], args[1] if len(args) > 2 else []
    return all(isinstance(Q, TensorOperator) and Q.dims == P.dims for Q in [P, *dP])


def _laid_out(args: Any, q: Any, *, full_weights: bool) -> tuple[Any, Any]:
    """The same series, flat if its last axis is short, and with `full_weights` if asked."""
    if not _all_tensors(args):
        return args, q
    if args[0].dims[-1] < _SHORT_AXIS:
        args = map_tensors(flattened, args)
    elif full_weights:
        args = map_tensors(with_full_weights, args)
    return args, jax.tree.map(lambda x: x.reshape(args[0].dims), q)


def _suits_tiling(p0: Array) -> bool:
    """Whether the state is large and on one CPU. Tiling would gather one that is sharded."""
    traced = isinstance(p0, Tracer)
    devices = jax.device_count() if traced else len(p0.sharding.device_set)
    return p0.size >= MIN_CELLS and devices == 1 and jax.default_backend() == "cpu"


def _series(algorithm: Step, args: Any, q0: Any, stop: Stop, tiled: bool) -> Any:
    """Run an algorithm, differentiably. Below, x is (args, q0, stop)."""
    shape = jax.tree.leaves(q0)[0].shape

    def run(x: Any) -> tuple[Any, Array]:
        (args, q0), stop = _laid_out(*x[:2], full_weights=False), x[2]
        loop = repeat_in_tiles if tiled and _all_tensors(args) else algorithms.repeat
        sums, steps = loop(algorithm, args, q0, stop)
        return jax.tree.map(lambda p: p.reshape(shape), sums), steps

    def pullback(x: Any, steps: Array, cotangent: Any) -> Any:
        # In full arrays the gradient builds up entry by entry, and is reduced once at the end.
        (args, q0), unflatten = vjp_of_floats(lambda x: _laid_out(*x, full_weights=True), x[:2])
        cotangent = jax.tree.map(lambda c, q: c.reshape(q.shape), cotangent, q0)
        pulled = adjoint(algorithm, args, q0, steps, cotangent)
        # The stop rule has no derivative, and stands in for its own cotangent.
        return *unflatten(pulled)[0], x[2]

    return differentiable(run, pullback)((args, q0, stop))


@on_any_mesh
@functools.partial(jax.jit, static_argnames="tiled")
def propagate(
    Q: Operator,
    p0: Array,
    t: Array,
    gamma: Array | None,
    tol: Any,
    max_steps: Any,
    tiled: bool = False,
) -> Uniformized:
    """`uniformization` for arguments that are already in shape. All of them may be traced."""
    mean, stop, status = _plan(Q, p0, t, gamma, tol, max_steps)
    P = combine((1.0, None), (t / mean, Q))  # I + Q / gamma
    p, steps = _series(algorithm_1, (P, mean), p0, stop, tiled)
    one_or_nan, bound, status = _check_result(p0, p, steps, mean, stop, status)
    return Uniformized(p * one_or_nan, bound, steps, status)


@on_any_mesh
@functools.partial(jax.jit, static_argnames="tiled")
def _differentiate(
    problem: tuple[Any, ...], dQ: list[Operator], dgamma: Array | None, tiled: bool
) -> Differentiated:
    """Algorithm 2, where `problem` has the arguments of `propagate`."""
    Q, p0, t, *_ = problem
    mean, stop, status = _plan(*problem)
    # The paper's P = I + Q / gamma and P' = Q' / gamma - gamma' Q / gamma^2, with unit = 1 / gamma.
    unit = t / mean
    P = combine((1.0, None), (unit, Q))
    if dgamma is None:
        dlog_gamma, dP = None, [combine((unit, each)) for each in dQ]
    else:
        dlog_gamma = dgamma * unit
        dP = [combine((unit, each), (-unit * dlog_gamma[i], Q)) for i, each in enumerate(dQ)]
    powers = p0, [jnp.zeros_like(p0) for _ in dQ]
    (p, dp), steps = _series(algorithm_2, (P, dP, dlog_gamma, mean), powers, stop, tiled)
    one_or_nan, bound, status = _check_result(p0, p, steps, mean, stop, status)
    rows = jnp.array(dp).reshape(len(dQ), *p.shape)
    return Differentiated(p * one_or_nan, rows * one_or_nan, bound, steps, status)

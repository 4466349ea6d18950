"""The paper's Algorithms 1 and 2 on tensor trains, as its last section proposes.

The algorithms are the very ones in `methods/uniformization/algorithms.py`. Here every product with
P and every sum is rounded back to a fixed rank. Powers of P need more rank than the law does, so
the time is cut into short series. The error of the rounding is estimated from a second run at a
higher rank, since what each SVD discards can understate it many times over.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.autodiff.control import first_failure
from tensir_jax.autodiff.custom_jvp import without_derivative
from tensir_jax.errors import LimitError, ModelError
from tensir_jax.methods.uniformization import poisson
from tensir_jax.methods.uniformization.algorithms import Stop, algorithm_1, algorithm_2, repeat
from tensir_jax.operators.channels import Layout, lay_out
from tensir_jax.operators.tensor import MAX_TERMS, TensorOperator, terms_of
from tensir_jax.operators.train import TensorTrain, added, applied, marginals, rounded
from tensir_jax.status import Status
from tensir_jax.util.arrays import nan_unless
from tensir_jax.util.limits import require_count, require_memory, require_positive
from tensir_jax.util.tracing import concrete, require_x64

_MEAN = 8.0
"""The largest Poisson mean of one series. Longer ones round worse, and shorter ones waste steps."""
_NO_DERIVATIVE = ModelError(
    "Rounding a train has no derivative. Use tj.differentiated_uniformization."
)
_cores = jax.jit(Layout.cores)


def train_of_matrices(Q: TensorOperator) -> tuple[Array, Any]:
    """The cores of Q, as `operators/channels.py` has them, and a bound on its diagonal."""
    if not isinstance(Q, TensorOperator):
        raise ModelError("With a TensorTrain, Q and dQ must be TensorOperators, as from tj.kron.")
    size, rows, coefficients, bound = max(Q.dims), [], [], 0.0
    known = concrete(Q)
    xp = jnp if known is None else np
    pool: list[Any] = [np.eye(size)]
    seen: dict[Any, int] = {pool[0].tobytes(): 0}
    for term in terms_of(Q if known is None else known):
        vectors, table, constant = {}, None, term.coefficient
        for weight in term.weights:
            axes = [axis for axis, n in enumerate(weight.shape) if n > 1]
            if len(axes) > 1:
                table = weight if table is None else table * weight
            elif axes:
                vectors[axes[0]] = vectors.get(axes[0], 1.0) * weight.ravel()
            else:
                constant = constant * weight.ravel()[0]
        if not any(term.offsets):
            factors = [constant, *vectors.values(), *([] if table is None else [table])]
            bound += math.prod(xp.abs(x).max() for x in factors)
        # A weight that mixes axes is a sum over the states of all of them but the last.
        joint = [] if table is None else [axis for axis, n in enumerate(table.shape) if n > 1]
        if len(rows) + math.prod(Q.dims[axis] for axis in joint[:-1]) > MAX_TERMS:
            raise LimitError("A rate mixes too many axes for a train. Write it as a product.")
        for pattern in itertools.product(*(range(Q.dims[axis]) for axis in joint[:-1])):
            own = {a: np.eye(Q.dims[a])[x] for a, x in zip(joint, pattern, strict=False)}
            if table is not None:
                own[joint[-1]] = table.reshape([Q.dims[axis] for axis in joint])[pattern]
            rows.append(np.zeros(len(Q.dims), int))
            coefficients.append(constant)
            for axis in sorted({*vectors, *own, *np.flatnonzero(term.offsets).tolist()}):
                n = Q.dims[axis]
                band = np.ones(n) * vectors.get(axis, 1.0) * own.get(axis, 1.0)
                matrix = xp.pad(band[:, None] * np.eye(n, k=term.offsets[axis]), (0, size - n))
                if xp is not np:  # Traced matrices cannot be compared, so none is shared.
                    key = len(pool)
                elif np.array_equal(matrix[:n, :n], np.eye(n)):
                    key = pool[0].tobytes()
                else:
                    key = matrix.tobytes()
                if seen.setdefault(key, len(pool)) == len(pool):
                    pool.append(matrix)
                rows[-1][axis] = seen[key]
    return _cores(lay_out(np.array(rows)), xp.stack(coefficients), xp.stack(pool)), bound


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Rounded:
    """A train of vectors or of matrices, whose sums and products keep the rank."""

    cores: Array

    def __add__(self, other: Self) -> Self:
        return type(self)(rounded(added(self.cores, other.cores), self.cores.shape[1]))

    def __rmul__(self, scalar: Any) -> Self:
        return type(self)(self.cores.at[0].multiply(scalar))

    def __matmul__(self, other: Self) -> Self:
        return type(self)(rounded(applied(self.cores, other.cores), other.cores.shape[1]))


def uniformized(
    Q: Any,
    dQ: Sequence[Any],
    p0: TensorTrain,
    t: Any,
    gamma: Any,
    rank: Any,
    limits: tuple[Any, ...],
) -> tuple[Any, ...]:
    """The fields of `Differentiated`. `limits` are tol, atol, max_steps and max_memory."""
    require_x64()
    tol, atol, max_steps, max_memory = limits
    require_count(1, rank=rank)
    require_positive(tol=tol, atol=atol, max_steps=max_steps, max_memory=max_memory)
    (W, bound), dW = train_of_matrices(Q), [train_of_matrices(each)[0] for each in dQ]
    if any(each.dims != p0.dims for each in (Q, *dQ)):
        raise ModelError(f"Q and dQ must act on the axes of p0, {p0.dims}.")
    if np.ndim(t) or np.ndim(gamma):
        raise ModelError("t and gamma are single numbers. For several, use jax.vmap.")
    widest = max(each.shape[1] for each in (W, *dW))
    needed = 32.0 * W.shape[0] * W.shape[3] * (widest * 2 * rank) ** 2
    require_memory(needed, max_memory, "Uniformization", "Use a lower rank")
    t, gamma = jnp.asarray(t, float), jnp.asarray(bound if gamma is None else gamma, float)
    solve = without_derivative(functools.partial(_compared, rank), _NO_DERIVATIVE)
    p, dp, *rest = solve(W, dW, p0.cores, t, gamma, tol, atol, float(max_steps))
    return TensorTrain(p, p0.dims), [TensorTrain(each, p0.dims) for each in dp], *rest


@functools.partial(jax.jit, static_argnums=0)
def _compared(rank: int, W: Array, dW: list[Array], p0: Array, *numbers: Any) -> tuple[Any, ...]:
    """p and dp at this rank, the error from their distance to twice the rank, steps and status."""
    t, gamma, tol, atol, max_steps = numbers
    refusal = first_failure(
        INVALID_RATE=~jnp.isfinite(W).all(),
        INVALID_INPUT=~((t >= 0) & (gamma >= 0) & jnp.isfinite(t + p0.sum())),
        STEP_LIMIT=~(gamma * t < max_steps),
    )
    series_needed = jnp.maximum(jnp.ceil(gamma * t / _MEAN), 1)
    count = jnp.where(refusal == Status.OK, series_needed, 0).astype(int)
    mean = poisson.mean_steps(gamma, t / count)
    unit, stop = t / count / mean, Stop(jnp.log(tol / count), jnp.int64(10**6))
    # P = I + Q / gamma. The identity is one more term, which begins and ends at the first site.
    P = _Rounded(W.at[0].multiply(unit).at[0, 0, -1].add(jnp.eye(W.shape[3])))
    dP = [unit * _Rounded(each) for each in dW]

    def run(rank: int) -> tuple[list[Array], Array]:
        def series(_: Array, state: Any) -> Any:
            (p, dp), earlier_steps = state
            if dP:
                (p, dp), steps = repeat(algorithm_2, (P, dP, None, mean), (p, dp), stop)
            else:
                p, steps = repeat(algorithm_1, (P, mean), p, stop)
            return (p, dp), earlier_steps + steps

        first = _Rounded(rounded(p0, rank))
        start = (first, [0.0 * first for _ in dP]), jnp.int64(0)
        (p, dp), steps = lax.fori_loop(0, count, series, start)
        return [each.cores for each in (p, *dp)], steps

    (found, steps), (better, _) = run(rank), run(2 * rank)
    norm = jnp.abs(marginals(p0)).sum(axis=1).max()
    # Axes: p and each dp, site, state.
    laws, finer = (jnp.stack(list(map(marginals, each))) for each in (found, better))
    errors = 2 * jnp.abs(laws - finer).sum(axis=2).max(axis=1) + tol * norm
    sizes = jnp.maximum(jnp.abs(finer).sum(axis=2).max(axis=1), norm)
    # A matrix that is no generator, or too low a gamma, shows in the marginals at both ranks.
    negative = -finer[0].min() * (marginals(p0).min() >= 0)
    excess = jnp.maximum(negative, jnp.abs(finer[0, 0]).sum() - norm)
    status = first_failure(
        refusal,
        RANK_LIMIT=~jnp.all(errors <= atol * sizes),
        NOT_A_GENERATOR=excess > errors[0] + 1e-8 * norm,
    )
    p, *dp = (each * nan_unless(status == Status.OK) for each in found)
    return p, dp, errors[0], steps, status

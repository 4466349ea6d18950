"""Control flow in compiled code: conditions that stay cheap under `vmap`, retries, and statuses."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from tensir_jax.status import Status
from tensir_jax.util.jax_internals import eval_jaxpr


def first_failure(*earlier: Array, **failures: Array) -> Array:
    """The first of the `earlier` statuses that is not OK, or else the first failure that holds.

    A failure is named as in `Status`: `first_failure(before, STEP_LIMIT=steps > limit)`.
    """
    conditions = [*(status != Status.OK for status in earlier), *failures.values()]
    statuses = [*earlier, *(Status[name] for name in failures)]
    return jnp.select(conditions, statuses, Status.OK).astype(jnp.int32)


def when(condition: Array, f: Callable[[Any], Any], x: Any) -> Any:
    """`f(x)` if the condition holds, and zeros if not. It has no reverse mode of its own.

    Under `vmap`, `lax.cond` always runs both branches. This loop of at most one turn runs only
    if some member of the batch needs it.
    """
    traced, shapes = jax.make_jaxpr(f, return_shape=True)(x)
    zeros = [jnp.zeros(s.shape, s.dtype) for s in jax.tree.leaves(shapes)]

    def turn(state: tuple[Array, Any]) -> tuple[Array, Any]:
        # The barrier keeps XLA from moving the work out of the loop.
        _, leaves = lax.optimization_barrier((state[0], jax.tree.leaves(x)))
        return jnp.array(False), eval_jaxpr(traced.jaxpr, traced.consts, *leaves)

    _, results = lax.while_loop(lambda state: state[0], turn, (condition, zeros))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def repeated(attempt: Callable[[Any], tuple[Array, Any, Any]], setting: Any) -> Any:
    """The last result of `attempt(setting) -> (again, next setting, result)`, traced only once.

    The settings have no derivative.
    """
    attempt = jax.jit(attempt)
    setting = lax.stop_gradient(jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), setting))
    blank = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(attempt, setting)[2])

    def turn(state: Any) -> Any:
        again, setting, result = attempt(state[1])
        return again, lax.stop_gradient(setting), result

    return lax.while_loop(lambda state: state[0], turn, (jnp.array(True), setting, blank))[2]

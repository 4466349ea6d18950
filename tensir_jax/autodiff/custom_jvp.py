"""Reverse mode, to any order, for functions that contain a `lax.while_loop`.

JAX can push tangents through such a loop, but cannot transpose it. With few parameters, the loop
carries one tangent for each, as in Algorithm 2. That gives the Jacobian J, and the derivative J dx
is a plain product, which JAX can transpose. With many, the function's own adjoint takes over.

In the code, `dx` and `v` are tangents of the input x, and `c` is a cotangent of the result y. To
*push* is to compute J v, and to *pull* is to compute c J. A leaf is *moving* if it has a tangent.
"""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from tensir_jax.autodiff.leaves import is_float, pick, replace
from tensir_jax.autodiff.linear_map import linear_map
from tensir_jax.util.jax_internals import SymbolicZero, sequential_vmap

MAX_TANGENTS = 4
"""The adjoint costs about five solves. Past this many parameters it is the cheaper one."""

Pullback = Callable[[Any, Any, Any], Any]


def differentiable(
    f: Callable[[Any], tuple[Any, Any]],
    pullback: Pullback | None = None,
    jacobian: Callable[[Any], tuple[tuple[Any, Any], Any]] | None = None,
    checked: Callable[[Any], tuple[Any, Any]] | None = None,
) -> Callable[[Any], tuple[Any, Any]]:
    """Give `f(x) -> (y, statistics)` derivatives of every order. The statistics have none.

    Args:
        f: A function of one pytree that closes over no tracer. `y` is a pytree of float64 arrays.
        pullback: `(x, statistics, cotangent of y) -> cotangent of x`, for many parameters.
        jacobian: `x -> (f(x), J)`, where that is cheaper than forward mode. It is used when the
            first leaf of `x`, a vector, is the only one that varies. J's last axis runs over it.
        checked: A version of `f` that also sees to the accuracy of its derivatives. It takes the
            place of `f` wherever one is taken, so that a plain value does not pay for that.
    """
    wrapped = jax.custom_jvp(f)
    # Inside the rule `checked` takes the place of `f`, and `again` is it with this same rule.
    f, again = (checked, differentiable(checked, pullback, jacobian)) if checked else (f, wrapped)

    def rule(primals: tuple[Any], tangents: tuple[Any]) -> Any:
        leaves, tree = jax.tree.flatten(primals[0])
        dots = tree.flatten_up_to(tangents[0])
        moving = [
            is_float(x) and not isinstance(dx, SymbolicZero)
            for x, dx in zip(leaves, dots, strict=True)
        ]
        dx = pick(dots, moving)
        if pullback is not None and sum(d.size for d in dx) > MAX_TANGENTS:
            y, statistics = again(*primals)
            dy = _by_adjoint(f, pullback, primals[0], moving, dx, y, statistics)
        else:
            shortcut = jacobian if moving[0] and sum(moving) == 1 else None
            solve = shortcut or functools.partial(_forward_jacobian, f, moving)

            def with_jacobian(x: Any) -> tuple[Any, Any]:
                (y, statistics), J = solve(x)
                return (y, J), statistics

            # J is differentiable in turn, which gives the higher orders.
            (y, J), statistics = differentiable(with_jacobian)(*primals)
            flat = ravel_pytree(dx)[0]
            dy = jax.tree.map(lambda rows: jnp.tensordot(rows, flat, 1), J)
        return (y, statistics), (dy, jax.tree.map(no_tangent, statistics))

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def value_and_jacobian(f: Callable[[Array], Any], x: Array) -> tuple[Any, Any]:
    """`f(x)`, and by forward mode the Jacobian of its first part."""

    def both(x: Array) -> Any:
        result = f(x)
        return result[0], result

    return jax.jacfwd(both, has_aux=True)(x)[::-1]


def _forward_jacobian(f: Callable[[Any], Any], moving: Sequence[bool], x: Any) -> Any:
    """`value_and_jacobian` in the moving leaves of a pytree, laid end to end."""
    flat, unravel = ravel_pytree(pick(jax.tree.leaves(x), moving))
    return value_and_jacobian(lambda flat: f(replace(x, moving, unravel(flat))), flat)


def _by_adjoint(
    f: Callable[[Any], Any],
    pullback: Pullback,
    x: Any,
    moving: Sequence[bool],
    dx: Sequence[Array],
    y: Any,
    statistics: Any,
) -> Any:
    """J dx, as a linear map whose transpose is the pullback."""
    floats = [is_float(leaf) for leaf in jax.tree.leaves(x)]
    x_tree, y_tree = jax.tree.structure(x), jax.tree.structure(y)
    # What the map is not linear in.
    fixed, fixed_tree = jax.tree.flatten((x, lax.stop_gradient(statistics)))

    def along(g: Callable[[Any], Any], x: Any, v: Sequence[Array]) -> Any:
        """The derivative of g at x in the direction v."""
        start = pick(jax.tree.leaves(x), moving)
        return jax.jvp(lambda m: g(replace(x, moving, m)), (start,), (list(v),))[1]

    def pull(x: Any, statistics: Any, c: Any) -> list[Array]:
        return x_tree.flatten_up_to(pullback(x, statistics, c))

    def curvature(x: Any, statistics: Any, c: Any, v: Sequence[Array]) -> tuple[Any, Any]:
        """The gradient of c J v in x, and in the statistics, where it is zero.

        The Hessian is symmetric, so forward mode gives it.
        """
        slope = along(lambda x: pick(pull(x, statistics, c), floats), x, v)
        return replace(x, floats, slope), jax.tree.map(jnp.zeros_like, statistics)

    def push(args: Any) -> tuple[Any, None]:
        x, _, v = args
        return along(lambda x: f(x)[0], x, v), None

    def pull_moving(args: Any) -> tuple[list[Array], None]:
        return pick(pull(*args), moving), None

    # Pushing and pulling are loops too, so higher orders need a pullback for each of them.
    def push_back(args: Any, _: None, c: Any) -> Any:
        x, statistics, v = args
        return *curvature(x, statistics, c, v), pull_moving((x, statistics, c))[0]

    def pull_back(args: Any, _: None, v: Sequence[Array]) -> Any:
        x, statistics, c = args
        return *curvature(x, statistics, c, v), push((x, statistics, v))[0]

    def forward(fixed: Sequence[Array], v: Sequence[Array]) -> list[Array]:
        args = *fixed_tree.unflatten(fixed), list(v)
        return jax.tree.leaves(differentiable(push, push_back)(args)[0])

    def backward(fixed: Sequence[Array], c: Sequence[Array]) -> list[Array]:
        args = *fixed_tree.unflatten(fixed), y_tree.unflatten(c)
        return differentiable(pull_moving, pull_back)(args)[0]

    shapes = [leaf.shape for leaf in jax.tree.leaves(y)]
    return y_tree.unflatten(linear_map(forward, backward, fixed, dx, shapes))


def rowwise(f: Callable[..., Any], with_slopes: Callable[..., Any] | None = None) -> Any:
    """`differentiable` for `f(table, *data)`, where each row of `y` depends on that row alone.

    `with_slopes` gives `((y, J), statistics)`. The rule must sit outside the loop over the rows:
    some versions of JAX drop an inner one when they differentiate that loop a second time.
    """
    wrapped = jax.custom_jvp(f)

    def by_columns(table: Array, *data: Any) -> Any:
        # The rows are independent, so one tangent for each column serves them all.
        zeros = jnp.zeros(table.shape[1])
        (y, statistics), J = value_and_jacobian(lambda step: f(table + step[None], *data), zeros)
        return (y, J), statistics

    @wrapped.defjvp
    def rule(primals: Any, tangents: Any) -> Any:
        (y, J), statistics = rowwise(with_slopes or by_columns)(*primals)
        dy = jax.tree.map(lambda rows: jnp.einsum("n...p,np->n...", rows, tangents[0]), J)
        return (y, statistics), (dy, jax.tree.map(no_tangent, statistics))

    return wrapped


def in_turn(f: Callable[..., Any]) -> Callable[..., Any]:
    """`f`, for which `vmap` is a loop over the batch. It keeps forward mode, to any order."""
    wrapped = jax.custom_jvp(sequential_vmap(f))

    @wrapped.defjvp
    def rule(primals: Any, tangents: Any) -> Any:
        floats = [is_float(leaf) for leaf in jax.tree.leaves(primals)]

        def push(args: Any, dots: list[Array]) -> list[Array]:
            def g(moving: list[Array]) -> list[Array]:
                return list(filter(is_float, jax.tree.leaves(f(*replace(args, floats, moving)))))

            return jax.jvp(g, (pick(jax.tree.leaves(args), floats),), (dots,))[1]

        # The value is a call of its own, so that a batch of tangents does not make it a batch.
        y, dy = wrapped(*primals), in_turn(push)(primals, pick(jax.tree.leaves(tangents), floats))
        outputs = [is_float(leaf) for leaf in jax.tree.leaves(y)]
        return y, replace(jax.tree.map(no_tangent, y), outputs, dy)

    return wrapped


def nan_derivative(x: Any, where: Callable[[Any], Any], data: Any) -> Any:
    """`x`, with a derivative of NaN in the entries that `where(data)` marks.

    `where` runs only if a derivative is taken, and may close over no tracer.
    """
    wrapped = jax.custom_jvp(lambda x, _: x)

    @wrapped.defjvp
    def rule(primals: Any, tangents: Any) -> Any:
        marked = where(lax.stop_gradient(primals[1]))
        dx = jax.tree.map(lambda dx, m: dx * jnp.where(m, jnp.nan, 1.0), tangents[0], marked)
        return primals[0], dx

    return wrapped(x, data)


def without_derivative(f: Callable[..., Any], error: Exception) -> Callable[..., Any]:
    """`f`, which raises `error` if it is differentiated. A derivative of zero would be wrong."""
    wrapped = jax.custom_jvp(f)

    @wrapped.defjvp
    def rule(*_: Any) -> Any:
        raise copy.copy(error)

    return wrapped


def vjp_of_floats(f: Callable[..., Any], x: Any, *rest: Any) -> tuple[Any, Callable[[Any], Any]]:
    """`jax.vjp` of `f(x, *rest)`, where integer leaves have cotangents of their own type."""
    leaves = jax.tree.leaves(x)
    floats = [is_float(leaf) for leaf in leaves]
    y, pull = jax.vjp(lambda m, *r: f(replace(x, floats, m), *r), pick(leaves, floats), *rest)

    def pull_all(cotangent: Any) -> Any:
        cotangent = jax.tree.map(lambda c: c if is_float(c) else no_tangent(c), cotangent)
        pulled, *others = pull(cotangent)
        return replace(jax.tree.map(jnp.zeros_like, x), floats, pulled), *others

    return y, pull_all


def no_tangent(x: Array) -> Any:
    """A tangent of zero. For an integer or a Boolean, JAX wants the dtype `float0`."""
    return jnp.zeros_like(x) if is_float(x) else np.zeros(jnp.shape(x), jax.dtypes.float0)

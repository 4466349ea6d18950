"""Rates and densities that are Python functions, run one JAX operation at a time.

That gives them the guards that expressions have, and shows where they switch.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from tensir_jax.networks.expressions import guards
from tensir_jax.util.jax_internals import Literal, Tracer

Visit = Callable[[str, list[Any], Callable[..., Any]], Any]
"""(name of an operation, its operands, the operation) -> its result."""

_SINGULAR = {
    *("div", "pow", "integer_pow", "sqrt", "rsqrt", "cbrt"),
    *("exp", "exp2", "expm1", "log", "log1p", "sinh", "cosh", "tan", "lgamma", "digamma"),
    *("asin", "acos", "acosh", "atanh"),
}
"""Element-wise operations that can turn finite operands into infinity or NaN."""
_PASSING = {"mul", "square", "tanh", "logistic", "sin", "cos", "atan", "asinh", "erf", "erfc"}
"""Element-wise operations whose derivative an infinite operand turns into NaN."""
_OPENED = ("xlogy", "xlog1py")
"""Functions whose own derivative rule divides 0 by 0 at a count of zero."""


def guarded_call(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, with no derivative from a step that is not finite."""
    # Until some step could have given infinity, none needs a guard.
    exposed = False

    def visit(name: str, operands: list[Any], step: Callable[..., Any]) -> Any:
        nonlocal exposed
        exposed |= name in _SINGULAR
        floats = all(jnp.result_type(x) == jnp.float64 for x in operands)
        moving = floats and any(isinstance(x, Tracer) for x in operands)
        if not (exposed and moving and name in _SINGULAR | _PASSING):
            return step(*operands)
        safer = {"div": guards.quotient, "pow": guards.power, "sqrt": _root}
        return guards.guarded(safer.get(name, step), *operands)

    return stepwise(function, arguments, visit)


def _root(x: Any) -> Any:
    """The square root, with a derivative of 0 at 0."""
    return jnp.where(x == 0, 0.0, jnp.sqrt(jnp.where(x == 0, 1.0, x)))


def stepwise(
    function: Callable[..., Any], arguments: tuple[Any, ...], visit: Visit, *, deep: bool = False
) -> Any:
    """`function(*arguments)`, where `visit` carries out each operation. It gives one array.

    With `deep` it also visits the operations in each branch of a `cond`, taken or not, and in
    functions that have their own derivative rule.
    """

    def run(closed: Any, inputs: list[Any]) -> list[Any]:
        program = closed.jaxpr
        variables = [*program.constvars, *program.invars]
        known = dict(zip(variables, [*closed.consts, *inputs], strict=True))

        def read(variable: Any) -> Any:
            return variable.val if isinstance(variable, Literal) else known[variable]

        for equation in program.eqns:
            primitive, options = equation.primitive, equation.params
            operands, inner = list(map(read, equation.invars)), options.get("call_jaxpr")
            if primitive.name == "jit":
                results = run(options["jaxpr"], operands)
            elif inner is not None and (deep or inner.jaxpr.debug_info.func_name in _OPENED):
                results = run(inner, operands)
            else:
                for branch in options.get("branches", ()) if deep else ():
                    run(branch, operands[1:])
                step = functools.partial(primitive.bind, **primitive.get_bind_params(options))
                result = visit(primitive.name, operands, step)
                results = result if primitive.multiple_results else [result]
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(read, program.outvars))

    return jnp.asarray(run(jax.make_jaxpr(lambda: jnp.asarray(function(*arguments)))(), [])[0])

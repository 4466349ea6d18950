"""The rate equations of a network, and their solution with diffrax."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from tensir_jax.networks.expressions import evaluate
from tensir_jax.networks.network import Network
from tensir_jax.tracing import import_untraced

Field = Callable[[Any, Any], Any]
"""(y, arguments) -> dy/dt."""


def drift(model: Network, y: Any, params: Mapping[str, Any], xp: Any = jnp) -> Array:
    """dy/dt, with the species on the first axis.

    Unlike the chain's rates, these are not zero below the count that a reaction uses up.
    """
    # A solver may step just below zero, where a root or a logarithm has no value.
    counts = dict(zip(model.species, xp.where(y < 0, 0.0, y), strict=True))
    values = {**model.constants, **params}
    rates = [
        r.rate(counts, values) if callable(r.rate) else evaluate(r._tree, values | counts, xp)  # pyright: ignore[reportArgumentType]
        for r in model.reactions
    ]
    rates = xp.stack([xp.broadcast_to(xp.asarray(rate, float), y.shape[1:]) for rate in rates])
    return model._changes.T.astype(float) @ rates


def solve(
    field: Field, stiff: bool, rtol: float, max_steps: int, y0: Any, args: Any, gaps: Array
) -> Any:
    """The state after each gap of time, and NaN from the first that fails."""
    import_untraced("diffrax")
    import diffrax
    import optimistix

    def solver(y: Any, rate: Any) -> Any:
        if not stiff:
            return diffrax.Tsit5(scan_kind="lax")
        # Fast reactions in balance leave rounding noise in the slopes, on which the default
        # root finder never converges.
        sizes = [jnp.max(jnp.abs(ravel_pytree(x)[0])) for x in (y, rate)]
        noise = 1e-7 * (1 + sizes[0]) + 1e-14 * sizes[1]
        newton = optimistix.Newton(rtol, noise, optimistix.rms_norm)  # pyright: ignore[reportArgumentType]
        return diffrax.Kvaerno5(scan_kind="lax", root_finder=newton)

    # One solve a gap: the checks that diffrax makes on a list of times are host callbacks.
    def across(y: Any, gap: Any) -> tuple[Any, Any]:
        rate = field(y, (args, gap))
        sound = jnp.isfinite(sum(jnp.sum(leaf) for leaf in jax.tree.leaves((y, rate))))
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda _, y, args: field(y, args)),
            solver(y, rate),
            t0=0.0,
            t1=jnp.where(sound, 1.0, 0.0),
            dt0=None,
            y0=y,
            args=(args, gap),
            stepsize_controller=diffrax.PIDController(rtol=rtol, atol=rtol * 1e-3),
            adjoint=diffrax.ForwardMode(),
            max_steps=max_steps,
            throw=False,
        )
        sound &= solution.result == diffrax.RESULTS.successful
        y = jax.tree.map(lambda rows: jnp.where(sound, rows[0], jnp.nan), solution.ys)
        return y, y

    return lax.scan(across, y0, gaps)[1]


def unit_time(model: Network) -> Field:
    """The field that `solve` takes: that of a gap of time, rescaled to a length of one."""
    return lambda y, args: args[1] * drift(model, y, args[0])


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2, 3))
def flow(
    field: Field, stiff: bool, rtol: float, max_steps: int, y0: Any, args: Any, gaps: Any
) -> Any:
    """`solve`, with a forward derivative that is itself under error control.

    Differentiating the solver's steps would be wrong at an equilibrium, where they are too long.
    """
    return solve(field, stiff, rtol, max_steps, y0, args, gaps)


@flow.defjvp
def _sensitivity(
    field: Field, stiff: bool, rtol: float, max_steps: int, primals: Any, tangents: Any
) -> tuple[Any, Any]:
    def both(y: Any, args: Any) -> Any:
        (fixed, dfixed), (gap, dgap) = args
        return jax.jvp(field, (y[0], (fixed, gap)), (y[1], (dfixed, dgap)))

    pairs = zip(primals, tangents, strict=True)
    dy = flow(both, stiff, rtol, max_steps, *pairs)[1]
    return flow(field, stiff, rtol, max_steps, *primals), dy

"""The rate equations of a network, and their solution with diffrax.

They are dy/dt = S^T a(y), with the stoichiometry S and the propensities a at real counts y. The
explicit method is that of Tsitouras (2011), and the implicit one that of Kvaerno (2004), both of
order 5. Where a propensity jumps, `crossings.py` takes over the control of their steps.

A *gap* is the time between two rows of the result. Each is rescaled to a length of one.
"""

import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from tensir_jax.autodiff.custom_jvp import no_tangent
from tensir_jax.dynamics.ode.crossings import ABSOLUTE, SwitchFaults, SwitchStepper
from tensir_jax.dynamics.ode.sensitivity import System, with_variation
from tensir_jax.dynamics.ode.switches import levels_and_modes, real_counts, smoothness
from tensir_jax.networks.binary import BinaryNetwork
from tensir_jax.networks.clock import Clock
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.propensities import rate_as_written
from tensir_jax.networks.untimed import Clocked
from tensir_jax.networks.vectorised import rate_function
from tensir_jax.util.tracing import import_untraced

_MANY_REACTIONS = 30
"""With more, the rates are evaluated together, which compiles sooner."""
_NEWTON_RTOL = 1e-7
"""An implicit stage is solved to this share of the largest count."""
_SLOPE_ROUNDING = 1e-14
"""And to this share of the largest slope, which is what rounding leaves of it."""


def right_hand_side(model: Network, y: Any, params: Mapping[str, Any], xp: Any = jnp) -> Any:
    """dy/dt, with the species on the first axis.

    Unlike the chain's rates, these are not zero below the count that a reaction uses up.
    """
    counts, values = real_counts(model, y, xp), {**model.constants, **params}
    if xp is jnp and _is_vectorised(model):
        rates = rate_function(model)(jnp.where(y < 0, 0.0, y), values)
    else:
        rates = [rate_as_written(reaction, counts, values, xp) for reaction in model.reactions]
        rates = xp.stack([xp.broadcast_to(xp.asarray(rate, float), y.shape[1:]) for rate in rates])
    return kinetics(model).stoichiometry.T.astype(float) @ rates


@functools.lru_cache(maxsize=32)
def _is_vectorised(model: Network) -> bool:
    """At a kink, all rates must take the same side, which only their own names ensure."""
    is_long = len(model.reactions) > _MANY_REACTIONS and not isinstance(model, BinaryNetwork)
    return is_long and smoothness(model) == jnp.inf


def rate_equations(model: Network) -> System:
    """The system that `solve` takes: that of a gap of time, rescaled to a length of one."""
    # The solvers call these in many places, and `jit` traces each only once.
    return System(
        field=jax.jit(lambda y, args: args[1] * right_hand_side(model, y, args[0])),
        switches=jax.jit(functools.partial(levels_and_modes, model)),
        smoothness=smoothness(model),
        reach=jax.jit(functools.partial(_reach, model)) if isinstance(model, Clocked) else None,
    )


def _reach(model: Clocked, y: Array, params: Mapping[str, Any], left: Array) -> Array:
    """To the end of the smooth stretch, or past its switch into the middle of the next."""
    values = {**model.constants, **params}
    now = values[model.origin] + y[-1]
    clock = Clock(model.timed, values, values[model.origin], now + left)

    def further(state: tuple[Array, Array], share: Array) -> tuple[tuple[Array, Array], None]:
        begin, wanted = state
        horizon = clock.horizon(begin, now + left)
        stop = jnp.where(wanted, begin + share * (horizon.resume - begin), begin)
        return (stop, horizon.at_switch), None

    stop = lax.scan(further, (now, jnp.array(True)), jnp.array([1.0, 0.5]))[0][0]
    return jnp.where(stop >= now + left, left, stop - now)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1, 2, 3))
def solve(
    system: System, stiff: bool, rtol: float, max_steps: int, y0: Any, params: Any, gaps: Any
) -> tuple[Any, SwitchFaults]:
    """The state after each gap of time, NaN from the first that fails, and each gap's faults."""
    import_untraced("diffrax")
    import diffrax
    import optimistix

    term = diffrax.ODETerm(lambda _, y, args: system.field(y, args))

    def solver(y: Any, rate: Any) -> Any:
        if not stiff:
            return diffrax.Tsit5(scan_kind="lax")
        # Fast reactions in balance leave rounding noise in the slopes, on which the default
        # root finder never converges.
        count, slope = (jnp.max(jnp.abs(ravel_pytree(x)[0])) for x in (y, rate))
        noise = _NEWTON_RTOL * (1 + count) + _SLOPE_ROUNDING * slope
        newton = optimistix.Newton(rtol, noise, optimistix.rms_norm)  # pyright: ignore[reportArgumentType]
        return diffrax.Kvaerno5(scan_kind="lax", root_finder=newton)

    # One solve a gap: the checks that diffrax makes on a list of times are host callbacks.
    def smooth(method: Any, y: Any, args: Any, time: Array) -> tuple[Any, Any, SwitchFaults]:
        solution = diffrax.diffeqsolve(
            term,
            method,
            t0=0.0,
            t1=time,
            dt0=None,
            y0=y,
            args=args,
            stepsize_controller=diffrax.PIDController(rtol=rtol, atol=rtol * ABSOLUTE),
            adjoint=diffrax.ForwardMode(),
            max_steps=max_steps,
            throw=False,
        )
        end, no = jax.tree.map(lambda rows: rows[0], solution.ys), jnp.array(False)
        return end, solution.result == diffrax.RESULTS.successful, SwitchFaults(no, no)

    def switching(method: Any, y: Any, args: Any, time: Array) -> tuple[Any, Any, SwitchFaults]:
        def step(y: Any, length: Array) -> tuple[Any, Any]:
            problem = term, jnp.zeros(()), length, y, args
            end, error, _, _, result = method.step(*problem, method.init(*problem), False)
            solved = result == diffrax.RESULTS.successful
            return end, jax.tree.map(lambda x: jnp.where(solved, x, jnp.inf), error)

        return SwitchStepper(system, step, rtol, y, args).run(time, max_steps, system.base(y0))

    def over(share: Array, y: Any, gap: Any) -> tuple[Any, SwitchFaults]:
        rate = system.field(y, (params, gap))
        # After a failure there is nothing to solve, so the later gaps take no time.
        sound = jnp.isfinite(share + sum(jnp.sum(leaf) for leaf in jax.tree.leaves((y, rate))))
        advance = smooth if system.order < system.smoothness else switching
        y, reached, faults = advance(
            solver(y, rate), y, (params, gap), jnp.where(sound, share, 0.0)
        )
        return jax.tree.map(lambda x: jnp.where(sound & reached, x, jnp.nan), y), faults

    def across(y: Any, gap: Any) -> tuple[Any, Any]:
        if (reach := system.reach) is None:
            y, faults = over(jnp.ones(()), y, gap)
            return y, (y, faults)

        def stretch(state: tuple[Any, SwitchFaults, Array, Array]) -> Any:
            y, faults, left, count = state
            time = left * system.base(gap)
            ahead = reach(system.base(y), system.base(params), time)
            share = jnp.where(ahead == time, left, ahead / system.base(gap))
            share = jnp.where(count < max_steps, share, jnp.nan)
            y, new = over(share, y, gap)
            return y, jax.tree.map(jnp.logical_or, faults, new), left - share, count + 1

        start = y, SwitchFaults(jnp.array(False), jnp.array(False)), jnp.ones(()), jnp.int32(0)
        y, faults, _, _ = lax.while_loop(lambda state: state[2] > 0, stretch, start)
        return y, (y, faults)

    return lax.scan(across, y0, gaps)[1]


@solve.defjvp
def _sensitivity(
    system: System, stiff: bool, rtol: float, max_steps: int, primals: Any, tangents: Any
) -> tuple[Any, Any]:
    """Solve the sensitivity equations, so that the derivative is itself under error control.

    Differentiating the solver's steps would be wrong at an equilibrium, where they are too long,
    and would miss the jump at a switch.
    """
    pairs = zip(primals, tangents, strict=True)
    (_, dy), _ = solve(with_variation(system), stiff, rtol, max_steps, *pairs)
    y, faults = solve(system, stiff, rtol, max_steps, *primals)
    return (y, faults), (dy, jax.tree.map(no_tangent, faults))

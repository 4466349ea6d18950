"""The deterministic model of a network, and its least-squares fit."""

import functools
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.autodiff.caller_mesh import on_any_mesh
from tensir_jax.autodiff.custom_jvp import differentiable
from tensir_jax.dynamics import arguments
from tensir_jax.dynamics.ode.crossings import SwitchFaults
from tensir_jax.dynamics.ode.least_squares import minimise
from tensir_jax.dynamics.ode.rate_equations import rate_equations, solve
from tensir_jax.errors import DataError, ModelError, SolverError, TensirWarning
from tensir_jax.networks.binary import BinaryNetwork
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.parts.starts import by_species
from tensir_jax.networks.signals import warn_of_unchecked
from tensir_jax.networks.untimed import deterministic, with_clock
from tensir_jax.series.series import Series, single_series
from tensir_jax.util.checks import listed, require_known
from tensir_jax.util.limits import require_positive
from tensir_jax.util.messages import mention
from tensir_jax.util.tracing import concrete, require_x64

_BELOW_ZERO = 1e-6
"""A count that is further below zero, relative to its largest, is no error of the solver."""


class LeastSquares(NamedTuple):
    """The result of `least_squares`."""

    params: dict[str, float]
    converged: bool
    """Whether the search ended at a minimum that determines every parameter."""
    sum_of_squares: float


def ode(
    model: Network,
    params: Mapping[str, Any] | None = None,
    *,
    start: Mapping[str, Any] | None = None,
    times: Any,
    start_time: Any = 0.0,
    stiff: bool = False,
    rtol: float = 1e-10,
    max_steps: int = 100_000,
) -> Series:
    """Solve the rate equations. It is differentiable in the parameters, the start and the times.

    Counts are real numbers here, and the species' limits play no part. If the solver fails, the
    result is NaN from then on under `jit` or `vmap`, and an error otherwise. The same holds for
    the derivative of a solution that slides along a switch in a rate.

    Each burst has its mean size. Each noise variable stays at 0, its median.

    Args:
        model: The network.
        params: The parameters. Those left out come from `model.values`.
        start: The count of each species at `start_time`. Those left out come from `model.start`.
        times: Increasing times.
        start_time: The time of `start`.
        stiff: Whether to use an implicit solver, for rates of very different sizes.
        rtol: The relative tolerance of each step.
        max_steps: The most steps between two times.

    Returns:
        A series with a column for each species, and for each sum of them in `model.parts`.
    """
    require_x64()
    arguments.require_network(model)
    solved, params = deterministic(model), _parameters(model, params)
    state = arguments.start_state(model, start, whole=False)
    times, start_time = arguments.checked_times(times, start_time, increasing=True)
    require_positive(rtol=rtol, max_steps=max_steps)
    options = bool(stiff), float(rtol), int(min(max_steps, 2**31 - 1))
    if kinetics(model).is_timed:
        warn_of_unchecked(model)
        solved, state = with_clock(solved), jnp.append(state, 0.0)
        params = {**params, solved.origin: start_time}
    columns, faults = _solution(solved, options, state, params, times, start_time)
    columns = columns[: len(model.species)]
    if (known := concrete((columns, times, faults))) is not None:
        _report(model, np.array(known[0]), *known[1:], derivative=arguments.is_traced(columns))
    named = dict(zip(model.species, columns, strict=True))
    return Series(times, arguments.with_sums(model, named), population=model.population or None)


def _parameters(model: Network, params: Any) -> dict[str, Array]:
    """Those of the ODE, checked. Those that only the noise has may be given or left out."""
    params, solved = arguments.with_defaults(params, model.values), deterministic(model)
    if isinstance(params, Mapping):
        require_known(params, model.parameters, "parameter")
        params = {name: x for name, x in params.items() if name in solved.parameters}
    return arguments.parameters(solved, params)


@on_any_mesh
@functools.partial(jax.jit, static_argnames="options")
def _solution(
    model: Network, options: Any, state: Array, params: Any, times: Array, start_time: Array
) -> tuple[list[Array], SwitchFaults]:
    def run(x: Any) -> tuple[Array, SwitchFaults]:
        state, params, times, start_time = x
        gaps = jnp.diff(times, prepend=start_time)
        gaps *= jnp.where((gaps < 0) | jnp.any(state < 0), jnp.nan, 1.0)
        return solve(rate_equations(model), *options, state, params, gaps)

    rows, faults = differentiable(run)((state, params, times, start_time))
    return list(rows.T), faults


def _report(
    model: Network, columns: np.ndarray, times: np.ndarray, faults: Any, *, derivative: bool
) -> None:
    """Raise if the solution or a derivative that is taken failed. Warn if a count is negative."""
    failed = ~np.isfinite(columns).all(axis=0)
    if (slides := faults.slides & (failed | derivative)).any():
        raise SolverError(
            f"The ODE slides along a switch by time {times[slides][0]:g}: on each side of a "
            "threshold, the rates push the counts back to it. Steps there are tiny, and give no "
            "derivative. Smooth the switch, for instance with sigmoid."
        )
    if derivative and faults.tangled.any():
        raise SolverError(
            f"The ODE's derivative cannot be followed past time {times[faults.tangled][0]:g}. Two "
            "thresholds on the same counts coincide, or a rate function jumps inside a loop or a "
            "search. Give the thresholds one name or different values, or use jnp.where."
        )
    if failed.any():
        raise SolverError(
            f"The ODE has no solution within max_steps steps at time {times[failed][0]:g}. Check "
            "that the rates are finite and that no count explodes, or try stiff=True."
        )
    below = columns.min(axis=1) < -_BELOW_ZERO * np.abs(columns).max(axis=1, initial=1.0)
    if below.any():
        warnings.warn(
            f"The ODE takes {listed(np.array(list(model.species))[below])} below zero. A reaction "
            "needs a rate that vanishes with the species that it uses up.",
            TensirWarning,
            stacklevel=3,
        )


def least_squares(
    model: Network,
    series: Series,
    *,
    start: Mapping[str, Any] | None = None,
    start_time: float | None = None,
    guess: Mapping[str, Any] | None = None,
    stiff: bool = False,
) -> LeastSquares:
    """Fit the ODE to a series, by the squared errors of all species that it has a column for.

    It enters 64-bit mode itself, and does not run under `jit`.

    Args:
        model: The network.
        series: The observations. NaN is left out, as are columns that name no species.
        start: Counts to start the ODE from. Those left out come from the first row if the ODE
            starts there, and else from `model.start`.
        start_time: When the ODE starts. By default that is at the first row.
        guess: Parameters to start the search from. By default it finds its own.
        stiff: Whether to use an implicit solver.

    Returns:
        A named tuple with `params`, `converged` and `sum_of_squares`.
    """
    arguments.require_network(model)
    if isinstance(model, BinaryNetwork):
        raise ModelError(
            "least_squares fits single rates, not a matrix. Use tj.likelihood and tj.fit."
        )
    if not isinstance(series, Series):
        raise DataError(f"The data must be a tj.Series, not {type(series).__name__}.")
    if concrete((series.times, series.columns)) is None:
        raise DataError("least_squares does not run under jit or vmap. Call it outside.")
    if not deterministic(model).parameters:
        raise ModelError("The model has no parameters to fit.")
    times, columns = single_series(series)
    if not set(columns) & set(model.species):
        raise DataError(
            f"No column of the series ({listed(columns)}) is a species ({listed(model.species)})."
        )
    observed = np.stack([columns.get(name, times * np.nan) for name in model.species], axis=1)
    origin = times[0] if start_time is None else start_time
    times, origin = arguments.checked_times(times, origin, increasing=True)
    first = zip(model.species, observed[0], strict=True)
    row = {name: x for name, x in first if origin == times[0] and not np.isnan(x)}
    defaults, start = {**(model.start or {}), **row}, {} if start is None else start
    start = by_species(model, kinetics(model).sums, start, defaults)
    if isinstance(start, Mapping) and (missing := [n for n in model.species if n not in start]):
        require_known(start, model.species, "species")
        remedy = "Give it in " + mention("start=") + "."
        raise DataError(f"The series has no start count of {listed(missing)}. " + remedy)
    if np.isnan(observed[times > origin]).all():
        raise DataError("A fit needs at least one observation after the start.")
    with jax.enable_x64(True):
        state = arguments.start_state(model, start, whole=False)
        guess = None if guess is None else concrete(_parameters(model, guess))
        model = deterministic(model)
        if kinetics(model).is_timed:
            warn_of_unchecked(model)
            model, state = with_clock(model, float(origin)), np.append(state, 0.0)
            observed = np.column_stack([observed, times - origin])
        return LeastSquares(*minimise(model, state, times - origin, observed, guess, bool(stiff)))

"""The least-squares fit of smooth rate equations that are not stiff, with nothing to compile.

For a few dozen rows, SciPy's Runge–Kutta method of order 8 finishes the whole search in less time
than it takes to import diffrax. The Jacobian is a central difference. The shifted solutions take
the same steps as the solution itself, so the solver's error does not disturb their differences.
"""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from tensir_jax.dynamics.ode.least_squares import minimise, params_at
from tensir_jax.dynamics.ode.rate_equations import right_hand_side
from tensir_jax.networks.network import Network
from tensir_jax.series.series import Series

_SHIFT, _RTOL = 1e-5, 1e-11
"""The shift of an unconstrained parameter balances rounding and curvature, at about 1e-10."""


def smooth_least_squares(
    model: Network, series: Series, guess: Mapping[str, Any]
) -> dict[str, float]:
    """The parameters that `least_squares` finds, for a series that has every species' counts.

    Without `guess` the search would try wild rates, at which the equations are stiff.
    """
    observed = np.stack([np.asarray(series[name], float) for name in model.species], axis=1)
    times = np.asarray(series.times, float) - float(series.times[0])
    solver = functools.partial(_with_jacobian, model, observed[0], times)
    return minimise(model, observed[0], times, observed, guess, False, solver)[0]


def _with_jacobian(
    model: Network, state: np.ndarray, times: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The solution, and its derivative in x, or NaN. Axes: row, species, parameter."""
    from scipy.integrate import solve_ivp

    shifts = _SHIFT * np.eye(len(x))
    points = np.vstack([x, x + shifts, x - shifts])
    params, shape = params_at(model, points.T, np), (len(state), len(points))

    def slopes(_: float, y: np.ndarray) -> np.ndarray:
        return np.ravel(right_hand_side(model, y.reshape(shape), params, np))

    start = np.repeat(state, len(points))
    found = solve_ivp(slopes, (0, times[-1]), start, "DOP853", times, rtol=_RTOL, atol=_RTOL)
    y = found.y.T.reshape(-1, *shape) if found.success else np.full((len(times), *shape), np.nan)
    up, down = np.split(y[..., 1:], 2, axis=-1)
    return y[..., 0], (up - down) / (2 * _SHIFT)

"""The search behind `least_squares`: SciPy's trust region, on the ODE and its sensitivities."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.dynamics.ode.rate_equations import drift, rate_equations, solve
from tensir_jax.dynamics.ode.sensitivity import with_variation
from tensir_jax.errors import ModelError, SolverError
from tensir_jax.networks.network import Network

_TRIALS = 48
"""Points that are tried where the slopes of the data give no good start."""
_SEARCHES = 3


def minimise(
    model: Network,
    state: np.ndarray,
    times: np.ndarray,
    observed: np.ndarray,
    guess: Mapping[str, Any] | None,
    stiff: bool,
) -> tuple[dict[str, float], bool, float]:
    """The parameters, whether they converged, and the sum of squares. The start is at time 0."""
    from scipy.optimize import least_squares

    seen = ~np.isnan(observed)  # axes: row, species
    # Rows of no length pad the series, so that those of similar length share one compilation.
    gaps = np.zeros(max(32, 2 ** math.ceil(math.log2(len(times)))))
    gaps[: len(times)] = np.diff(times, prepend=0.0)

    @functools.lru_cache(maxsize=1)
    def at(*x: float) -> tuple[np.ndarray, np.ndarray]:
        solution = _with_jacobian(model, stiff, state, np.array(x), gaps)
        y, J = (np.asarray(part)[: len(times)][seen] for part in solution)
        return y - observed[seen], J

    def cost(x: np.ndarray) -> float:
        total = float(np.sum(at(*x)[0] ** 2))
        return total if total < 1e200 else math.inf

    def best_from(points: list[np.ndarray]) -> list[Any]:
        ranked = sorted((cost(x), i) for i, x in enumerate(points))[:_SEARCHES]
        return [
            least_squares(
                lambda x: at(*x)[0],
                points[i],
                lambda x: at(*x)[1],  # pyright: ignore[reportArgumentType]
                ftol=1e-12,
                xtol=1e-10,
                gtol=1e-12,
                max_nfev=200,
            )
            for total, i in ranked
            if total < math.inf
        ]

    def converged(fit: Any) -> bool:
        sizes = np.linalg.svd(fit.jac, compute_uv=False)
        return bool(
            fit.success and len(sizes) == len(fit.x) and sizes[-1] > 1e-6 * max(sizes[0], 1)
        )

    with np.errstate(all="ignore"):
        if guess is not None:
            fits = best_from([_unconstrained(model, guess)])
        else:
            level = np.array(
                [math.log(3 / times[-1]) * (s == "positive") for s in _supports(model)]
            )
            slopes = _from_slopes(model, state, times, observed, level)
            fits = best_from([slopes])
            spread = np.sum((observed - state)[seen] ** 2)
            # A fit of every species that explains most of the change needs no second opinion.
            sure = fits and seen.any(axis=0).all() and fits[0].cost < 0.05 * spread
            if not (sure and converged(fits[0])):
                fits += best_from(_trials(model, level, slopes))
    if not fits:
        raise SolverError(
            "The ODE failed wherever the search began. Give guess=, or stiff=True. If a rate has a "
            "switch that the solution slides along, smooth it, for instance with sigmoid."
        )
    best = min(fits, key=lambda fit: fit.cost * (1 if converged(fit) else 1 + 1e-6))
    params = {name: float(value) for name, value in _natural(model, best.x, np).items()}
    return params, converged(best), 2 * float(best.cost)


@functools.partial(jax.jit, static_argnames="stiff")
def _with_jacobian(
    model: Network, stiff: bool, state: Array, x: Array, gaps: Array
) -> tuple[Array, Array]:
    """The solution, and its derivative in x. Axes: row, species, parameter."""
    plain = rate_equations(model)
    varied = with_variation(
        plain._replace(
            field=lambda y, args: plain.field(y, (_natural(model, args[0]), args[1])),
            switches=lambda y, x: plain.switches(y, _natural(model, x)),
        )
    )
    # All columns of the Jacobian share the solution, and so its steps.
    pair, args = (None, 1), ((None, 0), None)
    system = varied._replace(
        field=jax.vmap(varied.field, (pair, args), pair),
        jump=jax.vmap(varied.jump, (pair, pair, args, None), pair),
    )
    start = state, jnp.zeros((len(state), len(x)))
    return solve(system, stiff, 1e-10, 5000, start, (x, jnp.eye(len(x))), (gaps, 0 * gaps))[0]


def _supports(model: Network) -> list[str]:
    return [model.supports.get(name, "positive") for name in model.parameters]


def _natural(model: Network, x: Any, xp: Any = jnp) -> dict[str, Any]:
    maps = {"positive": xp.exp, "unit": lambda z: 1 / (1 + xp.exp(-z)), "real": lambda z: z}
    return {n: maps[s](z) for n, s, z in zip(model.parameters, _supports(model), x, strict=True)}


def _inverse(support: str, value: Any) -> float:
    value = np.float64(value)
    return {"positive": np.log(value), "unit": np.log(value / (1 - value)), "real": value}[support]


def _unconstrained(model: Network, params: Mapping[str, Any]) -> np.ndarray:
    x = []
    for name, support in zip(model.parameters, _supports(model), strict=True):
        x.append(_inverse(support, params[name]))
        if not np.isfinite(x[-1]):
            raise ModelError(f"guess has {name} = {params[name]}, outside its range ({support}).")
    return np.array(x)


def _from_slopes(
    model: Network, state: np.ndarray, times: np.ndarray, observed: np.ndarray, level: np.ndarray
) -> np.ndarray:
    """The parameters at which the rates, summed along the data, best give the data's changes."""
    from scipy.optimize import least_squares

    knots, rows = np.append(0.0, times[times > 0]), np.vstack([state, observed[times > 0]])
    seen = ~np.isnan(rows.T)  # axes: species, row
    y = np.array([np.interp(knots, knots[s], c[s]) for c, s in zip(rows.T, seen, strict=True)])

    def errors(x: np.ndarray) -> np.ndarray:
        rate = np.asarray(drift(model, y, _natural(model, x, np), np))
        change = np.cumsum((rate[:, 1:] + rate[:, :-1]) / 2 * np.diff(knots), axis=1)
        # The weak pull keeps a parameter that the slopes leave open at a usable size.
        return np.append((change - (y[:, 1:] - y[:, :1]))[seen[:, 1:]], 1e-3 * (x - level))

    return least_squares(errors, level).x if np.isfinite(errors(level)).all() else level


def _trials(model: Network, level: np.ndarray, slopes: np.ndarray) -> list[np.ndarray]:
    """The model's own values, and points around the two guesses at growing distances."""
    pairs = zip(model.parameters, _supports(model), strict=True)
    own = np.array([_inverse(support, model.values.get(name, np.nan)) for name, support in pairs])
    noise = np.random.default_rng(0).normal(size=(_TRIALS, len(level)))
    around = [(level, slopes)[i % 2] + 3 * i / _TRIALS * z for i, z in enumerate(noise)]
    return [np.where(np.isfinite(own), own, level), *around]

"""The search behind `least_squares`: SciPy's trust region, on the ODE and its sensitivities.

`x` is the vector of parameters on the unconstrained scale of `util/transforms.py`. Without a guess,
the search starts from an integral matching of the data, which needs no ODE. If that fit is in
doubt, it also starts from the best few of some random points.
"""

import functools
import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.dynamics.ode.rate_equations import rate_equations, right_hand_side, solve
from tensir_jax.dynamics.ode.sensitivity import with_variation
from tensir_jax.errors import ModelError, SolverError
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.util.arrays import padded_size
from tensir_jax.util.transforms import constrain, unconstrain

_TRIALS = 48
"""The random points. Each costs one solve."""
_SEARCHES = 3
"""How many of them start a search."""
_TRIAL_SD = 3
"""The sd in x of the furthest."""
_EVENTS = 3
"""A rate that the data leave open is pulled to so many events over the whole series."""
_RIDGE = 1e-3
"""The weight of that pull, which is too weak to move any other rate."""
_STOP: dict[str, Any] = {"ftol": 1e-12, "xtol": 1e-10, "gtol": 1e-12, "max_nfev": 200}
_RTOL = 1e-10
"""Of the ODE. The search stops at this accuracy."""
_MAX_STEPS = 5000
"""Few steps make a wild trial point fail quickly."""
_SINGULAR = 1e-6
"""A direction is undetermined below this share of the largest singular value."""
_TIE = 1e-6
"""A converged fit wins if it is within this share of the best cost."""
_GOOD_FIT = 0.05
"""A cost is good below this share of the squared change of the data."""
_FEWEST_ROWS = 32
"""All shorter series share one compiled program."""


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

    supports, seen = kinetics(model).supports, ~np.isnan(observed)  # axes: row, species
    # Rows of no length pad the series, so that those of similar length share one compilation.
    gaps = np.zeros(int(padded_size(max(len(times), _FEWEST_ROWS), 1)))
    gaps[: len(times)] = np.diff(times, prepend=0.0)

    @functools.lru_cache(maxsize=1)
    def at(*x: float) -> tuple[np.ndarray, np.ndarray]:
        solution = _with_jacobian(model, stiff, state, np.array(x), gaps)
        y, J = (np.asarray(part)[: len(times)][seen] for part in solution)
        return y - observed[seen], J

    def cost(x: np.ndarray) -> float:
        total = float(np.sum(at(*x)[0] ** 2))
        return total if total < 1e200 else math.inf

    def search(start: np.ndarray) -> Any:
        return least_squares(lambda x: at(*x)[0], start, lambda x: at(*x)[1], **_STOP)  # pyright: ignore[reportArgumentType]

    def best_from(points: list[np.ndarray]) -> list[Any]:
        ranked = sorted((cost(x), i) for i, x in enumerate(points))[:_SEARCHES]
        return [search(points[i]) for total, i in ranked if total < math.inf]

    def converged(fit: Any) -> bool:
        sizes = np.linalg.svd(fit.jac, compute_uv=False)
        full_rank = len(sizes) == len(fit.x) and sizes[-1] > _SINGULAR * max(sizes[0], 1)
        return bool(fit.success and full_rank)

    with np.errstate(all="ignore"):
        if guess is not None:
            fits = best_from([_unconstrained(model, guess)])
        else:
            typical = math.log(_EVENTS / times[-1]) * (np.array(supports) == "positive")
            slopes = _from_slopes(model, state, times, observed, typical)
            fits = best_from([slopes])
            change = np.sum((observed - state)[seen] ** 2)
            # A fit of every species that explains most of the change needs no second opinion.
            sure = fits and seen.any(axis=0).all() and fits[0].cost < _GOOD_FIT * change
            if not (sure and converged(fits[0])):
                fits += best_from(_trials(model, typical, slopes))
    if not fits:
        raise SolverError(
            "The ODE failed wherever the search began. Give guess=, or stiff=True. If a rate has a "
            "switch that the solution slides along, smooth it, for instance with sigmoid."
        )
    best = min(fits, key=lambda fit: fit.cost * (1 if converged(fit) else 1 + _TIE))
    params = {name: float(value) for name, value in _params_at(model, best.x, np).items()}
    return params, converged(best), 2 * float(best.cost)


@functools.partial(jax.jit, static_argnames="stiff")
def _with_jacobian(
    model: Network, stiff: bool, state: Array, x: Array, gaps: Array
) -> tuple[Array, Array]:
    """The solution, and its derivative in x. Axes: row, species, parameter."""
    plain = rate_equations(model)
    varied = with_variation(
        plain._replace(
            field=lambda y, args: plain.field(y, (_params_at(model, args[0]), args[1])),
            switches=lambda y, x: plain.switches(y, _params_at(model, x)),
        )
    )
    # All columns of the Jacobian share the solution, and so its steps.
    pair, args = (None, 1), ((None, 0), None)
    system = varied._replace(
        field=jax.vmap(varied.field, (pair, args), pair),
        jump=jax.vmap(varied.jump, (pair, pair, args, None), pair),
    )
    start = state, jnp.zeros((len(state), len(x)))
    return solve(system, stiff, _RTOL, _MAX_STEPS, start, (x, jnp.eye(len(x))), (gaps, 0 * gaps))[0]


def _params_at(model: Network, x: Any, xp: Any = jnp) -> dict[str, Any]:
    """The parameters by name, on the natural scale."""
    return dict(zip(model.parameters, constrain(x, kinetics(model).supports, xp), strict=True))


def _unconstrained(model: Network, guess: Mapping[str, Any]) -> np.ndarray:
    supports = kinetics(model).supports
    x = unconstrain((guess[name] for name in model.parameters), supports)
    for name, support, value in zip(model.parameters, supports, x, strict=True):
        if not np.isfinite(value):
            raise ModelError(f"guess has {name} = {guess[name]}, outside its range ({support}).")
    return x


def _from_slopes(
    model: Network, state: np.ndarray, times: np.ndarray, observed: np.ndarray, typical: np.ndarray
) -> np.ndarray:
    """The parameters at which the rates, summed along the data, best give the data's changes."""
    from scipy.optimize import least_squares

    knots, rows = np.append(0.0, times[times > 0]), np.vstack([state, observed[times > 0]])
    seen = ~np.isnan(rows.T)  # axes: species, row
    y = np.array([np.interp(knots, knots[s], c[s]) for c, s in zip(rows.T, seen, strict=True)])

    def errors(x: np.ndarray) -> np.ndarray:
        rate = np.asarray(right_hand_side(model, y, _params_at(model, x, np), np))
        change = np.cumsum((rate[:, 1:] + rate[:, :-1]) / 2 * np.diff(knots), axis=1)
        return np.append((change - (y[:, 1:] - y[:, :1]))[seen[:, 1:]], _RIDGE * (x - typical))

    return least_squares(errors, typical).x if np.isfinite(errors(typical)).all() else typical


def _trials(model: Network, typical: np.ndarray, slopes: np.ndarray) -> list[np.ndarray]:
    """The model's own values, and points around the two guesses at growing distances."""
    values = [model.values.get(name, np.nan) for name in model.parameters]
    own = unconstrain(values, kinetics(model).supports)
    noise = np.random.default_rng(0).normal(size=(_TRIALS, len(typical)))
    around = [(typical, slopes)[i % 2] + _TRIAL_SD * i / _TRIALS * z for i, z in enumerate(noise)]
    return [np.where(np.isfinite(own), own, typical), *around]

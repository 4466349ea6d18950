"""The profile likelihood of one parameter, and the confidence interval that it gives.

The profile at a value is the highest log-likelihood that the other parameters can reach there. By
Wilks' theorem, the values at which it is within half a chi-squared quantile of its maximum form a
confidence interval. `ridge.py` finds single points, `profile_walk.py` chooses them, and
`profile_search.py` runs the walks.
"""

import dataclasses
import numbers
import statistics
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from tensir_jax.errors import ModelError, TensirWarning
from tensir_jax.inference.correction import profiles
from tensir_jax.inference.evaluator import Evaluator
from tensir_jax.inference.optimize.fit import Fit
from tensir_jax.inference.optimize.profile_search import Axis, Search
from tensir_jax.inference.optimize.ridge import Knot
from tensir_jax.inference.parameter_vector import ParameterSpace, as_likelihood, first_few, planned
from tensir_jax.inference.progress import Progress
from tensir_jax.likelihoods.base import Likelihood, Params
from tensir_jax.util.checks import require_known

_RTOL = 1e-6
"""The error that is allowed in each interval's probability. More digits would only cost time."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """The result of `profile`. All values are NumPy's.

    Attributes:
        name: The parameter, or its entry.
        values: The values at which it was held, on the natural scale.
        loglik: The highest log-likelihood at each, or NaN where the likelihood failed.
        interval: The low and the high end of the confidence interval. If the profile never falls to
            the threshold, an end is that of the parameter's range, such as 0 or infinity. It is NaN
            if the likelihood failed before that could be told.
        level: The interval's confidence level.
        estimate: The value at the maximum.
        maximum: The log-likelihood there.
        threshold: The log-likelihood at the ends of the interval.
        params: All parameters at each of `values`, which is their first axis. They trace the ridge.
        support: The parameter's range: "positive", "unit" or "real".
        warnings: The text of each warning that `profile` gave.
    """

    name: str
    values: np.ndarray
    loglik: np.ndarray
    interval: tuple[float, float]
    level: float
    estimate: float
    maximum: float
    threshold: float
    params: dict[str, np.ndarray]
    support: str
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        ends = f"{100 * self.level:g}% interval {self.interval[0]:.5g} to {self.interval[1]:.5g}"
        return f"Profile({self.name} = {self.estimate:.5g}, {ends}; {len(self.values)} values)"


def profile(
    loglik: Likelihood | Callable[[Params], Any],
    name: str,
    *,
    fixed: Params | None = None,
    supports: Mapping[str, str] | None = None,
    level: float = 0.95,
    values: Any = None,
    start: Fit | Params | None = None,
    progress: bool = True,
) -> Profile:
    """The profile likelihood of one parameter, with its confidence interval.

    It finds the maximum, and walks from there to both sides, fitting the other parameters at each
    step. It enters 64-bit mode itself. Call it outside `jit`.

    Args:
        loglik: The result of `likelihood`, or a JAX function from a dict of parameters to a
            log-likelihood or its terms. A function needs a `start` for each free parameter.
        name: The parameter. For one with breaks or another array, an entry such as "beta[2]".
        fixed: Values for parameters that are not to be estimated.
        supports: For a function, the range of some parameters: "positive", "unit" or "real". By
            default a parameter is positive if it starts positive, and real if not.
        level: The confidence level.
        values: The values to report the profile at. The default is those of the walk, which finds
            the interval in either case.
        start: Starting values for some or all parameters, or the result of `fit`.
        progress: Whether a call that takes over three seconds reports on standard error.

    Raises:
        ModelError: A name is unknown, or an option is outside its range.
        SolverError: No starting point has a finite likelihood, or the likelihood has no maximum.

    Warns:
        TensirWarning: The interval is open, uncertain or in parts, the likelihood failed at some
            values, or the first maximum was not the highest.
    """
    loglik = planned(as_likelihood(loglik, start, fixed, supports))
    space = ParameterSpace.of(loglik, fixed)
    entry = _entry(space, name)
    if isinstance(level, bool) or not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ModelError(f"level is a probability, such as 0.95, not {level!r:.60}.")
    drop = statistics.NormalDist().inv_cdf((1 - float(level)) / 2) ** 2 / 2
    axis = Axis(space, entry)
    given = None if values is None else axis.checked(values)
    if isinstance(start, Fit):
        # A fit may have fixed a parameter at the edge of its range, where no search can start.
        start = {n: x for n, x in start.params.items() if np.any(start.stderr[n] != 0)}
    with Progress(progress) as reporter, jax.enable_x64(True):
        evaluate = Evaluator(loglik, space, progress=reporter)
        wanted = np.zeros(0) if given is None else axis.unconstrain(given)

        def walk(evaluate: Evaluator, start: Params | None) -> tuple[Search, list[Knot]]:
            with evaluate.relaxed(_RTOL):
                search = Search(evaluate, axis, drop, start)
                return search, search.run(wanted)

        search, knots, doubts = profiles.of_any(evaluate, start, walk)
    if given is None:
        knots = sorted(search.walk.ridge.knots + search.walk.failed, key=lambda knot: knot.x)
    notes = (*search.notes(knots), *doubts)
    for note in notes:
        warnings.warn(note, TensirWarning, stacklevel=2)
    top, found = search.walk.ridge.top, np.array([knot.loglik for knot in knots])
    with np.errstate(invalid="ignore"):
        ridge = space.split(space.constrain(np.array([knot.position for knot in knots])))
    ridge |= {n: np.broadcast_to(x, (len(knots), *x.shape)) for n, x in space.fixed.items()}
    return Profile(
        name=axis.label,
        values=np.array([axis.value(knot.x) for knot in knots]) if given is None else given,
        loglik=np.where(np.isfinite(found), found, np.nan),
        interval=(axis.value(search.ends[0].x), axis.value(search.ends[1].x)),
        level=float(level),
        estimate=axis.value(top.x),
        maximum=top.loglik,
        threshold=top.loglik - drop,
        params=dict(sorted(ridge.items())),
        support=axis.support,
        warnings=notes,
    )


def _entry(space: ParameterSpace, name: Any) -> int:
    """The position of the profiled entry among the free ones."""
    if not isinstance(name, str):
        raise ModelError(f'Give the name of one parameter, such as "beta", not {name!r:.60}.')
    if name.partition("[")[0] in space.fixed:
        raise ModelError(f"{name} is fixed, so it has no profile. Leave it out of fixed=.")
    labels = space.labels
    if name not in labels and name in (spec.name for spec in space.specs):
        own = [label for label in labels if label.startswith(f"{name}[")]
        raise ModelError(f"{name} has several entries. Choose one of {first_few(own)}.")
    name = name.replace(" ", "").replace(",", ", ")
    require_known([name], labels, "parameter")
    return labels.index(name)

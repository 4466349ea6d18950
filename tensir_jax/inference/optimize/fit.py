"""Maximum likelihood."""

import dataclasses
import numbers
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from tensir_jax.errors import ModelError, TensirWarning
from tensir_jax.inference.evaluator import Evaluator
from tensir_jax.inference.optimize.newton import Optimum, first_usable, minimise
from tensir_jax.inference.optimize.owlqn import Problem
from tensir_jax.inference.parameter_vector import Space, listed
from tensir_jax.inference.progress import Progress
from tensir_jax.likelihoods.base import Params, PlannedLikelihood
from tensir_jax.status import Status

MAX_ITERATIONS = 1000
_USE_L1 = "A penalty such as l1=1 keeps the interactions finite."


@dataclasses.dataclass(frozen=True)
class Fit:
    """The result of `fit`. All values are NumPy's.

    Attributes:
        params: The estimates on the natural scale, with the fixed parameters.
        loglik: The log-likelihood there, without any penalty.
        stderr: Standard errors on the natural scale, from the observed information. An entry is 0
            if it is fixed, infinite if the data do not determine it, and NaN if the penalty set it
            to zero or `stderr=False` was given.
        converged: Whether a maximum was reached inside the parameters' ranges.
        covariance: The covariance of the free entries, in the order of `params`, with positive
            parameters as logarithms and probabilities as logits. Entries without a finite
            standard error have NaN.
        warnings: The text of each warning that `fit` gave.
    """

    params: dict[str, Any]
    loglik: float
    stderr: dict[str, Any]
    converged: bool
    covariance: np.ndarray = dataclasses.field(repr=False)
    warnings: tuple[str, ...] = ()


def fit(
    loglik: PlannedLikelihood,
    *,
    start: Params | None = None,
    fixed: Params | None = None,
    l1: float = 0.0,
    stderr: bool = True,
    max_iterations: int = MAX_ITERATIONS,
    progress: bool = True,
) -> Fit:
    """Find the parameters that make the data most likely.

    It runs Optax's L-BFGS on the logarithms of the rates, and finishes with Newton steps. It
    enters 64-bit mode itself. Call it outside `jit`.

    Args:
        loglik: The result of `likelihood`.
        start: Starting values for some or all parameters. The rest are guessed from the data.
        fixed: Values for parameters that are not to be estimated.
        l1: The weight of a lasso penalty on a network's interactions. `l1` times the sum of their
            sizes is subtracted from the summed log-likelihood, which sets weak ones exactly to 0.
        stderr: Whether to compute standard errors, at two gradients for each free entry.
        max_iterations: The most L-BFGS steps to take.
        progress: Whether a fit that takes over three seconds reports on standard error.

    Returns:
        The estimates, with their standard errors.

    Raises:
        ModelError: An option names an unknown parameter, or has a value outside its range.
        SolverError: No starting point has a finite likelihood.

    Warns:
        TensirWarning: The data do not determine a parameter, or the fit did not converge.
    """
    with Progress(progress) as reporter:
        evaluate = Evaluator(loglik, Space.of(loglik, fixed), progress=reporter)
        best = maximise(evaluate, start, l1=l1, stderr=stderr, max_iterations=max_iterations)
    for note in best.warnings:
        warnings.warn(note, TensirWarning, stacklevel=2)
    return best


def maximise(
    evaluate: Evaluator,
    start: Params | None,
    *,
    l1: float,
    stderr: bool,
    max_iterations: int = MAX_ITERATIONS,
) -> Fit:
    """`fit` on an evaluator that the caller goes on using. Warnings are returned, not issued."""
    loglik, space = evaluate.loglik, evaluate.space
    require_count(1, max_iterations=max_iterations)
    penalty = _penalty(loglik, space, l1)
    obstacles: list[Status] = []

    def cost(position: np.ndarray) -> tuple[float, np.ndarray]:
        found = evaluate(space.natural(position))
        obstacles.append(found.status)
        return -found.total, -found.gradient * np.exp(space.log_slope(position))

    def prepare(positions: Sequence[np.ndarray]) -> None:
        evaluate.prepare(list(map(space.natural, positions)))

    with jax.enable_x64(True):
        evaluate.progress.phase("Finding the maximum")
        problem = Problem(cost, np.isfinite(space.low), penalty, prepare, evaluate.progress.phase)
        point = first_usable(problem, evaluate.starts(space, start))
        if point is None:
            raise evaluate.failure(space.natural(next(evaluate.starts(space, start))), "the start")
        best = minimise(
            problem, point, tolerance=1e-6, max_iterations=max_iterations, curvature=stderr
        )
        unidentified = loglik.unidentified()

    position = best.point.position
    loose = best.flat | (best.drift != 0)
    unknown = loose | problem.zeroed(best.point) | (not stderr)
    covariance = np.where(unknown[:, None] | unknown[None, :], np.nan, best.covariance)
    errors = np.where(loose, np.inf, np.sqrt(np.diag(covariance)))
    errors[~loose] *= np.exp(space.log_slope(position))[~loose]
    held = {name: np.zeros_like(value) for name, value in space.fixed.items()}
    notes = _notes(space, best, unidentified, obstacles, _interactions(loglik, space) & (l1 == 0))
    return Fit(
        params={name: x[()] for name, x in space.params(space.natural(position)).items()},
        loglik=np.float64(penalty @ np.abs(position) - best.point.cost),
        stderr={name: x[()] for name, x in sorted({**space.split(errors), **held}.items())},
        converged=bool(best.converged and not best.drift.any()),
        covariance=covariance,
        warnings=tuple(notes),
    )


def require_count(least: int, **options: object) -> None:
    """Refuse an option that is not a whole number of at least `least`."""
    for name, value in options.items():
        if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
            raise ModelError(f"{name} must be a whole number, {least} or more, not {value!r}.")


def _interactions(loglik: PlannedLikelihood, space: Space) -> np.ndarray:
    """The free entries that `l1` applies to."""
    masks = loglik.penalised()
    return space.join({spec.name: masks.get(spec.name, False) for spec in space.specs}) > 0


def _penalty(loglik: PlannedLikelihood, space: Space, l1: float) -> np.ndarray:
    if isinstance(l1, bool) or not isinstance(l1, numbers.Real) or not 0 <= float(l1) < np.inf:
        raise ModelError(f"l1 must be a number, 0 or more, not {l1!r}.")
    if l1 == 0:
        return np.zeros(space.size)
    chosen = _interactions(loglik, space)
    if not chosen.any():
        raise ModelError(
            "l1 penalises a network's interactions, and this model has none that are free. "
            "Leave l1 out."
        )
    return float(l1) * chosen


def _notes(
    space: Space,
    best: Optimum,
    unidentified: dict[str, str],
    obstacles: list[Status],
    unpenalised: np.ndarray,
) -> list[str]:
    """What the user must know about the result, one warning for each matter.

    `unpenalised` marks the interactions, unless `l1` was given.
    """
    notes = [unidentified[spec.name] for spec in space.specs if spec.name in unidentified]
    explained = space.join({spec.name: spec.name in unidentified for spec in space.specs}) > 0
    labels, ends = space.labels, np.where(best.drift < 0, space.low, space.high)
    running = [
        f"{labels[i]} goes to " + f"{ends[i]:g}".replace("inf", "infinity")
        for i in np.flatnonzero((best.drift != 0) & ~explained)
    ]
    if running:
        remedy = "Fix the parameter, or use tj.sample with a prior."
        if best.drift[unpenalised].any():
            remedy = f"This is usual when two events are rarely or never seen together. {_USE_L1}"
        count = (
            f" {len(running)} of the {space.size} free entries run{'s' * (len(running) == 1)} away."
        )
        notes.append(
            f"The likelihood has no maximum inside the range: it keeps rising as {listed(running)}."
            f"{count if space.size > 1 else ''} The value given is only where the search stopped. "
            + remedy
        )
    flat = [labels[i] for i in np.flatnonzero(best.flat & ~explained)]
    if flat:
        notes.append(
            f"The data do not identify {listed(flat)}: other values fit as well as those given, so "
            "the standard error is infinite. Fix a parameter, or use tj.sample with a prior."
        )
    if not best.converged:
        failed = [status for status in obstacles[-50:] if status != Status.OK]
        remedy = "Try another start, or raise max_iterations. The rates must be smooth functions."
        if failed:
            remedy = f"The likelihood failed at points close by. {failed[-1].message}"
        if unpenalised.any() and not running:
            remedy += f" Interactions may also be running away. {_USE_L1}"
        notes.append(f"The fit did not converge, so the result may not be the maximum. {remedy}")
    return notes

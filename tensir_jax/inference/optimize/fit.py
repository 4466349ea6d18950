"""Maximum likelihood, with standard errors from the observed information.

The search is on the unconstrained scale (see `newton` and `owlqn`). The delta method takes the
standard errors back to the natural one.
"""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, Literal

import jax
import numpy as np

from tensir_jax.errors import SolverError, TensirWarning
from tensir_jax.inference.correction import maximum, standby
from tensir_jax.inference.correction.corrector import Correction, Corrector
from tensir_jax.inference.cross_check import FOR_FIT, CrossCheck, cross_check, searching
from tensir_jax.inference.evaluator import Evaluator
from tensir_jax.inference.optimize.determination import SAMPLE_INSTEAD, hidden_ridges, shortage
from tensir_jax.inference.optimize.lasso import (
    CrossValidation,
    chosen_weight,
    interactions_of,
    penalised_minimum,
)
from tensir_jax.inference.optimize.newton import Optimum
from tensir_jax.inference.optimize.owlqn import Point, Problem
from tensir_jax.inference.parameter_vector import ParameterSpace, as_likelihood, first_few, planned
from tensir_jax.inference.progress import Progress
from tensir_jax.likelihoods.base import Likelihood, Params
from tensir_jax.likelihoods.noisy_counts.guided.likelihood import GuidedLikelihood
from tensir_jax.status import Status
from tensir_jax.util.limits import require_count
from tensir_jax.util.messages import Message, mention

MAX_ITERATIONS = 1000
_TOLERANCE = 1e-6
"""The distance to the maximum at which the search ends, in standard errors."""
_RECENT = 50
"""The last evaluations, whose failures may explain why a search did not converge."""
_USE_L1 = "A penalty such as " + mention("l1=1") + " keeps the interactions finite."
_USE_PRIOR = Message("use tj.sample with a prior.", "give it a --prior.", prior=None)
_FEWER = "Give fewer breaks or more rows, fix a parameter, or "
_MORE_ITERATIONS = Message(", or raise max_iterations", "", max_iterations=None)  # it has no flag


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
        cross_check: If the search on exact counts took the saddle-point route, how that compared
            with a proved one at the estimates: the `intervals` that were checked, of the number
            `estimated`, their largest `difference`, and whether they `passed`. Otherwise None.
        correction: If particles corrected a search on the Gaussian approximation: its `size` in
            nats, the `shift` that it gave the estimates and the `error` that is left, both in
            standard errors, and the number of `points`. Otherwise None.
        l1: The weight of the penalty, as it was given or chosen.
        cross_validation: With `l1="cv"`, arrays of the weights `l1` that were tried, the `held_out`
            log-likelihood of each, and the `stderr` of its difference from the best.
    """

    params: dict[str, Any]
    loglik: float
    stderr: dict[str, Any]
    converged: bool
    covariance: np.ndarray = dataclasses.field(repr=False)
    warnings: tuple[str, ...] = ()
    cross_check: CrossCheck | None = None
    l1: float = 0.0
    cross_validation: CrossValidation | None = dataclasses.field(default=None, repr=False)
    correction: Correction | None = None


def fit(
    loglik: Likelihood | Callable[[Params], Any],
    *,
    start: Params | None = None,
    fixed: Params | None = None,
    supports: Mapping[str, str] | None = None,
    l1: float | Literal["cv"] = 0.0,
    stderr: bool = True,
    max_iterations: int = MAX_ITERATIONS,
    progress: bool = True,
    exact: bool = False,
) -> Fit:
    """Find the parameters that make the data most likely.

    It runs OWL-QN with Optax's two-loop recursion, which is L-BFGS unless `l1` is given, on the
    logarithms of the rates, and finishes with Newton steps. It enters 64-bit mode itself. Call it
    outside `jit`.

    Args:
        loglik: The result of `likelihood`, or a JAX function from a dict of parameters to a
            log-likelihood or its terms. A function needs a `start` for each free parameter.
        start: Starting values for some or all parameters. The rest are guessed from the data.
        fixed: Values for parameters that are not to be estimated.
        supports: For a function, the range of some parameters: "positive", "unit" or "real". By
            default a parameter is positive if it starts positive, and real if not.
        l1: The weight of a lasso penalty on a network's interactions. `l1` times the sum of their
            sizes is subtracted from the summed log-likelihood, which sets weak ones exactly to 0.
            "cv" takes the weight that predicts best in five-fold cross-validation.
        stderr: Whether to compute standard errors, at two gradients for each free entry, and some
            more to test them where the estimates lie on a ridge.
        max_iterations: The most quasi-Newton steps to take.
        progress: Whether a fit that takes over three seconds reports on standard error.
        exact: Whether exact counts keep to the routes that prove their error. Otherwise the search
            takes the saddle-point route where that is quicker, and checks the result.

    Returns:
        The estimates, with their standard errors.

    Raises:
        ModelError: An option names an unknown parameter, or has a value outside its range.
        SolverError: No starting point has a finite likelihood.

    Warns:
        TensirWarning: The data do not determine a parameter, or the fit did not converge.
    """
    loglik = as_likelihood(loglik, start, fixed, supports)
    loglik = searching(planned(loglik), FOR_FIT, exact=exact)
    with Progress(progress) as reporter:
        evaluate = Evaluator(loglik, ParameterSpace.of(loglik, fixed), progress=reporter)
        best = maximise(evaluate, start, l1=l1, stderr=stderr, max_iterations=max_iterations)
    for note in best.warnings:
        warnings.warn(note, TensirWarning, stacklevel=2)
    return best


def maximise(
    evaluate: Evaluator,
    start: Params | None,
    *,
    l1: float | Literal["cv"],
    stderr: bool,
    max_iterations: int = MAX_ITERATIONS,
) -> Fit:
    """`fit` on an evaluator that the caller goes on using. Warnings are returned, not issued."""
    require_count(1, max_iterations=max_iterations)
    search = partial(_search, l1=l1, stderr=stderr, max_iterations=max_iterations)
    loglik = standby.led(evaluate.loglik)
    if isinstance(loglik, GuidedLikelihood):
        return _led(evaluate, loglik, start, search)
    if (particles := standby.particles_of(loglik)) is None:
        return search(evaluate, start)
    notes: list[str] = []

    def on_grid(start: Params | None) -> Fit | None:
        with contextlib.suppress(SolverError):
            best = search(evaluate, start)
            if best.converged or not any(evaluate.statuses[-_RECENT:]):
                notes.extend(standby.disagreement(evaluate, best.params, best.loglik))
                return None if notes else best
        return None

    if standby.holds_at(evaluate, start) and (best := on_grid(start)):
        return best
    # The grid may have failed only on the way, far from the maximum.
    best = _led(evaluate, particles, start, search)
    if not notes and (finer := on_grid(_free(evaluate, best))):
        return finer
    evaluate.replace(particles)
    return dataclasses.replace(best, warnings=(*notes, *best.warnings))


def _free(evaluate: Evaluator, best: Fit) -> Params:
    return {spec.name: best.params[spec.name] for spec in evaluate.space.specs}


def _led(
    evaluate: Evaluator, loglik: GuidedLikelihood, start: Params | None, search: Callable[..., Fit]
) -> Fit:
    """A search on the Gaussian approximation, which any particles correct."""
    corrector = Corrector(loglik, evaluate.space, evaluate.progress)
    own = Evaluator(corrector.lead(maximum.NOISE), evaluate.space, progress=evaluate.progress)
    with jax.enable_x64(True):
        start = maximum.start_of(own, corrector, start)
    return search(own, start, corrector=corrector.particles and corrector)


def _search(
    evaluate: Evaluator,
    start: Params | None,
    *,
    l1: float | Literal["cv"],
    stderr: bool,
    max_iterations: int,
    corrector: Corrector | None = None,
) -> Fit:
    loglik, space = evaluate.loglik, evaluate.space
    l1, cross_validation = chosen_weight(evaluate, start, l1)
    interactions = interactions_of(evaluate)
    penalty = l1 * interactions
    too_few = shortage(loglik, space)
    curvature = stderr and not too_few
    correction, doubts = None, []
    with jax.enable_x64(True):
        evaluate.progress.phase("Finding the maximum")
        problem = evaluate.problem()._replace(penalty=penalty)
        begin = partial(starting_point, evaluate=evaluate, space=space, start=start)
        if corrector is None:
            aims = _TOLERANCE, max_iterations
            best = penalised_minimum(evaluate, problem, begin, *aims, curvature=curvature)
        else:
            found = maximum.corrected(evaluate, corrector, begin(problem), max_iterations)
            best, correction, doubts = found
        unpenalised = interactions & (l1 == 0)
        findings = evaluate.loglik.findings(space.params(space.constrain(best.point.position)))
        # A parameter that is held fixed cannot run away, and neither can its partner.
        findings = [each for each in findings if not set(each.names) & set(space.fixed)]
        running = space.mask([name for each in findings for name in each.names])
        notes = tuple(each.text for each in findings)
        notes += (*_notes(evaluate, best, unpenalised, running), *doubts)
        check = cross_check(evaluate, [space.constrain(best.point.position)])
    if check and check.repeated:
        again = maximise(evaluate, start, l1=l1, stderr=stderr, max_iterations=max_iterations)
        notes = (*check.warnings, *again.warnings)
        return dataclasses.replace(again, warnings=notes, cross_check=check)

    position = best.point.position
    # The standard error is infinite where `loose`, and NaN where otherwise `unknown`.
    loose = best.flat | (best.diverging != 0) | running
    if too_few:
        loose[:] = True
        notes = (f"{too_few} No standard error can be given. " + _FEWER + SAMPLE_INSTEAD, *notes)
    elif stderr and l1 == 0:
        with jax.enable_x64(True):
            refuted, note = hidden_ridges(evaluate, best, loose)
        loose, notes = loose | refuted, (*notes, note) if note else notes
    unknown = loose | problem.zeroed(best.point) | (not stderr)
    covariance = np.where(unknown[:, None] | unknown[None, :], np.nan, best.covariance)
    errors = np.where(loose, np.inf, np.sqrt(np.diag(covariance)))
    errors[~loose] *= space.jacobian(position)[~loose]
    held = {name: np.zeros_like(value) for name, value in space.fixed.items()}
    return Fit(
        params={name: x[()] for name, x in space.params(space.constrain(position)).items()},
        loglik=np.float64(
            corrector.top if corrector else penalty @ np.abs(position) - best.point.cost
        ),
        stderr={name: x[()] for name, x in sorted({**space.split(errors), **held}.items())},
        converged=bool(best.converged and not best.diverging.any() and not running.any()),
        covariance=covariance,
        warnings=(*check.warnings, *notes) if check else notes,
        cross_check=check,
        correction=correction,
        l1=l1,
        cross_validation=cross_validation,
    )


def starting_point(
    problem: Problem, evaluate: Evaluator, space: ParameterSpace, start: Params | None
) -> Point:
    """The first of `evaluate.starts` that has a finite cost, or an error that says why none has."""
    for point in map(problem.at, evaluate.starts(space, start)):
        if np.isfinite(point.cost):
            return point
    raise evaluate.failure(space.constrain(next(evaluate.starts(space, start))), "the start")


def _notes(
    evaluate: Evaluator, best: Optimum, unpenalised: np.ndarray, told: np.ndarray
) -> Iterator[str]:
    """What the user must know about the result, one warning for each matter.

    `unpenalised` marks the interactions, unless `l1` was given. `told` marks the entries that have
    had their warning.
    """
    space = evaluate.space
    labels, ends = space.labels, np.where(best.diverging < 0, space.low, space.high)
    running = [
        f"{labels[i]} goes to " + f"{ends[i]:g}".replace("inf", "infinity")
        for i in np.flatnonzero((best.diverging != 0) & ~told)
    ]
    if running:
        remedy = "Fix the parameter, or " + _USE_PRIOR
        if best.diverging[unpenalised].any():
            remedy = "This is usual when two events are rarely or never seen together. " + _USE_L1
        count = f" {len(running)} of the {space.size} free entries run{'s' * (len(running) == 1)}"
        yield (
            "The likelihood has no maximum inside the range: it keeps rising as "
            f"{first_few(running)}.{count + ' away.' if space.size > 1 else ''} The value given is "
            "only where the search stopped. " + remedy
        )
    if flat := [labels[i] for i in np.flatnonzero(best.flat & ~told)]:
        yield (
            f"The data do not identify {first_few(flat)}: other values fit as well as those given, "
            "so the standard error is infinite. Fix a parameter, or " + _USE_PRIOR
        )
    if not best.converged and not told.any():
        remedy = "Try another start" + _MORE_ITERATIONS + ". The rates must be smooth functions."
        if failed := [status for status in evaluate.statuses[-_RECENT:] if status != Status.OK]:
            remedy = "The likelihood failed at points close by. " + failed[-1].message
        if unpenalised.any() and not running:
            remedy += " Interactions may also be running away. " + _USE_L1
        yield "The fit did not converge, so the result may not be the maximum. " + remedy

"""The lasso penalty on a network's interactions, and its weight by cross-validation.

The rows are dealt into folds. Each fold is left out in turn, and predicted by a fit to the others.
The weights are tried from the largest down, each fit starting where the one before it ended, as in
glmnet (Friedman et al. 2010). A row is left out by giving it the weight 0, so all fits share the
plan and the compiled program of the whole data.
"""

import dataclasses
import math
import numbers
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from tensir_jax.errors import DataError, ModelError, SolverError
from tensir_jax.inference.evaluator import Evaluator
from tensir_jax.inference.optimize.estimated import minimum
from tensir_jax.inference.optimize.newton import Optimum
from tensir_jax.inference.optimize.owlqn import NO_GAIN, Point, Problem
from tensir_jax.likelihoods.base import Parameter, Params, PlannedLikelihood, Slack, Traits
from tensir_jax.likelihoods.binary_patterns.base import OfBinaryNetwork
from tensir_jax.likelihoods.solution import Solution
from tensir_jax.util.messages import mention

FOLDS = 5
_PER_DECADE = 4
"""The weights that are tried are the powers of 10^(1/4), which has those of `mhn` among them."""
_WEAKEST = 0.01
"""A weight below this is no penalty: it is that of a Laplace prior with the scale 100."""
_PATIENCE = 3
"""The weights that are tried past the best one. Weak penalties take the longest to fit."""
_TOLERANCE = 0.01
"""The distance to a fold's maximum at which its search ends, in standard errors."""
_MOST_ITERATIONS = 1000
"""Of one such search."""


class CrossValidation(NamedTuple):
    """The weights that were tried, from the largest down, and how well each predicted."""

    l1: np.ndarray
    held_out: np.ndarray
    """The log-likelihood of all rows, each under the fit that left it out."""
    stderr: np.ndarray
    """The standard error of its difference from the best one."""

    @property
    def best(self) -> float:
        return float(self.l1[np.argmax(self.held_out)])


def interactions_of(evaluate: Evaluator) -> np.ndarray:
    """Which free entries the penalty applies to."""
    masks, space = evaluate.loglik.penalised(), evaluate.space
    return space.join({spec.name: masks.get(spec.name, False) for spec in space.specs}) > 0


def chosen_weight(
    evaluate: Evaluator, start: Params | None, l1: Any
) -> tuple[float, CrossValidation | None]:
    """The weight that the option `l1` stands for, and the cross-validation if it asks for one."""
    is_cv = isinstance(l1, str) and l1 == "cv"
    is_number = isinstance(l1, numbers.Real) and not isinstance(l1, bool)
    if not is_cv and not (is_number and 0 <= float(l1) < np.inf):
        raise ModelError(f'l1 must be a number, 0 or more, or "cv", not {l1!r}.')
    if l1 != 0 and not interactions_of(evaluate).any():
        raise ModelError(
            "l1 penalises a network's interactions, and this model has none that are free. "
            "Leave l1 out."
        )
    if not is_cv:
        return float(l1), None
    with jax.enable_x64(True):
        scores = _cross_validated(evaluate, start)
    return scores.best, scores


def penalised_minimum(
    evaluate: Evaluator,
    problem: Problem,
    begin: Callable[[Problem], Point],
    tolerance: float,
    max_iterations: int,
    *,
    curvature: bool,
) -> Optimum:
    """`minimum`, begun again where it stalls under a penalty, for as long as that gains.

    As entries reach zero and leave it, the curvature that L-BFGS remembers can come to mislead it.
    """
    # An iteration takes an evaluation or more, so this keeps all searches within the limit.
    limit, cost = len(evaluate.statuses) + max_iterations, np.inf
    found = minimum(evaluate, problem, begin, tolerance, max_iterations, curvature=curvature)
    while problem.penalty.any() and not found.converged and found.point.cost < cost - NO_GAIN:
        if (left := limit - len(evaluate.statuses)) <= 0:
            break
        cost, resume = found.point.cost, partial(Problem.at, position=found.point.position)
        found = minimum(evaluate, problem, resume, tolerance, left, curvature=curvature)
    return found


def _cross_validated(evaluate: Evaluator, start: Params | None) -> CrossValidation:
    loglik, interactions = evaluate.loglik, interactions_of(evaluate)
    assert isinstance(loglik, OfBinaryNetwork)  # No other likelihood has interactions.
    if loglik.rows < FOLDS:
        raise DataError(
            f"Cross-validation needs {FOLDS} rows or more, and the data have {loglik.rows}. Give "
            "a number, such as " + mention("l1=1") + "."
        )
    evaluate.progress.phase("Cross-validating")
    # The seed is fixed, so that the same data give the same fit.
    fold_of_row = np.random.default_rng(0).permutation(loglik.rows) % FOLDS
    first = next(evaluate.starts(evaluate.space, start)) * ~interactions
    folds = [_Fold(evaluate, fold_of_row == number, first) for number in range(FOLDS)]

    # Above the steepest slope at zero, the penalty leaves no interaction.
    slopes = [fold.problem.at(first).gradient[interactions] / fold.share for fold in folds]
    largest = math.ceil(_PER_DECADE * math.log10(max(np.abs(slopes).max(), _WEAKEST)))
    smallest = round(_PER_DECADE * math.log10(_WEAKEST))
    weights = 10.0 ** (np.arange(largest, smallest - 1, -1) / _PER_DECADE)
    # Axes: weight, row.
    predicted, best = np.empty((0, loglik.rows)), 0
    for weight in weights:
        evaluate.progress.phase(f"Cross-validating l1 = {weight:.3g}")
        predicted = np.vstack([predicted, sum(fold.predict(weight) for fold in folds)])
        best = int(np.argmax(predicted.sum(axis=1)))
        # Fits that still have no interaction differ by rounding only, and say nothing.
        has_begun = all(fold.position[interactions].any() for fold in folds)
        if has_begun and len(predicted) - 1 - best >= _PATIENCE:
            break
    return CrossValidation(
        l1=weights[: len(predicted)],
        held_out=predicted.sum(axis=1),
        stderr=np.std(predicted - predicted[best], axis=1, ddof=1) * math.sqrt(loglik.rows),
    )


class _Fold:
    """The fits that leave out some rows. Real parameters are their own positions."""

    def __init__(self, whole: Evaluator, left_out: np.ndarray, position: np.ndarray) -> None:
        self.whole, self.left_out, self.position = whole, left_out, position
        self.share = 1 - left_out.mean()
        training = _Weighted(whole.loglik, 1.0 - left_out)  # pyright: ignore[reportArgumentType]
        self.evaluate = Evaluator(training, whole.space, progress=whole.progress)
        self.problem = self.evaluate.problem()

    def predict(self, weight: float) -> np.ndarray:
        """Fit with this weight. Gives each left-out row's log-likelihood, and 0 for the others."""
        # The weight is set against a sum over the rows, so it shrinks with their number.
        # The base rates get the weakest, or that of an event seen only in this fold would run away.
        penalty = np.where(interactions_of(self.whole), self.share * weight, _WEAKEST)
        problem = self.problem._replace(penalty=penalty)
        limits = _TOLERANCE, _MOST_ITERATIONS
        found = penalised_minimum(self.evaluate, problem, self._begin, *limits, curvature=False)
        self.position = found.point.position
        fitted = self.whole(self.position)
        if not np.isfinite(fitted.total):
            raise self._failure()
        return np.asarray(fitted.solution.pointwise) * self.left_out

    def _begin(self, problem: Problem) -> Point:
        point = problem.at(self.position)
        if not np.isfinite(point.cost):
            raise self._failure()
        return point

    def _failure(self) -> SolverError:
        return self.whole.failure(self.position, "a fit of the cross-validation")


@dataclasses.dataclass(frozen=True, eq=False)
class _Weighted(PlannedLikelihood):
    """A likelihood whose rows each count so many times."""

    loglik: OfBinaryNetwork
    weights: np.ndarray

    @property
    def specs(self) -> tuple[Parameter, ...]:
        return self.loglik.specs

    @property
    def traits(self) -> Traits:
        return self.loglik.traits

    def initial_values(self, held: Params | None = None) -> dict[str, np.ndarray]:
        return self.loglik.initial_values(held)

    def relaxed(self, slack: Slack) -> Self:
        return type(self)(self.loglik.relaxed(slack), self.weights)

    def solve(self, params: Params) -> Solution:
        return self._weighted(self.loglik.solve(params))

    def evaluate(self, params: Params, *, gradient: bool) -> tuple[Solution, Any]:
        solution, slopes = self.loglik.evaluate(params, gradient=gradient, weights=self.weights)
        return self._weighted(solution), slopes

    def _weighted(self, solution: Solution) -> Solution:
        return solution._replace(pointwise=self.weights * solution.pointwise)

"""Go down the table of methods until one takes the problem, or say what stood in the way."""

import dataclasses
import importlib
from typing import NamedTuple

from tensir_jax.errors import LimitError, ModelError
from tensir_jax.likelihoods.base import PlannedLikelihood
from tensir_jax.likelihoods.methods import SOLVERS, Feature, Solver
from tensir_jax.likelihoods.problem import Problem
from tensir_jax.util.messages import mention


class _Refusal(NamedTuple):
    solver: Solver
    error: LimitError | ModelError
    obstacles: list[Feature]
    """The features that it lacks. With none, it was planning that failed."""


def planned(problem: Problem) -> PlannedLikelihood:
    """The likelihood by the first method that suits the problem, and is not needlessly slow."""
    refusals = []
    for solver in _candidates(problem):
        if lacking := [feature for feature in solver.lacks if feature in problem.features]:
            refusals.append(_Refusal(solver, _obstacle(solver, lacking[0]), lacking))
            continue
        try:
            loglik = _plan(solver, problem)
        except (LimitError, ModelError) as error:
            # Until some method has met a limit, a `ModelError` is a fault of the input.
            is_past_limit = any(isinstance(each.error, LimitError) for each in refusals)
            if isinstance(error, ModelError) and not (is_past_limit or problem.fallback):
                raise
            refusals.append(_Refusal(solver, error, []))
            continue
        if problem.options.atol is None or loglik.traits.step_cost <= solver.slow_from:
            return loglik
        problem = dataclasses.replace(problem, fallback=loglik)
    if problem.fallback is None:
        raise _nearest(refusals)
    return problem.fallback


def _candidates(problem: Problem) -> list[Solver]:
    method, own = problem.options.method, [s for s in SOLVERS if problem.kind in s.data]
    chosen = [solver for solver in own if method in ("auto", *solver.names)]
    if not chosen:
        names = ", ".join(dict.fromkeys(["auto", *(name for s in own for name in s.names)]))
        raise ModelError(
            f"Unknown method for {problem.kind.value}: {method}. Choose from {names}, or leave out "
            + mention("method=")
            + "."
        )
    return [solver for solver in chosen if solver.is_worth_trying(problem)]


def _plan(solver: Solver, problem: Problem) -> PlannedLikelihood:
    if Feature.MESH in solver.lacks:  # Any mesh is then one that was only offered.
        problem = dataclasses.replace(problem, options=problem.options._replace(mesh=None))
    return importlib.import_module(f"tensir_jax.likelihoods.{solver.module}").planned(problem)


def _obstacle(solver: Solver, feature: Feature) -> ModelError:
    cause = f"{solver.title.capitalize()} cannot take {feature.value.replace('`', '')}. "
    return ModelError(cause + solver.lacks[feature])


def _nearest(refusals: list[_Refusal]) -> LimitError | ModelError:
    """The refusal of the method that came nearest, followed by the limit that the first one met."""
    limits = [index for index, each in enumerate(refusals) if isinstance(each.error, LimitError)]
    if not limits:
        return min(refusals, key=lambda each: len(each.obstacles)).error
    for each in refusals[: limits[0]]:
        if each.obstacles == [Feature.MESH]:  # Nothing is easier to mend.
            return each.error
    first, *larger = refusals[limits[0] :]
    if not larger:
        return first.error
    nearest = min(larger, key=lambda each: len(each.obstacles))
    also = f" It is too large for {first.solver.title}, too. "
    return LimitError(nearest.error.args[0] + also + first.error.args[0])

"""Whether the data determine the parameters, where the curvature at the maximum cannot tell.

There are two tests. More free numbers than observed values can never be determined. And a curved
ridge looks bounded to a Hessian made of differences, above all if the gradients are noisy, or if
the search ended where the ridge runs into the edge of a range. So ridges are followed, in search of
a *witness*: a point that the likelihood-ratio test accepts, outside an entry's interval, where the
likelihood has fallen far less than the curvature foretells.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tensir_jax.inference.evaluator import ROUGH, Evaluator
from tensir_jax.inference.optimize.newton import Optimum
from tensir_jax.inference.optimize.owlqn import Problem
from tensir_jax.inference.optimize.ridge import Knot, Ridge
from tensir_jax.inference.parameter_vector import ParameterSpace, first_few
from tensir_jax.likelihoods.network_likelihood import NetworkLikelihood
from tensir_jax.likelihoods.noisy_counts.likelihood import HiddenLikelihood
from tensir_jax.networks.network import kinetics
from tensir_jax.util.messages import Message

Z95 = 1.959963984540054
"""A normal variable is within this many sds of its mean with probability 0.95."""
_DROP = Z95**2 / 2
"""The test at 95% accepts a point whose log-likelihood is within this of the maximum."""
_TOO_NARROW = 2.0
"""A witness shows an interval to be too narrow by this factor."""
_INFLATED = 20.0
"""An entry is on a ridge if holding all the others would divide its variance by this. With two
entries, that is a correlation of 0.975."""
_MOST_LOOSE = 3
"""The entries without a standard error whose ridges are followed. Each takes many gradients."""
_LEAST_BUDGET = 40
"""The test may take as many evaluations as the fit did, or else so many: enough for one ridge."""
_MOST_TRIALS = 8
"""On each side of a ridge. With steps that double, that is enough to come back from any edge."""
_FIRST_LOG_STEP = 1.0
"""A longer first step would lose a curved ridge."""
_LOG_REACH = 3.0
"""A logarithm is followed this far, a factor of 20. Wild rates are slow to solve."""
_CENTRED = 0.5
"""How close to the crest a point must be, in sds. It then lacks 0.12 of the crest's height."""
_ESTIMATE_ERROR = 0.5
"""The error that an estimated likelihood may have on the way. Finer grids are slow to compile."""
_CUTOFF = 60.0
"""A point this far below the maximum need not be solved."""
SAMPLE_INSTEAD = Message(
    "use tj.sample with a prior.", "give a --prior and go by the draws.", prior=None
)


def observed_values(loglik: Any) -> float:
    """How many numbers the likelihood of a series explains. It is infinite for other data."""
    if isinstance(loglik, HiddenLikelihood):
        return int(np.sum(~np.isnan(np.asarray(loglik.intervals.seen))))
    if isinstance(loglik, NetworkLikelihood):
        # Species that a conservation law determines tell nothing new.
        free_species = np.linalg.matrix_rank(kinetics(loglik.model).stoichiometry)
        return loglik.pieces.intervals * int(free_species)
    return np.inf


def shortage(loglik: Any, space: ParameterSpace, with_priors: Any = ()) -> str | None:
    """A sentence if the free numbers outnumber the observed values. Those `with_priors` aside."""
    specs = [spec for spec in space.specs if spec.name not in with_priors]
    sizes = {spec.name: int(np.prod(spec.shape)) for spec in specs}
    free, observed = sum(sizes.values()), observed_values(loglik)
    if free <= observed:
        return None
    names = [name if size == 1 else f"{size} values of {name}" for name, size in sizes.items()]
    return (
        f"The data cannot determine {first_few(names)}: these are {free} free numbers, and the "
        f"rows hold only {observed} observed value{'s' * (observed != 1)}."
    )


def hidden_ridges(
    evaluate: Evaluator, best: Optimum, loose: np.ndarray
) -> tuple[np.ndarray, str | None]:
    """The entries whose standard errors a witness refutes, and the warning.

    `loose` marks the entries that are known to have no standard error.
    """
    space, top = evaluate.space, best.point
    errors = np.sqrt(np.diag(best.covariance))
    # An interval may be wider than the walk is long. A rate that is free all that way is refuted.
    errors = np.where(space.positive, np.minimum(errors, _LOG_REACH / 2), errors)
    errors[loose] = np.inf
    refuted, example, typical = np.zeros(space.size, bool), None, evaluate.latest
    problem = _thrifty(evaluate)
    if next(_leads(best, loose, refuted, space), None) is None:
        return refuted, None
    evaluate.progress.phase("Testing the standard errors along ridges")
    home = next(evaluate.starts(space, None)) if loose.any() else top.position
    # The coarsest grid has to do, if it does at the maximum.
    with evaluate.graded(lambda *_: _ESTIMATE_ERROR, refine=False):
        refine = bool(evaluate.loglik.traits.noise) and not np.isfinite(
            problem.at(top.position).cost
        )
    with (
        evaluate.relaxed(ROUGH, -top.cost - _CUTOFF),
        evaluate.graded(lambda *_: _ESTIMATE_ERROR, refine=refine),
    ):
        for lead in _leads(best, loose, refuted, space):
            ridge = Ridge(problem, lead, top, best.hessian, home, _CENTRED)
            for knot in _accepted(ridge, errors[lead]):
                # By the curvature, a drop of z² / 2 takes no entry further than z standard errors.
                z = np.sqrt(2 * max(ridge.top.loglik - knot.loglik, 0.0))
                outside = np.abs(knot.position - top.position) > max(Z95, _TOO_NARROW * z) * errors
                if (outside & ~refuted).any():
                    refuted |= outside
                    example = example or (lead, knot)
            if refuted[lead]:
                refuted |= _owing(best.covariance, lead) & ~loose
    # The cost of an evaluation is judged by the latest one, which must stay a typical one.
    evaluate.latest = typical
    return refuted, example and _warning(space, refuted, top.position, *example)


def _thrifty(evaluate: Evaluator) -> Problem:
    """The fit's problem, which widens no window, and fails everywhere once its budget is spent."""
    problem, spent = evaluate.problem(widen=False), len(evaluate.statuses)
    most = spent + max(spent, _LEAST_BUDGET)

    def cost(position: np.ndarray) -> tuple[float, np.ndarray]:
        if len(evaluate.statuses) >= most:
            return np.inf, np.zeros_like(position)
        return problem.smooth(position)

    return problem._replace(smooth=cost, noise=evaluate.loglik.traits.noise)


def _leads(
    best: Optimum, loose: np.ndarray, refuted: np.ndarray, space: ParameterSpace
) -> Iterator[int]:
    """The entries whose ridges are to be followed. The caller adds to `refuted` in between."""
    variances, logarithmic = np.diag(best.covariance), np.isfinite(space.low)
    # The others' errors were found with these held still. Shares come first: they trade with rates.
    held = sorted(np.flatnonzero(loose & logarithmic), key=lambda entry: space.high[entry])
    for entry in held[:_MOST_LOOSE]:
        if not np.all(loose | refuted):
            yield int(entry)
    inflation = variances * np.diag(best.hessian)  # the variance inflation factor
    untested = ~loose & (inflation > _INFLATED)
    # The widest entries, and then the most inflated ones, each until one stands the test.
    for rank in (variances * logarithmic, inflation):
        while (untested := untested & ~refuted).any():
            entry = int(np.argmax(np.where(untested, rank, -1.0)))
            yield entry
            untested &= ~_owing(best.covariance, entry)
            if not refuted[entry]:
                break


def _owing(covariance: np.ndarray, lead: int) -> np.ndarray:
    """The entries that owe most of their variance to the lead, and so stand or fall with it."""
    variances = np.diag(covariance)
    return covariance[lead] ** 2 > variances[lead] * variances / 2


def _accepted(ridge: Ridge, error: float) -> Iterator[Knot]:
    """Points of the ridge that fit about as well as its top. `error` is the lead's."""
    floor, top, home = ridge.top.loglik - _DROP, ridge.top.x, ridge.home[ridge.lead]
    # An entry that has run off toward an edge is only brought back.
    for side in (-1, 1) if np.isfinite(error) or top == home else (np.sign(home - top),):
        x, step, room, missed = top, _TOO_NARROW * Z95 * error, np.inf, False
        if ridge.is_logarithmic:
            step, room = min(step, _FIRST_LOG_STEP), max(side * (home - top), 0) + _LOG_REACH
        for _ in range(_MOST_TRIALS):
            step = min(step, room - abs(x - top))
            if step < 1e-9 * abs(x - top):
                break
            knot = ridge.at(x + side * step, floor)
            if knot.loglik >= floor:
                ridge.knots.append(knot)
                yield knot
                x, step = knot.x, step * (0.5 if missed else 2)
            elif np.isfinite(knot.loglik) and (np.isfinite(error) or step <= _FIRST_LOG_STEP):
                break
            else:  # the likelihood failed, or a long step back from an edge overshot
                step, missed = step / 2, True


def _warning(
    space: ParameterSpace, refuted: np.ndarray, top: np.ndarray, lead: int, witness: Knot
) -> str:
    names = [
        f"{marks.sum()} of the {marks.size} values of {name}" if marks.shape else name
        for name, marks in space.split(refuted).items()
        if marks.any()
    ]
    label = space.labels[lead]
    before, after = (space.constrain(position)[lead] for position in (top, witness.position))
    remedy = f"Fix {label}" if label.isidentifier() else "Fix a parameter, give fewer breaks"
    return (
        f"The data do not determine {first_few(names)}: {label} = {after:.3g} fits about as well "
        f"as {before:.3g}, since the other parameters make up for it. The curvature at the maximum "
        f"hides that, so no standard error is given. {remedy}, or " + SAMPLE_INSTEAD
    )

"""The maximum of the corrected lead: measure around it, climb again, and repeat until it stays.

Where counts are small, the Gaussian approximation may rise toward an edge at which the likelihood
does not, as for a start of no cases at all. No correction could bring a search back from there. So
each climb is *tethered* to its start by a wide normal law, and only the last is free.
"""

import contextlib
import itertools

import numpy as np

from tensir_jax.errors import SolverError
from tensir_jax.inference.correction.corrector import Correction, Corrector
from tensir_jax.inference.correction.polynomial import Frame
from tensir_jax.inference.evaluator import Evaluator
from tensir_jax.inference.optimize.estimated import minimum
from tensir_jax.inference.optimize.newton import Optimum
from tensir_jax.inference.optimize.owlqn import Point, Problem, owlqn
from tensir_jax.likelihoods.base import Params

NOISE = 1e-3
"""The accuracy that a search on the lead aims at, in nats."""
_WIDEST = 0.5
"""The points' sd in a logarithm, along a direction that the data leave open."""
_LEAST_POINTS = 12
"""Of a round, and one more for each free number."""
_MOST_ROUNDS = 10
_COVERED = 1.5
"""A maximum that has moved by more sds than this needs points of its own."""
_SHARE = 0.2
"""Of `atol`, what the maximum may be expected to lose by the noise of the correction."""
_JITTER = 0.3
"""The sd of a logarithm in the starts around the user's."""
_MOST_CLIMBS = 16
_ROUGH = 0.2
"""In sds, the tolerance of those."""
_CHEAP = 3e5
"""The `Evaluator.work` that they may take together. It is about five seconds."""
_TETHER = 1.5
"""Its sd in a logarithm."""
_SHORT_TETHER = 0.3
_TOO_WIDE = 10.0
"""The relative variance of one island at which the short one is tried."""


def start_of(evaluate: Evaluator, corrector: Corrector, start: Params | None) -> Params:
    """The first start at which there is a path: the user's, one near it, or the data's own."""
    space = evaluate.space
    first = next(evaluate.starts(space, start))
    corrector.prepare(first)
    evaluate.replace(corrector.lead(evaluate.loglik.traits.noise))
    jitters = first + np.random.default_rng(0).normal(0, _JITTER, (_MOST_CLIMBS, space.size))
    for position in itertools.chain([first], jitters, evaluate.starts(space, None)):
        if np.isfinite(evaluate(values := space.constrain(position)).total):
            return space.split(values)
    raise evaluate.failure(space.constrain(first), "the start")


def frame_at(best: Optimum, problem: Problem) -> Frame:
    """The sds at a maximum, with a limit where the likelihood is flat."""
    x = best.point.position
    widest = _WIDEST * np.where(problem.logarithmic, 1.0, np.maximum(np.abs(x), 1.0))
    values, vectors = np.linalg.eigh(best.hessian * np.outer(widest, widest))
    covariance = (vectors / (np.maximum(values, 0) + 1)) @ vectors.T
    return Frame.of(x, covariance * np.outer(widest, widest))


def points_around(frame: Frame, problem: Problem, rng: np.random.Generator) -> np.ndarray:
    """Normal draws in mirrored pairs. Those that fall off a curved ridge are drawn back."""
    size, top = len(frame.centre), problem.at(frame.centre).cost
    offsets = rng.normal(size=((_LEAST_POINTS + size) // 2, size)) @ frame.scale.T
    found = []
    for offset in np.stack([offsets, -offsets], axis=1).reshape(-1, size):
        tries = (frame.centre + share * offset for share in (1, 0.5, 0.25))
        found.append(next((x for x in tries if problem.at(x).cost < top + size + 4), frame.centre))
    return np.array(found)


def _tethered(problem: Problem, anchor: np.ndarray, sd: float = _TETHER) -> Problem:
    stiffness = problem.logarithmic / sd**2

    def cost(position: np.ndarray) -> tuple[float, np.ndarray]:
        (value, gradient), gap = problem.smooth(position), position - anchor
        return value + float(stiffness @ gap**2) / 2, gradient + stiffness * gap

    return problem._replace(smooth=cost)


def _highest(evaluate: Evaluator, start: Point, max_iterations: int) -> Point:
    """The best end of rough climbs from the start and from around it, as far as they are cheap.

    A series with cycles has a maximum for each way to fit them, and most are poor.
    """
    problem, rng, ends = evaluate.problem(), np.random.default_rng(0), []
    evaluate.progress.phase("Finding the maximum")
    origin, before = start, len(evaluate.statuses)
    for _ in range(_MOST_CLIMBS):
        if np.isfinite(origin.cost):
            own = _tethered(problem, origin.position)
            ends.append(problem.at(owlqn(own, origin, _ROUGH, max_iterations)[0].position))
        assert evaluate.latest is not None
        if (len(evaluate.statuses) - before) * evaluate.work(evaluate.latest) > _CHEAP:
            break
        origin = problem.at(start.position + _JITTER * rng.normal(size=len(start.position)))
    return min(ends, key=lambda end: end.cost)


def _released(best: Optimum, problem: Problem) -> Optimum:
    """A tethered maximum with the likelihood's own curvature, where it has more than the tether."""
    flat = best.flat | (problem.logarithmic & (np.diag(best.covariance) > _TETHER**2 / 2))
    hessian = best.hessian - np.diag((problem.logarithmic & ~flat) / _TETHER**2)
    if np.linalg.eigvalsh(hessian).min() > 0:
        best = best._replace(hessian=hessian, covariance=np.linalg.inv(hessian))
    return best._replace(point=problem.at(best.point.position), flat=flat)


def corrected(
    evaluate: Evaluator, corrector: Corrector, start: Point, max_iterations: int
) -> tuple[Optimum, Correction, list[str]]:
    """The maximum, its correction and any warnings. `evaluate` goes over to the last lead."""
    assert corrector.particles is not None
    problem, allowed = evaluate.problem(), _SHARE * max(corrector.particles.atol, 0.1)

    def climb(origin: Point, sd: float = _TETHER) -> Optimum:
        evaluate.progress.phase("Finding the maximum")
        own = _tethered(problem, origin.position, sd)
        return minimum(evaluate, own, lambda p: p.at(origin.position), 0.0, max_iterations)

    best = climb(_highest(evaluate, start, max_iterations))
    if (scatter := corrector.scatter(best.point.position)) > _TOO_WIDE:
        # The approximation may have led to where particles cannot correct it.
        closer = climb(start, _SHORT_TETHER)
        best = closer if corrector.scatter(closer.point.position) < scatter else best
    first = frame = frame_at(best, problem)
    doubt, moved = np.zeros(1), np.inf
    corrector.calibrate(frame, points_around(frame, problem, corrector.rng), np.sqrt(allowed))
    for _ in range(_MOST_ROUNDS):
        correction = corrector.correction = corrector.points.regression(frame)
        evaluate.replace(corrector.lead(NOISE))
        here = (best := climb(best.point)).point.position[None]
        moved = np.abs(frame.coordinates(here)).max()
        doubt = correction.errors(frame.slopes(here)[0])
        # A slope that is off by e, in sds, moves the maximum by e and costs e² / 2.
        if moved < _COVERED and np.sum(doubt**2) / 2 < allowed:
            break
        frame = frame_at(best, problem)
        corrector.measure(points_around(frame, problem, corrector.rng))
    notes = corrector.failure_notes()
    if moved >= _COVERED or np.sum(doubt**2) / 2 > allowed / _SHARE:
        notes.append(
            "The particles' correction of the Gaussian approximation did not settle, so the result "
            "may not be the maximum. Fix some parameters, or try another start."
        )
    free = climb(best.point, np.inf)
    evaluate.progress.phase("Finding the value at the maximum")
    best, value = _better(corrector, frame, _released(best, problem), free)
    position, corrector.top = best.point.position, value
    assert corrector.correction is not None
    report = Correction(
        size=value + best.point.cost + float(corrector.correction(position[None])[0]),
        shift=float(np.max(np.abs(position - first.centre) / np.linalg.norm(frame.scale, axis=1))),
        error=float(np.max(doubt)),
        points=len(corrector.points.usable),
    )
    return best, report, notes


def _better(
    corrector: Corrector, frame: Frame, held: Optimum, free: Optimum
) -> tuple[Optimum, float]:
    """The free maximum and the particles' value there, unless it has run to where that is lower."""

    def value(best: Optimum) -> float:
        return float(np.sum(corrector.value(best.point.position).pointwise))

    if np.abs(frame.coordinates(free.point.position)).max() < 2 * _COVERED:
        return free, value(free)
    of_held = value(held)
    with contextlib.suppress(SolverError):
        if (of_free := value(free)) >= of_held:
            return free, of_free
    return held, of_held

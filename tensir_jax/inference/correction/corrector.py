"""The lead on which searches run, and the particles' measurements that correct it."""

import dataclasses
import functools
import math
import os
from typing import Any, NamedTuple

import jax
import numpy as np

from tensir_jax.errors import SolverError
from tensir_jax.inference.correction.polynomial import Frame, Polynomial, regress
from tensir_jax.inference.parameter_vector import ParameterSpace
from tensir_jax.inference.progress import Progress
from tensir_jax.likelihoods.base import Finding, Params, Slack, Traits
from tensir_jax.likelihoods.noisy_counts.guided.gaussian import GaussianLikelihood
from tensir_jax.likelihoods.noisy_counts.guided.likelihood import GuidedLikelihood
from tensir_jax.likelihoods.noisy_counts.guided.particles import DEFAULT_ATOL, ParticleLikelihood
from tensir_jax.likelihoods.solution import Solution
from tensir_jax.status import Status
from tensir_jax.util.devices import in_threads

_POINT_VARIANCE = 0.1
"""Each point gets enough islands for this. The log of their mean is then low by half as much."""
_MOST_ISLANDS = 64
_STEP_POINTS = 12
"""At so many points, the time steps are tested against longer ones."""
_MOST_HALVINGS = 4
_NEARBY = 5.0
"""A point counts in the regression if it is within so many sds along each coordinate."""


@dataclasses.dataclass(frozen=True)
class Correction:
    """How particles corrected the Gaussian approximation, on which a search ran.

    Attributes:
        size: The log-likelihood less the approximation, in nats, at the result.
        shift: How far that moved an estimate or a posterior mean at most, in its sds.
        error: How far one may still be off, in the same unit. It is an estimate.
        points: The number of parameter values at which particles ran.
    """

    size: float
    shift: float
    error: float
    points: int


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Lead(GaussianLikelihood):
    """The Gaussian approximation, with the correction added to the last row of `evaluate`."""

    space: ParameterSpace
    correction: Polynomial | None
    noise: float = dataclasses.field(metadata={"static": True})
    """The accuracy that a search on it aims at."""
    is_checked: bool = dataclasses.field(metadata={"static": True})

    @property
    def traits(self) -> Traits:
        return Traits(noise=self.noise, step_cost=1 + self.job.chain.size**2 / 20)

    def evaluate(self, params: Params, *, gradient: bool) -> tuple[Solution, Any]:
        solution, slopes = super().evaluate(params, gradient=gradient)
        space, values, slopes = self.space, solution.pointwise.copy(), dict(slopes or {})
        if self.correction is not None:
            position = np.clip(space.unconstrain(space.join(params)), -700, 700)
            values[-1] += self.correction(position[None])[0]
            added = space.split(self.correction.gradient(position) / space.jacobian(position))
            slopes |= {name: slopes[name] + x for name, x in added.items()}
        return solution._replace(pointwise=values, error_bound=np.zeros(len(values))), slopes

    def findings(self, maximum: Params | None = None) -> list[Finding]:
        return [] if self.is_checked else super().findings(maximum)


class Points(NamedTuple):
    """The particles' results less the Gaussian ones. The first axis is the point."""

    positions: np.ndarray
    pointwise: np.ndarray
    gradients: np.ndarray

    @property
    def usable(self) -> np.ndarray:
        return np.isfinite(self.pointwise).all(axis=1) & np.isfinite(self.gradients).all(axis=1)

    def at(self, chosen: Any) -> "Points":
        return Points(*(x[chosen] for x in self))

    def regression(self, frame: Frame) -> Polynomial:
        nearby = np.all(np.abs(frame.coordinates(self.positions)) < _NEARBY, axis=1)
        if len((own := self.at(self.usable & nearby)).positions) < 4:
            raise SolverError(
                "The particles failed at nearly all points around the Gaussian approximation's "
                "estimates. " + Status.TOO_FEW_PARTICLES.message
            )
        return regress(frame, own.positions, own.pointwise.sum(axis=1), own.gradients)


class Corrector:
    """Positions are on the unconstrained scale of `space`. The same calls give the same results."""

    def __init__(self, loglik: GuidedLikelihood, space: ParameterSpace, progress: Progress) -> None:
        self.space, self.progress = space, progress
        self.gaussian = GaussianLikelihood.like(loglik)
        self.particles = loglik if isinstance(loglik, ParticleLikelihood) else None
        """None if the user asked for the approximation alone."""
        self.correction: Polynomial | None = None
        rows = loglik.pieces.intervals
        self.points = Points(*(np.zeros((0, n)) for n in (space.size, rows, space.size)))
        self.rng = np.random.default_rng(loglik.options.seed)
        self.variance = 0.0
        """That of the particles' value at one point."""
        self.top = math.nan
        """Their value at the maximum, once that is found."""
        self._level, self._islands, self._has_steps, self._runs = 0.0, 1, False, 0
        self._has_rival = False

    def lead(self, noise: float) -> Lead:
        own = {"space": self.space, "correction": self.correction, "noise": noise}
        return Lead.like(self.gaussian, **own, is_checked=self.particles is not None)

    def prepare(self, position: np.ndarray) -> None:
        """Compile all programs side by side, and size the path for this point."""
        self.progress.phase("Compiling")
        params = self._params(position)
        programs = [*self.gaussian.compilations(params)]
        programs += self.particles.compilations(params) if self.particles else []
        in_threads(lambda compile_: compile_(), programs, self._threads)
        self.gaussian = self.gaussian.adapted(params)

    def value(self, position: np.ndarray, atol: float = 0.0) -> Solution:
        """The particles' own, within their tolerance or this. It sets the effort for each point."""
        assert self.particles is not None
        sized = ParticleLikelihood.like(self.gaussian, size=self.particles.size)
        found, solution, sample = sized.relaxed(Slack(atol=atol)).met(self._params(position))
        if sample.status != Status.OK:
            point = self.space.describe(self.space.constrain(position))
            raise SolverError(f"The likelihood cannot be used at {point}. " + sample.status.message)
        self.particles, self._has_steps = found, sample.has_steps
        self._has_rival |= sample.has_rival
        self._level = max(self._level, sample.level)
        self._islands = int(np.clip(math.ceil(sample.variance / _POINT_VARIANCE), 1, _MOST_ISLANDS))
        self.variance = sample.variance / self._islands
        return solution

    def scatter(self, position: np.ndarray) -> float:
        """Roughly the relative variance of one island. It is infinite if they fail."""
        assert self.particles is not None
        found = self.particles.sampled(
            self._params(position), level=0, islands=4, run=0, thorough=False
        )
        return found.variance if np.isfinite(found.pointwise).all() else math.inf

    def calibrate(self, frame: Frame, positions: np.ndarray, allowed: float) -> None:
        """Choose the islands, and steps whose error moves no estimate by `allowed` sds."""
        assert self.particles is not None
        self.progress.phase("Correcting by particles")
        self.value(frame.centre, DEFAULT_ATOL)
        positions = positions[:_STEP_POINTS]
        fine = self._measured(positions, self._level)
        coarse = self._measured(positions, self._level - 1) if self._has_steps else None
        for _ in range(_MOST_HALVINGS if coarse else 0):
            assert coarse is not None
            change = Points(positions, *(a - b for a, b in zip(fine[1:], coarse[1:], strict=True)))
            found, linear = change.regression(frame), frame.slopes(frame.centre[None])[0]
            # For an error of order 2, a third of the change is left.
            if np.all(np.abs(linear @ found.coefficients) - 2 * found.errors(linear) < 3 * allowed):
                break
            self._level += 1
            coarse, fine = fine, self._measured(positions, self._level)
        self.points = fine

    def measure(self, positions: np.ndarray) -> None:
        self.progress.phase("Correcting by particles")
        new = self._measured(positions, self._level)
        self.points = Points(*map(np.concatenate, zip(self.points, new, strict=True)))

    def failure_notes(self) -> list[str]:
        """A warning if the particles failed at more than a few points."""
        failed, count = np.sum(~self.points.usable), len(self.points.usable)
        text = (
            f"The particles failed at {failed} of {count} points around the estimates, so the "
            "correction may be wrong there. Fix some parameters, or give narrower priors."
        )
        return [text] if failed > 0.1 * count else []

    @property
    def _threads(self) -> int:
        is_alone = jax.process_count() == 1 and self.gaussian.options.mesh is None
        return min(os.cpu_count() or 1, 8) if is_alone else 1

    def _params(self, position: np.ndarray) -> dict[str, Any]:
        return self.space.params(self.space.constrain(position))

    def _measured(self, positions: np.ndarray, level: float) -> Points:
        assert self.particles is not None
        sampled = functools.partial(self.particles.sampled, level=level, islands=self._islands)

        def difference(job: tuple[int, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
            params = self._params(job[1])
            solution, slopes = self.gaussian.evaluate(params, gradient=True)
            found = sampled(params, run=job[0], thorough=self._has_rival)
            self.progress.evaluated()
            gradient = self.space.join(found.gradient) - self.space.join(slopes or {})
            return found.pointwise - solution.pointwise, gradient * self.space.jacobian(job[1])

        jobs = list(enumerate(positions, self._runs + 1))
        self._runs += len(jobs)
        with np.errstate(invalid="ignore"):
            found = in_threads(difference, jobs, self._threads)
        return Points(positions, *map(np.array, zip(*found, strict=True)))

"""The exact posterior on the host: its density, its modes and their curvature.

Each mode comes with its Laplace approximation, a normal distribution whose covariance is the
inverse Hessian there. Distances "in sds" are Mahalanobis distances under it, and differences of
log-density are in nats.

There are two unconstrained scales. `Posterior.space` takes the prior's bounds to infinity, and the
sampler moves in it. `evaluate.space` ignores the prior, and the surrogate is built in it.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tensir_jax.inference.evaluator import ROUGH, Evaluator
from tensir_jax.inference.optimize.estimated import minimum
from tensir_jax.inference.optimize.fit import MAX_ITERATIONS, Fit, starting_point
from tensir_jax.inference.optimize.owlqn import Point, Problem, owlqn
from tensir_jax.inference.parameter_vector import ParameterSpace
from tensir_jax.inference.priors import Terms
from tensir_jax.inference.surrogate.plateau import Total
from tensir_jax.likelihoods.base import Params

_TOLERANCE = 0.02
"""In sds. A mode only places the chains and the surrogate."""
_FIT_TOLERANCE = 0.3
"""A fit may stand in for the mode if it is within so many sds of it."""
_PRIOR_BEND = 0.1
"""For that, the prior must also have less than this share of the curvature."""
_SLOW = 50
"""There are fewer probes if so many evaluations take as long as a compilation."""
_RADII = (4.0, 9.0, 18.0)
"""The probes' distances in sds."""
_FEWER_RADII = (6.0, 18.0)
"""The same where evaluations are slow."""
_FARTHEST = 4.0
"""A probe's limit in a log-rate. Wild rates are slow to evaluate."""
_NEGLIGIBLE = 15
"""Nats below the top at which a mode is dropped."""
_CUTOFF = 25
"""Nats below the top at which a probe may fail."""
_DEAD_END = 150
"""Nats below the top at which a direction is given up."""
_NOT_CONCAVE = 0.5
"""Nats by which a probe must break concavity."""
_HIGH = 20
"""Nats within which a probe may be too near the top."""
_CLIMBS = 6
"""The probes to climb from."""
_CLIMBS_WITH_PLATEAU = 2
"""Fewer, since climbs along a plateau are slow."""
_SHORT_CLIMB = (0.1, 30)
"""The tolerance and the steps that show which mode a climb leads to."""


class Mode(NamedTuple):
    """A local maximum of the posterior, in `Posterior.space`."""

    position: np.ndarray
    log_density: Any
    covariance: np.ndarray

    @property
    def log_mass(self) -> float:
        """The mass of the Laplace approximation, up to a factor that all modes share."""
        return self.log_density + np.linalg.slogdet(self.covariance)[1] / 2

    def distance(self, position: np.ndarray) -> float:
        """In sds."""
        offset = position - self.position
        return float(np.sqrt(offset @ np.linalg.solve(self.covariance, offset)))


class Posterior:
    """Likelihood times prior, over `space`, which is unconstrained within the prior's bounds."""

    def __init__(self, evaluate: Evaluator, terms: Terms) -> None:
        self.evaluate, self.terms = evaluate, terms
        self.space = dataclasses.replace(evaluate.space, low=terms.low, high=terms.high)
        self.edges = evaluate.space.unconstrain(np.array([terms.low, terms.high]))
        """The prior's bounds in the evaluator's space. Sides × entries."""

    def problem(self, *, widen: bool = True, total: Total | None = None) -> Problem:
        """Minus the log-density, to minimise. `total` stands in for the exact likelihood."""
        return self._problem(self.space, widen, total)

    def unbounded_problem(self, *, widen: bool) -> Problem:
        """`problem` in the evaluator's space. The cost is infinite beyond `edges`."""
        inner = self._problem(self.evaluate.space, widen, None)

        def cost(position: np.ndarray) -> tuple[float, np.ndarray]:
            inside = np.all((self.edges[0] <= position) & (position <= self.edges[1]))
            return inner.smooth(position) if inside else (np.inf, np.zeros_like(position))

        return inner._replace(smooth=cost)

    def unbounded(self, mode: Mode) -> tuple[np.ndarray, np.ndarray]:
        """A mode's position and covariance in the evaluator's space."""
        plain = self.evaluate.space
        peak = plain.unconstrain(self.space.constrain(mode.position))
        slope = np.exp(self.space.log_jacobian(mode.position) - plain.log_jacobian(peak))
        return peak, mode.covariance * np.outer(slope, slope)

    def log_prior(self, positions: np.ndarray) -> np.ndarray:
        """The prior's log-density in the evaluator's space."""
        inside = (self.edges[0] <= positions) & (positions <= self.edges[1])
        with np.errstate(all="ignore"):
            prior = self.terms.log_density_at(self.evaluate.space, positions)
        return np.where(inside & np.isfinite(prior), prior, -np.inf).sum(axis=-1)

    def _problem(self, space: ParameterSpace, widen: bool, total: Total | None) -> Problem:
        def cost(position: np.ndarray) -> tuple[float, np.ndarray]:
            with np.errstate(all="ignore"):
                values = space.constrain(position)
                prior = np.sum(self.terms.log_density_at(space, position))
                pull = self.terms.gradient(values)
            if not np.isfinite([prior, *pull]).all():
                return np.inf, np.zeros_like(position)
            loglik, score = total(values) if total else self.evaluate(values, widen=widen)[:2]
            gradient = (score + pull) * space.jacobian(position)
            return -loglik - prior, -gradient - space.log_jacobian_gradient(position)

        prepare = None if total else partial(self.evaluate.prepare, space)
        return Problem(cost, np.isfinite(space.low), np.zeros(space.size), prepare)

    def loglik_at(self, mode: Mode) -> float:
        """The log-likelihood at a mode, without solving again."""
        prior = self.terms.log_density_at(self.space, mode.position)
        return float(mode.log_density - np.sum(prior))

    def mode(self, start: Fit | Params | None) -> Mode:
        """The mode that is reached from `start`."""
        problem, space = self.problem(), self.space
        begin = partial(starting_point, evaluate=self.evaluate, space=space)
        if not isinstance(start, Fit):
            return self._climb(problem, partial(begin, start=start))
        # A fit may have ended at the edge of a range, or have fixed a parameter there.
        params = {name: x for name, x in start.params.items() if name not in space.fixed}
        if self.evaluate.loglik.traits.noise and not start.converged:
            return self._climb(problem, partial(begin, start=None))
        point = begin(problem, start=params if start.converged else None)
        return self._mode_at_fit(start, point) or self._climb(problem, lambda _: point)

    def modes(self, first: Mode) -> list[Mode]:
        """`first` and any other mode of weight that a few probes reveal, heaviest first.

        A concave function lies below each of its tangent planes. A probe whose plane passes below
        another probe is on the slope of another hill, or in a heavy tail, so climb from it. So too
        from one that is far higher than the first mode's curvature predicts.
        """
        problem = self.problem(widen=False)
        top = Point(first.position, -first.log_density, np.zeros_like(first.position))
        # Far points can be very slow to evaluate exactly, and a low one shows no hill.
        with self.evaluate.relaxed(ROUGH, self.loglik_at(first) - _CUTOFF):
            probes = [top, *(p for p in self._probes(problem, first) if np.isfinite(p.cost))]

        def suspect(p: Point) -> bool:
            planes = (p.cost + p.gradient @ (q.position - p.position) - q.cost for q in probes)
            # The Laplace approximation falls by distance² / 2. Allow it twice the width, and more.
            too_high = p.cost - top.cost < min(first.distance(p.position) ** 2 / 8 - 2, _HIGH)
            return too_high or bool(max(planes) > _NOT_CONCAVE)

        # Every probe on a plateau is a suspect, and its walk has been over them already.
        modes, climbs = [first], _CLIMBS_WITH_PLATEAU if self.evaluate.plateaus else _CLIMBS
        for probe in sorted(filter(suspect, probes[1:]), key=lambda p: p.cost)[:climbs]:
            point = owlqn(problem, probe, *_SHORT_CLIMB)[0]
            if min(mode.distance(point.position) for mode in modes) > 1:
                found = self._climb(problem, lambda _, point=point: point)
                if min(mode.distance(found.position) for mode in modes) > 1:
                    modes.append(found)
        modes.sort(key=lambda mode: -mode.log_mass)
        return [mode for mode in modes if mode.log_mass > modes[0].log_mass - _NEGLIGIBLE]

    def _probes(self, problem: Problem, mode: Mode) -> Iterator[Point]:
        """Points along the axes of the mode's ellipse, and the mode's mirror images."""
        space, centre = self.space, mode.position
        axes = np.linalg.cholesky(mode.covariance).T
        # A mode that only the nearest probes would show has a low pass, which chains can cross.
        radii = _FEWER_RADII if self.evaluate.worth_compiling(_SLOW) else _RADII
        directions = np.concatenate([axes, -axes])
        for radius in radii:
            limits = _FARTHEST / np.abs(directions * problem.logarithmic).max(1, initial=1e-300)
            probes = problem.at_each([*centre + np.minimum(radius, limits)[:, None] * directions])
            yield from probes
            high = [probe.cost <= _DEAD_END - mode.log_density for probe in probes]
            directions = directions[(radius < limits) & np.array(high, bool)]
        # Many models cannot tell two rates apart, or the sign of a real parameter.
        values, entries = space.constrain(centre), np.arange(space.size)
        images = [np.where(entries == i, -values, values) for i in entries]
        images += [values[list(order)] for order in itertools.permutations(entries)][1:]
        for image in images:
            if np.all((space.low < image) & (image < space.high)):
                position = space.unconstrain(image)
                if np.abs((position - centre) * problem.logarithmic).max() <= _FARTHEST:
                    yield problem.at(position)

    def _climb(self, problem: Problem, begin: Callable[[Problem], Point]) -> Mode:
        """The mode above `begin`'s point, with a covariance that has a Cholesky factor."""
        best = minimum(self.evaluate, problem, begin, _TOLERANCE, MAX_ITERATIONS)
        # Where the curvature says nothing, begin with unit width. Warm-up finds the real one.
        unknown = best.flat | (np.diag(best.covariance) == 0)
        covariance = best.covariance * np.outer(~unknown, ~unknown) + np.diag(unknown)
        covariance += 1e-9 * np.diag(np.diag(covariance))
        return Mode(best.point.position, -best.point.cost, covariance)

    def _mode_at_fit(self, fit: Fit, point: Point) -> Mode | None:
        """The fit's own estimate and curvature, if the prior hardly moves them."""
        plain, space = self.evaluate.space, self.space
        estimated = [name for name, error in fit.stderr.items() if np.any(error != 0)]
        if estimated != [spec.name for spec in space.specs] or np.isnan(fit.covariance).any():
            return None
        values = space.join(fit.params)
        if not np.allclose(space.constrain(point.position), values, rtol=1e-9, atol=0):
            return None
        slope = plain.jacobian(plain.unconstrain(values)) / space.jacobian(point.position)
        covariance = fit.covariance * np.outer(slope, slope)
        # A prior's curvature matters even where its slope is zero.
        step, here = np.sqrt(np.diag(covariance)), point.position
        with np.errstate(all="ignore"):
            prior = [self.terms.log_density_at(space, x) for x in (here - step, here, here + step)]
            bent = not np.all(np.abs(prior[0] - 2 * prior[1] + prior[2]) < _PRIOR_BEND)
        if bent or point.gradient @ covariance @ point.gradient > _FIT_TOLERANCE**2:
            return None
        return Mode(here, -point.cost, covariance)

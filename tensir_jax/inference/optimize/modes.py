"""The exact posterior on the host: its density, its modes and their curvature."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from tensir_jax.inference.evaluator import Evaluator
from tensir_jax.inference.optimize.fit import Fit
from tensir_jax.inference.optimize.newton import first_usable, minimise
from tensir_jax.inference.optimize.owlqn import Point, Problem, descend
from tensir_jax.inference.parameter_vector import Space
from tensir_jax.inference.priors import Terms
from tensir_jax.inference.surrogate.plateau import Total
from tensir_jax.likelihoods.base import Params

ROUGH = 1e-3
"""The error that is allowed in a value that only places something."""
_TOLERANCE = 0.02
"""In standard deviations. The mode only places the chains and the table."""
_FARTHEST = 4.0
"""How far from the mode a log-rate is probed. Wild rates are slow to evaluate."""


class Mode(NamedTuple):
    position: np.ndarray
    log_density: Any
    covariance: np.ndarray

    @property
    def log_mass(self) -> float:
        return self.log_density + np.linalg.slogdet(self.covariance)[1] / 2

    def distance(self, position: np.ndarray) -> float:
        offset = position - self.position
        return float(np.sqrt(offset @ np.linalg.solve(self.covariance, offset)))


class Posterior:
    """Likelihood times prior, over `space`, which is unconstrained within the prior's bounds."""

    def __init__(self, evaluate: Evaluator, terms: Terms) -> None:
        self.evaluate, self.terms = evaluate, terms
        self.space = dataclasses.replace(evaluate.space, low=terms.low, high=terms.high)
        self.edges = evaluate.space.unconstrained(np.array([terms.low, terms.high]))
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

        return dataclasses.replace(inner, smooth=cost)

    def unbounded(self, mode: Mode) -> tuple[np.ndarray, np.ndarray]:
        """A mode's position and covariance in the evaluator's space."""
        plain = self.evaluate.space
        peak = plain.unconstrained(self.space.natural(mode.position))
        slope = np.exp(self.space.log_slope(mode.position) - plain.log_slope(peak))
        return peak, mode.covariance * np.outer(slope, slope)

    def log_prior(self, positions: np.ndarray) -> np.ndarray:
        """The prior's log-density in the evaluator's space."""
        plain = self.evaluate.space
        inside = (self.edges[0] <= positions) & (positions <= self.edges[1])
        with np.errstate(all="ignore"):
            prior = self.terms.log_density(plain.natural(positions)) + plain.log_slope(positions)
        return np.where(inside & np.isfinite(prior), prior, -np.inf).sum(axis=-1)

    def _problem(self, space: Space, widen: bool, total: Total | None) -> Problem:
        def cost(position: np.ndarray) -> tuple[float, np.ndarray]:
            with np.errstate(all="ignore"):
                values, log_slope = space.natural(position), space.log_slope(position)
                prior = np.sum(self.terms.log_density(values) + log_slope)
                pull = self.terms.gradient(values)
            if not np.isfinite([prior, *pull]).all():
                return np.inf, np.zeros_like(position)
            loglik, score = total(values) if total else self.evaluate(values, widen=widen)[:2]
            gradient = (score + pull) * np.exp(log_slope)
            return -loglik - prior, -gradient - space.log_slope_gradient(position)

        def prepare(positions: Sequence[np.ndarray]) -> None:
            self.evaluate.prepare(list(map(space.natural, positions)))

        unpenalised = np.zeros(space.size)
        return Problem(cost, np.isfinite(space.low), unpenalised, None if total else prepare)

    def loglik_at(self, mode: Mode) -> float:
        prior = self.terms.log_density(self.space.natural(mode.position))
        return float(mode.log_density - np.sum(prior + self.space.log_slope(mode.position)))

    def mode(self, start: Fit | Params | None) -> Mode:
        """The mode that is reached from `start`."""
        problem, space = self.problem(), self.space
        params = start.params if isinstance(start, Fit) else start
        if isinstance(start, Fit):
            # A fit may have ended at the edge of a range, or have fixed a parameter there.
            params = {name: x for name, x in start.params.items() if name not in space.fixed}
            params = params if start.converged else None
        point = first_usable(problem, self.evaluate.starts(space, params))
        if point is None:
            first = next(self.evaluate.starts(space, params))
            raise self.evaluate.failure(space.natural(first), "the start")
        if isinstance(start, Fit) and (mode := self._mode_at_fit(start, point)):
            return mode
        return self._climb(problem, point)

    def modes(self, first: Mode) -> list[Mode]:
        """`first` and any other mode of weight that a few probes reveal, heaviest first.

        A concave function lies below each of its tangent planes. A probe whose plane passes below
        another probe is on the slope of another hill, or in a heavy tail, so climb from it. So too
        from one that is far higher than the first mode's curvature predicts.
        """
        problem = self.problem(widen=False)
        top = Point(first.position, -first.log_density, np.zeros_like(first.position))
        # Far points can be very slow to evaluate exactly, and a low one shows no hill.
        with self.evaluate.roughly(ROUGH, self.loglik_at(first) - 25):
            probes = [top, *(p for p in self._probes(problem, first) if np.isfinite(p.cost))]

        def suspect(p: Point) -> bool:
            planes = (p.cost + p.gradient @ (q.position - p.position) - q.cost for q in probes)
            too_high = p.cost - top.cost < min(first.distance(p.position) ** 2 / 8 - 2, 20)
            return too_high or bool(max(planes) > 0.5)

        # Every probe on a plateau is a suspect, and its walk has been over them already.
        modes, climbs = [first], 2 if self.evaluate.plateaus else 6
        for probe in sorted(filter(suspect, probes[1:]), key=lambda p: p.cost)[:climbs]:
            point = descend(problem, probe, 0.1, 30).point
            if min(mode.distance(point.position) for mode in modes) > 1:
                found = self._climb(problem, point)
                if min(mode.distance(found.position) for mode in modes) > 1:
                    modes.append(found)
        modes.sort(key=lambda mode: -mode.log_mass)
        return [mode for mode in modes if mode.log_mass > modes[0].log_mass - 15]

    def _probes(self, problem: Problem, mode: Mode) -> Iterator[Point]:
        """Points along the axes of the mode's ellipse, and the mode's mirror images."""
        space, centre = self.space, mode.position
        axes = np.linalg.cholesky(mode.covariance).T
        # A mode that only the nearest probes would show has a low pass, which chains can cross.
        radii = (6.0, 18.0) if self.evaluate.worth_compiling(50) else (4.0, 9.0, 18.0)
        directions = np.concatenate([axes, -axes])
        for radius in radii:
            limits = _FARTHEST / np.abs(directions * problem.logarithmic).max(1, initial=1e-300)
            probes = problem.at_each([*centre + np.minimum(radius, limits)[:, None] * directions])
            yield from probes
            high = [probe.cost <= 150 - mode.log_density for probe in probes]
            directions = directions[(radius < limits) & np.array(high, bool)]
        # Many models cannot tell two rates apart, or the sign of a real parameter.
        values, entries = space.natural(centre), np.arange(space.size)
        images = [np.where(entries == i, -values, values) for i in entries]
        images += [values[list(order)] for order in itertools.permutations(entries)][1:]
        for image in images:
            if np.all((space.low < image) & (image < space.high)):
                position = space.unconstrained(image)
                if np.abs((position - centre) * problem.logarithmic).max() <= _FARTHEST:
                    yield problem.at(position)

    def _climb(self, problem: Problem, point: Point) -> Mode:
        best = minimise(problem, point, tolerance=_TOLERANCE, max_iterations=1000)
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
        if not np.allclose(space.natural(point.position), values, rtol=1e-9, atol=0):
            return None
        slope = np.exp(plain.log_slope(plain.unconstrained(values)))
        slope /= np.exp(space.log_slope(point.position))
        covariance = fit.covariance * np.outer(slope, slope)
        # A prior's curvature matters even where its slope is zero.
        step, here = np.sqrt(np.diag(covariance)), point.position
        with np.errstate(all="ignore"):
            prior = [
                self.terms.log_density(space.natural(x)) + space.log_slope(x)
                for x in (here - step, here, here + step)
            ]
            bent = not np.all(np.abs(prior[0] - 2 * prior[1] + prior[2]) < 0.1)
        if bent or point.gradient @ covariance @ point.gradient > 0.3**2:
            return None
        return Mode(here, -point.cost, covariance)

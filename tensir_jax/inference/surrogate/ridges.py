"""The search for ridges of the posterior that run toward fast rates.

A ridge is a profile of the posterior: one rate is moved in steps of a factor of e, and the others
are optimised at each *station*. The walk ends where the posterior is negligible, or where the
likelihood has stopped changing while its cost keeps growing. That is a `Plateau`.

Positions are in the evaluator's space. `cost` is minus the log-posterior, `work` is computing time
as in `Evaluator.work`, and `nats` is how far below its top the posterior stops mattering.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tensir_jax.inference.evaluator import ROUGH
from tensir_jax.inference.optimize.modes import Mode, Posterior
from tensir_jax.inference.optimize.newton import hessian_at, newton_steps
from tensir_jax.inference.optimize.owlqn import Point
from tensir_jax.inference.optimize.ridge import given_lead
from tensir_jax.inference.surrogate.chebyshev import largest_error
from tensir_jax.inference.surrogate.plateau import Plateau

_LOOSE = 0.1
"""The least sd of a log-rate that is worth a walk. A plateau is about 1 / (2 sd²) nats down."""
_MARGIN = 3.0
"""How far past `nats` a walk goes."""
_CUTOFF = 60.0
"""How far below the mode a point need not be solved at all. Such points are the slowest."""
_CENTRED = 0.3
"""How close to the crest a station must be, in sds."""
_STRIDE = 0.5
"""The step near a knee, in the log-rate. It is short, as the knee sets the cost of the run."""
_MORE_WORK = 1.5
"""The growth in work from one station to the next which shows that these rates set it."""
_PATIENCE = 4
"""The stations after which a walk without such growth is given up."""
_EXACT = 1e-6
"""An error that there is no point in reducing, since a surrogate has as much."""
_CHEAP = 4e4
"""The work of one evaluation up to which an exact knee is sought."""
_COSTLY = 4e5
"""The same for a harmless knee."""
_LEAST_FACTOR = 20.0
"""However costly the mode is, a walk may go on until the work is so many times as much."""
_LENGTH = {-1: 15.0, 1: 1.0}
"""How far a plateau reaches in the log-rates, by its power, with a prior as wide as the default."""
_MOST_STATIONS = 40
"""With the default prior, nothing is left this many factors of e from its centre."""


class Station(NamedTuple):
    """A point on a ridge. Rates are logarithms."""

    point: Point
    pointwise: np.ndarray
    work: float


class Course(NamedTuple):
    """A ridge, from its slow end to its fast one."""

    normal: np.ndarray
    """As in `Plateau`."""
    stations: list[Station]
    widths: list[np.ndarray]
    """At each station, a root of the covariance across the ridge. Entries × (entries − 1)."""


def find_ridges(posterior: Posterior, mode: Mode, nats: float) -> list["Walker"]:
    """The walks from `mode` that ended on a plateau.

    The evaluator is told of each plateau, so that nothing faster than its knee is ever solved.
    """
    evaluate, found = posterior.evaluate, []
    space = evaluate.space
    loose = space.positive & (np.diag(posterior.unbounded(mode)[1]) > _LOOSE**2)
    # A negative sign is for a duration, which is fast when it is small.
    for sign, entry in itertools.product((1.0, -1.0), np.flatnonzero(loose)):
        if any(plateau.direction[entry] * sign > 0 for plateau in evaluate.plateaus):
            continue
        normal = sign * (np.arange(space.size) == entry)
        walker = Walker(posterior, mode, normal, nats)
        if plateau := walker.walk():
            evaluate.plateaus += (plateau,)
            found.append(walker)
    return found


class Walker:
    """Follows the posterior from a mode, as `normal @ position` grows."""

    def __init__(self, posterior: Posterior, mode: Mode, normal: np.ndarray, nats: float) -> None:
        position, covariance = posterior.unbounded(mode)
        self.evaluate, self.space = posterior.evaluate, posterior.evaluate.space
        self.problem, self.widening = (posterior.unbounded_problem(widen=x) for x in (False, True))
        self.edges, self.normal, self.nats = posterior.edges, normal, nats
        self.width = float(np.sqrt(2 * np.pi * normal @ covariance @ normal))
        """The mode's mass along the ridge, in units of its height."""
        tangent, self.across = given_lead(covariance, int(np.argmax(normal != 0)))
        self.heading = tangent * normal.sum()
        self.stations = [self._station(self.problem.at(position))]
        self.top = self.stations[0].point.cost

    def walk(self) -> Plateau | None:
        """Go toward fast rates, and return the plateau if there is one."""
        first = self.stations[0]
        for station in self._follow(first, self.heading):
            last = self.stations[-1]
            self.stations.append(station)
            if self._negligible(station.point.cost):
                return None
            if station.work < _MORE_WORK * last.work or not station.work:
                if len(self.stations) > _PATIENCE and station.work <= _MORE_WORK * first.work:
                    return None
                continue
            # The fall of the posterior holds that of the prior, so it is only a first sign.
            level = abs(station.point.cost - last.point.cost) < 1
            if level or station.work > max(_CHEAP, _LEAST_FACTOR * first.work):
                # Reactions keep their ratios, so each rate moves by a whole power of the speed.
                moved = station.point.position - last.point.position
                if plateau := self._level_off(np.round(moved) * self.space.positive):
                    return plateau
        return None

    def ridge(self) -> Course:
        """The whole ridge with its width. Call it after `walk`."""
        stations = list(self.stations)
        for station in self._follow(stations[0], -self.heading):
            stations.insert(0, station)
            if self._negligible(station.point.cost):
                break
        others, widths = self.normal == 0, []
        for station in stations:
            curvature = hessian_at(self.problem, station.point, others)[np.ix_(others, others)]
            # Where the curvature says little, begin with unit width. The region can grow.
            values, vectors = np.linalg.eigh(curvature)
            covariance = vectors / np.maximum(values, 1.0) @ vectors.T
            widths.append(np.eye(len(others))[:, others] @ np.linalg.cholesky(covariance))
        return Course(self.normal, stations, widths)

    def _follow(self, station: Station, heading: np.ndarray) -> Iterator[Station]:
        """Further stations, until the prior ends or the likelihood fails."""
        expected = np.pi / self.width**2  # the fall to the next station, for a normal density
        cutoff = station.pointwise.sum() - _CUTOFF
        for _ in range(_MOST_STATIONS):
            here, cost = station.point.position, station.point.cost
            ahead = np.clip(here + np.clip(heading, -2, 2), *self.edges)
            if abs(self.normal @ (ahead - here)) < 1e-6:
                return
            with self.evaluate.relaxed(ROUGH, cutoff):
                point = self.problem.at(ahead)
            if not np.isfinite(point.cost):
                # Wider windows slow all that follows, so they are only for points that matter.
                if self._negligible(cost + expected):
                    return
                if not np.isfinite((point := self.widening.at(ahead)).cost):
                    return
            with self.evaluate.relaxed(ROUGH, cutoff):
                gain = float(point.gradient @ self.across @ point.gradient) / 2
                # The curvature is the mode's, so allow for twice the gain that it predicts.
                if not self._negligible(point.cost - 2 * gain):
                    point = newton_steps(self.problem, point, self.across, _CENTRED)[0]
                station = self._station(point)
            if not np.isfinite(station.pointwise).all():  # it was below the cutoff
                station = self._station(point)
            yield station
            heading, expected = point.position - here, 2 * max(point.cost - cost, 0.0)

    def _level_off(self, direction: np.ndarray) -> Plateau | None:
        """Go straight on from the last station, until the likelihood is level or too costly."""
        stations, station = [], self.stations[-1]
        behind = self._likelihood_at(station.point.position - _STRIDE * direction)
        here = self._likelihood_at(station.point.position)
        while behind and here and len(stations) < _MOST_STATIONS:
            # Where the prior ends the ridge, no plateau is needed.
            point = self.widening.at(here.point.position + _STRIDE * direction)
            if (
                not np.isfinite(point.cost)
                or (ahead := self._likelihood_at(point.position)) is None
            ):
                break
            plateau = self._beyond(behind, here, ahead, direction, station.point.cost)
            good = plateau.error < _EXACT if ahead.work < _CHEAP else plateau.harmless
            if good or ahead.work > max(_COSTLY, _LEAST_FACTOR * self.stations[0].work):
                self.stations += stations
                return plateau
            if plateau.error > 1 or self._negligible(point.cost):
                break
            behind, here, station = here, ahead, ahead._replace(point=point)
            stations.append(station)
        return None

    def _beyond(
        self, behind: Station, here: Station, ahead: Station, direction: np.ndarray, cost: float
    ) -> Plateau:
        """The plateau with its knee `here`, where minus the log-posterior is `cost`."""
        earlier, later = here.point.cost - behind.point.cost, ahead.point.cost - here.point.cost
        # A loss that grows from step to step is a leak. Anything else is taken to fade.
        power = 1 if later > max(earlier, _EXACT) and earlier > 0 else -1
        growth = np.expm1(power * _STRIDE) / power
        slope = (ahead.pointwise - here.pointwise) / growth
        tilt = (ahead.point.gradient - here.point.gradient) / growth
        # The whole correction counts as error. So does its tilt, taken two sds off the crest.
        error = max(largest_error(slope), 2 * np.sqrt(max(tilt @ self.across @ tilt, 0.0)))
        height = np.exp(min(self.top - cost + max(slope.sum(), 0.0), 0.0))
        share = min(height * _LENGTH[power] / self.width, 1.0)
        knee = self.normal @ here.point.position
        return Plateau(
            normal=self.normal,
            direction=direction,
            knee=knee,
            slope=slope,
            power=np.float64(power),
            error=error,
            share=share,
        )

    def _likelihood_at(self, position: np.ndarray) -> Station | None:
        """A station whose point has the log-likelihood alone, or None if that fails."""
        found = self.evaluate(self.space.constrain(position))
        if not np.isfinite(found.total):
            return None
        slope = found.gradient * self.space.jacobian(position)
        return self._station(Point(position, -found.total, -slope))

    def _station(self, point: Point) -> Station:
        solution = self.evaluate(self.space.constrain(point.position)).solution
        return Station(point, np.ravel(solution.pointwise), self.evaluate.work(solution))

    def _negligible(self, cost: float) -> bool:
        """Whether a cost is too high to matter, beside the best station so far."""
        self.top = min(self.top, self.stations[-1].point.cost)
        return cost > self.top + self.nats + _MARGIN

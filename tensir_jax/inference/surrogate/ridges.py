"""The search for ridges of the posterior that run toward fast rates.

A ridge is a profile of the posterior: one rate is moved in steps of a factor of e, and the others
are optimised at each *station*. The walk ends where the posterior is negligible, or where the
likelihood has stopped changing while its cost keeps growing. That is a `Plateau`.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tensir_jax.inference.optimize.modes import ROUGH, Mode, Posterior
from tensir_jax.inference.optimize.newton import hessian_at, polish
from tensir_jax.inference.optimize.owlqn import Point
from tensir_jax.inference.surrogate.chebyshev import worst
from tensir_jax.inference.surrogate.plateau import Plateau

_LOOSE = 0.1
"""The least sd of a log-rate that is worth a walk. A plateau is about 1 / (2 sd²) nats down."""
_MARGIN = 3.0
"""How far below the depth that matters a walk goes, in nats."""
_HOPELESS = 60.0
"""A point this far below the mode need not be solved. Such points are the slowest."""
_CENTRED = 0.3
"""How close to the crest a station must be, in sds."""
_STRIDE = 0.5
"""The step near a knee, in the log-rate. It is short, as the knee sets the cost of the run."""
_PATIENCE = 4
"""The stations after which a walk that has not made the likelihood any dearer is given up."""
_DEARER = 1.5
"""The growth in cost from one station to the next which shows that these rates set the cost."""
_EXACT = 1e-6
"""An error that there is no point in reducing, since a table has as much."""
_CHEAP, _DEAR = 4e4, 4e5
"""The work of one evaluation, in steps, up to which an exact or a harmless knee is sought."""
_LEAST_REACH = 20.0
"""However dear the mode is, a walk may go on until the work is this many times as much."""
_LENGTH = {-1: 15.0, 1: 1.0}
"""How far a plateau reaches in the log-rates, by its power, with a prior as wide as the default."""
_MOST_STATIONS = 40
"""With the default prior, nothing is left this many factors of e from its centre."""


class Station(NamedTuple):
    """A point on a ridge. Rates are logarithms."""

    point: Point
    pointwise: np.ndarray
    work: float


class Ridge(NamedTuple):
    """A ridge, from its slow end to its fast one."""

    normal: np.ndarray
    """As in `Plateau`."""
    stations: list[Station]
    spreads: list[np.ndarray]
    """At each station, a root of the covariance across the ridge. Entries × (entries − 1)."""


def find_ridges(posterior: Posterior, mode: Mode, depth: float) -> list["Walker"]:
    """The walks from `mode` that ended on a plateau.

    The evaluator is told of each plateau, so that nothing faster than its knee is ever solved.
    """
    evaluate, found = posterior.evaluate, []
    space = evaluate.space
    position, covariance = posterior.unbounded(mode)
    loose = space.positive & (np.diag(covariance) > _LOOSE**2)
    for sign, entry in itertools.product((1.0, -1.0), np.flatnonzero(loose)):
        if any(plateau.direction[entry] * sign > 0 for plateau in evaluate.plateaus):
            continue
        normal = sign * (np.arange(space.size) == entry)
        walker = Walker(posterior, position, covariance, normal, depth)
        if plateau := walker.walk():
            evaluate.plateaus += (plateau,)
            found.append(walker)
    return found


class Walker:
    """Follows the posterior from a mode, as `normal @ position` grows."""

    def __init__(
        self,
        posterior: Posterior,
        position: np.ndarray,
        covariance: np.ndarray,
        normal: np.ndarray,
        depth: float,
    ) -> None:
        self.evaluate, self.space = posterior.evaluate, posterior.evaluate.space
        self.problem, self.widening = (posterior.unbounded_problem(widen=x) for x in (False, True))
        self.edges = posterior.edges
        self.normal, self.depth = normal, depth
        self.width = float(np.sqrt(2 * np.pi * normal @ covariance @ normal))
        """The mode's mass along the ridge, in units of its height."""
        self.heading = covariance @ normal / (normal @ covariance @ normal)
        self.across = covariance - np.outer(self.heading, covariance @ normal)
        """The covariance at the mode, given the rate that is walked."""
        self.across *= np.outer(normal == 0, normal == 0)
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
            if station.work < _DEARER * last.work or not station.work:
                if len(self.stations) > _PATIENCE and station.work <= _DEARER * first.work:
                    return None
                continue
            # The fall of the posterior holds that of the prior, so it is only a first sign.
            level = abs(station.point.cost - last.point.cost) < 1
            if level or station.work > max(_CHEAP, _LEAST_REACH * first.work):
                # Reactions keep their ratios, so each rate moves by a whole power of the speed.
                moved = station.point.position - last.point.position
                if plateau := self._level_off(np.round(moved) * self.space.positive):
                    return plateau
        return None

    def ridge(self) -> Ridge:
        """The whole ridge with its width. Call it after `walk`."""
        stations = list(self.stations)
        for station in self._follow(stations[0], -self.heading):
            stations.insert(0, station)
            if self._negligible(station.point.cost):
                break
        others, spreads = self.normal == 0, []
        for station in stations:
            curvature = hessian_at(self.problem, station.point, others)[np.ix_(others, others)]
            # Where the curvature says little, begin with unit width. The table's box can grow.
            values, vectors = np.linalg.eigh(curvature)
            covariance = vectors / np.maximum(values, 1.0) @ vectors.T
            spreads.append(np.eye(len(others))[:, others] @ np.linalg.cholesky(covariance))
        return Ridge(self.normal, stations, spreads)

    def _follow(self, station: Station, heading: np.ndarray) -> Iterator[Station]:
        """Further stations, until the prior ends or the likelihood fails."""
        expected = np.pi / self.width**2  # the fall to the next station, for a normal law
        floor = station.pointwise.sum() - _HOPELESS
        for _ in range(_MOST_STATIONS):
            here, cost = station.point.position, station.point.cost
            ahead = np.clip(here + np.clip(heading, -2, 2), *self.edges)
            if abs(self.normal @ (ahead - here)) < 1e-6:
                return
            with self.evaluate.roughly(ROUGH, floor):
                point = self.problem.at(ahead)
            if not np.isfinite(point.cost):
                # Wider windows slow all that follows, so they are only for points that matter.
                if self._negligible(cost + expected):
                    return
                if not np.isfinite((point := self.widening.at(ahead)).cost):
                    return
            with self.evaluate.roughly(ROUGH, floor):
                gain = float(point.gradient @ self.across @ point.gradient) / 2
                # The curvature is the mode's, so allow for twice the gain that it predicts.
                if not self._negligible(point.cost - 2 * gain):
                    point = polish(self.problem, point, self.across, _CENTRED)[0]
                station = self._station(point)
            if not np.isfinite(station.pointwise).all():  # it was below the floor
                station = self._station(point)
            yield station
            heading, expected = point.position - here, 2 * max(point.cost - cost, 0.0)

    def _level_off(self, direction: np.ndarray) -> Plateau | None:
        """Go straight on from the last station, until the likelihood is level or too dear."""
        stations, station = [], self.stations[-1]
        behind, here = (self._values(station.point.position - x * direction) for x in (_STRIDE, 0))
        while behind and here and len(stations) < _MOST_STATIONS:
            # Where the prior ends the ridge, no plateau is needed.
            point = self.widening.at(here.point.position + _STRIDE * direction)
            if not np.isfinite(point.cost) or (ahead := self._values(point.position)) is None:
                break
            plateau = self._beyond(behind, here, ahead, direction, station.point.cost)
            good = plateau.error < _EXACT if ahead.work < _CHEAP else plateau.harmless
            if good or self._too_dear(ahead):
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
        power = 1 if later > max(earlier, _EXACT) and earlier > 0 else -1
        stretch = np.expm1(power * _STRIDE) / power
        slope = (ahead.pointwise - here.pointwise) / stretch
        tilt = (ahead.point.gradient - here.point.gradient) / stretch
        # The whole correction counts as error. So does its tilt, taken two sds off the crest.
        error = max(worst(slope), 2 * np.sqrt(max(tilt @ self.across @ tilt, 0.0)))
        height = np.exp(min(self.top - cost + max(slope.sum(), 0.0), 0.0))
        share = min(height * _LENGTH[power] / self.width, 1.0)
        knee = self.normal @ here.point.position
        return Plateau(self.normal, direction, knee, slope, np.float64(power), error, share)

    def _values(self, position: np.ndarray) -> Station | None:
        """A station whose point has the log-likelihood alone, or None if that fails."""
        found = self.evaluate(self.space.natural(position))
        if not np.isfinite(found.total):
            return None
        slope = found.gradient * np.exp(self.space.log_slope(position))
        return self._station(Point(position, -found.total, -slope))

    def _station(self, point: Point) -> Station:
        solution = self.evaluate(self.space.natural(point.position)).solution
        return Station(point, np.ravel(solution.pointwise), self.evaluate.work(solution))

    def _negligible(self, cost: float) -> bool:
        self.top = min(self.top, self.stations[-1].point.cost)
        return cost > self.top + self.depth + _MARGIN

    def _too_dear(self, station: Station) -> bool:
        return station.work > max(_DEAR, _LEAST_REACH * self.stations[0].work)

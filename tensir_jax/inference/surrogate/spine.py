"""Coordinates in which the posterior's ridge is straight, and its cross-sections are round.

The *lead* is the entry that the data determine least. At *stations* along it, the other entries get
a normal approximation, as in the nested Laplace approximation of Rue, Martino and Chopin (2009).
Splines through the stations give its mean m(t) and Cholesky factor L(t) at any value t of the lead.
The coordinates z = (v, u) then stand for t = centre + spread · v, and m(t) + L(t) u for the others.
"""

from typing import Any, NamedTuple

import numpy as np

from tensir_jax.inference.optimize.modes import Mode
from tensir_jax.inference.optimize.ridge import given_lead
from tensir_jax.inference.parameter_vector import namespace
from tensir_jax.inference.surrogate.nodes import Nodes, Solver

MOST_STATIONS = 41
_DEPTH = 11.0
"""The walk ends this far below the top of the lead's marginal. Few runs have a draw out there."""
_FIRST_STEP = 0.8
"""In sds of the lead."""
_LONGEST_FIRST = 0.6
"""The limit on that step in a logarithm."""
_EASY = 0.1
"""A station within so many sds of its guess lengthens the step. This grows with the gap, since a
miss is about 30 times the error of the spline."""
_HARD = 0.7
"""One beyond so many shortens it. This too grows with the gap."""
_LOST = 12.0
"""A station so many sds from its guess is tried closer."""
_LONGER = 1.4
"""The factor for an easy step."""
_SHORTER = 0.75
"""The factor for a hard one."""
_HALVINGS = 3
"""How often a step is tried closer before the walk ends."""
_NEWTON_STEPS = 6
"""The most for one station. They use the curvature of the station before."""
_MOST_CHANGE = 9.0
"""The factor by which a curvature may differ from that at the station before."""
_LEAST_FALL = 0.5
"""Beyond the last station, the marginal falls by at least this for each sd."""


class Spline(NamedTuple):
    """A cubic spline with several outputs, which goes on straight at both ends."""

    knots: Any
    """The origin of each piece. The first piece ends at its own, and padding lies at infinity."""
    coefficients: Any
    """Axes: piece, power, output."""

    @classmethod
    def through(cls, x: np.ndarray, y: np.ndarray) -> "Spline":
        from scipy.interpolate import CubicSpline

        curve = CubicSpline(x, y)
        ends = [np.stack([curve(x[i]), curve(x[i], 1), 0 * y[i], 0 * y[i]])[None] for i in (0, -1)]
        inner = np.moveaxis(curve.c[::-1], 0, 1)
        return cls(np.append(x[0], x), np.concatenate([ends[0], inner, ends[1]]))

    def __call__(self, x: Any, *, slope: bool = False) -> Any:
        """The outputs are on a new last axis. It takes NumPy and JAX arrays alike."""
        xp = namespace(x)
        piece = xp.sum(xp.greater_equal(*xp.broadcast_arrays(x[..., None], self.knots[1:])), -1)
        h, own = (x - self.knots[piece])[..., None], self.coefficients[piece]
        a, b, c, d = (own[..., power, :] for power in range(4))
        return b + h * (2 * c + 3 * h * d) if slope else a + h * (b + h * (c + h * d))

    def padded(self) -> "Spline":
        more = MOST_STATIONS + 1 - len(self.knots)
        knots = np.pad(self.knots, (0, more), constant_values=np.inf)
        return Spline(knots, np.pad(self.coefficients, [(0, more), (0, 0), (0, 0)]))


class Spine(NamedTuple):
    """The map. The spline of `knots` and `sections` gives m and L, whose diagonal is logarithms."""

    lead: Any
    centre: Any
    spread: Any
    knots: np.ndarray
    sections: np.ndarray

    def positions(self, z: np.ndarray) -> np.ndarray:
        """The last axis is the entry."""
        mean, factor, _ = self._section(z[..., 0])
        others = mean + np.einsum("...ij,...j->...i", factor, z[..., 1:])
        return np.insert(others, int(self.lead), self.centre + self.spread * z[..., 0], axis=-1)

    def log_volume(self, z: np.ndarray) -> np.ndarray:
        """What a log-density of positions gains as one of z, up to a constant."""
        return self._section(z[..., 0])[2].sum(axis=-1)

    def coordinates(self, positions: np.ndarray) -> np.ndarray:
        v = (positions[..., self.lead] - self.centre) / self.spread
        mean, factor, _ = self._section(v)
        u = np.linalg.solve(factor, (np.delete(positions, self.lead, -1) - mean)[..., None])
        return np.concatenate([v[..., None], u[..., 0]], axis=-1)

    def data(self, nodes: Nodes) -> np.ndarray:
        """`nodes.data` for the density of z."""
        z, slopes = self.coordinates(nodes.positions), nodes.data[:, 1:]
        others, (_, factor, logs) = np.delete(slopes, self.lead, 1), self._section(z[:, 0])
        drift, turn, growth = self._section(z[:, 0], slope=True)
        drift += np.einsum("nij,nj->ni", turn, z[:, 1:]) + np.exp(logs) * growth * z[:, 1:]
        along = self.spread * slopes[:, self.lead] + np.sum(others * drift + growth, axis=1)
        across = np.einsum("ni,nij->nj", others, factor)
        return np.column_stack([nodes.data[:, 0] + logs.sum(axis=1), along, across])

    def _section(self, v: np.ndarray, *, slope: bool = False) -> tuple[np.ndarray, ...]:
        """m, L and the logarithms of L's diagonal. As slopes, the second has no diagonal."""
        found = Spline(self.knots, self.sections)(v, slope=slope)
        size = int(np.sqrt(found.shape[-1]))
        factor = found[..., size:].reshape(*v.shape, size, size)
        logs = np.diagonal(factor, axis1=-2, axis2=-1)
        diagonal = 0.0 if slope else np.exp(logs)[..., None] * np.eye(size)
        return found[..., :size], np.tril(factor, -1) + diagonal, logs


class _Station(NamedTuple):
    t: float
    mean: np.ndarray
    factor: np.ndarray
    log_mass: float
    miss: float
    """The distance from the guess to `mean`, in sds."""


class Walk:
    """The stations, found by walking from the mode to both sides."""

    def __init__(self, solve: Solver, mode: Mode) -> None:
        self._solve, size = solve, len(mode.position)
        self.failed = Nodes(np.zeros((0, size)), np.zeros((0, size + 1)), np.zeros(0, int))
        """Where the likelihood failed, and so ended the walk."""
        # A real number has no scale to compare, and its ridges are seldom curved.
        logarithmic = np.isfinite(solve.posterior.space.low)
        variances = np.diag(mode.covariance)
        self._lead = lead = int(np.argmax(variances * np.where(logarithmic, 1.0, 1e-30)))
        others = np.arange(size) != lead
        tangent, across = given_lead(mode.covariance, lead)
        self._tangent, within = tangent[others], across[np.ix_(others, others)]
        # Wild rates are slow to solve, and a flat direction's curvature says little.
        shrink = 1 / np.maximum(np.sqrt(np.diag(within)) * logarithmic[others], 1.0)
        factor = shrink[:, None] * np.linalg.cholesky(within)
        log_mass = mode.log_density + np.linalg.slogdet(factor)[1]
        first = _Station(mode.position[lead], mode.position[others], factor, log_mass, 0.0)
        self._height = np.inf
        """The log-posterior that is expected at the next station."""
        self._stations = [self._station(first.t, first.mean, factor) or first]
        self._step = _FIRST_STEP * np.sqrt(variances[lead])
        self._step = min(self._step, _LONGEST_FIRST if logarithmic[lead] else np.inf)
        for side in (1, -1):
            self._walk(side)

    def result(self) -> tuple[Spine, Spline]:
        """The map, and a spline in v of the log-marginal and of the stations' numbers."""
        t, means, factors, masses, _ = map(np.array, zip(*self._stations, strict=True))
        weights = np.exp(masses - masses.max()) * np.gradient(t)
        centre = np.average(t, weights=weights)
        spread = max(np.sqrt(np.average((t - centre) ** 2, weights=weights)), np.diff(t).min())
        v, diagonal = (t - centre) / spread, np.arange(means.shape[1])
        factors[:, diagonal, diagonal] = np.log(factors[:, diagonal, diagonal])
        sections = Spline.through(v, np.hstack([means, factors.reshape(len(t), diagonal.size**2)]))
        along = Spline.through(v, np.column_stack([masses, np.arange(len(t))]))
        for end, sign in ((0, 1), (-1, -1)):
            along.coefficients[end, 1, 0] = sign * max(
                sign * along.coefficients[end, 1, 0], _LEAST_FALL
            )
        return Spine(self._lead, centre, spread, *sections), along

    def _walk(self, side: int) -> None:
        stations, step, halvings = self._stations, self._step, 0
        for _ in range(MOST_STATIONS // 2):
            near = stations[::-side][:3]
            gap = max(each.log_mass for each in stations) - near[0].log_mass
            if gap > _DEPTH:
                return
            self._height = near[0].log_mass - np.linalg.slogdet(near[0].factor)[1]
            if len(near) > 1:
                rise = (near[0].log_mass - near[1].log_mass) / abs(near[0].t - near[1].t)
                self._height += min(rise, 0.0) * step
            t = near[0].t + side * step
            guess = near[0].mean + self._tangent * side * step
            if len(near) > 1 and guess.size:
                known = [each.t - t for each in near], [each.mean for each in near]
                guess = np.polyfit(*known, len(near) - 1)[-1]
            before = self.failed
            found = self._station(t, guess, near[0].factor)
            fall = np.inf if found is None else abs(near[0].log_mass - found.log_mass)
            if fall > 4 + gap and halvings < _HALVINGS:
                step, halvings, self.failed = step / 2, halvings + 1, before
                continue
            # Where the walk cannot go on, the table falls off, and its check will tell.
            if found is None and len(stations) > 1:
                return
            lost = near[0]._replace(t=t, mean=guess, log_mass=near[0].log_mass - _LEAST_FALL)
            stations.insert(len(stations) if side > 0 else 0, found or lost)
            if found is None:
                return
            if found.miss < _EASY * (1 + gap) and fall < 1 + gap / 2:
                step, halvings = step * _LONGER, max(halvings - 1, 0)
            elif found.miss > _HARD * (1 + gap) or fall > 2 + gap:
                step *= _SHORTER

    def _station(self, t: float, guess: np.ndarray, factor: np.ndarray) -> _Station | None:
        """Newton steps with the curvature of `factor`, and then differences at one sd."""
        mean, size = guess, len(guess)
        for _ in range(_NEWTON_STEPS):
            values, slopes = self._across(t, mean[None], factor)
            distance = np.linalg.norm(slopes)
            if not np.isfinite(values[0]) or distance > _LOST:
                return None
            mean = mean + factor @ slopes[0]
            if distance < 1:
                break
        if not size:
            return _Station(t, mean, factor, values[0], 0.0)  # pyright: ignore
        values, slopes = self._across(t, mean + np.vstack([factor.T, -factor.T]), factor)
        if not np.isfinite(values).all():
            return None
        curvature = (slopes[size:] - slopes[:size]) / 2
        scales, axes = np.linalg.eigh((curvature + curvature.T) / 2)
        covariance = (axes / np.clip(scales, 1 / _MOST_CHANGE, _MOST_CHANGE)) @ axes.T
        shift = covariance @ slopes.mean(axis=0)
        shift /= max(np.linalg.norm(shift), 1.0)
        height = values.mean() + (np.trace(curvature) / size + shift @ slopes.mean(axis=0)) / 2
        mean, factor = mean + factor @ shift, factor @ np.linalg.cholesky(covariance)
        miss = float(np.linalg.norm(np.linalg.solve(factor, mean - guess)))
        return _Station(t, mean, factor, height + np.linalg.slogdet(factor)[1], miss)

    def _across(self, t: float, others: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, ...]:
        """The log-posterior at points of one cross-section, and its gradients in u."""
        nodes = self._solve(np.insert(others, self._lead, t, axis=1), self._height)
        self.failed = self.failed.joined(nodes.at(~nodes.usable))
        return nodes.data[:, 0], np.delete(nodes.data[:, 1:], self._lead, 1) @ factor

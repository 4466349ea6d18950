"""Values of a posterior whose likelihood is an estimate, each only as accurate as it needs to be.

A *gap* is a distance below the top of the log-posterior, in `Posterior.space`.
"""

from typing import Any, NamedTuple

import numpy as np

from tensir_jax.inference.optimize.modes import Mode, Posterior
from tensir_jax.status import Status

_E_FOLD = 3.0
"""Beyond the bulk, the error that is allowed grows e-fold in so many nats."""
_ROUGHEST = 0.05
"""It grows until it is this share of the gap."""
_TAIL = 2.0
"""The tails begin so many nats beyond the bulk, and hold about 1% of the mass."""
_IN_TAILS = 1.0
"""A value there that is off by no more than this is better than none."""


class Nodes(NamedTuple):
    """Solved points. The first axis is the point."""

    positions: np.ndarray
    data: np.ndarray
    """The log-posterior, or −inf, and then its gradient."""
    status: np.ndarray

    @property
    def usable(self) -> np.ndarray:
        return np.isfinite(self.data[:, 0])

    def at(self, chosen: Any) -> "Nodes":
        return Nodes(*(x[chosen] for x in self))

    def joined(self, other: "Nodes") -> "Nodes":
        return Nodes(*map(np.concatenate, zip(self, other, strict=True)))


def bulk(size: int) -> float:
    """The gap within which about 95% of a normal distribution lies."""
    return size / 2 + 1.2 * np.sqrt(size) + 0.3


class Solver(NamedTuple):
    """`tolerance` is the error that is allowed in the bulk, and gaps count from `top`."""

    posterior: Posterior
    top: float
    tolerance: float
    thrifty: bool = False
    """Whether points in the tails fail rather than compile a finer grid."""

    def leeway(self, log_densities: Any) -> Any:
        """The error that is allowed where the log-posterior has these values."""
        gaps = np.maximum(self.top - log_densities, 0)
        growth = np.exp(np.clip((gaps - bulk(self.posterior.space.size)) / _E_FOLD, 0, 50))
        return np.minimum(self.tolerance * growth, self.tolerance + _ROUGHEST * gaps)

    def __call__(self, positions: np.ndarray, expected: Any = np.inf) -> Nodes:
        """`expected` has guesses of the log-posterior, which show the points in the tails."""
        tails = self.top - np.broadcast_to(expected, len(positions)) > self._tail_gap
        tails &= self.thrifty
        found = self._solved(positions[~tails], True).joined(self._solved(positions[tails], False))
        return found.at(np.argsort(np.argsort(tails, kind="stable")))

    @property
    def _tail_gap(self) -> float:
        return bulk(self.posterior.space.size) + _TAIL

    def _solved(self, positions: np.ndarray, refine: bool) -> Nodes:
        posterior, least = self.posterior, self.tolerance if refine else _IN_TAILS
        space, evaluate = posterior.space, posterior.evaluate

        def grade(values: np.ndarray, total: float) -> float:
            with np.errstate(all="ignore"):
                total += np.sum(posterior.terms.log_density_at(space, space.unconstrain(values)))
            return max(float(self.leeway(total)), least) if np.isfinite(total) else least

        # Where the coarsest grid does at the mode, the finest costs as much as the whole table.
        allowed = "once" if refine and self.thrifty else refine
        with evaluate.graded(grade, refine=allowed), np.errstate(over="ignore"):
            values, cost = space.constrain(positions), posterior.problem(widen=False).smooth
            evaluate.solve_all(values)
            status = [evaluate(each, widen=False).status for each in values]
            data = [np.append(*cost(position)) for position in positions]
        return Nodes(positions, -np.reshape(data, (-1, space.size + 1)), np.array(status, int))


def solver_around(posterior: Posterior, mode: Mode, tolerance: float) -> Solver:
    """A solver that is `thrifty` if the coarsest grid is good enough at the mode."""
    with posterior.evaluate.graded(lambda *_: tolerance, refine=False):
        found = posterior.evaluate(posterior.space.constrain(mode.position), widen=False)
    return Solver(posterior, float(mode.log_density), tolerance, found.status == Status.OK)

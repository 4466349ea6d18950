"""The walks that find both ends of a profile interval, and what the user must know of them."""

import contextlib
import dataclasses
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from tensir_jax.errors import ModelError, SolverError
from tensir_jax.inference.evaluator import Evaluator
from tensir_jax.inference.optimize.estimated import below, minimum
from tensir_jax.inference.optimize.fit import MAX_ITERATIONS, starting_point
from tensir_jax.inference.optimize.owlqn import Point
from tensir_jax.inference.optimize.profile_walk import HIGHER, End, Walk
from tensir_jax.inference.optimize.ridge import NOISE, Knot, Ridge
from tensir_jax.inference.parameter_vector import ParameterSpace, first_few
from tensir_jax.likelihoods.base import Params

_MOST_RESTARTS = 8
"""How often a higher maximum may turn up."""
_WORTH_SAYING = 0.1
"""The gain from which the user hears of it."""
_MARGIN = 2.0
"""The walk's values are accurate down to about so many times the threshold's drop."""
_MOST_VALUES = 10_000
"""Each value is a fit of its own."""


class Axis:
    """The profiled entry's two scales."""

    def __init__(self, space: ParameterSpace, entry: int) -> None:
        self.entry, self.label = entry, space.labels[entry]
        self.support = next(s.support for s in space.specs if s.name == self.label.split("[")[0])
        self._space = dataclasses.replace(space, low=space.low[entry], high=space.high[entry])

    def value(self, x: float) -> float:
        with np.errstate(invalid="ignore"):
            return float(self._space.constrain(np.float64(x)))

    def spelt(self, x: float) -> str:
        """The value for a message. A probability that is nearly 1 must not read as 1."""
        nearly_one = self.support == "unit" and self.value(-x) < 1e-4
        return f"1 - {self.value(-x):.2g}" if nearly_one else f"{self.value(x):.6g}"

    def unconstrain(self, values: np.ndarray) -> np.ndarray:
        return self._space.unconstrain(values)

    def checked(self, values: Any) -> np.ndarray:
        low, high = self._space.low, self._space.high
        with contextlib.suppress(TypeError, ValueError):
            found = np.array(values, float, ndmin=1)
            inside = np.all(np.isfinite(found) & (low <= found) & (found <= high))
            if found.ndim == 1 and 0 < len(found) <= _MOST_VALUES and inside:
                return found
        raise ModelError(
            f"values must be a list of 1 to {_MOST_VALUES:,} finite numbers in the range of "
            f"{self.label}, which is from {low:g} to {high:g}."
        )


class Search:
    """The walks to both sides, begun again whenever they find a higher maximum."""

    walk: Walk
    ends: list[End]

    def __init__(self, evaluate: Evaluator, axis: Axis, drop: float, start: Params | None) -> None:
        self._evaluate, self._axis, self._drop, space = evaluate, axis, drop, evaluate.space

        self._tops: list[Knot] = []
        self._problem = evaluate.problem()._replace(noise=NOISE)
        evaluate.progress.phase("Finding the maximum")
        self._home = next(evaluate.starts(space, None))
        begin = partial(starting_point, evaluate=evaluate, space=space, start=start)
        if not (noise := evaluate.loglik.traits.noise):
            self._first = begin(self._problem)
            return
        best = minimum(evaluate, self._problem, begin, 0.0, MAX_ITERATIONS, curvature=False)
        self._problem = self._problem._replace(noise=max(NOISE, noise), estimated=True)
        self._first = best.point

    def run(self, wanted: np.ndarray) -> list[Knot]:
        """Find the `ends`, and give the profile at the `wanted` positions."""
        point = self._first
        for _ in range(_MOST_RESTARTS):
            # The walk's trial points may be poor, and must not cost an estimate its finest grids.
            with self._evaluate.graded(below(-point.cost - _MARGIN * (self._drop + 1))):
                ridge, knots = self._begin(point), []
                self._walk_from([ridge.top])
            if not self.walk.beaten():
                knots = self._visit(wanted)
                self._walk_from([*self._tops[:-1], *(k for k in knots if np.isfinite(k.x))])
            best = max(
                [*ridge.knots, *(k for k in knots if np.isfinite(k.x))], key=lambda k: k.loglik
            )
            if best.loglik <= ridge.top.loglik + HIGHER:
                return knots
            point = self._problem.at(best.position)
        space = self._evaluate.space
        raise SolverError(
            "The likelihood keeps rising, so it has no maximum to take a profile from. The search "
            f"came to {space.describe(space.constrain(point.position))}. Fix a parameter that runs "
            "away, which tj.fit names."
        )

    @property
    def _cause(self) -> str:
        """Why the likelihood last failed."""
        failed = [status for status in self._evaluate.statuses if status]
        return self._evaluate.explain(failed[-1]) if failed else "The data are impossible there."

    def _begin(self, point: Point) -> Ridge:
        evaluate = self._evaluate
        ridge = Ridge.above(self._problem, self._axis.entry, point, self._home)
        self._tops.append(ridge.top)
        self.walk = Walk(
            ridge, self._drop, lambda: evaluate.work(evaluate.latest) if evaluate.latest else 0.0
        )
        self.ends = [End(ridge.top.x, ridge.top)] * 2
        evaluate.progress.phase(f"Profiling {self._axis.label}")
        return ridge

    def _walk_from(self, origins: list[Knot]) -> None:
        """Move each end out, from the outermost of these points if that is inside and beyond it."""
        walk = self.walk
        for index, side in enumerate((-1, 1)):
            end = self.ends[index]
            edge = end.last.x if np.isnan(end.x) else end.x
            beyond = [k for k in origins if walk.inside(k) and side * k.x >= side * edge]
            if beyond and not walk.beaten():
                origin = max(beyond, key=lambda knot: side * knot.x)
                if origin is not walk.ridge.top:
                    walk.ridge.knots.append(origin)
                self.ends[index] = walk.end(origin, side)

    def _visit(self, wanted: np.ndarray) -> list[Knot]:
        """The profile at given positions. Going outward gives each search a close neighbour."""
        ridge, found = self.walk.ridge, {}
        for x in sorted(set(wanted.tolist()), key=lambda x: abs(x - ridge.top.x)):
            found[x] = ridge.at(x)
            if np.isfinite([x, found[x].loglik]).all():
                ridge.knots.append(found[x])
        return [found[x] for x in wanted.tolist()]

    def notes(self, reported: list[Knot]) -> Iterator[str]:
        """What the user must know about the result, one warning for each matter."""
        axis, walk, space = self._axis, self.walk, self._evaluate.space
        name, top = axis.label, walk.ridge.top
        if (gain := top.loglik - self._tops[0].loglik) > _WORTH_SAYING:
            yield (
                f"The profile found a maximum that is {gain:.3g} higher than the first, at "
                f"{space.describe(space.constrain(top.position))}, and is taken from there. "
                "Give these values to tj.fit as its start."
            )
        for side, end in zip(("lower", "upper"), self.ends, strict=True):
            last = f"{name} = {axis.spelt(end.last.x)}"
            if np.isinf(end.x):
                yield (
                    f"The data set no {side} limit on {name}: the profile was followed to {last}, "
                    f"and stays above the threshold. The interval ends at {axis.value(end.x):g}."
                )
            elif np.isnan(end.x):
                cause = " " + self._cause if walk.failed else ""
                yield (
                    f"The {side} end of the interval is unknown. The profile is still above the "
                    f"threshold at {last}, and could not be followed further." + cause
                )
            elif not end.certain:
                yield (
                    f"The {side} end of the interval is uncertain. Near {last} the profile jumps, "
                    "the likelihood fails, or the other parameters did not converge. See its plot."
                )
        low, high = (end.last.x for end in self.ends)
        if any(
            low < k.x < high and k.loglik < top.loglik - walk.drop - HIGHER
            for k in walk.ridge.knots
        ):
            yield (
                f"The profile of {name} has several peaks, and dips below the threshold between "
                "them. The interval spans them all."
            )
        failed = [f"{axis.value(k.x):.6g}" for k in reported if not np.isfinite(k.loglik)]
        if failed and not any(np.isnan(end.x) for end in self.ends):
            yield f"The profile is NaN at {name} = {first_few(failed)}. " + self._cause

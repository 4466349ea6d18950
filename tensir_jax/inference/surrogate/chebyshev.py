"""A Chebyshev series for a costly function on the cube [−1, 1]^d, from few of its values.

The nodes are products of Leja points, which are nested: each term of the series costs one value,
and no value is ever thrown away. A term's Newton coefficient is the error that the series had at
its node before the term was added, so terms are added only next to large ones (Chkifa, Cohen and
Schwab, 2014).
"""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

SIZES = {1: 128, 2: 64, 3: 32}
"""The coefficients along each axis, by dimension. Padding to this saves recompiling."""
_FIRST_DEGREE = 3
"""All terms up to this total degree are taken. Some vanish by symmetry, and so say nothing."""
_FASTEST_DECAY = 0.03
"""The least ratio of a term to the one before that is trusted to hold for the next."""
_FIRST_MARGIN = 5
"""Terms are dropped this far below the tolerance, since many add up."""
_TIGHTER = 3
"""The factor on that margin after each miss."""


class Interpolant(NamedTuple):
    """A polynomial with several outputs, in Newton's form."""

    degrees: np.ndarray  # terms × axes
    weights: np.ndarray  # terms × outputs

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Points × outputs."""
        return _basis(points, self.degrees) @ self.weights

    def total_coefficients(self) -> np.ndarray:
        """The Chebyshev coefficients of the sum of the outputs, with one axis for each input."""
        dimension = self.degrees.shape[1]
        size = SIZES[dimension]
        coefficients = np.zeros((size,) * dimension)
        coefficients[tuple(self.degrees.T)] = self.weights.sum(axis=1)
        for _ in range(dimension):
            coefficients = np.tensordot(coefficients, _leja(size)[1], axes=(0, 1))
        return coefficients

    def total_on_grid(self, ticks: np.ndarray) -> np.ndarray:
        """The sum of the outputs, on the grid that has `ticks` along every axis."""
        values = self.total_coefficients()
        along = chebvander(ticks, len(values) - 1)
        for _ in range(values.ndim):
            values = np.tensordot(values, along, axes=(0, 1))
        return values


class Interpolator:
    """Grows a series for `function`, which maps points × axes to points × outputs."""

    def __init__(self, function: Callable[[np.ndarray], np.ndarray], dimension: int) -> None:
        self.function, self.dimension = function, dimension
        self.terms: dict[tuple[int, ...], np.ndarray] = {}
        self.evaluations = 0
        self._random = np.random.default_rng(0)

    @property
    def interpolant(self) -> Interpolant:
        return Interpolant(np.array(list(self.terms)), np.array(list(self.terms.values())))

    def refine(self, tolerance: float, budget: int) -> bool:
        """Add terms until the next ones should be below `tolerance`. False if that fails."""
        every = itertools.product(range(_FIRST_DEGREE + 1), repeat=self.dimension)
        wanted = {degrees for degrees in every if sum(degrees) <= _FIRST_DEGREE}
        while True:
            sizes = {
                degrees: largest_error(weight) + 1e-300 for degrees, weight in self.terms.items()
            }
            large = []
            for degrees, size in sizes.items():
                below = min((sizes[lower] for lower in _neighbours([degrees], -1)), default=size)
                # The next term is predicted from the decay so far.
                if size * np.clip(size / max(below, size), _FASTEST_DECAY, 1) > tolerance:
                    large.append(degrees)
            wanted = self._missing(wanted | _neighbours(large, 1))
            if not wanted:
                return True
            if not self._add(wanted, budget):
                return False

    def converge(self, tolerance: float, budget: int) -> bool:
        """Refine until the error at fresh points is below `tolerance`."""
        threshold = tolerance / _FIRST_MARGIN
        while self.refine(threshold, budget):
            fresh = np.cos(np.pi * self._random.random((2 * self.dimension + 1, self.dimension)))
            self.evaluations += len(fresh)
            error = largest_error(self.function(fresh) - self.interpolant(fresh))
            if error < tolerance:
                return True
            threshold /= _TIGHTER
            if np.isnan(error) or not self._add(self._missing(_neighbours(self.terms, 1)), budget):
                break
        return False

    def _missing(self, wanted: set[tuple[int, ...]]) -> set[tuple[int, ...]]:
        """Those of `wanted`, and of the lower terms that they build on, that are not in yet."""
        missing = set()
        while wanted := wanted - self.terms.keys() - missing:
            missing |= wanted
            wanted = _neighbours(wanted, -1)
        return missing

    def _add(self, wanted: set[tuple[int, ...]], budget: int) -> bool:
        """Add these terms. False if the degree or the budget runs out, or a value is not finite."""
        order = sorted(wanted, key=lambda degrees: (sum(degrees), degrees))
        size, degrees = SIZES[self.dimension], np.array(order)
        if degrees.max() >= size or self.evaluations + len(order) > budget:
            return False
        nodes = _leja(size)[0][degrees]
        self.evaluations += len(order)
        errors = self.function(nodes)
        if not np.isfinite(errors).all():
            return False
        if self.terms:
            errors = errors - self.interpolant(nodes)
        weights = np.linalg.solve(_basis(nodes, degrees), errors)
        self.terms.update(zip(order, weights, strict=True))
        return True


def largest_error(errors: np.ndarray) -> float:
    """The largest error in any one output, on the last axis, or in their sum."""
    return float(np.maximum(np.abs(errors).max(), np.abs(errors.sum(axis=-1)).max()))


def _neighbours(terms: Iterable[tuple[int, ...]], step: int) -> set[tuple[int, ...]]:
    """The terms whose degree differs by `step` along one axis."""
    return {
        (*degrees[:axis], degree + step, *degrees[axis + 1 :])
        for degrees in terms
        for axis, degree in enumerate(degrees)
        if degree + step >= 0
    }


def _basis(points: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """The Newton basis polynomials. Axes: point, term."""
    size = SIZES[degrees.shape[1]]
    basis = np.ones((len(points), len(degrees)), points.dtype)
    for x, degree in zip(points.T, degrees.T, strict=True):
        basis *= (chebvander(x, size - 1) @ _leja(size)[1])[:, degree]
    return basis


@functools.cache
def _leja(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The Leja points, and in column k the Chebyshev coefficients of their k-th Newton polynomial.

    That polynomial is 0 at the earlier points, and at most 1 in size, which it is at point k.
    """
    # Each point maximises the product of its distances to the earlier ones, on a fine grid.
    candidates = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 8193))
    nodes, product = np.zeros(size), candidates.copy()
    for k in range(1, size):
        # Rounding breaks ties between mirror images the same way on every machine.
        nodes[k] = candidates[np.argmax(np.round(np.abs(product) / np.abs(product).max(), 9))]
        product *= 2 * (candidates - nodes[k])
    newton = np.ones((size, size))  # nodes × polynomials
    newton[:, 1:] = np.cumprod(2 * (nodes[:, None] - nodes[None, :-1]), axis=1)
    return nodes, np.triu(np.linalg.solve(chebvander(nodes, size - 1), newton / np.diag(newton)))

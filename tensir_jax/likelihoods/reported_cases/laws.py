"""The law of the hidden counts as the saddle-point filter has it: weights on nodes.

The weights are a quadrature rule. Means and standard deviations come straight from it. The
probability of a single count has to be interpolated, and is rougher.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.dynamics.law import Law
from tensir_jax.errors import ModelError
from tensir_jax.likelihoods.reported_cases.smooth_chain import SmoothChain
from tensir_jax.methods.saddle_point.interpolation import FEW
from tensir_jax.methods.saddle_point.solve import Estimate
from tensir_jax.networks.network import kinetics
from tensir_jax.networks.reaction import whole_number
from tensir_jax.util.checks import require_known
from tensir_jax.util.limits import MAX_MEMORY, require_memory

_WHOLE_RANGE, _REACH = 100_000, 8.0
"""A marginal runs up to the species' limit if that is no higher, or else to so many sd."""


class _Nodes(NamedTuple):
    """At one time. The first axis runs over the clusters of the start."""

    weights: np.ndarray
    axes: list[np.ndarray]
    theta: np.ndarray


class NodeLaw(Law):
    """A `Law` whose `joint` has nodes in place of states. They need not be whole numbers."""

    _chain: SmoothChain
    _nodes: list[_Nodes]
    _totals: np.ndarray

    def __init__(self, chain: SmoothChain, nodes: list[_Nodes], times: Any, anchor: Any) -> None:
        ones = jnp.ones(len(nodes))
        box = {
            name: jnp.array([[own.axes[k].min(), own.axes[k].max()] for own in nodes])
            .round()
            .clip(0)
            for k, name in enumerate(chain.space.names)
        }
        public = {
            "times": times,
            "mass": ones,
            "lost": 0 * ones,
            "status": 0 * ones.astype(np.int32),
        }
        private = {"_chain": chain, "_nodes": nodes, "_totals": anchor, "_space": chain.space}
        for name, value in (public | private | {"box": box}).items():
            object.__setattr__(self, name, value)

    def _on_nodes(self, own: _Nodes, axes: Sequence[np.ndarray] | None = None) -> dict[str, Any]:
        if axes is None:
            shapes = 1 + np.eye(len(own.axes), dtype=int) * [[x.shape[1] - 1] for x in own.axes]
            axes = [x.reshape(-1, *shape) for x, shape in zip(own.axes, shapes, strict=True)]
        unused: Any = [0.0] * self._chain.hidden.counters
        counts = self._chain.counts(unused + list(axes), self._totals)
        with np.errstate(all="ignore"):
            scope = kinetics(self._chain.model).with_derived(
                self._chain.hidden.values(own.theta) | counts, np
            )
        return {name: scope[name] for name in self.names}

    def _moments(self, name: str) -> np.ndarray:
        """Axes: (mean, standard deviation, skewness), time."""
        require_known([name], self.names, "name")
        found = []
        for own in self._nodes:
            values = np.where(own.weights != 0, self._on_nodes(own)[name], 0.0)
            mean = np.sum(own.weights * values)
            second, third = (np.sum(own.weights * (values - mean) ** n) for n in (2, 3))
            found.append([mean, np.sqrt(max(second, 0)), third / max(second, 1e-12) ** 1.5])
        return np.array(found).T

    def mean(self, name: str) -> Array:
        return jnp.asarray(self._moments(name)[0])

    def sd(self, name: str) -> Array:
        return jnp.asarray(self._moments(name)[1])

    def marginal(self, name: str, *, size: int | None = None) -> Array:
        moments, model = self._moments(name), self._chain.model
        if name not in model.species:
            raise ModelError(
                f"This law has the marginals of species only. For {name}, use mean or sd."
            )
        if size is None:
            limit, top = model.species[name], np.max(moments[0] + _REACH * (moments[1] + 1))
            size = 1 + (limit if limit is not None and limit <= _WHOLE_RANGE else int(top))
        if (size := whole_number(size, "size")) < 1:
            raise ModelError(f"size must be 1 or more, not {size}.")
        remedy = "Use mean and sd, or a smaller size="
        require_memory(16.0 * size * len(self._nodes), MAX_MEMORY, "The marginal", remedy)
        found, free = np.zeros((len(self._nodes), size)), self._chain.space.names
        for row, own in zip(found, self._nodes, strict=True):
            for cluster, weights in enumerate(own.weights):
                if weights.sum() <= 0:
                    continue
                axis = free.index(name) if name in free else None
                if axis is not None and (self._is_whole(axis) or weights.shape[axis] > FEW):
                    summed = (
                        np.moveaxis(weights, axis, 0).reshape(weights.shape[axis], -1).sum(axis=1)
                    )
                    counts, p = _interpolated(own.axes[axis][cluster], summed)
                else:
                    values = np.broadcast_to(self._on_nodes(own)[name], own.weights.shape)[cluster]
                    counts, p = _by_moments(values, weights / weights.sum())
                row[counts[counts < size]] += (weights.sum() * p / p.sum())[counts < size]
        return jnp.asarray(found)

    def _is_whole(self, axis: int) -> bool:
        return self._chain.states[self._chain.hidden.counters + axis] > 0

    def joint(self, index: int = -1) -> tuple[dict[str, Array], Array]:
        if not -len(self._nodes) <= (index := whole_number(index, "The index")) < len(self._nodes):
            raise ModelError(f"The law has {len(self._nodes)} times, so no index {index}.")
        own = self._nodes[index]
        shape = own.weights.shape[len(own.weights) == 1 :]
        values = {n: np.broadcast_to(x, own.weights.shape) for n, x in self._on_nodes(own).items()}
        return jax.tree.map(lambda x: jnp.asarray(x.reshape(shape)), (values, own.weights))

    def last_states(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draws at the last time, for forecasts. It is not public. Axes: draw, species.

        A window's node stands for the counts around it. Given those, the other axes are normal.
        """
        own, model = self._nodes[-1], self._chain.model
        held = [k for k, x in enumerate(own.axes) if self._is_whole(k) or x.shape[1] > FEW]
        rest = [k for k in range(len(own.axes)) if k not in held]
        p = np.maximum(own.weights.sum(axis=tuple(1 + k for k in rest)), 0)
        cluster, *cells = np.unravel_index(
            rng.choice(p.size, count, p=p.ravel() / p.sum()), p.shape
        )
        drawn = np.zeros((count, len(own.axes)))
        for c in np.unique(cluster):
            mine = cluster == c
            for k, cell in zip(held, cells, strict=True):
                jitter = rng.uniform(-0.5, 0.5, mine.sum())
                nodes = own.axes[k][c]
                drawn[mine, k] = np.interp(cell[mine] + jitter, np.arange(len(nodes)), nodes)
            if rest:
                points = np.stack(np.meshgrid(*(x[c] for x in own.axes), indexing="ij"), -1)
                points, weights = points.reshape(-1, len(own.axes)), own.weights[c].ravel()
                drawn[np.ix_(mine, rest)] = _given(points, weights, held, rest, drawn[mine], rng)
        counts = self._on_nodes(own, list(np.round(drawn).T))
        states = np.stack([np.broadcast_to(counts[name], count) for name in model.species], axis=1)
        return np.clip(np.round(states), 0, kinetics(model).limits)


def _given(
    points: np.ndarray,
    weights: np.ndarray,
    held: list[int],
    rest: list[int],
    drawn: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Normal draws of the axes `rest`, by their regression on those that are `held`."""
    mean = weights @ points / weights.sum()
    C = (points - mean).T * weights @ (points - mean) / weights.sum()
    slopes = np.linalg.pinv(C[np.ix_(held, held)], hermitian=True) @ C[np.ix_(held, rest)]
    left = C[np.ix_(rest, rest)] - C[np.ix_(rest, held)] @ slopes
    noise = rng.multivariate_normal(0 * mean[rest], left, len(drawn), check_valid="ignore")
    return mean[rest] + (drawn[:, held] - mean[held]) @ slopes + noise


def _interpolated(nodes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The counts in a window, and their probabilities up to a factor."""
    from scipy.interpolate import PchipInterpolator

    counts = np.arange(max(round(nodes[0]), 0), round(nodes[-1]) + 1)
    density = np.maximum(weights, 0) / np.gradient(nodes)
    # The root of a bell curve is the smoother one to interpolate.
    return counts, PchipInterpolator(nodes, np.sqrt(density))(counts) ** 2


def _by_moments(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same from three moments, by the first term of Edgeworth's series."""
    mean = np.sum(weights * values)
    sd = np.sqrt(max(np.sum(weights * (values - mean) ** 2), 1e-2))
    skewness = np.sum(weights * (values - mean) ** 3) / sd**3
    counts = np.arange(max(round(mean - _REACH * sd), 0), max(round(mean + _REACH * sd), 0) + 1)
    z = (counts - mean) / sd
    return counts, np.exp(-(z**2) / 2) * np.maximum(1 + skewness / 6 * z * (z**2 - 3), 0)


def node_law(
    chain: SmoothChain, parts: Sequence[tuple[Estimate, int]], times: Any, anchor: Any, table: Any
) -> NodeLaw:
    """`parts` has, for each time, an estimate for each cluster and the row of it to take."""
    counters, nodes = chain.hidden.counters, []
    for (found, row), theta in zip(parts, table, strict=True):
        weights = np.asarray(found.weights[:, row]).sum(axis=tuple(range(1, 1 + counters)))
        axes = [
            np.nan_to_num(found.counts[:, row, counters + k, :n])
            for k, n in enumerate(weights.shape[1:])
        ]
        nodes.append(_Nodes(weights, axes, theta))
    return NodeLaw(chain, nodes, jnp.asarray(times), anchor)

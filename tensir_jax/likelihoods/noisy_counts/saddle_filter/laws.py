"""The law of the hidden counts as the saddle-point filter has it: weights on nodes.

The weights are a quadrature rule. Means and standard deviations come straight from it. The
probability of a single count has to be interpolated, and is rougher.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.dynamics.law import WHOLE_RANGE, Law
from tensir_jax.errors import ModelError, SolverError
from tensir_jax.likelihoods.noisy_counts.saddle_filter import marginals
from tensir_jax.likelihoods.noisy_counts.saddle_filter.smooth_chain import SmoothChain
from tensir_jax.methods.saddle_point.interpolation import FEW
from tensir_jax.methods.saddle_point.solve import Estimate
from tensir_jax.networks.network import kinetics
from tensir_jax.networks.reaction import whole_number
from tensir_jax.util.checks import require_known
from tensir_jax.util.limits import MAX_MEMORY, require_memory
from tensir_jax.util.messages import mention

_TOLERANCE = 0.02
"""Of a marginal, in total variation."""
Finer = Callable[[], Law | None]
"""Gives the same law on a finer grid or from the exact filter, if there is one."""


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
    _finer: Finer

    def __init__(
        self, chain: SmoothChain, nodes: list[_Nodes], times: Any, anchor: Any, finer: Finer
    ) -> None:
        ones = jnp.ones(len(nodes))
        box = {}
        for k, name in enumerate(chain.space.names):
            ends = np.array([[own.axes[k].min(), own.axes[k].max()] for own in nodes])
            box[name] = jnp.asarray(ends.round().clip(0))
        public = {
            "times": times,
            "mass": ones,
            "lost": 0 * ones,
            "status": 0 * ones.astype(np.int32),
        }
        private = {"_chain": chain, "_nodes": nodes, "_totals": anchor, "_space": chain.space}
        for name, value in (public | private | {"box": box, "_finer": finer}).items():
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
            limit, top = (
                model.species[name],
                np.max(moments[0] + marginals.REACH * (moments[1] + 1)),
            )
            size = 1 + (limit if limit is not None and limit <= WHOLE_RANGE else int(top))
        if (size := whole_number(size, "size")) < 1:
            raise ModelError(f"size must be 1 or more, not {size}.")
        remedy = "Use mean and sd, or a smaller size="
        require_memory(16.0 * size * len(self._nodes), MAX_MEMORY, "The marginal", remedy)
        law, (found, doubts, _) = self, self._marginal(name, size)
        while doubts.max() > _TOLERANCE:
            if (law := law._finer()) is None:
                raise SolverError(
                    f"The saddle-point filter's finest grid cannot resolve the marginal of {name} "
                    f"at time {float(self.times[doubts.argmax()]):g}. Use mean and sd, or "
                    + mention('method="uniformization"')
                    + " if the counts are small enough."
                )
            if not isinstance(law, NodeLaw):
                return law.marginal(name, size=size)
            coarser, (found, doubts, converges) = found, law._marginal(name, size)
            change = np.abs(found - coarser).sum(axis=1) / 2
            doubts = np.where(converges, np.minimum(doubts, change), doubts)
        return jnp.asarray(found)

    def _marginal(self, name: str, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each time: the probabilities, their doubt, and whether finer grids would tell it."""
        found, doubts = np.zeros((len(self._nodes), size)), np.zeros(len(self._nodes))
        converges = np.ones(len(self._nodes), bool)
        link = self._chain.space.link[:, list(self._chain.model.species).index(name)]
        for row, own in enumerate(self._nodes):
            converges[row] = set(np.flatnonzero(link)) <= set(self._held(own))
            for cluster, share in enumerate(map(np.sum, own.weights)):
                if share > 0:
                    counts, p, doubt = self._of_cluster(own, cluster, name, link)
                    found[row, counts[counts < size]] += share * p[counts < size]
                    doubts[row] += share * doubt
        return found, doubts, converges

    def _of_cluster(
        self, own: _Nodes, cluster: int, name: str, link: np.ndarray
    ) -> marginals.Marginal:
        """`link` is the species' change for a step along each axis."""
        weights, axes = own.weights[cluster], [x[cluster] for x in own.axes]
        is_held = set(np.flatnonzero(link)) <= set(self._held(own))
        if is_held and name in self._chain.space.names:
            axis = self._chain.space.names.index(name)
            return marginals.of_window(axes[axis], _summed(weights, axis))
        values = np.broadcast_to(self._on_nodes(own)[name], own.weights.shape)[cluster]
        found = marginals.of_moments(values, weights)
        if found.doubt <= _TOLERANCE or not is_held:
            return found
        # A node stands for the counts within half its spacing, and for one count if that is 1.
        spacings = np.ix_(*(np.gradient(x) if len(x) > 1 else np.ones(1) for x in axes))
        variance = sum(n**2 * np.abs(gap**2 - 1) / 4 for n, gap in zip(link, spacings, strict=True))
        return marginals.of_mixture(values, np.sqrt(variance), weights)

    def _held(self, own: _Nodes) -> list[int]:
        """The axes that hold all their states, or a window."""
        states = self._chain.states[self._chain.hidden.counters :]
        return [k for k, x in enumerate(own.axes) if states[k] or x.shape[1] > FEW]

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
        held = self._held(own)
        rest = [k for k in range(len(own.axes)) if k not in held]
        p = np.maximum(own.weights.sum(axis=tuple(1 + k for k in rest)), 0)
        # The clusters keep their shares, whatever the clipping adds to each.
        totals = np.maximum(_summed(own.weights, 0), 0) / np.maximum(_summed(p, 0), 1e-300)
        p *= totals.reshape(-1, *[1] * len(held))
        chosen = rng.choice(p.size, count, p=p.ravel() / p.sum())
        cluster, *cells = np.unravel_index(chosen, p.shape)
        drawn = np.zeros((count, len(own.axes)))
        for c in np.unique(cluster):
            mine = cluster == c
            for place, (k, cell) in enumerate(zip(held, cells, strict=True)):
                # The clipped weights give the ranks, and the marginal gives the counts.
                shares = _summed(p[c], place) / p[c].sum()
                ranks = np.cumsum(shares)[cell[mine]] - rng.random(mine.sum()) * shares[cell[mine]]
                counts, q, _ = marginals.of_window(own.axes[k][c], _summed(own.weights[c], k))
                drawn[mine, k] = counts[np.searchsorted(np.cumsum(q)[:-1], ranks)]
            if rest:
                points = np.stack(np.meshgrid(*(x[c] for x in own.axes), indexing="ij"), -1)
                points, weights = points.reshape(-1, len(own.axes)), own.weights[c].ravel()
                drawn[np.ix_(mine, rest)] = _given(points, weights, held, rest, drawn[mine], rng)
        counts = self._on_nodes(own, list(np.round(drawn).T))
        states = np.stack([np.broadcast_to(counts[name], count) for name in model.species], axis=1)
        return np.clip(np.round(states), 0, kinetics(model).limits)


def _summed(weights: np.ndarray, axis: int) -> np.ndarray:
    """Over all axes but one."""
    return np.moveaxis(weights, axis, 0).reshape(weights.shape[axis], -1).sum(axis=1)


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


def node_law(
    chain: SmoothChain,
    parts: Sequence[tuple[Estimate, int]],
    times: Any,
    anchor: Any,
    table: Any,
    finer: Finer,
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
    return NodeLaw(chain, nodes, jnp.asarray(times), anchor, finer)

"""All rates of a network in a few array operations, so that a large one compiles quickly.

A model in 16 age groups has 16 copies of each rate, which differ only in the names and numbers at
the leaves of their trees. Trees of one *shape* are evaluated once, under `vmap` over those leaves.
Before that, each long weighted sum of counts, such as a force of infection, becomes a single leaf.
One matrix product gives all these sums.
"""

import functools
import itertools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.networks.expressions.evaluation import evaluate
from tensir_jax.networks.expressions.trees import Node, apply, number
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.propensities import rate_as_written
from tensir_jax.networks.reaction import Reaction, fixed_change, rate_tree

RateArrays = Callable[[Any, Mapping[str, Any]], Array]

_FEW_REACTIONS = 5
"""Up to so many, each rate is evaluated apart. Gathering their leaves would cost more."""
_LONG_SUM = 3
"""A sum of so many counts goes into the matrix product."""
_MOST_SLICES = 8
"""Rows in up to so many runs are taken as slices, whose derivative needs no scatter."""
_LEAF = Node("leaf")


@functools.lru_cache(maxsize=32)
def rate_function(model: Network) -> RateArrays:
    """f(counts, values) -> rates: the rates as they are written, at real counts.

    `counts` has the species on its first axis, and any further axes. `values` has the parameters,
    the noise variables and the time, as numbers or as arrays that broadcast against those further
    axes. The constants are the model's own. The result has the reactions on its first axis.
    """
    species = list(model.species)
    trees = {i: tree for i, r in enumerate(model.reactions) if (tree := rate_tree(r))}
    functions = [i for i in range(len(model.reactions)) if i not in trees]
    used = sorted(kinetics(model).used - set(model.constants))
    is_large, sums = len(model.reactions) > _FEW_REACTIONS, {}
    groups: dict[Any, dict[int, Node]] = {}
    for index, tree in trees.items():
        tree = _with_numbered_rows(tree, model, sums if is_large else None)
        groups.setdefault(_shape(tree) if is_large else index, {})[index] = tree
    plans = [_Group(list(group.values())) for group in groups.values()]
    order = np.argsort([*itertools.chain(*groups.values()), *functions])
    weights = np.array(list(sums)).reshape(len(sums), len(species))
    summed = np.flatnonzero(weights.any(axis=0))

    def rates(counts: Any, values: Mapping[str, Any]) -> Array:
        counts = jnp.asarray(counts, float)
        values = {name: values[name] for name in used if name in values}
        shape = np.broadcast_shapes(counts.shape[1:], *map(jnp.shape, values.values()))
        values = {n: _with_rank(x, len(shape)) if jnp.ndim(x) else x for n, x in values.items()}
        tables = {"count": _with_rank(counts, 1 + len(shape), axis=1)}
        if sums:
            tables["sum"] = jnp.tensordot(weights[:, summed], _rows(tables["count"], summed), 1)
        blocks = [plan.rates(tables, values, shape) for plan in plans]
        for index in functions:
            blocks.append(
                _of_function(model, model.reactions[index], tables["count"], values, shape)
            )
        return _rows(jnp.concatenate(blocks), order)

    return rates


@functools.lru_cache(maxsize=32)
def propensity_function(model: Network) -> RateArrays:
    """As `rate_function`, but zero where a count is below what the reaction uses up.

    The counts are whole, and no derivative is taken.
    """
    rates, rows = rate_function(model), {name: row for row, name in enumerate(model.species)}
    changes = (fixed_change(reaction).items() for reaction in model.reactions)
    needs = [[(rows[name], -step) for name, step in change if step < 0] for change in changes]
    # Axes: the first, second, ... species that a reaction uses up; reaction; (row, count).
    table = np.array(list(itertools.zip_longest(*needs, fillvalue=(0, -np.inf))))

    def propensities(counts: Any, values: Mapping[str, Any]) -> Array:
        found = rates(counts, values)
        for row, least in table.reshape(-1, len(needs), 2).transpose(0, 2, 1):
            have = _with_rank(_rows(jnp.asarray(counts), row.astype(int)), found.ndim, axis=1)
            found = jnp.where(have >= _with_rank(least, found.ndim, axis=1), found, 0.0)
        return found

    return propensities


class _Group:
    """Trees of one shape, as one tree with a name for each leaf that is no common number."""

    def __init__(self, trees: Sequence[Node]) -> None:
        self._size = len(trees)
        self._slots: dict[tuple[Node, ...], str] = {}
        """The leaves that the trees have in some place, and the name that stands for them."""
        self._tree = self._merged(tuple(trees))

    def _merged(self, nodes: tuple[Node, ...]) -> Node:
        first = nodes[0]
        if first.parts:
            places = zip(*(node.parts for node in nodes), strict=True)
            return first._replace(parts=tuple(map(self._merged, places)))
        if first.kind == "number" and len(set(nodes)) == 1:
            return first
        return Node("name", (), self._slots.setdefault(nodes, f"leaf {len(self._slots)}"))

    def rates(
        self, tables: Mapping[str, Array], values: Mapping[str, Any], shape: tuple[int, ...]
    ) -> Array:
        """Axes: tree, and then `shape`."""
        common, own = {}, {}
        for leaves, name in self._slots.items():
            kind, first = leaves[0].kind, leaves[0].value
            if len(set(leaves)) == 1:
                common[name] = tables[kind][first] if kind in tables else values[first]
            elif kind in tables:
                own[name] = _rows(tables[kind], np.array([leaf.value for leaf in leaves]))
            else:
                own[name] = _stacked(leaves, values)

        def one(own: Mapping[str, Any]) -> Array:
            return jnp.broadcast_to(
                jnp.asarray(evaluate(self._tree, {**common, **own}), float), shape
            )

        return jax.vmap(one)(own) if own else jnp.broadcast_to(one({}), (self._size, *shape))


def _with_numbered_rows(
    node: Node, model: Network, sums: dict[tuple[float, ...], int] | None
) -> Node:
    """The tree with constants as numbers, and with leaves that are rows of the counts or the sums.

    `sums` collects the weights of each long sum, with its row. With None, sums stay as they are.
    """
    if node.kind == "name" and node.value in model.species:
        return Node("count", (), list(model.species).index(node.value))
    if node.kind == "name" and node.value in model.constants:
        return number(model.constants[node.value])
    if node.kind == "+" and sums is not None and (terms := _linear(node, model.constants)):
        weights = np.array([terms.pop(name, 0.0) for name in model.species])
        # Counts that cancel are left to `evaluate`, which keeps rounding from going below zero.
        if np.count_nonzero(weights) >= _LONG_SUM and (weights.min() >= 0 or weights.max() <= 0):
            total = Node("sum", (), sums.setdefault(tuple(weights.tolist()), len(sums)))
            rest = [
                number(weight)
                if name is None
                else apply("*", number(weight), Node("name", (), name))
                for name, weight in terms.items()
            ]
            return apply("+", total, *rest) if rest else total
    return node._replace(parts=tuple(_with_numbered_rows(p, model, sums) for p in node.parts))


def _linear(node: Node, constants: Mapping[str, float]) -> dict[str | None, float] | None:
    """The weight of each name, and under None the offset. None unless its form is such a sum."""
    if node.kind == "number" or (node.kind == "name" and node.value in constants):
        return {None: constants.get(node.value, node.value)}
    if node.kind == "name":
        return {node.value: 1.0}
    if node.kind not in ("+", "*", "negative", "inverse"):
        return None
    parts = [part for each in node.parts if (part := _linear(each, constants)) is not None]
    if len(parts) < len(node.parts):
        return None
    if node.kind == "+":
        total: Any = Counter()
        for part in parts:
            total.update(part)
        return dict(total)
    varying = [part for part in parts if list(part) != [None]]
    factor = float(np.prod([part[None] for part in parts if list(part) == [None]]))
    if node.kind == "inverse":
        return None if varying or factor == 0 else {None: 1 / factor}
    if len(varying) > 1:
        return None
    factor *= -1 if node.kind == "negative" else 1
    return {name: factor * x for name, x in (varying[0] if varying else {None: 1.0}).items()}


def _shape(node: Node) -> Node:
    """The tree without what its leaves hold."""
    if not node.parts:
        return _LEAF if node.kind in ("name", "number") else Node(node.kind)
    if node.kind == "pow" and node.parts[1].kind == "number":  # A whole power is a plain product.
        return apply("pow", _shape(node.parts[0]), node.parts[1])
    return node._replace(parts=tuple(map(_shape, node.parts)))


def _stacked(leaves: Sequence[Node], values: Mapping[str, Any]) -> Any:
    """Numbers and values, along a new first axis."""
    if all(leaf.kind == "number" for leaf in leaves):
        return np.array([leaf.value for leaf in leaves])
    distinct = list(dict.fromkeys(leaves))
    each = (jnp.asarray(evaluate(leaf, values), float) for leaf in distinct)
    return jnp.stack(jnp.broadcast_arrays(*each))[np.array(list(map(distinct.index, leaves)))]


def _rows(table: Array, index: np.ndarray) -> Array:
    """`table[index]`."""
    runs = np.split(index, np.flatnonzero(np.diff(index) != 1) + 1)
    if len(runs) > _MOST_SLICES:
        return table[index]
    return jnp.concatenate([table[run[0] : run[-1] + 1] for run in runs])


def _with_rank(x: Any, rank: int, axis: int = 0) -> Array:
    """With axes of length one put in at `axis`, until it has that rank."""
    return jnp.expand_dims(jnp.asarray(x), range(axis, axis + rank - jnp.ndim(x)))


def _of_function(
    model: Network, reaction: Reaction, counts: Array, values: Mapping[str, Any], shape: Any
) -> Array:
    """A rate that is a JAX function, which gets one state at a time. Axes: 1, and then `shape`."""

    def one(state: Array, varying: Mapping[str, Any]) -> Array:
        named = dict(zip(model.species, state, strict=True))
        rate = rate_as_written(reaction, named, {**model.constants, **values, **varying})
        return jnp.asarray(rate, float)

    states = jnp.broadcast_to(counts, (len(counts), *shape)).reshape(len(counts), -1)
    varying = {n: jnp.broadcast_to(x, shape).ravel() for n, x in values.items() if jnp.ndim(x)}
    return jax.vmap(one, (1, 0))(states, varying).reshape(1, *shape)

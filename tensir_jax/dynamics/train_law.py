"""`transient(method="low-rank")`: the marginal laws of a network with many species."""

from collections.abc import Mapping
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.dynamics.arguments import is_traced
from tensir_jax.dynamics.law import Law, moments
from tensir_jax.errors import LimitError, ModelError, SolverError
from tensir_jax.methods.low_rank.chains import Chain, Neurons, Tumour
from tensir_jax.methods.low_rank.forecast import Search
from tensir_jax.methods.low_rank.forecast_gradient import differentiable_laws
from tensir_jax.methods.low_rank.reactions import Reactions
from tensir_jax.methods.low_rank.tuning import Limits
from tensir_jax.networks.analysis.questions import summands
from tensir_jax.networks.binary import Glauber, MutualHazard
from tensir_jax.networks.expressions.evaluation import evaluate
from tensir_jax.networks.expressions.parser import parse
from tensir_jax.networks.expressions.trees import names
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.reaction import whole_number
from tensir_jax.status import Status
from tensir_jax.util.checks import require_known
from tensir_jax.util.limits import MAX_MEMORY, require_count, require_memory
from tensir_jax.util.tracing import on_host

_MAX_SUM = 400
"""A derivative of the law of a sum needs a train whose rank is the range of the sum."""
_FIRST_BOX = 13
"""The first box holds at least this count, since each size is compiled apart."""


class _Place(NamedTuple):
    """Where the law of a name is, among the marginals."""

    is_sum: bool
    position: int
    size: int
    """Its number of counts."""


@jax.tree_util.register_pytree_node_class
class TrainLaw(Law):
    """A `Law` that holds marginals only."""

    certified = False
    error_estimate: Array
    """Of any probability in a marginal, or of any mean relative to 1 or itself."""
    _marginals: Any
    _names: tuple[str, ...]
    _places: tuple[_Place | None, ...]
    """One for each name."""
    _FIELDS = "times", "mass", "lost", "status", "box", "error_estimate", "_marginals"

    def __init__(self, *values: Any) -> None:
        for name, value in zip((*self._FIELDS, "_names", "_places"), values, strict=True):
            object.__setattr__(self, name, value)

    def tree_flatten(self) -> tuple[list[Any], Any]:
        return [getattr(self, name) for name in self._FIELDS], (self._names, self._places)

    @classmethod
    def tree_unflatten(cls, static: Any, leaves: Any) -> "TrainLaw":
        return cls(*leaves, *static)

    @property
    def names(self) -> tuple[str, ...]:
        return self._names

    def mean(self, name: str) -> Array:
        return _moments(self._law_of(name))[0]

    def sd(self, name: str) -> Array:
        return _moments(self._law_of(name))[1]

    def marginal(self, name: str, *, size: int | None = None) -> Array:
        law = self._law_of(name) * self.mass[:, None]
        size = law.shape[1] if size is None else whole_number(size, "size")
        require_count(1, size=size)
        require_memory(8.0 * size * len(law), MAX_MEMORY, "The marginal", "Use a smaller size=")
        # A train can dip below zero by its error. The derivative is left as it is.
        law = law - jax.lax.stop_gradient(jnp.minimum(law, 0.0))
        return jnp.pad(law, ((0, 0), (0, max(size - law.shape[1], 0))))[:, :size]

    def joint(self, index: int = -1) -> NoReturn:
        raise ModelError("A low-rank law has too many states to list. Use mean, sd or marginal.")

    def _law_of(self, name: str) -> Array:
        require_known([name], self._names, "name")
        if (place := self._places[self._names.index(name)]) is None:
            raise ModelError(
                f"A low-rank law has the species, and derived outputs that are written as a sum "
                f"of one count for each species, up to {_MAX_SUM} in all. {name} is neither."
            )
        return self._marginals[place.is_sum][:, place.position, : place.size]


@jax.jit
def _moments(laws: Array) -> tuple[Array, Array]:
    return jax.vmap(lambda p: moments(p, jnp.arange(float(len(p))), None))(laws)


def train_law(
    model: Network,
    params: Mapping[str, Any],
    state: Any,
    times: Any,
    start_time: Any,
    tol: float,
    limits: Limits,
) -> TrainLaw:
    """`transient`, for arguments that have been checked."""
    inputs: Any = dict(params)
    if not isinstance(model, MutualHazard | Glauber):
        inputs = jnp.array([params[name] for name in model.parameters], float)
    known = on_host(inputs)
    if known is None or is_traced((state, times, start_time)):
        raise ModelError(
            "The low-rank method chooses its rank as it goes, so call it outside jit and vmap. "
            "jax.grad works, in the parameters only."
        )
    start, count = np.asarray(state).astype(int), len(model.species)
    chain: Chain
    if isinstance(model, MutualHazard):
        chain = Tumour.of(np.arange(count), count)
    elif isinstance(model, Glauber):
        chain = Neurons.of(model.constants["rate"], np.eye(count, dtype=bool))
    else:
        chain = Reactions.holding(model, max(start.max(), _FIRST_BOX))

    def sum_tables(size: int) -> tuple[np.ndarray, int]:
        tables = np.array([*_sums(model, size).values()], int).reshape(-1, count, size)
        return tables, int(tables.max(axis=2).sum(axis=1).max(initial=0)) + 1

    distinct, rank = np.unique(times - start_time, return_inverse=True)
    search = Search(known, sum_tables, limits)
    if status := search.run(chain, start, distinct, tol):
        found = f" The estimate is {search.error:.2g}." if np.isfinite(search.error) else ""
        error = LimitError if status in (Status.STEP_LIMIT, Status.MEMORY_LIMIT) else SolverError
        raise error(status.message + found)
    laws = jax.tree.map(lambda x: x[rank], differentiable_laws(search.job, search.solved, inputs))
    size = search.job.plan.chain.size
    tops = np.minimum(kinetics(model).limits, size - 1).astype(int).tolist()
    places = {name: _Place(False, i, size=tops[i] + 1) for i, name in enumerate(model.species)}
    for i, (name, table) in enumerate(_sums(model, size).items()):
        places[name] = _Place(True, i, size=int(table.max(axis=1).sum()) + 1)
    box = {n: np.tile([0, top], (len(rank), 1)) for n, top in zip(model.species, tops, strict=True)}
    every, lost = (*model.species, *model.derived), jnp.maximum(1 - laws.mass, 0.0)
    arrays = jnp.asarray(times), laws.mass, lost, jnp.zeros(len(rank), jnp.int32), box
    return TrainLaw(
        *arrays, jnp.asarray(search.error), laws[:2], every, tuple(map(places.get, every))
    )


def _sums(model: Network, size: int) -> dict[str, np.ndarray]:
    """The derived outputs that add up a count for each species, as tables (species, state)."""
    tops, found = np.minimum(kinetics(model).limits, size - 1), {}
    counts = dict(zip(model.species, np.minimum(np.arange(size), tops[:, None]), strict=True))
    scope = {**model.constants, **counts}
    for name, text in model.derived.items():
        tree = parse(text)
        if not set(names(tree)) <= set(scope) or (terms := summands(tree, model.species)) is None:
            continue
        with np.errstate(all="ignore"):
            values = {key: evaluate(term, scope, np) for key, term in terms.items()}
            table = np.array([values.get(each, 0) + np.zeros(size) for each in model.species])
            # Each species adds from 0 up, and the first also adds what all states have in common.
            lowest = table.min(axis=1)
            table -= lowest[:, None]
            table[0] += values.get(None, 0) + lowest.sum()
            whole = np.round(table)
            is_whole = np.allclose(table, whole, rtol=0, atol=1e-9)
        if is_whole and whole.min() >= 0 and whole.max(axis=1).sum() <= _MAX_SUM:
            found[name] = whole.astype(int)
    return found

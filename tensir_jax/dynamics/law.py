"""The distribution of a network's counts at a list of times."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from tensir_jax.autodiff.caller_mesh import on_any_mesh
from tensir_jax.errors import ModelError
from tensir_jax.methods.fsp.placement import Plan
from tensir_jax.networks.expressions.evaluation import evaluate
from tensir_jax.networks.expressions.parser import parse
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.reaction import whole_number
from tensir_jax.networks.state_space import StateSpace
from tensir_jax.util.arrays import nan_unless
from tensir_jax.util.checks import listed, require_known
from tensir_jax.util.jax_internals import Tracer
from tensir_jax.util.limits import MAX_MEMORY, require_memory
from tensir_jax.util.tracing import concrete, require_x64

WHOLE_RANGE = 100_000
"""A marginal runs up to the species' limit, unless that is above this."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Law:
    """The result of `transient` and `stationary`. It is a pytree, which `jit` may return.

    Its arrays have one entry for each time, in the order that the times were given. A name is that
    of a species or of a derived output.
    """

    certified: ClassVar[bool] = True
    """False for a low-rank law, whose error is only estimated, as its `error_estimate`."""
    times: Array
    mass: Array
    """The probability that is left, or NaN where the status is not `Status.OK`."""
    lost: Array
    """The probability that has left the boxes or crossed a species' limit."""
    status: Array
    box: dict[str, Array]
    """The lowest and the highest count in the box, for each species that has an axis in it."""
    _p: Array
    """The probabilities. Axes: time, and then each free species."""
    _origin: Array
    """The free counts of the first cell. Axes: time, free species."""
    _anchor: Array
    """One state of the path, which fixes the dependent counts."""
    _params: dict[str, Array]
    """For the derived outputs."""
    _space: StateSpace = dataclasses.field(metadata={"static": True})
    _tops: tuple[int, ...] | None = dataclasses.field(metadata={"static": True})
    """The highest count of each species in any box, if known. It sizes marginals under `jit`."""
    _plan: Plan | None = dataclasses.field(metadata={"static": True})
    """The time steps that `like=` reuses."""
    _varying: dict[str, Array] = dataclasses.field(default_factory=dict)
    """Parameters with one value for each time."""

    @property
    def names(self) -> tuple[str, ...]:
        """The species, and then the derived outputs."""
        return *self._space.model.species, *self._space.model.derived

    def mean(self, name: str) -> Array:
        """The mean, among the probability that is not lost."""
        return self._over_times(moments, name, None)[0]

    def sd(self, name: str) -> Array:
        """The standard deviation, among the probability that is not lost."""
        return self._over_times(moments, name, None)[1]

    def marginal(self, name: str, *, size: int | None = None) -> Array:
        """The probability of each count, from 0. The axes are (time, count).

        Args:
            name: A species, or a derived output whose values are counts.
            size: The number of counts. By default they run up to the species' limit, or to the
                end of the boxes if it has no limit or one above 100,000.
        """
        size = self._size(name) if size is None else whole_number(size, "size")
        if size < 1:
            raise ModelError(f"size must be 1 or more, not {size}.")
        needed = 8.0 * size * self.mass.size
        require_memory(needed, MAX_MEMORY, "The marginal", "Use `joint`, or a smaller size=")
        found, whole = self._over_times(_marginal, name, size)
        if (known := concrete(whole)) is not None and not known.all():
            raise ModelError(f"{name} takes values that are not counts. Use mean, sd or joint.")
        return found

    def joint(self, index: int = -1) -> tuple[dict[str, Array], Array]:
        """The joint law at `times[index]`, as `(values, p)`.

        `p` has the probability of each state in the box. `values` has an array of the same shape
        for each name, so that `p[values["I"] == 0].sum()` is the probability that I is 0.
        """
        require_x64()
        if self.mass.ndim != 1:
            raise ModelError(
                "This is a batch of laws. Take one: jax.tree.map(lambda x: x[0], law)."
            )
        if not -len(self.mass) <= (index := whole_number(index, "The index")) < len(self.mass):
            raise ModelError(f"The law has {len(self.mass)} times, so no index {index}.")
        params = self._params | {name: x[index] for name, x in self._varying.items()}
        p, context = self._p[index], (self._origin[index], self._anchor, params)
        found = {name: _values(self._space, name, p, *context) for name in self.names}
        return {name: jnp.broadcast_to(value, p.shape) for name, value in found.items()}, p

    def __repr__(self) -> str:
        return f"Law({listed(self.names)}; times of shape {np.shape(self.times)})"

    def _over_times(self, function: Callable[..., Any], name: str, size: int | None) -> Any:
        require_x64()
        require_known([name], self.names, "name")
        arrays = self._p, self._origin, self._anchor, self._params, self._varying
        return _mapped(function, self._space, name, size, *arrays)

    def _size(self, name: str) -> int:
        require_known([name], self.names, "name")
        model = self._space.model
        limit = model.species.get(name)
        if limit is not None and limit <= WHOLE_RANGE:
            return limit + 1
        if self._tops is not None and name in model.species:
            return self._tops[self.names.index(name)] + 1
        if (top := concrete(self._over_times(_highest, name, None))) is None:
            raise ModelError(f"The range of {name} is not known under jit or vmap. Give size=.")
        return int(np.max(np.nan_to_num(top, posinf=0), initial=0)) + 1


def plan_of(like: Any, model: Network, times: int) -> Plan:
    """The boxes of an earlier law, for `transient(like=)`."""
    if not isinstance(like, Law) or like._plan is None:
        raise ModelError("like must be a law that tj.transient gave outside jit, and with no box=.")
    if like._space.model != model or like._plan.gaps[-1] + 1 != times:
        raise ModelError("like must be a law of the same model, with the same number of times.")
    return like._plan


def last_box(law: Law) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities at the last time, and the free counts of their first cell, in NumPy."""
    return np.asarray(law._p)[-1], np.asarray(law._origin)[-1]


def listed_states(law: Law, model: Network) -> tuple[np.ndarray, np.ndarray]:
    """A law's states at its last time, with the species of `model`, and their probabilities."""
    if type(law) is not Law:
        raise ModelError(
            "A low-rank or saddle-point law does not list its states, so it cannot be a start. "
            "Give each species a count, or a law of tj.observe."
        )
    if concrete(law) is None or any(isinstance(x, Tracer) for x in jax.tree.leaves(law)):
        raise ModelError(
            'A Law as the start has no derivative, and cannot be traced. Start from "stationary", '
            "with rates that switch at the start, as in where(t > 0, after, before)."
        )
    if set(law._space.model.species) != set(model.species) or law.mass.ndim != 1:
        raise ModelError(f"The start must be one law of the species {listed(model.species)}.")
    p, origin = last_box(law)
    if not abs(p.sum() - 1) < 1e-6:
        raise ModelError(f"The start law has a mass of {p.sum():.7g}, and not 1.")
    cells = np.argwhere(p > 0) + origin
    counts = law._space.counts(list(cells.T), np.asarray(law._anchor), np)
    states = np.stack(np.broadcast_arrays(*(counts[name] for name in model.species)), axis=1)
    kinetics(model).state(dict(zip(model.species, states[np.argmax(p[p > 0])], strict=True)))
    if np.any(states > kinetics(model).limits):
        raise ModelError("The start law has counts above the limits of this model's species.")
    return states.astype(np.int64), p[p > 0] / p.sum()


def at_times(law: Law, index: Any) -> Law:
    """The law at some of its times."""
    names = "times", "mass", "lost", "status", "box", "_p", "_origin", "_varying"
    chosen = {name: jax.tree.map(lambda x: x[index], getattr(law, name)) for name in names}
    return dataclasses.replace(law, **chosen)


def with_times(law: Law) -> Law:
    """The law, with the time among the names that its derived outputs may use."""
    time = law._space.model.time
    return law if time is None else dataclasses.replace(law, _varying={time: law.times})


@on_any_mesh
@functools.partial(jax.jit, static_argnums=(0, 2, 3))
def _mapped(
    function: Callable[..., Any], space: StateSpace, name: str, size: Any, *arrays: Any
) -> Any:
    """`function(p, values, size)` at each time, and for each law of a batch."""

    def one(p: Array, origin: Array, anchor: Array, params: Any, varying: Any) -> Any:
        values = _values(space, name, p, origin, anchor, params | varying)
        # The axes along which the values do not vary are summed out first.
        flat = tuple(axis for axis, n in enumerate(values.shape) if n == 1)
        return function(jnp.sum(p, flat, keepdims=True).ravel(), values.ravel(), size)

    run = jax.vmap(one, (0, 0, None, None, 0))
    # The anchor of one law is a vector, so its further axes are those of the batch.
    for _ in range(arrays[2].ndim - 1):
        run = jax.vmap(run)
    return run(*arrays)


@on_any_mesh
@functools.partial(jax.jit, static_argnums=1)
def _values(
    space: StateSpace, name: str, p: Array, origin: Array, anchor: Array, params: Any
) -> Array:
    """A species or a derived output on the cells of p, in a shape that broadcasts against it."""
    counts = space.grid(origin, p.shape, anchor)
    if name in counts:
        return counts[name]

    def derived(counts: dict[str, Array]) -> Array:
        scope = {**space.model.constants, **params, **counts}
        return jnp.broadcast_to(evaluate(parse(space.model.derived[name]), scope), p.shape)

    # An output such as X / Y may have no value on cells that hold no mass. Those take the counts
    # of the mode, since a NaN that is masked afterwards would still reach the gradient.
    usable = jnp.isfinite(lax.stop_gradient(derived(counts))) | (p > 0)
    mode = {n: jnp.broadcast_to(x, p.shape).ravel()[jnp.argmax(p)] for n, x in counts.items()}
    return derived({n: jnp.where(usable, x, mode[n]) for n, x in counts.items()})


def moments(p: Array, values: Array, _: None) -> tuple[Array, Array]:
    """The mean and the sd of `values`, whose probabilities are in proportion to `p`."""
    # Measured from the mode, a count that is certain has a variance of exactly 0.
    mode = lax.stop_gradient(values[jnp.argmax(p)])
    p, offsets = p / jnp.sum(p), values - mode
    mean = p @ offsets
    variance = p @ (offsets - mean) ** 2
    certain = variance <= 0
    return mode + mean, jnp.where(certain, 0.0, jnp.sqrt(jnp.where(certain, 1.0, variance)))


def _marginal(p: Array, values: Array, size: int) -> tuple[Array, Array]:
    """The probability of each count below `size`, and whether all values with mass are counts."""
    counts = jnp.round(values)
    usable = (jnp.abs(values - counts) <= 1e-9) & (counts >= 0)
    whole = ~jnp.any(~usable & (p > 0))
    bins = jnp.where(usable & (counts < size), counts, size).astype(int)  # `size` is dropped.
    return jax.ops.segment_sum(p, bins, size) * nan_unless(whole & jnp.isfinite(jnp.sum(p))), whole


def _highest(p: Array, values: Array, _: None) -> Array:
    return jnp.max(jnp.where(p > 0, jnp.round(values), 0))

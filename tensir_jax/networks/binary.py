"""Networks of binary variables whose interactions are a matrix: tumours and neurons."""

import dataclasses
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Set
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.errors import LimitError, ModelError
from tensir_jax.networks.network import Network
from tensir_jax.networks.reaction import Reaction, positive_count
from tensir_jax.util.checks import listed
from tensir_jax.util.limits import require_positive

MAX_VARIABLES = 1_000
"""The matrix then has a million entries, more than any data could determine."""


class BinaryNetwork(Network):
    """A network whose species are 0 or 1, and whose parameters are arrays over the species.

    Its names are any text, since no expression refers to them.
    """

    _ranks: ClassVar[dict[str, int]]
    """Each parameter's number of axes, sorted by name."""
    matrix: ClassVar[str]
    """The parameter whose entry (i, j) is the effect of species j on species i."""

    def __post_init__(self) -> None:
        """The functions that build these models have checked them."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({listed(self.species)})"

    @property
    def parameters(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        """The names of the parameter arrays, sorted."""
        return tuple(self._ranks)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: (len(self.species),) * rank for name, rank in self._ranks.items()}


@jax.tree_util.register_static
class MutualHazard(BinaryNetwork):
    """The result of `mutual_hazard`."""

    _ranks: ClassVar[dict[str, int]] = {"theta": 2}
    matrix = "theta"


@jax.tree_util.register_static
class ObservedMutualHazard(MutualHazard):
    """The same with `observation=True`. No reaction uses `omega`: it says when a tumour is seen."""

    _ranks: ClassVar[dict[str, int]] = {"omega": 1, "theta": 2}


@jax.tree_util.register_static
class Glauber(BinaryNetwork):
    """The result of `glauber`."""

    _ranks: ClassVar[dict[str, int]] = {"bias": 1, "coupling": 2}
    matrix = "coupling"


def mutual_hazard(events: int | Iterable[str], *, observation: bool = False) -> Network:
    """A mutual hazard network of tumour progression (Schill et al. 2020).

    Each event happens at most once, and a tumour starts with none. The parameter `theta` is
    the matrix of log-hazards. Event i happens at the rate `exp(theta[i, i] + s)`, where s is the
    sum of `theta[i, j]` over the events j that have happened.

    Args:
        events: The names of the events, which may be any text, or their number. A number gives
            the names E0, E1 and so on.
        observation: Whether the events change how soon a tumour is found (Schill et al. 2024). It
            adds the vector `omega`, and a tumour with the events x is found at the rate
            `exp(omega @ x)`. Otherwise that rate is 1.
    """
    if not isinstance(observation, bool | np.bool_):
        raise ModelError(f"observation must be True or False, not {observation!r:.60}.")
    names = _names(events, "events", "E")
    reactions = [_Flip({name: 1}, _Hazard(names, i), f"{name}:on") for i, name in enumerate(names)]
    kind = ObservedMutualHazard if observation else MutualHazard
    return _network(kind, "mutual hazard network", names, reactions, {})


def glauber(neurons: int | Iterable[str], *, rate: float = 1.0) -> Network:
    """A stochastic neural network with Glauber dynamics. Each neuron is 0 (silent) or 1 (active).

    The parameters are the vector `bias` and the matrix `coupling`, which need not be symmetric.
    In the pattern x the input is `h = bias + coupling @ x`. A silent neuron i turns on at
    `rate * sigmoid(h[i])`, and an active one turns off at `rate * sigmoid(-h[i])`.

    Args:
        neurons: The names of the neurons, which may be any text, or their number. A number gives
            the names N0, N1 and so on.
        rate: How often each neuron is updated, per unit of the data's time.
    """
    names = _names(neurons, "neurons", "N")
    require_positive(rate=rate)
    if rate == math.inf:
        raise ModelError("rate must be finite.")
    reactions = [
        _Flip({name: step}, _Update(names, i, step), f"{name}:{word}")
        for i, name in enumerate(names)
        for step, word in ((1, "on"), (-1, "off"))
    ]
    return _network(Glauber, "Glauber network", names, reactions, {"rate": float(rate)})


class _Flip(Reaction):
    """A reaction that skips the checks on names, which may be any text here."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "_tree", None)


@dataclasses.dataclass(frozen=True)
class _Hazard:
    """The propensity of one event. Unlike a closure, it compares equal between equal models."""

    names: tuple[str, ...]
    index: int

    def __call__(self, counts: Mapping[str, Any], params: Mapping[str, Any]) -> Array:
        log_rate = _input(self.names, self.index, 1, counts, params["theta"])
        # Where the event has happened, the exponential could overflow and give 0 * inf.
        room = jnp.maximum(1 - counts[self.names[self.index]], 0)
        return room * jnp.exp(jnp.where(room > 0, log_rate, 0.0))


@dataclasses.dataclass(frozen=True)
class _Update:
    """The propensity of one neuron to turn on (step 1) or off (step -1)."""

    names: tuple[str, ...]
    index: int
    step: int

    def __call__(self, counts: Mapping[str, Any], params: Mapping[str, Any]) -> Array:
        own, before = counts[self.names[self.index]], int(self.step < 0)
        field = _input(self.names, self.index, before, counts, params["coupling"])
        chance = jax.nn.sigmoid(self.step * (params["bias"][self.index] + field))
        return params["rate"] * (own if before else jnp.maximum(1 - own, 0)) * chance


def _input(
    names: tuple[str, ...], index: int, own: int, counts: Mapping[str, Any], matrix: Any
) -> Any:
    """Row `index` of the matrix times the state, with `own` in place of that species' count."""
    row, state = matrix[index], [counts[name] for name in names]
    others = jnp.where(np.arange(len(names)) == index, 0.0, row)
    if len({np.shape(count) for count in state}) == 1:
        return own * row[index] + jnp.tensordot(others, jnp.asarray(state, float), 1)
    # The counts are the axes of a grid, so only the last sum has its full size.
    return sum((others[j] * count for j, count in enumerate(state)), own * row[index])


def _names(given: Any, what: str, prefix: str) -> tuple[str, ...]:
    # A set has no order to give the matrix. The keys of a dict are a set that has one.
    unordered = isinstance(given, Set) and not hasattr(given, "mapping")
    if isinstance(given, str | bytes | bool) or unordered:
        raise ModelError(f"Give a number of {what} or a list of their names, not {given!r:.60}.")
    is_list = isinstance(given, Iterable) and getattr(given, "ndim", 1)
    names = list(given) if is_list else []
    count = positive_count(len(names) if is_list else given, f"The number of {what}")
    if count > MAX_VARIABLES:
        raise LimitError(f"The model has {count:,} {what}, and the limit is {MAX_VARIABLES:,}.")
    for name in names:
        if not isinstance(name, str) or not name:
            raise ModelError(f"The names of the {what} must be text, not {name!r:.60}.")
    return tuple(map(str, names)) or tuple(f"{prefix}{i}" for i in range(count))


def _network(
    kind: type[BinaryNetwork],
    title: str,
    names: tuple[str, ...],
    reactions: list[_Flip],
    constants: dict[str, float],
) -> Network:
    uses = Counter([*names, *(reaction.name for reaction in reactions)])
    if twice := [name for name, count in uses.items() if count > 1]:
        raise ModelError(f"The name {twice[0]!r:.60} stands for two things. Rename one of them.")
    return kind(
        dict.fromkeys(names, 1),
        tuple(reactions),
        constants,
        name=title,
        supports=dict.fromkeys(kind._ranks, "real"),
        start=dict.fromkeys(names, 0),
    )

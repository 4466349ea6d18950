"""The generators of tumours and of neurons as Kronecker terms, and what the solver asks of any.

`operators/channels.py` explains labels, pools and pivots. A chain's labels record which couplings
were zero, or equal, when it was planned. At other values it must be planned again.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.methods.low_rank.contractions import sandwich, with_each_site
from tensir_jax.operators.channels import Layout
from tensir_jax.util.arrays import padded_size

MAX_INPUTS = 8
"""A neuron has a term for each pattern of its inputs, and as many channels."""


class Chain:
    """A generator on variables that each have `size` states. Subclasses are pytrees."""

    size: int = 2
    least_width: int = 6
    """Narrower trains are padded to this many channels, so that they share a program."""

    def terms(self, params: Any) -> tuple[Array, Array]:
        """Each term's coefficient, and the pool. A coefficient is NaN if a rate is invalid."""
        raise NotImplementedError

    def labels(self) -> tuple[np.ndarray, np.ndarray]:
        """The labels, with the axes term and variable, and each term's pivot or -1."""
        raise NotImplementedError

    def joint_gains(self) -> np.ndarray | None:
        """1 for the terms that `expansion.py` must make room for, if there are any."""
        return None

    def watching_all(self) -> Self:
        """The chain in which those are all terms that change more than one variable."""
        return self

    def coupling(self, params: Any) -> np.ndarray:
        """How strongly each two variables interact."""
        involved = (self.labels()[0] != 0).astype(float)
        return involved.T @ involved

    def planned(self, params: Any) -> Self:
        """The chain with labels that suit these parameters, if there are any."""
        return self

    def suits(self, params: Any) -> Any:
        """Whether the labels do."""
        return True

    @property
    def gradient_channels(self) -> int:
        """How many environments `gradient` stores for each site."""
        return 0

    def is_valid(self, params: Any) -> Array:
        """Whether all rates are finite, and none is negative."""
        coefficients, pool = self.terms(params)
        return jnp.isfinite(coefficients).all() & jnp.isfinite(pool).all()

    def faces(self) -> Any:
        """1 for the states in which the box holds back a reaction. Axes: variable, state."""
        return np.zeros((1, self.size))

    def exists(self) -> Any:
        """0 for the states that are only padding. Axes: variable, state."""
        return np.ones((1, self.size))

    def gradient(self, params: Any, usual: Any, integral: "Integral") -> Any:
        """The integral of <b, dQ f>. `usual` has it for the changes of Q that keep the labels."""
        return usual


@dataclasses.dataclass(frozen=True)
class Integral:
    """What `Chain.gradient` needs of a solve."""

    of: Callable[[Callable[[Array, Array], Any]], Any]
    """Integrates a function of the weighted trains b and f over time."""
    ratios: Array
    """What the weights multiply a factor by. Axes: site, row, column."""
    order: Array
    layout: Layout


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Tumour(Chain):
    """A mutual hazard network on the subsets of some events. The others only drain probability."""

    least_width = 8
    events: Any
    """The event of each variable, or -1 for padding."""
    alike: Any
    """The first event on which a variable has the same effect, or -1 for no effect."""

    @classmethod
    def of(cls, events: np.ndarray, total: int) -> Self:
        """The chain that suits any parameters."""
        return cls(events, np.where(events[None] < 0, -1, np.arange(total)[:, None]))

    @property
    def gradient_channels(self) -> int:
        return len(self.alike)

    def _effects(self, theta: Any, xp: Any) -> tuple[Any, Any]:
        """Which event each variable is, and its effect on the others. Axes: event, variable."""
        own = xp.arange(len(theta))[:, None] == self.events[None]
        return own, xp.where(own | (self.events[None] < 0), 0.0, theta[:, self.events])

    def _factors(self, theta: Array) -> tuple[Array, Array]:
        own, effects = self._effects(theta, jnp)
        # An event's term has diag(1, exp(effect)) at each other variable, and its flip at its own.
        # One that is no variable has only its loss, and so a negative coefficient.
        waiting = jnp.stack([jnp.ones_like(effects), jnp.exp(effects)], axis=-1)
        waiting = waiting[..., None] * jnp.eye(2)[None, None]
        happening = jnp.array([[[[-1.0, 0.0], [1.0, 0.0]]]])
        rates = jnp.exp(jnp.diag(theta)) * jnp.where(own.any(axis=1), 1.0, -1.0)
        return rates, jnp.where(own[..., None, None], happening, waiting)

    def terms(self, params: Any) -> tuple[Array, Array]:
        rates, factors = self._factors(params["theta"])
        rates = jnp.where(jnp.isfinite(params["theta"]).all(), rates, jnp.nan)
        return rates, jnp.concatenate([jnp.eye(2)[None], factors.reshape(-1, 2, 2)])

    def labels(self) -> tuple[np.ndarray, np.ndarray]:
        events, alike = np.asarray(self.events), np.asarray(self.alike)
        # The pool has the identity, and then the factors in the order (event, variable).
        labels = np.where(alike < 0, 0, 1 + alike * len(events) + np.arange(len(events))[None])
        own = np.arange(len(alike))[:, None] == events[None]
        return labels, np.where(own.any(axis=1), own.argmax(axis=1), -1)

    def coupling(self, params: Any) -> np.ndarray:
        own, effects = self._effects(params["theta"], np)
        effects, present = np.abs(effects), own.any(axis=1)
        direct = own.T @ effects
        # Two events also interact through a third that they both act on. That is weaker, most of
        # all if the third is absent and rare.
        rates = np.exp(np.diag(params["theta"]))
        share = np.where(present, 1.0, np.minimum(rates / rates[present].mean(), 1.0)) / 4
        return direct + direct.T + effects.T @ (share[:, None] * np.minimum(effects, 1.0))

    def planned(self, params: Any) -> Self:
        own, effects = self._effects(params["theta"], np)
        alike = np.empty(effects.shape, int)
        for j, column in enumerate(np.where(own, np.inf, effects).T):
            _, first, which = np.unique(column, return_index=True, return_inverse=True)
            alike[:, j] = np.where(column == 0, -1, first[which])
        return type(self)(self.events, alike)

    def suits(self, params: Any) -> Any:
        xp: Any = np if isinstance(params["theta"], np.ndarray) else jnp
        effects = self._effects(params["theta"], xp)[1]
        planned = xp.take_along_axis(effects, xp.maximum(self.alike, 0), axis=0)
        return xp.all(effects == xp.where(self.alike < 0, 0.0, planned))

    def gradient(self, params: Any, usual: Any, integral: Integral) -> Any:
        # A coupling of zero has a derivative too, so each term is contracted on its own.
        def weighted(params: Any) -> tuple[Array, Array]:
            rates, factors = self._factors(params["theta"])
            return rates, factors[:, integral.order] * integral.ratios[None]

        def total(terms: tuple[Array, Array], b: Array, f: Array) -> Array:
            rates, factors = terms
            return rates @ jax.vmap(lambda W: sandwich(b, W[:, None, None], f))(factors)

        terms, pull = jax.vjp(weighted, params)
        return pull(integral.of(lambda b, f: jax.grad(total)(terms, b, f)))[0]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Neurons(Chain):
    """A Glauber network. A term flips one neuron, in one pattern of the neurons that act on it."""

    rate: Any
    inputs: Any
    """Whether each coupling may differ from zero. The diagonal always may."""
    neuron: Any
    """The neuron of each term, or -1 for padding."""
    active: Any
    """The other neurons that are active in each term, and then -1."""

    @classmethod
    def of(cls, rate: float, inputs: np.ndarray) -> Self:
        neuron, active = [], []
        for i, row in enumerate(inputs & ~np.eye(len(inputs), dtype=bool)):
            for pattern in itertools.product(*((-1, j) for j in np.flatnonzero(row))):
                neuron.append(i)
                active.append([*pattern, *[-1] * (MAX_INPUTS - len(pattern))])
        spare = int(padded_size(len(neuron), 0.5)) - len(neuron)
        return cls(
            rate=np.float64(rate),
            inputs=inputs | np.eye(len(inputs), dtype=bool),
            neuron=np.array(neuron + [-1] * spare),
            active=np.array(active + [[-1] * MAX_INPUTS] * spare),
        )

    def terms(self, params: Any, *, slopes: bool = False) -> tuple[Array, Array]:
        """With `slopes`, each rate is replaced by its derivative in the neuron's input."""
        bias, coupling = params["bias"], params["coupling"]
        acting = jnp.where(self.active < 0, 0.0, coupling[self.neuron[:, None], self.active])
        field = bias[self.neuron] + acting.sum(axis=1)
        on = jax.nn.sigmoid(field)
        off = jax.nn.sigmoid(-field - coupling[self.neuron, self.neuron])
        on, off = (on * (1 - on), -off * (1 - off)) if slopes else (on, off)
        flips = jnp.stack([-on, off, on, -off], axis=1).reshape(-1, 2, 2)
        # Each neuron has its own copy of the two indicators, which keeps its channels apart.
        indicators = np.tile([np.diag([1.0, 0.0]), np.diag([0.0, 1.0])], (len(bias), 1, 1))
        valid = jnp.isfinite(bias).all() & jnp.isfinite(coupling).all()
        rates = jnp.where(valid, self.rate, jnp.nan) * (self.neuron >= 0)
        return rates, jnp.concatenate([jnp.eye(2)[None], indicators, flips])

    def labels(self) -> tuple[np.ndarray, np.ndarray]:
        inputs, neuron, active = map(np.asarray, (self.inputs, self.neuron, self.active))
        terms, count = np.arange(len(neuron)), len(inputs)
        # The pool has the identity, two indicators for each neuron, and a flip for each term.
        pattern = np.zeros((len(neuron), count + 1), int)  # The spare column takes each -1.
        pattern[terms[:, None], active] = 1
        labels = inputs[neuron] * (1 + 2 * neuron[:, None] + pattern[:, :-1])
        labels[terms, neuron] = 1 + 2 * count + terms
        return labels * (neuron >= 0)[:, None], neuron

    def coupling(self, params: Any) -> np.ndarray:
        return np.abs(params["coupling"]) + np.abs(params["coupling"]).T

    def planned(self, params: Any) -> Self:
        inputs = (params["coupling"] != 0) | np.eye(len(self.inputs), dtype=bool)
        if np.array_equal(inputs, self.inputs) or inputs.sum(axis=1).max() > MAX_INPUTS + 1:
            return self
        return self.of(float(self.rate), inputs)

    def suits(self, params: Any) -> Any:
        return (self.inputs | (params["coupling"] == 0)).all()

    def gradient(self, params: Any, usual: Any, integral: Integral) -> Any:
        layout, place = integral.layout, jnp.argsort(integral.order)
        W = layout.cores(*self.terms(params, slopes=True)) * integral.ratios[:, None, None]
        pairs = integral.of(lambda b, f: with_each_site(b, W, f, layout.pivots))
        coupling = jnp.where(self.inputs, usual["coupling"], pairs[place][:, place])
        return usual | {"coupling": coupling}

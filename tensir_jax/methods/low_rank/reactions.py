"""The generator of a reaction network as Kronecker terms, with one variable for each species.

All counts run from 0 to one less than the size of the box. Probability that crosses a species' own
limit is lost, as everywhere. At a face of the box the reaction is held back instead, and the
solver counts how often the chain gets there.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.errors import LimitError
from tensir_jax.methods.low_rank.chains import Chain
from tensir_jax.networks.expressions.trees import names
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.propensities import Propensity
from tensir_jax.networks.reaction import fixed_change
from tensir_jax.util.arrays import padded_size

MAX_SIZE = 128
"""The most counts of a species. The work grows with their cube: W is square, and gets stiffer."""
_MAX_PATTERNS = 256
"""A rate that is no product has a term for each pattern of all but one of its species."""
_MARGIN = 2
"""The first box goes this far above the highest count that is known to occur."""
_OFTEN = 0.05
"""After so many expected visits to a face, the next size up would be too small as well."""
_JOINT = 4
"""A reaction that changes so many species always gets room in the train. Fewer overlap the spare
directions of `splitting.product_train`, and making room takes several times as long as a step."""


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Reactions(Chain):
    """The parameters are a vector, in the order of the model's."""

    least_width = 3
    model: Network
    size: int = 2
    joint: int = _JOINT

    @classmethod
    def holding(cls, model: Network, highest: float) -> Self:
        """The chain in a box with room above the count `highest`."""
        whole = _limits(model).max() + 1
        size = min(padded_size(highest + 1 + _MARGIN, 2), max(whole, 2))
        if size > MAX_SIZE:
            raise LimitError(
                f"The low-rank method is for counts well below {MAX_SIZE}, and this job needs room "
                f"above {highest:g}. Use another method, or tj.simulate."
            )
        return cls(model, int(size))

    def wider(self, visits: float) -> Self:
        """The chain in a larger box. If it visited the faces often, the box is twice as large."""
        far = min(2 * self.size, MAX_SIZE) - 1 - _MARGIN
        wider = self.holding(self.model, max(far, self.size) if visits > _OFTEN else self.size)
        return dataclasses.replace(self, size=wider.size)

    def exists(self) -> np.ndarray:
        return 1.0 * (np.arange(self.size)[None] <= _limits(self.model)[:, None])

    def faces(self) -> np.ndarray:
        after = np.arange(self.size)[None] + kinetics(self.model).stoichiometry.max(axis=0)[:, None]
        return 1.0 * (after >= self.size) * (_limits(self.model) >= self.size)[:, None]

    def labels(self) -> tuple[np.ndarray, np.ndarray]:
        labels, _ = _structure(self)
        return labels, np.full(len(labels), -1)

    def joint_gains(self) -> np.ndarray | None:
        _, changed = _structure(self)
        return 1.0 * (changed >= self.joint) if changed.max() >= self.joint else None

    def watching_all(self) -> Self:
        _, changed = _structure(self)
        is_left_out = (changed > 1) & (changed < self.joint)
        return dataclasses.replace(self, joint=2) if is_left_out.any() else self

    def terms(self, params: Any) -> tuple[Array, Array]:
        values = kinetics(self.model).values_of(params)
        _, pool, terms, valid = self.expanded(values)
        # Reactions on a graph share a few rate constants, and each is traced once.
        rates = {rate.constant: rate for rate, _ in terms}
        constants = jnp.stack([rate.rate_constant(values) for rate in rates.values()])
        position = {node: i for i, node in enumerate(rates)}
        signs = np.array([sign for _, sign in terms])
        coefficients = signs * constants[np.array([position[r.constant] for r, _ in terms])]
        stack = np.stack if all(isinstance(x, np.ndarray) for x in pool) else jnp.stack
        valid = valid & jnp.all(constants >= 0)
        return jnp.where(valid, coefficients, jnp.nan), jnp.asarray(stack(pool))

    def expanded(self, values: Any) -> tuple[np.ndarray, list[Any], list[Any], Any]:
        """The labels, the pool, each term's propensity and sign, and if no rate is negative."""
        species, pool = list(self.model.species), [np.eye(self.size)]
        known: dict[Any, int] = {pool[0].tobytes(): 0}
        rows, terms, valid = [], [], True

        def label(matrix: Any) -> int:
            key = matrix.tobytes() if isinstance(matrix, np.ndarray) else len(pool)
            if key not in known:
                known[key] = len(pool)
                pool.append(matrix)
            return known[key]

        for rate in kinetics(self.model).factored:
            change = {name: step for name, step in fixed_change(rate.reaction).items() if step}
            for vectors in self._products(rate, values):
                moves, stays = {}, {}
                for name, vector in vectors.items():
                    valid = valid & (vector >= 0).all()
                    inside = self.exists()[species.index(name)][:, None]
                    shift = np.eye(self.size, k=-change.get(name, 0)) * inside
                    moves[name] = vector[None] * shift
                    stays[name] = vector[None] * np.eye(self.size)
                both = [(moves, 1.0), (stays, -1.0)]
                if len(change) == 1:  # The gain and the loss then differ in one factor only.
                    both = [(stays | {name: moves[name] - stays[name] for name in change}, 1.0)]
                for factors, sign in both:
                    rows.append([label(factors[n]) if n in factors else 0 for n in species])
                    terms.append((rate, sign))
        return np.array(rows), pool, terms, valid

    def _products(self, rate: Propensity, values: Any) -> Iterator[dict[str, Any]]:
        """The state part of a propensity, as a sum of products of one vector for each species."""
        model, change, states = self.model, fixed_change(rate.reaction), np.arange(float(self.size))
        limits = dict(zip(model.species, _limits(model), strict=True))
        groups = [set(names(factor)) for factor in rate.factors]
        if callable(rate.reaction.rate):
            groups = [{*model.species, *model.parameters}]
        read = set().union(*groups)
        used = [name for name in model.species if name in read or name in change]
        # The species that share a factor with another, and so cannot be split off as a vector.
        joint = [n for n in used if any(n in g and len(g & set(used)) > 1 for g in groups)]
        tops = [int(min(limits[name] + 1, self.size)) for name in joint[:-1]]
        if math.prod(tops) > _MAX_PATTERNS:
            raise LimitError(
                f"The rate of {rate.reaction.name or dict(change)} mixes {len(joint)} species, too "
                "many for the low-rank method. Write it as text, and split a sum into reactions "
                "whose rates are products of factors with one species each."
            )
        # NumPy computes what no parameter enters, which keeps it out of the compiled program.
        xp = jnp if read & set(model.parameters) or callable(rate.reaction.rate) else np
        axes = np.ix_(*(np.minimum(states, limits[name]) for name in used))
        vectors = {}
        for name in used:
            held = (states + change.get(name, 0) >= self.size) & (limits[name] >= self.size)
            vectors[name] = 1.0 * ((states <= limits[name]) & ~held)
        table = None
        for factor in rate.state_factors(dict(zip(used, axes, strict=True)), values, xp):
            factor = factor.reshape(factor.shape or (1,) * len(used))
            varies = [name for name, n in zip(used, factor.shape, strict=True) if n > 1]
            if len(varies) > 1:
                table = factor if table is None else table * factor
            else:
                name = (varies or used)[0]
                vectors[name] = vectors[name] * factor.ravel()
        if table is None:
            yield vectors
            return
        table = xp.broadcast_to(table, [self.size if name in joint else 1 for name in used])
        table = table.reshape([self.size] * len(joint))
        for pattern in itertools.product(*map(range, tops)):
            chosen = {n: vectors[n] * (states == x) for n, x in zip(joint, pattern, strict=False)}
            yield vectors | chosen | {joint[-1]: vectors[joint[-1]] * table[pattern]}


def _limits(model: Network) -> np.ndarray:
    return np.minimum(kinetics(model).limits, model.population or np.inf)


@functools.lru_cache(maxsize=16)
def _structure(chain: Reactions) -> tuple[np.ndarray, np.ndarray]:
    """The labels, and how many species each term changes. They are the same at any parameters."""
    found = []

    def trace(params: Array) -> None:
        labels, _, terms, _ = chain.expanded(kinetics(chain.model).values_of(params))
        changed = [
            sum(map(bool, fixed_change(rate.reaction).values())) if sign > 0 else 0
            for rate, sign in terms
        ]
        found.append((labels, np.array(changed)))

    jax.eval_shape(trace, np.ones(len(chain.model.parameters)))
    return found[0]

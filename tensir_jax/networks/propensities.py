"""A reaction's propensity, as a rate constant times factors that each depend on few species.

The propensity is the rate at which a reaction fires in a given state. In `beta * S * I / N` the
rate constant is `beta / N`, and the *state factors* are `S` and `I`. Factors of one species each
make the generator a sum of Kronecker products, which is what `operators/tensor.py` stores.
"""

import functools
import operator
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tensir_jax.errors import ModelError
from tensir_jax.networks.expressions.evaluation import evaluate, zero_where
from tensir_jax.networks.expressions.functions import guarded_call
from tensir_jax.networks.expressions.trees import Node, factors, names, product
from tensir_jax.networks.reaction import Reaction, fixed_change, rate_tree
from tensir_jax.util.checks import require_known

_ROUNDING = 1e-14
"""A rate function that is this little below zero, for each unit of the counts, means zero."""


class Propensity(NamedTuple):
    """constant * the factors, and zero where a count is below what the reaction uses up."""

    reaction: Reaction
    constant: Node
    factors: tuple[Node, ...]

    def rate_constant(self, values: Mapping[str, Any], xp: Any = jnp) -> Array:
        """The part of the rate that depends on no count."""
        return xp.asarray(evaluate(self.constant, values, xp), float)

    def state_factors(
        self, counts: Mapping[str, Any], values: Mapping[str, Any], xp: Any = jnp
    ) -> list[Array]:
        """The state factors. Each broadcasts over the species that it does not depend on."""
        needs = {name: -step for name, step in fixed_change(self.reaction).items() if step < 0}
        able = {name: counts[name] >= need for name, need in needs.items()}
        # Where the reaction cannot fire its rate may be 0 / 0, so it is not evaluated there.
        counts = {**counts, **{n: xp.where(able[n], counts[n], needs[n]) for n in needs}}
        if callable(self.reaction.rate):
            rate = rate_as_written(self.reaction, counts, values, xp)
            rounding = (rate < 0) & (rate > -_ROUNDING * (1 + sum(counts.values())))
            found = [(set(counts), zero_where(rounding, rate, xp))]
        else:
            scope = {**values, **counts}
            found = [(set(names(f)), evaluate(f, scope, xp, fixed=counts)) for f in self.factors]
        # Each mask goes into a factor that has that species' axis already, or else stands alone.
        result = []
        for used, factor in found:
            for name in [name for name in able if name in used]:
                factor = xp.where(able.pop(name), factor, 0.0)
            result.append(xp.asarray(factor, float))
        return result + [xp.where(mask, 1.0, 0.0) for mask in able.values()]

    def state_part(
        self, counts: Mapping[str, Any], values: Mapping[str, Any], xp: Any = jnp
    ) -> Array:
        """The product of the state factors."""
        found = self.state_factors(counts, values, xp)
        return functools.reduce(operator.mul, found) if found else xp.ones(())

    def value(self, counts: Mapping[str, Any], values: Mapping[str, Any], xp: Any = jnp) -> Array:
        return self.rate_constant(values, xp) * self.state_part(counts, values, xp)


def rate_as_written(
    reaction: Reaction, counts: Mapping[str, Any], values: Mapping[str, Any], xp: Any = jnp
) -> Any:
    """The rate as it is written, at real counts in which it has a derivative too."""
    if tree := rate_tree(reaction):
        return evaluate(tree, {**values, **counts}, xp)
    assert callable(reaction.rate)
    # Only the built-in binary networks have arrays as parameters, and they guard their own rates.
    if xp is not jnp or any(map(jnp.ndim, values.values())):
        return reaction.rate(counts, values)
    return guarded_call(reaction.rate, counts, values)


def factorised(reaction: Reaction, species: Collection[str]) -> Propensity:
    """Group the factors of a rate by the species that they depend on."""
    groups: dict[frozenset[str], list[Node]] = {}
    for factor in factors(tree) if (tree := rate_tree(reaction)) else []:
        groups.setdefault(frozenset(n for n in names(factor) if n in species), []).append(factor)
    constant = product(tuple(groups.pop(frozenset(), [])))
    return Propensity(reaction, constant, tuple(product(tuple(g)) for g in groups.values()))


def used_names(
    reaction: Reaction, species: Collection[str], constants: Mapping[str, float]
) -> set[str]:
    """The names, other than species, that a rate reads. A function is traced to find them."""
    if tree := rate_tree(reaction):
        return set(names(tree)) - set(species)
    assert callable(reaction.rate)
    function, seen = reaction.rate, set()

    def trace(one: Array) -> Any:
        class Counts(dict[str, Any]):
            def __missing__(self, name: str) -> None:
                require_known([name], species, "species")

        class Params(dict[str, Any]):
            def __missing__(self, name: str) -> Array:
                seen.add(name)
                return one

        return jnp.asarray(function(Counts.fromkeys(species, one), Params(constants)))

    try:
        shape = jax.eval_shape(trace, jax.ShapeDtypeStruct((), jnp.float32)).shape
    except ModelError:
        raise
    except Exception as error:
        raise ModelError(
            "A rate function must take (counts, params), index both by name, and use jax.numpy. "
            f"This one raised {type(error).__name__}: {error}"
        ) from error
    if shape:
        raise ModelError(f"A rate function must give one rate for each state, not shape {shape}.")
    return seen


def rate_constants(rates: Sequence[Propensity], parameters: Collection[str]) -> tuple[str, ...]:
    """For each rate a parameter that it is proportional to, and that has no other role; or ().

    Scaling them all is the same as scaling time, which gives one derivative for free.
    """
    chosen = set()
    for rate in rates:
        plain = [f.value for f in factors(rate.constant) if f.value in parameters]
        if not plain:
            return ()
        if not chosen & set(plain):
            chosen.add(plain[0])
    uses = [
        [name for node in (rate.constant, *rate.factors) for name in names(node) if name in chosen]
        for rate in rates
    ]
    return tuple(used[0] for used in uses) if all(len(used) == 1 for used in uses) else ()

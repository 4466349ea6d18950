"""Plainer networks that stand in for one with the time in its rates, with bursts or with noise."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from tensir_jax.networks.expressions.evaluation import evaluate
from tensir_jax.networks.expressions.parser import parse, written
from tensir_jax.networks.expressions.trees import factors, names, product
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.reaction import Geometric, Reaction, fixed_change


def fresh_name(wanted: str, taken: Collection[Any]) -> str:
    return next(name for n in itertools.count() if (name := wanted + "_" * n) not in taken)


def _names(model: Network) -> set[Any]:
    reactions = (reaction.name for reaction in model.reactions)
    return {*model.species, *kinetics(model).names, *model.derived, *reactions}


class _Overlay(dict[str, Any]):
    """Some values, in front of a mapping that may make up those that it lacks."""

    def __init__(self, own: Mapping[str, Any], rest: Mapping[str, Any]) -> None:
        super().__init__({**rest, **own})
        self._rest = rest

    def __missing__(self, name: str) -> Any:
        return self._rest[name]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Clocked(Network):
    """For the ODE: the last species grows at rate 1, and is the time since the start."""

    timed: Network = dataclasses.field(kw_only=True)
    origin: str = dataclasses.field(kw_only=True)
    """The name of the time of the start."""

    @functools.cached_property
    def _key(self) -> tuple[Any, ...]:
        return self.timed, *self.constants.items()


@functools.lru_cache(maxsize=32)
def with_clock(model: Network, origin: float | None = None) -> Clocked:
    """The time of the start is a constant if `origin` is given, and else a parameter."""
    time, start = str(model.time), fresh_name("start_time", _names(model))

    def shifted(rate: Any) -> Any:
        if not callable(rate):
            return written(parse(rate), {time: f"({start} + {time})"})

        def function(counts: Any, values: Any) -> Any:
            own = {name: counts[name] for name in model.species}
            return rate(own, _Overlay({time: values[start] + counts[time]}, values))

        return function

    reactions = [Reaction(r.change, shifted(r.rate)) for r in model.reactions]
    return Clocked(
        {**model.species, time: None},
        [*reactions, Reaction({time: 1}, "1")],
        {**model.constants, **({} if origin is None else {start: origin})},
        supports=model.supports,
        values=model.values,
        timed=model,
        origin=start,
    )


@functools.lru_cache(maxsize=32)
def deterministic(model: Network) -> Network:
    """For the ODE: each burst has its mean size, and each noise variable stays at 0."""
    if not (kinetics(model).bursts or model.noise):
        return model

    def times(mean: str, rate: Any) -> Any:
        if not callable(rate):
            return f"({mean}) * ({rate})"
        tree = parse(mean)
        return lambda counts, values: evaluate(tree, values) * rate(counts, values)

    reactions = []
    for r in model.reactions:
        if any((fixed := fixed_change(r)).values()):
            reactions.append(dataclasses.replace(r, change=fixed))
        for name, step in r.change.items():
            if isinstance(step, Geometric):
                rate = times(str(step.mean), r.rate)
                reactions.append(Reaction({name: 1}, rate, switch_times=r.switch_times))
    constants = {**model.constants, **dict.fromkeys(model.noise, 0.0)}
    bare = Network(model.species, reactions, constants, time=model.time)
    # The parameters that only the noise had are gone.
    return dataclasses.replace(
        bare,
        supports={name: x for name, x in model.supports.items() if name in bare.parameters},
        values={name: x for name, x in model.values.items() if name in bare.parameters},
    )


SPELL = ("spell_near", "spell_far", "spell_share")
"""The further parameters of `in_spells`: two times, and a factor on every rate."""


@functools.lru_cache(maxsize=32)
def in_spells(model: Network, near: float, far: float) -> Network:
    """Each rate that depends on the time is a weighted sum of its values at two times."""
    time, (first, second, share) = str(model.time), SPELL

    def mixed(reaction: Reaction) -> str | Callable[..., Any]:
        rate = reaction.rate
        if callable(rate):

            def function(counts: Any, values: Any) -> Any:
                a, b = (rate(counts, _Overlay({time: values[t]}, values)) for t in (first, second))
                mix = jnp.maximum(near * a + far * b, 0.0)
                return values[share] * jnp.where((a < 0) | (b < 0), -1.0, mix)

            return function
        each = factors(parse(rate))
        steady = written(product(tuple(f for f in each if time not in names(f))), {})
        if not (timed := tuple(f for f in each if time in names(f))):
            return f"{share} * {steady}"
        a, b = (written(product(timed), {time: t}) for t in (first, second))
        mix = f"{near!r} * {a} + {far!r} * {b}"
        # A negative weight must not make a valid rate negative, nor hide an invalid one.
        return f"{share} * {steady} * where(min({a}, {b}) < 0, -1, max({mix}, 0))"

    fields = "name", "population", "supports", "start", "values", "derived", "time", "noise"
    reactions = [Reaction(r.change, mixed(r), r.name) for r in model.reactions]
    return Network(
        model.species, reactions, model.constants, **{f: getattr(model, f) for f in fields}
    )

"""Measure what a window of states costs a derivative, where a rate is zero or tiny.

A reaction at rate zero moves no probability, so a window that holds the law need not hold the
states that it leads to. But the law's derivative lives on just those states.

A propensity is *weak* in a state if it hardly ever fires there, and a small change of one parameter
would more than double it. The *floored chain* raises each weak propensity a to

    a' = min(FLOOR / t, the change in a when a parameter moves by FLOOR),

in every state on its own. Each path then has at least about FLOOR times the derivative of its
probability as its weight. So the mass that the floored chain loses from a window, divided by FLOOR,
measures what the derivatives lose. The filter, the windows for exact counts and `transient` all
run it beside the real chain when they find a weak propensity.
"""

import functools
from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.propensities import used_names

FLOOR = 1e-3
"""Small enough to leave the law much as it is, and to hold a gradient to 1e-7 at rtol = 1e-10."""


class Floored(NamedTuple):
    """The floored chain on some states."""

    rates: list[Any]
    """Each reaction's propensity."""
    weak: dict[str, Any]
    """For each parameter, the states in which it controls a weak propensity."""


def nudged(values: Mapping[str, Any], name: str) -> Iterator[dict[str, Any]]:
    """The values with one moved up, and then down. At the edge of its range only one is valid."""
    for step in (FLOOR, -FLOOR):
        yield {**values, name: values[name] + step}


def floored(
    model: Network,
    counts: Mapping[str, Any],
    values: Mapping[str, Any],
    t: Any,
    xp: Any = jnp,
    known: Collection[str] = (),
) -> Floored:
    """The floored chain over a time t. `values` holds the parameters and the constants.

    The `known` parameters are covariates. They need no derivative, and so make nothing weak.
    """
    rates, weak = [], dict.fromkeys(model.parameters, False)
    rare = FLOOR / xp.maximum(t, 1e-300)
    for rate, names in zip(kinetics(model).factored, _parameters_of_rates(model), strict=True):
        raised = real = rate.value(counts, values, xp)
        # In NumPy the nudges can be skipped where no state's rate is low enough to be raised.
        plainly_strong = xp is np and np.all(real >= rare)
        for name in [] if plainly_strong else [n for n in names if n not in known]:
            for moved in nudged(values, name):
                change = xp.abs(rate.value(counts, moved, xp) - real)
                floor = xp.minimum(change, rare)  # a' above
                below = (real >= 0) & (real < floor) & (change < np.inf)
                weak[name] = weak[name] | below
                raised = xp.where(below, xp.maximum(raised, floor), raised)
        rates.append(raised)
    return Floored(rates, weak)


@functools.lru_cache(maxsize=64)
def _parameters_of_rates(model: Network) -> list[list[str]]:
    """The parameters in each rate. The binary families' are logarithms, so no rate is ever off."""
    if type(model) is not Network:
        return [[] for _ in model.reactions]
    used = [used_names(reaction, model.species, model.constants) for reaction in model.reactions]
    return [sorted(names & set(model.parameters)) for names in used]

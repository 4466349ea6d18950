"""What the reactions of a gene model say about its parameters, before any solve."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from tensir_jax.networks.builtin import telegraph
from tensir_jax.networks.expressions.evaluation import evaluate
from tensir_jax.networks.expressions.trees import factors, names
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.propensities import Propensity
from tensir_jax.networks.reaction import fixed_change

_TELEGRAPH = telegraph()
_PLAUSIBLE = 30.0
"""The highest k_off / d_m that moments are trusted to give."""
_SMALL_BURST = 0.1
"""The guess of a burst's size for counts that vary no more than Poisson's."""


class Burst(NamedTuple):
    """Two rate constants: of a switch out of a gene's state, and of what that state makes."""

    off: str
    making: str
    product: str


def _rate_constant(model: Network, rate: Propensity) -> str | None:
    """The first parameter that the rate is proportional to."""
    return next((f.value for f in factors(rate.constant) if f.value in model.parameters), None)


def bursts(model: Network) -> list[Burst]:
    """The pairs that, raised together without end, turn active spells into instant bursts."""
    found, rates = [], kinetics(model).factored
    for made in rates:
        change, making = fixed_change(made.reaction), _rate_constant(model, made)
        products = [name for name, step in change.items() if step > 0]
        states = {name for factor in made.factors for name in names(factor)} - set(change)
        for ending in rates if making and products and min(change.values()) >= 0 else ():
            ends = any(fixed_change(ending.reaction).get(name, 0) < 0 for name in states)
            if ends and (off := _rate_constant(model, ending)) and making and off != making:
                found.append(Burst(off, making, products[0]))
    return list(dict.fromkeys(found))


def first_guess(
    model: Network,
    means: Mapping[str, float],
    fano: float,
    duration: float,
    known: Mapping[str, Any],
) -> dict[str, float]:
    """Rate constants at one pace, but for those that make a species with a known mean.

    The pace is that of the `known` rate constants, or else a few events in the `duration`. The
    size of a burst is from the Fano factor, variance / mean, which at rest is 1 + that size.
    """
    rates = [(rate, _rate_constant(model, rate)) for rate in kinetics(model).factored]
    geometric = {model.reactions[burst.reaction]: burst.mean for burst in kinetics(model).bursts}
    sizes = {mean.value: max(fano - 1, _SMALL_BURST) for mean in geometric.values()}
    known = {**model.values, **known}

    def makes(rate: Propensity) -> float:
        if rate.reaction in geometric:
            values = dict.fromkeys(model.parameters, 1.0) | sizes | known | dict(model.constants)
            size = max(float(evaluate(geometric[rate.reaction], values, np)), _SMALL_BURST)
            return max(means.values(), default=0) / size
        change = fixed_change(rate.reaction)
        pure = min(change.values()) >= 0
        return max(
            (means.get(n, 0) / step for n, step in change.items() if pure and step), default=0
        )

    paces = [known[name] for rate, name in rates if name in known and not makes(rate)]
    paces = [float(pace) for pace in paces if pace > 0]
    pace = np.exp(np.mean(np.log(paces))) if paces else 3 / duration if duration > 0 else 1.0
    guess = dict(sizes)
    for rate, name in rates:
        used = {each for factor in rate.factors for each in names(factor)}
        # A gene is taken to be on half of the time. A species that makes itself keeps the pace.
        share = 1 if not used else 0 if used & set(rate.reaction.change) else 2
        guess[name] = pace * max(share * makes(rate), 1.0 if used or not makes(rate) else 0.1)
    return {name: float(known.get(name, guess.get(name, 1.0))) for name in model.parameters}


def telegraph_moments(
    model: Network, counts: np.ndarray, cells: np.ndarray, known: Mapping[str, Any]
) -> dict[str, float]:
    """The rates that match three factorial moments (Peccoud and Ycart 1995), if there are any.

    It is for the built-in model with one allele, and gives nothing for any other.
    """
    if model != _TELEGRAPH:
        return {}
    with np.errstate(all="ignore"):
        moments = np.cumprod(counts[None] - np.arange(3)[:, None], axis=0) @ cells / cells.sum()
        a, b, c = moments / np.append(1, moments[:2])
        first, second = a * b - 2 * a * c + b * c, a - 2 * b + c
        found = {"k_on": 2 * a * (c - b) / first, "k_m": -first / second}
        found["k_off"] = 2 * (b - a) * (a - c) * (c - b) / (first * second)
    # Third moments are noisy, and a start far out on the ridge of bursts is worse than none.
    plausible = all(x > 0 for x in found.values()) and found["k_off"] < _PLAUSIBLE
    return {name: float(x * known["d_m"]) for name, x in found.items()} if plausible else {}

"""The model that `fit` assumes for a column of cases, where the options leave it open."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from tensir_jax.cli.reported.weekday import Pattern
from tensir_jax.errors import ModelError
from tensir_jax.inference.optimize.fit import Fit
from tensir_jax.inference.priors import LogNormal, Prior
from tensir_jax.networks.network import Network
from tensir_jax.observations.families import Binomial, NegativeBinomial, Poisson
from tensir_jax.series.series import Series

ATOL = 0.05
"""The command line's tolerance for the saddle-point filter. It is far below the 1.92 that bounds a
95% interval, and its grids are several times quicker than those for 1e-3."""
_SIZE_PRIOR = LogNormal(2, 2)
"""From reports that scatter by more than their mean, to those that are as good as Poisson."""
_RISE = 3.0
"""A whole wave peaks at so many times its first and last counts."""
_SMOOTHED = 5
"""Those counts are means of so many rows, so that one stray report makes no wave."""
_VAGUE = 0.5
"""A rate whose logarithm has a larger standard error is not given by the data."""
_MEANINGS = {"alpha": ("recovery rate", "infectious"), "sigma": ("rate of onset", "latent")}


class Assumptions(NamedTuple):
    """The defaults that were filled in. The user's own options override each of them."""

    said: tuple[str, ...] = ()
    """Sentences for the user."""
    shares: tuple[str, ...] = ()
    """Parameters that lie between 0 and 1, though their law does not say so."""
    fixed: Mapping[str, float] = {}
    priors: Mapping[str, Prior] = {}
    doubtful: tuple[str, ...] = ()
    """Rates that new cases alone can hardly give."""
    guesses: Mapping[str, float] = {}
    """Where the search starts. Some of the names may be no free parameters."""
    weekday: Pattern | None = None
    warnings: tuple[str, ...] = ()
    """About the data."""


def for_cases(
    model: Network, observe: dict[str, Any], start: dict[str, Any], mean: str
) -> tuple[dict[str, Any], Assumptions]:
    """The options `observe` and `start` for a built-in epidemic, whose reports have this `mean`."""
    assumed, said = Assumptions(), []
    if not observe:
        observe = {"cases": NegativeBinomial(mean, "k")}
        doubtful = tuple(name for name in _MEANINGS if name in model.parameters)
        assumed = Assumptions(shares=("rho",), priors={"k": _SIZE_PRIOR}, doubtful=doubtful)
        said.append(
            "The cases are taken as negative-binomial reports of a share rho of the new "
            "infections, with the size k: "
            f"--observe 'cases=NegativeBinomial({mean.replace(' ', '')},k)'."
        )
    infected = [name for name in model.species if name != "S"]
    usual = {"S": "-".join(["N", *infected]), **dict.fromkeys(infected, Poisson("i0"))}
    if left := [name for name in usual if name not in start]:
        words = [f"{n}={usual[n] if n == 'S' else 'Poisson(i0)'}" for n in left]
        unknown = "unknown, with a mean of i0 infected" if left != ["S"] else "completed"
        said.append(f"The start is {unknown}: --start '{','.join(words)}'.")
    return {"observe": observe, "start": usual | start}, assumed._replace(said=tuple(said))


def for_consett(
    model: Network, observe: dict[str, Any], start: dict[str, Any]
) -> tuple[dict[str, Any], Assumptions]:
    """The usual model of King and Ionides' course."""
    fixed = {"alpha": 2.0} if "alpha" in model.parameters else {}
    shares, said = (), []
    if not observe:
        observe, shares = {"cases": NegativeBinomial("rho * recovery", "k")}, ("rho",)
        fixed["k"] = 10.0
        said.append(
            "The cases are taken as negative-binomial reports of a share rho of the recoveries, "
            "with the size k: --observe 'cases=NegativeBinomial(rho*recovery,k)'."
        )
    usual = dict.fromkeys(model.species, 0) | {"S": Binomial("N - I", "eta"), "I": 1}
    if "S" not in start:
        first = "one person is infected and " * ("I" not in start)
        said.append(f"At the start, {first}an unknown share eta of the others is susceptible.")
    options = {"observe": observe, "start": usual | start}
    return options, Assumptions(tuple(said), shares, fixed)


def require_wave(data: Series, free: list[str], has_breaks: bool) -> None:
    """Refuse at once to estimate the rates `free` from cases that cannot show them."""
    if not free:
        return
    if has_breaks:
        raise ModelError(_advice(free, "changes in the other rates can make up for any value"))
    cases = data["cases"][~np.isnan(data["cases"])]
    means = np.convolve(np.append(cases, [0] * (not len(cases))), np.ones(_SMOOTHED), "valid")
    if means.max() <= _RISE * max(means[0], means[-1]):
        raise ModelError(_advice(free, "without a whole wave, they show only the rate of growth"))


def vague_rates(best: Fit, free: list[str]) -> str | None:
    """What to tell the user if the fit did not determine some of the rates `free`."""
    vague = [name for name in free if not np.all(best.stderr[name] <= _VAGUE * best.params[name])]
    return _advice(vague, "very different values fit about as well") if vague else None


def usual_value(prior: Prior) -> float:
    """The median of a rate's prior."""
    rates = np.exp(np.linspace(-30, 30, 600_001))
    logs = prior.log_density(rates) + np.log(rates)
    shares = np.cumsum(np.exp(logs - logs.max()))
    return float(f"{rates[np.searchsorted(shares, shares[-1] / 2)]:.4g}")


def _advice(names: list[str], reason: str) -> str:
    what = " or ".join(f"the {_MEANINGS[name][0]} {name}" for name in names)
    name = names[0]
    return (
        f"These cases cannot give {what}: {reason}. Fix it, as in --fix {name}=0.2 for a mean "
        f"{_MEANINGS[name][1]} period of 5 time units, or give it a prior, as in "
        f"--prior '{name}=LogNormal(-1.6,0.2)'. With dates, the unit is a day."
    )

"""--vary, --stages, --delay and --weekday: what each adds to the model and to its defaults."""

import dataclasses
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

import numpy as np

from tensir_jax.cli.argument_types import merged
from tensir_jax.cli.reported.assumptions import Assumptions, usual_value
from tensir_jax.errors import ModelError
from tensir_jax.inference.priors import LogNormal, Prior
from tensir_jax.inference.reproduction import EFFECTIVE
from tensir_jax.networks.expressions.text import renamed
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.noise import Brownian
from tensir_jax.networks.parts.stages import require_expressions
from tensir_jax.observations.base import Observation, emission
from tensir_jax.observations.families import Poisson
from tensir_jax.series.series import Series
from tensir_jax.util.checks import require_known

REPORT = "report"
"""The reaction that follows each infection after the delay."""
_DELAY_STAGES = 2
"""A delay's sd is then 0.7 of its mean, as is usual from infection to report."""
_USUAL_SHARE = 0.25
"""Of the infections, those that are reported."""
_MOST_INFECTED = 0.5
"""The share is higher if more of the population than this would have been infected."""
_STEP = 0.1
"""The prior's median for the sd of a wandering logarithm over one row."""
_FIRST_NUMBER = 1.5
"""The prior's median for beta / alpha at the start."""
_FIRST_SIZE = 10.0
"""The search starts from this k."""


def varied(args: Namespace) -> list[str]:
    names = (name.strip() for word in args.vary or () for name in word.split(","))
    return list(dict.fromkeys(names))


def extended(model: Network, args: Namespace, *, is_epidemic: bool) -> Network:
    """The model with its stages, delay and wandering rates. `is_epidemic` is for built-in ones."""
    if args.stages:
        model = model.with_stages(merged(args.stages, "--stages"))
    if args.delay is not None:
        if not is_epidemic:
            raise ModelError("--delay is for sir, sis and seir. In a file, write it as reactions.")
        model = model.with_delay("infection", REPORT, mean=args.delay, stages=_DELAY_STAGES)
    if not (names := varied(args)):
        return model
    require_expressions(model, "--vary")
    require_known(names, model.parameters, "rate for --vary")
    for name in (name for name in names if model.supports.get(name, "positive") != "positive"):
        raise ModelError(f"--vary is for positive rates, and {name} has another range.")
    kinetics(model).sums.require_new(f"{part}_{name}" for name in names for part in ("w", "sd"))
    texts = {name: f"({name} * exp(w_{name}))" for name in names}
    derived = {**model.derived, **({EFFECTIVE: "beta / alpha * S / N"} if is_epidemic else {})}
    rates = [dataclasses.replace(r, rate=renamed(str(r.rate), texts)) for r in model.reactions]
    return dataclasses.replace(
        model,
        reactions=rates,
        derived={name: renamed(text, texts) for name, text in derived.items()},
        noise={**model.noise, **{f"w_{name}": Brownian(f"sd_{name}") for name in names}},
    )


def spread_start(model: Network, start: dict[str, Any], delay: float | None) -> dict[str, Any]:
    """The start of an outbreak that is under way: all stages have people, and reports are due."""
    start = dict(start)
    for name, stages in model.parts.items():
        if start.get(name) == Poisson("i0"):
            del start[name]
            start |= dict.fromkeys(stages, Poisson(f"i0 / {len(stages)}"))
    pending = f"{REPORT}_pending"
    stages = model.parts.get(pending, ())
    if delay is not None and not {pending, *stages} & set(start):
        # With steady counts, alpha I are infected in each unit of time (Little's law).
        infected = start.get("I", Poisson("i0"))
        level = "i0" if infected == Poisson("i0") else infected
        if isinstance(level, float) or level == "i0":
            start |= dict.fromkeys(stages, Poisson(f"{level} * alpha * {delay / len(stages)}"))
    return start


def for_wandering(
    assumed: Assumptions,
    model: Network,
    names: list[str],
    data: Series,
    start: Mapping[str, Any] | None,
    fixed: Mapping[str, float],
    priors: Mapping[str, Prior],
) -> Assumptions:
    """The defaults for wandering rates. `fixed` and `priors` are the user's."""
    step = float(np.median(np.diff(data.times))) if len(data) > 1 else 1.0
    usual = {f"sd_{name}": _STEP / np.sqrt(step) for name in names}
    said = [
        f"The logarithm of {name} is a random walk, whose sd over one unit of time is sd_{name}. "
        f"The estimate of {name} is its value at the start."
        for name in names
    ]
    rates = [name for name in ("alpha", "sigma", "rho") if name in priors]
    known = {name: usual_value(priors[name]) for name in rates} | dict(fixed)
    held, guesses = {}, {}
    if "rho" in assumed.shares and known.get("alpha", 0) > 0 and np.any(data["cases"] > 0):
        if "rho" not in known:
            least = np.nansum(data["cases"]) / model.constants["N"] / _MOST_INFECTED
            held["rho"] = float(f"{np.clip(least, _USUAL_SHARE, 1):.2g}")
            said.append(
                "Cases alone cannot tell the reporting share from the depletion of susceptibles, "
                f"so it is held: --fix rho={held['rho']:g}. The effective reproduction number "
                "hardly depends on it, but beta and a long forecast do."
            )
        flows = data["cases"] / np.diff(data.times, prepend=data.times[0] - step)
        times, flows = data.times[~np.isnan(flows)], flows[~np.isnan(flows)]
        # The first infectious period shows about how many were infected at the start.
        first = max(np.mean(flows[times < times[0] + 1 / known["alpha"]]), 1 / step)
        share = max((known | held)["rho"], 1 / model.constants["N"])
        usual["beta"] = _FIRST_NUMBER * known["alpha"]
        laws = [emission(x) for x in (start or {}).values() if isinstance(x, Observation)]
        if any("i0" in law.used_names() for law in laws):
            usual["i0"] = first / share / known["alpha"]
        guesses = {"k": _FIRST_SIZE, **{n: x for n, x in known.items() if n != "rho" or x < 1}}
    # Each prior spans a factor of 7 either way, in two sds.
    wide = {name: LogNormal(round(float(np.log(x)), 2), 1) for name, x in usual.items()}
    return assumed._replace(
        said=(*assumed.said, *said),
        fixed={**assumed.fixed, **held},
        priors={**assumed.priors, **wide},
        guesses=usual | guesses,
    )

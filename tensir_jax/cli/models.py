"""From parsed options to models, priors and observation models."""

import inspect
import os
import re
from argparse import ArgumentTypeError, Namespace
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from tensir_jax import observe, priors
from tensir_jax.cli import argument_types
from tensir_jax.cli.argument_types import Call, merged, real
from tensir_jax.errors import ModelError
from tensir_jax.networks import builtin
from tensir_jax.networks.binary import BinaryNetwork
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.parts.starts import by_species
from tensir_jax.util.checks import listed, require_known

EPIDEMICS = {"sir": builtin.sir, "sis": builtin.sis, "seir": builtin.seir}
BINARY = ("mutual-hazard", "glauber")
_OTHERS = {
    "predator-prey": builtin.predator_prey,
    "birth-death": builtin.birth_death,
    "gene-expression": builtin.gene_expression,
    "telegraph": builtin.telegraph,
    "bursty": builtin.bursty,
}
_PRIORS = {name: getattr(priors, name) for name in priors.__all__ if name != "Prior"}
_OBSERVATIONS = {name: getattr(observe, name) for name in observe.__all__ if name != "Custom"}


def family(text: str) -> str:
    """The name of a built-in model, in its standard spelling."""
    return text.strip().lower().replace("_", "-")


def network(text: str, population: int | None) -> Network:
    """A built-in reaction network, with any arguments in brackets, or the model in a file."""
    name, makers = family(text.partition("(")[0]), EPIDEMICS | _OTHERS
    if family(text) in EPIDEMICS:
        if population is None:
            raise ModelError(
                f"The model {name} needs the size of the population. Give --population."
            )
        return EPIDEMICS[name](population)
    if family(text) in BINARY:
        raise ModelError(
            f"Only fit takes {name}. Its parameters are arrays, so use it from Python."
        )
    if name in makers and (family(text) == name or text.rstrip().endswith(")")):
        try:
            call = argument_types.call(text) if "(" in text else Call(name, (), {})
        except ArgumentTypeError as error:
            raise ModelError(f"--model: {error}.") from None
        model = _made(call._replace(name=name), makers, "model", _number_or_switch)
    elif re.fullmatch(r"[\w-]*(\(.*\))?", text) and not os.path.exists(text):
        raise ModelError(
            f"{text!r:.60} is neither a file nor a built-in model: {listed([*makers, *BINARY])}."
        )
    else:
        from tensir_jax.networks.formats.load import load_model

        model = load_model(text)
        if isinstance(model, BinaryNetwork):
            raise ModelError(
                f"{text} holds a {model.name}. For those, fit takes the names from the data: "
                f"give --model {' or '.join(BINARY)}."
            )
    if population not in (None, model.population):
        has = f"has the population {model.population}" if model.population else "has no population"
        raise ModelError(f"The model {has}, so leave out --population.")
    return model


def population_of(model: Network) -> int | None:
    """Also of an epidemic with a delay, whose counts add up to more than its people."""
    has_delay = bool(model.empty) and family(model.name or "") in EPIDEMICS
    return model.population or (model.species.get("S") if has_delay else None)


def _number_or_switch(text: str) -> float | bool:
    word = text.strip().lower()
    return word == "true" if word in ("true", "false") else real(text)


def course(args: Namespace) -> tuple[Network, dict[str, float], dict[str, Any]]:
    """The model, the parameters, and the start and times, for `simulate` and `solve`."""
    model = network(args.model, args.population)
    params, start = merged(args.param, "--param"), merged(args.start, "--start")
    counts = by_species(model, kinetics(model).sums, start, model.start)
    for flag, what, names, chosen in (
        ("--param", "parameter", model.parameters, {**model.values, **params}),
        ("--start", "species", model.species, counts),
    ):
        require_known(chosen, names, what)
        if missing := [f"{name}=NUMBER" for name in names if name not in chosen]:
            raise ModelError(f"A value is missing. Give {flag} {','.join(missing[:20])}.")
    return model, params, {"start": start, "times": args.times, "start_time": args.start_time}


def chosen_priors(pairs: Iterable[tuple[str, Call]] | None) -> dict[str, Any]:
    calls = merged(pairs, "--prior")
    return {name: _made(call, _PRIORS, "prior", real) for name, call in calls.items()}


def chosen_observations(pairs: Iterable[tuple[str, Call]] | None) -> dict[str, Any]:
    calls = merged(pairs, "--observe")
    return {n: _made(call, _OBSERVATIONS, "observation model", str) for n, call in calls.items()}


def chosen_start(pairs: Iterable[tuple[str, Any]] | None) -> dict[str, Any]:
    return {
        name: _made(entry, _OBSERVATIONS, "law", str) if isinstance(entry, Call) else entry
        for name, entry in merged(pairs, "--start").items()
    }


def _made(call: Call, makers: Mapping[str, Any], what: str, read: Callable[[str], Any]) -> Any:
    """Call the one of `makers` that `call` names. `read` converts each argument."""
    name = next((name for name in makers if name.lower() == call.name.lower()), call.name)
    require_known([name], makers, what)
    signature = inspect.signature(makers[name])
    try:
        keywords = {key: read(text) for key, text in call.keywords.items()}
        bound = signature.bind(*map(read, call.arguments), **keywords)
    except (TypeError, ArgumentTypeError) as error:
        form = f"{name}({', '.join(signature.parameters)})"
        raise ModelError(f"Write the {what} as '{form}': {error}.") from None
    return makers[name](*bound.args, **bound.kwargs)

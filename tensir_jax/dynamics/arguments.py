"""The checks and defaults that simulation, the ODE and the transient law share."""

from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.errors import ModelError
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.parts.starts import by_species
from tensir_jax.networks.reaction import whole_number
from tensir_jax.observations.parts import rewritten
from tensir_jax.observations.unknown_start import UnknownStart
from tensir_jax.util.arrays import sum_of
from tensir_jax.util.checks import checked_params, require_known, require_names
from tensir_jax.util.jax_internals import Tracer
from tensir_jax.util.messages import mention
from tensir_jax.util.tracing import concrete


def require_network(model: Any) -> None:
    if not isinstance(model, Network):
        raise ModelError(
            f"The model must be a tj.Network, such as tj.models.sir(100), not {model!r:.60}."
        )


def with_defaults(given: Any, defaults: Mapping[str, Any] | None) -> Any:
    """What the user gave, and the model's own value for each name that is left out."""
    given = {} if given is None else given
    return {**(defaults or {}), **given} if isinstance(given, Mapping) else given


def parameters(model: Network, params: Any) -> dict[str, Array]:
    """The checked parameters, without the constants."""
    require_network(model)
    values = kinetics(model).values(with_defaults(params, model.values))
    return {name: values[name] for name in model.parameters}


def with_start_parameters(model: Network, params: Any, extra: Collection[str]) -> dict[str, Array]:
    """As `parameters`, together with those that only the start has."""
    shapes = dict.fromkeys([*model.parameters, *extra], ((),))
    given = with_defaults(params, model.values)
    return checked_params(given, shapes) if extra else parameters(model, params)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def real_numbers(value: Any, what: str) -> Any:
    """A float64 array: of NumPy, unless it holds a tracer."""
    try:
        if is_traced(value):
            return jnp.asarray(value, float)
        if (array := np.asarray(value)).dtype.kind in "biuf":
            return array.astype(float)
    except (TypeError, ValueError):
        pass
    raise ModelError(f"{what} must be given as real numbers, not as {value!r:.60}.")


def completed_start(model: Network, start: Any) -> Any:
    """A dict with its sums and groups spelt out, and with `model.start` for what it leaves out."""
    return by_species(model, kinetics(model).sums, start, model.start, rewritten)


def start_state(model: Network, start: Any, *, whole: bool = True) -> Any:
    """The start counts in the order of the species. Traced ones are left to `is_start`."""
    start = completed_start(model, {} if start is None else start)
    if isinstance(start, Mapping) and set(start) <= set(model.empty):
        wanted = f"a dict with a count for each of {list(model.species)}"
        raise ModelError("Give " + mention("start=") + f", {wanted}.")
    require_names(start, model.species, "species")
    if model.parts and any(isinstance(count, str) for count in start.values()):
        start = {**start, **UnknownStart.of(model, start).fixed}
    counts = {name: real_numbers(start[name], f"The start of {name}") for name in model.species}
    for name, count in counts.items():
        if count.ndim:
            raise ModelError(f"The start count of {name} must be one number. For several, vmap.")
        if (known := concrete(count)) is not None and not 0 <= known < np.inf:
            raise ModelError(f"The start count of {name} is {known:g}, but must be 0 or more.")
    if whole and (known := concrete(counts)) is not None:
        kinetics(model).state(known)
    return real_numbers(list(counts.values()), "The start")


def with_sums(model: Network, columns: Mapping[str, Any]) -> dict[str, Any]:
    """The columns, and each sum in `model.parts` whose terms are among them."""
    sums = kinetics(model).sums.terms.items()
    whole = {name: terms for name, terms in sums if all(term in columns for term in terms)}
    return {**columns, **{name: sum_of(map(columns.get, terms)) for name, terms in whole.items()}}


def checked_ranges(model: Network, box: Any, start: Any) -> dict[str, tuple[int, int]]:
    """The `box=` of a user."""
    example = 'such as box={"X": (0, 99)}'
    if not isinstance(box, Mapping):
        raise ModelError(f"box must be a dict of lowest and highest counts, {example}.")
    require_known(box, model.species, "species")
    ranges = {}
    for name, pair in box.items():
        if np.ndim(pair) != 1 or len(pair) != 2:
            raise ModelError(f"The box of {name} must be a lowest and a highest count, {example}.")
        low, high = ranges[name] = tuple(whole_number(x, f"The box of {name}") for x in pair)
        if not 0 <= low <= high:
            raise ModelError(f"The box of {name} is ({low}, {high}), which is no range of counts.")
        if start is not None and not low <= (x := start[list(model.species).index(name)]) <= high:
            raise ModelError(
                f"The start count of {name} is {x:g}, outside its box, {low} to {high}."
            )
    return ranges


def checked_times(times: Any, start_time: Any, *, increasing: bool) -> tuple[Any, Any]:
    """The times as a vector, and the time of the start."""
    times, start_time = real_numbers(times, "The times"), real_numbers(start_time, "start_time")
    if times.ndim > 1 or times.size == 0 or start_time.ndim:
        raise ModelError("times must be a list of one or more numbers, and start_time one number.")
    times = times.reshape(-1)
    if (known := concrete((times, start_time))) is not None:
        if not np.isfinite(known[0] + known[1]).all():
            raise ModelError("The times and start_time must be finite.")
        if known[0].min() < known[1]:
            raise ModelError(
                f"The time {known[0].min():g} is before the start, at {known[1]:g}. "
                "Leave it out, or give an earlier start_time."
            )
        if increasing and (np.diff(known[0]) <= 0).any():
            raise ModelError("The times must increase. Sort them, and give each one once.")
    return times, start_time

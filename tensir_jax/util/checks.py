"""Checks on the names and values that users pass for parameters and states."""

import difflib
from collections.abc import Collection, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from tensir_jax.errors import ModelError


def listed(names: Collection[Any], most: int = 20, show: Any = "{!s:.60}".format) -> str:
    """The first few of some names, for a message. `show` makes the text of each."""
    shown = ", ".join(map(show, list(names)[:most])) or "none"
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")


def require_known(given: Collection[Any], known: Collection[str], what: str) -> None:
    """Refuse a name that is not known, and list those that are."""
    for name in given:
        if name not in known:
            close = difflib.get_close_matches(str(name)[:60], list(known), n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise ModelError(f"Unknown {what} {name!r:.60}.{hint} The names are: {listed(known)}.")


def require_names(given: Any, wanted: Collection[str], what: str) -> None:
    """Refuse anything but a dict with exactly the wanted keys."""
    if not isinstance(given, Mapping):
        raise ModelError(f"Give a dict with a value for each {what}: {listed(wanted)}.")
    require_known(given, wanted, what)
    if missing := [name for name in wanted if name not in given]:
        raise ModelError(
            f"No value for the {what} {listed(missing)}. The names are: {listed(wanted)}."
        )


def checked_params(
    params: Any, shapes: Mapping[str, Collection[tuple[int, ...]]]
) -> dict[str, Array]:
    """The parameters as float64 arrays. `shapes` has the shapes that each may take."""
    require_names(params, shapes, "parameter")
    checked = {}
    for name, allowed in shapes.items():
        try:
            if params[name] is None or isinstance(params[name], str | bytes | complex):
                raise TypeError(name)
            checked[name] = jnp.asarray(params[name], jnp.float64)
        except (TypeError, ValueError, OverflowError) as error:
            raise ModelError(
                f"The parameter {name} must be a real number, not {params[name]!r:.60}."
            ) from error
        if checked[name].shape not in allowed:
            options = " or ".join(f"of shape {s}" if s else "a single number" for s in allowed)
            raise ModelError(
                f"The parameter {name} must be {options}, but has shape {checked[name].shape}. "
                "For several sets of parameters, use jax.vmap."
            )
    return checked

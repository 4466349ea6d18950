"""A start that names sums and groups, as one that names only species."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from tensir_jax.errors import ModelError
from tensir_jax.networks.expressions.text import renamed
from tensir_jax.networks.parts.sums import Sums, as_sums
from tensir_jax.util.checks import require_known

Rewrite = Callable[[Any, Mapping[str, str]], Any]
"""(an entry of a start, text for some names) -> the entry with that text."""


def _in_text(entry: Any, texts: Mapping[str, str]) -> Any:
    return renamed(entry, texts) if isinstance(entry, str) else entry


def by_species(
    model: Any,
    sums: Sums,
    start: Any,
    defaults: Mapping[str, int] | None,
    rewrite: Rewrite = _in_text,
) -> Any:
    """The start, completed from `defaults`. What is no dict is left for the caller to refuse."""
    if not isinstance(start, Mapping):
        return start
    if not (sums.parts or model.empty):
        return {**(defaults or {}), **start}
    totals, of_all, own, empty = as_sums(sums.of_species), {}, {}, [*model.empty]

    def put(name: str, entry: Any, found: dict[str, Any]) -> None:
        parts = sums.parts.get(name) if name in sums.of_species else None
        if isinstance(parts, tuple):
            for position, stage in enumerate(parts):
                put(stage, 0 if position else entry, found)
        elif parts:
            by_group = _by_group(name, entry, parts)
            for group, part in parts.items():
                if group in by_group:
                    local = rewrite(by_group[group], sums.in_group(group))
                    put(part, local, found if by_group is entry else of_all)
                else:
                    empty.extend(sums.terms.get(part, [part]))
        elif name in found:
            raise ModelError(f"The start gives the count of {name} twice. Give a sum or its parts.")
        else:
            found[name] = rewrite(entry, totals)

    for key, entry in start.items():
        if str(key) in sums.groups and isinstance(entry, Mapping) and key not in sums.parts:
            local = sums.in_group(str(key))
            require_known(entry, [name for name in sums.of_species if name in local], "species")
            for name, x in entry.items():
                put(local[name], rewrite(x, local), own)
        else:
            require_known([key], [*sums.of_species, *model.species], "species")
            is_by_group = isinstance(entry, Mapping) and key in sums.parts
            put(key, {str(g): x for g, x in entry.items()} if is_by_group else entry, own)
    # What is said of one group holds over what is said of all.
    return dict.fromkeys(empty, 0) | dict(defaults or {}) | of_all | own


def _by_group(name: str, entry: Any, parts: Mapping[str, str]) -> Mapping[str, Any]:
    """A dict by group as it is. Text, a law or zero holds in every group."""
    if isinstance(entry, Mapping):
        require_known(entry, parts, "group")
        return entry
    is_count = isinstance(entry, numbers.Number | list | tuple) or hasattr(entry, "shape")
    if is_count and not (isinstance(entry, numbers.Number | np.ndarray) and np.all(entry == 0)):
        raise ModelError(
            f"The start of {name} does not say which groups it is in. Give a dict, such as "
            f"{{{name!r}: {{{next(iter(parts))!r}: 10}}}}."
        )
    return dict.fromkeys(parts, entry)

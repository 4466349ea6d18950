"""Covariates: names in a model that stand for columns of the data, such as school terms.

A covariate's value in a row holds over the interval that ends at that row.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from tensir_jax.errors import DataError, ModelError
from tensir_jax.likelihoods.intervals import Rows
from tensir_jax.likelihoods.transitions import state_table
from tensir_jax.networks.network import Network
from tensir_jax.series.series import Series
from tensir_jax.util.checks import listed


def covariate_names(
    given: Any, model: Network, data: Sequence[Series], observe: Any
) -> tuple[str, ...]:
    """The option `covariates=`, checked and sorted."""
    names = () if given is None else [given] if isinstance(given, str) else given
    if isinstance(names, Iterable) and not isinstance(names, Mapping):
        names = list(names)
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise ModelError(
            'covariates must be a list of names of columns, such as ["school_open"]. '
            "Their values belong in the series."
        )
    roles = {
        "a species": model.species,
        "the time": [model.time],
        "a constant of the model": model.constants,
        "an observed column": observe if isinstance(observe, Mapping) else (),
    }
    for name in names:
        for role in (role for role, taken in roles.items() if name in taken):
            raise ModelError(f"The covariate {name} is also {role}. Rename one of them.")
        for number, series in enumerate(data):
            if name not in series:
                owner = f"Series {number + 1} has" if len(data) > 1 else "The data have"
                raise DataError(
                    f"{owner} no column for the covariate {name!r:.60}. "
                    f"The columns are: {listed(series.names)}."
                )
    return tuple(sorted(map(str, set(names))))


def require_used(names: Sequence[str], parameters: Collection[str]) -> None:
    for name in names:
        if name not in parameters:
            raise ModelError(
                f"No rate, observation model or start uses the covariate {name!r:.60}. "
                f"They use: {listed(sorted(parameters))}. Write it into one, or leave it out."
            )


def covariate_columns(
    names: Sequence[str], parameters: Collection[str], data: Sequence[Series], rows: Rows
) -> dict[str, np.ndarray]:
    """Each covariate's value in each interval. `parameters` are the names that the model reads."""
    require_used(names, parameters)
    columns = {}
    for name in names:
        own = [series[name][rows.row[rows.series == i]] for i, series in enumerate(data)]
        columns[name] = np.concatenate(own)
        for interval in np.flatnonzero(np.isnan(columns[name]))[:1]:
            raise DataError(
                f"The covariate {name} has no value in {rows.describe(int(interval))}. It holds "
                "over the interval that ends there, so fill it in, or leave the row out."
            )
    return columns


def changes_unseen(model: Network, names: Sequence[str], data: Sequence[Series]) -> bool:
    """Whether a covariate changes at a row without counts, which then cannot be passed over."""
    for series in data if names else ():
        kept = np.flatnonzero(~np.isnan(state_table(model, series)).all(axis=1))
        inner = np.arange(kept[0] + 1, kept[-1]) if len(kept) else kept
        ends = kept[np.searchsorted(kept, inner)]
        if any(np.any(np.abs(series[name][inner] - series[name][ends]) > 0) for name in names):
            return True
    return False

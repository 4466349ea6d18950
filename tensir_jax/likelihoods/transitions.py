"""Fully observed series as pairs of states, and the first checks on them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from tensir_jax.errors import DataError
from tensir_jax.likelihoods.intervals import Rows, rows_of
from tensir_jax.networks.network import Network, kinetics
from tensir_jax.networks.reaction import MAX_COUNT
from tensir_jax.series.series import Series, row_label
from tensir_jax.util.checks import listed
from tensir_jax.util.messages import mention


class Transitions(NamedTuple):
    """The state at each end of each interval. Axes: interval, species."""

    start: Any
    end: Any
    rows: Rows

    def only(self, intervals: np.ndarray) -> "Transitions":
        return jax.tree.map(lambda x: x[intervals], self)


def state_table(model: Network, series: Series) -> np.ndarray:
    """The series' counts in the model's order. Axes: row, species."""
    columns = {name: series[name] for name in model.species if name in series}
    if columns and (model.population is None or len(columns) + 1 < len(model.species)):
        # A reservoir needs no column. An empty row stays empty, so that it is passed over.
        empty = np.isnan(list(columns.values())).all(axis=0)
        columns = {
            n: np.where(empty, np.nan, x) for n, x in kinetics(model).reservoirs.items()
        } | columns
    missing = [name for name in model.species if name not in columns]
    closed = not kinetics(model).stoichiometry.sum(axis=1).any()
    if len(missing) == 1 and closed and columns and model.population is not None:
        columns[missing[0]] = model.population - sum(columns.values())
    elif missing:
        remedy = mention("observe=") + " and " + mention("start=") + "."
        raise DataError(
            f"The data have no column for the species {listed(missing)}. They have "
            f"{listed(series.names)}. For hidden species, give " + remedy
        )
    return np.stack([columns[name] for name in model.species], axis=1)


def with_reservoirs(model: Network, series: Series) -> Series:
    """The series, with a column for each reservoir of the model that it lacks."""
    table = dict(zip(model.species, state_table(model, series).T, strict=True))
    if not (
        added := {name: table[name] for name in kinetics(model).reservoirs if name not in series}
    ):
        return series
    columns = {**series.columns, **added}
    return Series(
        series.times,
        columns,
        dates=series.dates,
        population=series.population,
        period=series.period,
    )


def transitions(model: Network, data: Sequence[Series], *, keep_empty: bool = False) -> Transitions:
    """Pair up the rows. A row with no value at all is passed over, unless it is to be kept."""
    tables = [state_table(model, series) for series in data]
    kept = [np.flatnonzero(keep_empty | ~np.isnan(table).all(axis=1)) for table in tables]
    for number, (series, table, rows) in enumerate(zip(data, tables, kept, strict=True)):
        owner = f" of series {number + 1}" if len(data) > 1 else ""
        if len(rows) < 2:
            raise DataError(
                f"A likelihood needs at least two rows, but the data{owner} have only "
                f"{'one row' if len(rows) else 'missing values'}. The first row is only the start."
            )
        check_states(model, table, lambda row, s=series, o=owner: row_label(s, row) + o)
    firsts = [float(series.times[rows[0]]) for series, rows in zip(data, kept, strict=True)]
    states = [table[rows] for table, rows in zip(tables, kept, strict=True)]
    return Transitions(
        np.concatenate([table[:-1] for table in states]),
        np.concatenate([table[1:] for table in states]),
        rows_of(data, [rows[1:] for rows in kept], firsts),
    )


def check_states(model: Network, table: np.ndarray, label: Any) -> None:
    """Refuse a row that is no state of the model. NaN passes."""
    limits = np.minimum(kinetics(model).limits, MAX_COUNT).astype(np.int64)
    fractional = np.abs(table - np.round(table)) > 0
    faults = {
        "is negative": table < 0,
        "is not a whole number. For measurements, give " + mention("observe="): fractional,
        "is above its limit, {}. Raise the limit or the population": table > limits[None],
    }
    for reason, bad in faults.items():
        for row, column in np.argwhere(bad)[:1]:
            raise DataError(
                f"In {label(row)}, {list(model.species)[column]} = {table[row, column]:.15g} "
                + (reason.format(limits[column]) if "{}" in reason else reason)
                + "."
            )
    if model.population is not None:
        totals = np.nansum(table, axis=1)
        for row in np.flatnonzero(totals > model.population)[:1]:
            raise DataError(
                f"In {label(row)}, {' + '.join(model.species)} = {totals[row]:.15g} is above the "
                f"population, {model.population}. Check the row and the population."
            )

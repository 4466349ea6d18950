"""Counts in many cells, each of which was seen once."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tensir_jax.errors import DataError
from tensir_jax.util.checks import listed
from tensir_jax.util.tracing import concrete


class Snapshots:
    """A table with one row for each cell, or for each bar of a histogram. Its arrays are NumPy's.

    `snapshots[name]` gives a column.

    Args:
        times: The time at which each cell was seen, in any order, or one time for all. None is 0.
        columns: For each name, a value in each row, or one for all, as for a covariate. NaN means
            that it was not measured in that cell.
        cells: How many cells each row stands for. The default is one.

    Attributes:
        reading: The report of `read_snapshots`, if that made it.
    """

    def __init__(self, times: Any, columns: Mapping[str, Any], cells: Any = None) -> None:
        if not isinstance(columns, Mapping) or not all(isinstance(name, str) for name in columns):
            raise DataError(f'columns must be a dict such as {{"M": counts}}, not {columns!r:.60}.')
        found = {name: _numbers(values, f"The column {name}") for name, values in columns.items()}
        lengths = {len(values) for values in found.values() if values.ndim}
        if len(lengths) != 1 or 0 in lengths:
            sizes = [f"{name} has {values.size}" for name, values in found.items()]
            raise DataError(
                f"The columns must be lists of one length, a value for each cell: {listed(sizes)}."
            )
        rows = lengths.pop()
        self.columns = {name: _spread(values, rows, name) for name, values in found.items()}
        self.times = _spread(_numbers(0 if times is None else times, "times"), rows, "times")
        self.cells = _spread(_numbers(1 if cells is None else cells, "cells"), rows, "cells")
        self.reading: str | None = None
        _require(np.isfinite(self.times), self.times, "the time", "a finite number")
        whole = (self.cells >= 0) & (self.cells < 2**53) & (self.cells == np.round(self.cells))
        _require(whole, self.cells, "cells", "a whole number of cells, and not a share")
        for name, values in self.columns.items():
            _require(~np.isinf(values), values, name, "finite, or NaN if it is missing")
        if not self.cells.any():
            raise DataError("There are no cells: every row stands for 0 of them.")

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the columns."""
        return tuple(self.columns)

    def __len__(self) -> int:
        return len(self.times)

    def __contains__(self, name: object) -> bool:
        return name in self.columns

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.columns:
            raise DataError(
                f"There is no column {name!r:.60}. The columns are: {listed(self.names)}."
            )
        return self.columns[name]

    def __repr__(self) -> str:
        times = len(np.unique(self.times))
        where = f"{self.cells.sum():,.0f} cells at {times} time{'s' * (times > 1)}"
        return f"Snapshots({listed(self.names)}; {where})"


def _numbers(values: Any, what: str) -> np.ndarray:
    if not isinstance(values, np.ndarray | list) and concrete(values) is None:
        raise DataError("Snapshots hold plain numbers, so make them outside jit and vmap.")
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufO" or array.ndim > 1:
            raise TypeError(what)
        return np.where(np.ma.getmask(values), np.nan, array.astype(float))
    except (TypeError, ValueError):
        raise DataError(
            f"{what} must be a flat list of numbers, with one for each cell, not {values!r:.60}."
        ) from None


def _spread(values: np.ndarray, rows: int, name: str) -> np.ndarray:
    if values.shape not in ((), (1,), (rows,)):
        raise DataError(
            f"{name} has {len(values)} entries, and the columns have {rows}. Give one for each "
            "row, or one for all."
        )
    return np.broadcast_to(values, (rows,))


def _require(holds: np.ndarray, values: np.ndarray, name: str, wanted: str) -> None:
    for row in np.flatnonzero(~holds)[:1]:
        raise DataError(f"In row {row + 1}, {name} is {values[row]:g}. It must be {wanted}.")

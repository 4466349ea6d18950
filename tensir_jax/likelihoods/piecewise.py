"""Parameters that change over time: from what the user passes to one vector for each interval."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tensir_jax.errors import DataError, ModelError
from tensir_jax.likelihoods.base import Parameter, Params
from tensir_jax.likelihoods.covariates import covariate_columns
from tensir_jax.likelihoods.intervals import Rows
from tensir_jax.series.series import Series, break_time
from tensir_jax.util.checks import checked_params, require_known
from tensir_jax.util.messages import mention


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Pieces:
    """Which value of each parameter holds in each interval.

    To the solvers a covariate is one more parameter, whose values come from the data.
    """

    piece: dict[str, Any]
    """For each parameter with breaks, the piece that each interval lies in."""
    specs: tuple[Parameter, ...] = dataclasses.field(metadata={"static": True})
    intervals: int = dataclasses.field(metadata={"static": True})
    covariates: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The value of each covariate in each interval."""

    @property
    def names(self) -> tuple[str, ...]:
        """The columns of `table`: the parameters and the covariates, sorted together."""
        return tuple(sorted([*(spec.name for spec in self.specs), *self.covariates]))

    def checked(self, params: Params) -> dict[str, Array]:
        """Each parameter is one number, or has one for each piece, or else for each interval."""
        return checked_params(
            params, {s.name: ((), s.shape or (self.intervals,)) for s in self.specs}
        )

    def table(self, params: Mapping[str, Any], xp: Any = jnp) -> Array:
        """Checked parameters, and the covariates, as an array. Axes: interval, `names`."""
        values = {**params, **self.covariates}
        columns = [
            xp.asarray(value)[xp.asarray(self.piece[name])]
            if name in self.piece and xp.ndim(value)
            else xp.broadcast_to(value, (self.intervals,))
            for name, value in ((name, values[name]) for name in self.names)
        ]
        return xp.stack(columns, axis=1) if columns else xp.zeros((self.intervals, 0))

    def gradient(self, params: Mapping[str, Any], table: np.ndarray) -> dict[str, np.ndarray]:
        """The gradient in the parameters, from that in `table`, in NumPy."""
        result, columns = {}, dict(zip(self.names, table.T, strict=True))
        for spec in self.specs:
            column = columns[spec.name]
            if not np.ndim(params[spec.name]):
                column = column.sum()
            elif spec.shape:
                column = np.bincount(np.asarray(self.piece[spec.name]), column, spec.shape[0])
            result[spec.name] = np.asarray(column)
        return result


def plan_pieces(
    supports: Mapping[str, Any],
    breaks: Any,
    data: Sequence[Series],
    rows: Rows,
    covariates: Sequence[str] = (),
    steady: Collection[str] = (),
) -> Pieces:
    """Place the breaks, which are a dict of lists, or one list for all but the `steady` parameters.

    `supports` has every name that the model takes for a parameter, and so also the `covariates`.
    """
    columns = covariate_columns(covariates, supports, data, rows)
    supports = {name: support for name, support in supports.items() if name not in columns}
    if not isinstance(breaks, Mapping):
        breaks = {} if breaks is None else {name: breaks for name in supports if name not in steady}
    require_known(breaks, supports, "parameter")
    piece, shapes = {}, {}
    # A month's duration is its own length, and not the step from the row before.
    first = np.diff(rows.series, prepend=-1) > 0
    begins = np.where(first, rows.time - rows.duration, np.roll(rows.time, 1))
    slack = 1e-9 * rows.duration
    for name, points in breaks.items():
        points = np.atleast_1d(points).tolist() if isinstance(points, str | float | int) else points
        times = np.array([[break_time(series, point) for point in points] for series in data])
        if not np.all(np.diff(times, axis=1) > 0):
            raise ModelError(f"The breaks of {name} must increase.")
        times = times[rows.series]
        passed = times <= (begins + slack)[:, None]
        inside = np.argwhere(~passed & (times < (rows.time - slack)[:, None]))
        if len(inside):
            interval, which = inside[0]
            raise DataError(
                f"The break of {name} at {list(points)[which]} lies between "
                f"{rows.describe(interval)} and the row before it. Move it to a row. "
                "With " + mention("observe=") + ", a row of NaN will do."
            )
        piece[name], shapes[name] = passed.sum(axis=1), (times.shape[1] + 1,)
        if len(np.unique(piece[name])) < shapes[name][0]:
            raise DataError(
                f"The breaks of {name} leave a piece with no data in it. "
                "Give only the dates at which it changes, after the first row and before the last."
            )
    specs = tuple(Parameter(n, shapes.get(n, ()), supports[n]) for n in sorted(supports))
    return Pieces(piece, specs, len(rows.time), columns)

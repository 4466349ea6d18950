"""Rates that change every week, and the refusal of more breaks than the data can bear."""

from typing import Any

import numpy as np

from tensir_jax.errors import DataError, ModelError
from tensir_jax.inference.optimize.determination import observed_values, shortage
from tensir_jax.inference.parameter_vector import ParameterSpace
from tensir_jax.series.series import Series, row_stamp, time_of

WEEKLY = ["weekly"]
"""The value of --breaks."""
_WEEK = 7.0
"""In days."""
_SHORTEST = 4.0
"""A rest of fewer days joins the last week, since it could hardly give a rate of its own."""
_VALUES_PER_NUMBER = 3
"""The breaks that a refusal suggests leave so many observed values for each free number."""
_MOST_SUGGESTED = 12
"""More pieces than this would make the suggestion too long to read."""


def weekly_breaks(data: Series, start_time: Any) -> list[float]:
    """The first row on or after every seventh day from the start."""
    times = np.asarray(data.times)
    first = times[0] if start_time is None else time_of(data, start_time)
    weeks = np.floor((times - first) / _WEEK + 1e-9)
    chosen = (np.diff(weeks, prepend=0) > 0) & (times <= times[-1] - _SHORTEST)
    if not chosen.any():
        raise DataError(
            f"--breaks weekly needs {_WEEK + _SHORTEST:g} days or more with a row in between, and "
            f"the data span {times[-1] - first:g}. Give more rows, or leave it out."
        )
    return times[chosen].tolist()


def require_enough_data(loglik: Any, space: ParameterSpace, priors: Any, data: Series) -> None:
    """Refuse at once a fit with more free numbers, not counting `priors`, than observed values."""
    if not (cause := shortage(loglik, space, priors)):
        return
    specs = [spec for spec in space.specs if spec.name not in priors]
    changing = [spec for spec in specs if spec.shape]
    observed, steady = observed_values(loglik), len(specs) - len(changing)
    room = (observed / _VALUES_PER_NUMBER - steady) / max(len(changing), 1)
    if changing and (pieces := int(min(room, _MOST_SUGGESTED))) > 1:
        flags = " ".join(_fewer_breaks(loglik, spec.name, pieces, data) for spec in changing)
        remedy = f"Give fewer breaks, as in {flags}"
    elif changing and len(specs) <= observed:
        remedy = "Leave out --breaks"
    else:
        remedy = "Leave out --breaks and hold" if changing else "Hold"
        remedy += f" at least {len(specs) - observed} of them, as in --fix {specs[0].name}=VALUE"
    raise ModelError(f"{cause} {remedy}. More rows help too, and so does a --prior with draws.")


def _fewer_breaks(loglik: Any, name: str, pieces: int, data: Series) -> str:
    """The flag that keeps some of a parameter's breaks, evenly spread, for up to so many pieces."""
    last_intervals = np.flatnonzero(np.diff(loglik.pieces.piece[name]))
    rows = np.asarray(loglik.rows.row)[last_intervals]
    stride = -(-(len(rows) + 1) // pieces)
    stamps = [row_stamp(data, row) for row in rows[stride - 1 :: stride]]
    return f"--breaks {name}={','.join(map(str, stamps))}"

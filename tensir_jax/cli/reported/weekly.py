"""Rates that change every week."""

from typing import Any

import numpy as np

from tensir_jax.errors import DataError
from tensir_jax.series.series import Series, time_of

WEEKLY = ["weekly"]
"""The value of --breaks."""
_WEEK, _SHORTEST = 7.0, 4.0
"""In days. A shorter rest joins the last week, since it could hardly give a rate of its own."""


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

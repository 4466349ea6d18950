"""How much of a function of the time its samples can have missed."""

from typing import Any

import numpy as np

from tensir_jax.networks.analysis.intervals import Interval, Ranges, enclose
from tensir_jax.networks.analysis.slopes import slope
from tensir_jax.networks.expressions.trees import Node


def unseen(tree: Node, time: str, values: Ranges, times: Any, xp: Any = np) -> Any:
    """For each cell between two rising `times`, the most that it strays from its chord there.

    The function must not jump in the cell. If its slope stays within a range of width w over a
    length h, it strays by at most w h / 4. That falls with h**2 where the samples resolve it. A
    pulse that hides between them makes it far larger than the pulse's own height.
    """
    cells = {**values, time: Interval(times[..., :-1], times[..., 1:])}
    slopes, heights = enclose(slope(tree, time), cells, xp), enclose(tree, cells, xp)
    with np.errstate(all="ignore"):
        by_slope = (slopes.high - slopes.low) * xp.diff(times) / 4
        # A root has an infinite slope, but a finite range.
        return xp.where(xp.isfinite(by_slope), by_slope, heights.high - heights.low)

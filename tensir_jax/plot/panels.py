"""A grid of panels over one time axis, for the groups of a model or for many columns."""

import math
from collections.abc import Collection, Sequence
from typing import Any

from matplotlib.axes import Axes

from tensir_jax.errors import ModelError
from tensir_jax.plot import canvas

MAX_PANELS = 64
"""In a grid. More would be too small to read."""
_WIDEST = 4
"""The most panels side by side."""


def of_groups(names: Sequence[str], groups: Any) -> list[str]:
    """Each name in each group, as `stratify` spells them."""
    if isinstance(groups, str) or not isinstance(groups, Collection) or not len(groups):
        raise ModelError("groups must be a list of the groups' names, such as model.groups.")
    return [f"{name}_{group}" for name in names for group in groups]


def plain_names(names: Collection[str], groups: Any) -> list[str]:
    """The names of which every group has a version among these."""
    end = of_groups([""], groups)[0]
    plain = (name.removesuffix(end) for name in names if name.endswith(end))
    return [name for name in plain if all(own in names for own in of_groups([name], groups))]


def grid(ax: Axes | None, count: int, dated: bool, width: int | None = None) -> list[Axes]:
    """So many panels, row by row. `width` is the length of a row, if that fits."""
    if not 0 < count <= MAX_PANELS:
        raise ModelError(
            f"A figure shows 1 to {MAX_PANELS} names, not {count}. Choose them with names=."
        )
    if ax is not None:
        raise ModelError("One ax cannot show several panels. Leave out ax=, or choose one name.")
    if width is None or width > _WIDEST:
        width = min(math.ceil(math.sqrt(count)), _WIDEST)
    rows = math.ceil(count / width)
    figure = canvas.new_figure(max(3.2 * width, 7.5), 1.2 + 1.9 * rows)
    axes = list(figure.subplots(rows, width, sharex=True, squeeze=False).flat)
    for spare in axes[count:]:
        spare.remove()
    for lowest in axes[:count][-width:]:
        lowest.tick_params(labelbottom=True)
        canvas.time_axis(lowest, dated)
    return axes[:count]
